"""Keep idle OpenMP threads from spinning where other jobs need the cores. This must run before torch is imported."""

import os
import time
from pathlib import Path

__all__ = ["yield_if_crowded"]

_LOAD = Path("/proc/loadavg")
_SAMPLES = 5
_SECONDS_APART = 0.005


def _running_tasks() -> int:
    """On the whole machine, with this process; 0 where the system does not say."""
    try:
        return int(_LOAD.read_text().split()[3].partition("/")[0])
    except (OSError, IndexError, ValueError):
        return 0


def yield_if_crowded() -> None:
    """Spinning starves other jobs on shared cores. On free ones it is up to three times faster than sleeping."""
    if "OMP_WAIT_POLICY" in os.environ or not hasattr(os, "sched_getaffinity"):
        return
    cores_of_others = (os.cpu_count() or 1) - len(os.sched_getaffinity(0))
    for _ in range(_SAMPLES):
        if _running_tasks() - 1 <= cores_of_others:
            return
        time.sleep(_SECONDS_APART)
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
