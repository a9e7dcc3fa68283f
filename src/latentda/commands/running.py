"""How much of the machine a command takes."""

import os

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from latentda.fits import Computing
from latentda.settings import settings
from latentda.threads import limit_threads

__all__ = ["Running"]


@settings
class Running(Computing):
    """In a command, a launcher may share out the cores."""

    def set_threads(self) -> None:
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
