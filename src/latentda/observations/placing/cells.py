"""Find the cell that each record speaks of."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.map_projections import to_geographic, to_planar
from latentda.observations.placing.locating import Located, locate
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn
from latentda.state.grid import GEOGRAPHIC, PLANAR, Grid, System, axis_role
from latentda.state.units import conversion, is_length
from latentda.state.variable import Variable

__all__ = ["coordinate_columns", "find_cells"]

_KILO = 1000.0
_log = logging.getLogger(__name__)


def coordinate_columns(records: Records, variables: tuple[Variable, ...]) -> list[str]:
    """The columns that could locate a row on some of these variables."""
    names = {*PLANAR, *GEOGRAPHIC}
    for variable in variables:
        assert variable.grid is not None
        names |= {*variable.grid.coordinates, *variable.grid.aliases, *map(axis_role, variable.layers)}
    return [name for name in records.columns if name in names - {"value", "error_std", "variable"}]


def _in_grid_terms(records: Records, grid: Grid, numbers: dict[str, NDArray]) -> dict[System, dict[str, NDArray]]:
    """Return the rows' coordinates in each of the grid's systems for which the file has enough columns."""
    given = {grid.aliases.get(name, name): values for name, values in numbers.items()} | numbers
    if len(grid.axes) == 1 and "x" in given and not any(set(system) <= given.keys() for system in grid.systems):
        given[grid.axes[0]] = given["x"]
    own = records.grid
    if own and (GEOGRAPHIC in grid.systems or grid.projection):  # A product's own x and y need not be the prior's.
        if set(GEOGRAPHIC) <= given.keys():
            given = {role: given[role] for role in GEOGRAPHIC}
        elif own.projection and set(PLANAR) <= records.units.keys():
            given = to_geographic(replace(own, units=records.units["x"]), given["x"], given["y"])
    for role in set(PLANAR) & given.keys() & records.units.keys():
        given[role] = given[role] * conversion(records.units[role], grid.units, f"{records.path}: {role}")[0]
    found = {system: {role: given[role] for role in system} for system in grid.systems if set(system) <= given.keys()}
    can_project = grid.projection and PLANAR in grid.systems and set(GEOGRAPHIC) <= given.keys()
    if can_project and GEOGRAPHIC not in found and (own or PLANAR not in found):
        return {PLANAR: to_planar(grid, given["lat"], given["lon"])}
    if own is None or not found:
        return found
    system = GEOGRAPHIC if GEOGRAPHIC in found else next(iter(found))
    if set(system) & set(own.indexed) or (system != GEOGRAPHIC and set(system) & set(grid.indexed)):
        sizes = {grid.aliases.get(axis, axis): size for axis, size in zip(own.axes, own.shape, strict=True)}
        if not set(system) <= set(grid.indexed) or [sizes.get(axis) for axis in grid.axes] != list(grid.shape):
            raise InputError(
                f"{records.path} shares neither coordinates nor a grid of indices with the prior: see mesh="
            )
    if system != GEOGRAPHIC:
        _log.info("%s: taking its %s to be the prior's.", records.path, " and ".join(system))
    return {system: found[system]}


def _unit_factor(records: Records, grid: Grid, system: System, values: dict[str, NDArray]) -> float:
    """Return the factor that brings positions of no stated unit to the grid's: 1, unless metres meet kilometres.

    Rows that miss the grid, and lie across it in the other unit, are converted. Rows that lie on it in both units
    could be a dense network at its origin, so they are refused.
    """
    is_stated = system == GEOGRAPHIC or records.units.keys() & set(system)
    if is_stated or grid.counts_cells(system) or (grid.units and not is_length(grid.units)):
        return 1
    points = np.stack([values[role] for role in system], 1)
    points = points[np.isfinite(points).all(1) & points.any(1)]
    if not len(points):
        return 1
    low, high = (np.array([end(grid.coordinates[role]) for role in system]) for end in (np.nanmin, np.nanmax))
    step = (high - low) / np.prod(grid.shape) ** (1 / len(system))

    def lie_within(factor: float) -> bool:
        return bool(((factor * points >= low - step / 2) & (factor * points <= high + step / 2)).all(1).mean() > 0.5)

    def pile_up(factor: float) -> bool:
        return bool((np.abs(factor * points) <= step).all(1).mean() > 0.5)

    metres = conversion(grid.units, "m", "")[0] if grid.units else None
    for factor, unit, needed in ((_KILO, "km", 1), (1 / _KILO, "m", _KILO)):
        if metres not in (None, needed) or not lie_within(factor) or pile_up(factor):
            continue
        if not lie_within(1):
            _log.info("%s: its positions lie on the grid only if they are in %s, and are read so.", records.path, unit)
            return factor
        if factor > 1 and (metres or len(points) > 2 ** len(system)):
            axes = ",".join(f"{role}:km" for role in system)
            raise InputError(
                f"{records.path}: its rows all lie at the grid's origin if their positions are in m, and spread over "
                f"it if they are in km. Say which, as with observed.units={{{axes}}}"
            )
    return 1


def _check_ranges(records: Records, values: dict[str, NDArray], rows: NDArray) -> None:
    """Refuse a table's impossible latitudes and longitudes. Those of a product are fill values, and become NaN."""
    for role, limit in {"lat": 90, "lon": 360}.items():
        if role in values and len(bad := np.flatnonzero(np.abs(values[role]) > limit)):
            if records.grid is None:
                raise records.error(rows[bad[0]], f"{role} {values[role][bad[0]]:g} is not from -{limit} to {limit}")
            values[role][bad] = np.nan


