"""Apply to each site's entries the transform that is interpolated there from the nodes around it."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import chunks, padded_rows
from latentda.threads import in_threads

__all__ = ["with_increments"]

# So many sites' matrices and values stay in the processor's cache.
_VALUES_PER_BLOCK = 2**18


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
    ensemble = np.ascontiguousarray(ensemble)
    analysis = np.empty_like(ensemble) if entries.nnz == size else ensemble.copy()
    flat = matrices.reshape(len(matrices), -1)

    def apply(sites: slice) -> None:
        slots, _ = padded_rows(entries.indptr, np.arange(*sites.indices(entries.shape[0])))
        own = entries.indices[slots]
        transforms = (weights[sites] @ flat).reshape(-1, replicates, members, members)
        values = ensemble.take(own, 2)
        # Unlike the mean, the first member leaves exactly 0 where all agree.
        spread = values - values[:, :1]
        increments = np.empty_like(spread)
        np.matmul(transforms.transpose(1, 0, 3, 2), spread.transpose(0, 2, 1, 3), out=increments.transpose(0, 2, 1, 3))
        values += increments
        own = own.ravel().astype(np.intp)
        for row, updated in zip(analysis.reshape(-1, size), values.reshape(-1, len(own)), strict=True):
            row[own] = updated  # Several times as fast as all rows at once.

    per_site = replicates * members * (members + entries.nnz // max(1, entries.shape[0]))
    list(in_threads(apply, chunks(entries.shape[0], _VALUES_PER_BLOCK // per_site)))
    return analysis
