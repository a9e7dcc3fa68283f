"""Open and check the files of a prior, log how they were understood, and find H(x) of their members.

These are the early steps of preparing an analysis: choosing the variables, reading a checkpoint, finding members that
have blown up, and setting the variables' bounds. `PriorFiles` then holds the files with the description of their state.

Two kinds of observation cannot share one operator on the prior, and get a stored H(x) for each member: those that are
compared with the members' states at their own time (Hunt et al. 2007), and those at a depth where the members' layers
differ.

Cells with no positions lie at their index, which is right only if they follow a line. So a local analysis of a mesh
without positions is refused, and stations without positions get a localisation that ignores their order.
"""

import logging
import re
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.headers import common_date
from latentda.ensemble.files.histories import DatedSamples, TrainedFields
from latentda.ensemble.files.members import join_files
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import Survey, read_sample, take_survey
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.filters.localisation import Localisation
from latentda.netcdf.files import find_variable, match_name, opened, path_of, walk
from latentda.netcdf.in_memory import File
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ratios_of
from latentda.observations.operators import recentre
from latentda.observations.readers.options import TimeSpan
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError, muted, warn
from latentda.state.arrays import spaced_indices
from latentda.state.bounds import Limits, apply_limits, combine_limits, log_limits, parse_bounds
from latentda.state.constraints import component_name, split_component
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC, Levels
from latentda.state.layout import check_within
from latentda.state.pool import Pool

__all__ = [
    "ANOMALIES",
    "COVARIANCE",
    "STATE_VAE",
    "Checkpoint",
    "OtherStationsError",
    "PriorFiles",
    "attach_bounds",
    "check_numbering",
    "choose_variables",
    "ignore_station_order",
    "load_checkpoint_file",
    "log_state",
    "member_dates",
    "prior_date",
    "read_variable_names",
    "restrict_preset",
]

_log = logging.getLogger(__name__)


class OtherStationsError(InputError):
    """An ensemble lies on other stations than the prior, so the prior's observations cannot score it."""


# The formats of checkpoints: of a VAE of the state, of `network=anomaly` and of `network=covariance`.
STATE_VAE = "latentda-vae"
ANOMALIES = "latentda-anomalies"
COVARIANCE = "latentda-covariance"

# The names that FESOM, FVCOM, ICON, MPAS, SCHISM, CAM and UGRID give to the cells of a mesh.
_MESH_DIMENSION = re.compile(r"nod(e|\d)|mesh|elem|^nele|vert(ex|ices)|face|edge|^(n_?|grid_?)?cells?$|^ncol$")
_LINE_DIMENSIONS = ("x", "y", "z", "lat", "lon")
_FEWEST_TO_JUDGE = 8
_MOST_CELLS = 2000
_MOST_MEMBERS = 40
# Labels and indices differ by 1 or more, so this half-width reaches no other station.
_OWN_STATION = 0.25
# A row gets each member's own H(x) if some member moves more than this share of its weight to other layers.
_OTHER_WEIGHT = 0.02
_HALF_CIRCLE = 180


@dataclass(frozen=True)
class Checkpoint:
    """The content of a file from `latentda train`.

    Attributes:
        path: The file.
        vae: Its VAE, or None in a checkpoint of `network=covariance`.
        layout: The variables, grid and bounds on which it was trained.
        pool: The past errors, in a checkpoint of `network=anomaly` or `network=covariance`.
        covariance: The network of `network=covariance`, if it won the trial analyses on held-out data.
    """

    path: Path
    vae: Any
    layout: TrainedFields
    pool: Pool | None = None
    covariance: Any = None

    @property
    def variables(self) -> list[str]:
        """The variables as a user names them, without the higher components of a polynomial."""
        return [name for name in self.layout.state.names if not split_component(name)[1]]


