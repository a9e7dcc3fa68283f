"""Equivalent ways to store an ensemble give one posterior, and a difference that matters is named."""

import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import DEPTHS, DOWN, EAST, NORTH
from hypothesis import given, settings
from hypothesis import strategies as st

import latentda as da

MEMBERS = 11
FILTER = da.ETKF(localisation=da.Localisation(3.0))
ROWS = pd.DataFrame(
    {
        "variable": "temp",
        "lat": [70.0, 72, 73, 71],
        "lon": [0.0, 3, 5, 1],
        "depth": [5.0, 100, 400, 50],
        "value": [11.0, 9.5, 10.4, 10.9],
        "error_std": 0.3,
        "units": "degC",
    }
)


def members():
    rng = np.random.default_rng(0)
    places = {"lat": ("lat", np.arange(70.0, 74), NORTH), "lon": ("lon", np.arange(6.0), EAST)}
    places["depth"] = "depth", DEPTHS, DOWN
    places["time"] = (), 59.0, {"units": "days since 2021-01-01"}
    dims = "depth", "lat", "lon"
    attributes = {"units": "degC", "standard_name": "sea_water_temperature"}
    return [
        xr.Dataset(
            {"temp": (dims, 10 + rng.normal(size=(5, 4, 6)), attributes), "salt": (dims, rng.normal(size=(5, 4, 6)))},
            places,
        )
        for _ in range(MEMBERS)
    ]


def analysed(pattern, rows=ROWS, filter=FILTER, **keys):
    return da.assimilate(pattern, rows, filter, variables=["salt", "temp"], map=False, **keys)


def write_pieces(member, path, cut):
    """As FMS does, with one file for each processor."""
    for number, part in enumerate([slice(0, cut), slice(cut, 6)]):
        piece = member.isel(lon=part)
        piece["lon"].attrs["domain_decomposition"] = np.array([1, 6, part.start + 1, part.stop], "i4")
        piece.to_netcdf(f"{path}.{number:04d}")


@settings(max_examples=12)
@given(
    order=st.permutations(range(MEMBERS)),
    dims=st.permutations(["depth", "lat", "lon"]),
    flipped=st.sets(st.sampled_from(["depth", "lat"])),
    layout=st.sampled_from(["one file", "files", "companions", "pieces"]),
    in_kelvin=st.booleans(),
    as_height=st.booleans(),
    calendar=st.sampled_from(["standard", "noleap", "proleptic_gregorian"]),
    rows=st.permutations(range(len(ROWS))),
)
def test_equivalent_storage_gives_one_posterior(order, dims, flipped, layout, in_kelvin, as_height, calendar, rows):
    plain = members()
    expected = analysed(plain).posterior
    folder = Path(tempfile.mkdtemp(dir="."))
    stored = []
    for member in (plain[index].copy(deep=True) for index in order):
        member = member.isel({dim: slice(None, None, -1) for dim in flipped}).transpose(*dims)
        member["time"].attrs["calendar"] = calendar
        if as_height:
            member = member.rename(depth="z")
            member["z"] = "z", -member["z"].values / 1000, {"units": "km", "positive": "up"}
        stored.append(member)
    for index, member in enumerate(stored):
        own = folder / f"mem{index + 1}"
        own.mkdir()
        if layout == "files":
            member.to_netcdf(own / "ocean.nc")
        elif layout == "companions":
            member[["temp"]].to_netcdf(own / "heat.nc")
            member[["salt"]].to_netcdf(own / "salt.nc")
        elif layout == "pieces":
            write_pieces(member, own / "ocean.nc", 2)
    if layout == "one file":
        xr.concat(stored, "member").to_netcdf(folder / "mem1/all.nc")
    observed = ROWS.iloc[rows]
    if in_kelvin:
        observed = observed.assign(value=observed["value"] + 273.15, units="K")
    posterior = analysed(f"{folder}/mem*/*", observed).posterior
    if as_height:
        posterior = posterior.rename(z="depth")
    posterior = posterior.isel({dim: slice(None, None, -1) for dim in flipped}).transpose(
        "member", *plain[0]["temp"].dims
    )
    for name in ("temp", "salt"):
        np.testing.assert_allclose(posterior[name], expected[name][order], atol=1e-9)


