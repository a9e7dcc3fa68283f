"""Checkpoint the cycling loop, and continue it after a kill."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytorch_lightning import Callback

from latentda.cycling.loop import Cycler
from latentda.filters.exact import ExactFilter
from latentda.settings import InputError
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.cache import digest
from latentda.storage.files import DamagedFileError

__all__ = ["Resume"]

_FORMAT = "latentda-resume"
_log = logging.getLogger(__name__)


def _named(memory: dict[str, NDArray] | NDArray | None, cycler: Cycler) -> dict[str, NDArray]:
    """Up to version 2, a memory was one tensor: the exact filter's density, or else the adaptive inflation."""
    if not isinstance(memory, np.ndarray):
        return memory or {}
    return {"density" if isinstance(cycler.filter, ExactFilter) else "inflation": memory}


class Resume(Callback):
    """Every `seconds`, writes the cycles done since the last write, so total writing is linear in the steps.

    A file is named after its first cycle. Making this callback restores what the folder holds.
    """

    def __init__(self, cycler: Cycler, folder: Path, seconds: float) -> None:
        self.cycler, self.folder, self.seconds = cycler, folder, seconds
        self.inputs = cycler.cases.identity
        self.cases = digest(*self.inputs)
        while self._path(cycler.done).exists() and self._restore(self._path(cycler.done)):
            pass
        if cycler.done:
            _log.info("Resuming after cycle %d of %d.", cycler.done, len(cycler.cases.steps))
        self.saved, self.time = cycler.done, time.monotonic()

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:08d}.ckpt"

    def _restore(self, path: Path) -> bool:
        try:
            content = load_arrays(path, _FORMAT)
        except DamagedFileError as error:
            _log.warning("%s; its cycles will be run again.", error)
            return False
        if content["cases"] != digest(*self.inputs, release=content["latentda_version"]):
            raise InputError(
                f"{path} was made with other truths or observations (has the model or the machine "
                f"changed?): delete {self.folder} to start again"
            )
        self.cycler.record(slice(self.cycler.done, content["done"]), slice(None), content["history"])
        self.cycler.done, self.cycler.memory = content["done"], _named(content["memory"], self.cycler)
        self.cycler.carried = content.get("carried", {})  # Version 1 carried nothing.
        return True

    def on_train_batch_end(self, *_: Any) -> None:
        cycler = self.cycler
        if time.monotonic() - self.time < self.seconds:
            return
        history = {name: values[:, self.saved : cycler.done] for name, values in cycler.history.items()}
        content = {"cases": self.cases, "done": cycler.done, "history": history, "memory": cycler.memory}
        content["carried"] = cycler.carried
        try:
            save_arrays(self._path(self.saved), _FORMAT, content)
            self.saved = cycler.done
        except OSError as error:
            _log.warning("Going on without this checkpoint: %s", error)
        self.time = time.monotonic()
