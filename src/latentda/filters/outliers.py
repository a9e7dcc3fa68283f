"""Find outliers and lower their weight, so that a few wrong observations cannot spoil a Kalman analysis.

An observation is an outlier if both the analysis of all the others and its own neighbours contradict it. With z the
smaller of those two misfits, in standard deviations, and k the threshold, its precision is multiplied by Huber's weight
min(1, k / z). Neighbours that are all far off in the same way, such as gauges under one storm, confirm each other and
keep their full weight.

An instrument with many outliers or poor stations has many smaller faults too. Its k is then the one that suits that
share of wrong observations, in units of its own typical misfit.

Neighbours share the forecast's error but not their own errors, so comparing their innovations tells the two apart.
The adaptive inflation uses the search for neighbours here for the same reason.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.solvers.transform import anomalies
from latentda.observations.error_models.base import Gaussians, LeftOut
from latentda.observations.observation_set import ObservationSet
from latentda.state.arrays import member_moments, spaced_indices
from latentda.state.places import build_tree, query_nearest

__all__ = ["correlate_rows", "find_nearest_rows", "weigh_outliers"]

# An instrument with fewer rows has no majority that could contradict one of them.
_FEWEST_ROWS = 6
_NEIGHBOURS = 8
# The leave-one-out test costs a solve for each row, so only the most suspect rows take it: this many, or this share.
_MOST_SUSPECTS = 1000
_SHARE_OF_SUSPECTS = 0.1
# Chance alone often puts a sound row just past the threshold, where Huber's weight is still nearly 1. So the test is
# made only if some row lies this many thresholds from its neighbours.
_WORTH_TESTING = 1.2
_ROWS_FOR_SCALE = 48
_PASSES = 3
_MEDIAN_TO_DEVIATION = 1.4826

# Huber's (1964) best threshold for each share of wrong rows. Clean rows stay below the first share.
_CONTAMINATION = 0.02, 0.05, 0.1, 0.25
_MINIMAX_THRESHOLD = 1.717, 1.399, 1.140, 0.766
_FEWEST_WRONG = 3
_LEAST_SCALE = 0.25
# A station is poor if its scale is this many times the median's.
_POOR_STATION = 1.5
# If the members' correlation between nearest rows exceeds this, the forecast is taken to have the same error at both.
_ALIKE = 0.9

# Two rows that are far off are linked if one is among this many nearest rows of the other, and their innovations differ
# by less than this share of the larger misfit. A group of linked rows is confirmed if chance would make one of its size
# less often than this.
_LINKS = 4
_LARGEST_DIFFERENCE = 0.6
_CHANCE = 0.05
_FEWEST_TO_CONFIRM = 3
_LIKELIEST_LINK = 0.7

# Gives the left-out analysis of some rows from whitened innovations (1, member, p) and precisions (1, p).
LeaveOut = Callable[[NDArray, NDArray, NDArray], LeftOut]


def find_nearest_rows(
    observation: ObservationSet, rows: NDArray, count: int, asked: NDArray | None = None
) -> NDArray | None:
    """Return the nearest neighbours of some observations, nearest first, or None if any of them has no position.

    A difference of one layer counts as a distance of one grid spacing.

    Args:
        observation: All observations.
        rows: The indices of at least two observations, among which the neighbours are sought.
        count: How many neighbours each is to have, if there are so many.
        asked: The indices into `rows` of those whose neighbours are wanted. None is all.

    Returns:
        The neighbours' indices among all observations, shape (asked, neighbour).
    """
    places = observation.points_of(rows)
    if places is None or np.isnan(places).any():
        return None
    asked = np.arange(len(rows)) if asked is None else asked
    state = observation.state
    periods = state.periods
    if observation.layers is not None and np.ptp(layers := observation.layers[rows]):
        places = np.column_stack([places, state.frame.spacing * (layers - layers.min())])
        periods = None if periods is None else np.append(periods, np.inf)
    nearest = query_nearest(build_tree(places, periods), places[asked], count + 1)[1]
    # Where several observations share a position, the search need not return each as its own nearest.
    is_other = nearest != asked[:, None]
    is_other[is_other.all(1), -1] = False
    return rows[nearest[is_other].reshape(len(asked), -1)]


def correlate_rows(innovations: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """Return the members' correlation between pairs of observations, pooled over the pairs; shape (replicate,).

    Args:
        innovations: The members' innovations, shape (replicate, member, p).
        first, second: The indices of the two observations of each pair, each of shape (pair,).
    """
    ours, theirs = (anomalies(innovations[..., rows]) for rows in (first, second))
    products = (ours * theirs).sum((1, 2))
    return products / np.sqrt(np.square(ours).sum((1, 2)) * np.square(theirs).sum((1, 2))).clip(min=1e-300)


class _Instrument(NamedTuple):
    """The observations of one quantity from one source, which are tested against each other.

    Attributes:
        rows: Their indices among all observations.
        neighbours: The indices of each one's nearest neighbours, shape (row, neighbour); or None without positions.
    """

    rows: NDArray
    neighbours: NDArray | None


def _find_confirmed(instrument: _Instrument, innovations: NDArray, surprises: NDArray) -> NDArray:
    """Return the indices of the observations that belong to a group of neighbours which are all far off alike.

    Args:
        instrument: The observations to look among, with their neighbours.
        innovations: The mean innovation of all observations, in their own unit, shape (p,).
        surprises: By how much each observation is off, in that unit, and 0 for an ordinary one.
    """
    assert instrument.neighbours is not None
    is_odd = surprises[instrument.rows] != 0
    own = instrument.rows[is_odd, None]
    others = instrument.neighbours[is_odd, :_LINKS]
    larger = np.maximum(np.abs(surprises[own]), np.abs(surprises[others]))
    agree = np.abs(innovations[own] - innovations[others]) < _LARGEST_DIFFERENCE * larger
    first, second = np.nonzero(agree & (surprises[own] * surprises[others] > 0))
    ends = first, np.searchsorted(own[:, 0], others[first, second])
    _, group = sparse.csgraph.connected_components(
        sparse.csr_array((np.ones(len(first)), ends), (len(own),) * 2), directed=False
    )
    sizes = np.bincount(group)[group]
    chance_of_link = min(_LINKS * is_odd.mean(), _LIKELIEST_LINK)
    return own[(sizes >= _FEWEST_TO_CONFIRM) & (chance_of_link ** (sizes - 1.0) < _CHANCE), 0]


def _most_suspect(excess: NDArray, threshold: float) -> NDArray:
    """Return the indices of the observations beyond the threshold from their neighbours, or the worst if too many."""
    suspects = np.flatnonzero(np.abs(excess) > threshold)
    most = max(_MOST_SUSPECTS, int(_SHARE_OF_SUSPECTS * len(excess)))
    return suspects[np.abs(excess[suspects]).argsort()[-most:]]


@dataclass
class _OutlierTest:
    """The test for outliers among one replicate's observations.

    Attributes:
        gaussians: The replicate's innovations, in units of their errors.
        excess: Each observation's innovation less its neighbours' median, in units of its error; shape (p,).
        is_poor_station: Whether its station has proved far worse than the instrument's typical one, shape (p,).
        leave_out: Returns the analysis of some observations, each from all the others.
    """

    gaussians: Gaussians
    excess: NDArray
    is_poor_station: NDArray
    leave_out: LeaveOut

    def __post_init__(self) -> None:
        [self._mean], [self._variance] = member_moments(self.gaussians.innovations)
        self._weights = np.ones(len(self.excess))
        self._residuals = np.zeros(len(self.excess))
        self._limits = np.full(len(self.excess), np.inf)
        self._is_contaminated = np.zeros(len(self.excess), bool)

    def _judge(self, rows: NDArray) -> None:
        """Record these observations' leave-one-out residuals in standard deviations, with the weights so far."""
        if len(rows):
            shift, variance, _ = self.leave_out(self.gaussians.innovations, self._weights[None], rows)
            self._residuals[rows] = np.abs(self._mean[rows] - shift[0]) / np.sqrt(1 + variance[0])

    @property
    def _misfits(self) -> NDArray:
        """The smaller of each observation's residual and its `excess`.

        In an instrument with many outliers it is the residual alone, as the neighbours are often wrong themselves.
        """
        return np.where(self._is_contaminated, self._residuals, np.minimum(self._residuals, np.abs(self.excess)))

    def _test(self, instrument: _Instrument, sample: NDArray, threshold: float) -> None:
        """Set the thresholds of one instrument's observations, from the residuals of a sample and of the suspects."""
        rows, neighbours = instrument
        # Where most rows miss by more than they should, the ensemble may be at fault, and the threshold widens. Not so
        # if the members say that neighbours err alike, as the rows then contradict each other.
        scale = _MEDIAN_TO_DEVIATION * np.median(self._residuals[sample])
        allowance = max(1.0, scale)
        if neighbours is not None and scale > 1:
            nearest = neighbours[np.searchsorted(rows, sample), 0]
            allowance = 1 if correlate_rows(self.gaussians.innovations, sample, nearest)[0] > _ALIKE else scale
        self._limits[rows] = threshold * allowance
        is_wrong = self._misfits > self._limits
        confirmed = rows[:0]
        if neighbours is not None and is_wrong[rows].any():
            is_surprise = np.abs(self._mean) > threshold * np.sqrt(1 + self._variance)
            surprises = self.gaussians.units * np.where(is_wrong, self.excess, self._mean * is_surprise)
            confirmed = _find_confirmed(instrument, self.gaussians.units * self._mean, surprises)
        is_wrong[confirmed] = False
        if (wrong := (is_wrong | self.is_poor_station)[rows].sum()) >= max(
            _FEWEST_WRONG, _CONTAMINATION[0] * len(rows)
        ):
            minimax = np.interp(wrong / len(rows), _CONTAMINATION, _MINIMAX_THRESHOLD)
            self._limits[rows] = minimax * np.clip(scale, _LEAST_SCALE, allowance)
            self._is_contaminated[rows] = True
        self._limits[confirmed] = np.inf

    def weigh(self, instruments: list[_Instrument], threshold: float) -> NDArray:
        """Return the factor on each observation's precision, shape (p,)."""
        samples = [one.rows[spaced_indices(len(one.rows), _ROWS_FOR_SCALE)] for one in instruments]
        self._judge(np.union1d(_most_suspect(self.excess, threshold), np.concatenate(samples)))
        for one, sample in zip(instruments, samples, strict=True):
            self._test(one, sample, threshold)
        rows = np.flatnonzero((self._misfits > self._limits) | self._is_contaminated)
        # An outlier makes the sound rows around it look wrong too, until it has lost its weight.
        for index in range(_PASSES if len(rows) > 1 else 1):
            if index:
                self._judge(rows)
            self._weights[rows] = (self._limits[rows] / self._misfits[rows]).clip(max=1)
        return self._weights


