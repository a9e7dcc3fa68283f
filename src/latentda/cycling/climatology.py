"""Train candidate VAEs on each climatology, and keep the best."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from pytorch_lightning import Callback
from scipy.spatial import KDTree
from torch import Tensor

from latentda.cycling.loop import Cycler
from latentda.cycling.twin import Cases, Twin
from latentda.filters.base import Criterion
from latentda.filters.etkf import ETKF
from latentda.filters.state_maps import VAEMap
from latentda.observations.system import MAX_STEPS
from latentda.randomness import Streams
from latentda.settings import InputError, settings, whole
from latentda.storage.cache import Cache, digest
from latentda.vae.dense import DenseVAE, Perceptron
from latentda.vae.schedule import Schedule
from latentda.vae.training import CLIMATOLOGY_FIT
from latentda.verification.scores import crps

__all__ = ["Climatology"]

_WORST_ERROR_TO_MEDIAN = 1.5
# By CRPS alone, a VAE that cuts corners off the manifold would often win.
_OFF_MANIFOLD_WEIGHT = 2.0
_DISTANCE_SAMPLES = 2000
_VALUES_PER_VALIDATION = 2**24
_MAX_VALUES = 2**28
_log = logging.getLogger(__name__)


@settings
class Climatology:
    """How a twin experiment gets its first VAE: from every `every`-th state of a free run of `steps` steps.

    Attributes:
        standardise: Give the networks states of mean 0 and deviation 1.
        candidates: VAEs trained per climatology, of which one is kept.
        validation_runs, validation_steps: The twin runs that rank candidates by skill. They have their own
            random streams, the climate's model, and Gaussian errors of the experiment's covariance.
    """

    network: Perceptron = Perceptron()
    fit: Schedule = CLIMATOLOGY_FIT
    steps: Annotated[int, whole(2, MAX_STEPS)] = 10_000
    every: Annotated[int, whole(1, MAX_STEPS)] = 10
    standardise: bool = True
    candidates: Annotated[int, whole(1, 256)] = 8
    validation_runs: Annotated[int, whole(1, 1000)] = 16
    validation_steps: Annotated[int, whole(1, MAX_STEPS)] = 500

    def __post_init__(self) -> None:
        if not self.fit.epochs:
            raise InputError("fit.epochs must be at least 1")
        if self.steps < 2 * self.every:
            raise InputError(f"steps must be at least twice every ({self.every})")

    def check(self, twin: Twin) -> None:
        """Refuse sizes that would exhaust memory."""
        size, net, samples = twin.probe()[1], self.network, self.steps // self.every
        batch = max(min(self.fit.batch_size or samples, samples), twin.members)
        each = 4 * net.width * (net.depth * (net.width + batch) + size + net.latent_size) + samples * size
        if max(twin.climatologies * self.candidates, min(twin.climatologies * twin.runs, 64)) * each > _MAX_VALUES:
            raise InputError(
                f"the VAEs would exceed the limit of {_MAX_VALUES:,} numbers: lower vae.candidates, vae.steps, "
                "vae.network.width, ensemble.size or replicates.climatologies"
            )

    def states(self, twin: Twin) -> tuple[Tensor, Tensor]:
        """The training states and those of a second, held-out run: each (climatology, sample, state)."""
        model, streams = twin.model.climate(), Streams.grid(twin.seed, twin.climatologies).child("climatology")
        state, states = model.initial_states(2, streams), []
        for start in range(0, self.steps - self.every + 1, self.every):
            state = model.run(state, start, start + self.every, streams)
            states.append(state)
        training, held_out = torch.stack(states, 2).unbind(1)
        if not training.isfinite().flatten(1).all(1).any():
            raise InputError(f"the model reaches NaN or infinity within the climatology's {self.steps} steps")
        return training, held_out

    def vae(
        self, twin: Twin, states: tuple[Tensor, Tensor], criterion: Criterion, cache: Cache, bar: Sequence[Callback]
    ) -> DenseVAE:
        """A stack of one VAE per climatology.

        Entries of the cache are named by the numbers they were made from, so an edited model function
        can never meet a stale one.
        """
        training, held_out = states
        key = digest(twin.seed, self.network, self.fit, self.standardise, self.candidates, training, held_out)

        def candidates() -> DenseVAE:
            return cache.fetch(key, lambda: self._train(training, twin.seed, bar))

        if self.candidates == 1:
            return candidates()
        rounds = self._validation(twin) if criterion == "skill" else []
        inputs = [tensor for cases in rounds for tensor in (cases.truth, cases.observed, cases.initial)]
        inputs += [cases.template.error.root for cases in rounds]
        return cache.fetch(digest(key, *inputs), lambda: self._select(candidates(), training, held_out, rounds))

    def _train(self, training: Tensor, seed: int, bar: Sequence[Callback]) -> DenseVAE:
        streams = Streams.grid(seed, len(training), self.candidates).child("candidates")
        _log.info("Training %d VAEs on each of %d climatologies.", self.candidates, len(training))
        data = training[streams.climatology]
        vae = DenseVAE(self.network, data.shape[-1], len(streams))
        vae.initialise(streams)
        if self.standardise:
            vae.standardise_like(data)
        vae.fit(data, self.fit, streams, record=True, callbacks=list(bar))
        return vae

    def _validation(self, twin: Twin) -> list[Cases]:
        """Cases for two rounds: a few for all candidates, then four times as many for the best quarter."""
        error = twin.observing.distribution.gaussian()
        observing = replace(twin.observing, error=error, skewness=0.0)
        steps = max(self.validation_steps, observing.steps(twin.steps)[0])
        trial = replace(twin, model=twin.model.climate(), observing=observing, steps=steps, spin_up=0, runs=1)
        return [replace(trial, runs=factor * self.validation_runs).cases(f"validation {factor}") for factor in (1, 4)]

    @torch.no_grad()
    def _select(self, vae: DenseVAE, training: Tensor, held_out: Tensor, rounds: list[Cases]) -> DenseVAE:
        _log.info("Choosing among the VAEs by %s.", "skill" if rounds else "reconstruction")
        chosen = []
        for index, entries in enumerate(torch.arange(vae.stack).split(self.candidates)):
            scale = training[index].std(0)
            scale = torch.where(scale > 0, scale, 1.0)
            states = held_out[index].expand(len(entries), -1, -1)
            errors = ((vae.take(entries).reconstruct(states) - states) / scale).square().mean((1, 2)).sqrt()
            errors, order = errors.nan_to_num(torch.inf).sort(stable=True)
            entries = entries[order[errors <= _WORST_ERROR_TO_MEDIAN * errors.median()]]
            manifold = KDTree((torch.cat([training[index], held_out[index]]) / scale).nan_to_num(0, 0, 0))
            for cases in rounds:
                if len(entries) > 1:
                    each = cases.initial.numel() * len(cases.steps) // len(training)
                    groups = entries.split(max(1, _VALUES_PER_VALIDATION // each))
                    loss = torch.cat([_validation_loss(vae.take(one), cases, index, scale, manifold) for one in groups])
                    entries = entries[loss.argsort(stable=True)[: max(2, self.candidates // 4)]]
            chosen.append(entries[0])
        return vae.take(torch.stack(chosen))


def _validation_loss(vae: DenseVAE, cases: Cases, climatology: int, scale: Tensor, manifold: KDTree) -> Tensor:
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
