"""This module computes an ensemble's CRPS, RMSE, spread and rank histogram.

`score_states` scores it against a truth, and `score_observations` against observations, allowing for their errors.
Single analyses and cycled runs all use these, so their scores can be compared. The CRPS is the continuous ranked
probability score, which has the variable's unit and is better when lower.
"""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.arrays import chunks, member_moments, without_float_warnings

__all__ = [
    "FAULTS",
    "KINDS",
    "QUANTILES",
    "STAGES",
    "Score",
    "Scores",
    "add_total",
    "crps",
    "dress_forecast",
    "pool_scores",
    "score_observations",
    "score_states",
]

STAGES = "forecast", "analysis"
FAULTS = "failed_model", "failed_analysis", "failed_finetune", "failed_innovation_fit", "failed_covariance_fit"
# The kinds of score in a run's results. The last three describe the ensemble mean and the truth as time series.
KINDS = "crps", "rmse", "spread", "std", "truth_std", "covariance"

_VALUES_PER_PASS = 2**22
# A member this close to the truth, as a share of it, ties with it.
_ROUNDING = 1e-12

# One forecast is scored as this many quantiles of a Gaussian.
QUANTILES = 32
_SHAPE = np.array([[NormalDist().inv_cdf((index + 0.5) / QUANTILES)] for index in range(QUANTILES)])
_SHAPE /= _SHAPE.std(ddof=1)


class Score(NamedTuple):
    """The scores of an ensemble over a set of state entries or observations.

    Each field has the shape (replicate,), except `ranks`.

    Attributes:
        count: The number of entries or observations that were scored.
        crps: The mean CRPS. Against observations, it is that of the members with random errors added, as that is what
            they predict y to be.
        rmse: The root mean square error of the ensemble mean.
        spread: The root of the members' mean variance.
        error: The RMS of the standard deviations of the observations' errors. It is 0 against a truth.
        ranks: How often the target had each rank among the members, shape (replicate, member + 1).
    """

    count: NDArray  # type: ignore[assignment]
    crps: NDArray
    rmse: NDArray
    spread: NDArray
    error: NDArray
    ranks: NDArray

    def plain(self) -> dict[str, Any]:
        """Return the first replicate's scores as plain values, with `net_rmse` in place of `error`.

        `net_rmse` is √(rmse² − error²), or 0 if the errors are larger. It estimates the RMSE against the truth.
        """
        own = {name: values[0].tolist() for name, values in self._asdict().items()}
        error = own.pop("error")
        return own | {"net_rmse": max(0.0, own["rmse"] ** 2 - error**2) ** 0.5}

    @classmethod
    def of_plain(cls, plain: dict[str, Any]) -> "Score":
        """Rebuild the scores of one replicate from the dictionary that `plain` returns."""
        error = max(0.0, plain["rmse"] ** 2 - plain["net_rmse"] ** 2) ** 0.5
        return cls(*(np.array([plain.get(name, error)]) for name in cls._fields))


# Scores are keyed by stage, and then by variable or observed quantity.
Scores = dict[str, dict[str, Score]]


def _ranks(ensemble: NDArray, target: NDArray, ties: Streams) -> NDArray:
    """Return the rank of the target (replicate, n) among the members (replicate, member, n).

    Ties are broken at random, so a variable that all members get right has a flat histogram.
    """
    gaps = ensemble - target[:, None]
    tolerance = _ROUNDING * np.abs(target[:, None])
    lowest = (gaps < -tolerance).sum(1)
    highest = (gaps <= tolerance).sum(1)
    if (lowest == highest).all():
        return lowest
    each = zip(ties.generators, lowest, highest, strict=True)
    return np.stack([rng.integers(low, high, endpoint=True) for rng, low, high in each])


def _terms(ensemble: NDArray, noisy: NDArray, target: NDArray, ties: Streams) -> NDArray:
    """Return each entry's CRPS, squared error, variance and rank, shape (4, replicate, n).

    Args:
        ensemble: The members (replicate, member, n), which give the error and the variance.
        noisy: The members with any observation errors added, which give the CRPS and the rank.
        target: The truth or the observed values, shape (replicate, n).
        ties: The random streams that break ties in the ranks.
    """
    mean, variance = member_moments(ensemble)
    return np.stack([crps(noisy, target, 1), np.square(mean - target), variance, _ranks(noisy, target, ties)])


def _score(terms: NDArray, members: int, error: float = 0.0) -> Score:
    """Reduce the result of `_terms` over its entries. `error` is the RMS of the observations' standard errors."""
    mean_crps, square, variance = terms[:3].mean(2)
    _, replicates, count = terms.shape
    bins = terms[3].astype(np.int64) + (members + 1) * np.arange(replicates)[:, None]
    ranks = np.bincount(bins.ravel(), minlength=replicates * (members + 1)).reshape(replicates, -1)
    counts = np.full(replicates, count)
    return Score(counts, mean_crps, np.sqrt(square), np.sqrt(variance), np.full(replicates, error), ranks)


