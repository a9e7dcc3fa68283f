"""`latentda calibrate`: fit a model's parameters to observations."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from pydantic import SkipValidation

from latentda.api.inputs import observation_sources
from latentda.commands.records import Trainer, keep_records
from latentda.commands.sweeps import RUN_KEYS, check_launcher
from latentda.commands.tracking import Tracking
from latentda.config.building import build, resolve
from latentda.config.defaults import default_config
from latentda.cycling.calibration.edits import may_be_edited
from latentda.cycling.calibration.experiment import CalibrationExperiment, CalibrationSettings
from latentda.cycling.calibration.twin import AquiferTwin
from latentda.cycling.experiment import RunOptions
from latentda.cycling.external.members import MENDABLE, ExternalModel
from latentda.cycling.twin import Members
from latentda.ensemble.parameters import Parameters
from latentda.ensemble.priors import read_priors
from latentda.models.aquifer import Aquifer
from latentda.report.calibration import Calibration
from latentda.report.style import save_figure
from latentda.report.tables import print_table
from latentda.settings import InputError, Label, SettingError, UserPath, settings
from latentda.storage.folder import JobFolder
from latentda.storage.privacy import as_private_as
from latentda.storage.results import load_metrics, save_metrics, write_results

__all__ = ["run"]

_log = logging.getLogger(__name__)


@settings
class _Ensemble:
    """The members.

    Attributes:
        size: Their number. The model runs once for each in every iteration, and once more at the end.
    """

    size: Members


@settings
class CalibrateJob:
    """The keys of `conf/calibrate.yaml`, beside the `CalibrationSettings`.

    Attributes:
        name: The job's name in tables and wandb.
        parameters: A YAML file of `name: prior`; see docs/calibration.md#priors.
        observations: As for `analyse`. Rows give a `name` if the model writes a table.
        iterations: Updates of the parameters. `filter.iterations` takes its value.
        cache: The folder of trained VAEs, or None.
        objective: The key of `metrics.json` that the job returns to Hydra. None is `calibration.withheld_misfit`, or
            `calibration.misfit` if nothing is withheld.
    """

    name: Label
    model: SkipValidation[ExternalModel | Any]
    parameters: dict[str, Any] | Label | None
    observations: list[dict[str, Any] | Label] | Label | None
    ensemble: _Ensemble
    iterations: int
    cache: UserPath | None
    trainer: Trainer
    logger: Tracking
    objective: Label | None = None


SCHEMAS = [CalibrateJob, CalibrationSettings]  # The classes of the config's top-level keys.


def _model(node: Any) -> ExternalModel | Callable[..., Any]:
    if isinstance(node, dict):
        try:
            return ExternalModel(**node)
        except SettingError as error:
            raise InputError(error.under("model")) from error
    if not callable(node):
        raise InputError("a calibration needs model.command, or a model that is a function: see docs/calibration.md")
    return node


def _metrics(job: CalibrateJob, name: str, result: Calibration, twin: AquiferTwin | None) -> dict[str, Any]:
    tables = result.tables()
    last = result.iterations.iloc[-1]
    scores = {key: float(last[key]) for key in ("misfit", "withheld_misfit") if key in last}
    if twin:
        stages = {stage: twin.scores(getattr(result, stage)["channel"].values) for stage in ("prior", "posterior")}
        tables["Against the truth"] = pd.DataFrame(stages).T.map("{:.4f}".format).reset_index(names="members")
        scores |= stages["posterior"]
    plain = {title: table.to_dict("list") for title, table in tables.items()}
    return {"experiment": job.name, "filter": name, "calibration": scores, "health": result.findings, "tables": plain}


def _work(
    job: CalibrateJob,
    experiment: CalibrationExperiment,
    twin: AquiferTwin | None,
    folder: JobFolder,
    values: dict[str, Any],
) -> None:
    started = time.monotonic()
    name = str(values["filter"]["name"])
    counts = len(experiment.parameters.priors), job.ensemble.size
    _log.info("%s, filter %s: %d parameters in %d members.", job.name, name, *counts)
    progress = job.trainer.progress and HydraConfig.get().mode == RunMode.RUN
    with job.logger.start(folder.path, name, values) as tracker:
        options = RunOptions(logger=tracker, callbacks=job.trainer.callbacks, progress=progress, cache=job.cache)
        result = experiment.run(folder.path, options)
        result.save(folder.path, overwrite=True)
        write_results(result.iterations.to_xarray().assign_attrs(config=json.dumps(values)), folder.results)
        metrics = _metrics(job, name, result, twin)
        for key, figure in result.figures({"channel": twin.truth} if twin else None).items():
            save_figure(figure, folder.path / f"{key}.png")
            if tracker:
                tracker.log_image(key, folder.path / f"{key}.png")
        if tracker:
            tracker.log_metrics(metrics["calibration"])
            for title, table in metrics["tables"].items():
                tracker.log_table(title.split(",")[0].lower().replace(" ", "_"), pd.DataFrame(table))
        save_metrics(metrics, folder.metrics)
    _log.info("Finished in %.0f s: %s", time.monotonic() - started, folder.path / "posterior.nc")


def run(config: DictConfig) -> None:
    """Check everything, then start, resume or skip the job in Hydra's output folder."""
    check_launcher()
    values = resolve(config)
    names = {one.name for one in fields(CalibrateJob)}
    job = build(CalibrateJob, {key: value for key, value in values.items() if key in names})
    rest = {key: value for key, value in values.items() if key not in (*names, "procedure")}
    keys = build(CalibrationSettings, rest | {"members": job.ensemble.size})
    job.trainer.set_threads()
    twin = None
    parameters: Any = job.parameters
    observations: Any = job.observations
    if isinstance(job.model, Aquifer) and observations is None:
        twin = AquiferTwin.drawn(job.model, keys.seed)
        parameters = parameters or twin.parameters()
        observations = twin.observations()
    sources = observation_sources(observations, keys.observed)
    experiment = CalibrationExperiment(
        _model(job.model), Parameters.of(read_priors(parameters), keys.mesh), sources, keys
    )
    identity = {key: value for key, value in values.items() if key not in (*RUN_KEYS, "parallel")}
    identity["model"] = {key: value for key, value in values["model"].items() if key not in MENDABLE}
    folder = JobFolder(Path(HydraConfig.get().runtime.output_dir))
    private = as_private_as(experiment.parameters.files, folder.path)
    with private, folder.claim(identity | {"inputs": experiment.inputs()}, default_config):
        if folder.finished and not may_be_edited(folder.path, experiment.model):
            _log.info("Already finished: %s", folder.path)
        else:
            with keep_records(folder.path, config, values):
                _work(job, experiment, twin, folder, values)
    for title, table in load_metrics(folder.metrics)["tables"].items():
        print_table(pd.DataFrame(table), title)
