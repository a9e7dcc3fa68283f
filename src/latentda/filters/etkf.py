"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from typing import TYPE_CHECKING, Annotated, ClassVar

import torch
from torch import Tensor

from latentda.filters.adaptive import adapt_inflation
from latentda.filters.base import Analysis, Criterion
from latentda.filters.innovation_maps import Misfit, SampledInnovations, SecondVAE
from latentda.filters.local import LocalUpdate
from latentda.filters.localisation import Localisation
from latentda.filters.state_maps import MappedFilter
from latentda.filters.transform import anomalies, exact_transform, rotate, sampled_transform
from latentda.observations.errors import ErrorDistribution
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.enforcing import Tally, constrain
from latentda.state.places import Places

if TYPE_CHECKING:
    from latentda.vae.module import VAE

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation", "Rounds"]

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
        observation.error.whiten(observation.values)
        if self.localisation:
            self.localisation.check(observation)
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
        diagnostics |= encoded.diagnostics
        for _ in range(self.iterations):
            misfit = self.misfit(observation.innovations(rounds.members()), observation.error, encoded.vae, streams)
            rounds.update(misfit)
            diagnostics |= {name: flags | diagnostics.get(name, False) for name, flags in misfit.diagnostics.items()}
        ensemble = constrain(rounds.finish(), self.constrained_state(observation.state), tally)
        latents = (encoded.latents, rounds.latents) if encoded.recorded else None
        return Analysis(ensemble, latents, diagnostics, memory, tally)

    def misfit(self, innovations: Tensor, error: ErrorDistribution, first: "VAE | None", streams: Streams) -> Misfit:
        """Send y − H(x), shape (replicate, member, p), through the innovation map."""
        if self.debias:
            innovations = innovations - error.mean
        if self.innovation_map is None:
            return Misfit(error.whiten(innovations), None, {})
        return self.innovation_map.misfit(innovations, error, first, streams, self.localisation is not None)


class Rounds:
    """An analysis under way. It needs only the observations' positions, so it can work on a tile of the state."""

    def __init__(
        self,
        filter: ETKF,
        forecast: Tensor,
        observation: ObservationSet,
        streams: Streams,
        learnt: Tensor | None = None,
    ) -> None:
        """`learnt` is a further prior inflation for each replicate."""
        self._filter, self._forecast, self._streams = filter, forecast, streams
        self._state = filter.constrained_state(observation.state)
        self.encoded = filter.encode(forecast, observation.state, streams)
        self._local: LocalUpdate | None = None
        self._untouched: Tensor | None = None
        self._reach = torch.ones(1, dtype=forecast.dtype)
        if filter.localisation is not None:
            self._localise(filter.localisation, observation)
        self.latents = self.encoded.latents
        if filter.prior_inflation != 1 or learnt is not None:
            inflation = filter.prior_inflation if learnt is None else filter.prior_inflation * learnt[:, None, None]
            self.latents = self.latents + (inflation - 1) * self._reach * anomalies(self.latents)

    def _localise(self, localisation: Localisation, observation: ObservationSet) -> None:
        state, locate, vae = observation.state, self.encoded.locate, self.encoded.vae
        assert state.positions is not None
        places = state.places if locate is None else Places.of(locate(state.positions), state.periods)
        self._local = LocalUpdate(localisation, observation, places, vae.block if vae else 1)
        self._reach = self._local.reach
        moves_everything = self._filter.rotate or len(places.nowhere) > len(state.places.nowhere)
        if self._filter.has_map() and not moves_everything:
            self._untouched = self._local.reach_of(state.places) == 0

    def _decoded(self) -> Tensor:
        """What no observation reaches comes back bit for bit, not through the map."""
        members = self.encoded.decode(self.latents)
        return members if self._untouched is None else torch.where(self._untouched, self._forecast, members)

    def members(self) -> Tensor:
        """The valid states that H is to see next."""
        if self.latents is not self.encoded.latents:
            return constrain(self._decoded(), self._state)
        return constrain(self._forecast, self._state) if self._state.constraints else self._forecast

    def update(self, misfit: Misfit) -> None:
        """One of the n rounds."""
        innovations = misfit.innovations / self._filter.iterations**0.5
        if misfit.perturbed is not None:
            self.latents = sampled_transform(innovations, misfit.perturbed).apply(self.latents)
        elif self._local is None:
            self.latents = exact_transform(innovations).apply(self.latents)
        else:
            self.latents = self._local(self.latents, innovations)

    def finish(self) -> Tensor:
        """Relax, inflate, rotate and decode. The constraints are still to be applied."""
        filter, reached = self._filter, self._reach > 0
        if filter.relaxation:
            before, after = self.encoded.latents.std(1, keepdim=True), self.latents.std(1, keepdim=True)
            growth = torch.where(reached & (after > 0), filter.relaxation * (before - after) / after, 0)
            self.latents = self.latents + growth * anomalies(self.latents)
        inflation = filter.posterior_inflation or filter.inflation
        if inflation != 1:
            self.latents = self.latents + (inflation - 1) * (reached * anomalies(self.latents))
        if filter.rotate:
            self.latents = rotate(self.latents, self._streams)
        return self._decoded()
