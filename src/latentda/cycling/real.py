"""This module prepares a model in memory to be cycled on real observations, for which there is no truth.

It reads the initial members, any stored anomalies, and tables that name each observation's model step. Observations
with dates and positions go through `dated_series` instead. `Observations` holds those of one step, whose number,
positions and errors may vary.

`real_cases` checks all of these and returns `RealCases`. Those score each ensemble against the withheld observations,
or against the assimilated ones if none are withheld.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.assimilation import Screening, check_observation_settings
from latentda.analysis.prior import restrict_preset
from latentda.analysis.request import SharedSettings
from latentda.cycling.dates import Calendar
from latentda.cycling.function import Cases, split_into_windows
from latentda.cycling.history import Block, History, sort_names
from latentda.cycling.products import ProductSettings
from latentda.cycling.twin import Members, Runs, SpinUp, TimesPerAnalysis, check_memory
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import take_survey
from latentda.ensemble.member_checks import replace_wild_members
from latentda.filters.base import Filter
from latentda.filters.ensemble import InMemory
from latentda.models.base import FunctionModel, Model
from latentda.netcdf.files import find_files, match_name
from latentda.netcdf.in_memory import File
from latentda.observations.distributions import Gaussian, SkewNormal, error_for
from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, as_operator, locate_observations
from latentda.observations.placing.cells import NamedRows, find_stations
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.obs_seq import is_obs_seq
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.products import is_table
from latentda.observations.readers.records import Records
from latentda.observations.screening import withhold_by_chance
from latentda.observations.system import MAX_STEPS
from latentda.randomness import Streams
from latentda.settings import InputError, settings, warn, whole
from latentda.state.bounds import Declared, Limits, apply_limits, combine_limits, limits_of_members, log_limits
from latentda.state.description import State
from latentda.state.functions import as_float64
from latentda.state.grid import Grid, find_labels
from latentda.state.layout import MEMBER_DIMS, align_to_labels, labels_of, samples_first
from latentda.storage.migrations import hash_plain_values
from latentda.verification.scorer import Score, add_total, score_observations

__all__ = [
    "InitialMembers",
    "Observations",
    "RealCases",
    "RunSettings",
    "apply_preset",
    "match_stations",
    "read_anomalies",
    "read_initial",
    "read_steps",
    "real_cases",
]

_NUMBERS = "step", "value", "error_std", "skewness", "bias"
_log = logging.getLogger(__name__)


@settings
class Observations:
    """The observations of one model step. `values`, `error`, `operator` and `positions` are as for `analyse`.

    Attributes:
        quantity: A name, or one for each value. Each quantity is checked and scored separately. If the operator is a
            list of indices, the default is the field that each observes.
        withheld: Which of the values only verify the analysis, beside those that `withhold` draws.
        vectorised: The operator takes many states at once, one in each row, and does not mix them. That is faster.
        station: A name for each value. Each station gets an error scale of its own, from its running residuals.
        source: The instrument's name, or one for each value. Each has its own model of the errors.
    """

    step: Annotated[int, whole(0, MAX_STEPS)]
    values: Any
    error: Any
    operator: Any = None
    positions: Any = None
    quantity: Any = None
    withheld: Any = False
    vectorised: bool = False
    station: Any = None
    source: Any = None


def _broadcast_to_rows(values: Any, count: int, kind: type, name: str) -> NDArray:
    """Broadcast one value, or one for each observation, to shape (count,). `name` is the argument's, for the error."""
    array: NDArray = np.asarray(values).astype(kind)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one value, or one for each of the {count} observations")
    return np.broadcast_to(array, count)


def match_stations(given: Observations, stations: Grid | None) -> Observations:
    """Give observations that have labels and no operator the indices of the stations that those labels name.

    Other observations are returned as they are. A value whose label matches no single station becomes NaN.

    Args:
        given: The observations. Their labels are those of the `values`, or else the `station`.
        stations: The grid of a state vector whose entries have labels, or None.
    """
    names = labels_of(given.values)
    if names is None and given.station is not None:
        names = pd.Index(np.atleast_1d(given.station))
    if given.operator is not None or stations is None or names is None:
        return given
    found = [find_labels(labels, names) for labels in stations.labels.values()]
    indices = max(found, key=lambda own: np.count_nonzero(own >= 0))
    if (is_unknown := indices < 0).any():
        warn(f"observations are skipped, as the members have no station {names[is_unknown][0]}, or several")
    values = given.values * np.where(is_unknown, np.nan, 1)
    return replace(given, values=values, operator=indices.clip(min=0))


