"""Take an analysis of files or Datasets from start to end: read, place, screen, assimilate, score and write.

`analyse_prior` does those steps in order. `analyse_files` also checks the output paths, and stages the files so that
they appear together. `replay_files` applies the weights of a later analysis, for the smoother.
"""

import logging
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.assimilation import Outcome, Problem, log_memory_use, restore_absent_entries, screen, solve
from latentda.analysis.diagnostics import CycleDiagnostics
from latentda.analysis.output import AnalysisReport, write_outcome
from latentda.analysis.preparing import (
    baseline_settings,
    build_problem,
    choose_analysed_variables,
    read_checkpoint,
)
from latentda.analysis.prior import Checkpoint, PriorFiles, member_dates, prior_date
from latentda.analysis.request import Destination, ErrorChoice, Request, split_by_time
from latentda.analysis.workers import Workers
from latentda.ensemble.files.members import (
    TILE,
    StaleRangeError,
    WildMembersError,
    remove_valid_range,
    replace_member_files,
)
from latentda.ensemble.files.posterior import copy_once
from latentda.ensemble.files.staging import Stage, Workspace
from latentda.filters.ensemble import Weights
from latentda.filters.etkf import ETKF
from latentda.filters.misfits import apply_weights
from latentda.netcdf.files import copy_file
from latentda.netcdf.in_memory import File
from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.readers.formats import read_sources
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn
from latentda.state.arrays import without_float_warnings
from latentda.state.memory import Memory
from latentda.storage.arrays import MEMORY_SUFFIX, save_memory
from latentda.storage.files import flushing
from latentda.verification.scorer import Scores, score_observations

__all__ = ["analyse_files", "analyse_prior", "log_observations", "replay_files", "stage_results"]

_ROWS_LISTED = 8
_ROWS_EXPLAINED = 20
_ALL_TIMES = np.datetime64("1700-01-01", "s"), np.datetime64("2260-01-01", "s")
_DAY = np.timedelta64(1, "D")
_FAR = 2 * _DAY
_log = logging.getLogger(__name__)


def log_observations(files: list[Records], feedback: Feedback) -> None:
    """Log how many rows of each file were used and why the others were not, and warn of impossible values.

    The `feedback` table must hold the rows of the `files` end to end, in their order.
    """
    is_used = feedback.has(*ASSIMILATED)
    first = 0
    for records in files:
        rows = slice(first, first + len(records))
        status, used = feedback["status"][rows], is_used[rows].sum()
        _log.info("%s: %d observations used, %d skipped.", records.path, used, len(records) - used)
        for cause, count in records.dropped.items():
            if count:
                _log.info("  %d more are %s", count, cause)
        for reason in list(Status)[1:]:
            if len(lines := records.lines[status == reason.code]):
                listed = ", ".join(map(str, lines[:_ROWS_LISTED])) + ", …" * (len(lines) > _ROWS_LISTED)
                _log.info("  %d %s (rows %s)", len(lines), reason.value, listed)
        for row in first + np.flatnonzero(status == Status.GROSS.code)[:_ROWS_EXPLAINED]:
            said = f"{feedback.quantities[row]} {feedback.values[row]:g} ± {feedback['error_std'][row]:g}"
            warn(
                f"{records.path}, row {feedback['row'][row]}: {said} is rejected as impossible, "
                f"where the prior has {feedback['prior_mean'][row]:.4g}"
            )
        first += len(records)


