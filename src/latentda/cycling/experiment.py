"""Run one filter, and its baselines, through a set of cases."""

import logging
import tempfile
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.arrays import quietly
from latentda.cycling.archive_run import with_archive
from latentda.cycling.cases import Cases
from latentda.cycling.climatology import Climate, Climatology, warn_of_parameters
from latentda.cycling.dataset import anomaly_datasets, series_dataset, stored_results, vae_dataset
from latentda.cycling.loop import Cycler
from latentda.cycling.monitoring import CycleScores, ProgressBar, log_losses
from latentda.cycling.resume import Resume
from latentda.cycling.scoring import Scorer, TwinScorer
from latentda.cycling.twin import Twin, TwinCases
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.learning.dense import DenseVAE
from latentda.memory import Memory
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, UserPath, number, settings, whole
from latentda.state.layout import StateLayout
from latentda.storage.archive import Archive, kept_cycles
from latentda.storage.cache import Cache
from latentda.trainers import as_rank_zero
from latentda.verification.innovations import warn_of_run
from latentda.verification.replicates import verify

__all__ = ["Every", "Experiment", "RunOptions", "run_twin", "twin_experiment"]

Every = Annotated[int, whole(1, 10**7)]
_log = logging.getLogger(__name__)


@settings
class RunOptions:
    """How an experiment runs, is shown and is stored: the last arguments of `run_twin`."""

    cache: UserPath | None = None
    resume: UserPath | None = None
    checkpoint_seconds: Annotated[float, number(0, float("inf"))] = 5.0
    logger: Logger | None = None
    callbacks: Sequence[Callback] = ()
    progress: bool = False
    output: UserPath | None = None
    store_every: Every = 1
    attributes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """Filters that are known to suit their cases. Making one refuses any that does not, before any work.

    Attributes:
        draw: Makes the cases, which may take a while.
        probe: An observation of the kind that the filters will meet.
        scorer: Makes the watcher of a run whose ensembles are not held in memory.
    """

    draw: Callable[[], Cases]
    probe: ObservationSet
    climate: Climate
    spin_up: int
    scorer: Callable[[Any, int, Archive | None], Scorer] | None
    filter: Filter
    baselines: Mapping[str, Filter]
    vae: Climatology

    def __post_init__(self) -> None:
        if self.climate.members == 1:
            if not self.filter.takes_one_member():
                raise InputError(
                    "an ensemble needs 2 members or more, unless stored anomalies stand in for them: see filter=enoi, "
                    "or in Python ETKF(extra=Anomalies(...))"
                )
            if skipped := [name for name, one in self.baselines.items() if not one.takes_one_member()]:
                _log.info("With one member, these baselines are left out: %s.", ", ".join(skipped))
                object.__setattr__(
                    self, "baselines", {key: one for key, one in self.baselines.items() if key not in skipped}
                )
        for key, one in {
            "filter": self.filter,
            **{f"baselines.{name}": one for name, one in self.baselines.items()},
        }.items():
            try:
                one.check(self.probe)
                if key != "filter" and one.wanted_vae():
                    raise InputError("a baseline cannot train a VAE")
            except InputError as error:
                raise InputError(f"{key}: {error}") from error
        if wanted := self.filter.wanted_vae():
            self.vae.serving(wanted).check(self.climate)

    def _trained(self, cases: Cases, options: RunOptions) -> tuple[Filter, list[xr.Dataset]]:
        """The filter with its VAE, and a picture of that."""
        if not (wanted := self.filter.wanted_vae()):
            return self.filter, []
        climatology = self.vae.serving(wanted)
        states = climatology.states(self.climate)
        if not wanted.exact:
            warn_of_parameters(states[0], cases.initial)
        bar = ProgressBar("Climatology", options.progress)
        trained = climatology.vae(self.climate, states, wanted.criterion, Cache(options.cache), [bar])
        filter = self.filter.with_vae(trained)
        filter.check(self.probe)
        if options.logger:
            log_losses(trained, options.logger)
        return filter, [vae_dataset(trained, states[0], self.climate.seed)] if isinstance(trained, DenseVAE) else []

    def _supplied(self, filter: Filter, cases: Cases, options: RunOptions) -> Filter:
        """The filter with its extra anomalies, if it has any."""
        if not isinstance(filter, ETKF) or filter.extra is None:
            return filter
        layout = cases.model.layout or StateLayout(np.ones(cases.model.state.size, bool))
        etkf = filter.with_anomalies(source=filter.extra.pool_of_array(layout))
        if isinstance(self.climate, Twin):
            etkf = with_archive(etkf, self.climate, Cache(options.cache), options.progress)
        if options.logger and etkf.extra and etkf.extra.vae:
            log_losses(etkf.extra.vae, options.logger)
        return etkf

    def _scores(self, cycler: Cycler, first: int) -> xr.Dataset:
        if isinstance(cycler.watcher, Scorer):
            return cycler.watcher.dataset(cycler.history, cycler.carried)
        assert isinstance(cycler.cases, TwinCases)
        history = dict(cycler.history.items())
        return verify(history, cycler.cases.truth, cycler.cases.model.variables, first)

    def _baseline_scores(self, cases: Cases, first: int, options: RunOptions) -> xr.Dataset:
        """A baseline that keeps no ensembles has small checkpoints and a slow model, so it resumes too."""
        parts = []
        for index, (name, filter) in enumerate(self.baselines.items()):
            filter = self._supplied(filter, cases, options)
            cycler = Cycler(cases, filter, watcher=self.scorer(cases, first, None) if self.scorer else None)
            callbacks: list[Callback] = [ProgressBar(f"Baseline {name}", options.progress and bool(self.scorer))]
            if options.resume and self.scorer:
                callbacks.append(Resume(cycler, options.resume / f"baseline-{index}", options.checkpoint_seconds))
            cycler.run(callbacks=callbacks)
            parts.append(self._scores(cycler, first))
        scored = xr.concat(parts, "baseline", data_vars="all", coords="minimal", compat="override")
        return scored.rename({name: f"baseline_{name}" for name in scored}).assign_coords(baseline=list(self.baselines))

    @torch.inference_mode(False)
    @as_rank_zero()
    def run(self, options: RunOptions) -> Any:
        """The content of `results.nc`."""
        cases = self.draw()
        first, state = bisect_right(cases.steps, self.spin_up), cases.model.state
        InMemory(state, cases.initial).check_bounds(self.filter, "the initial ensemble")
        filter, parts = self._trained(cases, options)
        filter = self._supplied(filter, cases, options)
        if self.baselines:
            parts.append(self._baseline_scores(cases, first, options))
        kept = kept_cycles(len(cases.steps), options.store_every)
        with ExitStack() as stack:
            archive = None
            if self.scorer:
                beside = options.output.parent if options.output and options.output.parent.is_dir() else None
                folder = options.resume or Path(stack.enter_context(tempfile.TemporaryDirectory(dir=beside)))
                archive = Archive(folder, state, kept)
            cycler = Cycler(cases, filter, True, self.scorer(cases, first, archive) if self.scorer else None)
            callbacks = [*options.callbacks, ProgressBar("Cycling", options.progress)]
            if options.resume is not None:
                callbacks.append(Resume(cycler, options.resume, options.checkpoint_seconds))
            if options.logger:
                callbacks.append(CycleScores(cycler, options.logger))
            history = cycler.run(callbacks=callbacks, logger=options.logger or False)
            warn_of_run(dict(history.items()), _error_over_spread(cycler))
            parts = [series_dataset(cases, history, kept, bool(archive)), self._scores(cycler, first), *parts]
            if (learnt := filter.learnt(Memory.of(cycler.memory))) is not None:
                parts.append(learnt)
            last = cycler.carried["analysis"] if cycler.watcher else history["analysis"][:, -1]
            parts += anomaly_datasets(filter, state, last[0].mean(0))
            parts.append(xr.Dataset({"trained": bool(self.filter.wanted_vae())}))
            results = xr.merge(parts, join="exact", compat="override").assign_attrs(options.attributes)
            return stored_results(results, archive, options.output)


