"""This module writes the report on a folder of finished jobs: figures, CSV tables and one self-contained HTML page.

`write_report` reads the cycled jobs, sweeps, single analyses and calibrations below the folder, and fills in the
template `page.html`. The docstring of each function that draws a figure is shown as that figure's caption.
"""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from latentda import __version__
from latentda.report import job_figures, study_figures
from latentda.report.calibration import read_calibrations
from latentda.report.claims import judge_claims
from latentda.report.ranking import Sweep, as_number, draw_objective, rank_analyses, rank_jobs, read_sweeps
from latentda.report.run_tables import physical_row, score_row
from latentda.report.studies import Entry, Study, read_studies
from latentda.report.style import label, save_figure, styled
from latentda.report.tables import differing_keys, format_interval, save_csv
from latentda.settings import InputError
from latentda.storage.files import check_outputs, write_text
from latentda.storage.privacy import restrict_permissions
from latentda.verification.scorer import STAGES
from latentda.verification.summary import SCORES, relative_crps

__all__ = ["Report", "write_report"]

Drawing = Callable[[Any], Figure | None]

_TITLE = b"<title>latentda report</title>"

# A figure's caption is the docstring of the function that draws it.
_ANY_MODEL: dict[str, Drawing] = {
    "crps_bars": study_figures.crps_bars,
    "rank_histograms": study_figures.rank_histograms,
    "spread_against_error": study_figures.spread_against_error,
}
_BY_SIZE: dict[str, Drawing] = {"error_against_members": study_figures.error_against_members}
_CIRCLE: dict[str, Drawing] = {
    "circle": study_figures.circle,
    "crps_against_amplitude": partial(study_figures.crps_against, parameter="amplitude"),
    "crps_against_skewness": partial(study_figures.crps_against, parameter="skewness"),
    "skew_normal_densities": study_figures.skew_normal_densities,
    "taylor_forecast": partial(study_figures.taylor, stage="forecast"),
    "taylor_analysis": partial(study_figures.taylor, stage="analysis"),
    "snapshots_stationary": partial(study_figures.snapshots, amplitude=0.0),
    "snapshots_nonstationary": partial(study_figures.snapshots, amplitude=0.2),
    "climatology": study_figures.climatology,
    "latent_against_angle": study_figures.latent_against_angle,
}


def _embedded(path: Path, caption: str | None) -> dict[str, Any]:
    """Return an image file as the template takes it: a title, the caption, its format and its bytes in base64."""
    image = base64.b64encode(path.read_bytes()).decode()
    return {"title": path.stem.replace("_", " "), "caption": caption, "kind": path.suffix[1:], "image": image}


def _job_pictures(captions: dict[Path, str]) -> list[dict[str, Any]]:
    """Return the image files that exist among the keys of `captions`, as the template takes them."""
    return [_embedded(path, caption) for path, caption in captions.items() if path.is_file()]


@dataclass
class Report:
    """A record of the files that a report wrote, and of the jobs that it had to leave out.

    Attributes:
        page: The path of `report.html`.
        overwrite: Whether files of the report's names may be replaced.
        sweeps: The sweeps that were ranked.
        missing: A note on each job or sweep that was left out.
        figures: The paths of the PNG files that were drawn.
        tables: The content of each CSV file, by its stem.
    """

    page: Path
    overwrite: bool
    sweeps: list[Sweep]
    missing: list[str]
    figures: list[Path] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_rows(self, name: str, rows: Any, **columns: Any) -> None:
        """Append rows, if there are any, to the table of this name. `columns` are the same for all of them."""
        if len(rows):
            self.tables[name] = pd.concat([self.tables.get(name), pd.DataFrame(rows).assign(**columns)])

    @styled()
    def draw(self, subject: Any, number: int, drawings: dict[str, Drawing]) -> list[dict[str, Any]]:
        """Draw some figures, save each as PNG and PDF, and return them as the template takes them.

        Args:
            subject: The argument of every drawing function, such as a study or a sweep.
            number: The number of the study or sweep. From 2 on, it is added to the files' names.
            drawings: The drawing functions, by the stem of their file. If one returns None and `overwrite` is set, the
                files of that name from an earlier report are removed.
        """
        shown = []
        for name, draw in drawings.items():
            png = self.page.parent / "figures" / (f"{name}.png" if number == 1 else f"{name}_{number}.png")
            paths = [png, png.with_suffix(".pdf")]
            if figure := draw(subject):
                check_outputs(paths, [], self.overwrite)
                for path in paths:
                    save_figure(figure, path)
                self.figures.append(png)
                shown.append(_embedded(png, getattr(draw, "func", draw).__doc__) | {"title": name.replace("_", " ")})
            elif self.overwrite:
                for path in paths:
                    path.unlink(missing_ok=True)
        return shown


