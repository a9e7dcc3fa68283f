"""`latentda cycle`: one filter through a twin experiment, or through real observations."""

import logging
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from latentda.analysis.request import AnalysisSettings, SharedSettings
from latentda.api.cycles import TwinSettings, keys_of, plan_cycle, plan_twin
from latentda.commands.external import ExternalJob, run_external
from latentda.commands.records import Trainer, keep_records, run_job, show
from latentda.commands.sweeps import RUN_KEYS, check_launcher
from latentda.commands.tracking import Tracking
from latentda.config.building import build, resolve
from latentda.config.defaults import default_config
from latentda.config.tuning import store_tunings
from latentda.cycling.calendar import Calendar
from latentda.cycling.climatology import Climatology
from latentda.cycling.experiment import Every, RunOptions
from latentda.cycling.function_experiment import FunctionExperiment
from latentda.cycling.inputs import read_anomalies
from latentda.cycling.products import ProductSettings
from latentda.cycling.real import RunSettings
from latentda.cycling.series import Observations
from latentda.cycling.twin import Climatologies, Members, Runs, SpinUp, Steps, TimesPerAnalysis, Twin
from latentda.filters.base import Filter
from latentda.models.base import Model
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.system import Observing
from latentda.settings import InputError, Label, UserPath, settings
from latentda.storage.arrays import load_arrays
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import fingerprint
from latentda.trainers import seeded

__all__ = ["CycleJob", "run"]

_log = logging.getLogger(__name__)

store_tunings()  # For programs that compose this command's config themselves.


@settings
class _Ensemble:
    """The members.

    Attributes:
        size: Their number, M.
        initial: With real observations: a netCDF or `.npy` file of them. For an executable, one restart for each.
        centred_noise: The members' random forcing sums to 0, so that it does not move their mean.
    """

    size: Members
    initial: Label | None
    centred_noise: bool = False


@settings
class _Store:
    """What the results hold.

    Attributes:
        every: Keep the ensembles of every n-th analysis. Scores use all.
    """

    every: Every


@settings
class _Replicates:
    """The independent runs of an experiment.

    Attributes:
        climatologies, runs: VAEs, and runs with each.
    """

    climatologies: Climatologies
    runs: Runs


@settings
class _Procedure:
    """Other groups read these by interpolation, and check them.

    Attributes:
        candidates, paired, cap_variance, innovation_start, standardise_innovations: Only for the paper's filters: where
            they depart from the paper; see docs/method.md#departures-from-the-paper.
    """

    candidates: Any
    cap_variance: Any
    paired: Any
    innovation_start: Any
    standardise_innovations: Any


@settings
class CycleJob(SharedSettings, ProductSettings):
    """The schema of `conf/cycle.yaml`.

    Attributes:
        name: The experiment's name in tables and wandb.
        steps, spin_up: Model steps, and how many at the start are not scored.
        window: How many observation times each analysis takes in. Each is compared with the state of its own time.
        baselines: Filters scored beside the job's, by name. `~baselines.no_da` removes one, and
            `+filter@baselines.plain=etkf` adds one.
        observations: Real ones, in place of a twin; see docs/observations.md#cycling.
        start: With those, the model step of the initial members.
        diagnostics: Write each analysis's feedback table, for the first replicate. An executable always does.
        cache: The folder of trained VAEs and archives, or None.
        objective: The key of `metrics.json` whose mean the job returns to Hydra, and by which its sweep is ranked.
        truth: The model of a twin's truth, if it is not that of the members: `+model@truth=lorenz96`.
    """

    name: Label
    steps: Steps
    window: TimesPerAnalysis
    spin_up: SpinUp
    ensemble: _Ensemble
    replicates: _Replicates
    model: Model
    observation: Observing
    vae: Climatology
    procedure: _Procedure
    filter: Filter
    anomalies: Label | None
    baselines: dict[str, Filter]
    observations: list[Observations] | list[dict[str, Any] | str] | UserPath | None
    time: Calendar
    start: SpinUp
    diagnostics: bool
    store: _Store
    cache: UserPath | None
    trainer: Trainer
    logger: Tracking
    truth: Model | None = None
    objective: Label = "crps.forecast.state"

    def twin(self) -> Twin:
        """Return the twin that these keys describe."""
        sizes = self.steps, self.spin_up, self.ensemble.size, self.replicates.climatologies, self.replicates.runs
        return Twin(
            self.model, self.observation, *sizes, self.seed, self.window, self.ensemble.centred_noise, self.truth
        )

    def experiment(self) -> FunctionExperiment:
        """Return the run that `run_twin` or `run_cycle` would make of these keys."""
        filter, baselines = self.filter, self.baselines
        if self.anomalies:
            source = read_anomalies(self.anomalies, self.model)
            filter, *others = (
                one.with_anomalies(source=source) if one.extra else one for one in (filter, *baselines.values())
            )
            baselines = dict(zip(baselines, others, strict=True))
            if not filter.takes_one_member():
                raise InputError("anomalies needs a filter that takes them: enoi, hybrid, latent_enoi or latent_hybrid")
        if self.observations is not None:
            ensemble = self.ensemble.initial or self.ensemble.size
            keys = keys_of(RunSettings, self, runs=self.replicates.runs, centred_noise=self.ensemble.centred_noise)
            return plan_cycle(self.model, ensemble, self.observations, filter, baselines, self.vae, keys)
        is_usual = (self.observed, self.time) == (ReadingOptions(), Calendar())
        if self.ensemble.initial or self.start or self.mesh or not is_usual:
            raise InputError(
                "ensemble.initial, start, observed, mesh and time are for real observations: give observations="
            )
        quality = self.quality if self.quality.sigma else None  # A twin makes no gross errors.
        keys = keys_of(TwinSettings, self, quality=quality)
        return plan_twin(self.twin(), self.errors.applied(filter), baselines, self.vae, keys)


