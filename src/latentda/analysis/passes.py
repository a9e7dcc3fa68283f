"""Passes over the tiles of a state that is never held whole.

A round's transform needs H(x) of all observations in reach, and those lie in other tiles too. So each pass ends with
every tile's predictions, and the next goes on from the latents that it stored. Only a convolution needs a halo.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from latentda.analysis.summary import Summary
from latentda.analysis.tile_changes import TileChanges, changes_path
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
from latentda.ensemble.files.samples import Window
from latentda.ensemble.files.survey import Survey
from latentda.ensemble.files.unpacked import InPlace, Unpacked
from latentda.filters.ensemble import Created
from latentda.filters.etkf import ETKF
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.local import LocalUpdate, knots_of
from latentda.fits import HALO
from latentda.memory import Memory
from latentda.observations.distributions.normal import Gaussian
from latentda.observations.observation_set import ObservationSet, ratios_of
from latentda.observations.operators import Select
from latentda.observations.quantities import Ratios
from latentda.state.description import State
from latentda.state.places import distances, wrap
from latentda.threads import in_threads

__all__ = ["Passed", "Passes", "tracked"]


T = TypeVar("T")


def tracked(description: str, results: Iterable[T], total: int, shown: bool) -> Iterator[T]:
    """With a progress bar."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=2) as progress:
        yield from progress.track(results, total, description=description)


@dataclass
class Passed:
    """What a pass gives: `Ratios.sums`. The last also gives what `TileResult` says, for the whole state."""

    sums: NDArray
    summary: Summary = field(default_factory=Summary)
    changes: dict[str, list[TileChanges]] = field(default_factory=dict)
    variance_ratio: NDArray | None = None
    left_out: NDArray | None = None


