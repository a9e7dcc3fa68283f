"""Fields of parameters, from the files that describe them to the file that a model reads."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import EAST, NORTH, noise

import latentda as da
from latentda.ensemble.parameters import Parameters, read_priors, write_parameters
from latentda.randomness import Streams


def test_a_model_gets_its_parameters_in_the_order_and_with_the_coordinates_of_its_grid():
    """The grid's file holds only coordinates, with the longitude first and the latitude descending."""
    grid = xr.Dataset(coords={"lon": ("lon", np.arange(4.0), EAST), "lat": ("lat", [52.0, 51, 50], NORTH)})
    grid.to_netcdf("grid.nc")
    priors = {"k": {"median": 2, "factor": 3, "length": 1, "grid": "grid.nc"}, "drag": {"mean": 5, "std": 0.5}}
    parameters = Parameters.of(read_priors(priors))
    normals = np.linspace(-1, 1, 13)
    values = {name: one[0] for name, one in parameters.values(normals[None]).items()}
    write_parameters(Path("member.nc"), values, parameters.templates)
    field = ("lat", "lon"), 2 * 3 ** normals[:12].reshape(3, 4)
    written = xr.load_dataset("member.nc")
    xr.testing.assert_allclose(written, grid.assign(k=field, drag=5.5))
    assert written["lat"].attrs == NORTH and Path("member.nc").read_bytes()[:3] == b"CDF"


def test_members_are_distinct_examples_from_a_npy_file_beside_the_priors():
    examples = noise(7, 3, 4)
    Path("case").mkdir()
    np.save("case/k.npy", examples)
    Path("case/priors.yaml").write_text("k: {examples: k.npy}\n")
    parameters = Parameters.of(read_priors("case/priors.yaml"))
    members = parameters.values(parameters.drawn(7, Streams.grid(0)))["k"]
    np.testing.assert_array_equal(np.unique(members, axis=0), np.unique(examples, axis=0))
    assert parameters.state["k"].bounds == (examples.min(), examples.max())
    with pytest.raises(da.InputError, match="7 examples, too few for 8 members"):
        parameters.drawn(8, Streams.grid(0))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"low": 0.4, "high": 1}, "beyond its low and high"),
        ({"shape": [4, 3]}, r"has the shape \(4, 3\), and its examples \(3, 4\)"),
        ({"examples": np.where(np.arange(7)[:, None, None] + np.eye(3, 4) == 7, np.nan, noise(7, 3, 4))}, "have gaps"),
    ],
)
def test_examples_that_would_give_wrong_members_are_refused(keys, message):
    with pytest.raises(da.InputError, match=message):
        Parameters.of(read_priors({"k": {"examples": noise(7, 3, 4)} | keys}))
