"""A `Run` is a checked experiment that can be started, resumed and recognised by its settings.

The Python functions and the commands both build a `Run`, and call its `execute` with `RunOptions`. `CycledRun` holds
what functions and executables share: it takes the baselines and then the filter through the `Loop`, and gathers the
results from the callbacks.
"""

import logging
import re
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
from latentda.cycling.callbacks import Estimation, Forecasts, Scoring, Smoother
from latentda.cycling.loop import CycledModel, Loop, ProgressBar, Recorder, baseline_curves, cycle_metrics
from latentda.cycling.products import Products
from latentda.filters.base import Filter
from latentda.learning.trainers import as_rank_zero
from latentda.settings import InputError, UserPath, number, settings, warn, whole
from latentda.storage.files import check_outputs
from latentda.storage.folder import JobFolder
from latentda.verification.innovations import diagnose_run, trim_advice

__all__ = ["INPUTS_PREFIX", "CycledRun", "Every", "Run", "RunOptions", "merge_results", "without_dotted_keys"]

Every = Annotated[int, whole(1, 10**7)]
# A run keeps the files of the Datasets that it was given in a temporary folder, whose name begins with this.
INPUTS_PREFIX = ".inputs-"
# This matches the parts of a `repr` that differ from process to process: an address in memory, and that folder's path.
_CHANCE_PARTS = re.compile(rf" at 0x\w+|(?<=['\"])[^'\"]*/{re.escape(INPUTS_PREFIX)}\w+")
_log = logging.getLogger(__name__)


def without_dotted_keys(node: Any, keys: Sequence[str], prefix: str = "") -> Any:
    """Return nested dictionaries without some dotted `keys`. The `prefix` is the node's own key, with a final dot."""
    if not isinstance(node, dict):
        return node
    kept = (key for key in node if f"{prefix}{key}" not in keys)
    return {key: without_dotted_keys(node[key], keys, f"{prefix}{key}.") for key in kept}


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
    """The options for logging, resuming and storing a run, which are the last arguments of `run_twin`.

    Attributes:
        checkpoint_seconds: The least time between two checkpoints of a model in memory, in seconds.
        logger, callbacks: The user's Lightning loggers and callbacks for the loop.
        progress: Whether to show progress bars.
        store_every: Keep the ensembles of every n-th analysis. Scores always use all.
        cache: A folder in which trained VAEs are kept and shared.
        resume: A folder for this run's checkpoints.
        output: The file for the results.
        diagnostics: A folder for the first replicate's feedback table of each analysis.
        overwrite: Whether existing results and diagnostics may be replaced.
        attributes: Global attributes to add to the results.
    """

    checkpoint_seconds: Annotated[float, number(0, float("inf"))] = 2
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
        """Refuse to replace results or diagnostics without `overwrite`. A resumed run may add to its diagnostics."""
        is_resuming = self.resume and self.resume.is_dir()
        tables = sorted(self.diagnostics.glob(f"*{DIAGNOSTICS}")) if self.diagnostics and not is_resuming else []
        check_outputs([self.output, *tables] if self.output else tables, [], self.overwrite)


def merge_results(*parts: Any) -> xr.Dataset:
    """Merge Datasets, or dictionaries of their variables, into one Dataset. Their coordinates must agree."""
    return xr.merge(parts, join="exact", compat="override")


def _stack_baseline_scores(scores: xr.Dataset, baselines: dict[str, xr.Dataset]) -> xr.Dataset:
    """Return the baselines' scores as `baseline_*` variables, on the filter's axes and a new axis `baseline`.

    The rank histograms are left out if any has another number of bins than the filter's, as extra members cause.
    """
    parts = [
        one.reindex(variable=scores["variable"].values, fill_value={"rank_histogram": 0}) for one in baselines.values()
    ]
    if any(part.sizes["rank"] != scores.sizes["rank"] for part in parts):
        parts = [part.drop_dims("rank") for part in parts]
    joined = xr.concat(parts, "baseline", data_vars="all", coords="minimal", compat="override")
    return joined.rename({name: f"baseline_{name}" for name in joined}).assign_coords(baseline=list(baselines))


class Run(ABC):
    """A twin, a run on observations or a calibration. Making one checks all that can be known before the model runs.

    Stored work is only ever continued by a run of the same `identity`.

    Attributes:
        mendable: The dotted keys, such as `model.jobs`, that may change when the run is resumed in its folder.
    """

    mendable: ClassVar[tuple[str, ...]] = ()

    def identity(self, config: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return all that decides the run's results as plain values: its settings and its inputs' `fingerprints`.

        Args:
            config: The settings from which a command has made the run. Without them, the run's `arguments` serve,
                each as its `repr` less any address in memory or name of a temporary folder.
        """
        if config is None:
            config = {name: _CHANCE_PARTS.sub("", repr(value)) for name, value in self.arguments().items()}
        return without_dotted_keys(config, self.mendable) | self.fingerprints()

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the objects that decide the run's results, by name."""

    @abstractmethod
    def fingerprints(self) -> dict[str, Any]:
        """Return the content of the run's input files, or hashes of it, as a file may change and keep its name."""

    def is_finished(self, folder: JobFolder) -> bool:
        """Tell whether the run's folder holds its results already."""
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
        """Carry out the run. Resources that must last until the results are stored are entered on the `stack`."""


def _recorders(model: CycledModel) -> list[Recorder]:
    """Return the callbacks for a model's scores, and for its parameters, forecasts and smoother if it has those."""
    products = model.products
    wanted = {Estimation: products.priors, Scoring: True, Forecasts: products.lead, Smoother: products.lag}
    return [kind(model) for kind, is_wanted in wanted.items() if is_wanted]


@dataclass
class CycledRun(Run):
    """A run that cycles a filter in time, and also its baselines, of which only the scores are kept.

    Attributes:
        filter: The main filter. After the run, it holds the networks that were trained for it.
        baselines: The filters to compare it with, by name.
        products: The parameters to estimate, the forecasts to make and the smoother's lag.
    """

    filter: Filter
    baselines: Mapping[str, Filter]
    products: Products

    def check_filters(self, members: int) -> None:
        """Refuse a filter or a baseline that does not suit the ensemble size or the products.

        If there is one member, the baselines that need more are dropped from the run.
        """
        if members == 1:
            if not self.filter.takes_one_member():
                raise InputError(
                    "an ensemble needs 2 members or more, unless stored anomalies stand in for them: see filter=enoi, "
                    "or in Python ETKF(extra=Anomalies(...)). For an executable, ensemble.initial must name one file "
                    "for each member"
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
        """Return the model that the main filter cycles, and the callbacks that are special to this kind of run."""

    @abstractmethod
    def _baseline_model(self, name: str, options: RunOptions) -> CycledModel:
        """Return the model that a baseline cycles. This is called after `_main_model`."""

    @abstractmethod
    def _store(self, model: Any, results: xr.Dataset, options: RunOptions) -> Any:
        """Add the main model's series and ensembles to the results, and write them if the options say so."""

    def _execute(self, options: RunOptions, stack: ExitStack) -> Any:
        """Cycle each baseline and then the main filter, warn of any findings, and store the merged results."""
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
        results = merge_results(*(recorder.finish() for recorder in recorders), model.learnt() or {})
        if findings := trim_advice(diagnose_run(model.history, model.error_over_spread()), results):
            results["finding"] = findings
        for finding in findings:
            warn(finding)
        if baselines:
            results = merge_results(results, _stack_baseline_scores(results, baselines))
        return self._store(model, results.assign_attrs(options.attributes), options)
