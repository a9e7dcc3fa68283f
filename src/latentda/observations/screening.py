"""Which rows are used: duplicates, thinning, withholding and quality control. Each row keeps its reason."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.placed import Placed, Status
from latentda.observations.quality import QualityControl
from latentda.settings import InputError, warn
from latentda.state.grid import GEOGRAPHIC

__all__ = [
    "Candidates",
    "Moments",
    "background_check",
    "candidates_of",
    "check_rejections",
    "judge",
    "thin",
    "withhold",
]

_ZERO_CELSIUS = 273.15
_FEWEST_REJECTED_TO_STOP = 5
# Of a latitude or longitude. Files round one position differently, and 10⁻⁴ degrees are 11 m.
_DECIMALS = 4


class Moments(NamedTuple):
    """An ensemble's mean and standard deviation of H(x) for every row; NaN for a row that has no place."""

    mean: NDArray
    spread: NDArray


class Candidates(NamedTuple):
    """What quality control knows of some rows before it sees a forecast, each of shape (p,).

    Attributes:
        group: A code for the quantity. Each is judged apart.
        lower, upper: What the true value can be.
        variability: The field's deviation from place to place, or 0.
        verifies: Whether it is scored and not assimilated.
    """

    values: NDArray
    errors: NDArray
    group: NDArray
    lower: NDArray
    upper: NDArray
    variability: NDArray
    verifies: NDArray[np.bool_]


def likely_cause(values: NDArray, mean: NDArray) -> str:
    """Of many rejections."""
    distinct, counts = np.unique(values, return_counts=True)
    offset, ratio = np.median(values - mean), np.median(np.abs(values)) / max(np.median(np.abs(mean)), 1e-300)
    if abs(abs(offset) - _ZERO_CELSIUS) < 0.1 * _ZERO_CELSIUS:
        return "kelvin against °C? Say observed.units={value:K} or {value:degC}"
    if counts.max() > len(values) / 2 and (len(values) > 1 or abs(values[0]) >= 99):
        return f"is {distinct[counts.argmax()]:g} a fill value? Leave such cells blank"
    if not 0.1 < ratio < 10:
        return f"the values are {ratio:.3g} times the prior's; are the units the same? See observed.units"
    return "are the variable, the positions, the time and the errors right? quality.gross=false takes all"


def _drop_duplicates(placed: Placed) -> None:
    """Of rows with one quantity, place, time and value, the one with the least error stays."""
    rows = placed.rows
    usable = np.flatnonzero((rows["status"] == Status.USED.code) & ~rows["may_repeat"])
    single = rows["value"].to_numpy()[usable].astype(np.float32)
    rough = pd.Series(single.view(np.int32) + (rows["cell"].to_numpy()[usable] << 32))
    suspects = placed.in_order(usable[rough.duplicated(keep=False).to_numpy()])
    if not len(suspects):
        return
    keys = rows.iloc[suspects][["quantity", "cell", "layer", "time", "verifies", "value"]].astype({"value": np.float32})
    for name, column in placed.coordinates.iloc[suspects].items():
        keys[f"at {name}"] = (column % 360).round(_DECIMALS) if name in GEOGRAPHIC else column.astype(np.float32)
    if placed.stored is not None:  # Two channels may see the same value.
        keys["predicted"] = pd.Series(placed.stored.predicted.mean(1), placed.stored.rows)
    placed.mark(suspects[keys.duplicated().to_numpy()], Status.DUPLICATE)


def _keep_one_per_box(placed: Placed) -> None:
    """In each box, a row of the least error stays. Among equals it is drawn, as their order follows their values."""
    rows = placed.rows
    usable = placed.in_order(np.flatnonzero((rows["status"] == Status.USED.code) & rows["box"].notna()))
    usable = np.random.default_rng(len(usable)).permutation(usable)
    usable = usable[rows["error_std"].to_numpy()[usable].argsort(kind="stable")]
    repeated = rows.iloc[usable].duplicated(["quantity", "layer", "box", "verifies"])
    placed.mark(usable[repeated.to_numpy()], Status.THINNED)


def thin(placed: Placed) -> None:
    """What needs no forecast: drop duplicates, thin, and set aside the files that only verify."""
    _drop_duplicates(placed)
    _keep_one_per_box(placed)
    usable = placed.having(Status.USED)
    placed.mark(usable[placed.rows["verifies"].to_numpy()[usable]], Status.VERIFYING)


