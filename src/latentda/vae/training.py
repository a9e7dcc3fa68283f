"""Train one VAE on a history of states."""

from typing import Any

import torch
from torch import Tensor

from latentda.functions import as_float64
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.vae.dense import DenseVAE, Perceptron
from latentda.vae.module import VAE
from latentda.vae.schedule import Samples, Schedule, read_samples

__all__ = ["CLIMATOLOGY_FIT", "fit_or_refuse", "train_vae"]

CLIMATOLOGY_FIT = Schedule(epochs=150, batch_size=128, rate=3e-3, gamma_decay=0.034)


def fit_or_refuse(vae: VAE, data: Tensor | Samples, fit: Schedule, streams: Streams, **options: Any) -> None:
    """Train a stack of one, which has nothing to fall back on if the fit diverges."""
    if not fit.epochs:
        raise InputError("fit.epochs must be at least 1")
    vae.fit(data, fit, streams, record=True, **options)
    if not vae.is_usable(read_samples(data, torch.arange(2)[None])).all():
        raise InputError(f"training diverged: lower the rate from {fit.rate:g}")


def train_vae(
    states: Any,
    network: Perceptron | None = None,
    fit: Schedule = CLIMATOLOGY_FIT,
    *,
    bounds: Any = None,
    seed: int = 0,
) -> DenseVAE:
    """Fit a dense VAE to standardised states (sample, n), for `VAEMap(vae)`.

    `bounds` is (lower, upper), each a number or one per variable; use infinity for an open side.
    """
    data, streams = as_float64(states, "states"), Streams.grid(seed).child("train")
    if data.ndim != 2 or len(data) < 2 or not data.isfinite().all():
        raise InputError("states must be finite, with shape (samples ≥ 2, variables)")
    vae = DenseVAE(network or Perceptron(), data.shape[1])
    if bounds is not None:
        limits = [as_float64(side, "bounds") for side in bounds]
        if len(limits) != 2 or any(side.shape not in ((), data.shape[1:]) for side in limits):
            raise InputError("bounds must be (lower, upper), each a number or one per variable")
        vae.bounds = torch.stack([side.expand(data.shape[1]) for side in limits])
        if not (vae.bounds[0] < vae.bounds[1]).all():
            raise InputError("each lower bound must lie below its upper bound")
    vae.initialise(streams)
    vae.standardise_like(data[None])
    fit_or_refuse(vae, data[None], fit, streams)
    return vae
