"""An experiment whose model is a command. Its ensembles stay in the model's own files."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from latentda.analysis.preparing import baseline_settings
from latentda.analysis.request import Request
from latentda.analysis.workers import Workers
from latentda.cycling.calendar import Calendar
from latentda.cycling.experiment import Experiment, RunOptions
from latentda.cycling.external.members import ExternalModel, heartbeat
from latentda.cycling.external.plan import Plan
from latentda.cycling.external.propagator import CommandPropagator
from latentda.cycling.external.record import RECORD
from latentda.cycling.external.restarts import check_start
from latentda.cycling.external.windows import DatedObservations
from latentda.cycling.loop import Loop
from latentda.cycling.products import Products
from latentda.cycling.products_dataset import products_dataset
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.observations.readers.sources import find_sources
from latentda.randomness import Streams
from latentda.settings import InputError, warn
from latentda.storage.folder import JobFolder
from latentda.storage.privacy import as_private_as
from latentda.storage.results import write_results
from latentda.verification.innovations import findings_of_run

__all__ = ["CommandExperiment"]


@dataclass
class CommandExperiment(Experiment):
    """Each baseline runs the model too, in a folder of its own."""

    plan: Plan
    _workers: Workers = field(init=False, default_factory=Workers)

    @classmethod
    def of(
        cls,
        model: ExternalModel,
        request: Request,
        observations: Any,
        calendar: Calendar,
        folder: Path,
        baselines: Mapping[str, Filter],
        spin_up: int,
        increments: bool,
        products: Products,
    ) -> "CommandExperiment":
        """Check all that can be known before the model runs. The request's priors are the initial members.

        `observations` are the entries from which its sources were found, and which each cycle looks for again.
        """
        keys = request.settings
        calendar = calendar.following(request.priors[0])
        dates = calendar.dates()
        folder = folder.absolute()
        if any(one.resolve().is_relative_to((folder / "cycles").resolve()) for one in request.priors):
            raise InputError(
                "ensemble.initial lies in this job's own cycles: raise time.stop to go on, or choose another "
                "hydra.run.dir"
            )
        if spin_up >= len(dates) - 1:
            raise InputError(f"spin_up={spin_up} cycles leave nothing to score")
        if len(request.members) == 1 and not keys.filter.takes_one_member():
            raise InputError("ensemble.initial must name one file for each member, and 2 or more unless filter=enoi")
        if odd := [name for name in baselines if not re.fullmatch(r"\w[\w.-]*", name)]:
            raise InputError(f"the baseline {odd[0]!r} names a folder, so keep to letters, digits and underscores")
        if not model.own_clock and not any(folder.glob(f"cycles/*/{RECORD}")):
            check_start(request.members[0], keys.preset, dates[0])
        model.words({})
        model.check_parameters(products.priors)
        products.check(keys.filter, len(request.members))
        for filter in baselines.values():
            products.of_baseline.check(filter, len(request.members))
        find = partial(find_sources, observations, keys.observed, tells=False)
        windows = DatedObservations(find, request.known_names, keys.encoding, dates)
        later = calendar.lengthened(products.lead)
        plan = Plan(folder, dates, calendar.labels(), model, request, windows, increments, spin_up, products, later)
        experiment = cls(keys.filter, baselines, plan)
        experiment.check_members(len(request.members))
        return experiment

    def _loop(self, plan: Plan, filter: Filter) -> Loop:
        return Loop(CommandPropagator(plan, filter, self._workers, self.plan.folder / ".alive"), filter)

    def main_loop(self, options: RunOptions, stack: ExitStack) -> Loop:
        stack.enter_context(as_private_as(self.plan.inputs(self.plan.analysis.sources), self.plan.folder))
        self._workers = stack.enter_context(self.plan.analysis.settings.parallel.start())
        stack.enter_context(heartbeat(self.plan.folder / ".alive"))
        loop = self._loop(self.plan, self.filter)
        if loop.done < loop.history.cycles:  # The job has been made longer, so it is finished no more.
            JobFolder(self.plan.folder).metrics.unlink(missing_ok=True)
        return loop

    def baseline_loop(self, name: str, options: RunOptions) -> Loop:
        filter = self.baselines[name]
        request = replace(self.plan.analysis, settings=baseline_settings(self.plan.analysis.settings, filter))
        plan = replace(self.plan, folder=self.plan.folder / "baselines" / name, analysis=request)
        return self._loop(replace(plan, products=plan.products.of_baseline), filter)

    def learnt(self, loop: Loop) -> xr.Dataset | None:
        return self.plan.analysis.settings.errors.applied(loop.filter).learnt(Memory.of(loop.history.memory))

    def results(self, loop: Loop, parts: list[xr.Dataset], options: RunOptions) -> xr.Dataset:
        history = loop.history
        assert isinstance(loop.propagator, CommandPropagator)
        loop.propagator.finish(history)
        findings = list(findings_of_run(history, None))
        for finding in findings:
            warn(finding)
        parts.append(products_dataset(history, self.plan.products, history.names, self.plan.labels, findings))
        series = loop.history.series("cycle", loop.propagator.steps, Streams.grid(0))
        series = series.assign_coords(date=("cycle", self.plan.dates[1:]))
        results = xr.merge([series, *parts], join="exact", compat="override").assign(trained=False)
        results = results.assign_attrs(options.attributes)
        if options.output:
            write_results(results, options.output)
        return results
