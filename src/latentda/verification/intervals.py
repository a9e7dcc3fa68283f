"""90% intervals over replicates that may come in dependent groups."""

import warnings
from functools import lru_cache
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import stats

__all__ = ["Interval", "mean_interval", "ratio_interval"]

_LEVEL = 0.9
_KEPT_LIMITS = 2048


class Interval(TypedDict):
    """An estimate and its limits. None marks what is undefined."""

    mean: float | None
    low: float | None
    high: float | None


@lru_cache(_KEPT_LIMITS)  # The jobs of a sweep have the same baselines, which make most of their intervals.
def _bootstrap_limits(numerators: tuple[float, ...], denominators: tuple[float, ...]) -> tuple[float, ...]:
    numerator = np.array(numerators)
    denominator = np.array(denominators)

    def ratio(rows: NDArray, axis: int) -> NDArray:
        return numerator[rows].sum(axis) / denominator[rows].sum(axis)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Equal values have no BCa interval; they get one of zero width.
        interval = stats.bootstrap(
            (np.arange(len(numerator)),),
            ratio,
            n_resamples=999,
            batch=max(1, 2**20 // len(numerator)),
            confidence_level=_LEVEL,
            method="BCa",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return tuple(float(limit) for limit in interval if np.isfinite(limit))


def _student_limits(numerator: NDArray, denominator: NDArray) -> list[float]:
    """r ± t se for the ratio r of the sums, with the standard error of Σ (numerator − r · denominator)."""
    count = len(numerator)
    ratio = numerator.sum() / denominator.sum()
    error = np.sqrt(count * np.var(numerator - ratio * denominator, ddof=1)) / abs(denominator.sum())
    half_width = stats.t.ppf((1 + _LEVEL) / 2, count - 1) * error
    return [float(ratio - half_width), float(ratio + half_width)]


def ratio_interval(numerator: NDArray, denominator: NDArray, groups: NDArray) -> Interval:
    """Σ numerator / Σ denominator over replicates, each array of shape (replicate,). NaN rows are left out.

    The interval spans two. A BCa bootstrap of the replicates follows skewed scores. Student's t on the groups' sums
    allows for runs that share a climatology, and for having few of them. With one group, it is on the replicates.
    """
    usable = np.isfinite(numerator) & np.isfinite(denominator)
    numerator = numerator[usable]
    denominator = denominator[usable]
    if not denominator.sum():
        return {"mean": None, "low": None, "high": None}
    estimate = float(numerator.sum() / denominator.sum())
    if np.count_nonzero(denominator) < 2:
        return {"mean": estimate, "low": None, "high": None}
    labels, group = np.unique(groups[usable], return_inverse=True)
    group = group if len(labels) > 1 else np.arange(len(group))
    limits = _student_limits(np.bincount(group, numerator), np.bincount(group, denominator))
    limits += _bootstrap_limits(tuple(numerator.tolist()), tuple(denominator.tolist()))
    return {"mean": estimate, "low": min(limits), "high": max(limits)}


def mean_interval(values: NDArray, groups: NDArray) -> Interval:
    """The mean over replicates, as in `ratio_interval`."""
    return ratio_interval(values, np.ones_like(values), groups)
