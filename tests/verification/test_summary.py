import math

import numpy as np
import pytest
import xarray as xr
from made_scores import made_scores
from scipy import stats

from latentda.settings import InputError
from latentda.verification.summary import mean_interval, read_objective, relative_crps, score_interval


def test_independent_replicates_get_the_span_of_scipys_bca_and_t_intervals():
    values = np.random.default_rng(0).exponential(size=60)
    reference = stats.bootstrap((values,), np.mean, confidence_level=0.9, rng=1).confidence_interval
    interval = mean_interval(values, np.arange(60))
    both = [*reference, *stats.ttest_1samp(values, 0).confidence_interval(0.9)]
    assert (interval["low"], interval["high"]) == pytest.approx((min(both), max(both)), abs=0.03)


@pytest.mark.parametrize(("count", "runs", "group_std"), [(7, 7, 0), (7, 7, 1), (3, 7, 1), (2, 8, 3), (1, 4, 0)])
def test_intervals_cover_nine_times_in_ten_even_with_few_groups(count, runs, group_std):
    """500 trials measure 90% to within 1.4 points."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(count), runs)
    draws = (group_std * rng.normal(size=count)[groups] + rng.normal(size=len(groups)) for _ in range(500))
    intervals = [mean_interval(values, groups) for values in draws]
    assert 0.87 < np.mean([one["low"] < 0 < one["high"] for one in intervals]) < 0.96


def test_degenerate_samples():
    assert mean_interval(np.ones(5), np.arange(5)) == {"mean": 1, "low": 1, "high": 1}
    assert mean_interval(np.array([2.0, np.nan]), np.arange(2)) == {"mean": 2, "low": None, "high": None}
    assert mean_interval(np.array([np.nan]), np.arange(1))["mean"] is None


def test_a_scores_interval_never_reaches_below_zero():
    scores = xr.DataArray([0.1, 0.1, 0.3, 0.3], dims="replicate").expand_dims(
        score=["crps"], stage=["forecast"], variable=["x"]
    )
    results = xr.Dataset({"scores": scores}, {"climatology": ("replicate", [0, 0, 1, 1])})
    interval = score_interval(results, "crps", "forecast", "x")
    assert interval == pytest.approx({"mean": 0.2, "low": 0, "high": 0.2 + 0.1 * stats.t.ppf(0.95, 1)})


def test_a_job_that_lost_replicates_is_the_worst():
    interval = {"mean": 0.1, "low": 0.0, "high": 0.2}
    metrics = {name: {"forecast": {"state": interval}} for name in ("crps", "correlation")}
    metrics["replicates"] = {"total": 4, "scored": 3}
    assert read_objective(metrics, None).value == math.inf
    assert read_objective(metrics, "correlation.forecast.state").value == -math.inf


def test_a_calibration_is_judged_on_withheld_rows_if_it_has_any():
    assert read_objective({"calibration": {"misfit": 1.0}}, None).value == 1
    assert read_objective({"calibration": {"misfit": 1.0, "withheld_misfit": 2.0}}, None).value == 2
    with pytest.raises(InputError, match=r"calibration\.misfit"):
        read_objective({"calibration": {"misfit": 1.0}}, "calibration.crps")


def test_a_ratio_of_scores_never_reaches_below_zero():
    ours, theirs = (made_scores(one).assign_coords(compared=("variable", [1, 1, 0, 0, 0])) for one in ([1, 3], [2, 2]))
    ours["compared"] = ours["compared"].astype(bool)
    for ratio in relative_crps(ours, theirs).values():
        assert ratio["mean"] == pytest.approx(1) and ratio["low"] == 0 and ratio["high"] > 4
