"""The steps of `latentda analyse`: read, place, screen, analyse, verify and write."""

import logging
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from latentda.analysis.asynchronous import at_own_times
from latentda.analysis.engine import Engine, Outcome
from latentda.analysis.filter_state import ERRORS_FIGURE, hand_on, recalled
from latentda.analysis.messages import tell_observations, tell_state, tell_times
from latentda.analysis.new_ice import created
from latentda.analysis.preparing import analysed_variables, load_checkpoint, make_engine
from latentda.analysis.prior import (
    names_in,
)
from latentda.analysis.request import Request
from latentda.analysis.verifying import scores_on
from latentda.analysis.workers import Workers
from latentda.ensemble.files.increments import write_increment
from latentda.ensemble.files.observable import observation_types
from latentda.ensemble.files.staging import Outputs, Stage
from latentda.ensemble.files.tracers import unknown_tracers
from latentda.filters.base import Filter, NoDA
from latentda.filters.etkf import ETKF
from latentda.netcdf.files import opened
from latentda.observations.observation_set import ObservationSet
from latentda.observations.placed import Placed, Status
from latentda.observations.placing.rows import Target, place
from latentda.observations.readers.formats import read_sources
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.observations.screening import Moments, background_check, thin, withhold
from latentda.observations.selection import select
from latentda.report.diagnostics import write_diagnostics
from latentda.report.innovations import constraint_table, innovation_table, withheld_table
from latentda.report.tables import print_table
from latentda.settings import InputError, warn
from latentda.storage import memory
from latentda.storage.files import check_outputs
from latentda.storage.withheld_scores import SUFFIX, save_withheld_scores

__all__ = ["Measured", "analyse_files"]

_MAP, _DIAGNOSTICS = ".png", ".diagnostics.csv"
_UNCHANGED = "The observations have no usable row, so the posterior is the prior."
_log = logging.getLogger(__name__)


class Measured(NamedTuple):
    """An analysis's innovation statistics and diagnostics; and its `forecast` and `analysis` scores, by quantity."""

    statistics: dict[str, float]
    scores: dict[str, dict[str, dict[str, Any]]]


def _increments(request: Request) -> list[Path]:
    return Outputs.of(request.priors, request.increments).members if request.increments else []


def _outputs(request: Request) -> Outputs:
    outputs = Outputs.of(request.priors, request.output)
    wanted = {
        _MAP: request.map,
        _DIAGNOSTICS: True,
        SUFFIX: request.verifies,
        memory.SUFFIX: True,
        ERRORS_FIGURE: request.map,
    }
    companions = [outputs.companion(suffix) for suffix, is_wanted in wanted.items() if is_wanted]
    if set(companions) & set(outputs.members):
        raise InputError(f"output={request.output}: the map takes that name; end the posterior's in .nc")
    if {path.resolve() for path in _increments(request)} & {path.resolve() for path in (*outputs.members, *companions)}:
        raise InputError("increments and output must differ")
    # The diagnostics belong to their posterior, so those of one that was moved away are replaced unasked.
    guarded = [*outputs.members, outputs.companion(_MAP)] if request.map else outputs.members
    check_outputs([*guarded, *_increments(request)], request.inputs, request.overwrite or request.dry_run)
    check_outputs(companions, request.inputs, overwrite=True)
    return outputs


def _placed(request: Request, engine: Engine, files: list[Records]) -> Placed:
    members = len(engine.fields)
    for records in files:
        if records.predicted is not None and records.predicted.shape[1] != members:
            raise InputError(
                f"{records.path} stores H(x) of {records.predicted.shape[1]} members, and the prior has {members}"
            )
    target = Target(engine.survey.state, observation_types(engine.survey, engine.preset), engine.preset.types or {})
    pairs = zip(files, request.observations, strict=True)
    placed = Placed.join([place(records, target, observed) for records, (_, observed) in pairs])
    if request.within and request.date is not None:
        return at_own_times(placed, request.within, request.date, engine.survey, engine.preset)
    return placed


def _check_filter(filter: Filter, observation: ObservationSet) -> None:
    """Refuse the settings of observations that this filter would ignore."""
    etkf = filter if isinstance(filter, ETKF) else None
    if observation.half_widths is not None and filter.localisation is None:
        raise InputError("observed.half_width needs a local filter, such as filter=letkf")
    if observation.stored is not None and not filter.takes_stored():
        raise InputError("observed.hofx and model.states need a Kalman filter with no extra anomalies, such as letkf")
    if (
        observation.error.mean.any()
        and etkf
        and not etkf.debias
        and not (etkf.innovation_map and etkf.innovation_map.takes_mean)
    ):
        _log.warning("Skewed errors are biased, and this filter ignores that: add filter.debias=true.")


def _screened(request: Request, engine: Engine, files: list[Records]) -> tuple[Placed, NDArray, NDArray]:
    """The rows with their statuses, those that have a place, and the prior's `variances` there."""
    placed = _placed(request, engine, files)
    located = placed.having(Status.USED)
    thin(placed)
    withhold(placed, request.withhold, request.seed)
    prior = engine.variances(placed, located)
    background_check(placed, engine.moments(prior), request.quality)
    tell_observations(files, placed, prior[0])
    tell_times(engine.fields, request.observations, files, placed, is_cycled=request.date is not None)
    return placed, located, prior


