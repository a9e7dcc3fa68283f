"""Cycling on files that are placed by position and date."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import SHIFTS, ocean, points
from helpers import command, refusal

import latentda as da
from latentda.cycling.calendar import Calendar

MODEL = "import numpy as np\ndef step(x): return x\ndef initial(rng): return np.zeros((6, 6))\n"


def test_a_product_is_assimilated_in_its_window_and_at_its_place():
    Path("still.py").write_text(MODEL)
    ocean()[["sst"]].isel(lat=slice(None, None, -1)).to_netcdf("members.nc")
    product = points(4, time=("obs", [0, 24, 25, 73], {"units": "hours since 2020-01-01"}))
    (product.assign(sst=product["sst"] + 274.15)).assign(sst=lambda one: one["sst"].assign_attrs(units="K")).to_netcdf(
        "a.nc"
    )
    job = ["cycle", "experiment=observed", "model.names=[sst]", "ensemble.initial=members.nc", "observations=a.nc"]
    job += [f"model.{name}={{_target_:still.{name},_partial_:true}}" for name in ("step", "initial")]
    job += ["filter=letkf", "filter.localisation.half_width=0.4", "logger=none", "hydra.run.dir=run"]
    assert "give time.start" in refusal(*job)
    command(*job, "observed.error_std=0.5", "time.start=2020-01-01", "time.stop=2020-01-04", "time.step=1d")
    results = da.load_results("run/results.nc")
    increments = (results["analysis"]["sst"] - results["forecast"]["sst"]).mean("member").values[0]
    expected, gain = np.zeros((3, 6, 6)), SHIFTS.var(ddof=1) / (SHIFTS.var(ddof=1) + 0.25)
    expected[0, 3, 1], expected[1, 3, 2] = 0.9 * gain, 0.8 * gain
    np.testing.assert_allclose(increments, expected, atol=1e-5)
    assert isinstance(results, xr.DataTree)


def test_steps_of_months_and_bad_steps():
    dates = Calendar("2020-11-15", "2021-02-14", "1mo").dates()
    assert dates.astype("M8[D]").astype(str).tolist() == ["2020-11-15", "2020-12-15", "2021-01-15"]
    for step in ("1", "0d", "1.5mo", "9d"):
        with pytest.raises(da.InputError, match=r"time.step"):
            Calendar("2020-01-01", "2020-01-05", step).dates()


def test_withheld_observations_are_scored_whatever_the_spread():
    model = da.FunctionModel(lambda x: x, lambda rng: rng.normal(size=4))
    series = [da.Observations(1, [9.0, 0.2, 0.2, 0.2], error=0.1, withheld=[True, True, False, False])]
    for spread in (0.3, 9):
        results = da.run_cycle(
            model, spread * SHIFTS[:, None] + np.zeros(4), series, da.ETKF(), quality=da.QualityControl(sigma=3)
        )
        assert da.summarise(results)["rmse"]["forecast"]["state"]["mean"] == pytest.approx(np.hypot(9, 0.2) / 2**0.5)


def test_bounds_that_could_be_read_either_way_need_names_if_the_variables_have_some():
    inputs = {"ensemble": [[1.0, 4], [2, 5]], "observations": [9, 9], "error": 0.1, "bounds": [[0, 1], [2, 5]]}
    assert da.analyse(**inputs).max(0).tolist() == [2, 5]
    with pytest.raises(da.InputError, match="two ways"):
        da.analyse(**inputs, names=["a", "b"])


def test_a_table_by_steps_has_its_flags_and_its_bias_read():
    model = da.FunctionModel(lambda x: x, lambda rng: np.zeros(1))
    clean = pd.DataFrame({"step": [1, 1], "index": 0, "value": [0.5, 0.7], "error_std": 0.5})
    marked = pd.concat([clean.assign(value=clean["value"] + 0.3, qc="good"), clean.assign(qc="bad")]).assign(bias=0.3)
    results = [da.run_cycle(model, SHIFTS[:, None], rows, "etkf")["analysis"] for rows in (clean, marked)]
    np.testing.assert_allclose(*results, atol=1e-6)
