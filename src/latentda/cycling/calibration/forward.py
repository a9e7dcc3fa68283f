"""This module runs a calibration's forward model for each member, and computes H(x) from its output.

The model is a Python function or a command. Either way, an iteration gets back `ModelRuns`: each member's predicted
observations H(x), or the reason why it failed.

Each observation is a row. The model either gives the rows' values itself, by name or in order, or writes netCDF fields
that the rows observe by place and time. Every output is read with its own names, grid, mask and times. The rows in use
are those of the most complete output of the first run, and a member that lacks one of them has failed.

The job's folder lists the fingerprints of the model that made its runs. A model with another fingerprint may still give
the same output, so it is first run again for a few stored members. If it gives other values, the earlier work is moved
aside and the calibration starts anew.
"""

import logging
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from latentda.analysis.prior import choose_variables, log_state, read_variable_names, restrict_preset
from latentda.analysis.request import SharedSettings
from latentda.analysis.workers import Workers
from latentda.analysis.workflow import log_observations
from latentda.cycling.external.members import ExternalModel, failure_message, run_members
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import Survey, observation_types, read_sample, take_survey
from latentda.ensemble.member_checks import KEEP_WILD, find_wild
from latentda.ensemble.parameters import check_values
from latentda.netcdf.files import copy_file, is_netcdf
from latentda.netcdf.in_memory import File, MemoryFile, as_text
from latentda.observations.distributions import SkewNormal
from latentda.observations.feedback import ASSIMILATED, Feedback, Status
from latentda.observations.observation_set import ObservationSet, constant_column, ratios_of
from latentda.observations.operators import Ratios
from latentda.observations.placing.placer import Target, first_status, observed_names, place
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.options import ONE_INSTANT
from latentda.observations.readers.products import is_table
from latentda.observations.readers.records import Records, as_names, clean_text
from latentda.observations.readers.tables import read_named_values
from latentda.observations.screening import thin_observations, withhold_share
from latentda.settings import InputError, muted, warn
from latentda.state.description import State
from latentda.state.functions import as_float64
from latentda.state.grid import Grid
from latentda.state.lengths import in_grid_units
from latentda.storage.files import atomic, write_text

__all__ = [
    "CommandForward",
    "Forward",
    "FunctionForward",
    "ModelRuns",
    "ObservedRows",
    "fingerprint_model",
    "iteration_folder",
    "may_be_edited",
    "move_superseded_work",
    "no_operator",
    "record_fingerprint",
]

# An interval between two records is a gap in the output, if it is over this many times as long as both beside it.
_HOLE = 4
_NAMES_SHOWN = 5
_SECOND = np.timedelta64(1, "s")
_FINGERPRINTS = ".model"
_WORK = ("iterations", "first_output", "prior.nc", "posterior.nc", "results.nc", "diagnostics.csv", "metrics.json")

_log = logging.getLogger(__name__)


class Prediction(NamedTuple):
    """The values that one member's output predicts for the observations.

    Attributes:
        values: H(x), shape (row,), with NaN where the output has none.
        wrote: A description of the output for messages, such as its names or its span of time.
        end: The time or the index of its last record, if some rows had to be compared with that; and else NaN.
    """

    values: NDArray
    wrote: str
    end: float = np.nan


def no_operator(count: int, state: State) -> Ratios:
    """Return a placeholder operator that gives 0 for each of `count` rows, as H(x) comes from the model's runs."""
    nothing = sparse.csr_array((count, state.size))
    return Ratios(nothing, nothing)


def _spell(name: Any) -> str:
    """Return a name in the one spelling in which rows and outputs are compared. The number 7.0 is the name 7."""
    return f"{name:.16g}" if isinstance(name, float) else clean_text(as_text(name)).strip()


def _stated_positions(records: Records, state: State) -> NDArray:
    """Return the rows' positions (row, dimension) in the first parameter's coordinates, or NaN where they give none."""
    grid = state.variables[0].grid
    for system in grid.systems[:1] if grid else ():
        if set(system) <= records.columns.keys():
            points = Grid.points(system, records.numbers(system))
            return np.where(np.isnan(points).any(1, keepdims=True), np.nan, points)
    return np.full((len(records), max(1, state.dimensions)), np.nan)


