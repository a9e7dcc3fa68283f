"""This module runs, analyses and smooths a model that is an executable, whose ensembles stay in its own files.

`CommandRun` checks the settings, the initial members and the observations before the model first runs, and makes the
`Plan`. The `Loop` then calls `CycledCommand` for each cycle's forecast and analysis. Each finished cycle's folder is
also its checkpoint, from which the job resumes.

For the fixed-lag smoother, each analysis stores its weights in its cycle's folder. A past analysis is smoothed by
applying the weights of the next ones to a copy of its files, one after another, which gives the folder `smoothed/`.
"""

import logging
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import KW_ONLY, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.output import AnalysisReport
from latentda.analysis.preparing import baseline_settings
from latentda.analysis.request import AnalysisSettings, Destination, Request
from latentda.analysis.workers import Workers
from latentda.analysis.workflow import analyse_files, replay_files
from latentda.cycling.callbacks import ObservationImpact
from latentda.cycling.dates import Calendar, DatedObservations, Observed, fingerprint_records
from latentda.cycling.external.members import MENDABLE, ExternalModel, heartbeat
from latentda.cycling.external.restarts import (
    RECORD,
    EnsembleRun,
    Plan,
    block_from_record,
    check_start,
    copy_auxiliary_files,
    copy_member,
    keep_moments,
    prune_cycle,
    read_record,
    run_ensembles,
    series_from_json,
    series_to_json,
    write_record,
)
from latentda.cycling.history import Block, scores_as_series
from latentda.cycling.loop import AnalysisDetails, CycledModel, Recorder
from latentda.cycling.products import ProductSettings
from latentda.cycling.real import verification_label
from latentda.cycling.run import CycledRun, RunOptions, merge_results
from latentda.cycling.twin import SpinUp
from latentda.ensemble.files.staging import Workspace
from latentda.ensemble.files.survey import observation_types
from latentda.filters.base import Filter
from latentda.observations.operators import Select
from latentda.observations.placing.placer import observed_names
from latentda.observations.readers.formats import find_sources
from latentda.observations.screening import CyclePosition
from latentda.randomness import Streams
from latentda.report.tables import print_tables
from latentda.settings import InputError, UserPath, settings, warn
from latentda.state.lengths import Measure
from latentda.state.memory import Memory
from latentda.storage.arrays import MEMORY_SUFFIX, load_arrays, load_memory, save_arrays
from latentda.storage.files import read_json, write_json
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import hash_plain_values
from latentda.storage.privacy import restrict_permissions
from latentda.storage.results import write_results
from latentda.verification.ice import IceVariables
from latentda.verification.scorer import STAGES, Score, add_total, score_observations

__all__ = ["CommandRun", "CommandSettings", "CycledCommand", "read_smoothed", "save_weights", "smooth"]

_RECORD = "smoothed.json"
_WEIGHTS = "latentda-weights"
_FORMAT = "latentda-smoothed"
# With `model.states` the state changes within a window, but only the state at its end is smoothed. So the window is cut
# into this many parts, and only the observations of the last part score the smoother.
_PARTS_OF_WINDOW = 8

_CARRIED = "latentda-carried"
# These series are left out of a cycle's record, which holds the scores in another form. The smoother stores its own.
_NOT_STORED = "scores/", "smoothed_", "unsmoothed_"
_MEMORY = f"analysis{MEMORY_SUFFIX}"
_log = logging.getLogger(__name__)


def save_weights(folder: Path, analysed: AnalysisReport | None, parents: NDArray) -> None:
    """Store a cycle's analysis weights in its folder, for the smoother.

    Args:
        folder: The cycle's folder.
        analysed: The cycle's analysis, or None if there was none. Only the `parents` are then stored.
        parents: For each member, the member of the previous cycle that it continues: another one if it had failed.
    """
    content: dict[str, Any] = {"parents": parents}
    if analysed and analysed.weights:
        content |= analysed.weights.plain() | {"names": analysed.files.fields.names}
    save_arrays(folder / "weights.ckpt", _WEIGHTS, content)


