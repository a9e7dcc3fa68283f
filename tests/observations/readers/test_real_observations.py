"""Observation files as their producers wrote them, against xarray's own reading."""

import gsw
import numpy as np
import pandas as pd
import xarray as xr
from files import DOWN, analyse, diagnostics, real

LEVELS = np.array([2.0, 10, 50, 100, 170, 300, 500, 1000, 2100])


def assert_placed(path, name, expected, *settings):
    """Against a prior whose mean is a known function of place. `expected` holds the rows that should be used."""
    lat, lon = np.arange(-88.0, 89, 4), np.arange(0.0, 360, 4)
    mean = 10 + lat[:, None] / 10 + np.cos(np.radians(lon)) - LEVELS[:, None, None] / 200
    fields = {
        "temp": (("member", "depth", "lat", "lon"), mean + np.array([-9, 0, 9])[:, None, None, None], {"units": "degC"})
    }
    prior = xr.Dataset(fields, {"lat": lat, "lon": lon, "depth": ("depth", LEVELS, DOWN)})
    keys = f"observations={path}", f"observed.value={name}", "observed.variable=temp", "observed.interpolation=bilinear"
    analyse(*keys, "filter=etkf", *settings, prior=prior)
    rows = diagnostics().query("status == 'used'")
    there = 10 + expected["lat"] / 10 + np.cos(np.radians(expected["lon"])) - expected["depth"].clip(2) / 200
    np.testing.assert_allclose(rows["prior_mean"], there, atol=2e-3)
    np.testing.assert_allclose(rows["value"], expected["value"], atol=1e-4)
    assert np.abs(pd.to_datetime(rows["time"]).to_numpy() - expected["time"].to_numpy()).max() <= np.timedelta64(1, "s")


def frame(**arrays):
    columns = (one.values.ravel() for one in xr.broadcast(*arrays.values()))
    return pd.DataFrame(dict(zip(arrays, columns, strict=True))).dropna()


def test_a_ghrsst_swath():
    (path,) = real("amsr2/*.nc")
    file = xr.load_dataset(path, decode_timedelta=False)
    good = file["sea_surface_temperature"].where(file["quality_level"] >= 3) - 273.15 - file["sses_bias"]
    times = file["time"] + file["sst_dtime"].fillna(0).astype("m8[s]")
    expected = frame(value=good, lat=file["lat"], lon=file["lon"], time=times).assign(depth=0)
    assert_placed(path, "sea_surface_temperature", expected, "observed.at={depth:0}", "observed.bias=sses_bias")


def test_an_argo_float():
    (path,) = real("argo/*_prof.nc")
    file = xr.load_dataset(path)
    depth = -gsw.z_from_p(file["PRES_ADJUSTED"], file["LATITUDE"])
    expected = frame(
        value=file["TEMP_ADJUSTED"], depth=depth, lat=file["LATITUDE"], lon=file["LONGITUDE"], time=file["JULD"]
    )
    assert_placed(path, "TEMP_ADJUSTED", expected)


def test_ctd_casts():
    (path,) = real("profiles/*_ctd.nc")
    file = xr.load_dataset(path)
    arrays = {"value": "temperature", "depth": "z", "lat": "latitude", "lon": "longitude", "time": "time"}
    expected = frame(**{key: xr.DataArray(file[name].variable.to_base_variable()) for key, name in arrays.items()})
    assert expected["depth"].max() == 170
    assert_placed(path, "temperature", expected, "observed.error_std=1")


def test_a_gliders_ragged_profiles():
    (path,) = real("profiles/cr-*.nc")
    file = xr.load_dataset(path)
    each = {
        key: file[name].values.repeat(file["rowSize"].values.astype(int))
        for key, name in (("lat", "latitude"), ("lon", "longitude"), ("time", "time"))
    }
    expected = pd.DataFrame(each | {"value": file["temperature"].values, "depth": file["depth"].values}).dropna()
    assert_placed(path, "temperature", expected, "observed.error_std=1")
