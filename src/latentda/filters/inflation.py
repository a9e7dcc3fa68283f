"""Estimate the adaptive inflation, a factor λ on the forecast's covariance, from the innovations of each cycle.

Along an axis k of the whitened observations, on which the members have the spread s_k, the mean innovation d_k has the
variance v_k = 1 + λ s_k². The log likelihood of ln λ then has the slope ½ Σ a_k (d_k² / v_k − 1) and the information
½ Σ a_k², with a_k = λ s_k² / v_k. Before each analysis, `tune` takes one damped step of Fisher scoring from the λ that
the memory holds.

Errors that are larger than stated would pass for a lack of spread. Where the observations are dense enough to tell the
two apart, the innovations are first divided by the errors' true size.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from latentda.filters.localisation import Localisation
from latentda.filters.outliers import correlate_rows, find_nearest_rows
from latentda.filters.solvers.backends import SolverOptions
from latentda.filters.solvers.local import LocalUpdate
from latentda.filters.solvers.transform import anomalies, eigh
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError
from latentda.state.arrays import member_moments, spaced_indices
from latentda.state.description import State
from latentda.state.memory import Memory
from latentda.state.places import build_tree, wrap

__all__ = ["InflationEstimate", "adapt_inflation"]

# The prior variance of ln λ at each analysis, in a global and in a local filter. It sets how fast λ may change.
_VARIANCE = 0.003
_LOCAL_VARIANCE = 0.01
_LEAST_LOG = math.log(1.02)
_MOST_LOG = math.log(9.0)
_FIRST_LOG = math.log(1.1)
_LARGEST_STEP = 0.2
# A local λ learns from further away than the analysis reaches, as few observations would make it noisy.
_WIDER = 2.0
# The share of ln λ that is lost at an analysis with no observation in reach.
_DECAY = 0.1

# The errors' size is measured on pairs of nearest observations, whose H(x) must have at least this correlation.
_MOST_PAIRS = 1000
_FEWEST_PAIRS = 10
_LEAST_CORRELATION = 0.5
# The measured variance is used only if it exceeds the stated one by this many times 1 / (correlation · √pairs).
_CLEAR_EXCESS = 3.0


@dataclass(frozen=True)
class InflationEstimate:
    """The adaptive inflation of one analysis.

    Attributes:
        log_factor: ln λ, shape (replicate, 1) or, in a local filter, (replicate, entry).
        shares: The share of ln λ that each entry takes, from 0 to 1. A local filter's observations may say little of an
            entry, and then nothing would take back the spread that inflation adds. So an entry's share is the fraction
            of its variance that the last analysis removed, divided by `seen`.
        seen: The fraction of its own H(x)'s variance that an observation removes, averaged over those near each entry;
            shape (replicate, entry). It is None in a global filter.
    """

    log_factor: NDArray
    shares: NDArray | float = 1.0
    seen: NDArray | None = None

    @property
    def factors(self) -> NDArray:
        """The factors on the anomalies, λ^(share / 2)."""
        return np.exp(self.log_factor * self.shares / 2)

    def at(self, state: State, positions: NDArray | None) -> NDArray:
        """Return the factors on the anomalies of a vector other than the state, such as the latents or H(x).

        Each position takes the mean factor of the state's entries at the nearest site. A position of NaN takes the mean
        of all.

        Args:
            state: The state for which the inflation was estimated.
            positions: The vector's positions, shape (n, dimension). None stands for the state's own entries.

        Returns:
            The factors, shape (replicate, 1, n); or (replicate, 1, 1) in a global filter.
        """
        if positions is None or self.seen is None:
            return self.factors[:, None]
        places = state.places
        factors = self.factors
        sums = np.stack([np.bincount(places.site, own[places.located]) for own in factors])
        means = sums / np.bincount(places.site)
        nearest = build_tree(places.points, state.periods).query(wrap(np.nan_to_num(positions), state.periods))[1]
        return np.where(np.isnan(positions).any(1), factors.mean(1, keepdims=True), means[:, nearest])[:, None]

    def moved_to(self, state: State, positions: NDArray | None) -> "InflationEstimate":
        """Return the inflation of a vector whose entries lie at these positions in the state's domain."""
        return InflationEstimate(2 * np.log(self.at(state, positions)[:, 0]))

    def on(self, entries: NDArray) -> "InflationEstimate":
        """Return a local inflation for only these entries of the state, such as those of a tile."""
        assert self.seen is not None
        return InflationEstimate((self.log_factor * self.shares)[:, entries], seen=self.seen[:, entries])

    def remembered(self, memory: Memory, variance_ratio: NDArray | None) -> Memory:
        """Return the memory with this inflation, from which the next analysis starts.

        Args:
            memory: The memory to add it to.
            variance_ratio: The posterior's variance over that of the forecast before inflation, shape
                (replicate, entry). A local filter needs it for the next `shares`.
        """
        if self.seen is None or variance_ratio is None:
            return replace(memory, inflation=self.log_factor[:, 0], inflated_share=None)
        reduction = 1 - variance_ratio / self.factors**2
        shares = np.nan_to_num(reduction / self.seen).clip(0, 1)
        return replace(memory, inflation=self.log_factor, inflated_share=shares)


