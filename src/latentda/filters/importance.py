"""Importance weights: tempering and stratified resampling."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from latentda.filters.solvers.transform import anomalies, eigh
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams

__all__ = ["likelihood_weights", "resample"]

_BISECTIONS = 20
_LOWEST_LOG_POWER = -30.0


def likelihood_weights(
    states: NDArray, observation: ObservationSet, least: float
) -> tuple[NDArray, dict[str, NDArray]]:
    """Weights (replicate, candidate) ∝ p(y | x)^β, with the largest β ≤ 1 that leaves `least` effective samples.

    The diagnostics are β and the effective sample size 1 / Σ w² at β = 1. If no candidate can have produced
    the observations, the weights are equal and the analysis counts as failed.
    """
    log_likelihood = observation.error.log_density(observation.innovations(states))
    possible = (log_likelihood > -np.inf) & np.isfinite(states).all(-1)
    hopeless = ~possible.any(1)
    log_likelihood = np.where(possible, np.nan_to_num(log_likelihood), -np.inf)
    log_likelihood[hopeless] = 0

    def weigh(log_power: NDArray) -> tuple[NDArray, NDArray]:
        weights = special.softmax(np.exp(log_power)[:, None] * log_likelihood, 1)
        return weights, 1 / np.square(weights).sum(1)

    log_power = np.zeros(len(states))
    weights, effective = weigh(log_power)
    if (effective < least).any():
        high = log_power
        log_power = np.where(effective < least, _LOWEST_LOG_POWER, high)
        for _ in range(_BISECTIONS):
            middle = (log_power + high) / 2
            enough = weigh(middle)[1] >= least
            log_power = np.where(enough, middle, log_power)
            high = np.where(enough, high, middle)
        weights, _ = weigh(log_power)
    return weights, {"effective_sample_size": effective, "tempering": np.exp(log_power), "failed_analysis": hopeless}


def resample(points: NDArray, weights: NDArray, count: int, streams: Streams) -> NDArray:
    """Indices (replicate, count) by stratified resampling, in order along the points' leading axis.

    `points` is (replicate, candidate, dimension). Ordering makes each stratum a patch of neighbours.
    """
    spread = anomalies(points)
    if points.shape[-1] <= points.shape[-2]:
        position = spread @ eigh(spread.mT @ spread)[1][..., -1:]
    else:
        position = eigh(spread @ spread.mT)[1][..., -1:]
    order = position[..., 0].argsort(1, kind="stable")
    cumulative = np.take_along_axis(weights, order, 1).cumsum(1)
    levels = (np.arange(count) + streams.uniform(count)) / count * cumulative[:, -1:]
    ranks = np.stack([own.searchsorted(wanted, "right") for own, wanted in zip(cumulative, levels, strict=True)])
    return np.take_along_axis(order, ranks.clip(max=points.shape[1] - 1), 1)
