"""Turn a `Request` into the `Problem` that `screen` and `solve` take.

`build_problem` does the steps in order. It opens and surveys the prior's files, gives the filter its networks and
stored anomalies, places the observations, and loads the members or cuts them into tiles. That last choice is planned
from the size of the files, and confirmed once the state and the filter are known.

Two kinds of observation cannot share one operator on the prior, and get a stored H(x) for each member: those that are
compared with the members' states at their own time (Hunt et al. 2007), and those at a depth where the members' layers
differ.
"""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda import __version__
from latentda.analysis.assimilation import Problem, Screening, align_memory
from latentda.analysis.diagnostics import choose_map_variables
from latentda.analysis.prior import (
    Checkpoint,
    attach_anomalies,
    attach_bounds,
    check_members,
    check_numbering,
    choose_variables,
    configure_auto,
    fit_state_map,
    holds_archive,
    ignore_station_order,
    load_archive,
    load_trained,
    log_state,
    open_prior,
    prior_date,
    restrict_preset,
    warn_of_identical_members,
)
from latentda.analysis.request import AnalysisSettings, ErrorChoice, Request
from latentda.analysis.tiled import Tile, Tiled, Tiles, TileSource, TileStore, Tiling, cut_into_tiles
from latentda.analysis.workers import Workers
from latentda.ensemble.files.histories import DatedSamples
from latentda.ensemble.files.posterior import WriteRules
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles, RawSamples, gather
from latentda.ensemble.files.staging import Workspace
from latentda.ensemble.files.survey import Survey, observation_types, read_sample, take_survey
from latentda.filters.base import Filter, NoDA
from latentda.filters.ensemble import Ensemble, InMemory, OneForecast
from latentda.filters.etkf import ETKF
from latentda.filters.fit_settings import HALO
from latentda.filters.hybrid import MOST_ANOMALIES
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ratios_of
from latentda.observations.operators import recentre
from latentda.observations.placing.placer import Target, observed_names, place
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions, TimeSpan
from latentda.observations.readers.records import Records
from latentda.observations.screening import select_times, thin_observations, withhold_share
from latentda.processors import LIBRARY_LOCK
from latentda.randomness import Streams
from latentda.settings import IS_MUTED, InputError, warn
from latentda.state.description import State, image_mask
from latentda.state.grid import Levels
from latentda.state.lengths import in_grid_units
from latentda.verification.ice import IceVariables

__all__ = [
    "MemberLayers",
    "Partition",
    "PriorFiles",
    "baseline_settings",
    "build_problem",
    "choose_analysed_variables",
    "confirm_partition",
    "make_tiles",
    "plan_partition",
    "predict_at_own_times",
    "read_checkpoint",
]

_log = logging.getLogger(__name__)

# A row gets each member's own H(x) if some member moves more than this share of its weight to other layers.
_OTHER_WEIGHT = 0.02

_NOT_DECIDING = ("overwrite", "dry_run", "parallel", "trainer")


class Partition(Enum):
    """The way in which the members are held during an analysis.

    Attributes:
        WHOLE: All members and extra anomalies are in memory.
        ONE_FORECAST: A single forecast is in memory, with its extra anomalies at the observed entries only.
        TILES: The members stay on disk, and are read one tile at a time.
    """

    WHOLE = auto()
    ONE_FORECAST = auto()
    TILES = auto()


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


def _asks_for_tiles(keys: AnalysisSettings, is_cycled: bool) -> bool:
    """Tell whether the user has asked for tiles, by giving their size or by starting workers.

    Workers do not count in a cycled run, which may have them for the model alone.
    """
    return keys.tiles.size is not None or (keys.parallel.kind != "none" and not is_cycled)


