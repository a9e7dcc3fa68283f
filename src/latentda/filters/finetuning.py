"""Fine-tune a filter's VAE on the forecast before each analysis, which the paper calls transfer learning.

`MappedFilter` is the base class of the filters that have a state map, and its `finetune_vae` refits the map's VAE to
the forecast members. A small ensemble gives few training states, so `Finetuning` adds earlier forecasts, shifted copies
and the members of an emulator to them (Pasmans et al. 2025, discussion).

The fit itself is `finetune_copy` in `learning/maps.py`, which the map's own method `finetune` calls.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import NDArray

from latentda.filters.base import Analysis, Filter
from latentda.filters.ensemble import Ensemble
from latentda.filters.fit_settings import Schedule
from latentda.filters.maps import Criterion, Encoded, StateMap, VAERequirement, keeping_constants
from latentda.models.base import Model
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, settings, warn, whole
from latentda.state.arrays import read_samples
from latentda.state.description import State
from latentda.state.memory import Memory

__all__ = ["Finetuning", "MappedFilter"]


@settings
class MappedFilter(Filter):
    """The base class of the filters that update the latents of a state map in place of the members.

    Attributes:
        state_map: The map into the space in which the members are updated. None updates the state itself.
        finetune: Refit the map's VAE on the forecast at each analysis, always from the climatology weights.
    """

    state_map: StateMap | None = None
    finetune: Schedule | None = None
    criterion: ClassVar[Criterion]

    def __post_init__(self) -> None:
        if self.finetune is not None and not (self.state_map and self.state_map.has_network):
            raise InputError("finetune needs a state_map with a VAE")

    def finetune_vae(
        self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> tuple[Any, dict[str, NDArray]]:
        """Refit a copy of the climatology's VAE to the forecast members, and to any states that a `Finetuning` adds.

        Returns:
            The refitted VAE, or None if the filter does not fine-tune; and the diagnostics of the fit.
        """
        if not (self.state_map and self.finetune and self.finetune.epochs):
            return None, {}
        states = prior.whole().with_extra()
        if isinstance(self.finetune, Finetuning) and self.finetune.adds_states:
            further = self.finetune.further_states(prior.whole().members, observation, streams, memory)
            states = np.concatenate([states, further], 1)
        return self.state_map.finetune(states, prior.state, self.finetune, streams)

    def remember_states(self, prior: Ensemble, step: int | None, earlier: Memory, analysis: Analysis) -> Analysis:
        """Return the analysis with any states added to its memory that the next fine-tuning will need.

        Args:
            prior: This analysis's forecast.
            step: This analysis's model step, if it is known.
            earlier: The memory from before this analysis.
            analysis: This analysis's result.
        """
        if not (isinstance(self.finetune, Finetuning) and self.finetune.adds_states):
            return analysis
        return replace(analysis, memory=self.finetune.remember(prior.whole().members, step, earlier, analysis))

    def encode(self, forecast: NDArray, state: State, vae: Any, streams: Streams) -> Encoded:
        """Apply the state map, if there is one, to the members. Entries on which all agree will decode unchanged.

        Args:
            forecast: The members, shape (replicate, member, state).
            state: The description of their entries.
            vae: The VAE that `finetune_vae` gave. None takes the map's own.
            streams: The random streams, one for each replicate.
        """
        encoded = Encoded(forecast, lambda latents: latents)
        if self.state_map:
            encoded = self.state_map.encode(forecast, state, vae, streams)
        return replace(encoded, decode=keeping_constants(encoded.decode, forecast))

    def check(self, observation: ObservationSet) -> None:
        if self.state_map:
            self.state_map.check(observation.state)
        state = observation.state
        if state.independent and len(state.places.points) > 1 and self.localisation is None:
            warn("this filter is global, so an observation of one column changes the others: use a local filter")

    def wanted_vae(self) -> VAERequirement | None:
        return self.state_map.wanted_vae(self.criterion) if self.state_map else None

    def with_vae(self, vae: Any) -> Self:
        return replace(self, state_map=self.state_map and self.state_map.with_vae(vae))


@settings
class Finetuning(Schedule):
    """A `Schedule` that fits the VAE to further states beside the forecast's M members. The update uses only those M.

    Lagged and emulated states need the filter's memory. Until there is one, the forecast stands in for them.

    Attributes:
        lags: Add the forecasts of this many earlier analyses.
        shift: Add the members moved by this many cells, both ways along each axis of the grid.
        emulator: A cheap model, such as an `Emulator`, that advances further members from the last analysis. Each
            starts on the line through an analysed member and its nearest neighbour, within half their distance.
        emulated: How many members the emulator advances.
    """

    lags: Annotated[int, whole(0, 100)] = 0
    shift: Annotated[int, whole(0, 1000)] = 0
    emulator: Model | None = None
    emulated: Annotated[int, whole(1, 10**5)] = 56

    @property
    def adds_states(self) -> bool:
        """Whether fine-tuning is on, and takes any lagged, shifted or emulated states."""
        return bool(self.epochs and (self.lags or self.shift or self.emulator))

    def further_states(
        self, forecast: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> NDArray:
        """Return the shifted, lagged and emulated states on which the VAE is fitted beside the forecast.

        Args:
            forecast: The members, shape (replicate, member, state).
            observation: The observations, which give the description of the state and the model step.
            streams: The random streams for the emulated members.
            memory: The filter's memory, with the earlier forecasts and the last analysis.

        Returns:
            The states, shape (replicate, sample, state). A member of the forecast replaces any that is unknown or not
            finite.
        """
        parts = [*_shifted(forecast, observation.state, self.shift)] if self.shift else []
        if self.lags:
            parts.append(self._lagged(forecast, memory))
        if self.emulator:
            parts.append(self._emulated(forecast, observation, streams.child("emulated"), memory))
        extra = np.concatenate(parts, 1)
        stand_ins = forecast[:, np.arange(extra.shape[1]) % forecast.shape[1]]
        return np.where(np.isfinite(extra).all(-1, keepdims=True), extra, stand_ins)

    def _lagged(self, forecast: NDArray, memory: Memory) -> NDArray:
        """Return the earlier forecasts (replicate, lags · M, state), the latest first, with NaN for those unknown."""
        shape = len(forecast), self.lags * forecast.shape[1], forecast.shape[2]
        is_known = memory.forecasts is not None and memory.forecasts.shape == shape
        return cast(NDArray, memory.forecasts) if is_known else np.full(shape, np.nan)

    def _emulated(self, forecast: NDArray, observation: ObservationSet, streams: Streams, memory: Memory) -> NDArray:
        """Return the emulator's members (replicate, emulated, state), with NaN where there is no earlier analysis."""
        assert self.emulator is not None
        size = forecast.shape[2]
        if observation.step is None:
            raise InputError("finetune.emulator needs each analysis's model step: cycle a function, or give step=")
        if self.emulator.state.size != size:
            raise InputError(f"finetune.emulator has {self.emulator.state.size} variables, the ensemble {size}")
        result = np.full((len(forecast), self.emulated, size), np.nan)
        if memory.analysis is None or memory.step is None or memory.analysis.shape[2] != size:
            return result
        for step in np.unique(memory.step[np.isfinite(memory.step)]):
            rows = np.flatnonzero(memory.step == step)
            own = streams.take(rows)
            starts = observation.state.clamp(_between_neighbours(memory.analysis[rows], self.emulated, own))
            result[rows] = observation.state.clamp(self.emulator.run(starts, int(step), observation.step, own))
        return result

    def remember(self, forecast: NDArray, step: int | None, earlier: Memory, analysis: Analysis) -> Memory:
        """Return the analysis's memory, with the forecasts and the posterior that the next fine-tuning will need.

        Args:
            forecast: This analysis's prior members, shape (replicate, member, state).
            step: This analysis's model step, from which the emulator will start.
            earlier: The memory from before this analysis, which holds the older forecasts.
            analysis: This analysis's result.
        """
        memory = analysis.memory
        if self.lags:
            forecasts = np.concatenate([forecast, self._lagged(forecast, earlier)], 1)
            memory = replace(memory, forecasts=forecasts[:, : self.lags * forecast.shape[1]])
        if self.emulator:
            members = analysis.ensemble.whole().members.copy()
            memory = replace(memory, analysis=members, step=np.full(len(members), step, np.float64))
        return memory