def _log_problem(request: Request, problem: Problem, prior: PriorFiles, files: list[Records]) -> None:
    """Log what became of the observations, the dates of the prior and of each file's rows, and how rows are grouped.

    Members of different dates draw a warning. So do rows that lie over two days from the prior, except in a cycled run,
    which chooses its own windows.
    """
    feedback, observation = problem.feedback, problem.observation
    log_observations(files, feedback)
    if (date := prior_date(prior.fields)) is not None:
        _log.info("The prior is of %s.", date)
    elif dated := member_dates(prior.fields):
        first, last = min(dated), max(dated)
        warn(f"the members' dates differ: {dated[first]} is of {first}, and {dated[last]} of {last}")
    in_use = np.where(feedback.has(*ASSIMILATED, *SET_ASIDE), feedback["time"], np.datetime64("NaT"))
    for source, times in zip(request.sources, np.split(in_use, np.cumsum([len(one) for one in files])), strict=False):
        if np.isnat(times).all():
            continue
        first, last = np.nanmin(times), np.nanmax(times)
        _log.info("%s: the rows in use span %s to %s.", source.path, first, last)
        if not request.is_cycled and date is not None and (gap := max(first - date, date - last)) > _FAR:
            warn(
                f"{source.path} lies {gap / _DAY:,.0f} days from the prior's date, {date}; observed.window picks the "
                "times"
            )
    if not observation.count:
        return
    if observation.sources is not None and problem.filter.innovation_map:
        names = ", ".join(observation.by_instrument())
        _log.info("Each of these has errors of its own, and observed.source can pool them: %s.", names)
    if problem.screening.superobservations:
        _log.info("%d observations make %d superobservations.", feedback.has(*ASSIMILATED).sum(), observation.count)


def _scored_rows(request: Request, problem: Problem) -> NDArray:
    """Return the indices of the rows that were set aside; or of those assimilated, in a cycled run that keeps none."""
    return problem.feedback.having(*(ASSIMILATED if request.is_cycled and not request.verifies else SET_ASIDE))


def _score_stages(request: Request, outcome: Outcome, since: np.datetime64 | None = None) -> Scores:
    """Score the prior and the posterior against the observations, leaving out any that is older than `since`."""
    problem = outcome.problem
    rows = _scored_rows(request, problem)
    if since is not None:
        rows = rows[~(problem.feedback["time"][rows] < since)]
    observation = problem.feedback.observations.take(rows)
    streams = problem.streams.child("withheld")
    stages = {
        "prior": problem.prior if outcome.posterior.error is None else outcome.prior,
        "posterior": outcome.posterior,
    }
    return {
        stage: score_observations(one.predict, one.predicted_members, observation, streams)
        for stage, one in stages.items()
    }


def _keep_prior(request: Request, targets: list[Path]) -> None:
    """Warn that no observation is usable, and copy the prior's files to the posterior's paths."""
    _log.warning("The observations have no usable row, so the posterior is the prior.")
    for source, target in zip(request.priors, targets, strict=False):
        copy_once(source, target)


def _solve_and_write(request: Request, problem: Problem, prior: PriorFiles, targets: list[Path]) -> AnalysisReport:
    """Solve a screened problem, write the posterior's members to the `targets`, and return the results."""
    outcome = solve(problem)
    analysis, filter = outcome.analysis, problem.filter
    statistics: dict[str, float] = {"rejected": int(problem.feedback.has(*REJECTED).sum())}
    summary, posterior = None, request.priors if request.is_in_memory else []
    if problem.observation.count:
        statistics = outcome.statistics | statistics
        if "extra_weight" in statistics:
            _log.info("The extra anomalies have the weight %.3g.", statistics["extra_weight"])
        if "half_width" in statistics:
            _log.info("The half-width that best predicts the rows left out is %.4g.", statistics["half_width"])
        if not request.is_cycled:
            log_memory_use(problem.memory, analysis.memory, statistics)
        summary, posterior = write_outcome(request, prior, outcome, targets)
        summary.warn()
    else:
        _keep_prior(request, targets)
    memory = restore_absent_entries(analysis.memory, prior.survey.state, request.memory)
    memory = replace(memory, metres=prior.survey.metres, correlation=filter.correlation)
    analysed = AnalysisReport(
        replace(request, records=None),
        prior,
        filter,
        outcome.feedback,
        memory,
        statistics,
        _score_stages(request, outcome),
        summary,
        filter.learnt(memory),
        posterior=posterior,
        error=None if analysis.errors is None else analysis.errors[-1, 0],
        terms=analysis.terms,
    )
    if not request.is_cycled:
        return analysed
    trace = CycleDiagnostics.of(outcome, _scored_rows(request, problem), summary.pictures if summary else {})
    return replace(analysed, weights=analysis.weights, trace=trace)


