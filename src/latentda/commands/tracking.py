"""This module sends a job's metrics, tables and pictures to Weights & Biases (wandb), CSV files or other loggers.

`Tracking` holds the settings and starts the loggers. `Tracker` stands for all of them as one Lightning logger. A
logger's failure never ends the job.
"""

import io
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import field
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from latentda.commands.sweeps import RUN_KEYS
from latentda.learning.trainers import as_rank_zero
from latentda.learning.vae import VAE
from latentda.settings import Label, settings
from latentda.storage.checkpoints import save_checkpoint
from latentda.storage.privacy import hide_environment

__all__ = ["Tracker", "Tracking", "without_prompts"]

_log = logging.getLogger(__name__)
# Each family of metrics is drawn against its own axis.
_AXES = {
    "cycle/*": "cycle/step",
    "iteration/*": "iteration/step",
    "climatology/*": "climatology/epoch",
    "baseline/*": "cycle/step",
}
_LONGEST_TAG = 64


def _overrides() -> list[str]:
    """Return the overrides that name a wandb run: those that set it apart from others of its experiment and filter."""
    named = ("experiment=", "sweep=", "search=", "filter=", *RUN_KEYS)
    return [one for one in HydraConfig.get().overrides.task if not one.startswith(named)]


def _tags(group: str | None, job_type: str, own: Sequence[str]) -> list[str]:
    """Return the experiment, the filter, the sweep or search, and the user's own tags, as wandb takes them."""
    choices = HydraConfig.get().runtime.choices
    sweeps = [f"{key}={choices[key]}" for key in ("sweep", "search") if choices.get(key)]
    tags = [hide_environment(tag)[:_LONGEST_TAG] for tag in (group, job_type, *sweeps, *own) if tag]
    return list(dict.fromkeys(tags))


@contextmanager
def without_prompts() -> Iterator[None]:
    """Keep wandb from asking for a login, which it cannot do with no terminal, and from reporting its own errors."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    terminal = sys.stdin
    sys.stdin = io.StringIO()
    try:
        yield
    finally:
        sys.stdin = terminal


class Tracker(Logger):
    """A Lightning logger that passes each call on to all of a job's loggers.

    If one of them fails, it warns once and carries on with the others.

    Attributes:
        folder: The job's folder.
        each: The loggers that have not failed.
    """

    name = version = ""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.each: list[Logger] = []

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    def attempt(self, call: Callable[[Any], object], kind: type = Logger) -> None:
        """Apply `call` to each logger of the class `kind`, and drop with a warning any for which it raises an error."""
        for logger in [one for one in self.each if isinstance(one, kind)]:
            try:
                call(logger)
            except Exception as error:
                self.each.remove(logger)
                _log.warning("Going on without the logger, which failed: %s", error)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.attempt(lambda inner: inner.log_metrics(dict(metrics), step))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, as a job logs its config at its start and the loop has no hyperparameters of its own."""

    def log_checkpoints(self, name: str, paths: Sequence[Path]) -> None:
        """Give wandb a copy of some checkpoints, as one artifact of the type `model`."""

        def log(inner: WandbLogger) -> None:
            import wandb

            artifact = wandb.Artifact(re.sub(r"[^\w.-]", "_", hide_environment(name), flags=re.ASCII)[-128:], "model")
            for path in paths:
                artifact.add_file(str(path), skip_cache=True)
            inner.experiment.log_artifact(artifact)

        self.attempt(log, WandbLogger)

    def log_vaes(self, name: str, vaes: Sequence[VAE]) -> None:
        """Give wandb the VAEs of a run's climatologies, as files that `load_vae` reads."""

        def log(_: WandbLogger) -> None:
            with tempfile.TemporaryDirectory(dir=self.folder / "wandb") as scratch:
                paths = [Path(scratch, f"vae_{index}.ckpt") for index in range(len(vaes))]
                for path, vae in zip(paths, vaes, strict=True):
                    save_checkpoint(path, vae, None)
                self.log_checkpoints(name, paths)

        self.attempt(log, WandbLogger)

    def log_table(self, key: str, table: pd.DataFrame) -> None:
        """Give wandb a table. Other loggers take none."""
        self.attempt(lambda inner: inner.log_table(key, dataframe=table.map(hide_environment)), WandbLogger)

    def log_image(self, key: str, path: Path) -> None:
        """Give wandb a picture or an animation. Other loggers take none."""
        if path.suffix == ".gif":
            self.attempt(lambda inner: inner.log_video(key, [str(path)], format=["gif"]), WandbLogger)
        else:
            self.attempt(lambda inner: inner.log_image(key, [str(path)]), WandbLogger)


