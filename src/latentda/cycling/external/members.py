"""Run the user's command for each member, side by side."""

import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pydantic

from latentda.analysis.workers import Workers
from latentda.settings import InputError, Label, number, settings, whole
from latentda.threads import thread_count

__all__ = ["ExternalModel", "MemberRun", "heartbeat", "run_members"]

_PLACEHOLDER = re.compile(r"\{(input|output|start|stop|member|folder)\}")
_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_LOG_LINES = 15
_LOG_BYTES = 4000
_BEAT_SECONDS = 2.0
_SILENT_SECONDS = 90.0
_POLL_SECONDS = 0.1
_log = logging.getLogger(__name__)


@settings
class ExternalModel:
    """A model that is a command, and whose states are netCDF files. See docs/external.md.

    Attributes:
        command: Words, run with no shell for each member and window. They may hold `{input}`, `{output}`, `{start}`,
            `{stop}`, `{member}` and `{folder}`.
        states: A pattern for the files in `{folder}` that hold the member's states within the window.
        jobs: Members that run at once on this machine. None is one for each core.
        timeout, retries: Seconds that one run may take, and how often a failed one is tried again.
        replace_failed: Go on with a copy of another member, if fewer than half fail.
        keep: How many of the latest cycles keep their restarts. None keeps all.
    """

    command: Annotated[list[Label], pydantic.Field(min_length=1)]
    states: Label | None = None
    jobs: Annotated[int, whole(1, 10**4)] | None = None
    timeout: Annotated[float, number(1e-3, 1e9)] | None = None
    retries: Annotated[int, whole(0, 100)] = 0
    replace_failed: bool = False
    keep: Annotated[int, whole(1, 10**6)] | None = 2

    def words(self, values: dict[str, str]) -> list[str]:
        """The command with its placeholders filled. It runs in another folder, so files here get their whole path."""
        words = []
        for index, word in enumerate(self.command):
            is_file = not _PLACEHOLDER.search(word) and os.path.isfile(word)  # noqa: PTH113 (a word may be too long)
            is_searched = not index and "/" not in word and shutil.which(word)
            filled = _PLACEHOLDER.sub(lambda found: values[found[1]], word)
            words.append(str(Path(word).absolute()) if is_file and not is_searched else filled)
        if not shutil.which(words[0]):
            raise InputError(f"model.command: {self.command[0]} is not a program that can be run")
        return words


@dataclass(frozen=True)
class MemberRun:
    """One member over one window. The model must stop once `alive` is gone or no longer changes."""

    words: list[str]
    folder: Path
    outputs: list[Path]
    alive: Path
    timeout: float | None

    @property
    def marker(self) -> Path:
        return self.folder.with_suffix(".done")

    @property
    def log(self) -> Path:
        return self.folder.with_suffix(".log")

    @property
    def is_done(self) -> bool:
        return self.marker.exists() and all(map(Path.is_file, self.outputs))

    def _wait(self, process: subprocess.Popen) -> str | None:
        """Why it failed, if it did."""
        started = heard = time.monotonic()
        beat = None
        while True:
            with suppress(subprocess.TimeoutExpired):
                return f"exited with status {status}" if (status := process.wait(_POLL_SECONDS)) else None
            now = time.monotonic()
            try:
                heard, beat = (heard, beat) if (latest := self.alive.stat().st_mtime_ns) == beat else (now, latest)
            except FileNotFoundError:
                return "was stopped"
            if now - heard > _SILENT_SECONDS:
                return "was stopped"
            if self.timeout and now - started > self.timeout:
                return f"ran past model.timeout={self.timeout:g} s"

    def __call__(self) -> str | None:
        """Why it failed, or None."""
        if not self.alive.exists():
            return "was stopped"
        for path in (self.marker, *self.outputs):
            path.unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        for folder in (self.folder, *(path.parent for path in self.outputs)):
            folder.mkdir(parents=True, exist_ok=True)
        line = [sys.executable, "-I", "-S", str(_SUPERVISOR), str(self.marker), *self.words]
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                line, stdin=subprocess.PIPE, stdout=log, stderr=log, cwd=self.folder, start_new_session=True
            )
        try:
            cause = self._wait(process)
        finally:
            process.communicate()  # Closing its input makes it end the model.
            with suppress(ProcessLookupError, PermissionError):  # Whatever the model left running.
                os.killpg(process.pid, signal.SIGKILL)
        return cause or next((f"wrote no {path}" for path in self.outputs if not path.is_file()), None)

    def end_of_log(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - _LOG_BYTES))
            lines = log.read().decode(errors="replace").splitlines()[-_LOG_LINES:]
        return "\n".join("  " + "".join(one if one.isprintable() else " " for one in line) for line in lines)


@contextmanager
def heartbeat(path: Path) -> Iterator[Path]:
    """Keep a file changing while the job lives. That is how a worker on another machine learns of its death."""
    stopped = threading.Event()

    def beat() -> None:
        while not stopped.wait(_BEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    path.touch()
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield path
    finally:
        stopped.set()
        path.unlink(missing_ok=True)


def _attempt(waiting: dict[int, MemberRun], jobs: int | None, workers: Workers) -> dict[int, str | None]:
    if workers.client is not None:
        return dict(workers.map(MemberRun.__call__, ((index, (run,)) for index, run in waiting.items())))
    with ThreadPoolExecutor(jobs or thread_count()) as pool:
        try:
            return dict(zip(waiting, pool.map(MemberRun.__call__, waiting.values()), strict=True))
        except BaseException:
            next(iter(waiting.values())).alive.unlink(missing_ok=True)
            raise


def run_members(
    runs: Sequence[MemberRun], model: ExternalModel, workers: Workers, check: Callable[[], Callable[[int], str | None]]
) -> dict[int, str]:
    """Run those that are not done, and again those that fail. Returns why each that still fails does, by member.

    `check` is called once all have ended. It gives a function that says what is wrong with a member's output.
    """
    waiting = {index: run for index, run in enumerate(runs) if not run.is_done}
    if 0 < len(waiting) < len(runs):
        _log.info("%d of %d members are done already.", len(runs) - len(waiting), len(runs))
    unchecked = list(range(len(runs)))
    failed: dict[int, str] = {}
    for _ in range(1 + model.retries):
        causes = _attempt(waiting, model.jobs, workers)
        fault_of = check()
        failed = {index: cause for index in unchecked if (cause := causes.get(index) or fault_of(index))}
        waiting = {index: runs[index] for index in failed}
        unchecked = list(failed)
        for run in waiting.values():
            run.marker.unlink(missing_ok=True)
        if not failed:
            break
    return failed
