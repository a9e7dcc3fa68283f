"""EnOI of a large state, which needs only a vector of weights at each node and one pass over the anomalies."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from latentda.filters.base import Analysis
from latentda.filters.ensemble import MDAIterations
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.filters.inflation import InflationEstimate
from latentda.filters.mda import ArrayIterations, local_solving
from latentda.filters.solvers.local import LocalUpdate
from latentda.filters.solvers.tasks import MeanWeights
from latentda.memory import Memory
from latentda.observations.error_models.base import WhitenedInnovations
from latentda.observations.observation_set import ObservationSet, ratios_of
from latentda.randomness import Streams
from latentda.state.enforcing import Tally, constrain

__all__ = ["OneForecast"]


@dataclass(frozen=True, eq=False)
class OneForecast(InMemory):
    """One member, whose `extra` ones are held only at the `observed` entries. Its filter must need only weights."""

    observed: NDArray[np.int64] = field(kw_only=True)

    @cached_property
    def part(self) -> InMemory:
        """The observed entries, as an ensemble of their own."""
        return InMemory(self.state.only(self.observed), self.members[..., self.observed], self.extra)

    def extended(self, filter: ETKF, streams: Streams, memory: Memory) -> Self:
        assert filter.extra is not None
        own = filter.with_anomalies(source=filter.extra.pool.on(self.observed))
        return self.holding(self.members, self.part.extended(own, streams, memory).extra)

    def apply(self, observation: ObservationSet) -> NDArray:
        return ratios_of(observation).on(self.observed)(self.part.with_extra())

    def begin(
        self, filter: ETKF, observation: ObservationSet, streams: Streams, inflation: InflationEstimate | None
    ) -> MDAIterations:
        return _MeanUpdate(self, filter, observation, streams)


class _MeanUpdate(MDAIterations):
    """The observed entries are analysed in full, for the diagnostics. The same solves give the mean's weights."""

    def __init__(self, prior: OneForecast, filter: ETKF, observation: ObservationSet, streams: Streams) -> None:
        self._prior = prior
        self._filter = filter
        self._observation = observation
        self._streams = streams

    def predict(self) -> NDArray:
        return self._prior.apply(self._observation)

    def update(self, misfit: WhitenedInnovations) -> None:
        filter = self._filter
        state = self._prior.state
        assert filter.localisation and filter.extra and misfit.blend
        localisation, solving = local_solving(filter.localisation, state, filter.extra, 1)
        sites = LocalUpdate(localisation, self._observation, state.places.sites, solving)
        count = misfit.innovations.shape[1]
        weights = MeanWeights(sites.plan.nodes, sites.plan.used, 1, count)
        part = self._prior.part
        rounds = ArrayIterations(filter, part, replace(self._observation, state=part.state), self._streams)
        rounds.update(misfit, [weights])
        self.left_out = rounds.left_out
        self._extra = rounds.latents[:, 1:]
        by_anomaly = (misfit.blend.factors(count)[0, 1:] * weights.result[:, 0, 1:].T).copy()
        to_sites = sites.entry_weights.T.tocsr()
        self._increment = np.zeros(state.size)
        for anomaly, own in zip(filter.extra.pool.each(), by_anomaly, strict=True):
            anomaly *= (to_sites @ own).take(state.places.site)
            self._increment += anomaly

    def finish(self) -> Analysis:
        tally = Tally()
        rules = self._filter.constrained_state(self._prior.state)
        members = constrain(self._prior.members + self._increment, rules, tally)
        return Analysis(self._prior.holding(members, self._extra), tally=tally)
