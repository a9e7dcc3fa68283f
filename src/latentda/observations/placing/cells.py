"""Find the grid cell that each record observes, from its station's label or from its coordinates.

This is the horizontal step of placing, which comes before the search for layers. `find_cells` brings a file's
coordinates into the grid's projection and unit, and `locate` does the geometry for rectilinear and curvilinear grids,
cubed spheres and meshes. A location is the nearest cell and an offset in grid steps: cell 2 with the offset 0.25 is a
quarter of the way from centre 2 to centre 3. A system is a set of coordinates that together locate a cell, such as
`lat` and `lon`.
"""

import logging
from dataclasses import replace
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from latentda.netcdf.coordinates import to_geographic, to_planar
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import MISSING, Column, Records, as_names, column_name
from latentda.settings import InputError, warn
from latentda.state.arrays import chunks
from latentda.state.description import Variable
from latentda.state.grid import (
    ABSENT,
    GEOGRAPHIC,
    PLANAR,
    REPEATED,
    Grid,
    System,
    axis_role,
    find_labels,
    is_label_of,
    is_station_name,
)
from latentda.state.places import Frame, query_nearest
from latentda.state.units import conversion, is_length

__all__ = [
    "Located",
    "NamedRows",
    "barycentric",
    "bilinear",
    "coordinate_columns",
    "find_cells",
    "find_stations",
    "locate",
    "locate_on_line",
]

# A cell reaches half a step from its centre, with a margin for rounding.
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
# The last two axes of a grid, which on a cubed sphere are those of each face.
_FACE_AXES = (-2, -1)
# North of this latitude, a tripolar grid leaves its nominal latitudes and longitudes.
_TRIPOLAR_CAP = 64.0

_KILO = 1000.0
_log = logging.getLogger(__name__)


class Located(NamedTuple):
    """The locations of some points on a grid.

    Attributes:
        inside: Whether a cell holds each point, shape (point,).
        cell: The flat index of that cell, shape (point,).
        offset: The displacement from the cell's centre in grid steps, shape (point, axis). It is 0 on a mesh.
        periods: The number of cells after which each axis wraps round, or 0 if it does not. Any cells beyond that
            number repeat the first ones.
    """

    inside: NDArray[np.bool_]
    cell: NDArray[np.int64]
    offset: NDArray[np.float64]
    periods: tuple[int, ...]

    @classmethod
    def in_first_cell(cls, inside: NDArray[np.bool_], axes: int = 1) -> "Located":
        """Put all points at the centre of the first cell of a grid with so many axes."""
        return cls(inside, np.zeros(len(inside), np.int64), np.zeros((len(inside), axes)), (0,) * axes)

    def take(self, kept: NDArray) -> "Located":
        """Return the places of some of the points."""
        return Located(self.inside[kept], self.cell[kept], self.offset[kept], self.periods)


def _extents(steps: NDArray, is_ring: bool) -> tuple[NDArray, NDArray, bool]:
    """Return the step before and after each of n cells, and whether none of the n + 1 `steps` around them is a gap.

    An open end has an infinite step. At a gap, a cell reaches as far as on its other side. `is_ring` says that the axis
    wraps round.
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
    """Return the sorted distinct coordinates of an axis, and the index of the first cell at each.

    On a periodic axis, nearly equal coordinates count as one, as columns repeated at the seam may differ by rounding.
    """
    places, cells = np.unique(line % period if period else line, return_index=True)
    if not period:
        return places, cells
    repeats = np.diff(places, append=places[0] + period) < _SAME_PLACE * np.median(np.abs(np.diff(line)))
    return (places[~repeats], cells[~repeats]) if not repeats.all() else (places, cells)


def locate_on_line(line: NDArray, values: NDArray, period: float | None = None, has_poles: bool = False) -> Located:
    """Locate values on one axis, on which a cell reaches halfway to each neighbour.

    Args:
        line, values: The coordinates of the cells and of the points.
        period: The length after which the coordinate repeats, such as 360 for a longitude, or None.
        has_poles: The axis is the latitude of a grid that has longitudes too.
    """
    if np.ptp(line) == 0:
        return Located.in_first_cell(np.isclose(values, line[0]))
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
    if has_poles:  # The last row of a global grid covers the pole.
        inside |= (90 - np.abs(places[place]) <= after[place]) & (np.abs(values) >= np.abs(places[place]))
    return Located(
        inside, cells[place], np.sign(np.median(np.diff(line))) * offset[:, None], (len(places) if wraps else 0,)
    )


def _locate_rectilinear(grid: Grid, lines: dict[str, tuple[int, NDArray]], values: dict[str, NDArray]) -> Located:
    """Place points on a rectilinear grid, axis by axis. `lines` gives each role's axis and coordinates."""
    parts = {}
    for role, (axis, line) in lines.items():
        period = 360.0 if role == "lon" else grid.periods.get(role)
        parts[axis] = locate_on_line(line, values[role], period, role == "lat" and "lon" in lines)
    inside, cells, offsets, periods = zip(*(parts[axis] for axis in sorted(parts)), strict=True)
    return Located(np.all(inside, 0), np.ravel_multi_index(cells, grid.shape), np.hstack(offsets), sum(periods, ()))


