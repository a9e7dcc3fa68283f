"""Fields that are a polynomial within each cell."""

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import latentda as da

X, Y = np.meshgrid(*[np.linspace(-0.5, 0.5, 21)] * 2)
BASIS = np.stack([1 + 0 * X, X, Y, X**2 - 1 / 12, Y**2 - 1 / 12, X * Y]).reshape(6, -1)


@settings(max_examples=5)
@given(seed=st.integers(0, 99), value=st.sampled_from([0.1, 0.99]))
def test_the_mean_is_observed_and_the_polynomial_keeps_its_bounds(seed, value):
    rng = np.random.default_rng(seed)
    cice = rng.uniform(-0.08, 0.08, (10, 3, 4, 6))
    cice[..., 0] = rng.uniform(0.3, 0.7, (10, 3, 4))
    dims = "member", "ydim", "xdim", "dg_comp"
    prior = xr.Dataset({"cice": (dims, cice), "hice": (dims, cice / 2), "hsnow": (dims[:3], cice[..., 0] / 9)})
    rows = pd.DataFrame({"variable": ["concentration"], "ydim": 1, "xdim": 2, "value": value, "error_std": 0.01})
    result = da.assimilate(prior, rows, "etkf", state="nextsimdg", map=False, quality={"gross": False})
    np.testing.assert_allclose(result.feedback["prior_mean"], cice[:, 1, 2, 0].mean())
    posterior = result.posterior["cice"].values
    assert (posterior[..., 1:] != cice[..., 1:]).all()
    assert (posterior @ BASIS).min() >= 0 and (posterior @ BASIS).max() <= 1
