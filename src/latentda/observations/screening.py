"""Decide which observations an analysis uses. No row leaves the feedback table: it gets a status that says why not.

Three steps come before any H(x) is known. `select_times` keeps the rows of the prior's time, `thin_observations` drops
duplicates and thins dense data, and `withhold_share` or `withhold_by_chance` sets rows aside for verification.

`background_check` comes after the prior's H(x) is known. `QualityControl` finds the suspects, which are the rows that
lie too far from the prior. A buddy check keeps a suspect whose neighbours have a like innovation, because it is then
the forecast that is wrong. If most rows of a file are rejected, a message names the likely cause, such as a wrong unit.
In this code a witness is a row that may confirm another, and a surprise is a large innovation.
"""

import logging
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.observation_set import rows_by_name
from latentda.observations.readers.options import ONE_INSTANT
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn
from latentda.state.arrays import chunks
from latentda.state.grid import GEOGRAPHIC
from latentda.state.places import Places, build_tree, query_nearest

__all__ = [
    "CyclePosition",
    "QualityControl",
    "Verdict",
    "background_check",
    "select_times",
    "thin_observations",
    "withhold_by_chance",
    "withhold_share",
]

_DAY = np.timedelta64(1, "D")
# Floats and altimeters need about ten days to cover an ocean, so a survey of up to this length is kept whole.
_ONE_SURVEY = 11 * _DAY
# The times of different instruments may lie this far apart, as a monthly product does from a day's swaths.
_ONE_MONTH = 32 * _DAY
# The samples of one profile or report lie within this time.
_ONE_REPORT = np.timedelta64(10, "m")
_log = logging.getLogger(__name__)

# Latitudes and longitudes are compared to this many decimals, as files round them differently. 10⁻⁴ degrees are 11 m.
_DECIMALS = 4

_GROSS_DEVIATIONS = 8.0
# An ensemble often has too little spread, so this share of the field's variation from place to place is added to it.
_SHARE_OF_VARIABILITY = 0.25
_ABSURD_DEVIATIONS = 1000.0
# A good observation may lie beyond a bound by this many standard deviations of its error.
_NOISE_DEVIATIONS = 5.0
_FILL_VALUES = (99, 999, 9999, 99_999, 999_999, 32_767, 32_768, 888_888)
_HUGE = 1e19

# A suspect is compared with this many neighbours, and needs at least `_FEWEST_WITNESSES` of them.
_WITNESSES = 8
_FEWEST_WITNESSES = 3
_SEARCHED = 40
_ROWS_PER_PASS = 2**15

# Two neighbours agree if the smaller innovation is at least this share of the larger.
_SHARE_TO_AGREE = 1 / 3
_FEWEST_TO_AGREE = 3
# Within a wide event, a row is a spike if none of its neighbours reaches this share of its innovation.
_SHARE_OF_SPIKE = 0.6
# A group counts only if the chance that scattered faults form one of its size is below this.
_CHANCE = 0.1

_ZERO_CELSIUS = 273.15

# The ratio of the values to the prior hints at a wrong unit only if they lie this many ensemble spreads apart.
_FAR_SPREADS = 20

# The neighbours' median innovation must be this share of a suspect's to confirm it. A smaller one is only their noise.
_SHARE_TO_CONFIRM = 0.5
_FEWEST_REJECTED_TO_STOP = 5
# An innovation beyond the first of these, in expected standard deviations, is large. No weather explains one beyond the
# second.
_SURPRISING = 3
_ABSURD = 1000

_OTHER_CAUSES = "are the variable, the units, the positions, the time and errors right? quality.gross=false takes all"


def _places(feedback: Feedback, rows: NDArray) -> NDArray:
    """Return a number for each row, which the rows of one quantity at one position, cell and layer share."""
    assert feedback.observations.points is not None
    keys = feedback.identify(rows, "cell").join(pd.DataFrame(feedback.observations.points[rows]))
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _is_one_platform(feedback: Feedback, rows: NDArray) -> bool:
    """Return whether the rows lie in one cell at most times, as those of a ship or a float do."""
    return bool(pd.Series(feedback["cell"][rows]).groupby(feedback["time"][rows]).nunique().median() == 1)