def plan_partition(
    keys: AnalysisSettings, filter: Filter, fields: FieldFiles, preset: Preset, is_cycled: bool
) -> Partition:
    """Choose how to hold the members from the size of their files, before any values are read.

    Unless the user asks for tiles, an ensemble is held whole if it takes at most `tiles.above_mb` in float64, with its
    extra anomalies.
    """
    count = len(fields)
    if filter.extra:
        count += filter.extra.count or MOST_ANOMALIES
    if _asks_for_tiles(keys, is_cycled):
        return Partition.TILES
    if 8 * count * fields.values_per_sample <= keys.tiles.above_mb * 2**20:
        return Partition.WHOLE
    is_enoi = len(fields) == 1 and keys.parallel.kind == "none" and _needs_only_weights(filter, preset)
    return Partition.ONE_FORECAST if is_enoi else Partition.TILES


def confirm_partition(
    planned: Partition, keys: AnalysisSettings, filter: Filter, state: State, is_cycled: bool
) -> Partition:
    """Return the `planned` way of holding the members, or `WHOLE` if the filter or the state rules out tiles.

    If the user has asked for tiles, such an analysis raises an `InputError` instead.
    """
    if planned is not Partition.WHOLE and (reason := _why_not_tiled(filter, state)):
        if _asks_for_tiles(keys, is_cycled):
            raise InputError(f"this analysis cannot run in tiles: {reason}")
        _log.info("The ensemble is held in memory, as %s.", reason)
        return Partition.WHOLE
    return planned


def make_tiles(filter: Filter, state: State, members: int, tiling: Tiling) -> list[Tile]:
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


def _weigh_dates(feedback: Feedback, dates: NDArray) -> NDArray:
    """Return the weight of each date's state in each row's H(x), shape (date, row).

    The `dates` rise, and the last is the prior's, which a row with no time takes.
    """
    nearest = np.searchsorted(dates[:-1] + np.diff(dates) / 2, feedback["time"], "right")
    shares = np.eye(len(dates), dtype=np.float32)[:, np.where(np.isnat(feedback["time"]), -1, nearest)]
    means = np.flatnonzero(feedback["placed"] & (feedback["start"] < feedback["end"]))
    start = feedback["start"][means]
    end = feedback["end"][means]
    within = (start < dates[:, None]) & (dates[:, None] <= end)
    step = np.diff(dates, prepend=dates[:1]).max()
    if (uncovered := (start < dates[0] - step) | (end > dates[-1] + step / 2)).any():
        warn(
            f"{uncovered.sum():,} rows are means over a period that model.states does not cover, such as "
            f"{start[uncovered][0]} to {end[uncovered][0]}. They are compared with the part that it does"
        )
    shares[:, means] = np.where(within.any(0), within / within.sum(0).clip(min=1), shares[:, means])
    return shares


def predict_at_own_times(
    feedback: Feedback, paths: list[list[Path]], window: TimeSpan, fields: FieldFiles, survey: Survey, preset: Preset
) -> Feedback:
    """Return the feedback table with a stored H(x) for each row that needs states from before the window's end.

    Args:
        feedback: The observations, placed on the state.
        paths: For each member, its files of states within the window.
        window: The cycle's time span.
        fields: The members' files at the end of the window.
        survey: The description of their state.
        preset: The conventions of the model's files.
    """
    members = [DatedSamples(own, survey, preset) for own in paths]
    dates = np.unique(members[0].dates)
    for one in members:
        if np.isnat(one.dates).any() or not np.array_equal(np.sort(one.dates), dates):
            raise InputError(f"{one.fields.paths[0]}: every member needs one dated state at each of the same times")
    if not (is_within := (dates >= window.start) & (dates <= window.stop)).any():
        warn(f"model.states has no effect: {paths[0][0]} is of {dates[0]}, outside the window to {window.stop}")
    dates = np.union1d(dates[is_within], [window.stop])
    shares = _weigh_dates(feedback, dates)
    operator = ratios_of(feedback.observations)
    rows = np.flatnonzero((np.diff(operator.plain.numerator.indptr) > 0) & (shares[-1] < 1))
    shares = shares[:, rows] / shares[:, rows].sum(0, dtype=np.float64)
    _log.info("%d rows are compared with states at %d other times.", len(rows), shares[:-1].any(1).sum())
    on_state = operator.on(survey.state.unmasked_indices())
    predicted = np.zeros((len(members), 2, len(rows)))
    for when, share in zip(dates, shares, strict=True):
        own = on_state.take(rows[share > 0])
        for index, one in enumerate(members if share.any() else []):
            if when == window.stop:
                state = read_sample(fields, survey, index)
            else:
                state = one.read(int(np.argmax(one.dates == when)))
            predicted[index][:, share > 0] += share[share > 0] * own.predict_member(state)
    if not (is_whole := np.isfinite(predicted).all((1, 2))).all():
        raise InputError(f"{paths[int(is_whole.argmin())][0]}: a state is missing where it is observed")
    return feedback.with_predictions(rows, recentre(predicted))


