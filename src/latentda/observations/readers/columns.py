"""Find the values, errors, positions, times, biases and quality flags among the columns of a table of observations.

`assign_roles` does this alike for a table from a text file, a DataFrame or a netCDF file. A column that the user names
in the settings comes first, and the others are known by their usual names.
"""

import logging
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import direction_of, is_vertical_name
from latentda.observations.readers.flags import Flag, flagged_records, is_flag_name, is_flag_of
from latentda.observations.readers.options import ONE_INSTANT, ReadingOptions, as_dates
from latentda.observations.readers.records import (
    MISSING,
    Column,
    Records,
    as_column,
    as_names,
    column_name,
    member_names,
)
from latentda.settings import InputError, warn
from latentda.state.arrays import spaced_indices
from latentda.state.grid import Vertical
from latentda.state.units import is_unit

__all__ = ["assign_roles", "named_columns"]

_NUMBER = r"[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?"
_TIME_COLUMNS = "time", "datetime", "date_time", "timestamp", "valid_time", "date"
_OTHER_TIME_NAMES = re.compile(r"((obs|observation|sample)_?)?(date_?time|time(stamp)?|date)(_?[(\[]?(utc|gmt)[)\]]?)?")
_DATE_PARTS = "year", "month", "day", "hour", "minute", "second"
# A column's name, and any unit at its end, as in `depth_m` or `Depth (m)`.
_NAME_AND_UNIT = r"^(.+?)(?:(?:_[(\[]?|[(\[])(m|cm|km|ft|dbar|hpa)[)\]]?)?$"
_TIMES_SAMPLED = 1000
# A time below this number may be a year or a count of steps, so its unit is unknown.
_LAST_YEAR = 3000
_log = logging.getLogger(__name__)


def named_columns(observed: ReadingOptions) -> dict[str, str]:
    """Return the column that the user names for each role, in the form of `column_name`."""
    given = {"value": observed.value, "error_std": observed.error_std, "bias": observed.bias}
    named = given | (observed.coordinates or {})
    return {role: column_name(name) for role, name in named.items() if name and isinstance(name, str)}


def _from_pest(table: Records) -> Records:
    """Return PEST's table of observations with our columns. A weight is 1 / error, and 0 leaves its row out.

    PEST takes the value of a group such as `less_than` as a bound on the output, so a row of such a group is refused.
    """
    weights = table.numbers(["weight"])["weight"]
    if "obgnme" in table.columns:
        is_bound = pd.Index(table.columns["obgnme"], str).str.match("(?i)(l|less|g|greater)_") & (weights != 0)
        table.refuse("obgnme", is_bound, "is a group of PEST's inequalities: give its rows the weight 0, or rename it")
    errors = 1 / np.where(weights, weights, np.nan)
    ours = {"name": table.columns["obsnme"], "value": table.columns["obsval"], "error_std": errors}
    return replace(table, columns=ours | table.columns)


def _column_flag(table: Records, name: str) -> Flag:
    """Return a column as a flag, whose codes are numbers if they all are, and else text."""
    with suppress(InputError):
        return Flag(name, table.numbers([name], finite=False)[name])
    return Flag(name, np.asarray(table.columns[name], str))


def _flagged_rows(
    table: Records, observed: ReadingOptions, renamed: Collection[str], described: Mapping[str, Flag]
) -> NDArray[np.bool_]:
    """Return which rows `observed.accept` or the table's own flags leave out.

    A column that is named like a flag but holds fractional numbers is not taken for one.

    Args:
        table, observed: The table with the file's own column names, and its settings.
        renamed: The columns to which the user gives roles.
        described: The flags whose codes have stated meanings, by column.
    """
    accept = {column_name(name): accepted for name, accepted in (observed.accept or {}).items()}
    quantities = table.text("variable").categories if "variable" in table.columns else []
    owners = "value", "lat", "lon", "x", "y", "depth", "time", *renamed, observed.variable or "", *quantities
    chosen, own, others = [], [], []
    for name in table.columns:
        if name in accept:
            chosen.append((described.get(name) or _column_flag(table, name), accept[name]))
        elif name in renamed:
            continue
        elif is_flag_name(name) and not is_flag_of(name, set(map(column_name, owners))):
            others.append(name)
        elif is_flag_name(name) or name in described:
            own.append(described.get(name) or _column_flag(table, name))
    own = [flag for flag in own if flag.codes.dtype.kind == "U" or not (flag.codes % 1 > 0).any()]
    return flagged_records(table.path, len(table), chosen, own, others)


def _find_vertical_columns(records: Records, observed: ReadingOptions, renamed: dict[str, str]) -> list[Vertical]:
    """Return the table's vertical coordinates: the column that the user names, or else all that are named like one.

    A column that holds only words is no coordinate. Nor is the column of values, such as the depth of snow. `renamed`
    gives the name in the file of each column to which the user gave a role.
    """
    units = {column_name(name): unit for name, unit in (observed.units or {}).items()}
    depth = renamed.get("depth")
    found = []
    for key in ["depth"] if depth else records.columns:  # The file's own name may since have gone to another role.
        name, column = depth or key, records.columns[key]
        plain, unit = re.findall(_NAME_AND_UNIT, name)[0]
        is_likely = is_vertical_name(plain) and (
            isinstance(column, np.ndarray) or column.categories.str.fullmatch(_NUMBER).any()
        )
        if (depth or is_likely) and name != renamed.get("value"):
            values = records.numbers([key, "value", "error_std"])[key]  # The other two show the decimal mark.
            direction = direction_of(plain) or ("down" if depth and np.nansum(values) > 0 else None)
            unit = units.get(name, depth and units.get("depth")) or unit.replace("hpa", "hPa")
            found.append(Vertical(name, values, unit, direction))
    return found


