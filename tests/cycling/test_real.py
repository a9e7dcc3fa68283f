"""Cycling on observations, with no truth."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, command
from scipy import stats

import latentda as da

L96 = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=400, spin_up=100, members=30, runs=1)
TUNED = da.ETKF(inflation=1.02, rotate=True)
AT_REST = da.FunctionModel(lambda x: x, lambda rng: rng.normal(size=200), vectorised=True)


def series_of(results, **options):
    pairs = zip(results["time"].values.tolist(), results["observation"].values[0], strict=True)
    return [da.Observations(step, values, **options) for step, values in pairs]


def test_a_twins_own_observations_give_its_analyses():
    model = da.FunctionModel(np.sin, lambda rng: rng.normal(size=3), noise=0.3)
    twin = da.Twin(model, da.Observing([0, 2], std=0.2, every=2, missing=0.4), steps=30, members=8, runs=1, seed=5)
    results = da.run_twin(twin, TUNED)
    cycled = da.run_cycle(model, 8, series_of(results, error=0.2, operator=[0, 2]), TUNED, seed=5)
    np.testing.assert_allclose(cycled["analysis"], results["analysis"], atol=1e-12)


def test_quality_control_removes_gross_errors_and_nothing_else():
    results, rng = da.run_twin(L96, TUNED), np.random.default_rng(0)
    is_gross = rng.random(results["observation"].shape) < 0.02
    spoilt = results.assign(
        observation=results["observation"] + is_gross * rng.choice([-999, -40, 15, 273], is_gross.shape)
    )

    def crps(observed, **options):
        cycled = da.run_cycle(L96.model, 30, series_of(observed, error=1), TUNED, **options)
        members, truth = cycled["analysis"].values[0, 100:], results["truth"].values[0, 100:, None]
        gaps = np.abs(members[:, :, None] - members[:, None]).mean()
        return np.abs(members - truth).mean() - gaps / 2, int(cycled["rejected"].sum())

    (clean, none), (controlled, some) = crps(results), crps(spoilt)
    assert none == 0 and 0.97 * is_gross.sum() < some <= is_gross.sum() and controlled < 1.05 * clean
    assert not crps(spoilt, quality=da.QualityControl(gross=False))[0] < 2 * clean


@pytest.mark.parametrize(("members", "localisation", "inflation"), [(24, None, 1.013), (7, da.Localisation(7.3), 1.04)])
@pytest.mark.slow
def test_adaptive_inflation_is_near_the_tuned_one(members, localisation, inflation):
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=500, spin_up=200, members=members, runs=5)
    tuned = da.ETKF(inflation=inflation, rotate=True, localisation=localisation)
    results = da.run_twin(
        twin, da.ETKF(rotate=True, localisation=localisation, adaptive_inflation=True), baselines={"tuned": tuned}
    )
    errors, reference = (
        results[name].sel(stage="analysis", variable="state", score="rmse") for name in ("scores", "baseline_scores")
    )
    assert errors.median() < 1.1 * reference.median() and errors.max() < 0.3


def test_withheld_observations_are_scored_with_their_errors_and_never_assimilated():
    """Members N(0, 1) and errors N(0, 1) predict observations N(0, 2), whose CRPS is √(2/π)."""
    rng = np.random.default_rng(0)
    withheld = np.arange(200) >= 20
    series = [
        da.Observations(step, 2**0.5 * rng.normal(size=200), 1.0, withheld=withheld, quantity="a") for step in range(30)
    ]
    free = da.summarise(da.run_cycle(AT_REST, 200, series, da.NoDA()))
    assert free["scored_against"] == "withheld observations"
    assert free["crps"]["forecast"]["a"]["mean"] == pytest.approx(np.sqrt(2 / np.pi), rel=0.04)
    kept = [da.Observations(one.step, one.values[:20], 1.0, np.arange(20)) for one in series[:3]]
    np.testing.assert_allclose(*(da.run_cycle(AT_REST, 20, one, da.ETKF())["analysis"] for one in (series[:3], kept)))


@pytest.mark.parametrize(
    ("ensemble", "series", "message"),
    [
        (np.ones((4, 3)), [da.Observations(1, [0], 1, [0])], r"shape \(members, 200\)"),
        (4, [da.Observations(2, [0], 1, [0]), da.Observations(1, [0], 1, [0])], "must increase"),
        (4, [da.Observations(1, [0], 1, [0]), da.Observations(2, [0, 1], 1, [0])], "step 2: the operator gives 1"),
        (4, [da.Observations(1, np.full(200, 273.0), stats.laplace())], "rejects 200 of 200.*kelvin"),
    ],
)
def test_bad_input_is_named(ensemble, series, message):
    with pytest.raises(da.InputError, match=message):
        da.run_cycle(AT_REST, ensemble, series, da.ETKF())


def test_from_yaml_with_files_a_sweep_and_the_report():
    rng = np.random.default_rng(0)
    members = rng.normal(size=(10, 40))
    xr.Dataset({"state": (("member", "site"), members)}).to_netcdf("first.nc")
    rows = pd.DataFrame({"step": np.repeat([3, 5, 9], [4, 30, 12]), "index": np.r_[0:4, 5:35, 20:32], "error_std": 2.0})
    rows.assign(value=rng.normal(size=46)).sample(frac=1).to_csv("obs.csv")
    job = ["experiment=observed", "model=lorenz96", "observations=obs.csv", "ensemble.initial=first.nc", "start=3"]
    job += [
        "logger=csv",
        "trainer.progress=false",
        "withhold=0.3",
        "filter=letkf",
        "filter.localisation.half_width=2,8",
    ]
    command("cycle", "-m", *job, "hydra.sweep.dir=runs")
    groups = pd.read_csv("obs.csv").sort_values("index").groupby("step")
    series = [da.Observations(step, one["value"].values, 2.0, one["index"].values) for step, one in groups]
    right = da.run_cycle(
        da.Lorenz96(), members, series, da.ETKF(localisation=da.Localisation(2.0)), start=3, withhold=0.3
    )
    np.testing.assert_allclose(da.load_results("runs/0/results.nc")["analysis"], right["analysis"])
    assert (
        json.loads(Path("runs/0/metrics.json").read_text())["crps"]["forecast"]
        == da.summarise(right)["crps"]["forecast"]
    )
    assert pd.read_csv("runs/0/csv/version_0/metrics.csv")["cycle/chi_squared"].count() == 3
    command("report", "runs=runs")
    assert "letkf [localisation.half_width=" in Path("runs/report.html").read_text()
    rows.assign(value=1.0).to_csv("obs.csv")
    with pytest.raises(SystemExit, match=r"different config \(inputs\)"):
        command("cycle", "-m", *job, "hydra.sweep.dir=runs")


def test_the_monthly_ice_example_on_a_small_synthetic_sea():
    example = runpy.run_path(str(ROOT / "examples" / "monthly_ice.py"))
    scores = example["compare"](example["synthetic_sea"](years=12), last_training_year=2008, epochs=3)
    assert max(scores[name] for name in ("letkf", "logit_letkf", "latent_letkf")) < 0.85 * scores["no_da"]


def test_full_cover_that_noise_lifts_past_its_bound_is_kept_over_open_water():
    values, same = np.array([0.98, 1.08, 1.5]), np.ones(3)
    verdict = da.QualityControl().judge(values, 0.05 * same, 0.02 * same, 0.04 * same, (0.0, 1.0), 0.0)
    assert verdict.gross.tolist() == [False, False, True]


STEPS = pd.DataFrame({"step": 1, "index": [0, 1], "value": 1.0, "error_std": 0.5})


@pytest.mark.parametrize("observed", [{"accept": {"qc": [0]}}, {"bias": "offset"}], ids=str)
def test_a_table_of_steps_refuses_a_key_that_names_no_column(observed):
    with pytest.raises(da.InputError, match="has nothing to which"):
        da.run_cycle(AT_REST, 5, STEPS, "etkf", observed=observed)


def test_a_row_whose_bias_is_blank_is_skipped_as_in_one_analysis():
    biased = STEPS.assign(value=1.5, offset=[0.5, np.nan])
    found = da.run_cycle(AT_REST, 5, biased, "etkf", observed={"bias": "offset"})
    xr.testing.assert_allclose(found["analysis"], da.run_cycle(AT_REST, 5, STEPS[:1], "etkf")["analysis"])
