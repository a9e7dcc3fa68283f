"""Decide what each dimension of a netCDF variable is, and read the horizontal grid on which it lies, with its land.

Models order and name their dimensions in many ways. Through `Axes`, every reader and writer sees a variable as
(*samples, *layers, *cells), with the cells' coordinates ascending. `read_grid` then gives the `Grid` that places
observations and measures distances. It also handles SGRID's staggering, dummy positions, and the nominal axes of a
tripolar grid.

Many models write ordinary numbers on land, so only a `Mask` shows which cells to leave out of the state. A ghost cell
lies just outside the domain, and holds a copy of a cell within it. The mesh is padded, so that they count as land.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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
    find_aligned_variables,
    find_coordinates,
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
    "classify_dimensions",
    "find_horizontal_coordinates",
    "find_mask",
    "nemo_point",
    "opened_mesh",
    "placement_key",
    "read_grid",
    "update_ghost_cells",
    "wet_cells",
]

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
    """

    variable: str
    sizes: dict[str, int]
    samples: tuple[str, ...]
    times: tuple[str, ...]
    layers: tuple[str, ...]
    cells: tuple[str, ...]
    fixed: dict[str, int]
    flipped: tuple[str, ...]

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
        return int(np.prod(self.shape(self.samples)))

    def index(self, dims: Sequence[str], chosen: dict[str, Any], window: Sequence[slice] | None) -> tuple[Any, ...]:
        """Return the index that reads a part of a variable from the file. `orient` then arranges what it has read.

        Args:
            dims: The dimensions of the variable to read, which is this one or a coordinate or mask of it.
            chosen: An index or a slice for some dimensions. A dimension of samples that has none is read at 0.
            window: A slice along each of the cells' dimensions, counted after flipping; or None for all cells.
        """
        picks: dict[str, Any] = {**self.fixed, **dict.fromkeys(self.samples, 0), **chosen}
        for dim, part in zip(self.cells, window or (), strict=False):
            start, stop, _ = part.indices(self.sizes[dim])
            picks[dim] = slice(self.sizes[dim] - stop, self.sizes[dim] - start) if dim in self.flipped else part
        return tuple(picks.get(dim, slice(None)) for dim in dims)

    def orient(self, values: NDArray, dims: Sequence[str], index: tuple[Any, ...], order: Sequence[str]) -> NDArray:
        """Return a view of values from the file, with their axes reordered and the descending ones flipped.

        Args:
            values: The values as they were read.
            dims: The dimensions of the variable from which they were read.
            index: The index with which they were read.
            order: The dimensions of the result. One that the values lack gets the length 1. If there are no cells, a
                last axis of length 1 is added.
        """
        kept = [dim for dim, pick in zip(dims, index, strict=True) if isinstance(pick, slice)]
        if kept:  # Flipping a scalar would copy it.
            values = np.flip(values, tuple(kept.index(dim) for dim in self.flipped if dim in kept))
        values = np.transpose(values, [kept.index(dim) for dim in order if dim in kept])
        values = np.expand_dims(values, [place for place, dim in enumerate(order) if dim not in kept])
        return values if self.cells else values[..., None]

    def read_beside(self, beside: AlignedVariable, order: Sequence[str], flags: bool = False) -> NDArray:
        """Read a coordinate or a mask of this variable, at the first sample.

        Args:
            beside: The other variable, with the dimensions of this one on which it lies.
            order: The dimensions of the result, as in `orient`.
            flags: Whether its `flag_values` count as missing.
        """
        other, dims, _ = beside
        index = self.index(dims, {dim: 0 for dim in dims if dim not in order and dim not in self.fixed}, None)
        return self.orient(read_values(other, index, flags), dims, index, order)


def _cell_dims(free: list[str], layered: set[str], coordinates: dict[str, AlignedVariable], stated: set[str]) -> list:
    """Choose the horizontal dimensions among the `free` ones, which are neither samples nor fixed.

    They are those on which the horizontal coordinates lie; else the last two that are not `layered`; else the last one
    that the user has not `stated` to be a layer.
    """
    for pair in (GEOGRAPHIC, PLANAR):
        if set(pair) <= coordinates.keys():
            located = {dim for role in pair for dim in coordinates[role].dims}
            cells = [dim for dim in free if dim in located]
            has_faces = len(cells) == 3 and not layered & located  # As a cubed sphere has.
            if 1 <= len(cells) <= 2 or has_faces:
                return cells
            if not cells and any(coordinates[role].dims for role in pair):
                return []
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


