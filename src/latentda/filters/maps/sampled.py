"""The paper's innovation map, which samples C."""

from collections.abc import Callable
from typing import Annotated, Any

from numpy.typing import NDArray

from latentda.filters.solvers.transform import whitening
from latentda.observations.distributions.normal import ErrorDistribution
from latentda.observations.error_models.base import AnalysisContext, InnovationMap, Mapped, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.sampling import read_samples
from latentda.settings import InputError, settings, whole

__all__ = ["Encoder", "SampledInnovations"]

Encoder = Callable[[NDArray], NDArray]


@settings
class SampledInnovations(InnovationMap):
    """Estimate C from K perturbed innovations D_K[k] = y + ε_k − H(x_{m_k}).

    Attributes:
        draws: K. With K or more observations the sampled C is singular, and the exact one is used.
        paired: Sample only the error's share of C, from D_K[k] − D_M[m_k], and take the members' share
            from the members. Sampling both, as the paper does, often leaves C smaller than that share,
            and the clipped transform then collapses the ensemble.
    """

    draws: Annotated[int, whole(4, 10**5)] = 256
    paired: bool = True

    def check_combination(self, local: bool, iterations: int) -> None:
        if not self.paired and (local or iterations > 1):
            raise InputError(
                "innovation_map.paired=false samples C whole, so it has no R for localisation or iterations to weight"
            )

    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> Mapped:
        def misfit(now: NDArray) -> WhitenedInnovations:
            return self.misfit(now, observation.error, context.first, context.streams, context.is_local)

        return Mapped(misfit, context.memory)

    def misfit(
        self, innovations: NDArray, error: ErrorDistribution, first: Any, streams: Streams, local: bool
    ) -> WhitenedInnovations:
        """Map D_M (replicate, member, p). For a local analysis, whitening keeps the observations apart."""
        _, members, size = innovations.shape
        if size >= self.draws:
            return WhitenedInnovations(error.whiten(innovations - self._bias(error)), None, {})
        encode, diagnostics = self._encoder(innovations, error, first, streams)
        chosen = streams.integers(members, self.draws)
        noise = error.sample(streams, self.draws, size)
        perturbed = read_samples(innovations, chosen) + noise
        mapped = innovations
        if encode is not None:
            perturbed = encode(perturbed)
            mapped = encode(innovations)
            noise = perturbed - read_samples(mapped, chosen)
        if not self.paired:
            return WhitenedInnovations(mapped, perturbed, diagnostics)
        whitened = mapped / noise.std(1, ddof=1, keepdims=True) if local else mapped @ whitening(noise, mapped)
        return WhitenedInnovations(whitened, None, diagnostics)

    def _bias(self, error: ErrorDistribution) -> NDArray | float:
        return 0.0

    def _encoder(
        self, innovations: NDArray, error: ErrorDistribution, first: Any, streams: Streams
    ) -> tuple[Encoder | None, dict[str, NDArray]]:
        return None, {}
