"""A local, iterated ETKF on the latent grid of a VAE."""

import copy
from typing import Annotated

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from latentda.filters.base import Analysis, Filter
from latentda.filters.localisation import Localisation
from latentda.filters.transform import exact_transform
from latentda.observations.observation import Geometry, Observation
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.vae.convolutional import ConvolutionalVAE
from latentda.vae.module import VAE
from latentda.vae.schedule import Schedule

__all__ = ["LatentLETKF"]


@settings
class LatentLETKF(Filter):
    """Writes each member as x = bound(μ_dec(z) + r), and updates z and the residual r together.

    Carrying r means that a member returns unblurred wherever the observations have no effect, and that
    the VAE's reconstruction error is no floor on the analysis error. The errors' mean is subtracted.
    A perceptron's latents lie nowhere, so with one the update is global.

    Attributes:
        iterations: n rounds of decode → H → update, each with R multiplied by n (Emerick and Reynolds 2013).
        inflation: Factor on the prior's anomalies in (z, r), fading out with distance from the observations.
        finetune: Refit a copy of the VAE on the prior members first.
    """

    vae: VAE | None = None
    localisation: Localisation = Localisation()
    iterations: Annotated[int, whole(1, 100)] = 4
    inflation: Annotated[float, number(0.1, 10)] = 1.1
    finetune: Schedule | None = None

    def check(self, observation: Observation) -> None:
        if self.vae is None:
            raise InputError("latent_letkf needs a checkpoint from `latentda train`, and suits `latentda analyse` only")

    @torch.no_grad()
    def analyse(
        self, forecast: Tensor, observation: Observation, streams: Streams, memory: Tensor | None = None
    ) -> Analysis:
        self.check(observation)
        assert self.vae is not None
        if len(forecast) != self.vae.stack or forecast.shape[-1] != self.vae.state_size:
            raise InputError(f"the VAE takes one ensemble of {self.vae.state_size} variables")
        vae, diagnostics = self._adapted(self.vae, forecast, streams)
        latents = vae.encode(forecast)[0].double()
        residual = vae.residual(forecast, vae.decode(latents)[0])
        geometry = self.localisation.geometry(observation) if isinstance(vae, ConvolutionalVAE) else None
        packing = _Packing(vae, geometry)
        reach = (
            torch.ones(forecast.shape[-1]) if geometry is None else self.localisation.reach(geometry.state, geometry)
        )

        def states(packed: Tensor) -> Tensor:
            new_latents, new_residual = packing.unpack(packed)
            return torch.where(reach > 0, vae.bound(vae.decode(new_latents)[0] + new_residual), forecast)

        packed, members = packing.pack(latents, residual), forecast
        if self.inflation != 1:
            fade = 1 if geometry is None else self.localisation.reach(packing.positions, geometry)[:, None]
            packed = packed + (self.inflation - 1) * fade * (packed - packed.mean(1, keepdim=True))
            members = states(packed)
        for _ in range(self.iterations):
            error = observation.error
            innovations = error.whiten(observation.innovations(members) - error.mean) / self.iterations**0.5
            if geometry is None:
                packed = exact_transform(innovations).apply(packed[:, :, 0])[:, :, None]
            else:
                packed = self.localisation.update(packed, packing.positions, innovations, geometry)
            members = states(packed)
        return Analysis(members, diagnostics=diagnostics)

    def _adapted(self, vae: VAE, forecast: Tensor, streams: Streams) -> tuple[VAE, dict[str, Tensor]]:
        if self.finetune is None or not self.finetune.epochs:
            return vae, {}
        tuned = copy.deepcopy(vae)
        tuned.fit(forecast, self.finetune, streams.child("finetune"))
        failed = ~tuned.is_usable(forecast)
        return vae if failed.any() else tuned, {"failed_finetune": failed}


class _Packing:
    """Lays latents and residuals side by side, as (1, member, site, channel), with a position for each site."""

    def __init__(self, vae: VAE, geometry: Geometry | None) -> None:
        self.sites, self.channels = vae.sites, vae.channels
        self.site_of = vae.site_of if isinstance(vae, ConvolutionalVAE) else torch.zeros(vae.state_size).long()
        counts = self.site_of.bincount(minlength=self.sites)
        order = self.site_of.argsort(stable=True)
        self.slot = torch.empty_like(order)
        self.slot[order] = self.channels + torch.arange(len(order)) - (counts.cumsum(0) - counts)[self.site_of[order]]
        if isinstance(vae, ConvolutionalVAE) and geometry is not None:
            sums = torch.zeros(self.sites, geometry.state.shape[1]).double()
            centres = sums.index_add(0, self.site_of, torch.from_numpy(geometry.state)) / counts[:, None]
            # A site over land still shapes the coast, so it stands where the nearest ocean site does.
            land = (counts == 0).reshape(vae.site_shape).numpy()
            nearest = ndimage.distance_transform_edt(land, return_distances=False, return_indices=True)
            self.positions = centres.numpy()[np.ravel_multi_index(tuple(nearest), vae.site_shape).ravel()]

    def pack(self, latents: Tensor, residual: Tensor) -> Tensor:
        packed = latents.new_zeros(*latents.shape[:2], self.sites, int(self.slot.max()) + 1)
        packed[..., : self.channels] = latents.unflatten(-1, (self.sites, self.channels))
        packed[:, :, self.site_of, self.slot] = residual
        return packed

    def unpack(self, packed: Tensor) -> tuple[Tensor, Tensor]:
        return packed[..., : self.channels].flatten(2), packed[:, :, self.site_of, self.slot]