def _named_table(records: Records, source: Source, state: State) -> Feedback:
    """Return the feedback table of one file of observations, for a model that gives their values itself."""
    observed = source.observed
    if observed.thin or observed.footprint or observed.units or isinstance(observed.half_width, dict):
        raise InputError(
            "observed.thin, footprint, units and a half_width by quantity need a model that writes netCDF fields"
        )
    numbers = records.numbers(["value", "error_std", "skewness", "bias"])
    errors = np.maximum(numbers["error_std"], observed.error_floor or -np.inf)
    values = np.where(np.isnan(errors), np.nan, numbers["value"] - numbers.get("bias", 0))
    status = first_status(records, numbers | {"value": values}, observed)
    records.refuse("error_std", (errors <= 0) & (status == Status.USED.code), "must be above 0")
    columns = {"row": records.lines, "verifies": np.array(observed.role == "verify"), "may_repeat": np.array(True)}
    if records.times is not None:
        columns["time"] = records.times
    count = len(records)
    observation = ObservationSet(
        values[None],
        no_operator(count, state),
        SkewNormal(np.where(errors > 0, errors, 1), np.nan_to_num(numbers.get("skewness", 0 * errors))),
        state,
        _stated_positions(records, state),
        half_widths=np.full(count, in_grid_units(observed.half_width, state, "observed.half_width"), float),
        quantities=as_names(records.columns["variable"])
        if "variable" in records.columns
        else constant_column("output", count),
        sources=constant_column(source.name, count) if source.name else None,
        stations=records.stations,
    )
    feedback = Feedback.of(observation, str(records.path), status=status, **columns)
    if "name" not in records.columns:
        return feedback
    return replace(feedback, coordinates={"name": np.array(list(map(_spell, records.columns["name"])), object)})


class _NamedRows:
    """The observations of a model that gives their values itself: by their `name`, or in their order."""

    def __init__(self, files: list[Records], sources: list[Source], state: State) -> None:
        parts = [_named_table(records, source, state) for records, source in zip(files, sources, strict=True)]
        self.files = files
        self.feedback = Feedback.join(parts, no_operator(sum(map(len, parts)), state))
        self._names = self.feedback.coordinates.get("name", np.zeros(0))
        self._known = set(self._names)
        placed = self._names[self.feedback["placed"][: len(self._names)]]
        self._wanted = {str(name).casefold() for name in placed}
        spellings = Counter(str(name).casefold() for name in self._known)
        self._by_folded = {folded: name for name in placed if spellings[folded := str(name).casefold()] == 1}

    def _is_labelled(self, series: pd.Series) -> bool:
        """Tell whether a Series has names for its index, and not just the index of the table that it was made from."""
        if not self._known or series.index.equals(pd.RangeIndex(len(series))):
            return False
        if series.index.dtype.kind in "iuf":
            return bool(series.index.isin(pd.to_numeric(self._names, errors="coerce")).any())
        return series.index.dtype.kind == "O" or _spell(series.index[0]) in self._known

    def _match(self, output: Mapping | pd.Series) -> Prediction:
        """Give each row the value of its name, or else of the one name that differs from it only in case."""
        pairs = [(_spell(name), value) for name, value in output.items()]
        shown = ", ".join(f"{name!r:.40}" for name, _ in pairs[:_NAMES_SHOWN]) + ", …" * (len(pairs) > _NAMES_SHOWN)
        wrote = f"{len(pairs):,} values by name: {shown}" if pairs else "nothing"
        if not self._known:
            raise InputError(f"it wrote {wrote}. Observations with no column `name` need fields, or a value for each")
        exact = {name for name, _ in pairs}
        by_name = {}
        for name, value in pairs:
            if (other := self._by_folded.get(name.casefold(), name)) not in exact:
                name = other
            if name in by_name and name.casefold() in self._wanted:
                raise InputError(f"it gave two values for {name!r:.40}")
            by_name[name] = value
        names = self._names[self.feedback["placed"]]
        if absent := [name for name in names if name not in by_name]:
            raise InputError(f"it gave no value for {absent[0]!r:.40}; it wrote {wrote}")
        given = as_float64([by_name[name] for name in names], "its result").ravel()
        if len(given) != len(names):
            raise InputError(f"it gave {len(given):,} numbers for {len(names):,} names")
        values = np.full(len(self.feedback), np.nan)
        values[self.feedback["placed"]] = given
        return Prediction(values, wrote)

    def predict(self, output: Any) -> Prediction:
        """Return H(x) from an output that is the file of a table, a dictionary, a Series or a plain vector."""
        if isinstance(output, Path):
            return self._match(read_named_values(output, self._wanted))
        if isinstance(output, Mapping) or (isinstance(output, pd.Series) and self._is_labelled(output)):
            return self._match(output)
        values = as_float64(output, "its result").ravel()
        if len(values) != len(self.feedback):
            raise InputError(f"it gave {len(values)} values, and there are {len(self.feedback)} observations")
        return Prediction(values, f"{len(values):,} values, of which {np.isfinite(values).sum():,} are finite")


