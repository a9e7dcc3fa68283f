import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

import latentda as da
from latentda.observations.distributions import as_error, join_errors
from latentda.randomness import Streams

COVARIANCE = np.array([[2.0, 0.6, 0.3], [0.6, 1.0, 0.2], [0.3, 0.2, 0.5]])


@pytest.mark.parametrize(
    ("skewness", "expected"), [(4, (-0.0658611, 0.1579504, 0.0564023)), (12, (-0.0344279, 0.1648965, 0.0966860))]
)
def test_skew_normal_reference_values(skewness, expected):
    error = da.SkewNormal(0.1, skewness)
    assert (error.location, error.scale, error.mean) == pytest.approx(expected, abs=2e-7)


@given(st.floats(-30, 30), st.floats(0.01, 10))
def test_skew_normal_matches_scipy_and_peaks_at_zero(skewness, std):
    error = da.SkewNormal(std, skewness)
    reference = stats.skewnorm(skewness, error.location.item(), error.scale.item())
    points = std * np.array([-1, -1e-3, 0, 1e-3, 1])
    density = error.log_density(np.array(points)[:, None])
    np.testing.assert_allclose(density, reference.logpdf(points), rtol=1e-7, atol=1e-9)
    assert density.argmax() == 2
    assert reference.std() == pytest.approx(std)
    assert stats.kstest(error.sample(Streams.grid(0), 2000, 1).flatten(), reference.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "error",
    [
        COVARIANCE,
        stats.multivariate_normal(cov=COVARIANCE),
        distributions.MultivariateNormal(torch.zeros(3).double(), torch.tensor(COVARIANCE)),
    ],
)
def test_correlated_gaussians_and_their_marginals(error):
    error, points = as_error(error), np.array([[0.3, -1.0], [2.0, 0.1]])
    expected = stats.multivariate_normal(cov=COVARIANCE[::2, ::2]).logpdf(points)
    np.testing.assert_allclose(error.take(np.array([0, 2])).log_density(np.array(points)), expected)
    np.testing.assert_allclose(np.cov(error.sample(Streams.grid(0), 40_000, 3)[0].T), COVARIANCE, atol=0.04)


@pytest.mark.parametrize("error", [stats.expon(scale=[1.0, 2.0]), distributions.Exponential(torch.tensor([1.0, 0.5]))])
def test_distributions_of_other_libraries(error):
    error = as_error(error)
    density = error.log_density(np.array([[1.0, 2.0], [-1.0, 2.0]]))
    assert density.tolist() == pytest.approx([-2 - np.log(2), -np.inf])
    assert error.mean.tolist() == error.root.tolist() == [1, 2]
    second = error.take(np.array([1]))
    assert second.log_density(np.array([[2.0]])).item() == pytest.approx(-1 - np.log(2))
    draws = [second.sample(Streams.grid(0), 3000, 1) for _ in range(2)]
    assert np.array_equal(*draws)
    assert stats.kstest(draws[0].flatten(), stats.expon(scale=2).cdf).pvalue > 1e-3


def test_a_multivariate_t_keeps_its_joint_density():
    source = stats.multivariate_t(shape=COVARIANCE, df=10)
    error, points = as_error(source), np.random.default_rng(0).normal(size=(1, 4, 3))
    np.testing.assert_allclose(error.log_density(np.array(points))[0], source.logpdf(points[0]))
    np.testing.assert_allclose(error.root @ error.root.T, COVARIANCE * 10 / 8, atol=0.05)


@pytest.mark.parametrize("error", [0, -1, np.nan, "wide", [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], stats.poisson(2)])
def test_impossible_errors_are_refused(error):
    with pytest.raises(da.InputError):
        as_error(error)


@pytest.mark.parametrize("source", [stats.vonmises(50), stats.vonmises([50, 60])], ids=["shared", "each its own"])
def test_an_error_that_is_derived_from_one_of_angles_is_one_of_angles(source):
    error = as_error(source)
    enlarged = error.enlarged(np.array([1.0, 2.0]))
    joined = join_errors([error, error], [2, 2]), join_errors([enlarged, error.gaussian()], [2, 2])
    for derived in (enlarged, error.gaussian(), error.take(np.array([1])), enlarged.take(np.array([1])), *joined):
        assert derived.period == 2 * np.pi
    with pytest.raises(da.InputError, match="angles"):
        join_errors([enlarged, da.Gaussian(1.0)], [2, 2])


@pytest.mark.parametrize("window", [1, 2])
def test_angles_still_wrap_beside_an_outlier_whose_error_is_enlarged(window):
    def analysis(turns):
        model = da.FunctionModel(lambda x: x, lambda rng: 6.1 + 0.1 * rng.normal(size=2))
        values, error = np.array([6.3, 7.5]) - 2 * np.pi * turns, as_error(stats.vonmises(50))
        series = [da.Observations(step, values, error) for step in (1, 2)]
        quality = {"sigma": 3, "inflate": True, "gross": False}
        return da.run_cycle(model, 20, series, da.ETKF(), quality=quality, window=window)["analysis"]

    np.testing.assert_allclose(analysis(turns=1), analysis(turns=0), atol=1e-9)
