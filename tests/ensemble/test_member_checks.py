"""A member that has blown up does not spoil the others."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentda as da
from latentda.ensemble.member_checks import find_wild

GRID = {"y": np.arange(6.0), "x": np.arange(6.0)}
ROWS = pd.DataFrame({"variable": "f", "y": [2, 4], "x": [2, 1], "value": [15.5, 14.5], "error_std": 0.3})


def members(**blown):
    rng = np.random.default_rng(0)
    values = 15 + rng.normal(size=(12, 1, 1)) + 0.5 * rng.normal(size=(12, 6, 6))
    for name, value in blown.items():
        values[int(name[1:]), 1:3, 1:3] = value
    return values


def dataset(values):
    tag = ("member", np.arange(12.0))
    return xr.Dataset({"f": (("member", "y", "x"), values), "tag": tag}, GRID | {"member": np.arange(12)})


@pytest.mark.parametrize("keys", [{}, {"tiles": {"size": 3}}], ids=["whole", "tiles"])
@pytest.mark.parametrize("apart", [False, True], ids=["one file", "a file each"])
def test_a_whole_sound_member_takes_the_place_of_each_wild_one(apart, keys):
    def analysed(prior):
        given = [prior.isel(member=index, drop=True) for index in range(12)] if apart else prior
        after = da.assimilate(given, ROWS, **keys).posterior
        return xr.concat(after, "member") if isinstance(after, list) else after

    with pytest.warns(RuntimeWarning, match="blown up"):
        after = analysed(dataset(members(m3=1e4, m7=-1e30)))
    donors = [0, 1, 2, 0, 4, 5, 6, 1, 8, 9, 10, 11]
    assert after["tag"].values.tolist() == donors
    np.testing.assert_allclose(after["f"], analysed(dataset(members()[donors]))["f"], atol=1e-5)


@pytest.mark.parametrize("is_blown", [False, True])
def test_numbers_on_land_neither_make_a_member_wild_nor_hide_one(is_blown):
    values = members(m3=1e4) if is_blown else members()
    values[:, 5] = 1e20 if is_blown else np.where(np.arange(12) == 3, 1e20, 0)[:, None]
    prior = dataset(values).assign(tmask=(("y", "x"), (np.indices((6, 6))[0] < 5).astype("i1")))
    assert da.assimilate(prior, ROWS, mask="tmask").posterior["tag"][3] == (0 if is_blown else 3)


def test_a_wild_member_is_kept_on_request():
    assert da.assimilate(dataset(members(m3=1e4)), ROWS, state={"keep_wild": True}).posterior["tag"][3] == 3


def test_an_array_has_the_mean_of_the_others_in_its_place():
    with pytest.warns(RuntimeWarning, match="member 3"):
        after = da.analyse(members(m3=1e4), [15.5], error=0.3, operator=[14])
    assert np.abs(after - 15).max() < 4


@pytest.mark.parametrize("value", [1e4, np.nan])
def test_a_cycle_goes_on_past_a_member_that_blows_up(value):
    start = members()
    start[:, 0, 0] = np.where(np.arange(12) == 3, 17.0, 15.0)

    def step(field, t):
        return np.where(np.eye(6), value, field) if t == 0 and field[0, 0] == 17 else field

    model = da.FunctionModel(step, lambda rng: np.zeros((6, 6)), names=["f"])
    rows = pd.concat([ROWS.assign(step=step) for step in (1, 2, 3)])
    with pytest.warns(RuntimeWarning, match="at step 1, member 3"):
        results = da.run_cycle(model, start, rows, "letkf")
    assert np.abs(results["analysis"]["f"].values - 15).max() < 4


def test_storms_heavy_tails_and_second_regimes_are_not_wild():
    rng = np.random.default_rng(1)
    for _ in range(300):
        for values in (np.exp(2 * rng.normal(size=(12, 20))), rng.normal(size=(8, 1))):
            assert not find_wild(values.min(1), values.max(1))
    assert not find_wild(np.zeros(6), np.array([0, 0, 0, 0, 0, 30.0]))
    assert not find_wild(np.zeros(6), np.array([0, 0.1, 0.3, 0.05, 0.2, 30.0]))
    wells = np.array([1, 1.01, 0.99, 1, 1.005, -1])
    assert not find_wild(wells, wells)


def test_an_executable_restarts_from_a_sound_member_in_place_of_one_that_blew_up(tmp_path):
    (tmp_path / "step.py").write_text(
        "import shutil, sys, netCDF4\nshutil.copy(*sys.argv[1:3])\nwith netCDF4.Dataset(sys.argv[2], 'a') as file:\n"
        "    file['f'][1] += 1e4 if sys.argv[3] == '3' else 0.01\n"
    )
    step = [sys.executable, str(tmp_path / "step.py"), "{input}", "{output}", "{member}"]
    prior = dataset(members()).isel(member=slice(5))
    time = {"start": "2020-01-01", "stop": "2020-01-02", "step": "1d"}
    with pytest.warns(RuntimeWarning, match="blown up"):
        da.run_cycle(step, prior, ROWS.assign(time=pd.Timestamp(2020, 1, 2)), "letkf", time=time, folder="job")
    after = np.array([xr.load_dataset(path)["f"] for path in Path("job/latest").glob("member*.nc")])
    assert len(after) == 5 and np.abs(after - 15).max() < 4


@pytest.mark.parametrize("amount", [0.5, 20.0])
def test_members_with_ice_or_rain_are_sound_among_others_with_hardly_any(amount):
    highs = np.r_[np.zeros(15), 1e-4, np.full(4, amount)]
    assert not find_wild(np.zeros(20), highs)
    assert list(find_wild(np.zeros(20), np.r_[highs[:-1], 1e9])) == [19]
