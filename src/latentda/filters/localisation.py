"""The settings of a local analysis."""

from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray

from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.description import State

__all__ = ["Localisation"]

_DEFAULT_CELLS = 16


@settings
class Localisation:
    """Weight R⁻¹ by a Gaspari-Cohn taper. What lies nowhere, such as a parameter, takes the global transform.

    Attributes:
        half_width: In the units of the positions; the taper ends at twice this. None is 16 grid spacings.
            "auto" takes the one that best predicts each observation from the others.
        stride: Solve the transform at every n-th cell of a grid, or n spacings apart among scattered positions,
            and interpolate it. 1 is exact. Keep it below half the half-width, counted in cells.
        vertical: A second half-width, in the unit of the levels. An array's layers lie at their index.
        by_correlation: What lies nowhere takes only what its correlations with the observations show it to bear on.
            So does the whole state, if no observation has a place. A calibration turns this on.
    """

    half_width: Annotated[float, number(1e-12, 1e12)] | Literal["auto"] | None = None
    stride: Annotated[int, whole(1, 1000)] = 1
    vertical: Annotated[float, number(1e-12, 1e12)] | None = None

    by_correlation: bool = False

    def check(self, observation: ObservationSet) -> None:
        """Refuse an observation that cannot be localised."""
        if observation.positions is None:
            raise InputError("localisation needs positions of the state and the observations; use etkf without them")
        if observation.error.root.ndim == 2:
            raise InputError("localisation needs independent observation errors; use etkf for correlated ones")
        state = observation.state
        if self.vertical and state.vertical is None:
            raise InputError("localisation.vertical needs a variable with levels; state.levels names their coordinate")
        if self.vertical and observation.known_levels() is None:
            raise InputError("localisation.vertical needs the observations' levels: give indices as the operator")
        if observation.half_widths is not None and state.independent:
            warn("the columns are independent, so observed.half_width has no effect")
        is_coarse = self.stride > 1 and self.stride * state.frame.spacing > self.width(state)
        if is_coarse and not (state.independent or self.is_automatic):
            warn(
                f"stride={self.stride} puts the transforms further apart than the half-width, so they interpolate "
                "badly: lower filter.localisation.stride"
            )

    def widths(self, observation: ObservationSet) -> NDArray:
        """The half-width of each observation, shape (p,)."""
        usual = self.width(observation.state)
        own = observation.half_widths
        if own is None or observation.state.independent:
            return np.full(observation.values.shape[1], usual)
        return np.nan_to_num(own, nan=usual)

    def width(self, state: State) -> float:
        """The half-width for this state. Among independent columns, it reaches no other."""
        if state.independent:
            return state.frame.spacing / 4
        return self.half_width if isinstance(self.half_width, float) else _DEFAULT_CELLS * state.frame.spacing

    @property
    def is_automatic(self) -> bool:
        """Then each analysis sets the half-width, and until it has the default stands in."""
        return self.half_width == "auto"
