"""An analysis of a prior that is held in memory."""

import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from latentda.analysis.engine import Engine, Outcome
from latentda.analysis.once import analyse_once
from latentda.analysis.summary import Summary
from latentda.ensemble.files.posterior import patch_posterior
from latentda.filters.etkf import ETKF
from latentda.filters.solvers.choice import only_analysis
from latentda.observations.observation_set import ObservationSet
from latentda.observations.quantities import Ratios
from latentda.randomness import Streams
from latentda.state.enforcing import constrain

__all__ = ["Whole"]


@dataclass
class Whole(Engine):
    """`prior` and `members` have shape (member, state)."""

    prior: NDArray
    members: NDArray = field(init=False)

    def __post_init__(self) -> None:
        self.members = self.prior

    @cached_property
    def _extra(self) -> NDArray | None:
        """The extra members. They depend on the memory, so they are made when first needed."""
        etkf = self.filter if isinstance(self.filter, ETKF) else None
        if etkf is None or etkf.extra is None:
            return None
        return etkf.extended(self.prior[None], self.survey.state, Streams.grid(0), self.memory)[0, len(self.prior) :]

    @cached_property
    def _columns(self) -> NDArray:
        return self.survey.state.unmasked_indices()

    def apply(self, operator: Ratios, rows: NDArray) -> NDArray:
        own = operator.take(rows).on(self._columns)
        return (own(self.members) if self._extra is None else np.concatenate([own(self.members), own(self._extra)])).T

    def update(self, observation: ObservationSet, weights: csr_array, seed: int, pictured: bool) -> Outcome:
        assert isinstance(observation.operator, Ratios)
        state = self.filter.constrained_state(self.survey.state)
        observation = replace(observation, operator=observation.operator.on(self._columns))
        with only_analysis():
            result, statistics = analyse_once(self.filter, self.prior, observation, seed, self.memory)
        self._extra = result.extras.analysis[0] if result.extras else None
        members = self.created.within(self._columns).added(result.ensemble[0]) if self.created else result.ensemble[0]
        self.members = constrain(members, state, stored=True) if state.constraints or self.created else members
        return Outcome(
            statistics,
            Summary.of(state, self.prior, self.members, result.tally, pictured),
            result.stored,
            result.memory,
        )

    def _changes(self, name: str, sample: int) -> NDArray:
        before, after = (self.survey.state.field(one[sample], name) for one in (self.prior, self.members))
        changes = after.copy()
        changes[after == before] = np.nan
        return changes

    def write(self, targets: list[Path]) -> Counter[str]:
        """The files are copied ahead in another thread, which the disk keeps waiting."""
        cut: Counter[str] = Counter()
        fields, copier = self.fields, ThreadPoolExecutor(1)
        try:
            copies = copier.map(shutil.copyfile, fields.paths, targets)
            for source, target, axes, first in zip(fields.paths, copies, fields.axes, fields.starts, strict=False):
                cut += patch_posterior(source, target, axes, int(first), self._changes, self.writing)
        finally:
            copier.shutdown(cancel_futures=True)
        return cut
