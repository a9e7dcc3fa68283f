"""From screened rows to the observations that a filter gets."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.distributions.normal import SkewNormal
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import picking
from latentda.observations.placed import Placed
from latentda.observations.quantities import Ratios
from latentda.state.description import State

__all__ = ["errors_of", "select"]


def errors_of(placed: Placed, indices: NDArray) -> SkewNormal:
    rows = placed.rows
    skewness = rows["skewness"].to_numpy()[indices]
    return SkewNormal(rows["error_std"].to_numpy()[indices], skewness if skewness.any() else 0.0)


def select(placed: Placed, indices: NDArray, merge: bool, state: State) -> tuple[ObservationSet, sparse.csr_array]:
    """Some rows as observations of all entries of the masks, and the rows' weights (p, row) in them."""
    rows = placed.rows
    half_widths = rows["half_width"].to_numpy()
    observation = ObservationSet(
        rows["value"].to_numpy()[None],
        placed.operator.plain,
        SkewNormal(1.0),
        state,
        placed.positions,
        levels=rows["level"].to_numpy(),
        half_widths=None if np.isnan(half_widths[indices]).all() else half_widths,
        quantities=rows["quantity"].array,
        points=placed.points,
        layers=rows["layer"].to_numpy(),
    )
    if placed.stored is not None:
        levels = np.full(len(rows), np.nan)
        levels[placed.stored.rows] = placed.stored.levels
        observation = observation.with_stored(placed.stored.rows, placed.stored.predicted.T.copy()[None], levels)
    indices = placed.in_order(indices)
    observation = replace(observation.take(indices), error=errors_of(placed, indices))
    if merge:
        groups = rows.iloc[indices].groupby(["quantity", "layer", "cell"], sort=False, observed=True).ngroup()
        observation = observation.merged(groups.to_numpy())
    assert isinstance(observation.operator, Ratios)
    shares = observation.operator.shares
    return replace(observation, operator=observation.operator.plain), picking(
        indices, len(rows)
    ) if shares is None else shares
