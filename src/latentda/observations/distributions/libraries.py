"""Turn what a user gives as the observation error into an `ErrorDistribution`.

That may be standard deviations, a covariance matrix, or a distribution of scipy or torch.
"""

import copy
import sys
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.distributions.families import ErrorDistribution, Gaussian, subset
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.functions import as_float64, is_tensor, is_xarray
from latentda.state.layout import align_to_labels

__all__ = ["as_error", "error_for"]

_MOMENT_SAMPLES = 100_000


def as_error(error: Any) -> ErrorDistribution:
    """Return the error for standard deviations, a covariance matrix, or a latentda, scipy or torch distribution."""
    if sys.modules.get("torch"):
        from latentda.observations.distributions.from_torch import adapt_torch_distribution

        error = adapt_torch_distribution(error)
    if isinstance(error, ErrorDistribution):
        return error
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
            raise InputError(f"an error distribution must draw numbers or vectors, not {tuple(self._shape)}")
        self._joint = self._log_density(pair).ndim < pair.ndim
        self.period = _angle_period(distribution)
        # The stated variance of an angle is a circular one, which is not that of the innovations.
        moments = None if self._joint or self.period is not None else self._stated_moments()
        if moments is None:
            draws = self._draw(rng, _MOMENT_SAMPLES)
            moments = draws.mean(0), draws.std(0, ddof=1)
            if self._joint:
                moments = moments[0], np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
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

    def take(self, indices: NDArray) -> "_LibraryDistribution":
        if not self._shape:
            return self
        marginal = copy.copy(self)
        marginal._kept = indices if self._kept is None else self._kept[indices]
        marginal.mean = subset(self.mean, indices)
        root = subset(self.root, indices)
        marginal.root = np.linalg.cholesky(root @ root.mT) if root.ndim == 2 else root
        return marginal
