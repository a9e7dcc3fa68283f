"""What a state vector means. Models and files both give such a description; filters, scores and maps read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.settings import InputError
from latentda.state.grid import Grid
from latentda.state.places import Places

__all__ = ["State", "Variable"]


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable, of which the state holds `values[mask]`.

    Attributes:
        dims: The names of the mask's axes: first any layers, such as categories or levels, then the cells'.
        positions: Of the cells, shape (*cells, dimension). NaN lies nowhere.
        bounds: The lower and upper limit, each a number or an array of the mask's shape.
        grid: The cells' coordinates, if the variable came from a file.
    """

    name: str
    dims: tuple[str, ...]
    mask: NDArray[np.bool_]
    positions: NDArray[np.float64] | None = None
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    units: str = ""
    grid: Grid | None = None

    @cached_property
    def size(self) -> int:
        """How many entries of the state it has."""
        return int(np.count_nonzero(self.mask))

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The mask's shape without the layers."""
        return self.mask.shape if self.positions is None else self.positions.shape[:-1]

    @property
    def cell(self) -> NDArray[np.int64]:
        """The flat index of the cell of each entry."""
        return np.flatnonzero(self.mask) % int(np.prod(self.cell_shape))


@dataclass(frozen=True, eq=False)
class State:
    """The state is its variables, one after another. A plain vector is one variable, perhaps with no positions.

    Attributes:
        periods: The length of the domain along each axis of the positions, with infinity for an open one.
    """

    variables: tuple[Variable, ...]
    periods: NDArray[np.float64] | None = None

    @classmethod
    def vector(cls, size: int, positions: NDArray | None = None, periods: NDArray | None = None) -> "State":
        """A plain vector."""
        return cls((Variable("state", ("state",), np.ones(size, bool), positions),), periods)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def __getitem__(self, name: str) -> Variable:
        return self.variables[self.names.index(name)]

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's part of the state."""
        ends = np.cumsum([variable.size for variable in self.variables]).tolist()
        return {one.name: slice(end - one.size, end) for one, end in zip(self.variables, ends, strict=True)}

    @property
    def owner(self) -> Tensor:
        """The index of the variable to which each entry belongs, shape (state,)."""
        return torch.repeat_interleave(torch.tensor([variable.size for variable in self.variables]))

    @cached_property
    def positions(self) -> NDArray[np.float64] | None:
        """Of every entry, shape (state, dimension), or None if no variable has any."""
        dimensions = [one.positions.shape[-1] for one in self.variables if one.positions is not None]
        if not dimensions:
            return None
        positions = np.full((self.size, dimensions[0]), np.nan)
        for variable in self.variables:
            if variable.positions is not None:
                positions[self.slices[variable.name]] = variable.positions.reshape(-1, dimensions[0])[variable.cell]
        return positions

    @cached_property
    def places(self) -> Places:
        """The sites of the entries."""
        if self.positions is None:
            raise InputError("localisation needs positions of the state and the observations; use etkf without them")
        return Places.of(self.positions, self.periods)

    @cached_property
    def bounds(self) -> Tensor | None:
        """Lower and upper limits, shape (2, state), or None if there are none."""
        if not any(np.isfinite(side).any() for variable in self.variables for side in variable.bounds):
            return None
        parts = [[np.broadcast_to(side, one.mask.shape)[one.mask] for side in one.bounds] for one in self.variables]
        return torch.from_numpy(np.concatenate(parts, 1, dtype=np.float64))

    @property
    def is_field(self) -> bool:
        """Whether every variable lies on two dimensions of cells."""
        return all(len(variable.cell_shape) == 2 for variable in self.variables)

    def channel_mask(self) -> Tensor:
        """The masks of all variables and layers as one image (channel, row, column), for a convolution."""
        if not self.is_field:
            raise InputError(
                "a Convolution needs 2-D fields: give states the shape (rows, columns) or (variables, rows, columns), "
                "with NaN on land, or use a Perceptron"
            )
        rows, columns = np.max([variable.cell_shape for variable in self.variables], 0)
        images = [variable.mask.reshape(-1, *variable.cell_shape) for variable in self.variables]
        padded = [np.pad(one, ((0, 0), (0, rows - one.shape[1]), (0, columns - one.shape[2]))) for one in images]
        return torch.from_numpy(np.concatenate(padded))

    def split(self, states: NDArray) -> dict[str, NDArray]:
        """States (*, state) as a copy of each variable, shape (*, *mask), with NaN outside its mask."""
        fields = {}
        for variable in self.variables:
            values = states[..., self.slices[variable.name]]
            if variable.size == variable.mask.size:
                fields[variable.name] = values.reshape(*states.shape[:-1], *variable.mask.shape).copy()
            else:
                fields[variable.name] = np.full((*states.shape[:-1], *variable.mask.shape), np.nan)
                fields[variable.name][..., variable.mask] = values
        return fields

    def join(self, fields: dict[str, NDArray]) -> NDArray:
        """The inverse of `split`."""
        parts = []
        for variable in self.variables:
            values = fields[variable.name]
            flat = values.reshape(*values.shape[: values.ndim - variable.mask.ndim], -1)
            parts.append(flat if variable.size == variable.mask.size else flat.compress(variable.mask.ravel(), -1))
        return np.concatenate(parts, -1)

    def with_bounds(self, bounds: NDArray) -> "State":
        """A copy with these limits, shape (2, variable)."""
        pairs = zip(self.variables, bounds.T.tolist(), strict=True)
        return replace(self, variables=tuple(replace(variable, bounds=tuple(pair)) for variable, pair in pairs))

    def clamp(self, states: Tensor) -> Tensor:
        """Bring states (*, state) within each variable's range."""
        return states if self.bounds is None else states.clamp(self.bounds[0], self.bounds[1])
