"""Define `ErrorDistribution`, the interface of all observation errors, and latentda's own families of them.

Those are the Gaussian, the skew normal, and two with heavy tails. A twin experiment draws errors from a distribution. A
Kalman filter whitens innovations with its covariance R, and other filters and error models use its density.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.functions import as_float64

__all__ = [
    "MAX_SKEWNESS",
    "Contaminated",
    "ErrorDistribution",
    "Gaussian",
    "SkewNormal",
    "StudentT",
    "join_errors",
    "subset",
]

MAX_SKEWNESS = 1000


class ErrorDistribution(ABC):
    """The distribution of the errors ε = y − H(x) of p observations.

    Attributes:
        mean: The errors' mean, of shape () if all observations share it, and else (p,).
        root: The square root of R: standard deviations of shape () or (p,), or the lower Cholesky factor (p, p) of
            correlated errors.
        period: The size of a whole turn if the observations are angles, and otherwise None.
    """

    mean: NDArray
    root: NDArray
    period: float | None = None

    @abstractmethod
    def sample(self, streams: Streams, count: int, size: int) -> NDArray:
        """Draw errors of shape (replicate, count, size)."""

    @abstractmethod
    def log_densities(self, errors: NDArray) -> NDArray:
        """Return the log density of each error, shape (*, p). A correlated one is conditioned on those before it."""

    def log_density(self, errors: NDArray) -> NDArray:
        """Return the joint log density of all the errors: from (*, p) to (*)."""
        return self.log_densities(errors).sum(-1)

    @abstractmethod
    def take(self, indices: NDArray) -> "ErrorDistribution":
        """Return the marginal distribution of the observations at these indices."""

    @property
    def deviations(self) -> NDArray:
        """The standard deviations, shape () or (p,)."""
        return np.linalg.norm(self.root, axis=1) if self.root.ndim == 2 else self.root

    def whiten(self, values: NDArray) -> NDArray:
        """Multiply vectors (*, p) by R^(−1/2)."""
        if not np.isfinite(self.root).all():
            raise InputError("this filter needs errors of finite variance; a resampling filter does not")
        if self.root.ndim < 2:
            return values / self.root
        columns = values.reshape(-1, values.shape[-1]).T
        return scipy.linalg.solve_triangular(self.root, columns, lower=True, check_finite=False).T.reshape(values.shape)

    def unwrap(self, innovations: NDArray) -> NDArray:
        """Add whole turns to innovations of angles (*, member, p), so that all lie near the members' circular mean.

        That mean is taken within half a turn of 0. Innovations that are not of angles are returned as they are.
        """
        if self.period is None:
            return innovations
        phase = math.tau * innovations / self.period
        centre = np.arctan2(np.sin(phase).mean(-2, keepdims=True), np.cos(phase).mean(-2, keepdims=True))
        return innovations - self.period * ((phase - centre) / math.tau).round()

    def gaussian(self) -> "Gaussian":
        """Return the Gaussian that has the same covariance and a mean of 0."""
        return Gaussian(covariance=self.root @ self.root.mT) if self.root.ndim == 2 else Gaussian(self.root)

    def enlarged(self, factors: NDArray) -> "ErrorDistribution":
        """Return errors whose standard deviations are multiplied by `factors` (p,).

        They are Gaussian with the same mean, unless a subclass keeps its own form. Correlated errors are refused.
        """
        if self.root.ndim == 2:
            raise InputError("quality.inflate needs independent errors")
        return Gaussian(self.root * factors, mean=self.mean)

    def check_size(self, size: int) -> None:
        """Refuse a number of observations that this distribution does not describe."""
        for moment in (self.mean, self.root):
            if moment.ndim and len(moment) != size:
                raise InputError(f"the error describes {len(moment)} observations, but there are {size}")


def subset(values: NDArray, indices: NDArray) -> NDArray:
    """Index per-observation values; a shared scalar stays as it is."""
    return values[indices] if values.ndim else values


def _parameter(values: Any, name: str, low: float, high: float) -> NDArray:
    """Return a distribution's parameter as an array of shape () or (p,), or refuse one outside `low` to `high`."""
    array = as_float64(values, name)
    if array.ndim > 1 or not ((array >= low) & (array <= high)).all():
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, or one per observation")
    return array


