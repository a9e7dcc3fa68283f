"""Quality control of rows against the prior and against their neighbours."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.neighbours import confirm_each_other, shared_surprise
from latentda.observations.observation_set import rows_by_name
from latentda.observations.quality import QualityControl, Verdict
from latentda.settings import InputError, warn

__all__ = ["Course", "background_check"]

_ZERO_CELSIUS = 273.15

_FAR_SPREADS = 20

# Of a suspect's innovation. Neighbours that share less only show their own noise.
_SHARE_TO_CONFIRM = 0.5
_FEWEST_REJECTED_TO_STOP = 5
# In expected deviations: from here an innovation is a surprise, and from there no weather explains it.
_SURPRISING = 3
_ABSURD = 1000

_OTHER_CAUSES = "are the variable, the units, the positions, the time and errors right? quality.gross=false takes all"


class Course(NamedTuple):
    """Where in a cycled run an analysis stands. The default is a lone one.

    Attributes:
        has_assimilated: An earlier window passed quality control, so a surprise is unlikely to be a wrong unit.
    """

    cycle: int | None = None
    is_last: bool = True
    has_assimilated: bool = False

    @property
    def may_stop(self) -> bool:
        """A cycled run stops only if it would else end with nothing assimilated."""
        return self.is_last and not self.has_assimilated


def _looks_like_kelvin(innovations: NDArray) -> NDArray[np.bool_]:
    """Return which innovations are about the difference between kelvin and °C."""
    return np.abs(np.abs(innovations) - _ZERO_CELSIUS) < 0.1 * _ZERO_CELSIUS


def _signature(feedback: Feedback, rows: NDArray) -> str | None:
    """The wrong unit or the fill value that many suspect rows look like."""
    values = feedback.values[rows]
    mean = feedback["prior_mean"][rows]
    spread = feedback["prior_spread"][rows]
    distinct, counts = np.unique(values, return_counts=True)
    offset = np.median(values - mean)
    ratio = np.median(np.abs(values)) / max(np.median(np.abs(mean)), 1e-300)
    if _looks_like_kelvin(offset):
        return "kelvin against °C? Say observed.units={value:K} or {value:degC}"
    if counts.max() > len(values) / 2 and (len(values) > 1 or abs(values[0]) >= 99):
        return f"is {distinct[counts.argmax()]:g} a fill value? Leave such cells blank"
    if np.median(np.abs(values - 1.8 * mean - 32)) < 0.1 * abs(offset):
        return "°F against °C? Say observed.units={value:degF}"
    # Near 0 a ratio means nothing, as a small change makes a large one.
    is_far = np.abs(offset) > _FAR_SPREADS * np.median(spread)
    if not 0.1 < ratio < 10 and is_far:
        return f"the values are {ratio:.3g} times the prior's; are the units the same? See observed.units"
    return None


def _file_name(feedback: Feedback, code: int) -> str:
    """Return the name of one of the table's files. In a series it is named by its step."""
    step = feedback.observations.step
    if step is None:
        return feedback.files[code]
    return f"step {step}" if len(feedback.files) == 1 else f"step {step}, {feedback.files[code]}"


def _check_rejections(feedback: Feedback, may_stop: bool) -> None:
    """Name a file of which over half is rejected. It stops the job, unless those are few and others are left."""
    rejected = feedback.has(*REJECTED)
    files = feedback["file"]
    leaves_none = not feedback.has(*ASSIMILATED, *SET_ASIDE).any()
    for code in np.unique(files[rejected]):
        own = rejected & (files == code)
        values = feedback.values[own]
        mean = feedback["prior_mean"][own]
        total = len(values) + int((feedback.has(*ASSIMILATED) & (files == code)).sum())
        if len(values) <= total / 2:
            continue

        message = (
            f"{_file_name(feedback, code)}: quality control rejects {len(values):,} of {total:,} observations, such as "
            f"{values[0]:g} where the prior has {mean[0]:.4g}: {_signature(feedback, own) or _OTHER_CAUSES}"
        )
        if may_stop and (leaves_none or len(values) >= _FEWEST_REJECTED_TO_STOP):
            raise InputError(message)
        warn(message)


