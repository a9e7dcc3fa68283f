"""The Lorenz (1963) and Lorenz (1996) systems are small chaotic test models, stepped by fourth-order Runge-Kutta."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from latentda.models.base import Model, runge_kutta
from latentda.randomness import Streams
from latentda.settings import number, settings, whole
from latentda.state.arrays import without_float_warnings
from latentda.state.description import State

__all__ = ["Lorenz63", "Lorenz96"]


@without_float_warnings
def _step(tendency: Callable[[NDArray], NDArray], states: NDArray, dt: float) -> NDArray:
    """Advance states (*, variable) by one Runge-Kutta step.

    The tendency gets the variables on its first axis, so that each is contiguous in memory.
    """
    x = np.ascontiguousarray(np.moveaxis(states, -1, 0))
    return np.moveaxis(runge_kutta(tendency, x, dt), 0, -1)


@settings
class Lorenz63(Model):
    """The Lorenz (1963) system of three variables, started as in Sakov et al. (2012).

    Its equations are ẋ = 10 (y − x), ẏ = x (28 − z) − y and ż = x y − 8 z / 3.

    Attributes:
        dt: The time step.
    """

    dt: Annotated[float, number(1e-6, 1)] = 0.01

    @cached_property
    def state(self) -> State:
        return State.vector(3)

    def initial_states(self, members: int, streams: Streams) -> NDArray:
        return np.array([1.509, -1.531, 25.46]) + 2**0.5 * streams.normal(members, 3)

    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        return _step(self._tendency, states, self.dt)

    @staticmethod
    def _tendency(state: NDArray) -> NDArray:
        x, y, z = state
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        return {name: states[..., index] for index, name in enumerate("xyz")}


@settings
class Lorenz96(Model):
    """The Lorenz (1996) system on a ring of variables, started near (1, 0, …, 0).

    Its equation is ẋ_i = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + F. Variable i has the position i, for localisation.

    Attributes:
        size, forcing, dt: The number of variables, the forcing F, and the time step.
    """

    size: Annotated[int, whole(4, 100_000)] = 40
    forcing: Annotated[float, number(-1000, 1000)] = 8.0
    dt: Annotated[float, number(1e-6, 1)] = 0.05

    def initial_states(self, members: int, streams: Streams) -> NDArray:
        states = 0.001**0.5 * streams.normal(members, self.size)
        states[..., 0] += 1
        return states

    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        return _step(self._tendency, states, self.dt)

    def run_each(
        self, states: NDArray, start: int, stop: int, streams: Streams, parameters: dict[str, NDArray]
    ) -> NDArray:
        """Advance all members at once, since the tendency broadcasts over their parameters (replicate, member)."""
        model = copy.copy(self)
        vars(model).update(parameters)
        return model.run(states, start, stop, streams)

    def _tendency(self, x: NDArray) -> NDArray:
        ring = np.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.forcing

    @cached_property
    def state(self) -> State:
        return State.vector(self.size, np.arange(self.size, dtype=np.float64)[:, None], np.array([float(self.size)]))
