"""Run tasks, such as the tiles of an analysis or the members of a forecast, in this process or on Dask workers.

`Parallel` holds the keys of the `parallel` group, and starts a cluster or connects to one. `Workers` maps a function
over tasks. Dask is imported only if it is asked for.
"""

import ctypes
import logging
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Any, Literal, TypeVar

from latentda import __version__
from latentda.processors import LIBRARY_LOCK, limit_threads, thread_count
from latentda.settings import InputError, Label, number, settings, whole

__all__ = ["Parallel", "Workers", "reuse_freed_memory"]

K = TypeVar("K")
R = TypeVar("R")
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, with their values in bytes.
_MALLOC_OPTIONS = {-1: 2**29, -3: 2**26}
_QUEUED_PER_WORKER = 2
_POLL_SECONDS = 1
_RESUME = "finished work is kept, and the same command goes on from it"
# The netCDF library is not thread-safe, and a worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()
_log = logging.getLogger(__name__)


def reuse_freed_memory() -> None:
    """Have this process keep some of the memory that it frees, where the C library is glibc.

    Otherwise each array of a tile, and the buffer with which netCDF opens a file, would be mapped and zeroed anew.
    """
    with suppress(AttributeError):
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


@dataclass(frozen=True)
class Workers:
    """A pool of Dask workers, or this process alone.

    Attributes:
        client: The `distributed.Client`. With None, tasks run one after another in this process.
        threads: The number of threads that each task may use on a worker.
        timeout: The seconds to wait while the cluster has no worker.
    """

    client: Any = None
    threads: int = 1
    timeout: float = 600

    def _next_finished(self, running: list[Any]) -> tuple[Any, Any]:
        """Return a finished future and its result. Wait for as long as there are workers, and `timeout` longer.

        A result can be lost with its worker before it is fetched, so the fetching has a time limit too. That doubles
        each time, to let a large result through.
        """
        from distributed import wait

        last_seen = time.monotonic()
        is_told = False
        fetching_seconds = _POLL_SECONDS
        while True:
            future = None
            with suppress(TimeoutError), self.client.as_current():
                future = next(iter(wait(running, _POLL_SECONDS, "FIRST_COMPLETED").done), None)
            if future is not None:
                try:
                    return future, future.result(fetching_seconds)
                except TimeoutError:
                    if future.status == "error":
                        raise
                    fetching_seconds *= 2
            if self.client.nthreads():
                last_seen = time.monotonic()
                is_told = False
            elif time.monotonic() - last_seen > self.timeout:
                raise InputError(f"the cluster has had no worker for parallel.timeout={self.timeout:g} s; {_RESUME}")
            elif not is_told:
                _log.warning("The cluster has no worker left. Waiting up to %g s for one.", self.timeout)
                is_told = True

    def _is_connected(self) -> bool:
        try:
            self.client.nthreads()
        except Exception:  # A lost client fails in many ways.
            return False
        return self.client.status == "running"

    def map(
        self,
        work: Callable[..., R],
        tasks: Iterable[tuple[K, tuple[Any, ...]]],
        remedy: str = "it has crashed, or needs more memory than a worker has",
    ) -> Generator[tuple[K, R], None, None]:
        """Call `work` on each task's arguments, and yield the task's key with the result, in any order.

        The scheduler gives a dead worker's task to another.

        Args:
            work: A function that can be sent to another process.
            tasks: Pairs of a key and a tuple of arguments. They are consumed only as workers come free.
            remedy: What to tell the user if one task kills several workers.
        """
        if self.client is None:
            yield from ((key, work(*arguments)) for key, arguments in tasks)
            return
        from asyncio import CancelledError

        from distributed import KilledWorker

        waiting = iter(tasks)
        running = dict[Any, K]()
        try:
            while True:
                room = _QUEUED_PER_WORKER * max(1, len(self.client.nthreads())) - len(running)
                for key, arguments in islice(waiting, max(0, room)):
                    running[self.client.submit(_Task(work, self.threads, arguments), pure=False)] = key
                if not running:
                    return
                future, result = self._next_finished(list(running))
                yield running.pop(future), result
        except KilledWorker as error:
            raise InputError(f"one task killed several workers in turn: {remedy}") from error
        except InputError:
            raise
        except (Exception, CancelledError) as error:
            if self._is_connected():
                raise
            raise InputError(f"the dask scheduler went away; {_RESUME}") from error
        finally:
            with suppress(Exception):
                self.client.cancel(list(running))


