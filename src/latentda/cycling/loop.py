"""The forecast-analysis loop, as a Lightning module whose batches are the analysis times."""

from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from latentda.cycling.twin import Cases
from latentda.filters.base import Analysis, Filter
from latentda.trainers import run_trainer
from latentda.verification.innovations import innovation_statistics

__all__ = ["Cycler"]

# More replicates than this are analysed in blocks, so that a stacked fit stays in the processor's cache.
_BLOCK = 64


class Cycler(LightningModule):
    """Cycles one filter through a set of cases. Callbacks may read its attributes.

    A replicate whose model leaves the finite numbers stops there, and stays NaN. An analysis that leaves
    them is replaced by the forecast. Both are recorded.

    Attributes:
        diagnose: Whether to record the forecast's innovation statistics.
        done: Cycles completed.
        history: `forecast`, `analysis`, latent ensembles and diagnostics, each (replicate, time, ...).
        memory: What the filter carries between analyses; NaN before a replicate's first.
    """

    def __init__(self, cases: Cases, filter: Filter, diagnose: bool = False) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.cases, self.filter, self.diagnose = cases, filter, diagnose
        self.done = 0
        self.history: dict[str, Tensor] = {}
        self.memory: Tensor | None = None
        nobody = cases.initial[:0]
        self.record(0, torch.arange(0), {"forecast": nobody, "analysis": nobody, "failed_model": torch.zeros(0).bool()})

    def run(self, **options: Any) -> dict[str, Tensor]:
        """Do the remaining cycles and return the history. `options` go to the Trainer."""
        if self.done < len(self.cases.steps):
            run_trainer(self, range(self.done, len(self.cases.steps)), **options)
            self.trainer = None
        return self.history

    def configure_optimizers(self) -> None:
        """The loop itself has nothing to optimise; filters start their own fits."""

    def training_step(self, cycle: int) -> None:
        cases, everyone = self.cases, torch.arange(len(self.cases.initial))
        previous = self.history["analysis"][:, cycle - 1] if cycle else cases.initial
        running = everyone[_finite(previous)] if cycle else everyone
        if len(running):
            start, streams = cases.steps[cycle - 1] if cycle else 0, cases.streams.take(running)
            forecast = cases.model.run(previous[running], start, cases.steps[cycle], streams.child("model", cycle))
            sound = _finite(forecast) & _finite(cases.truth[running, cycle])
            self.record(cycle, running, {"failed_model": ~sound})
            self.record(cycle, running[sound], {"forecast": forecast[sound], "analysis": forecast[sound]})
            for rows in self._blocks(cycle, running[sound]):
                self._analyse(cycle, rows)
        self.done = cycle + 1

    def record(self, cycles: int | slice, rows: Tensor | slice, values: dict[str, Tensor]) -> None:
        """Write into the history, which starts as NaN, or False for flags."""
        for name, value in values.items():
            if name not in self.history:
                shape = (*self.cases.truth.shape[:2], *value.shape[2 if isinstance(cycles, slice) else 1 :])
                self.history[name] = value.new_full(shape, torch.nan if value.is_floating_point() else 0)
            self.history[name][rows, cycles] = value

    def _blocks(self, cycle: int, rows: Tensor) -> Iterator[Tensor]:
        """Groups of replicates that lack the same observations."""
        missing, block = self.cases.observed[rows, cycle].isnan(), _BLOCK if self.filter.takes_stacks() else 1
        while len(rows):
            alike = (missing == missing[0]).all(1)
            if not missing[0].all():
                yield from rows[alike].tensor_split(-(-int(alike.sum()) // block))
            rows, missing = rows[~alike], missing[~alike]

    def _analyse(self, cycle: int, rows: Tensor) -> None:
        forecast, streams = self.history["forecast"][rows, cycle], self.cases.streams.take(rows)
        memory = None if self.memory is None or self.memory[rows].isnan().all() else self.memory[rows]
        observation = self.cases.observation(cycle, rows)
        if self.diagnose:
            self.record(cycle, rows, innovation_statistics(forecast, observation))
        result = self.filter.analyse(forecast, observation, streams.child("filter", cycle), memory)
        self.record(cycle, rows, _entries(result, forecast))
        if result.memory is not None:
            if self.memory is None:
                self.memory = result.memory.new_full((len(self.cases.initial), *result.memory.shape[1:]), torch.nan)
            self.memory[rows] = result.memory


def _finite(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1).isfinite()


def _entries(result: Analysis, forecast: Tensor) -> dict[str, Tensor]:
    failed = ~_finite(result.ensemble) | result.diagnostics.get("failed_analysis", False)
    ensemble = torch.where(failed[:, None, None], forecast, result.ensemble) if failed.any() else result.ensemble
    latents = zip(("latent_forecast", "latent_analysis"), result.latents or (), strict=False)
    if touched := result.tally.by_sample:
        result.diagnostics["constrained_cells"] = torch.tensor(touched).double().view(len(forecast), -1).mean(1)
    return result.diagnostics | {"analysis": ensemble, "failed_analysis": failed} | dict(latents)
