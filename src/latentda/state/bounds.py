"""Find the bounds of each variable: parse those that the user states, and infer the others.

Inferred bounds come from what the variable's file declares (a standard name, a unit of percent, a valid range), and
from the prior's own values where many of them sit exactly at 0, 1 or 100. A bound is inferred only if the prior obeys
it.
"""

import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.constraints import SumLimit, split_component
from latentda.state.description import Packing, State, Variable
from latentda.state.functions import as_float64
from latentda.state.units import Meaning, is_convertible, share_scale

__all__ = [
    "Declared",
    "Limits",
    "apply_limits",
    "combine_limits",
    "full_scale",
    "infer_bounds",
    "infer_limits",
    "limits_of_members",
    "log_limits",
    "parse_bounds",
]

_FORMS = (
    "(lower, upper), each a number or one per variable, with None or null for an open side; or {name: (lower, upper)}"
)

_NEVER_NEGATIVE = re.compile(
    r"precipitation|rainfall|snowfall|salinity|humidity|mixing_ratio|concentration|fraction|albedo|thickness|amount"
    r"|speed|mass_content|water_content|moisture_content|optical_depth|significant_height|sea_ice_(volume|mass)$"
    r"|age_of_|_age$|kinetic_energy|turbidity|leaf_area_index|water_vapor|visibility"
)
_SIGNED = re.compile(
    r"tendency|anomaly|change|difference|derivative|gradient|divergence|log10|evaporation|sublimation|transport"
    r"|velocity|eastward|northward|upward|downward|_[xy]_|^[xy]_|sea_surface_height"
)
# The prior may pass a declared bound by this share of its range, as a model's advection scheme makes it.
_UNDERSHOOT = 1e-3
# Values are exactly at a bound if they are this near it, relative to the bound. Packing attributes are often float32.
_EXACT = 1e-6
# A bound is inferred if some member sits at it in this share of the cells, and if this many cells or members do.
_SHARE_AT_BOUND = 0.005
_FEWEST_AT_BOUND = 5
# If no standard name shows that categories are fractions of a cell, their sum must reach this much of some cell.
_NEARLY_FULL = 0.99
_ROUNDING = 0.01
# A declared fraction may have been overshot by an analysis with no bounds.
_OVERSHOOT = 0.5
_LEAST_PERCENT = 20

_log = logging.getLogger(__name__)


def _side(value: Any, default: float, shape: tuple[int, ...]) -> NDArray:
    """Broadcast the lower or the upper limit to `shape`, with `default` in place of None."""
    if isinstance(value, list | tuple):
        value = [default if one is None else one for one in value]
    limit = as_float64(default if value is None else value, "bounds")
    if len(shape) > 2 and limit.shape == shape[:1]:
        limit = limit.reshape(-1, *[1] * (len(shape) - 1))
    elif limit.shape not in ((), shape):
        raise InputError(f"bounds must be {_FORMS}")
    return np.broadcast_to(limit, shape)


