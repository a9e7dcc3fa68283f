"""What is kept of each cycle beside the history's own numbers: ensembles, diagnostics and a logger's metrics."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pytorch_lightning.loggers import Logger

from latentda.analysis.request import DIAGNOSTICS
from latentda.cycling.cases import Cases
from latentda.cycling.function import FunctionPropagator
from latentda.cycling.history import TERMS, Block, History
from latentda.cycling.loop import Loop
from latentda.filters.base import Filter
from latentda.report.diagnostics import diagnostic_columns, write_diagnostics
from latentda.storage.archive import Archive
from latentda.storage.files import atomic
from latentda.verification.scorer import STAGES, pooled

__all__ = ["cycled", "keep_diagnostics", "keep_in_archive", "keep_in_history", "log_cycle"]


def states_of(cases: Cases, blocks: list[Block]) -> dict[str, NDArray]:
    """Each stage's members of all replicates, with NaN for one that has stopped; and one forecast's spread."""
    states = {stage: np.full_like(cases.initial, np.nan) for stage in STAGES}
    if cases.initial.shape[1] == 1:
        states |= {f"{stage}_spread": np.full_like(cases.initial[:, 0], np.nan) for stage in STAGES}
    for block in blocks:
        assert block.outcome is not None
        for stage, ensemble in zip(STAGES, (block.outcome.prior.whole(), block.outcome.posterior.whole()), strict=True):
            states[stage][block.rows] = ensemble.members
            if (spread := ensemble.spread()) is not None:
                states[f"{stage}_spread"][block.rows] = spread
    return states


def keep_in_history(cases: Cases, cycle: int, blocks: list[Block], history: History) -> None:
    """Small ensembles, with their latents."""
    history.record(cycle, slice(None), states_of(cases, blocks))
    for block in blocks:
        if block.outcome and (latents := block.outcome.analysis.latents):
            history.record(cycle, block.rows, {"latent_forecast": latents[0], "latent_analysis": latents[1]})


def keep_in_archive(archive: Archive, cases: Cases, cycle: int, blocks: list[Block], history: History) -> None:
    if cycle in archive.cycles:
        archive.put(cycle, cases.known(cycle) | states_of(cases, blocks))


def keep_diagnostics(folder: Path, cases: Cases, cycle: int, blocks: list[Block], history: History) -> None:
    """The feedback table of the first replicate, in a file for each analysis."""
    for block in blocks:
        if block.outcome and block.rows[0] == 0:
            with atomic(folder / f"{cases.steps[cycle]:08d}{DIAGNOSTICS}") as path:
                write_diagnostics(diagnostic_columns(block.outcome.feedback), path)


def log_cycle(logger: Logger, numbers: Sequence[int], cycle: int, blocks: list[Block], history: History) -> None:
    """A cycle's diagnostics and scores, over the replicates that are still running."""
    metrics = {"step": numbers[cycle]}
    for name, series in history.items():
        now = series[:, cycle]
        if now.ndim == 1 and np.isfinite(now).any():
            metrics[name] = now.sum() if now.dtype == bool else np.nanmean(now)
        elif name.startswith("physical_") and np.nansum(now[:, 1]):
            metrics[name.removeprefix("physical_")] = np.nansum(now[:, 0]) / np.nansum(now[:, 1])
        elif name.startswith(("leads/", "worth/")) and np.isfinite(now[0, 2]):  # An RMSE, or an impact.
            metrics[name.replace("worth/", "impact/").replace("/", ".")] = np.nanmean(now[:, 2])
    for stage, name, series in history.scored():
        means = pooled(series[:, cycle, 0], series[:, cycle, 1:], 0)
        for score, mean in zip(TERMS[1:], means, strict=True):
            if np.isfinite(mean):
                metrics[f"{score}.{stage}.{name}"] = mean
    logger.log_metrics({f"cycle/{name}": float(value) for name, value in metrics.items()}, step=cycle)


def cycled(cases: Cases, filter: Filter) -> History:
    """For trials of a small state: all ensembles, and no scores."""
    return Loop(FunctionPropagator(cases, is_scored=False), filter, [partial(keep_in_history, cases)]).run()
