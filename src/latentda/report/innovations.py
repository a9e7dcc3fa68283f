"""The table of innovation statistics that follows an analysis of files."""

import numpy as np
import pandas as pd
from torch import Tensor

from latentda.io.layout import Layout
from latentda.io.placing import Placed

__all__ = ["innovation_table"]


def innovation_table(layout: Layout, placed: Placed, prior: Tensor, posterior: Tensor) -> pd.DataFrame:
    """Statistics of y − mean H(x) for each observed variable, before and after."""
    rows, observation = [], placed.observation
    for index in np.unique(placed.variable):
        for stage, members in (("prior", prior), ("posterior", posterior)):
            innovations = observation.innovations(members[None])[0].numpy()[:, placed.variable == index]
            mean, errors = innovations.mean(0), observation.error.root.numpy()[placed.variable == index]
            squares = {"RMS innovation": mean**2, "spread": innovations.var(0, ddof=1), "error_std": errors**2}
            rows.append(
                {"variable": layout.variables[index], "ensemble": stage, "observations": len(mean)}
                | {"mean innovation": f"{mean.mean():.4g}"}
                | {name: f"{np.sqrt(values.mean()):.4g}" for name, values in squares.items()}
            )
    return pd.DataFrame(rows)
