"""The two ways of holding a prior: whole in memory, or tile by tile."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from latentda.analysis.new_ice import Created
from latentda.analysis.summary import Summary
from latentda.ensemble.files.posterior import Writing
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import Survey
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.memory import Memory
from latentda.observations.error_models.base import Blend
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
    stored: NDArray | None
    memory: Memory


@dataclass
class Engine(ABC):
    """Call `analyse` at most once. `predict` speaks of the prior before that, and of the posterior after."""

    fields: FieldFiles
    survey: Survey
    preset: Preset
    filter: Filter
    memory: Memory = field(init=False, default_factory=Memory)
    created: Created | None = field(init=False, default=None)
    _stored: NDArray | None = field(init=False, default=None)

    @abstractmethod
    def apply(self, operator: Ratios, rows: NDArray) -> NDArray:
        """Some rows of an operator on all entries of the variables' masks, shape (row, member and extra)."""

    @abstractmethod
    def update(self, observation: ObservationSet, weights: csr_array, seed: int, pictured: bool) -> Outcome:
        """Analyse what `select` gave."""

    @abstractmethod
    def write(self, targets: list[Path]) -> Counter[str]:
        """One posterior for each file of the prior. Returns how many values of each variable did not fit its file."""

    @property
    def writing(self) -> Writing:
        bounds = {variable.name: variable.bounds for variable in self.survey.state.variables}
        return Writing(bounds, self.survey.stand_ins, self.preset, self.fields.has_ghosts)

    def analyse(self, observation: ObservationSet, weights: csr_array, seed: int, pictured: bool) -> Outcome:
        outcome = self.update(observation, weights, seed, pictured)
        self._stored = None if outcome.stored is None else outcome.stored[0].T
        self.memory = outcome.memory
        return outcome

    @property
    def blend(self) -> Blend | None:
        etkf = self.filter if isinstance(self.filter, ETKF) else None
        return etkf.blend(len(self.fields), self.memory) if etkf else None

    @property
    def count(self) -> int:
        """Of members, with the extra ones."""
        etkf = self.filter if isinstance(self.filter, ETKF) else None
        return len(self.fields) + (etkf.extra.size if etkf and etkf.extra else 0)

    def effective(self, placed: Placed, rows: NDArray) -> NDArray:
        """`predict` as an ensemble of the covariance that the filter takes."""
        predicted = self.predict(placed, rows)
        return self.blend.blended(predicted.T[None])[0].T if self.blend else predicted

    def predict(self, placed: Placed, rows: NDArray) -> NDArray:
        """H(x) of some rows, by their operator or as their file stores it, shape (row, member)."""
        predicted = self.apply(placed.operator, rows)
        if placed.stored is not None:
            stored = placed.stored.predicted if self._stored is None else self._stored
            own = np.isin(rows, placed.stored.rows)
            predicted[own] = stored[np.searchsorted(placed.stored.rows, rows[own])]
        return predicted

    def variances(self, placed: Placed, rows: NDArray) -> NDArray:
        """The mean of `predict`, and its variance over the members and over the extra ones: (3, all rows), or NaN."""
        found, members = np.full((3, len(placed.rows)), np.nan), len(self.fields)
        for start in range(0, len(rows), size := max(1, _VALUES_PER_PREDICTION // self.count)):
            part = rows[start : start + size]
            own, extra = np.split(self.predict(placed, part), [members], 1)
            found[0, part] = mean = own.mean(1)
            own = own - mean[:, None]
            found[1, part] = np.einsum("ij,ij->i", own, own) / max(1, members - 1)
            found[2, part] = extra.var(1) if extra.size else 0
        return found

    def moments(self, variances: NDArray) -> Moments:
        """With the extra anomalies' weight as it now is."""
        (mean, own, extra), blend = variances, self.blend
        return Moments(mean, np.sqrt(blend.members_weight * own + blend.weight.item() * extra if blend else own))
