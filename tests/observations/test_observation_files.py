"""Whole analyses read files of observations in each format, and merge, withhold and report their rows."""

import json
import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from files import analyse, diagnostics, noise, pinned, restarts, table
from helpers import command, ice

import latentda as da

PRIOR = ice(12, "member", 1)
TRUTH = ice(1, "time", 3).isel(time=0, drop=True)["ice_conc"]
ROWS = (
    TRUTH[6:, :]
    .drop_vars(["lat", "lon"])
    .to_dataframe("value")
    .reset_index()
    .assign(variable="ice_conc", error_std=0.05)
)
SST = xr.Dataset({"sst": (("member", "y", "x"), 10 + 4 * noise(20, 1, 1) + noise(20, 4, 4), {"units": "degC"})})


def test_bilinear_interpolation_respects_land():
    prior = SST.copy(deep=True)
    prior["sst"][:, 1, 1] = np.nan
    table("variable,x,y,value,error_std", "sst,2.25,2.5,12,1", "sst,0.25,1,12,1", "sst,0.75,1,12,1")
    analyse("observed.interpolation=bilinear", prior=prior)
    mean = SST["sst"].mean("member").assign_coords(x=np.arange(4), y=np.arange(4))
    np.testing.assert_allclose(diagnostics()["prior_mean"], [mean.interp(x=2.25, y=2.5), mean[1, 0], np.nan], rtol=1e-6)


def test_a_projected_product_with_flags_percent_and_times_equals_its_table():
    crs = pyproj.CRS("+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45")
    x, y = 1290 + 20.0 * np.arange(12), -1270 - 20.0 * np.arange(9)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(
        *np.meshgrid(1e3 * x, 1e3 * y)
    )
    codes = (100 * noise(2, 9, 12)).astype("u1")
    codes[:, 0] = 254
    attributes = {"units": "%", "flag_values": np.uint8([254]), "grid_mapping": "crs", "ancillary_variables": "sigma"}
    fields = {"sic": (("time", "yc", "xc"), codes, attributes), "crs": ((), 0, {"proj4_string": crs.srs})}
    fields |= {
        "sigma": (("time", "yc", "xc"), 10.0 * (codes > 40)),
        "quality": (("yc", "xc"), np.indices((9, 12))[1] % 2),
    }
    axes = {
        "xc": ("xc", x, {"units": "km"}),
        "yc": ("yc", y, {"units": "km"}),
        "time": pd.to_datetime(["2021-11-15", "2021-12-15"]),
    }
    xr.Dataset(fields, axes).to_netcdf("sic.nc")
    product = [
        "observations=sic.nc",
        "observed.value=sic",
        "observed.variable=ice_conc",
        "observed.accept={quality:[1]}",
    ]
    window = "observed.window=[2021-12-01,2022-01-01]"
    for settings, message in (
        (product[:1], "observed.value"),
        (product, "observed.window"),
        ([*product, window], "error_floor"),
    ):
        with pytest.raises(SystemExit, match=message):
            analyse(*settings, prior=PRIOR)
    result = analyse(*product, window, "observed.error_floor=0.08")
    assert (diagnostics()["status"] == "used").sum() > 20
    columns = {"lat": lat, "lon": lon, "value": codes[1] / 100, "error_std": np.where(codes[1] > 40, 0.1, 0.08)}
    pd.DataFrame({name: one[1:, 1::2].ravel() for name, one in columns.items()}).assign(variable="ice_conc").to_csv(
        "obs.csv"
    )
    xr.testing.assert_allclose(analyse(), result)


