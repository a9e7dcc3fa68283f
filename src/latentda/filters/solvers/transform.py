"""The ensemble transform, in a factored form of rank min(M, p). Members are rows here."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from latentda.filters.solvers.scaled_solve import scaled_solve
from latentda.randomness import Streams

__all__ = [
    "MILD_TRACE",
    "Transform",
    "anomalies",
    "eigh",
    "exact_transform",
    "rotate",
    "sampled_transform",
    "whitening",
]

# Up to this trace of S Sᵀ, forming that matrix costs at most 10⁻¹⁰ of the ensemble's spread.
MILD_TRACE = 1e6
_NEGLIGIBLE = 1e-15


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
        return ensemble + self.increment(anomalies(ensemble))

    def increment(self, spread: Tensor) -> Tensor:
        """Zᵃ − Zᶠ, from the anomalies (*, member, variable)."""
        return self.weights.mT @ spread + self.basis @ (self.shrink * (self.basis.mT @ spread))


def anomalies(ensemble: Tensor) -> Tensor:
    """Remove the mean over members from (*, member, variable)."""
    return ensemble - ensemble.mean(-2, keepdim=True)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors of a batch. A non-finite matrix gives NaN, where torch would fail them all."""
    broken = ~matrices.sum((-2, -1), keepdim=True).isfinite()
    values, vectors = torch.linalg.eigh(matrices.masked_fill(broken, 0) if broken.any() else matrices)
    return values.masked_fill(broken[..., 0], torch.nan), vectors


def whitening(samples: Tensor, signal: Tensor) -> Tensor:
    """W (*, p, p) with W Wᵀ the inverse of the covariance of samples (*, K, p), whatever the unit of each.

    W is triangular in the order of rising spread of `signal` (*, member, p) over that of the samples, so a
    nearly exact observation is never mixed into the others. One that the others determine gets a zero column.
    """
    spread = anomalies(samples) / (samples.shape[-2] - 1) ** 0.5
    deviations = spread.norm(dim=-2, keepdim=True)
    order = (signal.std(-2, keepdim=True) / deviations).argsort(dim=-1, stable=True)
    triangle = torch.linalg.qr(spread.take_along_dim(order, -1), mode="r").R
    lengths = triangle.diagonal(dim1=-2, dim2=-1).abs()[..., None, :]
    dependent = lengths <= _NEGLIGIBLE * deviations.take_along_dim(order, -1)
    identity = torch.eye(samples.shape[-1], dtype=samples.dtype, device=samples.device)
    inverse = torch.linalg.solve_triangular(torch.where(dependent, identity, triangle), identity, upper=True)
    return inverse.masked_fill(dependent, 0).take_along_dim(order.argsort(dim=-1).mT, -2)


def _split(innovations: Tensor) -> tuple[Tensor, Tensor]:
    """S = −D̃ / √(M − 1), shape (*, member, p), and d / √(M − 1), shape (*, p, 1)."""
    mean, root = innovations.mean(-2, keepdim=True), (innovations.shape[-2] - 1) ** 0.5
    return (mean - innovations) / root, mean.mT / root


def _mild_transform(scaled: Tensor, mean: Tensor, half_gain: bool) -> Transform:
    """From the eigenvalues λ of the smaller of S Sᵀ and Sᵀ S."""
    members, size = scaled.shape[-2:]
    if size >= members:
        values, basis = eigh(scaled @ scaled.mT)
        growth = 1 + values.clamp(min=0)[..., None]
        shrink = (1 / growth - 1) / 2 if half_gain else growth.rsqrt() - 1
        return Transform(basis @ (basis.mT @ (scaled @ mean) / growth), basis, shrink)
    values, vectors = eigh(scaled.mT @ scaled)
    growth, basis = 1 + values.clamp(min=0)[..., None], scaled @ vectors
    # The columns of this basis have length √λ, and ((1 + λ)^(−1/2) − 1) / λ is finite at λ = 0.
    return Transform(
        basis @ (vectors.mT @ mean / growth), basis, -1 / (growth + (growth if half_gain else growth.sqrt()))
    )


def exact_transform(innovations: Tensor, half_gain: bool = False) -> Transform:
    """The ETKF for C = Y Yᵀ / (M − 1) + R, from R^(−1/2) (y − H(x_m)) of shape (*, member, p).

    With S = −D̃ / √(M − 1): w = (I + S Sᵀ)⁻¹ S d / √(M − 1) and T = (I + S Sᵀ)^(−1/2). With `half_gain` it is the DEnKF,
    T = (I + (I + S Sᵀ)⁻¹) / 2.
    """
    scaled, mean = _split(innovations)
    transform, trace = _mild_transform(scaled, mean, half_gain), scaled.square().sum((-2, -1))
    wide_ranging = (trace > MILD_TRACE) & trace.isfinite()
    if wide_ranging.any():
        weights, basis, roots = scaled_solve(scaled[wide_ranging], mean[wide_ranging])
        spare = transform.basis.shape[-1] - basis.shape[-1]
        transform.weights[wide_ranging] = weights
        transform.basis[wide_ranging] = functional.pad(basis, (0, spare))
        transform.shrink[wide_ranging] = functional.pad(
            (roots.square() - 1) / 2 if half_gain else roots - 1, (0, 0, 0, spare)
        )
    return transform


def sampled_transform(innovations: Tensor, perturbed: Tensor) -> Transform:
    """The paper's form: C is the covariance of D_K (*, K, p), and D_M is (*, member, p).

    w = Yᵀ C⁻¹ d / (M − 1) and T = (I − Yᵀ C⁻¹ Y / (M − 1))^½, with negative eigenvalues clipped at 0.
    """
    scaled, mean = _split(innovations @ whitening(perturbed, innovations))
    values, vectors = eigh(scaled.mT @ scaled)
    shrink = torch.where(values < 1, -1 / (1 + (1 - values).clamp(min=0).sqrt()), -1 / values)
    return Transform(scaled @ mean, scaled @ vectors, shrink[..., None])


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
