"""A Dataset stays in memory, and means what its file would."""

import gc
import importlib
import os
import pickle
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentda as da
from latentda.analysis.workers import Parallel
from latentda.netcdf.files import opened, read_values

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
GRID = {"lat": ("lat", [10.0, 11, 12], NORTH), "lon": ("lon", [20.0, 21, 22, 23], EAST)}
POINT = {"lat": ("obs", [11.0], NORTH), "lon": ("obs", [21.0], EAST)}
DIMS = "member", "lat", "lon"
VALUES = 10 + np.random.default_rng(0).normal(size=(8, 1, 1)) + np.random.default_rng(1).normal(size=(8, 3, 4)) / 4
PRIOR = xr.Dataset({"t": (DIMS, VALUES)}, GRID)
ROWS = pd.DataFrame({"variable": ["t"], "lat": 11.0, "lon": 21.0, "value": 11.0, "error_std": 0.5})
PLAIN = da.ETKF(outlier_threshold=None, adaptive_inflation=False)


def kalman_mean(members, value=11.0, error=0.5):
    """Return the posterior's mean field, after one observation of the cell (1, 1)."""
    anomalies = members - members.mean(0)
    covariance = np.einsum("m,m...->...", anomalies[:, 1, 1], anomalies) / (len(members) - 1)
    return members.mean(0) + covariance / (covariance[1, 1] + error**2) * (value - members[:, 1, 1].mean())


def posterior(prior, rows=ROWS, **keys):
    return da.assimilate(prior, rows, PLAIN, **keys).posterior


def through_file(dataset, name="prior.nc", **encoding):
    dataset.to_netcdf(name, encoding=dict.fromkeys(dataset.data_vars, encoding))
    return xr.load_dataset(name)


def test_datasets_need_no_disk(monkeypatch):
    importlib.import_module("cf_units")  # It writes a temporary file as it is imported.
    monkeypatch.setattr(tempfile, "tempdir", "absent")
    members = [PRIOR.isel(member=index) for index in range(8)]
    product = (PRIOR.mean("member") + 1).isel(lat=[0, 2])
    keys = {"anomalies": PRIOR, "mesh": xr.Dataset(coords=GRID), "baselines": ["etkf"]}
    sources = [ROWS, {"path": product, "error_std": 0.5, "role": "verify"}]
    result = da.assimilate(members, sources, "hybrid", **keys)
    assert result.posterior["t"][:, 1, 1].mean() > VALUES[:, 1, 1].mean() + 0.3
    assert result.scores.loc[("t", "etkf"), "count"] == 8 and not list(Path().iterdir())


def test_a_result_and_its_prior_share_no_values():
    prior = PRIOR.copy(deep=True).assign(other=PRIOR["t"] * 2)
    result = da.assimilate(prior, ROWS, PLAIN)
    assert prior["t"].equals(PRIOR["t"])
    prior["other"].values[:] = 0
    np.testing.assert_array_equal(result.posterior["other"], 2 * VALUES)
    result.posterior["t"].values[:] = 0
    result.save("out.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc")["t"].mean("member"), kalman_mean(VALUES))


@pytest.mark.parametrize("form", ["dataset", "file", "files"])
def test_a_pickled_result_outlives_the_original(form):
    PRIOR.to_netcdf("prior.nc")
    for index in range(8):
        PRIOR.isel(member=index).to_netcdf(f"mem{index}.nc")
    sent = pickle.dumps(da.assimilate({"dataset": PRIOR, "file": "prior.nc", "files": "mem*.nc"}[form], ROWS, PLAIN))
    gc.collect()
    result = pickle.loads(pickle.dumps(pickle.loads(sent)))
    gc.collect()
    np.testing.assert_allclose(result.posterior["t"].mean("member"), kalman_mean(VALUES))
    assert list(result.feedback["status"]) == ["used"]


def test_threads_each_get_their_own_posterior_also_beside_one_that_fails():
    PRIOR.to_netcdf("prior.nc")
    PRIOR.where(PRIOR["t"] != VALUES[0, 0, 0]).to_netcdf("gap.nc")

    def mean(index):
        prior = ["gap.nc", PRIOR, "prior.nc", "prior.nc"][index % 4]
        result = da.assimilate(prior, ROWS.assign(value=10 + index / 16), "etkf_plain")
        return result.posterior["t"].mean("member")

    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(mean, index) for index in range(8)]
    for index, future in enumerate(futures):
        with nullcontext() if index % 4 else pytest.raises(da.InputError, match="NaN"):
            np.testing.assert_allclose(future.result(), kalman_mean(VALUES, 10 + index / 16))
    assert ("ignore", None, Warning, None, 0) not in warnings.filters


