"""A number has a kind as well as a unit."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import DOWN, EAST, NORTH, SHIFTS, ocean, points

import latentda as da


def fate(prior, observations, **keys):
    return da.assimilate(prior, observations, dry_run=True, **keys).feedback


def row(variable, standard_name, value, **more):
    return pd.DataFrame([{"variable": variable, "standard_name": standard_name, "value": value, "error_std": 1} | more])


def turned(angle):
    """Ice that drifts along x at 1 m/s, on a grid whose x points this far north of east."""
    j, i = 0.01 * (np.indices((5, 5)) - 2)
    places = {
        "lon": (("j", "i"), i * np.cos(angle) - j * np.sin(angle), EAST),
        "lat": (("j", "i"), i * np.sin(angle) + j * np.cos(angle), NORTH),
    }
    noise = SHIFTS[:, None, None] + 0 * i
    fields = {"u": (1 + noise, "sea_ice_x_velocity"), "v": (noise, "sea_ice_y_velocity")}
    dims = "member", "j", "i"
    return xr.Dataset({name: (dims, one, {"standard_name": kind}) for name, (one, kind) in fields.items()}, places)


@pytest.mark.parametrize("angle", [0.4, 2.0, -1.1])
def test_eastward_and_northward_drift_are_turned_to_the_grid(angle):
    east = row("u", "eastward_sea_ice_velocity", 0.0, lat=0.0, lon=0.0)
    north = row("v", "northward_sea_ice_velocity", 0.0, lat=0.0, lon=0.0)
    feedback = fate(turned(angle), pd.concat([east, north]))
    np.testing.assert_allclose(feedback["prior_mean"], [np.cos(angle), np.sin(angle)], atol=1e-4)


def test_a_turned_grid_needs_both_components():
    with pytest.raises(da.InputError, match="both components"):
        fate(turned(1.0), row("u", "eastward_sea_ice_velocity", 0.0, lat=0.0, lon=0.0))


def test_in_situ_temperature_becomes_potential():
    prior = ocean("depth", 10 * np.array([5.0, 50, 100, 200, 400]), DOWN)
    prior["temp"].attrs["standard_name"] = "sea_water_potential_temperature"
    feedback = fate(prior, row("temp", "sea_water_temperature", 16.0, lat=72.0, lon=0.0, depth=4000.0))
    expected = gsw.pt0_from_t(35.16504, 16.0, gsw.p_from_z(-4000, 72))
    assert expected < 15.5
    assert feedback["value"].item() == pytest.approx(expected, abs=1e-3)


def test_practical_salinity_becomes_absolute():
    prior = ocean()
    prior["salt"] = (prior["sst"] + 15).assign_attrs(units="g/kg", standard_name="sea_water_absolute_salinity")
    feedback = fate(prior, row("salt", "sea_water_practical_salinity", 35.0, lat=72.0, lon=0.0))
    assert feedback["value"].item() == pytest.approx(gsw.SA_from_SP(35.0, 0, 0, 72), abs=1e-6)


def test_mole_is_not_mass():
    prior = ocean()
    prior["sst"].attrs = {"standard_name": "mass_fraction_of_ozone_in_air"}
    with pytest.raises(da.InputError, match="mole_fraction_of_ozone_in_air"):
        fate(prior, row("sst", "mole_fraction_of_ozone_in_air", 20.0, lat=72.0, lon=0.0))


def test_a_mean_is_not_an_instant():
    product = points()
    product["sst"].attrs["cell_methods"] = "time: mean"
    with pytest.warns(RuntimeWarning, match="holds a mean .* an instant"):
        fate(ocean(), product, observed={"error_std": 1})


def test_an_error_variance_is_no_deviation():
    product = points(sst_error_variance=("obs", np.full(3, 0.25), {"units": "K2"}))
    product["sst"].attrs["ancillary_variables"] = "sst_error_variance"
    assert fate(ocean(), product, observed={"error_std": "sst_error_variance"})["error_std"].tolist() == [0.5] * 3


def compared(prior_marks, prior_value, marks, value, error, error_marks=None):
    """Return a product's value and error as they meet a prior. Each of the three has its own attributes."""
    prior = ocean()[["sst"]].rename(sst="field")
    prior["field"] = (prior["field"] * prior_value / 20).drop_attrs(deep=False).assign_attrs(prior_marks)
    product = points(1, "field", spread=("obs", [error], error_marks or {"units": marks["units"]}))
    product["field"] = "obs", [value], marks
    return fate(prior, product, observed={"error_std": "spread"}).loc[0, ["value", "error_std"]].tolist()


