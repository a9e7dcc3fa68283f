"""Files as particular models lay them out. Most fields hold their own position, so H(x) shows where a row fell."""

import logging

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import EAST, NORTH, SHIFTS, ocean, points

import latentda as da
from latentda.netcdf.times import read_times
from latentda.observations.placing.cells import locate
from latentda.state.grid import GEOGRAPHIC, Grid

NEAREST = {"interpolation": "nearest"}
METRES = {"units": "m"}


def field(dims, values, **attributes):
    """Return members whose mean is `values`."""
    return ("member", *dims), np.add.outer(0.01 * SHIFTS, values), attributes


def rows(variable, **columns):
    columns = {name: np.atleast_1d(values) for name, values in columns.items()}
    return pd.DataFrame(columns).assign(variable=variable, value=1.0, error_std=1e4)


def placed(prior, observations, **keys):
    return da.assimilate(prior, observations, dry_run=True, **keys).feedback


@pytest.mark.parametrize(
    ("number", "units", "calendar", "date"),
    [
        (20010531.75, "day as %Y%m%d.%f", "proleptic_gregorian", "2001-05-31T18:00"),
        (19991231.999999, "day as %Y%m%d.%f", "standard", "2000-01-01"),
        (10101, "day as %Y%m%d.%f", "360_day", "0001-01-01"),
        (200402.5, "month as %Y%m.%f", "standard", "2004-02-15T12:00"),
        (2004.5, "year as %Y.%f", "noleap", "2004-07-02T12:00"),
        (60, "seconds since 2000-01-01T00:00:00+08", "standard", "1999-12-31T16:01"),
        (1, "hours since 1992-10-8 15:15:42 -6:00", "standard", "1992-10-08T22:15:42"),
    ],
)
def test_absolute_times_and_time_zones(number, units, calendar, date):
    with netCDF4.Dataset("clock.nc", "w", diskless=True) as file:
        clock = file.createVariable("time", "f8")
        clock.setncatts({"units": units, "calendar": calendar})
        clock[...] = number
        assert read_times(clock, "clock.nc") == np.datetime64(date)


def test_an_absolute_time_axis_picks_the_newest_record_and_dates_the_rows(caplog):
    absolute = {"units": "day as %Y%m%d.%f"}
    prior = xr.concat([ocean()[["sst"]] + 5, ocean()[["sst"]]], "step").assign_coords(
        step=("step", [20010601.0, 20010531.5], absolute)
    )
    product = points().assign_coords(time=("obs", np.full(3, 20010601.25), absolute))
    with caplog.at_level(logging.INFO, "latentda"):
        feedback = placed(prior, product, observed={"error_std": 9})
    assert "The prior is of 2001-06-01T00:00:00" in caplog.text
    assert (pd.to_datetime(feedback["time"]) == "2001-06-01T06:00").all()
    np.testing.assert_allclose(feedback["prior_mean"], [25, 25.1, 25.2])


def nemo_mesh(names):
    """Write a mesh of NEMO 4.2 with some of its positions, none of which has an attribute. Return the longitudes."""
    lon, lat = np.meshgrid(np.arange(-170.0, 180, 20), np.arange(50.0, 85, 5))
    sea = np.where((lat == 60) & (lon == 10), 0, 1)
    known = {"x": lon, "y": lat, "glamt": lon, "gphit": lat, "glamu": lon + 10, "gphiu": lat, "tmaskutil": sea}
    with netCDF4.Dataset("mesh_mask.nc", "w") as mesh:
        for dim, size in zip(("time_counter", "y", "x"), (1, *lon.shape), strict=True):
            mesh.createDimension(dim, size)
        for name in names:
            mesh.createVariable(name, "f8", ("time_counter", "y", "x")[len(name) == 1 :])[:] = known[name]
    return lon


