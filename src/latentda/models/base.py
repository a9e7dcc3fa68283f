"""What a twin experiment needs from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.layout import StateLayout

__all__ = ["Model", "runge_kutta"]


def runge_kutta(tendency: Callable[[Any], Any], x: Any, dt: float) -> Any:
    """Take one fourth-order Runge-Kutta step of dx/dt = tendency(x), on an array or a tensor."""
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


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

    def with_parameters(self, values: dict[str, float]) -> "Model":
        """A copy with other values of some of its settings."""
        model: Any = self
        known = [name for name in getattr(model, "__dataclass_fields__", ()) if isinstance(getattr(model, name), float)]
        if unknown := [name for name in values if name not in known]:
            raise InputError(f"the model has no parameter {unknown[0]}; it has {', '.join(known) or 'none'}")
        return replace(model, **values)

    def run_each(
        self, states: NDArray, start: int, stop: int, streams: Streams, parameters: dict[str, NDArray]
    ) -> NDArray:
        """`run`, with each member's own value (replicate, member) of some parameters."""
        result = np.empty_like(states)
        for row, member in np.ndindex(*states.shape[:2]):
            model = self.with_parameters({name: float(values[row, member]) for name, values in parameters.items()})
            own = streams.take(np.array([row])).child("member", start, member)
            result[row, member] = model.run(states[row, member][None, None], start, stop, own)
        return result

    @property
    def ice(self) -> tuple[str, str] | None:
        """If it is of sea ice: its fields of concentration, and of volume for each unit of area."""
        return None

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
