"""Depths, heights and pressures, and vertical localisation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import DEPTHS, DOWN, analyse, diagnostics, noise, obs_seq, observe, ocean, points, table
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm

import latentda as da
from latentda.state.grid import Vertical
from latentda.state.places import gaspari_cohn

UP = {"units": "m", "positive": "up"}
AT = np.array([0.0, 44, 180])


def depths_met(rows):
    return (100 * (20 + rows["lon"] / 10 - rows["prior_mean"])).tolist()


@pytest.mark.parametrize(
    ("prior", "name", "values", "attributes"),
    [
        (ocean(), "z", -AT, UP),
        (ocean("z_t", 100 * DEPTHS, {"units": "centimeters", "positive": "down"}), "depth", AT, {"units": "m"}),
        (ocean("lev", -DEPTHS, UP), "odd", AT / 1000, {"units": "km", "standard_name": "depth"}),
        (ocean().isel(depth=slice(None, None, -1)), "z", AT, {"axis": "Z"}),
        (ocean("Layer", DEPTHS, UP), "depth", AT, DOWN),
        (ocean(), "PRES", 1.0108 * AT, {"units": "decibar"}),
    ],
)
def test_any_vertical_coordinate_finds_its_depth(prior, name, values, attributes):
    product = points(name="temp", **{name: ("obs", values, attributes)})
    rows = observe(product, "observed.interpolation=bilinear", prior=prior)
    assert depths_met(rows) == pytest.approx([5, 44, 180], abs=0.1)
    assert np.abs(rows["level"]).tolist() in ([5, 50, 200], [500, 5000, 20000])
    assert rows["cell"].tolist() == [f"lat=2 lon={index}" for index in range(3)]


@given(st.floats(0, 6000), st.floats(-90, 90))
def test_pressure_becomes_depth_as_saunders_has_it(pressure, lat):
    """Saunders (1981) is good to about a metre."""
    expected = (1 - (5.92 + 5.25 * np.sin(np.radians(lat)) ** 2) * 1e-3) * pressure - 2.21e-6 * pressure**2
    metres, decibars = Vertical("z", DEPTHS, "m", "down"), Vertical("p", np.array([pressure]), "dbar")
    depth = decibars.in_terms_of(metres, np.array([lat]))
    assert depth == pytest.approx(expected, abs=1.5)
    assert Vertical("z", depth, "m", "down").in_terms_of(decibars, np.array([lat])) == pytest.approx(pressure, abs=1e-6)


def test_a_table_gives_the_priors_own_coordinate_or_a_depth():
    prior = ocean("z_t", 100 * DEPTHS, {"units": "cm", "positive": "down"})
    for column, value, settings in (
        ("z_t", 10000, []),
        ("depth", 100, []),
        ("d", 0.1, ["observed.coordinates={depth:d}", "observed.units={d:km}"]),
    ):
        table(f"variable,lat,lon,{column},value,error_std", f"temp,72,0,{value},19,1", f"temp,72,0,{9 * value},19,1")
        analyse(*settings, prior=prior)
        assert diagnostics()["status"].tolist() == ["used", "off the grid"]
        assert depths_met(diagnostics())[0] == pytest.approx(100)


def test_levels_far_from_the_surface_do_not_reach_it():
    rows = observe(points(2, "temp", depth=("obs", [10.0, 1000], DOWN)), prior=ocean(levels=1000 + DEPTHS))
    assert rows["status"].tolist() == ["off the grid", "used"]


def test_a_profile_leaves_only_its_top_on_a_surface_field(capsys):
    product = points(depth=("obs", AT, DOWN))
    assert observe(product, prior=ocean())["status"].tolist() == ["used", "off the grid", "off the grid"]
    assert "2 rows lie over 10 m from the one level of sst" in capsys.readouterr().out
    assert set(observe(product, "observed.coordinates={depth:null}")["status"]) == {"used"}


def test_terrain_following_levels_need_a_formula_or_their_depths():
    floor, sigma = 100.0 * (1 + np.indices((6, 6))[1]), np.linspace(-0.9, -0.1, 5)
    prior, depths = ocean("s_rho", sigma, {"positive": "up"}), -sigma[:, None, None] * floor
    prior["temp"] = prior["sst"].expand_dims(s_rho=5, axis=1) - depths / 100
    product = points(name="temp", depth=("obs", [44.0, 44, 900], DOWN))
    with pytest.raises(SystemExit, match=r"cannot place its depth.*state.levels"):
        observe(product, prior=prior)
    xr.Dataset({"gdept": (("s_rho", "lat", "lon"), depths, DOWN)}).to_netcdf("mesh.nc")
    by_name = observe(product, "observed.interpolation=vertical", "mesh=mesh.nc", "state.levels=gdept")
    prior["h"], prior["zeta"] = (("lat", "lon"), floor, {"units": "m"}), 0 * prior["sst"]
    prior["s_rho"].attrs |= {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: s_rho eta: zeta depth: h",
    }
    for rows in (by_name, observe(product, "observed.interpolation=vertical", prior=prior)):
        assert depths_met(rows) == pytest.approx([44, 44, np.nan], abs=1e-2, nan_ok=True)


def test_the_levels_of_roms_follow_from_terms_that_have_no_standard_names():
    """With Vtransform = 2 and a level surface, z = h (h_c s + h C) / (h_c + h)."""
    floor, s = 100.0 * (1 + np.indices((6, 6))[1]), np.linspace(-0.9, -0.1, 5)
    stretching, critical = -(s**2), 20.0
    depths = -floor * (critical * s[:, None, None] + floor * stretching[:, None, None]) / (critical + floor)
    formula = "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc"
    prior = ocean("s_rho", s, {"standard_name": "ocean_s_coordinate_g2", "formula_terms": formula, "positive": "up"})
    prior["temp"] = prior["sst"].expand_dims(s_rho=5, axis=1) - depths / 100
    prior["h"], prior["zeta"] = (("lat", "lon"), floor, {"units": "meter"}), 0 * prior["sst"]
    prior["Cs_r"], prior["hc"] = ("s_rho", stretching), ((), critical, {"units": "meter"})
    product = points(name="temp", depth=("obs", [44.0, 70, 120], DOWN))
    rows = observe(product, "observed.interpolation=vertical", prior=prior)
    assert depths_met(rows) == pytest.approx([44, 70, 120], abs=1e-2)


def test_darts_verticals():
    obs_seq([([19, 0], 0, 72, 100.0, 3), ([19, 0], 1, 72, 4, 1), ([19, 0], 2, 72, 0, -1), ([19, 0], 3, 72, 0, -2)])
    analyse("observations=obs_seq.out", prior=ocean())
    assert depths_met(diagnostics()) == pytest.approx([100, 200, 5, np.nan], abs=1e-2, nan_ok=True)
    obs_seq([([19, 0], 0, 72, 50000.0, 2)])
    with pytest.raises(SystemExit, match="cannot place its pressure"):
        analyse("observations=obs_seq.out")
    analyse("observations=obs_seq.out", prior=ocean("plev", [1000.0, 850, 700, 500, 250], {"units": "hPa"}))
    assert diagnostics()["level"].tolist() == [500]


@pytest.mark.parametrize("settings", [[], ["tiles.size=3"]])
def test_vertical_and_per_file_half_widths_equal_a_plain_letkf(settings):
    members, rng = 10 + noise(7, 5, 4, 6), np.random.default_rng(1)
    prior = xr.Dataset({"temp": (("member", "depth", "y", "x"), members)}, {"depth": ("depth", DEPTHS, DOWN)})
    rows = pd.DataFrame(
        {"y": rng.integers(4, size=12), "x": rng.integers(6, size=12), "depth": rng.uniform(5, 400, 12)}
    )
    rows = rows.assign(variable="temp", value=10 + noise(12), error_std=0.1)
    rows[:6].to_csv("obs.csv"), rows[6:].to_csv("wide.csv")
    local = "filter.localisation.half_width=1.2", "filter.localisation.vertical=80"
    result = analyse("observations=[obs.csv,{path:wide.csv,half_width:3}]", *local, *settings, prior=prior)["temp"]
    predicted = np.array([[np.interp(z, DEPTHS, one[:, j, i]) for j, i, z, *_ in rows.values] for one in members])
    spread, misfit = predicted - predicted.mean(0), rows["value"].to_numpy() - predicted.mean(0)
    for k, j, i in np.ndindex(5, 4, 6):
        taper = gaspari_cohn(np.hypot(rows["y"] - j, rows["x"] - i) / np.repeat([1.2, 3], 6))
        weighted = spread * (taper * gaspari_cohn(np.abs(rows["depth"] - DEPTHS[k]) / 80) / 0.01)
        covariance = np.linalg.inv(6 * np.eye(7) + weighted @ spread.T)
        weights, column = covariance @ weighted @ misfit + sqrtm(6 * covariance).real, members[:, k, j, i]
        np.testing.assert_allclose(result[:, k, j, i], column.mean() + weights @ (column - column.mean()), atol=1e-9)


def test_an_arrays_layers_lie_at_their_index():
    members, filter = noise(6, 1, 5, 2, 2), da.ETKF(localisation=da.Localisation(vertical=1))
    changed = da.analyse(members, [0.9], error=0.1, operator=[4], filter=filter) != members
    assert changed.any((0, 1, 3, 4)).tolist() == [True, True, True, False, False]
    with pytest.raises(da.InputError, match="needs a variable with levels"):
        da.analyse(members[:, 0], [0.9], error=0.1, operator=[4], filter=filter)


def test_a_height_above_the_sensor_is_no_depth():
    bins = points(name="temp", HEIGHT_ABOVE_SENSOR=("obs", -AT, {"units": "m", "positive": "up", "axis": "Z"}))
    with pytest.raises(SystemExit, match="cannot place its HEIGHT_ABOVE_SENSOR, in m from the sensor"):
        observe(bins, prior=ocean())


def along(dim, attributes, name):
    """Two values at each of three points."""
    product = points().drop_vars("sst").assign_coords({dim: (dim, [11.0, 16], attributes)})
    return product.assign({name: (("obs", dim), [[19.0, 19.5]] * 3)})


def test_a_profilers_bins_do_not_lie_at_its_own_depth():
    product = along("DIST_ALONG_BEAMS", {"units": "m", "reference_datum": "sensor"}, "temp")
    product["NOMINAL_DEPTH"] = (), 194.0, DOWN | {"axis": "Z"}
    with pytest.raises(SystemExit, match="cannot place its DIST_ALONG_BEAMS, in m from the sensor"):
        observe(product, prior=ocean())


@pytest.mark.parametrize(
    ("dim", "attributes"), [("frequency", {"units": "Hz"}), ("bin", {"reference_datum": "sensor"})]
)
def test_values_that_the_prior_cannot_tell_apart_are_refused(dim, attributes, capsys):
    with pytest.raises(SystemExit, match=f"its 2 values along {dim} apart"):
        observe(along(dim, attributes, "sst"), prior=ocean())
    assert len(observe(None, f"observed.accept={{{dim}:all}}").query("status == 'used'")) == 6
    capsys.readouterr()
    rows = observe(None, f"observed.accept={{{dim}:[16]}}")
    assert rows.query("status == 'used'")["value"].tolist() == [19.5] * 3
    assert "warning" not in "".join(capsys.readouterr())


def test_a_measured_depth_is_named_beside_the_nominal_one(capsys):
    product = points(name="temp", NOMINAL_DEPTH=((), 50.0, DOWN | {"axis": "Z"}), DEPTH=("obs", [50.0, 100, 200], DOWN))
    assert observe(product, prior=ocean())["level"].tolist() == [50] * 3
    assert "a depth that varies more: DEPTH" in capsys.readouterr().out
    assert observe(None, "observed.coordinates={depth:DEPTH}")["level"].tolist() == [50, 100, 200]
