"""The cycling loop for a model that is a command. A cycle's folder is its own checkpoint."""

import json
import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning.loggers import Logger

from latentda.analysis.request import Destination, Request
from latentda.analysis.workers import Workers
from latentda.analysis.workflow import analyse_files
from latentda.cycling.external.members import ExternalModel, MemberRun, run_members
from latentda.cycling.external.windows import DatedObservations
from latentda.cycling.loop import Loop
from latentda.ensemble.files.staging import Outputs
from latentda.memory import Memory
from latentda.settings import InputError
from latentda.storage import memory
from latentda.storage.files import read_json, write_text
from latentda.storage.memory import load_memory
from latentda.verification.replicates import STAGES

__all__ = ["ExternalCycler", "Plan"]

_FORMAT, _VERSION = "latentda-cycle", 1
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What an external job does.

    `analysis` holds the settings of every analysis, with the initial members as priors.
    """

    folder: Path
    dates: np.ndarray
    model: ExternalModel
    analysis: Request
    windows: DatedObservations
    increments: bool

    def cycle_folder(self, cycle: int) -> Path:
        return self.folder / "cycles" / str(self.dates[cycle + 1]).replace(":", "")

    def members_in(self, folder: Path) -> list[Path]:
        """With the paths that the initial members have below their common folder."""
        initial = self.analysis.priors
        return Outputs.of(initial, folder).members if len(initial) > 1 else [folder / initial[0].name]

    def record(self, cycle: int) -> dict[str, Any] | None:
        """What a finished cycle measured."""
        path = self.cycle_folder(cycle) / "cycle.json"
        return read_json(path, _FORMAT, _VERSION) if path.is_file() else None


@contextmanager
def _logged_in(path: Path) -> Iterator[None]:
    """An analysis says much, and the same at every cycle. Only its warnings go on to the job's log."""
    library = logging.getLogger("latentda")
    with path.open("w", encoding="utf-8") as file, redirect_stdout(file):
        own, onward = logging.StreamHandler(file), logging.Handler(logging.WARNING)
        onward.emit = logging.getLogger().handle  # type: ignore[method-assign]
        library.handlers, library.propagate = [*library.handlers, own, onward], False
        try:
            yield
        finally:
            library.handlers, library.propagate = library.handlers[:-2], True


