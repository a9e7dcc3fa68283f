"""The command `latentda cycle` runs a filter through a twin experiment, or through real observations.

It plans the same run as the public functions `run_twin` and `run_cycle`, and does it as a job that can be resumed.
`run_external` does so for a config whose model is the user's own executable.
"""

from dataclasses import KW_ONLY
from typing import Any

from omegaconf import DictConfig

from latentda.analysis.request import AnalysisSettings, SharedSettings
from latentda.api.runs import TwinSettings, plan_cycle, plan_twin
from latentda.commands.jobs import Job, job_folder, run_cycled_job
from latentda.commands.sweeps import check_launcher
from latentda.config.defaults import store_tunings
from latentda.config.options import build, resolve, take_keys
from latentda.cycling.climatology import Climatology
from latentda.cycling.dates import Calendar
from latentda.cycling.external.run import CommandRun, CommandSettings
from latentda.cycling.function_run import FunctionRun
from latentda.cycling.products import ProductSettings
from latentda.cycling.real import Observations, RunSettings, read_anomalies
from latentda.cycling.run import Every, RunOptions
from latentda.cycling.twin import Climatologies, Members, Runs, SpinUp, Steps, TimesPerAnalysis, Twin
from latentda.filters.base import Filter
from latentda.learning.trainers import seeded
from latentda.models.base import Model
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.system import Observing
from latentda.settings import InputError, Label, Names, UserPath, collect_keys, settings
from latentda.storage.arrays import load_arrays
from latentda.storage.migrations import find_members, hash_plain_values

__all__ = ["CycleJob", "run", "run_external"]


@settings
class ExternalJob(Job, CommandSettings):
    """The keys of `conf/cycle.yaml` and `conf/experiment/external.yaml` that apply to an executable.

    Attributes:
        increments: For an executable, also write the posterior minus the prior in each cycle's folder.
    """

    observations: list[dict[str, Any] | Label] | Label
    initial: Names


def run_external(config: DictConfig, values: dict[str, Any]) -> None:
    """Start, resume or lengthen the job that cycles an executable, in Hydra's output folder.

    Args:
        config: The config as Hydra composed it, which the job records in its folder.
        values: The same config as plain values.
    """
    if values["start"] or set(values["replicates"].values()) != {1} or values["ensemble"]["centred_noise"]:
        raise InputError("experiment=external takes no replicates, start or ensemble.centred_noise")
    folder = job_folder()
    ensemble = values["ensemble"]
    job = build(ExternalJob, take_keys(ExternalJob, values | ensemble | {"folder": folder.path}))
    keys = build(AnalysisSettings, take_keys(AnalysisSettings, values.copy()))
    job.trainer.set_threads()
    initial = find_members(job.initial, folder.record)
    run = CommandRun(job, keys, initial, values)
    run_cycled_job(job, run, config, {"ensemble": ensemble | {"size": len(run.plan.analysis.members)}}, progress=False)


store_tunings()  # A program that composes this command's config itself needs these options too.


@settings
class _Ensemble:
    """The keys under `ensemble`.

    Attributes:
        size: The number of members, M.
        initial: With real observations: a netCDF or `.npy` file of the first members. For an executable, one restart
            for each member.
        centred_noise: The members' random forcing sums to 0, so that it does not move their mean.
    """

    size: Members = Twin.members
    initial: Label | None = None
    centred_noise: bool = Twin.centred_noise


@settings
class _Store:
    """The keys under `store`, which say what the results file holds.

    Attributes:
        every: Keep the ensembles of every n-th analysis. Scores use all.
    """

    every: Every = RunOptions.store_every


@settings
class _Replicates:
    """The keys under `replicates`, which say how often the experiment is repeated.

    Attributes:
        climatologies, runs: The number of climatologies, each of which trains its own VAE, and the number of runs with
            each.
    """

    climatologies: Climatologies = 7
    runs: Runs = 7


