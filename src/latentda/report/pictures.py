"""The figures in a job's folder."""

from pathlib import Path
from typing import Any

import xarray as xr

from latentda.report.anomaly_figures import draw_covariances
from latentda.report.error_figures import draw_errors
from latentda.report.field_figures import (
    draw_courses,
    draw_envelope,
    draw_maps,
    envelope_of,
    last_fields,
    save_animation,
)
from latentda.report.job_figure import draw_job
from latentda.report.product_figures import PRODUCT_FIGURES
from latentda.report.style import save_figure
from latentda.report.tables import errors_table
from latentda.verification.summary import baselines_of, root_of

__all__ = ["save_pictures"]


def save_pictures(
    results: xr.Dataset | xr.DataTree, metrics: dict[str, Any], config: dict[str, Any], summary: Path
) -> list[Path]:
    """`summary` and, beside it, what a run with fields adds. Returns their paths."""
    root = root_of(results)
    name = metrics["filter"]
    if "cycle_scores" not in root:
        figures = {summary: draw_job(root, metrics)}
    else:
        scores = {**baselines_of(root), name: root}
        figures = {summary: draw_courses(scores)}
        if (envelope := envelope_of(config)) and "last_analysis" in root:
            assimilating = [key for key in scores if key != "no_da" or key == name]
            figures[summary.with_name("envelope.png")] = draw_envelope(
                envelope, {key: last_fields(scores[key]) for key in assimilating}
            )
    for needed, draw in PRODUCT_FIGURES.items():
        if needed in root:
            figures[summary.with_name(f"{draw.__name__}.png")] = draw(root)
    if "anomaly_moved" in root:
        figures[summary.with_name("covariance.png")] = draw_covariances(root)
    if "error_density" in root:
        figures[summary.with_name("errors.png")] = draw_errors(root, errors_table(root))
    if isinstance(results, xr.DataTree):
        figures[summary.with_name("maps.png")] = draw_maps(results)
    for path, figure in figures.items():
        save_figure(figure, path)
    if not isinstance(results, xr.DataTree):
        return list(figures)
    save_animation(results, animation := summary.with_name("animation.gif"))
    return [*figures, animation]
