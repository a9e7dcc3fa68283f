"""Choose the automatic settings of a Kalman analysis from the forecast and the observations, before the update.

`ETKF.analyse` calls `tune`, which chooses in this order: the vertical taper, the half-width, the stride, the weights of
outliers, and the adaptive inflation. Each choice uses those before it.

The half-width is chosen by cross-validation.
The candidates, called rungs here, are a factor of √2 apart. Each is scored by how well it predicts observations that
are left out. Where the forecast is far better than the observations, those scores tell half-widths apart only slowly,
and one that is too long makes the filter diverge. So the search starts from a half-width that suits the number of
members, and leaves it only as far as the gain exceeds its own noise. The memory adds up the evidence of all analyses.

With a stride of n, the transforms are solved at every n-th cell and interpolated between. The stride chosen is the
longest that keeps the analysis's mean within 1% of the exact increment.

The error of interpolating grows as (stride / half-width)², but its size depends on the case. At a quarter of the
half-width it is 0.3% for a smooth field under dense observations, and 5% for an unobserved field that very precise
observations correct. So each analysis measures it, on a sample of columns.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.filters.cross_validation import CrossValidation
from latentda.filters.ensemble import Ensemble
from latentda.filters.hybrid import local_solver_options
from latentda.filters.inflation import InflationEstimate, adapt_inflation
from latentda.filters.kalman_settings import KalmanSettings
from latentda.filters.misfits import as_gaussians, weigh_extra
from latentda.filters.outliers import weigh_outliers
from latentda.filters.solvers.local import LayeredUpdate
from latentda.filters.solvers.transform import anomalies
from latentda.observations.error_models.base import Gaussians
from latentda.observations.error_models.equivalent import huber_equivalents
from latentda.observations.error_models.stated import RobustErrors
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.arrays import member_moments, spaced_indices
from latentda.state.description import State
from latentda.state.memory import Memory
from latentda.state.places import Places, build_tree, distances, wrap

__all__ = ["Tuning", "choose_half_width", "choose_stride", "cross_validate_tuned", "errors_seem_correlated", "tune"]

# The candidate half-widths, in grid spacings; and the factor by which the evidence fades at each analysis.
_RUNGS = 2 ** (np.arange(-1, 25) / 2)
_FADING = 0.999
_ROWS_TO_CHOOSE = 400
_FEWEST_ROWS = 5

# The usual half-width is this many times √M grid spacings. It is shorter on a plane, where it takes in far more cells.
_USUAL_ON_LINE = 2.3
_USUAL_ON_PLANE = 1.5
# The Gaspari-Cohn taper is 1/2 at this share of its half-width.
_HALF_TAPER = 0.68
_CELLS_TO_CORRELATE = 400
_FEWEST_PAIRS = 10

# A step away from the start must gain this many standard errors: more for a longer half-width than for a shorter one.
_ERRORS_UP = 1.5
_ERRORS_DOWN = 0.7
# The least standard deviation of one observation's term in a loss. An ensemble with hardly any spread gives
# differences that are tiny and all of one sign, which would otherwise look significant.
_LEAST_NOISE = 0.03
# Neighbours agree too well if their squared differences are below this share of what their errors alone would give,
# by this many standard errors.
_AGREEMENT = 0.9
_AGREEMENT_ERRORS = 2.0

# The relative error that is allowed: 1%, less a margin for the sample's own noise.
_TOLERANCE = 0.008
_STRIDES_PER_HALF_WIDTH = 4
_COLUMNS = 400
# If the observations change fewer of the sampled columns, the sample says little, and the exact analysis is cheap.
_FEWEST_MOVED = 40

_LEAST_WEIGHT_FOR_INFLATION = 0.75
_THRESHOLD_FOR_HALF_WIDTH = 3.0


@dataclass
class _HalfWidthSearch:
    """The state of the search for a half-width, which the memory carries from one analysis to the next.

    Attributes:
        rung: The index in `_RUNGS` of the half-width in use.
        losses: For each step from one rung to the next longer one, the sum of the relative increases in the squared
            residuals. A negative loss favours the longer half-width.
        variances: The variance of each of those sums.
    """

    rung: int
    losses: NDArray
    variances: NDArray

    @classmethod
    def from_memory(cls, stored: NDArray | None, start: int) -> "_HalfWidthSearch":
        """Resume the search from the array that `to_memory` gave, or begin it at the rung `start` if there is none."""
        if stored is None or np.isnan(stored[0, 0]):
            return cls(start, *np.zeros((2, len(_RUNGS) - 1)))
        return cls(int(stored[0, 0]), *np.split(_FADING * stored[0, 1:], 2))

    def to_memory(self) -> NDArray:
        """Return the rung, the losses and their variances end to end, as an array with one row."""
        return np.r_[self.rung, self.losses, self.variances][None]

    def _compare(self, step: int, squares: Callable[[int], NDArray]) -> float:
        """Add this analysis's evidence on the step from rung `step` to the next, and return that step's total loss.

        The differences are relative, so an analysis with large errors counts no more than one with small errors.
        """
        lower = squares(step)
        upper = squares(step + 1)
        excess = np.nan_to_num((upper - lower) / (upper + lower).mean())
        self.losses[step] += excess.sum()
        self.variances[step] += len(excess) * (excess.var() + _LEAST_NOISE**2)
        return self.losses[step]

    def update(self, squares: Callable[[int], NDArray], usual: int, start: int, allowed: range) -> None:
        """Add one analysis's evidence on the rungs around the present one, and move to the best of them.

        Args:
            squares: Returns the squared residuals that a rung gives. It is called only for rungs that may win.
            usual: The rung that suits the number of members. A first search goes down at least as far as this.
            start: The rung from which the search began. A step away from it must gain more than its noise.
            allowed: The rungs that may be chosen.
        """
        is_first = not self.variances.any()
        low = high = self.rung
        doubt = np.where(np.arange(len(self.losses)) < start, -_ERRORS_DOWN, _ERRORS_UP)
        while high < allowed[-1]:
            high += 1
            if self._compare(high - 1, squares) + doubt[high - 1] * np.sqrt(self.variances[high - 1]) >= 0:
                break
        # Long half-widths differ little, so a first search goes on past steps down that gain nothing.
        misses = 0
        while low > allowed[0] and misses <= is_first:
            low -= 1
            misses += self._compare(low, squares) <= 0 and not (is_first and low > usual)
        costs = np.r_[0, np.cumsum(self.losses + doubt * np.sqrt(self.variances))][low : high + 1]
        ties = np.flatnonzero(costs == costs.min()) + low
        self.rung = int(ties[np.abs(ties - self.rung).argmin()])


def _correlation_half_width(observation: ObservationSet, read_anomalies: Callable[[NDArray], NDArray]) -> float:
    """Return the half-width whose taper is 1/2 where the members' squared correlation falls to twice that of chance.

    It is measured between cells of the top layer of an observed variable, or else of the first that has positions.
    """
    state = observation.state
    observed = observation.by_quantity()
    placed = [one for one in state.variables if one.positions is not None]
    variable = next((one for one in placed if one.name in observed), placed[0])
    assert variable.positions is not None
    cells = np.flatnonzero(variable.by_layer[0])
    chosen = np.sort(np.random.default_rng(0).permutation(len(cells))[:_CELLS_TO_CORRELATE])
    anomalies = read_anomalies(state.slices[variable.name].start + chosen)
    points = variable.positions.reshape(-1, state.dimensions)[cells[chosen]]
    lengths = np.linalg.norm(anomalies, axis=0)
    varies = (lengths > 0) & ~np.isnan(points).any(1)
    directions = anomalies[:, varies] / lengths[varies]
    points = wrap(points[varies], state.periods)
    pairs = np.triu_indices(len(points), 1)
    reaches = _HALF_TAPER * state.frame.spacing * _RUNGS
    rungs = np.searchsorted(reaches, distances(points, points, state.periods)[pairs]).clip(max=len(_RUNGS) - 1)
    counts = np.bincount(rungs, minlength=len(_RUNGS))
    squares = np.bincount(rungs, np.square(directions.T @ directions)[pairs], len(_RUNGS))
    half_width = 0.0
    for rung in np.flatnonzero(counts >= _FEWEST_PAIRS):
        if squares[rung] * (len(anomalies) - 1) <= 2 * counts[rung]:
            break
        half_width = state.frame.spacing * _RUNGS[rung]
    return half_width


def _crowded_half_width(places: Places, members: int) -> float:
    """Return the median distance within which an observed position has as many others as there are members."""
    if len(places.points) <= members:
        return math.inf
    asked = places.points[spaced_indices(len(places.points), _ROWS_TO_CHOOSE)]
    return float(np.median(build_tree(places.points, places.periods).query(asked, [members + 1])[0]))


def _disagreement(gaussians: Gaussians, observation: ObservationSet, places: Places) -> NDArray:
    """Compare the differences between the innovations at nearest positions with what their errors alone would give.

    Returns:
        Two numbers: the sum of the squared differences, each over its variance under independent errors, and the number
        of pairs.
    """
    count = observation.count
    units = np.broadcast_to(gaussians.units, count)
    innovations = units * gaussians.equivalent[0]
    variances = units**2 / gaussians.precision[0]
    site = places.per_entry(np.arange(len(places.points)), -1).astype(np.int64)
    totals = np.zeros(2)
    for rows in observation.by_instrument().values():
        sites, first = np.unique(site[rows], return_index=True)
        rows = rows[first[sites >= 0]]
        if len(rows) >= _FEWEST_ROWS:
            points = places.points[site[rows]]
            asked = spaced_indices(len(rows), _ROWS_TO_CHOOSE)
            own, other = rows[asked], rows[build_tree(points, places.periods).query(points[asked], [2])[1][:, 0]]
            squares = np.square(innovations[own] - innovations[other]) / (variances[own] + variances[other])
            totals += squares.sum(), len(squares)
    return totals


def _is_too_small(disagreement: NDArray) -> bool:
    """Tell whether a `_disagreement` is clearly less than independent errors would give."""
    squares, pairs = disagreement
    # Nearest places often choose each other, so only about half of the pairs are independent.
    return bool(squares < _AGREEMENT * (pairs - _AGREEMENT_ERRORS * math.sqrt(4 * pairs)))


def errors_seem_correlated(gaussians: Gaussians, observation: ObservationSet, memory: Memory) -> bool:
    """Tell whether neighbouring innovations agree better than independent errors allow, so that errors must correlate.

    It is enough that either these observations or the sums in the memory show it.
    """
    assert observation.positions is not None
    if memory.disagreement is not None and _is_too_small(np.nan_to_num(memory.disagreement[0])):
        return True
    return _is_too_small(
        _disagreement(gaussians, observation, Places.of(observation.positions, observation.state.periods))
    )


def choose_half_width(
    judge: CrossValidation, memory: Memory, read_anomalies: Callable[[NDArray], NDArray]
) -> tuple[float, Memory]:
    """Return the half-width for one replicate's analysis, and the memory with this analysis's evidence added.

    The search starts from the usual half-width: 1.5 √M grid spacings for M members, or 2.3 √M on a line. Among sparse
    observations it starts from the members' own correlation length, if that is longer, but from no more than the
    distance that holds M observed positions. Errors that neighbours share make a short half-width predict them too
    well. So while neighbouring innovations agree better than their stated errors allow, the search does not go below
    the usual half-width.

    Args:
        judge: The cross-validation of the analysis. If its localisation states a stride, no shorter half-width is
            tried.
        memory: The filter's memory, with the evidence of earlier analyses.
        read_anomalies: Returns the anomalies (member, entry) at some sorted entries of the state.
    """
    observation = judge.observation
    assert judge.localisation is not None and observation.positions is not None
    frame = observation.state.frame
    widths = frame.spacing * _RUNGS
    stride = judge.localisation.stride_in_use
    lowest = int(np.searchsorted(_RUNGS, stride).clip(max=len(_RUNGS) - 1)) if stride > 1 else 0
    highest = int(np.searchsorted(widths, 2 * np.linalg.norm(frame.high - frame.low)).clip(lowest, len(_RUNGS) - 1))

    def nearest_rung(half_width: float) -> int:
        return int(np.abs(np.log(widths / half_width)).argmin().clip(lowest, highest))

    members = judge.gaussians.innovations.shape[1]
    is_line = np.count_nonzero(frame.high > frame.low) < 2
    start = usual = nearest_rung(frame.spacing * (_USUAL_ON_LINE if is_line else _USUAL_ON_PLANE) * math.sqrt(members))
    places = Places.of(observation.positions, observation.state.periods)
    if not observation.state.independent and (crowded := _crowded_half_width(places, members)) > widths[usual] * 2**0.5:
        start = nearest_rung(max(widths[usual], min(crowded, _correlation_half_width(observation, read_anomalies))))
    search = _HalfWidthSearch.from_memory(memory.half_width, start)
    search.rung = int(np.clip(search.rung, lowest, highest))
    if not judge.has_choice or len(places.points) < _FEWEST_ROWS:
        rung = search.rung if search.variances.any() else start
        return widths[rung], memory

    earlier = 0 if memory.disagreement is None else _FADING * np.nan_to_num(memory.disagreement[0])
    totals = earlier + _disagreement(judge.gaussians, observation, places)
    if _is_too_small(totals):
        lowest = usual
        search.rung = max(search.rung, lowest)
    rows = judge.sample(_ROWS_TO_CHOOSE)
    search.update(
        cache(lambda rung: judge.cross_validate(float(widths[rung]), rows)), usual, start, range(lowest, highest + 1)
    )
    return widths[search.rung], replace(memory, half_width=search.to_memory(), disagreement=totals[None])


def _sample_entries(state: State) -> NDArray:
    """Return the indices of all entries in about 400 random columns. Variables on the same grid share them."""
    rng = np.random.default_rng(0)
    shapes = dict.fromkeys(one.cell_shape for one in state.variables)
    chosen = {shape: rng.random(shape) < _COLUMNS / math.prod(shape) for shape in shapes}
    return np.flatnonzero(np.concatenate([(one.mask & chosen[one.cell_shape])[one.mask] for one in state.variables]))


def choose_stride(judge: CrossValidation, read_anomalies: Callable[[NDArray], NDArray]) -> int:
    """Return the stride in cells for one replicate's analysis, which is at most a quarter of the shortest half-width.

    Args:
        judge: The cross-validation of the analysis, which holds its innovations and its chosen half-width.
        read_anomalies: Returns the anomalies (member, entry) at some sorted entries of the state.
    """
    observation = judge.observation
    state = observation.state
    assert judge.localisation is not None
    localisation, solving = local_solver_options(judge.localisation, state, judge.extra, judge.members)
    shortest = min(1.0, solving.ratio) * localisation.widths(observation).min(initial=np.inf)
    extent = np.linalg.norm(state.frame.high - state.frame.low)
    stride = min(int(min(shortest, extent) / state.frame.spacing / _STRIDES_PER_HALF_WIDTH + 1e-6), 1000)
    if stride < 2:
        return 1

    entries = _sample_entries(state)
    sample = state.only(entries)
    rows = replace(observation, state=sample, levels=observation.known_levels())
    innovations = judge.gaussians.whitened()[:1]
    anomalies = np.zeros((1, innovations.shape[1], len(entries)))
    known = read_anomalies(entries)
    anomalies[0, -len(known) :] = known  # One forecast has none of its own.

    def find_increment(stride: int) -> NDArray:
        update = LayeredUpdate(replace(localisation, stride=stride), rows, solving._replace(half_gain=True))
        return (update(anomalies, innovations) - anomalies)[0].mean(0)

    exact = find_increment(1)
    assert sample.positions is not None
    if not np.isfinite(exact).all() or len(np.unique(sample.positions[exact != 0], axis=0)) < _FEWEST_MOVED:
        return 1
    moved = [part for part in sample.slices.values() if exact[part].any()]
    while stride > 1:
        difference = find_increment(stride) - exact
        error = max(np.linalg.norm(difference[part]) / np.linalg.norm(exact[part]) for part in moved)
        if error <= _TOLERANCE:
            return stride
        stride = min(stride - 1, round(stride * math.sqrt(_TOLERANCE / error)))
    return 1


class Tuning(NamedTuple):
    """The settings that `tune` has chosen for one analysis.

    Attributes:
        filter: The filter with numbers in place of its automatic settings.
        memory: The filter's memory, with this analysis's evidence on the half-width added.
        outlier_weights: The factor on each observation's precision, shape (replicate, p), if outliers were looked for.
        inflation: The adaptive inflation, if this analysis has one.
        diagnostics: The chosen half-width, stride and mean inflation, and the number of outliers, for each replicate.
        reason: Why the ensemble transform was preferred to a fitted covariance, if one was considered.
    """

    filter: KalmanSettings
    memory: Memory
    outlier_weights: NDArray | None
    inflation: InflationEstimate | None
    diagnostics: dict[str, NDArray]
    reason: str = ""


def _forecast_as_gaussians(
    filter: KalmanSettings, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory
) -> Gaussians:
    """Return the forecast's innovations as independent Gaussian observations, with any extra members weighted in."""
    innovations = observation.innovations_of(prior.apply(observation))
    if filter.extra:
        innovations = weigh_extra(filter, innovations, observation, streams, memory)[1].blended(innovations)
    return as_gaussians(filter, innovations, observation, streams, memory)


