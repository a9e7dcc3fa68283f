"""Score a run as it cycles, so that its ensembles need not stay in memory."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.cycling.cases import Cases
from latentda.cycling.twin import TwinCases
from latentda.storage.archive import Archive, spread_over
from latentda.verification.replicates import KINDS, STAGES, fault_counts
from latentda.verification.scores import crps, dressed, rank_histogram

__all__ = ["TERMS", "Scorer", "TwinScorer", "pooled_means", "scores_dataset"]

# What `cycle_scores` holds for each stage and variable: means over its components.
TERMS = ("crps", "square", "variance")
_SHOWN_MEMBERS = 8


def pooled_means(terms: NDArray, counts: NDArray) -> dict[str, NDArray]:
    """Scores (replicate, stage, variable) over all that some cycles scored."""
    with np.errstate(invalid="ignore"):
        means = np.nansum(terms * counts[..., None], 1) / counts.sum(1)[..., None]
    return {"crps": means[..., 0], "rmse": np.sqrt(means[..., 1]), "spread": np.sqrt(means[..., 2])}


def scores_dataset(arrays: dict[str, NDArray], means: dict[str, NDArray], names: list[str], first: int) -> xr.Dataset:
    """From what was recorded of each cycle, and the scores over those from `first` on."""
    terms, ranks = arrays["cycle_scores"], arrays["ranks"]
    scores = np.stack([means.get(kind, np.full_like(means["crps"], np.nan)) for kind in KINDS], -1)
    stopped = np.asarray(arrays["failed_model"].any(1))
    scores[stopped[:, None, None, None] | np.isinf(scores)] = np.nan
    by_cycle = np.concatenate([terms[..., :1], np.sqrt(terms[..., 1:])], -1)
    return xr.Dataset(
        {
            "scores": (("replicate", "stage", "variable", "score"), scores),
            "rank_histogram": (("stage", "variable", "rank"), ranks[~stopped, first:].sum((0, 1))),
            "faults": fault_counts(arrays),
            "cycle_scores": (("replicate", "cycle", "stage", "variable", "cycle_score"), by_cycle),
        },
        {"stage": list(STAGES), "variable": names, "score": list(KINDS), "cycle_score": list(KINDS[:3])},
    )


@dataclass
class Scorer(ABC):
    """A watcher that records `cycle_scores` (stage, variable, term), `cycle_counts` and `ranks`.

    Attributes:
        first: The first cycle that counts.
        archive: Where the ensembles go, if they are kept.
    """

    cases: Cases
    first: int
    archive: Archive | None

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of the scored variables. The last is `state`, which is all of them."""

    @abstractmethod
    def score(
        self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]
    ) -> dict[str, NDArray]:
        """What to record of at least one replicate."""

    def stored(self, cycle: int, rows: NDArray, stages: dict[str, NDArray]) -> dict[str, NDArray]:
        return {stage: spread_over(rows, len(self.cases.initial), values) for stage, values in stages.items()}

    def see(
        self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]
    ) -> dict[str, NDArray]:
        if self.archive:
            self.archive.put(cycle, self.stored(cycle, rows, stages))
        if not len(rows):
            return {}
        spreads = {stage: stages[f"{stage}_spread"] for stage in STAGES if f"{stage}_spread" in stages}
        whole = {stage: dressed(stages[stage], spreads.get(stage)) for stage in STAGES}
        return self.score(cycle, rows, whole, carried)

    def time_means(self, terms: NDArray, counts: NDArray, carried: dict[str, NDArray]) -> dict[str, NDArray]:
        """Scores (replicate, stage, variable) by name, from the terms and counts of the cycles that count."""
        return pooled_means(terms, counts)

    def dataset(self, history: dict[str, NDArray], carried: dict[str, NDArray]) -> xr.Dataset:
        """`scores`, `rank_histogram` and `faults` as `verify` gives them, and the scores of each cycle."""
        arrays = dict(history.items())
        replicates, members = len(self.cases.initial), self.cases.scored_members
        shape = replicates, len(self.cases.steps), len(STAGES), len(self.names)
        terms = arrays.get("cycle_scores", np.full((*shape, len(TERMS)), np.nan))
        counts, ranks = (
            arrays.get("cycle_counts", np.zeros(shape)),
            arrays.get("ranks", np.zeros((*shape, members + 1), int)),
        )
        means = self.time_means(terms[:, self.first :], np.nan_to_num(counts[:, self.first :]), carried)
        return scores_dataset(arrays | {"cycle_scores": terms, "ranks": ranks}, means, self.names, self.first)


