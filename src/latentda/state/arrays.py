"""This module holds small array operations that NumPy lacks, and that several packages need.

`read_samples` picks samples in the same way from an array in memory and from training states on disk.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "Samples",
    "chunks",
    "finite_rows",
    "member_moments",
    "read_samples",
    "sample_count",
    "spaced_indices",
    "weighted_sums",
    "without_float_warnings",
]

F = TypeVar("F", bound=Callable[..., Any])


def chunks(count: int, size: int) -> list[slice]:
    """Return the slices that cut `range(count)` into consecutive parts of at most `size` entries, but at least one."""
    size = max(1, size)
    return [slice(start, start + size) for start in range(0, count, size)]


def without_float_warnings(function: F) -> F:
    """Wrap a function so that it gives none of NumPy's floating-point warnings.

    A replicate whose numbers become infinite or NaN is counted as a fault and reported once, so those warnings would
    add nothing.
    """
    return np.errstate(all="ignore")(function)


@without_float_warnings
def finite_rows(values: NDArray) -> NDArray[np.bool_]:
    """Tell for each index along the first axis whether all of its values are finite."""
    return np.isfinite(values.sum(tuple(range(1, values.ndim))))


def member_moments(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and the sample variance over the members of (replicate, member, p), each (replicate, p)."""
    mean = values.mean(1)
    spread = values - mean[:, None]
    return mean, np.einsum("rmp,rmp->rp", spread, spread) / max(1, values.shape[1] - 1)


def weighted_sums(weights: Any, values: NDArray) -> NDArray:
    """Apply a sparse matrix of weights (q, p) to the last axis of values (*, p), and return shape (*, q)."""
    columns = values.reshape(math.prod(values.shape[:-1]), values.shape[-1]).T
    return (weights @ columns).T.reshape(*values.shape[:-1], weights.shape[0])


def spaced_indices(count: int, most: int) -> NDArray[np.int64]:
    """Return at most `most` indices from `range(count)`, evenly spaced from the first to the last."""
    return np.arange(count) if count <= most else np.linspace(0, count - 1, most).round().astype(np.int64)


class Samples(Protocol):
    """Training states that stay on disk until they are asked for."""

    def __len__(self) -> int: ...

    def read(self, rows: NDArray) -> NDArray:
        """Return the states at these indices, of shape (len(rows), state)."""


def read_samples(data: NDArray | Samples, rows: NDArray) -> NDArray:
    """Return the chosen samples of each entry of a stack, with shape (stack, batch, state).

    Args:
        data: An array (stack, sample, state), or samples on disk, which count as a stack of one. The first axis counts
            independent sets of samples, such as the ensembles of several replicates.
        rows: The indices of the samples to take from each set, of shape (stack, batch).
    """
    if isinstance(data, np.ndarray):
        return data[np.arange(len(rows))[:, None], rows]
    return data.read(rows[0])[None]


def sample_count(data: NDArray | Samples) -> int:
    """Return the number of samples in an array (stack, sample, state), or on disk."""
    return data.shape[1] if isinstance(data, np.ndarray) else len(data)
