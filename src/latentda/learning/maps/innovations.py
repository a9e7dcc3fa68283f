"""The second VAE of the paper, as a map of the innovations."""

from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.filters.maps.sampled import Encoder, SampledInnovations
from latentda.fits import Schedule
from latentda.learning.dense import DenseVAE, InnovationVAE
from latentda.learning.module import drawn_from
from latentda.observations.distributions.normal import ErrorDistribution
from latentda.randomness import Streams
from latentda.sampling import read_samples
from latentda.settings import InputError, settings

__all__ = ["SecondVAE"]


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
        fit: Its training at each analysis.
    """

    fit: Schedule = Schedule(epochs=8, batch_size=64, rate=5e-4, gamma_decay=0.1)
    start: Literal["identity", "first"] = "identity"
    standardise: bool = True

    removes_bias: ClassVar[bool] = True

    def check_combination(self, local: bool, iterations: int) -> None:
        super().check_combination(local, iterations)
        if local and self.start == "first":
            raise InputError("innovation_map.start=first gives latents that lie nowhere, so localisation cannot apply")

    def _bias(self, error: ErrorDistribution) -> NDArray:
        return error.mean

    def _encoder(
        self, innovations: NDArray, error: ErrorDistribution, first: Any, streams: Streams
    ) -> tuple[Encoder, dict[str, NDArray]]:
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
            vae.standardise_like(torch.from_numpy(synthetic))
        vae.fit(synthetic, self.fit, streams.child("innovations"))
        failed = ~vae.is_usable(synthetic)

        @torch.no_grad()
        def encode(values: NDArray) -> NDArray:
            mean, log_var = vae.encode(torch.from_numpy(values))
            if self.start == "identity":  # Far from its training data the variance is unbounded.
                log_var = log_var.clamp(max=0)
            sample = drawn_from(mean, log_var, streams).numpy()
            return np.where(failed[:, None, None], values - error.mean, sample)

        return encode, {"failed_innovation_fit": failed}
