"""Run one filter and its baselines through the one loop, whatever kind of model they cycle."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

import pydantic
import torch
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Callback

from latentda.analysis.request import DIAGNOSTICS
from latentda.cycling.loggers import as_one_logger
from latentda.cycling.loop import Loop
from latentda.cycling.monitoring import ProgressBar
from latentda.cycling.recorders import baseline_curves, cycle_metrics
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
    logger: Annotated[Any, pydantic.BeforeValidator(as_one_logger)] = None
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
    """A filter and its baselines, of which only the scores are kept.

    Attributes:
        cycled_filter: After a run, the filter with the networks that were trained for it.
    """

    filter: Filter
    baselines: Mapping[str, Filter]
    cycled_filter: Filter | None = field(init=False, default=None)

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

    def _run_baseline(self, name: str, options: RunOptions) -> tuple[xr.Dataset, dict[str, NDArray]]:
        """Return a baseline's scores, and its curves for the loggers."""
        loop = self.baseline_loop(name, options)
        history = loop.run(bar=ProgressBar(f"Baseline {name}", options.progress))
        return loop.propagator.scores(history), baseline_curves(name, history)

    @torch.inference_mode(False)
    @as_rank_zero()
    def run(self, options: RunOptions) -> Any:
        """The content of `results.nc`."""
        with ExitStack() as stack:
            loop = self.main_loop(options, stack)
            self.cycled_filter = loop.filter
            baselines = {}
            curves: dict[str, Any] = {}
            for name in self.baselines:
                baselines[name], own = self._run_baseline(name, options)
                curves |= own
            loop.metrics = partial(cycle_metrics, loop.propagator.steps, curves)
            bar = ProgressBar("Cycling", options.progress)
            history = loop.run(options.callbacks, options.logger, bar, options.output and options.output.parent)
            parts = [loop.propagator.scores(history)]
            if baselines:
                parts.append(_beside(parts[0], baselines))
            if (learnt := self.learnt(loop)) is not None:
                parts.append(learnt)
            return self.results(loop, parts, options)

    def learnt(self, loop: Loop) -> xr.Dataset | None:
        """Of the observations' errors."""
        return loop.filter.learnt(Memory.of(loop.history.memory))
