"""Give a user's torch distribution the methods of a scipy one, so that it can serve as an observation error.

`as_error` imports this module only if torch is loaded already, so nothing else about observations needs torch.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Distribution, VonMises, constraints

__all__ = ["TorchDistribution"]


class TorchDistribution:
    """A torch distribution with scipy's names for its methods, which take NumPy arrays and generators."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution
        self.is_angle = isinstance(distribution, VonMises)

    def mean(self) -> Tensor:
        return self._distribution.mean

    def std(self) -> Tensor:
        return self._distribution.stddev

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """Draw `count` errors with a seed from `rng`, and leave torch's global generator as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**62)))
            return self._distribution.sample((count,))

    def logpdf(self, errors: NDArray) -> Tensor:
        """Return the log density of some errors. It is −∞ outside the support, where torch would raise an error."""
        source = self._distribution
        values = torch.tensor(errors)
        inside = (source.support or constraints.real).check(values)
        stand_in = self.sample(1, np.random.default_rng(0))[0].double()
        safe = torch.where(inside[..., None] if source.event_shape else inside, values, stand_in)
        return torch.where(inside, source.log_prob(safe).double(), -torch.inf)
