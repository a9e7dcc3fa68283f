"""Find where points lie on a grid, in cells: 2.25 is a quarter of the way from centre 2 to centre 3."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from latentda.arrays import chunks
from latentda.state.grid import GEOGRAPHIC, Grid, System

__all__ = ["Located", "barycentric", "bilinear", "locate"]

_EDGE = 0.5 + 1e-3
# A step this many times longer than the one beside it is a gap in the grid, not a cell.
_GAP = 3.0
_MESH_NEIGHBOURS = 4
_MESH_REACH = 0.7
# A stretched mesh's cells are found up to about half this ratio of length to width.
_STRETCHED_NEIGHBOURS = 32
_HALF_DIAGONAL = 0.55
_SAME_PLACE = 0.01
_MOST_REPEATED = 8
_POINTS_PER_PASS = 2**17
# The triangle that holds a point is sought among this many nodes around it.
_TRIANGLE_NODES = 9


class Located(NamedTuple):
    """For each point: whether a cell holds it, that cell's flat index, and the way from its centre in steps.

    Attributes:
        offset: Shape (point, axis).
        periods: For each axis, after how many cells it comes round, or 0. Any cells beyond that repeat the first.
    """

    inside: NDArray[np.bool_]
    cell: NDArray[np.int64]
    offset: NDArray[np.float64]
    periods: tuple[int, ...]

    def take(self, kept: NDArray) -> "Located":
        return Located(self.inside[kept], self.cell[kept], self.offset[kept], self.periods)


def _extents(steps: NDArray, is_ring: bool) -> tuple[NDArray, NDArray, bool]:
    """The step before and after each of n cells, from the n + 1 steps around them; and whether none is a gap.

    An open end has an infinite step. At a gap, a cell reaches as far as on its other side.
    """
    finite = np.where(np.isfinite(steps), steps, np.nan)
    padded = np.r_[finite[-2], finite, finite[1]] if is_ring else np.r_[np.nan, finite, np.nan]
    is_gap = np.isinf(steps) | (steps > _GAP * np.fmax(padded[:-2], padded[2:]))
    usable = np.where(is_gap, np.nan, steps)
    before = np.where(is_gap[:-1], usable[1:], usable[:-1])
    after = np.where(is_gap[1:], usable[:-1], usable[1:])
    usual = np.nanmedian(finite)
    return np.nan_to_num(before, nan=usual), np.nan_to_num(after, nan=usual), not is_gap.any()


def _distinct(line: NDArray, period: float | None) -> tuple[NDArray, NDArray]:
    """The sorted places of a line, and the first cell at each. Repeated seam columns may differ by rounding."""
    places, cells = np.unique(line % period if period else line, return_index=True)
    if not period:
        return places, cells
    repeats = np.diff(np.r_[places, places[0] + period]) < _SAME_PLACE * np.median(np.abs(np.diff(line)))
    return (places[~repeats], cells[~repeats]) if not repeats.all() else (places, cells)


def _along_line(line: NDArray, values: NDArray, period: float | None, pole: float | None) -> Located:
    """On one axis, where a cell reaches halfway to each neighbour."""
    if np.ptp(line) == 0:
        first = np.zeros(len(values), np.int64)
        return Located(np.isclose(values, line[0]), first, np.zeros((len(values), 1)), (0,))
    places, cells = _distinct(line, period)
    values = values % period if period else values
    ends = (places[-1] - period, places[0] + period) if period else (-np.inf, np.inf)
    beside = np.r_[ends[0], places, ends[1]]
    before, after, wraps = _extents(np.diff(beside), bool(period))
    upper = np.searchsorted(beside, values, "right").clip(1, len(beside) - 1)
    # The nudge settles a point midway between two centres the same way in every file.
    nearest = upper - (values - beside[upper - 1] + 1e-9 * after.min() < beside[upper] - values)
    way = values - beside[nearest]
    place = (nearest - 1) % len(places)
    offset = way / np.where(way < 0, before[place], after[place])
    inside = np.abs(offset) <= _EDGE
    if pole:  # The last row of a global grid covers the pole.
        inside |= (pole - np.abs(places[place]) <= after[place]) & (np.abs(values) >= np.abs(places[place]))
    return Located(
        inside, cells[place], np.sign(np.median(np.diff(line))) * offset[:, None], (len(places) if wraps else 0,)
    )


def _on_lines(grid: Grid, lines: dict[str, tuple[int, NDArray]], values: dict[str, NDArray]) -> Located:
    """On a rectilinear grid, axis by axis."""
    parts = {}
    for role, (axis, line) in lines.items():
        period = 360.0 if role == "lon" else grid.periods.get(role)
        parts[axis] = _along_line(line, values[role], period, 90.0 if role == "lat" and "lon" in lines else None)
    ordered = [parts[axis] for axis in sorted(parts)]
    return Located(
        np.all([part.inside for part in ordered], 0),
        np.ravel_multi_index([part.cell for part in ordered], grid.shape),
        np.concatenate([part.offset for part in ordered], 1),
        tuple(part.periods[0] for part in ordered),
    )


def _steps(centres: NDArray, index: tuple[NDArray, ...], axis: int) -> tuple[NDArray, NDArray, NDArray]:
    """The step (point, dimension) along an axis at some cells, and whether each lacks a neighbour before and after."""
    sides = []
    for sign in (-1, 1):
        beside = list(index)
        beside[axis] = index[axis] + sign
        exists = (beside[axis] >= 0) & (beside[axis] < centres.shape[axis])
        beside[axis] = beside[axis].clip(0, centres.shape[axis] - 1)
        sides.append(np.where(exists[:, None], sign * (centres[tuple(beside)] - centres[index]), np.nan))
    lengths = [np.linalg.norm(side, axis=1) for side in sides]
    lacks = [~(own > 0) | (own > _GAP * other) for own, other in zip(lengths, lengths[::-1], strict=True)]
    total = sum(np.where(lack[:, None], 0, side) for lack, side in zip(lacks, sides, strict=True))
    return total / np.maximum(1, 2 - np.sum(lacks, 0))[:, None], lacks[0], lacks[1]


def _last_two(centres: NDArray) -> tuple[int, int]:
    """The axes of a grid, or of each face of a cubed sphere."""
    return centres.ndim - 3, centres.ndim - 2


def _in_curved_cells(centres: NDArray, tree: KDTree, cell: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Whether points lie in their nearest cells of a curvilinear grid, and their offsets there.

    Beyond half a step from a cell that lacks a neighbour, a point is off the grid, unless some cell stands where
    that neighbour would: then this is a seam or a fold.
    """
    index = np.unravel_index(cell, centres.shape[:-1])
    way = points - centres[index]
    by_axis = [_steps(centres, index, axis) for axis in _last_two(centres)]
    basis = np.stack([step for step, _, _ in by_axis], 1)
    lengths = np.linalg.norm(basis, axis=2)
    gram = basis @ basis.transpose(0, 2, 1) + np.eye(2) * (1e-9 * lengths[:, :, None] ** 2 + 1e-30)
    offset = np.linalg.solve(gram, basis @ way[..., None])[..., 0]
    inside = np.linalg.norm(way, axis=1) <= lengths.sum(1)
    for axis, (step, lacks_before, lacks_after) in enumerate(by_axis):
        along = offset[:, axis]
        doubtful = np.flatnonzero(inside & ((lacks_before & (along < -_EDGE)) | (lacks_after & (along > _EDGE))))
        missing_centre = centres[index][doubtful] + np.sign(along[doubtful, None]) * step[doubtful]
        inside[doubtful] = tree.query(missing_centre)[0] < 0.5 * lengths[doubtful, axis]
    return inside, np.pad(offset, ((0, 0), (len(index) - 2, 0)))