def _sides(bounds: Any, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Return the checked lower and upper limits of a pair (lower, upper). None and False leave both sides open."""
    bounds = (None, None) if bounds is None or bounds is False else bounds
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError(f"bounds must be {_FORMS}")
    lower = _side(bounds[0], -np.inf, shape)
    upper = _side(bounds[1], np.inf, shape)
    if not (lower < upper).all():
        raise InputError("bounds: each lower bound must lie below its upper bound")
    return lower, upper


def _is_ambiguous(bounds: Any) -> bool:
    """Tell whether two pairs make sense both as (lowers, uppers) and as the bounds of two variables."""
    try:
        table = np.array(bounds, np.float64)
    except (TypeError, ValueError):
        return False
    return table.shape == (2, 2) and bool((table[0] < table[1]).all() & (table[:, 0] < table[:, 1]).all())


def parse_bounds(bounds: Any, names: Sequence[str], shape: tuple[int, ...] | None = None) -> tuple[NDArray, NDArray]:
    """Return the lower and the upper limits that a user's `bounds` state, with infinity for an open side.

    Args:
        bounds: A pair (lower, upper), a dictionary {name: (lower, upper)}, or None or False for no bounds. A list of
            lists is read as (lowers, uppers) for an array, and as one pair for each variable for files.
        names: The names of the variables, if they have any.
        shape: The shape of one state in a user's array. None means that the state comes from files.

    Returns:
        Two arrays of that `shape`, or for files of shape (variable,).
    """
    means = [name for name in names if not split_component(name)[1]]
    if shape is None and len(means) < len(names):  # A polynomial's higher components have no bounds.
        sides = np.tile([[-np.inf], [np.inf]], len(names))
        sides[:, np.isin(names, means)] = parse_bounds(bounds, means)
        return sides[0], sides[1]
    is_pairs = shape is None and isinstance(bounds, list) and any(isinstance(pair, list) for pair in bounds)
    if names and _is_ambiguous(bounds) and (is_pairs or shape is not None):
        raise InputError(f"bounds={bounds} could be read in two ways: give {{name: [lower, upper]}} for each variable")
    if is_pairs:
        if len(bounds) != len(names):
            raise InputError(f"bounds={bounds} must have one pair for each of {', '.join(names)}")
        bounds = dict(zip(names, bounds, strict=True))
    shape = (len(names),) if shape is None else shape
    if not isinstance(bounds, Mapping):
        return _sides(bounds, shape)
    if unknown := [str(name) for name in bounds if name not in names]:
        raise InputError(f"bounds names {', '.join(unknown)}, but the variables are {', '.join(names) or 'not named'}")
    sides = np.array([_sides(bounds.get(name), ()) for name in names]).T
    return _sides(sides[:, 0] if len(shape) == 2 else sides, shape)


class Declared(NamedTuple):
    """What a file or a DataArray declares about a variable's values.

    Attributes:
        standard_name: CF's standard name, or an empty text.
        units: The unit, or an empty text.
        valid: The ends of the valid range, with infinity for an open side.
        step: The gap between neighbouring values, if they are packed as integers with an offset.
    """

    standard_name: str = ""
    units: str = ""
    valid: tuple[float, float] = (-np.inf, np.inf)
    step: float = 0.0

    @classmethod
    def from_header(cls, meaning: Meaning, units: str, packing: Packing) -> "Declared":
        """Describe a variable of a netCDF file. A valid range that spans the whole type only describes the storage."""
        ends: Any = np.iinfo(packing.kind) if packing.is_integer else np.finfo(packing.kind)
        codes = np.array([packing.lowest, packing.highest])
        is_open = np.abs(codes - [float(ends.min), float(ends.max)]) <= 2
        if packing.kind.kind == "u" and not is_open[1]:
            is_open[0] = False
        valid = np.where(is_open, [-np.inf, np.inf], codes) * packing.scale + packing.offset
        step = abs(packing.scale) if packing.is_integer and packing.offset else 0.0
        return cls(meaning.standard_name, units, (float(valid.min()), float(valid.max())), step)

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, Any]) -> "Declared":
        """Describe a DataArray. xarray leaves a packed range as integer codes, so only a range of floats is taken."""
        given = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
        lower, upper = given if np.size(given) == 2 else (None, None)
        lower = float(lower) if isinstance(lower, float | np.floating) else -np.inf
        upper = float(upper) if isinstance(upper, float | np.floating) else np.inf
        return cls(str(attributes.get("standard_name", "")), str(attributes.get("units", "")), (lower, upper))


class Limits(NamedTuple):
    """The limits that one variable is found to keep.

    Attributes:
        lower, upper: Its bounds. Each is a number, or for a plain vector an array with one for each entry.
        total: The limit of its sum over a cell's categories.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    total: float = np.inf


def full_scale(units: str, low: float, high: float, standard_name: str = "") -> int | None:
    """Return 1 if some values look like a fraction, 100 if they look like a percentage, and None otherwise.

    Args:
        units: Their declared unit, or an empty text.
        low, high: The least and the greatest of the values.
        standard_name: Their CF standard name, or an empty text.
    """
    stated = share_scale(units)
    if stated == 100:
        return 1 if 0 < high <= 1 + _ROUNDING else 100
    if (units and not stated) or (standard_name and "fraction" not in standard_name):
        return None
    slack = _OVERSHOOT if units else _ROUNDING
    if low >= -slack and high <= 1 + slack:
        return 1
    if low >= -1 and _LEAST_PERCENT < high <= 101:
        return 100
    return None


def _declared_bounds(declared: Declared, low: float, high: float) -> tuple[list[float], list[float]]:
    """List the lower and the upper bounds that follow from the declaration of values from `low` to `high`."""
    lowers, uppers = [declared.valid[0]], [declared.valid[1]]
    name = declared.standard_name
    if not _SIGNED.search(name):
        is_share = re.search("fraction|albedo", name) or (not name and share_scale(declared.units) == 100)
        whole = full_scale(declared.units, low, high) if is_share else None
        lowers += [0.0] if whole or _NEVER_NEGATIVE.search(name) else []
        uppers += [float(whole)] if whole else []
    return lowers, uppers


def _sit_at(bound: float, extremes: NDArray, others: NDArray, by_member: NDArray, declared: Declared) -> bool:
    """Tell whether many values sit exactly at a bound, and none lies beyond it.

    Args:
        bound: The number in question.
        extremes: Each cell's extreme over the members on the bound's side, shape (cell,).
        others: Each cell's extreme on the other side.
        by_member: Each member's extreme over the cells on the bound's side, shape (member,).
        declared: What is declared about the variable.
    """
    tolerance = max(_EXACT * bound, declared.step / 2)
    is_at_bound = np.abs(extremes - bound) <= tolerance
    is_temperature = bool(declared.units) and is_convertible(declared.units, "K")
    if is_temperature or _SIGNED.search(declared.standard_name):  # Its zeros may be walls or land.
        is_at_bound &= extremes != others
    if len(by_member) > 1 and bound and not (is_at_bound & (extremes != others)).any():  # They may be constants.
        return False
    cells = np.count_nonzero(is_at_bound)
    side = np.sign(others.mean() - bound)
    members = np.count_nonzero(side * (by_member - bound) <= tolerance)
    is_many = cells >= _SHARE_AT_BOUND * len(extremes) and max(cells, members) >= _FEWEST_AT_BOUND
    return bool(is_many and members >= min(2, len(by_member)) and (side * (extremes - bound)).min() >= -tolerance)


def _total_of_categories(
    variable: Variable, upper: float, high: float, declared: Declared, fields: Callable[[], Iterable[NDArray]]
) -> float:
    """Return the limit, 1 or 100, of a cell's sum if the categories are fractions of that cell, and else infinity."""
    is_vertical = variable.levels and variable.levels.dim and variable.grid
    is_ratio = share_scale(declared.units or "1")
    is_share = upper in (1, 100) and "fraction" in declared.standard_name
    axes = len(variable.layers) or int(len(variable.dims) == 1 and "cat" in variable.dims[0].lower())
    if not axes or is_vertical or not (is_ratio or is_share) or high > 100 * (1 + _EXACT):
        return np.inf
    whole = upper if upper in (1, 100) else 1.0 if high <= 1 + _EXACT else 100.0
    count = np.prod(variable.mask.shape[:axes])
    step = abs(variable.packing.scale) if variable.packing and variable.packing.is_integer else 0.0
    largest = 0.0
    for values in fields():
        sums = np.nansum(np.where(variable.mask, values, 0), tuple(range(1, 1 + axes)))
        largest = max(largest, float(sums.max()))
        if largest > whole * (1 + _UNDERSHOOT) + count * step / 2:
            return np.inf
    return whole if count > 1 and (is_share or largest >= _NEARLY_FULL * whole) else np.inf


def infer_limits(
    variable: Variable,
    declared: Declared,
    by_cell: tuple[NDArray, NDArray],
    by_member: tuple[NDArray, NDArray],
    fields: Callable[[], Iterable[NDArray]],
) -> Limits:
    """Find the limits that a variable's prior keeps.

    Args:
        variable: The variable.
        declared: What its file declares about it.
        by_cell: The least and the greatest value over the members, each of shape (entry,).
        by_member: The least and the greatest value over the entries, each of shape (member,).
        fields: Yields the members in groups of shape (member, *layers, *cells). It is called only for categories.
    """
    lows, highs = by_cell
    low, high = float(lows.min()), float(highs.max())
    lowers, uppers = _declared_bounds(declared, low, high)
    if low < high:
        lowers += [0.0] if abs(low) <= declared.step and _sit_at(0, lows, highs, by_member[0], declared) else []
        for bound in (0.0, 1.0, 100.0):
            if abs(high - bound) <= _ROUNDING + declared.step and _sit_at(bound, highs, lows, by_member[1], declared):
                uppers.append(bound)
                lowers += [0.0] if bound else []
    slack = _UNDERSHOOT * (high - low) + declared.step
    lower = max([-np.inf, *(one for one in lowers if low >= one - slack)])
    upper = min([np.inf, *(one for one in uppers if high <= one + slack and one > lower)])
    total = _total_of_categories(variable, upper, high, declared, fields) if low >= -slack else np.inf
    return Limits(max(lower, 0.0), min(upper, total), total) if np.isfinite(total) else Limits(lower, upper)


def _limits_by_entry(members: NDArray) -> Limits:
    """Find the bounds of each entry of a vector (member, entry) whose entries are of different kinds."""
    lows, highs = members.min(0), members.max(0)
    at_zero, at_one = (((members == bound).sum(0) >= _FEWEST_AT_BOUND) & (lows < highs) for bound in (0, 1))
    return Limits(np.where(at_zero & (lows == 0), 0, -np.inf), np.where(at_one & (highs == 1), 1, np.inf))


def limits_of_members(state: State, members: NDArray, declared: Mapping[str, Declared]) -> dict[str, Limits]:
    """Find the limits of each variable of an ensemble that is in memory.

    Args:
        state: The description of the members.
        members: The prior, shape (member, state).
        declared: What is declared about the variables, by name. A variable may be left out.
    """
    found = {}
    for variable in [one for one in state.variables if one.size]:
        name = variable.name
        values = members[:, state.slices[name]]
        found[name] = infer_limits(
            variable,
            declared.get(name, Declared()),
            (values.min(0), values.max(0)),
            (values.min(1), values.max(1)),
            lambda name=name: [state.field(members, name)],  # type: ignore[misc]
        )
        if variable.mask.ndim == 1 and found[name] == Limits():
            found[name] = _limits_by_entry(values)
    return found


def combine_limits(now: Limits, initial: Limits, low: Any, high: Any) -> Limits:
    """Add the bounds of a run's initial members to those of a forecast, as far as the forecast obeys them.

    A model that diffuses leaves no value exactly at 0, so the bound would otherwise come and go from cycle to cycle.

    Args:
        now: The limits that were inferred from the forecast.
        initial: The limits that were inferred from the initial members.
        low, high: The forecast's least and greatest values, as numbers or with one value for each entry.
    """
    slack = _UNDERSHOOT * (np.max(high) - np.min(low))
    if not np.ndim(initial.lower):
        low, high = np.min(low), np.max(high)
    lower = np.maximum(now.lower, np.where(low >= initial.lower - slack, initial.lower, -np.inf))
    upper = np.minimum(now.upper, np.where(high <= initial.upper + slack, initial.upper, np.inf))
    return Limits(lower, upper, now.total)


def apply_limits(state: State, limits: Mapping[str, Limits], stated: Any) -> State:
    """Give the limits to the variables for which the user's `bounds` say nothing.

    Args:
        state: The state, with the stated bounds.
        limits: The inferred limits by variable.
        stated: The user's `bounds`. None states nothing, a dictionary states the bounds of its variables, and any
            other value, False among them, states those of all variables.
    """
    ruled = {name for rule in state.constraints for name in rule.needs}
    variables = []
    sums = []
    for variable in state.variables:
        own = limits.get(variable.name, Limits())
        is_unnamed = isinstance(stated, Mapping) and variable.name not in (*stated, "state")
        is_free = (stated is None or is_unnamed) and not variable.is_bounded
        if is_free and (np.isfinite(own.lower).any() or np.isfinite(own.upper).any()):
            lower, upper = (side if np.ndim(side) else float(side) for side in own[:2])
            variable = replace(variable, bounds=(lower, upper))
        if np.isfinite(own.total) and variable.name not in ruled and np.all(variable.bounds[0] == 0):
            sums.append(SumLimit([variable.name], own.total, None if variable.layers else variable.dims[0]))
        variables.append(variable)
    if not sums and all(new is old for new, old in zip(variables, state.variables, strict=True)):
        return state
    return replace(state, variables=tuple(variables), constraints=(*state.constraints, *sums))


def log_limits(stated: State, inferred: State) -> None:
    """Log one line for each limit that the `inferred` state has, and that the `stated` one lacks."""
    advice = "as its prior is. bounds= states others, and bounds=false none"
    for before, after in zip(stated.variables, inferred.variables, strict=True):
        if after.is_bounded and not before.is_bounded:
            lower, upper = np.max(after.bounds[0]), np.min(after.bounds[1])
            where = " in some entries" if np.ndim(after.bounds[0]) else ""
            _log.info("%s is kept within [%g, %g]%s, %s.", after.name, lower, upper, where, advice)
    for rule in inferred.constraints[len(stated.constraints) :]:
        _log.info("Over each cell's categories, the analysis keeps the %s, as the prior does.", rule.label)


def infer_bounds(state: State, members: NDArray, stated: Any, attributes: Mapping[Any, Any]) -> State:
    """Return the state of an array with the limits that its members keep, where the user states none.

    Args:
        state: The array's state.
        members: The prior, shape (member, state).
        stated: The user's `bounds`, as for `apply_limits`.
        attributes: The attributes of the DataArray that holds the prior, or an empty dictionary.
    """
    declared = dict.fromkeys(state.names, Declared.from_attributes(attributes))
    inferred = apply_limits(state, limits_of_members(state, members, declared), stated)
    log_limits(state, inferred)
    return inferred
