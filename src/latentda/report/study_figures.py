"""This module draws the report's figures of a study: its filters' scores, and the circle's ensembles and VAEs.

Each public function's docstring is its figure's caption on the page. A function returns None if the study lacks the
jobs that it needs.
"""

import math
from collections import defaultdict
from itertools import product
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from latentda.models.circle import Circle
from latentda.observations.distributions import SkewNormal
from latentda.report.job_figures import draw_bars, draw_circle, draw_ranks
from latentda.report.studies import Case, Entry, Study
from latentda.report.style import (
    CIRCLE,
    add_legend,
    error_bars,
    label,
    line_style,
    panel_for_each,
    panels,
    sort_filters,
    title,
)
from latentda.report.tables import shown_variables
from latentda.storage.folder import JobFolder
from latentda.storage.results import load_results

__all__ = [
    "circle",
    "climatology",
    "crps_against",
    "crps_bars",
    "error_against_members",
    "latent_against_angle",
    "rank_histograms",
    "skew_normal_densities",
    "snapshots",
    "spread_against_error",
    "studies_by_size",
    "taylor",
]

_SNAPSHOT_STEP = 360
_SNAPSHOT_FILTERS = ("etkf", "single_clima", "single_transfer", "latent_resampling_transfer")


def _main_cases(study: Study) -> list[Case]:
    """Return those cases of the paper's three experiments that a study has, or else its first three cases."""
    return [case for case in (Case(), Case(0.2), Case(0, -8)) if study.at(case)] or list(study.by_case)[:3]


def crps_bars(study: Study) -> Figure:
    """Forecast CRPS of every filter, with 90% intervals."""
    figure, panel = panel_for_each(_main_cases(study), (9, 2.5), columns=1)
    for case, axes in panel.items():
        draw_bars(axes, study.drawn(case))
        axes.set_title(study.describe(case))
    return add_legend(figure)


def crps_against(study: Study, parameter: str) -> Figure | None:
    """Forecast CRPS against the amplitude A or the skewness λ, with the other at 0. Bands are 90% intervals."""
    cases = {getattr(case, parameter): case for case in study.by_case if case._replace(**{parameter: 0}) == Case()}
    if len(cases) < 2:
        return None
    figure, panel = panel_for_each(shown_variables(study.variables), (4.6, 3), columns=2)
    names = sort_filters({name for case in cases.values() for name in study.drawn(case)})
    for variable, axes in panel.items():
        for name in names:
            points = {
                x: study.at(case)[name].metrics["crps"]["forecast"][variable]
                for x, case in cases.items()
                if name in study.at(case)
            }
            if 2 * len(points) > len(cases) or len(cases) == 2:
                mean, (below, above) = error_bars(*points.values())
                (line,) = axes.plot(list(points), mean, ms=4, ls="--" if name == "exact" else "-", **line_style(name))
                axes.fill_between(list(points), mean - below, mean + above, color=line.get_color(), alpha=0.15, lw=0)
        symbol = "A" if parameter == "amplitude" else "λ"
        axes.set(xlabel=f"{parameter} {symbol}", ylabel=f"forecast CRPS, {title(variable)}")
    return add_legend(figure)


def _panels_by_case_and_variable(study: Study) -> tuple[Figure, dict[tuple[Case, str], Axes]]:
    """Return a figure with a row for each main case and a column for each variable, and its titled axes."""
    variables = shown_variables(study.variables)
    figure, panel = panel_for_each(list(product(_main_cases(study), variables)), (3, 2.5), len(variables))
    for (case, variable), axes in panel.items():
        axes.set_title(f"{title(variable)}; {study.describe(case)}")
    return figure, panel


def rank_histograms(study: Study) -> Figure:
    """The rank of the truth among the forecast members. Flat is reliable, and a U means too little spread."""
    figure, panel = _panels_by_case_and_variable(study)
    for (case, variable), axes in panel.items():
        draw_ranks(axes, study.drawn(case), variable)
    return add_legend(figure)


def spread_against_error(study: Study) -> Figure:
    """Forecast spread against RMSE, with 90% intervals. A reliable ensemble lies on the diagonal."""
    figure, panel = _panels_by_case_and_variable(study)
    for (case, variable), axes in panel.items():
        for name, metrics in study.drawn(case).items():
            (x, across), (y, up) = (error_bars(metrics[score]["forecast"][variable]) for score in ("rmse", "spread"))
            axes.errorbar(x, y, up, across, ls="", **line_style(name))
        diagonal = [0, max(axes.axis())]
        axes.plot(diagonal, diagonal, ":", color="black", lw=0.5)
        axes.set(xlabel="RMSE", ylabel="spread")
    return add_legend(figure)


