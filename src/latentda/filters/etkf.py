"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, ClassVar

import torch
from torch import Tensor

from latentda.filters.adaptive import adapt_inflation
from latentda.filters.base import Analysis, Criterion
from latentda.filters.innovation_maps import Misfit, SampledInnovations, SecondVAE
from latentda.filters.localisation import Localisation
from latentda.filters.rounds import Rounds, UnderWay
from latentda.filters.state_maps import MappedFilter
from latentda.observations.errors import ErrorDistribution
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.enforcing import Tally, constrain

if TYPE_CHECKING:
    from latentda.vae.module import VAE

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]


@settings
class ETKF(MappedFilter):
    """With no arguments, the plain ETKF. The paper's filters and the local ones are other choices of its parts.

    Inflation and relaxation act on the latents. They leave alone what no observation reaches.

    Attributes:
        innovation_map: None uses the exact C = Y Yᵀ / (M − 1) + R.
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

    innovation_map: SampledInnovations | None = None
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
        if self.localisation is None:
            return
        self.localisation.check(observation)
        if self.localisation.vertical and self.state_map and self.state_map.has_network:
            raise InputError("a VAE's latents mix the levels, so localisation.vertical needs letkf or logit_letkf")
        if self.state_map and self.state_map.lies_nowhere():
            warn("a perceptron's latents lie nowhere, so localisation has no effect: use a Convolution")

    def is_local(self) -> bool:
        return self.localisation is not None

    @torch.no_grad()
    def analyse(
        self, forecast: Tensor, observation: ObservationSet, streams: Streams, memory: Tensor | None = None
    ) -> Analysis:
        learnt, diagnostics = None, {}
        if self.adaptive_inflation:
            whitened = observation.error.whiten(observation.innovations(forecast) - observation.error.mean)
            memory = adapt_inflation(memory, whitened, self.localisation is not None)
            learnt = diagnostics["inflation"] = (memory / 2).exp()
        rounds = Rounds(self, forecast, observation, streams, learnt)
        encoded, tally = rounds.encoded, Tally()
        measured, stored = self.run_rounds(rounds, observation, streams, learnt)
        ensemble = constrain(rounds.finish(), self.constrained_state(observation.state), tally)
        latents = (encoded.latents, rounds.latents) if encoded.recorded else None
        return Analysis(ensemble, latents, diagnostics | encoded.diagnostics | measured, memory, tally, stored)

    def run_rounds(
        self, ensemble: UnderWay, observation: ObservationSet, streams: Streams, learnt: Tensor | None = None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """The one loop. Returns the innovation map's diagnostics, and the analysis of any stored predictions."""
        diagnostics: dict[str, Tensor] = {}
        stored = None
        if observation.stored is not None:
            plain = replace(self, state_map=None, finetune=None, rotate=False)
            beside = replace(observation, state=observation.stored.state, levels=observation.known_levels())
            stored = Rounds(plain, observation.stored.members, beside, streams, learnt)
        for _ in range(self.iterations):
            innovations = observation.innovations_of(ensemble.predict(), stored.members() if stored else None)
            misfit = self._misfit(innovations, observation.error, ensemble.vae, streams)
            for one in filter(None, (ensemble, stored)):
                one.update(misfit)
            diagnostics |= {name: flags | diagnostics.get(name, False) for name, flags in misfit.diagnostics.items()}
        return diagnostics, stored.finish() if stored else None

    def _misfit(self, innovations: Tensor, error: ErrorDistribution, first: "VAE | None", streams: Streams) -> Misfit:
        """Send y − H(x), shape (replicate, member, p), through the innovation map."""
        if self.debias:
            innovations = innovations - error.mean
        if self.innovation_map is None:
            return Misfit(error.whiten(innovations), None, {})
        return self.innovation_map.misfit(innovations, error, first, streams, self.localisation is not None)
