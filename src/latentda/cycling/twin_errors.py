"""Correlate the observation errors of a twin in space."""

import numpy as np
from numpy.typing import NDArray

from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError
from latentda.state.places import distances, wrap

__all__ = ["correlated"]


_MOST_CORRELATED = 5000


def correlated(errors: NDArray, observation: ObservationSet, length: float) -> NDArray:
    """Independent errors (*, p) as the noise that drives correlated ones, in the order of their coordinates."""
    error = observation.error
    periods = observation.state.periods
    if observation.positions is None or np.isnan(observation.positions).any() or error.root.ndim == 2:
        raise InputError("correlation needs independent errors to start from, and the position of every observation")
    standard = (errors - error.mean) / error.root
    points = wrap(observation.positions, periods)
    for rows in observation.by_quantity().values():
        if len(rows) > _MOST_CORRELATED:
            raise InputError(f"a twin can correlate {_MOST_CORRELATED:,} errors of a field, not {len(rows):,}")
        rows = rows[np.lexsort(points[rows].T[::-1])]
        matrix = np.exp(-distances(points[rows], points[rows], periods) / length)
        try:
            root = np.linalg.cholesky(matrix + 1e-12 * np.eye(len(rows)))
        except np.linalg.LinAlgError:
            raise InputError(f"correlation={length} is too long for this periodic domain") from None
        standard[..., rows] = standard[..., rows] @ root.mT
    return error.mean + error.root * standard