def cross_validate_tuned(
    tuning: Tuning, prior: Ensemble, observation: ObservationSet, streams: Streams
) -> CrossValidation:
    """Return the cross-validation of the analysis that a `Tuning` describes, with its inflation and outlier weights."""
    filter = tuning.filter
    rows = _forecast_as_gaussians(filter, prior, observation, streams, tuning.memory)
    factor = filter.prior_inflation * (
        tuning.inflation.at(prior.state, observation.positions) if tuning.inflation else 1
    )
    rows = rows._replace(
        innovations=rows.innovations + (factor - 1) * anomalies(rows.innovations),
        precision=rows.precision * (1 if tuning.outlier_weights is None else tuning.outlier_weights),
    )
    return CrossValidation(rows, observation, filter.localisation, filter.extra, prior.shape[1])


def _with_huber_weights(forecast: Gaussians) -> Gaussians:
    """Give the observations Huber's weights by their innovations, so that outliers do not decide the half-width."""
    mean, variance = member_moments(forecast.innovations)
    weights = huber_equivalents(mean, variance, _THRESHOLD_FOR_HALF_WIDTH, 1.0).precision
    return forecast._replace(equivalent=mean, precision=forecast.precision.mean() * weights)


def _with_localisation(filter: KalmanSettings, **changes: Any) -> KalmanSettings:
    assert filter.localisation is not None
    return replace(filter, localisation=replace(filter.localisation, **changes))


