"""The transform beside a Kalman update in 80 digits, and its sampled and rotated forms."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import latentda as da
from latentda.filters.solvers.transform import rotate, sampled_transform
from latentda.randomness import Streams

FILTERS = [da.ETKF(localisation=one, outlier_threshold=None) for one in (None, da.Localisation(1e12))]
EXPONENTS = st.lists(st.floats(-9, 9), min_size=8, max_size=8).map(lambda powers: 10 ** np.array(powers))


def precise_kalman(ensemble, observed, values, deviations):
    """The analysis mean and deviations."""
    with mpmath.workdps(80):
        members = np.vectorize(mpmath.mpf)(ensemble)
        mean = members.sum(0) / len(members)
        covariance = (members - mean).T @ (members - mean) / (len(members) - 1)
        for index, value, deviation in zip(observed, values, deviations, strict=True):
            gain = covariance[index] / (covariance[index, index] + mpmath.mpf(deviation) ** 2)
            mean = mean + gain * (mpmath.mpf(value) - mean[index])
            covariance = covariance - np.outer(gain, covariance[index])
        return mean.astype(float), np.sqrt(covariance.diagonal().astype(float))


def assert_kalman(filter, ensemble, observed, values, deviations, units, tolerance):
    mean, spread = precise_kalman(ensemble, observed, values, deviations)
    positions = np.arange(ensemble.shape[1])
    keys = {"filter": filter, "state_positions": positions, "seed": 0, "keep_wild": True}
    result = da.analyse(ensemble, values, operator=observed, error=deviations, **keys)
    size = max(1, np.abs(mean / units).max())
    np.testing.assert_allclose(result.mean(0) / units, mean / units, rtol=0, atol=tolerance * size)
    np.testing.assert_allclose(result.std(0, ddof=1) / units, spread / units, rtol=0, atol=tolerance * size)


@pytest.mark.filterwarnings("ignore:.*lost the truth")
@settings(max_examples=80)
@given(st.integers(0, 999), st.integers(2, 12), st.integers(1, 8), EXPONENTS, EXPONENTS, st.sampled_from(FILTERS))
def test_any_units_and_errors(seed, members, count, units, errors, filter):
    """Variables may be observed twice, by observations that contradict each other."""
    rng = np.random.default_rng(seed)
    observed = rng.integers(8, size=count)
    ensemble, values = units * rng.normal(size=(members, 8)), units[observed] * rng.normal(size=count)
    assert_kalman(filter, ensemble, observed, values, units[observed] * errors[:count], units, 1e-7)


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize(("members", "size"), [(20, 3), (6, 9)])
@pytest.mark.parametrize("distance", [1e2, 1e5, 1e9])
def test_one_member_far_from_the_rest(filter, members, size, distance):
    rng = np.random.default_rng(0)
    ensemble = rng.normal(size=(members, size))
    ensemble[2] *= distance
    assert_kalman(filter, ensemble, np.arange(size), rng.normal(size=size), np.full(size, 0.5), 1, 1e-5)


@pytest.mark.parametrize("paired", [True, False])
@given(units=EXPONENTS)
def test_sampled_innovations_do_not_depend_on_units(paired, units):
    ensemble, values = np.random.default_rng(0).normal(size=(40, 8)), np.linspace(-1, 1, 8)
    filter = da.ETKF(innovation_map=da.SampledInnovations(paired=paired))
    plain, scaled = (
        da.analyse(ensemble * one, values * one, error=0.5 * one, filter=filter, seed=0) / one for one in (1, units)
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-6)


@pytest.mark.parametrize(("error", "distance"), [(1e-9, 1), (1e-18, 1), (0.5, 1e9)])
def test_sampled_innovations_survive_an_exact_observation_and_a_far_member(error, distance):
    ensemble = np.random.default_rng(0).normal(size=(30, 3))
    ensemble[0] *= distance
    filter = da.ETKF(innovation_map=da.SampledInnovations(draws=20_000))
    assert_kalman(filter, ensemble, [0, 1, 2], [1.0, -1.0, 0.5], [error, 0.5, 0.5], 1, 0.03)


def test_the_sampled_transform_matches_its_dense_formula_and_clips():
    rng = np.random.default_rng(0)
    latents, innovations, perturbed = rng.normal(size=(7, 2)), rng.normal(size=(7, 3)), rng.normal(size=(30, 3))
    innovations *= 1.4
    y = (innovations.mean(0) - innovations).T
    projected = y.T @ np.linalg.inv(np.cov(perturbed.T)) / 6
    values, vectors = np.linalg.eigh(np.eye(7) - projected @ y)
    assert values.min() < 0
    transform = (projected @ innovations.mean(0))[:, None] + vectors * np.sqrt(values.clip(0)) @ vectors.T
    result = sampled_transform(np.array(innovations), np.array(perturbed)).apply(np.array(latents))
    np.testing.assert_allclose(result, latents.mean(0) + transform.T @ (latents - latents.mean(0)), atol=1e-10)


def test_rotation_favours_no_member():
    ensemble = np.tile([[3.0], [-1.0], [-1.0], [-1.0]], (4000, 1, 1))
    rotated = rotate(ensemble, Streams.grid(0, 4000))
    np.testing.assert_allclose(rotated.mean(0), 0, atol=0.1)
    np.testing.assert_allclose(rotated.var(0), 3, atol=0.15)
