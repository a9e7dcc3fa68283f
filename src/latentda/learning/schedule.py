"""The settings of one fit, and the batches that they lay out."""

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from torch import Tensor

from latentda.devices import Accelerator
from latentda.randomness import Streams
from latentda.sampling import Samples, read_samples, sample_count
from latentda.settings import number, settings, whole

__all__ = ["Batches", "Schedule", "Step"]

_NOISE_PER_BATCH = 2**11


@settings
class Schedule:
    """Adam with cosine decay of the rate, and γ = gamma_start · exp(−gamma_decay · epoch).

    The defaults suit fine-tuning.

    Attributes:
        epochs: 0 turns fine-tuning off.
        batch_size: None takes all samples in each step.
        clip: Largest gradient norm of any one replicate.
        accelerator: Where Lightning runs the fit.
    """

    epochs: Annotated[int, whole(0, 10**6)] = 50
    batch_size: Annotated[int, whole(1, 10**6)] | None = None
    rate: Annotated[float, number(0, 10**6)] = 1e-4
    gamma_decay: Annotated[float, number(0, 100)] = 0.06
    clip: Annotated[float, number(1e-6, 1e30)] = 10.0
    accelerator: Accelerator = "cpu"
    gamma_start: Annotated[float, number(0, 1)] = 1.0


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

    def __init__(self, data: Tensor | Samples, latent: int, schedule: Schedule, streams: Streams) -> None:
        self.data, self.latent, self.schedule, self.streams = data, latent, schedule, streams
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
        rate = self.schedule.rate * (1 + math.cos(math.pi * index / self.steps)) / 2
        return Step(states, noise[:, : states.shape[1]], epoch, gamma, rate)

    def _epoch(self) -> Iterator[Tensor]:
        if isinstance(self.data, Tensor) and self.size == self.count:
            yield self.data
        else:
            order = self.streams.draw(lambda rng: rng.permutation(self.count))
            yield from (read_samples(self.data, rows) for rows in order.split(self.size, 1))

    def _noise(self, steps: int) -> tuple[Tensor, ...]:
        return self.streams.draw(lambda rng: rng.standard_normal((steps, self.size, self.latent), np.float32)).unbind(1)
