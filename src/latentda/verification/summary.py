"""Reduce the scores of all replicates to means and intervals."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.verification.intervals import Interval, mean_interval, ratio_interval
from latentda.verification.replicates import FAULTS, STAGES

__all__ = ["SCORES", "baselines_of", "interval_of", "summarise"]

SCORES = ("crps", "rmse", "spread", "std", "correlation")
_VERIFIED = ("scores", "rank_histogram", "faults")


def baselines_of(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each baseline's scores, under the names that the job's own filter has."""
    if "baseline" not in results.coords:
        return {}
    baselines = results[[f"baseline_{name}" for name in _VERIFIED]]
    baselines = baselines.rename({f"baseline_{name}": name for name in _VERIFIED})
    return {str(name): baselines.sel(baseline=name, drop=True) for name in results["baseline"].values}


def _values(results: xr.Dataset, score: str, stage: str, variable: str) -> NDArray:
    return results["scores"].sel(score=score, stage=stage, variable=variable).values


def interval_of(results: xr.Dataset, score: str, stage: str, variable: str) -> Interval:
    """One of `SCORES`, over replicates.

    The correlation is Σ ρ σ_truth σ / Σ σ_truth σ, and undefined where the truth is constant.
    """
    groups = results["climatology"].values
    if score != "correlation":
        return mean_interval(_values(results, score, stage, variable), groups)
    covariance, std, truth_std = (
        _values(results, name, stage, variable) for name in ("covariance", "std", "truth_std")
    )
    return ratio_interval(covariance, std * truth_std, groups)


def _median(values: NDArray) -> float | None:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else None


def _summarise_one(results: xr.Dataset) -> dict[str, Any]:
    names = [str(name) for name in results["variable"].values]

    def table(entry: Any, *arguments: str) -> dict[str, dict[str, Any]]:
        return {stage: {name: entry(*arguments, stage, name) for name in names} for stage in STAGES}

    summary: dict[str, Any] = {score: table(lambda *key: interval_of(results, *key), score) for score in SCORES}
    summary["median_rmse"] = table(lambda *key: _median(_values(results, *key)), "rmse")
    summary["rank_histogram"] = table(
        lambda stage, name: results["rank_histogram"].sel(stage=stage, variable=name).values.tolist()
    )
    summary["faults"] = {name: int(results["faults"].sel(fault=name).sum()) for name in FAULTS}
    scored = np.isfinite(_values(results, "rmse", "analysis", "state"))
    summary["replicates"] = {"total": len(scored), "scored": int(scored.sum())}
    return summary


def summarise(results: xr.Dataset) -> dict[str, Any]:
    """The content of `metrics.json`: for example `["crps"]["forecast"]["x"]` is `{"mean", "low", "high"}`."""
    baselines = {name: _summarise_one(scores) for name, scores in baselines_of(results).items()}
    return _summarise_one(results) | {"baselines": baselines}
