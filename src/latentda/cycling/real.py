"""Cycle on real observations, with no truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.analysis.request import Withhold
from latentda.analysis.step import Screening
from latentda.cycling.cases import Cases, in_windows
from latentda.cycling.climatology import Climatology
from latentda.cycling.experiment import Experiment, RunOptions
from latentda.cycling.scoring import TERMS, Scorer
from latentda.cycling.series import Observations, series_tables
from latentda.cycling.twin import Members, Runs, SpinUp, check_memory
from latentda.filters.base import Filter
from latentda.filters.in_memory import InMemory
from latentda.functions import as_float64
from latentda.models.base import Model
from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.observation_set import ObservationSet
from latentda.observations.quality import QualityControl
from latentda.randomness import Streams
from latentda.settings import InputError, Seed, settings, warn
from latentda.state.labels import MEMBER_DIMS, samples_first
from latentda.verification.replicates import STAGES
from latentda.verification.scorer import score_observations, with_total

__all__ = ["RealRun", "real_experiment", "run_cycle"]


@dataclass(frozen=True)
class RealCases(Cases):
    """Replicates share the observations, and differ in their random streams. `series` is laid out as the windows."""

    series: list[list[Feedback]]

    @cached_property
    def present(self) -> list[ObservationSet]:
        """At each step, what may be assimilated or scored."""
        tables = (table for window in self.series for table in window)
        return [table.observations.take(table.having(Status.USED, *SET_ASIDE)) for table in tables]

    @cached_property
    def withholds(self) -> bool:
        return any(table.has(*SET_ASIDE).any() for window in self.series for table in window)

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.initial, np.array(self.steps), *(observation.values for observation in self.present)

    def tables(self, cycle: int, rows: NDArray) -> list[Feedback]:
        return self.series[cycle]


@dataclass
class ObservationScorer(Scorer):
    """Against the withheld observations if the run has any, and else against those that it assimilates."""

    cases: RealCases

    @cached_property
    def names(self) -> list[str]:
        return [*sorted({name for one in self.cases.present for name in one.by_quantity()} - {"state"}), "state"]

    screened: dict[int, Feedback] = field(default_factory=dict)

    def score(
        self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]
    ) -> dict[str, NDArray]:
        members = self.cases.scored_members
        shape = len(rows), len(STAGES), len(self.names)
        terms = np.full((*shape, len(TERMS)), np.nan)
        counts = np.zeros(shape)
        ranks = np.zeros((*shape, members + 1), np.int64)
        rejected = np.zeros(len(rows))
        for row, stage in np.ndindex(*shape[:2]):
            feedback = self.screened[rows[row]]
            rejected[row] = feedback.has(*REJECTED).sum()
            present = feedback.having(*ASSIMILATED, *SET_ASIDE, *REJECTED)
            counted = feedback.has(*(SET_ASIDE if self.cases.withholds else ASSIMILATED))[present]
            streams = self.cases.streams.take(rows[[row]]).child("scores", cycle)
            ensemble = InMemory(self.cases.model.state, stages[STAGES[stage]][[row]])
            scores = score_observations(
                ensemble.predict, members, feedback.observations.take(present), streams, counted
            )
            for name, score in with_total(scores).items():
                index = row, stage, self.names.index(name)
                terms[index] = score.crps[0], score.rmse[0] ** 2, score.spread[0] ** 2
                counts[index] = score.count[0]
                ranks[index] = score.ranks[0]
        return {"cycle_scores": terms, "cycle_counts": counts, "ranks": ranks, "rejected": rejected}

    def dataset(self, history: dict[str, NDArray], carried: dict[str, NDArray]) -> Any:
        if self.archive and "rejected" in history and (count := int(np.nansum(history["rejected"], 1).max())):
            warn(f"quality control rejected {count:,} observations; `rejected` in the results counts them by cycle")
        against = "withheld observations" if self.cases.withholds else "assimilated observations"
        return super().dataset(history, carried).assign_coords(scored_against=against)


@settings
class RealRun:
    """The arguments of `run_cycle` that decide its result. It also says how long a climatology's stack must be."""

    model: Model
    ensemble: Any
    observations: Sequence[Any]
    start: SpinUp = 0
    spin_up: SpinUp = 0
    withhold: Withhold = 0.0
    quality: QualityControl = QualityControl()
    runs: Runs = 1
    seed: Seed = 0

    @property
    def climatologies(self) -> int:
        return 1

    @cached_property
    def members(self) -> int:
        return _Size(self.ensemble).size if isinstance(self.ensemble, int) else len(self._given)

    @cached_property
    def _given(self) -> NDArray:
        """The user's ensemble as (member, state)."""
        arrays, layout = (
            as_float64(samples_first(self.ensemble, MEMBER_DIMS, "ensemble"), "ensemble"),
            self.model.layout,
        )
        shape = (self.model.state.size,) if layout is None else layout.mask.shape
        if arrays.shape[1:] != shape or not len(arrays):
            raise InputError(
                f"ensemble must have shape (members, {', '.join(map(str, shape))}), not {tuple(arrays.shape)}"
            )
        members = arrays if layout is None else layout.flatten(arrays)
        if not np.isfinite(members).all():
            broken = np.isfinite(members).all(1).argmin()
            raise InputError(f"ensemble member {broken} holds NaN or infinity where the model's own states have values")
        return members

    @cached_property
    def cases(self) -> RealCases:
        """With the streams of a twin of the same seed."""
        check_memory(self.model, self.runs, len(self.observations), self.members)
        streams = Streams.grid(self.seed, 1, self.runs).child("experiment")
        if isinstance(self.ensemble, int):
            initial = self.model.initial_states(self.members, streams.child("ensemble"))
        else:
            initial = np.tile(self._given, (self.runs, 1, 1))
        tables = series_tables(self.observations, self.model, initial[0, :1], self.start, self.withhold, self.seed)
        series = in_windows(tables, 1)
        windows = [[table.step for table in window] for window in series]
        if windows[-1][-1] <= self.scored_after:
            raise InputError(f"spin_up={self.spin_up} leaves nothing to score")
        screening = Screening(self.quality)
        return RealCases(self.model, self.start, windows, self.scored_after, initial, streams, screening, series)

    @property
    def scored_after(self) -> int:
        """With no spin-up, observations at the very start count too."""
        return self.start + self.spin_up if self.spin_up else self.start - 1


