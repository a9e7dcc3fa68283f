"""Which rows are used before any forecast is known: duplicates, thinning and withholding. Each keeps its reason."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.feedback import Feedback, Status
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.grid import GEOGRAPHIC

__all__ = ["thinned", "withheld_by_chance", "withheld_share"]

# Of a latitude or longitude. Files round one position differently, and 10⁻⁴ degrees are 11 m.
_DECIMALS = 4


def _without_duplicates(feedback: Feedback) -> Feedback:
    """Mark the duplicates. Of rows with one quantity, place, time and value, the one with the least error stays."""
    usable = feedback.having(Status.USED)
    usable = usable[~feedback["may_repeat"][usable]]
    single = feedback.values[usable].astype(np.float32)
    is_suspect = pd.Series(single.view(np.int32) + (feedback["cell"][usable] << 32)).duplicated(keep=False).to_numpy()
    suspects = usable[is_suspect]
    if not len(suspects):
        return feedback
    keys = feedback.identify(suspects, "cell", "time", "verifies").assign(value=single[is_suspect])
    for name, column in feedback.coordinates.items():
        own = column[suspects]
        keys[f"at {name}"] = (own % 360).round(_DECIMALS) if name in GEOGRAPHIC else own.astype(np.float32)
    if stored := feedback.observations.stored:  # Two channels may see the same value.
        keys["predicted"] = stored.weights[suspects] @ stored.members[0].mean(0)
    return feedback.marked(suspects[keys.duplicated().to_numpy()], Status.DUPLICATE)


def _one_per_box(feedback: Feedback) -> Feedback:
    """Thin each box to one row of the least error. Among equals it is drawn, as their order follows their values."""
    usable = feedback.having(Status.USED)
    usable = usable[~np.isnan(feedback["box"][usable])]
    usable = np.random.default_rng(len(usable)).permutation(usable)
    usable = usable[feedback["error_std"][usable].argsort(kind="stable")]
    is_repeated = feedback.identify(usable, "box", "verifies").duplicated().to_numpy()
    return feedback.marked(usable[is_repeated], Status.THINNED)


def thinned(feedback: Feedback) -> Feedback:
    """What needs no forecast: drop duplicates, thin, and set aside the files that only verify."""
    feedback = _one_per_box(_without_duplicates(feedback))
    return feedback.marked(feedback.has(Status.USED) & feedback["verifies"], Status.VERIFYING)


def withheld_share(feedback: Feedback, share: float, seed: int, is_cycled: bool) -> Feedback:
    """With that share of the usable rows kept out. The choice depends on no forecast or filter.

    A cycle's window may be too thin for that, and then keeps a row to assimilate.
    """
    if not share:
        return feedback
    usable = feedback.having(Status.USED)
    count = round(share * len(usable))
    if is_cycled:
        count = min(count, max(0, len(usable) - 1))
    elif len(usable) and not 0 < count < len(usable):
        raise InputError(f"withhold={share:g} of {len(usable)} usable observations leaves none on one side")
    return feedback.marked(np.random.default_rng([seed, len(usable)]).permutation(usable)[:count], Status.WITHHELD)


def withheld_by_chance(feedback: Feedback, share: float, seed: int, rows: NDArray | None = None) -> Feedback:
    """The same for one step of a series, whose few rows may have no such share: each of them has that chance."""

    if not share:
        return feedback
    rows = np.arange(len(feedback)) if rows is None else rows
    drawn = rows[Streams.grid(seed).child("withhold", feedback.step).uniform(len(rows))[0] < share]
    return feedback.marked(drawn[feedback.has(Status.USED)[drawn]], Status.WITHHELD)
