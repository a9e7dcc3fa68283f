"""Train one VAE on a history of states."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.fits import Schedule
from latentda.functions import as_float64
from latentda.learning.cell import CellNetwork, Cells, CellVAE
from latentda.learning.convolutional import Convolution, ConvolutionalVAE
from latentda.learning.dense import DenseVAE, Perceptron
from latentda.learning.module import VAE
from latentda.randomness import Streams
from latentda.sampling import Samples, read_samples, sample_count
from latentda.settings import InputError, warn
from latentda.state.description import State
from latentda.state.labels import samples_first
from latentda.state.layout import MEMBER_DIMS, StateLayout, describe_array

__all__ = ["CELL_FIT", "Network", "default_fit", "default_network", "train_vae", "trained_on"]

Network = Perceptron | Convolution | CellNetwork

_PERCEPTRON_FIT = Schedule(epochs=150, batch_size=128, rate=3e-3, gamma_decay=0.034)
_CONVOLUTION_FIT = Schedule(epochs=60, batch_size=8, rate=2e-3, gamma_decay=0.0)
CELL_FIT = Schedule(epochs=40, batch_size=512, rate=3e-3, gamma_decay=0.2)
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
    if isinstance(network, CellNetwork):
        return CELL_FIT
    if vae is None or (network.latent_size is not None and vae.gaps is None):
        return _PERCEPTRON_FIT
    return _PERCEPTRON_FIT if vae.channels < vae.state_size else replace(_PERCEPTRON_FIT, gamma_decay=0.0)


def _untrained(
    network: Perceptron | Convolution, state: State, data: NDArray | Samples, streams: Streams
) -> DenseVAE | ConvolutionalVAE:
    """A stack of one with its bounds, scaling and first weights, for data (1, sample, state).

    A vector is scaled entry by entry. A convolution shares its weights, so each field has one scale.
    """
    count = sample_count(data)
    survey = read_samples(data, np.arange(0, count, 1 + count * state.size // _SURVEYED_VALUES)[None])[0]
    vae: DenseVAE | ConvolutionalVAE
    if isinstance(network, Convolution):
        vae = ConvolutionalVAE(network, torch.from_numpy(state.channel_mask()))
        group = vae.mask.nonzero()[:, 0]
    else:
        vae = DenseVAE(network.sized_for(survey), state.size)
        group = torch.arange(state.size)
    vae.set_bounds(state.bounds, survey, group)
    vae.standardise_groups(data, group)
    vae.initialise(streams)
    return vae


def _untrained_cells(
    network: CellNetwork, state: State, data: NDArray | Samples, streams: Streams
) -> tuple[VAE, NDArray]:
    """The same for a cell VAE, with the cells (1, sample, feature) that it is to train on."""
    cells = Cells.of(state, network.variables)
    drawn = cells.draw(data, network.samples, streams)
    features = torch.arange(cells.entries.shape[1])
    medians = torch.from_numpy(drawn).nanmedian(1, keepdim=True).values.nan_to_num(0)
    drawn = np.where(np.isnan(drawn), medians.numpy(), drawn)
    limits = [
        np.broadcast_to(side, state[name].mask.shape).reshape(-1, math.prod(state[name].cell_shape))
        for name in cells.names
        for side in state[name].bounds
    ]
    lower = np.concatenate([one.min(1) for one in limits[::2]])
    upper = np.concatenate([one.max(1) for one in limits[1::2]])
    vae = CellVAE(replace(network, variables=cells.names), len(features))
    vae.set_bounds(np.array([lower, upper], float) if state.is_bounded else None, drawn[0], features)
    vae.standardise_groups(drawn, features)
    vae.initialise(streams)
    return vae, drawn


def trained_on(
    network: Network, fit: Schedule | None, state: State, data: NDArray | Samples, streams: Streams, **options: Any
) -> VAE:
    """Train a stack of one on data (1, sample, state). It has nothing to fall back on if the fit diverges."""
    if fit and not fit.epochs:
        raise InputError("fit.epochs must be at least 1")
    if isinstance(network, CellNetwork):
        vae, data = _untrained_cells(network, state, data, streams)
    else:
        vae = _untrained(network, state, data, streams)
    fit = fit or default_fit(network, vae)
    vae.fit(data, fit, streams, record=True, **options)
    if not vae.is_usable(read_samples(data, np.arange(2)[None])).all():
        raise InputError(f"training diverged: lower the rate from {fit.rate:g}")
    return vae


@torch.inference_mode(False)
def train_vae(
    states: Any,
    network: Network | None = None,
    fit: Schedule | None = None,
    *,
    bounds: Any = None,
    seed: int = 0,
    names: Sequence[str] = (),
) -> VAE:
    """Fit a VAE to standardised states, for a state map or `LatentLETKF`.

    Args:
        states: Vectors (sample, n). Or fields, (sample, y, x) or (sample, variable, y, x), with NaN on land.
        network: By default a `Convolution` for fields, and else a `Perceptron` whose latent size fits the states.
        fit: By default 150 epochs in batches of 128 for a perceptron, 60 of 8 for a convolution, and
            40 of 512 for a `CellNetwork`.
        bounds: (lower, upper), each a number or one per variable; use infinity for an open side.
        names: One per field, as `analyse` or the model will get them. A cell VAE finds its fields by these.
    """
    arrays = as_float64(samples_first(states, ("time", "sample", "samples", *MEMBER_DIMS), "states"), "states")
    if arrays.ndim < 2 or len(arrays) < 2:
        raise InputError("states must be finite, with shape (samples ≥ 2, variables)")
    layout = StateLayout.of(arrays, "states:", "sample")
    data = layout.flatten(arrays)
    state = describe_array(layout, names=names, bounds=bounds)
    if (outside := float((state.clamp(data) != data).mean())) > _FEW_OUTSIDE:
        warn(f"{outside:.0%} of the states' values lie beyond the bounds, and count as lying on them: check the units")
    return trained_on(network or default_network(state), fit, state, data[None], Streams.grid(seed).child("train"))
