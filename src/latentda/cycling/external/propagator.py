"""The propagator of a model that is a command. A cycle's folder is its own checkpoint."""

import json
import logging
import math
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.analysed import Analysed
from latentda.analysis.request import Destination
from latentda.analysis.workers import Workers
from latentda.analysis.workflow import analyse_files
from latentda.cycling.external.members import MemberRun, failure_message, run_members
from latentda.cycling.external.plan import Plan
from latentda.cycling.external.restarts import RestartCheck, carry_companions, date_of
from latentda.cycling.external.windows import fingerprint_of
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Propagator
from latentda.cycling.real import against
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.observations.background import Course
from latentda.observations.placing.rows import observed_names
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import TimeSpan
from latentda.observations.readers.records import Records
from latentda.report.tables import print_tables
from latentda.settings import InputError, warn
from latentda.storage import memory
from latentda.storage.files import read_json, write_text
from latentda.storage.memory import load_memory
from latentda.verification.scorer import STAGES, Score, with_total

__all__ = ["CommandPropagator"]

_FORMAT = "latentda-cycle"
_VERSION = 1

_RECORD = "cycle.json"

_LOG = "analysis.log"
_log = logging.getLogger(__name__)


@contextmanager
def _logged_in(path: Path, mode: str) -> Iterator[None]:
    """An analysis says much, and the same at every cycle. Only its warnings go on to the job's log."""
    library = logging.getLogger("latentda")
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