def load_checkpoint_file(path: Path, formats: Sequence[str], is_required: bool = True) -> Checkpoint | None:
    """Load a checkpoint that has one of some formats. One that does not record its grid is refused.

    A checkpoint of another format is refused too if one `is_required`, and otherwise gives None.
    """
    from latentda.storage.checkpoints import read_tensors, rebuild

    with LIBRARY_LOCK:
        content = read_tensors(path, formats[0])
        format: Any = content.get("format") if isinstance(content, dict) else None
        if format not in formats and not is_required:
            return None
        pool, network, layout = rebuild(path, content, format if format in formats else formats[0])
    vae, covariance = (None, network) if format == COVARIANCE else (network, None)
    if layout is None or (format == ANOMALIES and vae is None):
        command = "latentda train network=anomaly" if format == ANOMALIES else "latentda train"
        raise InputError(f"{path} carries no grid: make the checkpoint with `{command}`")
    return Checkpoint(path, vae, TrainedFields.from_plain(layout), pool, covariance)


def read_variable_names(path: File) -> list[str]:
    """Return the variables of a netCDF file, both by their bare names and by their paths through its groups."""
    with opened(path) as dataset:
        return list(dict.fromkeys(name for one in walk(dataset) for name in (one.name, path_of(one))))


def choose_variables(path: File, preset: Preset, observed: Sequence[str], optional: Sequence[str] = ()) -> list[str]:
    """Return the preset's variables that a file has; or if it lists none, those that make up the observed quantities.

    Args:
        path: One of the prior's files.
        preset: The conventions of the model's files, which may define quantities in terms of variables.
        observed: The observed variables and quantities that the file must provide.
        optional: Further ones, which are left out where the file lacks them.
    """
    present = read_variable_names(path)
    if preset.variables:
        if not (found := [name for name in preset.variables if match_name(name, present)]):
            raise InputError(f"{path} has none of the preset's variables: {', '.join(preset.variables)}")
        return found
    quantities = preset.quantities or {}
    names = []
    for name in [*observed, *(name for name in optional if match_name(name, [*present, *quantities]))]:
        quantity = quantities.get(match_name(name, list(quantities)) or "")
        names += [name] if quantity is None else [one for side in quantity.terms for one in side]
    with opened(path) as dataset:
        variables = {path_of(one): one.name for one in (find_variable(dataset, name, path) for name in names)}
        in_file = [one.name for one in walk(dataset)]
    return sorted((name if in_file.count(name) == 1 else full for full, name in variables.items()), key=str.casefold)


def restrict_preset(preset: Preset, names: list[str]) -> Preset:
    """Return the preset without the constraints, bounds and fill rules of its variables that are not among `names`.

    A warning names any dropped constraint that also involves an analysed variable.
    """
    absent = set(preset.variables or ()) - set(names)

    def kept(entries: Any) -> Any:
        return {key: entries[key] for key in entries if key not in absent} if isinstance(entries, dict) else entries

    constraints = [one for one in preset.constraints if not absent & set(one.needs)]
    if dropped := [one.label for one in preset.constraints if one not in constraints and set(one.needs) & set(names)]:
        warn(f"{', '.join(sorted(absent))} is not analysed, so these do not apply: {'; '.join(dropped)}")
    return replace(preset, constraints=constraints, bounds=kept(preset.bounds), missing=kept(preset.missing))


def _infer_prior_limits(survey: Survey, preset: Preset, initial: Sequence[list[Path]]) -> dict[str, Limits]:
    """Return each variable's inferred limits, with the bounds of a run's initial members that the prior still obeys."""
    limits = {name: one.limits for name, one in survey.statistics.items()}
    near_bounds = [
        name
        for name, one in survey.statistics.items()
        if not survey.state[name].is_bounded and not split_component(name)[1] and np.isinf(one.limits[:2]).any()
        if -0.01 * one.high <= one.low < one.high * 0.9
    ]
    if not initial or not near_bounds:
        return limits
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):  # A first restart may lack a variable.
        paths = [own[0] if len(own) == 1 else join_files(own, Path(folder, f"{i}.nc")) for i, own in enumerate(initial)]
        missing = {name: value for name, value in (preset.missing or {}).items() if name in near_bounds}
        plain = replace(preset, constraints=(), missing=missing)
        first = take_survey(*FieldFiles.open(paths, near_bounds, plain, ["member"]), plain)
        for name in near_bounds:
            now = survey.statistics[name]
            limits[name] = combine_limits(now.limits, first.statistics[name].limits, now.low, now.high)
    return limits


