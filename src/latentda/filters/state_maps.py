"""State maps: the space in which a filter updates the members."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, Self

import torch
from torch import Tensor

from latentda.filters.base import Criterion, Filter
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings
from latentda.vae.dense import DenseVAE
from latentda.vae.schedule import Schedule

__all__ = ["Encoded", "MappedFilter", "VAEMap"]


@dataclass(frozen=True)
class Encoded:
    """Members (replicate, member, latent) in the space of the update, and the way back.

    `decode` takes (replicate, member · k, latent): k new latents for each member in turn.
    """

    latents: Tensor
    decode: Callable[[Tensor], Tensor]
    vae: DenseVAE | None = None
    diagnostics: dict[str, Tensor] = field(default_factory=dict)


@settings
class VAEMap:
    """Into the latent space of the first VAE, and back.

    Attributes:
        vae: A trained VAE. `run_twin` trains one if there is none.
        sample: Draw from the encoder and decoder, as the paper does, instead of taking their means.
        cap_variance: Sample the decoder with no more than the reference variance. Away from the training
            data its variance is unbounded, and one far-flung member ruins the next fit.
        keep_residual: The share of a member's reconstruction error x − μ_dec(μ_enc(x)) that is added
            back after decoding.
    """

    vae: DenseVAE | None = None
    sample: bool = True
    cap_variance: bool = True
    keep_residual: Annotated[float, number(0, 1)] = 0.0

    def encode(self, forecast: Tensor, finetune: Schedule | None, streams: Streams) -> Encoded:
        """Encode with each replicate's climatology VAE, first fine-tuned on its members if asked."""
        if self.vae is None:
            raise InputError("this filter needs a VAE: pass VAEMap(vae=train_vae(history))")
        if self.vae.state_size != forecast.shape[-1]:
            raise InputError(f"the VAE has {self.vae.state_size} variables, the ensemble {forecast.shape[-1]}")
        entries = streams.climatology % self.vae.stack
        vae, diagnostics = self.vae.take(entries), {}
        if finetune is not None:
            vae.fit(forecast, finetune, streams.child("finetune"))
            failed = diagnostics["failed_finetune"] = ~vae.is_usable(forecast)
            if failed.any():
                vae.restore(self.vae.take(entries), failed)
        mean, log_var = vae.encode(forecast)
        residual = self.keep_residual * vae.residual(forecast, vae.decode(mean)[0]) if self.keep_residual else None

        def decode(latents: Tensor) -> Tensor:
            states, log_var = vae.decode(latents)
            if self.cap_variance:
                log_var = log_var.clamp(max=vae.reference_log_var + 2 * vae.scale.log())
            if residual is not None:
                states = states + residual.repeat_interleave(latents.shape[1] // forecast.shape[1], 1)
            return vae.bound(self._draw(states, log_var, streams))

        return Encoded(self._draw(mean.double(), log_var, streams), decode, vae, diagnostics)

    def _draw(self, mean: Tensor, log_var: Tensor, streams: Streams) -> Tensor:
        return mean + (0.5 * log_var).exp() * streams.normal(*mean.shape[1:]) if self.sample else mean


@settings
class MappedFilter(Filter):
    """A filter that works behind a state map.

    Attributes:
        state_map: None is the identity.
        finetune: Refit the first VAE on the forecast at each analysis, always from the climatology weights.
    """

    state_map: VAEMap | None = None
    finetune: Schedule | None = None
    criterion: ClassVar[Criterion]

    def __post_init__(self) -> None:
        if self.finetune is not None and self.state_map is None:
            raise InputError("finetune needs a state_map with a VAE")

    def encode(self, forecast: Tensor, streams: Streams) -> Encoded:
        """Apply the state map."""
        if self.state_map is None:
            return Encoded(forecast, torch.clone)
        return self.state_map.encode(forecast, self.finetune, streams)

    def wanted_vae(self) -> Criterion | None:
        return self.criterion if self.state_map is not None and self.state_map.vae is None else None

    def with_vae(self, vae: DenseVAE) -> Self:
        return replace(self, state_map=self.state_map and replace(self.state_map, vae=vae))
