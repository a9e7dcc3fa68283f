"""Compare the configs of jobs, also across releases."""

from fnmatch import fnmatchcase
from typing import Any

__all__ = ["differences", "flatten", "without_neutral"]

# Keys that the first release lacked, each with the value that gives what that release did.
_NEUTRAL: dict[str, Any] = {
    "*.iterations": 1,
    "*.relaxation": 0,
    "*.prior_inflation": 1,
    "*.posterior_inflation": None,
    "*.localisation.stride": 1,
    "*.vectorised": False,
    "filter.constraints": True,
    "baselines.*.constraints": True,
    "*.adaptive_inflation": False,
    "observation.samples": [],
    "observations": None,
    "ensemble.initial": None,
    "start": 0,
    "withhold": 0,
    "quality.gross": True,
    "quality.sigma": None,
    "quality.inflate": False,
    "store.every": 1,
    "vae.screening": 0,
    "model.bounds": None,
    "model.constraints": [],
    "*.localisation.vertical": None,
    "*.localisation.by_correlation": False,
    "model.templates": [],
    "parameters": None,
    "forecast.lead": None,
    "forecast.every": 1,
    "smoother.lag": 0,
    "ensemble.centred_noise": False,
    "mesh": None,
    "time.*": None,
    "observed.*": None,
    "observed.interpolation": "nearest",
    "observed.hofx": False,
    "observed.role": "assimilate",
    "observed.duplicates": "drop",
    "observed.optional": False,
    "state.levels": None,
    "anomalies": None,
    "memory": None,
    "window": 1,
    "increments": None,
    "dry_run": False,
    "state.*": None,
    "state.independent": False,
    "state.constraints": [],
    "state.tracers": [],
    "superobservations": False,
    "*.half_gain": False,
    "errors.kind": "stated",
    "errors.*": None,
    "errors.unbiased": False,
    "errors.threshold": 1.345,
    "errors.core": 1,
    "observation.degrees": None,
    "observation.contamination": 0,
    "observation.clean": 0.4,
    "observation.correlation": None,
    "observation.understated": 1,
}


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dictionaries as one, with dotted keys."""
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    return {key: leaf for name, value in tree.items() for key, leaf in flatten(value, f"{prefix}{name}.").items()}


def without_neutral(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The config less the keys whose value means the same as their absence."""
    kept = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict):
            if inner := without_neutral(value, f"{key}."):
                kept[name] = inner
        elif not any(fnmatchcase(key, pattern) and value == neutral for pattern, neutral in _NEUTRAL.items()):
            kept[name] = value
    return kept


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The dotted keys at which two configs differ."""
    ours = flatten(without_neutral(first))
    theirs = flatten(without_neutral(second))
    return [key for key in ours | theirs if key not in ours or key not in theirs or ours[key] != theirs[key]]