def _select(feedback: Feedback, rows: NDArray, date: np.datetime64 | None) -> NDArray[np.bool_]:
    """Return which of some dated rows to keep, or refuse them if nothing says which are of the prior's time."""
    times = feedback["time"][rows]
    first, last = times.min(), times.max()
    places = _places(feedback, rows)
    by_place = pd.Series(times).groupby(places)
    is_series = (by_place.transform("max") - by_place.transform("min") > _DAY).mean() > 0.5
    is_at_date = date is not None and np.abs(times - date).min() <= ONE_INSTANT / 2
    if last - first <= ONE_INSTANT and not (is_series and is_at_date):
        return np.ones(len(rows), bool)
    is_survey = not is_series and last - first <= _ONE_SURVEY
    span = f"{feedback.files[feedback['file'][rows[0]]]}: the observations from {first} to {last}"
    span += f", which is {(last - first) / _DAY:,.0f} days,"
    if date is not None and not is_survey:
        gaps = np.abs(times - date)
        gaps[(feedback["start"][rows] <= date) & (date <= feedback["end"][rows])] = 0
        nearest = pd.Series(gaps).groupby(places).transform("min").to_numpy()
        if (is_near := (gaps <= ONE_INSTANT / 2) & (gaps <= nearest + _ONE_REPORT)).any():
            _log.info("%s are cut to the %d nearest to the prior's date; see observed.window.", span, is_near.sum())
            return is_near
    is_undated = date is None or not first - _ONE_MONTH < date < last + _ONE_MONTH
    if is_survey or (is_undated and not is_series and _is_one_platform(feedback, rows)):
        warn(f"{span} are all taken as of one instant: pick some with observed.window=[start,stop]")
        return np.ones(len(rows), bool)
    cause = "the prior has no date" if date is None else f"none is near the prior's date, {date}"
    raise InputError(
        f"{span} cannot all be of the prior's time, and {cause}. Pick some with observed.window=[start,stop], or take "
        "all with observed.coordinates={time:null}"
    )


def select_times(feedback: Feedback, date: np.datetime64 | None) -> Feedback:
    """Return the table with the rows of other times than the prior's marked as outside the window.

    Where places report for over a day, each keeps its report that is nearest to the prior's date, if that is within
    36 hours. Other rows that span up to three days are all kept, and so is a survey, which sees no place twice.

    Args:
        feedback: The placed rows of all files. Those whose times the user has chosen are left as they are.
        date: The prior's date, if it has one.
    """
    rows = np.flatnonzero(feedback.has(Status.USED) & ~np.isnat(feedback["time"]) & ~feedback["time_is_chosen"])
    if not len(rows) or (span := np.ptp(feedback["time"][rows])) <= _DAY:
        return feedback
    sources = feedback.observations.sources
    for own in [rows] if sources is None or span > _ONE_MONTH else rows_by_name(sources, rows).values():
        feedback = feedback.marked(own[~_select(feedback, own, date)], Status.OUT_OF_WINDOW)
    return feedback


def _without_duplicates(feedback: Feedback) -> Feedback:
    """Mark the duplicates. Of rows with one quantity, place, time and value, the one with the least error stays."""
    usable = feedback.having(Status.USED)
    usable = usable[~feedback["may_repeat"][usable]]
    single = feedback.values[usable].astype(np.float32)
    is_suspect = pd.Series(single.view(np.int32) + (feedback["cell"][usable] << 32)).duplicated(keep=False).to_numpy()
    suspects = usable[is_suspect]
    if not len(suspects):
        return feedback
    keys = feedback.identify(suspects, "cell", "time", "verifies").assign(value=single[is_suspect])
    for name, column in feedback.coordinates.items():
        own = column[suspects]
        keys[f"at {name}"] = (own % 360).round(_DECIMALS) if name in GEOGRAPHIC else own.astype(np.float32)
    if stored := feedback.observations.stored:  # Two channels may see the same value.
        keys["predicted"] = stored.weights[suspects] @ stored.members[0].mean(0)
    return feedback.marked(suspects[keys.duplicated().to_numpy()], Status.DUPLICATE)


def _one_per_box(feedback: Feedback) -> Feedback:
    """Thin each box to the row with the least error, for each quantity and layer.

    Ties are broken at random, because the rows are sorted by value and the first would be biased.
    """
    usable = feedback.having(Status.USED)
    usable = usable[~np.isnan(feedback["box"][usable])]
    usable = np.random.default_rng(len(usable)).permutation(usable)
    usable = usable[feedback["error_std"][usable].argsort(kind="stable")]
    is_repeated = feedback.identify(usable, "box", "verifies").duplicated().to_numpy()
    return feedback.marked(usable[is_repeated], Status.THINNED)


