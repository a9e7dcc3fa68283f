"""Take an analysis of files or Datasets from start to end: read, place, screen, assimilate, score and write.

`analyse_prior` does those steps in order. `analyse_files` also checks the output paths, and stages the files so that
they appear together. `replay_files` applies the weights of a later analysis, for the smoother.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.assimilation import Outcome, Problem, log_memory_use, restore_absent_entries, screen, solve
from latentda.analysis.diagnostics import CycleDiagnostics
from latentda.analysis.output import AnalysisReport, PosteriorChanges, write_members
from latentda.analysis.preparing import (
    PriorFiles,
    baseline_settings,
    build_problem,
    choose_analysed_variables,
    read_checkpoint,
)
from latentda.analysis.prior import Checkpoint, log_date, prior_date
from latentda.analysis.request import Destination, ErrorChoice, Request, admit_all_times, split_by_time
from latentda.analysis.tiled import Tiled
from latentda.analysis.workers import Workers
from latentda.ensemble.files.members import (
    TILE,
    StaleRangeError,
    WildMembersError,
    remove_valid_range,
    replace_member_files,
    split_changes,
)
from latentda.ensemble.files.posterior import copy_once
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.staging import Stage, Workspace
from latentda.filters.base import Filter
from latentda.filters.ensemble import Weights
from latentda.filters.etkf import ETKF
from latentda.filters.misfits import apply_weights
from latentda.netcdf.files import copy_file
from latentda.netcdf.in_memory import File, on_disk
from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, Status
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn
from latentda.state.arrays import without_float_warnings
from latentda.state.memory import Memory
from latentda.storage.arrays import MEMORY_SUFFIX, save_memory
from latentda.verification.scorer import Scores, score_observations

__all__ = ["analyse_files", "analyse_prior", "log_observations", "replay_files", "stage_members"]

_ROWS_LISTED = 8
_ROWS_EXPLAINED = 20
_IN_USE = *ASSIMILATED, *SET_ASIDE
_DAY = np.timedelta64(1, "D")
_FAR = 2 * _DAY
_log = logging.getLogger(__name__)


def _check_memory(request: Request, filter: Filter) -> None:
    """Refuse a memory that was learnt with another `errors.correlation` than the filter has."""
    if request.date is not None:  # A cycled run keeps its own.
        return
    memory = request.memory
    if (request.memory_file or memory.arrays()) and memory.correlation != filter.correlation:
        name = request.memory_file or "the memory"
        raise InputError(
            f"{name} was learnt with errors.correlation={memory.correlation}, so this analysis needs that too"
        )


def _format_rows(lines: NDArray) -> str:
    """Return the first few row numbers as text, with an ellipsis if there are more."""
    more = ", …" if len(lines) > _ROWS_LISTED else ""
    return ", ".join(map(str, lines[:_ROWS_LISTED])) + more


def log_observations(files: list[Records], feedback: Feedback) -> None:
    """Log how many rows of each file were used and why the others were not, and warn of impossible values.

    The `feedback` table must hold the rows of the `files` end to end, in their order.
    """
    is_used = feedback.has(*ASSIMILATED)
    first = 0
    for records in files:
        rows = slice(first, first + len(records))
        status = feedback["status"][rows]
        used = int(is_used[rows].sum())
        _log.info("%s: %d observations used, %d skipped.", records.path, used, len(records) - used)
        for cause, count in records.dropped.items():
            if count:
                _log.info("  %d more are %s", count, cause)
        for reason in list(Status)[1:]:
            if len(lines := records.lines[status == reason.code]):
                _log.info("  %d %s (rows %s)", len(lines), reason.value, _format_rows(lines))
        for row in first + np.flatnonzero(status == Status.GROSS.code)[:_ROWS_EXPLAINED]:
            said = f"{feedback.quantities[row]} {feedback.values[row]:g} ± {feedback['error_std'][row]:g}"
            warn(
                f"{records.path}, row {feedback['row'][row]}: {said} is rejected as impossible, "
                f"where the prior has {feedback['prior_mean'][row]:.4g}"
            )
        first += len(records)


def log_times(
    fields: FieldFiles, sources: list[Source], files: list[Records], feedback: Feedback, is_cycled: bool
) -> None:
    """Log the prior's date and the time span of each file's rows, and warn if they lie over two days apart.

    Args:
        fields: The prior's files. Members of different dates draw a warning too.
        sources, files: Each source of observations, and the rows that were read from it.
        feedback: The table of all those rows, in the same order.
        is_cycled: A cycled run chooses its own windows, so it gets no warning about the observations' times.
    """
    log_date(fields)
    date = prior_date(fields)
    in_use = feedback.has(*_IN_USE) & ~np.isnat(feedback["time"])
    ends = np.cumsum([len(records) for records in files])
    for source, records, end in zip(sources, files, ends, strict=True):
        own = slice(end - len(records), end)
        if not len(times := feedback["time"][own][in_use[own]]):
            continue
        first, last = times.min(), times.max()
        _log.info("%s: the rows in use span %s to %s.", source.path, first, last)
        if not is_cycled and date is not None and (gap := max(first - date, date - last)) > _FAR:
            warn(
                f"{source.path} lies {gap / _DAY:,.0f} days from the prior's date, {date}; observed.window picks the "
                "times"
            )


def _log_problem(request: Request, problem: Problem, prior: PriorFiles, files: list[Records]) -> None:
    """Log what became of the observations, their times, and how they are grouped."""
    feedback = problem.feedback
    observation = problem.observation
    filter = problem.filter
    log_observations(files, feedback)
    log_times(prior.fields, request.sources, files, feedback, is_cycled=request.date is not None)
    if not observation.count:
        return
    if observation.sources is not None and filter.innovation_map:
        names = ", ".join(observation.by_instrument())
        _log.info("Each of these has errors of its own, and observed.source can pool them: %s.", names)
    if problem.screening.superobservations:
        _log.info("%d observations make %d superobservations.", feedback.has(*ASSIMILATED).sum(), observation.count)


def _scored_rows(request: Request, problem: Problem) -> NDArray:
    """Return the indices of the rows that were set aside; or of those assimilated, in a cycled run that keeps none."""
    return problem.feedback.having(*(ASSIMILATED if request.date is not None and not request.verifies else SET_ASIDE))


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


def _write(
    request: Request, prior: PriorFiles, changed: PosteriorChanges, targets: list[Path], shown: bool
) -> Sequence[File]:
    """Write the posterior's files to their targets, if there are any. Return them if they stay in memory.

    A member that was joined from several files is split into those again.
    """
    if request.is_in_memory:
        return write_members(prior.fields, prior.writing, [], changed, shown)
    if targets and not request.is_joined:
        write_members(prior.fields, prior.writing, targets, changed, shown)
    elif targets:
        befores = on_disk(prior.fields.paths)
        afters = [path.with_suffix(".posterior") for path in befores]
        write_members(prior.fields, prior.writing, afters, changed, shown)
        target_of = dict(zip(request.priors, targets, strict=True))
        for before, after, sources in zip(befores, afters, request.members, strict=True):
            split_changes(before, after, sources, [target_of[source] for source in sources])
    return ()


def _solve_and_write(request: Request, problem: Problem, prior: PriorFiles, targets: list[Path]) -> AnalysisReport:
    """Solve a screened problem, write the posterior's members to the `targets`, and return the results."""
    is_tiled = isinstance(problem.prior, Tiled)
    outcome = solve(problem)
    statistics: dict[str, float] = {"rejected": int(problem.feedback.has(*REJECTED).sum())}
    summary = None
    posterior: Sequence[File] = request.priors if request.is_in_memory else ()
    if problem.observation.count:
        statistics = outcome.statistics | statistics
        if "extra_weight" in statistics:
            _log.info("The extra anomalies have the weight %.3g.", statistics["extra_weight"])
        if "half_width" in statistics:
            _log.info("The half-width that best predicts the rows left out is %.4g.", statistics["half_width"])
        if request.date is None:
            log_memory_use(problem.memory, outcome.analysis.memory, statistics)
        changed = PosteriorChanges.of(outcome, prior.pictured)
        summary = changed.summary
        summary.warn(prior.survey)
        posterior = _write(request, prior, changed, targets, request.progress and is_tiled)
    else:
        _keep_prior(request, targets)
    memory = restore_absent_entries(outcome.analysis.memory, prior.survey.state, request.memory)
    memory = replace(memory, metres=prior.survey.metres, correlation=problem.filter.correlation)
    scores = _score_stages(request, outcome)
    learnt = problem.filter.learnt(memory)
    analysed = AnalysisReport(
        request, prior, problem.filter, outcome.feedback, memory, statistics, scores, summary, learnt
    )
    errors = outcome.analysis.errors
    error = None if errors is None else errors[-1, 0]
    analysed = replace(analysed, posterior=posterior, error=error, terms=outcome.analysis.terms)
    if request.window is None:
        return analysed
    trace = CycleDiagnostics.of(outcome, _scored_rows(request, problem), summary.pictures if summary else {})
    return replace(analysed, weights=outcome.analysis.weights, trace=trace)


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
    request: Request, whole: Request, names: list[str], trained: Checkpoint | None, work: Workspace, workers: Workers
) -> tuple[Request, Problem, PriorFiles]:
    """Build the problem, with repaired copies in place of members that have blown up or have a stale valid range.

    Args:
        request, whole: The request with its records, and the same with one file for each member.
        names, trained, work, workers: As for `build_problem`.

    Returns:
        The request with any repaired files as its prior, the problem, and the description of the prior's files.
    """
    files = request.records or []
    mended = set[str | None]()
    while True:
        try:
            return request, *build_problem(whole, files, names, trained, work, workers)
        except StaleRangeError as error:
            if error.variable in mended:
                raise
            mended.add(error.variable)
            request = replace(request, priors=remove_valid_range(error.variable, request.priors, work))
        except WildMembersError as error:
            if None in mended or any(one.predicted is not None for one in files):  # Stored H(x) would not be a copy's.
                raise
            mended.add(None)
            copies, donors = replace_member_files(error, request.members, work)
            within = [request.within[donors.get(member, member)] for member in range(len(request.within))]
            request = replace(request, priors=[copies.get(path, path) for path in request.priors], within=within)
        whole = request.joined(work)


