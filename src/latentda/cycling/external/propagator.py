"""The propagator of a model that is a command. A cycle's folder is its own checkpoint."""

import logging
import tempfile
import time
from collections.abc import Iterator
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
from latentda.cycling.estimation import Estimation
from latentda.cycling.external.forecasts import Leg, lead_folder, lead_scores, run_legs
from latentda.cycling.external.plan import Plan
from latentda.cycling.external.pruning import keep_moments, prune_cycle
from latentda.cycling.external.record import RECORD, as_plain, block_of, read_record, write_record
from latentda.cycling.external.restarts import carry_companions
from latentda.cycling.external.smoothing import save_weights, smooth
from latentda.cycling.external.windows import fingerprint_of
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Propagator
from latentda.cycling.real import against
from latentda.cycling.watching import watch
from latentda.ensemble.files.observable import observation_types
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.observations.background import Course
from latentda.observations.placing.rows import observed_names
from latentda.observations.readers.formats import Source
from latentda.observations.readers.records import Records
from latentda.randomness import Streams
from latentda.report.tables import print_tables
from latentda.settings import InputError, warn
from latentda.storage import memory
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.memory import load_memory
from latentda.storage.privacy import as_private_as
from latentda.verification.ice import Ice
from latentda.verification.scorer import STAGES

__all__ = ["CommandPropagator"]


_LOG = "analysis.log"
_CARRIED = "latentda-carried"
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