def _find_records(feedback: Feedback, dates: NDArray, reach: float) -> tuple[NDArray, NDArray]:
    """Find the time records of an output that each observation is compared with.

    A row observes the nearest record, and a mean over a period observes the records within it.

    Args:
        feedback: The observations. Those with no time get no record here.
        dates: The dates of the records, in rising order.
        reach: The seconds by which a row may lie before the first record or after the last. Half the interval between
            records is the most that is allowed.

    Returns:
        The index of each row's first record, and its number of records, which is 0 if the output does not cover it.
    """
    stated = feedback["time"], feedback["start"], feedback["end"]
    seconds, times, start, end = ((one - dates[0]) / _SECOND for one in (dates, *stated))
    steps = np.diff(seconds)
    beside = np.fmax(np.r_[np.nan, steps][:-1], np.r_[steps, np.nan][1:])
    halves = np.where(steps > _HOLE * beside, beside, steps) / 2
    before = np.r_[halves[:1].min(initial=reach), halves]
    after = np.r_[halves, halves[-1:].min(initial=reach)]
    nearest = np.searchsorted(seconds[:-1] + steps / 2, times, "right")
    is_covered = (times >= (seconds - before)[nearest]) & (times <= (seconds + after)[nearest])
    first = np.searchsorted(seconds, start, "right")
    within = np.searchsorted(seconds, end, "right") - first
    is_whole = not len(steps) or (start >= -steps.max()) & (end < seconds[-1] + steps[-1])
    return np.where(within > 0, first, nearest), np.where(within > 0, within * is_whole, is_covered)