def thin_observations(feedback: Feedback) -> Feedback:
    """Return the table with its duplicates, its thinned rows and the rows of files that only verify marked as such."""
    feedback = _one_per_box(_without_duplicates(feedback))
    return feedback.marked(feedback.has(Status.USED) & feedback["verifies"], Status.VERIFYING)


def withhold_share(feedback: Feedback, share: float, seed: int, is_cycled: bool) -> Feedback:
    """Return the table with a random share of its usable rows withheld. The choice depends on no forecast or filter.

    Args:
        feedback: The table.
        share: The share to withhold, from 0 to 1.
        seed: The seed of the choice.
        is_cycled: Whether this is one window of a cycled run. A window with too few rows then keeps one to assimilate,
            where a single analysis refuses a share that leaves either side empty.
    """
    if not share:
        return feedback
    usable = feedback.having(Status.USED)
    count = round(share * len(usable))
    if is_cycled:
        count = min(count, max(0, len(usable) - 1))
    elif len(usable) and not 0 < count < len(usable):
        raise InputError(f"withhold={share:g} of {len(usable)} usable observations leaves none on one side")
    return feedback.marked(np.random.default_rng([seed, len(usable)]).permutation(usable)[:count], Status.WITHHELD)


def withhold_by_chance(feedback: Feedback, share: float, seed: int, rows: NDArray | None = None) -> Feedback:
    """Return the table of one model step with each usable row withheld independently, with probability `share`.

    One step of a series may have too few rows to withhold an exact share of them.

    Args:
        feedback: The table, whose observations have a model step.
        share: The probability, from 0 to 1.
        seed: The seed, which together with the step fixes the choice.
        rows: The indices of the rows for which to draw, or None for all.
    """

    if not share:
        return feedback
    rows = np.arange(len(feedback)) if rows is None else rows
    drawn = rows[Streams.grid(seed).child("withhold", feedback.step).uniform(len(rows))[0] < share]
    return feedback.marked(drawn[feedback.has(Status.USED)[drawn]], Status.WITHHELD)


class Verdict(NamedTuple):
    """The outcome of the tests for each observation of one quantity. Every array has shape (p,).

    Attributes:
        gross: The mask of the gross errors.
        outlier: The mask of the outliers that are rejected.
        factor: The factor on each standard deviation, which is 1 except for outliers that are kept.
        impossible: The `gross` values that no forecast could make right: those beyond the bounds, and fill values.
    """

    gross: NDArray[np.bool_]
    outlier: NDArray[np.bool_]
    factor: NDArray[np.float64]
    impossible: NDArray[np.bool_]

    @property
    def suspect(self) -> NDArray[np.bool_]:
        return self.gross | self.outlier


