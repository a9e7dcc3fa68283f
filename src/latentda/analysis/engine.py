"""The two ways of holding a prior: whole in memory, or tile by tile."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from latentda.analysis.summary import Summary
from latentda.errors.maps import Memory
from latentda.fields.posterior import Writing
from latentda.fields.preset import Preset
from latentda.fields.samples import Fields
from latentda.fields.survey import Survey
from latentda.filters.base import Filter
from latentda.observations.observation_set import ObservationSet
from latentda.observations.placed import Placed
from latentda.observations.quantities import Ratios
from latentda.observations.screening import Moments

__all__ = ["Engine", "Outcome"]

_VALUES_PER_PREDICTION = 2**23


class Outcome(NamedTuple):
    """An analysis's innovation statistics and the filter's diagnostics, what it did, its stored predictions and what it
    learnt.
    """

    statistics: dict[str, float]
    summary: Summary
    stored: Tensor | None
    memory: Memory


@dataclass
class Engine(ABC):
    """Call `analyse` at most once. `predict` speaks of the prior before that, and of the posterior after."""

    fields: Fields
    survey: Survey
    preset: Preset
    memory: Memory = field(init=False, default_factory=dict)
    _stored: NDArray | None = field(init=False, default=None)

    @abstractmethod
    def apply(self, operator: Ratios, rows: NDArray) -> NDArray:
        """Some rows of an operator on all entries of the variables' masks, shape (row, member)."""

    @abstractmethod
    def update(
        self, filter: Filter, observation: ObservationSet, weights: csr_array, seed: int, pictured: bool
    ) -> Outcome:
        """Analyse what `select` gave."""

    @abstractmethod
    def write(self, targets: list[Path]) -> Counter[str]:
        """One posterior for each file of the prior. Returns how many values of each variable did not fit its file."""

    @property
    def writing(self) -> Writing:
        bounds = {variable.name: variable.bounds for variable in self.survey.state.variables}
        return Writing(bounds, self.survey.stand_ins, self.preset.tracers)

    def analyse(
        self, filter: Filter, observation: ObservationSet, weights: csr_array, seed: int, pictured: bool
    ) -> Outcome:
        outcome = self.update(filter, observation, weights, seed, pictured)
        self._stored = None if outcome.stored is None else outcome.stored[0].T.numpy()
        return outcome

    def predict(self, placed: Placed, rows: NDArray) -> NDArray:
        """H(x) of some rows, by their operator or as their file stores it, shape (row, member)."""
        predicted = self.apply(placed.operator, rows)
        if placed.stored is not None:
            stored = placed.stored.predicted if self._stored is None else self._stored
            own = np.isin(rows, placed.stored.rows)
            predicted[own] = stored[np.searchsorted(placed.stored.rows, rows[own])]
        return predicted

    def moments(self, placed: Placed, rows: NDArray) -> Moments:
        """Of `predict`, for all rows; NaN beside `rows`."""
        mean, spread = np.full((2, len(placed.rows)), np.nan)
        for start in range(0, len(rows), size := max(1, _VALUES_PER_PREDICTION // len(self.fields))):
            part = rows[start : start + size]
            predicted = self.predict(placed, part)
            mean[part], spread[part] = predicted.mean(1), predicted.std(1, ddof=1)
        return Moments(mean, spread)
