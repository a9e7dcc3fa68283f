"""Nothing looks finished that is not."""

import shutil
from pathlib import Path

import pytest
import xarray as xr
from files import analyse, noise, table
from helpers import fingerprint

from latentda.analysis import output


@pytest.fixture
def members():
    for member in range(3):
        Path(f"in/{member}").mkdir(parents=True)
        xr.Dataset({"c": (("y", "x"), noise(4, 4, seed=member))}).to_netcdf(f"in/{member}/restart.nc")
    table("variable,x,y,value,error_std", "c,2,2,0.6,0.05")
    return "ensemble=in/*/restart.nc", "output=post"


def failing_on(call, original):
    calls = []

    def wrapped(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    return wrapped


def test_a_stop_while_writing_leaves_nothing_or_the_old_set(members, monkeypatch):
    for exists in (False, True):
        before = fingerprint("post")
        with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
            patch.setattr(shutil, "copyfile", failing_on(3, shutil.copyfile))
            analyse(*members, "filter.inflation=2")
        assert fingerprint("post") == before and Path("post").exists() == exists
        analyse(*members)


def test_a_stop_between_renames_is_marked_and_refused_as_a_prior(members, monkeypatch):
    analyse(*members)
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(shutil, "move", failing_on(7, shutil.move))
        analyse(*members)
    assert len(list(Path("post").glob("*/restart.nc"))) == 2
    with pytest.raises(SystemExit, match="unfinished analysis"):
        analyse("ensemble=post/*/restart.nc", "output=next")
    analyse(*members)
    restarts = [f"{member}/restart.nc" for member in range(3)]
    companions = ["analysis.diagnostics.csv", "analysis.error.nc", "analysis.memory.ckpt"]
    assert sorted(fingerprint("post")) == [".latentda.members", *restarts, *companions]


def test_a_tilde_works_in_every_path(members, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copy("in/0/restart.nc", "mesh.nc")
    Path("mine.yaml").write_text("bounds: [0, 0.5]\n")
    analyse(
        "ensemble=~/in/*/restart.nc",
        "observations=['~/obs.csv']",
        "output=~/post",
        "mesh=~/mesh.nc",
        "state=~/mine.yaml",
    )
    assert xr.load_dataset("post/1/restart.nc")["c"].max() == 0.5 and not Path("~").exists()


@pytest.mark.parametrize("tiles", ["tiles.size=2", "tiles.size=null"])
def test_joined_members_take_nothing_from_what_a_killed_run_left(members, monkeypatch, tiles):
    for member in range(3):
        xr.Dataset({"d": (("y", "x"), noise(4, 4, seed=member))}).to_netcdf(f"in/{member}/other.nc")
    job = "ensemble=in/*/*.nc", "filter=letkf", "filter.localisation.half_width=2", tiles
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(output, "split_changes", lambda *_: shutil.copytree(".post.partial", "left") and 1 / 0)
        analyse(*job, "output=post")
    shutil.copytree("left", ".post.partial", dirs_exist_ok=True)  # A kill would have cleared nothing away.
    table("variable,x,y,value,error_std", "c,0,0,0.1,0.05")
    for folder in ("post", "clean"):
        analyse(*job, f"output={folder}")
    xr.testing.assert_equal(xr.load_dataset("post/0/restart.nc"), xr.load_dataset("clean/0/restart.nc"))
