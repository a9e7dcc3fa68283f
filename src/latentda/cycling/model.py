"""The one interface of a model that is cycled, be it a function or an executable, and of the callbacks on it."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Callback, Trainer

from latentda.analysis.trace import Trace
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Propagator
from latentda.cycling.products import Products
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.randomness import Streams
from latentda.verification.ice import Ice
from latentda.verification.scorer import Score

__all__ = ["CycledModel", "Recorder", "Watched"]


class Watched(NamedTuple):
    """What is known of the first replicate's analysis, beyond its posterior.

    Attributes:
        ice: The variables of sea ice, if the state has any.
        metres: The length of one unit of the state's positions, if that is known.
        truth: A twin's true state.
    """

    trace: Trace
    ice: Ice | None
    metres: float | None
    truth: NDArray | None = None


class CycledModel(Propagator):
    """A model with its observations. A function keeps its members in memory, and an executable in its own files.

    An ensemble is named by the cycle from whose analysis it set out, its `launch`, and by the cycles that it has run
    since, its `lead`. So lead 0 is an analysis, lead 1 is the next cycle's prior, and launch −1 is the run's start.
    `forecast` advances all ensembles that are under way.

    Attributes:
        products: What the run delivers beside its analyses.
        steps: A number for each cycle.
        times: The time of the start and of each analysis, as the results give it.
        members: The size of the ensemble.
        streams: The run's random streams, one for each replicate.
    """

    def __init__(
        self, filter: Filter, products: Products, steps: Sequence[int], first: int, members: int, streams: Streams
    ) -> None:
        """Begin a run whose scores count from the cycle `first`."""
        self.filter = filter
        self.products = products
        self.steps = steps
        self.times: Sequence[object] = ()
        self.members = members
        self.streams = streams
        self.history = History(len(streams), len(steps), first)

    def parameters(self, launch: int) -> dict[str, NDArray]:
        """Return the values (replicate, member) of each estimated parameter, with which an ensemble runs."""
        if not self.products.priors:
            return {}
        history = self.history
        first = self.products.values(history.carried["first_normals"])
        values = first if launch < 0 else history["parameters"][:, launch]
        return dict(zip(self.products.priors, np.moveaxis(values, -1, 0), strict=True))

    def verify(self, cycle: int, block: Block) -> None:
        """Give a block the scores of its prior and its posterior, unless the analysis has done so."""

    @abstractmethod
    def score(self, cycle: int, block: Block, launch: int, lead: int) -> dict[str, Score]:
        """Score an ensemble on what verifies a block at this cycle: the truth, or some of the observations."""

    @abstractmethod
    def watch(self, cycle: int, block: Block) -> Watched | None:
        """Describe the analysis of the first replicate's block, or return None if there was none."""

    @abstractmethod
    def keep_weights(self, cycle: int, blocks: list[Block]) -> None:
        """See to it that the weights of this cycle's analysis reach the `lag` analyses before it."""

    @abstractmethod
    def smooth(self, cycle: int) -> None:
        """Keep and score a past analysis, with the weights of those after it that are done."""

    def forecast_beyond(self) -> None:
        """Run the last analysis on past the end of the run, if the user can get at that forecast."""

    @property
    def names(self) -> list[str]:
        """The names of what is scored. The last is `state`, which is all of it."""
        return self.history.names

    @abstractmethod
    def scores(self) -> xr.Dataset:
        """Return the scores of the whole run."""

    def error_over_spread(self) -> NDArray | None:
        """Return that ratio of the analysis, shape (replicate, cycle), if there is a truth."""
        return None

    def learnt(self) -> xr.Dataset | None:
        """Return what the filter has learnt of the observations' errors."""
        return self.filter.learnt(Memory.of(self.history.memory))


@dataclass(eq=False)
class Recorder(Callback):
    """A callback that keeps something of each cycle of a model, and lays that out at the end of the run."""

    model: CycledModel

    def __post_init__(self) -> None:
        self.history = self.model.history
        self.products = self.model.products

    def on_train_batch_end(self, trainer: Trainer, loop: Any, outputs: Any, cycle: Any, _: int) -> None:
        with np.errstate(all="ignore"):
            self.record_cycle(cycle, outputs["blocks"])

    def record_cycle(self, cycle: int, blocks: list[Block]) -> None:
        """Take in a cycle that is done. A replicate that has stopped is in none of its blocks."""
        for block in blocks:
            self.record(cycle, block)

    def record(self, cycle: int, block: Block) -> None:
        """Take in one block of replicates."""

    def finish(self) -> Any:
        """Return this callback's part of the results: a Dataset, or the variables of one."""
        return {}
