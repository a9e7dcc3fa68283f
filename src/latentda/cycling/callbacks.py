"""These Lightning callbacks record a cycled run's scores, forecasts, smoother, parameters and observation impacts.

They act after each analysis of the `Loop`, and use only the interface of `CycledModel`. So they serve both a function
and an executable.

In `Estimation` each member runs with its own values of the model's scalar parameters. The weights that updated the
state also update the parameters, as standard normal numbers that their priors map to values. The parameters' spread
is then adjusted, so that it does not collapse before their mean has settled.

In `ObservationImpact`, a source's impact is the change that it made to the next forecast's mean squared misfit, in
units of the stated errors (Kalnay et al. 2012), so a negative impact is a gain.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Trainer

from latentda.analysis.diagnostics import CycleDiagnostics
from latentda.cycling.history import TERMS, Block, scores_as_series
from latentda.cycling.loop import Recorder
from latentda.ensemble.parameters import draw_standardised_normals
from latentda.filters.ensemble import Weights
from latentda.filters.etkf import ETKF
from latentda.filters.misfits import analyse_scalars
from latentda.filters.solvers.transform import anomalies
from latentda.observations.feedback import ASSIMILATED
from latentda.randomness import Streams
from latentda.verification.ice import IceVariables, ice_scores
from latentda.verification.impact import ImpactTerms

__all__ = ["Estimation", "Forecasts", "ObservationImpact", "Scoring", "Smoother"]
_POOLED = "replicate", "variable", "term"

# A parameter's heading measures how steadily its mean moves one way. It is the sum of the signs of the mean's
# increments, which fade by this factor at each cycle.
_FADING = 0.8
# Two increments of one sign in a row pass the first threshold, and an analysis then keeps the spread as it was. Four
# pass the second, which seldom happens if the spread is right. Each analysis then widens the spread by the factor
# `_GROWTH`, up to that of the prior.
_MAY_BE_ONE_WAY = 1.7
_ONE_WAY = 2.9
_GROWTH = 1.5
_MOST_UNRELATED = 32
# Each cycle records these numbers for each source: its assimilated observations, the sum of their influences, and an
# impact. The impact is that of the previous analysis, as this cycle's observations measure it.
WORTH = "count", "degrees_of_freedom", "impact"


class Scoring(Recorder):
    """The callback that scores the prior and the posterior of each cycle."""

    def record(self, cycle: int, block: Block) -> None:
        self.model.verify(cycle, block)
        self.history.add_scores(cycle, block)

    def finish(self) -> xr.Dataset:
        return self.model.scores()


class Forecasts(Recorder):
    """The callback that scores each forecast at each lead, when the run reaches the time for which it is valid.

    It also scores persistence, which is the analysis from which the forecast started, left unchanged.
    """

    def record(self, cycle: int, block: Block) -> None:
        for lead in self.products.leads_at(cycle):
            for source, age in {"forecast": lead, "persistence": 0}.items():
                scores = self.model.score(cycle, block, cycle - lead, age)
                self.history.record(cycle, block.rows, scores_as_series(f"leads/{source}/{lead}", scores))

    def finish(self) -> dict[str, Any]:
        """Forecast past the end of the run, and return `lead_scores` (source, lead, replicate, variable, term)."""
        self.model.forecast_beyond()
        sources = ["forecast", "persistence"]
        leads = list(range(1, self.products.lead + 1))
        scores = [[self.history.pooled(f"leads/{source}/{lead}") for lead in leads] for source in sources]
        labels = {"source": sources, "lead": leads, "term": list(TERMS)}
        return {"lead_scores": (("source", "lead", *_POOLED), scores), **labels}


class Smoother(Recorder):
    """The fixed-lag ensemble smoother, which updates each analysis with the weights of the next `lag` analyses.

    An analysis is smoothed at the start of the cycle after the last of those. That one has then had its checkpoint, so
    killing the job while it smooths loses no analysis.
    """

    def record_cycle(self, cycle: int, blocks: list[Block]) -> None:
        self.model.keep_weights(cycle, blocks)

    def on_train_batch_start(self, trainer: Trainer, loop: Any, cycle: Any, _: int) -> None:
        if cycle > self.products.lag:
            self.model.smooth(cycle - 1 - self.products.lag)

    def finish(self) -> dict[str, Any]:
        """Smooth the last cycles, which have fewer analyses after them, and return the scores before and after."""
        for cycle in range(self.history.cycles)[-1 - self.products.lag :]:
            self.model.smooth(cycle)
        has_own = any(name.startswith("unsmoothed") for name in self.history)
        series = {"smoothed": "smoothed_scores", "unsmoothed": "unsmoothed_scores" if has_own else "scores/analysis"}
        scores = {f"{stage}_scores": (_POOLED, self.history.pooled(prefix)) for stage, prefix in series.items()}
        return {**scores, "term": list(TERMS)}


def _measure_excess_misfit(normals: NDArray, innovations: NDArray) -> NDArray:
    """Return how many times the innovations' variance exceeds what the members and the errors allow, at least 1.

    The part of the misfit that some value of the parameters would explain is removed first. The result also allows for
    two standard deviations of the sampling error of χ².

    Args:
        normals: The parameters as standard normal numbers, shape (replicate, member, scalar).
        innovations: The whitened innovations, shape (replicate, member, p). Any extra members follow the model's own.

    Returns:
        The factor, shape (replicate, 1, 1).
    """
    _, members, count = normals.shape
    if (freedom := innovations.shape[2] - count) <= 0:
        return np.ones((len(normals), 1, 1))
    scaled = innovations / np.sqrt(1 + innovations.var(1, ddof=1, keepdims=True))
    misfit = scaled.mean(1, keepdims=True)
    responses = anomalies(normals).mT @ scaled[:, :members]
    unexplained = misfit - misfit @ np.linalg.pinv(responses) @ responses
    chi_squared = np.square(unexplained).sum(2, keepdims=True) / freedom
    return np.maximum(1, chi_squared / (1 + 2 * np.sqrt(2 / freedom)))


def _update_parameters(normals: NDArray, filter: ETKF, weights: Weights, streams: Streams) -> tuple[NDArray, NDArray]:
    """Update the parameters with the weights of an analysis, and measure how much spread they lose by chance.

    A small ensemble correlates with the observations by chance, so an analysis narrows even a parameter that has
    nothing to do with them. That loss is measured on dummy parameters, each of which is 1 in one member and else 0.

    Innovations of f times the expected variance show an error that no member has, and that would be blamed on the
    parameters. The Kalman gain is then f times too large, so the parameters take only 1 / f of their increments.

    Args:
        normals: The parameters as standard normal numbers, shape (replicate, member, scalar).
        filter, weights, streams: The filter, the weights and the random streams of the state's analysis.

    Returns:
        The updated `normals`, and the share of its spread that an unrelated parameter keeps, shape (replicate, 1, 1).
    """
    replicates, members, count = normals.shape
    unrelated = np.tile(np.eye(members, min(members, _MOST_UNRELATED)), (replicates, 1, 1))
    before = np.concatenate([normals, unrelated], -1)
    increments = analyse_scalars(weights, filter, before, streams) - before
    excess = _measure_excess_misfit(normals, weights.misfits[0].innovations)
    updated, narrowed = np.split(before + increments / excess, [count], -1)
    return updated, np.sqrt(narrowed.var(1).sum(1) / unrelated.var(1).sum(1))[:, None, None]


class Estimation(Recorder):
    """The callback that draws the model's scalar parameters from their priors, and updates them at each analysis.

    The history carries their standard normal values as `normals` (replicate, member, scalar). It also carries each
    one's `heading`, which measures how steadily its mean has been moving one way.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = self.model.members, len(self.products.priors)
        normals = self.model.streams.child("parameters").draw(lambda rng: draw_standardised_normals(rng, *shape))
        self.history.carried |= {"normals": normals, "first_normals": normals.copy(), "heading": 0 * normals[:, :1]}

    def record(self, cycle: int, block: Block) -> None:
        """Update the parameters with the weights of a block's analysis, and record their values in the history.

        The spread falls as the observations make it, but what it loses by chance is restored. If the spread is right,
        the increments have random signs. So a mean that keeps moving one way is further from the truth than its spread
        says, and the spread is then kept or widened.
        """
        carried, filter = self.history.carried, self.model.filter
        normals = carried["normals"][block.rows]
        if block.weights is not None and block.streams is not None and isinstance(filter, ETKF):
            updated, kept_by_chance = _update_parameters(
                normals, filter, block.weights, block.streams.child("parameters")
            )
            mean = updated.mean(1, keepdims=True)
            heading = _FADING * carried["heading"][block.rows] + np.sign(mean - normals.mean(1, keepdims=True))
            before, after = (one.std(1, ddof=1, keepdims=True) for one in (normals, updated))
            least = np.select(
                [np.abs(heading) > _ONE_WAY, np.abs(heading) > _MAY_BE_ONE_WAY],
                [np.minimum(_GROWTH * before, 1), before],
                np.minimum(after / kept_by_chance, before),
            )
            normals = mean + (updated - mean) * np.maximum(1, least / np.where(after > 0, after, np.inf))
            carried["normals"][block.rows] = normals
            carried["heading"][block.rows] = heading
        self.history.record(cycle, block.rows, {"parameters": self.products.values(normals)})

    def finish(self) -> dict[str, Any]:
        """Return the parameters' values at the start and after each analysis, shape (replicate, time, member, name)."""
        if "parameters" not in self.history:
            return {}
        first = self.products.values(self.history.carried["first_normals"])
        values = np.concatenate([first[:, None], self.history["parameters"]], 1)
        labels = {"parameter": list(self.products.priors), "parameter_time": self.model.times}
        return {"parameters": (("replicate", "parameter_time", "member", "parameter"), values), **labels}


