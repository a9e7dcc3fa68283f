"""Read what a file says of a variable apart from its values, and compare that between files.

The first file's `Header` describes the variable. Every other member, file of anomalies and restart that the model
returns must agree with it.

The levels come from a coordinate variable, from CF's formulas for levels that follow the terrain, or from the
thicknesses of the layers. Where they differ from cell to cell they are called columns. Covariates are other fields,
such as the elevation, on which the forecast's errors may depend. The samples' dates are read here too.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes, Mask, find_mask, wet_cells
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
    variables_in_scope,
)
from latentda.netcdf.coordinates import (
    AlignedVariable,
    as_vertical,
    choose_coordinates,
    find_aligned_variables,
    units_of,
)
from latentda.netcdf.files import match_name, packing_of, read_values
from latentda.netcdf.in_memory import File
from latentda.netcdf.times import holds_times, meaning_of, read_times, restart_date
from latentda.settings import InputError
from latentda.state.description import ELEVATION, Packing, Variable
from latentda.state.grid import INDEX, Grid, Levels, Vertical
from latentda.state.units import Meaning, conversion, is_convertible, is_length, is_same

__all__ = [
    "Header",
    "common_date",
    "describe_difference",
    "name_covariate",
    "read_covariates",
    "read_header",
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


def _broadcast_to_columns(values: NDArray, axes: Axes, dim: str) -> NDArray:
    """Broadcast values to every level along `dim` and every cell, and return them in the shape (level, cell)."""
    return np.broadcast_to(values, (axes.sizes[dim], *axes.cell_shape)).reshape(axes.sizes[dim], -1).astype(np.float64)


def _levels_from_formula(
    line: Any, others: dict[str, AlignedVariable], axes: Axes, levels: Levels, preset: Preset
) -> Levels:
    """Return the levels with the columns that CF's `formula_terms` give, if the `others` hold all its terms.

    A term that states no unit is in that of the first that does.
    """
    formula = FORMULAS.get(attribute(line, "standard_name"))
    names = {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", attribute(line, "formula_terms"))}
    if formula is None or not names or not set(names.values()) <= others.keys():
        return levels
    dim = levels.dim
    assert dim is not None
    terms = {
        term: axes.read_beside(others[name], (dim, *axes.cells)).astype(np.float64) for term, name in names.items()
    }
    units = ""
    for term in [term for term in formula.dimensional if term in names]:
        if is_convertible(own := units_of(others[names[term]].variable, preset.units), formula.units):
            units = units or own
            terms[term] *= conversion(own, units, names[term])[0]
    surface = _broadcast_to_columns(terms["eta"], axes, dim)[0] if "eta" in terms else None
    values = _broadcast_to_columns(formula(terms), axes, dim)
    units = units or formula.units
    columns = Vertical(f"the formula of {line.name}", values, units, formula.positive)
    if parts := [terms[term] for term in formula.ground if term in terms]:
        ground = conversion(units, "m", line.name)[0] * sum(_broadcast_to_columns(part, axes, dim)[0] for part in parts)
        return Levels(dim, levels.line, replace(columns, datum="sea level"), ground=np.asarray(ground))
    return Levels(dim, levels.line, columns, surface=surface)


def _with_ground(levels: Levels, others: list[AlignedVariable], axes: Axes, preset: Preset) -> Levels:
    """Return the levels with the ground's altitude in metres, if they are heights and one of the `others` gives it."""
    if levels.ground is not None or levels.physical.datum is None:
        return levels
    for beside in others:
        other = beside.variable
        if (preset.standard_names or {}).get(other.name, attribute(other, "standard_name")) in _GROUND_NAMES:
            metres = conversion(units_of(other, preset.units), "m", other.name)[0]
            ground = metres * np.broadcast_to(axes.read_beside(beside, axes.cells), axes.cell_shape)
            return replace(levels, ground=ground.ravel().astype(np.float64))
    return levels


def _levels_from_thickness(beside: AlignedVariable, axes: Axes, dim: str, line: Vertical, preset: Preset) -> Levels:
    """Return levels along `dim` at the middles of layers whose thicknesses `beside` holds, as depths in metres."""
    name = beside.variable.name
    thickness = np.nan_to_num(
        _broadcast_to_columns(axes.read_beside(beside, (dim, *axes.cells), flags=True), axes, dim)
    )
    units = units_of(beside.variable, preset.units)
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


def _find_vertical_coordinate(
    variable: Any, others: list[AlignedVariable], preset: Preset, path: File
) -> AlignedVariable | None:
    """Return the vertical coordinate that the user names, or else the best that CF or its name marks as vertical."""
    if not preset.levels:
        return next(iter(choose_coordinates(variable, others, {}).get("depth", ())), None)
    stated = [one for one in others if match_name(one.variable.name, preset.levels)]
    if others and not stated:
        raise InputError(f"state.levels: neither {path} nor the mesh has one of these on the levels of {variable.name}")
    return next(iter(stated), None)