class Gaussian(ErrorDistribution):
    """Gaussian observation errors N(mean, R). Give either `std` or `covariance`.

    Args:
        std: The standard deviation of independent errors, as one number or one for each observation.
        covariance: The matrix R of correlated errors, shape (p, p). It must be symmetric and positive definite.
        mean: The errors' mean, as one number or one for each observation.
    """

    def __init__(self, std: Any = None, *, covariance: Any = None, mean: Any = 0.0) -> None:
        if (std is None) == (covariance is None):
            raise InputError("a Gaussian error takes either std or covariance")
        self.mean = _parameter(mean, "mean", -1e30, 1e30)
        if covariance is None:
            self.root = _parameter(std, "std", 1e-30, 1e30)
            return
        matrix = as_float64(covariance, "covariance")
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.allclose(matrix, matrix.T, atol=0):
            raise InputError("covariance must be a symmetric matrix")
        self.covariance = matrix
        try:
            self.root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise InputError("covariance must be positive definite") from None

    def sample(self, streams: Streams, count: int, size: int) -> NDArray:
        white = streams.normal(count, size)
        return self.mean + (white @ self.root.mT if self.root.ndim == 2 else white * self.root)

    def log_densities(self, errors: NDArray) -> NDArray:
        scales = self.root.diagonal() if self.root.ndim == 2 else self.root
        return -0.5 * np.square(self.whiten(errors - self.mean)) - np.log(scales * math.tau**0.5)

    def take(self, indices: NDArray) -> "Gaussian":
        mean = subset(self.mean, indices)
        root = subset(self.root, indices)
        return Gaussian(covariance=root @ root.mT, mean=mean) if root.ndim == 2 else Gaussian(root, mean=mean)


@cache
def _standard_mode(skewness: float) -> float:
    """Return the mode of the standard skew normal, the root of d/du ln[φ(u) Φ(λu)] = −u + λ φ(λu) / Φ(λu)."""

    def slope(u: float) -> float:
        return -u + skewness * math.sqrt(2 / math.pi) / scipy.special.erfcx(-skewness * u / math.sqrt(2))

    if not skewness:
        return 0.0
    from scipy import optimize  # Slow to import.

    return float(optimize.brentq(slope, -1, 1, xtol=1e-14))


class SkewNormal(ErrorDistribution):
    """Independent skew-normal observation errors, whose mode is 0 and whose mean therefore is not.

    The density is proportional to φ(u) Φ(λu) with u = (ε − location) / scale, where φ and Φ are the standard normal
    density and distribution function.

    Args:
        std: The standard deviation, as one number or one for each observation.
        skewness: The shape parameter λ, as one number or one for each observation. 0 gives a Gaussian.
    """

    def __init__(self, std: Any, skewness: Any = 0.0) -> None:
        self.root = _parameter(std, "std", 1e-30, 1e30)
        self.skewness = _parameter(skewness, "skewness", -MAX_SKEWNESS, MAX_SKEWNESS)
        if self.root.ndim and self.skewness.ndim and len(self.root) != len(self.skewness):
            raise InputError(f"std has {len(self.root)} values but skewness has {len(self.skewness)}")
        self._delta = self.skewness / np.sqrt(1 + np.square(self.skewness))
        standard_mean = self._delta * math.sqrt(2 / math.pi)
        self.scale = self.root / np.sqrt(1 - np.square(standard_mean))
        modes = np.vectorize(_standard_mode, otypes=[float])(self.skewness)
        self.location = -self.scale * modes
        self.mean = self.location + self.scale * standard_mean

    def sample(self, streams: Streams, count: int, size: int) -> NDArray:
        folded, free = np.moveaxis(streams.normal(count, size, 2), -1, 0)
        standard = self._delta * np.abs(folded) + np.sqrt(1 - np.square(self._delta)) * free
        return self.location + self.scale * standard

    def log_densities(self, errors: NDArray) -> NDArray:
        u = (errors - self.location) / self.scale
        constant = np.log(self.scale * math.sqrt(math.pi / 2))
        return scipy.special.log_ndtr(self.skewness * u) - 0.5 * np.square(u) - constant

    def take(self, indices: NDArray) -> "SkewNormal":
        return SkewNormal(subset(self.root, indices), subset(self.skewness, indices))

    def enlarged(self, factors: NDArray) -> "SkewNormal":
        return SkewNormal(self.root * factors, self.skewness)


