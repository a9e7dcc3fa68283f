"""Which observations bear on a place, and by how much."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from latentda.filters.localisation import Localisation
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import Places, distances, tree_of, wrap
from latentda.state.taper import gaspari_cohn

__all__ = ["Neighbourhood", "Solving"]

# Kinds of label, each as those of some nodes (node,) and of all observations (p,).
Labels = Sequence[tuple[NDArray, NDArray]]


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


class _Group(NamedTuple):
    """The observations that share a half-width."""

    rows: NDArray
    points: NDArray
    tree: KDTree
    half_width: float


class Neighbourhood:
    """The places and half-widths of the observations of one time. One that lies nowhere bears on everything."""

    def __init__(self, localisation: Localisation, observation: ObservationSet, solving: Solving) -> None:
        assert observation.positions is not None
        self._solving = solving
        self._periods = observation.state.periods
        unplaced = np.isnan(observation.positions).any(1)
        widths = max(1.0, solving.ratio) * localisation.widths(observation)
        self._unplaced = np.flatnonzero(unplaced)
        self._groups = []
        for width in np.unique(widths[~unplaced]):
            rows = np.flatnonzero(~unplaced & (widths == width))
            points = wrap(observation.positions[rows], self._periods)
            self._groups.append(_Group(rows, points, tree_of(points, self._periods), width))

    @property
    def has_places(self) -> bool:
        return bool(self._groups)

    def reach_of(self, places: Places) -> NDArray:
        """The largest taper at each entry, and 1 for what lies nowhere; shape (entry,)."""
        largest = np.full(len(places.points), 1.0 if len(self._unplaced) else 0.0)
        for group in self._groups:
            nearest, _ = group.tree.query(places.points, distance_upper_bound=2 * group.half_width)
            largest = np.maximum(largest, gaspari_cohn(nearest / group.half_width))
        return places.per_entry(largest, 1.0)

    def ratios(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """The observations (p,) in reach of some of these nodes, and their distances (node, p) in half-widths."""
        centre = (nodes.min(0) + nodes.max(0))[None] / 2
        extent = distances(centre, nodes, self._periods).max()
        observed = []
        ratios = []
        for rows, points, tree, half_width in self._groups:
            near = np.array(tree.query_ball_point(centre[0], extent + 2 * half_width, return_sorted=True), np.int64)
            own = distances(nodes, points[near], self._periods)
            used = own.min(0) < 2 * half_width
            observed.append(rows[near[used]])
            ratios.append(own.compress(used, 1) / half_width)
        if len(self._unplaced):
            observed.append(self._unplaced)
            ratios.append(np.zeros((len(nodes), len(self._unplaced))))
        return np.concatenate(observed), ratios[0] if len(ratios) == 1 else np.concatenate(ratios, 1)

    def in_reach(self, nodes: NDArray, innovations: NDArray, labels: Labels = ()) -> tuple[NDArray, NDArray]:
        """Return the innovations (replicate, member, p) that bear on some nodes, and their tapers (node, p).

        An observation that shares one of the `labels` with a node is left out there.

        With two half-widths an observation counts twice: under the narrower taper for all members, and under what the
        wider one adds for only those that have it.
        """
        observed, ratios = self.ratios(nodes)
        for of_nodes, of_observations in labels:
            ratios[of_nodes[:, None] == of_observations[observed]] = 2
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
