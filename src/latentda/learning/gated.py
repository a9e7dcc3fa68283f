"""Convolutions that are linear in an anomaly, with channels that a forecast opens and closes."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from latentda.learning.images import Imaging

__all__ = ["REFERENCE_LOG_VAR", "Codes", "Flow", "GatedDecoder", "convolutions", "gated"]

REFERENCE_LOG_VAR = 2 * math.log(0.3)
_LEAST_LOG_VAR = 2 * math.log(0.03)


class Codes(NamedTuple):
    """z and ε of some anomalies, each (sample, channel, row, column)."""

    latents: Tensor
    noise: Tensor

    def take(self, rows: Any) -> "Codes":
        return Codes(self.latents[rows], self.noise[rows])


class Flow(NamedTuple):
    """What forecasts decide, each (forecast, channel, row, column): gates, and the log variances of δ and of z."""

    encoder_gates: list[Tensor]
    decoder_gates: list[Tensor]
    log_var: Tensor
    latent_log_var: Tensor


def convolutions(sizes: list[int], is_line: bool, bias: bool = False) -> nn.ModuleList:
    return nn.ModuleList(nn.Conv2d(a, b, (1, 5) if is_line else 3, bias=bias) for a, b in pairwise(sizes))


def _convolve(layer: Any, images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
    rows, columns = (size // 2 for size in layer.kernel_size)
    if any(wraps):
        images = functional.pad(images, (columns * wraps[1],) * 2 + (rows * wraps[0],) * 2, "circular")
    return functional.conv2d(
        images, layer.weight, layer.bias, padding=(0 if wraps[0] else rows, 0 if wraps[1] else columns)
    )


def _times(images: Tensor, factors: Tensor) -> Tensor:
    """Each forecast's factors apply to an equal run of the images."""
    return (images.unflatten(0, (len(factors), -1)) * factors[:, None]).flatten(0, 1)


def gated(layers: nn.ModuleList, gates: list[Tensor], images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
    """Convolutions with no bias or activation, and a gate between each two."""
    images = images.contiguous(memory_format=torch.channels_last)
    for layer, gate in zip(layers[:-1], gates, strict=True):
        images = _times(_convolve(layer, images, wraps), gate)
    return _convolve(layers[-1], images, wraps)


class GatedDecoder(nn.Module):
    """δ = D(x) z + σ(x) ε, with the small CNN that reads the forecast x. Before training, every gate is 1."""

    def __init__(self, channels: int, latents: int, width: int, is_line: bool) -> None:
        super().__init__()
        self.outputs = [width] * 4 + [channels, latents]
        self.layers = convolutions([latents, width, width, channels], is_line)
        self.reader = convolutions([channels + 1, width, width], is_line, bias=True)
        self.head = nn.Conv2d(width, sum(self.outputs), (1, 5) if is_line else 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def flow(self, forecasts: Tensor, imaging: Imaging) -> Flow:
        """Of standardised forecasts (forecast, channel, row, column)."""
        in_use = imaging.mask.any(0, keepdim=True).expand(len(forecasts), -1, -1, -1)
        features = torch.cat([forecasts, in_use], 1).contiguous(memory_format=torch.channels_last)
        for layer in self.reader:
            features = functional.silu(_convolve(layer, features, imaging.wraps))
        *openings, log_var, latent_log_var = _convolve(self.head, features, imaging.wraps).split(self.outputs, 1)
        log_var = _LEAST_LOG_VAR + functional.softplus(log_var + REFERENCE_LOG_VAR - _LEAST_LOG_VAR)
        gates = [1 + opening for opening in openings]
        return Flow(gates[:2], gates[2:], log_var, latent_log_var - 1)

    def mean(self, flow: Flow, latents: Tensor, imaging: Imaging) -> Tensor:
        """D(x) z."""
        return gated(self.layers, flow.decoder_gates, latents, imaging.wraps)

    def forward(self, flow: Flow, codes: Codes, imaging: Imaging) -> Tensor:
        return self.mean(flow, codes.latents, imaging) + _times(codes.noise, (0.5 * flow.log_var).exp())
