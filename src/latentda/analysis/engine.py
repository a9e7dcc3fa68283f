"""The two ways of holding a prior: whole in memory, or tile by tile."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.summary import Summary
from latentda.fields.posterior import Writing
from latentda.fields.preset import Preset
from latentda.fields.samples import Fields
from latentda.fields.survey import Survey
from latentda.filters.base import Filter
from latentda.observations.quantities import Ratios
from latentda.observations.screening import Selection

__all__ = ["Engine", "Outcome"]

_VALUES_PER_PREDICTION = 2**23


class Outcome(NamedTuple):
    """An analysis's innovation statistics and the filter's diagnostics, and what it did."""

    statistics: dict[str, float]
    summary: Summary


@dataclass
class Engine(ABC):
    """Call `analyse` at most once. `predict` speaks of the prior before that, and of the posterior after."""

    fields: Fields
    survey: Survey
    preset: Preset

    @abstractmethod
    def predict(self, operator: Ratios, rows: NDArray) -> NDArray:
        """H(x) of some rows, shape (row, member). The operator acts on all entries of the variables' masks."""

    @abstractmethod
    def analyse(self, filter: Filter, selection: Selection, seed: int, pictured: bool) -> Outcome:
        """Update the prior."""

    @abstractmethod
    def write(self, targets: list[Path]) -> Counter[str]:
        """One posterior for each file of the prior. Returns how many values of each variable did not fit its file."""

    @property
    def writing(self) -> Writing:
        bounds = {variable.name: variable.bounds for variable in self.survey.state.variables}
        return Writing(bounds, self.survey.stand_ins, self.preset.tracers)

    def moments(self, operator: Ratios, rows: NDArray) -> NDArray:
        """The mean and deviation of `predict` for all of an operator's rows, shape (2, row); NaN beside `rows`."""
        moments = np.full((2, operator.numerator.shape[0]), np.nan)
        for part in (
            np.array_split(rows, 1 + len(rows) * len(self.fields) // _VALUES_PER_PREDICTION) if len(rows) else ()
        ):
            predicted = self.predict(operator, part)
            moments[:, part] = predicted.mean(1), predicted.std(1, ddof=1)
        return moments
