"""`latentda cycle experiment=external`: cycle the user's own executable."""

import json
import logging
from dataclasses import fields
from functools import partial
from typing import Any

from omegaconf import DictConfig

from latentda.analysis.request import AnalysisSettings, Request
from latentda.commands.building import build
from latentda.commands.records import Trainer, finish, keep_records, show
from latentda.commands.sweeps import RUN_KEYS
from latentda.commands.tracking import Tracking
from latentda.cycling.calendar import Calendar
from latentda.cycling.external.loop import ExternalCycler, Plan
from latentda.cycling.external.members import ExternalModel, heartbeat
from latentda.cycling.external.results import external_results
from latentda.cycling.external.windows import DatedObservations
from latentda.cycling.twin import SpinUp
from latentda.netcdf.files import find_files
from latentda.observations.readers.sources import find_sources
from latentda.settings import InputError, Label, Names, settings
from latentda.storage.folder import JobFolder
from latentda.storage.memory import load_memory
from latentda.storage.results import write_results

__all__ = ["run_external"]

# A job goes on under other values of these, so that it can be mended and made longer.
_FREE = {"model": ("jobs", "timeout", "retries", "replace_failed", "keep"), "time": ("stop",)}
_log = logging.getLogger(__name__)


@settings
class _ExternalJob:
    """The keys of `conf/cycle.yaml` and `conf/experiment/external.yaml` that apply."""

    name: Label
    model: ExternalModel
    keys: AnalysisSettings
    observations: list[dict[str, Any] | Label] | Label
    initial: Names
    time: Calendar
    spin_up: SpinUp
    increments: bool
    trainer: Trainer
    logger: Tracking


def _plan(job: _ExternalJob, folder: JobFolder, values: dict[str, Any]) -> Plan:
    initial, dates, path = find_files(job.initial), job.time.dates(), folder.path.absolute()
    if any(one.resolve().is_relative_to((path / "cycles").resolve()) for one in initial):
        raise InputError(
            "ensemble.initial lies in this job's own cycles: raise time.stop to go on, or choose another hydra.run.dir"
        )
    if job.spin_up >= len(dates) - 1:
        raise InputError(f"spin_up={job.spin_up} cycles leave nothing to score")
    request = Request(job.keys, initial, find_sources(job.observations, job.keys.observed), config=values)
    if len(initial) == 1 and not job.keys.filter.takes_one_member():
        raise InputError("ensemble.initial must name one file for each member, and 2 or more unless filter=enoi")
    job.model.words(dict.fromkeys(("input", "output", "start", "stop", "member", "folder"), ""))
    known = job.keys.known_names(initial[0])
    return Plan(
        path,
        dates,
        job.model,
        request,
        DatedObservations(request.sources, known, job.keys.encoding, dates),
        job.increments,
    )


def run_external(config: DictConfig, values: dict[str, Any], folder: JobFolder) -> None:
    """Start, resume or lengthen the job."""
    if any(values["baselines"].values()) or values["start"] or set(values["replicates"].values()) != {1}:
        raise InputError("experiment=external takes no baselines, replicates or start; filter=no_da makes a free run")
    own = {field.name: values[field.name] for field in fields(_ExternalJob) if field.name in values}
    keys = build(AnalysisSettings, {field.name: values[field.name] for field in fields(AnalysisSettings)})
    job = build(partial(_ExternalJob, keys=keys), own | {"initial": values["ensemble"]["initial"]})
    job.trainer.set_threads()
    plan, name = _plan(job, folder, values), str(values["filter"]["name"])
    identity = {key: value for key, value in values.items() if key not in (*RUN_KEYS, "parallel", "spin_up")}
    identity |= {
        group: {key: value for key, value in values[group].items() if key not in free} for group, free in _FREE.items()
    }
    identity["ensemble"] = values["ensemble"] | {"size": len(plan.analysis.priors)}
    with (
        folder.claim(identity),
        keep_records(folder.path, config),
        job.logger.start(folder.path, name, values) as tracker,
    ):
        _log.info(
            "%s, filter %s: %d cycles of %d members.", job.name, name, len(plan.dates) - 1, len(plan.analysis.priors)
        )
        with keys.parallel.start() as workers, heartbeat(plan.folder / ".alive") as alive:
            cycler = ExternalCycler(plan, workers, alive, tracker)
            if cycler.done < cycler.cycles:
                folder.metrics.unlink(missing_ok=True)
            cycler.run(callbacks=job.trainer.callbacks)
        records = [record for cycle in range(cycler.cycles) if (record := plan.record(cycle))]
        results = external_results(records, plan.dates, job.spin_up, plan.analysis.verifies)
        if cycler.remembered:
            learnt = keys.errors.applied(keys.filter).learnt(load_memory(cycler.remembered))
            results = results if learnt is None else results.merge(learnt)
        write_results(results.assign_attrs(config=json.dumps(identity, sort_keys=True)), folder.results)
        finish(results, job.name, name, identity, folder, tracker)
    show(job.name, folder)
