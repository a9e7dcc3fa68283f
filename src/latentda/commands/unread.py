"""Warn of each key that the user set and that this job does not read."""

from collections.abc import Iterable, Iterator
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from latentda.settings import warn
from latentda.storage.configs import flatten

__all__ = ["warn_of_unread"]

_NETWORKS = {
    "auto": ("convolution", "perceptron", "fit", "memory_mb"),
    "cell": ("cell", "fit", "memory_mb"),
    "anomaly": ("anomaly",),
    "errors": ("network.steps",),
}


def _of_filter(keys: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    if keys.get("filter.posterior_inflation") is not None:
        yield "filter.posterior_inflation takes its place", ["filter.inflation"]
    if keys.get("filter.extra.weight") is not None:
        yield "filter.extra.weight is not learnt", ["filter.extra.margin"]
    if keys.get("filter.finetune.epochs") == 0:
        names = [key for key in keys if key.startswith("filter.finetune.") and not key.endswith(".epochs")]
        yield "filter.finetune.epochs is 0", names
    if keys.get("anomalies") or "steps" not in keys or "model.command" in keys:
        yield "only a twin with no anomalies makes an archive", ["filter.extra.run"]


def _of_cycle(keys: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    if "model.command" in keys:
        unused = ["steps", "window", "ensemble.size", "observation", "vae", "store", "cache", "diagnostics"]
        yield "an executable has no use for it", [*unused, "trainer.checkpoint_seconds"]
        return
    # The classes of the filter, of the baselines and of their maps. `LatentLETKF` has a VAE unless it is given a map.
    targets = {key.removesuffix("._target_"): str(value) for key, value in keys.items() if key.endswith("._target_")}
    filters = [key for key in targets if key == "filter" or key.rpartition(".")[0] == "baselines"]
    maps = {targets.get(f"{key}.state_map", targets[key]).rpartition(".")[2] for key in filters}
    if maps.isdisjoint({"VAEMap", "ResidualMap", "LatentLETKF", "LatentResampling"}):
        if "CellMap" in maps:
            own = ["vae.network", "vae.fit", "vae.candidates", "vae.screening", "vae.validation_runs"]
            yield "the cell VAE's keys are under filter.state_map", [*own, "vae.validation_steps"]
        else:
            yield "this filter trains no VAE on a climatology", ["vae", "optimizer", "scheduler", "callbacks"]
    if keys.get("vae.checkpoint"):
        training = ["vae.fit.epochs", "vae.fit.rate", "vae.steps", "vae.every", "vae.candidates", "vae.standardise"]
        yield "vae.checkpoint is trained already", training
    if keys["observations"] is not None:
        yield "only a twin reads it", ["steps", "observation", "replicates.climatologies"]
    if keys["ensemble.initial"]:
        yield "ensemble.initial gives the members", ["ensemble.size"]
    if keys.get("observation.samples") or keys.get("observation.error") is not None:
        yield "observation.samples or observation.error gives the errors", ["observation.std"]
    if keys.get("observation.times"):
        yield "observation.times takes its place", ["observation.every"]
    if not keys.get("observation.contamination"):
        yield "observation.contamination is 0", ["observation.clean"]
    if keys["observations"] is None and keys["quality.sigma"] is None:
        yield "a twin controls quality only with quality.sigma", ["quality"]


def _unread(keys: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    """Reasons, each with the keys or nodes that it leaves unread."""
    yield "nothing in this job takes it up", ["procedure", "trainer.accelerator", "state.kcatbound"]
    yield from _of_filter(keys)
    if "steps" in keys:
        yield from _of_cycle(keys)
    if "iterations" in keys:
        yield "a calibration draws a failed member anew", ["model.replace_failed"]
        yield "a calibration stores every iteration", ["trainer.checkpoint_seconds"]
        if keys.get("filter.name") != "latent_letkf":
            yield "this filter trains no VAE", ["vae"]
    if keys.get("tiles.size") is not None:
        yield "tiles.size takes its place", ["tiles.above_mb", "tiles.memory_mb"]
    if kind := keys.get("network.kind"):
        others = {name for names in _NETWORKS.values() for name in names} - set(_NETWORKS[kind])
        if kind == "errors":
            others |= {"variables", "bounds", "mesh", "mask", "state", "sample_dim", "holdout", "analyses"}
        yield f"network={kind} does not read it", sorted(others)


def _is_within(key: str, nodes: Iterable[str]) -> bool:
    return any(f"{key}.".startswith(f"{node}.") for node in nodes)


def warn_of_unread(config: DictConfig, values: dict[str, Any]) -> None:
    """The user's keys are those of the command line. One counts as read if a key that is read takes its value."""
    reasons = list(_unread(flatten(values)))
    unread = [node for _, nodes in reasons for node in nodes]
    as_written = flatten(OmegaConf.to_container(config))
    taken = " ".join(str(value) for key, value in as_written.items() if not _is_within(key, unread))
    given = [one.partition("=")[0].lstrip("+") for one in HydraConfig.get().overrides.task if not one.startswith("~")]
    given = [key for key in dict.fromkeys(given) if "${" + key not in taken]
    for reason, nodes in reasons:
        if own := [key for key in given if _is_within(key, nodes)]:
            warn(f"{', '.join(own)} has no effect, as {reason}")
            given = [key for key in given if key not in own]
