"""Lay out a finished twin experiment as one dataset."""

import torch
import xarray as xr
from torch import Tensor

from latentda.cycling.twin import Cases
from latentda.randomness import Streams
from latentda.vae.dense import DenseVAE

__all__ = ["ensembles_dataset", "vae_dataset"]

_SHOWN_VALUES = 4000


def ensembles_dataset(cases: Cases, history: dict[str, Tensor]) -> xr.Dataset:
    """The cases and everything that the loop recorded."""
    arrays = {
        "truth": (("replicate", "time", "state"), cases.truth.numpy()),
        "observation": (("replicate", "time", "obs"), cases.observed.numpy()),
    }
    for name, values in sorted(history.items()):
        dimensions = ("replicate", "time", "member", "latent" if name.startswith("latent_") else "state")
        arrays[name] = (dimensions[: values.ndim], values.numpy())  # type: ignore[assignment]
    climatology, run = cases.streams.replicates.T
    return xr.Dataset(
        arrays, {"time": cases.steps, "climatology": ("replicate", climatology), "run": ("replicate", run)}
    )


@torch.no_grad()
def vae_dataset(vae: DenseVAE, states: Tensor, seed: int) -> xr.Dataset:
    """A picture of each climatology's VAE, from its training states (climatology, sample, state)."""
    streams = Streams.grid(seed, vae.stack).child("picture")
    states = states[:, : max(2, _SHOWN_VALUES // states.shape[-1])]

    def sample(mean: Tensor, log_var: Tensor) -> Tensor:
        return mean + (0.5 * log_var).exp() * streams.normal(*mean.shape[1:])

    mean, log_var = vae.encode(states)
    arrays = {
        "vae_state": ("state", states),
        "vae_latent_mean": ("latent", mean),
        "vae_latent_sample": ("latent", sample(mean, log_var)),
        "vae_generated": ("state", sample(*vae.decode(streams.normal(*mean.shape[1:])))),
    }
    return xr.Dataset(
        {name: (("vae", "sample", last), values.float().numpy()) for name, (last, values) in arrays.items()}
    )
