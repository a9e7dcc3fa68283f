"""This module composes a config from the options in `conf/`, and builds settings objects that check their values.

A command calls `resolve` to get plain values, and then `build` to get its settings. A bad value raises an `InputError`
that names its key.

The public functions take `filter="letkf"`, or a dictionary of a name and some changes, in place of an object.
`build_options` composes such a value from the same files, so a name means the same in Python as on the command line.

Importing this module registers the two resolvers that those files use in interpolations.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from latentda.config.schemas import config_folder
from latentda.filters.base import Filter
from latentda.settings import InputError, SettingError

__all__ = [
    "CALIBRATIONS",
    "as_filter",
    "as_filters",
    "build",
    "build_options",
    "compose_config",
    "config_folder",
    "escape_key",
    "list_options",
    "own_hydra",
    "resolve",
    "store_preset",
    "take_keys",
]

T = TypeVar("T")
# These options of the group `experiment` are for the command `calibrate`. All others are for `cycle`.
CALIBRATIONS = "aquifer", "calibration"
# The groups of `conf/analyse.yaml`, each with the key by which a dictionary picks an option.
_GROUPS = {
    "filter": "name",
    "state": "name",
    "errors": "kind",
    "parallel": "kind",
    "procedure": "name",
    "trainer": "name",
}


def escape_key(key: str) -> str:
    """Escape a dictionary's key for Hydra's override grammar, which takes no accents and no quotes in a key.

    `resolve` restores the original key.
    """
    return re.sub(r"[^\0-\x7f]|(?<!\\)[^\w\s\\./+$%*@?|-]", lambda found: f"\\U{ord(found[0]):08x}", key)


def _unescape_keys(node: Any) -> Any:
    """Return nested dictionaries and lists with their keys as they were before `escape_key`."""

    def unescape(key: Any) -> Any:
        return re.sub(r"\\U([\da-f]{8})", lambda found: chr(int(found[1], 16)), key) if isinstance(key, str) else key

    if isinstance(node, dict):
        return {unescape(key): _unescape_keys(value) for key, value in node.items()}
    return list(map(_unescape_keys, node)) if isinstance(node, list) else node


def resolve(config: DictConfig) -> dict[str, Any]:
    """Return a config as plain dictionaries and lists, with its interpolations filled in.

    Raises:
        InputError: If a required key, marked `???`, has no value.
    """
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"give a value for {', '.join(missing)}")
    return cast(dict[str, Any], _unescape_keys(OmegaConf.to_container(config, resolve=True)))


def take_keys(schema: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """Remove from `keys` the entries that are fields of the settings class `schema`, and return them."""
    return {one.name: keys.pop(one.name) for one in fields(schema) if one.name in keys}


def build(schema: Callable[..., T], values: dict[str, Any]) -> T:
    """Instantiate every node that has a `_target_`, and build a settings object from the results.

    Filters are the one kind of node with a key, `name`, that their class does not take, so it is dropped first. A
    baseline that is null is dropped too.

    Args:
        schema: The settings class, or any callable that takes the top-level keys as keyword arguments.
        values: The config as plain values, as `resolve` returns it.

    Raises:
        InputError: If a node cannot be instantiated. The message names the node's key.
    """
    values = dict(values)
    if isinstance(values.get("filter"), dict):
        values["filter"] = _unnamed(values["filter"])
    if isinstance(values.get("baselines"), dict):
        values["baselines"] = {name: _unnamed(node) for name, node in values["baselines"].items() if node}
    try:
        with_targets = {key: node for key, node in values.items() if _has_target(node)}
        return schema(**values | instantiate(with_targets, _convert_="all"))
    except InstantiationException as error:
        cause: BaseException | None = error
        while isinstance(cause, InstantiationException) and cause.__cause__:
            cause = cause.__cause__
        key = str(error).rpartition("full_key: ")[2].strip()
        if isinstance(cause, SettingError):
            raise InputError(cause.under(key)) from error
        raise InputError(f"{key}: {str(cause or error).splitlines()[0]}") from error


def _has_target(node: Any) -> bool:
    """Tell whether a node, or any node within it, names a class to instantiate."""
    if isinstance(node, dict):
        return "_target_" in node or any(map(_has_target, node.values()))
    return isinstance(node, list) and any(map(_has_target, node))


def _unnamed(node: Any) -> Any:
    """Return a filter's node without its key `name`."""
    return {key: value for key, value in node.items() if key != "name"} if isinstance(node, dict) else node


def _only_for(actual: str, wanted: str, value: object, otherwise: object = None) -> object:
    """Return `value` if `actual` equals `wanted`, and else `otherwise`.

    A config calls this as `${latentda.only_for:actual,wanted,value}`, with an optional fourth argument.
    """
    return value if actual == wanted else otherwise


