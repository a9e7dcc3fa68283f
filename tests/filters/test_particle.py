from dataclasses import replace

import numpy as np
import pytest
from helpers import circle_twin, linear_vae
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import latentda as da
from latentda.cycling.function import cycle_unscored
from latentda.filters.particle import likelihood_weights, resample
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.state.description import State

FILTERS = [
    da.ParticleFilter(bandwidth=0.02),
    da.LatentResampling(da.VAEMap(linear_vae([1.0, 1.0], 0.05), sample=False)),
]


@pytest.mark.parametrize("filter", FILTERS)
def test_a_squared_observation_leaves_two_modes(filter):
    ensemble, error = np.random.default_rng(0).normal(size=(4000, 2)), stats.laplace(scale=0.3)
    result = da.analyse(ensemble, [1.5], operator=lambda x: x[..., 0] ** 2, error=error, filter=filter, seed=0)
    grid = np.linspace(-4, 4, 4001)
    posterior = np.cumsum(stats.norm.pdf(grid) * error.pdf(1.5 - grid**2))
    assert stats.kstest(result[:, 0], lambda x: np.interp(x, grid, posterior / posterior[-1])).statistic < 0.04


@pytest.mark.parametrize("filter", FILTERS)
def test_an_impossible_observation_leaves_the_forecast_and_warns(filter):
    ensemble = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.warns(RuntimeWarning, match="failed_analysis"):
        result = da.analyse(ensemble, [50.0], operator=[0], seed=0, error=stats.uniform(-1, 2), filter=filter)
    assert np.array_equal(result, ensemble)


def test_only_degenerate_weights_are_tempered():
    states = Streams.grid(0, 2).normal(200, 1)
    observation = ObservationSet(np.array([[0.0], [30.0]]), Select(), da.Gaussian(0.5), State.vector(1))
    weights, diagnostics = likelihood_weights(states, observation, 20)
    expected = stats.norm.pdf(states[0, :, 0], scale=0.5)
    np.testing.assert_allclose(weights[0], expected / expected.sum())
    assert diagnostics["tempering"][0] == 1 > diagnostics["tempering"][1]
    assert diagnostics["effective_sample_size"][1] < 2
    assert 1 / np.square(weights[1]).sum() == pytest.approx(20, rel=1e-3)


@given(st.integers(0, 999), st.integers(1, 40), st.integers(2, 30))
def test_stratified_counts_stay_near_their_expectation(seed, dimension, count):
    streams = Streams.grid(seed)
    weights = special.softmax(3 * streams.normal(25), 1)
    kept = resample(streams.normal(25, dimension), weights, count, streams)
    assert np.abs(np.bincount(kept[0], minlength=25) - count * weights[0]).max() < 2


def test_the_exact_filter_matches_brute_force_importance_sampling():
    cases = circle_twin(0.2, -8, steps=30, members=200, runs=1).cases()
    members = cycle_unscored(cases, da.ExactFilter())["analysis"][0, -1]
    particles, log_weights = cases.model.initial_states(400_000, Streams.grid(9)), 0
    for cycle, step in enumerate(cases.steps):
        particles = cases.model.run(particles, step - 10, step, cases.streams)
        log_weights += cases.template.error.log_density(cases.observed[:, cycle] - particles[0, :, :1])
    weights = special.softmax(log_weights, 0)
    np.testing.assert_allclose(members.mean(0), weights @ particles[0], atol=0.01, rtol=0)
    np.testing.assert_allclose(np.square(members).mean(0), weights @ np.square(particles[0]), atol=0.01, rtol=0)


def test_the_exact_filter_advances_each_replicate_from_its_own_last_analysis():
    cases = circle_twin(steps=40, members=8, climatologies=1, runs=3).cases()
    cases.observed[0, 0] = cases.observed[1, 1] = np.nan
    together = cycle_unscored(cases, da.ExactFilter(cells=200))["analysis"]
    for row in np.arange(3)[:, None]:
        own = {name: getattr(cases, name)[row] for name in ("truth", "observed", "initial")}
        alone = cycle_unscored(replace(cases, streams=cases.streams.take(row), **own), da.ExactFilter(cells=200))
        np.testing.assert_allclose(together[row], alone["analysis"], atol=1e-9)
