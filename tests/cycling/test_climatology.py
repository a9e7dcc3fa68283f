"""The training, the validation and the cache of the climatology's VAEs."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TINY_VAE, circle_twin
from scipy import stats

import latentda as da
from latentda.cycling.climatology import VAESelection
from latentda.learning.training import fit_vae
from latentda.storage.cache import Cache

SMALL = {"steps": 40, "members": 10, "climatologies": 2, "runs": 2}


def test_validation_and_climatology_never_meet_the_reported_cases():
    twin = circle_twin(**SMALL)
    free_runs = TINY_VAE.states(twin)
    first, second = VAESelection(TINY_VAE, twin, *free_runs, "skill", Cache(None), []).rounds
    others = [first.truth, second.truth, *free_runs]
    assert not any(np.isin(twin.cases().truth, states).any() for states in others)


def test_the_cache_key_follows_what_the_vae_depends_on(tmp_path):
    def entries(twin, vae=TINY_VAE):
        da.run_twin(twin, da.ETKF(da.VAEMap()), vae=vae, cache="cache")
        return len(list(tmp_path.glob("cache/*.ckpt")))

    twin = circle_twin(**SMALL)
    assert entries(twin) == entries(circle_twin(0.3, 8, **SMALL | {"runs": 3})) == 2
    assert entries(replace(twin, observing=da.Observing([1]))) == 3
    assert entries(replace(twin, model=da.Circle(stretch=0.2))) == 5
    assert entries(replace(twin, seed=1)) == 7
    assert entries(twin, replace(TINY_VAE, fit=da.Schedule(epochs=2))) == 9


@pytest.mark.parametrize("filter", [da.ETKF(da.VAEMap()), da.LatentResampling()])
def test_screening_trains_only_a_quarter_to_the_end_and_gamma_runs_on(filter, monkeypatch):
    fits = []

    def recorded(vae, *arguments, **options):
        fit_vae(vae, *arguments, **options)
        fits.append((vae.stack, vae.losses[0, :, 0].tolist()))

    monkeypatch.setattr("latentda.cycling.climatology.fit_vae", recorded)
    vae = replace(TINY_VAE, fit=da.Schedule(4, rate=3e-3, gamma_decay=0.5), candidates=12, screening=0.5)
    results = da.run_twin(circle_twin(**SMALL), filter, vae=vae)
    assert [stack for stack, _ in fits] == [24, 6] and results.sizes["vae"] == 2
    np.testing.assert_allclose(fits[0][1] + fits[1][1], np.exp(-0.5 * np.arange(4)), rtol=1e-6)


def test_validation_lasts_at_least_one_window():
    twin = circle_twin(**SMALL | {"climatologies": 1, "window": 4})
    assert TINY_VAE.validation_steps < 40
    assert da.run_twin(twin, da.ETKF(da.VAEMap()), vae=TINY_VAE)["time"].values.tolist() == [40]


@pytest.mark.parametrize("error", [{"degrees": 4}, {"contamination": 0.2}, {"skewness": 8}])
def test_validation_has_gaussian_errors_of_the_experiments_variance(error):
    observing = da.Observing([0], every=1, **error)
    twin = da.Twin(da.Circle(), observing, steps=2, members=2)
    recipe = replace(TINY_VAE, validation_runs=10)
    _, cases = VAESelection(recipe, twin, *recipe.states(twin), "skill", Cache(None), []).rounds
    errors = (cases.observed - cases.truth[..., :1]).ravel()
    assert stats.kstest(errors - errors.mean(), "norm", (0, observing.distribution.root.item())).pvalue > 0.01