def _build_feedback(given: Observations, model: Model, sample: NDArray) -> Feedback:
    """Check one step's observations, and return their feedback table. The operator is tried on `sample` (1, state)."""
    state = model.state
    values = as_float64(given.values, "values")
    labels = labels_of(given.values)
    if given.operator is None and model.layout is not None and values.shape == model.layout.mask.shape:
        values = model.layout.flatten(values)
    values = np.atleast_1d(values)
    if values.ndim != 1 or np.isinf(values).any():
        raise InputError("values must be a vector of finite numbers or NaN")
    if not len(values):
        nowhere = locate_observations(state, Select([]), None, 0, "positions")
        return Feedback.of(ObservationSet(values[None], Select([]), Gaussian(1.0), state, nowhere, given.step))

    def own(name: str) -> Any:
        return align_to_labels(getattr(given, name), labels, name, "values")

    operator = as_operator(own("operator"), model.layout, given.vectorised)
    error = error_for(given.error, values, labels)
    if (predicted := operator(sample, given.step).shape[-1]) != len(values):
        raise InputError(f"the operator gives {predicted} values, but there are {len(values)} observations")
    error.check_size(len(values))
    positions = locate_observations(state, operator, own("positions"), len(values), "positions")
    observation = ObservationSet(values[None], operator, error, state, positions, given.step)
    for name, column in {"quantity": "quantities", "station": "stations", "source": "sources"}.items():
        if getattr(given, name) is not None:
            names: Any = pd.Categorical(_broadcast_to_rows(own(name), len(values), str, name))
            observation = replace(observation, **{column: names})
    feedback = Feedback.of(observation)
    return feedback.marked(
        _broadcast_to_rows(own("withheld"), len(values), bool, "withheld") & feedback["placed"], Status.WITHHELD
    )


def _build_table(given: Observations | Feedback, model: Model, sample: NDArray, keys: "RunSettings") -> Feedback:
    """Return the checked feedback table of one step, in which the share `withhold` is set aside to verify the analysis.

    Args:
        given: The step's observations.
        model: The model whose state they observe.
        sample: One state, shape (1, state), on which the operator is tried.
        keys: The run's settings.
    """
    if isinstance(given, Feedback):
        return withhold_by_chance(given, keys.withhold, keys.seed, given.having(Status.USED, Status.VERIFYING))
    try:
        return withhold_by_chance(_build_feedback(given, model, sample), keys.withhold, keys.seed)
    except InputError as error:
        raise InputError(f"the observations of step {given.step}: {error}") from error


def _read_integers(table: Records, name: str, values: NDArray, count: float) -> NDArray[np.int64]:
    """Return a column as integers, and refuse the first row that is not a whole number in [0, `count`)."""
    if len(bad := np.flatnonzero(~((values >= 0) & (values < count) & (values == np.rint(values))))):
        limit = f" to {count - 1:g}" if np.isfinite(count) else ""
        raise table.error(bad[0], f"{name} {values[bad[0]]:g} is not a whole number from 0{limit}")
    return values.astype(np.int64)


def _flat_indices(table: Records, model: Model, shape: tuple[int, ...], named: NamedRows | None) -> NDArray[np.int64]:
    """Return each row's index in the flattened state: its `index`, or that of its `variable`, `layer`, `y` and `x`.

    Rows that have no `index` and are `named` take that of their station, or a negative one if the state lacks it.
    """
    if "index" in table.columns:
        return _read_integers(table, "index", table.numbers(["index"])["index"], int(np.prod(shape)))
    if named:
        return named.cell
    state = model.state
    names = state.names if state.is_field else list(getattr(model, "names", ()))
    dims = state.variables[0].dims if state.is_field else ()
    sizes = state.variables[0].mask.shape if state.is_field else ()
    wanted = [*(["variable"] if len(names) > 1 else []), *dims]
    if not names or not set(wanted) <= table.columns.keys():
        alternative = f", or the columns {', '.join(wanted)}"
        raise InputError(f"{table.path} needs the column index{alternative if names else ''}")
    variable = np.zeros(len(table), np.int64)
    if "variable" in table.columns:
        given = table.text("variable")
        matches = [match_name(str(name), names) for name in given.categories]
        if None in matches:
            row = int(np.argmax(given.codes == matches.index(None)))
            raise table.error(row, f"the variable {given[row]!r:.60} is not among the model's: {', '.join(names)}")
        variable = np.array([names.index(str(match)) for match in matches], np.int64)[given.codes]
    numbers = table.numbers(dims)
    cells = [_read_integers(table, dim, numbers[dim], size) for dim, size in zip(dims, sizes, strict=True)]
    return np.ravel_multi_index([variable, *cells], (len(names), *sizes))


