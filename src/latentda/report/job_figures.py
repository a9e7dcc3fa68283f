"""This module draws the figures of one cycled job, and `save_pictures` writes those that suit it into its folder.

They are its summary, maps and an animation of its fields, its forecasts by lead, parameters, sea ice, mean
increment and observation impact, and the correlations of its anomalies. The docstrings of `draw_crps_through_time`,
`draw_envelope` and the functions in `RESULT_FIGURES` are their captions in the report.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentda.models.envelope import Envelope, invariants
from latentda.report.analysis_figures import draw_errors
from latentda.report.run_tables import free_run_rmse, leads_table
from latentda.report.style import (
    CIRCLE,
    add_legend,
    centred_colours,
    draw_map,
    draw_map_row,
    error_bars,
    label,
    line_style,
    panel_for_each,
    panels,
    save_figure,
    sort_filters,
    styled,
    title,
)
from latentda.report.tables import shown_variables
from latentda.storage.files import atomic
from latentda.storage.migrations import flatten
from latentda.verification.scorer import dress_forecast
from latentda.verification.summary import baseline_results, root_dataset

__all__ = [
    "RESULT_FIGURES",
    "draw_bars",
    "draw_circle",
    "draw_crps_through_time",
    "draw_envelope",
    "draw_ranks",
    "save_pictures",
]

# An xarray DataTree, whose items may be groups or arrays.
Tree = Any
_MOST_PANELS = 4
_MOST_POINTS = 5000
_MOST_COURSES = 8
_MOST_FRAMES = 24
_OPEN_WATER = 0.8
_DASHES = ("solid", "dashed", "dotted", "dashdot")


def draw_bars(axes: Axes, metrics: Mapping[str, Any]) -> None:
    """Draw each filter's forecast CRPS as bars with 90% intervals, grouped by variable.

    The exact filter is drawn as a dashed line, as it is the floor for the others.

    Args:
        axes: The axes to draw on.
        metrics: Each filter's metrics, as `summarise` returns them, by its label.
    """
    variables = shown_variables(next(iter(metrics.values()))["crps"]["forecast"])
    places = np.arange(len(variables))
    width = 0.85 / max(1, len(metrics.keys() - {"exact"}))
    centres = places - 0.425 + width / 2
    for name in sort_filters(metrics):
        means, limits = error_bars(*(metrics[name]["crps"]["forecast"][variable] for variable in variables))
        if name == "exact":
            axes.hlines(means, places - 0.46, places + 0.46, "black", "dashed", lw=1.2, label="exact † (the floor)")
        else:
            colour = line_style(name)["color"]
            axes.bar(centres, means, width, yerr=limits, color=colour, label=label(name), error_kw={"lw": 1})
            centres = centres + width
    axes.set_xticks(places, map(title, variables))
    axes.set_ylabel("forecast CRPS")


def draw_ranks(axes: Axes, metrics: Mapping[str, Any], variable: str) -> None:
    """Draw each filter's rank histogram of the forecast in at most 13 bins. A reliable ensemble's is flat at 1.

    Args:
        axes: The axes to draw on.
        metrics: Each filter's metrics, as `summarise` returns them, by its label.
        variable: The name of a scored variable, or `state` for all together.
    """
    for name in sort_filters(metrics):
        if "rank_histogram" in metrics[name]:
            counts = metrics[name]["rank_histogram"]["forecast"][variable]
            bins = np.array_split(counts, min(13, len(counts)))
            edges = np.cumsum([0, *map(len, bins)]) - 0.5
            heights = np.array([part.mean() for part in bins]) / max(np.mean(counts), 1e-9)
            axes.stairs(heights, edges, color=line_style(name)["color"], label=label(name), lw=1.5, baseline=None)
    axes.axhline(1, color="black", lw=0.5, ls=":")
    axes.set(xlabel="rank of the truth", ylabel="relative frequency")


def draw_circle(axes: Axes, scores: xr.Dataset, name: str, text: str) -> None:
    """Draw the members of all replicates after a filter's last analysis, over the unit circle.

    Args:
        axes: The axes to draw on.
        scores: The filter's scores in a twin of the circle.
        name: The filter's name, which gives the colour.
        text: What the legend calls the members.
    """
    members = scores["circle_members"].values.reshape(-1, 2)[:_MOST_POINTS]
    axes.plot(*members.T, ".", ms=5, mew=0, color=line_style(name)["color"], label=text)
    axes.plot(*CIRCLE, color="black", lw=0.6, label="the unit circle")
    axes.set(xlabel="x", ylabel="y", aspect="equal")


def draw_job(results: xr.Dataset, metrics: dict[str, Any]) -> Figure:
    """Draw a job's CRPS beside its baselines', the first replicate's last 50 analyses, and the rank histograms.

    On the circle, these follow a panel of the filter's members and those of the baseline `etkf`.

    Args:
        results: The results of the job's twin experiment.
        metrics: The content of its `metrics.json`.
    """
    name = metrics["filter"]
    entries = metrics["baselines"] | {name: metrics}
    if "circle_members" in results:
        figure, ((circle, bars), (course, ranks)) = panels(2, 2, (4.6, 3.4))
        if name != "etkf" and (etkf := baseline_results(results).get("etkf")):
            draw_circle(circle, etkf, "etkf", "a member of etkf")
        draw_circle(circle, results, name, f"a member of {name}")
        circle.set_title("All replicates' members after the last analysis")
    else:
        figure, ((bars, course, ranks),) = panels(1, 3, (4.2, 3.2))
    draw_bars(bars, entries)
    bars.set_title("All replicates, with 90% intervals")
    first = results.isel(replicate=0, state=0, time=slice(-50, None))
    spread = first["analysis_spread"].values[:, None] if "analysis_spread" in first else None
    low, high = np.quantile(dress_forecast(first["analysis"].values[..., None], spread)[..., 0], [0.05, 0.95], axis=1)
    colour = line_style(name)["color"]
    course.vlines(first["time"], low, high, colour, lw=3, label="5–95% of the analysis members")
    course.plot(first["time"], first["truth"], ".", color="black", label="truth")
    course.set(xlabel="model step", ylabel="first state variable", title="First replicate")
    draw_ranks(ranks, entries, "state")
    ranks.set_title("Forecast ranks, whole state")
    figure.suptitle(f"{metrics['experiment']}: {name}   († not in the paper)")
    return add_legend(figure)


def _views(results: Tree, name: str, time: int) -> dict[str, NDArray]:
    """Return a variable's maps by title, for the first replicate at an index of time. Layers are averaged."""
    has_layers = results["analysis"][name].ndim == 6  # Its axes are replicate, time, member, layer, y and x.

    def read(group: str) -> NDArray:
        values = results[group][name][0, time].values
        return values.mean(-3) if has_layers else values

    members = read("analysis")
    spread = members.std(0, ddof=1) if len(members) > 1 else read("analysis_spread")
    truth = {"truth": read("truth")} if "truth" in results.children else {}
    return truth | {"analysis mean": members.mean(0), "one member": members[0], "spread": spread}


