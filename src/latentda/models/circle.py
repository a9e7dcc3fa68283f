"""The circle model of Pasmans et al. (2025)."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.models.base import Model
from latentda.randomness import Streams
from latentda.settings import number, settings
from latentda.state.description import State

__all__ = ["INITIAL_HALF_ANGLE", "Circle"]

INITIAL_HALF_ANGLE = 0.1 * math.pi


def _on_unit_circle(angle: NDArray) -> NDArray:
    """By torch, whose rounding differs from NumPy's. Chaos would make other truths of that than a stored run's."""
    turned = torch.from_numpy(angle)
    return torch.stack([turned.cos(), turned.sin()], -1).numpy()


@settings
class Circle(Model):
    """r ← r + A ω cos(ω t) and ψ ← (1 + α) ψ mod 2π, with ψ in [0, 2π), on states (x, y).

    Attributes:
        amplitude: A. The climatology always has A = 0.
        stretch: α.
        period: 2π / ω, in steps.
    """

    amplitude: Annotated[float, number(0, 0.9)] = 0.0
    stretch: Annotated[float, number(0, 1)] = 0.1
    period: Annotated[float, number(10, 10**6)] = 50.0

    @cached_property
    def state(self) -> State:
        return State.vector(2)

    def initial_states(self, members: int, streams: Streams) -> NDArray:
        angle = (2 * streams.uniform(members) - 1) * INITIAL_HALF_ANGLE
        return _on_unit_circle(angle)

    def radius_change(self, t: int) -> float:
        """A ω cos(ω t)."""
        frequency = math.tau / self.period
        return self.amplitude * frequency * math.cos(frequency * t)

    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        # torch.atan2 rounds an element according to its place in memory, which chaos would amplify into
        # a truth that depends on the other replicates. NumPy's does not.
        x, y = np.moveaxis(states, -1, 0).copy()
        radius = np.sqrt(x * x + y * y) + self.radius_change(t)
        angle = np.arctan2(y, x)
        angle = (1 + self.stretch) * (angle + math.tau * (angle < 0))
        return _on_unit_circle(angle) * radius[..., None]

    def climate(self) -> "Circle":
        return replace(self, amplitude=0.0)

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        x = states[..., 0]
        y = states[..., 1]
        return {"x": x, "y": y, "radius": np.hypot(x, y), "angle": np.arctan2(y, x) % math.tau}
