"""A short spelling of the local, iterated `ETKF` for fields."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from numpy.typing import NDArray

from latentda.filters.base import Analysis, Filter, VAERequirement
from latentda.filters.etkf import ETKF, Inflation, Iterations, Relaxation
from latentda.filters.hybrid import Anomalies
from latentda.filters.localisation import Localisation
from latentda.filters.maps.base import StateMap
from latentda.fits import Schedule
from latentda.observations.error_models.base import InnovationMap, Memory
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, settings
from latentda.state.description import State

__all__ = ["LatentLETKF", "etkf_of"]


@settings
class LatentLETKF(Filter):
    """`ETKF(ResidualMap(vae), debias=True, localisation=..., iterations=4, prior_inflation=1.1)`.

    A perceptron's latents lie nowhere, so with one the whole update is global. See `ETKF` for the other settings.

    Attributes:
        vae: A trained VAE. `run_twin` trains one if there is none.
        inflation: A short name for `prior_inflation`, which takes its place if it is given.
        state_map: Another map in place of `ResidualMap(vae)`. `LogitMap()` gives the same filter with no network.
    """

    vae: Any = None
    localisation: Localisation = Localisation()
    iterations: Iterations = 4
    inflation: Inflation = 1.1
    finetune: Schedule | None = None
    relaxation: Relaxation = 0.0
    prior_inflation: Inflation | None = None
    posterior_inflation: Inflation = 1.0
    state_map: StateMap | None = None
    constraints: bool = True
    adaptive_inflation: bool = False
    innovation_map: InnovationMap | None = None
    half_gain: bool = False
    extra: Anomalies | None = None

    def __post_init__(self) -> None:
        if self.vae is not None and self.state_map is not None:
            raise InputError("give a vae or a state_map, not both")
        _ = self._etkf

    @cached_property
    def _etkf(self) -> ETKF:
        state_map, localisation = self.state_map, self.localisation
        is_global = False
        if state_map is None:
            from latentda.learning.dense import DenseVAE
            from latentda.learning.maps.states import ResidualMap

            state_map, is_global = ResidualMap(self.vae), isinstance(self.vae, DenseVAE)
        return ETKF(
            state_map,
            self.finetune,
            self.innovation_map,
            debias=True,
            localisation=None if is_global else localisation,
            iterations=self.iterations,
            relaxation=self.relaxation,
            prior_inflation=self.prior_inflation or self.inflation,
            posterior_inflation=self.posterior_inflation,
            constraints=self.constraints,
            adaptive_inflation=self.adaptive_inflation,
            half_gain=self.half_gain,
            extra=self.extra,
        )

    def analyse(
        self, forecast: NDArray, observation: ObservationSet, streams: Streams, memory: Memory | None = None
    ) -> Analysis:
        return self._etkf.analyse(forecast, observation, streams, memory)

    def check(self, observation: ObservationSet) -> None:
        self._etkf.check(observation)

    def is_local(self) -> bool:
        return self._etkf.is_local()

    def takes_stored(self) -> bool:
        return self._etkf.takes_stored()

    def takes_one_member(self) -> bool:
        return self._etkf.takes_one_member()

    def effective(self, forecast: NDArray, state: State, streams: Streams, memory: Memory) -> NDArray:
        return self._etkf.effective(forecast, state, streams, memory)

    def needs_memory(self) -> bool:
        return self._etkf.needs_memory()

    def learnt(self, memory: Memory) -> Any:
        return self._etkf.learnt(memory)

    def has_map(self) -> bool:
        return True

    def map_bounds(self, state: State) -> NDArray | None:
        return self._etkf.map_bounds(state)

    def takes_stacks(self) -> bool:
        return self._etkf.takes_stacks()

    def wanted_vae(self) -> VAERequirement | None:
        return self._etkf.wanted_vae()

    def with_vae(self, vae: Any) -> Self:
        if self.state_map is None:
            return replace(self, vae=vae)
        return replace(self, state_map=self.state_map.with_vae(vae))


def etkf_of(filter: Filter) -> ETKF | None:
    """The Kalman analysis that a filter is, under either spelling, if it is one."""
    if isinstance(filter, LatentLETKF):
        return filter._etkf
    return filter if isinstance(filter, ETKF) else None
