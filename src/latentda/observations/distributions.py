"""Define `ErrorDistribution`, the interface of all observation errors, and the families that implement it.

Those are the Gaussian, the skew normal, two with heavy tails, and any distribution of scipy or torch. `as_error` turns
what a user gives into one of them. A twin experiment draws errors from a distribution. A Kalman filter whitens
innovations with its covariance R, and other filters and error models use its density.
"""

import copy
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.functions import as_float64, is_tensor, is_xarray
from latentda.state.layout import align_to_labels

__all__ = [
    "MAX_SKEWNESS",
    "Contaminated",
    "ErrorDistribution",
    "Gaussian",
    "SkewNormal",
    "StudentT",
    "as_error",
    "error_for",
    "join_errors",
]

MAX_SKEWNESS = 1000
_MOMENT_SAMPLES = 100_000


class ErrorDistribution(ABC):
    """The distribution of the errors ε = y − H(x) of p observations.

    Every array that a subclass holds has either one entry for each observation, or the shape () if all share it.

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

    def take(self, indices: NDArray) -> Self:
        """Return the marginal distribution of the observations at these indices."""
        marginal = copy.copy(self)
        arrays = {name: one for name, one in vars(self).items() if isinstance(one, np.ndarray) and one.ndim}
        vars(marginal).update({name: one[indices] for name, one in arrays.items()})
        if self.root.ndim == 2:
            marginal.root = np.linalg.cholesky(marginal.root @ marginal.root.mT)
        return marginal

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
        """Return the Gaussian that has the same covariance and period, and a mean of 0."""
        error = Gaussian(covariance=self.root @ self.root.mT) if self.root.ndim == 2 else Gaussian(self.root)
        return error.with_period(self.period)

    def with_period(self, period: float | None) -> Self:
        """Return the same errors for angles of this period, or with None for observations that are no angles."""
        error = copy.copy(self)
        error.period = period
        return error

    def enlarged(self, factors: NDArray) -> "ErrorDistribution":
        """Return errors whose standard deviations are multiplied by `factors` (p,).

        They are Gaussian with the same mean and period, unless a subclass keeps its own form. Correlated errors are
        refused.
        """
        if self.root.ndim == 2:
            raise InputError("quality.inflate needs independent errors")
        return Gaussian(self.root * factors, mean=self.mean).with_period(self.period)

    def check_size(self, size: int) -> None:
        """Refuse a number of observations that this distribution does not describe."""
        for moment in (self.mean, self.root):
            if moment.ndim and len(moment) != size:
                raise InputError(f"the error describes {len(moment)} observations, but there are {size}")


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

    def enlarged(self, factors: NDArray) -> "SkewNormal":
        return SkewNormal(self.root * factors, self.skewness).with_period(self.period)


def join_errors(errors: Sequence[ErrorDistribution], counts: Sequence[int]) -> ErrorDistribution:
    """Return one distribution for the errors of several sets of observations, end to end.

    The sets are independent of each other. Errors that are correlated within a set are refused, and so is a mix of
    angles and other observations.

    Args:
        errors: Each set's distribution. They must be Gaussian or skew-normal, or all be the same object.
        counts: The number of observations in each set.
    """

    def each(name: str) -> NDArray:
        pairs = zip(errors, counts, strict=True)
        values = np.concatenate([np.broadcast_to(getattr(error, name, 0.0), count) for error, count in pairs])
        return values if values.any() or name == "root" else np.zeros(())

    if any(error.root.ndim == 2 for error in errors):
        raise InputError("a window needs independent observation errors")
    if len(set(errors)) == 1:
        return errors[0].take(np.concatenate([np.arange(count) for count in counts]))
    period = errors[0].period
    if any(error.period != period for error in errors):
        raise InputError("a window needs angles at all of its times or at none")
    if all(type(error) is Gaussian for error in errors):
        return Gaussian(each("root"), mean=each("mean")).with_period(period)
    if all(type(error) is SkewNormal or (type(error) is Gaussian and not error.mean.any()) for error in errors):
        return SkewNormal(each("root"), each("skewness")).with_period(period)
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


def as_error(error: Any) -> ErrorDistribution:
    """Return the error for standard deviations, a covariance matrix, or a latentda, scipy or torch distribution."""
    if isinstance(error, ErrorDistribution):
        return error
    if (torch := sys.modules.get("torch.distributions")) and isinstance(error, torch.Distribution):
        from latentda.observations.from_torch import TorchDistribution

        if isinstance(error, torch.MultivariateNormal):
            return Gaussian(covariance=error.covariance_matrix, mean=error.mean)
        return as_error(error.base_dist if isinstance(error, torch.Independent) else TorchDistribution(error))
    if hasattr(error, "logpdf"):
        from scipy import stats  # Slow to import.

        if isinstance(error, type(stats.multivariate_normal())):
            return Gaussian(covariance=error.cov, mean=error.mean)
        return _LibraryDistribution(error)
    spread = as_float64(error, "error, unless it is a distribution with a density,")
    return Gaussian(covariance=spread) if spread.ndim == 2 else Gaussian(spread)


def error_for(error: Any, values: NDArray, labels: pd.Index | None) -> ErrorDistribution:
    """Return the distribution of a user's `error` for some observed values, matched to them by label.

    Args:
        error: Anything that `as_error` takes. An array may hold NaN for the observations that are missing.
        values: The observed values, shape (p,), with NaN for those that are missing.
        labels: Their labels, by which a pandas or xarray `error` is reordered; or None.
    """
    is_array = isinstance(error, np.ndarray | list | tuple | pd.Series | pd.DataFrame) or is_xarray(error, "DataArray")
    if not is_array and not is_tensor(error):
        return as_error(error)
    spread = as_float64(align_to_labels(error, labels, "error", "observations", square=True), "error")
    absent = np.isnan(values)
    if spread.shape == values.shape:
        return Gaussian(np.where(absent, 1, spread))
    if spread.shape == 2 * values.shape:
        return Gaussian(covariance=np.where(absent | absent[:, None], np.eye(len(values)), spread))
    return as_error(spread)


def _angle_period(distribution: Any) -> float | None:
    """Return the period 2π for a von Mises distribution, whose values are angles in radians, and else None."""
    if getattr(getattr(distribution, "dist", None), "name", None) == "vonmises":
        scale = distribution.args[2] if len(distribution.args) > 2 else distribution.kwds.get("scale", 1)
        if np.any(np.asarray(scale) != 1):
            raise InputError("a von Mises error takes no scale: give the angles in radians")
    elif not getattr(distribution, "is_angle", False):
        return None
    return 2 * np.pi


class _LibraryDistribution(ErrorDistribution):
    """A distribution of scipy or torch as an observation error.

    A univariate one applies to each observation independently, and a multivariate one to all of them together. Its
    moments are estimated from draws if it is multivariate, describes angles, or does not state them.
    """

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self._kept: NDArray | None = None
        rng = np.random.default_rng(0)
        pair = self._draw(rng, 2)
        self._shape = pair.shape[1:]
        if len(self._shape) > 1:
            raise InputError(f"an error distribution must draw numbers or vectors, not {self._shape}")
        self._joint = self._log_density(pair).ndim < pair.ndim
        self.period = _angle_period(distribution)
        # The stated variance of an angle is a circular one, which is not that of the innovations.
        moments = None if self._joint or self.period is not None else self._stated_moments()
        if moments is None:
            draws = self._draw(rng, _MOMENT_SAMPLES)
            root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T))) if self._joint else draws.std(0, ddof=1)
            moments = draws.mean(0), root
        self.mean, self.root = moments

    def _stated_moments(self) -> tuple[NDArray, NDArray] | None:
        """Return the mean and the standard deviation that the distribution gives, or None if it gives none."""
        source = self._distribution
        try:
            mean = source.mean()
            std = source.std() if hasattr(source, "std") else source.standard_deviation()
        except (NotImplementedError, AttributeError):
            return None
        return as_float64(mean, "mean"), as_float64(std, "std")

    def _draw(self, rng: np.random.Generator, count: int) -> NDArray:
        source = self._distribution
        if not hasattr(source, "rvs"):
            draws = source.sample(count, rng=rng)
        else:
            batch = np.shape(source.support()[0]) if hasattr(source, "support") else ()
            draws = source.rvs(size=(count, *batch), random_state=rng)
        return as_float64(draws, "the error's draws")

    def _log_density(self, errors: NDArray) -> NDArray:
        return as_float64(self._distribution.logpdf(errors), "the error's density")

    def sample(self, streams: Streams, count: int, size: int) -> NDArray:
        draws = streams.draw(lambda rng: self._draw(rng, count if self._shape else count * size))
        draws = draws.reshape(len(streams), count, -1)
        return draws if self._kept is None else draws[..., self._kept]

    def log_densities(self, errors: NDArray) -> NDArray:
        if self._joint:
            raise InputError(
                "with observations missing or taken apart, a multivariate error has a density only if it is Gaussian"
            )
        if self._kept is None:
            return self._log_density(errors)
        padded = np.zeros((*errors.shape[:-1], *self._shape))
        padded[..., self._kept] = errors
        return self._log_density(padded)[..., self._kept]

    def log_density(self, errors: NDArray) -> NDArray:
        if self._joint and self._kept is None:
            return self._log_density(errors).reshape(errors.shape[:-1])
        return super().log_density(errors)

    def take(self, indices: NDArray) -> Self:
        if not self._shape:
            return self
        marginal = super().take(indices)
        if self._kept is None:
            marginal._kept = indices
        return marginal
