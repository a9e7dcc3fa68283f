"""This module makes a cycled run's tables, says in words what they mean, and checks the run for signs of trouble.

`describe_run` gathers all of that for the job's `metrics.json`, from which `closing_tables` makes the tables that the
job prints. The argument `root` is always the top-level Dataset of the run's results.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentda.report.tables import errors_table, format_cell, format_interval, shown_variables, stations_table
from latentda.verification.innovations import trim_advice
from latentda.verification.summary import (
    baseline_results,
    ratio_interval,
    relative_crps,
    replicate_groups,
    score_ratio,
    summarise,
)

__all__ = [
    "HOW_TO_READ",
    "closing_tables",
    "describe_run",
    "free_run_rmse",
    "leads_table",
    "parameters_table",
    "physical_row",
    "score_row",
]

HOW_TO_READ = (
    "The CRPS is the error of a whole ensemble, and the RMSE is that of its mean, so lower is better.\n"
    "Brackets hold 90% intervals, from repeats of the experiment (replicates)."
)
_BASELINES_IN_WORDS = {
    "no_da": "a run with no observations (no_da)",
    "etkf": "the ordinary ensemble Kalman filter (etkf)",
    "etkf_debiased": "the ETKF that subtracts the error's mean (etkf_debiased)",
}
# The spread, with the observations' errors, should lie between these multiples of the RMS innovation.
_LEAST_SPREAD = 0.7
_MOST_SPREAD = 1.6
_MOST_REJECTED = 0.1
# A mean over the cycles is reported only if it is this many standard errors from 0.
_CLEAR = 2.5
_FEWEST_CYCLES = 5
_MOVING = 1.5  # A parameter drifts if its mean moved by this many spreads in the last quarter of the run.


def _over_replicates(scores: xr.DataArray) -> xr.Dataset:
    """Pool the replicates' scores, weighted by their counts, and return the `count`, `crps` and `rmse` of all.

    A replicate that stopped early adds the cycles that it reached.
    """
    terms = scores.to_dataset("term")
    counts = terms["count"]
    pooled = {"count": counts.sum("replicate").astype(int), "crps": terms["crps"].weighted(counts).mean("replicate")}
    return xr.Dataset(pooled | {"rmse": np.sqrt((terms["rmse"] ** 2).weighted(counts).mean("replicate"))})


def leads_table(root: xr.Dataset) -> pd.DataFrame:
    """Return the count, RMSE and CRPS for each lead and quantity. The `source` is the forecast or persistence."""
    table = _over_replicates(root["lead_scores"]).to_dataframe(["lead", "variable", "source"]).reset_index()
    return table.rename(columns={"variable": "quantity"})[["lead", "quantity", "source", "count", "rmse", "crps"]]


def free_run_rmse(root: xr.Dataset) -> xr.DataArray | None:
    """Return the free run's forecast RMSE by variable, if it is among the baselines."""
    if "baseline_scores" not in root or "no_da" not in root["baseline"]:
        return None
    return root["baseline_scores"].sel(baseline="no_da", stage="forecast", score="rmse").mean("replicate")


def parameters_table(root: xr.Dataset) -> pd.DataFrame:
    """Return the first replicate's parameters, with a row for each time and member and a column for each parameter."""
    table = root["parameters"][0].to_series().unstack("parameter")[list(root["parameter"].values)]
    return table.rename_axis(index={"parameter_time": "time"}, columns=None).reset_index()


def _significant_mean(series: xr.DataArray) -> float:
    """Return a series' mean over the cycles, or 0 if it has too few values or the mean may be due to chance."""
    values = series.values[np.isfinite(series.values)]
    if len(values) < _FEWEST_CYCLES or abs(values.mean()) <= _CLEAR * values.std(ddof=1) / np.sqrt(len(values)):
        return 0.0
    return float(values.mean())


