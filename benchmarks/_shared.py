"""What several benchmarks need: a synthetic sea, earlier releases, and a timed command."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = "e01d1db"  # Release 0.4.


class Cost(NamedTuple):
    """Seconds of processor and of clock, and the peak memory of the largest process in GB."""

    cpu: float
    wall: float
    peak: float


def write_sea(rows: int, columns: int, observations: int) -> None:
    """prior.nc, 64 members of patchy ice on 25 km cells; and obs.csv, observations of a 65th."""
    rng = np.random.default_rng(0)
    noise = gaussian_filter(rng.standard_normal((65, rows, columns), np.float32), (0, 5, 5))
    fields = np.clip(0.5 + noise / noise.std(), 0, 1)
    coordinates = {"y": 25.0 * np.arange(rows), "x": 25.0 * np.arange(columns)}
    sea = xr.DataArray(fields, coordinates, ("member", "y", "x"), "ice")
    sea[1:].to_netcdf("prior.nc")
    table = sea[0].to_dataframe("value").sample(observations, random_state=0)
    table.assign(variable="ice", error_std=0.05).to_csv("obs.csv")


def release(commit: str, folder: Path) -> Path:
    """Unpack a commit of this clone. It and the clone's own source are compiled, as an installation would be."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for checkout in (folder, ROOT):
        compileall.compile_dir(checkout / "src", quiet=1)
    return folder


def timed(command: str, *arguments: str, checkout: Path = ROOT, threads: int | None = None, show: bool = False) -> Cost:
    """Run one of a checkout's commands in a process of its own."""
    # Hydra would warn that an earlier release cannot load this one's plugin.
    environment = os.environ | {"PYTHONPATH": str(checkout / "src"), "PYTHONWARNINGS": "ignore::UserWarning"}
    if threads:
        environment |= {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    start = time.perf_counter()
    line = [sys.executable, str(checkout / "scripts" / f"{command}.py"), *arguments]
    process = subprocess.Popen(line, env=environment, stdout=None if show else subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss / 2**20)


def least_in_turns(lines: dict[Path, list[str]], repeats: int, threads: int | None = None) -> list[Cost]:
    """The least of each cost of `latentda analyse` in each checkout, with its arguments.

    They take turns, as a shared host's speed drifts. Taking the least also leaves out compiling.
    """
    turns = [
        [timed("analyse", *line, checkout=checkout, threads=threads) for checkout, line in lines.items()]
        for _ in range(repeats)
    ]
    return [Cost(*np.min(runs, 0)) for runs in zip(*turns, strict=True)]
