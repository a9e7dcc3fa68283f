"""Define the constraints: rules that every cell of a valid state obeys, such as a limit on a sum of fractions.

Each rule has a projection, which mends an invalid cell and leaves a valid one as it is. A projection takes the
variables that the rule names, each of shape (sample, *layers, *cells) with NaN on land, and changes them in place.
`constrain` applies a state's rules in turn until all of them hold. `CategoryLimits` is the rule that keeps the ice
thickness of each category of CICE and Icepack between that category's limits.

`WithinCell` bounds a field that is a polynomial within each cell, as those of a discontinuous Galerkin model are.
Component 0 is the cell's mean, and keeps the variable's name. Each other component is a variable `name[k]`. On a cell
with x and y from −½ to ½, components 1 to 5 multiply x, y, x² − 1/12, y² − 1/12 and x y.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError, Label, Names, number, settings, whole
from latentda.state.description import Constraint, Fields, State, Variable
from latentda.state.functions import as_float64

__all__ = [
    "THROUGHOUT",
    "CategoryLimits",
    "CellRule",
    "EmptyWhere",
    "Range",
    "RatioLimits",
    "SumLimit",
    "UpdatedAsRatio",
    "WithinCell",
    "category_edges",
    "component_name",
    "layer_axes",
    "split_component",
]

Limit = float | Sequence[float | None] | None

_WMO = [0.1, 0.15, 0.3, 0.7, 1.2, 2.0]
_THICKEST = 999.9
_ROUNDING = 1e-6

THROUGHOUT = "within its bounds throughout each cell"
_QUADRATIC = 5
_MARGIN = 1e-6


def layer_axes(variable: Variable, over: str | None = None) -> tuple[int, ...]:
    """Return the axes of (sample, *layers, *cells) that a sum runs over: one by name, or all layers."""
    if over is None:
        return tuple(range(1, 1 + len(variable.layers)))
    if variable.dims == (over,):  # The categories of a single cell.
        return (1,)
    if over not in variable.layers:
        layers = ", ".join(variable.layers) or "none"
        raise InputError(f"{variable.name} has no layers along {over!r} (it has: {layers}); name them in state.layers")
    return (1 + variable.layers.index(over),)


def _per_layer(limit: Limit, default: float, variable: Variable) -> NDArray:
    """Return a limit, or one for each entry of a variable's first layer axis, as an array that broadcasts to it."""
    if not isinstance(limit, Sequence):
        return np.array(default if limit is None else limit)
    layers = variable.mask.shape[0] if variable.layers else 1
    if len(limit) != layers:
        raise InputError(
            f"a constraint gives {len(limit)} limits, but {variable.name} has {layers} categories: put your "
            "model's limits in a copy of the preset"
        )
    return np.array([default if one is None else one for one in limit]).reshape(-1, *[1] * (variable.mask.ndim - 1))


def _carried(amounts: NDArray, factor: NDArray, share: NDArray, axes: tuple[int, ...]) -> NDArray:
    """Scale amounts such as ice volume along with the area that carries them, while keeping most of their sum.

    A negative area of thick ice says that the ice is thinner, which scaling alone would forget. So the sum is moved
    part of the way back to what it was. Going all the way would pile the whole volume onto a sliver, where little area
    is left.

    Args:
        amounts: The carried variable, shape (sample, *layers, *cells).
        factor: The factor by which the carrier was scaled, of the same shape.
        share: The share of the way by which each cell's sum is moved back.
        axes: The axes of the layers, over which the sum runs.
    """
    scaled = amounts * factor
    before, after = (np.nansum(one, axes, keepdims=True) for one in (amounts, scaled))
    wanted = (after + share * (before - after)).clip(min=0)
    return scaled * np.divide(wanted, after, out=np.ones_like(after), where=after > 0)


