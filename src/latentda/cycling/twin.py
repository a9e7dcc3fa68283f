"""A twin experiment, and the cases that every filter meets in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import finite_rows, quietly
from latentda.cycling.cases import Cases, Forecast
from latentda.cycling.twin_errors import correlated, draw_twin_errors
from latentda.models.base import Model
from latentda.observations.asynchronous import joined
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, as_operator, locate_observations
from latentda.observations.system import MAX_STEPS, Observing
from latentda.randomness import Streams
from latentda.settings import InputError, Seed, settings, whole

__all__ = [
    "Climatologies",
    "Members",
    "Runs",
    "SpinUp",
    "Steps",
    "TimesPerAnalysis",
    "Twin",
    "TwinCases",
    "check_memory",
]

_MAX_STORED_VALUES = 2**30
# A run that keeps no ensembles still holds about this many at a time.
_WORKING_ENSEMBLES = 6

Steps = Annotated[int, whole(1, MAX_STEPS)]
SpinUp = Annotated[int, whole(0, MAX_STEPS)]
Members = Annotated[int, whole(1, 10**5)]
Climatologies = Annotated[int, whole(1, 1000)]
TimesPerAnalysis = Annotated[int, whole(1, 1000)]
Runs = Annotated[int, whole(1, 10**4)]


def check_memory(model: Model, replicates: int, cycles: int, members: int) -> None:
    """Refuse a run whose ensembles would not fit. Those of fields go to disk, and only the truth stays."""
    states = _WORKING_ENSEMBLES * members + cycles if model.state.is_field else 2 * cycles * members
    if (stored := replicates * states * model.state.size) > _MAX_STORED_VALUES:
        raise InputError(
            f"the ensembles would take {stored / 2**27:,.0f} GiB and the limit is {_MAX_STORED_VALUES // 2**27}: "
            "lower ensemble.size, steps, replicates.runs or replicates.climatologies"
        )


def _of_entries(template: ObservationSet, indices: NDArray) -> ObservationSet:
    positions = template.state.positions
    return replace(template, operator=Select(indices), positions=None if positions is None else positions[indices])


@dataclass(frozen=True)
class TwinCases(Cases):
    """Cases with a truth.

    Attributes:
        truth: Shape (replicate, time, state), at the observation `steps`.
        observed: Shape (replicate, time, p), NaN where absent.
        template: The operator, error and positions that all times share.
        sampled: If each time observes other entries, their indices (replicate, time, p).
        windows: The observation steps of each analysis, if it takes several. p then counts those of all, in turn.
    """

    truth: NDArray
    observed: NDArray
    template: ObservationSet
    sampled: NDArray | None = None
    windows: list[list[int]] | None = None

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.truth, self.observed, self.initial

    def sound(self, cycle: int, rows: NDArray) -> NDArray:
        return finite_rows(self.truth[rows, cycle])

    def blocks(self, cycle: int, rows: NDArray, most: int) -> Iterator[NDArray]:
        """Replicates that lack the same observations."""
        missing, most = np.isnan(self.observed[rows, cycle]), most if self.sampled is None else 1
        while len(rows):
            alike = (missing == missing[0]).all(1)
            if not missing[0].all():
                yield from np.array_split(rows[alike], -(-int(alike.sum()) // most))
            rows, missing = rows[~alike], missing[~alike]

    def earlier_steps(self, cycle: int) -> list[int]:
        return self.windows[cycle][:-1] if self.windows else []

    def observation(self, cycle: int, rows: NDArray, forecast: Forecast) -> ObservationSet:
        steps, parts = [*self.earlier_steps(cycle), self.steps[cycle]], []
        for index, (step, values) in enumerate(
            zip(steps, np.split(self.observed[rows, cycle], len(steps), 1), strict=True)
        ):
            part = replace(self.template, values=values, step=step)
            if self.sampled is not None:
                part = _of_entries(part, np.split(self.sampled[rows.item(), cycle], len(steps))[index])
            parts.append(part)
        return (joined(parts, forecast.earlier) if self.windows else parts[0]).without_missing()


@settings
class Twin:
    """A model that makes both the truth and the forecasts, and a way of observing it.

    Attributes:
        spin_up: Steps at the start that are not scored.
        members: M.
        climatologies, runs: Each climatology has its own VAE and `runs` replicates.
        window: Analyse at every n-th observation time, and compare the earlier observations with the members' states
            of their own times.
    """

    model: Model
    observing: Observing
    steps: Steps = 500
    spin_up: SpinUp = 0
    members: Members = 64
    climatologies: Climatologies = 1
    runs: Runs = 16
    seed: Seed = 0
    window: TimesPerAnalysis = 1

    def __post_init__(self) -> None:
        steps = self.observing.steps(self.steps)[self.window - 1 :: self.window]
        if not steps or steps[-1] <= self.spin_up:
            raise InputError(
                f"steps={self.steps} leaves nothing to score: steps must reach an observation "
                f"after spin_up={self.spin_up}"
            )
        check_memory(self.model, self.climatologies * self.runs, len(steps), self.members)
        observation = self.probe()
        observation.error.check_size(observation.values.shape[-1])

    def probe(self) -> ObservationSet:
        """An error-free observation of one initial state."""
        description, observing = self.model.state, self.observing
        streams, first = Streams.grid(self.seed).child("probe"), observing.steps(self.steps)[0]
        if observing.samples:
            operator = Select(observing.draw_entries(description, 1, streams)[0, 0])
            values = operator(np.zeros((1, description.size)))
        else:
            operator = as_operator(observing.operator, self.model.layout, observing.vectorised)  # type: ignore[assignment]
            values = operator(self.model.initial_states(1, streams), first)[0]
        positions = locate_observations(description, operator, observing.positions, values.shape[-1], "positions")
        return ObservationSet(values, operator, observing.distribution, description, positions, first)

    @quietly
    def cases(self, purpose: str = "experiment") -> TwinCases:
        """Draw the cases. They depend on the seed, the purpose and the replicate, and never on a filter."""
        streams = Streams.grid(self.seed, self.climatologies, self.runs).child(purpose)
        steps, template = list(self.observing.steps(self.steps)), self.probe()
        steps = steps[: len(steps) - len(steps) % self.window]
        truth_streams = streams.child("truth")
        state, states = self.model.initial_states(1, truth_streams), []
        for start, stop in zip([0, *steps], steps, strict=False):
            state = self.model.run(state, start, stop, truth_streams)
            states.append(state)
        truth, sampled = np.concatenate(states, 1), None
        if self.observing.samples:
            sampled = self.observing.draw_entries(self.model.state, len(steps), streams.child("samples"))
            observed = np.take_along_axis(truth, sampled, 2)
        else:
            observed = np.concatenate(
                [template.operator(state, step) for state, step in zip(states, steps, strict=True)], 1
            )
        errors = draw_twin_errors(template.error, streams.child("errors"), *observed.shape[1:])
        if self.observing.correlation and sampled is None:
            errors = correlated(errors, template, self.observing.correlation)
        elif self.observing.correlation and sampled is not None:
            for index in np.ndindex(*errors.shape[:2]):
                errors[index] = correlated(
                    errors[index], _of_entries(template, sampled[index]), self.observing.correlation
                )
        observed = observed + self.observing.understated * errors
        gaps = Streams.grid(self.seed).child(purpose, "gaps").uniform(*observed.shape[1:]) < self.observing.missing
        observed = np.where(gaps | ~np.isfinite(observed), np.nan, observed)
        initial = self.model.initial_states(self.members, streams.child("ensemble"))
        if self.window == 1:
            return TwinCases(self.model, 0, steps, initial, streams, truth, observed, template, sampled)
        last, windows = slice(self.window - 1, None, self.window), np.reshape(steps, (-1, self.window)).tolist()
        observed = observed.reshape(len(truth), len(windows), -1)
        sampled = None if sampled is None else sampled.reshape(observed.shape)
        return TwinCases(
            self.model, 0, steps[last], initial, streams, truth[:, last], observed, template, sampled, windows
        )
