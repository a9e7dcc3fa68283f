"""CF's marks of coordinates, and its vertical formulas, which must span the column whatever their stretching."""

import numpy as np
import pytest
from cf_xarray.criteria import coordinate_criteria

from latentda.netcdf.conventions import FORMULAS, MARKS

S = np.linspace(-1, 0, 9)[:, None]
OCEAN = {"eta": np.array([0.7, -0.4]), "depth": np.array([90.0, 2000]), "depth_c": 20.0}


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("ocean_sigma_coordinate", {"sigma": S}),
        ("ocean_s_coordinate", {"s": S, "a": 5.0, "b": 0.4}),
        ("ocean_s_coordinate", {"s": S}),
        ("ocean_s_coordinate_g1", {"s": S, "c": -(S**2)}),
        ("ocean_s_coordinate_g2", {"s": S, "c": -(S**2)}),
    ],
)
def test_terrain_following_levels_run_from_the_floor_to_the_surface(name, terms):
    heights = FORMULAS[name](OCEAN | terms)
    np.testing.assert_allclose(heights[0], -OCEAN["depth"])
    np.testing.assert_allclose(heights[-1], OCEAN["eta"])
    assert (np.diff(heights, axis=0) > 0).all()


@pytest.mark.parametrize(
    ("name", "terms", "expected"),
    [
        ("atmosphere_ln_pressure_coordinate", {"p0": 1e5, "lev": np.log(2)}, 5e4),
        ("atmosphere_sigma_coordinate", {"sigma": 0.5, "ps": 1e5, "ptop": 1e4}, 55e3),
        ("atmosphere_hybrid_sigma_pressure_coordinate", {"a": 0.1, "p0": 1e5, "b": 0.5, "ps": 9e4}, 55e3),
        ("atmosphere_hybrid_sigma_pressure_coordinate", {"ap": 1e4, "b": 0.5, "ps": 9e4}, 55e3),
        ("atmosphere_hybrid_height_coordinate", {"a": 100.0, "b": 0.5, "orog": 600.0}, 400),
        ("atmosphere_sleve_coordinate", {"a": 0.1, "ztop": 2e4, "b1": 0.5, "zsurf1": 600.0}, 2300),
    ],
)
def test_values_worked_out_by_hand(name, terms, expected):
    assert FORMULAS[name](terms) == pytest.approx(expected)


def test_sigma_over_z_changes_kind_below_the_sigma_levels():
    terms = {"sigma": np.array([[-0.5], [np.nan]]), "zlev": np.array([[np.nan], [-60.0]]), "eta": np.array([1.0])}
    heights = FORMULAS["ocean_sigma_z_coordinate"](terms | {"depth": np.array([100.0]), "depth_c": 20.0})
    np.testing.assert_allclose(heights, [[-9.5], [-60]])


def test_double_sigma_ends_at_the_floor():
    terms = {"sigma": np.array([[0.0], [1], [2]]), "z1": 50.0, "z2": 30.0, "a": 1.0, "href": 300.0, "k_c": 2}
    depths = FORMULAS["ocean_double_sigma_coordinate"](terms | {"depth": np.array([300.0])})
    np.testing.assert_allclose(depths, [[0], [40], [300]])


def test_the_marks_of_coordinates_are_those_that_cf_xarray_knows():
    assert len(MARKS) == 7
    for kind, marks in MARKS.items():
        theirs = {key: set(values) for key, values in coordinate_criteria[kind].items() if key != "long_name"}
        assert {key: set(values) for key, values in marks.items()} == theirs
