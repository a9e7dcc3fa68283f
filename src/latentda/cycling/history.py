"""A `History` holds what a cycled run records: its series over the cycles, and what the next cycle needs.

Each analysis hands a `Block` to the loop, which enters it here. Callbacks add scores and other series, checkpoints
store them, and at the end of the run they become the Datasets of the results.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.filters.ensemble import Weights
from latentda.observations.screening import CyclePosition
from latentda.randomness import Streams
from latentda.state.memory import Memory
from latentda.verification.scorer import FAULTS, KINDS, STAGES, Score, Scores, pool_scores

__all__ = ["TERMS", "Block", "History", "scores_as_series", "sort_names"]

# The numbers that are recorded for each stage and variable at each cycle. `count` is the number of values scored.
TERMS = "count", "crps", "rmse", "spread"


def scores_as_series(prefix: str, scores: Mapping[str, Score]) -> dict[str, NDArray]:
    """Return each variable's score as an array (replicate, term) of the `TERMS`, under the key `prefix/name`."""
    return {f"{prefix}/{name}": np.stack([getattr(one, term) for term in TERMS], 1) for name, one in scores.items()}


def sort_names(names: Iterable[str]) -> list[str]:
    """Return the distinct names of some scored quantities in order, and last `state`, which is all of them together."""
    return [*sorted({*names} - {"state"}), "state"]


@dataclass
class Block:
    """The result of one cycle for a group of replicates that were analysed together.

    Attributes:
        rows: The indices of those replicates. They are the first axis of each array here.
        series: The values to record for this cycle, by name.
        memory: What the filter has learnt for the next analysis.
        weights, streams: The weights of a Kalman analysis and its random streams, which update the model's parameters.
        outcome: The `Outcome` of an analysis in memory, or the `AnalysisReport` of an analysis of files.
        scores: The scores of the prior and the posterior, by stage and then by variable.
    """

    rows: NDArray
    series: dict[str, NDArray] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)
    weights: Weights | None = None
    streams: Streams | None = None
    outcome: Any = None
    scores: Scores = field(default_factory=dict)


