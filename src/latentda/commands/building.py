"""From a composed config to checked objects."""

import os
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from latentda.fits import Accelerator
from latentda.settings import InputError, SettingError, settings, whole
from latentda.threads import limit_threads

__all__ = ["Running", "build", "resolve"]

T = TypeVar("T")


@settings
class Running:
    """The `trainer` group's settings for any command. Fits read `accelerator` by interpolation."""

    accelerator: Accelerator
    threads: Annotated[int, whole(1, 1024)] | None
    progress: bool

    def set_threads(self) -> None:
        """Keep to this job's share of the cores."""
        if threads := self.threads or _share_of_cores():
            limit_threads(threads)


def _share_of_cores() -> int | None:
    """Of an allocation, if there is one. Outside one, joblib sets its workers' share itself."""
    allotted = int(os.environ.get("SLURM_CPUS_PER_TASK", 0))
    hydra = HydraConfig.get()
    if "SUBMITIT_EXECUTOR" in os.environ:
        return allotted or hydra.launcher.get("cpus_per_task") or 1
    if allotted and hydra.mode == RunMode.MULTIRUN and "n_jobs" in hydra.launcher:
        workers = hydra.launcher.n_jobs  # A negative number counts back from all cores.
        return max(1, allotted // (workers if workers > 0 else max(1, allotted + 1 + workers)))
    return allotted or None


def resolve(config: DictConfig) -> dict[str, Any]:
    """The config as plain values."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"give a value for {', '.join(missing)}")
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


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
        key = str(error).rpartition("full_key: ")[2].strip()
        cause = error.__cause__
        if isinstance(cause, SettingError):
            raise InputError(cause.under(key)) from error
        raise InputError(f"{key}: {str(cause or error).splitlines()[0]}") from error


def _unnamed(node: Any) -> Any:
    return {key: value for key, value in node.items() if key != "name"} if isinstance(node, dict) else node
