"""The filters that weight by the true likelihood of the observations, and so can keep several modes.

`ParticleFilter` weights the members, tempers the likelihood if too few of them would carry the weight, and resamples
them. The latent resampling filter shares those functions. `ExactFilter` weights a fine grid of angles instead. It is
the Bayesian filter for the circle model, whose members all share their radius, and the others are measured against it.
"""

import math
from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from scipy.sparse.linalg import matrix_power

from latentda.filters.base import Analysis, Filter
from latentda.filters.ensemble import Ensemble
from latentda.filters.solvers.transform import anomalies, eigh, qr_triangle
from latentda.models.base import Model
from latentda.models.circle import INITIAL_HALF_ANGLE, Circle
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.state.arrays import read_samples
from latentda.state.enforcing import Tally, constrain
from latentda.state.memory import Memory

__all__ = ["ExactFilter", "ParticleFilter", "likelihood_weights", "resample"]

_BISECTIONS = 20
_LOWEST_LOG_POWER = -30.0


def likelihood_weights(
    states: NDArray, observation: ObservationSet, least: float
) -> tuple[NDArray, dict[str, NDArray]]:
    """Weight states by p(y | x)^β, with the largest β ≤ 1 that leaves enough effective samples.

    If no candidate can have produced the observations, the weights are equal and the analysis counts as failed.

    Args:
        states: The candidates, shape (replicate, candidate, state).
        observation: The observations y, with their operator and the distribution of their errors.
        least: The least effective sample size 1 / Σ w² that the weights w may have.

    Returns:
        The weights (replicate, candidate), which sum to 1; and the diagnostics of each replicate. Those are β as
        `tempering`, the `effective_sample_size` at β = 1, and `failed_analysis`.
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
    """Pick candidates in proportion to their weights, by stratified resampling.

    The candidates are first sorted along their leading principal axis, so that each stratum holds neighbours.

    Args:
        points: The candidates' coordinates, shape (replicate, candidate, dimension).
        weights: Their weights, shape (replicate, candidate).
        count: How many to pick.
        streams: The random streams, one for each replicate.

    Returns:
        The indices of those picked, shape (replicate, count), in that sorted order. Repeats are next to each other.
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


@settings
class ParticleFilter(Filter):
    """A regularised particle filter in state space (Musso et al. 2001), resampled at every analysis.

    Attributes:
        bandwidth: Each repeated particle gains noise of covariance bandwidth² · the weighted covariance.
        jitter: It also gains white noise of this deviation, in the units of the state.
        min_effective: The likelihood is tempered to keep min_effective · M effective samples.
        constraints: Apply those that the model or the state declares. If false, only each variable's bounds.
    """

    bandwidth: Annotated[float, number(0, 100)] = 0.7
    jitter: Annotated[float, number(0, 1e12)] = 0.0
    min_effective: Annotated[float, number(0, 1)] = 0.05
    constraints: bool = True

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        forecast = prior.whole().members
        _, members, size = forecast.shape
        weights, diagnostics = likelihood_weights(forecast, observation, self.min_effective * members)
        spread = np.sqrt(weights)[..., None] * (forecast - weights[:, None] @ forecast)
        root = qr_triangle(spread)
        noise = self.bandwidth * streams.normal(members, root.shape[1]) @ root
        noise += self.jitter * streams.normal(members, size)
        kept = resample(forecast, weights, members, streams)
        repeated = np.pad(np.diff(kept) == 0, [(0, 0), (1, 0)])
        particles = read_samples(forecast, kept) + repeated[..., None] * noise
        tally = Tally()
        valid = constrain(particles, self.constrained_state(observation.state), tally)
        return Analysis(prior.whole().holding(valid), diagnostics=diagnostics, tally=tally)


@lru_cache(maxsize=16)
def _transition(cells: int, stretch: float, steps: int) -> sparse.csr_array:
    """Return the matrix (cell, cell) that advances the probability of each cell of angles by some model steps.

    One step is ψ ← (1 + α) ψ mod 2π, with α the `stretch`. The density is taken to be uniform within each cell.
    """
    start = np.arange(cells)[:, None] * (1 + stretch)
    targets = np.floor(start) + np.arange(math.ceil(stretch) + 2)
    shares = (np.minimum(targets + 1, start + 1 + stretch) - np.maximum(targets, start)).clip(min=0) / (1 + stretch)
    sources = np.broadcast_to(np.arange(cells)[:, None], targets.shape)
    one_step = sparse.csr_array(
        (shares.ravel(), (targets.astype(int).ravel() % cells, sources.ravel())), (cells, cells)
    )
    return matrix_power(one_step, steps)


@settings
class ExactFilter(Filter):
    """The Bayesian filter for the circle model, which no filter beats on average.

    It knows the model and its initial distribution, carries the density of the angle, and gives M quantiles of that
    density as its members. Its memory is the step of the last analysis, followed by the probability of each cell.

    Attributes:
        model: The circle model that the twin runs.
        cells: The number of cells into which the range of the angle is divided.
    """

    model: Model = Circle()
    cells: Annotated[int, whole(100, 10**5)] = 8000

    def __post_init__(self) -> None:
        if not isinstance(self.model, Circle):
            raise InputError("the exact filter suits only the circle model; try particle or latent_resampling")

    def check(self, observation: ObservationSet) -> None:
        if observation.step is None:
            raise InputError("this filter carries a state between analyses, so it needs run_twin")

    def needs_memory(self) -> bool:
        return True

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        forecast = prior.whole().members
        assert isinstance(self.model, Circle)
        assert observation.step is not None
        replicates, members, _ = forecast.shape
        width = math.tau / self.cells
        centres = (np.arange(self.cells) + 0.5) * width
        density = np.full((replicates, 1 + self.cells), np.nan) if memory.density is None else memory.density.copy()
        density[np.isnan(density[:, 0])] = np.r_[0, np.cos(centres) > math.cos(INITIAL_HALF_ANGLE)]
        starts, columns = density[:, 0].astype(int), density[:, 1:].T
        for start in np.unique(starts).tolist():  # A replicate whose observations were absent lags behind.
            for step in range(start, observation.step, 10):
                transition = _transition(self.cells, self.model.stretch, min(10, observation.step - step))
                columns[:, starts == start] = transition @ columns[:, starts == start]
        radius = np.linalg.norm(forecast[0, 0])  # All members share it.

        def place(angles: NDArray) -> NDArray:
            return radius * np.stack([np.cos(angles), np.sin(angles)], -1)

        likelihood = observation.error.log_density(observation.innovations(place(centres)[None]))
        masses = special.softmax(np.log(columns.T) + likelihood, 1)
        cumulative = masses.cumsum(1)
        levels = (np.arange(members) + 0.5) / members
        cell = np.stack([own.searchsorted(levels) for own in cumulative]).clip(max=self.cells - 1)
        beyond = np.take_along_axis(cumulative, cell, 1) - levels
        angles = width * (cell + 1 - beyond / np.take_along_axis(masses, cell, 1))
        memory = Memory(density=np.insert(masses, 0, observation.step, axis=1))
        return Analysis(prior.whole().holding(place(angles)), memory=memory)
