"""Build the weights by which each observation's H(x) combines the state's values.

A stencil lists the cells and layers that a row reads: the nearest, those around it for an interpolation, or all within
its footprint. A component of a vector may also read both of the prior's components: if u and v lie along the unit
vectors e_x and e_y, the component along a direction d is u (e_x · d) + v (e_y · d). A `Placer` turns these weights into
the sparse matrices of the observation operator.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.netcdf.coordinates import to_geographic
from latentda.observations.placing.cells import barycentric, bilinear
from latentda.observations.placing.layers import Layers, Rows, follow_depth
from latentda.settings import InputError, warn
from latentda.state.description import State, Variable
from latentda.state.grid import GEOGRAPHIC, PLANAR, Grid
from latentda.state.lengths import Measure
from latentda.state.places import build_tree, wrap
from latentda.state.units import direction_in

__all__ = ["Stencil", "Terms", "as_matrix", "build_stencils", "geographic", "rotation_weights"]

_MOST_TERMS = 2**26
# A row within this share of a step from a centre or a level lies on it, as files round their coordinates.
_ROUNDING = 1e-3

# The sine of an angle that is too small to matter.
_ALIGNED = 0.02
_COMPASS = ("east", "north")
_AXIS = {"east": "x", "north": "y", "x": "x", "y": "y"}
_OTHER_COMPONENT = {"east": "north", "north": "east", "x": "y", "y": "x"}


class Terms(NamedTuple):
    """Entries of the operator's sparse matrix, whose rows are records and whose columns are the state's elements."""

    weights: NDArray
    rows: NDArray
    columns: NDArray


class Stencil(NamedTuple):
    """The terms of the weighted means that some rows observe. Each array has the shape (term,).

    Attributes:
        row: The row to which a term belongs, counted among the rows that were placed together.
        cell, layer: The flat indices of the value that it reads.
        weight: The weight of that value.
    """

    row: NDArray
    cell: NDArray
    layer: NDArray
    weight: NDArray

    def shared_out(self, rows: Rows, is_named: NDArray) -> "Stencil":
        """Return the stencil with each term shared equally among the cells that lie at the same place.

        So a row that gives only the position of two stations observes their mean, whichever comes first in the file.
        The rows that name their station, which `is_named` marks, keep their terms.
        """
        if (places := rows.grid.shared_places) is None:
            return self
        at_place = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        term, cell = at_place[places[self.cell]].nonzero()
        kept = rows.in_use[self.layer[term], cell] & ((cell == self.cell[term]) | ~is_named[self.row[term]])
        term, cell = term[kept], cell[kept]
        return Stencil(self.row[term], cell, self.layer[term], self.weight[term] / np.bincount(term)[term])

    def terms(self, rows: Rows, state: State, sums: dict[str, float], factors: NDArray | None) -> list[Terms]:
        """Return the matrix entries that apply the stencil to a weighted sum of variables. Masked values get none.

        Args:
            rows: The stencil's rows. Unless their quantity is layered, a term reads all layers of its cell.
            state: The state that holds the variables.
            sums: The weight of each variable in the sum, by name.
            factors: A factor on each row's weights, or None.
        """
        weight = self.weight if factors is None else self.weight * factors[self.row]
        terms = []
        for name, factor in sums.items():
            mask = state[name].by_layer
            for layer in [self.layer] if rows.kind.layered else range(len(mask)):
                present = mask[layer, self.cell]
                columns = state.offsets[name] + layer * mask.shape[1] + self.cell
                terms.append(Terms(factor * weight[present], rows.indices[self.row[present]], columns[present]))
        return terms


def as_matrix(terms: list[Terms], shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sparse matrix that holds all the terms. Those at the same row and column are added up."""
    if not terms:
        return sparse.csr_array(shape)
    weights, rows, columns = (np.concatenate(part) for part in zip(*terms, strict=True))
    return sparse.csr_array((weights, (rows, columns)), shape)


