"""What the cycling loop needs, whether it comes from a twin or from real observations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import NDArray

from latentda.models.base import Model
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.verification.scores import QUANTILES

__all__ = ["Cases", "Forecast"]


class Forecast(NamedTuple):
    """What the observations may need of a block's forecast.

    Attributes:
        earlier: The members at the `earlier_steps`.
        effective: Gives the ensemble that the filter takes the forecast to be, for quality control.
    """

    earlier: list[NDArray]
    effective: Callable[[], NDArray]


@dataclass(frozen=True)
class Cases(ABC):
    """A model, its initial ensembles (replicate, member, state) at step `start`, and the steps of the analyses."""

    model: Model
    start: int
    steps: list[int]
    initial: NDArray
    streams: Streams

    @property
    def scored_members(self) -> int:
        """One forecast is scored as a Gaussian, by its quantiles."""
        return self.initial.shape[1] if self.initial.shape[1] > 1 else QUANTILES

    @property
    @abstractmethod
    def identity(self) -> tuple[NDArray, ...]:
        """The numbers that a resumed run must share with the one that was killed."""

    @abstractmethod
    def blocks(self, cycle: int, rows: NDArray, most: int) -> Iterator[NDArray]:
        """Groups of at most `most` replicates that can be analysed at once. Those with no observation are left out."""

    @abstractmethod
    def observation(self, cycle: int, rows: NDArray, forecast: Forecast) -> ObservationSet:
        """What one block assimilates."""

    def earlier_steps(self, cycle: int) -> list[int]:
        """The steps since the last analysis whose observations this one takes too."""
        return []

    def sound(self, cycle: int, rows: NDArray) -> NDArray | bool:
        """Which of these replicates can still be scored."""
        return True
