"""Score every replicate of a cycled run."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.verification.scores import QUANTILES, dressed, rank_histogram, series_scores

__all__ = ["FAULTS", "KINDS", "STAGES", "Variables", "fault_counts", "scored_variables", "verify"]

STAGES = ("forecast", "analysis")
FAULTS = ("failed_model", "failed_analysis", "failed_finetune", "failed_innovation_fit")
KINDS = ("crps", "rmse", "spread", "std", "truth_std", "covariance")
Variables = Callable[[NDArray], dict[str, NDArray]]

_VALUES_PER_BLOCK = 2**19


def scored_variables(states: NDArray, variables: Variables) -> dict[str, NDArray]:
    """The model's scalars, each (*, 1), and then the whole `state` (*, state)."""
    return {name: values[..., None] for name, values in variables(states).items()} | {"state": states}


def fault_counts(history: Mapping[str, NDArray]) -> xr.DataArray:
    """How often each fault befell each replicate."""
    none = np.zeros(len(history["failed_model"]), np.int64)
    counts = np.stack([history[name].sum(1) if name in history else none for name in FAULTS], 1)
    return xr.DataArray(counts, {"fault": list(FAULTS)}, ("replicate", "fault"))


def verify(history: Mapping[str, NDArray], truth: NDArray, variables: Variables, first: int) -> xr.Dataset:
    """`scores`, `rank_histogram` and `faults`, from cycle `first` on. A replicate that stopped scores NaN.

    Args:
        history: `forecast` and `analysis` (replicate, time, member, state), and fault flags (replicate, time).
        truth: Shape (replicate, time, state).
    """
    rng = np.random.default_rng(0)
    names = list(scored_variables(truth[:1, :1], variables))
    replicates, cycles, members, size = history["forecast"].shape
    members = members if members > 1 else QUANTILES
    block = max(1, _VALUES_PER_BLOCK // (cycles * members * size))
    scores = np.full((replicates, len(STAGES), len(names), len(KINDS)), np.nan)
    ranks = np.zeros((len(STAGES), len(names), members + 1), np.int64)
    complete = np.flatnonzero(~history["failed_model"].any(1))
    for start in range(0, len(complete), block):
        rows = complete[start : start + block]
        targets = scored_variables(truth[rows, first:], variables)
        for i, stage in enumerate(STAGES):
            spread = history[f"{stage}_spread"][rows, first:] if f"{stage}_spread" in history else None
            whole = dressed(history[stage][rows, first:], spread)
            for j, (name, ensemble) in enumerate(scored_variables(whole, variables).items()):
                with np.errstate(over="ignore", invalid="ignore"):
                    scores[rows, i, j] = np.stack(list(series_scores(ensemble, targets[name]).values()), -1)
                ranks[i, j] += rank_histogram(ensemble, targets[name], rng)
    scores[np.isinf(scores)] = np.nan
    return xr.Dataset(
        {
            "scores": (("replicate", "stage", "variable", "score"), scores),
            "rank_histogram": (("stage", "variable", "rank"), ranks),
            "faults": fault_counts(history),
        },
        {"stage": list(STAGES), "variable": names, "score": list(KINDS)},
    )
