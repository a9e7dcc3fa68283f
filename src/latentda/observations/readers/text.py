"""Read an observation table as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from latentda.observations.readers.records import MAX_ROWS, MISSING, Column, Records
from latentda.settings import InputError
from latentda.state.grid import axis_role

__all__ = ["check_size", "column_name", "is_blank", "read_table"]

_MAX_BYTES = 2**29
_MOST_TITLE_LINES = 1000
_LONGEST_HEADER = 2**15
_DELIMITERS = (",", ";", "\t", "|", " ")
_TEXT_COLUMNS = ("variable", "time", "units", "standard_name")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\x1a\0"
_BLANKS = [spell(word) for word, spell in product(MISSING, (str.lower, str.upper, str.title))] + ["NaN"]


def check_size(path: Path) -> None:
    """Refuse a text file that is too large, before reading any of it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MB, and the limit is {_MAX_BYTES >> 20}: thin it, or use netCDF"
        )


def is_blank(path: Path) -> bool:
    """Whether a file holds nothing but white space."""
    return path.stat().st_size < _MOST_TITLE_LINES and not path.read_bytes().strip()


def _decode(path: Path, encoding: str | None) -> str:
    """Code pages agree on digits and on the column names, so a wrong guess can only fail to match a variable."""
    check_size(path)
    raw = path.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is not a text table: save it as CSV")
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InputError(f"{path} cannot be read as {encoding}: {error}") from error
        return raw.decode("cp1252", errors="replace")


def _clean(cell: str) -> str:
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return unicodedata.normalize("NFC", re.sub(r"\s", " ", re.sub(f"[{_INVISIBLE}]", "", cell))).strip()


def column_name(cell: str) -> str:
    """The one spelling of a header's cell."""
    name = axis_role(re.sub(r"[\s-]+", "_", _clean(cell).lstrip("# ")))
    return "skewness" if name == "skew" else name


def _find_header(path: Path, lines: Iterable[str], wanted: list[tuple[str, str]]) -> tuple[int, str, list[str]]:
    """The first line that has either name of each wanted column."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True))
            names = [column_name(cell) for cell in cells]
            if all(set(pair) & set(names) for pair in wanted) and (delimiter != " " or not re.search("[,;]", line)):
                if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
                    raise InputError(f"{path}, row {index + 1}: the column {repeated[0]} appears twice")
                return index, delimiter, names
    raise InputError(
        f"{path} has no header row with the columns {' and '.join(given for given, _ in wanted)}; observed.value and "
        "observed.error_std name others"
    )


def _as_text(cells: Iterable[str]) -> pd.Categorical:
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object))
    merged, cleaned = pd.factorize(np.array([_clean(cell) for cell in distinct], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(cleaned, object))


def _read_regular(body: str, delimiter: str, names: list[str], value: int) -> dict[str, Column] | None:
    """By pandas, ten times faster, if every line has all its fields and there is only one decimal mark."""
    rows = body.count("\n") + 1
    commas = delimiter != "," and "," in body
    has_blank_rows = "\n\n" in body or f"\n{delimiter * (len(names) - 1)}\n" in f"\n{body}\n"
    is_irregular = "#" in body or has_blank_rows or "\0" in body or (commas and "." in body)
    if is_irregular or body.count(delimiter) != rows * (len(names) - 1):
        return None
    kinds = {index: object for index, name in enumerate(names) if name in _TEXT_COLUMNS}
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=delimiter,
            header=None,
            dtype=kinds,
            decimal="," if commas else ".",
            skipinitialspace=True,
            keep_default_na=False,
            na_values={index: _BLANKS for index in range(len(names)) if index not in kinds},
            low_memory=False,
        )
    except ValueError:
        return None
    if frame.shape != (rows, len(names)) or frame.iloc[:, value].dtype.kind not in "fi":
        return None
    columns: dict[str, Column] = {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        is_numbers = column.dtype.kind in "fi"
        columns[name] = column.to_numpy(np.float64) if is_numbers else _as_text(column.fillna("").astype(str))
    return columns


def _read_any(
    path: Path, body: str, first: int, delimiter: str, names: list[str], needed: list[int]
) -> tuple[list[int], dict[str, Column]]:
    """Line by line, skipping blank rows, `#` comments and repeated headers."""
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    lines = []
    cells = [list[str]() for _ in names]
    for raw in reader:
        row = [_clean(cell) for cell in raw]
        line = first + reader.line_num
        if not any(row) or (row[0].startswith("#") and row[0].lower() not in MISSING):
            continue
        if len(row) == len(names) and row[needed[0]][:1].isalpha() and list(map(column_name, row)) == names:
            continue
        if any(row[len(names) :]) or len(row) <= max(needed):
            advice = "; with decimal commas, separate by semicolons" if len(row) > len(names) else ""
            raise InputError(f"{path}, row {line}: {len(row)} fields under a header of {len(names)}{advice}")
        lines.append(line)
        for column, cell in zip(cells, row + [""] * len(names), strict=False):
            column.append(cell)
    return lines, {name: _as_text(column) for name, column in zip(names, cells, strict=True)}


def read_table(
    path: Path, encoding: str | None = None, value: str = "value", error: str | None = "error_std"
) -> Records:
    """Whatever stands above the header is skipped.

    That has the columns `value` and `error`, or those of the usual names.
    """
    text = _decode(path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    try:
        opening = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
        wanted = [(value, "value"), (error, "error_std")] if error else [(value, "value")]
        start, delimiter, names = _find_header(path, opening, wanted)
        needed = [names.index(given if given in names else usual) for given, usual in wanted]
        body = text[sum(len(line) + 1 for line in opening[: start + 1]) :].rstrip("\n")
        if (count := body.count("\n") + 1) > MAX_ROWS:
            raise InputError(f"{path} has {count:,} rows, and the limit is {MAX_ROWS:,}: thin it first")
        if body and (columns := _read_regular(body, delimiter, names, needed[0])) is not None:
            lines: Iterable[int] = range(start + 2, start + 2 + len(columns[names[needed[0]]]))
        else:
            lines, columns = _read_any(path, body, start + 1, delimiter, names, needed)
    except csv.Error as cause:
        raise InputError(f"{path} is not a readable table: {cause}") from cause
    named = {name: column for name, column in columns.items() if name}
    return Records(path, np.fromiter(lines, np.int64), named, "." if delimiter == "," else ".,")
