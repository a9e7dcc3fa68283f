"""Describe a state from the arrays of a Python user, and translate between the two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.functions import as_float64
from latentda.settings import InputError
from latentda.state.constraints import Constraint
from latentda.state.description import State, Variable
from latentda.state.enforcing import check_constraints
from latentda.state.places import as_periods, as_positions

__all__ = ["Shaping", "check_within", "describe_array"]

# Values may pass a bound by this share of the variable's range, as rounding and packing make them.
_ROUNDING = 0.01
_LEAST_RANGE = 0.1


@dataclass(frozen=True, eq=False)
class Shaping:
    """A user's array is a vector (n,), a field (y, x), or fields (variable, y, x) or (variable, layer, y, x).

    The state is `array[mask]`.
    """

    mask: NDArray[np.bool_]

    @classmethod
    def of(cls, samples: Tensor, name: str, each: str) -> "Shaping":
        """From samples (sample, *shape). In a field, land is what is NaN in all of them."""
        if not 2 <= samples.ndim <= 5 or not samples.numel():
            raise InputError(
                f"{name} must hold states of shape (n,), (rows, columns) or (variables, rows, columns), "
                f"not {tuple(samples.shape[1:])}"
            )
        mask = torch.ones(samples.shape[1:], dtype=torch.bool)
        if samples.sum().isfinite():
            return cls(mask.numpy())
        if samples.ndim > 2:
            mask = ~samples.isnan().all(0)
        broken = (~samples.isfinite() & mask).flatten(1).any(1)
        if broken.any() or not mask.any():
            raise InputError(f"{name} {each} {int(broken.int().argmax())} holds NaN or infinity")
        return cls(mask.numpy())

    @cached_property
    def _kept(self) -> Tensor:
        return torch.from_numpy(np.flatnonzero(self.mask))

    def flatten(self, arrays: Tensor) -> Tensor:
        """(*, *shape) to (*, state)."""
        flat = arrays.flatten(arrays.ndim - self.mask.ndim)
        return flat if len(self._kept) == self.mask.size else flat.index_select(-1, self._kept)

    def expand(self, states: Tensor) -> Tensor:
        """(*, state) to (*, *shape), with NaN on land."""
        if len(self._kept) < self.mask.size:
            land = states.new_full((*states.shape[:-1], self.mask.size), torch.nan)
            states = land.index_copy(-1, self._kept, states)
        return states.unflatten(-1, self.mask.shape)

    def entries(self, indices: Tensor) -> Tensor:
        """Indices into the flattened array as indices into the state."""
        if (indices >= self.mask.size).any():
            raise InputError(f"operator indices must be from 0 to {self.mask.size - 1}")
        on_land = ~self.mask.ravel()[indices.numpy()]
        if on_land.any():
            raise InputError(f"operator index {int(indices[on_land][0])} is on land, where the state is NaN")
        return torch.searchsorted(self._kept, indices)


def _side(value: Any, default: float, shape: tuple[int, ...]) -> NDArray:
    limit = as_float64(default if value is None else value, "bounds").numpy()
    if len(shape) > 2 and limit.shape == shape[:1]:
        limit = limit.reshape(-1, *[1] * (len(shape) - 1))
    elif limit.shape not in ((), shape):
        raise InputError("bounds must be (lower, upper), each a number or one per variable")
    return np.broadcast_to(limit, shape)


def _bounds(bounds: Any, shape: tuple[int, ...], names: Sequence[str]) -> tuple[NDArray, NDArray]:
    """(lower, upper) or {name: (lower, upper)}, with None or infinity for an open side."""
    if isinstance(bounds, Mapping):
        if unknown := [str(name) for name in bounds if name not in names]:
            raise InputError(f"bounds names {', '.join(unknown)}, but the names are: {', '.join(names) or 'none'}")
        pairs = [_bounds(bounds.get(name), (), ()) for name in names]
        bounds = np.array(pairs).T[:, 0] if len(shape) == 2 else np.array(pairs).T
    if bounds is None:
        bounds = None, None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be (lower, upper), each a number or one per variable")
    lower, upper = _side(bounds[0], -np.inf, shape), _side(bounds[1], np.inf, shape)
    if not (lower < upper).all():
        raise InputError("each lower bound must lie below its upper bound")
    return lower, upper


def _cell_positions(positions: Any, cells: tuple[int, ...], name: str) -> NDArray | None:
    """A field's cells lie at their (row, column) unless the user says otherwise."""
    if len(cells) == 1:
        return None if positions is None else as_positions(positions, cells[0], name)
    if positions is None:
        return np.moveaxis(np.indices(cells, dtype=np.float64), 0, -1)
    given = as_float64(positions, name)
    rows = given.flatten(0, 1) if given.ndim == 3 and given.shape[:2] == cells else given
    return as_positions(rows, cells[0] * cells[1], name).reshape(*cells, -1)


def describe_array(
    shaping: Shaping,
    *,
    names: Sequence[str] = (),
    positions: Any = None,
    period: Any = None,
    bounds: Any = None,
    constraints: Sequence[Constraint] = (),
    positions_key: str = "positions",
) -> State:
    """The description of a vector or of fields. `names` has one per entry of a vector, or one per field."""
    mask = shaping.mask
    count = 1 if mask.ndim == 2 else len(mask)
    if names and (len(set(names)) != count or len(names) != count or "state" in names):
        raise InputError(f"names must be {count} different names, none of them 'state'")
    lower, upper = _bounds(bounds, mask.shape, names)
    places = _cell_positions(positions, mask.shape[-2:], positions_key)
    periods = None if places is None else as_periods(period, places.shape[-1])
    if mask.ndim > 1:
        names = names or (["field"] if mask.ndim == 2 else [f"field_{index}" for index in range(count)])
        dims = ("layer", "y", "x") if mask.ndim == 4 else ("y", "x")
        masks, lower, upper = (array.reshape(count, *mask.shape[-len(dims) :]) for array in (mask, lower, upper))
        variables = [Variable(name, dims, masks[i], places, (lower[i], upper[i])) for i, name in enumerate(names)]
    elif names and constraints:  # The entries of a named vector are variables that share one cell.
        own = [None if places is None else places[[i]] for i in range(count)]
        variables = [Variable(name, ("cell",), mask[[i]], own[i], (lower[i], upper[i])) for i, name in enumerate(names)]
    else:
        variables = [Variable("state", ("state",), mask, places, (lower, upper))]
    state = State(tuple(variables), periods, tuple(constraints))
    check_constraints(state)
    return state


def check_within(low: Any, high: Any, lower: Any, upper: Any, name: str) -> None:
    """Refuse values from `low` to `high` that pass their bounds by more than rounding. Each may be an array."""
    low, high, lower, upper = np.broadcast_arrays(*map(np.atleast_1d, (low, high, lower, upper)))
    span = np.where(np.isfinite(upper - lower), upper - lower, max(high.max() - low.min(), _LEAST_RANGE))
    excess = np.maximum(lower - low, high - upper) / span
    worst = excess.argmax()
    if excess[worst] > _ROUNDING:
        in_percent = upper[worst] == 1 and 2 < high[worst] < 102
        cause = "is it in percent, not a fraction?" if in_percent else "are fill values undeclared?"
        raise InputError(
            f"{name} spans {low[worst]:g} to {high[worst]:g}, beyond the bounds [{lower[worst]:g}, {upper[worst]:g}]: "
            f"{cause}"
        )
