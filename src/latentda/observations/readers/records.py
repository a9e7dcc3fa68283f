"""Observations as columns, whatever file they came from, and how their text becomes numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import direction_of, is_vertical_name
from latentda.settings import InputError
from latentda.state.grid import Grid
from latentda.state.meaning import Meaning
from latentda.state.vertical import Vertical

__all__ = ["MAX_ROWS", "MISSING", "Column", "Records", "as_names", "member_names"]

MAX_ROWS = 5_000_000
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ISO_DATE = re.compile(r"\d{4}-\d\d")

# Numbers or text.
Column: TypeAlias = NDArray | pd.Categorical


def _ungroup(cell: str) -> str:
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def _taken(column: Column, rows: NDArray) -> Column:
    return column[rows].remove_unused_categories() if isinstance(column, pd.Categorical) else column[rows]


def as_names(column: Column) -> pd.Categorical:
    """Numbers or text as text, with "" for what is blank."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts = [f"{one:.16g}" if isinstance(one, float) else str(one).strip() for one in distinct.tolist()]
    return pd.Categorical(["" if text.lower() in ("nan", "-", "--") else text for text in texts])[codes]


def member_names(path: Path, names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """The names that match the first pattern that any does, in the order of the member's number, which `*` marks."""
    for pattern in patterns:
        expression = re.compile(r"(\d+)".join(map(re.escape, pattern.split("*"))))
        if matches := [found for name in names if (found := expression.fullmatch(name))]:
            return [found[0] for found in sorted(matches, key=lambda found: list(map(int, found.groups())))]
    raise InputError(
        f"{path} has no members' H(x) under {' or '.join(patterns)}, where * is a member's number: "
        "observed.hofx=PATTERN names them"
    )


@dataclass(frozen=True)
class Records:
    """The observations of one file, with columns by their role, in the file's own units.

    Attributes:
        lines: The line on which each row ends, or the index of each record in its file.
        decimal: The marks that may be decimal ones, if no number in the table shows which is.
        units: Of the columns, where the file states them.
        grid: For a gridded product, the grid whose unit and projection its `x` and `y` have.
        dropped: How many records the reader left out, by reason.
        unmapped_ok: Its `variable` column holds a format's types, so those that mean nothing here are skipped.
        times: In UTC, with NaT for a record that has none.
        verticals: The first that is not NaN, and that the prior's levels can be compared with, places a record.
        loose_axes: The columns of a product's dimensions along which its own coordinates do not vary.
        flagged: Which records their flags leave out.
        predicted: The members' H(x) as the file stores it, shape (record, member).
        meaning: Of the values. A column `standard_name` takes the place of its name.
        periods: The start and the end of the time for which each stands, shape (record, 2).
        stations: The name of each record's, or "".
        ignored: The settings that the file gave no use to.
        unread_times: Why its times could not be read, if they may span more than one instant.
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
    meaning: Meaning = field(default_factory=Meaning)
    periods: NDArray[np.datetime64] | None = None
    stations: pd.Categorical | None = None
    ignored: Sequence[str] = ()
    unread_times: str = ""

    @classmethod
    def none(cls, path: Path) -> "Records":
        """Of a file that holds no observation."""
        return cls(path, np.zeros(0, np.int64), {"value": np.zeros(0), "error_std": np.zeros(0)})

    def verticals_at(self, place: Mapping[str, float], units: Mapping[str, str]) -> list[Vertical]:
        """The depth, height or pressure at which the user puts all records, if any."""
        return [
            Vertical(name, np.full(len(self), value), units.get(name.lower(), ""), direction_of(name))
            for name, value in place.items()
            if is_vertical_name(name)
        ]

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: NDArray) -> "Records":
        """Some of the records."""
        each = {name: getattr(self, name) for name in ("times", "flagged", "predicted", "periods", "stations")}
        return replace(
            self,
            lines=self.lines[rows],
            columns={name: _taken(column, rows) for name, column in self.columns.items()},
            verticals=[one.take(rows) for one in self.verticals],
            **{name: values[rows] for name, values in each.items() if values is not None},
        )

    def error(self, row: int, cause: str) -> InputError:
        """A complaint about one row."""
        return InputError(f"{self.path}, row {self.lines[row]}: {cause}")

    def text(self, name: str) -> pd.Categorical:
        """A column of names."""
        return pd.Categorical(self.columns[name])

    def standard_names(self, rows: NDArray) -> pd.Categorical:
        """Of some records, with "" where none is stated."""
        if "standard_name" in self.columns:
            return as_names(self.columns["standard_name"][rows])
        return pd.Categorical.from_codes(np.zeros(len(rows), np.int8), pd.Index([self.meaning.standard_name]))

    def numbers(self, names: Sequence[str]) -> dict[str, NDArray]:
        """Columns as floats, with NaN for what is blank.

        `1,234` or `1.234` could be a decimal or a thousand. It is a decimal if the table's other numbers use
        that mark as one, and an error if they use the other.
        """
        columns = {name: self.columns[name] for name in names}
        texts = {name: column for name, column in columns.items() if isinstance(column, pd.Categorical)}
        cells = {
            name: [cell.lower().replace("−", "-").replace("’", "'") for cell in column.categories]
            for name, column in texts.items()
        }
        clear = (cell for column in cells.values() for cell in column if not _AMBIGUOUS.fullmatch(cell))
        marks = {mark for cell in clear for mark in re.findall(r"[.,]", _ungroup(cell))} or set(self.decimal)
        result = {name: np.asarray(column, np.float64) for name, column in columns.items() if name not in texts}
        for name, values in result.items():
            if len(bad := np.flatnonzero(np.isinf(values))):
                raise self.error(bad[0], f"{name} '{values[bad[0]]}' is not a finite number")
        for name, column in texts.items():
            parsed = [self._number(name, code, cell, marks) for code, cell in enumerate(cells[name])]
            result[name] = np.array(parsed, np.float64)[column.codes]
        return result

    def _number(self, name: str, code: int, cell: str, marks: set[str]) -> float:
        if cell in MISSING:
            return np.nan
        is_ambiguous = _AMBIGUOUS.fullmatch(cell)
        text = (cell if is_ambiguous else _ungroup(cell)).replace(",", ".")
        if is_ambiguous and cell[-4] not in marks:
            cause = "is ambiguous: write it without a thousands separator"
        elif _NUMBER.fullmatch(text) and np.isfinite(float(text)):
            return float(text)
        else:
            advice = ": give it in the units of the prior, with no percent sign" if "%" in cell else ""
            cause = f"is not a finite number{advice}"
        column = self.text(name)
        raise self.error(int(np.argmax(column.codes == code)), f"{name} {column.categories[code]!r:.40} {cause}")

    def parsed_times(self) -> NDArray[np.datetime64]:
        """The column `time` in UTC. Text must be ISO 8601, as 01/02/2024 could be either of two days."""
        text = self.text("time")
        cells = text.categories.astype(str)
        parsed = pd.to_datetime(cells.where(cells.str.match(_ISO_DATE)), format="ISO8601", errors="coerce", utc=True)
        unread = np.flatnonzero(parsed.isna() & ~cells.str.lower().isin(MISSING))
        if len(unread):
            row = int(np.argmax(np.isin(text.codes, unread)))
            raise self.error(row, f"time {str(text[row])!r:.40} is not of the form 2021-12-31 or 2021-12-31T06:00")
        return parsed.tz_localize(None).to_numpy().astype("M8[s]")[text.codes]
