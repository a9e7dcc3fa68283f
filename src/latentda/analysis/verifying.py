"""Score a prior or a posterior on the observations that were withheld, or that only verify."""

import numpy as np

from latentda.analysis.engine import Engine
from latentda.observations.placed import Placed, Status
from latentda.observations.selection import errors_of
from latentda.randomness import Streams

__all__ = ["withheld_scores"]

_VALUES_PER_PASS = 2**22


def withheld_scores(engine: Engine, placed: Placed, seed: int) -> dict[str, dict[str, float]]:
    """For each quantity: `count`, `rmse`, `net_rmse` with the errors taken out, `spread` and `crps`.

    Prior and posterior, and all filters, meet the same draws of the errors.
    """
    withheld, members = placed.in_order(placed.having(Status.WITHHELD, Status.VERIFYING)), engine.count
    if not len(withheld):
        return {}
    from latentda.verification.withheld import draw_errors, observation_scores, root_of_mean

    streams, parts = Streams.grid(seed).child("withheld"), []
    for part in np.array_split(withheld, 1 + len(withheld) * members // _VALUES_PER_PASS):
        values, error = placed.rows["value"].to_numpy()[part], errors_of(placed, part)
        parts.append(
            observation_scores(
                engine.effective(placed, part), values, error, draw_errors(error, streams, members, len(part))
            )
        )
    terms = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    quantities, scores = placed.rows["quantity"].iloc[withheld], {}
    for name in quantities.unique():
        own = (quantities == name).to_numpy()
        roots = {"rmse": "square", "net_rmse": "net_square", "spread": "variance"}
        scores[str(name)] = {"count": int(own.sum()), "crps": float(terms["crps"][own].mean())}
        scores[str(name)] |= {score: root_of_mean(terms[term][own]) for score, term in roots.items()}
    return scores
