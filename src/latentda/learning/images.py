"""States as images for a convolution, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.state.description import State
from latentda.state.images import image_mask

__all__ = ["Imaging"]


@dataclass(frozen=True)
class Imaging:
    """The `image_mask` of a state as a tensor, and whether its rows and its columns wrap."""

    mask: Tensor
    wraps: tuple[bool, bool]

    @classmethod
    def of(cls, state: State) -> "Imaging":
        mask, wraps = image_mask(state)
        return cls(torch.from_numpy(mask), wraps)

    @property
    def is_line(self) -> bool:
        return self.mask.shape[1] == 1

    @cached_property
    def _entries(self) -> Tensor:
        """Where in the state each place of an image lies."""
        return (self.mask.flatten().cumsum(0) - 1).view_as(self.mask)

    def crop(self, most: int, rng: np.random.Generator) -> tuple["Imaging", NDArray | None]:
        """A random part, not all masked, of at most so many cells each way; and its entries, unless it is the whole."""
        rows, columns = shape = self.mask.shape[1:]
        if max(shape) <= most:
            return self, None
        wraps = self.wraps[0] and rows <= most, self.wraps[1] and columns <= most
        while True:
            starts = [rng.integers(max(0, size - most) + 1) for size in shape]
            window = slice(None), *(slice(start, start + most) for start in starts)
            if (mask := self.mask[window]).any():
                return Imaging(mask, wraps), self._entries[window][mask].numpy()

    def images(self, states: NDArray) -> Tensor:
        """(sample, state) to (sample, channel, row, column) in float32, with 0 on land."""
        values = torch.from_numpy(states).float()
        if self.mask.all():
            return values.unflatten(1, self.mask.shape)
        images = torch.zeros(len(states), *self.mask.shape)
        images[:, self.mask] = values
        return images

    def states(self, images: Tensor) -> NDArray:
        values = images.flatten(1) if self.mask.all() else images[:, self.mask]
        return values.double().numpy()
