"""EnOI of a large state, which needs only a vector of weights at each node and one pass over the anomalies."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import chunks
from latentda.filters.base import Analysis
from latentda.filters.ensemble import MDAIterations
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.filters.inflation import InflationEstimate
from latentda.filters.mda import local_solving
from latentda.filters.solvers.leaving_out import SharedResiduals
from latentda.filters.solvers.local import LocalUpdate
from latentda.filters.solvers.transforms import Transforms
from latentda.memory import Memory
from latentda.observations.error_models.base import WhitenedInnovations
from latentda.observations.observation_set import ObservationSet, ratios_of
from latentda.randomness import Streams
from latentda.state.enforcing import Tally, constrain

__all__ = ["OneForecast"]

# So many stay in the processor's cache.
_ENTRIES_PER_BLOCK = 2**14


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
        return self.part.each_through(ratios_of(observation).on(self.observed))

    def begin(
        self, filter: ETKF, observation: ObservationSet, streams: Streams, inflation: InflationEstimate | None
    ) -> MDAIterations:
        return _MeanUpdate(self, filter, observation)


class _MeanUpdate(MDAIterations):
    """The observed entries are analysed in full, for the diagnostics. The same solves give the mean's weights."""

    def __init__(self, prior: OneForecast, filter: ETKF, observation: ObservationSet) -> None:
        self._prior = prior
        self._filter = filter
        self._observation = observation
        places = replace(prior.state).places  # Of a copy, as a state keeps them, and they are large.
        self._sites = places.sites
        self._site_of = places.site.astype(np.int32)
        assert filter.localisation is not None
        localisation, solving = local_solving(filter.localisation, prior.state, filter.extra, 1)
        self._local_solving = localisation, solving._replace(half_gain=filter.half_gain)

    def predict(self) -> NDArray:
        return self._prior.apply(self._observation)

    def _solved(self, sites: LocalUpdate, misfit: WhitenedInnovations) -> tuple[NDArray, NDArray]:
        """The mean's weights (node, member), and the blended members' increments (1, member, observed entry)."""
        prior = self._prior
        innovations = misfit.innovations
        assert misfit.blend is not None
        mean_weights = np.zeros((len(sites.plan.nodes), innovations.shape[1]))

        def take_mean_weights(owner: sparse.csr_array, transforms: Transforms) -> None:
            mean_weights[owner.indices] = transforms.mean_weights()[np.diff(owner.indptr) > 0, 0]

        blended = misfit.blend.blended(prior.part.with_extra())
        increments = np.zeros_like(blended)
        at_observed = sites.plan.entries[:, self._site_of[prior.observed]]
        residuals = SharedResiduals(innovations, misfit.judged, self._observation, *self._local_solving)
        tasks = [sites.make_task(take_mean_weights), sites.make_update(increments, blended, at_observed)]
        sites.solve(innovations, tasks + residuals.tasks)
        self.left_out = residuals.left_out()
        return mean_weights, increments

    def update(self, misfit: WhitenedInnovations) -> None:
        state = self._prior.state
        blend = misfit.blend
        assert self._filter.extra and blend and self._prior.extra is not None
        localisation, solving = self._local_solving
        sites = LocalUpdate(localisation, self._observation, self._sites, solving)
        weights, increments = self._solved(sites, misfit)
        factors = localisation.taper.entry_factors(state) if localisation.taper else None
        self._extra = blend.unblended(increments)[:, 1:]
        if factors is not None:
            self._extra *= factors[self._prior.observed]
        del increments
        self._extra += self._prior.extra
        by_anomaly = (blend.factors(weights.shape[1])[0, 1:] * weights[:, 1:].T).copy()
        to_sites = sites.entry_weights.T.tocsr()
        self._increment = np.zeros(state.size)
        for anomaly, own in zip(self._filter.extra.pool.each(), by_anomaly, strict=True):
            at_sites = to_sites @ own
            for block in chunks(state.size, _ENTRIES_PER_BLOCK):
                self._increment[block] += anomaly[block] * at_sites.take(self._site_of[block])
        if factors is not None:
            self._increment *= factors

    def finish(self) -> Analysis:
        tally = Tally()
        rules = self._filter.constrained_state(self._prior.state)
        members = constrain(self._prior.members + self._increment, rules, tally)
        return Analysis(self._prior.holding(members, self._extra), tally=tally)