def _footprint_cells(rows: Rows, state: State, radius: float | Measure) -> tuple[NDArray, NDArray]:
    """Return the row and the cell of each term of the rows' footprints.

    A footprint is the row's own cell, and every cell whose centre lies within `radius` of the row's point.
    """
    grid, points = rows.grid, rows.points
    system = grid.systems[0]
    if isinstance(radius, Measure):  # The state's unit may be another grid's.
        metres = grid.metres(system)
        spacing = state.frame.spacing * (state.metres or 1) / (metres or 1)
        radius = radius.in_units("observed.footprint", metres, spacing)
    centres = grid.centres.reshape(-1, points.shape[1])
    periods = np.array([grid.periods.get(role, np.inf) for role in system]) if set(system) & set(grid.periods) else None
    known = np.flatnonzero(np.isfinite(centres).all(1))
    tree = build_tree(wrap(centres[known], periods), periods)
    points = wrap(np.where(np.isfinite(points), points, centres[rows.cell]), periods)
    sample = points[:: 1 + len(points) // 1000]
    if (count := len(points) * tree.query_ball_point(sample, radius, return_length=True).mean()) > _MOST_TERMS:
        raise InputError(
            f"observed.footprint covers {count:,.0f} cells over all rows, and the limit is {_MOST_TERMS:,}: is it in "
            "the unit of the half-width? A length such as 25km is converted"
        )
    pairs = build_tree(points, periods).sparse_distance_matrix(tree, radius * (1 + 1e-9), output_type="ndarray")
    row, cell = pairs["i"], known[pairs["j"]]
    others = cell != rows.cell[row]
    return np.r_[: len(rows), row[others]], np.r_[rows.cell, cell[others]]


def _cells_around(rows: Rows) -> tuple[NDArray, NDArray, NDArray]:
    """Return the row, the cell and the weight of each term of a linear interpolation between cells."""
    grid, located = rows.grid, rows.located
    if grid.is_mesh:
        cells, weights = barycentric(grid.centres, rows.cell, rows.points)
        weights[:, 1:] *= weights[:, 1:] > _ROUNDING
    else:
        offset = np.where(np.abs(located.offset) > _ROUNDING, located.offset, 0)
        if not offset.any():
            return np.arange(len(rows)), rows.cell, np.ones(len(rows))
        cells, weights = bilinear(located._replace(offset=offset), grid.shape)
    weights[:, 0] = weights[:, 0].clip(min=1e-12)  # A row always reads its own cell, which is known to be in use.
    row, corner = np.nonzero(weights)
    return row, cells[row, corner], weights[row, corner]


def _split_between_layers(
    row: NDArray, cell: NDArray, weight: NDArray | float, layers: Layers, in_use: NDArray
) -> Stencil:
    """Return the stencil that splits each horizontal term between its two `layers`.

    Values that are not `in_use` are dropped, and the remaining weights of each row are scaled to sum to 1.
    """
    layer = layers.nearest
    weight = weight * layers.inside
    if len(split := np.flatnonzero(layers.share > _ROUNDING)):
        beyond = weight[split] * layers.share[split]
        weight[split] -= beyond
        layer = np.r_[layer, layers.other[split]]
        weight = np.r_[weight, beyond]
        row = np.r_[row, row[split]]
        cell = np.r_[cell, cell[split]]
    kept = in_use[layer, cell] & (weight > 0)
    row, weight = row[kept], weight[kept]
    return Stencil(row, cell[kept], layer[kept], weight / np.bincount(row, weight)[row])


def build_stencils(rows: Rows, state: State, is_named: NDArray) -> tuple[Stencil, Stencil]:
    """Return one stencil for the ensemble's mean and one for its anomalies, which may be the same object.

    They differ only for `observed.interpolation=auto`. That interpolates the mean between cells but takes the anomalies
    from the nearest cell, because interpolation would smooth them and understate the spread. Both sums of a ratio are
    still interpolated in each member: otherwise a member's denominator would be shifted, and could vanish.

    Args:
        rows: The rows, with their cells and layers.
        state: The state that they observe.
        is_named: Which rows name their station.
    """
    grid, layers, in_use, method = rows.grid, rows.layers, rows.in_use, rows.observed.interpolation

    def build(row: NDArray, cell: NDArray, weight: NDArray | float, layers: Layers) -> Stencil:
        return _split_between_layers(row, cell, weight, layers, in_use).shared_out(rows, is_named)

    if method == "bilinear" and len(grid.shape) != len(grid.systems[0]):
        raise InputError(
            "observed.interpolation=bilinear needs a structured grid, and this is a mesh or has several faces; "
            "the default works on any"
        )
    if method == "nearest":
        layers = layers._replace(share=np.zeros(len(rows)))
    if rows.observed.footprint:
        row, cell = _footprint_cells(rows, state, rows.observed.footprint)
        stencil = build(row, cell, 1.0, layers.take(row))
        return stencil, stencil
    nearest = build(np.arange(len(rows)), rows.cell, 1.0, layers)
    if method in ("nearest", "vertical") or (method == "auto" and state.independent):
        return nearest, nearest
    row, cell, weight = _cells_around(rows)
    if len(row) == len(rows):
        return nearest, nearest
    beside = layers.take(row)
    if method == "auto" and len(in_use) > 1:
        beside = follow_depth(beside, rows.cell[row], cell, rows.variable)
    interpolated = build(row, cell, weight, beside)
    return interpolated, nearest if method == "auto" and not rows.kind.denominator else interpolated


def geographic(grid: Grid) -> dict[str, NDArray] | None:
    """Return the `lat` and `lon` of every cell in degrees, or None if the grid has neither those nor a projection."""
    if GEOGRAPHIC in grid.systems:
        return {role: grid.coordinates[role] for role in GEOGRAPHIC}
    if grid.projection and PLANAR in grid.systems:
        return to_geographic(grid, grid.coordinates["x"], grid.coordinates["y"])
    return None


def _normalise(vectors: NDArray) -> NDArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _compass(places: dict[str, NDArray], cells: NDArray) -> dict[str, NDArray]:
    """Return the unit vectors (cell, 3) that point `east` and `north` at some cells."""
    lat, lon = (np.radians(places[role].ravel()[cells]) for role in GEOGRAPHIC)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], 1)
    return {"east": east, "north": np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], 1)}


