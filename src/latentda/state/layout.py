"""Build the `State` of a Python user's arrays, and convert between those arrays and flat state vectors.

The user's arrays may be fields with NaN on land, while filters work on vectors that hold only the other entries.
Pandas and xarray objects are first put in one order by their labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.bounds import parse_bounds
from latentda.state.description import Constraint, Masked, State, Variable
from latentda.state.enforcing import check_constraints
from latentda.state.functions import as_float64, is_xarray
from latentda.state.grid import INDEX, Levels, Vertical
from latentda.state.places import as_periods, as_positions

__all__ = [
    "MEMBER_DIMS",
    "StateLayout",
    "align_to_labels",
    "check_within",
    "describe_array",
    "labels_of",
    "restore_axis_order",
    "samples_first",
]

MEMBER_DIMS = ("member", "members", "ensemble", "ens", "realization", "realisation", "number")

# Values may pass a bound by this share of the variable's range, as rounding and packing make them.
_ROUNDING = 0.01
_LEAST_RANGE = 0.1


@dataclass(frozen=True, eq=False)
class StateLayout(Masked):
    """The shape and the land mask of a user's array, whose state vector is `array[mask]`.

    The array is a vector (n,), a field (y, x), or several fields (variable, y, x) or (variable, layer, y, x).
    """

    mask: NDArray[np.bool_]

    @classmethod
    def of(cls, samples: NDArray, name: str, each: str) -> "StateLayout":
        """Find the layout of some samples. In a field, land is what is NaN in all of them. Any other NaN is refused.

        Args:
            samples: The user's arrays, shape (sample, *shape).
            name, each: What to call the samples, and one of them, in an error message: "ensemble" and "member".
        """
        if not 2 <= samples.ndim <= 5 or not samples.size:
            raise InputError(
                f"{name} must hold states of shape (n,), (rows, columns) or (variables, rows, columns), "
                f"not {samples.shape[1:]}"
            )
        mask = np.ones(samples.shape[1:], bool)
        is_finite = np.isfinite(samples)
        if is_finite.all():
            return cls(mask)
        if samples.ndim > 2:
            mask = ~np.isnan(samples).all(0)
        broken = (~is_finite & mask).reshape(len(samples), -1).any(1)
        if broken.any() or not mask.any():
            raise InputError(f"{name} {each} {broken.argmax()} holds NaN or infinity")
        return cls(mask)

    def entries(self, indices: NDArray) -> NDArray:
        """Convert indices into the user's flattened array to indices into the state vector. One on land is refused."""
        if (indices >= self.mask.size).any():
            raise InputError(f"operator indices must be from 0 to {self.mask.size - 1}")
        on_land = ~self.mask.ravel()[indices]
        if on_land.any():
            raise InputError(f"operator index {int(indices[on_land][0])} is on land, where the state is NaN")
        return np.searchsorted(np.flatnonzero(self.mask), indices)


def _cell_positions(positions: Any, cells: tuple[int, ...], name: str) -> NDArray | None:
    """Return the cells' positions (*cells, dimension). By default a field has (row, column), and a vector none."""
    if len(cells) == 1:
        return None if positions is None else as_positions(positions, cells[0], name)
    if positions is None:
        return np.moveaxis(np.indices(cells, dtype=np.float64), 0, -1)
    given = as_float64(positions, name)
    rows = given.reshape(-1, given.shape[-1]) if given.ndim == 3 and given.shape[:2] == cells else given
    return as_positions(rows, cells[0] * cells[1], name).reshape(*cells, -1)


