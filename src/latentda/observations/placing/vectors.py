"""Observe an eastward or northward component on a grid whose own axes point elsewhere.

With the grid's unit vectors e_x and e_y, the component along a direction d is u (e_x · d) + v (e_y · d).
"""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.map_projections import to_geographic
from latentda.settings import InputError, warn
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC, PLANAR, Grid
from latentda.state.meaning import direction_in
from latentda.state.variable import Variable

__all__ = ["geographic", "turning"]

# The sine of an angle that is too small to matter.
_ALIGNED = 0.02
_COMPASS = {"east": 0, "north": 1}
_USUAL_AXIS = {"east": "x", "north": "y"}
_log = logging.getLogger(__name__)


def geographic(grid: Grid) -> dict[str, NDArray] | None:
    """`lat` and `lon` of every cell, if the grid has them or a projection."""
    if GEOGRAPHIC in grid.systems:
        return {role: grid.coordinates[role] for role in GEOGRAPHIC}
    if grid.projection and PLANAR in grid.systems:
        return to_geographic(grid, grid.coordinates["x"], grid.coordinates["y"])
    return None


def _axes(grid: Grid, cells: NDArray) -> dict[str, NDArray] | None:
    """The grid's `x` and `y` at some cells as (east, north), shape (2, cell); None if that cannot be told."""
    if len(grid.shape) < 2 or min(grid.shape[-2:]) < 2 or (places := geographic(grid)) is None:
        return None
    points = Grid.points(GEOGRAPHIC, places)
    lat, lon = (np.radians(places[role].ravel()[cells]) for role in GEOGRAPHIC)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], 1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], 1)
    is_transposed = grid.axes[-2] in ("x", "lon")
    found = {}
    for name, axis in zip("xy" if is_transposed else "yx", (-3, -2), strict=True):
        order: Any = 2 if points.shape[axis] > 2 else 1
        steps = np.gradient(points, axis=axis, edge_order=order).reshape(-1, 3)[cells]
        along = np.stack([np.vecdot(steps, east), np.vecdot(steps, north)])
        found[name] = along / np.linalg.norm(along, axis=0)
    return found if np.isfinite(list(found.values())).all() else None


def _partner(variable: Variable, state: State) -> Variable | None:
    """The other component of its vector, at the same points if there is a choice."""
    direction, vector = direction_in(variable.meaning.standard_name)
    wanted = "y" if direction == "x" else "x", vector
    others = [one for one in state.variables if direction_in(one.meaning.standard_name) == wanted]
    return max(others, key=lambda one: one.grid is variable.grid, default=None)


def turning(path: Path, standard_name: str, variable: Variable, cells: NDArray, state: State) -> dict[str, NDArray]:
    """The weight of each variable in rows of this standard name. Empty if they observe the variable as it is."""
    ours = direction_in(standard_name)[0]
    theirs = direction_in(variable.meaning.standard_name)[0]
    assert variable.grid is not None
    if not ours or (ours == theirs and ours in _COMPASS):
        return {}
    if ours not in _COMPASS:
        if ours != theirs or GEOGRAPHIC in variable.grid.systems or variable.grid.projection:
            warn(f"{path} holds a {standard_name}, whose axes are taken to be those of {variable.name}, and not turned")
        return {}
    if theirs in _COMPASS:
        raise InputError(f"{path} holds a {standard_name}, and {variable.name} is a {variable.meaning.standard_name}")
    if (axes := _axes(variable.grid, cells)) is None:
        if theirs:
            warn(f"nothing says how the grid of {variable.name} lies, so its x is taken to point eastward: see mesh=")
        return {}
    own = axes.pop(theirs or _USUAL_AXIS[ours])[_COMPASS[ours]]
    other = axes.popitem()[1][_COMPASS[ours]]
    if np.abs(other).max() < _ALIGNED and own.min() > 0:
        return {}
    if not theirs:
        warn(
            f"the grid is turned, and {variable.name} has no standard name, so it is taken to be {ours}ward. If it is "
            f"along the grid, say so: state.standard_names={{{variable.name}:sea_water_{_USUAL_AXIS[ours]}_velocity}}"
        )
        return {}
    if (partner := _partner(variable, state)) is None:
        raise InputError(
            f"{path} holds a {standard_name}, and the grid is turned, so both components of {variable.name}'s vector "
            "must be analysed: add the other to variables"
        )
    _log.info("%s: its %sward values are compared with %s and %s, turned.", path, ours, variable.name, partner.name)
    return {variable.name: own, partner.name: other}
