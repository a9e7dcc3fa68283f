"""List the observed values of a netCDF file, and find where and when each of them was observed.

`Entries` matches the file's other variables to those values, whether they lie on a grid, a swath or CF's ragged arrays.
The functions below it choose the coordinate variables, and read them as the positions, depths, times and periods of the
records. The reader of netCDF products builds on both.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import (
    attribute,
    dimension_kind,
    holds_numbers,
    is_vertical,
    named_coordinates,
    role_of,
    variables_in_scope,
)
from latentda.netcdf.coordinates import (
    AlignedVariable,
    as_vertical,
    choose_coordinates,
    in_degrees,
    other_datum,
    projection_of,
    units_of,
)
from latentda.netcdf.files import find_variable, path_of, read_values, walk
from latentda.netcdf.times import holds_times, read_dates, read_period, read_times, time_method
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import MAX_ROWS, check_rows
from latentda.settings import InputError, warn
from latentda.state.grid import GEOGRAPHIC, PLANAR, Grid, Vertical, axis_role
from latentda.state.units import conversion

__all__ = [
    "IODA_VALUES",
    "MAX_VALUES",
    "Entries",
    "check_count",
    "find_record_coordinates",
    "find_unlocated_axes",
    "read_periods",
    "read_positions",
    "read_record_times",
    "read_verticals",
    "time_slices",
]

MAX_VALUES = 2**27
# IODA's files have this group of observed values. The names of its groups of errors, flags and H(x) begin as follows.
IODA_VALUES = "ObsValue"
_IODA_PREFIXES = "Obs", "hofx", "Pre", "Effective"
_log = logging.getLogger(__name__)

# GHRSST's delay of each pixel after the file's reference time.
_DELAY = "sst_dtime"
_read_coordinate = partial(read_values, flags=False)
_ADJUSTED = "_ADJUSTED"

# The coordinate variables by role: one each, but any number for `depth`, as a sonde has both pressure and height.
Whereabouts = dict[str, list[Any]]


def check_count(path: Path, name: str, count: int, most: int = MAX_VALUES) -> None:
    """Refuse a variable whose `count` of values is above `most`. Call this before reading any of them."""
    if count > most:
        raise InputError(
            f"{path}: {name} has {count:,} values, and the limit is {most:,}: narrow observed.window, or crop the file"
        )


@dataclass
class Entries:
    """The values of the observed variable in an open file, and the means to read other variables at each of them.

    An entry is one value that lies within the window and is not missing.

    Attributes:
        dataset, path, observed: The open file, its name, and the settings with which it is read.
        variable: The observed variable.
        window: The slice to read, for some of the variable's dimensions.
        keeps_missing: Missing values are entries too, as in a table.
        values: The value of each entry, shape (entry,).
        indices: The index of each entry along each dimension, by the dimension's name. A ragged array adds the
            dimensions of its profiles, stations or trajectories.
        sizes: The full length of each of those dimensions.
        missing: How many values within the window were left out as missing.
    """

    dataset: Any
    path: Path
    observed: ReadingOptions
    variable: Any
    window: dict[str, slice]
    keeps_missing: bool = False

    def __post_init__(self) -> None:
        variable = self.variable
        self.sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        if len(self.sizes) < variable.ndim:
            raise InputError(f"{self.path}: {variable.name} repeats a dimension, in {variable.dimensions}")
        self._check_size(variable, MAX_ROWS if self.keeps_missing else MAX_VALUES)
        values = np.atleast_1d(read_values(variable, self._slices(variable.dimensions)))
        present = ~np.isnan(values) | self.keeps_missing
        if not self.observed.accept:  # What that leaves out does not count towards the limit.
            check_rows(self.path, present.sum())
        self.values = values[present]
        self.missing = values.size - len(self.values)
        self._starts = Counter({dim: part.start for dim, part in self.window.items()})
        self.indices = {dim: at + self._starts[dim] for dim, at in zip(self.sizes, present.nonzero(), strict=False)}
        while self._join_instances():
            pass

    def __len__(self) -> int:
        return len(self.values)

    def find(self, name: str, required: bool = True) -> Any:
        """Return another variable of the file by its name or path, or None if there is none and none is `required`."""
        return find_variable(self.dataset, name, self.path, required)

    def keep(self, chosen: NDArray[np.bool_]) -> None:
        """Keep only the entries that a mask chooses, and refuse the file if those are still too many."""
        check_rows(self.path, chosen.sum())
        self.values = self.values[chosen]
        self.indices = {dim: index[chosen] for dim, index in self.indices.items()}

    def _slices(self, dims: tuple[str, ...]) -> Any:
        """Return the index that selects the window from a variable with these dimensions."""
        return tuple(self.window.get(dim, slice(None)) for dim in dims) or ...

    @property
    def flat(self) -> NDArray[np.int64]:
        """The index of each entry in the flattened variable."""
        own = [self.indices[dim] for dim in self.variable.dimensions]
        return np.ravel_multi_index(own, self.variable.shape) if own else np.zeros(len(self), np.int64)

    def _join_instances(self) -> bool:
        """Add one dimension of profiles, stations or trajectories to `indices`, and return whether there was one left.

        A ragged array (CF 9.3) links its samples to such a dimension by a count variable or by an index variable.
        """
        for other in variables_in_scope(self.variable).values():
            samples = attribute(other, "sample_dimension")
            instances = attribute(other, "instance_dimension")
            if other.ndim != 1:
                continue
            if samples in self.indices and other.dimensions[0] not in self.indices:
                self._check_size(other)
                counts = np.nan_to_num(_read_coordinate(other, ...))
                instance = np.searchsorted(counts.cumsum(), self.indices[samples], "right")
                if counts.min(initial=0) < 0 or counts.sum() > self.sizes[samples]:
                    instance[:] = other.size
                self._add_dimension(other, other.dimensions[0], other.size, instance)
                return True
            dims = other.group().dimensions
            if instances in dims and instances not in self.indices and other.dimensions[0] in self.indices:
                self._add_dimension(other, instances, len(dims[instances]), self.at(other))
                return True
        return False

    def _add_dimension(self, source: Any, dim: str, size: int, instance: NDArray) -> None:
        """Record each entry's index `instance` along a further dimension, as the variable `source` gives it."""
        if not ((instance >= 0) & (instance < size)).all():
            raise InputError(f"{self.path} is damaged: {source.name} does not give every value its place along {dim}")
        self.sizes[dim] = size
        self.indices[dim] = instance.astype(np.int64)

    def _dims_of(self, other: Any, text: bool) -> tuple[str, ...]:
        """Return another variable's dimensions. With `text`, a last one that spells a word is left out."""
        return other.dimensions[:-1] if text and np.dtype(other.dtype).kind == "S" else other.dimensions

    def fits(self, other: Any, text: bool = False) -> bool:
        """Return whether another variable has a value for each entry. With `text`, characters may spell a word."""
        sizes = zip(self._dims_of(other, text), other.shape, strict=False)
        return all(size in (1, self.sizes.get(dim)) for dim, size in sizes)

    def adopt(self, other: Any) -> bool:
        """Pair a variable with the observed one by shape, since some files give the same dimensions different names.

        Return whether it was paired. That needs equal shapes, and that the whole variable is read, with no window.
        """
        if other.shape != self.variable.shape or self.window:
            return False
        for theirs, ours in zip(other.dimensions, self.variable.dimensions, strict=True):
            self.sizes.setdefault(theirs, self.sizes[ours])
            self.indices.setdefault(theirs, self.indices[ours])
        _log.info("%s: %s has the shape of %s, and is paired with it.", self.path, other.name, self.variable.name)
        return True

    def at(self, other: Any, read: Callable[[Any, Any], NDArray] = _read_coordinate, text: bool = False) -> NDArray:
        """Return the value of another variable at each entry, shape (entry, *). One that does not fit is refused.

        Args:
            other: The variable to read.
            read: Reads a part of it, given the variable and an index, and may add trailing axes. The default gives
                floats with NaN for what is missing.
            text: If the variable holds characters, its last dimension spells a word.
        """
        if not self.fits(other, text):
            raise InputError(
                f"{self.path}: {path_of(other)} lies on {other.dimensions}, and the observed variable on "
                f"{self.variable.dimensions}"
            )
        self._check_size(other)
        dims = self._dims_of(other, text)
        return self._pick(read(other, self._slices(dims)), dims)

    def along(self, other: Any, extra: str) -> NDArray:
        """Return the entries' values of a variable that has the further dimension `extra`, shape (entry, extra)."""
        self._check_size(other)
        values = np.moveaxis(read_values(other, self._slices(other.dimensions)), other.dimensions.index(extra), -1)
        return self._pick(values, [dim for dim in other.dimensions if dim != extra])

    def _pick(self, values: NDArray, dims: Sequence[str]) -> NDArray:
        """Return the value at each entry, from an array that covers the window and whose first axes are `dims`."""
        sizes = zip(dims, values.shape, strict=False)
        index = tuple(0 if size == 1 else self.indices[dim] - self._starts[dim] for dim, size in sizes)
        return np.broadcast_to(values[index], (len(self), *values.shape[len(dims) :]))

    def _check_size(self, other: Any, most: int = MAX_VALUES) -> None:
        """Refuse a variable that has too many values within the window."""
        sizes = zip(other.dimensions, other.shape, strict=True)
        count = math.prod(len(range(size)[self.window.get(dim, slice(None))]) for dim, size in sizes)
        check_count(self.path, other.name, count, most)


