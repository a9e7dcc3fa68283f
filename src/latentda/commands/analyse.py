"""`latentda analyse`: one analysis, from files to files."""

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from latentda.analysis.error_choice import ErrorChoice
from latentda.analysis.request import Request
from latentda.analysis.tiles import Tiling
from latentda.analysis.workers import Parallel
from latentda.analysis.workflow import analyse_files
from latentda.commands.building import Running, build, resolve
from latentda.commands.sources import find_sources
from latentda.ensemble.files.preset import Preset
from latentda.filters.base import AnyFilter
from latentda.netcdf.files import find_files
from latentda.observations.quality import QualityControl
from latentda.observations.readers.options import ReadingOptions
from latentda.settings import InputError, Label, Names, Seed, UserPath, number, settings

__all__ = ["AnalysisKeys", "request_of", "run"]

_log = logging.getLogger(__name__)


@settings
class AnalysisKeys:
    """The keys that `conf/analyse.yaml` shares with an external cycle."""

    observations: list[dict[str, Any] | Label] | Label
    checkpoint: UserPath | None
    anomalies: Names | None
    variables: Names | None
    bounds: Any
    mesh: Label | None
    mask: Label | None
    state: Preset
    observed: ReadingOptions
    encoding: Label | None
    quality: QualityControl
    superobservations: bool
    withhold: Annotated[float, number(0, 0.99)]
    map: bool
    seed: Seed
    filter: AnyFilter
    errors: ErrorChoice
    tiles: Tiling
    parallel: Parallel


@settings
class _AnalyseJob(AnalysisKeys):
    """The schema of `conf/analyse.yaml`."""

    ensemble: Names
    output: UserPath
    increments: UserPath | None
    memory: UserPath | None
    overwrite: bool
    dry_run: bool
    clip: Any
    procedure: Any
    trainer: Running


def request_of(keys: AnalysisKeys, values: dict[str, Any], priors: list[Path], output: Path) -> Request:
    """With the files found."""
    return Request(
        priors=priors,
        observations=find_sources(keys.observations, keys.observed),
        encoding=keys.encoding,
        checkpoint=keys.checkpoint,
        anomalies=find_files(keys.anomalies) if keys.anomalies else [],
        output=output,
        variables=keys.variables,
        preset=keys.state.overridden(bounds=keys.bounds, mesh=keys.mesh, mask=keys.mask),
        filter=keys.filter,
        errors=keys.errors,
        quality=keys.quality,
        merge=keys.superobservations,
        withhold=keys.withhold,
        map=keys.map,
        seed=keys.seed,
        tiling=keys.tiles,
        parallel=keys.parallel,
        config=values,
    )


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
    job = build(_AnalyseJob, values)
    if job.bounds is not None and job.clip is not None:
        raise InputError("clip is another name for bounds: give one of them")
    job.trainer.set_threads()
    request, hydra = request_of(job, values, find_files(job.ensemble), job.output), HydraConfig.get()
    if request.verifies and hydra.mode == RunMode.MULTIRUN:  # The jobs of such a sweep would all write one output.
        request = replace(request, output=Path(hydra.runtime.output_dir) / job.output.name)
    own: dict[str, Any] = {key: getattr(job, key) for key in ("overwrite", "increments", "memory", "dry_run")}
    analyse_files(
        replace(request, preset=request.preset.overridden(bounds=job.clip), progress=job.trainer.progress, **own)
    )
    if job.dry_run:
        _log.info("This was a dry run, and nothing is written.")
    else:
        _log.info("Wrote %s in %.1f s.", request.output, time.monotonic() - started)
