"""Use scipy and torch distributions as observation errors."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, VonMises, constraints

from latentda.functions import as_float64
from latentda.observations.distributions.normal import ErrorDistribution, Gaussian, subset
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.labels import aligned

__all__ = ["as_error", "error_for"]

_MOMENT_SAMPLES = 100_000


def as_error(error: Any) -> ErrorDistribution:
    """Accept standard deviations, a covariance matrix, or a latentda, scipy or torch distribution."""
    if isinstance(error, ErrorDistribution):
        return error
    if isinstance(error, MultivariateNormal):
        return Gaussian(covariance=error.covariance_matrix, mean=error.mean)
    if isinstance(error, type(stats.multivariate_normal())):
        return Gaussian(covariance=error.cov, mean=error.mean)
    if isinstance(error, Independent):
        return as_error(error.base_dist)
    if isinstance(error, Distribution) or hasattr(error, "logpdf"):
        return _Foreign(error)
    spread = as_float64(error, "error, unless it is a distribution with a density,")
    return Gaussian(covariance=spread) if spread.ndim == 2 else Gaussian(spread)


def error_for(error: Any, values: Tensor, labels: pd.Index | None) -> ErrorDistribution:
    """The same for some observed values (p,), with these labels. An absent one may lack its error too."""
    if not isinstance(error, np.ndarray | Tensor | list | tuple | pd.Series | pd.DataFrame | xr.DataArray):
        return as_error(error)
    spread = as_float64(aligned(error, labels, "error", "observations", square=True), "error")
    absent = values.isnan()
    if spread.shape == values.shape:
        return Gaussian(spread.masked_fill(absent, 1))
    if spread.shape == 2 * values.shape:
        return Gaussian(covariance=torch.where(absent | absent[:, None], torch.eye(len(values)), spread))
    return as_error(spread)


def _turn(distribution: Any) -> Tensor | None:
    """2π for a von Mises distribution, whose values are angles in radians."""
    if getattr(getattr(distribution, "dist", None), "name", None) == "vonmises":
        scale = distribution.args[2] if len(distribution.args) > 2 else distribution.kwds.get("scale", 1)
        if np.any(np.asarray(scale) != 1):
            raise InputError("a von Mises error takes no scale: give the angles in radians")
    elif not isinstance(distribution, VonMises):
        return None
    return torch.tensor(2 * np.pi, dtype=torch.float64)


class _Foreign(ErrorDistribution):
    """A univariate distribution applies to each observation independently, a multivariate one to all."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self._kept: Tensor | None = None
        rng = np.random.default_rng(0)
        pair = self._draw(rng, 2)
        self._shape = pair.shape[1:]
        if len(self._shape) > 1:
            raise InputError(f"an error distribution must draw numbers or vectors, not {tuple(self._shape)}")
        self._joint = self._log_density(pair).ndim < pair.ndim
        self.period = _turn(distribution)
        # The stated variance of an angle is a circular one, which is not that of the innovations.
        moments = None if self._joint or self.period is not None else self._stated_moments()
        if moments is None:
            draws = self._draw(rng, _MOMENT_SAMPLES)
            moments = draws.mean(0), draws.std(0)
            if self._joint:
                moments = moments[0], torch.linalg.cholesky(torch.atleast_2d(draws.mT.cov()))
        self.mean, self.root = moments

    def _stated_moments(self) -> tuple[Tensor, Tensor] | None:
        source = self._distribution
        try:
            if isinstance(source, Distribution):
                mean, std = source.mean, source.stddev
            else:
                mean, std = source.mean(), (source.std if hasattr(source, "std") else source.standard_deviation)()
        except (NotImplementedError, AttributeError):
            return None
        return as_float64(mean, "mean"), as_float64(std, "std")

    def _draw(self, rng: np.random.Generator, count: int) -> Tensor:
        source = self._distribution
        if isinstance(source, Distribution):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(int(rng.integers(2**62)))
                draws = source.sample((count,))
        elif not hasattr(source, "rvs"):
            draws = source.sample(count, rng=rng)
        else:
            batch = np.shape(source.support()[0]) if hasattr(source, "support") else ()
            draws = source.rvs(size=(count, *batch), random_state=rng)
        return as_float64(draws, "the error's draws")

    def _log_density(self, errors: Tensor) -> Tensor:
        source = self._distribution
        if not isinstance(source, Distribution):
            return as_float64(source.logpdf(errors.numpy()), "the error's density")
        # torch raises outside the support, where the density is simply zero.
        inside = (source.support or constraints.real).check(errors)
        stand_in = self._draw(np.random.default_rng(0), 1)[0]
        safe = torch.where(inside[..., None] if source.event_shape else inside, errors, stand_in)
        return torch.where(inside, source.log_prob(safe).double(), -torch.inf)

    def sample(self, streams: Streams, count: int, size: int) -> Tensor:
        draws = streams.draw(lambda rng: self._draw(rng, count if self._shape else count * size))
        draws = draws.reshape(len(streams), count, -1)
        return draws if self._kept is None else draws[..., self._kept]

    def log_densities(self, errors: Tensor) -> Tensor:
        if self._joint:
            raise InputError(
                "with observations missing or taken apart, a multivariate error has a density only if it is Gaussian"
            )
        if self._kept is None:
            return self._log_density(errors)
        padded = errors.new_zeros(*errors.shape[:-1], *self._shape)
        padded[..., self._kept] = errors
        return self._log_density(padded)[..., self._kept]

    def log_density(self, errors: Tensor) -> Tensor:
        if self._joint and self._kept is None:
            return self._log_density(errors).reshape(errors.shape[:-1])
        return super().log_density(errors)

    def take(self, indices: Tensor) -> "_Foreign":
        if not self._shape:
            return self
        marginal = copy.copy(self)
        marginal._kept = indices if self._kept is None else self._kept[indices]
        marginal.mean, root = subset(self.mean, indices), subset(self.root, indices)
        marginal.root = torch.linalg.cholesky(root @ root.mT) if root.ndim == 2 else root
        return marginal