@dataclass
class Passes:
    """`filter` must be one that can run in tiles.

    Attributes:
        operator: Of all rows. Each pass gives its sums, from which those of any observations follow.
        memory: What the extra members depend on.
        samples: With those `InPlace`, each piece is a whole variable, which streams past the one set of weights.
    """

    survey: Survey
    filter: ETKF
    operator: Ratios
    memory: Memory
    samples: Unpacked | InPlace
    tiling: Tiling
    workers: Workers
    store: TileStore
    pictured: list[str]
    shown: bool
    _solved: list[LocalUpdate] = field(init=False, default_factory=list)

    @property
    def count(self) -> int:
        """Of members, with the extra ones."""
        return self.samples.count + (self.filter.extra.size if self.filter.extra else 0)

    @cached_property
    def prior(self) -> Passed:
        return self.run("prior", None)

    def check(self, observation: ObservationSet) -> None:
        """The state map is tried on one tile."""
        self.filter.check_observations(observation)
        if self.filter.state_map:
            first = self.survey.state.window(self._tiles[0].padded)
            self.filter.state_map.on(first).check(first)

    @cached_property
    def _tiles(self) -> list[Tile]:
        state = self.survey.state
        if isinstance(self.samples, InPlace):
            everywhere = (slice(None),) * len(state.variables[0].cell_shape)
            return [Tile(everywhere, everywhere, name) for name in state.names]
        halo, block = (self.filter.state_map and self.filter.state_map.halo()) or (0, 1)
        if self.filter.extra and self.filter.extra.network:
            halo += block * -(-HALO // block)
        tiles = cut(state, self.tiling.sides(state, self.count, halo), halo, block)
        return [tile for tile in tiles if state.window(tile.core).size]

    def _near(self, state: State, observation: ObservationSet, localisation: Localisation, judged: NDArray) -> NDArray:
        """The observations that can bear on a tile or on its `judged` rows, also through the nodes around them."""
        periods = state.periods
        assert observation.positions is not None
        places = [one.positions.reshape(-1, state.dimensions) for one in state.variables if one.positions is not None]
        cells = np.concatenate([*places, observation.positions[judged]])
        cells = wrap(cells[np.isfinite(cells).all(1)], periods)
        centre = (cells.min(0) + cells.max(0))[None] / 2
        extra = self.filter.extra
        wider = max(1.0, extra.half_width / localisation.width(state)) if extra and extra.half_width else 1.0
        radius = distances(centre, cells, periods).max() + 2 * wider * localisation.widths(observation)
        if localisation.stride_in_use > 1:
            radius += np.linalg.norm(
                [np.diff(line).max(initial=0) for line in knots_of(state.frame, localisation.stride_in_use)]
            )
        return np.flatnonzero(distances(centre, wrap(observation.positions, periods), periods)[0] <= radius)

    @cached_property
    def _entries(self) -> NDArray:
        return self.survey.state.unmasked_indices()

    def _columns(self, tile: Tile, window: Window) -> NDArray:
        """A piece's entries among the state's."""
        return np.searchsorted(self._entries, tile.entries(self.survey.state, window))

    def _filter_on(self, state: State, tile: Tile) -> ETKF:
        filter = replace(self.filter, innovation_map=None)
        if filter.state_map:
            filter = replace(filter, state_map=filter.state_map.on(state), finetune=None)
        if extra := self.filter.extra:
            limits = extra.limits_in(self.survey.state) if extra.network else None
            filter = filter.with_anomalies(limits=limits, source=extra.pool.on(self._columns(tile, tile.padded)))
        return filter

    def _rounds_in(self, state: State, tile: Tile, so_far: TileRounds, judged: NDArray) -> TileRounds:
        """Only the places of the observations travel, and only those near the tile."""
        near = self._near(state, so_far.observation, so_far.localisation, judged)
        places = replace(so_far.observation, operator=Select(), error=Gaussian(1.0), state=state, stored=None)
        places = replace(places, quantities=None, points=None, layers=None, sources=None, stations=None)
        own = np.isin(near, judged)
        misfits = [one._replace(innovations=one.innovations[..., near], judged=own) for one in so_far.misfits]
        inflation = so_far.inflation.on(self._columns(tile, tile.padded)) if so_far.inflation else None
        return TileRounds(places.take(near), so_far.localisation, inflation, misfits)

    def _job(
        self,
        index: int,
        judged: NDArray,
        so_far: TileRounds | None,
        is_last: bool,
        created: Created | None,
    ) -> TileJob:
        whole = self.survey.state
        tile = self._tiles[index]
        core = tile.part(whole, tile.core)
        state = core if tile.padded == tile.core else tile.part(whole, tile.padded)
        kept: NDArray | slice = slice(None)
        if state.size > core.size:
            kept = np.searchsorted(whole.unmasked_indices(tile.padded), whole.unmasked_indices(tile.core))
        filter = self._filter_on(state, tile)
        return TileJob(
            filter=replace(filter, localisation=so_far.localisation) if so_far else filter,
            memory=Memory(weight=self.memory.weight),
            source=TileSource(self.samples, tile.padded, state, core, kept, self.survey.stand_ins),
            operator=self._observed[index][1],
            rounds=self._rounds_in(state, tile, so_far, judged) if so_far else None,
            folder=self.store.changes(index),
            is_last=is_last,
            pictured=self.pictured,
            created=created.within(tile.entries(whole, tile.core)) if created else None,
            solved=self._solved if tile.variable else None,
        )

    def _take_in(self, passed: Passed, index: int, result: TileResult) -> None:
        """What a tile did in the last pass."""
        whole = self.survey.state
        tile = self._tiles[index]
        core = tile.core
        assert result.summary is not None
        passed.summary.add(result.summary, whole, core)
        for variable in result.changed:
            changes = TileChanges.of(changes_path(self.store.changes(index), variable), core)
            passed.changes.setdefault(tile.variable or whole.names[variable], []).append(changes)
        if result.variance_ratio is not None:
            if passed.variance_ratio is None:
                passed.variance_ratio = np.ones((1, whole.size))
            passed.variance_ratio[0, self._columns(tile, core)] = result.variance_ratio

    @cached_property
    def _observed(self) -> list[tuple[NDArray, Ratios]]:
        """For each tile: the rows that have a part in it, and the operator of those parts."""
        operator = replace(self.operator, shares=None)
        observed = []
        for tile in self._tiles:
            own = operator.on(tile.entries(self.survey.state, tile.core))
            rows = np.flatnonzero(np.diff(own.numerator.indptr) + np.diff(own.denominator.indptr))
            observed.append((rows, own.take(rows).plain))
        return observed

    def _done(self, indices: list[int], job: Callable[[int], TileJob]) -> Iterator[tuple[int, TileResult]]:
        """Here, tiles take a thread each. Not so if they read netCDF, which is not thread-safe, or run a network."""
        filter = self.filter
        has_network = (filter.state_map and filter.state_map.has_network) or (filter.extra and filter.extra.network)
        if self.workers.client is None and isinstance(self.samples, Unpacked) and not has_network:
            return in_threads(lambda index: (index, run_tile(job(index))), indices)
        return self.workers.map(run_tile, ((index, (job(index),)) for index in indices))

    def _judged(self, so_far: TileRounds | None, rows: dict[int, NDArray]) -> dict[int, NDArray]:
        """The observations that each tile leaves out. One belongs to the first tile that holds any of its `rows`.

        Of whole variables only the first is solved, so that takes all.
        """
        judged = dict.fromkeys(rows, np.zeros(0, np.int64))
        if not (so_far and so_far.misfits) or (wanted := so_far.misfits[-1].judged) is None:
            return judged
        if isinstance(self.samples, InPlace):
            return judged | {0: np.flatnonzero(wanted)}
        shares = ratios_of(so_far.observation).shares
        for index, own in rows.items():
            is_held = np.zeros(self.operator.numerator.shape[0])
            is_held[own] = 1
            judged[index] = np.flatnonzero(wanted & ((is_held if shares is None else shares @ is_held) != 0))
            wanted = wanted.copy()
            wanted[judged[index]] = False
        return judged

    def run(
        self, name: str, so_far: TileRounds | None, is_last: bool = False, created: Created | None = None
    ) -> Passed:
        """Over the prior, or over the state after these rounds."""
        operator = self.operator
        passed = Passed(np.zeros((1 + bool(operator.denominator.nnz), operator.numerator.shape[0], self.count)))
        rows = {index: own for index, (own, _) in enumerate(self._observed) if len(own) or is_last}
        judged = self._judged(so_far, rows)

        def job(index: int) -> TileJob:
            return self._job(index, judged[index], so_far, is_last, created)

        def results() -> Iterator[tuple[int, TileResult]]:
            waiting = []
            for index in rows:
                if (result := self.store.load(name, index)) is None:
                    waiting.append(index)
                else:
                    yield index, result
            for index, result in self._done(waiting, job):
                self.store.save(name, index, result)
                yield index, result

        for index, result in tracked(f"Tiles: {name}", results(), len(rows), self.shown):
            passed.sums[: len(result.sums), rows[index]] += result.sums
            if is_last:
                self._take_in(passed, index, result)
            if so_far and result.left_out is not None:
                if passed.left_out is None:
                    passed.left_out = np.full((3, 1, so_far.observation.count), np.nan)
                passed.left_out[..., judged[index]] = result.left_out
        self._solved.clear()
        return passed
