"""What the observations around a suspect one say of the forecast's error there."""

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks
from latentda.observations.feedback import Feedback
from latentda.state.places import tree_of, wrap

__all__ = ["shared_surprise"]

_WITNESSES = 8
_FEWEST_WITNESSES = 3
_SEARCHED = 40
_ROWS_PER_PASS = 2**15


def _places(feedback: Feedback, rows: NDArray) -> tuple[NDArray, NDArray | None]:
    """With their periods. Rows that lie nowhere are neighbours if the prior predicts them alike."""
    observations = feedback.observations
    points = observations.positions if observations.points is None else observations.points
    if points is None or not np.isfinite(points[rows]).all():
        return np.stack([feedback["prior_mean"][rows], feedback["prior_spread"][rows]], 1), None
    periods = observations.state.periods
    return wrap(points[rows], periods), periods


def _in_layer(feedback: Feedback, suspects: NDArray, witnesses: NDArray, innovations: NDArray) -> NDArray:
    points, periods = _places(feedback, np.r_[suspects, witnesses])
    tree = tree_of(points[len(suspects) :], periods)
    stations = feedback.observations.stations
    # Each row with no station counts as one of its own.
    origin = np.arange(len(feedback))
    if stations is not None:
        origin = np.where(stations == "", origin, len(feedback) + stations.codes.astype(np.int64))
    surprise = np.zeros(len(suspects))
    for part in chunks(len(suspects), _ROWS_PER_PASS):
        asked = points[: len(suspects)][part]
        near = witnesses[tree.query(asked, range(1, min(_SEARCHED, len(witnesses)) + 1))[1]]
        counts = origin[near] != origin[suspects[part], None]
        counts &= counts.cumsum(1) <= _WITNESSES
        medians = np.ma.median(np.ma.masked_array(innovations[near], ~counts), 1).filled(0)
        surprise[part] = np.where(counts.sum(1) >= _FEWEST_WITNESSES, medians, 0)
    return surprise


def shared_surprise(feedback: Feedback, suspects: NDArray, witnesses: NDArray, innovations: NDArray) -> NDArray:
    """For some rows of one quantity: the median innovation of the nearest witnesses in their layer, or 0 with too few.

    A station is no witness of its own.
    """
    surprise = np.zeros(len(suspects))
    layers = feedback["layer"]
    for layer in np.unique(layers[suspects]):
        own = layers[suspects] == layer
        if len(beside := witnesses[layers[witnesses] == layer]) >= _FEWEST_WITNESSES:
            surprise[own] = _in_layer(feedback, suspects[own], beside, innovations)
    return surprise