def _one_level(variable: Any, others: list[AlignedVariable], axes: Axes, preset: Preset) -> Levels | None:
    """Return the level of a field with no layers, if a coordinate of one value gives it."""
    own = coordinate_names(variable)
    for beside in others:
        if (other := beside.variable).size == 1 and other.name in own and is_vertical(other):
            line = as_vertical(other, axes.read_beside(beside, ()).ravel(), preset.units)
            return Levels(None, line) if line.is_physical else None
    return None


def read_levels(
    variable: Any, axes: Axes, path: File, preset: Preset, mesh: Any, with_columns: bool = True
) -> Levels | None:
    """Read where a variable's levels lie.

    Args:
        variable: The variable of an open file.
        axes: The roles of its dimensions.
        path: That file, for messages.
        preset: What the user states of the `levels`, the `thickness`, units and standard names.
        mesh: The open mesh file, or None.
        with_columns: Whether to work out the levels of each cell too, and not only the dimension's own coordinate.

    Returns:
        The levels, or None for a field that has no vertical dimension and states no level.
    """
    others = find_aligned_variables(variable, mesh)
    if not axes.layers:
        return _one_level(variable, others, axes, preset)
    found = _find_vertical_coordinate(
        variable, [one for one in others if len(set(one.dims) & set(axes.layers)) == 1], preset, path
    )
    dims = [dim for dim in axes.layers if (dim in found.dims if found else is_vertical_name(dim, of_dimension=True))]
    if len(dims) != 1:
        return None
    dim = dims[0]
    by_name = {one.variable.name: one for one in reversed(others)}
    along = [one for one in (by_name.get(dim), found) if one and dim in one.dims]
    levels = Levels(dim, Vertical(dim, np.arange(axes.sizes[dim], dtype=np.float64), INDEX))
    for beside in [one for one in along if not set(one.dims) & set(axes.cells)]:
        if np.isfinite(values := axes.read_beside(beside, (dim,)).ravel()).all():
            line = as_vertical(beside.variable, values, preset.units, preset.standard_names)
            levels = Levels(dim, line, spans=_stated_spans(beside.variable, values) if line.is_physical else None)
    if not with_columns:
        return levels
    if preset.thickness in by_name and dim in by_name[preset.thickness].dims:
        return _levels_from_thickness(by_name[preset.thickness], axes, dim, levels.line, preset)
    for beside in along:
        other = beside.variable
        levels = _levels_from_formula(other, by_name, axes, levels, preset)
        if set(beside.dims) & set(axes.cells) and attribute(other, "standard_name") not in FORMULAS:
            values = _broadcast_to_columns(axes.read_beside(beside, (dim, *axes.cells)), axes, dim)
            if (columns := as_vertical(other, values, preset.units, preset.standard_names)).is_physical:
                levels = Levels(
                    dim, levels.line, columns, surface=values[-1] if other.name.lower() in SCHISM_HEIGHTS else None
                )
    return _with_ground(levels, others, axes, preset)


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
    clocks = [one for one in variables_in_scope(variable).values() if holds_times(one)]
    for clock in sorted(clocks, key=lambda one: one.name not in own):
        is_validity = clock.name in own or clock.name.lower() in ("time", "times", "xtime")
        dims = [dim for dim in clock.dimensions if dim in axes.sizes]
        if (
            not is_validity
            or "reference" in attribute(clock, "standard_name")
            or not set(dims) <= {*axes.fixed, *axes.samples}
        ):
            continue
        with suppress(InputError, ValueError):  # The latter if it has more times than the field.
            times = read_times(clock, path, tuple(axes.fixed.get(dim, slice(None)) for dim in dims) or ...)
            shape = [axes.sizes[dim] if dim in dims else 1 for dim in axes.samples]
            if not np.isnat(times).all():
                return np.broadcast_to(times.reshape(shape), axes.shape(axes.samples)).ravel()
    return np.full(axes.count, restart_date(dataset), "M8[s]")


def common_date(dates: NDArray[np.datetime64]) -> np.datetime64 | None:
    """Return the date that all samples share, or None if their dates differ or are unknown."""
    return dates[0] if (dates == dates[0]).all() else None


def name_covariate(name: str) -> str:
    """Return a covariate's name in the state: `ELEVATION` for any usual name of that, else the name in lower case."""
    return ELEVATION if name.casefold() in _ELEVATIONS else name.casefold()


