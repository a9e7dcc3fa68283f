"""This module does a run as a job, with a folder of its own, a log, metrics and figures.

The commands `cycle` and `calibrate` plan a `Run`, and pass it to `run_job`. That starts it, resumes it, or skips it if
it has finished. A folder belongs to one identity, which is all that decides the job's results, and a job with another
identity is refused there.
"""

import json
import logging
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning import Callback

from latentda.commands.keys import warn_of_unread
from latentda.commands.sweeps import RUN_KEYS, CommandComputing
from latentda.commands.tracking import Tracker, Tracking
from latentda.config.defaults import applied_tuning, default_config
from latentda.config.options import resolve
from latentda.cycling.run import CycledRun, Run, RunOptions, without_dotted_keys
from latentda.learning.maps import NetworkMap
from latentda.report.job_figures import save_pictures
from latentda.report.run_tables import HOW_TO_READ, closing_tables, describe_run, leads_table, parameters_table
from latentda.report.tables import print_table, save_csv
from latentda.settings import Label, number, settings
from latentda.storage.files import write_text
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import ROWS, flatten
from latentda.storage.privacy import hide_environment
from latentda.storage.results import load_metrics, save_metrics
from latentda.verification.summary import SCORES, root_dataset

__all__ = ["Job", "Trainer", "job_folder", "run_cycled_job", "run_job"]

_log = logging.getLogger(__name__)


@settings
class Trainer(CommandComputing):
    """The keys under `trainer` in the commands `cycle` and `calibrate`.

    Attributes:
        checkpoint_seconds: The time between checkpoints, in seconds.
        callbacks: Lightning callbacks for the loop, each with a `_target_`.
    """

    checkpoint_seconds: Annotated[float, number(0, 10**9)] = RunOptions.checkpoint_seconds
    callbacks: Sequence[Callback] = ()


