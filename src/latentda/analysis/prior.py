"""Open and check the files of a prior, log how they were understood, and adapt the filter to them.

These are the early steps of preparing an analysis: choosing the variables, finding members that have blown up, and
setting the variables' bounds. The filter gets its checkpoint and its stored anomalies, which form the static covariance
of EnOI and of the hybrid filter, and its state map is fitted to the prior.

Cells with no positions lie at their index, which is right only if they follow a line. So a local analysis of a mesh
without positions is refused, and stations without positions get a localisation that ignores their order.
"""

import logging
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.headers import Header, common_date
from latentda.ensemble.files.histories import AnomalyFiles, TrainedFields
from latentda.ensemble.files.members import WildMembersError, join_files
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.staging import check_finished
from latentda.ensemble.files.survey import Survey, read_sample, take_survey
from latentda.ensemble.member_checks import find_wild, warn_of_identical
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.filters.hybrid import MOST_ANOMALIES, Anomalies
from latentda.filters.localisation import Localisation
from latentda.netcdf.files import find_variable, match_name, opened, path_of, walk
from latentda.netcdf.in_memory import File
from latentda.processors import LIBRARY_LOCK
from latentda.randomness import Streams
from latentda.settings import InputError, warn
from latentda.state.arrays import spaced_indices
from latentda.state.bounds import Limits, apply_limits, combine_limits, log_limits, parse_bounds
from latentda.state.constraints import component_name, split_component
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC, Levels
from latentda.state.layout import check_within
from latentda.state.pool import Pool

__all__ = [
    "Checkpoint",
    "attach_anomalies",
    "attach_bounds",
    "check_members",
    "check_numbering",
    "choose_variables",
    "configure_auto",
    "fit_state_map",
    "holds_archive",
    "ignore_station_order",
    "load_archive",
    "load_trained",
    "log_date",
    "log_state",
    "open_prior",
    "prior_date",
    "read_variable_names",
    "restrict_preset",
    "warn_of_identical_members",
]

_log = logging.getLogger(__name__)

# The names that FESOM, FVCOM, ICON, MPAS, SCHISM, CAM and UGRID give to the cells of a mesh.
_MESH_DIMENSION = re.compile(r"nod(e|\d)|mesh|elem|^nele|vert(ex|ices)|face|edge|^(n_?|grid_?)?cells?$|^ncol$")
_LINE_DIMENSIONS = ("x", "y", "z", "lat", "lon")
_FEWEST_TO_JUDGE = 8
_MOST_CELLS = 2000
_MOST_MEMBERS = 40
# Labels and indices differ by 1 or more, so this half-width reaches no other station.
_OWN_STATION = 0.25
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


def holds_archive(path: Path) -> bool:
    """Tell whether a checkpoint holds past errors, as those of `network=anomaly` and `network=covariance` do."""
    return _read_format(path) in ("latentda-anomalies", "latentda-covariance")


def _read_format(path: Path) -> object:
    """Return the name of a checkpoint's format, or a false value if it states none."""
    from latentda.storage.checkpoints import read_tensors

    with LIBRARY_LOCK:
        content = read_tensors(path, "latentda")
    return isinstance(content, dict) and content.get("format")


def load_archive(path: Path, needs_vae: bool) -> Checkpoint:
    """Load a checkpoint with past errors: one of `network=anomaly`, or of `network=covariance` unless `needs_vae`."""
    from latentda.storage.checkpoints import COVARIANCE_FORMAT, load_anomaly_checkpoint, load_covariance

    with LIBRARY_LOCK:
        if not needs_vae and _read_format(path) == COVARIANCE_FORMAT:
            pool, network, layout = load_covariance(path)
            return Checkpoint(path, None, TrainedFields.from_plain(layout), pool, network)
        pool, vae, plain = load_anomaly_checkpoint(path)
    if plain is None or vae is None:
        raise InputError(f"{path} carries no grid: make the checkpoint with `latentda train network=anomaly`")
    return Checkpoint(path, vae, TrainedFields.from_plain(plain), pool)