def _credible(feedback: Feedback, rows: NDArray, verdict: Verdict, course: Course) -> NDArray[np.bool_]:
    """Which of these rows may bear witness. Those of a file in the wrong unit agree with each other too."""
    is_credible = np.ones(len(rows), bool)
    files = feedback["file"][rows]
    for code in np.unique(files[verdict.suspect]):
        own = files == code
        suspects = rows[own & verdict.suspect]
        if len(suspects) > own.sum() / 2:
            is_unproven = verdict.gross[own].mean() > 0.5 and not course.has_assimilated
            is_credible[own] = not (is_unproven or _signature(feedback, suspects))
    return is_credible


def _tell_of_weather(feedback: Feedback, rows: NDArray, kept: NDArray) -> None:
    """Warn if most rows of a file are a surprise that is kept, as the user should then look at it."""
    files = feedback["file"]
    for code in np.unique(files[kept]):
        count = (files[kept] == code).sum()
        if count > (total := (files[rows] == code).sum()) / 2:
            warn(
                f"{_file_name(feedback, code)}: {count:,} of {total:,} observations lie far from the prior, and are "
                "kept as their neighbours confirm them. If that is not the weather, check their units and bias"
            )


def _surprises(feedback: Feedback, rows: NDArray, innovations: NDArray) -> NDArray:
    """Return the innovations of those rows that the forecast missed and the weather could explain; 0 for the rest."""
    own = innovations[rows]
    deviations = np.abs(own) / np.hypot(feedback["error_std"][rows], feedback["prior_spread"][rows])
    return np.where((deviations > _SURPRISING) & (deviations < _ABSURD) & ~_looks_like_kelvin(own), own, 0)


def _verdict(feedback: Feedback, rows: NDArray, quality: QualityControl, course: Course) -> tuple[NDArray, ...]:
    """Return which rows of one quantity are gross, which are outliers, and the factor on the error of each.

    A suspect is tried again, against the prior plus its neighbours' median surprise, which lets a front in. If it
    still fails, it is kept only if it belongs to a group of neighbours that agree, which lets a small storm in.
    """
    values = feedback.values[rows]
    errors, spread, lower, upper = (feedback[name][rows] for name in ("error_std", "prior_spread", "lower", "upper"))
    expected = feedback["prior_mean"] + feedback.observations.error.mean
    mean = expected[rows]
    variability = max(feedback["variability"][rows[0]], mean.std())
    judge = partial(quality.judge, values, errors, spread=spread, possible=(lower, upper), variability=variability)
    first = judge(mean)
    is_used = feedback.has(Status.USED)[rows]
    is_possible = is_used & ~first.impossible
    is_retried = first.suspect & is_possible
    is_kept = np.zeros(len(rows), bool)
    if is_retried.any():
        witnesses = rows[is_possible & _credible(feedback, rows, first, course)]
        innovations = feedback.values - expected
        surprise = shared_surprise(feedback, rows[is_retried], witnesses, innovations)
        mean[is_retried] += np.where(surprise / innovations[rows[is_retried]] >= _SHARE_TO_CONFIRM, surprise, 0)
        is_kept = is_retried & ~judge(mean).suspect
        if (is_retried & ~is_kept).any():
            confirmed = confirm_each_other(feedback, witnesses, _surprises(feedback, witnesses, innovations))
            is_kept |= is_retried & np.isin(rows, confirmed)
    _tell_of_weather(feedback, rows[is_used], rows[is_kept])
    stands = is_used & ~is_kept
    return first.impossible | (first.gross & stands), first.outlier & stands, np.where(stands, first.factor, 1)


def background_check(feedback: Feedback, quality: QualityControl, course: Course) -> Feedback:
    """Mark the rows that fail, and enlarge outliers' errors. Each quantity is judged apart.

    A row that verifies is never dropped because the forecast missed it, or a poor forecast would score well.
    """
    status = feedback["status"].copy()
    factor = np.ones(len(feedback))
    is_judged = feedback.has(Status.USED, *SET_ASIDE) & np.isfinite(feedback["error_std"])
    for rows in rows_by_name(feedback.quantities, np.flatnonzero(is_judged)).values():
        gross, outlier, factor[rows] = _verdict(feedback, rows, quality, course)
        status[rows[factor[rows] != 1]] = Status.INFLATED.code
        status[rows[outlier]] = Status.OUTLIER.code
        status[rows[gross]] = Status.GROSS.code
    feedback = feedback.with_columns(status=status, error_factor=factor)
    _check_rejections(feedback, course.may_stop)
    return feedback
