"""Define `State`, which says what the numbers of a state vector mean: their variables, positions and bounds.

Models and files both give such a description, and filters, scores and maps read it. It holds no values: those are plain
arrays of shape (*, state). An entry is one number of that vector. A cell is one horizontal place, which may hold the
entries of several layers and variables.

A `State` is a sequence of `Variable`s, and of the `Constraint`s that they obey. A variable's `Packing` says which
numbers its file can hold, so that bounds and constraints still hold after a posterior is rounded and written.
`image_mask` lays a state out as an image, for a convolutional network.
"""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentda.settings import InputError
from latentda.state.grid import GEOGRAPHIC, Grid, Levels
from latentda.state.places import Frame, Places, separations
from latentda.state.units import Meaning

__all__ = ["ELEVATION", "Constraint", "Fields", "Masked", "Packing", "State", "Variable", "find_wraps", "image_mask"]

ELEVATION = "elevation"
# Variables by name, each of shape (sample, *layers, *cells).
Fields = dict[str, NDArray]
_ROUNDING_STEPS = 4

_STEPS_PER_HALF_WIDTH = 8


# A limit within this share of a step from a code is that code; packing attributes are often float32.
_ON_CODE = 1e-3
Quantising = Literal["decimals", "BitGroom", "GranularBitRound", "BitRound"]
_BITS_PER_DIGIT = np.log2(10)


@dataclass(frozen=True)
class Packing:
    """The way in which a file stores a variable: a value is code · scale + offset, where the code is the stored number.

    Attributes:
        kind: The codes' type, unsigned if the file says so.
        lowest, highest: The codes at the ends of the valid range.
        reserved: Codes that read as missing.
        quantising: How netCDF rounds floats as they are written, and to how many digits or bits.
    """

    kind: np.dtype
    scale: float
    offset: float
    lowest: float
    highest: float
    reserved: tuple[float, ...]
    quantising: tuple[Quantising, int] | None = None

    @property
    def is_integer(self) -> bool:
        return self.kind.kind in "iu"

    @property
    def is_single(self) -> bool:
        """Whether the values are stored as they are, in float32."""
        return (self.kind, self.scale, self.offset) == (np.float32, 1, 0) and not self.quantising

    def resolution(self, values: NDArray) -> NDArray:
        """Return an upper bound on the gap between neighbouring numbers that the file can hold, near each value."""
        if self.is_integer:
            return np.full(np.shape(values), abs(self.scale))
        return np.finfo(self.kind).eps * np.abs(values - self.offset) + self._quantum(values)

    def _quantum(self, values: NDArray) -> NDArray | float:
        """Return the power of 2 to whose multiples netCDF's quantisation rounds each value, or 0 if it does not."""
        if self.quantising is None:
            return 0.0
        kind, count = self.quantising
        bits = np.ceil(_BITS_PER_DIGIT * count)
        if kind == "decimals":
            return np.full(np.shape(values), 2.0**-bits)
        size = np.abs(values).clip(min=1e-30)
        if kind == "GranularBitRound":
            return 2.0 ** np.floor(_BITS_PER_DIGIT * (np.floor(np.log10(size)) + 1 - count))
        return 2.0 ** (np.floor(np.log2(size)) - (count if kind == "BitRound" else bits + 1))

    def _quantised(self, values: NDArray) -> NDArray:
        """Round values as netCDF's quantisation does, if the file has any.

        BitGroom clears and sets the last bits of successive values by turns. This returns the result that is larger in
        size.
        """
        if self.quantising is None:
            return values
        quantum = self._quantum(values)
        if self.quantising[0] != "BitGroom":
            return quantum * np.rint(values / quantum)
        above = (np.sign(values) * quantum * (np.floor(np.abs(values) / quantum) + 1)).astype(self.kind)
        return np.nextafter(above, self.kind.type(0)).astype(np.float64)

    def _unrounded(self, values: NDArray) -> NDArray:
        """Return the codes of some values, before any rounding or clipping."""
        return values if (self.scale, self.offset) == (1, 0) else (values - self.offset) / self.scale

    def count_beyond(self, values: NDArray) -> int:
        """Count the values that lie outside the valid range."""
        codes = self._unrounded(values)
        slack = 0.5 * self.is_integer
        if self.lowest - slack <= np.fmin.reduce(codes, None) and np.fmax.reduce(codes, None) <= self.highest + slack:
            return 0
        return int(np.count_nonzero((codes < self.lowest - slack) | (codes > self.highest + slack)))

    def codes(self, values: NDArray) -> NDArray:
        """Return the nearest valid codes that are not reserved, as floats that `kind` holds exactly. NaN stays NaN."""
        codes = self._unrounded(values).clip(self.lowest, self.highest)
        codes = np.rint(codes) if self.is_integer else codes.astype(self.kind, copy=False)
        middle = self.lowest / 2 + self.highest / 2
        for code in sorted(self.reserved, key=lambda one: -abs(one - middle)):
            if self.lowest <= code <= self.highest and (taken := codes == code).any():
                towards = np.inf if code <= middle else -np.inf
                codes[taken] = code + np.sign(towards) if self.is_integer else np.nextafter(codes[taken], towards)
        return codes

    def codes_within(self, values: NDArray, lower: float, upper: float) -> NDArray:
        """Return the `codes` of some values, such that they read back from the file within these bounds."""
        # Singles that go into a file of singles are clipped as they are, which is faster and gives the same numbers.
        limits = np.array(self.within(lower, upper), values.dtype if self.is_single else np.float64)
        return self.codes(values.clip(*limits) if np.isfinite(limits).any() else values)

    def nearest(self, values: NDArray) -> NDArray:
        """Return the values as they will read back from the file.

        A value that is already that of an integer code, to within float32 rounding, stays as it is.
        """
        rounded = self.codes(values).astype(np.float64) * self.scale + self.offset
        if not self.is_integer:
            return self._quantised(rounded)
        return np.where(np.abs(rounded - values) <= _ON_CODE * abs(self.scale), values, rounded)

    def within(self, lower: ArrayLike, upper: ArrayLike) -> tuple[NDArray, NDArray]:
        """Return the widest limits inside `lower` and `upper` that rounding to a code cannot cross."""
        return self._moved_inward(lower, 1), self._moved_inward(upper, -1)

    def _moved_inward(self, limit: ArrayLike, inward: int) -> NDArray:
        """Move a limit to the next code in the direction `inward`, 1 or −1, where its nearest code lies beyond it."""
        limit = np.asarray(limit, np.float64)
        if not np.isfinite(limit).any():
            return limit
        rounded = self.nearest(np.atleast_1d(limit))
        stepped = self.nearest(rounded + inward * self.resolution(rounded))
        return np.where(inward * (rounded - limit) < 0, stepped, limit).reshape(limit.shape)