def load_trained(path: Path) -> Checkpoint:
    """Load the checkpoint of a VAE of the state, and refuse one that does not record its grid."""
    from latentda.storage.checkpoints import load_checkpoint

    with LIBRARY_LOCK:
        vae, plain = load_checkpoint(path)
    if plain is None:
        raise InputError(f"{path} carries no grid: make the checkpoint with `latentda train`")
    return Checkpoint(path, vae, TrainedFields.from_plain(plain))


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
        return (
            {key: value for key, value in entries.items() if key not in absent}
            if isinstance(entries, dict)
            else entries
        )

    constraints = [one for one in preset.constraints if not absent & set(one.needs)]
    if dropped := [one.label for one in preset.constraints if one not in constraints and set(one.needs) & set(names)]:
        warn(f"{', '.join(sorted(absent))} is not analysed, so these do not apply: {'; '.join(dropped)}")
    return replace(preset, constraints=constraints, bounds=kept(preset.bounds), missing=kept(preset.missing))


def open_prior(
    paths: Sequence[File], names: list[str], preset: Preset, trained: Checkpoint | None, filter: Filter
) -> tuple[FieldFiles, dict[str, Header]]:
    """Open the prior's files, and refuse a single member unless the filter can analyse one forecast.

    With a checkpoint, the axes of the cells are ordered as they were in training.

    Returns:
        The files, and the header of each variable in `names`.
    """
    check_finished(paths)
    like = {one.name: one.grid.axes for one in trained.layout.state.variables if one.grid} if trained else {}
    fields, headers = FieldFiles.open(paths, names, preset, ["member"], like)
    if len(fields) < 2 and not filter.takes_one_member():
        raise InputError(
            f"{paths[0]}: an ensemble needs a 'member' dimension or several files, and 2 members or more; "
            "state.member_dim names another dimension, and filter=auto takes one forecast"
        )
    return fields, headers


def check_members(fields: FieldFiles, survey: Survey, preset: Preset) -> None:
    """Raise a `WildMembersError` if some members have blown up, unless the preset keeps such members."""
    wild: dict[int, str] = {}
    for name, statistics in survey.statistics.items():
        if not preset.keep_wild and not split_component(name)[1]:
            found = find_wild(statistics.marks[:, 0], statistics.marks[:, 1])
            wild |= {index: f"{fields.describe(index)}: this member's {name} {words}" for index, words in found.items()}
    if wild:
        raise WildMembersError(fields, wild)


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
    fixes_bounds = trained is not None and trained.pool is None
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


@dataclass(frozen=True)
class _Members:
    """The prior's members as training samples, which are read from their files on demand."""

    fields: FieldFiles
    survey: Survey

    def __len__(self) -> int:
        return len(self.fields)

    def read(self, rows: NDArray) -> NDArray:
        return np.stack([read_sample(self.fields, self.survey, row) for row in rows.tolist()])


def fit_state_map(filter: Filter, fields: FieldFiles, survey: Survey, seed: int) -> Filter:
    """Return the filter with its state map trained or fine-tuned on the prior now, so that all tiles use the same map.

    Only a map that can learn from a sample of the cells is fitted here. Any other filter comes back as it is.
    """
    if not isinstance(filter, ETKF) or filter.state_map is None:
        return filter
    if filter.wanted_vae():
        _log.info("With no checkpoint, the VAE is fitted to the prior itself.")
    state_map = filter.state_map.settled(_Members(fields, survey), survey.state, filter.finetune, Streams.grid(seed))
    return filter if state_map is None else replace(filter, state_map=state_map, finetune=None)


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


def check_numbering(fields: FieldFiles, survey: Survey, localisation: Localisation | None) -> None:
    """Refuse a local analysis of a list of cells that have no positions and do not lie along a line.

    A mesh is known by the name of its dimension, or by the members' correlations. A half-width that the user gives is
    taken to count cells, and says that they do lie along a line.
    """
    state = survey.state
    first = state.variables[0]
    grid = first.grid
    if localisation is None or isinstance(localisation.half_width, float) or state.independent or grid is None:
        return
    if len(grid.shape) != 1 or grid.shape[0] == 1 or grid.periods or len(system := survey.systems[first.name]) != 1:
        return
    (dim,) = system
    is_mesh = bool(_MESH_DIMENSION.search(dim))
    are_labels = is_mesh and not grid.units and not (grid.coordinates[dim] % 1).any()
    if dim in _LINE_DIMENSIONS or not (grid.counts_cells(system) or are_labels):
        return
    if not is_mesh:
        entries = slice(min(first.size, grid.shape[0], _MOST_CELLS))
        members = [
            read_sample(fields, survey, index)[entries].copy() for index in spaced_indices(len(fields), _MOST_MEMBERS)
        ]
        is_mesh = _is_shuffled(np.nan_to_num(members))
    if is_mesh:
        raise InputError(
            f"{fields.paths[0]}: the cells of {first.name} along {first.dims[-1]} have no positions, and their numbers "
            "are no distances. Give the positions with mesh=FILE; or say state.independent=true for unrelated columns, "
            "or filter.localisation.half_width=CELLS if they lie along a line"
        )


