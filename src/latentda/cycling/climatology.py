"""Train candidate VAEs on each climatology, and keep the best."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback

from latentda.arrays import finite_rows
from latentda.cycling.selection import best_candidates, reconstruction_errors, shortlist
from latentda.cycling.twin import Twin
from latentda.cycling.twin_cases import TwinCases
from latentda.filters.base import Criterion, VAERequirement
from latentda.fits import Schedule
from latentda.learning.convolutional import Convolution
from latentda.learning.dense import DenseVAE, Perceptron
from latentda.learning.module import VAE, Trained
from latentda.learning.training import Network, default_fit, default_network, trained_on
from latentda.models.base import Model
from latentda.observations.system import MAX_STEPS
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.description import State
from latentda.storage.cache import Cache, digest

__all__ = ["Climate", "Climatology", "warn_of_parameters"]

_PERCEPTRON_CANDIDATES = 8
_MAX_VALUES = 2**28
_log = logging.getLogger(__name__)


class Climate(Protocol):
    """What a climatology needs to know of an experiment."""

    @property
    def model(self) -> Model: ...
    @property
    def seed(self) -> int: ...
    @property
    def climatologies(self) -> int: ...
    @property
    def runs(self) -> int: ...
    @property
    def members(self) -> int: ...

    @property
    def window(self) -> int: ...


@settings
class Climatology:
    """How a twin experiment gets its first VAE: from every `every`-th state of a free run of `steps` steps.

    Attributes:
        network, fit: As for `train_vae`, with the same defaults.
        standardise: Give a perceptron states of mean 0 and deviation 1. A convolution always gets them.
        candidates: VAEs trained per climatology, of which one is kept: by default 8 perceptrons or 1 convolution.
        validation_runs, validation_steps: The twin runs that rank perceptrons by skill. They have their own
            random streams, the climate's model, and Gaussian errors of the experiment's covariance.
        screening: The share of the epochs after which only the best quarter of the perceptrons train on.
            0 trains them all to the end. Screened candidates share their random draws, and so need only half
            of the validation runs.
        steps, every: The free run that it learns from, and the gap between samples.
    """

    network: Network | None = None
    fit: Schedule | None = None
    steps: Annotated[int, whole(2, MAX_STEPS)] = 10_000
    every: Annotated[int, whole(1, MAX_STEPS)] = 10
    standardise: bool = True
    candidates: Annotated[int, whole(1, 256)] | None = None
    validation_runs: Annotated[int, whole(1, 1000)] = 16
    validation_steps: Annotated[int, whole(1, MAX_STEPS)] = 500
    screening: Annotated[float, number(0, 0.9)] = 0.0

    def __post_init__(self) -> None:
        if self.fit and not self.fit.epochs:
            raise InputError("fit.epochs must be at least 1")
        if self.steps < 2 * self.every:
            raise InputError(f"steps must be at least twice every ({self.every})")

    def serving(self, wanted: VAERequirement) -> "Climatology":
        """For a map that brings its own network, this only supplies the states."""
        return replace(self, network=wanted.network, fit=wanted.fit, candidates=1) if wanted.network else self

    def _plan(self, state: State) -> tuple[Network, Schedule, int]:
        """The network, its fit and the number of candidates, with the defaults that suit this state."""
        network = self.network or default_network(state)
        candidates = _PERCEPTRON_CANDIDATES if isinstance(network, Perceptron) else 1
        return network, self.fit or default_fit(network), self.candidates or candidates

    def check(self, twin: Climate) -> None:
        """Refuse a network that does not suit the state, and sizes that would exhaust memory."""
        state = twin.model.state
        samples = self.steps // self.every
        network, fit, candidates = self._plan(state)
        if isinstance(network, Convolution):
            state.channel_mask()
        if not isinstance(network, Perceptron):
            values = 2 * twin.climatologies * samples * state.size
        else:
            if state.is_field:
                warn("a perceptron's latents lie nowhere, so they are updated globally: for fields, use vae=field")
            batch = max(min(fit.batch_size or samples, samples), twin.members)
            layers = network.depth * (network.width + batch) + state.size + (network.latent_size or 1)
            stack = max(twin.climatologies * candidates, min(twin.climatologies * twin.runs, 64))
            values = stack * (4 * network.width * layers + samples * state.size)
        if values > _MAX_VALUES:
            raise InputError(
                f"the VAEs would exceed the limit of {_MAX_VALUES:,} numbers: lower vae.candidates, vae.steps, "
                "vae.network.width, ensemble.size or replicates.climatologies"
            )

    def states(self, twin: Climate) -> tuple[NDArray, NDArray]:
        """The training states and those of a second, held-out run: each (climatology, sample, state)."""
        model = twin.model.climate()
        streams = Streams.grid(twin.seed, twin.climatologies).child("climatology")
        state = model.initial_states(2, streams)
        states = []
        for start in range(0, self.steps - self.every + 1, self.every):
            state = model.run(state, start, start + self.every, streams)
            states.append(state)
        training, held_out = np.moveaxis(np.stack(states, 2), 1, 0)
        if not finite_rows(training).any():
            raise InputError(f"the model reaches NaN or infinity within the climatology's {self.steps} steps")
        return training, held_out

    def vae(
        self,
        twin: Climate,
        states: tuple[NDArray, NDArray],
        criterion: Criterion,
        cache: Cache,
        bar: Sequence[Callback],
    ) -> Trained:
        """One VAE per climatology.

        Entries of the cache are named by the numbers they were made from, so an edited model function
        can never meet a stale one.
        """
        training, held_out = states
        state = twin.model.state
        network, _, candidates = self._plan(state)
        key = digest(twin.seed, network, self.fit, self.standardise, candidates, state.bounds, training, held_out)
        if not isinstance(network, Perceptron):
            builders = [partial(self._best_alone, twin, states, index, bar) for index in range(len(training))]
            key = digest(key, state.names, *(variable.mask for variable in state.variables))
            return tuple(cache.fetch(digest(key, index), build) for index, build in enumerate(builders))

        screened = self.screening > 0 and candidates > shortlist(candidates)
        key = digest(key, self.screening) if screened else key

        def stack() -> DenseVAE:
            return cache.fetch(key, lambda: self._train_stack(twin, training, bar, screened))

        if candidates == 1:
            return stack()
        rounds = []
        if criterion == "skill" and isinstance(twin, Twin) and not twin.observing.samples:
            rounds = self._validation(twin, math.ceil(self.validation_runs / 2) if screened else self.validation_runs)
        inputs = [tensor for cases in rounds for tensor in (cases.truth, cases.observed, cases.initial)]
        inputs += [cases.template.error.root for cases in rounds]

        def best() -> DenseVAE:
            trained = stack()
            _log.info("Choosing among the VAEs by %s.", "skill" if rounds else "reconstruction")
            if not screened:
                return best_candidates(trained, training, held_out, rounds)
            finalists = best_candidates(trained, training, held_out, rounds[:1], shortlist(candidates), screened=True)
            self._train_on(finalists, twin, training, bar)
            return best_candidates(finalists, training, held_out, rounds[1:], screened=True)

        return cache.fetch(digest(key, *inputs), best)

    def _stages(self, vae: DenseVAE) -> tuple[Schedule, Schedule]:
        """The fit before and after the screening. γ runs on, and a lower rate keeps what was screened."""
        fit = self.fit or default_fit(vae.network, vae)
        early = math.ceil(self.screening * fit.epochs)
        gamma = fit.gamma_start * math.exp(-fit.gamma_decay * early)
        rate = fit.rate * (1 - self.screening) ** 2
        return replace(fit, epochs=early), replace(fit, epochs=fit.epochs - early, rate=rate, gamma_start=gamma)

    def _train_on(self, vae: DenseVAE, twin: Climate, training: NDArray, bar: Sequence[Callback]) -> None:
        streams = Streams.grid(twin.seed, len(training), vae.stack // len(training)).child("finalists")
        early_losses = vae.losses
        rest = self._stages(vae)[1]
        if rest.epochs:
            vae.fit(training[streams.climatology], rest, streams, record=True, callbacks=list(bar))
            vae.losses = torch.cat([early_losses, vae.losses], 1)

    def _train_stack(self, twin: Climate, training: NDArray, bar: Sequence[Callback], screened: bool) -> DenseVAE:
        state = twin.model.state
        network, _, candidates = self._plan(state)
        assert isinstance(network, Perceptron)
        first = training[finite_rows(training)][0]
        sized = network.sized_for(first)
        streams = Streams.grid(twin.seed, len(training), candidates).child("candidates")
        _log.info("Training %d VAEs on each of %d climatologies.", candidates, len(training))
        if sized is not network:
            _log.info("The latent size that fits these states is %d.", sized.latent_size)
        data = training[streams.climatology]
        vae = DenseVAE(sized, data.shape[-1], len(streams))
        vae.set_bounds(state.bounds, first, torch.arange(state.size))
        vae.initialise(streams)
        if self.standardise:
            vae.standardise_like(torch.from_numpy(data))
        fit = self._stages(vae)[0] if screened else self.fit or default_fit(network, vae)
        vae.fit(data, fit, streams, record=True, callbacks=list(bar))
        return vae

    def _best_alone(self, twin: Climate, states: tuple[NDArray, NDArray], index: int, bar: Sequence[Callback]) -> VAE:
        """For networks that train one at a time: the candidate of one climatology that reconstructs best."""
        network, fit, candidates = self._plan(twin.model.state)
        training = states[0][index]
        held_out = states[1][index]
        streams = Streams.grid(twin.seed).child("candidates", index)
        _log.info("Training the VAE of climatology %d on %d states.", index, len(training))
        trained = [
            trained_on(network, fit, twin.model.state, training[None], streams.child(candidate), callbacks=list(bar))
            for candidate in range(candidates)
        ]
        if candidates == 1:
            return trained[0]
        return min(trained, key=lambda vae: reconstruction_errors(vae, training, held_out).item())

    def _validation(self, twin: Twin, runs: int) -> list[TwinCases]:
        """Cases for two rounds: a few for all candidates, then four times as many for the best quarter."""
        error = twin.observing.distribution.gaussian()
        observing = replace(twin.observing, error=error, skewness=0.0)
        steps = max(self.validation_steps, observing.steps(twin.steps)[0])
        trial = replace(
            twin, model=twin.model.climate(), observing=observing, steps=steps, spin_up=0, runs=1, truth=None
        )
        return [replace(trial, runs=factor * runs).cases(f"validation {factor}") for factor in (1, 4)]


def warn_of_parameters(training: NDArray, initial: NDArray) -> None:
    """Say which entries differ between members but never change in a free run, so that no VAE can learn them."""
    steady = (np.ptp(training, 1) <= 1e-12 * np.abs(training[:, 0])).all(0)
    parameters = np.flatnonzero(steady & (initial != initial[:, :1]).any((0, 1))).tolist()
    if parameters:
        warn(
            f"state variables {parameters[:8]} differ between members but are constant in the climatology, so this "
            "filter cannot estimate them: use latent_etkf (ResidualMap), which updates what the VAE has not seen"
        )
