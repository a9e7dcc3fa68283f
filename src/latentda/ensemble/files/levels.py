"""Read where the levels of a model's field lie, and the date at which it holds."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from cf_xarray.parametric import OCEAN_STDNAME_MAP, TRANSFORM_FROM_STDNAME
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.conventions import attribute, is_vertical, is_vertical_name, visible
from latentda.netcdf.coordinates import Beside, as_vertical, beside_field, choose_coordinates
from latentda.netcdf.files import match_name
from latentda.netcdf.times import holds_times, read_times, restart_date
from latentda.settings import InputError
from latentda.state.units import is_length, is_pressure
from latentda.state.vertical import INDEX, Levels, Vertical

__all__ = ["read_date", "read_levels", "read_sample_dates"]

# Of the terms of CF's formulas, those that carry the result's unit.
_DIMENSIONAL_TERMS = ("depth", "ps", "p0", "orog", "ztop")
# cf-xarray names its result after the terms' standard names, and fails without them. Few models write any, and the
# values do not depend on them.
_STANDARD_NAMES = {
    **OCEAN_STDNAME_MAP["altitude"],
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}


def _by_formula(line: Any, others: list[Beside], axes: Axes, dim: str) -> Vertical | None:
    """From CF's `formula_terms`, by cf-xarray, with the first member's surface."""
    transform = TRANSFORM_FROM_STDNAME.get(attribute(line, "standard_name"))
    names = dict(re.findall(r"(\w+)\s*:\s*(\S+)", attribute(line, "formula_terms")))
    by_name = {one.variable.name: one for one in others}
    order = (dim, *axes.cells)
    if transform is None or not names or not set(names.values()) <= by_name.keys():
        return None
    terms = {}
    for term, name in names.items():
        other, dims, _ = by_name[name]
        values = xr.DataArray(axes.read_beside(other, dims, order, flags=False), dims=order)
        values.attrs["standard_name"] = _STANDARD_NAMES.get(term.lower(), "")
        terms[term.lower()] = values.squeeze([one for one in order if one not in dims])
    stated = [attribute(by_name[name].variable, "units") for term, name in names.items() if term in _DIMENSIONAL_TERMS]
    is_air_pressure = "ps" in terms or ("orog" not in terms and "p0" in terms)
    units = next((one for one in stated if is_length(one) or is_pressure(one)), "Pa" if is_air_pressure else "m")
    try:
        decoded = transform.from_terms(terms).decode()
    except (KeyError, ValueError):
        return None
    whole = decoded.broadcast_like(xr.DataArray(np.empty(axes.shape(order), bool), dims=order)).transpose(*order)
    values = whole.to_numpy().reshape(axes.sizes[dim], -1)
    return Vertical(f"the formula of {line.name}", values, units, None if is_pressure(units) else "up")


def _coordinate(variable: Any, others: list[Beside], preset: Preset, path: Path) -> Beside | None:
    """The one that the user names, or else the best that CF or its name marks as vertical."""
    if not preset.levels:
        return next(iter(choose_coordinates(variable, others, {}).get("depth", ())), None)
    stated = [one for one in others if match_name(one.variable.name, preset.levels)]
    if others and not stated:
        raise InputError(f"state.levels: neither {path} nor the mesh has one of these on the levels of {variable.name}")
    return next(iter(stated), None)


def _one_level(variable: Any, others: list[Beside], axes: Axes, preset: Preset) -> Levels | None:
    """Of a field with no layers, which a coordinate of one value may give."""
    own = {*variable.dimensions, *attribute(variable, "coordinates").split()}
    for other, dims, _ in others:
        if other.size == 1 and other.name in own and is_vertical(other):
            line = as_vertical(other, axes.read_beside(other, dims, (), flags=False).ravel(), preset.units)
            return Levels(None, line) if line.is_physical else None
    return None


def read_levels(variable: Any, axes: Axes, path: Path, preset: Preset, mesh: Any) -> Levels | None:
    """None for a field that has no vertical dimension and states no level."""
    others = beside_field(variable, mesh)
    if not axes.layers:
        return _one_level(variable, others, axes, preset)
    found = _coordinate(variable, [one for one in others if len(set(one.dims) & set(axes.layers)) == 1], preset, path)
    dims = [dim for dim in axes.layers if (dim in found.dims if found else is_vertical_name(dim, of_dimension=True))]
    if len(dims) != 1:
        return None
    dim = dims[0]
    by_name = {one.variable.name: one for one in reversed(others)}
    line = Vertical(dim, np.arange(axes.sizes[dim], dtype=np.float64), INDEX)
    columns = None
    for beside in filter(None, (by_name.get(dim), found)):
        other = beside.variable
        own_dims = beside.dims
        if dim in own_dims and set(own_dims) & set(axes.cells):
            values = axes.read_beside(other, own_dims, (dim, *axes.cells), flags=False)
            whole = np.broadcast_to(values, (axes.sizes[dim], *axes.cell_shape)).reshape(axes.sizes[dim], -1)
            columns = as_vertical(other, whole, preset.units)
        elif dim in own_dims:
            values = axes.read_beside(other, own_dims, (dim,), flags=False).ravel()
            line = as_vertical(other, values, preset.units) if np.isfinite(values).all() else line
            columns = _by_formula(other, others, axes, dim) or columns
    if preset.thickness in by_name and dim in by_name[preset.thickness].dims:
        other, own_dims, _ = by_name[preset.thickness]
        thick = np.nan_to_num(axes.read_beside(other, own_dims, (dim, *axes.cells))).reshape(axes.sizes[dim], -1)
        units = attribute(other, "units")
        columns = Vertical(
            f"the sums of {other.name}", thick.cumsum(0) - thick / 2, units if is_length(units) else "m", "down"
        )
    return Levels(dim, line, columns if columns and columns.is_physical else None)


def read_sample_dates(dataset: Any, variable: Any, axes: Axes, path: Path) -> NDArray[np.datetime64]:
    """The date at which each sample of a file's field holds; NaT where it states none that can be read."""
    own = {*variable.dimensions, *attribute(variable, "coordinates").split()}
    clocks = [one for one in visible(variable).values() if holds_times(one)]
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


def read_date(dataset: Any, variable: Any, axes: Axes, path: Path) -> np.datetime64 | None:
    """The one date of all a file's samples, if they have one."""
    dates = read_sample_dates(dataset, variable, axes, path)
    return dates[0] if (dates == dates[0]).all() else None
