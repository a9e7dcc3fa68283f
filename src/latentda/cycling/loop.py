"""The one forecast-analysis loop, as a Lightning module whose batches are the analysis times."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import LightningModule

from latentda.cycling.history import Block, History
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.trainers import run_trainer

__all__ = ["Loop", "Propagator", "Recorder"]


class Propagator(ABC):
    """Advances the members, and hands them to the one assimilation. They may be arrays or a model's own files."""

    @property
    @abstractmethod
    def steps(self) -> Sequence[int]:
        """A number for each cycle."""

    @abstractmethod
    def start(self) -> History:
        """With the cycles that are known to be done."""

    @abstractmethod
    def forecast(self, cycle: int, filter: Filter, history: History) -> Iterable[NDArray]:
        """Run the model. Returns the replicates that are still sound, in blocks that can be analysed at once."""

    @abstractmethod
    def analyse(self, cycle: int, rows: NDArray, filter: Filter, memory: Memory, history: History) -> Block:
        """Assimilate one block's observations, score it, and keep its posterior for the next forecast."""

    @abstractmethod
    def scores(self, history: History) -> xr.Dataset:
        """Of the whole run."""


# Is told of each cycle as soon as it is done, so that the loop need keep no ensemble.
Recorder = Callable[[int, list[Block], History], None]


class Loop(LightningModule):
    """Cycles one filter. Callbacks may read its `history`."""

    def __init__(self, propagator: Propagator, filter: Filter, recorders: Iterable[Recorder] = ()) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.propagator = propagator
        self.filter = filter
        self.recorders = list(recorders)
        self.history = propagator.start()

    @property
    def done(self) -> int:
        return self.history.done

    def run(self, **options: Any) -> History:
        """Do the remaining cycles. `options` go to the Trainer."""
        if self.done < self.history.cycles:
            run_trainer(self, range(self.done, self.history.cycles), **options)
            self.trainer = None
        return self.history

    def training_step(self, cycle: int) -> None:
        history = self.history
        blocks = []
        for rows in self.propagator.forecast(cycle, self.filter, history):
            blocks.append(self.propagator.analyse(cycle, rows, self.filter, Memory.of(history.memory, rows), history))
            history.take_in(cycle, blocks[-1])
        history.done = cycle + 1
        for recorder in self.recorders:
            recorder(cycle, blocks, history)

    def configure_optimizers(self) -> None:
        """The loop itself has nothing to optimise; filters start their own fits."""
