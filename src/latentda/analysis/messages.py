"""Say once what was understood of the files, and what became of the observations."""

import logging

import numpy as np

from latentda.fields.samples import Fields
from latentda.fields.survey import Survey
from latentda.filters.localisation import Localisation
from latentda.observations.placed import Placed, Status
from latentda.readers.records import Table
from latentda.settings import warn
from latentda.state.grid import GEOGRAPHIC

__all__ = ["tell_observations", "tell_state"]

_ROWS_LISTED = 8
_ROWS_EXPLAINED = 20
_HALF_CIRCLE = 180
_log = logging.getLogger(__name__)


def _tell_distances(survey: Survey, localisation: Localisation | None) -> None:
    state = survey.state
    first = state.variables[0]
    grid, system = first.grid, survey.systems[first.name]
    assert grid is not None
    if state.independent or np.prod(grid.shape) == 1:
        _log.info("The columns are independent: an observation changes only its own.")
        return
    if system == GEOGRAPHIC:
        unit = "degrees of arc"
    elif grid.counts_cells(system):
        unit = "cells, by index, as the files give no positions (mesh= names a file that does)"
    else:
        unit = grid.units or "the coordinates' own unit"
    wraps = "" if system == GEOGRAPHIC else f"; periodic axes: {', '.join(grid.periods) or 'none (see state.periodic)'}"
    _log.info("Distances are along %s, in %s%s.", " and ".join(system), unit, wraps)
    if localisation is None:
        return
    width, spacing = localisation.width(state), state.frame.spacing
    _log.info("The half-width is %.4g, and the cells are %.4g apart.", width, spacing)
    if len(grid.shape) == 1 and grid.counts_cells(system):
        warn(
            f"localising by index along {system[0]}, which is wrong for a mesh or for unrelated columns: give "
            "mesh=FILE, or state.independent=true"
        )
    if width < spacing / 20 or (system == GEOGRAPHIC and width > _HALF_CIRCLE):
        warn(
            f"filter.localisation.half_width={width:g} is in {unit}, "
            f"and the cells are {spacing:.4g} apart: is that meant?"
        )


def tell_state(fields: Fields, survey: Survey, samples: str, localisation: Localisation | None = None) -> None:
    """The variables, their grids and masks, and the unit of distance."""
    _log.info("%d %s in %d file%s.", len(fields), samples, len(fields.paths), "s" * (len(fields.paths) > 1))
    for variable in survey.state.variables:
        statistics, axes = survey.statistics[variable.name], fields.axes[0][variable.name]
        shape = " × ".join(f"{size} {dim}" for dim, size in zip(variable.dims, variable.mask.shape, strict=True))
        notes = [f"{variable.size:,} of {variable.mask.size:,} values are sea (land by {statistics.land})"]
        if variable.layers:
            notes.append(f"a cell's {' and '.join(variable.layers)} form one column")
        if statistics.scale:
            notes.append(
                f"{'is' if statistics.sure else 'looks like'} {'a fraction' if statistics.scale == 1 else 'percent'}"
            )
        if variable.grid and variable.grid.aliases:
            named = [name for name, role in variable.grid.aliases.items() if role in survey.systems[variable.name]]
            notes.append(f"lies at {', '.join(named)}")
        _log.info(
            "  %s%s: %s; %s.", axes.variable, f" [{variable.units}]" * bool(variable.units), shape, "; ".join(notes)
        )
        for dim, index in axes.fixed.items():
            if axes.sizes[dim] > 1:
                _log.info(
                    "    Of its %d times along %s, index %d is taken; see state.time_index.",
                    axes.sizes[dim],
                    dim,
                    index,
                )
    _tell_distances(survey, localisation)


def tell_observations(tables: list[Table], placed: Placed, prior_mean: np.ndarray) -> None:
    """For each file: how many rows were used, and which were not, by reason."""
    rows, first = placed.rows, 0
    for table in tables:
        status = rows["status"].to_numpy()[first : first + len(table)]
        used = int(np.isin(status, [Status.USED.code, Status.INFLATED.code]).sum())
        _log.info("%s: %d observations used, %d skipped.", table.path, used, len(table) - used)
        for cause, count in table.dropped.items():
            if count:
                _log.info("  %d more are %s", count, cause)
        for reason in list(Status)[1:]:
            if len(own := np.flatnonzero(status == reason.code)):
                listed = ", ".join(map(str, table.lines[own[:_ROWS_LISTED]])) + ", …" * (len(own) > _ROWS_LISTED)
                _log.info("  %d %s (rows %s)", len(own), reason.value, listed)
        for row in first + np.flatnonzero(status == Status.GROSS.code)[:_ROWS_EXPLAINED]:
            entry = rows.iloc[row]
            warn(
                f"{table.path}, row {entry['row']}: {entry['quantity']} {entry['value']:g} ± {entry['error_std']:g} is "
                f"rejected as impossible, where the prior has {prior_mean[row]:.4g}"
            )
        first += len(table)
