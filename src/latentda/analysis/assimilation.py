"""Assimilate observations into a prior: `screen` checks them against it, and `solve` runs the filter.

Arrays, files and every kind of cycled run come through here. The caller builds a `Problem` and gets an `Outcome`. Apart
from log messages and warnings, nothing is printed, drawn or written.

Two further steps surround the filter. A quantity such as sea ice is created in the cells where it is observed and no
member has any, which a Kalman update cannot do, as the members' anomalies are zero there. Afterwards the analysis is
verified by its leave-one-out residuals, each an observation less the analysis of all the others, which needs no
withheld observations.

The state's variables and stations may change between analyses, and a local inflation has one value for each entry. So
before an analysis `align_memory` picks the values of the entries that are present, and after it
`restore_absent_entries` puts back those of the others.
"""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from latentda.ensemble.files.preset import Creation
from latentda.filters.base import Filter, NoDA
from latentda.filters.cross_validation import CrossValidation
from latentda.filters.ensemble import Analysis, CreatedAmounts, Ensemble, InMemory
from latentda.filters.etkf import ETKF
from latentda.observations.feedback import ASSIMILATED, Feedback
from latentda.observations.observation_set import ObservationSet, rows_by_name
from latentda.observations.screening import CyclePosition, QualityControl, background_check
from latentda.randomness import Streams
from latentda.settings import InputError, warn
from latentda.state.arrays import chunks, member_moments, spaced_indices, weighted_sums, without_float_warnings
from latentda.state.description import State
from latentda.state.functions import allowing_fits
from latentda.state.memory import Memory
from latentda.state.pool import Pool
from latentda.verification.innovations import HALF_WIDTH_REMEDY, WORSE_REMEDY, innovation_statistics, warn_of_analysis

__all__ = [
    "Outcome",
    "Problem",
    "Screening",
    "align_memory",
    "check_observation_settings",
    "log_memory_use",
    "restore_absent_entries",
    "screen",
    "solve",
]

# The members have none of a quantity where its spread is below this share of the rule's. A model's advection leaves
# such traces far from the ice's edge. Their mean need not be 0 at a row, as it is interpolated from other cells too.
_TRACE = 1 / 30
# A cell's rows show the quantity if they lie this many errors above that mean, and this share of the rule's spread.
# For ice that share is a concentration of 15%, the usual edge, below which products mistake weather for ice.
_SURE = 3.0
_LEAST = 0.5
# The chance that noise alone passes the stricter test in any cell of an analysis.
_FALSE_ALARMS = 1e-3
# A cell's neighbours are this many of the nearest observed cells, within this many spacings of the grid.
_NEIGHBOURS = 8
_REACH = 2.5

# These arrays of a memory only support its other arrays, so messages do not name them.
_AUXILIARY = {"inflated_share", "disagreement", "analyses", "analysis", "step"}
_OTHER_STATE = "the memory's inflation is of another state: its variables, grid or land differ"
_log = logging.getLogger(__name__)

_VALUES_PER_PREDICTION = 2**21
_CYCLES_PER_HALF_WIDTH_CHECK = 8
# An archived sample is compared with this many rows, and matches a row that is within this share of the row's error.
_ROWS_TO_MATCH = 100
_MATCH = 0.05
# The quantile of the innovations that a single forecast takes as its spread for quality control, without and with a
# lower bound on the quantity.
_SHARE_FOR_SPREAD = 0.8
_SHARE_WITH_BOUND = 0.97


def _is_confirmed(scores: NDArray, candidates: NDArray, positions: NDArray | None, spacing: float) -> NDArray[np.bool_]:
    """Tell which candidate cells show more than noise, which alone puts one cell in a thousand three errors above 0.

    A cell needs two neighbours that show the quantity too. If its score is higher than noise would give in any of the
    cells, then one such neighbour is enough, or none if no neighbour is observed.

    Args:
        scores: The mean innovation of each observed cell's rows, in units of its error, shape (cell,).
        candidates: The indices of the cells in question.
        positions: The positions of the observed cells, shape (cell, dimension); or None if they are unrelated.
        spacing: The distance between the grid's cells.
    """
    is_beyond_noise = scores[candidates] > -scipy.special.ndtri(_FALSE_ALARMS / len(scores))
    if positions is None:
        return is_beyond_noise
    _, nearest = scipy.spatial.KDTree(positions).query(
        positions[candidates], 1 + _NEIGHBOURS, distance_upper_bound=_REACH * spacing
    )
    observed = (nearest[:, 1:] < len(scores)).sum(1)
    agreeing = (np.append(scores, 0)[nearest[:, 1:]] > _SURE).sum(1)
    return (agreeing >= 2) | (is_beyond_noise & (agreeing >= np.minimum(1, observed)))


