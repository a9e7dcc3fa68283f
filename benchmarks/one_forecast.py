"""One forecast of monthly sea ice, analysed from files with stored anomalies and with the anomaly VAE.

The forecast is the month's climatology plus 0.65 times last month's anomaly. Its errors up to the last training year
are the anomalies. Each later month is a case, with 100 observations of error 0.05.
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from latentda.commands.main import main as latentda

PERSISTENCE, OBSERVED, ERROR = 0.65, 100, 0.05
COMMON = [
    "ensemble=forecast.nc",
    "observations=obs.csv",
    "output=out.nc",
    "overwrite=true",
    "map=false",
    "bounds=[0,1]",
]
COMMON += ["filter.localisation.half_width=500", "filter.localisation.stride=4", "filter.extra.season=46"]
FILTERS = {"enoi": "anomalies=errors.nc", "latent_enoi": "checkpoint=anomaly.ckpt"}


def rmse(field: xr.DataArray, truth: xr.DataArray) -> float:
    return float(np.sqrt(((field - truth) ** 2).mean()))


def main(fields: xr.DataArray, last_year: int) -> None:
    months = fields["time"].dt.month
    usual = fields[fields["time"].dt.year <= last_year].groupby("time.month").mean().sel(month=months)
    forecasts = (usual + PERSISTENCE * (fields - usual).shift(time=1)).clip(0, 1).drop_vars("month")[1:]
    forecasts, truths = forecasts.rename(fields.name).assign_attrs(fields.attrs), fields[1:]
    is_past = truths["time"].dt.year <= last_year
    forecasts[is_past].to_netcdf("forecasts.nc")
    truths[is_past].to_netcdf("analyses.nc")
    (forecasts - truths)[is_past].assign_attrs(units=fields.attrs["units"]).to_netcdf("errors.nc")
    files = ["data=forecasts.nc", "analyses=analyses.nc", f"variables=[{fields.name}]", "output=anomaly.ckpt"]
    latentda(["train", "network=anomaly", *files, "logger=none", "trainer.progress=false"])
    scores: dict[str, list[float]] = {name: [] for name in ("forecast", *FILTERS)}
    for index in np.flatnonzero(~is_past):
        truth, rng = truths[index], np.random.default_rng(index)
        forecasts[[index]].to_netcdf("forecast.nc")
        rows = truth.reset_coords(drop=True).to_dataframe("value").dropna().sample(OBSERVED, random_state=rng)
        rows["value"] += ERROR * rng.normal(size=OBSERVED)
        rows.assign(variable=fields.name, error_std=ERROR).to_csv("obs.csv")
        scores["forecast"].append(rmse(forecasts[index], truth))
        for name, source in FILTERS.items():
            with contextlib.redirect_stdout(io.StringIO()):
                latentda(["analyse", f"filter={name}", source, *COMMON])
            scores[name].append(rmse(xr.load_dataset("out.nc")[fields.name][0], truth))
    print(f"| {len(scores['enoi'])} months | RMSE | over the forecast's |\n| --- | --- | --- |")
    for name, values in scores.items():
        print(f"| {name} | {np.mean(values):.4f} | {np.mean(values) / np.mean(scores['forecast']):.3f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="netCDF with monthly ice_conc(time, y, x) as a fraction, x and y in km")
    parser.add_argument("--last-training-year", type=int, default=2006)
    arguments = parser.parse_args()
    concentration = xr.load_dataset(arguments.data)["ice_conc"].drop_encoding()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(concentration, arguments.last_training_year)
