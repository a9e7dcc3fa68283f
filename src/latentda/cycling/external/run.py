"""This module runs, analyses and smooths a model that is an executable, whose ensembles stay in its own files.

`CommandRun` checks the settings, the initial members and the observations before the model first runs, and makes the
`Plan`. The `Loop` then calls `CycledCommand` for each cycle's forecast and analysis. Each finished cycle's folder is
also its checkpoint. Its record, `cycle.json`, holds its statistics, scores and series. A cycle that has one is
finished, and a resumed job rebuilds its history from these records.

For the fixed-lag smoother, each analysis stores its weights in its cycle's folder. A past analysis is smoothed by
applying the weights of the next ones to a copy of its files, one after another, which gives the folder `smoothed/`.
"""

import hashlib
import json
import logging
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import KW_ONLY, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.preparing import baseline_settings
from latentda.analysis.prior import OtherStationsError
from latentda.analysis.request import AnalysisSettings, Destination, Request
from latentda.analysis.workers import Workers
from latentda.analysis.workflow import analyse_files, replay_files
from latentda.cycling.callbacks import ObservationImpact
from latentda.cycling.dates import Calendar, DatedObservations, Observed, fingerprint_records
from latentda.cycling.external.members import MENDABLE, ExternalModel, heartbeat, run_members
from latentda.cycling.external.restarts import (
    EnsembleRun,
    Plan,
    RestartCheck,
    check_start,
    copy_auxiliary_files,
    copy_member,
)
from latentda.cycling.history import Block, History, scores_as_series
from latentda.cycling.loop import AnalysisDetails, CycledModel, Recorder
from latentda.cycling.products import Products, ProductSettings
from latentda.cycling.run import CycledRun, RunOptions, merge_results
from latentda.cycling.twin import SpinUp
from latentda.ensemble.files.staging import Workspace
from latentda.ensemble.files.survey import observation_types
from latentda.filters.base import Filter
from latentda.netcdf.in_memory import on_disk
from latentda.observations.operators import Select
from latentda.observations.placing.placer import observed_names
from latentda.observations.readers.formats import find_sources
from latentda.observations.screening import CyclePosition
from latentda.randomness import Streams
from latentda.report.tables import print_tables
from latentda.settings import InputError, UserPath, collect_keys, settings, warn
from latentda.state.lengths import Measure
from latentda.state.memory import Memory
from latentda.storage.arrays import MEMORY_SUFFIX, load_arrays, load_memory, save_arrays
from latentda.storage.files import read_json, write_json
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import hash_plain_values
from latentda.storage.privacy import restrict_permissions
from latentda.storage.results import write_results
from latentda.verification.ice import IceVariables
from latentda.verification.scorer import FAULTS, STAGES, Score, add_total, score_observations

__all__ = ["CommandRun", "CommandSettings", "CycledCommand"]

# These are the names of the files in a cycle's folder, each with the name of its format.
_RECORD, _RECORD_FORMAT = "cycle.json", "latentda-cycle"
_SMOOTHED, _SMOOTHED_FORMAT = "smoothed.json", "latentda-smoothed"
_WEIGHTS, _WEIGHTS_FORMAT = "weights.ckpt", "latentda-weights"
_CARRIED, _CARRIED_FORMAT = "carried.ckpt", "latentda-carried"
# With `model.states` the state changes within a window, but only the state at its end is smoothed. So the window is cut
# into this many parts, and only the observations of the last part score the smoother.
_PARTS_OF_WINDOW = 8
# These series are left out of a cycle's record, which holds the scores in another form. The smoother stores its own.
_NOT_STORED = "scores/", "smoothed_", "unsmoothed_"
_MEMORY = f"analysis{MEMORY_SUFFIX}"
_log = logging.getLogger(__name__)