def taylor(study: Study, stage: str) -> Figure | None:
    """Taylor diagrams of the ensemble mean, with 90% intervals.

    The radius is its standard deviation over time, and the angle shows its correlation with the truth.
    """
    entries = study.drawn(Case())
    if not entries:
        return None
    truth_stds = next(iter(study.at(Case()).values())).scores["scores"].sel(stage=stage, score="truth_std")
    figure = Figure(figsize=(9.5, 9.5), layout="constrained")
    for index, variable in enumerate(shown_variables(study.variables), 1):
        if (truth_std := float(truth_stds.sel(variable=variable).mean())) > 0:
            _taylor_panel(figure.add_subplot(2, 2, index, projection="polar"), entries, stage, variable, truth_std)
            continue
        axes = figure.add_subplot(2, 2, index)
        for name, metrics in entries.items():
            std, limits = error_bars(metrics["std"][stage][variable])
            axes.errorbar(std, [label(name)], xerr=limits, ls="", **line_style(name))
        axes.set(xlabel="deviation over time", title=f"{title(variable)}: constant truth, so correlation is undefined")
    figure.suptitle(f"Taylor diagrams of the {stage} mean; dashed arcs mark centred RMSE")
    return add_legend(figure)


def _taylor_panel(axes: Any, entries: dict[str, Any], stage: str, variable: str, truth_std: float) -> None:
    """Draw one variable's Taylor diagram.

    Args:
        axes: Polar axes to draw on.
        entries: Each filter's metrics by its label.
        stage: `forecast` or `analysis`.
        variable: The name of a scored variable.
        truth_std: The truth's standard deviation over time.
    """
    for name, metrics in entries.items():
        std, radial = error_bars(metrics["std"][stage][variable])
        correlation, (below, above) = error_bars(metrics["correlation"][stage][variable])
        arc = np.arccos(np.linspace(correlation - below, correlation + above, 20).clip(-1, 1))
        axes.errorbar(np.arccos(correlation.clip(-1, 1)), std, radial, ls="", **line_style(name))
        axes.plot(arc, std.repeat(20), color=line_style(name)["color"])
    reach = max(1.25 * truth_std, axes.get_rmax())
    angle, radius = np.meshgrid(np.linspace(0, math.pi / 2, 60), np.linspace(0, reach, 60))
    distance = np.abs(radius * np.exp(1j * angle) - truth_std)
    axes.clabel(
        axes.contour(angle, radius, distance, 5, colors="grey", linestyles="dashed", linewidths=0.6), fontsize=7
    )
    axes.plot(0, truth_std, "o", color="black", mfc="white", clip_on=False, label="truth")
    ticks = [0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
    axes.set_xticks(np.arccos(ticks), [f"{tick:g}" for tick in ticks])
    axes.set(thetamin=0, thetamax=90, rmin=0, rmax=reach, title=title(variable))
    axes.set_xlabel("deviation over time", labelpad=18)
    axes.text(math.pi / 4, 1.17 * reach, "correlation", rotation=-45, ha="center", va="center")


def _jobs_with_vae(study: Study) -> list[tuple[str, Entry]]:
    """Return the label and the entry of each job whose own filter has a VAE, in the order of the cases."""
    pairs = (pair for entries in study.by_case.values() for pair in entries.items())
    return [(name, entry) for name, entry in pairs if entry.config.get("state_map") and not entry.is_baseline]


def _vae_picture(study: Study) -> tuple[str, xr.Dataset] | None:
    """Return the label of the first job whose filter has a VAE, and the arrays that picture that VAE."""
    for name, entry in _jobs_with_vae(study):
        with load_results(JobFolder(entry.folder).results) as results:
            if "vae_state" in results:
                return name, results[[key for key in results if str(key).startswith("vae_")]].load()
    return None


@matplotlib.rc_context({"font.size": 11, "legend.markerscale": 3})
def circle(study: Study) -> Figure | None:
    """The members of all replicates after the last analysis, for the ETKF and for the first filter with a VAE."""
    for name, entry in _jobs_with_vae(study):
        etkf = study.at(entry.case).get("etkf")
        if etkf and "circle_members" in etkf.scores and "circle_members" in entry.scores:
            figure, ((left, right),) = panels(1, 2, (4, 3.8), sharex=True, sharey=True)
            draw_circle(left, etkf.scores, "etkf", "the ETKF's members")
            draw_circle(right, entry.scores, name, "the VAE's members")
            left.set_title("Ensemble Kalman filter (ETKF)")
            right.set_title("The same filter inside a VAE")
            return add_legend(figure)
    return None


def climatology(study: Study) -> Figure | None:
    """The left panel shows states that the first climatology's VAE decodes from draws of N(0, 1).

    The right panel shows its training states in latent space.
    """
    if not (found := _vae_picture(study)):
        return None
    name, picture = found
    figure, ((states, latents),) = panels(1, 2, (4.2, 3.6))
    states.plot(*CIRCLE, color="black", lw=0.6, label="unit circle")
    states.plot(*picture["vae_generated"].values[0].T, ".", ms=3, color="#0072B2", label="decoded draws")
    states.set(xlabel="x", ylabel="y", aspect="equal", title=f"The VAE of {name}")
    z = np.linspace(-4, 4, 200)
    latents.hist(
        picture["vae_latent_sample"].values[0, :, 0], z[::5], density=True, color="#D55E00", label="encoded states"
    )
    latents.plot(z, stats.norm.pdf(z), color="black", ls="--", label="N(0, 1)")
    latents.set(xlabel="latent z", ylabel="density")
    return add_legend(figure)


def latent_against_angle(study: Study) -> Figure | None:
    """Each panel shows an encoder's mean along the circle.

    One jump is unavoidable, as the circle must be cut to lie on a line. A turning point is a fold, where different
    angles get the same latent.
    """
    if not (found := _vae_picture(study)):
        return None
    name, picture = found
    figure, panel = panel_for_each(range(min(picture.sizes["vae"], 8)), (2.7, 2.2))
    for index, axes in panel.items():
        angle = Circle().variables(picture["vae_state"].values[index])["angle"]
        axes.plot(angle, picture["vae_latent_mean"].values[index, :, 0], ".", ms=2, color="#0072B2")
        axes.set_xticks([0, math.pi, math.tau], ["0", "π", "2π"])
        axes.set(xlabel="angle (rad)", ylabel="latent z", title=f"climatology {index}")
    figure.suptitle(f"The VAEs of {name}")
    return figure


def snapshots(study: Study, amplitude: float) -> Figure | None:
    """The members of the first replicate at step 360, or at the nearest analysis. Triangles are ensemble means."""
    jobs = {name: entry for name, entry in study.at(Case(amplitude)).items() if not entry.is_baseline}
    names = [name for name in _SNAPSHOT_FILTERS if name in jobs] or list(jobs)[:4]
    if not names:
        return None
    figure, panel = panel_for_each(names, (3.1, 3.2), sharex=True, sharey=True)
    for name, axes in panel.items():
        with load_results(JobFolder(jobs[name].folder).results) as results:
            now = results.isel(replicate=0).sel(time=_SNAPSHOT_STEP, method="nearest").load()
        radius = np.hypot(*now["truth"].values)
        axes.plot(*CIRCLE, color="#BBBBBB", lw=0.8, label="climatology's circle")
        axes.plot(*radius * CIRCLE, color="black", lw=0.6, label="truth's circle")
        for stage, colour in (("forecast", "#0072B2"), ("analysis", "#E69F00")):
            axes.plot(*now[stage].values.T, ".", ms=5, alpha=0.7, color=colour, label=stage)
            axes.plot(*now[stage].values.mean(0), "^", color=colour, mec="black")
        axes.plot(*now["truth"].values, "*", ms=10, color="black", mec="white", mew=0.5, label="truth")
        if study.settings.get("observation.operator") == [0]:
            axes.axvline(now["observation"].values[-1], color="black", ls="--", lw=0.8, label="observed x")
        axes.set(xlabel="x", ylabel="y", aspect="equal", title=label(name))
    figure.suptitle(f"Step {int(now['time'])}, A = {amplitude:g}")
    return add_legend(figure)


def skew_normal_densities(study: Study) -> Figure | None:
    """The densities of the observation errors. All share their mode and standard deviation, but not their mean."""
    values = sorted({case.skewness for case in study.by_case})
    if values == [0]:
        return None
    figure, ((axes,),) = panels(1, 1, (7, 3.2))
    std = study.settings["observation.std"]
    errors = np.linspace(-5 * std, 5 * std, 500)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.92, len(values)))
    for skewness, colour in zip(values, colours, strict=True):
        density = np.exp(SkewNormal(std, skewness).log_density(errors[:, None]))
        axes.plot(errors, density, color=colour, label=f"λ = {skewness:g}")
    axes.set(xlabel="observation error", ylabel="density")
    figure.legend(loc="outside right center")
    return figure


