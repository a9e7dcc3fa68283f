"""The command `latentda calibrate` fits a model's parameters to observations.

It plans the same run as the public function `calibrate`, and does it as a job that can be resumed, with figures and
metrics in its folder. The aquifer model with no observations makes its own from a random truth.
"""

import json
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import pandas as pd
from omegaconf import DictConfig
from pydantic import SkipValidation

from latentda.api.runs import plan_calibration
from latentda.commands.jobs import Job, job_folder, run_job
from latentda.commands.sweeps import check_launcher
from latentda.commands.tracking import Tracker
from latentda.config.options import build, resolve, take_keys
from latentda.cycling.calibration.run import ITERATIONS, CalibrationSettings
from latentda.cycling.calibration.twin import AquiferTwin
from latentda.cycling.external.members import ExternalModel
from latentda.cycling.twin import Members
from latentda.models.aquifer import Aquifer
from latentda.report.calibration import Calibration
from latentda.report.style import save_figure
from latentda.report.tables import print_table
from latentda.settings import InputError, Label, SettingError, UserPath, settings
from latentda.storage.privacy import restrict_permissions
from latentda.storage.results import write_results

__all__ = ["run"]


@settings
class _Ensemble:
    """The keys under `ensemble`.

    Attributes:
        size: The number of members. The model runs once for each in every iteration, and once more at the end.
    """

    size: Members = CalibrationSettings.members


@settings
class CalibrateJob(Job):
    """The settings of `latentda calibrate` in `conf/calibrate.yaml`, other than those of `CalibrationSettings`.

    Attributes:
        name: The job's name in tables and wandb.
        parameters: A YAML file of `name: prior`; see docs/calibration.md#priors.
        observations: As for `analyse`. Rows give a `name` if the model writes a table.
        iterations: Updates of the parameters. `filter.iterations` takes its value.
        cache: The folder of trained VAEs, or None.
        objective: The key of `metrics.json` that the job returns to Hydra. None is `calibration.withheld_misfit`, or
            `calibration.misfit` if nothing is withheld.
    """

    _: KW_ONLY
    model: SkipValidation[ExternalModel | Any]
    parameters: dict[str, Any] | Label | None
    observations: list[dict[str, Any] | Label] | Label | None
    ensemble: _Ensemble = _Ensemble()
    iterations: int = ITERATIONS
    cache: UserPath | None
    objective: Label | None = None


SCHEMAS = [CalibrateJob, CalibrationSettings]  # The classes of the config's top-level keys.


def _model(node: Any) -> ExternalModel | Callable[..., Any]:
    """Return the model that the key `model` describes: an executable for a dictionary, and else a function."""
    if isinstance(node, dict):
        try:
            return ExternalModel(**node)
        except SettingError as error:
            raise InputError(error.under("model")) from error
    if not callable(node):
        raise InputError("a calibration needs model.command, or a model that is a function: see docs/calibration.md")
    return node


def _metrics(result: Calibration, twin: AquiferTwin | None) -> dict[str, Any]:
    """Return a calibration's scores, findings and tables for `metrics.json`. A twin adds scores against its truth."""
    tables = result.tables()
    last = result.iterations.iloc[-1]
    scores = {key: float(last[key]) for key in ("misfit", "withheld_misfit") if key in last}
    if twin:
        stages = {stage: twin.scores(getattr(result, stage)["channel"].values) for stage in ("prior", "posterior")}
        tables["Against the truth"] = pd.DataFrame(stages).T.map("{:.4f}".format).reset_index(names="members")
        scores |= stages["posterior"]
    plain = {title: table.to_dict("list") for title, table in tables.items()}
    return {"calibration": scores, "health": result.findings, "tables": plain}


def run(config: DictConfig) -> None:
    """Check the settings, start, resume or skip the calibration in Hydra's output folder, and print its tables."""
    check_launcher()
    rest = resolve(config)
    job = build(CalibrateJob, take_keys(CalibrateJob, rest))
    del rest["procedure"]  # Only the filter's options read it.
    keys = build(CalibrationSettings, rest | {"members": job.ensemble.size})
    job.trainer.set_threads()
    twin = None
    parameters: Any = job.parameters
    observations: Any = job.observations
    if isinstance(job.model, Aquifer) and observations is None:
        twin = AquiferTwin.drawn(job.model, keys.seed)
        parameters = parameters or twin.parameters()
        observations = twin.observations()
    folder = job_folder()
    run = plan_calibration(_model(job.model), parameters, observations, keys, folder.path)

    def report(result: Calibration, metrics: dict[str, Any], _: Any, tracker: Tracker) -> None:
        """Write the results and the figures, add the scores to `metrics`, and pass them to any loggers."""
        write_results(result.iterations.to_xarray().assign_attrs(config=json.dumps(resolve(config))), folder.results)
        metrics |= _metrics(result, twin)
        for key, figure in result.figures({"channel": twin.truth} if twin else None).items():
            save_figure(figure, folder.path / f"{key}.png")
            tracker.log_image(key, folder.path / f"{key}.png")
        tracker.log_metrics(metrics["calibration"])
        for title, table in metrics["tables"].items():
            tracker.log_table(title.split(",")[0].lower().replace(" ", "_"), pd.DataFrame(table))

    with restrict_permissions(run.parameters.files, folder.path):
        metrics = run_job(job, run, config, report, {}, cache=job.cache)
    for title, table in metrics["tables"].items():
        print_table(pd.DataFrame(table), title)
