"""Turn the records of all files into the feedback table, with an observation operator on the state.

`place` stands between the readers and the screening of observations. It matches each record to a quantity of the state.
For each quantity, a `Placer` finds the records' cells and layers, converts their values to the prior's unit, and adds
their terms to the operator. A record that cannot be used keeps its row, with a status that says why.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    check_period,
    check_values,
    convert_to_prior_kind,
    convert_to_prior_units,
)
from latentda.observations.placing.layers import Layers, Rows, find_layers, short_name
from latentda.observations.placing.stencils import (
    Terms,
    as_matrix,
    build_stencils,
    rotation_weights,
)
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.observations.screening import CyclePosition
from latentda.settings import InputError, SettingError, warn
from latentda.state.description import State
from latentda.state.grid import METRES_PER_DEGREE, Grid, axis_role, is_label_of
from latentda.state.lengths import Measure, in_grid_units

__all__ = ["Target", "first_status", "observed_names", "place"]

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


def first_status(records: Records, numbers: dict[str, NDArray], observed: ReadingOptions) -> NDArray:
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


def _refuse_stacked(rows: Rows, label_columns: list[str]) -> None:
    """Refuse records that differ along a dimension that the prior lacks, unless `observed.accept` names it.

    Such channels, frequencies or bins of a profiler would otherwise all count as measurements of one value. A dimension
    is known to the prior if it is a coordinate, or if one of the `label_columns` names the stations along it.
    """
    records = rows.records
    known = {*rows.numbers, *map(axis_role, rows.observed.accept or ())}
    for axis in records.loose_axes:
        if axis in records.columns and axis not in known and not any(is_label_of(one, axis) for one in label_columns):
            values = records.numbers([axis])[axis][rows.indices]
            if (count := len(np.unique(values))) > 1:
                raise InputError(
                    f"{records.path}: nothing in the prior tells its {count} values along {axis} apart. Pick one with "
                    f"observed.accept={{{axis}:[{values[0]:g}]}}, or say {{{axis}:all}} if all observe {rows.quantity}"
                )


class Placer:
    """The work in progress of placing one file: the columns of its feedback table and the terms of its operator.

    `build_feedback` does the work. The arrays have one entry for each record.

    Attributes:
        types: The quantities that can be observed, to which those of the file's stored H(x) are added.
        numbers: The numeric columns by name. Values have their bias subtracted, and are converted to the prior's unit
            as they are placed, and so are their errors.
        coordinates: The columns of `numbers` that locate the records.
        named, stations: What `find_stations` found on each grid with labels, and the label that each record gives.
        status: The code of each record's `Status`.
        cell, layer: The flat indices of the nearest cell and layer.
        level: The vertical position in the state's coordinate, or NaN.
        layer_level: The vertical position of the nearest layer. It is set only for records with stored H(x).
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
        self.types = dict(target.types)
        self.observed = observed
        count = len(records)
        located_by = coordinate_columns(records, state.variables)
        measured = ["value", "error_std", "skewness", "bias"]
        self.numbers = numbers = {name: one.copy() for name, one in records.numbers(located_by + measured).items()}
        numbers["skewness"] = np.nan_to_num(numbers.get("skewness", np.zeros(count)))
        if "bias" in numbers:
            numbers["value"] -= numbers.pop("bias")
            if observed.bias:
                _log.info("%s: the bias %s is subtracted.", records.path, observed.bias)
        if records.predicted is not None:
            numbers["predicted"] = records.predicted.copy()
        self.coordinates = {name: numbers[name] for name in located_by}
        grids = {one.grid for one in state.variables if one.grid and one.grid.labels}
        self.named = {grid: find_stations(records, grid, observed) for grid in grids}
        self.stations = np.full(count if grids else 0, "", object)
        self.status = first_status(records, numbers, observed)
        self.cell, self.layer = np.zeros((2, count), np.int64)
        self.level, self.layer_level = np.full((2, count), np.nan)
        self.positions, self.points = np.full((2, count, state.dimensions), np.nan)
        self.lower, self.upper, self.variability = np.repeat([[-np.inf], [np.inf], [0]], count, 1)
        self.numerator: list[Terms] = []
        self.denominator: list[Terms] = []
        self.nearest: list[Terms] = []
        self.interpolates_mean = False

    def _find(self, name: str, indices: NDArray) -> tuple[NDArray, Rows | None]:
        """Find the cells and layers of the records at `indices`, as observations of the quantity of this name.

        Returns:
            The status code of each of those records, and the rows that are usable, if there are any.
        """
        records = self.records
        kind = self.types.setdefault(name, ObservationType.beyond(self.state))
        variable = self.state[kind.variable]
        grid = variable.grid
        assert grid is not None
        named = self.named.get(grid)
        positioned, located, points = find_cells(records, variable, self.coordinates, indices, named)
        status = np.where(positioned, Status.OFF_GRID.code, Status.INCOMPLETE.code)
        if named:
            self.stations[indices] = named.names[indices]
            status[named.names[indices] != ""] = Status.UNKNOWN_STATION.code
        if not located.inside.any():
            return status, None
        layers = Layers.first(len(indices))
        rows = Rows(records, self.observed, self.numbers, name, kind, variable, grid, indices, points, located, layers)
        rows = rows.take(located.inside)
        layers = find_layers(rows, self.state)
        is_on_land = records.predicted is None and ~rows.in_use[layers.nearest, rows.cell]
        reasons = [Status.INCOMPLETE.code, Status.OFF_GRID.code, Status.ON_LAND.code]
        status[located.inside] = own = np.select([~layers.known, ~layers.inside, is_on_land], reasons, Status.USED.code)
        return status, replace(rows, layers=layers).take(own == Status.USED.code)

    def _add_terms(self, rows: Rows, factors: NDArray | None) -> None:
        """Add the rows' terms to the operator, with each row's weights multiplied by its entry in any `factors`."""
        state, kind = self.state, rows.kind
        is_named = self.stations[rows.indices] != "" if self.named else np.zeros(len(rows), bool)
        of_mean, of_anomalies = build_stencils(rows, state, is_named)
        numerator = of_mean.terms(rows, state, kind.numerator, factors)
        self.numerator += numerator
        self.denominator += of_mean.terms(rows, state, kind.denominator, factors)
        if of_anomalies is not of_mean:
            self.interpolates_mean = True
            numerator = of_anomalies.terms(rows, state, kind.numerator, factors)
        self.nearest += numerator

    def _observe(self, rows: Rows, standard_name: str) -> None:
        """Convert rows of one standard name to the prior's kind of quantity, and add their terms to the operator.

        Rows of a rotated vector also get terms for its other component, which counts as 0 where it lies on land.
        """
        weights = {}
        if rows.kind.layered:
            convert_to_prior_kind(rows, standard_name, self.state, self.target.salinities)
            weights = rotation_weights(rows, standard_name, self.state)
        self._add_terms(rows, weights.pop(rows.variable.name, None))
        for name, factors in weights.items():
            status, there = self._find(name, rows.indices)
            if there:
                self._add_terms(there, factors[status == Status.USED.code])

    def _record(self, rows: Rows) -> None:
        """Fill in where some rows lie, and what is known of their true values."""
        kind, variable, own, layers = rows.kind, rows.variable, rows.indices, rows.layers
        self.cell[own] = rows.cell
        self.layer[own] = layers.nearest
        self.level[own] = self.layer_level[own] = layers.level
        if self.records.predicted is not None and variable.levels and not variable.levels.columns:
            nearest = self.state.common_level(variable, variable.levels.line.values[layers.nearest])
            self.layer_level[own] = np.where(np.isnan(layers.level), np.nan, nearest)
        assert variable.positions is not None
        positions = variable.positions.reshape(-1, self.state.dimensions)[rows.cell]
        self.positions[own] = self.points[own] = positions
        # Where grids are mixed, the state may measure distances in other coordinates than those of the points.
        if np.array_equal(variable.positions, rows.grid.centres, equal_nan=True):
            self.points[own] = np.where(np.isnan(rows.points), positions, rows.points)
        self.lower[own], self.upper[own] = kind.possible
        self.variability[own] = kind.variability
        if kind.scale and not kind.sure:  # It may be no fraction, so only values within that range are bounded.
            within = own[(rows["value"] >= 0) & (rows["value"] <= kind.scale)]
            self.lower[within], self.upper[within] = 0, kind.scale

    def _add(self, name: str, indices: NDArray) -> None:
        """Place the records that observe one quantity, convert their values, and add their terms to the operator."""
        self.status[indices], rows = self._find(name, indices)
        if not rows:
            return
        convert_to_prior_units(rows)
        check_values(rows)
        self._record(rows)
        if self.records.predicted is None:
            _refuse_stacked(rows, [named.column for named in self.named.values() if named])
            check_period(rows, self.target.has_states)
            for standard_name, own in rows.split(rows.standard_names).items():
                self._observe(own, standard_name)

    def build_feedback(self, source: str) -> Feedback:
        """Place all records, and return their feedback table. `source` is the name of their instrument, or "".

        A row belongs to the cell that holds it, even if its H(x) is interpolated.
        """
        records, observed, state, numbers = self.records, self.observed, self.state, self.numbers
        quantities = _match_quantities(records, self.target, self.status)
        for name, indices in rows_by_name(quantities, np.flatnonzero(self.status == Status.USED.code)).items():
            self._add(name, indices)
        is_placed = self.status == Status.USED.code
        shape = len(records), sum(variable.mask.size for variable in state.variables)
        skewness = numbers["skewness"] * is_placed
        nearest = as_matrix(self.nearest, shape) if self.interpolates_mean else None
        observations = ObservationSet(
            numbers["value"][None],
            Ratios(as_matrix(self.numerator, shape), as_matrix(self.denominator, shape), nearest=nearest),
            SkewNormal(np.where(is_placed, numbers["error_std"], 1), skewness if skewness.any() else 0.0),
            state,
            self.positions,
            levels=self.level,
            half_widths=_half_widths(quantities, self.target, observed),
            quantities=quantities,
            points=self.points,
            layers=self.layer,
            sources=constant_column(source, len(records)) if source else None,
            stations=records.stations,
        )
        if records.predicted is not None:
            predicted = numbers["predicted"][is_placed].T.copy()[None]
            observations = observations.with_stored(np.flatnonzero(is_placed), predicted, self.layer_level)
        columns: dict[str, Any] = {
            "row": records.lines,
            "status": self.status,
            "error_std": numbers["error_std"],
            "cell": self.cell,
            "layer": self.layer,
            "lower": self.lower,
            "upper": self.upper,
            "variability": self.variability,
            "verifies": observed.role == "verify",
            "may_repeat": observed.duplicates == "keep",
            "time_is_chosen": bool(observed.window) or (observed.coordinates or {}).get("time", "") is None,
        }
        if self.named:
            columns["station"] = self.stations
        if records.times is not None:
            columns["time"] = records.times
        if records.periods is not None:
            columns["start"], columns["end"] = records.periods.T
        verticals = {short_name(one): one.values for one in records.verticals if one.name not in self.coordinates}
        feedback = Feedback.of(observations, str(records.path), **columns)
        return replace(feedback, coordinates=self.coordinates | verticals, types=self.types)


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