def read_steps(sources: list[Source], model: Model, preset: Preset, stations: Grid | None = None) -> list[Observations]:
    """Read a table of observations, and return them as one `Observations` for each model step, in order.

    The table needs the columns `step`, `value` and `error_std`. What a row observes is given by its `index` in the
    flattened state, by its `variable` and that variable's dimensions, or by its station. Rows with NaN or a flag, and
    rows on land, are skipped.

    Args:
        sources: The one table.
        model: The model whose state the rows observe.
        preset: The preset of the state. It may name no mesh, as that needs observations by date.
        stations: The grid of a state vector whose entries have labels, or None.
    """
    allowed: dict[str, Any] = dict.fromkeys(["value", "error_std", "station", "accept", "bias"])
    if len(sources) != 1 or replace(sources[0].observed, **allowed) != ReadingOptions() or preset.mesh:
        raise InputError("observed, mesh and lists of files place rows by date: give time.start, stop and step")
    source = sources[0]
    path, observed = source.path, source.observed
    is_product = source.product and not is_table(source.product, observed)
    if is_product or (source.is_on_disk and path.is_file() and is_obs_seq(path)):
        raise InputError(f"{path} is placed by position and date: give time.start, time.stop and time.step")
    [table] = read_sources([source._replace(observed=replace(observed, coordinates={"time": None}))], [], None)
    if not table.columns.keys() >= {"step", "value", "error_std"}:
        raise InputError(f"{path} needs a column step, the model step of each row; or give time.start, stop and step")
    if observed.station and table.stations is None:
        raise InputError(f"{path} has no column {observed.station} for observed.station")
    numbers = table.numbers(_NUMBERS)
    values = numbers["value"] - numbers.get("bias", 0)
    if table.flagged is not None:
        values[table.flagged] = np.nan
    deviations = numbers["error_std"]
    in_use = np.ones(model.state.size, bool) if model.layout is None else model.layout.mask
    steps = _read_integers(table, "step", numbers["step"], np.inf)
    named = find_stations(table, stations, observed) if stations and "index" not in table.columns else None
    indices = _flat_indices(table, model, in_use.shape, named)
    if named and len(unknown := named.names[indices < 0]):
        warn(f"{path}: {len(unknown):,} rows are skipped, as the members have no station {unknown[0]!r}")
    complete = ~np.isnan(values) & ~np.isnan(deviations)
    if len(bad := np.flatnonzero(complete & (deviations <= 0))):
        raise table.error(bad[0], f"error_std is {deviations[bad[0]]:g}, and must be above 0")
    usable = complete & in_use.ravel()[indices] & (indices >= 0)
    counts = usable.sum(), (~complete).sum(), (complete & ~usable).sum()
    _log.info("%s: %d observations used; %d with NaN or a flag and %d on land are skipped.", path, *counts)
    skewness = np.nan_to_num(numbers.get("skewness", np.zeros(len(table))))
    order = np.lexsort([indices, steps])
    # The rows of a field are scored under its name in any case.
    is_named = "variable" in table.columns and "index" not in table.columns and not model.state.is_field
    names = {"quantity": table.text("variable") if is_named else None, "station": table.stations}
    series = []
    for rows in filter(len, np.split(order, np.flatnonzero(np.diff(steps[order])) + 1)):
        step = int(steps[rows[0]])
        rows = rows[usable[rows]]
        error = SkewNormal(deviations[rows], skewness[rows]) if skewness[rows].any() else deviations[rows]
        own: dict[str, Any] = {key: column[rows] for key, column in names.items() if column is not None}
        series.append(Observations(step, values[rows], error, indices[rows], **own))
    return series


def apply_preset(model: Model, preset: Preset) -> Model:
    """Return a user's model with the preset's bounds and constraints, for the variables that both have.

    Bounds that the model states itself are kept.
    """
    if preset.bounds is None and not preset.constraints:
        return model
    if not isinstance(model, FunctionModel):
        raise InputError("this model has bounds and constraints of its own, so it takes no state preset")
    if preset.variables and not set(preset.variables) & set(model.names):
        raise InputError(f"model.names must hold some of the preset's variables: {', '.join(preset.variables)}")
    preset = restrict_preset(preset, list(model.names))
    bounds = preset.bounds if model.bounds is None else model.bounds
    return replace(model, bounds=bounds, constraints=[*model.constraints, *preset.constraints])


