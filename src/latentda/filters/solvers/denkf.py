"""Local increments by the DEnKF (Sakov and Oke 2008): the anomalies take half the gain, so no square root is needed."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

__all__ = ["denkf_increments"]

_VALUES_PER_CHUNK = 2**21


def _solve(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(I + matrices)⁻¹ vectors. A matrix that rounding has made indefinite gives NaN."""
    matrices.diagonal(dim1=-2, dim2=-1).add_(1)
    roots, failed = torch.linalg.cholesky_ex(matrices, upper=True)
    half = torch.linalg.solve_triangular(roots.mT, vectors, upper=False)
    return torch.linalg.solve_triangular(roots, half, upper=True).masked_fill(failed[:, None, None] > 0, torch.nan)


def _among_observations(scaled: Tensor, mean: Tensor, taper: Tensor, vectors: Tensor, most: int) -> Tensor:
    """With C = Sᵀ S on each node's own observations: u = √ρ (I + √ρ C √ρ)⁻¹ √ρ Sᵀ a, and then uᵀ (d − Sᵀ / 2)."""
    weights, nearby = taper.topk(most, sorted=False)
    roots, products = weights.sqrt(), scaled.T @ scaled
    local = (
        products.flatten()[nearby[:, :, None] * len(products) + nearby[:, None]]
        .mul_(roots[:, :, None])
        .mul_(roots[:, None])
    )
    seen, picks = vectors @ scaled, nearby[:, None].expand(-1, vectors.shape[1], -1)
    gains = _solve(local, (seen.gather(2, picks) * roots[:, None]).mT).mT * roots[:, None]
    return seen.zero_().scatter_(2, picks, gains) @ (mean[:, None] - scaled.T / 2)


def _among_members(scaled: Tensor, mean: Tensor, taper: Tensor, vectors: Tensor) -> Tensor:
    """With G = S ρ Sᵀ: u = (I + G)⁻¹ a, and then uᵀ S ρ d − (a − u) / 2. All nodes' G are one product."""
    members = len(scaled)
    grams = scaled.new_zeros(len(taper), members * members)
    for rows in torch.arange(scaled.shape[1]).split(max(1, _VALUES_PER_CHUNK // members**2)):
        own = scaled.T[rows]
        grams.addmm_(taper[:, rows], (own[:, :, None] * own[:, None]).flatten(1))
    solved = _solve(grams.view(-1, members, members), vectors.mT).mT
    return solved @ ((taper * mean) @ scaled.T)[..., None] - (vectors - solved) / 2


def denkf_increments(innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
    """From (replicate, member, p), (node, p) and anomalies (node, vector, replicate, member), whose shape it has."""
    members, most = innovations.shape[1], int(np.count_nonzero(taper, axis=1).max())
    increments, tapers, root = np.empty_like(spread), torch.from_numpy(taper), (members - 1) ** 0.5
    for index, own in enumerate(torch.from_numpy(innovations)):
        mean, vectors = own.mean(0), torch.from_numpy(spread[:, :, index])
        scaled = (mean - own) / root
        if most < members:
            increments[:, :, index] = _among_observations(scaled, mean / root, tapers, vectors, most)
        else:
            increments[:, :, index] = _among_members(scaled, mean / root, tapers, vectors)
    return increments