@pytest.mark.parametrize("names", [["x", "y"], ["glamt", "gphit"], ["x", "y", "glamt", "gphit", "glamu", "gphiu"]])
def test_nemos_mesh_is_a_sphere(names):
    lon = nemo_mesh(names)
    row = rows("tn", lat=70, lon=170).assign(error_std=0.01)
    near = {"name": "letkf", "localisation": {"half_width": 5}}
    result = da.assimilate(xr.Dataset({"tn": field("yx", 0.99 + 0 * lon)}), row, near, mesh="mesh_mask.nc")
    west, at, east = result.posterior["tn"].mean("member").values[4, [-2, -1, 0]] - 0.99
    assert at > west > 0 and east == pytest.approx(west)


def test_nemos_restart_has_velocity_points_land_and_depths():
    lon = nemo_mesh(["x", "y", "glamt", "gphit", "glamu", "gphiu", "tmaskutil"])
    depths = np.array([5.0, 20, 60])
    fields = {"sshn": field("yx", lon), "un": field("yx", lon + 10)}
    prior = xr.Dataset(
        fields | {"tn": field(("nav_lev", "y", "x"), depths[:, None, None] + 0 * lon)}, {"nav_lev": depths}
    )
    seen = pd.concat(
        [rows("sshn", lat=[70, 60], lon=[34, 10]), rows("un", lat=70, lon=24), rows("tn", lat=70, lon=0, depth=50)]
    )
    feedback = placed(prior, seen, mesh="mesh_mask.nc", observed=NEAREST)
    assert feedback["status"].tolist() == ["used", "on land", "used", "used"]
    np.testing.assert_allclose(feedback["prior_mean"].iloc[[0, 2, 3]], [30, 20, 60])


def delft3d(marker, with_masks):
    """Return a basin of 5 × 2 cells of 100 m, in a ring of dummy cells. Each field is x + 1000 y."""
    x, y = np.meshgrid(100.0 * np.arange(7), 100.0 * np.arange(4), indexing="ij")
    is_node = (x <= 500) & (y <= 200)
    is_wet = is_node & (x > 0) & (y > 0)
    topology = {
        "node_dimensions": "MC NC",
        "node_coordinates": "XCOR YCOR",
        "face_dimensions": "M:MC (padding: low) N: NC (padding: low)",
    }
    variables = {"grid": ((), 0, topology)}
    for axis, values in {"x": x, "y": y}.items():
        marks = METRES | {"standard_name": f"projection_{axis}_coordinate"}
        variables[f"{axis.upper()}COR"] = ("MC", "NC"), np.where(is_node, values + 10, marker), marks
        variables[f"{axis.upper()}Z"] = ("M", "N"), np.where(is_wet, values - 40, marker), marks
    variables["S1"] = field(("M", "N"), x - 40 + 1000 * (y - 40), grid="grid")
    variables["U1"] = field(("MC", "N"), x + 10 + 1000 * (y - 40), grid="grid")
    variables["V1"] = field(("M", "NC"), x - 40 + 1000 * (y + 10), grid="grid")
    if with_masks:
        variables["KCS"] = ("M", "N"), 1 * (is_wet & (x != 300))
        variables["KCU"] = ("MC", "N"), 1 * (is_wet & (x != 400))
    return xr.Dataset(variables)


@pytest.mark.parametrize("marker", [0.0, -999.999])
def test_dummy_cells_take_no_rows_and_edges_lie_between_their_nodes(marker):
    seen = pd.concat(
        [
            rows("S1", x=15, y=15),
            rows("U1", x=490, y=170),
            rows("V1", x=170, y=190),
            rows("S1", x=marker - 90, y=marker),
        ]
    )
    feedback = placed(delft3d(marker, with_masks=False), seen, variables=["S1", "U1", "V1"], observed=NEAREST)
    assert feedback["status"].tolist() == ["used"] * 3 + ["off the grid"]
    np.testing.assert_allclose(feedback["prior_mean"][:3], [60_060, 160_510, 210_160])


def test_delft3ds_masks_mark_land():
    seen = pd.concat([rows("S1", x=[260, 360], y=[60, 60]), rows("U1", x=[310, 410], y=[60, 60])])
    feedback = placed(delft3d(0.0, with_masks=True), seen, variables=["S1", "U1"])
    assert feedback["status"].tolist() == ["on land", "used", "used", "on land"]


