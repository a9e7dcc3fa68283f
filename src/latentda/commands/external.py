"""`latentda cycle experiment=external`: cycle the user's own executable."""

from dataclasses import fields
from typing import Any

from omegaconf import DictConfig

from latentda.analysis.request import AnalysisSettings, Request
from latentda.commands.records import Trainer, job_folder, run_cycled_job
from latentda.commands.tracking import Tracking
from latentda.config.building import build
from latentda.cycling.external.run import CommandRun, CommandSettings
from latentda.filters.base import Filter
from latentda.observations.readers.sources import find_sources
from latentda.settings import InputError, Label, Names, settings
from latentda.storage.migrations import find_members

__all__ = ["run_external"]


@settings
class ExternalJob(CommandSettings):
    """The keys of `conf/cycle.yaml` and `conf/experiment/external.yaml` that apply.

    Attributes:
        increments: For an executable, also write posterior less prior in each cycle's folder.
    """

    name: Label
    baselines: dict[str, Filter]
    observations: list[dict[str, Any] | Label] | Label
    initial: Names
    trainer: Trainer
    logger: Tracking


def run_external(config: DictConfig, values: dict[str, Any]) -> None:
    """Start, resume or lengthen the job."""
    if values["start"] or set(values["replicates"].values()) != {1} or values["ensemble"]["centred_noise"]:
        raise InputError("experiment=external takes no replicates, start or ensemble.centred_noise")
    own = {field.name: values[field.name] for field in fields(ExternalJob) if field.name in values}
    job = build(ExternalJob, own | {"initial": values["ensemble"]["initial"]})
    keys = build(AnalysisSettings, {field.name: values[field.name] for field in fields(AnalysisSettings)})
    job.trainer.set_threads()
    folder = job_folder()
    initial = find_members(job.initial, folder.record)
    request = Request(keys, initial, find_sources(job.observations, keys.observed), config=values)
    run = CommandRun(job, request, job.observations, job.baselines, folder.path)
    ensemble = values["ensemble"] | {"size": len(request.members)}
    run_cycled_job(job, run, config, values, {"ensemble": ensemble}, progress=False)
