"""`latentda analyse`: one analysis, from files to files."""

import logging
import time
from pathlib import Path
from typing import Annotated, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from latentda.analysis.error_choice import ErrorChoice
from latentda.analysis.tiles import Tiling
from latentda.analysis.workers import Parallel
from latentda.analysis.workflow import Request, analyse_files
from latentda.commands.building import Running, build, resolve
from latentda.commands.sources import find_sources
from latentda.fields.preset import Preset
from latentda.filters.base import Filter
from latentda.netcdf.files import find_files
from latentda.observations.quality import QualityControl
from latentda.readers.formats import Source
from latentda.readers.options import ReadingOptions
from latentda.settings import InputError, Label, Names, Seed, UserPath, number, settings

__all__ = ["run"]

_log = logging.getLogger(__name__)


@settings
class _AnalyseJob:
    """The schema of `conf/analyse.yaml`."""

    ensemble: Names
    observations: list[dict[str, Any] | Label] | Label
    checkpoint: UserPath | None
    anomalies: Names | None
    output: UserPath
    overwrite: bool
    variables: Names | None
    bounds: Any
    clip: Any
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
    filter: Filter
    errors: ErrorChoice
    memory: UserPath | None
    procedure: Any
    tiles: Tiling
    parallel: Parallel
    trainer: Running


def _output(job: _AnalyseJob, sources: list[Source]) -> Path:
    """The jobs of a sweep that verifies would all write one output, so each writes in its own folder."""
    hydra = HydraConfig.get()
    verifies = job.withhold or any(observed.role == "verify" for _, observed in sources)
    return (
        Path(hydra.runtime.output_dir) / job.output.name if verifies and hydra.mode == RunMode.MULTIRUN else job.output
    )


def run(config: DictConfig) -> None:
    """Check the settings, then analyse."""
    started = time.monotonic()
    if "model" in config.filter:
        raise InputError(
            f"filter={config.filter.name} needs a model; choose from etkf, letkf, logit_letkf, latent_letkf"
        )
    values = resolve(config)
    job = build(_AnalyseJob, values)
    if job.bounds is not None and job.clip is not None:
        raise InputError("clip is another name for bounds: give one of them")
    job.trainer.set_threads()
    own = {"bounds": job.clip if job.bounds is None else job.bounds, "mesh": job.mesh, "mask": job.mask}
    sources = find_sources(job.observations, job.observed)
    request = Request(
        priors=find_files(job.ensemble),
        observations=sources,
        encoding=job.encoding,
        checkpoint=job.checkpoint,
        anomalies=find_files(job.anomalies) if job.anomalies else [],
        output=_output(job, sources),
        overwrite=job.overwrite,
        variables=job.variables,
        preset=job.state.overridden(**own),
        filter=job.filter,
        errors=job.errors,
        memory=job.memory,
        quality=job.quality,
        merge=job.superobservations,
        withhold=job.withhold,
        map=job.map,
        seed=job.seed,
        tiling=job.tiles,
        parallel=job.parallel,
        progress=job.trainer.progress,
        config=values,
    )
    analyse_files(request)
    _log.info("Wrote %s in %.1f s.", request.output, time.monotonic() - started)
