"""Read what a file says of a variable apart from its values, and compare that between files.

The first file's `Header` describes the variable. Every other member, file of anomalies and restart that the model
returns must agree with it.

The levels come from a coordinate variable, from CF's formulas for levels that follow the terrain, or from the
thicknesses of the layers. Where they differ from cell to cell they are called columns. Covariates are other fields,
such as the elevation, on which the forecast's errors may depend. The samples' dates are read here too.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import (
    Axes,
    Mask,
    OpenField,
    classify_dimensions,
    find_coordinates,
    find_mask,
    placement_key,
    read_grid,
    wet_cells,
)
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.conventions import (
    FORMULAS,
    SCHISM_HEIGHTS,
    attribute,
    coordinate_names,
    dimension_coordinates,
    holds_numbers,
    is_vertical,
    is_vertical_name,
    sizes_of,
    variables_in_scope,
)
from latentda.netcdf.coordinates import (
    AlignedVariable,
    as_vertical,
    choose_coordinates,
    find_aligned_variables,
)
from latentda.netcdf.files import find_variable, match_name, packing_of, path_of, read_values
from latentda.netcdf.in_memory import File
from latentda.netcdf.times import holds_times, meaning_of, read_times, restart_date
from latentda.settings import InputError, warn
from latentda.state.constraints import split_component
from latentda.state.description import ELEVATION, Packing, Variable
from latentda.state.grid import INDEX, Grid, Levels, Vertical
from latentda.state.units import conversion, is_convertible, is_length, is_same

__all__ = [
    "Header",
    "common_date",
    "describe_difference",
    "describe_other_meaning",
    "name_covariate",
    "read_headers",
    "read_levels",
    "read_sample_dates",
]

# MOM6's reference density, in kg/m³. Without the Boussinesq approximation its thicknesses are masses per area.
_SEA_WATER = 1035.0
# CF's standard name for the ground's altitude, and ICON's.
_GROUND_NAMES = ("surface_altitude", "surface_height")

# The names and standard names of the ground's or a station's height.
_ELEVATIONS = {
    *("elevation", "elev", "altitude", "alt", "orography", "orog", "topography", "topo", "terrain", "hgt", "hsurf"),
    *("surface_altitude", "station_altitude", "station_elevation", "station_height"),
}


def _as_columns(values: NDArray, axes: Axes, dim: str) -> NDArray:
    """Broadcast values to every level along `dim` and every cell, and return them in the shape (level, cell)."""
    return np.broadcast_to(values, (axes.sizes[dim], *axes.cell_shape)).copy().reshape(axes.sizes[dim], -1)


def _levels_from_formula(
    field: OpenField, line: Any, others: dict[str, AlignedVariable], dim: str, levels: Levels
) -> Levels:
    """Return the levels with the columns that a `line`'s `formula_terms` give, if the `others` hold all its terms.

    A term that states no unit is in that of the first that does.
    """
    formula = FORMULAS.get(attribute(line, "standard_name"))
    names = {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", attribute(line, "formula_terms"))}
    if formula is None or not names or not set(names.values()) <= others.keys():
        return levels
    terms = {term: field.read(others[name], dim) for term, name in names.items()}
    units = ""
    for term in formula.dimensional:
        if term in names and is_convertible(own := field.units(others[names[term]].variable), formula.units):
            units = units or own
            terms[term] *= conversion(own, units, names[term])[0]
    units = units or formula.units
    values = _as_columns(formula(terms), field.axes, dim)
    columns = Vertical(f"the formula of {line.name}", values, units, formula.positive)
    if parts := [terms[term] for term in formula.ground if term in terms]:
        ground = conversion(units, "m", line.name)[0] * _as_columns(reduce(np.add, parts), field.axes, dim)[0]
        return Levels(dim, levels.line, replace(columns, datum="sea level"), ground=ground)
    surface = _as_columns(terms["eta"], field.axes, dim)[0] if "eta" in terms else None
    return Levels(dim, levels.line, columns, surface=surface)


def _with_ground(field: OpenField, levels: Levels) -> Levels:
    """Return the levels with the ground's altitude in metres, if they are heights and another variable gives it."""
    if levels.ground is not None or levels.physical.datum is None:
        return levels
    for beside in field.others:
        other = beside.variable
        if (field.preset.standard_names or {}).get(other.name, attribute(other, "standard_name")) in _GROUND_NAMES:
            metres = conversion(field.units(other), "m", other.name)[0]
            return replace(levels, ground=metres * np.broadcast_to(field.read(beside), field.axes.cell_shape).ravel())
    return levels


