"""Match the observations to what a model puts out: values by name, or fields that rows observe by place."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.analysis.asynchronous import at_own_times
from latentda.analysis.messages import tell_observations, tell_state
from latentda.analysis.prior import choose_variables, fitting_preset, names_in
from latentda.analysis.request import SharedSettings
from latentda.ensemble.files.anomalies import DatedSamples
from latentda.ensemble.files.observable import observation_types
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import read_sample, take_survey
from latentda.functions import as_float64
from latentda.netcdf.files import find_variable, is_netcdf, opened
from latentda.observations.distributions.normal import SkewNormal
from latentda.observations.feedback import ASSIMILATED, Feedback, Status
from latentda.observations.observation_set import ObservationSet, named, ratios_of
from latentda.observations.placing.placer import Target
from latentda.observations.placing.rows import observed_names, place
from latentda.observations.quantities import Ratios
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.options import TimeSpan
from latentda.observations.readers.products import is_table
from latentda.observations.readers.records import Records, as_names
from latentda.observations.readers.text import read_named_values
from latentda.observations.screening import thinned, withheld_share
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.grid import Grid

__all__ = ["Observed", "ObservedRows", "no_operator"]

_log = logging.getLogger(__name__)


class ObservedRows(ABC):
    """The observations as a feedback table on the parameters' state, whose operator is 0."""

    feedback: Feedback

    @abstractmethod
    def _read(self, output: Any) -> NDArray: ...

    def predicted(self, output: Any) -> NDArray:
        """H(x) of one member, shape (row,). An `InputError` says why its output does not count."""
        values = self._read(output)
        placed = self.feedback["placed"]
        if gaps := int((placed & ~np.isfinite(values)).sum()):
            raise InputError(f"{gaps} of its values are NaN or infinite where they are observed")
        return np.where(placed, values, 0.0)


def no_operator(count: int, state: State) -> Ratios:
    nothing = sparse.csr_array((count, state.size))
    return Ratios(nothing, nothing)


def _positions(records: Records, state: State) -> NDArray:
    """Of rows that give the coordinates of the first field. Others lie nowhere."""
    grid = state.variables[0].grid
    for system in grid.systems[:1] if grid else ():
        if set(system) <= records.columns.keys():
            points = Grid.points(system, records.numbers(system))
            return np.where(np.isnan(points).any(1, keepdims=True), np.nan, points)
    return np.full((len(records), max(1, state.dimensions)), np.nan)


def _named_table(records: Records, source: Source, state: State) -> Feedback:
    numbers = records.numbers([name for name in ("value", "error_std", "skewness", "bias") if name in records.columns])
    errors = np.maximum(numbers["error_std"], source.observed.error_floor or -np.inf)
    if len(bad := np.flatnonzero(errors <= 0)):
        raise records.error(bad[0], f"error_std is {errors[bad[0]]:g}, and must be above 0")
    values = np.where(np.isnan(errors), np.nan, numbers["value"] - numbers.get("bias", 0))
    error = SkewNormal(np.nan_to_num(errors, nan=1), np.nan_to_num(numbers.get("skewness", 0 * errors)))
    count = len(records)
    observation = ObservationSet(
        values[None],
        no_operator(count, state),
        error,
        state,
        _positions(records, state),
        quantities=as_names(records.columns["variable"]) if "variable" in records.columns else named("output", count),
        sources=named(source.name, count) if source.name else None,
        stations=records.stations,
    )
    verifies = np.array(source.observed.role == "verify")
    feedback = Feedback.of(
        observation, str(records.path), row=records.lines, verifies=verifies, may_repeat=np.array(True)
    )
    if "name" in records.columns:
        feedback = replace(feedback, coordinates={"name": np.asarray(as_names(records.columns["name"]), object)})
    return feedback if records.flagged is None else feedback.marked(records.flagged, Status.FLAGGED)


