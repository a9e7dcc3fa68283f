"""Analyse an ensemble that is too large for memory, in tiles that threads or Dask workers take in turn.

`Tiled` is an `Ensemble` whose members stay in files. It only records the filter's steps, and does them in a pass over
the tiles when H(x) or the posterior is asked for. `run_tile` does one pass on one tile.

The weights of each round of the update need H(x) of all observations in reach, and those lie in other tiles too. So
each round ends with a pass that gathers H(x). Where the steps allow it, such a pass reads only the observed entries.
The last pass does all steps on whole tiles. Only a convolution needs a halo.

A `TileStore` keeps each tile's result of each pass on disk, so that a killed analysis can resume. In the last pass a
tile also writes its part of the posterior, through `TileChanges`.
"""

import json
import logging
import math
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product, starmap
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.analysis.changes import TileChanges
from latentda.analysis.diagnostics import Summary
from latentda.analysis.workers import Workers
from latentda.ensemble.files.samples import RawSamples, Window, gather
from latentda.filters.ensemble import Analysis, BlockLayout, Ensemble, InMemory, Step
from latentda.observations.error_models.base import LeftOut
from latentda.observations.observation_set import ObservationSet, ratios_of
from latentda.observations.operators import Ratios
from latentda.processors import map_in_threads
from latentda.settings import InputError, number, settings, whole
from latentda.state.arrays import without_float_warnings
from latentda.state.description import State
from latentda.state.enforcing import RuleChanges
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.files import atomic, write_text
from latentda.storage.migrations import format_header, hash_plain_values

__all__ = [
    "Tile",
    "TileSource",
    "TileStore",
    "Tiled",
    "Tiles",
    "Tiling",
    "cut_into_tiles",
    "run_tile",
    "track_progress",
]

_FORMAT = "latentda-tile"
_log = logging.getLogger(__name__)

# An analysis holds about this many copies of a tile at once.
_COPIES = 12
# In a thinner band, too many of the nodes would lie on an edge, where they are solved twice.
_FEWEST_ROWS = 32
# A band takes this share of the cells that would fit. That costs it no speed, and saves memory.
_BAND_SHARE = 2 / 3

T = TypeVar("T")
_VALUES_PER_READ = 2**23


class TileResult(NamedTuple):
    """The result of one pass over one tile, as arrays and plain values. Only the last pass fills in more than `sums`.

    Attributes:
        sums: The tile's share of `Ratios.sums`, from which H(x) follows, shape (1 or 2, row, member).
        saved: What `TileChanges.save` returned: a checksum and a count of clipped values for each changed variable.
        tallies: The entries of a `Summary`'s `tally` and `invalid`, each as a rule, a variable and its `RuleChanges`.
        pictures: The tile's part of each of `Summary.pictures`.
        variance_ratio: The posterior's variance over the prior's at each entry, if the inflation adapts.
        left_out: The three arrays of a `LeftOut` for the observations assigned to this tile, shape (3, 1, row).
        errors: The tile's part of `Analysis.errors`, shape (stage, 1, entry).
    """

    sums: NDArray
    saved: dict[str, tuple[int, int]] = {}  # noqa: RUF012 (it is never changed)
    tallies: Sequence[list] = ()
    pictures: Sequence[NDArray] = ()
    variance_ratio: NDArray | None = None
    left_out: NDArray | None = None
    errors: NDArray | None = None


class TileStore:
    """The folder in which the finished tiles of one analysis are kept."""

    def __init__(self, folder: Path, identity: dict[str, object]) -> None:
        """Open the folder, and empty it unless its tiles are of this release and this `identity` of inputs."""
        self.folder = folder.absolute()
        record = folder / "identity"
        # Only a hash is stored, as the settings may hold values of the environment.
        text = hash_plain_values(json.dumps(format_header(_FORMAT) | identity, sort_keys=True, default=str))
        if record.is_file() and record.read_text(encoding="utf-8") == text:
            _log.info("Resuming from %d finished passes over tiles.", len(list(folder.glob("*.ckpt"))))
            return
        if folder.exists():
            _log.info("The tiles of an earlier analysis had other inputs or settings, and are made again.")
            shutil.rmtree(folder)
        write_text(record, text)

    def save(self, name: str, tile: int, result: TileResult) -> None:
        """Store a tile's result of the pass with this `name`."""
        save_arrays(self.folder / f"{name}-{tile}.ckpt", _FORMAT, {"result": result}, durable=False)

    def load(self, name: str, tile: int) -> TileResult | None:
        """Return a tile's stored result of the pass with this `name`, or None if it is missing or damaged."""
        try:
            return TileResult(*load_arrays(self.folder / f"{name}-{tile}.ckpt", _FORMAT)["result"])
        except InputError:
            return None


