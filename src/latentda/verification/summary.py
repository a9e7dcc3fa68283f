"""This module reduces the results of a cycled run to means over its replicates, with 90% intervals.

Replicates that share a climatology's VAE are not independent, so the intervals allow for groups of them.
`summarise` gives the scores of a job's `metrics.json`. `read_objective` picks from them the one number by which the
jobs of a sweep are ranked, and which a search tries to improve.
"""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from latentda.settings import InputError
from latentda.verification.scorer import STAGES

__all__ = [
    "SCORES",
    "Interval",
    "Objective",
    "baseline_results",
    "is_maximised",
    "mean_interval",
    "ratio_interval",
    "read_objective",
    "relative_crps",
    "replicate_groups",
    "root_dataset",
    "score_interval",
    "score_ratio",
    "summarise",
]

_LEVEL = 0.9
_KEPT_LIMITS = 2048

SCORES = ("crps", "rmse", "spread", "std", "correlation")


class Interval(TypedDict):
    """An estimate with the limits of its 90% interval. A value that is undefined is None."""

    mean: float | None
    low: float | None
    high: float | None


@lru_cache(_KEPT_LIMITS)  # The jobs of a sweep have the same baselines, which make most of their intervals.
def _bootstrap_limits(numerators: tuple[float, ...], denominators: tuple[float, ...]) -> tuple[float, ...]:
    """Return the finite limits of a BCa bootstrap interval for the ratio of the sums, resampling the replicates."""
    numerator = np.array(numerators)
    denominator = np.array(denominators)

    def ratio(rows: NDArray, axis: int) -> NDArray:
        return numerator[rows].sum(axis) / denominator[rows].sum(axis)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Equal values have no BCa interval; they get one of zero width.
        interval = stats.bootstrap(
            (np.arange(len(numerator)),),
            ratio,
            n_resamples=999,
            batch=max(1, 2**20 // len(numerator)),
            confidence_level=_LEVEL,
            method="BCa",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return tuple(float(limit) for limit in interval if np.isfinite(limit))


def _student_limits(numerator: NDArray, denominator: NDArray) -> list[float]:
    """Return Student's interval r ± t · se for the ratio r of the sums.

    The standard error se is that of Σ (numerator − r · denominator), divided by |Σ denominator|.
    """
    count = len(numerator)
    ratio = numerator.sum() / denominator.sum()
    error = np.sqrt(count * np.var(numerator - ratio * denominator, ddof=1)) / abs(denominator.sum())
    half_width = stats.t.ppf((1 + _LEVEL) / 2, count - 1) * error
    return [float(ratio - half_width), float(ratio + half_width)]


def ratio_interval(numerator: NDArray, denominator: NDArray, groups: NDArray, floor: float = -math.inf) -> Interval:
    """Return Σ numerator / Σ denominator over the replicates, with a 90% interval.

    The interval is the smallest that holds two others. One is a bias-corrected and accelerated (BCa) bootstrap of the
    replicates, which follows skewed scores. The other is Student's t on the sums of the groups, which allows for runs
    that share a climatology, and for having few of them. With one group, Student's t takes the replicates themselves.

    Args:
        numerator: One value for each replicate. A replicate whose values are not both finite is left out.
        denominator: One value for each replicate.
        groups: A label for each replicate. Replicates with the same label may depend on each other.
        floor: The least value that the ratio can have. With few groups, Student's interval may reach below it.

    Returns:
        The ratio and its limits. The limits are None if fewer than two denominators differ from 0, and the ratio is
            None too if the denominators sum to 0.
    """
    usable = np.isfinite(numerator) & np.isfinite(denominator)
    numerator = numerator[usable]
    denominator = denominator[usable]
    if not denominator.sum():
        return {"mean": None, "low": None, "high": None}
    estimate = float(numerator.sum() / denominator.sum())
    if np.count_nonzero(denominator) < 2:
        return {"mean": estimate, "low": None, "high": None}
    labels, group = np.unique(groups[usable], return_inverse=True)
    group = group if len(labels) > 1 else np.arange(len(group))
    limits = _student_limits(np.bincount(group, numerator), np.bincount(group, denominator))
    limits += _bootstrap_limits(tuple(numerator.tolist()), tuple(denominator.tolist()))
    return {"mean": estimate, "low": max(floor, min(limits)), "high": max(limits)}


def mean_interval(values: NDArray, groups: NDArray) -> Interval:
    """Return the mean of values (replicate,) with a 90% interval, for `groups` as in `ratio_interval`."""
    return ratio_interval(values, np.ones_like(values), groups)


def root_dataset(results: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Return the top-level Dataset of a run's results, which holds everything but the groups of fields."""
    return results.to_dataset() if isinstance(results, xr.DataTree) else results


def baseline_results(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return each baseline's scores by its name, as a Dataset with the same variable names as the job's own filter."""
    if "baseline" not in results.coords:
        return {}
    names = {name: str(name).removeprefix("baseline_") for name in results if str(name).startswith("baseline_")}
    baselines = results[list(names)].rename(names).assign(trained=False)
    return {str(name): baselines.sel(baseline=name, drop=True) for name in results["baseline"].values}


def replicate_groups(results: xr.Dataset) -> NDArray:
    """Return a label for each replicate, which is the same for replicates that depend on each other.

    The replicates of one climatology do so if the filter has a VAE that was trained on it. Otherwise each replicate has
    a label of its own.
    """
    climatologies = results["climatology"].values
    return climatologies if results.get("trained", True) else np.arange(len(climatologies))


def _values(results: xr.Dataset, score: str, stage: str, variable: str) -> NDArray:
    """Return one score of each replicate, shape (replicate,).

    It indexes by position, because `sel` costs ten times as much and a summary calls this hundreds of times.
    """
    labels = {"score": score, "stage": stage, "variable": variable}
    places = {dim: results.get_index(dim).get_loc(label) for dim, label in labels.items()}
    return results.variables["scores"].isel(places).values


def score_ratio(results: xr.Dataset, score: str, stage: str, variable: str) -> tuple[NDArray, NDArray]:
    """Return a score as a numerator and a denominator, each (replicate,), whose sums' ratio is its mean.

    The correlation is Σ ρ σ_truth σ / Σ σ_truth σ, and is undefined where the truth is constant. The other scores have
    the denominator 1.

    Args:
        results: The results of a run, or one baseline's from `baseline_results`.
        score: One of `SCORES`, or `truth_std`.
        stage: `forecast` or `analysis`.
        variable: The name of a scored variable, or `state` for all together.
    """
    values = partial(_values, results, stage=stage, variable=variable)
    if score == "correlation":
        return values("covariance"), values("std") * values("truth_std")
    return values(score), np.ones(results.sizes["replicate"])


def score_interval(results: xr.Dataset, score: str, stage: str, variable: str) -> Interval:
    """Return a score's mean over the replicates with its 90% interval. The arguments are those of `score_ratio`."""
    floor = -math.inf if score == "correlation" else 0.0
    return ratio_interval(*score_ratio(results, score, stage, variable), replicate_groups(results), floor)


def relative_crps(results: xr.Dataset, reference: xr.Dataset) -> dict[str, Interval]:
    """Return the ratio of a filter's forecast CRPS to a reference's, on the same replicates.

    Args:
        results: The filter's results, whose coordinate `compared` marks the fields to compare.
        reference: The results of the reference, which is normally the free run.

    Returns:
        The ratio and its 90% interval for each of those fields, and the mean of the ratios under the key `overall`.
    """
    names = results["variable"].values[results["compared"].values].tolist()
    ours, theirs = (
        np.stack([_values(one, "crps", "forecast", name) for name in names]) for one in (results, reference)
    )
    both = np.isfinite(ours + theirs).all(0)
    groups = replicate_groups(results)
    ratios = {
        name: ratio_interval(above, below, groups, floor=0.0)
        for name, above, below in zip(names, ours, theirs, strict=True)
    }
    weights = theirs[:, both].sum(1, keepdims=True)
    varied = weights[:, 0] > 0
    above, below = ((one[varied] / weights[varied]).sum(0) for one in (ours, theirs))
    return ratios | {"overall": ratio_interval(above, below, groups, floor=0.0)}


def _median_rmse(results: xr.Dataset, stage: str, variable: str) -> float | None:
    """Return the median of the replicates' RMSE, or None if none was scored."""
    values = _values(results, "rmse", stage, variable)
    return float(np.nanmedian(values)) if np.isfinite(values).any() else None


def _summarise_one(results: xr.Dataset, free_run: xr.Dataset | None) -> dict[str, Any]:
    """Return the metrics of one filter. Its CRPS is also taken relative to that of any free run."""
    names = results["variable"].values.tolist()

    def table(entry: Callable[[str, str], Any]) -> dict[str, dict[str, Any]]:
        return {stage: {name: entry(stage, name) for name in names} for stage in STAGES}

    summary: dict[str, Any] = {score: table(partial(score_interval, results, score)) for score in SCORES}
    summary["median_rmse"] = table(partial(_median_rmse, results))
    if (ranks := results.get("rank_histogram")) is not None:
        summary["rank_histogram"] = table(lambda stage, name: ranks.sel(stage=stage, variable=name).values.tolist())
    summary["faults"] = {str(name): int(results["faults"].sel(fault=name).sum()) for name in results["fault"].values}
    scored = np.isfinite(_values(results, "rmse", "analysis", "state"))
    summary["replicates"] = {"total": len(scored), "scored": int(scored.sum())}
    if "physical" in results:
        summary["physical"] = {
            str(name): ratio_interval(sides.values[:, 0], sides.values[:, 1], replicate_groups(results))
            for name, sides in results["physical"].to_dataset("physical_score").items()
        }
    if free_run is not None and "compared" in results.coords:
        summary["relative_crps"] = relative_crps(results, free_run)
    return summary


def summarise(results: xr.Dataset | xr.DataTree) -> dict[str, Any]:
    """Return a run's scores as means over its replicates, with 90% intervals.

    Args:
        results: What `run_twin` or `run_cycle` returns.

    Returns:
        Nested dictionaries, as in a job's `metrics.json`. The keys are the score, the stage and the variable: for
            example, `summary["crps"]["forecast"]["x"]` has the keys `mean`, `low` and `high`. `faults` counts the
            failures of each kind, `replicates` says how many were scored, and `baselines` holds a summary of each
            baseline.
    """
    root = root_dataset(results)
    baselines = baseline_results(root)
    summaries = {name: _summarise_one(scores, baselines.get("no_da")) for name, scores in baselines.items()}
    against = {"scored_against": str(root["scored_against"].values)} if "scored_against" in root.coords else {}
    return _summarise_one(root, baselines.get("no_da")) | against | {"baselines": summaries}


def is_maximised(key: str) -> bool:
    """Tell whether a higher value of a metric is better, which holds only for correlations."""
    return key.startswith("correlation.")


class Objective(NamedTuple):
    """A job's value of one metric.

    Attributes:
        key: The metric's dotted key in `metrics.json`.
        mean, low, high: Its mean and 90% interval, with None for what is undefined.
        lost: The number of replicates that failed, and so are not in the mean.
    """

    key: str
    mean: float | None
    low: float | None
    high: float | None
    lost: int

    @property
    def value(self) -> float:
        """The number that a search compares, which is normally the mean.

        It is the worst possible value if there is no mean, or if any replicate failed, because the mean of the others
        would flatter the job.
        """
        if self.mean is None or self.lost:
            return -math.inf if is_maximised(self.key) else math.inf
        return float(self.mean)


def _numbers(node: Any, key: str = "") -> dict[str, dict[str, Any]]:
    """Return every number and interval below a node of the metrics, by its dotted key."""
    if not isinstance(node, dict):
        return {key: {"mean": node}} if node is None or isinstance(node, int | float) else {}
    found = {key: node} if node.keys() == {"mean", "low", "high"} else {}
    for name, child in node.items():
        found |= _numbers(child, f"{key}.{name}" if key else name)
    return found


def read_objective(metrics: dict[str, Any], key: str | None) -> Objective:
    """Look up a metric in the content of `metrics.json`.

    Args:
        metrics: The metrics of a cycled job or of a calibration.
        key: A dotted key such as `rmse.analysis.state`. None stands for the forecast CRPS of the whole state. For a
            calibration it stands for the misfit to the withheld observations, or to all if none were withheld.

    Raises:
        InputError: If the key names no number. The message lists the nearest keys that exist.
    """
    numbers = _numbers(metrics)
    usual = "calibration.withheld_misfit", "calibration.misfit"
    key = key or next((one for one in usual if one in numbers), "crps.forecast.state")
    if key not in numbers:
        parts = key.split(".")
        prefixes = ["".join(f"{part}." for part in parts[:depth]) for depth in range(len(parts), -1, -1)]
        prefix = next(one for one in prefixes if any(name.startswith(one) for name in numbers))
        beside = dict.fromkeys(prefix + one[len(prefix) :].split(".")[0] for one in numbers if one.startswith(prefix))
        raise InputError(f"objective={key} is no number in metrics.json; the keys here are {', '.join(beside)}")
    counts = metrics.get("replicates", {"total": 0, "scored": 0})
    found = numbers[key]
    return Objective(key, found["mean"], found.get("low"), found.get("high"), counts["total"] - counts["scored"])