def salinity(kind, units):
    return {"units": units} | ({"standard_name": f"sea_water_{kind}_salinity"} if kind else {})


ABSOLUTE = float(gsw.SA_from_SP(35.0, 0, 0, 72))


@pytest.mark.parametrize(
    ("theirs", "ours", "given", "expected"),
    [
        (("absolute", "g kg-1"), ("practical", "1"), 35, ABSOLUTE),
        (("absolute", "kg kg-1"), ("practical", "1"), 35, ABSOLUTE / 1000),
        (("absolute", "g/kg"), ("absolute", "1"), 0.035, 35),
        (("absolute", "g/kg"), ("absolute", "1"), 35, 35),
        (("practical", "1"), ("absolute", "g/kg"), ABSOLUTE, 35),
        (("practical", "1"), ("", "kg/kg"), 0.035, 35),
        (("", "g/kg"), ("practical", "1"), 35, 35),
        (("", "1"), ("", "PSU"), 35, 35),
    ],
)
def test_a_salinity_keeps_its_scale_under_every_label(theirs, ours, given, expected):
    value, error = compared(salinity(*theirs), expected, salinity(*ours), given, given / 100)
    assert value == pytest.approx(expected, rel=1e-6) and error == pytest.approx(expected / 100, rel=0.01)


@pytest.mark.parametrize(
    ("marks", "error", "error_marks"),
    [
        ({"units": "dBZ"}, 2, {"units": "dBZ"}),
        ({"units": "dBZ"}, 2, {"units": "dB"}),
        ({"units": "dBZ"}, 4, {"units": "dBZ^2"}),
        ({"units": "%"}, 4, {"units": "%2"}),
        ({"units": "%"}, 4, {"units": "%", "long_name": "error variance"}),
        ({"units": "g/kg"}, 4e-6, {"units": "kg2 kg-2"}),
        ({"units": "psu"}, 4, {"units": "psu2"}),
        ({"units": "psu"}, 4, {"units": "1", "long_name": "error variance"}),
        (salinity("practical", "1"), 4, {"units": "1e-6", "long_name": "error variance"}),
        ({"units": "1"}, 2, {"units": "m2/m2"}),
    ],
)
def test_errors_of_ratios_and_of_logarithms(marks, error, error_marks):
    assert compared(marks, 30, marks, 30, error, error_marks) == pytest.approx([30, 2])


def test_logarithmic_and_linear_units_convert_both_ways():
    decibels, linear = {"units": "dBZ"}, {"units": "mm6 m-3"}
    slope = 1000 * np.log(10) / 10
    assert compared(linear, 1000, decibels, 30, 0.5) == pytest.approx([1000, 0.5 * slope])
    assert compared(decibels, 30, linear, 1000, 100) == pytest.approx([30, 100 / slope])
    with pytest.raises(da.InputError, match="has none in 'dBZ'"):
        compared(decibels, 30, linear, 0, 100)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("surface_air_pressure", "air_pressure"),
        ("sea_surface_temperature", "sea_water_temperature_at_sea_floor"),
        ("sea_surface_temperature", "surface_temperature"),
        ("sea_ice_temperature", "sea_ice_surface_temperature"),
        ("runoff_flux", "surface_runoff_flux"),
        ("lwe_thickness_of_snowfall_amount", "thickness_of_snowfall_amount"),
        ("sea_surface_height_above_geoid", "sea_surface_height_above_sea_level"),
    ],
)
def test_names_that_differ_by_a_place_or_a_datum_are_other_quantities(theirs, ours):
    with pytest.raises(da.InputError, match=ours):
        compared({"standard_name": theirs}, 20, {"standard_name": ours, "units": ""}, 20, 1)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("sea_surface_height", "sea_surface_height_above_geoid"),
        ("eastward_sea_water_velocity", "surface_eastward_sea_water_velocity"),
    ],
)
def test_a_looser_name_is_the_same_quantity(theirs, ours):
    assert compared({"standard_name": theirs}, 20, {"standard_name": ours, "units": ""}, 20, 1) == [20, 1]