def _dates_of(variable: Any, path: Path, clock: Any, index: Any = ...) -> NDArray[np.datetime64]:
    """Return the times of the coordinate `clock` for which a variable's values stand.

    A time at the edge of its cell may move to the middle, as in `read_dates`. It stays in a GHRSST file, because each
    pixel's delay counts from the time as it is stated.
    """
    if _DELAY in variables_in_scope(variable):
        return read_times(clock, path, index)
    return read_dates(clock, path, index, is_mean=time_method(variable) == "mean")


def time_slices(variable: Any, observed: ReadingOptions, path: Path) -> dict[str, slice]:
    """Return the slice of a variable's time dimension that `observed.window` covers, so that no more is read.

    The result maps the dimension's name to the slice, and is empty if the whole variable must be read. A variable with
    several times and over two dimensions is refused if no window is set.
    """
    window = observed.time_window()
    variables = variables_in_scope(variable)
    for dim, size in zip(variable.dimensions, variable.shape, strict=True):
        if size == 1 or dimension_kind(dim, variables) != "time":
            continue
        if window is None and variable.ndim > 2:
            raise InputError(f"{path} holds {size} times: pick some with observed.window=[start,stop]")
        clock = variables.get(dim)
        is_only_clock = "time" not in (observed.coordinates or {}) and _DELAY not in variables
        if window and is_only_clock and clock is not None and clock.dimensions == (dim,) and holds_times(clock):
            check_count(path, dim, size)
            times = _dates_of(variable, path, clock)
            if inside := np.flatnonzero(window.holds(times)).tolist():
                return {dim: slice(inside[0], inside[-1] + 1)}
            if len(known := times[~np.isnat(times)]):
                _log.info("%s: its times, from %s to %s, are outside the window.", path, known.min(), known.max())
            return {dim: slice(0, 0)}
    return {}


