"""Smooth Gaussian noise on any grid, mesh or sphere, by random Fourier modes.

With K wave vectors k ~ N(0, I / L²) and coefficients a, b ~ N(0, 1 / K), Σ a cos(k·x) + b sin(k·x) has the variance 1
and the correlation exp(−r² / 2L²), to within about 1 / √(2K). Time is one more axis.
"""

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks

__all__ = ["SmoothNoise"]

_MODES = 1024
_CELLS_PER_PASS = 1024


class SmoothNoise:
    """Some random fields on the cells of a domain, which sum to 0.

    Attributes:
        waves, frequencies: Shapes (mode, dimension) and (mode,).
        coefficients: a − i b, shape (field, mode).
    """

    def __init__(
        self,
        rng: np.random.Generator,
        count: int,
        positions: NDArray,
        length: float = np.inf,
        duration: float = np.inf,
        periods: NDArray | None = None,
    ) -> None:
        """Draw `count` fields at `positions` (*cells, dimension). Along an axis that wraps, only whole waves fit."""
        self._points = positions.reshape(-1, positions.shape[-1])
        self._middle = np.nanmean(self._points, 0)
        self.waves = rng.normal(size=(_MODES, len(self._middle))) / length
        if periods is not None:
            closed = np.isfinite(periods)
            longest = 2 * np.pi / periods[closed]
            self.waves[:, closed] = longest * np.rint(self.waves[:, closed] / longest)
        self.frequencies = rng.normal(size=_MODES) / duration
        real, imaginary = rng.normal(size=(2, count, _MODES)) / np.sqrt(_MODES)
        coefficients = real + 1j * imaginary
        self.coefficients = coefficients - coefficients.mean(0)

    def at(self, fields: slice = np.s_[:], cells: slice = np.s_[:], times: NDArray | None = None) -> NDArray:
        """Return some fields in some cells, shape (field, cell); or at some times too, shape (field, time, cell)."""
        points = np.nan_to_num(self._points[cells] - self._middle)
        coefficients = self.coefficients[fields]
        if times is not None:
            coefficients = coefficients[:, None] * np.exp(1j * times[:, None] * self.frequencies)
        cosines = coefficients.real.astype(np.float32)
        sines = -coefficients.imag.astype(np.float32)
        values = np.empty((*coefficients.shape[:-1], len(points)))
        for part in chunks(len(points), _CELLS_PER_PASS):
            phases = (self.waves @ points[part].T).astype(np.float32)
            values[..., part] = cosines @ np.cos(phases) + sines @ np.sin(phases)
        return values
