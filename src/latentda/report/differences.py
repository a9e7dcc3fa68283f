"""Find and name the settings in which some jobs differ."""

from collections.abc import Iterable, Sequence
from typing import Any

__all__ = ["as_overrides", "differing_keys", "without_names"]


def differing_keys(configs: Sequence[dict[str, Any]], absence_differs: bool = True) -> list[str]:
    """Return the keys whose values differ between flat configs. A config that lacks a key may be left out for it."""
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({repr(one.get(key)) for one in configs if absence_differs or key in one}) > 1]


def without_names(keys: Iterable[str]) -> list[str]:
    """Leave out the keys that only name a choice or its class."""
    return [key for key in keys if not key.endswith((".name", "._target_"))]


def as_overrides(config: dict[str, Any], keys: Iterable[str]) -> str:
    """Write those of the keys that a flat config has as on a command line, such as `seed=1 steps=50`."""
    return " ".join(f"{key}={config[key]}" for key in keys if key in config)
