"""Cut a state into tiles, and do one pass of an analysis on one of them."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.summary import Summary
from latentda.analysis.tile_changes import save_array, save_changes
from latentda.arrays import quietly
from latentda.ensemble.files.gathering import gather, gather_entries
from latentda.ensemble.files.samples import FieldFiles, Window
from latentda.ensemble.files.unpacked import InPlace, Unpacked
from latentda.filters.base import Analysis
from latentda.filters.ensemble import Created
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.filters.inflation import InflationEstimate
from latentda.filters.localisation import Localisation
from latentda.filters.mda import ArrayIterations
from latentda.filters.solvers.local import LocalUpdate
from latentda.memory import Memory
from latentda.observations.error_models.base import LeftOut, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.observations.quantities import Ratios
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain

__all__ = ["Tile", "TileJob", "TileResult", "TileRounds", "TileSource", "Tiling", "cut", "read_entries", "run_tile"]

# An analysis holds about this many copies of a tile at once.
_COPIES = 12

_STREAMED_COPIES = 6


def _lengths(state: State) -> list[int]:
    """The cells along each axis that all variables have."""
    return [min(lengths) for lengths in zip(*(variable.cell_shape for variable in state.variables), strict=True)]


@settings
class Tiling:
    """The `tiles` keys.

    Attributes:
        size: Cells along a tile's side. Giving it turns tiles on.
        above_mb: A larger ensemble, counted in float64, is analysed in tiles.
        memory_mb: What the work on one tile may take, which sets the size if none is given.
    """

    size: Annotated[int, whole(1, 10**9)] | None = None
    above_mb: Annotated[float, number(0, 10**9)] = 128
    memory_mb: Annotated[float, number(1, 10**9)] = 800

    def sides(self, state: State, members: int, halo: int) -> list[int]:
        """Along each axis. With no `size` the tiles are alike, so that none is a sliver and workers end together.

        An axis is not cut more often than every two halos, or most of the work would be done twice.
        """
        if self.size is not None:
            return [self.size for _ in _lengths(state)]
        per_cell = members * sum(variable.mask.size / math.prod(variable.cell_shape) for variable in state.variables)
        cells = self.memory_mb * 2**20 / (8 * _COPIES * per_cell)
        most = max(1, 2 * halo, int(cells ** (1 / len(_lengths(state)))) - 2 * halo)
        return [math.ceil(length / math.ceil(length / most)) for length in _lengths(state)]

    def holds_weights(self, fields: FieldFiles, members: int, stride: int) -> bool:
        """Whether there is room for one whole variable and for the weights of all its nodes."""
        axes = next(iter(fields.axes[0].values()))
        nodes = math.prod(math.ceil(size / stride) + 1 for size in axes.cell_shape)
        values = _STREAMED_COPIES * members * math.prod(axes.field_shape) + nodes * members**2
        return self.size is None and 8 * values <= self.memory_mb * 2**20


class Tile(NamedTuple):
    """The cells that a piece analyses, and those that it reads; of one `variable`, or of all."""

    core: Window
    padded: Window
    variable: str | None = None

    def part(self, state: State, window: Window) -> State:
        """Of a state, in one of the two windows."""
        if self.variable is None:
            return state.window(window)
        return replace(state, variables=(state[self.variable],), whole_frame=state.frame)

    def entries(self, state: State, window: Window) -> NDArray:
        """Where that part's would stand in the state if none were masked."""
        if self.variable is None:
            return state.unmasked_indices(window)
        return state.offsets[self.variable] + np.flatnonzero(state[self.variable].mask)


def _padded(start: Any, stop: int | None, halo: int) -> slice:
    return slice(max(0, start - halo), None if stop is None else stop + halo)


def cut(state: State, sides: list[int], halo: int, block: int) -> list[Tile]:
    """Edges fall on whole blocks. The last tile of an axis is open, as a staggered variable has one cell more."""
    by_axis = []
    for length, side in zip(_lengths(state), sides, strict=True):
        spans = pairwise([*range(0, length, block * math.ceil(side / block)), None])
        by_axis.append([(slice(start, stop), _padded(start, stop, halo)) for start, stop in spans])
    return [Tile(tuple(core for core, _ in axes), tuple(padded for _, padded in axes)) for axes in product(*by_axis)]


@dataclass(frozen=True)
class TileSource:
    """What a worker reads.

    Attributes:
        state, core: Those of the cells that are read and of the tile's own; `kept` are the latter's entries among the
            former's.
    """

    samples: Unpacked | InPlace
    window: Window
    state: State
    core: State
    kept: NDArray | slice
    stand_ins: dict[str, float | None]


