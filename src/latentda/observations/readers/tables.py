"""Read tables as people, spreadsheets and programs save them, and decide what their columns hold.

Observations, a calibration's rows, a model's output and diagnostics all come through here: the text is decoded, its
header is found, and the lines below it become `Records`, whose method `numbers` reads the unusual spellings of numbers.
`assign_roles` then finds the values, errors, positions, times and flags among the columns, also for a table that comes
from a DataFrame or a netCDF file.
"""

import csv
import io
import logging
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes
from numpy.typing import NDArray

from latentda.netcdf.conventions import direction_of, is_vertical_name
from latentda.observations.readers.flags import Flag, flagged_records, is_flag_name, is_flag_of
from latentda.observations.readers.options import ONE_INSTANT, ReadingOptions
from latentda.observations.readers.records import (
    MISSING,
    Column,
    Records,
    as_column,
    as_names,
    check_distinct,
    check_rows,
    clean_text,
    column_name,
    member_names,
)
from latentda.settings import InputError, warn
from latentda.state.arrays import spaced_indices
from latentda.state.grid import Vertical, is_station_name
from latentda.state.units import is_unit

__all__ = ["assign_roles", "check_size", "is_blank", "read_named_values", "read_table", "read_text"]

_MAX_BYTES = 2**29
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_MOST_BLANK_BYTES = 2**20
_MOST_TITLE_LINES = 1000
# Each member's output is searched for a header, and often has none.
_MOST_OUTPUT_TITLE_LINES = 100
_LONGEST_HEADER = 2**15
_DELIMITERS = ",;\t| "
_NAME_COLUMNS = ("name", "station", "obsnme")
_TEXT_COLUMNS = (*_NAME_COLUMNS, "variable", "time", "units", "standard_name", "quantity", "source")
_BLANKS = [spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)] + ["NaN"]
# A name and a value. The value may have a decimal comma if it follows a semicolon, a tab or a bar.
_PAIR = re.compile(r'(".*"|[^;\t|]*?(?=\s*[;\t|])|[^,;]*?)\s*[,;|\s]\s*((?<=[;\t|])"?[-+\d.]*,\d\S*|"?[^,;|\s"]+"?)')
# A first pair whose value is a word is a header.
_PAIR_HEADER = re.compile(r"(?i)^(\n*).*;(?!nan|inf)[^\W\d].*")

_MEMBER_COLUMNS = ("hofx_*", "hofx*")
_TIME_COLUMNS = ("time", "datetime", "date_time", "timestamp", "valid_time", "date")
_OTHER_TIME_NAMES = re.compile(r"((obs|observation|sample)_?)?(date_?time|time(stamp)?|date)(_?[(\[]?(utc|gmt)[)\]]?)?")
_DATE_PARTS = ["year", "month", "day", "hour", "minute", "second"]
# A column's name with a unit at its end, such as `depth_m` or `Depth (m)`.
_WITH_VERTICAL_UNIT = re.compile(r"(.+?)(?:_[(\[]?|[(\[])(m|cm|km|ft|dbar|hpa)[)\]]?")
_PEST_COLUMNS = {"obsnme", "obsval", "weight"}
_TIMES_SAMPLED = 1000
# A time below this number may be a year or a count of steps, so its unit is unknown.
_LAST_YEAR = 3000
_log = logging.getLogger(__name__)


class _Header(NamedTuple):
    """A table's header: its `line` counted from 1, its `text`, the rows' `delimiter`, and the columns' `names`."""

    line: int
    text: str
    delimiter: str
    names: list[str]


