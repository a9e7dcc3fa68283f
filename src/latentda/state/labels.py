"""Honour the labels of pandas and xarray objects, or refuse them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from latentda.functions import is_xarray
from latentda.settings import InputError

__all__ = ["aligned", "labels_of", "like_ensemble", "samples_first"]


def _is_counting(index: pd.Index) -> bool:
    """Whether an index is only the 0, 1, 2, … that pandas gives to what has no labels."""
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


def labels_of(values: Any, axis: int = 0) -> pd.Index | None:
    """The labels along one axis, if there are any."""
    if is_xarray(values, "DataArray") and values.ndim:
        return values.indexes.get(values.dims[axis])
    if isinstance(values, pd.Series | pd.DataFrame) and not _is_counting(values.axes[axis]):
        return values.axes[axis]
    return None


def samples_first(values: Any, dims: Sequence[str], name: str) -> Any:
    """Put first the axis of a labelled array that one of `dims` names. A Dataset is refused."""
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


def aligned(values: Any, labels: pd.Index | None, name: str, other: str, square: bool = False) -> Any:
    """Reorder labelled values to follow `labels`, those of `other`. Unlabelled ones are taken in order."""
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


def like_ensemble(result: Any, ordered: Any, given: Any) -> Any:
    """Turn an array laid out like `ordered`, which `samples_first` made of `given`, back to the axes of `given`."""
    if is_xarray(given, "DataArray"):
        return result.transpose([ordered.dims.index(dim) for dim in given.dims])
    return result if ordered is given else result.T
