"""Apply to each site's entries the transform that is interpolated there from the nodes around it."""

import numpy as np
from numpy.typing import NDArray

from latentda.compiling import compiled

__all__ = ["add_increments"]

# Neighbouring sites are gathered together, as their entries share the processor's cache lines.
_SITES_PER_BLOCK = 16


@compiled
def _centre(spread: NDArray) -> None:
    """Rows (entry, member) less their means, and exactly 0 where the members agree."""
    for row in spread:
        first = row[0]
        total = 0.0
        for member in range(len(row)):
            row[member] -= first
            total += row[member]
        mean = total / len(row)
        for member in range(len(row)):
            row[member] -= mean


@compiled
def _interpolate(matrices: NDArray, nodes: NDArray, weights: NDArray, result: NDArray) -> None:
    """Σ weight · matrix, for matrices as rows (node, member²)."""
    result[:] = 0
    for index in range(len(nodes)):
        matrix = matrices[nodes[index]]
        weight = weights[index]
        for place in range(len(result)):
            result[place] += weight * matrix[place]


@compiled
def add_increments(
    ensemble: NDArray,
    matrices: NDArray,
    nodes: tuple[NDArray, NDArray, NDArray],
    entries: tuple[NDArray, NDArray],
    sites: tuple[int, int],
) -> None:
    """x += x̃ Σ weight · W in place, for a range of sites.

    Args:
        ensemble: Shape (member, entry).
        matrices: W of each node, shape (node, member²).
        nodes: The weights (site, node) in compressed rows: where each row starts, its nodes, and their weights.
        entries: Where each site's entries start, and those.
    """
    node_starts, node_indices, weights = nodes
    starts, indices = entries
    members = len(ensemble)
    matrix = np.empty((members, members))
    for first in range(sites[0], sites[1], _SITES_PER_BLOCK):
        last = min(first + _SITES_PER_BLOCK, sites[1])
        block = indices[starts[first] : starts[last]]
        spread = np.empty((len(block), members))
        increments = np.empty((len(block), members))
        for member in range(members):
            values = ensemble[member]
            for row in range(len(block)):
                spread[row, member] = values[block[row]]
        _centre(spread)
        for site in range(first, last):
            around = slice(node_starts[site], node_starts[site + 1])
            _interpolate(matrices, node_indices[around], weights[around], matrix.reshape(-1))
            own = slice(starts[site] - starts[first], starts[site + 1] - starts[first])
            np.dot(spread[own], matrix, increments[own])
        for member in range(members):
            values = ensemble[member]
            for row in range(len(block)):
                values[block[row]] += increments[row, member]
