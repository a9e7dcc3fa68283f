"""A job's folder: who may write to it, and whether the job is done."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from latentda.settings import InputError
from latentda.storage.configs import differences, flatten, without_neutral
from latentda.storage.files import read_json, remove_partial, write_text
from latentda.version import __version__

__all__ = ["JobFolder"]

_FORMAT = "latentda-job"
_VERSION = 1

# Presets gain such entries from one release to the next, and a job that was begun takes them up.
_GROWING = tuple(f"state.{key}" for key in ("types", "quantities", "standard_names", "points", "polynomial", "kitd"))


@dataclass(frozen=True)
class JobFolder:
    """`job.json` names the config whose work this is. `metrics.json` is written last."""

    path: Path

    @property
    def results(self) -> Path:
        return self.path / "results.nc"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.json"

    @property
    def figure(self) -> Path:
        return self.path / "summary.png"

    @property
    def resume(self) -> Path:
        return self.path / "resume"

    @property
    def finished(self) -> bool:
        return all(path.is_file() for path in (self.results, self.figure, self.metrics))

    def _header(self) -> dict[str, Any] | None:
        record = self.path / "job.json"
        try:
            return read_json(record, _FORMAT, _VERSION) if record.exists() else None
        except InputError:  # A damaged record stops its own job, in `claim`, and no other job of its sweep.
            return None

    def earlier_config(self) -> dict[str, Any] | None:
        """That of its job, with dotted keys, if a release up to 0.2 began it. Those did not name themselves."""
        header = self._header()
        return None if header is None or "latentda_version" in header else flatten(header.get("config", {}))

    @property
    def is_in_natural_order(self) -> bool:
        """Whether its members are. Up to release 0.3 they were sorted as text, and a job keeps its order."""
        header = self._header()
        return header is None or not str(header.get("latentda_version", "0.2")).startswith(("0.2", "0.3"))

    @contextmanager
    def claim(self, config: dict[str, Any]) -> Iterator[None]:
        """Hold the folder for this config. One that holds other work is refused, and left untouched."""
        self._check_owner(config)
        try:
            lock = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"another job is running in {self.path}") from None
        with lock:
            if not self._check_owner(config):
                header = {"format": _FORMAT, "format_version": _VERSION, "latentda_version": __version__}
                write_text(self.path / "job.json", json.dumps(header | {"config": config}, indent=1) + "\n")
            for folder in (self.path, self.path / ".hydra"):
                remove_partial(folder)
            yield
            shutil.rmtree(self.resume, ignore_errors=True)

    def _check_owner(self, config: dict[str, Any]) -> bool:
        """Whether the folder is already this config's."""
        record = self.path / "job.json"
        advice = "choose another hydra.run.dir or hydra.sweep.dir"
        if not record.exists():
            if any(path.exists() for path in (self.results, self.metrics, self.figure, self.resume)):
                raise InputError(f"{self.path} holds results of an unknown config: {advice}")
            return False
        header = read_json(record, _FORMAT, _VERSION)
        stored = header.get("config", {})
        keys = differences(json.loads(json.dumps(config)), stored)
        if header.get("latentda_version") != __version__:
            keys = [key for key in keys if not key.startswith(_GROWING) or key in flatten(without_neutral(stored))]
        if keys:
            raise InputError(f"{self.path} holds the work of a different config ({', '.join(keys[:4])}): {advice}")
        return True