def _half_widths(quantity: pd.Categorical, target: Target, observed: ReadingOptions) -> NDArray:
    """Return each row's localisation half-width from `observed.half_width`, with NaN where the filter's own applies."""
    given = in_grid_units(observed.half_width, target.state, "observed.half_width")
    if not isinstance(given, dict):
        return np.full(len(quantity), given, np.float64)
    widths = {_resolve_alias(name, target.aliases).casefold(): width for name, width in given.items()}
    names = [str(name).casefold() for name in quantity.categories]
    if unknown := widths.keys() - {*names, *map(str.casefold, target.types)}:
        warn(f"observed.half_width names {', '.join(sorted(unknown))}, which nothing in this file observes")
    return np.array([widths.get(name, np.nan) for name in names])[quantity.codes]


def _mark_unusable(records: Records, target: Target, source: Source) -> Feedback:
    """Return the rows of a file that was refused, marked as unusable, so that they are still counted."""
    blanks = dict.fromkeys(("value", "error_std"), np.full(len(records), np.nan))
    columns = blanks | {"variable": constant_column("", len(records))}
    blank = Records(records.path, records.lines, columns, times=records.times)
    feedback = Placer(blank, target, source.observed).build_feedback(source.name)
    return feedback.marked(~feedback.has(Status.OUT_OF_WINDOW), Status.UNUSABLE)


