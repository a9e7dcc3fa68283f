"""Which rows are used: duplicates, thinning, withholding and quality control. Each row keeps its reason."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.quality import QualityControl
from latentda.randomness import Streams
from latentda.settings import InputError, warn
from latentda.state.grid import GEOGRAPHIC

__all__ = ["background_check", "thinned", "withheld_by_chance", "withheld_share"]

_ZERO_CELSIUS = 273.15
_FEWEST_REJECTED_TO_STOP = 5
# Of a latitude or longitude. Files round one position differently, and 10⁻⁴ degrees are 11 m.
_DECIMALS = 4


def likely_cause(values: NDArray, mean: NDArray) -> str:
    """Of many rejections."""
    distinct, counts = np.unique(values, return_counts=True)
    offset = np.median(values - mean)
    ratio = np.median(np.abs(values)) / max(np.median(np.abs(mean)), 1e-300)
    if abs(abs(offset) - _ZERO_CELSIUS) < 0.1 * _ZERO_CELSIUS:
        return "kelvin against °C? Say observed.units={value:K} or {value:degC}"
    if counts.max() > len(values) / 2 and (len(values) > 1 or abs(values[0]) >= 99):
        return f"is {distinct[counts.argmax()]:g} a fill value? Leave such cells blank"
    if not 0.1 < ratio < 10:
        return f"the values are {ratio:.3g} times the prior's; are the units the same? See observed.units"
    return "are the variable, the positions, the time and the errors right? quality.gross=false takes all"


def _without_duplicates(feedback: Feedback) -> Feedback:
    """Of rows with one quantity, place, time and value, the one with the least error stays."""
    usable = feedback.having(Status.USED)
    usable = usable[~feedback["may_repeat"][usable]]
    single = feedback.values[usable].astype(np.float32)
    is_suspect = pd.Series(single.view(np.int32) + (feedback["cell"][usable] << 32)).duplicated(keep=False).to_numpy()
    suspects = usable[is_suspect]
    if not len(suspects):
        return feedback
    keys = pd.DataFrame({name: feedback[name][suspects] for name in ("cell", "layer", "time", "verifies")})
    keys = keys.assign(quantity=feedback.quantities[suspects], value=single[is_suspect])
    for name, column in feedback.coordinates.items():
        own = column[suspects]
        keys[f"at {name}"] = (own % 360).round(_DECIMALS) if name in GEOGRAPHIC else own.astype(np.float32)
    if stored := feedback.observations.stored:  # Two channels may see the same value.
        keys["predicted"] = stored.weights[suspects] @ stored.members[0].mean(0)
    return feedback.marked(suspects[keys.duplicated().to_numpy()], Status.DUPLICATE)


def _one_per_box(feedback: Feedback) -> Feedback:
    """In each box, a row of the least error stays. Among equals it is drawn, as their order follows their values."""
    usable = feedback.having(Status.USED)
    usable = usable[~np.isnan(feedback["box"][usable])]
    usable = np.random.default_rng(len(usable)).permutation(usable)
    usable = usable[feedback["error_std"][usable].argsort(kind="stable")]
    keys = pd.DataFrame({name: feedback[name][usable] for name in ("layer", "box", "verifies")})
    is_repeated = keys.assign(quantity=feedback.quantities[usable]).duplicated().to_numpy()
    return feedback.marked(usable[is_repeated], Status.THINNED)


def thinned(feedback: Feedback) -> Feedback:
    """What needs no forecast: drop duplicates, thin, and set aside the files that only verify."""
    feedback = _one_per_box(_without_duplicates(feedback))
    return feedback.marked(feedback.has(Status.USED) & feedback["verifies"], Status.VERIFYING)


def withheld_share(feedback: Feedback, share: float, seed: int) -> Feedback:
    """With that share of the usable rows kept out. The choice depends on no forecast or filter."""
    if not share:
        return feedback
    usable = feedback.having(Status.USED)
    count = round(share * len(usable))
    if len(usable) and not 0 < count < len(usable):
        raise InputError(f"withhold={share:g} of {len(usable)} usable observations leaves none on one side")
    return feedback.marked(np.random.default_rng([seed, len(usable)]).permutation(usable)[:count], Status.WITHHELD)


def withheld_by_chance(feedback: Feedback, share: float, seed: int, rows: NDArray | None = None) -> Feedback:
    """The same for one step of a series, whose few rows may have no such share: each of them has that chance."""

    if not share:
        return feedback
    rows = np.arange(len(feedback)) if rows is None else rows
    drawn = rows[Streams.grid(seed).child("withhold", feedback.step).uniform(len(rows))[0] < share]
    return feedback.marked(drawn[feedback.has(Status.USED)[drawn]], Status.WITHHELD)


def _check_rejections(feedback: Feedback, is_alone: bool) -> None:
    """Stop if over half of a file or a step is rejected, unless those are too few to tell and others are left."""
    rejected = feedback.has(*REJECTED)
    step = feedback.observations.step
    names = feedback.files if step is None else [f"step {step}"]
    sources = feedback["file"] if step is None else np.zeros(len(feedback), int)
    leaves_none = is_alone and not feedback.has(*ASSIMILATED, *SET_ASIDE).any()
    for code in np.unique(sources[rejected]):
        own = rejected & (sources == code)
        values = feedback.values[own]
        mean = feedback["prior_mean"][own]
        total = len(values) + int((feedback.has(*ASSIMILATED) & (sources == code)).sum())
        if len(values) <= total / 2:
            continue
        message = (
            f"{names[code]}: quality control rejects {len(values):,} of {total:,} observations, such as {values[0]:g} "
            f"where the prior has {mean[0]:.4g}: {likely_cause(values, mean)}"
        )
        if leaves_none or len(values) >= _FEWEST_REJECTED_TO_STOP:
            raise InputError(message)
        warn(message)


def background_check(feedback: Feedback, quality: QualityControl, is_alone: bool) -> Feedback:
    """Mark the rows that fail beside the prior's moments, and enlarge outliers' errors. Each quantity is judged apart.

    A row that verifies is never dropped because the forecast missed it, or a poor forecast would score well.
    """
    status = feedback["status"].copy()
    factor = np.ones(len(feedback))
    is_judged = feedback.has(Status.USED, *SET_ASIDE) & np.isfinite(feedback["error_std"])
    expected = feedback["prior_mean"] + feedback.observations.error.mean
    for code in np.unique(feedback.quantities.codes[is_judged]):
        own = np.flatnonzero(is_judged & (feedback.quantities.codes == code))
        values = feedback.values[own]
        errors = feedback["error_std"][own]
        possible = feedback["lower"][own], feedback["upper"][own]
        spread = feedback["prior_spread"][own]
        verdict = quality.judge(values, errors, expected[own], spread, possible, feedback["variability"][own[0]])
        impossible = quality.impossible(values, errors, verdict.gross, possible)
        verifies = status[own] != Status.USED.code
        factor[own] = np.where(verifies, 1, verdict.factor)
        status[own[factor[own] != 1]] = Status.INFLATED.code
        status[own[verdict.outlier & ~verifies]] = Status.OUTLIER.code
        status[own[np.where(verifies, impossible, verdict.gross)]] = Status.GROSS.code
    feedback = feedback.with_columns(status=status, error_factor=factor)
    _check_rejections(feedback, is_alone)
    return feedback
