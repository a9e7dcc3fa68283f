"""A user's model or observation operator may be written for NumPy or torch, and for one state or for a batch.

`StateFunction` finds out which, and lets the rest of latentda call it on a batch of float64 arrays. The other functions
recognise and convert a user's values, without importing torch or xarray where the user has not.
"""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError

__all__ = [
    "StateFunction",
    "allowing_fits",
    "as_float64",
    "as_tensor",
    "evaluating",
    "is_module",
    "is_tensor",
    "is_xarray",
]


def is_tensor(values: Any) -> bool:
    """Tell whether this is a torch tensor, without importing torch: no tensor can exist before that import."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(values, torch.Tensor)


def is_module(function: Any) -> bool:
    """Tell whether this is a `torch.nn.Module`, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(function, torch.nn.Module)


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Put a torch module in evaluation mode, and afterwards give each of its layers its own mode back."""
    training = [layer for layer in module.modules() if layer.training]
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


def is_xarray(values: Any, kind: str) -> bool:
    """Tell whether this is of the xarray class named `kind`, such as `Dataset`, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(values, getattr(xarray, kind))


def as_tensor(values: NDArray) -> Any:
    """Return a tensor that shares the array's memory, for a user who works in torch."""
    import torch

    return torch.from_numpy(values)


def allowing_fits() -> AbstractContextManager:
    """Return a context that turns torch's inference mode off, since a filter cannot train in that mode."""
    return sys.modules["torch"].inference_mode(False) if sys.modules.get("torch") else nullcontext()


def _to_real_numbers(values: Any) -> Any:
    """Convert real numbers to a float64 array, or to nested lists of arrays and numbers, with NaN for masked values.

    Tensors, masked arrays and netCDF4 variables are taken at any depth. Complex numbers, dates and durations raise a
    TypeError.
    """
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _to_real_numbers(values.data))
    if is_tensor(values):
        on_cpu = values.detach().cpu()
        return _to_real_numbers(on_cpu.numpy() if on_cpu.is_complex() else on_cpu.double().numpy())
    if isinstance(values, list | tuple):
        return [one if type(one) in (int, float) else _to_real_numbers(one) for one in values]
    if hasattr(values, "set_auto_mask"):  # A netCDF4 variable masks its values only when it is indexed.
        return _to_real_numbers(values[...])
    array = np.asarray(values)
    if array.dtype.kind in "cmM":
        raise TypeError(f"{array.dtype} is not real")
    if array.dtype.kind == "O" and array.ndim:
        return _to_real_numbers(array.tolist())
    return np.nan if type(values).__name__ == "NAType" else array.astype(np.float64, copy=False)


