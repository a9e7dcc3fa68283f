"""Score every replicate of a cycled run."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.verification.scores import rank_histogram, series_scores

__all__ = ["FAULTS", "STAGES", "Variables", "scored_variables", "verify"]

STAGES = ("forecast", "analysis")
FAULTS = ("failed_model", "failed_analysis", "failed_finetune", "failed_innovation_fit")
Variables = Callable[[NDArray], dict[str, NDArray]]

_VALUES_PER_BLOCK = 2**19


def scored_variables(states: NDArray, variables: Variables) -> dict[str, NDArray]:
    """The model's variables, each (*, component), and then the whole `state` (*, state)."""
    named = {name: one if one.ndim == states.ndim else one[..., None] for name, one in variables(states).items()}
    return named | {"state": states}


def verify(history: Mapping[str, NDArray], truth: NDArray, variables: Variables, first: int) -> xr.Dataset:
    """`scores`, `rank_histogram` and `faults`, from cycle `first` on. A replicate that stopped scores NaN.

    Args:
        history: `forecast` and `analysis` (replicate, time, member, state), and fault flags (replicate, time).
        truth: Shape (replicate, time, state).
    """
    rng = np.random.default_rng(0)
    names = list(scored_variables(truth[:1, :1], variables))
    replicates, _, members, _ = history["forecast"].shape
    block = max(1, _VALUES_PER_BLOCK // history["forecast"][0].size)
    kinds = list(series_scores(np.zeros((1, 2, 1)), np.zeros((1, 1))))
    scores = np.full((replicates, len(STAGES), len(names), len(kinds)), np.nan)
    ranks = np.zeros((len(STAGES), len(names), members + 1), np.int64)
    complete = np.flatnonzero(~history["failed_model"].any(1))
    for start in range(0, len(complete), block):
        rows = complete[start : start + block]
        targets = scored_variables(truth[rows, first:], variables)
        for i, stage in enumerate(STAGES):
            for j, (name, ensemble) in enumerate(scored_variables(history[stage][rows, first:], variables).items()):
                with np.errstate(over="ignore", invalid="ignore"):
                    scores[rows, i, j] = np.stack(list(series_scores(ensemble, targets[name]).values()), -1)
                ranks[i, j] += rank_histogram(ensemble, targets[name], rng)
    scores[np.isinf(scores)] = np.nan
    faults = np.stack(
        [history[name].sum(1) if name in history else np.zeros(replicates, np.int64) for name in FAULTS], 1
    )
    return xr.Dataset(
        {
            "scores": (("replicate", "stage", "variable", "score"), scores),
            "rank_histogram": (("stage", "variable", "rank"), ranks),
            "faults": (("replicate", "fault"), faults),
        },
        {"stage": list(STAGES), "variable": names, "score": kinds, "fault": list(FAULTS)},
    )
