"""Read observations from a netCDF file or a Dataset, which is called a product here.

It may hold a grid, a swath, or CF's points, stations, tracks and profiles. `read_product` picks the observed variable,
and returns one record for each of its values, with its position, time, error, bias, flags and any stored H(x). CF links
such variables by the attribute `ancillary_variables`. GHRSST, Argo and IODA give them fixed names instead.
"""

import logging
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import (
    ancillary_names,
    attribute,
    holds_numbers,
    is_time,
    is_vertical,
    role_of,
    variables_in_scope,
)
from latentda.netcdf.coordinates import read_labels, units_of
from latentda.netcdf.files import (
    find_variable,
    join_characters,
    match_name,
    opened,
    packing_of,
    path_of,
    read_stored,
    read_values,
    walk,
)
from latentda.netcdf.in_memory import File
from latentda.netcdf.times import holds_times, meaning_of, read_dates, read_times
from latentda.observations.observation_set import constant_column
from latentda.observations.readers.columns import assign_roles
from latentda.observations.readers.entries import (
    IODA_VALUES,
    MAX_VALUES,
    Entries,
    check_count,
    find_record_coordinates,
    find_unlocated_axes,
    read_periods,
    read_positions,
    read_record_times,
    read_verticals,
    time_slices,
)
from latentda.observations.readers.flags import Flag, FlagMeaning, flagged_records, is_flag_name, says_bad
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import (
    MAX_ROWS,
    Column,
    Records,
    as_column,
    as_names,
    column_name,
    member_names,
)
from latentda.settings import InputError
from latentda.state.grid import GEOGRAPHIC, PLANAR
from latentda.state.units import Meaning, conversion, is_convertible, salinity_units, variance_factor

__all__ = ["is_table", "read_product", "time_span"]

# The first of these groups that a file has is used, so the results of JEDI's filters come before the provider's own.
_IODA_FLAGS = ("EffectiveQC0", "EffectiveQC", "PreQC")
_IODA_ERRORS = ("EffectiveError0", "EffectiveError", "ObsError")
_IODA_NAMES = {
    "waterTemperature": "sea_water_temperature",
    "waterPotentialTemperature": "sea_water_potential_temperature",
    "salinity": "sea_water_practical_salinity",
    "windEastward": "eastward_wind",
    "windNorthward": "northward_wind",
    "waterZonalVelocity": "eastward_sea_water_velocity",
    "waterMeridionalVelocity": "northward_sea_water_velocity",
}
_IODA_MEMBERS = ("hofx0_*", "hofx_*")
_GHRSST_QUALITY = "quality_level"
_GHRSST_LEAST_USABLE = 3
# Argo's reference table 2, which OceanSITES and Copernicus share: probably bad, bad, and missing.
_ARGO_BAD = (3, 4, 9)
_FLAG_SUFFIXES = ("_qc", "_quality_control", "_qc_agg", "_qc_flag", "_quality_flag", "_quality_level")
_UNCERTAINTY = re.compile(
    r"uncert|error|stdev|std_?dev|standard_deviation|sigma(?!_?(0|t|theta))|(^|_)(std|sd|err)($|_)"
)
_IODA_BIASES = ("ObsBias0", "ObsBias")
_NO_BIAS = re.compile(r"correct|adjust|applied|remov|flag")
_log = logging.getLogger(__name__)

# A file with one of these beside its `value` is a table.
_TABLE_COLUMNS = {"variable", "name", "step"}
# A swath's pixels may have been observed this long before or after the times that its file states.
_MARGIN = np.timedelta64(1, "D")
_CHANNELS = ("channel", "nchans", "channels")


def _in_group(variable: Any, groups: tuple[str, ...]) -> Any:
    """Return the namesake of an IODA variable from the first of some groups that has one, or None.

    IODA keeps the error, the flags and the bias of `ObsValue/name` under the same name in other groups.
    """
    if variable.group().name != IODA_VALUES:
        return None
    siblings = [one for one in map(variable.group().parent.groups.get, groups) if one is not None]
    return next((one[variable.name] for one in siblings if variable.name in one.variables), None)


