"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from typing import Annotated, ClassVar

import torch
from torch import Tensor

from latentda.filters.base import Analysis, Criterion
from latentda.filters.innovation_maps import Misfit, SampledInnovations, SecondVAE
from latentda.filters.local import LocalUpdate
from latentda.filters.localisation import Localisation
from latentda.filters.state_maps import Encoded, MappedFilter
from latentda.filters.transform import anomalies, exact_transform, rotate, sampled_transform
from latentda.observations.observation import Observation
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.places import Places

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
    criterion: ClassVar[Criterion] = "skill"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.innovation_map:
            self.innovation_map.check_combination(self.localisation is not None, self.iterations)
        if self.debias and isinstance(self.innovation_map, SecondVAE):
            raise InputError("debias must be false with a second VAE, which removes the bias itself")

    def check(self, observation: Observation) -> None:
        super().check(observation)
        observation.error.whiten(observation.values)
        if self.localisation:
            self.localisation.check(observation)
            if self.state_map and self.state_map.lies_nowhere():
                warn("a perceptron's latents lie nowhere, so localisation has no effect: use a Convolution")

    @torch.no_grad()
    def analyse(
        self, forecast: Tensor, observation: Observation, streams: Streams, memory: Tensor | None = None
    ) -> Analysis:
        encoded = self.encode(forecast, observation.state, streams)
        local, untouched = self._localise(encoded, observation)
        reach = torch.ones(1, dtype=forecast.dtype) if local is None else local.reach

        def members_of(latents: Tensor) -> Tensor:
            members = encoded.decode(latents)
            return observation.state.clamp(members if untouched is None else torch.where(untouched, forecast, members))

        latents, members, diagnostics = encoded.latents, forecast, dict(encoded.diagnostics)
        if self.prior_inflation != 1:
            latents = latents + (self.prior_inflation - 1) * reach * anomalies(latents)
            members = members_of(latents)
        for iteration in range(self.iterations):
            if iteration:
                members = members_of(latents)
            misfit = self._misfit(members, observation, encoded, streams)
            latents = self._transform(latents, misfit, local)
            diagnostics |= {name: flags | diagnostics.get(name, False) for name, flags in misfit.diagnostics.items()}
        latents = self._respread(latents, encoded.latents, reach > 0, streams)
        return Analysis(members_of(latents), (encoded.latents, latents) if encoded.recorded else None, diagnostics)

    def _localise(self, encoded: Encoded, observation: Observation) -> tuple[LocalUpdate | None, Tensor | None]:
        """The local transform of the latents, and which entries of the state must come back as they were."""
        if self.localisation is None:
            return None, None
        state = observation.state
        assert state.positions is not None
        places = state.places if encoded.locate is None else Places.of(encoded.locate(state.positions), state.periods)
        local = LocalUpdate(self.localisation, observation, places)
        moves_everything = self.rotate or len(places.nowhere) > len(state.places.nowhere)
        if self.state_map is None or moves_everything:
            return local, None
        return local, local.reach_of(state.places) == 0

    def _misfit(self, members: Tensor, observation: Observation, encoded: Encoded, streams: Streams) -> Misfit:
        innovations, error = observation.innovations(members), observation.error
        if self.debias:
            innovations = innovations - error.mean
        if self.innovation_map is None:
            return Misfit(error.whiten(innovations), None, {})
        return self.innovation_map.misfit(innovations, error, encoded.vae, streams, self.localisation is not None)

    def _transform(self, latents: Tensor, misfit: Misfit, local: LocalUpdate | None) -> Tensor:
        if misfit.perturbed is not None:
            return sampled_transform(misfit.innovations, misfit.perturbed).apply(latents)
        innovations = misfit.innovations / self.iterations**0.5
        return exact_transform(innovations).apply(latents) if local is None else local(latents, innovations)

    def _respread(self, latents: Tensor, prior: Tensor, reached: Tensor, streams: Streams) -> Tensor:
        """Relax, inflate and rotate the analysis."""
        if self.relaxation:
            before, after = (one.std(1, keepdim=True) for one in (prior, latents))
            growth = torch.where(reached & (after > 0), self.relaxation * (before - after) / after, 0)
            latents = latents + growth * anomalies(latents)
        inflation = self.posterior_inflation or self.inflation
        if inflation != 1:
            latents = latents + (inflation - 1) * (reached * anomalies(latents))
        return rotate(latents, streams) if self.rotate else latents
