"""Score a prior or a posterior on observations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.engine import Engine
from latentda.observations.placed import Placed
from latentda.observations.selection import errors_of
from latentda.randomness import Streams

__all__ = ["scores_on"]

_VALUES_PER_PASS = 2**22


def scores_on(engine: Engine, placed: Placed, rows: NDArray, seed: int) -> dict[str, dict[str, Any]]:
    """For each quantity: `count`, `rmse`, `net_rmse` with the errors taken out, `spread`, `crps` and `ranks`.

    Prior and posterior, and all filters, meet the same draws of the errors.
    """
    withheld, members = placed.in_order(rows), engine.count
    if not len(withheld):
        return {}
    from latentda.verification.withheld import draw_errors, observation_scores, root_of_mean

    streams, parts = Streams.grid(seed).child("withheld"), []
    for part in np.array_split(withheld, 1 + len(withheld) * members // _VALUES_PER_PASS):
        values, error = placed.rows["value"].to_numpy()[part], errors_of(placed, part)
        predicted, noise = engine.effective(placed, part), draw_errors(error, streams, members, len(part))
        below = predicted + noise < (values - error.mean)[:, None]
        parts.append(observation_scores(predicted, values, error, noise) | {"rank": below.sum(1)})
    terms = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    quantities, scores = placed.rows["quantity"].iloc[withheld], dict[str, dict[str, Any]]()
    for name in quantities.unique():
        own = (quantities == name).to_numpy()
        roots = {"rmse": "square", "net_rmse": "net_square", "spread": "variance"}
        scores[str(name)] = {"count": int(own.sum()), "crps": float(terms["crps"][own].mean())}
        scores[str(name)]["ranks"] = np.bincount(terms["rank"][own], minlength=members + 1).tolist()
        scores[str(name)] |= {score: root_of_mean(terms[term][own]) for score, term in roots.items()}
    return scores
