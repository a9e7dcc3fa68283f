"""Train the decoder that moves anomalies, on the error of the analyses that they give.

The ELBO values every direction of an anomaly alike. An analysis needs the large ones, which observations can tell.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningModule
from torch import Tensor

from latentda.learning.gated import Codes, GatedDecoder
from latentda.learning.images import Imaging
from latentda.state.pool import Pool
from latentda.state.taper import gaspari_cohn

__all__ = ["MoverTraining", "Trial", "analysis_error", "trials"]

_CROP = 32
_MOST_CELLS_IN_LINE = 1024
_CELLS_PER_STEP = 1024
# Each forecast is analysed with so many moved anomalies, and so many of its own stand for its error.
_MOVED = 24
_ERRORS = 20
# Encoding is the dearer part, so a round of steps shares its crop and its codes.
_STEPS_PER_ROUND = 8
_CODES_PER_ROUND = 96
_CELLS_PER_OBSERVATION = 8
_MOST_JUDGED = 2048
# Of the observations' error, over that of the anomalies.
_ERROR_VARIANCES = 0.5, 8.0


class Coder(Protocol):
    """What trials need of a VAE. Its images are standardised, and have the shape (sample, channel, row, column)."""

    def encode(self, imaging: Imaging, pool: Pool) -> Codes: ...

    def forecast_images(self, imaging: Imaging, forecasts: NDArray) -> Tensor: ...

    def anomaly_images(self, imaging: Imaging, anomalies: NDArray) -> Tensor: ...


class Trial(NamedTuple):
    """Analyses of some forecasts on one crop, in standardised units.

    Attributes:
        forecasts: Shape (forecast, channel, row, column).
        codes: As many for each forecast, in turn.
        errors: Anomalies that stand for each forecast's error, shape (forecast, sample, channel · row · column).
        observed, judged: The p entries that are observed, and those at which the analysis error counts.
        taper: From the observed and then the judged entries to the observed, shape (p + judged, p).
    """

    forecasts: Tensor
    codes: Codes
    errors: Tensor
    observed: Tensor
    judged: Tensor
    taper: Tensor
    error_variance: float
    mask: Tensor
    wraps: tuple[bool, bool]


def analysis_error(moved: Tensor, trial: Trial) -> Tensor:
    """mean |e − G H e|² + r |G|² per entry, with the gain G = P Hᵀ (H P Hᵀ + r I)⁻¹ and P = taper ∘ B Bᵀ / K.

    The second term is what the observations' errors add on average. `moved` is B, shape (forecast, K, entry).
    """
    observed = trial.observed
    judged = trial.judged
    count = len(trial.observed)
    covariances = trial.taper * (moved[..., torch.cat([observed, judged])].mT @ moved[..., observed]) / moved.shape[1]
    expected = covariances[:, :count] + trial.error_variance * torch.eye(count, device=moved.device)
    gains = torch.linalg.solve(expected, covariances[:, count:].mT)
    left = trial.errors[..., judged] - trial.errors[..., observed] @ gains
    return left.square().mean() + trial.error_variance * gains.square().sum(1).mean()


def _tapers(crop: Imaging, half_width: float) -> NDArray:
    """By how many rows and columns two cells lie apart. Half a ring is the furthest reach that keeps P positive."""
    gaps = []
    for size, wraps in zip(crop.mask.shape[1:], crop.wraps, strict=True):
        steps = np.arange(size)
        gaps.append(np.minimum(steps, size - steps) if wraps else steps)
        half_width = min(half_width, size / 4) if wraps else half_width
    return gaspari_cohn(np.hypot(gaps[0][:, None], gaps[1]) / half_width).astype(np.float32)


def _fellows(pool: Pool, forecasts: int, rng: np.random.Generator) -> NDArray:
    """Samples of the pool, shape (forecast, sample), where those of a row share their forecast."""
    forecast_of = pool.mean_of[pool.rows]
    groups = [np.flatnonzero(forecast_of == one) for one in rng.choice(forecast_of, forecasts)]
    count = min(_ERRORS, *map(len, groups))
    return np.stack([rng.choice(group, count, replace=False) for group in groups])


def trials(imaging: Imaging, pool: Pool, coder: Coder, half_width: float, rng: np.random.Generator) -> Iterator[Trial]:
    """Without end. No anomaly is moved to judge itself."""
    while True:
        crop, columns = imaging.crop(_MOST_CELLS_IN_LINE if imaging.is_line else _CROP, rng)
        order = rng.permutation(len(pool))
        stored = min(_CODES_PER_ROUND, len(pool) // 2)
        codes = coder.encode(crop, pool.take(order[:stored]).on(columns))
        others = pool.take(order[stored:]).on(columns)
        entries = np.flatnonzero(crop.mask)
        tapers = _tapers(crop, half_width)
        count = max(1, _CELLS_PER_STEP // tapers.size)
        observations = math.ceil(int(crop.mask.any(0).sum()) / _CELLS_PER_OBSERVATION)
        for _ in range(_STEPS_PER_ROUND):
            samples = _fellows(others, count, rng)
            forecasts = coder.forecast_images(crop, others.take(samples[:, 0]).read_means())
            errors = coder.anomaly_images(crop, others.take(samples.ravel()).read())
            observed = rng.choice(entries, observations, replace=False)
            judged = rng.choice(entries, min(len(entries), _MOST_JUDGED), replace=False)
            _, *places = np.unravel_index(np.concatenate([observed, judged]), crop.mask.shape)
            rows_apart, columns_apart = (np.abs(place[:, None] - place[:observations]) for place in places)
            moved = np.concatenate([rng.permutation(stored)[:_MOVED] for _ in range(count)])
            yield Trial(
                forecasts,
                codes.take(moved),
                errors.reshape(*samples.shape, -1),
                torch.from_numpy(observed),
                torch.from_numpy(judged),
                torch.from_numpy(tapers[rows_apart, columns_apart]),
                math.exp(rng.uniform(*np.log(_ERROR_VARIANCES))),
                crop.mask,
                crop.wraps,
            )


class MoverTraining(LightningModule):
    """Adam on the `analysis_error` of each `Trial`."""

    def __init__(self, mover: GatedDecoder, rate: float) -> None:
        super().__init__()
        self.mover = mover
        self.rate = rate

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.rate, fused=True)

    def training_step(self, trial: Trial) -> Tensor:
        crop = Imaging(trial.mask, trial.wraps)
        moved = self.mover(self.mover.flow(trial.forecasts, crop), trial.codes, crop)
        return analysis_error(moved.reshape(len(trial.forecasts), -1, crop.mask.numel()), trial)
