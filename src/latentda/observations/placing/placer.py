"""Turn the records of all files into the feedback table, with an observation operator on the state.

`place` stands between the readers and the screening of observations. It matches each record to a quantity of the state.
For each quantity, a `Placer` finds the records' cells and layers, converts their values to the prior's unit, and adds
their terms to the operator. A record that cannot be used keeps its row, with a status that says why.
"""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.files import match_name
from latentda.observations.distributions import SkewNormal
from latentda.observations.feedback import Feedback, ObservationType, Status
from latentda.observations.observation_set import ObservationSet, constant_column, ratios_of, rows_by_name
from latentda.observations.operators import Ratios
from latentda.observations.placing.cells import coordinate_columns, find_cells, find_stations
from latentda.observations.placing.conversions import (
    SeaWater,
    check_period,
    check_values,
    convert_to_prior_kind,
    convert_to_prior_units,
)
from latentda.observations.placing.layers import Layers, Rows, depths_of, find_layers, find_levels, place_on_flat_field
from latentda.observations.placing.stencils import (
    Stencil,
    Terms,
    as_matrix,
    build_stencils,
    geographic,
    rotation_weights,
)
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.observations.screening import CyclePosition
from latentda.settings import InputError, SettingError, warn
from latentda.state.description import State, Variable
from latentda.state.grid import GEOGRAPHIC, METRES_PER_DEGREE, Grid, axis_role, is_label_of
from latentda.state.lengths import Measure, in_grid_units

