"""Adaptive inflation: a factor λ on the forecast's covariance, learnt from the innovations as the filter cycles.

Along an axis k of the whitened observations, the mean innovation d_k has the variance v_k = 1 + λ s_k². The log
likelihood of ln λ then has the slope ½ Σ a_k (d_k² / v_k − 1) and the information ½ Σ a_k², with a_k = λ s_k² / v_k.
Each analysis takes one damped step of Fisher scoring.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.filters.localisation import Localisation
from latentda.filters.solvers.local import LocalUpdate, Solving
from latentda.filters.solvers.transform import anomalies, eigh
from latentda.observations.error_models.base import Memory
from latentda.observations.error_models.stated import moments_of
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.places import wrap

__all__ = ["InflationEstimate", "adapt_inflation"]

# The variance of ln λ that each analysis starts from: how fast λ may change.
_VARIANCE, _LOCAL_VARIANCE = 0.003, 0.01
_LEAST_LOG, _MOST_LOG = math.log(1.02), math.log(9.0)
_FIRST_LOG = math.log(1.1)
_LARGEST_STEP = 0.2
# A local λ learns from further away than the analysis reaches, as few observations would make it noisy.
_WIDER = 2.0
# The share of ln λ that is lost at an analysis with no observation in reach.
_DECAY = 0.1


@dataclass(frozen=True)
class InflationEstimate:
    """One analysis's inflation.

    Attributes:
        log_factor: ln λ, shape (replicate, 1) or, in a local filter, (replicate, entry).
        shares: Of that, what each entry takes. A local filter's observations may say little of an entry, and then
            nothing would take back what inflation adds. So an entry's share is how much the last analysis reduced its
            variance, over `seen`: how much an observation there reduces that of what it observes.
    """

    log_factor: Tensor
    shares: Tensor | float = 1.0
    seen: Tensor | None = None

    @property
    def factors(self) -> Tensor:
        """On the anomalies."""
        return (self.log_factor * self.shares / 2).exp()

    def at(self, state: State, positions: NDArray | None) -> Tensor:
        """`factors` (replicate, 1, entry) of other entries than the state's: the mean of the nearest site's."""
        if positions is None or self.seen is None:
            return self.factors[:, None]
        places, factors = state.places, self.factors
        site = torch.from_numpy(places.site)
        means = (
            factors.new_zeros(len(factors), len(places.points)).index_add_(1, site, factors[:, places.located])
            / site.bincount()
        )
        nearest = places.tree(places.points).query(wrap(np.nan_to_num(positions), state.periods))[1]
        return torch.where(
            torch.from_numpy(np.isnan(positions).any(1)), factors.mean(1, keepdim=True), means[:, nearest]
        )[:, None]

    def memory(self, forecast: Tensor, analysis: Tensor) -> Memory:
        """For the next analysis, from this one's members (replicate, member, entry)."""
        if self.seen is None:
            return {"inflation": self.log_factor[:, 0]}
        reduction = 1 - moments_of(analysis)[1] / (moments_of(forecast)[1] * self.factors.square())
        return {"inflation": self.log_factor, "inflated_share": (reduction / self.seen).nan_to_num(0).clamp(0, 1)}


def _step(log_factor: Tensor, slope: Tensor, information: Tensor, variance: float) -> Tensor:
    step = (slope / (1 / variance + information)).nan_to_num(0).clamp(-_LARGEST_STEP, _LARGEST_STEP)
    return (log_factor + step).clamp(_LEAST_LOG, _MOST_LOG)


def _global(log_factor: Tensor, innovations: Tensor) -> InflationEstimate:
    """A global filter corrects only along the ensemble's principal axes."""
    spread, mean = anomalies(innovations) / (innovations.shape[1] - 1) ** 0.5, innovations.mean(1)
    variances, axes = eigh(spread @ spread.mT)
    weighted_squares, factor = (axes.mT @ (spread @ mean[..., None]))[..., 0].square(), log_factor.exp()
    expected = 1 + factor * variances.clamp(min=0)
    share = 1 - 1 / expected
    slope = 0.5 * (factor * weighted_squares / expected**2 - share).sum(1, keepdim=True)
    return InflationEstimate(_step(log_factor, slope, 0.5 * share.square().sum(1, keepdim=True), _VARIANCE))


def _local(
    log_factor: Tensor, shares: Tensor, innovations: Tensor, observation: ObservationSet, localisation: Localisation
) -> InflationEstimate:
    """A local one also meets what lies outside their span, so each observation is an axis, weighted by its taper."""
    state, (mean, variances) = observation.state, moments_of(innovations)
    before = InflationEstimate(log_factor, seen=shares).at(state, observation.positions)[:, 0].square()
    expected = 1 + before * variances
    share = 1 - 1 / expected
    wide = replace(localisation, half_width=_WIDER * localisation.width(state))
    terms = torch.stack(
        [share * (mean.square() / expected - 1) / 2, share.square() / 2, share, torch.ones_like(share)], 1
    )
    slope, information, total, weight = (
        LocalUpdate(wide, observation, state.places, Solving()).tapered_sums(terms).unbind(1)
    )
    learnt = _step(log_factor, slope, information, _LOCAL_VARIANCE)
    return InflationEstimate(learnt * (1 - _DECAY * (1 - weight).clamp(min=0)), shares, total / weight)


def adapt_inflation(
    memory: Memory, innovations: Tensor, observation: ObservationSet, localisation: Localisation | None
) -> InflationEstimate:
    """From R^(−1/2) (y − H(x_m)), shape (replicate, member, p)."""
    shape = len(innovations), 1 if localisation is None else observation.state.size
    unknown = innovations.new_full(shape, torch.nan)
    log_factor = memory.get("inflation", unknown).view(shape[0], -1).nan_to_num(_FIRST_LOG)
    if log_factor.shape[1] not in (1, shape[1]):
        raise InputError("the memory's inflation is of another state, or of a local filter")
    if localisation is None:
        return _global(log_factor, innovations)
    shares = memory.get("inflated_share", unknown).nan_to_num(0)
    return _local(log_factor.expand(shape), shares, innovations, observation, localisation)