def _apply_weights(plan: Plan, cycle: int, later: range, workers: Workers) -> dict[str, NDArray]:
    """Apply the weights of the `later` cycles to a copy of a cycle's analysis, which becomes `smoothed/`.

    Returns:
        The scores before and after the smoothing, as series of the history.
    """
    folder = plan.cycle_folder(cycle)
    scratch = folder / ".smoothing"
    shutil.rmtree(scratch, ignore_errors=True)
    window = plan.window(cycle)
    observed = plan.windows.of_cycle(cycle)
    since = window.stop - (window.stop - window.start) // _PARTS_OF_WINDOW if plan.model.states else None
    current = shutil.copytree(folder / "analysis", scratch / "start")
    series: dict[str, NDArray] = {}
    for other in later:
        stored = load_arrays(plan.cycle_folder(other) / "weights.ckpt", _WEIGHTS)
        files = plan.files_in(current)
        for member, parent in enumerate(stored["parents"].tolist()):
            if member != parent:
                copy_member(files[parent], files[member])
        if "misfits" not in stored:
            continue
        request = replace(plan.request(cycle, current, observed), course=CyclePosition(cycle, False, True))
        smoothed = scratch / str(other)
        destination = Destination(plan.output_in(smoothed), has_companions=False)
        stages = replay_files(request, stored, destination, workers, since)
        series = scores_as_series("unsmoothed_scores", add_total(stages["prior"])) | series
        series |= scores_as_series("smoothed_scores", add_total(stages["posterior"]))
        copy_auxiliary_files(current, smoothed)
        shutil.rmtree(current)
        current = smoothed
    shutil.rmtree(folder / "smoothed", ignore_errors=True)
    current.rename(folder / "smoothed")
    shutil.rmtree(scratch)
    return series


def smooth(plan: Plan, cycle: int, done: int, workers: Workers) -> None:
    """Write a cycle's smoothed analysis and its scores, unless that has been done with as many later analyses.

    Args:
        plan: The job's plan, whose `products.lag` is the most analyses to apply.
        cycle: The cycle to smooth.
        done: The number of cycles that are finished. Only their weights are applied.
        workers: The workers for the passes over the files.
    """
    later = range(cycle + 1, min(done, cycle + 1 + plan.products.lag))
    record = plan.cycle_folder(cycle) / _RECORD
    if not record.is_file() or read_json(record, _FORMAT)["lag"] < len(later):
        with warnings.catch_warnings(action="ignore"):  # The cycle's own analysis has given these warnings.
            series = _apply_weights(plan, cycle, later, workers)
        write_json(record, _FORMAT, {"lag": len(later), "series": series_to_json(series)})


def read_smoothed(folder: Path) -> dict[str, NDArray]:
    """Return the series of a cycle's smoothed scores, if it has any."""
    return series_from_json(read_json(folder / _RECORD, _FORMAT)["series"]) if (folder / _RECORD).is_file() else {}