def _lengths(state: State) -> list[int]:
    """Return the number of cells along each axis, taking the least where the variables are staggered."""
    return [min(lengths) for lengths in zip(*(variable.cell_shape for variable in state.variables), strict=True)]


@settings
class Tiling:
    """The `tiles` keys, which say when a large state is analysed in tiles, and how large those are.

    Attributes:
        size: Cells along a tile's side. Giving it turns tiles on.
        above_mb: An ensemble of more megabytes than this, counted in float64, is analysed in tiles.
        memory_mb: The megabytes that the work on one tile may take, which sets the size if none is given.
    """

    size: Annotated[int, whole(1, 10**9)] | None = None
    above_mb: Annotated[float, number(0, 10**9)] = 128
    memory_mb: Annotated[float, number(1, 10**9)] = 800

    def sides(self, state: State, members: int, halo: int) -> list[int]:
        """Return the number of cells of a tile along each axis, for so many `members` and a `halo` of so many cells.

        With no `size` the tiles are alike, so that none is a sliver and the workers end together. The memory limit
        never asks for a side below two halos, or most of the work would be done twice. With no halo, a tile is a band
        of whole rows if enough of them fit. A band is faster to read and write, as it is contiguous in a file.
        """
        lengths = _lengths(state)
        if self.size is not None:
            return [self.size] * len(lengths)
        per_cell = members * sum(variable.mask.size / math.prod(variable.cell_shape) for variable in state.variables)
        cells = self.memory_mb * 2**20 / (8 * _COPIES * per_cell)
        most = [max(1, 2 * halo, int(cells ** (1 / len(lengths))) - 2 * halo)] * len(lengths)
        if not halo and (rows := int(_BAND_SHARE * cells / math.prod(lengths[1:]))) >= _FEWEST_ROWS:
            most = [rows, *lengths[1:]]
        return [math.ceil(length / math.ceil(length / side)) for length, side in zip(lengths, most, strict=True)]


class Tile(NamedTuple):
    """The cells that a tile analyses, `core`, and the cells that it reads, `padded`, which add the halo."""

    core: Window
    padded: Window


def cut_into_tiles(state: State, sides: list[int], halo: int, block: int) -> list[Tile]:
    """Return tiles that cover the state. The last of each axis has no end, as a staggered variable has one cell more.

    Args:
        state: The whole state.
        sides: The number of cells of a tile along each axis.
        halo: The number of cells that a tile reads beyond each of its edges.
        block: The edges fall on multiples of this many cells, as a convolution needs.
    """
    by_axis = [
        starmap(slice, pairwise([*range(0, length, block * math.ceil(side / block)), None]))
        for length, side in zip(_lengths(state), sides, strict=True)
    ]
    return [
        Tile(core, tuple(slice(max(0, span.start - halo), span.stop and span.stop + halo) for span in core))
        for core in product(*by_axis)
    ]


class TileSource(NamedTuple):
    """The reader of the prior's members, with the value that a missing one stands for in each variable."""

    samples: RawSamples
    stand_ins: dict[str, float | None]

    def read(self, state: State, window: Window, kind: type = np.float64) -> NDArray:
        """Return the members (member, entry) of a state that lies in this window of the cells."""
        batches = self.samples.batches(window, [one.name for one in state.variables if one.size])
        return gather(batches, state, self.samples.count, self.stand_ins, kind=kind)


