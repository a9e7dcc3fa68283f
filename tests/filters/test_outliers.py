"""Which observations lose their weight as outliers, and which keep it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_fields import dataset, fixed, observe, rmse, table, waves

import latentda as da

pytestmark = pytest.mark.filterwarnings("ignore:χ² per observation")


def test_outliers_lose_their_weight_unless_the_errors_are_taken_as_stated():
    truth, *members = waves(31, 16, 4, 2)
    cells, values = observe(truth, 180, 0.3)
    spoilt = values + np.where(np.arange(180) < 14, 2.0, 0)

    def error(values, **keys):
        result = da.assimilate(dataset(np.array(members)), table(truth, cells, values, 0.3), fixed(12), **keys)
        return rmse(result.posterior["h"], truth)

    assert error(spoilt) < 1.3 * error(values) < 0.7 * error(spoilt, errors="stated")
    assert error(values) == pytest.approx(error(values, errors="stated"), rel=0.02)


@pytest.mark.parametrize(("stormy", "weighted"), [([44, 45, 54], 0), ([44, 17, 81], 3)], ids=["together", "apart"])
def test_rows_that_confirm_each_other_keep_their_weight(stormy, weighted):
    truth, *members = 0.2 * waves(31, 10, 2, 0)
    values = truth.ravel().copy()
    values[stormy] += [9, 7, 6]
    _, found = da.analyse(np.array(members), values, error=0.3, operator=np.arange(100), statistics=True)
    assert found["outliers"] == weighted


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_a_surprise_that_all_rows_share_is_no_outlier(seed):
    truth, *members = waves(11, 10, 2, seed)
    values = observe(truth + 20, 100, 0.1, seed)[1]
    cells = observe(truth, 100, 0.1, seed)[0]
    _, found = da.analyse(0.05 * np.array(members), values, error=0.5, operator=cells, statistics=True)
    assert found["outliers"] == 0
