"""An analysis in passes over tiles, which holds the observations whole and the state never.

A round's transform needs H(x) of all observations in reach, and those lie in other tiles too. So each pass ends with
every tile's predictions, and the next goes on from the latents that it stored. Only a convolution needs a halo.
"""

import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from scipy.sparse import csr_array

from latentda.analysis.engine import Engine, Outcome
from latentda.analysis.summary import Summary
from latentda.analysis.tile_changes import TileChanges, assembled, changes_path
from latentda.analysis.tile_store import TileStore
from latentda.analysis.tiles import (
    Tile,
    TileJob,
    TileResult,
    TileRounds,
    TileSource,
    Tiling,
    cut,
    run_tile,
)
from latentda.analysis.workers import Workers
from latentda.arrays import quietly
from latentda.ensemble.files.posterior import write_posterior
from latentda.ensemble.files.samples import Window
from latentda.ensemble.files.unpacked import Unpacked
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.filters.mda import UnderWay
from latentda.filters.solvers.lattice import knots_of
from latentda.fits import HALO
from latentda.memory import Memory
from latentda.observations.distributions.normal import Gaussian
from latentda.observations.error_models.base import WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.observations.quantities import Ratios
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.images import image_mask
from latentda.state.places import distances, wrap
from latentda.verification.innovations import statistics_of, warn_of_analysis

__all__ = ["Tiled", "why_not_tiled"]


def why_not_tiled(filter: Filter, state: State) -> str | None:
    """What keeps this analysis from being cut into tiles, if anything does."""
    etkf = filter if isinstance(filter, ETKF) else None
    if etkf is None or etkf.localisation is None:
        return "only a local filter works in tiles"
    if etkf.adaptive_inflation:
        return "adaptive inflation keeps a factor for every value of the state"
    if etkf.extra and etkf.extra.network and any(image_mask(state)[1]):
        return "the anomaly VAE needs the whole of a periodic domain"
    if etkf.rotate or (etkf.finetune and etkf.finetune.epochs):
        return "rotation and a convolution's fine-tuning need the whole state"
    if etkf.state_map and etkf.state_map.halo() is None:
        return "this state map needs the whole state"
    if len({len(variable.cell_shape) for variable in state.variables}) > 1:
        return "the variables mix a mesh with a grid"
    return None


class _Passes(UnderWay):
    """The rounds of an ensemble that is in files: each prediction is a pass over the tiles."""

    def __init__(self, engine: "Tiled", so_far: TileRounds, prior_sums: NDArray) -> None:
        assert isinstance(so_far.observation.operator, Ratios)
        self.engine, self.so_far, self.operator = engine, so_far, so_far.observation.operator
        self.prior = self._predictions(prior_sums)

    def _predictions(self, sums: NDArray) -> NDArray:
        return self.operator.divide(sums).T[None]

    def predict(self) -> NDArray:
        filter, done = self.engine.filter, len(self.so_far.misfits)
        is_changed = (
            done or filter.prior_inflation != 1 or filter.constrained_state(self.engine.survey.state).constraints
        )
        if not is_changed:
            return self.prior
        return self._predictions(self.engine.run_pass(f"round {done + 1}", self.operator, self.so_far))

    def update(self, misfit: WhitenedInnovations) -> None:
        self.so_far.misfits.append(misfit)


