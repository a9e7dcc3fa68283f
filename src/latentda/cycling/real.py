"""Cycle on real observations, with no truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.assimilation import Screening, check_use
from latentda.analysis.request import Withhold
from latentda.cycling.cases import Cases, in_windows
from latentda.cycling.climatology import Climatology
from latentda.cycling.function_experiment import FunctionExperiment
from latentda.cycling.history import Block, History
from latentda.cycling.inputs import InitialMembers
from latentda.cycling.products import Products
from latentda.cycling.series import series_tables
from latentda.cycling.twin import Members, Runs, SpinUp, TimesPerAnalysis, check_memory
from latentda.ensemble.files.preset import Creation
from latentda.ensemble.wild import replace_wild_members
from latentda.filters.base import Filter
from latentda.filters.in_memory import InMemory
from latentda.functions import as_float64
from latentda.models.base import Model
from latentda.models.function import FunctionModel
from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.observation_set import ObservationSet
from latentda.observations.quality import QualityControl
from latentda.randomness import Streams
from latentda.settings import InputError, Seed, settings, warn
from latentda.state.description import State
from latentda.state.inference import Declared, Limits, apply_limits, combine_limits, limits_of_members, log_limits
from latentda.state.labels import samples_first
from latentda.state.layout import MEMBER_DIMS
from latentda.verification.scorer import Score, score_observations, with_total

__all__ = ["RealRun", "against", "real_experiment"]


def against(withholds: bool) -> str:
    """What a run with no truth is scored against."""
    return "withheld observations" if withholds else "assimilated observations"


@dataclass(frozen=True)
class RealCases(Cases):
    """The cases of a run on real observations. Replicates share those, and differ in their random streams.

    Attributes:
        series: The observations of each step, laid out as the windows.
        declared: What the initial members' files declare about each variable.
        keep_wild: Whether a member that has blown up is analysed as it is.
    """

    series: list[list[Feedback]]
    declared: dict[str, Declared]
    keep_wild: bool

    @cached_property
    def _initial_limits(self) -> dict[str, Limits]:
        return limits_of_members(self.model.state, self.initial[0], self.declared)

    def state_for(self, forecast: NDArray) -> State:
        """Return the state with the bounds that the forecast keeps, where a user's model states none."""
        state = self.model.state
        if not isinstance(self.model, FunctionModel):
            return state
        members = forecast.reshape(-1, state.size)
        limits = limits_of_members(state, members, self.declared)
        for name, initial in self._initial_limits.items():
            values = members[:, state.slices[name]]
            limits[name] = combine_limits(limits[name], initial, values.min(0), values.max(0))
        return apply_limits(state, limits, self.model.bounds)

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
        """At each step, what may be assimilated or scored."""
        tables = (table for window in self.series for table in window)
        return [table.observations.take(table.having(Status.USED, *SET_ASIDE)) for table in tables]

    @cached_property
    def withholds(self) -> bool:
        return any(table.has(*SET_ASIDE).any() for window in self.series for table in window)

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.initial, np.array(self.steps), *(observation.values for observation in self.present)

    def tables(self, cycle: int, rows: NDArray) -> list[Feedback]:
        return self.series[cycle]

    @cached_property
    def names(self) -> list[str]:
        return [*sorted({name for one in self.present for name in one.by_quantity()} - {"state"}), "state"]

    def scored_rows(self, feedback: Feedback) -> NDArray:
        """The withheld observations if the run has any, and else those that it assimilates."""
        return feedback.having(*(SET_ASIDE if self.withholds else ASSIMILATED))

    def _score(self, cycle: int, rows: NDArray, feedback: Feedback, ensemble: InMemory) -> dict[str, Score]:
        present = feedback.having(*ASSIMILATED, *SET_ASIDE, *REJECTED)
        counted = np.isin(present, self.scored_rows(feedback))
        observation = feedback.observations.take(present)
        streams = self.streams.take(rows).child("scores", cycle)
        return with_total(score_observations(ensemble.predict, ensemble.shape[1], observation, streams, counted))

    def verify(self, cycle: int, block: Block, stages: dict[str, InMemory]) -> None:
        assert block.outcome is not None
        for stage, ensemble in stages.items():
            block.scores[stage] = self._score(cycle, block.rows, block.outcome.problem.feedback, ensemble)

    def scored(self, cycle: int, rows: NDArray, window: list[NDArray], status: NDArray) -> dict[str, Score]:
        feedback = self.feedback(cycle, rows, window).with_columns(status=status)
        return self._score(cycle, rows, feedback, InMemory(self.model.state, window[-1]))

    def scores(self, history: History) -> xr.Dataset:
        return history.scores(self.names, self.scored_members).assign_coords(scored_against=against(self.withholds))


