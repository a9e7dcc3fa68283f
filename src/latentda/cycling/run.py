"""A run: what it is asked to do, what identifies it, and how a filter and its baselines go through the one loop."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, ClassVar

import pydantic
import torch
import xarray as xr
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.analysis.request import DIAGNOSTICS
from latentda.cycling.callbacks import Forecasts, Scoring, Smoother
from latentda.cycling.estimation import Estimation
from latentda.cycling.loop import Loop
from latentda.cycling.metrics import baseline_curves, cycle_metrics
from latentda.cycling.model import CycledModel, Recorder
from latentda.cycling.monitoring import ProgressBar
from latentda.cycling.products import Products
from latentda.filters.base import Filter
from latentda.settings import InputError, UserPath, number, settings, warn, whole
from latentda.storage.files import check_outputs
from latentda.storage.folder import JobFolder
from latentda.trainers import as_rank_zero
from latentda.verification.innovations import findings_of_run

__all__ = ["CycledRun", "Every", "Run", "RunOptions", "merge_results"]

Every = Annotated[int, whole(1, 10**7)]
_log = logging.getLogger(__name__)


def _as_loggers(given: Any) -> list[Logger]:
    """Return a logger, several of them or None as a list."""
    if not given:
        return []
    loggers = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(one, Logger) for one in loggers):
        raise ValueError("must be a Lightning logger, or a list of them")
    return list(loggers)


@settings
class RunOptions:
    """How a run goes, is shown and is stored: the last arguments of `run_twin`."""

    checkpoint_seconds: Annotated[float, number(0, float("inf"))] = 5.0
    logger: Annotated[Any, pydantic.BeforeValidator(_as_loggers)] = ()
    callbacks: Sequence[Callback] = ()
    progress: bool = False
    store_every: Every = 1

    cache: UserPath | None = None
    resume: UserPath | None = None
    output: UserPath | None = None
    diagnostics: UserPath | None = None
    overwrite: bool = False
    attributes: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse to replace results or diagnostics unasked. A run that resumes goes on with its own diagnostics."""
        is_resuming = self.resume and self.resume.is_dir()
        tables = sorted(self.diagnostics.glob(f"*{DIAGNOSTICS}")) if self.diagnostics and not is_resuming else []
        check_outputs([self.output, *tables] if self.output else tables, [], self.overwrite)


def merge_results(*parts: Any) -> xr.Dataset:
    """Return one Dataset of several, or of dictionaries of their variables. Their axes must agree."""
    return xr.merge(parts, join="exact", compat="override")


def _beside(scores: xr.Dataset, baselines: dict[str, xr.Dataset]) -> xr.Dataset:
    """Put the baselines' scores on the filter's axes. Ranks among other numbers of extra members are left out."""
    parts = [
        one.reindex(variable=scores["variable"].values, fill_value={"rank_histogram": 0}) for one in baselines.values()
    ]
    if any(part.sizes["rank"] != scores.sizes["rank"] for part in parts):
        parts = [part.drop_dims("rank") for part in parts]
    joined = xr.concat(parts, "baseline", data_vars="all", coords="minimal", compat="override")
    return joined.rename({name: f"baseline_{name}" for name in joined}).assign_coords(baseline=list(baselines))


class Run(ABC):
    """A twin, a run on observations or a calibration. Making one checks all that can be known before the model runs.

    A folder belongs to the run of one identity: its settings, less those that are `mendable`, and its `fingerprints`.

    Attributes:
        mendable: The dotted keys under whose other values the run goes on in its folder.
    """

    mendable: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def fingerprints(self) -> dict[str, Any]:
        """Return what the run's files say, as they may change under the same names."""

    def is_finished(self, folder: JobFolder) -> bool:
        """Say whether the run's folder holds its results already."""
        return folder.finished

    @property
    @abstractmethod
    def size(self) -> str:
        """A few words for the log on how large the run is."""

    @torch.inference_mode(False)
    @as_rank_zero()
    def execute(self, options: RunOptions) -> Any:
        """Start or resume the run, and return its results."""
        with ExitStack() as stack:
            return self._execute(options, stack)

    @abstractmethod
    def _execute(self, options: RunOptions, stack: ExitStack) -> Any:
        """Do that. What the run needs until its results are stored goes on the `stack`."""


