"""Loggers for a job. A logger's failure never ends the job."""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from latentda.commands.sweeps import RUN_KEYS
from latentda.settings import Label, settings
from latentda.storage.privacy import hide_environment
from latentda.trainers import as_rank_zero

__all__ = ["Tracker", "Tracking"]

_log = logging.getLogger(__name__)
# Each family of metrics is drawn against its own axis.
_AXES = {"cycle/*": "cycle/step", "iteration/*": "iteration/step", "climatology/*": "climatology/epoch"}


def _overrides() -> list[str]:
    """What sets this job apart from others of its group and type."""
    named = ("experiment=", "sweep=", "filter=", *RUN_KEYS)
    return [one for one in HydraConfig.get().overrides.task if not one.startswith(named)]


class Tracker(Logger):
    """Passes calls to a Lightning logger until one fails, then warns once and carries on without it."""

    def __init__(self) -> None:
        super().__init__()
        self.inner: Logger | None = None

    @property
    def name(self) -> str:
        return "latentda"

    @property
    def version(self) -> int:
        return 0

    def attempt(self, call: Callable[[Any], object], kind: type = Logger) -> None:
        """Apply `call` to the logger, if there is one of this kind."""
        if isinstance(self.inner, kind):
            try:
                call(self.inner)
            except Exception as error:
                self.inner = None
                _log.warning("Going on without the logger, which failed: %s", error)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.attempt(lambda inner: inner.log_metrics(metrics, step))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The config is given when the run starts."""

    def log_table(self, key: str, table: pd.DataFrame) -> None:
        """For wandb only."""
        self.attempt(lambda inner: inner.log_table(key, dataframe=table.map(hide_environment)), WandbLogger)

    def log_image(self, key: str, path: Path) -> None:
        """For wandb only."""
        if path.suffix == ".gif":
            self.attempt(lambda inner: inner.log_video(key, [str(path)], format=["gif"]), WandbLogger)
        else:
            self.attempt(lambda inner: inner.log_image(key, [str(path)]), WandbLogger)


@settings
class Tracking:
    """The `logger` group. All keys but `kind` are wandb's.

    Attributes:
        offline: None follows WANDB_MODE, and else is offline. Whichever of the two says offline or disabled wins.
        kind: Set by `logger=wandb`, `csv` or `none`.
        project, entity, group, name: Passed to wandb.
    """

    kind: Literal["wandb", "csv", "none"]
    offline: bool | None = None
    project: Label = "latentda"
    entity: Label | None = None
    group: Label | None = None
    name: Label | None = None

    @contextmanager
    def start(self, folder: Path, job_type: str, config: dict[str, Any]) -> Iterator[Tracker | None]:
        """One run, which is closed whatever happens, so that the next job of a sweep starts its own."""
        if self.kind == "none" or (self.kind == "wandb" and os.environ.get("WANDB_MODE", "").lower() == "disabled"):
            yield None
            return
        # wandb stages a run's tables in this folder, by default in the user's home.
        with as_rank_zero(), env_override({"WANDB_DATA_DIR": str(folder.absolute() / "wandb" / "data")}):
            yield from self._tracked(folder, job_type, config)

    def _tracked(self, folder: Path, job_type: str, config: dict[str, Any]) -> Iterator[Tracker]:
        tracker = Tracker()
        status = 1
        try:
            if self.kind == "csv":
                tracker.inner = CSVLogger(folder, name="csv")
            else:
                tracker.inner = WandbLogger(experiment=self._wandb_run(folder, job_type, config))
        except Exception as error:
            _log.warning("Going on without the logger, which failed to start: %s", error)
        logger = tracker.inner
        try:
            yield tracker
            status = 0
        finally:
            tracker.inner = logger
            tracker.attempt(lambda inner: inner.save())
            tracker.attempt(lambda inner: inner.experiment.finish(exit_code=status), WandbLogger)

    def _wandb_run(self, folder: Path, job_type: str, config: dict[str, Any]) -> Any:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        def start(mode: Literal["offline"] | None) -> Any:
            options = wandb.Settings(
                silent=True, console="off", disable_git=True, x_disable_stats=True, x_disable_meta=True
            )
            names: dict[str, Any] = {
                "project": self.project,
                "entity": self.entity,
                "group": hide_environment(self.group),
                "name": self.name or hide_environment(" ".join([self.group or "", job_type, *_overrides()]).strip()),
            }
            return wandb.init(
                **names,
                job_type=job_type,
                config=hide_environment(config),
                dir=folder,
                mode=mode,
                reinit="create_new",
                settings=options,
            )

        offline = os.environ.get("WANDB_MODE", "").lower() != "online" if self.offline is None else self.offline
        folder.mkdir(parents=True, exist_ok=True)
        terminal = sys.stdin  # With no terminal, wandb cannot prompt for a login.
        sys.stdin = io.StringIO()
        try:
            # With no mode, wandb heeds WANDB_MODE and its own settings, and else goes online.
            run = start("offline" if offline else None)
        except wandb.Error as error:
            if offline:
                raise
            _log.warning("Logging offline, because wandb could not go online: %s", error)
            run = start("offline")
        finally:
            sys.stdin = terminal
        for pattern, axis in _AXES.items():
            run.define_metric(pattern, step_metric=axis)
        return run
