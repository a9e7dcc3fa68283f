"""The propagator of a model that is a function, whose members stay in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.assimilation import Outcome, Problem, screen, solve
from latentda.arrays import finite_rows, quietly
from latentda.cycling.cases import Cases
from latentda.cycling.estimation import Estimation
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Propagator
from latentda.filters.base import Filter
from latentda.filters.in_memory import InMemory
from latentda.memory import Memory
from latentda.observations.feedback import REJECTED
from latentda.verification.scorer import STAGES

__all__ = ["FunctionPropagator"]

# More replicates than this are analysed in blocks, so that a stacked fit stays in the processor's cache.
_BLOCK = 64


@dataclass
class FunctionPropagator(Propagator):
    """A replicate whose model leaves the finite numbers stops there, and stays NaN.

    An analysis that leaves them is replaced by the forecast. Both are recorded.
    """

    cases: Cases
    is_scored: bool = True
    estimation: Estimation = field(default_factory=lambda: Estimation({}))
    _window: NDArray = field(init=False)

    @property
    def steps(self) -> list[int]:
        return self.cases.steps

    def start(self) -> History:
        history = History(len(self.cases.initial), len(self.steps), self.cases.first)
        history.carried["analysis"] = self.cases.initial
        self.estimation.start(history, self.cases.initial.shape[1], self.cases.streams)
        return history

    @quietly
    def forecast(self, cycle: int, filter: Filter, history: History) -> Iterable[NDArray]:
        cases = self.cases
        previous = history.carried["analysis"]
        history.carried["analysis"] = np.full_like(previous, np.nan)
        running = np.flatnonzero(finite_rows(previous)) if cycle else np.arange(len(previous))
        if not len(running):
            return []
        streams = cases.streams.take(running).child("model", cycle)
        parameters = {}
        if self.estimation.priors:
            parameters = self.estimation.by_name(self.estimation.values(history.carried["normals"][running]))
        window = cases.advanced(cycle, previous[running], streams, parameters)
        self._window = np.full((len(window), *previous.shape), np.nan)
        self._window[:, running] = window
        is_sound = finite_rows(window[-1]) & cases.sound(cycle, running)
        history.record(cycle, running, {"failed_model": ~is_sound})

        return list(cases.blocks(cycle, running[is_sound], _BLOCK if filter.takes_stacks(cases.model.state) else 1))

    @quietly
    def analyse(self, cycle: int, rows: NDArray, filter: Filter, memory: Memory, history: History) -> Block:
        cases = self.cases
        window = [states[rows] for states in self._window]
        prior = InMemory(cases.state_for(window[-1]), window[-1])
        feedback = cases.feedback(cycle, rows, window)
        streams = cases.streams.take(rows).child("filter", cycle)
        screening = cases.screening
        if screening.quality:
            screening = screening._replace(course=history.course(cycle, rows))
        outcome = solve(screen(Problem(prior, feedback, filter, streams, memory, screening, is_alone=False)))
        history.carried["analysis"][rows] = outcome.posterior.whole().members
        block = Block(rows, _series(outcome), memory=outcome.analysis.memory, outcome=outcome)
        self.estimation.update(history, block, filter, outcome.analysis.weights, streams)
        if self.is_scored:
            stages = dict(zip(STAGES, (outcome.prior.whole(), outcome.posterior.whole()), strict=True))
            cases.verify(cycle, block, {stage: one.as_scored() for stage, one in stages.items()})
        return block

    def scores(self, history: History) -> xr.Dataset:
        return self.cases.scores(history)


def _series(outcome: Outcome) -> dict[str, NDArray]:
    analysis = outcome.analysis
    series = dict(analysis.diagnostics)
    replicates = outcome.prior.shape[0]
    if outcome.problem.screening.quality:
        series["rejected"] = np.full(replicates, outcome.problem.feedback.has(*REJECTED).sum(), float)
    if outcome.problem.observation.count:
        series["failed_analysis"] = ~analysis.is_finite | series.get("failed_analysis", np.zeros(replicates, bool))
    if touched := analysis.tally.by_sample:
        series["constrained_cells"] = np.reshape(touched, (replicates, -1)).mean(1)
    return series