def _levels_from_thickness(field: OpenField, beside: AlignedVariable, dim: str, line: Vertical) -> Levels:
    """Return levels along `dim` at the middles of layers whose thicknesses `beside` holds, as depths in metres."""
    name = beside.variable.name
    thickness = np.nan_to_num(_as_columns(field.read(beside, dim, flags=True), field.axes, dim))
    units = field.units(beside.variable)
    if is_convertible(units, "kg m-2"):
        thickness *= conversion(units, "kg m-2", name)[0] / _SEA_WATER
    elif is_length(units):
        thickness *= conversion(units, "m", name)[0]
    bottoms = thickness.cumsum(0)
    columns = Vertical(f"the sums of {name}", bottoms - thickness / 2, "m", "down")
    return Levels(dim, line, columns, np.stack([bottoms - thickness, bottoms]))


def _stated_spans(line: Any, values: NDArray) -> NDArray | None:
    """Return each layer's limits (2, level, 1) from CF's `bounds`, or None unless those enclose the levels."""
    bounds = variables_in_scope(line).get(attribute(line, "bounds"))
    if bounds is None or bounds.shape != (len(values), 2):
        return None
    low, high = spans = np.sort(read_values(bounds, flags=False).astype(np.float64), 1).T
    return spans[..., None] if ((low <= values) & (values <= high) & (low < high)).all() else None


def _find_vertical_coordinate(field: OpenField) -> AlignedVariable | None:
    """Return the vertical coordinate that the user names, or else the best that CF or its name marks as vertical."""
    variable, axes, others, path, preset = field
    others = [one for one in others if len(set(one.dims) & set(axes.layers)) == 1]
    if not preset.levels:
        return next(iter(choose_coordinates(variable, others, {}).get("depth", ())), None)
    stated = [one for one in others if match_name(one.variable.name, preset.levels)]
    if others and not stated:
        raise InputError(f"state.levels: neither {path} nor the mesh has one of these on the levels of {variable.name}")
    return next(iter(stated), None)


def read_levels(field: OpenField, with_columns: bool = True) -> Levels | None:
    """Read where a field's levels lie.

    Args:
        field: The field. Its preset may state the `levels`, the `thickness`, units and standard names.
        with_columns: Whether to work out the levels of each cell too, and not only the dimension's own coordinate.

    Returns:
        The levels, or None for a field that has no vertical dimension and no coordinate of one value gives a level.
    """
    variable, axes, others, _, preset = field
    if not axes.layers:
        own = coordinate_names(variable)
        for beside in others:
            if (other := beside.variable).name in own and other.size == 1 and is_vertical(other):
                line = as_vertical(other, field.read(beside).ravel(), preset.units)
                return Levels(None, line) if line.is_physical else None
        return None
    found = _find_vertical_coordinate(field)
    dims = [dim for dim in axes.layers if (dim in found.dims if found else is_vertical_name(dim, of_dimension=True))]
    if len(dims) != 1:
        return None
    [dim] = dims
    by_name = {one.variable.name: one for one in reversed(others)}
    along = [one for one in (by_name.get(dim), found) if one and dim in one.dims]
    levels = Levels(dim, Vertical(dim, np.arange(axes.sizes[dim], dtype=np.float64), INDEX))
    for beside in along:
        if set(beside.dims).isdisjoint(axes.cells) and np.isfinite(values := field.read(beside, dim).ravel()).all():
            line = as_vertical(beside.variable, values, preset.units, preset.standard_names)
            levels = Levels(dim, line, spans=_stated_spans(beside.variable, values) if line.is_physical else None)
    if not with_columns:
        return levels
    if (thickness := by_name.get(preset.thickness or "")) and dim in thickness.dims:
        return _levels_from_thickness(field, thickness, dim, levels.line)
    for beside in along:
        other = beside.variable
        levels = _levels_from_formula(field, other, by_name, dim, levels)
        if set(beside.dims) & set(axes.cells) and attribute(other, "standard_name") not in FORMULAS:
            values = _as_columns(field.read(beside, dim), axes, dim)
            if (columns := as_vertical(other, values, preset.units, preset.standard_names)).is_physical:
                surface = values[-1] if other.name.lower() in SCHISM_HEIGHTS else None
                levels = Levels(dim, levels.line, columns, surface=surface)
    return _with_ground(field, levels)


