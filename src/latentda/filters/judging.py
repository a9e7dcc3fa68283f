"""Judge a Kalman analysis by how well it predicts the observations that it leaves out, and choose its half-width so."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.filters.hybrid import Anomalies
from latentda.filters.ladder import RUNGS, Ladder
from latentda.filters.localisation import Localisation
from latentda.filters.mda import local_solving
from latentda.filters.solvers.leaving_out import LeavingOut
from latentda.filters.solvers.neighbourhood import Solving
from latentda.memory import Memory
from latentda.observations.error_models.base import Gaussians, LeftOut
from latentda.observations.observation_set import ObservationSet

__all__ = ["Judge"]

_ROWS_TO_CHOOSE = 400
_ROWS_TO_CHECK = 128
_FEWEST_ROWS = 20

_LEAST_GAIN = 0.02
# A difference counts if it is this share of the RMS residual, and this many of its own standard errors.
_CLEAR_SHARE = 0.05
_CLEAR_ERRORS = 2.0
# An analysis should beat the forecast, so less counts there.
_WORSE_SHARE = 0.03
_WORSE_ERRORS = 1.0


def is_clearly_worse(
    ours: NDArray, theirs: NDArray, share: float = _CLEAR_SHARE, errors: float = _CLEAR_ERRORS
) -> bool:
    """From squared residuals of the same rows."""
    if len(ours) < _FEWEST_ROWS:
        return False
    excess = ours - theirs
    is_large = ours.mean() > (1 + share) ** 2 * theirs.mean()
    return bool(is_large and excess.mean() > errors * excess.std(ddof=1) / math.sqrt(len(excess)))


class BestHalfWidth(NamedTuple):
    """`ratio` is the RMS residual with the half-width in use over that with this one."""

    half_width: float
    ratio: float
    is_clear: bool


@dataclass(frozen=True)
class Judge:
    """The linear problem in H(x) alone. A state map or a constraint makes the real analysis differ from it.

    Attributes:
        known: Of all rows, if the analysis found that as it solved.
    """

    gaussians: Gaussians
    observation: ObservationSet
    localisation: Localisation | None
    extra: Anomalies | None
    members: int
    known: LeftOut | None = None

    def leaving_out(self, innovations: NDArray, rows: NDArray | None = None) -> LeavingOut:
        localisation = self.localisation
        solving = Solving()
        if localisation is not None:
            localisation, solving = local_solving(localisation, self.observation.state, self.extra, self.members)
            if rows is not None:  # A few rows take fewer solves at their own places than at the nodes around them.
                localisation = replace(localisation, stride=1)
        return LeavingOut(innovations, self.observation, localisation, solving, rows)

    def residuals(self, rows: NDArray | None = None) -> tuple[NDArray, LeftOut]:
        """Of some rows, in the Gaussians' units, shape (replicate, row); and what they come from."""
        innovations, equivalent, precision, _ = self.gaussians
        chosen = slice(None) if rows is None else rows
        if self.known is None:
            left_out = self.leaving_out(innovations, rows)(equivalent, precision)
        else:
            left_out = LeftOut(*(one[:, chosen] for one in self.known))
        return innovations[..., chosen].mean(1) - left_out.shift, left_out

    def sample(self, most: int = _ROWS_TO_CHECK) -> NDArray:
        """Rows by chance, as their order may follow their places or values."""
        count = self.observation.count
        return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, False))

    def residual_ratio(self) -> tuple[float, bool]:
        """The RMS residual over the RMS innovation in the first replicate, and whether the forecast is the better."""
        rows = self.sample(_ROWS_TO_CHOOSE)
        precision = self.gaussians.precision[0, rows]
        ours = precision * np.square(self.residuals(rows)[0][0])
        forecast = precision * np.square(self.gaussians.innovations[0][:, rows].mean(0))
        ratio = float(np.sqrt(ours.mean() / forecast.mean())) if forecast.any() else 1.0
        return ratio, is_clearly_worse(ours, forecast, _WORSE_SHARE, _WORSE_ERRORS)

    def _squares(self, half_width: float, rows: NDArray) -> NDArray:
        """Of the first replicate's residuals with another half-width. A row counts as its precision does."""
        assert self.localisation is not None
        other = self
        if half_width != self.localisation.width(self.observation.state):
            other = replace(self, localisation=replace(self.localisation, half_width=half_width), known=None)
        return self.gaussians.precision[0, rows] * np.square(other.residuals(rows)[0][0])

    @property
    def _has_choice(self) -> bool:
        """Whether the filter's half-width bears on any observation."""
        observation = self.observation
        if self.localisation is None or observation.state.independent or observation.count < 2:
            return False
        if self.members == 1 and self.extra and self.extra.half_width:
            return False
        return observation.half_widths is None or bool(np.isnan(observation.half_widths).any())

    def best_half_width(self) -> BestHalfWidth | None:
        """Among those a factor of 2 apart. None if the observations cannot tell."""
        if not self._has_choice or self.observation.count < _FEWEST_ROWS:
            return None
        assert self.localisation is not None
        rows = self.sample()
        best = width = self.localisation.width(self.observation.state)
        least = ours = self._squares(width, rows)
        for factor in (0.5, 2.0):
            while (squares := self._squares(factor * best, rows)).mean() < (1 - _LEAST_GAIN) * least.mean():
                best *= factor
                least = squares
            if best != width:
                break
        return BestHalfWidth(best, float(np.sqrt(ours.mean() / least.mean())), is_clearly_worse(ours, least))

    def chosen_half_width(self, memory: Memory) -> tuple[float, Memory]:
        """By the residuals of this analysis and of those that the memory holds."""
        assert self.localisation is not None
        frame = self.observation.state.frame
        widths = frame.spacing * RUNGS
        stride = self.localisation.stride
        lowest = int(np.searchsorted(RUNGS, stride).clip(max=len(RUNGS) - 1)) if stride > 1 else 0
        highest = np.searchsorted(widths, 2 * np.linalg.norm(frame.high - frame.low)).clip(lowest, len(RUNGS) - 1)
        allowed = range(lowest, highest + 1)
        is_line = int(np.count_nonzero(frame.high > frame.low)) < 2
        usual = Ladder.usual(self.gaussians.innovations.shape[1], is_line, allowed)
        ladder = Ladder.of(memory.half_width, usual, allowed)
        if self._has_choice and self.observation.count >= _FEWEST_ROWS // 4:
            rows = self.sample(_ROWS_TO_CHOOSE)
            ladder.climb(cache(lambda rung: self._squares(float(widths[rung]), rows)), usual, allowed)
        return widths[ladder.rung], replace(memory, half_width=ladder.array())
