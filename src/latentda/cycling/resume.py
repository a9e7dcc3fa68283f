"""Checkpoint a run that is in memory, and continue it after a kill."""

import logging
import time
from pathlib import Path
from typing import Any

from latentda.cycling.cases import Cases
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Loop
from latentda.settings import InputError
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.cache import digest
from latentda.storage.files import DamagedFileError
from latentda.storage.migrations import is_from_earlier_release

__all__ = ["Checkpoints"]

# Under this and its cycle, a file holds each ensemble of the smoother among what is carried.
_LAGGED = "smoothed/"
_FORMAT = "latentda-resume"
_log = logging.getLogger(__name__)


class Checkpoints:
    """A recorder. Every `seconds` it writes the cycles since the last write, so all writing is linear in the steps.

    A file is named after its first cycle. Making this restores what the folder holds.
    """

    def __init__(self, loop: Loop, cases: Cases, folder: Path, seconds: float) -> None:
        self.folder = folder
        self.seconds = seconds
        self.cases = digest(*cases.identity)
        history = loop.history
        while content := self._read(self._path(history.done)):
            history.record(slice(history.done, content["done"]), slice(None), content["history"])
            history.done = content["done"]
            history.memory = content["memory"]
            history.carried = content["carried"]
            lagged = [name for name in history.carried if name.startswith(_LAGGED)]
            history.lagged = {int(name.removeprefix(_LAGGED)): history.carried.pop(name) for name in lagged}
        self.saved = history.done
        if history.done:
            _log.info("Resuming after cycle %d of %d.", history.done, history.cycles)
        self.time = time.monotonic()
        loop.on_stop.append(self.save)

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:08d}.ckpt"

    def _read(self, path: Path) -> dict[str, Any] | None:
        if not path.exists():
            return None
        try:
            content = load_arrays(path, _FORMAT, left_on_disk=(_LAGGED,))
        except DamagedFileError as error:
            _log.warning("%s; its cycles will be run again.", error)
            return None
        if is_from_earlier_release(content):
            _log.info("An earlier release wrote %s, so its cycles are run again.", path)
            return None
        if content["cases"] != self.cases:
            raise InputError(
                f"{path} was made with other truths or observations (has the model or the machine "
                f"changed?): delete {self.folder} to start again"
            )
        return content

    def __call__(self, cycle: int, blocks: list[Block], history: History) -> None:
        if time.monotonic() - self.time >= self.seconds:
            self.save(history)

    def save(self, history: History) -> None:
        """Write the cycles that are done and not yet written."""
        if self.saved == history.done:
            return
        series = {name: values[:, self.saved : history.done] for name, values in history.items()}
        content = {"cases": self.cases, "done": history.done, "history": series}
        lagged = {f"{_LAGGED}{past}": states for past, states in history.lagged.items()}
        content |= {"memory": history.memory, "carried": history.carried | lagged}
        try:
            save_arrays(self._path(self.saved), _FORMAT, content)
            self.saved = history.done
        except OSError as error:
            _log.warning("Going on without this checkpoint: %s", error)
        self.time = time.monotonic()
