"""Cycling on files that are placed by position and date."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import SHIFTS, ocean, points
from helpers import command, ice, refusal

import latentda as da
from latentda.cycling.dates import Calendar, DatedObservations
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions

MODEL = "import numpy as np\ndef step(x): return x\ndef initial(rng): return np.zeros((6, 6))\n"


def test_a_product_is_assimilated_in_its_window_and_at_its_place():
    Path("still.py").write_text(MODEL)
    ocean()[["sst"]].isel(lat=slice(None, None, -1)).to_netcdf("members.nc")
    product = points(4, time=("obs", [0, 24, 25, 73], {"units": "hours since 2020-01-01"}))
    (product.assign(sst=product["sst"] + 274.15)).assign(sst=lambda one: one["sst"].assign_attrs(units="K")).to_netcdf(
        "a.nc"
    )
    job = ["cycle", "experiment=observed", "model.names=[sst]", "ensemble.initial=members.nc", "observations=a.nc"]
    job += [f"model.{name}={{_target_:still.{name},_partial_:true}}" for name in ("step", "initial")]
    job += ["filter=letkf", "filter.localisation.half_width=0.1", "logger=none", "hydra.run.dir=run"]
    assert "give time.start" in refusal(*job)
    command(*job, "observed.error_std=0.5", "time.start=2020-01-01", "time.stop=2020-01-04", "time.step=1d")
    results = da.load_results("run/results.nc")
    increments = (results["analysis"]["sst"] - results["forecast"]["sst"]).mean("member").values[0]
    expected, gain = np.zeros((3, 6, 6)), SHIFTS.var(ddof=1) / (SHIFTS.var(ddof=1) + 0.25)
    expected[0, 3, 1], expected[1, 3, 2] = 0.9 * gain, 0.8 * gain
    np.testing.assert_allclose(increments, expected, atol=1e-5)
    assert isinstance(results, xr.DataTree)


DAYS = {"start": "2017-05-13", "stop": "2017-05-17", "step": "1d"}


def sea(layers=()):
    """Members that differ by a constant, on descending latitudes."""
    coordinates = {
        "latitude": ("latitude", 60.5 - 0.1 * np.arange(6), {"units": "degrees_north"}),
        "longitude": ("longitude", 0.1 * np.arange(8), {"units": "degrees_east"}),
    }
    if layers:
        coordinates = {"depth": ("depth", np.array(layers), {"units": "m", "positive": "down"})} | coordinates
    shape = [len(line[1]) for line in coordinates.values()]
    values = 18 + np.multiply.outer(SHIFTS, np.ones(shape))
    return xr.Dataset({"t": (("member", *coordinates), values, {"units": "degC"})}, coordinates)


def at_rest(prior, **keys):
    state = prior["t"].values[:1] if "depth" in prior.dims else prior["t"].values[0]
    return da.FunctionModel(lambda t: t, lambda rng: state, names=["t"], **keys)


ROW = pd.DataFrame({"variable": ["t"], "lat": 60.4, "lon": 0.2, "value": 19.0, "error_std": 0.5})
ROW["time"] = pd.Timestamp("2017-05-14")


@pytest.mark.parametrize(("layers", "vertical"), [((), None), ((0.0, 10.0, 30.0, 200.0), 25.0)])
def test_a_cycled_run_measures_distances_as_one_analysis_does(layers, vertical):
    prior, rows = sea(layers), ROW.assign(depth=10.0) if layers else ROW
    letkf = da.ETKF(localisation=da.Localisation(0.12, stride=1, vertical=vertical), adaptive_inflation=False)
    once = da.assimilate(prior, rows, letkf).posterior["t"]
    cycled = da.run_cycle(at_rest(prior), prior, rows, letkf, time=DAYS)["analysis"]["t"][0, 0]
    np.testing.assert_allclose(cycled, once, atol=1e-5)
    moved = np.abs(cycled - prior["t"]).max("member") > 1e-4
    assert 15 < moved.sum() < 0.75 * moved.size


def test_positions_that_the_model_states_are_kept():
    prior = sea()
    model = at_rest(prior, positions=np.moveaxis(np.indices((6, 8)), 0, -1))
    results = da.run_cycle(model, prior, ROW, da.ETKF(localisation=da.Localisation(0.4)), time=DAYS)
    assert np.argwhere(np.abs(results["analysis"]["t"][0, 0] - prior["t"]).max("member").values > 1e-9).tolist() == [
        [1, 2]
    ]


@pytest.mark.parametrize("output", [None, "results.nc"])
def test_a_cycled_run_returns_its_dates_coordinates_and_units(output):
    prior = sea((0.0, 10.0))
    results = da.run_cycle(
        at_rest(prior), prior, ROW.assign(depth=0.0), "etkf", time=DAYS, store_every=2, output=output
    )
    field = results["analysis"]["t"]
    assert field.dims == ("replicate", "time", *prior["t"].dims) and field.attrs["units"] == "degC"
    for name, line in prior.coords.items():
        np.testing.assert_array_equal(field[name], line)
        assert field[name].attrs["units"] == line.attrs["units"]
    np.testing.assert_array_equal(field["date"], pd.to_datetime(["2017-05-15", "2017-05-17"]))
    np.testing.assert_array_equal(results["date"], pd.date_range("2017-05-14", "2017-05-17"))


def test_a_curvilinear_grid_comes_back_from_a_run_by_steps():
    prior = ice(4, "member", shape=(8, 9))[["thickness"]]
    model = da.FunctionModel(lambda x: x, lambda rng: prior["thickness"].values[0], names=["thickness"])
    rows = pd.DataFrame({"step": [1], "y": 7, "x": 1, "value": 1.0, "error_std": 0.5})
    forecast = da.run_cycle(model, prior, rows, "etkf", output="results.nc")["forecast"]["thickness"]
    xr.testing.assert_allclose(forecast[0, 0].drop_vars("time"), prior["thickness"])


def test_steps_of_months_and_bad_steps():
    dates = Calendar("2020-11-15", "2021-02-14", "1mo").dates()
    assert dates.astype("M8[D]").astype(str).tolist() == ["2020-11-15", "2020-12-15", "2021-01-15"]
    for step in ("1", "0d", "1.5mo", "9d"):
        with pytest.raises(da.InputError, match=r"time.step"):
            Calendar("2020-01-01", "2020-01-05", step).dates()


def test_withheld_observations_are_scored_whatever_the_spread():
    model = da.FunctionModel(lambda x: x, lambda rng: rng.normal(size=4))
    series = [da.Observations(1, [9.0, 0.2, 0.2, 0.2], error=0.1, withheld=[True, True, False, False])]
    for spread in (0.3, 9):
        results = da.run_cycle(
            model, spread * SHIFTS[:, None] + np.zeros(4), series, da.ETKF(), quality=da.QualityControl(sigma=3)
        )
        assert da.summarise(results)["rmse"]["forecast"]["state"]["mean"] == pytest.approx(np.hypot(9, 0.2) / 2**0.5)


def test_bounds_that_could_be_read_either_way_need_names_if_the_variables_have_some():
    inputs = {"ensemble": [[1.0, 4], [2, 5]], "observations": [9, 9], "error": 0.1, "bounds": [[0, 1], [2, 5]]}
    assert da.analyse(**inputs).max(0).tolist() == [2, 5]
    with pytest.raises(da.InputError, match="two ways"):
        da.analyse(**inputs, names=["a", "b"])


def test_a_table_by_steps_has_its_flags_and_its_bias_read():
    model = da.FunctionModel(lambda x: x, lambda rng: np.zeros(1))
    clean = pd.DataFrame({"step": [1, 1], "index": 0, "value": [0.5, 0.7], "error_std": 0.5})
    marked = pd.concat([clean.assign(value=clean["value"] + 0.3, qc="good"), clean.assign(qc="bad")]).assign(bias=0.3)
    results = [da.run_cycle(model, SHIFTS[:, None], rows, "etkf")["analysis"] for rows in (clean, marked)]
    np.testing.assert_allclose(*results, atol=1e-6)


def test_a_table_by_steps_takes_its_values_and_errors_from_the_settings():
    model = da.FunctionModel(lambda x: x, lambda rng: np.zeros(1))
    rows = pd.DataFrame({"step": [1, 2], "index": 0, "level": [0.5, 0.7]})
    named = da.run_cycle(model, SHIFTS[:, None], rows, "etkf", observed={"value": "level", "error_std": 0.5})
    plain = da.run_cycle(model, SHIFTS[:, None], rows.assign(value=rows["level"], error_std=0.5), "etkf")
    np.testing.assert_array_equal(named["analysis"], plain["analysis"])


def test_a_calendar_of_360_days_has_a_30_february_that_takes_no_time_from_march():
    calendar = Calendar("2021-02-28", "2021-03-02", "1d", "360_day")
    assert [label[5:10] for label in calendar.labels()] == ["02-28", "02-29", "02-30", "03-01", "03-02"]
    real = ["2021-02-28", "2021-02-28T23:59:59", "2021-02-28T23:59:59", "2021-03-01", "2021-03-02"]
    np.testing.assert_array_equal(calendar.dates(), np.array(real, "M8[s]"))
    with pytest.raises(da.InputError, match="2020-02-29 is no date of the noleap calendar"):
        Calendar("2020-02-29", "2020-03-02", "1d", "noleap").dates()


def test_each_cycle_takes_its_own_rows_of_products_that_arrive_change_or_break():
    def write(name, hours):
        product = points(len(hours), time=("obs", hours, {"units": "hours since 2020-01-01"}))
        product.assign(sst=product["sst"].copy(data=np.array(hours, float))).to_netcdf(name)

    def find():
        return [Source(path, ReadingOptions(error_std=1)) for path in sorted(Path().glob("*.nc"))]

    def hours_of(cycle):
        return [records.columns["value"].tolist() for records in windows.between(cycle, cycle + 1).records]

    write("a.nc", [0, 5, 24, 25, 73])
    windows = DatedObservations(find, Calendar("2020-01-01", "2020-01-04", "1d").dates(), ["sst"])
    windows.check()
    assert [hours_of(cycle) for cycle in range(3)] == [[[5, 24]], [[25]], []]
    write("a.nc", [30, 48, 49])
    write("b.nc", [72])
    assert [hours_of(cycle) for cycle in range(3)] == [[], [[30, 48]], [[49], [72]]]
    assert windows.paths(1) == [Path("a.nc")]
    points(1, "other", time=("obs", [60], {"units": "hours since 2020-01-01"})).assign(second=("obs", [1.0])).to_netcdf(
        "a.nc"
    )
    windows.check()
    with pytest.warns(RuntimeWarning, match=r"(?s)a\.nc.*The file is skipped"):
        assert hours_of(2) == [[72]]


def test_a_function_skips_a_bad_file_among_good_ones_as_an_executable_does():
    prior = sea()
    ROW.to_csv("obs_1.csv", index=False)
    good = da.run_cycle(at_rest(prior), prior, "obs_*.csv", "etkf", time=DAYS)
    Path("obs_2.csv").write_text("<html>Service unavailable</html>\n<p>Try again</p>\n")
    with pytest.warns(RuntimeWarning, match=r"obs_2.csv.*The file is skipped"):
        mixed = da.run_cycle(at_rest(prior), prior, "obs_*.csv", "etkf", time=DAYS)
    xr.testing.assert_equal(mixed["analysis"]["t"], good["analysis"]["t"])
    with pytest.raises(da.InputError, match=r"obs_2\.csv"):
        da.run_cycle(at_rest(prior), prior, "obs_2.csv", "etkf", time=DAYS)
