"""A superobservation lies among its rows, even where the domain's coordinates jump."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentda as da
from latentda.observations.observation_set import ObservationSet
from latentda.state.places import separations

GLOBE = {"lat": np.arange(3.0), "lon": np.arange(-180.0, 180, 10)}


@pytest.mark.parametrize(
    ("axes", "state", "places"),
    [
        ({"x": np.arange(40.0)}, {"periodic": ["x"]}, {"x": [39.8, 0.1]}),
        ({"y": np.arange(3.0), "x": np.arange(40.0)}, {"periodic": ["x"]}, {"y": [0.9, 1.1], "x": [0.1, 39.8]}),
        (GLOBE, {}, {"lat": [0.9, 1.1], "lon": [179.8, -179.9]}),
        (GLOBE, {}, {"lat": [0.9, 1.1], "lon": [359.8, 0.1]}),
    ],
    ids=["ring", "channel", "date line", "meridian"],
)
def test_rows_on_both_sides_of_a_seam_merge_between_them(axes, state, places, monkeypatch):
    merge, apart = ObservationSet.merged, []

    def measured(rows, *arguments):
        merged = merge(rows, *arguments)
        apart.append(separations(rows.points_of(np.arange(2)), merged.points_of(np.arange(1)), rows.state.periods))
        return merged

    monkeypatch.setattr(ObservationSet, "merged", measured)
    members = np.random.default_rng(0).normal(size=(5, *map(len, axes.values())))
    prior = xr.Dataset({"t": (("member", *axes), members)}, axes)
    rows = pd.DataFrame(places).assign(variable="t", value=[0.1, 0.2], error_std=1.0)
    da.assimilate(prior, rows, "etkf", state=state, superobservations=True)
    assert 0.14 < apart[0].min() <= apart[0].max() < 0.19
