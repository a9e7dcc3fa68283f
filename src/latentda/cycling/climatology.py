"""Before its first cycle, a filter learns the model's climate from other runs: as a VAE, or as stored anomalies.

`Climatology` holds the settings by which the VAE is trained on the states of a free run. Several candidates may be
trained on each climatology. They are first compared by how well they reconstruct a held-out free run. Short validation
twins then measure how well the latent ETKF forecasts with each, and how near its members stay to the free runs.

`attach_archive` gives a twin's hybrid or EnOI filter the anomalies of a separate assimilating run, called the archive.
A VAE that adapts them to the flow is trained on them, and the stage of its training that analyses best is kept.

All of these are cached.
"""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback
from scipy.spatial import KDTree
from torch import nn

from latentda.cycling.function import CycledFunction, cycle_unscored
from latentda.cycling.history import Block
from latentda.cycling.loop import Loop, ProgressBar, Recorder
from latentda.cycling.twin import Twin, TwinCases
from latentda.filters.archive_run import ArchiveRun
from latentda.filters.etkf import ETKF
from latentda.filters.fit_settings import DEFAULT_RATE, Schedule
from latentda.filters.maps import Criterion, VAERequirement
from latentda.learning.anomaly import AnomalyVAE, choose_by_skill
from latentda.learning.images import ImageLayout
from latentda.learning.maps import VAEMap
from latentda.learning.networks import Convolution, DenseVAE, Perceptron
from latentda.learning.trainers import seeded
from latentda.learning.training import Network, build_and_train, copy_user_vae, default_fit, default_network, fit_vae
from latentda.learning.vae import VAE, Trained
from latentda.models.base import Model
from latentda.observations.system import MAX_STEPS
from latentda.randomness import Streams
from latentda.settings import InputError, UserPath, number, settings, warn, whole
from latentda.state.arrays import chunks, finite_rows, without_float_warnings
from latentda.state.description import State
from latentda.state.pool import Pool
from latentda.storage.cache import Cache, digest, fingerprint
from latentda.storage.checkpoints import AnomalyCheckpoint, load_anomaly_checkpoint, load_vae, save_anomaly_checkpoint
from latentda.verification.scorer import crps

__all__ = ["Climate", "Climatology", "VAESelection", "attach_archive"]
_WORST_ERROR_TO_MEDIAN = 1.5
# These weigh the members' distance from the free runs against the CRPS. By CRPS alone, a VAE whose states leave the
# model's manifold would often win. Screening costs some skill, which its lower weight wins back.
_OFF_MANIFOLD_WEIGHT = 2.0
_OFF_MANIFOLD_WEIGHT_IF_SCREENED = 1.0
_DISTANCE_SAMPLES = 2000
_VALUES_PER_VALIDATION = 2**24

_VECTOR_CANDIDATES = 8
_MAX_VALUES = 2**28
_MOST_VALUES = 2**27
# A small state's error is noisy, and its runs are cheap.
_VALIDATION_ENTRIES = 256
_MOST_VALIDATION_RUNS = 3
_log = logging.getLogger(__name__)


class _TrialMap(VAEMap):
    """A `VAEMap` for validation runs. It skips the diagnostics, which would cost a third of its network passes."""

    diagnoses = False

    def takes_stacks(self) -> bool:
        """Allow several replicates at once, as they share one VAE or one stack and none is fine-tuned."""
        return True


def _is_constructor(given: object) -> TypeGuard[Callable[..., Any]]:
    """Tell whether a user has given a class or a function that makes a module, and not a module or our settings."""
    return callable(given) and not isinstance(given, nn.Module)


class Climate(NamedTuple):
    """The model and the sizes that a climatology needs of a run on real observations. A `Twin` has them too."""

    model: Model
    seed: int
    runs: int
    members: int
    window: int
    climatologies: int = 1


