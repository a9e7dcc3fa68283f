"""A twin experiment, and the cases that every filter meets in it."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from latentda.models.base import Model
from latentda.observations.observation import Observation
from latentda.observations.operators import as_operator, locate_observations
from latentda.observations.system import MAX_STEPS, Observing
from latentda.randomness import Streams
from latentda.settings import InputError, Seed, settings, whole

__all__ = ["Cases", "Climatologies", "Members", "Runs", "SpinUp", "Steps", "Twin"]

_MAX_STORED_VALUES = 2**30

Steps = Annotated[int, whole(1, MAX_STEPS)]
SpinUp = Annotated[int, whole(0, MAX_STEPS)]
Members = Annotated[int, whole(2, 10**5)]
Climatologies = Annotated[int, whole(1, 1000)]
Runs = Annotated[int, whole(1, 10**4)]


@dataclass(frozen=True)
class Cases:
    """Truths, their observations and the initial ensembles.

    Attributes:
        truth: Shape (replicate, time, state), at the observation `steps`.
        observed: Shape (replicate, time, p), NaN where absent.
        initial: Shape (replicate, member, state).
        template: The operator, error and positions that all times share.
    """

    model: Model
    steps: list[int]
    truth: Tensor
    observed: Tensor
    initial: Tensor
    template: Observation
    streams: Streams

    def observation(self, cycle: int, rows: Tensor) -> Observation:
        """What some replicates observe at one cycle."""
        return replace(self.template, values=self.observed[rows, cycle], step=self.steps[cycle]).without_missing()


@settings
class Twin:
    """A model that makes both the truth and the forecasts, and a way of observing it.

    Attributes:
        spin_up: Steps at the start that are not scored.
        members: M.
        climatologies, runs: Each climatology has its own VAE and `runs` replicates.
    """

    model: Model
    observing: Observing
    steps: Steps = 500
    spin_up: SpinUp = 0
    members: Members = 64
    climatologies: Climatologies = 1
    runs: Runs = 16
    seed: Seed = 0

    def __post_init__(self) -> None:
        steps = self.observing.steps(self.steps)
        if not steps or steps[-1] <= self.spin_up:
            raise InputError(
                f"steps={self.steps} leaves nothing to score: steps must reach an observation "
                f"after spin_up={self.spin_up}"
            )
        observation, size = self.probe(), self.model.state.size
        observation.error.check_size(observation.values.shape[-1])
        stored = 2 * self.climatologies * self.runs * len(steps) * self.members * size
        if stored > _MAX_STORED_VALUES:
            raise InputError(
                f"the ensembles would take {stored / 2**27:,.0f} GiB and the limit is {_MAX_STORED_VALUES // 2**27}: "
                "lower ensemble.size, steps, replicates.runs or replicates.climatologies"
            )

    def probe(self) -> Observation:
        """An error-free observation of one initial state."""
        description, observing = self.model.state, self.observing
        state = self.model.initial_states(1, Streams.grid(self.seed).child("probe"))
        operator = as_operator(observing.operator, self.model.shaping, observing.vectorised)
        first = observing.steps(self.steps)[0]
        values = operator(state, first)[0]
        positions = locate_observations(description, operator, observing.positions, values.shape[-1], "positions")
        return Observation(values, operator, observing.distribution, description, positions, first)

    def cases(self, purpose: str = "experiment") -> Cases:
        """Draw the cases. They depend on the seed, the purpose and the replicate, and never on a filter."""
        streams = Streams.grid(self.seed, self.climatologies, self.runs).child(purpose)
        steps, template = list(self.observing.steps(self.steps)), self.probe()
        truth_streams = streams.child("truth")
        state, states = self.model.initial_states(1, truth_streams), []
        for start, stop in zip([0, *steps], steps, strict=False):
            state = self.model.run(state, start, stop, truth_streams)
            states.append(state)
        truth = torch.cat(states, 1)
        observed = torch.cat([template.operator(state, step) for state, step in zip(states, steps, strict=True)], 1)
        observed = observed + template.error.sample(streams.child("errors"), *observed.shape[1:])
        gaps = Streams.grid(self.seed).child(purpose, "gaps").uniform(*observed.shape[1:]) < self.observing.missing
        observed = observed.masked_fill(gaps | ~observed.isfinite(), torch.nan)
        initial = self.model.initial_states(self.members, streams.child("ensemble"))
        return Cases(self.model, steps, truth, observed, initial, template, streams)