def _find_boxes(state: State, grid: Grid, cell: NDArray, positions: NDArray, size: int | Measure) -> NDArray:
    """Return a number for each of some cells, which those in one thinning box share.

    Args:
        state, grid: The state, and the grid of the observed variable.
        cell, positions: The flat indices of the cells, and their positions (row, dimension).
        size: The setting `observed.thin`. A number n means boxes of n × n cells, or of n spacings on a mesh. A length
            is their width, and on the sphere they divide bands of latitude of that width.
    """
    if isinstance(size, Measure):
        width = size.on(state, "observed.thin")
        if positions.shape[1] == 3 and state.metres == METRES_PER_DEGREE:
            x, y, z = positions.T
            band = np.floor(np.degrees(np.arctan2(z, np.hypot(x, y))) / width)
            boxes = np.c_[band, np.degrees(np.arctan2(y, x)) * np.cos(np.radians((band + 0.5) * width)) / width]
        else:
            boxes = (positions - state.frame.low + state.frame.spacing / 2) / width
    elif size > 1 and grid.is_mesh:
        boxes = positions / (size * state.frame.spacing)
    else:
        indices = np.array(np.unravel_index(cell, grid.shape))
        indices[-2:] //= size
        return np.ravel_multi_index(list(indices), grid.shape)
    return np.unique(np.floor(boxes), axis=0, return_inverse=True)[1].ravel()


