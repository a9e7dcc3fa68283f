"""The ensemble transform for observations whose weights differ by many orders of magnitude.

The usual route forms S Sᵀ, whose rounding error is 10⁻¹⁶ of its largest entry. One observation that is 10⁸ times
more precise than the others, or one member 10⁸ deviations away, then erases all else. Here no sum ever mixes scales.
"""

import torch
from torch import Tensor

__all__ = ["scaled_solve"]

# What remains of an observation after projection is rounding error below this share of its length.
_ROUNDING = 2e-15


def _basis_by_scale(scaled: Tensor) -> tuple[Tensor, Tensor]:
    """Factor S (case, member, p) as Q L by Gram-Schmidt, always taking the longest remaining observation next.

    Q is (case, member, rank), orthonormal and normal to 1, but for zero columns once nothing remains.
    L is (case, rank, p). Its rows shrink from first to last, and an observation that earlier ones span
    has exact zeros in the later rows.
    """
    cases, members, size = scaled.shape
    remainder = scaled - scaled.mean(1, keepdim=True)
    negligible = _ROUNDING * members**0.5 * remainder.norm(dim=1, keepdim=True)
    basis = scaled.new_zeros(cases, members, min(members - 1, size))
    rows = []
    for index in range(basis.shape[-1]):
        lengths = remainder.norm(dim=1, keepdim=True)
        remainder = remainder.masked_fill(lengths <= negligible, 0)
        longest = lengths.masked_fill(lengths <= negligible, 0).argmax(2, keepdim=True)
        direction = remainder.gather(2, longest.expand(-1, members, -1))
        direction = direction - direction.mean(1, keepdim=True)
        direction = direction - basis @ (basis.mT @ direction)
        length = direction.norm(dim=1, keepdim=True)
        direction = torch.where(length > 0, direction / length, 0)
        basis[:, :, index] = direction[..., 0]
        rows.append(direction.mT @ remainder)
        remainder = remainder - direction @ rows[-1]
    return basis, torch.cat(rows, 1)


def scaled_solve(scaled: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(I + S Sᵀ)⁻¹ S d, and U and t with (I + S Sᵀ)^(−1/2) = I + U diag(t − 1) Uᵀ.

    With S = Q L, the Cholesky factor C of I + L Lᵀ is accurate row by row, whatever their scales. C⁻¹ has
    norm at most 1, so its singular values t are accurate too.

    Args:
        scaled: S, finite, shape (case, member, p).
        mean: d, shape (case, p, 1).

    Returns:
        Shapes (case, member, 1), (case, member, rank) and (case, rank, 1).
    """
    basis, loadings = _basis_by_scale(scaled)
    identity = torch.eye(basis.shape[-1], dtype=scaled.dtype, device=scaled.device)
    factor = torch.linalg.cholesky_ex(identity + loadings @ loadings.mT).L
    solution = basis @ torch.cholesky_solve(loadings @ mean, factor)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    _, roots, axes = torch.linalg.svd(inverse.nan_to_num(0, 0, 0))
    return solution, basis @ axes.mT, roots[..., None]
