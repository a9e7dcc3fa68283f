"""Write twelve small CICE restarts, their grid and some observations into a folder."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

MEMBERS, SHAPE, DIMS = 12, (24, 32), ("ncat", "nj", "ni")
THICKNESS = np.array([0.3, 1.0, 1.9, 3.5, 5.5])[:, None, None]
rng = np.random.default_rng(0)
lat, lon = np.meshgrid(np.linspace(68, 82, SHAPE[0]), np.linspace(10, 60, SHAPE[1]), indexing="ij")
sea = np.hypot(lat - 78, (lon - 18) / 4) > 1.5


def restart():
    edge, age = 10 * gaussian_filter(rng.normal(size=(2, *SHAPE)), (0, 3, 3))
    shares = np.clip(1.5 - abs(np.arange(5)[:, None, None] - np.clip((lat - 70) / 4 + age, 0, 4)), 0, None)
    area = sea * np.clip((lat - 72) / 5 + 0.3 * edge, 0, 0.99) * shares / shares.sum(0)
    icy = area > 0
    fields = {"aicen": area, "vicen": area * THICKNESS, "vsnon": 0.1 * area, "Tsfcn": np.where(icy, -15, -1.8)}
    fields |= {"qice001": -3e8 * icy, "sice001": 4.0 * icy, "qsno001": -1.2e8 * icy}
    return xr.Dataset({name: (DIMS, values) for name, values in fields.items()})


folder = Path(sys.argv[1])
for member in range(MEMBERS):
    (folder / f"mem{member:02d}").mkdir(parents=True, exist_ok=True)
    restart().to_netcdf(folder / f"mem{member:02d}/iced.nc")
grid = {"TLAT": (lat, "degrees_north"), "TLON": (lon, "degrees_east"), "tmask": (1.0 * sea, "1")}
xr.Dataset({name: (DIMS[1:], values, {"units": units}) for name, (values, units) in grid.items()}).to_netcdf(
    folder / "grid.nc"
)
table = pd.DataFrame({"lat": lat[sea], "lon": lon[sea], "value": restart()["aicen"].values.sum(0)[sea]}).sample(
    60, random_state=0
)
table["value"] += 0.03 * rng.normal(size=len(table))
table.assign(variable="concentration", error_std=0.03).to_csv(folder / "obs.csv", index=False)
