"""From placed rows to the observations that a filter gets: quality control, withholding and merging."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.errors import SkewNormal
from latentda.observations.observation_set import ObservationSet
from latentda.observations.placed import Placed, Status
from latentda.observations.quality import QualityControl
from latentda.observations.quantities import Ratios
from latentda.settings import InputError
from latentda.state.description import State

__all__ = ["Moments", "Selection", "control", "likely_cause", "select", "withhold"]

_ZERO_CELSIUS = 273.15


class Moments(NamedTuple):
    """An ensemble's mean and standard deviation of H(x) for every row; NaN for a row that has no place."""

    mean: NDArray
    spread: NDArray


class Selection(NamedTuple):
    """What is assimilated. The operator acts on all entries of the variables' masks.

    Attributes:
        weights: Of the placed rows in each observation, shape (p, row).
    """

    values: NDArray
    error: SkewNormal
    operator: Ratios
    positions: NDArray
    weights: sparse.csr_array

    def of(self, state: State, columns: NDArray) -> ObservationSet:
        """As an observation of a state whose entries are these of the unmasked ones."""
        operator = self.operator.on(columns)
        return ObservationSet(torch.from_numpy(self.values)[None], operator, self.error, state, self.positions)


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


def control(placed: Placed, prior: Moments, quality: QualityControl) -> None:
    """Mark the rows that fail, and enlarge outliers' errors. Refuse a file of which most rows fail."""
    rows, candidates = placed.rows, placed.having(Status.USED)
    values, errors = rows["value"].to_numpy(), rows["error_std"].to_numpy().copy()
    quantities = rows["quantity"].cat.codes.to_numpy()[candidates]
    for code in np.unique(quantities):
        own, kind = candidates[quantities == code], placed.types[rows["quantity"].cat.categories[code]]
        lower, upper = np.full(len(own), kind.possible[0]), np.full(len(own), kind.possible[1])
        if kind.scale and not kind.sure:  # What only looks like a share is given the benefit of the doubt.
            within = (values[own] >= 0) & (values[own] <= kind.scale)
            lower[within], upper[within] = 0, kind.scale
        moments = prior.mean[own], prior.spread[own]
        verdict = quality.judge(values[own], errors[own], *moments, (lower, upper), kind.variability)
        errors[own] *= verdict.factor
        marks = {Status.GROSS: verdict.gross, Status.OUTLIER: verdict.outlier, Status.INFLATED: verdict.factor != 1}
        for status, marked in marks.items():
            placed.mark(own[marked], status)
    rows["error_std"] = errors
    files, rejected = rows["file"].cat.codes.to_numpy(), placed.having(Status.GROSS, Status.OUTLIER)
    for code in np.unique(files[rejected]):
        own, total = rejected[files[rejected] == code], int((files[candidates] == code).sum())
        if len(own) > total / 2:
            raise InputError(
                f"{rows['file'].cat.categories[code]}: quality control rejects {len(own):,} of {total:,} observations, "
                f"such as {values[own[0]]:g} in row {rows['row'].iloc[own[0]]} where the prior has "
                f"{prior.mean[own[0]]:.4g}: {likely_cause(values[own], prior.mean[own])}"
            )


def withhold(placed: Placed, share: float, seed: int) -> None:
    """Keep a share of the usable rows out. The choice depends on the seed and the rows, and never on the filter."""
    usable = placed.in_order(placed.having(Status.USED, Status.INFLATED))
    count = round(share * len(usable))
    if share and len(usable) and not 0 < count < len(usable):
        raise InputError(f"withhold={share:g} of {len(usable)} usable observations leaves none on one side")
    placed.mark(np.random.default_rng([seed, len(usable)]).permutation(usable)[:count], Status.WITHHELD)


def select(placed: Placed, indices: NDArray, merge: bool) -> Selection:
    """Some rows. `merge` makes one superobservation of those of a quantity in a cell.

    It is their mean weighted by 1/σ², less the errors' means, with the error of that mean.
    """
    indices = placed.in_order(indices)
    rows, operator, positions = placed.rows.iloc[indices], placed.operator.take(indices), placed.positions[indices]
    values, errors = rows["value"].to_numpy().copy(), rows["error_std"].to_numpy()
    error = SkewNormal(errors, rows["skewness"].to_numpy() if rows["skewness"].any() else 0.0)
    chosen = sparse.eye_array(len(placed.rows), format="csr")[indices]
    if not merge:
        return Selection(values, error, operator, positions, chosen)
    keys = np.stack([rows["quantity"].cat.codes, rows["layer"], rows["cell"]], 1)
    is_first = np.r_[True, (np.diff(keys, axis=0) != 0).any(1)]
    group = is_first.cumsum() - 1
    precision = np.bincount(group, errors**-2.0)
    weights = sparse.csr_array((errors**-2.0 / precision[group], (group, np.arange(len(group)))))
    unbiased = values - error.mean.numpy()
    return Selection(
        weights @ unbiased, SkewNormal(precision**-0.5), operator.merged(weights), positions[is_first], weights @ chosen
    )
