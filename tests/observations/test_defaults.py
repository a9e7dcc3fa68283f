"""With no keys, rows are read as their files mean them, or the refusal names the key that settles it."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from files import SHIFTS, ocean, points

import latentda as da
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import observation_types, take_survey
from latentda.observations.feedback import Status
from latentda.observations.placing.placer import Target, place
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.screening import CyclePosition

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def plane(step=1.0, units="", size=12, **attributes):
    """The field `f` has the mean 10 and a spread near 0.7."""
    lines = {axis: (axis, step * np.arange(size), {"units": units} if units else {}) for axis in "yx"}
    values = 10 + SHIFTS[:, None, None] + np.zeros((size, size))
    return xr.Dataset({"f": (("member", "y", "x"), values, attributes)}, lines)


def table(count=4, **columns):
    usual = {"variable": "f", "y": 3.0, "x": 2.0 + np.arange(count), "value": 10.0, "error_std": 0.3}
    return pd.DataFrame(usual | columns)


def screened(prior, rows, **keys):
    return da.assimilate(prior, rows, dry_run=True, **keys).feedback


def used(prior, rows, **keys):
    return np.flatnonzero(screened(prior, rows, **keys)["status"] == "used").tolist()


@pytest.mark.parametrize(
    ("odd", "kept"),
    [
        ({30: 26, 31: 23, 42: 18}, [30, 31, 42]),
        ({30: -6, 31: -3, 32: -3}, [30, 31, 32]),
        ({30: 26, 31: 23, 42: 18, 100: 26}, [30, 31, 42]),
        ({30: 26, 31: 23}, []),
        (
            {42: 40} | dict.fromkeys([30, 41, 43, 54], 30) | dict.fromkeys([29, 31, 53, 55], 22),
            [29, 30, 31, 41, 42, 43, 53, 54, 55],
        ),
        ({30: 26, 31: -6, 42: 26}, []),
        ({30: 26, 70: 23, 110: 25}, []),
        ({30: 283, 31: 284, 42: 283.5}, []),
        ({30: -999, 31: -999, 42: -999}, []),
        ({30: 200, 31: 23, 42: 18, 43: 20}, [31, 42, 43]),
    ],
)
def test_three_neighbours_that_agree_are_kept_and_no_others(odd, kept):
    y, x = np.indices((12, 12)).reshape(2, -1)
    rows = table(y=y, x=x)
    rows.loc[list(odd), "value"] = list(odd.values())
    assert sorted(set(odd) & set(used(plane(), rows))) == kept


def test_three_reports_of_one_place_are_one_witness():
    y, x = np.indices((12, 12)).reshape(2, -1)
    rows = pd.concat([table(y=y, x=x), table(x=[3.2] * 3, value=[24.0, 25, 26])])
    assert used(plane(), rows) == list(range(144))


def test_only_the_top_of_a_profile_observes_the_surface():
    sst = plane(standard_name="sea_surface_temperature")
    assert used(sst, table(x=[2, 2, 5, 5], depth=[1, 50, 200, 4], value=[10, 9, 8, 10])) == [0, 3]
    scattered = table(depth=[1, 50, 200, 4])
    with pytest.raises(da.InputError, match=r"observed.coordinates=\{depth:null\}"):
        used(sst, scattered)
    assert used(sst, scattered, observed={"coordinates": {"depth": "depth"}}) == [0, 3]
    assert used(sst, scattered, observed={"coordinates": {"depth": None}}) == [0, 1, 2, 3]
    assert used(plane(units="m"), scattered) == [0, 1, 2, 3]  # The depths of wells.
    assert used(plane(standard_name="air_temperature"), table(z=[1, 50, 200, 4])) == [0, 1, 2, 3]


def test_depths_that_count_upward_find_their_levels():
    rows = pd.DataFrame({"variable": "temp", "lat": 72, "lon": 0, "depth": [-50, -200], "value": 19, "error_std": 1})
    np.testing.assert_allclose(screened(ocean("lev"), rows)["prior_mean"], [19.5, 18])


@pytest.mark.parametrize("step", [25e3, 1e3])
def test_kilometres_at_the_origin_of_a_grid_in_metres_are_refused(step):
    rows = table(y=3 * step / 1e3, x=np.array([2, 7]) * step / 1e3)
    with pytest.raises(da.InputError, match=r"observed.units={y:km,x:km}"):
        used(plane(step, "m"), rows)
    assert used(plane(step, "m"), rows, observed={"units": {"x": "m", "y": "m"}}) == [0, 1]


def test_rows_that_lie_on_the_grid_in_one_unit_only_are_converted():
    prior = plane(25.0, "km")
    prior["f"] += prior["x"].values / 100
    found = screened(prior, table(y=75e3, x=[50e3, 200e3]))
    np.testing.assert_allclose(found["prior_mean"], [10.5, 12])
    assert used(prior, table(y=75.0, x=[500.0, 900])) == []


def test_a_globe_in_radians_of_no_stated_unit_is_read_so():
    grid = {"lat": np.radians(np.arange(-88.0, 90, 4)), "lon": np.radians(np.arange(0.0, 360, 4))}
    prior = xr.Dataset({"f": (("member", "lat", "lon"), 10 + SHIFTS[:, None, None] + np.zeros((45, 90)))}, grid)
    assert used(prior, table(1, lat=60.0, lon=100.0).drop(columns=["x", "y"])) == [0]


def line(dim, order=slice(None), size=200):
    waves = np.random.default_rng(0).normal(size=(20, size + 30))
    values = np.array([np.convolve(one, np.hanning(31), "valid") for one in waves])
    return xr.Dataset({"f": (("member", dim), values[:, order])}), pd.DataFrame(
        {"variable": "f", dim: [5, 9], "value": [0.1, 0.2], "error_std": 1.0}
    )


def test_the_numbers_of_a_meshs_nodes_are_no_distances():
    shuffled = np.random.default_rng(1).permutation(200)
    for case in (line("nCells"), line("n", shuffled)):
        with pytest.raises(da.InputError, match="mesh=FILE"):
            used(*case)
        assert used(*case, state={"independent": True}) == used(*case, filter="etkf") == [0, 1]
    assert used(*line("n")) == used(*line("x", shuffled)) == [0, 1]
    prior, rows = line("node")
    assert used(prior.assign_coords(node=("node", np.arange(200.0), {"units": "km"})), rows) == [0, 1]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("sea_ice_thickness", "sea_ice_freeboard"),
        ("surface_air_pressure", "air_pressure_at_mean_sea_level"),
        ("sea_ice_x_velocity", "sea_ice_y_velocity"),
    ],
)
def test_another_quantity_is_refused(theirs, ours):
    with pytest.raises(da.InputError, match=ours):
        used(plane(standard_name=theirs), table(standard_name=ours))
    assert used(plane(standard_name=theirs), table(standard_name=ours), observed={"standard_name": theirs})


def test_other_spellings_of_one_quantity_are_compared():
    for theirs, ours in [
        ("air_pressure_at_sea_level", "air_pressure_at_mean_sea_level"),
        ("lwe_thickness_of_precipitation_amount", "thickness_of_rainfall_amount"),
        ("Ice thickness", "sea_ice_thickness"),
    ]:
        assert used(plane(standard_name=theirs), table(standard_name=ours))


@pytest.mark.parametrize("name", ["sses_bias", "sst_bias", "offset_bias"])
def test_a_products_stated_bias_is_subtracted(name):
    product = points(**{name: ("obs", [0.5, -0.25, np.nan], {"units": "K"})})
    product["sst"].attrs["ancillary_variables"] = "offset_bias"
    observed = {"value": "sst", "error_std": 1.0}
    assert screened(ocean(), product, observed=observed)["value"].tolist() == [19.5, 20.25, 20]
    assert screened(ocean(), product, observed=observed | {"bias": 0})["value"].tolist() == [20] * 3
    product["sst"].attrs["long_name"] = "bias-corrected temperature"
    assert screened(ocean(), product, observed=observed)["value"].tolist() == [20] * 3


def test_a_tables_stated_bias_is_subtracted():
    assert screened(plane(), table(2, bias=[0.5, None]))["value"].tolist() == [9.5, 10]


@pytest.mark.parametrize(
    ("columns", "kept"),
    [
        ({"QC": ["good", "BAD", "", "probably bad"]}, [0, 2]),
        ({"f_quality_flag": ["pass", "pass", "fail", "suspect"]}, [0, 1]),
        ({"quality": ["good", "ok", "", "good"]}, [0, 1, 2, 3]),
        ({"qc": 1, "wind_qc": [1, 4, 1, 4], "air_quality": [1, 2, 3, 4], "qa": [0.1, 0.2, 0.3, 0.4]}, [0, 1, 2, 3]),
    ],
)
def test_a_tables_own_flags_are_applied(columns, kept):
    assert used(plane(), table(**columns)) == kept


def test_codes_of_unknown_meaning_are_refused():
    product = points(sst_qc=("obs", [0, 1, 0]))
    for prior, rows, name, observed in [
        (plane(), table(3, flag=[0, 1, 0]), "flag", {}),
        (ocean(), product, "sst_qc", {"value": "sst", "error_std": 1.0}),
    ]:
        with pytest.raises(da.InputError, match=f"observed.accept={{{name}"):
            used(prior, rows, observed=observed)
        assert used(prior, rows, observed=observed | {"accept": {name: [0]}}) == [0, 2]


def dated(date="2020-01-15"):
    return plane().assign_coords(time=np.datetime64(date, "ns"))


def test_of_a_long_record_only_the_priors_time_is_taken():
    days = pd.date_range("2020-01-10", periods=10)
    assert used(dated(), table(x=2.0, time=days, value=10 + np.arange(10) / 10)) == [5]
    hours = pd.date_range("2020-01-14", periods=9, freq="6h")
    assert used(dated(), table(9, x=2.0, time=hours, value=10 + np.arange(9) / 10)) == [4]
    months = ["2020-01-14", "2020-01-16", "2020-04-15", "2020-07-15"]
    assert used(dated(), table(date=months)) == used(dated(), table(date=months, time="06:00")) == [0, 1]
    assert used(dated(), [table(1, time=month, value=10 + k / 9) for k, month in enumerate(months)]) == [0, 1]
    assert used(dated(), table(time=months), observed={"coordinates": {"time": None}}) == [0, 1, 2, 3]
    assert used(dated(), table(time=days[::3])) == [0, 1, 2, 3]  # A survey sees no place twice.


def test_a_long_record_is_refused_if_nothing_says_which_rows_to_take():
    seasons = table(time=["2020-01-15", "2020-01-15", "2020-07-15", "2020-07-15"])
    for prior in (plane(), dated("2020-04-01")):
        with pytest.raises(da.InputError, match=r"observed.window"):
            used(prior, seasons)
    for times in (["15/01/2020", "15/07/2020"], [0, 180]):
        with pytest.raises(da.InputError, match="time:null"):
            used(dated(), table(2, time=times))
    for times in (["15/01/2020 06:00", "15/01/2020 18:00"], [1579046400, 1579050000]):
        assert used(dated(), table(2, time=times)) == [0, 1]


def test_a_drift_along_a_products_own_axes_is_turned():
    """At 3° E, the x of a polar map about the meridian 0 points 3° south of east."""
    mapping = pyproj.CRS("+proj=stere +lat_0=90 +lon_0=0 +lat_ts=70 +ellps=WGS84")
    x, y = pyproj.Proj(mapping)(3.0, 72.0)
    prior = ocean()[["sst"]]
    prior = xr.Dataset(
        {
            name: (0 * prior["sst"] + speed + SHIFTS[:, None, None]).assign_attrs(
                standard_name=f"{way}_wind", units="m/s"
            )
            for name, way, speed in (("u", "eastward", 1), ("v", "northward", 10))
        }
    )
    wind = {"standard_name": "x_wind", "grid_mapping": "crs"}
    lines = {axis: (axis, [at], {"units": "m"}) for axis, at in (("x", x), ("y", y))}
    product = xr.Dataset({"u": (("y", "x"), [[0.5]], wind), "crs": ((), 0, mapping.to_cf())}, lines)
    found = screened(prior, product, variables=["u", "v"], observed={"value": "u", "error_std": 1.0})
    np.testing.assert_allclose(found["prior_mean"], np.cos(np.radians(3)) - 10 * np.sin(np.radians(3)), atol=1e-3)


def test_a_cycled_run_skips_a_refused_file_unless_it_would_end_with_nothing(tmp_path):
    plane(standard_name="sea_ice_thickness").to_netcdf("prior.nc")
    table().to_csv("good.csv")
    table(2, standard_name="sea_ice_draft").to_csv("bad.csv")
    fields, headers = FieldFiles.open([tmp_path / "prior.nc"], ["f"], Preset(), ["member"])
    survey = take_survey(fields, headers, Preset())
    sources = [Source(tmp_path / name, ReadingOptions()) for name in ("bad.csv", "good.csv")]

    def statuses(count, course):
        target = Target(survey.state, observation_types(survey, Preset()), {}, course=course)
        return place(read_sources(sources[:count], ["f"], None), sources[:count], target)["status"].tolist()

    with pytest.warns(RuntimeWarning, match="sea_ice_draft.*skipped"):
        assert statuses(2, CyclePosition(3)) == [Status.UNUSABLE.code] * 2 + [Status.USED.code] * 4
    assert statuses(1, CyclePosition(3, has_assimilated=True)) == [Status.UNUSABLE.code] * 2
    for count, course in ((1, CyclePosition(3)), (2, CyclePosition())):
        with pytest.raises(da.InputError, match="sea_ice_draft"):
            statuses(count, course)