@settings
class _Procedure:
    """The keys under `procedure`. Other config groups read them by interpolation, and check their values.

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
class CycleJob(Job, SharedSettings, ProductSettings):
    """The settings of `latentda cycle`, which `conf/cycle.yaml` composes.

    Attributes:
        name: The experiment's name in tables and wandb.
        steps, spin_up: Model steps, and how many at the start are not scored.
        window: How many observation times each analysis takes in. Each is compared with the state of its own time.
        baselines: Filters scored beside the job's, by name. `~baselines.no_da` removes one, and
            `+filter@baselines.plain=etkf` adds one.
        observations: Real observations, in place of a twin; see docs/observations.md#cycling.
        start: With real observations, the model step of the initial members.
        diagnostics: Write each analysis's feedback table, for the first replicate. An executable always does.
        cache: The folder of trained VAEs and archives, or None.
        objective: The key of `metrics.json` whose mean the job returns to Hydra, and by which its sweep is ranked.
        truth: The model of a twin's truth, if it is not that of the members: `+model@truth=lorenz96`.
    """

    _: KW_ONLY
    steps: Steps = Twin.steps
    spin_up: SpinUp = Twin.spin_up
    window: TimesPerAnalysis = Twin.window
    ensemble: _Ensemble = _Ensemble()
    replicates: _Replicates = _Replicates()
    model: Model
    observation: Observing
    vae: Climatology
    procedure: _Procedure
    filter: Filter
    baselines: dict[str, Filter]
    observations: list[Observations] | list[dict[str, Any] | str] | UserPath | None = None
    anomalies: Label | None = None
    time: Calendar = Calendar()
    start: SpinUp = RunSettings.start
    diagnostics: bool = False
    store: _Store = _Store()
    cache: UserPath | None
    truth: Model | None = None
    objective: Label = "crps.forecast.state"

    def twin(self) -> Twin:
        """Return the twin experiment that these settings describe."""
        sizes = self.steps, self.spin_up, self.ensemble.size, self.replicates.climatologies, self.replicates.runs
        return Twin(
            self.model, self.observation, *sizes, self.seed, self.window, self.ensemble.centred_noise, self.truth
        )

    def plan(self) -> FunctionRun:
        """Return the run that `run_twin` or `run_cycle` would make of these settings, without starting it."""
        if self.anomalies and not self.filter.takes_one_member():
            raise InputError("anomalies needs a filter that takes them: enoi, hybrid, latent_enoi or latent_hybrid")
        filter, baselines = self.filter, self.baselines
        if self.anomalies:
            source = read_anomalies(self.anomalies, self.model)
            filter = filter.with_anomalies(source=source)
            baselines = {name: one.with_anomalies(source=source) for name, one in baselines.items()}
        if self.observations is not None:
            ensemble = self.ensemble.initial or self.ensemble.size
            keys = collect_keys(RunSettings, self, runs=self.replicates.runs, centred_noise=self.ensemble.centred_noise)
            return plan_cycle(self.model, ensemble, self.observations, filter, baselines, self.vae, keys)
        is_usual = (self.observed, self.time) == (ReadingOptions(), Calendar())
        if self.ensemble.initial or self.start or self.mesh or not is_usual:
            raise InputError(
                "ensemble.initial, start, observed, mesh and time are for real observations: give observations="
            )
        quality = self.quality if self.quality.sigma else None  # A twin makes no gross errors.
        keys = collect_keys(TwinSettings, self, quality=quality)
        return plan_twin(self.twin(), self.errors.applied(filter), baselines, self.vae, keys)


SCHEMAS = [CycleJob, ExternalJob, AnalysisSettings]  # The classes of the config's top-level keys.


def run(config: DictConfig) -> None:
    """Check the settings, then start, resume or skip the job in Hydra's output folder."""
    check_launcher()
    values = resolve(config)
    if "command" in values["model"]:
        return run_external(config, values)
    with seeded(0):  # Modules that the config makes get the same first weights in every run.
        job = build(CycleJob, values)
    job.trainer.set_threads()
    planned = job.plan()
    fingerprints = {}
    if job.errors.checkpoint:
        fingerprints["learnt"] = hash_plain_values(
            *load_arrays(job.errors.checkpoint, "latentda-memory")["memory"].values()
        )
    folder = job_folder()
    run_cycled_job(
        job,
        planned,
        config,
        fingerprints,
        cache=job.cache,
        resume=folder.resume,
        checkpoint_seconds=job.trainer.checkpoint_seconds,
        store_every=job.store.every,
        diagnostics=folder.path / "diagnostics" if job.diagnostics else None,
    )
