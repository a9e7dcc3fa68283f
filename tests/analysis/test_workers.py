"""A cluster that loses its workers or its scheduler ends the work with a message that names the cause."""

import logging
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import MagicMock

import pytest
from distributed import KilledWorker, LocalCluster, wait

from latentda import InputError
from latentda.analysis.workers import Parallel, Workers


@contextmanager
def one_worker():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster,
        Parallel("cluster", cluster.scheduler_address, timeout=1).start() as workers,
    ):
        yield cluster, workers


def test_of_asyncios_messages_only_those_about_dask_are_dropped(caplog):
    with one_worker():
        for package in ("distributed", "mine"):
            logging.getLogger("asyncio").error("Task exception was never retrieved: %s", Path("lib", package, "run.py"))
    assert [record.args[0].parent.name for record in caplog.records if record.name == "asyncio"] == ["mine"]


def test_a_result_that_is_lost_before_it_is_fetched_is_not_awaited_for_ever(monkeypatch):
    def wait_and_lose(*given):
        finished = wait(*given)
        cluster.scale(0)
        while workers.client.nthreads():
            time.sleep(0.05)
        return finished

    monkeypatch.setattr("distributed.wait", wait_and_lose)
    with one_worker() as (cluster, workers), pytest.raises(InputError, match="no worker for"):
        next(workers.map(abs, [("only", (-1,))]))


@pytest.mark.parametrize(("loss", "message"), [("workers", "no worker for"), ("scheduler", "scheduler went away")])
def test_a_lost_cluster_ends_with_a_message(loss, message):
    with one_worker() as (cluster, workers):
        results = workers.map(abs, ((number, (number,)) for number in range(-50, 0)))
        number, size = next(results)
        assert size == -number
        cluster.scale(0) if loss == "workers" else cluster.close()
        with pytest.raises(InputError, match=message):
            list(results)


def test_a_task_that_kills_workers_is_blamed_on_the_tiles_only_if_it_is_a_tile(monkeypatch):
    def lose_workers(workers, running):
        raise KilledWorker("task", None, 3)

    monkeypatch.setattr(Workers, "_next_finished", lose_workers)
    workers = Workers(MagicMock())
    with pytest.raises(InputError, match="killed several workers") as caught:
        next(workers.map(abs, [("member", (-1,))]))
    assert "tile" not in str(caught.value)
    with pytest.raises(InputError, match=r"in turn: lower tiles\.memory_mb"):
        next(workers.map(abs, [("tile", (-1,))], "lower tiles.memory_mb"))