@settings
class QualityControl:
    """The tests by which observations are rejected before an analysis.

    Let d be the innovation, σ the error's standard deviation, s the ensemble's spread, and c the field's standard
    deviation from place to place.

    A value is a gross error if it lies 8σ beyond what the quantity can be. Unless it lies between two bounds, it also
    is one if |d| > 8 √(σ² + s² + (c/4)²) and it would move the ensemble by more than s. So a collapsed ensemble rejects
    no good data. A value is an outlier if |d| > sigma · √(σ² + s²).

    A value that is far from the prior is still kept if its neighbours' median innovation is half of d or more, and the
    rest of d passes. It is also kept if three neighbouring sites agree on a large innovation.

    Attributes:
        gross: Reject what is impossible, or absurdly far from the prior; see docs/observations.md#quality-control.
        sigma: Also reject what lies this many expected deviations from the prior. 3 is usual.
        inflate: Keep such an outlier, with its error enlarged until it just passes that test.
    """

    gross: bool = True
    sigma: Annotated[float, number(0.1, 1000)] | None = None
    inflate: bool = False

    def __post_init__(self) -> None:
        if self.inflate and self.sigma is None:
            raise InputError("inflate needs sigma, which says what an outlier is")

    def judge(
        self,
        values: NDArray,
        errors: NDArray,
        mean: NDArray,
        spread: NDArray,
        possible: tuple[NDArray | float, NDArray | float],
        variability: float,
    ) -> Verdict:
        """Test each observation of one quantity against the prior, with no regard to its neighbours.

        Args:
            values: The observed values, shape (p,).
            errors: The standard deviations σ of their errors, shape (p,).
            mean, spread: The prior's mean and standard deviation s of H(x), each of shape (p,).
            possible: The lower and the upper limit of the true values, each a number or of shape (p,).
            variability: The field's standard deviation c from place to place.
        """
        lower, upper = possible
        misfit = np.abs(values - mean)
        expected = np.hypot(errors, spread)
        beyond = np.maximum(lower - values, values - upper)
        deviations = misfit / np.hypot(expected, _SHARE_OF_VARIABILITY * variability)
        is_harmful = (misfit * spread > expected**2) | (deviations > _ABSURD_DEVIATIONS)
        # Members that all but sit on a bound say nothing of how far from it the truth may be.
        on_bound = np.minimum(mean - lower, upper - mean) <= spread
        is_possible = beyond <= _NOISE_DEVIATIONS * errors
        excused = is_possible & (np.isfinite(upper - lower) | (on_bound & (deviations <= _ABSURD_DEVIATIONS)))
        is_beyond = beyond > _GROSS_DEVIATIONS * errors
        gross = self.gross & (is_beyond | ((deviations > _GROSS_DEVIATIONS) & is_harmful & ~excused))
        is_fill = np.isin(np.floor(np.abs(values)), _FILL_VALUES) | (np.abs(values) >= _HUGE)
        outlier = ~gross & (misfit > (self.sigma or np.inf) * expected)
        factor = np.ones(len(values))
        if self.inflate and self.sigma:
            factor[outlier] = np.sqrt((misfit[outlier] / self.sigma) ** 2 - spread[outlier] ** 2) / errors[outlier]
        return Verdict(gross, outlier & (not self.inflate), factor, gross & (is_beyond | is_fill))


def _by_station(feedback: Feedback, rows: NDArray, otherwise: NDArray) -> NDArray:
    """Return a number for each row that its station's rows share, or else its own number in `otherwise`."""
    stations = feedback.observations.stations
    if stations is None:
        return otherwise
    return np.where(stations[rows] == "", otherwise, -1 - stations.codes[rows].astype(np.int64))


def _median_neighbour_innovation(
    feedback: Feedback, suspects: NDArray, witnesses: NDArray, innovations: NDArray
) -> NDArray:
    """Return the median innovation of each suspect's eight nearest witnesses, or 0 if it has fewer than three.

    Neither the suspect itself nor another row of its station counts as a witness. If any row has no position, nearness
    is measured by the prior's mean and spread of H(x) instead.

    Args:
        feedback: The table of all rows.
        suspects: The indices of the rows to check, which are all of one quantity and layer.
        witnesses, innovations: The indices of the rows that may confirm them, and the innovation of each.
    """
    rows = np.r_[suspects, witnesses]
    points, periods = feedback.observations.points_of(rows), feedback.observations.state.periods
    if points is None or not np.isfinite(points).all():
        points, periods = np.c_[feedback["prior_mean"][rows], feedback["prior_spread"][rows]], None
    asked, around = np.split(points, [len(suspects)])
    own_origin, origin = np.split(_by_station(feedback, rows, rows), [len(suspects)])
    tree = build_tree(around, periods)
    surprise = np.zeros(len(suspects))
    for part in chunks(len(suspects), _ROWS_PER_PASS):
        near = query_nearest(tree, asked[part], _SEARCHED)[1]
        counts = origin[near] != own_origin[part, None]
        counts &= counts.cumsum(1) <= _WITNESSES
        medians = np.ma.median(np.ma.masked_array(innovations[near], ~counts), 1).filled(0)
        surprise[part] = np.where(counts.sum(1) >= _FEWEST_WITNESSES, medians, 0)
    return surprise


