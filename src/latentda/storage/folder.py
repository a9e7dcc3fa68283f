"""Manage the folder of a job: which config it belongs to, who may write to it, and whether the job is done.

A job claims its folder before it runs. The same job may claim it again in order to resume. Any other is refused, so
that no results are overwritten or mixed.
"""

import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from latentda.settings import InputError
from latentda.storage.files import locked, read_json, remove_partial, write_json
from latentda.storage.migrations import Defaults, changed_by_user, config_differences, is_from_earlier_release
from latentda.storage.privacy import hide_environment

__all__ = ["JobFolder"]

_FORMAT = "latentda-job"
# A job may write or delete whatever matches one of these in its folder.
# fmt: off
_OUTPUTS = (
    "results.nc", "metrics.json", "prior.nc", "posterior.nc", "parameters.csv", "leads.csv", "diagnostics.csv", "*.png",
    "animation.gif", "first_output", "model.json", "latest", "baselines", "cycles", "diagnostics",
    "iterations", "resume",
)
# fmt: on
_ADVICE = "choose another hydra.run.dir or hydra.sweep.dir"
_log = logging.getLogger(__name__)


class JobFolder:
    """The folder of one job.

    Attributes:
        results, figure, metrics: The files that a finished job has. `metrics.json` is written last.
        resume: The folder of checkpoints from which a killed job resumes. It is deleted when the job ends well.
        identity: The file `job.json`, which records the config whose work the folder holds.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.results = path / "results.nc"
        self.figure = path / "summary.png"
        self.metrics = path / "metrics.json"
        self.resume = path / "resume"
        self.identity = path / "job.json"

    @property
    def finished(self) -> bool:
        """Whether the results, the figure and the metrics have all been written."""
        return all(path.is_file() for path in (self.results, self.figure, self.metrics))

    @property
    def record(self) -> dict[str, Any] | None:
        """The content of `job.json`, or None if no job has begun here."""
        return read_json(self.identity, _FORMAT) if self.identity.exists() else None

    @contextmanager
    def claim(self, config: dict[str, Any], defaults: Defaults) -> Iterator[None]:
        """Lock the folder while a job runs. A folder that holds another config's work is refused, and left untouched.

        Args:
            config: All that decides the job's results, as plain values.
            defaults: Gives this release's defaults, in case an earlier one began the job.
        """
        config = hide_environment(json.loads(json.dumps(config)), with_checksum=True)
        self._check_owner(config, defaults)
        with locked(self.path / ".lock", f"another job is running in {self.path}"):
            renewed = self._check_owner(config, defaults)
            if renewed is None:
                write_json(self.identity, _FORMAT, {"config": config})
            elif renewed:
                _log.info("An earlier release began this job. These have new defaults: %s.", ", ".join(renewed))
            for folder in (self.path, self.path / ".hydra"):
                remove_partial(folder)
            yield
            shutil.rmtree(self.resume, ignore_errors=True)

    def _check_owner(self, config: dict[str, Any], defaults: Defaults) -> list[str] | None:
        """Refuse a folder that holds the work of another config.

        Returns:
            The keys whose defaults have changed since the job began here, or None if it is yet to begin.
        """
        if (record := self.record) is None:
            if found := [path for pattern in _OUTPUTS for path in self.path.glob(pattern)]:
                raise InputError(f"{self.path} holds results of an unknown config, such as {found[0].name}: {_ADVICE}")
            return None
        stored = record.get("config", {})
        if not is_from_earlier_release(record):
            changed, renewed = config_differences(config, stored), list[str]()
        elif any((self.path / name).exists() for name in ("results.nc", "cycles", "iterations")):
            changed, renewed = changed_by_user(hide_environment(stored, with_checksum=True), config, defaults)
        else:  # A twin has left only its checkpoints, and starts again.
            return None
        if changed:
            raise InputError(f"{self.path} holds the work of a different config ({', '.join(changed[:4])}): {_ADVICE}")
        return renewed
