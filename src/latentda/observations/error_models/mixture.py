"""A mixture of Gaussians as the density of an error."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["Mixture"]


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
