"""What the observations around a suspect one say of the forecast's error there."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from latentda.arrays import chunks
from latentda.observations.feedback import Feedback
from latentda.state.places import tree_of, wrap

__all__ = ["confirm_each_other", "shared_surprise"]

_WITNESSES = 8
_FEWEST_WITNESSES = 3
_SEARCHED = 40
_ROWS_PER_PASS = 2**15

# Two neighbours agree if the smaller innovation is at least this share of the larger.
_SHARE_TO_AGREE = 1 / 3
_FEWEST_TO_AGREE = 3
# Within a wide event, a row is a spike if none of its neighbours reaches this share of its innovation.
_SHARE_OF_SPIKE = 0.6
# A group counts only if scattered faults would join one of its size less often than this.
_CHANCE = 0.1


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


def _count_agreeing(
    points: NDArray, periods: NDArray | None, stations: NDArray | None, surprises: NDArray
) -> NDArray[np.int64]:
    """Return for each row the number of sites in its group of neighbours that agree, or 0 if it is no surprise.

    Args:
        points, periods: The positions (row, dimension) of all witnesses in one layer, and the periods of the axes.
        stations: A number for each row's station, or -1. A row with none belongs to the site at its position.
        surprises: The innovation of each row that is a surprise, and 0 for the others.
    """
    place = pd.DataFrame(points).groupby(list(range(points.shape[1])), sort=False).ngroup().to_numpy()
    sites = place if stations is None else np.where(stations < 0, place, len(place) + stations)
    places = points[np.unique(place, return_index=True)[1]]
    rows = np.flatnonzero(surprises)
    reach = tree_of(places, periods).query(points[rows], [min(1 + _WITNESSES, len(places))])[0]
    distances, near = tree_of(points[rows], periods).query(points[rows], range(1, 1 + min(_SEARCHED, len(rows))))
    ratios = surprises[rows][near] / surprises[rows, None]
    agree = (distances <= reach * (1 + 1e-9)) & (ratios >= _SHARE_TO_AGREE) & (ratios <= 1 / _SHARE_TO_AGREE)
    links = sparse.coo_array((agree[agree], (np.nonzero(agree)[0], near[agree])), (len(rows), len(rows)))
    groups = connected_components(links, directed=False)[1]
    counts = np.zeros(len(points), np.int64)
    counts[rows] = pd.Series(sites[rows]).groupby(groups).transform("nunique")
    others = agree & (sites[rows][near] != sites[rows, None])
    is_spike = (others.sum(1) > _WITNESSES / 2) & ~(others & (ratios >= _SHARE_OF_SPIKE)).any(1)
    counts[rows[is_spike]] = 1
    return counts


def confirm_each_other(feedback: Feedback, witnesses: NDArray, surprises: NDArray) -> NDArray:
    """Return the rows that belong to a small event, such as a storm, on which neighbouring sites agree.

    Two rows are linked if one is among the other's eight nearest sites and their innovations agree within a factor of
    three. A linked group needs three sites, and more where lone surprises are so common that they would meet by chance.

    Args:
        feedback: The table of all rows.
        witnesses: The indices of the rows of one quantity that may bear witness.
        surprises: For each witness, its innovation if that is a surprise, and else 0.
    """
    observations = feedback.observations
    points = observations.positions if observations.points is None else observations.points
    is_confirmed = np.zeros(len(witnesses), bool)
    if points is None:
        return witnesses[is_confirmed]
    periods = observations.state.periods
    names = observations.stations
    layers = np.where(np.isfinite(points[witnesses]).all(1), feedback["layer"][witnesses], -1)
    for layer in np.unique(layers[(surprises != 0) & (layers >= 0)]):
        own = layers == layer
        if np.count_nonzero(surprises[own]) < _FEWEST_TO_AGREE:
            continue
        rows = witnesses[own]
        stations = None if names is None else np.where(names[rows] == "", -1, names.codes[rows].astype(np.int64))
        counts = _count_agreeing(wrap(points[rows], periods), periods, stations, surprises[own])
        lone_neighbours = _WITNESSES * np.mean((counts > 0) & (counts < _FEWEST_TO_AGREE))
        is_confirmed[own] = (counts >= _FEWEST_TO_AGREE) & (lone_neighbours ** (counts - 1).clip(0, 100) < _CHANCE)
    return witnesses[is_confirmed]
