"""Read an observation table as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.grid import axis_role

__all__ = ["Table", "read_table"]

_DELIMITERS = (",", ";", "\t", "|", " ")
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Table:
    """Cells by column, as text, with the line of the file on which each row ends."""

    path: Path
    lines: list[int]
    columns: dict[str, list[str]]
    delimiter: str

    def error(self, row: int, cause: str) -> InputError:
        """A complaint about one row."""
        return InputError(f"{self.path}, row {self.lines[row]}: {cause}")

    def numbers(self, names: list[str]) -> dict[str, NDArray]:
        """Columns as floats, with NaN for what is blank.

        `1,234` or `1.234` could be a decimal or a thousand. It is a decimal if the table's other numbers use
        that mark as one, and an error if they use the other.
        """
        cells = {
            name: [cell.lower().replace("−", "-").replace("’", "'") for cell in self.columns[name]] for name in names
        }
        clear = (cell for column in cells.values() for cell in column if not _AMBIGUOUS.fullmatch(cell))
        marks = {mark for cell in clear for mark in re.findall(r"[.,]", _ungroup(cell))}
        marks = marks or ({"."} if self.delimiter == "," else {".", ","})
        result = {name: np.full(len(self.lines), np.nan) for name in names}
        for name, column in cells.items():
            for row, cell in enumerate(column):
                if cell in _MISSING:
                    continue
                if _AMBIGUOUS.fullmatch(cell) and cell[-4] not in marks:
                    raise self.error(row, f"{name} {cell!r} is ambiguous: write it without a thousands separator")
                text = (cell if _AMBIGUOUS.fullmatch(cell) else _ungroup(cell)).replace(",", ".")
                if not _NUMBER.fullmatch(text) or np.isinf(float(text)):
                    advice = ": give it in the units of the prior, with no percent sign" if "%" in cell else ""
                    raise self.error(row, f"{name} {self.columns[name][row]!r:.40} is not a finite number{advice}")
                result[name][row] = float(text)
        return result


def _ungroup(cell: str) -> str:
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def _decode(path: Path, encoding: str | None) -> str:
    """Code pages agree on digits and on the column names, so a wrong guess can only fail to match a variable."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    raw = path.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"CDF\1", b"CDF\2", b"\x1f\x8b")):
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
    return unicodedata.normalize("NFC", re.sub(r"\s", " ", re.sub("[\ufeff\u200b\x1a\0]", "", cell))).strip()


def _column(cell: str) -> str:
    name = axis_role(re.sub(r"[\s-]+", "_", _clean(cell).lstrip("# ")))
    return "skewness" if name == "skew" else name


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS if "value" in line.lower() else ():
            names = [_column(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            if {"value", "error_std"} <= set(names) and (delimiter != " " or not re.search("[,;]", line)):
                return index, delimiter, names
    raise InputError(f"{path} has no header row with the columns value and error_std")


def read_table(path: Path, encoding: str | None = None) -> Table:
    """Skip whatever stands above the header, blank rows, `#` comments and repeated headers."""
    lines = io.StringIO(_decode(path, encoding), newline=None).readlines()
    try:
        start, delimiter, names = _find_header(path, lines)
        reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
        rows = [(start + 1 + reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from error
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path}, row {start + 1}: the column {repeated[0]} appears twice")
    kept = {}
    needed = 1 + max(index for index, name in enumerate(names) if name in ("value", "error_std"))
    for line, row in rows:
        if any(row) and (not row[0].startswith("#") or row[0].lower() in _MISSING) and list(map(_column, row)) != names:
            if any(row[len(names) :]) or len(row) < needed:
                advice = "; with decimal commas, separate by semicolons" if len(row) > len(names) else ""
                raise InputError(f"{path}, row {line}: {len(row)} fields under a header of {len(names)}{advice}")
            kept[line] = row + [""] * len(names)
    columns = {name: [row[index] for row in kept.values()] for index, name in enumerate(names) if name}
    return Table(path, list(kept), columns, delimiter)