def _observed_cover(trace: CycleDiagnostics, ice: IceVariables, shape: tuple[int, ...]) -> NDArray:
    """Return the mean of the verifying observations of ice concentration in each cell, as a share of full cover.

    The result has the given `shape`, with NaN in the cells that have no observation.
    """
    feedback = trace.feedback
    quantity, full = ice.observed
    rows = trace.scored[np.asarray(feedback.quantities[trace.scored] == quantity)]
    cells = feedback["cell"][rows] % np.prod(shape)
    counts = np.bincount(cells, minlength=np.prod(shape))
    sums = np.bincount(cells, feedback.values[rows], len(counts))
    return (sums / np.where(counts, full * counts, np.nan)).reshape(shape)


class ObservationImpact(Recorder):
    """The callback that records the first replicate's observation impacts, increments and sea-ice scores.

    The history carries the running sums of its maps.
    """

    def record(self, cycle: int, block: Block) -> None:
        if block.rows[0]:
            return
        carried = self.history.carried
        earlier = [carried.pop(f"pulls/{name}", None) for name in ImpactTerms._fields]
        if not (watched := self.model.watch(cycle, block)):
            return
        trace, ice, metres, truth = watched
        series = self._measure_sources(cycle, trace, None if earlier[0] is None else ImpactTerms._make(earlier))
        observations = trace.feedback.observations
        state = observations.state
        if pulls := trace.pulls:  # The next cycle measures this analysis's impact with them.
            if state.is_field and not trace.feedback.types and observations.entries is not None:
                pulls = pulls._replace(cells=np.concatenate([one.cell for one in state.variables])[pulls.cells])
            carried |= {f"pulls/{name}": values for name, values in pulls._asdict().items()}
        for name, (before, after) in trace.means.items():
            change = after - before
            self._add_to_map(cycle, f"maps/increment/{name}", np.stack([change, change**2, np.ones_like(change)]))
        if ice and {*ice.concentration, *ice.volume} <= trace.means.keys():
            name = next(iter(ice.concentration))
            cover = _observed_cover(trace, ice, state[name].cell_shape) if truth is None else state.field(truth, name)
            scores = ice_scores(ice, state, metres, trace.means, cover)
            series |= {key: np.array([score]) for key, score in scores.items()}
        self.history.record(cycle, slice(1), series)

    def _add_to_map(self, cycle: int, name: str, values: NDArray) -> None:
        """Add values to a running sum in the history, unless the cycle is in the spin-up or their shape has changed."""
        carried = self.history.carried
        if cycle >= self.history.first and carried.get(name, values).shape == values.shape:
            carried[name] = carried.get(name, 0) + values

    def _measure_sources(self, cycle: int, trace: CycleDiagnostics, earlier: ImpactTerms | None) -> dict[str, NDArray]:
        """Return each source's count, degrees of freedom and impact, as series of shape (1, 3) named `worth/<source>`.

        The impact is that of the previous analysis, whose terms are `earlier`. It is also added to the map of impacts.
        """
        feedback = trace.feedback
        state = feedback.observations.state
        worth: dict[str, NDArray] = defaultdict(lambda: np.full((1, len(WORTH)), np.nan))
        rows = feedback.having(*ASSIMILATED)
        if "influence" in feedback.columns:
            for source, own in feedback.observations.take(rows).by_instrument().items():
                worth[f"worth/{source}"][0, :2] = len(own), feedback["influence"][rows[own]].sum()
        if earlier and trace.verifying.count and np.isfinite(trace.verifying.error.root).all():
            impact = earlier.impact(trace.predicted, trace.verifying)
            for source in np.unique(earlier.sources):
                worth[f"worth/{source}"][0, 2] = impact[earlier.sources == source].sum()
            is_located = feedback.types or feedback.observations.entries is not None
            shape, *others = {one.cell_shape for one in state.variables}
            if state.is_field and is_located and not others:
                by_cell = np.bincount(earlier.cells, impact, np.prod(shape))
                self._add_to_map(cycle, "maps/impact", by_cell.reshape(shape))
        return worth

    def finish(self) -> dict[str, Any]:
        """Return the maps of the mean increment, the RMS increment and the impact, and each source's series.

        A field whose cells have another shape than the first field's is left out of the maps.
        """
        history = self.history
        results: dict[str, Any] = {}
        dims = "map_row", "map_column"
        sums = {key.split("/", 2)[2]: one for key, one in history.carried.items() if key.startswith("maps/increment/")}
        shape = next(iter(sums.values())).shape if sums else ()
        if sums := {name: one for name, one in sums.items() if one.shape == shape}:
            total, squares, counts = np.stack(list(sums.values()), 1)
            results["mapped"] = list(sums)
            results["mean_increment"] = ("mapped", *dims), total / counts
            results["rms_increment"] = ("mapped", *dims), np.sqrt(squares / counts)
        if (impact := history.carried.get("maps/impact")) is not None and shape[1:] in ((), impact.shape):
            results["impact_map"] = dims, impact / max(1, history.cycles - history.first)
        if instruments := sorted(key.removeprefix("worth/") for key in history if key.startswith("worth/")):
            worth = np.stack([history[f"worth/{name}"][0, history.first :] for name in instruments])
            results["instrument"] = instruments
            for index, name in enumerate(WORTH):
                results[f"source_{name}"] = ("instrument", "scored_cycle"), worth[..., index]
        return results
