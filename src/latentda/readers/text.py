"""Read an observation table as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from latentda.readers.records import MAX_ROWS, MISSING, Column, Table
from latentda.settings import InputError
from latentda.state.grid import axis_role

__all__ = ["check_size", "read_table"]

_MAX_BYTES = 2**29
_MOST_TITLE_LINES = 1000
_DELIMITERS = (",", ";", "\t", "|", " ")
_TEXT_COLUMNS = ("variable", "time", "units")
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


def _column(cell: str) -> str:
    name = axis_role(re.sub(r"[\s-]+", "_", _clean(cell).lstrip("# ")))
    return "skewness" if name == "skew" else name


def _find_header(path: Path, lines: Iterable[str], needed: set[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS if "value" in line.lower() else ():
            names = [_column(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            if needed <= set(names) and (delimiter != " " or not re.search("[,;]", line)):
                if repeated := [name for name in names if name and names.count(name) > 1]:
                    raise InputError(f"{path}, row {index + 1}: the column {repeated[0]} appears twice")
                return index, delimiter, names
    raise InputError(f"{path} has no header row with the columns {' and '.join(sorted(needed, reverse=True))}")


def _as_text(cells: Iterable[str]) -> pd.Categorical:
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object))
    merged, cleaned = pd.factorize(np.array([_clean(cell) for cell in distinct], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(cleaned, object))


def _read_regular(body: str, delimiter: str, names: list[str]) -> dict[str, Column] | None:
    """By pandas, ten times faster, if every line has all its fields and there is only one decimal mark."""
    rows, commas = body.count("\n") + 1, delimiter != "," and "," in body
    is_irregular = "#" in body or "\n\n" in body or "\0" in body or (commas and "." in body)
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
    if frame.shape != (rows, len(names)) or frame.iloc[:, names.index("value")].dtype.kind not in "fi":
        return None
    columns: dict[str, Column] = {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        is_numbers = column.dtype.kind in "fi"
        columns[name] = column.to_numpy(np.float64) if is_numbers else _as_text(column.fillna("").astype(str))
    return columns


def _read_any(
    path: Path, body: str, first: int, delimiter: str, names: list[str]
) -> tuple[list[int], dict[str, Column]]:
    """Line by line, skipping blank rows, `#` comments and repeated headers."""
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    needed = 1 + max(index for index, name in enumerate(names) if name in ("value", "error_std"))
    lines, cells = [], [list[str]() for _ in names]
    for raw in reader:
        row, line = [_clean(cell) for cell in raw], first + reader.line_num
        if not any(row) or (row[0].startswith("#") and row[0].lower() not in MISSING):
            continue
        if len(row) == len(names) and "value" in row[names.index("value")].lower() and list(map(_column, row)) == names:
            continue
        if any(row[len(names) :]) or len(row) < needed:
            advice = "; with decimal commas, separate by semicolons" if len(row) > len(names) else ""
            raise InputError(f"{path}, row {line}: {len(row)} fields under a header of {len(names)}{advice}")
        lines.append(line)
        for column, cell in zip(cells, row + [""] * len(names), strict=False):
            column.append(cell)
    return lines, {name: _as_text(column) for name, column in zip(names, cells, strict=True)}


def read_table(path: Path, encoding: str | None = None, needs_error: bool = True) -> Table:
    """Whatever stands above the header is skipped."""
    text = _decode(path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    if (count := text.count("\n")) > MAX_ROWS + _MOST_TITLE_LINES:
        raise InputError(f"{path} has {count:,} rows, and the limit is {MAX_ROWS:,}: thin it first")
    try:
        opening = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
        start, delimiter, names = _find_header(path, opening, {"value", "error_std"} if needs_error else {"value"})
        body = text[sum(len(line) + 1 for line in opening[: start + 1]) :].rstrip("\n")
        if body and (columns := _read_regular(body, delimiter, names)) is not None:
            lines: Iterable[int] = range(start + 2, start + 2 + len(columns["value"]))
        else:
            lines, columns = _read_any(path, body, start + 1, delimiter, names)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from error
    named = {name: column for name, column in columns.items() if name}
    return Table(path, np.fromiter(lines, np.int64), named, "." if delimiter == "," else ".,")