def check_size(path: Path) -> None:
    """Refuse a text file that is absent or too large, before reading any of it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MB, and the limit is {_MAX_BYTES >> 20}: thin it, or use netCDF"
        )


def is_blank(path: Path) -> bool:
    """Return whether a file is small and holds nothing but white space."""
    return path.stat().st_size < _MOST_BLANK_BYTES and not path.read_bytes().strip()


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return a file's text, which is in the given encoding or in one of `_ENCODINGS`."""
    check_size(path)
    # The library's test of how much a sample looks like prose is switched off, as tables fail it. It also knows no
    # separate name for UTF-8 with a byte-order mark.
    allowed = [encoding.lower().removesuffix("-sig")] if encoding else _ENCODINGS
    text = from_bytes(path.read_bytes(), cp_isolation=allowed, steps=1, chunk_size=1, threshold=math.inf).best()
    if text is None:
        raise InputError(f"{path} cannot be read as {encoding or 'UTF-8, UTF-16 or Windows-1252'}: save it as UTF-8")
    return clean_text(str(text))


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line."""
    return next(csv.reader([line[:_LONGEST_HEADER].strip(" ")], delimiter=delimiter, skipinitialspace=True))


def _find_header(lines: list[str], wanted: list[list[str]]) -> _Header | None:
    """Return the first line that is a header with all the wanted columns, or None.

    `numpy.savetxt` writes the header as a comment, whatever separates its names, so the first row then shows the
    delimiter. A comment or a sentence that only mentions the names is no header.

    Args:
        lines: The first lines of the file.
        wanted: For each column that is needed, the names that it may have.
    """
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            names = [column_name(cell) for cell in _split(line.lstrip("# "), delimiter)]
            if not all(set(choices) & set(names) for choices in wanted):
                continue
            if line.startswith("#"):
                row = next((one for one in lines[number:] if one and not one.startswith("#")), "")
                if _find_header([row], wanted):
                    break
                for own in delimiter + _DELIMITERS:
                    if not row or len(_split(row, own)) == len(names):
                        return _Header(number, line, own, names)
            if delimiter != " " or not re.search("^#|[,;]", line):
                return _Header(number, line, delimiter, names)
    return None


def _number_rows(path: Path, body: str, header: _Header, least: int) -> list[int]:
    """Return the line on which each row ends. Refuse a row with too many fields, or with fewer than `least`."""
    width = len(header.names)
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=True)
    lines = []
    for row in filter(None, reader):
        lines.append(header.line - 1 + reader.line_num)
        if len(row) < least or "".join(row[width:]).strip():
            advice = "; with decimal commas, separate by semicolons" * (len(row) > width)
            raise InputError(f"{path}, row {lines[-1]}: {len(row)} fields under a header of {width}{advice}")
    return lines


def _read_rows(path: Path, body: str, header: _Header, least: int, texts: Collection[str]) -> Records:
    """Return the rows below a header, without blank rows, `#` comments and repeated headers.

    Args:
        path, body: The file, and its text below the header.
        least: A row needs this many fields, and may leave out the others.
        texts: The columns that stay text, even where they look like numbers.
    """
    line, text, delimiter, names = header
    check_distinct(f"{path}, row {line}", list(filter(None, names)))
    check_rows(path, count := body.count("\n") + 1)
    if names[0] in _NAME_COLUMNS and (odd := re.search(rf"\n(#\w.*[{delimiter}]\d.*)", "\n" + body)):
        warn(f"{path}: the line {odd[1]!r:.40} is skipped as a comment. Put a name that begins with # in quotes")
    # Blank rows, comments and repeated headers are emptied. A quoted # begins a name, unless it is alone in its row,
    # which is how a spreadsheet saves a comment.
    skipped = rf'\n *+(?:#(?!(?i:n/a)).*|{re.escape(text.strip())}|"#[^"\n]*"|)(?:[{delimiter} \t]|"")*+$'
    body = delimiter.join(map(str, range(len(names)))) + re.sub(skipped, "\n", "\n" + body, flags=re.MULTILINE)
    # With two decimal marks, or a comma that may be a thousands separator, `Records.numbers` must see the text.
    has_commas = re.search(r'"[-+\d.]*,\d' if delimiter == "," else r",\d", body)
    is_unclear = has_commas and (delimiter == "," or "." in body)
    raw = body.encode()
    layout = raw.translate(None, bytes(set(range(256)) - {ord(delimiter), ord("\n")})).decode()
    is_regular = len(names) > 1 and layout + "\n" == (delimiter * (len(names) - 1) + "\n") * (count + 1)
    try:
        lines = [] if is_regular else _number_rows(path, body, header, least)[1:]
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep=delimiter,
            usecols=range(len(names)),
            index_col=False,
            dtype={index: object for index, name in enumerate(names) if name in texts or is_unclear},
            decimal="," if has_commas and not is_unclear else ".",
            skipinitialspace=True,
            keep_default_na=False,
            na_values={index: _BLANKS for index, name in enumerate(names) if name not in texts},
            low_memory=False,
        )
    except (csv.Error, pd.errors.ParserError) as cause:
        raise InputError(f"{path} is not a readable table, as when a quote never closes: {cause}") from cause
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(bool), str))
    columns = {name: as_column(frame[key]) for name, key in zip(names, frame, strict=True) if name}
    return Records(path, np.array(lines or line + 1 + frame.index), columns, "." if delimiter == "," else ".,")


def read_table(path: Path, observed: ReadingOptions | None = None, encoding: str | None = None) -> Records:
    """Return the columns of a text table of observations, under the names in its header. Lines above that are skipped.

    The header is the first line that names a column of values and, unless `observed.error_std` is a number, a column of
    errors. They may have the names that the settings give, `value` and `error_std`, or PEST's `obsval` and `weight`.

    Args:
        path: The file.
        observed: The settings with which it is read, or None for the defaults.
        encoding: The file's encoding, or None to detect it.
    """
    observed = observed or ReadingOptions()
    choices = [[column_name(observed.value or "value"), "value", "obsval"]]
    if not isinstance(observed.error_std, float):
        choices.append([column_name(observed.error_std or "error_std"), "error_std", "weight"])
    text = read_text(path, encoding)
    header = _find_header(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES], choices)
    if header is None:
        raise InputError(
            f"{path} has no header row with the columns {' and '.join(names[0] for names in choices)}; observed.value "
            "and observed.error_std name others"
        )
    needed = [next(name for name in names if name in header.names) for names in choices]
    body = "".join(text.split("\n", header.line)[header.line :]).rstrip("\n")
    labels = [column_name(name) for name in (observed.station, (observed.coordinates or {}).get("station")) if name]
    texts = *_TEXT_COLUMNS, *labels, *filter(is_station_name, header.names)
    return _read_rows(path, body, header, 1 + max(map(header.names.index, needed)), texts)


def _as_pair(path: Path, line: str) -> str:
    """Return a line of a name and a value with a semicolon between the two.

    A comment is returned as it is. Any other line becomes empty if it has no digit, and is refused if it has one.
    """
    if line.startswith("#"):
        return line
    if pair := _PAIR.fullmatch(line):
        return pair[1] + ";" + pair[2].strip('"')
    if re.search(r"\d", line):
        raise InputError(f"{path} has the line {line!r:.60}, and not a name and a number")
    return ""


def read_named_values(path: Path, wanted: Collection[str] | None = None) -> dict[str, float]:
    """Return a model's output by name, with NaN and infinities as they are.

    The file is a table with the columns `name` and `value`. If it has no others, its header may say anything or be
    absent, and each line may have its own separator.

    Args:
        path: The file.
        wanted: The names whose values are read, after `str.casefold`. Others get NaN, whatever stands beside them.
    """
    lines = read_text(path).split("\n")
    pair = _Header(0, "", ";", ["name", "value"])
    header = _find_header(lines[:_MOST_OUTPUT_TITLE_LINES], [["name"], ["value"]]) or pair
    lines = lines[header.line :]
    body = "\n".join(lines)
    widths = {len(_split(line, header.delimiter)) for line in lines[:_MOST_OUTPUT_TITLE_LINES] if line[:1] not in "#"}
    if header is pair or (header.names == pair.names and widths != {2}):
        body = _PAIR_HEADER.sub(r"\1", "\n".join(_as_pair(path, line.strip()) for line in lines))
        header = header._replace(delimiter=";")
    table = _read_rows(path, body.rstrip("\n"), header, 1, ["name"])
    names = pd.Index(table.text("name"), object)
    rows = np.flatnonzero([wanted is None or name.casefold() in wanted for name in names])
    if (own := names[rows]).has_duplicates:
        raise InputError(f"{path} has two values for {own[own.duplicated()][0]!r:.40}")
    values = table.take(rows).numbers(["value"], finite=False)["value"]
    return dict.fromkeys(names, np.nan) | dict(zip(own, values.tolist(), strict=True))


def _column_flag(records: Records, name: str) -> Flag:
    """Return a column as a flag, whose codes are numbers if they all are, and else text."""
    with suppress(InputError):
        return Flag(name, records.numbers([name], finite=False)[name])
    return Flag(name, np.asarray(records.columns[name], str))


def _from_pest(table: Records) -> Records:
    """Return PEST's table of observations with our columns. A weight is 1 / error, and 0 leaves its row out."""
    weights = table.numbers(["weight"])["weight"]
    errors = 1 / np.where(weights == 0, np.nan, weights)
    ours = {"name": table.columns["obsnme"], "value": table.columns["obsval"], "error_std": errors}
    return replace(table, columns=ours | table.columns)


