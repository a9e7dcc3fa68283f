"""Observation operators H: states (*, n) to predicted observations (*, p)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latentda.functions import StateFunction
from latentda.settings import InputError

__all__ = ["Operator", "Select", "as_operator"]

Operator = Callable[[Tensor], Tensor]


class Select:
    """Observe the state variables at `indices`, or all of them."""

    def __init__(self, indices: Any = None) -> None:
        self.indices: Tensor | None = None
        if indices is not None:
            array = np.asarray(indices)
            if array.ndim != 1 or (array.size and (array.dtype.kind not in "iu" or array.min() < 0)):
                raise InputError(f"operator must be a function, a list of state indices or null, not {indices}")
            self.indices = torch.tensor(array, dtype=torch.int64)

    def __call__(self, states: Tensor) -> Tensor:
        if self.indices is None:
            return states
        if (self.indices >= states.shape[-1]).any():
            raise InputError(f"operator indices must be from 0 to {states.shape[-1] - 1}")
        return states[..., self.indices]


def as_operator(operator: Any) -> Operator:
    """Accept a function on arrays or tensors, a list of state indices, or None for the whole state."""
    if isinstance(operator, Select | StateFunction):
        return operator
    return StateFunction(operator, "observation operator") if callable(operator) else Select(operator)
