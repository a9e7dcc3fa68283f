"""What the files say of themselves is honoured."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from files import analyse, changed, diagnostics, noise, pinned, table
from helpers import command

from latentda.netcdf.files import expected_size

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
TRAIN = ["train", "data=prior.nc", "output=vae.ckpt", "fit.epochs=1", "logger=none", "trainer.progress=false"]


def plain(shape=(8, 6, 7), **attributes):
    return xr.Dataset({"c": (("member", "y", "x"), noise(*shape), attributes)})


def staggered(**attributes):
    lat, lon = np.meshgrid(70.0 + np.arange(6), np.arange(7.0), indexing="ij")
    dims = ("nj", "ni")
    fields = {"TLAT": (dims, lat, NORTH), "TLON": (dims, lon, EAST)}
    fields |= {"ULAT": (dims, lat + 0.5, NORTH), "ULON": (dims, lon + 0.5, EAST)}
    fields["aice"] = ("member", *dims), noise(8, 6, 7), attributes
    fields["uvel"] = ("member", *dims), noise(8, 6, 7, seed=1), {"coordinates": "ULON ULAT"}
    return xr.Dataset(fields)


def test_each_variable_lies_where_its_coordinates_attribute_says():
    table("variable,lat,lon,value,error_std", "aice,72.8,2.8,0.5,1e-4", "uvel,72.8,2.8,0.5,1e-4")
    result = analyse(prior=staggered(coordinates="TLON TLAT"))
    assert (pinned(result["aice"]), pinned(result["uvel"])) == ((3, 3), (2, 2))
    with pytest.raises(SystemExit, match=r"TLAT or ULAT.*state.coordinates"):
        analyse(prior=staggered())
    assert pinned(analyse("state.coordinates=[TLAT,TLON]")["aice"]) == (3, 3)


@pytest.mark.parametrize(
    ("north", "east", "factor"),
    [
        ({"units": "degree_N"}, {"units": "degreeE"}, 1),
        ({"standard_name": "latitude"}, {"standard_name": "longitude"}, 1),
        (
            {"standard_name": "latitude", "units": "radians"},
            {"standard_name": "longitude", "units": "rad"},
            np.pi / 180,
        ),
    ],
)
def test_positions_under_any_name_win_over_indices(north, east, factor):
    lat, lon = factor * np.array(np.meshgrid(60.0 + np.arange(4), np.arange(0.0, 360, 10), indexing="ij"))
    coordinates = {"j": np.arange(4), "i": np.arange(36), "p": (("j", "i"), lat, north), "q": (("j", "i"), lon, east)}
    table("variable,lat,lon,value,error_std", "c,61,-4,0.5,1e-4")
    result = analyse(
        "filter.localisation.half_width=3",
        prior=xr.Dataset({"c": (("member", "j", "i"), noise(8, 4, 36))}, coordinates),
    )
    assert pinned(result["c"]) == (1, 0)
    assert np.flatnonzero(changed("prior.nc", "out.nc")["c"].any((0, 1))).tolist() == [0, 1, 35]


def test_rows_by_latitude_use_the_grid_mapping_and_kilometres_are_doubted():
    axis = np.arange(-10, 11) * 25e3
    mapping = {"grid_mapping_name": "azimuthal_equidistant", "latitude_of_projection_origin": 90.0}
    mapping |= {"longitude_of_projection_origin": 0.0, "earth_radius": 6371e3}
    prior = plain((8, 21, 21), grid_mapping="crs").assign(crs=((), 0, mapping))
    prior = prior.assign_coords(x=("x", axis, {"units": "m"}), y=("y", axis, {"units": "m"}))
    table("variable,lat,lon,value,error_std", f"c,{90 - np.degrees(200 / 6371)},90,0.5,1e-4")
    assert pinned(analyse(prior=prior)["c"]) == (10, 18)
    table("variable,x,y,value,error_std", "c,200,0,0.5,1e-4", "c,-100,50,0.5,1", "c,0,-150,0.5,1")
    with pytest.raises(SystemExit, match=r"observed.units={y:km,x:km}"):
        analyse()
    assert pinned(analyse("observed.units={x:km,y:km}")["c"]) == (10, 18)


def test_groups_and_axes_of_members_and_times_under_any_name(capsys):
    coordinates = {"run": ("run", np.arange(8), {"standard_name": "realization"})}
    coordinates["when"] = "when", [0.0, 1, 2], {"units": "days since 2000-01-01"}
    prior = xr.Dataset({"c": (("when", "run", "y", "x"), noise(3, 8, 4, 5))}, coordinates)
    prior.to_netcdf("prior.nc", group="data")
    table("variable,x,y,value,error_std", "c,1,1,0.5,0.1")
    for settings, times in (([], [2]), (["state.time_index=0"], [0])):
        analyse(*settings)
        assert np.flatnonzero(changed("prior.nc", "out.nc")["data/c"].any((1, 2, 3))).tolist() == times
    command(*TRAIN, "variables=[c]", "holdout=0")
    output = capsys.readouterr().out
    assert "index 2 is taken" in output and "Training on 24 samples" in output
    prior.to_netcdf("prior.nc", group="other", mode="a")
    with pytest.raises(SystemExit, match="choose from data/c, other/c"):
        analyse()
    with pytest.raises(SystemExit, match=r"state\.member_dim"):
        analyse(prior=plain().rename(member="copy"))
    assert analyse("state.member_dim=copy")["c"][:, 1, 1].std() < plain()["c"][:, 1, 1].std()


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["member"]])
def test_a_file_cut_short_is_refused(kind, unlimited):
    with netCDF4.Dataset("prior.nc", "w", format=kind) as file:
        for name, size in (("member", None if unlimited else 8), ("y", 3), ("x", 3)):
            file.createDimension(name, size)
        file.title = "odd"
        file.createVariable("flag", "i1", ("member", "y", "x"))[:] = np.ones((8, 3, 3))
        file.createVariable("c", "f4", ("member", "y", "x"))[:] = noise(8, 3, 3)
    table("variable,x,y,value,error_std", "c,1,1,0.5,0.1")
    size = Path("prior.nc").stat().st_size
    assert kind == "NETCDF4" or expected_size(Path("prior.nc")) == size
    for length in (size - 1, size // 2, 20):
        os.truncate("prior.nc", length)
        with pytest.raises(SystemExit, match=r"prior\.nc is damaged"):
            analyse()


def test_levels_form_one_column_and_a_row_picks_one_by_its_coordinate():
    prior = xr.Dataset({"t": (("member", "depth", "y", "x"), noise(8, 3, 5, 6))}, {"depth": [5.0, 15.0, 500.0]})
    table("variable,depth,x,y,value,error_std", "t,500,1,2,0.5,1e-4", "t,9000,1,2,0.5,1e-4")
    local = "filter.localisation.half_width=0.4", "filter.localisation.vertical=null"
    assert pinned(analyse(*local, prior=prior)["t"]) == (2, 2, 1)
    assert np.argwhere(changed("prior.nc", "out.nc")["t"].any(0)).tolist() == [[k, 2, 1] for k in range(3)]
    assert diagnostics()["status"].tolist() == ["used", "off the grid"]
    table("variable,x,y,value,error_std", "t,1,2,0.5,1e-4")
    with pytest.raises(SystemExit, match="pick one in a column depth"):
        analyse()


def test_staggered_variables_share_one_analysis():
    common = noise(8, 1, 1)
    fields = {
        "t": (("member", "y", "x"), common * np.ones((4, 6))),
        "u": (("member", "y", "xu"), common * np.ones((4, 7))),
    }
    axes = {"x": ("x", 10.0 * np.arange(6) + 5, {"units": "km"}), "y": ("y", 10.0 * np.arange(4), {"units": "km"})}
    axes["xu"] = "xu", 10.0 * np.arange(7), {"units": "km", "axis": "X"}
    table("variable,x,y,value,error_std", "t,25,10,0.6,0.01")
    analyse("variables=[t,u]", "filter.localisation.half_width=3", prior=xr.Dataset(fields, axes))
    where = changed("prior.nc", "out.nc")
    assert np.argwhere(where["t"].any(0)).tolist() == [[1, 2]]
    assert np.argwhere(where["u"].any(0)).tolist() == [[1, 2], [1, 3]]


def test_a_mesh_takes_its_positions_from_another_file(capsys):
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(-10, 10, (2, 300))
    xr.Dataset({"lat": ("n", lat), "lon": ("n", lon)}).to_netcdf("mesh.nc")
    prior = xr.Dataset({"a": (("member", "nod2"), noise(8, 300), {"units": "%"})})
    table("variable,nod2,value,error_std", "a,100,0.7,0.02")
    with pytest.raises(SystemExit, match="their numbers are no distances"):
        analyse(prior=prior)
    analyse("filter.localisation.half_width=3")
    output = capsys.readouterr().out
    assert "localising by index" in output and "read as a fraction" in output
    table("variable,lat,lon,value,error_std", f"a,{lat[7]},{lon[7]},0.5,1e-4", "a,40,0,0.5,0.1")
    assert pinned(analyse("mesh=mesh.nc", "filter.localisation.half_width=1", "map=true")["a"]) == (7,)
    distance = np.hypot(lat - lat[7], (lon - lon[7]) * np.cos(np.radians(lat[7])))
    where = changed("prior.nc", "out.nc")["a"].any(0)
    assert where[distance < 1.9].all() and not where[distance > 2.1].any()
    assert diagnostics()["status"].tolist() == ["used", "off the grid"]
    table("variable,nod2,value,error_std", "a,100,70,2")
    with pytest.raises(SystemExit, match="in percent"):
        analyse("mesh=mesh.nc")


@pytest.mark.parametrize("setting", ["state.periodic=[location]", "state.periodic={location:1}"])
def test_a_periodic_axis(setting, capsys):
    prior = xr.Dataset({"s": (("member", "location"), noise(8, 40))}, {"location": np.arange(40) / 40})
    table("variable,location,value,error_std", "s,0.995,0.5,1e-4")
    analyse(prior=prior)
    assert "say state.periodic=[location]" in capsys.readouterr().out
    assert pinned(analyse(setting, "filter.localisation.half_width=0.02")["s"]) == (0,)
    assert np.flatnonzero(changed("prior.nc", "out.nc")["s"].any(0)).tolist() == [0, 1, 39]


@pytest.mark.parametrize(
    ("name", "is_land", "land_value", "settings", "masked"),
    [
        ("mask_rho", False, 0, [], True),
        ("mask", True, 0, [], True),
        ("LANDMASK", True, None, [], False),
        ("LANDMASK", True, None, ["mask=LANDMASK"], True),
        ("basin", True, None, ["mask=basin", "state.land=1"], True),
        ("tmask", False, None, ["mask=false"], False),
    ],
)
def test_land_marked_by_a_mask(name, is_land, land_value, settings, masked):
    land = np.indices((6, 7))[1] < 2
    prior = plain().assign({name: (("y", "x"), 1.0 * (land == is_land))})
    if land_value is not None:
        prior["c"].values[:, land] = land_value
    table("variable,x,y,value,error_std", "c,3,3,0.6,0.05", "c,1,1,0.6,0.05")
    analyse(*settings, prior=prior)
    assert diagnostics()["status"].tolist() == ["used", "on land" if masked else "used"]
    assert changed("prior.nc", "out.nc")["c"][:, land].any() != masked


@pytest.mark.parametrize(
    "encoding", [{}, {"_FillValue": 1e20}, {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -1}]
)
def test_fields_that_are_missing_where_there_is_no_ice(encoding):
    prior = plain()
    prior["c"][:3, 0, [0, 6]] = np.nan
    prior["c"].encoding = encoding
    table("variable,x,y,value,error_std", "c,0,0,0,0.05")
    with pytest.raises(SystemExit, match=r"state.missing=\{c:0\}"):
        analyse(prior=prior)
    settings = "state.missing={c:0}", "bounds=[0,null]", "filter.localisation.half_width=1"
    result = analyse(*settings)["c"]
    np.testing.assert_allclose(result.fillna(0), analyse(*settings, prior=prior.fillna(0))["c"], atol=2e-3)
    assert result[:3, 0, 6].isnull().all() and not (result == 0).any()


def test_a_unit_that_we_infer_can_be_stated():
    table("variable,x,y,value,error_std", "c,3,3,9,2")
    with pytest.raises(SystemExit, match=r"state.units=\{c:1\}"):
        analyse(prior=plain(units="1"))
    analyse("state.units={c:1}")
    analyse(prior=plain(units="1", standard_name="atmosphere_optical_thickness_due_to_cloud"))
    assert diagnostics()["status"].tolist() == ["used"]
    table("variable,x,y,value,error_std", "c,3,3,60,0.01")
    assert analyse("observed.units={value:percent}")["c"][:, 3, 3].mean() == pytest.approx(0.6, abs=1e-3)


def test_a_checkpoint_of_the_first_release_still_fits_a_prior_whose_axes_it_sorted():
    """That release ordered unnamed axes by the alphabet, and stored one grid for all variables."""
    xr.Dataset({"c": (("member", "ni", "nj"), noise(8, 5, 6))}).to_netcdf("prior.nc")
    command(*TRAIN, "variables=[c]", "bounds=[0,1]")
    content = torch.load("vae.ckpt", weights_only=True)
    (field,) = content["layout"]["fields"]
    arrays = {key: torch.tensor(field[key])[:, None] for key in ("extremes", "bounds")} | {"mask": field["mask"][None]}
    layout = {"variables": ["c"], "units": [""], "grid": field["grid"], **arrays}
    torch.save(content | {"format_version": 1, "layout": layout}, "vae.ckpt")
    table("variable,ni,nj,value,error_std", "c,1,4,0.5,1e-3")
    prior = xr.load_dataset("prior.nc").transpose("member", "nj", "ni")
    assert pinned(analyse("filter=latent_letkf", "checkpoint=vae.ckpt", prior=prior)["c"]) == (4, 1)
