"""Each node's S ρ Sᵀ, and the functions of I + S ρ Sᵀ that take only matrix products or a Cholesky factor."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from latentda.arrays import chunks

__all__ = ["inverse_roots", "inverses", "own_observations", "precisions", "solutions"]

# So many of the nodes' own observations stay in the processor's cache.
_VALUES_PER_PRODUCT = 2**16
# Below this size, a call of LAPACK for each matrix costs more than it saves.
_SMALLEST_FACTORED = 16
_ACCURACY = 1e-14


def own_observations(taper: NDArray) -> tuple[NDArray, NDArray]:
    """The observations of each node, and their tapers: from (node, p) to (node, most), padded with tapers of 0."""
    most = int(np.count_nonzero(taper, axis=1).max())
    nearby = (taper == 0).argsort(1, kind="stable")[:, :most]
    return nearby, np.take_along_axis(taper, nearby, 1)


def precisions(scaled: NDArray, taper: NDArray) -> NDArray:
    """A = I + S ρ Sᵀ, shape (node, member, member), from S (member, p) and the tapers (node, p)."""
    members = len(scaled)
    by_observation = np.ascontiguousarray(scaled.T)
    matrices = np.empty((len(taper), members, members))
    is_used = taper > 0
    for nodes in chunks(len(taper), _VALUES_PER_PRODUCT // scaled.size):
        used = np.flatnonzero(is_used[nodes].any(0))
        roots = np.sqrt(taper[nodes].take(used, 1))
        local = by_observation.take(used[None].repeat(len(roots), 0), 0)
        local *= roots[..., None]
        np.matmul(local.mT, local, out=matrices[nodes])
    matrices.reshape(len(taper), -1)[:, :: members + 1] += 1
    return matrices


def inverses(matrices: NDArray) -> NDArray:
    """A⁻¹ of positive definite matrices (node, size, size), which it overwrites."""
    size = matrices.shape[-1]
    if size < _SMALLEST_FACTORED:
        return np.linalg.inv(matrices)
    for matrix in matrices:  # Its transpose is in LAPACK's order, so the work is done in place.
        factor, _ = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        lapack.dpotri(factor, lower=True, overwrite_c=True)
    symmetric = matrices + matrices.mT
    symmetric.reshape(len(matrices), -1)[:, :: size + 1] /= 2
    return symmetric


def solutions(matrices: NDArray, vectors: NDArray) -> NDArray:
    """A⁻¹ a of vectors (node, vector, size), for positive definite matrices (node, size, size), which it overwrites."""
    if matrices.shape[-1] < _SMALLEST_FACTORED:
        return np.linalg.solve(matrices, vectors.mT).mT
    solved = vectors.copy()
    for matrix, own in zip(matrices, solved, strict=True):
        lapack.dposv(matrix.T, own.T, lower=True, overwrite_a=True, overwrite_b=True)
    return solved


def inverse_roots(matrices: NDArray) -> NDArray:
    """A^(−1/2) of symmetric matrices (node, size, size) whose eigenvalues are at least 1.

    This is the coupled Newton-Schulz iteration, Y ← Y T and Z ← T Z with T = α (3 I − α² Z Y) / 2. The eigenvalues of
    Z Y lie from `least`² to 1, and α makes the two ends meet (Chen and Chow 2014).
    """
    size = matrices.shape[-1]
    largest = float(np.abs(matrices).sum(2).max())
    least = largest**-0.5
    root = matrices / largest
    inverse_root = np.broadcast_to(np.eye(size), matrices.shape)
    step = root.copy()
    while True:
        factor = math.sqrt(3 / (1 + least + least**2))
        least = factor * least * (3 - (factor * least) ** 2) / 2
        step *= -(factor**3) / 2
        step.reshape(len(step), -1)[:, :: size + 1] += 1.5 * factor
        inverse_root = step @ inverse_root
        if 1 - least < _ACCURACY:
            return inverse_root / math.sqrt(largest)
        root = root @ step
        np.matmul(inverse_root, root, out=step)
