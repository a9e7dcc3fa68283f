"""Cut a state into tiles, and do one pass of an analysis on one of them."""

import math
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.analysis.summary import Summary
from latentda.errors.maps import Misfit
from latentda.fields.samples import Fields, Window
from latentda.fields.survey import read_states
from latentda.filters.etkf import ETKF
from latentda.filters.rounds import Rounds
from latentda.observations.observation_set import ObservationSet
from latentda.observations.quantities import Ratios
from latentda.randomness import Streams
from latentda.settings import number, settings, whole
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.storage.files import atomic

__all__ = ["Tile", "TileJob", "TileResult", "TileRounds", "TileSource", "Tiling", "changes_path", "cut", "run_tile"]

# An analysis holds about this many copies of a tile at once.
_COPIES = 12


@settings
class Tiling:
    """The `tiles` keys.

    Attributes:
        size: Cells along a tile's side. Giving it turns tiles on.
        above_mb: A larger ensemble, counted in float64, is analysed in tiles.
        memory_mb: What the work on one tile may take, which sets the size if none is given.
    """

    size: Annotated[int, whole(1, 10**9)] | None = None
    above_mb: Annotated[float, number(0, 10**9)] = 512
    memory_mb: Annotated[float, number(1, 10**9)] = 800

    def side(self, state: State, members: int, halo: int) -> int:
        """A tile is never narrower than its two halos, or most of the work would be done twice."""
        if self.size is not None:
            return self.size
        per_cell = members * sum(variable.mask.size / math.prod(variable.cell_shape) for variable in state.variables)
        cells = self.memory_mb * 2**20 / (8 * _COPIES * per_cell)
        return max(1, 2 * halo, int(cells ** (1 / len(state.variables[0].cell_shape))) - 2 * halo)


class Tile(NamedTuple):
    """The cells that a tile analyses, and those that it reads."""

    core: Window
    padded: Window


def cut(state: State, side: int, halo: int, block: int) -> list[Tile]:
    """Edges fall on whole blocks. The last tile of an axis is open, as a staggered variable has one cell more."""
    side = block * math.ceil(side / block)
    by_axis = []
    for length in np.min([variable.cell_shape for variable in state.variables], 0).tolist():
        spans = pairwise([*range(0, length, side), None])
        by_axis.append([(slice(a, b), slice(max(0, (a or 0) - halo), b and b + halo)) for a, b in spans])
    return [Tile(tuple(core for core, _ in axes), tuple(padded for _, padded in axes)) for axes in product(*by_axis)]


@dataclass(frozen=True)
class TileSource:
    """What a worker reads.

    Attributes:
        state, core: Those of the cells that are read and of the tile's own; `kept` are the latter's entries among the
            former's, if they differ.
    """

    fields: Fields
    window: Window
    state: State
    core: State
    kept: NDArray | None
    stand_ins: dict[str, float | None]


@dataclass(frozen=True)
class TileRounds:
    """The rounds so far, with only the observations in reach. `misfits` holds (1, member, p) for each round."""

    observation: ObservationSet
    misfits: list[Misfit]


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs.

    Attributes:
        operator: The part that lies in the core of those rows which have one there.
        rounds: None predicts from the prior.
        target: For the last pass, the folder in which to leave the changes.
    """

    filter: ETKF
    source: TileSource
    operator: Ratios
    rounds: TileRounds | None
    target: Path | None
    pictured: bool


class TileResult(NamedTuple):
    """The tile's share of `Ratios.sums`, shape (1 or 2, row, member), and after the last pass what it did."""

    sums: NDArray
    summary: Summary | None


def changes_path(folder: Path, index: int) -> Path:
    """The changes of a state's index-th variable, shape (member, *layers, *cells), with NaN where there is none."""
    return folder / f"{index}.npy"


def _save_changes(folder: Path, state: State, prior: Tensor, posterior: Tensor) -> None:
    for index, variable in enumerate(state.variables):
        part = state.slices[variable.name]
        if not torch.equal(prior[:, part], posterior[:, part]):
            before, after = (state.field(one.numpy(), variable.name) for one in (prior, posterior))
            changes = np.where(after == before, np.nan, after)
            if variable.packing and variable.packing.is_single:
                changes = variable.clip(changes, *variable.bounds).astype(np.float32)
            with atomic(changes_path(folder, index)) as temporary, temporary.open("wb") as file:
                np.save(file, changes)


def _members(filter: ETKF, so_far: TileRounds, prior: Tensor, is_last: bool) -> Tensor:
    """The padded tile after the rounds so far. In the last pass the constraints are still to be applied."""
    observation = so_far.observation
    if not observation.values.numel():
        return prior if is_last else constrain(prior, filter.constrained_state(observation.state))
    rounds = Rounds(filter, prior[None], observation, Streams.grid(0))
    for misfit in so_far.misfits:
        rounds.update(misfit)
    return (rounds.finish() if is_last else rounds.members())[0]


@torch.no_grad()
def run_tile(job: TileJob) -> TileResult:
    """Read the tile, repeat the rounds so far, and predict the observations that lie in it."""
    source, summary = job.source, None
    prior = read_states(source.fields, source.state, source.stand_ins, dict.fromkeys(source.state.names, source.window))
    members = job.filter.extended(prior[None], source.state, Streams.grid(0))[0]
    if job.rounds is not None:
        members = _members(job.filter, job.rounds, members, job.target is not None)
    if source.kept is not None:
        prior, members = prior[:, source.kept], members[:, source.kept]
    if job.rounds is not None and job.target is not None:
        state, tally = job.filter.constrained_state(source.core), Tally()
        members, extra = constrain(members[: len(prior)], state, tally), members[len(prior) :]
        if state.constraints:
            members = constrain(members, state, stored=True)
        summary = Summary.of(state, prior, members, tally, job.pictured)
        _save_changes(job.target, source.core, prior, members)
        members = torch.cat([members, extra]) if len(extra) else members
    return TileResult(job.operator.sums(members.numpy()), summary)
