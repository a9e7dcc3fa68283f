"""Turn a `Request` into the `Problem` that `screen` and `solve` take.

`build_problem` does the steps in order. It opens and surveys the prior's files, and gives the filter its networks and
its stored anomalies, which form the static covariance of EnOI and of the hybrid filter. It then places the
observations, and loads the members or cuts them into tiles. That last choice is planned from the size of the files,
and confirmed once the state and the filter are known.
"""

import logging
import secrets
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from latentda.analysis.assimilation import Problem, Screening, align_memory
from latentda.analysis.changes import TileChanges
from latentda.analysis.diagnostics import choose_map_variables
from latentda.analysis.prior import (
    ANOMALIES,
    COVARIANCE,
    STATE_VAE,
    Checkpoint,
    PriorFiles,
    attach_bounds,
    check_numbering,
    choose_variables,
    ignore_station_order,
    load_checkpoint_file,
    log_state,
    prior_date,
    restrict_preset,
)
from latentda.analysis.request import AnalysisSettings, ErrorChoice, Request
from latentda.analysis.tiled import Tile, Tiled, Tiles, TileSource, TileStore, Tiling, cut_into_tiles
from latentda.analysis.workers import Workers
from latentda.ensemble.files.headers import common_date
from latentda.ensemble.files.histories import AnomalyFiles
from latentda.ensemble.files.members import WildMembersError
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles, RawSamples, gather
from latentda.ensemble.files.staging import Workspace, check_finished
from latentda.ensemble.files.survey import Survey, observation_types, take_survey
from latentda.ensemble.member_checks import find_wild, warn_of_identical
from latentda.filters.base import Filter, NoDA
from latentda.filters.ensemble import Ensemble, InMemory, OneForecast
from latentda.filters.etkf import ETKF
from latentda.filters.fit_settings import HALO
from latentda.filters.hybrid import MOST_ANOMALIES, Anomalies
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ratios_of
from latentda.observations.placing.placer import Target, observed_names, place
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.observations.screening import select_times, thin_observations, withhold_share
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.constraints import split_component
from latentda.state.description import State, image_mask
from latentda.state.lengths import in_grid_units
from latentda.state.pool import Pool
from latentda.verification.ice import IceVariables

__all__ = ["baseline_settings", "build_problem", "choose_analysed_variables", "read_checkpoint"]

_log = logging.getLogger(__name__)


_NOT_DECIDING = ("overwrite", "dry_run", "parallel", "trainer")


# The ways in which the members are held during an analysis. All members and extra anomalies are in memory; or a single
# forecast is, with its extra anomalies at the observed entries only; or the members are read one tile at a time.
Partition = Literal["whole", "one forecast", "tiles"]


def _why_not_tiled(filter: Filter, state: State) -> str | None:
    """Return the reason why this analysis cannot be cut into tiles, or None if it can."""
    if not isinstance(filter, ETKF) or filter.localisation is None:
        return "only a local filter works in tiles"
    if filter.extra and filter.extra.network and any(image_mask(state)[1]):
        return "the anomaly VAE needs the whole of a periodic domain"
    if filter.rotate or (filter.finetune and filter.finetune.epochs):
        return "rotation and a convolution's fine-tuning need the whole state"
    if filter.state_map and filter.state_map.halo() is None:
        return "this state map needs the whole state"
    if any(variable.positions is None for variable in state.variables):
        return "a scalar lies in no tile"
    if len({len(variable.cell_shape) for variable in state.variables}) > 1:
        return "the variables mix a mesh with a grid"
    return None


def _needs_only_weights(filter: Filter, preset: Preset) -> bool:
    """Tell whether a single forecast can be analysed from the mean's weights alone, with no ensemble transform."""
    if not isinstance(filter, ETKF) or filter.localisation is None or filter.localisation.vertical_width:
        return False
    has_network = filter.extra and filter.extra.network
    return filter.iterations == 1 and not (filter.state_map or filter.covariance or has_network or preset.constraints)


def _asks_for_tiles(request: Request) -> bool:
    """Tell whether the user has asked for tiles, by giving their size or by starting workers.

    Workers do not count in a cycled run, which may have them for the model alone.
    """
    keys = request.settings
    return keys.tiles.size is not None or (keys.parallel.kind != "none" and not request.is_cycled)