def _grid_axes(grid: Grid, places: dict[str, NDArray], cells: NDArray) -> dict[str, NDArray] | None:
    """Return the unit vectors (cell, 3) along the grid's `x` and `y` at some cells; None if that cannot be told."""
    if len(grid.shape) < 2 or min(grid.shape[-2:]) < 2:
        return None
    points = Grid.points(GEOGRAPHIC, places)
    up = _normalise(points.reshape(-1, 3)[cells])
    is_transposed = grid.axes[-2] in ("x", "lon")
    found = {}
    for name, axis in zip("xy" if is_transposed else "yx", (-3, -2), strict=True):
        order: Any = 2 if points.shape[axis] > 2 else 1
        steps = np.gradient(points, axis=axis, edge_order=order).reshape(-1, 3)[cells]
        if grid.axes[axis + 1] in grid.reversed_axes:  # A component is positive where its coordinate grows.
            steps = -steps
        found[name] = _normalise(steps - np.vecdot(steps, up)[:, None] * up)
    return found if np.isfinite(list(found.values())).all() else None


def _product_axis(rows: Rows, axis: str) -> NDArray | None:
    """Return the unit vectors (row, 3) along the `x` or `y` of a product's map projection; None if it has none."""
    grid = rows.records.grid
    if grid is None or not grid.projection or not set(PLANAR) <= rows.records.units.keys():
        return None
    here = {role: rows[role] for role in PLANAR}
    ahead = here | {axis: here[axis] + 1e-5 * max(1.0, np.abs(here[axis]).max())}
    start, end = (Grid.points(GEOGRAPHIC, to_geographic(grid, **one)) for one in (here, ahead))
    return _normalise(end - start)


def _other_component(variable: Variable, state: State) -> Variable | None:
    """Return the variable that holds the other component of a vector, or None. One on the same grid is preferred."""
    direction, vector = direction_in(variable.meaning.standard_name)
    wanted = _OTHER_COMPONENT[direction], vector
    others = [one for one in state.variables if direction_in(one.meaning.standard_name) == wanted]
    return max(others, key=lambda one: one.grid is variable.grid, default=None)


def rotation_weights(rows: Rows, standard_name: str, state: State) -> dict[str, NDArray]:
    """Return the weights of the prior's two vector components in the H(x) of some rows.

    Args:
        rows, standard_name: Some rows, and the standard name that all of them have.
        state: The state that holds their variable and the other component of its vector.

    Returns:
        The weights of shape (row,) by the variable's name. The dictionary is empty if the rows observe their variable
        as it is: they are no vector's component, the axes agree, or the directions cannot be told.
    """
    path, variable = rows.records.path, rows.variable
    ours = direction_in(standard_name)[0]
    theirs = direction_in(variable.meaning.standard_name)[0]
    if not ours or (ours == theirs and ours in _COMPASS):
        return {}
    if theirs and _AXIS[ours] != _AXIS[theirs] and (ours in _COMPASS) == (theirs in _COMPASS):
        raise InputError(f"{path} holds a {standard_name}, and {variable.name} is a {variable.meaning.standard_name}")
    if (places := geographic(rows.grid)) is None:
        rows.log(f"nothing says how the grid of {variable.name} lies, so its x is taken to be the file's")
        return {}
    compass = _compass(places, rows.cell)
    direction = compass[ours] if ours in _COMPASS else _product_axis(rows, ours)
    axes = compass if theirs in _COMPASS else _grid_axes(rows.grid, places, rows.cell)
    if direction is None or axes is None:
        if theirs or direction is None:
            warn(f"{path} holds a {standard_name}, whose axes are taken to be those of {variable.name}, and not turned")
        return {}
    along = theirs or _AXIS[ours]
    own, other = (np.vecdot(axes[name], direction) for name in (along, _OTHER_COMPONENT[along]))
    if np.abs(other).max() < _ALIGNED and (own.min() > 0 or (ours not in _COMPASS and theirs not in _COMPASS)):
        return {}
    if not theirs:
        raise InputError(
            f"{path} holds a {standard_name}, the grid is turned, and nothing says which way {variable.name} points. "
            f"Give both components' standard names, as with state.standard_names={{{variable.name}:"
            f"sea_water_{along}_velocity}} along the grid, or with an eastward and a northward name"
        )
    if (partner := _other_component(variable, state)) is None:
        raise InputError(
            f"{path} holds a {standard_name}, and the grid is turned, so both components of {variable.name}'s vector "
            "must be analysed: add the other to variables"
        )
    rows.log(f"its {standard_name} is compared with {variable.name} and {partner.name}, turned")
    return {variable.name: own, partner.name: other}