def nemo_point(variable: Any) -> str:
    """Return `u`, `v` or `t`, for the points of NEMO's C-grid at which a variable of this name would lie."""
    for point, names in _NEMO_VELOCITIES.items():
        if names.fullmatch(variable.name) or f"depth{point}" in variable.dimensions:
            return point
    return "t"


def placement_key(variable: Any, preset: Preset) -> tuple[str, ...]:
    """Return a key of all that decides where a variable lies besides its dimensions, by which grids are shared."""
    marks = (attribute(variable, key) for key in ("coordinates", "grid_mapping", "grid"))
    return variable.group().path, *marks, nemo_point(variable), *(preset.points or {}).get(variable.name, ())


def find_horizontal_coordinates(variable: Any, preset: Preset, mesh: Any, path: File) -> dict[str, AlignedVariable]:
    """Find a variable's horizontal coordinates, in its own file or in the open `mesh`, which may be None.

    Those that `preset.points` names for it come first, and else those of `preset.coordinates` are sought. Where the
    user names none, NEMO's are sought by name, as they have no attributes to mark them.

    Returns:
        The coordinates by role: `lat`, `lon`, `y` or `x`.
    """
    own = (preset.points or {}).get(variable.name, ())
    is_given = own and find_aligned_variables(variable, mesh, lambda other: other.name == own[0])
    usual = preset.coordinates or [name + nemo_point(variable) for name in ("gphi", "glam")]
    return find_coordinates(variable, own if is_given else usual, mesh, path)


def classify_dimensions(
    variable: Any,
    path: File,
    preset: Preset,
    mesh: Any,
    sample_kinds: Sequence[str],
    like: Sequence[str] = (),
    component: int = 0,
) -> Axes:
    """Sort a variable's dimensions into samples, layers, cells and those that are read at one index.

    Args:
        variable: The variable of an open file.
        path: That file, for messages.
        preset: What the user states of the files.
        mesh: The open mesh file, or None.
        sample_kinds: The kinds of dimension that hold samples: `member`, `time` or both. Along a time axis that holds
            no samples, `preset.time_index` is taken, or else the newest time.
        like: The order wanted for the cells' dimensions, by name or role. Unless it names them all, y comes first.
        component: The index to take along a dimension of `preset.polynomial`.
    """
    variables = variables_in_scope(variable)
    sizes = sizes_of(variable)
    if not all(sizes.values()) or len(sizes) < variable.ndim:
        raise InputError(f"{path}: {variable.name} has dimensions {sizes}; none may be empty or repeated")
    stated = {name.casefold() for name in preset.layers or ()}
    kinds = {dim: "layer" if dim.casefold() in stated else dimension_kind(dim, variables) for dim in sizes}
    if (topology := variables.get(attribute(variable, "grid"))) is not None:  # Delft3D's NC holds no categories.
        kinds |= dict.fromkeys(sizes.keys() & attribute(topology, "node_dimensions").split())
    kinds |= {dim: "member" for dim in sizes if dim.casefold() == (preset.member_dim or "").casefold()}
    samples = sorted(dim for dim in sizes if kinds[dim] in sample_kinds)
    categories = stated if preset.kcatbound is not None else ()  # Their rules hold for one category too.
    fixed = {dim: 0 for dim in sizes if sizes[dim] == 1 and dim not in samples and dim.casefold() not in categories}
    for dim in [dim for dim in sizes if kinds[dim] == "time" and dim not in samples and sizes[dim] > 1]:
        wanted = _newest_time_index(dim, variables, path) if preset.time_index is None else preset.time_index
        if wanted == "all":
            raise InputError("state.time_index=all is for `analyse` and `assimilate`: give the index of one time")
        if not -sizes[dim] <= wanted < sizes[dim]:
            raise InputError(f"state.time_index={wanted}, but {path} has {sizes[dim]} times along {dim}")
        fixed[dim] = wanted % sizes[dim]
    fixed |= {dim: component for dim in sizes if dim in (preset.polynomial or ())}
    free = [dim for dim in sizes if dim not in samples and dim not in fixed]
    coordinates = find_horizontal_coordinates(variable, preset, mesh, path)
    layered = {dim for dim in free if kinds[dim] == "layer"}
    cells = _cell_dims(free, layered, coordinates, {dim for dim in free if dim.casefold() in stated})
    roles = {dim: axis_role(dim) for dim in cells}
    roles |= {dims[0]: role for role, (_, dims, _) in coordinates.items() if len(dims) == 1 and len(cells) == 2}
    by_name = {key: dim for dim in cells for key in (dim, roles[dim])}
    if len(like) == len(cells) and all(name in by_name for name in like):
        cells = [by_name[name] for name in like]
    elif len(cells) < 3:
        cells.sort(key=lambda dim: roles[dim] in ("x", "lon"))
    lines = dimension_coordinates(variable)
    flipped = tuple(dim for dim in cells if dim in lines and _descends(lines[dim]))
    layers = tuple(dim for dim in free if dim not in cells)
    times = tuple(dim for dim in samples if kinds[dim] == "time")
    return Axes(path_of(variable), sizes, tuple(samples), times, layers, tuple(cells), fixed, flipped)


