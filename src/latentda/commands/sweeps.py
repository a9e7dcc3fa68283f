"""Two guards that Hydra's multirun lacks. This module is loaded before any job, and stays light."""

import os
import sys
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from latentda.settings import InputError

__all__ = ["RUN_KEYS", "SweepGuard", "check_launcher"]

# These say how a job runs and is shown. They do not change its results.
RUN_KEYS = ("cache", "diagnostics", "logger", "trainer")
_LAUNCHER = "LATENTDA_LAUNCHER"


def _grid(config: Any) -> tuple[Any, list[str]]:
    """What decides which job gets which number."""
    overrides = config["hydra"]["overrides"]["task"]
    deciding = [one.replace("'", "") for one in overrides if "," in one or not one.lstrip("+~").startswith(RUN_KEYS)]
    return config["hydra"]["sweeper"].get("params"), sorted(deciding)


class SweepGuard(Callback):
    """Refuses a folder that holds another sweep, before Hydra overwrites its `multirun.yaml`."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        os.environ[_LAUNCHER] = config.hydra.launcher._target_
        record = Path(config.hydra.sweep.dir) / "multirun.yaml"
        try:
            earlier = _grid(yaml.safe_load(record.read_bytes()))
        except (OSError, KeyError, TypeError, yaml.YAMLError):
            return  # Each job still checks its own folder.
        if earlier != _grid(OmegaConf.to_container(config)) and any(record.parent.glob("*/job.json")):
            # Hydra turns a callback's exceptions into warnings, so this has to be an exit.
            sys.exit(f"error: {record.parent} holds a different sweep: choose another hydra.sweep.dir")


def check_launcher() -> None:
    """Hydra ignores a launcher that it meets without -m, or only in a swept file. Say so."""
    hydra = HydraConfig.get()
    wanted = hydra.launcher._target_
    name = hydra.runtime.choices["hydra/launcher"]
    ignored = name != "basic" if hydra.mode == RunMode.RUN else os.environ.get(_LAUNCHER, wanted) != wanted
    if ignored:
        raise InputError(f"the launcher {name} would be ignored: put -m and hydra/launcher={name} on the command line")
