"""Choose among the candidate VAEs of a climatology."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from latentda.cycling.loop import Cycler
from latentda.cycling.twin import TwinCases
from latentda.filters.etkf import ETKF
from latentda.filters.vae_maps import VAEMap
from latentda.randomness import Streams
from latentda.vae.dense import DenseVAE
from latentda.vae.module import VAE
from latentda.verification.scores import crps

__all__ = ["reconstruction_errors", "select"]

_WORST_ERROR_TO_MEDIAN = 1.5
# By CRPS alone, a VAE that cuts corners off the manifold would often win.
_OFF_MANIFOLD_WEIGHT = 2.0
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


@torch.no_grad()
def select(vae: DenseVAE, training: Tensor, held_out: Tensor, rounds: list[TwinCases]) -> DenseVAE:
    """One VAE per climatology, from a stack that holds each climatology's candidates in turn.

    Those that reconstruct badly are dropped. Each round of validation cases then keeps the best quarter.
    """
    chosen, candidates = [], vae.stack // len(training)
    for index, entries in enumerate(torch.arange(vae.stack).split(candidates)):
        errors, order = reconstruction_errors(vae.take(entries), training[index], held_out[index]).sort(stable=True)
        entries = entries[order[errors <= _WORST_ERROR_TO_MEDIAN * errors.median()]]
        for cases in rounds:
            if len(entries) > 1:
                scale = _scale(training[index])
                manifold = KDTree((torch.cat([training[index], held_out[index]]) / scale).nan_to_num(0, 0, 0))
                each = cases.initial.numel() * len(cases.steps) // len(training)
                groups = entries.split(max(1, _VALUES_PER_VALIDATION // each))
                loss = torch.cat([_validation_loss(vae.take(one), cases, index, scale, manifold) for one in groups])
                entries = entries[loss.argsort(stable=True)[: max(2, candidates // 4)]]
        chosen.append(entries[0])
    return vae.take(torch.stack(chosen))


def _validation_loss(vae: DenseVAE, cases: TwinCases, climatology: int, scale: Tensor, manifold: KDTree) -> Tensor:
    """The latent ETKF's forecast CRPS, plus a multiple of its members' distance to the nearest free-run state.

    All candidates meet the same cases of one climatology. The result has shape (candidate,).
    """
    rows = torch.nonzero(cases.streams.climatology == climatology)[:, 0]
    tiled = rows.repeat(vae.stack)
    streams = Streams.grid(cases.streams.seed, vae.stack, len(rows)).child(*cases.streams.purpose, climatology)
    trial = replace(
        cases, truth=cases.truth[tiled], observed=cases.observed[tiled], initial=cases.initial[tiled], streams=streams
    )
    forecasts = (Cycler(trial, ETKF(VAEMap(vae))).run()["forecast"] / scale).unflatten(0, (vae.stack, -1)).numpy()
    losses = torch.full((vae.stack,), torch.inf)
    for candidate, forecast in enumerate(forecasts):
        if np.isfinite(forecast).all():
            members = np.random.default_rng(0).choice(forecast.reshape(-1, len(scale)), _DISTANCE_SAMPLES)
            skill = crps(forecast, (cases.truth[rows] / scale).numpy(), 2).mean()
            losses[candidate] = skill + _OFF_MANIFOLD_WEIGHT * manifold.query(members)[0].mean()
    return losses
