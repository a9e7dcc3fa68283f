"""What is wanted of the transforms at some nodes. Tasks that are done together share each node's solve."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import chunks, padded_rows
from latentda.filters.solvers.denkf import kalman_moments

__all__ = ["Increments", "Matrices", "MeanWeights", "Moments", "Share", "Task", "VectorTask"]

# Distinct indices along the first axis of a task's result, and what to add there.
Share = tuple[NDArray, NDArray]
# A transposition of so many values stays in the processor's cache.
_VALUES_PER_BLOCK = 2**15


class Task(ABC):
    """It adds to its result what the transforms give at its nodes (node, dimension), where they are `wanted`."""

    def __init__(self, nodes: NDArray, wanted: NDArray, result: NDArray) -> None:
        self.nodes = nodes
        self.wanted = wanted
        self.result = result

    @abstractmethod
    def share_of_matrices(self, own: NDArray, matrices: NDArray, half_gain: bool) -> Share:
        """From W (replicate, node, member, member) at some of its nodes."""


class Matrices(Task):
    """Each node's W, with Xᵃ = Xᶠ + Wᵀ X̃ᶠ. The result has shape (node, replicate, member, member)."""

    def share_of_matrices(self, own: NDArray, matrices: NDArray, half_gain: bool) -> Share:
        return own, matrices.swapaxes(0, 1)


class MeanWeights(Task):
    """Each node's w, by which the mean moves wᵀ X̃ᶠ. The result has shape (node, replicate, member)."""

    def share_of_matrices(self, own: NDArray, matrices: NDArray, half_gain: bool) -> Share:
        return own, matrices.mean(-1).swapaxes(0, 1)


class VectorTask(Task):
    """Each node takes the anomalies (entry, replicate, member) in which it has a weight (node, entry).

    It needs only their increments, which cost less than whole matrices.
    """

    def __init__(self, nodes: NDArray, weights: sparse.csr_array, spread: NDArray, result: NDArray) -> None:
        super().__init__(nodes, weights @ spread.any((1, 2)) > 0, result)
        self._weights = weights
        self._spread = spread

    def vectors(self, own: NDArray) -> NDArray:
        """The anomalies (node, vector, replicate, member) at some of its nodes."""
        pairs, _ = padded_rows(self._weights.indptr, own)
        return self._spread.take(self._weights.indices[pairs], 0)

    @abstractmethod
    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> Share:
        """From those vectors, and increments of the same shape."""

    def share_of_matrices(self, own: NDArray, matrices: NDArray, half_gain: bool) -> Share:
        vectors = self.vectors(own)
        increments = vectors.transpose(2, 0, 1, 3) @ matrices
        return self.share(own, vectors, increments.transpose(1, 2, 0, 3), half_gain)


class Increments(VectorTask):
    """Those of an ensemble (replicate, member, entry), interpolated. The result is (entry, replicate, member)."""

    def __init__(self, nodes: NDArray, weights: sparse.csr_array, ensemble: NDArray) -> None:
        replicates, members, size = ensemble.shape
        self._blocks = chunks(size, max(64, _VALUES_PER_BLOCK // (replicates * members)))
        spread = np.empty((size, replicates, members))
        for block in self._blocks:
            own = ensemble[..., block] - ensemble[:, :1, block]  # So that it is exactly 0 where the members agree.
            own -= own.mean(1, keepdims=True)
            spread[block] = own.transpose(2, 0, 1)
        super().__init__(nodes, weights, spread, np.zeros(spread.shape))

    def added_to(self, ensemble: NDArray) -> NDArray:
        """The ensemble after the solves. It takes the anomalies' memory, so this ends the task."""
        analysis = self._spread.reshape(ensemble.shape)
        for block in self._blocks:
            np.add(ensemble[..., block], self.result[block].transpose(1, 2, 0), out=analysis[..., block])
        return analysis

    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> Share:
        pairs, filled = padded_rows(self._weights.indptr, own)
        touched, row = np.unique(self._weights.indices[pairs[filled]], return_inverse=True)
        places = row, np.flatnonzero(filled)
        blend = sparse.csr_array((self._weights.data[pairs[filled]], places), (len(touched), filled.size))
        return touched, (blend @ increments.reshape(filled.size, -1)).reshape(-1, *self.result.shape[1:])


class Moments(VectorTask):
    """What each node's Kalman analysis adds to the mean and to the variance of each of its entries.

    The result has shape (pair, 2, replicate), with the pairs in the order of the weights.
    """

    def __init__(self, nodes: NDArray, weights: sparse.csr_array, spread: NDArray) -> None:
        by_entry = np.ascontiguousarray(spread.transpose(2, 0, 1))
        super().__init__(nodes, weights, by_entry, np.zeros((weights.nnz, 2, len(spread))))

    def share(self, own: NDArray, vectors: NDArray, increments: NDArray, half_gain: bool) -> Share:
        pairs, filled = padded_rows(self._weights.indptr, own)
        return pairs[filled], kalman_moments(vectors, increments, half_gain)[:, filled].swapaxes(0, 1)