class History(dict[str, NDArray]):
    """A dictionary of a run's series, each of shape (replicate, cycle, ...).

    A series starts as NaN, or as 0 for flags and counts.

    Attributes:
        first: The first cycle that is scored.
        fixed_names: The names of the variables or quantities to score, if they are known before the run.
        done: The number of cycles that are complete.
        carried: Running sums, and what the model and the callbacks need for the next cycle.
        memory: The arrays of the filter's memory, with NaN for a replicate that has learnt nothing.
    """

    def __init__(self, replicates: int, cycles: int, first: int, fixed_names: Sequence[str] = ()) -> None:
        super().__init__(failed_model=np.zeros((replicates, cycles), bool))
        self.replicates = replicates
        self.cycles = cycles
        self.first = first
        self.fixed_names = fixed_names
        self.done = 0
        self.carried: dict[str, Any] = {}
        self.memory: dict[str, NDArray] = {}

    def record(self, cycles: int | slice, rows: NDArray | slice, values: Mapping[str, NDArray]) -> None:
        """Write values into some series, and create any series that is new.

        Args:
            cycles: One cycle, or a slice of cycles.
            rows: The replicates to which the values belong.
            values: The values by the name of their series, shape (row, ...), or (row, cycle, ...) for a slice.
        """
        for name, value in values.items():
            if name not in self:
                rest = value.shape[2:] if isinstance(cycles, slice) else value.shape[1:]
                blank = np.nan if value.dtype.kind == "f" else 0
                self[name] = np.full((self.replicates, self.cycles, *rest), blank, value.dtype)
            self[name][rows, cycles] = value

    def course(self, cycle: int, rows: NDArray) -> CyclePosition:
        """Return what quality control needs to know of the run's progress, for the replicates `rows`.

        That is the cycle, whether it is the last, and whether any earlier cycle has assimilated observations.
        """
        has_assimilated = "chi_squared" in self and bool(np.isfinite(self["chi_squared"][rows, :cycle]).any())
        return CyclePosition(cycle, cycle == self.cycles - 1, has_assimilated)

    def _remember(self, rows: NDArray, name: str, values: NDArray) -> None:
        """Store one array of the filter's memory for the replicates `rows`.

        The list of stations may grow. Blocks are stored one after another, so the other replicates keep their entries.
        """
        known = self.memory.get(name)
        if known is None or known.shape[1:] != values.shape[1:] or known.dtype != values.dtype:
            blank = "" if values.dtype.kind == "U" else np.nan
            self.memory[name] = np.full((self.replicates, *values.shape[1:]), blank, values.dtype)
            if known is not None and name.startswith("stations/"):
                self.memory[name][:, : known.shape[1]] = known[:, : values.shape[1]]
        self.memory[name][rows] = values

    def take_in(self, cycle: int, block: Block) -> None:
        """Record the series and the memory of a block's analysis."""
        self.record(cycle, block.rows, block.series)
        for name, values in block.memory.arrays().items():
            self._remember(block.rows, name, values)

    def add_up(self, cycle: int, rows: NDArray, name: str, values: NDArray) -> None:
        """Add values (row, ...) to the running sum `carried[name]`, unless the cycle is part of the spin-up."""
        if cycle >= self.first:
            if name not in self.carried:
                self.carried[name] = np.zeros((self.replicates, *values.shape[1:]), values.dtype)
            self.carried[name][rows] += values

    def add_scores(self, cycle: int, block: Block) -> None:
        """Record a block's scores, and add its ranks to the rank histograms.

        The number of extra members, and so that of the ranks, may change with the season. The histograms keep the bins
        of the first scored cycle.
        """
        for stage, by_name in block.scores.items():
            self.record(cycle, block.rows, scores_as_series(f"scores/{stage}", by_name))
            for name, score in by_name.items():
                ranks = score.ranks
                given = ranks.shape[1]
                if (bins := self._rank_bins(given)) != given:
                    ranks = ranks @ np.eye(bins, dtype=np.int64)[np.arange(given) * bins // given]
                self.add_up(cycle, block.rows, f"ranks/{stage}/{name}", ranks)

    def _rank_bins(self, usual: int) -> int:
        """Return the number of bins of the rank histograms so far, or `usual` if there is none yet."""
        return next((sums.shape[1] for name, sums in self.carried.items() if name.startswith("ranks/")), usual)

    def scored(self) -> Iterator[tuple[str, str, NDArray]]:
        """Yield the stage, the variable's name and the series (replicate, cycle, term) of each recorded score."""
        for key, values in self.items():
            if key.startswith("scores/"):
                _, stage, name = key.split("/", 2)
                yield stage, name, values

    @property
    def names(self) -> Sequence[str]:
        """The names of the variables or quantities in the results: the fixed ones, or else those scored so far."""
        return self.fixed_names or sort_names(name for _, name, _ in self.scored())

    def terms(self, prefix: str) -> NDArray:
        """Return the scores under a prefix, shape (replicate, cycle, variable, term). What was never scored is NaN."""
        blank = np.full((self.replicates, self.cycles, len(TERMS)), np.nan)
        return np.stack([self.get(f"{prefix}/{name}", blank) for name in self.names], 2)

    def pooled(self, prefix: str) -> NDArray:
        """Pool the scores under a prefix over the scored cycles, to shape (replicate, variable, term).

        The terms are the total count, the mean CRPS, and the RMSE and the spread as roots of mean squares.
        """
        terms = self.terms(prefix)[:, self.first :]
        return np.concatenate([np.nansum(terms[..., :1], 1), pool_scores(terms[..., 0], terms[..., 1:], 1)], -1)

    def scores(self, members: int, averaged: Sequence[str] = (), **others: NDArray) -> xr.Dataset:
        """Return `scores`, `cycle_scores`, `rank_histogram` and `faults`. A replicate that stopped scores NaN.

        The RMSE and the spread are roots of time means, as a Taylor diagram needs.

        Args:
            members: The ensemble size, which sets the bins of the rank histogram if no ranks were counted.
            averaged: The variables whose RMSE and spread are time means of roots instead, which is the convention of
                the published Lorenz scores.
            others: Further kinds of score by name, each of shape (replicate, stage, variable).
        """
        names = self.names
        by_cycle = np.stack([self.terms(f"scores/{stage}") for stage in STAGES], 2)
        counts, counted = by_cycle[:, self.first :, ..., 0], by_cycle[:, self.first :, ..., 1:]
        means = np.where(np.isin(names, averaged)[:, None], counted.mean(1), pool_scores(counts, counted, 1))
        blank = np.full(means.shape[:-1], np.nan)
        scores = np.stack([*np.moveaxis(means, -1, 0), *(others.get(kind, blank) for kind in KINDS[3:])], -1)
        stopped = np.asarray(self["failed_model"].any(1))
        scores[stopped[:, None, None, None] | np.isinf(scores)] = np.nan
        none = np.zeros((self.replicates, self._rank_bins(members + 1)), np.int64)
        ranks = np.array([[self.carried.get(f"ranks/{stage}/{name}", none) for name in names] for stage in STAGES])
        faults = [self.get(name, np.zeros_like(self["failed_model"])).sum(1) for name in FAULTS]
        arrays = {
            "scores": (("replicate", "stage", "variable", "score"), scores),
            "rank_histogram": (("stage", "variable", "rank"), ranks[:, :, ~stopped].sum(2)),
            "faults": (("replicate", "fault"), np.stack(faults, 1)),
            "cycle_scores": (("replicate", "cycle", "stage", "variable", "cycle_score"), by_cycle[..., 1:]),
        }
        labels = {"stage": STAGES, "variable": names, "cycle_score": TERMS[1:], "score": KINDS, "fault": FAULTS}
        return xr.Dataset(arrays, {dim: list(own) for dim, own in labels.items()})

    def scores_against_observations(self, members: int, withholds: bool) -> xr.Dataset:
        """Return the `scores` of a run with no truth, with a label that says which observations they are against."""
        label = "withheld observations" if withholds else "assimilated observations"
        return self.scores(members).assign_coords(scored_against=label)
