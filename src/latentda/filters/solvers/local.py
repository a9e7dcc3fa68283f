"""Local analyses: each site takes its own transform from the observations near it."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree
from threadpoolctl import ThreadpoolController

from latentda.arrays import quietly
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.choice import Solver, repays_compiling, solver
from latentda.filters.solvers.correlated import by_correlation
from latentda.filters.solvers.denkf import kalman_moments
from latentda.filters.solvers.lattice import knots_of, lattice
from latentda.filters.solvers.transform import exact_transform
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import Places, distances, wrap
from latentda.state.taper import gaspari_cohn
from latentda.threads import thread_count

__all__ = ["LocalUpdate", "Solving"]

# Larger tiles keep threads out of each other's way, but on a coarse lattice they reach too many observations.
_SITES_PER_TILE = 128
_KNOTS_PER_TILE = 64
_SITES_PER_TASK = 2**12

_SAMPLES_PER_TILE = 16
T = TypeVar("T")
R = TypeVar("R")


class _Share(NamedTuple):
    """What a tile adds to the ensemble: increments (entry, replicate, member) of these entries."""

    entries: NDArray
    increments: NDArray


class _Plan(NamedTuple):
    """Where transforms are solved.

    Attributes:
        nodes: Their positions, shape (node, dimension).
        entries: Ones (site, entry) that give the entries of each site which observations reach.
        weights: Of the nodes in those sites, shape (site, node).
        tiles: The nodes that have a weight, in groups of neighbours.
    """

    nodes: NDArray
    entries: sparse.csr_array
    weights: sparse.csr_array
    tiles: list[NDArray]


class _Group(NamedTuple):
    """The observations that share a half-width."""

    rows: NDArray
    points: NDArray
    tree: KDTree
    half_width: float


def _tiles(points: NDArray, rows: NDArray, size: int) -> list[NDArray]:
    """Split rows of points across their widest axis until the groups are small; all but one are then full."""
    if len(rows) <= size:
        return [rows] if len(rows) else []
    members = points[rows]
    order = members[:, np.ptp(members, axis=0).argmax()].argsort(kind="stable")
    half = size * max(1, round(len(rows) / (2 * size)))
    return _tiles(points, rows[order[:half]], size) + _tiles(points, rows[order[half:]], size)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _in_threads(work: Callable[[T], R], tiles: Sequence[T]) -> Iterator[R]:
    """Results in order, from as many threads as the job may use. Each thread keeps to one core."""
    threads = min(thread_count(), len(tiles))
    with _libraries().limit(limits=1, user_api="blas"):
        if threads <= 1:
            yield from map(work, tiles)
            return
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(quietly(work), tiles)


class Solving(NamedTuple):
    """How a local update solves.

    Attributes:
        members, ratio: The members from this index on are extra ones, whose half-widths are `ratio` times the others'.
        is_sample: The places are few among many observations, and far apart.
    """

    half_gain: bool = False
    members: int | None = None
    ratio: float = 1.0

    is_sample: bool = False


class LocalUpdate:
    """The local transform of vectors whose entries lie at `places`, for the observations of one time."""

    def __init__(
        self, localisation: Localisation, observation: ObservationSet, places: Places, solving: Solving, block: int = 1
    ) -> None:
        """`block` is how many cells apart the places already are. A stride up to that changes nothing."""
        assert observation.positions is not None
        self._places = places
        self._solving = solving
        self._by_correlation = localisation.by_correlation
        self._kept_weights: NDArray | None = None
        state = observation.state
        is_strided = localisation.stride > block and not state.independent
        self._knots = knots_of(state.frame, localisation.stride) if is_strided else None
        unplaced = np.isnan(observation.positions).any(1)
        widths = max(1.0, solving.ratio) * localisation.widths(observation)
        self._unplaced = np.flatnonzero(unplaced)
        self._groups = []
        for width in np.unique(widths[~unplaced]):
            rows = np.flatnonzero(~unplaced & (widths == width))
            points = wrap(observation.positions[rows], places.periods)
            self._groups.append(_Group(rows, points, places.tree(points), width))

    def reach_of(self, places: Places) -> NDArray:
        """The largest taper at each entry, and 1 for what lies nowhere; shape (entry,)."""
        largest = np.full(len(places.points), 1.0 if len(self._unplaced) else 0.0)
        for group in self._groups:
            nearest, _ = group.tree.query(places.points, distance_upper_bound=2 * group.half_width)
            largest = np.maximum(largest, gaspari_cohn(nearest / group.half_width))
        return places.per_entry(largest, 1.0)

    @cached_property
    def reach(self) -> NDArray:
        """`reach_of` the entries that are updated."""
        return self.reach_of(self._places)

    @cached_property
    def _plan(self) -> _Plan:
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
        weights = by_node.T.tocsr()[sites]
        size = _SITES_PER_TILE if self._knots is None else _KNOTS_PER_TILE
        if self._solving.is_sample:
            size = _SAMPLES_PER_TILE
        used = np.flatnonzero(np.bincount(weights.indices, minlength=len(nodes)))
        return _Plan(nodes, entries[sites], weights, _tiles(nodes, used, size))

    def _ratios(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """The observations (p,) in reach of some of these nodes, and their distances (node, p) in half-widths."""
        periods = self._places.periods
        centre = (nodes.min(0) + nodes.max(0))[None] / 2
        extent = distances(centre, nodes, periods).max()
        observed = []
        ratios = []
        for rows, points, tree, half_width in self._groups:
            near = np.array(tree.query_ball_point(centre[0], extent + 2 * half_width, return_sorted=True), np.int64)
            own = distances(nodes, points[near], periods) / half_width
            used = (own < 2).any(0)
            observed.append(rows[near[used]])
            ratios.append(own[:, used])
        everywhere = np.zeros((len(nodes), len(self._unplaced)))
        return np.concatenate([*observed, self._unplaced]), np.concatenate([*ratios, everywhere], 1)

    def _in_reach(self, nodes: NDArray, innovations: NDArray) -> tuple[NDArray, NDArray]:
        """The innovations (replicate, member, p) that bear on some nodes, and their tapers (node, p).

        With two half-widths an observation counts twice: under the narrower taper for all members, and under what the
        wider one adds for only those that have it.
        """
        observed, ratios = self._ratios(nodes)
        local = innovations[..., observed]
        taper = gaspari_cohn(ratios)
        members = self._solving.members
        ratio = self._solving.ratio
        if ratio == 1:
            return local, taper
        narrow = gaspari_cohn(ratios * max(ratio, 1 / ratio))
        with_narrow_taper = slice(members) if ratio > 1 else slice(members, None)
        apart = local.copy()
        apart[:, with_narrow_taper] = local.mean(1, keepdims=True)
        shared = narrow.any(0)
        tapers = np.concatenate([narrow[:, shared], (taper - narrow).clip(min=0)], 1)
        return np.concatenate([local[..., shared], apart], -1), tapers

    def tapered_sums(self, values: NDArray) -> NDArray:
        """Σ taper · value over the observations, at each entry: (*, p) to (*, entry)."""
        nodes, entries, weights, tiles = self._plan
        flat = values.reshape(-1, values.shape[-1])
        at_nodes = np.zeros((len(nodes), len(flat)))
        for tile in tiles:
            observed, ratios = self._ratios(nodes[tile])
            at_nodes[tile] = gaspari_cohn(ratios) @ flat[:, observed].T
        sums = entries.T @ (weights @ at_nodes)
        sums[self._places.nowhere] = flat.sum(1)
        return sums.T.reshape(*values.shape[:-1], -1)

    @cached_property
    def entry_weights(self) -> sparse.csr_array:
        """Shape (node, entry)."""
        return (self._plan.weights.T @ self._plan.entries).tocsr()

    def _solved_weights(self, innovations: NDArray, solve: Solver) -> NDArray:
        """Each node's W, with Xᵃ = Xᶠ + Wᵀ X̃ᶠ; shape (replicate, node, member, member)."""
        nodes = self._plan.nodes
        tiles = self._plan.tiles
        replicates, members, _ = innovations.shape
        matrices = np.zeros((replicates, len(nodes), members, members))
        centred = np.eye(members) - 1 / members

        def fill(tile: NDArray) -> None:
            local, taper = self._in_reach(nodes[tile], innovations)
            if taper.size:
                basis = np.tile(centred[:, None], (len(tile), 1, replicates, 1))
                matrices[:, tile] = solve(local, taper, basis).transpose(2, 0, 1, 3)

        list(_in_threads(fill, tiles))
        return matrices

    def _by_matrices(self, ensemble: NDArray, matrices: NDArray) -> NDArray:
        """Interpolate the nodes' weights to each site, and apply them there."""
        from latentda.filters.solvers.interpolated import add_increments

        nodes, entries, weights, _ = self._plan
        analysis = ensemble.copy()
        sites = weights.shape[0]
        by_site = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
        of_site = entries.indptr.astype(np.int64), entries.indices.astype(np.int64, copy=False)

        def apply(first: int) -> None:
            span = first, min(first + _SITES_PER_TASK, sites)
            for own, transforms in zip(analysis, matrices, strict=True):
                add_increments(own, transforms.reshape(len(nodes), -1), by_site, of_site, span)

        list(_in_threads(apply, range(0, sites, _SITES_PER_TASK)))
        return analysis

    def _slots(self, tile: NDArray) -> tuple[NDArray, NDArray]:
        """For each node of a tile, the places of its entries in `entry_weights`; and which of those are no padding."""
        starts = self.entry_weights.indptr
        counts = starts[tile + 1] - starts[tile]
        slots = np.arange(counts.max())
        filled = slots < counts[:, None]
        return starts[tile, None] + slots * filled, filled

    @property
    def nodes(self) -> NDArray:
        return self._plan.nodes

    def moments(self, spread: NDArray, innovations: NDArray) -> NDArray:
        """What each node's Kalman analysis adds to the mean of each of its entries, and the variance that it leaves.

        `spread` holds the anomalies (replicate, member, entry). The result has shape (2, replicate, pair), with the
        pairs in the order of `entry_weights`.
        """
        by_entry = np.ascontiguousarray(spread.transpose(2, 0, 1))
        moments = np.zeros((2, self.entry_weights.nnz, len(spread)))
        solve = solver(len(self.nodes), spread.shape[1], half_gain=True)

        def fill(tile: NDArray) -> None:
            stored, filled = self._slots(tile)
            vectors = by_entry[self.entry_weights.indices[stored]]
            local, taper = self._in_reach(self.nodes[tile], innovations)
            increments = solve(local, taper, vectors) if taper.size else np.zeros_like(vectors)
            moments[:, stored[filled]] = kalman_moments(vectors, increments)[:, filled]

        list(_in_threads(fill, self._plan.tiles))
        return moments.mT

    def _by_vectors(self, ensemble: NDArray, whitened: NDArray, solve: Solver) -> NDArray:
        """Solve at each node for the increments of the entries around it, and interpolate those."""
        nodes = self._plan.nodes
        tiles = self._plan.tiles
        weights = self.entry_weights
        by_entry = np.ascontiguousarray(ensemble.transpose(2, 0, 1))
        varying = (ensemble.max(1) > ensemble.min(1)).T

        def share(tile: NDArray) -> _Share | None:
            stored, filled = self._slots(tile)
            entries = weights.indices[stored]
            local, taper = self._in_reach(nodes[tile], whitened)
            if not (taper.size and varying[entries].any()):
                return None
            spread = by_entry[entries]
            spread -= spread.mean(-1, keepdims=True)
            spread[~varying[entries]] = 0
            increments = solve(local, taper, spread)
            touched, row = np.unique(entries[filled], return_inverse=True)
            blend = sparse.csr_array(
                (weights.data[stored[filled]], (row, np.flatnonzero(filled))), (len(touched), filled.size)
            )
            return _Share(touched, (blend @ increments.reshape(filled.size, -1)).reshape(-1, *by_entry.shape[1:]))

        updated = by_entry.copy()
        for result in _in_threads(share, tiles):
            if result is not None:
                updated[result.entries] += result.increments
        return np.ascontiguousarray(updated.transpose(1, 2, 0))

    def keep_weights(self, innovations: NDArray) -> None:
        """Solve once for all calls, whose variables must lie at the same places and bring these same innovations."""
        if self._kept_weights is None:
            solve = solver(len(self._plan.nodes), innovations.shape[1], self._solving.half_gain)
            self._kept_weights = self._solved_weights(innovations, solve)

    def _without_places(self, ensemble: NDArray, innovations: NDArray) -> NDArray:
        half_gain = self._solving.half_gain
        if not self._by_correlation:
            return exact_transform(innovations, half_gain).apply(ensemble)
        return np.stack([by_correlation(*one, half_gain) for one in zip(ensemble, innovations, strict=True)])

    def __call__(self, ensemble: NDArray, innovations: NDArray) -> NDArray:
        """Analyse (replicate, member, entry) with R^(−1/2) (y − H(x_m)) of shape (replicate, member, p).

        An entry with no spread or no observation in reach comes back bit for bit.
        """
        if self._by_correlation and not self._groups:
            return self._without_places(ensemble, innovations)
        nodes, entries, weights, tiles = self._plan
        members = ensemble.shape[1]
        vectors = np.diff(weights.indptr) @ np.diff(entries.indptr).astype(np.int64)
        has_many_vectors = vectors > members * sum(map(len, tiles)) and repays_compiling(len(nodes), members)
        solve = solver(len(nodes), members, self._solving.half_gain)
        if self._kept_weights is not None:
            analysis = self._by_matrices(ensemble, self._kept_weights)
        elif has_many_vectors:
            analysis = self._by_matrices(ensemble, self._solved_weights(innovations, solve))
        else:
            analysis = self._by_vectors(ensemble, innovations, solve)
        if len(nowhere := self._places.nowhere):
            analysis[..., nowhere] = self._without_places(ensemble[..., nowhere], innovations)
        return analysis