def _replaced(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {name: _replaced(value, change) for name, value in tree.items()}
    return change(tree)


def _as_json(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _block(record: dict[str, Any], learnt: Memory) -> Block:
    """From what `cycle.json` holds."""
    statistics = record["statistics"].items()
    series = {name: np.array([value], bool if name.startswith("failed_") else float) for name, value in statistics}
    record = record | {"scores": _replaced(record["scores"], lambda value: math.nan if value is None else value)}
    scores = {
        stage: with_total({name: Score.of_plain(one) for name, one in own.items()})
        for stage, own in record["scores"].items()
    }
    return Block(np.arange(1), series, scores, memory=learnt)


@dataclass
class CommandPropagator(Propagator):
    """Runs the members and analyses their files. It holds no state in memory.

    Attributes:
        alive: The job's heartbeat.
        remembered: The file of the latest memory.
    """

    plan: Plan
    workers: Workers
    alive: Path
    remembered: Path | None = field(init=False, default=None)
    _runs: list[MemberRun] = field(init=False, default_factory=list)
    _observed: tuple[list[Source], list[Records]] = field(init=False, default=([], []))
    _memory: Memory = field(init=False, default_factory=Memory)
    _measured: dict[str, float] = field(init=False, default_factory=dict)

    @property
    def steps(self) -> range:
        return range(1, len(self.plan.dates))

    def _note_memory(self, cycle: int) -> None:
        if (path := self.plan.cycle_folder(cycle) / f"analysis{memory.SUFFIX}").is_file():
            self.remembered = path

    def _warn_of_changes(self, cycle: int, record: dict[str, Any]) -> None:
        """Only files that are newer than a finished cycle are read again."""
        window = self.plan.dates[cycle : cycle + 2]
        finished = (self.plan.cycle_folder(cycle) / _RECORD).stat().st_mtime
        newer = [
            path for path in self.plan.windows.paths(*window) if path.is_file() and path.stat().st_ctime > finished
        ]
        if newer and record.get("observations") not in (None, fingerprint_of(self.plan.windows.between(*window)[1])):
            warn(
                f"{newer[0]} has arrived or changed since the cycle of {self.plan.labels[cycle + 1]} "
                "was finished, which "
                "stands as it is. To take it in, begin a new hydra.run.dir"
            )

    def start(self) -> History:
        plan = self.plan
        history = History(1, len(self.steps), plan.spin_up)
        while history.done < history.cycles and (path := plan.cycle_folder(history.done) / _RECORD).is_file():
            record = read_json(path, _FORMAT, _VERSION)
            history.take_in(history.done, _block(record, Memory()))
            self._warn_of_changes(history.done, record)
            self._note_memory(history.done)
            history.done += 1
        if self.remembered:
            self._memory = load_memory(self.remembered)
            history.memory = self._memory.arrays()
        if history.done:
            _log.info("Resuming after cycle %d of %d.", history.done, history.cycles)
            if not (plan.cycle_folder(history.done - 1) / "analysis").is_dir():
                raise InputError(
                    f"the restarts of {plan.labels[history.done]} are no longer kept: raise time.stop again"
                )
            self._tidy(history.done - 1)
        elif (date := date_of(plan.analysis.members[0], plan.analysis.settings.preset)) not in (None, plan.dates[0]):
            warn(f"{plan.analysis.priors[0]} is dated {date}, and the job starts at {plan.labels[0]}: see time.start")
        return history

    def _inputs(self, cycle: int) -> list[list[Path]]:
        plan = self.plan
        return plan.files_in(plan.cycle_folder(cycle - 1) / "analysis") if cycle else plan.analysis.members

    def _member_runs(self, cycle: int) -> list[MemberRun]:
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        runs = []
        files = zip(self._inputs(cycle), plan.files_in(folder / "forecast"), strict=True)
        for member, (inputs, outputs) in enumerate(files):
            own = folder / "members" / f"{member:03d}"
            values = {"input": inputs[0].absolute(), "member": member}
            values |= {"start": plan.labels[cycle], "stop": plan.labels[cycle + 1]}
            runs.append(plan.model.member_run(values, own, outputs, self.alive))
        return runs

    def _check(self, cycle: int, runs: list[MemberRun]) -> RestartCheck:
        """The window's observations are read now, as late as may be, since they may say what is to be analysed."""
        plan = self.plan
        keys = plan.analysis.settings
        window = TimeSpan(plan.dates[cycle], plan.dates[cycle + 1])
        with _logged_in(plan.cycle_folder(cycle) / _LOG, "w"):
            self._observed = plan.windows.between(window.start, window.stop)
        observed = [name for records in self._observed[1] for name in observed_names(records, keys.state.types or {})]
        names = keys.variables or keys.preset.variables or observed
        return RestartCheck(window, names, keys.preset, self._inputs(cycle), [run.outputs for run in runs])

    def forecast(self, cycle: int, filter: Filter, history: History) -> list[NDArray]:
        """A member that failed may be replaced by another's forecast."""
        started = time.monotonic()
        model = self.plan.model
        runs = self._member_runs(cycle)
        failed = run_members(runs, model, self.workers, partial(self._check, cycle, runs))
        sound = [index for index in range(len(runs)) if index not in failed]
        if failed and not (model.replace_failed and len(sound) > len(failed)):
            raise InputError(failure_message(runs, failed, f"on the way to {self.plan.labels[cycle + 1]}"))
        for index, donor in zip(failed, np.random.default_rng(cycle).permutation(sound).tolist(), strict=False):
            run = runs[index]
            _log.warning("Member %d %s, and is replaced by member %d. See %s.", index, failed[index], donor, run.log)
            for source, target in zip(runs[donor].outputs, run.outputs, strict=True):
                shutil.copyfile(source, target)
            if run.outputs[0].parent != runs[donor].outputs[0].parent:
                carry_companions(runs[donor].outputs[0].parent, run.outputs[0].parent)
            runs[index] = replace(run, folder=runs[donor].folder)
        self._runs = runs
        self._measured = {"model_seconds": time.monotonic() - started, "replaced_members": len(failed)}
        return [np.arange(1)]

    def _states_within(self) -> list[list[Path]]:
        if not (pattern := self.plan.model.states):
            return []
        within = [sorted(run.folder.glob(pattern)) for run in self._runs]
        if not all(within):
            raise InputError(f"model.states={pattern} names no file in {self._runs[within.index([])].folder}")
        return within

    def _analysed(self, cycle: int, filter: Filter, learnt: Memory, course: Course) -> Analysed | None:
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        keys = plan.analysis.settings
        seed = int(np.random.default_rng([keys.seed, cycle]).integers(2**32))
        increments = plan.output_in(folder / "increments") if plan.increments else None
        destination = Destination(plan.output_in(folder / "analysis"), increments, overwrite=True, beside=folder)
        sources, records = self._observed
        with _logged_in(folder / _LOG, "a"):
            request = replace(
                plan.analysis,
                settings=replace(keys, filter=filter, seed=seed),
                priors=plan.members_in(folder / "forecast"),
                sources=sources,
                records=records,
                memory=learnt,
                window=TimeSpan(plan.dates[cycle], plan.dates[cycle + 1]),
                within=self._states_within(),
                course=course,
            )
            if analysed := analyse_files(request, destination, self.workers):
                print_tables(analysed.tables())
        carry_companions(folder / "forecast", folder / "analysis")
        return analysed

    def analyse(self, cycle: int, rows: NDArray, filter: Filter, memory: Memory, history: History) -> Block:
        """It keeps its own memory, which also says for what state it was learnt."""
        started = time.monotonic()
        statistics: dict[str, float] = {}
        scores = {}
        if analysed := self._analysed(cycle, filter, self._memory, history.course(cycle, rows)):
            self._memory = analysed.memory
            statistics = analysed.statistics
            for stage, own in zip(STAGES, analysed.scores.values(), strict=True):
                scores[stage] = {name: one.plain() for name, one in own.items()}
        statistics = statistics | self._measured | {"analysis_seconds": time.monotonic() - started}
        record = {"format": _FORMAT, "format_version": _VERSION, "statistics": statistics, "scores": scores}
        record["observations"] = fingerprint_of(self._observed[1])
        write_text(self.plan.cycle_folder(cycle) / _RECORD, json.dumps(_replaced(record, _as_json)))
        self._note_memory(cycle)
        self._tidy(cycle)
        _log.info(
            "%s: model %.1f s, analysis of %d observations %.1f s.",
            self.plan.labels[cycle + 1],
            statistics["model_seconds"],
            statistics.get("observations", 0),
            statistics["analysis_seconds"],
        )
        return _block(record, self._memory)

    def _tidy(self, cycle: int) -> None:
        """Point `latest` at this cycle, and prune the one that is now too old. Logs, diagnostics and scores stay."""
        plan = self.plan
        link = plan.folder / ".latest"
        link.unlink(missing_ok=True)
        link.symlink_to((plan.cycle_folder(cycle) / "analysis").relative_to(plan.folder))
        link.replace(plan.folder / "latest")
        if plan.model.keep is None:
            return
        for old in range(cycle - plan.model.keep, -1, -1):
            folder = plan.cycle_folder(old)
            if not (folder / "analysis").exists():
                break
            for path in [*filter(Path.is_dir, folder.glob("members/*")), folder / "forecast", folder / "increments"]:
                shutil.rmtree(path, ignore_errors=True)
            if self.remembered and self.remembered.parent != folder:
                (folder / f"analysis{memory.SUFFIX}").unlink(missing_ok=True)
            shutil.rmtree(folder / "analysis")

    def scores(self, history: History) -> xr.Dataset:
        names = [*sorted({name for _, name, _ in history.scored()} - {"state"}), "state"]
        scores = history.scores(names, len(self.plan.analysis.members))
        return scores.assign_coords(scored_against=against(self.plan.analysis.verifies))