def _time_column(columns: dict[str, Column]) -> Column | None:
    """Return the first column that is named like a time, or else the dates that year, month and day make.

    A `time` that is only a time of day is joined to `date`.
    """
    clock = columns.get("time")
    if "date" in columns and isinstance(clock, pd.Categorical) and clock.categories.str.match(r"\d\d?:").any():
        return as_column(pd.Series(as_names(columns["date"])).str.cat(np.asarray(clock), sep=" "))
    for name in *_TIME_COLUMNS, *filter(_OTHER_TIME_NAMES.fullmatch, columns):
        if name in columns:
            return columns[name]
    parts = {name: np.asarray(columns[name]) for name in _DATE_PARTS if name in columns}
    return as_column(pd.to_datetime(parts, errors="coerce")) if parts.keys() >= set(_DATE_PARTS[:3]) else None


def _is_one_instant(texts: pd.Index) -> bool:
    """Return whether distinct times that are not ISO 8601 span no more than `ONE_INSTANT`, however they are read.

    Text may have the day or the month first. Large numbers may count days, or seconds since 1970.
    """
    if len(texts) < 2:
        return True
    texts = texts[spaced_indices(len(texts), _TIMES_SAMPLED)]
    with suppress(ValueError):
        first, *_, last = sorted(map(float, texts))
        unit = np.timedelta64(1, "s" if 1e8 < first < 1e10 else "D")
        return first > _LAST_YEAR and last - first <= float(ONE_INSTANT / unit)
    for is_day_first in True, False:
        dates = pd.to_datetime(texts, format="mixed", dayfirst=is_day_first, errors="coerce", utc=True)
        if dates.hasnans or dates.max() - dates.min() > ONE_INSTANT:
            return False
    return True


def _read_times(records: Records, observed: ReadingOptions) -> Records:
    """Return the records with the `times` in UTC that their column `time` spells, or with `unread_times`.

    Text must be ISO 8601, as 01/02/2024 could be either of two days. Other text is refused if a window is set.
    """
    column = records.text("time")
    texts = pd.Index([*column.categories.astype(str), ""])  # A missing number has the code -1.
    dates = as_dates(texts.where(texts.str.match(r"\d{4}[-/]\d\d")))
    is_given = ~texts.str.lower().isin(MISSING)
    is_unread = np.isnat(dates) & is_given
    try:
        records.refuse("time", is_unread[column.codes], "is not of the form 2021-12-31 or 2021-12-31T06:00")
    except InputError as error:
        if observed.window:
            raise
        warn(f"{error}, so the times are not read")
        return replace(records, unread_times="" if _is_one_instant(texts[is_given]) else str(error))
    return replace(records, times=dates[column.codes])


def assign_roles(table: Records, observed: ReadingOptions, flags: Mapping[str, Flag]) -> Records:
    """Return a table with its columns under their roles, and with its flags, bias, times and depths read.

    Settings that name a column which the table lacks are listed in the result's `ignored`.

    Args:
        table: The columns under the names that they have in the file.
        observed: The settings with which it is read.
        flags: The flags whose codes have stated meanings, by column, as a netCDF table may have them.
    """
    if table.columns.keys() >= {"obsnme", "obsval", "weight"}:
        table = _from_pest(table)
    given = table.columns
    coordinates = observed.coordinates or {}
    named = named_columns(observed)
    renamed = {role: name for role, name in named.items() if name in given}
    ignored = [
        f"observed.coordinates={{{role}:{name}}}" if role in coordinates else f"observed.{role}={name}"
        for role, name in named.items()
        if name not in given
    ]
    ignored += [f"observed.accept={{{name}:…}}" for name in observed.accept or () if column_name(name) not in given]
    unwanted = {"bias", *coordinates.keys() - named}
    columns = {name: column for name, column in given.items() if name not in unwanted}
    if "time" not in unwanted and (clock := _time_column(columns)) is not None:
        columns["time"] = clock
    value = renamed.get("value", "value")
    for name in f"{value}_bias", "bias", "sses_bias":
        if observed.bias is None and name in given and name != value:
            _log.info("%s: its column %s is subtracted; observed.bias=0 subtracts none.", table.path, name)
            columns["bias"] = np.nan_to_num(table.numbers([name])[name])
            break
    # A column `unit` may also hold the names of instruments.
    if isinstance(unit := given.get("unit"), pd.Categorical) and all(map(is_unit, filter(None, unit.categories))):
        columns.setdefault("units", unit)
    columns |= {role: given[name] for role, name in renamed.items()}
    flagged = _flagged_rows(table, observed, renamed.values(), flags)
    station = column_name(observed.station or "")
    stations = as_names(given[station]) if station in given else None
    records = replace(table, columns=columns, flagged=flagged, stations=stations, ignored=ignored)
    if "time" in columns:
        records = _read_times(records, observed)
    if observed.hofx:
        patterns = [observed.hofx.lower()] if isinstance(observed.hofx, str) else ["hofx_*", "hofx*"]
        members = table.numbers(member_names(table.path, given, patterns))
        records = replace(records, predicted=np.stack(list(members.values()), 1))
    return replace(records, verticals=[] if "depth" in unwanted else _find_vertical_columns(records, observed, renamed))
