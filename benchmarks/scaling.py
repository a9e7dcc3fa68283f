"""Time and peak memory as twin experiments and field analyses grow. Each case has a process of its own."""

import argparse
import contextlib
import io
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

from _shared import write_sea

from latentda.commands.main import main as latentda

TWIN = ["cycle", "experiment=nonstationary", "logger=none", "trainer.progress=false", "procedure.candidates=1"]
TWINS = {
    "14 replicates, 100 steps, 64 members": [],
    "10 × the replicates": ["replicates.runs=20"],
    "10 × the steps": ["steps=1000"],
    "10 × the members": ["ensemble.size=640"],
}
SEA_ICE = ["cycle", "experiment=sea_ice", "filter=letkf", "~baselines.letkf", "~baselines.no_da", "logger=none"]
SEA_ICE += ["trainer.progress=false", "replicates.runs=1", "spin_up=0", "steps=96", "model.spin_up_days=1"]
SEA_ICES = {
    "32 × 32 cells, 32 members, 4 cycles": [],
    "4 × the cells": ["model.size=64"],
    "4 × the members": ["ensemble.size=128"],
    "4 × the cycles": ["steps=384"],
}
FIELDS = ((64, 64, 100), (200, 200, 1000), (448, 304, 10_000))


def timed(arguments: list[str]) -> tuple[float, float]:
    """Seconds after start-up, and peak gigabytes."""
    import_module(f"latentda.commands.{arguments[0]}")
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        latentda(arguments)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def row(name: str, arguments: list[str]) -> None:
    print("| {} | {:.1f} | {:.2f} |".format(name, *apart(timed, arguments)), flush=True)


def sea_ice() -> None:
    for name, overrides in SEA_ICES.items():
        row(f"sea ice, {name}", SEA_ICE + overrides)


def circle() -> None:
    base = [*TWIN, "replicates.runs=2", "steps=100"]
    apart(timed, base)  # Fills the cache.
    for name, overrides in TWINS.items():
        row(f"single_transfer, {name}", base + overrides)


def files() -> None:
    for rows, columns, observations in FIELDS:
        apart(write_sea, rows, columns, observations)
        train = ["train", "data=prior.nc", "variables=[ice]", "bounds=[0,1]", "output=ice.ckpt", "fit.epochs=1"]
        row(
            f"train, one epoch, {rows} × {columns}", [*train, "overwrite=true", "logger=none", "trainer.progress=false"]
        )
        analyse = ["analyse", "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "overwrite=true"]
        for name, extra in (("latent_letkf", ["checkpoint=ice.ckpt"]), ("letkf", [])):
            row(f"{name}, {rows} × {columns}, {observations:,} observations", [*analyse, f"filter={name}", *extra])


if __name__ == "__main__":
    parts = {"circle": circle, "sea_ice": sea_ice, "files": files}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    print("| case | seconds after start-up | peak GB |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        part()