def as_float64(values: Any, name: str) -> NDArray[np.float64]:
    """Copy numbers into a float64 array, with NaN for masked entries. An error message calls them `name`."""
    try:
        return np.array(_to_real_numbers(values), dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error


class _CallingStyle(NamedTuple):
    """One way of calling a function: with autograd on or off, on rows or on one state, and on which type."""

    needs_autograd: bool
    takes_rows: bool
    kind: Literal["array", "float64", "float32"]


class StateFunction:
    """A user's function of one state or of rows of states, wrapped so that it takes any batch of NumPy states.

    The first call finds by trial whether the function takes arrays or tensors. But no trial can show that a function of
    one state would treat the rows of a batch independently: a cap on the norm, or a roll, may matter only later in a
    run. So a function is given rows only if it is declared `vectorised`, or if it fails on one state. It also receives
    `t`, the model step, and `rng`, a NumPy generator, if it has such parameters.

    A torch module runs in evaluation mode, on the device and in the precision of its weights. No autograd graph is
    built, except for a function that fails without one because it takes derivatives itself.

    Args:
        function: The user's function or torch module.
        role: What error messages call it, such as "model's step function".
        vectorised: Whether it takes rows of states and treats each row independently.
    """

    def __init__(self, function: Callable[..., Any], role: str, vectorised: bool = False) -> None:
        self.function = function
        self.role = role
        self.vectorised = vectorised
        module: Any = function
        try:
            parameters = dict(inspect.signature(module.forward if is_module(module) else function).parameters)
        except ValueError:  # Functions written in C may have no signature.
            parameters = {}
        self.extras = {name for name in list(parameters)[1:] if name in ("t", "rng")}
        self.required = {name for name in self.extras if parameters[name].default is inspect.Parameter.empty}
        self._styles: list[_CallingStyle] = []
        self._keywords: dict[str, float] = {}

    def with_keywords(self, values: dict[str, float]) -> "StateFunction":
        """Return a copy that also passes these keywords. The way of calling is shared, and so found only once."""
        bound = copy.copy(self)
        bound._keywords = self._keywords | values
        return bound

    def __call__(
        self, states: NDArray, t: int | None = 0, rng: np.random.Generator | None = None, state_axes: int = 1
    ) -> NDArray:
        """Apply the function to each state of a batch.

        Args:
            states: The states, of shape (*, *state).
            t: The model step, for a function that takes `t`. None leaves the function's default.
            rng: The generator, for a function that takes `rng`. None leaves the function's default.
            state_axes: How many trailing axes make up one state.

        Returns:
            The results in float64, of shape (*, *result). A scalar result gets an axis of length 1.
        """
        rows = states.reshape(-1, *states.shape[-state_axes:])
        if not self._styles:
            self._styles.append(self._find_style(rows, t))
        try:
            result = self._evaluate(rows, self._styles[0], t=t, rng=rng)
        except Exception as error:
            raise InputError(f"the {self.role} failed: {error!r}") from error
        return result.reshape(*states.shape[:-state_axes], *result.shape[1:] or (1,))

    def _argument(self, rows: NDArray, style: _CallingStyle) -> Any:
        """Copy the rows into the type that the function takes."""
        if style.kind == "array":
            return rows.copy()
        tensor = as_tensor(rows.astype(style.kind, order="C"))
        module: Any = self.function
        tensors = [*module.parameters(), *module.buffers()] if is_module(module) else []
        return tensor.to(next((one for one in tensors if one.is_floating_point()), tensor))

    def _evaluate(self, rows: NDArray, style: _CallingStyle, **extras: Any) -> NDArray:
        """Call the function in one style on states (row, *state), and return its results (row, *result)."""
        extras = self._keywords | {name: extras[name] for name in self.extras if extras[name] is not None}
        argument = self._argument(rows, style)
        torch = sys.modules.get("torch")
        with (
            torch.set_grad_enabled(style.needs_autograd) if torch else nullcontext(),
            evaluating(self.function) if is_module(self.function) else nullcontext(),
        ):
            if not style.takes_rows:
                # Each result is copied at once, as a function may return the same buffer every time.
                return np.stack(
                    [np.array(_to_real_numbers(self.function(row, **extras)), np.float64) for row in argument]
                )
            result = as_float64(self.function(argument, **extras), "its result")
        if result.shape[:1] != rows.shape[:1]:
            raise InputError(f"it turned shape {tuple(rows.shape)} into {tuple(result.shape)}")
        return result

    def _find_style(self, rows: NDArray, t: int | None) -> _CallingStyle:
        """Return the first way of calling the function that works, or raise an InputError if none does.

        A trial on rows repeats the first state. Its number of rows differs from the length of every axis of the state,
        so that the function cannot confuse them.
        """
        errors: dict[str, Exception] = {}
        kinds = ("float64", "float32") if is_module(self.function) else ("array", "float64", "float32")
        for style in map(
            _CallingStyle._make, product((False, True), (True,) if self.vectorised else (False, True), kinds)
        ):
            count = min({2, 3, 4, 5} - set(rows.shape[1:])) if style.takes_rows else 1
            try:
                self._evaluate(rows[[0] * count], style, t=t, rng=np.random.default_rng(0))
            except Exception as error:
                errors.setdefault(style.kind, error)
            else:
                return style
        on_arrays = f"on arrays ({errors['array']!r}) and " if "array" in errors else ""
        raise InputError(f"the {self.role} failed {on_arrays}on tensors ({errors['float32']!r})")
