"""Local analyses: each site takes its own transform from the observations near it."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree
from threadpoolctl import ThreadpoolController
from torch import Tensor

from latentda.filters.half_gain import half_gain_increments
from latentda.filters.lattice import knots_of, lattice
from latentda.filters.localisation import Localisation, gaspari_cohn
from latentda.filters.transform import anomalies, exact_transform
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import Places, distances, wrap

__all__ = ["LocalUpdate", "Solving"]

# Larger tiles keep threads out of each other's way, but on a coarse lattice they reach too many observations.
_SITES_PER_TILE, _KNOTS_PER_TILE = 128, 64
_VALUES_PER_CHUNK = 2**20
# The compiled solver costs half a second to load, and holds M² / 2 numbers a node.
_FEWEST_COMPILED_NODES = 200
_MOST_COMPILED_MEMBERS = 256


class _Share(NamedTuple):
    """What a tile adds to the ensemble: increments (entry, replicate, member) of these entries."""

    entries: NDArray
    increments: NDArray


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


def _in_threads(work: Callable[[NDArray], _Share | None], tiles: Sequence[NDArray]) -> Iterator[_Share | None]:
    """Results in order, from as many threads as torch may use. Each thread keeps to one core."""
    threads = min(torch.get_num_threads(), len(tiles))
    with _libraries().limit(limits=1, user_api="blas"):
        if threads <= 1:
            yield from map(work, tiles)
            return
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(work, tiles)


def _direct_increments(innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
    """By `exact_transform`, on each node's own observations.

    Shapes are (replicate, member, p), (node, p) and (node, vector, replicate, member), which the result shares.
    """
    most = int(np.count_nonzero(taper, axis=1).max())
    weights, nearby = torch.from_numpy(taper).topk(most)
    by_observation = torch.from_numpy(innovations).mT.contiguous()
    vectors = torch.from_numpy(spread).permute(2, 0, 3, 1)
    parts = []
    for rows in torch.arange(len(taper)).split(max(1, _VALUES_PER_CHUNK // (most * innovations[..., 0].size))):
        local = by_observation[:, nearby[rows]] * weights[rows].sqrt()[..., None]
        parts.append(exact_transform(local.mT).increment(vectors[:, rows]))
    return torch.cat(parts, 1).permute(1, 3, 0, 2).numpy()


def _compiled_increments(innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
    """The same result by `local_increments`, one replicate at a time.

    A node with more vectors than members gets its M × M matrix, from the identity, and one product applies that.
    """
    from latentda.filters.tridiagonal import local_increments

    increments, by_observation = np.empty_like(spread), np.ascontiguousarray(taper.T)
    nodes, count, _, members = spread.shape
    identity = np.repeat(np.eye(members)[..., None], nodes, 2) if count > members else None
    for index, replicate in enumerate(innovations):
        own = spread[:, :, index]
        vectors = np.ascontiguousarray(own.transpose(1, 2, 0)) if identity is None else identity
        result = local_increments(replicate, by_observation, vectors)
        if result is None:
            increments[:, :, [index]] = _direct_increments(replicate[None], taper, spread[:, :, [index]])
        elif identity is None:
            increments[:, :, index] = result.transpose(2, 0, 1)
        else:
            np.matmul(own, np.ascontiguousarray(result.transpose(2, 0, 1)), out=increments[:, :, index])
    return increments


class Solving(NamedTuple):
    """How a local update solves.

    Attributes:
        members, ratio: The members from this index on are extra ones, whose half-widths are `ratio` times the others'.
    """

    half_gain: bool = False
    members: int | None = None
    ratio: float = 1.0


class LocalUpdate:
    """The local transform of vectors whose entries lie at `places`, for the observations of one time."""

    def __init__(
        self, localisation: Localisation, observation: ObservationSet, places: Places, solving: Solving, block: int = 1
    ) -> None:
        """`block` is how many cells apart the places already are. A stride up to that changes nothing."""
        assert observation.positions is not None
        self._places, self._solving, state = places, solving, observation.state
        is_strided = localisation.stride > block and not state.independent
        self._knots = knots_of(state.frame, localisation.stride) if is_strided else None
        unplaced, widths = (
            np.isnan(observation.positions).any(1),
            max(1.0, solving.ratio) * localisation.widths(observation),
        )
        self._unplaced, self._groups = np.flatnonzero(unplaced), []
        for width in np.unique(widths[~unplaced]):
            rows = np.flatnonzero(~unplaced & (widths == width))
            points = wrap(observation.positions[rows], places.periods)
            self._groups.append(_Group(rows, points, places.tree(points), width))

    def reach_of(self, places: Places) -> Tensor:
        """The largest taper at each entry, and 1 for what lies nowhere; shape (entry,)."""
        largest = np.full(len(places.points), 1.0 if len(self._unplaced) else 0.0)
        for group in self._groups:
            nearest, _ = group.tree.query(places.points, distance_upper_bound=2 * group.half_width)
            largest = np.maximum(largest, gaspari_cohn(nearest / group.half_width))
        return torch.from_numpy(places.per_entry(largest, 1.0))

    @cached_property
    def reach(self) -> Tensor:
        """`reach_of` the entries that are updated."""
        return self.reach_of(self._places)

    @cached_property
    def _plan(self) -> tuple[NDArray, sparse.csr_array, list[NDArray]]:
        """The nodes, their weights (node, entry) in the entries that observations reach, and the tiles."""
        places = self._places
        nodes, by_site = places.points, sparse.eye_array(len(places.points), format="csr")
        if self._knots is not None:
            nodes, by_site = lattice(places.points, self._knots)
        reached = self.reach.numpy()[places.located] > 0
        pairs = places.site[reached], places.located[reached]
        weights = by_site @ sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(places.points), len(self.reach)))
        size = _SITES_PER_TILE if self._knots is None else _KNOTS_PER_TILE
        return nodes, weights, _tiles(nodes, np.flatnonzero(np.diff(weights.indptr)), size)

    def _ratios(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """The observations (p,) in reach of some of these nodes, and their distances (node, p) in half-widths."""
        periods, centre = self._places.periods, (nodes.min(0) + nodes.max(0))[None] / 2
        extent, observed, ratios = distances(centre, nodes, periods).max(), [], []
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
        local, taper, (_, members, ratio) = innovations[..., observed], gaspari_cohn(ratios), self._solving
        if ratio == 1:
            return local, taper
        narrow, apart = gaspari_cohn(ratios * max(ratio, 1 / ratio)), local.copy()
        apart[:, slice(members) if ratio > 1 else slice(members, None)] = local.mean(1, keepdims=True)
        shared = narrow.any(0)
        return np.concatenate([local[..., shared], apart], -1), np.concatenate(
            [narrow[:, shared], (taper - narrow).clip(min=0)], 1
        )

    def __call__(self, ensemble: Tensor, innovations: Tensor) -> Tensor:
        """Analyse (replicate, member, entry) with R^(−1/2) (y − H(x_m)) of shape (replicate, member, p).

        An entry with no spread or no observation in reach comes back bit for bit.
        """
        nodes, weights, tiles = self._plan
        members, whitened = ensemble.shape[1], innovations.numpy()
        by_entry = ensemble.permute(2, 0, 1).contiguous().numpy()
        varying = (ensemble.amax(1) > ensemble.amin(1)).T.numpy()
        use_compiled = len(nodes) >= _FEWEST_COMPILED_NODES and members <= _MOST_COMPILED_MEMBERS
        solve = _compiled_increments if use_compiled else _direct_increments
        solve = half_gain_increments if self._solving.half_gain else solve

        def share(tile: NDArray) -> _Share | None:
            counts = weights.indptr[tile + 1] - weights.indptr[tile]
            slots = np.arange(counts.max())
            filled = slots < counts[:, None]
            stored = weights.indptr[tile, None] + slots * filled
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
        analysis = torch.from_numpy(updated).permute(1, 2, 0)
        if len(nowhere := self._places.nowhere):
            analysis[..., nowhere] += exact_transform(innovations, self._solving.half_gain).increment(
                anomalies(ensemble[..., nowhere])
            )
        return analysis
