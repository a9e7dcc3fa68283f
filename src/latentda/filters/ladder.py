"""Half-widths a factor of √2 apart, and what the residuals so far say of each step between them.

Where the forecast is far better than the observations, residuals tell half-widths apart only slowly, and one that is
too long loses the truth. So the choice leaves a usual rung only as far as the gain exceeds its own noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

__all__ = ["RUNGS", "Ladder"]

# In grid spacings.
RUNGS = 2 ** (np.arange(-1, 25) / 2)
_FADING = 0.999
# The usual half-width over the root of the members. On a plane it takes in far more cells than on a line.
_USUAL_ON_LINE = 2.3
_USUAL_ON_PLANE = 1.5
# The standard errors that a step up must gain, and a step down.
_ERRORS_UP = 1.5
_ERRORS_DOWN = 0.7

# Of a row's share in a loss. An ensemble with hardly any spread gives differences that are tiny, and all of one sign.
_LEAST_NOISE = 0.03


@dataclass
class Ladder:
    """`losses` and `variances` are of each step up, shape (rung − 1,)."""

    rung: int
    losses: NDArray
    variances: NDArray

    @staticmethod
    def usual(members: int, is_line: bool, allowed: range) -> int:
        """More members carry a longer half-width."""
        spacings = (_USUAL_ON_LINE if is_line else _USUAL_ON_PLANE) * math.sqrt(members)
        nearest = np.abs(np.log(RUNGS / spacings)).argmin()
        return int(np.clip(nearest, allowed[0], allowed[-1]))

    @classmethod
    def of(cls, stored: NDArray | None, usual: int, allowed: range) -> "Ladder":
        """From a memory's array, of one replicate."""
        if stored is None or np.isnan(stored[0, 0]):
            return cls(usual, *np.zeros((2, len(RUNGS) - 1)))
        return cls(int(np.clip(stored[0, 0], allowed[0], allowed[-1])), *np.split(_FADING * stored[0, 1:], 2))

    def array(self) -> NDArray:
        return np.r_[self.rung, self.losses, self.variances][None]

    def _take_in(self, step: int, squares: Callable[[int], NDArray]) -> float:
        """Each analysis counts as its rows do, whatever the size of its errors. Returns the step's loss so far."""
        lower = squares(step)
        upper = squares(step + 1)
        excess = np.nan_to_num((upper - lower) / (upper + lower).mean())
        self.losses[step] += excess.sum()
        self.variances[step] += len(excess) * (excess.var() + _LEAST_NOISE**2)
        return self.losses[step]

    def climb(self, squares: Callable[[int], NDArray], usual: int, allowed: range) -> None:
        """Take in one analysis's squared residuals by rung, as far as they may matter, and choose."""
        patience = 1 if self.variances.any() else 2
        low = high = self.rung
        doubt = np.where(np.arange(len(self.losses)) < usual, -_ERRORS_DOWN, _ERRORS_UP)
        while high < allowed[-1]:
            high += 1
            if self._take_in(high - 1, squares) + doubt[high - 1] * np.sqrt(self.variances[high - 1]) >= 0:
                break
        # Long half-widths differ little, so a first search goes on past a step down that gains nothing.
        misses = 0
        while low > allowed[0] and misses < patience:
            low -= 1
            misses += self._take_in(low, squares) <= 0
        costs = np.r_[0, np.cumsum(self.losses + doubt * np.sqrt(self.variances))][low : high + 1]
        ties = np.flatnonzero(costs == costs.min()) + low
        self.rung = int(ties[np.abs(ties - self.rung).argmin()])
