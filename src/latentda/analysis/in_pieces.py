"""An ensemble whose members stay in files, and meet the weights piece by piece."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.passes import Passed, Passes
from latentda.analysis.tiles import TileRounds, TileSource, read_entries
from latentda.filters.base import Analysis, Filter
from latentda.filters.ensemble import Ensemble, MDAIterations
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.filters.inflation import InflationEstimate
from latentda.memory import Memory
from latentda.observations.error_models.base import LeftOut, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet, ratios_of
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.description import State

__all__ = ["InPieces"]


@dataclass(frozen=True, eq=False)
class InPieces(Ensemble):
    """`last` is the pass that made it, if it is a posterior."""

    passes: Passes
    last: Passed | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        members = self.passes.samples.count
        return 1, members, self.passes.count - members

    def whole(self) -> InMemory:
        raise InputError("this filter needs the whole state in memory: raise tiles.above_mb")

    def check(self, filter: Filter, observation: ObservationSet) -> None:
        self.passes.check(observation)

    def extended(self, filter: ETKF, streams: Streams, memory: Memory) -> "InPieces":
        """Each piece makes its own extra members."""
        return self

    def read(self, entries: NDArray) -> NDArray:
        everywhere = (slice(None),) * len(self.state.variables[0].cell_shape)
        passes = self.passes
        source = TileSource(passes.samples, everywhere, self.state, self.state, slice(None), passes.survey.stand_ins)
        return read_entries(source, entries)

    def apply(self, observation: ObservationSet) -> NDArray:
        return ratios_of(observation).divide((self.last or self.passes.prior).sums).T[None]

    def begin(
        self, filter: ETKF, observation: ObservationSet, streams: Streams, inflation: InflationEstimate | None
    ) -> MDAIterations:
        assert filter.localisation is not None
        return _PassIterations(self, TileRounds(observation, filter.localisation, inflation, []))

    def variance_over(self, prior: "InPieces") -> NDArray:
        assert self.last is not None and self.last.variance_ratio is not None
        return self.last.variance_ratio

    def completed(self, analysis: Analysis, rules: State) -> Analysis:
        """Each piece has completed itself."""
        return analysis


@dataclass
class _PassIterations(MDAIterations):
    """An update is only noted. The next prediction, which is a pass over the pieces, makes it."""

    prior: InPieces
    so_far: TileRounds

    def predict(self) -> NDArray:
        passes = self.prior.passes
        done = len(self.so_far.misfits)
        is_inflated = passes.filter.prior_inflation != 1 or self.so_far.inflation
        ensemble = self.prior
        if done or is_inflated or passes.filter.constrained_state(self.prior.state).constraints:
            ensemble = replace(ensemble, last=passes.run(f"round {done + 1}", self.so_far))
        return ensemble.apply(self.so_far.observation)

    def update(self, misfit: WhitenedInnovations) -> None:
        self.so_far.misfits.append(misfit)

    def finish(self) -> Analysis:
        last = self.prior.passes.run("posterior", self.so_far, is_last=True, created=self.prior.created)
        if last.left_out is not None and not np.isnan(last.left_out).any():
            self.left_out = LeftOut(*last.left_out)
        return Analysis(replace(self.prior, last=last), tally=last.summary.tally)