@quietly
def _error_over_spread(cycler: Cycler) -> Any:
    """Of the analysis, shape (replicate, time), if there is a truth. Among fields, the median over the variables."""
    if not isinstance(cycler.cases, TwinCases) or not {"analysis", "cycle_scores"} & cycler.history.keys():
        return None
    if cycler.watcher:
        square, variance = np.moveaxis(cycler.history["cycle_scores"][:, :, 1, :-1, 1:], -1, 0)
        return np.ma.median(np.ma.masked_invalid(np.sqrt(square / variance)), -1).filled(np.nan)
    analysis: NDArray = cycler.history["analysis"]
    truth = cycler.cases.truth
    spreads = analysis.std(2, ddof=1) if analysis.shape[2] > 1 else cycler.history["analysis_spread"]
    error, spread = np.linalg.norm([analysis.mean(2) - truth, spreads], axis=-1)
    ratio = np.where(error <= 1e-12 * np.linalg.norm(truth, axis=-1), 0, error / spread)
    return ratio.clip(max=np.finfo(float).max)


def twin_experiment(twin: Twin, filter: Filter, baselines: Mapping[str, Filter], vae: Climatology) -> Experiment:
    if twin.window > 1 and twin.observing.distribution.root.ndim == 2:
        raise InputError("a window needs independent observation errors")
    if twin.window > 1 and not all(one.takes_stored() for one in (filter, *baselines.values())):
        raise InputError("a window needs Kalman filters with no extra anomalies")
    scorer = TwinScorer if twin.model.state.is_field else None
    return Experiment(twin.cases, twin.probe(), twin, twin.spin_up, scorer, filter, baselines, vae)


def run_twin(
    twin: Twin,
    filter: Filter,
    *,
    baselines: Mapping[str, Filter] | None = None,
    vae: Climatology | None = None,
    cache: str | PathLike[str] | None = None,
    resume: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    logger: Logger | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    output: str | PathLike[str] | None = None,
    store_every: int = 1,
) -> Any:
    """Cycle and score a filter, and return the content of `results.nc`: a Dataset, or for fields a DataTree.

    Args:
        baselines: Filters to score on the same cases. Only their scores are kept.
        vae: How to train the first VAE, if the filter needs one and has none.
        cache: A folder in which trained VAEs are kept and shared.
        resume: A folder for this run's checkpoints, written every `checkpoint_seconds`. Give each
            filter and setting its own.
        logger, callbacks: For the Lightning Trainer that steps through the analysis times.
        output: Also write the results here. Fields are then read from that file on demand, and not held in memory.
        store_every: Keep the ensembles of every n-th analysis. Scores always use all.
    """
    paths: Any = {"cache": cache, "resume": resume, "output": output}
    options = RunOptions(
        **paths,
        checkpoint_seconds=checkpoint_seconds,
        logger=logger or None,
        callbacks=callbacks,
        progress=progress,
        store_every=store_every,
    )
    return twin_experiment(
        twin, filter.expanded(), {k: one.expanded() for k, one in (baselines or {}).items()}, vae or Climatology()
    ).run(options)
