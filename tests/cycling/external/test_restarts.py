"""A model's restart is checked before it counts, and cycles follow its calendar."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from latentda.commands.launch import _quote_override
from latentda.cycling.dates import Calendar
from latentda.cycling.external.restarts import RestartCheck
from latentda.ensemble.files.preset import Preset
from latentda.observations.readers.options import TimeSpan


def restart(path, day, values):
    time = (), float(day), {"units": "days since 2020-01-01"}
    xr.Dataset({"a": ("x", np.array(values, float))}, {"time": time}).to_netcdf(path, format="NETCDF3_CLASSIC")


FAULTS = {
    "cannot be used": lambda: (
        restart("out1.nc", 1, [2, 3]),
        Path("out1.nc").write_bytes(Path("out1.nc").read_bytes()[:-9]),
    ),
    "NaN": lambda: restart("out1.nc", 1, [2, np.nan]),
    "shape": lambda: restart("out1.nc", 1, [2, 3, 4]),
    "dated 2020-01-09": lambda: restart("out1.nc", 8, [2, 3]),
    "dated 2020-01-01": lambda: shutil.copyfile("in.nc", "out1.nc"),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_bad_restart_is_a_failed_member(words):
    restart("in.nc", 0, [1, 2])
    restart("out0.nc", 1, [2, 3])
    FAULTS[words]()
    window = TimeSpan(np.datetime64("2020-01-01", "s"), np.datetime64("2020-01-02", "s"))
    check = RestartCheck(window, ["a"], Preset(), [[Path("in.nc")]] * 2, [[Path("out0.nc")], [Path("out1.nc")]])
    assert check(0) is None
    assert words in check(1)


@pytest.mark.parametrize(
    ("calendar", "days"),
    [("standard", ["02-29", "03-01"]), ("noleap", ["03-01"]), ("360_day", ["02-29", "02-30", "03-01"])],
)
def test_cycles_follow_the_calendar(calendar, days):
    labels = Calendar("2020-02-28", "2020-03-01", "1d", calendar).labels()
    assert labels[1:] == [f"2020-{day}T00:00:00" for day in days]


def test_the_words_of_a_command_stay_as_typed():
    assert (
        _quote_override("model.command=[1.10,007,1e3,true,'a,4,b']", multirun=False)
        == "model.command=['1.10','007','1e3','true','a,4,b']"
    )