def _fisher_step(log_factor: NDArray, slope: NDArray, information: NDArray, variance: float) -> NDArray:
    """Return ln λ after one step of Fisher scoring, which the prior `variance` damps, within its limits."""
    step = np.nan_to_num(slope / (1 / variance + information)).clip(-_LARGEST_STEP, _LARGEST_STEP)
    return (log_factor + step).clip(_LEAST_LOG, _MOST_LOG)


def _update_global_inflation(log_factor: NDArray, innovations: NDArray) -> InflationEstimate:
    """Update one λ for each replicate, on the principal axes of H(x). A global filter corrects only along those."""
    spread = anomalies(innovations) / (innovations.shape[1] - 1) ** 0.5
    mean = innovations.mean(1)
    variances, axes = eigh(spread @ spread.mT)
    weighted_squares = np.square(axes.mT @ (spread @ mean[..., None]))[..., 0]
    factor = np.exp(log_factor)
    expected = 1 + factor * variances.clip(min=0)
    share = 1 - 1 / expected
    slope = 0.5 * (factor * weighted_squares / expected**2 - share).sum(1, keepdims=True)
    information = 0.5 * np.square(share).sum(1, keepdims=True)
    return InflationEstimate(_fisher_step(log_factor, slope, information, _VARIANCE))


def _update_local_inflation(
    log_factor: NDArray, shares: NDArray, innovations: NDArray, observation: ObservationSet, localisation: Localisation
) -> InflationEstimate:
    """Update a λ for each entry, with each observation as an axis that is weighted by its taper there.

    The principal axes would not do, as a local filter also corrects errors that lie outside the members' span.
    """
    state = observation.state
    mean, variances = member_moments(innovations)
    before = InflationEstimate(log_factor, seen=shares).at(state, observation.positions)[:, 0]
    expected = 1 + before**2 * variances
    share = 1 - 1 / expected
    wide = replace(localisation, half_width=_WIDER * localisation.width(state))
    terms = np.stack([share * (mean**2 / expected - 1) / 2, share**2 / 2, share, np.ones_like(share)])
    slope, information, total, weight = LocalUpdate(wide, observation, state.places, SolverOptions()).tapered_sums(
        terms
    )
    learnt = _fisher_step(log_factor, slope, information, _LOCAL_VARIANCE)
    return InflationEstimate(learnt * (1 - _DECAY * (1 - weight).clip(min=0)), shares, total / weight)


def _error_variance(innovations: NDArray, observation: ObservationSet, rows: NDArray) -> NDArray:
    """Return one instrument's true error variance over the stated one (replicate, 1), or 1 if it is not clearly larger.

    Nearest observations share the forecast's error, with the correlation c that the members give them, while their own
    errors are independent. With d and d′ the innovations of a pair, the variance of those errors is therefore mean
    d² − mean d d′ / c (Hollingsworth and Lönnberg 1986).

    Args:
        innovations: The whitened innovations of all observations, shape (replicate, member, p).
        rows: The indices of the instrument's observations.
    """
    asked = spaced_indices(len(rows), _MOST_PAIRS)
    nearest = find_nearest_rows(observation, rows, 1, asked) if len(rows) >= _FEWEST_PAIRS else None
    if nearest is None:
        return np.ones((len(innovations), 1))
    pairs = rows[asked], nearest[:, 0]
    correlation = correlate_rows(innovations, *pairs)
    ours, theirs = (innovations[..., one].mean(1) for one in pairs)
    variance = (ours**2 + theirs**2).mean(1) / 2 - (ours * theirs).mean(1) / correlation
    is_clear = (correlation > _LEAST_CORRELATION) & (variance > 1 + _CLEAR_EXCESS / correlation / len(asked) ** 0.5)
    return np.where(is_clear, variance, 1)[:, None]


def adapt_inflation(
    memory: Memory, innovations: NDArray, observation: ObservationSet, localisation: Localisation | None
) -> InflationEstimate:
    """Return the inflation for this analysis, which is the remembered one updated by these innovations.

    Args:
        memory: The filter's memory. If it holds no inflation, λ starts from 1.1.
        innovations: R^(−1/2) (y − H(x_m)) of the forecast before inflation, shape (replicate, member, p).
        observation: The observations, whose positions and instruments are used.
        localisation: The filter's localisation, which gives each entry its own λ. None gives one λ for each replicate.
    """
    shape = len(innovations), 1 if localisation is None else observation.state.size
    log_factor = np.full(shape, _FIRST_LOG)
    if memory.inflation is not None:
        log_factor = np.nan_to_num(memory.inflation.reshape(shape[0], -1), nan=_FIRST_LOG)
    if log_factor.shape[1] not in (1, observation.state.size):
        raise InputError("the memory's inflation is of another state")
    innovations = innovations.copy()
    for rows in observation.by_instrument().values():
        shrinking = 1 - _error_variance(innovations, observation, rows) ** -0.5
        innovations[..., rows] -= (shrinking * innovations[..., rows].mean(1))[:, None]
    if localisation is None:
        return _update_global_inflation(log_factor.mean(1, keepdims=True), innovations)
    shares = np.zeros(shape) if memory.inflated_share is None else np.nan_to_num(memory.inflated_share)
    return _update_local_inflation(np.broadcast_to(log_factor, shape), shares, innovations, observation, localisation)