def read_sample_dates(dataset: Any, variable: Any, axes: Axes, path: File) -> NDArray[np.datetime64]:
    """Read the date at which each sample of a variable is valid.

    It comes from a time coordinate that is not a forecast's reference time, or else is the restart date of the file.

    Args:
        dataset: The open file.
        variable: One of its variables.
        axes: The roles of that variable's dimensions.
        path: The file, for messages.

    Returns:
        The dates, shape (sample,), with NaT where the file states none that can be read.
    """
    own = coordinate_names(variable)
    clocks = filter(holds_times, variables_in_scope(variable).values())
    for clock in sorted(clocks, key=lambda one: one.name not in own):
        is_validity = clock.name in own or clock.name.lower() in ("time", "times", "xtime")
        sizes = {dim: size for dim, size in sizes_of(clock).items() if dim in axes.sizes}
        is_reference = "reference" in attribute(clock, "standard_name")
        if is_validity and not is_reference and sizes.keys().isdisjoint(axes.layers + axes.cells):
            with suppress(InputError, ValueError):  # The latter if it has more times than the field.
                times = read_times(clock, path, axes.select(sizes, axes.samples) or ...)
                times = times.reshape([size for dim, size in sizes.items() if dim in axes.samples])
                if not np.isnat(times).all():
                    return np.broadcast_to(axes.orient(times, sizes, axes.samples), axes.shape(axes.samples)).ravel()
    return np.full(axes.count, restart_date(dataset), "M8[s]")


def common_date(dates: NDArray[np.datetime64]) -> np.datetime64 | None:
    """Return the date that all samples share, or None if their dates differ or are unknown."""
    return dates[0] if (dates == dates[0]).all() else None


def name_covariate(name: str) -> str:
    """Return a covariate's name in the state: `ELEVATION` for any usual name of that, else the name in lower case."""
    return ELEVATION if name.casefold() in _ELEVATIONS else name.casefold()


def _read_covariates(field: OpenField) -> dict[str, NDArray]:
    """Read the elevation and the covariates that the user names, where the file or the mesh has them on these cells.

    An elevation that the user does not name must have no dimension of members or times, as a sea's `elevation` is no
    height of the ground.

    Returns:
        Each covariate by its name in the state, in the shape of the cells, with its median where it is missing.
    """
    axes = field.axes
    named = set(map(name_covariate, field.preset.covariates or ()))
    found = {}
    for beside in field.others:
        standard_name = attribute(beside.variable, "standard_name")
        name = ELEVATION if standard_name in _ELEVATIONS else name_covariate(beside.variable.name)
        further = {dim for dim in beside.dims if axes.sizes.get(dim, 1) > 1} - set(axes.cells)
        is_ground = name == ELEVATION and not further and (named or not standard_name.startswith("sea_"))
        lies_on_cells = set(beside.dims) & set(axes.cells) and further.isdisjoint(axes.layers)
        if name not in found and lies_on_cells and (name in named or is_ground):
            values = np.ma.masked_invalid(field.read(beside))
            if values.count():
                found[name] = np.broadcast_to(values.filled(np.ma.median(values)), axes.cell_shape)
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Header(Variable):
    """A variable as the metadata of one file describe it. No value has been read, so its `mask` has every entry.

    Attributes:
        land: The variable that may mark its land, if there is one.
        wet: The cells that hold water in some sample, in a model that wets and dries.
    """

    grid: Grid
    packing: Packing
    land: Mask | None = None
    wet: NDArray[np.bool_] | None = None


def _check_mesh(field: OpenField, grid: Grid) -> None:
    """Refuse a mesh of which nothing lies on the field's cells, or only warn if that has its own coordinates."""
    if any(from_mesh and other.size > 1 for other, _, (from_mesh, _) in field.others):
        return
    message = (
        f"nothing in mesh={field.preset.mesh} lies on the cells of {field.variable.name}, whose shape is {grid.shape}"
    )
    if grid.counts_cells(grid.systems[0]):
        raise InputError(message)
    warn(f"{message}, so its own coordinates are used")


