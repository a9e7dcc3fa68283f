"""The tables that follow an analysis of files."""

from typing import Any

import numpy as np
import pandas as pd

from latentda.observations.placed import Placed, Status
from latentda.observations.screening import Moments
from latentda.state.enforcing import Tally

__all__ = ["constraint_table", "innovation_table", "withheld_table"]


def innovation_table(placed: Placed, moments: dict[str, Moments]) -> pd.DataFrame:
    """Statistics of y − mean H(x) for each observed quantity, from the mean and spread of each stage."""
    entries, used = [], placed.rows.iloc[placed.having(Status.USED, Status.INFLATED)]
    for name, rows in used.groupby("quantity", observed=True):
        for stage, (mean, spread) in moments.items():
            innovations, errors, spreads = rows["value"] - mean[rows.index], rows["error_std"], spread[rows.index]
            squares = {"RMS innovation": innovations**2, "spread": spreads**2, "error_std": errors**2}
            chi_squared = (innovations**2 / (spreads**2 + errors**2)).mean()
            entries.append(
                {
                    "quantity": name,
                    "ensemble": stage,
                    "observations": len(rows),
                    "mean innovation": f"{innovations.mean():.4g}",
                }
                | {column: f"{np.sqrt(values.mean()):.4g}" for column, values in squares.items()}
                | {"χ² per observation": f"{chi_squared:.3g}" if stage == "prior" else ""}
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
