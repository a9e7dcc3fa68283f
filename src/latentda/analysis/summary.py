"""What an analysis did to a state or to a tile of it, in a form that tiles can add up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.survey import Survey
from latentda.settings import warn
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.state.polynomials import THROUGHOUT, split_component
from latentda.verification.ice import Ice

__all__ = ["Summary", "picture", "pictured_names"]

_MOST_PICTURES = 4
_ROUNDING = 1e-6


def _layer_sums(state: State, members: NDArray, name: str, axes: int) -> NDArray:
    """Over a variable's first axes, shape (member, cell)."""
    if not axes:
        return state.field(members, name).reshape(len(members), -1)
    mask = state[name].mask
    layers = mask.reshape(math.prod(mask.shape[:axes]), -1)
    parts = np.split(members[:, state.slices[name]], layers.sum(1).cumsum()[:-1], 1)
    sums = np.zeros((len(members), layers.shape[1]))
    for layer, part in zip(layers, parts, strict=True):
        sums[:, slice(None) if layer.all() else layer] += part
    return sums


def pictured_names(state: State, ice: Ice | None) -> list[str]:
    """The first few fields, and those that the scores of sea ice need."""
    fields = [one.name for one in state.variables if one.positions is not None and not split_component(one.name)[1]]
    return list(dict.fromkeys([*fields[:_MOST_PICTURES], *((*ice.concentration, *ice.volume) if ice else ())]))


def picture(state: State, prior: NDArray, posterior: NDArray, name: str) -> NDArray:
    """The prior mean, posterior mean and posterior spread of the mean over layers, shape (3, *cells)."""
    variable = state[name]
    layers = variable.mask.reshape(-1, *variable.cell_shape).sum(0)
    before, after = (_layer_sums(state, one, name, len(variable.layers)) for one in (prior, posterior))
    mean = after.mean(0)
    variance = sum(np.square(member - mean) for member in after) / max(1, len(after) - 1)
    sums = np.stack([before.mean(0), mean, np.sqrt(variance)])
    return (sums.reshape(3, *variable.cell_shape) / np.where(layers, layers, np.nan)).astype(np.float32)


@dataclass
class Summary:
    """What the warnings and the map need.

    Attributes:
        tally, invalid: What the constraints did to the analysis, and would do to the prior's first member.
        pictures: For the map.
    """

    tally: Tally = field(default_factory=Tally)
    invalid: Tally = field(default_factory=Tally)
    pictures: dict[str, NDArray] = field(default_factory=dict)

    @classmethod
    def of(cls, state: State, prior: NDArray, posterior: NDArray, tally: Tally, pictured: Sequence[str]) -> "Summary":
        summary = cls(tally)
        if state.constraints:
            constrain(prior[:1], state, summary.invalid)
        summary.pictures = {name: picture(state, prior, posterior, name) for name in pictured if name in state.names}
        return summary

    def add(self, part: "Summary", state: State, window: tuple[slice, ...]) -> None:
        """Take in a window of this state."""
        self.tally.merge(part.tally)
        self.invalid.merge(part.invalid)
        for name, values in part.pictures.items():
            if name not in self.pictures:
                self.pictures[name] = np.full((3, *state[name].cell_shape), np.nan, np.float32)
            self.pictures[name][:, *window] = values

    def warn(self, survey: Survey) -> None:
        """Warn of a prior that breaks the constraints, which the analysis enforces."""
        for (rule, _), touched in self.invalid.entries.items():
            # A model limits its polynomials only at some points of a cell.
            if touched.largest > _ROUNDING and not rule.endswith(THROUGHOUT):
                warn(
                    f"the prior's first member breaks '{rule}' in {touched.cells:,} cells: "
                    "are those your model's limits?"
                )