def test_a_swath_and_a_table_together_equal_one_table():
    rows = TRUTH[8:12].to_dataframe("value").reset_index(drop=True).assign(variable="ice_conc", error_std=0.05)
    rows.to_csv("obs.csv")
    whole = analyse("filter=letkf", prior=PRIOR)
    rows[:40].to_csv("obs.csv")
    swath = xr.Dataset(
        {name: (("scan", "pixel"), rows[name][40:].to_numpy().reshape(4, -1)) for name in ("lat", "lon", "value")}
    )
    swath.to_netcdf("swath.nc")
    both = "observations=[obs.csv,{path:swath.nc,value:value,variable:ice_conc,error_std:0.05}]"
    xr.testing.assert_allclose(analyse("filter=letkf", both), whole)
    assert diagnostics()["file"].value_counts().to_dict() == {"obs.csv": 40, "swath.nc": 48}


def test_a_product_with_no_coordinates_must_have_the_priors_shape():
    product = xr.Dataset({"sst": SST["sst"][0] + 273.15, "total_uncertainty": 0 * SST["sst"][0] + 0.5})
    product["sst"].attrs["units"], product["total_uncertainty"].attrs["units"] = "kelvin", "K"
    product.to_netcdf("obs.nc")
    analyse("observations=obs.nc", prior=SST)
    np.testing.assert_allclose(
        diagnostics()[["value", "error_std"]].T, [SST["sst"][0].values.ravel(), [0.5] * 16], rtol=1e-6
    )
    product.isel(x=slice(3)).to_netcdf("obs.nc")
    with pytest.raises(SystemExit, match="shares neither"):
        analyse("observations=obs.nc")


def test_a_dart_obs_seq(capsys):
    restarts({"ni": 3})
    header = (
        " obs_sequence\nobs_type_definitions\n 2\n 26 SAT_SEAICE_AGREG_SURFACETEMP\n 27 SAT_SEAICE_AGREG_CONCENTR\n"
    )
    header += "  num_copies: 2  num_qc: 1\n  num_obs: 3  max_num_obs: 3\n"
    header += "truth\nobservations\nQuality Control\n  first: 1  last: 3\n"
    record = (
        " OBS {}\n 0.1\n 0.8\n {}\n -1 -1 -1\nobdef\nloc3d\n 3.14159265 1.3 0.0 -1\nkind\n {}\n 0 149750\n 4.0E-004\n"
    )
    text = header + "".join(record.format(*entry) for entry in ((1, 0.0, 27), (2, 0.0, 26), (3, 9.0, 27)))
    Path("obs_seq.out").write_text(text + "\n \n")
    job = ["state=cice", "ensemble=mem*/iced.nc", "output=post", "observations=obs_seq.out"]
    with pytest.raises(SystemExit, match=r"observed.at=\{ni:0\}"):
        analyse(*job)
    analyse(*job, "observed.at={ni:2}", "observed.window=[2011-01-02,2011-01-03]")
    rows = diagnostics("post/analysis.diagnostics.csv")
    assert rows["status"].tolist() == ["used", "of a type that nothing maps", "flagged"]
    assert rows.loc[0, ["value", "error_std", "lon"]].tolist() == pytest.approx([0.8, 0.02, 180])
    assert abs(rows.loc[0, "posterior_mean"] - 0.8) < 0.02 and "calls 1 of 3 values bad" in capsys.readouterr().out
    for cut in (3, 60):
        Path("obs_seq.out").write_text(text[:-cut])
        with pytest.raises(SystemExit, match="damaged"):
            analyse(*job, "observed.at={ni:2}")


def test_a_time_window_picks_rows():
    table("variable,x,y,time,value,error_std", "sst,0,0,2020-01-01T23:00-02:00,12,1", "sst,1,1,2020-01-01,12,1")
    analyse("observed.window=[2020-01-02,2020-01-03]", prior=SST)
    assert diagnostics()["status"].tolist() == ["used", "outside the time window"]
    table("variable,x,y,time,value,error_std", "sst,0,0,01/02/2020,12,1")
    with pytest.raises(SystemExit, match="row 2: time '01/02/2020'"):
        analyse("observed.window=[2020-01-02,2020-01-03]")


