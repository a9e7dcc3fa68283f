"""H(x) of members whose layers lie at different depths."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import noise, ocean

import latentda as da

SIGMA = np.linspace(-0.1, -0.9, 5)
# The height of each member's water column. The first is so low that it has no layer near 85 m.
COLUMNS = np.array([55.0, 102, 105, 111, 118, 131, 143, 160])
DEPTHS = -SIGMA * COLUMNS[:, None]
TEMPERATURES = 20 + 4 * noise(8, 5, 6, 6)
PROFILES = TEMPERATURES[:, :, 2, 1]


def tidal():
    """Return members on sigma levels over a floor at 100 m, each with its own height of the surface."""
    formula = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s eta: zeta depth: h"}
    prior = ocean("s", SIGMA, formula | {"positive": "up"})[["temp"]]
    prior["temp"].values = TEMPERATURES.copy()
    prior["h"] = ("lat", "lon"), np.full((6, 6), 100.0), {"units": "m"}
    prior["zeta"] = ("member", "lat", "lon"), COLUMNS[:, None, None] - np.full((6, 6), 100.0), {"units": "m"}
    return prior


def analyse_at(depth, filter="etkf_plain", **keys):
    row = pd.DataFrame({"variable": ["temp"], "lat": 72, "lon": 1, "depth": depth, "value": 22.3, "error_std": 0.4})
    return da.assimilate(tidal(), row, filter, map=False, errors="stated", **keys)


def in_nearest_layer(depths, depth):
    return PROFILES[np.arange(8), np.abs(depths - depth).argmin(1)]


def assert_kalman(result, predicted):
    """Compare the posterior's mean with the Kalman update by one row whose H(x) in each member is `predicted`."""
    row = result.feedback.iloc[0]
    assert (row["prior_mean"], row["prior_spread"]) == pytest.approx((predicted.mean(), predicted.std(ddof=1)))
    covariance = np.tensordot(predicted - predicted.mean(), TEMPERATURES, 1) / 7
    increment = covariance * (22.3 - predicted.mean()) / (predicted.var(ddof=1) + 0.4**2)
    np.testing.assert_allclose(result.posterior["temp"].mean("member"), TEMPERATURES.mean(0) + increment, atol=1e-5)


def test_a_row_observes_each_members_own_layer():
    result = analyse_at(44, observed={"interpolation": "nearest"})
    assert_kalman(result, in_nearest_layer(DEPTHS, 44))


def test_each_member_is_interpolated_between_its_own_layers():
    interpolated = np.array([np.interp(44, *own) for own in zip(DEPTHS, PROFILES, strict=True)])
    assert_kalman(analyse_at(44, observed={"interpolation": "vertical"}), interpolated)


def test_a_member_with_no_layer_at_a_row_is_read_in_the_mean_layers():
    depths = np.vstack([DEPTHS.mean(0), DEPTHS[1:]])
    assert_kalman(analyse_at(85, observed={"interpolation": "nearest"}), in_nearest_layer(depths, 85))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("other_depth", [10, 90])
def test_rows_in_the_members_own_layers_are_analysed_in_tiles_as_in_the_whole_state(other_depth):
    """The members' layers agree at the second row, so only the first has a stored H(x). Rows are sorted by layer."""
    prior, depths = tidal(), [44, other_depth]
    prior["zeta"][:, 5, 5] = 0
    rows = pd.DataFrame({"variable": "temp", "lat": [70, 75], "lon": [0, 5], "depth": depths, "value": 22.3})
    filter = da.ETKF(localisation=da.Localisation(1.0, vertical=None))
    keys = {"observed": {"interpolation": "nearest"}, "map": False}
    whole, tiled = (
        da.assimilate(prior, rows.assign(error_std=0.4), filter, tiles={"size": size}, **keys) for size in (None, 3)
    )
    assert whole.feedback["status"].tolist() == ["used", "used"]
    xr.testing.assert_allclose(tiled.posterior, whole.posterior)
    columns = ["prior_mean", "posterior_mean", "residual", "residual_spread", "influence"]
    np.testing.assert_allclose(tiled.feedback[columns], whole.feedback[columns], atol=1e-9)


def test_a_filter_that_takes_no_stored_predictions_uses_the_mean_layers_and_says_so():
    with pytest.warns(RuntimeWarning, match="layers differ at 1 rows, which this filter places in their mean"):
        result = analyse_at(44, da.ParticleFilter(), observed={"interpolation": "nearest"}, dry_run=True)
    assert result.feedback["prior_mean"][0] == pytest.approx(in_nearest_layer(DEPTHS.mean(0)[None], 44).mean())
