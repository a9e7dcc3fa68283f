"""The paper's innovation maps, which sample C."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal

import torch
from torch import Tensor

from latentda.filters.solvers.transform import whitening
from latentda.learning.schedule import Schedule
from latentda.observations.distributions.normal import ErrorDistribution
from latentda.observations.error_models.base import AnalysisContext, InnovationMap, Mapped, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.sampling import read_samples
from latentda.settings import InputError, settings, whole

if TYPE_CHECKING:
    from latentda.learning.module import VAE

__all__ = ["SampledInnovations", "SecondVAE"]

Encoder = Callable[[Tensor], Tensor]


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

    def begin(self, innovations: Tensor, observation: ObservationSet, setting: AnalysisContext) -> Mapped:
        def misfit(now: Tensor) -> WhitenedInnovations:
            return self.misfit(now, observation.error, setting.first, setting.streams, setting.is_local)

        return Mapped(misfit, setting.memory)

    def misfit(
        self, innovations: Tensor, error: ErrorDistribution, first: "VAE | None", streams: Streams, local: bool
    ) -> WhitenedInnovations:
        """Map D_M (replicate, member, p). For a local analysis, whitening keeps the observations apart."""
        _, members, size = innovations.shape
        if size >= self.draws:
            return WhitenedInnovations(error.whiten(innovations - self._bias(error)), None, {})
        encode, diagnostics = self._encoder(innovations, error, first, streams)
        chosen = streams.integers(members, self.draws)
        noise = error.sample(streams, self.draws, size)
        perturbed, mapped = read_samples(innovations, chosen) + noise, innovations
        if encode is not None:
            perturbed, mapped = encode(perturbed), encode(innovations)
            noise = perturbed - read_samples(mapped, chosen)
        if not self.paired:
            return WhitenedInnovations(mapped, perturbed, diagnostics)
        whitened = mapped / noise.std(1, keepdim=True) if local else mapped @ whitening(noise, mapped)
        return WhitenedInnovations(whitened, None, diagnostics)

    def _bias(self, error: ErrorDistribution) -> Tensor | float:
        return 0.0

    def _encoder(
        self, innovations: Tensor, error: ErrorDistribution, first: "VAE | None", streams: Streams
    ) -> tuple[Encoder | None, dict[str, Tensor]]:
        return None, {}


@settings
class SecondVAE(SampledInnovations):
    """Replace every innovation by a sample of a second VAE, trained anew at each analysis.

    It trains on K synthetic innovations H(x_i) + ε − H(x_j), in which y cancels. If the fit fails, or with
    K or more observations, the map is its linear limit: subtracting the error's mean.

    Attributes:
        start: "identity" starts from a monotone map of low variance, and each latent lies at its observation.
            "first" copies the first VAE where shapes match, as the paper does; the ELBO then tends to
            ignore z, and nothing is assimilated.
        standardise: Scale the innovations by the synthetic set's mean and deviation.
    """

    fit: Schedule = Schedule(epochs=8, batch_size=64, rate=5e-4, gamma_decay=0.1)
    start: Literal["identity", "first"] = "identity"
    standardise: bool = True

    def check_combination(self, local: bool, iterations: int) -> None:
        super().check_combination(local, iterations)
        if local and self.start == "first":
            raise InputError("innovation_map.start=first gives latents that lie nowhere, so localisation cannot apply")

    def _bias(self, error: ErrorDistribution) -> Tensor:
        return error.mean

    def _encoder(
        self, innovations: Tensor, error: ErrorDistribution, first: "VAE | None", streams: Streams
    ) -> tuple[Encoder, dict[str, Tensor]]:
        from latentda.learning.dense import DenseVAE, InnovationVAE

        _, members, size = innovations.shape
        minuend = read_samples(innovations, streams.integers(members, self.draws))
        subtrahend = read_samples(innovations, streams.integers(members, self.draws))
        synthetic = minuend - subtrahend + error.sample(streams, self.draws, size)
        vae = InnovationVAE(size, streams)
        if self.start == "identity":
            vae.make_identity()
        elif isinstance(first, DenseVAE):
            vae.copy_matching(first)
        if self.standardise:
            vae.standardise_like(synthetic)
        vae.fit(synthetic, self.fit, streams.child("innovations"))
        failed = ~vae.is_usable(synthetic)

        def encode(values: Tensor) -> Tensor:
            mean, log_var = vae.encode(values)
            if self.start == "identity":  # Far from its training data the variance is unbounded.
                log_var = log_var.clamp(max=0)
            sample = mean + (0.5 * log_var).exp() * streams.normal(*values.shape[1:])
            return torch.where(failed[:, None, None], values - error.mean, sample)

        return encode, {"failed_innovation_fit": failed}
