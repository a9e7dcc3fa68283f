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
