"""The propagator of a model that is a command. A cycle's folder is its own checkpoint."""

import json
import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.analysed import Analysed
from latentda.analysis.request import Destination, Request
from latentda.analysis.workers import Workers
from latentda.analysis.workflow import analyse_files
from latentda.cycling.external.members import ExternalModel, MemberRun, run_members
from latentda.cycling.external.windows import DatedObservations
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Propagator
from latentda.cycling.real import against
from latentda.ensemble.files.staging import Outputs
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.observations.background import Course
from latentda.report.tables import print_tables
from latentda.settings import InputError
from latentda.storage import memory
from latentda.storage.files import read_json, write_text
from latentda.storage.memory import load_memory
from latentda.verification.scorer import STAGES, Score, with_total

__all__ = ["CommandPropagator", "Plan"]

_FORMAT = "latentda-cycle"
_VERSION = 1

_RECORD = "cycle.json"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What an external job does.

    Attributes:
        analysis: The request of every analysis, with the initial members as priors.
        spin_up: The cycles that are not scored.
    """

    folder: Path
    dates: np.ndarray
    model: ExternalModel
    analysis: Request
    windows: DatedObservations
    increments: bool
    spin_up: int

    def cycle_folder(self, cycle: int) -> Path:
        return self.folder / "cycles" / str(self.dates[cycle + 1]).replace(":", "")

    def members_in(self, folder: Path) -> list[Path]:
        """With the paths that the initial members have below their common folder."""
        initial = self.analysis.priors
        return Outputs.of(initial, folder).members if len(initial) > 1 else [folder / initial[0].name]

    def output_in(self, folder: Path) -> Path:
        """What to call an analysis whose members are to lie there."""
        return folder if len(self.analysis.priors) > 1 else self.members_in(folder)[0]


@contextmanager
def _logged_in(path: Path) -> Iterator[None]:
    """An analysis says much, and the same at every cycle. Only its warnings go on to the job's log."""
    library = logging.getLogger("latentda")
    with path.open("w", encoding="utf-8") as file, redirect_stdout(file):
        onward = logging.Handler(logging.WARNING)
        onward.emit = logging.getLogger().handle  # type: ignore[method-assign]
        library.handlers = [*library.handlers, logging.StreamHandler(file), onward]
        library.propagate = False
        try:
            yield
        finally:
            library.handlers = library.handlers[:-2]
            library.propagate = True


def _block(record: dict[str, Any], learnt: Memory) -> Block:
    """From what `cycle.json` holds."""
    statistics = record["statistics"].items()
    series = {name: np.array([value], bool if name.startswith("failed_") else float) for name, value in statistics}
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
    _measured: dict[str, float] = field(init=False, default_factory=dict)

    @property
    def steps(self) -> range:
        return range(1, len(self.plan.dates))

    def _note_memory(self, cycle: int) -> None:
        if (path := self.plan.cycle_folder(cycle) / f"analysis{memory.SUFFIX}").is_file():
            self.remembered = path

    def start(self) -> History:
        history = History(1, len(self.steps), self.plan.spin_up)
        while history.done < history.cycles and (path := self.plan.cycle_folder(history.done) / _RECORD).is_file():
            history.take_in(history.done, _block(read_json(path, _FORMAT, _VERSION), Memory()))
            self._note_memory(history.done)
            history.done += 1
        if self.remembered:
            history.memory = load_memory(self.remembered).arrays()
        if history.done:
            _log.info("Resuming after cycle %d of %d.", history.done, history.cycles)
            self._tidy(history.done - 1)
        return history

    def _member_runs(self, cycle: int) -> list[MemberRun]:
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        inputs = plan.members_in(plan.cycle_folder(cycle - 1) / "analysis") if cycle else plan.analysis.priors
        runs = []
        for member, (source, output) in enumerate(zip(inputs, plan.members_in(folder / "forecast"), strict=True)):
            own = folder / "members" / f"{member:03d}"
            values = {"input": source.absolute(), "output": output, "member": member, "folder": own}
            values |= {"start": plan.dates[cycle], "stop": plan.dates[cycle + 1]}
            words = plan.model.words({name: str(value) for name, value in values.items()})
            runs.append(MemberRun(words, own, output, self.alive, plan.model.timeout, plan.model.retries))
        return runs

    def forecast(self, cycle: int, filter: Filter, history: History) -> list[NDArray]:
        """A member that failed may be replaced by another's forecast."""
        started = time.monotonic()
        model = self.plan.model
        runs = self._member_runs(cycle)
        failed = run_members(runs, model.jobs, self.workers)
        sound = [index for index in range(len(runs)) if index not in failed]
        if failed and not (model.replace_failed and len(sound) > len(failed)):
            first, cause = next(iter(failed.items()))
            raise InputError(
                f"{len(failed)} of {len(runs)} members failed on the way to {self.plan.dates[cycle + 1]}, and the same "
                f"command reruns only those. Member {first} {cause}; {runs[first].log} "
                f"ends:\n{runs[first].end_of_log()}"
            )
        for index, donor in zip(failed, np.random.default_rng(cycle).permutation(sound).tolist(), strict=False):
            run = runs[index]
            _log.warning("Member %d %s, and is replaced by member %d. See %s.", index, failed[index], donor, run.log)
            run.marker.unlink(missing_ok=True)
            shutil.copyfile(runs[donor].output, run.output)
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
        with _logged_in(folder / "analysis.log"):
            sources, records = plan.windows.between(plan.dates[cycle], plan.dates[cycle + 1])
            request = replace(
                plan.analysis,
                settings=replace(keys, filter=filter, seed=seed),
                priors=[run.output for run in self._runs],
                sources=sources,
                records=records,
                memory=learnt,
                date=plan.dates[cycle + 1],
                within=self._states_within(),
                course=course,
            )
            if analysed := analyse_files(request, destination, self.workers):
                print_tables(analysed.tables())
        return analysed

    def analyse(self, cycle: int, rows: NDArray, filter: Filter, memory: Memory, history: History) -> Block:
        started = time.monotonic()
        statistics: dict[str, float] = {}
        scores = {}
        if analysed := self._analysed(cycle, filter, memory, history.course(cycle, rows)):
            memory = analysed.memory
            statistics = analysed.statistics
            for stage, own in zip(STAGES, analysed.scores.values(), strict=True):
                scores[stage] = {name: one.plain() for name, one in own.items()}
        statistics = statistics | self._measured | {"analysis_seconds": time.monotonic() - started}
        record = {"format": _FORMAT, "format_version": _VERSION, "statistics": statistics, "scores": scores}
        write_text(self.plan.cycle_folder(cycle) / _RECORD, json.dumps(record))
        self._note_memory(cycle)
        self._tidy(cycle)
        _log.info(
            "%s: model %.1f s, analysis of %d observations %.1f s.",
            self.plan.dates[cycle + 1],
            statistics["model_seconds"],
            statistics.get("observations", 0),
            statistics["analysis_seconds"],
        )
        return _block(record, memory)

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
        scores = history.scores(names, len(self.plan.analysis.priors))
        return scores.assign_coords(scored_against=against(self.plan.analysis.verifies))