class CycledCommand(CycledModel):
    """A cycled model that runs an executable's members and analyses their files. It holds no ensemble in memory."""

    def __init__(self, plan: Plan, workers: Workers, stack: ExitStack) -> None:
        """Prepare to cycle the job of a plan.

        Args:
            plan: The job's settings and folders.
            workers: The workers for the members and the analyses.
            stack: An exit stack that stays open until the job ends.
        """
        keys, members = plan.analysis.settings, len(plan.analysis.members)
        steps = range(1, plan.cycles + 1)
        super().__init__(keys.filter, plan.products, steps, plan.spin_up, members, Streams.grid(keys.seed))
        self.plan = plan
        self.times = plan.labels[: plan.cycles + 1]
        self._workers = workers
        self._stack = stack
        self._memory = Memory()
        self._memory_file: Path | None = None
        # These belong to the present cycle. The legs are keyed by their lead.
        self._legs: dict[int, EnsembleRun] = {}
        self._observed = Observed([], [])
        self._record: dict[str, Any] = {}

    @contextmanager
    def _logged(self, cycle: int, mode: str = "a", name: str = "analysis") -> Iterator[None]:
        """Send the library's log and prints to `<name>.log` in a cycle's folder. Only warnings reach the job's log."""
        library = logging.getLogger("latentda")
        path = self.plan.cycle_folder(cycle) / f"{name}.log"
        with path.open(mode, encoding="utf-8") as file, redirect_stdout(file):
            onward = logging.Handler(logging.WARNING)
            onward.emit = logging.getLogger().handle  # type: ignore[method-assign]
            library.handlers = [*library.handlers, logging.StreamHandler(file), onward]
            library.propagate = False
            try:
                yield
            finally:
                library.handlers = library.handlers[:-2]
                library.propagate = True

    def _analysed_names(self, cycle: int) -> list[str]:
        """Read the cycle's observations, and return the names of the variables to analyse.

        If the settings name no variables, they are those that the observations name.
        """
        keys = self.plan.analysis.settings
        self._observed = Observed([], [])
        if cycle < self.plan.cycles:
            with self._logged(cycle, "w"):
                self._observed = self.plan.windows.of_cycle(cycle)
        observed = [name for file in self._observed.records for name in observed_names(file, keys.state.types or {})]
        return keys.variables or keys.preset.variables or observed

    def _run(self, cycle: int, leads: Iterable[int]) -> None:
        """Run the members of the forecasts that have these leads at the end of a cycle's window."""
        self._legs = {lead: EnsembleRun(self.plan, cycle - lead, lead, self.parameters(cycle - lead)) for lead in leads}
        run_ensembles(list(self._legs.values()), self._workers, partial(self._analysed_names, cycle))

    def forecast(self, cycle: int) -> list[NDArray]:
        """Run the cycle's own members, and beside them those of the forecasts from earlier analyses."""
        started = time.monotonic()
        self._run(cycle, sorted({1, *self.products.leads_at(cycle)}))
        parents = self._legs[1].parents
        if self.products.priors:
            self.history.carried["normals"] = self.history.carried["normals"][:, parents]
        replaced = int((parents != np.arange(self.members)).sum())
        self._record = {"statistics": {"model_seconds": time.monotonic() - started, "replaced_members": replaced}}
        return [np.arange(1)]

    def forecast_beyond(self) -> None:
        try:
            for lead in range(1, self.products.lead + 1):
                self._run(self.plan.cycles - 1 + lead, [lead])
        except InputError as error:
            warn(f"the forecast from the last analysis is not whole, which changes no score. {error}")

    def analyse(self, cycle: int, rows: NDArray) -> Block:
        """Analyse the members' files with the cycle's observations, and write the posterior to its `analysis/`.

        The filter's memory is kept as one object, as it also says for what state it was learnt.
        """
        started = time.monotonic()
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        # Private files may have arrived since the job began.
        self._stack.enter_context(restrict_permissions(plan.inputs(self._observed.sources), plan.folder))
        increments = plan.output_in(folder / "increments") if plan.increments else None
        destination = Destination(plan.output_in(folder / "analysis"), increments, overwrite=True, beside=folder)
        with self._logged(cycle):
            request = replace(
                plan.request(cycle, folder / "forecast", self._observed),
                memory=self._memory,
                within=self._legs[1].states_within(),
                course=self.history.course(cycle, rows),
            )
            if analysed := analyse_files(request, destination, self._workers):
                print_tables(analysed.tables())
        copy_auxiliary_files(folder / "forecast", folder / "analysis")
        statistics = self._record["statistics"]
        self._record["scores"] = scores = {}
        if analysed:
            self._memory = analysed.memory
            statistics |= analysed.statistics
            for stage, own in zip(STAGES, analysed.scores.values(), strict=True):
                scores[stage] = {name: one.plain() for name, one in own.items()}
        statistics["analysis_seconds"] = time.monotonic() - started
        return replace(
            block_from_record(self._record),
            memory=self._memory,
            weights=analysed.weights if analysed else None,
            streams=self.streams.child(cycle),
            outcome=analysed,
        )

    def score(self, cycle: int, block: Block, launch: int, lead: int) -> dict[str, Score]:
        plan, analysed = self.plan, block.outcome
        if not analysed or not len(rows := analysed.trace.scored):
            return {}
        within = self._legs[lead].states_within() if lead else []
        request = replace(plan.analysis, priors=plan.members_in(plan.lead_folder(launch, lead)))
        with self._logged(cycle), tempfile.TemporaryDirectory(dir=plan.cycle_folder(cycle)) as scratch:
            work = Workspace(lambda: Path(scratch))
            predicted = analysed.files.predicted(request.joined(work).priors, rows, within, plan.window(cycle))
        observation = replace(analysed.files.placed.observations.take(rows), operator=Select(np.arange(len(rows))))
        streams = Streams.grid(analysed.request.settings.seed).child("withheld")
        return add_total(
            score_observations(lambda own: own.predict(predicted[None]), self.members, observation, streams)
        )

    def watch(self, cycle: int, block: Block) -> AnalysisDetails | None:
        if not block.outcome:
            return None
        files = block.outcome.files
        ice = IceVariables.of(files.survey.state, observation_types(files.survey, files.preset))
        return AnalysisDetails(block.outcome.trace, ice, files.survey.metres)

    def keep_weights(self, cycle: int, blocks: list[Block]) -> None:
        """Store this cycle's weights for `smooth` to apply, so that no past analysis is written more than once."""
        save_weights(self.plan.cycle_folder(cycle), blocks[0].outcome, self._legs[1].parents)

    def smooth(self, cycle: int) -> None:
        with self._logged(cycle, name="smoothing"):
            smooth(self.plan, cycle, self.history.done, self._workers)
        self.history.record(cycle, slice(None), read_smoothed(self.plan.cycle_folder(cycle)))

    def scores(self) -> xr.Dataset:
        scores = self.history.scores(self.names, self.members)
        return scores.assign_coords(scored_against=verification_label(self.plan.analysis.verifies))

    def learnt(self) -> xr.Dataset | None:
        errors = self.plan.analysis.settings.errors
        if isinstance(errors.correlation, Measure):  # The memory has it in the grid's unit.
            errors = replace(errors, correlation=self._memory.correlation)
        return errors.applied(self.filter).learnt(Memory.of(self.history.memory))

    def save(self) -> None:
        """Store what the next cycle needs, and then the record that marks this one as finished."""
        cycle = self.history.done - 1
        folder = self.plan.cycle_folder(cycle)
        carried = {name: one for name, one in self.history.carried.items() if not name.startswith("ranks/")}
        save_arrays(folder / "carried.ckpt", _CARRIED, {"carried": carried})
        statistics = self._record["statistics"]
        others = [name for name in self.history if name not in statistics and not name.startswith(_NOT_STORED)]
        series = series_to_json({name: self.history[name][:, cycle] for name in others})
        write_record(
            folder, self._record | {"series": series, "observations": fingerprint_records(self._observed.records)}
        )
        self._note_memory(folder)
        self._tidy(cycle)
        _log.info(
            "%s: model %.1f s, analysis of %d observations %.1f s.",
            self.plan.labels[cycle + 1],
            statistics["model_seconds"],
            statistics.get("observations", 0),
            statistics["analysis_seconds"],
        )

    def load(self) -> None:
        """Restore the history from the finished cycles' records, and what the last of them left for the next cycle."""
        plan, history = self.plan, self.history
        while (cycle := history.done) < plan.cycles and ((folder := plan.cycle_folder(cycle)) / RECORD).is_file():
            block = block_from_record(record := read_record(folder))
            history.record(cycle, block.rows, block.series | read_smoothed(folder))
            history.add_scores(cycle, block)
            self._warn_of_changes(cycle, record)
            self._note_memory(folder)
            history.done += 1
        if history.done < plan.cycles:  # A finished job may have been made longer, and is then unfinished.
            JobFolder(plan.folder).metrics.unlink(missing_ok=True)
        if self._memory_file:
            self._memory = load_memory(self._memory_file)
            history.memory = self._memory.arrays()
        if history.done:
            last = plan.cycle_folder(history.done - 1)
            if not (last / "analysis").is_dir():
                raise InputError(f"the restarts of {plan.labels[cycle]} are no longer kept: raise time.stop again")
            if (last / "carried.ckpt").is_file():
                history.carried |= load_arrays(last / "carried.ckpt", _CARRIED)["carried"]
            self._tidy(history.done - 1)

    def _note_memory(self, folder: Path) -> None:
        """Remember a cycle's file of the filter's memory as the latest, if it has one."""
        if (folder / _MEMORY).is_file():
            self._memory_file = folder / _MEMORY

    def _warn_of_changes(self, cycle: int, record: dict[str, Any]) -> None:
        """Warn if a finished cycle's observations have changed. Only files that are newer than it are read again."""
        windows = self.plan.windows
        finished = (self.plan.cycle_folder(cycle) / RECORD).stat().st_mtime
        newer = [path for path in windows.paths(cycle) if path.is_file() and path.stat().st_ctime > finished]
        if newer and record.get("observations") not in (None, fingerprint_records(windows.of_cycle(cycle).records)):
            warn(
                f"{newer[0]} has arrived or changed since the cycle of {self.plan.labels[cycle + 1]} was finished, "
                "which stands as it is. To take it in, begin a new hydra.run.dir"
            )

    def _tidy(self, cycle: int) -> None:
        """Point the link `latest` at this cycle's analysis, write its mean and spread, and prune the old cycles."""
        plan = self.plan
        analysis = plan.lead_folder(cycle, 0)
        link = plan.folder / ".latest"
        link.unlink(missing_ok=True)
        link.symlink_to(analysis.relative_to(plan.folder))
        link.replace(plan.folder / "latest")
        keep_moments(plan, analysis)
        if cycle:
            (plan.cycle_folder(cycle - 1) / "carried.ckpt").unlink(missing_ok=True)
        for old in range(cycle - plan.kept, -1, -1) if plan.kept else ():
            folder = plan.cycle_folder(old)
            if not (folder / "analysis").exists():
                break
            if self._memory_file and self._memory_file.parent != folder:
                (folder / _MEMORY).unlink(missing_ok=True)
            prune_cycle(plan, old)