@dataclass(frozen=True, repr=False)
class _Task:
    """A call as one object, so that dask does not search its arguments for tasks of its own.

    dask names a task by its `repr`, and printing a tile's arrays would take a fifth as long as analysing it.
    """

    work: Callable[..., Any]
    threads: int
    arguments: tuple[Any, ...]
    release: str = __version__

    def __call__(self) -> Any:
        """Do the call on a worker, after checking that it has the same release as the client."""
        if self.release != __version__:
            raise InputError(f"a worker has latentda {__version__}, and the command {self.release}")
        limit_threads(self.threads)
        reuse_freed_memory()
        with _ONE_AT_A_TIME:
            return self.work(*self.arguments)


def _is_not_about_dask(record: logging.LogRecord) -> bool:
    """Tell whether to keep a record of asyncio's log, which gets a traceback for each fetch that is given up.

    Such a record names the file of its coroutine, which lies in the package `distributed`.
    """
    return f"{os.sep}distributed{os.sep}" not in record.getMessage()


def _restore_environment(before: dict[str, str | None]) -> None:
    """Set environment variables back to their earlier values, and unset those whose value was None."""
    for name, value in before.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@settings
class Parallel:
    """The keys of the `parallel` group, which says where tiles and members are worked on.

    Attributes:
        address: The address of a running Dask scheduler, for `cluster`.
        workers: Processes to start, for `local`. None is one for each core that this job may use.
        threads: The threads that each task, such as a tile, may use.
        timeout: Seconds to wait for the scheduler, and whenever it has no worker.
        kind: Set by `parallel=none`, `local` or `cluster`.
    """

    kind: Literal["none", "local", "cluster"] = "none"
    address: Label | None = None
    workers: Annotated[int, whole(1, 1024)] | None = None
    threads: Annotated[int, whole(1, 1024)] = 1
    timeout: Annotated[float, number(1, 10**6)] = 600

    def _connect(self, stack: ExitStack) -> Any:
        """Return a Dask client of a new local cluster or of the one at `address`, which closes with the `stack`."""
        try:
            import dask.config
            from distributed import Client, LocalCluster
        except ImportError:
            raise InputError(f"parallel={self.kind} needs the extra: pip install 'PATH_TO_THE_CLONE[dask]'") from None
        logging.getLogger("distributed").setLevel(logging.WARNING)  # Its notes would pass into the command's own log.
        for name in ("distributed.client", "distributed.batched", "distributed.core"):  # Tracebacks of what we report.
            logging.getLogger(name).setLevel(logging.CRITICAL)
        logging.getLogger("asyncio").addFilter(_is_not_about_dask)
        if self.kind == "local":
            # Dask sets its workers' environment in this process whenever it starts one, and would leave it so.
            with LIBRARY_LOCK:
                names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
                before = {name: os.environ.get(name) for name in names}
                stack.callback(_restore_environment, before)
                cluster = LocalCluster(
                    n_workers=self.workers or max(1, thread_count() // self.threads),
                    threads_per_worker=1,
                    memory_limit=0,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # With no dashboard, the scheduler would still serve HTTP on every interface.
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,  # A heartbeat can meet the closing scheduler, and log an error.
                )
                _restore_environment(before)
            return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        if not self.address:
            raise InputError("parallel=cluster needs parallel.address, such as tcp://host:8786")
        try:
            client = stack.enter_context(Client(self.address, timeout=min(self.timeout, 30), set_as_default=False))
            _log.info("Waiting for a worker at %s.", self.address)
            client.wait_for_workers(1, timeout=self.timeout)
        except OSError as error:
            raise InputError(f"no scheduler with a worker answers at {self.address}: {error}") from error
        return client

    @contextmanager
    def start(self) -> Iterator[Workers]:
        """Yield the workers that these settings describe, and close any client and local cluster afterwards."""
        with ExitStack() as stack:
            yield Workers() if self.kind == "none" else Workers(self._connect(stack), self.threads, self.timeout)