def describe_array(
    layout: StateLayout,
    *,
    names: Sequence[str] = (),
    positions: Any = None,
    period: Any = None,
    bounds: Any = None,
    constraints: Sequence[Constraint] = (),
    positions_key: str = "positions",
) -> State:
    """Return the `State` that describes a user's vector or fields, and check its bounds and constraints.

    Args:
        layout: The shape and the mask of one state.
        names: One name for each entry of a vector, or one for each field.
        positions: The position of each entry of a vector, or of each cell of a field. By default a field's cells lie at
            their (row, column), and a vector has no positions.
        period: The length after which the positions wrap, as one number or one for each axis.
        bounds: The user's bounds, in any form that `parse_bounds` takes.
        constraints: The rules that each cell obeys.
        positions_key: What to call `positions` in an error message.
    """
    mask = layout.mask
    count = 1 if mask.ndim == 2 else len(mask)
    if names and (len(set(names)) != count or len(names) != count or "state" in names):
        raise InputError(f"names must be {count} different names, none of them 'state'")
    lower, upper = parse_bounds(bounds, names, mask.shape)
    places = _cell_positions(positions, mask.shape[-2:], positions_key)
    periods = None if places is None else as_periods(period, places.shape[-1])
    if mask.ndim > 1:
        names = names or (["field"] if mask.ndim == 2 else [f"field_{index}" for index in range(count)])
        dims = ("layer", "y", "x") if mask.ndim == 4 else ("y", "x")
        masks, lower, upper = (array.reshape(count, *mask.shape[-len(dims) :]) for array in (mask, lower, upper))
        levels = Levels("layer", Vertical("layer", np.arange(float(mask.shape[1])), INDEX)) if mask.ndim == 4 else None
        variables = [
            Variable(name, dims, masks[i], places, (lower[i], upper[i]), levels=levels) for i, name in enumerate(names)
        ]
    elif names and constraints:  # The entries of a named vector are variables that share one cell.
        own = [None if places is None else places[[i]] for i in range(count)]
        variables = [Variable(name, ("cell",), mask[[i]], own[i], (lower[i], upper[i])) for i, name in enumerate(names)]
    else:
        variables = [Variable("state", ("state",), mask, places, (lower, upper))]
    state = State(tuple(variables), periods, tuple(constraints))
    check_constraints(state)
    return state


def check_within(low: Any, high: Any, lower: Any, upper: Any, name: str) -> None:
    """Refuse values that pass their bounds by more than rounding could explain, and suggest the likely cause.

    Args:
        low, high: The least and the greatest of the values, as numbers or arrays.
        lower, upper: Their bounds, as numbers or arrays.
        name: What to call the values in the error message.
    """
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


def _is_counting(index: pd.Index) -> bool:
    """Whether an index is only the 0, 1, 2, … that pandas gives to what has no labels."""
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


def labels_of(values: Any, axis: int = 0) -> pd.Index | None:
    """Return the labels along one axis of a pandas or xarray object, or None if it has none."""
    if is_xarray(values, "DataArray") and values.ndim:
        return values.indexes.get(values.dims[axis])
    if isinstance(values, pd.Series | pd.DataFrame) and not _is_counting(values.axes[axis]):
        return values.axes[axis]
    return None


def samples_first(values: Any, dims: Sequence[str], name: str) -> Any:
    """Move the axis of the members or samples to the front of a labelled array.

    Args:
        values: A DataArray or a DataFrame. A Dataset is refused, and anything else is returned as it is.
        dims: The names that this axis may have, in lower case.
        name: What to call `values` in an error message.
    """
    if is_xarray(values, "Dataset"):
        raise InputError(f"{name} is a Dataset: pass one variable or dataset.to_dataarray(), or use assimilate")
    if isinstance(values, pd.DataFrame):
        return values.T if str(values.columns.name).lower() in dims else values
    if not is_xarray(values, "DataArray"):
        return values
    named = [dim for dim in values.dims if str(dim).lower() in dims]
    if len(named) == 1:
        return values.transpose(named[0], ...)
    if named or not str(values.dims[0]).startswith("dim_"):
        raise InputError(f"{name} has dimensions {values.dims}: name exactly one of them {dims[0]!r}")
    return values


def align_to_labels(values: Any, labels: pd.Index | None, name: str, other: str, square: bool = False) -> Any:
    """Reorder labelled values to follow `labels`. If either side has no labels, the order stays as it is.

    Args:
        values: An array, which may be a pandas or xarray object.
        labels: The labels in the order that is wanted.
        name, other: What to call `values` and the owner of `labels` in an error message.
        square: Reorder every axis, as for a covariance matrix, and not only the first.
    """
    own = labels_of(values)
    if own is None or labels is None:
        return values
    for axis in range(values.ndim if square else 1):
        own = labels_of(values, axis)
        if own is None or own.equals(labels):
            continue
        if not own.is_unique or (order := own.get_indexer(labels)).min() < 0:
            raise InputError(f"the labels of {name} do not match those of {other}: {list(own[:5])}, {list(labels[:5])}")
        values = values.isel({values.dims[axis]: order}) if is_xarray(values, "DataArray") else values.take(order, axis)
    return values


def restore_axis_order(result: Any, ordered: Any, given: Any) -> Any:
    """Undo `samples_first`: return a result with its axes in the order in which the user gave the ensemble.

    Args:
        result: An array with the axes of `ordered`.
        ordered: What `samples_first` returned.
        given: The user's ensemble, which was passed to `samples_first`.
    """
    if is_xarray(given, "DataArray"):
        return result.transpose([ordered.dims.index(dim) for dim in given.dims])
    return result if ordered is given else result.T
