"""One independent random stream per replicate."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["CentredStreams", "Streams"]


@dataclass(frozen=True, eq=False)
class Streams:
    """Random streams named by (seed, purpose, climatology, run).

    A replicate's numbers depend on that name alone, never on which other replicates are present.
    Each cycle derives its own streams, so a resumed job has no generator state to restore.

    Attributes:
        replicates: The (climatology, run) of each replicate, shape (replicate, 2).
    """

    seed: int
    replicates: NDArray[np.int64]
    purpose: tuple[int, ...] = ()

    @classmethod
    def grid(cls, seed: int, climatologies: int = 1, runs: int = 1) -> "Streams":
        """Streams for every run of every climatology, climatology first."""
        return cls(seed, np.indices((climatologies, runs)).reshape(2, -1).T)

    def __len__(self) -> int:
        return len(self.replicates)

    @property
    def climatology(self) -> NDArray:
        """Index of each replicate's climatology, shape (replicate,)."""
        return self.replicates[:, 0].copy()

    def child(self, *purpose: str | int) -> "Streams":
        """Fresh streams for a named purpose, independent of these."""
        words = (zlib.crc32(word.encode()) if isinstance(word, str) else word for word in purpose)
        return Streams(self.seed, self.replicates, (*self.purpose, *words))

    def take(self, rows: NDArray) -> "Streams":
        """The streams of some replicates, from their start."""
        return Streams(self.seed, self.replicates[rows], self.purpose)

    @cached_property
    def generators(self) -> list[np.random.Generator]:
        """One generator per replicate, made on first use."""
        # NumPy pads a seed with zeros, so without the 1 a stream could equal a user's default_rng(seed).
        stem = [self.seed, 1, len(self.purpose), *self.purpose]
        return [np.random.default_rng(np.array(stem + name, np.uint32)) for name in self.replicates.tolist()]

    def draw(self, sample: Callable[[np.random.Generator], ArrayLike]) -> NDArray:
        """Call `sample` on each replicate's generator and stack the results on a new first axis."""
        return np.stack([sample(generator) for generator in self.generators])

    def normal(self, *shape: int) -> NDArray:
        """Standard normal draws, shape (replicate, *shape), in float64."""
        return self.draw(lambda generator: generator.standard_normal(shape))

    def uniform(self, *shape: int) -> NDArray:
        """Draws on [0, 1), shape (replicate, *shape), in float64."""
        return self.draw(lambda generator: generator.random(shape))

    def integers(self, high: int, *shape: int) -> NDArray:
        """Draws from 0, …, high − 1, shape (replicate, *shape)."""
        return self.draw(lambda generator: generator.integers(high, size=shape))


@dataclass(frozen=True, eq=False)
class CentredStreams(Streams):
    """Normal draws with a row for each of the `members` sum to 0 over those, and so do not move their mean."""

    members: int = 0

    def normal(self, *shape: int) -> NDArray:
        draws = super().normal(*shape)
        return draws - draws.mean(1, keepdims=True) if shape[:1] == (self.members,) else draws
