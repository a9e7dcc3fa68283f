"""The observations of each window, without reading every file at every cycle. Files may arrive or change meanwhile."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.products import is_table, time_span
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn

__all__ = ["DatedObservations", "fingerprint_of"]

_NEVER = np.datetime64("NaT")


@dataclass(frozen=True)
class _File:
    """A file of observations, with its first and last time.

    Attributes:
        records: Those of a table of several windows, which is then read only once.
        error: Why the file cannot be read.
    """

    source: Source
    stamp: tuple[int, int] | None
    first: np.datetime64
    last: np.datetime64
    records: Records | None = None
    error: InputError | None = None


def _stamp(source: Source) -> tuple[int, int] | None:
    if not source.is_on_disk or not source.path.is_file():
        return None
    return source.path.stat().st_size, source.path.stat().st_mtime_ns


def fingerprint_of(files: list[Records]) -> str:
    """Of what some records say, whatever their files are called."""
    digest = hashlib.sha256()
    for records in files:
        for name in ("value", "error_std", "lat", "lon", "x", "y", "variable"):
            if name in records.columns:
                digest.update(pd.util.hash_array(np.asarray(records.columns[name])).tobytes())
    return digest.hexdigest()[:16]


class DatedObservations:
    """Looks at the times in each file once, and again when it has changed. `find` gives the files as they now are."""

    def __init__(
        self, find: Callable[[], list[Source]], known: Collection[str], encoding: str | None, dates: np.ndarray
    ) -> None:
        self.find = find
        self.known = known
        self.encoding = encoding
        self.dates = dates
        self._seen: dict[tuple[Path, str], _File] = {}
        by_entry = defaultdict[tuple[str, str], list[_File]](list)
        for one in self._files():
            if one.error or (one.first <= dates[-1] and one.last > dates[0]):
                by_entry[one.source.name, repr(one.source.observed)].append(one)
        if not by_entry:
            raise InputError(f"no observation lies between {dates[0]} and {dates[-1]}")
        for files in by_entry.values():
            self._check_readable(files)

    def _check_readable(self, files: list[_File]) -> None:
        """Refuse an entry of which no file can be read, as its settings are then at fault. A bad file is skipped."""
        errors = []
        for one in files:
            try:
                if one.error:
                    raise one.error
                if one.source.product:
                    read_sources([one.source.during(self.dates[0], self.dates[-1])], self.known, self.encoding)
                return
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _looked_at(self, source: Source) -> _File:
        if source.observed.window:
            raise InputError("a cycled run sets observed.window from the time keys")
        dates = self.dates
        stamp = _stamp(source)
        records = None
        if source.product and not is_table(source.product, source.observed):
            times = time_span(source.product)
        else:
            (records,) = read_sources([source.during(dates[0], dates[-1])], self.known, self.encoding)
            times = dates[:0] if records.times is None else records.times[~np.isnat(records.times)]
            if blank := len(records) - len(times):
                warn(f"{source.path}: {blank:,} rows have no time, so no cycle takes them")
        if not len(times):
            return _File(source, stamp, _NEVER, _NEVER)
        is_long = len(set(np.searchsorted(dates, [times.min(), times.max()]))) > 1
        return _File(source, stamp, times.min(), times.max(), records if is_long else None)

    def _files(self) -> Iterator[_File]:
        for source in self.find():
            key = source.path, repr(source.observed)
            if key not in self._seen or self._seen[key].stamp != _stamp(source):
                try:
                    self._seen[key] = self._looked_at(source)
                except InputError as error:
                    self._seen[key] = _File(source, _stamp(source), _NEVER, _NEVER, error=error)
            yield replace(self._seen[key], source=source)

    def paths(self, start: np.datetime64, stop: np.datetime64) -> list[Path]:
        """Of the files that may hold some of (start, stop]."""
        return [one.source.path for one in self._files() if one.first <= stop and one.last > start]

    def between(self, start: np.datetime64, stop: np.datetime64) -> tuple[list[Source], list[Records]]:
        """The records of (start, stop], with their files and settings."""
        sources = []
        files = []
        for one in list(self._files()):
            if one.error:
                warn(f"{one.error}. The file is skipped")
            if not (start < stop and one.first <= stop and one.last > start):
                continue
            source = one.source.during(start, stop)
            try:
                records = one.records or read_sources([source], self.known, self.encoding)[0]
            except InputError as error:
                warn(f"{error}. The file is skipped")
                continue
            if records.times is not None and (inside := (records.times > start) & (records.times <= stop)).any():
                sources.append(source)
                files.append(records.take(np.flatnonzero(inside)))
        return sources, files
