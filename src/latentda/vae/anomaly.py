"""The anomaly VAE, which moves the anomalies of earlier forecasts to today's flow."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from latentda.randomness import Streams
from latentda.state.images import Imaging
from latentda.state.pool import Pool
from latentda.trainers import run_trainer
from latentda.vae.anomaly_network import AnomalyNetwork
from latentda.vae.elbo import annealed_reconstruction, kl_divergence

__all__ = ["AnomalyVAE", "Codes", "best_step", "most_skilful"]

_TIE = 1e-3
# A training batch holds about this many cells, in crops of at most this side.
_CELLS_PER_BATCH, _MOST_SAMPLES, _CROP = 12_288, 64, 48
_SCALING_SAMPLES, _SAMPLES_PER_PASS = 128, 32
_REFERENCE_LOG_VAR, _LEAST_LOG_VAR = 2 * math.log(0.3), 2 * math.log(0.03)
_ANNEALING_STEPS, _AVERAGING = 100, 0.02


class Codes(NamedTuple):
    """z and ε of some anomalies, each (sample, channel, row, column)."""

    latents: Tensor
    noise: Tensor


class _Batch(NamedTuple):
    """Scaled forecasts, anomalies and their mask, and standard normal noise."""

    forecasts: Tensor
    anomalies: Tensor
    mask: Tensor
    noise: Tensor
    wraps: tuple[bool, bool]


class _Flow(NamedTuple):
    """What a forecast decides: four gates, and the log variances of the decoder and the encoder."""

    gates: tuple[Tensor, ...]
    log_var: Tensor
    latent_log_var: Tensor


def _convolve(layer: Any, images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
    rows, columns = (size // 2 for size in layer.kernel_size)
    if any(wraps):
        images = functional.pad(images, (columns * wraps[1],) * 2 + (rows * wraps[0],) * 2, "circular")
    return functional.conv2d(
        images, layer.weight, layer.bias, padding=(0 if wraps[0] else rows, 0 if wraps[1] else columns)
    )


class AnomalyVAE(LightningModule):
    """Conditional on the forecast x, and linear in the anomaly: δ = D(x) z + σ(x) ε, with z = E(x) δ.

    D and E are three convolutions each, with no bias or activation. Between them the channels are multiplied by
    1 + gates, which a small CNN computes from x. An anomaly keeps its z and ε when it is moved, so an untrained VAE,
    whose gates are 0, leaves it as it is.

    Attributes:
        centre, scale, anomaly_scale: Of each channel, shape (channel, 1, 1).
        losses: (γ, reconstruction, KL) per cell at each step of the fit, shape (1, step, 3).
    """

    centre: Tensor
    scale: Tensor
    anomaly_scale: Tensor
    _stops: dict[int, dict[str, Tensor]]

    def __init__(self, network: AnomalyNetwork, channels: int, is_line: bool) -> None:
        super().__init__()
        self.network, self.channels, self.is_line = network, channels, is_line
        self.latents, width = network.latent_size or math.ceil(channels / 2), network.width
        kernel = (1, 5) if is_line else (3, 3)

        def layers(*sizes: int, bias: bool) -> nn.ModuleList:
            return nn.ModuleList(nn.Conv2d(a, b, kernel, bias=bias) for a, b in pairwise(sizes))

        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.encoder = layers(channels, width, width, self.latents, bias=False)
            self.decoder = layers(self.latents, width, width, channels, bias=False)
            self.reader = layers(channels + 1, width, width, bias=True)
            self.head = nn.Conv2d(width, 4 * width + channels + self.latents, (1, 5) if is_line else 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]
        for name, value in {"centre": 0.0, "scale": 1.0, "anomaly_scale": 1.0}.items():
            self.register_buffer(name, torch.full((channels, 1, 1), value))
        self.losses = torch.zeros(1, 0, 3)

    def _flow(self, forecasts: Tensor, mask: Tensor, wraps: tuple[bool, bool]) -> _Flow:
        sea = mask.any(0, keepdim=True).expand(len(forecasts), -1, -1, -1)
        features = torch.cat([forecasts, sea], 1).contiguous(memory_format=torch.channels_last)
        for layer in self.reader:
            features = functional.silu(_convolve(layer, features, wraps))
        sizes = [self.network.width] * 4 + [self.channels, self.latents]
        *gates, log_var, latent_log_var = _convolve(self.head, features, wraps).split(sizes, 1)
        log_var = _LEAST_LOG_VAR + functional.softplus(log_var + _REFERENCE_LOG_VAR - _LEAST_LOG_VAR)
        return _Flow(tuple(1 + gate for gate in gates), log_var, latent_log_var - 1)

    @staticmethod
    def _linear(layers: nn.ModuleList, gates: tuple[Tensor, ...], images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
        images = images.contiguous(memory_format=torch.channels_last)
        for layer, gate in zip(layers, gates, strict=False):
            images = _convolve(layer, images, wraps) * gate
        return _convolve(layers[-1], images, wraps)

    def _scaled(self, imaging: Imaging, forecasts: Tensor) -> Tensor:
        return (imaging.images(forecasts) - self.centre) / self.scale * imaging.mask

    @torch.no_grad()
    def encode(self, imaging: Imaging, pool: Pool) -> Codes:
        """Each anomaly in the flow of its own day."""
        parts, wraps = [], imaging.wraps
        for rows in np.array_split(np.arange(len(pool)), math.ceil(len(pool) / _SAMPLES_PER_PASS)):
            flow = self._flow(self._scaled(imaging, pool.take(rows).read_means()), imaging.mask, wraps)
            anomalies = imaging.images(pool.take(rows).read()) / self.anomaly_scale
            latents = self._linear(self.encoder, flow.gates[:2], anomalies, wraps)
            rest = anomalies - self._linear(self.decoder, flow.gates[2:], latents, wraps)
            parts.append((latents, rest * (-0.5 * flow.log_var).exp()))
        return Codes(*(torch.cat(each) for each in zip(*parts, strict=True)))

    @torch.no_grad()
    def decode(self, imaging: Imaging, codes: Codes, forecast: Tensor) -> Tensor:
        """Anomalies (sample, state) in the flow of one forecast (state,)."""
        flow = self._flow(self._scaled(imaging, forecast[None]), imaging.mask, imaging.wraps)
        size = max(1, 8 * _CELLS_PER_BATCH // imaging.mask[0].numel())
        decoded = [
            self._linear(self.decoder, flow.gates[2:], part, imaging.wraps) for part in codes.latents.split(size)
        ]
        return imaging.states((torch.cat(decoded) + (0.5 * flow.log_var).exp() * codes.noise) * self.anomaly_scale)

    def loss_terms(self, batch: _Batch, gamma: float) -> tuple[Tensor, Tensor]:
        """The reconstruction and KL terms of the negative ELBO, per cell."""
        flow = self._flow(batch.forecasts, batch.mask, batch.wraps)
        mean = self._linear(self.encoder, flow.gates[:2], batch.anomalies, batch.wraps)
        latents = mean + (0.5 * flow.latent_log_var).exp() * batch.noise
        residual = batch.anomalies - self._linear(self.decoder, flow.gates[2:], latents, batch.wraps)
        terms = annealed_reconstruction(residual[..., None], flow.log_var[..., None], gamma, _REFERENCE_LOG_VAR)
        cells = len(mean) * batch.mask.any(0).sum().clamp(min=1)
        return (terms * batch.mask).sum() / cells, kl_divergence(mean, flow.latent_log_var).sum() / cells

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.network.rate, fused=True)

    def training_step(self, batch: _Batch) -> Tensor:
        gamma = math.exp(-self.global_step / _ANNEALING_STEPS)
        reconstruction, kl = self.loss_terms(batch, gamma)
        self._recorded.append([gamma, reconstruction.item(), kl.item()])
        return reconstruction + kl

    def on_train_batch_end(self, *_: Any) -> None:
        """A running mean of the weights is what a stop keeps."""
        with torch.no_grad():
            for name, weights in self.state_dict().items():
                self._averaged[name].lerp_(weights.cpu(), _AVERAGING)
        if self.global_step in self.network.stops():
            self._stops[self.global_step] = deepcopy(self._averaged)

    def _standardise(self, imaging: Imaging, pool: Pool) -> None:
        some, counts = pool.at_most(_SCALING_SAMPLES), imaging.mask.sum((1, 2), keepdim=True).clamp(min=1)
        sums = torch.zeros(3, *self.centre.shape, dtype=torch.float64)
        for row in range(len(some)):
            own = some.take(np.array([row]))
            forecast, anomaly = (imaging.images(one)[0].double() for one in (own.read_means(), own.read()))
            sums += torch.stack([forecast, forecast.square(), anomaly.square()]).sum((2, 3), keepdim=True)
        mean, square, anomaly_square = sums / (counts * len(some))
        deviations = (square - mean.square()).clamp(min=0).sqrt(), anomaly_square.sqrt()
        self.centre = mean.float()
        self.scale, self.anomaly_scale = (torch.where(one > 1e-7 * mean.abs(), one, 1).float() for one in deviations)

    def _batches(self, imaging: Imaging, pool: Pool, rng: np.random.Generator) -> Iterator[_Batch]:
        shape = imaging.mask.shape[1:]
        sides = [min(size, _CROP**2 if self.is_line else _CROP) for size in shape]
        wraps: Any = tuple(
            wraps and side == size for wraps, side, size in zip(imaging.wraps, sides, shape, strict=True)
        )
        count, entry = min(_MOST_SAMPLES, _CELLS_PER_BATCH // math.prod(sides)), imaging.mask.flatten().cumsum(0) - 1
        while True:
            starts = [rng.integers(size - side + 1) for size, side in zip(shape, sides, strict=True)]
            window = slice(None), *(slice(start, start + side) for start, side in zip(starts, sides, strict=True))
            crop = Imaging(imaging.mask[window], wraps)
            if not crop.mask.any():
                continue
            columns = (
                None
                if crop.mask.shape == imaging.mask.shape
                else entry.view_as(imaging.mask)[window][crop.mask].numpy()
            )
            own = pool.take(rng.integers(len(pool), size=count)).on(columns)
            noise = torch.from_numpy(rng.standard_normal((count, self.latents, *sides), np.float32))
            yield _Batch(
                self._scaled(crop, own.read_means()),
                crop.images(own.read()) / self.anomaly_scale,
                crop.mask,
                noise,
                wraps,
            )

    def fit(self, imaging: Imaging, pool: Pool, streams: Streams, **options: Any) -> dict[int, "AnomalyVAE"]:
        """Train, and return a copy for each of the network's stops. `options` go to the Trainer.

        The copy of step 0 leaves the anomalies as they are stored. Choose among them with `most_skilful`.
        """
        self._standardise(imaging, pool)
        first = deepcopy(self)  # It stays on the CPU, and scales the batches.
        self._averaged, self._stops, self._recorded = deepcopy(self.state_dict()), {}, list[list[float]]()
        batches = first._batches(imaging, pool, streams.generators[0])
        limits = {"limit_train_batches": self.network.steps, "gradient_clip_val": 1.0}
        run_trainer(self, batches, accelerator=self.network.accelerator, **limits, **options)
        first.losses = torch.tensor(self._recorded)[None]
        copies = {0: first}
        for step, weights in self._stops.items():
            copies[step] = deepcopy(first)
            copies[step].load_state_dict(weights)
        return copies


def best_step(errors: dict[int, float]) -> int:
    """The earliest that ties with the best, so that rounding never chooses a network that has learnt nothing."""
    return min(step for step, error in errors.items() if error <= (1 + _TIE) * min(errors.values()))


def most_skilful(
    stops: dict[int, AnomalyVAE], error: Callable[[AnomalyVAE], float]
) -> tuple[AnomalyVAE, dict[int, float]]:
    """The one with the least `error`, as a better ELBO is not a better filter; and the error by step."""
    errors = {step: float(np.nan_to_num(error(vae), nan=math.inf)) for step, vae in stops.items()}
    return stops[best_step(errors)], errors
