"""Make members from one restart or one forcing file. They obey the preset as a posterior does."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import quietly
from latentda.ensemble.files.gathering import gather
from latentda.ensemble.files.posterior import Writing, write_posterior
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import Survey
from latentda.ensemble.noise import SmoothNoise
from latentda.filters.maps.base import Encoded
from latentda.filters.maps.ratios import with_ratios
from latentda.netcdf.times import duration_of
from latentda.randomness import Streams
from latentda.settings import InputError, Label, number, settings
from latentda.state.constraints import UpdatedAsRatio
from latentda.state.enforcing import Tally, constrain
from latentda.state.variable import Variable

__all__ = ["Noise", "Perturbation"]

_log = logging.getLogger(__name__)


@settings
class Noise:
    """Of one variable. Its mean over the members is 0.

    Attributes:
        std: The deviation of noise that is added. That of a variable in categories is of the cell's total.
        factor: In its place, log-normal noise: one deviation multiplies or divides the value by this.
        length: L of the correlation exp(−r² / 2L²), in the unit of the half-width. None is the same everywhere.
        time: For forcing, the same in time, such as `2d`. Then all times of the file are perturbed.
    """

    std: Annotated[float, number(0, 1e300)] | None = None
    factor: Annotated[float, number(1, 1e6)] | None = None
    length: Annotated[float, number(1e-12, 1e300)] | None = None
    time: Label | None = None

    def __post_init__(self) -> None:
        if (self.std is None) == (self.factor is None):
            raise InputError("give a std or a factor")
        if self.time is not None and not self.seconds:
            raise InputError(f"time={self.time}: must be a length such as 6h or 2d")

    @property
    def seconds(self) -> float:
        length, in_months = duration_of(self.time)
        return length * 30 * 86400 if in_months else length

    def applied(self, values: NDArray, normal: NDArray, variable: Variable) -> NDArray:
        """To values (sample, *layers, *cells), from a standard normal field (sample, *cells)."""
        layers = tuple(range(1, 1 + len(variable.layers)))
        normal = np.expand_dims(normal, layers)
        if self.std is None:
            return values * self.factor**normal
        if layers and not (variable.levels and variable.levels.dim) and np.all(variable.bounds[0] == 0):
            total = np.nansum(values, layers, keepdims=True)
            return values * (1 + self.std * normal / np.where(total > 0, total, np.inf)).clip(min=0)
        return values + self.std * normal


@dataclass(frozen=True)
class Perturbation:
    """The members of one file.

    Attributes:
        seconds: Of each of its samples since the first. A restart has one.
        anomalies: Past ones to add, shape (member, state), which sum to 0; or None.
    """

    fields: FieldFiles
    survey: Survey
    noise: Mapping[str, Noise]
    members: int
    seconds: NDArray
    anomalies: NDArray | None
    streams: Streams

    @cached_property
    def _noises(self) -> dict[str, SmoothNoise]:
        state = self.survey.state
        noises = {}
        for name, noise in self.noise.items():
            rng = self.streams.child(name).generators[0]
            scales = noise.length or np.inf, noise.seconds or np.inf
            noises[name] = SmoothNoise.drawn(rng, self.members, state.dimensions, *scales, state.periods)
        return noises

    @cached_property
    def source(self) -> NDArray:
        """Shape (sample, state)."""
        batches = self.fields.batches(dict.fromkeys(self.fields.names))
        return gather(batches, self.survey.state, len(self.fields), self.survey.stand_ins)

    def _with_noise(self, states: NDArray, names: list[str], member: int) -> NDArray:
        state = self.survey.state
        states = states.copy()
        for name in names:
            variable = state[name]
            positions = np.zeros((1, state.dimensions)) if variable.positions is None else variable.positions
            normal = self._noises[name].at(positions, np.array([member]), self.seconds)[0]
            values = self.noise[name].applied(state.field(states, name), normal, variable)
            states[:, state.slices[name]] = values[:, variable.mask]
        return states

    @quietly
    def member(self, member: int, tally: Tally) -> NDArray:
        """An amount that is updated as a ratio follows the noise of its carrier, and then gets its own."""
        state = self.survey.state
        states = self.source if self.anomalies is None else self.source + self.anomalies[member]
        amounts = {name for rule in state.constraints if isinstance(rule, UpdatedAsRatio) for name in rule.variables}
        if self.anomalies is not None:
            states = constrain(states, state, tally)
        ratios = with_ratios(Encoded(states[:, None], lambda latents: latents), states[:, None], state, False)
        carriers = self._with_noise(ratios.latents[:, 0], [name for name in self.noise if name not in amounts], member)
        states = ratios.decode(state.clamp(carriers)[:, None] if amounts else carriers[:, None])[:, 0]
        states = self._with_noise(states, [name for name in self.noise if name in amounts], member)
        return constrain(states, state, tally, stored=True)

    def write(self, states: NDArray, target: Path, writing: Writing) -> Counter[str]:
        """One member. Returns how many values of each variable did not fit."""
        changed = np.where(states == self.source, np.nan, states)

        def changes(name: str, sample: int) -> NDArray:
            return self.survey.state.field(changed[sample], name)

        return write_posterior(self.fields.paths[0], target, self.fields.axes[0], 0, changes, writing)