def store_preset(path: str) -> str:
    """Register a user's YAML file as an option of the config group `state`, and return the option's name."""
    from latentda.observations.readers.tables import read_text

    try:
        preset = OmegaConf.create(read_text(Path(path).expanduser()))
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"state={path}: {' '.join(str(error).split())}") from error
    if not isinstance(preset, DictConfig):
        raise InputError(f"state={path} must hold keys and values, as conf/state/cice.yaml does")
    preset.setdefault("defaults", ["none", "_self_"])
    ConfigStore.instance().store("own", preset, group="state")
    return "own"


OmegaConf.register_new_resolver("latentda.only_for", _only_for, replace=True)


# `${latentda.in_calibration:}` tells a calibration's config by its top-level key `iterations`, which no other has.
OmegaConf.register_new_resolver("latentda.in_calibration", lambda _root_: "iterations" in _root_, replace=True)


def list_options(group: str) -> list[str]:
    """Return the names of the options of a config group that have a file in `conf/`, in alphabetical order."""
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


def _option(group: str, name: str) -> str:
    """Return the name under which Hydra knows an option of a group, and refuse one that does not exist.

    For the group `state`, the name may also be the path of a user's YAML file.
    """
    if group == "state" and name.endswith((".yaml", ".yml")):
        return store_preset(name)
    if name not in (options := list_options(group)):
        raise InputError(f"{group}={name} does not exist; choose from {', '.join(options)}")
    return name


@contextmanager
def own_hydra() -> Iterator[Any]:
    """Yield a Hydra instance that reads `conf/`, and restore the former global instance afterwards.

    The user's own program may be a Hydra app, whose state must be left as it was.
    """
    shared = GlobalHydra.instance()
    theirs = shared.hydra
    shared.clear()
    try:
        with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
            yield GlobalHydra.instance().hydra
    finally:
        GlobalHydra.instance().hydra = theirs


def compose_config(command: str, overrides: list[str], return_hydra_config: bool = False) -> DictConfig:
    """Compose a command's config, and return it in a form that accepts new keys.

    Args:
        command: The stem of the top-level file in `conf/`, such as `cycle`.
        overrides: Hydra's overrides, such as `filter=letkf`.
        return_hydra_config: Whether the config includes Hydra's own node, `hydra`.
    """
    with own_hydra():
        config = hydra.compose(command, overrides, return_hydra_config)
    OmegaConf.set_struct(config, False)
    return config


def _is_plain(value: Any) -> bool:
    """Tell whether a value holds only numbers, text, booleans and None, so that a config can store it."""
    if isinstance(value, Mapping):
        return all(map(_is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def build_options(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return keyword arguments in which each choice of a config group's option is replaced by what it builds.

    Args:
        keys: The keyword arguments of a public function. The value of a group, such as `filter` or `state`, may be an
            option's name, or a dictionary of changes that may also name the option. Objects, and all other keys, are
            passed on as they are.
    """
    given = {group: keys[group] for group in _GROUPS if isinstance(keys.get(group), str | PathLike | Mapping)}
    if not given:
        return dict(keys)
    overrides = []
    changes: dict[str, dict[str, Any]] = {}
    for group, value in given.items():
        changes[group] = dict(value) if isinstance(value, Mapping) else {_GROUPS[group]: value}
        if name := changes[group].pop(_GROUPS[group], None):
            overrides.append(f"{group}={_option(group, str(name))}")
    if "filter=exact" in overrides:
        raise InputError("filter=exact needs a model; in a twin of the circle, give ExactFilter()")
    plain = {group: {key: one for key, one in own.items() if _is_plain(one)} for group, own in changes.items()}
    try:
        config: Any = OmegaConf.merge(compose_config("analyse", overrides), plain)
        values = {group: OmegaConf.to_container(config[group], resolve=True) for group in given}
    except OmegaConfBaseException as error:
        raise InputError(f"{', '.join(given)}: {str(error).splitlines()[0]}") from error
    made: dict[str, Any] = build(dict, values)
    for group, own in changes.items():
        objects = {key: one for key, one in own.items() if key not in plain[group]}
        made[group] = made[group] | objects if isinstance(made[group], dict) else replace(made[group], **objects)
    return dict(keys) | made


def as_filter(filter: Any) -> Filter:
    """Return the filter that a user's argument stands for.

    Args:
        filter: A `Filter`, the name of an option such as `"letkf"`, or a dictionary of a `name` and changes to that
            option.
    """
    made = build_options({"filter": filter})["filter"]
    if not isinstance(made, Filter):
        raise InputError(f"filter={made!r:.60} is no filter: give one such as ETKF(), or a name such as 'letkf'")
    return made


def as_filters(filters: Mapping[str, Any] | Sequence[str] | None) -> dict[str, Filter]:
    """Return the baseline filters by name, from a list of options' names or a dictionary of what `as_filter` takes."""
    if isinstance(filters, list | tuple) and all(isinstance(name, str) for name in filters):
        return {name: as_filter(name) for name in filters}
    if not isinstance(filters, Mapping | None):
        raise InputError("baselines must be a dictionary of filters by name, or a list of names such as ['letkf']")
    return {str(name): as_filter(one) for name, one in (filters or {}).items()}