def _has_better_argo_version(other: Any, variable: Any) -> bool:
    """Return whether a coordinate is passed over for its raw or adjusted counterpart, which suits the variable better.

    Argo's adjusted values go with the adjusted pressure, though only the raw pressure is marked as the axis.
    """
    is_alike = other.name.endswith(_ADJUSTED) == variable.name.endswith(_ADJUSTED)
    twin = other.name + _ADJUSTED if variable.name.endswith(_ADJUSTED) else other.name.removesuffix(_ADJUSTED)
    return not is_alike and twin in other.group().variables and other.name not in named_coordinates(variable)


def _choose_coordinates(entries: Entries) -> Whereabouts:
    """Return the best coordinates among the variables that fit the entries. Those of other groups come last."""
    variable = entries.variable
    found = []
    in_sight = {path_of(one) for one in variables_in_scope(variable).values()}
    is_ioda = any(one.group().name == IODA_VALUES for one in walk(entries.dataset))
    for other in walk(entries.dataset):
        is_bottom = attribute(other, "standard_name").startswith("sea_floor")
        is_sibling_value = is_ioda and other.group().name.startswith(_IODA_PREFIXES)
        is_ruled_out = is_bottom or is_sibling_value or path_of(other) == path_of(variable)
        if not is_ruled_out and not _has_better_argo_version(other, variable) and entries.fits(other, text=True):
            found.append(AlignedVariable(other, other.dimensions, (path_of(other) in in_sight,)))
    return {role: [one.variable for one in best] for role, best in choose_coordinates(variable, found, {}).items()}