def draw_maps(results: Tree, most: int = _MOST_PANELS, size: tuple[float, float] = (2.6, 2.1)) -> Figure:
    """Draw a row of maps for each of the first variables, at the first replicate's last analysis.

    A row shows any truth, the analysis mean, one member and the spread.

    Args:
        results: A run's results, with its groups of fields.
        most: The largest number of variables to draw.
        size: The width and the height of each panel, in inches.
    """
    names = list(results["analysis"].data_vars)[:most]
    rows = {name: _views(results, name, -1) for name in names}
    figure, grid = panels(len(names), len(rows[names[0]]), size)
    for (name, views), row in zip(rows.items(), grid, strict=True):
        values = np.ma.masked_invalid(list(views.values())[:-1]).compressed()
        low, high = np.quantile(values, [0.005, 0.995]) if len(values) else (0, 0)
        colours = centred_colours(max(-low, high)) if low < 0 < high else {"vmin": low, "vmax": high}
        units = results["analysis"][name].attrs.get("units")
        draw_map_row(row, name if units in (None, "", "1") else f"{name} ({units})", views, None, **colours)
    figure.suptitle(f"First replicate, step {int(results['time'][-1])}")
    return figure


def save_animation(results: Tree, path: Path) -> None:
    """Write a GIF of the first variable of the first replicate, through the last kept analyses."""
    name = next(iter(results["analysis"].data_vars))
    steps = results["time"].values
    figure = draw_maps(results, 1, (2.3, 1.6))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def show(time: int) -> list:
        for axes, view in zip(figure.axes, _views(results, name, time).values(), strict=False):
            axes.images[0].set_data(view)
        figure.suptitle(f"step {steps[time]}")
        return []

    with atomic(path) as temporary:
        named = temporary.with_name(f"{temporary.name}.gif")  # Pillow tells the format from the name.
        FuncAnimation(figure, show, range(len(steps))[-_MOST_FRAMES:]).save(named, "pillow", fps=4, dpi=80)
        named.rename(temporary)


