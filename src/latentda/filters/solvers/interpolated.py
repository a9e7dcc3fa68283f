"""Apply to each site's entries the transform that is interpolated there from the nodes around it."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import chunks, padded_rows
from latentda.threads import in_threads

__all__ = ["with_increments"]

# So many sites' matrices and values stay in the processor's cache.
_VALUES_PER_BLOCK = 2**18


def _as_run(indices: NDArray) -> NDArray | slice:
    """A slice is several times as fast, and a layer's entries are mostly neighbours."""
    is_run = indices[-1] - indices[0] == len(indices) - 1 and (indices[1:] > indices[:-1]).all()
    return slice(indices[0], indices[-1] + 1) if is_run else indices


def with_increments(
    ensemble: NDArray, matrices: NDArray, weights: sparse.csr_array, entries: sparse.csr_array
) -> NDArray:
    """x + x̃ Σ weight · W, for an ensemble (replicate, member, entry).

    Args:
        matrices: W of each node, which takes a constant to 0; shape (node, replicate, member, member).
        weights: Of the nodes in the sites, shape (site, node).
        entries: Ones that give the entries of each site, shape (site, entry).
    """
    replicates, members, size = ensemble.shape
    rows = ensemble.reshape(-1, size)
    analysis = np.empty(rows.shape) if entries.nnz == size else rows.copy()
    flat = matrices.reshape(len(matrices), -1)

    def apply(sites: slice) -> None:
        slots, _ = padded_rows(entries.indptr, np.arange(*sites.indices(entries.shape[0])))
        count = len(slots)
        layers = [_as_run(indices) for indices in entries.indices[slots.T]]
        transforms = (weights[sites] @ flat).reshape(count, replicates, members, members)
        values = np.stack([rows[:, layer] for layer in layers], 1)
        spread = values.reshape(-1, count).T.copy().reshape(count, replicates, members, -1)
        spread -= spread[:, :, :1].copy()  # Unlike the mean, the first member leaves exactly 0 where all agree.
        increments = transforms.mT @ spread
        values += increments.reshape(count, -1).T.reshape(values.shape)
        for index, layer in enumerate(layers):
            analysis[:, layer] = values[:, index]

    per_site = replicates * members * (members + entries.nnz // max(1, entries.shape[0]))
    list(in_threads(apply, chunks(entries.shape[0], _VALUES_PER_BLOCK // per_site)))
    return analysis.reshape(ensemble.shape)
