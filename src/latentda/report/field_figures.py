"""Pictures of a run with fields: maps, an animation, stresses over the envelope, and scores through time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentda.models.envelope import Envelope, invariants
from latentda.report.style import LAND, in_order, label, line_style, panels, shared_legend, styled, title
from latentda.storage.files import atomic

__all__ = ["draw_courses", "draw_envelope", "draw_maps", "envelope_of", "last_fields", "save_animation"]

# An xarray DataTree, whose items may be groups or arrays.
Tree = Any
_MOST_MAPS = 4
_MOST_COURSES = 8
_MOST_FRAMES = 24
_MAP_TITLES = ("truth", "analysis mean", "one member", "spread")
_OPEN_WATER = 0.8
_DASHES = ("solid", "dashed", "dotted", "dashdot")


def _views(results: Tree, name: str, time: int) -> dict[str, NDArray]:
    """The maps of the first replicate, by title. Layers are averaged."""
    members = results["analysis"][name][0, time].values
    members = members.mean(1) if members.ndim == 4 else members
    spread = members.std(0, ddof=1) if len(members) > 1 else results["analysis_spread"][name][0, time].values
    spread = spread.mean(0) if spread.ndim == 3 else spread
    views = dict(zip(_MAP_TITLES[1:], (members.mean(0), members[0], spread), strict=True))
    if "truth" not in results.children:
        return views
    truth = results["truth"][name][0, time].values
    return {_MAP_TITLES[0]: truth.mean(0) if truth.ndim == 3 else truth, **views}


def _maps(results: Tree, names: list[str], size: tuple[float, float]) -> tuple[Figure, dict[tuple[str, str], Any]]:
    """A row for each variable at the last time, and its images."""
    rows = {name: _views(results, name, -1) for name in names}
    figure, axes = panels(len(names), len(rows[names[0]]), size, sharex=True, sharey=True)
    images = {}
    for (name, views), row in zip(rows.items(), axes, strict=True):
        *values, _ = (
            np.nan_to_num(view, nan=np.nanmean(view) if np.isfinite(view).any() else 0) for view in views.values()
        )
        low, high = np.quantile(values, [0.005, 0.995])
        colours = (
            {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
            if low < 0 < high
            else {"vmin": low, "vmax": high}
        )
        for (text, view), one in zip(views.items(), row, strict=True):
            style: dict[str, Any] = {"cmap": "magma", "vmin": 0} if text == _MAP_TITLES[-1] else colours
            images[name, text] = one.imshow(view, origin="lower", **style)
            one.set(title=text if name == names[0] else "", facecolor=LAND, xticks=[], yticks=[])
        units = results["analysis"][name].attrs.get("units")
        row[0].set_ylabel(f"{name} ({units})" if units not in (None, "", "1") else name)
        figure.colorbar(row[0].images[0], ax=row[:-1], shrink=0.85, pad=0.01)
        figure.colorbar(row[-1].images[0], ax=row[-1], shrink=0.85)
    return figure, images


def _field_names(results: Tree) -> list[str]:
    return [str(name) for name in results["analysis"].data_vars][:_MOST_MAPS]


@styled()
def draw_maps(results: Tree) -> Figure:
    """The first replicate at its last analysis."""
    figure, _ = _maps(results, _field_names(results), (2.6, 2.1))
    figure.suptitle(f"First replicate, step {int(results['time'][-1])}")
    return figure


@styled()
def save_animation(results: Tree, path: Path) -> None:
    """The first variable of the first replicate through the last kept analyses, as a GIF."""
    name = _field_names(results)[0]
    steps = results["time"].values
    figure, images = _maps(results, [name], (2.3, 1.6))
    heading = figure.suptitle(" ")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def show(time: int) -> list:
        for text, view in _views(results, name, time).items():
            images[name, text].set_data(view)
        heading.set_text(f"step {steps[time]}")
        return []

    with atomic(path) as temporary:
        writer = PillowWriter(fps=4)
        named = temporary.with_name(f"{temporary.name}.gif")  # Pillow tells the format from the name.
        FuncAnimation(figure, show, range(len(steps))[-_MOST_FRAMES:]).save(named, writer, dpi=80)
        named.rename(temporary)


def envelope_of(config: Mapping[str, Any]) -> Envelope | None:
    """Of a job whose model is the brittle one."""
    model = config["model"]
    if model.get("_target_") != "latentda.SeaIce":
        return None
    return Envelope(model["friction"], model["weakening"] * model["cohesion"])


def last_fields(scores: xr.Dataset) -> dict[str, NDArray]:
    """`last_analysis` by variable, for fields that have no land."""
    names = [str(name) for name in scores["variable"].values[:-1]]
    return dict(zip(names, np.split(scores["last_analysis"].values, len(names), 1), strict=True))


@styled()
def draw_envelope(envelope: Envelope, analyses: Mapping[str, dict[str, NDArray]]) -> Figure:
    """The stresses of each filter's last analysis, in the cells of a few members."""
    columns = min(len(analyses), 4)
    figure, axes = panels(-(-len(analyses) // columns), columns, (4.4, 3.3), sharex=True, sharey=True)
    cohesion = envelope.cohesion / 1e3
    friction = envelope.friction
    left = -3 * cohesion
    right = 2.2 * cohesion
    for one, (name, fields) in zip(axes.flat, analyses.items(), strict=False):
        normal, shear = (values / 1e3 for values in invariants(fields))
        outside = envelope.excess(fields) > 0
        is_open = fields["concentration"] < _OPEN_WATER
        edge = np.array([left, min(right, cohesion / max(friction, 1e-9))])
        one.fill_between(edge, cohesion - friction * edge, color="#E8EEF4", label="the envelope")
        one.plot(edge, cohesion - friction * edge, color="black", lw=1)
        groups = {
            "possible": (~outside & ~is_open, "#0072B2", 2),
            "beyond the envelope": (outside, "#D55E00", 5),
            f"open water (concentration < {_OPEN_WATER}), which bears almost no stress": (
                is_open & ~outside,
                "black",
                5,
            ),
        }
        for text, (chosen, colour, size) in groups.items():
            one.scatter(normal[chosen], shear[chosen], s=size, color=colour, linewidths=0, label=text, rasterized=True)
        one.set(xlim=(left, right), ylim=(0, 3.2 * cohesion), xlabel="normal stress σN (kPa)")
        one.set_title(f"{name}\nmean excess {envelope.excess(fields).mean():.0f} Pa")
    for one in axes.flat[len(analyses) :]:
        one.set_visible(False)
    for one in axes[:, 0]:
        one.set_ylabel("shear stress σS (kPa)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, markerscale=3)
    return figure


def _course_styles(names: list[str]) -> dict[str, dict[str, Any]]:
    """A filter with other settings, `name [key=value]`, keeps its colour and gets another dash."""
    styles = {}
    dashes = defaultdict[str, Iterator[str]](lambda: cycle(_DASHES))
    for name in names:
        plain = name.partition(" [")[0]
        styles[name] = line_style(plain) | {"label": label(name), "linestyle": next(dashes[plain])}
    return styles


@styled()
def draw_courses(scores: Mapping[str, xr.Dataset]) -> Figure:
    """Each filter's forecast CRPS through time, as a mean over the replicates."""
    first = next(iter(scores.values()))
    names = ([str(name) for name in first["variable"].values[:-1]] or ["state"])[:_MOST_COURSES]
    columns = min(len(names), 4)
    figure, axes = panels(-(-len(names) // columns), columns, (3.0, 2.3), sharex=True)
    styles = _course_styles(in_order(scores))
    for one, variable in zip(axes.flat, names, strict=False):
        for name, style in styles.items():
            course = (
                scores[name]["cycle_scores"]
                .sel(stage="forecast", variable=variable, cycle_score="crps")
                .mean("replicate")
            )
            known = course.notnull().values
            one.plot(first["cycle"].values[known], course.values[known], **style, ms=2.5, lw=1)
        one.set(title=title(variable), ylim=(0, None))
    for one in axes.flat[len(names) :]:
        one.set_visible(False)
    figure.suptitle("Mean over the replicates   († not in the paper)")
    figure.supylabel("forecast CRPS", fontsize=9)
    for one in axes[-1]:
        one.set_xlabel("model step")
    shared_legend(figure, [axes[0, 0]])
    return figure