def draw_envelope(scores: Mapping[str, xr.Dataset], settings: dict[str, Any]) -> Figure | None:
    """The stresses in the first replicate's last analysis, with a point for every cell of eight members.

    A stress beyond the failure envelope is one that the ice cannot bear.
    """
    # Only the brittle model has an envelope. `scores` are by filter, and `settings` are the job's flat config.
    if settings.get("model._target_") != "latentda.SeaIce" or "last_analysis" not in next(iter(scores.values())):
        return None
    friction = settings["model.friction"]
    envelope = Envelope(friction, settings["model.weakening"] * settings["model.cohesion"])
    cohesion = envelope.cohesion / 1e3
    left = -3 * cohesion
    right = 2.2 * cohesion
    edge = np.array([left, min(right, cohesion / max(friction, 1e-9))])
    figure, panel = panel_for_each(scores, (4.4, 3.3), sharex=True, sharey=True)
    for name, axes in panel.items():
        variables = scores[name]["variable"].values[:-1]
        fields = dict(zip(variables, np.split(scores[name]["last_analysis"].values, len(variables), 1), strict=True))
        normal, shear = (values / 1e3 for values in invariants(fields))
        excess = envelope.excess(fields)
        outside = excess > 0
        is_open = (fields["concentration"] < _OPEN_WATER) & ~outside
        axes.fill_between(edge, cohesion - friction * edge, color="#E8EEF4", label="the envelope")
        axes.plot(edge, cohesion - friction * edge, color="black", lw=1)
        for text, chosen, colour, size in (
            ("possible", ~outside & ~is_open, "#0072B2", 2),
            ("beyond the envelope", outside, "#D55E00", 5),
            (f"open water (concentration < {_OPEN_WATER}), which bears almost no stress", is_open, "black", 5),
        ):
            axes.scatter(normal[chosen], shear[chosen], size, colour, linewidths=0, label=text, rasterized=True)
        axes.set(xlim=(left, right), ylim=(0, 3.2 * cohesion), xlabel="normal stress σN (kPa)")
        axes.set_title(f"{name}\nmean excess {excess.mean():.0f} Pa")
    figure.supylabel("shear stress σS (kPa)", fontsize=9)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, markerscale=3)
    return figure


def draw_crps_through_time(scores: Mapping[str, xr.Dataset]) -> Figure:
    """Forecast CRPS at each analysis time, as a mean over the replicates."""
    first = next(iter(scores.values()))
    variables = first["variable"].values[:-1][:_MOST_COURSES].tolist() or ["state"]
    figure, panel = panel_for_each(variables, (3.0, 2.3), sharex=True)
    dashes = defaultdict[str, Iterator[str]](lambda: cycle(_DASHES))
    for name in sort_filters(scores):
        plain = name.partition(" [")[0]  # A filter with other settings keeps its colour and gets another dash.
        style: dict[str, Any] = line_style(plain) | {"label": label(name), "linestyle": next(dashes[plain])}
        courses = scores[name]["cycle_scores"].sel(stage="forecast", cycle_score="crps").mean("replicate")
        for variable, axes in panel.items():
            course = courses.sel(variable=variable).values
            known = ~np.isnan(course)
            axes.plot(first["cycle"].values[known], course[known], **style, ms=2.5, lw=1)
    for variable, axes in panel.items():
        axes.set(title=title(variable), xlabel="model step", ylim=(0, None))
    figure.suptitle("Mean over the replicates   († not in the paper)")
    figure.supylabel("forecast CRPS", fontsize=9)
    return add_legend(figure)


def draw_leads(root: xr.Dataset) -> Figure:
    """The forecasts' RMSE by lead, beside that of any free run and of persistence, which keeps each analysis as is."""
    table = leads_table(root).dropna()
    names = [name for name in table["quantity"].unique() if name != "state"][:_MOST_PANELS] or ["state"]
    figure, panel = panel_for_each(names)
    for name, axes in panel.items():
        for source, own in table[table["quantity"] == name].groupby("source"):
            axes.plot(own["lead"], own["rmse"], "o-", label=source)
        if (free := free_run_rmse(root)) is not None:
            axes.axhline(free.sel(variable=name).item(), color="grey", linestyle="--", label="free run")
        axes.set(title=name, xlabel="lead, in cycles", ylabel="RMSE", ylim=(0, None))
        axes.locator_params("x", integer=True)
    return add_legend(figure)


def draw_parameters(root: xr.Dataset) -> Figure:
    """Each parameter's mean after each analysis, with the range of its members."""
    figure, panel = panel_for_each(root["parameter"].values, (3.2, 2.2))
    for name, axes in panel.items():
        values = root["parameters"][0].sel(parameter=name).values
        axes.fill_between(range(len(values)), values.min(1), values.max(1), alpha=0.3, linewidth=0)
        axes.plot(values.mean(1))
        axes.set(title=name, xlabel="cycle")
    return figure


