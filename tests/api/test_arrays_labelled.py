"""Labels, masks and shapes are honoured or refused."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats

import latentda as da

MEMBERS = np.random.default_rng(0).normal(size=(20, 3)) + np.array([280, 35, 0])
FRAME = pd.DataFrame(MEMBERS, columns=list("TSu"))
RIGHT = da.analyse(MEMBERS, [280.5, 35.2], operator=[0, 1], error=[0.5, 0.1])
OBSERVED, ERRORS = pd.Series({"S": 35.2, "T": 280.5}), pd.Series({"T": 0.5, "S": 0.1})


def test_pandas_inputs_are_matched_by_label():
    np.testing.assert_allclose(da.analyse(FRAME, OBSERVED, error=ERRORS), RIGHT)
    covariance = pd.DataFrame([[0, 0.25], [0.01, 0]], ["T", "S"], ["S", "T"])
    np.testing.assert_allclose(da.analyse(FRAME, OBSERVED, error=covariance), RIGHT)
    for changes in ({"observations": OBSERVED.rename({"S": "salt"})}, {"error": ERRORS.rename({"S": "salt"})}):
        with pytest.raises(da.InputError, match="labels"):
            da.analyse(FRAME, **{"observations": OBSERVED, "error": ERRORS} | changes)


def test_xarray_inputs_are_matched_by_name():
    array = xr.DataArray(MEMBERS.T, {"state": list("TSu")}, ("state", "member"))
    np.testing.assert_allclose(da.analyse(array, OBSERVED.to_xarray(), error=ERRORS), RIGHT.T)
    with pytest.raises(da.InputError, match="name exactly one of them 'member'"):
        da.analyse(array.rename(member="run"), [1, 2, 3], error=1)
    with pytest.raises(da.InputError, match="Dataset"):
        da.analyse(array.to_dataset(name="x"), [1, 2, 3], error=1)


def test_a_labelled_field_is_matched_to_the_ensembles_axes():
    values = np.random.default_rng(0).normal(size=(9, 3, 3))
    fields = xr.DataArray(values, {"y": [0, 1, 2], "x": [5, 6, 7]}, ("member", "y", "x"))
    right = da.analyse(values, values[0], error=1)
    np.testing.assert_allclose(da.analyse(fields, fields[0].T.sortby("x", ascending=False), error=1), right)


@pytest.mark.parametrize(
    "observations",
    [
        np.ma.masked_equal([280.5, 35.2, -999], -999),
        list(np.ma.masked_equal([280.5, 35.2, -999], -999)),
        [280.5, 35.2, np.ma.masked_equal(-999, -999)],
        pd.Series([280.5, 35.2, None], dtype="Float64"),
    ],
)
@pytest.mark.parametrize("error", [[0.5, 0.1, np.nan], np.diag([0.25, 0.01, np.nan])])
def test_a_masked_observation_is_absent_and_may_lack_its_error(observations, error):
    np.testing.assert_allclose(da.analyse(MEMBERS, observations, error=error), RIGHT)


def test_masks_inside_lists_are_not_read_as_numbers():
    members = [np.ma.masked_equal([*member[:2], -999], -999) for member in MEMBERS]
    with pytest.raises(da.InputError, match="member 0 holds NaN"):
        da.analyse(members, [280.5], operator=[0], error=1)
    fields = [[np.ma.masked_equal(row, -999) for row in ([a, b], [c, -999])] for a, b, c in MEMBERS]
    result = da.analyse(fields, [280.5, 35.2], operator=[0, 1], error=[0.5, 0.1], filter="etkf")
    np.testing.assert_allclose(result.reshape(20, 4), np.c_[RIGHT, np.full(20, np.nan)])
    with pytest.raises(da.InputError, match="index 3 is on land"):
        da.analyse(fields, [1.0], operator=[3], error=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_positions": np.zeros((2, 3))}, r"state_positions must have shape \(3, "),
        ({"observation_positions": np.zeros((2, 3))}, r"observation_positions must have shape \(3, 2\)"),
        ({"state_positions": [[0, np.nan], [1, 1], [2, 2]]}, "wholly NaN"),
        ({"observations": [1j, 2, 3]}, "not real"),
        ({"operator": lambda x, t: t * x}, "step="),
    ],
)
def test_what_would_need_a_guess_is_refused(changes, message):
    options = {"observations": MEMBERS[0], "error": 1, "state_positions": np.ones((3, 2))} | changes
    with pytest.raises(da.InputError, match=message):
        da.analyse(MEMBERS, **options)


def test_an_operators_t_is_the_model_step():
    model = da.FunctionModel(lambda x: x, lambda rng: 1 + 1e-3 * rng.normal(size=1))
    observing = da.Observing(lambda x, t: t * x, std=1e-6, times=[2, 5])
    results = da.run_twin(da.Twin(model, observing, steps=5, members=4, runs=1), da.ETKF())
    np.testing.assert_allclose(results["observation"], results["truth"] * [[2], [5]], atol=1e-5)
    np.testing.assert_allclose(results["analysis"].mean("member"), results["truth"], atol=1e-5)
    assert da.analyse(MEMBERS, [3], operator=lambda x, t: t * x[2], error=1e-9, step=6)[0, 2] == pytest.approx(0.5)


@pytest.mark.parametrize("error", [stats.vonmises(100), torch.distributions.VonMises(0.0, 100.0)])
def test_angles_differ_the_short_way_round(error):
    members = 6.1 + 0.1 * np.random.default_rng(0).normal(size=(2000, 1))
    assert da.analyse(members, [0.1], error=error).mean() == pytest.approx((6.1 + 0.1 + 2 * np.pi) / 2, abs=0.01)
    stored = da.analyse(members % (2 * np.pi), [0.1], error=error)
    np.testing.assert_allclose(np.exp(1j * stored), np.exp(1j * da.analyse(members, [0.1], error=error)), atol=1e-9)
