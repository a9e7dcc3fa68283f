import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import latentda as da
from latentda.state.enforcing import Tally, constrain
from latentda.state.layout import StateLayout, describe_array

LOWER, UPPER = np.array([0.1, 1, 2])[:, None, None], np.array([1, 2, 9])[:, None, None]
ICE = [
    da.Range("area", 0, keep_sum=True),
    da.SumLimit("area", carries=["volume"]),
    da.EmptyWhere("volume", "area"),
    da.RatioLimits("volume", "area", [0.1, 1, 2], [1, 2, 9]),
]
NAMES = ["area", "volume"]


def valid_cells(fields):
    area, volume = np.moveaxis(fields, -4, 0)
    with np.errstate(all="ignore"):
        within = np.where(area > 0, (volume / area >= LOWER) & (volume / area <= UPPER), volume == 0)
    return (within & (area >= 0)).all(-3) & (area.sum(-3) <= 1)


def members(seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    area = rng.dirichlet(np.ones(4), (10, 4, 5)).transpose(0, 3, 1, 2)[:, :3]
    fields = np.stack([area, area * rng.uniform(LOWER, UPPER, area.shape)], 1)
    return fields + noise * rng.normal(size=fields.shape)


@given(st.integers(0, 999), st.floats(0, 1))
def test_all_rules_hold_exactly_and_valid_cells_stay_bit_for_bit(seed, noise):
    fields, tally = members(seed, noise), Tally()
    state = describe_array(StateLayout(np.ones(fields.shape[1:], bool)), names=NAMES, constraints=ICE)
    result = constrain(np.array(fields).reshape(len(fields), -1), state, tally).reshape(fields.shape)
    assert valid_cells(result).all()
    assert np.array_equal((result != fields).any((1, 2)), ~valid_cells(fields))
    negative = (fields[:, 0] < 0).any(1)
    assert getattr(tally.entries.get((ICE[0].label, "area")), "cells", 0) == negative.sum()
    np.testing.assert_allclose(result[:, 0].sum(1), fields[:, 0].sum(1).clip(0, 1), atol=1e-12)


@pytest.mark.parametrize(
    ("area", "thickness"),
    [
        ([1.0, -0.2, 0], 0.4 - 0.2 / 1.0 * (1.2 - 0.4)),  # Less than no thick ice thins the rest.
        ([-0.5, 0, 0.501], 5 + 0.5 / 0.501 * (5 - 0.4)),  # Keeping all of the volume would make this 2,305 m.
    ],
)
def test_a_negative_area_changes_the_thickness_by_no_more_than_the_categories_differ(area, thickness):
    fields = np.stack([area, np.multiply(area, [0.4, 1.2, 5])])[..., None, None]
    rule = da.Range("area", 0, keep_sum=True, carries=["volume"])
    state = describe_array(StateLayout(np.ones(fields.shape, bool)), names=NAMES, constraints=[rule])
    new_area, volume = constrain(np.array(fields).reshape(1, -1), state, Tally()).reshape(2, 3)
    assert new_area.sum() == pytest.approx(sum(area)) and np.array_equal(volume > 0, new_area > 0)
    assert volume.sum() / new_area.sum() == pytest.approx(thickness)


@pytest.mark.parametrize(
    "filter", [da.ETKF(iterations=3, prior_inflation=2), da.LatentLETKF(state_map=da.LogitMap()), da.ParticleFilter()]
)
def test_the_operator_only_ever_sees_valid_states(filter):
    seen = []

    def total_volume(fields):
        seen.append(valid_cells(fields).all())
        return fields[1, :, 2, 2].sum()

    options = {"names": NAMES, "constraints": ICE, "bounds": {"area": (0, 1)}, "observation_positions": [2, 2]}
    result, statistics = da.analyse(
        members(), [0.5], operator=total_volume, error=0.5, filter=filter, statistics=True, seed=0, **options
    )
    assert all(seen) and valid_cells(result).all()
    assert max(entry["cells"] for entry in statistics["constraints"].values()) > 0


def test_a_filter_can_leave_all_but_the_bounds():
    options = {"operator": [0], "error": 0.01, "names": NAMES, "constraints": ICE, "bounds": (0, None)}
    result = da.analyse(members(), [0.9], filter=da.ETKF(constraints=False), **options)
    assert result.min() == 0 and not valid_cells(result).all()


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_users_own_rule_in_a_twin(vectorised):
    def in_the_disc(cell):
        radius = np.hypot(cell["x"], cell["y"])
        factor = np.where(radius > 1, (1 - 1e-12) / radius, 1)
        return {"x": factor * cell["x"], "y": factor * cell["y"]}

    rule = da.CellRule(in_the_disc, ["x", "y"], vectorised)
    model = da.FunctionModel(lambda s: s, lambda rng: rng.normal(size=2), 0.5, names=["x", "y"], constraints=[rule])
    results = da.run_twin(da.Twin(model, da.Observing(std=1, every=1), steps=3, members=9, runs=2), da.ETKF())
    assert np.linalg.norm(results["analysis"], axis=-1).max() == pytest.approx(1)
    assert results["constrained_cells"].sum() > 0


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([da.Range("area", 0.5), da.SumLimit("area")], "cannot all be met"),
        ([da.SumLimit("snow")], "names snow"),
        ([da.SumLimit("area", over="depth")], "no layers along 'depth'"),
        ([da.CellRule(lambda cell: 1 / 0, "area")], "ZeroDivisionError"),
        ([abs], "CellRule"),
    ],
)
def test_rules_that_cannot_hold_are_named(constraints, message):
    with pytest.raises(da.InputError, match=message):
        da.analyse(members(), [0.5], operator=[0], error=1, names=NAMES, constraints=constraints)


# Fields that are a polynomial within each cell.
X, Y = np.meshgrid(*[np.linspace(-0.5, 0.5, 21)] * 2)
BASIS = np.stack([1 + 0 * X, X, Y, X**2 - 1 / 12, Y**2 - 1 / 12, X * Y]).reshape(6, -1)


@settings(max_examples=5)
@given(seed=st.integers(0, 99), value=st.sampled_from([0.1, 0.99]))
def test_the_mean_is_observed_and_the_polynomial_keeps_its_bounds(seed, value):
    rng = np.random.default_rng(seed)
    cice = rng.uniform(-0.08, 0.08, (10, 3, 4, 6))
    cice[..., 0] = rng.uniform(0.3, 0.7, (10, 3, 4))
    dims = "member", "ydim", "xdim", "dg_comp"
    prior = xr.Dataset({"cice": (dims, cice), "hice": (dims, cice / 2), "hsnow": (dims[:3], cice[..., 0] / 9)})
    rows = pd.DataFrame({"variable": ["concentration"], "ydim": 1, "xdim": 2, "value": value, "error_std": 0.01})
    result = da.assimilate(prior, rows, "etkf", state="nextsimdg", map=False, quality={"gross": False})
    np.testing.assert_allclose(result.feedback["prior_mean"], cice[:, 1, 2, 0].mean())
    posterior = result.posterior["cice"].values
    assert (posterior[..., 1:] != cice[..., 1:]).all()
    assert (posterior @ BASIS).min() >= 0 and (posterior @ BASIS).max() <= 1
