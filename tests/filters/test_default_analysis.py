"""What a whole analysis or run does when it is given no settings."""

import numpy as np
import pytest
from scipy import stats

import latentda as da

pytestmark = pytest.mark.filterwarnings("ignore:χ² per observation")


def test_the_stated_mean_of_an_error_is_subtracted():
    members = np.random.default_rng(0).normal(size=(50, 1))
    biased = da.analyse(members, [2.5], error=stats.norm(2, 0.1))
    np.testing.assert_allclose(biased, da.analyse(members, [0.5], error=0.1))


def test_the_default_letkf_keeps_the_truth_of_lorenz96_with_ten_members():
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=200, spin_up=140, members=10, runs=1, seed=2)
    assert da.summarise(da.run_twin(twin, "letkf"))["rmse"]["analysis"]["state"]["mean"] < 0.3


def test_the_rows_of_a_function_lie_where_it_reads_the_state():
    rng = np.random.default_rng(0)
    members = rng.normal(size=(10, 30, 30))
    cells = rng.choice(900, 60, replace=False)
    values = rng.normal(size=60)
    by_index = da.analyse(members, values, operator=cells, error=0.5)
    by_function = da.analyse(members, values, operator=lambda field: field.ravel()[cells], error=0.5)
    np.testing.assert_allclose(by_function, by_index, atol=1e-6)

    def corner_and_mean(field):
        return np.array([np.exp(field[0, 0]), field.mean()])

    keys = {"operator": corner_and_mean, "error": [0.1, 0.01]}
    far = np.s_[:, 20:, 20:]
    np.testing.assert_allclose(da.analyse(members, [2, np.nan], **keys)[far], members[far])
    assert da.analyse(members, [np.nan, 0.05], **keys).mean() > 0.03


def test_a_constant_entry_is_no_bound_for_the_others():
    members = np.c_[np.random.default_rng(0).uniform(0.3, 0.9, (20, 9)), np.ones(20)]
    assert da.analyse(members, [1.1], operator=[0], error=0.1, filter="etkf_plain")[:, 0].max() > 1.01
