"""Errors whose correlation is c · exp(−r / L): whitening in linear time (Vecchia 1988), and learning c and L."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import chunks, quietly
from latentda.state.places import separations, tree_of, wrap

__all__ = ["BINS", "Correlation", "Neighbours", "fit_correlation", "pair_sums", "rescaled"]

# Along a line, the one before would do if there were no white part and no seam.
_EARLIER = 8
_SEARCHED = 20
_ROWS_PER_PASS = 2**15
# Two observations at one place count as this many lengths apart, or their errors would be the same.
_LEAST_APART = 0.02
# Distances are binned by half octaves, from 2⁻²⁰ to 2²⁸, so that any unit fits.
BINS = 96
_FIRST_BIN = -40
_MOST_PAIRED = 2**16
_LENGTHS = np.logspace(-1, 2, 121)
_LEAST_CORRELATION = 0.05
_DEVIATIONS_TO_BELIEVE = 4.0


class Correlation(NamedTuple):
    """L and c for each replicate, shape (replicate,). c = 0 is no correlation."""

    length: NDArray
    share: NDArray


@dataclass(frozen=True)
class Neighbours:
    """For each observation, the nearest among those that come before it in the order of their coordinates.

    Attributes:
        indices, present: Shape (p, neighbour). An absent one has the observation's own index.
    """

    points: NDArray
    periods: NDArray | None
    indices: NDArray[np.int32]
    present: NDArray[np.bool_]

    @classmethod
    def of(cls, points: NDArray, periods: NDArray | None, layers: NDArray | None) -> "Neighbours":
        """Find the neighbours of points (p, dimension) within their own layers. One that lies nowhere has none."""
        points, count = wrap(points, periods), len(points)
        indices = np.repeat(np.arange(count, dtype=np.int32)[:, None], _EARLIER, 1)
        layers = np.zeros(count) if layers is None else layers
        placed = np.isfinite(points).all(1)
        for layer in np.unique(layers[placed]):
            own = np.flatnonzero(placed & (layers == layer))
            own = own[np.lexsort(points[own].T[::-1])]
            tree = tree_of(points[own], periods)
            for part in chunks(len(own), _ROWS_PER_PASS):
                ranks = np.arange(len(own))[part]
                found = tree.query(tree.data[ranks], range(1, _SEARCHED + 1))[1]
                earliest = np.argsort(found >= ranks[:, None], axis=1, kind="stable")[:, :_EARLIER]
                indices[own[ranks]] = own[np.minimum(np.take_along_axis(found, earliest, 1), ranks[:, None])]
        return cls(np.nan_to_num(points), periods, indices, indices != np.arange(count)[:, None])

    def _regression(self, rows: slice, correlation: Correlation) -> NDArray:
        """Weights (replicate, row, 1 + neighbour) that give each error's residual, with variance 1."""
        points = np.concatenate([self.points[rows, None], self.points[self.indices[rows]]], 1)
        present = np.pad(self.present[rows], ((0, 0), (1, 0)), constant_values=True)
        apart = separations(points[:, :, None], points[:, None], self.periods)
        length, share = (one[:, None, None, None] for one in correlation)
        matrices = share * np.exp(-np.sqrt(np.square(apart / length) + _LEAST_APART**2))
        matrices *= present[:, :, None] & present[:, None]
        diagonal = np.arange(1 + _EARLIER)
        matrices[..., diagonal, diagonal] = 1
        slopes = np.linalg.solve(matrices[..., 1:, 1:], matrices[..., 1:, :1])[..., 0]
        variance = 1 - (slopes * matrices[..., 1:, 0]).sum(-1, keepdims=True)
        return np.concatenate([np.ones_like(variance), -slopes], -1) / np.sqrt(variance)

    def whitening(self, correlation: Correlation) -> sparse.csr_array:
        """The matrix that replaces each value by its residual, for the replicates one after another."""
        count = len(self.points)
        stack = len(correlation.length)
        parts = chunks(count, _ROWS_PER_PASS // stack)
        weights = np.concatenate([self._regression(rows, correlation) for rows in parts], 1)
        columns = np.concatenate([np.arange(count, dtype=np.int32)[:, None], self.indices], 1)
        columns = columns + count * np.arange(stack, dtype=np.int32)[:, None, None]
        starts = np.arange(0, weights.size + 1, 1 + _EARLIER, dtype=np.int32)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (stack * count,) * 2)


def pair_sums(neighbours: Neighbours, innovations: NDArray) -> NDArray:
    """By distance: the number of pairs, their distances, and ½ [(d_i − d_j)² − var (H_i − H_j)]; (replicate, 3, bin).

    The last estimates the errors' variogram. `innovations` has shape (replicate, member, p).
    """
    step = 1 + len(neighbours.points) * _EARLIER // _MOST_PAIRED
    first, slot = np.nonzero(neighbours.present[::step])
    first = step * first
    second = neighbours.indices[first, slot]
    apart = separations(neighbours.points[first], neighbours.points[second], neighbours.periods)
    differences = innovations[..., first] - innovations[..., second]
    halves = 0.5 * (np.square(differences.mean(1)) - differences.var(1, ddof=1))
    with np.errstate(divide="ignore"):
        bins = (2 * np.log2(apart) - _FIRST_BIN + 0.5).clip(0, BINS - 1).astype(int)
    return np.array([[np.bincount(bins, terms, BINS) for terms in (None, apart, own)] for own in halves], float)


def rescaled(sums: NDArray, factor: float) -> NDArray:
    """`pair_sums` with every distance multiplied by a factor."""
    bins = (np.arange(BINS) + round(2 * np.log2(factor))).clip(0, BINS - 1)
    return (sums * [[1], [factor], [1]]) @ np.eye(BINS)[bins]


@quietly
def fit_correlation(sums: NDArray, variance: NDArray) -> Correlation:
    """By weighted least squares, from `pair_sums` and the errors' variance (replicate,). Close pairs count most."""
    counts, distances, halves = np.moveaxis(sums[..., sums[:, 0].sum(0) > 0], 1, 0)
    if not counts.size:
        return Correlation(np.ones_like(variance), np.zeros_like(variance))
    apart = distances / counts.clip(min=1e-30)
    observed = 1 - halves / counts.clip(min=1e-30) / variance[:, None]
    weights = counts / np.square((1 - observed).clip(0.05, 1))
    usual_distance = np.nan_to_num(distances.sum(1) / counts.sum(1), nan=1).clip(min=1e-30)
    lengths = usual_distance[:, None] * _LENGTHS / 2
    shapes = np.exp(-apart[:, None] / lengths[..., None])
    information = (weights[:, None] * np.square(shapes)).sum(-1).clip(min=1e-30)
    shares = (((weights * observed)[:, None] * shapes).sum(-1) / information).clip(0, 1)
    misfits = (weights[:, None] * np.square(observed[:, None] - shares[..., None] * shapes)).sum(-1)
    best = np.arange(len(sums)), misfits.argmin(1)
    length = lengths[best]
    share = shares[best]
    strongest = (share[:, None] * np.exp(-apart / length[:, None]) * (counts > 0)).max(1)
    deviations = share * np.sqrt(information[best] / _EARLIER)
    is_real = (strongest > _LEAST_CORRELATION) & (deviations > _DEVIATIONS_TO_BELIEVE)
    return Correlation(length, np.where(is_real, share, 0))
