"""Create what is observed where no member has any, which no update of the members' own anomalies can do."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.preset import Creation
from latentda.observations.placed import Placed, Status
from latentda.observations.screening import Moments
from latentda.state.description import State

__all__ = ["Created", "created"]

# Less than this is none, and an observation must be this many errors above none.
_TRACE, _SURE = 1e-6, 3.0
_log = logging.getLogger(__name__)


class Created(NamedTuple):
    """What to add (member, entry) to some of all the entries of the variables' masks."""

    entries: NDArray[np.int64]
    amounts: NDArray

    def within(self, entries: NDArray) -> "Created":
        """The part among some entries, by its place in them."""
        own = np.isin(self.entries, entries)
        return Created(np.searchsorted(entries, self.entries[own]), self.amounts[:, own])

    def added(self, members: NDArray) -> NDArray:
        members = members.copy()
        members[:, self.entries] += self.amounts
        return members


def created(rule: Creation | None, placed: Placed, prior: Moments, state: State, members: int) -> Created | None:
    """In each such cell, the Kalman update of 0 ± spread by its rows. The members share out that update's spread."""
    if rule is None:
        return None
    used = placed.having(Status.USED, Status.INFLATED)
    rows = placed.rows.iloc[used[prior.mean[used] + prior.spread[used] < _TRACE]]
    rows = rows[rows["quantity"] == rule.quantity]
    precision = rows["error_std"] ** -2.0
    sums = rows[["cell"]].assign(precision=precision, weighted=precision * rows["value"]).groupby("cell").sum()
    sums = sums[sums["weighted"] > _SURE * sums["precision"] ** 0.5]
    if sums.empty:
        return None
    if rule.spread is None:
        _log.warning(
            "%s is observed in %d cells where no member has any. state.create.spread=0.3 would create it there.",
            rule.quantity,
            len(sums),
        )
        return None
    variance = 1 / (sums["precision"].to_numpy() + rule.spread**-2)
    shares = 3**0.5 * ((2 * np.arange(members) + 1) / members - 1)[:, None]
    values = (variance * sums["weighted"].to_numpy() + shares * variance**0.5).clip(min=0)
    amounts = {name: amount for name, amount in rule.amounts.items() if name in state.names}
    _log.info("%s is created in %d cells where no member had any.", rule.quantity, len(sums))
    entries = np.concatenate([state.offsets[name] + sums.index.to_numpy() for name in amounts])
    return Created(entries, np.concatenate([amount * values for amount in amounts.values()], 1))
