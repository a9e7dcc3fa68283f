"""The Gaussian observation that moves a Gaussian forecast as one with another error does (Masreliez 1975).

All is in stated deviations, with shape (replicate, p). For the innovation d and the ensemble's variance s², let g and
−G be the first two derivatives of −ln p(d) and ln p(d). The exact posterior's mean moves by s² g, and its variance is
s² − s⁴ G. An observation of precision τ = G / (1 − s² G) and innovation g / G does the same.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentda.observations.distributions.normal import ErrorDistribution, Gaussian, SkewNormal
from latentda.observations.error_models.mixture import Mixture

__all__ = ["Equivalent", "of_density", "of_huber", "of_mixture"]

# Where G is negative the posterior is wider than the forecast, which no Gaussian observation can bring about.
_LEAST_CURVATURE = 0.05
_VALUES_PER_PASS = 2**21
# Quadrature loses G in rounding if the forecast is narrower than this, and the equivalent has long since converged.
_LEAST_VARIANCE = 0.02**2
_BREAKS = torch.tensor([-8, -5, -3.5, -2.2, -1.2, -0.5, 0, 0.5, 1.2, 2.2, 3.5, 5, 8], dtype=torch.float64)
_POINTS, _POINT_WEIGHTS = map(torch.from_numpy, np.polynomial.legendre.leggauss(6))


class Equivalent(NamedTuple):
    """τ, and the innovation that goes with it."""

    precision: Tensor
    innovation: Tensor

    @classmethod
    def stated(cls, innovations: Tensor) -> "Equivalent":
        return cls(torch.ones_like(innovations), innovations)

    def where(self, chosen: Tensor, other: "Equivalent") -> "Equivalent":
        return Equivalent(*(torch.where(chosen, ours, theirs) for ours, theirs in zip(self, other, strict=True)))


def _from_slopes(
    slope: Tensor, curvature: Tensor, kept: Tensor, spread: Tensor, variance: Tensor | float
) -> Equivalent:
    """From g, G, the share 1 − s² G of the forecast's variance that is kept, s², and the error's variance."""
    least = _LEAST_CURVATURE / (variance + spread)
    is_flat = curvature < least
    curvature, kept = torch.where(is_flat, least, curvature), torch.where(is_flat, 1 - spread * least, kept)
    return Equivalent(curvature / kept, slope / curvature)


def _in_passes(count: int, each: int) -> list[Tensor]:
    return list(torch.arange(count).split(max(1, _VALUES_PER_PASS // each)))


def of_mixture(mixture: Mixture, innovations: Tensor, spread: Tensor) -> Equivalent:
    """With t = σ_k² + s², u = (d − μ_k) / t and the nodes' posterior weights: g = mean u, and G = mean 1/t − var u."""
    parts = []
    for rows in _in_passes(innovations.shape[1], mixture.means.numel()):
        own, own_spread = innovations[:, rows], spread[:, rows]
        shares = mixture.log_terms(own, own_spread).softmax(-1)
        total = mixture.variances[:, None] + own_spread[..., None]
        slopes = (own[..., None] - mixture.means[:, None]) / total
        slope = (shares * slopes).sum(-1)
        scatter = (shares * (slopes - slope[..., None]).square()).sum(-1)
        kept = (shares * mixture.variances[:, None] / total).sum(-1) + own_spread * scatter
        parts.append(_from_slopes(slope, (shares / total).sum(-1) - scatter, kept, own_spread, mixture.moments()[1]))
    return Equivalent(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))


def _of_skew_normal(error: SkewNormal, innovations: Tensor, spread: Tensor) -> Equivalent:
    """A skew normal plus a Gaussian is a skew normal, p(d) ∝ φ(x / √t) Φ(a x), with x = d − location."""
    own = (error.scale / error.root).square()
    total, centred = own + spread, innovations - error.location / error.root
    steepness = error.skewness * (own / total / (own + spread * (1 + error.skewness.square()))).sqrt()
    argument = steepness * centred
    ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(-argument / math.sqrt(2))
    extra = steepness.square() * (ratio * (ratio + argument)).clamp(0, 1)
    return _from_slopes(centred / total - steepness * ratio, 1 / total + extra, own / total - spread * extra, spread, 1)


def _by_quadrature(error: ErrorDistribution, innovations: Tensor, spread: Tensor) -> Equivalent:
    """The posterior of ε, on intervals that resolve the forecast, the error's core and tails, and their overlap."""
    spread, mean = spread.clamp(min=_LEAST_VARIANCE), (error.mean / error.root).expand_as(innovations)
    overlap = (innovations + spread * mean) / (1 + spread), (spread / (1 + spread)).sqrt()
    centres: list[tuple[Tensor, Tensor | float]] = [(innovations, spread.sqrt()), overlap, (mean, 2.5), (0 * mean, 0.3)]
    breaks = torch.cat([centre + width * _BREAKS[:, None, None] for centre, width in centres]).sort(0).values
    halves = breaks.diff(dim=0)[:, None] / 2
    nodes = (breaks[:-1, None] + halves * (1 + _POINTS[:, None, None])).flatten(0, 1)
    misses = innovations - nodes
    logs = (halves * _POINT_WEIGHTS[:, None, None]).flatten(0, 1).log() - 0.5 * misses.square() / spread
    shares = (logs + error.log_densities(nodes * error.root)).softmax(0)
    shift = (shares * misses).sum(0)
    kept = (shares * (misses - shift).square()).sum(0) / spread
    found = _from_slopes(shift / spread, (1 - kept) / spread, kept, spread, 1)
    return found.where((found.precision * found.innovation).isfinite(), Equivalent.stated(innovations - mean))


def of_density(error: ErrorDistribution, innovations: Tensor, spread: Tensor) -> Equivalent:
    """For independent errors of a stated density."""
    if isinstance(error, Gaussian):
        return Equivalent.stated(innovations - error.mean / error.root)
    if isinstance(error, SkewNormal):
        return _of_skew_normal(error, innovations, spread)
    passes = _in_passes(innovations.shape[1], len(innovations) * 4 * len(_BREAKS) * len(_POINTS))
    parts = [_by_quadrature(error.take(rows), innovations[:, rows], spread[:, rows]) for rows in passes]
    return Equivalent(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))


def of_huber(innovations: Tensor, spread: Tensor, threshold: float, scale: float) -> Equivalent:
    """The precision is min(1, k √(c² + s²) / |d|) / c², for the threshold k and a core of deviation c."""
    weights = (threshold * (scale**2 + spread).sqrt() / innovations.abs()).clamp(max=1)
    return Equivalent(weights / scale**2, innovations)