def read_anomalies(pattern: str, model: Model) -> Any:
    """Read the stored states from which a filter takes its extra anomalies, from the files that match a pattern.

    Returns:
        A series of states (sample, *state) if there is one file, or one state in each file. Otherwise the files must
        hold ensembles of one size, and the shape is (file, member, *state).
    """
    parts = [read_initial([path], model, Preset(), ["member", "time"]).values for path in find_files(pattern, "file")]
    if len(parts) == 1 or {len(part) for part in parts} == {1}:
        return np.concatenate(parts)
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"anomalies={pattern}: the files must each hold one state, or ensembles of one size")
    return np.stack(parts)


class InitialMembers(NamedTuple):
    """A run's initial members, and what their files say of them.

    Attributes:
        values: The members, shape (M, *state); or their number, if the model is to draw them.
        declared: What the files declare about the range of each variable.
        described: The model's state with the files' dimensions, grids, levels and units.
    """

    values: Any
    declared: dict[str, Declared]
    described: State | None = None

    @property
    def stations(self) -> Grid | None:
        """The grid of a vector whose entries have labels, in the members' files or in their array."""
        if self.described is None:
            members = samples_first(self.values, MEMBER_DIMS, "ensemble")
            labels = labels_of(members, 1) if getattr(members, "ndim", 0) == 2 else None
            return None if labels is None else Grid.of_stations(labels)
        first, *others = self.described.variables
        return first.grid if first.grid and first.grid.labels and not others and not first.layers else None


def read_initial(
    paths: Sequence[File], model: Model, preset: Preset, kinds: Sequence[str] = ("member",), locate: bool = False
) -> InitialMembers:
    """Read members from a `.npy` file, or from netCDF files that hold the model's variables by name.

    Args:
        paths: The files.
        model: The model, whose variables' names and shapes the files must have.
        preset: What the files do not say of themselves.
        kinds: The kinds of dimension along which the files hold several states, such as `member` and `time`.
        locate: Take the positions from the files too, as an analysis of files does, unless the model states its own.
    """
    if isinstance(paths[0], Path) and paths[0].suffix == ".npy":
        try:
            return InitialMembers(np.load(paths[0], allow_pickle=False), {})
        except (ValueError, EOFError) as error:
            raise InputError(f"{paths[0]} is not an array of numbers: {error}") from error
    state = model.state
    like = {one.name: one.dims[-2:] for one in state.variables}
    fields, headers = FieldFiles.open(paths, state.names, preset, kinds, like)
    # A model's arrays are in the order of its own files, so descending coordinates are turned back again.
    unflipped = {
        name: tuple(slice(None, None, -1 if dim in axes.flipped else 1) for dim in axes.cells)
        for name, axes in fields.axes[0].items()
    }
    members = {one.name: np.empty((len(fields), *one.mask.shape)) for one in state.variables}
    for name, first, values in fields.batches(state.names):
        if values.shape[1:] != state[name].mask.shape:
            raise InputError(
                f"{paths[0]}: {name} has shape {values.shape[1:]}, and the model's {state[name].mask.shape}"
            )
        index: Any = ..., *unflipped[name]
        members[name][first : first + len(values)] = values[index]
    survey = None
    if locate and isinstance(model, FunctionModel) and model.positions is None and model.period is None:
        survey = take_survey(fields, headers, replace(preset, constraints=(), missing=None), allow_gaps=True)
        state = replace(state, periods=survey.state.periods, independent=survey.state.independent, metres=survey.metres)
    variables = []
    for own in state.variables:
        axes = fields.axes[0][own.name]
        read = {key: getattr(headers[own.name], key) for key in ("grid", "units", "labels", "levels", "meaning")}
        positions = survey.state[own.name].positions if survey else None
        described = replace(own, dims=(*axes.layers, *axes.cells), positions=positions, **read)
        described = described.window(unflipped[own.name])
        positions = described.positions if survey else own.positions
        variables.append(replace(described, mask=own.mask, bounds=own.bounds, positions=positions))
    shape = (state.size,) if model.layout is None else model.layout.mask.shape
    return InitialMembers(
        np.stack(list(members.values()), 1).reshape(len(fields), *shape),
        {name: Declared.from_header(one.meaning, one.units, one.packing) for name, one in headers.items()},
        replace(state, variables=tuple(variables)),
    )


