"""The steps of `latentda analyse`: read, place, screen, analyse, verify and write."""

import logging
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from latentda.analysis.carrying import ERRORS_FIGURE, hand_on, recalled
from latentda.analysis.engine import Engine
from latentda.analysis.error_choice import ErrorChoice
from latentda.analysis.messages import tell_observations, tell_state, tell_times
from latentda.analysis.prior import (
    Trained,
    bounded,
    choose_variables,
    fitting_preset,
    load_anomaly_vae,
    load_trained,
    names_in,
    open_prior,
    settled,
)
from latentda.analysis.supplying import supplied
from latentda.analysis.tile_store import TileStore
from latentda.analysis.tiled import Tiled, why_not_tiled
from latentda.analysis.tiles import Tiling
from latentda.analysis.verifying import withheld_scores
from latentda.analysis.whole import Whole
from latentda.analysis.workers import Parallel
from latentda.fields.preset import Preset
from latentda.fields.staging import Outputs, Stage
from latentda.fields.survey import gather, take_survey
from latentda.filters.base import Filter
from latentda.filters.extra import MOST_ANOMALIES
from latentda.filters.latent_letkf import etkf_of
from latentda.observations.observation_set import ObservationSet
from latentda.observations.placed import Placed, Status
from latentda.observations.quality import QualityControl
from latentda.observations.screening import control, sift, withhold
from latentda.observations.selection import select
from latentda.placing.rows import Target, observed_names, place
from latentda.placing.types import observation_types
from latentda.readers.formats import Source, read_sources
from latentda.readers.records import Records
from latentda.report.diagnostics import write_diagnostics
from latentda.report.innovations import constraint_table, innovation_table, withheld_table
from latentda.report.tables import print_table
from latentda.settings import InputError, warn
from latentda.storage import memory
from latentda.storage.files import check_outputs
from latentda.storage.verdicts import SUFFIX, save_verdict
from latentda.version import __version__

__all__ = ["Request", "analyse_files"]

_MAP, _DIAGNOSTICS = ".png", ".diagnostics.csv"
_NOT_DECIDING = ("overwrite", "parallel", "trainer")
_UNCHANGED = "The observations have no usable row, so the posterior is the prior."
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The command's settings, with its files found. `config` is stored beside the scores."""

    priors: list[Path]
    observations: list[Source]
    encoding: str | None
    checkpoint: Path | None
    anomalies: list[Path]
    output: Path
    overwrite: bool
    variables: list[str] | None
    preset: Preset
    filter: Filter
    errors: ErrorChoice
    memory: Path | None
    quality: QualityControl
    merge: bool
    withhold: float
    map: bool
    seed: int
    tiling: Tiling
    parallel: Parallel
    progress: bool
    config: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        others = [
            Path(path).expanduser()
            for path in (self.checkpoint, self.preset.mesh, self.errors.checkpoint, self.memory)
            if path
        ]
        return [*self.priors, *self.anomalies, *(path for path, _ in self.observations), *others]

    @property
    def verifies(self) -> bool:
        return bool(self.withhold) or any(observed.role == "verify" for _, observed in self.observations)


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
    # The diagnostics belong to their posterior, so those of one that was moved away are replaced unasked.
    guarded = [*outputs.members, outputs.companion(_MAP)] if request.map else outputs.members
    check_outputs(guarded, request.inputs, request.overwrite)
    check_outputs(companions, request.inputs, overwrite=True)
    return outputs


def _checkpoint(request: Request) -> Trained | None:
    """A filter with a map but no network takes only the variables and bounds, so that it can stand beside one."""
    etkf = etkf_of(request.filter)
    if request.anomalies and not (etkf and etkf.extra):
        _log.warning("This filter does not use the anomalies; filter=enoi and filter=hybrid do.")
    if (
        etkf
        and etkf.extra
        and (etkf.extra.network or (request.checkpoint and not request.anomalies and not etkf.has_map()))
    ):
        if request.checkpoint is None:
            raise InputError("this filter needs checkpoint=FILE, from `latentda train network=anomaly`")
        trained = load_anomaly_vae(request.checkpoint)
        if request.variables not in (None, trained.layout.state.names):
            raise InputError(f"leave variables unset: {trained.path} is of {', '.join(trained.layout.state.names)}")
        return trained
    wants_bounds = request.filter.has_map() and request.preset.bounds is None
    if not request.filter.wanted_vae() and not (request.checkpoint and wants_bounds):
        if request.checkpoint is not None:
            _log.warning("This filter does not use the checkpoint; filter=latent_letkf does.")
        return None
    if request.checkpoint is None:
        if (wanted := request.filter.wanted_vae()) and wanted.network:
            return None
        raise InputError("this filter needs checkpoint=FILE, from `latentda train`")
    trained = load_trained(request.checkpoint)
    names = trained.layout.state.names
    if request.variables not in (None, names) or any(request.config.get(key) is not None for key in ("clip", "bounds")):
        raise InputError(
            f"leave bounds, clip and variables unset: {trained.path} fixes the bounds of {', '.join(names)}"
        )
    return trained