@dataclass(frozen=True)
class TileRounds:
    """The rounds so far, with only the observations in reach. `misfits` holds (1, member, p) for each round."""

    observation: ObservationSet
    localisation: Localisation
    inflation: InflationEstimate | None
    misfits: list[WhitenedInnovations]


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs.

    Attributes:
        memory: What the extra members depend on.
        operator: The part that lies in the core of those rows which have one there.
        rounds: None predicts from the prior.
        solved: The weights that the pieces share, if each is a whole variable.
        folder: Holds the tile's latents from pass to pass, and in the end its changes.
    """

    filter: ETKF
    memory: Memory
    source: TileSource
    operator: Ratios
    rounds: TileRounds | None
    folder: Path
    is_last: bool
    pictured: list[str]
    created: Created | None
    solved: list[LocalUpdate] | None


class TileResult(NamedTuple):
    """The tile's share of `Ratios.sums`, shape (1 or 2, row, member), and after the last pass what it did.

    Attributes:
        changed: The indices of the variables whose changes it left in its folder.
        variance_ratio: Posterior over prior at each entry, if the inflation adapts.
        left_out: Of the rows that it was to judge, shape (3, 1, row).
    """

    sums: NDArray
    summary: Summary | None = None
    changed: Sequence[int] = ()
    variance_ratio: NDArray | None = None
    left_out: NDArray | None = None


def _kept(path: Path) -> NDArray | None:
    """What an earlier pass left, if that is whole."""
    try:
        return np.asarray(np.load(path, mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        return None


def _after_rounds(job: TileJob, so_far: TileRounds, prior: InMemory) -> ArrayIterations:
    """The padded tile after the rounds so far."""
    misfits = so_far.misfits
    before = job.folder / "passing" / f"latents-{len(misfits) - 1}.npy"
    latents = _kept(before)
    streams = Streams.grid(0)
    rounds = ArrayIterations(job.filter, prior, so_far.observation, streams, so_far.inflation, job.solved, latents)
    if rounds.latents is latents:
        misfits = misfits[-1:]
    del latents
    for misfit in misfits:
        rounds.update(misfit)
    if not job.is_last and (so_far.misfits or job.filter.state_map):
        save_array(before.with_name(f"latents-{len(so_far.misfits)}.npy"), rounds.latents)
        before.unlink(missing_ok=True)
    return rounds


def _read_prior(job: TileJob) -> InMemory:
    source = job.source
    batches = source.samples.batches(source.window, source.state.names)
    prior = InMemory(source.state, gather(batches, source.state, source.samples.count, source.stand_ins)[None])
    return prior.extended(job.filter, Streams.grid(0), job.memory)


def read_entries(source: TileSource, entries: NDArray) -> NDArray:
    """The prior (member, entry) at some entries in rising order."""
    slices = source.state.slices
    names = [name for name, part in slices.items() if ((entries >= part.start) & (entries < part.stop)).any()]
    batches = source.samples.batches(source.window, names)
    return gather_entries(batches, source.state, source.samples.count, source.stand_ins, entries)


def _inflated_entries(job: TileJob, so_far: TileRounds, entries: NDArray) -> NDArray:
    """What the first round of an entrywise filter sees at some entries, shape (member, entry)."""
    prior = InMemory(job.source.state.only(entries), read_entries(job.source, entries)[None])
    observation = replace(so_far.observation, state=prior.state)
    inflation = so_far.inflation.on(entries) if so_far.inflation else None
    return ArrayIterations(job.filter, prior, observation, Streams.grid(0), inflation).members()[0]


def _observed_members(job: TileJob, entries: NDArray) -> NDArray:
    """Shape (member, entry), at some entries of the padded tile. Where no others bear on them, no others are read."""
    so_far = job.rounds
    if not job.filter.extra:
        if so_far is None:
            return read_entries(job.source, entries)
        if so_far.observation.count and not so_far.misfits and job.filter.is_entrywise(job.source.state):
            return _inflated_entries(job, so_far, entries)
    prior = _read_prior(job)
    if so_far is None:
        return prior.with_extra()[0][:, entries]
    if not so_far.observation.count:
        return constrain(prior.with_extra(), job.filter.constrained_state(prior.state))[0][:, entries]
    return _after_rounds(job, so_far, prior).members_at(entries)[0]


def _finished_members(job: TileJob, prior: InMemory) -> tuple[NDArray, LeftOut | None]:
    """The padded tile after the last round. The constraints are still to be applied."""
    if job.rounds is None or not job.rounds.observation.count:
        return prior.with_extra(), None
    rounds = _after_rounds(job, job.rounds, prior)
    return rounds.finished(), rounds.left_out


@quietly
def run_tile(job: TileJob) -> TileResult:
    """Read the tile, make the latest round, and predict the observations that lie in it."""
    source = job.source
    if not job.is_last:
        entries = job.operator.entries
        members = _observed_members(job, entries if isinstance(source.kept, slice) else source.kept[entries])
        return TileResult(job.operator.on(entries).sums(members))
    prior = _read_prior(job)
    members, left_out = _finished_members(job, prior)
    members = members[..., source.kept]
    prior = InMemory(source.core, prior.members[..., source.kept], created=job.created)
    rules = job.filter.constrained_state(source.core)
    tally = Tally()
    members, extra = np.split(members, [source.samples.count], 1)
    posterior = prior.holding(constrain(members, rules, tally), extra if extra.size else None)
    ratio = posterior.variance_over(prior)[0] if job.rounds and job.rounds.inflation else None
    analysis = prior.completed(Analysis(posterior), rules)
    if not analysis.is_finite.all():
        raise InputError("the analysis is not finite: check the scale of the errors")
    posterior = analysis.ensemble.whole()
    summary = Summary.of(rules, prior.members[0], posterior.members[0], tally, job.pictured)
    changed = save_changes(job.folder, source.core, prior.members[0], posterior.members[0])
    shutil.rmtree(job.folder / "passing", ignore_errors=True)
    sums = job.operator.sums(posterior.with_extra()[0])
    return TileResult(sums, summary, changed, ratio, None if left_out is None else np.stack(left_out))
