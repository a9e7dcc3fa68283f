"""Parameters, forecasts, the smoother and each source's worth, against the closed forms of a linear model."""

import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, command, refusal
from pytorch_lightning import Callback

import latentda as da
from latentda.verification.ice import IceVariables, ice_scores

MODEL = 0.7 * np.eye(5) + 0.4 * np.roll(np.eye(5), 1, 0)
INITIAL = np.random.default_rng(0).normal(size=(7, 5))
VALUES = np.random.default_rng(1).normal(size=6)
ROWS = pd.DataFrame({"variable": "a", "i": np.arange(6) % 5, "value": VALUES, "error_std": 0.5})
ROWS["time"] = pd.date_range("2020-01-02", periods=6)
PLAIN = {"adaptive_inflation": False, "outlier_threshold": None}
PRODUCTS = {"forecast": {"lead": 3}, "smoother": {"lag": 2}}


def kalman_filter(days):
    """Each day's forecast and analysis, as a mean and a covariance."""
    mean, covariance = INITIAL.mean(0), np.cov(INITIAL.T)
    stages = []
    for day in range(days):
        forecast = mean, covariance = MODEL @ mean, MODEL @ covariance @ MODEL.T
        gain = covariance[day % 5] / (covariance[day % 5, day % 5] + 0.25)
        mean, covariance = mean + gain * (VALUES[day] - mean[day % 5]), covariance - np.outer(gain, covariance[day % 5])
        stages.append((forecast, (mean, covariance)))
    return stages


def rauch_tung_striebel(day, lag):
    stages = kalman_filter(min(6, day + lag + 1))[day:]
    mean, covariance = stages[-1][1]
    for (_, analysis), (forecast, _) in zip(stages[-2::-1], stages[:0:-1], strict=True):
        gain = analysis[1] @ MODEL.T @ np.linalg.inv(forecast[1])
        mean = analysis[0] + gain @ (mean - forecast[0])
        covariance = analysis[1] + gain @ (covariance - forecast[1]) @ gain.T
    return mean, covariance


def assert_closed_forms(results, smoothed):
    for day, members in enumerate(smoothed):
        mean, covariance = rauch_tung_striebel(day, 2)
        np.testing.assert_allclose(members.mean(0), mean, atol=1e-8)
        np.testing.assert_allclose(np.cov(members.T), covariance, atol=1e-8)
    analyses = [mean for _, (mean, _) in kalman_filter(6)]
    for lead in (1, 2, 3):
        for source, matrix in {"forecast": np.linalg.matrix_power(MODEL, lead), "persistence": np.eye(5)}.items():
            errors = [(matrix @ analyses[day - lead])[day % 5] - VALUES[day] for day in range(lead, 6)]
            scores = results["lead_scores"].sel(source=source, lead=lead, variable="state", replicate=0)
            assert scores.sel(term="rmse") == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    # With one observation a cycle, its impact is the whole change that the analysis makes to the next squared error.
    stages = kalman_filter(6)
    squares = [
        [((MODEL @ mean)[day % 5] - VALUES[day]) ** 2 / 0.25 for mean, _ in stages[day - 1]] for day in range(1, 6)
    ]
    np.testing.assert_allclose(results["source_impact"][0, 1:], np.diff(squares)[:, 0], rtol=1e-4)
    variances = [covariance[day % 5, day % 5] / 0.25 for day, (_, (_, covariance)) in enumerate(stages)]
    np.testing.assert_allclose(results["source_degrees_of_freedom"][0], variances)


class Kill(Callback):
    def on_train_batch_end(self, trainer, loop, *_):
        if loop.done == 4:
            raise RuntimeError("killed")


