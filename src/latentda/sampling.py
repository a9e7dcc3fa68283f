"""Pick samples from a stack of ensembles, or from a history on disk."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

__all__ = ["Samples", "read_samples", "sample_count"]


class Samples(Protocol):
    """Training states that stay on disk until they are asked for."""

    def __len__(self) -> int: ...

    def read(self, rows: NDArray) -> NDArray:
        """Shape (len(rows), state)."""


def read_samples(data: NDArray | Samples, rows: NDArray) -> NDArray:
    """Rows (stack, batch) of an array (stack, sample, state), or of the samples of a stack of one."""
    if isinstance(data, np.ndarray):
        return data[np.arange(len(rows))[:, None], rows]
    return data.read(rows[0])[None]


def sample_count(data: NDArray | Samples) -> int:
    return data.shape[1] if isinstance(data, np.ndarray) else len(data)