def attach_bounds(
    survey: Survey,
    preset: Preset,
    trained: Checkpoint | None,
    filter: Filter,
    source: File,
    initial: Sequence[list[Path]] = (),
) -> Survey:
    """Return the survey with the checkpoint's bounds or else the preset's, and inferred ones where neither states any.

    A prior that lies beyond the stated bounds is refused if the checkpoint fixes them or the filter has a state map.

    Args:
        survey: The prior's survey.
        preset: The preset, with the user's `bounds`.
        trained: The checkpoint, if the filter takes one.
        filter: The filter.
        source: The file to name in an error.
        initial: In a cycled run, the files of a few initial members, whose bounds hold while the prior obeys them.
    """
    names = survey.state.names
    fixes_bounds = trained and trained.pool is None
    bounds = trained.layout.bounds if trained and fixes_bounds else np.array(parse_bounds(preset.bounds, names))
    if fixes_bounds or filter.state_map:
        for name, (lower, upper) in zip(names, np.asarray(bounds).T, strict=True):
            check_within(survey.statistics[name].low, survey.statistics[name].high, lower, upper, f"{source}: {name}")
    if trained:
        survey = trained.layout.matched(
            survey, str(source), not fixes_bounds or trained.vae.is_tied_to_grid, preset.missing or {}
        )
    survey = replace(survey, state=survey.state.with_bounds(bounds))
    state = apply_limits(survey.state, _infer_prior_limits(survey, preset, initial), preset.bounds)
    log_limits(survey.state, state)
    return replace(survey, state=state)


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