def _late(series: xr.DataArray) -> xr.DataArray:
    """Return the later half of a series (replicate, cycle), which is taken to be past the spin-up."""
    return series[:, series.shape[1] // 2 :]


def _filter_findings(root: xr.Dataset) -> Iterator[str]:
    """Yield a sentence for a wrong spread, for many rejected observations, and for members or steps that failed."""
    if "spread_ratio" in root and np.isfinite(ratios := _late(root["spread_ratio"])).sum() >= _FEWEST_CYCLES:
        if (ratio := float(ratios.median())) < _LEAST_SPREAD:
            yield (
                f"the spread explains only {ratio:.0%} of the innovations: perturb the forcing or the parameters, or "
                "leave the inflation to adapt, by giving no fixed one"
            )
        elif ratio > _MOST_SPREAD:
            yield f"the spread is {ratio:.2g} times what the innovations show: lower the inflation or the stated errors"
    if "rejected" in root and "source_count" in root:
        rejected = float(root["rejected"][0].sum())
        if rejected > _MOST_REJECTED * (rejected + float(root["source_count"].sum())) > 0:
            yield f"quality control rejected {rejected:,.0f} observations: see their rows in the diagnostics"
    if "replaced_members" in root and (count := int(root["replaced_members"].sum())):
        yield f"{count} members failed and were replaced: see their logs"
    if faults := int(root["faults"].sum()):
        yield f"{faults} numerical faults occurred: see the table of scores"


def _product_findings(root: xr.Dataset) -> Iterator[str]:
    """Yield a sentence for each harmful instrument, poor forecast, bias in the ice, and parameter that still drifts."""
    for name in root["instrument"].values if "instrument" in root.coords else ():
        if _significant_mean(root["source_impact"].sel(instrument=name)) > 0:
            yield f"{name} makes the forecasts worse: check its bias, raise its error, or give it observed.role=verify"
    if "lead_scores" in root:
        errors = _over_replicates(root["lead_scores"])["rmse"].sel(variable="state")
        if (worse := errors.sel(source="forecast") > errors.sel(source="persistence")).any():
            yield f"persistence beats the forecast at a lead of {int(worse.idxmax())}: check the model and its forcing"
    if "added_volume" in root and (added := _significant_mean(_late(root["added_volume"])[0])):
        verb = "add" if added > 0 else "remove"
        yield f"the analyses {verb} ice at most cycles, so the model has a bias: see the map of the mean increment"
    for name in root["parameter"].values if "parameters" in root else ():
        values = root["parameters"][0].sel(parameter=name).values
        if abs(values[-1].mean() - values[3 * (len(values) - 1) // 4].mean()) > _MOVING * values[-1].std(ddof=1):
            yield f"the parameter {name} is still moving by more than its spread: run more cycles"


def _compare(root: xr.Dataset, name: str) -> Iterator[str]:
    """Yield a sentence on whether the filter `name` forecasts better than each baseline, on the same replicates.

    On the circle, one more says whether it keeps to the circle better than the ETKF. Nothing is said of a comparison
    that has no interval, as with one replicate.
    """
    baselines = baseline_results(root)
    questions = [(rival, "state", "forecasts", "CRPS") for rival in baselines]
    if "circle_members" in root and "etkf" in baselines:
        questions.append(("etkf", "radius", "keeps to the circle", "CRPS in radius"))
    for rival, variable, skill, score in questions:
        if "compared" in root.coords:  # Fields have different units, so their ratios are averaged.
            ratio = relative_crps(root, baselines[rival])["overall"]
        else:
            ours, theirs = (score_ratio(one, "crps", "forecast", variable)[0] for one in (root, baselines[rival]))
            ratio = ratio_interval(ours, theirs, replicate_groups(root), floor=0.0)
        if ratio["low"] is not None and ratio["high"] is not None:
            how = "better" if ratio["high"] < 1 else "worse" if ratio["low"] > 1 else "neither clearly better nor worse"
            yield (
                f"{name} {skill} {how} than {_BASELINES_IN_WORDS.get(rival, rival)}: "
                f"its {score} is {format_interval(ratio, 2)} times as large."
            )


def _product_tables(root: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return the tables that a run's results allow, under the keys `leads`, `smoother`, `parameters` and `sources`.

    Each is a dictionary of a `title` and of `columns`, whose cells are text, so that `metrics.json` can hold it.
    """
    tables = {}
    if "lead_scores" in root:
        table = leads_table(root).pivot(index=["quantity", "lead"], columns="source", values="rmse").reset_index()
        if (free := free_run_rmse(root)) is not None:
            table["free run"] = free.sel(variable=table["quantity"].values).values
        tables["leads"] = "RMSE by lead, in cycles", table
    if "smoothed_scores" in root:
        stages = {"analysis": "unsmoothed_scores", "smoothed": "smoothed_scores"}
        errors = {stage: _over_replicates(root[name])["rmse"].to_series() for stage, name in stages.items()}
        tables["smoother"] = "RMSE of the smoother", pd.DataFrame(errors).reset_index()
    if "parameters" in root:
        ends = {"prior ": root["parameters"][0, 0], "": root["parameters"][0, -1]}
        moments: dict[str, xr.DataArray] = {}
        for prefix, values in ends.items():
            moments |= {f"{prefix}mean": values.mean("member"), f"{prefix}spread": values.std("member", ddof=1)}
        tables["parameters"] = "parameters", pd.DataFrame({"parameter": root["parameter"]} | moments)
    if "instrument" in root.coords:
        columns = {"rows": "count", "degrees of freedom": "degrees_of_freedom", "change in squared error": "impact"}
        worth = {title: root[f"source_{name}"].mean("scored_cycle") for title, name in columns.items()}
        tables["sources"] = "each source's worth for a cycle", pd.DataFrame({"source": root["instrument"]} | worth)
    return {
        key: {"title": title, "columns": table.map(format_cell).to_dict("list")}
        for key, (title, table) in tables.items()
    }


def describe_run(root: xr.Dataset, name: str) -> dict[str, Any]:
    """Return the content of `metrics.json` for a cycled run of the filter `name`.

    That is the result of `summarise`, the tables that the run allows, the `conclusions` that follow from its scores,
    and as `health` a sentence for each fault, with what to change. A sound run has no fault.
    """
    metrics = summarise(root)
    if "error_density" in root:
        metrics["errors"] = errors_table(root).to_dict("list")
    if "station_scale" in root:
        metrics["stations"] = stations_table(root).to_dict("list")
    found = root["finding"].values.tolist() if "finding" in root.coords else []
    health = [*found, *trim_advice(_filter_findings(root), root), *_product_findings(root)]
    return metrics | {"products": _product_tables(root), "health": health, "conclusions": list(_compare(root, name))}


def score_row(name: str, metrics: dict[str, Any]) -> dict[str, str]:
    """Return a table's row of one filter's forecast CRPS, analysis RMSE and faults, from its name and metrics."""
    crps = metrics["crps"]["forecast"]
    counts = metrics["replicates"]
    row = {"filter": name}
    for variable in shown_variables(crps, "physical" in metrics):
        row[f"CRPS {variable}"] = format_interval(crps[variable])
    if "physical" not in metrics:  # The fields of a physical model have different units, and so no joint error.
        row["RMSE"] = format_interval(metrics["rmse"]["analysis"]["state"])
    faults = ", ".join(f"{count} {kind}" for kind, count in metrics["faults"].items() if count)
    return row | {"faults": faults or "0", "scored": f"{counts['scored']}/{counts['total']}"}


def physical_row(name: str, metrics: dict[str, Any]) -> dict[str, str]:
    """Return a table's row of one filter's CRPS over the free run's, and of the model's own physical scores."""
    row = {"filter": name}
    if "relative_crps" in metrics:
        row["CRPS over no DA"] = format_interval(metrics["relative_crps"]["overall"])
    for score, value in metrics.get("physical", {}).items():
        row[score.replace("_", " ")] = format_interval(value, 2)
    return row


def closing_tables(metrics: dict[str, Any]) -> dict[str, tuple[str, pd.DataFrame]]:
    """Return the tables that are printed at a job's end, from the content of its `metrics.json`.

    Each key holds a title and a table. The job's filter stands above its baselines.
    """
    own = metrics["filter"]
    entries = {own: metrics} | {
        f"{name} (baseline)" if name == own else name: one for name, one in metrics["baselines"].items()
    }
    title = "forecast CRPS with its 90% interval"
    if "physical" not in metrics:
        title += ", and analysis RMSE"
    if "scored_against" in metrics:
        title = f"forecast CRPS and analysis RMSE against the {metrics['scored_against']}, their errors included"
    tables = {"scores": (title, [score_row(name, one) for name, one in entries.items()])}
    if metrics.keys() & {"physical", "relative_crps"}:
        tables["physical"] = "all fields together", [physical_row(name, one) for name, one in entries.items()]
    if "errors" in metrics:
        tables["errors"] = "what was learnt of the errors", metrics["errors"]
    if "stations" in metrics:
        tables["stations"] = "the worst stations, in units of error_std", metrics["stations"]
    tables |= {key: (one["title"], one["columns"]) for key, one in metrics.get("products", {}).items()}
    return {key: (title, pd.DataFrame(content)) for key, (title, content) in tables.items()}
