"""`latentda cycle experiment=external`: cycle the user's own executable."""

import logging
from dataclasses import fields
from typing import Any

from omegaconf import DictConfig

from latentda.analysis.request import AnalysisSettings, Request
from latentda.commands.records import Trainer, keep_records, run_job, show
from latentda.commands.sweeps import RUN_KEYS
from latentda.commands.tracking import Tracking
from latentda.config.building import build
from latentda.config.defaults import default_config
from latentda.cycling.calendar import Calendar
from latentda.cycling.experiment import RunOptions
from latentda.cycling.external.experiment import CommandExperiment
from latentda.cycling.external.members import MENDABLE, ExternalModel
from latentda.cycling.products import ProductSettings
from latentda.cycling.twin import SpinUp
from latentda.filters.base import Filter
from latentda.observations.readers.sources import find_sources
from latentda.settings import InputError, Label, Names, settings
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import find_members, fingerprint

__all__ = ["run_external"]

# A job goes on under other values of these, so that it can be mended and made longer.
_FREE = {"model": MENDABLE, "time": ("stop",)}
_log = logging.getLogger(__name__)


@settings
class ExternalJob(ProductSettings):
    """The keys of `conf/cycle.yaml` and `conf/experiment/external.yaml` that apply.

    Attributes:
        increments: For an executable, also write posterior less prior in each cycle's folder.
    """

    name: Label
    model: ExternalModel
    baselines: dict[str, Filter]
    observations: list[dict[str, Any] | Label] | Label
    initial: Names
    time: Calendar
    spin_up: SpinUp
    increments: bool
    trainer: Trainer
    logger: Tracking


def run_external(config: DictConfig, values: dict[str, Any], folder: JobFolder) -> None:
    """Start, resume or lengthen the job."""
    if values["start"] or set(values["replicates"].values()) != {1} or values["ensemble"]["centred_noise"]:
        raise InputError("experiment=external takes no replicates, start or ensemble.centred_noise")
    own = {field.name: values[field.name] for field in fields(ExternalJob) if field.name in values}
    job = build(ExternalJob, own | {"initial": values["ensemble"]["initial"]})
    keys = build(AnalysisSettings, {field.name: values[field.name] for field in fields(AnalysisSettings)})
    job.trainer.set_threads()
    products = job.products(job.time)
    initial = find_members(job.initial, folder.record)
    request = Request(keys, initial, find_sources(job.observations, keys.observed), config=values)
    experiment = CommandExperiment.of(
        job.model,
        request,
        job.observations,
        job.time,
        folder.path,
        job.baselines,
        job.spin_up,
        job.increments,
        products,
    )
    identity = {key: value for key, value in values.items() if key not in (*RUN_KEYS, "parallel", "spin_up")}
    for group, free in _FREE.items():
        identity[group] = {key: value for key, value in values[group].items() if key not in free}
    identity["ensemble"] = values["ensemble"] | {"size": len(request.members)}
    identity |= products.identity()
    if job.model.texts:
        identity["templates"] = fingerprint(job.model.texts)
    name = values["filter"]["name"]
    with folder.claim(identity, default_config), keep_records(folder.path, config, values):
        cycles = len(experiment.plan.dates) - 1
        _log.info("%s, filter %s: %d cycles of %d members.", job.name, name, cycles, len(request.members))
        run_job(experiment, RunOptions(), job, folder, values, identity)
    show(job.name, folder)