@contextmanager
def _keep_records(folder: Path, config: DictConfig, values: dict[str, Any]) -> Iterator[None]:
    """Write Hydra's usual files into the job's folder, and copy the log to `cycle.log` while the context is open.

    Hydra itself would write those files before the folder is known to belong to this job. After an interrupt, the log
    says how to resume.
    """
    hydra = HydraConfig.get()
    nodes: dict[str, Any] = {"config": config, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}
    for name, node in nodes.items():
        plain = hide_environment(OmegaConf.to_container(OmegaConf.create(node)))
        write_text(folder / ".hydra" / f"{name}.yaml", OmegaConf.to_yaml(plain))
    handler = logging.FileHandler(folder / "cycle.log", encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger().addHandler(handler)
    try:
        for choice in (hydra.runtime.choices.get(group) for group in ("tuning", "tuning@_global_")):
            if applied := applied_tuning(choice, values):
                _log.info("Tuned as %s: %s", choice, applied)
        yield
        warn_of_unread()
    except KeyboardInterrupt:  # The default folder is named after the time, so the same command would start anew.
        setting = f"hydra.run.dir={folder}" if hydra.mode == RunMode.RUN else f"hydra.sweep.dir={folder.parent}"
        _log.warning("To go on from here, repeat the command with %s", shlex.quote(setting))
        raise
    finally:
        logging.getLogger().removeHandler(handler)
        with suppress(OSError):
            handler.close()


@settings
class Job:
    """The keys of every job that runs in a folder of its own."""

    _: KW_ONLY
    name: Label
    trainer: Trainer
    logger: Tracking


def job_folder() -> JobFolder:
    """Return the folder that Hydra has chosen for this job."""
    return JobFolder(Path(HydraConfig.get().runtime.output_dir))


def run_job(
    job: Job,
    run: Run,
    config: DictConfig,
    report: Callable[[Any, dict[str, Any], dict[str, Any], Tracker], None],
    fingerprints: dict[str, Any],
    **options: Any,
) -> dict[str, Any]:
    """Start, resume or skip a run in the job's folder, and return the content of its `metrics.json`.

    Args:
        job: The job's name, trainer and loggers.
        run: The planned run.
        config: The config as Hydra composed it.
        report: A function that is called at the run's end with the results, the metrics, the identity and the loggers.
            It adds to the metrics in place, draws figures and logs.
        fingerprints: Further entries of the job's identity, beside the config and the run's own fingerprints.
        **options: Fields of `RunOptions`, which add to the usual ones or replace them.
    """
    folder = job_folder()
    values = resolve(config)
    name = str(values["filter"].setdefault("name", HydraConfig.get().runtime.choices["filter"]))
    identity = run.identity(without_dotted_keys(values, RUN_KEYS) | fingerprints)
    shown = without_dotted_keys(identity, [ROWS])  # The report pairs jobs by this, also with those of other releases.
    with folder.claim(identity, default_config):
        if run.is_finished(folder):
            _log.info("Already finished: %s", folder.path)
            return load_metrics(folder.metrics)
        with _keep_records(folder.path, config, values), job.logger.start(folder.path, name, values) as tracker:
            started = time.monotonic()
            _log.info("%s, filter %s: %s.", job.name, name, run.size)
            usual: dict[str, Any] = {
                "logger": tracker if tracker.each else None,
                "callbacks": job.trainer.callbacks,
                "progress": job.trainer.progress and HydraConfig.get().mode == RunMode.RUN,
                "output": folder.results,
                "overwrite": True,
                "attributes": {"config": json.dumps(hide_environment(shown), sort_keys=True)},
            }
            metrics = {"experiment": job.name, "filter": name}
            report(run.execute(RunOptions(**usual | options)), metrics, shown, tracker)
            save_metrics(metrics, folder.metrics)  # This comes last, as it marks a finished job.
            _log.info("Finished in %.0f s: %s", time.monotonic() - started, folder.path)
    return load_metrics(folder.metrics)


def _log_results(tracker: Tracker, metrics: dict[str, Any], pictures: list[Path]) -> None:
    """Pass a finished job's scores, findings, tables and pictures to its loggers."""
    keys = *SCORES, "median_rmse", "faults", "replicates", "physical", "relative_crps"
    final = flatten({key: metrics[key] for key in keys if key in metrics})
    tracker.log_metrics({key: value for key, value in final.items() if value is not None})
    tracker.log_table("health", pd.DataFrame({"finding": metrics["health"] or ["healthy"]}))
    for key, (_, table) in closing_tables(metrics).items():
        tracker.log_table(key, table)
    for path in pictures:
        tracker.log_image(path.stem, path)


def run_cycled_job(job: Job, run: CycledRun, config: DictConfig, fingerprints: dict[str, Any], **options: Any) -> None:
    """Do a run that is cycled in time as a job, save its tables and figures, and print what it found.

    The arguments are those of `run_job`.
    """
    folder = job_folder()

    def report(results: Any, metrics: dict[str, Any], identity: dict[str, Any], tracker: Tracker) -> None:
        with results:
            root = root_dataset(results)
            metrics |= describe_run(root, metrics["filter"])
            if "lead_scores" in root:
                save_csv(leads_table(root), folder.path / "leads.csv")
            if "parameters" in root:
                save_csv(parameters_table(root), folder.path / "parameters.csv")
            pictures = save_pictures(results, metrics, identity, folder.figure)
        _log_results(tracker, metrics, pictures)
        state_map = getattr(run.filter, "state_map", None)
        if isinstance(state_map, NetworkMap) and state_map.each:
            tracker.log_vaes(f"{job.name}-{metrics['filter']}-vae", state_map.each)

    metrics = run_job(job, run, config, report, fingerprints, **options)
    for title, table in closing_tables(metrics).values():
        print_table(table, f"{job.name}: {title}")
    if conclusions := metrics.get("conclusions"):
        print(HOW_TO_READ, *conclusions, sep="\n")
