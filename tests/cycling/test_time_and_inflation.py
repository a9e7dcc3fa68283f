"""Observations at their own time, and inflation that varies in space."""

from pathlib import Path

import numpy as np
import xarray as xr
from files import analyse, noise, table

import latentda as da
from latentda.storage.arrays import load_memory


def test_one_analysis_of_a_window_equals_one_at_every_step_for_a_linear_model():
    matrix = 0.7 * np.eye(4) + 0.4 * np.roll(np.eye(4), 1, 0)
    model = da.FunctionModel(lambda x: x @ matrix.T, lambda rng: rng.normal(size=4), vectorised=True)
    every, windowed = (
        da.run_twin(da.Twin(model, da.Observing([0, 2], std=0.5, every=1), 12, 0, 6, 1, 2, window=window), "etkf_plain")
        for window in (1, 4)
    )
    assert windowed.sizes["time"] == 3
    for moment in (np.mean, np.std):
        np.testing.assert_allclose(moment(windowed["analysis"].values, 2), moment(every["analysis"].values[:, 3::4], 2))


def test_one_station_does_not_inflate_its_neighbours_without_bound():
    rng, adaptive = np.random.default_rng(1), da.ETKF(adaptive_inflation=True, localisation=da.Localisation(2))
    model = da.FunctionModel(lambda x: x, lambda r: r.normal(size=12), vectorised=True, positions=np.arange(12.0))
    members = rng.normal(size=(10, 12))
    series = [da.Observations(step, [rng.normal()], error=0.5, operator=np.array([5])) for step in range(1, 150)]
    spread = da.run_cycle(model, members, series, adaptive)["analysis"].values[0, -1].std(0)
    assert (spread < 2 * members.std(0)).all()


def test_inflation_carries_over_between_analyses_and_decays_where_nothing_is_observed():
    def learnt(x, *settings):
        table("variable,x,value,error_std", *(f"a,{x + k},0.9,0.05" for k in range(4)))
        analyse("filter.adaptive_inflation=true", "filter.localisation.half_width=2", *settings)
        Path("out.memory.ckpt").replace("last.ckpt")
        return load_memory(Path("last.ckpt")).inflation[0]

    xr.Dataset({"a": (("member", "x"), noise(10, 60))}).to_netcdf("prior.nc")
    first, second, elsewhere = learnt(3), learnt(3, "memory=last.ckpt"), learnt(50, "memory=last.ckpt")
    assert second[4] > first[4] > first[30] > second[30] > 0
    assert elsewhere[4] < second[4] and elsewhere[51] > second[51]
