"""From screened rows to the observations that a filter gets."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.distributions.normal import SkewNormal
from latentda.observations.observation_set import ObservationSet, StoredPredictions
from latentda.observations.placed import Placed
from latentda.state.description import State

__all__ = ["errors_of", "select"]


def errors_of(placed: Placed, indices: NDArray) -> SkewNormal:
    rows = placed.rows
    skewness = rows["skewness"].to_numpy()[indices]
    return SkewNormal(rows["error_std"].to_numpy()[indices], skewness if skewness.any() else 0.0)


def _stored(placed: Placed, state: State, weights: sparse.csr_array) -> StoredPredictions | None:
    """All stored rows take part, so that those which only verify get a posterior too."""
    if placed.stored is None or not len(placed.stored.rows):
        return None
    rows, predicted, levels = placed.stored
    return StoredPredictions.at(predicted.T.copy()[None], state, placed.positions[rows], levels, weights[:, rows])


def select(placed: Placed, indices: NDArray, merge: bool, state: State) -> tuple[ObservationSet, sparse.csr_array]:
    """Some rows as observations of all entries of the masks, and the rows' weights (p, row) in them.

    `merge` makes one superobservation of the rows of a quantity in a cell and layer. It is their mean weighted by
    1/σ², less the errors' means, with the error of that mean.
    """
    indices = placed.in_order(indices)
    rows, error = placed.rows.iloc[indices], errors_of(placed, indices)
    values, levels = rows["value"].to_numpy().copy(), rows["level"].to_numpy()
    operator, firsts = placed.operator.take(indices), np.arange(len(indices))
    weights = sparse.eye_array(len(placed.rows), format="csr")[indices]
    points = placed.points[indices]
    if merge:
        keys = np.stack([rows["quantity"].cat.codes, rows["layer"], rows["cell"]], 1)
        is_first = np.r_[True, (np.diff(keys, axis=0) != 0).any(1)]
        group, own = is_first.cumsum() - 1, rows["error_std"].to_numpy() ** -2.0
        precision = np.bincount(group, own)
        merging = sparse.csr_array((own / precision[group], (group, firsts)))
        values, levels = merging @ (values - error.mean), merging @ levels
        points = merging @ points
        error, operator = SkewNormal(precision**-0.5), operator.merged(merging)
        weights, firsts = merging @ weights, np.flatnonzero(is_first)
    half_widths, quantity = rows["half_width"].to_numpy()[firsts], rows["quantity"].array
    observation = ObservationSet(
        values[None],
        operator,
        error,
        state,
        placed.positions[indices[firsts]],
        levels=levels,
        half_widths=None if np.isnan(half_widths).all() else half_widths,
        quantities=np.asarray(quantity.categories, object)[quantity.codes[firsts]],
        points=points,
        layers=rows["layer"].to_numpy()[firsts],
        stored=_stored(placed, state, weights),
    )
    return observation, weights
