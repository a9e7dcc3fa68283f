"""The interface that every filter implements, and the filter that assimilates nothing.

A new filter subclasses `Filter` and writes `analyse`. The other methods tell the assimilation and the cycling loop what
the filter supports and what must be trained for it. Their defaults suit a filter with no such parts.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from latentda.filters.ensemble import Analysis, Ensemble, InMemory
from latentda.observations.error_models.base import InnovationMap
from latentda.observations.error_models.stated import Stations
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import settings, warn
from latentda.state.description import State
from latentda.state.layout import check_within
from latentda.state.memory import Memory

if TYPE_CHECKING:
    import xarray as xr


from latentda.filters.covariance.choice import FittedCovariance
from latentda.filters.hybrid import Anomalies
from latentda.filters.localisation import Localisation
from latentda.filters.maps import StateMap, VAERequirement

__all__ = ["Analysis", "Filter", "NoDA"]


class Filter(ABC):
    """The base class of all filters. A filter is immutable, and its replicates never affect each other.

    Attributes:
        localisation, state_map, innovation_map, extra, covariance: The parts of an `ETKF`. Any other filter may lack
            them.
    """

    localisation: Localisation | None = None
    state_map: StateMap | None = None
    innovation_map: InnovationMap | None = None
    extra: Anomalies | None = None
    covariance: FittedCovariance | None = None

    def prepare(self, prior: Ensemble, streams: Streams, memory: Memory) -> Ensemble:
        """Return the prior with any extra members that this filter adds to its covariance.

        The assimilation calls this before it screens the observations, so that the screening sees the same spread as
        the analysis.
        """
        return prior

    @abstractmethod
    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        """Return the analysis of a prior, given the observations of one time.

        Args:
            prior: The forecast ensemble. `prior.whole().members` has the shape (replicate, member, state), and is
                finite and in float64. `prior.whole().holding(members)` makes a posterior of new members.
            observation: At least one observation, with the operator H and the distribution of the errors.
            streams: The random streams, one for each replicate. A filter draws from nothing else.
            memory: What the last analysis returned as `Analysis.memory`. It is empty at the first.
        """

    def check(self, observation: ObservationSet) -> None:
        """Raise an `InputError`, before any work, if this filter cannot use these observations or their state."""
        del observation

    def check_bounds(self, ensemble: InMemory, name: str) -> None:
        """Refuse members that the state map would silently clip to its bounds. The message calls them `name`."""
        if self.state_map and (bounds := self.state_map.limits(ensemble.state)) is not None:
            check_within(ensemble.members.min((0, 1)), ensemble.members.max((0, 1)), bounds[0], bounds[1], name)

    def constrained_state(self, state: State) -> State:
        """Return the state with the constraints that this filter applies: all that are declared, or only the bounds."""
        return state if getattr(self, "constraints", False) else state.ranges_only

    def takes_stored(self) -> bool:
        """Tell whether the filter can use an H(x) that was computed elsewhere, such as one from a file."""
        return False

    def takes_stations(self) -> bool:
        """Tell whether the filter can scale the errors of each station separately."""
        return False

    @property
    def correlation(self) -> float | str | None:
        """The length over which the innovation map takes the errors to be correlated; "learn"; or None."""
        return self.innovation_map.correlation if self.innovation_map else None

    def takes_stacks(self, state: State) -> bool:
        """Tell whether the filter can analyse several replicates of this state in one call.

        It cannot if the half-width, the stride or the vertical taper is automatic, as each replicate must choose its
        own.
        """
        local = self.localisation if state.dimensions else None
        if local and (
            local.is_automatic or local.chooses_stride(state) or (local.vertical == "auto" and state.vertical)
        ):
            return False
        return self.state_map is None or self.state_map.takes_stacks()

    def takes_one_member(self) -> bool:
        """Tell whether the filter can analyse a single forecast, which has no spread to give it a covariance."""
        return False

    def warn_of_one_member(self) -> None:
        """Warn of any settings that act on the members' spread, and so do nothing for a single forecast."""
        neutral = {"inflation": 1, "prior_inflation": 1, "posterior_inflation": 1, "relaxation": 0}
        neutral |= {"adaptive_inflation": False, "rotate": False}
        if idle := [name for name, value in neutral.items() if getattr(self, name, None) not in (None, value)]:
            warn(f"one member has no spread of its own, so {', '.join(idle)} has no effect: see filter.extra.weight")

    def needs_memory(self) -> bool:
        """Tell whether the filter works only in a cycled run, as its estimate is carried in the memory."""
        return False

    def learnt(self, memory: Memory) -> "xr.Dataset | None":
        """Return what the memory holds of the observations' errors and the stations' scales, or None if nothing.

        The innovation map first warns of any result that should not be trusted.
        """
        learnt = self.innovation_map.learnt(memory) if self.innovation_map else None
        if not memory.stations:
            return learnt
        stations = Stations.of(memory).dataset()
        return stations if learnt is None else learnt.merge(stations)

    def wanted_vae(self) -> VAERequirement | None:
        """Return a request for the VAE that must be trained before this filter can run, or None if it lacks none."""
        return None

    def with_vae(self, vae: Any) -> Self:
        """Return a copy of the filter that uses this trained VAE. A filter that has no use for one returns itself."""
        return self

    def with_anomalies(self, **changes: Any) -> Self:
        """Return a copy in which some settings of `extra`, such as `source` or `vae`, are replaced.

        A filter with no extra anomalies returns itself.
        """
        filter: Any = self
        return replace(filter, extra=replace(self.extra, **changes)) if self.extra else self


@settings
class NoDA(Filter):
    """The free run, which assimilates nothing and leaves the forecast as it is."""

    def takes_stored(self) -> bool:
        return True

    def takes_stations(self) -> bool:
        return True

    def takes_one_member(self) -> bool:
        return True

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        return Analysis(prior)
