"""Lightning's callbacks and loggers on the cycling loop, from Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import circle_twin, plain_scores
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

import latentda as da
from latentda.cycling.loop import StoppedError

TWIN = circle_twin(steps=100, members=8, climatologies=1, runs=2)
CRPS = "cycle/crps.forecast.state"


def crps_by_cycle(results):
    members, truth = results["forecast"].values, results["truth"].values
    return np.array([plain_scores(members[:, [at]], truth[:, [at]])["crps"].mean() for at in range(truth.shape[1])])


def test_early_stopping_ends_a_run_unfinished_and_it_resumes():
    whole = da.run_twin(TWIN, "etkf")
    crps = crps_by_cycle(whole)
    stop = next(at for at in range(1, 10) if crps[at] >= crps[:at].min()) + 1
    keys = {"resume": "resume", "checkpoint_seconds": 1000, "output": "results.nc"}
    with pytest.raises(StoppedError, match=f"after {stop} of 10"):
        da.run_twin(TWIN, "etkf", callbacks=[EarlyStopping(CRPS, patience=1)], **keys)
    assert not Path("results.nc").exists()
    seen = []
    watch = LambdaCallback(on_train_batch_end=lambda trainer, *_: seen.append(float(trainer.callback_metrics[CRPS])))
    xr.testing.assert_equal(da.run_twin(TWIN, "etkf", callbacks=[watch], **keys), whole)
    assert seen == pytest.approx(crps[stop:], rel=1e-5)


def test_model_checkpoint_keeps_the_best_cycle():
    keep = ModelCheckpoint("kept", monitor=CRPS)
    results = da.run_twin(TWIN, "etkf", callbacks=[keep])
    best = crps_by_cycle(results).argmin()
    stored = torch.load(keep.best_model_path, weights_only=True)
    assert stored["cycles"] == best + 1
    np.testing.assert_array_equal(stored["analysis"], results["analysis"][:, best])


def test_a_metric_that_is_never_logged_is_refused():
    with pytest.raises(da.InputError, match=f"monitors val/loss.*{CRPS}"):
        da.run_twin(TWIN, "etkf", callbacks=[EarlyStopping("val/loss")])


def test_each_logger_of_a_list_gets_the_curves_of_the_filter_and_its_baselines():
    loggers = [CSVLogger(name) for name in "ab"]
    results = da.run_twin(TWIN, "etkf", baselines=["no_da"], logger=loggers)
    free = crps_by_cycle(da.run_twin(TWIN, "no_da"))
    for logger in loggers:
        table = pd.read_csv(Path(logger.log_dir, "metrics.csv"))
        np.testing.assert_allclose(table[CRPS], crps_by_cycle(results))
        np.testing.assert_allclose(table["baseline/no_da/crps.forecast.state"], free)


def test_a_calibration_that_is_stopped_goes_on_in_its_folder():
    rows = pd.DataFrame({"name": ["a", "b"], "value": [1.0, 2.0], "error_std": 0.1})
    job = lambda rate: [rate, 2 * rate], {"rate": {"mean": 0, "std": 1}}, rows, "etkf"
    sizes = {"members": 8, "iterations": 4}
    stop = EarlyStopping("iteration/step", mode="max", stopping_threshold=0.5)
    with pytest.raises(StoppedError, match="after 2 of"):
        da.calibrate(*job, folder="job", callbacks=[stop], **sizes)
    assert not Path("job/posterior.nc").exists()
    xr.testing.assert_equal(da.calibrate(*job, folder="job", **sizes).posterior, da.calibrate(*job, **sizes).posterior)
