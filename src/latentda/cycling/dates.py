"""This module gives the cycles of a run their dates, and assigns dated observations of any format to those cycles.

A `Calendar` turns the `time` keys into dates. A model may keep a calendar of its own, such as one of 360 days. So each
date has two forms: a label in that calendar, which the model gets, and a real date, which selects the observations.

An executable asks `DatedObservations` for one window at a time. A function gets the observations of all its steps
before the run from `dated_series`, placed on the grid of its members' files.
"""

import copy
import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import cftime
import numpy as np
import pandas as pd

from latentda.analysis.workflow import log_observations
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.survey import quantity_types
from latentda.models.base import FunctionModel, Model
from latentda.netcdf.files import is_netcdf, opened, walk
from latentda.netcdf.in_memory import File
from latentda.netcdf.times import calendar_of, from_calendar, holds_times, parse_duration
from latentda.observations.feedback import Feedback, ObservationType, Status
from latentda.observations.observation_set import ratios_of
from latentda.observations.placing.placer import Target, place
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.options import as_date
from latentda.observations.readers.products import is_table, time_span
from latentda.observations.readers.records import Records
from latentda.observations.screening import CyclePosition, thin_observations
from latentda.settings import InputError, Label, settings, warn
from latentda.state.description import State
from latentda.state.units import share_scale

__all__ = ["Calendar", "DatedObservations", "Observed", "dated_series", "fingerprint_records", "put_on_grid"]

_MOST_CYCLES = 10**6

_DAYS_OF_ANY_MONTH = 28
_GIVE_DATES = "give time.start and a later time.stop, such as 2005-04-05 or 2005-04-05T06:00"
_log = logging.getLogger(__name__)


