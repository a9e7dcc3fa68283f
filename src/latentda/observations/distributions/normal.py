"""Gaussian and skew-normal observation errors."""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from latentda.functions import as_float64
from latentda.randomness import Streams
from latentda.settings import InputError

__all__ = ["MAX_SKEWNESS", "ErrorDistribution", "Gaussian", "SkewNormal", "subset"]

MAX_SKEWNESS = 1000


class ErrorDistribution(ABC):
    """The distribution of ε = y − H(x) for p observations.

    Attributes:
        mean: Shape () if all observations share it, else (p,).
        root: Standard deviations, shape () or (p,), or the Cholesky factor (p, p) of correlated errors.
        period: If the observations are angles, a whole turn.
    """

    mean: Tensor
    root: Tensor
    period: Tensor | None = None

    @abstractmethod
    def sample(self, streams: Streams, count: int, size: int) -> Tensor:
        """Draw errors of shape (replicate, count, size)."""

    @abstractmethod
    def log_densities(self, errors: Tensor) -> Tensor:
        """Of each error (*, p); for correlated ones, given those before it."""

    def log_density(self, errors: Tensor) -> Tensor:
        """Joint log density: (*, p) to (*)."""
        return self.log_densities(errors).sum(-1)

    @abstractmethod
    def take(self, indices: Tensor) -> "ErrorDistribution":
        """The marginal distribution of some of the observations."""

    @property
    def deviations(self) -> Tensor:
        """The standard deviations, shape () or (p,)."""
        return self.root.norm(dim=1) if self.root.ndim == 2 else self.root

    def whiten(self, values: Tensor) -> Tensor:
        """Multiply vectors (*, p) by R^(−1/2)."""
        if not self.root.isfinite().all():
            raise InputError("this filter needs errors of finite variance; a resampling filter does not")
        if self.root.ndim < 2:
            return values / self.root
        rows = values.reshape(-1, values.shape[-1])
        return torch.linalg.solve_triangular(self.root.mT, rows, upper=True, left=False).reshape(values.shape)

    def unwrap(self, innovations: Tensor) -> Tensor:
        """For angles: add whole turns to y − H(x), shape (*, member, p), until all lie around their nearest mean."""
        if self.period is None:
            return innovations
        phase = math.tau * innovations / self.period
        centre = torch.atan2(phase.sin().mean(-2, keepdim=True), phase.cos().mean(-2, keepdim=True))
        return innovations - self.period * ((phase - centre) / math.tau).round()

    def gaussian(self) -> "Gaussian":
        """The Gaussian of the same covariance and zero mean."""
        return Gaussian(covariance=self.root @ self.root.mT) if self.root.ndim == 2 else Gaussian(self.root)

    def check_size(self, size: int) -> None:
        """Refuse a number of observations that this distribution does not describe."""
        for moment in (self.mean, self.root):
            if moment.ndim and len(moment) != size:
                raise InputError(f"the error describes {len(moment)} observations, but there are {size}")


def subset(values: Tensor, indices: Tensor) -> Tensor:
    """Index per-observation values; a shared scalar stays as it is."""
    return values[indices] if values.ndim else values


def _parameter(values: Any, name: str, low: float, high: float) -> Tensor:
    tensor = as_float64(values, name)
    if tensor.ndim > 1 or not ((tensor >= low) & (tensor <= high)).all():
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, or one per observation")
    return tensor


class Gaussian(ErrorDistribution):
    """N(mean, R), given standard deviations (one, or one per observation) or a covariance (p, p)."""

    def __init__(self, std: Any = None, *, covariance: Any = None, mean: Any = 0.0) -> None:
        if (std is None) == (covariance is None):
            raise InputError("a Gaussian error takes either std or covariance")
        self.mean = _parameter(mean, "mean", -1e30, 1e30)
        if covariance is None:
            self.root = _parameter(std, "std", 1e-30, 1e30)
            return
        matrix = as_float64(covariance, "covariance")
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.allclose(matrix.mT, atol=0):
            raise InputError("covariance must be a symmetric matrix")
        self.root, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise InputError("covariance must be positive definite")

    def sample(self, streams: Streams, count: int, size: int) -> Tensor:
        white = streams.normal(count, size)
        return self.mean + (white @ self.root.mT if self.root.ndim == 2 else white * self.root)

    def log_densities(self, errors: Tensor) -> Tensor:
        scales = self.root.diagonal() if self.root.ndim == 2 else self.root
        return -(0.5 * self.whiten(errors - self.mean).square() + (scales * math.tau**0.5).log())

    def take(self, indices: Tensor) -> "Gaussian":
        mean, root = subset(self.mean, indices), subset(self.root, indices)
        return Gaussian(covariance=root @ root.mT, mean=mean) if root.ndim == 2 else Gaussian(root, mean=mean)


@cache
def _standard_mode(skewness: float) -> float:
    """The root of d/du ln[φ(u) Φ(λu)] = −u + λ φ(λu) / Φ(λu)."""

    def slope(u: float) -> float:
        return -u + skewness * math.sqrt(2 / math.pi) / special.erfcx(-skewness * u / math.sqrt(2))

    if not skewness:
        return 0.0
    from scipy import optimize  # Slow to import.

    return float(optimize.brentq(slope, -1, 1, xtol=1e-14))


class SkewNormal(ErrorDistribution):
    """Independent errors of density ∝ φ(u) Φ(λu), u = (ε − location) / scale, with their mode at 0.

    The mean is not 0. `std` and `skewness` (λ) are numbers, or one per observation.
    """

    def __init__(self, std: Any, skewness: Any = 0.0) -> None:
        self.root = _parameter(std, "std", 1e-30, 1e30)
        self.skewness = _parameter(skewness, "skewness", -MAX_SKEWNESS, MAX_SKEWNESS)
        if self.root.ndim and self.skewness.ndim and len(self.root) != len(self.skewness):
            raise InputError(f"std has {len(self.root)} values but skewness has {len(self.skewness)}")
        self._delta = self.skewness / (1 + self.skewness.square()).sqrt()
        standard_mean = self._delta * math.sqrt(2 / math.pi)
        self.scale = self.root / (1 - standard_mean.square()).sqrt()
        modes = np.vectorize(_standard_mode, otypes=[float])(self.skewness.numpy())
        self.location = -self.scale * torch.as_tensor(modes)
        self.mean = self.location + self.scale * standard_mean

    def sample(self, streams: Streams, count: int, size: int) -> Tensor:
        folded, free = streams.normal(count, size, 2).unbind(-1)
        standard = self._delta * folded.abs() + (1 - self._delta.square()).sqrt() * free
        return self.location + self.scale * standard

    def log_densities(self, errors: Tensor) -> Tensor:
        u = (errors - self.location) / self.scale
        constant = (self.scale * math.sqrt(math.pi / 2)).log()
        return torch.special.log_ndtr(self.skewness * u) - 0.5 * u.square() - constant

    def take(self, indices: Tensor) -> "SkewNormal":
        return SkewNormal(subset(self.root, indices), subset(self.skewness, indices))
