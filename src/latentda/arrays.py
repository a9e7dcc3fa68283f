"""Small tools for arrays, which NumPy lacks."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

__all__ = ["chunks", "evenly", "finite_rows", "moments_of", "quietly", "weighted_sums"]

F = TypeVar("F", bound=Callable[..., Any])


def chunks(count: int, size: int) -> list[slice]:
    """Consecutive parts of range(count), each of `size` entries at most and of one at least."""
    size = max(1, size)
    return [slice(start, start + size) for start in range(0, count, size)]


def quietly(function: F) -> F:
    """Without NumPy's warnings. A replicate that leaves the finite numbers is counted as a fault, and said once."""
    return np.errstate(all="ignore")(function)


@quietly
def finite_rows(values: NDArray) -> NDArray[np.bool_]:
    """Which entries along the first axis hold only finite numbers."""
    return np.isfinite(values.sum(tuple(range(1, values.ndim))))


def moments_of(values: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and the variance over the members: from (replicate, member, p) to (replicate, p) each."""
    mean = values.mean(1)
    spread = values - mean[:, None]
    return mean, np.einsum("rmp,rmp->rp", spread, spread) / max(1, values.shape[1] - 1)


def weighted_sums(weights: Any, values: NDArray) -> NDArray:
    """By a sparse matrix (q, p): from (*, p) to (*, q)."""
    columns = values.reshape(math.prod(values.shape[:-1]), values.shape[-1]).T
    return (weights @ columns).T.reshape(*values.shape[:-1], weights.shape[0])


def evenly(count: int, most: int) -> NDArray[np.int64]:
    """At most so many of some indices, spread over all."""
    return np.arange(count) if count <= most else np.linspace(0, count - 1, most).round().astype(np.int64)
