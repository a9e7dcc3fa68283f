"""This module puts the machine's processors to use: it manages threads, and compiles the package's C kernels.

One limit on threads holds for latentda's own pools, for NumPy's BLAS and for torch, which it never imports itself.

A kernel is compiled at first use, for this processor, and kept in the user's cache. The kernels only add speed. Where
one cannot be built, its caller runs the same calculation in NumPy or torch.
"""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product, takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

__all__ = ["LIBRARY_LOCK", "limit_threads", "limit_torch", "load_kernel", "map_in_threads", "thread_count"]

T = TypeVar("T")
R = TypeVar("R")

# netCDF, Hydra, matplotlib and torch's random numbers keep their state for the whole process. A thread holds this lock
# while it uses one of them, and must not wait for another thread meanwhile.
LIBRARY_LOCK = threading.RLock()

_limit: int | None = None
_blas_limits: list[Any] = []
_libraries = cache(ThreadpoolController)
_blas_lock = threading.Lock()
_this_thread = threading.local()

_FLAGS = "-O2 -ffp-contract=fast -fno-math-errno -fno-trapping-math -fopenmp-simd -shared -fPIC"
# The lines of /proc/cpuinfo that say which instructions a processor has: on x86, Arm, POWER and RISC-V.
_PROCESSOR_LINES = "flags", "features", "cpu part", "cpu\t", "isa"
_log = logging.getLogger(__name__)


def limit_threads(count: int) -> None:
    """Limit the threads of latentda's own pools, of NumPy's BLAS and of torch.

    The environment variables stay as they are, since the user's model inherits them.
    """
    global _limit
    _limit = count
    threadpool_limits(count, "blas")
    limit_torch()


def limit_torch() -> None:
    """Pass the limit on to torch, if it is imported. That import may come after the limit was set."""
    if _limit is not None and sys.modules.get("torch"):
        sys.modules["torch"].set_num_threads(_limit)


def thread_count() -> int:
    """Return the number of threads that this job may use.

    If torch is imported, that is torch's count, which a user may have set. Otherwise it is the limit from
    `limit_threads`, or else `OMP_NUM_THREADS`, or else the number of cores available to this process.
    """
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


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread. If several threads ask for that, the last to finish restores what the first found."""
    with _blas_lock:
        _blas_limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


def _mark_as_pooled() -> None:
    _this_thread.is_pooled = True


def map_in_threads(work: Callable[[T], R], items: Sequence[T], most: int = sys.maxsize) -> Generator[R, None, None]:
    """Yield `work(item)` for each item in order, computed on as many threads as the job may use, up to `most`.

    Each thread keeps to one core: BLAS is single-threaded meanwhile, and a nested call starts no further threads.
    Closing the generator cancels the items that have not begun, and waits for the others.
    """
    if getattr(_this_thread, "is_pooled", False) or thread_count() == 1:
        yield from map(work, items)
        return
    threads = min(thread_count(), len(items), most)
    with _single_threaded_blas():
        if threads <= 1:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(threads, initializer=_mark_as_pooled) as pool:
            yield from pool.map(np.errstate(all="ignore")(work), items)


def load_kernel(source: Path, *flags: str) -> ctypes.CDLL | None:
    """Return the shared library of a C file, or None if it cannot be built or `LATENTDA_KERNEL` is 0.

    Args:
        source: The C file.
        flags: Further arguments for the compiler, such as the values of macros.
    """
    return None if os.environ.get("LATENTDA_KERNEL") == "0" else _compile(source, flags)


def _describe_processor() -> str:
    """Return the processor's kind and, on Linux, its instructions. Those differ between the machines of a cluster."""
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as file:
        of_first_core = takewhile(str.strip, file)
        return platform.machine() + "".join(line for line in of_first_core if line.lower().startswith(_PROCESSOR_LINES))
    return platform.machine()


def _cache_folder() -> Path | None:
    """Return the folder for libraries, unless it cannot be made or is another user's, whose code must not run."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "latentda").expanduser().absolute()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if folder.stat().st_uid == os.getuid():
            return folder
    return None


@cache
def _compile(source: Path, flags: tuple[str, ...]) -> ctypes.CDLL | None:
    """Load the library from the cache, after building it there if it is missing. Return None if that fails.

    If the cache cannot be used, the library is built in a temporary folder for this process alone. Flags for this
    processor and for OpenMP are tried first, and dropped if the compiler refuses them.
    """
    cached = _cache_folder()
    compiler = shlex.split(os.environ.get("CC", "cc"))
    built_from = repr([_describe_processor(), compiler, _FLAGS, flags]).encode() + source.read_bytes()
    name = hashlib.sha256(built_from).hexdigest()[:32] + ".so"
    if cached:
        with suppress(OSError):
            return ctypes.CDLL(str(cached / name))
    for tuning, parent in product(("-march=native -fopenmp", "-march=native", ""), dict.fromkeys([cached, None])):
        with (
            suppress(OSError, subprocess.CalledProcessError),
            tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder,
        ):
            built = Path(folder, name)
            command = *compiler, *f"{tuning} {_FLAGS}".split(), *flags, str(source), "-o", str(built), "-lm"
            subprocess.run(command, check=True, capture_output=True)
            return ctypes.CDLL(str(built.replace(parent / name) if parent else built))
    if any(map(shutil.which, compiler[:1])):
        _log.warning(
            "%s cannot be built and loaded, so slower code runs in its place. Check the compiler, which CC names. The "
            "folders may also be full, or may forbid execution: point XDG_CACHE_HOME elsewhere.",
            source,
        )
    else:
        _log.info("No C compiler: slower code runs in place of %s.", source)
    return None