@settings
class Range(Constraint):
    """The rule lower ≤ x ≤ upper for one variable. Each limit is a number, None, or a list with one per category.

    Attributes:
        keep_sum: What is added to reach the lower limit is taken from the cell's other layers, in proportion. Plain
            clipping adds mass at every analysis.
        carries: Amounts, such as volume, that are scaled with this variable under `keep_sum`. They keep most of their
            own sum, unless little of this variable is left.
    """

    variable: Label
    lower: Limit = None
    upper: Limit = None
    keep_sum: bool = False
    carries: Sequence[Label] = ()

    @property
    def needs(self) -> list[str]:
        return [self.variable]

    @property
    def label(self) -> str:
        return f"{self.variable} within its range"

    def project(self, fields: Fields, state: State) -> None:
        variable = state[self.variable]
        values = fields[self.variable]
        lower = _per_layer(self.lower, -np.inf, variable)
        upper = _per_layer(self.upper, np.inf, variable)
        if (lower > upper).any():
            raise InputError(f"the lower limit of {self.variable} lies above its upper limit")
        if self.keep_sum and np.isfinite(lower).all() and (values < lower).any():
            axes = layer_axes(variable)
            height = values - lower
            above = np.nansum(height.clip(min=0), axes, keepdims=True)
            below = -np.nansum(height.clip(max=0), axes, keepdims=True)
            share = np.divide(above - below, above, out=np.zeros_like(above), where=above > below)
            kept = lower + share * height.clip(min=0)
            factor = np.divide(kept, values, out=np.zeros_like(kept), where=values > 0)
            for name in fields.keys() - {self.variable}:
                np.copyto(fields[name], _carried(fields[name], factor, share, axes), where=below > 0)
            np.copyto(values, kept, where=below > 0)
        values[...] = variable.clip(values, lower, upper)


@settings
class SumLimit(Constraint):
    """The rule Σ x ≤ limit in each cell. Where the sum is larger, all its terms are scaled down by one factor.

    Attributes:
        variables: One variable with layers, or several variables that are added up.
        over: The dimension to sum. None is all layers.
        carries: Variables that are scaled along, as volume is with area, so that thickness stays.
    """

    variables: Names
    limit: Annotated[float, number(1e-30, 1e30)] = 1.0
    over: Label | None = None
    carries: Sequence[Label] = ()

    @property
    def needs(self) -> list[str]:
        return self.variables

    @property
    def label(self) -> str:
        return f"sum of {' + '.join(self.variables)} ≤ {self.limit:g}"

    def project(self, fields: Fields, state: State) -> None:
        first = state[self.variables[0]]
        axes = layer_axes(first, self.over)
        if not axes and len(self.variables) == 1:
            raise InputError(f"{first.name} has no layers to sum: name their dimension in state.layers")
        total = np.sum([np.nansum(fields[name], axes, keepdims=True) for name in self.variables], 0)
        if (over := total > self.limit).any():
            terms = len(self.variables) * fields[first.name].size // total.size
            target = self.limit - terms * first.slack(np.array(self.limit))
            factor = np.divide(target, total, out=np.ones_like(total), where=over)
            for name in fields:
                fields[name] *= factor


@settings
class RatioLimits(Constraint):
    """The rule lower ≤ numerator / denominator ≤ upper, wherever the denominator is positive.

    A ratio beyond a limit is mended by changing the numerator.

    Attributes:
        lower, upper: A number, None, or a list with one per category.
        margin: A ratio that breaks a limit is put this far inside it.
    """

    numerator: Label
    denominator: Label
    lower: Limit = None
    upper: Limit = None
    margin: Annotated[float, number(0, 1e30)] = 0.0

    @property
    def needs(self) -> list[str]:
        return [self.numerator, self.denominator]

    @property
    def label(self) -> str:
        return f"{self.numerator} / {self.denominator} within its limits"

    def project(self, fields: Fields, state: State) -> None:
        variable = state[self.numerator]
        top = fields[self.numerator]
        bottom = fields[self.denominator]
        lower = _per_layer(self.lower, -np.inf, variable)
        upper = _per_layer(self.upper, np.inf, variable)
        ratio = np.divide(top, bottom, out=np.full_like(top, np.nan), where=bottom > 0)
        for limit, broken, inward in ((lower, ratio < lower, 1), (upper, ratio > upper, -1)):
            if broken.any():
                target = (np.broadcast_to(limit, top.shape)[broken] + inward * self.margin) * bottom[broken]
                top[broken] = target + inward * variable.slack(target) * (target != 0)


@settings
class EmptyWhere(Constraint):
    """The rule that some variables are 0 where their `carrier` is, as ice volume and snow are where the area is 0.

    Attributes:
        threshold: A carrier at or below this counts as empty, and becomes 0 too.
    """

    variables: Names
    carrier: Label
    threshold: Annotated[float, number(0, 1e30)] = 0.0

    @property
    def needs(self) -> list[str]:
        return [self.carrier]

    @property
    def carries(self) -> Sequence[str]:
        return self.variables

    @property
    def label(self) -> str:
        return f"no {' or '.join(self.variables)} without {self.carrier}"

    def project(self, fields: Fields, state: State) -> None:
        empty = fields[self.carrier] <= self.threshold
        for values in fields.values():
            np.copyto(values, 0.0, where=empty & (values != 0))


