"""Bounds that the user does not state are inferred from the prior, on every path."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da

GRID = {"y": np.arange(12.0), "x": np.arange(12.0)}
DAYS = {"start": "2020-01-01", "stop": "2020-01-03", "step": "1d"}
FILTER = {"name": "letkf", "localisation": {"half_width": 4}}


def normals(*shape, seed=0):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(*shape, 12, 12)), 2, axes=(-2, -1), mode="wrap")
    return noise / noise.std()


def dataset(members, **attributes):
    dims = ("member", *["ncat"] * (members.ndim - 3), "y", "x")
    return xr.Dataset({"f": (dims, members, attributes)}, GRID)


def rows_of(truth, std, **columns):
    y, x = np.indices((6, 6)).reshape(2, -1) * 2
    return pd.DataFrame({"variable": "f", "y": y, "x": x, "value": truth[y, x], "error_std": std, **columns})


def posterior(prior, rows, **keys):
    return da.assimilate(prior, rows, FILTER, **keys).posterior["f"].values


def ice(g):
    return np.clip(0.5 + 0.6 * g, 0, 1)


KINDS = {
    "values at 0 and 1": (ice, {}, 1),
    "values at 0 and 100": (lambda g: 100 * ice(g), {}, 100),
    "values at 0": (lambda g: np.maximum(g, 0), {}, np.inf),
    "a positive quantity": (np.exp, {"standard_name": "mass_concentration_of_chlorophyll_in_sea_water"}, np.inf),
    "a fraction": (lambda g: 1 / (1 + np.exp(-3 * g)), {"standard_name": "cloud_area_fraction", "units": "1"}, 1),
    "a valid range": (lambda g: 5 / (1 + np.exp(-3 * g)), {"valid_range": [0.0, 5.0]}, 5),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", [{}, {"tiles": {"size": 6}}], ids=["whole", "tiles"])
def test_the_posterior_is_the_unbounded_one_cut_to_the_inferred_bounds(kind, keys, recwarn):
    shaped, attributes, upper = KINDS[kind]
    truth, *members = shaped(normals(13))
    rows = rows_of(truth, 0.1 * truth.std())
    free = posterior(dataset(np.array(members)), rows, bounds=False)
    assert free.min() < 0 and (np.isinf(upper) or free.max() > upper)
    bounded = posterior(dataset(np.array(members), **attributes), rows, **keys)
    np.testing.assert_allclose(bounded, free.clip(0, upper), atol=1e-4 * truth.std())
    assert not [one for one in recwarn if "range" in str(one.message)]


@pytest.mark.parametrize(
    ("shaped", "attributes"),
    [
        (lambda g: g, {"standard_name": "sea_water_salinity"}),
        (np.exp, {"standard_name": "tendency_of_sea_water_salinity"}),
        (np.exp, {}),
        (lambda g: np.exp(g) * (GRID["x"] < 11), {"units": "degC"}),
    ],
    ids=["a prior that disobeys", "a signed name", "a prior that is only positive", "land at 0 degrees"],
)
def test_no_bound_is_made_up(shaped, attributes):
    truth, *members = shaped(normals(13))
    inputs = dataset(np.array(members), **attributes), rows_of(truth - 0.5, 0.1)
    after = posterior(*inputs)
    assert after.min() < 0
    np.testing.assert_array_equal(after, posterior(*inputs, bounds=False))


def test_stated_bounds_stand():
    truth, *members = ice(normals(13))
    after = posterior(dataset(np.array(members)), rows_of(truth, 0.03), bounds={"f": [0, None]})
    assert after.min() == 0 and after.max() > 1.05


@pytest.mark.parametrize("keys", [{}, {"tiles": {"size": 6}}, {"tiles": {"above_mb": 0}}], ids=str)
@pytest.mark.parametrize("whole", [1, 100])
def test_categories_cover_no_more_than_their_cell(whole, keys):
    shares = np.exp(normals(13, 3))
    cover = whole * np.clip(0.85 + 0.3 * normals(13, 1, seed=1), 0.1, 1)
    truth, *members = shares / shares.sum(1, keepdims=True) * cover
    inputs = dataset(np.array(members)), rows_of(truth[1], 0.02 * whole, ncat=1)
    assert posterior(*inputs, bounds=False).sum(1).max() > 1.05 * whole
    after = posterior(*inputs, **keys)
    assert after.min() >= 0 and after.sum(1).max() <= whole * (1 + 1e-9)


def test_layers_whose_sum_passes_one_in_the_prior_keep_no_limit():
    truth, *members = ice(normals(13, 3))
    after = posterior(dataset(np.array(members), standard_name="cloud_area_fraction"), rows_of(truth[1], 0.05, ncat=1))
    assert after.max() == 1 and after.sum(1).max() > 2


def test_an_array_is_bounded_by_its_values_or_its_attributes():
    truth, *members = ice(normals(13))
    free = da.analyse(np.array(members), truth, error=0.05, bounds=False)
    assert free.max() > 1
    np.testing.assert_allclose(da.analyse(np.array(members), truth, error=0.05), free.clip(0, 1))
    truth, *members = np.exp(normals(13))
    named = dataset(np.array(members), standard_name="specific_humidity")["f"]
    inputs = {"observations": truth.ravel()[::30] / 10, "error": 0.1, "operator": list(range(0, 144, 30))}
    assert da.analyse(named.values, **inputs).min() < 0 == da.analyse(named, **inputs).min()


def cycled(step, members, truth, **attributes):
    model = da.FunctionModel(step, lambda rng: np.zeros((12, 12)), names=["f"])
    rows = pd.concat([rows_of(truth, 0.03, time=pd.Timestamp(2020, 1, day)) for day in (2, 3)])
    return da.run_cycle(model, dataset(members, **attributes), rows, FILTER, time=DAYS)["analysis"]["f"].values


def test_a_cycle_keeps_the_initial_bounds_when_its_model_leaves_no_value_on_them():
    truth, *members = ice(normals(13))
    after = cycled(lambda f: 0.001 + 0.998 * f, np.array(members), truth)
    assert (after.min(), after.max()) == (0, 1)


def test_a_cycle_drops_the_bounds_that_its_model_breaks():
    truth, *members = ice(normals(13))
    assert cycled(lambda f: f - 0.2, np.array(members), truth - 0.2).min() < -0.15


def test_a_cycle_reads_the_standard_name():
    truth, *members = np.exp(normals(13))
    assert cycled(lambda f: f, np.array(members), truth).min() < 0
    assert cycled(lambda f: f, np.array(members), truth, standard_name="specific_humidity").min() == 0


def test_an_executable_keeps_the_initial_bounds(tmp_path):
    script = tmp_path / "smear.py"
    script.write_text(
        "import shutil, sys, netCDF4\nshutil.copy(*sys.argv[1:])\n"
        "with netCDF4.Dataset(sys.argv[2], 'a') as file:\n    file['f'][:] = 0.001 + 0.998 * file['f'][:]\n"
    )
    truth, *members = ice(normals(6))
    rows = rows_of(truth, 0.03, time=pd.Timestamp(2020, 1, 2))
    command = [sys.executable, str(script), "{input}", "{output}"]
    time = DAYS | {"stop": "2020-01-02"}
    da.run_cycle(command, dataset(np.array(members)), rows, FILTER, time=time, folder=tmp_path / "job")
    after = np.array([xr.load_dataset(path)["f"] for path in (tmp_path / "job/latest").glob("*.nc")])
    assert (len(after), after.max()) == (5, 1)