def _find_agreeing_groups(feedback: Feedback, witnesses: NDArray, innovations: NDArray) -> NDArray:
    """Return the indices of the rows that belong to a small event, such as a storm, on which neighbouring sites agree.

    A site is a station, or else a position. Two rows whose innovations are large, but could be real weather, are linked
    if one is among the other's eight nearest sites and they agree within a factor of three. A linked group needs three
    sites, and more where isolated large innovations are so common that they would meet by chance. A spike within a
    wide event does not belong to it.

    Args:
        feedback: The table of all rows.
        witnesses, innovations: The indices of the rows of one quantity and layer that may confirm each other, and the
            innovation of each.
    """
    points, periods = feedback.observations.points_of(witnesses), feedback.observations.state.periods
    if points is None:
        return witnesses[:0]
    places = Places.of(points, periods)
    witnesses, innovations = witnesses[places.located], innovations[places.located]
    deviations = np.abs(innovations) / np.hypot(feedback["error_std"][witnesses], feedback["prior_spread"][witnesses])
    is_large = (deviations > _SURPRISING) & (deviations < _ABSURD) & ~_looks_like_kelvin(innovations)
    if is_large.sum() < _FEWEST_TO_AGREE:
        return witnesses[:0]
    rows, surprises, site = witnesses[is_large], innovations[is_large], places.site[is_large]
    points, sites = places.points[site], _by_station(feedback, rows, site)
    reach = query_nearest(build_tree(places.points, periods), points, 1 + _WITNESSES)[0][:, -1:]
    distances, near = query_nearest(build_tree(points, periods), points, _SEARCHED)
    ratios = surprises[near] / surprises[:, None]
    agree = (distances <= reach * (1 + 1e-9)) & (ratios >= _SHARE_TO_AGREE) & (ratios <= 1 / _SHARE_TO_AGREE)
    links = sparse.coo_array((agree[agree], (np.nonzero(agree)[0], near[agree])), (len(rows), len(rows)))
    groups = sparse.csgraph.connected_components(links, directed=False)[1]
    others = agree & (sites[near] != sites[:, None])
    is_spike = (others.sum(1) > _WITNESSES / 2) & ~(others & (ratios >= _SHARE_OF_SPIKE)).any(1)
    counts = np.where(is_spike, 1, pd.Series(sites).groupby(groups).transform("nunique"))
    lone_neighbours = _WITNESSES * np.sum(counts < _FEWEST_TO_AGREE) / len(witnesses)
    return rows[(counts >= _FEWEST_TO_AGREE) & (lone_neighbours ** (counts - 1).clip(max=100) < _CHANCE)]


class CyclePosition(NamedTuple):
    """The position of an analysis in a cycled run, which decides whether bad observations stop the job.

    The defaults describe a single analysis outside any run.

    Attributes:
        cycle: The index of the cycle, or None for a single analysis.
        is_last: Whether no analysis follows this one.
        has_assimilated: Whether an earlier window passed quality control. Large innovations are then unlikely to come
            from a wrong unit.
    """

    cycle: int | None = None
    is_last: bool = True
    has_assimilated: bool = False

    @property
    def may_stop(self) -> bool:
        """Whether bad observations may stop the job. A cycled run stops only if it would end with none assimilated."""
        return self.is_last and not self.has_assimilated


def _looks_like_kelvin(innovations: NDArray) -> NDArray[np.bool_]:
    """Return which innovations are about the difference between kelvin and °C."""
    return np.abs(np.abs(innovations) - _ZERO_CELSIUS) < 0.1 * _ZERO_CELSIUS


def _likely_cause(feedback: Feedback, rows: NDArray) -> str | None:
    """Return a hint at the wrong unit or the fill value that would explain some suspect rows, or None if none does."""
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


def _file_name(feedback: Feedback, rows: NDArray) -> str:
    """Return the name of the file that holds some rows. In a series it is named by its step."""
    name, step = feedback.files[feedback["file"][rows[0]]], feedback.observations.step
    if step is None:
        return name
    return f"step {step}" if len(feedback.files) == 1 else f"step {step}, {name}"