def _analyse_each_time(
    request: Request, names: list[str], work: Workspace, targets: list[Path], workers: Workers
) -> AnalysisReport | None:
    """Analyse the times of the prior in turn, into one posterior. Each takes the memory of the one before."""
    done: list[AnalysisReport] = []
    for own in split_by_time(request, names):
        if done:
            priors = list(done[-1].posterior) or own.priors
            own = replace(own, memory=done[-1].memory, memory_file=None, priors=priors)
            done[-1] = replace(done[-1], posterior=(), summary=None)
        with Workspace.temporary(work) as folder:
            if analysed := analyse_prior(
                replace(own, settings=replace(own.settings, variables=names)), folder, targets, workers
            ):
                done.append(analysed)
    return replace(done[-1], request=replace(request, records=None), times=tuple(done))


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
        sources = admit_all_times(request.sources) if keys.state.time_index == "all" else request.sources
        files = read_sources(sources, request.known_names, keys.encoding)
    request = replace(request, records=files)
    whole = request.joined(work)
    if not (names := choose_analysed_variables(whole, trained, files)):
        _keep_prior(request, targets)
        return None
    with ExitStack() as stack:
        workers = workers or stack.enter_context(keys.parallel.start())
        if keys.state.time_index == "all":
            return _analyse_each_time(request, names, work, targets, workers)
        baselines = _score_baselines(request, work, workers)
        request, problem, prior = _build_repaired_problem(request, whole, names, trained, work, workers)
        if request.is_joined and any(TILE in axes.layers for axes in prior.fields.axes[0].values()):
            raise InputError(
                f"{request.priors[0]} is one tile of a member, and nothing says where the tiles lie: give mesh= a "
                "pattern for their files of latitudes and longitudes"
            )
        _check_memory(request, problem.filter)
        problem = screen(problem)
        _log_problem(request, problem, prior, files)
        if request.dry_run:
            return AnalysisReport(request, prior, problem.filter, problem.feedback, request.memory)
        analysed = _solve_and_write(request, problem, prior, targets)
    return replace(analysed, request=replace(request, records=None), scores=analysed.scores | baselines)


