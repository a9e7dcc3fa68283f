"""The Mohr-Coulomb envelope limits the stress that sea ice can bear. Here it is a constraint that analyses keep."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentda.state.description import Constraint, Fields, State

__all__ = ["JUST_INSIDE", "STRESSES", "Envelope", "invariants"]

STRESSES = ("stress_xx", "stress_yy", "stress_xy")
# A stress is scaled to this share of the envelope, so that rounding cannot leave it outside.
JUST_INSIDE = 1 - 1e-12


def invariants(fields: Fields) -> tuple[NDArray, NDArray]:
    """Return the mean normal stress σN and the largest shear stress σS of each cell. Tension is positive.

    They are σN = (σxx + σyy) / 2 and σS = √((σxx − σyy)² / 4 + σxy²).
    """
    xx, yy, xy = (fields[name] for name in STRESSES)
    return (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)


@dataclass(frozen=True)
class Envelope(Constraint):
    """The constraint F = σS + μ σN ≤ c. A stress beyond it is scaled back towards 0, as the sea-ice model does it.

    Attributes:
        friction: μ, the coefficient of internal friction.
        cohesion: c, in the unit of the stresses.
    """

    friction: float
    cohesion: float

    @property
    def needs(self) -> list[str]:
        return list(STRESSES)

    @property
    def label(self) -> str:
        return "stress within the envelope"

    def excess(self, fields: Fields) -> NDArray:
        """Return max(0, F − c), by which the stress of each cell lies beyond the envelope."""
        normal, shear = invariants(fields)
        return (shear + self.friction * normal - self.cohesion).clip(min=0)

    def project(self, fields: Fields, state: State) -> None:
        """Scale each stress that is beyond the envelope to just inside it, in place."""
        excess = self.excess(fields)
        factor = np.where(excess > 0, JUST_INSIDE * self.cohesion / (self.cohesion + excess), 1)
        for name in STRESSES:
            fields[name] *= factor