def _score_baselines(request: Request, work: Workspace, workers: Workers) -> Scores:
    """Analyse the prior with each baseline filter, and return the scores of its posterior, which is not written."""
    if request.baselines and not request.verifies:
        raise InputError("baselines are scored on observations that they do not use: give withhold, such as 0.2")
    if taken := request.baselines.keys() & {"prior", "posterior"}:
        raise InputError(f"a baseline cannot be named {taken.pop()}")
    scores = {}
    for name, filter in request.baselines.items():
        _log.info("The baseline %s:", name)
        keys = baseline_settings(request.settings, filter)
        own = replace(request, settings=keys, baselines={}, memory=Memory(), memory_file=None, config={})
        with Workspace.temporary(work) as folder:
            if analysed := analyse_prior(own, folder, [], workers):
                scores[name] = analysed.scores.get("posterior", {})
    return scores


def _build_repaired_problem(
    request: Request,
    whole: Request,
    names: list[str],
    trained: Checkpoint | None,
    work: Workspace,
    targets: list[Path],
    workers: Workers,
) -> tuple[Request, Problem, PriorFiles]:
    """Build the problem, with repaired copies in place of members that have blown up or have a stale valid range.

    Args:
        request, whole: The request with its records, and the same with one file for each member.
        names, trained, work, targets, workers: As for `build_problem`.

    Returns:
        The request with any repaired files as its prior, the problem, and the description of the prior's files.
    """
    has_stored = any(one.predicted is not None for one in request.records or ())
    mended = set[str | None]()
    while True:
        try:
            return request, *build_problem(whole, names, trained, work, targets, workers)
        except StaleRangeError as error:
            if error.variable in mended:
                raise
            mended.add(error.variable)
            request = replace(request, priors=remove_valid_range(error.variable, request.priors, work))
        except WildMembersError as error:
            if None in mended or has_stored:  # Stored H(x) would not be a copy's.
                raise
            mended.add(None)
            copies, donors = replace_member_files(error, request.members, work)
            within = [request.within[donors.get(member, member)] for member in range(len(request.within))]
            request = replace(request, priors=[copies.get(path, path) for path in request.priors], within=within)
        whole = request.joined(work)


def _analyse_each_time(
    requests: Iterable[Request], work: Workspace, targets: list[Path], workers: Workers
) -> list[AnalysisReport]:
    """Analyse the times of the prior in turn, into one posterior. Each takes the memory of the one before."""
    done: list[AnalysisReport] = []
    for own in requests:
        if done:
            own = replace(own, memory=done[-1].memory, memory_file=None, priors=list(done[-1].posterior) or own.priors)
            done[-1] = replace(done[-1], posterior=(), summary=None)
        with Workspace.temporary(work) as folder:
            if analysed := analyse_prior(own, folder, targets, workers):
                done.append(analysed)
    return done


def analyse_prior(
    request: Request, work: Workspace, targets: list[Path], workers: Workers | None = None
) -> AnalysisReport | None:
    """Read the observations, assimilate them into the prior, and write the posterior's members.

    Args:
        request: What to analyse.
        work: Where to keep what does not fit in memory.
        targets: The path of each file's posterior. With none, no file is written. The posterior of Datasets is part of
            the result instead.
        workers: The workers of a cycled run. By default the settings start their own.

    Returns:
        The results, or None if neither the settings nor the observations name a variable.
    """
    keys = request.settings
    trained = read_checkpoint(keys)
    files = request.records
    if files is None:
        sources = request.sources
        if keys.state.time_index == "all":  # A product that holds several times is refused unless it has a window.
            sources = [one.during(*_ALL_TIMES) if one.product and not one.observed.window else one for one in sources]
        files = read_sources(sources, request.known_names, keys.encoding)
    request = replace(request, records=files)
    whole = request.joined(work)
    if not (names := choose_analysed_variables(whole, trained, files)):
        _keep_prior(request, targets)
        return None
    with nullcontext(workers) if workers else keys.parallel.start() as workers:
        if keys.state.time_index == "all":
            times = _analyse_each_time(split_by_time(request, files, names), work, targets, workers)
            return replace(times[-1], request=replace(request, records=None), times=times)
        baselines = _score_baselines(request, work, workers)
        request, problem, prior = _build_repaired_problem(request, whole, names, trained, work, targets, workers)
        if request.is_joined and any(TILE in axes.layers for axes in prior.fields.axes[0].values()):
            raise InputError(
                f"{request.priors[0]} is one tile of a member, and nothing says where the tiles lie: give mesh= a "
                "pattern for their files of latitudes and longitudes"
            )
        memory = request.memory  # A cycled run keeps its own, which needs no check.
        is_given = (request.memory_file or memory.arrays()) and not request.is_cycled
        if is_given and memory.correlation != problem.filter.correlation:
            raise InputError(
                f"{request.memory_file or 'the memory'} was learnt with errors.correlation={memory.correlation}, "
                "so this analysis needs that too"
            )
        problem = screen(problem)
        _log_problem(request, problem, prior, files)
        if request.dry_run:
            return AnalysisReport(request, prior, problem.filter, problem.feedback, memory)
        analysed = _solve_and_write(request, problem, prior, targets)
    return replace(analysed, scores=analysed.scores | baselines)


