"""Choose among the candidate VAEs of a climatology."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from torch import Tensor

from latentda.cycling.loop import Cycler
from latentda.cycling.twin import TwinCases
from latentda.filters.etkf import ETKF
from latentda.filters.vae_maps import VAEMap
from latentda.learning.dense import DenseVAE
from latentda.learning.module import VAE
from latentda.randomness import Streams
from latentda.verification.scores import crps

__all__ = ["best_candidates", "reconstruction_errors", "shortlist"]

_WORST_ERROR_TO_MEDIAN = 1.5
# By CRPS alone, a VAE that cuts corners off the manifold would often win.
# Screening's own weight wins back the skill that it costs.
_OFF_MANIFOLD_WEIGHT, _OFF_MANIFOLD_WEIGHT_IF_SCREENED = 2.0, 1.0
_DISTANCE_SAMPLES = 2000
_VALUES_PER_VALIDATION = 2**24


def _scale(states: Tensor) -> Tensor:
    deviation = states.std(0)
    return torch.where(deviation > 0, deviation, 1.0)


@torch.no_grad()
def reconstruction_errors(vae: VAE, training: Tensor, held_out: Tensor) -> Tensor:
    """The RMS error (stack,) on states (sample, state), in units of the training states' deviations."""
    states = held_out.expand(vae.stack, -1, -1)
    return ((vae.reconstruct(states) - states) / _scale(training)).square().mean((1, 2)).sqrt().nan_to_num(torch.inf)


@dataclass(frozen=True, eq=False)
class _CommonStreams(Streams):
    """A grid of (candidate, run) in which all candidates get the same draws, so that luck does not rank them."""

    @cached_property
    def _runs(self) -> Streams:
        return Streams(self.seed, self.replicates[self.replicates[:, 0] == self.replicates[0, 0]], self.purpose)

    def child(self, *purpose: str | int) -> "Streams":
        return _CommonStreams(self.seed, self.replicates, super().child(*purpose).purpose)

    def draw(self, sample: Callable[[np.random.Generator], ArrayLike]) -> Tensor:
        return torch.cat([self._runs.draw(sample)] * (len(self) // len(self._runs)))


class _TrialMap(VAEMap):
    """Nobody reads a trial's diagnostics, which would cost a third of its passes through the networks."""

    diagnoses = False


def shortlist(candidates: int) -> int:
    """How many candidates a round keeps."""
    return max(2, candidates // 4)


@torch.no_grad()
def best_candidates(
    vae: DenseVAE, training: Tensor, held_out: Tensor, rounds: list[TwinCases], count: int = 1, screened: bool = False
) -> DenseVAE:
    """The best `count` VAEs per climatology, from a stack that holds each climatology's candidates in turn.

    Those that reconstruct badly come last. Each round of validation cases then keeps the best quarter.
    If they are being `screened`, all candidates get the same random draws, and the manifold weighs less.
    """
    chosen, candidates = [], vae.stack // len(training)
    for index, own in enumerate(torch.arange(vae.stack).split(candidates)):
        errors, order = reconstruction_errors(vae.take(own), training[index], held_out[index]).sort(stable=True)
        sound = errors <= _WORST_ERROR_TO_MEDIAN * errors.median()
        entries, unsound = own[order[sound]], own[order[~sound]]
        for cases in rounds:
            if len(entries) > count:
                scale = _scale(training[index])
                manifold = KDTree((torch.cat([training[index], held_out[index]]) / scale).nan_to_num(0, 0, 0))
                each = cases.initial.numel() * len(cases.steps) // len(training)
                groups = entries.split(max(1, _VALUES_PER_VALIDATION // each))
                losses = [_validation_loss(vae.take(one), cases, index, scale, manifold, screened) for one in groups]
                entries = entries[torch.cat(losses).argsort(stable=True)[: shortlist(candidates)]]
        chosen.append(torch.cat([entries, unsound])[:count])
    return vae.take(torch.cat(chosen))


def _validation_loss(
    vae: DenseVAE, cases: TwinCases, climatology: int, scale: Tensor, manifold: KDTree, screened: bool
) -> Tensor:
    """The latent ETKF's forecast CRPS, plus a multiple of its members' distance to the nearest free-run state.

    All candidates meet the same cases of one climatology. The result has shape (candidate,).
    """
    rows = torch.nonzero(cases.streams.climatology == climatology)[:, 0]
    tiled = rows.repeat(vae.stack)
    kind = _CommonStreams if screened else Streams
    weight = _OFF_MANIFOLD_WEIGHT_IF_SCREENED if screened else _OFF_MANIFOLD_WEIGHT
    streams = kind.grid(cases.streams.seed, vae.stack, len(rows)).child(*cases.streams.purpose, climatology)
    trial = replace(
        cases, truth=cases.truth[tiled], observed=cases.observed[tiled], initial=cases.initial[tiled], streams=streams
    )
    forecasts = (Cycler(trial, ETKF(_TrialMap(vae))).run()["forecast"] / scale).unflatten(0, (vae.stack, -1)).numpy()
    losses = torch.full((vae.stack,), torch.inf)
    for candidate, forecast in enumerate(forecasts):
        if np.isfinite(forecast).all():
            members = np.random.default_rng(0).choice(forecast.reshape(-1, len(scale)), _DISTANCE_SAMPLES)
            skill = crps(forecast, (cases.truth[rows] / scale).numpy(), 2).mean()
            losses[candidate] = skill + weight * manifold.query(members)[0].mean()
    return losses