class _FieldRows:
    """The observations, placed on the grid and the time records of one output of netCDF fields.

    Attributes:
        prediction: The values that this output predicts for them.
    """

    def __init__(self, output: File, files: list[Records], sources: list[Source], keys: SharedSettings) -> None:
        self.files = files
        preset = keys.state.overridden(mesh=keys.mesh)
        observed = [name for records in files for name in observed_names(records, preset.types or {})]
        if not (names := choose_variables(output, replace(preset, variables=None), observed)):
            raise InputError(f"{output} holds fields, so the observations need a column `variable`")
        preset = restrict_preset(preset, names)
        is_timed = any(records.times is not None and not np.isnat(records.times).all() for records in files)
        self._fields, headers = FieldFiles.open([output], names, preset, ["time"] if is_timed else [])
        self._survey: Survey = take_survey(self._fields, headers, preset, allow_gaps=True)
        log_state(self._fields, self._survey, "records of output")
        types = observation_types(self._survey, preset)
        if not any(records.units or "units" in records.columns for records in files):
            # One member's values may look like fractions by chance.
            types = {name: kind if kind.sure else replace(kind, scale=None) for name, kind in types.items()}
        target = Target(self._survey.state, types, preset.types or {}, has_states=len(self._fields) > 1)
        self._placed = place(files, sources, target)
        self._predict(None if preset.time_index == "all" else preset.time_index)

    def _predict(self, time_index: int | None) -> None:
        """Find each row's records and its H(x). A row with no time observes the newest, or that of `time_index`."""
        fields, placed = self._fields, self._placed
        (dates,) = fields.dates
        order = dates.argsort(kind="stable")
        wrote = ", ".join(fields.names)
        takes_last = np.isnat(placed["time"])
        first, counts = np.zeros(len(placed), int), np.ones(len(placed), int)
        if len(dates) > 1 and (np.isnat(dates).any() or np.ptp(dates) == 0):
            raise InputError(f"the rows have times, and the {len(dates)} records of {fields.paths[0]} have no dates")
        if np.isnat(dates[0]):
            end = float(sum(fields.axes[0][fields.names[0]].fixed.values()))
            wrote += f" up to record {end + 1:g}" * bool(end)
        else:
            period = self._survey.state.variables[0].meaning.seconds or 0
            first, counts = _find_records(placed, dates[order], max(ONE_INSTANT / _SECOND / 2, period))
            last = len(dates) - 1 if time_index is None else order.argsort()[time_index % len(dates)]
            first[takes_last], counts[takes_last] = last, 1
            end = (dates[order[last]] - np.datetime64(0, "s")) / _SECOND
            wrote += f" from {dates.min()} to {dates.max()}" if len(dates) > 1 else f" at {dates[0]}"
        self._is_beyond = placed["placed"] & (counts == 0)
        counts *= placed["placed"]
        rows = np.repeat(np.arange(len(placed)), counts)
        records = order[(first + counts - counts.cumsum())[rows] + np.arange(len(rows))]
        operator = ratios_of(placed.observations).on(self._survey.state.unmasked_indices())
        values = np.where(counts > 0, 0.0, np.nan)
        for pairs in pd.Series(rows).groupby(records).indices.values():
            own = rows[pairs]
            part = operator.take(own).plain
            sums = part.sums(read_sample(fields, self._survey, int(records[pairs[0]])))
            values[own] += np.where(np.isnan(sums).any(0), np.nan, part.divide(sums))[:, 0] / counts[own]
        self.prediction = Prediction(values, wrote, end if len(dates) == 1 or takes_last.any() else np.nan)

    def _positions(self, state: State) -> NDArray:
        """Return the rows' positions (row, dimension) among the parameters, for localisation.

        They are the rows' own if the output and the parameters share their coordinates. If the two only have cells of
        the same shape, they are the parameters' positions of the rows' cells. Otherwise they are NaN.
        """
        field = state.variables[0]
        output = self._survey.state.variables[0]
        feedback = self._placed
        assert output.grid is not None and feedback.observations.positions is not None
        if field.grid and field.positions is not None:
            system = field.grid.systems[0]
            is_alike = system == self._survey.systems[output.name] and field.grid.units == output.grid.units
            if is_alike and not field.grid.indexed:
                return feedback.observations.positions
            if all(one.cell_shape == field.cell_shape for one in self._survey.state.variables):
                axes = self._fields.axes[0][output.name]
                as_read = np.flip(field.positions, tuple(map(axes.cells.index, axes.flipped)))
                _log.info(
                    "%s is taken to lie on the cells of %s, so distances are its own.",
                    field.name,
                    output.name,
                )
                return as_read.reshape(-1, state.dimensions)[np.where(feedback["placed"], feedback["cell"], 0)]
        return np.full((len(feedback), max(1, state.dimensions)), np.nan)

    def on_parameters(self, state: State) -> Feedback:
        """Return the feedback table on the parameters' state. Rows for which this output has no value are not used."""
        values, wrote, _ = self.prediction
        is_lacking = self._placed["placed"] & ~np.isfinite(values)
        feedback = self._placed.marked(is_lacking, Status.INCOMPLETE).marked(self._is_beyond, Status.OUT_OF_WINDOW)
        if is_lacking.any():
            warn(
                f"{is_lacking.sum():,} rows are left out, such as {_describe_row(feedback, is_lacking.argmax())}. "
                f"The most complete output has no value for them: it holds {wrote}"
            )
        return feedback.with_columns(placed=feedback["placed"] & ~is_lacking).with_observations(
            state=state, operator=no_operator(len(feedback), state), positions=self._positions(state), points=None
        )


def _describe_row(feedback: Feedback, row: Any) -> str:
    """Describe one row for a message: its name or its quantity, any time, and its file and line."""
    name = feedback.coordinates.get("name", feedback.quantities)[row]
    when = "" if np.isnat(feedback["time"][row]) else f" at {feedback['time'][row]}"
    return f"{name!r:.40}{when} ({feedback.files[feedback['file'][row]]}, row {feedback['row'][row]})"


