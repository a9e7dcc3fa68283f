"""What is kept of each cycle beside the history's own numbers: ensembles, diagnostics and a logger's metrics."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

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

__all__ = ["baseline_curves", "cycle_metrics", "cycled", "keep_diagnostics", "keep_in_archive", "keep_in_history"]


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


@np.errstate(invalid="ignore")
def baseline_curves(baseline: str, history: History) -> dict[str, NDArray]:
    """Return a baseline's scores at each cycle: all of the whole state, and each variable's forecast CRPS."""
    return {
        f"baseline/{baseline}/{score}.{stage}.{name}": curve
        for stage, name, series in history.scored()
        for score, curve in zip(TERMS[1:], pooled(series[..., 0], series[..., 1:], 0).T, strict=True)
        if name == "state" or (score, stage) == ("crps", "forecast")
    }


@np.errstate(invalid="ignore")
def cycle_metrics(
    steps: Sequence[int], curves: Mapping[str, NDArray], cycle: int, history: History
) -> dict[str, float]:
    """Return a cycle's diagnostics and scores over the running replicates, and the baselines' `curves`."""
    metrics: dict[str, float] = {"step": steps[cycle]}
    for name, series in history.items():
        now = series[:, cycle]
        if now.ndim == 1 and not np.isfinite(now).any():
            metrics[name] = np.nan
        elif now.ndim == 1:
            metrics[name] = now.sum() if now.dtype == bool else np.nanmean(now)
        elif name.startswith("physical_"):
            metrics[name.removeprefix("physical_")] = np.nansum(now[:, 0]) / (np.nansum(now[:, 1]) or np.nan)
        elif name.startswith(("leads/", "worth/")) and np.isfinite(now[0, 2]):  # An RMSE, or an impact.
            metrics[name.replace("worth/", "impact/").replace("/", ".")] = np.nanmean(now[:, 2])
    for stage, name, series in history.scored():
        means = pooled(series[:, cycle, 0], series[:, cycle, 1:], 0)
        metrics |= {f"{score}.{stage}.{name}": mean for score, mean in zip(TERMS[1:], means, strict=True)}
    own = {f"cycle/{name}": value for name, value in metrics.items()}
    return own | {name: curve[cycle] for name, curve in curves.items()}


def cycled(cases: Cases, filter: Filter) -> History:
    """For trials of a small state: all ensembles, and no scores."""
    return Loop(FunctionPropagator(cases, is_scored=False), filter, [partial(keep_in_history, cases)]).run()
