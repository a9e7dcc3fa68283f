"""What Hydra's multirun lacks: two guards, and a search's defaults.

This module is loaded before any job, so it imports nothing heavy.
"""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from latentda.settings import InputError

__all__ = ["RUN_KEYS", "SweepGuard", "check_launcher", "for_search"]

# These say how a job runs and is shown. They do not change its results.
RUN_KEYS = ("cache", "diagnostics", "logger", "objective", "trainer")
_LAUNCHER = "LATENTDA_LAUNCHER"


def _is_swept(override: str) -> bool:
    """Return whether an override gives several values, by commas or by a function such as `interval`."""
    value = re.sub(r"""'.*?'|".*?"|\[.*\]|\{.*\}""", "", override.partition("=")[2])
    return "," in value or "(" in value


def for_search(arguments: list[str]) -> list[str]:
    """With `search=optuna`, let the keys that are swept replace its search space, and maximise a correlation."""
    if "search=optuna" not in arguments:
        return arguments
    added = []
    if any(_is_swept(one) for one in arguments if not one.lstrip("+").startswith("hydra")):
        added.append("hydra.sweeper.params=null")
    if any(one.startswith("objective=correlation.") for one in arguments):
        added.append("hydra.sweeper.direction=maximize")
    at = arguments.index("search=optuna")
    return [*arguments[:at], *added, *arguments[at:]]


def _is_search(config: Any) -> bool:
    return "optuna" in config["hydra"]["sweeper"]["_target_"]


def _grid(config: Any) -> tuple[Any, ...]:
    """Return what decides which job gets which number. In a search, the scores of earlier trials do too."""
    sweeper = config["hydra"]["sweeper"]
    overrides = config["hydra"]["overrides"]["task"]
    deciding = [
        one.replace("'", "") for one in overrides if _is_swept(one) or not one.lstrip("+~").startswith(RUN_KEYS)
    ]
    steering = [config.get("objective"), sweeper["sampler"], sweeper["n_jobs"]] if _is_search(config) else []
    return sweeper.get("params"), sorted(deciding), steering


class SweepGuard(Callback):
    """Refuses a folder that holds another sweep, before Hydra overwrites its `multirun.yaml`."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        os.environ[_LAUNCHER] = config.hydra.launcher._target_
        record = Path(config.hydra.sweep.dir) / "multirun.yaml"
        # Each job still checks its own folder, if there is no record to read.
        with suppress(OSError, KeyError, TypeError, yaml.YAMLError):
            earlier = _grid(yaml.safe_load(record.read_bytes()))
            if earlier != _grid(OmegaConf.to_container(config)) and any(record.parent.glob("*/job.json")):
                # Hydra turns a callback's exceptions into warnings, so this has to be an exit.
                sys.exit(f"error: {record.parent} holds a different sweep: choose another hydra.sweep.dir")
        if _is_search(config):  # Only Hydra's own sweeper writes this record.
            record.parent.mkdir(parents=True, exist_ok=True)
            OmegaConf.save(config, record)


def check_launcher() -> None:
    """Hydra ignores a launcher that it meets without -m, or only in a swept file. Say so."""
    hydra = HydraConfig.get()
    wanted = hydra.launcher._target_
    name = hydra.runtime.choices["hydra/launcher"]
    ignored = name != "basic" if hydra.mode == RunMode.RUN else os.environ.get(_LAUNCHER, wanted) != wanted
    if ignored:
        raise InputError(f"the launcher {name} would be ignored: put -m and hydra/launcher={name} on the command line")