def _to_json(content: dict[str, Any]) -> dict[str, Any]:
    """Return content for JSON: each array (1, ...) as its one replicate's values, and None for what is not finite."""
    return json.loads(json.dumps(content, default=lambda values: values[0].tolist()), parse_constant=lambda _: None)


def _series_from_json(plain: dict[str, Any]) -> dict[str, NDArray]:
    """Convert stored series back to arrays (1, ...). Faults become booleans, and all else floats."""
    return {name: np.array([values], bool if name in FAULTS else float) for name, values in plain.items()}


def _score_from_json(plain: dict[str, Any]) -> Score:
    """Return a stored score, in which None stands for NaN."""
    return Score.of_plain({term: np.nan if value is None else value for term, value in plain.items()})


def _block_from_record(record: dict[str, Any]) -> Block:
    """Return the series and the scores of a cycle's record as a `Block` of one replicate."""
    stages = record["scores"].items()
    scores = {stage: add_total({name: _score_from_json(one) for name, one in own.items()}) for stage, own in stages}
    return Block(np.arange(1), _series_from_json(record["statistics"] | record.get("series", {})), scores=scores)


class CycledCommand(CycledModel):
    """A cycled model that runs an executable's members and analyses their files. It holds no ensemble in memory."""

    def __init__(self, plan: Plan, workers: Workers, stack: ExitStack) -> None:
        """Prepare to cycle the job of a plan.

        Args:
            plan: The job's settings and folders.
            workers: The workers for the members and the analyses.
            stack: An exit stack that stays open until the job ends.
        """
        keys = plan.analysis.settings
        history = History(1, plan.cycles, plan.spin_up)
        steps, times = range(1, plan.cycles + 1), plan.labels[: plan.cycles + 1]
        members = len(plan.analysis.members)
        super().__init__(keys.filter, history, plan.products, steps, times, members, Streams.grid(keys.seed))
        self.plan = plan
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

    def _run(self, cycle: int, leads: Iterable[int]) -> None:
        """Run the forecasts that have these leads at the end of a cycle's window, and replace the members that fail.

        The members of all these ensembles run in parallel. The cycle's observations are read once they have ended. If
        the settings name no variables, the restarts are checked in those that the observations name.
        """
        plan, members = self.plan, self.members
        keys = plan.analysis.settings
        self._legs = {lead: EnsembleRun(plan, cycle - lead, lead, self.parameters(cycle - lead)) for lead in leads}
        legs = self._legs.values()

        def check() -> Callable[[int], str | None]:
            self._observed = Observed([], [])
            if cycle < plan.cycles:
                with self._logged(cycle, "w"):
                    self._observed = plan.windows.between(cycle, cycle + 1)
            types = keys.state.types or {}
            observed = [name for file in self._observed.records for name in observed_names(file, types)]
            shared = plan.window(cycle), keys.variables or keys.preset.variables or observed, keys.preset
            checks = [RestartCheck(*shared, leg.inputs, [run.outputs for run in leg.runs]) for leg in legs]
            return lambda index: checks[index // members](index % members)

        failed = run_members([run for leg in legs for run in leg.runs], plan.model, self._workers, check)
        for number, leg in enumerate(legs):
            leg.mend({index % members: cause for index, cause in failed.items() if index // members == number})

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
            _block_from_record(self._record),
            memory=self._memory,
            weights=analysed.weights if analysed else None,
            streams=self.streams.child(cycle),
            outcome=analysed,
        )

    def score(self, cycle: int, block: Block, launch: int, lead: int) -> dict[str, Score]:
        """Score an ensemble's files. One that lies on other stations than this cycle's gets a warning and no score."""
        plan, analysed = self.plan, block.outcome
        if not analysed or not len(rows := analysed.trace.scored):
            return {}
        within = self._legs[lead].states_within() if lead else []
        request = replace(plan.analysis, priors=plan.members_in(plan.lead_folder(launch, lead)))
        with self._logged(cycle), tempfile.TemporaryDirectory(dir=plan.cycle_folder(cycle)) as scratch:
            paths = request.joined(Workspace(lambda: Path(scratch))).priors
            try:
                predicted = analysed.files.predicted(paths, rows, within, plan.window(cycle))
            except OtherStationsError as error:
                source = "forecast" if lead else "persistence"
                warn(f"{error}. That {source} is not scored at {plan.labels[cycle + 1]}")
                return {}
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
        """Store this cycle's weights for `smooth` to apply, so that no past analysis is written more than once.

        Beside them are the `parents`: for each member, the member of the previous cycle that it continues.
        """
        (block,) = blocks
        content: dict[str, Any] = {"parents": self._legs[1].parents}
        if block.weights:
            content |= block.weights.plain() | {"names": block.outcome.files.fields.names}
        save_arrays(self.plan.cycle_folder(cycle) / _WEIGHTS, _WEIGHTS_FORMAT, content)

    def smooth(self, cycle: int) -> None:
        """Write a cycle's smoothed analysis and its scores, unless that has been done with as many later analyses."""
        later = range(cycle + 1, min(self.history.done, cycle + 1 + self.products.lag))
        if self._load_smoothed(cycle) < len(later):
            # The cycle's own analysis has given these warnings.
            with self._logged(cycle, name="smoothing"), warnings.catch_warnings(action="ignore"):
                content = {"lag": len(later), "series": self._apply_weights(cycle, later)}
            write_json(self.plan.cycle_folder(cycle) / _SMOOTHED, _SMOOTHED_FORMAT, _to_json(content))
            self._load_smoothed(cycle)

    def _load_smoothed(self, cycle: int) -> int:
        """Put a cycle's smoothed scores into the history, and return how many analyses smoothed it, or else −1."""
        path = self.plan.cycle_folder(cycle) / _SMOOTHED
        if not path.is_file():
            return -1
        stored = read_json(path, _SMOOTHED_FORMAT)
        self.history.record(cycle, slice(None), _series_from_json(stored["series"]))
        return stored["lag"]

    def _apply_weights(self, cycle: int, later: range) -> dict[str, NDArray]:
        """Apply the weights of the `later` cycles to a copy of a cycle's analysis, which becomes `smoothed/`.

        Returns:
            The scores before and after the smoothing, as series of the history.
        """
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        scratch = folder / ".smoothing"
        shutil.rmtree(scratch, ignore_errors=True)
        window = plan.window(cycle)
        observed = plan.windows.between(cycle, cycle + 1)
        since = window.stop - (window.stop - window.start) // _PARTS_OF_WINDOW if plan.model.states else None
        current = shutil.copytree(folder / "analysis", scratch / "start")
        series: dict[str, NDArray] = {}
        for other in later:
            stored = load_arrays(plan.cycle_folder(other) / _WEIGHTS, _WEIGHTS_FORMAT)
            files = plan.files_in(current)
            for member, parent in enumerate(stored["parents"]):
                if member != parent:
                    copy_member(files[parent], files[member])
            if "misfits" not in stored:
                continue
            request = replace(plan.request(cycle, current, observed), course=CyclePosition(cycle, False, True))
            smoothed = scratch / str(other)
            destination = Destination(plan.output_in(smoothed), has_companions=False)
            stages = replay_files(request, stored, destination, self._workers, since)
            series = scores_as_series("unsmoothed_scores", add_total(stages["prior"])) | series
            series |= scores_as_series("smoothed_scores", add_total(stages["posterior"]))
            copy_auxiliary_files(current, smoothed)
            shutil.rmtree(current)
            current = smoothed
        shutil.rmtree(folder / "smoothed", ignore_errors=True)
        current.rename(folder / "smoothed")
        shutil.rmtree(scratch)
        return series

    def scores(self) -> xr.Dataset:
        return self.history.scores_against_observations(self.members, self.plan.analysis.verifies)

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
        save_arrays(folder / _CARRIED, _CARRIED_FORMAT, {"carried": carried})
        statistics = self._record["statistics"]
        others = [name for name in self.history if name not in statistics and not name.startswith(_NOT_STORED)]
        self._record["series"] = {name: self.history[name][:, cycle] for name in others}
        self._record["observations"] = fingerprint_records(self._observed.records)
        write_json(folder / _RECORD, _RECORD_FORMAT, _to_json(self._record))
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
        while (cycle := history.done) < plan.cycles and ((folder := plan.cycle_folder(cycle)) / _RECORD).is_file():
            block = _block_from_record(record := read_json(folder / _RECORD, _RECORD_FORMAT))
            history.take_in(cycle, block)
            self._load_smoothed(cycle)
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
            if (last / _CARRIED).is_file():
                history.carried |= load_arrays(last / _CARRIED, _CARRIED_FORMAT)["carried"]
            self._tidy(history.done - 1)

    def _note_memory(self, folder: Path) -> None:
        """Remember a cycle's file of the filter's memory as the latest, if it has one."""
        if (folder / _MEMORY).is_file():
            self._memory_file = folder / _MEMORY

    def _warn_of_changes(self, cycle: int, record: dict[str, Any]) -> None:
        """Warn if a finished cycle's observations have changed. Only files that are newer than it are read again."""
        windows = self.plan.windows
        finished = (self.plan.cycle_folder(cycle) / _RECORD).stat().st_mtime
        newer = [path for path in windows.paths(cycle) if path.is_file() and path.stat().st_ctime > finished]
        stored = record.get("observations")
        if newer and stored and stored != fingerprint_records(windows.between(cycle, cycle + 1).records):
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
        plan.keep_moments(analysis)
        if cycle:
            (plan.cycle_folder(cycle - 1) / _CARRIED).unlink(missing_ok=True)
        for old in range(cycle - plan.kept, -1, -1) if plan.kept else ():
            folder = plan.cycle_folder(old)
            if not (folder / "analysis").exists():
                break
            if self._memory_file and self._memory_file.parent != folder:
                (folder / _MEMORY).unlink(missing_ok=True)
            plan.prune(folder)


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
        model = own.model
        super().__init__(keys.filter, own.baselines, own.products(own.time))
        self._time = calendar = own.time.following(initial[0])
        dates = calendar.dates()
        folder = own.folder.absolute()
        if any(one.resolve().is_relative_to((folder / "cycles").resolve()) for one in initial):
            raise InputError(
                "ensemble.initial lies in this job's own cycles: raise time.stop to go on, or choose another "
                "hydra.run.dir"
            )
        if own.spin_up >= len(dates) - 1:
            raise InputError(f"spin_up={own.spin_up} cycles leave nothing to score")
        self.check_filters(len(request.members))
        if odd := [name for name in own.baselines if not re.fullmatch(r"\w[\w.-]*", name)]:
            raise InputError(f"the baseline {odd[0]!r} names a folder, so keep to letters, digits and underscores")
        if not model.own_clock and not any(folder.glob(f"cycles/*/{_RECORD}")):
            check_start(request.members[0], keys.preset, dates[0])
        model.words({})
        model.check_parameters(self.products.priors)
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

    def arguments(self) -> dict[str, Any]:
        model, request = self.plan.model, self.plan.analysis
        has_products = self.products != Products() or model.texts
        return collect_keys(
            request.settings,
            request.settings,
            model=(model.command, model.states),
            time=(self._time.start, self._time.step),
            baselines=self.baselines,
            observed=sorted({repr(one.observed) for one in request.sources}),
            ensemble=[hashlib.sha256(path.read_bytes()).hexdigest() for path in on_disk(request.priors)],
            **{"products": (self.products, model.texts)} if has_products else {},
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
        results = merge_results(results, model.series("cycle", self.plan.dates[model.steps]), {"trained": False})
        if options.output:
            write_results(results, options.output)
        return results
