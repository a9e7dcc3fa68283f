"""The forecast-analysis loop is a Lightning module whose batches are the analysis times.

Every kind of run goes through this `Loop`. A `Propagator` supplies the forecast and the analysis of each cycle, and
callbacks then score, checkpoint and log it. A user's Lightning callbacks and loggers act here too. The main filter's
metrics begin with `cycle/`, as in `cycle/crps.forecast.state`, and a baseline's with `baseline/`.

`CycledModel` is the propagator of a model that is cycled in time. It has two subclasses: `CycledFunction` keeps its
members in memory, and `CycledCommand` runs an executable on files. A `Recorder` is a callback that uses only this
interface, so scores, forecasts and the smoother are each written once for both kinds of model.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from latentda.analysis.diagnostics import CycleDiagnostics
from latentda.cycling.history import TERMS, Block, History
from latentda.cycling.products import Products
from latentda.filters.base import Filter
from latentda.learning.trainers import run_trainer
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.memory import Memory
from latentda.verification.ice import IceVariables
from latentda.verification.scorer import Score, pool_scores

__all__ = [
    "AnalysisDetails",
    "CycledModel",
    "Loop",
    "ProgressBar",
    "Propagator",
    "Recorder",
    "StoppedError",
    "baseline_curves",
    "cycle_metrics",
    "log_losses",
]
# A function from a finished cycle to the metrics to log, with NaN for those that are undefined at that cycle.
Metrics = Callable[[int], dict[str, float]]
# These metrics first appear some cycles into a run, when a forecast can be verified.
_LATE_METRICS = "cycle/leads.", "cycle/impact."

_log = logging.getLogger(__name__)


class StoppedError(InputError):
    """The error raised when a callback stops a run before its last cycle.

    There are then no results, and a run with a folder can resume.
    """


class Propagator(ABC):
    """The steps that the loop repeats: those of a model that is cycled in time, or the iterations of a calibration.

    Attributes:
        filter: The filter that makes each analysis.
        history: The record of the cycles so far.
        checkpoint_seconds: The least time between two calls of `save`.
    """

    filter: Filter
    history: History
    checkpoint_seconds: float = 0.0

    @abstractmethod
    def forecast(self, cycle: int) -> Iterable[NDArray]:
        """Run the model for one cycle, and return the indices of the replicates that have not failed.

        The indices come in blocks, each of which is an array of replicates that can be analysed together.
        """

    @abstractmethod
    def analyse(self, cycle: int, rows: NDArray) -> Block:
        """Assimilate a cycle's observations for the replicates `rows`, and keep the posterior for the next forecast."""

    @abstractmethod
    def save(self) -> None:
        """Store the cycles that are done and not yet stored."""

    @abstractmethod
    def load(self) -> None:
        """Put the cycles that were stored into the history."""


@dataclass(eq=False)
class _Checkpoints(Callback):
    """The callback that saves a propagator every `checkpoint_seconds`, and when the run is stopped early."""

    propagator: Propagator
    saved_at: float
    is_saved: bool = True

    def on_train_batch_end(self, *_: Any) -> None:
        self.is_saved = time.monotonic() - self.saved_at >= self.propagator.checkpoint_seconds
        if self.is_saved:
            self.propagator.save()
            self.saved_at = time.monotonic()

    def on_train_end(self, trainer: Trainer, loop: Any) -> None:
        if not self.is_saved and loop.done < loop.history.cycles:
            self.propagator.save()


def _log_cycle(loggers: Sequence[Logger], metrics: dict[str, float], cycle: int) -> dict[str, float]:
    """Send a cycle's finite metrics to the loggers, and return those metrics."""
    defined = {name: float(value) for name, value in metrics.items() if math.isfinite(value)}
    for logger in loggers:
        logger.log_metrics(dict(defined), cycle)
    return defined


@dataclass(eq=False)
class _Logging(Callback):
    """The callback that passes each cycle's metrics to the loggers and to the user's callbacks."""

    metrics: Metrics
    callbacks: Sequence[Callback]

    def on_train_batch_end(self, trainer: Trainer, loop: Any, outputs: Any, cycle: Any, _: int) -> None:
        """Log a cycle, and hold the validation back until every monitored metric has a value.

        `log_dict` rounds to float32 and costs far more than a logger's own call, so it serves only the callbacks.
        """
        metrics = self.metrics(cycle)
        defined = _log_cycle(trainer.loggers, metrics, cycle)
        if not self.callbacks:
            return
        loop.log_dict(defined, logger=False, batch_size=1)
        monitored = [getattr(one, "monitor", None) for one in self.callbacks if getattr(one, "strict", True)]
        missing = [name for name in monitored if name and name not in (*trainer.callback_metrics, "step", "epoch")]
        trainer.limit_val_batches = 0 if missing else 1
        unknown = [name for name in missing if name not in metrics and not name.startswith(_LATE_METRICS)]
        if unknown and any(name.endswith(("analysis.state", "misfit")) for name in metrics):
            own = [name for name in metrics if not name.startswith("baseline/")]
            raise InputError(f"a callback monitors {unknown[0]}, which is not logged; choose from {', '.join(own)}")


