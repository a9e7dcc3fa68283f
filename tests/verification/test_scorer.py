import numpy as np
import pytest
from helpers import circle_twin, plain_scores
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import latentda as da
from latentda.randomness import Streams
from latentda.verification.scorer import crps, score_states


@given(arrays(float, st.integers(1, 20), elements=st.floats(-5, 5)), st.floats(-5, 5))
def test_crps_is_that_of_the_step_cdf(ensemble, truth):
    expected = np.abs(ensemble - truth).mean() - np.abs(ensemble - ensemble[:, None]).mean() / 2
    assert crps(ensemble, np.array(truth)) == pytest.approx(expected, abs=1e-12)


def scored(ensemble, truth):
    return score_states(ensemble, truth, {"all": slice(None)}, Streams.grid(0))["all"].plain()


def test_scores_of_a_reliable_gaussian_ensemble():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(1, 4000))
    ensemble = signal + rng.normal(size=(1, 99, 4000))
    truth = signal + rng.normal(size=4000)
    score = scored(ensemble, truth)
    assert [score["crps"], score["rmse"], score["spread"]] == pytest.approx([np.pi**-0.5, 1, 1], rel=0.05)
    assert stats.chisquare(score["ranks"]).pvalue > 0.01
    assert stats.chisquare(scored(0 * ensemble + 1, 0 * truth + 1)["ranks"]).pvalue > 0.01
    assert scored(ensemble, truth + 100)["ranks"][-1] == 4000


def test_a_twins_running_scores_are_those_of_its_stored_ensembles():
    results = da.run_twin(circle_twin(0.2, steps=80, spin_up=20, members=6, runs=3), da.ETKF())
    members = results["forecast"].values[:, 2:]
    truth = results["truth"].values[:, 2:]
    for name, part in {"y": slice(1, 2), "state": slice(None)}.items():
        expected = plain_scores(members[..., part], truth[..., part])
        found = results["scores"].sel(stage="forecast", variable=name, score=list(expected))
        np.testing.assert_allclose(found.T, list(expected.values()), rtol=1e-9)
