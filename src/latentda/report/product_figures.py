"""Figures of what a cycled run delivered. A figure's caption is the docstring of the function that draws it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from latentda.report.products import leads_table
from latentda.report.style import LAND, panels, shared_legend, styled

__all__ = ["PRODUCT_FIGURES"]

_MOST_PANELS = 4


@styled()
def leads(root: xr.Dataset) -> Figure:
    """The forecasts' RMSE by lead, beside that of keeping each analysis as it is, and any free run's."""
    table = leads_table(root).dropna()
    names = [name for name in table["quantity"].unique() if name != "state"][:_MOST_PANELS] or ["state"]
    figure, (row,) = panels(1, len(names))
    for axes, name in zip(row, names, strict=True):
        for source, own in table[table["quantity"] == name].groupby("source"):
            axes.plot(own["lead"], own["rmse"], "o-", label=source)
        if "baseline_scores" in root and "no_da" in root["baseline"]:
            free = root["baseline_scores"].sel(baseline="no_da", stage="forecast", score="rmse", variable=name)
            axes.axhline(free.mean(), color="grey", linestyle="--", label="free run")
        axes.set(title=name, xlabel="lead, in cycles", ylabel="RMSE", ylim=(0, None))
        axes.locator_params("x", integer=True)
    shared_legend(figure, row)
    return figure


@styled()
def parameters(root: xr.Dataset) -> Figure:
    """Each parameter's mean after each analysis, with the range of its members."""
    names = root["parameter"].values
    columns = min(_MOST_PANELS, len(names))
    figure, grid = panels(-(-len(names) // columns), columns, (3.2, 2.2))
    for axes in grid.flat[len(names) :]:
        axes.remove()
    for axes, name in zip(grid.flat, names, strict=False):
        values = root["parameters"][0].sel(parameter=name).values
        axes.fill_between(range(len(values)), values.min(1), values.max(1), alpha=0.3, linewidth=0)
        axes.plot(values.mean(1))
        axes.set(title=name, xlabel="cycle")
    return figure


@styled()
def sea_ice(root: xr.Dataset) -> Figure:
    """Extent, the area where the ice edge is wrong, and added volume; in km² and km³ if the grid has a unit.

    With no truth, the edge is judged only in the cells that are observed.
    """
    groups = {"extent": "extent_", "ice-edge error": "edge_error_", "volume that the analysis adds": "added_volume"}
    series = {title: [name for name in map(str, root) if name.startswith(start)] for title, start in groups.items()}
    series = {title: names for title, names in series.items() if names}
    figure, (row,) = panels(1, len(series))
    for axes, (title, names) in zip(row, series.items(), strict=True):
        for name in names:
            is_analysis = not name.endswith("forecast")
            stage = "analysis" if is_analysis else "forecast"
            axes.plot(
                1 + np.arange(root[name].shape[1]), root[name][0], ".-", color=f"C{int(is_analysis)}", label=stage
            )
        axes.set(title=title, xlabel="cycle")
    shared_legend(figure, row)
    return figure


def _maps(fields: dict[str, Any]) -> Figure:
    figure, (row,) = panels(1, len(fields))
    for axes, (name, field) in zip(row, fields.items(), strict=True):
        limit = np.abs(np.nan_to_num(field)).max() or 1
        image = axes.imshow(field, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        axes.set(title=name, facecolor=LAND, xticks=[], yticks=[])
        figure.colorbar(image, ax=axes)
    return figure


@styled()
def mean_increment(root: xr.Dataset) -> Figure:
    """The mean of analysis less forecast, summed over any layers. The model has the opposite bias."""
    return _maps({name: root["mean_increment"].sel(mapped=name) for name in root["mapped"].values[:_MOST_PANELS]})


@styled()
def impact(root: xr.Dataset) -> Figure:
    """What the observations in each cell did to the next forecast's squared error. Blue helps, and red harms."""
    return _maps({"change for a cycle, in error variances": root["impact_map"]})


# By the variable of the results that each needs.
PRODUCT_FIGURES: dict[str, Callable[[xr.Dataset], Figure]] = {
    "lead_scores": leads,
    "parameters": parameters,
    "extent_forecast": sea_ice,
    "mean_increment": mean_increment,
    "impact_map": impact,
}
