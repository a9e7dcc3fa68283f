"""Local analyses: each site takes its own transform from the observations near it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.localisation import Localisation
from latentda.filters.solvers.choice import Solver
from latentda.filters.solvers.correlated import by_correlation
from latentda.filters.solvers.interpolated import with_increments
from latentda.filters.solvers.lattice import knots_of, lattice
from latentda.filters.solvers.neighbourhood import Neighbourhood, Solving
from latentda.filters.solvers.sharing import SharedSolves
from latentda.filters.solvers.tasks import Increments, Matrices, Share, Task
from latentda.filters.solvers.transform import exact_transform
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import Places
from latentda.state.taper import gaspari_cohn
from latentda.threads import in_threads

__all__ = ["LocalUpdate", "split_points"]

# Larger tiles keep threads out of each other's way, but on a coarse lattice they reach too many observations.
_SITES_PER_TILE = 128
_KNOTS_PER_TILE = 36
_SAMPLES_PER_TILE = 8


class _Plan(NamedTuple):
    """Where transforms are solved.

    Attributes:
        nodes: Their positions, shape (node, dimension).
        entries: Ones (site, entry) that give the entries of each site which observations reach.
        weights: Of the nodes in those sites, shape (site, node).
    """

    nodes: NDArray
    entries: sparse.csr_array
    weights: sparse.csr_array

    @property
    def used(self) -> NDArray:
        """Which nodes have a weight."""
        return np.bincount(self.weights.indices, minlength=len(self.nodes)) > 0


def split_points(points: NDArray, rows: NDArray, size: int) -> list[NDArray]:
    """Split rows of points across their widest axis until the groups are small; all but one are then full."""
    if len(rows) <= size:
        return [rows] if len(rows) else []
    members = points[rows]
    order = members[:, np.ptp(members, axis=0).argmax()].argsort(kind="stable")
    half = size * max(1, round(len(rows) / (2 * size)))
    return split_points(points, rows[order[:half]], size) + split_points(points, rows[order[half:]], size)


class LocalUpdate:
    """The local transform of vectors whose entries lie at `places`, for the observations of one time."""

    def __init__(
        self, localisation: Localisation, observation: ObservationSet, places: Places, solving: Solving, block: int = 1
    ) -> None:
        """`block` is how many cells apart the places already are. A stride up to that changes nothing."""
        self._places = places
        self._solving = solving
        self._by_correlation = localisation.by_correlation
        self._keeps_weights = False
        self._kept_weights: NDArray | None = None
        state = observation.state
        is_strided = localisation.stride > block and not state.independent
        self._knots = knots_of(state.frame, localisation.stride) if is_strided else None
        self.neighbourhood = Neighbourhood(localisation, observation, solving)

    @cached_property
    def reach(self) -> NDArray:
        """The largest taper at each entry."""
        return self.neighbourhood.reach_of(self._places)

    @cached_property
    def plan(self) -> _Plan:
        places = self._places
        reached = self.reach[places.located] > 0
        pairs = places.site[reached], places.located[reached]
        entries = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(places.points), len(self.reach)))
        sites = np.flatnonzero(np.diff(entries.indptr))
        nodes = places.points
        by_node = sparse.eye_array(len(places.points), format="csr")
        if self._knots is not None:
            nodes, by_node = lattice(places.points, self._knots)
        sites = sites[entries.indices[entries.indptr[sites]].argsort()]  # As they lie in memory.
        return _Plan(nodes, entries[sites], by_node.T.tocsr()[sites])

    @cached_property
    def entry_weights(self) -> sparse.csr_array:
        """Shape (node, entry)."""
        return (self.plan.weights.T @ self.plan.entries).tocsr()

    def _tiles(self, nodes: NDArray, wanted: NDArray) -> list[NDArray]:
        size = _SITES_PER_TILE if self._knots is None else _KNOTS_PER_TILE
        return split_points(nodes, np.flatnonzero(wanted), _SAMPLES_PER_TILE if self._solving.is_sample else size)

    def tapered_sums(self, values: NDArray) -> NDArray:
        """Σ taper · value over the observations, at each entry: (*, p) to (*, entry)."""
        nodes, entries, weights = self.plan
        flat = values.reshape(-1, values.shape[-1])
        at_nodes = np.zeros((len(nodes), len(flat)))
        for tile in self._tiles(nodes, self.plan.used):
            observed, ratios = self.neighbourhood.ratios(nodes[tile])
            at_nodes[tile] = gaspari_cohn(ratios) @ flat[:, observed].T
        sums = entries.T @ (weights @ at_nodes)
        sums[self._places.nowhere] = flat.sum(1)
        return sums.T.reshape(*values.shape[:-1], -1)

    def solve(self, innovations: NDArray, tasks: Sequence[Task]) -> None:
        """Do some tasks, with one solve at each node that any of them wants."""
        shared = SharedSolves(tasks)
        solver = Solver.of(len(shared.nodes), innovations.shape[1], self._solving)
        # With each observation's members side by side, a tile gathers its own quickly.
        innovations = np.ascontiguousarray(innovations.mT).mT

        def shares(tile: NDArray) -> list[tuple[Task, Share]]:
            local, taper = self.neighbourhood.in_reach(shared.nodes[tile], innovations)
            return shared.shares(tile, solver, local, taper) if taper.size else []

        for found in in_threads(shares, self._tiles(shared.nodes, shared.wanted)):
            for task, (indices, values) in found:
                task.result[indices] += values

    def keep_weights(self) -> None:
        """Solve once for all calls, whose variables must lie at the same places and bring the same innovations."""
        self._keeps_weights = True

    def _without_places(self, ensemble: NDArray, innovations: NDArray) -> NDArray:
        half_gain = self._solving.half_gain
        if not self._by_correlation:
            return exact_transform(innovations, half_gain).apply(ensemble)
        return np.stack([by_correlation(*one, half_gain) for one in zip(ensemble, innovations, strict=True)])

    def _solved_weights(self, innovations: NDArray, others: Sequence[Task]) -> NDArray:
        replicates, members, _ = innovations.shape
        nodes = self.plan.nodes
        matrices = Matrices(nodes, self.plan.used, np.zeros((len(nodes), replicates, members, members)))
        self.solve(innovations, [matrices, *others])
        return matrices.result

    def _at_places(self, ensemble: NDArray, innovations: NDArray, others: Sequence[Task]) -> NDArray:
        """Interpolate the nodes' matrices, or where a node has fewer entries than members, their increments."""
        nodes, entries, weights = self.plan
        vectors = np.diff(weights.indptr) @ np.diff(entries.indptr).astype(np.int64)
        if not self._keeps_weights and vectors <= ensemble.shape[1] * self.plan.used.sum():
            increments = Increments(nodes, self.entry_weights, ensemble)
            self.solve(innovations, [increments, *others])
            return increments.added_to(ensemble)
        matrices = self._kept_weights
        if matrices is None:
            matrices = self._solved_weights(innovations, others)
        if self._keeps_weights:
            self._kept_weights = matrices
        return with_increments(ensemble, matrices, weights, entries)

    def __call__(self, ensemble: NDArray, innovations: NDArray, others: Sequence[Task] = ()) -> NDArray:
        """Analyse (replicate, member, entry) with R^(−1/2) (y − H(x_m)) of shape (replicate, member, p).

        An entry with no spread or no observation in reach comes back bit for bit. The `others` share the solves.
        """
        if self._by_correlation and not self.neighbourhood.has_places:
            return self._without_places(ensemble, innovations)
        analysis = self._at_places(ensemble, innovations, others)
        if len(nowhere := self._places.nowhere):
            analysis[..., nowhere] = self._without_places(ensemble[..., nowhere], innovations)
        return analysis
