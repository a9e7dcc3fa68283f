"""`Model` is the interface through which a cycled run draws initial states and advances them.

A new model needs `state`, `initial_states` and `advance`. The other methods have defaults. `FunctionModel` makes a
model from a user's step function, and `Emulator` replaces another model's step by a learnt one.
"""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from latentda.randomness import Streams
from latentda.settings import InputError, number, settings
from latentda.state.description import Constraint, State
from latentda.state.functions import StateFunction, as_float64, is_module
from latentda.state.layout import StateLayout, describe_array

__all__ = ["Emulator", "FunctionModel", "Model", "runge_kutta"]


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
        """Draw `members` initial states for each replicate of `streams`, with shape (replicate, member, state)."""

    @abstractmethod
    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        """Return the states (replicate, member, state) advanced from step t to t + 1, with noise from `streams`."""

    def run(self, states: NDArray, start: int, stop: int, streams: Streams) -> NDArray:
        """Return the states (replicate, member, state) advanced from step `start` to step `stop`."""
        for t in range(start, stop):
            states = self.advance(states, t, streams)
        return states

    def with_parameters(self, values: dict[str, float]) -> "Model":
        """Return a copy in which the named settings have these values. Only settings that are floats can be named."""
        model: Any = self
        known = [name for name in getattr(model, "__dataclass_fields__", ()) if isinstance(getattr(model, name), float)]
        if unknown := [name for name in values if name not in known]:
            raise InputError(f"the model has no parameter {unknown[0]}; it has {', '.join(known) or 'none'}")
        return replace(model, **values)

    def run_each(
        self, states: NDArray, start: int, stop: int, streams: Streams, parameters: dict[str, NDArray]
    ) -> NDArray:
        """Advance the states as `run` does, but with each member's own values of some parameters.

        Args:
            states: The members, of shape (replicate, member, state).
            start: The model step at which they are.
            stop: The model step to which they are advanced.
            streams: The source of any model noise, from which each member gets a stream of its own.
            parameters: The values (replicate, member) of each parameter, by its name.
        """
        result = np.empty_like(states)
        for row, member in np.ndindex(*states.shape[:2]):
            model = self.with_parameters({name: float(values[row, member]) for name, values in parameters.items()})
            own = streams.take(np.array([row])).child("member", start, member)
            result[row, member] = model.run(states[row, member][None, None], start, stop, own)
        return result

    @property
    def ice(self) -> tuple[str, str] | None:
        """The names of a sea-ice model's fields of concentration and of volume per unit area, or else None."""
        return None

    def climate(self) -> "Model":
        """Return the model whose free run is the climatology on which a VAE trains. By default it is this one."""
        return self

    @property
    @abstractmethod
    def state(self) -> State:
        """The description of the state vector: its variables, and their positions, bounds and constraints."""

    @property
    def layout(self) -> StateLayout | None:
        """The shape in which users' operators see a state, if it is not the vector itself."""
        return None

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        """Return named scalars, each of shape (*), that a twin scores beside the whole of the states (*, state)."""
        return {}

    @property
    def compared(self) -> list[str]:
        """The variables that make the overall score, which is the mean of their CRPS over that of a free run."""
        return self.state.names

    def physical_scores(self, forecast: NDArray, analysis: NDArray, t: int, streams: Streams) -> dict[str, NDArray]:
        """Return scores of how physically consistent an analysis is. By default there are none.

        Args:
            forecast: The members before the analysis, of shape (replicate, member, state).
            analysis: The members after it, of the same shape.
            t: The model step of the analysis.
            streams: The source of noise, for a score that runs the model.

        Returns:
            A numerator and a denominator for each score, as an array (replicate, 2) under the score's name.
        """
        return {}


