"""Show one analysis of fields: a map."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from latentda.io.layout import Layout
from latentda.io.placing import Placed
from latentda.report.style import panels, styled

__all__ = ["draw_analysis"]


def _axis_values(layout: Layout) -> list[NDArray]:
    """The coordinate along each dimension, made monotonic across the date line."""
    grid = layout.grid
    lines = [
        np.moveaxis(grid.coordinates[role], axis, 0).reshape(grid.shape[axis], -1)[:, 0]
        for axis, role in enumerate(grid.axes)
    ]
    return [np.unwrap(line, period=360) if role == "lon" else line for role, line in zip(grid.axes, lines, strict=True)]


def _draw_maps(
    figure: Figure, row: Any, layout: Layout, fields: list[NDArray], cells: NDArray, values: NDArray
) -> None:
    y, x = _axis_values(layout)
    prior, posterior, spread = fields
    shared = {"vmin": np.nanmin([prior, posterior]), "vmax": np.nanmax([prior, posterior]), "cmap": "viridis"}
    means = row[0].pcolormesh(x, y, prior, **shared)
    row[1].pcolormesh(x, y, 0 * prior, cmap="Greys", vmin=0, vmax=1)
    rows, columns = np.unravel_index(cells, prior.shape)
    row[1].scatter(x[columns], y[rows], c=values, s=min(16, 4000 / max(1, len(cells))), **shared)
    row[2].pcolormesh(x, y, posterior, **shared)
    figure.colorbar(means, ax=row[:3], shrink=0.8, pad=0.01)
    figure.colorbar(row[3].pcolormesh(x, y, spread, cmap="magma", vmin=0), ax=row[3], shrink=0.8)
    for axes in row:
        axes.set(xlabel=layout.grid.axes[1], facecolor="#C8C0B0")
    row[0].set_ylabel(layout.grid.axes[0])


@styled()
def draw_analysis(layout: Layout, placed: Placed, prior: Tensor, posterior: Tensor) -> Figure:
    """For each variable: the prior mean, the observations, the posterior mean and the posterior spread."""
    is_map = len(layout.grid.shape) == 2
    figure, axes = panels(len(layout.variables), 4, (3.3, 2.5), sharex=True, sharey=is_map)
    fields = np.full((3, *layout.mask.shape), np.nan)
    fields[:, layout.mask] = [prior.mean(0).numpy(), posterior.mean(0).numpy(), posterior.numpy().std(0, ddof=1)]
    for index, (name, row) in enumerate(zip(layout.variables, axes, strict=True)):
        own = placed.variable == index
        cells, values = placed.cell[own], placed.observation.values[0].numpy()[own]
        if is_map:
            _draw_maps(figure, row, layout, list(fields[:, index]), cells, values)
        else:
            (x,) = _axis_values(layout)
            for one, points in zip(
                row, [(x, fields[0, index]), (x[cells], values), *((x, f) for f in fields[1:, index])], strict=True
            ):
                one.plot(*points, ".")
                one.set(xlabel=layout.grid.axes[0], ylabel=name)
        for one, text in zip(row, ("prior mean", "observations", "posterior mean", "posterior spread"), strict=True):
            one.set_title(f"{name}: {text}")
    return figure