class Masked:
    """An array of which a state holds only `array[mask]`."""

    mask: NDArray[np.bool_]

    @cached_property
    def size(self) -> int:
        """The number of entries that the state holds."""
        return int(np.count_nonzero(self.mask))

    @cached_property
    def mask_indices(self) -> tuple[NDArray, ...]:
        """The indices at which the mask is true, as one array of shape (size,) for each of its axes.

        They equal `mask.nonzero()`, which would take ten times as long.
        """
        return np.unravel_index(np.flatnonzero(self.mask), self.mask.shape)

    def flatten(self, arrays: NDArray) -> NDArray:
        """Return the entries (*, size) of arrays (*, *mask)."""
        flat = arrays.reshape(*arrays.shape[: arrays.ndim - self.mask.ndim], self.mask.size)
        return flat if self.size == self.mask.size else flat.compress(self.mask.ravel(), -1)

    def expand(self, states: NDArray) -> NDArray:
        """Return the arrays (*, *mask) of entries (*, size), with NaN outside the mask. They may be a view."""
        shape = *states.shape[:-1], *self.mask.shape
        if self.size == self.mask.size:
            return states.reshape(shape)
        arrays = np.full(shape, np.nan, states.dtype)
        arrays[..., self.mask] = states
        return arrays


@dataclass(frozen=True, eq=False)
class Variable(Masked):
    """One variable, of which the state holds `values[mask]`.

    Attributes:
        dims: The names of the mask's axes: first any layers, such as categories or levels, then the cells'.
        mask: True for the entries that the state holds, and False elsewhere, as on land; shape (*layers, *cells).
        positions: The position of each cell, shape (*cells, dimension), with NaN for a cell that has none.
        bounds: The lower and upper limit, each a number or an array of the mask's shape.
        grid, packing: The cells' coordinates and the numbers that its file can hold, if it came from a file.
        labels: The coordinate of each layer dimension that has one.
        levels: Its vertical dimension, or the one level at which it lies.
        meaning: Its standard name, and whether it is a difference, or a mean or sum over time.
        covariates: Fields on its cells that its errors may follow, by name. An elevation has the name `elevation`.
    """

    name: str
    dims: tuple[str, ...]
    mask: NDArray[np.bool_]
    positions: NDArray[np.float64] | None = None
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    units: str = ""
    grid: Grid | None = None
    packing: Packing | None = None
    labels: dict[str, NDArray] = field(default_factory=dict)
    levels: Levels | None = None
    meaning: Meaning = field(default_factory=Meaning)
    covariates: dict[str, NDArray] = field(default_factory=dict)

    @property
    def elevation(self) -> NDArray | None:
        """The height of the ground in each cell, if that is known."""
        return self.covariates.get(ELEVATION)

    @property
    def is_bounded(self) -> bool:
        return any(np.isfinite(side).any() for side in self.bounds)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The mask's shape without the layers."""
        if self.grid is not None:
            return self.grid.shape
        return self.mask.shape if self.positions is None else self.positions.shape[:-1]

    @property
    def layers(self) -> tuple[str, ...]:
        """The names of the dimensions that come before those of the cells, such as categories or levels."""
        return self.dims[: self.mask.ndim - len(self.cell_shape)]

    @property
    def by_layer(self) -> NDArray[np.bool_]:
        """The mask reshaped to (layer, cell), so that a flat index of each addresses it."""
        return self.mask.reshape(-1, math.prod(self.cell_shape))

    @property
    def occupied(self) -> NDArray[np.bool_]:
        """Whether each cell has an entry in any layer, shape (*cells,)."""
        return np.reshape(self.by_layer.any(0), self.cell_shape)

    @property
    def cell(self) -> NDArray[np.int64]:
        """The flat index of the cell of each entry."""
        return np.flatnonzero(self.mask) % math.prod(self.cell_shape)

    def slack(self, values: NDArray) -> NDArray:
        """Return a margin for each value that is larger than its rounding error, in a sum or in the variable's file."""
        rounding = _ROUNDING_STEPS * np.finfo(np.float64).eps * np.abs(values)
        return rounding if self.packing is None else rounding + self.packing.resolution(values)

    def clip(self, values: NDArray, lower: Any, upper: Any) -> NDArray:
        """Clip values to limits that rounding in the file cannot cross."""
        return values.clip(*((lower, upper) if self.packing is None else self.packing.within(lower, upper)))

    def window(self, slices: tuple[slice, ...]) -> "Variable":
        """Return the part of the variable that lies in one slice along each axis of the cells."""
        entries = (slice(None),) * len(self.layers) + slices
        levels = self.levels
        if levels and (levels.columns or levels.ground is not None):
            levels = levels.on(np.arange(math.prod(self.cell_shape)).reshape(self.cell_shape)[slices].ravel())
        return replace(
            self,
            mask=self.mask[entries],
            positions=None if self.positions is None else self.positions[slices],
            bounds=tuple(side[entries] if np.ndim(side) else side for side in self.bounds),
            grid=self.grid and self.grid.window(slices),
            levels=levels,
            covariates={name: values[slices] for name, values in self.covariates.items()},
        )