@settings
class Calendar:
    """The `time` keys, which give the dates of the analyses.

    The model runs from t − step to t, and the analysis at t takes the observations of (t − step, t].

    Attributes:
        start, stop: Dates in ISO 8601 and UTC. The members are valid at `start`, and the last analysis is at or before
            `stop`.
        step: A number and `s`, `min`, `h` or `d`; or whole months, `mo`.
        calendar: The model's calendar: `standard`, `noleap`, `all_leap` or `360_day`. By default it is that of its
            restarts.
    """

    start: Label | None = None
    stop: Label | None = None
    step: Label | None = None

    calendar: Literal["standard", "noleap", "all_leap", "360_day"] | None = None

    def following(self, path: File) -> "Calendar":
        """Return these keys with the calendar that a member's netCDF file states, unless the user has given one."""
        if self.calendar or not is_netcdf(path):
            return self
        with opened(path) as dataset:
            stated = {calendar_of(one) for one in walk(dataset) if holds_times(one)}
        own: Any = next(iter(sorted(stated & {"noleap", "all_leap", "360_day"})), None)
        if own:
            _log.info("The cycles follow the calendar of %s, %s.", path, own)
        return replace(self, calendar=own)

    def _moment(self, text: str | None) -> Any:
        """Parse an ISO 8601 text as a `cftime` date of this calendar, which may have a 30 February."""
        calendar = "proleptic_gregorian" if self.calendar in (None, "standard") else self.calendar
        day = re.match(r"\d{4}-02-(29|30)", str(text))
        date = as_date(f"{str(text)[:8]}28{str(text)[10:]}" if day else text)
        if np.isnat(date):
            raise InputError(_GIVE_DATES)
        year, month, day_of_month, *clock = date.astype(object).timetuple()[:6]
        try:
            return cftime.datetime(year, month, int(day[1]) if day else day_of_month, *clock, calendar=calendar)  # type: ignore[misc]
        except ValueError:
            raise InputError(f"{text} is no date of the {self.calendar or 'standard'} calendar") from None

    @cached_property
    def _moments(self) -> list[Any]:
        """The start and the date of each analysis, as `cftime` dates."""
        start = self._moment(self.start)
        stop = self._moment(self.stop)
        if not start < stop:
            raise InputError(_GIVE_DATES)
        length, in_months = parse_duration(self.step)
        if length < 1 or abs(length - round(length)) > 1e-6:
            raise InputError(
                f"time.step={self.step}: must be whole seconds or months, such as 90s, 30min, 6h, 1d or 1mo"
            )
        if in_months:
            if start.day > _DAYS_OF_ANY_MONTH:
                raise InputError("a step of months needs a time.start on a day that every month has")
            months = range(12 * start.year + start.month - 1, 12 * stop.year + stop.month, round(length))
            moments = [start.replace(year=month // 12, month=1 + month % 12) for month in months]
        elif (count := (stop - start).total_seconds() // round(length)) > _MOST_CYCLES:
            raise InputError(f"time.step={self.step} gives over {_MOST_CYCLES:,} cycles")
        else:
            moments = [start + timedelta(seconds=index * round(length)) for index in range(int(count) + 1)]
        if len(moments := [one for one in moments if one <= stop]) < 2:
            raise InputError(f"time.step={self.step} is longer than the run")
        return moments

    def steps_in(self, duration: str) -> float | None:
        """Return the number of steps in a duration such as `5d`, which need not be whole.

        The result is None if either length is missing or zero, or if only one of the two is in months.
        """
        length, in_months = parse_duration(duration)
        step, is_monthly = parse_duration(self.step)
        return length / step if length and step and in_months == is_monthly else None

    def lengthened(self, steps: int) -> "Calendar":
        """Return these keys with a `stop` that is at least so many steps after the last analysis."""
        length, in_months = parse_duration(self.step)
        step = timedelta(days=31 * length) if in_months else timedelta(seconds=length)
        return replace(self, stop=(self._moments[-1] + steps * step).isoformat())

    def labels(self) -> list[str]:
        """Return the start and the date of each analysis as ISO 8601 texts, in the model's calendar."""
        return [moment.isoformat() for moment in self._moments]

    def dates(self) -> np.ndarray:
        """Return the start and the date of each analysis as real dates, by which observations are selected.

        A model's 30 February becomes the last second of the real February.
        """
        return np.array([from_calendar(moment) for moment in self._moments], "M8[s]")


class Observed(NamedTuple):
    """The sources that hold the observations of some windows, and the records that were read from each."""

    sources: list[Source]
    records: list[Records]


def fingerprint_records(files: list[Records]) -> str:
    """Return a hash of the records' values, errors, positions and variables, whatever their files are called."""
    digest = hashlib.sha256()
    for records in files:
        for name in ("value", "error_std", "lat", "lon", "x", "y", "variable"):
            if name in records.columns:
                digest.update(pd.util.hash_array(np.asarray(records.columns[name])).tobytes())
    return digest.hexdigest()[:16]


class _Contents(NamedTuple):
    """The cycles that one file of observations covers, or the reason why it cannot be read.

    Attributes:
        cycles: The cycles from that of its earliest row to that of its latest.
        records: The rows of a table that covers several cycles, which are kept so that it is read only once.
        error: Why the file cannot be read, or an empty text.
    """

    cycles: range = range(0)
    records: Records | None = None
    error: str = ""


@dataclass
class DatedObservations:
    """The observations of a run with the `time` keys. Cycle k takes those of (dates[k], dates[k + 1]].

    A function's run reads them all at its start. An executable reads one window at each cycle, as files may arrive or
    change meanwhile. The times in each file are read once, and again whenever the file has changed.

    Attributes:
        find: A function that lists the files that exist now.
        dates: The start of the run and the date of each analysis.
        known: The names of the quantities that a file may observe.
        encoding: The text encoding of the tables, or None to detect it.
    """

    find: Callable[[], list[Source]]
    dates: np.ndarray
    known: Collection[str]
    encoding: str | None = None

    def __post_init__(self) -> None:
        if any(source.observed.window for source in self.find()):
            raise InputError("a cycled run sets observed.window from the time keys")
        self._seen: dict[tuple[Path, str], tuple[object, _Contents]] = {}

    def cycles_of(self, times: np.ndarray) -> np.ndarray:
        """Return the cycle that takes each time. That is −1 before the run, and the number of cycles after it."""
        return np.searchsorted(self.dates, times) - 1

    def _read(self, source: Source, first: int = 0, last: int = -1) -> Records:
        """Read a source for the times from `dates[first]` to `dates[last]`, by default those of the whole run."""
        return read_sources([source.during(self.dates[first], self.dates[last])], self.known, self.encoding)[0]

    def _look_at(self, source: Source) -> _Contents:
        """Find the cycles that a file covers. A table is read whole, and only the times of any other product."""
        records = None
        if source.product and not is_table(source.product, source.observed):
            times = time_span(source.product)
        else:
            records = self._read(source)
            times = self.dates[:0] if records.times is None else records.times[~np.isnat(records.times)]
            if blank := len(records) - len(times):
                warn(f"{source.path}: {blank:,} rows have no time, so no cycle takes them")
        if not len(times):
            return _Contents()
        spanned = self.cycles_of(times)
        cycles = range(max(0, spanned.min()), min(spanned.max() + 1, len(self.dates) - 1))
        return _Contents(cycles, records if len(cycles) > 1 else None)

    def _files(self) -> Iterator[tuple[Source, _Contents]]:
        """Yield each file that exists now, with the cycles that it covers."""
        for source in self.find():
            key = source.path, repr(source.observed)
            status = source.is_on_disk and source.path.is_file() and source.path.stat()
            stamp = status and (status.st_size, status.st_mtime_ns)
            if key not in self._seen or self._seen[key][0] != stamp:
                try:
                    self._seen[key] = stamp, self._look_at(source)
                except InputError as error:
                    self._seen[key] = stamp, _Contents(error=str(error))
            yield source, self._seen[key][1]

    def check(self) -> None:
        """Refuse an entry of `observations` none of whose files can be read, and a run with no observation at all.

        Such an entry's settings are at fault. A bad file among good ones passes, and is skipped later.
        """
        errors = defaultdict(list)
        readable = set()
        for source, contents in self._files():
            entry = source.name, repr(source.observed)
            if contents.error:
                errors[entry].append(contents.error)
            elif contents.cycles and entry not in readable:
                try:
                    if source.product:  # A table has been read whole already.
                        self._read(source)
                    readable.add(entry)
                except InputError as error:
                    errors[entry].append(str(error))
        for entry, causes in errors.items():
            if entry not in readable:
                raise InputError(causes[0])
        if not readable:
            raise InputError(f"no observation lies between {self.dates[0]} and {self.dates[-1]}")

    def paths(self, cycle: int) -> list[Path]:
        """Return the files that may hold some of a cycle's observations."""
        return [source.path for source, contents in self._files() if cycle in contents.cycles]

    def between(self, first: int, last: int) -> Observed:
        """Return the observations of (dates[first], dates[last]]. An unreadable file is skipped with a warning."""
        start, stop = self.dates[[first, last]]
        observed = Observed([], [])
        for source, contents in list(self._files()):
            if contents.error:
                warn(f"{contents.error}. The file is skipped")
            is_covered = max(first, contents.cycles.start) < min(last, contents.cycles.stop)
            if not is_covered or start == stop:  # A model's 30 February has no real duration.
                continue
            try:
                records = contents.records or self._read(source, first, last)
            except InputError as error:
                warn(f"{error}. The file is skipped")
                continue
            if records.times is not None and (inside := (records.times > start) & (records.times <= stop)).any():
                observed.sources.append(source.during(start, stop))
                observed.records.append(records.take(np.flatnonzero(inside)))
        return observed


def put_on_grid(model: Model, described: State) -> Model:
    """Return a user's model with the state that its members' files describe, so that distances are the files' own.

    The dimensions keep the model's names, as its constraints may speak of those. A shipped model stays as it is.
    """
    if not isinstance(model, FunctionModel):
        return model
    variables = []
    for own, variable in zip(model.state.variables, described.variables, strict=True):
        if (levels := variable.levels) and levels.dim:
            levels = replace(levels, dim=own.dims[variable.dims.index(levels.dim)])
        variables.append(replace(variable, dims=own.dims, levels=levels))
    gridded = copy.copy(model)
    vars(gridded)["state"] = replace(described, variables=tuple(variables))
    return gridded


def _types(state: State) -> dict[str, ObservationType]:
    """Return a type of observation for each variable, which is possible within that variable's bounds."""
    types = {}
    for variable in state.variables:
        possible = float(np.min(variable.bounds[0])), float(np.max(variable.bounds[1]))
        scale = share_scale(variable.units or "1") if possible in ((0, 1), (0, 100)) else None
        types[variable.name] = ObservationType(
            variable.name, {variable.name: 1.0}, layered=True, units=variable.units, scale=scale, possible=possible
        )
    return types


def dated_series(
    sources: list[Source], model: Model, described: State, preset: Preset, dates: np.ndarray, start: int
) -> list[Feedback]:
    """Read dated observations for a model in memory, and return a feedback table for each of its steps.

    Args:
        sources: The files of observations.
        model: The model on whose state vector the tables' operators act.
        described: The model's state on the grid of its members' files, on which the rows are placed.
        preset: The preset of the state, which may define further observable quantities.
        dates: The start of the run and the date of each model step.
        start: The model step at `dates[0]`.

    Returns:
        The tables in order. That of step `start` + k has the observations of (dates[k − 1], dates[k]], if any.
    """
    if any(source.observed.hofx for source in sources):
        raise InputError("a cycled run of a function has its own H(x), and takes no observed.hofx")
    if described.positions is None:
        raise InputError("observations by date need a model of fields, or one with positions")
    types = _types(described) | quantity_types(described, preset)
    windows = DatedObservations(sources.copy, dates, list(types))
    windows.check()
    sources, files = windows.between(0, len(dates) - 1)
    if not files:
        raise InputError("the observations hold no value")
    feedback = place(files, sources, Target(described, types, preset.types or {}, course=CyclePosition(cycle=0)))
    operator = ratios_of(feedback.observations).on(described.unmasked_indices())
    feedback = feedback.with_observations(operator=operator, state=model.state)
    cycle = windows.cycles_of(feedback["time"])
    feedback = thin_observations(
        feedback.with_columns(box=feedback["box"] * (len(dates) + 1) + cycle)
    )  # Thin by window.
    log_observations(files, feedback)
    observed = len(np.unique(cycle[feedback.has(Status.USED, Status.VERIFYING)]))
    _log.info("%d of %d windows from %s to %s hold observations.", observed, len(dates) - 1, dates[0], dates[-1])
    rows = feedback.having(*Status)
    rows = rows[cycle[rows].argsort(kind="stable")]
    _, *parts, _ = np.split(rows, np.searchsorted(cycle[rows], range(len(dates))))
    return [feedback.take(own).with_observations(step=step) for step, own in enumerate(parts, start + 1)]