class ExternalCycler(Loop):
    """Runs the members, analyses their files, and goes on. It holds no state in memory."""

    def __init__(self, plan: Plan, workers: Workers, alive: Path, tracker: Logger | None) -> None:
        super().__init__(len(plan.dates) - 1)
        self.plan, self.workers, self.alive, self.tracker = plan, workers, alive, tracker
        self.remembered: Path | None = None
        while self.done < self.cycles and (record := plan.record(self.done)):
            self._take_in(self.done, record)
        if self.done:
            _log.info("Resuming after cycle %d of %d.", self.done, self.cycles)
            self._tidy(self.done - 1)

    def _take_in(self, cycle: int, record: dict[str, Any]) -> None:
        self.done = cycle + 1
        if (path := self.plan.cycle_folder(cycle) / f"analysis{memory.SUFFIX}").is_file():
            self.remembered = path
        if self.tracker:
            metrics = {"step": cycle + 1, **record["statistics"]}
            for stage, by_quantity in record["scores"].items():
                for name, scores in by_quantity.items():
                    metrics |= {f"{score}.{stage}.{name}": scores[score] for score in ("crps", "rmse", "spread")}
            self.tracker.log_metrics({f"cycle/{name}": float(value) for name, value in metrics.items()}, step=cycle)

    def _runs(self, cycle: int) -> list[MemberRun]:
        plan, folder, runs = self.plan, self.plan.cycle_folder(cycle), []
        inputs = plan.members_in(plan.cycle_folder(cycle - 1) / "analysis") if cycle else plan.analysis.priors
        for member, (source, output) in enumerate(zip(inputs, plan.members_in(folder / "forecast"), strict=True)):
            own = folder / "members" / f"{member:03d}"
            values = {"input": source.absolute(), "output": output, "member": member, "folder": own}
            values |= {"start": plan.dates[cycle], "stop": plan.dates[cycle + 1]}
            words = plan.model.words({name: str(value) for name, value in values.items()})
            runs.append(MemberRun(words, own, output, self.alive, plan.model.timeout, plan.model.retries))
        return runs

    def _forecast(self, cycle: int) -> tuple[list[MemberRun], int]:
        """The run that stands for each member, and how many failed and were replaced by another's."""
        runs, model = self._runs(cycle), self.plan.model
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
            _log.warning(
                "Member %d %s, and is replaced by member %d. See %s.", index, failed[index], donor, runs[index].log
            )
            runs[index].marker.unlink(missing_ok=True)
            shutil.copyfile(runs[donor].output, runs[index].output)
            runs[index] = replace(runs[index], folder=runs[donor].folder)
        return runs, len(failed)

    def _states_within(self, runs: list[MemberRun]) -> list[list[Path]]:
        if not (pattern := self.plan.model.states):
            return []
        within = [sorted(run.folder.glob(pattern)) for run in runs]
        if not all(within):
            raise InputError(f"model.states={pattern} names no file in {runs[within.index([])].folder}")
        return within

    def _analyse(self, cycle: int, runs: list[MemberRun]) -> dict[str, Any]:
        plan, folder = self.plan, self.plan.cycle_folder(cycle)
        seed = int(np.random.default_rng([plan.analysis.settings.seed, cycle]).integers(2**32))
        with _logged_in(folder / "analysis.log"):
            sources, files = plan.windows.between(*plan.dates[cycle : cycle + 2])
            request = replace(
                plan.analysis,
                priors=[run.output for run in runs],
                sources=sources,
                records=files,
                memory=load_memory(self.remembered) if self.remembered else Memory(),
                settings=replace(plan.analysis.settings, seed=seed),
                date=plan.dates[cycle + 1],
                within=self._states_within(runs),
            )
            output = plan.members_in(folder / "analysis")[0] if len(runs) == 1 else folder / "analysis"
            increments = plan.members_in(folder / "increments")[0] if len(runs) == 1 else folder / "increments"
            destination = Destination(output, increments if plan.increments else None, True, folder)
            analysed = analyse_files(request, destination, self.workers)
            if analysed is None:
                return {"statistics": {}, "scores": {}}
            analysed.show()
        stages = zip(STAGES, analysed.scores.values(), strict=True)
        scores = {stage: {name: one.plain() for name, one in own.items()} for stage, own in stages}
        return {"statistics": analysed.statistics, "scores": scores}

    def _tidy(self, cycle: int) -> None:
        """Point `latest` at this cycle, and prune the one that is now too old. Logs, diagnostics and scores stay."""
        plan, link = self.plan, self.plan.folder / ".latest"
        link.unlink(missing_ok=True)
        link.symlink_to((plan.cycle_folder(cycle) / "analysis").relative_to(plan.folder))
        link.replace(plan.folder / "latest")
        for old in range(cycle - plan.model.keep, -1, -1) if plan.model.keep else []:
            folder = plan.cycle_folder(old)
            if not (folder / "analysis").exists():
                break
            for path in [*filter(Path.is_dir, folder.glob("members/*")), folder / "forecast", folder / "increments"]:
                shutil.rmtree(path, ignore_errors=True)
            if self.remembered and self.remembered.parent != folder:
                (folder / f"analysis{memory.SUFFIX}").unlink(missing_ok=True)
            shutil.rmtree(folder / "analysis")

    def training_step(self, cycle: int) -> None:
        started = time.monotonic()
        runs, replaced = self._forecast(cycle)
        forecast_ended = time.monotonic()
        record = self._analyse(cycle, runs)
        seconds = {"model_seconds": forecast_ended - started, "analysis_seconds": time.monotonic() - forecast_ended}
        record["statistics"] |= seconds | {"replaced_members": replaced}
        header = {"format": _FORMAT, "format_version": _VERSION}
        write_text(self.plan.cycle_folder(cycle) / "cycle.json", json.dumps(header | record))
        self._take_in(cycle, record)
        self._tidy(cycle)
        count = record["statistics"].get("observations", 0)
        _log.info(
            "%s: model %.1f s, analysis of %d observations %.1f s.",
            self.plan.dates[cycle + 1],
            seconds["model_seconds"],
            count,
            seconds["analysis_seconds"],
        )