def find_cells(
    records: Records, grid: Grid, numbers: dict[str, NDArray], rows: NDArray
) -> tuple[NDArray, Located, NDArray]:
    """Place some rows of a file on a grid, by the first of their systems of coordinates that puts them inside.

    Args:
        records, numbers: The file, and the numbers of its `coordinate_columns`.
        rows: The indices of the rows.

    Returns:
        For each row: whether it has a position, where that is on the grid, and its point in the grid's first system.
        The point is NaN for a row that gives its position otherwise.
    """
    axes = len(grid.shape)
    systems = _in_grid_terms(records, grid, {name: column[rows] for name, column in numbers.items()})
    for system, values in systems.items():
        factor = _unit_factor(records, grid, system, values)
        systems[system] = {role: factor * column for role, column in values.items()}
    first = grid.systems[0]
    if first not in systems and GEOGRAPHIC in systems and first == PLANAR and grid.projection:
        points = grid.points(first, to_planar(grid, **systems[GEOGRAPHIC]))
    else:
        points = grid.points(first, systems.get(first, dict.fromkeys(first, np.full(len(rows), np.nan))))
    if not systems and np.prod(grid.shape) > 1:
        wanted = ", or ".join(" and ".join(system) for system in grid.systems)
        example = f"observed.at={{{grid.axes[0]}:0}} puts all in one column, and " if axes == 1 else ""
        raise InputError(
            f"{records.path} needs the columns {wanted} to locate its rows on this grid; {example}"
            "observed.coordinates={lat:NAME,lon:NAME} names the file's own, and mesh= gives the prior positions from "
            "another file"
        )
    positioned = np.full(len(rows), not systems)  # A grid of one cell needs no coordinates.
    result = Located.in_first_cell(positioned.copy(), axes)
    for system, values in systems.items():
        _check_ranges(records, values, rows)
        known = np.flatnonzero(np.isfinite(list(values.values())).all(0))
        located = locate(grid, system, {role: column[known] for role, column in values.items()})
        if axes == len(system) == 1 and not grid.periods and (np.abs(located.offset[~located.inside]) < 1.5).any():
            [axis] = system
            warn(f"{records.path}: rows lie just past an end of {axis}; if it wraps, say state.periodic=[{axis}]")
        both = result.inside[known] & located.inside
        earlier, later = (np.unravel_index(one[both], grid.shape) for one in (result.cell[known], located.cell))
        apart = np.abs(np.subtract(earlier, later)).T
        if (disagree := (np.minimum(apart, np.abs(apart - located.periods)) > 1).any(1)).any():
            row = rows[known[both][disagree][0]]
            raise records.error(row, f"its {' and '.join(system)} and its other coordinates disagree")
        fresh = ~result.inside[known]
        for ours, theirs in zip(result[:3], located[:3], strict=True):
            ours[known[fresh]] = theirs[fresh]
        positioned[known] = True
        result = result._replace(periods=tuple(np.maximum(result.periods, located.periods)))
    return positioned, result, points
