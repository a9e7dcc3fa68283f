"""Rows of observation files once they are placed on a state, each with the reason why it is used or not."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.quantities import Ratios
from latentda.state.description import State

__all__ = ["ObservationType", "Placed", "Status", "StoredRows"]


class Status(Enum):
    """What became of a row."""

    USED = "used"
    INFLATED = "used with a larger error"
    WITHHELD = "withheld"
    VERIFYING = "for verification only"
    FLAGGED = "flagged"
    DUPLICATE = "duplicate"
    THINNED = "thinned out"
    INCOMPLETE = "with NaN"
    UNMAPPED = "of a type that nothing maps"
    OUT_OF_WINDOW = "outside the time window"
    OFF_GRID = "off the grid"
    ON_LAND = "on land"
    GROSS = "rejected as impossible"
    OUTLIER = "rejected as an outlier"

    @property
    def code(self) -> int:
        return list(Status).index(self)


@dataclass(frozen=True)
class ObservationType:
    """Something that rows can observe.

    Attributes:
        variable: The one on whose grid its rows are placed.
        numerator, denominator: The weights of the variables in its two sums.
        layered: Whether a row picks one layer, rather than summing all.
        possible: The range in which its true values lie.
        variability: Its standard deviation over the domain, if that is known.
    """

    variable: str
    numerator: dict[str, float] = field(default_factory=dict)
    denominator: dict[str, float] = field(default_factory=dict)
    layered: bool = False
    units: str = ""
    scale: int | None = None
    sure: bool = True
    possible: tuple[float, float] = (-np.inf, np.inf)
    variability: float = 0.0

    @classmethod
    def beyond(cls, state: State) -> "ObservationType":
        """Of something that only the user's own operator can predict, such as a radiance."""
        layered = [one for one in state.variables if one.levels and one.levels.dim]
        return cls((layered or state.variables)[0].name)


class StoredRows(NamedTuple):
    """The rows (s,) whose H(x) came with them, that (s, member), and the level of the layer that each is nearest to."""

    rows: NDArray[np.int64]
    predicted: NDArray
    levels: NDArray


@dataclass(frozen=True)
class Placed:
    """All rows of some files.

    Attributes:
        rows: `file`, `row`, `quantity`, `value` and `error_std` in the prior's units, `skewness`, `status` as a code,
            the flat `cell` and `layer`, and `time`. `level`, `half_width` and the `box` in which a row is thinned may
            be NaN. `verifies` and `may_repeat` are its file's settings.
        coordinates: The columns that located the rows, as the files gave them.
        operator: Of every row, on all entries of the variables' masks; empty for a row that has no place.
        positions, points: Of each row's cell, and of the row itself where it is known; shape (row, dimension).
    """

    rows: pd.DataFrame
    coordinates: pd.DataFrame
    operator: Ratios
    positions: NDArray[np.float64]
    points: NDArray[np.float64]
    types: dict[str, ObservationType]
    stored: StoredRows | None = None

    @classmethod
    def join(cls, parts: Sequence["Placed"]) -> "Placed":
        if len(parts) == 1:
            return parts[0]
        rows = pd.concat([part.rows for part in parts], ignore_index=True)
        numerator = sparse.vstack([part.operator.numerator for part in parts], "csr")
        denominator = sparse.vstack([part.operator.denominator for part in parts], "csr")
        starts = np.cumsum([0, *(len(part.rows) for part in parts)])
        stored = [
            part.stored._replace(rows=start + part.stored.rows)
            for start, part in zip(starts, parts, strict=False)
            if part.stored is not None
        ]
        return cls(
            rows.astype({"file": "category", "quantity": "category"}),
            pd.concat([part.coordinates for part in parts], ignore_index=True),
            Ratios(numerator, denominator),
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.points for part in parts]),
            {name: kind for part in parts for name, kind in part.types.items()},
            StoredRows(*map(np.concatenate, zip(*stored, strict=True))) if stored else None,
        )

    def having(self, *statuses: Status) -> NDArray[np.int64]:
        """The indices of the rows with any of these statuses."""
        return np.flatnonzero(np.isin(self.rows["status"].to_numpy(), [status.code for status in statuses]))

    def in_order(self, indices: NDArray) -> NDArray[np.int64]:
        """Rows sorted by what they say, so that the order of files and rows cannot matter."""
        rows = self.rows.iloc[indices]
        ranks = np.argsort(np.argsort(rows["quantity"].cat.categories.astype(str)))[rows["quantity"].cat.codes]
        keys = [rows[name].to_numpy() for name in ("error_std", "value", "cell", "layer")]
        return indices[np.lexsort([*keys, ranks])]

    def mark(self, indices: NDArray, status: Status) -> None:
        self.rows.loc[indices, "status"] = np.int8(status.code)

    def fingerprint(self, *statuses: Status) -> str:
        """A hash of what the rows with these statuses say."""
        rows = self.rows.iloc[self.in_order(self.having(*statuses))]
        return hashlib.sha256(rows[["value", "cell", "layer"]].to_numpy(np.float64).tobytes()).hexdigest()[:16]