def _mesh_reach(tree: KDTree, nodes: NDArray) -> NDArray:
    """Half the diagonal of some nodes' cells: from the nearest neighbour, and the nearest off the line to that one."""
    lengths, neighbours = tree.query(tree.data[nodes], range(2, 1 + min(_STRETCHED_NEIGHBOURS, tree.n)))
    ways = (tree.data[neighbours] - tree.data[nodes, None]) / lengths.clip(min=1e-30)[..., None]
    is_across = np.abs((ways * ways[:, :1]).sum(-1)) < np.cos(np.radians(30))
    across = np.where(is_across.any(1), lengths[np.arange(len(nodes)), is_across.argmax(1)], 0)
    return _HALF_DIAGONAL * np.hypot(lengths[:, 0], across)


def _period(centres: NDArray, axis: int) -> int:
    """Of a curvilinear grid's axis, on which the last cells may repeat the first."""
    size = centres.shape[axis]
    first = centres.take(0, axis)
    second = centres.take(1, axis)
    step = np.linalg.norm(second - first, axis=-1)

    def mostly_within(place: int, steps: float) -> bool:
        gap = np.linalg.norm(centres.take(place, axis) - first, axis=-1)
        return bool((gap < steps * step).sum() > (gap >= steps * step).sum())

    for period in range(max(4, size - _MOST_REPEATED), size):
        if mostly_within(period, 0.1):
            return period
    return size if size > 3 and mostly_within(size - 1, 1.5) else 0


