"""What a twin experiment needs from a model."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from latentda.randomness import Streams

__all__ = ["Model"]


class Model(ABC):
    """A discrete-time model on float64 states of shape (replicate, member, state)."""

    @abstractmethod
    def initial_states(self, members: int, streams: Streams) -> Tensor:
        """Draw from the initial distribution, shape (replicate, member, state)."""

    @abstractmethod
    def advance(self, states: Tensor, t: int, streams: Streams) -> Tensor:
        """Go from step t to step t + 1."""

    def run(self, states: Tensor, start: int, stop: int, streams: Streams) -> Tensor:
        """Go from step `start` to step `stop`."""
        for t in range(start, stop):
            states = self.advance(states, t, streams)
        return states

    def climate(self) -> "Model":
        """The model that makes the climatology."""
        return self

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        """Named scalars to score beside the whole state: (*, state) to (*) each."""
        return {}

    def grid(self) -> tuple[NDArray[np.float64], float | None] | None:
        """Positions (state, dimension) of the variables and the domain's period, for localisation."""
        return None
