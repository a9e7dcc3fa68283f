"""How the members are held, and what an analysis and its baselines take from a checkpoint."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from files import SHIFTS, noise
from helpers import ROOT, command

import latentda as da
from latentda.analysis.preparing import read_checkpoint
from latentda.api.inputs import build_settings
from latentda.storage.checkpoints import load_anomaly_checkpoint

LINES = {"y": np.arange(6.0), "x": np.arange(8.0)}
ROW = pd.DataFrame({"variable": ["h"], "y": 2, "x": 3, "value": 0.6, "error_std": 0.1})
QUIET = "variables=[h]", "logger=none", "trainer.progress=false"


def fields(values, dim="member", **coordinates):
    return xr.Dataset({"h": ((dim, "y", "x"), values)}, LINES | coordinates)


def test_a_large_ensemble_that_cannot_be_tiled_is_analysed_whole():
    """A rotation keeps the moments, and the half-width is so wide that they are the Kalman filter's."""
    members = noise(8, 6, 8)
    filter = da.ETKF(localisation=da.Localisation(1e6), rotate=True, adaptive_inflation=False)
    posterior = da.assimilate(fields(members), ROW, filter, map=False, tiles={"above_mb": 0}).posterior["h"].values
    covariance = np.cov(members.reshape(8, -1).T)
    gain = covariance[19] / (covariance[19, 19] + 0.1**2)
    np.testing.assert_allclose(
        posterior.mean(0).ravel(), members.mean(0).ravel() + gain * (0.6 - members[:, 2, 3].mean())
    )
    np.testing.assert_allclose(
        np.cov(posterior.reshape(8, -1).T), covariance - np.outer(gain, covariance[19]), atol=1e-9
    )
    with pytest.raises(da.InputError, match="cannot run in tiles: rotation"):
        da.assimilate(fields(members), ROW, filter, tiles={"size": 4})


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_baseline_keeps_to_the_bounds_of_a_checkpoint_that_it_does_not_use():
    """The members differ ten times as much at the withheld row, so the used one drives it to 1 unless it is bounded."""
    fields(noise(8, 6, 8), "time").to_netcdf("history.nc")
    command("train", "data=history.nc", "bounds=[0.2,0.8]", "output=h.ckpt", "fit.epochs=1", *QUIET)
    prior = fields(0.5 + SHIFTS[:, None, None] * np.where(LINES["x"] < 4, 0.02, 0.2) + np.zeros((6, 1)))
    rows = [ROW.assign(value=0.55, error_std=1e-4), {"path": ROW.assign(x=6, value=0.75), "role": "verify"}]
    keys = {"baselines": ["etkf_plain"], "map": False}
    bounded = da.assimilate(prior, rows, "logit_letkf", checkpoint="h.ckpt", **keys)
    assert bounded.scores.loc["h", "rmse"]["etkf_plain"] == pytest.approx(0.8 - 0.75)
    with pytest.raises(da.InputError, match=r"leave bounds and variables unset: .*h\.ckpt fixes the bounds of h"):
        da.assimilate(prior, rows, "latent_letkf", checkpoint="h.ckpt", bounds=[0, 1])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_checkpoints_anomalies_are_picked_by_the_season_of_the_forecast():
    dates = pd.date_range("2000-01-01", periods=72, freq="10D")
    errors = noise(72, 6, 8) - 0.5
    fields(0.5 + errors, "time", time=dates).to_netcdf("forecasts.nc")
    fields(np.full_like(errors, 0.5), "time", time=dates).to_netcdf("analyses.nc")
    untrained = "anomaly.steps=1", "anomaly.analysis_steps=0", "anomaly.width=4"
    command(
        "train", "network=anomaly", "data=forecasts.nc", "analyses=analyses.nc", "output=a.ckpt", *untrained, *QUIET
    )
    kept = dates.isin(load_anomaly_checkpoint(Path("a.ckpt")).pool.dates)
    in_season = kept & (np.abs(dates.day_of_year - 182) <= 25)
    assert 5 < in_season.sum() < 12

    def spread(prior, season):
        filter = {"name": "enoi", "extra": {"weight": 1, "season": season}}
        return da.assimilate(prior, ROW, filter, checkpoint="a.ckpt", map=False).feedback["prior_spread"][0]

    forecast = fields(noise(1, 6, 8, seed=1), "time", time=pd.to_datetime(["2021-07-01"]))
    assert spread(forecast, 25) == pytest.approx(errors[in_season, 2, 3].std(), rel=1e-5)
    with pytest.raises(da.InputError, match="too few anomalies in that season"):
        spread(forecast, 1)
    with pytest.raises(da.InputError, match="states no date"):
        spread(forecast.drop_vars("time"), 25)


@pytest.mark.parametrize(
    ("filter", "stored", "reads", "outcome"),
    [
        ("auto", "v5/covariance", 1, True),
        ("auto", "v3/anomaly", 1, True),
        ("auto", "v2/cell", 1, False),
        ("enoi", "v5/covariance", 1, True),
        ("enoi", "v2/cell", 1, "latentda-anomalies"),
        ("latent_hybrid", "v5/covariance", 1, "latentda-anomalies"),
        ("latent_letkf", "v3/anomaly", 1, "latentda-vae"),
        ("letkf", "v2/cell", 0, False),
    ],
)
def test_a_checkpoint_is_read_at_most_once_and_is_used_ignored_or_refused(filter, stored, reads, outcome, monkeypatch):
    loads, load = [], torch.load
    monkeypatch.setattr(torch, "load", lambda path, **keys: loads.append(path) or load(path, **keys))
    keys = build_settings(filter, {"checkpoint": ROOT / "tests" / "formats" / f"{stored}.ckpt"}, [])
    if isinstance(outcome, str):
        with pytest.raises(da.InputError, match=f"is not a {outcome} file"):
            read_checkpoint(keys)
    else:
        assert (read_checkpoint(keys) is not None) == outcome
    assert len(loads) == reads
