"""Robust weights, which keep a few wrong observations from spoiling a Kalman analysis.

A row is an outlier if both the analysis of all other rows and its neighbours contradict it. With z the smaller of those
two misfits, in deviations, and k the threshold, its precision is multiplied by Huber's weight min(1, k / z). Rows that
share a surprise, such as gauges under one storm, confirm each other and keep their full weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from latentda.arrays import evenly, moments_of
from latentda.observations.error_models.base import Gaussians, LeftOut
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import tree_of, wrap

__all__ = ["weigh_outliers"]

# An instrument with fewer rows has no majority that could contradict one of them.
_FEWEST_ROWS = 6
_NEIGHBOURS = 8
# The leave-one-out test costs a solve for each row, so only the most suspect rows take it: this many, or this share.
_MOST_SUSPECTS = 1000
_SHARE_OF_SUSPECTS = 0.1
_ROWS_FOR_SCALE = 48
_PASSES = 3
_MEDIAN_TO_DEVIATION = 1.4826

# Two surprises are linked if one is among this many nearest rows of the other, and they differ by less than this share
# of the larger. A group of linked rows is confirmed if chance would make one of its size less often than this.
_LINKS = 4
_LARGEST_DIFFERENCE = 0.6
_CHANCE = 0.05
_FEWEST_TO_CONFIRM = 3
_LIKELIEST_LINK = 0.7

# Gives the left-out analysis of some rows from whitened innovations (1, member, p) and precisions (1, p).
LeaveOut = Callable[[NDArray, NDArray, NDArray], LeftOut]


class _Instrument(NamedTuple):
    """The indices of one instrument's rows, and if they have places, of their nearest others (row, neighbour)."""

    rows: NDArray
    neighbours: NDArray | None


def _find_neighbours(observation: ObservationSet, rows: NDArray) -> NDArray | None:
    """Return the nearest other rows of each, nearest first. One layer counts as far as one cell."""
    points = observation.positions if observation.points is None else observation.points
    if points is None or np.isnan(points[rows]).any():
        return None
    state = observation.state
    places = wrap(points[rows], state.periods)
    periods = state.periods
    if observation.layers is not None and np.ptp(layers := observation.layers[rows]):
        places = np.column_stack([places, state.frame.spacing * (layers - layers.min())])
        periods = None if periods is None else np.append(periods, np.inf)
    nearest = tree_of(places, periods).query(places, min(_NEIGHBOURS + 1, len(rows)))[1]
    # Among rows of one place, a row need not be its own nearest.
    is_other = nearest != np.arange(len(rows))[:, None]
    is_other[is_other.all(1), -1] = False
    return rows[nearest[is_other].reshape(len(rows), -1)]


def _find_confirmed(instrument: _Instrument, innovations: NDArray, surprises: NDArray) -> NDArray:
    """Return the rows that belong to a group of neighbours which share a surprise.

    Args:
        innovations: The mean innovation of all rows, in their own unit, shape (p,).
        surprises: By how much each row is off, in that unit, and 0 for an ordinary one.
    """
    assert instrument.neighbours is not None
    is_odd = surprises[instrument.rows] != 0
    own = instrument.rows[is_odd, None]
    others = instrument.neighbours[is_odd, :_LINKS]
    larger = np.maximum(np.abs(surprises[own]), np.abs(surprises[others]))
    agree = np.abs(innovations[own] - innovations[others]) < _LARGEST_DIFFERENCE * larger
    first, second = np.nonzero(agree & (surprises[own] * surprises[others] > 0))
    ends = first, np.searchsorted(own[:, 0], others[first, second])
    _, group = connected_components(sparse.csr_array((np.ones(len(first)), ends), (len(own),) * 2), directed=False)
    sizes = np.bincount(group)[group]
    chance_of_link = min(_LINKS * is_odd.mean(), _LIKELIEST_LINK)
    return own[(sizes >= _FEWEST_TO_CONFIRM) & (chance_of_link ** (sizes - 1.0) < _CHANCE), 0]