@pytest.mark.parametrize(("name", "value", "bounds"), [("ice_conc", 0.95, "null"), ("thickness", 3, "[0,null]")])
@pytest.mark.parametrize("trace", [0, 0.05])
def test_ice_observed_where_the_members_have_open_water_is_kept(name, value, bounds, trace):
    prior = 0 * PRIOR
    prior[name][0] += trace
    table("variable,x,y,value,error_std", f"{name},0,0,{value},0.01")
    analyse(f"bounds={bounds}", prior=prior)
    assert diagnostics()["status"].tolist() == ["used"]


def test_superobservations_give_the_same_kalman_analysis(capsys):
    rng = np.random.default_rng(0)
    rows = ROWS.sample(900, replace=True, random_state=0)
    rows.assign(value=rows["value"] + 0.05 * rng.normal(size=900), error_std=rng.uniform(0.05, 0.2, 900)).to_csv(
        "obs.csv"
    )
    fixed = "filter=letkf", "errors=stated", "filter.localisation.half_width=400"
    xr.testing.assert_allclose(analyse("superobservations=true", *fixed, prior=PRIOR), analyse(*fixed), atol=1e-9)
    assert f"make {len(rows.drop_duplicates())} superobservations" in capsys.readouterr().out


def test_withheld_observations_verify_and_a_sweep_is_ranked(capsys):
    ROWS.to_csv("obs.csv")
    posterior = analyse("withhold=0.25", prior=PRIOR)["ice_conc"]
    rows = diagnostics()
    out = rows["status"] == "withheld"
    ROWS[~out].to_csv("kept.csv")
    xr.testing.assert_equal(da.assimilate("prior.nc", "kept.csv").posterior["ice_conc"], posterior)
    means = posterior.mean("member").sel(x=rows["x"][out].to_xarray(), y=rows["y"][out].to_xarray())
    scores = json.loads(Path("out.withheld.json").read_text())["scores"]["posterior"]["ice_conc"]
    assert scores["count"] == 66 and scores["rmse"] == pytest.approx(
        np.sqrt(((rows["value"][out] - means) ** 2).mean()), 1e-5
    )
    usual = "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "map=false", "withhold=0.25", "filter=letkf"
    command("analyse", "-m", *usual, "filter.localisation.half_width=5,100", "hydra.sweep.dir=tune")
    Path("tune/1").rename("tune/<b>=1")
    command("report", "runs=tune")
    ranked = pd.read_csv("tune/ranking.csv")
    assert ranked["settings"].tolist() == ["filter.localisation.half_width=100", "filter.localisation.half_width=5"]
    assert ranked["CRPS over the prior's"].tolist()[1] == 1 and "&lt;b&gt;=1" in Path("tune/report.html").read_text()


def test_text_from_a_file_stays_text(capsys):
    name = "=[bold]x,$a$"
    SST.rename(sst=f"a{name}").to_netcdf("prior.nc")
    table("variable,x,y,value,error_std", f'"a{name}",1,1,12,0.001', name="=1+1.csv")
    result = analyse("map=true", "observations==1+1.csv")
    assert pinned(result[f"a{name}"]) == (1, 1) and f"a{name}" in capsys.readouterr().out
    assert diagnostics().loc[0, ["file", "quantity"]].tolist() == ["'=1+1.csv", f"a{name}"]


def test_files_past_the_limits_are_refused_unread():
    SST.to_netcdf("prior.nc")
    table("variable,x,y,value,error_std")
    os.truncate("obs.csv", 2**30)
    with pytest.raises(SystemExit, match="limit is 512"):
        analyse()
    with netCDF4.Dataset("huge.nc", "w") as file:
        file.createVariable("sst", "f4", [file.createDimension(name, 10**5).name for name in "yx"], zlib=True)
    with pytest.raises(SystemExit, match="10,000,000,000 values, and the limit"):
        analyse("observations=huge.nc", "observed.error_std=1")