def _by_nearest(grid: Grid, system: System, values: dict[str, NDArray]) -> Located:
    """On a curvilinear grid or a mesh. A mesh has no edges, so a node reaches about as far as its neighbours."""
    centres = grid.positions(system)
    points = grid.points(system, values)
    flat = centres.reshape(-1, centres.shape[-1])
    known = np.flatnonzero(np.isfinite(flat).all(1))
    tree = KDTree(flat[known], balanced_tree=False, compact_nodes=False)
    inside = np.zeros(len(points), bool)
    cell = np.zeros(len(points), np.int64)
    offset = np.zeros((len(points), len(grid.shape)))
    nudge = 1e-9 * np.ptp(flat[known], axis=0)
    if len(grid.shape) == 1:
        around = np.nan_to_num(tree.query(flat[known], [2, 1 + _MESH_NEIGHBOURS])[0], posinf=0)
        reach = np.maximum(around[:, 0], _MESH_REACH * around[:, 1])
        farthest = reach.max() * _STRETCHED_NEIGHBOURS / 4
    else:
        farthest = sum(np.nanmax(np.linalg.norm(np.diff(centres, axis=axis), axis=-1)) for axis in _last_two(centres))
    for start in range(0, len(points), _POINTS_PER_PASS):
        part = np.arange(start, min(start + _POINTS_PER_PASS, len(points)))
        distance, nearest = tree.query(points[part] + nudge, distance_upper_bound=1.001 * farthest + 1e-6)
        near = np.isfinite(distance)
        part = part[near]
        distance = distance[near]
        nearest = nearest[near]
        cell[part] = known[nearest]
        if len(grid.shape) == 1:
            inside[part] = distance <= reach[nearest] + 1e-6
            if (doubtful := ~inside[part]).any() and tree.n > 2:
                nodes, node = np.unique(nearest[doubtful], return_inverse=True)
                inside[part[doubtful]] = distance[doubtful] <= _mesh_reach(tree, nodes)[node]
        else:
            inside[part], offset[part] = _in_curved_cells(centres, tree, cell[part], points[part])
            if len(grid.shape) == 3:  # Lines bend where faces meet, so a step beyond an edge may find no centre.
                inside[part] |= np.abs(offset[part]).max(1) <= 1
    periods = tuple(_period(centres, axis) for axis in (0, 1)) if len(grid.shape) == 2 else (0,) * len(grid.shape)
    return Located(inside, cell, offset, periods)


def locate(grid: Grid, system: System, values: dict[str, NDArray]) -> Located:
    """Place points, given by finite values of each role of a system."""
    lines = {role: line for role in system if (line := grid.line(role)) and np.isfinite(line[1]).all()}
    if len(lines) == len(system) == len({axis for axis, _ in lines.values()}) == len(grid.shape):
        return _on_lines(grid, lines, values)
    if np.prod(grid.shape) == 1:  # One column: its extent is unknown, so it takes what lies within a degree.
        way = np.linalg.norm(grid.points(system, values) - grid.positions(system).reshape(1, -1), axis=1)
        inside = way <= (1.0 if system == GEOGRAPHIC else 0.0)
        return Located(inside, np.zeros(len(way), np.int64), np.zeros((len(way), 1)), (0,))
    return _by_nearest(grid, system, values)


