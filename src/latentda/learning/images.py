"""The anomaly VAE and the covariance U-Net are convolutional. This module turns state vectors into images, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.state.description import State, image_mask

__all__ = ["ImageLayout"]


@dataclass(frozen=True)
class ImageLayout:
    """The layout of a state as an image, whose channels are its variables and layers. A ring is one row.

    Attributes:
        mask: True where the state has a value, of shape (channel, row, column).
        wraps: Whether the image is periodic along its row axis, and along its column axis.
    """

    mask: Tensor
    wraps: tuple[bool, bool]

    @classmethod
    def of(cls, state: State) -> "ImageLayout":
        """Return the layout of a state on a grid or a ring. Any other state raises an InputError."""
        mask, wraps = image_mask(state)
        return cls(torch.from_numpy(mask), wraps)

    @property
    def is_line(self) -> bool:
        """Whether the image has a single row."""
        return self.mask.shape[1] == 1

    @cached_property
    def _entries(self) -> Tensor:
        """The index into the state vector of each pixel, in the mask's shape. It has no meaning on land."""
        return (self.mask.flatten().cumsum(0) - 1).view_as(self.mask)

    def crop(self, side: int, rng: np.random.Generator) -> tuple["ImageLayout", NDArray | None]:
        """Choose a random window that is not all land, of at most `side` cells a side, or `side`² cells of a line.

        Returns:
            The window's layout, and the indices of its entries in the state. Those are None for the whole image.
        """
        most = side**2 if self.is_line else side
        rows, columns = shape = self.mask.shape[1:]
        if max(shape) <= most:
            return self, None
        wraps = self.wraps[0] and rows <= most, self.wraps[1] and columns <= most
        while True:
            starts = [rng.integers(max(0, size - most) + 1) for size in shape]
            window = slice(None), *(slice(start, start + most) for start in starts)
            if (mask := self.mask[window]).any():
                return ImageLayout(mask, wraps), self._entries[window][mask].numpy()

    def images(self, states: NDArray) -> Tensor:
        """Turn states (sample, state) into float32 images (sample, channel, row, column), with 0 on land."""
        values = torch.from_numpy(states).float()
        if self.mask.all():
            return values.unflatten(1, self.mask.shape)
        images = torch.zeros(len(states), *self.mask.shape)
        images[:, self.mask] = values
        return images

    def states(self, images: Tensor) -> NDArray:
        """Turn images (sample, channel, row, column) into float64 states (sample, state)."""
        values = images.flatten(1) if self.mask.all() else images[:, self.mask]
        return values.double().numpy()
