"""90% BCa bootstrap intervals over replicates that come in dependent groups."""

import warnings
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import stats

__all__ = ["Interval", "mean_interval", "ratio_interval"]

_FEWEST_GROUPS = 4


class Interval(TypedDict):
    """An estimate and its limits. None marks what is undefined."""

    mean: float | None
    low: float | None
    high: float | None


def _limits(numerator: NDArray, denominator: NDArray) -> list[float]:
    def ratio(rows: NDArray, axis: int) -> NDArray:
        return numerator[rows].sum(axis) / denominator[rows].sum(axis)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Equal values have no BCa interval; they get one of zero width.
        interval = stats.bootstrap(
            (np.arange(len(numerator)),),
            ratio,
            n_resamples=999,
            batch=max(1, 2**20 // len(numerator)),
            confidence_level=0.9,
            method="BCa",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return [float(limit) for limit in interval if np.isfinite(limit)]


def ratio_interval(numerator: NDArray, denominator: NDArray, groups: NDArray) -> Interval:
    """Σ numerator / Σ denominator over replicates, each array of shape (replicate,). NaN rows are left out.

    Runs that share a climatology are dependent, so whole groups are resampled. A bootstrap of few groups is
    often too narrow, so single runs are resampled too, and the interval spans both.
    """
    usable = np.isfinite(numerator) & np.isfinite(denominator)
    numerator, denominator = numerator[usable], denominator[usable]
    if not denominator.sum():
        return {"mean": None, "low": None, "high": None}
    estimate = float(numerator.sum() / denominator.sum())
    if len(numerator) < 2:
        return {"mean": estimate, "low": None, "high": None}
    limits = [estimate, *_limits(numerator, denominator)]
    labels, group = np.unique(groups[usable], return_inverse=True)
    if _FEWEST_GROUPS <= len(labels) < len(group):
        limits += _limits(np.bincount(group, numerator), np.bincount(group, denominator))
    return {"mean": estimate, "low": min(limits), "high": max(limits)}


def mean_interval(values: NDArray, groups: NDArray) -> Interval:
    """The mean over replicates, as in `ratio_interval`."""
    return ratio_interval(values, np.ones_like(values), groups)