def withhold(placed: Placed, share: float, seed: int) -> None:
    """Keep a share of the usable rows out.

    The choice depends on the seed and the rows, and on no forecast or filter.
    """
    if not share:
        return
    usable = placed.in_order(placed.having(Status.USED))
    count = round(share * len(usable))
    if len(usable) and not 0 < count < len(usable):
        raise InputError(f"withhold={share:g} of {len(usable)} usable observations leaves none on one side")
    placed.mark(np.random.default_rng([seed, len(usable)]).permutation(usable)[:count], Status.WITHHELD)


def judge(candidates: Candidates, prior: Moments, quality: QualityControl) -> tuple[NDArray, NDArray]:
    """The status of each row, as a code, and the factor on its error.

    A row that verifies is never dropped because the forecast missed it, or a poor forecast would score well.
    """
    status, factor = np.full(len(candidates.values), Status.USED.code, np.int8), np.ones(len(candidates.values))
    for code in np.unique(candidates.group):
        own = np.flatnonzero((candidates.group == code) & np.isfinite(candidates.errors))
        if not len(own):
            continue
        values, errors, _, lower, upper, variability, verifies = (part[own] for part in candidates)
        verdict = quality.judge(values, errors, prior.mean[own], prior.spread[own], (lower, upper), variability[0])
        impossible = quality.impossible(values, errors, verdict.gross, (lower, upper))
        factor[own] = np.where(verifies, 1, verdict.factor)
        status[own[factor[own] != 1]] = Status.INFLATED.code
        status[own[verdict.outlier & ~verifies]] = Status.OUTLIER.code
        status[own[np.where(verifies, impossible, verdict.gross)]] = Status.GROSS.code
    return status, factor


def check_rejections(source: str, values: NDArray, mean: NDArray, total: int, is_all: bool = False) -> None:
    """Stop if over half of a file or a step is rejected, unless those are too few to tell and others are left."""
    if len(values) <= total / 2:
        return
    message = (
        f"{source}: quality control rejects {len(values):,} of {total:,} observations, such as {values[0]:g} where the "
        f"prior has {mean[0]:.4g}: {likely_cause(values, mean)}"
    )
    if is_all or len(values) >= _FEWEST_REJECTED_TO_STOP:
        raise InputError(message)
    warn(message)


def candidates_of(placed: Placed, indices: NDArray) -> Candidates:
    rows = placed.rows
    values, group = rows["value"].to_numpy()[indices], rows["quantity"].cat.codes.to_numpy()[indices]
    lower, upper, variability = np.zeros((3, len(indices)))
    for code in np.unique(group):
        own, kind = group == code, placed.types[rows["quantity"].cat.categories[code]]
        lower[own], upper[own], variability[own] = *kind.possible, kind.variability
        if kind.scale and not kind.sure:  # What only looks like a share is given the benefit of the doubt.
            within = own & (values >= 0) & (values <= kind.scale)
            lower[within], upper[within] = 0, kind.scale
    verifies = rows["status"].to_numpy()[indices] != Status.USED.code
    return Candidates(values, rows["error_std"].to_numpy()[indices], group, lower, upper, variability, verifies)


def background_check(placed: Placed, prior: Moments, quality: QualityControl) -> None:
    """Mark the rows that fail, and enlarge outliers' errors."""
    rows, indices = placed.rows, placed.having(Status.USED, Status.WITHHELD, Status.VERIFYING)
    candidates = candidates_of(placed, indices)
    status, factor = judge(candidates, Moments(prior.mean[indices], prior.spread[indices]), quality)
    for reason in (Status.INFLATED, Status.OUTLIER, Status.GROSS):
        placed.mark(indices[status == reason.code], reason)
    if (factor != 1).any():
        rows.loc[indices, "error_std"] = candidates.errors * factor
    files = rows["file"].cat.codes.to_numpy()[indices]
    rejected = np.isin(status, [Status.GROSS.code, Status.OUTLIER.code])
    for code in np.unique(files[rejected]):
        own = rejected & (files == code)
        total = int((own | ((files == code) & ~candidates.verifies)).sum())
        source = rows["file"].cat.categories[code]
        check_rejections(source, candidates.values[own], prior.mean[indices[own]], total, bool(rejected.all()))
