"""Each record's own time, and the prior's."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from files import EAST, NORTH, analyse, observe, ocean, points, table
from hypothesis import given
from hypothesis import strategies as st

from latentda.netcdf.times import read_times


def decoded(numbers, **attributes):
    with netCDF4.Dataset("times.nc", "w", diskless=True) as file:
        clock = file.createVariable("time", np.asarray(numbers).dtype, file.createDimension("n", len(numbers)).name)
        clock.setncatts(attributes)
        clock[:] = numbers
        return read_times(clock, Path("times.nc"))


@given(st.lists(st.integers(0, 2 * 10**9), min_size=1, max_size=5), st.sampled_from(["0001", "1950", "2040"]))
def test_fractions_of_days_come_back_to_the_second(seconds, year):
    dates = np.array(seconds, "M8[s]")
    days = (dates - np.datetime64(f"{year}-01-01")) / np.timedelta64(1, "D")
    np.testing.assert_array_equal(
        decoded(days, units=f"days since {year}-01-01", calendar="proleptic_gregorian"), dates
    )


def test_model_calendars_keep_their_month_and_missing_times_stay_missing():
    dates = decoded([57.5, 59.5, 60.0], units="days since 2021-01-01", calendar="360_day")
    assert dates.astype(str).tolist() == ["2021-02-28T12:00:00", "2021-02-28T23:59:59", "2021-03-01T00:00:00"]
    assert str(decoded([59.0], units="days since 2020-01-01", calendar="noleap")[0]) == "2020-03-01T00:00:00"
    assert np.isnat(decoded(np.int64([-(2**63), 1]), units="hours since 2020-01-01")).tolist() == [True, False]


def test_a_swaths_pixels_have_their_own_times(capsys):
    dims, (lat, lon) = ("time", "nj", "ni"), np.meshgrid([71.0, 72], [1.0, 2], indexing="ij")
    fields = {
        "sst": (dims, np.full((1, 2, 2), 20.0)),
        "sst_dtime": (dims, [[[0, 0], [2400, 2460]]], {"units": "second"}),
    }
    clock = {"time": ("time", [0], {"units": "seconds since 2019-08-21 17:30"})}
    swath = xr.Dataset(fields, {"lat": (dims[1:], lat, NORTH), "lon": (dims[1:], lon, EAST)} | clock)
    rows = observe(swath, "observed.window=[2019-08-21T18:00,2019-08-22]", prior=ocean())
    assert rows.query("status == 'used'")["time"].tolist() == ["2019-08-21T18:10:00", "2019-08-21T18:11:00"]
    assert "span 2019-08-21T18:10:00 to 2019-08-21T18:11:00" in capsys.readouterr().out


def test_a_long_span_a_far_date_and_members_of_other_dates_are_warned_of(capsys):
    track = points(time=("obs", [0, 80, 160], {"units": "days since 2019-10-05"}))
    prior = ocean().assign_coords(time=np.datetime64("2019-10-05"))
    observe(track, prior=ocean())
    assert "160 days, are all taken as of one instant" in capsys.readouterr().out
    assert observe(track, prior=prior)["status"].tolist() == ["used"] + ["outside the time window"] * 2
    assert "160 days, are cut to the 1 nearest" in capsys.readouterr().out
    observe(track, "observed.window=[2019-10-05,2019-10-06]")
    assert "days" not in capsys.readouterr().out
    observe(track, "observed.window=[2019-12-20,2019-12-30]")
    assert "lies 80 days from the prior's date" in capsys.readouterr().out
    for member in range(2):
        date = {"myear": 2005, "mmonth": 4, "mday": 5 + member, "msec": 0}
        ocean().isel(member=member).assign_attrs(date).to_netcdf(f"m{member}.nc")
    table("variable,lat,lon,value,error_std", "sst,72,0,20,1")
    analyse("ensemble=m?.nc", "output=post")
    assert "dates differ: m0.nc is of 2005-04-05T00:00:00, and m1.nc of 2005-04-06" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="has no times"):
        analyse("observed.window=[2019-12-20,2019-12-30]")
