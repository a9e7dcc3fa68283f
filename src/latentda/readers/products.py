"""Read a gridded or swath netCDF product as a table."""

import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import dimension_kind, is_time, named_coordinates, role_of, visible
from latentda.netcdf.coordinates import find_coordinates, in_degrees, units_of
from latentda.netcdf.files import find_variable, match_name, opened, path_of, read_values, walk
from latentda.netcdf.map_projections import projection_of
from latentda.readers.options import ReadingOptions
from latentda.readers.records import MAX_ROWS, Column, Table
from latentda.settings import InputError
from latentda.state.grid import GEOGRAPHIC, PLANAR, Grid, axis_role

__all__ = ["read_product"]

_MAX_VALUES = 2**27
_UNCERTAINTY = re.compile(r"uncert|error|stdev|std_?dev|standard_deviation|sigma|(^|_)(std|err)($|_)")
_log = logging.getLogger(__name__)


class _Records:
    """The entries of a product's variable within a window of its dimensions, and other variables at those entries."""

    def __init__(self, variable: Any, window: dict[str, slice]) -> None:
        self.dims, self.window, self.full_shape = variable.dimensions, window, variable.shape
        self.starts = [window.get(dim, slice(0, None)).start for dim in self.dims]
        shape = [
            len(range(size)[window.get(dim, slice(None))]) for dim, size in zip(self.dims, variable.shape, strict=True)
        ]
        if (size := int(np.prod(shape, dtype=float))) > _MAX_VALUES:
            raise InputError(
                f"{variable.group().filepath()}: {variable.name} has {size:,} values, and the limit is "
                f"{_MAX_VALUES:,}: narrow observed.window, or crop the file"
            )
        self.kept = ~np.isnan(self.spread(variable))
        self.size = size

    def spread(self, other: Any, flags: bool = True) -> NDArray:
        """Another variable, ready to broadcast against ours."""
        if not set(other.dimensions) <= set(self.dims):
            raise InputError(f"{other.name} lies on {other.dimensions}, and the observed variable on {self.dims}")
        values = read_values(other, tuple(self.window.get(dim, slice(None)) for dim in other.dimensions) or ..., flags)
        values = values.transpose([other.dimensions.index(dim) for dim in self.dims if dim in other.dimensions])
        return np.expand_dims(values, [axis for axis, dim in enumerate(self.dims) if dim not in other.dimensions])

    def at(self, values: NDArray) -> NDArray:
        return np.broadcast_to(values, self.kept.shape)[self.kept]

    def indices(self) -> list[NDArray]:
        return [index + start for index, start in zip(np.nonzero(self.kept), self.starts, strict=True)]


def _times(variable: Any, values: NDArray, path: Path) -> NDArray:
    """Numbers in a CF time unit as dates. In a model's calendar they keep their year, month and day."""
    units, calendar = str(variable.__dict__.get("units", "")), str(variable.__dict__.get("calendar", "standard"))
    known = np.isfinite(values)
    numbers = values.astype(np.float64)
    origin = numbers[known].min() if known.any() else 0.0
    distinct, inverse = np.unique(np.where(known, numbers, origin), return_inverse=True)
    is_real = calendar.lower() in ("standard", "gregorian", "proleptic_gregorian")
    try:
        dates: Any = netCDF4.num2date(np.array([origin, origin + 1]) if is_real else distinct, units, calendar)
    except ValueError as error:
        raise InputError(f"{path}: cannot read the times {variable.name}: {error}") from error
    months = np.array([f"{date.year:04d}-{date.month:02d}" for date in dates], "M8[s]")
    seconds = np.array([86400 * (date.day - 1) + 3600 * date.hour + 60 * date.minute + date.second for date in dates])
    if is_real:
        months, seconds = months[0], seconds[0] + np.rint((distinct - origin) * (dates[1] - dates[0]).total_seconds())
    return np.where(known, (months + seconds.astype("m8[s]"))[inverse].reshape(values.shape), np.datetime64("NaT"))


def _time_variable(variable: Any) -> Any:
    fitting = [
        one for one in visible(variable).values() if is_time(one) and set(one.dimensions) <= set(variable.dimensions)
    ]
    named = named_coordinates(variable)
    return max(fitting, key=lambda one: (one.name in named, one.name == "time", one.ndim), default=None)


def _slices(variable: Any, observed: ReadingOptions, path: Path) -> dict[str, slice]:
    """The part of a time axis that the window covers, so that no more is read."""
    clock, window = _time_variable(variable), observed.time_window()
    if window is not None and clock is None:
        raise InputError(f"{path}: {variable.name} has no times, so observed.window cannot pick among them")
    for dim, size in zip(variable.dimensions, variable.shape, strict=True):
        if size > 1 and variable.ndim > 2 and dimension_kind(dim, visible(variable)) == "time" and window is None:
            raise InputError(f"{path} holds {size} times: pick some with observed.window=[start,stop]")
    if window is None or clock.ndim != 1:
        return {}
    inside = np.flatnonzero(window.holds(_times(clock, read_values(clock), path)))
    return {clock.dimensions[0]: slice(int(inside.min()), int(inside.max()) + 1) if len(inside) else slice(0, 0)}


