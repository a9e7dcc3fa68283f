"""What a twin experiment needs from a model."""

from abc import ABC, abstractmethod

from numpy.typing import NDArray

from latentda.randomness import Streams
from latentda.state.description import State
from latentda.state.layout import StateLayout

__all__ = ["Model"]


class Model(ABC):
    """A discrete-time model on float64 states of shape (replicate, member, state)."""

    @abstractmethod
    def initial_states(self, members: int, streams: Streams) -> NDArray:
        """Draw from the initial distribution, shape (replicate, member, state)."""

    @abstractmethod
    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        """Go from step t to step t + 1."""

    def run(self, states: NDArray, start: int, stop: int, streams: Streams) -> NDArray:
        """Go from step `start` to step `stop`."""
        for t in range(start, stop):
            states = self.advance(states, t, streams)
        return states

    def climate(self) -> "Model":
        """The model that makes the climatology."""
        return self

    @property
    @abstractmethod
    def state(self) -> State:
        """What the state vector means."""

    @property
    def layout(self) -> StateLayout | None:
        """The shape in which users' operators see a state, if it is not the vector itself."""
        return None

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        """Named scalars of a vector to score beside the whole state: (*, state) to (*) each."""
        return {}

    @property
    def compared(self) -> list[str]:
        """The variables whose CRPS, each over that with no assimilation, make the overall score."""
        return self.state.names

    def physical_scores(self, forecast: NDArray, analysis: NDArray, t: int, streams: Streams) -> dict[str, NDArray]:
        """How physical the analysis at step t is: for each score, a numerator and a denominator (replicate, 2)."""
        return {}