@dataclass
class PriorFiles:
    """The prior's files, and what is known of the state that they hold. The members are read on demand.

    Attributes:
        fields: The members' files.
        survey: The description of the state, with each variable's statistics.
        preset: The conventions of the model's files, for the analysed variables.
        placed: The observations as `build_problem` placed them on the state, before any got a stored H(x).
        pictured: The variables of which the analysis is to keep fields for the map.
    """

    fields: FieldFiles
    survey: Survey
    preset: Preset
    placed: Feedback = field(init=False)
    pictured: list[str] = field(init=False)

    def __len__(self) -> int:
        return len(self.fields)

    def read_member(self, member: int) -> NDArray:
        """Return the state vector of the member with this index."""
        return read_sample(self.fields, self.survey, member)

    def read(self, rows: NDArray) -> NDArray:
        """Return the members with these indices as training samples, shape (row, entry)."""
        return np.stack([self.read_member(row) for row in rows.tolist()])

    def average_layers(self) -> list[str]:
        """Give the state the members' mean layers, and return the variables whose layers differ between members."""
        first = {one.name: one.levels for one in self.survey.state.variables if one.levels and one.levels.columns}
        mean: dict[str, Levels | None] = dict(first)
        differing = set()
        for member in range(1, len(self) if first else 0):
            for name, own in self.fields.levels_of(member, list(first), self.preset).items():
                if own and not np.array_equal(own.physical.values, first[name].physical.values, equal_nan=True):
                    differing.add(name)
                mean[name] = _update_mean_levels(mean[name], own, 1 / (member + 1))
        if differing:
            self.survey = replace(self.survey, state=_with_levels(self.survey.state, mean))
        return sorted(differing)

    def predict_in_own_layers(
        self, feedback: Feedback, names: list[str], place_on: Callable[[State], Feedback], takes_stored: bool
    ) -> Feedback:
        """Return the feedback table with a stored H(x) for the rows that some member's layers place differently.

        A member that has no layer at a row's level is evaluated in the mean layers.

        Args:
            feedback: The observations, placed in the mean layers.
            names: The variables whose layers differ between members.
            place_on: A function that places the same observations on another description of the state.
            takes_stored: Whether the filter can use a stored H(x). If not, there is a warning and no change.
        """
        state = self.survey.state
        usual = ratios_of(feedback.observations).plain
        has_level = np.isfinite(np.asarray(feedback.observations.levels))
        rows = np.flatnonzero((np.diff(usual.numerator.indptr) > 0) & has_level)
        usual = usual.take(rows).plain
        predicted = np.empty((len(self), 2, len(rows)))
        differs = np.zeros(len(rows), bool)
        entries = state.unmasked_indices()
        for member in range(len(self) if len(rows) else 0):
            with LIBRARY_LOCK, np.errstate(all="ignore"), muted("observations"):  # These rows were placed before.
                placed = place_on(_with_levels(state, self.fields.levels_of(member, names, self.preset)))
            own = ratios_of(placed.observations).take(rows).plain
            is_placed = placed["placed"][rows]
            differs |= is_placed & (abs(own.of_anomalies - usual.of_anomalies).sum(1) > 2 * _OTHER_WEIGHT)
            values = self.read_member(member)
            predicted[member] = np.where(is_placed, *(one.on(entries).predict_member(values) for one in (own, usual)))
        if not differs.any():
            return feedback
        if not takes_stored:
            warn(f"the members' layers differ at {differs.sum():,} rows, which this filter places in their mean")
            return feedback
        _log.info("%d rows are placed in each member's own layers.", differs.sum())
        return feedback.with_predictions(rows[differs], recentre(predicted[..., differs]))

    def predict_at_own_times(self, feedback: Feedback, paths: list[list[Path]], window: TimeSpan) -> Feedback:
        """Return the feedback table with a stored H(x) for each row that needs states from before the window's end.

        Args:
            feedback: The observations, placed on the state.
            paths: For each member, its files of states within the window.
            window: The cycle's time span, at whose end the prior is valid.
        """
        members = [DatedSamples(own, self.survey, self.preset) for own in paths]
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
        on_state = operator.on(self.survey.state.unmasked_indices())
        predicted = np.zeros((len(members), 2, len(rows)))
        for when, share in zip(dates, shares, strict=True):
            own = on_state.take(rows[share > 0])
            for index, one in enumerate(members if share.any() else []):
                state = self.read_member(index) if when == window.stop else one.read(int(np.argmax(one.dates == when)))
                predicted[index][:, share > 0] += share[share > 0] * own.predict_member(state)
        if not (is_whole := np.isfinite(predicted).all((1, 2))).all():
            raise InputError(f"{paths[int(is_whole.argmin())][0]}: a state is missing where it is observed")
        return feedback.with_predictions(rows, recentre(predicted))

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
                raise OtherStationsError(f"{paths[0]}: forecast.lead needs the analysis's stations, but {difference}")
        other, feedback = replace(self, fields=fields), self.placed.take(rows)
        if within:
            feedback = other.predict_at_own_times(feedback, within, window)
        operator = ratios_of(feedback.observations).on(self.survey.state.unmasked_indices())
        states = (np.nan_to_num(other.read_member(member)) for member in range(len(other)))
        predicted = recentre(np.array([operator.predict_member(state) for state in states]))
        return feedback.observations.plus_stored(predicted[None])[0]


def _is_shuffled(members: NDArray) -> bool:
    """Tell whether the cells of members (member, cell) correlate far better with distant indices than with the next.

    That marks a list of cells whose order is not spatial. Each cell's best correlation is compared with the best that
    it finds by chance, which is measured with the members shifted by one.
    """
    anomalies = members - members.mean(0)
    norms = np.linalg.norm(anomalies, axis=0)
    anomalies = anomalies[:, norms > 0] / norms[norms > 0]
    if min(anomalies.shape) < _FEWEST_TO_JUDGE:
        return False
    sample = spaced_indices(anomalies.shape[1] - 1, 100)
    correlations = anomalies[:, sample].T @ anomalies
    correlations[np.arange(len(sample)), sample] = -1
    following = np.median(np.abs(correlations[np.arange(len(sample)), sample + 1]))
    best = np.median(correlations.max(1))
    by_chance = np.median((np.roll(anomalies[:, sample], 1, 0).T @ anomalies).max(1))
    return bool(best > (1 + by_chance) / 2 and following < best / 2)


def _has_only_labels(state: State) -> bool:
    """Tell whether the cells are stations that have labels but no positions.

    Stations that are numbered consecutively do not count, as they may lie along a line.
    """
    grid = state.variables[0].grid
    if grid is None or grid.stations is None or len(grid.stations) == 1 or grid.systems != [grid.axes]:
        return False
    if grid.axes[0] in _LINE_DIMENSIONS or grid.units or state.independent:
        return False
    return grid.stations.dtype.kind != "i" or not (np.diff(grid.stations) == 1).all()


