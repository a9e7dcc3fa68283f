"""The command `latentda fill` fills the gaps in a series of images, and estimates the error of each cell.

It checks the settings, prints the scores and writes the files. The public function `fill` does the filling.
"""

import logging
import time
from dataclasses import KW_ONLY, fields
from typing import Any

from omegaconf import DictConfig

from latentda.api.filling import check_output, fill
from latentda.commands.sweeps import CommandComputing
from latentda.config.options import build, resolve
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.files import find_files
from latentda.observations.readers.options import ReadingOptions
from latentda.report.tables import format_cell, print_table
from latentda.settings import Label, Names, UserPath, muted, settings

__all__ = ["FillJob", "run"]

_log = logging.getLogger(__name__)


@settings
class FillJob:
    """The settings of `latentda fill`, which `conf/fill.yaml` composes.

    Attributes:
        data: A netCDF file with a dimension of time; or one for each date, as a folder, a glob pattern or a list.
        variables: What to fill. By default every variable that has a time and gaps.
        mask: The variable that tells land from sea, if it has no usual name. With none, land is what no image sees.
        bounds, mesh, covariates: As for `analyse`.
        output, overwrite: The series to write, with `.error.nc` and a picture beside it. It replaces another only on
            request.
    """

    _: KW_ONLY
    data: Names
    variables: Names | None = None
    mask: Label | None = None
    bounds: Any = None
    mesh: Label | None = None
    covariates: Names | None = None
    output: UserPath
    overwrite: bool = False
    observed: ReadingOptions = ReadingOptions()
    state: Preset
    trainer: CommandComputing


SCHEMAS = [FillJob]


def run(config: DictConfig) -> None:
    """Check the settings, call `fill`, print its scores and write the series."""
    started = time.monotonic()
    job = build(FillJob, resolve(config))
    job.trainer.set_threads()
    check_output(job.output, find_files(job.data), job.overwrite)
    observed = {one.name: getattr(job.observed, one.name) for one in fields(job.observed)}
    keys = {name: getattr(job, name) for name in ("bounds", "mesh", "covariates", "state")}
    # The lines that each image's analysis logs would drown the progress bar.
    with muted("analysis", "ensemble", "observations", "state", warns=True):
        filled = fill(job.data, job.variables, job.mask, observed, progress=job.trainer.progress, **keys)
    print_table(filled.scores.map(format_cell), "Images that were filled again, under another day's clouds")
    filled.save(job.output, overwrite=job.overwrite)
    _log.info("Wrote %s in %.1f s.", job.output, time.monotonic() - started)