def bilinear(located: Located, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """The flat cells around each point and their weights, both (point, 2^axes). Past an edge, its value holds."""
    sides = []
    for index, offset, size, period in zip(
        np.unravel_index(located.cell, shape), located.offset.T, shape, located.periods, strict=True
    ):
        beside = index + np.sign(offset).astype(np.int64)
        share = np.abs(offset).clip(max=1)
        beside = (beside + period * (beside < 0) - period * (beside >= size)).clip(0, size - 1)
        sides.append([(index, 1 - share), (beside, share)])
    corners = list(product(*sides))
    cells = [np.ravel_multi_index([index for index, _ in corner], shape) for corner in corners]
    weights = [np.prod([share for _, share in corner], 0) for corner in corners]
    return np.stack(cells, 1), np.stack(weights, 1)


def _best_triangles(ways: NDArray) -> tuple[NDArray, NDArray]:
    """Choose for each point the triangle that holds it and has the first of its nodes as a corner.

    Of several, the one with the least Σ weight · distance² is taken, which is Delaunay's criterion.

    Args:
        ways: From each point to its nodes, as complex numbers x + iy of shape (node, point).

    Returns:
        The corners' indices among the nodes and their weights, both (3, point). With no such triangle, the first node
        has all the weight.
    """
    corners = np.zeros((3, ways.shape[1]), np.int64)
    weights = np.zeros(corners.shape)
    weights[0] = 1
    least = np.full(ways.shape[1], np.inf)
    squares = np.abs(ways) ** 2
    with_first = (ways[0].conj() * ways).imag
    for second, third in combinations(range(1, len(ways)), 2):
        areas = np.stack([(ways[second].conj() * ways[third]).imag, -with_first[third], with_first[second]])
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = areas / areas.sum(0)
            cost = shares[0] * squares[0] + shares[1] * squares[second] + shares[2] * squares[third]
        better = np.flatnonzero((shares.min(0) > -1e-9) & (cost < least))
        least[better] = cost[better]
        corners[1:, better] = [[second], [third]]
        weights[:, better] = shares[:, better].clip(min=0)
    return corners, weights


def barycentric(centres: NDArray, cell: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Return the nodes of a mesh around each point and their weights in linear interpolation, both (point, 3).

    Args:
        centres: The nodes' positions, shape (node, 2) on a plane or (node, 3) on the sphere.
        cell: The node that is nearest to each point, which comes first in the result.
        points: The points' positions, in the terms of `centres`.
    """
    known = np.flatnonzero(np.isfinite(centres).all(1))
    tree = KDTree(centres[known], balanced_tree=False, compact_nodes=False)
    cells = np.repeat(cell[:, None], 3, 1)
    weights = np.tile([1.0, 0.0, 0.0], (len(cell), 1))
    between = np.flatnonzero(np.linalg.norm(points - centres[cell], axis=1) > 0)
    for part in chunks(len(between), _POINTS_PER_PASS // _TRIANGLE_NODES):
        own = between[part]
        around = known[tree.query(points[own], range(1, 1 + min(_TRIANGLE_NODES, tree.n)))[1]]
        nodes = np.c_[cell[own], around].T
        ways = centres[nodes] - points[own]
        axes = np.eye(2)
        if centres.shape[1] == 3:  # Any two axes of the plane that touches the sphere at the point will do.
            first = np.cross(points[own], np.eye(3)[np.abs(points[own]).argmin(1)])
            axes = np.stack([first, np.cross(points[own], first)])
            axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        corners, shares = _best_triangles(np.vecdot(ways, axes[0]) + 1j * np.vecdot(ways, axes[1]))
        cells[own] = np.take_along_axis(nodes, corners, 0).T
        weights[own] = shares.T
    return cells, weights
