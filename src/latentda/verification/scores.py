"""Scores of ensembles against a truth."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

__all__ = ["QUANTILES", "crps", "dressed", "rank_histogram", "series_scores"]


QUANTILES = 32
_SHAPE = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)[:, None]
_SHAPE /= _SHAPE.std(ddof=1)


def dressed(forecast: NDArray, spread: NDArray | None) -> NDArray:
    """One forecast (*, 1, state) as the quantiles of a Gaussian of this spread (*, state).

    An ensemble stays as it is.
    """
    return forecast if spread is None else forecast + spread[..., None, :] * _SHAPE


def crps(ensemble: NDArray, truth: NDArray, axis: int = -1) -> NDArray:
    """mean|e_m − truth| − ½ mean|e_m − e_n|, with the members on `axis`.

    That is twice the mean pinball loss of the sorted members as quantiles, which needs no M × M array. It is written
    out because importing scoringrules compiles for three seconds.
    """
    errors = np.sort(np.moveaxis(ensemble, axis, -1), -1) - np.asarray(truth)[..., None]
    levels = (np.arange(errors.shape[-1]) + 0.5) / errors.shape[-1]
    return np.asarray(2 * (errors * ((errors > 0) - levels)).mean(-1))


def _signal(series: NDArray) -> NDArray:
    """Departures from the time mean, and exactly 0 for a series that is constant but for rounding."""
    departures = series - series.mean(-2, keepdims=True)
    return departures * (np.ptp(series, -2, keepdims=True) > 1e-11 * np.abs(series[..., :1, :]))


def series_scores(ensemble: NDArray, truth: NDArray) -> dict[str, NDArray]:
    """Time-mean scores (*) of ensembles (*, time, member, component) against truths (*, time, component).

    For one component, RMSE and spread are roots of time means, as a Taylor diagram needs. For several they
    are time means of roots, the convention of the published Lorenz scores. `std` and `truth_std` are the
    deviations over time of the ensemble mean and of the truth, and `covariance` is theirs.
    """
    mean, both = ensemble.mean(-2), (-2, -1)
    signal, truth_signal = _signal(mean), _signal(truth)

    def root(squares: NDArray) -> NDArray:
        return np.sqrt(squares.mean(-1 if truth.shape[-1] > 1 else -2)).mean(-1)

    return {
        "crps": crps(ensemble, truth, axis=-2).mean(both),
        "rmse": root((mean - truth) ** 2),
        "spread": root(ensemble.var(-2, ddof=1)),
        "std": np.sqrt((signal**2).mean(both)),
        "truth_std": np.sqrt((truth_signal**2).mean(both)),
        "covariance": (signal * truth_signal).mean(both),
    }


def rank_histogram(ensemble: NDArray, truth: NDArray, rng: np.random.Generator) -> NDArray:
    """Counts (member + 1,) of the truth's rank, for arrays shaped as in `series_scores`.

    Ties within rounding fall at random, so a variable that all members get right looks flat.
    """
    gap = ensemble - truth[..., None, :]
    tolerance = 1e-12 * np.abs(truth[..., None, :])
    ranks = rng.integers((gap < -tolerance).sum(-2), (gap <= tolerance).sum(-2), endpoint=True)
    return np.bincount(ranks.ravel(), minlength=ensemble.shape[-2] + 1)