def _named_columns(observed: ReadingOptions) -> dict[str, tuple[str, str]]:
    """Return, for each role whose column the user names, the setting as text for messages and the column's name."""
    given = {"value": observed.value, "error_std": observed.error_std, "bias": observed.bias}
    named = {role: (f"observed.{role}={name}", name) for role, name in given.items() if isinstance(name, str)}
    for role, name in (observed.coordinates or {}).items():
        if name:
            named[role] = f"observed.coordinates={{{role}:{name}}}", name
    return {role: (setting, column_name(name)) for role, (setting, name) in named.items()}


def _find_vertical_columns(records: Records, observed: ReadingOptions, names: dict[str, str]) -> list[Vertical]:
    """Return the table's vertical coordinates: the column that the user names, or else all that are named like one.

    `names` gives the name in the file of each column to which the user gave a role.
    """
    units = {column_name(name): unit for name, unit in (observed.units or {}).items()}
    beside = [name for name in ("value", "error_std") if name in records.columns]  # They show the decimal mark.
    found = []
    for column in ["depth"] if "depth" in names else records.columns:
        name = names.get(column, column)
        plain, unit = split.groups() if (split := _WITH_VERTICAL_UNIT.fullmatch(name)) else (name, "")
        if name == names.get("value"):  # It is what is observed, such as the depth of snow or of a river.
            continue
        if "depth" not in names and not (is_vertical_name(plain) and _holds_numbers(records.columns[column])):
            continue
        values = records.numbers([column, *beside], finite=False)[column]
        direction = direction_of(plain) or ("down" if column in names and np.nansum(values) > 0 else None)
        found.append(Vertical(name, values, units.get(name, units.get(column, unit.replace("hpa", "hPa"))), direction))
    return found