def _tidy_scores(study: Study, number: int, sweeps: list[Sweep]) -> Iterator[dict[str, Any]]:
    """Yield a row for each job, filter, score, stage and variable, with the job's value of each swept key."""
    swept = {job.name: job.overrides for sweep in sweeps for job in sweep.jobs}
    for entry in study.entries:
        metrics = entry.metrics
        shared = {"study": number, "job": entry.job, "experiment": entry.experiment, "seed": study.settings["seed"]}
        shared |= {**entry.case._asdict(), "filter": entry.name, "baseline": entry.is_baseline}
        shared |= {key: as_number(value) for key, value in swept.get(entry.job, {}).items() if key not in shared}
        counts = {"replicates": metrics["replicates"]["total"], "scored": metrics["replicates"]["scored"]}
        for score, stage, variable in product(SCORES, STAGES, study.variables):
            names = {"score": score, "stage": stage, "variable": variable}
            yield shared | names | metrics[score][stage][variable] | counts | metrics["faults"]


def _study_figures(study: Study, number: int, report: Report) -> list[dict[str, Any]]:
    """Draw the figures that suit a study. Jobs with fields or real observations were scored cycle by cycle."""
    if "cycle_scores" not in study.entries[0].scores:
        return report.draw(study, number, _ANY_MODEL | (_CIRCLE if study.is_circle else {}))
    drawings: dict[str, Drawing] = {
        "scores_through_time": job_figures.draw_crps_through_time,
        "stresses_over_the_envelope": partial(job_figures.draw_envelope, settings=study.settings),
    }
    return report.draw({name: entry.scores for name, entry in study.by_label.items()}, number, drawings)


def _captions(study: Study) -> dict[Path, str]:
    """Return captions for the maps and the animation of the study's first job, and for the other figures of all."""
    first = study.entries[0]
    name = next((name for name, entry in study.by_label.items() if entry is first), first.name)
    captions = {first.folder / file: f"The first replicate of {name}." for file in ("maps.png", "animation.gif")}
    for name, entry in study.by_label.items():
        if not entry.is_baseline:
            for stem, (_, draw) in job_figures.RESULT_FIGURES.items():
                captions[entry.folder / f"{stem}.png"] = f"{draw.__doc__} The filter is {name}."
    return captions


def _physical_rows(study: Study) -> list[dict[str, str]]:
    """Return a row of physical scores for each filter, or no rows if the study has no fields to compare.

    Each filter's CRPS is taken relative to a free run of the same truths, whichever job made that.
    """
    if "compared" not in study.entries[0].scores.coords:
        return []
    free_runs = {entry.case.amplitude: entry for entry in study.by_label.values() if entry.name == "no_da"}
    rows = []
    for name, entry in study.by_label.items():
        free = free_runs.get(entry.case.amplitude)
        paired = {"relative_crps": relative_crps(entry.scores, free.scores)} if free else {}
        rows.append(physical_row(name, entry.metrics | paired))
    return rows


def _calibration_section(job: dict[str, Any], report: Report) -> dict[str, Any]:
    """Add a calibration to the report's tables, and return its part of the page."""
    folder = job["folder"]
    name = folder.relative_to(report.page.parent).as_posix()
    row = {"filter": job["filter"], "settings": job["settings"], "folder": name}
    report.add_rows("calibrations", [row | {name: round(score, 4) for name, score in job["calibration"].items()}])
    captions = {
        folder / "summary.png": "The misfit should fall to about 1, and the points onto the line.",
        folder / "scalars.png": "Each scalar's prior and posterior.",
        **dict.fromkeys(sorted(folder.glob("field_*.png")), "Members of the prior and of the posterior."),
    }
    return job | {"figures": _job_pictures(captions)}