def _adapt_inflation(
    filter: KalmanSettings,
    prior: Ensemble,
    observation: ObservationSet,
    streams: Streams,
    memory: Memory,
    weights: NDArray | None,
) -> tuple[InflationEstimate | None, Memory]:
    """Return this analysis's adaptive inflation, or None, and the memory with this analysis counted.

    Unless `adaptive_inflation` is set, the first analysis is not inflated.

    Args:
        weights: The outlier weights, shape (replicate, p). A clear outlier says nothing of the spread, and is ignored.
    """
    replicates, members, _ = prior.shape
    if not filter.adapts_inflation or members == 1:
        return None, memory
    if filter.adaptive_inflation is None:
        done = np.zeros(replicates) if memory.analyses is None else np.nan_to_num(memory.analyses)
        memory = replace(memory, analyses=done + 1)
        if not done.any():
            return None, memory
    innovations = observation.innovations_of(prior.apply(observation)[:, :members])
    whitened = as_gaussians(filter, innovations, observation, streams, memory).whitened()
    if weights is not None:
        whitened *= (weights > _LEAST_WEIGHT_FOR_INFLATION)[:, None]
    return adapt_inflation(memory, whitened, observation, filter.localisation), memory


def tune(
    filter: KalmanSettings, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory
) -> Tuning:
    """Choose each setting that the filter leaves automatic, for one analysis.

    Args:
        filter: The filter as the user configured it.
        prior: The forecast, with any extra members that `ETKF.prepare` has added.
        observation: The observations of one time.
        streams: The random streams, one for each replicate.
        memory: What the earlier analyses have learnt.
    """
    if observation.stations is not None and filter.innovation_map is None:
        filter = replace(filter, innovation_map=RobustErrors())
    if filter.localisation and filter.is_global(observation):
        filter = replace(filter, localisation=None)
    filter = filter.with_taper(prior, observation)
    read_anomalies = partial(filter.read_anomalies, prior)
    diagnostics = {}

    forecast = cache(partial(_forecast_as_gaussians, filter, prior, observation, streams, memory))

    def judge(rows: Gaussians) -> CrossValidation:
        return CrossValidation(rows, observation, filter.localisation, filter.extra, prior.shape[1])

    if filter.localisation and filter.localisation.is_automatic:
        half_width, memory = choose_half_width(judge(_with_huber_weights(forecast())), memory, read_anomalies)
        filter = _with_localisation(filter, half_width=half_width)
        diagnostics["half_width"] = np.array([half_width])
    if filter.localisation and filter.localisation.chooses_stride(observation.state):
        stride = choose_stride(judge(forecast()), read_anomalies)
        filter = _with_localisation(filter, stride=stride)
        diagnostics["stride"] = np.array([float(stride)])
    weights = None
    is_own = filter.innovation_map is None or isinstance(filter.innovation_map, RobustErrors)
    if filter.outlier_threshold and is_own and observation.error.root.ndim < 2:
        weights = weigh_outliers(forecast(), observation, filter.outlier_threshold, judge(forecast()).leave_out)
        diagnostics["outliers"] = np.count_nonzero(weights < 1, axis=1).astype(float)
    forecast.cache_clear()
    inflation, memory = _adapt_inflation(filter, prior, observation, streams, memory, weights)
    if inflation:
        diagnostics["inflation"] = inflation.factors.mean(1)
    return Tuning(filter, memory, weights, inflation, diagnostics)
