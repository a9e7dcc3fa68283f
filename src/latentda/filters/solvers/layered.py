"""Vertical localisation: each level takes its own local transforms."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.filters.localisation import Localisation
from latentda.filters.solvers.local import LocalUpdate, Solving
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import Places
from latentda.state.taper import gaspari_cohn

__all__ = ["LayeredUpdate"]


class _Level(NamedTuple):
    """The entries at one level, the observations in its reach, and the roots of their vertical tapers."""

    entries: Tensor
    observed: Tensor
    roots: Tensor
    update: LocalUpdate


class LayeredUpdate:
    """R⁻¹ is weighted by the product of a horizontal and a vertical taper. What has no level has only the first.

    Attributes:
        reach: For each entry, the horizontal taper of the nearest observation that reaches its level.
    """

    def __init__(self, localisation: Localisation, observation: ObservationSet, solving: Solving) -> None:
        state, observed_levels = observation.state, observation.known_levels()
        assert state.positions is not None and observed_levels is not None and localisation.vertical
        self.reach, self._levels = torch.zeros(state.size, dtype=torch.float64), []
        levels, level_of = np.unique(state.levels, return_inverse=True)
        for index, level in enumerate(levels):
            taper: NDArray = gaspari_cohn(np.nan_to_num(np.abs(observed_levels - level)) / localisation.vertical)
            entries, observed = np.flatnonzero(level_of == index), torch.from_numpy(np.flatnonzero(taper))
            if len(observed):
                places = Places.of(state.positions[entries], state.periods)
                update = LocalUpdate(localisation, observation.take(observed), places, solving)
                roots = torch.from_numpy(taper)[observed].sqrt()
                self._levels.append(_Level(torch.from_numpy(entries), observed, roots, update))
                self.reach[entries] = update.reach

    def __call__(self, ensemble: Tensor, innovations: Tensor) -> Tensor:
        """As `LocalUpdate` does."""
        analysis = ensemble.clone()
        for entries, observed, roots, update in self._levels:
            analysis[..., entries] = update(ensemble[..., entries], roots * innovations[..., observed])
        return analysis
