"""Our share of a cycle of `experiment=external`: 12 members of 16 × 16 cells, with `cp` as the model.

Each cycle has a forecast and a smoother too.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _shared import timed

MEMBERS, CYCLES, ROWS = 12, 200, 80


def main() -> None:
    rng, days = np.random.default_rng(0), np.datetime64("2020-01-01") + np.arange(CYCLES + 1)
    for member in range(MEMBERS):
        xr.Dataset({"a": (("y", "x"), rng.normal(size=(16, 16)))}).to_netcdf(f"member{member:02d}.nc")
    y, x = rng.integers(16, size=(2, CYCLES * ROWS))
    rows = {"variable": "a", "time": days[1:].repeat(ROWS), "y": y, "x": x, "value": rng.normal(size=len(x))}
    pd.DataFrame(rows).assign(error_std=1).to_csv("obs.csv", index=False)
    job = ["experiment=external", "model.command=[cp,'{input}','{output}']", "ensemble.initial=member*.nc"]
    job += ["observations=obs.csv", f"time.start={days[0]}", "time.step=1d"]
    job += ["filter.localisation.half_width=3", "forecast.lead=2", "smoother.lag=1"]
    print("| cycles | median seconds of the last 20 | peak GB | ensembles on disk |\n" + "| --- " * 4 + "|")
    for count in (25, CYCLES):
        cost = timed("cycle", *job, f"time.stop={days[count]}", f"hydra.run.dir={count}")
        cycles = Path(str(count), "cycles")
        ends = [path.stat().st_mtime for path in sorted(cycles.glob("*/cycle.json"))]
        kept = len(list(cycles.rglob("member00.nc")))
        print(f"| {count} | {np.median(np.diff(ends)[-20:]):.2f} | {cost.peak:.2f} | {kept} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