@dataclass
class Tiled(Engine):
    """`filter` must pass `why_not_tiled`. The sums of `apply` are kept, for one operator."""

    filter: ETKF
    samples: Unpacked
    tiling: Tiling
    workers: Workers
    store: TileStore
    shown: bool
    _operator: Ratios = field(init=False)
    _sums: NDArray | None = field(init=False, default=None)
    _pictured: bool = field(init=False, default=False)
    _changed: dict[int, list[int]] = field(init=False, default_factory=dict)

    @cached_property
    def _tiles(self) -> list[Tile]:
        state = self.survey.state
        halo, block = (self.filter.state_map and self.filter.state_map.halo()) or (0, 1)
        if self.filter.extra and self.filter.extra.network:
            halo += block * -(-HALO // block)
        tiles = cut(state, self.tiling.side(state, self.count, halo), halo, block)
        return [tile for tile in tiles if state.window(tile.core).size]

    def _track(self, description: str, results: Iterator, total: int) -> Iterator:
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), disable=not self.shown, refresh_per_second=2) as progress:
            yield from progress.track(results, total, description=description)

    def _near(self, state: State, observation: ObservationSet) -> NDArray:
        """The observations that can bear on a tile, also through the lattice's nodes around it."""
        localisation, frame, periods = self.filter.localisation, state.frame, state.periods
        assert localisation is not None and observation.positions is not None
        cells = np.concatenate(
            [one.positions.reshape(-1, state.dimensions) for one in state.variables if one.positions is not None]
        )
        cells = wrap(cells[np.isfinite(cells).all(1)], periods)
        centre = (cells.min(0) + cells.max(0))[None] / 2
        extra = self.filter.extra
        wider = max(1.0, extra.half_width / localisation.width(state)) if extra and extra.half_width else 1.0
        radius = distances(centre, cells, periods).max() + 2 * wider * localisation.widths(observation)
        if localisation.stride > 1:
            radius += np.linalg.norm([np.diff(line).max(initial=0) for line in knots_of(frame, localisation.stride)])
        return np.flatnonzero(distances(centre, wrap(observation.positions, periods), periods)[0] <= radius)

    @cached_property
    def _entries(self) -> NDArray:
        return self.survey.state.unmasked_indices()

    def _filter_on(self, state: State, window: Window) -> ETKF:
        filter = replace(self.filter, innovation_map=None)
        if filter.state_map:
            filter = replace(filter, state_map=filter.state_map.on(state), finetune=None)
        if filter.extra:
            columns = np.searchsorted(self._entries, self.survey.state.unmasked_indices(window))
            filter = filter.with_anomalies(source=filter.extra.pool.on(columns))
        return filter

    def _rounds_in(self, state: State, so_far: TileRounds) -> TileRounds:
        """Only the places of the observations travel, and only those near the tile."""
        near = self._near(state, so_far.observation)
        places = replace(so_far.observation, operator=Select(), error=Gaussian(1.0), state=state, stored=None)
        places = replace(places, quantities=None, points=None, layers=None)
        misfits = [misfit._replace(innovations=misfit.innovations[..., near]) for misfit in so_far.misfits]
        return TileRounds(places.take(near), misfits)

    def _job(self, index: int, operator: Ratios, so_far: TileRounds | None, is_last: bool) -> TileJob:
        whole, tile = self.survey.state, self._tiles[index]
        window = tile.padded
        core, kept = whole.window(tile.core), None
        state = core if window == tile.core else whole.window(window)
        if state.size > core.size:
            kept = np.searchsorted(whole.unmasked_indices(window), whole.unmasked_indices(tile.core))
        return TileJob(
            filter=self._filter_on(state, window),
            memory=Memory(weight=self.memory.weight),
            source=TileSource(self.samples, window, state, core, kept, self.survey.stand_ins),
            operator=operator,
            rounds=so_far and self._rounds_in(state, so_far),
            folder=self.store.changes(index),
            is_last=is_last,
            pictured=self._pictured,
            created=self.created and self.created.within(whole.unmasked_indices(tile.core)),
        )

    def run_pass(
        self, name: str, operator: Ratios, so_far: TileRounds | None, summary: Summary | None = None
    ) -> NDArray:
        """`Ratios.sums` of the prior, or of the state after these rounds. With a `summary` to fill, it is the last."""
        whole = self.survey.state
        sums = np.zeros((1 + bool(operator.denominator.nnz), operator.numerator.shape[0], self.count))
        parts = {}
        for index, tile in enumerate(self._tiles):
            own = operator.on(whole.unmasked_indices(tile.core))
            rows = np.flatnonzero(np.diff(own.numerator.indptr) + np.diff(own.denominator.indptr))
            if len(rows) or summary is not None:
                parts[index] = rows, own.take(rows).plain

        def results() -> Iterator[tuple[int, TileResult]]:
            waiting = []
            for index in parts:
                if (result := self.store.load(name, index)) is None:
                    waiting.append(index)
                else:
                    yield index, result
            jobs = ((index, (self._job(index, parts[index][1], so_far, summary is not None),)) for index in waiting)
            for index, result in self.workers.map(run_tile, jobs):
                self.store.save(name, index, result)
                yield index, result

        for index, result in self._track(f"Tiles: {name}", results(), len(parts)):
            sums[: len(result.sums), parts[index][0]] += result.sums
            if summary is not None and result.summary is not None:
                summary.add(result.summary, whole, self._tiles[index].core)
                self._changed[index] = result.changed
        return sums

    def apply(self, operator: Ratios, rows: NDArray) -> NDArray:
        if self._sums is None:
            self._operator, self._sums = operator, self.run_pass("prior", operator, None)
        return operator.take(rows).divide(self._sums)

    @quietly
    def update(self, observation: ObservationSet, weights: csr_array, seed: int, pictured: bool) -> Outcome:
        etkf, state = self.filter, self.survey.state
        assert self._sums is not None
        etkf.check_observations(observation)
        if etkf.state_map:
            etkf.state_map.on(first := state.window(self._tiles[0].padded)).check(first)
        passes = _Passes(self, TileRounds(observation, []), np.stack([weights @ part for part in self._sums]))
        measured = statistics_of(observation.innovations_of(passes.prior), observation.error)
        diagnostics, memory, stored, _ = etkf.run_rounds(passes, observation, Streams.grid(seed), self.memory)
        summary, self._pictured = Summary(), pictured
        self._sums = self.run_pass("posterior", self._operator, passes.so_far, summary)
        if not all(np.isfinite(extremes[:2]).all() for extremes in summary.extremes.values()):
            raise InputError("the analysis is not finite: check the scale of the errors")
        statistics = {name: one.item() for name, one in (measured | diagnostics).items()}
        statistics["observations"] = observation.values.shape[1]
        warn_of_analysis(statistics)
        return Outcome(statistics, summary, stored, memory)

    def write(self, targets: list[Path]) -> Counter[str]:
        shutil.rmtree(self.samples.folder, ignore_errors=True)
        shapes = {variable.name: variable.mask.shape for variable in self.survey.state.variables}
        parts: dict[str, list[TileChanges]] = {name: [] for name in shapes}
        for tile, indices in self._changed.items():
            for index in indices:
                path = changes_path(self.store.changes(tile), index)
                parts[list(shapes)[index]].append(TileChanges.of(path, self._tiles[tile].core))
        changes = partial(assembled, shapes, parts)
        files = zip(self.fields.paths, targets, self.fields.axes, self.fields.starts.tolist(), strict=False)
        tasks = (
            (target, (source.absolute(), target.absolute(), axes, first, changes, self.writing))
            for source, target, axes, first in files
        )
        return sum(
            (cut for _, cut in self._track("Writing", self.workers.map(write_posterior, tasks), len(targets))),
            Counter(),
        )
