"""Everything that a filter may know about the observations of one time."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.observations.errors import ErrorDistribution
from latentda.observations.operators import Operator
from latentda.state.description import State

__all__ = ["ObservationSet"]


@dataclass(frozen=True)
class ObservationSet:
    """y = H(x) + ε, of a state x that `state` describes.

    Attributes:
        values: y, shape (replicate, p).
        positions: Shape (p, dimension). A row of NaN lies nowhere, and bears on the whole state.
        step: The model step, if it is known.
    """

    values: Tensor
    operator: Operator
    error: ErrorDistribution
    state: State
    positions: NDArray[np.float64] | None = None
    step: int | None = None

    def predict(self, states: Tensor) -> Tensor:
        """H(x): (*, state) to (*, p)."""
        return self.operator(states, self.step)

    def innovations(self, states: Tensor) -> Tensor:
        """y − H(x): (replicate, member, state) to (replicate, member, p). Angles differ the short way round."""
        return self.error.unwrap(self.values[:, None] - self.predict(states))

    def take(self, kept: Tensor) -> "ObservationSet":
        """Some of the observations, by their indices."""
        return replace(
            self,
            values=self.values[:, kept],
            operator=self.operator.take(kept),
            error=self.error.take(kept) if len(kept) else self.error,
            positions=None if self.positions is None else self.positions[kept.numpy()],
        )

    def without_missing(self) -> "ObservationSet":
        """Leave out the observations that are NaN."""
        present = ~self.values.isnan().any(0)
        return self if present.all() else self.take(torch.nonzero(present)[:, 0])
