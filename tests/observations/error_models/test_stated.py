"""The models of the errors, against closed forms and scipy."""

import numpy as np
import pytest
import torch
from files import noise
from helpers import kalman
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import latentda as da
from latentda.learning.error_vae import ErrorNetworks, untrained_arrays
from latentda.observations.distributions import Contaminated, StudentT
from latentda.observations.error_models.correlation import Correlation, Neighbours
from latentda.observations.error_models.equivalent import mixture_equivalents
from latentda.randomness import Streams

STANDARD = stats.zscore(np.arange(9.0), ddof=1)[:, None]


def posterior(log_density, spread, value):
    """The mean and variance of x ~ N(0, spread²) given x + ε = value."""
    x = np.linspace(-12 * spread, 12 * spread, 400_001)
    weights = np.exp(log_density(value - x) - 0.5 * (x / spread) ** 2)
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights)


@given(st.floats(-5, 4), st.floats(-3, 3), st.sampled_from([da.SkewNormal(0.5), stats.norm(0.2, 0.5)]))
def test_a_gaussian_density_gives_the_etkf_at_any_spread(exponent, miss, error):
    members = 10**exponent * (noise(6, 3) - 0.5)
    values = miss * np.hypot(members.std(0), 0.5)
    with np.errstate(all="ignore"):
        ours, plain = (
            da.analyse(members, values, error=error, filter=da.ETKF(innovation_map=one, debias=True))
            for one in (da.StatedDensity(), None)
        )
    np.testing.assert_allclose(ours, plain, atol=1e-3 * plain.std(0).min())


@pytest.mark.parametrize(
    "error", [da.SkewNormal(1, -12), StudentT(1, 3), Contaminated(1, 0.15, 0.4), stats.laplace(0, 0.7)]
)
@pytest.mark.parametrize(("spread", "value"), [(0.3, 0.2), (1, -0.4), (6, 5)])
def test_one_observation_gives_the_exact_posterior(error, spread, value):
    density = getattr(error, "logpdf", lambda errors: error.log_densities(errors))
    mean, variance = posterior(density, spread, value)
    result = da.analyse(
        spread * STANDARD, [value], error=error, filter=da.ETKF(innovation_map=da.StatedDensity(), iterations=2)
    )
    assert [result.mean(), result.var(ddof=1)] == pytest.approx([mean, variance], rel=5e-3)


def test_the_decoder_starts_as_the_stated_error_and_any_decoder_gives_its_posterior():
    networks, innovations = ErrorNetworks(untrained_arrays(1)), np.array([[-1.5, 0.3]])
    for spread in (1e-8, 1.0, 1e8):
        found = mixture_equivalents(networks.mixture(), innovations, np.full_like(innovations, spread))
        np.testing.assert_allclose(np.concatenate(found), np.concatenate([innovations**0, innovations]), rtol=3e-3)
    networks.weights.data += 0.1 * torch.from_numpy(Streams.grid(0).normal(networks.weights.shape[1])).float()
    weights, means, variances = (one.ravel() for one in networks.mixture())
    expected = posterior(
        lambda errors: np.log(stats.norm.pdf(errors[:, None], means, variances**0.5) @ weights + 1e-300), 0.5, 0.3
    )
    precision, innovation = (
        one[0, 1].item() for one in mixture_equivalents(networks.mixture(), innovations, 0.25 * innovations**0)
    )
    assert [precision * innovation / (4 + precision), 1 / (4 + precision)] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("error", [StudentT(2, 6), Contaminated(2, 0.15, 0.4)])
def test_heavy_tails_have_their_stated_moments_and_density(error):
    draws, grid = error.sample(Streams.grid(0), 200_000, 1).ravel(), np.linspace(-90, 90, 90_001)
    assert [draws.mean(), draws.std()] == pytest.approx([float(error.mean), 2], abs=0.03)
    cumulative = 0.002 * np.exp(error.log_densities(grid)).cumsum(0)
    assert stats.kstest(draws, lambda x: np.interp(x, grid + 0.001, cumulative)).pvalue > 0.01


def test_a_stated_correlation_gives_the_kalman_filter_with_the_full_covariance():
    where, members = np.random.default_rng(0).permutation(30).astype(float), noise(12, 30)
    covariance = 0.01 * np.exp(-np.abs(where[:, None] - where) / 3)
    filter = da.ETKF(innovation_map=da.StatedErrors(3))
    result = da.analyse(members, noise(30, seed=1), error=0.1, filter=filter, state_positions=where)
    mean, posterior = kalman(members, np.eye(30), covariance, noise(30, seed=1))
    np.testing.assert_allclose(result.mean(0), mean, atol=1e-3)
    np.testing.assert_allclose(np.cov(result.T), posterior, atol=2e-5)


def test_scattered_errors_come_out_nearly_white_and_layers_stay_apart():
    points = 20 * np.random.default_rng(0).random((300, 2))
    covariance = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 4)
    correlation = Correlation(np.array([4.0]), np.ones(1))
    matrix = Neighbours.of(points, None, None).whitening(correlation).toarray()
    assert np.sqrt(np.square(matrix @ covariance @ matrix.T - np.eye(300)).mean()) < 0.02
    layered = Neighbours.of(points, None, np.arange(300) % 2).whitening(correlation).toarray()
    assert not layered[::2, 1::2].any()


def test_hubers_pull_stops_growing():
    filter = da.ETKF(innovation_map=da.Huber())
    with pytest.warns(RuntimeWarning, match="χ²"):
        shifts = [da.analyse(0.01 * STANDARD, [value], error=1, filter=filter).mean() / 1e-4 for value in (1, 10, 100)]
    assert shifts == pytest.approx([1, 1.345, 1.345], rel=1e-3)