def test_a_real_cell_at_the_marker_stays():
    lon, lat = np.meshgrid(np.arange(-2.0, 6), np.arange(-2.0, 3))
    places = {"nav_lon": (("y", "x"), lon * (lon < 4), EAST), "nav_lat": (("y", "x"), lat * (lon < 4), NORTH)}
    feedback = placed(xr.Dataset({"sst": field("yx", lon)}, places), rows("sst", lat=[0.1, 1], lon=[0.2, 5]))
    assert feedback["status"].tolist() == ["used", "off the grid"]
    assert feedback["prior_mean"][0] == pytest.approx(0.2, abs=1e-3)


@pytest.mark.parametrize("shape", [(1, 6), (6, 1)])
def test_a_curvilinear_grid_may_be_one_cell_wide(shape):
    along = np.arange(6.0).reshape(shape)
    grid = Grid(shape, ("j", "i"), {"lat": 10 + along, "lon": 20 + along}, ())
    located = locate(grid, GEOGRAPHIC, {"lat": np.array([12.2, 40]), "lon": np.array([22.2, 22])})
    assert located.inside.tolist() == [True, False] and located.cell[0] == 2


def test_mitgcms_land_is_where_no_cell_is_open():
    prior = ocean()
    is_sea = prior["lon"] > 0 + 0 * prior["lat"]
    prior["HFacC"] = (1.0 * (is_sea & (prior["depth"] < 300))).transpose("depth", "lat", "lon")
    prior["Depth"] = (300.0 * is_sea).transpose("lat", "lon")
    seen = pd.concat([rows("temp", lat=[72, 72], lon=[2, 2], depth=[100, 400]), rows("sst", lat=[72, 72], lon=[2, 0])])
    assert placed(prior, seen, variables=["temp", "sst"])["status"].tolist() == ["used", "on land"] * 2


def schism():
    """Return a mesh under a tide of 2 m. Its levels start at the bed, which leaves some empty, and a node is dry."""
    x, y = (one.ravel() for one in np.meshgrid(100.0 * np.arange(3), 100.0 * np.arange(3)))
    heights = np.tile([np.nan, -18.0, -8, -3, 2], (9, 1))
    heights[4] = np.nan, np.nan, -1, 1, 2
    dims = "nSCHISM_hgrid_node", "nSCHISM_vgrid_layers"
    variables = {
        "depth_of": field(dims, 2 - heights),
        "zCoordinates": (dims, heights),
        "dryFlagNode": (dims[0], 1 * (x + y == 400)),
    }
    return xr.Dataset(variables, {"x": (dims[0], x, METRES), "y": (dims[0], y, METRES)})


def test_schisms_levels_count_from_the_surface_and_end_at_the_bed():
    seen = rows("depth_of", x=[0, 100, 100, 100, 200], y=[0, 100, 100, 100, 200], depth=[12, 0.4, 2.5, 12, 1])
    feedback = placed(schism(), seen, variables=["depth_of"], observed={"interpolation": "vertical"})
    assert feedback["status"].tolist() == ["used"] * 3 + ["off the grid", "on land"]
    np.testing.assert_allclose(feedback["prior_mean"][:3], [12, 0.4, 2.5])


def atmosphere(kind, has_ground=True):
    """Return a field of the height above a ground at 300 m, on levels of some kind."""
    line = np.linspace(50, 3000, 6)
    flat = np.zeros((6, 6))
    prior = ocean()[["lat", "lon"]]
    marks = METRES | {"standard_name": kind}
    heights = line - 300 * (kind == "altitude")
    if kind.startswith("atmosphere"):
        prior["b"] = "lev", 1 - line / 3000
        marks["formula_terms"] = "a: lev b: b orog: ground"
        heights = line - line / 10
    if has_ground:
        prior["ground"] = ("lat", "lon"), flat + 0.3, {"units": "km", "standard_name": "surface_altitude"}
    return prior.assign(probe=field(("lev", "lat", "lon"), np.add.outer(heights, flat))).assign_coords(
        lev=("lev", line, marks)
    )