def _study_section(study: Study, number: int, report: Report, studies: list[Study]) -> dict[str, Any]:
    """Add one of the studies to the report's tables and figures, and return its part of the page."""
    usual = ["steps", "replicates.climatologies"] if "scored_against" not in study.entries[0].metrics else []
    varied = differing_keys([other.settings for other in studies if other.is_circle == study.is_circle])
    keys = ["seed", *usual, "time.start", "time.step", "ensemble.size", "replicates.runs", *varied]
    scores = [
        {"case": study.describe(case)} | score_row(label(name), entry.metrics)
        for case, entries in study.by_case.items()
        for name, entry in entries.items()
    ]
    physical = _physical_rows(study)
    claims = judge_claims(study) if study.is_circle else []
    report.add_rows("physical", physical, study=number)
    report.add_rows("claims", claims, study=number)
    report.add_rows("scores", list(_tidy_scores(study, number, report.sweeps)))
    tables: dict[str, Any] = {"All fields together": physical}
    stations = []
    for name, entry in study.by_label.items():
        tables |= {f"{name}: {one['title']}": one["columns"] for one in entry.metrics.get("products", {}).values()}
        stations += [{"filter": name} | row for row in _rows(entry.metrics.get("stations"))]
    return {
        "title": ", ".join(dict.fromkeys(entry.experiment for entry in study.entries)),
        "settings": {key: study.settings[key] for key in keys if key in study.settings},
        "scores": scores,
        "tables": tables | {"The worst stations, in units of error_std": stations},
        "faulty": sum(row["faults"] != "0" or len(set(row["scored"].split("/"))) > 1 for row in scores),
        "claims": [row | {"interval": format_interval(row, 4)} for row in claims if row["verdict"] != "not run"],
        "figures": _study_figures(study, number, report) + _job_pictures(_captions(study)),
    }


def _rows(table: Any) -> list[dict[Any, Any]]:
    """Return the rows of a DataFrame, of a dictionary of columns or of a list of rows. None has no rows."""
    return pd.DataFrame(table).to_dict("records")


def _findings(entries: list[Entry]) -> list[str]:
    """Return a sentence for each fault of the jobs, which names its job if there are several.

    Baselines and free runs are left out, as a free run is not expected to follow the truth.
    """
    jobs = [entry for entry in entries if not entry.is_baseline and entry.name != "no_da"]
    return [
        f"in {entry.job}, {entry.name}: {finding}" if len(jobs) > 1 else finding
        for entry in jobs
        for finding in entry.metrics.get("health", ())
    ]


def write_report(root: Path, overwrite: bool = False, objective: str | None = None) -> Report:
    """Read every finished job below a folder, and write the report into that folder.

    Args:
        root: The folder of runs.
        overwrite: Whether to replace any files of the report's names. Those of an earlier report are always replaced.
        objective: The key of `metrics.json` that ranks the jobs of a sweep. None takes each sweep's own.

    Returns:
        A record of what was written and of what was left out.
    """
    page = root / "report.html"
    overwrite = overwrite or (page.is_file() and _TITLE in page.read_bytes())
    check_outputs([page], [], overwrite)
    with restrict_permissions([*root.rglob("results.nc"), *root.rglob("*.withheld.json")], root):
        studies, notes = read_studies(root)
        ranking, unread = rank_analyses(root)
        sweeps, unranked = read_sweeps(root, objective)
        report = Report(page, overwrite, sweeps, notes + unread + unranked)
        calibrations = [_calibration_section(job, report) for job in read_calibrations(root)]
        if not studies and ranking.empty and not calibrations:
            raise InputError("; ".join([f"runs={root} holds no finished job", *report.missing[:1]]))
        report.add_rows("ranking", ranking)
        report.add_rows("jobs", rank_jobs(studies))
        sweep_sections = []
        for number, sweep in enumerate(sweeps, 1):
            report.add_rows("sweeps", sweep.table(), sweep=number)
            sweep_sections.append((sweep, report.draw(sweep, number, {"objective": draw_objective})))
        sections = [_study_section(study, number, report, studies) for number, study in enumerate(studies, 1)]
        if len(sized := study_figures.studies_by_size(studies)) > 1:
            sections[0]["figures"][:0] = report.draw(sized, 1, _BY_SIZE)
        check_outputs([root / f"{name}.csv" for name in report.tables], [], overwrite)
        for name, table in report.tables.items():
            save_csv(table, root / f"{name}.csv")
        entries = [entry for study in studies for entry in study.entries]
        loader = jinja2.PackageLoader("latentda.report", ".")
        environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
        text = environment.get_template("page.html").render(
            rows_of=_rows,
            report=report,
            sweeps=sweep_sections,
            sections=sections,
            health_checked=any("health" in entry.metrics for entry in entries),
            findings=_findings(entries),
            calibrations=calibrations,
            version=__version__,
        )
        write_text(page, text)
    return report