def _recorders(model: CycledModel) -> list[Recorder]:
    """Return the callbacks that a model's scores and products need."""
    products = model.products
    wanted = {Estimation: products.priors, Scoring: True, Forecasts: products.lead, Smoother: products.lag}
    return [kind(model) for kind, is_wanted in wanted.items() if is_wanted]


@dataclass
class CycledRun(Run):
    """A filter that is cycled in time, beside its baselines, of which only the scores are kept.

    Attributes:
        filter: After the run, it holds the networks that were trained for it.
    """

    filter: Filter
    baselines: Mapping[str, Filter]
    products: Products

    def check_filters(self, members: int) -> None:
        """Refuse filters that suit neither so many members nor the products. One member leaves some baselines out."""
        if members == 1:
            if not self.filter.takes_one_member():
                raise InputError(
                    "an ensemble needs 2 members or more, unless stored anomalies stand in for them: see filter=enoi, "
                    "or in Python ETKF(extra=Anomalies(...))"
                )
            self.filter.warn_of_one_member()
            if skipped := [name for name, one in self.baselines.items() if not one.takes_one_member()]:
                _log.info("With one member, these baselines are left out: %s.", ", ".join(skipped))
                self.baselines = {name: one for name, one in self.baselines.items() if name not in skipped}
        baselines = {f"baselines.{name}": one for name, one in self.baselines.items()}
        for key, one in ({"filter": self.filter} | baselines).items():
            try:
                self._check_filter(one)
                (self.products if key == "filter" else self.products.of_baseline).check(one, members)
            except InputError as error:
                raise InputError(f"{key}: {error}") from error

    def _check_filter(self, filter: Filter) -> None:
        """Refuse a filter that does not suit the state or the observations, if those are known by now."""

    def fingerprints(self) -> dict[str, Any]:
        priors = self.products.priors
        return {"parameters": {name: prior.plain() for name, prior in priors.items()}} if priors else {}

    @abstractmethod
    def _main_model(self, options: RunOptions, stack: ExitStack) -> tuple[CycledModel, list[Recorder]]:
        """Return the model that the filter cycles, and the callbacks that only its kind needs."""

    @abstractmethod
    def _baseline_model(self, name: str, options: RunOptions) -> CycledModel:
        """Return the model that a baseline cycles. This is called after `_main_model`."""

    @abstractmethod
    def _store(self, model: Any, results: xr.Dataset, options: RunOptions) -> Any:
        """Add the main model's series and ensembles to the results, and write them if the options say so."""

    def _execute(self, options: RunOptions, stack: ExitStack) -> Any:
        model, own = self._main_model(options, stack)
        recorders = _recorders(model) + own
        loop = Loop(model, *recorders, ProgressBar("Cycling", options.progress))
        baselines = {}
        curves: dict[str, Any] = {}
        for name in self.baselines:
            other = self._baseline_model(name, options)
            Loop(other, *_recorders(other), ProgressBar(f"Baseline {name}", options.progress)).run()
            baselines[name] = other.scores()
            curves |= baseline_curves(name, other.history)
            del other  # Its members are not needed while the next filter runs.
        metrics = partial(cycle_metrics, model, curves)
        loop.run(options.callbacks, options.logger, metrics, options.output and options.output.parent)
        self.filter = model.filter
        parts = [recorder.finish() for recorder in recorders] + [model.learnt() or {}]
        if findings := list(findings_of_run(model.history, model.error_over_spread())):
            parts.append({"finding": findings})
        for finding in findings:
            warn(finding)
        results = merge_results(*parts)
        if baselines:
            results = merge_results(results, _beside(results, baselines))
        return self._store(model, results.assign_attrs(options.attributes), options)
