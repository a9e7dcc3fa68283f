"""Store the anomalies of earlier forecasts, which EnOI and hybrid filters use in place of further model runs.

An anomaly is a sample less the mean of its forecast. A pool may be too large for memory, so it can read its samples
from files, one at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.state.arrays import spaced_indices

__all__ = ["Pool", "Rows", "in_season", "map_rows"]

_YEAR = 365.2425
# Either an array (row, state), or a function (rows, columns) that yields those rows of one in turn. The columns are
# indices in rising order, or None for all.
Rows = NDArray | Callable[[NDArray, NDArray | None], Iterator[NDArray]]


def map_rows(path: Path, kind: type, size: int, rows: NDArray, columns: NDArray | None) -> Iterator[NDArray]:
    """Yield some rows of a binary file that holds an array (row, size) with no header.

    Mapped pages count as a process's memory, so only one row is mapped at a time.

    Args:
        path: The file.
        kind: The type of its numbers.
        size: The length of one row.
        rows: The indices of the rows to yield.
        columns: The indices to keep of each row, or None for all.
    """
    for row in rows.tolist():
        values = np.asarray(np.memmap(str(path), kind, "r", row * size * np.dtype(kind).itemsize, size))
        yield values if columns is None else values[columns]


def in_season(dates: NDArray, date: np.datetime64, days: float) -> NDArray[np.bool_]:
    """Tell which `dates`, of any year, lie within so many `days` of the time of year of `date`."""
    apart = (dates - date) / np.timedelta64(1, "D") % _YEAR
    return np.minimum(apart, _YEAR - apart) <= days


@dataclass(frozen=True, eq=False)
class Pool:
    """Stored anomalies, which are in memory or are read from files as they are needed.

    Attributes:
        anomalies: The anomalies, shape (sample, state).
        means: The mean of each forecast from which they were taken, shape (forecast, state). A NaN reads as 0.
        mean_of: The index of each sample's forecast, shape (sample,).
        dates: The date of each forecast, with NaT where it is unknown.
        rows, columns: The indices of the samples, and of the entries of the state, to which this pool is limited.
        groups: The index of each forecast's group. If it is given, `means` has one row for each group, and `anomalies`
            holds the samples themselves, with NaN where they are missing.
        has_gaps: Whether any of those samples may have a NaN, whose anomaly is then 0.
    """

    anomalies: Rows
    means: Rows
    mean_of: NDArray[np.int64]
    dates: NDArray[np.datetime64]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64] | None = None
    groups: NDArray[np.int64] | None = None
    has_gaps: bool = True

    @classmethod
    def of_ensembles(cls, ensembles: NDArray) -> "Pool":
        """Build an undated pool from the anomalies of some ensembles, shape (forecast, member, state)."""
        count, members, size = ensembles.shape
        means = ensembles.mean(1)
        mean_of = np.arange(count).repeat(members)
        anomalies = (ensembles - means[:, None]).reshape(-1, size)
        return cls(anomalies, means, mean_of, np.full(count, "NaT", "M8[s]"), np.arange(len(mean_of)))

    def __len__(self) -> int:
        return len(self.rows)

    def _stream(self, source: Rows, rows: NDArray) -> Iterator[NDArray]:
        """Yield some rows of the anomalies or of the means, limited to the pool's `columns`."""
        if callable(source):
            return source(rows, self.columns)
        return (source[row] if self.columns is None else source[row, self.columns] for row in rows)

    def _means_of(self, forecasts: NDArray) -> NDArray:
        rows = forecasts if self.groups is None else self.groups[forecasts]
        return np.nan_to_num(np.stack(list(self._stream(self.means, rows)), dtype=np.float64), copy=False)

    def each(self) -> Iterator[NDArray]:
        """Yield the anomalies one at a time, each of shape (state,)."""
        group = None
        for row, values in zip(self.rows, self._stream(self.anomalies, self.rows), strict=True):
            if self.groups is not None:
                if group != self.groups[self.mean_of[row]]:
                    group = self.groups[self.mean_of[row]]
                    [mean] = self._stream(self.means, group[None])
                values = values - mean
                if self.has_gaps:
                    values[np.isnan(values)] = 0
            yield values

    def read(self) -> NDArray:
        """Return all the anomalies as one array, shape (sample, state)."""
        return np.stack(list(self.each()), dtype=np.float64)

    def read_means(self) -> NDArray:
        """Return the mean of each sample's forecast, shape (sample, state)."""
        return self._means_of(self.mean_of[self.rows])

    def take(self, chosen: NDArray) -> "Pool":
        """Return the pool of the samples at these indices among the present ones."""
        return replace(self, rows=self.rows[chosen])

    def on(self, columns: NDArray | None) -> "Pool":
        """Return the pool limited to these entries of the whole state, or with all entries for None."""
        return replace(self, columns=columns)

    def at_most(self, count: int) -> "Pool":
        """Return a pool of at most `count` samples, evenly spaced so as to cover as many forecasts as possible."""
        return self.take(spaced_indices(len(self), count))

    def in_season(self, date: np.datetime64, days: float) -> "Pool":
        """Return the pool of the forecasts that lie within so many `days` of the time of year of `date`."""
        return self.take(np.flatnonzero(in_season(self.dates[self.mean_of[self.rows]], date, days)))

    def on_disk(self, folder: Path) -> "Pool":
        """Write the pool to a folder, and return one that reads from there and is cheap to send to a process."""
        folder.mkdir(parents=True, exist_ok=True)
        stored = []
        for name, values in (("anomalies", self.read()), ("means", self.read_means())):
            values.tofile(path := folder.absolute() / name)
            stored.append(partial(map_rows, path, np.float64, values.shape[1]))
        rows = np.arange(len(self))
        return Pool(stored[0], stored[1], rows, self.dates[self.mean_of[self.rows]], rows)

    def to_plain(self) -> dict[str, NDArray]:
        """Return the pool as arrays that a checkpoint can hold, with the anomalies and the means in float32."""
        forecasts, mean_of = np.unique(self.mean_of[self.rows], return_inverse=True)
        return {
            "anomalies": self.read().astype(np.float32),
            "means": self._means_of(forecasts).astype(np.float32),
            "mean_of": mean_of,
            "dates": self.dates[forecasts].astype(np.int64),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Pool":
        """Rebuild a pool from the arrays that `to_plain` gave."""
        anomalies, means, mean_of, dates = (
            np.asarray(plain[key]) for key in ("anomalies", "means", "mean_of", "dates")
        )
        return cls(anomalies, means, mean_of, dates.astype("M8[s]"), np.arange(len(anomalies)))