def _belongs_elsewhere(other: Any, variable: Any, neighbours: list[Any]) -> bool:
    """Return whether `other` describes one of the `neighbours` and not `variable`, by a link or by its names."""
    if any(other.name in ancillary_names(one) for one in neighbours if one.name != variable.name):
        return True
    words = f"_{other.name.lower()}_"
    namesakes = [one.name for one in neighbours if one.name != other.name and f"_{one.name.lower()}_" in words]
    if namesakes:
        return max(namesakes, key=len) != variable.name
    theirs = attribute(other, "standard_name").split()
    ours = attribute(variable, "standard_name").split()
    return len(theirs) > 1 and bool(ours) and theirs[0] != ours[0]


def _find_error(entries: Entries) -> Any:
    """Return the variable that holds the errors of the observed one.

    That is the one that `observed.error_std` names, or IODA's. Otherwise it must be the only variable that is named
    like an uncertainty and does not belong to another variable, or the file is refused.
    """
    variable = entries.variable
    path = entries.path
    if isinstance(name := entries.observed.error_std, str):
        return entries.find(name)
    neighbours = [one for one in variables_in_scope(variable).values() if one.dimensions == variable.dimensions]
    likely = [
        one
        for one in neighbours
        if one.name != variable.name
        and holds_numbers(one)
        and "flag_meanings" not in one.__dict__
        and _UNCERTAINTY.search(f"{one.name} {attribute(one, 'standard_name')}".lower())
    ]
    ours = [one for one in likely if one.name in ancillary_names(variable)]
    ours = ours or [one for one in likely if not _belongs_elsewhere(one, variable, neighbours)]
    if (in_group := _in_group(variable, _IODA_ERRORS)) is not None:
        ours = [in_group]
    if len(ours) != 1:
        choices = f" ({', '.join(one.name for one in likely)})" if likely else ""
        raise InputError(
            f"{path}: give the error of {variable.name} with observed.error_std, a number or a variable{choices}"
        )
    _log.info("%s: taking %s as the error; observed.error_std says otherwise.", path, path_of(ours[0]))
    return ours[0]


def _find_bias(entries: Entries) -> Any:
    """Return the variable that states the bias of the observed one, or None if no bias remains to be subtracted.

    None remains in values whose name or description calls them corrected. IODA's bias is not used with stored H(x),
    because JEDI has included it there already.
    """
    variable = entries.variable
    described = " ".join([variable.name, attribute(variable, "long_name"), attribute(variable, "comment")]).lower()
    if re.search(r"(?<!not )(?<!un)(de-?biased|bias[ _-](corrected|adjusted|removed))|^adjusted_", described):
        return None
    names = [f"{variable.name}_bias", *(name for name in ancillary_names(variable) if "bias" in name.lower())]
    names = [name for name in names if not _NO_BIAS.search(name.lower().removeprefix(variable.name.lower()))]
    names = [name for name in names if not _UNCERTAINTY.search(name.lower())]
    if re.search(r"(?i)sst|sea_surface_(\w+_)?temperature", f"{variable.name} {attribute(variable, 'standard_name')}"):
        names.append("sses_bias")
    stated = [variables_in_scope(variable).get(name) for name in names]
    stated.append(None if entries.observed.hofx else _in_group(variable, _IODA_BIASES))
    return next((one for one in stated if one is not None and holds_numbers(one) and entries.fits(one)), None)


def _read_codes(variable: Any, index: Any) -> NDArray:
    """Return the codes of a flag as numbers or as text, with none treated as missing.

    A flag's fill value is one of its codes, and often the one that means that no flag is raised.
    """
    codes = read_stored(variable, index)
    if holds_numbers(variable):
        packing = packing_of(variable)
        codes = codes.astype(packing.kind)
        codes = codes if (packing.scale, packing.offset) == (1, 0) else codes * packing.scale + packing.offset
    return codes if codes.dtype.kind in "fiu" else np.char.strip(codes.astype(str))


