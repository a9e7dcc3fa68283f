"""A state on a ring or a grid as an image, for a convolution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC

__all__ = ["Imaging"]


def _wraps(state: State) -> tuple[bool, ...]:
    """Whether each axis of the cells comes round to its start."""
    first = state.variables[0]
    assert first.positions is not None
    wraps, periods = [], np.inf if state.periods is None else state.periods

    def steps(ours: Any, theirs: Any) -> float:
        gaps = np.abs(ours - theirs)
        return float(np.nanmedian(np.linalg.norm(np.minimum(gaps, np.abs(periods - gaps)), axis=-1)))

    for axis, size in enumerate(first.cell_shape):
        start, second, end = (first.positions.take(place, axis, mode="clip") for place in (0, 1, size - 1))
        wraps.append(size > 3 and 0.5 < steps(start, end) / steps(start, second) < 1.5)
    return tuple(wraps)


@dataclass(frozen=True)
class Imaging:
    """Variables and layers are channels, and a ring is one row.

    Attributes:
        mask: The state's entries, shape (channel, row, column).
        wraps: Whether the rows, and the columns, are periodic.
    """

    mask: Tensor
    wraps: tuple[bool, bool]

    @classmethod
    def of(cls, state: State) -> "Imaging":
        """Refuses a mesh, and what has no positions."""
        first = state.variables[0]
        if state.is_field:
            rows, columns = _wraps(state)
            return cls(state.channel_mask(), (rows, columns))
        is_line = len(first.cell_shape) == 1 and all(one.cell_shape == first.cell_shape for one in state.variables)
        is_ordered = state.dimensions == 1 and not state.independent and first.positions is not None
        if is_line and is_ordered and first.positions is not None and (np.diff(first.positions[:, 0]) > 0).all():
            masks = [one.mask.reshape(-1, 1, *first.cell_shape) for one in state.variables]
            return cls(torch.from_numpy(np.concatenate(masks)), (False, _wraps(state)[0]))
        is_mesh = state.dimensions > 1 or bool(first.grid and GEOGRAPHIC in first.grid.systems)
        raise InputError(
            f"the anomaly VAE needs a ring or a grid, and this is {'a mesh' if is_mesh else 'neither'}: filter=enoi "
            "and filter=hybrid take the stored anomalies as they are"
        )

    @property
    def is_line(self) -> bool:
        return self.mask.shape[1] == 1

    @cached_property
    def _entries(self) -> Tensor:
        """Where in the state each place of an image lies."""
        return (self.mask.flatten().cumsum(0) - 1).view_as(self.mask)

    def crop(self, most: int, rng: np.random.Generator) -> tuple["Imaging", NDArray | None]:
        """A random part with some sea, of at most so many cells each way; and its entries, unless it is the whole."""
        rows, columns = shape = self.mask.shape[1:]
        if max(shape) <= most:
            return self, None
        wraps = self.wraps[0] and rows <= most, self.wraps[1] and columns <= most
        while True:
            starts = [rng.integers(max(0, size - most) + 1) for size in shape]
            window = slice(None), *(slice(start, start + most) for start in starts)
            if (mask := self.mask[window]).any():
                return Imaging(mask, wraps), self._entries[window][mask].numpy()

    def images(self, states: Tensor) -> Tensor:
        """(sample, state) to (sample, channel, row, column) in float32, with 0 on land."""
        if self.mask.all():
            return states.float().unflatten(1, self.mask.shape)
        images = torch.zeros(len(states), *self.mask.shape)
        images[:, self.mask] = states.float()
        return images

    def states(self, images: Tensor) -> Tensor:
        return (images.flatten(1) if self.mask.all() else images[:, self.mask]).double()