@dataclass
class ObservedRows:
    """The observations of a calibration, which turn each member's output into H(x).

    Attributes:
        sources: The files or tables of observations.
        keys: The calibration's settings.
        state: The state of the parameters.
        members: The size of the ensemble, which limits the number of rows that fit in memory.
        kept: Where to copy the most complete output of fields, from which a job that resumes gets the same rows.
    """

    sources: list[Source]
    keys: SharedSettings
    state: State
    members: int
    kept: Path | None = None

    def __post_init__(self) -> None:
        self._files: dict[tuple[str, ...], list[Records]] = {}
        self._best: _NamedRows | _FieldRows | None = None
        self._most_given = -1
        self._wrote = "nothing"

    def check(self) -> None:
        """Refuse bad or too many rows before the model runs.

        Only tables are checked here, as a netCDF product cannot be read until the model's variables are known.
        """
        tables = [one for one in self.sources if not one.product or is_table(one.product, one.observed)]
        files = read_sources(tables, [], None)
        for records in files:
            records.numbers(["value", "error_std"])
        self._count(files)

    def _count(self, files: list[Records]) -> int:
        """Return the number of rows, and refuse them if the members' H(x) would exceed the limit of values."""
        count = sum(map(len, files))
        check_values(self.members, count, f"for {count:,} rows", "rows")
        return count

    def _read(self, variables: tuple[str, ...]) -> list[Records]:
        """Return the records of each source, for a model that writes these variables."""
        if variables not in self._files:
            self._files[variables] = read_sources(self.sources, variables, None)
        files = self._files[variables]
        if not self._count(files):
            raise InputError("the observations hold no value")
        return files

    @cached_property
    def _named(self) -> _NamedRows:
        return _NamedRows(self._read(()), self.sources, self.state)

    def predict(self, output: Any) -> Prediction:
        """Return H(x) of one member's output, or raise an `InputError` that says why it cannot be read.

        Until `feedback` is first read, the output with the most finite values is remembered, to define the rows in use.

        Args:
            output: A Dataset, the path of a netCDF file or a table, a dictionary, a Series or a vector.
        """
        if isinstance(output, xr.Dataset):
            output = MemoryFile(output, "its output")
        rows: _NamedRows | _FieldRows
        if isinstance(output, Path | MemoryFile) and is_netcdf(output):
            # Later outputs would repeat the first one's messages. Values that overflow are reported as a failed member.
            messages = muted("analysis", "ensemble", "netcdf", "observations", "state") if self._best else nullcontext()
            with messages, np.errstate(all="ignore"):
                rows = _FieldRows(output, self._read(tuple(read_variable_names(output))), self.sources, self.keys)
            prediction = rows.prediction
        else:
            rows = self._named
            prediction = rows.predict(output)
        if "feedback" not in vars(self) and (given := int(np.isfinite(prediction.values).sum())) > self._most_given:
            self._best, self._most_given, self._wrote = rows, given, prediction.wrote
            if self.kept and isinstance(rows, _NamedRows):
                self.kept.unlink(missing_ok=True)
            elif self.kept and output != self.kept:
                with atomic(self.kept) as copy:
                    copy_file(output, copy)
        return prediction

    def restore(self) -> None:
        """Fix the rows in use as they were before the job resumed, from the kept output if there is one."""
        if self.kept and self.kept.is_file():
            self.predict(self.kept)
        self._best = self._best or self._named
        _ = self.feedback

    @cached_property
    def feedback(self) -> Feedback:
        """The feedback table of the observations, on the parameters' state and with a placeholder operator.

        It is made once, from the most complete output so far, and is thinned and split into assimilated and withheld
        rows. No later output changes it.
        """
        best = self._best
        assert best is not None
        feedback = best.on_parameters(self.state) if isinstance(best, _FieldRows) else best.feedback
        feedback = withhold_share(thin_observations(feedback), self.keys.withhold, self.keys.seed, is_cycled=False)
        log_observations(best.files, feedback)
        if not feedback.has(*ASSIMILATED).any():
            is_late = bool(feedback.has(Status.OUT_OF_WINDOW).any())
            advice = "; observed.coordinates={time:null} ignores the rows' times" * is_late
            raise InputError(f"no observation can be used, where the model wrote {self._wrote}{advice}")
        return feedback

    def find_gap(self, prediction: Prediction) -> str | None:
        """Describe the rows in use for which a member has no finite value, or return None if it has them all."""
        gaps = np.flatnonzero(self.feedback["placed"] & ~np.isfinite(prediction.values))
        if not len(gaps):
            return None
        return (
            f"its output is absent, NaN or infinite for {len(gaps):,} rows, such as "
            f"{_describe_row(self.feedback, gaps[0])}; it wrote {prediction.wrote}"
        )


