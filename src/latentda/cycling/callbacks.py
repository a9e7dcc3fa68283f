"""The scores, the forecasts and the smoother of a cycled run, as one Lightning callback each."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Trainer

from latentda.cycling.history import TERMS, Block, terms_of
from latentda.cycling.model import CycledModel, Recorder
from latentda.verification.scorer import pooled

__all__ = ["Forecasts", "Scoring", "Smoother"]

_POOLED = "replicate", "variable", "term"


def _pool_cycles(model: CycledModel, prefix: str) -> NDArray:
    """Pool the series of scores with this prefix over the cycles that count, to shape (replicate, variable, term)."""
    terms = model.history.terms(prefix, model.names)[:, model.history.first :]
    counts = terms[..., 0]
    return np.concatenate([np.nansum(counts, 1)[..., None], pooled(counts, terms[..., 1:], 1)], -1)


class Scoring(Recorder):
    """Scores each prior and each posterior."""

    def record(self, cycle: int, block: Block) -> None:
        self.model.verify(cycle, block)
        self.history.add_scores(cycle, block)

    def finish(self) -> xr.Dataset:
        return self.model.scores()


class Forecasts(Recorder):
    """Scores each forecast as the cycles reach it, beside persistence, which is its analysis left as it was."""

    def record(self, cycle: int, block: Block) -> None:
        for lead in self.products.leads_at(cycle):
            for source, age in {"forecast": lead, "persistence": 0}.items():
                scores = self.model.score(cycle, block, cycle - lead, age)
                self.history.record(cycle, block.rows, terms_of(f"leads/{source}/{lead}", scores))

    def finish(self) -> dict[str, Any]:
        self.model.forecast_beyond()
        sources = ["forecast", "persistence"]
        leads = list(range(1, self.products.lead + 1))
        scores = [[_pool_cycles(self.model, f"leads/{source}/{lead}") for lead in leads] for source in sources]
        labels = {"source": sources, "lead": leads, "term": list(TERMS)}
        return {"lead_scores": (("source", "lead", *_POOLED), scores), **labels}


class Smoother(Recorder):
    """The fixed-lag ensemble smoother, in which each analysis also takes the weights of the next `lag` analyses.

    An analysis is smoothed once the last of those is in a checkpoint, so a kill costs no analysis.
    """

    def record_cycle(self, cycle: int, blocks: list[Block]) -> None:
        self.model.keep_weights(cycle, blocks)

    def on_train_batch_start(self, trainer: Trainer, loop: Any, cycle: Any, _: int) -> None:
        if cycle > self.products.lag:
            self.model.smooth(cycle - 1 - self.products.lag)

    def finish(self) -> dict[str, Any]:
        """Smooth the last cycles, which have fewer analyses after them."""
        for cycle in range(self.history.cycles)[-1 - self.products.lag :]:
            self.model.smooth(cycle)
        has_own = any(name.startswith("unsmoothed") for name in self.history)
        series = {"smoothed": "smoothed_scores", "unsmoothed": "unsmoothed_scores" if has_own else "scores/analysis"}
        scores = {f"{stage}_scores": (_POOLED, _pool_cycles(self.model, prefix)) for stage, prefix in series.items()}
        return {**scores, "term": list(TERMS)}