@contextmanager
def _mute_placing() -> Iterator[None]:
    """Suppress the messages and warnings of placing observations, which were given when they were first placed."""
    library = logging.getLogger("latentda.observations")
    with LIBRARY_LOCK, np.errstate(all="ignore"):
        level = library.level
        library.setLevel(logging.ERROR)
        token = IS_MUTED.set(True)
        try:
            yield
        finally:
            IS_MUTED.reset(token)
            library.setLevel(level)


def _with_levels(state: State, levels: dict[str, Levels | None]) -> State:
    """Return the state with other vertical levels for the named variables."""
    variables = [replace(one, levels=levels[one.name]) if one.name in levels else one for one in state.variables]
    return replace(state, variables=tuple(variables))


def _update_mean_levels(mean: Levels | None, own: Levels | None, share: float) -> Levels | None:
    """Return the running `mean` of the levels, moved by the fraction `share` towards one member's `own`."""
    if not (mean and mean.columns and own and own.columns):
        return mean

    def moved(ours: Any, theirs: Any) -> Any:
        return ours if ours is None or theirs is None else ours + share * (theirs - ours)

    columns = replace(mean.columns, values=moved(mean.columns.values, own.columns.values))
    return replace(mean, columns=columns, spans=moved(mean.spans, own.spans), surface=moved(mean.surface, own.surface))


@dataclass(frozen=True)
class MemberLayers:
    """The vertical layers of an ensemble, whose depths may differ between members.

    Attributes:
        fields, preset: The members' files, and the conventions by which they are read.
        survey: The description of the state, with the members' mean layers.
        names: The variables whose layers differ between members.
    """

    fields: FieldFiles
    preset: Preset
    survey: Survey
    names: list[str]

    @classmethod
    def of(cls, fields: FieldFiles, preset: Preset, survey: Survey, is_needed: bool) -> "MemberLayers":
        """Read every member's layers, average them, and find the variables in which they differ.

        Args:
            fields, preset: The members' files, and the conventions by which they are read.
            survey: The description of the state, with the first member's layers.
            is_needed: Whether the analysis uses depths at all. If not, the first member's layers are kept.
        """
        first = {one.name: one.levels for one in survey.state.variables if one.levels and one.levels.columns}
        mean: dict[str, Levels | None] = dict(first)
        differing = set()
        for member in range(1, len(fields) if is_needed and first else 0):
            for name, own in fields.levels_of(member, list(first), preset).items():
                if own and not np.array_equal(own.physical.values, first[name].physical.values, equal_nan=True):
                    differing.add(name)
                mean[name] = _update_mean_levels(mean[name], own, 1 / (member + 1))
        if differing:
            survey = replace(survey, state=_with_levels(survey.state, mean))
        return cls(fields, preset, survey, sorted(differing))

    def applied(self, feedback: Feedback, place_on: Callable[[State], Feedback], takes_stored: bool) -> Feedback:
        """Return the feedback table with a stored H(x) for the rows that some member's layers place differently.

        A member that has no layer at a row's level is evaluated in the mean layers.

        Args:
            feedback: The observations, placed in the mean layers.
            place_on: A function that places the same observations on another description of the state.
            takes_stored: Whether the filter can use a stored H(x). If not, there is a warning and no change.
        """
        if not self.names:
            return feedback
        state = self.survey.state
        usual = ratios_of(feedback.observations).plain
        has_level = np.isfinite(np.asarray(feedback.observations.levels))
        rows = np.flatnonzero((np.diff(usual.numerator.indptr) > 0) & has_level)
        usual = usual.take(rows).plain
        predicted = np.empty((len(self.fields), 2, len(rows)))
        differs = np.zeros(len(rows), bool)
        entries = state.unmasked_indices()
        for member in range(len(self.fields) if len(rows) else 0):
            with _mute_placing():
                placed = place_on(_with_levels(state, self.fields.levels_of(member, self.names, self.preset)))
            own = ratios_of(placed.observations).take(rows).plain
            is_placed = placed["placed"][rows]
            differs |= is_placed & (abs(own.of_anomalies - usual.of_anomalies).sum(1) > 2 * _OTHER_WEIGHT)
            values = read_sample(self.fields, self.survey, member)
            predicted[member] = np.where(is_placed, *(one.on(entries).predict_member(values) for one in (own, usual)))
        if not differs.any():
            return feedback
        if not takes_stored:
            warn(f"the members' layers differ at {differs.sum():,} rows, which this filter places in their mean")
            return feedback
        _log.info("%d rows are placed in each member's own layers.", differs.sum())
        return feedback.with_predictions(rows[differs], recentre(predicted[..., differs]))


