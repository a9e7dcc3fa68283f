"""What the memory keeps from one analysis to the next."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import noise

import latentda as da


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_variable_keeps_its_inflation_through_an_analysis_that_lacks_it():
    lines = {"y": np.arange(4.0), "x": np.arange(5.0)}
    prior = xr.Dataset({name: (("member", "y", "x"), noise(8, 4, 5, seed=ord(name))) for name in "ab"}, lines)
    rows = pd.DataFrame({"variable": ["a", "b"], "y": [0, 3], "x": [1, 4], "value": [0.9, 0.8], "error_std": 0.1})
    filter = da.ETKF(localisation=da.Localisation(1.5), adaptive_inflation=True)

    def inflation_of(memory):
        assert [size for size, _ in memory.state.values()] == [20, 20]
        return dict(zip(memory.state, memory.inflation.reshape(2, 20), strict=True))

    first = da.assimilate(prior, rows, filter, map=False).memory
    second = da.assimilate(prior[["b"]], rows[1:], filter, first, map=False).memory
    before, after = inflation_of(first), inflation_of(second)
    assert np.ptp(before["a"]) > 0 and (after["b"] > before["b"]).any()
    np.testing.assert_array_equal(after["a"], before["a"])
    # The order of the variables in the memory has changed, and the next analysis must still find each.
    third = inflation_of(da.assimilate(prior[["a"]], rows[:1], filter, second, map=False).memory)
    direct = inflation_of(da.assimilate(prior[["a"]], rows[:1], filter, first, map=False).memory)
    np.testing.assert_allclose(third["a"], direct["a"])
    np.testing.assert_array_equal(third["b"], after["b"])
