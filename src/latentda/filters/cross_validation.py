"""Cross-validate a Kalman analysis, by how well it predicts each observation from the others.

An observation's residual is its value less the analysis of all the others. The residuals choose the half-width, find
outliers, compare the LETKF with a fitted covariance, and show whether an analysis did harm.

The residuals need no separate solve for each observation.
Take an observation of precision τ and innovation d, whose H(x) the full analysis moves by m and leaves with the
variance v. Its influence on its own analysis is τ v. Without the observation, H(x) would move by (m − τ v d) /
(1 − τ v), and keep the variance v / (1 − τ v). In a local analysis that holds at each node where a transform is solved,
with τ multiplied by the observation's taper there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.hybrid import Anomalies, local_solver_options
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.backends import SolverOptions, Transforms
from latentda.filters.solvers.local import LocalUpdate, Neighbourhood, Task, group_levels
from latentda.filters.solvers.transform import exact_transform
from latentda.observations.distributions import Gaussian
from latentda.observations.error_models.base import Gaussians, LeftOut
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, selection_matrix
from latentda.state.arrays import chunks, weighted_sums
from latentda.state.places import Places, gaspari_cohn, separations, wrap

__all__ = ["CrossValidation", "LeaveOneOutSolver", "SharedResiduals", "kalman_moments"]

# If fewer observations than this are left out of more than this, they count as a sample, whose solves may be rougher.
_MANY = 2000
# The rounding error of 1 − τ v is about 10⁻¹⁶ τ, with τ relative to the forecast's precision. Where τ / (1 − τ v)
# exceeds the first number, τ is lowered to the second. To the other observations that is still as good as exact.
_LOST_IN_ROUNDING = 1e11
_NEARLY_EXACT = 1e5
_VALUES_PER_PASS = 2**19

_ROWS_TO_CHOOSE = 400
_ROWS_TO_CHECK = 128
_FEWEST_ROWS = 20

_LEAST_GAIN = 0.02
# A difference counts if it is this share of the RMS residual, and this many of its own standard errors.
_CLEAR_SHARE = 0.05
_CLEAR_ERRORS = 2.0
# An analysis should beat the forecast, so a smaller difference is enough to call it the worse of the two.
_WORSE_SHARE = 0.03
_WORSE_ERRORS = 1.0


def kalman_moments(anomalies: NDArray, increments: NDArray, half_gain: bool) -> NDArray:
    """Return how an update changes the mean and the Kalman variance of some values, stacked to the shape (2, *).

    Args:
        anomalies: The values' anomalies a before the update, shape (*, member).
        increments: What the update adds to each member, δ, of the same shape.
        half_gain: Whether the anomalies took half the gain. With the whole gain they would become a + 2δ, and the
            Kalman variance is the covariance of that with a.
    """
    members = anomalies.shape[-1]
    shift = increments.sum(-1) / members
    change = 2 * np.vecdot(anomalies, increments)
    if not half_gain:
        change += np.vecdot(increments, increments) - members * shift**2
    return np.stack([shift, change / (members - 1)])


class _LeaveOutGroup(NamedTuple):
    """A group of observations whose leave-one-out analyses come from the same global or local update.

    The indices count the sets of duplicate observations that `_label_duplicates` finds.

    Attributes:
        judged: The indices of the observations that are left out, one at a time.
        observed: The indices of the observations that the update assimilates.
        weights: The vertical taper on the precision of each of `observed`.
        update: The local update at the positions of `judged`, or None for a global one.
        pairs: The interpolation weights (judged, pair). A pair is one of `judged` and a node that it is interpolated
            from.
        tapers: The taper of each pair's observation at that pair's node, shape (pair,).
    """

    judged: NDArray
    observed: NDArray
    weights: NDArray
    update: LocalUpdate | None
    pairs: sparse.csr_array
    tapers: NDArray


def _label_duplicates(directions: NDArray, observation: ObservationSet, is_local: bool) -> NDArray:
    """Label the observations (p,) so that duplicates share a label, and one of them can stand for their set.

    Duplicates have the same `directions`, which are the anomalies of H(x) scaled to variance 1. In a local analysis
    they also have the same position, level and half-width.
    """
    probe = np.cos(np.arange(directions.shape[1]) ** 2.0)
    keys = [*(probe @ directions).astype(np.float32)]
    if is_local:
        assert observation.positions is not None
        others = observation.half_widths, observation.known_levels()
        keys += [*observation.positions.T, *(one for one in others if one is not None)]
    codes = np.zeros(observation.count, np.int64)
    for key in keys:
        own, distinct = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
        if codes[-1] == observation.count - 1:  # All differ already.
            break
    return codes


class LeaveOneOutSolver:
    """A solver for the analysis of each observation's H(x) from all the other observations.

    It is built once for a forecast, and can then be called with different mean innovations and precisions, as the
    models of the errors do when they reweight the observations.

    Args:
        innovations: The members' whitened innovations, shape (replicate, member, p). Their anomalies give the
            forecast's covariance, and only `as_given` uses their mean.
        observation: The observations, whose positions, levels and half-widths are used.
        localisation: The analysis's localisation, or None if it is global.
        solving: The options of the local solves.
        rows: The indices of the observations to leave out, one at a time. None is all.
    """

    def __init__(
        self,
        innovations: NDArray,
        observation: ObservationSet,
        localisation: Localisation | None,
        solving: SolverOptions,
        rows: NDArray | None = None,
    ) -> None:
        self._innovations = innovations
        self._means = innovations.mean(1, keepdims=True)
        spread = self._means - innovations
        self._variances = np.einsum("rmp,rmp->rp", spread, spread) / (spread.shape[1] - 1)
        self._scales = np.sqrt(np.where(self._variances > 0, self._variances, 1))
        spread /= self._scales[:, None]
        self._set = _label_duplicates(spread, observation, localisation is not None)
        firsts = np.unique(self._set, return_index=True)[1]
        self._firsts = firsts
        self._sums = selection_matrix(self._set, len(firsts)).T.tocsr()
        self._rows = np.arange(observation.count) if rows is None else rows
        self._solving = solving._replace(half_gain=True, is_sample=len(self._rows) < _MANY < len(firsts))
        judged = np.unique(self._set[self._rows])
        if localisation is None:
            self._parts = [self._global(judged, np.ones(len(firsts)))]
        else:
            levels = observation.known_levels()
            levels = np.full(observation.count, np.nan) if levels is None else levels
            places = replace(observation, operator=Select(), error=Gaussian(1.0), levels=levels)
            self._parts = list(self._local_parts(judged, places.take(firsts), localisation))

    def _spread(self, sets: NDArray) -> NDArray:
        """Return the anomalies of H(x) for some sets of duplicates, scaled to variance 1: (replicate, member, set).

        They are large, so they are computed anew and not kept.
        """
        rows = self._firsts[sets]
        spread = self._innovations[..., rows]
        np.subtract(self._means[..., rows], spread, out=spread)
        spread /= self._scales[:, None, rows]
        return spread

    def _global(self, judged: NDArray, weights: NDArray) -> _LeaveOutGroup:
        pairs = sparse.eye_array(len(judged), format="csr")
        return _LeaveOutGroup(judged, np.arange(len(weights)), weights, None, pairs, weights[judged])

    def _local_parts(
        self, judged: NDArray, sets: ObservationSet, localisation: Localisation
    ) -> Iterator[_LeaveOutGroup]:
        """Group the observations to be left out by the vertical taper of their level, and yield each group's update.

        Those with no position take a global update.
        """
        assert sets.positions is not None and sets.levels is not None
        for indices, weights in group_levels(localisation, sets, sets.levels[judged]):
            own = judged[indices]
            lies_nowhere = np.isnan(sets.positions[own]).any(1)
            if lies_nowhere.any():
                yield self._global(own[lies_nowhere], weights)
            if not lies_nowhere.all() and weights.any():
                yield self._local(own[~lies_nowhere], weights, sets, localisation)

    def _local(
        self, judged: NDArray, weights: NDArray, sets: ObservationSet, localisation: Localisation
    ) -> _LeaveOutGroup:
        """Return the local update at the positions of `judged`, which gives the observations these vertical weights."""
        assert sets.positions is not None
        observed = np.flatnonzero(weights)
        periods = sets.state.periods
        points = wrap(sets.positions[judged], periods)
        update = LocalUpdate(localisation, sets.take(observed), Places.of(points, periods), self._solving)
        node, entry = update.entry_weights.tocoo().coords
        pairs = sparse.csr_array((update.entry_weights.data, (entry, np.arange(len(entry)))), (len(judged), len(entry)))
        widths = min(1.0, self._solving.ratio) * localisation.widths(sets)[judged]
        tapers = gaspari_cohn(separations(update.plan.nodes[node], points[entry], periods) / widths[entry])
        return _LeaveOutGroup(judged, observed, weights[observed], update, pairs, tapers * weights[judged][entry])

    def _make_task(self, part: _LeaveOutGroup) -> tuple[Task, NDArray]:
        """Return the task that computes a part's `kalman_moments`, and the array (2, replicate, pair) that it fills."""
        assert part.update is not None
        nodes = part.update.plan.nodes
        node, entry = part.update.entry_weights.tocoo().coords
        pairs_of_node = selection_matrix(node, len(nodes)).T.tocsr()
        spread = np.ascontiguousarray(self._spread(part.judged).transpose(2, 0, 1))
        moments = np.zeros((2, spread.shape[1], len(entry)))

        def receive(owner: sparse.csr_array, transforms: Transforms) -> None:
            solved, pairs = (owner @ pairs_of_node).tocoo().coords
            each = selection_matrix(np.arange(owner.shape[0]), owner.shape[0])
            for own in chunks(len(pairs), _VALUES_PER_PASS // spread[0].size):
                vectors = spread.take(entry[pairs[own]], 0)
                increments = np.zeros_like(vectors)
                entries = selection_matrix(solved[own], owner.shape[0]).T.tocsr()
                transforms.add_increments(increments.transpose(1, 2, 0), vectors.transpose(1, 2, 0), each, entries)
                moments[..., pairs[own]] = kalman_moments(vectors, increments, transforms.solving.half_gain).mT

        return Task(nodes, part.update.entry_weights @ spread.any((1, 2)) > 0, receive), moments

    def make_tasks(self) -> list[tuple[Task, NDArray]]:
        """Return the local solves that are needed, each as a task with the array of moments that it will fill.

        An update with the same observations can do these tasks along with its own, if all its levels share one solve.
        """
        return [self._make_task(part) for part in self._parts if part.update is not None]

    def _moments(self, part: _LeaveOutGroup, total: NDArray, mean: NDArray, known: NDArray | None) -> NDArray:
        """Return how the full analysis changes the mean and the variance of H(x), shape (2, replicate, pair).

        Args:
            total, mean: Each set of duplicates' summed precision and weighted mean innovation, shape (replicate, set).
            known: The result for a local part, if an update has computed it already.
        """
        if part.update is not None and known is not None:
            return known
        innovations = self._spread(part.observed)
        np.subtract(mean[:, None, part.observed], innovations, out=innovations)
        innovations *= np.sqrt(total[:, None, part.observed] * part.weights)
        if part.update is None:
            spread = self._spread(part.judged)
            increments = exact_transform(innovations, half_gain=True).increment(spread)
            return kalman_moments(spread.mT, increments.mT, half_gain=True)
        task, moments = self._make_task(part)
        part.update.solve(innovations, [task])
        return moments

    @cached_property
    def _lookups(self) -> list[tuple[NDArray, sparse.csr_array]]:
        """Each part's share of the `rows`, as indices into them, with the interpolation weights of their pairs."""
        lookups = []
        for part in self._parts:
            own = np.flatnonzero(np.isin(self._set[self._rows], part.judged))
            lookups.append((own, part.pairs[np.searchsorted(part.judged, self._set[self._rows[own]])]))
        return lookups

    def __call__(self, innovations: NDArray, precision: NDArray, known: NDArray | None = None) -> LeftOut:
        """Return the analysis of H(x) at each of the `rows` from all other observations, in whitened units.

        Args:
            innovations: The whitened mean innovation of every observation, shape (replicate, p).
            precision: A factor on the precision of every observation, shape (replicate, p).
            known: The moments of `make_tasks`, if an update has done those tasks.
        """
        innovations = innovations / self._scales
        precision = precision * self._scales**2
        found = self._solve(innovations, precision, known)
        own = precision[:, self._rows]
        if (is_lost := (own > _NEARLY_EXACT) & (own > _LOST_IN_ROUNDING * (1 - found[2]))).any():
            precision[:, self._rows] = np.where(is_lost, _NEARLY_EXACT, own)
            found = np.where(is_lost, self._solve(innovations, precision, None), found)
        return LeftOut(found[0] * self._scales[:, self._rows], found[1] * self._variances[:, self._rows], found[2])

    def _solve(self, innovations: NDArray, precision: NDArray, known: NDArray | None) -> NDArray:
        """Return the shift, variance and influence (3, replicate, row), with all in units of the forecast's spread."""
        total = weighted_sums(self._sums, precision)
        mean = weighted_sums(self._sums, precision * innovations) / np.where(total > 0, total, 1)
        found = np.zeros((3, len(innovations), len(self._rows)))
        found[1] = 1
        for part, (own, weights) in zip(self._parts, self._lookups, strict=True):
            shift, change = self._moments(part, total, mean, known)[..., weights.indices]
            rows = self._rows[own].repeat(np.diff(weights.indptr))
            variance = (self._variances[:, rows] > 0) + change
            tapered = precision[:, rows] * part.tapers[weights.indices]
            # Beside a nearly exact observation rounding could pass the limit, which is that of a row by itself.
            influence = (tapered * variance).clip(0, tapered / (1 + tapered))
            kept = np.maximum(1 - influence, 1 / (1 + tapered))
            terms = (shift - influence * innovations[:, rows]) / kept, (variance / kept).clip(0, 1), influence
            blend = sparse.csr_array((weights.data, np.arange(weights.nnz), weights.indptr), (len(own), weights.nnz))
            found[..., own] = weighted_sums(blend, np.stack(terms))
        return found

    def as_given(self, known: NDArray | None) -> LeftOut:
        """Return the leave-one-out analysis for the innovations that the solver was built with, at a precision of 1."""
        mean = self._means[:, 0]
        return self(mean, np.ones_like(mean), known)


class SharedResiduals:
    """The leave-one-out analysis of some observations, taken from the solves that the update makes anyway.

    The update must do the `tasks` along with its own before `left_out` is called.

    Args:
        innovations: The update's whitened innovations, shape (replicate, member, p).
        judged: A mask (p,) of the observations to leave out, one at a time. None asks for none.
        observation, localisation, solving: The same as the update has.
    """

    def __init__(
        self,
        innovations: NDArray,
        judged: NDArray | None,
        observation: ObservationSet,
        localisation: Localisation,
        solving: SolverOptions,
    ) -> None:
        self._leaving_out = None
        self._moments = None
        self.tasks: list[Task] = []
        if judged is not None and judged.any():
            self._leaving_out = LeaveOneOutSolver(
                innovations, observation, localisation, solving, np.flatnonzero(judged)
            )
            for task, moments in self._leaving_out.make_tasks():
                self.tasks.append(task)
                self._moments = moments

    def left_out(self) -> LeftOut | None:
        """Return the leave-one-out analysis of the `judged` observations, or None if there are none."""
        return None if self._leaving_out is None else self._leaving_out.as_given(self._moments)


def is_clearly_worse(
    ours: NDArray, theirs: NDArray, share: float = _CLEAR_SHARE, errors: float = _CLEAR_ERRORS
) -> bool:
    """Tell whether one method's residuals are clearly larger than another's. Fewer than 20 observations never show it.

    Args:
        ours, theirs: The two methods' squared residuals of the same observations, shape (observation,).
        share: The share by which our RMS residual must exceed theirs.
        errors: The number of its standard errors by which the mean difference must exceed 0.
    """
    if len(ours) < _FEWEST_ROWS:
        return False
    excess = ours - theirs
    is_large = ours.mean() > (1 + share) ** 2 * theirs.mean()
    return bool(is_large and excess.mean() > errors * excess.std(ddof=1) / math.sqrt(len(excess)))


class BestHalfWidth(NamedTuple):
    """The half-width that predicts left-out observations best, compared with the one in use.

    Attributes:
        half_width: The best half-width, in the unit of the positions.
        ratio: The RMS residual with the half-width in use, over that with the best one.
        is_clear: Whether the difference is over 5%, and over twice its standard error.
    """

    half_width: float
    ratio: float
    is_clear: bool


@dataclass(frozen=True)
class CrossValidation:
    """The leave-one-out cross-validation of one Kalman analysis.

    It solves the linear problem in H(x) alone, and never touches the state. Behind a state map or a constraint it
    therefore describes the real analysis only approximately.

    Attributes:
        gaussians: The forecast's innovations, as independent Gaussian observations.
        observation: The observations, which give the positions, levels and stations.
        localisation, extra: The filter's localisation and its extra anomalies, if it has them.
        members: M, the number of members without the extra ones.
        known: The leave-one-out analysis of all observations, if the update has computed it already.
    """

    gaussians: Gaussians
    observation: ObservationSet
    localisation: Localisation | None
    extra: Anomalies | None
    members: int
    known: LeftOut | None = None

    def leaving_out(self, innovations: NDArray, rows: NDArray | None = None) -> LeaveOneOutSolver:
        """Return the leave-one-out solver for whitened innovations (replicate, member, p), with this localisation.

        It leaves out the observations with the indices `rows`, or each of them if that is None.
        """
        localisation = self.localisation
        solving = SolverOptions()
        if localisation is not None:
            localisation, solving = local_solver_options(localisation, self.observation.state, self.extra, self.members)
            # A few rows take fewer solves at their own places than at the nodes around them.
            if rows is not None and len(rows) <= _ROWS_TO_CHOOSE:
                localisation = replace(localisation, stride=1)
        return LeaveOneOutSolver(innovations, self.observation, localisation, solving, rows)

    def leave_out(self, innovations: NDArray, precision: NDArray, rows: NDArray) -> LeftOut:
        """Return the analysis of H(x) at some observations, each from all the others.

        Args:
            innovations: The whitened innovations of all observations, shape (replicate, member, p).
            precision: A factor on each observation's precision, shape (replicate, p).
            rows: The indices of the observations to leave out, one at a time.
        """
        return self.leaving_out(innovations, rows)(innovations.mean(1), precision)

    def residuals(self, rows: NDArray | None = None) -> tuple[NDArray, LeftOut]:
        """Return the residuals of the observations with these indices, or of all.

        Returns:
            The residuals in `gaussians.units`, shape (replicate, row); and the leave-one-out analysis that gave them.
        """
        innovations, equivalent, precision, _ = self.gaussians
        chosen = slice(None) if rows is None else rows
        if self.known is None:
            left_out = self.leaving_out(innovations, rows)(equivalent, precision)
        else:
            left_out = LeftOut(*(one[:, chosen] for one in self.known))
        return innovations[..., chosen].mean(1) - left_out.shift, left_out

    def sample(self, most: int = _ROWS_TO_CHECK) -> NDArray:
        """Return the sorted indices of at most `most` observations, which are the same at every call.

        They are drawn at random, as the order of the observations may follow their positions or values.
        """
        count = self.observation.count
        return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, False))

    def residual_ratio(self) -> tuple[float, bool]:
        """Return the RMS residual over the RMS innovation, and whether the forecast clearly beats the analysis.

        Both are measured on up to 400 observations of the first replicate.
        """
        rows = self.sample(_ROWS_TO_CHOOSE)
        precision = self.gaussians.precision[0, rows]
        ours = precision * np.square(self.residuals(rows)[0][0])
        forecast = precision * np.square(self.gaussians.innovations[0][:, rows].mean(0))
        ratio = float(np.sqrt(ours.mean() / forecast.mean())) if forecast.any() else 1.0
        return ratio, is_clearly_worse(ours, forecast, _WORSE_SHARE, _WORSE_ERRORS)

    def cross_validate(self, half_width: float, rows: NDArray) -> NDArray:
        """Return the squared residuals that a trial half-width gives some observations of the first replicate.

        All observations at one position or from one station are left out together, as they share the errors of that
        site.

        Args:
            half_width: The half-width to try, in the unit of the positions.
            rows: The indices of the observations to predict.

        Returns:
            Each one's squared residual times its precision, shape (row,).
        """
        observation = self.observation
        assert self.localisation is not None and observation.positions is not None
        state = observation.state
        chosen = replace(self.localisation, half_width=half_width)
        localisation, solving = local_solver_options(chosen, state, self.extra, self.members)
        neighbourhood = Neighbourhood(localisation, observation, solving._replace(half_gain=True, is_sample=True))
        innovations = self.gaussians.innovations[0][:, rows]
        residuals = innovations.mean(0)
        anomalies = (residuals - innovations).T
        points = wrap(observation.positions[rows], state.periods)
        levels = observation.known_levels()
        for own, weights in group_levels(
            localisation, observation, np.zeros(len(rows)) if levels is None else levels[rows]
        ):
            whitened = self._whitened if weights.min() == 1 else self._whitened * np.sqrt(weights)
            placed = own[~np.isnan(points[own]).any(1)]
            labels = [(kind[rows], kind) for kind in self._sites]
            for solved, transforms in neighbourhood.solve(points, placed, whitened, labels):
                residuals[solved] -= np.vecdot(anomalies[solved], transforms.mean_weights()[:, 0])
        return self.gaussians.precision[0, rows] * np.square(residuals)

    @cached_property
    def _whitened(self) -> NDArray:
        """The first replicate's whitened innovations (1, member, p), with the members' axis contiguous in memory."""
        return np.ascontiguousarray(self.gaussians.whitened()[:1].mT).mT

    @cached_property
    def _sites(self) -> list[NDArray]:
        """The labels by which observations are left out together: one array (p,) for positions, and one for stations.

        An observation with no position or no station has NaN, which matches no other.
        """
        observation = self.observation
        assert observation.positions is not None
        places = Places.of(observation.positions, observation.state.periods)
        sites = [places.per_entry(np.arange(len(places.points)), np.nan)]
        if observation.stations is not None:
            stations = observation.station_names()
            sites.append(np.where(stations == "", np.nan, stations.codes))
        return sites

    @property
    def has_choice(self) -> bool:
        """Whether the filter's half-width affects the analysis, so that cross-validation could choose it."""
        observation = self.observation
        if self.localisation is None or observation.state.independent or observation.count < 2:
            return False
        if self.members == 1 and self.extra and self.extra.half_width:
            return False
        return observation.half_widths is None or bool(np.isnan(observation.half_widths).any())

    def best_half_width(self) -> BestHalfWidth | None:
        """Return the best half-width among the one in use and its multiples by powers of 2.

        The search goes on for as long as each step lowers the mean squared residual by 2%. The result is None if the
        half-width has no effect, or there are fewer than 20 observations.
        """
        if not self.has_choice or self.observation.count < _FEWEST_ROWS:
            return None
        assert self.localisation is not None
        rows = self.sample()
        best = width = self.localisation.width(self.observation.state)
        least = ours = self.cross_validate(width, rows)
        for factor in (0.5, 2.0):
            while (squares := self.cross_validate(factor * best, rows)).mean() < (1 - _LEAST_GAIN) * least.mean():
                best *= factor
                least = squares
            if best != width:
                break
        return BestHalfWidth(best, float(np.sqrt(ours.mean() / least.mean())), is_clearly_worse(ours, least))
