"""Quality control: which observations the prior shows to be wrong."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError, number, settings

__all__ = ["QualityControl", "Verdict"]

_GROSS_DEVIATIONS = 8.0
# An ensemble is often too sure of itself, so this share of the field's variation from place to place is added.
_SHARE_OF_VARIABILITY = 0.25
_ABSURD_DEVIATIONS = 1000.0
# Its own error may carry a good observation this far beyond a bound.
_NOISE_DEVIATIONS = 5.0
_FILL_VALUES = (99, 999, 9999, 99_999, 999_999, 32_767, 32_768, 888_888)
_HUGE = 1e19


class Verdict(NamedTuple):
    """Masks of the rejected observations, and a factor on the error of each; all of shape (p,).

    Attributes:
        impossible: The `gross` values that no forecast could make right: those beyond the bounds, and fill values.
    """

    gross: NDArray[np.bool_]
    outlier: NDArray[np.bool_]
    factor: NDArray[np.float64]
    impossible: NDArray[np.bool_]

    @property
    def suspect(self) -> NDArray[np.bool_]:
        return self.gross | self.outlier


@settings
class QualityControl:
    """With d the innovation, σ the error, s the ensemble's spread, and c the field's deviation from place to place:

    A value is gross if it lies 8σ beyond what the quantity can be. Unless it lies between two bounds, it also is if
    |d| > 8 √(σ² + s² + (c/4)²) and it would move the ensemble by more than s. So a collapsed ensemble rejects no good
    data. It is an outlier if |d| > sigma · √(σ² + s²). A row is kept all the same if its neighbours' median
    innovation is half of d or more, and the rest of d passes; or if three neighbouring sites agree on the surprise.

    Attributes:
        gross: Reject what is impossible, or absurdly far from the prior; see docs/observations.md#quality-control.
        sigma: Also reject what lies this many expected deviations from the prior. 3 is usual.
        inflate: Keep such an outlier, with its error enlarged until it just passes that test.
    """

    gross: bool = True
    sigma: Annotated[float, number(0.1, 1000)] | None = None
    inflate: bool = False

    def __post_init__(self) -> None:
        if self.inflate and self.sigma is None:
            raise InputError("inflate needs sigma, which says what an outlier is")

    def judge(
        self,
        values: NDArray,
        errors: NDArray,
        mean: NDArray,
        spread: NDArray,
        possible: tuple[NDArray | float, NDArray | float],
        variability: float,
    ) -> Verdict:
        """Judge observations (p,) of one quantity, by the prior's mean and spread there and by its `possible` range."""
        lower, upper = possible
        misfit = np.abs(values - mean)
        expected = np.hypot(errors, spread)
        beyond = np.maximum(lower - values, values - upper)
        deviations = misfit / np.hypot(expected, _SHARE_OF_VARIABILITY * variability)
        is_harmful = (misfit * spread > expected**2) | (deviations > _ABSURD_DEVIATIONS)
        # Members that all but sit on a bound say nothing of how far from it the truth may be.
        on_bound = np.minimum(mean - lower, upper - mean) <= spread
        is_possible = beyond <= _NOISE_DEVIATIONS * errors
        excused = is_possible & (np.isfinite(upper - lower) | (on_bound & (deviations <= _ABSURD_DEVIATIONS)))
        is_beyond = beyond > _GROSS_DEVIATIONS * errors
        gross = self.gross & (is_beyond | ((deviations > _GROSS_DEVIATIONS) & is_harmful & ~excused))
        is_fill = np.isin(np.floor(np.abs(values)), _FILL_VALUES) | (np.abs(values) >= _HUGE)
        outlier = ~gross & (misfit > (self.sigma or np.inf) * expected)
        factor = np.ones(len(values))
        if self.inflate and self.sigma:
            factor[outlier] = np.sqrt((misfit[outlier] / self.sigma) ** 2 - spread[outlier] ** 2) / errors[outlier]
        return Verdict(gross, outlier & (not self.inflate), factor, gross & (is_beyond | is_fill))
