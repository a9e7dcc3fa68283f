"""An ensemble whose whole state is one piece."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import finite_rows, moments_of
from latentda.filters.base import Analysis, Filter
from latentda.filters.ensemble import Ensemble, MDAIterations
from latentda.filters.inflation import InflationEstimate
from latentda.filters.mda import ArrayIterations
from latentda.memory import Memory
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.description import State
from latentda.state.enforcing import constrain
from latentda.state.layout import check_within
from latentda.verification.scorer import dressed

if TYPE_CHECKING:
    from latentda.filters.etkf import ETKF

__all__ = ["InMemory"]


@dataclass(frozen=True, eq=False)
class InMemory(Ensemble):
    """`members` has shape (replicate, M, state), and `extra` (replicate, K, state)."""

    members: NDArray
    extra: NDArray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        replicates, members, _ = self.members.shape
        return replicates, members, 0 if self.extra is None else self.extra.shape[1]

    def whole(self) -> "InMemory":
        return self

    def with_extra(self) -> NDArray:
        """Shape (replicate, M + K, state)."""
        return self.members if self.extra is None else np.concatenate([self.members, self.extra], 1)

    def holding(self, members: NDArray, extra: NDArray | None = None) -> Self:
        return replace(self, members=members, extra=extra)

    def spread(self) -> NDArray | None:
        """What the extra members make of one forecast's, shape (replicate, state); None for several members."""
        if self.members.shape[1] > 1:
            return None
        if self.extra is None or self.blend is None:
            return np.zeros_like(self.members[:, 0])
        return np.sqrt(self.blend.weight)[:, None] * self.extra.std(1)

    def as_scored(self) -> "InMemory":
        """The members alone; or for one forecast, the quantiles of a Gaussian of its spread."""
        return InMemory(self.state, dressed(self.members, self.spread()), stored=self.stored)

    def check(self, filter: Filter, observation: ObservationSet) -> None:
        filter.check(observation)
        self.check_bounds(filter, "the ensemble")

    def check_bounds(self, filter: Filter, name: str) -> None:
        """Refuse members that the filter's map would silently cut to its bounds."""
        if filter.state_map and (bounds := filter.state_map.limits(self.state)) is not None:
            check_within(self.members.min((0, 1)), self.members.max((0, 1)), bounds[0], bounds[1], name)

    def extended(self, filter: "ETKF", streams: Streams, memory: Memory) -> Self:
        return self.holding(self.members, filter.extra_members(self.members, self.state, streams, memory))

    def each_through(self, operator: Callable[[NDArray], NDArray]) -> NDArray:
        """What an operator gives for the members and the extra ones, shape (replicate, M + K, p)."""
        predicted = operator(self.members)
        return predicted if self.extra is None else np.concatenate([predicted, operator(self.extra)], 1)

    def read(self, entries: NDArray) -> NDArray:
        return self.members[0][:, entries]

    def apply(self, observation: ObservationSet) -> NDArray:
        return self.each_through(observation.predict)

    def begin(
        self, filter: "ETKF", observation: ObservationSet, streams: Streams, inflation: InflationEstimate | None
    ) -> MDAIterations:
        return ArrayIterations(filter, self, observation, streams, inflation)

    def variance_over(self, prior: "InMemory") -> NDArray:
        return moments_of(self.members)[1] / moments_of(prior.members)[1]

    def completed(self, analysis: Analysis, rules: State) -> Analysis:
        posterior = analysis.ensemble.whole()
        members = posterior.members
        extra = posterior.extra
        is_finite = finite_rows(members)
        failed = ~is_finite | analysis.diagnostics.get("failed_analysis", False)
        if failed.any():
            members = np.where(failed[:, None, None], self.members, members)
        if failed.any() and extra is not None and self.extra is not None:
            extra = np.where(failed[:, None, None], self.extra, extra)
        if self.created:
            members = members.copy()
            members[..., self.created.entries] += self.created.amounts
        if self.created or (rules.constraints and any(one.packing for one in rules.variables)):
            members = constrain(members, rules, stored=True)
        return replace(analysis, ensemble=posterior.holding(members, extra), is_finite=is_finite)
