"""The observations of several times as one set, each compared with the members' state of its own time."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.observation_set import ObservationSet

__all__ = ["joined"]


def joined(parts: list[ObservationSet], earlier: list[NDArray]) -> ObservationSet:
    """`earlier` holds the members at the times of all parts but the last."""
    counts = [part.count for part in parts]
    before = sum(counts[:-1])
    padding = sparse.eye_array(sum(counts), counts[-1], k=-before, format="csr")
    whole = ObservationSet.join(parts, parts[-1].operator.merged(padding))
    # Errors are correlated only within a layer, so each time has layers of its own.
    layers = np.arange(len(parts)).repeat(counts)
    if whole.layers is not None:
        layers += len(parts) * whole.layers
    predicted = [part.predict(states) for part, states in zip(parts, earlier, strict=False)]
    return replace(whole, layers=layers).with_stored(np.arange(before), np.concatenate(predicted, -1), whole.levels)