def ignore_station_order(filter: Filter, state: State, members: int) -> Filter:
    """Return a filter whose automatic localisation ignores the labels and order of stations that have no positions.

    It is global if the `members` outnumber the stations, and it has neither a vertical half-width nor extra anomalies.
    Otherwise each observation changes only its own station, as the correlations of few members are mostly noise. Any
    other filter or state leaves the filter as it is.
    """
    local = filter.localisation
    if not (isinstance(filter, ETKF) and local and local.is_automatic and _has_only_labels(state)):
        return filter
    advice = "mesh= names a file of positions"
    if members > state.variables[0].occupied.sum() and not local.vertical_width and not filter.extra:
        _log.info("The stations have no positions, so each row bears on all of them; %s.", advice)
        return replace(filter, localisation=None, covariance=None)
    _log.info("The stations have no positions, so each row changes only its own; %s.", advice)
    return replace(filter, localisation=replace(local, half_width=_OWN_STATION, stride=1), covariance=None)


def check_numbering(prior: PriorFiles, localisation: Localisation | None) -> None:
    """Refuse a local analysis of a list of cells that have no positions and do not lie along a line.

    A mesh is known by the name of its dimension, or by the members' correlations. A half-width that the user gives is
    taken to count cells, and says that they do lie along a line.
    """
    state = prior.survey.state
    first = state.variables[0]
    grid = first.grid
    if localisation is None or isinstance(localisation.half_width, float) or state.independent or grid is None:
        return
    if (
        len(grid.shape) != 1
        or grid.shape[0] == 1
        or grid.periods
        or len(system := prior.survey.systems[first.name]) != 1
    ):
        return
    (dim,) = system
    is_mesh = bool(_MESH_DIMENSION.search(dim))
    are_labels = is_mesh and not grid.units and not (grid.coordinates[dim] % 1).any()
    if dim in _LINE_DIMENSIONS or not (grid.counts_cells(system) or are_labels):
        return
    if not is_mesh:
        entries = slice(min(first.size, grid.shape[0], _MOST_CELLS))
        members = [prior.read_member(index)[entries].copy() for index in spaced_indices(len(prior), _MOST_MEMBERS)]
        is_mesh = _is_shuffled(np.nan_to_num(members))
    if is_mesh:
        raise InputError(
            f"{prior.fields.paths[0]}: the cells of {first.name} along {first.dims[-1]} have no positions, and their "
            "numbers are no distances. Give the positions with mesh=FILE; or say state.independent=true for unrelated "
            "columns, or filter.localisation.half_width=CELLS if they lie along a line"
        )


def _log_distances(survey: Survey, localisation: Localisation | None) -> None:
    """Log the unit of distance and the half-widths, and warn of a half-width that does not suit the grid."""
    state = survey.state
    first = state.variables[0]
    grid = first.grid
    system = survey.systems[first.name]
    assert grid is not None
    if state.independent or np.prod(grid.shape) == 1:
        _log.info("The columns are independent: an observation changes only its own.")
        return
    if _has_only_labels(state) and (localisation is None or localisation.width(state) < 1):
        return
    if system == GEOGRAPHIC:
        unit = "degrees of arc"
    elif grid.counts_cells(system):
        unit = "cells, by index, as the files give no positions (mesh= names a file that does)"
    else:
        unit = grid.units or "the coordinates' own unit"
    wraps = "" if system == GEOGRAPHIC else f"; periodic axes: {', '.join(grid.periods) or 'none (see state.periodic)'}"
    _log.info("Distances are along %s, in %s%s.", " and ".join(system), unit, wraps)
    if localisation is None:
        return
    width = localisation.width(state)
    spacing = state.frame.spacing
    shown = "chosen by the observations" if localisation.is_automatic else f"{width:.4g}"
    _log.info("The half-width is %s, and the cells are %.4g apart.", shown, spacing)
    if isinstance(localisation.vertical, float) and state.vertical:
        line = state.vertical.physical
        _log.info(
            "The vertical half-width is %g, in %s of %s.", localisation.vertical, line.units or "the unit", line.name
        )
        gaps = np.abs(np.diff(line.values, axis=0))
        if state.vertical.columns and localisation.vertical < np.nanquantile(gaps, 0.1) / 4:
            warn(
                f"filter.localisation.vertical={localisation.vertical:g} is in {line.units}, and the levels are "
                f"{np.nanmedian(gaps):.4g} apart: is that meant?"
            )
    if len(grid.shape) == 1 and grid.counts_cells(system):
        warn(
            f"localising by index along {system[0]}, which is wrong for a mesh or for unrelated columns: give "
            "mesh=FILE, or state.independent=true"
        )
    if not localisation.is_automatic and (width < spacing / 20 or (system == GEOGRAPHIC and width > _HALF_CIRCLE)):
        warn(
            f"filter.localisation.half_width={width:g} is in {unit}, "
            f"and the cells are {spacing:.4g} apart: is that meant?"
        )


