"""This module gives all figures one look, and each filter the same colour and marker wherever it is drawn.

It also has the helpers that they share, which lay out panels, draw maps and save a figure.
"""

import math
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogFormatter
from numpy.typing import ArrayLike, NDArray

from latentda.storage.files import atomic

__all__ = [
    "CIRCLE",
    "LAND",
    "add_legend",
    "centred_colours",
    "draw_map",
    "draw_map_row",
    "error_bars",
    "label",
    "label_plainly",
    "line_style",
    "panel_for_each",
    "panels",
    "save_figure",
    "sort_filters",
    "styled",
    "title",
]

# Colours from the colour-blind-safe sets of Okabe and Ito and of Tol. Markers tell close colours apart.
_FILTERS = {
    "no_da": ("#999999", "X"),
    "etkf": ("#E69F00", "s"),
    "single_clima": ("#56B4E9", "o"),
    "single_transfer": ("#0072B2", "D"),
    "double_clima": ("#CC79A7", "^"),
    "double_transfer": ("#882255", "v"),
    "etkf_debiased": ("#D55E00", "P"),
    "single_clima_debiased": ("#332288", "h"),
    "letkf": ("#661100", "<"),
    "latent_etkf": ("#44AA99", ">"),
    "logit_letkf": ("#DDCC77", "8"),
    "latent_letkf": ("#AA4499", "H"),
    "cell_letkf": ("#117733", "o"),
    "cell_letkf_transfer": ("#88CCEE", "D"),
    "enoi": ("#EE7733", "s"),
    "hybrid": ("#EE7733", "o"),
    "latent_enoi": ("#0077BB", "D"),
    "latent_hybrid": ("#0077BB", "d"),
    "particle": ("#999933", "p"),
    "latent_resampling": ("#009E73", "*"),
    "latent_resampling_transfer": ("#225522", "d"),
    "exact": ("#000000", "_"),
}
LAND = "#C8C0B0"
_TURN = np.linspace(0, math.tau, 200)
CIRCLE = np.stack([np.cos(_TURN), np.sin(_TURN)])  # The x and the y of points on the unit circle.
_PAPER = list(_FILTERS)[:6]
_SPARE = ["#4477AA", "#EE6677", "#228833", "#CCBB44", "#66CCEE", "#AA3377"]


@contextmanager
def styled() -> Iterator[None]:
    """Apply the shared Matplotlib settings, as a context or a decorator.

    Math text is turned off, so that a dollar sign in a user's name stays text.
    """
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9, "legend.frameon": False}):
        yield


def sort_filters(names: Iterable[str]) -> list[str]:
    """Sort filters' names: first the paper's, then the others that ship, and then users' own by the alphabet."""
    rank = {name: index for index, name in enumerate(_FILTERS)}
    return sorted(names, key=lambda name: (rank.get(name, len(rank)), name))


def label(name: str) -> str:
    """Return a filter's name for a legend, with a dagger if the filter is not in the paper."""
    return name if name in _PAPER else f"{name} †"


def title(variable: str) -> str:
    """Return what a variable is called on an axis or above a panel."""
    return {"state": "whole state", "angle": "angle (rad)"}.get(variable, variable)


def line_style(name: str) -> dict[str, Any]:
    """Return a filter's colour, marker and label as keyword arguments for Matplotlib.

    A name that is not listed gets a spare colour, which is the same in every run.
    """
    colour, marker = _FILTERS.get(name, (_SPARE[zlib.crc32(name.encode()) % len(_SPARE)], "x"))
    return {"color": colour, "marker": marker, "label": label(name)}


def error_bars(*intervals: Mapping[str, Any]) -> tuple[NDArray, NDArray]:
    """Return the estimates (n,) and their distances (2, n) to the limits, with NaN for what is undefined."""
    mean, low, high = np.array([[one["mean"], one["low"], one["high"]] for one in intervals], float).T
    return mean, np.abs([mean - low, high - mean])


def panels(rows: int, columns: int, size: tuple[float, float] = (3.2, 2.9), **options: Any) -> tuple[Figure, Any]:
    """Return a new figure and its two-dimensional array of axes.

    Args:
        rows: The number of rows of panels.
        columns: The number of columns.
        size: The width and the height of each panel, in inches.
        **options: Further arguments of `Figure.subplots`, such as `sharex`.
    """
    figure = Figure(figsize=(max(6.5, size[0] * columns), size[1] * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def panel_for_each(
    items: Collection[Any], size: tuple[float, float] = (3.2, 2.9), columns: int = 4, **options: Any
) -> tuple[Figure, dict[Any, Axes]]:
    """Return a new figure with one panel for each item, and its axes by item.

    Args:
        items: The keys of the panels, in reading order.
        size: The width and the height of each panel, in inches.
        columns: The largest number of panels in a row.
        **options: Further arguments of `Figure.subplots`, such as `sharex`.
    """
    columns = min(columns, len(items))
    figure, grid = panels(math.ceil(len(items) / columns), columns, size, **options)
    for spare in grid.flat[len(items) :]:
        spare.remove()
    return figure, dict(zip(items, grid.flat, strict=False))


def add_legend(figure: Figure) -> Figure:
    """Return the figure with one legend below its panels, which has each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    columns = max(1, min(len(entries), int(figure.get_figwidth() // 2.2)))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
    return figure


def label_plainly(axis: Axis) -> None:
    """Give a logarithmic axis plain numbers. Its usual labels need math text, which `styled` turns off."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(LogFormatter())


def centred_colours(limit: float) -> dict[str, Any]:
    """Return the arguments of `imshow` for colours that run from blue at −limit to red at +limit."""
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def draw_map(axes: Axes, field: ArrayLike, heading: str, **options: Any) -> AxesImage:
    """Draw a field (y, x) or (x,) under a heading, with its NaN in the colour of land. `options` go to `imshow`."""
    axes.set(title=heading, facecolor=LAND, xticks=[], yticks=[])
    return axes.imshow(np.atleast_2d(field), origin="lower", **options)


def draw_map_row(row: Any, name: str, maps: Mapping[str, Any], most_spread: float | None, **options: Any) -> None:
    """Draw one variable's maps on a row of axes, with one colour bar for the values and one for the spread.

    Args:
        row: One axes for each map.
        name: The row's label.
        maps: The fields by heading, of which the last is a spread. Only a figure's top row shows the headings.
        most_spread: The top of the spread's colour scale. None takes its largest value.
        **options: Further arguments of `imshow`, such as the colour scale of the values.
    """
    for axes, (heading, field) in zip(row, maps.items(), strict=True):
        spread = {"cmap": "magma", "vmin": 0, "vmax": most_spread} if axes is row[-1] else {}
        draw_map(axes, field, heading if axes.get_subplotspec().is_first_row() else "", **options | spread)
    row[0].set_ylabel(name)
    for group in (row[:-1], row[-1:]):
        axes.figure.colorbar(group[0].images[0], ax=group, shrink=0.85, pad=0.02)


@styled()
def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure as PNG or PDF, as the path's suffix says. The file appears only once it is complete."""
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}  # For speed.
    with atomic(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:], dpi=110, **options)
