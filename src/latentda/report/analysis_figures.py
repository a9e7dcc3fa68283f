"""This module draws the figures of one analysis.

`draw_analysis` has a row of four maps for each variable: the forecast, the observations, the analysis, and its error
or its increment. `draw_errors` shows the distribution of each instrument's errors, as the error VAE has learnt it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from latentda.observations.feedback import ASSIMILATED, Feedback
from latentda.report.style import LAND, add_legend, label_plainly, panels, styled
from latentda.report.tables import errors_table
from latentda.state.grid import GEOGRAPHIC, Grid

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["draw_analysis", "draw_errors"]

_MOST_PIXELS = 260
_MOST_POINTS = 20_000
_BAR = (1.03, 0.05, 0.045, 0.9)
_TITLES = ("forecast", "observations", "analysis")


def _axis_values(grid: Grid) -> list[NDArray]:
    """Return the coordinate along each dimension of a grid, or the index where it has no monotonic one.

    Longitudes are unwrapped, so that they stay monotonic across the date line.
    """
    lines = []
    for size, role in zip(grid.shape, grid.axes, strict=True):
        found = grid.line(role)
        line = found[1] if found and len(found[1]) == size else np.arange(size)
        line = np.unwrap(line, period=360) if role == "lon" else line
        is_monotonic = (np.diff(line) > 0).all() or (np.diff(line) < 0).all()
        lines.append(line if is_monotonic else np.arange(size))
    return lines


def _edges(centres: NDArray) -> NDArray:
    """Return the n + 1 edges of the cells whose n centres lie along a monotonic line."""
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.concatenate([centres[:1] - gaps[0] / 2, centres[:-1] + np.diff(centres) / 2, centres[-1:] + gaps[-1] / 2])


def _draw_maps(row: Any, grid: Grid, picture: NDArray, cells: NDArray, values: NDArray | None, has_error: bool) -> None:
    """Draw one variable's four maps, as points if its grid is unstructured.

    Args:
        row: The four axes.
        grid: The variable's grid.
        picture: The forecast, the analysis, and the error or the increment, shape (3, *cells).
        cells: The flat index of each observation's cell.
        values: The observed values, which colour the observations. With None, they are black.
        has_error: Whether the last map is an error, and not an increment with colours centred on 0.
    """
    shared = {"vmin": np.nanmin(picture[:2]), "vmax": np.nanmax(picture[:2]), "cmap": "viridis"}
    if len(grid.shape) == 2:
        y, x = _axis_values(grid)
        labels = grid.axes
        thin = 1 + max(grid.shape) // _MOST_PIXELS
        along_y, along_x = np.unravel_index(cells, grid.shape)
        places = x[along_x], y[along_y]
    else:
        labels = grid.systems[0]
        y, x = (grid.coordinates[role].ravel() for role in labels)
        places = x[cells], y[cells]

    def draw(axes: Any, field: NDArray, **style: Any) -> Any:
        if len(grid.shape) == 2:
            return axes.pcolorfast(_edges(x[::thin]), _edges(y[::thin]), field[::thin, ::thin], **style)
        return axes.scatter(x, y, c=field.ravel(), s=4, **style)

    draw(row[0], picture[0], **shared)
    draw(row[1], 0 * picture[0], cmap="Greys", vmin=0, vmax=1)
    style: dict[str, Any] = {"color": "black"} if values is None else {"c": values, **shared}
    row[1].scatter(*places, s=min(16, 4000 / max(1, len(cells))), linewidths=0, **style)
    last = {"cmap": "magma", "vmin": 0} if has_error else {"cmap": "RdBu_r", "norm": CenteredNorm()}
    for image in draw(row[2], picture[1], **shared), draw(row[3], picture[2], **last):
        image.figure.colorbar(image, image.axes.inset_axes(_BAR), ticks=MaxNLocator(4))
    for axes in row:
        axes.set(xlabel=labels[1], facecolor=LAND, xlim=sorted(axes.get_xlim()), ylim=sorted(row[0].get_ylim()))
        axes.xaxis.set_label_coords(0.5, -0.12)  # A given place spares measuring the ticks.
        axes.locator_params(nbins=4)
        axes.yaxis.set_visible(axes is row[0])
    row[0].set_ylabel(labels[0])


@styled()
def draw_analysis(feedback: Feedback, pictures: dict[str, NDArray], members: int, error: NDArray | None) -> Figure:
    """Draw the forecast, the observations, the analysis and its error for each variable, or for its mean over layers.

    For an ensemble, the last panel shows the spread. For one forecast it shows `error`, or else the increment.

    Args:
        feedback: The observations and what became of them. Only those that were assimilated are drawn.
        pictures: Each variable's prior mean, posterior mean and posterior spread, shape (3, *cells).
        members: The number of members.
        error: The estimated error of the analysis of one forecast, shape (entry,), or None.
    """
    has_error = members > 1 or error is not None
    count = len(pictures)
    figure = Figure(figsize=(14.4, 3.2 * count))
    # The margins are given, because a fitted layout takes longer than a small analysis.
    margins = {"left": 0.055, "right": 0.945, "bottom": 0.17 / count, "top": 1 - 0.11 / count}
    axes = figure.subplots(count, 4, squeeze=False, gridspec_kw=margins | {"wspace": 0.28, "hspace": 0.39})
    state = feedback.observations.state
    for (name, picture), row in zip(pictures.items(), axes, strict=True):
        variable = state[name]
        grid = variable.grid
        assert grid is not None
        if members == 1 and error is not None:
            by_layer = np.ma.masked_invalid(state.field(error, name)).reshape(-1, *variable.cell_shape)
            picture = np.stack([*picture[:2], by_layer.mean(0).filled(np.nan)])
        elif members == 1:
            picture = np.stack([*picture[:2], picture[1] - picture[0]])
        seeing = [key for key, one in feedback.types.items() if name in one.numerator or not one.numerator]
        rows = np.flatnonzero(feedback.has(*ASSIMILATED) & feedback.quantities.isin(seeing))
        rows = rows[:: 1 + len(rows) // _MOST_POINTS]
        is_direct = not variable.layers and (feedback.quantities[rows] == name).all()
        cells = feedback["cell"][rows]
        values = feedback.values[rows]
        if len(grid.shape) == 2 or (grid.systems[0] == GEOGRAPHIC and grid.shape[0] > 1):
            _draw_maps(row, grid, picture, cells, values if is_direct else None, has_error)
        else:
            (x,) = _axis_values(grid)
            for one, points in zip(
                row, [(x, picture[0]), (x[cells], values), (x, picture[1]), (x, picture[2])], strict=True
            ):
                one.plot(*points, ".")
                one.set(xlabel=grid.axes[0])
        for one, text in zip(row, (*_TITLES, "error" if has_error else "increment"), strict=True):
            what = f"{name}, mean of layers" if variable.layers and text != "observations" else name
            one.set_title(f"{what}: {text}", y=1.0, fontsize=9)  # A given height spares a search for one.
    return figure


_MOST_QUANTITIES = 6
_FAINTEST = 1e-4


@styled()
def draw_errors(learnt: "xr.Dataset") -> Figure:
    """Each instrument's learnt density of errors, over a histogram of its innovations, in units of error_std.

    The right panel of each row has a logarithmic axis, to show the tails. At most six instruments are drawn.
    """
    # The docstring is the report's caption. `learnt` is what `ErrorVAE.learnt` returns, or a run's results with it.
    table = errors_table(learnt)
    figure, axes = panels(min(len(table), _MOST_QUANTITIES), 2, (4.4, 2.7))
    for (_, entry), row in zip(table.iterrows(), axes, strict=False):
        own = learnt.sel(quantity=entry["quantity"])
        axis = own["error_axis"].values
        for one in row:
            one.fill_between(axis, own["innovation_histogram"], step="mid", color="0.82", label="innovations")
            one.plot(axis, np.exp(-0.5 * axis**2) / np.sqrt(2 * np.pi), ":", color="0.3", label="stated error")
            one.plot(axis, own["error_density"], color="#D55E00", label="learnt error")
            one.plot(axis, own["innovation_density"], color="#0072B2", label="learnt error + spread")
            one.set_xlabel("in units of error_std" if entry["correlation length"] == "none" else "whitened")
        row[0].set_title(f"{entry['quantity']}: bias {entry['bias']}, deviation {entry['deviation']}")
        row[1].set_title(f"correlation length {entry['correlation length']}, persistence {entry['persistence']}")
        row[1].set(yscale="log", ylim=(_FAINTEST, 2 * row[0].get_ylim()[1]))
        label_plainly(row[1].yaxis)
        row[1].minorticks_off()
    return add_legend(figure)