def _plan_creation(rule: Creation, feedback: Feedback, prior: Ensemble) -> CreatedAmounts | None:
    """Return what to add to the members in the cells where a quantity is observed and no member has any.

    Each such cell gets the Kalman update of a forecast of 0 ± `rule.spread` by its observations. The members are spaced
    evenly about that update's mean, with its spread, and are clipped at 0.

    Args:
        rule: The quantity, and what one unit of it adds to each variable.
        feedback: The observations, with the mean and the spread of the prior's H(x).
        prior: The forecast ensemble.

    Returns:
        The entries of the state and each member's amounts for them, or None if nothing is to be created.
    """
    state = prior.state
    rows = feedback.having(*ASSIMILATED)
    rows = rows[feedback.quantities[rows] == rule.quantity]
    if rule.spread is None or not len(rows):
        return None
    precisions = (feedback["error_std"][rows] * feedback["error_factor"][rows]) ** -2.0
    cells, first, cell = np.unique(feedback["cell"][rows], return_index=True, return_inverse=True)
    precision = np.bincount(cell, precisions)
    innovations = (feedback.values - feedback.observations.error.mean - feedback["prior_mean"])[rows]
    weighted = np.bincount(cell, precisions * innovations)
    scores = weighted / precision**0.5
    mean, spread = (
        np.bincount(cell, precisions * feedback[name][rows]) / precision for name in ("prior_mean", "prior_spread")
    )
    is_shown = (scores > _SURE) & (weighted / precision > np.maximum(_LEAST * rule.spread, mean))
    new = np.flatnonzero(is_shown & (spread < _TRACE * rule.spread))
    if len(new):
        positions = None if state.independent else feedback.observations.positions
        new = new[
            _is_confirmed(scores, new, None if positions is None else positions[rows[first]], state.frame.spacing)
        ]
    if not len(new):
        return None
    members = prior.shape[1]
    variance = 1 / (precision[new] + rule.spread**-2)
    shares = 3**0.5 * ((2 * np.arange(members) + 1) / members - 1)[:, None]
    values = (variance * weighted[new] + shares * variance**0.5).clip(min=0)
    amounts = {name: amount for name, amount in rule.amounts.items() if name in state.names}
    _log.info("%s is created in %d cells where no member had any.", rule.quantity, len(new))
    entries = np.concatenate([state.offsets[name] + cells[new] for name in amounts])
    whole = CreatedAmounts(entries, np.concatenate([amount * values for amount in amounts.values()], 1))
    return whole.within(state.unmasked_indices()) if isinstance(prior, InMemory) else whole


@without_float_warnings
def _with_residuals(feedback: Feedback, judge: CrossValidation, problem: "Problem") -> Feedback:
    """Return the feedback table with the first replicate's `residual`, `residual_spread` and `influence`.

    A row that was not assimilated is compared with the posterior itself. The rows of a superobservation are left out
    together.

    Args:
        feedback: The table, with the mean and spread of H(x) in the prior and the posterior.
        judge: The analysis's leave-one-out cross-validation.
        problem: The problem that was solved. If its errors are correlated, a residual is that of the decorrelated
            observation, which is what the row adds to its neighbours.
    """
    is_whitened = problem.filter.correlation is not None or feedback.observations.error.root.ndim == 2
    residual = feedback.values - feedback["posterior_mean"]
    spread = feedback["posterior_spread"].copy()
    influence = np.where(feedback["placed"], 0.0, np.nan)
    rows = feedback.having(*ASSIMILATED)
    own = np.arange(len(rows)) if problem.groups is None else problem.groups
    whitened, (shift, variance, share) = judge.residuals()
    units = np.broadcast_to(judge.gaussians.units, judge.observation.count)
    if is_whitened:
        residual[rows] = (units * whitened[0])[own]
    else:
        residual[rows] = (feedback.values - feedback["prior_mean"])[rows] - (units * shift[0])[own]
    spread[rows] = (units * np.sqrt(variance[0]))[own]
    influence[rows] = (share[0] / np.bincount(own))[own]
    if judge.members == 1 and judge.extra and not is_whitened:  # Its stored anomalies may have taken half the gain.
        after = feedback["posterior_spread"].copy()
        after[rows] = (units * np.sqrt(variance[0] / (1 + variance[0] * judge.gaussians.precision[0])))[own]
        feedback = feedback.with_columns(posterior_spread=after)
    return feedback.with_columns(residual=residual, residual_spread=spread, influence=influence)