@settings
class FunctionModel(Model):
    """A model made from your own step function: x ← step(x) + noise · N(0, I).

    A state is a vector (n,), a field (y, x), or fields (variable, y, x) or (variable, layer, y, x). NaN marks land.

    Attributes:
        step: Maps one state to the next, on NumPy arrays or tensors, and may be a torch module. It may also take
            `t`, the step number, and `rng`, a seeded NumPy generator for its own noise. Any `parameters` of a run are
            its keywords too, and a twin's truth has their defaults.
        initial: `initial(rng)` draws one initial state from a NumPy generator.
        noise: Standard deviation of the Gaussian noise added to every variable at every step.
        names: One name per entry of a vector, or per field, to score each apart.
        positions: Where each entry lies, for localisation. A vector's have shape (n,) or (n, dimension), with NaN for
            a parameter that has no position. Those of fields have shape (y, x, dimension), and are by default each
            cell's (row, column).
        period: Length of the domain: one for all axes, or one each with infinity for an axis that does not wrap.
        bounds: (lower, upper), each a number or one per variable, or {name: (lower, upper)}. Analyses keep them.
        vectorised: `step` takes rows of states and treats each independently. That is much faster than one at a time.
        constraints: Rules that every analysis keeps. They refer to the variables by their `names`.
    """

    step: Callable[..., Any]
    initial: Callable[[np.random.Generator], Any]
    noise: Annotated[float, number(0, 1e12)] = 0.0
    names: Sequence[str] = ()
    positions: Any = None
    period: Any = None
    bounds: Any = None
    vectorised: bool = False
    constraints: Sequence[Constraint] = ()

    @cached_property
    def _step(self) -> StateFunction:
        return StateFunction(self.step, "model's step function", self.vectorised)

    def _draw(self, rng: np.random.Generator) -> NDArray:
        return as_float64(self.initial(rng), "initial(rng)")

    @cached_property
    def layout(self) -> StateLayout:
        """The shape of a state and its land mask, taken from one draw of `initial`."""
        sample = self._draw(np.random.default_rng(0))
        return StateLayout.of((sample if sample.ndim > 1 else np.zeros_like(sample))[None], "initial(rng)", "draw")

    @cached_property
    def state(self) -> State:
        return describe_array(
            self.layout,
            names=self.names,
            positions=self.positions,
            period=self.period,
            bounds=self.bounds,
            constraints=self.constraints,
        )

    def initial_states(self, members: int, streams: Streams) -> NDArray:
        def sample(rng: np.random.Generator) -> NDArray:
            draws = [self._draw(rng) for _ in range(members)]
            for draw in draws:
                other_land = draw.ndim > 1 and not np.array_equal(~np.isnan(draw), self.layout.mask)
                if draw.shape != self.layout.mask.shape or other_land:
                    raise InputError("initial(rng) must give the same shape and the same land every time")
            return self.layout.flatten(np.stack(draws))

        return streams.draw(sample)

    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        arrays = self.layout.expand(states)
        axes = self.layout.mask.ndim
        if "rng" in self._step.extras:
            pairs = zip(arrays, streams.generators, strict=True)
            result = np.stack([self._step(members, t, rng, axes) for members, rng in pairs])
        else:
            result = self._step(arrays, t, state_axes=axes)
        if axes == 1:
            result = result.reshape(*states.shape[:2], -1)
        if result.shape != arrays.shape:
            before = tuple(arrays.shape[2:])
            after = tuple(result.shape[2:])
            raise InputError(f"the model's step function turned shape {before} into {after}")
        result = self.layout.flatten(result)
        return result + self.noise * streams.normal(*states.shape[1:]) if self.noise else result

    def with_parameters(self, values: dict[str, float]) -> "FunctionModel":
        """Return a copy that passes these values to `step` as keywords. It shares this model's layout."""
        try:
            inspect.signature(self.step).bind_partial(**values)
        except TypeError as error:
            raise InputError(f"the model's step function must take each parameter as a keyword: {error}") from None
        model = copy.copy(self)
        vars(model).update(layout=self.layout, _step=self._step.with_keywords(values))
        return model

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        return {name: states[..., index] for index, name in enumerate(self.names)}


@settings
class Emulator(Model):
    """A model with its step replaced by a learnt one: x ← step(x) + noise · N(0, I).

    The variables, positions, bounds and initial states are those of the original, whose step is never run.

    Attributes:
        step: A torch module that maps a batch of states to the next, or a function as for `FunctionModel`.
        original: The model that it stands in for.
        noise: Standard deviation of the Gaussian noise added to every variable at every step.
    """

    step: Callable[..., Any]
    original: Model
    noise: Annotated[float, number(0, 1e12)] = 0.0

    @cached_property
    def _stepper(self) -> FunctionModel:
        """The model that calls `step`, on states in the original's shape, and adds the noise."""
        template = np.zeros(self.state.size)
        template = self.layout.expand(template) if self.layout else template
        return FunctionModel(self.step, lambda _: template, self.noise, vectorised=is_module(self.step))

    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        return self._stepper.advance(states, t, streams)

    def initial_states(self, members: int, streams: Streams) -> NDArray:
        return self.original.initial_states(members, streams)

    @property
    def state(self) -> State:
        return self.original.state

    @property
    def layout(self) -> StateLayout | None:
        return self.original.layout

    @property
    def ice(self) -> tuple[str, str] | None:
        return self.original.ice

    @property
    def compared(self) -> list[str]:
        return self.original.compared

    def variables(self, states: NDArray) -> dict[str, NDArray]:
        return self.original.variables(states)
