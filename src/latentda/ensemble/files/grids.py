"""Decide what each dimension of a netCDF variable is, and read the horizontal grid on which it lies, with its land.

Models order and name their dimensions in many ways. Through `Axes`, every reader and writer sees a variable as
(*samples, *layers, *cells), with the cells' coordinates ascending. `read_grid` then gives the `Grid` that places
observations and measures distances. It also handles SGRID's staggering, dummy positions, and the nominal axes of a
tripolar grid.

Many models write ordinary numbers on land, so only a `Mask` shows which cells to leave out of the state. A ghost cell
lies just outside the domain, and holds a copy of a cell within it. The mesh is padded, so that they count as land.
"""

import logging
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.ensemble.files.preset import Preset
from latentda.netcdf.conventions import (
    attribute,
    dimension_coordinates,
    dimension_kind,
    holds_numbers,
    named_coordinates,
    role_of,
    sizes_of,
    variables_in_scope,
)
from latentda.netcdf.coordinates import (
    AlignedVariable,
    choose_coordinates,
    in_degrees,
    projection_of,
    read_labels,
    units_of,
)
from latentda.netcdf.files import add_variable, created, find_variable, opened, path_of, read_stored, read_values, walk
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.netcdf.times import holds_times, read_times
from latentda.settings import InputError
from latentda.state.grid import GEOGRAPHIC, PLANAR, Grid, axis_role, find_labels
from latentda.state.lengths import Measure
from latentda.state.units import conversion, is_length

__all__ = [
    "MASK_NAMES",
    "RING",
    "Axes",
    "Mask",
    "OpenField",
    "classify_dimensions",
    "find_coordinates",
    "find_mask",
    "opened_mesh",
    "placement_key",
    "read_grid",
    "update_ghost_cells",
    "wet_cells",
]

_ALL = slice(None)
_BACK = slice(None, None, -1)
_VALUES_PER_SLAB = 2**22
_log = logging.getLogger(__name__)

# NEMO's names for the velocities in its restarts and its output. Nothing else says at which points a field lies.
_NEMO_VELOCITIES = {
    "u": re.compile(r"u[nbo]|uos|uoce|uu_[nb]|ssu(_m)?|u_ice|sivelu|vozocrtx|sozocrtx"),
    "v": re.compile(r"v[nbo]|vos|voce|vv_[nb]|ssv(_m)?|v_ice|sivelv|vomecrty|somecrty"),
}

# How SGRID pairs a dimension of faces with one of nodes, as in `M: MC (padding: low)`.
_STAGGERING = re.compile(r"(\w+)\s*:\s*(\w+)\s*\(\s*padding\s*:\s*(\w+)\s*\)")
# The number of faces before the first node and after the last.
_PADDINGS = {"none": (0, 0), "low": (1, 0), "high": (0, 1), "both": (1, 1)}


