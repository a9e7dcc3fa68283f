"""Assimilate a GHRSST swath with its flags ignored, and score on good pixels of other scan lines.

No ocean ensemble ships with such a file, so the prior is made up: a temperature by latitude, plus smooth noise.
"""

import contextlib
import io
import json
import shutil
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from latentda.commands.main import main as latentda

MEMBERS, SPREAD, LINES = 32, 3.0, 8
IGNORED = ",accept:{quality_level:all}"
CASES = {
    "flags honoured": ("", "stated"),
    "flags ignored": (IGNORED, "stated"),
    "flags ignored, Huber weights": (IGNORED, "huber"),
    "flags ignored, errors learnt": (IGNORED, "learn"),
}


def write_prior() -> None:
    lat, lon = np.arange(-80.0, 20), np.arange(-110.0, -10)
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((MEMBERS, len(lat), len(lon))), (0, 3, 3))
    members = np.clip(0.45 * (lat + 62), -1.5, 27)[:, None] + SPREAD * noise / noise.std()
    xr.Dataset({"sst": (("member", "lat", "lon"), members, {"units": "degC"})}, {"lat": lat, "lon": lon}).to_netcdf(
        "sea.nc"
    )


def split(swath: Path) -> None:
    """Every fourth band of scan lines only verifies."""
    for name in ("used.nc", "withheld.nc"):
        shutil.copyfile(swath, name)
        with netCDF4.Dataset(name, "r+") as file:
            values = file["sea_surface_temperature"]
            is_withheld = np.arange(values.shape[1]) // LINES % 4 == 0
            values[:, is_withheld == (name == "used.nc")] = np.ma.masked


def _table(swath: Path) -> None:
    write_prior()
    split(swath)
    job = ["ensemble=sea.nc", "output=out.nc", "overwrite=true", "map=false", "filter.localisation.half_width=2"]
    job += ["observed.value=sea_surface_temperature", "observed.variable=sst"]
    print("| assimilated | prior's RMSE, K | posterior's | seconds |\n" + "| --- " * 4 + "|")
    for name, (flags, errors) in CASES.items():
        start, files = time.perf_counter(), f"observations=[{{path:used.nc{flags}}},{{path:withheld.nc,role:verify}}]"
        with contextlib.redirect_stdout(io.StringIO()):
            latentda(["analyse", *job, files, f"errors={errors}"])
        scores = json.loads(Path("out.withheld.json").read_text())["scores"]
        cells = " | ".join(f"{scores[stage]['sst']['rmse']:.2f}" for stage in ("prior", "posterior"))
        print(f"| {name} | {cells} | {time.perf_counter() - start:.0f} |", flush=True)


def swath(path: Path) -> None:
    """Of an L2P file that lies within 80° S to 20° N and 110° W to 10° W."""
    path = path.absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _table(path)
