"""Mark latentda's files with the version of their format, and convert what earlier releases stored.

Other modules see only today's formats. To change one, raise its number in `VERSIONS`, convert the earlier content in
`migrate`, and add a file of it to `tests/formats/`.

The configs of jobs are flattened and compared here too, so that a report can pair jobs of different releases, and a
job that an earlier release began can resume.
"""

import ast
import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from latentda import __version__
from latentda.netcdf.files import find_files
from latentda.settings import InputError

__all__ = [
    "ROWS",
    "VERSIONS",
    "Defaults",
    "changed_by_user",
    "check_format",
    "config_differences",
    "find_members",
    "flatten",
    "format_header",
    "hash_plain_values",
    "is_from_earlier_release",
    "migrate",
    "without_neutral",
]

VERSIONS = {
    "latentda-anomalies": 2,
    "latentda-carried": 1,
    "latentda-covariance": 1,
    "latentda-cycle": 1,
    "latentda-ensembles": 2,
    "latentda-iteration": 1,
    "latentda-job": 2,
    "latentda-members": 1,
    "latentda-memory": 2,
    "latentda-metrics": 1,
    "latentda-results": 2,
    "latentda-resume": 5,
    "latentda-smoothed": 1,
    "latentda-tile": 4,
    "latentda-vae": 3,
    "latentda-weights": 1,
    "latentda-withheld": 1,
}


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Return nested dictionaries as one with dotted keys, such as `filter.inflation`. Lists are not flattened."""
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    return {key: leaf for name, value in tree.items() for key, leaf in flatten(value, f"{prefix}{name}.").items()}


def format_header(kind: str) -> dict[str, Any]:
    """Return the entries that mark a file as today's version of the format `kind`."""
    return {"format": kind, "format_version": VERSIONS[kind], "latentda_version": __version__}


def check_format(path: Path, header: Any, kind: str) -> None:
    """Refuse a file that is not of the format `kind`, or that a later release wrote in a newer version of it.

    `header` is the file's content or its attributes, and `path` names it in the message.
    """
    if not isinstance(header, dict) or header.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file")
    version = header.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} has no valid format_version")
    if version > VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {version}, and this release reads up to {VERSIONS[kind]}: "
            "upgrade latentda"
        )


def is_from_earlier_release(content: dict[str, Any]) -> bool:
    """Tell whether a file's header differs from the one that this release would write."""
    return any(content.get(key) != value for key, value in format_header(content["format"]).items())


# Converting the contents of files.


def _add_mover(content: dict[str, Any]) -> dict[str, Any]:
    """Give an anomaly VAE of version 1 its second decoder, the one that adapts anomalies, as a copy of the first.

    That version used the ELBO's decoder for both purposes.
    """
    import torch

    if not (vae := content["vae"]):
        return content
    weights = {"has_trained_mover": torch.tensor(False)}
    for name, values in vae["state_dict"].items():
        if name.startswith(("decoder.", "reader.", "head.")):
            part = name.replace("decoder.", "layers.")
            weights |= {f"decoder.{part}": values, f"mover.{part}": values}
        else:
            weights[name] = values
    return content | {"vae": vae | {"state_dict": weights, "network": vae["network"] | {"analysis_steps": 0}}}


def _complete_memory(content: dict[str, Any]) -> dict[str, Any]:
    """Add the entries that a memory of version 1 lacks: `state`, as None, and each error VAE's share `held`, as 1."""
    arrays = content["memory"]
    held = {name.removesuffix("seen") + "held": np.ones(1) for name in arrays if fnmatchcase(name, "errors/*/seen")}
    return content | {"memory": held | arrays, "state": None}


def _fields_of_version_1(layout: dict[str, Any]) -> list[dict[str, Any]]:
    """Return one description for each variable of a version 1 layout, which had one grid for all and no layers."""
    return [
        {"name": name, "units": layout["units"][index], "grid": layout["grid"], "mask": layout["mask"][index]}
        | {"dims": layout["grid"]["axes"]}
        | {key: layout[key][:, index].tolist() for key in ("extremes", "bounds")}
        for index, name in enumerate(layout["variables"])
    ]


