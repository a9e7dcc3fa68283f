"""Run one filter and its baselines through the one loop, whatever kind of model they cycle."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

import torch
import xarray as xr
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.analysis.request import DIAGNOSTICS
from latentda.cycling.loop import Loop
from latentda.cycling.monitoring import ProgressBar
from latentda.cycling.recorders import log_cycle
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.settings import InputError, UserPath, number, settings, whole
from latentda.storage.files import check_outputs
from latentda.trainers import as_rank_zero

__all__ = ["Every", "Experiment", "RunOptions"]

Every = Annotated[int, whole(1, 10**7)]
_log = logging.getLogger(__name__)


@settings
class RunOptions:
    """How an experiment runs, is shown and is stored: the last arguments of `run_twin`."""

    checkpoint_seconds: Annotated[float, number(0, float("inf"))] = 5.0
    logger: Logger | None = None
    callbacks: Sequence[Callback] = ()
    progress: bool = False
    store_every: Every = 1

    cache: UserPath | None = None
    resume: UserPath | None = None
    output: UserPath | None = None
    diagnostics: UserPath | None = None
    attributes: dict[str, str] = field(default_factory=dict)

    def check_outputs(self, overwrite: bool) -> None:
        """Refuse to replace results or diagnostics unasked. A run that resumes goes on with its own diagnostics."""
        is_resuming = self.resume is not None and self.resume.is_dir()
        tables = sorted(self.diagnostics.glob(f"*{DIAGNOSTICS}")) if self.diagnostics and not is_resuming else []
        check_outputs([self.output, *tables] if self.output else tables, [], overwrite)


def _beside(scores: xr.Dataset, baselines: dict[str, xr.Dataset]) -> xr.Dataset:
    """The baselines' scores on the axes of the filter's. Ranks among other numbers of extra members have none."""
    parts = [
        one.reindex(variable=scores["variable"].values, fill_value={"rank_histogram": 0}) for one in baselines.values()
    ]
    if any(part.sizes["rank"] != scores.sizes["rank"] for part in parts):
        parts = [part.drop_dims("rank") for part in parts]
    joined = xr.concat(parts, "baseline", data_vars="all", coords="minimal", compat="override")
    return joined.rename({name: f"baseline_{name}" for name in joined}).assign_coords(baseline=list(baselines))


@dataclass
class Experiment(ABC):
    """Only the scores of the baselines are kept."""

    filter: Filter
    baselines: Mapping[str, Filter]

    def check_members(self, members: int) -> None:
        if members > 1:
            return
        if not self.filter.takes_one_member():
            raise InputError(
                "an ensemble needs 2 members or more, unless stored anomalies stand in for them: see filter=enoi, or "
                "in Python ETKF(extra=Anomalies(...))"
            )
        self.filter.warn_of_one_member()
        if skipped := [name for name, one in self.baselines.items() if not one.takes_one_member()]:
            _log.info("With one member, these baselines are left out: %s.", ", ".join(skipped))
            self.baselines = {name: one for name, one in self.baselines.items() if name not in skipped}

    @abstractmethod
    def main_loop(self, options: RunOptions, stack: ExitStack) -> Loop:
        """That of the filter. What it needs until the results are stored goes on the `stack`."""

    @abstractmethod
    def baseline_loop(self, name: str, options: RunOptions) -> Loop:
        """It is asked for after the main one."""

    @abstractmethod
    def results(self, loop: Loop, parts: list[xr.Dataset], options: RunOptions) -> Any:
        """From the finished main loop, and the `parts` that every kind of experiment has."""

    def _baseline_scores(self, name: str, options: RunOptions) -> xr.Dataset:
        loop = self.baseline_loop(name, options)
        return loop.propagator.scores(loop.run(callbacks=[ProgressBar(f"Baseline {name}", options.progress)]))

    @torch.inference_mode(False)
    @as_rank_zero()
    def run(self, options: RunOptions) -> Any:
        """The content of `results.nc`."""
        with ExitStack() as stack:
            loop = self.main_loop(options, stack)
            baselines = {name: self._baseline_scores(name, options) for name in self.baselines}
            if options.logger:
                log = partial(log_cycle, options.logger, loop.propagator.steps)
                for cycle in range(loop.done):
                    log(cycle, [], loop.history)
                loop.recorders.append(log)
            bar = ProgressBar("Cycling", options.progress)
            history = loop.run(callbacks=[*options.callbacks, bar], logger=options.logger or False)
            parts = [loop.propagator.scores(history)]
            if baselines:
                parts.append(_beside(parts[0], baselines))
            if (learnt := self.learnt(loop)) is not None:
                parts.append(learnt)
            return self.results(loop, parts, options)

    def learnt(self, loop: Loop) -> xr.Dataset | None:
        """Of the observations' errors."""
        return loop.filter.learnt(Memory.of(loop.history.memory))
