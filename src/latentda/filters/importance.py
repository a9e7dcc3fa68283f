"""Importance weights: tempering and stratified resampling."""

import torch
from torch import Tensor

from latentda.filters.solvers.transform import anomalies, eigh
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams

__all__ = ["likelihood_weights", "resample"]

_BISECTIONS = 20
_LOWEST_LOG_POWER = -30.0


def likelihood_weights(states: Tensor, observation: ObservationSet, least: float) -> tuple[Tensor, dict[str, Tensor]]:
    """Weights (replicate, candidate) ∝ p(y | x)^β, with the largest β ≤ 1 that leaves `least` effective samples.

    The diagnostics are β and the effective sample size 1 / Σ w² at β = 1. If no candidate can have produced
    the observations, the weights are equal and the analysis counts as failed.
    """
    log_likelihood = observation.error.log_density(observation.innovations(states))
    possible = (log_likelihood > -torch.inf) & states.isfinite().all(-1)
    hopeless = ~possible.any(1)
    log_likelihood = log_likelihood.nan_to_num().masked_fill(~possible, -torch.inf).masked_fill(hopeless[:, None], 0)

    def weigh(log_power: Tensor) -> tuple[Tensor, Tensor]:
        weights = (log_power.exp()[:, None] * log_likelihood).softmax(1)
        return weights, 1 / weights.square().sum(1)

    log_power = states.new_zeros(len(states))
    weights, effective = weigh(log_power)
    if (effective < least).any():
        low, high = torch.where(effective < least, _LOWEST_LOG_POWER, log_power), log_power
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            enough = weigh(middle)[1] >= least
            low, high = torch.where(enough, middle, low), torch.where(enough, high, middle)
        log_power, weights = low, weigh(low)[0]
    return weights, {"effective_sample_size": effective, "tempering": log_power.exp(), "failed_analysis": hopeless}


def resample(points: Tensor, weights: Tensor, count: int, streams: Streams) -> Tensor:
    """Indices (replicate, count) by stratified resampling, in order along the points' leading axis.

    `points` is (replicate, candidate, dimension). Ordering makes each stratum a patch of neighbours.
    """
    spread = anomalies(points)
    if points.shape[-1] <= points.shape[-2]:
        position = spread @ eigh(spread.mT @ spread)[1][..., -1:]
    else:
        position = eigh(spread @ spread.mT)[1][..., -1:]
    order = position[..., 0].argsort(dim=1, stable=True)
    cumulative = weights.gather(1, order).cumsum(1)
    levels = (torch.arange(count) + streams.uniform(count)) / count * cumulative[:, -1:]
    ranks = torch.searchsorted(cumulative, levels, right=True).clamp(max=points.shape[1] - 1)
    return order.gather(1, ranks)
