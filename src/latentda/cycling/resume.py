"""Checkpoint a run that is in memory, and continue it after a kill."""

import logging
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import finite_rows, quietly
from latentda.cycling.cases import Cases
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Loop
from latentda.filters.base import Filter
from latentda.filters.exact import ExactFilter
from latentda.filters.in_memory import InMemory
from latentda.settings import InputError
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.cache import digest
from latentda.storage.files import DamagedFileError
from latentda.verification.scorer import STAGES, dressed

__all__ = ["Checkpoints"]

# Under this and its cycle, a file holds each ensemble of the smoother among what is carried.
_LAGGED = "smoothed/"
_FORMAT = "latentda-resume"
_log = logging.getLogger(__name__)


def _named(memory: dict[str, NDArray] | NDArray | None, filter: Filter) -> dict[str, NDArray]:
    """Up to version 2, a memory was one array: the exact filter's density, or else the adaptive inflation."""
    if not isinstance(memory, np.ndarray):
        return memory or {}
    return {"density" if isinstance(filter, ExactFilter) else "inflation": memory}


def _migrate_scores(history: History, cases: Cases) -> None:
    """Up to version 3, all variables' mean squares and ranks lay in three arrays."""
    terms, counts, ranks = (history.pop(name) for name in ("cycle_scores", "cycle_counts", "ranks"))
    for (index, stage), (column, name) in product(enumerate(STAGES), enumerate(cases.names)):
        own = terms[:, :, index, column]
        parts = counts[:, :, index, column, None], own[..., :1], np.sqrt(own[..., 1:])
        history[f"scores/{stage}/{name}"] = np.concatenate(parts, -1)
        history.carried[f"ranks/{stage}/{name}"] = ranks[:, history.first :, index, column].sum(1)


@quietly
def _migrate_ensembles(history: History, cases: Cases) -> None:
    """Up to version 3, small ensembles were scored only at the end."""
    history.carried = {"analysis": history["analysis"][:, history.done - 1]}
    for cycle in range(history.done):
        block = Block(np.flatnonzero(finite_rows(history["analysis"][:, cycle])))
        now = {name: series[block.rows, cycle] for name, series in history.items()}
        stages = {stage: dressed(now[stage], now.get(f"{stage}_spread")) for stage in STAGES}
        if len(block.rows):
            cases.verify(cycle, block, {stage: InMemory(cases.model.state, one) for stage, one in stages.items()})
            history.take_in(cycle, block)


class Checkpoints:
    """A recorder. Every `seconds` it writes the cycles since the last write, so all writing is linear in the steps.

    A file is named after its first cycle. Making this restores what the folder holds.
    """

    def __init__(self, loop: Loop, cases: Cases, folder: Path, seconds: float) -> None:
        self.folder = folder
        self.seconds = seconds
        self.cases = digest(*cases.identity)
        history = loop.history
        version = None
        while content := self._read(self._path(history.done), cases):
            if version and content["format_version"] < version:  # An old file that a migrated one has replaced.
                break
            version = content["format_version"]
            history.record(slice(history.done, content["done"]), slice(None), content["history"])
            history.done = content["done"]
            history.memory = _named(content["memory"], loop.filter)
            history.carried = content.get("carried", {})  # Version 1 carried nothing.
            lagged = [name for name in history.carried if name.startswith(_LAGGED)]
            history.lagged = {int(name.removeprefix(_LAGGED)): history.carried.pop(name) for name in lagged}
        self.saved = history.done
        if "cycle_scores" in history:
            _migrate_scores(history, cases)
            self.saved = 0  # So that the next file takes the place of the old ones.
        elif history.done and "analysis" not in history.carried:
            _migrate_ensembles(history, cases)
            self.saved = 0
        if history.done:
            _log.info("Resuming after cycle %d of %d.", history.done, history.cycles)
        self.time = time.monotonic()

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:08d}.ckpt"

    def _read(self, path: Path, cases: Cases) -> dict[str, Any] | None:
        if not path.exists():
            return None
        try:
            content = load_arrays(path, _FORMAT, left_on_disk=(_LAGGED,))
        except DamagedFileError as error:
            _log.warning("%s; its cycles will be run again.", error)
            return None
        if content["cases"] != digest(*cases.identity, release=content["latentda_version"]):
            raise InputError(
                f"{path} was made with other truths or observations (has the model or the machine "
                f"changed?): delete {self.folder} to start again"
            )
        return content

    def __call__(self, cycle: int, blocks: list[Block], history: History) -> None:
        if time.monotonic() - self.time < self.seconds:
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