def _between_neighbours(members: NDArray, count: int, streams: Streams) -> NDArray:
    """Return `count` random states, each on the line through a member (replicate, member, state) and its nearest one.

    Each lies within half their distance of the member, so it stays close to any manifold on which the members lie.
    """
    spread = members.std(1, keepdims=True)
    scaled = (members - members.mean(1, keepdims=True)) / np.where(spread > 0, spread, 1)
    closeness = 2 * scaled @ scaled.mT - np.square(scaled).sum(-1)[:, None]
    nearest = np.where(np.eye(members.shape[1], dtype=bool), -np.inf, closeness).argmax(-1)
    own = np.arange(count) % members.shape[1]
    steps = read_samples(members, nearest[:, own]) - members[:, own]
    return members[:, own] + (streams.uniform(count, 1) - 0.5) * steps


def _shifted(members: NDArray, state: State, cells: int) -> Iterator[NDArray]:
    """Yield the members (replicate, member, state) moved both ways along each axis of the cells.

    A periodic axis wraps round. A cell keeps its own value if the new one would come from land or from beyond an edge.
    """
    if state.positions is None or not (axes := min(len(one.cell_shape) for one in state.variables)):
        raise InputError("finetune.shift needs a state on a grid, with positions")
    has_periods = state.periods is not None and len(state.periods) == axes
    wraps = np.isfinite(cast(NDArray, state.periods)) if has_periods else np.zeros(axes, bool)
    for axis, distance in product(range(-axes, 0), (-cells, cells)):
        moved = members.copy()
        for variable in state.variables:
            field = np.roll(state.field(members, variable.name), distance, axis)
            if not wraps[axis]:
                np.moveaxis(field, axis, 0)[slice(distance) if distance > 0 else slice(distance, None)] = np.nan
            values = field[..., variable.mask]
            np.copyto(moved[..., state.slices[variable.name]], values, where=~np.isnan(values))
        yield moved
