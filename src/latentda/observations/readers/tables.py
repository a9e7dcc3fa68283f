"""Give the columns of a text table their roles."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from latentda.netcdf.conventions import direction_of, is_vertical_name
from latentda.observations.readers.flags import Flag, flagged_records, is_flag_name, tell_unused
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records, as_names, member_names
from latentda.observations.readers.text import column_name, read_table
from latentda.settings import InputError, warn
from latentda.state.vertical import Vertical

__all__ = ["column_flag", "read_text_records", "with_roles"]

_MEMBER_COLUMNS = ("hofx_*", "hofx*")


def column_flag(records: Records, name: str) -> Flag:
    column = records.columns[name]
    if not isinstance(column, pd.Categorical):
        return Flag(name, column)
    with suppress(InputError):
        return Flag(name, records.numbers([name])[name])
    return Flag(name, np.asarray(column.categories, str)[column.codes])


def _named_columns(observed: ReadingOptions) -> dict[str, tuple[str, str]]:
    """By role: the setting that names a column, and that column."""
    given = {"value": observed.value, "error_std": observed.error_std, "bias": observed.bias}
    named = {role: (f"observed.{role}={name}", name) for role, name in given.items() if isinstance(name, str)}
    for role, name in (observed.coordinates or {}).items():
        if name:
            named[role] = f"observed.coordinates={{{role}:{name}}}", name
    return {role: (setting, column_name(name)) for role, (setting, name) in named.items()}


def _verticals(records: Records, observed: ReadingOptions, names: dict[str, str]) -> list[Vertical]:
    """`names` gives the name that a column had in the file."""
    units = {column_name(name): unit for name, unit in (observed.units or {}).items()}
    found = []
    for column in ["depth"] if "depth" in names else filter(is_vertical_name, records.columns):
        name = names.get(column, column)
        with suppress(InputError):  # A column of text under such a name is no coordinate.
            values = records.numbers([column])[column]
            direction = direction_of(name) or ("down" if column in names and np.nansum(values) > 0 else None)
            found.append(Vertical(name, values, units.get(name, units.get(column, "")), direction))
    return found


def read_text_records(path: Path, observed: ReadingOptions, encoding: str | None) -> Records:
    wanted = {role: name for role, (_, name) in _named_columns(observed).items()}
    error = None if isinstance(observed.error_std, float) else wanted.get("error_std", "error_std")
    return with_roles(read_table(path, encoding, wanted.get("value", "value"), error), observed)


def with_roles(table: Records, observed: ReadingOptions) -> Records:
    """Settings that name a column which the table lacks are listed in `ignored`."""
    path = table.path
    named = _named_columns(observed)
    accept = {column_name(name): accepted for name, accepted in (observed.accept or {}).items()}
    chosen = [(column_flag(table, name), accepted) for name, accepted in accept.items() if name in table.columns]
    flagged, _ = flagged_records(path, len(table), chosen, [])
    tell_unused(path, list(filter(is_flag_name, table.columns)), accept)
    ignored = [setting for setting, name in named.values() if name not in table.columns]
    ignored += [f"observed.accept={{{name}:…}}" for name in accept if name not in table.columns]
    renamed = {role: name for role, (_, name) in named.items() if name in table.columns}
    unwanted = {role for role, name in (observed.coordinates or {}).items() if not name} | {"bias"}
    columns = {name: column for name, column in table.columns.items() if name not in unwanted}
    columns |= {role: table.columns[name] for role, name in renamed.items()}
    records = replace(table, columns=columns, flagged=flagged, ignored=ignored)
    times = predicted = None
    try:
        times = records.parsed_times() if "time" in columns else None
    except InputError as error:
        if observed.window is not None:
            raise
        warn(f"{error}. The times are taken to be the prior's")
    if observed.hofx:
        patterns = [observed.hofx.lower()] if isinstance(observed.hofx, str) else _MEMBER_COLUMNS
        members = member_names(path, list(table.columns), patterns)
        numbers = table.numbers(members)
        predicted = np.stack([numbers[name] for name in members], 1)
    verticals = [] if "depth" in unwanted else _verticals(records, observed, renamed)
    if observed.station and column_name(observed.station) in table.columns:
        records = replace(records, stations=as_names(table.columns[column_name(observed.station)]))
    return replace(records, times=times, verticals=verticals, predicted=predicted)