@without_float_warnings
def score_states(ensemble: NDArray, truth: NDArray, parts: Mapping[str, slice], ties: Streams) -> dict[str, Score]:
    """Score an ensemble against the truth, and return the scores of each named part of the state.

    Args:
        ensemble: The members, shape (replicate, member, n).
        truth: The true state, shape (replicate, n).
        parts: The slice of the n entries that belongs to each name.
        ties: The random streams that break ties in the ranks.
    """
    replicates, members, size = ensemble.shape
    passes = chunks(size, _VALUES_PER_PASS // (replicates * members))
    terms = np.concatenate([_terms(ensemble[..., one], ensemble[..., one], truth[:, one], ties) for one in passes], 2)
    return {name: _score(terms[..., part], members) for name, part in parts.items()}


@without_float_warnings
def score_observations(
    predict: Callable[[ObservationSet], NDArray],
    members: int,
    observation: ObservationSet,
    streams: Streams,
    counted: NDArray | None = None,
) -> dict[str, Score]:
    """Score an ensemble against observations, and return the scores of each observed quantity.

    All stages and filters meet the same random draws of the errors, whichever observations are counted for them.

    Args:
        predict: A function that returns the ensemble's H(x), shape (replicate, member, p), for any p of the
            observations. It is called on one batch at a time, to limit the memory.
        members: The number of members that `predict` returns.
        observation: The observations, with the distribution of their errors.
        streams: The random streams for the errors that are added to the members, and for ties in the ranks.
        counted: A boolean for each observation that says whether it enters the scores. None counts all.
    """
    if not observation.count:
        return {}
    noise = streams.child()
    parts = []
    for rows in np.array_split(np.arange(observation.count), 1 + observation.count * members // _VALUES_PER_PASS):
        own = observation.take(rows)
        predicted = predict(own)
        noisy = predicted + own.error.sample(noise, members, len(rows)) - own.error.mean
        parts.append(_terms(predicted, noisy, own.values - own.error.mean, streams.child("ties")))
    terms = np.concatenate(parts, 2)
    variances = np.broadcast_to(observation.error.deviations, observation.count) ** 2
    scores = {}
    for name, rows in observation.by_quantity().items():
        rows = rows if counted is None else rows[counted[rows]]
        if len(rows):
            scores[name] = _score(terms[..., rows], members, np.sqrt(variances[rows].mean()))
    return scores


@without_float_warnings
def pool_scores(counts: NDArray, scores: NDArray, axis: int) -> NDArray:
    """Combine the scores of several sets of entries into the scores of their union.

    The CRPS is averaged with the counts as weights. The other scores are roots of mean squares, so their squares are
    averaged. A set with no entry holds NaN, and is ignored.

    Args:
        counts: The number of entries in each set.
        scores: The scores, with the shape of `counts` and one more axis at the end. The CRPS comes first on that axis.
        axis: The axis along which the sets lie, counted from the front.
    """
    powers = np.r_[1, np.full(scores.shape[-1] - 1, 2)]
    weights = np.nan_to_num(counts)[..., None]
    sums = np.where(weights > 0, weights * scores**powers, 0).sum(axis)
    return (sums / weights.sum(axis)) ** (1 / powers)


def add_total(scores: dict[str, Score]) -> dict[str, Score]:
    """Return the scores of some quantities with one more entry, `state`, which pools them all."""
    if not scores:
        return scores
    counts, *means, ranks = (np.stack(field) for field in zip(*scores.values(), strict=True))
    mean_crps, rmse, spread, error = pool_scores(counts, np.stack(means, -1), 0).T
    return scores | {"state": Score(counts.sum(0), mean_crps, rmse, spread, error, ranks.sum(0))}


def dress_forecast(forecast: NDArray, spread: NDArray | None) -> NDArray:
    """Turn one forecast and its spread into an ensemble that can be scored, made of quantiles of a Gaussian.

    Args:
        forecast: One forecast, shape (*, 1, state); or an ensemble, if there is no `spread`.
        spread: The standard deviation of the forecast's error, shape (*, state), or None.

    Returns:
        An ensemble of shape (*, `QUANTILES`, state); or `forecast` as it is, if `spread` is None.
    """
    return forecast if spread is None else forecast + spread[..., None, :] * _SHAPE


def crps(ensemble: NDArray, truth: NDArray, axis: int = -1) -> NDArray:
    """Return the ensemble's continuous ranked probability score, mean|e_m − truth| − ½ mean|e_m − e_n|.

    That is twice the mean pinball loss of the sorted members as quantiles, which needs no M × M array. It is written
    out here because importing the package scoringrules compiles for three seconds.

    Args:
        ensemble: The members e_m.
        truth: The verifying values. They have the ensemble's shape without the members' axis, and so has the result.
        axis: The axis of the members.
    """
    errors = np.sort(np.moveaxis(ensemble, axis, -1), -1) - np.asarray(truth)[..., None]
    levels = (np.arange(errors.shape[-1]) + 0.5) / errors.shape[-1]
    return np.asarray(2 * (errors * ((errors > 0) - levels)).mean(-1))
