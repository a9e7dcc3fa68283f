"""Adaptive and fixed inflation, and relaxation."""

import numpy as np
import pytest
from helpers import kalman
from made_fields import observe, rmse, waves

import latentda as da
from latentda.config.options import as_filter

pytestmark = pytest.mark.filterwarnings("ignore:χ² per observation")
VECTORS = np.random.default_rng(0).normal(size=(12, 3))


def test_a_loop_of_analyses_learns_its_inflation_through_the_memory():
    """The truth walks at random and the members do not, so they collapse unless they are inflated."""

    def last_errors(remembers):
        rng = np.random.default_rng(0)
        truth, members, memory, errors = np.zeros(4), rng.normal(size=(12, 4)), None, []
        for _ in range(200):
            truth = truth + 0.3 * rng.normal(size=4)
            values = truth + 0.5 * rng.normal(size=4)
            members, found = da.analyse(members, values, error=0.5, memory=memory, statistics=True)
            memory = found["memory"] if remembers else None
            errors.append(rmse(members, truth))
        return np.mean(errors[150:])

    assert last_errors(remembers=True) < 0.6 < 1.5 < last_errors(remembers=False)


@pytest.mark.parametrize("keys", [{"inflation": 1.0}, {"relaxation": 0.2}, {"prior_inflation": 1.1}, {}])
def test_only_a_filter_with_no_fixed_inflation_adapts(keys):
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=3, members=8, runs=1)
    assert ("inflation" in da.run_twin(twin, da.ETKF(**keys))) == (not keys)


def test_understated_errors_of_dense_rows_are_not_taken_for_a_lack_of_spread():
    memory = None
    for seed in range(25):
        truth, *members = 0.5 * waves(21, 16, 4, seed)
        cells, values = observe(truth, 150, 1.5, seed)
        keys = {"operator": cells, "filter": da.ETKF(), "memory": memory, "statistics": True}
        _, found = da.analyse(np.array(members), values, error=0.5, **keys)
        memory = found["memory"]
    assert found["inflation"] < 1.1


@pytest.mark.parametrize("name", ["letkf", "logit_letkf", "level_set_letkf", "latent_letkf", "cell_letkf", "hybrid"])
def test_inflation_means_the_posterior_for_every_filter(name):
    filter = as_filter({"name": name, "inflation": 1.5})
    assert (filter.prior_inflation, filter.inflation, filter.adapts_inflation) == (1, 1.5, False)


def test_a_global_analysis_takes_over_the_inflation_of_local_ones():
    members = np.random.default_rng(0).normal(size=(10, 8, 8))
    memory = None
    for error in (0.5, 0.5, 0.25 * np.eye(2) + 0.1):
        _, found = da.analyse(members, [1, 2], operator=[0, 9], error=error, memory=memory, statistics=True)
        memory = found["memory"]
    assert found["inflation"] > 1 and memory.inflation.size == 1


@pytest.mark.parametrize("iterations", [1, 3])
def test_prior_inflation_widens_the_kalman_filters_prior(iterations):
    result = da.analyse(VECTORS, [1, 0, 1], error=1, filter=da.ETKF(prior_inflation=1.5, iterations=iterations))
    mean, covariance = kalman(1.5 * VECTORS - 0.5 * VECTORS.mean(0), np.eye(3), np.eye(3), [1, 0, 1])
    np.testing.assert_allclose(result.mean(0), mean)
    np.testing.assert_allclose(np.cov(result.T), covariance)


def test_relaxation_moves_the_spread_towards_the_priors():
    plain, relaxed = (da.analyse(VECTORS, [1, 0, 1], error=1, filter=da.ETKF(relaxation=share)) for share in (0, 0.3))
    np.testing.assert_allclose(relaxed.mean(0), plain.mean(0))
    np.testing.assert_allclose(relaxed.std(0), 0.7 * plain.std(0) + 0.3 * VECTORS.std(0))


def test_inflation_scales_the_analysis_anomalies():
    ensemble = np.random.default_rng(0).normal(size=(9, 2))
    plain, inflated = (da.analyse(ensemble, [0, 1], error=1, filter=da.ETKF(inflation=factor)) for factor in (1, 1.5))
    np.testing.assert_allclose(inflated - plain.mean(0), 1.5 * (plain - plain.mean(0)))
