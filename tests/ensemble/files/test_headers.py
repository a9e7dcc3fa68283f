import numpy as np
import pandas as pd
import xarray as xr

from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles


def test_a_mesh_of_one_time_serves_a_field_of_several(tmp_path):
    lat, lon = np.meshgrid([10.0, 11, 12], [20.0, 21, 22, 23], indexing="ij")
    dims = "time_counter", "y", "x"
    xr.Dataset({"gphit": (dims, lat[None]), "glamt": (dims, lon[None])}).to_netcdf(tmp_path / "mesh.nc")
    xr.Dataset({"sst": (dims, np.ones((5, 3, 4)))}).to_netcdf(tmp_path / "prior.nc")
    _, headers = FieldFiles.open([tmp_path / "prior.nc"], ["sst"], Preset(mesh=str(tmp_path / "mesh.nc")), ["member"])
    np.testing.assert_array_equal(headers["sst"].grid.coordinates["lat"], lat)


def test_each_sample_keeps_its_date_where_the_dates_have_two_dimensions(tmp_path):
    days = np.arange(6).reshape(3, 2)
    dates = pd.Timestamp("2020-01-01").to_datetime64() + days.astype("m8[D]")
    field = xr.DataArray(days[..., None] * np.ones(4), {"valid": (("time", "member"), dates)}, ("time", "member", "x"))
    field.to_dataset(name="day").to_netcdf(tmp_path / "past.nc")
    fields, _ = FieldFiles.open([tmp_path / "past.nc"], ["day"], Preset(), ["member", "time"])
    [(_, _, values)] = fields.batches(["day"])
    np.testing.assert_array_equal((fields.dates[0] - dates[0, 0]) / np.timedelta64(1, "D"), values[:, 0])