def _holds_numbers(column: Column) -> bool:
    """Return whether any cell of a column spells a number. A column of words alone is no coordinate."""
    if not isinstance(column, pd.Categorical):
        return True
    return bool(column.categories.astype(str).str.fullmatch(r"[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?").any())


def _as_units(column: Column | None) -> Column | None:
    """Return a column `unit` if it holds units of measurement, and None if it holds the names of instruments."""
    is_units = isinstance(column, pd.Categorical) and all(is_unit(one) for one in column.categories if one)
    return column if is_units else None


def _flagged_rows(
    table: Records, observed: ReadingOptions, renamed: dict[str, str], described: Mapping[str, Flag]
) -> NDArray[np.bool_]:
    """Return which rows `observed.accept` or the table's own flags leave out.

    A column that is named like a flag but holds fractional numbers is not taken for one.

    Args:
        table, observed: The table with the file's own column names, and its settings.
        renamed: The column that the user names for each role.
        described: The flags whose codes have stated meanings, by column.
    """
    accept = {column_name(name): accepted for name, accepted in (observed.accept or {}).items()}

    def flag_of(name: str) -> Flag:
        return described.get(name) or _column_flag(table, name)

    chosen = [(flag_of(name), accepted) for name, accepted in accept.items() if name in table.columns]
    names = [name for name in table.columns if is_flag_name(name) or name in described]
    names = [name for name in names if name not in {*accept, *renamed.values()}]
    owners = {"value", "lat", "lon", "x", "y", "depth", "time", *renamed.values(), column_name(observed.variable or "")}
    if names and "variable" in table.columns:
        owners |= {column_name(str(name)) for name in table.text("variable").categories}
    others = [name for name in names if is_flag_name(name) and not is_flag_of(name, owners)]
    own = [flag_of(name) for name in names if name not in others]
    own = [flag for flag in own if flag.codes.dtype.kind == "U" or not (flag.codes % 1 > 0).any()]
    return flagged_records(table.path, len(table), chosen, own, others)


def _stated_bias(table: Records, value: str) -> NDArray | None:
    """Return the bias that the table states for its column `value`, with 0 where it is blank."""
    for name in (f"{value}_bias", "bias", "sses_bias"):
        if name in table.columns and name != value:
            _log.info("%s: its column %s is subtracted; observed.bias=0 subtracts none.", table.path, name)
            return np.nan_to_num(table.numbers([name])[name])
    return None


