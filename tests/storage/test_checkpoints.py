import numpy as np
import pytest
from helpers import ROOT
from own_modules import vector_vae

import latentda as da

STORED = ROOT / "tests/formats/v4"


@pytest.mark.parametrize("name", ["perceptron", "convolution", "cell"])
def test_a_vae_of_release_4_reconstructs_the_same_and_so_does_its_new_file(name):
    stored = np.load(STORED / "reconstructions.npz")
    vae = da.load_vae(STORED / f"{name}.ckpt")
    da.save_vae(vae, "new.ckpt")
    for one in (vae, da.load_vae("new.ckpt")):
        np.testing.assert_allclose(one.reconstruct(stored[f"{name}_states"]), stored[name], rtol=1e-4, atol=1e-5)


def test_a_stored_vae_of_own_modules_reconstructs_the_same_and_is_not_replaced_unasked():
    vae = da.load_vae(ROOT / "tests/formats/v5/own.ckpt", like=vector_vae())
    np.testing.assert_allclose(vae.reconstruct([0.5, -1.0]), [0.049286, 0.020807], atol=1e-5)
    da.save_vae(vae, "own.ckpt")
    with pytest.raises(da.InputError, match="overwrite"):
        da.save_vae(vae, "own.ckpt")
    da.save_vae(vae, "own.ckpt", overwrite=True)