def read_headers(
    dataset: Any,
    path: File,
    orders: Mapping[str, Sequence[str]],
    preset: Preset,
    mesh: Any,
    sample_kinds: Sequence[str],
    is_first: bool,
) -> Iterator[tuple[Axes, Header]]:
    """Yield the axes and the header of some variables of a file. A grid that several share is read only once.

    Args:
        dataset, path: The open file, and its path for messages.
        orders: The names of the variables, each with the order that is wanted for its cells' dimensions, if any.
        preset: What the user states of the files.
        mesh: The open mesh file, or None.
        sample_kinds: The kinds of dimension that hold samples: `member`, `time`, both or neither.
        is_first: Whether this is the ensemble's first file. Only then are the mask, the covariates and the levels of
            each cell read.
    """
    known_axes: dict[tuple, Axes] = {}
    grids: dict[tuple, Grid] = {}
    for name, like in orders.items():
        stem, component = split_component(name)
        variable = find_variable(dataset, stem, path)
        if not holds_numbers(variable):
            raise InputError(f"{path}: {variable.name} does not hold numbers")
        others = find_aligned_variables(variable, mesh)
        place = placement_key(variable, preset)
        if (key := (place, variable.dimensions, component, *like)) not in known_axes:
            coordinates = find_coordinates(variable, others, preset, path)
            known_axes[key] = classify_dimensions(variable, path, preset, coordinates, sample_kinds, like, component)
        axes = replace(known_axes[key], variable=path_of(variable))
        field = OpenField(variable, axes, others, path, preset)
        if (grid := grids.get((place, axes.cells))) is None:
            grid = read_grid(field, coordinates)
            if is_first and not grids and mesh is not None:
                _check_mesh(field, grid)
            grids[place, axes.cells] = grid
        lines = dimension_coordinates(variable)
        header = Header(
            name,
            axes.layers + (axes.cells or ("cell",)),
            np.broadcast_to(True, axes.field_shape),
            units=field.units(variable),
            grid=grid,
            packing=packing_of(variable),
            labels={dim: read_values(line, flags=False) for dim, line in lines.items() if dim in axes.layers},
            levels=read_levels(field, with_columns=is_first),
            meaning=meaning_of(variable, path, (preset.standard_names or {}).get(variable.name)),
            covariates=_read_covariates(field) if is_first else {},
            land=find_mask(field, grid, mesh) if is_first else None,
            wet=wet_cells(field),
        )
        yield axes, header


def _listed(values: NDArray) -> str:
    return ", ".join(f"{one:g}" for one in values[:4]) + (", …" if len(values) > 4 else "")


def describe_other_meaning(ours: Variable, theirs: Variable) -> str | None:
    """Return a phrase that says how the standard name or the levels of `theirs` differ from `ours`, or else None.

    What one side omits is no difference. Levels are compared only if both sides have equally many.
    """
    names = theirs.meaning.standard_name, ours.meaning.standard_name
    if all(names) and names[0] != names[1]:
        return "its standard name is {}, not {}".format(*names)
    if ours.levels is None or theirs.levels is None:
        return None
    wanted, found = ours.levels.line, theirs.levels.line
    if INDEX in (wanted.units, found.units) or wanted.values.shape != found.values.shape:
        return None
    values = found.in_terms_of(wanted, None) if wanted.units else found.values
    if values is not None and np.allclose(values, wanted.values, rtol=1e-4, equal_nan=True):
        return None
    return f"its levels differ: they are {_listed(found.values)}, not {_listed(wanted.values)}"


def describe_difference(ours: Variable, theirs: Variable) -> str | None:
    """Return a phrase that says how the variable `theirs` differs from `ours`, or None if they agree.

    The shape, units, standard name, levels and layers' labels are compared, but not the grid. What one side omits is no
    difference.
    """
    if theirs.mask.shape != ours.mask.shape:
        return f"its shape is {theirs.mask.shape}, not {ours.mask.shape}"
    if ours.units and theirs.units and not is_same(theirs.units, ours.units):
        return f"its units are {theirs.units!r}, not {ours.units!r}"
    if difference := describe_other_meaning(ours, theirs):
        return difference
    for dim in ours.labels.keys() & theirs.labels.keys() - {ours.levels and ours.levels.dim}:
        if not np.allclose(ours.labels[dim], theirs.labels[dim], equal_nan=True):
            return f"its {dim} is {_listed(theirs.labels[dim])}, not {_listed(ours.labels[dim])}"
    return None
