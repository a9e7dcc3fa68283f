"""Pick samples from a stack of ensembles, or from a history on disk."""

from typing import Protocol

from torch import Tensor

__all__ = ["Samples", "read_samples", "sample_count"]


class Samples(Protocol):
    """Training states that stay on disk until they are asked for."""

    def __len__(self) -> int: ...

    def read(self, rows: Tensor) -> Tensor:
        """Shape (len(rows), state)."""


def read_samples(data: Tensor | Samples, rows: Tensor) -> Tensor:
    """Rows (stack, batch) of a tensor (stack, sample, state), or of the samples of a stack of one."""
    if isinstance(data, Tensor):
        return data.gather(1, rows[..., None].expand(-1, -1, data.shape[-1]))
    return data.read(rows[0])[None]


def sample_count(data: Tensor | Samples) -> int:
    return data.shape[1] if isinstance(data, Tensor) else len(data)
