"""A model made from the user's own function."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.functions import StateFunction, as_float64
from latentda.models.base import Model
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings

__all__ = ["FunctionModel"]


@settings
class FunctionModel(Model):
    """x ← step(x) + noise · N(0, I).

    Attributes:
        step: Maps a state (n,) or rows of states (N, n) to the next, on NumPy arrays or tensors.
            It may also take `t`, the step number, and `rng`, a seeded NumPy generator for its own noise.
        initial: `initial(rng)` draws one initial state (n,) from a NumPy generator.
        noise: Standard deviation of the Gaussian noise added to every variable at every step.
        names: One name per variable, to score each apart.
        positions: Where each variable lies, shape (n,) or (n, dimension), for localisation.
        period: Length of the domain, if it is periodic.
    """

    step: Callable[..., Any]
    initial: Callable[[np.random.Generator], Any]
    noise: Annotated[float, number(0, 1e12)] = 0.0
    names: Sequence[str] = ()
    positions: Any = None
    period: Annotated[float, number(1e-12, 1e12)] | None = None

    @cached_property
    def _step(self) -> StateFunction:
        return StateFunction(self.step, "model's step function")

    def initial_states(self, members: int, streams: Streams) -> Tensor:
        def sample(rng: np.random.Generator) -> Tensor:
            return torch.stack([as_float64(self.initial(rng), "initial(rng)") for _ in range(members)])

        states = streams.draw(sample)
        if states.ndim != 3:
            raise InputError(f"initial(rng) must return one state of shape (n,), not {tuple(states.shape[2:])}")
        if self.names and (len(set(self.names) - {"state"}) != states.shape[-1] or "state" in self.names):
            raise InputError(f"names must be {states.shape[-1]} different names, none of them 'state'")
        return states

    def advance(self, states: Tensor, t: int, streams: Streams) -> Tensor:
        if "rng" in self._step.extras:
            pairs = zip(states, streams.generators, strict=True)
            result = torch.stack([self._step(members, t, rng) for members, rng in pairs])
        else:
            result = self._step(states, t)
        if result.shape != states.shape:
            raise InputError(f"the model's step function turned {states.shape[-1]} values into {result.shape[-1]}")
        return result + self.noise * streams.normal(*states.shape[1:]) if self.noise else result

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        return {name: states[..., index] for index, name in enumerate(self.names)}

    def grid(self) -> tuple[NDArray[np.float64], float | None] | None:
        return None if self.positions is None else (as_float64(self.positions, "positions").numpy(), self.period)