def stage_results(
    request: Request, analysed: AnalysisReport | None, members: Sequence[File], stage: Stage, destination: Destination
) -> None:
    """Write what belongs to a posterior into the stage. If no variable was analysed, the memory is passed on as it is.

    Args:
        request, analysed: The argument and the result of `analyse_prior`.
        members: The posterior's files, on the disk or in memory. They are copied, unless the list is empty.
        stage: The staging folder.
        destination: Says which companion files are wanted, and where.
    """
    for member, target in zip(members, stage.targets, strict=False):
        copy_file(member, target)
    if analysed:
        analysed.write(stage, destination)
        return
    if destination.increments:
        warn("no increments are written, as nothing says which variables are analysed: give variables=[...]")
    if destination.has_companions and request.memory.arrays():
        save_memory(destination.companion(stage, MEMORY_SUFFIX), request.memory)


def analyse_files(request: Request, destination: Destination, workers: Workers | None = None) -> AnalysisReport | None:
    """Run `analyse_prior`, and write the posterior with its companion files, such as the diagnostics and the map.

    No file appears at the `destination` until all are complete. A dry run only checks the paths, and writes nothing.
    """
    outputs = request.outputs(destination)
    if request.dry_run:
        with Workspace.temporary() as work:
            return analyse_prior(request, work, [], workers)
    with request.staged(outputs) as stage:
        analysed = analyse_prior(request, stage, [] if request.is_in_memory else stage.targets, workers)
        members = analysed.posterior if analysed else request.priors
        with flushing([] if request.is_in_memory else stage.targets):
            stage_results(request, analysed, members if request.is_in_memory else [], stage, destination)
        return analysed


def replay_files(
    request: Request, stored: dict[str, Any], destination: Destination, workers: Workers, since: np.datetime64 | None
) -> Scores:
    """Apply the stored weights of a later analysis to an earlier ensemble, as one step of the smoother.

    Args:
        request: The earlier ensemble as the prior. Its observations only score the result.
        stored: The later analysis's `Weights` in their plain form, with the `names` of the variables to update.
        destination: Where the smoothed members go.
        workers: The workers of the cycled run.
        since: The time from which observations are scored. None scores all.

    Returns:
        The scores before and after the step, under `prior` and `posterior`.
    """
    keys = request.settings
    assert isinstance(keys.filter, ETKF)
    filter = replace(keys.filter.without_inflation(), localisation=Weights.localisation_of(stored))
    request = replace(request, settings=replace(keys, filter=filter, errors=ErrorChoice(), anomalies=None))
    with request.staged(request.outputs(destination)) as stage:
        whole, trained = request.joined(stage), read_checkpoint(keys)
        problem, prior = build_problem(whole, stored["names"], trained, stage, stage.targets, workers)
        prior.pictured = []
        problem = screen(replace(problem, screening=problem.screening._replace(creation=None), is_alone=False))
        assert isinstance(problem.filter, ETKF)
        weights = Weights.of_plain(stored, problem.prior.state)
        outcome = Outcome(
            problem, without_float_warnings(apply_weights)(weights, problem.filter, problem.prior, problem.streams)
        )
        write_outcome(request, prior, outcome, stage.targets)
        return _score_stages(request, outcome, since)
