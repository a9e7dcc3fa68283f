"""Write the report: figures, CSV tables and one self-contained page."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import resources
from itertools import product
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from latentda.report import circle_figures, field_figures, score_figures
from latentda.report.anomaly_figures import by_members, error_against_members
from latentda.report.calibration import read_calibrations
from latentda.report.catalogue import Entry, Study, read_studies
from latentda.report.claims import judge_claims
from latentda.report.product_figures import PRODUCT_FIGURES
from latentda.report.ranking import rank_analyses, rank_jobs
from latentda.report.style import label, save_figure, styled
from latentda.report.sweeps import Sweep, as_number, draw_objective, read_sweeps
from latentda.report.tables import format_interval, physical_row, save_csv, score_row
from latentda.settings import InputError
from latentda.storage.files import check_outputs, write_text
from latentda.storage.privacy import as_private_as
from latentda.verification.scorer import STAGES
from latentda.verification.summary import SCORES, relative_crps
from latentda.version import __version__

__all__ = ["Report", "write_report"]

Drawing = Callable[[Any], Figure]

_TITLE = b"<title>latentda report</title>"

# A figure's caption is the docstring of the function that draws it.
_ANY_MODEL: dict[str, Drawing] = {
    "crps_bars": score_figures.crps_bars,
    "rank_histograms": score_figures.rank_histograms,
    "spread_against_error": score_figures.spread_against_error,
}
_CIRCLE: dict[str, Drawing] = {
    "crps_against_amplitude": partial(score_figures.crps_against, parameter="amplitude"),
    "crps_against_skewness": partial(score_figures.crps_against, parameter="skewness"),
    "skew_normal_densities": circle_figures.skew_normal_densities,
    "taylor_forecast": partial(score_figures.taylor, stage="forecast"),
    "taylor_analysis": partial(score_figures.taylor, stage="analysis"),
    "snapshots_stationary": partial(circle_figures.snapshots, amplitude=0.0),
    "snapshots_nonstationary": partial(circle_figures.snapshots, amplitude=0.2),
    "climatology": circle_figures.climatology,
    "latent_against_angle": circle_figures.latent_against_angle,
}


@dataclass
class Report:
    """What was written, and what the runs did not allow."""

    page: Path
    missing: list[str]
    figures: list[Path] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    overwrite: bool = False
    sweeps: list[Sweep] = field(default_factory=list)


def _tidy_scores(study: Study, number: int, root: Path, sweeps: list[Sweep]) -> pd.DataFrame:
    """Return a row for each job, filter, score, stage and variable, with the job's value of each swept key."""
    swept = {job.folder: sweep.values(job) for sweep in sweeps for job in sweep.jobs}
    rows = []
    for entry in study.entries:
        shared = {"study": number, "job": entry.folder.relative_to(root).as_posix(), "experiment": entry.experiment}
        shared |= {
            "seed": study.settings["seed"],
            **entry.case._asdict(),
            "filter": entry.name,
            "baseline": entry.is_baseline,
        }
        shared |= {key: as_number(value) for key, value in swept.get(entry.folder, {}).items() if key not in shared}
        counts = {"replicates": entry.metrics["replicates"]["total"], "scored": entry.metrics["replicates"]["scored"]}
        for score, stage, variable in product(SCORES, STAGES, study.variables):
            names = {"score": score, "stage": stage, "variable": variable}
            rows.append(
                {**shared, **names, **entry.interval(score, variable, stage), **counts, **entry.metrics["faults"]}
            )
    return pd.DataFrame(rows)


def _all_entries(study: Study) -> dict[str, Entry]:
    return {name: entry for entries in study.by_case.values() for name, entry in entries.items()}


def scores_through_time(study: Study) -> Figure:
    """Forecast CRPS at each analysis time, as a mean over the replicates."""
    return field_figures.draw_courses({name: entry.scores for name, entry in _all_entries(study).items()})


def stresses_over_the_envelope(study: Study) -> Figure:
    """The last analysis of the first replicate: every cell of eight members."""
    envelope = field_figures.envelope_of(
        {"model": {key.removeprefix("model."): value for key, value in study.settings.items()}}
    )
    assert envelope is not None
    return field_figures.draw_envelope(
        envelope, {name: field_figures.last_fields(entry.scores) for name, entry in _all_entries(study).items()}
    )


def _drawings(study: Study) -> dict[str, Drawing]:
    if not study.is_watched:
        return _ANY_MODEL | (_CIRCLE if study.is_circle else {})
    drawings: dict[str, Drawing] = {"scores_through_time": scores_through_time}
    if study.settings.get("model._target_") == "latentda.SeaIce" and "last_analysis" in study.entries[0].scores:
        drawings["stresses_over_the_envelope"] = stresses_over_the_envelope
    return drawings


