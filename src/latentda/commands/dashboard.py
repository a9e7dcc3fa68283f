"""The command `latentda dashboard` saves a Weights & Biases (wandb) workspace for the paper's experiments.

The workspace's panels show the metrics that jobs log with `logger=wandb`. It is saved on wandb's server, so the command
needs a login.
"""

import logging
import os
from typing import Any

from omegaconf import DictConfig

from latentda.commands.tracking import without_prompts
from latentda.config.options import build, resolve
from latentda.settings import InputError, Label, settings

__all__ = ["DashboardJob", "run"]

_log = logging.getLogger(__name__)
# The paper's variables on the circle, and the whole state, which every experiment has.
_VARIABLES = "state", "x", "y", "radius", "angle"


@settings
class DashboardJob:
    """The settings of `latentda dashboard`, which `conf/dashboard.yaml` composes.

    Attributes:
        project, entity: The wandb project that holds the runs, and its owner. With no entity, it is the default one of
            your login.
        name: The saved view's name.
    """

    project: Label
    entity: Label | None = None
    name: Label = "The paper's experiments"


SCHEMAS = [DashboardJob]


def _workspace(job: DashboardJob, entity: str) -> Any:
    """Return the workspace, not yet saved, with its runs grouped by experiment and then by filter."""
    import wandb_workspaces.reports.v2 as panels
    import wandb_workspaces.workspaces as workspaces

    final = {name: panels.SummaryMetric(f"crps.forecast.{name}.mean") for name in _VARIABLES}

    def against(key: str) -> list[Any]:
        return [panels.ScatterPlot(title=name, x=panels.Config(key), y=score) for name, score in final.items()]

    def by_cycle(name: str) -> Any:
        curves = [f"cycle/{name}", *(f"baseline/{one}/{name}" for one in ("etkf", "no_da"))]
        return panels.LinePlot(title=name, x="cycle/step", y=list(curves))

    courses = [f"crps.forecast.{name}" for name in _VARIABLES] + ["rmse.analysis.state", "spread.analysis.state"]
    terms = "loss", "reconstruction", "kl", "gamma"
    sections: dict[str, list[Any]] = {
        "Forecast CRPS": [panels.BarPlot(title=name, metrics=[score]) for name, score in final.items()],
        "Forecast CRPS against the amplitude": against("model.amplitude"),
        "Forecast CRPS against the skewness": against("observation.skewness"),
        "Through the cycles, beside the baselines": [by_cycle(name) for name in courses],
        "The climatology's VAE": [panels.LinePlot(x="climatology/epoch", y=[f"climatology/{one}"]) for one in terms],
        "Fits at each analysis": [
            panels.LinePlot(x="cycle/step", y=[f"cycle/{one}"]) for one in ("finetune_loss", "second_vae_loss")
        ],
        "Figures": [panels.MediaBrowser(media_keys=["summary"])],
    }
    return workspaces.Workspace(
        entity=entity,
        project=job.project,
        name=job.name,
        sections=[workspaces.Section(name=name, panels=own, is_open=True) for name, own in sections.items()],
        runset_settings=workspaces.RunsetSettings(groupby=[workspaces.Metric("Group"), workspaces.Metric("JobType")]),
    )


def run(config: DictConfig) -> None:
    """Save the workspace as a new view of the project, and log its address."""
    job = build(DashboardJob, resolve(config))
    if (mode := os.environ.get("WANDB_MODE", "").lower()) in ("offline", "disabled"):
        raise InputError(f"a workspace is saved on wandb's server, and WANDB_MODE is {mode}")
    with without_prompts():
        import wandb

        try:
            address = _workspace(job, job.entity or wandb.Api().default_entity or "").save().url
        except Exception as error:  # wandb raises errors of many unrelated classes.
            reason = " ".join(str(error).split())
            raise InputError(
                f"wandb did not save the workspace: {reason:.300}\nCheck `wandb login`, entity= and project=."
            ) from error
    _log.info("Saved the workspace: %s", address)
