"""`latentda analyse`: one analysis, from files to files."""

import logging
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from latentda.analysis.request import AnalysisSettings, Destination, Request
from latentda.analysis.workflow import analyse_files
from latentda.commands.building import Running, build, resolve
from latentda.memory import Memory
from latentda.netcdf.files import find_files
from latentda.observations.readers.sources import find_sources
from latentda.settings import InputError, Label, Names, UserPath, settings
from latentda.storage.memory import load_memory

__all__ = ["run"]

_log = logging.getLogger(__name__)


@settings
class _AnalyseJob:
    """The keys of `conf/analyse.yaml` beside the `AnalysisSettings`."""

    ensemble: Names
    observations: list[dict[str, Any] | Label] | Label
    output: UserPath
    increments: UserPath | None
    memory: UserPath | None
    overwrite: bool
    dry_run: bool
    procedure: Any
    trainer: Running


def run(config: DictConfig) -> None:
    """Check the settings, then analyse."""
    started = time.monotonic()
    if "model" in config.filter:
        raise InputError(
            f"filter={config.filter.name} needs a model; choose from etkf, letkf, logit_letkf, latent_letkf"
        )
    if config.dry_run and OmegaConf.is_missing(config, "output"):
        config.output = "unused.nc"
    values = resolve(config)
    shared = {one.name: values[one.name] for one in fields(AnalysisSettings)}
    if values["clip"] is not None:
        if values["bounds"] is not None:
            raise InputError("clip is another name for bounds: give one of them")
        shared["bounds"] = values["clip"]
    keys = build(AnalysisSettings, shared)
    job = build(_AnalyseJob, {key: value for key, value in values.items() if key not in (*shared, "clip")})
    job.trainer.set_threads()
    request = Request(
        keys,
        find_files(job.ensemble),
        find_sources(job.observations, keys.observed),
        load_memory(job.memory) if job.memory else Memory(),
        job.memory,
        job.dry_run,
        job.trainer.progress,
        values,
    )
    output = job.output
    hydra = HydraConfig.get()
    if request.verifies and hydra.mode == RunMode.MULTIRUN:  # The jobs of such a sweep would all write one output.
        output = Path(hydra.runtime.output_dir) / output.name
    if analysed := analyse_files(request, Destination(output, job.increments, job.overwrite)):
        analysed.show()
    if job.dry_run:
        _log.info("This was a dry run, and nothing is written.")
    else:
        _log.info("Wrote %s in %.1f s.", output, time.monotonic() - started)