@settings
class UpdatedAsRatio(EmptyWhere):
    """An `EmptyWhere` rule under which a Kalman filter updates variable / carrier in place of each variable.

    Area and volume that are updated apart can leave a sliver of any thickness. Area and thickness cannot.
    """


@settings
class CellRule(Constraint):
    """A constraint whose projection is your own function, which must give a valid cell back unchanged.

    Attributes:
        function: Takes a dictionary of one cell's `variables`, each a number or an array of its layers, and
            returns a dictionary of those that it changes, or None.
        vectorised: The function takes many cells at once, along a new first axis, which is much faster.
    """

    function: Callable[[dict[str, Any]], Any]
    variables: Names
    vectorised: bool = False
    name: Label | None = None

    @property
    def needs(self) -> list[str]:
        return self.variables

    @property
    def label(self) -> str:
        return self.name or getattr(getattr(self.function, "func", self.function), "__name__", "your function")

    def project(self, fields: Fields, state: State) -> None:
        cell_axes = len(state[self.variables[0]].cell_shape)
        ends = range(-cell_axes, 0)
        starts = range(1, 1 + cell_axes)
        views = {name: np.moveaxis(values, ends, starts) for name, values in fields.items()}
        present = [~np.isnan(view).all(tuple(range(1 + cell_axes, view.ndim))) for view in views.values()]
        in_use = np.all(present, 0)
        cells = {name: view[in_use] for name, view in views.items()}
        for rows in [slice(None)] if self.vectorised else range(int(in_use.sum())):
            self._apply(cells, rows)
        for name, view in views.items():
            view[in_use] = cells[name]

    def _apply(self, cells: Fields, rows: Any) -> None:
        """Call the user's function on one cell or a slice of cells, and write its changes into `cells`."""
        given = {name: values[rows].copy() for name, values in cells.items()}
        try:
            changes = self.function(given)
            for name, values in {**given, **(changes or {})}.items():
                cells[name][rows] = as_float64(values, name)
        except Exception as error:
            raise InputError(f"the constraint {self.label} failed: {error!r}") from error


def category_edges(count: int, kcatbound: int, kitd: int = 1, thinnest: float = 0.01) -> list[float]:
    """Return the `count` − 1 thicknesses that separate the categories, in m, by the schemes of Icepack's manual.

    Args:
        count: The number of categories.
        kcatbound: The scheme, from −1 to 3, as in the model's namelist.
        kitd: The kind of remapping, 0 or 1, as in the namelist. It matters only for `kcatbound=0`.
        thinnest: The least thickness of ice in m, which matters only for `kcatbound=0` with `kitd=0`.
    """
    n = np.arange(1, count)
    if kcatbound == -1 and count > 1:
        raise InputError(f"kcatbound=-1 is for one category, and there are {count}")
    if kcatbound == 0 and kitd == 0:
        step = max(1.1 / count, thinnest)
        return (thinnest + np.cumsum(step * (1 + 25 * (1 + np.tanh(2.25 * ((n - 1) / count - 1)))))).tolist()
    if kcatbound <= 0:
        return np.cumsum(3 / count * (1 + 15 * (1 + np.tanh(3 * ((n - 1) / count - 1))))).tolist()
    if kcatbound == 1:
        return (n * (3 + 0.5 * (n - 1)) / count).tolist()
    if kcatbound == 2:
        if count not in (5, 6, 7):
            raise InputError(f"kcatbound=2 has 5, 6 or 7 categories, not {count}")
        return _WMO[1 - count :]
    pairs = max(1, count * (count - 1))
    return (0.1 * (n + max(pairs, 60) * n * (n + 1) / (2 * pairs))).tolist()


