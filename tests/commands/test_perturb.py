"""`latentda perturb`."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import EAST, NORTH, analyse, assert_restartable, changed, restarts, table
from helpers import command, refusal

LINES = {name: (name, 10.0 * np.arange(20), {"units": "km"}) for name in "yx"}


def members(name, folder="members"):
    return np.stack([xr.load_dataset(path)[name] for path in sorted(Path(folder).glob("mem*/*.nc"))])


def perturb(*keys):
    command("perturb", "ensemble=one.nc", "output=members", "overwrite=true", *keys)


def correlation(first, second):
    return (first * second).mean() / np.sqrt((first**2).mean() * (second**2).mean())


def test_noise_is_smooth_sums_to_zero_and_leaves_land_alone():
    field = np.where(np.eye(20), np.nan, 5.0)
    xr.Dataset(dict.fromkeys(("a", "b", "other"), (("y", "x"), field)), LINES).to_netcdf("one.nc")
    perturb("members=60", "noise={a:{std:2,length:20},b:{factor:1.5,length:20}}")
    logs = np.log(members("b"))
    for noise, std in ((members("a") - 5, 2), (logs - logs.mean(0), np.log(1.5))):
        assert (np.isnan(noise) == np.eye(20)).all()
        np.testing.assert_allclose(np.nan_to_num(noise).mean(0), 0, atol=1e-5)
        assert np.nanstd(noise) == pytest.approx(std, rel=0.07)
        assert correlation(noise[:, :8, 10:18], noise[:, :8, 12:]) == pytest.approx(np.exp(-0.5), abs=0.08)
    assert set(changed("one.nc", "members/mem007/one.nc")) == {"a", "b"}
    perturb("members=2", "noise={a:{std:1}}")
    assert len(members("a")) == 2


@pytest.mark.parametrize("noise", ["factor:3", "std:0.4", "factor:2,length:30", "std:0.4,length:30"])
@pytest.mark.parametrize("upper", [1, np.inf])
def test_the_members_keep_the_sources_mean_within_its_bounds(noise, upper):
    source = np.random.default_rng(0).normal(0.4, 0.5, (20, 20)).clip(0, upper)
    xr.Dataset({"rain": (("y", "x"), source)}, LINES).to_netcdf("one.nc")
    perturb("members=8", f"noise={{rain:{{{noise}}}}}")
    rain = members("rain")
    assert rain.min() == 0 and rain.max() <= upper and not rain[:, source == 0].any()
    np.testing.assert_allclose(rain.mean(0), source, atol=1e-5)
    assert rain.std(0)[(source > 0.3) & (source < 0.7)].mean() > 0.15


def test_past_anomalies_add_no_rain():
    rng = np.random.default_rng(0)
    source = rng.normal(size=(20, 20)).clip(0)
    xr.Dataset({"a": (("y", "x"), source)}, LINES).to_netcdf("one.nc")
    xr.Dataset({"a": (("member", "y", "x"), rng.normal(size=(6, 20, 20)))}, LINES).to_netcdf("past.nc")
    perturb("members=6", "anomalies=past.nc", "variables=[a]")
    assert members("a").min() == 0 and members("a").std(0).max() > 1
    np.testing.assert_allclose(members("a").mean(0), source, atol=1e-6)


@pytest.mark.parametrize(
    ("encoding", "noise", "cause"),
    [
        ({"dtype": "i2", "scale_factor": 0.1, "_FillValue": -999}, "std:0.01", "steps of 0.1"),
        ({"dtype": "f4"}, "std:1e-8", "rounds its noise away"),
        ({}, "std:1,length:20000", "across"),
        ({}, "std:1,length:0.02", "apart"),
    ],
)
def test_noise_that_the_files_would_lack_is_refused(encoding, noise, cause):
    xr.Dataset({"t": (("y", "x"), np.full((20, 20), 10.0))}, LINES).to_netcdf("one.nc", encoding={"t": encoding})
    assert cause in refusal("perturb", "ensemble=one.nc", "output=members", "members=4", f"noise={{t:{{{noise}}}}}")
    assert not list(Path().glob("members/mem*"))


def test_noise_on_a_mesh_is_smooth_across_the_pole():
    places = {"lat": ("node", [89.9, 89.9, 0], NORTH), "lon": ("node", [0.0, 180, 0], EAST)}
    xr.Dataset({"a": ("node", np.zeros(3))}, places).to_netcdf("one.nc")
    perturb("members=40", "noise={a:{std:1,length:30}}")
    near, across, far = members("a").T
    assert correlation(near, across) > 0.99 and abs(correlation(near, far)) < 0.4


def test_forcing_gets_noise_that_is_correlated_in_time():
    time = "time", np.arange(30.0), {"units": "hours since 2020-01-01"}
    xr.Dataset({"wind": (("time", "y", "x"), np.zeros((30, 20, 20)))}, LINES | {"time": time}).to_netcdf("one.nc")
    perturb("members=10", "noise={wind:{std:1,length:20,time:3h}}")
    wind = members("wind")
    np.testing.assert_allclose(wind.mean(0), 0, atol=1e-5)
    assert correlation(wind[:, 3:], wind[:, :-3]) == pytest.approx(np.exp(-0.5), abs=0.08)


def test_past_anomalies_are_added():
    past = np.random.default_rng(0).normal(size=(4, 20, 20))
    xr.Dataset({"a": (("y", "x"), np.full((20, 20), 5.0))}, LINES).to_netcdf("one.nc")
    xr.Dataset({"a": (("member", "y", "x"), past)}, LINES).to_netcdf("past.nc")
    perturb("members=4", "anomalies=past.nc", "variables=[a]")
    np.testing.assert_allclose(members("a"), 5 + past - past.mean(0), atol=1e-5)
    assert "too few for 5" in refusal(
        "perturb", "ensemble=one.nc", "output=m", "members=5", "anomalies=past.nc", "variables=[a]"
    )


def test_cice_can_restart_from_them_and_the_ice_keeps_its_thickness():
    restarts({"nj": 6, "ni": 7}, members=1)
    Path("mem00/iced.nc").rename("one.nc")
    perturb("members=8", "state=cice", "noise={aicen:{std:0.2,length:2}}")
    for path in Path("members").glob("mem*/one.nc"):
        assert_restartable(path)
    one = xr.load_dataset("one.nc")
    is_icy = (members("aicen") > 0) & (members("aicen").sum(1, keepdims=True) < 0.999)
    thickness = np.broadcast_to(one["vicen"] / one["aicen"], is_icy.shape)
    np.testing.assert_allclose(members("vicen")[is_icy] / members("aicen")[is_icy], thickness[is_icy])
    np.testing.assert_allclose(members("aicen").mean(0), one["aicen"], atol=1e-5)
    one.assign({name: one[name] / 2 for name in ("aicen", "vicen", "vsnon")}).to_netcdf("one.nc")
    perturb("members=8", "state=cice", "noise={aicen:{std:0.2,length:2}}")  # Half a cover leaves the noise room.
    assert 0.1 < members("aicen").sum(1).std(0).mean() < 0.22


def test_a_scalar_in_a_restart_is_perturbed_and_analysed():
    xr.Dataset({"a": (("y", "x"), np.zeros((20, 20))), "drag": ((), 1.0)}, LINES).to_netcdf("one.nc")
    perturb("members=6", "noise={drag:{std:0.3},a:{std:1,length:20}}")
    drag = members("drag")
    assert drag.std() > 0.05
    prior = xr.Dataset(
        {"a": (("member", "y", "x"), 2 * drag[:, None, None] + np.zeros((20, 20))), "drag": ("member", drag)}, LINES
    )
    table("variable,y,x,value,error_std", "a,0,0,3,0.001")
    posterior = analyse("variables=[drag,a]", "filter.localisation.half_width=20", "map=true", prior=prior)
    np.testing.assert_allclose(posterior["drag"], 1.5, atol=0.002)