def sonde(standard_name, values):
    place = {"level": ("obs", values, METRES | {"standard_name": standard_name})}
    return points(len(values), "probe").assign_coords(place).assign(probe=("obs", np.ones(len(values))))


@pytest.mark.parametrize("kind", ["atmosphere_hybrid_height_coordinate", "altitude", "height"])
def test_heights_count_from_the_ground_and_altitudes_from_the_sea(kind):
    heights = np.array([400.0, 1500])
    keys = {"variables": ["probe"], "observed": {"error_std": 1e4, "interpolation": "vertical"}}
    table = rows("probe", lat=[72, 72], lon=[1, 2], height=heights)
    for seen in (sonde("height", heights), sonde("altitude", heights + 300), table):
        np.testing.assert_allclose(placed(atmosphere(kind), seen, **keys)["prior_mean"], heights)


def test_a_height_is_no_altitude_where_the_ground_is_unknown():
    prior, seen = atmosphere("altitude", has_ground=False), sonde("height", [700.0])
    with pytest.raises(da.InputError, match="surface_altitude"):
        placed(prior, seen, observed={"error_std": 1e4})
    feedback = placed(prior, seen, observed={"error_std": 1e4}, state={"standard_names": {"lev": "height"}})
    assert feedback["prior_mean"][0] == pytest.approx(400)


def test_icons_level_numbers_are_no_metres():
    prior = ocean("height", np.arange(1.0, 6), {"standard_name": "height", "axis": "Z"})[["temp"]]
    with pytest.raises(da.InputError, match="no depth, height or pressure"):
        placed(prior, sonde("height", [2.0]).rename(probe="temp"), observed={"error_std": 1})


def test_indices_called_lat_and_lon_are_no_degrees():
    prior = xr.Dataset({"head": field(("lat", "lon"), np.arange(25.0).reshape(5, 5))})
    assert placed(prior, rows("head", lat=3, lon=1))["prior_mean"][0] == pytest.approx(16)
    with pytest.raises(da.InputError, match="no values for them"):
        placed(prior, rows("head", lat=3.4, lon=1.2))


def test_the_nominal_axes_of_a_tripolar_grid_place_no_row_in_the_arctic():
    axes = {"yT": ("yT", np.arange(-77.0, 90, 2), NORTH), "xT": ("xT", np.arange(-279.0, 80, 2), EAST)}
    prior = xr.Dataset({"ice": field(axes, np.zeros((84, 1)) + axes["xT"][1])}, axes)
    assert placed(prior, rows("ice", lat=-65, lon=161))["prior_mean"][0] == pytest.approx(-199)
    with pytest.raises(da.InputError, match="tripolar"):
        placed(prior, rows("ice", lat=81, lon=11))
    feedback = placed(prior, rows("ice", lat=81, lon=11), state={"coordinates": ["yT", "xT"]})
    assert feedback["prior_mean"][0] == pytest.approx(11)


@pytest.mark.parametrize(("last", "wraps"), [(170, True), (120, False)])
def test_a_circle_of_longitudes_wraps_with_no_latitude(last, wraps):
    lon = xr.Variable("lon", np.arange(-180.0, last + 1, 10), {"units": "degrees_east"})
    members = np.random.default_rng(0).normal(size=(8, 1)) * np.ones(len(lon))
    prior = xr.Dataset({"t": (("member", "lon"), members)}, {"lon": lon})
    row = pd.DataFrame({"variable": ["t"], "lon": -180.0, "value": 3.0, "error_std": 1.0})
    letkf = da.ETKF(localisation=da.Localisation(40.0))
    increment = (da.assimilate(prior, row, letkf).posterior - prior)["t"].mean("member").values
    assert increment[1] > 0.1
    assert increment[-1] == pytest.approx(increment[1] if wraps else 0)
