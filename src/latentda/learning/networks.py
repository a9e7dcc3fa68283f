"""These are latentda's own three kinds of VAE, each with the settings class that holds its sizes.

`DenseVAE` is the VAE of Pasmans et al. (2025), and takes plain vectors. Four perceptrons give the mean and the log
variance of its encoder and its decoder. The weights of a whole stack of independent VAEs lie in flat parameters, which
the compiled kernel reads directly. Its latent size can be estimated from the training states.

`ConvolutionalVAE` takes 2-D fields with land masks. Its latents lie on a coarser grid, whose points are called sites.
So they have positions, and a local filter can update them.

`CellVAE` is one small VAE that all grid cells share. Its input is the values of several variables in one cell, which
`Cells` gathers from a state. It knows nothing else of the grid, so even one ensemble gives it many training samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from latentda.learning.kernel import LEAK, CompiledPair, find_kernel
from latentda.learning.vae import VAE
from latentda.randomness import Streams
from latentda.settings import InputError, Names, number, settings, whole
from latentda.state.arrays import Samples, read_samples, sample_count
from latentda.state.description import State, Variable

__all__ = [
    "HALO_SITES",
    "MOST_MANIFOLD_DIMENSIONS",
    "CellNetwork",
    "CellVAE",
    "Cells",
    "Convolution",
    "ConvolutionalVAE",
    "DenseVAE",
    "Perceptron",
    "PerceptronPair",
    "estimate_latent_size",
]

_MOST_SAMPLES = 2000
_PATCHES = 100
_NEIGHBOURS = 12
_LOCAL_SHARE = 0.998
_GLOBAL_SHARE = 0.999
# A neighbourhood of twelve states can only reveal a manifold of a few dimensions.
MOST_MANIFOLD_DIMENSIONS = 3
_MOST_LATENTS = 128

_ALIGNMENT = 16

_CELLS_PER_PASS = 2**18
# The margin that a tile needs, in latent sites. A cell is decoded from sites up to 4 away. Each of those is encoded
# from up to 3 sites further, or if it is over land, takes the position of an ocean site up to 4√2 further.
HALO_SITES = 10

_LEAST_STD = 0.005
_MOST_STD = 3.0


def _count_principal_axes(points: NDArray, share: float) -> NDArray:
    """Return how many principal axes hold this share of the variance of points (*, sample, n), with shape (*)."""
    variances = np.linalg.svd(points - points.mean(-2, keepdims=True), compute_uv=False) ** 2
    return 1 + (variances.cumsum(-1) < share * variances.sum(-1, keepdims=True)).sum(-1)


def estimate_latent_size(states: NDArray) -> int:
    """Return the number of latents that states (sample, n) need.

    If they lie on a manifold of at most three dimensions, that is its dimension: the number of principal axes that
    suffices for three quarters of their small neighbourhoods. Otherwise it is the number of principal axes that hold
    99.9% of the variance of the standardised states, and at most 128.
    """
    points = states[:: 1 + len(states) // _MOST_SAMPLES]
    points = points[:, np.ptp(points, axis=0) > 1e-12 * np.abs(points[0])]
    if not points.shape[1]:
        return 1
    points = (points - points.mean(0)) / points.std(0)
    span = min(int(_count_principal_axes(points, _GLOBAL_SHARE)), _MOST_LATENTS)
    centres = points[:: 1 + len(points) // _PATCHES]
    closeness = 2 * centres @ points.T - np.square(points).sum(1)
    patches = points[np.argsort(-closeness, axis=1)[:, :_NEIGHBOURS]]
    local = int(np.quantile(_count_principal_axes(patches, _LOCAL_SHARE), 0.75, method="higher"))
    return min(local, span) if local <= MOST_MANIFOLD_DIMENSIONS else span


class PerceptronPair(nn.Module):
    """Two separate LeakyReLU perceptrons, for a mean and a log variance, for each entry of a stack.

    `weights` has shape (stack, 2, size). Each row holds, layer by layer, a matrix (in, out) and a bias, then padding to
    a whole cache line. The last matrix is stored transposed.

    Args:
        stack: The number of independent pairs.
        inputs: The number of inputs of each perceptron.
        outputs: The number of its outputs.
        depth: The number of its hidden layers.
        width: The number of units in each of those.
    """

    def __init__(self, stack: int, inputs: int, outputs: int, depth: int, width: int) -> None:
        super().__init__()
        self.inputs = inputs
        self.outputs = outputs
        self.depth = depth
        self.width = width
        self._shapes = list(pairwise([inputs, *[width] * depth, outputs]))
        self._sizes = [size for rows, columns in self._shapes for size in (rows * columns, columns)]
        self._sizes.append(-sum(self._sizes) % _ALIGNMENT)
        self.weights = nn.Parameter(torch.zeros(stack, 2, sum(self._sizes)))

    def layers(self, weights: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
        """Return views of each layer's matrix (stack, 2, in, out) and bias (stack, 2, out).

        They are views of `weights` if that is given, and else of the module's own weights, outside autograd.
        """
        parts = (self.weights.data if weights is None else weights).split(self._sizes, -1)
        matrices = [part.unflatten(-1, shape) for part, shape in zip(parts[:-3:2], self._shapes, strict=False)]
        matrices.append(parts[-3].unflatten(-1, (self.outputs, self.width)).mT)
        return list(zip(matrices, parts[1::2], strict=True))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance, each (stack, sample, out), for inputs (stack, sample, in).

        A stack of one also takes a plain batch (sample, in), as any encoder or decoder does.
        """
        if inputs.ndim == 2:
            mean, log_var = self.forward(inputs[None])
            return mean[0], log_var[0]
        if (len(inputs), inputs.shape[-1]) != (len(self.weights), self.inputs):
            raise ValueError(f"expected shape ({len(self.weights)}, *, {self.inputs}), got {tuple(inputs.shape)}")
        inputs = inputs.to(self.weights).contiguous()
        if library := find_kernel(self.weights, self.width):
            weights = (self.weights if torch.is_grad_enabled() else self.weights.data).contiguous()
            result = CompiledPair.apply(weights, inputs, library, self.outputs, self.depth, self.width)
        else:
            result = inputs.repeat_interleave(2, 0)
            for index, (matrix, bias) in enumerate(self.layers(self.weights)):
                result = torch.baddbmm(bias.flatten(0, 1)[:, None], result, matrix.flatten(0, 1))
                if index < self.depth:
                    result = nn.functional.leaky_relu_(result, LEAK)
            result = result.unflatten(0, (-1, 2))
        mean, log_var = result.unbind(1)
        return mean, log_var

    def initialise(self, streams: Streams) -> None:
        """Draw the weights from N(0, 2 / fan-in) and set the biases to 0 (He et al. 2015)."""
        drawn = streams.draw(lambda rng: rng.standard_normal(self.weights.shape[1:], "f4"))
        self.weights.data.copy_(torch.from_numpy(drawn))
        for matrix, bias in self.layers():
            matrix *= math.sqrt(2 / matrix.shape[-2])
            bias.zero_()

    def make_identity(self, log_var: float) -> None:
        """Set the weights so that the mean equals the input, and the log variance is the constant `log_var`.

        The first n inputs pass to the first n outputs, where n is the smaller of their numbers. That needs width ≥ 2 n.
        For each input u, a pair of units carries f(u) and f(−u), where f is the LeakyReLU, and their difference is (1 +
        leak) u. The other units keep their weights but start with no path to the output.
        """
        joined = min(self.inputs, self.outputs)
        split = torch.cat([torch.eye(joined), -torch.eye(joined)], 1)
        join = split.mT / (1 + LEAK)
        used = 2 * joined
        first, *middle, last = self.layers()
        first[0][:, 0, :, :used] = 0
        first[0][:, 0, :joined, :used] = split
        for matrix, _ in middle:
            matrix[:, 0, :, :used] = 0
            matrix[:, 0, :used, :used] = join @ split
        last[0].zero_()
        last[0][:, 0, :used, :joined] = join
        last[1][:, 1] = log_var

    def copy_matching(self, source: "PerceptronPair") -> None:
        """Copy each layer of `source` that has the same place and shape."""
        for (matrix, bias), (their_matrix, their_bias) in zip(self.layers(), source.layers(), strict=False):
            if matrix.shape == their_matrix.shape:
                matrix.copy_(their_matrix)
                bias.copy_(their_bias)


