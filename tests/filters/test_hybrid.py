"""Extra anomalies, the VAE that moves them, and the half gain."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import analyse, assert_restartable, diagnostics, noise, restarts, table
from helpers import command, refusal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.learning.images import ImageLayout
from latentda.state.memory import Memory
from latentda.state.places import gaspari_cohn
from latentda.state.pool import Pool
from latentda.storage.arrays import save_memory
from latentda.storage.checkpoints import load_anomaly_checkpoint

HISTORY, VALUES, RING = noise(30, 12, seed=1), noise(12, seed=2), {"state_positions": np.arange(12), "period": 12}
STORED = HISTORY - HISTORY.mean(0)


def gain(covariance, variances):
    return covariance @ np.linalg.inv(covariance + np.diag(variances))


@given(st.integers(1, 5), st.floats(0.1, 5), st.sampled_from([1, 3]))
def test_the_mean_takes_the_closed_forms_gain(members, weight, iterations):
    forecast, extra = noise(members, 12), da.Anomalies(HISTORY, weight, members_weight=0.5)
    own = forecast - forecast.mean(0)
    covariance = 0.5 * own.T @ own / max(1, members - 1) + weight * STORED.T @ STORED / 30
    result = da.analyse(forecast, VALUES, error=0.1, filter=da.ETKF(extra=extra, iterations=iterations))
    expected = forecast.mean(0) + gain(covariance, [0.01] * 12) @ (VALUES - forecast.mean(0))
    np.testing.assert_allclose(result.mean(0), expected, atol=1e-10)


@pytest.mark.parametrize("members", [4, 40])
@pytest.mark.parametrize("half_width", [2, None])
def test_the_half_gain_is_the_denkf(members, half_width):
    forecast, filter = (
        noise(members, 12),
        da.ETKF(localisation=half_width and da.Localisation(half_width), half_gain=True),
    )
    result, own = da.analyse(forecast, VALUES, error=0.1, filter=filter, **RING), forecast - forecast.mean(0)
    for cell in range(12):
        taper = gaspari_cohn(np.abs((np.arange(12) - cell + 6) % 12 - 6) / (half_width or np.inf)).clip(1e-14)
        row = gain(np.cov(forecast.T), 0.01 / taper)[cell]
        np.testing.assert_allclose(
            result[:, cell], forecast[:, cell] + row @ (VALUES - forecast.mean(0)) - own @ row / 2, atol=1e-9
        )


@pytest.mark.parametrize("weight", [0, 1e-14])
def test_with_no_weight_the_hybrid_is_the_letkf(weight):
    filters = [
        da.ETKF(localisation=da.Localisation(1.5), extra=one)
        for one in (None, da.Anomalies(HISTORY, weight, half_width=4))
    ]
    np.testing.assert_allclose(
        *(da.analyse(noise(5, 12), VALUES, error=0.1, filter=one, **RING) for one in filters), atol=1e-9
    )


def test_their_own_half_width_reaches_further():
    filter = da.ETKF(localisation=da.Localisation(1), extra=da.Anomalies(HISTORY, 1, half_width=2))
    increments = da.analyse(noise(5, 12), [0.9], operator=[0], error=0.1, filter=filter, **RING) - noise(5, 12)
    covariance = STORED.T @ STORED[:, 0] / 30
    expected = covariance[3] / (covariance[0] + 0.01 / gaspari_cohn(np.array(1.5))) * (0.9 - noise(5, 12)[:, 0].mean())
    assert increments[:, 3].mean() == pytest.approx(expected) and not increments[:, 4:9].any()


def test_the_weight_is_learnt_from_one_analysis():
    rng = np.random.default_rng(0)
    filter = da.ETKF(extra=da.Anomalies(0.1 * rng.normal(size=(200, 3000)), margin=1))
    _, statistics = da.analyse(
        np.zeros((1, 3000)), 2**0.5 * rng.normal(size=3000), error=1, filter=filter, statistics=True
    )
    assert [statistics["extra_weight"], statistics["chi_squared"]] == pytest.approx([100, 1], rel=0.15)


def test_one_member_cycles_and_is_scored_as_a_gaussian():
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), 150, 100, members=1, runs=1)
    with pytest.raises(da.InputError, match="filter=enoi"):
        da.run_twin(twin, da.ETKF())
    run = da.ArchiveRun(members=10, cycles=40, spin_up=60)
    filter = da.ETKF(localisation=da.Localisation(3), half_gain=True, extra=da.Anomalies(run=run, count=64))
    results = da.run_twin(twin, filter, baselines={"etkf": da.ETKF(), "no_da": da.NoDA()})
    last, scores = results.isel(replicate=0, member=0, time=slice(100, None)), da.summarise(results)
    z = ((last["truth"] - last["forecast"]) / last["forecast_spread"]).values
    crps = last["forecast_spread"] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"]["forecast"]["state"]["mean"] == pytest.approx(float(crps.mean()), rel=0.01)
    assert scores["rmse"]["analysis"]["state"]["mean"] < 0.55 and list(scores["baselines"]) == ["no_da"]


def test_quality_control_in_a_real_cycle_knows_the_anomalies_spread():
    model, series = (
        da.FunctionModel(lambda x: x, lambda rng: np.zeros(12)),
        [da.Observations(1, VALUES - 0.5, error=0.001)],
    )
    filter = da.ETKF(extra=da.Anomalies(HISTORY, 1))
    results = da.run_cycle(model, np.zeros((1, 12)), series, filter, quality=da.QualityControl(sigma=3))
    assert results["rejected"].item() == 0
    np.testing.assert_allclose(results["analysis"].squeeze(), VALUES - 0.5, atol=1e-3)


def displaced(count, seed):
    """Smooth fields, and errors that are a shift of each, and so lie along its own gradient."""
    rng = np.random.default_rng(seed)
    fields = 30 * gaussian_filter(rng.normal(size=(count, 12, 48)), (0, 2, 2))
    return fields, np.gradient(fields, axis=2) * rng.normal(size=(count, 1, 1))


def dataset(values, dim="time", units="m"):
    values = np.where(np.indices(values.shape[-2:]).sum(0) < 3, np.nan, values)
    dates = {"time": pd.date_range("2000-01-01", periods=len(values), freq="10D")} if dim == "time" else {}
    return xr.Dataset({"h": ((dim, "y", "x"), values, {"units": units})}, dates)


def one_forecast():
    fields, errors = displaced(1, 1)
    dataset(fields).to_netcdf("prior.nc")
    rows = xr.DataArray((fields - errors)[0], dims=("y", "x")).to_dataframe("value").sample(60, random_state=0)
    rows.assign(variable="h", error_std=0.05).to_csv("obs.csv")
    return (fields - errors)[0]


@pytest.mark.slow
def test_a_trained_vae_beats_the_stored_anomalies_whole_and_in_tiles():
    fields, errors = displaced(120, 0)
    dataset(fields).to_netcdf("forecasts.nc"), dataset(fields - errors).to_netcdf("analyses.nc")
    train = (
        "network=anomaly",
        "data=forecasts.nc",
        "analyses=analyses.nc",
        "variables=[h]",
        "logger=none",
        "holdout=0.04",
    )
    sizes = "anomaly.steps=250", "anomaly.analysis_steps=200", "anomaly.width=8", "anomaly.rate=0.01"
    command("train", *train, "output=a.ckpt", *sizes)
    assert load_anomaly_checkpoint(Path("a.ckpt")).vae.has_trained_mover
    truth, job = one_forecast(), ["checkpoint=a.ckpt", "filter.localisation.half_width=5", "filter.extra.count=48"]
    moved, stored = (analyse(*job, f"filter={name}", "map=true") for name in ("latent_enoi", "enoi"))
    assert float((moved["h"] - truth).std()) < 0.8 * float((stored["h"] - truth).std())
    xr.testing.assert_allclose(analyse(*job, "filter=latent_enoi", "tiles.size=24"), moved, atol=1e-4)
    save_memory(Path("lost.pt"), Memory(weight=np.array([[0.5, 1.0]])))
    whole, tiled = (analyse(*job, "filter=latent_enoi", "memory=lost.pt", f"tiles.size={n}") for n in ("null", 24))
    xr.testing.assert_allclose(tiled, whole, atol=1e-4)


def test_anomalies_that_say_nothing_of_their_neighbours_are_kept_as_stored_and_warned_of(capsys):
    fields, _ = displaced(60, 0)
    dataset(fields).to_netcdf("forecasts.nc")
    dataset(fields + np.random.default_rng(0).normal(size=fields.shape)).to_netcdf("analyses.nc")
    keys = "data=forecasts.nc", "analyses=analyses.nc", "variables=[h]", "anomaly.steps=20", "anomaly.analysis_steps=0"
    command("train", "network=anomaly", *keys, "logger=none", "output=a.ckpt")
    said = "".join(capsys.readouterr())
    assert "kept as stored" in said and "do not beat the forecast" in said


def test_an_untrained_vae_moves_nothing_and_a_mesh_is_refused():
    state, pool = da.Lorenz96(12).state, Pool.of_ensembles(HISTORY.reshape(5, 6, 12))
    vae, imaging = da.AnomalyVAE(da.AnomalyNetwork(), 1, True), ImageLayout.of(state)
    assert imaging.wraps == (False, True)
    np.testing.assert_allclose(vae.decode(imaging, vae.encode(imaging, pool), np.ones(12)), pool.read(), atol=1e-6)
    filter = da.ETKF(extra=da.Anomalies(HISTORY, network=da.AnomalyNetwork(), vae=vae))
    with pytest.raises(da.InputError, match="this is a mesh"):
        da.analyse(HISTORY[:1], VALUES, error=1, filter=filter, state_positions=noise(12, 2))


def test_files_of_ensembles_and_seasons_and_their_refusals():
    one_forecast()
    errors, job = displaced(72, 0)[1], ["filter=enoi", "filter.extra.weight=1"]
    for index, part in enumerate(np.split(errors, 2)):
        dataset(part + 100 * index, "member").to_netcdf(f"day{index}.nc")
    dataset(errors).to_netcdf("history.nc")
    halves, season = errors.reshape(2, 36, 12, 48), errors[[0, 1, 2, 35, 36, 37, 38, 71]]
    for settings, anomalies in (
        (["anomalies=day*.nc"], (halves - halves.mean(1, keepdims=True)).reshape(errors.shape)),
        (["anomalies=history.nc", "filter.extra.season=22"], season),
    ):
        analyse(*job, *settings)
        rows = diagnostics().query("status == 'used'")
        np.testing.assert_allclose(rows["prior_spread"], anomalies.std(0)[rows["y"], rows["x"]], rtol=1e-5)
    for other, message in (
        (dataset(errors, units="cm"), "h does not match the prior's: its units are 'cm'"),
        (dataset(errors[:, 1:]), "h lies on another grid"),
    ):
        other.to_netcdf("other.nc")
        with pytest.raises(SystemExit, match=f"other.nc: {message}"):
            analyse(*job, "anomalies=other.nc")


def test_a_hybrid_with_constraints_ratios_and_a_stride_is_the_same_in_tiles():
    restarts({"nj": 6, "ni": 6})
    table("variable,nj,ni,value,error_std", "thickness,1,1,2,0.2", "concentration,4,3,0.7,0.05")
    job = ["state=cice", "ensemble=mem0[0-2]/iced.nc", "anomalies=mem*/iced.nc", "filter=hybrid", "filter.iterations=2"]
    job += ["filter.localisation.half_width=2", "filter.extra.half_width=3", "filter.localisation.stride=2"]
    analyse(*job, "output=whole"), analyse(*job, "output=tiles", "tiles.size=3")
    xr.testing.assert_allclose(
        *(xr.load_dataset(f"{folder}/mem01/iced.nc") for folder in ("whole", "tiles")), atol=1e-9
    )
    assert_restartable("whole/mem01/iced.nc")
    rows = diagnostics("whole/analysis.diagnostics.csv")
    assert ((rows["value"] - rows["posterior_mean"]).abs() < 0.5 * (rows["value"] - rows["prior_mean"]).abs()).all()


def test_behind_a_logit_one_forecast_keeps_its_bounds():
    filter = da.LatentLETKF(state_map=da.LogitMap(), localisation=da.Localisation(2), extra=da.Anomalies(4 * HISTORY))
    result = da.analyse(np.full((1, 12), 0.9), [1.2], operator=[0], error=0.1, filter=filter, bounds=(0, 1), **RING)
    assert 0.97 < result[0, 0] <= 1 and 0 <= result.min() < result.max() <= 1


@pytest.mark.slow
def test_a_sweep_over_members_draws_its_figures():
    tiny = [
        "model.size=13",
        "steps=12",
        "spin_up=0",
        "replicates.runs=1",
        "logger=none",
        "~baselines.no_da",
        "trainer.progress=false",
    ]
    tiny += [f"filter.extra.run.{key}=2" for key in ("members", "cycles", "spin_up", "validation")]
    network = "filter.extra.network.steps=4", "filter.extra.network.analysis_steps=2"
    job = ["cycle", "experiment=kolmogorov", *tiny, "filter.localisation.stride=1"]
    command(*job, "filter=latent_enoi", *network, "~baselines.enoi", "hydra.run.dir=runs/a")
    command(*job, "filter=enoi", "ensemble.size=2", "hydra.run.dir=runs/b")
    command("report", "runs=runs")
    assert Path("runs/a/covariance.png").is_file() and Path("runs/figures/error_against_members.png").is_file()
    assert "needs a filter that takes them" in refusal("cycle", "anomalies=a.nc")
