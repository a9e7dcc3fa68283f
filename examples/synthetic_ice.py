"""Write a small synthetic sea into a folder: history.nc, prior.nc, forecast.nc, truth.nc and obs.csv."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

rng = np.random.default_rng(0)
y, x = np.indices((32, 40))
land = (np.hypot(x - 10, y - 18) < 4) | (x - y > 30)


def fields(dimension, count):
    """Pack ice in the north and open water in the south, with a wandering edge between."""
    weather = gaussian_filter(rng.normal(size=(count, *y.shape)), (0, 4, 4), mode="wrap")
    edge = 16 + 3 * rng.normal(size=(count, 1, 1)) + 3 * weather / weather.std()
    concentration = np.where(land, np.nan, np.clip(0.5 + (y - edge) / 6, 0, 1))
    coordinates = {"y": ("y", 25.0 * y[:, 0], {"units": "km"}), "x": ("x", 25.0 * x[0], {"units": "km"})}
    return xr.Dataset({"ice_conc": ((dimension, "y", "x"), concentration, {"units": "1"})}, coordinates)


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
truth = fields("time", 1).squeeze()
fields("time", 200).to_netcdf(folder / "history.nc")
fields("member", 32).to_netcdf(folder / "prior.nc")
truth.to_netcdf(folder / "truth.nc")
table = truth["ice_conc"].to_dataframe("value").dropna().sample(60, random_state=rng).reset_index()
table["value"] += 0.05 * rng.normal(size=len(table))
table.assign(variable="ice_conc", error_std=0.05).round(4).to_csv(folder / "obs.csv", index=False)
fields("time", 1).to_netcdf(folder / "forecast.nc")
