"""The observations of several times as one set, each compared with the members' state of its own time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.observation_set import ObservationSet, StoredPredictions
from latentda.observations.operators import Operator

__all__ = ["joined"]


@dataclass(frozen=True)
class _OfLast(Operator):
    """0 for the earlier observations, and then the last time's operator."""

    operator: Operator
    earlier: int
    kept: NDArray

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        zeros = np.zeros((*states.shape[:-1], self.earlier))
        return np.concatenate([zeros, self.operator(states, step)], -1)[..., self.kept]

    def take(self, kept: NDArray) -> "_OfLast":
        return replace(self, kept=self.kept[kept])


def joined(parts: list[ObservationSet], earlier: list[NDArray]) -> ObservationSet:
    """`parts` share their errors and their number. `earlier` holds the members at the times of all but the last."""
    last, size = parts[-1], parts[-1].values.shape[1]
    predicted = np.concatenate([part.predict(states) for part, states in zip(parts, earlier, strict=False)], -1)
    count, total = predicted.shape[-1], size * len(parts)
    positions = None if last.positions is None else np.concatenate([np.asarray(part.positions) for part in parts])
    known = [part.known_levels() for part in parts]
    levels = None if known[0] is None else np.concatenate([np.asarray(one) for one in known])
    quantities = np.empty(size, object)
    for name, rows in last.by_quantity().items():
        quantities[rows] = name
    return replace(
        last,
        values=np.concatenate([part.values for part in parts], 1),
        operator=_OfLast(last.operator, count, np.arange(total)),
        error=last.error.take(np.tile(np.arange(size), len(parts))),
        positions=positions,
        levels=levels,
        quantities=np.tile(quantities, len(parts)),
        layers=np.arange(len(parts)).repeat(size),
        stored=StoredPredictions.at(
            predicted, last.state, positions, levels, sparse.eye_array(total, count, format="csr")
        ),
    )
