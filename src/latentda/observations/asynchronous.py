"""The observations of several times as one set, each compared with the members' state of its own time."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ObservationSet

__all__ = ["joined"]


def joined(tables: list[Feedback], earlier: list[NDArray]) -> Feedback:
    """`earlier` holds the members at the times of all tables but the last."""
    parts = [table.observations for table in tables]
    counts = [part.count for part in parts]
    before = sum(counts[:-1])
    padding = sparse.eye_array(sum(counts), counts[-1], k=-before, format="csr")
    whole = ObservationSet.join(parts, parts[-1].operator.merged(padding))
    # Errors are correlated only within a layer, so each time has layers of its own.
    layers = np.arange(len(parts)).repeat(counts)
    if whole.layers is not None:
        layers += len(parts) * whole.layers
    predicted = np.concatenate([part.predict(states) for part, states in zip(parts, earlier, strict=False)], -1)
    feedback = Feedback.join(tables, replace(whole, layers=layers))
    rows = np.flatnonzero(feedback["placed"][:before])
    return replace(feedback, observations=feedback.observations.with_stored(rows, predicted[..., rows], whole.levels))