@dataclass(frozen=True, eq=False)
class State:
    """The description of a state vector, which holds the unmasked entries of its variables, one after another.

    A plain vector is one variable, perhaps with no positions.

    Attributes:
        variables: The variables, in the order in which the vector holds them.
        periods: The length of the domain along each axis of the positions, with infinity for an axis that does not
            wrap.
        constraints: The rules that a valid cell obeys, beside its variables' bounds.
        independent: Whether the cells are columns that have nothing to do with each other.
        whole_frame: The `frame` of the larger state, if this is a part of one.
        metres: The length of one unit of the positions in metres, if that is known.
    """

    variables: tuple[Variable, ...]
    periods: NDArray[np.float64] | None = None
    constraints: tuple["Constraint", ...] = ()
    independent: bool = False
    whole_frame: Frame | None = None
    metres: float | None = None

    @classmethod
    def vector(cls, size: int, positions: NDArray | None = None, periods: NDArray | None = None) -> "State":
        """Describe a plain vector of `size` entries, with optional positions (size, dimension) and periods."""
        return cls((Variable("state", ("state",), np.ones(size, bool), positions),), periods)

    @cached_property
    def _by_name(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in self.variables}

    @property
    def names(self) -> list[str]:
        return list(self._by_name)

    def __getitem__(self, name: str) -> Variable:
        return self._by_name[name]

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def signature(self) -> dict[str, tuple[int, str]]:
        """The number of each variable's entries, and a checksum of its mask, by which to compare two states."""
        return {
            one.name: (one.size, f"{one.mask.shape} {zlib.crc32(one.mask.tobytes()):08x}") for one in self.variables
        }

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's part of the state."""
        ends = np.cumsum([variable.size for variable in self.variables]).tolist()
        return {one.name: slice(end - one.size, end) for one, end in zip(self.variables, ends, strict=True)}

    @cached_property
    def offsets(self) -> dict[str, int]:
        """The index at which each variable would start if no entry were masked."""
        starts = accumulate((variable.mask.size for variable in self.variables), initial=0)
        return dict(zip(self.names, starts, strict=False))

    def unmasked_indices(self, slices: tuple[slice, ...] | None = None) -> NDArray[np.int64]:
        """Return the index that each entry would have if none were masked, for all cells or a window of `slices`."""
        parts = []
        for variable in self.variables:
            window = (*[slice(None)] * len(variable.layers), *(slices or ()))
            window += (slice(None),) * (variable.mask.ndim - len(window))
            flat = np.zeros((), np.int64)
            for length, part in zip(variable.mask.shape, window, strict=True):
                flat = length * flat[..., None] + np.arange(length)[part]
            parts.append(self.offsets[variable.name] + flat[variable.mask[window]])
        return np.concatenate(parts)

    @property
    def dimensions(self) -> int:
        """The number of coordinates in a position, or 0 if no variable has positions."""
        return next((one.positions.shape[-1] for one in self.variables if one.positions is not None), 0)

    @cached_property
    def positions(self) -> NDArray[np.float64] | None:
        """The position of every entry, shape (state, dimension), or None if no variable has positions.

        The entries of a variable with no positions, such as a parameter, have NaN.
        """
        if not self.dimensions:
            return None
        positions = np.full((self.size, self.dimensions), np.nan)
        for variable in self.variables:
            if variable.positions is not None:
                positions[self.slices[variable.name]] = variable.positions.reshape(-1, self.dimensions)[variable.cell]
        return positions

    @cached_property
    def vertical(self) -> Levels | None:
        """The first vertical dimension, in whose coordinate all vertical distances are measured."""
        return next((one.levels for one in self.variables if one.levels and one.levels.dim), None)

    def common_level(self, variable: Variable, values: NDArray) -> NDArray:
        """Convert values of a variable's vertical coordinate to the state's, or to NaN if that is not possible."""
        assert variable.levels is not None
        line = replace(variable.levels.physical, values=values)
        if self.vertical is not None:
            target = self.vertical.physical
            if (line.units, line.positive) == (target.units, target.positive):
                return values
            if line.units and (converted := line.in_terms_of(target, None)) is not None:
                return converted
        return np.full(values.shape, np.nan)

    def levels_of(self, variable: Variable) -> NDArray[np.float64]:
        """Return the vertical position of each of a variable's entries, or NaN if it has none in the state's terms."""
        if variable.levels is None:
            return np.full(variable.size, np.nan)
        line = self.common_level(variable, variable.levels.physical.values)
        shape = [-1 if own == variable.levels.dim else 1 for own in variable.dims]
        if variable.levels.columns:
            shape[len(variable.layers) :] = variable.cell_shape
        return np.broadcast_to(line.reshape(shape), variable.mask.shape)[variable.mask]

    @cached_property
    def levels(self) -> NDArray[np.float64]:
        """The vertical position of every entry, with NaN for one that has none."""
        return np.concatenate([self.levels_of(variable) for variable in self.variables], dtype=np.float64)

    def solved_levels(self, levels: NDArray, half_width: float) -> NDArray:
        """Round vertical positions to the nearest levels at which local transforms are solved.

        Those are the model's own levels. Where depths vary from cell to cell, they are the multiples of an eighth of
        the half-width.

        Args:
            levels: Positions in the state's vertical coordinate, shape (n,). NaN stays NaN.
            half_width: The half-width of the vertical localisation, in the same unit.
        """
        if any(one.levels and one.levels.columns for one in self.variables):
            step = half_width / _STEPS_PER_HALF_WIDTH
            return step * np.rint(levels / step)
        lines = [self.common_level(one, one.levels.line.values) for one in self.variables if one.levels]
        line = np.unique(np.concatenate(lines))
        line = line[~np.isnan(line)]
        if not len(line):
            return np.full(len(levels), np.nan)
        return np.where(np.isnan(levels), np.nan, line[np.searchsorted((line[1:] + line[:-1]) / 2, levels)])

    @cached_property
    def places(self) -> Places:
        """The distinct positions of the entries, and which entries lie at each."""
        nowhere = np.full((1, self.dimensions), np.nan)
        points = []
        rows = []
        start = 0
        for variable in self.variables:  # Sorting the cells is cheaper than sorting the entries.
            if variable.positions is None:
                points.append(nowhere)
                rows.append(np.full(variable.size, start))
            else:
                in_use = variable.occupied
                points.append(variable.positions[in_use])
                rows.append((start + in_use.cumsum() - 1)[variable.cell])
            start += len(points[-1])
        return Places.of(np.concatenate(points), self.periods).take(np.concatenate(rows))

    @cached_property
    def frame(self) -> Frame:
        """The spacing of the first variable's cells, and the extent of the whole domain."""
        if self.whole_frame is not None:
            return self.whole_frame
        cells = [one.positions[one.occupied] for one in self.variables if one.positions is not None]
        is_named_vector = all(len(points) <= 1 for points in cells)
        return Frame.of([np.concatenate(cells)] if is_named_vector else cells, self.periods)

    @property
    def is_bounded(self) -> bool:
        return any(variable.is_bounded for variable in self.variables)

    @cached_property
    def bounds(self) -> NDArray | None:
        """Lower and upper limits, shape (2, state), or None if there are none."""
        if not self.is_bounded:
            return None
        parts = [[np.broadcast_to(side, one.mask.shape)[one.mask] for side in one.bounds] for one in self.variables]
        return np.concatenate(parts, 1, dtype=np.float64)

    @property
    def is_field(self) -> bool:
        """Whether every variable lies on two dimensions of cells."""
        return all(len(variable.cell_shape) == 2 for variable in self.variables)

    def channel_mask(self) -> NDArray:
        """Return the masks of all variables and layers as one image (channel, row, column), for a convolution."""
        if not self.is_field:
            raise InputError(
                "a Convolution needs 2-D fields: give states the shape (rows, columns) or (variables, rows, columns), "
                "with NaN on land, or use a Perceptron"
            )
        rows, columns = np.max([variable.cell_shape for variable in self.variables], 0)
        images = [variable.mask.reshape(-1, *variable.cell_shape) for variable in self.variables]
        padded = [np.pad(one, ((0, 0), (0, rows - one.shape[1]), (0, columns - one.shape[2]))) for one in images]
        return np.concatenate(padded)

    def field(self, states: NDArray, name: str) -> NDArray:
        """Return one variable of states (*, state), shape (*, *mask), with NaN outside its mask. It may be a view."""
        return self[name].expand(states[..., self.slices[name]])

    def split(self, states: NDArray) -> dict[str, NDArray]:
        """Return every variable of states (*, state) by name, each of shape (*, *mask) with NaN outside its mask."""
        return {name: self.field(states, name) for name in self.names}

    def join(self, fields: dict[str, NDArray]) -> NDArray:
        """Return the states (*, state) that `split` turns into these fields."""
        return np.concatenate([variable.flatten(fields[variable.name]) for variable in self.variables], -1)

    def window(self, slices: tuple[slice, ...]) -> "State":
        """Describe the part of the state in one slice along each axis of the cells. It keeps the whole's `frame`."""
        variables = tuple(variable.window(slices) for variable in self.variables)
        return replace(self, variables=variables, whole_frame=self.frame)

    def only(self, entries: NDArray) -> "State":
        """Describe the state with all entries masked but those at these indices.

        The result has no constraints, as those need whole cells.
        """
        is_kept = np.zeros(self.size, bool)
        is_kept[entries] = True
        variables = []
        for variable in self.variables:
            mask = variable.mask.copy()
            mask[variable.mask] = is_kept[self.slices[variable.name]]
            variables.append(replace(variable, mask=mask))
        return replace(self, variables=tuple(variables), constraints=(), whole_frame=self.frame)

    def with_bounds(self, bounds: NDArray) -> "State":
        """Return a copy whose variables have these lower and upper limits, shape (2, variable)."""
        pairs = zip(self.variables, bounds.T.tolist(), strict=True)
        return replace(self, variables=tuple(replace(variable, bounds=tuple(pair)) for variable, pair in pairs))

    @cached_property
    def ranges_only(self) -> "State":
        """The same state with its bounds, but with no other constraints."""
        return replace(self, constraints=()) if self.constraints else self

    def clamp(self, states: NDArray) -> NDArray:
        """Clip states (*, state) to each variable's bounds."""
        return states if self.bounds is None else states.clip(*self.bounds)


