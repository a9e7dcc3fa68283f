"""Stored H(x), footprints and freeboard; and roles, duplicates, thinning and optional files."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import analyse, diagnostics, noise, obs_seq, ocean, restarts, table

import latentda as da

HEADER = "variable,lat,lon,value,error_std"
PRIOR = ocean()[["temp"]] + noise(8, 5, 6, 6)
CELLS = [(1, 1, 1), (2, 3, 4), (4, 5, 0), (0, 2, 2)]
PREDICTED = np.array([PRIOR["temp"].values[:, *cell] for cell in CELLS])
ROWS = pd.DataFrame(
    [
        {name: PRIOR[name].values[index] for name, index in zip(("depth", "lat", "lon"), cell, strict=True)}
        for cell in CELLS
    ]
).assign(variable="temp", value=PREDICTED.mean(1) + 0.4, error_std=0.5)
LOCAL = "variables=[temp]", "filter.localisation.half_width=1.5", "filter.localisation.vertical=100"


def stored_table():
    members = {f"hofx_{member + 5}": PREDICTED[:, member] for member in reversed(range(8))}
    ROWS.assign(variable="radiance", **members).to_csv("stored")


def stored_obs_seq():
    copies = ["observation", *(f"prior ensemble member {member + 1}" for member in range(8))]
    records = [
        ([row.value, *own, 0, 0], row.lon, row.lat, row.depth, 3)
        for row, own in zip(ROWS.itertuples(), PREDICTED, strict=True)
    ]
    obs_seq([*records, ([1.0] * 9 + [0, 4], 0, 70, 5.0, 3)], copies, ["Data QC", "DART quality control"])
    Path("obs_seq.out").rename("stored")


def stored_ioda():
    columns = {"MetaData/latitude": "lat", "MetaData/longitude": "lon", "MetaData/depth": "depth"}
    with netCDF4.Dataset("stored", "w") as file:
        dims = file.createDimension("Location", 4).name, file.createDimension("Channel", 1).name
        for name, column in columns.items():
            file.createVariable(name, "f8", dims[:1])[:] = ROWS[column]
        groups = {"ObsValue": ROWS["value"], "ObsError": ROWS["error_std"], "hofx1_1": np.zeros(4)}
        for group, values in (groups | {f"hofx0_{member + 1}": PREDICTED[:, member] for member in range(8)}).items():
            file.createVariable(f"{group}/brightnessTemperature", "f8", dims)[:] = np.asarray(values)[:, None]


@pytest.mark.parametrize(
    ("write", "settings"),
    [
        (stored_table, ["filter.iterations=3", "filter.prior_inflation=1.2", "withhold=0.25"]),
        (stored_table, ["filter.iterations=2", "tiles.size=3"]),
        (stored_obs_seq, ["superobservations=true"]),
        (stored_ioda, ["map=true"]),
    ],
)
def test_stored_predictions_give_our_own_operators_analysis(write, settings):
    ROWS.to_csv("obs.csv")
    own, own_rows = analyse(*LOCAL, *settings, prior=PRIOR), diagnostics()
    write()
    xr.testing.assert_allclose(analyse(*LOCAL, *settings, "observations=stored", "observed.hofx=true"), own, rtol=1e-10)
    columns = ["prior_mean", "posterior_mean", "posterior_spread", "level"]
    np.testing.assert_allclose(diagnostics()[columns][:4], own_rows[columns], rtol=1e-6)
    assert np.abs(own - PRIOR)["temp"].max() > 0.1


def test_stored_predictions_of_another_ensemble_size_are_refused():
    stored_table()
    with pytest.raises(SystemExit, match="8 members, and the prior has 5"):
        analyse(*LOCAL, "observations=stored", "observed.hofx=true", prior=PRIOR.isel(member=slice(5)))


def test_a_footprint_is_the_mean_of_the_sea_within_its_radius():
    prior = ocean()[["sst"]] + noise(1, 6, 6)
    prior["sst"][:, 2, 3] = np.nan
    table(HEADER, "sst,72.3,2.2,20,1")
    analyse("observed.footprint=90km", prior=prior)
    phi, lam = np.radians(prior["lat"]), np.radians(prior["lon"] - 2.2)
    arc = np.arccos(np.sin(phi) * np.sin(np.radians(72.3)) + np.cos(phi) * np.cos(np.radians(72.3)) * np.cos(lam))
    assert (6371 * arc < 90).sum() > 5
    assert diagnostics()["prior_mean"][0] == pytest.approx(float(prior["sst"].where(6371 * arc < 90).mean()))


def test_freeboard_floats_the_ice():
    restarts({"ni": 2})
    table("variable,ni,value,error_std", "freeboard,0,0.2,0.1", "total_freeboard,0,0.3,0.1")
    analyse("state=cice", "ensemble=mem*/iced.nc", "output=post")
    sums = xr.concat([xr.load_dataset(path).isel(ni=0).sum() for path in Path().glob("mem*/iced.nc")], "member")
    ice, snow = sums["vicen"] / sums["aicen"], sums["vsnon"] / sums["aicen"]
    draft = (917 * ice + 330 * snow) / 1026
    expected = [float((ice - draft).mean()), float((ice + snow - draft).mean())]
    assert diagnostics("post/analysis.diagnostics.csv")["prior_mean"].tolist() == pytest.approx(expected, 1e-5)


def test_a_file_that_verifies_changes_nothing_and_keeps_what_the_forecast_missed():
    table(HEADER, "sst,72,1,20.5,0.2")
    table(HEADER, "sst,72,1,20.1,0.2", "sst,73,1,40.1,0.2", "sst,74,1,-999,0.2", name="check.csv")
    alone = analyse(prior=ocean())
    xr.testing.assert_equal(analyse("observations=[obs.csv,{path:check.csv,role:verify}]", "quality.sigma=3"), alone)
    scores = json.loads(Path("out.withheld.json").read_text())["scores"]["prior"]["sst"]
    assert scores["count"] == 2 and scores["rmse"] == pytest.approx(200**0.5)


def test_duplicates_across_files_are_dropped_and_a_lone_outlier_stops_nothing():
    table(
        f"{HEADER},time",
        "sst,72,1,20.5,0.2,2020-01-01",
        "sst,72,1,20.5,0.2,2020-01-02",
        "sst,72.1,1,20.5,0.2,2020-01-01",
    )
    table(f"{HEADER},time", "sst,72,-359,20.5,0.3,2020-01-01", name="again.csv")
    table(HEADER, "sst,72,1,25,0.2", name="buoy.csv")
    files = "observations=[again.csv,obs.csv,buoy.csv]", "quality.sigma=3"
    analyse(*files, prior=ocean())
    assert diagnostics()["status"].tolist() == ["duplicate", "used", "used", "used", "rejected as an outlier"]
    analyse(*files, "observed.duplicates=keep")
    assert diagnostics()["status"][0] == "used"


def test_thinning_keeps_the_best_row_of_each_box_without_bias():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"y": rng.integers(40, size=9000), "x": rng.integers(40, size=9000), "value": rng.normal(size=9000)}
    )
    rows.assign(variable="h", error_std=rng.choice([1, 1, 1, 2], 9000)).to_csv("obs.csv")
    analyse("observed.thin=2", "filter=etkf", prior=xr.Dataset({"h": (("member", "y", "x"), 4 * noise(4, 40, 40) - 2)}))
    kept = diagnostics().query("status == 'used'")
    assert len(kept) == len((kept[["y", "x"]] // 2).drop_duplicates()) == 400
    assert set(kept["error_std"]) == {1} and abs(kept["value"].mean()) < 0.2


def rows_at(*x):
    return pd.DataFrame({"variable": "h", "y": 1.0, "x": np.array(x, float), "value": 0.5, "error_std": 0.1})


def test_files_are_thinned_together_only_where_they_share_a_box():
    lines = {axis: (axis, np.arange(12.0), {"units": "km"}) for axis in "yx"}
    prior = xr.Dataset({"h": (("member", "y", "x"), noise(4, 12, 12))}, lines)
    files = [rows_at(0, 3), rows_at(2, 7, 11).assign(error_std=0.2)]
    for thin in ("2km", 2):
        status = da.assimilate(prior, files, observed={"thin": thin}, dry_run=True).feedback["status"]
        assert status.tolist() == ["used", "used", "thinned out", "used", "used"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_several_files_with_no_rows_leave_the_prior():
    prior = xr.Dataset({"h": (("member", "y", "x"), noise(4, 3, 3))})
    xr.testing.assert_equal(da.assimilate(prior, [rows_at(), rows_at()], variables=["h"]).posterior, prior)


def test_times_that_cannot_be_read_are_refused_unless_they_are_ignored():
    prior = xr.Dataset({"h": (("member", "y", "x"), noise(4, 3, 3))})
    rows = rows_at(0, 1).assign(time=["spring", "autumn"])
    with pytest.warns(RuntimeWarning, match="not read"), pytest.raises(da.InputError, match=r"spring.*time:null"):
        da.assimilate(prior, rows, dry_run=True)
    status = da.assimilate(prior, rows, observed={"coordinates": {"time": None}}, dry_run=True).feedback["status"]
    assert status.tolist() == ["used", "used"]


def test_optional_files_may_be_absent_or_empty():
    table(HEADER, "sst,72,1,20.5,0.2")
    alone = analyse(prior=ocean())
    Path("empty.nc").touch()
    for name, message in (("absent*.nc", "no such file"), ("empty.nc", "is empty")):
        with pytest.raises(SystemExit, match=message):
            analyse(f"observations=[obs.csv,{name}]")
    xr.testing.assert_equal(analyse("observations=[obs.csv,absent*.nc,empty.nc]", "observed.optional=true"), alone)
    xr.testing.assert_equal(analyse("observations=absent.nc", "observed.optional=true"), ocean())
    with pytest.raises(SystemExit, match="half_width needs a local filter"):
        analyse("observed.half_width={sst:2}", "filter=etkf")
