"""The anomaly VAE adapts the stored anomalies of earlier forecasts to today's forecast, which is called moving them.

An EnOI or hybrid filter can then take a flow-dependent covariance from an archive, with no further model runs. An
anomaly is encoded given the forecast of its own day, and decoded given today's.

Its convolutions are linear in the anomaly. A gate is a field of factors on their hidden channels, which a small CNN
computes from the forecast x. So the encoder E(x) and the decoder D(x) are linear maps that depend on the flow.

The VAE trains on the ELBO first. That values every direction of an anomaly alike, but an analysis needs the large ones,
which observations can detect. So a copy of the decoder, the *mover*, is then trained on trial analyses. Each trial
moves stored anomalies to a forecast of the archive, and takes that forecast's own anomalies for its error. That needs
no truth and no model run.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional

from latentda.filters.fit_settings import AnomalyNetwork
from latentda.learning.elbo import annealed_reconstruction, kl_divergence
from latentda.learning.images import ImageLayout
from latentda.learning.trainers import run_trainer, seeded
from latentda.randomness import Streams
from latentda.state.arrays import chunks
from latentda.state.description import State
from latentda.state.places import gaspari_cohn
from latentda.state.pool import Pool

__all__ = [
    "AnomalyVAE",
    "Codes",
    "Conditioning",
    "GatedDecoder",
    "MoverTraining",
    "Trial",
    "analysis_error",
    "best_step",
    "choose_by_skill",
    "draw_trials",
]

_REFERENCE_LOG_VAR = 2 * math.log(0.3)
_LEAST_LOG_VAR = 2 * math.log(0.03)

_TRIAL_CROP = 32
_CELLS_PER_STEP = 1024
# Each forecast is analysed with up to `_MOVED` moved anomalies, and up to `_ERRORS` of its own stand for its error.
_MOVED = 24
_ERRORS = 20
# Encoding costs the most, so the steps of one round share their crop and their encoded anomalies.
_STEPS_PER_ROUND = 8
_CODES_PER_ROUND = 96
_CELLS_PER_OBSERVATION = 8
_MOST_JUDGED = 2048
# The range of the observations' error variance, as a multiple of the anomalies' variance.
_ERROR_VARIANCES = 0.5, 8.0

_TIE = 1e-3
# A training batch holds about this many cells, in crops of at most this side.
_CELLS_PER_BATCH = 12_288
_MOST_SAMPLES = 64
_CROP = 48
_SCALING_SAMPLES = 128
_SAMPLES_PER_PASS = 32
_ANNEALING_STEPS = 100
_AVERAGING = 0.02
# The share of the covariance that stays as stored: its least value, and its growth with the forecast's error variance.
_LEAST_STORED = 0.2
_STORED_PER_ERROR = 2.0

Weights = dict[str, Tensor]


class Codes(NamedTuple):
    """The latents z and the standardised residuals ε of some anomalies δ = D(x) z + σ(x) ε.

    Both have shape (sample, channel, row, column).
    """

    latents: Tensor
    noise: Tensor

    def take(self, rows: Any) -> "Codes":
        return Codes(self.latents[rows], self.noise[rows])


class Conditioning(NamedTuple):
    """The parts of the anomaly VAE that depend on the forecast, each of shape (forecast, channel, row, column).

    Attributes:
        encoder_gates, decoder_gates: The factors on the two hidden layers of E, and of D.
        log_var: ln σ², the log variance of the anomaly δ given its latents.
        latent_log_var: The encoder's log variance of the latents z.
    """

    encoder_gates: list[Tensor]
    decoder_gates: list[Tensor]
    log_var: Tensor
    latent_log_var: Tensor


def _make_convolutions(sizes: list[int], is_line: bool, bias: bool = False) -> nn.ModuleList:
    """Make the convolutions between successive numbers of channels, with kernels of 3 × 3, or 1 × 5 on a line."""
    return nn.ModuleList(nn.Conv2d(a, b, (1, 5) if is_line else 3, bias=bias) for a, b in pairwise(sizes))


def _convolve(layer: Any, images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
    """Apply a convolution that keeps the images' size. A periodic axis is padded circularly, and any other with 0."""
    rows, columns = (size // 2 for size in layer.kernel_size)
    if any(wraps):
        images = functional.pad(images, (columns * wraps[1],) * 2 + (rows * wraps[0],) * 2, "circular")
    return functional.conv2d(
        images, layer.weight, layer.bias, padding=(0 if wraps[0] else rows, 0 if wraps[1] else columns)
    )


def _multiply_by_forecast(images: Tensor, factors: Tensor) -> Tensor:
    """Multiply images (forecast · k, …) by factors (forecast, …), each forecast's on k consecutive images."""
    return (images.unflatten(0, (len(factors), -1)) * factors[:, None]).flatten(0, 1)


def _apply_gated_layers(layers: nn.ModuleList, gates: list[Tensor], images: Tensor, wraps: tuple[bool, bool]) -> Tensor:
    """Pass images through convolutions with no bias or activation, and multiply each hidden layer by its gate.

    Args:
        layers: The convolutions.
        gates: One gate (forecast, channel, row, column) for each layer but the last.
        images: The inputs (forecast · k, channel, row, column), with k consecutive ones for each forecast.
        wraps: Whether the row axis and the column axis are periodic.
    """
    images = images.contiguous(memory_format=torch.channels_last)
    for layer, gate in zip(layers[:-1], gates, strict=True):
        images = _multiply_by_forecast(_convolve(layer, images, wraps), gate)
    return _convolve(layers[-1], images, wraps)


class GatedDecoder(nn.Module):
    """The decoder δ = D(x) z + σ(x) ε, with the small CNN that computes all gates and variances from the forecast x.

    Before training, every gate is 1.

    Args:
        channels: The number of channels of a state, which are its variables and layers.
        latents: The number of latent channels.
        width: The number of features in each hidden layer.
        is_line: Whether the images have a single row.
    """

    def __init__(self, channels: int, latents: int, width: int, is_line: bool) -> None:
        super().__init__()
        self.outputs = [width] * 4 + [channels, latents]
        self.layers = _make_convolutions([latents, width, width, channels], is_line)
        self.reader = _make_convolutions([channels + 1, width, width], is_line, bias=True)
        self.head = nn.Conv2d(width, sum(self.outputs), (1, 5) if is_line else 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def flow(self, forecasts: Tensor, imaging: ImageLayout) -> Conditioning:
        """Compute the gates and the log variances from standardised forecasts (forecast, channel, row, column)."""
        in_use = imaging.mask.any(0, keepdim=True).expand(len(forecasts), -1, -1, -1)
        features = torch.cat([forecasts, in_use], 1).contiguous(memory_format=torch.channels_last)
        for layer in self.reader:
            features = functional.silu(_convolve(layer, features, imaging.wraps))
        *openings, log_var, latent_log_var = _convolve(self.head, features, imaging.wraps).split(self.outputs, 1)
        log_var = _LEAST_LOG_VAR + functional.softplus(log_var + _REFERENCE_LOG_VAR - _LEAST_LOG_VAR)
        gates = [1 + opening for opening in openings]
        return Conditioning(gates[:2], gates[2:], log_var, latent_log_var - 1)

    def mean(self, flow: Conditioning, latents: Tensor, imaging: ImageLayout) -> Tensor:
        """Return D(x) z, the part of the anomalies that the latents explain."""
        return _apply_gated_layers(self.layers, flow.decoder_gates, latents, imaging.wraps)

    def forward(self, flow: Conditioning, codes: Codes, imaging: ImageLayout) -> Tensor:
        """Return the standardised anomalies D(x) z + σ(x) ε, for the forecasts x that gave `flow`."""
        return self.mean(flow, codes.latents, imaging) + _multiply_by_forecast(codes.noise, (0.5 * flow.log_var).exp())


class Trial(NamedTuple):
    """One training batch: the inputs of trial analyses of some forecasts on one crop, in standardised units.

    Attributes:
        forecasts: The forecasts, of shape (forecast, channel, row, column).
        codes: The encoded anomalies to move, with equally many consecutive ones for each forecast.
        errors: Anomalies that stand for each forecast's error, shape (forecast, sample, channel · row · column).
        observed, judged: The flat indices of the p observed entries, and of those at which the error is scored.
        taper: The localisation from the observed and then the scored entries to the observed, shape (p + judged, p).
        error_variance: r, the variance of the observations' errors.
        mask, wraps: The crop's layout, as in `ImageLayout`.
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
    """Return the expected squared error per entry of a trial's analyses, mean |e − G H e|² + r |G|².

    Here e is the forecast's error, G = P Hᵀ (H P Hᵀ + r I)⁻¹ is the gain, and P = taper ∘ B Bᵀ / K. The second term is
    what the observations' errors add on average.

    Args:
        moved: B, the K anomalies adapted to each forecast, of shape (forecast, K, entry).
        trial: The errors e, the observed and scored entries, the taper and r.
    """
    observed = trial.observed
    judged = trial.judged
    count = len(observed)
    covariances = trial.taper * (moved[..., torch.cat([observed, judged])].mT @ moved[..., observed]) / moved.shape[1]
    expected = covariances[:, :count] + trial.error_variance * torch.eye(count, device=moved.device)
    gains = torch.linalg.solve(expected, covariances[:, count:].mT)
    left = trial.errors[..., judged] - trial.errors[..., observed] @ gains
    return left.square().mean() + trial.error_variance * gains.square().sum(1).mean()


def _tabulate_taper(crop: ImageLayout, half_width: float) -> NDArray:
    """Return the Gaspari-Cohn taper as a table, indexed by how many rows and columns two cells lie apart.

    The half-width is in cells. It is capped at a quarter of a periodic axis, since a taper that reaches beyond half of
    a ring would not keep P positive definite.
    """
    gaps = []
    for size, wraps in zip(crop.mask.shape[1:], crop.wraps, strict=True):
        steps = np.arange(size)
        gaps.append(np.minimum(steps, size - steps) if wraps else steps)
        half_width = min(half_width, size / 4) if wraps else half_width
    return gaspari_cohn(np.hypot(gaps[0][:, None], gaps[1]) / half_width).astype(np.float32)


def _draw_samples_by_forecast(pool: Pool, forecasts: int, rng: np.random.Generator) -> NDArray:
    """Draw some forecasts, and return the pool's indices (forecast, sample) of anomalies that belong to each."""
    forecast_of = pool.mean_of[pool.rows]
    groups = [np.flatnonzero(forecast_of == one) for one in rng.choice(forecast_of, forecasts)]
    count = min(_ERRORS, *map(len, groups))
    return np.stack([rng.choice(group, count, replace=False) for group in groups])


def draw_trials(
    imaging: ImageLayout, pool: Pool, vae: "AnomalyVAE", half_width: float, rng: np.random.Generator
) -> Iterator[Trial]:
    """Yield random trial analyses without end.

    Each round splits the pool at random into anomalies that are moved and anomalies that stand for errors, so that none
    is scored against itself.

    Args:
        imaging: The state's layout as an image.
        pool: The stored anomalies, with their forecasts.
        vae: The VAE that encodes and standardises them.
        half_width: The localisation half-width, in cells.
        rng: The source of the crops, the samples and the observations.
    """
    while True:
        crop, columns = imaging.crop(_TRIAL_CROP, rng)
        order = rng.permutation(len(pool))
        stored = min(_CODES_PER_ROUND, len(pool) // 2)
        codes = vae.encode(crop, pool.take(order[:stored]).on(columns))
        others = pool.take(order[stored:]).on(columns)
        entries = np.flatnonzero(crop.mask)
        tapers = _tabulate_taper(crop, half_width)
        count = max(1, _CELLS_PER_STEP // tapers.size)
        observations = math.ceil(int(crop.mask.any(0).sum()) / _CELLS_PER_OBSERVATION)
        for _ in range(_STEPS_PER_ROUND):
            samples = _draw_samples_by_forecast(others, count, rng)
            forecasts = vae.forecast_images(crop, others.take(samples[:, 0]).read_means())
            errors = vae.anomaly_images(crop, others.take(samples.ravel()).read())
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
    """The Lightning module that trains a decoder by Adam, on the `analysis_error` of each `Trial`."""

    def __init__(self, mover: GatedDecoder, rate: float) -> None:
        super().__init__()
        self.mover = mover
        self.rate = rate

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.rate, fused=True)

    def training_step(self, trial: Trial) -> Tensor:
        crop = ImageLayout(trial.mask, trial.wraps)
        moved = self.mover(self.mover.flow(trial.forecasts, crop), trial.codes, crop)
        return analysis_error(moved.reshape(len(trial.forecasts), -1, crop.mask.numel()), trial)


class _Batch(NamedTuple):
    """One batch for the ELBO: standardised forecasts and anomalies on a crop, its layout, and the latents' noise."""

    forecasts: Tensor
    anomalies: Tensor
    mask: Tensor
    noise: Tensor
    wraps: tuple[bool, bool]


class _Averaging(Callback):
    """A callback that keeps an exponential moving average of the weights, and a copy of it at each of `stops`."""

    def __init__(self, weights: Weights, stops: set[int]) -> None:
        self.mean = deepcopy(weights)
        self.stops = stops
        self.kept = dict[int, Weights]()

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        for name, weights in module.state_dict().items():
            if weights.is_floating_point():
                self.mean[name].lerp_(weights.cpu(), _AVERAGING)
        if trainer.global_step in self.stops:
            self.kept[trainer.global_step] = deepcopy(self.mean)


class AnomalyVAE(LightningModule):
    """A VAE of anomalies δ that is conditional on the forecast x, and linear in δ.

    It writes δ = D(x) z + σ(x) ε, with z = E(x) δ. D and E are three convolutions each, with no bias or activation.
    Between them the channels are multiplied by gates, which a small CNN computes from x. An anomaly keeps its z and ε
    when it is moved to another forecast. So an untrained VAE, whose gates are all 1, leaves it as it is.

    Args:
        network: The sizes, and the settings of the fit.
        channels: The number of the state's variables and layers.
        is_line: Whether the state lies on a line or a ring, and not on a 2-D grid.

    Attributes:
        decoder: D and σ as the ELBO leaves them. They give a stored anomaly's ε.
        mover: A copy of the decoder that is trained further, on the analysis error. It gives today's anomalies.
        has_trained_mover: Whether that training has happened. If not, `mover` is still the same as `decoder`.
        centre, scale, anomaly_scale: The forecasts' mean and standard deviation, and the anomalies' RMS, for each
            channel. Each has shape (channel, 1, 1).
        losses: (γ, reconstruction, KL) per cell at each step on the ELBO, shape (1, step, 3).
    """

    centre: Tensor
    scale: Tensor
    anomaly_scale: Tensor
    has_trained_mover: Tensor

    def __init__(self, network: AnomalyNetwork, channels: int, is_line: bool) -> None:
        super().__init__()
        self.network = network
        self.channels = channels
        self.is_line = is_line
        self.latents = network.latent_size or math.ceil(channels / 2)
        width = network.width
        with seeded(0):
            self.encoder = _make_convolutions([channels, width, width, self.latents], is_line)
            self.decoder = GatedDecoder(channels, self.latents, width, is_line)
        self.mover = deepcopy(self.decoder)
        self.register_buffer("has_trained_mover", torch.tensor(False))
        for name, value in {"centre": 0.0, "scale": 1.0, "anomaly_scale": 1.0}.items():
            self.register_buffer(name, torch.full((channels, 1, 1), value))
        self.losses = torch.zeros(1, 0, 3)

    def forecast_images(self, imaging: ImageLayout, forecasts: NDArray) -> Tensor:
        """Turn forecasts (sample, state) into standardised images (sample, channel, row, column)."""
        return (imaging.images(forecasts) - self.centre) / self.scale * imaging.mask

    def anomaly_images(self, imaging: ImageLayout, anomalies: NDArray) -> Tensor:
        """Turn anomalies (sample, state) into images (sample, channel, row, column), in units of `anomaly_scale`."""
        return imaging.images(anomalies) / self.anomaly_scale

    def _images(self, imaging: ImageLayout, pool: Pool) -> tuple[Tensor, Tensor]:
        return self.forecast_images(imaging, pool.read_means()), self.anomaly_images(imaging, pool.read())

    @torch.no_grad()
    def encode(self, imaging: ImageLayout, pool: Pool) -> Codes:
        """Return z and ε of each anomaly of the pool, given the forecast that it belongs to."""
        parts = []
        for rows in np.array_split(np.arange(len(pool)), math.ceil(len(pool) / _SAMPLES_PER_PASS)):
            forecasts, anomalies = self._images(imaging, pool.take(rows))
            flow = self.decoder.flow(forecasts, imaging)
            latents = _apply_gated_layers(self.encoder, flow.encoder_gates, anomalies, imaging.wraps)
            rest = anomalies - self.decoder.mean(flow, latents, imaging)
            parts.append((latents, rest * (-0.5 * flow.log_var).exp()))
        return Codes(*(torch.cat(each) for each in zip(*parts, strict=True)))

    @torch.no_grad()
    def decode(self, imaging: ImageLayout, codes: Codes, forecast: NDArray) -> NDArray:
        """Return the anomalies (sample, state) that these codes give for one forecast (state,)."""
        flow = self.mover.flow(self.forecast_images(imaging, forecast[None]), imaging)
        parts = chunks(len(codes.latents), 8 * _CELLS_PER_BATCH // imaging.mask[0].numel())
        moved = torch.cat([self.mover(flow, codes.take(part), imaging) for part in parts])
        return imaging.states(moved * self.anomaly_scale)

    def moving(self, state: State, pool: Pool) -> Callable[[NDArray, NDArray, float], NDArray]:
        """Encode a pool once, and return a function `move(rows, forecast, factor)` that adapts its anomalies.

        That function returns the pool's anomalies at `rows`, with shape (sample, state), moved to a forecast (state,).
        `factor` is the variance of that forecast's error over the archive's. It decides the `stored_share`, which is
        mixed in unmoved.
        """
        imaging = ImageLayout.of(state)
        codes = self.encode(imaging, pool)

        def move(rows: NDArray, forecast: NDArray, factor: float) -> NDArray:
            moved = self.decode(imaging, codes.take(rows), forecast)
            if not (share := self.stored_share(factor)):
                return moved
            # Each moved anomaly is mixed with a different stored one, so that their covariances add.
            stored = pool.take(np.roll(rows, len(rows) // 2)).read()
            return math.sqrt(1 - share) * moved + math.sqrt(share) * stored

        return move

    def stored_share(self, factor: float) -> float:
        """Return the share of the covariance to leave as stored, if the error has `factor` × the archive's variance.

        A trained mover takes the forecast's flow for the true one, and makes a wrong flow worse. So the share is 1 once
        the error's variance nears that of the forecasts themselves. With no trained mover it is 0.
        """
        if not self.has_trained_mover:
            return 0.0
        error = factor * float((self.anomaly_scale / self.scale).square().median())
        return min(1.0, _LEAST_STORED + _STORED_PER_ERROR * error)

    def loss_terms(self, batch: _Batch, gamma: float) -> tuple[Tensor, Tensor]:
        """Return a batch's reconstruction and KL terms of the negative ELBO, each as a mean per cell."""
        crop = ImageLayout(batch.mask, batch.wraps)
        flow = self.decoder.flow(batch.forecasts, crop)
        mean = _apply_gated_layers(self.encoder, flow.encoder_gates, batch.anomalies, crop.wraps)
        latents = mean + (0.5 * flow.latent_log_var).exp() * batch.noise
        residual = batch.anomalies - self.decoder.mean(flow, latents, crop)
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

    def _standardise(self, imaging: ImageLayout, pool: Pool) -> None:
        """Set each channel's `centre`, `scale` and `anomaly_scale` from at most 128 samples of the pool."""
        some = pool.at_most(_SCALING_SAMPLES)
        counts = imaging.mask.sum((1, 2), keepdim=True).clamp(min=1)
        sums = torch.zeros(3, *self.centre.shape, dtype=torch.float64)
        for row in range(len(some)):
            own = some.take(np.array([row]))
            forecast, anomaly = (imaging.images(one)[0].double() for one in (own.read_means(), own.read()))
            sums += torch.stack([forecast, forecast.square(), anomaly.square()]).sum((2, 3), keepdim=True)
        mean, square, anomaly_square = sums / (counts * len(some))
        deviations = (square - mean.square()).clamp(min=0).sqrt(), anomaly_square.sqrt()
        self.centre = mean.float()
        self.scale, self.anomaly_scale = (torch.where(one > 1e-7 * mean.abs(), one, 1).float() for one in deviations)

    def _batches(self, imaging: ImageLayout, pool: Pool, rng: np.random.Generator) -> Iterator[_Batch]:
        """Yield batches of random samples of the pool on random crops, without end."""
        while True:
            crop, columns = imaging.crop(_CROP, rng)
            count = min(_MOST_SAMPLES, _CELLS_PER_BATCH // crop.mask[0].numel())
            forecasts, anomalies = self._images(crop, pool.take(rng.integers(len(pool), size=count)).on(columns))
            noise = rng.standard_normal((count, self.latents, *crop.mask.shape[1:]), np.float32)
            yield _Batch(forecasts, anomalies, crop.mask, torch.from_numpy(noise), crop.wraps)

    def _train(
        self, module: LightningModule, batches: Iterable[Any], stops: set[int], callbacks: Sequence[Callback]
    ) -> dict[int, Weights]:
        """Train a module up to the last of the steps `stops`, and return its averaged weights at each of them."""
        averaging = _Averaging(module.state_dict(), stops)
        run_trainer(
            module,
            batches,
            accelerator=self.network.accelerator,
            callbacks=[averaging, *callbacks],
            gradient_clip_val=1.0,
            limit_train_batches=max(stops),
        )
        return averaging.kept

    def fit(
        self, imaging: ImageLayout, pool: Pool, streams: Streams, callbacks: Sequence[Callback] = ()
    ) -> dict[int, "AnomalyVAE"]:
        """Train on the ELBO, and then train the second decoder on the analysis error.

        Args:
            imaging: The state's layout as an image.
            pool: The stored anomalies, with their forecasts.
            streams: The source of the batches, of which the first replicate's stream is used.
            callbacks: Lightning callbacks for each fit, such as a progress bar.

        Returns:
            A copy of the VAE for each step in `network.stops()`. That of step 0 leaves the anomalies as they are
                stored. Choose among them with `choose_by_skill`.
        """
        self._standardise(imaging, pool)
        network = self.network
        rng = streams.generators[0]
        untrained = deepcopy(self)  # The copies stay on the CPU, and make the batches.
        self._recorded: list[list[float]] = []
        kept = self._train(self, untrained._batches(imaging, pool, rng), network.elbo_stops(), callbacks)
        untrained.losses = torch.tensor(self._recorded)[None]
        copies = {0: untrained}
        for step, weights in kept.items():
            copy = copies[step] = deepcopy(untrained)
            copy.load_state_dict(weights)
            copy.mover = deepcopy(copy.decoder)
        if steps := network.analysis_steps:
            copy = copies[network.steps + steps] = deepcopy(copies[network.steps])
            training = MoverTraining(copy.mover, 2 * network.rate)
            batches = draw_trials(imaging, pool, copies[network.steps], network.half_width, rng)
            training.load_state_dict(self._train(training, batches, {steps}, callbacks)[steps])
            copy.cpu().has_trained_mover.fill_(True)
        return copies


def best_step(errors: dict[int, float]) -> int:
    """Return the earliest training step whose error is within 0.1% of the least.

    The margin keeps rounding from choosing a network that has learnt nothing.
    """
    return min(step for step, error in errors.items() if error <= (1 + _TIE) * min(errors.values()))


def choose_by_skill(
    stops: dict[int, AnomalyVAE], error: Callable[[AnomalyVAE], float]
) -> tuple[AnomalyVAE, dict[int, float]]:
    """Choose among the stages of a fit by the error of their analyses, since a better ELBO is not a better filter.

    Args:
        stops: The VAE at each of some training steps, as `AnomalyVAE.fit` returns them.
        error: The function that scores one VAE, where lower is better. NaN counts as infinity.

    Returns:
        The VAE of the `best_step`, and the error at each step.
    """
    errors = {step: float(np.nan_to_num(error(vae), nan=math.inf)) for step, vae in stops.items()}
    return stops[best_step(errors)], errors