def _listed_numbers(variable: Any, key: str) -> list[Any]:
    """Return the numbers in an attribute as a list, also where the file writes them as text."""
    given = variable.__dict__.get(key, [])
    if isinstance(given, str):
        return [int(word) for word in re.findall(r"-?\d+", given)]
    return np.atleast_1d(given).tolist()


def _read_flag_meanings(variable: Any) -> list[FlagMeaning]:
    """Return a flag's `flag_meanings`, each with its value and its mask.

    The list is empty if those attributes differ in length, as they could then be paired wrongly.
    """
    names = attribute(variable, "flag_meanings").replace(",", " ").split()
    values = _listed_numbers(variable, "flag_values")
    masks = _listed_numbers(variable, "flag_masks")
    if {len(one) for one in (values, masks) if one} != {len(names)}:
        return []
    return [FlagMeaning(*meaning) for meaning in zip_longest(names, values, map(int, masks))]


def _read_flag(other: Any, entries: Entries) -> Flag:
    """Return a flag variable's code at each entry, with the meanings that the file states.

    Where the rules of IODA, GHRSST or Argo say which codes are bad, the result's `bad` marks those entries.
    """
    codes = entries.at(other, _read_codes)
    flag = Flag(path_of(other), codes, _read_flag_meanings(other))
    bad = None
    if other.group().name in _IODA_FLAGS:
        bad = (codes != 0) & (codes != other.__dict__.get("_FillValue", 0))
    elif other.name == _GHRSST_QUALITY and flag.called_bad() is None:
        bad = codes < _GHRSST_LEAST_USABLE
    elif flag.meanings:
        return flag
    elif re.search("argo|oceansites", attribute(other, "conventions").lower()) or (
        codes.dtype.kind == "U" and other.name.lower().endswith("_qc")
    ):
        bad = np.isin(flag.numbers, _ARGO_BAD)
    elif (words := attribute(other, "flag_meanings").split()) and not any(map(says_bad, words)):
        bad = np.zeros(len(codes), bool)  # However its lists pair up, they call nothing bad.
    return replace(flag, bad=bad)


def _read_flags(entries: Entries, coordinates: Iterable[Any]) -> NDArray[np.bool_]:
    """Return which entries are left out by `observed.accept`, or by the flags of the values and their `coordinates`."""
    variable = entries.variable
    chosen = {
        path_of(other := entries.find(name)): (_read_flag(other, entries), accepted)
        for name, accepted in (entries.observed.accept or {}).items()
    }
    wanted = {_GHRSST_QUALITY, "position_qc"}
    for owner in variable, *coordinates:
        linked = *ancillary_names(owner), f"qc_{owner.name}", *(owner.name + suffix for suffix in _FLAG_SUFFIXES)
        wanted.update(map(str.lower, linked))
    taken = {path_of(variable), *chosen}
    own, others = [], []
    for other in variables_in_scope(variable).values():
        is_flag = other.__dict__.keys() & {"flag_meanings", "flag_masks"} or is_flag_name(other.name)
        if is_flag and "stdev" not in other.name and path_of(other) not in taken and entries.fits(other):
            if other.name.lower() in wanted:
                own.append(_read_flag(other, entries))
            else:
                others.append(path_of(other))
    if (in_group := _in_group(variable, _IODA_FLAGS)) is not None and path_of(in_group) not in taken:
        own.append(_read_flag(in_group, entries))
    return flagged_records(entries.path, len(entries), list(chosen.values()), own, others)


def _read_names(variable: Any, index: Any) -> NDArray:
    """Return a variable's names or numbers, with single characters joined into names along its last dimension."""
    if np.dtype(variable.dtype).kind == "S":
        return join_characters(read_stored(variable, index))
    return _read_codes(variable, index)


def _read_stations(entries: Entries, name: str) -> pd.Categorical | None:
    """Return each entry's station from the variable `name`, or from the index along the dimension of that name.

    The result is None if the file has neither.
    """
    if (variable := entries.find(name, required=False)) is not None:
        return as_names(entries.at(variable, _read_names, text=True))
    return as_names(entries.indices[name]) if name in entries.indices else None


