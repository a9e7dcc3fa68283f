"""Each observation against the analysis of all the others, with no solve for each.

A row of precision τ and innovation d, whose H(x) the analysis moves by m and leaves with the variance v, has the
influence τ v. Without the row, H(x) would move by (m − τ v d) / (1 − τ v), and keep the variance v / (1 − τ v). In a
local analysis that holds at each node, with τ times the row's taper there.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import chunks, weighted_sums
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.layered import group_levels
from latentda.filters.solvers.local import LocalUpdate, Task
from latentda.filters.solvers.transform import exact_transform
from latentda.filters.solvers.transforms import Solving, Transforms
from latentda.observations.distributions.normal import Gaussian
from latentda.observations.error_models.base import LeftOut
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, picking
from latentda.state.places import Places, separations, wrap
from latentda.state.taper import gaspari_cohn

__all__ = ["LeavingOut", "SharedResiduals", "kalman_moments"]

# Fewer rows than this, among more observations than this, are a sample that only judges an analysis.
_MANY = 2000
# Rounding costs 1 − τ v about 10⁻¹⁶ τ, with τ over the forecast's precision. Where τ / (1 − τ v) passes the first
# number, the row is taken to have the second for its τ, which is still exact for the other rows.
_LOST_IN_ROUNDING = 1e11
_NEARLY_EXACT = 1e5
_VALUES_PER_PASS = 2**19


def kalman_moments(anomalies: NDArray, increments: NDArray, half_gain: bool) -> NDArray:
    """Return the changes of the mean and of the Kalman variance (2, *), from anomalies a and increments δ (*, member).

    With the whole gain the anomalies would become a + 2δ, and the variance is the covariance of that with a.
    """
    members = anomalies.shape[-1]
    shift = increments.sum(-1) / members
    change = 2 * np.vecdot(anomalies, increments)
    if not half_gain:
        change += np.vecdot(increments, increments) - members * shift**2
    return np.stack([shift, change / (members - 1)])


class _Part(NamedTuple):
    """Observations that are judged by one update, which sees `observed` with their precisions times `weights`.

    Attributes:
        pairs: The weight (judged, pair) of each of the update's pairs of a node and an entry.
        tapers: Of each pair's own observation at its node.
    """

    judged: NDArray
    observed: NDArray
    weights: NDArray
    update: LocalUpdate | None
    pairs: sparse.csr_array
    tapers: NDArray


def _alike(directions: NDArray, observation: ObservationSet, is_local: bool) -> NDArray:
    """A number for each set of rows that observe the same thing at the same place. One row can stand for a set."""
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


class LeavingOut:
    """For whitened innovations (replicate, member, p), of which only the anomalies count. It judges some `rows`."""

    def __init__(
        self,
        innovations: NDArray,
        observation: ObservationSet,
        localisation: Localisation | None,
        solving: Solving,
        rows: NDArray | None = None,
    ) -> None:
        self._innovations = innovations
        self._means = innovations.mean(1, keepdims=True)
        spread = self._means - innovations
        self._variances = np.einsum("rmp,rmp->rp", spread, spread) / (spread.shape[1] - 1)
        self._scales = np.sqrt(np.where(self._variances > 0, self._variances, 1))
        spread /= self._scales[:, None]
        self._set = _alike(spread, observation, localisation is not None)
        firsts = np.unique(self._set, return_index=True)[1]
        self._firsts = firsts
        self._sums = picking(self._set, len(firsts)).T.tocsr()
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
        """Their anomalies (replicate, member, set), of variance 1. They are large, and so are not kept."""
        rows = self._firsts[sets]
        spread = self._innovations[..., rows]
        np.subtract(self._means[..., rows], spread, out=spread)
        spread /= self._scales[:, None, rows]
        return spread

    def _global(self, judged: NDArray, weights: NDArray) -> _Part:
        pairs = sparse.eye_array(len(judged), format="csr")
        return _Part(judged, np.arange(len(weights)), weights, None, pairs, weights[judged])

    def _local_parts(self, judged: NDArray, sets: ObservationSet, localisation: Localisation) -> Iterator[_Part]:
        """Judge each set with the vertical taper of its own level."""
        assert sets.positions is not None and sets.levels is not None
        for indices, weights in group_levels(localisation, sets, sets.levels[judged]):
            own = judged[indices]
            lies_nowhere = np.isnan(sets.positions[own]).any(1)
            if lies_nowhere.any():
                yield self._global(own[lies_nowhere], weights)
            if not lies_nowhere.all() and weights.any():
                yield self._local(own[~lies_nowhere], weights, sets, localisation)

    def _local(self, judged: NDArray, weights: NDArray, sets: ObservationSet, localisation: Localisation) -> _Part:
        assert sets.positions is not None
        observed = np.flatnonzero(weights)
        periods = sets.state.periods
        points = wrap(sets.positions[judged], periods)
        update = LocalUpdate(localisation, sets.take(observed), Places.of(points, periods), self._solving)
        node, entry = update.entry_weights.tocoo().coords
        pairs = sparse.csr_array((update.entry_weights.data, (entry, np.arange(len(entry)))), (len(judged), len(entry)))
        widths = min(1.0, self._solving.ratio) * localisation.widths(sets)[judged]
        tapers = gaspari_cohn(separations(update.plan.nodes[node], points[entry], periods) / widths[entry])
        return _Part(judged, observed, weights[observed], update, pairs, tapers * weights[judged][entry])

    def _make_task(self, part: _Part) -> tuple[Task, NDArray]:
        """Return the task that finds a local part's moments, and the array (2, replicate, pair) that it fills."""
        assert part.update is not None
        nodes = part.update.plan.nodes
        node, entry = part.update.entry_weights.tocoo().coords
        pairs_of_node = picking(node, len(nodes)).T.tocsr()
        spread = np.ascontiguousarray(self._spread(part.judged).transpose(2, 0, 1))
        moments = np.zeros((2, spread.shape[1], len(entry)))

        def receive(owner: sparse.csr_array, transforms: Transforms) -> None:
            solved, pairs = (owner @ pairs_of_node).tocoo().coords
            each = picking(np.arange(owner.shape[0]), owner.shape[0])
            for own in chunks(len(pairs), _VALUES_PER_PASS // spread[0].size):
                vectors = spread.take(entry[pairs[own]], 0)
                increments = np.zeros_like(vectors)
                entries = picking(solved[own], owner.shape[0]).T.tocsr()
                transforms.add_increments(increments.transpose(1, 2, 0), vectors.transpose(1, 2, 0), each, entries)
                moments[..., pairs[own]] = kalman_moments(vectors, increments, transforms.solving.half_gain).mT

        return Task(nodes, part.update.entry_weights @ spread.any((1, 2)) > 0, receive), moments

    def make_tasks(self) -> list[tuple[Task, NDArray]]:
        """Return the solves that it needs if no half-width is vertical, each with the moments that it will fill in.

        An analysis of the same rows can do them.
        """
        return [self._make_task(part) for part in self._parts if part.update is not None]

    def _moments(self, part: _Part, total: NDArray, mean: NDArray, known: NDArray | None) -> NDArray:
        """Return the changes of mean and variance (2, replicate, pair), from each set's precision and innovation."""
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
        """For each part: which of the judged rows are its own, and the weights of their pairs."""
        lookups = []
        for part in self._parts:
            own = np.flatnonzero(np.isin(self._set[self._rows], part.judged))
            lookups.append((own, part.pairs[np.searchsorted(part.judged, self._set[self._rows[own]])]))
        return lookups

    def __call__(self, innovations: NDArray, precision: NDArray, known: NDArray | None = None) -> LeftOut:
        """Leave out each row, among observations of these innovations and precisions (replicate, p).

        Args:
            known: The moments of `make_tasks`, if an analysis has done those.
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
        """For the very innovations that it was made with."""
        mean = self._means[:, 0]
        return self(mean, np.ones_like(mean), known)


class SharedResiduals:
    """Those of the `judged` rows, if any, from the solves of an analysis of the same whitened innovations.

    That analysis must do the `tasks` before `left_out` is asked for.
    """

    def __init__(
        self,
        innovations: NDArray,
        judged: NDArray | None,
        observation: ObservationSet,
        localisation: Localisation,
        solving: Solving,
    ) -> None:
        self._leaving_out = None
        self._moments = None
        self.tasks: list[Task] = []
        if judged is not None and judged.any():
            self._leaving_out = LeavingOut(innovations, observation, localisation, solving, np.flatnonzero(judged))
            for task, moments in self._leaving_out.make_tasks():
                self.tasks.append(task)
                self._moments = moments

    def left_out(self) -> LeftOut | None:
        return None if self._leaving_out is None else self._leaving_out.as_given(self._moments)
