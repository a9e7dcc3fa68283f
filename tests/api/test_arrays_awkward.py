import numpy as np
import pytest
import torch
from helpers import linear_vae
from scipy import stats

import latentda as da

ENSEMBLE = np.random.default_rng(0).normal(size=(12, 3))
MAP = da.VAEMap(linear_vae([1.0, 1.0, 1.0], 0.05))
FILTERS = [
    da.ETKF(rotate=True),
    da.ETKF(MAP, da.Schedule(epochs=3), da.SecondVAE(fit=da.Schedule(epochs=3))),
    da.ETKF(MAP, innovation_map=da.SampledInnovations(paired=False)),
    da.LatentResampling(MAP),
    da.LatentLETKF(MAP.vae),
    da.ParticleFilter(),
]


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize(
    ("ensemble", "value"),
    [(np.ones((12, 3)), 0.0), (ENSEMBLE * [0, 1, 1], 0.5), (ENSEMBLE[:2], 0.5), (ENSEMBLE, 100.0)],
)
def test_awkward_cases_give_finite_results(filter, ensemble, value):
    result = da.analyse(ensemble, [value, 0.0], operator=[0, 1], error=1.0, filter=filter, seed=0)
    assert result.shape == ensemble.shape and np.isfinite(result).all()


def test_nan_is_an_absent_observation():
    covariance = np.eye(3) + 0.4
    result = da.analyse(ENSEMBLE, [1, np.nan, 2], error=covariance)
    np.testing.assert_allclose(result, da.analyse(ENSEMBLE, [1, 2], operator=[0, 2], error=covariance[::2, ::2]))
    assert np.array_equal(da.analyse(ENSEMBLE, [np.nan] * 3, error=1), ENSEMBLE)
    assert np.array_equal(da.analyse(ENSEMBLE, [], error=1), ENSEMBLE)


def test_a_tensor_comes_back_as_a_tensor():
    result = da.analyse(torch.tensor(ENSEMBLE).float(), torch.ones(3), error=1)
    torch.testing.assert_close(result, torch.tensor(da.analyse(ENSEMBLE, np.ones(3), error=1)).float())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ensemble": ENSEMBLE[:1]}, "2 members or more"),
        ({"ensemble": ENSEMBLE * np.nan}, "member 0"),
        ({"observations": [1, 2]}, "gives 3 values"),
        ({"observations": [1, 2, np.inf]}, "finite"),
        ({"error": [1, 2]}, "describes 2"),
        ({"error": stats.cauchy()}, "finite variance"),
        ({"operator": [0, 1, 3]}, "from 0 to 2"),
        ({"filter": da.ETKF(da.VAEMap())}, "needs a VAE"),
        ({"filter": da.ETKF(localisation=da.Localisation(1.0))}, "positions"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(da.InputError, match=message):
        da.analyse(**{"ensemble": ENSEMBLE, "observations": [1, 2, 3], "error": 1} | changes)
