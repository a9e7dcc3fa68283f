"""The Lightning module that every VAE shares."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from latentda.arrays import chunks
from latentda.fits import Schedule
from latentda.functions import as_float64
from latentda.learning.batches import Batches, Step, read_tensor
from latentda.learning.bounds import censored_difference, from_unbounded, tail_gap, to_unbounded
from latentda.learning.elbo import annealed_reconstruction, kl_divergence
from latentda.learning.optimiser import StackAdam
from latentda.randomness import Streams
from latentda.sampling import Samples, sample_count
from latentda.settings import InputError
from latentda.trainers import run_trainer

__all__ = ["VAE", "Trained", "drawn_from"]

_RESCALE_SAMPLES = 1024
_VALUES_PER_READ = 2**22


def drawn_from(mean: Tensor, log_var: Tensor, streams: Streams) -> Tensor:
    """A sample of each Gaussian (stack, sample, any), in float64."""
    return mean + (0.5 * log_var).exp() * torch.from_numpy(streams.normal(*mean.shape[1:]))


class VAE(LightningModule):
    """A stack of independent VAEs, trained together on the γ-annealed ELBO.

    States are (stack, sample, state) and latents (stack, sample, latent). The networks see
    (u − centre) / scale, with u as in `bounds.py`.
    A latent vector is laid out as (site, channel); a perceptron has one site.

    Attributes:
        encoder, decoder: Each returns a mean and a log variance.
        slope, offset: The rescaling layer z → a z + b, per channel.
        bounds: Lower and upper limits, shape (2, state), or None.
        gaps: Of the variables that take a logarithm, shape (state,), or None.
        losses: (γ, reconstruction, KL) per epoch of the last recorded fit, shape (stack, epoch, 3).
    """

    # How many cells apart its latent sites lie, and whether it suits only the cells that it was trained on.
    block = 1
    is_tied_to_grid = True

    network: Any
    centre: Tensor
    scale: Tensor
    slope: Tensor
    offset: Tensor
    bounds: Tensor | None
    gaps: Tensor | None

    def __init__(
        self, encoder: nn.Module, decoder: nn.Module, shape: tuple[int, int, int, int], reference_std: float
    ) -> None:
        """`shape` is (stack, state, site, channel); `reference_std` is in units of `scale`."""
        super().__init__()
        self.automatic_optimization = False
        self.encoder = encoder
        self.decoder = decoder
        stack, self.state_size, self.sites, self.channels = shape
        self.reference_std = reference_std
        self.reference_log_var = 2 * math.log(reference_std)
        self.register_buffer("centre", torch.zeros(stack, 1, self.state_size, dtype=torch.float64))
        self.register_buffer("scale", torch.ones_like(self.centre))
        self.register_buffer("slope", torch.ones(stack, 1, self.channels))
        self.register_buffer("offset", torch.zeros_like(self.slope))
        self.register_buffer("bounds", None)
        self.register_buffer("gaps", None)
        self.losses = torch.zeros(stack, 0, 3)
        self._recording = False

    @property
    def stack(self) -> int:
        """How many independent VAEs there are."""
        return len(self.slope)

    def encode(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and log variance of q(z | x)."""
        return self._encode(self._standardise(states))

    def decode(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and log variance of p(u | z), which `bound` turns into states. Without bounds, u is x."""
        mean, log_var = self._decode(latents.to(self.slope))
        return self.centre + self.scale * mean, log_var + 2 * self.scale.log()

    def unbound(self, states: Tensor) -> Tensor:
        """The encoder's first step, from states to u."""
        return to_unbounded(states, self.bounds, self.gaps)

    def bound(self, values: Tensor) -> Tensor:
        """The decoder's last step, from u to states within the bounds."""
        return from_unbounded(values, self.bounds, self.gaps)

    def residual(self, states: Tensor, decoded: Tensor) -> Tensor:
        """The smallest r for which bound(decoded + r) gives these states."""
        return censored_difference(states, self.unbound(states) - decoded, self.bounds)

    def reconstruct(self, states: Any) -> Any:
        """The decoder's bounded mean at the encoder's mean, in the shape of `states`; a tensor for a tensor.

        Takes one state, (sample, state) or (stack, sample, state). A convolution also takes fields as it was
        trained on them, with NaN on land.
        """
        arrays = states if isinstance(states, Tensor) else torch.from_numpy(as_float64(states, "states"))
        flat, restore = self._as_vectors(arrays)
        if flat.shape[-1:] != (self.state_size,) or (self.stack > 1 and (flat.ndim != 3 or len(flat) != self.stack)):
            raise InputError(f"expected states of shape ({self.stack}, samples, {self.state_size}), not {arrays.shape}")
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(states, Tensor)):
            latents = self.encode(flat.reshape(self.stack, -1, self.state_size))[0]
            result = restore(self.bound(self.decode(latents)[0]).reshape(flat.shape))
        return result if isinstance(states, Tensor) else result.numpy()

    def _as_vectors(self, arrays: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """A user's states as (*, state), and the way back."""
        return arrays, lambda states: states

    def loss_terms(self, states: Tensor, noise: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
        """Reconstruction and KL terms (stack, sample) of the negative ELBO, with z = μ + σ · noise."""
        standard = self._standardise(states)
        mean, log_var = self._encode(standard)
        decoded, decoded_log_var = self._decode(torch.addcmul(mean, (0.5 * log_var).exp(), noise))
        residual = self.misfit(states, standard - decoded)
        reconstruction = annealed_reconstruction(residual, decoded_log_var, gamma, self.reference_log_var)
        return reconstruction, kl_divergence(mean, log_var)

    def misfit(self, states: Tensor, difference: Tensor) -> Tensor:
        """The part of u − μ that the loss counts."""
        return censored_difference(states, difference, self.bounds)

    def _standardise(self, states: Tensor) -> Tensor:
        return ((self.unbound(states) - self.centre) / self.scale).to(self.slope)

    def _affine(self) -> tuple[Tensor, Tensor]:
        if self.sites == 1:
            return self.slope, self.offset
        return self.slope.repeat(1, 1, self.sites), self.offset.repeat(1, 1, self.sites)

    def _encode(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_var = self.encoder(standard)
        slope, offset = self._affine()
        return torch.addcmul(offset, slope, mean), log_var + 2 * slope.log()

    def _decode(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        slope, offset = self._affine()
        return self.decoder((latents - offset) / slope)

    def latent_positions(self, positions: NDArray) -> NDArray:
        """Where the latents lie, given the positions (state, dimension) of the state. NaN is nowhere."""
        return np.full((self.sites * self.channels, positions.shape[1]), np.nan)

    def residual_positions(self, positions: NDArray) -> NDArray:
        """Where the reconstruction errors are updated."""
        return positions

    def set_bounds(self, limits: NDArray | None, samples: NDArray, group: Tensor) -> None:
        """Take these bounds, and a logarithm for each group of entries whose samples (sample, state) need one."""
        self.bounds = None
        if limits is not None:
            self.bounds = bounds = torch.from_numpy(limits)
            states = torch.from_numpy(samples)
            gaps = torch.zeros(self.state_size, dtype=torch.float64)
            for label in group[bounds.isfinite().sum(0) == 1].unique():
                gaps[group == label] = tail_gap(states[:, group == label], bounds[:, group == label])
            self.gaps = gaps if gaps.any() else None

    def standardise_groups(self, data: NDArray | Samples, group: Tensor) -> None:
        """Give each group of entries (state,) one scaling, from the data of a stack of one, read in parts."""
        count = sample_count(data)
        parts = [np.arange(count)[None, rows] for rows in chunks(count, _VALUES_PER_READ // self.state_size)]

        def group_means(term: Callable[[Tensor], Tensor]) -> Tensor:
            total = sum(term(self.unbound(read_tensor(data, rows))[0]).sum(0) for rows in parts)
            return (group.bincount(cast(Tensor, total)) / (group.bincount() * count))[group]

        mean = group_means(lambda values: values)
        variance = group_means(lambda values: (values - mean).square())
        samples = group.bincount()[group].double() * count
        self.set_scaling(mean[None, None], (variance * samples / (samples - 1)).sqrt()[None, None])

    def set_scaling(self, mean: Tensor, std: Tensor) -> None:
        """Set `centre` and `scale`, each (stack, 1, state). A constant keeps scale 1."""
        self.centre = mean
        self.scale = torch.where(std > 1e-7 * mean.abs(), std, 1.0)

    def standardise_like(self, states: Tensor) -> None:
        """Take the scaling from states (stack, sample, state)."""
        std, mean = torch.std_mean(self.unbound(states.double()), 1, keepdim=True)
        self.set_scaling(mean, std)

    @torch.no_grad()
    def rescale(self, batches: Batches) -> None:
        """Set a and b so that the encoder means of the training data have mean 0 and variance 1."""
        rows = np.tile(np.arange(0, batches.count, math.ceil(batches.count / _RESCALE_SAMPLES)), (self.stack, 1))
        parts = (read_tensor(batches.data, rows[:, part]) for part in chunks(rows.shape[1], batches.size))
        means = torch.cat([self.encoder(self._standardise(part))[0] for part in parts], 1)
        std, mean = torch.std_mean(means.reshape(self.stack, -1, self.channels), 1, correction=0, keepdim=True)
        self.slope = torch.where(std > 1e-6, 1 / std, 1.0)
        self.offset = -self.slope * mean

    def fit(
        self, data: NDArray | Samples, schedule: Schedule, streams: Streams, record: bool = False, **options: Any
    ) -> None:
        """Rescale, then train in place. `record` keeps `losses`; `options` go to the Trainer."""
        if not schedule.epochs:
            return
        batches = Batches(data, self.sites * self.channels, schedule, streams)
        self.rescale(batches)
        self._clip = schedule.clip
        self._recording = record
        self._count = batches.count
        if record:
            self.losses = torch.zeros(self.stack, schedule.epochs, 3)
        run_trainer(self, batches, accelerator=schedule.accelerator, **options)
        self.trainer = None

    def configure_optimizers(self) -> StackAdam:
        return StackAdam(self.parameters(), self.stack, self._clip)

    def transfer_batch_to_device(self, batch: list[Step], device: torch.device, dataloader_idx: int) -> list[Step]:
        return [step._replace(states=step.states.to(device), noise=step.noise.to(device)) for step in batch]

    def training_step(self, batch: list[Step]) -> None:
        """Descend the sum over the stack of each entry's mean loss."""
        optimizer = cast(StackAdam, self.trainer.optimizers[0])
        for step in batch:
            reconstruction, kl = self.loss_terms(step.states, step.noise, step.gamma)
            weights = torch.full_like(kl, 1 / kl.shape[1])
            optimizer.descend(torch.autograd.grad([reconstruction, kl], optimizer.weights, [weights] * 2), step.rate)
            if self._recording:
                self.losses[:, step.epoch, 0] = step.gamma
                self.losses[:, step.epoch, 1:] += (
                    torch.stack([reconstruction, kl], -1).detach().sum(1).cpu() / self._count
                )

    @torch.no_grad()
    def is_usable(self, states: NDArray) -> NDArray[np.bool_]:
        """Which entries of the stack encode and decode these states to finite numbers, shape (stack,)."""
        mean, log_var = self.encode(torch.from_numpy(states))
        decoded, decoded_log_var = self.decode(mean)
        return ((mean + log_var.exp()).sum((1, 2)) + (decoded + decoded_log_var).sum((1, 2))).isfinite().numpy()


# One VAE, which may be a stack with an entry per climatology; or one VAE per climatology.
Trained = VAE | tuple[VAE, ...]
