"""Bounds as users write them, and whether a variable is a share of a whole."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.units import share_scale

__all__ = ["full_scale", "parse_bounds"]

_ROUNDING = 0.01
# A declared fraction may have been overshot by an analysis with no bounds.
_OVERSHOOT = 0.5
_LEAST_PERCENT = 20


def _pair(pair: Any) -> list[float] | None:
    if pair is None:
        return [-math.inf, math.inf]
    if not isinstance(pair, list) or len(pair) != 2 or not all(side is None or isinstance(side, Real) for side in pair):
        return None
    lower, upper = -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
    return [lower, upper] if lower < upper else None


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
    limits = [_pair(pair) for pair in pairs]
    if None in limits:
        raise InputError(
            f"{key}={bounds}: must be [low,high] with low < high, null for an open side, or {{name:[low,high]}}"
        )
    return np.array(limits, np.float64).T


def full_scale(units: str, low: float, high: float, standard_name: str = "") -> int | None:
    """1 for what looks like a fraction, 100 for a percentage, and None for anything else."""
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
