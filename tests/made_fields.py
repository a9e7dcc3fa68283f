"""Smooth random fields and observations of them, for the tests of an analysis's automatic settings."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da


def waves(count, side, length, seed):
    """Smooth fields of deviation 1."""
    white = np.random.default_rng(seed).normal(size=(count, side, side))
    smooth = gaussian_filter(white, (0, length, length), mode="wrap")
    return smooth / smooth.std()


def observe(truth, count, error, seed=0):
    rng = np.random.default_rng(seed)
    cells = rng.choice(truth.size, count, replace=False)
    return cells, truth.ravel()[cells] + error * rng.normal(size=count)


def table(truth, cells, values, error, **columns):
    y, x = np.unravel_index(cells, truth.shape)
    return pd.DataFrame({"variable": "h", "y": 1.0 * y, "x": 1.0 * x, "value": values, "error_std": error, **columns})


def dataset(members, **coordinates):
    coordinates |= {"y": np.arange(1.0 * members.shape[-2]), "x": np.arange(1.0 * members.shape[-1])}
    return xr.Dataset({"h": (("member", *coordinates), members)}, coordinates)


def rmse(members, truth):
    return np.sqrt(np.square(np.asarray(members).mean(0) - truth).mean())


def fixed(half_width, **keys):
    return da.ETKF(localisation=da.Localisation(half_width), **keys)


def fields(count, length, seed, side=12):
    white = np.random.default_rng(seed).normal(size=(count, side, side))
    smooth = gaussian_filter(white, (0, length, length), mode="wrap")
    lines = {"y": np.arange(float(side)), "x": np.arange(float(side))}
    return xr.Dataset({"h": (("member", "y", "x"), smooth / smooth.std())}, lines)


def rows_of(truth, count, seed, error=0.3):
    rows = truth["h"].isel(member=0).to_dataframe("value").sample(count, random_state=seed).reset_index()
    return rows.assign(value=rows["value"] + error * np.random.default_rng(seed).normal(size=count), error_std=error)
