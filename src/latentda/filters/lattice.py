"""The coarse lattice on which a stride solves the transform, and the way back to the sites."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.state.places import Places

__all__ = ["lattice"]

# Sites that fill this share of the product of their distinct coordinates are taken to lie on lines.
_LEAST_FILLED = 0.02


def _lies_on_lines(lines: list[NDArray], places: Places) -> bool:
    """Whether the sites are cells of a rectilinear grid, perhaps with land, rather than scattered."""
    filled = len(places.points) / np.prod([float(len(line)) for line in lines])
    gaps = [np.median(np.diff(line)) for line in lines if len(line) > 1]
    return bool(filled >= _LEAST_FILLED and min(gaps, default=np.inf) > places.spacing / 2)


def _knots(places: Places, stride: int) -> list[NDArray]:
    """Along each axis: every n-th line of a grid, or knots n spacings apart. The last coordinate is one too."""
    lines = [np.unique(coordinates) for coordinates in places.points.T]
    if _lies_on_lines(lines, places):
        return [np.union1d(line[::stride], line[-1:]) for line in lines]
    return [np.union1d(np.arange(line[0], line[-1], stride * places.spacing), line[-1:]) for line in lines]


def lattice(places: Places, stride: int) -> tuple[NDArray, sparse.csr_array]:
    """The nodes (node, dimension), and the weights (node, site) of multilinear interpolation from them.

    Each site's weights sum to 1. Where a lattice would save nothing, the nodes are the sites themselves.
    """
    points = places.points
    exact = points, sparse.eye_array(len(points), format="csr")
    if stride == 1 or len(points) < 2:
        return exact
    knots = _knots(places, stride)
    sides = []
    for line, coordinates in zip(knots, points.T, strict=True):
        below = np.searchsorted(line, coordinates, "right") - 1
        above = np.minimum(below + 1, len(line) - 1)
        gap = np.where(above > below, line[above] - line[below], 1)
        share = (coordinates - line[below]) / gap
        sides.append([(below, 1 - share), (above, share)])
    corners, weights = [], []
    for choice in product(*sides):
        corners.append(np.stack([index for index, _ in choice], 1))
        weights.append(np.prod([share for _, share in choice], 0))
    weight = np.concatenate(weights)
    used = weight > 0
    corner = np.concatenate(corners)[used]
    nodes = Places.of(np.stack([line[index] for line, index in zip(knots, corner.T, strict=True)], 1), None)
    if len(nodes.points) >= len(points):
        return exact
    site = np.tile(np.arange(len(points)), len(corners))[used]
    return nodes.points, sparse.csr_array((weight[used], (nodes.site, site)), (len(nodes.points), len(points)))
