"""Real fields that are observed at random cells: Atlantic pressure, Gothenburg rain and Barents ice."""

import contextlib
import io
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

import latentda as da
from latentda.commands.main import main as latentda
from latentda.filters.ensemble import InMemory
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.state.description import State
from latentda.state.layout import StateLayout, describe_array
from latentda.state.memory import Memory

ANOMALIES = 48


@dataclass
class Cases:
    """Priors (case, member, cell) and truths (case, cell), with any past forecasts and the fields that followed."""

    state: State
    priors: NDArray
    truths: NDArray
    observed: int
    error: float
    seed: int
    past: tuple[xr.DataArray, xr.DataArray] | None = None

    def observations(self, case: int) -> tuple[NDArray, NDArray]:
        rng = np.random.default_rng([self.seed, case])
        cells = rng.choice(self.state.size, self.observed, replace=False)
        return cells, self.truths[case, cells] + self.error * rng.normal(size=self.observed)

    @cached_property
    def _changes(self) -> NDArray:
        """The past forecasts' errors, shape (sample, cell)."""
        forecasts, truths = self.past
        return (truths.values - forecasts.values).reshape(len(truths), -1)

    def rmse(self, means: Any) -> float:
        return float(np.sqrt(np.square(np.asarray(means) - self.truths).mean()))

    def filtered(self, filter: da.ETKF, remembers: bool, extra: Any = None) -> float:
        """Return the RMSE of a local filter, which takes stored anomalies if the prior is one forecast."""
        if self.past is not None:
            stored = da.Anomalies(np.random.default_rng(self.seed).permutation(self._changes)[:ANOMALIES])
            stored = replace(stored, source=stored.pool_of_array(StateLayout(np.ones(self.state.size, bool))))
            filter = replace(filter, half_gain=filter.covariance is None, extra=extra or stored)
        memory = Memory()
        means = []
        for case, prior in enumerate(self.priors):
            cells, values = self.observations(case)
            places = self.state.positions[cells]
            observation = ObservationSet(values[None], Select(cells), da.Gaussian(self.error), self.state, places)
            analysis = filter.analyse(InMemory(self.state, prior[None]), observation, Streams.grid(case), memory)
            memory = analysis.memory if remembers else memory
            means.append(analysis.ensemble.members[0].mean(0))
        return self.rmse(means)

    def interpolated(self, length: float) -> float:
        """Optimal interpolation, with each cell's variance and the correlation (1 + r / L) exp(−r / L)."""
        ratios = cdist(self.state.positions, self.state.positions) / length
        correlation = (1 + ratios) * np.exp(-ratios)
        means = []
        for case, prior in enumerate(self.priors):
            deviations = prior.std(0, ddof=1) if self.past is None else self._changes.std(0)
            cells, values = self.observations(case)
            covariance = deviations[:, None] * correlation[:, cells] * deviations[cells]
            innovations = values - prior.mean(0)[cells]
            weights = np.linalg.solve(covariance[cells] + self.error**2 * np.eye(len(cells)), innovations)
            means.append(self.state.clamp(prior.mean(0) + covariance @ weights))
        return self.rmse(means)

    def trained(self) -> Any:
        """What `latentda train network=anomaly` keeps."""
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            forecasts, analyses = self.past
            forecasts.assign_coords(time=analyses["time"]).rename("field").to_netcdf("forecasts.nc")
            analyses.rename("field").to_netcdf("analyses.nc")
            keys = ["data=forecasts.nc", "analyses=analyses.nc", "variables=[field]", "output=out.ckpt", "logger=none"]
            with contextlib.redirect_stdout(io.StringIO()):
                latentda(["train", "network=anomaly", *keys, "trainer.progress=false"])
            return da.load_anomalies("out.ckpt")


def _persistence(fields: Any, pairs: NDArray, first: int, count: int, positions: NDArray, **rest: Any) -> Cases:
    """`pairs` (case, 2) are the times of a forecast and its truth. Those from `first` on may be cases."""
    later = pairs[first:][np.linspace(0, len(pairs) - first - 1, count).astype(int)]
    values = fields.values.reshape(len(fields), -1).astype(float)
    state = describe_array(StateLayout(np.ones(fields.shape[1:], bool)), positions=positions, bounds=rest.pop("bounds"))
    past = fields[pairs[:first, 0]], fields[pairs[:first, 1]]
    return Cases(state, values[later[:, :1]], values[later[:, 1]], past=past, **rest)


def pressure(path: Path, count: int, seed: int, tunes: bool) -> Cases:
    fields = xr.load_dataset(path)["slp"]
    fields = fields / 100 if fields.mean() > 1e4 else fields
    fields = fields[fields["time"].dt.year < 2008] if tunes else fields
    lat, lon = np.radians(np.meshgrid(fields["lat"], fields["lon"], indexing="ij"))
    positions = 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    pairs = np.arange(len(fields) - 1)[:, None] + [0, 1]
    first = int((fields["time"].dt.year < (2006 if tunes else 2008)).sum()) - 1
    return _persistence(fields, pairs, first, count, positions, bounds=None, observed=60, error=1.0, seed=seed)


def rain(path: Path, count: int, seed: int, tunes: bool) -> Cases:
    fields = np.log1p(xr.load_dataset(path)["rain"]).drop_attrs()
    is_whole = fields.notnull().all(("y", "x")).values
    times = np.flatnonzero(is_whole[3:] & is_whole[:-3] & (fields.mean(("y", "x")).values[3:] > 0.08))
    pairs = times[: 2 * len(times) // 3 if tunes else None, None] + [0, 3]
    positions = np.stack(np.meshgrid(fields["y"], fields["x"], indexing="ij"), -1)
    rest = {"bounds": (0, np.inf), "observed": 140, "error": 0.1, "seed": seed}
    return _persistence(fields, pairs, 2 * len(pairs) // 3, count, positions, **rest)


def ice(path: Path, count: int, seed: int, tunes: bool) -> Cases:
    fields = xr.load_dataset(path)["ice_conc"]
    years = fields["time"].dt.year.values
    months = fields["time"].dt.month.values
    last = 2000 if tunes else 2006
    sea = fields.notnull().all("time").values
    values = fields.values[:, sea]
    later = np.flatnonzero((years > last) & (years <= (2006 if tunes else 2016)))[:count]
    priors = [values[(years <= last) & (abs((months - months[case] + 6) % 12 - 6) <= 1)][-64:] for case in later]
    positions = np.stack(np.meshgrid(fields["y"], fields["x"], indexing="ij"), -1)[sea]
    state = describe_array(StateLayout(np.ones(sea.sum(), bool)), positions=positions, bounds=(0, 1))
    return Cases(state, np.stack(priors), values[later], 100, 0.05, seed)