SCHEMAS = [CycleJob, ExternalJob, AnalysisSettings]  # The classes of the config's top-level keys.


@contextmanager
def _advice_on_interrupt() -> Iterator[None]:
    """The default folder is named after the time, so the same command alone would start anew."""
    try:
        yield
    except KeyboardInterrupt:
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        setting = f"hydra.run.dir={folder}" if hydra.mode == RunMode.RUN else f"hydra.sweep.dir={folder.parent}"
        _log.warning("To go on from here, repeat the command with %s", shlex.quote(setting))
        raise


def _work(
    job: CycleJob, experiment: FunctionExperiment, folder: JobFolder, values: dict[str, Any], identity: dict[str, Any]
) -> None:
    started = time.monotonic()
    climate = experiment.climate
    sizes = climate.climatologies * climate.runs, climate.members
    _log.info("%s, filter %s: %d replicates of %d members.", job.name, values["filter"]["name"], *sizes)
    options = RunOptions(
        cache=job.cache,
        resume=folder.resume,
        checkpoint_seconds=job.trainer.checkpoint_seconds,
        progress=job.trainer.progress and HydraConfig.get().mode == RunMode.RUN,
        store_every=job.store.every,
        diagnostics=folder.path / "diagnostics" if job.diagnostics else None,
    )
    run_job(experiment, options, job, folder, values, identity)
    _log.info("Finished in %.0f s: %s", time.monotonic() - started, folder.path)


def run(config: DictConfig) -> None:
    """Check everything, then start, resume or skip the job in Hydra's output folder."""
    check_launcher()
    values = resolve(config)
    folder = JobFolder(Path(HydraConfig.get().runtime.output_dir))
    if "command" in values["model"]:
        return run_external(config, values, folder)
    with seeded(0):  # Modules that the config makes get the same first weights in every run.
        job = build(CycleJob, values)
    job.trainer.set_threads()
    experiment = job.experiment()
    values["filter"].setdefault("name", HydraConfig.get().runtime.choices["filter"])
    identity = {key: value for key, value in values.items() if key not in RUN_KEYS}
    if job.observations is not None:  # Files may change under the same name.
        identity["inputs"] = fingerprint(*experiment.cases.identity)
    identity |= experiment.products.identity()
    if job.errors.checkpoint:
        identity["learnt"] = fingerprint(*load_arrays(job.errors.checkpoint, "latentda-memory")["memory"].values())
    if values["vae"].get("checkpoint"):
        identity["pretrained"] = fingerprint(np.fromfile(Path(values["vae"]["checkpoint"]).expanduser(), np.uint8))
    with folder.claim(identity, default_config):
        if folder.finished:
            _log.info("Already finished: %s", folder.path)
        else:
            with keep_records(folder.path, config, values), _advice_on_interrupt():
                _work(job, experiment, folder, values, identity)
    show(job.name, folder)
