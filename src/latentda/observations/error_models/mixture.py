"""A mixture of Gaussians as the density of an error."""

import math
from typing import NamedTuple

from torch import Tensor

__all__ = ["Mixture"]


class Mixture(NamedTuple):
    """Gaussians with these weights (node,), means and variances (stack, node)."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each (stack, 1)."""
        mean = (self.weights * self.means).sum(1, keepdim=True)
        return mean, (self.weights * (self.variances + (self.means - mean).square())).sum(1, keepdim=True)

    def log_terms(self, innovations: Tensor, spread: Tensor) -> Tensor:
        """ln [w_k N(d; μ_k, σ_k² + s²)], from d and s² (stack, p) to (stack, p, node)."""
        total = self.variances[:, None] + spread[..., None]
        squares = (innovations[..., None] - self.means[:, None]).square() / total
        return self.weights.log() - 0.5 * (squares + (math.tau * total).log())
