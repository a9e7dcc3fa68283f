"""Raw private thermometers in Berlin, cycled hourly, and scored against the medians of other stations."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

import latentda as da

SHAPE = 11, 13
CELL_KM = 4.0
CORNER = 52.34, 12.96
HOURS = 480
SPIN_UP = 120
STATIONS = 100
MEMBERS = 64
CENTRES = CELL_KM * np.indices(SHAPE).reshape(2, -1).T


def _judges_median(values: NDArray, places: NDArray) -> NDArray:
    """Of each cell (hour, cell), from the sound judges within 3 km; NaN with fewer than ten."""
    median = np.nanmedian(values, 1, keepdims=True)
    scores = (values - median) / (1.4826 * np.nanmedian(np.abs(values - median), 1, keepdims=True))
    is_odd = (scores > 1.64) | (scores < -2.33)
    values = np.where(is_odd, np.nan, values)
    correlation = pd.DataFrame(values).corrwith(pd.Series(median[:, 0])).to_numpy()
    is_sound = (is_odd.mean(0) < 0.2) & (correlation > 0.9)
    reference = np.full((len(values), len(CENTRES)), np.nan)
    for cell, centre in enumerate(CENTRES):
        if (near := is_sound & (np.linalg.norm(places - centre, axis=1) <= 3)).sum() >= 10:
            reference[:, cell] = np.nanmedian(values[:, near], 1)
    return reference


@dataclass
class Month:
    """One draw of the stations: their `values` (hour, station) and `cells`, and the judges' `reference`."""

    values: NDArray
    cells: NDArray
    reference: NDArray
    seed: int

    @classmethod
    def of(cls, path: Path, month: int, seed: int) -> "Month":
        data = xr.load_dataset(path)
        values = data["ta"].values[data["time"].dt.month == month]
        north = 111.2 * (data["lat"].values - CORNER[0])
        east = 111.2 * np.cos(np.radians(52.5)) * (data["lon"].values - CORNER[1])
        places = np.stack([north, east], 1)
        indices = np.rint(places / CELL_KM).astype(int)
        is_usable = (np.isfinite(values).mean(0) > 0.8) & ((indices >= 0) & (indices < SHAPE)).all(1)
        judges, others = np.array_split(np.random.default_rng([seed, month]).permutation(np.flatnonzero(is_usable)), 2)
        used = others[:STATIONS]
        with warnings.catch_warnings(action="ignore"):  # Some hours have no value.
            reference = _judges_median(values[: HOURS + 1, judges], places[judges])
        return cls(values[: HOURS + 1, used], np.ravel_multi_index(indices[used].T, SHAPE), reference, seed)

    @cached_property
    def model(self) -> da.FunctionModel:
        median = pd.DataFrame(self.values[: SPIN_UP + 1]).median(axis=1).interpolate(limit_direction="both").to_numpy()
        changes = np.diff(median).reshape(-1, 24)
        usual = changes.mean(0)
        rest = (changes - usual).std()
        squares = np.square(CENTRES[:, None] - CENTRES).sum(-1)
        root = 0.15 * np.linalg.cholesky(np.exp(-squares / (2 * 12.0**2)) + 1e-8 * np.eye(len(CENTRES)))

        def step(states: NDArray, t: int, rng: np.random.Generator) -> NDArray:
            mean = states.mean(-1, keepdims=True)
            city = mean + usual[t % 24] + rest * rng.normal(size=mean.shape)
            return city + 0.9 * (states - mean) + rng.normal(size=states.shape) @ root.T

        def initial(rng: np.random.Generator) -> NDArray:
            return median[0] + rng.normal() + 2 * root @ rng.normal(size=len(CENTRES))

        return da.FunctionModel(step, initial, positions=CENTRES, vectorised=True)

    def errors(self, filter: Any, told: float, has_stations: bool) -> NDArray:
        """The RMS over the cells at each hour after the spin-up."""
        names = {"station": np.arange(STATIONS)} if has_stations else {}
        series = [da.Observations(hour, self.values[hour], told, self.cells, **names) for hour in range(1, HOURS + 1)]
        with warnings.catch_warnings(action="ignore"):
            results = da.run_cycle(self.model, MEMBERS, series, filter, seed=self.seed)
            misses = results["analysis"].values[0].mean(1) - self.reference[1:]
            return np.sqrt(np.nanmean(np.square(misses[SPIN_UP:]), 1))
