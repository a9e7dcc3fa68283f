"""The automatic stride, beside the exact analysis of the whole state."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.filters import localisation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def case(side, count, error):
    """Return members of two unrelated fields, and observations of the first."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(11, 2, side, side)), (0, 0, 5, 5), mode="wrap")
    fields /= fields.std()
    lines = dict.fromkeys("yx", np.arange(float(side)))
    prior = xr.Dataset({name: (("member", "y", "x"), fields[1:, index]) for index, name in enumerate("ab")}, lines)
    y, x = rng.integers(side, size=(2, count))
    values = fields[0, 0, y, x] + error * rng.normal(size=count)
    return prior, pd.DataFrame({"variable": "a", "y": y, "x": x, "value": values, "error_std": error})


def analyse(prior, rows, half_width, stride="auto", name="letkf", **keys):
    filter = {"name": name, "localisation": {"half_width": half_width, "stride": stride}}
    return da.assimilate(prior, rows, filter, variables=["a", "b"], map=False, **keys)


def largest_error(found, exact, prior):
    """Return the worse variable's RMS difference of the mean, as a share of its exact increment."""
    difference, increment = ((one - other).mean("member") for one, other in ((found, exact), (exact, prior)))
    return max(np.linalg.norm(difference[name]) / np.linalg.norm(increment[name]) for name in "ab")


@pytest.mark.parametrize(("count", "error", "half_width"), [(500, 1, 20), (60, 0.5, 32), (60, 0.02, 32)])
def test_the_mean_stays_within_a_hundredth_of_the_exact_increment(count, error, half_width):
    prior, rows = case(144, count, error)
    found, exact, quarter = (analyse(prior, rows, half_width, stride) for stride in ("auto", 1, half_width // 4))
    assert found.statistics["stride"] > 1
    assert largest_error(found.posterior, exact.posterior, prior) < 0.01
    assert largest_error(quarter.posterior, exact.posterior, prior) > 0.01


@pytest.mark.parametrize(("side", "count", "half_width"), [(40, 100, 20), (144, 100, 6), (144, 1, 8)])
def test_a_small_state_a_short_half_width_and_a_lone_row_stay_exact(side, count, half_width):
    prior, rows = case(side, count, 0.5)
    xr.testing.assert_equal(*(analyse(prior, rows, half_width, stride).posterior for stride in ("auto", 1)))


@pytest.mark.parametrize("name", ["letkf", "enoi"])
def test_tiles_choose_the_stride_of_the_whole_state(name, monkeypatch):
    monkeypatch.setattr(localisation, "_FEWEST_CELLS_FOR_STRIDE", 0)
    prior, rows = case(40, 100, 1)
    keys = {"anomalies": prior} if name == "enoi" else {}
    prior = prior.isel(member=[0]) if keys else prior
    whole, exact = (analyse(prior, rows, 20, stride, name, **keys) for stride in ("auto", 1))
    tiled = analyse(prior, rows, 20, "auto", name, tiles={"size": 20}, **keys)
    assert whole.statistics["stride"] == tiled.statistics["stride"] > 1
    xr.testing.assert_allclose(tiled.posterior, whole.posterior, rtol=0, atol=1e-10)
    assert largest_error(whole.posterior, exact.posterior, prior) < 0.01
