"""The Mohr-Coulomb envelope, as a constraint."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentda.state.constraints import Constraint, Fields
from latentda.state.description import State

__all__ = ["STRESSES", "Envelope", "invariants"]

STRESSES = ("stress_xx", "stress_yy", "stress_xy")
_JUST_INSIDE = 1 - 1e-12


def invariants(fields: Fields) -> tuple[NDArray, NDArray]:
    """σN = (σxx + σyy) / 2 and σS = √((σxx − σyy)² / 4 + σxy²). Tension is positive."""
    xx, yy, xy = (fields[name] for name in STRESSES)
    return (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)


@dataclass(frozen=True)
class Envelope(Constraint):
    """F = σS + μ σN ≤ c. A stress beyond it is scaled back towards 0, as the model does it."""

    friction: float
    cohesion: float

    @property
    def needs(self) -> list[str]:
        return list(STRESSES)

    @property
    def label(self) -> str:
        return "stress within the envelope"

    def excess(self, fields: Fields) -> NDArray:
        """max(0, F − c) in every cell."""
        normal, shear = invariants(fields)
        return (shear + self.friction * normal - self.cohesion).clip(min=0)

    def project(self, fields: Fields, state: State) -> None:
        excess = self.excess(fields)
        factor = np.where(excess > 0, _JUST_INSIDE * self.cohesion / (self.cohesion + excess), 1)
        for name in STRESSES:
            fields[name] *= factor