class Screening(NamedTuple):
    """The steps that `screen` applies to the observations once the prior is known.

    Attributes:
        quality: The settings of quality control, which takes one replicate at a time. None rejects nothing.
        superobservations: Whether to merge the observations of one quantity in one cell.
        creation: The rule for creating a quantity, such as sea ice, that is observed where no member has any.
        course: The position of this analysis in a cycled run.
    """

    quality: QualityControl | None = None
    superobservations: bool = False
    creation: Creation | None = None
    course: CyclePosition = CyclePosition()


@dataclass(frozen=True)
class Problem:
    """All the inputs of one analysis.

    Attributes:
        prior: The forecast ensemble, in memory or in tiles.
        feedback: The observations, placed on the prior's state, each with its status.
        filter: The filter that makes the analysis.
        streams: The source of the filter's random numbers.
        memory: What the filter has learnt in earlier analyses.
        screening: What is done with the observations before the solve.
        is_alone: Whether the analysis must check itself, as no experiment has checked the filter beforehand and none
            will count a failure. An analysis that is not finite then raises an error.
    """

    prior: Ensemble
    feedback: Feedback
    filter: Filter
    streams: Streams
    memory: Memory = field(default_factory=Memory)
    screening: Screening = field(default_factory=Screening)
    is_alone: bool = True

    @cached_property
    def groups(self) -> NDArray | None:
        """The index of each assimilated row's superobservation, or None if rows are not merged."""
        if not self.screening.superobservations or not self.feedback.has(*ASSIMILATED).any():
            return None
        return self.feedback.superobservations(by_source=self.filter.innovation_map is not None)

    @cached_property
    def observation(self) -> ObservationSet:
        """The observations that the filter gets: the assimilated rows, merged into superobservations if asked."""
        observation = self.feedback.assimilated()
        if self.groups is None:
            return observation
        length = self.filter.correlation
        if length is not None and observation.positions is None:
            raise InputError("correlated errors need the positions of the observations")
        if length == "learn":
            raise InputError("superobservations need the length of errors.correlation: state it, or merge none")
        return observation.merged(self.groups, length if isinstance(length, float) else None)


@dataclass(frozen=True)
class Outcome:
    """A problem together with the filter's analysis of it.

    The analysis's diagnostics include the innovation statistics, unless nothing was assimilated.
    """

    problem: Problem
    analysis: Analysis

    @property
    def prior(self) -> Ensemble:
        """The prior, with the weight of its extra members or the error that the analysis has found."""
        errors = None if self.posterior.error is None else self.analysis.errors
        return replace(self.problem.prior, blend=self.posterior.blend, error=None if errors is None else errors[0])

    @property
    def posterior(self) -> Ensemble:
        return self.analysis.ensemble

    @property
    def statistics(self) -> dict[str, float]:
        """The number of observations and the analysis's diagnostics, for a problem with a single replicate."""
        own = {name: values.item() for name, values in self.analysis.diagnostics.items()}
        return {"observations": self.problem.observation.count} | own

    @cached_property
    def feedback(self) -> Feedback:
        """The feedback table with the prior's and posterior's moments of H(x), and a Kalman filter's residuals."""
        feedback = self.problem.feedback
        if self.prior.blend or self.posterior.error is not None or "prior_mean" not in feedback.columns:
            feedback = _with_moments(feedback, self.prior, "prior")
        feedback = _with_moments(feedback, self.posterior, "posterior")
        return _with_residuals(feedback, self.analysis.judge, self.problem) if self.analysis.judge else feedback