@dataclass(frozen=True)
class RealCases(Cases):
    """The cases of a run on real observations. All replicates share the observations, and differ in random streams.

    Attributes:
        series: The feedback table of each step of the windows, in order.
        declared: What the initial members' files declare about the range of each variable.
        keep_wild: Whether a member that has blown up is analysed as it is, instead of being replaced.
    """

    series: list[Feedback]
    declared: dict[str, Declared]
    keep_wild: bool

    @cached_property
    def _initial_limits(self) -> dict[str, Limits]:
        return limits_of_members(self.model.state, self.initial[0], self.declared)

    def as_prior(self, forecast: NDArray) -> InMemory:
        """Return a forecast as the ensemble to analyse, with inferred bounds where a user's model states none.

        The bounds are inferred from this forecast, from the initial members and from what their files declare.
        """
        state = self.model.state
        if not isinstance(self.model, FunctionModel):
            return InMemory(state, forecast)
        members = forecast.reshape(-1, state.size)
        limits = limits_of_members(state, members, self.declared)
        for name, initial in self._initial_limits.items():
            values = members[:, state.slices[name]]
            limits[name] = combine_limits(limits[name], initial, values.min(0), values.max(0))
        return InMemory(apply_limits(state, limits, self.model.bounds), forecast)

    def advanced(self, cycle: int, states: NDArray, streams: Streams, parameters: dict[str, NDArray]) -> list[NDArray]:
        """Return the members at each step of a cycle's window, with those that have blown up replaced."""
        window = super().advanced(cycle, states, streams, parameters)
        if self.keep_wild:
            return window
        return [
            np.stack([replace_wild_members(members, self.model.state, f"at step {step}, ") for members in ensembles])
            for step, ensembles in zip(self.windows[cycle], window, strict=True)
        ]

    @cached_property
    def present(self) -> list[ObservationSet]:
        """The observations of each step that may be assimilated or scored."""
        return [table.observations.take(table.having(Status.USED, *SET_ASIDE)) for table in self.series]

    @cached_property
    def withholds(self) -> bool:
        """Whether any observation is kept out of the analyses to score them."""
        return any(table.has(*SET_ASIDE).any() for table in self.series)

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.initial, np.array(self.steps), *(observation.values for observation in self.present)

    def hash_rows(self) -> str:
        """Return a hash of each observation's error, place and status, by which a job notices that they were edited.

        The numbers are rounded to float32 first, so that the hash is the same on another machine.
        """
        parts = [(one.error.root, one.error.mean, one.entries, one.positions, one.levels) for one in self.present]
        arrays = [np.asarray(array, np.float32) for own in parts for array in own if array is not None]
        return hash_plain_values(*arrays, *(table["status"] for table in self.series))

    def tables(self, cycle: int, rows: NDArray) -> list[Feedback]:
        size = len(self.windows[cycle])
        return self.series[cycle * size : (cycle + 1) * size]

    @cached_property
    def names(self) -> list[str]:
        return sort_names(name for one in self.present for name in one.by_quantity())

    def scored_rows(self, feedback: Feedback) -> NDArray:
        """Return the withheld observations if the run has any, and else those that it assimilates."""
        return feedback.having(*(SET_ASIDE if self.withholds else ASSIMILATED))

    def _score(self, cycle: int, rows: NDArray, feedback: Feedback, ensemble: InMemory) -> dict[str, Score]:
        """Score an ensemble against the verifying rows of a feedback table, by quantity and in total."""
        present = feedback.having(*ASSIMILATED, *SET_ASIDE, *REJECTED)
        counted = np.isin(present, self.scored_rows(feedback))
        observation = feedback.observations.take(present)
        streams = self.streams.take(rows).child("scores", cycle)
        return add_total(score_observations(ensemble.predict, ensemble.shape[1], observation, streams, counted))

    def verify(self, history: History, cycle: int, block: Block, stages: dict[str, InMemory]) -> None:
        for stage, ensemble in stages.items():
            block.scores[stage] = self._score(cycle, block.rows, block.outcome.problem.feedback, ensemble)

    def scored(self, cycle: int, rows: NDArray, window: list[NDArray], status: NDArray) -> dict[str, Score]:
        feedback = self.feedback(cycle, rows, window).with_columns(status=status)
        return self._score(cycle, rows, feedback, InMemory(self.model.state, window[-1]))

    def probe(self, filter: Filter, baselines: Iterable[Filter]) -> ObservationSet:
        """Return the first observations that the filters will meet, and refuse any step's that do not suit them."""
        assimilated = (table.assimilated() for table in self.series)
        present = [one for one in assimilated if one.count] or [one for one in self.present if one.count]
        if not present:
            raise InputError("the observations hold no value")
        for observation in present:
            check_observation_settings(filter, observation)
        for observation, one in product(present[1:], [filter, *baselines]):
            if one.localisation:
                one.localisation.check(observation)
        return present[0]

    def scores(self, history: History) -> xr.Dataset:
        return history.scores_against_observations(self.scored_members, self.withholds)