@settings
class CommandSettings(ProductSettings):
    """The keys that a run of an executable takes beside the `AnalysisSettings`.

    The run works and resumes in its `folder`. `observations` holds the entries that name the files of observations,
    which each cycle looks for again. `spin_up` is the number of cycles at the start that are not scored.
    """

    _: KW_ONLY
    model: ExternalModel
    time: Calendar
    observations: Any
    baselines: dict[str, Filter]
    folder: UserPath
    spin_up: SpinUp = 0
    increments: bool = False


class CommandRun(CycledRun):
    """A run of an executable in a folder. Each baseline runs the model too, in a folder of its own."""

    mendable = (*MENDABLE, "time.stop", "parallel", "spin_up")

    def __init__(
        self, own: CommandSettings, keys: AnalysisSettings, initial: list[Path], config: dict[str, Any]
    ) -> None:
        """Check all that can be known before the model runs, and make the plan.

        Args:
            own: The settings of the model, its dates, its observations and its folder.
            keys: The settings of each analysis.
            initial: The files of the initial members.
            config: A command's settings as plain values, which are stored beside each analysis's scores.
        """
        request = Request(keys, initial, find_sources(own.observations, keys.observed), config=config)
        model, members = own.model, len(request.members)
        super().__init__(keys.filter, own.baselines, own.products(own.time))
        calendar = own.time.following(initial[0])
        dates = calendar.dates()
        folder = own.folder.absolute()
        if any(one.resolve().is_relative_to((folder / "cycles").resolve()) for one in initial):
            raise InputError(
                "ensemble.initial lies in this job's own cycles: raise time.stop to go on, or choose another "
                "hydra.run.dir"
            )
        if own.spin_up >= len(dates) - 1:
            raise InputError(f"spin_up={own.spin_up} cycles leave nothing to score")
        if members == 1 and not keys.filter.takes_one_member():
            raise InputError("ensemble.initial must name one file for each member, and 2 or more unless filter=enoi")
        if odd := [name for name in own.baselines if not re.fullmatch(r"\w[\w.-]*", name)]:
            raise InputError(f"the baseline {odd[0]!r} names a folder, so keep to letters, digits and underscores")
        if not model.own_clock and not any(folder.glob(f"cycles/*/{RECORD}")):
            check_start(request.members[0], keys.preset, dates[0])
        model.words({})
        model.check_parameters(self.products.priors)
        self.check_filters(members)
        find = partial(find_sources, own.observations, keys.observed, tells=False)
        windows = DatedObservations(find, dates, request.known_names, keys.encoding)
        windows.check()
        later = calendar.lengthened(self.products.lead)
        self.plan = Plan(
            folder,
            len(dates) - 1,
            later.dates(),
            later.labels(),
            model,
            request,
            windows,
            own.increments,
            own.spin_up,
            self.products,
            folder / ".alive",
        )

    def fingerprints(self) -> dict[str, Any]:
        texts = self.plan.model.texts
        return super().fingerprints() | ({"templates": hash_plain_values(texts)} if texts else {})

    def is_finished(self, folder: JobFolder) -> bool:
        """Return False, as `time.stop` may have been raised. The finished cycles are never run again in any case."""
        return False

    @property
    def size(self) -> str:
        return f"{self.plan.cycles} cycles of {len(self.plan.analysis.members)} members"

    def _main_model(self, options: RunOptions, stack: ExitStack) -> tuple[CycledCommand, list[Recorder]]:
        plan = self.plan
        stack.enter_context(restrict_permissions(plan.inputs(plan.analysis.sources), plan.folder))
        workers = stack.enter_context(plan.analysis.settings.parallel.start())
        stack.enter_context(heartbeat(plan.alive))
        self._cycle = partial(CycledCommand, workers=workers, stack=stack)
        model = self._cycle(plan)
        return model, [ObservationImpact(model)]

    def _baseline_model(self, name: str, options: RunOptions) -> CycledCommand:
        plan = self.plan
        request = replace(plan.analysis, settings=baseline_settings(plan.analysis.settings, self.baselines[name]))
        folder = plan.folder / "baselines" / name
        return self._cycle(replace(plan, folder=folder, analysis=request, products=plan.products.of_baseline))

    def _store(self, model: CycledCommand, results: xr.Dataset, options: RunOptions) -> xr.Dataset:
        series = model.history.series("cycle", model.steps, model.streams)
        results = merge_results(results, series, {"trained": False})
        results.coords["date"] = "cycle", self.plan.dates[model.steps]
        if options.output:
            write_results(results, options.output)
        return results