def stage_members(members: Sequence[File], stage: Stage) -> None:
    """Copy the files of a posterior to the stage, from the disk or from memory."""
    for member, target in zip(members, stage.targets, strict=True):
        copy_file(member, target)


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
        if request.is_in_memory:
            stage_members(analysed.posterior if analysed else request.priors, stage)
        if analysed:
            analysed.write(stage, destination)
            return analysed
        if destination.increments:
            warn("no increments are written, as nothing says which variables are analysed: give variables=[...]")
        if destination.has_companions and request.memory.arrays():
            save_memory(destination.companion(stage, MEMORY_SUFFIX), request.memory)
        return None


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
        whole = request.joined(stage)
        problem, prior = build_problem(
            whole, request.records or [], stored["names"], read_checkpoint(keys), stage, workers
        )
        problem = screen(replace(problem, screening=problem.screening._replace(creation=None), is_alone=False))
        assert isinstance(problem.filter, ETKF)
        weights = Weights.of_plain(stored, problem.prior.state)
        outcome = Outcome(
            problem, without_float_warnings(apply_weights)(weights, problem.filter, problem.prior, problem.streams)
        )
        _write(request, prior, PosteriorChanges.of(outcome, []), stage.targets, shown=False)
        return _score_stages(request, outcome, since)
