"""Figures drawn from scores. Each raises `MissingRunsError` if the runs do not allow it."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentda.report.catalogue import Case, Entry, Study
from latentda.report.job_figure import draw_bars, draw_ranks
from latentda.report.style import error_bar, in_order, label, line_style, panels, shared_legend, title
from latentda.report.tables import shown_variables

__all__ = ["MissingRunsError", "crps_against", "crps_bars", "rank_histograms", "spread_against_error", "taylor"]


class MissingRunsError(Exception):
    """The message says which runs a figure needs."""


def _main_cases(study: Study) -> list[Case]:
    """Those of the paper's three experiments that are present, or else the first few."""
    return [case for case in (Case(), Case(0.2), Case(0, -8)) if study.at(case)] or list(study.by_case)[:3]


def crps_bars(study: Study) -> Figure:
    """Forecast CRPS of every filter, with 90% intervals."""
    cases = _main_cases(study)
    variables = shown_variables(study.variables)
    figure, axes = panels(len(cases), 1, (9, 2.5))
    for case, one in zip(cases, axes.flat, strict=True):
        entries = study.drawn(case).items()
        draw_bars(one, {name: {key: entry.interval("crps", key) for key in variables} for name, entry in entries})
        one.set_title(study.describe(case))
    shared_legend(figure, axes.flat)
    return figure


def crps_against(study: Study, parameter: str) -> Figure:
    """Forecast CRPS along one parameter, with the other at 0. Bands are 90% intervals."""
    cases = {
        getattr(case, parameter): case
        for case in study.by_case
        if case == Case(**{parameter: getattr(case, parameter)})
    }
    if len(cases) < 2:
        raise MissingRunsError(f"two or more values of the {parameter} (sweep={parameter})")
    figure, axes = panels(2, 2, (4.6, 3))
    names = in_order({name for case in cases.values() for name in study.drawn(case)})
    for variable, one in zip(shown_variables(study.variables), axes.flat, strict=False):
        for name in names:
            points = {
                x: study.at(case)[name].interval("crps", variable)
                for x, case in cases.items()
                if name in study.at(case)
            }
            if 2 * len(points) > len(cases) or len(cases) == 2:
                mean, low, high = np.array([[p["mean"], p["low"], p["high"]] for p in points.values()], float).T
                one.plot(list(points), mean, ms=4, ls="--" if name == "exact" else "-", **line_style(name))
                one.fill_between(list(points), low, high, color=line_style(name)["color"], alpha=0.15, lw=0)
        symbol = "A" if parameter == "amplitude" else "λ"
        one.set(xlabel=f"{parameter} {symbol}", ylabel=f"forecast CRPS, {title(variable)}")
    shared_legend(figure, axes.flat)
    return figure


def _panel_per_case_and_variable(study: Study, draw: Callable[[Axes, dict[str, Entry], str], None]) -> Figure:
    cases = _main_cases(study)
    variables = shown_variables(study.variables)
    figure, axes = panels(len(cases), len(variables), (3, 2.5))
    for (case, variable), one in zip(product(cases, variables), axes.flat, strict=True):
        draw(one, study.drawn(case), variable)
        one.set_title(f"{title(variable)}; {study.describe(case)}")
    shared_legend(figure, axes.flat)
    return figure


def rank_histograms(study: Study) -> Figure:
    """Where the truth falls among the forecast members. Flat is reliable, and a U is too narrow."""

    def draw(axes: Axes, entries: dict[str, Entry], variable: str) -> None:
        for name, entry in entries.items():
            if "rank_histogram" in entry.metrics:
                draw_ranks(axes, entry.metrics["rank_histogram"]["forecast"][variable], name)

    return _panel_per_case_and_variable(study, draw)


def spread_against_error(study: Study) -> Figure:
    """Forecast spread against RMSE, with 90% intervals. A reliable ensemble lies on the diagonal."""

    def draw(axes: Axes, entries: dict[str, Entry], variable: str) -> None:
        for name, entry in entries.items():
            (x, across), (y, up) = (error_bar(entry.interval(score, variable)) for score in ("rmse", "spread"))
            axes.errorbar(x, y, up, across, ls="", **line_style(name))
        diagonal = [0, max(axes.get_xlim()[1], axes.get_ylim()[1])]
        axes.plot(diagonal, diagonal, ":", color="black", lw=0.5)
        axes.set(xlabel="RMSE", ylabel="spread")

    return _panel_per_case_and_variable(study, draw)


def taylor(study: Study, stage: str) -> Figure:
    """Deviation over time of the ensemble mean (radius), its correlation with the truth (angle), and 90% intervals."""
    entries = study.drawn(Case())
    if not entries:
        raise MissingRunsError("a job with A = 0 and λ = 0 (sweep=stationary)")
    figure = Figure(figsize=(9.5, 9.5), layout="constrained")
    for index, variable in enumerate(shown_variables(study.variables), 1):
        scores = next(iter(entries.values())).scores["scores"].sel(stage=stage, variable=variable, score="truth_std")
        if (truth_std := float(scores.mean())) > 0:
            _taylor_panel(figure.add_subplot(2, 2, index, projection="polar"), entries, stage, variable, truth_std)
            continue
        axes = figure.add_subplot(2, 2, index)
        for row, (name, entry) in enumerate(entries.items()):
            std, limits = error_bar(entry.interval("std", variable, stage))
            axes.errorbar(std, row, xerr=limits, ls="", **line_style(name))
        axes.set_yticks(range(len(entries)), [label(name) for name in entries])
        axes.set(xlabel="deviation over time", title=f"{title(variable)}: constant truth, so correlation is undefined")
    figure.suptitle(f"Taylor diagrams of the {stage} mean; dashed arcs mark centred RMSE")
    shared_legend(figure, figure.axes)
    return figure


def _taylor_panel(axes: Any, entries: dict[str, Entry], stage: str, variable: str, truth_std: float) -> None:
    for name, entry in entries.items():
        std, radial = error_bar(entry.interval("std", variable, stage))
        correlation, ((below,), (above,)) = error_bar(entry.interval("correlation", variable, stage))
        arc = np.arccos(np.clip(np.linspace(correlation - below, correlation + above, 20), -1, 1))
        axes.errorbar(np.arccos(np.clip(correlation, -1, 1)), std, radial, ls="", **line_style(name))
        axes.plot(arc, np.full(20, std), color=line_style(name)["color"])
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
