"""Choose among the candidate VAEs of a climatology."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from latentda.arrays import chunks, quietly
from latentda.cycling.function import cycled
from latentda.cycling.twin_cases import TwinCases
from latentda.filters.etkf import ETKF
from latentda.learning.dense import DenseVAE
from latentda.learning.maps.states import VAEMap
from latentda.learning.module import VAE
from latentda.randomness import Streams
from latentda.verification.scorer import crps

__all__ = ["best_candidates", "best_of", "reconstruction_errors", "shortlist"]

_WORST_ERROR_TO_MEDIAN = 1.5
# By CRPS alone, a VAE that cuts corners off the manifold would often win.
# Screening's own weight wins back the skill that it costs.
_OFF_MANIFOLD_WEIGHT = 2.0
_OFF_MANIFOLD_WEIGHT_IF_SCREENED = 1.0
_DISTANCE_SAMPLES = 2000
_VALUES_PER_VALIDATION = 2**24


def _scale(states: NDArray) -> NDArray:
    deviation = states.std(0, ddof=1)
    return np.where(deviation > 0, deviation, 1.0)


@quietly
def reconstruction_errors(vae: VAE, training: NDArray, held_out: NDArray) -> NDArray:
    """The RMS error (stack,) on states (sample, state), in units of the training states' deviations."""
    states = np.tile(held_out, (vae.stack, 1, 1))
    squares = np.square((vae.reconstruct(states) - states) / _scale(training))
    return np.nan_to_num(np.sqrt(squares.mean((1, 2))), nan=np.inf)


@dataclass(frozen=True, eq=False)
class _CommonStreams(Streams):
    """A grid of (candidate, run) in which all candidates get the same draws, so that luck does not rank them."""

    @cached_property
    def _runs(self) -> Streams:
        return Streams(self.seed, self.replicates[self.replicates[:, 0] == self.replicates[0, 0]], self.purpose)

    def child(self, *purpose: str | int) -> "Streams":
        return _CommonStreams(self.seed, self.replicates, super().child(*purpose).purpose)

    def draw(self, sample: Callable[[np.random.Generator], ArrayLike]) -> NDArray:
        return np.concatenate([self._runs.draw(sample)] * (len(self) // len(self._runs)))


class _TrialMap(VAEMap):
    """Nobody reads a trial's diagnostics, which would cost a third of its passes through the networks."""

    diagnoses = False

    def takes_stacks(self) -> bool:
        """A trial's replicates all share one VAE, unless it is a stack, and none is fine-tuned."""
        return True


def shortlist(candidates: int) -> int:
    """How many candidates a round keeps."""
    return max(2, candidates // 4)


def best_candidates(
    vae: DenseVAE, training: NDArray, held_out: NDArray, rounds: list[TwinCases], count: int = 1, screened: bool = False
) -> DenseVAE:
    """Return the best `count` VAEs per climatology, from a stack that holds each climatology's candidates in turn.

    If they are being `screened`, all candidates get the same random draws, and the manifold weighs less.
    """
    chosen = []
    for index, own in enumerate(np.arange(vae.stack).reshape(len(training), -1)):

        def stacks(entries: NDArray, most: int, own: NDArray = own) -> list[VAE]:
            return [vae.take(own[entries[part]]) for part in chunks(len(entries), most)]

        chosen.append(own[_ranked(stacks, len(own), training, held_out, index, rounds, count, screened)])
    return vae.take(np.concatenate(chosen))


def best_of(vaes: list[VAE], training: NDArray, held_out: NDArray, index: int, rounds: list[TwinCases]) -> VAE:
    """Return the best of the separate candidates of the climatology `index`. All get the same random draws."""
    best = _ranked(lambda entries, _: [vaes[one] for one in entries], len(vaes), training, held_out, index, rounds)
    return vaes[best.item()]


@quietly
def _ranked(
    stacks: Callable[[NDArray, int], list[VAE]],
    candidates: int,
    training: NDArray,
    held_out: NDArray,
    index: int,
    rounds: list[TwinCases],
    count: int = 1,
    screened: bool = False,
) -> NDArray:
    """Return the numbers of the best `count` candidates of the climatology `index`.

    Those that reconstruct badly come last. Each round of validation cases then keeps the best quarter.
    `stacks(numbers, most)` gives those candidates in order, in stacks of at most so many.
    """
    everyone = stacks(np.arange(candidates), candidates)
    errors = np.concatenate([reconstruction_errors(one, training[index], held_out[index]) for one in everyone])
    order = errors.argsort(kind="stable")
    sound = errors[order] <= _WORST_ERROR_TO_MEDIAN * np.quantile(errors, 0.5, method="lower")
    entries = order[sound]
    for cases in rounds:
        if len(entries) > count:
            scale = _scale(training[index])
            free_run = np.concatenate([training[index], held_out[index]]) / scale
            manifold = KDTree(np.where(np.isfinite(free_run), free_run, 0))
            each = cases.initial.size * len(cases.steps) // len(training)
            groups = stacks(entries, _VALUES_PER_VALIDATION // each)
            losses = [_validation_loss(one, cases, index, scale, manifold, screened) for one in groups]
            entries = entries[np.concatenate(losses).argsort(kind="stable")[: shortlist(candidates)]]
    return np.concatenate([entries, order[~sound]])[:count]


def _validation_loss(
    vae: VAE, cases: TwinCases, climatology: int, scale: NDArray, manifold: KDTree, screened: bool
) -> NDArray:
    """The latent ETKF's forecast CRPS, plus a multiple of its members' distance to the nearest free-run state.

    All candidates meet the same cases of one climatology. The result has shape (candidate,).
    """
    rows = np.flatnonzero(cases.streams.climatology == climatology)
    tiled = np.tile(rows, vae.stack)
    kind = _CommonStreams if screened else Streams
    weight = _OFF_MANIFOLD_WEIGHT_IF_SCREENED if screened else _OFF_MANIFOLD_WEIGHT
    streams = kind.grid(cases.streams.seed, vae.stack, len(rows)).child(*cases.streams.purpose, climatology)
    trial = replace(
        cases, truth=cases.truth[tiled], observed=cases.observed[tiled], initial=cases.initial[tiled], streams=streams
    )
    forecasts = (
        cycled(trial, ETKF(_TrialMap(vae), adaptive_inflation=False, outlier_threshold=None))["forecast"] / scale
    )
    losses = np.full(vae.stack, np.inf)
    for candidate, forecast in enumerate(np.split(forecasts, vae.stack)):
        if np.isfinite(forecast).all():
            members = np.random.default_rng(0).choice(forecast.reshape(-1, len(scale)), _DISTANCE_SAMPLES)
            skill = crps(forecast, (cases.truth[rows] / scale), 2).mean()
            losses[candidate] = skill + weight * manifold.query(members)[0].mean()
    return losses