@pytest.mark.parametrize("filter", [da.ETKF(**PLAIN, **own) for own in ({}, {"rotate": True}, {"iterations": 2})])
def test_a_function_meets_the_closed_forms_through_a_kill(filter):
    model = da.FunctionModel(lambda x: MODEL @ x, lambda rng: rng.normal(size=5))
    series = [da.Observations(day + 1, [VALUES[day]], 0.5, [day % 5]) for day in range(6)]
    keys = PRODUCTS | {"resume": "resume", "checkpoint_seconds": 0}
    with pytest.raises(RuntimeError, match="killed"):
        da.run_cycle(model, INITIAL, series, filter, callbacks=[Kill()], **keys)
    results = da.run_cycle(model, INITIAL, series, filter, **keys)
    assert_closed_forms(results, results["smoothed"].values[0])


def test_memory_does_not_grow_with_the_lag_even_on_a_resume():
    initial = np.random.default_rng(0).normal(size=(10, 40_000))
    model = da.FunctionModel(lambda x: x, lambda rng: rng.normal(size=40_000))
    series = [da.Observations(day + 1, [0.0], 0.5, [day]) for day in range(10)]
    held = {}

    class Measure(Callback):
        def on_train_batch_end(self, trainer, loop, *_):
            held[lag] = max(held.get(lag, 0), tracemalloc.get_traced_memory()[1])
            if loop.done in (8, 9):
                raise RuntimeError("killed")

    for lag in (1, 1, 7, 7):
        keys = {"smoother": {"lag": lag}, "resume": f"resume{lag}", "checkpoint_seconds": 0, "callbacks": [Measure()]}
        tracemalloc.start()
        with pytest.raises(RuntimeError, match="killed"):
            da.run_cycle(model, initial, series, "etkf", **keys)
        tracemalloc.stop()
    assert held[7] < held[1] + 2 * initial.nbytes


def linear_command(days, filter="etkf", **keys):
    for index, member in enumerate(INITIAL if not Path("mem0").exists() else []):
        Path(f"mem{index}").mkdir()
        xr.Dataset({"a": ("i", member)}).to_netcdf(f"mem{index}/state.nc", format="NETCDF3_CLASSIC")
    script = ROOT / "tests/cycling/external/linear_model.py"
    words = [sys.executable, "-IS", str(script), str(Path.cwd()), "{input}", "{output}", "{member}", "{stop}"]
    time = {"start": "2020-01-01", "stop": f"2020-01-0{days + 1}", "step": "1d"}
    return da.run_cycle(words, "mem*/state.nc", ROWS, filter, time=time, **{"folder": "job"} | PRODUCTS | keys)


def members_in(folder):
    return np.stack([xr.load_dataset(path)["a"] for path in sorted(folder.glob("mem?/state.nc"))])


@pytest.mark.parametrize("filter", ["etkf_plain", {"name": "etkf_plain", "rotate": True}])
def test_a_command_meets_them_when_it_is_killed_and_made_longer(filter):
    linear_command(2, filter)
    with pytest.raises(RuntimeError, match="killed"):
        linear_command(6, filter, callbacks=[Kill()])
    results = linear_command(6, filter)
    cycles = sorted(Path("job/cycles").iterdir())
    assert_closed_forms(results, [members_in(cycle / "smoothed") for cycle in cycles])
    last = members_in(cycles[-1] / "analysis")
    np.testing.assert_allclose(members_in(cycles[-1] / "leads/003"), last @ np.linalg.matrix_power(MODEL, 3).T)
    assert [(cycle / "analysis").exists() for cycle in cycles] == [False] * 2 + [True] * 4
    assert len(list(Path("job").rglob("carried.ckpt"))) == 1


def test_the_smoother_in_tiles_equals_the_whole():
    filter = {"name": "letkf", "localisation": {"half_width": 1.5}}
    with pytest.warns(RuntimeWarning, match="localising by index"):
        for folder, tiles in {"whole": {}, "tiled": {"size": 2}}.items():
            linear_command(3, filter, folder=folder, tiles=tiles, forecast={})
    whole, tiled = (members_in(Path(folder, "cycles/2020-01-02T000000/smoothed")) for folder in ("whole", "tiled"))
    np.testing.assert_allclose(tiled, whole, atol=1e-10)
    assert np.abs(whole - members_in(Path("whole/cycles/2020-01-02T000000/analysis"))).max() > 0.01


