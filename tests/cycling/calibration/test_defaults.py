"""A calibration's own half-width, its lack of inflation, and what it does when its model was edited."""

import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.cycling.calibration.forward import fingerprint_model
from latentda.cycling.calibration.prior import choose_half_width
from latentda.ensemble.parameters import Parameters, read_priors

PRIOR = {"a": {"mean": 0, "std": 3}}
ROW = pd.DataFrame({"name": ["y"], "value": 4.0, "error_std": 0.01})
SMALL = {"members": 6, "iterations": 2}


def fields(count, lengths, size=32):
    noise = np.random.default_rng(0).normal(size=(count, size, size))
    smooth = gaussian_filter(noise, np.divide(lengths, 2**0.5), axes=(1, 2), mode="wrap")
    return smooth / smooth.std()


def test_the_half_width_is_four_lengths_of_the_prior_or_of_its_examples():
    def chosen(prior):
        return choose_half_width(Parameters.of(read_priors({"k": prior})))

    assert chosen({"mean": 0, "std": 1, "length": 1.5, "shape": [8, 8]}) == 6
    grid = {name: (name, 10.0 * np.arange(32), {"units": "km"}) for name in "yx"}
    examples = xr.DataArray(fields(100, (1.5, 3)), grid, ("sample", "y", "x"))
    assert chosen({"examples": examples}) == pytest.approx(4 * (15 * 30) ** 0.5, rel=0.1)
    assert chosen({"examples": fields(400, (3, 3))[:, :2]}) == pytest.approx(12, rel=0.15)  # A narrow strip.
    assert chosen({"examples": fields(1, (2, 2), 200)[0], "shape": [24, 24]}) == pytest.approx(8, rel=0.1)


def test_the_spread_of_a_field_is_near_that_of_the_exact_posterior():
    y, x = np.indices((16, 16)).reshape(2, -1)
    seen = np.random.default_rng(0).choice(256, 60, replace=False)
    rows = pd.DataFrame({"y": y[seen], "x": x[seen], "value": fields(1, (1, 1), 16).ravel()[seen], "error_std": 0.2})
    priors = {"k": {"mean": 0, "std": 1, "length": 1, "shape": [16, 16]}}
    after = da.calibrate(lambda k: k.ravel()[seen], priors, rows, iterations=2).posterior["k"].values
    prior = np.exp(-((y[:, None] - y) ** 2 + (x[:, None] - x) ** 2) / 2)
    exact = prior - prior[:, seen] @ np.linalg.solve(prior[np.ix_(seen, seen)] + 0.04 * np.eye(60), prior[seen])
    assert after.var(0, ddof=1).mean() ** 0.5 == pytest.approx(exact.diagonal().mean() ** 0.5, rel=0.1)


@pytest.mark.parametrize("filter", ["logit_letkf", da.LatentLETKF(state_map=da.LogitMap())], ids=["name", "object"])
def test_rows_that_say_nothing_leave_the_spread_as_it_was(filter):
    examples = 1 / (1 + np.exp(-fields(20, (2, 2), 8)))
    rows = pd.DataFrame({"y": [4], "x": [4], "value": 0.5, "error_std": 1e4})
    result = da.calibrate(lambda k: k[4:5, 4], {"k": {"examples": examples}}, rows, filter, members=20, iterations=3)
    np.testing.assert_allclose(result.posterior["k"], result.prior["k"], atol=1e-4)


def test_a_member_whose_output_blows_up_is_left_out():
    largest = float(da.calibrate(lambda a: [a], PRIOR, ROW, members=12, iterations=1).prior["a"].max())
    with pytest.warns(RuntimeWarning, match="1 runs of the model failed"):
        result = da.calibrate(lambda a: [1e12 if a == largest else 2 * a], PRIOR, ROW, members=12, iterations=1)
    assert float(result.posterior["a"].mean()) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("lock", [None, threading.Lock()], ids=["plain", "with a lock"])
def test_an_edited_function_is_calibrated_anew_and_an_unchanged_one_is_not(lock):
    calls = []
    settings = {"gain": 1.0, "unused": lock}

    def model(a):
        calls.append(a)
        return [settings["gain"] * a]

    def estimate():
        return float(da.calibrate(model, PRIOR, ROW, folder="job", **SMALL).posterior["a"].mean())

    assert estimate() == pytest.approx(4, abs=0.01) and len(calls) == 18
    assert estimate() == pytest.approx(4, abs=0.01) and len(calls) == 18 + 8 * bool(lock)
    settings["comment"] = "An edit that changes no output."
    assert estimate() == pytest.approx(4, abs=0.01) and not Path("job/superseded").exists()
    settings["gain"] = 2.0
    assert estimate() == pytest.approx(2, abs=0.01)
    assert float(xr.load_dataset("job/superseded/1/posterior.nc")["a"].mean()) == pytest.approx(4, abs=0.01)


SOURCE = """
import functools, numpy as np
TABLE = np.arange(3)
def helper(x): return x + 10 if x else helper(1)
class Model:
    def __call__(self, a): return [20 * helper(a) + TABLE[1]]
def function(a, b=30): return Model()(a + b + len(open("data.txt").read()))
partial = functools.partial(function, b=40)
"""


@pytest.mark.parametrize("edit", ["3)", "10", "20", "30", "40", "data"])
def test_the_fingerprint_follows_all_that_a_function_refers_to(edit):
    def fingerprint(source):
        namespace = {"__name__": "notebook"}
        exec(source, namespace)
        return fingerprint_model(namespace["partial"])

    Path("data.txt").write_text("1")
    before = fingerprint(SOURCE)
    assert fingerprint("# A comment.\n" + SOURCE) == before
    if edit == "data":
        Path("data.txt").write_text("12")
    assert fingerprint(SOURCE if edit == "data" else SOURCE.replace(edit, f"9{edit}")) != before


def test_an_edited_script_is_calibrated_anew():
    ROW.to_csv("obs.csv", index=False)
    Path("parameters.yaml").write_text("a: {mean: 0, std: 3}")
    words = [sys.executable, "-IS", "model.py", "{a}", "{output}"]
    for gain in (1, 20):
        script = f"import sys\nprint('name,value\\ny,', {gain} * float(sys.argv[1]), file=open(sys.argv[2], 'w'))"
        Path("model.py").write_text(script)
        command(
            *("calibrate", f"model.command={words}", "parameters=parameters.yaml", "observations=obs.csv"),
            *("ensemble.size=4", "iterations=1", "logger=none", "hydra.run.dir=job"),
        )
        assert float(xr.load_dataset("job/posterior.nc")["a"].mean()) == pytest.approx(4 / gain, rel=0.01)
