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

__all__ = ["rank_candidates", "shortlist"]

_WORST_ERROR_TO_MEDIAN = 1.5
# By CRPS alone, a VAE that cuts corners off the manifold would often win.
# Screening's own weight wins back the skill that it costs.
_OFF_MANIFOLD_WEIGHT = 2.0
_OFF_MANIFOLD_WEIGHT_IF_SCREENED = 1.0
_DISTANCE_SAMPLES = 2000
_VALUES_PER_VALIDATION = 2**24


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


@quietly
def rank_candidates(
    candidates: DenseVAE | list[VAE],
    training: NDArray,
    held_out: NDArray,
    climatology: int,
    rounds: list[TwinCases],
    count: int = 1,
    screened: bool = False,
) -> NDArray:
    """Return the numbers of the best `count` candidates of one climatology, which are a stack or separate VAEs.

    Those that reconstruct badly come last. Each round of validation cases then keeps the best quarter.

    Args:
        training, held_out: The climatology's two free runs, each (sample, state).
        screened: Give all candidates of a stack the same random draws, and let the manifold weigh less.
    """
    deviation = training.std(0, ddof=1)
    scale = np.where(deviation > 0, deviation, 1.0)
    everyone = candidates if isinstance(candidates, list) else [candidates]
    misses = (vae.reconstruct(np.tile(held_out, (vae.stack, 1, 1))) - held_out for vae in everyone)
    squares = np.concatenate([np.square(miss / scale).mean((1, 2)) for miss in misses])
    errors = np.nan_to_num(np.sqrt(squares), nan=np.inf)
    order = errors.argsort(kind="stable")
    sound = errors[order] <= _WORST_ERROR_TO_MEDIAN * np.quantile(errors, 0.5, method="lower")
    entries = order[sound]
    for cases in rounds:
        if len(entries) > count:
            free_run = np.concatenate([training, held_out]) / scale
            manifold = KDTree(np.where(np.isfinite(free_run), free_run, 0))
            if isinstance(candidates, list):
                stacks = [candidates[entry] for entry in entries]
            else:
                each = cases.initial[cases.streams.climatology == climatology].size * len(cases.steps)
                parts = chunks(len(entries), _VALUES_PER_VALIDATION // each)
                stacks = [candidates.take(entries[part]) for part in parts]
            losses = [_validation_loss(vae, cases, climatology, scale, manifold, screened) for vae in stacks]
            entries = entries[np.concatenate(losses).argsort(kind="stable")[: shortlist(len(errors))]]
    return np.concatenate([entries, order[~sound]])[:count]


def _validation_loss(
    vae: VAE, cases: TwinCases, climatology: int, scale: NDArray, manifold: KDTree, screened: bool
) -> NDArray:
    """Return the latent ETKF's forecast CRPS, plus a multiple of its members' distance to the nearest free-run state.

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
