"""Posteriors that a model could have made."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import EAST, EDGES, NORTH, analyse, assert_restartable, noise, real, restarts, table

import latentda as da
from latentda.state.constraints import category_edges

CELLS = {"nj": 4, "ni": 5}
CICE = ["state=cice", "ensemble=mem*/iced.nc", "output=post", "filter.localisation.half_width=2"]


def stacked(folder="."):
    return xr.concat(map(xr.load_dataset, sorted(Path(folder).glob("mem*/iced.nc"))), "member")


def edit(change):
    for path in Path().glob("mem*/iced.nc"):
        change(xr.load_dataset(path)).to_netcdf(path)


def analysed(*rows, settings=()):
    """The prior and the posterior."""
    table("variable,nj,ni,value,error_std", *rows)
    analyse(*CICE, *settings)
    return stacked(), stacked("post")


def strength(ice):
    return ice["vicen"].sum("ncat") * np.exp(-20 * (1 - ice["aicen"].sum("ncat")))


@pytest.mark.parametrize("filter", ["letkf", "logit_letkf"])
def test_a_sliver_of_ice_is_about_as_thick_as_the_members_ice(filter):
    restarts(CELLS)
    before, after = analysed("concentration,1,1,0.6,0.05", "concentration,2,3,1,0.05", settings=[f"filter={filter}"])
    assert float(after["aicen"].where(after["aicen"] > 0).min()) < 1e-3
    for amount in ("vicen", "vsnon"):
        assert (after[amount] / after["aicen"]).max() < 3 * (before[amount] / before["aicen"]).max()
    assert_restartable("post/mem00/iced.nc")


def test_a_trace_of_snow_counts_as_none_and_new_ice_has_floes(capsys):
    def add(ice):
        bare = (ice["aicen"] > 0) & (ice["vsnon"] == 0)
        floes = {"fsd001": 0.25 * (ice["aicen"] > 0), "fsd002": 0.75 * (ice["aicen"] > 0), "algae": ice["aicen"]}
        return ice.assign(vsnon=ice["vsnon"].where(~bare, 1e-13), qsno001=ice["qsno001"].where(~bare, -3.0), **floes)

    restarts(CELLS)
    edit(add)
    before, after = analysed("snow_depth,1,1,0.4,0.01", "concentration,2,3,1,0.01")
    assert ((before["vsnon"] == 1e-13) & (after["vsnon"] > 1e-3)).any()
    assert after["qsno001"].where(after["vsnon"] > 1e-11).max() < -1e8
    assert abs(after["fsd001"] + after["fsd002"] - 1).where(after["aicen"] > 1e-11).max() < 1e-12
    assert "state.tracers does not name sst, algae" in capsys.readouterr().out


def test_a_trace_of_snow_that_the_analysis_makes_has_an_enthalpy():
    """On a trace of ice it is deep snow, and CICE aborts if it has none."""
    restarts(CELLS)
    edit(
        lambda ice: ice.assign(
            {name: ice[name] * np.r_[1, 1, 1, 1, 4e-10][:, None, None] for name in ("aicen", "vicen", "vsnon")}
        )
    )
    before, after = analysed("concentration,2,3,1,0.05")
    is_made = (before["vsnon"] == 0) & (after["vsnon"] > 0)
    assert (is_made & (after["vsnon"] < 1e-11)).any() and after["qsno001"].where(is_made).max() < -1e8


def test_stress_shrinks_with_the_strength_and_never_grows():
    restarts(CELLS)
    edit(lambda ice: ice.assign(stressp_1=-2e4 * strength(ice)))
    before, after = analysed("concentration,1,1,0.2,0.01", "concentration,2,4,1,0.01")
    expected = -2e4 * np.minimum(strength(before), strength(after))
    assert (strength(after) > strength(before)).any() and (strength(after) < strength(before)).any()
    np.testing.assert_allclose(after["stressp_1"], expected, rtol=1e-9)


def test_category_limits_are_those_of_icepacks_manual():
    np.testing.assert_allclose(category_edges(5, 0), EDGES[1:5], atol=1e-6)
    np.testing.assert_allclose(category_edges(5, 1), [0.6, 1.4, 2.4, 3.6])
    np.testing.assert_allclose(category_edges(7, 2), [0.1, 0.15, 0.3, 0.7, 1.2, 2.0])
    restarts(CELLS)
    edit(lambda ice: ice.isel(ncat=slice(3)))
    _, after = analysed("thickness,1,1,3,0.05", settings=["state.kcatbound=1"])
    thickness = after["vicen"] / after["aicen"]
    assert (thickness.max(["member", *CELLS])[:2] < [1, 7 / 3]).all()
    assert (thickness.min(["member", *CELLS])[1:] > [1, 7 / 3]).all()


def test_ghost_cells_copy_the_far_side_of_a_cyclic_grid():
    restarts(CELLS)
    edit(lambda ice: ice.pad(ni=1, mode="wrap").pad(nj=1, constant_values=0))
    lat, lon = np.meshgrid(np.arange(70.0, 74), np.arange(0.0, 360, 72), indexing="ij")
    xr.Dataset({"TLAT": (tuple(CELLS), lat, NORTH), "TLON": (tuple(CELLS), lon, EAST)}).to_netcdf("grid.nc")
    table("variable,lat,lon,value,error_std", "concentration,71,0,0.1,0.01")
    analyse(*CICE, "mesh=grid.nc")
    before, after = stacked(), stacked("post")
    assert abs(after["aicen"].sum("ncat").mean("member")[2, 1] - 0.1) < 0.05
    for name in ("aicen", "vicen", "qice001"):
        assert np.array_equal(after[name][..., -1], after[name][..., 1])
        assert not np.array_equal(after[name][..., -1], before[name][..., -1])
        assert not after[name][..., [0, -1], :].any()


@pytest.mark.parametrize("tiles", ["tiles.size=null", "tiles.size=2"])
def test_ice_that_no_member_has_is_created(tiles):
    restarts(CELLS)
    edit(lambda ice: ice.where(ice["ni"] > 1, 0))
    _, after = analysed("concentration,1,0,0.6,0.1", settings=[tiles, "state.create.spread=null"])
    assert not after["aicen"][..., :2].any()
    _, after = analysed("concentration,1,0,0.6,0.1", settings=[tiles])
    made = after["aicen"].sum("ncat")[:, 1, 0]
    assert float(made.mean()) == pytest.approx(0.6 * 0.09 / 0.1)
    assert float(made.std()) == pytest.approx((0.09 * 0.01 / 0.1) ** 0.5, rel=0.02)
    assert_restartable("post/mem03/iced.nc")


def test_noise_and_lone_outliers_in_open_water_create_no_ice_and_a_floe_does():
    rng = np.random.default_rng(0)
    areas = np.zeros((6, 5, 60, 60))
    areas[:, 0, -1] = rng.uniform(0.3, 0.6, (6, 60))
    dims = ("member", "ncat", "nj", "ni")
    prior = xr.Dataset({"aicen": (dims, areas), "vicen": (dims, 0.3 * areas), "vsnon": (dims, 0.1 * areas)})
    floe = np.zeros((60, 60), bool)
    floe[20:23, 20:23] = True
    values = (0.7 * floe + 0.07 * rng.normal(size=floe.shape)).clip(0)
    values[40, 40] = 0.9
    values[5, ::10] = 4 * 0.07  # As some cells of a large product are.
    nj, ni = np.indices((55, 60)).reshape(2, -1)
    rows = pd.DataFrame({"variable": "concentration", "nj": nj, "ni": ni, "value": values[nj, ni], "error_std": 0.07})
    after = da.assimilate(prior, rows, "etkf", state="cice").posterior["aicen"].sum("ncat").mean("member").values
    np.testing.assert_array_equal(after[:55] > 0, floe[:55])
    assert after[floe].mean() == pytest.approx(0.7, abs=0.1)


def test_the_scheme_of_the_categories_is_read_from_the_restarts():
    areas = 0.1 + 0.05 * noise(6, 5, 3, 3)
    thickness = np.reshape([0.3, 0.62, 2.0, 3.0, 4.0], (5, 1, 1))  # Only kcatbound=1 has limits between these.
    dims = ("member", "ncat", "nj", "ni")
    prior = xr.Dataset({"aicen": (dims, areas), "vicen": (dims, thickness * areas), "vsnon": (dims, 0.1 * areas)})
    rows = pd.DataFrame({"variable": ["concentration"], "nj": 1, "ni": 1, "value": 0.6, "error_std": 0.05})
    after = da.assimilate(prior, rows, "etkf", state="cice").posterior
    np.testing.assert_allclose(after["vicen"] / after["aicen"], thickness + 0 * areas)


def test_checksums_and_ranges_are_renewed_or_removed():
    Path("members").mkdir()
    for member, values in enumerate(noise(6, 3, 3)):
        marks = {"checksum": f"{values.view('u8').sum(dtype='u8'):16X}", "actual_range": [0.0, 0.1]}
        fields = {"a": (("y", "x"), values, marks), "b": (("y", "x"), values, {"checksum": "unknown kind"})}
        xr.Dataset(fields).to_netcdf(f"members/{member}.nc")
    table("variable,x,y,value,error_std", "a,1,1,0.9,0.1")
    analyse("ensemble=members", "output=post", "variables=[a,b]")
    after = xr.load_dataset("post/0.nc")
    assert int(after["a"].checksum, 16) == sum(map(int, after["a"].values.view("u8").ravel())) % 2**64
    assert list(after["a"].actual_range) == [after["a"].min(), after["a"].max()]
    assert "checksum" not in after["b"].attrs


@pytest.mark.parametrize(
    "quantising",
    [
        {"least_significant_digit": 2},
        *({"significant_digits": 3, "quantize_mode": mode} for mode in ("BitGroom", "GranularBitRound")),
        {"significant_digits": 8, "quantize_mode": "BitRound"},
    ],
)
def test_constraints_hold_after_netcdf_has_quantised(quantising):
    with netCDF4.Dataset("prior.nc", "w") as file:
        dims = [file.createDimension(*one) for one in {"member": 20, "ncat": 5, "y": 3, "x": 3}.items()]
        file.createVariable("a", "f4", dims, **quantising)[:] = 0.28 * noise(20, 5, 3, 3)
    table("variable,x,y,value,error_std", "total,1,1,1,0.005")
    rule = "state.constraints=[{_target_:latentda.SumLimit,variables:a}]"
    total = analyse("variables=[a]", "state.quantities={total:{sum:a}}", rule)["a"].astype(float).sum("ncat")
    assert 0.97 < total.max() <= 1


def test_mom6_places_a_depth_by_its_layers_thickness():
    dims, thickness = ("Time", "Layer", "lath", "lonh"), np.reshape([10.0, 90, 400], (1, 3, 1, 1)) + np.zeros((2, 2))
    axes = {"lath": ("lath", [60.0, 61], NORTH), "lonh": ("lonh", [0.0, 1], EAST), "Layer": [1024.0, 1026, 1028]}
    Path("members").mkdir()
    for member, values in enumerate(noise(8, 1, 3, 2, 2)):
        fields = {"Temp": (dims, 10 * values), "Salt": (dims, 35 + values), "h": (dims, thickness, {"units": "m"})}
        xr.Dataset(fields, axes).to_netcdf(f"members/{member}.nc")
    table("variable,lat,lon,depth,value,error_std", "Temp,60,1,70,5,0.001")
    analyse("state=mom6", "ensemble=members", "output=post", "observed.interpolation=nearest")
    after = xr.concat(map(xr.load_dataset, Path("post").glob("?.nc")), "member")
    np.testing.assert_allclose(after["Temp"][:, 0, 1, 0, 1], 5, atol=0.01)


def test_real_cice_restarts_keep_plausible_ice():
    (grid,) = real("cice_box/default/grid.nc")
    files = f"ensemble={grid.parent}/mem*/iced.nc", f"mesh={grid}", f"observations={grid.parent}/obs.csv"
    analyse(*CICE, *files, "filter.localisation.half_width=0.4")
    after = stacked("post")
    assert (after["vicen"] / after["aicen"]).max() < 15 and (after["vsnon"] / after["aicen"]).max() < 2
