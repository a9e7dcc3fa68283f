"""Release 0.4.0 wrote tests/formats/v4. It is never regenerated: add a new one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from files import noise
from helpers import ROOT, command

import latentda as da

FOURTH = ROOT / "tests" / "formats" / "v4"
EXTERNAL = [
    *("cycle", "experiment=external", "model.command=[cp,'{input}','{output}']", "ensemble.initial=member?.nc"),
    *("observations=dated.csv", "time.start=2020-01-01", "time.step=1d", "logger=none", "smoother.lag=1"),
    *("filter.adaptive_inflation=true", "filter.localisation.half_width=auto", "forecast.lead=2"),
]


def model(a):
    with Path("calls").open("a") as calls:
        calls.write("+")
    return np.array([a, a**2])


def calibration(**options):
    rows = pd.DataFrame({"value": noise(2), "error_std": 0.3})
    return da.calibrate(model, {"a": {"median": 1, "factor": 2}}, rows, members=5, iterations=3, **options)


def test_a_stored_external_job_goes_on_with_its_weights_and_its_memory():
    shutil.copytree(FOURTH / "external", ".", dirs_exist_ok=True)
    for folder in ("job", "whole"):
        command(*EXTERNAL, "time.stop=2020-01-03", f"hydra.run.dir={folder}")
    assert "Resuming after cycle 1 of 2" in Path("job/cycle.log").read_text()
    for name in ("latest", "cycles/2020-01-02T000000/smoothed"):
        xr.testing.assert_allclose(*(xr.load_dataset(f"{folder}/{name}/member0.nc") for folder in ("job", "whole")))


def test_a_stored_half_done_calibration_runs_only_what_is_missing():
    shutil.copytree(FOURTH / "calibration", "job")
    resumed = calibration(folder="job")
    assert len(Path("calls").read_text()) == 10
    xr.testing.assert_allclose(resumed.posterior, calibration().posterior)