@settings
class Climatology:
    """The settings by which a run trains its first VAE, on every `every`-th state of a free run of `steps` steps.

    Attributes:
        network, fit: As for `train_vae`, with the same defaults. `network` may also be a function that makes your own
            `VAE`, so that each candidate starts from new weights.
        encoder, decoder: Your own modules, or functions that make them. `network` is then `VAE` or your subclass.
        checkpoint: A pretrained VAE, which is used in place of any training. Your own modules take its weights.
        standardise: Give the network states of mean 0 and deviation 1. Our convolution always gets them.
        candidates: VAEs trained per climatology, of which one is kept. By default there are 8 for vectors, and 1 for
            fields or for modules that are given with their first weights.
        validation_runs, validation_steps: The twin runs that rank VAEs of vectors by skill. They have their own random
            streams, the climate's model, and Gaussian errors of the experiment's covariance.
        screening: The share of the epochs after which only the best quarter of the perceptrons train on. 0 trains them
            all to the end. Screened candidates are ranked on half as many validation runs.
        steps, every: The length of the free run that the VAE learns from, and the steps between its samples.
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
    encoder: Callable[..., Any] | None = None
    decoder: Callable[..., Any] | None = None
    checkpoint: UserPath | None = None

    def __post_init__(self) -> None:
        has_other_network = self.encoder is not None and self.network and not _is_constructor(self.network)
        if (self.encoder is None) != (self.decoder is None) or has_other_network:
            raise InputError("give both an encoder and a decoder, with no other network than a class of VAE")
        if self.fit and not self.fit.epochs:
            raise InputError("fit.epochs must be at least 1")
        if self.steps < 2 * self.every:
            raise InputError(f"steps must be at least twice every ({self.every})")

    def serving(self, wanted: VAERequirement) -> "Climatology":
        """Return the settings for the VAE that a filter wants.

        A state map that brings its own network and fit keeps those, and gets one candidate on the same free run.
        """
        if not wanted.network:
            return self
        return replace(self, network=wanted.network, fit=wanted.fit, candidates=1, encoder=None, decoder=None)

    def _new_vae(self) -> nn.Module:
        """Put the user's encoder and decoder into a VAE."""
        encoder, decoder = (
            given if isinstance(given, nn.Module) else _construct_module(key, given)
            for key, given in (("encoder", self.encoder), ("decoder", self.decoder))
        )
        return _construct_module("network", self.network or VAE, encoder, decoder)

    def _plan(self, state: State) -> tuple[Network, int]:
        """Return the network and the number of candidates, with the defaults that suit this state."""
        network = default_network(state) if self.network is None else self.network
        network = network if self.encoder is None else self._new_vae
        starts_anew = _is_constructor(network) and not isinstance(self.encoder, nn.Module)
        is_of_vectors = isinstance(network, Perceptron) or (starts_anew and not state.is_field)
        return network, self.candidates or (_VECTOR_CANDIDATES if is_of_vectors else 1)

    def pretrained(self, state: State) -> VAE | None:
        """Return the VAE of the `checkpoint`, if there is one."""
        if self.checkpoint is None:
            return None
        network = self._plan(state)[0]
        like = network() if _is_constructor(network) else network
        return self._ready(load_vae(self.checkpoint, like if isinstance(like, nn.Module) else None))

    def _ready(self, vae: VAE) -> VAE:
        """Give a VAE that may come from a file what no file holds: its device, and the settings for fine-tuning."""
        if self.fit is None:
            return vae
        return (vae if self.fit.accelerator == "cpu" else vae.to(self.fit.accelerator)).adopt(self.fit)

    def check(self, twin: Twin | Climate) -> None:
        """Refuse a network that does not suit the state, and sizes that would exhaust memory."""
        state = twin.model.state
        if self.checkpoint is not None:
            return
        samples = self.steps // self.every
        network, candidates = self._plan(state)
        if isinstance(network, Convolution):
            state.channel_mask()
        elif callable(network):
            copy_user_vae(network, state, Streams.grid(twin.seed))
        if not isinstance(network, Perceptron):
            values = 2 * twin.climatologies * samples * state.size
        else:
            if state.is_field:
                warn("a perceptron's latents lie nowhere, so they are updated globally: for fields, use vae=field")
            batch = max(min((self.fit or default_fit(network)).batch_size or samples, samples), twin.members)
            layers = network.depth * (network.width + batch) + state.size + (network.latent_size or 1)
            stack = max(twin.climatologies * candidates, min(twin.climatologies * twin.runs, 64))
            values = stack * (4 * network.width * layers + samples * state.size)
        if values > _MAX_VALUES:
            raise InputError(
                f"the VAEs would exceed the limit of {_MAX_VALUES:,} numbers: lower vae.candidates, vae.steps, "
                "vae.network.width, ensemble.size or replicates.climatologies"
            )

    def states(self, twin: Twin | Climate) -> tuple[NDArray, NDArray]:
        """Run the model freely, and return the training states and those of a second, held-out run.

        Each has shape (climatology, sample, state).
        """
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


