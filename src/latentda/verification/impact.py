"""What each observation did to the next forecast's error (Kalnay et al. 2012), as the next observations measure it.

Row i moves the forecast of a later row j by c_ij = ρ_ij cov(H_i xᵃ, H_j xᶠ) τ_i d_i. With the forecast's error e and
δ = Σ_i c_i, the analysis changed the squared error by (2 e − δ) · δ, of which (2 e − δ) · c_i is that row's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import distances, wrap
from latentda.state.taper import gaspari_cohn

__all__ = ["Pulls", "verifying_rows"]

_MOST_PAIRS = 2 * 10**7
_PAIRS_PER_PASS = 2**20
_FEWEST_VERIFYING = 50
_MOST_VERIFYING = 2000


def verifying_rows(rows: NDArray, assimilated: int) -> NDArray:
    """Some of them by chance, so that the pairs are not too many."""
    most = int(np.clip(_MOST_PAIRS // max(1, assimilated), _FEWEST_VERIFYING, _MOST_VERIFYING))
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


class Pulls(NamedTuple):
    """Of the p rows of one analysis.

    Attributes:
        members: τ d times the posterior's anomalies of H(x), over M − 1, shape (member, p).
        positions, half_widths: Shapes (p, dimension) and (p,). The half-width of a global analysis is infinite.
        sources, cells: The name of each row's instrument, and the flat index of its cell.
    """

    members: NDArray
    positions: NDArray
    half_widths: NDArray
    sources: NDArray
    cells: NDArray

    def _changes(self, rows: slice, spread: NDArray, later: ObservationSet) -> NDArray:
        changes = self.members[:, rows].T @ spread
        if later.positions is None or np.isinf(self.half_widths).all():
            return changes
        periods = later.state.periods
        apart = distances(wrap(self.positions[rows], periods), wrap(later.positions, periods), periods)
        return changes * gaspari_cohn(np.nan_to_num(apart) / self.half_widths[rows, None])

    def impact(self, predicted: NDArray, later: ObservationSet) -> NDArray:
        """On the mean square of the forecast's misfit in stated errors, shape (p,), from its H(x) (member, q)."""
        errors = (predicted - later.values[0] + later.error.mean) / later.error.deviations
        spread = errors - errors.mean(0)
        parts = list(chunks(len(self.cells), _PAIRS_PER_PASS // later.count))
        moved = sum(self._changes(rows, spread, later).sum(0) for rows in parts)
        slope = (2 * errors.mean(0) - moved) / later.count
        return np.concatenate([self._changes(rows, spread, later) @ slope for rows in parts])