@settings
class RunSettings(SharedSettings, ProductSettings):
    """The keys of `run_cycle` for a model in memory.

    Attributes:
        time: The dates of the run, if the observations are to be placed by date.
        start: The model step of the initial members.
        spin_up: The number of steps after `start` that are not scored.
        window: The number of observation times that each analysis takes.
        runs: The number of replicates.
        centred_noise: Whether the members' random forcing is made to sum to 0.
    """

    time: Calendar = Calendar()
    start: SpinUp = 0
    spin_up: SpinUp = 0
    window: TimesPerAnalysis = 1
    runs: Runs = 1
    centred_noise: bool = False


@settings
class _Size:
    """An ensemble size, wrapped so that it is checked as a setting is."""

    size: Members


def _checked_members(given: Any, model: Model, keep_wild: bool) -> NDArray:
    """Check a user's ensemble, and return it with shape (member, state).

    Members that have blown up are replaced, unless `keep_wild` is set.
    """
    arrays = as_float64(samples_first(given, MEMBER_DIMS, "ensemble"), "ensemble")
    layout = model.layout
    shape = (model.state.size,) if layout is None else layout.mask.shape
    if arrays.shape[1:] != shape or not len(arrays):
        raise InputError(f"ensemble must have shape (members, {', '.join(map(str, shape))}), not {tuple(arrays.shape)}")
    members = arrays if layout is None else layout.flatten(arrays)
    if not (is_finite := np.isfinite(members).all(1)).all():
        raise InputError(
            f"ensemble member {is_finite.argmin()} holds NaN or infinity where the model's own states have values"
        )
    return members if keep_wild else replace_wild_members(members, model.state, "the initial ")


def real_cases(
    model: Model, ensemble: InitialMembers, series: Sequence[Any], keys: RunSettings, dates: np.ndarray | None
) -> RealCases:
    """Check a run's members and observations, and return its cases.

    Their random streams are those of a twin with the same seed.

    Args:
        model: The model to cycle.
        ensemble: The initial members, or their number if the model is to draw them.
        series: The `Observations` or the `Feedback` of each step.
        keys: The run's settings.
        dates: The date of the start and of each step, if the run has the `time` keys.
    """
    keep_wild = keys.state.keep_wild
    given = None if isinstance(ensemble.values, int) else _checked_members(ensemble.values, model, keep_wild)
    members = _Size(ensemble.values).size if given is None else len(given)
    check_memory(model, keys.runs, len(series), members)
    streams = Streams.grid(keys.seed, 1, keys.runs).child("experiment")
    if given is None:
        initial = model.initial_states(members, streams.child("ensemble"))
    else:
        initial = np.tile(given, (keys.runs, 1, 1))
    tables = [_build_table(one, model, initial[0, :1], keys) for one in series]
    steps = [table.step for table in tables]
    if not steps or steps[0] < keys.start or steps != sorted(set(steps)):
        raise InputError(
            f"the observations need at least one step, from start={keys.start} on, and their steps must increase"
        )
    windows = split_into_windows(steps, keys.window)
    used = len(windows) * keys.window
    if used < len(tables):
        warn(f"window={keys.window} leaves out the observations from step {steps[used]} on")
    unscored = keys.start + (keys.spin_up or -1)  # With no spin-up, observations at the very start count too.
    if not windows or windows[-1][-1] <= unscored:
        raise InputError(f"spin_up={keys.spin_up} leaves nothing to score")
    cases = RealCases(
        model,
        keys.start,
        windows,
        unscored,
        initial,
        streams,
        Screening(keys.quality, keys.superobservations, keys.state.create),
        tables[:used],
        ensemble.declared,
        keep_wild,
        centred_noise=keys.centred_noise,
        described=ensemble.described,
        dates=None if dates is None else dates[keys.window :: keys.window],
    )
    log_limits(model.state, cases.as_prior(initial[:1]).state)
    return cases
