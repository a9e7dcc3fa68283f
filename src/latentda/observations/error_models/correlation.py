"""Whiten observation errors whose correlation at the distance r is c · exp(−r / L), and estimate c and L.

Each error is regressed on a few neighbours that come before it, and replaced by its residual (Vecchia 1988). So the
cost grows linearly with the number of observations, p. The estimate of c and L comes from the variogram of the
innovations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.state.arrays import chunks, without_float_warnings
from latentda.state.places import build_tree, separations, wrap

__all__ = ["BINS", "Correlation", "Neighbours", "fit_correlation", "pair_sums", "rescale_pair_sums"]

# Each error is regressed on this many earlier neighbours. On a line that is not periodic, one would do if c were 1.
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
    """The parameters of the correlation c · exp(−r / L), each of shape (replicate,).

    Attributes:
        length: L, in the unit of the positions.
        share: c, the share of the variance that is correlated. 0 means that the errors are independent.
    """

    length: NDArray
    share: NDArray


@dataclass(frozen=True)
class Neighbours:
    """The nearest neighbours of each observation among those that come before it, when all are sorted by position.

    Attributes:
        points: The observations' wrapped positions, shape (p, dimension).
        periods: The domain's length along each axis, or None if none wraps.
        indices: The neighbours' indices, shape (p, neighbour). An empty slot holds the observation's own index.
        present: The mask of the slots that hold a neighbour, of the same shape.
    """

    points: NDArray
    periods: NDArray | None
    indices: NDArray[np.int32]
    present: NDArray[np.bool_]

    @classmethod
    def of(cls, points: NDArray, periods: NDArray | None, layers: NDArray | None) -> "Neighbours":
        """Find the neighbours of points (p, dimension) within their own layers. A point with no position has none."""
        points, count = wrap(points, periods), len(points)
        indices = np.repeat(np.arange(count, dtype=np.int32)[:, None], _EARLIER, 1)
        layers = np.zeros(count) if layers is None else layers
        placed = np.isfinite(points).all(1)
        for layer in np.unique(layers[placed]):
            own = np.flatnonzero(placed & (layers == layer))
            own = own[np.lexsort(points[own].T[::-1])]
            tree = build_tree(points[own], periods)
            for part in chunks(len(own), _ROWS_PER_PASS):
                ranks = np.arange(len(own))[part]
                found = tree.query(tree.data[ranks], range(1, _SEARCHED + 1))[1]
                earliest = np.argsort(found >= ranks[:, None], axis=1, kind="stable")[:, :_EARLIER]
                indices[own[ranks]] = own[np.minimum(np.take_along_axis(found, earliest, 1), ranks[:, None])]
        return cls(np.nan_to_num(points), periods, indices, indices != np.arange(count)[:, None])

    def _regression(self, rows: slice, correlation: Correlation) -> NDArray:
        """Return the weights on an error and on its neighbours' that give its residual, with variance 1.

        They have shape (replicate, row, 1 + neighbour).
        """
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
        """Return the sparse matrix that turns correlated errors of variance 1 into nearly independent ones.

        It is block diagonal, with one block (p, p) for each replicate.
        """
        count = len(self.points)
        stack = len(correlation.length)
        parts = chunks(count, _ROWS_PER_PASS // stack)
        weights = np.concatenate([self._regression(rows, correlation) for rows in parts], 1)
        columns = np.concatenate([np.arange(count, dtype=np.int32)[:, None], self.indices], 1)
        columns = columns + count * np.arange(stack, dtype=np.int32)[:, None, None]
        starts = np.arange(0, weights.size + 1, 1 + _EARLIER, dtype=np.int32)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (stack * count,) * 2)


def pair_sums(neighbours: Neighbours, innovations: NDArray) -> NDArray:
    """Return the sums over pairs of neighbours, binned by distance, from which the errors' variogram is estimated.

    Args:
        neighbours: The neighbours of each observation. If the pairs are very many, an even sample is taken.
        innovations: y − H(x), shape (replicate, member, p).

    Returns:
        An array (replicate, 3, bin) of the number of pairs, the sum of their distances, and the sum of ½ [(d_i − d_j)²
        − var (H_i − H_j)], where d is the mean innovation. The last term estimates the variogram.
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


def rescale_pair_sums(sums: NDArray, factor: float) -> NDArray:
    """Return the result of `pair_sums` with every distance multiplied by a factor, as for a change of unit."""
    bins = (np.arange(BINS) + round(2 * np.log2(factor))).clip(0, BINS - 1)
    return (sums * [[1], [factor], [1]]) @ np.eye(BINS)[bins]


@without_float_warnings
def fit_correlation(sums: NDArray, variance: NDArray) -> Correlation:
    """Fit c and L to the errors' variogram by weighted least squares, in which close pairs count most.

    A correlation that is very weak, or that could be sampling noise, gets c = 0.

    Args:
        sums: The result of `pair_sums`, shape (replicate, 3, bin).
        variance: The errors' variance, shape (replicate,).
    """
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
