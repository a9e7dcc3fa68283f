"""Residuals against really leaving a row out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_fields import dataset, fields, fixed, observe, rows_of, table, waves

import latentda as da
from latentda.filters.cross_validation import CrossValidation
from latentda.filters.misfits import Misfits
from latentda.observations.error_models.base import Gaussians
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.state.description import State

LOCAL = {"localisation": {"half_width": 3}}
FILTERS = {
    "global": ("etkf", {}),
    "local": (LOCAL, {}),
    "strided": ({"localisation": {"half_width": 3, "stride": 2}}, {}),
    "in tiles": (LOCAL, {"tiles": {"size": 6}}),
    "half gain, inflated": (LOCAL | {"half_gain": True, "inflation": 1.3, "prior_inflation": 1.0}, {}),
    "hybrid": (LOCAL | {"name": "hybrid", "extra": {"weight": 0.5, "half_width": 5}}, {"anomalies": fields(9, 2, 7)}),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_a_residual_is_that_of_an_analysis_without_the_row(name):
    filter, keys = FILTERS[name]
    prior = fields(6, 2, 0)
    rows = rows_of(fields(1, 2, 1), 14, 0)
    rows = pd.concat([rows, rows[:1].assign(value=0.4, error_std=0.5)], ignore_index=True)
    keys = {"variables": ["h"], "map": False, **keys}
    whole = da.assimilate(prior, rows, filter, **keys).feedback
    for row in (0, 5, 14):
        apart = [rows.drop(row), {"path": rows.loc[[row]], "role": "verify"}]
        without = da.assimilate(prior, apart, filter, **keys).feedback.iloc[-1]
        assert whole["residual"][row] == pytest.approx(without["value"] - without["posterior_mean"], abs=1e-8)
        assert (without["residual"], without["influence"]) == pytest.approx((whole["residual"][row], 0), abs=1e-8)
        if name in ("global", "local", "in tiles"):
            assert whole["residual_spread"][row] == pytest.approx(without["posterior_spread"])
    nudged = rows.assign(value=rows["value"] + 0.1 * (rows.index == 5))
    moved = da.assimilate(prior, nudged, filter, **keys).feedback["posterior_mean"] - whole["posterior_mean"]
    assert whole["influence"][5] == pytest.approx(moved[5] / 0.1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["strided", "in tiles", "hybrid"])
@pytest.mark.parametrize("errors", ["huber", {"correlation": 2}])
def test_residuals_that_share_the_solves_are_those_of_a_pass_of_their_own(name, errors, monkeypatch):
    filter, keys = FILTERS[name]
    rows = rows_of(fields(1, 2, 1), 100, 0)
    rows.loc[::9, "value"] += 3
    arguments = fields(20, 2, 0), rows, filter
    shared = da.assimilate(*arguments, errors=errors, variables=["h"], map=False, **keys).feedback
    monkeypatch.setattr(Misfits, "_shares_solves", lambda *_: False)
    apart = da.assimilate(*arguments, errors=errors, variables=["h"], map=False, **keys).feedback
    columns = ["residual", "residual_spread", "influence"]
    np.testing.assert_allclose(shared[columns], apart[columns], atol=1e-9)


@settings(max_examples=20)
@given(st.integers(2, 30), st.integers(2, 12), st.floats(-3, 1), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_residual_ratio_has_its_closed_form(count, members, exponent, seed):
    rng = np.random.default_rng(seed)
    ensemble = rng.normal(size=(members, count))
    values = rng.normal(size=count)
    inverse = np.linalg.inv(np.cov(ensemble.T) + 100**exponent * np.eye(count))
    innovations = values - ensemble.mean(0)
    right = np.linalg.norm(inverse @ innovations / np.diag(inverse)) / np.linalg.norm(innovations)
    _, statistics = da.analyse(ensemble, values, error=10**exponent, statistics=True)
    assert statistics["residual_ratio"] == pytest.approx(right, rel=1e-3)


@pytest.mark.filterwarnings("ignore:χ² per observation")
@pytest.mark.parametrize("stations", [None, ["a", "a", "", "", "", "a", "b", "b"]])
def test_the_half_width_is_judged_with_all_rows_of_a_place_or_a_station_left_out(stations):
    rng = np.random.default_rng(0)
    members, values = rng.normal(size=(6, 10)), rng.normal(size=8)
    cells = np.array([3, 4, 3, 5, 6, 7, 2, 1])
    state = State.vector(10, np.arange(10.0)[:, None])
    named = stations and pd.Categorical(stations)
    rows = ObservationSet(values[None], Select(cells), da.Gaussian(0.5), state, state.positions[cells], stations=named)
    judge = CrossValidation(
        Gaussians.stated(rows.innovations(members[None]), rows.error), rows, da.Localisation(), None, 6
    )
    kept = [3, 4, 6, 7] if stations else [1, 3, 4, 5, 6, 7]
    keys = {"operator": cells[kept], "state_positions": np.arange(10), "filter": fixed(3, outlier_threshold=None)}
    residual = values[0] - da.analyse(members, values[kept], error=0.5, **keys).mean(0)[3]
    assert judge.cross_validate(3.0, np.array([0])) == pytest.approx((residual / 0.5) ** 2)


@pytest.mark.filterwarnings("ignore:χ² per observation")
@pytest.mark.parametrize("error", [1e-6, 1e-10])
def test_the_residual_of_a_nearly_exact_row_is_that_of_the_analysis_without_it(error):
    truth, *members = waves(11, 8, 2, 0)
    prior = dataset(np.array(members))
    rows = table(truth, *observe(truth, 5, 0.3), [error, 0.3, 0.3, 0.3, 0.3])
    without = da.assimilate(prior, rows[1:], fixed(4), map=False).posterior["h"].mean("member")
    expected = rows["value"][0] - without.sel(y=rows["y"][0], x=rows["x"][0])
    assert da.assimilate(prior, rows, fixed(4), map=False).feedback["residual"][0] == pytest.approx(
        float(expected), abs=1e-4
    )