class _NamedRows(ObservedRows):
    """A table or a dictionary is matched to the rows' `name`, and a plain vector to their order."""

    def __init__(self, files: list[Records], sources: list[Source], state: State) -> None:
        parts = [_named_table(records, source, state) for records, source in zip(files, sources, strict=True)]
        operator = no_operator(sum(map(len, parts)), state)
        self.feedback = Feedback.join(parts, operator)

    def _read(self, output: Any) -> NDArray:
        if isinstance(output, Path):
            output = read_named_values(output)
        if not isinstance(output, Mapping | pd.Series):
            values = as_float64(output, "its result").ravel()
            if len(values) != len(self.feedback):
                raise InputError(f"it gave {len(values)} values, and there are {len(self.feedback)} observations")
            return values
        if (names := self.feedback.coordinates.get("name")) is None:
            raise InputError("it gave values by name, so the observations need a column `name`")
        by_name = {str(name): value for name, value in output.items()}
        if absent := [name for name in names[self.feedback["placed"]] if name not in by_name]:
            raise InputError(f"it gave no value for {absent[0]!r:.40}; its first names are {list(by_name)[:5]!s:.200}")
        return as_float64([by_name.get(name, np.nan) for name in names], "its result")


class _FieldRows(ObservedRows):
    """Every member's file is held to the first one's. Rows with a time observe the nearest time that it holds."""

    def __init__(self, first: Path, files: list[Records], sources: list[Source], state: State, preset: Preset) -> None:
        observed = [name for records in files for name in observed_names(records, preset.types or {})]
        if not (names := choose_variables(first, replace(preset, variables=None), observed)):
            raise InputError(f"{first} holds fields, so the observations need a column `variable`")
        self._preset = fitting_preset(preset, names)
        self._fields, headers = FieldFiles.open([first], names, self._preset, [])
        self._survey = take_survey(self._fields, headers, self._preset)
        tell_state(self._fields, self._survey, "output")
        types = observation_types(self._survey, self._preset)
        self._placed = place(files, sources, Target(self._survey.state, types, preset.types or {}))
        self._operator = ratios_of(self._placed.observations).on(self._survey.state.unmasked_indices())
        self.feedback = self._placed.with_observations(
            state=state, operator=no_operator(len(self._placed), state), positions=self._positions(state), points=None
        )

    def _positions(self, state: State) -> NDArray:
        """Where the rows lie among the parameters: in the same coordinates, or else in the same cells."""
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

    @cached_property
    def _window(self) -> TimeSpan | None:
        """That of a file with several times, if the rows have times too."""
        axes = self._fields.axes[0][self._fields.names[0]]
        if np.isnat(self._placed["time"]).all() or all(axes.sizes[dim] == 1 for dim in axes.fixed):
            return None
        dates = DatedSamples(self._fields.paths, self._survey, self._preset).dates
        return TimeSpan(dates.min(), dates.max())

    def _read(self, output: Any) -> NDArray:
        if not (isinstance(output, Path) and is_netcdf(output)):
            raise InputError("it gave no fields, as the first member did")
        with opened(output) as dataset:
            for name, axes in self._fields.axes[0].items():
                variable = find_variable(dataset, axes.variable, output)
                if list(zip(variable.dimensions, variable.shape, strict=True)) != list(axes.sizes.items()):
                    raise InputError(f"its {name} has the shape {variable.shape}, and the first member's {axes.sizes}")
        fields = replace(self._fields, paths=[output])
        state = read_sample(fields, self._survey, 0)
        if self._window is None:
            return self._operator(state)
        timed = at_own_times(self._placed, [[output]], self._window, fields, self._survey, self._preset).observations
        return timed.plus_stored(ratios_of(timed).on(self._survey.state.unmasked_indices())(state[None, None]))[0, 0]


@dataclass(frozen=True)
class Observed:
    """The observations, before it is known what the model puts out."""

    sources: list[Source]
    keys: SharedSettings

    def check(self) -> None:
        """Before the model runs. Only a netCDF product needs to know the model's variables."""
        tables = [one for one in self.sources if not one.product or is_table(one.product, one.observed)]
        for records in read_sources(tables, [], None):
            records.numbers(["value", "error_std"])

    def rows(self, first: Any, state: State) -> ObservedRows:
        """For outputs like this one."""
        has_fields = isinstance(first, Path) and is_netcdf(first)
        files = read_sources(self.sources, names_in(first) if has_fields else [], None)
        if not sum(map(len, files)):
            raise InputError("the observations hold no value")
        rows: ObservedRows
        if has_fields:
            rows = _FieldRows(first, files, self.sources, state, self.keys.state.overridden(mesh=self.keys.mesh))
        else:
            rows = _NamedRows(files, self.sources, state)
        rows.feedback = withheld_share(thinned(rows.feedback), self.keys.withhold, self.keys.seed, is_cycled=False)
        tell_observations(files, rows.feedback)
        if not rows.feedback.has(*ASSIMILATED).any():
            raise InputError("no observation can be used")
        return rows
