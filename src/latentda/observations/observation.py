"""Everything that a filter may know about the observations of one time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from latentda.functions import as_float64
from latentda.observations.errors import ErrorDistribution
from latentda.observations.operators import Operator, Select
from latentda.settings import InputError

__all__ = ["Geometry", "Observation"]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the state variables (n, dimension) and the observations (p, dimension) lie."""

    state: NDArray[np.float64]
    observations: NDArray[np.float64]
    period: float | None = None

    @classmethod
    def locate(cls, state: Any, observations: Any, operator: Operator, period: float | None) -> "Geometry | None":
        """Build from users' positions. Directly observed variables need none of their own."""
        if state is None or (observations is None and not isinstance(operator, Select)):
            return None
        sites = as_float64(state, "positions")
        sites = sites.reshape(len(sites), -1)
        places = operator(sites.mT).mT if observations is None else as_float64(observations, "positions")
        places = places.reshape(-1, sites.shape[1])
        if not (sites.isfinite().all() and places.isfinite().all()):
            raise InputError("positions must be finite")
        if period is not None:
            sites, places = sites % period % period, places % period % period  # −1e-20 % L rounds to L.
        return cls(sites.numpy(), places.numpy(), period)

    @cached_property
    def spacing(self) -> float:
        """Median distance from a state position to the nearest other one."""
        distinct = np.unique(self.state, axis=0)
        if len(distinct) < 2:
            return 1.0
        return float(np.median(KDTree(distinct, boxsize=self.period).query(distinct, k=[2])[0]))


@dataclass(frozen=True)
class Observation:
    """y = H(x) + ε at model step `step`, with `values` y of shape (replicate, p)."""

    values: Tensor
    operator: Operator
    error: ErrorDistribution
    geometry: Geometry | None = None
    step: int = 0

    def innovations(self, states: Tensor) -> Tensor:
        """y − H(x): (replicate, member, state) to (replicate, member, p)."""
        return self.values[:, None] - self.operator(states)

    def without_missing(self) -> "Observation":
        """Leave out the observations that are NaN."""
        present = ~self.values.isnan().any(0)
        if present.all():
            return self
        kept, operator, geometry = torch.nonzero(present)[:, 0], self.operator, self.geometry
        return Observation(
            self.values[:, kept],
            lambda states: operator(states)[..., kept],
            self.error.take(kept) if len(kept) else self.error,
            geometry and replace(geometry, observations=geometry.observations[kept.numpy()]),
            self.step,
        )