def read_checkpoint(keys: AnalysisSettings) -> Checkpoint | None:
    """Load the checkpoint that the settings name, or return None if the filter has no use for one.

    A filter with a state map but no network takes only the checkpoint's variables and bounds, so that it can be
    compared with one that has a network. A missing checkpoint, or settings that contradict it, raise an `InputError`.
    """
    filter = keys.filter
    if keys.anomalies and not (filter.extra or filter.covariance):
        _log.warning("This filter does not use the anomalies; filter=auto, filter=enoi and filter=hybrid do.")
    needs_vae = bool(filter.extra and filter.extra.network)
    takes_archive = filter.extra and keys.checkpoint and not keys.anomalies and not filter.state_map
    if needs_vae or takes_archive or (filter.covariance and keys.checkpoint and holds_archive(keys.checkpoint)):
        if keys.checkpoint is None:
            raise InputError("this filter needs checkpoint=FILE, from `latentda train network=anomaly`")
        trained = load_archive(keys.checkpoint, needs_vae)
        if keys.variables not in (None, trained.variables):
            raise InputError(f"leave variables unset: {trained.path} is of {', '.join(trained.layout.state.names)}")
        return trained
    wanted = filter.wanted_vae()
    if keys.checkpoint is None:
        if wanted and not wanted.network:
            raise InputError("this filter needs checkpoint=FILE, from `latentda train`")
        return None
    if not wanted and not (filter.state_map and keys.preset.bounds is None):
        _log.warning("This filter does not use the checkpoint; filter=latent_letkf does.")
        return None
    trained = load_trained(keys.checkpoint)
    names = trained.variables
    if keys.variables not in (None, names) or keys.bounds is not None:
        raise InputError(f"leave bounds and variables unset: {trained.path} fixes the bounds of {', '.join(names)}")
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
        names = trained.variables
        own = replace(own, variables=names)
        if trained.pool is None:
            own = replace(own, bounds=dict(zip(names, np.transpose(trained.layout.bounds).tolist(), strict=False)))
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
    """Return the release, inputs and settings that decide a tile's result, by which a killed analysis is recognised.

    A file counts as the same while its size and its time of modification are.
    """
    inputs = {str(path.resolve()): (path.stat().st_size, path.stat().st_mtime_ns) for path in request.inputs}
    settings = {key: value for key, value in request.config.items() if key not in _NOT_DECIDING}
    is_named = settings and len(request.inputs) == len(request.all_inputs)
    # Inputs in memory cannot be recognised in a later call, so they get a random identity and never resume.
    return {"release": __version__, "inputs": inputs, "settings": settings if is_named else secrets.token_hex()}