@settings
class RealRun:
    """The arguments of `run_cycle` that decide its result. It also says how long a climatology's stack must be."""

    model: Model
    ensemble: Any
    observations: Sequence[Any]
    start: SpinUp = 0
    spin_up: SpinUp = 0
    withhold: Withhold = 0.0
    quality: QualityControl = QualityControl()
    runs: Runs = 1
    seed: Seed = 0
    window: TimesPerAnalysis = 1
    superobservations: bool = False
    creation: Creation | None = None
    centred_noise: bool = False
    keep_wild: bool = False

    @property
    def climatologies(self) -> int:
        return 1

    @cached_property
    def members(self) -> int:
        return _Size(self.ensemble).size if isinstance(self.ensemble, int) else len(self._given)

    @cached_property
    def _given(self) -> NDArray:
        """The user's ensemble as (member, state)."""
        given = self.ensemble.values if isinstance(self.ensemble, InitialMembers) else self.ensemble
        arrays = as_float64(samples_first(given, MEMBER_DIMS, "ensemble"), "ensemble")
        layout = self.model.layout
        shape = (self.model.state.size,) if layout is None else layout.mask.shape
        if arrays.shape[1:] != shape or not len(arrays):
            raise InputError(
                f"ensemble must have shape (members, {', '.join(map(str, shape))}), not {tuple(arrays.shape)}"
            )
        members = arrays if layout is None else layout.flatten(arrays)
        if not np.isfinite(members).all():
            broken = np.isfinite(members).all(1).argmin()
            raise InputError(f"ensemble member {broken} holds NaN or infinity where the model's own states have values")
        return members if self.keep_wild else replace_wild_members(members, self.model.state, "the initial ")

    @property
    def _declared(self) -> dict[str, Declared]:
        if isinstance(self.ensemble, InitialMembers):
            return self.ensemble.declared
        return dict.fromkeys(self.model.state.names, Declared.from_attributes(getattr(self.ensemble, "attrs", {})))

    @cached_property
    def cases(self) -> RealCases:
        """With the streams of a twin of the same seed."""
        check_memory(self.model, self.runs, len(self.observations), self.members)
        streams = Streams.grid(self.seed, 1, self.runs).child("experiment")
        if isinstance(self.ensemble, int):
            initial = self.model.initial_states(self.members, streams.child("ensemble"))
        else:
            initial = np.tile(self._given, (self.runs, 1, 1))
        tables = series_tables(self.observations, self.model, initial[0, :1], self.start, self.withhold, self.seed)
        series = in_windows(tables, self.window)
        if left_over := tables[len(series) * self.window :]:
            warn(f"window={self.window} leaves out the observations from step {left_over[0].step} on")
        windows = [[table.step for table in window] for window in series]
        if not windows or windows[-1][-1] <= self.scored_after:
            raise InputError(f"spin_up={self.spin_up} leaves nothing to score")
        screening = Screening(self.quality, self.superobservations, self.creation)
        cases = RealCases(
            self.model,
            self.start,
            windows,
            self.scored_after,
            initial,
            streams,
            screening,
            series,
            self._declared,
            self.keep_wild,
        )
        log_limits(self.model.state, cases.state_for(initial[:1]))
        return replace(cases, centred_noise=self.centred_noise)

    @property
    def scored_after(self) -> int:
        """With no spin-up, observations at the very start count too."""
        return self.start + self.spin_up if self.spin_up else self.start - 1


@settings
class _Size:
    size: Members


def real_experiment(
    run: RealRun, filter: Filter, baselines: Mapping[str, Filter], vae: Climatology, products: Products
) -> FunctionExperiment:
    tables = [table for window in run.cases.series for table in window]
    present = [one for one in map(Feedback.assimilated, tables) if one.count]
    present = present or [one for one in run.cases.present if one.count]
    if not present:
        raise InputError("the observations hold no value")
    for observation in present:
        check_use(filter, observation)
    for observation in present[1:]:
        for one in (filter, *baselines.values()):
            if one.localisation:
                one.localisation.check(observation)
    return FunctionExperiment(filter, baselines, lambda: run.cases, present[0], run, vae, products)