def join_errors(errors: Sequence[ErrorDistribution], counts: Sequence[int]) -> ErrorDistribution:
    """Return one distribution for the errors of several sets of observations, end to end.

    The sets are independent of each other. Errors that are correlated within a set are refused.

    Args:
        errors: Each set's distribution. They must be Gaussian or skew-normal, or all be the same object.
        counts: The number of observations in each set.
    """

    def each(name: str) -> NDArray:
        pairs = zip(errors, counts, strict=True)
        values = np.concatenate([np.broadcast_to(getattr(error, name, 0.0), count) for error, count in pairs])
        return values if values.any() else np.zeros(())

    if any(error.root.ndim == 2 for error in errors):
        raise InputError("a window needs independent observation errors")
    if len(set(errors)) == 1:
        return errors[0].take(np.concatenate([np.arange(count) for count in counts]))
    if all(type(error) is Gaussian for error in errors):
        return Gaussian(each("root"), mean=each("mean"))
    if all(type(error) is SkewNormal or (type(error) is Gaussian and not error.mean.any()) for error in errors):
        return SkewNormal(each("root"), each("skewness"))
    raise InputError("a window needs Gaussian or skew-normal errors, or one latentda distribution for all its times")


class StudentT(ErrorDistribution):
    """Independent errors of Student's t with over 2 `degrees` of freedom, scaled to the standard deviations `std`."""

    def __init__(self, std: Any, degrees: float) -> None:
        self.root = as_float64(std, "std")
        self.mean = np.zeros(())
        self.degrees = degrees
        self.scale = self.root * math.sqrt(1 - 2 / degrees)

    def sample(self, streams: Streams, count: int, size: int) -> NDArray:
        return self.scale * streams.draw(lambda rng: rng.standard_t(self.degrees, (count, size)))

    def log_densities(self, errors: NDArray) -> NDArray:
        half = (self.degrees + 1) / 2
        constant = math.lgamma(half) - math.lgamma(half - 0.5) - 0.5 * math.log(math.pi * self.degrees)
        return constant - np.log(self.scale) - half * np.log1p(np.square(errors / self.scale) / self.degrees)

    def take(self, indices: NDArray) -> "StudentT":
        return StudentT(subset(self.root, indices), self.degrees)


class Contaminated(ErrorDistribution):
    """Gaussian errors from which an exponential draw is sometimes subtracted.

    This imitates undetected cloud, which makes a surface look cold. The exponential's mean is chosen to make up the
    rest of the variance. The mean of the errors is negative.

    Args:
        std: The standard deviation of the whole error, as one number or one for each observation.
        share: The probability that the exponential is subtracted.
        clean: The Gaussian's standard deviation, as a share of `std`.
    """

    def __init__(self, std: Any, share: float, clean: float) -> None:
        self.root = as_float64(std, "std")
        self.share = share
        self.clean = clean
        self.depth = self.root * math.sqrt((1 - clean**2) / (share * (2 - share)))
        self.mean = -share * self.depth

    def sample(self, streams: Streams, count: int, size: int) -> NDArray:
        drops = streams.draw(lambda rng: rng.exponential(size=(count, size)) * (rng.random((count, size)) < self.share))
        return self.clean * self.root * streams.normal(count, size) - self.depth * drops

    def log_densities(self, errors: NDArray) -> NDArray:
        core = self.clean * self.root
        standard = errors / core
        ratio = core / self.depth
        clear = -0.5 * np.square(standard) - np.log(core * math.sqrt(math.tau))
        cloudy = ratio * (standard + ratio / 2) + scipy.special.log_ndtr(-standard - ratio) - np.log(self.depth)
        return np.logaddexp(math.log1p(-self.share) + clear, math.log(self.share) + cloudy)

    def take(self, indices: NDArray) -> "Contaminated":
        return Contaminated(subset(self.root, indices), self.share, self.clean)