def _read_predictions(entries: Entries) -> NDArray:
    """Return the members' H(x) that the file stores, shape (entry, member).

    The file may have one variable for each member, or one variable with a dimension of members.
    """
    hofx = entries.observed.hofx
    by_path = {path_of(one): one for one in walk(entries.dataset)}
    patterns = [hofx] if isinstance(hofx, str) else [f"{group}/{entries.variable.name}" for group in _IODA_MEMBERS]
    members = [by_path[name] for name in member_names(entries.path, by_path, patterns)]
    sizes = zip(members[0].dimensions, members[0].shape, strict=True)
    extra = [dim for dim, size in sizes if size > 1 and dim not in entries.sizes]
    if len(members) > 1 or len(extra) != 1:
        check_count(entries.path, "H(x)", len(entries) * len(members))
        return np.stack([entries.at(one, read_values) for one in members], 1).astype(np.float64)
    return entries.along(members[0], extra[0]).astype(np.float64)


def _observed_variable(dataset: Any, observed: ReadingOptions, known: Collection[str], path: Path) -> Any:
    """Return the variable that holds the observations, or refuse a file in which that is not clear.

    The settings `observed.value` and `observed.variable` come first, then a variable called `value`, and then the only
    field that has one of the `known` names. In an IODA file only the group of values is searched, as every other group
    repeats its names.
    """
    source = dataset.groups.get(IODA_VALUES, dataset)
    if observed.value:
        return find_variable(dataset if "/" in observed.value else source, observed.value, path)
    if observed.variable and (namesake := find_variable(source, observed.variable, path, required=False)) is not None:
        return namesake
    if "value" in source.variables:
        return source["value"]
    fields = [
        one
        for one in walk(source)
        if one.ndim and one.name not in one.dimensions and not role_of(one) and not is_time(one)
    ]
    matching = [one for one in fields if match_name(one.name, list(known)) and "mask" not in one.name.lower()]
    matching = [one for one in matching if not is_vertical(one)] or matching
    if source is not dataset and len(fields) == 1:
        return fields[0]
    if len(matching) != 1:
        raise InputError(
            f"{path}: say which variable is observed with observed.value, and of what with observed.variable; "
            f"it has {', '.join(path_of(one) for one in fields[:20])}"
        )
    return matching[0]


def _read_errors(entries: Entries, value_units: str) -> tuple[NDArray, str]:
    """Return the standard deviation of each entry's error, and its unit, or "" if the values' unit is to be assumed.

    If the file gives a variance, its root is taken.
    """
    source = _find_error(entries)
    errors = entries.at(source, read_values)
    units = units_of(source, entries.observed.units, "error_std")
    names = f"{source.name} {attribute(source, 'standard_name')}".lower()
    described = attribute(source, "long_name").lower()
    is_called_so = "variance" in names or ("variance" in described and not re.search("root|deviation", described))
    factor = variance_factor(units, value_units, is_called_so)
    if factor is None and not is_called_so:
        return errors, units
    _log.info("%s: %s is a variance, so its root is taken.", entries.path, source.name)
    if factor is not None:
        errors = errors * factor
        units = ""
    return np.sign(errors) * np.sqrt(np.abs(errors)), units if is_convertible(units, value_units) else ""


def _read_bias(entries: Entries, units: str) -> NDArray | None:
    """Return each entry's bias in the values' `units`, from the variable that the user names or the file states.

    The result is None if there is no such variable. In one that the user did not name, a missing value counts as 0.
    """
    given = entries.observed.bias
    if isinstance(given, str):
        source = entries.find(given)
    elif given is None and (source := _find_bias(entries)) is not None:
        _log.info("%s: its %s is subtracted; observed.bias=0 subtracts none.", entries.path, path_of(source))
    else:
        return None
    factor, _ = conversion(attribute(source, "units"), units, f"{entries.path}: {source.name}")
    bias = factor * entries.at(source, read_values)
    return bias if given else np.nan_to_num(bias)