def read_covariates(variable: Any, axes: Axes, preset: Preset, mesh: Any) -> dict[str, NDArray]:
    """Read the elevation and the covariates that the user names, where the file or the mesh has them on these cells.

    An elevation that the user does not name must have no dimension of members or times, as a sea's `elevation` is no
    height of the ground.

    Args:
        variable: The analysed variable of an open file.
        axes: The roles of its dimensions.
        preset: Names the wanted `covariates`.
        mesh: The open mesh file, or None.

    Returns:
        Each covariate by its name in the state, in the shape of the cells, with its median where it is missing.
    """
    named = {name_covariate(name) for name in preset.covariates or ()}

    def name_of(other: Any) -> str:
        standard_name = str(other.__dict__.get("standard_name", ""))
        is_sea = standard_name.startswith("sea_")
        return ELEVATION if standard_name in _ELEVATIONS else "" if is_sea and not named else name_covariate(other.name)

    found = {}
    for beside in find_aligned_variables(variable, mesh, lambda other: name_of(other) in {ELEVATION, *named}):
        name = name_of(beside.variable)
        others = {dim for dim in beside.dims if axes.sizes.get(dim, 1) > 1} - set(axes.cells)
        lies_on_cells = set(beside.dims) & set(axes.cells) and not others & set(axes.layers)
        if name not in found and lies_on_cells and (name in named or not others):
            values = np.ma.masked_invalid(axes.read_beside(beside, axes.cells).astype(np.float64))
            if values.count():
                found[name] = np.broadcast_to(values.filled(np.ma.median(values)), axes.cell_shape)
    return found


@dataclass(frozen=True)
class Header:
    """The metadata of one variable in one file.

    Attributes:
        grid: Its horizontal grid.
        shape: The shape of one sample, (*layers, *cells).
        units: Its units, from the preset or the file; empty if neither gives any.
        meaning: What the variable is, such as its CF standard name.
        packing: How the file encodes its values, and so which values it can store.
        labels: The coordinate of each layer dimension that has one.
        levels: Its vertical coordinate, if it has one.
        covariates: The fields on which its errors may depend, by name, each in the shape of the cells.
        mask: The variable that may mark its land, if there is one.
        wet: The cells that hold water in some sample, in a model that wets and dries.
    """

    grid: Grid
    shape: tuple[int, ...]
    units: str
    meaning: Meaning
    packing: Packing
    labels: dict[str, NDArray]
    levels: Levels | None
    covariates: dict[str, NDArray]
    mask: Mask | None = None
    wet: NDArray[np.bool_] | None = None


def read_header(variable: Any, axes: Axes, grid: Grid, path: File, preset: Preset, mesh: Any, is_first: bool) -> Header:
    """Read the metadata of a variable, and refuse one that does not hold numbers.

    Args:
        variable: The variable of an open file.
        axes: The roles of its dimensions.
        grid: Its horizontal grid.
        path: That file, for messages.
        preset: What the user states of the files.
        mesh: The open mesh file, or None.
        is_first: Whether this is the ensemble's first file. Only then are the mask, the covariates and the levels of
            each cell read.
    """
    if not holds_numbers(variable):
        raise InputError(f"{path}: {variable.name} does not hold numbers")
    lines = dimension_coordinates(variable) if axes.layers else {}
    return Header(
        grid=grid,
        shape=axes.field_shape,
        units=units_of(variable, preset.units),
        meaning=meaning_of(variable, path, (preset.standard_names or {}).get(variable.name)),
        packing=packing_of(variable),
        labels={dim: read_values(line, flags=False) for dim, line in lines.items() if dim in axes.layers},
        levels=read_levels(variable, axes, path, preset, mesh, with_columns=is_first),
        mask=find_mask(variable, axes, grid, preset, mesh) if is_first else None,
        covariates=read_covariates(variable, axes, preset, mesh) if is_first else {},
        wet=wet_cells(variable, axes),
    )


def _listed(values: NDArray) -> str:
    return ", ".join(f"{one:g}" for one in values[:4]) + (", …" if len(values) > 4 else "")


def _levels_differ(ours: Levels | None, theirs: Levels | None) -> str | None:
    """Return a phrase that says how two sets of levels differ, or None if they agree or either is unknown."""
    if ours is None or theirs is None or INDEX in (ours.line.units, theirs.line.units):
        return None
    values = theirs.line.in_terms_of(ours.line, None) if ours.line.units else theirs.line.values
    if values is not None and np.allclose(values, ours.line.values, rtol=1e-4, equal_nan=True):
        return None
    return f"its levels differ: they are {_listed(theirs.line.values)}, not {_listed(ours.line.values)}"


def describe_difference(ours: Header | Variable, theirs: Header) -> str | None:
    """Return a phrase that says how the header `theirs` differs from the description `ours`, or None if they agree.

    The shape, units, standard name, levels and layers' labels are compared, but not the grid. What one side omits is no
    difference.
    """
    shape = ours.shape if isinstance(ours, Header) else ours.mask.shape
    if theirs.shape != shape:
        return f"its shape is {theirs.shape}, not {shape}"
    if ours.units and theirs.units and not is_same(theirs.units, ours.units):
        return f"its units are {theirs.units!r}, not {ours.units!r}"
    names = theirs.meaning.standard_name, ours.meaning.standard_name
    if all(names) and names[0] != names[1]:
        return "its standard name is {}, not {}".format(*names)
    if levels := _levels_differ(ours.levels, theirs.levels):
        return levels
    for dim in ours.labels.keys() & theirs.labels.keys() - {ours.levels and ours.levels.dim}:
        if not np.allclose(ours.labels[dim], theirs.labels[dim], equal_nan=True):
            return f"its {dim} is {_listed(theirs.labels[dim])}, not {_listed(ours.labels[dim])}"
    return None