def _embedded(path: Path, caption: str) -> dict[str, str]:
    image = base64.b64encode(path.read_bytes()).decode()
    return {"title": path.stem.replace("_", " "), "caption": caption, "kind": path.suffix[1:], "image": image}


def _calibration_sections(root: Path, report: Report) -> list[dict[str, Any]]:
    sections = []
    rows = []
    for job in read_calibrations(root):
        folder = job["folder"]
        row = {"filter": job["filter"], "settings": job["settings"], "folder": folder.relative_to(root).as_posix()}
        rows.append(row | {name: round(score, 4) for name, score in job["calibration"].items()})
        captions = {folder / "summary.png": "The misfit should fall to about 1, and the points onto the line."}
        captions[folder / "scalars.png"] = "Each scalar's prior and posterior."
        captions |= dict.fromkeys(sorted(folder.glob("field_*.png")), "Members of the prior and of the posterior.")
        sections.append(
            {
                "title": " ".join([job["experiment"], job["filter"], job["settings"]]),
                "health": job["health"],
                "tables": {title: pd.DataFrame(table).to_dict("records") for title, table in job["tables"].items()},
                "figures": [_embedded(path, caption) for path, caption in captions.items() if path.is_file()],
            }
        )
    if rows:
        report.tables["calibrations"] = pd.DataFrame(rows)
    return sections


def _job_pictures(study: Study) -> list[dict[str, str]]:
    """The maps and the animation of the study's first job, and the errors that any job learnt."""
    entry = next(one for one in study.entries if not one.is_baseline)
    name = next((name for name, one in _all_entries(study).items() if one is entry), entry.name)
    paths = [path for path in (entry.folder / "maps.png", entry.folder / "animation.gif") if path.is_file()]
    captions = dict.fromkeys(paths, f"The first replicate of {name}.")
    for case, entries in study.by_case.items():
        for own, one in entries.items():
            if not one.is_baseline and (path := one.folder / "errors.png").is_file():
                captions[path] = f"The errors that {own} learnt, at {study.describe(case)}."
            for draw in PRODUCT_FIGURES.values():
                if not one.is_baseline and (path := one.folder / f"{draw.__name__}.png").is_file():
                    captions[path] = f"Of {own}. {draw.__doc__}"
            if not one.is_baseline and (path := one.folder / "covariance.png").is_file():
                captions[path] = f"One point's correlations in {own}, as stored and as moved to the last analysis."
    return [_embedded(path, caption) for path, caption in captions.items()]


def _physical_rows(study: Study) -> list[dict[str, str]]:
    """Every filter is paired with the study's free run, whichever job made it."""
    entries = _all_entries(study)
    if "compared" not in study.entries[0].scores.coords:
        return []
    free = next((entry for entry in entries.values() if entry.name == "no_da"), None)
    paired = {
        name: {"relative_crps": relative_crps(entry.scores, free.scores)} if free else {}
        for name, entry in entries.items()
    }
    return [physical_row(name, entry.metrics | paired[name]) for name, entry in entries.items()]


def _draw(subject: Any, number: int, report: Report, drawings: dict[str, Drawing]) -> list[dict[str, str]]:
    """Draw and save the figures of a study or a sweep, except those for which nobody ran the jobs."""
    shown = []
    for name, draw in drawings.items():
        path = report.page.parent / "figures" / (f"{name}.png" if number == 1 else f"{name}_{number}.png")
        try:
            with styled():
                figure = draw(subject)
        except score_figures.MissingRunsError:
            for suffix in (".png", ".pdf") if report.overwrite else ():
                path.with_suffix(suffix).unlink(missing_ok=True)
            continue
        check_outputs([path, path.with_suffix(".pdf")], [], report.overwrite or path in report.figures)
        save_figure(figure, path)
        save_figure(figure, path.with_suffix(".pdf"))
        report.figures.append(path)
        caption = getattr(draw, "func", draw).__doc__ or ""
        shown.append(_embedded(path, caption) | {"title": name.replace("_", " ")})
    return shown


def _sweep_section(sweep: Sweep, number: int, report: Report, root: Path) -> dict[str, Any]:
    report.tables["sweeps"] = pd.concat([report.tables.get("sweeps"), sweep.table(root).assign(sweep=number)])
    place = "" if sweep.folder == root else f" in {sweep.folder.relative_to(root).as_posix()}"
    return {
        "title": f"The {'search' if sweep.is_search else 'sweep'} over {', '.join(sweep.keys)}{place}",
        "verdict": sweep.verdict(root),
        "rows": sweep.shown(root),
        "figures": _draw(sweep, number, report, {"objective": draw_objective} if sweep.scored else {}),
    }