def _describe_levels(levels: Levels) -> str:
    """Return a phrase that gives the coordinate and the range of a variable's vertical levels."""
    own = levels.physical
    if not own.is_physical and not own.positive:
        return f"its levels along {levels.dim} have no known depth"
    span = f"{np.nanmin(own.values):.4g} to {np.nanmax(own.values):.4g} {own.units or 'in an unstated unit'}"
    return f"its levels are at {own.name}, {span}" + (f", positive {own.positive}" if own.positive else "")


def log_state(fields: FieldFiles, survey: Survey, samples: str, localisation: Localisation | None = None) -> None:
    """Log the variables that were read, their grids and masks, and the unit of distance.

    Args:
        fields: The files that were read.
        survey: The description of their state.
        samples: The plural noun for what the files hold, such as "members".
        localisation: The filter's localisation, whose half-widths are then logged and checked too.
    """
    samples = samples if len(fields) > 1 else samples.removesuffix("s")
    _log.info("%d %s in %d file%s.", len(fields), samples, len(fields.paths), "s" if len(fields.paths) > 1 else "")
    for variable in [one for one in survey.state.variables if not split_component(one.name)[1]]:
        if variable.positions is None:
            _log.info("  %s: a scalar, which lies nowhere and so takes all observations.", variable.name)
            continue
        statistics = survey.statistics[variable.name]
        axes = fields.axes[0][variable.name]
        shape = " × ".join(f"{size} {dim}" for dim, size in zip(variable.dims, variable.mask.shape, strict=True))
        notes = [f"{variable.size:,} of {variable.mask.size:,} values are in use (masked by {statistics.land})"]
        if variable.layers:
            notes.append(f"a cell's {' and '.join(variable.layers)} form one column")
        if variable.levels and variable.levels.dim:
            notes.append(_describe_levels(variable.levels))
        if statistics.scale:
            notes.append(
                f"{'is' if statistics.sure else 'looks like'} {'a fraction' if statistics.scale == 1 else 'percent'}"
            )
        if variable.grid and variable.grid.aliases:
            named = [name for name, role in variable.grid.aliases.items() if role in survey.systems[variable.name]]
            notes.append(f"lies at {', '.join(named)}")
        _log.info(
            "  %s%s: %s; %s.", axes.variable, f" [{variable.units}]" if variable.units else "", shape, "; ".join(notes)
        )
        for dim, index in axes.fixed.items():
            if (higher := fields.axes[0].get(component_name(variable.name, 1))) and higher.fixed[dim] != index:
                _log.info("    It is a polynomial along %s, whose mean is observed and bounded.", dim)
            elif axes.sizes[dim] > 1:
                _log.info(
                    "    Of its %d times along %s, index %d is taken; see state.time_index.",
                    axes.sizes[dim],
                    dim,
                    index,
                )
    _log_distances(survey, localisation)


def member_dates(fields: FieldFiles) -> dict[np.datetime64, File]:
    """Return the dates of the members that state one, each with a file of that date."""
    dates = map(common_date, fields.dates)
    return {date: path for date, path in zip(dates, fields.paths, strict=True) if date is not None}


def prior_date(fields: FieldFiles) -> np.datetime64 | None:
    """Return the members' date, or None if they state none or several."""
    dates = member_dates(fields)
    return min(dates) if len(dates) == 1 else None
