"""The coarse lattice on which a stride solves the transform, and the way back to the sites."""

from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.state.places import Frame

__all__ = ["knots_of", "lattice"]


def knots_of(frame: Frame, stride: int) -> list[NDArray]:
    """Along each axis: every n-th line of a grid, or knots n spacings apart. The domain's ends are knots too."""
    knots = []
    for axis, ends in enumerate(zip(frame.low, frame.high, strict=True)):
        inner = np.arange(*ends, stride * frame.spacing) if frame.lines is None else frame.lines[axis][::stride]
        knots.append(np.union1d(inner, ends))
    return knots


def lattice(points: NDArray, knots: list[NDArray]) -> tuple[NDArray, sparse.csr_array]:
    """The nodes (node, dimension) around some points, and the weights (node, point) of multilinear interpolation."""
    sides = []
    for line, coordinates in zip(knots, points.T, strict=True):
        below = (np.searchsorted(line, coordinates, "right") - 1).clip(min=0)
        above = np.minimum(below + 1, len(line) - 1)
        gap = np.where(above > below, line[above] - line[below], np.inf)
        share = ((coordinates - line[below]) / gap).clip(0, 1)
        sides.append([(below, 1 - share), (above, share)])
    corners = []
    weights = []
    shape = [len(line) for line in knots]
    for choice in product(*sides):
        corners.append(np.ravel_multi_index([index for index, _ in choice], shape))
        weights.append(np.prod([share for _, share in choice], 0))
    weight = np.concatenate(weights)
    used = weight > 0
    node, numbers = pd.factorize(np.concatenate(corners)[used], sort=True)
    nodes = np.stack([line[index] for line, index in zip(knots, np.unravel_index(numbers, shape), strict=True)], 1)
    point = np.tile(np.arange(len(points)), len(corners))[used]
    return nodes, sparse.csr_array((weight[used], (node, point)), (len(nodes), len(points)))
