"""The cell VAE, on cells whose second number is free only where the first is large."""

import numpy as np
import pytest
import xarray as xr
from files import analyse, assert_restartable, restarts, table
from helpers import command

import latentda as da

NETWORK, FIT = da.CellNetwork(width=32, samples=4096), da.Schedule(60, 256, 1e-2, 0.15)
BOUNDS = {"a": (0, 1)}
SMALL = ["filter.state_map.fit.epochs=2", "filter.state_map.network.samples=512", "filter.state_map.network.width=8"]


def members(count, seed):
    rng = np.random.default_rng(seed)
    share = (0.5 + 0.35 * rng.normal(size=(count, 1, 1)) + 0.05 * rng.normal(size=(count, 8, 8))).clip(0, 1)
    return np.stack([share, rng.normal(size=share.shape) * (share - 0.5).clip(0)], 1)


@pytest.fixture(scope="module")
def vae():
    return da.train_vae(members(200, 0), NETWORK, FIT, bounds=BOUNDS, names=["a", "s"])


def analysed(state_map, value, error, **options):
    filter = da.ETKF(state_map, **{"iterations": 2} | options)
    return da.analyse(
        members(32, 1), [value], operator=[0], error=error, filter=filter, bounds=BOUNDS, names=["a", "s"], seed=0
    )


def test_it_learns_what_is_possible_with_nobody_telling_it(vae):
    da.save_vae(vae, "cell.ckpt")
    logit, cell = (analysed(one, 0.15, 0.03) for one in (da.LogitMap(), da.CellMap(da.load_vae("cell.ckpt"))))
    assert abs(cell[:, 0, 0, 0].mean() - 0.15) < 0.05
    assert np.abs(cell[:, 1]).mean() < 0.15 * np.abs(logit[:, 1]).mean()


def test_the_map_is_invertible(vae):
    np.testing.assert_allclose(analysed(da.CellMap(vae), 0.5, 1e9), members(32, 1), atol=1e-5)


def test_with_no_vae_it_fits_the_prior_and_fine_tuning_changes_a_copy(vae):
    logit, own = (analysed(one, 0.15, 0.03) for one in (da.LogitMap(), da.CellMap(network=NETWORK, fit=FIT)))
    assert np.abs(own[:, 1]).mean() < 0.3 * np.abs(logit[:, 1]).mean()
    frozen = analysed(da.CellMap(vae), 0.15, 0.03)
    assert not np.allclose(
        analysed(da.CellMap(vae), 0.15, 0.03, finetune=da.Schedule(1, 4096, 1e-3, gamma_start=0)), frozen
    )
    assert np.array_equal(analysed(da.CellMap(vae), 0.15, 0.03), frozen)


def test_a_vae_of_another_kind_is_refused(vae):
    with pytest.raises(da.InputError, match="serves filter=cell_letkf"):
        analysed(da.ResidualMap(vae), 0.5, 1)
    with pytest.raises(da.InputError, match="needs a cell VAE"):
        analysed(da.CellMap(da.train_vae(members(4, 0), fit=da.Schedule(1))), 0.5, 1)


def test_restarts_with_and_without_a_checkpoint():
    restarts({"ni": 3})
    quiet = "logger=none", "trainer.progress=false", "fit.epochs=2", "cell.samples=512"
    command("train", "state=cice", "network=cell", "data=mem*/iced.nc", "output=cell.ckpt", *quiet)
    table("variable,ni,value,error_std", "concentration,0,1.0,0.02", "thickness,0,0.8,0.1")
    for settings in (["checkpoint=cell.ckpt"], SMALL):
        analyse("state=cice", "ensemble=mem*/iced.nc", "output=post", "filter=cell_letkf", *settings)
        assert_restartable("post/mem03/iced.nc")
        assert not xr.load_dataset("post/mem03/iced.nc").equals(xr.load_dataset("mem03/iced.nc"))


@pytest.mark.parametrize("filter", ["cell_letkf", "cell_letkf_transfer"])
def test_a_mesh_with_ragged_layers_in_tiles_and_whole(filter):
    lat, lon = np.random.default_rng(0).uniform(-10, 10, (2, 64))
    fields = members(12, 0).reshape(12, 2, 64)
    fields[:, 1, :20] = np.nan
    prior = xr.Dataset({"a": (("member", "level", "n"), fields), "lat": ("n", lat), "lon": ("n", lon)})
    table("variable,level,lat,lon,value,error_std", f"a,0,{lat[5]},{lon[5]},0.3,0.02")
    job = [f"filter={filter}", *SMALL, "filter.localisation.half_width=5"]
    whole = analyse(*job, prior=prior)
    assert abs(whole["a"][:, 0, 5].mean() - 0.3) < 0.03 and whole["a"].isnull().equals(prior["a"].isnull())
    xr.testing.assert_allclose(analyse(*job, "tiles.size=24"), whole, atol=1e-5)


def test_a_far_observation_does_not_blow_up_a_variable_with_a_long_tail():
    """b = exp(1.5 a), so a step of 10 in a would multiply b by three million."""
    a = np.random.default_rng(0).normal(size=(32, 1, 4, 4))
    prior, options = np.concatenate([a, np.exp(1.5 * a)], 1), {"bounds": {"b": (0, None)}, "names": ["a", "b"]}
    vae = da.train_vae(prior, NETWORK, da.Schedule(10, 256, 1e-2, 0.5), **options)
    posterior = da.analyse(prior, [10.0], operator=[0], error=0.1, filter=da.ETKF(da.CellMap(vae)), **options)
    assert 1 < posterior[:, 1, 0, 0].mean() / prior[:, 1, 0, 0].max() < 30