def _variables(request: Request, trained: Trained | None, files: list[Records]) -> list[str]:
    """A format's types, and what has its H(x) stored, need not be in the prior."""
    if trained or request.variables:
        return trained.layout.state.names if trained else list(request.variables or ())
    sure, optional = list[str](), list[str]()
    for records in files:
        may_be_absent = records.unmapped_ok or records.predicted is not None
        (optional if may_be_absent else sure).extend(observed_names(records, request.preset.types or {}))
    if names := choose_variables(request.priors[0], request.preset, sure, optional):
        return names
    for records in files:
        if np.isnan(records.numbers(["value"])["value"]).all():
            continue
        advice = "map its types with state.types" if records.unmapped_ok else "add that column, or give variables=[...]"
        if records.predicted is not None:
            advice = "say what its H(x) is to update, with variables=[...]"
        raise InputError(f"{records.path} names no variable of the prior: {advice}")
    return []


def _identity(request: Request) -> dict[str, object]:
    """What decides a tile's result. A file counts as the same while its size and time of change are."""
    inputs = {str(path.resolve()): (path.stat().st_size, path.stat().st_mtime_ns) for path in request.inputs}
    settings = {key: value for key, value in request.config.items() if key not in _NOT_DECIDING}
    return {"release": __version__, "inputs": inputs, "settings": settings}


def _engine(
    request: Request, names: list[str], trained: Trained | None, stage: Stage, stack: ExitStack
) -> tuple[Engine, Filter]:
    preset, filter, tiling = fitting_preset(request.preset, names), request.filter, request.tiling
    fields, headers = open_prior(request.priors, names, preset, trained, filter)
    if trained and filter.wanted_vae():
        filter = filter.with_vae(trained.vae)
    extra = (etkf := etkf_of(filter)) and etkf.extra
    count = len(fields) + ((extra.count or MOST_ANOMALIES) if extra else 0)
    asked = tiling.size is not None or request.parallel.kind != "none"
    in_tiles = asked or 8 * count * fields.values_per_sample > tiling.above_mb * 2**20
    batches = None if in_tiles else list(fields.batches(dict.fromkeys(names)))
    workers = stack.enter_context(request.parallel.start())
    survey = take_survey(fields, headers, preset, batches, spread=workers.map)
    survey = bounded(survey, preset, trained, filter, fields.paths[0])
    filter = settled(request.errors.applied(filter, survey.metres), fields, survey, request.seed)
    filter = supplied(filter, request.anomalies, trained, fields, survey, preset, stage.scratch)
    reason = why_not_tiled(filter, survey.state) if in_tiles else None
    if reason and asked:
        raise InputError(f"this analysis cannot run in tiles: {reason}")
    if reason:
        _log.warning("The ensemble is large, and is held in memory, as %s.", reason)
    elif in_tiles and (etkf := etkf_of(filter)):
        store = TileStore(stage.tiles, _identity(request))
        return Tiled(fields, survey, preset, etkf, tiling, workers, store, request.progress), filter
    prior = gather(batches or fields.batches(dict.fromkeys(names)), survey.state, len(fields), survey.stand_ins)
    return Whole(fields, survey, preset, filter, prior), filter


def _placed(request: Request, engine: Engine, files: list[Records]) -> Placed:
    members = len(engine.fields)
    for records in files:
        if records.predicted is not None and records.predicted.shape[1] != members:
            raise InputError(
                f"{records.path} stores H(x) of {records.predicted.shape[1]} members, and the prior has {members}"
            )
    target = Target(engine.survey.state, observation_types(engine.survey, engine.preset), engine.preset.types or {})
    pairs = zip(files, request.observations, strict=True)
    return Placed.join([place(records, target, observed) for records, (_, observed) in pairs])