class TileJob(NamedTuple):
    """Everything that a worker needs for one pass over one tile.

    Attributes:
        source: The reader of the prior's members.
        window: The cells to read, with any halo.
        state: The description of the entries to hold of those cells.
        kept: The indices of the entries that are not in the halo.
        steps: The filter's steps so far. In the last pass, the final step gives an `Analysis`.
        operator: The operator on the `kept` entries, for the rows that read any of them.
        tile: The tile's index.
        changes: The files of the posterior. The tile's own folder among them holds its latents from pass to pass.
        pictured: The variables of which the last pass keeps fields for the map.
        prior: In the last pass, the prior of the tile's core, with the constraints in force but no members yet. It is
            None in any other pass.
    """

    source: TileSource
    window: Window
    state: State
    kept: NDArray | slice
    steps: list[Step]
    operator: Ratios
    tile: int
    changes: TileChanges
    pictured: list[str]
    prior: InMemory | None


def _do_steps(job: TileJob, block: Any) -> Any:
    """Do the job's steps on a block of members, and return what the last one gives.

    Earlier rounds of the update are skipped if the pass before has saved their result for a block of the same shape.
    Any pass but the last saves its own for the next.
    """
    rounds = sum(step.is_round for step in job.steps)
    folder = job.changes.tile_folder(job.tile) / "passing"
    before, after = (folder / f"latents-{count}.npy" for count in (rounds - 1, rounds))
    kept = None
    with suppress(OSError, ValueError, EOFError):
        kept = np.asarray(np.load(before, mmap_mode="r"))
    done = 0
    for step in job.steps:
        done += step.is_round
        if step.is_round and done < rounds and kept is not None and kept.shape == block.members.shape:
            block = block.holding(kept)
            continue
        block = step(block)
        if step.is_round and done == rounds and job.prior is None:
            with atomic(after, durable=False) as temporary, temporary.open("wb") as file:
                np.save(file, block.members)
            before.unlink(missing_ok=True)
    return block


@without_float_warnings
def run_tile(job: TileJob) -> TileResult:
    """Read a tile, do the job's steps, and return the tile's share of H(x). The last pass also saves its changes."""
    kind = job.source.samples.kind if all(step.takes_singles for step in job.steps) else np.float64
    members = job.source.read(job.state, job.window, kind)[None]
    result = _do_steps(job, InMemory(job.state, members))
    if job.prior is None:
        return TileResult(job.operator.sums(result.with_extra()[0][:, job.kept]))
    prior = job.prior.holding(members[..., job.kept])
    analysis = prior.complete(result, prior.state)
    if not analysis.is_finite.all():
        raise InputError("the analysis is not finite: check the scale of the errors")
    posterior = analysis.ensemble.whole()
    before, after = prior.members[0], posterior.members[0]
    summary = Summary.of(prior.state, before, after, analysis.tally, job.pictured)
    saved = job.changes.save(job.tile, prior.state, before, after)
    shutil.rmtree(job.changes.tile_folder(job.tile) / "passing", ignore_errors=True)
    return TileResult(
        job.operator.sums(posterior.with_extra()[0]),
        saved,
        [[(*key, *astuple(one)) for key, one in own.entries.items()] for own in (summary.tally, summary.invalid)],
        list(summary.pictures.values()),
        analysis.variance_ratio,
        analysis.left_out and np.stack(analysis.left_out),
        None if analysis.errors is None else analysis.errors.astype(np.float32),
    )


def track_progress(description: str, results: Iterable[T], total: int, shown: bool) -> Iterator[T]:
    """Yield the `results`, of which there are `total`, with a progress bar on standard error if `shown`."""
    if not shown:
        yield from results
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as progress:
        yield from progress.track(results, total, description=description)


