"""Local increments by the DEnKF (Sakov and Oke 2008): the anomalies take half the gain, so no square root is needed."""

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks
from latentda.filters.solvers.transform import scaled_innovations

__all__ = ["denkf_increments", "kalman_moments", "own_observations"]

_VALUES_PER_CHUNK = 2**21


def own_observations(taper: NDArray) -> tuple[NDArray, NDArray]:
    """The observations of each node, and their tapers: from (node, p) to (node, most), padded with tapers of 0."""
    most = int(np.count_nonzero(taper, axis=1).max())
    nearby = (taper == 0).argsort(1, kind="stable")[:, :most]
    return nearby, np.take_along_axis(taper, nearby, 1)


def _solve(matrices: NDArray, vectors: NDArray) -> NDArray:
    """(I + matrices)⁻¹ vectors."""
    diagonal = np.arange(matrices.shape[-1])
    matrices[:, diagonal, diagonal] += 1
    return np.linalg.solve(matrices, vectors)


def _among_observations(scaled: NDArray, mean: NDArray, taper: NDArray, vectors: NDArray) -> NDArray:
    """With C = Sᵀ S on each node's own observations: u = √ρ (I + √ρ C √ρ)⁻¹ √ρ Sᵀ a, and then uᵀ (d − Sᵀ / 2)."""
    nearby, weights = own_observations(taper)
    roots = np.sqrt(weights)[:, None]
    products = scaled.T @ scaled
    local = products.take(nearby[:, :, None] * len(products) + nearby[:, None])
    local *= roots.mT
    local *= roots
    seen = np.take_along_axis(vectors @ scaled, nearby[:, None], 2)
    gains = np.zeros((*vectors.shape[:2], len(mean)))
    np.put_along_axis(gains, nearby[:, None], _solve(local, (seen * roots).mT).mT * roots, 2)
    return gains @ (mean[:, None] - scaled.T / 2)


def _among_members(scaled: NDArray, mean: NDArray, taper: NDArray, vectors: NDArray) -> NDArray:
    """With G = S ρ Sᵀ: u = (I + G)⁻¹ a, and then uᵀ S ρ d − (a − u) / 2. All nodes' G are one product."""
    members = len(scaled)
    grams = np.zeros((len(taper), members * members))
    for rows in chunks(scaled.shape[1], _VALUES_PER_CHUNK // members**2):
        own = np.ascontiguousarray(scaled.T[rows])
        grams += taper[:, rows] @ (own[:, :, None] * own[:, None]).reshape(len(own), -1)
    solved = _solve(grams.reshape(-1, members, members), vectors.mT).mT
    return solved @ ((taper * mean) @ scaled.T)[..., None] - (vectors - solved) / 2


def denkf_increments(innovations: NDArray, taper: NDArray, anomalies: NDArray) -> NDArray:
    """From (member, p), the tapers (node, p) and the anomalies (node, vector, member), whose shape it has."""
    scaled, mean = scaled_innovations(innovations)
    if np.count_nonzero(taper, axis=1).max() < len(innovations):
        return _among_observations(scaled, mean[:, 0], taper, anomalies)
    return _among_members(scaled, mean[:, 0], taper, anomalies)


def kalman_moments(anomalies: NDArray, increments: NDArray) -> NDArray:
    """The change of the mean and the Kalman variance (2, *), from anomalies and their DEnKF increments (*, member).

    With the whole gain the anomalies a would become a + 2δ, and the variance is the covariance of that with a.
    """
    variance = np.vecdot(anomalies, anomalies + 2 * increments) / (anomalies.shape[-1] - 1)
    return np.stack([increments.mean(-1), variance])