def configure_auto(filter: Filter, has_files: bool, trained: Checkpoint | None) -> Filter:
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


def attach_anomalies(
    filter: Filter,
    paths: Sequence[File],
    trained: Checkpoint | None,
    prior: FieldFiles,
    survey: Survey,
    preset: Preset,
    folder: Path | None,
    streams: Streams,
    is_one_forecast: bool,
) -> Filter:
    """Return the filter with its stored anomalies attached, or as it is if it uses none.

    Args:
        filter: Its `extra` says how many anomalies to take, and from which season.
        paths: Files of past ensembles or states, which take the place of a checkpoint's anomalies.
        trained: The checkpoint, which may hold anomalies and the VAE that was trained on them.
        prior: The prior's files, whose date sets the season.
        survey, preset: The description of the state, and the conventions by which its files are read.
        folder: Where to keep the anomalies for tiles to read. None keeps them in memory.
        streams: The source of random numbers for choosing among the anomalies.
        is_one_forecast: Whether the prior is held as an `OneForecast`, which reads each anomaly whole and not by tiles.
    """
    if (extra := filter.extra) is None:
        return filter
    season = None
    most = extra.count or MOST_ANOMALIES
    extra.check(survey.state)
    if extra.season is not None:
        if (date := common_date(prior.dates[0])) is None:
            raise InputError(f"{prior.paths[0]} states no date, so filter.extra.season cannot pick anomalies for it")
        season = date, extra.season
    choose = partial(extra.chosen, streams=streams)
    if paths:
        pool = AnomalyFiles(paths, survey, preset).pool(
            folder, most, season, choose=choose, is_read_whole=is_one_forecast
        )
    elif trained and trained.pool:
        pool = trained.pool.in_season(*season) if season else trained.pool
        if len(pool) < 2:
            is_dated = not np.isnat(trained.pool.dates).all()
            raise InputError(
                f"{trained.path} has too few {'anomalies in that season' if is_dated else 'dates for a season'}"
            )
        pool = pool.take(choose(len(pool), most))
        pool = pool.on_disk(folder) if folder else pool
    else:
        raise InputError("this filter needs anomalies=FILES: past ensembles, or a history of states or of errors")
    return filter.with_anomalies(source=pool, vae=trained.vae if trained and extra.network else None)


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


def warn_of_identical_members(fields: FieldFiles, survey: Survey, has_anomalies: bool) -> None:
    """Warn of identical members, unless `has_anomalies` says that the update does not rely on their spread."""
    marks = {name: one.marks for name, one in survey.statistics.items() if not split_component(name)[1]}
    if not has_anomalies:
        warn_of_identical(marks, fields.describe)


def _member_dates(fields: FieldFiles) -> dict[np.datetime64, File]:
    """Return the dates of the members that state one, each with a file of that date."""
    dates = map(common_date, fields.dates)
    return {date: path for date, path in zip(dates, fields.paths, strict=True) if date is not None}


def prior_date(fields: FieldFiles) -> np.datetime64 | None:
    """Return the members' date, or None if they state none or several."""
    dates = list(_member_dates(fields))
    return dates[0] if len(dates) == 1 else None


def log_date(fields: FieldFiles) -> None:
    """Log the prior's date, or warn if its members are of different dates."""
    if (date := prior_date(fields)) is not None:
        _log.info("The prior is of %s.", date)
    elif dated := _member_dates(fields):
        first, last = min(dated), max(dated)
        warn(f"the members' dates differ: {dated[first]} is of {first}, and {dated[last]} of {last}")
