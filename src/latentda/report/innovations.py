"""The tables that follow an analysis of files."""

from typing import Any

import numpy as np
import pandas as pd

from latentda.observations.feedback import ASSIMILATED, Feedback
from latentda.state.enforcing import Tally

__all__ = ["constraint_table", "innovation_table", "withheld_table"]


def innovation_table(feedback: Feedback) -> pd.DataFrame:
    """Statistics of y − mean H(x) for each observed quantity, at each stage that the table knows.

    `left out` takes each row against the analysis of the others, so it should beat the prior.
    """
    stages = {
        stage: (feedback.values - feedback[f"{stage}_mean"], feedback[f"{stage}_spread"])
        for stage in ("prior", "posterior")
        if f"{stage}_mean" in feedback.columns
    }
    if "residual" in feedback.columns:
        stages["left out"] = feedback["residual"], feedback["residual_spread"]
    entries = []
    used = feedback.has(*ASSIMILATED)
    for code in np.unique(feedback.quantities.codes[used]):
        rows = used & (feedback.quantities.codes == code)
        errors = feedback["error_std"][rows] * feedback["error_factor"][rows]
        for stage, (innovations, spreads) in stages.items():
            columns = {"RMS innovation": innovations[rows], "spread": spreads[rows], "error_std": errors}
            chi_squared = (innovations[rows] ** 2 / (spreads[rows] ** 2 + errors**2)).mean()
            entry = {"quantity": feedback.quantities.categories[code], "ensemble": stage, "observations": len(errors)}
            entry["mean innovation"] = f"{innovations[rows].mean():.4g}"
            entry |= {column: f"{np.sqrt(np.square(values).mean()):.4g}" for column, values in columns.items()}
            entries.append(entry | {"χ² per observation": "" if stage == "posterior" else f"{chi_squared:.3g}"})
    return pd.DataFrame(entries)


def withheld_table(scores: dict[str, Any]) -> pd.DataFrame:
    """From the scores of each stage and quantity."""
    columns = {"rmse": "RMSE", "net_rmse": "RMSE less the errors", "spread": "spread", "crps": "CRPS"}
    entries = [
        {"quantity": name, "ensemble": stage, "observations": scores[stage][name]["count"]}
        | {column: f"{scores[stage][name][score]:.4g}" for score, column in columns.items()}
        for name in scores["prior"]
        for stage in scores
        if name in scores[stage]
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
