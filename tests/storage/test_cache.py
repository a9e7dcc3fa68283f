import functools
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import circle_twin
from scipy import interpolate, sparse

import latentda as da
from latentda.storage.cache import fingerprint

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


def long(value):
    """Return values whose printed form leaves out this one."""
    return np.where(np.arange(5000) == 2500, value, 1.0)


def spectral(value):
    """Return a module that refuses to be pickled."""
    torch.manual_seed(value)
    return torch.nn.utils.parametrizations.spectral_norm(torch.nn.Linear(2, 2))


MAKERS = {
    "DataFrame": lambda value: pd.DataFrame({"a": long(value), "b": "text"}),
    "Series": lambda value: pd.Series(long(value)),
    "index": lambda value: pd.Series(0, long(value)),
    "DataArray": lambda value: xr.DataArray(long(value)),
    "Dataset": lambda value: xr.Dataset({"a": ("x", long(value))}),
    "coordinate": lambda value: xr.Dataset(coords={"x": long(value)}),
    "attribute": lambda value: xr.Dataset(attrs={"gain": value}),
    "csr": lambda value: sparse.csr_array(long(value)[None]),
    "dok": lambda value: sparse.dok_array((value, 2)),
    "dtype": lambda value: np.zeros(2, {2: float, 3: int}[value]),
    "masked": lambda value: np.ma.masked_array([value], True),
    "generator": np.random.default_rng,
    "interpolator": lambda value: interpolate.CubicSpline([0, 1], [0, value]),
    "ufunc": lambda value: {2: np.sin, 3: np.cos}[value],
    "cached function": lambda value: functools.cache(lambda: value),
    "cached property": lambda value: type("Mine", (), {"gain": functools.cached_property(lambda self: value)}),
    "wrapper of a library's function": lambda value: functools.wraps(np.ones)(lambda: value),
    "library's closure": lambda value: functools.singledispatch(lambda x: value).dispatch,
    "argument's name": lambda value: {2: lambda a, b: a, 3: lambda b, a: b}[value],
    "module": spectral,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_fingerprint_follows_an_objects_content(make):
    first, same, other = make(2), make(2), make(3)
    assert fingerprint(first) == fingerprint(same) != fingerprint(other)


def test_a_dataset_that_is_open_on_a_file_is_known_by_its_values():
    xr.Dataset({"a": ("x", long(2))}).to_netcdf("mask.nc")
    with xr.open_dataset("mask.nc") as first, xr.open_dataset("mask.nc") as second:
        assert fingerprint(first) == fingerprint(second) != fingerprint(second + 1)


def test_an_object_that_cannot_be_read_never_matches():
    lock = threading.Lock()
    assert fingerprint(lock) != fingerprint(lock)


@pytest.mark.parametrize("kind", [str, Path])
def test_files_count_only_on_request(kind):
    path = Path("data.txt").absolute()
    path.write_text("1")
    plain, watched = fingerprint(kind(path)), fingerprint(kind(path), with_files=True)
    path.write_text("12")
    assert fingerprint(kind(path)) == plain and fingerprint(kind(path), with_files=True) != watched
    with path.open() as file:
        assert fingerprint(file, with_files=True) != fingerprint(file, with_files=True)
