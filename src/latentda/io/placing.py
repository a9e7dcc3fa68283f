"""Place the rows of an observation table on the cells of a state."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.io.fields import match_name
from latentda.io.layout import Layout
from latentda.io.table import Table
from latentda.observations.errors import MAX_SKEWNESS, SkewNormal
from latentda.observations.observation import Observation
from latentda.observations.operators import Select
from latentda.settings import InputError
from latentda.state.grid import Grid

__all__ = ["Placed", "observed_variables", "place"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Placed:
    """The usable rows, with the index of each one's variable and cell, and the lines skipped for each reason."""

    observation: Observation
    variable: NDArray
    cell: NDArray
    skipped: dict[str, list[int]]


def observed_variables(table: Table) -> list[str]:
    """The variables that the table names, once each."""
    return sorted(
        {name.casefold(): name for name in table.columns.get("variable", []) if name}.values(), key=str.casefold
    )


def _systems(table: Table, grid: Grid) -> dict[tuple[str, ...], tuple[str, ...]]:
    """The grid's coordinate systems that the table has, with their columns. `x` serves any single axis."""
    found = {system: system for system in grid.systems if set(system) <= table.columns.keys()}
    if not found and len(grid.axes) == 1 and "x" in table.columns:
        found = {grid.axes: ("x",)}
    if not found:
        wanted = ", or ".join(" and ".join(system) for system in grid.systems)
        raise InputError(f"{table.path} needs the columns {wanted} to locate its rows on this grid")
    return found


def _cells(table: Table, grid: Grid, numbers: dict[str, NDArray]) -> NDArray:
    """Flat cells: −1 off the grid, and −2 for a row with no position."""
    cells = np.full(len(table.lines), -2)
    for system, columns in _systems(table, grid).items():
        values = {role: numbers[column] for role, column in zip(system, columns, strict=True)}
        for role, (low, high) in {"lat": (-90, 90), "lon": (-360, 360)}.items():
            if role in values and len(bad := np.flatnonzero((values[role] < low) | (values[role] > high))):
                raise table.error(bad[0], f"{role} {values[role][bad[0]]:g} is not from {low} to {high}")
        rows = np.flatnonzero(np.isfinite(list(values.values())).all(0))
        found = grid.locate(system, {role: column[rows] for role, column in values.items()})
        both = (cells[rows] >= 0) & (found >= 0)
        earlier, later = (np.array(np.unravel_index(one[both], grid.shape)) for one in (cells[rows], found))
        apart = np.abs(earlier - later).max(0) > 1
        if apart.any():
            raise table.error(rows[both][apart][0], f"its {' and '.join(system)} and its other coordinates disagree")
        cells[rows] = np.where(cells[rows] < 0, found, cells[rows])
    return cells


def _variables(table: Table, layout: Layout, rows: NDArray) -> NDArray:
    if "variable" not in table.columns and len(layout.variables) > 1:
        raise InputError(f"{table.path} needs a column variable, as {', '.join(layout.variables)} are analysed")
    names, indices = table.columns.get("variable", layout.variables * len(table.lines)), np.zeros(len(table.lines), int)
    for row in rows:
        name = match_name(names[row], layout.variables)
        if name is None:
            raise table.error(
                row, f"the variable {names[row]!r} is not among those analysed: {', '.join(layout.variables)}"
            )
        indices[row] = layout.variables.index(name)
    return indices


def _check_scale(table: Table, layout: Layout, index: int, rows: NDArray, numbers: dict[str, NDArray]) -> None:
    name, values, errors = layout.variables[index], numbers["value"][rows], numbers["error_std"][rows]
    scale = layout.scale(index)
    if scale == 1 and len(bad := np.flatnonzero(np.abs(values) > 1.5 + np.minimum(5 * errors, 1.5))):
        cause = "is the table in percent?" if 0 < values[bad[0]] < 150 else "is it a fill value? Leave such cells blank"
        raise table.error(rows[bad[0]], f"value {values[bad[0]]:g} is impossible for the fraction {name}: {cause}")
    if scale == 1 and errors.min() >= 1:
        _log.warning("%s: every error_std of the fraction %s is 1 or more. Are they in percent?", table.path, name)
    if scale == 100 and values.max() < 1.5 and errors.max() < 0.5:
        raise table.error(rows[0], f"the values and errors of {name} look like fractions, but the prior is in percent")


def place(table: Table, layout: Layout) -> Placed:
    """Each observation is of the one cell that holds it."""
    coordinates = [column for columns in _systems(table, layout.grid).values() for column in columns]
    numbers = table.numbers(
        [name for name in (*coordinates, "value", "error_std", "skewness") if name in table.columns]
    )
    value, std = numbers["value"], numbers["error_std"]
    skewness = np.nan_to_num(numbers.get("skewness", np.zeros(len(value))))
    cell = _cells(table, layout.grid, numbers)
    complete = ~np.isnan(value) & ~np.isnan(std) & (cell != -2)
    if len(bad := np.flatnonzero(complete & (std <= 0))):
        raise table.error(bad[0], f"error_std is {std[bad[0]]:g}, and must be above 0")
    if len(bad := np.flatnonzero(complete & (np.abs(skewness) > MAX_SKEWNESS))):
        raise table.error(bad[0], f"skewness must be from {-MAX_SKEWNESS} to {MAX_SKEWNESS}")
    variable, mask = _variables(table, layout, np.flatnonzero(complete)), layout.mask.reshape(len(layout.mask), -1)
    on_grid = complete & (cell >= 0)
    usable = on_grid & mask[variable, cell]
    reasons = {"with NaN": ~complete, "off the grid": complete & ~on_grid, "on land": on_grid & ~usable}
    rows = np.flatnonzero(usable)
    for index in np.unique(variable[rows]):
        _check_scale(table, layout, index, rows[variable[rows] == index], numbers)
    rows = rows[np.lexsort((value[rows], cell[rows], variable[rows]))]  # The file's order must not matter.
    indices = mask.cumsum().reshape(mask.shape)[variable[rows], cell[rows]] - 1
    positions = layout.grid.positions.reshape(mask.shape[1], -1)[mask.nonzero()[1]]
    if not np.isfinite(positions).all():
        raise InputError("the prior's coordinates are NaN in some ocean cells")
    error = SkewNormal(std[rows], skewness[rows])
    observation = Observation(torch.tensor(value[rows])[None], Select(indices), error, layout.state, positions[indices])
    skipped = {reason: [table.lines[row] for row in np.flatnonzero(marked)] for reason, marked in reasons.items()}
    return Placed(observation, variable[rows], cell[rows], skipped)