__all__ = ["Placer", "Target", "observed_names", "place"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """The state on which records are placed, with all else that placing needs to know of the analysis.

    Attributes:
        state: The state, whose variables all have a grid.
        types: The quantities that can be observed, by name.
        aliases: The name of the quantity for each observation type of a format, as `state.types` gives it.
        salinities: The typical values (*layers, *cells) of the variables that are salinities.
        has_states: The members' states at times within the window are available.
        course: Where in a cycled run the analysis stands, which decides whether a bad file may stop it.
    """

    state: State
    types: dict[str, ObservationType]
    aliases: Mapping[str, str]
    salinities: dict[str, NDArray] = field(default_factory=dict)
    has_states: bool = False
    course: CyclePosition = field(default_factory=CyclePosition)


def _in_use(variable: Variable, kind: ObservationType) -> Any:
    """Return where a variable can be observed, shape (layer, cell). A sum over all layers has only one."""
    return variable.by_layer if kind.layered else variable.by_layer.any(0, keepdims=True)


def _first_status(records: Records, numbers: dict[str, NDArray], observed: ReadingOptions) -> NDArray:
    """Return each record's status code before placing: used, or else incomplete, flagged or outside the window."""
    status = np.full(len(records), Status.USED.code, np.int8)
    status[np.isnan(numbers["value"]) | np.isnan(numbers["error_std"])] = Status.INCOMPLETE.code
    if records.predicted is not None:
        status[~np.isfinite(records.predicted).all(1)] = Status.INCOMPLETE.code
    if records.flagged is not None:
        status[records.flagged] = Status.FLAGGED.code
    if (window := observed.time_window()) is not None and records.times is not None:
        status[~window.holds(records.times)] = Status.OUT_OF_WINDOW.code
    return status


def _boxes_of_cells(grid: Grid, cell: NDArray, positions: NDArray, size: int, spacing: float) -> NDArray:
    """Return the number of the thinning box, of size × size cells, in which each of some cells lies.

    On a mesh a box is `size` times `spacing` wide, and the cells' `positions` decide.
    """
    if size > 1 and grid.is_mesh:
        return np.unique(np.floor(positions / (size * spacing)), axis=0, return_inverse=True)[1].ravel()
    indices = np.array(np.unravel_index(cell, grid.shape))
    indices[-2:] //= size
    return np.ravel_multi_index(list(indices), grid.shape)


def _boxes_of_width(state: State, positions: NDArray, width: float) -> NDArray:
    """Return the number of the thinning box in which each of some positions (row, dimension) lies.

    `width` is in the state's unit of distance. On the sphere, the boxes divide bands of latitude of that width.
    """
    if positions.shape[1] == 3 and state.metres == METRES_PER_DEGREE:
        x, y, z = positions.T
        band = np.floor(np.degrees(np.arctan2(z, np.hypot(x, y))) / width)
        along = np.degrees(np.arctan2(y, x)) * np.cos(np.radians((band + 0.5) * width))
        boxes = np.c_[band, np.floor(along / width)]
    else:
        boxes = np.floor((positions - state.frame.low + state.frame.spacing / 2) / width)
    return np.unique(boxes, axis=0, return_inverse=True)[1].ravel()


class Placer:
    """The work in progress of placing one file: the columns of its feedback table and the terms of its operator.

    Call `add` once for each quantity that the file observes. The arrays have one entry for each record.

    Attributes:
        numbers: The numeric columns by name. Values have their bias subtracted, and `add` converts them and their
            errors to the prior's unit.
        coordinates: The columns of `numbers` that locate the records.
        named, stations: What `find_stations` found on each grid with labels, and the label that each record gives.
        status: The code of each record's `Status`.
        cell, layer: The flat indices of the nearest cell and layer.
        level: The vertical position in the state's coordinate, or NaN.
        layer_level: The vertical position of the nearest layer. It is set only for records with stored H(x).
        box: The number of the box in which a record is thinned, or NaN.
        positions, points: The position of a record's cell, and its own position, which is the cell's if it has none in
            the state's coordinates. Both have the shape (record, dimension).
        lower, upper: The range in which the true value lies.
        variability: The standard deviation of the observed field over the domain, or 0.
        numerator, denominator, nearest: The terms of the matrices with those names in the operator `Ratios`.
        interpolates_mean: Some rows interpolate only the ensemble's mean between cells, so `nearest` is needed.
    """

    def __init__(self, records: Records, target: Target, observed: ReadingOptions) -> None:
        self.records = records
        self.target = target
        self.state = state = target.state
        self.observed = observed
        located_by = coordinate_columns(records, state.variables)
        measured = [name for name in ("value", "error_std", "skewness", "bias") if name in records.columns]
        self.numbers = {name: np.array(one) for name, one in records.numbers([*located_by, *measured]).items()}
        self.numbers["skewness"] = np.nan_to_num(self.numbers.get("skewness", np.zeros(len(records))))
        if "bias" in self.numbers:
            self.numbers["value"] -= self.numbers.pop("bias")
            if observed.bias:
                _log.info("%s: the bias %s is subtracted.", records.path, observed.bias)
        if records.predicted is not None:
            self.numbers["predicted"] = records.predicted.copy()
        self.coordinates = {name: self.numbers[name] for name in located_by}
        grids = {one.grid for one in state.variables if one.grid and one.grid.labels}
        self.named = {grid: find_stations(records, grid, observed) for grid in grids}
        self.stations = np.full(len(records) if grids else 0, "", object)
        self.status = _first_status(records, self.numbers, observed)
        self.cell, self.layer = np.zeros((2, len(records)), np.int64)
        self.level, self.layer_level, self.box = np.full((3, len(records)), np.nan)
        self.positions, self.points = np.full((2, len(records), state.dimensions), np.nan)
        self.lower = np.full(len(records), -np.inf)
        self.upper = np.full(len(records), np.inf)
        self.variability = np.zeros(len(records))
        self.numerator: list[Terms] = []
        self.denominator: list[Terms] = []
        self.nearest: list[Terms] = []
        self.interpolates_mean = False

    def _layers(self, rows: Rows, kind: ObservationType) -> Layers:
        """Return the rows' layers, with their levels in the state's vertical coordinate.

        A row with stored H(x) needs a level only for the localisation, so it may have none or lie beyond the prior's
        levels.
        """
        variable, found = rows.variable, rows.layers
        if self.records.predicted is not None:
            if variable.levels and variable.levels.dim:
                with suppress(InputError):
                    own = find_levels(rows, variable.levels) or found
                    found = found._replace(level=np.where(own.known, own.level, np.nan), nearest=own.nearest)
        elif kind.layered and variable.layers:
            found = find_layers(rows)
        elif kind.layered:
            return place_on_flat_field(rows, self.state, "depth" in (self.observed.coordinates or {}))
        return found._replace(level=self.state.common_level(variable, found.level)) if variable.levels else found

    def _find(self, kind: ObservationType, indices: NDArray) -> tuple[NDArray, Rows | None]:
        """Find the cells and layers of the records at `indices`, which observe one quantity.

        Returns:
            The status code of each of those records, and the rows that are usable, or None if none is.
        """
        variable = self.state[kind.variable]
        grid = variable.grid
        assert grid is not None
        named = self.named.get(grid)
        positioned, located, points = find_cells(self.records, variable, self.coordinates, indices, named)
        status = np.where(positioned, Status.OFF_GRID.code, Status.INCOMPLETE.code)
        if named:
            self.stations[indices] = named.names[indices]
            status[named.names[indices] != ""] = Status.UNKNOWN_STATION.code
        if not located.inside.any():
            return status, None
        rows = Rows(
            self.records, self.coordinates, variable, grid, indices, points, located, Layers.first(len(indices))
        )
        rows = rows.take(located.inside)
        layers = self._layers(rows, kind)
        is_on_land = self.records.predicted is None and ~_in_use(variable, kind)[layers.nearest, rows.cell]
        reasons = [Status.INCOMPLETE.code, Status.OFF_GRID.code, Status.ON_LAND.code]
        status[located.inside] = own = np.select([~layers.known, ~layers.inside, is_on_land], reasons, Status.USED.code)
        is_usable = own == Status.USED.code
        return status, rows._replace(layers=layers).take(is_usable) if is_usable.any() else None

    def _water(self, rows: Rows) -> SeaWater:
        """Return the depth, the position and the prior's typical salinity at some rows, for conversions by TEOS-10.

        A row that states no depth takes that of its level.
        """
        unknown = np.full(len(rows.cell), np.nan)
        places = geographic(rows.grid)
        lat, lon = (places[role].ravel()[rows.cell] if places else unknown for role in GEOGRAPHIC)
        depth = depths_of(rows)
        if self.state.vertical is not None:
            own = replace(self.state.vertical.physical, values=rows.layers.level).depths(lat)
            depth = depth if own is None else np.where(np.isnan(depth), own.clip(min=0), depth)
        for name, typical in self.target.salinities.items():
            if typical.shape == rows.variable.mask.shape:
                salinity = typical.reshape(rows.variable.by_layer.shape)[rows.layers.nearest, rows.cell]
                return SeaWater(depth, lat, lon, salinity, self.state[name].meaning.standard_name)
        return SeaWater(depth, lat, lon, unknown, "")

    def _add_terms(self, kind: ObservationType, rows: Rows, factors: NDArray | None) -> None:
        """Add the rows' terms to the operator, with each row's weights multiplied by its entry in `factors`, if given.

        Both sums of a ratio are interpolated in each member. Interpolating only their mean would shift a member's
        denominator, which could then vanish.
        """

        def terms(stencil: Stencil, sums: dict[str, float]) -> list[Terms]:
            if (places := rows.grid.shared_places) is not None:
                is_named = self.stations[rows.indices] != "" if self.named else np.zeros(len(rows.indices), bool)
                stencil = stencil.shared_out(places, _in_use(rows.variable, kind), is_named)
            if factors is not None:
                stencil = stencil._replace(weight=stencil.weight * factors[stencil.row])
            return stencil.terms(self.state, sums, rows.indices, kind.layered)

        method = self.observed.interpolation
        if self.state.independent and method == "auto":
            method = "vertical"
        if isinstance(radius := self.observed.footprint, Measure):  # The state's unit may be another grid's.
            metres = rows.grid.metres(rows.grid.systems[0])
            spacing = self.state.frame.spacing * (self.state.metres or 1) / (metres or 1)
            radius = radius.in_units("observed.footprint", metres, spacing)
        of_mean, of_anomalies = build_stencils(rows, _in_use(rows.variable, kind), method, radius)
        is_shared = of_mean is of_anomalies or bool(kind.denominator)
        numerator = terms(of_mean, kind.numerator)
        self.numerator += numerator
        self.denominator += terms(of_mean, kind.denominator)
        self.nearest += numerator if is_shared else terms(of_anomalies, kind.numerator)
        self.interpolates_mean |= not is_shared

    def _observe(self, kind: ObservationType, standard_name: str, rows: Rows) -> None:
        """Convert rows of one standard name to the prior's kind of quantity, and add their terms to the operator.

        Rows of a rotated vector also get terms for its other component, which counts as 0 where it lies on land.
        """
        weights = {}
        if kind.layered:
            values = self.numbers["value"]
            water = partial(self._water, rows)
            values[rows.indices] = convert_to_prior_kind(
                values[rows.indices], standard_name, self.records, rows.variable, water
            )
            weights = rotation_weights(rows, standard_name, self.state)
        self._add_terms(kind, rows, weights.pop(kind.variable, None))
        for name, factors in weights.items():
            other = self.target.types[name]
            status, there = self._find(other, rows.indices)
            if there:
                self._add_terms(other, there, factors[status == Status.USED.code])

    def _refuse_stacked(self, name: str, rows: NDArray) -> None:
        """Refuse records that differ along a dimension that the prior lacks, unless `observed.accept` names it.

        Such channels, frequencies or bins of a profiler would otherwise all count as measurements of one value.
        """
        records = self.records
        naming = [named.column for named in self.named.values() if named]
        unplaced = [axis for axis in records.loose_axes if axis in records.columns and axis not in self.coordinates]
        unplaced = [axis for axis in unplaced if not any(is_label_of(name, axis) for name in naming)]
        accepted = set(map(axis_role, self.observed.accept or ()))
        for axis, values in records.numbers([axis for axis in unplaced if axis not in accepted]).items():
            if (count := len(np.unique(values[rows]))) > 1:
                raise InputError(
                    f"{records.path}: nothing in the prior tells its {count} values along {axis} apart. Pick one with "
                    f"observed.accept={{{axis}:[{values[rows[0]]:g}]}}, or say {{{axis}:all}} if all observe {name}"
                )

    def add(self, name: str, kind: ObservationType, rows: NDArray) -> None:
        """Place the records that observe one quantity, convert their values, and add their terms to the operator.

        Args:
            name, kind: The quantity's name, and how it follows from the state's variables.
            rows: The indices of the records that observe it.
        """
        state = self.state
        records = self.records
        self.status[rows], found = self._find(kind, rows)
        if found is None:
            return
        variable, rows, layers = found.variable, found.indices, found.layers
        convert_to_prior_units(found, self.numbers, name, kind, self.observed)
        check_values(records, self.numbers, rows, name, kind, self.observed.error_floor)
        self.lower[rows], self.upper[rows] = kind.possible
        self.variability[rows] = kind.variability
        if kind.scale and not kind.sure:  # It may be no fraction, so only values within that range are bounded.
            values = self.numbers["value"][rows]
            within = rows[(values >= 0) & (values <= kind.scale)]
            self.lower[within] = 0
            self.upper[within] = kind.scale
        if records.predicted is None:
            self._refuse_stacked(name, rows)
            check_period(records, variable, self.target.has_states)
            for standard_name, own in rows_by_name(records.standard_names(rows)).items():
                self._observe(kind, standard_name, found if len(own) == len(rows) else found.take(own))
        elif variable.levels is not None:
            self.layer_level[rows] = layers.level
            if not variable.levels.columns:
                nearest = state.common_level(variable, variable.levels.line.values[layers.nearest])
                self.layer_level[rows] = np.where(np.isnan(layers.level), np.nan, nearest)
        assert variable.positions is not None
        self.cell[rows] = found.cell
        self.layer[rows] = layers.nearest
        self.level[rows] = layers.level
        positions = variable.positions.reshape(-1, state.dimensions)[found.cell]
        self.positions[rows] = self.points[rows] = positions
        # Where grids are mixed, the state may measure distances in other coordinates than those of the points.
        if np.array_equal(variable.positions, found.grid.centres, equal_nan=True):
            self.points[rows] = np.where(np.isnan(found.points), positions, found.points)
        if isinstance(thin := self.observed.thin, Measure):
            self.box[rows] = _boxes_of_width(state, positions, thin.on(state, "observed.thin"))
        elif self.observed.thin:
            self.box[rows] = _boxes_of_cells(found.grid, found.cell, positions, self.observed.thin, state.frame.spacing)


def _resolve_alias(name: str, aliases: Mapping[str, str]) -> str:
    """Return the quantity to which the `aliases` map an observation type, or the name itself if they lack it."""
    return aliases.get(match_name(name, list(aliases)) or "", name)


def observed_names(records: Records, aliases: Mapping[str, str]) -> list[str]:
    """Return the distinct names of the quantities that the records observe, after mapping them by the `aliases`."""
    if "variable" not in records.columns:
        return []
    names = [_resolve_alias(str(name), aliases) for name in records.text("variable").categories]
    return list({name.casefold(): name for name in names if name}.values())


def _match(name: str, known: list[str]) -> str | None:
    """Return the known name that a name refers to, or None. Either may include or omit the variable's netCDF group."""
    short = [one.rpartition("/")[2] for one in known]
    if match := match_name(name, known) or match_name(name.rpartition("/")[2], known):
        return match
    match = match_name(name, short)
    return known[short.index(match)] if match and short.count(match) == 1 else None


def _match_quantities(records: Records, target: Target, status: NDArray) -> pd.Categorical:
    """Return the quantity that each record observes, under the state's name for it.

    A name that the state lacks is an error, unless the file stores H(x) or holds a format's observation types. Records
    of an unknown type are marked as unmapped in `status`, which is changed in place.
    """
    names = target.state.names
    known = list(target.types)
    is_stored = records.predicted is not None
    if "variable" not in records.columns:
        if len(names) > 1 and len(records) and not is_stored:
            raise InputError(f"{records.path} needs a column variable, as {', '.join(names)} are analysed")
        return constant_column(records.path.stem if is_stored else names[0], len(records))
    given = records.text("variable")
    matches = [_match(_resolve_alias(str(name), target.aliases), known) for name in given.categories]
    unknown = np.array([match is None and not is_stored for match in matches], bool)[given.codes]
    unknown &= status == Status.USED.code
    if unknown.any() and not records.unmapped_ok:
        row = int(unknown.argmax())
        raise records.error(row, f"the variable {given[row]!r:.60} is not among those analysed: {', '.join(known)}")
    status[unknown] = Status.UNMAPPED.code
    chosen = [match or name for match, name in zip(matches, given.categories, strict=True)]
    codes, distinct = pd.factorize(np.array(chosen, object))
    return pd.Categorical.from_codes(codes[given.codes], pd.Index(distinct, object))


def _half_widths(quantity: pd.Categorical, target: Target, given: float | dict[str, float] | None) -> NDArray:
    """Return each row's localisation half-width from `observed.half_width`, with NaN where the filter's own applies."""
    if not isinstance(given, dict):
        return np.full(len(quantity), given, np.float64)
    widths = {_resolve_alias(name, target.aliases).casefold(): width for name, width in given.items()}
    names = [str(name).casefold() for name in quantity.categories]
    if unknown := widths.keys() - {*names, *map(str.casefold, target.types)}:
        warn(f"observed.half_width names {', '.join(sorted(unknown))}, which nothing in this file observes")
    return np.array([widths.get(name, np.nan) for name in names])[quantity.codes]


def _place_file(records: Records, target: Target, source: Source) -> Feedback:
    """Return the feedback table of one file. A row belongs to the cell that holds it, even if H(x) is interpolated."""
    observed = source.observed
    state = target.state
    types = dict(target.types)
    placing = Placer(records, target, observed)
    quantity = _match_quantities(records, target, placing.status)
    for name, rows in rows_by_name(quantity, np.flatnonzero(placing.status == Status.USED.code)).items():
        placing.add(name, types.setdefault(name, ObservationType.beyond(state)), rows)
    numbers = placing.numbers
    is_placed = placing.status == Status.USED.code
    shape = len(records), sum(variable.mask.size for variable in state.variables)
    skewness = numbers["skewness"] * is_placed
    nearest = as_matrix(placing.nearest, shape) if placing.interpolates_mean else None
    observations = ObservationSet(
        numbers["value"][None],
        Ratios(as_matrix(placing.numerator, shape), as_matrix(placing.denominator, shape), nearest=nearest),
        SkewNormal(np.where(is_placed, numbers["error_std"], 1), skewness if skewness.any() else 0.0),
        state,
        placing.positions,
        levels=placing.level,
        half_widths=_half_widths(quantity, target, in_grid_units(observed.half_width, state, "observed.half_width")),
        quantities=quantity,
        points=placing.points,
        layers=placing.layer,
        sources=constant_column(source.name, len(records)) if source.name else None,
        stations=records.stations,
    )
    if records.predicted is not None:
        predicted = numbers["predicted"][is_placed].T.copy()[None]
        observations = observations.with_stored(np.flatnonzero(is_placed), predicted, placing.layer_level)
    columns = {
        name: getattr(placing, name) for name in ("status", "cell", "layer", "box", "lower", "upper", "variability")
    }
    columns |= {"row": records.lines, "error_std": numbers["error_std"]}
    columns |= {"verifies": observed.role == "verify", "may_repeat": observed.duplicates == "keep"}
    columns["time_is_chosen"] = bool(observed.window) or (observed.coordinates or {}).get("time", "") is None
    if placing.named:
        columns["station"] = placing.stations
    if records.times is not None:
        columns["time"] = records.times
    if records.periods is not None:
        columns["start"], columns["end"] = records.periods.T
    verticals = [one for one in records.verticals if one.name not in placing.coordinates]
    coordinates = placing.coordinates | {one.name.lower().rpartition("/")[2]: one.values for one in verticals}
    return replace(Feedback.of(observations, str(records.path), **columns), coordinates=coordinates, types=types)


def _mark_unusable(records: Records, target: Target, source: Source) -> Feedback:
    """Return the rows of a file that was refused, marked as unusable, so that they are still counted."""
    blanks = dict.fromkeys(("value", "error_std"), np.full(len(records), np.nan))
    columns = blanks | {"variable": constant_column("", len(records))}
    feedback = _place_file(Records(records.path, records.lines, columns, times=records.times), target, source)
    return feedback.marked(~feedback.has(Status.OUT_OF_WINDOW), Status.UNUSABLE)


def place(files: Sequence[Records], sources: Sequence[Source], target: Target) -> Feedback:
    """Return the feedback table of all files, with a row for each record and the operator that gives its H(x).

    The operator has a column for every element of the variables' arrays, including those that are masked. A file that
    cannot be placed stops a single analysis. A cycled run skips it with a warning, unless the run would then end with
    nothing assimilated.

    Args:
        files: The records of each file.
        sources: The source of each file, with its settings, in the same order.
        target: The state, and what can be observed of it.
    """
    parts = []
    refusals = []
    for records, source in zip(files, sources, strict=True):
        if records.unread_times:
            raise InputError(
                f"{records.unread_times}, so nothing says which of the model's times each row observes. "
                "observed.coordinates={time:null} takes all rows, and compares them with the newest state"
            )
        try:
            parts.append(_place_file(records, target, source))
        except SettingError:  # The file is not to blame.
            raise
        except InputError as error:
            refusals.append(error)
            if target.course.cycle is None or (target.course.may_stop and len(refusals) == len(files)):
                raise refusals[0] from None
            parts.append(_mark_unusable(records, target, source))
    for refusal in refusals:
        warn(f"{refusal}. The file is skipped")
    if len(parts) == 1:
        return parts[0].sorted()
    return Feedback.join(parts, Ratios.join([ratios_of(part.observations) for part in parts])).sorted()