class Loop(LightningModule):
    """A Lightning module that cycles one filter, in one epoch with a batch for each cycle.

    Making one loads the cycles that its propagator has stored, so that `run` resumes after them.

    Attributes:
        recorders: The callbacks that score and keep each cycle. They act in this order, and the checkpoint is last.
        filter, history: The propagator's filter and history, which a user's callbacks may read.
    """

    def __init__(self, propagator: Propagator, *recorders: Callback) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.propagator = propagator
        self.filter = propagator.filter
        self.history = propagator.history
        propagator.load()
        if self.done:
            _log.info("Resuming after cycle %d of %d.", self.done, self.history.cycles)
        self.recorders = [*recorders, _Checkpoints(propagator, time.monotonic())]

    @property
    def done(self) -> int:
        """The number of cycles that are done."""
        return self.history.done

    def run(
        self,
        callbacks: Sequence[Callback] = (),
        loggers: Sequence[Logger] = (),
        metrics: Metrics = lambda _: {},
        folder: Path | None = None,
    ) -> History:
        """Run the remaining cycles, and return the history.

        Args:
            callbacks: The user's callbacks, which can monitor the `metrics`. Each cycle ends in an empty validation, as
                that is when `EarlyStopping` and `ModelCheckpoint` act within an epoch.
            loggers: The loggers for the metrics. A resumed run first logs the cycles that were done earlier.
            metrics: A function that returns the metrics of a finished cycle, by name.
            folder: The default folder for the callbacks' files.

        Raises:
            StoppedError: A callback ended the run before its last cycle.
        """
        cycles = self.history.cycles
        for cycle in range(self.done if loggers else 0):
            _log_cycle(loggers, metrics(cycle), cycle)
        if self.done == cycles:
            return self.history
        options: dict[str, Any] = {"callbacks": [*self.recorders]}
        if loggers or callbacks:
            options["callbacks"] += [_Logging(metrics, callbacks), *callbacks]
        if callbacks:
            options |= {"val_check_interval": 1, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
            options |= {"validation": range(1), "log_every_n_steps": 1}
        run_trainer(self, range(self.done, cycles), logger=loggers or False, default_root_dir=folder, **options)
        self.trainer = None
        if self.done < cycles:
            raise StoppedError(
                f"a callback stopped the run after {self.done} of {cycles} cycles, so it is unfinished. Run it again "
                "in its folder to go on"
            )
        return self.history

    def training_step(self, cycle: int) -> dict[str, Any]:
        """Forecast and assimilate. The callbacks get the `blocks` of replicates as the step's outputs."""
        blocks = []
        for rows in self.propagator.forecast(cycle):
            blocks.append(self.propagator.analyse(cycle, rows))
            self.history.take_in(cycle, blocks[-1])
        self.history.done = cycle + 1
        if self.trainer.val_dataloaders:  # The user's callbacks count optimiser steps, so take an empty one.
            optimizer: Any = self.optimizers()
            optimizer.step()
        return {"blocks": blocks}

    def validation_step(self, *_: Any) -> None:
        """Do nothing, as a cycle is scored at the end of its own step."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the number of cycles done, the filter's memory and any analysis in memory to a Lightning checkpoint."""
        arrays = {name: values for name, values in self.history.memory.items() if values.dtype.kind in "biuf"}
        checkpoint["cycles"] = self.done
        checkpoint["memory"] = {name: torch.tensor(values) for name, values in arrays.items()}
        if "analysis" in self.history.carried:
            checkpoint["analysis"] = torch.tensor(self.history.carried["analysis"])

    def configure_optimizers(self) -> None:
        """Return no optimiser, as the loop has no weights. A filter that trains starts its own fit."""


class AnalysisDetails(NamedTuple):
    """The details of the first replicate's analysis from which increments, impacts and sea-ice scores are computed.

    Attributes:
        trace: The feedback table, the terms of the observations' impact, and the mean fields before and after.
        ice: The variables of sea ice, if the state has any.
        metres: The length in metres of one unit of the state's positions, if that is known.
        truth: A twin's true state, shape (state,).
    """

    trace: CycleDiagnostics
    ice: IceVariables | None
    metres: float | None
    truth: NDArray | None = None


@dataclass(eq=False)
class CycledModel(Propagator):
    """A model with its observations. A function keeps its members in memory, and an executable in its own files.

    An ensemble is named by the cycle from whose analysis it started, its `launch`, and by the number of cycles that it
    has run since, its `lead`. So lead 0 is an analysis, lead 1 is the next cycle's prior, and launch −1 is the run's
    initial ensemble. `forecast` advances all ensembles that are under way.

    Attributes:
        products: The parameters to estimate, the forecasts to make and the smoother's lag.
        steps: The number that labels each cycle: a function's model step, or 1, 2, … for an executable.
        times: The time of the start and of each analysis: a function's model steps, or an executable's ISO dates.
        members: The size of the ensemble.
        streams: The run's random streams, one for each replicate.
    """

    filter: Filter
    history: History
    products: Products
    steps: Sequence[int]
    times: Sequence[object]
    members: int
    streams: Streams

    def parameters(self, launch: int) -> dict[str, NDArray]:
        """Return each estimated parameter's values (replicate, member) for the ensemble that starts at `launch`."""
        if not self.products.priors:
            return {}
        history = self.history
        first = self.products.values(history.carried["first_normals"])
        values = first if launch < 0 else history["parameters"][:, launch]
        return dict(zip(self.products.priors, np.moveaxis(values, -1, 0), strict=True))

    def verify(self, cycle: int, block: Block) -> None:
        """Put the scores of the prior and the posterior into `block.scores`, unless the analysis has done so."""

    @abstractmethod
    def score(self, cycle: int, block: Block, launch: int, lead: int) -> dict[str, Score]:
        """Score an ensemble against the truth of a cycle, or against its verifying observations.

        Args:
            cycle: The cycle that has just been analysed.
            block: That cycle's analysis of the replicates to score.
            launch: The cycle from whose analysis the ensemble started.
            lead: The number of cycles that it has run. 0 scores that analysis unchanged, which is persistence.

        Returns:
            The score of each variable or observed quantity, and of all together under `state`.
        """

    @abstractmethod
    def watch(self, cycle: int, block: Block) -> AnalysisDetails | None:
        """Return the details of the first replicate's analysis in a block, or None if there was no analysis."""

    @abstractmethod
    def keep_weights(self, cycle: int, blocks: list[Block]) -> None:
        """Apply this cycle's analysis weights to the `lag` analyses before it, or store them for `smooth` to apply."""

    @abstractmethod
    def smooth(self, cycle: int) -> None:
        """Store and score a past cycle's analysis, smoothed with the weights of the later analyses that are done."""

    def forecast_beyond(self) -> None:
        """Forecast from the last analysis past the end of the run. Only an executable does, as its files remain."""

    @abstractmethod
    def scores(self) -> xr.Dataset:
        """Return the scores of the whole run."""

    def series(self, along: str, dates: np.ndarray | None) -> xr.Dataset:
        """Return a Dataset of the history's series that have one number for each replicate and cycle.

        Args:
            along: The name of the dimension of the cycles.
            dates: The date of each analysis, if the run has dates.
        """
        history = self.history
        arrays = {name: (("replicate", along), history[name]) for name in sorted(history) if history[name].ndim == 2}
        climatology, run = self.streams.replicates.T
        labels = {along: self.steps, "climatology": ("replicate", climatology), "run": ("replicate", run)}
        return xr.Dataset(arrays, labels if dates is None else labels | {"date": (along, dates)})

    def error_over_spread(self) -> NDArray | None:
        """Return the analysis RMSE over the analysis spread, shape (replicate, cycle), or None with no truth."""
        return None

    def learnt(self) -> xr.Dataset | None:
        """Return what the filter has learnt of the observations' errors."""
        return self.filter.learnt(Memory.of(self.history.memory))


@dataclass(eq=False)
class Recorder(Callback):
    """A callback that records something of each cycle of a model, and returns it as results when the run ends."""

    model: CycledModel

    def __post_init__(self) -> None:
        self.history = self.model.history
        self.products = self.model.products

    def on_train_batch_end(self, trainer: Trainer, loop: Any, outputs: Any, cycle: Any, _: int) -> None:
        with np.errstate(all="ignore"):
            self.record_cycle(cycle, outputs["blocks"])

    def record_cycle(self, cycle: int, blocks: list[Block]) -> None:
        """Record a finished cycle, block by block. A replicate that has stopped is in none of the blocks."""
        for block in blocks:
            self.record(cycle, block)

    def record(self, cycle: int, block: Block) -> None:
        """Record the analysis of one block of replicates."""

    def finish(self) -> Any:
        """Return this callback's part of the results: a Dataset, or the variables of one."""
        return {}


class ProgressBar(Callback):
    """A callback that shows a bar of a Trainer's batches on standard error."""

    def __init__(self, description: str, shown: bool = True) -> None:
        columns = *Progress.get_default_columns(), TimeElapsedColumn()
        self.progress = Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=2)
        self.task = self.progress.add_task(description, start=False)
        self.shown = shown

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        self.progress.reset(self.task, total=trainer.num_training_batches * (trainer.max_epochs or 1))
        self.progress.start()

    def on_train_batch_end(self, *_: Any) -> None:
        self.progress.advance(self.task)

    def on_train_end(self, *_: Any) -> None:
        if self.shown:
            self.progress.stop()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def log_losses(vae: Any, loggers: Sequence[Logger]) -> None:
    """Log the recorded losses of a VAE's training under `climatology/`, epoch by epoch.

    A VAE from the cache carries this record too. One that has just been trained through Lightning's hooks also has all
    that it logged then, such as `val/loss`.

    Args:
        vae: A VAE, which may be a stack of several, or a tuple of VAEs. The losses are averaged over them all.
        loggers: The loggers that get the losses.
    """
    vaes = vae if isinstance(vae, tuple) else (vae,)
    losses = torch.cat([one.losses for one in vaes])
    logged = getattr(vaes[0], "logged", {})
    for epoch, (gamma, reconstruction, kl) in enumerate(losses.nanmean(0).tolist()):
        if math.isnan(gamma):  # A callback stopped the fit before this epoch.
            continue
        terms = {
            "epoch": epoch,
            "gamma": gamma,
            "reconstruction": reconstruction,
            "kl": kl,
            "loss": reconstruction + kl,
        }
        terms |= logged.get(epoch, {})
        for logger in loggers:
            logger.log_metrics({f"climatology/{name}": value for name, value in terms.items()}, step=epoch)


