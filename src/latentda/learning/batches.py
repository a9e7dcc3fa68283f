"""The batches of one fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.arrays import chunks
from latentda.fits import DEFAULT_RATE, Schedule
from latentda.randomness import Streams
from latentda.sampling import Samples, read_samples, sample_count

__all__ = ["Batches", "Step", "read_tensor"]

_NOISE_PER_BATCH = 2**11


def read_tensor(data: NDArray | Samples, rows: NDArray) -> Tensor:
    return torch.from_numpy(read_samples(data, rows))


class Step(NamedTuple):
    """States (stack, batch, state), standard normal noise (stack, batch, latent), and its settings."""

    states: Tensor
    noise: Tensor
    epoch: int
    gamma: float
    rate: float


class Batches:
    """All steps of a fit, in one pass and a few to a batch: Lightning's work between them would outweigh them.

    Each entry of the stack takes its order and its noise from its own stream.
    """

    def __init__(self, data: NDArray | Samples, latent: int, schedule: Schedule, streams: Streams) -> None:
        self.data = data
        self.latent = latent
        self.schedule = schedule
        self.streams = streams
        self.count = sample_count(data)
        self.size = min(schedule.batch_size or self.count, self.count)
        self.steps = schedule.epochs * math.ceil(self.count / self.size)
        self._per_batch = max(1, _NOISE_PER_BATCH // (self.size * latent))

    def __len__(self) -> int:
        return math.ceil(self.steps / self._per_batch)

    def __iter__(self) -> Iterator[list[Step]]:
        samples = ((epoch, states) for epoch in range(self.schedule.epochs) for states in self._epoch())
        for first in range(0, self.steps, self._per_batch):
            noise = self._noise(min(self._per_batch, self.steps - first))
            yield [self._step(first + index, *next(samples), draw) for index, draw in enumerate(noise)]

    def _step(self, index: int, epoch: int, states: Tensor, noise: Tensor) -> Step:
        gamma = self.schedule.gamma_start * math.exp(-self.schedule.gamma_decay * epoch)
        first_rate = DEFAULT_RATE if self.schedule.rate is None else self.schedule.rate
        rate = first_rate * (1 + math.cos(math.pi * index / self.steps)) / 2
        return Step(states, noise[:, : states.shape[1]], epoch, gamma, rate)

    def _epoch(self) -> Iterator[Tensor]:
        if isinstance(self.data, np.ndarray) and self.size == self.count:
            yield torch.from_numpy(self.data)
        else:
            order = self.streams.draw(lambda rng: rng.permutation(self.count))
            yield from (read_tensor(self.data, order[:, part]) for part in chunks(self.count, self.size))

    def _noise(self, steps: int) -> tuple[Tensor, ...]:
        noise = self.streams.draw(lambda rng: rng.standard_normal((steps, self.size, self.latent), np.float32))
        return torch.from_numpy(noise).unbind(1)