@settings
class Perceptron:
    """The sizes of a dense VAE, which is made of perceptrons. The defaults are the paper's.

    Attributes:
        latent_size: The number of latents. None estimates it from the training states. Above 3 latents the network is
            then also made at most 2 layers deep and wide enough to carry them.
        depth, width: Hidden layers, and units in each.
        reference_std: The decoder's standard deviation at γ = 1, in standardised units.
    """

    latent_size: Annotated[int, whole(1, 4096)] | None = 1
    depth: Annotated[int, whole(1, 32)] = 6
    width: Annotated[int, whole(1, 2048)] = 32
    reference_std: Annotated[float, number(1e-6, 100)] = 0.05

    def sized_for(self, states: NDArray) -> "Perceptron":
        """Return these settings if they have a latent size, and else a copy sized for training states (sample, n)."""
        if self.latent_size is not None:
            return self
        size = estimate_latent_size(states[np.isfinite(states).all(1)])
        if size <= MOST_MANIFOLD_DIMENSIONS:
            return replace(self, latent_size=size)
        return replace(
            self, latent_size=size, depth=min(self.depth, 2), width=max(self.width, 32 * math.ceil(size / 10))
        )


class DenseVAE(VAE):
    """The paper's VAE for plain vectors. One object holds a stack of independent ones, which train together.

    Args:
        network: The sizes of the perceptrons, which must include a latent size.
        state_size: The length of a state vector.
        stack: The number of independent VAEs. Their weights are 0 until `initialise` draws them.
    """

    encoder: PerceptronPair
    decoder: PerceptronPair

    def __init__(self, network: Perceptron, state_size: int, stack: int = 1) -> None:
        assert network.latent_size is not None
        encoder = PerceptronPair(stack, state_size, network.latent_size, network.depth, network.width)
        decoder = PerceptronPair(stack, network.latent_size, state_size, network.depth, network.width)
        super().__init__(encoder, decoder, reference_std=network.reference_std)
        self.set_shape(torch.ones(state_size, dtype=torch.bool), (network.latent_size,), stack)
        self.network = network

    def _run_encoder(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoder(standard)

    def _run_decoder(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        return self.decoder(latents)

    def initialise(self, streams: Streams) -> None:
        """Draw He-normal weights, for each VAE of the stack from its own stream."""
        self.encoder.initialise(streams)
        self.decoder.initialise(streams)

    def make_identity(self) -> None:
        """Make both means the identity, on as many variables as there are latents, with the reference variance."""
        self.encoder.make_identity(self.reference_log_var)
        self.decoder.make_identity(self.reference_log_var)

    def copy_matching(self, first: "DenseVAE") -> None:
        """Copy the layers of the state's VAE `first` wherever the shapes match, as the paper starts its second VAE."""
        self.encoder.copy_matching(first.encoder)
        self.decoder.copy_matching(first.decoder)


@settings
class Convolution:
    """The sizes of a convolutional VAE, whose latents lie on the sites of a coarser grid.

    Attributes:
        channels: Latent numbers at each site, per variable.
        levels: A latent site covers 2^levels × 2^levels cells.
        width: Features at the finest level.
        reference_std: The decoder's standard deviation at γ = 1, in units of each variable's deviation.
    """

    channels: Annotated[int, whole(1, 64)] = 2
    levels: Annotated[int, whole(1, 5)] = 2
    width: Annotated[int, whole(4, 256)] = 32
    reference_std: Annotated[float, number(1e-6, 100)] = 0.1


def _layer(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    """Return a convolution and its activation. A stride of 1 keeps the grid's size, and a stride of 2 halves it."""
    return [nn.Conv2d(inputs, outputs, 2 + stride, stride, 1), nn.LeakyReLU(LEAK, inplace=True)]


class _MaskedConvolutions(nn.Module):
    """An encoder or decoder whose convolutions get the land mask beside their inputs.

    Args:
        layers: The convolutions, whose output channels are those of the mean and then those of the log variance.
        coast: The share of each cell that has values (variable, row, column). The inputs are padded to its size.
        shape: The most rows and columns of the result, which is cropped to them.
        samples: How many samples pass through at a time, so that memory does not grow with the ensemble.
    """

    coast: Tensor

    def __init__(self, layers: list[nn.Module], coast: Tensor, shape: tuple[int, int], samples: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers)
        self.register_buffer("coast", coast.permute(1, 2, 0), persistent=False)
        self.rows, self.columns = shape
        self.samples = samples

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance, each (sample, channel, row, column)."""
        padding = 0, self.coast.shape[1] - inputs.shape[3], 0, self.coast.shape[0] - inputs.shape[2]
        outputs = []
        for part in inputs.split(self.samples):
            channels_last = functional.pad(part, padding).permute(0, 2, 3, 1)  # This order in memory is the faster.
            stacked = torch.cat([channels_last, self.coast.expand(len(part), -1, -1, -1)], -1)
            outputs.append(self.layers(stacked.permute(0, 3, 1, 2))[..., : self.rows, : self.columns])
        mean, log_var = torch.cat(outputs).chunk(2, 1)
        return mean, log_var


class ConvolutionalVAE(VAE):
    """A VAE of fields (variable, row, column), which have values where `mask` is true."""

    def __init__(self, network: Convolution, mask: Tensor) -> None:
        variables, rows, columns = mask.shape
        block = 2**network.levels
        channels = network.channels * variables
        widths = [network.width] + [2 * network.width] * (network.levels - 1)
        down = [nn.PixelUnshuffle(2), *_layer(8 * variables, widths[0])]
        up = [*_layer(widths[0], widths[0]), nn.Conv2d(widths[0], 8 * variables, 3, 1, 1), nn.PixelShuffle(2)]
        for fine, coarse in pairwise(widths):
            down += _layer(fine, coarse, stride=2)
            up = [nn.ConvTranspose2d(coarse, fine, 4, 2, 1), nn.LeakyReLU(LEAK, inplace=True), *up]
        down += [*_layer(widths[-1], widths[-1]), nn.Conv2d(widths[-1], 2 * channels, 3, 1, 1)]
        up = [*_layer(channels + variables, widths[-1]), *_layer(widths[-1], widths[-1]), *up]
        padded = functional.pad(mask, (0, -columns % block, 0, -rows % block)).float()
        samples = max(1, _CELLS_PER_PASS // padded[0].numel())
        encoder = _MaskedConvolutions(down, padded, (rows, columns), samples)
        decoder = _MaskedConvolutions(up, functional.avg_pool2d(padded, block), (rows, columns), samples)
        super().__init__(encoder, decoder, reference_std=network.reference_std)
        self.set_shape(mask, (channels, *decoder.coast.shape[:2]))
        self.network = network

    @property
    def block(self) -> int:
        return 2**self.network.levels

    def _covered_cells(self) -> tuple[int, ...]:
        return tuple(self.block * sites for sites in self.site_shape)

    def on(self, mask: Tensor) -> "ConvolutionalVAE":
        """Return a VAE that shares these weights, for another grid `mask` (variable, row, column).

        The variables must be the same. Each channel takes the scaling and the bounds of its first cell, as those are
        uniform over a channel.
        """
        other = ConvolutionalVAE(self.network, mask).to(self.slope.device)
        other.encoder.layers = self.encoder.layers
        other.decoder.layers = self.decoder.layers
        other.slope = self.slope
        other.offset = self.offset
        counts = self.mask.flatten(1).sum(1).cpu()
        first_of_channel = (counts.cumsum(0) - counts)[mask.nonzero()[:, 0]]
        for name in ("centre", "scale", "bounds", "gaps"):
            values = getattr(self, name)
            setattr(other, name, None if values is None else values[..., first_of_channel])
        return other

    def initialise(self, streams: Streams) -> None:
        """Draw He-normal weights. Both variances start at the reference."""
        for coder in (self.encoder, self.decoder):
            layers = [layer for layer in coder.modules() if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)]
            for layer in layers:
                weight, bias = (parameter.data for parameter in layer.parameters())
                fan_in = weight[0].numel() if isinstance(layer, nn.Conv2d) else 4 * len(weight)
                weight.copy_(torch.from_numpy(streams.normal(*weight.shape)[0] * math.sqrt(2 / fan_in)))
                bias.zero_()
            weight[len(weight) // 2 :] = 0
            bias[len(bias) // 2 :] = self.reference_log_var


@settings
class CellNetwork:
    """The sizes of a cell VAE, which is one small VAE that all grid cells share.

    Attributes:
        variables: The variables whose values, in all layers, make a cell's input. None is all variables that share
            the first one's cells.
        latent_size: The number of latents of a cell. None is one for each of its input values.
        depth, width: Hidden layers, and units in each.
        reference_std: The decoder's standard deviation at γ = 1, in standardised units.
        samples: How many cells are drawn from the training states. An epoch is one pass over them.
    """

    variables: Names | None = None
    latent_size: Annotated[int, whole(1, 1024)] | None = None
    depth: Annotated[int, whole(1, 32)] = 2
    width: Annotated[int, whole(1, 2048)] = 96
    reference_std: Annotated[float, number(_LEAST_STD, _MOST_STD)] = 0.1
    samples: Annotated[int, whole(2, 2**22)] = 2**17


def _share_cells(first: Variable, other: Variable) -> bool:
    """Tell whether two variables lie on cells of the same shape and the same positions."""
    if first.cell_shape != other.cell_shape or (first.positions is None) != (other.positions is None):
        return False
    return first.positions is other.positions or np.array_equal(first.positions, other.positions, equal_nan=True)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Cells:
    """The indices that regroup a state vector by grid cell. A feature is one layer of one variable.

    Attributes:
        names: The variables that make up a cell.
        entries: The index into the state of each feature of each cell, of shape (cell, feature).
        present: Whether each of those exists. A layer may be missing in a cell, as one is below the sea floor.
        others: The indices of the state's entries that belong to no cell.
    """

    names: list[str]
    entries: NDArray[np.int64]
    present: NDArray[np.bool_]
    others: NDArray[np.int64]

    @classmethod
    def of(cls, state: State, names: Sequence[str] | None) -> "Cells":
        """Group the named variables of a state by cell. None takes all variables that share the first one's cells."""
        if unknown := [name for name in names or () if name not in state.names]:
            raise InputError(f"the cell VAE needs {unknown[0]}, but the variables are {', '.join(state.names)}")
        first = state[names[0]] if names else state.variables[0]
        names = list(names or (one.name for one in state.variables if _share_cells(first, one)))
        if any(state[name].cell_shape != first.cell_shape for name in names):
            raise InputError(f"the cell VAE's variables must lie on one grid: {', '.join(names)}")
        indices = np.arange(state.size)
        present = np.concatenate([state[name].by_layer for name in names])
        own = np.concatenate([indices[state.slices[name]] for name in names])
        entries = np.zeros(present.shape, np.int64)
        entries[present] = own
        used = present.any(0)
        return cls(names, entries.T[used], present.T[used], np.delete(indices, own))

    def gather(self, states: NDArray, cells: NDArray | slice = slice(None)) -> NDArray:
        """Return the features (*, cell, feature) of some cells of states (*, state), with NaN for missing ones."""
        return np.where(self.present[cells], states.take(self.entries[cells], -1), np.nan)

    def scatter(self, features: NDArray, states: NDArray) -> NDArray:
        """Write the features (*, cell, feature) of all cells into states (*, state), and return those."""
        states[..., self.entries[self.present]] = features[..., self.present]
        return states

    def positions(self, positions: NDArray) -> NDArray:
        """Return the positions (cell, dimension) of the cells, from those (state, dimension) of the state's entries."""
        return positions[self.entries[np.arange(len(self.entries)), self.present.argmax(1)]]

    def draw(self, data: NDArray | Samples, count: int, streams: Streams) -> NDArray:
        """Draw `count` random cells from states (1, sample, state), and return their features (1, count, feature).

        No cell of a sample is drawn twice before all have been drawn once. A missing feature is NaN.
        """
        rng = streams.child("cells").generators[0]
        cells = len(self.entries)
        total = sample_count(data) * cells
        passes, rest = divmod(count, total)
        drawn = np.sort(np.r_[np.arange(passes * total) % total, rng.choice(total, rest, replace=False)])
        samples, starts = np.unique(drawn // cells, return_index=True)
        parts = [
            self.gather(read_samples(data, np.array([[sample]]))[0, 0], own % cells)
            for sample, own in zip(samples.tolist(), np.split(drawn, starts[1:]), strict=True)
        ]
        return np.concatenate(parts)[None]


class _CellPerceptron(nn.Module):
    """A SiLU perceptron that gives a mean and a log variance. A sigmoid keeps the latter within any `limits`."""

    def __init__(self, inputs: int, outputs: int, network: CellNetwork, limits: tuple[float, float] | None) -> None:
        super().__init__()
        sizes = [inputs, *[network.width] * network.depth]
        hidden = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.SiLU())]
        self.layers = nn.Sequential(*hidden, nn.Linear(network.width, 2 * outputs))
        self.limits = limits

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_var = self.layers(inputs).chunk(2, -1)
        if self.limits is None:
            return mean, log_var
        low, high = self.limits
        return mean, low + (high - low) * log_var.sigmoid()


class CellVAE(VAE):
    """A VAE whose state is the `features` values of one cell. `network.variables` names their variables.

    The decoder's standard deviation is learnt, between 0.005 and 3 in standardised units. It is tiny for a value that
    the physics ties to the cell's other values.
    """

    is_tied_to_grid = False

    def __init__(self, network: CellNetwork, features: int) -> None:
        latents = network.latent_size or features
        limits = 2 * math.log(_LEAST_STD), 2 * math.log(_MOST_STD)
        encoder = _CellPerceptron(features, latents, network, None)
        decoder = _CellPerceptron(latents, features, network, limits)
        super().__init__(encoder, decoder, reference_std=network.reference_std)
        self.set_shape(torch.ones(features, dtype=torch.bool), (latents,))
        self.network = network

    def initialise(self, streams: Streams) -> None:
        """Draw uniform weights and biases of variance 1 / (3 fan-in)."""
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                for values in (layer.weight.data, layer.bias.data):
                    drawn = (2 * streams.uniform(*values.shape)[0] - 1) / math.sqrt(layer.in_features)
                    values.copy_(torch.from_numpy(drawn))

    def filled(self, cells: NDArray) -> NDArray:
        """Return cells (*, feature) in which each NaN is replaced by that feature's mean in training."""
        return np.where(np.isnan(cells), self.bound(self.centre[0, 0]).cpu().numpy(), cells)

    def _misfit(self, states: Tensor, difference: Tensor) -> Tensor:
        """Count all of u − μ, even beyond a bound, since the filter divides that difference by a tiny deviation."""
        return difference

    def rescale(self, data: NDArray | Samples, batch_size: int) -> None:
        """Leave the latents unscaled. Rescaling one that the ELBO had switched off would undo the fit."""