@np.errstate(invalid="ignore")
def baseline_curves(baseline: str, history: History) -> dict[str, NDArray]:
    """Return a baseline's scores over the replicates, each of shape (cycle,), under the names of their metrics.

    They are every score of the whole state, and the forecast CRPS of each variable.
    """
    return {
        f"baseline/{baseline}/{score}.{stage}.{name}": curve
        for stage, name, series in history.scored()
        for score, curve in zip(TERMS[1:], pool_scores(series[..., 0], series[..., 1:], 0).T, strict=True)
        if name == "state" or (score, stage) == ("crps", "forecast")
    }


@np.errstate(invalid="ignore")
def cycle_metrics(model: CycledModel, curves: Mapping[str, NDArray], cycle: int) -> dict[str, float]:
    """Return the metrics of one cycle: its diagnostics and scores over the running replicates, and the baselines'.

    Args:
        model: The main filter's model, whose history is read.
        curves: The baselines' scores at each cycle, from `baseline_curves`.
        cycle: A cycle that is done.
    """
    history = model.history
    metrics: dict[str, float] = {"step": model.steps[cycle]}
    for name, series in history.items():
        now = series[:, cycle]
        if now.ndim == 1 and not np.isfinite(now).any():
            metrics[name] = np.nan
        elif now.ndim == 1:
            metrics[name] = now.sum() if now.dtype == bool else np.nanmean(now)
        elif name.startswith("physical_"):
            metrics[name.removeprefix("physical_")] = np.nansum(now[:, 0]) / (np.nansum(now[:, 1]) or np.nan)
        elif name.startswith(("leads/", "worth/")) and np.isfinite(now[:, 2]).any():  # An RMSE, or an impact.
            metrics[name.replace("worth/", "impact/").replace("/", ".")] = np.nanmean(now[:, 2])
    for stage, name, series in history.scored():
        means = pool_scores(series[:, cycle, 0], series[:, cycle, 1:], 0)
        metrics |= {f"{score}.{stage}.{name}": mean for score, mean in zip(TERMS[1:], means, strict=True)}
    own = {f"cycle/{name}": value for name, value in metrics.items()}
    return own | {name: curve[cycle] for name, curve in curves.items()}
