"""Training the anomaly VAE's mover on the analysis error, and how far a filter trusts it."""

from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import latentda as da
from latentda.filters.hybrid import HybridWeight
from latentda.learning.anomaly import Codes, analysis_error, choose_by_skill, draw_trials
from latentda.learning.images import ImageLayout
from latentda.randomness import Streams
from latentda.state.pool import Pool


def numbered_trials(imaging, forecasts, members, half_width):
    """Each anomaly, and its code, is filled with its own number, and each forecast with its own."""
    numbers = np.arange(forecasts * members, dtype=float)[:, None].repeat(int(imaging.mask.sum()), 1)
    mean_of, dates = np.arange(forecasts).repeat(members), np.full(forecasts, "NaT", "M8[s]")
    pool = Pool(numbers, numbers[:forecasts], mean_of, dates, np.arange(len(numbers)))

    def encode(crop, part):
        return Codes(*[crop.images(part.read())] * 2)

    coder = SimpleNamespace(encode=encode, forecast_images=ImageLayout.images, anomaly_images=ImageLayout.images)
    return draw_trials(imaging, pool, coder, half_width, np.random.default_rng(0))


def test_the_loss_is_the_mean_error_of_simulated_analyses():
    rng, ring = np.random.default_rng(0), ImageLayout(torch.ones(1, 1, 24, dtype=torch.bool), (False, True))
    trial = next(numbered_trials(ring, 4, 2, 4))
    moved, errors = rng.normal(size=(2, 9, 24)).cumsum(-1) / 3
    trial = trial._replace(errors=torch.tensor(errors[None]).float(), taper=torch.ones_like(trial.taper))
    covariance, seen, variance = moved.T @ moved / 9, trial.observed.numpy(), trial.error_variance
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + variance * np.eye(len(seen)))
    innovations = errors[:, seen] + variance**0.5 * rng.normal(size=(20_000, 9, len(seen)))
    expected = np.square(errors - innovations @ gain.T).mean()
    assert analysis_error(torch.tensor(moved[None]).float(), trial).item() == pytest.approx(expected, rel=0.01)


@given(st.sampled_from([1, 5, 40]), st.integers(4, 50), st.booleans(), st.integers(1, 4), st.sampled_from([1, 30]))
def test_a_trial_observes_sea_and_never_judges_an_anomaly_by_itself(rows, columns, wraps, members, half_width):
    mask = torch.from_numpy(np.random.default_rng(columns).random((2, rows, columns)) < 0.8)
    for trial in islice(numbered_trials(ImageLayout(mask, (False, wraps)), 6, members, half_width), 0, 9, 8):
        sea, count = trial.mask.flatten(), len(trial.observed)
        assert sea[trial.observed].all() and sea[trial.judged].all()
        errors, forecasts = trial.errors.amax(-1), trial.forecasts.amax((1, 2, 3))
        assert (errors // members == forecasts[:, None]).all()
        assert not torch.isin(errors, trial.codes.latents.amax((1, 2, 3))).any()
        assert torch.linalg.eigvalsh(trial.taper[:count]).min() > -1e-4


def test_a_forecast_that_has_lost_the_flow_gets_the_stored_anomalies():
    """Errors here have a hundredth of the forecasts' variance, until the innovations call them 100 times larger."""
    rng, state, network = np.random.default_rng(0), da.Lorenz96(12).state, da.AnomalyNetwork(steps=2, analysis_steps=30)
    pool = Pool.of_ensembles(10 * rng.normal(size=(20, 1, 12)) + rng.normal(size=(20, 4, 12)))
    vae = da.AnomalyVAE(network, 1, True).fit(ImageLayout.of(state), pool, Streams.grid(0))[32]
    forecast, stored = pool.read_means()[None, :1], np.cov(pool.read().T)

    def covariance(factor):
        hybrid_weight = HybridWeight(np.log([factor]), np.ones(1))
        return np.cov(da.Anomalies(pool, network=network, vae=vae).members(forecast, state, None, hybrid_weight)[0].T)

    assert np.abs(covariance(1) - stored).max() > 0.1
    np.testing.assert_allclose(covariance(100), stored, atol=1e-7)


def test_a_later_stage_is_kept_only_for_a_real_gain():
    stages = {0: "stored", 500: "early", 1000: "late"}
    assert choose_by_skill(stages, {"stored": 0.48, "early": np.nan, "late": 0.47999}.get)[0] == "stored"
    assert choose_by_skill(stages, {"stored": 0.48, "early": 0.46, "late": 0.47}.get)[0] == "early"
