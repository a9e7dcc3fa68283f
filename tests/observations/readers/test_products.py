"""The layouts of observation files, and priors on odd grids."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from files import DOWN, EAST, NORTH, SHIFTS, analyse, diagnostics, noise, observe, ocean, pinned, table
from helpers import command

from latentda.observations.placing.cells import bilinear, locate
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.products import read_product
from latentda.state.grid import GEOGRAPHIC, Grid

TIME = {"units": "days since 2020-01-01"}
PLACES = {"latitude": ("profile", [71.0, 74], NORTH), "longitude": ("profile", [1.0, 4], EAST)}
EXPECTED = {"lat": [71, 71, 74], "level": [50, 100, 200], "time": ["2020-01-01T00:00:00"] * 2 + ["2020-01-02T00:00:00"]}


def samples(**more):
    values = ("obs", [19.0, 19, 19], {"coordinates": "latitude longitude z"})
    decoys = {"gps_lat": ("obs", [np.nan] * 3, NORTH), "gps_lon": ("obs", [np.nan] * 3, EAST)}
    return xr.Dataset(
        {"temp": values, "z": ("obs", [50.0, 100, 200], DOWN), "time": ("profile", [0, 1], TIME)}
        | PLACES
        | decoys
        | more
    )


@pytest.mark.parametrize(
    "product",
    [
        samples(rowSize=("profile", [2, 1], {"sample_dimension": "obs"})),
        samples(parent=("obs", [0, 0, 1], {"instance_dimension": "profile"})),
        samples(
            rowSize=("profile", [2, 1], {"sample_dimension": "obs"}),
            home=("profile", [1, 0], {"instance_dimension": "station"}),
            latitude=("station", [74.0, 71], NORTH),
        ),
        xr.Dataset(
            {
                "temp": (("profile", "n"), [[19, 19], [19, np.nan]]),
                "z": (("profile", "n"), [[50, 100], [200, 0]], DOWN),
            },
            PLACES | {"time": ("profile", [0, 1], TIME)},
        ),
    ],
)
def test_profiles_ragged_or_not(product):
    assert observe(product, prior=ocean())[list(EXPECTED)].to_dict("list") == EXPECTED


def test_a_damaged_ragged_array_is_refused():
    with pytest.raises(SystemExit, match="damaged: rowSize"):
        observe(samples(rowSize=("profile", [2, 5], {"sample_dimension": "obs"})), prior=ocean())


@pytest.mark.parametrize("marks", [{}, {"axis": "Z"}])
def test_argo_takes_adjusted_values_with_adjusted_pressure_and_their_flags(marks):
    dims, pressure = ("N_PROF", "N_LEVELS"), {"units": "decibar"}
    fields = {name: (dims, [[19.0] * 3] * 2) for name in ("TEMP", "TEMP_ADJUSTED", "TEMP_ADJUSTED_ERROR")}
    fields["PRES"] = dims, [[5.0] * 3] * 2, pressure | {"axis": "Z"}
    fields["PRES_ADJUSTED"] = dims, [[51.0, 101, 202]] * 2, pressure | marks
    xr.Dataset(fields | {"LATITUDE": ("N_PROF", [72.0, 73]), "LONGITUDE": ("N_PROF", [3.0, 3])}).to_netcdf("obs.nc")
    with netCDF4.Dataset("obs.nc", "a") as file:
        file.createVariable("TEMP_ADJUSTED_QC", "S1", dims)[:] = np.array([list("124")] * 2, "S1")
        file.createVariable("POSITION_QC", "S1", dims[:1])[:] = np.array(list("14"), "S1")
    keys = "observed.value=TEMP_ADJUSTED", "observed.variable=temp", "observed.error_std=null"
    assert observe(None, *keys, prior=ocean()).query("status == 'used'")["level"].tolist() == [50, 100]
    rows = observe(None, *keys, "observed.accept={TEMP_ADJUSTED_QC:[1,'4']}")
    assert rows.query("status == 'used'")["level"].tolist() == [50, 200]


def test_ioda_and_coordinates_in_other_groups_or_under_other_names():
    columns = {"MetaData/latitude": [71, 72, 73], "MetaData/longitude": [1, 2, 3], "MetaData/depth": [5, 50, 100]}
    columns |= {"ObsValue/t": [19, 19, 19], "ObsError/t": [1, 2, 3], "PreQC/t": [0, 0, 9], "Other/a": [74, 74, 74]}
    with netCDF4.Dataset("obs.nc", "w") as file:
        file.createDimension("Location", 3)
        for name, values in columns.items():
            file.createVariable(name, "f4", ("Location",))[:] = values
    keys = "observed.variable=temp", "observed.error_std=null"
    rows = observe(None, *keys, prior=ocean()).query("status == 'used'")
    assert rows[["lat", "level", "error_std"]].values.tolist() == [[71, 5, 1], [72, 50, 2]]
    assert set(observe(None, *keys, "observed.coordinates={lat:a}")["lat"]) == {74}


@pytest.mark.parametrize("group", ["Observations", "Precipitation", "Effective_SST"])
def test_a_group_that_is_named_like_one_of_iodas_keeps_its_coordinates(group):
    places = {"lat": ("n", [71.0, 73], NORTH), "lon": ("n", [2.0, 4], EAST)}
    xr.Dataset({"sst": ("n", [20.0, 20])}, places).to_netcdf("obs.nc", group=group)
    assert observe(None, prior=ocean())["cell"].tolist() == ["lat=1 lon=2", "lat=3 lon=4"]


def test_names_and_times_that_are_spelt_in_characters():
    words = {"buoy": ["Tromsø ".encode(), b"Nuuk\0old"], "time": [b"2020-01-01T06:00\0:30", b" 2020-01-02"]}
    places = {"lat": ("n", [71.0, 73], NORTH), "lon": ("n", [2.0, 4], EAST)}
    spelt = {name: ("n", np.array(own)) for name, own in words.items()}
    xr.Dataset({"sst": ("n", [20.0, 20])}, places | spelt).to_netcdf("obs.nc")
    records = read_product(Path("obs.nc"), ReadingOptions(error_std=1.0, station="buoy"), ["sst"])
    assert list(records.stations) == ["Tromsø", "Nuuk"]
    np.testing.assert_array_equal(records.times, np.array(["2020-01-01T06", "2020-01-02"], "M8[s]"))


def test_a_track_whose_coordinates_have_dimensions_of_their_own():
    track = xr.Dataset({"sst": ("x", [20.0, 20, 20])}, {"lat": [71.0, 73, 75], "lon": [2.0, 4, 5]})
    assert observe(track, prior=ocean())["cell"].tolist() == ["lat=1 lon=2", "lat=3 lon=4", "lat=5 lon=5"]


def test_a_geostationary_image_in_radians():
    height = 35785831.0
    angles = np.array(pyproj.Proj(f"+proj=geos +h={height} +sweep=y +ellps=WGS84")(2, 72)) / height
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": height, "sweep_angle_axis": "y"}
    mapping |= {"longitude_of_projection_origin": 0.0, "latitude_of_projection_origin": 0.0}
    axes = {name: (name, [angle], {"units": "rad"}) for name, angle in zip("xy", angles, strict=True)}
    image = xr.Dataset({"sst": (("y", "x"), [[20.0]], {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes)
    assert observe(image, prior=ocean())["cell"].tolist() == ["lat=2 lon=2"]
    both = image.drop_vars("crs").assign_coords(lat=(("y", "x"), [[73.0]]), lon=(("y", "x"), [[1.0]]))
    assert observe(both)["cell"].tolist() == ["lat=3 lon=1"]


POLAR = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": 90.0, "standard_parallel": 70.0}
ROTATED = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 37.5}


@pytest.mark.parametrize(
    ("mapping", "x", "y", "units", "place", "cell"),
    [  # 88° N 0° E is 153 km each way from the pole, and the rotated origin is at 52.5° N 2.5° W.
        (
            POLAR | {"longitude_of_projection_origin": -45.0, "false_easting": np.int32(100)},
            50 * np.arange(9.0),
            -50 * np.arange(9.0),
            "km",
            "88,0",
            (3, 5),
        ),
        (
            ROTATED | {"grid_north_pole_longitude": 177.5},
            356 + np.arange(9.0),
            np.arange(-4.0, 5),
            "degrees",
            "52.5,-0.8",
            (4, 5),
        ),
    ],
)
def test_projected_priors(mapping, x, y, units, place, cell):
    fields = {"sst": (("member", "y", "x"), noise(8, 9, 9), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    table("variable,lat,lon,value,error_std", f"sst,{place},0.5,0.0001")
    prior = xr.Dataset(fields, {"x": ("x", x, {"units": units}), "y": ("y", y, {"units": units})})
    assert pinned(analyse(prior=prior)["sst"]) == cell


@pytest.mark.parametrize("settings", [["map=true"], ["tiles.size=4"]])
def test_every_point_of_the_globe_finds_its_cell_on_a_cubed_sphere(settings):
    a, b = np.meshgrid(*[np.tan(np.linspace(-1, 1, 6) * np.pi / 4 * 5 / 6)] * 2)
    faces = np.array([np.roll([sign + 0 * a, a, b], turn, 0) for sign in (1, -1) for turn in range(3)])
    x, y, z = np.moveaxis(faces / np.linalg.norm(faces, axis=1, keepdims=True), 1, 0)
    dims, rng = ("nf", "Ydim", "Xdim"), np.random.default_rng(0)
    places = {"lats": (dims, np.degrees(np.arcsin(z)), NORTH), "lons": (dims, np.degrees(np.arctan2(y, x)), EAST)}
    prior = xr.Dataset({"T": (("member", *dims), 10 * z + SHIFTS[:, None, None, None])}, places)
    height = rng.uniform(-1, 1, 2000)
    rows = {"lat": np.degrees(np.arcsin(height)), "lon": rng.uniform(0, 360, 2000), "value": 10 * height + 1}
    pd.DataFrame(rows).assign(variable="T", error_std=1).to_csv("obs.csv")
    posterior = analyse("filter=letkf", "filter.localisation.half_width=20", *settings, prior=prior)["T"].mean("member")
    assert (np.abs(diagnostics()["prior_mean"] - 10 * height) < 2).all()
    assert np.abs(posterior - 10 * z - 1).max() < 0.4


def test_a_stretched_mesh_covers_its_inside_and_no_more():
    lat, lon = (one.ravel() for one in np.meshgrid(73 + 0.2 * np.arange(24), 0.1 * np.arange(40)))
    mesh, rng = Grid((len(lat),), ("node",), {"lat": lat, "lon": lon}, ()), np.random.default_rng(0)
    inner = {"lat": rng.uniform(73, 77.6, 500), "lon": rng.uniform(0, 3.9, 500)}
    assert locate(mesh, GEOGRAPHIC, inner).inside.all()
    assert not locate(mesh, GEOGRAPHIC, inner | {"lat": np.full(500, 72.7)}).inside.any()


@pytest.mark.parametrize("skew", [0, 1e-3])
@pytest.mark.parametrize("first", [-10, 0])
def test_repeated_seam_columns_are_not_each_others_neighbours(skew, first):
    lat, lon = np.meshgrid(np.arange(-30.0, 31, 10), np.arange(first, 361.0, 10), indexing="ij")
    grid, where = Grid(lat.shape, GEOGRAPHIC, {"lat": lat, "lon": lon + skew * lat}, ()), np.arange(-19.0, 20, 2)
    cells, weights = bilinear(locate(grid, GEOGRAPHIC, {"lat": 0 * where, "lon": where}), grid.shape)
    sines = (np.sin(np.radians(lon)).ravel()[cells] * weights).sum(1)
    np.testing.assert_allclose(sines, np.sin(np.radians(where)), atol=3e-3)


def test_staggered_variables_take_their_own_positions_from_a_mesh():
    lat, lon = np.meshgrid(np.arange(10.0, 14), np.arange(20.0, 25), indexing="ij")
    shifts = SHIFTS[:, None, None]
    prior = xr.Dataset(
        {"T": (("member", "lath", "lonh"), lon + shifts), "u": (("member", "lath", "lonq"), lon + 0.5 + shifts)}
    )
    places = {"geolat": (("yh", "xh"), lat, NORTH), "geolon": (("yh", "xh"), lon, EAST)}
    xr.Dataset(places | {"lat_u": (("yh", "xq"), lat, NORTH), "lon_u": (("yh", "xq"), lon + 0.5, EAST)}).to_netcdf(
        "mesh.nc"
    )
    table("variable,lat,lon,value,error_std", "T,11,22,22,1", "u,11,22,22,1")
    analyse(
        "mesh=mesh.nc", "state.coordinates=[geolat,geolon,lat_u,lon_u]", "observed.interpolation=bilinear", prior=prior
    )
    assert diagnostics()["prior_mean"].tolist() == pytest.approx([22, 22])


def test_gaps_that_mean_something_may_move_after_training():
    for name, dim, edge in (("history.nc", "time", 2), ("prior.nc", "member", 4)):
        values = np.where(np.arange(8)[:, None] < edge, np.nan, noise(20, 8, 8))
        xr.Dataset({"ice": ((dim, "y", "x"), values)}).to_netcdf(name)
    command(
        "train",
        "data=history.nc",
        "variables=[ice]",
        "output=a.ckpt",
        "fit.epochs=1",
        "logger=none",
        "state.missing={ice:0}",
    )
    table("variable,y,x,value,error_std", "ice,6,3,0.5,0.001")
    posterior = analyse("filter=latent_letkf", "checkpoint=a.ckpt", "state.missing={ice:0}")["ice"]
    assert pinned(posterior) == (6, 3) and posterior[:, :4].isnull().all()


@pytest.mark.parametrize("key", ["ensemble", "observations"])
def test_other_formats_are_refused_with_the_command_that_converts_them(key):
    ocean().to_netcdf("prior.nc")
    table("variable,lat,lon,value,error_std", "sst,72,0,20,1")
    Path("a b").write_bytes(b"GRIB\0\0\0\2" + bytes(100))
    Path("store").mkdir()
    Path("store/.zgroup").write_text("{}")
    for name, message in (("a b", "GRIB file.*cdo -f nc4 copy 'a b' 'a b.nc'"), ("store", "zarr store.*open_zarr")):
        with pytest.raises(SystemExit, match=message):
            analyse(f"{key}={name}")


@pytest.mark.parametrize("big", ["obs", "profile", "time"])
def test_huge_layouts_are_refused_unread(big):
    with netCDF4.Dataset("obs.nc", "w") as file:
        for dim in ("obs", "profile", "time"):
            file.createDimension(dim, 10**10 if dim == big else 2)
        file.createVariable("sst", "f4", ("time", "obs"), chunksizes=(2, 2))[:2, :2] = 20
        file.createVariable("time", "f8", ("time",), chunksizes=(2,)).setncatts(TIME)
        file["time"][:2] = 0
        file.createVariable("rowSize", "i4", ("profile",), chunksizes=(2,)).sample_dimension = "obs"
    with pytest.raises(SystemExit, match="the limit is"):
        observe(None, "observed.window=[2020-01-01,2020-01-02]", prior=ocean())
