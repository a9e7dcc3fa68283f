"""Local increments by the DEnKF (Sakov and Oke 2008): the anomalies take half the gain, so no square root is needed."""

import numpy as np
from numpy.typing import NDArray

from latentda.filters.solvers.grams import inverses, own_observations, precisions, solutions
from latentda.filters.solvers.transform import scaled_innovations

__all__ = ["denkf_increments", "denkf_matrices", "kalman_moments"]


def _among_observations(scaled: NDArray, mean: NDArray, taper: NDArray, vectors: NDArray) -> NDArray:
    """With C = Sᵀ S on each node's own observations: u = √ρ (I + √ρ C √ρ)⁻¹ √ρ Sᵀ a, and then uᵀ (d − Sᵀ / 2)."""
    nearby, weights = own_observations(taper)
    roots = np.sqrt(weights)[:, None]
    products = scaled.T @ scaled
    local = products.take(nearby[:, :, None] * len(products) + nearby[:, None])
    local *= roots.mT
    local *= roots
    local += np.eye(nearby.shape[1])
    seen = np.take_along_axis(vectors @ scaled, nearby[:, None], 2)
    gains = np.zeros((*vectors.shape[:2], len(mean)))
    np.put_along_axis(gains, nearby[:, None], np.linalg.solve(local, (seen * roots).mT).mT * roots, 2)
    return gains @ (mean[:, None] - scaled.T / 2)


def denkf_matrices(innovations: NDArray, taper: NDArray) -> NDArray:
    """W = A⁻¹ S ρ d 1ᵀ + (A⁻¹ − I) / 2 with A = I + S ρ Sᵀ, from (member, p) and the tapers (node, p)."""
    scaled, mean = scaled_innovations(innovations)
    matrices = inverses(precisions(scaled, taper))
    weights = matrices @ (taper @ (scaled.T * mean))[..., None]
    matrices.reshape(len(taper), -1)[:, :: len(scaled) + 1] -= 1
    matrices *= 0.5
    matrices += weights
    return matrices


def _among_members(scaled: NDArray, mean: NDArray, taper: NDArray, vectors: NDArray) -> NDArray:
    """With u = A⁻¹ a, the increment is uᵀ S ρ d + (u − a) / 2. For few vectors that costs less than A⁻¹."""
    solved = solutions(precisions(scaled, taper), vectors)
    return solved @ (taper @ (scaled * mean).T)[..., None] + (solved - vectors) / 2


def denkf_increments(innovations: NDArray, taper: NDArray, anomalies: NDArray) -> NDArray:
    """From (member, p), the tapers (node, p) and the anomalies (node, vector, member), whose shape it has."""
    members = len(innovations)
    has_few_observations = np.count_nonzero(taper, axis=1).max() < members
    if not has_few_observations and 2 * anomalies.shape[1] > members:
        return anomalies @ denkf_matrices(innovations, taper)
    scaled, mean = scaled_innovations(innovations)
    solve = _among_observations if has_few_observations else _among_members
    return solve(scaled, mean[:, 0], taper, anomalies)


def kalman_moments(anomalies: NDArray, increments: NDArray, half_gain: bool) -> NDArray:
    """The changes of the mean and of the Kalman variance (2, *), from anomalies a and their increments δ (*, member).

    With the whole gain the anomalies would become a + 2δ, and the variance is the covariance of that with a.
    """
    members = anomalies.shape[-1]
    shift = increments.sum(-1) / members
    change = 2 * np.vecdot(anomalies, increments)
    if not half_gain:
        change += np.vecdot(increments, increments) - members * shift**2
    return np.stack([shift, change / (members - 1)])
