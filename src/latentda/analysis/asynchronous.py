"""Compare each observation with the members' state that is nearest in time (Hunt et al. 2007)."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from latentda.ensemble.files.anomalies import DatedSamples
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.survey import Survey
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ratios_of
from latentda.settings import InputError

__all__ = ["at_own_times"]

_log = logging.getLogger(__name__)


def at_own_times(
    feedback: Feedback, paths: list[list[Path]], date: np.datetime64, survey: Survey, preset: Preset
) -> Feedback:
    """`paths` are each member's files of states before the prior's `date`. Their H(x) becomes a stored one."""
    members = [DatedSamples(own, survey, preset) for own in paths]
    dates = np.unique(members[0].dates)
    for one in members:
        if np.isnat(one.dates).any() or not np.array_equal(np.sort(one.dates), dates):
            raise InputError(f"{one.fields.paths[0]}: every member needs one dated state at each of the same times")
    observations = feedback.observations
    operator = ratios_of(observations)
    known = np.union1d(dates, [date])
    nearest = known[np.searchsorted(known[:-1] + np.diff(known) / 2, feedback["time"], "right")]
    has_operator = np.diff(operator.numerator.indptr) > 0
    is_earlier = has_operator & ~np.isnat(feedback["time"]) & (nearest != date)
    nearest = nearest[is_earlier]
    rows = np.flatnonzero(is_earlier)
    _log.info("%d rows are compared with states at %d other times.", len(rows), len(np.unique(nearest)))
    on_state = operator.on(survey.state.unmasked_indices())
    predicted = np.empty((len(members), len(rows)))
    for when in np.unique(nearest):
        own = on_state.take(rows[nearest == when])
        for index, one in enumerate(members):
            predicted[index, nearest == when] = own(one.read(int(np.argmax(one.dates == when))))
    if not (is_whole := np.isfinite(predicted).all(1)).all():
        raise InputError(f"{paths[int(is_whole.argmin())][0]}: a state is missing where it is observed")
    others = operator.merged(sparse.diags_array(1.0 * ~is_earlier, format="csr"))
    observations = replace(observations, operator=others).with_stored(rows, predicted[None], observations.levels)
    return replace(feedback, observations=observations)