@dataclass
class TwinScorer(Scorer):
    """Against the truth, field by field."""

    cases: TwinCases

    @property
    def _parts(self) -> list[slice]:
        return [*self.cases.model.state.slices.values(), slice(None)]

    @property
    def names(self) -> list[str]:
        return [*self.cases.model.state.names, "state"]

    def stored(self, cycle: int, rows: NDArray, stages: dict[str, NDArray]) -> dict[str, NDArray]:
        return {"truth": self.cases.truth[:, cycle], **super().stored(cycle, rows, stages)}

    def score(
        self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]
    ) -> dict[str, NDArray]:
        cases, parts = self.cases, self._parts
        truth, members = cases.truth[rows, cycle], cases.scored_members
        terms = np.zeros((len(rows), len(STAGES), len(parts), len(TERMS)))
        ranks = np.zeros((*terms.shape[:3], members + 1), np.int64)
        ties = cases.streams.take(rows).child("ties", cycle).generators
        for row, stage in np.ndindex(*terms.shape[:2]):
            ensemble = stages[STAGES[stage]][row]
            by_entry = np.stack(
                [crps(ensemble, truth[row], 0), (ensemble.mean(0) - truth[row]) ** 2, ensemble.var(0, ddof=1)]
            )
            terms[row, stage] = [by_entry[:, part].mean(1) for part in parts]
            ranks[row, stage, :-1] = [
                rank_histogram(ensemble[:, part], truth[row, part], ties[row]) for part in parts[:-1]
            ]
        ranks[:, :, -1] = ranks.sum(2)
        recorded = {"cycle_scores": terms, "cycle_counts": np.ones(terms.shape[:3]), "ranks": ranks}
        if cycle >= self.first:
            self._add_moments(cycle, rows, stages, carried)
            physical = cases.model.physical_scores(
                stages["forecast"],
                stages["analysis"],
                cases.steps[cycle],
                cases.streams.take(rows).child("scores", cycle),
            )
            recorded |= {f"physical_{name}": values.astype(np.float64) for name, values in physical.items()}
        return recorded

    def _add_moments(self, cycle: int, rows: NDArray, stages: dict[str, NDArray], carried: dict[str, NDArray]) -> None:
        """Running sums of m, m² and m · truth for the ensemble mean m, all less the truth's mean over time."""
        truth = self.cases.truth[rows]
        centre = truth[:, self.first :].mean(1, keepdims=True)
        means = np.stack([values.mean(1) for values in stages.values()], 1) - centre
        if "moments" not in carried:
            carried["moments"] = np.zeros((len(self.cases.initial), 3, *means.shape[1:]))
        carried["moments"][rows] += np.stack([means, means**2, means * (truth[:, [cycle]] - centre)], 1)

    def time_means(self, terms: NDArray, counts: NDArray, carried: dict[str, NDArray]) -> dict[str, NDArray]:
        """As `series_scores` defines them for several components."""
        scores = {"crps": terms[..., 0], "rmse": np.sqrt(terms[..., 1]), "spread": np.sqrt(terms[..., 2])}
        scores = {name: values.mean(1) for name, values in scores.items()}
        if "moments" in carried:
            mean, square, product = np.moveaxis(carried["moments"] / terms.shape[1], 1, 0)
            truth = np.broadcast_to(self.cases.truth[:, self.first :].var(1)[:, None], mean.shape)
            variance, truth, product = (
                np.stack([values[..., part].mean(-1) for part in self._parts], -1)
                for values in (square - mean**2, truth, product)
            )
            scores |= {"std": np.sqrt(variance.clip(min=0)), "truth_std": np.sqrt(truth), "covariance": product}
        return scores

    def dataset(self, history: dict[str, NDArray], carried: dict[str, NDArray]) -> xr.Dataset:
        """Also `physical`, and a few members of the first replicate's last analysis."""
        result = super().dataset(history, carried)
        result["last_analysis"] = ("shown", "state"), carried["analysis"][0, :_SHOWN_MEMBERS]
        result = result.assign_coords(compared=("variable", np.isin(self.names, self.cases.model.compared)))
        if names := [name for name in sorted(history) if name.startswith("physical_")]:
            sums = np.stack([history[name][:, self.first :].sum(1) for name in names], 1)
            result["physical"] = ("replicate", "physical_score", "side"), sums
            result = result.assign_coords(physical_score=[name.removeprefix("physical_") for name in names])
        return result