def _majorities(feedback: Feedback, chosen: NDArray, rows: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Find each file that has over half of its `rows` among the `chosen` ones, and yield its part of both indices."""
    files = feedback["file"]
    for code in np.unique(files[chosen]):
        part, whole = chosen[files[chosen] == code], rows[files[rows] == code]
        if len(part) > len(whole) / 2:
            yield part, whole


def _check_rejections(feedback: Feedback, may_stop: bool) -> None:
    """Warn of each file of which over half is rejected, and name the likely cause.

    If `may_stop`, this raises an error instead, unless the rejected rows are fewer than five and other rows are left.
    """
    leaves_none = not feedback.has(*ASSIMILATED, *SET_ASIDE).any()
    rejected, judged = np.flatnonzero(feedback.has(*REJECTED)), np.flatnonzero(feedback.has(*REJECTED, *ASSIMILATED))
    for own, whole in _majorities(feedback, rejected, judged):
        message = (
            f"{_file_name(feedback, own)}: quality control rejects {len(own):,} of {len(whole):,} observations, such "
            f"as {feedback.values[own[0]]:g} where the prior has {feedback['prior_mean'][own[0]]:.4g}: "
            f"{_likely_cause(feedback, own) or _OTHER_CAUSES}"
        )
        if may_stop and (leaves_none or len(own) >= _FEWEST_REJECTED_TO_STOP):
            raise InputError(message)
        warn(message)


def _check_quantity(
    feedback: Feedback, rows: NDArray, quality: QualityControl, course: CyclePosition
) -> tuple[NDArray, ...]:
    """Return which rows of one quantity are gross errors, which are outliers, and the factor on the error of each.

    A suspect is tested again, against the prior plus the median innovation of its neighbours in its layer, which keeps
    the observations of a front. If it still fails, it is kept only if it belongs to a group of neighbours that agree,
    which keeps those of a small storm.

    The rows of a file in the wrong unit agree with each other too. So a file of which most rows are suspect gives no
    witnesses if they look like a wrong unit or a fill value, or if most are gross errors and no earlier window was
    assimilated.
    """
    values, layers = feedback.values, feedback["layer"]
    expected = feedback["prior_mean"] + feedback.observations.error.mean
    variability = max(feedback["variability"][rows[0]], expected[rows].std())

    def judge(own: NDArray, mean: NDArray) -> Verdict:
        errors, spread, lower, upper = (feedback[name][own] for name in ("error_std", "prior_spread", "lower", "upper"))
        return quality.judge(values[own], errors, mean, spread, (lower, upper), variability)

    first = judge(rows, expected[rows])
    is_used = feedback.has(Status.USED)[rows]
    is_possible = is_used & ~first.impossible
    suspects, witnesses = rows[is_possible & first.suspect], rows[is_possible]
    for own, whole in _majorities(feedback, rows[first.suspect], rows):
        is_unproven = np.isin(whole, rows[first.gross]).mean() > 0.5 and not course.has_assimilated
        if is_unproven or _likely_cause(feedback, own):
            witnesses = np.setdiff1d(witnesses, whole)
    is_kept = np.zeros(len(feedback), bool)
    for layer in np.unique(layers[suspects]):
        own, beside = suspects[layers[suspects] == layer], witnesses[layers[witnesses] == layer]
        if len(beside) < _FEWEST_WITNESSES:
            continue
        innovations = values[beside] - expected[beside]
        surprise = _median_neighbour_innovation(feedback, own, beside, innovations)
        confirms = surprise / (values[own] - expected[own]) >= _SHARE_TO_CONFIRM
        is_kept[own] = ~judge(own, expected[own] + np.where(confirms, surprise, 0)).suspect
        if not is_kept[own].all():
            is_kept[own] |= np.isin(own, _find_agreeing_groups(feedback, beside, innovations))
    for own, whole in _majorities(feedback, np.flatnonzero(is_kept), rows[is_used]):
        warn(
            f"{_file_name(feedback, own)}: {len(own):,} of {len(whole):,} observations lie far from the prior, and are "
            "kept as their neighbours confirm them. If that is not the weather, check their units and bias"
        )
    stands = is_used & ~is_kept[rows]
    return first.impossible | (first.gross & stands), first.outlier & stands, np.where(stands, first.factor, 1)


def background_check(feedback: Feedback, quality: QualityControl, course: CyclePosition) -> Feedback:
    """Return the table with the rows that fail quality control marked, and with any factors on outliers' errors.

    Each quantity is checked separately. A row that is set aside for verification is rejected only if its value is
    impossible. If it were dropped because the forecast missed it, a poor forecast would score well.

    Args:
        feedback: The table, with the columns `prior_mean` and `prior_spread`.
        quality: The tests to apply.
        course: The position in a cycled run, which decides whether a file that is mostly rejected stops the job.
    """
    status = feedback["status"].copy()
    factor = np.ones(len(feedback))
    is_judged = feedback.has(Status.USED, *SET_ASIDE) & np.isfinite(feedback["error_std"])
    for rows in rows_by_name(feedback.quantities, np.flatnonzero(is_judged)).values():
        gross, outlier, factor[rows] = _check_quantity(feedback, rows, quality, course)
        status[rows[factor[rows] != 1]] = Status.INFLATED.code
        status[rows[outlier]] = Status.OUTLIER.code
        status[rows[gross]] = Status.GROSS.code
    feedback = feedback.with_columns(status=status, error_factor=factor)
    _check_rejections(feedback, course.may_stop)
    return feedback