@settings
class Tracking:
    """The settings of the config group `logger`. Its options set different keys, so several can be chosen at once.

    Attributes:
        wandb, csv: Set by `logger=wandb`, `logger=csv` or `logger=[wandb,csv]`.
        others: Further Lightning loggers by name, each with a `_target_`.
        offline: None follows WANDB_MODE, and else is offline. Whichever of the two says offline or disabled wins.
        project, entity, group, name, tags: Passed to wandb.
    """

    wandb: bool = False
    csv: bool = False
    others: dict[str, Logger] = field(default_factory=dict)
    offline: bool | None = None
    project: Label = "latentda"
    entity: Label | None = None
    group: Label | None = None
    name: Label | None = None
    tags: Sequence[Label] = ()

    @contextmanager
    def start(self, folder: Path, job_type: str, config: dict[str, Any]) -> Iterator[Tracker]:
        """Start the loggers, and close them whatever happens, so that the next job of a sweep starts its own.

        Args:
            folder: The folder in which the loggers keep their files.
            job_type: The job type that wandb shows: the filter's name, or a command's such as `train`.
            config: The job's config as plain values, which is logged as its hyperparameters.

        Yields:
            A `Tracker` of the loggers that started. If there are none, its methods do nothing.
        """
        starts: list[Callable[[], Logger]] = [lambda: CSVLogger(folder, name="csv")] if self.csv else []
        if self.wandb and os.environ.get("WANDB_MODE", "").lower() != "disabled":
            starts.append(lambda: WandbLogger(experiment=self._wandb_run(folder, job_type, config)))
        # wandb stages a run's tables in this folder, by default in the user's home.
        with as_rank_zero(), env_override({"WANDB_DATA_DIR": str(folder.absolute() / "wandb" / "data")}):
            tracker = Tracker(folder)
            tracker.each += self.others.values()
            tracker.attempt(lambda inner: inner.log_hyperparams(hide_environment(config)))
            for start in starts:
                try:
                    with without_prompts():
                        tracker.each.append(start())
                except Exception as error:
                    _log.warning("Going on without the logger, which failed to start: %s", error)
            started = list(tracker.each)
            has_failed = True
            try:
                yield tracker
                has_failed = False
            finally:
                tracker.each = started
                tracker.attempt(lambda inner: inner.finalize("failed" if has_failed else "success"))
                tracker.attempt(lambda inner: inner.experiment.finish(exit_code=int(has_failed)), WandbLogger)

    def _wandb_run(self, folder: Path, job_type: str, config: dict[str, Any]) -> Any:
        """Start a wandb run, offline if that is asked for or if going online fails."""
        import wandb

        def start(mode: Literal["offline"] | None) -> Any:
            options = wandb.Settings(
                silent=True, console="off", disable_git=True, x_disable_stats=True, x_disable_meta=True
            )
            return wandb.init(
                project=self.project,
                entity=self.entity,
                group=hide_environment(self.group),
                name=self.name or hide_environment(" ".join([self.group or "", job_type, *_overrides()]).strip()),
                job_type=job_type,
                tags=_tags(self.group, job_type, self.tags),
                config=hide_environment(config),
                dir=folder,
                mode=mode,
                reinit="create_new",
                settings=options,
            )

        offline = os.environ.get("WANDB_MODE", "").lower() != "online" if self.offline is None else self.offline
        folder.mkdir(parents=True, exist_ok=True)
        try:
            # With no mode, wandb heeds WANDB_MODE and its own settings, and else goes online.
            run = start("offline" if offline else None)
        except wandb.Error as error:
            if offline:
                raise
            _log.warning("Logging offline, because wandb could not go online: %s", error)
            run = start("offline")
        for pattern, axis in _AXES.items():
            run.define_metric(pattern, step_metric=axis)
        return run
