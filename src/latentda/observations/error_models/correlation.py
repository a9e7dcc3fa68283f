"""Errors whose correlation is c · exp(−r / L): whitening in linear time (Vecchia 1988), and learning c and L."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from latentda.state.places import Places, wrap

__all__ = ["BINS", "Correlation", "Neighbours", "fit_correlation", "pair_sums", "rescaled"]

# Along a line, the one before would do if there were no white part and no seam.
_EARLIER, _SEARCHED = 8, 20
_ROWS_PER_PASS = 2**15
# Two observations at one place count as this many lengths apart, or their errors would be the same.
_LEAST_APART = 0.02
# Distances are binned by half octaves, from 2⁻²⁰ to 2²⁸, so that any unit fits.
BINS, _FIRST_BIN = 96, -40
_MOST_PAIRED = 2**16
_LENGTHS = torch.logspace(-1, 2, 121, dtype=torch.float64)
_LEAST_CORRELATION, _DEVIATIONS_TO_BELIEVE = 0.05, 4.0


class Correlation(NamedTuple):
    """L and c for each replicate, shape (replicate,). c = 0 is no correlation."""

    length: Tensor
    share: Tensor


def _separations(first: NDArray, second: NDArray, periods: NDArray | None) -> NDArray:
    gaps = np.abs(first - second)
    gaps = gaps if periods is None else np.minimum(gaps, periods - gaps)
    return np.sqrt(np.einsum("...i,...i", gaps, gaps))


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
        """Only observations of one layer are neighbours. One that lies nowhere has none."""
        points, count = wrap(points, periods), len(points)
        indices = np.repeat(np.arange(count, dtype=np.int32)[:, None], _EARLIER, 1)
        layers, placed = np.zeros(count) if layers is None else layers, np.isfinite(points).all(1)
        for layer in np.unique(layers[placed]):
            own = np.flatnonzero(placed & (layers == layer))
            own = own[np.lexsort(points[own].T[::-1])]
            tree = Places.of(points[:0], periods).tree(points[own])
            for start in range(0, len(own), _ROWS_PER_PASS):
                ranks = np.arange(start, min(start + _ROWS_PER_PASS, len(own)))
                found = tree.query(tree.data[ranks], range(1, _SEARCHED + 1))[1]
                earliest = np.argsort(found >= ranks[:, None], axis=1, kind="stable")[:, :_EARLIER]
                indices[own[ranks]] = own[np.minimum(np.take_along_axis(found, earliest, 1), ranks[:, None])]
        return cls(np.nan_to_num(points), periods, indices, indices != np.arange(count)[:, None])

    def _regression(self, rows: slice, correlation: Correlation) -> Tensor:
        """Weights (replicate, row, 1 + neighbour) that give each error's residual, with variance 1."""
        points = np.concatenate([self.points[rows, None], self.points[self.indices[rows]]], 1)
        present = torch.from_numpy(np.pad(self.present[rows], ((0, 0), (1, 0)), constant_values=True))
        apart = torch.from_numpy(_separations(points[:, :, None], points[:, None], self.periods))
        length, share = (one[:, None, None, None] for one in correlation)
        matrices = share * (-((apart / length).square() + _LEAST_APART**2).sqrt()).exp()
        matrices *= present[:, :, None] & present[:, None]
        matrices.diagonal(dim1=-2, dim2=-1).fill_(1)
        slopes = torch.linalg.solve(matrices[..., 1:, 1:], matrices[..., 1:, 0])
        variance = 1 - (slopes * matrices[..., 1:, 0]).sum(-1, keepdim=True)
        return torch.cat([torch.ones_like(variance), -slopes], -1) / variance.sqrt()

    def whitening(self, correlation: Correlation) -> sparse.csr_array:
        """The matrix that replaces each value by its residual, for the replicates one after another."""
        count, stack = len(self.points), len(correlation.length)
        size = max(1, _ROWS_PER_PASS // stack)
        weights = torch.cat(
            [self._regression(slice(start, start + size), correlation) for start in range(0, count, size)], 1
        )
        columns = np.concatenate([np.arange(count, dtype=np.int32)[:, None], self.indices], 1)
        columns = columns + count * np.arange(stack, dtype=np.int32)[:, None, None]
        starts = np.arange(0, weights.numel() + 1, 1 + _EARLIER, dtype=np.int32)
        return sparse.csr_array((weights.numpy().ravel(), columns.ravel(), starts), (stack * count,) * 2)


def pair_sums(neighbours: Neighbours, innovations: Tensor) -> Tensor:
    """By distance: the number of pairs, their distances, and ½ [(d_i − d_j)² − var (H_i − H_j)]; (replicate, 3, bin).

    The last estimates the errors' variogram. `innovations` has shape (replicate, member, p).
    """
    first, slot = np.nonzero(neighbours.present[:: (step := 1 + len(neighbours.points) * _EARLIER // _MOST_PAIRED)])
    first, second = step * first, neighbours.indices[step * first, slot]
    apart = torch.from_numpy(_separations(neighbours.points[first], neighbours.points[second], neighbours.periods))
    sums = innovations.new_zeros(len(innovations), 3, BINS)
    if len(apart):
        differences = innovations[..., first] - innovations[..., second]
        mean = differences.mean(1)
        variance = (differences - mean[:, None]).square().sum(1) / (innovations.shape[1] - 1)
        terms = torch.stack([torch.ones_like(mean), apart.expand_as(mean), 0.5 * (mean.square() - variance)], 1)
        sums.index_add_(2, (2 * apart.log2() - _FIRST_BIN + 0.5).clamp(0, BINS - 1).long(), terms)
    return sums


def rescaled(sums: Tensor, factor: float) -> Tensor:
    """`pair_sums` with every distance multiplied by a factor."""
    bins = (torch.arange(BINS) + round(2 * np.log2(factor))).clamp(0, BINS - 1)
    return torch.zeros_like(sums).index_add_(2, bins, sums * torch.tensor([[1], [factor], [1]]))


def fit_correlation(sums: Tensor, variance: Tensor) -> Correlation:
    """By weighted least squares, from `pair_sums` and the errors' variance (replicate,). Close pairs count most."""
    counts, distances, halves = sums[..., sums[:, 0].sum(0) > 0].unbind(1)
    if not counts.numel():
        return Correlation(torch.ones_like(variance), torch.zeros_like(variance))
    apart, observed = distances / counts.clamp(min=1e-30), 1 - halves / counts.clamp(min=1e-30) / variance[:, None]
    weights = counts / (1 - observed).clamp(0.05, 1).square()
    lengths = (distances.sum(1) / counts.sum(1)).nan_to_num(1).clamp(min=1e-30)[:, None] * _LENGTHS / 2
    shapes = (-apart[:, None] / lengths[..., None]).exp()
    information = (weights[:, None] * shapes.square()).sum(-1).clamp(min=1e-30)
    shares = ((weights * observed)[:, None] * shapes).sum(-1).div(information).clamp(0, 1)
    best = (
        (weights[:, None] * (observed[:, None] - shares[..., None] * shapes).square()).sum(-1).argmin(1, keepdim=True)
    )
    length, share, information = (one.gather(1, best)[:, 0] for one in (lengths, shares, information))
    strongest = (share[:, None] * (-apart / length[:, None]).exp() * (counts > 0)).amax(1)
    is_real = (strongest > _LEAST_CORRELATION) & (share * (information / _EARLIER).sqrt() > _DEVIATIONS_TO_BELIEVE)
    return Correlation(length, torch.where(is_real, share, 0))
