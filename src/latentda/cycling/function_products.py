"""Forecasts, the smoother and the watch over a run whose members are in memory, as recorders of its loop.

What they need from one cycle to the next is carried by the history, under a name and the cycle that it is from.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.summary import picture, pictured_names
from latentda.analysis.trace import Trace
from latentda.arrays import finite_rows, quietly
from latentda.cycling.cases import Cases
from latentda.cycling.estimation import Estimation
from latentda.cycling.history import Block, History, terms_of
from latentda.cycling.products import Products
from latentda.cycling.watching import watch
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.storage.archive import Archive
from latentda.storage.arrays import ArrayOnDisk
from latentda.verification.ice import Ice

__all__ = ["Forecaster", "Smoother", "watch_first"]


def _put(history: History, name: str, rows: NDArray, values: NDArray) -> None:
    if name not in history.carried:
        history.carried[name] = np.zeros((history.replicates, *values.shape[1:]), values.dtype)
    history.carried[name][rows] = values


def _status(block: Block) -> NDArray:
    assert block.outcome is not None
    return block.outcome.problem.feedback["status"]


@dataclass(frozen=True)
class Forecaster:
    """Each forecast keeps pace with the cycles, and is scored as they reach it. Its first lead is the cycle's own."""

    cases: Cases
    products: Products

    def _score(self, cycle: int, lead: int, block: Block, history: History) -> None:
        rows = block.rows
        launch = cycle - lead
        assert block.outcome is not None
        if lead == 1:
            states = block.outcome.prior.whole().members
            scores = block.scores["forecast"]
        else:
            estimation = Estimation(self.products.priors)
            parameters = estimation.by_name(history["parameters"][rows, launch]) if estimation.priors else {}
            streams = self.cases.streams.take(rows).child("forecast", launch, lead)
            window = self.cases.advanced(cycle, history.carried[f"forecast/{launch}"][rows], streams, parameters)
            states = window[-1]
            scores = self.cases.scored(cycle, rows, window, _status(block))
        _put(history, f"forecast/{launch}", rows, states)
        unchanged = [history.carried[f"persistence/{launch}"][rows]] * len(self.cases.windows[cycle])
        persistence = self.cases.scored(cycle, rows, unchanged, _status(block))
        history.record(cycle, rows, terms_of(f"leads/forecast/{lead}", scores))
        history.record(cycle, rows, terms_of(f"leads/persistence/{lead}", persistence))

    @quietly
    def __call__(self, cycle: int, blocks: list[Block], history: History) -> None:
        for block in blocks:
            for lead in self.products.leads_at(cycle):
                self._score(cycle, lead, block, history)
        for name in ("forecast", "persistence"):
            history.carried.pop(f"{name}/{cycle - self.products.lead}", None)
        if self.products.launches(cycle):
            history.carried[f"persistence/{cycle}"] = history.carried["analysis"].copy()


@dataclass(frozen=True)
class Smoother:
    """Applies each analysis's weights to the last `lag` analyses too, which wait on disk if the run has an `archive`.

    A checkpoint holds each cycle's series as they then were. So what is final of an earlier cycle is recorded at the
    present one, and `finish` moves it back.
    """

    cases: Cases
    filter: Filter
    lag: int
    archive: Archive | None

    def _keep(self, cycle: int, states: NDArray, history: History) -> None:
        if self.archive is None:
            history.lagged[cycle] = states.copy()
        else:
            path = self.archive.folder / f"{cycle % (self.lag + 1)}.lagged"
            history.lagged[cycle] = ArrayOnDisk.written(path, states)

    def _update(self, cycle: int, past: int, blocks: list[Block], history: History) -> None:
        states = np.asarray(history.lagged[past])
        for block in blocks:
            assert block.outcome is not None
            if (weights := block.outcome.analysis.weights) is not None and isinstance(self.filter, ETKF):
                prior = InMemory(self.cases.state_for(states[block.rows]), states[block.rows])
                streams = self.cases.streams.take(block.rows).child("smoother", cycle, past)
                states[block.rows] = weights.applied(self.filter, prior, streams).ensemble.whole().members
        self._keep(past, states, history)

    def _final(self, cycle: int, history: History) -> Iterator[tuple[NDArray, dict[str, NDArray]]]:
        """The series of a cycle that takes no more weights, for each replicate."""
        states = np.asarray(history.lagged[cycle])
        if self.archive is None:
            yield np.arange(len(states)), {"smoothed": states}
        elif cycle in self.archive.cycles:
            self.archive.put(cycle, self.archive.get(cycle) | {"smoothed": states})
        for rows in np.flatnonzero(finite_rows(states))[:, None]:
            window = [states[rows]] * len(self.cases.windows[cycle])
            status = history.carried[f"status/{cycle}"][rows.item()]
            yield rows, terms_of("smoothed_scores", self.cases.scored(cycle, rows, window, status))

    @quietly
    def __call__(self, cycle: int, blocks: list[Block], history: History) -> None:
        for block in blocks:
            _put(history, f"status/{cycle}", block.rows, np.tile(_status(block), (len(block.rows), 1)))
        for past in range(max(0, cycle - self.lag), cycle):
            self._update(cycle, past, blocks, history)
        self._keep(cycle, history.carried["analysis"], history)
        if (oldest := cycle - self.lag) >= 0:
            for rows, series in self._final(oldest, history):
                history.record(cycle, rows, series)
            del history.lagged[oldest]
            history.carried.pop(f"status/{oldest}", None)

    @quietly
    def finish(self, history: History) -> None:
        """The last cycles have had fewer analyses after them."""
        for name in [name for name in history if name.startswith("smoothed")]:
            history[name] = np.roll(history[name], -self.lag, 1)
        for cycle in range(max(0, history.cycles - self.lag), history.cycles):
            for rows, series in self._final(cycle, history):
                history.record(cycle, rows, series)


@quietly
def watch_first(cases: Cases, cycle: int, blocks: list[Block], history: History) -> None:
    """Of the first replicate."""
    for block in blocks:
        if block.outcome is None or block.rows[0]:
            continue
        outcome = block.outcome
        state = cases.model.state
        feedback = outcome.problem.feedback
        ice = Ice.of(state, feedback.types, cases.model.ice)
        members = outcome.prior.whole().members[0], outcome.posterior.whole().members[0]
        names = pictured_names(state, ice) if state.is_field else []
        trace = Trace.of(outcome, cases.scored_rows(feedback), {name: picture(state, *members, name) for name in names})
        truth = cases.known(cycle).get("truth")
        metres = 1000.0 if cases.model.ice else cases.metres
        series = watch(history, cycle, trace, ice, metres, None if truth is None else truth[0])
        history.record(cycle, block.rows[:1], series)