def test_a_local_cluster_leaves_the_environment_alone(monkeypatch):
    def start_cluster(**_):
        os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", PYTHONHASHSEED="6640")  # As dask's nanny does.
        return nullcontext()

    monkeypatch.setattr("distributed.LocalCluster", start_cluster)
    monkeypatch.setattr("distributed.Client", lambda *_, **__: nullcontext())
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    before = dict(os.environ)
    with Parallel("local", workers=1).start():
        assert os.environ == before
        start_cluster()  # A worker that dies is started again.
    assert os.environ == before


@pytest.mark.parametrize(("kind", "tolerance"), [(object, 1e-12), ("f2", 0.02), (np.longdouble, 1e-12), (">f4", 1e-5)])
def test_numbers_of_any_type_are_updated(kind, tolerance):
    updated = posterior(PRIOR.astype(kind))["t"].astype(float)
    np.testing.assert_allclose(updated.mean("member"), kalman_mean(VALUES), atol=tolerance)


def test_durations_are_updated_in_the_unit_of_their_file():
    ages = PRIOR.copy(data={"t": (VALUES * 86400e9).astype("m8[ns]")})
    ages["t"].encoding["units"] = "days"
    days = posterior(ages)["t"] / np.timedelta64(1, "D")
    np.testing.assert_allclose(days.mean("member"), kalman_mean(VALUES))


def test_what_netcdf_cannot_hold_is_analysed_and_only_saving_it_is_refused():
    prior = PRIOR.rename(t="<T>").assign_attrs({"source/version": "1"}).assign(notes=("member", [{"a": 1}] * 8))
    result = da.assimilate(prior, ROWS.assign(variable="<T>"), PLAIN)
    np.testing.assert_allclose(result.posterior["<T>"].mean("member"), kalman_mean(VALUES))
    with pytest.raises(da.InputError, match="prior cannot be written as netCDF"):
        result.save("out.nc")
    assert not list(Path().iterdir())


def test_a_stacked_dimension_is_a_mesh():
    updated = posterior(PRIOR.stack(cell=["lat", "lon"]), observed={"interpolation": "nearest"}).unstack()
    np.testing.assert_allclose(updated["t"].mean("member"), kalman_mean(VALUES))


def test_attributes_and_both_missing_markers_reach_the_saved_file():
    prior = PRIOR.where(PRIOR["lon"] < 23).assign_attrs(myear=np.int32(2005), levels=[1.5, 2], notes={"not": "netCDF"})
    prior["t"].attrs["actual_range"] = [0.0, 1.0]
    prior["t"].encoding = {"_FillValue": -999.0, "missing_value": 1e20}
    result = da.assimilate(prior, ROWS, PLAIN, output="out.nc", map=False)
    assert list(result.posterior["t"].actual_range) == [result.posterior["t"].min(), result.posterior["t"].max()]
    with netCDF4.Dataset("out.nc") as file:
        assert file.myear == 2005 and file.myear.dtype == np.int32 and list(file.levels) == [1.5, 2]
        assert (file["t"].missing_value, file["t"][:].data[0, 0, 3]) == (1e20, -999)


def test_a_datasets_global_date_picks_the_rows():
    date = {"myear": 2005, "mmonth": 4, "mday": 3, "msec": 0}
    rows = ROWS.loc[[0] * 9].assign(time=pd.date_range("2005-03-30", periods=9))
    feedback = da.assimilate(PRIOR.assign_attrs(date), rows, PLAIN).feedback
    assert list(feedback.query("status == 'used'")["row"]) == [4]


@pytest.mark.parametrize("joined", [False, True])
def test_a_packing_that_is_too_narrow_for_the_posterior_is_given_up(joined):
    def packed(dataset):
        low, high = float(dataset["t"].min()), float(dataset["t"].max())
        packing = {"scale_factor": (high - low) / 65532, "add_offset": (high + low) / 2}
        return through_file(dataset, dtype="i2", _FillValue=-32767, **packing)

    prior = packed(PRIOR) if joined else [packed(PRIOR.isel(member=index)) for index in range(8)]
    result = da.assimilate(prior, ROWS.assign(value=12.5, error_std=0.05), PLAIN)
    result.save("out")
    saved = [xr.load_dataset(path) for path in sorted(Path().glob("out" if joined else "out/*.nc"))]
    for updated in (result.posterior, xr.concat(saved, "member")):
        np.testing.assert_allclose(updated["t"].mean("member"), kalman_mean(VALUES, 12.5, 0.05), atol=1e-3)


