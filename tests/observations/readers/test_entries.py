"""Other variables of a product stay with their own observations, whatever is left out."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import EAST, NORTH, noise

from latentda.observations.readers import products
from latentda.observations.readers.options import ReadingOptions

VALUES = np.where(np.eye(3, 4), np.nan, noise(3, 4))
LAT, LON = np.meshgrid(70.0 + np.arange(3), np.arange(4.0), indexing="ij")


def read(variables, **keys):
    lines = {"lat": ("lat", LAT[:, 0], NORTH), "lon": ("lon", LON[0], EAST)}
    xr.Dataset({"sst": (("lat", "lon"), VALUES), **variables}, lines).to_netcdf("obs.nc")
    return products.read_product(Path("obs.nc"), ReadingOptions(**keys), ["sst"])


@pytest.mark.parametrize("dims", [("member", "lat", "lon"), ("lon", "member", "lat")])
def test_stored_predictions_may_have_their_members_along_any_dimension(dims):
    predicted = xr.DataArray(noise(5, 3, 4, seed=1), dims=("member", "lat", "lon"))
    records = read({"model": predicted.transpose(*dims)}, hofx="model", error_std=1)
    np.testing.assert_array_equal(records.columns["value"], VALUES[np.isfinite(VALUES)])
    np.testing.assert_array_equal(records.predicted, predicted.values[:, np.isfinite(VALUES)].T)


def test_a_product_with_too_many_rows_drops_the_flagged_ones_early(monkeypatch):
    monkeypatch.setattr(products, "MAX_ROWS", 8)
    errors, quality = noise(3, 4, seed=1), (LON == 1).astype("i1")
    others = {"error": (("lat", "lon"), errors), "quality": (("lat", "lon"), quality)}
    records = read(others, error_std="error", accept={"quality": [0]})
    kept = np.isfinite(VALUES) & (quality == 0)
    for name, expected in {"value": VALUES, "error_std": errors, "lat": LAT, "lon": LON}.items():
        np.testing.assert_array_equal(records.columns[name], expected[kept])
    assert not records.flagged.any()