@dataclass
class Tiles:
    """The tiles of one state, and everything else that all passes over them share.

    Attributes:
        state: The whole state, with the constraints in force.
        windows: The cells of each tile.
        source: The reader of the prior's members.
        operator: The observation operator of all rows. Each pass gives its sums, from which H(x) of any row follows.
        store: The folder of the finished tiles.
        changes: The files to which the last pass writes the posterior.
        workers: The Dask workers, if there are any.
        pictured: The variables of which the last pass keeps fields for the map.
        uses_threads: Whether tiles may run side by side in this process, which a network does not allow.
        shown: Whether to show progress bars.
    """

    state: State
    windows: list[Tile]
    source: TileSource
    operator: Ratios
    store: TileStore
    changes: TileChanges
    workers: Workers
    pictured: list[str]
    uses_threads: bool
    shown: bool

    @cached_property
    def _unmasked(self) -> NDArray:
        return self.state.unmasked_indices()

    def entries(self, window: Window) -> NDArray:
        """Return the indices in the whole state of a window's entries."""
        return np.searchsorted(self._unmasked, self.state.unmasked_indices(window))

    @cached_property
    def observed(self) -> list[tuple[NDArray, Ratios]]:
        """Each tile's observations: the indices of the rows that read any of its entries, and their operator there."""
        operator = replace(self.operator, shares=None)

        def find_rows(tile: Tile) -> tuple[NDArray, Ratios]:
            own = operator.on(self.state.unmasked_indices(tile.core))
            rows = np.flatnonzero(np.diff(own.numerator.indptr) + np.diff(own.denominator.indptr))
            return rows, own.take(rows).plain

        return list(map_in_threads(find_rows, self.windows))

    def find_owners(self, observation: ObservationSet) -> NDArray:
        """Return for each observation one tile that it reads, which is to find its residual; or −1 if it reads none."""
        owners = np.full(self.operator.numerator.shape[0], -1)
        for index, (rows, _) in enumerate(self.observed):
            owners[rows] = index
        shares = ratios_of(observation).shares
        if shares is None:
            return owners
        reads_any = np.diff(shares.indptr) > 0  # A stored H(x) may have taken the place of an observation's rows.
        found = np.full(len(reads_any), -1)
        found[reads_any] = owners[shares.indices[shares.indptr[:-1][reads_any]]]
        return found


