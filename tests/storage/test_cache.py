import sys
from dataclasses import replace
from pathlib import Path

from helpers import circle_twin

import latentda as da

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
