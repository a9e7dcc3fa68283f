"""The ensemble transform, in a factored form of rank min(M, p). Members are rows here."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from latentda.randomness import Streams

__all__ = ["Transform", "anomalies", "eigh", "exact_transform", "inverse_root", "rotate", "sampled_transform"]

_NEGLIGIBLE = 1e-14


class Transform(NamedTuple):
    """Zᵃ = Zᶠ + (1 wᵀ + T − I) Z̃ᶠ, with T = I + U diag(shrink) Uᵀ.

    Attributes:
        weights: w, shape (*, member, 1).
        basis: U, shape (*, member, rank).
        shrink: Shape (*, rank, 1).
    """

    weights: Tensor
    basis: Tensor
    shrink: Tensor

    def apply(self, ensemble: Tensor) -> Tensor:
        """Update an ensemble (*, member, variable)."""
        spread = anomalies(ensemble)
        return ensemble + self.weights.mT @ spread + self.basis @ (self.shrink * (self.basis.mT @ spread))


def anomalies(ensemble: Tensor) -> Tensor:
    """Remove the mean over members from (*, member, variable)."""
    return ensemble - ensemble.mean(-2, keepdim=True)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors of a batch. A non-finite matrix gives NaN, where torch would fail them all."""
    broken = ~matrices.sum((-2, -1), keepdim=True).isfinite()
    values, vectors = torch.linalg.eigh(matrices.masked_fill(broken, 0) if broken.any() else matrices)
    return values.masked_fill(broken[..., 0], torch.nan), vectors


def _safe_rsqrt(values: Tensor) -> Tensor:
    """λ^(−1/2), and 0 for eigenvalues that are rounding error."""
    return values.rsqrt().masked_fill(values <= _NEGLIGIBLE * values[..., -1:].clamp(min=0), 0)


def inverse_root(samples: Tensor) -> Tensor:
    """W (*, p, p) with W Wᵀ the pseudo-inverse of the covariance of samples (*, K, p)."""
    spread = anomalies(samples)
    values, vectors = eigh(spread.mT @ spread / (samples.shape[-2] - 1))
    return vectors * _safe_rsqrt(values)[..., None, :]


def _transform(innovations: Tensor, response: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Transform:
    """With S = −D̃ / √(M − 1) and S Sᵀ = U Λ Uᵀ: w = g(S Sᵀ) S d / √(M − 1) and T = t(S Sᵀ)."""
    members, size = innovations.shape[-2:]
    mean = innovations.mean(-2, keepdim=True)
    scaled = (mean - innovations) / (members - 1) ** 0.5
    if size < members:
        values, vectors = eigh(scaled.mT @ scaled)
        basis = scaled @ (vectors * _safe_rsqrt(values)[..., None, :])
    else:
        values, basis = eigh(scaled @ scaled.mT)
    gain, root = response(values.clamp(min=0)[..., None])
    weights = basis @ (gain * (basis.mT @ (scaled @ mean.mT))) / (members - 1) ** 0.5
    return Transform(weights, basis, root - 1)


def exact_transform(innovations: Tensor) -> Transform:
    """The ETKF for C = Y Yᵀ / (M − 1) + R, from R^(−1/2) (y − H(x_m)) of shape (*, member, p)."""
    return _transform(innovations, lambda values: (1 / (1 + values), (1 + values).rsqrt()))


def sampled_transform(innovations: Tensor, perturbed: Tensor) -> Transform:
    """The paper's form: C is the covariance of D_K (*, K, p), and D_M is (*, member, p).

    w = Yᵀ C⁻¹ d / (M − 1) and T = (I − Yᵀ C⁻¹ Y / (M − 1))^½, with negative eigenvalues clipped at 0.
    """
    whitened = innovations @ inverse_root(perturbed)
    return _transform(whitened, lambda values: (torch.ones_like(values), (1 - values).clamp(min=0).sqrt()))


def rotate(ensemble: Tensor, streams: Streams) -> Tensor:
    """Mix the members (replicate, member, variable) at random, keeping their mean and covariance.

    The anomalies are Q B for an orthonormal frame Q normal to 1. Drawing Q anew, uniformly, is the
    mean-preserving rotation of Sakov and Oke (2008) without its M × M matrix.
    """
    members, size = ensemble.shape[-2:]
    spread = anomalies(ensemble)
    # A Householder reflection sends 1 to the last axis, and leaves M − 1 free rows.
    factor = spread[:, :-1] - spread[:, -1:] / (1 + members**0.5)
    if size < members - 1:
        factor = torch.linalg.qr(factor, mode="r").R
    frame, triangle = torch.linalg.qr(anomalies(streams.normal(members, factor.shape[-2])))
    return ensemble - spread + (frame * triangle.diagonal(dim1=-2, dim2=-1).sign()[:, None]) @ factor