def _periods(preset: Preset, grid: Grid) -> dict[str, float]:
    """Return the period of each axis that `preset.periodic` names, by role and in the grid's unit.

    With no period given, the last cell is taken to lie one step before the first.
    """
    given = preset.periodic if isinstance(preset.periodic, dict) else dict.fromkeys(preset.periodic or ())
    periods = {}
    for name, length in given.items():
        role = grid.aliases.get(axis_role(name), axis_role(name))
        line = grid.line(role) if role in grid.axes and role not in GEOGRAPHIC else None
        if line is not None:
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
    variables = {name: one for name, one in variables_in_scope(variable).items() if name != variable.name}
    if not axes.cells:
        found = (read_labels(variables, dim) for dim in [*(dim for dim in axes.fixed if axes.sizes[dim] == 1), None])
        return next((labels for labels in found if "station" in labels), {})
    labels = read_labels(variables, axes.cells[0], has_positions) if len(axes.cells) == 1 else {}
    if labels and 2 * len(pd.unique(next(iter(labels.values())))) <= axes.cell_shape[0]:
        return {}  # These mark groups of cells, such as the nodes of a mesh that have a well.
    return {name: values[:: -1 if axes.flipped else 1] for name, values in labels.items()}


def _order_in_mesh(labels: dict[str, NDArray], coordinate: Any, axes: Axes, path: File) -> NDArray | slice:
    """Return where each station stands in a coordinate from the file `mesh`, which may list them in another order."""
    theirs = read_labels(variables_in_scope(coordinate), coordinate.dimensions[0], True) if coordinate.ndim == 1 else {}
    for name in [name for name in labels if name in theirs][:1]:
        listed = theirs[name][:: -1 if axes.flipped else 1]
        if not np.array_equal(listed, labels[name]):
            if (order := find_labels(listed, labels[name])).min() < 0:
                raise InputError(f"{path}: the mesh does not list its station {labels[name][order.argmin()]} once")
            return order
    return slice(None)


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
    stated = _STAGGERING.findall(" ".join(attribute(topology, key) for key in topology.ncattrs()))
    faces = {node: (face, _PADDINGS.get(padding, (0, 0))) for face, node, padding in stated if face in axes.cells}
    if len(nodes) != 2:
        return {}
    corners = [read_values(node, flags=False).astype(np.float64) for node in nodes]
    dummies = _find_dummies(*corners)
    found = {}
    for role, node, values in zip("xy", nodes, corners, strict=True):
        values = np.where(dummies, np.nan, values)
        dims = list(node.dimensions)
        for axis in [axis for axis, dim in enumerate(dims) if dim in faces]:
            dims[axis], padding = faces[dims[axis]]
            widths = [padding if other == axis else (0, 0) for other in range(len(dims))]
            padded = np.pad(values, widths, "reflect", reflect_type="odd")
            values = (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2
        if not set(dims) <= set(axes.cells) or values.shape != axes.shape(dims):
            return {}
        found[role_of(node) or role] = node, axes.orient(values, dims, (slice(None),) * len(dims), axes.cells)
    return found


def _is_nominal(values: dict[str, NDArray]) -> bool:
    """Tell whether coordinates are the nominal axes of the tripolar grid of MOM and SIS2.

    Those are lines that circle the globe from about 280° W, where no regular grid starts, and that reach the pole.
    """
    if not set(GEOGRAPHIC) <= values.keys() or any(np.squeeze(values[role]).ndim != 1 for role in GEOGRAPHIC):
        return False
    lat, lon = values["lat"], values["lon"]
    return bool(lat.shape != lon.shape and lon.min() < -270 and np.ptp(lon) > 350 and lat.max() > 85)


def read_grid(variable: Any, axes: Axes, path: File, preset: Preset, mesh: Any) -> Grid:
    """Read the horizontal grid of a variable.

    Coordinates that are wholly missing, or that do not lie on the cells, are left out. An axis with no coordinate gets
    the cells' indices, from 0.

    Args:
        variable: The variable of an open file.
        axes: The roles of its dimensions.
        path: That file, for messages.
        preset: What the user states of the coordinates, their units and the periodic axes.
        mesh: The open mesh file, or None.
    """
    values = {}
    units = {}
    aliases = {}
    along = {}
    found = find_horizontal_coordinates(variable, preset, mesh, path)
    labels = {} if preset.periodic else _labels(variable, axes, has_positions=len(found) > 1)
    for role, beside in found.items():
        other, dims, preference = beside
        on_cells = not set(dims) & set(axes.layers) and (other.size > 1 or bool(dims) or not axes.cells)
        if on_cells and np.isfinite(read := axes.read_beside(beside, axes.cells)).any():
            values[role] = read.astype(np.float64)
            if labels and preference[0]:
                values[role] = values[role][_order_in_mesh(labels, other, axes, path)]
            units[role] = units_of(other, preset.units, role)
            if other.name not in dims or len(dims) == 1:  # Else it names an axis, as NEMO's x and y do.
                aliases[axis_role(other.name)] = role
            spanned = [dim for dim in dims if dim in axes.cells]
            if len(spanned) == 1 and (len(axes.cells) == 2 or other.name == spanned[0]):
                along[spanned[0]] = role
    dummies = np.zeros((), bool)
    if pairs := [pair for pair in (PLANAR, GEOGRAPHIC) if set(pair) <= values.keys()]:
        for north, east in pairs:
            dummies = dummies | _find_dummies(values[north], values[east])
    else:
        for role, (node, means) in _sgrid_coordinates(variable, axes).items():
            values[role] = means
            units[role] = units_of(node, preset.units, role)
            dummies = dummies | np.isnan(means)
    if dummies.any():
        values = {
            role: np.where(dummies, np.nan, one) if one.shape == dummies.shape else one for role, one in values.items()
        }
    if set(GEOGRAPHIC) <= values.keys():
        values |= in_degrees(values, {role: units[role] for role in GEOGRAPHIC}, str(path), "state.units")
    if set(PLANAR) <= values.keys() and is_length(units["x"]) and is_length(units["y"]):
        values["y"] = values["y"] * conversion(units["y"], units["x"], "y")[0]
    roles = [along.get(dim, axis_role(dim)) for dim in axes.cells] or ["cell"]
    indexed = []
    for axis, (dim, role) in enumerate(zip(axes.cells or ["cell"], roles, strict=True)):
        aliases.setdefault(axis_role(dim), role)
        if role in values:
            continue
        if (line := dimension_coordinates(variable).get(dim)) is not None:
            values[role] = axes.read_beside(AlignedVariable(line, (dim,)), axes.cells).astype(np.float64)
            units[role] = units_of(line, preset.units)
        else:
            values[role] = np.indices(axes.cell_shape, np.float64, sparse=True)[axis]
            indexed.append(role)
    coordinates = {role: np.broadcast_to(line, axes.cell_shape) for role, line in values.items()}
    unit = units.get("x" if "x" in units else roles[-1], "")
    grid = Grid(
        axes.cell_shape,
        tuple(roles),
        coordinates,
        tuple(indexed),
        unit,
        aliases=aliases,
        projection=projection_of(variable),
        labels=labels,
        dummies=np.broadcast_to(dummies, axes.cell_shape) if dummies.any() else None,
        is_nominal=not {name.casefold() for name in preset.coordinates or ()} & aliases.keys() and _is_nominal(values),
    )
    grid.periods.update(_periods(preset, grid))
    return grid


# The mask that is added to a mesh, which is 0 on the ring.
RING = "latentda_interior"
_DIMS = "row", "column"
_MOST_VALUES = 2**25
_log = logging.getLogger(__name__)
_ALL = slice(None)
_BACK = slice(None, None, -1)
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


def update_ghost_cells(prior: Any, axes: Axes, changed: Sequence[Any]) -> None:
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
    for variable in [one for one in changed if seams and one.dimensions[-2:] == cells]:
        values = read_stored(variable)
        for side in sorted(seams):
            values[..., *_SEAMS[side][0]] = values[..., *seams[side]]
        variable[...] = values


@dataclass(frozen=True)
class Mask:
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


def _sea_masks(variable: Any, mesh: Any) -> list[str]:
    """Return the names of the masks that are 0 on land, with the best for this variable first."""
    point = nemo_point(variable)
    groups = [variable.group()] if mesh is None else [variable.group(), mesh]
    # MITgcm's masks all have levels. For a field with none, its land is where the depth is 0.
    is_mitgcm = any(name.lower() == "hfacc" for group in groups for name in group.variables)
    own = [] if point == "t" else [f"{point}mask", f"{point}maskutil"]
    return [*own, *_SEA_MASKS, *["depth"] * is_mitgcm]


def _mask_variable(variable: Any, axes: Axes, preset: Preset, mesh: Any) -> Mask | None:
    """Return the mask that the user names, or else the first of a usual name that lies on the variable's cells."""
    others = find_aligned_variables(variable, mesh)
    sea_masks = _sea_masks(variable, mesh)
    for wanted in [preset.mask.lower()] if preset.mask else (*sea_masks, *_OTHER_MASKS, RING):
        for beside in others:
            other, dims, _ = beside
            if wanted not in (other.name.lower(), str(other.__dict__.get("standard_name"))):
                continue
            ours = set(named_coordinates(variable))
            theirs = set(named_coordinates(other))
            if not set(axes.cells) <= set(dims) or (ours and theirs and not ours & theirs):
                continue
            values = axes.read_beside(beside, (*axes.layers, *axes.cells))
            if not np.isnan(values).all():
                is_zero_on_land = wanted == RING or (preset.land is None and wanted in sea_masks)
                return Mask(other.name, values, 0.0 if is_zero_on_land else preset.land, preset.mask is not None)
    return None


def find_mask(variable: Any, axes: Axes, grid: Grid, preset: Preset, mesh: Any) -> Mask | None:
    """Return the mask that may mark a variable's land, or None if there is none.

    Args:
        variable: The variable of an open file.
        axes: The roles of its dimensions.
        grid: Its grid. Cells with a dummy position are always land.
        preset: May name the `mask`, or turn it off with `false`, and give its value on `land`.
        mesh: The open mesh file, or None.
    """
    is_off = (preset.mask or "").lower() == "false"
    mask = None if is_off else _mask_variable(variable, axes, preset, mesh)
    if grid.dummies is None:
        return mask
    if mask is not None and (mask.land is not None or mask.required):
        return replace(mask, values=np.where(grid.dummies, np.nan, mask.values))
    return Mask("of positions, which marks dummy cells", ~grid.dummies * 1.0, 0.0, required=False)


def wet_cells(variable: Any, axes: Axes) -> NDArray[np.bool_] | None:
    """Return True in the cells that are wet in some sample of a file, or None if it has no wetting and drying mask."""
    for other, dims, _ in find_aligned_variables(
        variable, None, lambda one: one.name.lower().startswith(_WET_MASKS + _DRY_MASKS)
    ):
        if set(axes.cells) <= set(dims) and not set(dims) & set(axes.layers):
            index = axes.index(dims, dict.fromkeys(axes.samples, slice(None)), None)
            values = axes.orient(read_values(other, index, flags=False), dims, index, (*axes.samples, *axes.cells))
            is_wet = values != (1 if other.name.lower().startswith(_DRY_MASKS) else 0)
            return is_wet.reshape(-1, *axes.cell_shape).any(0)
    return None