@dataclass
class ModelRuns:
    """The result of running the model for all members of one iteration.

    Attributes:
        rows: The observations, which read each output.
        predicted: H(x) of each member that succeeded, by its index. The shape is (row,), with 0 in rows not in use.
        failed: The cause for each member that failed, by its index.
        message: The error message to give if too many have failed.
    """

    rows: ObservedRows
    predicted: dict[int, NDArray] = field(default_factory=dict)
    failed: dict[int, str] = field(default_factory=dict)
    message: str = ""

    def __post_init__(self) -> None:
        self._ends: dict[int, float] = {}

    def add(self, outputs: Iterable[tuple[int, Any]]) -> None:
        """Read pairs of a member's index and its output, and keep each one's H(x) or the reason why it failed.

        The outputs are read one at a time. A member fails if its output cannot be read, lacks a value for a row in use,
        or ends earlier than most members' do.
        """
        predictions = {}
        for member, output in outputs:
            self.failed.pop(member, None)
            try:
                predictions[member] = self.rows.predict(output)
            except InputError as error:
                self.failed[member] = f"failed, as {error}"
        self._ends |= {member: one.end for member, one in predictions.items()}
        # A row with no time observes the end of the run, which is known if most members agree on it.
        usual_end = next((end for end, n in Counter(self._ends.values()).items() if 2 * n > len(self._ends)), np.nan)
        for member in list(predictions):
            prediction = predictions.pop(member)
            if cause := self.rows.find_gap(prediction):
                self.failed[member] = f"failed, as {cause}"
            elif prediction.end < usual_end:
                self.failed[member] = f"stopped earlier than most: it wrote {prediction.wrote}"
            else:
                self.predicted[member] = np.where(self.rows.feedback["placed"], prediction.values, 0.0)

    def drop_wild(self) -> None:
        """Count the members whose output has blown up as failed, and add them to the `message`."""
        if members := sorted(self.predicted):
            values = np.nan_to_num([self.predicted[member] for member in members])
            for index, cause in find_wild(values.min(1), values.max(1)).items():
                self.failed[members[index]] = cause
                self.message += f"\nMember {members[index]} has blown up: its output {cause}. {KEEP_WILD}"
                del self.predicted[members[index]]


class Forward(ABC):
    """A way to run the forward model for an ensemble of parameters."""

    @abstractmethod
    def run(self, iteration: int, members: list[dict[str, Any]], rows: ObservedRows) -> ModelRuns:
        """Run the model for each member, and compute H(x) from its output.

        Args:
            iteration: The number of the iteration, from 0, which names a command's folder.
            members: Each member's parameters by name: a float for a scalar, and an array for a field.
            rows: The observations to predict.
        """

    def run_apart(self, members: list[dict[str, Any]], rows: ObservedRows) -> ModelRuns:
        """Run some members as a check, and leave no files among those of the iterations."""
        return self.run(0, members, rows)

    def finished(self, iteration: int) -> None:
        """Delete the files that are no longer needed, once an iteration's record is stored."""
        del iteration


def _call_model(function: Callable[..., Any], parameters: dict[str, Any]) -> tuple[Any, str | None]:
    """Call the model, and return its output and None, or None and the exception that it raised in words."""
    try:
        return function(**parameters), None
    except Exception as error:
        return None, f"raised {error!r:.200}"


@dataclass(frozen=True)
class FunctionForward(Forward):
    """A forward model that is a Python function, which takes the parameters as keywords.

    A member has failed if the function raises an exception for it, or gives NaN.
    """

    function: Callable[..., Any]
    workers: Workers

    def run(self, iteration: int, members: list[dict[str, Any]], rows: ObservedRows) -> ModelRuns:
        runs = ModelRuns(rows)

        def outputs() -> Iterator[tuple[int, Any]]:
            tasks = ((index, (self.function, own)) for index, own in enumerate(members))
            for index, (output, cause) in self.workers.map(_call_model, tasks):
                if cause:
                    runs.failed[index] = cause
                else:
                    yield index, output

        runs.add(outputs())
        if runs.failed:
            first = min(runs.failed)
            runs.message = f"{len(runs.failed)} of {len(members)} members failed. Member {first} {runs.failed[first]}"
        return runs


