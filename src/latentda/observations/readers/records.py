"""Hold the observations of one file or DataFrame as columns, and turn their text into numbers.

Every reader returns `Records`, and `observations.placing` turns those into rows of the feedback table. A column is
known by its role, such as `value`, `error_std`, `variable`, `lat` or `time`.
"""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, filterfalse
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.in_memory import as_text
from latentda.settings import InputError
from latentda.state.grid import Grid, Vertical, axis_role
from latentda.state.units import Meaning

__all__ = [
    "MAX_ROWS",
    "MISSING",
    "Column",
    "Records",
    "as_column",
    "as_names",
    "as_number",
    "check_rows",
    "clean_text",
    "column_name",
    "frame_records",
    "member_names",
]

MAX_ROWS = 5_000_000
MISSING = "", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "−"
# In this order: characters that cannot be seen, other line ends, and the no-break space.
_REPLACEMENTS = dict.fromkeys("\0\ufeff\u200b\x1a", "") | {"\r\n": "\n", "\r": "\n", "\xa0": " "}
# This matches the place at which Fortran's 1.5D-3 and 0.5-120 lack the e of their exponent.
_FORTRAN_EXPONENT = re.compile(r"(?i)([\d.])d|(\.\d*)(?=[+-]\d{3}$)")
# The only mark of 1,234 or 1.234 may separate thousands or decimals. Any other number shows that it has groups.
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+−]?(?!\d+[.,]\d{3}$)[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")

# A column holds either numbers or text.
Column: TypeAlias = NDArray | pd.Categorical


def clean_text(text: str) -> str:
    """Return text with uniform line ends, spaces and accents, and without invisible characters."""
    for odd, plain in _REPLACEMENTS.items():
        text = text.replace(odd, plain)
    return unicodedata.normalize("NFC", text)


def column_name(label: object) -> str:
    """Return a column's name in the form in which names are compared.

    That form is in lower case, with underscores for spaces and hyphens, and with `lat`, `lon`, `x` or `y` for the usual
    names of those coordinates.
    """
    name = axis_role(re.sub(r"[\s-]+", "_", clean_text(str(label)).strip().lstrip("# ")))
    return "skewness" if name == "skew" else name


def check_rows(table: Path | str, count: int) -> None:
    """Refuse a table that has too many rows."""
    if count > MAX_ROWS:
        raise InputError(f"{table} has {count:,} rows, and the limit is {MAX_ROWS:,}: thin it first")


def as_column(values: pd.Series) -> Column:
    """Return a column of numbers as floats, and any other as text, whose categories are in the order of the rows.

    Integers above 2⁵³ become text too, since a float would lose their last digits.
    """
    if values.dtype.kind in "bf" or (values.dtype.kind in "iu" and not (values > 2**53).any()):
        return values.to_numpy(float, na_value=np.nan)
    try:
        codes, distinct = values.factorize(use_na_sentinel=False)
    except TypeError:  # Lists, dictionaries and arrays have no hash.
        return as_column(values.map(as_text))
    texts = pd.Index([as_text(one).strip() for one in distinct], object)
    return pd.Categorical(texts, texts.unique())[codes]


def as_names(column: Column) -> pd.Categorical:
    """Return numbers or text as text, with "" for what is blank."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts = [f"{one:.16g}" if isinstance(one, float) else str(one).strip() for one in distinct.tolist()]
    return pd.Categorical(["" if text in ("nan", "NaN", "NAN", "-", "--") else text for text in texts])[codes]


def as_number(text: str) -> float | None:
    """Return the number that a text spells as Python or Fortran would, or None."""
    try:
        return float(_FORTRAN_EXPONENT.sub(r"\1\2e", text.replace("−", "-")))
    except ValueError:
        return None


def _ungroup(cell: str) -> str:
    """Return a number without its thousands separators."""
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def member_names(path: Path, names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """Return the names of the columns or variables that hold the members' H(x), ordered by the member's number.

    Args:
        path: The file, which the error names if nothing matches.
        names: The names of all its columns or variables.
        patterns: Names in which `*` stands for a member's number. The first pattern that has any match is used.
    """
    for pattern in patterns:
        expression = re.escape(pattern).replace(r"\*", r"\d+")
        if matches := [name for name in names if re.fullmatch(expression, name)]:
            return sorted(matches, key=lambda name: list(map(int, re.findall(r"\d+", name))))
    raise InputError(
        f"{path} has no members' H(x) under {' or '.join(patterns)}, where * is a member's number: "
        "observed.hofx=PATTERN names them"
    )


@dataclass(frozen=True)
class Records:
    """The observations of one file, with columns by their role, in the file's own units.

    A product is a netCDF file or a Dataset whose observations are the values of one variable, and not a table's rows.

    Attributes:
        path: The file, or the name of a table or a Dataset in memory.
        lines: The line on which each row ends, or the index of each record in its file.
        columns: Numbers or text by role or name, each of shape (record,).
        decimal: The characters that count as decimal marks, if no number in the table shows which one is used.
        units: The units of the columns, where the file states them.
        grid: A product's grid, whose unit and projection its `x` and `y` have.
        dropped: How many records the reader left out, by reason.
        unmapped_ok: The `variable` column holds a format's observation types, as DART's does. A type that maps to
            nothing in the state is then skipped, and is no error.
        times: Each record's time in UTC, with NaT for a record that has none.
        verticals: The vertical coordinates. A record is placed by the first that is not NaN for it, and that can be
            compared with the prior's levels.
        loose_axes: The columns for those dimensions of a product along which no position, depth or time varies.
        counted: The columns that only hold the index along one of a product's dimensions.
        flagged: Which records are left out because of their quality flags.
        predicted: The members' H(x) as the file stores it, shape (record, member).
        meaning: What quantity the values are. A column `standard_name` takes the place of the standard name in it.
        periods: The start and the end of the time over which each value is a mean, shape (record, 2).
        stations: The name of each record's station, or "".
        ignored: The settings that could not be applied to this file.
        unread_times: Why the file's times could not be read, if they may span more than one instant.
    """

    path: Path
    lines: NDArray[np.int64]
    columns: dict[str, Column]
    decimal: str = "."
    units: dict[str, str] = field(default_factory=dict)
    grid: Grid | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    unmapped_ok: bool = False
    times: NDArray[np.datetime64] | None = None
    verticals: Sequence[Vertical] = ()
    loose_axes: Sequence[str] = ()
    flagged: NDArray[np.bool_] | None = None
    predicted: NDArray | None = None
    meaning: Meaning = Meaning()  # noqa: RUF009 (it is a tuple)
    periods: NDArray[np.datetime64] | None = None
    stations: pd.Categorical | None = None
    ignored: Sequence[str] = ()
    unread_times: str = ""
    counted: Sequence[str] = ()

    @classmethod
    def none(cls, path: Path) -> "Records":
        """Return the records of a file that holds no observation."""
        return cls(path, np.arange(0), {"value": np.zeros(0), "error_std": np.zeros(0)})

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: NDArray) -> "Records":
        """Return the records that some indices or a mask select, without the categories that none of them uses."""
        arrays = {name: one[rows] for name, one in vars(self).items() if isinstance(one, np.ndarray | pd.Categorical)}
        columns = {
            name: column[rows].remove_unused_categories() if isinstance(column, pd.Categorical) else column[rows]
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns, verticals=[one.take(rows) for one in self.verticals], **arrays)

    def error(self, row: int, cause: str) -> InputError:
        """Return an error that names the file and the line of one record, for the caller to raise."""
        return InputError(f"{self.path}, row {self.lines[row]}: {cause}")

    def refuse(self, name: str, is_bad: NDArray, cause: str) -> None:
        """Raise an error that shows the first cell of the column `name` that a mask marks as bad, if there is one."""
        if is_bad.any():
            row = int(is_bad.argmax())
            raise self.error(row, f"{name} {str(self.columns[name][row])!r:.40} {cause}")

    def text(self, name: str) -> pd.Categorical:
        """Return a column as categorical values, such as the names of variables or stations."""
        return pd.Categorical(self.columns[name])

    def numbers(self, names: Sequence[str], finite: bool = True) -> dict[str, NDArray]:
        """Return those of the named columns that the records have, as floats with NaN for what is blank.

        `1,234` or `1.234` could be a decimal or a thousand. It is a decimal if the other numbers in these columns use
        that mark as one, and an error if they use the other. With `finite`, an infinity is refused.
        """
        columns = {name: self.columns[name] for name in names if name in self.columns}
        texts = [column.categories for column in columns.values() if isinstance(column, pd.Categorical)]
        clear = "".join(map(_ungroup, filterfalse(_AMBIGUOUS.fullmatch, chain(*texts))))
        marks = set(clear) & set(".,") or self.decimal
        for name, values in columns.items():
            if isinstance(values, pd.Categorical):
                values = np.array([self._number(name, cell, marks) for cell in values.categories])[values.codes]
            columns[name] = values = np.asarray(values, float)
            self.refuse(name, finite & np.isinf(values), "is not a finite number")
        return columns

    def _number(self, name: str, cell: str, marks: Container[str]) -> float | None:
        """Return the number that a cell of the column `name` spells, or refuse it. `marks` are the decimal marks."""
        number = np.nan if cell.lower() in MISSING else as_number(_ungroup(cell).replace(",", "."))
        if _AMBIGUOUS.fullmatch(cell) and cell[-4] not in marks:
            self.refuse(name, self.columns[name] == cell, "is ambiguous: write it without a thousands separator")
        if number is None:
            advice = ": give it in the units of the prior, with no percent sign" * ("%" in cell)
            self.refuse(name, self.columns[name] == cell, f"is not a finite number{advice}")
        return number


def frame_records(frame: pd.DataFrame, name: Path | str) -> Records:
    """Return a DataFrame's named columns, and the named levels of its index, as records.

    Messages call the table by `name`, and a row by its position, counted from 0.
    """
    check_rows(name, len(frame))
    frame = frame.reset_index([level for level in frame.index.names if level is not None and level not in frame])
    columns = {}
    for label, values in frame.items():
        if (key := column_name(label)) in columns:
            raise InputError(f"{name}: the column {key} appears twice")
        if key:
            columns[key] = as_column(values)
    return Records(Path(name), np.arange(len(frame)), columns)