def _section(study: Study, number: int, report: Report, varied: list[str]) -> dict[str, Any]:
    usual = ["steps", "replicates.climatologies"] if "scored_against" not in study.entries[0].metrics else []
    keys = dict.fromkeys(["seed", *usual, "time.start", "time.step", "ensemble.size", "replicates.runs", *varied])
    scores = [
        {"case": study.describe(case)} | score_row(label(name), entry.metrics)
        for case, entries in study.by_case.items()
        for name, entry in entries.items()
    ]
    if physical := _physical_rows(study):
        report.tables["physical"] = pd.concat(
            [report.tables.get("physical"), pd.DataFrame(physical).assign(study=number)]
        )
    claims = judge_claims(study) if study.is_circle else None
    judged = []
    if claims is not None:
        report.tables["claims"] = pd.concat([report.tables.get("claims"), claims.assign(study=number)])
        rows = claims.astype(object).where(claims.notna(), None).to_dict("records")
        judged = [row | {"interval": format_interval(row, 4)} for row in rows if row["verdict"] != "not run"]
    return {
        "title": ", ".join(dict.fromkeys(entry.experiment for entry in study.entries)),
        "settings": {key: study.settings[key] for key in keys if key in study.settings},
        "scores": scores,
        "physical": physical,
        "stations": [
            {"filter": name} | row
            for name, entry in _all_entries(study).items()
            for row in pd.DataFrame(entry.metrics.get("stations", {})).to_dict("records")
        ],
        "products": [
            (f"{name}: {table['title']}", pd.DataFrame(table["columns"]).to_dict("records"))
            for name, entry in _all_entries(study).items()
            for table in entry.metrics.get("products", {}).values()
        ],
        "faulty": sum(row["faults"] != "0" or len(set(row["scored"].split("/"))) > 1 for row in scores),
        "claims": judged,
        "figures": _draw(study, number, report, _drawings(study)) + _job_pictures(study),
    }


def _findings(studies: list[Study], root: Path) -> list[str]:
    """Of every job, by its name if there are several. A free run is not expected to be healthy."""
    jobs = [entry for study in studies for entry in study.entries if not entry.is_baseline and entry.name != "no_da"]
    return [
        f"in {entry.folder.relative_to(root).as_posix()}, {entry.name}: {finding}" if len(jobs) > 1 else finding
        for entry in jobs
        for finding in entry.metrics.get("health", ())
    ]


def write_report(root: Path, overwrite: bool = False, objective: str | None = None) -> Report:
    """Read every finished job under `root`, and write the report there. It replaces only an earlier report.

    The jobs of a sweep are ranked by `objective`, a key of `metrics.json`, or else by the sweep's own.
    """
    page = root / "report.html"
    report = Report(page, [], overwrite=overwrite or (page.is_file() and _TITLE in page.read_bytes()))
    check_outputs([page], [], report.overwrite)
    with as_private_as([*root.rglob("results.nc"), *root.rglob("*.withheld.json")], root):
        return _write_report(root, report, objective)


def _write_report(root: Path, report: Report, objective: str | None) -> Report:
    studies, notes = read_studies(root)
    ranking, more_notes = rank_analyses(root)
    report.sweeps, unranked = read_sweeps(root, objective)
    report.missing += notes + more_notes + unranked
    calibrations = _calibration_sections(root, report)
    if not studies and ranking.empty and not calibrations:
        raise InputError("; ".join([f"runs={root} holds no finished job", *report.missing[:1]]))
    sweeps = [_sweep_section(sweep, number, report, root) for number, sweep in enumerate(report.sweeps, 1)]
    sections = []
    for number, study in enumerate(studies, 1):
        peers = [other.settings for other in studies if other.is_circle == study.is_circle]
        varied = [key for key, value in study.settings.items() if any(peer.get(key) != value for peer in peers)]
        sections.append(_section(study, number, report, varied))
    if len(sized := by_members(studies)) > 1:
        drawings: dict[str, Drawing] = {"error_against_members": partial(error_against_members, studies=sized)}
        sections[0]["figures"][:0] = _draw(studies[0], 1, report, drawings)
    if not ranking.empty:
        report.tables["ranking"] = ranking
    if not (jobs := rank_jobs(studies, root)).empty:
        report.tables["jobs"] = jobs
    if studies:
        report.tables["scores"] = pd.concat(
            [_tidy_scores(study, number, root, report.sweeps) for number, study in enumerate(studies, 1)]
        )
    check_outputs([root / f"{name}.csv" for name in report.tables], [], report.overwrite)
    for name, table in report.tables.items():
        save_csv(table, root / f"{name}.csv")
    source = resources.files("latentda.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    write_text(
        report.page,
        template.render(
            sweeps=sweeps,
            sections=sections,
            health_checked=any("health" in entry.metrics for study in studies for entry in study.entries),
            findings=_findings(studies, root),
            calibrations=calibrations,
            compared=report.tables["calibrations"].to_dict("records") if len(calibrations) > 1 else [],
            ranking=ranking.to_dict("records"),
            jobs=jobs.to_dict("records"),
            missing=report.missing,
            version=__version__,
        ),
    )
    return report
