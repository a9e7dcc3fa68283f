"""This network supplies the fields of the forecast's error covariance, and is trained through the Kalman solve.

A small U-Net reads a forecast and returns K fields a_k, each with a learnt length L_k. They make the covariance

    B(p, q) = Σ_k C(|p − q| / L_k) a_k(p) a_k(q),        C(r) = (1 + r) exp(−r).

A training step observes a past forecast's error at random cells, analyses it with B, and lowers the CRPS and the RMSE
at other cells. The network is convolutional, so its weights suit any grid. What is particular to each cell enters as an
input, the `climate` of a `TrainedCovariance`. The filter `auto` uses the fields in its fitted covariance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from latentda.filters.covariance.model import embed
from latentda.filters.fit_settings import CovarianceNetwork
from latentda.learning.images import ImageLayout
from latentda.learning.trainers import run_trainer, seeded
from latentda.state.description import State

__all__ = ["CovarianceUNet", "TrainedCovariance", "train_covariance"]

_LEVELS = 4
_INPUTS_PER_CHANNEL = 7
# The range of the fields' initial lengths, in grid spacings.
_FIRST_LENGTHS = 1.3, 10.0
_FORECASTS_PER_STEP = 8
_CROP = 64
# A step observes a random share of the cells, with errors of a random share of the forecasts' usual error.
_OBSERVED_SHARES = 0.015, 0.15
_ERROR_SHARES = 0.08, 0.4
_MOST_OBSERVED = 250
_JUDGED = 400
# The error variance of an observation that falls in a gap of the archive.
_UNOBSERVED = 1e6


class Batch(NamedTuple):
    """The forecasts of one training step, as images in units of their usual error.

    Attributes:
        inputs: The network's inputs, of shape (forecast, input, row, column).
        wraps: Whether the row axis and the column axis are periodic.
        entries: Flat indices into (channel, row, column): the observed ones, and then those that are scored.
        distances: The distance from each of those to the observed ones, in grid spacings; shape (entry, observed).
        errors: The forecasts' errors at those entries, with NaN in a gap; shape (forecast, entry).
        noise, noise_variance: The observations' errors (forecast, observed), and their variance.
    """

    inputs: Tensor
    wraps: tuple[bool, bool]
    entries: Tensor
    distances: Tensor
    errors: Tensor
    noise: Tensor
    noise_variance: float


def _pad(images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
    """Return images with one more cell on each side: from the far side if that axis wraps, and else repeated."""
    for widths, is_closed in zip(((0, 0, 1, 1), (1, 1, 0, 0)), wraps, strict=True):
        images = functional.pad(images, widths, "circular" if is_closed else "replicate")
    return images


class CovarianceUNet(LightningModule):
    """A U-Net of four levels that maps a forecast to the fields a_k, and holds their learnt lengths L_k.

    Args:
        settings: The network's sizes, and the settings of its fit.
        channels: The number of the state's variables and layers.
    """

    def __init__(self, settings: CovarianceNetwork, channels: int) -> None:
        super().__init__()
        self.settings, self.channels = settings, channels
        inputs, outputs = _INPUTS_PER_CHANNEL * channels, settings.fields * channels
        widths = [round(settings.width * 1.5**level) for level in range(_LEVELS)]

        def make_block(before: int, after: int) -> nn.ModuleList:
            return nn.ModuleList([nn.Conv2d(before, after, 3), nn.Conv2d(after, after, 3)])

        self.down = nn.ModuleList(map(make_block, [inputs, *widths], widths))
        self.up = nn.ModuleList(nn.Conv2d(fine + coarse, fine, 3) for fine, coarse in pairwise(widths))
        self.head = nn.Conv2d(widths[0] + inputs, outputs, 1)
        assert self.head.bias is not None
        with torch.no_grad():  # The fields start near constants whose squares add up to 1.
            self.head.weight *= 0.3
            self.head.bias.copy_(torch.randn(outputs).sign() / math.sqrt(settings.fields))
        self.log_lengths = nn.Parameter(torch.from_numpy(np.geomspace(*_FIRST_LENGTHS, settings.fields)).log().float())

    def forward(self, inputs: Tensor, wraps: tuple[bool, bool]) -> Tensor:
        """Return the fields (forecast, field, channel, row, column) for the inputs that `make_inputs` gives."""
        skipped = []
        features = inputs
        for level, block in enumerate(self.down.children()):
            if level:
                rows, columns = features.shape[2:]
                features = functional.avg_pool2d(features, (min(2, rows), min(2, columns)), ceil_mode=True)
            for layer in block.children():
                features = functional.silu(layer(_pad(features, wraps)))
            skipped.append(features)
        for layer, fine in zip(reversed(list(self.up)), reversed(skipped[:-1]), strict=True):
            coarse = functional.interpolate(features, fine.shape[2:], mode="bilinear")
            features = functional.silu(layer(_pad(torch.cat([fine, coarse], 1), wraps)))
        return self.head(torch.cat([features, inputs], 1)).unflatten(1, (self.settings.fields, self.channels))

    def analyse(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the Kalman estimate of each forecast's error at the scored entries, and the variance that is left."""
        count = batch.distances.shape[1]
        fields = self(batch.inputs, batch.wraps).flatten(2)[..., batch.entries]
        ratios = (batch.distances / self.log_lengths.exp()[:, None, None]).clamp(max=30)
        correlations = (1 + ratios) * torch.exp(-ratios)
        covariances = sum(
            correlation * (field[:, :, None] * field[:, None, :count])
            for correlation, field in zip(correlations, fields.unbind(1), strict=True)
        )
        assert isinstance(covariances, Tensor)
        observed = batch.errors[:, :count]
        noise = torch.diag_embed(torch.where(observed.isnan(), _UNOBSERVED, batch.noise_variance))
        root = torch.linalg.cholesky((covariances[:, :count] + noise).double()).float()
        right = torch.cat([(observed.nan_to_num() + batch.noise)[..., None], covariances[:, count:].mT], 2)
        innovations, cross = torch.linalg.solve_triangular(root, right, upper=False).tensor_split([1], 2)
        variances = fields[..., count:].square().sum(1) - cross.square().sum(1)
        return (innovations * cross).sum(1), variances.clamp(min=1e-6)

    def training_step(self, batch: Batch) -> Tensor:
        """Return the loss: the Gaussian CRPS of the analyses plus half their RMSE, over the entries not in a gap."""
        means, variances = self.analyse(batch)
        errors = batch.errors[:, batch.distances.shape[1] :]
        exists = ~errors.isnan()
        misses, deviations = (errors.nan_to_num() - means)[exists], variances[exists].sqrt()
        z = misses / deviations
        density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
        crps = (deviations * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))).mean()
        rmse = (misses.square().mean() + 1e-8).sqrt()
        self.log_dict({"train/crps": crps, "train/rmse": rmse}, batch_size=len(errors))
        return crps + rmse / 2

    def configure_optimizers(self) -> Any:
        """Make AdamW, with a rate that rises over the first 20 steps and falls linearly to 0 in the second half."""
        optimizer = torch.optim.AdamW(self.parameters(), self.settings.rate, fused=True)
        steps = self.settings.steps
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / 20, 2 - 2 * step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