def _check_filter(filter: Filter, observation: ObservationSet) -> None:
    """Refuse the settings of observations that this filter would ignore."""
    etkf = etkf_of(filter)
    if observation.half_widths is not None and not filter.is_local():
        raise InputError("observed.half_width needs a local filter, such as filter=letkf")
    if observation.stored is not None and (etkf is None or etkf.rotate):
        raise InputError("observed.hofx needs a Kalman filter with no rotation, such as filter=letkf")
    if (
        observation.error.mean.any()
        and etkf
        and not etkf.debias
        and not (etkf.innovation_map and etkf.innovation_map.takes_mean)
    ):
        _log.warning("Skewed errors are biased, and this filter ignores that: add filter.debias=true.")


def _assimilate(request: Request, engine: Engine, filter: Filter, files: list[Records], stage: Stage) -> None:
    survey, outputs, placed = engine.survey, stage.outputs, _placed(request, engine, files)
    located = placed.having(Status.USED)
    sift(placed)
    withhold(placed, request.withhold, request.seed)
    engine.memory = recalled(request.memory, filter)
    prior = engine.variances(placed, located)
    moments = {"prior": engine.moments(prior)}
    control(placed, moments["prior"], request.quality)
    tell_observations(files, placed, moments["prior"].mean)
    tell_times(engine.fields, request.observations, files, placed)
    scores, used = {"prior": withheld_scores(engine, placed, request.seed)}, placed.having(Status.USED, Status.INFLATED)
    outcome = None
    if len(used):
        observation, weights = select(placed, used, request.merge, survey.state)
        if request.merge:
            _log.info("%d observations make %d superobservations.", len(used), weights.shape[0])
        _check_filter(filter, observation)
        outcome = engine.analyse(observation, weights, request.seed, request.map)
    posterior = engine.variances(placed, located) if outcome else prior
    moments = {"prior": engine.moments(prior), "posterior": engine.moments(posterior)}
    write_diagnostics(placed, moments, survey.state, engine.fields.axes[0], stage.path(outputs.companion(_DIAGNOSTICS)))
    if outcome:
        if "extra_weight" in outcome.statistics:
            _log.info("The extra anomalies have the weight %.3g.", outcome.statistics["extra_weight"])
        print_table(innovation_table(placed, moments), "Innovations: observation less ensemble mean")
    if scores["prior"]:
        scores["posterior"] = withheld_scores(engine, placed, request.seed)
        print_table(withheld_table(scores), "Withheld observations")
        fingerprint = placed.fingerprint(Status.WITHHELD, Status.VERIFYING)
        save_verdict(stage.path(outputs.companion(SUFFIX)), request.config, scores, fingerprint)
    hand_on(engine.memory, filter, survey, stage, request.map)
    if outcome is None:
        _log.warning(_UNCHANGED)
        return _copy(request, stage)
    rules = [one.label for one in filter.constrained_state(survey.state).constraints]
    if rules or outcome.summary.tally.entries:
        print_table(constraint_table(outcome.summary.tally, rules), "Constraints, in the cells of all members")
    outcome.summary.warn(survey)
    for name, count in engine.write([stage.path(target) for target in outputs.members]).items():
        warn(
            f"{count:,} values of {name} do not fit its packing or valid range, and were written as the nearest that "
            "do; bounds= keeps the analysis itself within a range"
        )
    if request.map:
        from latentda.report.analysis import draw_analysis
        from latentda.report.style import save_figure

        save_figure(
            draw_analysis(survey.state, placed, outcome.summary.pictures, len(engine.fields)),
            stage.path(outputs.companion(_MAP)),
        )


def _copy(request: Request, stage: Stage) -> None:
    for source, target in zip(request.priors, stage.outputs.members, strict=True):
        shutil.copyfile(source, stage.path(target))


def analyse_files(request: Request) -> None:
    """Nothing appears under the output's name until all of it is whole."""
    outputs, trained = _outputs(request), _checkpoint(request)
    known = [*names_in(request.priors[0]), *(request.preset.quantities or ())]
    files = read_sources(request.observations, known, request.encoding)
    names = _variables(request, trained, files)
    with outputs.staged() as stage, ExitStack() as stack:
        if not names or not files:
            _log.warning(_UNCHANGED)
            return _copy(request, stage)
        engine, filter = _engine(request, names, trained, stage, stack)
        etkf = etkf_of(filter)
        tell_state(engine.fields, engine.survey, "members", etkf.localisation if etkf else None)
        _assimilate(request, engine, filter, files, stage)
