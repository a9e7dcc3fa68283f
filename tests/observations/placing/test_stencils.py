"""By default a row sees the ensemble's mean where it lies, and the anomalies of the nearest cell."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import DOWN, EAST, NORTH, diagnostics
from helpers import command
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import latentda as da
from latentda.observations.placing.cells import barycentric

LOCAL = {"name": "letkf", "localisation": {"half_width": 3.0}}


def rough_case(members=10):
    """A rough ensemble on a slope, and rows between its cells and levels."""
    rng = np.random.default_rng(0)
    grid = {"depth": ("depth", [0.0, 10, 40], DOWN), "y": np.arange(9.0), "x": np.arange(12.0)}
    values = rng.normal(size=(members, 3, 9, 12)) + np.arange(12)
    prior = xr.Dataset({name: (("member", "depth", "y", "x"), values + k) for k, name in enumerate("fg")}, grid)
    places = {"depth": rng.uniform(0, 40, 50), "y": rng.uniform(0, 8, 50), "x": rng.uniform(0, 11, 50)}
    return prior, pd.DataFrame(places | {"variable": "f", "value": places["x"], "error_std": 0.7})


def expected_moments(field, rows):
    axes = [field[name].values for name in ("depth", "y", "x")]
    members = RegularGridInterpolator(axes, field.transpose(..., "member").values)
    nearest = members(np.c_[rows["depth"], rows["y"].round(), rows["x"].round()])
    return members(rows[["depth", "y", "x"]].values).mean(1), nearest.std(1, ddof=1)


@pytest.mark.parametrize("tiles", [{}, {"size": 4}, {"above_mb": 0}], ids=["memory", "tiles", "variables"])
def test_both_stages_have_the_interpolated_mean_and_the_nearest_spread(tiles):
    prior, rows = rough_case()
    result = da.assimilate(prior, rows, LOCAL, variables=["f", "g"], tiles=tiles)
    for stage, ensemble in {"prior": prior, "posterior": result.posterior}.items():
        found = result.feedback[[f"{stage}_mean", f"{stage}_spread"]].values.T
        np.testing.assert_allclose(found, expected_moments(ensemble["f"], rows), atol=1e-4)


@pytest.mark.parametrize(("name", "members"), [("letkf", 10), ("hybrid", 5), ("enoi", 1)])
def test_the_analysis_is_that_of_the_nearest_cells_with_the_slope_taken_from_the_rows(name, members):
    prior, rows = rough_case(members)
    keys = {"filter": LOCAL | {"name": name}, "superobservations": True}
    if name != "letkf":
        keys["anomalies"] = rough_case(14)[0].rename(member="time")
    plain = keys | {"observed": {"interpolation": "vertical"}}
    means = [da.assimilate(prior, rows, dry_run=True, **one).feedback["prior_mean"] for one in (keys, plain)]
    expected = da.assimilate(prior, rows.assign(value=rows["value"] - means[0] + means[1]), **plain).posterior["f"]
    for tiles in ({}, {"size": 4}):
        result = da.assimilate(prior, rows, tiles=tiles, **keys)
        np.testing.assert_allclose(result.posterior["f"], expected, atol=1e-4)
        interpolated = expected_moments(xr.concat([expected] * 2, "member"), rows)[0]
        np.testing.assert_allclose(result.feedback["posterior_mean"], interpolated, atol=2e-3)  # Two lie on a level.


def test_rows_on_centres_are_not_interpolated_though_their_positions_are_rounded():
    prior, rows = rough_case()
    rows = rows.assign(x=rows["x"].round() + 1e-5, y=rows["y"].round(), depth=10.0)
    usual, nearest = (da.assimilate(prior, rows, LOCAL, observed=one) for one in ({}, {"interpolation": "nearest"}))
    xr.testing.assert_equal(usual.posterior, nearest.posterior)


def test_land_has_no_weight():
    prior, _ = rough_case()
    prior = prior.isel(depth=0, drop=True).where(prior["x"] < 6)
    rows = pd.DataFrame({"variable": "f", "y": [2.25], "x": 5.3, "value": 5.0, "error_std": 1.0})
    coast = prior["f"].sel(x=5).mean("member")
    found = da.assimilate(prior, rows, dry_run=True).feedback["prior_mean"]
    np.testing.assert_allclose(found, 0.75 * coast[2] + 0.25 * coast[3], rtol=1e-6)


def test_a_mesh_is_interpolated_in_its_delaunay_triangles():
    rng = np.random.default_rng(0)
    nodes = np.indices((12, 12)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (144, 2))
    points, field = rng.uniform(1, 10, (300, 2)), rng.normal(size=144)
    nearest = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(1)
    cells, weights = barycentric(nodes, nearest, points)
    np.testing.assert_allclose((weights[..., None] * nodes[cells]).sum(1), points)
    # The others lie in a triangle of which their nearest node is no corner.
    assert np.isclose((weights * field[cells]).sum(1), LinearNDInterpolator(nodes, field)(points)).mean() > 0.95

    lat, lon = 60 + nodes[:, 0] / 10, nodes[:, 1] / 5
    slope = 10 * lat + 3 * lon + np.linspace(-1, 1, 4)[:, None]
    prior = xr.Dataset({"f": (("member", "node"), slope)}, {"lat": ("node", lat, NORTH), "lon": ("node", lon, EAST)})
    rows = pd.DataFrame({"lat": 60 + points[:, 0] / 10, "lon": points[:, 1] / 5, "variable": "f", "error_std": 1.0})
    rows["value"] = 10 * rows["lat"] + 3 * rows["lon"]
    np.testing.assert_allclose(
        da.assimilate(prior, rows, dry_run=True).feedback["prior_mean"], rows["value"], atol=5e-3
    )


def test_over_a_sloping_floor_the_columns_beside_a_row_are_read_at_its_depth():
    depths = np.linspace(0.05, 0.95, 10)[:, None, None] * (100 + 100 * np.arange(4.0)) + np.zeros((3, 1))
    values = 20 - depths / 10 + np.arange(4) + np.linspace(-1, 1, 4)[:, None, None, None]
    fields = {"f": (("member", "s", "y", "x"), values), "z": (("s", "y", "x"), depths, DOWN)}
    prior = xr.Dataset(fields, {"y": np.arange(3.0), "x": np.arange(4.0)})
    rows = pd.DataFrame({"variable": "f", "y": 1.0, "x": [0.4, 0.6], "depth": [60, 150], "value": 10, "error_std": 9})
    found = da.assimilate(prior, rows, dry_run=True, state={"levels": "z"}).feedback["prior_mean"]
    np.testing.assert_allclose(found, [20 - 6 + 0.4, 20 - 15 + 1], rtol=1e-6)  # The second is below the floor at x = 0.


def test_a_cycled_function_interpolates_as_one_analysis_does(tmp_path):

    prior, rows = rough_case()
    prior = prior[["f"]].isel(depth=0, drop=True)
    rows = rows.drop(columns="depth").assign(time="2020-01-02")
    prior.to_netcdf("members.nc")
    rows.to_csv("rows.csv", index=False)
    (tmp_path / "resting.py").write_text(
        "import numpy as np\nstep = lambda x: x\ninitial = lambda rng: np.zeros((9, 12))"
    )
    job = ["cycle", "experiment=observed", "model.names=[f]", "ensemble.initial=members.nc", "observations=rows.csv"]
    job += [f"model.{name}={{_target_:resting.{name},_partial_:true}}" for name in ("step", "initial")]
    job += ["filter=letkf", "filter.localisation.half_width=3", "filter.adaptive_inflation=false", "logger=none"]
    command(*job, "hydra.run.dir=run", "time.start=2020-01-01", "time.stop=2020-01-02", "time.step=1d")
    cycled = da.load_results("run/results.nc")["analysis"]["f"].values[0, 0]
    np.testing.assert_allclose(cycled, da.assimilate(prior, rows, LOCAL).posterior["f"], atol=1e-4)


@pytest.mark.parametrize("tiles", [{}, {"size": 4}])
def test_a_ratio_interpolates_both_of_its_sums_in_each_member(tiles):
    prior, rows = rough_case()
    prior = abs(prior.isel(depth=0, drop=True)) + 0.1
    rows = rows.drop(columns="depth").assign(variable=["ratio", "f"] * 25, error_std=5.0)
    state = {"quantities": {"ratio": {"sum": "f", "over": "g"}}}
    found = da.assimilate(prior, rows, LOCAL, state=state, tiles=tiles, dry_run=True).feedback
    there = prior.interp(y=xr.DataArray(rows["y"].values), x=xr.DataArray(rows["x"].values))
    expected = np.where(rows["variable"] == "f", there["f"].mean("member"), (there["f"] / there["g"]).mean("member"))
    np.testing.assert_allclose(found["prior_mean"], expected, atol=2e-3)


def test_an_executable_interpolates_the_states_of_its_window_and_skips_a_file_of_another_quantity(tmp_path):
    prior, rows = rough_case(members=3)
    prior["f"].attrs["standard_name"] = "sea_water_salinity"
    for member in range(3):
        prior[["f"]].isel(member=member).to_netcdf(f"m{member}.nc")
    rows.assign(time="2020-01-01T12:00").to_csv("rows.csv")
    rows.assign(time="2020-01-01T12:00", standard_name="sea_water_density").to_csv("other.csv")
    (tmp_path / "model.py").write_text(
        "import shutil, sys, netCDF4\n"
        "shutil.copy(*sys.argv[1:])\n"
        "with netCDF4.Dataset(shutil.copy(sys.argv[1], 'state.nc'), 'a') as file:\n"
        "    file['f'][:] *= 1.1\n"
        "    time = file.createVariable('time', 'f8')\n"
        "    time.units, time[...], file['f'].coordinates = 'hours since 2020-01-01', 12, 'time'\n"
    )
    words = [sys.executable, str(tmp_path / "model.py"), "{input}", "{output}"]
    job = ["cycle", "experiment=external", f"model.command={words}", "model.states=state.nc", "logger=none"]
    job += ["ensemble.initial=m?.nc", "observations=[rows.csv,other.csv]", "filter.localisation.half_width=3"]
    command(*job, "time.start=2020-01-01", "time.stop=2020-01-02", "time.step=1d", "quality.gross=false")
    (found,) = map(diagnostics, tmp_path.glob("outputs/external/cycles/*/analysis.diagnostics.csv"))
    assert found["status"].tolist() == ["used"] * 50 + ["in a file that cannot be used"] * 50
    expected = expected_moments(1.1 * prior["f"], rows)
    np.testing.assert_allclose(found[["prior_mean", "prior_spread"]][:50].T, expected, atol=2e-3)