@dataclass(frozen=True, eq=False)
class Tiled(Ensemble):
    """An ensemble in files, with the steps that are to be done on each tile as it is read.

    Attributes:
        tiles: The tiles and their shared resources.
        steps: The steps that have been mapped over the ensemble so far.
        sums: A cache of `Ratios.sums` of all rows, which is empty until a pass has found them. Copies with the same
            steps share this list.
        summary: In a posterior, the merged summary of all tiles.
    """

    tiles: Tiles
    steps: tuple[Step, ...] = ()
    sums: list[NDArray] = field(default_factory=list)
    summary: Summary | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.tiles.source.samples.count, sum(step.added for step in self.steps)

    def whole(self) -> InMemory:
        raise InputError("this filter needs the whole state in memory: raise tiles.above_mb")

    def map(self, step: Step) -> "Tiled":
        return replace(self, steps=(*self.steps, step), sums=[], summary=None)

    def read(self, entries: NDArray) -> NDArray:
        everywhere = (slice(None),) * len(self.state.variables[0].cell_shape)
        return self.tiles.source.read(self.state.only(entries), everywhere)

    def _find_sums(self) -> NDArray:
        """Return `Ratios.sums` of all rows. A prior's come from one read of its observed entries, if they fit."""
        if not self.steps and self.shape[1] * self.tiles.operator.numerator.nnz <= _VALUES_PER_READ:
            is_held = np.concatenate([one.mask.ravel() for one in self.state.variables])
            is_read = np.zeros_like(is_held)
            is_read[self.tiles.operator.entries] = True
            operator = replace(self.tiles.operator, shares=None).on(np.flatnonzero(is_read & is_held))
            return operator.sums(self.read(np.flatnonzero(is_read[is_held])))
        rounds = sum(step.is_round for step in self.steps)
        return self._run_pass(f"round {rounds + 1}" if len(self.steps) > 1 else "prior")[0]

    def apply(self, observation: ObservationSet) -> NDArray:
        if not self.sums:
            self.sums.append(self._find_sums())
        return ratios_of(observation).divide(self.sums[0]).T[None]

    def as_matrix(self, observation: ObservationSet) -> sparse.csr_array:
        return ratios_of(observation).plain.on(self.state.unmasked_indices()).of_anomalies

    def collect(self, step: Step, observation: ObservationSet | None = None) -> Analysis:
        tiles, state = self.tiles, self.state
        owners = tiles.find_owners(observation) if observation else np.zeros(0)
        posterior = self.map(step)
        sums, results = posterior._run_pass("posterior", owners)
        tiles.changes.start_flush()
        summary = Summary({name: np.full((3, *state[name].cell_shape), np.nan, np.float32) for name in tiles.pictured})
        left_out = np.full((3, 1, len(owners)), np.nan)
        ratio = errors = None
        for index, result in sorted(results.items()):
            core = tiles.windows[index].core
            for tally, entries in zip((summary.tally, summary.invalid), result.tallies, strict=True):
                for rule, variable, *numbers in entries:
                    tally.add(rule, variable, RuleChanges(*numbers))
            for picture, part in zip(summary.pictures.values(), result.pictures, strict=True):
                picture[:, *core] = part
            tiles.changes.record(index, result.saved)
            if result.left_out is not None:
                left_out[..., owners == index] = result.left_out
            if result.variance_ratio is not None:
                ratio = np.ones((1, state.size)) if ratio is None else ratio
                ratio[:, tiles.entries(core)] = result.variance_ratio
            if result.errors is not None:
                errors = np.full((len(result.errors), 1, state.size), np.nan, np.float32) if errors is None else errors
                errors[..., tiles.entries(core)] = result.errors
        posterior = replace(posterior, sums=[sums], summary=summary)
        known = LeftOut(*left_out) if observation and not np.isnan(left_out).any() else None
        return Analysis(posterior, tally=summary.tally, left_out=known, variance_ratio=ratio, errors=errors)

    def _make_job(self, index: int, owners: NDArray | None) -> TileJob:
        """Return one tile's part of a pass.

        Only the last pass has `owners`, which gives for each observation the tile that is to find its residual.
        """
        tiles, whole = self.tiles, self.state
        tile = tiles.windows[index]
        operator = tiles.observed[index][1]
        core = whole.window(tile.core)
        if owners is None and all(step.is_entrywise for step in self.steps):
            entries = operator.entries
            tile, operator = Tile(tile.core, tile.core), operator.on(entries)
            part = BlockLayout(core.only(entries), lambda: tiles.entries(tile.core)[entries])
        else:
            part = BlockLayout(whole.window(tile.padded), lambda: tiles.entries(tile.padded), core)
            if part.state.size > core.size:
                part.kept = np.searchsorted(whole.unmasked_indices(tile.padded), whole.unmasked_indices(tile.core))
        prior = None
        if owners is not None:
            part.judged = np.flatnonzero(owners == index)
            rules = replace(core, constraints=tiles.state.constraints)
            created = self.created and self.created.within(whole.unmasked_indices(tile.core))
            prior = InMemory(rules, np.zeros(0), created=created, wants_error=self.wants_error)
        steps = [step.on(part) for step in self.steps]
        return TileJob(
            tiles.source,
            tile.padded,
            part.state,
            part.kept,
            steps,
            operator,
            index,
            tiles.changes,
            tiles.pictured,
            prior,
        )

    def _results(self, name: str, indices: list[int], owners: NDArray | None) -> Iterator[tuple[int, TileResult]]:
        """Yield the result of each of these tiles, from the store if an earlier run has finished it."""
        tiles = self.tiles
        finished = {}
        for index in indices:
            if (result := tiles.store.load(name, index)) and tiles.changes.is_intact(index, result.saved):
                finished[index] = result.saved
                yield index, result
        if owners is not None:
            tiles.changes.make_copies(finished)
        waiting = [index for index in indices if index not in finished]
        if tiles.workers.client is None and tiles.uses_threads:
            done = map_in_threads(lambda index: (index, run_tile(self._make_job(index, owners))), waiting)
        else:
            jobs = ((index, (self._make_job(index, owners),)) for index in waiting)
            done = tiles.workers.map(run_tile, jobs, "lower tiles.memory_mb, and run again")
        with closing(done):
            for index, result in done:
                tiles.store.save(name, index, result)
                yield index, result

    def _run_pass(self, name: str, owners: NDArray | None = None) -> tuple[NDArray, dict[int, TileResult]]:
        """Do the steps on the observed tiles, or on all tiles in the last pass, which is the one with `owners`.

        Returns:
            `Ratios.sums` of all rows, and each tile's result by its index.
        """
        tiles, operator = self.tiles, self.tiles.operator
        sums = np.zeros((1 + bool(operator.denominator.nnz), operator.numerator.shape[0], sum(self.shape[1:])))
        indices = [index for index, (rows, _) in enumerate(tiles.observed) if len(rows) or owners is not None]
        results = {}
        for index, result in track_progress(
            f"Tiles: {name}", self._results(name, indices, owners), len(indices), tiles.shown
        ):
            sums[: len(result.sums), tiles.observed[index][0]] += result.sums
            results[index] = result._replace(sums=np.zeros(0))
        return sums, results
