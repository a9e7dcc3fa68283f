"""Each experiment's table of tuning, as the options `<experiment>_<filter>` of the group `tuning`.

A row holds the keys that suit one filter, or one filter with a model of the errors. It may have two more:

    like     Another row, from which it starts.
    beside   Filters that are scored as its baselines, each as its own row tunes it.
"""

import json
from copy import deepcopy
from functools import cache
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore

from latentda.config.folder import config_folder
from latentda.storage.configs import flatten

__all__ = ["applied_tuning", "store_tunings"]


def _overlay(table: dict[str, dict[str, Any]], name: str) -> dict[str, Any]:
    row = deepcopy(table[name])
    start = _overlay(table, row.pop("like")) if "like" in row else {}
    for other in row.pop("beside", ()):
        own = _overlay(table, other)["filter"]
        if "extra" in own:  # One archive serves both.
            own["extra"]["run"] = "${filter.extra.run}"
        row.setdefault("baselines", {})[other] = own
        row.setdefault("defaults", ["_self_"]).insert(-1, {f"/filter@baselines.{other}": other})
    return _merged(start, row)


def _merged(first: Any, second: Any) -> Any:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return second
    return first | {key: _merged(first.get(key), value) for key, value in second.items()}


@cache
def tunings() -> dict[str, dict[str, Any]]:
    """Return the config that each row of the tables stands for, by the name of its option."""
    options: dict[str, dict[str, Any]] = {}
    for path in sorted((config_folder() / "experiment" / "tuning").glob("*.yaml")):
        table = yaml.safe_load(path.read_bytes())
        options |= {f"{path.stem}_{name}": _overlay(table, name) for name in table}
    return options


def store_tunings() -> None:
    """Give Hydra these options, before it composes the config of a cycle."""
    for name, overlay in tunings().items():
        ConfigStore.instance().store(name, overlay, group="tuning", package="_global_")


def applied_tuning(option: str | None, values: dict[str, Any]) -> str:
    """Return the keys of a row that hold in a job, as on a command line, less the baselines' and the archive's."""
    holding = flatten(values)
    tuned = flatten(tunings().get(option or "", {}))
    keys = [key for key in tuned if not key.startswith(("defaults", "baselines.", "filter.extra.run."))]
    return " ".join(f"{key}={json.dumps(tuned[key])}" for key in keys if holding.get(key) == tuned[key])
