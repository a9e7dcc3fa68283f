import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, circle_twin
from own_modules import vector_vae

import latentda as da

STORED = ROOT / "tests/formats/v4"
# It has no file, like a class in a notebook.
SOURCE = """
import torch
import latentda as da

WARM_UP = 5

def squash(values):
    return values.tanh()

class Coder(torch.nn.Linear):
    def forward(self, inputs):
        return squash(super().forward(inputs)).chunk(2, 1)

class Mine(da.VAE):
    def loss(self, states):
        return super().loss(states) * (1 if self.current_epoch < WARM_UP else 2)

def make():
    return Mine(Coder(2, 2), Coder(1, 4), optimizer=lambda weights: torch.optim.SGD(weights, 0.01))
"""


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


def test_the_cache_notices_every_edit_and_nothing_else():
    def entries(source, **changes):
        names = {"__name__": "notebook"}
        exec(source, names)
        vae = replace(da.Climatology(names["make"], da.Schedule(1), steps=100, candidates=1), **changes)
        da.run_twin(circle_twin(steps=10, members=4, runs=1), da.ETKF(da.VAEMap()), vae=vae, cache="cache")
        return len(list(Path("cache").glob("*.ckpt")))

    assert "notebook" not in sys.modules and entries(SOURCE) == entries("# A comment.\n" + SOURCE) == 1
    edits = [("tanh", "sin"), ("= 5", "= 6"), ("else 2", "else 3"), ("0.01", "0.02"), ("Mine(C", "da.VAE(C")]
    assert [entries(SOURCE.replace(*edit)) for edit in edits] == [2, 3, 4, 5, 6]
    assert entries(SOURCE, fit=da.Schedule(1, beta=2)) == 7
