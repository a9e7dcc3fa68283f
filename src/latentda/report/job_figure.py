"""`summary.png`, and the panels that it shares with the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentda.report.style import error_bar, in_order, label, line_style, panels, shared_legend, styled, title
from latentda.report.tables import shown_variables
from latentda.verification.intervals import Interval
from latentda.verification.scorer import dressed

__all__ = ["draw_bars", "draw_job", "draw_ranks"]


def draw_bars(axes: Axes, intervals: Mapping[str, Mapping[str, Interval]]) -> None:
    """Bars of `intervals[filter][variable]`, grouped by variable. The exact filter is a line: the floor."""
    names = [name for name in in_order(intervals) if name != "exact"]
    variables = list(next(iter(intervals.values())))
    width = 0.85 / max(1, len(names))
    for place, variable in enumerate(variables):
        for index, name in enumerate(names):
            mean, limits = error_bar(intervals[name][variable])
            left = place - 0.425 + index * width
            colour = line_style(name)["color"]
            axes.bar(left + width / 2, mean, width, yerr=limits, color=colour, label=label(name), error_kw={"lw": 1})
        if "exact" in intervals:
            floor = error_bar(intervals["exact"][variable])[0]
            axes.hlines(floor, place - 0.46, place + 0.46, "black", "dashed", lw=1.2, label="exact † (the floor)")
    axes.set_xticks(range(len(variables)), [title(variable) for variable in variables])
    axes.set_ylabel("forecast CRPS")


def draw_ranks(axes: Axes, counts: NDArray, name: str) -> None:
    """A rank histogram in at most 13 bins, scaled so that a reliable ensemble lies at 1."""
    bins = np.array_split(np.asarray(counts, float), min(13, len(counts)))
    edges = np.cumsum([0] + [len(part) for part in bins]) - 0.5
    heights = np.array([part.mean() for part in bins]) / max(np.mean(counts), 1e-9)
    axes.stairs(heights, edges, color=line_style(name)["color"], label=label(name), lw=1.5, baseline=None)
    axes.axhline(1, color="black", lw=0.5, ls=":")
    axes.set(xlabel="rank of the truth", ylabel="relative frequency")


@styled()
def draw_job(results: xr.Dataset, metrics: dict[str, Any]) -> Figure:
    """CRPS beside the baselines', one replicate's course, and the rank histograms."""
    figure, ((bars, course, ranks),) = panels(1, 3, (4.2, 3.2))
    name = metrics["filter"]
    entries = metrics["baselines"] | {metrics["filter"]: metrics}
    variables = shown_variables(results["variable"].values)
    draw_bars(bars, {key: {one: entry["crps"]["forecast"][one] for one in variables} for key, entry in entries.items()})
    bars.set_title("All replicates, with 90% intervals")
    first = results.isel(replicate=0, state=0, time=slice(-50, None))
    spread = first["analysis_spread"].values[:, None] if "analysis_spread" in first else None
    low, high = np.quantile(dressed(first["analysis"].values[..., None], spread)[..., 0], [0.05, 0.95], axis=1)
    colour = line_style(name)["color"]
    course.vlines(first["time"], low, high, colour, lw=3, label="5–95% of the analysis members")
    course.plot(first["time"], first["truth"], ".", color="black", label="truth")
    course.set(xlabel="model step", ylabel="first state variable", title="First replicate")
    for key in in_order(entries):
        draw_ranks(ranks, entries[key]["rank_histogram"]["forecast"]["state"], key)
    ranks.set_title("Forecast ranks, whole state")
    figure.suptitle(f"{metrics['experiment']}: {name}   († not in the paper)")
    shared_legend(figure, [ranks, bars, course])
    return figure
