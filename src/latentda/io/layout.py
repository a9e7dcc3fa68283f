"""What a state vector means: its variables, grid, mask, units and bounds."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.io.fields import Fields
from latentda.settings import InputError
from latentda.state.description import State, Variable
from latentda.state.grid import Grid

__all__ = ["Layout", "full_scale", "parse_bounds"]

# Values may pass a bound by this share of the variable's range, as rounding and packing make them.
_ROUNDING = 0.01
_ARRAYS = ("mask", "extremes", "bounds")


def parse_bounds(bounds: Any, variables: list[str], key: str) -> NDArray:
    """`[low, high]`, `{variable: [low, high]}` or a list of pairs, with null for an open side, as (2, variable)."""
    if isinstance(bounds, dict):
        if unknown := set(bounds) - set(variables):
            raise InputError(
                f"{key} names {', '.join(map(str, unknown))}, but the variables are {', '.join(variables)}"
            )
        pairs = [bounds.get(name) for name in variables]
    else:
        nested = isinstance(bounds, list) and any(isinstance(pair, list) for pair in bounds)
        pairs = bounds if nested and len(bounds) == len(variables) else [bounds] * len(variables)
    limits = []
    for pair in ([None, None] if pair is None else pair for pair in pairs):
        if isinstance(pair, list) and len(pair) == 2 and all(side is None or isinstance(side, Real) for side in pair):
            limits.append([-math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]])
            if limits[-1][0] < limits[-1][1]:
                continue
        raise InputError(
            f"{key}={bounds}: must be [low,high] with low < high, null for an open side, or {{name:[low,high]}}"
        )
    return np.array(limits, np.float64).T


def full_scale(units: str, low: float, high: float) -> int | None:
    """1 for what looks like a fraction, 100 for a percentage, and None for anything else."""
    if units.strip().lower() in ("%", "percent", "percentage"):
        return 100
    if units.strip().lower() not in ("", "1", "fraction", "-", "0-1", "1.0"):
        return None
    slack = 0.5 if units.strip() else 0.01  # A declared fraction may have been overshot by an unclipped analysis.
    return 1 if low >= -slack and high <= 1 + slack else 100 if low >= -1 and 20 < high <= 101 else None


@dataclass(frozen=True, eq=False)
class Layout:
    """The state is `fields[mask]`.

    Attributes:
        mask: Where each variable has values, shape (variable, *grid).
        extremes, bounds: The range of the data and the range allowed, each (2, variable).
    """

    variables: list[str]
    units: list[str]
    grid: Grid
    mask: NDArray[np.bool_]
    extremes: NDArray[np.float64]
    bounds: NDArray[np.float64]

    @classmethod
    def of(cls, fields: Fields, mask: NDArray, extremes: NDArray, bounds: NDArray) -> "Layout":
        """The layout of open files, which must keep to the bounds."""
        units = [str(attributes.get("units", "")) for attributes in fields.attributes]
        for name, cells, (low, high), (lower, upper) in zip(fields.variables, mask, extremes.T, bounds.T, strict=True):
            if not cells.any():
                raise InputError(f"{fields.paths[0]}: {name} has no valid value")
            if not np.isfinite([low, high]).all():
                raise InputError(f"{fields.paths[0]}: {name} holds infinity")
            slack = _ROUNDING * (upper - lower if np.isfinite(upper - lower) else max(high - low, 0.1))
            if low < lower - slack or high > upper + slack:
                cause = (
                    "is it in percent, not a fraction?"
                    if upper == 1 and 2 < high < 102
                    else "are fill values undeclared?"
                )
                raise InputError(
                    f"{fields.paths[0]}: {name} spans {low:g} to {high:g}, "
                    f"beyond the bounds [{lower:g}, {upper:g}]: {cause}"
                )
        return cls(fields.variables, units, fields.grid, mask, extremes, bounds)

    def per_state(self, values: NDArray) -> torch.Tensor:
        """Spread (*, variable) over the state, giving (*, state)."""
        return torch.tensor(np.repeat(values, self.mask.reshape(len(self.mask), -1).sum(1), axis=-1))

    @property
    def owner(self) -> torch.Tensor:
        """The index of the variable to which each entry of the state belongs."""
        return self.per_state(np.arange(len(self.variables)))

    @property
    def state(self) -> State:
        """The description that filters read."""
        parts = zip(self.variables, self.mask, self.bounds.T, self.units, strict=True)
        grid = self.grid
        return State(
            tuple(
                Variable(name, grid.axes, mask, grid.positions, tuple(pair), units, grid)
                for name, mask, pair, units in parts
            )
        )

    def scale(self, index: int) -> int | None:
        """`full_scale` of one variable."""
        low, high = self.bounds[:, index] if np.isfinite(self.bounds[:, index]).all() else self.extremes[:, index]
        return full_scale(self.units[index], low, high)

    def check_matches(self, prior: "Layout", source: str) -> None:
        """Refuse a prior that is not what this checkpoint's VAE was trained on."""
        if difference := self.grid.difference(prior.grid):
            raise InputError(f"{source}: the grid differs from the checkpoint's: {difference}")
        for index, name in enumerate(self.variables):
            if cells := int((self.mask[index] != prior.mask[index]).sum()):
                raise InputError(f"{source}: the land mask of {name} differs from the checkpoint's in {cells} cells")
            ours, theirs = self.scale(index), full_scale(prior.units[index], *prior.extremes[:, index])
            if ours and theirs and ours != theirs and prior.extremes[1, index] > 0:
                words = {1: "a fraction", 100: "in percent"}
                raise InputError(f"{source}: {name} is {words[theirs]}, but the checkpoint's is {words[ours]}")
            if not ours and self.units[index] and prior.units[index] not in ("", self.units[index]):
                raise InputError(
                    f"{source}: {name} is in {prior.units[index]!r}, the checkpoint's in {self.units[index]!r}"
                )

    def to_plain(self) -> dict[str, Any]:
        """As tensors and plain values, for a checkpoint."""
        arrays = {name: torch.tensor(getattr(self, name)) for name in _ARRAYS}
        return {"variables": self.variables, "units": self.units, "grid": self.grid.to_plain(), **arrays}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Layout":
        """The inverse of `to_plain`."""
        arrays = (plain[name].numpy() for name in _ARRAYS)
        return cls(plain["variables"], plain["units"], Grid.from_plain(plain["grid"]), *arrays)