@dataclass
class VAESelection:
    """The training of candidate VAEs on each climatology of an experiment, and the choice of the best of them.

    Our perceptrons train together as one stack, which holds the candidates of the first climatology, then those of the
    second, and so on. All other networks train one at a time.

    Attributes:
        recipe: The user's settings.
        twin: The experiment, which gives the model and the seed. Only a `Twin` can validate by skill.
        training, held_out: The free runs, each of shape (climatology, sample, state).
        criterion: Whether the filter wants the candidates ranked by `skill` or by `reconstruction`.
        cache: The cache of trained VAEs.
        callbacks: Callbacks for the fits, such as a progress bar.
        shortlist: The number of candidates that a round of validation keeps: a quarter, and at least 2.
        is_screened: Whether only the shortlist trains to the end.
    """

    recipe: Climatology
    twin: Twin | Climate
    training: NDArray
    held_out: NDArray
    criterion: Criterion
    cache: Cache
    callbacks: Sequence[Callback]

    def __post_init__(self) -> None:
        self.state = self.twin.model.state
        self.network, self.candidates = self.recipe._plan(self.state)
        self.shortlist = max(2, self.candidates // 4)
        is_stacked = isinstance(self.network, Perceptron)
        self.is_screened = is_stacked and self.recipe.screening > 0 and self.candidates > self.shortlist
        self._can_validate = is_stacked or (callable(self.network) and not self.state.is_field)

    @cached_property
    def rounds(self) -> list[TwinCases]:
        """The cases of two rounds of validation: a few for all candidates, then four times as many for the shortlist.

        There are none if the candidates are to be ranked by reconstruction alone.
        """
        twin, recipe = self.twin, self.recipe
        is_wanted = self.criterion == "skill" and self.candidates > 1 and self._can_validate
        if not is_wanted or not isinstance(twin, Twin) or twin.observing.samples:
            return []
        runs = math.ceil(recipe.validation_runs / 2) if self.is_screened else recipe.validation_runs
        error = twin.observing.distribution.gaussian()
        observing = replace(twin.observing, error=error, skewness=0.0, degrees=None, contamination=0.0)
        steps = max(recipe.validation_steps, observing.steps(twin.steps)[twin.window - 1])  # One analysis at least.
        trial = partial(replace, twin, model=twin.model.climate(), observing=observing, steps=steps, spin_up=0)
        return [trial(runs=factor * runs, truth=None).cases(f"validation {factor}") for factor in (1, 4)]

    def select(self) -> Trained:
        """Return the best VAE of each climatology: as one stack of perceptrons, or as a tuple of any other network.

        Entries of the cache are named by the numbers and the code that they were made from, so an edited model function
        or module can never meet a stale one.
        """
        recipe, network, state, fetch = self.recipe, self.network, self.state, self.cache.fetch
        settings = fingerprint(None if callable(network) else network, recipe.fit), recipe.standardise, self.candidates
        key = digest(self.twin.seed, settings, state.bounds, self.training, self.held_out)
        key = digest(key, recipe.screening) if self.is_screened else key
        chosen = digest(key, *(array for one in self.rounds for array in (*one.identity, one.template.error.root)))
        if isinstance(network, Perceptron):
            trained = partial(fetch, key, partial(self._train_stack, network))
            return recipe._ready(trained() if self.candidates == 1 else fetch(chosen, lambda: self._choose(trained())))
        chosen = digest(chosen, state.names, *(variable.mask for variable in state.variables))
        like = copy_user_vae(network, state, Streams.grid(self.twin.seed)) if callable(network) else None
        if like is not None and self.cache.folder:
            chosen = digest(chosen, fingerprint(like, _trial_loss(like, self.training)))
        return tuple(
            recipe._ready(fetch(digest(chosen, index), partial(self._train_each, index), partial(load_vae, like=like)))
            for index in range(len(self.training))
        )

    def _train_each(self, climatology: int) -> VAE:
        """Train the candidates of one climatology one at a time, and return the best."""
        recipe = self.recipe
        streams = Streams.grid(self.twin.seed).child("candidates", climatology)
        training, held_out = self.training[climatology, None], self.held_out[climatology, None]
        _log.info(
            "Training on %d states of climatology %d. Candidates: %d.", training.shape[1], climatology, self.candidates
        )
        train = partial(build_and_train, self.network, recipe.fit, self.state, training)
        vaes = [
            train(streams.child(index), recipe.standardise, held_out, self.callbacks)
            for index in range(self.candidates)
        ]
        return vaes[0 if len(vaes) == 1 else self._rank(vaes, climatology, self.rounds, 1).item()]

    def _train_stack(self, network: Perceptron) -> DenseVAE:
        """Train the candidates of all climatologies as one stack, up to the screening if there is one."""
        first = self.training[finite_rows(self.training)][0]
        sized = network.sized_for(first)
        streams = Streams.grid(self.twin.seed, len(self.training), self.candidates).child("candidates")
        _log.info("Training %d VAEs on each of %d climatologies.", self.candidates, len(self.training))
        if sized is not network:
            _log.info("The latent size that fits these states is %d.", sized.latent_size)
        vae = DenseVAE(sized, self.state.size, len(streams))
        vae.set_bounds(self.state.bounds, first)
        vae.initialise(streams)
        if self.recipe.standardise:
            vae.standardise_entries(self.training[streams.climatology])
        schedule = self._stages(vae)[0] if self.is_screened else self.recipe.fit or default_fit(network, vae)
        self._fit(vae, schedule, streams)
        return vae

    def _choose(self, vae: DenseVAE) -> DenseVAE:
        """Return a stack with the best VAE of each climatology.

        With screening, the shortlist is chosen first and trained to the end, and the best of it is kept.
        """
        rounds = self.rounds
        _log.info("Choosing among the VAEs by %s.", "skill" if rounds else "reconstruction")
        if not self.is_screened:
            return self._take_best(vae, rounds, 1)
        finalists = self._take_best(vae, rounds[:1], self.shortlist)
        early_losses = finalists.losses
        if (rest := self._stages(finalists)[1]).epochs:
            streams = Streams.grid(self.twin.seed, len(self.training), self.shortlist).child("finalists")
            self._fit(finalists, rest, streams)
            finalists.losses = torch.cat([early_losses, finalists.losses], 1)
        return self._take_best(finalists, rounds[1:], 1)

    def _stages(self, vae: DenseVAE) -> tuple[Schedule, Schedule]:
        """Return the schedules before and after the screening.

        The second continues the decay of γ. Its learning rate is lower, to keep what the finalists were chosen for.
        """
        fit = self.recipe.fit or default_fit(vae.network, vae)
        early = math.ceil(self.recipe.screening * fit.epochs)
        gamma = fit.gamma_start * math.exp(-fit.gamma_decay * early)
        rate = (DEFAULT_RATE if fit.rate is None else fit.rate) * (1 - self.recipe.screening) ** 2
        return replace(fit, epochs=early), replace(fit, epochs=fit.epochs - early, rate=rate, gamma_start=gamma)

    def _fit(self, vae: DenseVAE, schedule: Schedule, streams: Streams) -> None:
        """Fit each VAE of a stack to the states of its stream's climatology."""
        own = streams.climatology
        fit_vae(
            vae,
            self.training[own],
            schedule,
            streams,
            held_out=self.held_out[own],
            record=True,
            callbacks=self.callbacks,
        )

    def _take_best(self, vae: DenseVAE, rounds: list[TwinCases], count: int) -> DenseVAE:
        """Return a stack of the best `count` VAEs of each climatology."""
        entries = np.arange(vae.stack).reshape(len(self.training), -1)
        best = [own[self._rank(vae.take(own), index, rounds, count)] for index, own in enumerate(entries)]
        return vae.take(np.concatenate(best))

    @without_float_warnings
    def _rank(self, candidates: DenseVAE | list[VAE], climatology: int, rounds: list[TwinCases], count: int) -> NDArray:
        """Return the indices of the best `count` candidates of one climatology, with the best first.

        Candidates whose reconstruction error is over 1.5 times the median come last. Each round of validation ranks the
        others that are left, and keeps the shortlist.

        Args:
            candidates: A stack of VAEs, or a list of separate ones.
            climatology: The climatology's index.
            rounds: The validation cases of each round. With none, the reconstruction error alone decides.
            count: The number of candidates to return.
        """
        held_out = self.held_out[climatology]
        deviation = self.training[climatology].std(0, ddof=1)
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
                if isinstance(candidates, list):
                    stacks = [candidates[entry] for entry in entries]
                else:
                    each = cases.initial.size // len(self.training) * len(cases.steps)
                    parts = chunks(len(entries), _VALUES_PER_VALIDATION // each)
                    stacks = [candidates.take(entries[part]) for part in parts]
                entries = entries[np.argsort(self._validate(stacks, climatology, cases, scale), kind="stable")]
                entries = entries[: self.shortlist]
        return np.concatenate([entries, order[~sound]])[:count]

    def _validate(self, stacks: list[VAE], climatology: int, cases: TwinCases, scale: NDArray) -> list[float]:
        """Return each candidate's validation loss, which is infinite if its forecasts are not finite.

        The loss is the latent ETKF's forecast CRPS, plus a multiple of its members' distance to the nearest state of
        the free runs. All candidates meet the same truths, observations and initial members.

        Args:
            stacks: The candidates, in stacks that are each cycled at once.
            climatology: The index of the climatology whose cases are used.
            cases: The validation cases of all climatologies.
            scale: The standard deviation of each entry in the free run, shape (state,). Both terms are in these units.
        """
        free_run = np.concatenate([self.training[climatology], self.held_out[climatology]]) / scale
        manifold = KDTree(np.where(np.isfinite(free_run), free_run, 0))
        weight = _OFF_MANIFOLD_WEIGHT_IF_SCREENED if self.is_screened else _OFF_MANIFOLD_WEIGHT
        rows = np.flatnonzero(cases.streams.climatology == climatology)

        def loss(forecast: NDArray) -> float:
            if not np.isfinite(forecast).all():
                return np.inf
            members = np.random.default_rng(0).choice(forecast.reshape(-1, len(scale)), _DISTANCE_SAMPLES)
            return crps(forecast, cases.truth[rows] / scale, 2).mean() + weight * manifold.query(members)[0].mean()

        losses: list[float] = []
        for vae in stacks:
            own = np.tile(rows, vae.stack)
            streams = Streams.grid(self.twin.seed, vae.stack, len(rows)).child(*cases.streams.purpose, climatology)
            trial = replace(
                cases, truth=cases.truth[own], observed=cases.observed[own], initial=cases.initial[own], streams=streams
            )
            filter = ETKF(_TrialMap(vae), adaptive_inflation=False, outlier_threshold=None)
            losses += map(loss, np.split(cycle_unscored(trial, filter)["forecast"] / scale, vae.stack))
        return losses


def _construct_module(key: str, make: Any, *arguments: nn.Module) -> nn.Module:
    """Call a user's constructor of a module. If it fails, raise an `InputError` that names `vae.<key>`."""
    try:
        return make(*arguments)
    except Exception as error:
        raise InputError(f"vae.{key} could not be made: {' '.join(str(error).split())}") from error


@torch.no_grad()
def _trial_loss(vae: VAE, training: NDArray) -> tuple[torch.Tensor, ...]:
    """Return the loss terms of a user's untrained VAE on a few states, for the key of the cache.

    They reveal edits that change the VAE's behaviour and do not show in its own code.
    """
    with seeded(0):
        return vae.take().loss_terms(vae.as_batch(torch.from_numpy(training[:1, :4])))


class _AnomalyCollector(Recorder):
    """The callback that collects the mean and the anomalies of each forecast after the spin-up.

    It keeps as many members of each forecast as fit into its limit of memory.
    """

    def __init__(self, model: CycledFunction, run: ArchiveRun) -> None:
        super().__init__(model)
        self.first = run.spin_up
        self.members = max(2, _MOST_VALUES // (run.cycles * model.cases.model.state.size))
        self.means: list[NDArray] = []
        self.anomalies: list[NDArray] = []

    def record_cycle(self, cycle: int, blocks: list[Block]) -> None:
        if not blocks:
            raise InputError("the run that makes the archive left the finite numbers: see filter.extra.run")
        if cycle >= self.first:
            forecast = blocks[0].outcome.prior.whole().members[0]
            self.means.append(forecast.mean(0))
            self.anomalies.append((forecast[: self.members] - self.means[-1]).astype(np.float32))

    def pool(self) -> Pool:
        """Return the collected anomalies and means as a pool.

        Each forecast's anomalies are shuffled, so that evenly spaced samples do not all come from one member.
        """
        rng = np.random.default_rng(0)
        count = len(self.means)
        anomalies = np.concatenate([one[rng.permutation(len(one))] for one in self.anomalies])
        mean_of = np.arange(count).repeat(len(anomalies) // count)
        dates = np.full(count, "NaT", "M8[s]")
        return Pool(anomalies, np.array(self.means, np.float32), mean_of, dates, np.arange(len(anomalies)))


def _draw_auxiliary_cases(twin: Twin, purpose: str, cycles: int, members: int, runs: int = 1) -> TwinCases:
    """Draw the cases of an auxiliary twin, which observes as the experiment does, at its mean interval.

    It runs the model that makes the climatology, and its `purpose` gives it random streams of its own.
    """
    every = int(np.diff([0, *twin.observing.steps(twin.steps)]).mean().round())
    observing = replace(twin.observing, times=None, every=every)
    return Twin(twin.model.climate(), observing, cycles * every, 0, members, 1, runs, twin.seed).cases(purpose)


def _validation_error(filter: ETKF, cases: TwinCases, first: int) -> float:
    """Cycle a filter, and return its analysis RMSE from the cycle `first` on, relative to the truth's deviation.

    The ratio is taken for each variable that the model compares, and then averaged.
    """
    truth = cases.truth[:, first:]
    state = cases.model.state
    misses = cycle_unscored(cases, filter)["analysis"][:, first:].mean(2) - truth
    parts = [state.slices[name] for name in cases.model.compared]
    return float(
        np.mean([np.sqrt(np.square(misses[..., part]).mean()) / truth[..., part].std(ddof=1) for part in parts])
    )


def attach_archive(filter: ETKF, twin: Twin, cache: Cache, shown: bool) -> ETKF:
    """Return the filter with the stored anomalies and the anomaly VAE that it still lacks.

    The VAE is cached at each stage of its training, so one training serves every filter and ensemble size. The stage
    that analyses best with this filter is cached too.

    Args:
        filter: A filter with `extra` anomalies. Filters with the same `extra.run` share one archive.
        twin: The experiment, whose model and observations the archive and the validation use.
        cache: The cache for the archive and the VAEs.
        shown: Whether to show progress bars.
    """
    extra = filter.extra
    assert extra is not None
    run = extra.run or ArchiveRun()
    pool, network = extra.source, extra.network
    fetch = partial(cache.fetch, load=load_anomaly_checkpoint, save=save_anomaly_checkpoint)
    if pool is None:
        maker = run.filter or replace(filter, extra=None, state_map=None, finetune=None, adaptive_inflation=True)
        cases = _draw_auxiliary_cases(twin, "archive", run.spin_up + run.cycles, run.members)

        def collect() -> AnomalyCheckpoint:
            collector = _AnomalyCollector(CycledFunction(cases, maker), run)
            Loop(collector.model, collector, ProgressBar("Archive", shown)).run()
            return AnomalyCheckpoint(collector.pool())

        pool = fetch(digest("archive", *cases.identity, maker, fingerprint(run.filter), run.spin_up), collect).pool
    if network is None or extra.vae is not None:
        return filter.with_anomalies(source=pool)
    runs = int(np.clip(_VALIDATION_ENTRIES // twin.model.state.size, 1, _MOST_VALIDATION_RUNS))
    trial = _draw_auxiliary_cases(twin, "validation", run.spin_up + run.validation, twin.members, runs)
    key = digest("anomaly", pool.at_most(16).read(), len(pool), fingerprint(network), twin.seed)

    @functools.cache
    def train() -> dict[int, AnomalyVAE]:
        imaging = ImageLayout.of(twin.model.state)
        vae = AnomalyVAE(network, len(imaging.mask), imaging.is_line)
        streams = Streams.grid(twin.seed).child("anomaly")
        return vae.fit(imaging, pool, streams, callbacks=[ProgressBar("Anomaly VAE", shown)])

    def fetch_stage(step: int) -> AnomalyVAE:
        vae = fetch(digest(key, step), lambda: AnomalyCheckpoint(pool.at_most(2), train()[step])).vae
        assert vae is not None
        return vae

    def choose() -> AnomalyCheckpoint:
        vae, errors = choose_by_skill(
            {step: fetch_stage(step) for step in sorted(network.stops())},
            lambda vae: _validation_error(filter.with_anomalies(source=pool, vae=vae), trial, run.spin_up),
        )
        listed = ", ".join(f"{step}: {error:.4f}" for step, error in errors.items())
        _log.info("Validation error by training step: %s.", listed)
        return AnomalyCheckpoint(pool.at_most(2), vae)

    chosen = fetch(digest(key, *trial.identity, filter.with_anomalies(source=None)), choose)
    return filter.with_anomalies(source=pool, vae=chosen.vae)