def _plan_partition(request: Request, filter: Filter, fields: FieldFiles, preset: Preset) -> Partition:
    """Choose how to hold the members from the size of their files, before any values are read.

    Unless the user asks for tiles, an ensemble is held whole if it takes at most `tiles.above_mb` in float64, with its
    extra anomalies.
    """
    keys, count = request.settings, len(fields)
    if filter.extra:
        count += filter.extra.count or MOST_ANOMALIES
    if _asks_for_tiles(request):
        return "tiles"
    if 8 * count * fields.values_per_sample <= keys.tiles.above_mb * 2**20:
        return "whole"
    is_enoi = len(fields) == 1 and keys.parallel.kind == "none" and _needs_only_weights(filter, preset)
    return "one forecast" if is_enoi else "tiles"


def _make_tiles(filter: Filter, state: State, members: int, tiling: Tiling) -> list[Tile]:
    """Return the tiles that hold any entries, with the halo that the filter's networks need.

    The filter's state map is checked on the first tile, so one that does not suit the state fails before any work.
    """
    halo, block = (filter.state_map and filter.state_map.halo()) or (0, 1)
    if filter.extra:
        members += filter.extra.size
        halo += block * -(-HALO // block) if filter.extra.network else 0
    tiles = [
        one
        for one in cut_into_tiles(state, tiling.sides(state, members, halo), halo, block)
        if state.window(one.core).size
    ]
    if filter.state_map:
        first = state.window(tiles[0].padded)
        filter.state_map.on(first).check(first)
    return tiles


def read_checkpoint(keys: AnalysisSettings) -> Checkpoint | None:
    """Load the checkpoint that the settings name, or return None if the filter has no use for one.

    A filter with a state map but no network takes only the checkpoint's variables and bounds, so that it can be
    compared with one that has a network. A missing checkpoint, or settings that contradict it, raise an `InputError`.
    """
    filter = keys.filter
    if keys.anomalies and not (filter.extra or filter.covariance):
        _log.warning("This filter does not use the anomalies; filter=auto, filter=enoi and filter=hybrid do.")
    path, wanted = keys.checkpoint, filter.wanted_vae()
    needs_anomaly_vae = filter.extra and filter.extra.network
    if path is None:
        if needs_anomaly_vae or (wanted and not wanted.network):
            command = "latentda train network=anomaly" if needs_anomaly_vae else "latentda train"
            raise InputError(f"this filter needs checkpoint=FILE, from `{command}`")
        return None
    needs_archive = needs_anomaly_vae or (filter.extra and not keys.anomalies and not filter.state_map)
    needs_vae = not needs_archive and (wanted or (filter.state_map and keys.preset.bounds is None))
    formats = [STATE_VAE] if needs_vae else []
    if needs_anomaly_vae:
        formats += [ANOMALIES]
    elif needs_archive or filter.covariance:
        formats += [ANOMALIES, COVARIANCE]
    trained = load_checkpoint_file(path, formats, bool(needs_archive or needs_vae)) if formats else None
    if trained is None:
        _log.warning("This filter does not use the checkpoint; filter=latent_letkf does.")
    elif trained.pool is None and (keys.variables not in (None, trained.variables) or keys.bounds is not None):
        raise InputError(f"leave bounds and variables unset: {path} fixes the bounds of {', '.join(trained.variables)}")
    elif keys.variables not in (None, trained.variables):
        raise InputError(f"leave variables unset: {path} is of {', '.join(trained.layout.state.names)}")
    return trained


def baseline_settings(keys: AnalysisSettings, filter: Filter) -> AnalysisSettings:
    """Return the settings with which a baseline `filter` analyses the same variables, within the same bounds.

    As in a twin, a baseline takes the observations' errors as they are stated. It keeps the checkpoint and the stored
    anomalies only if it can use them.
    """
    own = replace(keys, filter=filter, errors=ErrorChoice(), map=False)
    if not (filter.extra or filter.covariance):
        own = replace(own, anomalies=None)
    if filter.wanted_vae() or (filter.extra and not keys.anomalies):
        return own
    if trained := read_checkpoint(keys):
        fixed = dict(zip(trained.variables, np.transpose(trained.layout.bounds).tolist(), strict=False))
        own = replace(own, variables=trained.variables, bounds=fixed if trained.pool is None else keys.bounds)
    return replace(own, checkpoint=None)


def choose_analysed_variables(request: Request, trained: Checkpoint | None, files: list[Records]) -> list[str]:
    """Return the variables to analyse: the checkpoint's, or else the user's, or else the preset's or those observed.

    The observation types of a file format, and quantities whose H(x) is stored, need not be in the prior. The list is
    empty if nothing names a variable and no observation has a value.
    """
    keys = request.settings
    if trained:
        return trained.layout.state.names
    if keys.variables:
        return keys.variables
    sure: list[str] = []
    optional: list[str] = []
    for records in files:
        may_be_absent = records.unmapped_ok or records.predicted is not None
        (optional if may_be_absent else sure).extend(observed_names(records, keys.state.types or {}))
    if names := choose_variables(request.priors[0], keys.preset, sure, optional):
        return names
    for records in files:
        if np.isnan(records.numbers(["value"])["value"]).all():
            continue
        advice = "map its types with state.types" if records.unmapped_ok else "add that column, or give variables=[...]"
        if records.predicted is not None:
            advice = "say what its H(x) is to update, with variables=[...]"
        raise InputError(f"{records.path} names no variable of the prior: {advice}")
    return []


def _identify_analysis(request: Request) -> dict[str, object]:
    """Return the inputs and settings that decide a tile's result, by which a killed analysis is recognised.

    A file counts as the same while its size and its time of modification are.
    """
    inputs = {str(path.resolve()): (path.stat().st_size, path.stat().st_mtime_ns) for path in request.inputs}
    settings = {key: value for key, value in request.config.items() if key not in _NOT_DECIDING}
    is_named = settings and len(request.inputs) == len(request.all_inputs)
    # Inputs in memory cannot be recognised in a later call, so they get a random identity and never resume.
    return {"inputs": inputs, "settings": settings if is_named else secrets.token_hex()}


def _configure_auto(filter: Filter, has_files: bool, trained: Checkpoint | None) -> Filter:
    """Return `filter=auto` with the checkpoint's covariance network, and set up for any archive of stored anomalies.

    Other filters come back as they are.

    Args:
        filter: The filter as it was configured.
        has_files: Whether the user has given `anomalies`.
        trained: The checkpoint, if there is one. Its past errors are the archive only if it has no covariance network.
    """
    if not (isinstance(filter, ETKF) and filter.covariance):
        return filter
    if trained and trained.covariance:
        filter = replace(filter, covariance=replace(filter.covariance, network=trained.covariance))
    has_archive = has_files or bool(trained and trained.pool and not trained.covariance)
    return replace(filter, extra=Anomalies()) if has_archive and filter.extra is None else filter


def _check_members(fields: FieldFiles, survey: Survey, preset: Preset) -> None:
    """Raise a `WildMembersError` if some members have blown up, unless the preset keeps such members."""
    wild: dict[int, str] = {}
    for name, statistics in survey.statistics.items():
        if not preset.keep_wild and not split_component(name)[1]:
            found = find_wild(statistics.marks[:, 0], statistics.marks[:, 1])
            wild |= {index: f"{fields.describe(index)}: this member's {name} {words}" for index, words in found.items()}
    if wild:
        raise WildMembersError(fields, wild)


def _adapt_filter(filter: Filter, keys: AnalysisSettings, prior: PriorFiles) -> Filter:
    """Return the filter with its lengths in the grid's unit, with its error model, and with its state map fitted.

    A map that can learn from a sample of the cells is trained or fine-tuned now, so that all tiles use the same map.
    """
    state = prior.survey.state
    filter = ignore_station_order(in_grid_units(filter, state, "filter"), state, len(prior))
    filter = in_grid_units(keys.errors, state, "errors").applied(filter, prior.survey.metres)
    if not isinstance(filter, ETKF) or filter.state_map is None:
        return filter
    if filter.wanted_vae():
        _log.info("With no checkpoint, the VAE is fitted to the prior itself.")
    state_map = filter.state_map.fit_to_prior(prior, state, filter.finetune, Streams.grid(keys.seed))
    return filter if state_map is None else replace(filter, state_map=state_map, finetune=None)


def _choose_anomalies(
    extra: Anomalies,
    request: Request,
    trained: Checkpoint | None,
    prior: PriorFiles,
    work: Workspace,
    partition: Partition,
) -> Pool:
    """Return the stored anomalies that a filter is to use.

    Args:
        extra: Says how many anomalies to take, and from which season.
        request: Its files of past ensembles or states take the place of a checkpoint's anomalies.
        trained: The checkpoint, which may hold anomalies.
        prior: The prior's files, whose date sets the season.
        work: Where the anomalies are kept, unless the members are held whole.
        partition: How the members are held. One forecast reads each anomaly whole, and not by tiles.
    """
    folder = None if partition == "whole" else work.scratch
    season = None
    most = extra.count or MOST_ANOMALIES
    extra.check(prior.survey.state)
    if extra.season is not None:
        if (date := common_date(prior.fields.dates[0])) is None:
            raise InputError(
                f"{prior.fields.paths[0]} states no date, so filter.extra.season cannot pick anomalies for it"
            )
        season = date, extra.season
    choose = partial(extra.chosen, streams=Streams.grid(request.settings.seed))
    if request.anomalies:
        files = AnomalyFiles(request.anomalies, prior.survey, prior.preset)
        return files.pool(folder, most, season, choose=choose, is_read_whole=partition == "one forecast")
    if not (trained and trained.pool):
        raise InputError("this filter needs anomalies=FILES: past ensembles, or a history of states or of errors")
    pool = trained.pool.in_season(*season) if season else trained.pool
    if len(pool) < 2:
        lacking = "dates for a season" if np.isnat(trained.pool.dates).all() else "anomalies in that season"
        raise InputError(f"{trained.path} has too few {lacking}")
    pool = pool.take(choose(len(pool), most))
    return pool.on_disk(folder) if folder else pool


def _build_feedback(request: Request, prior: PriorFiles, layered: list[str], filter: Filter) -> Feedback:
    """Place the observations on the state, and do all the screening that comes before quality control.

    The table as it is first placed becomes `prior.placed`. Then its times are selected, any H(x) is stored, and its
    rows are thinned and withheld.

    Args:
        request: The request, whose records have been read.
        prior: The prior's files.
        layered: The variables whose layers differ between members.
        filter: The filter, which may not be able to use a stored H(x).
    """
    keys, files, survey, preset = request.settings, request.records or [], prior.survey, prior.preset
    for records in files:
        if records.predicted is not None and records.predicted.shape[1] != len(prior):
            raise InputError(
                f"{records.path} stores H(x) of {records.predicted.shape[1]} members, and the prior has {len(prior)}"
            )
    salinities = {name: one.typical for name, one in survey.statistics.items() if one.typical is not None}
    known = observation_types(survey, preset), preset.types or {}, salinities, bool(request.within), request.course
    sources = request.sources if files else [Source(Path(), ReadingOptions())]

    def place_on(state: State) -> Feedback:
        """Place all observations on a state. With no files, the table is empty."""
        return place(files or [Records.none(Path("no file"))], sources, Target(state, *known))

    feedback = prior.placed = place_on(survey.state)
    if files and not request.is_cycled:
        feedback = select_times(feedback, prior_date(prior.fields))
    if request.within and request.window:
        feedback = prior.predict_at_own_times(feedback, request.within, request.window)
    if layered:
        feedback = prior.predict_in_own_layers(feedback, layered, place_on, filter.takes_stored())
    is_series = request.is_cycled or request.course.cycle is not None
    return withhold_share(thin_observations(feedback), keys.withhold, keys.seed, is_cycled=is_series)


def build_problem(
    request: Request,
    names: list[str],
    trained: Checkpoint | None,
    work: Workspace,
    targets: list[Path],
    workers: Workers,
) -> tuple[Problem, PriorFiles]:
    """Open the prior, give the filter what it needs, and place the observations.

    Args:
        request: What to analyse, with its records, and with one file for each member or for the whole ensemble.
        names: The variables to analyse.
        trained: The checkpoint, if the filter uses one.
        work: Where to keep what does not fit in memory.
        targets: The paths at which the posterior's files will be written, if any are.
        workers: The workers that survey the files and analyse the tiles.

    Returns:
        The problem for `screen`, and the description of the prior's files that is needed to write the posterior.
    """
    keys = request.settings
    preset = restrict_preset(keys.preset, names)
    filter = _configure_auto(keys.filter, bool(keys.anomalies), trained)
    if trained and filter.wanted_vae():
        filter = filter.with_vae(trained.vae)

    # Open and survey the files. With a checkpoint, the axes of the cells are ordered as they were in training.
    check_finished(request.priors)
    like = {one.name: one.grid.axes for one in trained.layout.state.variables if one.grid} if trained else {}
    fields, headers = FieldFiles.open(request.priors, names, preset, ["member"], like)
    members = len(fields)
    if members < 2 and not filter.takes_one_member():
        raise InputError(
            f"{fields.paths[0]}: an ensemble needs a 'member' dimension or several files, and 2 members or more; "
            "state.member_dim names another dimension, and filter=auto takes one forecast"
        )
    if request.window:  # A cycled run has already checked the dates in the restart files.
        fields = replace(fields, dates=[np.full(len(own), request.window.stop) for own in fields.dates])
    partition = _plan_partition(request, filter, fields, preset)
    unread = fields.batches(fields.names)
    batches = list(unread) if partition == "whole" else None
    unpacked = RawSamples.of(fields, work.scratch / "prior", preset.missing or {}) if partition == "tiles" else None
    survey = take_survey(fields, headers, preset, batches or unpacked, spread=workers.map if workers.client else None)
    _check_members(fields, survey, preset)
    prior = PriorFiles(fields, attach_bounds(survey, preset, trained, filter, fields.paths[0], request.initial), preset)
    tapers_by_depth = filter.localisation and filter.localisation.vertical_width is not None
    layered = prior.average_layers() if tapers_by_depth or any(one.verticals for one in request.records or ()) else []
    survey, state = prior.survey, prior.survey.state

    # Complete the filter, and see whether it allows the partition.
    filter = _adapt_filter(filter, keys, prior)
    if extra := filter.extra:
        pool = _choose_anomalies(extra, request, trained, prior, work, partition)
        filter = filter.with_anomalies(source=pool, vae=trained.vae if trained and extra.network else None)
    memory = align_memory(request.memory, state, request.is_cycled)
    if partition != "whole" and (reason := _why_not_tiled(filter, state)):
        if _asks_for_tiles(request):
            raise InputError(f"this analysis cannot run in tiles: {reason}")
        _log.info("The ensemble is held in memory, as %s.", reason)
        partition, unpacked = "whole", None
    check_numbering(prior, filter.localisation)
    log_state(fields, survey, "members", filter.localisation)
    if members > 1 and not (extra or isinstance(filter, NoDA)):  # The update relies on the members' spread.
        marks = {name: one.marks for name, one in survey.statistics.items() if not split_component(name)[1]}
        warn_of_identical(marks, fields.describe)

    # Place the observations, and hold the members.
    feedback = _build_feedback(request, prior, layered, filter)
    ice = IceVariables.of(state, observation_types(survey, preset)) if request.is_cycled else None
    prior.pictured = choose_map_variables(state, ice) if keys.map or request.is_cycled else []
    operator = ratios_of(feedback.observations)
    ensemble: Ensemble
    if unpacked:
        windows = _make_tiles(filter, state, members, keys.tiles)
        # A target exists if it holds the analysis of an earlier time, which a fresh copy of the prior would lack.
        may_map = bool(targets) and not targets[0].exists() and keys.parallel.kind != "cluster"
        tiles = Tiles(
            filter.constrained_state(state),
            windows,
            TileSource(unpacked, survey.stand_ins),
            replace(operator, members=members),  # A tile holds its extra anomalies behind the members.
            TileStore(work.tiles, _identify_analysis(request)),
            TileChanges.plan(work.tiles, [one.core for one in windows], fields, unpacked, may_map),
            workers,
            prior.pictured,
            uses_threads=not ((filter.state_map and filter.state_map.has_network) or (extra and extra.network)),
            shown=request.progress,
        )
        ensemble = Tiled(state, tiles)
    else:
        values = gather(batches or unread, state, members, survey.stand_ins)[None]
        operator = operator.on(state.unmasked_indices())
        feedback = feedback.with_observations(operator=operator)
        ensemble = (
            InMemory(state, values) if partition == "whole" else OneForecast(state, values, observed=operator.entries)
        )
    ensemble = replace(ensemble, is_judged=True, wants_error=filter.covariance is not None)
    screening = Screening(keys.quality, keys.superobservations, preset.create, request.course)
    return Problem(ensemble, feedback, filter, Streams.grid(keys.seed), memory, screening), prior
