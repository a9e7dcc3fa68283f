"""The forecast-analysis loop, as a Lightning module whose batches are the analysis times."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from pytorch_lightning import LightningModule

from latentda.analysis.step import Problem, assimilate, screen
from latentda.arrays import finite_rows, quietly
from latentda.cycling.cases import Cases
from latentda.filters.base import Analysis, Filter
from latentda.filters.in_memory import InMemory
from latentda.memory import Memory
from latentda.storage.archive import spread_over
from latentda.trainers import run_trainer

__all__ = ["Cycler", "Loop", "Watcher"]

# More replicates than this are analysed in blocks, so that a stacked fit stays in the processor's cache.
_BLOCK = 64
_SPREADS = "forecast_spread", "analysis_spread"


class Watcher(Protocol):
    """Looks at each cycle's ensembles, so that the loop need not keep them."""

    def see(
        self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]
    ) -> dict[str, NDArray]:
        """What to record of the replicates `rows`, from their `forecast` and `analysis`. It may update `carried`."""


class Loop(LightningModule):
    """Its `training_step` does one of the `cycles`, and counts it as `done`."""

    def __init__(self, cycles: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.cycles, self.done = cycles, 0

    def run(self, **options: Any) -> Any:
        """Do the remaining cycles. `options` go to the Trainer."""
        if self.done < self.cycles:
            run_trainer(self, range(self.done, self.cycles), **options)
            self.trainer = None

    def configure_optimizers(self) -> None:
        """The loop itself has nothing to optimise; filters start their own fits."""


class Cycler(Loop):
    """Cycles one filter through a set of cases. Callbacks may read its attributes.

    A replicate whose model leaves the finite numbers stops there, and stays NaN. An analysis that leaves
    them is replaced by the forecast. Both are recorded.

    Attributes:
        diagnose: Whether to record the forecast's innovation statistics.
        done: Cycles completed.
        history: Diagnostics, each (replicate, time, ...). With no watcher, also `forecast`, `analysis` and latents.
        carried: With a watcher: the last `analysis`, and the watcher's running sums.
        memory: What the filter carries between analyses; NaN before a replicate's first.
    """

    def __init__(self, cases: Cases, filter: Filter, diagnose: bool = False, watcher: Watcher | None = None) -> None:
        super().__init__(len(cases.steps))
        self.cases, self.filter, self.diagnose, self.watcher = cases, filter, diagnose, watcher
        self._earlier: list[NDArray] = []
        self.history: dict[str, NDArray] = {}
        self.carried: dict[str, NDArray] = {}
        self.memory: dict[str, NDArray] = {}
        nobody = {} if watcher else dict.fromkeys(("forecast", "analysis"), cases.initial[:0])
        self.record(0, np.arange(0), nobody | {"failed_model": np.zeros(0, bool)})

    def run(self, **options: Any) -> dict[str, NDArray]:
        """Do the remaining cycles and return the history."""
        super().run(**options)
        return self.history

    @quietly
    def training_step(self, cycle: int) -> None:
        rows, forecast = self._forecast(cycle)
        stages = {"forecast": forecast, "analysis": forecast.copy()}
        place = np.zeros(len(self.cases.initial), int)
        place[rows] = np.arange(len(rows))
        for block in self.cases.blocks(
            cycle, rows, 1 if self.filter.state_map and not self.filter.state_map.takes_stacks() else _BLOCK
        ):
            for name, values in self._analyse(cycle, block, forecast[place[block]]).items():
                stages.setdefault(name, np.full_like(forecast[:, 0], np.nan))[place[block]] = values

        if self.watcher is None:
            self.record(cycle, rows, stages)
        else:
            self.carried["analysis"] = spread_over(rows, len(self.cases.initial), stages["analysis"])
            self.record(cycle, rows, self.watcher.see(cycle, rows, stages, self.carried))
        self.done = cycle + 1

    def record(self, cycles: int | slice, rows: NDArray | slice, values: dict[str, NDArray]) -> None:
        """Write into the history, which starts as NaN, or 0 for flags and counts."""
        for name, value in values.items():
            if name not in self.history:
                rest = value.shape[2 if isinstance(cycles, slice) else 1 :]
                shape = len(self.cases.initial), len(self.cases.steps), *rest
                self.history[name] = np.full(shape, np.nan if value.dtype.kind == "f" else 0, value.dtype)
            self.history[name][rows, cycles] = value

    def _forecast(self, cycle: int) -> tuple[NDArray, NDArray]:
        """The replicates that are still sound at this cycle, and their forecasts."""
        cases, running = self.cases, np.arange(len(self.cases.initial))
        previous, start = cases.initial, cases.start
        if cycle:
            previous = self.carried["analysis"] if self.watcher else self.history["analysis"][:, cycle - 1]
            running, start = running[finite_rows(previous)], cases.steps[cycle - 1]
        if not len(running):
            return running, previous[running]
        streams = cases.streams.take(running).child("model", cycle)
        forecast, self._earlier = previous[running], []
        for step in cases.windows[cycle][:-1]:
            forecast, start = cases.model.run(forecast, start, step, streams), step
            self._earlier.append(spread_over(running, len(previous), forecast))
        forecast = cases.model.run(forecast, start, cases.steps[cycle], streams)
        sound = finite_rows(forecast) & cases.sound(cycle, running)
        self.record(cycle, running, {"failed_model": ~sound})
        return running[sound], forecast[sound]

    def _analyse(self, cycle: int, rows: NDArray, forecast: NDArray) -> dict[str, NDArray]:
        """The `analysis`, and for one member the spreads of its extra ones."""
        cases = self.cases
        feedback = cases.feedback(cycle, rows, [*(states[rows] for states in self._earlier), forecast])
        streams = cases.streams.take(rows).child("filter", cycle)
        prior = InMemory(cases.model.state, forecast)
        problem = Problem(prior, feedback, self.filter, streams, Memory.of(self.memory, rows), cases.screening, False)
        outcome = assimilate(screen(problem))
        result = outcome.analysis
        getattr(self.watcher, "screened", {})[rows[0]] = outcome.problem.feedback
        if outcome.problem.observation.count:
            failed = np.broadcast_to(~result.is_finite | result.diagnostics.get("failed_analysis", False), len(rows))
            self.record(cycle, rows, self._entries(result) | {"failed_analysis": failed})
        for name, values in result.memory.arrays().items():
            if name not in self.memory or self.memory[name].shape[1:] != values.shape[1:]:
                self.memory[name] = np.full((len(cases.initial), *values.shape[1:]), np.nan, values.dtype)
            self.memory[name][rows] = values
        spreads = zip(_SPREADS, (outcome.prior.whole().spread(), outcome.posterior.whole().spread()), strict=True)
        return {"analysis": outcome.posterior.whole().members} | {key: one for key, one in spreads if one is not None}

    def _entries(self, result: Analysis) -> dict[str, NDArray]:
        entries = dict(result.diagnostics)
        if touched := result.tally.by_sample:
            entries["constrained_cells"] = np.array(touched, float).reshape(result.ensemble.shape[0], -1).mean(1)
        if result.latents and self.watcher is None:
            entries["latent_forecast"], entries["latent_analysis"] = result.latents
        return entries
