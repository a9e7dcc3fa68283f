"""Cycle on real observations, with no truth."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.cycling.cases import Cases, Forecast
from latentda.cycling.climatology import Climatology
from latentda.cycling.experiment import Experiment, RunOptions
from latentda.cycling.scoring import TERMS, Scorer
from latentda.cycling.series import Batch, Observations, PlacedStep, prepare_series
from latentda.cycling.twin import Members, Runs, SpinUp, check_memory
from latentda.filters.base import Filter
from latentda.functions import as_float64
from latentda.models.base import Model
from latentda.observations.observation_set import ObservationSet
from latentda.observations.quality import QualityControl
from latentda.randomness import Streams
from latentda.settings import InputError, Seed, number, settings, warn
from latentda.state.labels import MEMBER_DIMS, samples_first
from latentda.verification.replicates import STAGES
from latentda.verification.scores import rank_histogram
from latentda.verification.withheld import draw_errors, observation_scores

__all__ = ["RealRun", "Withhold", "real_experiment", "run_cycle"]

Withhold = Annotated[float, number(0, 0.99)]


@dataclass(frozen=True)
class RealCases(Cases):
    """Replicates share the observations, and differ in their random streams."""

    batches: list[Batch]
    quality: QualityControl

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.initial, np.array(self.steps), *(batch.observation.values for batch in self.batches)

    def blocks(self, cycle: int, rows: NDArray, most: int) -> Iterator[NDArray]:
        if len(rows) and self.batches[cycle].observation.values.size:
            yield from rows[:, None]

    def observation(self, cycle: int, rows: NDArray, forecast: Forecast) -> ObservationSet:
        batch = self.batches[cycle]
        observation, passed = batch.screened(forecast.effective(), self.quality)
        used = passed & ~batch.candidates.verifies
        return observation if used.all() else observation.take(np.flatnonzero(used))


@dataclass
class ObservationScorer(Scorer):
    """Against the withheld observations if the run has any, and else against those that it assimilates."""

    cases: RealCases

    @cached_property
    def names(self) -> list[str]:
        return [*sorted({str(name) for batch in self.cases.batches for name in batch.quantities} - {"state"}), "state"]

    @cached_property
    def withholds(self) -> bool:
        return any(batch.candidates.verifies.any() for batch in self.cases.batches)

    def score(
        self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]
    ) -> dict[str, NDArray]:
        batch, members = self.cases.batches[cycle], self.cases.scored_members
        shape = len(rows), len(STAGES), len(self.names)
        terms, counts = np.full((*shape, len(TERMS)), np.nan), np.zeros(shape)
        ranks, rejected = np.zeros((*shape, members + 1), np.int64), np.zeros(len(rows))
        for row in range(len(rows) if len(batch.quantities) else 0):
            observation, passed = batch.observation, batch.screened(stages["forecast"][[row]], self.cases.quality)[1]
            rejected[row], error = (~passed).sum(), observation.error
            scored = passed & batch.candidates.verifies if self.withholds else passed
            streams = self.cases.streams.take(rows[[row]]).child("scores", cycle)
            noise = draw_errors(error, streams, members, len(passed))
            values = observation.values[0] - error.mean
            for stage, name in enumerate(STAGES):
                predicted = (observation.values - observation.innovations(stages[name][[row]])[0]).T
                each = observation_scores(predicted, batch.candidates.values, error, noise)
                for index, quantity in enumerate(self.names):
                    if (own := scored & ((batch.quantities == quantity) | (quantity == "state"))).any():
                        terms[row, stage, index] = [each[term][own].mean() for term in TERMS]
                        counts[row, stage, index] = own.sum()
                        ranks[row, stage, index] = rank_histogram(
                            (predicted + noise)[own].T, values[own], streams.generators[0]
                        )
        recorded = {"cycle_scores": terms, "cycle_counts": counts, "ranks": ranks, "rejected": rejected}
        return recorded

    def dataset(self, history: dict[str, NDArray], carried: dict[str, NDArray]) -> Any:
        if self.archive and "rejected" in history and (count := int(np.nansum(history["rejected"], 1).max())):
            warn(f"quality control rejected {count:,} observations; `rejected` in the results counts them by cycle")
        against = "withheld observations" if self.withholds else "assimilated observations"
        return super().dataset(history, carried).assign_coords(scored_against=against)


@settings
class RealRun:
    """The arguments of `run_cycle` that decide its result. It also says how long a climatology's stack must be."""

    model: Model
    ensemble: Any
    observations: Sequence[Observations | PlacedStep]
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
        batches = prepare_series(self.observations, self.model, initial[0, :1], self.start, self.withhold, self.seed)
        steps = [one.step for one in self.observations]
        if steps[-1] <= self.scored_after:
            raise InputError(f"spin_up={self.spin_up} leaves nothing to score")
        return RealCases(self.model, self.start, steps, initial, streams, batches, self.quality)

    @property
    def scored_after(self) -> int:
        """With no spin-up, observations at the very start count too."""
        return self.start + self.spin_up if self.spin_up else self.start - 1


@settings
class _Size:
    size: Members


def real_experiment(run: RealRun, filter: Filter, baselines: Mapping[str, Filter], vae: Climatology) -> Experiment:
    present = [batch.observation for batch in run.cases.batches if batch.observation.values.size]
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
