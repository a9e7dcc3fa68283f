"""Innovation maps: the space in which a filter measures the misfit, and how it estimates C there."""

from collections.abc import Callable
from typing import Annotated, Literal

import torch
from torch import Tensor

from latentda.filters.transform import Transform, exact_transform, sampled_transform, whitening
from latentda.observations.errors import ErrorDistribution
from latentda.randomness import Streams
from latentda.settings import settings, whole
from latentda.vae.dense import DenseVAE, InnovationVAE
from latentda.vae.schedule import Schedule, read_samples

__all__ = ["SampledInnovations", "SecondVAE"]

Encoder = Callable[[Tensor], Tensor]


@settings
class SampledInnovations:
    """Estimate C from K perturbed innovations D_K[k] = y + ε_k − H(x_{m_k}).

    Attributes:
        draws: K. With K or more observations the sampled C is singular, and the exact one is used.
        paired: Sample only the error's share of C, from D_K[k] − D_M[m_k], and take the members' share
            from the members. Sampling both, as the paper does, often leaves C smaller than that share,
            and the clipped transform then collapses the ensemble.
    """

    draws: Annotated[int, whole(4, 10**5)] = 256
    paired: bool = True

    def transform(
        self, innovations: Tensor, error: ErrorDistribution, first: DenseVAE | None, streams: Streams
    ) -> tuple[Transform, dict[str, Tensor]]:
        """The transform and its diagnostics, from D_M (replicate, member, p)."""
        _, members, size = innovations.shape
        if size >= self.draws:
            return exact_transform(error.whiten(innovations - self._bias(error))), {}
        encode, diagnostics = self._encoder(innovations, error, first, streams)
        chosen = streams.integers(members, self.draws)
        perturbed = encode(read_samples(innovations, chosen) + error.sample(streams, self.draws, size))
        mapped = encode(innovations)
        if not self.paired:
            return sampled_transform(mapped, perturbed), diagnostics
        return exact_transform(mapped @ whitening(perturbed - read_samples(mapped, chosen), mapped)), diagnostics

    def _bias(self, error: ErrorDistribution) -> Tensor | float:
        return 0.0

    def _encoder(
        self, innovations: Tensor, error: ErrorDistribution, first: DenseVAE | None, streams: Streams
    ) -> tuple[Encoder, dict[str, Tensor]]:
        return torch.clone, {}


@settings
class SecondVAE(SampledInnovations):
    """Replace every innovation by a sample of a second VAE, trained anew at each analysis.

    It trains on K synthetic innovations H(x_i) + ε − H(x_j), in which y cancels. If the fit fails, or with
    K or more observations, the map is its linear limit: subtracting the error's mean.

    Attributes:
        start: "identity" starts from a monotone map of low variance. "first" copies the first VAE where
            shapes match, as the paper does; the ELBO then tends to ignore z, and nothing is assimilated.
        standardise: Scale the innovations by the synthetic set's mean and deviation.
    """

    fit: Schedule = Schedule(epochs=8, batch_size=64, rate=5e-4, gamma_decay=0.1)
    start: Literal["identity", "first"] = "identity"
    standardise: bool = True

    def _bias(self, error: ErrorDistribution) -> Tensor:
        return error.mean

    def _encoder(
        self, innovations: Tensor, error: ErrorDistribution, first: DenseVAE | None, streams: Streams
    ) -> tuple[Encoder, dict[str, Tensor]]:
        _, members, size = innovations.shape
        minuend, subtrahend = (read_samples(innovations, streams.integers(members, self.draws)) for _ in "ji")
        synthetic = minuend - subtrahend + error.sample(streams, self.draws, size)
        vae = InnovationVAE(size, streams)
        if self.start == "identity":
            vae.make_identity()
        elif first is not None:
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