@pytest.mark.parametrize("filter", [da.ETKF(inflation=1.03), da.ETKF(inflation=1.03, localisation=da.Localisation(7))])
def test_a_wrong_forcing_is_found(filter):
    twin = da.Twin(da.Lorenz96(), da.Observing(every=1), steps=300, spin_up=200, members=24, runs=1)
    results = da.run_twin(twin, filter, parameters={"forcing": {"mean": 6, "std": 1}})
    forcing = results["parameters"][0, :, :, 0]
    assert forcing[0].mean() == pytest.approx(6) and forcing[-1].mean() == pytest.approx(8, abs=0.15)


def test_a_function_takes_its_parameter_as_a_keyword():
    model = da.FunctionModel(lambda x, heat=1.0: 0.5 * x + heat, lambda rng: rng.normal(size=3), noise=0.1)
    twin = da.Twin(model, da.Observing(std=0.1, every=1), steps=30, members=10, runs=1)
    results = da.run_twin(
        twin, "etkf", parameters={"heat": {"median": 0.2, "factor": 2}}, forecast={"lead": 2, "every": 3}
    )
    assert results["parameters"][0, -1].mean() == pytest.approx(1, abs=0.1)
    assert results["lead_scores"].sel(source="forecast", term="count")[:, 0, 0].values.tolist() == [27, 27]
    with pytest.raises(da.InputError, match="keyword"):
        da.run_twin(twin, "etkf", parameters={"cold": {"mean": 0, "std": 1}})


def test_centred_noise_leaves_the_mean_alone():
    model = da.FunctionModel(lambda x: x, lambda rng: np.zeros(2), noise=1.0)
    twin = da.Twin(model, da.Observing(every=1), steps=5, members=4, runs=2)
    assert np.abs(da.run_twin(twin, da.NoDA())["forecast"].mean("member")).max() > 0.1
    centred = da.run_twin(replace(twin, centred_noise=True), da.NoDA())
    np.testing.assert_allclose(centred["forecast"].mean("member"), 0, atol=1e-12)
    assert np.abs(centred["truth"]).min() > 0


def test_the_scores_of_ice_on_cells_of_a_known_area():
    state = da.SeaIce(size=8, resolution=10).state
    cover = np.zeros((2, 8, 8))
    cover[0, :3] = cover[1, :4] = 0.5
    truth = np.where(np.arange(8)[:, None] < 5, 1.0, np.zeros(8))
    ice = IceVariables.of(state, {}, ("concentration", "thickness"))
    scores = ice_scores(ice, state, 1000.0, {"concentration": cover, "thickness": 4 * cover}, truth)
    expected = {
        "extent_forecast": 2400,
        "extent_analysis": 3200,
        "edge_error_forecast": 1600,
        "edge_error_analysis": 800,
    }
    assert scores == pytest.approx(expected | {"volume_forecast": 4.8, "added_volume": 1.6})


def test_a_twin_of_fields_delivers_it_all():
    small = "model.size=12", "model.spin_up_days=0.1", "steps=18", "spin_up=0", "observation.every=6", "ensemble.size=6"
    keys = (
        "replicates.runs=1",
        "~baselines.letkf",
        "forecast.lead=2",
        "smoother.lag=1",
        "logger=none",
        "hydra.run.dir=job",
    )
    command(
        "cycle",
        "experiment=sea_ice",
        "filter=letkf",
        *small,
        *keys,
        "store.every=1",
        "observation.samples=[{variables:[concentration],count:9,std:0.05}]",
    )
    results = da.load_results("job/results.nc")
    assert results["smoothed"]["thickness"].shape == results["analysis"]["thickness"].shape
    assert list(pd.read_csv("job/leads.csv")) == ["lead", "quantity", "source", "count", "rmse", "crps"]
    assert all(Path(f"job/{name}.png").is_file() for name in ("leads", "sea_ice", "mean_increment", "impact"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["forecast.lead=5d"], "whole cycles"),
        (["smoother.lag=2", "filter=enoi"], "no past"),
        (["parameters={drag:{mean:0,std:1}}"], "no parameter drag; it has forcing, dt"),
        (["parameters={forcing:{mean:0,std:1,length:3}}"], "is a field"),
    ],
)
def test_what_cannot_be_delivered_is_refused(keys, words):
    assert words in refusal("cycle", "experiment=lorenz96", "logger=none", *keys)


