"""The one forecast-analysis loop, as a Lightning module whose batches are the analysis times."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule

from latentda.cycling.history import Block, History
from latentda.cycling.loggers import Loggers
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.settings import InputError
from latentda.trainers import run_trainer

__all__ = ["Loop", "Propagator", "Recorder", "StoppedError"]

# These metrics first appear some cycles into a run, when a forecast can be verified.
_LATE_METRICS = "cycle/leads.", "cycle/impact."


class StoppedError(InputError):
    """A callback stopped a run before its last cycle. There are no results, and a run with a folder can resume."""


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
    """Cycles one filter, in one epoch with a batch for each cycle. Callbacks may read its `history`.

    Attributes:
        recorders: Each is called when a cycle is done.
        metrics: Gives what to log of a cycle that is done, with NaN for what is undefined then.
        on_stop: Each is called if a callback stops the run, to save what resuming needs.
    """

    def __init__(self, propagator: Propagator, filter: Filter, recorders: Iterable[Recorder] = ()) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.propagator = propagator
        self.filter = filter
        self.recorders = list(recorders)
        self.history = propagator.start()
        self.metrics: Callable[[int, History], dict[str, float]] = lambda *_: {}
        self.on_stop: list[Callable[[History], None]] = []
        self._loggers: Loggers | None = None
        self._callbacks: Sequence[Callback] = ()
        self._names: list[str] = []

    @property
    def done(self) -> int:
        return self.history.done

    def run(
        self,
        callbacks: Sequence[Callback] = (),
        logger: Any = None,
        bar: Callback | None = None,
        folder: Path | None = None,
    ) -> History:
        """Do the remaining cycles, and raise a `StoppedError` if a callback ends the run before the last.

        Args:
            callbacks: They can monitor the metrics. Each cycle ends in an empty validation, as that is when
                `EarlyStopping` and `ModelCheckpoint` act within an epoch.
            logger: The `Loggers` that get the metrics, those of the cycles that were done earlier included.
            bar: A callback that reads no metrics.
            folder: Where callbacks put their files by default.
        """
        history = self.history
        self._loggers, self._callbacks = logger, callbacks
        for cycle in range(self.done if logger else 0):
            logger.log_metrics(_defined(self.metrics(cycle, history)), cycle)
        if self.done == history.cycles:
            return history
        options: dict[str, Any] = {"callbacks": [*callbacks, *filter(None, [bar])], "default_root_dir": folder}
        if callbacks:
            options |= {"val_check_interval": 1, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
            options |= {"validation": range(1), "log_every_n_steps": 1}
        run_trainer(self, range(self.done, history.cycles), logger=logger.for_trainer if logger else False, **options)
        self.trainer = None
        if self.done < history.cycles:
            for save in self.on_stop:
                save(history)
            raise StoppedError(
                f"a callback stopped the run after {self.done} of {history.cycles} cycles, so it is unfinished. Run "
                "it again in its folder to go on"
            )
        return history

    def training_step(self, cycle: int) -> None:
        history = self.history
        blocks = []
        for rows in self.propagator.forecast(cycle, self.filter, history):
            blocks.append(self.propagator.analyse(cycle, rows, self.filter, Memory.of(history.memory, rows), history))
            history.take_in(cycle, blocks[-1])
        history.done = cycle + 1
        for recorder in self.recorders:
            recorder(cycle, blocks, history)
        if self._loggers or self._callbacks:
            self._log_cycle(cycle)

    def _log_cycle(self, cycle: int) -> None:
        """Give a cycle's metrics to the loggers and the callbacks.

        `self.log` rounds to float32 and costs far more than a logger's own call, so it serves only the callbacks.
        """
        metrics = self.metrics(cycle, self.history)
        self._names = list(metrics)
        if self._loggers:
            self._loggers.log_metrics(_defined(metrics), cycle)
        if self._callbacks:
            self.log_dict(_defined(metrics), logger=False, batch_size=1)
            optimizer: Any = self.optimizers()
            optimizer.step()  # Lightning's stand-in has no weights. This advances `trainer.global_step`.

    def on_train_batch_end(self, *_: Any) -> None:
        """Hold the validation back until every monitored metric has a value, and refuse one that never will."""
        monitored = [getattr(one, "monitor", None) for one in self._callbacks if getattr(one, "strict", True)]
        if not any(monitored):
            return
        missing = [name for name in monitored if name and name not in (*self.trainer.callback_metrics, "step", "epoch")]
        self.trainer.limit_val_batches = 0 if missing else 1
        unknown = [name for name in missing if name not in self._names and not name.startswith(_LATE_METRICS)]
        if unknown and any(name.endswith(("analysis.state", "misfit")) for name in self._names):
            own = [name for name in self._names if not name.startswith("baseline/")]
            raise InputError(f"a callback monitors {unknown[0]}, which is not logged; choose from {', '.join(own)}")

    def validation_step(self, *_: Any) -> None:
        """Do nothing, as a cycle is scored in its own step."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Give a `ModelCheckpoint` the number of cycles done, the last analysis if it is in memory, and the memory."""
        arrays = {name: values for name, values in self.history.memory.items() if values.dtype.kind in "biuf"}
        checkpoint["cycles"] = self.done
        checkpoint["memory"] = {name: torch.tensor(values) for name, values in arrays.items()}
        if "analysis" in self.history.carried:
            checkpoint["analysis"] = torch.tensor(self.history.carried["analysis"])

    def configure_optimizers(self) -> None:
        """The loop itself has nothing to optimise; filters start their own fits."""


def _defined(metrics: dict[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in metrics.items() if math.isfinite(value)}