@settings
class _Size:
    size: Members


def real_experiment(run: RealRun, filter: Filter, baselines: Mapping[str, Filter], vae: Climatology) -> Experiment:
    tables = [table for window in run.cases.series for table in window]
    present = [one for one in map(Feedback.assimilated, tables) if one.count]
    present = present or [one for one in run.cases.present if one.count]
    if not present:
        raise InputError("the observations hold no value")
    if any(one.half_widths is not None for one in present) and filter.localisation is None:
        raise InputError("observed.half_width needs a local filter, such as filter=letkf")
    for observation in present[1:]:
        for one in (filter, *baselines.values()):
            if one.localisation:
                one.localisation.check(observation)
    return Experiment(lambda: run.cases, present[0], run, run.scored_after, ObservationScorer, filter, baselines, vae)


def run_cycle(
    model: Model,
    ensemble: Any,
    observations: Sequence[Observations],
    filter: Filter,
    *,
    start: int = 0,
    spin_up: int = 0,
    withhold: float = 0.0,
    quality: QualityControl | None = None,
    runs: int = 1,
    seed: int = 0,
    baselines: Mapping[str, Filter] | None = None,
    vae: Climatology | None = None,
    cache: str | PathLike[str] | None = None,
    resume: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    logger: Logger | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    output: str | PathLike[str] | None = None,
    store_every: int = 1,
) -> Any:
    """Cycle a filter through a time series of observations, and score it against them. Returns what `run_twin` does.

    The members are scored with the observations' errors added. If nothing is withheld, only the forecast's scores
    are independent of what was assimilated. The arguments from `baselines` on are those of `run_twin`.

    Args:
        ensemble: The members at step `start`, shape (M, *state); or M, to draw them from the model.
        observations: One entry for each analysis, in the order of their steps.
        spin_up: Steps after `start` that are not scored.
        withhold: The share of each time's observations that is kept out of the analysis, to score it.
        quality: By default only what is grossly impossible is rejected.
        runs: Replicates, which differ in the noise of the model and the filter.
    """
    run = RealRun(
        model, ensemble, list(observations), start, spin_up, withhold, quality or QualityControl(), runs, seed
    )
    paths: Any = {"cache": cache, "resume": resume, "output": output}
    options = RunOptions(
        **paths,
        checkpoint_seconds=checkpoint_seconds,
        logger=logger or None,
        callbacks=callbacks,
        progress=progress,
        store_every=store_every,
    )
    return real_experiment(
        run, filter.expanded(), {k: one.expanded() for k, one in (baselines or {}).items()}, vae or Climatology()
    ).run(options)
