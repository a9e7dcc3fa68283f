"""A convolutional VAE for 2-D fields with land masks. Its latent space is a coarser grid."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional

from latentda.learning.kernel import LEAK
from latentda.learning.module import VAE
from latentda.randomness import Streams
from latentda.settings import number, settings, whole

__all__ = ["HALO_SITES", "Convolution", "ConvolutionalVAE"]

_CELLS_PER_PASS = 2**18
# A cell is decoded from sites up to 4 away. Each of those is encoded from 3 more, or if it is land, takes the
# position of an ocean site up to 4√2 further.
HALO_SITES = 10


@settings
class Convolution:
    """The shape of a convolutional VAE.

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
    return [nn.Conv2d(inputs, outputs, 2 + stride, stride, 1), nn.LeakyReLU(LEAK, inplace=True)]


class _Coder(nn.Module):
    """Runs `images` on a few samples at a time, so that memory does not grow with the ensemble."""

    mask: Tensor

    def __init__(self, mask: Tensor, layers: list[nn.Module]) -> None:
        super().__init__()
        self.register_buffer("mask", mask, persistent=False)
        self.layers = nn.Sequential(*layers)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        parts = inputs[0].split(max(1, _CELLS_PER_PASS // self.mask[0].numel()))
        mean, log_var = torch.cat([self.images(part) for part in parts]).split(1, 1)
        return mean.transpose(0, 1), log_var.transpose(0, 1)

    def images(self, inputs: Tensor) -> Tensor:
        """(sample, in) to (sample, 2, out)."""
        raise NotImplementedError


class _Encoder(_Coder):
    def images(self, inputs: Tensor) -> Tensor:
        masks = self.mask.expand(len(inputs), -1, -1, -1)
        fields = inputs.new_zeros(masks.shape).masked_scatter(masks, inputs)
        result = self.layers(torch.cat([fields, masks.to(fields)], 1).contiguous(memory_format=torch.channels_last))
        return result.unflatten(1, (2, -1)).permute(0, 1, 3, 4, 2).flatten(2)


class _Decoder(_Coder):
    cells: Tensor
    coast: Tensor

    def __init__(self, mask: Tensor, layers: list[nn.Module], block: int) -> None:
        super().__init__(mask, layers)
        self.register_buffer("cells", mask.flatten().nonzero()[:, 0], persistent=False)
        self.register_buffer("coast", functional.avg_pool2d(mask.float(), block).permute(1, 2, 0), persistent=False)

    def images(self, inputs: Tensor) -> Tensor:
        latents = inputs.reshape(len(inputs), *self.coast.shape[:2], -1)
        stacked = torch.cat([latents, self.coast.expand(len(inputs), -1, -1, -1)], -1)
        return self.layers(stacked.permute(0, 3, 1, 2)).reshape(len(inputs), 2, -1).index_select(2, self.cells)


class ConvolutionalVAE(VAE):
    """A stack of one VAE. The state is `fields[mask]`, for a mask of shape (variable, row, column).

    The grid is padded with land to a whole number of latent sites.

    Attributes:
        site_shape: Rows and columns of the latent grid.
        site_of: The latent site above each state variable, shape (state,).
    """

    def __init__(self, network: Convolution, mask: Tensor) -> None:
        variables, rows, columns = mask.shape
        block = 2**network.levels
        channels = network.channels * variables
        padded = functional.pad(mask, (0, -columns % block, 0, -rows % block))
        widths = [network.width] + [2 * network.width] * (network.levels - 1)
        down = [nn.PixelUnshuffle(2), *_layer(8 * variables, widths[0])]
        up = [*_layer(widths[0], widths[0]), nn.Conv2d(widths[0], 8 * variables, 3, 1, 1), nn.PixelShuffle(2)]
        for fine, coarse in pairwise(widths):
            down += _layer(fine, coarse, stride=2)
            up = [nn.ConvTranspose2d(coarse, fine, 4, 2, 1), nn.LeakyReLU(LEAK, inplace=True), *up]
        down += [*_layer(widths[-1], widths[-1]), nn.Conv2d(widths[-1], 2 * channels, 3, 1, 1)]
        up = [*_layer(channels + variables, widths[-1]), *_layer(widths[-1], widths[-1]), *up]
        site_shape = math.ceil(rows / block), math.ceil(columns / block)
        shape = 1, int(mask.sum()), math.prod(site_shape), channels
        super().__init__(_Encoder(padded, down), _Decoder(padded, up, block), shape, network.reference_std)
        self.network = network
        self.mask = mask
        self.site_shape = site_shape
        self.block = block
        _, row, column = mask.nonzero().unbind(1)
        self.site_of = row // block * site_shape[1] + column // block

    def on(self, mask: Tensor) -> "ConvolutionalVAE":
        """The same networks on other cells of the same variables. A channel's scaling and bounds are uniform."""
        other = ConvolutionalVAE(self.network, mask)
        other.encoder.layers = self.encoder.layers
        other.decoder.layers = self.decoder.layers
        other.slope = self.slope
        other.offset = self.offset
        counts = self.mask.flatten(1).sum(1)
        first_of_channel = (counts.cumsum(0) - counts)[mask.nonzero()[:, 0]]
        for name in ("centre", "scale", "bounds", "gaps"):
            values = getattr(self, name)
            setattr(other, name, None if values is None else values[..., first_of_channel])
        return other

    def latent_positions(self, positions: NDArray) -> NDArray:
        return np.repeat(self._site_positions(positions), self.channels, 0)

    def residual_positions(self, positions: NDArray) -> NDArray:
        """Cells take the transform of the latent site above them."""
        return self._site_positions(positions)[self.site_of]

    def _site_positions(self, positions: NDArray) -> NDArray:
        """The centre of each site's cells. A site over land still shapes the coast, so it joins the nearest other."""
        counts = np.bincount(self.site_of, minlength=self.sites)
        sums = np.stack([np.bincount(self.site_of, axis, self.sites) for axis in positions.T], 1)
        land = (counts == 0).reshape(self.site_shape)
        nearest = ndimage.distance_transform_edt(land, return_distances=False, return_indices=True)
        sites = np.ravel_multi_index(tuple(nearest), self.site_shape).ravel()
        return sums[sites] / counts[sites, None]

    def _as_vectors(self, arrays: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        mask = self.mask[0] if len(self.mask) == 1 else self.mask
        if arrays.shape[-mask.ndim :] != mask.shape:
            return super()._as_vectors(arrays)

        def expand(states: Tensor) -> Tensor:
            fields = states.new_full((*states.shape[:-1], *mask.shape), torch.nan)
            return fields.masked_scatter(mask, states)

        return arrays[..., mask], expand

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