@settings
class CategoryLimits(Constraint):
    """The rule that each category's thickness, volume / area, lies within its limits, for any number of categories.

    Attributes:
        kcatbound, kitd: The scheme and the kind of remapping, as in the model's namelist.
        thinnest, margin: The lower limit of the first category, and a distance, both in m. A thickness that breaks a
            limit is put `margin` inside it, by changing the volume.
    """

    volume: Label
    area: Label
    kcatbound: Annotated[int, whole(-1, 3)] = 0
    thinnest: Annotated[float, number(0, 1)] = 0.01
    margin: Annotated[float, number(0, 1)] = 1e-3
    kitd: Annotated[int, whole(0, 1)] = 1

    @property
    def needs(self) -> list[str]:
        return [self.volume, self.area]

    @property
    def label(self) -> str:
        return f"{self.volume} / {self.area} within the limits of kcatbound={self.kcatbound}"

    def fitted(self, fields: Fields, state: State) -> "CategoryLimits":
        """Return the rule of the first scheme that a member obeys, trying this one first; or else this one.

        A restart does not show the scheme of its namelist, and a wrong one would change the thickness of every cell.
        """
        schemes = [(self.kcatbound, self.kitd), (1, self.kitd), (2, self.kitd), (3, self.kitd), (0, 1 - self.kitd)]
        for kcatbound, kitd in schemes:
            rule = replace(self, kcatbound=kcatbound, kitd=kitd)
            projected = {name: fields[name].copy() for name in self.needs}
            with suppress(InputError):  # Some schemes have no limits for this number of categories.
                rule.project(projected, state)
                if np.allclose(projected[self.volume], fields[self.volume], rtol=0, atol=_ROUNDING, equal_nan=True):
                    return rule
        return self

    def project(self, fields: Fields, state: State) -> None:
        variable = state[self.volume]
        count = variable.mask.shape[0] if variable.layers else 1
        edges = category_edges(count, self.kcatbound, self.kitd, self.thinnest)
        RatioLimits(self.volume, self.area, [self.thinnest, *edges], [*edges, _THICKEST], self.margin).project(
            fields, state
        )


def component_name(name: str, index: int) -> str:
    return f"{name}[{index}]"


def split_component(name: str) -> tuple[str, int]:
    """Split `name[k]` into the file's variable and the component k. A plain name is component 0."""
    found = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return (found[1], int(found[2])) if found else (name, 0)


def _extremes(components: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Return the least and the greatest value within each cell of a quadratic less its mean, from components 1 to 5.

    An extreme lies at a corner, or at a point where the quadratic is flat along an edge or inside the cell.
    """
    padded = components + [np.zeros_like(components[0])] * (_QUADRATIC - len(components))
    along_x, along_y, square_x, square_y, cross = padded
    with np.errstate(all="ignore"):
        determinant = 4 * square_x * square_y - cross**2
        inside = cross * along_y - 2 * square_y * along_x, cross * along_x - 2 * square_x * along_y
        points = [(inside[0] / determinant, inside[1] / determinant)]
        for edge in (np.full_like(cross, -0.5), np.full_like(cross, 0.5)):
            points += [(edge, edge), (edge, -edge)]
            points.append((edge, -(along_y + cross * edge) / (2 * square_y)))
            points.append((-(along_x + cross * edge) / (2 * square_x), edge))
    x, y = np.nan_to_num(np.moveaxis(np.array(points), 1, 0)).clip(-0.5, 0.5)
    values = along_x * x + along_y * y + square_x * (x**2 - 1 / 12) + square_y * (y**2 - 1 / 12) + cross * x * y
    return values.min(0), values.max(0)


@settings
class WithinCell(Constraint):
    """The rule that a polynomial keeps its variable's bounds throughout each cell.

    The higher components of a cell shrink by one factor until it does (Zhang and Shu 2010). The mean is not changed.
    """

    variable: Label
    components: Names

    @property
    def needs(self) -> list[str]:
        return [self.variable, *self.components]

    @property
    def label(self) -> str:
        return f"{self.variable} {THROUGHOUT}"

    def project(self, fields: Fields, state: State) -> None:
        variable = state[self.variable]
        if not variable.is_bounded:
            return
        if len(self.components) > _QUADRATIC:
            raise InputError(f"{self.variable} is a polynomial of a degree above 2, which cannot be kept within bounds")
        lower, upper = variable.bounds
        mean = fields[self.variable].clip(lower, upper)
        least, greatest = _extremes([fields[name] for name in self.components])
        factor = np.ones_like(mean)
        for room, reach in ((mean - lower, -least), (upper - mean, greatest)):
            factor = np.minimum(factor, (np.divide((1 - _MARGIN) * room, reach, out=factor.copy(), where=reach > room)))
        for name in self.components:
            fields[name] *= factor
