"""Filling a series of cloudy images whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.commands.main import main


@pytest.fixture
def sea():
    """The true series, and the images of it: with land, clouds, one day of no pixels and a bay that is never seen."""
    rng = np.random.default_rng(0)
    lasting, passing, clouds = (gaussian_filter(rng.normal(size=(5, 18, 20)), (0, k, k)) for k in (1.5, 3, 2))
    values = 15 + 8 * lasting[0] + 3 * passing + rng.normal(size=(5, 1, 1))
    values[:, :4, :5] = np.nan
    coordinates = {
        "lat": 40 - 0.1 * np.arange(18),
        "lon": 0.1 * np.arange(20),
        "time": pd.date_range("2020", periods=5),
    }
    truth = xr.DataArray(values, coordinates, ("time", "lat", "lon"), "sst", {"units": "degC"})
    images = (truth + 0.05 * rng.normal(size=values.shape)).where(clouds < 0.06).assign_attrs(truth.attrs)
    images[2] = np.nan
    images[:, -2:, -2:] = np.nan
    return truth, images.to_dataset().assign(landmask=truth[0].isnull().drop_vars("time").astype("i1").drop_attrs())


def test_the_gaps_are_closed_with_a_true_error_and_land_stays_land(sea):
    truth, images = sea
    filled = da.fill(images.transpose("lon", "time", "lat"))
    assert filled.posterior["sst"].dims == ("lon", "time", "lat")
    for one in (filled.posterior, filled.error):
        assert (one["sst"].isnull() == truth.isnull()).all()
    in_gaps = (filled.posterior["sst"] - truth).where(images["sst"].isnull()).drop_isel(time=2)
    naive = (images["sst"].mean("time") - truth).where(in_gaps.notnull())
    assert np.sqrt((in_gaps**2).mean()) < 0.4 * np.sqrt((naive**2).mean())
    assert 0.75 < (abs(in_gaps) < 1.645 * filled.error["sst"]).sum() / in_gaps.count() <= 1
    assert filled.error["sst"].isel(time=2).min() > 2 * filled.error["sst"].isel(time=1).mean()
    assert (filled.scores["rmse"] < filled.scores["forecast_rmse"]).all() and len(filled.scores) == 2


def test_the_order_of_the_dimensions_does_not_matter_and_a_nearly_empty_image_is_not_overconfident(sea):
    truth, images = sea
    images = images[["sst"]].isel(time=[0, 1, 3])
    images["sst"][1, 1:] = images["sst"][1, 0, :16] = np.nan
    images = images.expand_dims(depth=[5.0], axis=1)
    first, second = (da.fill(images.transpose(*dims)) for dims in (("time", "depth", ...), ("time", ..., "depth")))
    xr.testing.assert_allclose(first.posterior, second.posterior.transpose("time", "depth", ...))
    scaled = ((first.posterior["sst"] - truth) / first.error["sst"]).isel(time=1)
    assert np.sqrt((scaled**2).mean()) < 2


def test_the_command_takes_a_file_for_each_date_and_drops_what_the_flags_rule_out(sea, capsys):
    truth, images = sea
    images = images.drop_vars("landmask").isel(time=[0, 1, 3])
    is_bad = (images["lon"] > 1.6) & (images["time"] == images["time"][0]) & images["sst"].notnull()
    images = images.assign(sst=images["sst"].where(~is_bad, 3.0), quality=is_bad.astype("i1"))
    for index in range(3):
        images.isel(time=index).to_netcdf(f"day{2 - index}.nc")
    words = ["fill", "data=day*.nc", "variables=[sst]", "output=out/filled.nc", "+observed.accept={quality:[0]}"]
    main(words)
    filled = xr.load_dataset("out/filled.nc")["sst"]
    assert abs(filled - truth).max() < 4 and filled["time"].equals(images["time"])
    assert filled[:, -1, -1].isnull().all()  # With no mask, what no image sees is land.
    assert "another day's clouds" in capsys.readouterr().out
    assert Path("out/filled.error.nc").is_file() and Path("out/filled.png").is_file()
    with pytest.raises(SystemExit, match="exists: add overwrite=true"):
        main(words)


@pytest.mark.parametrize(
    ("change", "keys", "cause"),
    [
        (lambda images: images.isel(time=[1, 2]), {}, "needs 2 images"),
        (lambda images: images.isel(time=[0, 0, 1]), {}, "a date of its own"),
        (lambda images: images.isel(time=0, drop=True), {}, "has no time"),
        (lambda images: images, {"variables": ["salt"]}, "no series of images named salt"),
        (lambda images: images, {"mask": "coast"}, "mask=coast"),
    ],
)
def test_a_series_that_cannot_be_filled_is_refused_with_the_cause(sea, change, keys, cause):
    with pytest.raises(da.InputError, match=cause):
        da.fill(change(sea[1]), **keys)
