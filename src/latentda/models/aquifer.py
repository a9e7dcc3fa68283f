"""Steady groundwater flow through channels, for trying a calibration."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from latentda.settings import number, settings, whole

__all__ = ["Aquifer", "drawdown"]

# Of the made channels, in cells.
_WIDTH = 8
_APART = 26
_WANDERING = 9
_SMOOTHING = 12
# As shares of the side.
_WELLS = np.array([5, 14, 24, 33, 42]) / 48
_PUMPS = [(1, 1), (1, 3), (3, 1), (3, 3)]
_OTHER_PUMPS = [(2, 2), (0, 4), (4, 0)]
_LEAST_DRAWDOWN = 0.001


def _harmonic(first: NDArray, second: NDArray) -> NDArray:
    return 2 * first * second / (first + second)


def drawdown(conductivity: NDArray, pumping: NDArray) -> NDArray:
    """Solve −∇·(K ∇s) = q for K (y, x) and each of some q (test, y, x), on cells of size 1.

    s is 0 one cell beyond the left and right edges, and no water crosses the others.
    """
    rows, columns = conductivity.shape
    east = np.pad(_harmonic(conductivity[:, 1:], conductivity[:, :-1]), [(0, 0), (0, 1)])
    north = np.pad(_harmonic(conductivity[1:], conductivity[:-1]), [(0, 1), (0, 0)])
    diagonal = east + np.roll(east, 1, 1) + north + np.roll(north, 1, 0)
    diagonal[:, [0, -1]] += conductivity[:, [0, -1]]
    bands = np.zeros((columns + 1, rows * columns))
    bands[0] = diagonal.ravel()
    bands[1] = -east.ravel()
    bands[columns] -= north.ravel()
    solved = linalg.solveh_banded(bands, pumping.reshape(len(pumping), -1).T, lower=True)
    return solved.T.reshape(pumping.shape)


@settings
class Aquifer:
    """Four of 25 wells pump in turn at unit rate, and all of them observe ln(drawdown + 0.001).

    Its one parameter is the field `channel`: 1 in a channel and 0 between, for a conductivity of contrast^channel.

    Attributes:
        size: Cells along each side.
        contrast: The conductivity of a channel over that of the rest.
        error: The deviation of the observations' errors.
    """

    size: Annotated[int, whole(12, 512)] = 48
    contrast: Annotated[float, number(1e-6, 1e6)] = 50.0
    error: Annotated[float, number(1e-9, 1e3)] = 0.05

    @property
    def wells(self) -> NDArray:
        """The (row, column) of each, shape (5, 5, 2)."""
        lines = np.rint(_WELLS * self.size).astype(int)
        return np.stack(np.meshgrid(lines, lines, indexing="ij"), -1)

    @property
    def positions(self) -> NDArray:
        """Of what a call gives, shape (100, 2)."""
        return np.tile(self.wells.reshape(-1, 2), (len(_PUMPS), 1))

    def _tests(self, channel: NDArray, pumps: list[tuple[int, int]]) -> NDArray:
        pumping = np.zeros((len(pumps), *channel.shape))
        for test, pump in enumerate(pumps):
            pumping[test, *self.wells[pump]] = 1
        at_wells = drawdown(self.contrast**channel, pumping)[:, self.wells[..., 0], self.wells[..., 1]]
        return np.log(at_wells.ravel() + _LEAST_DRAWDOWN)

    def __call__(self, channel: NDArray) -> NDArray:
        return self._tests(channel, _PUMPS)

    def other_tests(self, channel: NDArray) -> NDArray:
        """The same for three other pumps, which a calibration should predict."""
        return self._tests(channel, _OTHER_PUMPS)

    def channels(self, count: int, rng: np.random.Generator) -> NDArray:
        """Fields (count, y, x) of channels that wander from left to right."""
        margin = 4 * _SMOOTHING
        lanes = np.arange(-2 * _APART, self.size + _APART, _APART)
        noise = ndimage.gaussian_filter1d(rng.normal(size=(count, len(lanes), self.size + 2 * margin)), _SMOOTHING)
        unit_noise = noise[..., margin:-margin] * np.sqrt(2 * np.sqrt(np.pi) * _SMOOTHING)
        centres = lanes[:, None] + rng.uniform(0, _APART, (count, 1, 1)) + _WANDERING * unit_noise
        gaps = np.abs(np.arange(self.size)[:, None] - centres[:, :, None])
        return (gaps < _WIDTH / 2).any(1).astype(np.float64)
