import numpy as np
import xarray as xr

from latentda.ensemble.files.derived import write_increment
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles


def test_an_increment_lies_on_the_coordinates_of_its_prior(tmp_path):
    coordinates = {"name": ("station", ["a", "bc", "d"]), "lat": ("station", np.float32([1, 2, 3]))}
    values = np.random.default_rng(0).normal(size=(2, 3))
    prior = xr.Dataset({"level": (("member", "station"), values)}, coordinates)
    before, after, increment = (tmp_path / name for name in ("before.nc", "after.nc", "increment.nc"))
    prior.to_netcdf(before)
    (2 * prior).to_netcdf(after)
    fields, _ = FieldFiles.open([before], ["level"], Preset(), ["member"])
    write_increment(before, after, increment, fields.axes[0], {"level": None})
    xr.testing.assert_equal(xr.load_dataset(increment), prior)
