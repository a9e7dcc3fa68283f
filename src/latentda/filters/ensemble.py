"""What a filter may ask of an ensemble, whether its members are in memory or in files."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from latentda.memory import Memory
from latentda.observations.error_models.base import Blend, LeftOut, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.description import State

if TYPE_CHECKING:
    from latentda.filters.base import Analysis, Filter
    from latentda.filters.etkf import ETKF
    from latentda.filters.in_memory import InMemory
    from latentda.filters.inflation import InflationEstimate

__all__ = ["Created", "Ensemble", "MDAIterations"]


class Created(NamedTuple):
    """What to add (member, entry) to some entries of the vector on which the observations' operator acts."""

    entries: NDArray[np.int64]
    amounts: NDArray

    def within(self, entries: NDArray) -> "Created":
        """The part among some entries, by its place in them."""
        own = np.isin(self.entries, entries)
        return Created(np.searchsorted(entries, self.entries[own]), self.amounts[:, own])


class MDAIterations(ABC):
    """An ensemble on its way through the n rounds of a Kalman analysis.

    Attributes:
        vae: That of the state map, if it has one and it is at hand.
        rotated: The latents before and after a random rotation, once there has been one.
        left_out: Of the rows that an update was to judge, once it is finished.
    """

    vae: Any = None
    rotated: tuple[NDArray, NDArray] | None = None
    left_out: LeftOut | None = None

    @abstractmethod
    def predict(self) -> NDArray:
        """The operator's values (replicate, member, p) after the rounds so far."""

    @abstractmethod
    def update(self, misfit: WhitenedInnovations) -> None:
        """One round."""

    @abstractmethod
    def finish(self) -> "Analysis":
        """Relax, inflate, decode and constrain."""


@dataclass(frozen=True, eq=False)
class Ensemble(ABC):
    """M members of each replicate, and K extra ones if a filter has added any.

    Attributes:
        blend: How the extra members count.
        stored: The analysis of the observations' stored predictions, if this is a posterior.
        created: What its analysis is to add where no member has any.
        is_judged: Every row's residual will be asked for, so its analysis may as well find them.
    """

    state: State
    _: KW_ONLY
    blend: Blend | None = None
    stored: NDArray | None = None
    created: Created | None = None
    is_judged: bool = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The numbers of replicates, members and extra members."""

    @abstractmethod
    def whole(self) -> "InMemory":
        """For a filter that needs all members at once."""

    @abstractmethod
    def check(self, filter: "Filter", observation: ObservationSet) -> None:
        """Refuse an analysis that cannot be made."""

    @abstractmethod
    def extended(self, filter: "ETKF", streams: Streams, memory: Memory) -> Self:
        """With the filter's extra members."""

    @abstractmethod
    def read(self, entries: NDArray) -> NDArray:
        """Return the first replicate's own members at some entries of the state, in rising order: (member, entry)."""

    @abstractmethod
    def apply(self, observation: ObservationSet) -> NDArray:
        """The operator's values, shape (replicate, M + K, p)."""

    @abstractmethod
    def begin(
        self, filter: "ETKF", observation: ObservationSet, streams: Streams, inflation: "InflationEstimate | None"
    ) -> MDAIterations:
        """Start a Kalman analysis, with any adaptive inflation."""

    @abstractmethod
    def variance_over(self, prior: Self) -> NDArray:
        """Of this posterior, shape (replicate, entry)."""

    @abstractmethod
    def completed(self, analysis: "Analysis", rules: State) -> "Analysis":
        """An analysis of this prior as its members are to be kept. A replicate that failed keeps its prior."""

    def predict(self, observation: ObservationSet) -> NDArray:
        """H(x) as an ensemble of the covariance that the filter takes, shape (replicate, M + K, p)."""
        predicted = observation.plus_stored(self.apply(observation), self.stored)
        if observation.error.period is not None:
            values = observation.values[:, None]
            predicted = values - observation.error.unwrap(values - predicted)
        return self.blend.blended(predicted) if self.blend else predicted
