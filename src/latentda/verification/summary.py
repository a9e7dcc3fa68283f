"""Reduce the scores of all replicates to means and intervals."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.verification.intervals import Interval, mean_interval, ratio_interval
from latentda.verification.scorer import FAULTS, STAGES

__all__ = ["SCORES", "baselines_of", "groups_of", "interval_of", "relative_crps", "root_of", "summarise"]

SCORES = ("crps", "rmse", "spread", "std", "correlation")


def root_of(results: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """All but the groups of fields."""
    return results.to_dataset() if isinstance(results, xr.DataTree) else results


def baselines_of(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each baseline's scores, under the names that the job's own filter has."""
    if "baseline" not in results.coords:
        return {}
    names = {name: str(name).removeprefix("baseline_") for name in results if str(name).startswith("baseline_")}
    baselines = results[list(names)].rename(names).assign(trained=False)
    return {str(name): baselines.sel(baseline=name, drop=True) for name in results["baseline"].values}


def groups_of(results: xr.Dataset) -> NDArray:
    """Which replicates depend on each other: those of one climatology, if the filter has a VAE from it."""
    climatologies = results["climatology"].values
    return climatologies if results.get("trained", True) else np.arange(len(climatologies))


def _values(results: xr.Dataset, score: str, stage: str, variable: str) -> NDArray:
    """By position, as `sel` costs ten times as much and a summary asks hundreds of times."""
    labels = {"score": score, "stage": stage, "variable": variable}
    places = {dim: results.get_index(dim).get_loc(label) for dim, label in labels.items()}
    return results.variables["scores"].isel(places).values


def interval_of(results: xr.Dataset, score: str, stage: str, variable: str) -> Interval:
    """One of `SCORES`, over replicates.

    The correlation is Σ ρ σ_truth σ / Σ σ_truth σ, and undefined where the truth is constant.
    """
    groups = groups_of(results)
    if score != "correlation":
        interval = mean_interval(_values(results, score, stage, variable), groups)
        if interval["low"] is not None:
            # With few groups, Student's t reaches below any possible score.
            interval["low"] = max(0.0, interval["low"])
        return interval
    covariance, std, truth_std = (
        _values(results, name, stage, variable) for name in ("covariance", "std", "truth_std")
    )
    return ratio_interval(covariance, std * truth_std, groups)


def relative_crps(results: xr.Dataset, reference: xr.Dataset) -> dict[str, Interval]:
    """Each compared field's forecast CRPS over a reference's on the same replicates, and their mean, `overall`."""
    names = [str(name) for name in results["variable"].values[results["compared"].values]]
    ours, theirs = (
        np.stack([_values(one, "crps", "forecast", name) for name in names]) for one in (results, reference)
    )
    both = np.isfinite(ours + theirs).all(0)
    groups = groups_of(results)
    ratios = {
        name: ratio_interval(above, below, groups) for name, above, below in zip(names, ours, theirs, strict=True)
    }
    weights = theirs[:, both].sum(1, keepdims=True)
    varied = weights[:, 0] > 0
    above, below = ((one[varied] / weights[varied]).sum(0) for one in (ours, theirs))
    return ratios | {"overall": ratio_interval(above, below, groups)}


def _median(values: NDArray) -> float | None:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else None


def _summarise_one(results: xr.Dataset, free_run: xr.Dataset | None) -> dict[str, Any]:
    names = [str(name) for name in results["variable"].values]

    def table(entry: Any, *arguments: str) -> dict[str, dict[str, Any]]:
        return {stage: {name: entry(*arguments, stage, name) for name in names} for stage in STAGES}

    summary: dict[str, Any] = {score: table(lambda *key: interval_of(results, *key), score) for score in SCORES}
    summary["median_rmse"] = table(lambda *key: _median(_values(results, *key)), "rmse")
    if (ranks := results.get("rank_histogram")) is not None:
        summary["rank_histogram"] = table(lambda stage, name: ranks.sel(stage=stage, variable=name).values.tolist())
    summary["faults"] = {name: int(results["faults"].sel(fault=name).sum()) for name in FAULTS}
    scored = np.isfinite(_values(results, "rmse", "analysis", "state"))
    summary["replicates"] = {"total": len(scored), "scored": int(scored.sum())}
    if "physical" in results:
        sides = {
            str(name): results["physical"].sel(physical_score=name).values.T
            for name in results["physical_score"].values
        }
        summary["physical"] = {
            name: ratio_interval(above, below, groups_of(results)) for name, (above, below) in sides.items()
        }
    if free_run is not None and "compared" in results.coords:
        summary["relative_crps"] = relative_crps(results, free_run)
    return summary


def summarise(results: xr.Dataset | xr.DataTree) -> dict[str, Any]:
    """The content of `metrics.json`: for example `["crps"]["forecast"]["x"]` is `{"mean", "low", "high"}`."""
    root = root_of(results)
    baselines = baselines_of(root)
    summaries = {name: _summarise_one(scores, baselines.get("no_da")) for name, scores in baselines.items()}
    against = {"scored_against": str(root["scored_against"].values)} if "scored_against" in root.coords else {}
    return _summarise_one(root, baselines.get("no_da")) | against | {"baselines": summaries}
