"""Train one VAE on a history of states."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from latentda.functions import as_float64
from latentda.randomness import Streams
from latentda.sampling import Samples, read_samples
from latentda.settings import InputError, warn
from latentda.state.arrays import Shaping, describe_array
from latentda.state.description import State
from latentda.state.labels import MEMBER_DIMS, samples_first
from latentda.vae.convolutional import Convolution, ConvolutionalVAE
from latentda.vae.dense import DenseVAE, Perceptron
from latentda.vae.module import VAE
from latentda.vae.schedule import Schedule

__all__ = ["Network", "default_fit", "default_network", "fit_or_refuse", "train_vae", "untrained"]

Network = Perceptron | Convolution

_PERCEPTRON_FIT = Schedule(epochs=150, batch_size=128, rate=3e-3, gamma_decay=0.034)
_CONVOLUTION_FIT = Schedule(epochs=60, batch_size=8, rate=2e-3, gamma_decay=0.0)
_SURVEYED_VALUES = 2**23
_FEW_OUTSIDE = 0.01


def default_network(state: State) -> Network:
    """A convolution for 2-D fields, and else a perceptron whose latent size follows the data."""
    return Convolution() if state.is_field else Perceptron(latent_size=None)


def default_fit(network: Network, vae: VAE | None = None) -> Schedule:
    """The schedule that suits this kind of network, and this VAE of it.

    Where a VAE has a latent for every dimension, a decoder that is free to widen its variance blurs the state. So γ
    then stays at 1, if we chose the latent size or a logarithm. A size that the user chose gets the paper's annealing.
    """
    if isinstance(network, Convolution):
        return _CONVOLUTION_FIT
    if vae is None or (network.latent_size is not None and vae.gaps is None):
        return _PERCEPTRON_FIT
    return _PERCEPTRON_FIT if vae.channels < vae.state_size else replace(_PERCEPTRON_FIT, gamma_decay=0.0)


def untrained(network: Network, state: State, data: Tensor | Samples, streams: Streams) -> DenseVAE | ConvolutionalVAE:
    """A stack of one with its bounds, scaling and first weights, for data (1, sample, state).

    A vector is scaled entry by entry. A convolution shares its weights, so each field has one scale.
    """
    count = data.shape[1] if isinstance(data, Tensor) else len(data)
    survey = read_samples(data, torch.arange(0, count, 1 + count * state.size // _SURVEYED_VALUES)[None])[0]
    vae: DenseVAE | ConvolutionalVAE
    if isinstance(network, Convolution):
        vae = ConvolutionalVAE(network, state.channel_mask())
        group = vae.mask.nonzero()[:, 0]
    else:
        vae, group = DenseVAE(network.sized_for(survey), state.size), torch.arange(state.size)
    vae.set_bounds(state.bounds, survey, group)
    vae.standardise_groups(data, group)
    vae.initialise(streams)
    return vae


def fit_or_refuse(vae: VAE, data: Tensor | Samples, fit: Schedule, streams: Streams, **options: Any) -> None:
    """Train a stack of one, which has nothing to fall back on if the fit diverges."""
    if not fit.epochs:
        raise InputError("fit.epochs must be at least 1")
    vae.fit(data, fit, streams, record=True, **options)
    if not vae.is_usable(read_samples(data, torch.arange(2)[None])).all():
        raise InputError(f"training diverged: lower the rate from {fit.rate:g}")


def train_vae(
    states: Any,
    network: Network | None = None,
    fit: Schedule | None = None,
    *,
    bounds: Any = None,
    seed: int = 0,
) -> DenseVAE | ConvolutionalVAE:
    """Fit a VAE to standardised states, for a state map or `LatentLETKF`.

    Args:
        states: Vectors (sample, n). Or fields, (sample, y, x) or (sample, variable, y, x), with NaN on land.
        network: By default a `Convolution` for fields, and else a `Perceptron` whose latent size fits the states.
        fit: By default 150 epochs in batches of 128 for a perceptron, and 60 in batches of 8 for a convolution.
        bounds: (lower, upper), each a number or one per variable; use infinity for an open side.
    """
    arrays = as_float64(samples_first(states, ("time", "sample", "samples", *MEMBER_DIMS), "states"), "states")
    if arrays.ndim < 2 or len(arrays) < 2:
        raise InputError("states must be finite, with shape (samples ≥ 2, variables)")
    shaping = Shaping.of(arrays, "states:", "sample")
    data, state = shaping.flatten(arrays), describe_array(shaping, bounds=bounds)
    if (outside := float((state.clamp(data) != data).double().mean())) > _FEW_OUTSIDE:
        warn(f"{outside:.0%} of the states' values lie beyond the bounds, and count as lying on them: check the units")
    network, streams = network or default_network(state), Streams.grid(seed).child("train")
    vae = untrained(network, state, data[None], streams)
    fit_or_refuse(vae, data[None], fit or default_fit(network, vae), streams)
    return vae