def with_attributes(name, **attributes):
    return lambda member: member.assign({name: member[name].assign_attrs(attributes)})


CHANGES = {
    "units": with_attributes("temp", units="K"),
    "standard name": with_attributes("temp", standard_name="sea_water_potential_temperature"),
    "levels": lambda member: member.assign_coords(depth=member["depth"].copy(data=2 * DEPTHS)),
    "shape": lambda member: member.isel(depth=slice(4)),
    "lon values differ": lambda member: member.assign_coords(lon=member["lon"].copy(data=np.arange(6.0) + 9)),
    "salt": lambda member: member.drop_vars("salt"),
    "missing|NaN|land": lambda member: member.assign(temp=member["temp"].where(member["lon"] > 0)),
}
WARNED = {
    "dates differ": lambda member: member.assign_coords(time=member["time"].copy(data=1.0)),
    "blown up": lambda member: member.assign(temp=member["temp"].copy(data=1e4 * member["temp"].values)),
}


def said_of(pattern, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            analysed(pattern, **keys)
        except da.InputError as error:
            return str(error)
    return "\n".join(str(one.message) for one in caught)


@given(change=st.sampled_from([*CHANGES.items(), *WARNED.items()]), odd=st.integers(1, MEMBERS - 1))
def test_a_member_that_differs_in_one_thing_is_named(change, odd):
    words, changed = change
    folder = Path(tempfile.mkdtemp(dir="."))
    for index, member in enumerate(members()):
        (changed(member) if index == odd else member).to_netcdf(folder / f"mem{index}.nc")
    message = said_of(f"{folder}/mem*.nc")
    assert f"mem{odd}.nc" in message
    assert any(word in message for word in words.split("|")), message


@pytest.mark.parametrize("words", list(CHANGES)[:-1])
def test_a_file_of_anomalies_that_differs_in_one_thing_is_named(words):
    members()[0].to_netcdf("forecast.nc")
    CHANGES[words](xr.concat(members(), "member")).to_netcdf("past.nc")
    message = said_of("forecast.nc", filter="enoi", anomalies="past.nc")
    assert "past.nc" in message
    assert any(word in message for word in words.split("|")), message


def test_stored_predictions_meet_the_members_in_natural_order():
    rows = ROWS.copy()
    for index, member in enumerate(members()):
        member.to_netcdf(f"mem{index + 1}.nc")
        at_rows = member["temp"].sel({dim: xr.DataArray(ROWS[dim], dims="row") for dim in ("depth", "lat", "lon")})
        rows[f"hofx_{index}"] = at_rows.values
    stored = analysed("mem*.nc", rows.drop(columns="units"), observed={"hofx": True}).posterior
    np.testing.assert_allclose(stored["temp"], analysed(members()).posterior["temp"], atol=1e-9)


def test_identical_members_are_named():
    with pytest.warns(RuntimeWarning, match=r"prior\[3\] is identical to prior\[1\]"):
        analysed([members()[index] for index in (0, 1, 2, 1)])


def test_plain_hdf5_members_are_written_back():
    values = np.random.default_rng(0).normal(size=(5, 6))
    for index, member in enumerate(values):
        with h5py.File(f"mem{index}.h5", "w") as file:
            file["a"] = member
    rows = pd.DataFrame({"variable": ["a"], "phony_dim_0": 2, "value": 1.0, "error_std": 0.5})
    da.assimilate("mem*.h5", rows, "etkf", output="out", map=False)
    expected = da.analyse(values, [1.0], error=0.5, operator=[2])
    for index, member in enumerate(expected):
        with h5py.File(f"out/mem{index}.h5") as file:
            np.testing.assert_allclose(file["a"][:], member, atol=1e-12)
