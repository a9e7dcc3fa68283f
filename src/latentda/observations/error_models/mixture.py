"""A mixture of Gaussians as the density of an error."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["MODE_POWER", "Mixture"]


MODE_POWER = 4.0


class Mixture(NamedTuple):
    """Gaussians with these weights (node,), means and variances (stack, node)."""

    weights: NDArray
    means: NDArray
    variances: NDArray

    def moments(self) -> tuple[NDArray, NDArray]:
        """The mean and the variance, each (stack, 1)."""
        mean = (self.weights * self.means).sum(1, keepdims=True)
        squares = self.variances + np.square(self.means - mean)
        return mean, (self.weights * squares).sum(1, keepdims=True)

    def log_terms(self, innovations: NDArray, spread: NDArray) -> NDArray:
        """ln [w_k N(d; μ_k, σ_k² + s²)], from d and s² (stack, p) to (stack, p, node)."""
        total = self.variances[:, None] + spread[..., None]
        squares = np.square(innovations[..., None] - self.means[:, None]) / total
        return np.log(self.weights) - 0.5 * (squares + np.log(math.tau * total))

    def _on_grid(self) -> tuple[NDArray, NDArray]:
        """Points about the mean, and the density there; each (stack, point)."""
        mean, variance = self.moments()
        grid = mean + np.sqrt(variance) * np.linspace(-2, 2, 101)
        return grid, np.exp(self.log_terms(grid, np.zeros_like(grid))).sum(-1)

    def mode(self, power: NDArray | float = MODE_POWER) -> NDArray:
        """The mean under a power of the density, which is steadier than its highest point. Shape (stack, 1)."""
        grid, density = self._on_grid()
        weights = (density / density.max(1, keepdims=True)) ** power
        return (weights * grid).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    def core(self) -> NDArray:
        """The deviation of the Gaussian that has as high a peak. Shape (stack, 1)."""
        return 1 / (math.sqrt(math.tau) * self._on_grid()[1].max(1, keepdims=True))

    def shifted(self, offsets: NDArray) -> "Mixture":
        return self._replace(means=self.means + offsets)
