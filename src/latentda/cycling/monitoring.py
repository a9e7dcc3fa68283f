"""Callbacks that show a run: a progress bar, and scores for the Trainer's logger."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger
from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn

from latentda.cycling.loop import Cycler
from latentda.cycling.scoring import Scorer
from latentda.cycling.twin import TwinCases
from latentda.verification.replicates import STAGES, scored_variables
from latentda.verification.scores import dressed, series_scores

__all__ = ["CycleScores", "ProgressBar", "log_losses"]


class ProgressBar(Callback):
    """Counts a Trainer's batches on standard error."""

    def __init__(self, description: str, shown: bool = True) -> None:
        columns = *Progress.get_default_columns(), TimeElapsedColumn()
        self.progress = Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=2)
        self.task: TaskID = self.progress.add_task(description, start=False)
        self.shown = shown

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        self.progress.reset(self.task, total=trainer.num_training_batches)
        self.progress.start()

    def on_train_batch_end(self, *_: Any) -> None:
        self.progress.advance(self.task)

    def on_train_end(self, *_: Any) -> None:
        if self.shown:
            self.progress.stop()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class CycleScores(Callback):
    """Logs each cycle's scores and diagnostics, over the replicates still running; restored cycles too."""

    def __init__(self, cycler: Cycler, logger: Logger) -> None:
        self.cycler, self.logger = cycler, logger
        for cycle in range(cycler.done):
            self._log(cycle)

    def on_train_batch_end(self, *_: Any) -> None:
        self._log(self.cycler.done - 1)

    def _log(self, cycle: int) -> None:
        cases, now = self.cycler.cases, {name: values[:, cycle] for name, values in self.cycler.history.items()}
        metrics = {"step": float(cases.steps[cycle])}
        for name, values in now.items():
            if values.ndim == 1 and np.isfinite(values).any():
                metrics[name] = float(values.sum() if values.dtype == bool else np.nanmean(values))
        metrics |= self._watched(now) if self.cycler.watcher else self._scored(now, cycle)
        self.logger.log_metrics({f"cycle/{name}": value for name, value in metrics.items()}, step=cycle)

    def _watched(self, now: dict[str, NDArray]) -> dict[str, float]:
        """From what the watcher recorded."""
        assert isinstance(self.cycler.watcher, Scorer)
        metrics = {}
        for name, values in now.items():
            if name.startswith("physical_") and np.nansum(values[:, 1]):
                metrics[name.removeprefix("physical_")] = float(np.nansum(values[:, 0]) / np.nansum(values[:, 1]))
        terms = np.ma.masked_invalid(now["cycle_scores"]).mean(0).filled(np.nan) if "cycle_scores" in now else ()
        for stage, by_variable in zip(STAGES, terms, strict=False):
            for name, (crps, square, variance) in zip(self.cycler.watcher.names, by_variable, strict=True):
                scores = {"crps": crps, "rmse": square**0.5, "spread": variance**0.5}
                metrics |= {f"{score}.{stage}.{name}": float(one) for score, one in scores.items() if np.isfinite(one)}
        return metrics

    def _scored(self, now: dict[str, NDArray], cycle: int) -> dict[str, float]:
        """From the ensembles in the history."""
        cases, metrics = self.cycler.cases, dict[str, float]()
        assert isinstance(cases, TwinCases)
        running = np.isfinite(now["analysis"][:, 0, 0])
        targets = scored_variables(cases.truth[:, cycle][running], cases.model.variables)
        for stage in STAGES if running.any() else ():
            for name, ensemble in scored_variables(
                dressed(now[stage], now.get(f"{stage}_spread"))[running], cases.model.variables
            ).items():
                with np.errstate(over="ignore", invalid="ignore"):
                    scores = series_scores(ensemble, targets[name])
                metrics |= {f"{score}.{stage}.{name}": float(scores[score]) for score in ("crps", "rmse", "spread")}
        return metrics


def log_losses(vae: Any, logger: Logger) -> None:
    """Log the recorded fit, averaged over the stack. A cached VAE carries its record."""
    losses = torch.cat([one.losses for one in vae]) if isinstance(vae, tuple) else vae.losses
    for epoch, (gamma, reconstruction, kl) in enumerate(losses.nanmean(0).tolist()):
        terms = {
            "epoch": epoch,
            "gamma": gamma,
            "reconstruction": reconstruction,
            "kl": kl,
            "loss": reconstruction + kl,
        }
        logger.log_metrics({f"climatology/{name}": value for name, value in terms.items()}, step=epoch)