def draw_sea_ice(root: xr.Dataset) -> Figure:
    """The ice's extent, the area where its edge is wrong, and the volume that each analysis adds.

    They are in km² and km³ if the grid has a unit. With no truth, the edge is judged only in the cells that are
    observed.
    """
    groups = {"extent": "extent_", "ice-edge error": "edge_error_", "volume that the analysis adds": "added_volume"}
    series = {title: [name for name in map(str, root) if name.startswith(start)] for title, start in groups.items()}
    figure, panel = panel_for_each([title for title in series if series[title]])
    for heading, axes in panel.items():
        for name in series[heading]:
            stage, colour = ("forecast", "C0") if name.endswith("forecast") else ("analysis", "C1")
            axes.plot(1 + np.arange(root[name].shape[1]), root[name][0], ".-", color=colour, label=stage)
        axes.set(title=heading, xlabel="cycle")
    return add_legend(figure)


def _draw_centred_maps(fields: dict[str, Any]) -> Figure:
    """Draw fields by title, each in colours that are centred on 0."""
    figure, panel = panel_for_each(fields)
    for name, axes in panel.items():
        limit = np.abs(np.nan_to_num(fields[name])).max() or 1
        figure.colorbar(draw_map(axes, fields[name], name, aspect="auto", **centred_colours(limit)), ax=axes)
    return figure


def draw_mean_increment(root: xr.Dataset) -> Figure:
    """The time mean of the analysis minus the forecast, summed over any layers. The model has the opposite bias."""
    names = root["mapped"].values[:_MOST_PANELS]
    return _draw_centred_maps({name: root["mean_increment"].sel(mapped=name) for name in names})


def draw_impact(root: xr.Dataset) -> Figure:
    """What the observations in each cell did to the next forecast's squared error. Blue helps, and red harms."""
    return _draw_centred_maps({"change for a cycle, in error variances": root["impact_map"]})


def draw_covariances(results: xr.Dataset) -> Figure:
    """Each cell's correlation with one point, in the stored anomalies and in those that the VAE has moved.

    The VAE has moved them to the state of the last analysis, which is drawn too and called the flow.
    """
    flow = results["anomaly_flow"].values
    correlations = {"stored": results["anomaly_stored"], "moved by the VAE": results["anomaly_moved"]}
    row, column = results["anomaly_point"].values
    if len(flow) == 1:
        figure, ((above,), (below,)) = panels(2, 1, (6.5, 1.9), sharex=True)
        above.plot(flow[0], color="black")
        for name, values in correlations.items():
            below.plot(values[0], label=name)
        above.set(ylabel="the flow")
        below.set(xlabel="cell", ylabel=f"correlation with cell {column}")
        below.legend()
        return figure
    figure, (pair,) = panels(1, 2, (3.8, 3.3))
    for axes, name in zip(pair, correlations, strict=True):
        image = draw_map(axes, correlations[name], name, **centred_colours(1))
        axes.contour(flow, 8, colors="0.35", linewidths=0.5)
        axes.plot(column, row, "+", color="black")
    figure.colorbar(image, ax=pair, shrink=0.8, label="correlation with the point +")
    figure.suptitle("Contours show the flow")
    return figure


# For the stem of each figure's file: the variable that the results must hold, and the function that draws it.
RESULT_FIGURES: dict[str, tuple[str, Callable[[xr.Dataset], Figure]]] = {
    "errors": ("error_density", draw_errors),
    "leads": ("lead_scores", draw_leads),
    "parameters": ("parameters", draw_parameters),
    "sea_ice": ("extent_forecast", draw_sea_ice),
    "mean_increment": ("mean_increment", draw_mean_increment),
    "impact": ("impact_map", draw_impact),
    "covariance": ("anomaly_moved", draw_covariances),
}


@styled()
def save_pictures(
    results: xr.Dataset | xr.DataTree, metrics: dict[str, Any], config: dict[str, Any], summary: Path
) -> list[Path]:
    """Write a job's summary figure, and beside it every other figure that its results allow. Return their paths.

    Args:
        results: The results of the job's run.
        metrics: The content of its `metrics.json`.
        config: Its config as plain values.
        summary: The path of the summary figure.
    """
    root = root_dataset(results)
    scores = baseline_results(root) | {metrics["filter"]: root}
    figures = {summary.stem: draw_crps_through_time(scores) if "cycle_scores" in root else draw_job(root, metrics)}
    assimilating = {name: own for name, own in scores.items() if name != "no_da" or own is root}
    if envelope := draw_envelope(assimilating, flatten(config)):
        figures["envelope"] = envelope
    figures |= {stem: draw(root) for stem, (needed, draw) in RESULT_FIGURES.items() if needed in root}
    animations = []
    if isinstance(results, xr.DataTree):
        figures["maps"] = draw_maps(results)
        animations.append(summary.with_name("animation.gif"))
        save_animation(results, animations[0])
    for name, figure in figures.items():
        save_figure(figure, summary.with_stem(name))
    return [*map(summary.with_stem, figures), *animations]
