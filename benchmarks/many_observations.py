"""Time the whole of `latentda analyse` on long tables, which are merged into the 100 × 100 cells of 64 members."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _shared import REFERENCE, ROOT, least_in_turns, release, write_sea

SIDE = 100
COMMAND = ["ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "overwrite=true", "map=false"]
COMMAND += ["superobservations=true", "filter.localisation.half_width=50"]


def write_table(rows: int) -> None:
    rng, truth = np.random.default_rng(0), xr.load_dataset("prior.nc")["ice"].values[0]
    y, x = rng.uniform(0, SIDE - 1, (2, rows))
    values = truth[y.round().astype(int), x.round().astype(int)] + 0.05 * rng.normal(size=rows)
    table = pd.DataFrame({"variable": "ice", "x": 25 * x, "y": 25 * y, "value": values, "error_std": 0.05})
    table.to_csv("obs.csv", index=False, float_format="%.4f")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_sea(SIDE, SIDE, 10)
        checkouts = release(REFERENCE, Path("old").absolute()), ROOT
        print("| observations | 0.3: seconds | peak GB | now: seconds | peak GB |\n" + "| --- " * 5 + "|")
        for rows in (500_000, 1_000_000):
            write_table(rows)
            costs = least_in_turns(dict.fromkeys(checkouts, COMMAND), repeats=3)
            print(f"| {rows:,} | " + " | ".join(f"{cost.wall:.1f} | {cost.peak:.2f}" for cost in costs) + " |")
