"""The observations of several times as one set, each compared with the members' state of its own time."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from latentda.observations.observation_set import ObservationSet, StoredPredictions
from latentda.observations.operators import Operator

__all__ = ["joined"]


@dataclass(frozen=True)
class _OfLast(Operator):
    """0 for the earlier observations, and then the last time's operator."""

    operator: Operator
    earlier: int
    kept: Tensor

    def __call__(self, states: Tensor, step: int | None = None) -> Tensor:
        return torch.nn.functional.pad(self.operator(states, step), (self.earlier, 0))[..., self.kept]

    def take(self, kept: Tensor) -> "_OfLast":
        return replace(self, kept=self.kept[kept])


def joined(parts: list[ObservationSet], earlier: list[Tensor]) -> ObservationSet:
    """`parts` share their errors and their number. `earlier` holds the members at the times of all but the last."""
    last, size = parts[-1], parts[-1].values.shape[1]
    predicted = torch.cat([part.predict(states) for part, states in zip(parts, earlier, strict=False)], -1)
    count, total = predicted.shape[-1], size * len(parts)
    positions = None if last.positions is None else np.concatenate([np.asarray(part.positions) for part in parts])
    known = [part.known_levels() for part in parts]
    levels = None if known[0] is None else np.concatenate([np.asarray(one) for one in known])
    quantities = np.empty(size, object)
    for name, rows in last.by_quantity().items():
        quantities[rows] = name
    return replace(
        last,
        values=torch.cat([part.values for part in parts], 1),
        operator=_OfLast(last.operator, count, torch.arange(total)),
        error=last.error.take(torch.arange(size).repeat(len(parts))),
        positions=positions,
        levels=levels,
        quantities=np.tile(quantities, len(parts)),
        layers=np.arange(len(parts)).repeat(size),
        stored=StoredPredictions.at(
            predicted, last.state, positions, levels, sparse.eye_array(total, count, format="csr")
        ),
    )
