"""Which of the state's numbers a row sees, and with what weights."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.placing.layers import Layers
from latentda.observations.placing.locating import Located, bilinear
from latentda.observations.readers.options import ReadingOptions
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC, METRES_PER_DEGREE
from latentda.state.places import tree_of, wrap
from latentda.state.units import conversion, is_length
from latentda.state.variable import Variable

__all__ = ["Stencil", "Terms", "as_matrix", "stencil_of"]

_MOST_TERMS = 2**26


class Terms(NamedTuple):
    """Entries of a sparse matrix."""

    weights: NDArray
    rows: NDArray
    columns: NDArray


class Stencil(NamedTuple):
    """Each term of each row's weighted mean. Rows are counted among those that were placed together."""

    row: NDArray
    cell: NDArray
    layer: NDArray
    weight: NDArray

    def terms(self, state: State, sums: dict[str, float], rows: NDArray, layered: bool) -> list[Terms]:
        """Σ weight · variable, in the stencil's layers or in all."""
        terms = []
        for name, factor in sums.items():
            mask = state[name].mask.reshape(-1, int(np.prod(state[name].cell_shape)))
            for layer in [self.layer] if layered else range(len(mask)):
                present = mask[layer, self.cell]
                columns = state.offsets[name] + layer * mask.shape[1] + self.cell
                terms.append(Terms(factor * self.weight[present], rows[self.row[present]], columns[present]))
        return terms


def as_matrix(terms: list[Terms], shape: tuple[int, int]) -> sparse.csr_array:
    if not terms:
        return sparse.csr_array(shape)
    weights, rows, columns = (np.concatenate(part) for part in zip(*terms, strict=True))
    return sparse.csr_array((weights, (rows, columns)), shape)


def _radius(footprint: float | str, variable: Variable) -> float:
    """In the unit of the grid's distances, from that or from a length such as `25km`."""
    grid = variable.grid
    assert grid is not None
    if not isinstance(footprint, str):
        return footprint
    found = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+)", footprint.strip())
    if not found or not is_length(found[2]):
        raise InputError(f"observed.footprint={footprint}: must be a radius, as a number or a length such as 25km")
    if grid.systems[0] == GEOGRAPHIC:
        return float(found[1]) * conversion(found[2], "m", "")[0] / METRES_PER_DEGREE
    if not is_length(grid.units):
        raise InputError(f"observed.footprint={footprint}: the grid states no unit of length, so give a plain number")
    return float(found[1]) * conversion(found[2], grid.units, "")[0]


def _within(variable: Variable, located: Located, points: NDArray, radius: float) -> tuple[NDArray, NDArray]:
    """Pairs of a row and a cell whose centre lies within the radius of its point, or that holds it."""
    grid = variable.grid
    assert grid is not None
    system = grid.systems[0]
    centres = grid.positions(system).reshape(-1, points.shape[1])
    periods = np.array([grid.periods.get(role, np.inf) for role in system]) if set(system) & set(grid.periods) else None
    known = np.flatnonzero(np.isfinite(centres).all(1))
    tree = tree_of(wrap(centres[known], periods), periods)
    points = wrap(np.where(np.isfinite(points), points, centres[located.cell]), periods)
    sample = points[:: 1 + len(points) // 1000]
    if (count := len(points) * tree.query_ball_point(sample, radius, return_length=True).mean()) > _MOST_TERMS:
        raise InputError(
            f"observed.footprint covers {count:,.0f} cells over all rows, and the limit is {_MOST_TERMS:,}: is it in "
            "the unit of the half-width? A length such as 25km is converted"
        )
    pairs = tree_of(points, periods).sparse_distance_matrix(tree, radius * (1 + 1e-9), output_type="ndarray")
    row = pairs["i"]
    cell = known[pairs["j"]]
    others = cell != located.cell[row]
    return np.r_[np.arange(len(points)), row[others]], np.r_[located.cell, cell[others]]


def stencil_of(
    variable: Variable, in_use: NDArray, located: Located, points: NDArray, layers: Layers, observed: ReadingOptions
) -> Stencil:
    """Only what is `in_use` (layer, cell) has a weight. `points` are the rows' own, in the grid's first system."""
    assert variable.grid is not None
    row = np.arange(len(located.cell))
    cell = located.cell
    weight = np.ones(len(located.cell))
    if observed.footprint:
        row, cell = _within(variable, located, points, _radius(observed.footprint, variable))
        weight = np.ones(len(row))
    elif observed.interpolation == "bilinear":
        if len(variable.cell_shape) != len(variable.grid.systems[0]):
            raise InputError(
                "observed.interpolation=bilinear needs a structured grid, and this is a mesh or has several faces; "
                "interpolation=vertical works on any"
            )
        corners, weights = bilinear(located, variable.cell_shape)
        row = row.repeat(corners.shape[1])
        cell = corners.ravel()
        weight = weights.ravel()
    layer = layers.nearest[row]
    if observed.interpolation != "nearest" and layers.share.any():
        share = layers.share[row]
        layer = np.r_[layer, layers.other[row]]
        weight = np.r_[weight * (1 - share), weight * share]
        row = np.r_[row, row]
        cell = np.r_[cell, cell]
    kept = in_use[layer, cell] & (weight > 0)
    row = row[kept]
    weight = weight[kept]
    return Stencil(row, cell[kept], layer[kept], weight / np.bincount(row, weight)[row])