def _name_quantities(entries: Entries, columns: dict[str, Column]) -> pd.Categorical:
    """Return what each entry observes. With stored H(x), each channel of a radiometer is a quantity of its own."""
    name = entries.observed.variable or entries.variable.name
    channels = next((columns[dim] for dim in _CHANNELS if dim in columns), None)
    if channels is None or not entries.observed.hofx:
        return constant_column(name, len(entries))
    numbers, codes = np.unique(channels, return_inverse=True)
    return pd.Categorical.from_codes(codes, pd.Index([f"{name}_{number:g}" for number in numbers]))


def _station_columns(entries: Entries, taken: Collection[str]) -> tuple[dict[str, Column], list[str]]:
    """Return the labels of the entries' stations as columns, and the dimensions that list stations.

    A label whose name is `taken` already, for example by the index along its dimension, gets the ending `_name`.
    """
    if name := (entries.observed.coordinates or {}).get("station"):
        return {"station": as_column(pd.Series(entries.at(entries.find(name), _read_names, text=True)))}, []
    variables = {
        name: one for name, one in variables_in_scope(entries.variable).items() if name != entries.variable.name
    }
    columns: dict[str, Column] = {}
    dims: list[str] = []
    for dim in [*entries.indices, None]:
        labels = read_labels(variables, dim) if dim or not dims else {}
        index = np.zeros(len(entries), np.int64) if dim is None else entries.indices[dim]
        for name, values in labels.items():
            columns.setdefault(f"{name}_name" if name in taken else name, as_column(pd.Series(values))[index])
        dims += [column_name(dim)] if dim and "station" in labels else []
    return columns, dims


def is_table(file: File, observed: ReadingOptions) -> bool:
    """Return whether a file holds the columns of a table, as when a DataFrame was turned into a Dataset."""
    with opened(file) as dataset:
        if "value" not in dataset.variables:
            return False
        return bool(_TABLE_COLUMNS & dataset.variables.keys()) or (not observed.value and dataset["value"].ndim < 2)


def _read_table(entries: Entries) -> Records:
    """Read a table that has a row for each entry of `value`, and a column for each variable on the same dimensions.

    The columns get their roles as those of a text table do, but the file's attributes come first for positions, times
    and meanings.
    """
    observed = entries.observed
    variables = entries.dataset.variables
    columns: dict[str, Column] = {column_name(dim): index.astype(np.float64) for dim, index in entries.indices.items()}
    units = {}
    flags = {}
    for other in [one for one in variables.values() if entries.fits(one, text=True)]:
        name = column_name(other.name)
        is_number = holds_numbers(other)
        if is_number and holds_times(other):  # These are read below, in their own unit and calendar.
            continue
        read = partial(read_values, flags=name == "value") if is_number else _read_names
        columns[name] = as_column(pd.Series(entries.at(other, read, text=True)))
        if stated := attribute(other, "units"):
            units[name] = stated
        if "flag_meanings" in other.__dict__:
            flags[name] = replace(_read_flag(other, entries), name=name)
    names = {role: name for role, name in (observed.coordinates or {}).items() if not name or name in variables}
    found = find_record_coordinates(entries, names)
    for clock in found.get("time", ()):
        if holds_numbers(clock) and holds_times(clock) and (times := read_record_times(entries, found)[0]) is not None:
            columns["time"] = columns[column_name(clock.name)] = as_column(pd.Series(times))
    positions, position_units, grid = read_positions(entries, found)
    columns |= {role: positions[role] for role in (*PLANAR, *GEOGRAPHIC) if role in found}
    units |= {role: unit for role, unit in position_units.items() if unit}
    records = assign_roles(Records(entries.path, entries.flat, columns, units=units), observed, flags)
    meaning = _read_meaning(entries, entries.find(observed.value or "value", required=False) or entries.variable)
    described = [one for one in found.get("depth", ()) if one.__dict__]
    return replace(
        records,
        grid=grid if grid.projection else None,
        meaning=meaning,
        counted=[column_name(dim) for dim in entries.indices if dim not in variables],
        verticals=read_verticals(entries, described) or records.verticals,
        periods=read_periods(entries, found) if meaning.method == "mean" else None,
    )


