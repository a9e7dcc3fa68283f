"""Extent, the integrated ice-edge error (Goessling et al. 2016), and the volume that an analysis adds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.feedback import ObservationType
from latentda.state.description import State
from latentda.verification.scorer import STAGES

__all__ = ["Ice", "ice_scores"]

_EDGE = 0.15


class Ice(NamedTuple):
    """The weight of each variable in the concentration as a fraction, and in the volume for each unit of area.

    Attributes:
        observed: The quantity whose rows observe the concentration, and their value for full cover.
    """

    concentration: dict[str, float]
    volume: dict[str, float]
    observed: tuple[str, float]

    @classmethod
    def of(cls, state: State, types: dict[str, ObservationType], named: tuple[str, str] | None = None) -> "Ice | None":
        """By a model's own word, by a preset's quantities, or by a standard name. It needs a grid of two dimensions."""
        if not state.is_field:
            return None
        if named:
            return cls({named[0]: 1.0}, {named[1]: 1.0}, (named[0], 1.0))
        marked = [one.name for one in state.variables if one.meaning.standard_name == "sea_ice_area_fraction"]
        if not (name := next((name for name in (*marked, "concentration") if name in types), None)):
            return None
        if name == "concentration" and name in state.names and not marked:  # It may be of anything.
            return None
        full = float(types[name].scale or 1)
        concentration = {variable: weight / full for variable, weight in types[name].numerator.items()}
        return cls(concentration, types["volume"].numerator if "volume" in types else {}, (name, full))


def _areas(positions: NDArray, metres: float | None) -> NDArray:
    """Of cells (y, x, dimension), from the distances between their neighbours. In km², if the unit is known."""
    if min(positions.shape[:2]) < 2:
        return np.full(positions.shape[:2], np.nan)
    first, second = np.gradient(positions * (metres / 1000 if metres else 1), axis=(0, 1))
    return np.sqrt((np.vecdot(first, first) * np.vecdot(second, second) - np.vecdot(first, second) ** 2).clip(min=0))


def ice_scores(
    ice: Ice, state: State, metres: float | None, means: dict[str, NDArray], verifying: NDArray
) -> dict[str, float]:
    """From each variable's ensemble mean before and after, summed over its layers, shape (2, y, x).

    `verifying` is the true or the observed concentration (y, x), with NaN where it is not known.
    """
    positions = state[next(iter(ice.concentration))].positions
    assert positions is not None
    areas = _areas(positions, metres)
    covers = np.sum([weight * means[name] for name, weight in ice.concentration.items()], 0)
    scores = {}
    for stage, cover in zip(STAGES, covers, strict=True):
        scores[f"extent_{stage}"] = float(np.nansum(areas[cover > _EDGE]))
        if (known := np.isfinite(verifying + cover)).any():
            scores[f"edge_error_{stage}"] = float(np.nansum(areas[known & ((cover > _EDGE) != (verifying > _EDGE))]))
    if ice.volume:
        before, after = np.sum([weight * means[name] for name, weight in ice.volume.items()], 0)
        to_cubic = 1e-3 if metres else 1.0
        scores["volume_forecast"] = float(to_cubic * np.nansum(areas * before))
        scores["added_volume"] = float(to_cubic * np.nansum(areas * (after - before)))
    return scores