def estimates(step, prior, steps=60):
    """The members' values, shape (replicate, time, member)."""
    model = da.FunctionModel(step, lambda rng: rng.normal(size=3), noise=0.1)
    twin = da.Twin(model, da.Observing(std=0.1, every=1), steps=steps, members=10, runs=8)
    return da.run_twin(twin, "etkf", parameters={"heat": prior})["parameters"].values[..., 0]


def test_the_spread_falls_to_that_of_the_kalman_filter():
    days = np.arange(1, 9).repeat(20)
    values = 0.8 * days + 0.2 * np.random.default_rng(0).normal(size=len(days))
    rows = pd.DataFrame({"step": days, "index": 0, "value": values, "error_std": 0.2})
    model = da.FunctionModel(lambda x, warming=0.0: x + warming, lambda rng: np.zeros(1))
    results = da.run_cycle(model, np.zeros((24, 1)), rows, "etkf", parameters={"warming": {"mean": 0, "std": 1}})
    last = results["parameters"].values.squeeze()[-1]
    exact = (1 + (days**2).sum() / 0.04) ** -0.5
    assert last.mean() == pytest.approx(0.8, abs=4 * exact) and 0.7 * exact < last.std(ddof=1) < 2 * exact


def test_the_spread_matches_the_error_though_few_members_correlate_by_chance():
    last = estimates(lambda x, heat=1.0: 0.5 * x + heat, {"median": 0.2, "factor": 2})[:, 20:]
    error, spread = np.sqrt(np.square(last.mean(-1) - 1).mean()), np.sqrt(last.var(-1, ddof=1).mean())
    assert error < 0.03 and 0.4 < spread / error < 2.5


def test_a_prior_that_is_far_too_narrow_widens_until_it_reaches_the_truth():
    values = estimates(lambda x, heat=1.0: 0.5 * x + heat, {"mean": 0, "std": 0.1})
    assert np.abs(values[:, -1].mean(1) - 1).mean() < 0.15


def warming_estimates(filter, observed, days, cells=30):
    """Cycle a line of cells that warms by 0.1 a day, with rows `observed(day)`. Return the values (time, member)."""
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"step": day, "index": np.arange(cells), "value": observed(day, rng), "error_std": 0.5})
        for day in range(1, days + 1)
    ]
    model = da.FunctionModel(
        lambda x, warming=0.0: x + warming, lambda rng: np.zeros(cells), positions=np.arange(cells)
    )
    priors = {"warming": {"mean": 0, "std": 0.1}}
    results = da.run_cycle(model, np.zeros((24, cells)), pd.concat(tables), filter, parameters=priors)
    return results["parameters"].values.squeeze()


@pytest.mark.filterwarnings("ignore:a half-width")
def test_a_short_half_width_does_not_keep_the_rows_from_a_parameter():
    values = warming_estimates({"name": "letkf", "localisation": {"half_width": 1}}, lambda day, _: 0.1 * day, 12)
    spread = values[-1].std(ddof=1)
    assert spread < 0.025 and abs(values[-1].mean() - 0.1) < 2 * spread


@pytest.mark.filterwarnings("ignore:quality control")
def test_a_misfit_that_no_value_of_the_parameter_explains_hardly_narrows_it():
    sound, odd = (
        warming_estimates(
            {"name": "etkf", "outlier_threshold": None}, lambda day, rng, size=size: size * rng.normal(size=30), 1
        )
        for size in (0.5, 2.5)
    )
    assert sound[1].std() < 0.8 * sound[0].std() and odd[1].std() > 0.95 * odd[0].std()