@dataclass(frozen=True)
class PriorFiles:
    """The prior's files, and what is known of the state that they hold.

    Attributes:
        fields: The members' files.
        survey: The description of the state, with each variable's statistics.
        preset: The conventions of the model's files, for the analysed variables.
        placed: The observations as they were placed on the state, before any got a stored H(x).
        pictured: The variables of which the analysis is to keep fields for the map.
    """

    fields: FieldFiles
    survey: Survey
    preset: Preset
    placed: Feedback
    pictured: list[str]

    @property
    def writing(self) -> WriteRules:
        """The bounds and conventions with which the posterior's files are written."""
        bounds = {variable.name: variable.bounds for variable in self.survey.state.variables}
        return WriteRules(bounds, self.survey.stand_ins, self.preset, self.fields.has_ghosts)

    def predicted(self, paths: list[Path], rows: NDArray, within: list[list[Path]], window: TimeSpan) -> NDArray:
        """Return H(x), shape (member, row), of another ensemble on the same grid, such as a forecast of longer lead.

        Args:
            paths: That ensemble's files, whose members are read one at a time.
            rows: The indices of the observations in `placed`.
            within: Each member's files of states at other times of the window, or an empty list.
            window: The time span at whose end that ensemble is valid.
        """
        like = {name: axes.cells for name, axes in self.fields.axes[0].items()}
        fields, headers = FieldFiles.open(paths, self.fields.names, self.preset, ["member"], like)
        for name, header in headers.items():
            grid = self.survey.state[name].grid
            if grid and grid.labels and (difference := grid.difference(header.grid)):
                raise InputError(f"{paths[0]}: forecast.lead needs the analysis's stations, but {difference}")
        feedback = self.placed.take(rows)
        if within:
            feedback = predict_at_own_times(feedback, within, window, fields, self.survey, self.preset)
        operator = ratios_of(feedback.observations).on(self.survey.state.unmasked_indices())
        states = (np.nan_to_num(read_sample(fields, self.survey, member)) for member in range(len(fields)))
        predicted = recentre(np.array([operator.predict_member(state) for state in states]))
        return feedback.observations.plus_stored(predicted[None])[0]


def _build_feedback(
    request: Request, files: list[Records], fields: FieldFiles, preset: Preset, layers: MemberLayers, filter: Filter
) -> tuple[Feedback, Feedback]:
    """Place the observations on the state, and do all the screening that comes before quality control.

    Returns:
        The table as it was first placed; and the same after its times were selected, any H(x) was stored, and its rows
        were thinned and withheld.
    """
    keys = request.settings
    for records in files:
        if records.predicted is not None and records.predicted.shape[1] != len(fields):
            raise InputError(
                f"{records.path} stores H(x) of {records.predicted.shape[1]} members, and the prior has {len(fields)}"
            )
    survey = layers.survey
    salinities = {name: one.typical for name, one in survey.statistics.items() if one.typical is not None}
    known = observation_types(survey, preset), preset.types or {}, salinities, bool(request.within), request.course
    sources = request.sources if files else [Source(Path(), ReadingOptions())]

    def place_on(state: State) -> Feedback:
        """Place all observations on a state. With no files, the table is empty."""
        return place(files or [Records.none(Path("no file"))], sources, Target(state, *known))

    feedback = placed = place_on(survey.state)
    if request.date is None and files:
        feedback = select_times(feedback, prior_date(fields))
    if request.within and request.window:
        feedback = predict_at_own_times(feedback, request.within, request.window, fields, survey, preset)
    feedback = layers.applied(feedback, place_on, filter.takes_stored())
    is_cycled = request.window is not None or request.course.cycle is not None
    return placed, withhold_share(thin_observations(feedback), keys.withhold, keys.seed, is_cycled=is_cycled)