@dataclass(frozen=True)
class TrainedCovariance:
    """A trained U-Net with the statistics of the archive that it learnt from: the `network` of a `FittedCovariance`.

    Attributes:
        unet: The network.
        climate: The forecasts' mean and the RMS of their errors, for each entry of the state; shape (2, entry).
        scales: The forecasts' mean and standard deviation and their RMS error, for each channel; shape (3, channel, 1,
            1).
    """

    unet: CovarianceUNet
    climate: NDArray
    scales: Tensor

    def on(self, entries: NDArray) -> "TrainedCovariance":
        """Return a copy for the part of the state at the indices `entries`. It shares the network."""
        return replace(self, climate=self.climate[:, entries])

    def make_inputs(self, forecasts: NDArray, imaging: ImageLayout) -> Tensor:
        """Return the network's inputs (forecast, input, row, column) for forecasts (forecast, entry).

        Each channel gives seven: the forecast, its departure from its 3 × 3 mean, its two gradients, the climate's mean
        and error, and the mask. A gap in a forecast takes the climate's mean.
        """
        centre, deviation, error = self.scales
        mean, usual_error = imaging.images(self.climate)
        forecast = (imaging.images(np.where(np.isnan(forecasts), self.climate[0], forecasts)) - centre) * imaging.mask
        padded = _pad(forecast, imaging.wraps) / error
        detail = forecast / error - functional.avg_pool2d(padded, 3, 1)
        gradients = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1], padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
        fixed = torch.cat([(mean - centre) / deviation * imaging.mask, usual_error / error, imaging.mask])
        return torch.cat([forecast / deviation, 2 * detail, *gradients, fixed.expand(len(forecast), -1, -1, -1)], 1)

    @torch.no_grad()
    def find_fields(self, forecast: NDArray, state: State) -> tuple[NDArray, NDArray]:
        """Return the fields (field, entry) for a forecast (entry,), and their lengths in grid spacings."""
        imaging = ImageLayout.of(state)
        [fields] = self.unet(self.make_inputs(forecast[None], imaging), imaging.wraps)
        return imaging.states(fields * self.scales[2]), self.unet.log_lengths.exp().double().numpy()


