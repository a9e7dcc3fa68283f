"""The error VAE, in cycles and on files."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from files import analyse, noise
from helpers import command, refusal
from pytorch_lightning import Callback
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.learning.error_vae import ErrorNetworks


def twin(steps=250, runs=1, forcing=8, **errors):
    return da.Twin(
        da.Lorenz96(forcing=forcing), da.Observing(std=1, every=1, **errors), steps, steps // 2, 30, runs=runs
    )


def learning(correlation=None, **options):
    return da.ETKF(innovation_map=da.ErrorVAE(correlation), **{"inflation": 1.02} | options)


def rmse(results):
    return da.summarise(results)["rmse"]["analysis"]["state"]["mean"]


def test_a_skewed_correlated_error_is_learnt_and_halves_the_rmse():
    case = twin(skewness=-12, correlation=4.48)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        results = da.run_twin(case, learning("learn"))
    assert rmse(results) < 0.5 * rmse(da.run_twin(case, da.ETKF(debias=True, inflation=1.02)))
    learnt = [results[f"error_{name}"].item() for name in ("bias", "deviation", "correlation_length")]
    assert learnt == pytest.approx([float(da.SkewNormal(1, -12).mean), 1, 4.48], rel=0.2)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.slow
def test_a_wrong_forcing_is_not_learnt_without_a_word(adaptive):
    cases = twin(forcing=10).cases()
    series = [da.Observations(step, values, 1.0) for step, values in zip(cases.steps, cases.observed[0], strict=True)]
    with pytest.warns(RuntimeWarning, match="persist from one analysis to the next"):
        da.run_cycle(da.Lorenz96(), 30, series, learning(adaptive_inflation=adaptive), quality=da.QualityControl(False))


def test_adaptive_inflation_leaves_a_large_error_to_the_vae():
    results = da.run_twin(twin(understated=2), learning(inflation=1, adaptive_inflation=True))
    assert results["error_deviation"].item() == pytest.approx(2, rel=0.05)
    assert results["inflation"][0, 125:].mean() < 1.06 and rmse(results) < 0.6


class Stop(Callback):
    def on_train_batch_end(self, trainer, cycler, *_):
        if cycler.done == 15:
            raise InterruptedError


def test_it_resumes_and_replicates_do_not_affect_each_other():
    case = twin(20, 2, degrees=3)
    with pytest.raises(InterruptedError):
        da.run_twin(case, learning("learn"), resume="resume", checkpoint_seconds=0, callbacks=[Stop()])
    whole = da.run_twin(case, learning("learn"))
    xr.testing.assert_equal(da.run_twin(case, learning("learn"), resume="resume"), whole)
    assert whole["error_learnt"].all()
    np.testing.assert_allclose(
        da.run_twin(twin(20, 1, degrees=3), learning("learn"))["analysis"][0], whole["analysis"][0], atol=1e-3
    )


def test_a_failed_fit_falls_back_to_the_stated_error_and_is_counted(monkeypatch):
    monkeypatch.setattr(ErrorNetworks, "training_step", lambda self, step: self.weights.data.fill_(torch.nan))
    results = da.run_twin(twin(20), learning())
    plain = da.run_twin(twin(20), da.ETKF(inflation=1.02, outlier_threshold=None))
    assert da.summarise(results)["faults"]["failed_innovation_fit"] == 2
    np.testing.assert_allclose(results["analysis"], plain["analysis"], atol=1e-9)


def test_too_few_innovations_say_so_and_a_trusted_mean_stays():
    members, filter = 0.1 * noise(5, 500), da.ETKF(innovation_map=da.ErrorVAE(unbiased=True))
    with pytest.warns(RuntimeWarning, match="too few"):
        np.testing.assert_allclose(
            *(da.analyse(members[:, :9], np.ones(9), error=1, filter=one) for one in (filter, None))
        )
    values = 1 + np.random.default_rng(0).normal(size=500)
    learnt = da.analyse(members, values, error=1, filter=filter, seed=0, statistics=True)[1]["errors"]
    assert abs(np.average(learnt["error_axis"][0], weights=learnt["error_density"][0])) < 0.05
    with pytest.warns(RuntimeWarning, match="cannot be told from a bias of the model"):
        da.analyse(members, values, error=1, seed=0, filter=da.ETKF(innovation_map=da.ErrorVAE()))


def cloudy_day(seed, count):
    """Writes a prior and observations of which a fifth are far too cold, and returns the truth."""
    rng = np.random.default_rng(seed)
    fields = 2 * gaussian_filter(rng.normal(size=(21, 16, 16)), (0, 2, 2), mode="wrap")
    xr.Dataset({"sst": (("member", "y", "x"), fields[1:])}).to_netcdf("prior.nc")
    y, x = rng.uniform(0, 15, (2, count))
    errors = 0.2 * rng.normal(size=count) - rng.exponential(2, count) * (rng.random(count) < 0.2)
    values = fields[0, y.round().astype(int), x.round().astype(int)] + errors
    pd.DataFrame({"variable": "sst", "y": y, "x": x, "value": values, "error_std": 1}).to_csv("obs.csv")
    return fields[0]


def test_errors_learnt_from_diagnostics_improve_a_later_analysis():
    for day in range(2):
        cloudy_day(day, 1500)
        analyse(f"output=day{day}.nc", "quality.gross=false")
    train = ["train", "network=errors", "output=errors.ckpt", "logger=none", "network.steps=400"]
    assert "not the diagnostics" in refusal(*train, "data=obs.csv")
    command(*train, "data=day*.diagnostics.csv")
    truth = cloudy_day(2, 100)
    stated, learnt = analyse(), analyse("errors=learn", "errors.checkpoint=errors.ckpt", "map=true")
    errors = [float((one["sst"].mean("member") - truth).to_numpy().std()) for one in (learnt, stated)]
    assert errors[0] < 0.75 * errors[1] and Path("out.errors.png").is_file() and Path("errors.ckpt.png").is_file()


def test_tiles_equal_the_whole_and_the_memory_carries_on():
    cloudy_day(0, 250)
    job = "errors=learn", "errors.correlation=0.3", "filter.iterations=2", "filter.localisation.half_width=3"
    analyse(*job, "output=first.nc")
    whole = analyse(*job, "memory=first.memory.ckpt")
    xr.testing.assert_allclose(analyse(*job, "memory=first.memory.ckpt", "tiles.size=8"), whole, atol=1e-4)
    assert np.abs(whole - xr.load_dataset("first.nc"))["sst"].max() > 0.05


def test_a_job_shows_what_it_learnt():
    job = [
        "cycle",
        "experiment=lorenz96",
        "observation=cloud",
        "steps=20",
        "spin_up=0",
        "replicates.runs=1",
        "logger=none",
    ]
    assert "need a Kalman filter" in refusal(*job, "errors=learn", "filter=particle")
    command(*job, "errors=learn", "filter=letkf", "hydra.run.dir=runs/a")
    command("report", "runs=runs")
    assert json.loads(Path("runs/a/metrics.json").read_text())["errors"]["used"] == ["learnt"]
    caption = Path("runs/report.html").read_text().partition("<b>errors.</b>")[2].partition("</figcaption>")[0]
    assert "learnt density of errors" in caption and caption.endswith("The filter is letkf errors=learn.")