@dataclass(frozen=True)
class CommandForward(Forward):
    """A forward model that is a command. Its members run in `folder/iterations/<number>/members/`.

    Attributes:
        templates: The grid of each parameter that is a field, on which it is written to the file `{parameters}`.
        alive: The job's heartbeat file.
    """

    model: ExternalModel
    folder: Path
    templates: Mapping[str, xr.DataArray]
    workers: Workers
    alive: Path

    def _members(self, iteration: int) -> Path:
        return iteration_folder(self.folder, iteration) / "members"

    def run(self, iteration: int, members: list[dict[str, Any]], rows: ObservedRows) -> ModelRuns:
        runs = []
        for index, parameters in enumerate(members):
            own = self._members(iteration) / f"{index:03d}"
            runs.append(self.model.member_run(own, [own / "output"], self.alive, parameters, self.templates))
        results = ModelRuns(rows)

        def check() -> Callable[[int], str | None]:
            unread = [index for index in range(len(runs)) if index not in results.predicted]
            results.add((index, runs[index].outputs[0]) for index in unread if runs[index].is_done)
            return lambda index: None if index in results.predicted else results.failed.get(index, "did not finish")

        results.failed = run_members(runs, self.model, self.workers, check)
        results.predicted = {index: one for index, one in results.predicted.items() if index not in results.failed}
        if results.failed:
            results.message = failure_message(runs, results.failed, f"in iteration {iteration}")
        return results

    def run_apart(self, members: list[dict[str, Any]], rows: ObservedRows) -> ModelRuns:
        with tempfile.TemporaryDirectory(dir=self.folder, prefix=".check-") as name:
            return replace(self, folder=Path(name)).run(0, members, rows)

    def finished(self, iteration: int) -> None:
        """Delete the members' files of all but the last `model.keep` iterations, unless `model.keep_output` is set."""
        if self.model.keep_output:
            return
        for old in range(iteration - self.model.keep + 1 if self.model.keep else 0):
            for path in self._members(old).glob("*"):
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                elif path.suffix != ".log":
                    path.unlink()


def iteration_folder(job: Path, iteration: int) -> Path:
    """Return the folder of one iteration within a job's folder."""
    return job / "iterations" / f"{iteration:02d}"


def fingerprint_model(model: ExternalModel | Callable[..., Any]) -> str:
    """Return a hash that changes with a function's code and all that it refers to, or with the files of a command.

    A function that refers to something which cannot be pickled, such as a lock, gets a new random text every time.
    """
    from latentda.storage.cache import fingerprint  # It imports torch, which the workers that run a model never need.

    parts: Any = model
    if isinstance(model, ExternalModel):
        words = [part for word in model.command for part in (word, *re.split(r"[\s=]", word))]
        parts = [shutil.which(model.command[0]), *words]
    return fingerprint(parts, with_files=True)


def _read_fingerprints(folder: Path) -> list[str]:
    """Return the fingerprints that a job's folder lists."""
    return (folder / _FINGERPRINTS).read_text().split() if (folder / _FINGERPRINTS).is_file() else []


def may_be_edited(folder: Path, model: ExternalModel | Callable[..., Any]) -> bool:
    """Tell whether a job's folder lists fingerprints, and this model's is not among them."""
    return bool(noted := _read_fingerprints(folder)) and fingerprint_model(model) not in noted


def record_fingerprint(folder: Path, model: ExternalModel | Callable[..., Any]) -> None:
    """Add the model's fingerprint to those that the job's folder lists.

    One model may have several: a function that counts its calls has another fingerprint after a run.
    """
    write_text(
        folder / _FINGERPRINTS, "\n".join(dict.fromkeys([*_read_fingerprints(folder), fingerprint_model(model)]))
    )


def move_superseded_work(folder: Path) -> None:
    """Move the earlier model's iterations, results and figures into a new numbered subfolder of `superseded`."""
    target = next(path for number in count(1) if not (path := folder / "superseded" / str(number)).exists())
    target.mkdir(parents=True)
    # The fingerprints move last, so that if the job is killed here, the old work that is left is checked again.
    for path in [*folder.glob("*.png"), *(folder / name for name in (*_WORK[::-1], _FINGERPRINTS))]:
        if path.exists():
            path.rename(target / path.name)
    _log.info("The model was edited, so the calibration starts anew. Its earlier work is now in %s.", target)
