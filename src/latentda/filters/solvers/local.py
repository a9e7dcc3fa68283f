"""The local analysis (LETKF), which updates each entry of a vector with the observations near it.

A site is a position that some entries share, such as all variables of one grid cell. A node is a position at which a
transform is solved. With a stride of 1 each site is a node. With a longer stride the nodes form a coarser lattice, and
their transforms are interpolated to the sites.

`Neighbourhood` finds the observations in reach of each cluster of nodes, and solves the clusters on several threads.
`LocalUpdate` applies the transforms. `LayeredUpdate` adds vertical localisation, with one `LocalUpdate` for each group
of entries that give the observations the same vertical weights.

Entries with no position, such as parameters, can be localised `by_correlation` with H(x) instead.
The anomalies of an entry that is unrelated to the observations point in a random direction among the M − 1 that the
members span. Its correlation with one observation is then about N(0, 1 / (M − 1)), and the share of its variance that
an analysis removes has a known mean and variance too. An entry is updated only as far as it stands out from those.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.localisation import LevelGroup, Localisation
from latentda.filters.solvers.backends import SolverOptions, Transforms, choose_backend, find_tapers
from latentda.filters.solvers.transform import anomalies, exact_transform, qr_triangle
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import selection_matrix
from latentda.processors import map_in_threads, thread_count
from latentda.state.arrays import chunks
from latentda.state.places import Frame, Places, distances, gaspari_cohn, nearest_distances, wrap

__all__ = [
    "LayeredUpdate",
    "LocalUpdate",
    "Neighbourhood",
    "Task",
    "by_correlation",
    "group_levels",
    "lattice",
    "lattice_coordinates",
]

# Pairs of arrays that label the nodes (node,) and the observations (p,), such as by their station. An observation is
# left out at a node that has its label.
Labels = Sequence[tuple[NDArray, NDArray]]

# The kernel solves up to this many nodes at once, one in each lane of a vector.
_LANES = 8
# A cluster has at most so many tapers, which then stay in the processor's cache.
_VALUES_PER_CLUSTER = 2**18
_NODES_PER_CLUSTER = 256
# A batch ends when each thread has solved matrices of this many values in all, and no cluster has more.
_VALUES_PER_BATCH = 2**20
# The diagonal of the boxes in `reaches`, in half-widths. It is just short of the taper's reach, which is two.
_BOX_DIAGONAL = 1.9

# Both are in standard deviations of what chance gives. A correlation must exceed the largest of p chance ones by the
# margin, and the reduction of an entry's variance must exceed that by chance by the threshold.
_PAIR_MARGIN = 0.3
_ENTRY_THRESHOLD = 4.5
_VALUES_PER_PASS = 2**21


class _Cluster(NamedTuple):
    """The indices of some nodes that lie close together, and of the observations that may reach one of them."""

    nodes: NDArray
    observed: NDArray


class Neighbourhood:
    """The positions and half-widths of the observations of one time. One with no position reaches every node."""

    def __init__(self, localisation: Localisation, observation: ObservationSet, solving: SolverOptions) -> None:
        assert observation.positions is not None
        self._solving = solving
        self._periods = observation.state.periods
        self._points = wrap(np.nan_to_num(observation.positions), self._periods)
        widths = max(1.0, solving.ratio) * localisation.widths(observation)
        self._widths = np.where(np.isnan(observation.positions).any(1), np.inf, widths)

    @property
    def has_places(self) -> bool:
        """Whether any observation has a position."""
        return bool(np.isfinite(self._widths).any())

    def _largest_tapers(self, points: NDArray) -> NDArray:
        """Return the largest taper that any observation has at each of these wrapped points, shape (point,)."""
        largest = np.zeros(len(points))
        for width in np.unique(self._widths):
            nearest = nearest_distances(points, self._points[self._widths == width], self._periods, 1, 2 * width)
            largest = np.maximum(largest, gaspari_cohn(nearest / width))
        return largest

    def reach_of(self, places: Places) -> NDArray:
        """Return the largest taper of any observation at each entry, or 1 if it has no position; shape (entry,)."""
        return places.per_entry(self._largest_tapers(places.points), 1.0)

    def reaches(self, points: NDArray) -> NDArray[np.bool_]:
        """Return whether any observation reaches each of these wrapped points (point, dimension).

        Space is cut into boxes whose diagonal is shorter than the taper's reach. A point that shares a box with an
        observation is therefore reached, and only the others need a search.
        """
        side = _BOX_DIAGONAL * self._widths.min(initial=np.inf) / np.sqrt(points.shape[1])
        boxes = Places.of(np.floor(np.concatenate([points, self._points]) / side), None).site
        is_reached = np.isin(boxes[: len(points)], boxes[len(points) :])
        is_reached[~is_reached] = self._largest_tapers(points[~is_reached]) > 0
        return is_reached

    def _split(self, nodes: NDArray, own: NDArray, observed: NDArray, most: int) -> Iterator[_Cluster]:
        """Yield clusters of nodes, by halving them across their widest axis until the parts are small.

        Args:
            nodes: The positions of all nodes, shape (node, dimension).
            own: The indices of the nodes to split.
            observed: The indices of the observations that may reach them. Each half keeps those that may reach it, and
                a half with none is dropped.
            most: The largest number of nodes in a cluster, unless that is less than the kernel solves at once.
        """
        if not len(own):
            return
        points = nodes[own]
        low, high = points.min(0), points.max(0)
        gaps = distances((low + high)[None] / 2, self._points.take(observed, 0), self._periods)[0]
        observed = observed[gaps <= np.linalg.norm(high - low) / 2 + 2 * self._widths[observed]]
        if not len(observed):
            return
        if len(own) <= max(_LANES, min(most, _VALUES_PER_CLUSTER // len(observed))):
            yield _Cluster(own, observed)
            return
        order = points[:, (high - low).argmax()].argsort(kind="stable")
        for half in np.split(own[order], [_LANES * round(len(own) / (2 * _LANES))]):
            yield from self._split(nodes, half, observed, most)

    def _find_tapers(self, nodes: NDArray, cluster: _Cluster, labels: Labels = (), factor: float = 1.0) -> NDArray:
        """Return a cluster's tapers (node, p), with the half-widths times `factor`."""
        own, observed = cluster
        tapers = find_tapers(nodes[own], self._points.take(observed, 0), factor * self._widths[observed], self._periods)
        for of_nodes, of_observations in labels:
            tapers[of_nodes[own, None] == of_observations[observed]] = 0
        return tapers

    def sum_tapered(self, nodes: NDArray, values: NDArray) -> NDArray:
        """Return Σ taper · value over the observations at each node (node, n), given their values (p, n)."""
        sums = np.zeros((len(nodes), values.shape[1]))
        for cluster in self._split(nodes, np.arange(len(nodes)), np.arange(len(values)), _NODES_PER_CLUSTER):
            sums[cluster.nodes] = self._find_tapers(nodes, cluster) @ values[cluster.observed]
        return sums

    def _solve_cluster(
        self, nodes: NDArray, by_row: NDArray, labels: Labels, transforms: Transforms, job: tuple[int, _Cluster]
    ) -> None:
        """Solve the transforms of one cluster, and put them into `transforms`.

        If the extra members have a half-width of their own, each observation enters twice. It counts under the narrower
        taper for all members, and under the difference of the two tapers for only the members that have the wider one.

        Args:
            by_row: The whitened innovations of all observations, shape (replicate, p, member).
            job: The index in `transforms` of the cluster's first node, and the cluster.
        """
        first, cluster = job
        local = by_row.take(cluster.observed, 1)
        tapers = self._find_tapers(nodes, cluster, labels)
        members, ratio = self._solving.members, self._solving.ratio
        if ratio != 1:
            narrow = self._find_tapers(nodes, cluster, labels, min(ratio, 1 / ratio))
            apart = local.copy()
            apart[..., slice(members) if ratio > 1 else slice(members, None)] = local.mean(-1, keepdims=True)
            local = np.concatenate([local, apart], 1)
            tapers = np.concatenate([narrow, (tapers - narrow).clip(min=0)], 1)
        transforms.solve(first, local.mT, tapers)

    def solve(
        self, nodes: NDArray, wanted: NDArray, innovations: NDArray, labels: Labels = ()
    ) -> Iterator[tuple[NDArray, Transforms]]:
        """Solve the transforms of some nodes, in batches that fit the memory.

        Args:
            nodes: Wrapped positions, shape (node, dimension).
            wanted: The indices of the nodes to solve. Those far from every observation are passed over.
            innovations: R^(−1/2) (y − H(x)), shape (replicate, member, p).
            labels: An observation that shares one of these with a node is left out there.

        Yields:
            The indices of a batch's nodes, and their transforms in that order.
        """
        replicates, members, count = innovations.shape
        by_row = np.ascontiguousarray(innovations.mT)
        size = replicates * members**2
        most = min(_NODES_PER_CLUSTER, _VALUES_PER_BATCH // size)
        clusters = list(self._split(nodes, wanted, np.arange(count), most))
        largest = size * max((len(one.nodes) for one in clusters), default=1)
        for part in chunks(len(clusters), thread_count() * max(1, _VALUES_PER_BATCH // largest)):
            batch = [one.nodes for one in clusters[part]]
            *firsts, total = np.cumsum([0, *map(len, batch)]).tolist()
            transforms = choose_backend(members)(total, replicates, members, self._solving)
            jobs = list(zip(firsts, clusters[part], strict=True))
            list(map_in_threads(partial(self._solve_cluster, nodes, by_row, labels, transforms), jobs))
            yield np.concatenate(batch), transforms


def _unit_anomalies(ensemble: NDArray) -> NDArray:
    """Return the anomalies of an ensemble (member, entry), with each entry's scaled to length 1 unless they are 0."""
    spread = anomalies(ensemble)
    lengths = np.linalg.norm(spread, axis=0)
    return spread / np.where(lengths > 0, lengths, np.inf)


def _find_explained_entries(entries: NDArray, innovations: NDArray) -> NDArray:
    """Return a mask of the entries that the observations explain together, even if no single one does.

    Args:
        entries: The entries' anomalies, scaled to length 1; shape (member, entry).
        innovations: The whitened innovations, shape (member, p).
    """
    free = len(entries) - 1
    spread = anomalies(innovations)
    # Reducing the observations to at most M combinations first keeps the cost linear in the larger of M and p.
    axes, roots, _ = np.linalg.svd(qr_triangle(spread.T).T, full_matrices=False)
    values = roots**2
    middle = np.median(np.pad(values, (0, len(entries) - len(values))))
    # With as many observations as members, the weaker half of their axes would explain anything.
    gains = values / (values + max(middle, 1e-6 * values.max(), 1e-300))
    reductions = gains @ np.square(axes.T @ entries)
    chance = 2 * (np.square(gains).sum() - gains.sum() ** 2 / free) / (free * (free + 2))
    return reductions > gains.sum() / free + _ENTRY_THRESHOLD * math.sqrt(max(chance, 0))


def _pair_tapers(entries: NDArray, observed: NDArray) -> NDArray:
    """Return the taper (entry, p) of each observation for each entry, from how far their correlation exceeds chance.

    It rises from 0 to 1 over one standard deviation of the correlation's Fisher transform.

    Args:
        entries, observed: The anomalies of the entries (member, entry) and of H(x) (member, p), scaled to length 1.
    """
    members, count = observed.shape
    surprise = np.arctanh(np.abs(entries.T @ observed).clip(max=1 - 1e-12)) * math.sqrt(max(members - 3, 1))
    return (surprise - math.sqrt(2 * math.log(count + 1)) - _PAIR_MARGIN).clip(0, 1)


def by_correlation(ensemble: NDArray, innovations: NDArray, half_gain: bool) -> NDArray:
    """Return one replicate's analysis, in which each entry is updated by the observations that correlate with it.

    If the observations together explain at most M / 2 entries, or there are no more than that in all, the ensemble is
    large enough for them. Those entries then take every observation in full.

    Args:
        ensemble: The members to update, shape (member, entry).
        innovations: R^(−1/2) (y − H(x_m)), shape (member, p).
        half_gain: Whether the anomalies take half the Kalman gain, as in the DEnKF.
    """
    members, count = ensemble.shape
    entries = _unit_anomalies(ensemble)
    observed = _unit_anomalies(innovations)
    takes_all = np.ones(count, bool) if 2 * count <= members else _find_explained_entries(entries, innovations)
    takes_all &= 2 * takes_all.sum() <= members
    analysis = ensemble.astype(np.float64)
    for part in chunks(count, _VALUES_PER_PASS // max(members**2, innovations.shape[1])):
        tapers = np.maximum(_pair_tapers(entries[:, part], observed), takes_all[part, None])
        if (moved := tapers.any(1)).any():
            own = np.arange(count)[part][moved]
            transforms = choose_backend(members)(len(own), 1, members, SolverOptions(half_gain))
            transforms.solve(0, innovations[None], tapers[moved])
            each = selection_matrix(np.arange(len(own)), len(own))
            transforms.add_increments(analysis[None], ensemble[None], each, selection_matrix(own, count))
    return analysis


def lattice_coordinates(frame: Frame, stride: int) -> list[NDArray]:
    """Return the coordinates of the lattice of nodes along each axis, including the ends of the domain.

    On a rectilinear grid they are every `stride`-th line. Among scattered cells they are `stride` spacings apart.
    """
    knots = []
    for axis, ends in enumerate(zip(frame.low, frame.high, strict=True)):
        inner = np.arange(*ends, stride * frame.spacing) if frame.lines is None else frame.lines[axis][::stride]
        knots.append(np.union1d(inner, ends))
    return knots


def lattice(points: NDArray, knots: list[NDArray]) -> tuple[NDArray, sparse.csr_array]:
    """Return the nodes of a lattice that surround some points, and the weights that interpolate from them.

    Args:
        points: The positions to interpolate to, shape (point, dimension).
        knots: The lattice's coordinates along each axis, in increasing order.

    Returns:
        The positions of the nodes that are used, shape (node, dimension); and their multilinear weights, shape
        (node, point).
    """
    sides = []
    for line, coordinates in zip(knots, points.T, strict=True):
        below = (np.searchsorted(line, coordinates, "right") - 1).clip(min=0)
        above = np.minimum(below + 1, len(line) - 1)
        gap = np.where(above > below, line[above] - line[below], np.inf)
        share = ((coordinates - line[below]) / gap).clip(0, 1)
        sides.append([(below, 1 - share), (above, share)])
    corners = []
    weights = []
    shape = [len(line) for line in knots]
    for choice in product(*sides):
        corners.append(np.ravel_multi_index([index for index, _ in choice], shape))
        weights.append(np.prod([share for _, share in choice], 0))
    weight = np.concatenate(weights)
    used = weight > 0
    node, numbers = pd.factorize(np.concatenate(corners)[used], sort=True)
    nodes = np.stack([line[index] for line, index in zip(knots, np.unravel_index(numbers, shape), strict=True)], 1)
    point = np.tile(np.arange(len(points)), len(corners))[used]
    return nodes, sparse.csr_array((weight[used], (node, point)), (len(nodes), len(points)))


class Task(NamedTuple):
    """A request for the transforms at some nodes, with the function that uses them.

    Tasks that are done together, such as the update and its cross-validation, share the solve of each node.

    Attributes:
        nodes: The distinct positions of the nodes, shape (node, dimension).
        is_wanted: Whether each needs a solve, shape (node,).
        receive: Is called for each batch, with a matrix (solved, node) and the batch's transforms. The matrix has a 1
            where a transform belongs to one of `nodes`, and a row of zeros for another task's node.
    """

    nodes: NDArray
    is_wanted: NDArray
    receive: Callable[[sparse.csr_array, Transforms], None]


class _Plan(NamedTuple):
    """The nodes at which transforms are solved, and their links to the sites and entries that observations reach.

    Attributes:
        nodes: The nodes' positions, shape (node, dimension).
        weights: The interpolation weight of each node at each site, shape (node, site).
        entries: A matrix with a 1 where an entry lies at a site, shape (site, entry).
    """

    nodes: NDArray
    weights: sparse.csr_array
    entries: sparse.csr_array


class LocalUpdate:
    """The horizontally localised update of a vector, such as a state or its latents, by the observations of one time.

    Args:
        localisation: The half-width and the stride.
        observation: The observations, whose positions and half-widths are used.
        places: The positions of the vector's entries.
        solving: The options of the solves.
        block: How many cells apart those positions are, as the latents of a convolutional VAE lie on a coarser grid. A
            stride of up to this is ignored.
    """

    def __init__(
        self,
        localisation: Localisation,
        observation: ObservationSet,
        places: Places,
        solving: SolverOptions,
        block: int = 1,
    ) -> None:
        self._places = places
        self._solving = solving
        self._by_correlation = localisation.by_correlation
        state = observation.state
        is_strided = localisation.stride_in_use > block and not state.independent
        self._knots = lattice_coordinates(state.frame, localisation.stride_in_use) if is_strided else None
        self.neighbourhood = Neighbourhood(localisation, observation, solving._replace(is_strided=is_strided))

    @cached_property
    def reach(self) -> NDArray:
        """The largest taper that any observation has at each entry, shape (entry,)."""
        return self.neighbourhood.reach_of(self._places)

    @cached_property
    def is_reached(self) -> NDArray[np.bool_]:
        """Whether the `reach` of each entry is above 0, which is quicker to tell."""
        return self._places.per_entry(self.neighbourhood.reaches(self._places.points), True)

    @cached_property
    def plan(self) -> _Plan:
        """The nodes, with the matrices that lead from them to the sites and on to the entries."""
        places = self._places
        reached = self.is_reached[places.located]
        pairs = places.site[reached], places.located[reached]
        entries = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(places.points), len(self.is_reached)))
        sites = np.flatnonzero(np.diff(entries.indptr))
        sites = sites[
            entries.indices[entries.indptr[sites]].argsort()
        ]  # Order the sites as their entries lie in memory.
        points = places.points[sites]
        if self._knots is None:
            return _Plan(points, selection_matrix(np.arange(len(sites)), len(sites)), entries[sites])
        return _Plan(*lattice(points, self._knots), entries[sites])

    @cached_property
    def entry_weights(self) -> sparse.csr_array:
        """The weight of each node in each entry, shape (node, entry)."""
        return self.plan.weights @ self.plan.entries

    def tapered_sums(self, values: NDArray) -> NDArray:
        """Return Σ taper · value over the observations at each entry (*, entry), given their values (*, p)."""
        nodes, weights, entries = self.plan
        flat = values.reshape(-1, values.shape[-1])
        sums = entries.T @ (weights.T @ self.neighbourhood.sum_tapered(nodes, flat.T))
        sums[self._places.nowhere] = flat.sum(1)
        return sums.T.reshape(*values.shape[:-1], -1)

    def solve(self, innovations: NDArray, tasks: Sequence[Task]) -> None:
        """Solve each node that any of the tasks wants once, and hand the transforms to all of them.

        Args:
            innovations: R^(−1/2) (y − H(x_m)), shape (replicate, member, p).
            tasks: The requests for transforms.
        """
        shared = Places.of(np.concatenate([task.nodes for task in tasks]), None)
        places = np.split(shared.site, np.cumsum([len(task.nodes) for task in tasks])[:-1])
        owners = [selection_matrix(own, len(shared.points)).T.tocsr() for own in places]
        wanted = np.unique(shared.site[np.concatenate([task.is_wanted for task in tasks])])
        for solved, transforms in self.neighbourhood.solve(shared.points, wanted, innovations):
            for task, owner in zip(tasks, owners, strict=True):
                task.receive(owner[solved], transforms)

    def make_task(self, receive: Callable[[sparse.csr_array, Transforms], None]) -> Task:
        """Return a task that wants the transform of every node."""
        return Task(self.plan.nodes, np.ones(len(self.plan.nodes), bool), receive)

    def make_update(self, analysis: NDArray, ensemble: NDArray, entries: sparse.csr_array) -> Task:
        """Return the task that adds an ensemble's increments to an array. It wants no solve where all members agree.

        Args:
            analysis: The array that the task adds to, shape (replicate, member, entry).
            ensemble: The members whose increments are added, of the same shape.
            entries: A matrix with a 1 where an entry lies at one of the plan's sites, shape (site, entry).
        """
        nodes, weights, _ = self.plan

        def add(owner: sparse.csr_array, transforms: Transforms) -> None:
            transforms.add_increments(analysis, ensemble, (owner @ weights).T.tocsr(), entries)

        def find_wanted(members: NDArray) -> NDArray:
            return weights @ (entries @ (members != members[:, :1]).any((0, 1))) > 0

        is_wanted = find_wanted(ensemble[:, :2])  # Two members usually suffice to show that every node is needed.
        return Task(nodes, is_wanted if is_wanted.all() else find_wanted(ensemble), add)

    def _without_places(self, ensemble: NDArray, innovations: NDArray) -> NDArray:
        """Return the analysis of entries with no position, by the global transform or localised by correlation."""
        half_gain = self._solving.half_gain
        if not self._by_correlation:
            return exact_transform(innovations, half_gain).apply(ensemble)
        return np.stack([by_correlation(*one, half_gain) for one in zip(ensemble, innovations, strict=True)])

    def __call__(self, ensemble: NDArray, innovations: NDArray, others: Sequence[Task] = ()) -> NDArray:
        """Return the analysis of an ensemble. An entry with no spread or no observation in reach is kept bit for bit.

        Args:
            ensemble: The members to update, shape (replicate, member, entry).
            innovations: R^(−1/2) (y − H(x_m)), shape (replicate, member, p).
            others: Further tasks that are to share the solves.
        """
        if self._by_correlation and not self.neighbourhood.has_places:
            return self._without_places(np.asarray(ensemble, np.float64), innovations)
        analysis = ensemble.astype(np.result_type(ensemble, np.float32), "C")
        self.solve(innovations, [self.make_update(analysis, ensemble, self.plan.entries), *others])
        if len(nowhere := self._places.nowhere):
            analysis[..., nowhere] = self._without_places(ensemble[..., nowhere], innovations)
        return analysis


def group_levels(
    localisation: Localisation, observation: ObservationSet, levels: NDArray | None = None
) -> Iterator[LevelGroup]:
    """Yield the groups of the state's entries that give the observations the same vertical weights.

    Args:
        localisation: The settings, with a vertical half-width or an automatic taper. With neither there is one group.
        observation: The observations, with their levels and the description of the state.
        levels: The levels of some values of H(x), shape (n,), which are then grouped in place of the state's entries.
    """
    state = observation.state
    observed = None if localisation.is_one_solve else observation.known_levels()
    if observed is None:
        yield LevelGroup(np.arange(state.size if levels is None else len(levels)), np.ones(observation.count))
    elif localisation.taper:
        taper = localisation.taper
        yield from taper.groups(taper.solves_of(state) if levels is None else taper.solves_at(levels), observed)
    elif width := localisation.vertical_width:
        solved = state.solved_levels(state.levels if levels is None else levels, width)
        distinct, level_of = np.unique(solved, return_inverse=True)
        for index, level in enumerate(distinct):
            yield LevelGroup(
                np.flatnonzero(level_of == index), gaspari_cohn(np.nan_to_num(abs(observed - level)) / width)
            )


class LayeredUpdate:
    """The local update in which each observation's precision is weighted by a horizontal times a vertical taper.

    An entry or an observation with no level gets only the horizontal taper.

    Attributes:
        reach: For each entry, the largest horizontal taper among the observations that reach its level.
    """

    def __init__(self, localisation: Localisation, observation: ObservationSet, solving: SolverOptions) -> None:
        state = observation.state
        assert state.positions is not None
        self.reach = np.zeros(state.size)
        self._groups = []
        for entries, weights in group_levels(localisation, observation):
            if len(observed := np.flatnonzero(weights)):
                places = Places.of(state.positions[entries], state.periods)
                update = LocalUpdate(localisation, observation.take(observed), places, solving)
                self._groups.append((entries, observed, np.sqrt(weights[observed]), update))
                self.reach[entries] = update.reach

    def __call__(self, ensemble: NDArray, innovations: NDArray) -> NDArray:
        """Return the analysis of an ensemble (replicate, member, entry).

        Args:
            ensemble: The members to update.
            innovations: R^(−1/2) (y − H(x_m)), shape (replicate, member, p).
        """
        analysis = ensemble.copy()
        for entries, observed, roots, update in self._groups:
            analysis[..., entries] = update(ensemble[..., entries], roots * innovations[..., observed])
        return analysis