def _time_column(columns: dict[str, Column]) -> Column | None:
    """Return the first column that is named like a time, or else the dates that year, month and day make.

    A `time` that is only a time of day is joined to `date`.
    """
    names = [*_TIME_COLUMNS, *filter(_OTHER_TIME_NAMES.fullmatch, columns)]
    column = next((columns[name] for name in names if name in columns), None)
    if column is None and columns.keys() >= set(_DATE_PARTS[:3]):
        parts = pd.DataFrame({name: np.asarray(columns[name]) for name in _DATE_PARTS if name in columns})
        codes, distinct = pd.factorize(pd.to_datetime(parts, errors="coerce"))
        return pd.Categorical.from_codes(codes % (len(distinct) + 1), pd.Index([*distinct.astype(str), ""]))
    dates = columns.get("date")
    is_split = "time" in columns and isinstance(column, pd.Categorical) and dates is not None
    if is_split and pd.Categorical(column).categories.str.match(r"\d\d?:").any():
        return pd.Categorical(pd.Series(as_names(dates)).str.cat(pd.Series(column), sep=" ").str.strip())
    return column


def _is_one_instant(column: Column) -> bool:
    """Return whether times that are not ISO 8601 span no more than `ONE_INSTANT`, however they are read.

    Text may have the day or the month first. Large numbers may count days, or seconds since 1970.
    """
    distinct = pd.Index(column).dropna().unique()
    distinct = distinct[distinct != ""]
    if len(distinct) < 2:
        return True
    texts = distinct[spaced_indices(len(distinct), _TIMES_SAMPLED)].astype(str)
    if not (numbers := pd.Index(pd.to_numeric(texts, errors="coerce"))).hasnans:
        unit = np.timedelta64(1, "s" if 1e8 < numbers.min() < 1e10 else "D")
        return bool(numbers.min() > _LAST_YEAR and numbers.max() - numbers.min() <= ONE_INSTANT / unit)
    for is_day_first in (True, False):
        dates = pd.to_datetime(texts, format="mixed", dayfirst=is_day_first, errors="coerce", utc=True)
        if dates.hasnans or dates.max() - dates.min() > ONE_INSTANT:
            return False
    return True


def assign_roles(table: Records, observed: ReadingOptions, flags: Mapping[str, Flag] | None = None) -> Records:
    """Return a table with its columns under their roles, and with its flags, bias, times and depths read.

    Settings that name a column which the table lacks are listed in the result's `ignored`.

    Args:
        table: The columns under the names that they have in the file.
        observed: The settings with which it is read.
        flags: The flags whose codes have stated meanings, by column, as a netCDF table may have them.
    """
    if table.columns.keys() >= _PEST_COLUMNS:
        table = _from_pest(table)
    named = _named_columns(observed)
    ignored = [setting for setting, name in named.values() if name not in table.columns]
    accepted = map(column_name, observed.accept or ())
    ignored += [f"observed.accept={{{name}:…}}" for name in accepted if name not in table.columns]
    renamed = {role: name for role, (_, name) in named.items() if name in table.columns}
    unwanted = {role for role, name in (observed.coordinates or {}).items() if not name} | {"bias"}
    columns = {name: column for name, column in table.columns.items() if name not in unwanted}
    if "time" not in unwanted and (clock := _time_column(columns)) is not None:
        columns["time"] = clock
    if observed.bias is None and (bias := _stated_bias(table, renamed.get("value", "value"))) is not None:
        columns["bias"] = bias
    if "units" not in columns and (units := _as_units(columns.get("unit"))) is not None:
        columns["units"] = units
    columns |= {role: table.columns[name] for role, name in renamed.items()}
    records = replace(
        table, columns=columns, flagged=_flagged_rows(table, observed, renamed, flags or {}), ignored=ignored
    )
    times = predicted = None
    try:
        times = records.parsed_times() if "time" in columns else None
    except InputError as error:
        if observed.window is not None:
            raise
        warn(f"{error}, so the times are not read")
        records = replace(records, unread_times="" if _is_one_instant(columns["time"]) else str(error))
    if observed.hofx:
        patterns = [observed.hofx.lower()] if isinstance(observed.hofx, str) else _MEMBER_COLUMNS
        members = member_names(table.path, list(table.columns), patterns)
        numbers = table.numbers(members)
        predicted = np.stack([numbers[name] for name in members], 1)
    verticals = [] if "depth" in unwanted else _find_vertical_columns(records, observed, renamed)
    if observed.station and column_name(observed.station) in table.columns:
        records = replace(records, stations=as_names(table.columns[column_name(observed.station)]))
    return replace(records, times=times, verticals=verticals, predicted=predicted)