def build_problem(
    request: Request,
    files: list[Records],
    names: list[str],
    trained: Checkpoint | None,
    work: Workspace,
    workers: Workers,
) -> tuple[Problem, PriorFiles]:
    """Open the prior, give the filter what it needs, and place the observations.

    Args:
        request: What to analyse, with one file for each member or for the whole ensemble.
        files: The rows that were read from each of the request's sources.
        names: The variables to analyse.
        trained: The checkpoint, if the filter uses one.
        work: Where to keep what does not fit in memory.
        workers: The workers that survey the files and analyse the tiles.

    Returns:
        The problem for `screen`, and the description of the prior's files that is needed to write the posterior.
    """
    keys = request.settings
    preset = restrict_preset(keys.preset, names)
    filter = configure_auto(keys.filter, bool(keys.anomalies), trained)
    fields, headers = open_prior(request.priors, names, preset, trained, filter)
    names = fields.names
    if request.date is not None:  # A cycled run has already checked the dates in the restart files.
        fields = replace(fields, dates=[np.full(len(own), request.date) for own in fields.dates])
    if trained and filter.wanted_vae():
        filter = filter.with_vae(trained.vae)
    is_cycled = request.date is not None
    holding = plan_partition(keys, filter, fields, preset, is_cycled)
    batches = list(fields.batches(dict.fromkeys(names))) if holding is Partition.WHOLE else None
    unpacked = (
        RawSamples.of(fields, work.scratch / "prior", preset.missing or {}) if holding is Partition.TILES else None
    )
    survey = take_survey(fields, headers, preset, batches or unpacked, spread=workers.map)
    check_members(fields, survey, preset)
    survey = attach_bounds(survey, preset, trained, filter, fields.paths[0], request.initial)
    tapers_by_depth = filter.localisation is not None and filter.localisation.vertical_width is not None
    needs_depths = tapers_by_depth or any(one.verticals for one in files)
    layers = MemberLayers.of(fields, preset, survey, needs_depths)
    survey = layers.survey
    state = survey.state
    filter = ignore_station_order(in_grid_units(filter, state, "filter"), state, len(fields))
    filter = fit_state_map(
        in_grid_units(keys.errors, state, "errors").applied(filter, survey.metres), fields, survey, keys.seed
    )
    folder = None if holding is Partition.WHOLE else work.scratch
    streams, is_one_forecast = Streams.grid(keys.seed), holding is Partition.ONE_FORECAST
    filter = attach_anomalies(
        filter, request.anomalies, trained, fields, survey, preset, folder, streams, is_one_forecast
    )
    memory = align_memory(request.memory, state, is_cycled)
    holding = confirm_partition(holding, keys, filter, state, is_cycled)
    check_numbering(fields, survey, filter.localisation)
    log_state(fields, survey, "members", filter.localisation)
    warn_of_identical_members(fields, survey, filter.extra is not None or len(fields) == 1 or isinstance(filter, NoDA))
    placed, feedback = _build_feedback(request, files, fields, preset, layers, filter)
    ice = IceVariables.of(state, observation_types(survey, preset)) if request.window else None
    pictured = choose_map_variables(state, ice) if keys.map or request.window else []
    prior_files = PriorFiles(fields, survey, preset, placed, pictured)
    operator = ratios_of(feedback.observations)
    prior: Ensemble
    if holding is Partition.TILES and unpacked:
        tiles = Tiles(
            state=filter.constrained_state(state),
            windows=make_tiles(filter, state, len(fields), keys.tiles),
            source=TileSource(unpacked, survey.stand_ins),
            operator=replace(operator, members=len(fields)),  # A tile holds its extra anomalies behind the members.
            store=TileStore(work.tiles, _identify_analysis(request)),
            workers=workers,
            uses_threads=not any(
                [filter.state_map and filter.state_map.has_network, filter.extra and filter.extra.network]
            ),
            pictured=pictured,
            shown=request.progress,
        )
        prior = Tiled(state, tiles, is_judged=True, wants_error=filter.covariance is not None)
    else:
        members = gather(batches or fields.batches(dict.fromkeys(names)), state, len(fields), survey.stand_ins)
        operator = operator.on(state.unmasked_indices())
        feedback = feedback.with_observations(operator=operator)
        prior = InMemory(state, members[None], is_judged=True, wants_error=filter.covariance is not None)
        if holding is Partition.ONE_FORECAST:
            prior = OneForecast(state, members[None], observed=operator.entries, is_judged=True)
    screening = Screening(keys.quality, keys.superobservations, preset.create, request.course)
    return Problem(prior, feedback, filter, streams, memory, screening), prior_files
