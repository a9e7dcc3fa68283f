"""Anomalies of earlier forecasts, which stand in for model runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import evenly

__all__ = ["Pool", "in_season"]

_YEAR = 365.2425


def in_season(dates: NDArray, date: np.datetime64, days: float) -> NDArray[np.bool_]:
    """Which dates, of any year, lie within so many days of one."""
    apart = (dates - date) / np.timedelta64(1, "D") % _YEAR
    return np.minimum(apart, _YEAR - apart) <= days


@dataclass(frozen=True, eq=False)
class Pool:
    """Each array is in memory, or in an `.npy` file that is read as it is needed.

    Attributes:
        anomalies: Shape (sample, state).
        means: The forecasts about which they lie, shape (forecast, state); `mean_of` gives each sample's.
        dates: Of the forecasts, with NaT where unknown.
        rows, columns: The samples, and the entries of the state, that this pool is limited to.
        groups: If given, `anomalies` holds the samples themselves, with NaN where they are missing. `means` then has
            one row for each group, and this gives each forecast's.
    """

    anomalies: NDArray | Path
    means: NDArray | Path
    mean_of: NDArray[np.int64]
    dates: NDArray[np.datetime64]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64] | None = None
    groups: NDArray[np.int64] | None = None

    @classmethod
    def of_ensembles(cls, ensembles: NDArray) -> "Pool":
        """From (forecast, member, state)."""
        count, members, size = ensembles.shape
        means = ensembles.mean(1)
        mean_of = np.arange(count).repeat(members)
        anomalies = (ensembles - means[:, None]).reshape(-1, size)
        return cls(anomalies, means, mean_of, np.full(count, "NaT", "M8[s]"), np.arange(len(mean_of)))

    def __len__(self) -> int:
        return len(self.rows)

    def _read(self, source: NDArray | Path, rows: NDArray) -> NDArray:
        """What is mapped counts as a process's memory, so a file is mapped anew for each row."""
        if not isinstance(source, Path):
            chosen = source[rows] if self.columns is None else source[np.ix_(rows, self.columns)]
            return np.asarray(chosen, np.float64)
        whole = np.load(source, mmap_mode="r", allow_pickle=False)
        values = np.empty((len(rows), whole.shape[1] if self.columns is None else len(self.columns)))
        for target, row in zip(values, rows.tolist(), strict=True):
            stored = np.memmap(source, whole.dtype, "r", whole.offset + row * whole.strides[0], whole.shape[1])
            target[:] = stored if self.columns is None else stored[self.columns]
        return values

    def _means_of(self, forecasts: NDArray) -> NDArray:
        return self._read(self.means, forecasts if self.groups is None else self.groups[forecasts])

    def each(self) -> Iterator[NDArray]:
        """The anomalies one at a time, each of shape (state,)."""
        group = None
        for row in self.rows:
            [values] = self._read(self.anomalies, row[None])
            if self.groups is not None:
                if group != self.groups[self.mean_of[row]]:
                    group = self.groups[self.mean_of[row]]
                    [mean] = self._means_of(self.mean_of[row][None])
                values -= mean
                if (is_missing := np.isnan(values)).any():
                    values[is_missing] = 0
            yield values

    def read(self) -> NDArray:
        """The anomalies, shape (sample, state)."""
        return self._read(self.anomalies, self.rows) if self.groups is None else np.stack(list(self.each()))

    def read_means(self) -> NDArray:
        """The forecast of each, shape (sample, state)."""
        return self._means_of(self.mean_of[self.rows])

    def take(self, chosen: NDArray) -> "Pool":
        return replace(self, rows=self.rows[chosen])

    def on(self, columns: NDArray | None) -> "Pool":
        """Of some entries of the whole state."""
        return replace(self, columns=columns)

    def at_most(self, count: int) -> "Pool":
        """From as many forecasts as possible."""
        return self.take(evenly(len(self), count))

    def in_season(self, date: np.datetime64, days: float) -> "Pool":
        """Of the forecasts that are `in_season`."""
        return self.take(np.flatnonzero(in_season(self.dates[self.mean_of[self.rows]], date, days)))

    def on_disk(self, folder: Path) -> "Pool":
        """So that it can go to another process cheaply."""
        folder.mkdir(parents=True, exist_ok=True)
        anomalies = folder.absolute() / "anomalies.npy"
        means = folder.absolute() / "means.npy"
        np.save(anomalies, self.read())
        np.save(means, self.read_means())
        rows = np.arange(len(self))
        return Pool(anomalies, means, rows, self.dates[self.mean_of[self.rows]], rows)

    def to_plain(self) -> dict[str, NDArray]:
        """As arrays, for a checkpoint."""
        forecasts, mean_of = np.unique(self.mean_of[self.rows], return_inverse=True)
        return {
            "anomalies": self.read().astype(np.float32),
            "means": self._means_of(forecasts).astype(np.float32),
            "mean_of": mean_of,
            "dates": self.dates[forecasts].astype(np.int64),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Pool":
        anomalies, means, mean_of, dates = (
            np.asarray(plain[key]) for key in ("anomalies", "means", "mean_of", "dates")
        )
        return cls(anomalies, means, mean_of, dates.astype("M8[s]"), np.arange(len(anomalies)))
