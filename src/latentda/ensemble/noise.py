"""Smooth Gaussian noise on any grid, mesh or sphere, by random Fourier modes.

With K wave vectors k ~ N(0, I / L²) and coefficients a, b ~ N(0, 1 / K), Σ a cos(k·x) + b sin(k·x) has the variance 1
and the correlation exp(−r² / 2L²), to within about 1 / √(2K). Time is one more axis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks

__all__ = ["SmoothNoise"]

_MODES = 1024
_CELLS_PER_PASS = 1024


@dataclass(frozen=True)
class SmoothNoise:
    """Some fields that sum to 0.

    Attributes:
        waves, frequencies: Shapes (mode, dimension) and (mode,).
        coefficients: a − i b, shape (field, mode).
    """

    waves: NDArray
    frequencies: NDArray
    coefficients: NDArray

    @classmethod
    def drawn(
        cls,
        rng: np.random.Generator,
        count: int,
        dimensions: int,
        length: float = np.inf,
        duration: float = np.inf,
        periods: NDArray | None = None,
    ) -> "SmoothNoise":
        """Along an axis that wraps, only whole waves fit."""
        waves = rng.normal(size=(_MODES, dimensions)) / length
        if periods is not None:
            closed = np.isfinite(periods)
            longest = 2 * np.pi / periods[closed]
            waves[:, closed] = longest * np.rint(waves[:, closed] / longest)
        frequencies = rng.normal(size=_MODES) / duration
        real, imaginary = rng.normal(size=(2, count, _MODES)) / np.sqrt(_MODES)
        coefficients = real + 1j * imaginary
        return cls(waves, frequencies, coefficients - coefficients.mean(0))

    def at(self, positions: NDArray, fields: NDArray | slice = np.s_[:], times: NDArray | None = None) -> NDArray:
        """At positions (*cells, dimension), shape (field, *cells); or at some times too, (field, time, *cells)."""
        points = positions.reshape(-1, positions.shape[-1])
        values = self.at_offsets(np.nan_to_num(points - np.nanmean(points, 0)), fields, times)
        return values.reshape(*values.shape[:-1], *positions.shape[:-1])

    def at_offsets(self, points: NDArray, fields: NDArray | slice, times: NDArray | None) -> NDArray:
        """Return what `at` does, for points (cell, dimension) that are measured from the middle of their domain."""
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
