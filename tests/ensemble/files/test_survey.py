import numpy as np
import pytest
import xarray as xr

from latentda.ensemble.files import survey
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles


@pytest.mark.parametrize("values_per_scan", [1, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_workers_that_end_in_any_order_give_each_cells_range(tmp_path, monkeypatch, values_per_scan, seed):
    rng = np.random.default_rng(seed)
    values = {name: rng.normal(size=(3 + seed, 4, 5)) for name in "abc"}
    values["b"][seed, 2, 3] = np.nan
    xr.Dataset({name: (("member", "y", "x"), one) for name, one in values.items()}).to_netcdf(tmp_path / "prior.nc")
    fields, _ = FieldFiles.open([tmp_path / "prior.nc"], list(values), Preset(), ["member"])
    monkeypatch.setattr(survey, "_VALUES_PER_SCAN", values_per_scan)

    def shuffled(work, tasks):
        return ((tasks[index][0], work(*tasks[index][1])) for index in rng.permutation(len(tasks)))

    for extent, own in zip(survey.measure_extents(fields, None, shuffled), values.values(), strict=True):
        np.testing.assert_array_equal(extent.low, np.nanmin(own, 0))
        np.testing.assert_array_equal(extent.high, np.nanmax(own, 0))
        np.testing.assert_array_equal(extent.complete, np.isfinite(own).all(0))
