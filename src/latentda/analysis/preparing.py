"""From a request to an engine that holds its prior and its filter."""

import logging
from dataclasses import replace

import numpy as np

from latentda.analysis.engine import Engine
from latentda.analysis.prior import (
    Checkpoint,
    bounded,
    choose_variables,
    fitting_preset,
    load_anomaly_vae,
    load_trained,
    open_prior,
    settled,
)
from latentda.analysis.request import Request
from latentda.analysis.static_covariance import supplied
from latentda.analysis.tile_store import TileStore
from latentda.analysis.tiled import Tiled, why_not_tiled
from latentda.analysis.whole import Whole
from latentda.analysis.workers import Workers
from latentda.ensemble.files.staging import Stage
from latentda.ensemble.files.survey import gather, take_survey
from latentda.ensemble.files.unpacked import Unpacked
from latentda.filters.etkf import ETKF
from latentda.filters.hybrid import MOST_ANOMALIES
from latentda.observations.placing.rows import observed_names
from latentda.observations.readers.records import Records
from latentda.settings import InputError
from latentda.version import __version__

__all__ = ["analysed_variables", "load_checkpoint", "make_engine"]

_NOT_DECIDING = ("overwrite", "dry_run", "parallel", "trainer")
_log = logging.getLogger(__name__)


def load_checkpoint(request: Request) -> Checkpoint | None:
    """A filter with a map but no network takes only the variables and bounds, so that it can stand beside one."""
    etkf = request.filter if isinstance(request.filter, ETKF) else None
    if request.anomalies and not (etkf and etkf.extra):
        _log.warning("This filter does not use the anomalies; filter=enoi and filter=hybrid do.")
    if (
        etkf
        and etkf.extra
        and (etkf.extra.network or (request.checkpoint and not request.anomalies and not etkf.state_map))
    ):
        if request.checkpoint is None:
            raise InputError("this filter needs checkpoint=FILE, from `latentda train network=anomaly`")
        trained = load_anomaly_vae(request.checkpoint)
        if request.variables not in (None, trained.layout.state.names):
            raise InputError(f"leave variables unset: {trained.path} is of {', '.join(trained.layout.state.names)}")
        return trained
    wants_bounds = request.filter.state_map and request.preset.bounds is None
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


def analysed_variables(request: Request, trained: Checkpoint | None, files: list[Records]) -> list[str]:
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


def make_engine(
    request: Request, names: list[str], trained: Checkpoint | None, stage: Stage, workers: Workers
) -> Engine:
    preset, filter, tiling = fitting_preset(request.preset, names), request.filter, request.tiling
    fields, headers = open_prior(request.priors, names, preset, trained, filter)
    if request.date is not None and fields.dates[0] is None:
        fields = replace(fields, dates=[request.date] * len(fields.paths))
    if trained and filter.wanted_vae():
        filter = filter.with_vae(trained.vae)
    extra = filter.extra
    count = len(fields) + ((extra.count or MOST_ANOMALIES) if extra else 0)
    asked = tiling.size is not None or (request.parallel.kind != "none" and request.date is None)
    in_tiles = asked or 8 * count * fields.values_per_sample > tiling.above_mb * 2**20
    batches = None if in_tiles else list(fields.batches(dict.fromkeys(names)))
    unpacked = Unpacked.of(fields, stage.scratch / "prior") if in_tiles else None
    survey = take_survey(fields, headers, preset, batches or unpacked, spread=workers.map)
    survey = bounded(survey, preset, trained, filter, fields.paths[0])
    filter = settled(request.errors.applied(filter, survey.metres), fields, survey, request.seed)
    filter = supplied(filter, request.anomalies, trained, fields, survey, preset, stage.scratch)
    reason = why_not_tiled(filter, survey.state) if in_tiles else None
    if reason and asked:
        raise InputError(f"this analysis cannot run in tiles: {reason}")
    if reason:
        _log.info("The ensemble is held in memory, as %s.", reason)
    elif unpacked and isinstance(etkf := filter, ETKF):
        store = TileStore(stage.scratch / "tiles" if request.dry_run else stage.tiles, _identity(request))
        return Tiled(fields, survey, preset, etkf, unpacked, tiling, workers, store, request.progress)
    prior = gather(batches or fields.batches(dict.fromkeys(names)), survey.state, len(fields), survey.stand_ins)
    return Whole(fields, survey, preset, filter, prior)
