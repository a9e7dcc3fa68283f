"""Time the whole of `latentda analyse` on one thread, beside release 0.2, and compare the posteriors."""

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _shared import ROOT, SECOND_RELEASE, least_in_turns, release, write_sea
from scipy.ndimage import gaussian_filter

ROWS, COLUMNS, CATEGORIES, NAMES = 448, 304, 5, ("area", "ridged", "ponded")
STRIDE = "filter.localisation.stride=4"
FIELDS = ["ensemble=members", f"variables=[{','.join(NAMES)}]", STRIDE]
CASES = {
    "16 × 16": ("small", ["ensemble=prior.nc"]),
    "one field": ("one", ["ensemble=prior.nc", STRIDE]),
    "15 fields": ("many", FIELDS),
    "logit_letkf in tiles": ("many", [*FIELDS, "filter=logit_letkf", "bounds=[0,1]", "tiles.above_mb=0"]),
}


def write_members(count: int, observations: int) -> None:
    """One file for each member, with three variables in five categories; and observations of one more."""
    rng, coordinates = np.random.default_rng(0), {"y": 25.0 * np.arange(ROWS), "x": 25.0 * np.arange(COLUMNS)}

    def fields() -> np.ndarray:
        noise = gaussian_filter(rng.standard_normal((CATEGORIES, ROWS, COLUMNS), np.float32), (1, 5, 5))
        return np.clip(0.5 + 0.25 * noise / noise.std(), 0, 1)

    Path("members").mkdir()
    for member in range(count):
        variables = {name: (("category", "y", "x"), fields()) for name in NAMES}
        xr.Dataset(variables, coordinates).to_netcdf(f"members/{member:02d}.nc")
    layer, y, x = (rng.integers(length, size=observations) for length in (CATEGORIES, ROWS, COLUMNS))
    places = {"variable": NAMES[0], "category": layer, "y": 25 * y, "x": 25 * x}
    table = pd.DataFrame(places | {"value": fields()[layer, y, x], "error_std": 0.1})
    table.drop_duplicates().to_csv("obs.csv", index=False)


WRITERS = {
    "small": lambda: write_sea(16, 16, 80),
    "one": lambda: write_sea(ROWS, COLUMNS, 10_000),
    "many": lambda: write_members(32, 60_000),
}


def difference(first: Path, second: Path) -> float:
    pairs = zip(sorted(first.glob("*.nc")) or [first], sorted(second.glob("*.nc")) or [second], strict=True)
    return max(float(abs(xr.load_dataset(a) - xr.load_dataset(b)).to_array().max()) for a, b in pairs)


def main(cases: list[str], repeats: int) -> None:
    old = release(SECOND_RELEASE, Path("old").absolute())
    print(
        "| case | 0.2: CPU s | peak GB | now: CPU s | peak GB | faster | posteriors differ by |\n" + "| --- " * 7 + "|"
    )
    for case in cases:
        folder, keys = CASES[case]
        is_new = not Path(folder).exists()
        Path(folder).mkdir(exist_ok=True)
        with contextlib.chdir(folder):
            if is_new:
                WRITERS[folder]()
            suffix = "" if folder == "many" else ".nc"
            keys = [*keys, "observations=obs.csv", "overwrite=true", "trainer.progress=false"]
            lines = {old: [*keys, f"output=old{suffix}"], ROOT: [*keys, f"output=new{suffix}"]}
            costs = least_in_turns(lines, repeats, threads=1)
            cells = " | ".join(f"{cost.cpu:.1f} | {cost.peak:.2f}" for cost in costs)
            apart = difference(Path(f"old{suffix}"), Path(f"new{suffix}"))
            print(f"| {case} | {cells} | {costs[0].cpu / costs[1].cpu:.2f} × | {apart:.0e} |", flush=True)
            if case == "one field":
                [half] = least_in_turns({ROOT: [*lines[ROOT], "filter.half_gain=true"]}, repeats, threads=1)
                print(
                    f"| with the half gain | | | {half.cpu:.1f} | {half.peak:.2f} | {costs[0].cpu / half.cpu:.2f} × | |"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main(arguments.cases, arguments.repeats)