def _log_finer_depths(entries: Entries, taken: list[Any]) -> None:
    """Log the vertical coordinates that have more values than those `taken`, as the user may prefer one of them.

    A mooring may mark its nominal depth as the axis, and also record how far the current pulled it down.
    """
    if not taken or any(map(other_datum, taken)):
        return
    most = max(one.size for one in taken)
    others = [one for one in variables_in_scope(entries.variable).values() if one.name != entries.variable.name]
    if finer := [one.name for one in others if one.size > most and is_vertical(one) and entries.fits(one)]:
        _log.info(
            "%s: observed.coordinates={depth:NAME} would take a depth that varies more: %s.",
            *(entries.path, ", ".join(finer)),
        )


def find_record_coordinates(entries: Entries, by_user: Mapping[Any, str | None]) -> Whereabouts:
    """Return the coordinate variables of the entries by role, and log which were chosen.

    Each role has one variable, except `depth`, which may have several.

    Args:
        entries: The observed values of an open file.
        by_user: The names of the variables that the user gives, by role. None makes that role be ignored.
    """
    variable = entries.variable
    path = entries.path
    stated = {role: [entries.find(name)] if name else [] for role, name in by_user.items()}
    for other in chain(*stated.values()):
        if not entries.fits(other, text=True):
            entries.adopt(other)
    found = _choose_coordinates(entries) | stated
    if not {"lat", "lon", "y"} & found.keys():
        adopted = [entries.adopt(other) for other in walk(entries.dataset) if role_of(other) in GEOGRAPHIC]
        found = _choose_coordinates(entries) | stated if any(adopted) else found
    for role in (*GEOGRAPHIC, "time"):
        if len(tied := found.get(role, [])) > 1:
            names = " or ".join(map(path_of, tied))
            if role != "time" and tied[0].size > 1:
                raise InputError(
                    f"{path}: {variable.name} could lie at {names}: say observed.coordinates={{{role}:NAME}}"
                )
            warn(f"{path}: the {role} could be {names}; the first is taken, and observed.coordinates says otherwise")
    found = {role: best if role == "depth" else best[:1] for role, best in found.items() if best}
    if found:
        listed = ", ".join(f"{role} {' or '.join(map(path_of, best))}" for role, best in found.items())
        _log.info("%s: %s lies at %s.", path, path_of(variable), listed)
    if "depth" not in stated:
        _log_finer_depths(entries, found.get("depth", []))
    return found


