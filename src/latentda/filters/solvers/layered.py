"""Vertical localisation: each level takes its own local transforms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.filters.localisation import Localisation
from latentda.filters.solvers.local import LocalUpdate
from latentda.filters.solvers.neighbourhood import Solving
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import Places
from latentda.state.taper import gaspari_cohn

__all__ = ["LayeredUpdate"]


class _Level(NamedTuple):
    """The entries at one level, the observations in its reach, and the roots of their vertical tapers."""

    entries: NDArray
    observed: NDArray
    roots: NDArray
    update: LocalUpdate


class LayeredUpdate:
    """R⁻¹ is weighted by the product of a horizontal and a vertical taper. What has no level has only the first.

    Attributes:
        reach: For each entry, the horizontal taper of the nearest observation that reaches its level.
    """

    def __init__(self, localisation: Localisation, observation: ObservationSet, solving: Solving) -> None:
        state = observation.state
        observed_levels = observation.known_levels()
        assert state.positions is not None and observed_levels is not None and localisation.vertical
        self.reach = np.zeros(state.size)
        self._levels = []
        levels, level_of = np.unique(state.solved_levels(state.levels, localisation.vertical), return_inverse=True)
        for index, level in enumerate(levels):
            taper: NDArray = gaspari_cohn(np.nan_to_num(np.abs(observed_levels - level)) / localisation.vertical)
            entries = np.flatnonzero(level_of == index)
            observed = np.flatnonzero(taper)
            if len(observed):
                places = Places.of(state.positions[entries], state.periods)
                update = LocalUpdate(localisation, observation.take(observed), places, solving)
                self._levels.append(_Level(entries, observed, np.sqrt(taper[observed]), update))
                self.reach[entries] = update.reach

    def __call__(self, ensemble: NDArray, innovations: NDArray) -> NDArray:
        """As `LocalUpdate` does."""
        analysis = ensemble.copy()
        for entries, observed, roots, update in self._levels:
            analysis[..., entries] = update(ensemble[..., entries], roots * innovations[..., observed])
        return analysis
