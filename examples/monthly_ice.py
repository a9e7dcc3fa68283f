"""Cycle monthly sea-ice concentration on sparse observations, and verify at cells that are never assimilated.

With no argument it makes a small synthetic sea. Given a file of ice_conc(time, y, x), as a fraction on cells of 25 km,
it fits the model to the years up to 2006 and cycles through the rest.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da

MEMBERS, ERROR, OBSERVED_SHARE = 64, 0.05, 0.03
# Half-width in cells, and inflation of the prior: the best of --tune on the Barents and Kara Seas.
TUNED = {"letkf": (12, 1.15), "logit_letkf": (12, 1.15), "latent_letkf": (12, 1.0)}


def synthetic_sea(years=30, shape=(20, 24)):
    """An ice edge that follows the seasons, with smooth anomalies that last a few months."""
    rng, times = np.random.default_rng(0), pd.date_range("1999-01-01", periods=12 * years, freq="MS")
    anomalies = 9 * gaussian_filter(rng.normal(size=(len(times), *shape)), (1, 4, 4), mode="wrap")
    northward, season = np.linspace(-1, 1, shape[0])[:, None], np.cos(2 * np.pi * (times.month.values - 3) / 12)
    fields = np.clip(0.5 + northward + 0.4 * season[:, None, None] + anomalies, 0, 1)
    fields[:, 3:6, 4:7] = np.nan
    return xr.DataArray(fields, {"time": times}, ("time", "y", "x"))


def persistence_model(history):
    """Next month = its mean + ρ · this month's anomaly + what that rule missed in two random years, mixed.

    Step 0 is a December.
    """
    months = history["time"].dt.month.values % 12
    means = np.stack([history.values[months == month].mean(0) for month in range(12)])
    anomalies = history.values - means[months]
    rho = np.nansum(anomalies[1:] * anomalies[:-1]) / np.nansum(anomalies[:-1] ** 2)
    misses, missed_months = anomalies[1:] - rho * anomalies[:-1], months[1:]

    def step(ice, t, rng):
        near = np.flatnonzero(abs((missed_months - t - 1 + 6) % 12 - 6) <= 1)
        angle, (first, second) = rng.uniform(0, 2 * np.pi), misses[rng.choice(near, 2)]
        noise = np.cos(angle) * first + np.sin(angle) * second
        return np.clip(means[(t + 1) % 12] + rho * (ice - means[t % 12]) + noise, 0, 1)

    decembers = history.values[months == 0]
    return da.FunctionModel(step, lambda rng: decembers[rng.integers(len(decembers))], names=["ice"], bounds=(0, 1))


def observe(fields):
    """Each month, a few random cells are assimilated. A fixed tenth of the sea only ever verifies."""
    rng, sea = np.random.default_rng(0), np.flatnonzero(fields.notnull().all("time"))
    verifying, usable = np.split(rng.permutation(sea), [len(sea) // 10])
    series = []
    for step, field in enumerate(fields.values, 1):
        cells = np.r_[rng.choice(usable, round(OBSERVED_SHARE * len(sea)), replace=False), verifying]
        values = field.ravel()[cells] + ERROR * rng.normal(size=len(cells))
        series.append(da.Observations(step, values, ERROR, cells, withheld=np.isin(cells, verifying)))
    return series


def make_filter(name, half_width, inflation, vae):
    near = da.Localisation(half_width, stride=3)
    if name == "letkf":
        return da.ETKF(localisation=near, prior_inflation=inflation)
    state_map = da.LogitMap() if name == "logit_letkf" else da.ResidualMap(vae)
    return da.LatentLETKF(localisation=near, prior_inflation=inflation, state_map=state_map)


def compare(fields, last_training_year, epochs=60, trials=None):
    """Print each filter's CRPS at the withheld cells, and return that of the analyses."""
    later = fields["time"].dt.year > last_training_year
    model, series = persistence_model(fields[~later]), observe(fields[later])
    vae = da.train_vae(fields[~later], fit=da.Schedule(epochs, 8, 2e-3, 0), bounds=(0, 1))
    trials = trials or {name: (name, *settings) for name, settings in TUNED.items()}
    filters = {label: make_filter(*trial, vae) for label, trial in trials.items()}
    metrics = da.summarise(da.run_cycle(model, MEMBERS, series, da.NoDA(), baselines=filters, store_every=len(series)))
    print("| filter | forecast CRPS | analysis CRPS | analysis RMSE |\n| --- | --- | --- | --- |")
    rivals = {"no_da": metrics, **metrics["baselines"]}
    for label, one in rivals.items():
        scores = one["crps"]["forecast"], one["crps"]["analysis"], one["rmse"]["analysis"]
        print(f"| {label} |", " | ".join(f"{score['ice']['mean']:.4f}" for score in scores), "|")
    return {label: one["crps"]["analysis"]["ice"]["mean"] for label, one in rivals.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--tune", action="store_true", help="try the same settings for all filters, on 2005 and 2006")
    arguments = parser.parse_args()
    sea = xr.load_dataset(arguments.file)["ice_conc"] if arguments.file else synthetic_sea(years=12)
    if arguments.tune:
        grid = [(name, width, inflation) for name in TUNED for width in (8, 12, 18) for inflation in (1.0, 1.15)]
        compare(sea.sel(time=slice(None, "2006")), 2004, trials={str(trial): trial for trial in grid})
    else:
        compare(sea, 2006)