def _update(request: Request, engine: Engine, placed: Placed, prior: Moments) -> Outcome | None:
    """None if no row is left to use."""
    if not len(used := placed.having(Status.USED, Status.INFLATED)):
        return None
    state = engine.survey.state
    observation, weights = select(placed, used, request.merge, state)
    if request.merge:
        _log.info("%d observations make %d superobservations.", len(used), weights.shape[0])
    _check_filter(engine.filter, observation)
    if not isinstance(engine.filter, NoDA):
        engine.created = created(engine.preset.create, placed, prior, state, len(engine.fields))
    outcome = engine.analyse(observation, weights, request.seed, request.map)
    if "extra_weight" in outcome.statistics:
        _log.info("The extra anomalies have the weight %.3g.", outcome.statistics["extra_weight"])
    return outcome


def _write(request: Request, engine: Engine, outcome: Outcome, stage: Stage) -> None:
    rules = [one.label for one in engine.filter.constrained_state(engine.survey.state).constraints]
    if rules or outcome.summary.tally.entries:
        print_table(constraint_table(outcome.summary.tally, rules), "Constraints, in the cells of all members")
    outcome.summary.warn(engine.survey)
    with opened(request.priors[0]) as dataset:
        if unknown := unknown_tracers(dataset, engine.fields.axes[0], engine.preset):
            warn(
                f"state.tracers does not name {', '.join(unknown)}, so they stay as they are where their carrier "
                f"changes"
            )
    for name, count in engine.write([stage.path(target) for target in stage.outputs.members]).items():
        if count:
            warn(
                f"{count:,} values of {name} do not fit its packing or valid range, and were written as the nearest "
                "that do; bounds= keeps the analysis itself within a range"
            )


def _copy(request: Request, stage: Stage) -> None:
    _log.warning(_UNCHANGED)
    for source, target in zip(request.priors, stage.outputs.members, strict=True):
        shutil.copyfile(source, stage.path(target))


def _assimilate(request: Request, engine: Engine, files: list[Records], stage: Stage) -> Measured:
    def companion(suffix: str) -> Path:
        return request.beside / f"analysis{suffix}" if request.beside else stage.path(stage.outputs.companion(suffix))

    survey, (placed, located, prior) = engine.survey, _screened(request, engine, files)
    scored = placed.having(Status.WITHHELD, Status.VERIFYING)
    if request.scores_all and not request.verifies:
        scored = placed.having(Status.USED, Status.INFLATED)
    scores = {"prior": scores_on(engine, placed, scored, request.seed)}
    outcome = _update(request, engine, placed, engine.moments(prior))
    posterior = engine.variances(placed, located) if outcome else prior
    moments = {"prior": engine.moments(prior), "posterior": engine.moments(posterior)}
    write_diagnostics(placed, moments, survey.state, engine.fields.axes[0], companion(_DIAGNOSTICS))
    if outcome:
        print_table(innovation_table(placed, moments), "Innovations: observation less ensemble mean")
    scores["posterior"] = scores_on(engine, placed, scored, request.seed)
    if request.verifies and len(scored):
        print_table(withheld_table(scores), "Withheld observations")
        save_withheld_scores(
            companion(SUFFIX), request.config, scores, placed.fingerprint(Status.WITHHELD, Status.VERIFYING)
        )
    hand_on(engine.memory, engine.filter, survey, companion, request.map)
    if outcome:
        _write(request, engine, outcome, stage)
    else:
        _copy(request, stage)
    for source, member, target, axes in zip(
        request.priors, stage.outputs.members, _increments(request), engine.fields.axes, strict=False
    ):
        write_increment(source, stage.path(member), target, axes, survey.stand_ins)
    if outcome and request.map:
        from latentda.report.analysis import draw_analysis
        from latentda.report.style import save_figure

        save_figure(draw_analysis(survey.state, placed, outcome.summary.pictures, len(engine.fields)), companion(_MAP))
    rejected = {"rejected": len(placed.having(Status.GROSS, Status.OUTLIER))}
    return Measured(
        (outcome.statistics if outcome else {}) | rejected,
        {"forecast": scores["prior"], "analysis": scores["posterior"]},
    )


def analyse_files(request: Request, files: list[Records] | None = None, workers: Workers | None = None) -> Measured:
    """Nothing appears under the output's name until all of it is whole.

    A cycled run brings its `files` and `workers`.
    """
    outputs, trained = _outputs(request), load_checkpoint(request)
    if files is None:
        known = [*names_in(request.priors[0]), *(request.preset.quantities or ())]
        files = read_sources(request.observations, known, request.encoding)
    names = analysed_variables(request, trained, files)
    with ExitStack() as stack:
        if request.dry_run:
            outputs = Outputs.of(request.priors, Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unused")
        stage = stack.enter_context(outputs.staged())
        if not names:
            if request.increments:
                warn("no increments are written, as nothing says which variables are analysed: give variables=[...]")
            _copy(request, stage)
            return Measured({}, {})
        engine = make_engine(request, names, trained, stage, workers or stack.enter_context(request.parallel.start()))
        engine.memory, etkf = (
            recalled(request.memory, engine.filter),
            (engine.filter if isinstance(engine.filter, ETKF) else None),
        )
        tell_state(engine.fields, engine.survey, "members", etkf.localisation if etkf else None)
        if not files:
            request, files = (
                replace(request, observations=[(Path(), ReadingOptions())]),
                [Records.none(Path("no file"))],
            )
        if request.dry_run:
            placed, _, prior = _screened(request, engine, files)
            print_table(
                innovation_table(placed, {"prior": engine.moments(prior)}),
                "Innovations: observation less ensemble mean",
            )
            return Measured({}, {})
        return _assimilate(request, engine, files, stage)
