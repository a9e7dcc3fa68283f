"""`latentda cycle`: one filter through one twin experiment."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning import Callback

from latentda.commands.building import Running, build, checked, resolve
from latentda.commands.sweeps import RUN_KEYS, check_launcher
from latentda.commands.tracking import Tracking
from latentda.cycling.climatology import Climatology
from latentda.cycling.experiment import check_experiment, run_twin
from latentda.cycling.twin import Climatologies, Members, Runs, SpinUp, Steps, Twin
from latentda.filters.base import Filter
from latentda.models.base import Model
from latentda.observations.system import Observing
from latentda.report.job_figure import draw_job
from latentda.report.style import save_figure
from latentda.report.tables import closing_table, print_table
from latentda.settings import Label, Seed, UserPath, number, settings
from latentda.storage.configs import flatten
from latentda.storage.files import write_text
from latentda.storage.folder import JobFolder
from latentda.storage.results import load_metrics, save_metrics, save_results
from latentda.verification.summary import SCORES, summarise

__all__ = ["CycleJob", "run"]

_log = logging.getLogger(__name__)


@settings
class _Ensemble:
    size: Members


@settings
class _Replicates:
    climatologies: Climatologies
    runs: Runs


@settings
class _Procedure:
    """Other groups read these by interpolation, and check them."""

    candidates: Any
    cap_variance: Any
    paired: Any
    innovation_start: Any
    standardise_innovations: Any


@settings
class _Trainer(Running):
    checkpoint_seconds: Annotated[float, number(0, 10**9)]
    callbacks: list[Callback]


@settings
class CycleJob:
    """The schema of `conf/cycle.yaml`."""

    name: Label
    seed: Seed
    steps: Steps
    spin_up: SpinUp
    ensemble: _Ensemble
    replicates: _Replicates
    model: Model
    observation: Observing
    vae: Climatology
    procedure: _Procedure
    filter: Filter
    baselines: dict[str, Filter]
    cache: UserPath | None
    trainer: _Trainer
    logger: Tracking

    def twin(self) -> Twin:
        """The experiment, once it is known to suit the filters."""
        sizes = self.steps, self.spin_up, self.ensemble.size, self.replicates.climatologies, self.replicates.runs
        twin = checked(Twin, self.model, self.observation, *sizes, self.seed)
        check_experiment(twin, self.filter, self.baselines, self.vae)
        return twin


@contextmanager
def _records(folder: Path, config: DictConfig) -> Iterator[None]:
    """Hydra's usual files. Hydra would write them before the folder is known to be this job's."""
    hydra = HydraConfig.get()
    for name, node in {"config": config, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}.items():
        write_text(folder / ".hydra" / f"{name}.yaml", OmegaConf.to_yaml(node))
    handler = logging.FileHandler(folder / "cycle.log", encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger().addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        with suppress(OSError):
            handler.close()


def _work(job: CycleJob, twin: Twin, folder: JobFolder, values: dict[str, Any], identity: dict[str, Any]) -> None:
    name, started = str(values["filter"]["name"]), time.monotonic()
    _log.info(
        "%s, filter %s: %d replicates of %d members.", job.name, name, twin.climatologies * twin.runs, twin.members
    )
    with job.logger.start(folder.path, name, values) as tracker:
        results = run_twin(
            twin,
            job.filter,
            baselines=job.baselines,
            vae=job.vae,
            cache=job.cache,
            resume=folder.resume,
            checkpoint_seconds=job.trainer.checkpoint_seconds,
            logger=tracker,
            callbacks=job.trainer.callbacks,
            progress=job.trainer.progress and HydraConfig.get().mode == RunMode.RUN,
        )
        metrics = {"experiment": job.name, "filter": name} | summarise(results)
        save_results(results.assign_attrs(config=json.dumps(identity, sort_keys=True)), folder.results)
        save_figure(draw_job(results, metrics), folder.figure)
        if tracker:
            final = flatten({key: metrics[key] for key in (*SCORES, "median_rmse", "faults", "replicates")})
            tracker.log_metrics({key: value for key, value in final.items() if value is not None})
            tracker.log_table("scores", closing_table(metrics))
            tracker.log_image("summary", folder.figure)
    save_metrics(metrics, folder.metrics)
    _log.info("Finished in %.0f s: %s", time.monotonic() - started, folder.path)


def run(config: DictConfig) -> None:
    """Check everything, then start, resume or skip the job in Hydra's output folder."""
    check_launcher()
    values = resolve(config)
    job = build(CycleJob, values)
    twin, folder = job.twin(), JobFolder(Path(HydraConfig.get().runtime.output_dir))
    values["filter"].setdefault("name", HydraConfig.get().runtime.choices["filter"])
    identity = {key: value for key, value in values.items() if key not in RUN_KEYS}
    job.trainer.set_threads()
    with folder.claim(identity):
        if folder.finished:
            _log.info("Already finished: %s", folder.path)
        else:
            with _records(folder.path, config):
                _work(job, twin, folder, values, identity)
    table = closing_table(load_metrics(folder.metrics))
    print_table(table, f"{job.name}: forecast CRPS with its 90% interval, and analysis RMSE")
