"""Compare each observation with the members' state that is nearest in time (Hunt et al. 2007)."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.ensemble.files.anomalies import DatedSamples
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.survey import Survey
from latentda.observations.placed import Placed, Status, StoredRows
from latentda.settings import InputError

__all__ = ["at_own_times"]

_log = logging.getLogger(__name__)


def at_own_times(
    placed: Placed, paths: list[list[Path]], date: np.datetime64, survey: Survey, preset: Preset
) -> Placed:
    """`paths` are each member's files of states before the prior's `date`. Their H(x) becomes a stored one."""
    members = [DatedSamples(own, survey, preset) for own in paths]
    dates = np.unique(members[0].dates)
    for one in members:
        if np.isnat(one.dates).any() or not np.array_equal(np.sort(one.dates), dates):
            raise InputError(f"{one.fields.paths[0]}: every member needs one dated state at each of the same times")
    rows = placed.having(Status.USED)
    rows = rows[placed.rows["time"].notna().to_numpy()[rows] & (np.diff(placed.operator.numerator.indptr)[rows] > 0)]
    times, known = placed.rows["time"].to_numpy()[rows], np.union1d(dates, [date])
    nearest = known[np.searchsorted(known[:-1] + np.diff(known) / 2, times, "right")]
    rows, nearest = rows[nearest != date], nearest[nearest != date]
    _log.info("%d rows are compared with states at %d other times.", len(rows), len(np.unique(nearest)))
    columns, predicted = survey.state.unmasked_indices(), np.empty((len(rows), len(members)))
    for when in np.unique(nearest):
        operator = placed.operator.take(rows[nearest == when]).on(columns)
        for index, one in enumerate(members):
            state = one.read(int(np.argmax(one.dates == when)))
            predicted[nearest == when, index] = operator.divide(operator.sums(state[None]))[:, 0]
    if not np.isfinite(predicted).all():
        raise InputError(
            f"{paths[int(np.isfinite(predicted).all(0).argmin())][0]}: a state is missing where it is observed"
        )
    parts = [
        StoredRows(rows, predicted, placed.rows["level"].to_numpy()[rows]),
        *([placed.stored] if placed.stored else []),
    ]
    joined: list[NDArray] = [np.concatenate(each) for each in zip(*parts, strict=True)]
    stored = StoredRows(*(each[joined[0].argsort()] for each in joined))
    others = sparse.diags_array(1.0 * ~np.isin(np.arange(len(placed.rows)), rows), format="csr")
    return replace(placed, operator=placed.operator.merged(others).plain, stored=stored)
