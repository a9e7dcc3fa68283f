"""The forecast-analysis loop, as a Lightning module whose batches are the analysis times."""

from typing import Any, Protocol

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from latentda.cycling.cases import Cases, Forecast
from latentda.filters.base import Analysis, Filter
from latentda.observations.error_models.base import Memory
from latentda.trainers import run_trainer
from latentda.verification.innovations import innovation_statistics

__all__ = ["Cycler", "Loop", "Watcher"]

# More replicates than this are analysed in blocks, so that a stacked fit stays in the processor's cache.
_BLOCK = 64
_SPREADS = "forecast_spread", "analysis_spread"


class Watcher(Protocol):
    """Looks at each cycle's ensembles, so that the loop need not keep them."""

    def see(self, cycle: int, rows: Tensor, stages: dict[str, Tensor], carried: dict[str, Tensor]) -> dict[str, Tensor]:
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
        self._earlier: list[Tensor] = []
        self.history: dict[str, Tensor] = {}
        self.carried: dict[str, Tensor] = {}
        self.memory: Memory = {}
        nobody = {} if watcher else dict.fromkeys(("forecast", "analysis"), cases.initial[:0])
        self.record(0, torch.arange(0), nobody | {"failed_model": torch.zeros(0).bool()})

    def run(self, **options: Any) -> dict[str, Tensor]:
        """Do the remaining cycles and return the history."""
        super().run(**options)
        return self.history

    def training_step(self, cycle: int) -> None:
        rows, forecast = self._forecast(cycle)
        stages = {"forecast": forecast, "analysis": forecast.clone()}
        place = torch.zeros(len(self.cases.initial), dtype=torch.int64)
        place[rows] = torch.arange(len(rows))
        for block in self.cases.blocks(cycle, rows, _BLOCK if self.filter.takes_stacks() else 1):
            for name, values in self._analyse(cycle, block, forecast[place[block]]).items():
                stages.setdefault(name, torch.full_like(forecast[:, 0], torch.nan))[place[block]] = values
        if forecast.shape[1] == 1:
            self._fill_spreads(cycle, rows, stages)
        if self.watcher is None:
            self.record(cycle, rows, stages)
        else:
            self.carried["analysis"] = torch.full_like(self.cases.initial, torch.nan).index_copy(
                0, rows, stages["analysis"]
            )
            self.record(cycle, rows, self.watcher.see(cycle, rows, stages, self.carried))
        self.done = cycle + 1

    def record(self, cycles: int | slice, rows: Tensor | slice, values: dict[str, Tensor]) -> None:
        """Write into the history, which starts as NaN, or 0 for flags and counts."""
        for name, value in values.items():
            if name not in self.history:
                rest = value.shape[2 if isinstance(cycles, slice) else 1 :]
                shape = len(self.cases.initial), len(self.cases.steps), *rest
                self.history[name] = value.new_full(shape, torch.nan if value.is_floating_point() else 0)
            self.history[name][rows, cycles] = value

    def _forecast(self, cycle: int) -> tuple[Tensor, Tensor]:
        """The replicates that are still sound at this cycle, and their forecasts."""
        cases, running = self.cases, torch.arange(len(self.cases.initial))
        previous, start = cases.initial, cases.start
        if cycle:
            previous = self.carried["analysis"] if self.watcher else self.history["analysis"][:, cycle - 1]
            running, start = running[_finite(previous)], cases.steps[cycle - 1]
        if not len(running):
            return running, previous[running]
        streams = cases.streams.take(running).child("model", cycle)
        forecast, self._earlier = previous[running], []
        for step in cases.earlier_steps(cycle):
            forecast, start = cases.model.run(forecast, start, step, streams), step
            self._earlier.append(torch.full_like(previous, torch.nan).index_copy(0, running, forecast))
        forecast = cases.model.run(forecast, start, cases.steps[cycle], streams)
        sound = _finite(forecast) & cases.sound(cycle, running)
        self.record(cycle, running, {"failed_model": ~sound})
        return running[sound], forecast[sound]

    def _analyse(self, cycle: int, rows: Tensor, forecast: Tensor) -> dict[str, Tensor]:
        """The `analysis`, and for one member the spreads of its extra ones."""
        earlier = [states[rows] for states in self._earlier]
        observation = self.cases.observation(
            cycle, rows, Forecast(earlier, lambda: self._effective(cycle, rows, forecast))
        )
        if not observation.values.numel():
            return {}
        if self.diagnose and forecast.shape[1] > 1:
            self.record(cycle, rows, innovation_statistics(forecast, observation))
        memory = {name: values[rows] for name, values in self.memory.items()}
        result = self.filter.analyse(
            forecast, observation, self.cases.streams.take(rows).child("filter", cycle), memory
        )
        failed = ~_finite(result.ensemble) | result.diagnostics.get("failed_analysis", False)
        self.record(cycle, rows, self._entries(result) | {"failed_analysis": failed})
        for name, values in result.memory.items():
            if name not in self.memory or self.memory[name].shape[1:] != values.shape[1:]:
                self.memory[name] = values.new_full((len(self.cases.initial), *values.shape[1:]), torch.nan)
            self.memory[name][rows] = values
        analysis = torch.where(failed[:, None, None], forecast, result.ensemble) if failed.any() else result.ensemble
        if forecast.shape[1] > 1 or result.extras is None:
            return {"analysis": analysis}
        before, after, blend = result.extras
        spreads = (blend.weight.sqrt()[:, None] * one.std(1, correction=0) for one in (before, after))
        return {"analysis": analysis, **dict(zip(_SPREADS, spreads, strict=True))}

    def _effective(self, cycle: int, rows: Tensor, forecast: Tensor) -> Tensor:
        memory = {name: values[rows] for name, values in self.memory.items()}
        streams = self.cases.streams.take(rows).child("filter", cycle)
        return self.filter.effective(forecast, self.cases.model.state, streams, memory)

    def _fill_spreads(self, cycle: int, rows: Tensor, stages: dict[str, Tensor]) -> None:
        """Of the replicates that had no analysis, or one that failed."""
        forecast = stages["forecast"]
        before, after = (stages.setdefault(name, torch.full_like(forecast[:, 0], torch.nan)) for name in _SPREADS)
        if (lacking := ~_finite(before + after)).any():
            whole = self._effective(cycle, rows[lacking], forecast[lacking])
            before[lacking] = after[lacking] = whole.std(1, correction=min(1, whole.shape[1] - 1))

    def _entries(self, result: Analysis) -> dict[str, Tensor]:
        entries = dict(result.diagnostics)
        if touched := result.tally.by_sample:
            entries["constrained_cells"] = torch.tensor(touched).double().view(len(result.ensemble), -1).mean(1)
        if result.latents and self.watcher is None:
            entries["latent_forecast"], entries["latent_analysis"] = result.latents
        return entries


def _finite(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1).isfinite()
