"""Stored work is continued only by a run with the same settings and inputs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command, refusal
from pytorch_lightning import Callback

import latentda as da

TWIN = da.Twin(da.Lorenz63(), da.Observing(std=1, every=1), steps=6, members=5, runs=1)
ROWS = pd.DataFrame({"step": [1, 2, 3], "index": 0, "value": 1.0, "error_std": 0.5})
JOB = "cycle", "experiment=lorenz63", "filter=etkf", "observations=obs.csv", "spin_up=0", "logger=none"


class StopAfterThree(Callback):
    def on_train_batch_end(self, trainer, loop, *_):
        trainer.should_stop = loop.done == 3


@pytest.mark.parametrize(
    "change",
    [
        {"filter": da.ETKF(inflation=1.2)},
        {"twin": replace(TWIN, centred_noise=True)},
        {"withhold": 0.5},
        {"quality": da.QualityControl(sigma=2)},
        {"smoother": {"lag": 1}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_checkpoints_of_other_settings_are_refused(change):
    run = {"twin": TWIN, "filter": da.ETKF()}
    with pytest.raises(da.StoppedError):
        da.run_twin(**run, resume="resume", callbacks=[StopAfterThree()])
    with pytest.raises(da.InputError, match="other settings"):
        da.run_twin(**run | change, resume="resume")
    xr.testing.assert_equal(da.run_twin(**run, resume="resume"), da.run_twin(**run))


def with_archive(middle):
    """Return a filter whose archive differs only where NumPy's `repr` abbreviates it."""
    archive = np.random.default_rng(0).normal(size=(400, 3))
    archive[200] = middle
    return da.ETKF(extra=da.Anomalies(archive))


def with_network(seed):
    states = np.random.default_rng(seed).normal(size=(20, 3))
    return da.ETKF(da.ResidualMap(da.train_vae(states, da.Perceptron(1, 1, 4), da.Schedule(epochs=1))))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("make", [with_archive, with_network])
def test_checkpoints_of_a_filter_with_other_numbers_are_refused(make):
    first = make(0)
    with pytest.raises(da.StoppedError):
        da.run_twin(TWIN, first, resume="resume", callbacks=[StopAfterThree()])
    with pytest.raises(da.InputError, match="other settings"):
        da.run_twin(TWIN, make(1), resume="resume")
    xr.testing.assert_equal(da.run_twin(TWIN, first, resume="resume"), da.run_twin(TWIN, first))


@pytest.mark.parametrize("change", [{"error_std": 0.1}, {"index": 2}], ids=str)
def test_a_finished_job_is_not_taken_for_one_with_corrected_observations(change):
    job = *JOB, "replicates.runs=1", "replicates.climatologies=1", "hydra.run.dir=job"
    ROWS.to_csv("obs.csv", index=False)
    command(*job)
    finished = Path("job/results.nc").stat().st_mtime_ns
    command(*job)
    assert Path("job/results.nc").stat().st_mtime_ns == finished
    ROWS.assign(**change).to_csv("obs.csv", index=False)
    assert "different config (rows)" in refusal(*job)


def test_a_calibration_is_not_resumed_on_a_table_whose_names_were_corrected():
    def calibrate(names):
        rows = pd.DataFrame({"name": names, "value": [1.0, 2.0], "error_std": 0.1})
        priors = {"a": {"mean": 0, "std": 3}}
        return da.calibrate(lambda a: {"y": a, "z": 2 * a}, priors, rows, members=6, iterations=1, folder="job")

    xr.testing.assert_equal(calibrate(["y", "z"]).posterior, calibrate(["y", "z"]).posterior)
    with pytest.raises(da.InputError, match=r"different config \(rows\)"):
        calibrate(["z", "y"])
