"""The observations of each window, without reading every file at every cycle."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from latentda.netcdf.files import is_netcdf, opened, walk
from latentda.netcdf.times import holds_times, read_times
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.layouts import MAX_VALUES
from latentda.observations.readers.records import Records
from latentda.settings import InputError

__all__ = ["DatedObservations"]

# A swath's pixels may lie this long from the times that its file states.
_MARGIN = np.timedelta64(1, "D")


@dataclass(frozen=True)
class _File:
    """`records` are kept for a table of several windows, which is then read only once."""

    source: Source
    first: np.datetime64
    last: np.datetime64
    records: Records | None = None


def _stated_times(path: Path) -> np.ndarray:
    with opened(path) as dataset:
        clocks = [one for one in walk(dataset) if holds_times(one) and one.size <= MAX_VALUES]
        times = [read_times(clock, path).ravel() for clock in clocks]
        margin = _MARGIN if "sst_dtime" in dataset.variables else 0 * _MARGIN
    if not times:
        raise InputError(f"{path} has no times, so it cannot be given to a cycle")
    known = np.concatenate(times)
    known = known[~np.isnat(known)]
    return np.r_[known - margin, known + margin]


class DatedObservations:
    """Looks once at the times in every file."""

    def __init__(self, sources: list[Source], known: Collection[str], encoding: str | None, dates: np.ndarray) -> None:
        if any(source.observed.window for source in sources):
            raise InputError("a cycled run sets observed.window from the time keys")
        self.known = known
        self.encoding = encoding
        self.files: list[_File] = []
        for source in sources:
            records = None
            if source.table is None and source.path.is_file() and is_netcdf(source.path):
                times = _stated_times(source.path)
            else:
                (records,) = read_sources([source.during(dates[0], dates[-1])], known, encoding)
                times = dates[:0] if records.times is None else records.times[~np.isnat(records.times)]
            if len(times):
                is_long = len(set(np.searchsorted(dates, [times.min(), times.max()]))) > 1
                self.files.append(_File(source, times.min(), times.max(), records if is_long else None))
        if not any(one.first <= dates[-1] and one.last > dates[0] for one in self.files):
            raise InputError(f"no observation lies between {dates[0]} and {dates[-1]}")

    def between(self, start: np.datetime64, stop: np.datetime64) -> tuple[list[Source], list[Records]]:
        """The records of (start, stop], with their files and settings."""
        sources = []
        files = []
        for one in [one for one in self.files if one.first <= stop and one.last > start]:
            source = one.source.during(start, stop)
            records = one.records or read_sources([source], self.known, self.encoding)[0]
            if records.times is not None and (inside := (records.times > start) & (records.times <= stop)).any():
                sources.append(source)
                files.append(records.take(np.flatnonzero(inside)))
        return sources, files