def find_unlocated_axes(entries: Entries, found: Whereabouts) -> list[str]:
    """Return the column names of the dimensions along which no position, depth or time varies, such as a frequency.

    Only grids are checked, as the samples of a ragged array or a list may well share all three.
    """
    variable = entries.variable
    placing = [one for one in chain(*found.values()) if not other_datum(one)]
    spanned = {dim for one in placing for dim in one.dimensions}
    is_paired_by_shape = any(one.shape == variable.shape for one in placing)
    if variable.ndim < 2 or is_paired_by_shape:
        return []
    return [axis_role(dim) for dim in variable.dimensions if dim not in spanned]


def read_positions(entries: Entries, found: Whereabouts) -> tuple[dict[str, NDArray], dict[str, str], Grid]:
    """Read the horizontal position of each entry from the coordinate variables that were `found`.

    Returns:
        The columns, the units of `x` and `y`, and the product's grid. The columns are `x`, `y`, `lat` and `lon` as far
        as the file has them, with the last two in degrees. Every other dimension but time adds a column of its
        coordinate, or else of the index along it. The grid holds the projection and those indexed dimensions.
    """
    variable = entries.variable
    columns = {}
    units = {}
    for role in (*PLANAR, *GEOGRAPHIC):
        if role in found:
            columns[role] = entries.at(found[role][0]).astype(np.float64)
            units[role] = units_of(found[role][0], entries.observed.units, role)
    if set(GEOGRAPHIC) <= columns.keys() and np.isfinite(columns["lat"]).any():
        columns |= in_degrees(columns, {role: units[role] for role in GEOGRAPHIC}, str(entries.path), "observed.units")
    indexed = {}
    variables = variables_in_scope(variable)
    for dim in variable.dimensions:
        line = variables.get(dim)
        role = axis_role(dim)
        if role in columns or dimension_kind(dim, variables) == "time":
            continue
        if line is not None and line.dimensions == (dim,) and holds_numbers(line):
            columns[role] = entries.at(line).astype(np.float64)
        else:
            columns[role] = entries.indices[dim].astype(np.float64)
            indexed[role] = entries.sizes[dim]
    grid = Grid(
        shape=tuple(indexed.values()),
        axes=tuple(indexed),
        coordinates={role: columns[role] for role in PLANAR if role in columns},
        indexed=tuple(indexed),
        units=units.get("x", ""),
        projection=projection_of(variable),
    )
    return columns, {role: units[role] for role in PLANAR if role in units}, grid


def read_verticals(entries: Entries, coordinates: list[Any]) -> list[Vertical]:
    """Return the values of each of some vertical coordinates at the entries, with their unit and direction."""
    return [as_vertical(other, entries.at(other), entries.observed.units) for other in coordinates]


def read_periods(entries: Entries, found: Whereabouts) -> NDArray | None:
    """Return the start and the end of the time for which each entry stands, shape (entry, 2), or None if not stated."""
    if "time" not in found or (period := read_period(found["time"][0], entries.path)) is None:
        return None
    return entries.at(found["time"][0], lambda _, index: period[index])


def read_record_times(entries: Entries, found: Whereabouts) -> tuple[NDArray | None, str]:
    """Return the time of each entry, including GHRSST's delay of each pixel.

    Times that cannot be read are an error if the user has set a window or named the time, and otherwise a warning.

    Returns:
        The times, or None if there are none that can be read; and the reason why they could not be read if the file has
        several, or else "".
    """
    if "time" not in found:
        return None, ""
    (clock,) = found["time"]
    try:
        times = entries.at(clock, partial(_dates_of, entries.variable, entries.path), text=True)
    except InputError as error:
        if entries.observed.window is not None or "time" in (entries.observed.coordinates or {}):
            raise
        warn(f"{error}, so they are not used")
        return None, str(error) if pd.Series(entries.at(clock)).nunique() > 1 else ""
    delay = variables_in_scope(entries.variable).get(_DELAY)
    if delay is None or not entries.fits(delay):
        return times, ""
    factor, _ = conversion(attribute(delay, "units"), "s", f"{entries.path}: {_DELAY}")
    return times + np.rint(factor * entries.at(delay, read_values)).astype("m8[s]"), ""  # NaN becomes NaT.
