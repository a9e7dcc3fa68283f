import numpy as np
import pytest
import xarray as xr
from made_scores import made_scores

from latentda.report.run_tables import closing_tables, describe_run, leads_table

OWN = np.array([1.0, 2.0, 3.0, 4.0])


def with_baselines(own, **baselines):
    stacked = xr.concat([made_scores(one) for one in baselines.values()], "baseline")
    stacked = stacked.rename(scores="baseline_scores", faults="baseline_faults")
    return made_scores(own).merge(stacked.assign_coords(baseline=list(baselines)), compat="override")


def test_the_table_and_its_conclusions_compare_with_each_baseline():
    root = with_baselines(OWN, twice=2 * OWN, half=OWN / 2, noisy=OWN + np.array([0.5, -0.5, -0.5, 0.5]))
    metrics = describe_run(root, "half") | {"filter": "half"}
    better, worse, unclear = metrics["conclusions"]
    assert better == "half forecasts better than twice: its CRPS is 0.50 (0.50, 0.50) times as large."
    assert "worse than half: its CRPS is 2.00" in worse and "neither" not in worse
    assert "neither clearly better nor worse than noisy: its CRPS is 1.00" in unclear
    table = closing_tables(metrics)["scores"][1].set_index("filter")
    assert table["CRPS x"].str[:5].to_dict() == {
        "half": "2.500",
        "twice": "5.000",
        "half (baseline)": "1.250",
        "noisy": "2.500",
    }


def test_one_replicate_allows_no_conclusion():
    assert describe_run(with_baselines([1], etkf=[2]), "mine")["conclusions"] == []


def test_a_fault_comes_with_advice_except_on_the_circle():
    root = with_baselines(OWN, etkf=2 * OWN).assign(spread_ratio=(("replicate", "time"), np.full((4, 6), 0.5)))
    (finding,) = describe_run(root, "mine")["health"]
    assert "only 50%" in finding and "inflation" in finding
    metrics = describe_run(root.assign(circle_members=(("replicate", "shown", "state"), np.ones((4, 1, 2)))), "mine")
    assert metrics["health"] == ["the spread explains only 50% of the innovations"]
    assert metrics["conclusions"][-1].startswith("mine keeps to the circle better")


def test_the_scores_by_lead_pool_the_replicates_by_their_counts():
    labels = {
        "source": ["forecast"],
        "lead": [1],
        "replicate": [0, 1],
        "variable": ["state"],
        "term": ["count", "crps", "rmse"],
    }
    scores = xr.DataArray(np.reshape([[1, 2.0, 2.0], [3, 6.0, 4.0]], (1, 1, 2, 1, 3)), labels, list(labels))
    (row,) = leads_table(scores.to_dataset(name="lead_scores")).to_dict("records")
    assert (row["count"], row["crps"], row["rmse"]) == pytest.approx((4, 5, 13**0.5))