def _upgrade_vae(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a `latentda-vae` file of any version as version 3 has it."""
    import torch

    content = dict(content)
    if content["layout"] is not None and "fields" not in content["layout"]:
        content["layout"] = {"fields": _fields_of_version_1(content["layout"])}
    if "settings" not in content:  # Before version 3, β was 1, and the state's shape stood beside the weights.
        mask = content["mask"] if "mask" in content else torch.ones(content["state_size"], dtype=torch.bool)
        content["state_dict"] = content["state_dict"] | {"mask": mask}
        content["settings"] = {"beta": 1.0}
    return content


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file, whose format has been checked, as today's version of that format holds it."""
    match content["format"], content["format_version"]:
        case "latentda-anomalies", 1:
            return _add_mover(content)
        case "latentda-memory", 1:
            return _complete_memory(content)
        case "latentda-vae", _:
            return _upgrade_vae(content)
    return content


# Comparing the configs of finished jobs, which the report pairs.

# These keys were added after the first release. Each is listed under its neutral value, with which a job behaves as it
# did before the key existed.
# fmt: off
_NEUTRAL: list[tuple[Any, list[str]]] = [
    (1, [
        "*.iterations", "*.prior_inflation", "*.localisation.stride", "store.every", "forecast.every", "window",
        "errors.core", "observation.understated", "*.gamma_start",
    ]),
    (0, ["*.relaxation", "start", "withhold", "vae.screening", "smoother.lag", "observation.contamination"]),
    (None, [
        "*.posterior_inflation", "observations", "ensemble.initial", "quality.sigma", "model.bounds",
        "*.localisation.vertical", "parameters", "forecast.lead", "mesh", "time.*", "observed.*", "anomalies", "memory",
        "increments", "state.*", "errors.*", "observation.degrees", "observation.correlation", "*.outlier_threshold",
        "*.state_map", "*.innovation_map", "*.localisation", "*.extra", "*.finetune", "*.vae", "*.beta", "*.optimizer",
        "*.scheduler", "*.callbacks", "*.encoder", "*.decoder", "*.extra.source", "*.extra.network", "*.extra.limits",
        "*.innovation_map.latent_size", "vae.checkpoint", "truth",
    ]),
    (False, [
        "*.vectorised", "*.adaptive_inflation", "quality.inflate", "*.localisation.by_correlation",
        "ensemble.centred_noise", "observed.hofx", "observed.optional", "dry_run", "state.independent",
        "superobservations", "*.half_gain", "errors.unbiased", "state.keep_wild",
    ]),
    (True, ["filter.constraints", "baselines.*.constraints", "quality.gross", "vae.standardise"]),
    ([], ["observation.samples", "model.constraints", "model.templates", "state.constraints", "state.tracers"]),
    ("nearest", ["observed.interpolation"]),
    ("assimilate", ["observed.role"]),
    ("drop", ["observed.duplicates"]),
    ("stated", ["errors.kind"]),
    (1.345, ["errors.threshold"]),
    (0.4, ["observation.clean"]),
    (16, ["vae.validation_runs"]),
    (500, ["vae.validation_steps"]),
]
# fmt: on


def without_neutral(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a config without the keys whose value means the same as their absence."""
    kept = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict):
            if inner := without_neutral(value, f"{key}."):
                kept[name] = inner
        elif not any(fnmatchcase(key, one) for neutral, patterns in _NEUTRAL if value == neutral for one in patterns):
            kept[name] = value
    return kept


def config_differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """Return the dotted keys at which two configs differ in their meaning."""
    ours = flatten(without_neutral(first))
    theirs = flatten(without_neutral(second))
    return [key for key in ours | theirs if key not in ours or key not in theirs or ours[key] != theirs[key]]


# Resuming a calibration, or a job with an executable, that an earlier release began.

# This takes a way of running (`cycle`, `calibrate` or `python`) and an override such as `filter=enoi`, which may be
# empty. It returns the config that this release gives a user who sets nothing else.
Defaults = Callable[[str, str], dict[str, Any]]
# The presets of release 0.3 lacked these entries.
_ADDED_TO_PRESETS = tuple(
    f"state.{key}" for key in ("types", "quantities", "standard_names", "points", "polynomial", "kitd")
)
_INFLATIONS = "inflation", "prior_inflation"
# This entry of a job's identity is a hash of the observations as they were read. Only one release can compare it, as
# another may read or place them differently.
ROWS = "rows"


def hash_plain_values(*parts: object) -> str:
    """Return the hash by which `job.json` identifies arrays and plain values.

    The folders of jobs store it, so the way in which it is computed must never change.
    """
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"torch.Size({list(part.shape)})".encode() + part.tobytes())
        else:
            hasher.update(repr(part).encode() + b"\0")
    return hasher.hexdigest()[:32]


def find_members(patterns: Sequence[str], record: dict[str, Any] | None) -> list[Path]:
    """Return the files of a job's initial members, in the order that they had when the job began.

    Releases up to 0.3 sorted them as text, so that `mem10` came before `mem2`.

    Args:
        patterns: The paths or glob patterns of the files.
        record: The content of the folder's `job.json`, or None for a new job.
    """
    if record and str(record.get("latentda_version", "0.2.0")).startswith(("0.2.", "0.3.")):
        return [path for pattern in patterns for path in sorted(find_files(pattern))]
    return find_files(patterns)


def _parse_repr(source: str | ast.expr | None) -> Any:
    """Read the `repr` of settings as nested dictionaries, without running it. Other text is returned as it is."""
    match source:
        case str():
            try:
                return _parse_repr(
                    ast.parse(re.sub(r"<[^<>]*>", lambda found: repr(found[0]), source), mode="eval").body
                )
            except (SyntaxError, ValueError):
                return source
        case ast.Call(func=ast.Name(id=name), args=[], keywords=keywords):
            return {"_class_": name} | {str(one.arg): _parse_repr(one.value) for one in keywords}
        case ast.Dict(keys=keys, values=values):
            return {str(_parse_repr(key)): _parse_repr(value) for key, value in zip(keys, values, strict=True)}
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return [_parse_repr(entry) for entry in entries]
        case ast.Constant(value=value):
            return _parse_repr(str(value)) if str(value).startswith("ReadingOptions(") else value
    return source and ast.unparse(source)


def _flatten_for_comparison(config: dict[str, Any], way: str) -> dict[str, Any]:
    """Return a job's config with dotted keys, without those that are null or neutral."""
    if way == "python":
        config = {key: _parse_repr(value) if isinstance(value, str) else value for key, value in config.items()}
        if isinstance(config.get("observed"), list):  # A cycled run has the options of each of its files.
            config["observed"] = {f"[{index}]": one for index, one in enumerate(config["observed"])}
    elif "command" in config.get("model", {}) and isinstance(words := config["model"]["command"], list):
        config = config | {"model": config["model"] | {"command": [str(word) for word in words]}}
    flat = flatten(config)
    return {
        key: value for key, value in flat.items() if value is not None and without_neutral({_default_key(key): value})
    }


def _default_key(key: str) -> str:
    """Return the key under which a default is listed: a baseline's under `filter`, and one file's without its index."""
    return re.sub(r"^baselines\.[^.]+\.", "filter.", re.sub(r"\.\[\d+\]", "", key))


@cache
def _former_defaults(way: str) -> Mapping[str, dict[str, Any]]:
    """Return the default configs of release 0.4 for one way of running, by override.

    The file stores each as its differences from the config with no override.
    """
    changes = json.loads(Path(__file__).with_name("defaults_0.4.json").read_bytes())[way]
    return {override: changes[""] | own for override, own in changes.items()}


def _with_todays_fingerprints(stored: dict[str, Any], config: dict[str, Any], way: str) -> dict[str, Any]:
    """Return an earlier release's identity with its hashes where `config` has them, and those that it cannot compare.

    Up to release 0.4, `calibrate` kept its inputs' hashes at the top. `run_cycle` had the parameters and the templates
    only within `products`, where they are still compared.
    """
    stored = dict(stored)
    if way == "python" and "inputs" in config and "inputs" not in stored:
        stored["inputs"] = {key: stored.pop(key, None) for key in config["inputs"]}
    taken = [ROWS, "parameters", "templates"] if way == "python" else [ROWS]
    return stored | {key: config[key] for key in taken if key in config}


def changed_by_user(stored: dict[str, Any], config: dict[str, Any], defaults: Defaults) -> tuple[list[str], list[str]]:
    """Tell the user's changes to a job that an earlier release began from the changes between the releases.

    A key has changed only with the release if it had its default then, and has its default now. Defaults depend on the
    filter, the preset and the error model, so both must be those of one and the same option. A key that one release
    lacks counts as null there.

    Args:
        stored: The config in the folder's `job.json`. Python's functions store the `repr` of each argument.
        config: The config of the job that wants the folder.
        defaults: Gives this release's defaults.

    Returns:
        The dotted keys that the user has changed, and those whose default has.
    """
    way = "python" if isinstance(config.get("filter"), str) else "calibrate" if "iterations" in config else "cycle"
    then = _flatten_for_comparison(_with_todays_fingerprints(stored, config, way), way)
    now = _flatten_for_comparison(config, way)
    current_defaults = cache(lambda override: _flatten_for_comparison(defaults(way, override), way))

    def has_kept_its_default(key: str) -> bool:
        own = _default_key(key)
        name = then.get(key.removesuffix(own.removeprefix("filter.")) + "name") if own.startswith("filter.") else None
        return any(
            former.get(own) == then.get(key) and current_defaults(override).get(own) == now.get(key)
            for override, former in _former_defaults(way).items()
            if override.startswith(f"{own.partition('.')[0]}=") or not override
            if name in (None, former.get("filter.name"))
        )

    def is_new(key: str) -> bool:
        return key not in then and key.startswith(_ADDED_TO_PRESETS)

    keys = [key for key in then | now if then.get(key) != now.get(key) and not is_new(key)]
    # The iterated filters' `inflation` meant what `prior_inflation` does now. Their jobs go on under either name.
    renamed = []
    if str(then.get("filter._target_")).endswith("LatentLETKF") or "filter.state_map._class_" in then:
        factors = [{one.get(f"filter.{name}", 1) for name in _INFLATIONS} - {1} for one in (then, now)]
        if factors[0] == factors[1]:
            renamed = [f"filter.{name}" for name in _INFLATIONS]
    by_release = [key for key in keys if key in renamed or has_kept_its_default(key)]
    return [key for key in keys if key not in by_release], by_release
