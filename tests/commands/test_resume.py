import multiprocessing
import os
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, command, outputs, process, refusal

JOB = [
    "cycle",
    *TINY,
    "filter=double_transfer",
    "filter.finetune.epochs=4",
    "steps=120",
    "trainer.checkpoint_seconds=0",
]
JOB += ["~baselines.no_da", "~baselines.etkf_debiased"]


@pytest.fixture
def start():
    """Starts real processes, from a server that has already paid for the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["latentda.commands.cycle", "latentda.commands.launch", "torch._dynamo", "helpers"])

    def launch(folder, *extra):
        job = context.Process(target=command, args=(*JOB, f"hydra.run.dir={folder}", *extra))
        job.start()
        return job

    return launch


def wait_for(path, job):
    while not Path(path).exists():
        assert job.is_alive()
        time.sleep(0.002)


@pytest.mark.slow
def test_kills_at_random_moments_resume_to_the_same_bytes(start):
    whole = start("whole", "cache=whole_cache")
    wait_for("whole/job.json", whole)
    began = time.monotonic()
    whole.join()
    duration, rng, resumed = time.monotonic() - began, np.random.default_rng(0), 0
    for trial in range(4):
        job = start(trial, f"cache=cache{trial}")
        # Half of the kills fall anywhere in the job, and half soon after a random checkpoint.
        wait_for(f"{trial}/resume/{rng.integers(10):08d}.ckpt" if trial % 2 else f"{trial}/job.json", job)
        time.sleep(rng.uniform(0, 0.05 if trial % 2 else duration))
        job.kill()
        job.join()
        command(*JOB, f"hydra.run.dir={trial}", f"cache=cache{trial}")
        assert outputs(str(trial)) == outputs("whole")
        assert not [*Path(str(trial)).rglob("*.partial"), *Path(str(trial)).glob("resume")]
        resumed += "Resuming" in Path(f"{trial}/cycle.log").read_text()
    assert resumed >= 2


@pytest.mark.slow
def test_sigterm_is_a_failure_and_a_damaged_checkpoint_is_redone(start):
    job = start("run")
    wait_for("run/resume/00000002.ckpt", job)
    job.terminate()
    job.join()
    assert job.exitcode == 143
    Path("run/resume/00000001.ckpt").write_bytes(b"junk")
    for folder in ("run", "whole"):
        command(*JOB, f"hydra.run.dir={folder}")
    assert outputs("run") == outputs("whole")
    assert "Resuming after cycle 1 " in Path("run/cycle.log").read_text()


def test_a_running_job_keeps_its_folder(start):
    job = start("run")
    wait_for("run/job.json", job)
    os.kill(job.pid, signal.SIGSTOP)
    try:
        assert "another job is running" in refusal(*JOB, "hydra.run.dir=run")
    finally:
        job.kill()


@pytest.mark.slow
def test_a_full_disk_loses_nothing():
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    job = ["cycle", *TINY, "filter=exact", "filter.cells=500", "steps=300", "trainer.checkpoint_seconds=0"]
    result = process(*job, "hydra.run.dir=run", status=1, preexec_fn=small_disk)
    assert "could not write" in result.stderr and "Traceback" not in result.stderr
    assert not list(Path("run").glob("*results.nc*"))
    for folder in ("run", "whole"):
        command(*job, f"hydra.run.dir={folder}")
    assert outputs("run") == outputs("whole")
    assert "Resuming after cycle 30 " in Path("run/cycle.log").read_text()


def test_a_damaged_cache_entry_is_rebuilt():
    command("cycle", *TINY, "hydra.run.dir=first", "cache=cache")
    for path in Path("cache").glob("*.ckpt"):
        content = bytearray(path.read_bytes())
        content[len(content) // 3] ^= 0xFF
        path.write_bytes(content)
    command("cycle", *TINY, "hydra.run.dir=second", "cache=cache")
    assert outputs("first") == outputs("second")
    assert Path("second/cycle.log").read_text().count("is damaged") == 2