def test_a_valid_range_counts_packed_numbers():
    thickness = np.array([[0.2, 0.4, 0.6, 0.8], [1, 1.5, 2, 3], [4, 5, 6, 31]])
    product = xr.Dataset({"t": (DIMS[1:], thickness, {"valid_range": np.int16([1, 30000])})}, GRID)
    opened = through_file(product, "product.nc", dtype="i2", scale_factor=0.001, _FillValue=0)
    edited = opened.copy(deep=True)
    edited["t"].values += 1e-4
    computed = (opened + 1e-4).where(opened < 30)
    computed["t"].attrs = opened["t"].attrs
    for given in ("product.nc", opened, edited, computed):
        feedback = da.assimilate(PRIOR, given, PLAIN, observed={"error_std": 9}, dry_run=True).feedback
        np.testing.assert_allclose(sorted(feedback["value"]), thickness.ravel()[:-1], atol=2e-4)


@pytest.mark.parametrize("in_memory", [True, False])
def test_an_inherited_valid_range_gives_way_unless_it_hides_markers(in_memory):
    def analysed(values):
        prior = xr.Dataset({"t": (DIMS, values, {"valid_min": 9.5, "valid_max": 20.0})}, GRID)
        prior.to_netcdf("prior.nc")
        return posterior(prior if in_memory else "prior.nc")["t"]

    assert (VALUES < 9.5).any()
    updated = analysed(VALUES)
    np.testing.assert_allclose(updated.mean("member"), kalman_mean(VALUES))
    assert "valid_min" not in updated.attrs
    with pytest.raises(da.InputError, match="beyond its valid_min"):
        analysed(np.where(VALUES < 9.5, -1, VALUES))


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("f4", {"_FillValue": np.float32(5), "missing_value": np.float32([7, 9])}),
        ("f8", {"valid_min": 3.0, "scale_factor": 2.0}),
        ("i2", {"scale_factor": np.float32(0.1), "add_offset": np.float32(273), "valid_range": np.int16([2, 100])}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 0.01}),
        ("i1", {}),
        ("u1", {}),
        ("i4", {}),
    ],
)
def test_values_are_unpacked_and_masked_as_netcdf4_does_it(kind, attributes):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", 256)
        variable = file.createVariable("a", kind, "x", fill_value=attributes.get("_FillValue"))
        variable[:250] = np.arange(-128, 122).astype(kind)
        variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    with netCDF4.Dataset("a.nc") as file:
        expected = file["a"][:].astype(float).filled(np.nan)
    with opened(Path("a.nc")) as file:
        np.testing.assert_array_equal(read_values(file["a"]), expected)


def test_a_frames_other_columns_may_hold_anything():
    rows = ROWS.loc[[0, 0]].assign(tags=[["a"], []], meta=[{"id": 1}, None], spectrum=[np.ones(2), {3}])
    np.testing.assert_allclose(posterior(PRIOR, rows)["t"].mean("member"), kalman_mean(VALUES))


@pytest.mark.parametrize("is_table", [True, False])
def test_observations_called_value_keep_their_attributes_and_their_number(is_table):
    depths = ("depth", [5.0, 400], {"units": "m", "positive": "down"})
    prior = PRIOR.expand_dims(depth=2, axis=1).assign_coords(depth=depths)
    prior["t"].attrs["units"] = "degC"
    seen = xr.Dataset(
        {
            "value": ("obs", [284.15, 284.15], {"units": "K", "ancillary_variables": "verdict"}),
            "verdict": ("obs", np.int8([0, 1]), {"flag_values": np.int8([0, 1]), "flag_meanings": "good bad"}),
            "frequency": ("channel", np.arange(16.0)),
        },
        {
            "north": ("obs", [11.0, 12], NORTH),
            "east": ("obs", [21.0, 22], EAST),
            "depth": ("obs", [500.0, 500], {"units": "cm"}),
            "date": ("obs", pd.to_datetime(["2020-01-01"] * 2)),
        },
    )
    keys = {"error_std": 0.5} | ({} if is_table else {"value": "value", "variable": "t"})
    seen = seen.assign(variable=("obs", ["t", "t"])) if is_table else seen
    seen.to_netcdf("obs.nc")
    for given in (seen, "obs.nc"):
        rows = da.assimilate(prior, given, PLAIN, observed=keys).feedback.sort_values("row")
        assert len(rows) == 2 and list(rows["status"] == "used") == [True, False]
        assert rows[["value", "layer"]].iloc[0].tolist() == [pytest.approx(11), "depth=0"]
        assert pd.Timestamp(rows["time"].iloc[0]) == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize("shape", [(20_000, 20_000), (6_000_000,)])
