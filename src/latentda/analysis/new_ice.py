"""Create what is observed where no member has any, which no update of the members' own anomalies can do."""

import logging

import numpy as np

from latentda.ensemble.files.preset import Creation
from latentda.filters.ensemble import Created, Ensemble
from latentda.filters.in_memory import InMemory
from latentda.observations.feedback import ASSIMILATED, Feedback

__all__ = ["created"]

# Less than this is none, and an observation must be this many errors above none.
_TRACE = 1e-6
_SURE = 3.0
_log = logging.getLogger(__name__)


def created(rule: Creation, feedback: Feedback, prior: Ensemble) -> Created | None:
    """In each such cell, the Kalman update of 0 ± spread by its rows. The members share out that update's spread."""
    state = prior.state
    rows = feedback.having(*ASSIMILATED)
    rows = rows[feedback.quantities[rows] == rule.quantity]
    rows = rows[feedback["prior_mean"][rows] + feedback["prior_spread"][rows] < _TRACE] if len(rows) else rows
    precisions = (feedback["error_std"][rows] * feedback["error_factor"][rows]) ** -2.0
    cells, cell = np.unique(feedback["cell"][rows], return_inverse=True)
    precision = np.bincount(cell, precisions)
    weighted = np.bincount(cell, precisions * feedback.values[rows])
    is_sure = weighted > _SURE * precision**0.5
    if not is_sure.any():
        return None
    if rule.spread is None:
        advice = "state.create.spread=0.3 would create it there"
        _log.warning("%s is observed in %d cells where no member has any. %s.", rule.quantity, is_sure.sum(), advice)
        return None
    members = prior.shape[1]
    variance = 1 / (precision[is_sure] + rule.spread**-2)
    shares = 3**0.5 * ((2 * np.arange(members) + 1) / members - 1)[:, None]
    values = (variance * weighted[is_sure] + shares * variance**0.5).clip(min=0)
    amounts = {name: amount for name, amount in rule.amounts.items() if name in state.names}
    _log.info("%s is created in %d cells where no member had any.", rule.quantity, is_sure.sum())
    entries = np.concatenate([state.offsets[name] + cells[is_sure] for name in amounts])
    whole = Created(entries, np.concatenate([amount * values for amount in amounts.values()], 1))
    return whole.within(state.unmasked_indices()) if isinstance(prior, InMemory) else whole
