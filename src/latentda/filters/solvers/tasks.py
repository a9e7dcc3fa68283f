"""What is wanted of the transforms at some nodes. Tasks that are done together share each node's solve."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import padded_rows
from latentda.filters.solvers.denkf import kalman_moments

__all__ = ["Increments", "Matrices", "MeanWeights", "Moments", "Task"]


class Task(ABC):
    """It brings vectors to its nodes, and adds what becomes of them to its result.

    Attributes:
        nodes: Positions (node, dimension), of which it needs those that are `wanted`.
        is_whole: Whether its vectors span the members.
    """

    nodes: NDArray
    wanted: NDArray
    result: NDArray
    is_whole = False

    @abstractmethod
    def vectors(self, own: NDArray) -> NDArray:
        """Anomalies (node, vector, replicate, member) at some of its nodes."""

    @abstractmethod
    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> tuple[NDArray, NDArray]:
        """Distinct indices along the first axis of the result, and what to add there."""


class Matrices(Task):
    """Each node's W, with Xᵃ = Xᶠ + Wᵀ X̃ᶠ. The result has shape (node, member, replicate, member)."""

    is_whole = True

    def __init__(self, nodes: NDArray, wanted: NDArray, replicates: int, members: int) -> None:
        self.nodes = nodes
        self.wanted = wanted
        self._basis = np.tile((np.eye(members) - 1 / members)[:, None], (replicates, 1))
        self.result = np.zeros((len(nodes), *self._kept(self._basis).shape))

    def _kept(self, matrices: NDArray) -> NDArray:
        return matrices

    def vectors(self, own: NDArray) -> NDArray:
        return np.broadcast_to(self._basis, (len(own), *self._basis.shape))

    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> tuple[NDArray, NDArray]:
        return own, self._kept(increments)


class MeanWeights(Matrices):
    """Only w, by which the mean moves wᵀ X̃ᶠ. The result has shape (node, member, replicate)."""

    def _kept(self, matrices: NDArray) -> NDArray:
        return matrices.mean(-1)


class _OfEntries(Task):
    """Each node takes the anomalies (entry, replicate, member) in which it has a weight (node, entry)."""

    def __init__(self, nodes: NDArray, weights: sparse.csr_array, spread: NDArray) -> None:
        self.nodes = nodes
        self.wanted = weights @ spread.any((1, 2)) > 0
        self._weights = weights
        self._spread = spread

    def vectors(self, own: NDArray) -> NDArray:
        pairs, _ = padded_rows(self._weights.indptr, own)
        return self._spread.take(self._weights.indices[pairs], 0)


class Increments(_OfEntries):
    """Those of an ensemble (replicate, member, entry), interpolated. The result is (entry, replicate, member)."""

    def __init__(self, nodes: NDArray, weights: sparse.csr_array, ensemble: NDArray) -> None:
        spread = ensemble.transpose(2, 0, 1).copy()
        spread -= spread[..., :1].copy()  # So that it is exactly 0 where the members agree.
        spread -= spread.mean(-1, keepdims=True)
        super().__init__(nodes, weights, spread)
        self.result = np.zeros_like(spread)

    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> tuple[NDArray, NDArray]:
        pairs, filled = padded_rows(self._weights.indptr, own)
        touched, row = np.unique(self._weights.indices[pairs[filled]], return_inverse=True)
        places = row, np.flatnonzero(filled)
        blend = sparse.csr_array((self._weights.data[pairs[filled]], places), (len(touched), filled.size))
        return touched, (blend @ increments.reshape(filled.size, -1)).reshape(-1, *self.result.shape[1:])


class Moments(_OfEntries):
    """What each node's Kalman analysis adds to the mean and to the variance of each of its entries.

    The result has shape (pair, 2, replicate), with the pairs in the order of the weights.
    """

    def __init__(self, nodes: NDArray, weights: sparse.csr_array, spread: NDArray) -> None:
        super().__init__(nodes, weights, np.ascontiguousarray(spread.transpose(2, 0, 1)))
        self.result = np.zeros((weights.nnz, 2, len(spread)))

    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> tuple[NDArray, NDArray]:
        pairs, filled = padded_rows(self._weights.indptr, own)
        return pairs[filled], kalman_moments(vectors, increments, half_gain)[:, filled].swapaxes(0, 1)
