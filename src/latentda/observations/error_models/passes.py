"""Solve jointly for errors that are not Gaussian, by expectation propagation (Minka 2001).

Each observation is replaced by the Gaussian one that does the same to the analysis of all the others. That analysis
depends on their replacements, so this goes in passes. Only H(x) takes part, and the state is updated once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.error_models.base import LeftOut
from latentda.observations.error_models.equivalent import Equivalent, of_huber

__all__ = ["HUBER_THRESHOLD", "Equivalents", "Solved", "in_passes", "robust_start"]

_MOST_PASSES = 8
# In deviations of a residual: the RMS change of the residuals at which they have settled, and the change of one row's
# beyond which its equivalent is cautious.
_SETTLED = 0.04
_MOVING = 0.25
HUBER_THRESHOLD = 1.345

# From the residuals, their variances s² and which rows to be cautious of, each (replicate, p).
Equivalents = Callable[[NDArray, NDArray, Any], Equivalent]


class Solved(NamedTuple):
    """`equivalent` is relative to the forecast. The others are the last pass's residuals and their s²."""

    equivalent: Equivalent
    residuals: NDArray
    spread: NDArray


def robust_start(innovations: NDArray, spread: NDArray) -> Solved:
    """Huber's weights against the forecast. Rows that share a surprise all get the same, and so still agree."""
    return Solved(of_huber(innovations, spread, HUBER_THRESHOLD, 1.0), innovations, spread)


def in_passes(
    innovations: NDArray, start: Solved, equivalents: Equivalents, leave_out: Callable[[NDArray, NDArray], LeftOut]
) -> Solved:
    """For mean innovations (replicate, p). A replicate that has settled stays as it is while the others go on."""
    solved = start
    is_active = np.ones((len(innovations), 1), bool)
    for index in range(_MOST_PASSES):
        shift, spread, _ = leave_out(solved.equivalent.innovation, solved.equivalent.precision)
        residuals = innovations - shift
        deviations = np.sqrt(1 / solved.equivalent.precision.mean(1, keepdims=True) + spread)
        change = (np.abs(residuals - solved.residuals) + np.abs(np.sqrt(spread) - np.sqrt(solved.spread))) / deviations
        found = equivalents(residuals, spread, change > _MOVING)
        found = found._replace(innovation=found.innovation + shift)
        if index >= _MOST_PASSES // 2:  # What has not settled by now swings to and fro.
            found = found.towards(solved.equivalent, 0.5)
        solved = Solved(
            found.where(is_active, solved.equivalent),
            np.where(is_active, residuals, solved.residuals),
            np.where(is_active, spread, solved.spread),
        )
        is_moving = np.sqrt(np.square(change).mean(1, keepdims=True)) > _SETTLED
        is_active &= is_moving | (index == 0 and innovations.shape[1] > 1)
        if not is_active.any():
            break
    return solved