def _weigh_replicate(
    gaussians: Gaussians, excess: NDArray, instruments: list[_Instrument], threshold: float, leave_out: LeaveOut
) -> NDArray:
    """Return the weights (p,) for one replicate, whose rows lie `excess` errors from their neighbours."""
    [mean], [variance] = moments_of(gaussians.innovations)
    most = max(_MOST_SUSPECTS, int(_SHARE_OF_SUSPECTS * len(mean)))
    suspects = np.flatnonzero(np.abs(excess) > threshold)
    suspects = np.sort(suspects[np.abs(excess[suspects]).argsort()[-most:]])
    samples = [one.rows[evenly(len(one.rows), _ROWS_FOR_SCALE)] for one in instruments]
    weights = np.ones(len(mean))

    def misfits_of(rows: NDArray) -> NDArray:
        shift, left, _ = leave_out(gaussians.innovations, weights[None], rows)
        return np.abs(mean[rows] - shift[0]) / np.sqrt(1 + left[0])

    misfits = np.zeros(len(mean))
    judged = np.union1d(suspects, np.concatenate(samples))
    misfits[judged] = misfits_of(judged)
    # Where most rows miss by more than they should, the ensemble or the stated error is at fault, and not a few rows.
    limits = np.full(len(mean), np.inf)
    for one, sample in zip(instruments, samples, strict=True):
        limits[one.rows] = threshold * max(1.0, _MEDIAN_TO_DEVIATION * np.median(misfits[sample]))
    is_outlier = np.zeros(len(mean), bool)
    is_outlier[suspects] = (np.minimum(misfits, np.abs(excess)) > limits)[suspects]
    is_surprise = np.abs(mean) > threshold * np.sqrt(1 + variance)
    surprises = gaussians.units * np.where(is_outlier, excess, mean * is_surprise)
    for one in instruments:
        if one.neighbours is not None and is_outlier[one.rows].any():
            is_outlier[_find_confirmed(one, gaussians.units * mean, surprises)] = False
    outliers = np.flatnonzero(is_outlier)
    # An outlier makes the sound rows around it look wrong too, until it has lost its weight.
    for index in range(_PASSES if len(outliers) > 1 else 1):
        if index:
            misfits[outliers] = misfits_of(outliers)
        weights[outliers] = (limits / np.minimum(misfits, np.abs(excess)))[outliers].clip(max=1)
    return weights


def weigh_outliers(gaussians: Gaussians, observation: ObservationSet, threshold: float, leave_out: LeaveOut) -> NDArray:
    """Return the factor on each row's precision, shape (replicate, p). It is 1 for all but the outliers.

    Args:
        gaussians: The rows' innovations in units of their errors.
        threshold: In deviations of a row's misfit.
        leave_out: Analyses H(x) of some rows, each without itself. It is called only for replicates with a suspect.
    """
    mean = gaussians.innovations.mean(1)
    weights = np.ones_like(mean)
    if np.abs(mean).max() <= threshold / 2:  # No row can then be that far from its neighbours.
        return weights
    units = np.broadcast_to(gaussians.units, observation.count)
    groups = [rows for rows in observation.by_instrument().values() if len(rows) >= _FEWEST_ROWS]
    instruments = [_Instrument(rows, _find_neighbours(observation, rows)) for rows in groups]
    excess = np.zeros_like(mean)
    for rows, neighbours in instruments:
        expected = 0 if neighbours is None else np.median((units * mean)[:, neighbours], -1) / units[rows]
        excess[:, rows] = mean[:, rows] - expected
    for index in np.flatnonzero((np.abs(excess) > threshold).any(1)):
        own = gaussians._replace(innovations=gaussians.innovations[index, None], units=units)
        weights[index] = _weigh_replicate(own, excess[index], instruments, threshold, leave_out)
    return weights