def studies_by_size(studies: list[Study]) -> list[Study]:
    """Return the largest set of studies that differ only in the ensemble's size."""
    sets = defaultdict(list)
    for study in studies:
        sets[repr(sorted((study.settings | {"ensemble.size": None}).items()))].append(study)
    return max(sets.values(), key=len, default=[])


def error_against_members(studies: list[Study]) -> Figure:
    """Analysis RMSE against the number of model runs, with 90% intervals. With one member, a hybrid is EnOI."""
    points = defaultdict[str, dict](dict)
    for study in sorted(studies, key=lambda study: study.settings["ensemble.size"]):
        for entry in sorted(study.entries, key=lambda one: not one.is_baseline):
            if entry.name != "no_da":
                interval = entry.metrics["rmse"]["analysis"]["state"]
                points[entry.name.replace("enoi", "hybrid")][study.settings["ensemble.size"]] = interval
    figure, ((axes,),) = panels(1, 1, (6.5, 3.4))
    for name in sort_filters(points):
        axes.errorbar(list(points[name]), *error_bars(*points[name].values()), **line_style(name) | {"label": name})
    sizes = sorted({size for own in points.values() for size in own})
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, map(str, sizes))
    axes.minorticks_off()
    axes.set(xlabel="model runs", ylabel="analysis RMSE", ylim=(0, None), title=studies[0].entries[0].experiment)
    axes.legend()
    return figure
