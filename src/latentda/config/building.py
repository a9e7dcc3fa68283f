"""From a composed config to checked objects."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from latentda.settings import InputError, SettingError

__all__ = ["build", "resolve", "take_keys"]

T = TypeVar("T")


def resolve(config: DictConfig) -> dict[str, Any]:
    """The config as plain values."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"give a value for {', '.join(missing)}")
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def take_keys(schema: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """Remove those of some keys that a settings class takes, and return them."""
    return {one.name: keys.pop(one.name) for one in fields(schema) if one.name in keys}


def build(schema: Callable[..., T], values: dict[str, Any]) -> T:
    """Instantiate every `_target_` in the values, then check the whole against a settings class.

    Filters are the one kind of node with a key, `name`, that their class does not take.
    """
    values = dict(values)
    if isinstance(values.get("filter"), dict):
        values["filter"] = _unnamed(values["filter"])
    if isinstance(values.get("baselines"), dict):
        values["baselines"] = {name: _unnamed(node) for name, node in values["baselines"].items() if node}
    try:
        return schema(**instantiate(values, _convert_="all"))
    except InstantiationException as error:
        cause: BaseException | None = error
        while isinstance(cause, InstantiationException) and cause.__cause__:
            cause = cause.__cause__
        key = str(error).rpartition("full_key: ")[2].strip()
        if isinstance(cause, SettingError):
            raise InputError(cause.under(key)) from error
        raise InputError(f"{key}: {str(cause or error).splitlines()[0]}") from error


def _unnamed(node: Any) -> Any:
    return {key: value for key, value in node.items() if key != "name"} if isinstance(node, dict) else node
