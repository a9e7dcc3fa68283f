"""Tables for the terminal and for CSV files, in which users' text stays text."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from latentda.storage.files import write_text
from latentda.storage.privacy import hide_environment

if TYPE_CHECKING:  # xarray is slow to import, and printing a table does not need it.
    import xarray as xr

__all__ = [
    "as_text",
    "closing_tables",
    "errors_table",
    "format_interval",
    "physical_row",
    "print_table",
    "print_tables",
    "save_csv",
    "score_row",
    "shown",
    "shown_variables",
    "stations_table",
]


_WORST_STATIONS = 10


def shown_variables(names: Any, is_physical: bool = False) -> list[str]:
    """At most four variables for a table or a row of panels; the whole state stands in for more."""
    names = [str(name) for name in names]
    if len(names) <= 5:
        return names[:4]
    return names[:4] if is_physical else [*names[:3], "state"]


def format_interval(interval: Mapping[str, Any], digits: int = 3) -> str:
    """`0.123 (0.120, 0.126)`. From 100 on, decimals would only be noise."""
    if interval["mean"] is None:
        return "undefined"
    size = abs(interval["mean"])
    decimals = digits if size < 100 else 0
    kind = f".{decimals}f" if size < 1e4 else ".2e"
    limits = "" if interval["low"] is None else f" ({interval['low']:{kind}}, {interval['high']:{kind}})"
    return f"{interval['mean']:{kind}}{limits}"


def score_row(name: str, metrics: dict[str, Any]) -> dict[str, str]:
    """Return one filter's forecast CRPS, analysis RMSE and faults."""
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
    """Return one filter's overall CRPS, and how physical its analyses are."""
    row = {"filter": name}
    if "relative_crps" in metrics:
        row["CRPS over no DA"] = format_interval(metrics["relative_crps"]["overall"])
    for score, value in metrics.get("physical", {}).items():
        row[score.replace("_", " ")] = format_interval(value, 2)
    return row


def closing_tables(metrics: dict[str, Any]) -> dict[str, tuple[str, pd.DataFrame]]:
    """Return the tables that end a job by key, each with its title. The job's filter stands above its baselines."""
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


def errors_table(learnt: "xr.Dataset") -> pd.DataFrame:
    """What the error VAE learnt, in each quantity's own unit, as the median over the replicates."""

    def text(values: "xr.DataArray", pattern: str = ".3g") -> list[str]:
        medians = values.to_pandas().median()
        return ["none" if pd.isna(one) else f"{one:{pattern}}" for one in medians]

    stated = learnt["error_stated"]
    return pd.DataFrame(
        {
            "quantity": learnt["quantity"].values,
            "stated error_std": text(stated),
            "bias": text(stated * learnt["error_bias"]),
            "deviation": text(stated * learnt["error_deviation"]),
            "correlation length": text(learnt["error_correlation_length"]),
            "persistence": text(learnt["error_persistence"], ".2f"),
            "used": ["learnt" if one else "stated" for one in learnt["error_learnt"].any("replicate").values],
        }
    )


def stations_table(learnt: "xr.Dataset") -> pd.DataFrame:
    """Return the stations with the largest scales."""
    worst = learnt.sortby(-learnt["station_scale"]).head(station=_WORST_STATIONS)
    return pd.DataFrame(
        {
            "station": worst["station"].values.astype(str),
            "scale": np.char.mod("%.3g", worst["station_scale"]),
            "mean residual": np.char.mod("%.3g", worst["station_bias"]),
            "reports": np.char.mod("%.0f", worst["station_reports"]),
        }
    )


def print_table(table: pd.DataFrame, title: str) -> None:
    """Print to standard output, folding cells rather than cutting them."""
    shown = Table(title=Text(hide_environment(title)), box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for column in table.columns:
        shown.add_column(Text(str(column)), overflow="fold", no_wrap=column == table.columns[0])
    for row in table.itertuples(index=False):
        shown.add_row(*(Text(hide_environment(str(cell))) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(shown)


def print_tables(tables: Mapping[str, pd.DataFrame]) -> None:
    for title, table in tables.items():
        print_table(table, title)


def as_text(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def save_csv(table: pd.DataFrame, path: Path) -> None:
    write_text(path, table.map(as_text).to_csv(index=False, lineterminator="\n"))


def shown(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return "unknown" if pd.isna(cell) else f"{cell:.4g}"
