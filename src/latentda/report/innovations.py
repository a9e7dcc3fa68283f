"""The tables and the diagnostics file that follow an analysis of files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.placed import Placed, Status
from latentda.report.tables import as_text
from latentda.state.enforcing import Tally

__all__ = ["constraint_table", "innovation_table", "withheld_table", "write_diagnostics"]

_ROWS_PER_WRITE = 2**16


def innovation_table(placed: Placed, moments: dict[str, NDArray]) -> pd.DataFrame:
    """Statistics of y − mean H(x) for each observed quantity, from the mean and spread (2, row) of each stage."""
    entries, used = [], placed.rows.iloc[placed.having(Status.USED, Status.INFLATED)]
    for name, rows in used.groupby("quantity", observed=True):
        for stage, (mean, spread) in moments.items():
            innovations, errors, spreads = rows["value"] - mean[rows.index], rows["error_std"], spread[rows.index]
            squares = {"RMS innovation": innovations**2, "spread": spreads**2, "error_std": errors**2}
            entries.append(
                {
                    "quantity": name,
                    "ensemble": stage,
                    "observations": len(rows),
                    "mean innovation": f"{innovations.mean():.4g}",
                }
                | {column: f"{np.sqrt(values.mean()):.4g}" for column, values in squares.items()}
                | {
                    "χ² per observation": f"{(innovations**2 / (spreads**2 + errors**2)).mean():.3g}"
                    * (stage == "prior")
                }
            )
    return pd.DataFrame(entries)


def withheld_table(scores: dict[str, Any]) -> pd.DataFrame:
    """From the scores of each stage and quantity."""
    columns = {"rmse": "RMSE", "net_rmse": "RMSE less the errors", "spread": "spread", "crps": "CRPS"}
    entries = [
        {"quantity": name, "ensemble": stage, "observations": scores[stage][name]["count"]}
        | {column: f"{scores[stage][name][score]:.4g}" for score, column in columns.items()}
        for name in scores["prior"]
        for stage in scores
    ]
    return pd.DataFrame(entries)


def constraint_table(tally: Tally, rules: list[str]) -> pd.DataFrame:
    """What each rule did to each variable. A rule that did nothing gets a row too."""
    entries: list[tuple[Any, ...]] = [
        (rule, variable, one.cells, f"{one.total / one.cells:.3g}", f"{one.largest:.3g}")
        for (rule, variable), one in tally.entries.items()
    ]
    entries += [(rule, "", 0, "", "") for rule in rules if rule not in {entry[0] for entry in entries}]
    return pd.DataFrame(entries, columns=["constraint", "variable", "cells touched", "mean change", "largest change"])


def _quoted(text: object) -> str:
    cell = as_text(str(text))
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',"\n\r') else cell


def write_diagnostics(placed: Placed, moments: dict[str, NDArray], path: Path) -> None:
    """One line for each row of the observations. pandas would take five times as long over a million."""
    rows = placed.rows
    status = pd.Categorical.from_codes(rows["status"], pd.Index([one.value for one in Status]))
    texts = {"file": rows["file"].array, "quantity": rows["quantity"].array, "status": status}
    cells = {
        name: np.array([_quoted(one) for one in column.categories], object)[column.codes]
        for name, column in texts.items()
    }
    columns = {"file": cells["file"], "row": rows["row"].to_numpy(), "quantity": cells["quantity"]}
    columns |= {str(name): column.to_numpy() for name, column in placed.coordinates.items()}
    columns |= {name: rows[name].to_numpy() for name in ("value", "error_std")}
    for stage, (mean, spread) in moments.items():
        columns |= {f"{stage}_mean": mean, f"{stage}_spread": spread}
    columns["status"] = cells["status"]
    line = ",".join("%.7g" if column.dtype.kind == "f" else "%s" for column in columns.values()) + "\n"
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_quoted, columns)) + "\n")
        for start in range(0, len(rows), _ROWS_PER_WRITE):
            parts = [column[start : start + _ROWS_PER_WRITE].tolist() for column in columns.values()]
            file.writelines(line % entry for entry in zip(*parts, strict=True))