@without_float_warnings
def _with_moments(feedback: Feedback, ensemble: Ensemble, stage: str) -> Feedback:
    """Return the table with the mean and spread of the first replicate's H(x), in columns named after the `stage`.

    A row that could not be placed on the state gets NaN.
    """
    mean, variance = np.full((2, len(feedback)), np.nan)
    placed = np.flatnonzero(feedback["placed"])
    for part in chunks(len(placed), _VALUES_PER_PREDICTION // (ensemble.shape[0] * ensemble.predicted_members)):
        rows = placed[part]
        mean[rows], variance[rows] = member_moments(ensemble.predict(feedback.observations.take(rows))[:1])
    return feedback.with_columns(**{f"{stage}_mean": mean, f"{stage}_spread": np.sqrt(variance)})


def _with_spread_of_innovations(feedback: Feedback) -> Feedback:
    """Raise a single forecast's `prior_spread` to the scatter of its innovations, so that quality control can use it.

    The scatter is taken about the innovations' median, so a wrong unit does not hide in it. A quantity with a lower
    bound, such as rain, has a long tail, so its scatter is taken at a higher quantile.
    """
    spread = feedback["prior_spread"].copy()
    innovations = feedback.values - feedback["prior_mean"]
    for rows in rows_by_name(feedback.quantities, feedback.having(*ASSIMILATED)).values():
        share = _SHARE_WITH_BOUND if np.isfinite(feedback["lower"][rows[0]]) else _SHARE_FOR_SPREAD
        shown = np.quantile(np.abs(innovations[rows] - np.median(innovations[rows])), share, method="lower")
        spread[rows] = np.maximum(spread[rows], np.hypot(shown, feedback["error_std"][rows]))
    return feedback.with_columns(prior_spread=spread)


def _drop_observed_samples(filter: Filter, prior: Ensemble, observation: ObservationSet) -> Filter:
    """Return the filter without any archived sample that equals the observations which it is to assimilate.

    Such a sample would fit the rows exactly, with their errors, and the analysis would look far better than it is.
    """
    if filter.extra is None or not isinstance(filter.extra.source, Pool) or observation.count < _ROWS_TO_MATCH // 10:
        return filter
    rows = observation.take(spaced_indices(observation.count, _ROWS_TO_MATCH))
    if (matrix := prior.as_matrix(rows)) is None:
        return filter
    pool, entries = filter.extra.pool, np.unique(matrix.indices)
    samples = weighted_sums(matrix[:, entries], pool.on(entries).read() + pool.on(entries).read_means())
    # Where all samples agree, as on open water, a match means nothing.
    is_telling = samples.std(0) > _MATCH * rows.error.deviations
    is_equal = np.abs(samples - rows.values) < _MATCH * rows.error.deviations
    is_image = (is_equal & is_telling).sum(1) > max(_ROWS_TO_MATCH // 10, 0.9 * is_telling.sum())
    if not is_image.any() or len(pool) - is_image.sum() < 2:
        return filter
    warn(
        f"{is_image.sum()} of the anomalies' samples hold the observations themselves, and are left out. If the prior "
        "was made from that history too, it is not independent of them"
    )
    return filter.with_anomalies(source=pool.take(np.flatnonzero(~is_image)))


@without_float_warnings
def screen(problem: Problem) -> Problem:
    """Return the problem ready for `solve`, with its observations checked against the prior. A dry run ends here.

    The filter adds any extra members to the prior, quality control rejects or inflates observations, and the amounts of
    a quantity that no member has are worked out. If the problem `is_alone`, the filter's settings are checked too.
    """
    filter = problem.filter
    if problem.is_alone and (present := problem.feedback.assimilated()).count:
        check_observation_settings(filter, present)
        filter = _drop_observed_samples(filter, problem.prior, present)
    prior = filter.prepare(problem.prior, problem.streams, problem.memory)
    feedback = problem.feedback
    quality, _, creation, course = problem.screening
    if quality is not None:
        feedback = _with_moments(feedback, prior, "prior")
        if filter.covariance and prior.shape[1] == 1:
            feedback = _with_spread_of_innovations(feedback)
        feedback = background_check(feedback, quality, course)
    if creation and not isinstance(filter, NoDA):
        prior = replace(prior, created=_plan_creation(creation, feedback, prior))
    screened = replace(problem, prior=prior, feedback=feedback, filter=filter)
    if problem.is_alone and screened.observation.count:
        if isinstance(prior, InMemory):
            filter.check(screened.observation)
            filter.check_bounds(prior, "the ensemble")
        elif isinstance(filter, ETKF):  # Its map was checked on a tile, and its bounds on the files.
            filter.check_observations(screened.observation)
        if prior.shape[1] == 1:
            filter.warn_of_one_member()
    return screened


@without_float_warnings
def solve(problem: Problem) -> Outcome:
    """Run the filter on a problem that has passed `screen`, and add the innovation and residual statistics.

    With no observation the prior comes back as it is.
    """
    prior, observation = problem.prior, problem.observation
    if not observation.count:
        return Outcome(problem, Analysis(prior, memory=problem.memory))
    with allowing_fits():
        analysis = problem.filter.analyse(prior, observation, problem.streams, problem.memory)
    if analysis.reason and problem.is_alone:
        _log_choice(problem, analysis)
    analysis = prior.complete(analysis, problem.filter.constrained_state(prior.state))
    if prior.blend is None and (prior.shape[1] > 1 or problem.is_alone):
        measured = innovation_statistics(observation.innovations_of(prior.apply(observation)), observation.error)
        analysis = replace(analysis, diagnostics=measured | analysis.diagnostics)
    if problem.is_alone and not analysis.is_finite.all():
        raise InputError("the analysis is not finite: check the operator's values and the scale of the errors")
    outcome = Outcome(problem, replace(analysis, diagnostics=analysis.diagnostics | _cross_validate(problem, analysis)))
    if problem.is_alone:
        warn_of_analysis(outcome.statistics)
    return outcome


def _log_choice(problem: Problem, analysis: Analysis) -> None:
    """Log what `auto` has chosen, and why. Refuse a lone forecast that it has no way to analyse."""
    _, members, extra = problem.prior.shape
    if analysis.terms is not None:
        kinds = ", ".join(dict.fromkeys(analysis.terms.dropna()["term"]))
        _log.info("The covariance is fitted, as %s. Its terms are: %s.", analysis.reason, kinds)
    elif members + extra > 1:
        _log.info("The %s is used: %s.", "LETKF" if members > 1 else "archive alone", analysis.reason)
    elif problem.screening.course.cycle is None:
        raise InputError(f"one forecast cannot be analysed: {analysis.reason}. Give members or anomalies= instead")


def _cross_validate(problem: Problem, analysis: Analysis) -> dict[str, NDArray]:
    """Return the statistics of the first replicate's leave-one-out residuals, if the analysis is to be checked by them.

    A twin with no quality control gets none, as it has its truth instead. A lone analysis warns if the forecast, or
    another half-width, predicts the observations clearly better. A cycled run warns once at its end instead, and checks
    a fixed half-width only every few cycles.

    Returns:
        Arrays of shape (1,). `residual_ratio` is the RMS residual over the RMS innovation. If half-widths were
        compared, `half_width_ratio` is the RMS residual with the one in use over that with the `best_half_width`.
    """
    judge, cycle = analysis.judge, problem.screening.course.cycle
    if judge is None or not (problem.is_alone or problem.screening.quality) or not analysis.is_finite.all():
        return {}
    ratio, is_worse = judge.residual_ratio()
    statistics = {"residual_ratio": ratio}
    if is_worse and cycle is None:
        warn(
            f"the analysis predicts the observations that it leaves out {ratio - 1:.0%} worse than the forecast does: "
            f"{WORSE_REMEDY}"
        )
    is_due = (cycle or 0) % _CYCLES_PER_HALF_WIDTH_CHECK == 0
    has_fixed_half_width = "half_width" not in analysis.diagnostics and analysis.terms is None
    if is_due and has_fixed_half_width and (found := judge.best_half_width()):
        statistics |= {"half_width_ratio": found.ratio, "best_half_width": found.half_width}
        if found.is_clear and cycle is None:
            warn(
                f"a half-width of {found.half_width:.3g} predicts the observations that are left out "
                f"{1 - 1 / found.ratio:.0%} better than the one in use: {HALF_WIDTH_REMEDY}"
            )
    return {name: np.array([value]) for name, value in statistics.items()}


def check_observation_settings(filter: Filter, observation: ObservationSet) -> None:
    """Raise an `InputError` if the observations have settings that this filter would ignore."""
    if observation.half_widths is not None and filter.localisation is None and not isinstance(filter, NoDA):
        raise InputError("observed.half_width needs a local filter, such as filter=letkf")
    if observation.stations is not None and not filter.takes_stations():
        raise InputError("stations need a Kalman filter with no second VAE, such as letkf")
    if observation.stored is not None and not filter.takes_stored():
        raise InputError("observed.hofx and model.states need a Kalman filter with no extra anomalies, such as letkf")


def _by_variable(memory: Memory) -> dict[str, NDArray]:
    """Return each variable's local inflation and its shares, shape (2, replicate, entry)."""
    if memory.inflated_share is None or memory.inflation is None or not memory.state:
        return {}
    ends = np.cumsum([size for size, _ in memory.state.values()])
    parts = np.split(np.stack([memory.inflation, memory.inflated_share]), ends[:-1], -1)
    return dict(zip(memory.state, parts, strict=True))


def _entry_labels(state: State) -> dict[str, NDArray]:
    """Return, for each variable that lies on stations, a distinct text for each entry: its layer and its station."""
    labels = {}
    for variable in state.variables:
        if variable.grid and (stations := variable.grid.stations) is not None:
            repeat = pd.Series(stations).groupby(stations, dropna=False).cumcount().to_numpy()
            layer, cell = np.nonzero(variable.by_layer)
            texts = [f"{one} {repeat[own]} {stations[own]}" for one, own in zip(layer, cell, strict=True)]
            labels[variable.name] = np.array(texts, str)
    return labels


def align_memory(memory: Memory, state: State, is_cycled: bool) -> Memory:
    """Return the memory with its local inflation rearranged to have one value for each entry of this state.

    Variables are matched by name, and stations by label. A new variable or station starts afresh.

    Args:
        memory: What earlier analyses have learnt.
        state: The state that is about to be analysed.
        is_cycled: In a cycled run, a variable whose cells have changed starts afresh too, as the gaps that
            `state.missing` fills may move. Otherwise such a variable raises an `InputError`.
    """
    metres = state.metres
    if memory.correlation is not None and memory.errors and metres and memory.metres not in (None, metres):
        raise InputError("the memory's correlation is in another unit of distance: give it as errors.checkpoint")
    if memory.inflation is not None and memory.analyses is None:  # The default filter then uses it at once.
        memory = replace(memory, analyses=np.ones(len(memory.inflation)))
    if memory.inflated_share is None:
        return memory
    if not memory.state:  # Only its size can show that it is of another state.
        is_stale = is_cycled and memory.inflated_share.shape[1] != state.size
        return replace(memory, inflation=None, inflated_share=None) if is_stale else memory
    known = _by_variable(memory)
    signature = state.signature
    labels = _entry_labels(state)
    parts = {name: np.full((2, 1, size), np.nan) for name, (size, _) in signature.items()}
    shared = known.keys() & signature.keys()
    if not (shared or is_cycled):
        raise InputError(_OTHER_STATE)
    for name in shared:
        if name in labels and name in memory.labels:
            found = pd.Index(memory.labels[name]).get_indexer(pd.Index(labels[name]))
            parts[name] = np.where(found >= 0, known[name][..., found], np.nan)
        elif signature[name] == tuple(memory.state[name]):
            parts[name] = known[name]
        elif not is_cycled:
            raise InputError(_OTHER_STATE)
    inflation, shares = np.concatenate(list(parts.values()), -1)
    return replace(memory, inflation=inflation, inflated_share=shares, state=signature, labels=labels)


def restore_absent_entries(learnt: Memory, state: State, earlier: Memory) -> Memory:
    """Return what an analysis has learnt, with the `earlier` inflation of the variables and stations that it lacked."""
    learnt = replace(learnt, state=state.signature, labels={})
    if not (own := _by_variable(learnt)):
        return learnt
    others = _by_variable(earlier)
    labels, signature = _entry_labels(state), state.signature
    for name in labels.keys() & earlier.labels.keys() & others.keys():
        is_absent = ~pd.Index(earlier.labels[name]).isin(labels[name])
        if is_absent.any():
            labels[name] = np.concatenate([labels[name], earlier.labels[name][is_absent]])
            own[name] = np.concatenate([own[name], others[name][..., is_absent]], -1)
            signature[name] = len(labels[name]), "by label"
    for name in [name for name in others if name not in own]:
        assert earlier.state is not None
        own[name], signature[name] = others[name], earlier.state[name]
        labels |= {name: earlier.labels[name]} if name in earlier.labels else {}
    inflation, shares = np.concatenate(list(own.values()), -1)
    return replace(learnt, inflation=inflation, inflated_share=shares, state=signature, labels=labels)


def log_memory_use(given: Memory, learnt: Memory, statistics: Collection[str]) -> None:
    """Log which parts of a memory an analysis has used, and warn if it has used none.

    A filter has used a part if it has updated it, or reports it among its `statistics`.
    """
    after = learnt.arrays()
    is_used: dict[str, bool] = {}
    for name, before in given.arrays().items():
        if (part := name.partition("/")[0]) not in _AUXILIARY:
            is_updated = name in after and after[name].tobytes() != before.tobytes()
            is_used[part] = is_used.get(part, False) or is_updated or part in statistics
    used, unused = (", ".join(part for part in is_used if is_used[part] == side) for side in (True, False))
    if used:
        _log.info("The memory gives the %s.%s", used, f" Its {unused} is not used." if unused else "")
    elif unused:
        warn(f"this analysis uses nothing of the memory, which holds the learnt {unused}")
