"""The maps of the state and of the innovations, alone and combined with the other parts of an analysis."""

from itertools import product

import numpy as np
import pytest
from helpers import ice, linear_vae

import latentda as da

FIELDS = ice(16, "member", 1)["ice_conc"].values
TRUTH = ice(1, "time", 3)["ice_conc"].values[0]
CELLS = np.arange(7 * 22, 14 * 22, 9)
VECTORS = np.random.default_rng(0).normal(size=(12, 3))
NEAR = da.Localisation(5.0)


@pytest.fixture(scope="module")
def vae():
    history = ice(60, "time")["ice_conc"].values
    return da.train_vae(history, da.Convolution(width=8), da.Schedule(15, 8, 3e-3, 0), bounds=(0, 1))


def analysed(filter, fields=FIELDS):
    return da.analyse(fields, TRUTH.ravel()[CELLS], operator=CELLS, error=0.05, filter=filter, bounds=(0, 1), seed=0)


@pytest.mark.filterwarnings("ignore:.*reconstruction error")
@pytest.mark.parametrize("kind", ["identity", "logit", "residual", "paper"])
def test_the_parts_combine_freely(kind, vae):
    maps = {"identity": None, "logit": da.LogitMap(), "residual": da.ResidualMap(vae), "paper": da.VAEMap(vae, False)}
    innovations = None, da.SampledInnovations(), da.SecondVAE(fit=da.Schedule(1, 128))
    before = np.nanmean(abs(FIELDS.mean(0) - TRUTH))
    for innovation_map, localisation in product(innovations, (None, NEAR)):
        filter = da.ETKF(maps[kind], None, innovation_map, localisation=localisation, iterations=2, relaxation=0.2)
        result = analysed(filter)
        assert np.array_equal(np.isnan(result), np.isnan(FIELDS))
        assert np.nanmin(result) >= 0 and np.nanmax(result) <= 1
        assert np.nanmean(abs(result.mean(0) - TRUTH)) < 0.8 * before


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.ETKF(innovation_map=da.SampledInnovations(paired=False), iterations=2), "paired=false"),
        (lambda: da.ETKF(innovation_map=da.SecondVAE(start="first"), localisation=NEAR), "start=first"),
        (lambda: da.ETKF(da.LogitMap(), da.Schedule()), "finetune needs"),
        (lambda: da.analyse(VECTORS, [0, 0, 0], error=1, filter=da.ETKF(da.LogitMap())), "lower and an upper bound"),
        (lambda: da.train_vae(VECTORS, da.Convolution()), "needs 2-D fields"),
    ],
)
def test_a_combination_with_no_meaning_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_latent_letkf_is_a_spelling_of_the_etkf(vae):
    cases = (
        ({}, {"prior_inflation": 1.1}),
        ({"prior_inflation": 1.3},) * 2,
        ({"inflation": 1.3}, {"posterior_inflation": 1.3}),
    )
    for short, long in cases:
        spelt = da.ETKF(da.ResidualMap(vae), localisation=NEAR, iterations=4, **long)
        np.testing.assert_array_equal(analysed(da.LatentLETKF(vae, NEAR, **short)), analysed(spelt))


def test_open_water_observed_as_open_stays_open(vae):
    fields = FIELDS.copy()
    fields[:, :9] *= 0
    for filter in (da.LatentLETKF(vae, NEAR), da.LatentLETKF(localisation=NEAR, state_map=da.LogitMap())):
        result = da.analyse(fields, [0, 0.6], operator=[8 * 22, 10 * 22], error=0.05, filter=filter, bounds=(0, 1))
        assert np.nanmax(result[:, :9]) == 0 and np.nanmax(abs(result - fields)) > 0.1


def test_fields_that_do_not_suit_the_vae_are_refused(vae):
    with pytest.raises(da.InputError, match="percent"):
        analysed(da.LatentLETKF(vae), 100 * FIELDS)
    with pytest.raises(da.InputError, match="shape or land differs"):
        da.analyse(FIELDS.transpose(0, 2, 1), [0.5], operator=[0], error=1, filter=da.LatentLETKF(vae))


@pytest.mark.parametrize("make", [da.ETKF, da.LatentResampling])
def test_constants_stay_constant_through_a_vae(make):
    ensemble = np.c_[VECTORS[:, :2], np.full(12, 9.81)]
    result = da.analyse(
        ensemble, [0.5], operator=[0], error=1, seed=0, filter=make(da.VAEMap(linear_vae([1.0] * 3, 0.05)))
    )
    assert (result[:, 2] == 9.81).all() and (result[:, :2] != ensemble[:, :2]).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_beside_one_bound_is_resolved(sign):
    history = sign * np.exp(2 * np.random.default_rng(0).normal(size=(500, 1)))
    vae = da.train_vae(history, da.Perceptron(depth=2), bounds=(0, None) if sign > 0 else (None, 0))
    da.save_vae(vae, "vae.ckpt")
    states = sign * np.array([[0.05], [1.0], [20.0]])
    np.testing.assert_allclose(da.load_vae("vae.ckpt").reconstruct(states), states, rtol=0.2)


def test_reconstruct_takes_arrays_in_the_shape_of_training(vae):
    assert np.nanmean(abs(vae.reconstruct(FIELDS) - FIELDS)) < 0.06
    np.testing.assert_allclose(vae.reconstruct(FIELDS[3]), vae.reconstruct(FIELDS)[3], atol=1e-5)
    with pytest.raises(da.InputError, match="expected states of shape"):
        vae.reconstruct(VECTORS)