def weigh_outliers(gaussians: Gaussians, observation: ObservationSet, threshold: float, leave_out: LeaveOut) -> NDArray:
    """Return the factor on each observation's precision, shape (replicate, p). It is 1 for all but the outliers.

    Args:
        gaussians: The innovations, in units of their errors.
        observation: The observations, which give the instruments, positions and stations.
        threshold: Huber's k, the misfit in standard deviations beyond which an observation loses weight.
        leave_out: Returns the analysis of H(x) at some observations, each from all the others. It is called only for
            replicates that have a suspect.
    """
    mean = gaussians.innovations.mean(1)
    weights = np.ones_like(mean)
    units = np.broadcast_to(gaussians.units, observation.count)
    groups = [rows for rows in observation.by_instrument().values() if len(rows) >= _FEWEST_ROWS]
    instruments = [_Instrument(rows, find_nearest_rows(observation, rows, _NEIGHBOURS)) for rows in groups]
    excess = np.zeros_like(mean)
    is_poor = np.zeros(observation.count, bool)
    for rows, neighbours in instruments:
        expected = 0 if neighbours is None else np.median((units * mean)[:, neighbours], -1) / units[rows]
        excess[:, rows] = mean[:, rows] - expected
        if observation.stations is not None:
            scales = (units / observation.error.deviations)[rows]
            is_poor[rows] = scales > _POOR_STATION * np.median(scales)
    for index in np.flatnonzero(((np.abs(excess) > _WORTH_TESTING * threshold) | is_poor).any(1)):
        own = gaussians._replace(innovations=gaussians.innovations[index, None], units=units)
        weights[index] = _OutlierTest(own, excess[index], is_poor, leave_out).weigh(instruments, threshold)
    return weights