def _read_meaning(entries: Entries, variable: Any) -> Meaning:
    """Return what quantity a variable holds. If the user switches its time off, it is no mean over time."""
    is_ioda = variable.group().name == IODA_VALUES
    meaning = meaning_of(variable, entries.path, _IODA_NAMES.get(variable.name) if is_ioda else None)
    is_timeless = (entries.observed.coordinates or {}).get("time", "") is None
    return meaning._replace(method="", seconds=None) if is_timeless else meaning


def time_span(file: File) -> NDArray[np.datetime64]:
    """Return the first and the last time at which a file's records may lie, or an empty array if all are missing.

    A cycled run uses this to choose the files for each window. A file that has no time variable is refused.
    """
    with opened(file) as dataset:
        clocks = [one for one in walk(dataset) if holds_times(one) and one.size <= MAX_VALUES]
        times = [
            read(clock, file).ravel() for clock in clocks for read in (read_times, partial(read_dates, is_mean=True))
        ]
        margin = _MARGIN * ("sst_dtime" in dataset.variables)
    if not times:
        raise InputError(f"{file} has no times, so it cannot be given to a cycle")
    known = np.concatenate(times)
    known = known[~np.isnat(known)]
    return np.array([known.min() - margin, known.max() + margin]) if len(known) else known


def read_product(file: File, observed: ReadingOptions, known: Collection[str]) -> Records:
    """Return one record for each value of the observed variable that is not missing.

    A file that holds the columns of a table is read as a table, with one record for each row.

    Args:
        file: The netCDF file or the Dataset.
        observed: The settings with which it is read.
        known: The names of what can be observed in the state. They pick the observed variable if the settings name
            none.
    """
    path = Path(str(file))
    holds_table = is_table(file, observed)
    with opened(file) as dataset:
        if holds_table:
            return _read_table(Entries(dataset, path, observed, dataset["value"], {}, keeps_missing=True))
        variable = _observed_variable(dataset, observed, known, path)
        entries = Entries(dataset, path, observed, variable, time_slices(variable, observed, path))
        found = find_record_coordinates(entries, observed.coordinates or {})
        flagged = _read_flags(entries, chain(*found.values()))
        dropped = {"missing": entries.missing}
        if len(entries) > MAX_ROWS:
            entries.keep(~flagged)
            dropped["flagged"] = int(flagged.sum())
            flagged = flagged[~flagged]
        if f"{variable.name}_ADJUSTED" in variables_in_scope(variable):
            _log.info(
                "%s: these are the raw values; observed.value=%s_ADJUSTED takes the calibrated.", path, variable.name
            )
        positions, units, grid = read_positions(entries, found)
        columns: dict[str, Column] = {**positions, "value": entries.values}
        stations, station_dims = _station_columns(entries, columns)
        columns |= stations
        units["value"] = units_of(variable, observed.units, "value")
        if attribute(variable, "standard_name").endswith("salinity"):
            units["value"] = salinity_units(units["value"], attribute(variable, "standard_name"))
        if not isinstance(observed.error_std, float):
            columns["error_std"], units["error_std"] = _read_errors(entries, units["value"])
        if (bias := _read_bias(entries, units["value"])) is not None:
            columns["bias"] = bias
        if observed.variable or observed.hofx or variable.name != "value" or "value" in known:
            columns["variable"] = _name_quantities(entries, columns)
        meaning = _read_meaning(entries, variable)
        times, unread_times = read_record_times(entries, found)
        return Records(
            path,
            entries.flat,
            columns,
            units=units,
            grid=grid,
            dropped=dropped,
            times=times,
            unread_times=unread_times,
            verticals=read_verticals(entries, found.get("depth", [])),
            loose_axes=[axis for axis in find_unlocated_axes(entries, found) if axis not in station_dims],
            counted=[name for name in grid.indexed if name not in stations],
            flagged=flagged,
            meaning=meaning,
            periods=read_periods(entries, found) if meaning.method == "mean" else None,
            predicted=_read_predictions(entries) if observed.hofx else None,
            stations=_read_stations(entries, observed.station) if observed.station else None,
        )
