import numpy as np
import pytest
from helpers import kalman, linear_vae
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm

import latentda as da
from latentda.filters.ensemble import InMemory
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.state.description import State
from latentda.state.memory import Memory
from latentda.state.places import gaspari_cohn


def problem(seed, members, size, observed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(observed, observed))
    covariance = root @ root.T + np.eye(observed)
    return rng.normal(size=(members, size)), rng.normal(size=(observed, size)), covariance, rng.normal(size=observed)


def moment_error(linear, filter):
    ensemble, operator, covariance, values = linear
    result = da.analyse(ensemble, values, operator=lambda x: x @ operator.T, error=covariance, filter=filter, seed=0)
    mean, posterior = kalman(*linear)
    return max(np.abs(result.mean(0) - mean).max(), np.abs(np.cov(result.T) - posterior).max())


@given(st.integers(0, 999), st.integers(2, 12), st.integers(1, 14), st.integers(1, 15), st.booleans())
def test_the_etkf_is_the_kalman_filter(seed, members, size, observed, rotated):
    assert moment_error(problem(seed, members, size, observed), da.ETKF(rotate=rotated)) < 1e-9


@pytest.mark.parametrize(("paired", "members"), [(False, 500), (True, 20)])
def test_the_innovation_form_tends_to_the_etkf(paired, members):
    """Unpaired draws of members have (M − 1) / M of their covariance, so that form also needs a large M."""
    filters = [da.ETKF(innovation_map=da.SampledInnovations(draws, paired)) for draws in (100, 100_000)]
    few, many = (np.mean([moment_error(problem(seed, members, 3, 2), one) for seed in range(5)]) for one in filters)
    assert many < min(0.01, few / 10)


@pytest.mark.parametrize("iterations", [1, 5])
def test_the_iterated_latent_filter_of_a_linear_vae_is_the_kalman_filter(iterations):
    filter = da.LatentLETKF(linear_vae([2.0, -1.0, 0.5], 0.05), iterations=iterations, inflation=1.0)
    assert moment_error(problem(0, 10, 3, 2), filter) < 1e-5


def test_more_observations_than_draws_use_the_exact_covariance():
    assert moment_error(problem(0, 6, 3, 9), da.ETKF(innovation_map=da.SampledInnovations(draws=8))) < 1e-9


def test_linear_encoders_match_appendix_b():
    """With frozen linear encoders, Σ₁ acts as model error and Σ₂ as representation error."""
    slopes, first_std, second_std, error_std, value = np.array([2.0, -0.5]), 0.3, 0.6, 0.5, 1.5
    prior = np.array([[1.0, 0.6], [0.6, 2.0]])
    ensemble = np.random.default_rng(0).multivariate_normal([0, 0], prior, 60_000)

    class Linear(da.SampledInnovations):
        def _encoder(self, innovations, error, first, streams):
            return lambda values: 3 * values + second_std * streams.normal(*values.shape[1:]), {}

    filter = da.ETKF(da.VAEMap(linear_vae(slopes, first_std)), innovation_map=Linear(100_000, paired=False))
    observation = ObservationSet(np.array([[value]]), Select([0]), da.Gaussian(error_std), State.vector(2))
    prior_members = InMemory(observation.state, np.array(ensemble)[None])
    latents = filter.analyse(prior_members, observation, Streams.grid(0), Memory()).latents[1][0]
    cross = slopes * prior[0] * 3
    gain = cross / (9 * prior[0, 0] + 9 * error_std**2 + second_std**2)
    expected = np.outer(slopes, slopes) * prior + first_std**2 * np.eye(2) - np.outer(gain, cross)
    np.testing.assert_allclose(latents.mean(0), gain * 3 * value, atol=0.04)
    np.testing.assert_allclose(np.cov(latents.T), expected, atol=0.04)


@pytest.mark.parametrize("observed", [1, 3, 20])
def test_the_second_vae_and_debiasing_both_remove_the_errors_mean(observed):
    ensemble, error = np.random.default_rng(0).normal(0, 0.3, (400, observed)), da.SkewNormal(0.1, 12)
    filters = (
        da.ETKF(debias=False),
        da.ETKF(),
        da.ETKF(innovation_map=da.SecondVAE(draws=2000, fit=da.Schedule(2, 500))),
    )
    means = [da.analyse(ensemble, np.full(observed, 0.0967), error=error, filter=one, seed=0).mean() for one in filters]
    assert means == pytest.approx([0.9 * 0.0967, 0, 0], abs=0.03)


@pytest.mark.parametrize("members", [4, 20])
def test_the_letkf_matches_hunts_formula_on_a_ring(members):
    rng, observed = np.random.default_rng(0), np.array([0, 1, 2, 3, 4, 27, 29])
    ensemble, values = rng.normal(size=(members, 30)), rng.normal(size=7)
    filter = da.ETKF(localisation=da.Localisation(3.0))
    result = da.analyse(
        ensemble, values, operator=observed, error=0.5, filter=filter, state_positions=range(30), period=30
    )
    spread = ensemble - ensemble.mean(0)
    for site in range(30):
        distance = np.minimum(abs(observed - site), 30 - abs(observed - site))
        weighted = spread[:, observed] * gaspari_cohn(distance / 3) / 0.25
        inverse = np.linalg.inv((members - 1) * np.eye(members) + weighted @ spread[:, observed].T)
        weights = inverse @ weighted @ (values - ensemble.mean(0)[observed]) + sqrtm((members - 1) * inverse)
        np.testing.assert_allclose(result[:, site], ensemble[:, site].mean() + weights @ spread[:, site], atol=1e-9)
    assert np.array_equal(result[:, 10:22], ensemble[:, 10:22])


def test_a_huge_ensemble_needs_no_square_matrix():
    """A million members squared would take eight terabytes."""
    ensemble = np.random.default_rng(0).normal(size=(10**6, 2))
    result = da.analyse(ensemble, [1.0], operator=[0], error=1, filter=da.ETKF(rotate=True), seed=0)
    assert (result[:, 0].mean(), result[:, 0].var()) == pytest.approx((0.5, 0.5), abs=0.01)