@dataclass(frozen=True)
class Axes:
    """The roles of a variable's dimensions in one file, by which it is read as (*samples, *layers, *cells).

    Attributes:
        variable: The variable's path within the file.
        sizes: The length of each dimension, in the file's order.
        samples: The dimensions that count members or times, each of which is a separate sample.
        times: Those of the samples' dimensions that count time.
        layers: The dimensions of levels or categories.
        cells: The horizontal dimensions.
        fixed: The one index that is taken along each other dimension, such as that of the analysed time.
        flipped: The cells' dimensions whose coordinate descends in the file. They are read in reverse.
        slab: The part that is read or written along a dimension of samples, if that is not all of it.
    """

    variable: str
    sizes: dict[str, int]
    samples: tuple[str, ...]
    times: tuple[str, ...]
    layers: tuple[str, ...]
    cells: tuple[str, ...]
    fixed: dict[str, int]
    flipped: tuple[str, ...]
    slab: dict[str, slice]

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The shape of the cells. A variable with no horizontal dimension counts as a line of one cell."""
        return self.shape(self.cells) or (1,)

    @property
    def is_scalar(self) -> bool:
        return not (self.cells or self.layers)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape of one sample, (*layers, *cells)."""
        return *self.shape(self.layers), *self.cell_shape

    @property
    def count(self) -> int:
        """The number of samples in the file."""
        return math.prod(self.shape(self.samples))

    @property
    def order(self) -> tuple[str, ...]:
        """The dimensions in the order in which they are read."""
        return self.samples + self.layers + self.cells

    def at(self, sample: int) -> "Axes":
        """Return the axes of one of the file's samples, by which it is read as (*layers, *cells)."""
        index = np.unravel_index(sample, self.shape(self.samples))
        return replace(self, samples=(), fixed=self.fixed | dict(zip(self.samples, map(int, index), strict=True)))

    def slabs(self, start: int, stop: int) -> Iterator[tuple[range, "Axes"]]:
        """Split the samples from `start` to `stop` into runs that are small enough to read or write at once.

        Yields:
            The indices of a run's samples, and its axes. With several dimensions of samples, a run is whole along all
            but the first, so it may reach beyond `start` and `stop`.
        """
        inner = math.prod(self.shape(self.samples[1:]))
        size = max(1, _VALUES_PER_SLAB // (inner * math.prod(self.field_shape)))
        end = math.ceil(stop / inner)
        for first in range(start // inner, end, size):
            last = min(first + size, end)
            slab = dict.fromkeys(self.samples[:1], slice(first, last))
            yield range(first * inner, last * inner), replace(self, slab=slab)

    def select(self, sizes: Mapping[str, int], order: Sequence[str]) -> tuple[int | slice, ...]:
        """Return the index that takes the dimensions `order` from a variable, and one entry along each of its others.

        Args:
            sizes: The dimensions of this variable, or of one that lies on it. That may have one time where this has
                several, as a mesh does.
            order: The dimensions to keep.
        """
        index: dict[str, int | slice] = {dim: self.fixed.get(dim, 0) if size > 1 else 0 for dim, size in sizes.items()}
        index |= {dim: self.slab.get(dim, _ALL) for dim in order if dim in sizes}
        return tuple(index.values())

    def orient(self, values: NDArray, dims: Iterable[str], order: Sequence[str]) -> NDArray:
        """Return a view of the values that `select` took, with their axes reordered and the descending ones flipped.

        Args:
            values: The values as they are in the file.
            dims: The dimensions of the variable from which they were taken.
            order: The dimensions of the result. One that the values lack gets the length 1.
        """
        kept = [dim for dim in dims if dim in order]
        values = values.transpose([kept.index(dim) for dim in order if dim in kept])
        steps = {dim: _BACK if dim in self.flipped else _ALL for dim in kept}
        return values[..., *map(steps.get, order)]  # None adds an axis.

    def read(self, variable: Any, ranged: bool = True) -> NDArray:
        """Read the samples of a variable with these axes, shape (sample, *layers, *cells), with NaN where missing.

        With `ranged`, values beyond the variable's valid range count as missing.
        """
        sizes = sizes_of(variable)
        values = read_values(variable, self.select(sizes, self.order), ranged=ranged)
        return self.orient(values, sizes, self.order).reshape(-1, *self.field_shape)

    def write(self, variable: Any, codes: NDArray, where: NDArray | None = None) -> None:
        """Write the samples of a variable with these axes.

        Args:
            variable: The variable of a file that is open for writing.
            codes: The numbers to store, in the order (sample, *layers, *cells).
            where: True for those of them to write, or None for all.
        """
        sizes = sizes_of(variable)
        index = self.select(sizes, self.order)
        variable.set_auto_maskandscale(False)
        if where is None:
            stored = np.empty(np.broadcast_to(0, variable.shape)[index].shape, variable.dtype)
        else:
            stored = read_stored(variable, index)
        view = self.orient(stored, sizes, self.order)
        np.copyto(view, codes.reshape(view.shape), where=where is None or where.reshape(view.shape))
        variable[index] = stored

    def read_beside(self, beside: AlignedVariable, order: Sequence[str], flags: bool = False) -> NDArray:
        """Read a coordinate or a mask of this variable, with NaN where it is missing.

        Args:
            beside: The other variable, with the dimensions of this one on which it lies.
            order: The dimensions of the result, as in `orient`. Unless it has the samples, the first is read. If there
                are no cells, a last axis of length 1 stands for them.
            flags: Whether its `flag_values` count as missing.
        """
        other, dims, _ = beside
        index = self.select(dict(zip(dims, other.shape, strict=True)), order)
        values = self.orient(read_values(other, index, flags), dims, order)
        return values if self.cells else values[..., None]


class OpenField(NamedTuple):
    """A variable of an open file, with all that is needed to interpret it.

    Attributes:
        variable: The variable.
        axes: The roles of its dimensions.
        others: The variables that lie on it, in its own file and in the mesh. They may be its coordinates or its mask.
        path: Its file, for messages.
        preset: What the user states of the files.
    """

    variable: Any
    axes: Axes
    others: list[AlignedVariable]
    path: File
    preset: Preset

    def read(self, beside: AlignedVariable, *layers: str, flags: bool = False) -> NDArray:
        """Read one of the `others` as doubles that broadcast to (*layers, *cells), as `Axes.read_beside` does."""
        return self.axes.read_beside(beside, layers + self.axes.cells, flags).astype(np.float64)

    def units(self, other: Any, *names: str) -> str:
        """Return the unit that the user states of a variable, by its own name or these `names`, or else the file's."""
        return units_of(other, self.preset.units, *names)


def _pairs_in(roles: Collection[str]) -> list[tuple[str, str]]:
    """Return those of (`lat`, `lon`) and (`y`, `x`) of which both are among some roles."""
    return [pair for pair in (GEOGRAPHIC, PLANAR) if set(pair) <= set(roles)]


def _cell_dims(free: list[str], layered: set[str], stated: set[str], coordinates: dict[str, AlignedVariable]) -> list:
    """Choose the horizontal dimensions among the `free` ones, which are neither samples nor fixed.

    They are those on which the horizontal coordinates lie; else the last two that are not `layered`; else the last one
    that the user has not `stated` to be a layer.
    """
    for pair in _pairs_in(coordinates):
        located = {dim for role in pair for dim in coordinates[role].dims}
        cells = [dim for dim in free if dim in located]
        has_faces = len(cells) == 3 and not layered & located  # As a cubed sphere has.
        if (located and len(cells) <= 2) or has_faces:
            return cells
    cells = [dim for dim in free if dim not in layered][-2:]
    return cells or [dim for dim in free if dim not in stated][-1:]


def _descends(line: Any) -> bool:
    """Tell whether a coordinate variable ends lower than it starts. A longitude may wrap on the way."""
    values = read_values(line, flags=False).astype(np.float64)
    values = np.unwrap(values, period=360) if role_of(line) == "lon" else values
    return bool(values[0] > values[-1])


def _newest_time_index(dim: str, variables: dict[str, Any], path: File) -> int:
    """Return the index of the latest date along a time dimension, or −1 if there are no dates.

    The latest need not be the last, as some models overwrite their records in turn.
    """
    for clock in variables.values():
        is_own = clock.name == dim or clock.name.lower().endswith("time")
        if is_own and clock.dimensions[:1] == (dim,) and holds_times(clock):
            with suppress(InputError):
                times = read_times(clock, path)
                if times.ndim == 1 and not np.isnat(times).all():
                    return int(np.flatnonzero(times == np.nanmax(times))[-1])
    return -1


def _nemo_point(variable: Any) -> str:
    """Return `u`, `v` or `t`, for the points of NEMO's C-grid at which a variable of this name would lie."""
    for point, names in _NEMO_VELOCITIES.items():
        if names.fullmatch(variable.name) or f"depth{point}" in variable.dimensions:
            return point
    return "t"


def placement_key(variable: Any, preset: Preset) -> tuple[str, ...]:
    """Return a key of all that decides where a variable lies besides its dimensions, by which grids are shared."""
    marks = (attribute(variable, key) for key in ("coordinates", "grid_mapping", "grid"))
    return variable.group().path, *marks, _nemo_point(variable), *(preset.points or {}).get(variable.name, ())


def find_coordinates(
    variable: Any, others: list[AlignedVariable], preset: Preset, path: File
) -> dict[str, AlignedVariable]:
    """Find a variable's horizontal coordinates among the `others` that lie on it, and refuse a tie of latitudes.

    Those that `preset.points` names for it come first, and else those of `preset.coordinates` are sought. Where the
    user names none, NEMO's are sought by name, as they have no attributes to mark them.

    Returns:
        The coordinates by role: `lat`, `lon`, `y` or `x`.
    """
    stated = (preset.points or {}).get(variable.name)
    if not stated or all(one.variable.name != stated[0] for one in others):
        stated = preset.coordinates or [name + _nemo_point(variable) for name in ("gphi", "glam")]
    wanted = [name.casefold() for name in stated]  # In pairs, each with the latitude or y first.
    roles = {}
    for other, _, _ in others:
        if (name := other.name.casefold()) in wanted:
            system = PLANAR if is_length(attribute(other, "units")) else GEOGRAPHIC
            roles[name] = system[wanted.index(name) % 2]
    candidates = [one for one in others if one.variable.name.casefold() in roles or role_of(one.variable)]
    chosen = choose_coordinates(variable, candidates, roles)
    for role in GEOGRAPHIC:
        tied = [one.variable for one in chosen.get(role, ())]
        if len(tied) > 1 and tied[0].size > 1:
            raise InputError(
                f"{path}: {variable.name} could lie at {' or '.join(other.name for other in tied)}: "
                "name its positions with state.coordinates=[LAT,LON]"
            )
    return {role: best[0] for role, best in chosen.items() if role in GEOGRAPHIC + PLANAR}


def classify_dimensions(
    variable: Any,
    path: File,
    preset: Preset,
    coordinates: dict[str, AlignedVariable],
    sample_kinds: Sequence[str],
    like: Sequence[str] = (),
    component: int = 0,
) -> Axes:
    """Sort a variable's dimensions into samples, layers, cells and those that are read at one index.

    Args:
        variable: The variable of an open file.
        path: That file, for messages.
        preset: What the user states of the files.
        coordinates: The variable's horizontal coordinates by role, from `find_coordinates`.
        sample_kinds: The kinds of dimension that hold samples: `member`, `time` or both. Along a time axis that holds
            no samples, `preset.time_index` is taken, or else the newest time.
        like: The order wanted for the cells' dimensions, by name or role. Unless it names them all, y comes first.
        component: The index to take along a dimension of `preset.polynomial`.
    """
    variables = variables_in_scope(variable)
    sizes = sizes_of(variable)
    if not all(sizes.values()) or len(sizes) < variable.ndim:
        raise InputError(f"{path}: {variable.name} has dimensions {sizes}; none may be empty or repeated")
    stated = {dim for dim in sizes if dim.casefold() in map(str.casefold, preset.layers or ())}
    kinds = {dim: "layer" if dim in stated else dimension_kind(dim, variables) for dim in sizes}
    if (topology := variables.get(attribute(variable, "grid"))) is not None:  # Delft3D's NC holds no categories.
        kinds |= dict.fromkeys(attribute(topology, "node_dimensions").split())
    kinds |= {dim: "member" for dim in sizes if dim.casefold() == (preset.member_dim or "").casefold()}
    samples = sorted(dim for dim in sizes if kinds[dim] in sample_kinds)
    categories = stated if preset.kcatbound is not None else ()  # Their rules hold for one category too.
    fixed = {}
    for dim, size in sizes.items():
        if dim in (preset.polynomial or ()):
            fixed[dim] = component
        elif dim in samples:
            continue
        elif size == 1 and dim not in categories:
            fixed[dim] = 0
        elif size > 1 and kinds[dim] == "time":
            wanted = _newest_time_index(dim, variables, path) if preset.time_index is None else preset.time_index
            if wanted == "all":
                raise InputError("state.time_index=all is for `analyse` and `assimilate`: give the index of one time")
            if not -size <= wanted < size:
                raise InputError(f"state.time_index={wanted}, but {path} has {size} times along {dim}")
            fixed[dim] = wanted % size
    free = [dim for dim in sizes if dim not in samples and dim not in fixed]
    cells = _cell_dims(free, {dim for dim in free if kinds[dim] == "layer"}, stated, coordinates)
    roles = {dim: axis_role(dim) for dim in cells}
    roles |= {dims[0]: role for role, (_, dims, _) in coordinates.items() if len(dims) == 1 and len(cells) == 2}
    by_name = {key: dim for dim in cells for key in (dim, roles[dim])}
    if len(like) == len(cells) and set(like) <= by_name.keys():
        cells = [by_name[name] for name in like]
    elif len(cells) < 3:
        cells.sort(key=lambda dim: roles[dim] in ("x", "lon"))
    lines = dimension_coordinates(variable)
    flipped = tuple(dim for dim in cells if dim in lines and _descends(lines[dim]))
    layers = tuple(dim for dim in free if dim not in cells)
    times = tuple(dim for dim in samples if kinds[dim] == "time")
    return Axes(path_of(variable), sizes, tuple(samples), times, layers, tuple(cells), fixed, flipped, slab={})


def _periods(preset: Preset, grid: Grid) -> dict[str, float]:
    """Return the period of each axis that `preset.periodic` names, by role and in the grid's unit.

    With no period given, the last cell is taken to lie one step before the first. Longitude needs none on the sphere.
    Where there is no latitude, it wraps by itself if its cells go round the whole circle.
    """
    given = preset.periodic if isinstance(preset.periodic, dict) else dict.fromkeys(preset.periodic or ())
    periods = {}
    if "lon" in grid.axes and GEOGRAPHIC not in grid.systems and "lon" not in grid.indexed:
        longitudes = np.unique(grid.coordinates["lon"])
        if 0 <= 360 - np.ptp(longitudes) <= 1.5 * np.diff(longitudes).max(initial=0):
            periods["lon"] = 360.0
    for name, length in given.items():
        role = grid.aliases.get(axis_role(name), axis_role(name))
        if role in grid.axes and role not in GEOGRAPHIC and (line := grid.line(role)):
            span = float(np.ptp(line[1]))
            count = len(line[1])
            if isinstance(length, Measure):
                length = length.in_units(f"state.periodic.{name}", grid.metres((role,)), span / max(1, count - 1))
            if length is not None and length < span * (1 - 1e-6):
                raise InputError(f"state.periodic gives {name} the period {length:g}, but its cells span {span:g}")
            periods[role] = length or span * count / max(1, count - 1)
    return periods


def _labels(variable: Any, axes: Axes, has_positions: bool) -> dict[str, NDArray]:
    """Return the labels of a list of cells in the order in which those are read, or the label of a lone station."""
    variables = variables_in_scope(variable)
    del variables[variable.name]
    if not axes.cells:
        found = (read_labels(variables, dim) for dim in [*(dim for dim in axes.fixed if axes.sizes[dim] == 1), None])
        return next((labels for labels in found if "station" in labels), {})
    labels = read_labels(variables, axes.cells[0], has_positions) if len(axes.cells) == 1 else {}
    if labels and 2 * len(pd.unique(next(iter(labels.values())))) <= axes.cell_shape[0]:
        return {}  # These mark groups of cells, such as the nodes of a mesh that have a well.
    return {name: values[_BACK if axes.flipped else _ALL] for name, values in labels.items()}


def _order_in_mesh(labels: dict[str, NDArray], coordinate: Any, axes: Axes, path: File) -> NDArray | slice:
    """Return where each station stands in a coordinate from the file `mesh`, which may list them in another order."""
    theirs = read_labels(variables_in_scope(coordinate), coordinate.dimensions[0], True) if coordinate.ndim == 1 else {}
    for name, ours in labels.items():
        if name in theirs:
            listed = theirs[name][_BACK if axes.flipped else _ALL]
            if np.array_equal(listed, ours):
                break
            if (order := find_labels(listed, ours)).min() < 0:
                raise InputError(f"{path}: the mesh does not list its station {ours[order.argmin()]} once")
            return order
    return _ALL


def _find_dummies(first: NDArray, second: NDArray) -> NDArray[np.bool_]:
    """Find the cells of a curvilinear grid that have a dummy value in place of a position, given both coordinates.

    Delft3D puts its inactive cells at (0, 0) or (−999.999, −999.999), and NEMO the land that no processor holds at
    (0, 0) or (−1, −1). A cell that lies there midway between two real neighbours is real too.
    """
    if first.ndim != 2 or first.shape != second.shape:
        return np.zeros((), bool)
    dummies = (first == second) & ((first == 0) | (first == -1) | (first <= -999))
    markers, counts = np.unique(first[dummies], return_counts=True)
    if counts.max(initial=0) < 3 or dummies.all():
        return np.zeros((), bool)
    dummies &= np.isin(first, markers[counts >= 3])
    places = first + 1j * second
    real = np.pad(np.where(dummies, np.nan, places), 1, constant_values=np.nan)
    for before, after in ((real[:-2, 1:-1], real[2:, 1:-1]), (real[1:-1, :-2], real[1:-1, 2:])):
        dummies &= ~(np.abs(before + after - 2 * places) < np.abs(after - before) / 2)
    return dummies


def _sgrid_coordinates(variable: Any, axes: Axes) -> dict[str, tuple[Any, NDArray]]:
    """Work out where a variable lies on the edges or the faces of an SGRID file, which may place only the nodes.

    Returns:
        By role, the nodes' coordinate variable and its means at the variable's cells. They are NaN beside a dummy
        node, and are extrapolated in the padding. Nothing is returned for a variable on any other grid.
    """
    variables = variables_in_scope(variable)
    if (topology := variables.get(attribute(variable, "grid"))) is None:
        return {}
    nodes = [variables[name] for name in attribute(topology, "node_coordinates").split() if name in variables]
    stated = _STAGGERING.findall(" ".join(map(str, topology.__dict__.values())))
    faces = {node: (face, _PADDINGS.get(padding, (0, 0))) for face, node, padding in stated if face in axes.cells}
    if len(nodes) != 2:
        return {}
    corners = [read_values(node, flags=False).astype(np.float64) for node in nodes]
    dummies = _find_dummies(*corners)
    found = {}
    for role, node, values in zip("xy", nodes, corners, strict=True):
        values = np.where(dummies, np.nan, values)
        dims = list(node.dimensions)
        for axis, dim in enumerate(node.dimensions):
            if dim in faces:
                dims[axis], padding = faces[dim]
                widths = [padding if other == dim else (0, 0) for other in node.dimensions]
                padded = np.pad(values, widths, "reflect", reflect_type="odd")
                values = (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2
        if not set(dims) <= set(axes.cells) or values.shape != axes.shape(dims):
            return {}
        found[role_of(node) or role] = node, axes.orient(values, dims, axes.cells)
    return found


def _is_nominal(lat: NDArray, lon: NDArray) -> bool:
    """Tell whether coordinates are the nominal axes of the tripolar grid of MOM and SIS2.

    Those are lines that circle the globe from about 280° W, where no regular grid starts, and that reach the pole.
    """
    are_lines = lat.squeeze().ndim == lon.squeeze().ndim == 1 and lat.shape != lon.shape
    return bool(are_lines and lon.min() < -270 and np.ptp(lon) > 350 and lat.max() > 85)


def read_grid(field: OpenField, found: dict[str, AlignedVariable]) -> Grid:
    """Read the horizontal grid of a field, given the coordinates that `find_coordinates` has `found`.

    Coordinates that are wholly missing, or that do not lie on the cells, are left out. An axis with no coordinate gets
    the cells' indices, from 0.
    """
    variable, axes, _, path, preset = field
    cells, shape = axes.cells, axes.cell_shape
    values = {}
    units = {}
    aliases = {}
    along = {}
    labels = {} if preset.periodic else _labels(variable, axes, has_positions=len(found) > 1)
    for role, beside in found.items():
        other, dims, (from_mesh, _) = beside
        on_cells = set(dims).isdisjoint(axes.layers) and (dims or not cells)
        if on_cells and np.isfinite(read := field.read(beside)).any():
            values[role] = read[_order_in_mesh(labels, other, axes, path)] if labels and from_mesh else read
            units[role] = field.units(other, role)
            if other.name not in dims or len(dims) == 1:  # Else it names an axis, as NEMO's x and y do.
                aliases[axis_role(other.name)] = role
            spanned = [dim for dim in dims if dim in cells]
            if len(spanned) == 1 and (len(cells) == 2 or other.name == spanned[0]):
                along[spanned[0]] = role
    dummies = np.zeros((), bool)
    for north, east in (pairs := _pairs_in(values)):
        dummies = dummies | _find_dummies(values[north], values[east])
    if not pairs:
        for role, (node, means) in _sgrid_coordinates(variable, axes).items():
            values[role] = means
            units[role] = field.units(node, role)
            dummies = dummies | np.isnan(means)
    for role, one in values.items():
        if dummies.any() and one.shape == dummies.shape:
            values[role] = np.where(dummies, np.nan, one)
    if GEOGRAPHIC in _pairs_in(values):
        values |= in_degrees(values, {role: units[role] for role in GEOGRAPHIC}, str(path), "state.units")
    if PLANAR in _pairs_in(values) and is_length(units["x"]) and is_length(units["y"]):
        values["y"] = values["y"] * conversion(units["y"], units["x"], "y")[0]
    roles = []
    indexed = []
    for axis, dim in enumerate(cells or ["cell"]):
        roles.append(role := along.get(dim, axis_role(dim)))
        aliases.setdefault(axis_role(dim), role)
        if role in values:
            continue
        if (line := dimension_coordinates(variable).get(dim)) is not None:
            values[role] = field.read(AlignedVariable(line, (dim,)))
            units[role] = field.units(line)
        else:
            values[role] = np.indices(shape, np.float64, sparse=True)[axis]
            indexed.append(role)
    is_stated = any(name.casefold() in aliases for name in preset.coordinates or ())
    grid = Grid(
        shape,
        tuple(roles),
        {role: np.broadcast_to(line, shape) for role, line in values.items()},
        tuple(indexed),
        units.get("x", units.get(roles[-1], "")),
        aliases=aliases,
        projection=projection_of(variable),
        labels=labels,
        dummies=np.broadcast_to(dummies, shape) if dummies.any() else None,
        is_nominal=not is_stated and GEOGRAPHIC in _pairs_in(values) and _is_nominal(values["lat"], values["lon"]),
    )
    return replace(grid, periods=_periods(preset, grid))


# The mask that is added to a mesh, which is 0 on the ring.
RING = "latentda_interior"
_DIMS = "row", "column"
_MOST_VALUES = 2**25
# Each side's ghosts as (row, column), and what they may copy: the far side, a tripole's fold, or their neighbours.
_SEAMS: list[tuple[tuple, list[tuple]]] = [
    ((0, _ALL), [(-2, _ALL), (1, _ALL)]),
    ((-1, _ALL), [(1, _ALL), (-2, _BACK), (-3, _BACK), (-2, _ALL)]),
    ((_ALL, 0), [(_ALL, -2), (_ALL, 1)]),
    ((_ALL, -1), [(_ALL, 1), (_ALL, -2)]),
]

# Ocean and ice models write these, with 0 on land.
_SEA_MASKS = (
    *("tmask", "mask_rho", "kmt", "wet", "umask", "vmask", "mask_u", "mask_v", "sea_binary_mask", "tmaskutil"),
    *("kcs", "kcu", "kcv"),  # Delft3D
    *("hfacc", "hfacw", "hfacs", "maskc", "maskinc"),  # MITgcm
)
# These may be 0 on land or at sea, and may stand beside a field that covers the land too, as an atmosphere's does.
_OTHER_MASKS = ("mask", "sea_mask", "ocean_mask", "land_mask", "landmask", "land_sea_mask", "lsm", "land_binary_mask")
MASK_NAMES = (*_SEA_MASKS, *_OTHER_MASKS)

# The masks of ROMS and FVCOM, which are 0 where it is dry. A dry cell holds the ground's height.
_WET_MASKS = ("wetdry_mask", "wet_nodes", "wet_cells")
# The masks of SCHISM, which are 1 where it is dry.
_DRY_MASKS = ("dryflag", "wetdry_node", "wetdry_elem", "wetdry_side")


@contextmanager
def opened_mesh(path: str | MemoryFile | None, prior: File, name: str) -> Iterator[Any]:
    """Open the mesh file. If it is one cell short on every side of a variable, yield a copy padded with a ring of land.

    Args:
        path: The mesh file. If it is None, so is what is yielded.
        prior: A file of the ensemble.
        name: The variable of that file whose last two dimensions are compared with the mesh's.
    """
    if path is None:
        yield None
        return
    with opened(path if isinstance(path, MemoryFile) else Path(path).expanduser()) as mesh:
        with opened(prior) as dataset:
            shape = find_variable(dataset, name, prior).shape[-2:]
        shapes = {one.shape[-2:] for one in walk(mesh) if role_of(one) and one.ndim >= 2}
        inner = tuple(size - 2 for size in shape)
        if shape in shapes or inner not in shapes:
            yield mesh
            return
        _log.info(
            "%s has a ring of ghost cells round the grid of %s. They copy the cells that they stand for.", prior, path
        )
        with created("mesh with ghost cells", diskless=True) as padded:
            add_variable(padded, RING, "f8", _DIMS, shape, {})[:] = np.pad(np.ones(inner), 1)
            for one in walk(mesh):
                if holds_numbers(one) and one.shape == inner and one.name not in padded.variables:
                    texts = {key: text for key, text in one.__dict__.items() if isinstance(text, str) and key[0] != "_"}
                    values = np.pad(read_values(one, flags=False), 1, constant_values=np.nan)
                    add_variable(padded, one.name, "f8", _DIMS, shape, texts)[:] = values
            yield padded


def _ghosts_equal(field: NDArray, ghosts: tuple, source: tuple) -> bool:
    """Tell whether a field's ghosts on one side equal the row or column `source`.

    Only a field that varies along the side can show that. The corners belong to two sides, and are left out.
    """
    side = field[..., *ghosts][..., 1:-1]
    return bool(np.ptp(side, axis=-1).any()) and np.array_equal(side, field[..., *source][..., 1:-1])


def update_ghost_cells(prior: Any, axes: Axes, changed: Iterable[Any]) -> None:
    """Renew the ghost cells of the changed variables, on each side where the prior's are copies of other cells.

    Args:
        prior: The open prior file, whose fields show which row or column each side copies.
        axes: The axes of an analysed variable, whose last two dimensions are those of the grid.
        changed: The variables of the open posterior file that have been changed. They are overwritten.
    """
    cells = prior[axes.variable].dimensions[-2:]
    seams: dict[int, tuple] = {}
    for other in variables_in_scope(prior[axes.variable]).values():
        if other.dimensions[-2:] == cells and holds_numbers(other) and other.size <= _MOST_VALUES:
            field = read_stored(other)
            for side, (ghosts, sources) in enumerate(_SEAMS):
                for source in sources:
                    if side not in seams and _ghosts_equal(field, ghosts, source):
                        seams[side] = source
    for variable in changed:
        if seams and variable.dimensions[-2:] == cells:
            values = read_stored(variable)
            for side in sorted(seams):
                values[..., *_SEAMS[side][0]] = values[..., *seams[side]]
            variable[...] = values


class Mask(NamedTuple):
    """A variable that may mark a field's land.

    Attributes:
        name: Its name, for messages.
        values: Its values, which broadcast to (*layers, *cells).
        land: Its value on land, if that is known.
        required: Whether the user named it. Then it is applied even if the field does not show which side is land.
    """

    name: str
    values: NDArray
    land: float | None
    required: bool

    def in_use(self, low: NDArray, high: NDArray) -> NDArray[np.bool_] | None:
        """Return True in the cells that are not land, or None if that cannot be told.

        Unless the value on land is known, land is the side of the mask, zero or nonzero, on which the field is one
        constant or missing. If that does not decide, a mask that the user named goes by its name.

        Args:
            low, high: The field's least and greatest value in each cell over all samples, shape (*layers, *cells).
        """
        known = np.broadcast_to(~np.isnan(self.values), low.shape)
        if self.land is not None:
            return known & (self.values != self.land)
        nonzero = known & (self.values != 0)
        varies = [
            bool(np.fmin.reduce(low[side], initial=np.inf) < np.fmax.reduce(high[side], initial=-np.inf))
            for side in (nonzero, ~nonzero)
        ]
        if varies[0] != varies[1]:
            return nonzero if varies[0] else ~nonzero
        if not self.required:
            return None
        return ~nonzero if "land" in self.name.lower() or self.name.lower() == "lsm" else nonzero


def _mask_variable(field: OpenField, mesh: Any) -> Mask | None:
    """Return the mask that the user names, or else the first of a usual name that lies on the field's cells."""
    variable, axes, others, _, preset = field
    point = _nemo_point(variable)
    sea_masks = [*([] if point == "t" else [f"{point}mask", f"{point}maskutil"]), *_SEA_MASKS]
    # MITgcm's masks all have levels. For a field with none, its land is where the depth is 0.
    if "hfacc" in map(str.lower, [*variable.group().variables, *(() if mesh is None else mesh.variables)]):
        sea_masks.append("depth")
    ours = set(named_coordinates(variable))
    candidates = []
    for beside in others:
        other = beside.variable
        theirs = set(named_coordinates(other))
        if set(axes.cells) <= set(beside.dims) and (ours & theirs or not (ours and theirs)):
            candidates.append((beside, (other.name.lower(), attribute(other, "standard_name"))))
    for wanted in [preset.mask.lower()] if preset.mask else (*sea_masks, *_OTHER_MASKS, RING):
        for beside, names in candidates:
            if wanted in names and not np.isnan(values := axes.read_beside(beside, axes.layers + axes.cells)).all():
                is_zero_on_land = wanted == RING or (preset.land is None and wanted in sea_masks)
                land = 0.0 if is_zero_on_land else preset.land
                return Mask(beside.variable.name, values, land, required=preset.mask is not None)
    return None


def find_mask(field: OpenField, grid: Grid, mesh: Any) -> Mask | None:
    """Return the mask that may mark a field's land, or None if there is none.

    Args:
        field: The field. Its preset may name the `mask`, or turn it off with `false`, and give its value on `land`.
        grid: Its grid. Cells with a dummy position are always land.
        mesh: The open mesh file, or None.
    """
    mask = None if str(field.preset.mask).lower() == "false" else _mask_variable(field, mesh)
    if grid.dummies is None:
        return mask
    if mask and (mask.land is not None or mask.required):
        return mask._replace(values=np.where(grid.dummies, np.nan, mask.values))
    return Mask("of positions, which marks dummy cells", ~grid.dummies * 1.0, 0.0, required=False)


def wet_cells(field: OpenField) -> NDArray[np.bool_] | None:
    """Return True in the cells that are wet in some sample of a file, or None if it has no wetting and drying mask."""
    axes = field.axes
    for beside in field.others:
        other, dims, (from_mesh, _) = beside
        name = other.name.lower()
        is_mask = name.startswith(_WET_MASKS + _DRY_MASKS) and not from_mesh
        if is_mask and set(axes.cells) <= set(dims) and set(dims).isdisjoint(axes.layers):
            is_wet = axes.read_beside(beside, axes.samples + axes.cells) != int(name.startswith(_DRY_MASKS))
            return is_wet.reshape(-1, *axes.cell_shape).any(0)
    return None
