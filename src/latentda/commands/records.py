"""What every kind of cycled job leaves in its folder, and shows at its end."""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Protocol

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning import Callback

from latentda.commands.running import Running
from latentda.commands.tracking import Tracker, Tracking
from latentda.commands.unread import warn_of_unread
from latentda.config.tuning import applied_tuning
from latentda.cycling.experiment import Experiment, RunOptions
from latentda.learning.maps.states import NetworkMap
from latentda.report.pictures import save_pictures
from latentda.report.products import health_of, leads_table, parameters_table, product_tables
from latentda.report.tables import closing_tables, errors_table, print_table, save_csv, stations_table
from latentda.settings import number, settings
from latentda.storage.configs import flatten
from latentda.storage.files import write_text
from latentda.storage.folder import JobFolder
from latentda.storage.privacy import hide_environment
from latentda.storage.results import load_metrics, save_metrics
from latentda.verification.summary import SCORES, root_of, summarise

__all__ = ["Trainer", "keep_records", "run_job", "show"]


_log = logging.getLogger(__name__)


@settings
class Trainer(Running):
    """The `trainer` group of `cycle`.

    Attributes:
        checkpoint_seconds: The time between checkpoints.
        callbacks: Lightning callbacks for the loop, each with a `_target_`.
    """

    checkpoint_seconds: Annotated[float, number(0, 10**9)] = 2
    callbacks: Sequence[Callback] = ()


@contextmanager
def keep_records(folder: Path, config: DictConfig, values: dict[str, Any]) -> Iterator[None]:
    """Hydra's usual files, which it would write before the folder is known to be this job's; and the job's log."""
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
    finally:
        logging.getLogger().removeHandler(handler)
        with suppress(OSError):
            handler.close()


class Job(Protocol):
    """What every kind of cycled job has."""

    @property
    def name(self) -> str: ...
    @property
    def trainer(self) -> Trainer: ...
    @property
    def logger(self) -> Tracking: ...


def _log_results(tracker: Tracker, metrics: dict[str, Any], pictures: list[Path]) -> None:
    keys = *SCORES, "median_rmse", "faults", "replicates", "physical", "relative_crps"
    final = flatten({key: metrics[key] for key in keys if key in metrics})
    tracker.log_metrics({key: value for key, value in final.items() if value is not None})
    tracker.log_table("health", pd.DataFrame({"finding": metrics["health"] or ["healthy"]}))
    for key, (_, table) in closing_tables(metrics).items():
        tracker.log_table(key, table)
    for path in pictures:
        tracker.log_image(path.stem, path)


def run_job(
    experiment: Experiment,
    options: RunOptions,
    job: Job,
    folder: JobFolder,
    values: dict[str, Any],
    identity: dict[str, Any],
) -> None:
    """Run, draw and log an experiment. `metrics.json` comes last, as it marks a finished job."""
    name = str(values["filter"]["name"])
    with job.logger.start(folder.path, name, values) as tracker:
        attributes = {"config": json.dumps(hide_environment(identity), sort_keys=True)}
        options = replace(
            options, logger=tracker, callbacks=job.trainer.callbacks, output=folder.results, attributes=attributes
        )
        with experiment.run(options) as results:
            metrics = {"experiment": job.name, "filter": name} | summarise(results)
            if "error_density" in (root := root_of(results)):
                metrics["errors"] = errors_table(root).to_dict("list")
            if "station_scale" in root:
                metrics["stations"] = stations_table(root).to_dict("list")
            metrics |= {"products": product_tables(root), "health": health_of(root)}
            if "lead_scores" in root:
                save_csv(leads_table(root), folder.path / "leads.csv")
            if "parameters" in root:
                save_csv(parameters_table(root), folder.path / "parameters.csv")
            pictures = save_pictures(results, metrics, identity, folder.figure)
        if tracker:
            _log_results(tracker, metrics, pictures)
            state_map = getattr(experiment.cycled_filter, "state_map", None)
            if isinstance(state_map, NetworkMap) and state_map.each:
                tracker.log_vaes(f"{job.name}-{name}-vae", state_map.each)
        save_metrics(metrics, folder.metrics)


def show(experiment: str, folder: JobFolder) -> None:
    for title, table in closing_tables(load_metrics(folder.metrics)).values():
        print_table(table, f"{experiment}: {title}")
