"""One look for every figure, and one colour for each filter."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentda.storage.files import atomic

if TYPE_CHECKING:
    from latentda.verification.intervals import Interval

__all__ = [
    "LAND",
    "error_bar",
    "in_order",
    "label",
    "line_style",
    "panels",
    "save_figure",
    "shared_legend",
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
_PAPER = list(_FILTERS)[:6]
_SPARE = ["#4477AA", "#EE6677", "#228833", "#CCBB44", "#66CCEE", "#AA3377"]


@contextmanager
def styled() -> Iterator[None]:
    """A context or decorator for drawing. A dollar sign in a user's name stays text."""
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9, "legend.frameon": False}):
        yield


def in_order(names: Iterable[str]) -> list[str]:
    """The paper's filters, then the additions, then users' own."""
    rank = {name: index for index, name in enumerate(_FILTERS)}
    return sorted(names, key=lambda name: (rank.get(name, len(rank)), name))


def label(name: str) -> str:
    """A dagger marks a filter that is not in the paper."""
    return name if name in _PAPER else f"{name} †"


def title(variable: str) -> str:
    """What a variable is called on an axis."""
    return {"state": "whole state", "angle": "angle (rad)"}.get(variable, variable)


def line_style(name: str) -> dict[str, Any]:
    """Colour, marker and label of a filter."""
    colour, marker = _FILTERS.get(name, (_SPARE[zlib.crc32(name.encode()) % len(_SPARE)], "x"))
    return {"color": colour, "marker": marker, "label": label(name)}


def error_bar(interval: "Interval") -> tuple[float, list[list[float]]]:
    """The estimate and its distances to the limits, with NaN for what is undefined."""
    mean, low, high = np.array([interval["mean"], interval["low"], interval["high"]], float)
    return mean, [[mean - low], [high - mean]]


def panels(rows: int, columns: int, size: tuple[float, float] = (3.2, 2.9), **options: Any) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes, each `size` inches."""
    figure = Figure(figsize=(max(6.5, size[0] * columns), size[1] * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def shared_legend(figure: Figure, axes: Iterable[Axes]) -> None:
    """One legend below the panels, with each label once."""
    entries = {text: handle for one in axes for handle, text in zip(*one.get_legend_handles_labels(), strict=True)}
    columns = max(1, min(len(entries), int(figure.get_figwidth() // 2.2)))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


@styled()
def save_figure(figure: Figure, path: Path) -> None:
    """Write PNG or PDF, by the suffix, atomically."""
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}  # For speed.
    with atomic(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:], dpi=110, **options)
