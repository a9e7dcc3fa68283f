"""The command `latentda report` turns a folder of finished jobs into figures, CSV tables and an HTML page.

`write_report` makes those files. This module prints the rankings, and passes the tables and figures to any loggers.
"""

import logging

from omegaconf import DictConfig

from latentda.commands.tracking import Tracking
from latentda.config.options import build, resolve
from latentda.report.page import write_report
from latentda.report.tables import print_table, print_tables
from latentda.settings import Label, UserPath, settings

__all__ = ["run"]

_log = logging.getLogger(__name__)


@settings
class ReportJob:
    """The settings of `latentda report`, which `conf/report.yaml` composes.

    Attributes:
        runs: The folder below which the jobs lie.
        objective: The key of `metrics.json` that ranks the jobs of a sweep. None takes each sweep's own.
        overwrite: Replace files of the report's names, even if they are not those of an earlier report.
    """

    runs: UserPath
    logger: Tracking
    objective: Label | None = None
    overwrite: bool = False


SCHEMAS = [ReportJob]


def run(config: DictConfig) -> None:
    """Write the report into the folder of runs."""
    values = resolve(config)
    job = build(ReportJob, values)
    report = write_report(job.runs, job.overwrite, job.objective)
    for note in report.missing:
        _log.info("Missing: %s", note)
    for sweep in report.sweeps:
        print_table(sweep.shown(), f"The {sweep.noun}s, best first")
        _log.info("%s", sweep.verdict())
    titles = {"ranking": "Analyses, best first", "jobs": "Cycled jobs, best first", "calibrations": "Calibrations"}
    print_tables({title: report.tables[key] for key, title in titles.items() if key in report.tables})
    with job.logger.start(job.runs, "report", values) as tracker:
        for key, table in report.tables.items():
            tracker.log_table(key, table)
        for path in report.figures:
            tracker.log_image(path.stem, path)
    _log.info("Wrote %s", report.page)