def _observed_variable(dataset: Any, observed: ReadingOptions, known: Collection[str], path: Path) -> Any:
    if observed.value or (observed.variable and find_variable(dataset, observed.variable, path, required=False)):
        return find_variable(dataset, observed.value or observed.variable or "", path)
    fields = [
        one
        for one in walk(dataset)
        if one.ndim and one.name not in one.dimensions and not role_of(one) and not is_time(one)
    ]
    matching = [one for one in fields if match_name(one.name, list(known)) and "mask" not in one.name.lower()]
    if len(matching) != 1:
        raise InputError(
            f"{path}: say which variable is observed with observed.value, and of what with observed.variable; "
            f"it has {', '.join(path_of(one) for one in fields[:20])}"
        )
    return matching[0]


def _uncertainty(dataset: Any, variable: Any, observed: ReadingOptions, path: Path) -> Any:
    """The variable that the user names, or the only one beside the value that is named like an uncertainty."""
    if isinstance(observed.error_std, str):
        return find_variable(dataset, observed.error_std, path)
    beside = [
        one for one in visible(variable).values() if one.dimensions == variable.dimensions and one.name != variable.name
    ]
    likely = [
        one for one in beside if _UNCERTAINTY.search(f"{one.name} {one.__dict__.get('standard_name', '')}".lower())
    ]
    linked = [one for one in likely if one.name in str(variable.__dict__.get("ancillary_variables", "")).split()]
    if len(linked or likely) != 1:
        choices = f" ({', '.join(one.name for one in likely)})" if likely else ""
        raise InputError(
            f"{path}: give the error of {variable.name} with observed.error_std, a number or a variable{choices}"
        )
    _log.info("%s: taking %s as the error; observed.error_std says otherwise.", path, (linked or likely)[0].name)
    return (linked or likely)[0]


def _positions(variable: Any, records: _Records, observed: ReadingOptions, path: Path) -> tuple[dict, dict, Grid]:
    """Coordinates and their units. A dimension with none is given by its index."""
    columns, units = {}, {}
    for role, (other, _) in find_coordinates(variable, (), None, path).items():
        columns[role] = records.at(records.spread(other, flags=False)).astype(np.float64)
        units[role] = units_of(other, observed.units, role)
    if set(GEOGRAPHIC) <= columns.keys() and np.isfinite(columns["lat"]).any():
        columns |= in_degrees(columns, {role: units[role] for role in GEOGRAPHIC}, str(path), "observed.units")
    indexed = {}
    for dim, size, index in zip(records.dims, records.full_shape, records.indices(), strict=True):
        line = visible(variable).get(dim)
        if axis_role(dim) in columns or dimension_kind(dim, visible(variable)) == "time":
            continue
        if line is not None and line.dimensions == (dim,) and np.dtype(line.dtype).kind in "fiu":
            columns[axis_role(dim)] = read_values(line, flags=False).astype(np.float64)[index]
        else:
            columns[axis_role(dim)], indexed[axis_role(dim)] = index.astype(np.float64), size
    planar = {role: columns[role] for role in PLANAR if role in columns}
    grid = Grid(
        tuple(indexed.values()),
        tuple(indexed),
        planar,
        tuple(indexed),
        units.get("x", ""),
        {},
        {},
        projection_of(variable),
    )
    return columns, {role: units[role] for role in PLANAR if role in units}, grid


def read_product(path: Path, observed: ReadingOptions, known: Collection[str]) -> Table:
    """One row for each value that is neither missing nor flagged. `known` are the names that can be observed."""
    with opened(path) as dataset:
        variable = _observed_variable(dataset, observed, known, path)
        records = _Records(variable, _slices(variable, observed, path))
        dropped = {"missing or flagged": records.size - int(records.kept.sum())}
        for name, accepted in (observed.accept or {}).items():
            before = int(records.kept.sum())
            records.kept &= np.isin(records.spread(find_variable(dataset, name, path), flags=False), accepted)
            dropped[f"not accepted by {name}"] = before - int(records.kept.sum())
        if (count := int(records.kept.sum())) > MAX_ROWS:
            raise InputError(f"{path} has {count:,} observations, and the limit is {MAX_ROWS:,}: crop or thin it first")
        positions, units, grid = _positions(variable, records, observed, path)
        columns: dict[str, Column] = {**positions, "value": records.at(records.spread(variable))}
        units["value"] = units_of(variable, observed.units, "value")
        if not isinstance(observed.error_std, float):
            spread = _uncertainty(dataset, variable, observed, path)
            errors = records.at(records.spread(spread))
            if is_variance := "variance" in f"{spread.name} {spread.__dict__.get('standard_name', '')}".lower():
                _log.info("%s: %s is a variance, so its root is taken.", path, spread.name)
            columns["error_std"] = np.sign(errors) * np.sqrt(np.abs(errors)) if is_variance else errors
            units["error_std"] = "" if is_variance else units_of(spread, observed.units, "error_std")
        if observed.window is not None:
            clock = _time_variable(variable)
            columns["time"] = records.at(_times(clock, records.spread(clock), path))
        columns["variable"] = pd.Categorical.from_codes(
            np.zeros(count, np.int8), pd.Index([observed.variable or variable.name])
        )
        lines = np.ravel_multi_index(records.indices(), records.full_shape)
    return Table(path, lines, columns, units=units, grid=grid, dropped=dropped)
