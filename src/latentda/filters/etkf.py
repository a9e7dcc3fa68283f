"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from dataclasses import replace
from typing import Annotated, ClassVar, NamedTuple

import torch
import xarray as xr
from torch import Tensor

from latentda.errors.maps import InnovationMap, Mapped, Memory, Misfit, Setting
from latentda.errors.models import ErrorModel
from latentda.filters.adaptive import adapt_inflation
from latentda.filters.base import Analysis, Criterion
from latentda.filters.innovation_maps import SecondVAE
from latentda.filters.localisation import Localisation
from latentda.filters.rounds import Rounds, UnderWay
from latentda.filters.state_maps import MappedFilter
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.enforcing import Tally, constrain

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]


class Finished(NamedTuple):
    """After the rounds: the innovation map's diagnostics, the memory, and the analysis of any stored predictions."""

    diagnostics: dict[str, Tensor]
    memory: Memory
    stored: Tensor | None


@settings
class ETKF(MappedFilter):
    """With no arguments, the plain ETKF. The paper's filters and the local ones are other choices of its parts.

    Inflation and relaxation act on the latents. They leave alone what no observation reaches.

    Attributes:
        innovation_map: None uses the exact C = Y Yᵀ / (M − 1) + R. `ErrorVAE` learns the errors.
        debias: Subtract the error's mean from the innovations.
        inflation: A short name for `posterior_inflation`, which takes its place if it is given.
        rotate: Apply a mean-preserving random rotation to the whole analysis.
        localisation: Give each site its own transform, which makes this the LETKF.
        iterations: n rounds of decode → H → update, each with R multiplied by n (Emerick and Reynolds 2013).
        relaxation: α of the relaxation to the prior spread, σᵃ ← σᵃ + α (σᶠ − σᵃ) (Whitaker and Hamill 2012).
        prior_inflation: Factor on the forecast's anomalies, fading out with distance from the observations.
        posterior_inflation: Factor on the analysis anomalies.
        constraints: Apply those that the model or the state declares. If false, only each variable's bounds.
        adaptive_inflation: In a cycled run, also inflate the forecast by a factor learnt from the innovations.
    """

    innovation_map: InnovationMap | None = None
    debias: bool = False
    inflation: Inflation = 1.0
    rotate: bool = False
    localisation: Localisation | None = None
    iterations: Iterations = 1
    relaxation: Relaxation = 0.0
    prior_inflation: Inflation = 1.0
    posterior_inflation: Inflation | None = None
    constraints: bool = True
    adaptive_inflation: bool = False
    criterion: ClassVar[Criterion] = "skill"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.innovation_map:
            self.innovation_map.check_combination(self.localisation is not None, self.iterations)
        if self.debias and isinstance(self.innovation_map, SecondVAE):
            raise InputError("debias must be false with a second VAE, which removes the bias itself")

    def check(self, observation: ObservationSet) -> None:
        super().check(observation)
        self.check_observations(observation)

    def check_observations(self, observation: ObservationSet) -> None:
        """The part of `check` that does not try the state map on the whole state."""
        observation.error.whiten(observation.values)
        if self.innovation_map:
            self.innovation_map.check(observation)
        if self.localisation is None:
            return
        self.localisation.check(observation)
        if self.localisation.vertical and self.state_map and self.state_map.has_network:
            raise InputError("a VAE's latents mix the levels, so localisation.vertical needs letkf or logit_letkf")
        if self.state_map and self.state_map.lies_nowhere():
            warn("a perceptron's latents lie nowhere, so localisation has no effect: use a Convolution")

    def needs_memory(self) -> bool:
        return self.adaptive_inflation

    def learnt(self, memory: Memory) -> xr.Dataset | None:
        return self.innovation_map.learnt(memory) if self.innovation_map else None

    def is_local(self) -> bool:
        return self.localisation is not None

    @torch.no_grad()
    def analyse(
        self, forecast: Tensor, observation: ObservationSet, streams: Streams, memory: Memory | None = None
    ) -> Analysis:
        learnt, diagnostics, memory = None, {}, dict(memory or {})
        if self.adaptive_inflation:
            whitened = self._as_gaussian(observation.innovations(forecast), observation, streams, memory)
            memory["inflation"] = adapt_inflation(memory.get("inflation"), whitened, self.localisation is not None)
            learnt = diagnostics["inflation"] = (memory["inflation"] / 2).exp()
        rounds = Rounds(self, forecast, observation, streams, learnt)
        encoded, tally = rounds.encoded, Tally()
        finished = self.run_rounds(rounds, observation, streams, memory, learnt)
        ensemble = constrain(rounds.finish(), self.constrained_state(observation.state), tally)
        latents = (encoded.latents, rounds.latents) if encoded.recorded else None
        diagnostics |= encoded.diagnostics | finished.diagnostics
        return Analysis(ensemble, latents, diagnostics, finished.memory, tally, finished.stored)

    def run_rounds(
        self,
        ensemble: UnderWay,
        observation: ObservationSet,
        streams: Streams,
        memory: Memory,
        learnt: Tensor | None = None,
    ) -> Finished:
        """The one loop. `learnt` is the adaptive inflation that the ensemble has had."""
        diagnostics: dict[str, Tensor] = {}
        stored = mapped = None
        if observation.stored is not None:
            plain = replace(self, state_map=None, finetune=None, rotate=False)
            beside = replace(observation, state=observation.stored.state, levels=observation.known_levels())
            stored = Rounds(plain, observation.stored.members, beside, streams, learnt)
        for _ in range(self.iterations):
            innovations = observation.innovations_of(ensemble.predict(), stored.members() if stored else None)
            if self.debias and not (self.innovation_map and self.innovation_map.takes_mean):
                innovations = innovations - observation.error.mean
            mapped = mapped or self._begin(
                innovations, observation, Setting(streams, memory, self.is_local(), ensemble.vae)
            )
            misfit = mapped.misfit(innovations)
            for one in filter(None, (ensemble, stored)):
                one.update(misfit)
            diagnostics |= {name: flags | diagnostics.get(name, False) for name, flags in misfit.diagnostics.items()}
        assert mapped is not None
        return Finished(diagnostics, mapped.memory, stored.finish() if stored else None)

    def _begin(self, innovations: Tensor, observation: ObservationSet, setting: Setting) -> Mapped:
        if self.innovation_map is None:
            return Mapped(lambda now: Misfit(observation.error.whiten(now), None, {}), setting.memory)
        return self.innovation_map.begin(innovations, observation, setting)

    def _as_gaussian(
        self, innovations: Tensor, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> Tensor:
        """Innovations whose errors are N(0, I), by all that is known of them so far."""
        model, error = self.innovation_map, observation.error
        if not isinstance(model, ErrorModel):
            return error.whiten(innovations - error.mean)
        innovations = innovations if model.takes_mean else innovations - error.mean
        setting = Setting(streams, memory, self.is_local(), learns=False)
        return model.begin(innovations, observation, setting).misfit(innovations).innovations