def _number_boxes(feedback: Feedback, sizes: list[int | Measure | None], counts: list[int]) -> Feedback:
    """Return the table with the column `box`. Files with the same `observed.thin` share their boxes, and no others do.

    Args:
        feedback: The placed rows of all files.
        sizes, counts: Each file's `observed.thin`, and its number of rows.
    """
    state, positions = feedback.observations.state, feedback.observations.positions
    box = np.full(len(feedback), np.nan)
    for size in set(filter(None, sizes)):
        is_thinned = np.repeat([one == size for one in sizes], counts) & feedback["placed"]
        for name, rows in rows_by_name(feedback.quantities, np.flatnonzero(is_thinned)).items():
            grid = state[feedback.types[name].variable].grid
            assert grid is not None and positions is not None
            numbers = _find_boxes(state, grid, feedback["cell"][rows], positions[rows], size)
            box[rows] = numbers * len(sizes) + sizes.index(size)
    return feedback.with_columns(box=box)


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
            parts.append(Placer(records, target, source.observed).build_feedback(source.name))
        except SettingError:  # The file is not to blame.
            raise
        except InputError as error:
            refusals.append(error)
            if target.course.cycle is None or (target.course.may_stop and len(refusals) == len(files)):
                raise refusals[0] from None
            parts.append(_mark_unusable(records, target, source))
    for refusal in refusals:
        warn(f"{refusal}. The file is skipped")
    feedback = parts[0]
    if len(parts) > 1:
        feedback = Feedback.join(parts, Ratios.join([ratios_of(part.observations) for part in parts]))
    return _number_boxes(feedback, [source.observed.thin for source in sources], list(map(len, files))).sorted()