def _describe_climate(state: State, forecasts: NDArray, errors: NDArray) -> tuple[NDArray, Tensor]:
    """Return the `climate` and the `scales` of forecasts and their errors, each (forecast, entry) with NaN in gaps."""
    imaging = ImageLayout.of(state)
    channel = np.nonzero(imaging.mask.numpy())[0]
    values, squares = np.ma.masked_invalid(forecasts), np.ma.masked_invalid(np.square(errors))
    mean, variance, mean_square = values.mean(0, float), values.var(0, float), squares.mean(0, float)

    def pool(values: np.ma.MaskedArray) -> NDArray:
        counts = np.bincount(channel, ~np.ma.getmaskarray(values), len(imaging.mask))
        return np.bincount(channel, values.filled(0), len(counts)) / counts.clip(min=1)

    centre, square = pool(mean), pool(mean_square)
    deviation = np.sqrt(pool(variance + np.square(mean - centre[channel])))
    climate = np.stack([mean.filled(centre[channel]), np.sqrt(mean_square.filled(square[channel]))])
    scales = np.stack([centre, *(np.where(one > 0, one, 1) for one in (deviation, np.sqrt(square)))])
    return climate, torch.from_numpy(scales).float()[..., None, None]


def _draw_batches(
    trained: TrainedCovariance, state: State, forecasts: NDArray, errors: NDArray, rng: np.random.Generator
) -> Iterator[Batch]:
    """Yield random forecasts in random parts of the grid, with random observations, without end."""
    assert state.positions is not None
    imaging = ImageLayout.of(state)
    positions = embed(state.positions, state.periods) / state.frame.spacing
    while True:
        crop, columns = imaging.crop(_CROP, rng)
        columns = np.arange(state.size) if columns is None else columns
        samples = np.ix_(rng.integers(len(errors), size=_FORECASTS_PER_STEP), columns)
        share, deviation = (math.exp(rng.uniform(*np.log(limits))) for limits in (_OBSERVED_SHARES, _ERROR_SHARES))
        count = min(_MOST_OBSERVED, math.ceil(share * len(columns)))
        chosen = np.r_[rng.choice(len(columns), count, replace=False), rng.integers(len(columns), size=_JUDGED)]
        entries = torch.from_numpy(np.flatnonzero(crop.mask)[chosen])
        scaled = (crop.images(errors[samples]) / trained.scales[2]).flatten(1)[:, entries]
        if scaled[:, count:].isnan().all():
            continue
        points = torch.from_numpy(positions[columns[chosen]])
        yield Batch(
            inputs=trained.on(columns).make_inputs(forecasts[samples], crop),
            wraps=crop.wraps,
            entries=entries,
            distances=torch.cdist(points, points[:count]).float(),
            errors=scaled,
            noise=torch.from_numpy(deviation * rng.standard_normal((len(scaled), count), np.float32)),
            noise_variance=deviation**2,
        )


def train_covariance(
    settings: CovarianceNetwork, state: State, forecasts: NDArray, errors: NDArray, seed: int, **options: Any
) -> TrainedCovariance:
    """Train a U-Net on past forecasts and their errors, and return it with their statistics.

    Args:
        settings: The network's sizes, and the settings of its fit.
        state: The description of the state, which must lie on a grid or a ring.
        forecasts: The past forecasts, of shape (forecast, entry), with NaN in any gaps.
        errors: Each forecast less the truth, of the same shape and with NaN in any gaps.
        seed: The seed of the first weights and of the batches.
        options: Arguments for the Trainer, such as `callbacks` and `logger`.
    """
    climate, scales = _describe_climate(state, forecasts, errors)
    with seeded(seed):
        trained = TrainedCovariance(CovarianceUNet(settings, scales.shape[1]), climate, scales)
    batches = _draw_batches(trained, state, forecasts, errors, np.random.default_rng(seed))
    options |= {"accelerator": settings.accelerator, "limit_train_batches": settings.steps, "gradient_clip_val": 1.0}
    run_trainer(trained.unet, batches, **options)
    trained.unet.cpu()
    return trained
