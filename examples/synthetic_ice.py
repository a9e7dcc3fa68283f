"""Write a small synthetic sea into a folder, for the manual's examples.

truth.nc is observed sparsely in obs.csv, and everywhere but through cloud in cloudy.csv. prior.nc is an ensemble, and
history.nc a series of states. forecast.nc is one forecast of the truth; past_forecasts.nc and past_analyses.nc are
earlier ones, with the states that they should have been.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

rng = np.random.default_rng(0)
y, x = np.indices((32, 40))
land = (np.hypot(x - 10, y - 18) < 4) | (x - y > 30)


def weather(count):
    noise = gaussian_filter(rng.normal(size=(count, *y.shape)), (0, 4, 4), mode="wrap")
    return noise / noise.std()


def edges(count):
    return 16 + 3 * weather(count) + 3 * rng.normal(size=(count, 1, 1))


def fields(dimension, edge):
    """Pack ice in the north and open water in the south, with a wandering edge between."""
    concentration = np.where(land, np.nan, np.clip(0.5 + (y - edge) / 6, 0, 1))
    coordinates = {"y": ("y", 25.0 * y[:, 0], {"units": "km"}), "x": ("x", 25.0 * x[0], {"units": "km"})}
    return xr.Dataset({"ice_conc": ((dimension, "y", "x"), concentration, {"units": "1"})}, coordinates)


def write_observations(table, errors, name):
    observed = table.assign(value=table["value"] + errors, variable="ice_conc", error_std=0.05)
    observed.reset_index().round(4).to_csv(folder / name, index=False)


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
true_edge = edges(1)
truth = fields("time", true_edge).squeeze()
truth.to_netcdf(folder / "truth.nc")
fields("time", edges(200)).to_netcdf(folder / "history.nc")
fields("member", edges(32)).to_netcdf(folder / "prior.nc")

sea = truth["ice_conc"].to_dataframe("value").dropna()
write_observations(sea.sample(60, random_state=rng), 0.05 * rng.normal(size=60), "obs.csv")
cloud = (rng.random(len(sea)) < 0.15) * rng.exponential(0.1, len(sea))
write_observations(sea, 0.02 * rng.normal(size=len(sea)) - cloud, "cloudy.csv")

fields("time", true_edge + 2 * weather(1)).to_netcdf(folder / "forecast.nc")
past_edges = edges(300)
fields("time", past_edges).to_netcdf(folder / "past_analyses.nc")
fields("time", past_edges + 2 * weather(300)).to_netcdf(folder / "past_forecasts.nc")
