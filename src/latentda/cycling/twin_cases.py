"""The cases of a twin experiment, which are scored against their truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.arrays import chunks, quietly
from latentda.cycling.cases import Cases
from latentda.cycling.history import Block, History
from latentda.filters.in_memory import InMemory
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.observations.screening import withheld_by_chance
from latentda.verification.scorer import Score, score_states

__all__ = ["TwinCases", "of_entries"]

_SHOWN_MEMBERS = 8
# Of a number: a series that moves by less is constant but for rounding, and so is an error.
_CONSTANT = 1e-11
_EXACT = 1e-12
# Of a mean of squares: a smaller variance is what cancellation leaves.
_CANCELLED = 1e-14


def of_entries(template: ObservationSet, indices: NDArray) -> ObservationSet:
    positions = template.state.positions
    return replace(template, operator=Select(indices), positions=None if positions is None else positions[indices])


@dataclass(frozen=True)
class TwinCases(Cases):
    """Cases with a truth.

    Attributes:
        truth: Shape (replicate, time, state), at the observation `steps`.
        observed: Shape (replicate, time, p), NaN where absent. p counts those of all steps of a window, in turn.
        template: The operator, error and positions that all times share.
        sampled: If each time observes other entries, their indices (replicate, time, p).
        withhold: The chance that an observation is not assimilated.
    """

    truth: NDArray
    observed: NDArray
    template: ObservationSet
    sampled: NDArray | None = None
    withhold: float = 0.0

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.truth, self.observed, self.initial

    def blocks(self, cycle: int, rows: NDArray, most: int) -> Iterator[NDArray]:
        """Replicates that lack the same observations."""
        if self.sampled is not None or self.screening.quality:
            most = 1
        missing = np.isnan(self.observed[rows, cycle])
        while len(rows):
            alike = (missing == missing[0]).all(1)
            yield from np.array_split(rows[alike], math.ceil(alike.sum() / most))
            rows = rows[~alike]
            missing = missing[~alike]

    def tables(self, cycle: int, rows: NDArray) -> list[Feedback]:
        tables = []
        for step, part in zip(self.windows[cycle], chunks(self.observed.shape[2], self.template.count), strict=True):
            observation = replace(self.template, values=self.observed[rows, cycle, part], step=step)
            if self.sampled is not None:
                observation = of_entries(observation, self.sampled[rows.item(), cycle, part])
            tables.append(withheld_by_chance(Feedback.of(observation), self.withhold, self.streams.seed))
        return tables

    @property
    def is_small(self) -> bool:
        return not self.model.state.is_field

    def known(self, cycle: int) -> dict[str, NDArray]:
        return {"truth": self.truth[:, cycle]}

    def given(self) -> dict[str, tuple[str, NDArray]]:
        given = {"observation": ("obs", self.observed)}
        if self.is_small:
            given["truth"] = "state", self.truth
        if self.sampled is not None:
            given["observed_entry"] = "obs", self.sampled
        return given

    def _scored(self, states: NDArray) -> NDArray:
        """A vector's named scalars, and then the state: (*, state) to (*, n)."""
        scalars = [values[..., None] for values in self.model.variables(states).values()] if self.is_small else []
        return np.concatenate([*scalars, states], -1) if scalars else states

    @cached_property
    def _parts(self) -> dict[str, slice]:
        """The slice of the scored vector that belongs to each variable."""
        if not self.is_small:
            return self.model.state.slices | {"state": slice(None)}
        scalars = list(self.model.variables(self.truth[:1, :1]))
        parts = {name: slice(index, index + 1) for index, name in enumerate(scalars)}
        return parts | {"state": slice(len(scalars), None)}

    @property
    def names(self) -> list[str]:
        return list(self._parts)

    @cached_property
    @quietly
    def _truth_over_time(self) -> tuple[NDArray, NDArray]:
        """Its mean and its variance, each (replicate, n). That is exactly 0 where only rounding moves the truth."""
        truth = self._scored(self.truth[:, self.first :])
        varies = np.ptp(truth, 1) > _CONSTANT * np.abs(truth[:, 0])
        return truth.mean(1), truth.var(1) * varies

    def verify(self, history: History, cycle: int, block: Block, stages: dict[str, InMemory]) -> None:
        """Score both stages, and sum m, m² and m · truth for the ensemble mean m, less the truth's time mean."""
        streams = self.streams.take(block.rows)
        ties = streams.child("ties", cycle)
        truth = self._scored(self.truth[block.rows, cycle])
        centre = self._truth_over_time[0][block.rows]
        means = []
        for stage, ensemble in stages.items():
            members = self._scored(ensemble.members)
            block.scores[stage] = score_states(members, truth, self._parts, ties)
            means.append(members.mean(1) - centre)
        mean = np.stack(means, 1)
        history.add_up(cycle, block.rows, "moments", np.stack([mean, mean**2, mean * (truth - centre)[:, None]], 1))
        if cycle >= self.first and not self.is_small:
            ensembles = stages["forecast"].members, stages["analysis"].members
            physical = self.model.physical_scores(*ensembles, self.steps[cycle], streams.child("scores", cycle))
            history.record(cycle, block.rows, {f"physical_{name}": one.astype(float) for name, one in physical.items()})

    def scored(self, cycle: int, rows: NDArray, window: list[NDArray], status: NDArray) -> dict[str, Score]:
        truth = self._scored(self.truth[rows, cycle])
        return score_states(self._scored(window[-1]), truth, self._parts, self.streams.take(rows).child("ties", cycle))

    @quietly
    def _moments(self, history: History) -> dict[str, NDArray]:
        """The deviations over time of the ensemble mean and of the truth, and their covariance."""
        if "moments" not in history.carried:
            return {}
        mean, square, product = np.moveaxis(history.carried["moments"] / (history.cycles - self.first), 1, 0)
        variance = square - mean**2
        truth = np.broadcast_to(self._truth_over_time[1][:, None], mean.shape)

        def by_part(values: NDArray) -> NDArray:
            return np.stack([values[..., part].mean(-1) for part in self._parts.values()], -1)

        return {
            "std": np.sqrt(by_part(variance * (variance > _CANCELLED * square))),
            "truth_std": np.sqrt(by_part(truth)),
            "covariance": by_part(product * (truth > 0)),
        }

    def scores(self, history: History) -> xr.Dataset:
        """For fields also `physical`, and a few members of the first replicate's last analysis."""
        averaged = self.names
        if self.is_small:
            averaged = ["state"] if self.model.state.size > 1 else []
        result = history.scores(self.names, self.scored_members, averaged, **self._moments(history))
        if self.is_small:
            return result.drop_vars(["cycle_scores", "cycle_score"])
        result["last_analysis"] = ("shown", "state"), history.carried["analysis"][0, :_SHOWN_MEMBERS]
        result = result.assign_coords(compared=("variable", np.isin(self.names, self.model.compared)))
        if names := [name for name in sorted(history) if name.startswith("physical_")]:
            sums = np.stack([history[name][:, self.first :].sum(1) for name in names], 1)
            result["physical"] = ("replicate", "physical_score", "side"), sums
            result = result.assign_coords(physical_score=[name.removeprefix("physical_") for name in names])
        return result

    @quietly
    def error_over_spread(self, history: History) -> NDArray:
        """Among fields, the median over the variables."""
        analysis = history.by_cycle(self.names).sel(stage="analysis")
        error = analysis.sel(cycle_score="rmse")
        ratio = error / analysis.sel(cycle_score="spread")
        if not self.is_small:
            return np.ma.median(np.ma.masked_invalid(ratio.drop_sel(variable="state").values), -1).filled(np.nan)
        is_exact = error.sel(variable="state").values <= _EXACT * np.sqrt(np.square(self.truth).mean(-1))
        return np.where(is_exact, 0, ratio.sel(variable="state").values).clip(max=np.finfo(float).max)