def test_too_many_lazy_observations_are_refused_unread(shape):
    import dask.array

    values = dask.array.ones(shape, chunks=-1).map_blocks(lambda _: 1 / 0, meta=np.ones((0,) * len(shape)))
    lazy = xr.Dataset({"value": (DIMS[-len(shape) :], values)})
    lazy["value"].encoding = {"dtype": np.dtype("i2"), "scale_factor": 0.1}
    with pytest.raises(da.InputError, match="the limit is"):
        da.assimilate(PRIOR, lazy, PLAIN, observed={"variable": "t", "error_std": 0.3})


@pytest.mark.parametrize("stamp", [0, 12, 24])
def test_a_mean_belongs_to_the_day_of_its_bounds(stamp):
    days = pd.date_range("2020-01-01", periods=3).to_numpy()
    means = ("time", "obs"), [[10.0], [10.1], [10.2]], {"cell_methods": "time: mean"}
    clock = "time", days + np.timedelta64(stamp, "h"), {"bounds": "period"}
    bounds = ("time", "ends"), np.c_[days, days + np.timedelta64(1, "D")]
    product = xr.Dataset({"t": means, "period": bounds}, POINT | {"time": clock})
    observed = {"error_std": 0.5, "window": ["2020-01-02", "2020-01-03"]}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # The prior is no mean.
        assert list(da.assimilate(PRIOR, product, PLAIN, observed=observed).feedback["value"]) == [10.1]


@pytest.mark.parametrize("descending", ["lat", "lon"])
def test_a_cycled_run_keeps_the_sign_of_a_vector_on_a_descending_grid(descending):
    components = {
        name: (DIMS, values - values.mean(0) + 3, {"standard_name": f"sea_water_{axis}_velocity"})
        for name, axis, values in (("u", "x", VALUES), ("v", "y", VALUES[::-1]))
    }
    prior = xr.Dataset(components, GRID).isel({descending: slice(None, None, -1)})
    rows = ROWS.loc[[0, 0]].assign(variable=["u", "v"], value=3.0, time="2020-01-01T12:00")
    rows["standard_name"] = [f"{way}ward_sea_water_velocity" for way in ("east", "north")]
    model = da.FunctionModel(lambda state: state, lambda _: np.zeros((2, 3, 4)), names=["u", "v"])
    results = da.run_cycle(model, prior, rows, PLAIN, time={"start": "2020-01-01", "stop": "2020-01-02", "step": "1d"})
    for name in "uv":
        assert float(results["analysis"][name].mean()) == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize("descending", ["lat", "lon"])
def test_a_cycled_function_keeps_its_bounds_under_their_own_cells_on_a_descending_grid(descending: str) -> None:
    upper = 11 + np.arange(12.0).reshape(3, 4) / 10
    prior = PRIOR.clip(max=10.9).isel({descending: slice(None, None, -1)})
    rows = ROWS.assign(value=12.0, time="2020-01-01T12:00")
    model = da.FunctionModel(lambda state: state + 10, lambda _: np.zeros((3, 4)), names=["t"], bounds=(0, upper))
    results = da.run_cycle(model, prior, rows, PLAIN, time={"start": "2020-01-01", "stop": "2020-01-02", "step": "1d"})
    np.testing.assert_allclose(results["analysis"]["t"].mean("member").squeeze(), upper, rtol=1e-6)


@pytest.mark.parametrize("joined", [False, True])
def test_a_wild_member_of_a_dataset_is_replaced_in_the_posterior_alone(joined):
    prior = PRIOR.copy(deep=True).assign_coords(member=np.arange(8)).assign(age=("member", np.arange(8)))
    prior["t"][5] = 1e9 * prior["t"][5]
    with pytest.warns(RuntimeWarning, match="a copy of member 0 replaces it"):
        updated = posterior(prior if joined else [prior.isel(member=index) for index in range(8)])
    np.testing.assert_allclose(updated["t"].mean("member"), kalman_mean(VALUES[[0, 1, 2, 3, 4, 0, 6, 7]]))
    assert (updated["age"][5], updated["member"][5], prior["age"][5]) == (0, 5, 5)