def _steps(centres: NDArray, index: tuple[NDArray, ...], axis: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the step (point, dimension) along an axis at some cells, and whether each lacks a neighbour on each side.

    Args:
        centres: The positions of all cells, shape (*grid, dimension).
        index: For each axis of the grid, the index of each cell along it.
        axis: One of the grid's axes, counted from its last.
    """
    sides = []
    for sign in (-1, 1):
        beside = list(index)
        beside[axis] = (index[axis] + sign).clip(0, centres.shape[axis - 1] - 1)
        exists = beside[axis] != index[axis]
        sides.append(np.where(exists[:, None], sign * (centres[tuple(beside)] - centres[index]), np.nan))
    lengths = np.linalg.norm(sides, axis=2)
    lacks = ~(lengths > 0) | (lengths > _GAP * lengths[::-1])
    total = np.where(lacks[..., None], 0, sides).sum(0)
    return total / np.maximum(1, 2 - lacks.sum(0))[:, None], *lacks


def _in_curved_cells(
    centres: NDArray, tree: "scipy.spatial.KDTree", cell: NDArray, points: NDArray
) -> tuple[NDArray, NDArray]:
    """Return whether points lie in their nearest cells of a curvilinear grid, and their offsets there.

    Beyond half a step from a cell that lacks a neighbour, a point is off the grid, unless some cell stands where
    that neighbour would: then this is a seam or a fold.
    """
    index = np.unravel_index(cell, centres.shape[:-1])
    way = points - centres[index]
    by_axis = [_steps(centres, index, axis) for axis in _FACE_AXES]
    basis = np.stack([step for step, _, _ in by_axis], 1)
    lengths = np.linalg.norm(basis, axis=2)
    gram = basis @ basis.mT + np.eye(2) * (1e-9 * lengths[:, :, None] ** 2 + 1e-30)
    offset = np.linalg.solve(gram, basis @ way[..., None])[..., 0]
    inside = np.linalg.norm(way, axis=1) <= lengths.sum(1)
    for axis, (step, lacks_before, lacks_after) in enumerate(by_axis):
        along = offset[:, axis]
        doubtful = np.flatnonzero(inside & ((lacks_before & (along < -_EDGE)) | (lacks_after & (along > _EDGE))))
        missing_centre = centres[index][doubtful] + np.sign(along[doubtful, None]) * step[doubtful]
        inside[doubtful] = tree.query(missing_centre)[0] < 0.5 * lengths[doubtful, axis]
    if len(index) == 3:  # Lines bend where faces meet, so a step beyond an edge may find no centre.
        inside |= np.abs(offset).max(1) <= 1
    return inside, np.pad(offset, ((0, 0), (len(index) - 2, 0)))


def _mesh_reach(tree: "scipy.spatial.KDTree", nodes: NDArray) -> NDArray:
    """Return how far some nodes of a stretched mesh reach, which is about half the diagonal of their cells.

    A cell's sides are taken to be the distances to the nearest neighbour, and to the nearest one that lies over 30° off
    the line to that neighbour.
    """
    lengths, neighbours = tree.query(tree.data[nodes], range(2, 1 + min(_STRETCHED_NEIGHBOURS, tree.n)))
    ways = (tree.data[neighbours] - tree.data[nodes, None]) / lengths.clip(min=1e-30)[..., None]
    is_across = np.abs((ways * ways[:, :1]).sum(-1)) < np.cos(np.radians(30))
    across = np.where(is_across.any(1), lengths[np.arange(len(nodes)), is_across.argmax(1)], 0)
    return _HALF_DIAGONAL * np.hypot(lengths[:, 0], across)


def _period(centres: NDArray, axis: int) -> int:
    """Return the number of cells after which an axis of a curvilinear grid wraps round, or 0 if it does not.

    That is less than the axis's length if its last cells repeat the first ones.
    """
    size = centres.shape[axis]
    if size < 4:
        return 0
    first = centres.take(0, axis)
    step = np.linalg.norm(centres.take(1, axis) - first, axis=-1)

    def mostly_within(place: int, steps: float) -> bool:
        gap = np.linalg.norm(centres.take(place, axis) - first, axis=-1)
        return bool((gap < steps * step).sum() > (gap >= steps * step).sum())

    for period in range(max(4, size - _MOST_REPEATED), size):
        if mostly_within(period, 0.1):
            return period
    return size if mostly_within(size - 1, 1.5) else 0


def _tree_of_cells(centres: NDArray) -> tuple[NDArray, "scipy.spatial.KDTree"]:
    """Return the flat indices of the cells (*grid, dimension) that have a position, and a k-d tree of those."""
    flat = centres.reshape(-1, centres.shape[-1])
    known = np.flatnonzero(np.isfinite(flat).all(1))
    return known, scipy.spatial.KDTree(flat[known], balanced_tree=False, compact_nodes=False)


def _locate_by_nearest_cell(centres: NDArray, points: NDArray) -> Located:
    """Locate points (point, dimension) on a curvilinear grid or a mesh, whose cells lie at `centres`.

    The boundary of a mesh is not known, so a point is inside if it is about as close to its nearest node as that node's
    neighbours are.
    """
    axes = centres.ndim - 1
    known, tree = _tree_of_cells(centres)
    inside, cell, offset, periods = Located.in_first_cell(np.zeros(len(points), bool), axes)
    nudge = 1e-9 * (tree.maxes - tree.mins)
    if axes == 1:
        around = np.nan_to_num(tree.query(tree.data, [2, 1 + _MESH_NEIGHBOURS])[0], posinf=0)
        reach = np.maximum(around[:, 0], _MESH_REACH * around[:, 1])
        farthest = reach.max() * _STRETCHED_NEIGHBOURS / 4
    else:
        steps = (np.linalg.norm(np.diff(centres, axis=axis - 1), axis=-1) for axis in _FACE_AXES)
        farthest = sum(np.fmax.reduce(lengths, None, initial=0) for lengths in steps)
    for part in chunks(len(points), _POINTS_PER_PASS):
        distance, nearest = tree.query(points[part] + nudge, distance_upper_bound=1.001 * farthest + 1e-6)
        near = np.flatnonzero(np.isfinite(distance))
        own, distance, nearest = part.start + near, distance[near], nearest[near]
        cell[own] = known[nearest]
        if axes == 1:
            inside[own] = distance <= reach[nearest] + 1e-6
            if (doubtful := ~inside[own]).any() and tree.n > 2:
                nodes, node = np.unique(nearest[doubtful], return_inverse=True)
                inside[own[doubtful]] = distance[doubtful] <= _mesh_reach(tree, nodes)[node]
        else:
            inside[own], offset[own] = _in_curved_cells(centres, tree, cell[own], points[own])
    return Located(inside, cell, offset, (_period(centres, 0), _period(centres, 1)) if axes == 2 else periods)


def _refuse_false_degrees(grid: Grid, values: dict[str, NDArray]) -> None:
    """Refuse latitudes and longitudes if the grid's own are only indices, or only nominal where the points lie."""
    if any((values[role] % 1).any() for role in GEOGRAPHIC if role in grid.indexed and role in values):
        raise InputError(
            "the prior has the dimensions lat and lon but no values for them, so it cannot place a position in "
            "degrees: mesh= gives it positions from another file"
        )
    if grid.is_nominal and "lat" in values and (values["lat"] > _TRIPOLAR_CAP).any():
        raise InputError(
            f"the prior's latitudes and longitudes are the nominal axes of a tripolar grid, which are wrong north of "
            f"{_TRIPOLAR_CAP:g}° N: give mesh= the model's static file. If the grid is regular, name its axes with "
            "state.coordinates=[LAT,LON]"
        )


def locate(grid: Grid, system: System, values: dict[str, NDArray]) -> Located:
    """Return the cell that holds each of some points, and the point's offset within it.

    Args:
        grid: The grid.
        system: The roles of the coordinates in which the points are given, such as `("lat", "lon")`.
        values: The points' finite coordinates by role, each of shape (point,), in degrees or in the grid's unit.
    """
    _refuse_false_degrees(grid, values)
    lines = {role: line for role in system if (line := grid.line(role)) and np.isfinite(line[1]).all()}
    if len(lines) == len(system) == len({axis for axis, _ in lines.values()}) == len(grid.shape):
        return _locate_rectilinear(grid, lines, values)
    centres = grid.positions(system)
    points = grid.points(system, values)
    if np.prod(grid.shape) == 1:  # One column: its extent is unknown, so it takes what lies within a degree.
        way = np.linalg.norm(points - centres.ravel(), axis=1)
        return Located.in_first_cell(way <= (1.0 if system == GEOGRAPHIC else 0.0))
    return _locate_by_nearest_cell(centres, points)


def bilinear(located: Located, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Return the flat indices of the cells around each point and their multilinear weights, both (point, 2^axes).

    `shape` is the grid's shape. A point beyond the outermost centres takes the value at the edge.
    """
    cells, weights = np.zeros((1, 1), np.int64), np.ones((1, 1))
    indices = np.unravel_index(located.cell, shape)
    for index, offset, size, period in zip(indices, located.offset.T, shape, located.periods, strict=True):
        beside = index + np.sign(offset).astype(np.int64)
        beside = (beside + period * (beside < 0) - period * (beside >= size)).clip(0, size - 1)
        share = np.abs(offset).clip(max=1)
        # Each corner so far becomes two, one on either side along this axis.
        cells = np.concatenate(size * cells[:, None] + [index, beside])
        weights = np.concatenate(weights[:, None] * [1 - share, share])
    return cells.T, weights.T


def _best_triangles(ways: NDArray) -> tuple[NDArray, NDArray]:
    """Choose for each point the triangle that holds it and has the first of its nodes as a corner.

    Of several, the one with the least Σ weight · distance² is taken, which is Delaunay's criterion.

    Args:
        ways: The vectors from each point to its nodes, as complex numbers x + iy of shape (node, point).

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
    known, tree = _tree_of_cells(centres)
    cells = np.repeat(cell[:, None], 3, 1)
    weights = np.tile([1.0, 0.0, 0.0], (len(cell), 1))
    between = np.flatnonzero(np.linalg.norm(points - centres[cell], axis=1) > 0)
    for part in chunks(len(between), _POINTS_PER_PASS // _TRIANGLE_NODES):
        own = between[part]
        around = known[query_nearest(tree, points[own], _TRIANGLE_NODES)[1]]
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


class NamedRows(NamedTuple):
    """The stations that a file's rows name.

    Attributes:
        column: The column that names them.
        names: Each row's label, or "" if it gives none.
        cell: The cell of each row's station, or `ABSENT`.
    """

    column: str
    names: pd.Categorical
    cell: NDArray[np.int64]


def _label_columns(records: Records, grid: Grid, observed: ReadingOptions) -> dict[str, Column]:
    """Return the columns that may hold the labels of a grid's cells. Those that are named like the labels come first.

    A product's index along one of its dimensions is not taken for a label.
    """
    chosen = (observed.coordinates or {}).get("station", "")
    if chosen is None or not grid.labels:
        return {}
    if chosen and "station" in records.columns:
        return {"station": records.columns["station"]}
    names = [name for thing in (*grid.labels, *grid.axes) for name in records.columns if is_label_of(name, thing)]
    columns = dict(records.columns)
    if "station" in grid.labels:
        names += filter(is_station_name, columns)
        if observed.station and records.stations is not None:
            names.append(column_name(observed.station))
            columns[names[-1]] = records.stations
    return {name: columns[name] for name in names if name not in records.counted}


def find_stations(records: Records, grid: Grid, observed: ReadingOptions) -> NamedRows | None:
    """Match each record to one of a grid's stations by its label, or return None if the file or the grid has no labels.

    Either may have several sets of labels, such as numbers and names. The column and the set that match the most
    records are taken. A label that fits several stations is refused.
    """
    matches = []
    for name, column in _label_columns(records, grid, observed).items():
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        distinct = np.asarray(distinct)
        for own in sorted(grid.labels, key=lambda own: own != name):
            found = find_labels(grid.labels[own], distinct)
            matches.append((np.count_nonzero(found[codes] != ABSENT), name, codes, distinct, found))
    if not matches:
        return None
    _, name, codes, distinct, found = max(matches, key=itemgetter(0))
    texts = np.asarray(as_names(distinct) if distinct.dtype.kind == "f" else distinct, object)
    texts[(found == ABSENT) & pd.Index(texts).str.lower().isin(MISSING)] = ""
    named = NamedRows(name, pd.Categorical(texts)[codes], found[codes])
    if len(repeated := np.flatnonzero(named.cell == REPEATED)):
        raise records.error(
            repeated[0],
            f"its {name} {named.names[repeated[0]]} fits several stations of the prior. Give those different labels "
            "and keep the rows' as text; or observed.coordinates={station:null} places the rows by their positions",
        )
    return named


def _holds_words(records: Records, name: str) -> bool:
    """Return whether a column has cells that cannot be read as finite numbers, other than blank ones."""
    try:
        records.numbers([name])
    except InputError:
        return True
    return False


def coordinate_columns(records: Records, variables: tuple[Variable, ...]) -> list[str]:
    """Return the columns whose numbers could locate a row on some of these variables. Labels are no coordinates."""
    names = {*PLANAR, *GEOGRAPHIC}
    for variable in variables:
        grid = variable.grid
        assert grid is not None
        labelled = grid.axes if grid.labels else ()
        names |= {*grid.coordinates, *grid.aliases, *map(axis_role, variable.layers)} - set(labelled)
    names -= {"value", "error_std", "variable"}
    return [
        name
        for name in records.columns
        if name in names and not (is_station_name(name) and _holds_words(records, name))
    ]


def _to_grid_coordinates(records: Records, grid: Grid, numbers: dict[str, NDArray]) -> dict[System, dict[str, NDArray]]:
    """Return the rows' coordinates by role, in each of the grid's systems for which the file has enough columns.

    They are converted to the grid's unit and projection. A product is placed by one system only, which is latitude and
    longitude if both sides have those.
    """
    given = {grid.aliases.get(name, name): values for name, values in numbers.items()} | numbers
    is_line = len(grid.axes) == 1 and not grid.labels
    if is_line and "x" in given and not any(set(system) <= given.keys() for system in grid.systems):
        given[grid.axes[0]] = given["x"]
    own = records.grid
    if own and (GEOGRAPHIC in grid.systems or grid.projection):  # A product's own x and y need not be the prior's.
        if set(GEOGRAPHIC) <= given.keys():
            given = {role: given[role] for role in GEOGRAPHIC}
        elif own.projection and set(PLANAR) <= records.units.keys():
            given = to_geographic(replace(own, units=records.units["x"]), given["x"], given["y"])
    for role in set(PLANAR) & given.keys() & records.units.keys():
        given[role] = given[role] * conversion(records.units[role], grid.units, f"{records.path}: {role}")[0]
    found = {system: {role: given[role] for role in system} for system in grid.systems if set(system) <= given.keys()}
    can_project = grid.projection and PLANAR in grid.systems and set(GEOGRAPHIC) <= given.keys()
    if can_project and GEOGRAPHIC not in found and (own or PLANAR not in found):
        return {PLANAR: to_planar(grid, given["lat"], given["lon"])}
    if own is None or not found:
        return found
    system = GEOGRAPHIC if GEOGRAPHIC in found else next(iter(found))
    if set(system) & set(own.indexed) or (system != GEOGRAPHIC and set(system) & set(grid.indexed)):
        sizes = {grid.aliases.get(axis, axis): size for axis, size in zip(own.axes, own.shape, strict=True)}
        if not set(system) <= set(grid.indexed) or [sizes.get(axis) for axis in grid.axes] != list(grid.shape):
            raise InputError(
                f"{records.path} shares neither coordinates nor a grid of indices with the prior: see mesh="
            )
    if system != GEOGRAPHIC:
        _log.info("%s: taking its %s to be the prior's.", records.path, " and ".join(system))
    return {system: found[system]}


def _unit_factor(records: Records, grid: Grid, system: System, values: dict[str, NDArray]) -> float:
    """Return the factor that brings positions of no stated unit to the grid's unit, which is 1, 1000 or 1/1000.

    Rows that miss the grid, but spread across it once metres and kilometres are exchanged, are converted. Rows that lie
    on it in both units could be a dense network at its origin, so they are refused.
    """
    is_stated = system == GEOGRAPHIC or records.units.keys() & set(system)
    if is_stated or grid.counts_cells(system) or (grid.units and not is_length(grid.units)):
        return 1
    points = np.stack([values[role] for role in system], 1)
    points = points[np.isfinite(points).all(1) & points.any(1)]
    if not len(points):
        return 1
    low, high = (np.array([end(grid.coordinates[role]) for role in system]) for end in (np.nanmin, np.nanmax))
    step = (high - low) / np.prod(grid.shape) ** (1 / len(system))

    def mostly_within(factor: float, start: NDArray, stop: NDArray) -> bool:
        """Return whether most points lie between two corners after scaling by a factor."""
        return bool(((factor * points >= start) & (factor * points <= stop)).all(1).mean() > 0.5)

    extent = low - step / 2, high + step / 2
    metres = conversion(grid.units, "m", "")[0] if grid.units else None
    for factor, unit, needed in ((_KILO, "km", 1), (1 / _KILO, "m", _KILO)):
        if metres not in (None, needed) or not mostly_within(factor, *extent) or mostly_within(factor, -step, step):
            continue
        if not mostly_within(1, *extent):
            _log.info("%s: its positions lie on the grid only if they are in %s, and are read so.", records.path, unit)
            return factor
        if factor > 1 and (metres or len(points) > 2 ** len(system)):
            axes = ",".join(f"{role}:km" for role in system)
            raise InputError(
                f"{records.path}: its rows all lie at the grid's origin if their positions are in m, and spread over "
                f"it if they are in km. Say which, as with observed.units={{{axes}}}"
            )
    return 1


def _check_ranges(records: Records, values: dict[str, NDArray], rows: NDArray) -> None:
    """Refuse a table's impossible latitudes and longitudes. Those of a product are fill values, and become NaN."""
    for role, limit in {"lat": 90, "lon": 360}.items():
        if role in values and len(bad := np.flatnonzero(np.abs(values[role]) > limit)):
            if records.grid is None:
                raise records.error(rows[bad[0]], f"{role} {values[role][bad[0]]:g} is not from -{limit} to {limit}")
            values[role][bad] = np.nan


def _distinct_places(grid: Grid, variable: Variable, system: System) -> Grid:
    """Return a variable's grid, with only one cell left at each position that several cells share.

    The others get NaN for their coordinates. A cell that has values is kept in preference to one that is masked.
    """
    if grid.shared_places is None or len(system) < 2:
        return grid
    order = np.argsort(~variable.occupied, kind="stable")
    is_kept = np.zeros(grid.shape, bool)
    is_kept[order[np.unique(grid.shared_places[order], return_index=True)[1]]] = True
    return replace(grid, coordinates={role: np.where(is_kept, one, np.nan) for role, one in grid.coordinates.items()})


def _refuse_unplaced(records: Records, grid: Grid) -> None:
    """Refuse a file that lacks the columns to place its rows on a grid."""
    wanted = ", or ".join(" and ".join(system) for system in grid.systems)
    example = f"observed.at={{{grid.axes[0]}:0}} puts all in one column, and " if len(grid.shape) == 1 else ""
    if grid.labels:
        example = "observed.coordinates={station:NAME} names a column of labels, "
    elif any(name in records.columns and is_station_name(name) for name in grid.axes):
        example = f"the prior has no labels along {grid.axes[0]}, so only an index from 0 picks one; "
    raise InputError(
        f"{records.path} needs the columns {wanted} to locate its rows on this grid; {example}"
        "observed.coordinates={lat:NAME,lon:NAME} names the file's own, and mesh= gives the prior positions from "
        "another file"
    )


def _warn_of_named(records: Records, grid: Grid, named: NamedRows, rows: NDArray, points: NDArray) -> None:
    """Warn of rows whose station the grid lacks, and of those whose `points` lie far from their station."""
    assert grid.stations is not None
    names, cell = named.names[rows], named.cell[rows]
    otherwise = "observed.coordinates={station:null} places the rows by their positions instead"
    if len(unknown := names[(cell == ABSENT) & (names != "")]):
        warn(
            f"{records.path}: {len(unknown):,} rows are skipped, as the prior has no {named.column} "
            f"{', '.join(unknown.unique()[:5])}. Its first are {', '.join(map(str, grid.stations[:3]))}; {otherwise}"
        )
    if grid.is_mesh and len(grid.stations) > 1 and np.isfinite(points).any():
        apart = np.linalg.norm(points - grid.centres[cell], axis=1)
        if len(far := np.flatnonzero((cell >= 0) & (apart > Frame.of([grid.centres], None).spacing))):
            warn(
                f"{records.path}: {len(far):,} rows, such as one of {names[far[0]]}, give a position far from the "
                f"station that they name, and observe that station; {otherwise}"
            )


def find_cells(
    records: Records, variable: Variable, numbers: dict[str, NDArray], rows: NDArray, named: NamedRows | None
) -> tuple[NDArray, Located, NDArray]:
    """Place some rows of a file on a variable's grid.

    A row that names a station lies at that station, or outside if there is none of that name. Any other is placed by
    the first of its systems of coordinates that puts it inside.

    Args:
        records, numbers: The file, and the numbers of its `coordinate_columns`.
        variable: The variable that the rows observe.
        rows: The indices of the rows.
        named: What `find_stations` found for the file on this grid.

    Returns:
        For each row: whether it has a position, where that is on the grid, and its point in the grid's first system.
        The point is NaN for a row that gives its position otherwise.
    """
    grid = variable.grid
    assert grid is not None
    axes = len(grid.shape)
    systems = _to_grid_coordinates(records, grid, {name: column[rows] for name, column in numbers.items()})
    for system, values in systems.items():
        factor = _unit_factor(records, grid, system, values)
        systems[system] = {role: factor * column for role, column in values.items()}
    first = grid.systems[0]
    own = systems.get(first)
    if not own and first == PLANAR and GEOGRAPHIC in systems and grid.projection:
        own = to_planar(grid, **systems[GEOGRAPHIC])
    points = grid.points(first, own or dict.fromkeys(first, np.full(len(rows), np.nan)))
    is_one_cell = np.prod(grid.shape) == 1
    if not (systems or named or is_one_cell):
        _refuse_unplaced(records, grid)
    is_named = np.zeros(len(rows), bool) if named is None else named.names[rows] != ""
    positioned = np.full(len(rows), is_one_cell and not systems)  # A grid of one cell needs no coordinates.
    result = Located.in_first_cell(positioned.copy(), axes)
    for system, values in systems.items():
        _check_ranges(records, values, rows)
        known = np.flatnonzero(np.isfinite(list(values.values())).all(0) & ~is_named)
        values = {role: column[known] for role, column in values.items()}
        located = locate(_distinct_places(grid, variable, system), system, values)
        if axes == len(system) == 1 and not grid.periods and (np.abs(located.offset[~located.inside]) < 1.5).any():
            [axis] = system
            warn(f"{records.path}: rows lie just past an end of {axis}; if it wraps, say state.periodic=[{axis}]")
        both = result.inside[known] & located.inside
        earlier, later = (np.unravel_index(one[both], grid.shape) for one in (result.cell[known], located.cell))
        apart = np.abs(np.subtract(earlier, later)).T
        if (disagree := (np.minimum(apart, np.abs(apart - located.periods)) > 1).any(1)).any():
            row = rows[known[both][disagree][0]]
            raise records.error(row, f"its {' and '.join(system)} and its other coordinates disagree")
        fresh = ~result.inside[known]
        for ours, theirs in zip(result[:3], located[:3], strict=True):
            ours[known[fresh]] = theirs[fresh]
        positioned[known] = True
        result = result._replace(periods=tuple(np.maximum(result.periods, located.periods)))
    if named:
        _warn_of_named(records, grid, named, rows, points)
        cell = named.cell[rows[is_named]]
        result.inside[is_named], result.cell[is_named] = cell >= 0, cell.clip(min=0)
        points[is_named] = np.nan
    return positioned | is_named, result, points