class Constraint(ABC):
    """A rule that each cell of a valid state obeys, whatever the other cells hold."""

    @property
    @abstractmethod
    def needs(self) -> list[str]:
        """The names of the variables that the state must have for this rule."""

    @property
    def carries(self) -> Sequence[str]:
        """The names of further variables that the rule changes, if the state has them."""
        return []

    @property
    @abstractmethod
    def label(self) -> str:
        """The rule in a few words, for messages and tables."""

    @abstractmethod
    def project(self, fields: Fields, state: State) -> None:
        """Change the fields in place so that they obey the rule.

        Args:
            fields: The variables in `needs` and `carries` by name, each of shape (sample, *layers, *cells).
            state: The description of those variables.
        """


def find_wraps(state: State, variable: Variable) -> tuple[bool, ...] | None:
    """Tell whether each axis of a variable's cells is periodic, in that its last cell is one step from its first.

    The result is None unless the cells form a grid or an ordered line, on which neighbouring indices are neighbours in
    space.
    """
    positions, shape = variable.positions, variable.cell_shape
    if positions is None or state.independent or len(shape) > 2:
        return None
    if len(shape) == 1 and not (state.dimensions == 1 and (np.diff(positions[:, 0]) > 0).all()):
        return None
    wraps = []
    for axis, size in enumerate(shape):
        start, second, end = np.moveaxis(positions.take([0, 1, size - 1], axis, mode="clip"), axis, 0)
        step, gap = (float(np.nanmedian(separations(start, other, state.periods))) for other in (second, end))
        wraps.append(size > 3 and 0.5 * step < gap < 1.5 * step)
    return tuple(wraps)


def image_mask(state: State) -> tuple[NDArray[np.bool_], tuple[bool, bool]]:
    """Return the mask of the state's entries (channel, row, column), and whether the rows and the columns wrap.

    Variables and layers are channels, and a ring is one row. A mesh is refused, and so is a state with no positions.
    """
    first = state.variables[0]
    wraps = find_wraps(state, first)
    if wraps and state.is_field:
        return state.channel_mask(), (wraps[0], wraps[1])
    if wraps and all(one.cell_shape == first.cell_shape for one in state.variables):
        return np.concatenate([one.by_layer[:, None] for one in state.variables]), (False, wraps[0])
    is_mesh = state.dimensions > 1 or bool(first.grid and GEOGRAPHIC in first.grid.systems)
    raise InputError(
        f"this network needs a ring or a grid, and this is {'a mesh' if is_mesh else 'neither'}: filter=enoi "
        "and filter=hybrid take the stored anomalies as they are"
    )
