"""This module gives the settings that a job gets where the user chooses none.

Each file in `conf/experiment/tuning/` is one experiment's table of tuned settings, and each of its rows becomes the
option `<experiment>_<row>` of the config group `tuning`. A row holds the keys that suit one filter, or one filter with
a model of the observations' errors. It may have two more keys:

    like     Another row, whose keys it takes unless it sets them itself.
    beside   Filters that are scored as its baselines, each with the tuning of its own row.

A job's folder needs `default_config` to resume a job that an earlier release began. With it, the folder tells a default
that has changed from a setting that the user has changed.
"""

import json
from copy import deepcopy
from dataclasses import fields
from functools import cache
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from latentda.analysis.request import AnalysisSettings
from latentda.config.options import as_filter, build_options, compose_config, config_folder
from latentda.storage.migrations import flatten

__all__ = ["applied_tuning", "default_config", "store_tunings"]


def _expand_row(table: dict[str, dict[str, Any]], name: str) -> dict[str, Any]:
    """Return the config of the row `name` of a table, with its keys `like` and `beside` expanded."""
    row = deepcopy(table[name])
    start = _expand_row(table, row.pop("like")) if "like" in row else {}
    for other in row.pop("beside", ()):
        own = _expand_row(table, other)["filter"]
        if "extra" in own:  # The baseline shares the archive of anomalies with the job's filter.
            own["extra"]["run"] = "${filter.extra.run}"
        row.setdefault("baselines", {})[other] = own
        row.setdefault("defaults", ["_self_"]).insert(-1, {f"/filter@baselines.{other}": other})
    return _merged(start, row)


def _merged(first: Any, second: Any) -> Any:
    """Merge two nested dictionaries. Where both have a value, the second's is kept."""
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return second
    return first | {key: _merged(first.get(key), value) for key, value in second.items()}


@cache
def tunings() -> dict[str, dict[str, Any]]:
    """Return the config that each row of the tables stands for, by the name of its option."""
    options: dict[str, dict[str, Any]] = {}
    for path in sorted((config_folder() / "experiment" / "tuning").glob("*.yaml")):
        table = yaml.safe_load(path.read_bytes())
        options |= {f"{path.stem}_{name}": _expand_row(table, name) for name in table}
    return options


def store_tunings() -> None:
    """Register every row as an option of the group `tuning`. Call this before Hydra composes a cycle's config."""
    for name, overlay in tunings().items():
        ConfigStore.instance().store(name, overlay, group="tuning", package="_global_")


def applied_tuning(option: str | None, values: dict[str, Any]) -> str:
    """Return the tuned keys that are in force in a job, written as `key=value` for its log.

    A key that the user has overridden is left out, and so are those of the baselines and of the run that makes the
    archive of anomalies.

    Args:
        option: The job's option of the group `tuning`, or None.
        values: The job's config as plain values.
    """
    holding = flatten(values)
    tuned = flatten(tunings().get(option or "", {}))
    keys = [key for key in tuned if not key.startswith(("defaults", "baselines.", "filter.extra.run."))]
    return " ".join(f"{key}={json.dumps(tuned[key])}" for key in keys if holding.get(key) == tuned[key])


def default_config(way: str, override: str) -> dict[str, Any]:
    """Return the config of a job with no settings, in the form in which its folder would record it.

    Args:
        way: `cycle` for an executable's job, `calibrate`, or `python` for `run_cycle` and `calibrate`.
        override: The option of one config group, such as `filter=enoi`, or nothing.
    """
    if way == "python":
        group, _, name = override.partition("=")
        keys = build_options({group: name}) if override else {}
        keys["filter"] = as_filter(keys.get("filter", "letkf"))
        settings = AnalysisSettings(**keys)
        return {one.name: repr(getattr(settings, one.name)) for one in fields(settings)}
    store_tunings()
    overrides = ["experiment=external" if way == "cycle" else "experiment=calibration", override]
    config = compose_config(way, list(filter(None, overrides)))
    values: Any = OmegaConf.to_container(OmegaConf.merge(config, {"name": None, "logger": None}), resolve=True)
    return {key: value for key, value in values.items() if key not in ("model", "time", "ensemble", "observations")}