@dataclass
class CommandPropagator(Propagator):
    """Runs the members and analyses their files. It holds no state in memory.

    Attributes:
        alive: The job's heartbeat.
        remembered: The file of the latest memory.
    """

    plan: Plan
    filter: Filter
    workers: Workers
    alive: Path
    remembered: Path | None = field(init=False, default=None)
    _legs: dict[int, Leg] = field(init=False, default_factory=dict)
    _observed: tuple[list[Source], list[Records]] = field(init=False, default=([], []))
    _memory: Memory = field(init=False, default_factory=Memory)
    _measured: dict[str, float] = field(init=False, default_factory=dict)

    @property
    def steps(self) -> range:
        return range(1, len(self.plan.dates))

    @property
    def _estimation(self) -> Estimation:
        return Estimation(self.plan.products.priors)

    def _note_memory(self, cycle: int) -> None:
        if (path := self.plan.cycle_folder(cycle) / f"analysis{memory.SUFFIX}").is_file():
            self.remembered = path

    def _warn_of_changes(self, cycle: int, record: dict[str, Any]) -> None:
        """Only files that are newer than a finished cycle are read again."""
        window = self.plan.dates[cycle : cycle + 2]
        finished = (self.plan.cycle_folder(cycle) / RECORD).stat().st_mtime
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
        self._estimation.start(history, len(plan.analysis.members), Streams.grid(plan.analysis.settings.seed))
        while history.done < history.cycles and (plan.cycle_folder(history.done) / RECORD).is_file():
            record = read_record(plan.cycle_folder(history.done))
            history.take_in(history.done, block_of(record, Memory()))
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
            if (path := plan.cycle_folder(history.done - 1) / "carried.ckpt").is_file():
                history.carried |= load_arrays(path, _CARRIED)["carried"]
            self._tidy(history.done - 1)
        return history

    def _analysed_names(self, cycle: int) -> list[str]:
        """The window's observations are read now, as late as may be, since they may say what is to be analysed."""
        plan = self.plan
        keys = plan.analysis.settings
        with _logged_in(plan.cycle_folder(cycle) / _LOG, "w"):
            self._observed = plan.windows.between(*plan.dates[cycle : cycle + 2])
        observed = [name for records in self._observed[1] for name in observed_names(records, keys.state.types or {})]
        return keys.variables or keys.preset.variables or observed

    def forecast(self, cycle: int, filter: Filter, history: History) -> list[NDArray]:
        """The forecasts from earlier analyses run beside the cycle's own, which is that of lead 1."""
        started = time.monotonic()
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        inputs = plan.files_in(lead_folder(plan, cycle - 1, 0)) if cycle else plan.analysis.members
        parameters = self._estimation.values(history.carried["normals"][0]) if plan.products.priors else None
        runs = plan.member_runs(cycle, inputs, folder / "forecast", folder / "members", parameters, self.alive)
        self._legs = {1: Leg(inputs, folder / "forecast", runs)}
        for lead in set(plan.products.leads_at(cycle)) - {1}:
            self._legs[lead] = Leg.of_forecast(plan, cycle - lead, lead, history, self.alive)
        run_legs(list(self._legs.values()), plan, cycle, self.workers, partial(self._analysed_names, cycle))
        parents = self._legs[1].parents
        if plan.products.priors:
            history.carried["normals"] = history.carried["normals"][:, parents]
        replaced = int((parents != np.arange(len(parents))).sum())
        self._measured = {"model_seconds": time.monotonic() - started, "replaced_members": replaced}
        return [np.arange(1)]

    def _analysed(self, cycle: int, filter: Filter, course: Course) -> Analysed | None:
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        increments = plan.output_in(folder / "increments") if plan.increments else None
        destination = Destination(plan.output_in(folder / "analysis"), increments, overwrite=True, beside=folder)
        with _logged_in(folder / _LOG, "a"):
            request = plan.request(cycle, filter, folder / "forecast", self._observed)
            within = self._legs[1].states_within(plan.model.states)
            request = replace(request, memory=self._memory, within=within, course=course)
            if analysed := analyse_files(request, destination, self.workers):
                print_tables(analysed.tables())
        carry_companions(folder / "forecast", folder / "analysis")
        return analysed

    def _products(self, cycle: int, analysed: Analysed | None, history: History) -> dict[str, NDArray]:
        """Their series. What the next cycle needs of them is stored."""
        plan = self.plan
        folder = plan.cycle_folder(cycle)
        block = Block(np.arange(1))
        streams = Streams.grid(plan.analysis.settings.seed).child(cycle)
        self._estimation.update(history, block, self.filter, analysed.weights if analysed else None, streams)
        if analysed and analysed.trace:
            survey = analysed.files.survey
            ice = Ice.of(survey.state, observation_types(survey, analysed.files.preset))
            block.series |= watch(history, cycle, analysed.trace, ice, survey.metres)
            with _logged_in(folder / _LOG, "a"), tempfile.TemporaryDirectory(dir=folder) as scratch:
                block.series |= lead_scores(plan, cycle, self._legs, analysed, Path(scratch))
        else:
            history.carried = {name: one for name, one in history.carried.items() if not name.startswith("pulls/")}
        if plan.products.lag:
            save_weights(folder, analysed, self._legs[1].parents)
        carried = {name: one for name, one in history.carried.items() if not name.startswith("ranks/")}
        save_arrays(folder / "carried.ckpt", _CARRIED, {"carried": carried})
        return block.series

    def analyse(self, cycle: int, rows: NDArray, filter: Filter, memory: Memory, history: History) -> Block:
        """It keeps its own memory, which also says for what state it was learnt."""
        with as_private_as(self.plan.inputs(self._observed[0]), self.plan.folder):  # Files may have arrived meanwhile.
            return self._finish_cycle(cycle, rows, filter, history)

    def _finish_cycle(self, cycle: int, rows: NDArray, filter: Filter, history: History) -> Block:
        started = time.monotonic()
        statistics: dict[str, float] = {}
        scores = {}
        if analysed := self._analysed(cycle, filter, history.course(cycle, rows)):
            self._memory = analysed.memory
            statistics = analysed.statistics
            for stage, own in zip(STAGES, analysed.scores.values(), strict=True):
                scores[stage] = {name: one.plain() for name, one in own.items()}
        series = as_plain(self._products(cycle, analysed, history))
        statistics = statistics | self._measured | {"analysis_seconds": time.monotonic() - started}
        record = {"statistics": statistics, "scores": scores, "series": series}
        write_record(self.plan.cycle_folder(cycle), record | {"observations": fingerprint_of(self._observed[1])})
        self._note_memory(cycle)
        self._tidy(cycle)
        _log.info(
            "%s: model %.1f s, analysis of %d observations %.1f s.",
            self.plan.labels[cycle + 1],
            statistics["model_seconds"],
            statistics.get("observations", 0),
            statistics["analysis_seconds"],
        )
        return block_of(record, self._memory)

    def _smoothed(self, cycle: int, done: int) -> dict[str, NDArray]:
        with _logged_in(self.plan.cycle_folder(cycle) / "smoothing.log", "a"):
            return smooth(self.plan, cycle, done, self.filter, self.workers)

    def finish(self, history: History) -> None:
        """Smooth the last cycles with what there is, and run the last analysis's forecast on beyond the job's end."""
        plan = self.plan
        for cycle in range(history.cycles if plan.products.lag else 0):
            history.record(cycle, slice(None), self._smoothed(cycle, history.cycles))
        last = history.cycles - 1
        names = plan.analysis.settings.variables or plan.analysis.settings.preset.variables or []
        try:
            for lead in range(1, plan.products.lead + 1):
                leg = Leg.of_forecast(plan, last, lead, history, self.alive)
                run_legs([leg], plan, last + lead, self.workers, lambda: names)
        except InputError as error:
            warn(f"the forecast from the last analysis is not whole, which changes no score. {error}")

    def _tidy(self, cycle: int) -> None:
        """Point `latest` at this cycle, write its moments, smooth what it completes, and prune what is now too old."""
        plan = self.plan
        link = plan.folder / ".latest"
        link.unlink(missing_ok=True)
        link.symlink_to((plan.cycle_folder(cycle) / "analysis").relative_to(plan.folder))
        link.replace(plan.folder / "latest")
        keep_moments(plan, plan.cycle_folder(cycle) / "analysis")
        if plan.products.lag and cycle >= plan.products.lag:
            self._smoothed(cycle - plan.products.lag, cycle + 1)
        if cycle:
            (plan.cycle_folder(cycle - 1) / "carried.ckpt").unlink(missing_ok=True)
        if plan.kept is None:
            return
        for old in range(cycle - plan.kept, -1, -1):
            folder = plan.cycle_folder(old)
            if not (folder / "analysis").exists():
                break
            if self.remembered and self.remembered.parent != folder:
                (folder / f"analysis{memory.SUFFIX}").unlink(missing_ok=True)
            prune_cycle(plan, old)

    def scores(self, history: History) -> xr.Dataset:
        scores = history.scores(history.names, len(self.plan.analysis.members))
        return scores.assign_coords(scored_against=against(self.plan.analysis.verifies))
