"""This module estimates what each observation did to the next forecast's error (Kalnay et al. 2012).

The error is measured by the next cycle's observations. Observation i moves the forecast of a later observation j by
c_ij = ρ_ij cov(H_i xᵃ, H_j xᶠ) τ_i d_i, where ρ is the localisation's taper, τ is the precision of the observation's
error and d is its innovation. With the forecast's error e and δ = Σ_i c_i, the analysis changed the squared error by (2
e − δ) · δ. The share of observation i is (2 e − δ) · c_i, and it is negative if the observation helped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.observation_set import ObservationSet
from latentda.state.arrays import chunks
from latentda.state.places import distances, gaspari_cohn, wrap

__all__ = ["ImpactTerms", "verifying_rows"]

_MOST_PAIRS = 2 * 10**7
_PAIRS_PER_PASS = 2**20
_FEWEST_VERIFYING = 50
_MOST_VERIFYING = 2000


def verifying_rows(rows: NDArray, assimilated: int) -> NDArray:
    """Return the rows that measure the impact: all of them, or a random subset if the pairs would be too many.

    Args:
        rows: The indices of the observations that could verify the forecast.
        assimilated: The number of observations that are assimilated, each of which is paired with each of these rows.
    """
    most = int(np.clip(_MOST_PAIRS // max(1, assimilated), _FEWEST_VERIFYING, _MOST_VERIFYING))
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


class ImpactTerms(NamedTuple):
    """The terms of each observation's effect on the next forecast, for the p observations of one analysis.

    Attributes:
        members: τ d times the posterior's anomalies of H(x), divided by M − 1, shape (member, p).
        positions: Where each observation was made, shape (p, dimension).
        half_widths: The localisation's half-width for each, shape (p,). It is infinite in a global analysis.
        sources: The name of each observation's instrument, shape (p,).
        cells: The flat index of each observation's cell, shape (p,).
    """

    members: NDArray
    positions: NDArray
    half_widths: NDArray
    sources: NDArray
    cells: NDArray

    def _changes(self, rows: slice, spread: NDArray, later: ObservationSet) -> NDArray:
        """Return c_ij, shape (row, q), for some rows i, from the forecast's scaled anomalies of H(x), (member, q)."""
        changes = self.members[:, rows].T @ spread
        if later.positions is None or np.isinf(self.half_widths).all():
            return changes
        periods = later.state.periods
        apart = distances(wrap(self.positions[rows], periods), wrap(later.positions, periods), periods)
        return changes * gaspari_cohn(np.nan_to_num(apart) / self.half_widths[rows, None])

    def impact(self, predicted: NDArray, later: ObservationSet) -> NDArray:
        """Return what each observation added to the next forecast's mean squared misfit, shape (p,).

        The misfit is in units of the later observations' stated errors. A negative value is an improvement.

        Args:
            predicted: The next forecast's H(x) for the later observations, shape (member, q).
            later: Those q observations.
        """
        errors = (predicted - later.values[0] + later.error.mean) / later.error.deviations
        spread = errors - errors.mean(0)
        parts = list(chunks(len(self.cells), _PAIRS_PER_PASS // later.count))
        moved = sum(self._changes(rows, spread, later).sum(0) for rows in parts)
        slope = (2 * errors.mean(0) - moved) / later.count
        return np.concatenate([self._changes(rows, spread, later) @ slope for rows in parts])
