"""Whole twin experiments: their scores, their replicates and their faults."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, TINY_VAE, circle_twin
from pytorch_lightning import Callback
from scipy import stats

import latentda as da
from latentda.cycling.function import cycle_unscored

SMALL = {"steps": 40, "members": 10, "climatologies": 2, "runs": 2}
BOTH_FITS = da.ETKF(da.VAEMap(), da.Schedule(epochs=3), da.SecondVAE(draws=32, fit=da.Schedule(epochs=2)))


def forecast_crps(metrics):
    return [metrics["crps"]["forecast"][name]["mean"] for name in ("x", "y", "radius", "angle")]


def test_reference_scores_of_the_filters_that_need_no_training():
    results = da.run_twin(circle_twin(runs=200), da.ExactFilter(), baselines={"no_da": da.NoDA(), "etkf": da.ETKF()})
    metrics = da.summarise(results)
    assert forecast_crps(metrics) == pytest.approx([0.126, 0.125, 0, 0.241], abs=0.01)
    assert forecast_crps(metrics["baselines"]["no_da"]) == pytest.approx([0.379, 0.318, 0, 0.877], abs=0.015)
    assert forecast_crps(metrics["baselines"]["etkf"]) == pytest.approx([0.219, 0.186, 0.084, 0.370], abs=0.02)
    assert metrics["correlation"]["forecast"]["radius"]["mean"] is None
    assert 0.9 < metrics["correlation"]["analysis"]["x"]["mean"] < 1


@pytest.mark.parametrize(
    ("members", "filter", "published"),
    [
        (24, da.ETKF(inflation=1.013, rotate=True), 0.18),
        (7, da.ETKF(inflation=1.04, rotate=True, localisation=da.Localisation(7.3)), 0.22),
    ],
)
def test_published_lorenz96_scores(members, filter, published):
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=700, spin_up=200, members=members, runs=5)
    assert da.summarise(da.run_twin(twin, filter))["median_rmse"]["analysis"]["state"] == pytest.approx(
        published, rel=0.12
    )


def test_latent_filters_keep_to_the_circle_and_assimilate():
    twin, vae = circle_twin(runs=24, steps=300), da.Climatology(candidates=4, validation_runs=4, standardise=False)
    exact = np.mean(forecast_crps(da.summarise(da.run_twin(twin, da.ExactFilter())))[:2])
    for filter, limit in ((da.ETKF(da.VAEMap()), 2.0), (da.LatentResampling(), 1.15)):
        x, y, radius, _ = forecast_crps(da.summarise(da.run_twin(twin, filter, vae=vae, cache="cache")))
        assert (x + y) / 2 < limit * exact
        assert radius < 0.015


def test_a_replicate_does_not_depend_on_the_others():
    few = da.run_twin(circle_twin(**SMALL | {"climatologies": 1}), BOTH_FITS, vae=TINY_VAE)
    many = da.run_twin(circle_twin(**SMALL | {"runs": 35}), BOTH_FITS, vae=TINY_VAE)
    assert np.array_equal(few["observation"], many["observation"][:2])
    np.testing.assert_allclose(few["analysis"][:, 0], many["analysis"][:2, 0], atol=1e-4)


def test_no_filter_sees_the_truth():
    cases = circle_twin(**SMALL).cases()
    analyses = [cycle_unscored(one, da.ETKF())["analysis"] for one in (cases, replace(cases, truth=0 * cases.truth))]
    assert np.array_equal(*analyses)


def test_lightning_callbacks_see_every_cycle():
    seen = []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.append(module.done)

    da.run_twin(circle_twin(**SMALL), BOTH_FITS, vae=TINY_VAE, callbacks=[Watch()])
    assert seen == [1, 2, 3, 4]


@pytest.mark.parametrize("filter", [da.ETKF(), BOTH_FITS, da.LatentResampling(), da.ParticleFilter()])
def test_irregular_and_missing_observations(filter):
    observing = da.Observing(
        lambda x: np.abs(x), error=stats.laplace(scale=[1, 2, 3]), times=[3, 4, 9, 11, 20, 26, 27, 99], missing=0.6
    )
    twin = da.Twin(da.Lorenz63(), observing, **SMALL)
    results = da.run_twin(twin, filter, vae=replace(TINY_VAE, network=da.Perceptron(2)))
    present = results["observation"].notnull().sum("obs")[0].values
    assert results["time"].values.tolist() == [3, 4, 9, 11, 20, 26, 27]
    assert 0 in present and len(set(present)) > 2
    assert np.array_equal(
        (results["analysis"] != results["forecast"]).any(["replicate", "member", "state"]), present > 0
    )
    assert not results["faults"].any()


def test_a_model_that_fails_in_one_replicate_leaves_the_others_alone():
    cases = circle_twin(**SMALL).cases()
    broken = cases.initial.copy()
    broken[1, 3] = np.inf
    clean, faulty = (cycle_unscored(one, da.ETKF(rotate=True)) for one in (cases, replace(cases, initial=broken)))
    assert faulty["failed_model"].sum(1).tolist() == [0, 1, 0, 0]
    assert np.isnan(faulty["analysis"][1]).all()
    np.testing.assert_allclose(faulty["analysis"][[0, 2, 3]], clean["analysis"][[0, 2, 3]])


def test_lost_replicates_are_counted():
    model = da.FunctionModel(lambda x: np.where(x > 2.2, np.nan, x), lambda rng: rng.normal(size=1))
    metrics = da.summarise(da.run_twin(da.Twin(model, da.Observing(), steps=20, members=10, runs=30), da.ETKF()))
    assert 0 < metrics["faults"]["failed_model"] == 30 - metrics["replicates"]["scored"] < 15
    assert metrics["crps"]["analysis"]["state"]["mean"] < 0.1


def test_a_failed_finetune_falls_back_on_the_climatology():
    twin, wild = circle_twin(**SMALL), da.Schedule(epochs=5, rate=1e6)
    frozen, failed = (da.run_twin(twin, da.ETKF(da.VAEMap(), fit), vae=TINY_VAE) for fit in (None, wild))
    xr.testing.assert_equal(frozen["analysis"], failed["analysis"])
    assert da.summarise(failed)["faults"]["failed_finetune"] == 16
    second = da.run_twin(twin, da.ETKF(innovation_map=da.SecondVAE(fit=wild)))
    assert da.summarise(second)["faults"] == {
        "failed_model": 0,
        "failed_analysis": 0,
        "failed_finetune": 0,
        "failed_innovation_fit": 16,
        "failed_covariance_fit": 0,
    }


@pytest.mark.slow
def test_the_tutorial(capsys):
    path = ROOT / "examples" / "tutorial.py"
    assert len(path.read_text().splitlines()) < 40
    assert path.read_text() in (ROOT / "docs" / "own-model.md").read_text()
    names = runpy.run_path(str(path))
    scores = names["scores"]
    assert [one["replicates"]["scored"] for one in names["rivals"].values()] == [16, 16]
    assert scores["latent resampling"] < scores["ETKF"]
    assert "ETKF" in capsys.readouterr().out
