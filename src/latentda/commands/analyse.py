"""The command `latentda analyse` updates an ensemble of netCDF files with observations, and writes the posterior.

It checks the settings and prints the tables. The analysis itself is done by the public function `assimilate`.
"""

import logging
import time
from dataclasses import KW_ONLY, field, fields
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from latentda.analysis.request import AnalysisSettings
from latentda.analysis.workers import reuse_freed_memory
from latentda.api.assimilation import assimilate
from latentda.commands.keys import warn_of_unread
from latentda.commands.sweeps import CommandComputing
from latentda.config.options import build, resolve
from latentda.filters.base import Filter
from latentda.filters.fit_settings import Computing
from latentda.report.tables import print_tables
from latentda.settings import InputError, Label, Names, UserPath, settings

__all__ = ["run"]

_log = logging.getLogger(__name__)


@settings
class AnalyseJob(AnalysisSettings):
    """The settings of `latentda analyse`, which `conf/analyse.yaml` composes.

    Attributes:
        ensemble: One file with a member dimension; or one file per member, as a folder, a glob pattern or a list.
        observations: A file, a glob pattern or a list. An entry may be a dictionary of a `path` and its own `observed`
            keys.
        output, overwrite: What to write: a file, or a folder for one file per member. It replaces another only on
            request.
        increments: Also write the posterior minus the prior, to this file or folder.
        memory: The `.memory.ckpt` beside the last posterior. It carries on the inflation, the learnt errors and the
            anomalies' weight.
        baselines: Filters to score on the same withheld observations. `+filter@baselines.plain=etkf` adds one.
        dry_run: Print what was understood of the files, and write nothing.
    """

    _: KW_ONLY
    ensemble: Names
    observations: list[dict[str, Any] | Label] | Label
    output: UserPath
    increments: UserPath | None = None
    memory: UserPath | None = None
    baselines: dict[str, Filter] = field(default_factory=dict)
    overwrite: bool = False
    dry_run: bool = False
    procedure: Any = None
    trainer: CommandComputing

    @property
    def verifies(self) -> bool:
        """Whether some observations are kept out of the analysis to score it, by `withhold` or by the role `verify`."""
        entries = [one for one in self.observations if isinstance(one, dict)]
        return bool(self.withhold) or "verify" in (self.observed.role, *(one.get("role") for one in entries))


SCHEMAS = [AnalyseJob]


def run(config: DictConfig) -> None:
    """Check the settings, call `assimilate`, and print its tables."""
    started = time.monotonic()
    if "model" in config.filter:
        raise InputError(
            f"filter={config.filter.name} needs a model; choose from etkf, letkf, logit_letkf, latent_letkf"
        )
    if config.dry_run and OmegaConf.is_missing(config, "output"):
        config.output = "unused.nc"
    values = resolve(config)
    job = build(AnalyseJob, values)
    job.trainer.set_threads()
    reuse_freed_memory()
    keys = {one.name: getattr(job, one.name) for one in fields(job) if one.name != "procedure"}
    keys["trainer"] = Computing(progress=job.trainer.progress)
    hydra = HydraConfig.get()
    if job.verifies and hydra.mode == RunMode.MULTIRUN:  # The jobs of such a sweep would all write one output.
        keys["output"] = Path(hydra.runtime.output_dir) / job.output.name
    print_tables(assimilate(keys.pop("ensemble"), config=values, **keys).tables())
    if job.dry_run:
        _log.info("This was a dry run, and nothing is written.")
    else:
        warn_of_unread()
        _log.info("Wrote %s in %.1f s.", keys["output"], time.monotonic() - started)
