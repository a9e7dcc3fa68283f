"""Call a user's plain function, written for arrays or tensors, on a batch of states."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latentda.settings import InputError

__all__ = ["StateFunction", "as_float64"]


def as_float64(values: Any, name: str) -> Tensor:
    """Copy numbers into a float64 tensor on the CPU; masked entries become NaN."""
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64, copy=True)
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error


class StateFunction:
    """A function of one state (n,) or of rows of states (N, n), on NumPy arrays or on tensors.

    The first call finds out which. Whole batches are passed only if that gives the same answer as
    one state at a time, so that `x[0]` or `np.roll(x, 1)` can never mix members.
    The function also receives `t`, the model step, and `rng`, a NumPy generator, if it has such parameters.
    """

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        self.function, self.role = function, role
        try:
            parameters = set(inspect.signature(function).parameters)
        except ValueError:  # Functions written in C may have no signature.
            parameters = set()
        self.extras = parameters & {"t", "rng"}
        self._style: tuple[bool, bool] | None = None

    def __call__(self, states: Tensor, t: int = 0, rng: np.random.Generator | None = None) -> Tensor:
        """Map (*, n) to (*, k)."""
        rows = states.reshape(-1, states.shape[-1])
        if self._style is None:
            self._style = self._find_style(rows, t)
        try:
            return self._evaluate(rows, *self._style, t=t, rng=rng).reshape(*states.shape[:-1], -1)
        except Exception as error:
            raise InputError(f"the {self.role} failed: {error!r}") from error

    def _evaluate(self, rows: Tensor, on_tensors: bool, batched: bool, **extras: Any) -> Tensor:
        extras = {name: extras[name] for name in self.extras}
        copy = rows.clone() if on_tensors else rows.numpy().copy()
        if batched:
            result = as_float64(self.function(copy, **extras), "its result")
            if result.ndim not in (1, 2) or len(result) != len(rows):
                raise InputError(f"it turned shape {tuple(rows.shape)} into {tuple(result.shape)}")
        else:
            result = torch.stack([as_float64(self.function(row, **extras), "its result") for row in copy])
        return result.reshape(len(rows), -1)

    def _find_style(self, rows: Tensor, t: int) -> tuple[bool, bool]:
        """Return (takes tensors, takes batches), from a few distinct rows that do not form a square."""
        count = 4 if rows.shape[-1] == 3 else 3
        probe = rows[torch.arange(count) % len(rows)]
        probe = probe + 1e-3 * (probe.abs() + 1e-3) * torch.rand(probe.shape, generator=torch.Generator())
        errors = []
        for on_tensors in (False, True):
            results = {}
            for batched in (True, False):
                try:
                    rng = np.random.default_rng(0)
                    results[batched] = self._evaluate(probe, on_tensors, batched, t=t, rng=rng)
                except Exception as error:
                    errors.append(error)
            if len(results) == 2:
                together, apart = results[True], results[False]
                same = together.shape == apart.shape and together.allclose(apart, 1e-6, 1e-12, equal_nan=True)
                return on_tensors, same
            if results:
                return on_tensors, True in results
        raise InputError(f"the {self.role} failed on arrays ({errors[0]!r}) and on tensors ({errors[2]!r})")
