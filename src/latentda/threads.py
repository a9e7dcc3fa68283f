"""How many threads this job may use, with or without torch."""

import os
import sys

from threadpoolctl import threadpool_limits

__all__ = ["limit_threads", "limit_torch", "thread_count"]

_limit: int | None = None


def limit_threads(count: int) -> None:
    """For our own pools, NumPy and torch. The environment stays as it is, since the user's model inherits it."""
    global _limit
    _limit = count
    threadpool_limits(count, "blas")
    limit_torch()


def limit_torch() -> None:
    """Pass the limit on to torch, which may be imported after it was set."""
    if _limit is not None and sys.modules.get("torch"):
        sys.modules["torch"].set_num_threads(_limit)


def thread_count() -> int:
    """torch's count if it is in use, as a user may have set that. Else the limit, or the cores that we may use."""
    if sys.modules.get("torch"):
        return int(sys.modules["torch"].get_num_threads())
    if _limit is not None:
        return _limit
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
