"""What extra anomalies gain, and what the VAE does to them."""

from collections import defaultdict

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from latentda.report.catalogue import Study
from latentda.report.style import LAND, error_bar, in_order, line_style, panels, styled

__all__ = ["by_members", "draw_covariances", "error_against_members"]


def by_members(studies: list[Study]) -> list[Study]:
    """The largest set of studies that differ only in the ensemble's size."""
    sets = defaultdict(list)
    for study in studies:
        sets[
            repr(sorted((key, repr(value)) for key, value in study.settings.items() if key != "ensemble.size"))
        ].append(study)
    return max(sets.values(), key=len, default=[])


def error_against_members(_: Study, studies: list[Study]) -> Figure:
    """Analysis RMSE against the number of model runs, with 90% intervals. With one member, a hybrid is EnOI."""
    points: dict[str, dict[int, tuple]] = defaultdict(dict)
    for study in studies:
        for entry in sorted(study.entries, key=lambda one: not one.is_baseline):
            if entry.name != "no_da":
                interval = entry.interval("rmse", "state", "analysis")
                points[entry.name.replace("enoi", "hybrid")][study.settings["ensemble.size"]] = error_bar(interval)
    figure, ((axes,),) = panels(1, 1, (6.5, 3.4))
    for name in in_order(points):
        sizes = sorted(points[name])
        means, limits = zip(*(points[name][size] for size in sizes), strict=True)
        axes.errorbar(sizes, means, np.concatenate(limits, 1), **line_style(name) | {"label": name})
    sizes = sorted({size for own in points.values() for size in own})
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, map(str, sizes))
    axes.minorticks_off()
    axes.set(xlabel="model runs", ylabel="analysis RMSE", ylim=(0, None), title=studies[0].entries[0].experiment)
    axes.legend()
    return figure


@styled()
def draw_covariances(results: xr.Dataset) -> Figure:
    """The correlation with one point, of the stored anomalies and of those moved to the last analysis."""
    flow, stored, moved = (results[f"anomaly_{name}"].values for name in ("flow", "stored", "moved"))
    row, column = results["anomaly_point"].values
    if len(flow) == 1:
        figure, ((above,), (below,)) = panels(2, 1, (6.5, 1.9), sharex=True)
        above.plot(flow[0], color="black")
        for values, name in ((stored, "stored"), (moved, "moved by the VAE")):
            below.plot(values[0], label=name)
        above.set(ylabel="the flow")
        below.set(xlabel="cell", ylabel=f"correlation with cell {column}")
        below.legend()
        return figure
    figure, (pair,) = panels(1, 2, (3.8, 3.3), sharey=True)
    for axes, values, name in zip(pair, (stored, moved), ("stored", "moved by the VAE"), strict=True):
        image = axes.imshow(values, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
        axes.contour(flow, 8, colors="0.35", linewidths=0.5)
        axes.plot(column, row, "+", color="black")
        axes.set(title=name, facecolor=LAND)
    figure.colorbar(image, ax=pair, shrink=0.8, label="correlation with the point +")
    figure.suptitle("Contours show the flow")
    return figure
