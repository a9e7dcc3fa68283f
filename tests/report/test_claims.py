import math

import numpy as np
import pytest
from made_scores import made_scores, made_study
from scipy import stats

from latentda.report.claims import judge_claims, verdict


@pytest.mark.parametrize(
    ("limits", "expected", "answer"),
    [
        ((-2, -1), (-math.inf, 0), "reproduced"),
        ((1, 2), (-math.inf, 0), "contradicted"),
        ((-1, 2), (-math.inf, 0), "inconclusive"),
        ((-1, 1), (-2, 2), "reproduced"),
        ((-1, 3), (-2, 2), "inconclusive"),
        ((None, None), (-2, 2), "inconclusive"),
    ],
)
def test_verdicts(limits, expected, answer):
    assert verdict({"mean": 0, "low": limits[0], "high": limits[1]}, expected) == answer


def test_claims_are_judged_on_differences_of_the_same_replicates():
    rng = np.random.default_rng(0)
    shared = rng.uniform(1, 3, 12)  # Unpaired, this scatter would hide every difference.
    offsets = {("etkf", 0, 0): 0, ("single_clima", 0, 0): -0.05, ("double_clima", 0, 0): -0.1}
    offsets |= {("etkf", 0, 12): 0.3, ("single_clima", 0, 12): 0.05}
    values = {key: shared + offset + rng.normal(0, 0.01, 12) for key, offset in offsets.items()}
    rows = judge_claims(made_study({key: made_scores(one) for key, one in values.items()}))
    assert len(rows) == 93
    found = {(row["score"], row["difference"]): row for row in rows}
    row = found["crps x", "single_clima − etkf"]
    student = stats.ttest_rel(values["single_clima", 0, 0], values["etkf", 0, 0]).confidence_interval(0.9)
    assert row["verdict"] == "reproduced" and [row["low"], row["high"]] == pytest.approx(student, abs=1e-3)
    assert found["crps position", "double_clima − etkf"]["verdict"] == "contradicted"
    assert found["crps x", "single_transfer − etkf"]["verdict"] == "not run"
    similar = found["rmse position", "double_clima − etkf"]
    assert similar["verdict"] == "reproduced" and similar["expected"].endswith(
        f"{values['etkf', 0, 0].mean() / 10:.3f}"
    )
    harm = found["crps position", "single_clima (λ = 12) + etkf − single_clima − etkf (λ = 12)"]
    assert harm["mean"] == pytest.approx(0.1 - 0.3, abs=0.02)
