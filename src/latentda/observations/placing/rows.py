"""Turn the records of a file into observations of a state."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.files import match_name
from latentda.observations.distributions.normal import MAX_SKEWNESS, SkewNormal
from latentda.observations.feedback import Feedback, ObservationType, Status
from latentda.observations.observation_set import ObservationSet, named, ratios_of
from latentda.observations.placing.cells import coordinate_columns, find_cells
from latentda.observations.placing.layers import Layers, Rows, beyond_flat_field, find_layers, find_levels
from latentda.observations.placing.stencils import Terms, as_matrix, stencil_of
from latentda.observations.placing.units import check_scale, in_prior_units
from latentda.observations.quantities import Ratios
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn
from latentda.state.description import State, Variable

__all__ = ["Target", "observed_names", "place"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """A state on files' grids, what can be observed of it, and the names that formats have for those things."""

    state: State
    types: dict[str, ObservationType]
    aliases: Mapping[str, str]


def _mapped(name: str, aliases: Mapping[str, str]) -> str:
    return aliases.get(match_name(name, list(aliases)) or "", name)


def observed_names(records: Records, aliases: Mapping[str, str]) -> list[str]:
    """What the records say that they observe, once each."""
    if "variable" not in records.columns:
        return []
    names = [_mapped(str(name), aliases) for name in records.text("variable").categories]
    return list({name.casefold(): name for name in names if name}.values())


def _match(name: str, known: list[str]) -> str | None:
    """Either side may give a variable's group, or leave it out."""
    short = [one.rpartition("/")[2] for one in known]
    if match := match_name(name, known) or match_name(name.rpartition("/")[2], known):
        return match
    match = match_name(name, short)
    return known[short.index(match)] if match and short.count(match) == 1 else None


def _quantities(records: Records, target: Target, status: NDArray) -> pd.Categorical:
    """What each row observes, under the state's name for it. The rest keep the file's name."""
    names = target.state.names
    known = list(target.types)
    is_stored = records.predicted is not None
    if "variable" not in records.columns:
        if len(names) > 1 and len(records) and not is_stored:
            raise InputError(f"{records.path} needs a column variable, as {', '.join(names)} are analysed")
        only = records.path.stem if is_stored else names[0]
        return pd.Categorical.from_codes(np.zeros(len(records), np.int8), pd.Index([only]))
    given = records.text("variable")
    matches = [_match(_mapped(str(name), target.aliases), known) for name in given.categories]
    unknown = np.array([match is None and not is_stored for match in matches], bool)[given.codes]
    unknown &= status == Status.USED.code
    if unknown.any() and not records.unmapped_ok:
        row = int(unknown.argmax())
        raise records.error(row, f"the variable {given[row]!r:.60} is not among those analysed: {', '.join(known)}")
    status[unknown] = Status.UNMAPPED.code
    chosen = [match or name for match, name in zip(matches, given.categories, strict=True)]
    codes, distinct = pd.factorize(np.array(chosen, object))
    return pd.Categorical.from_codes(codes[given.codes], pd.Index(distinct, object))


def _first_status(records: Records, numbers: dict[str, NDArray], observed: ReadingOptions) -> NDArray:
    status = np.full(len(records), Status.USED.code, np.int8)
    status[np.isnan(numbers["value"]) | np.isnan(numbers["error_std"])] = Status.INCOMPLETE.code
    if records.predicted is not None:
        status[~np.isfinite(records.predicted).all(1)] = Status.INCOMPLETE.code
    if records.flagged is not None:
        status[records.flagged] = Status.FLAGGED.code
    if (window := observed.time_window()) is not None and records.times is not None:
        status[~window.holds(records.times)] = Status.OUT_OF_WINDOW.code
    return status


def _check_errors(records: Records, numbers: dict[str, NDArray], rows: NDArray, floor: float | None) -> None:
    errors = numbers["error_std"]
    skewness = numbers["skewness"]
    if len(bad := rows[(errors[rows] < 0) | ((errors[rows] == 0) & (floor is None))]):
        advice = f"; {len(bad):,} are not, and observed.error_floor gives them a least value"
        first = errors[bad[0]]
        raise records.error(bad[0], f"error_std is {first:g}, and must be above 0{advice if first == 0 else ''}")
    if len(bad := rows[np.abs(skewness[rows]) > MAX_SKEWNESS]):
        raise records.error(bad[0], f"skewness must be from {-MAX_SKEWNESS} to {MAX_SKEWNESS}")
    errors[rows] = errors[rows].clip(min=floor or 0)


def _boxes(variable: Variable, cell: NDArray, size: int, spacing: float) -> NDArray:
    """A number for each box of size × size cells, or on a mesh of that many spacings, in which a cell lies."""
    assert variable.positions is not None and variable.grid is not None
    if size == 1 or len(variable.cell_shape) >= len(variable.grid.systems[0]):
        indices = np.array(np.unravel_index(cell, variable.cell_shape))
        indices[-2:] //= size
        return np.ravel_multi_index(list(indices), variable.cell_shape)
    return np.unique(np.floor(variable.positions[cell] / (size * spacing)), axis=0, return_inverse=True)[1].ravel()


def _is_in_first_system(variable: Variable) -> bool:
    """Whether the state measures distances in the grid's own best coordinates, as it does unless grids are mixed."""
    assert variable.grid is not None and variable.positions is not None
    return np.array_equal(variable.positions, variable.grid.positions(variable.grid.systems[0]), equal_nan=True)


class _Placing:
    """The records of one file, as they find their places."""

    def __init__(self, records: Records, state: State, observed: ReadingOptions) -> None:
        self.records = records
        self.state = state
        self.observed = observed
        located_by = coordinate_columns(records, state.variables)
        measured = [name for name in ("value", "error_std", "skewness", "bias") if name in records.columns]
        self.numbers = {name: np.array(one) for name, one in records.numbers([*located_by, *measured]).items()}
        self.numbers["skewness"] = np.nan_to_num(self.numbers.get("skewness", np.zeros(len(records))))
        if "bias" in self.numbers:
            self.numbers["value"] -= self.numbers.pop("bias")
            _log.info("%s: the bias %s is subtracted.", records.path, observed.bias)
        if records.predicted is not None:
            self.numbers["predicted"] = records.predicted.copy()
        self.coordinates = {name: self.numbers[name] for name in located_by}
        self.status = _first_status(records, self.numbers, observed)
        self.cell, self.layer = np.zeros((2, len(records)), np.int64)
        self.level, self.layer_level, self.box = np.full((3, len(records)), np.nan)
        self.positions, self.points = np.full((2, len(records), state.dimensions), np.nan)
        self.lower = np.full(len(records), -np.inf)
        self.upper = np.full(len(records), np.inf)
        self.variability = np.zeros(len(records))
        self.numerator: list[Terms] = []
        self.denominator: list[Terms] = []

    def _layers(self, rows: Rows, variable: Variable, kind: ObservationType) -> Layers:
        """Stored H(x) needs a level only to be localised by, and may lie beyond the model's."""
        found = Layers.first(len(rows.indices))
        if self.records.predicted is not None:
            if variable.levels is not None and variable.levels.dim is not None:
                with suppress(InputError):
                    own = find_levels(rows, variable) or found
                    return found._replace(level=np.where(own.known, own.level, np.nan), nearest=own.nearest)
            return found
        if kind.layered and variable.layers:
            return find_layers(rows, variable)
        if kind.layered and self.records.verticals:
            found = found._replace(inside=~beyond_flat_field(rows, variable))
        if kind.layered and variable.levels is not None:
            found = found._replace(level=np.full(len(rows.indices), variable.levels.line.values[0]))
        return found

    def _warn_of_stacked(self, name: str, rows: NDArray) -> None:
        """Channels, frequencies or a profiler's bins would all count as measurements of one value."""
        records = self.records
        unplaced = [axis for axis in records.loose_axes if axis in records.columns and axis not in self.coordinates]
        for axis, values in records.numbers(unplaced).items():
            if (count := len(np.unique(values[rows]))) > 1:
                warn(
                    f"{records.path}: nothing in the prior tells its {count} values along {axis} apart, so all "
                    f"observe the same {name}; observed.accept can pick one by that coordinate"
                )

    def add(self, name: str, kind: ObservationType, rows: NDArray) -> None:
        """Place the rows of one quantity."""
        state = self.state
        records = self.records
        is_stored = self.records.predicted is not None
        variable = state[kind.variable]
        assert variable.grid is not None and variable.positions is not None
        positioned, located, points = find_cells(records, variable.grid, self.coordinates, rows)
        self.status[rows] = np.where(positioned, Status.OFF_GRID.code, Status.INCOMPLETE.code)
        rows = rows[located.inside]
        points = points[located.inside]
        located = located.take(located.inside)
        if not len(rows):
            return
        layers = self._layers(Rows(records, self.coordinates, rows, located.cell), variable, kind)
        sea: Any = variable.mask.reshape(-1, int(np.prod(variable.cell_shape)))
        sea = sea if kind.layered else sea.any(0, keepdims=True)
        is_sea = np.ones(len(rows), bool) if is_stored else sea[layers.nearest, located.cell]
        reasons = [Status.INCOMPLETE.code, Status.OFF_GRID.code, Status.ON_LAND.code]
        self.status[rows] = np.select([~layers.known, ~layers.inside, ~is_sea], reasons, Status.USED.code)
        usable = self.status[rows] == Status.USED.code
        rows = rows[usable]
        points = points[usable]
        located = located.take(usable)
        layers = layers.take(usable)
        if not len(rows):
            return
        in_prior_units(records, self.numbers, rows, name, kind, self.observed)
        _check_errors(records, self.numbers, rows, self.observed.error_floor)
        check_scale(records, self.numbers, rows, name, kind)
        self.lower[rows], self.upper[rows] = kind.possible
        self.variability[rows] = kind.variability
        if kind.scale and not kind.sure:  # What only looks like a share is given the benefit of the doubt.
            values = self.numbers["value"][rows]
            within = rows[(values >= 0) & (values <= kind.scale)]
            self.lower[within] = 0
            self.upper[within] = kind.scale
        if not is_stored:
            self._warn_of_stacked(name, rows)
            stencil = stencil_of(variable, sea, located, points, layers, self.observed)
            self.numerator += stencil.terms(state, kind.numerator, rows, kind.layered)
            self.denominator += stencil.terms(state, kind.denominator, rows, kind.layered)
        self.cell[rows] = located.cell
        self.layer[rows] = layers.nearest
        self.positions[rows] = variable.positions.reshape(-1, state.dimensions)[located.cell]
        self.points[rows] = self.positions[rows]
        if _is_in_first_system(variable):
            self.points[rows] = np.where(np.isnan(points), self.positions[rows], points)
        if variable.levels is not None:
            self.level[rows] = state.common_level(variable, layers.level)
            if is_stored:
                nearest = state.common_level(variable, variable.levels.line.values[layers.nearest])
                self.layer_level[rows] = np.where(np.isnan(layers.level), np.nan, nearest)
        if self.observed.thin:
            self.box[rows] = _boxes(variable, located.cell, self.observed.thin, state.frame.spacing)


def _half_widths(quantity: pd.Categorical, target: Target, given: float | dict[str, float] | None) -> NDArray:
    """NaN where the filter's own holds."""
    if not isinstance(given, dict):
        return np.full(len(quantity), given, np.float64)
    widths = {_mapped(name, target.aliases).casefold(): width for name, width in given.items()}
    names = [str(name).casefold() for name in quantity.categories]
    if unknown := widths.keys() - {*names, *map(str.casefold, target.types)}:
        warn(f"observed.half_width names {', '.join(sorted(unknown))}, which nothing in this file observes")
    return np.array([widths.get(name, np.nan) for name in names])[quantity.codes]


def _place(records: Records, target: Target, source: Source) -> Feedback:
    """A row belongs to the cell that holds it, also when its value is interpolated."""
    observed = source.observed
    state = target.state
    types = dict(target.types)
    placing = _Placing(records, state, observed)
    quantity = _quantities(records, target, placing.status)
    waiting = placing.status == Status.USED.code
    for code in np.unique(quantity.codes[waiting]):
        name = quantity.categories[code]
        kind = types.setdefault(name, ObservationType.beyond(state))
        placing.add(name, kind, np.flatnonzero(waiting & (quantity.codes == code)))
    numbers = placing.numbers
    is_placed = placing.status == Status.USED.code
    shape = len(records), sum(variable.mask.size for variable in state.variables)
    skewness = numbers["skewness"] * is_placed
    observations = ObservationSet(
        numbers["value"][None],
        Ratios(as_matrix(placing.numerator, shape), as_matrix(placing.denominator, shape)),
        SkewNormal(np.where(is_placed, numbers["error_std"], 1), skewness if skewness.any() else 0.0),
        state,
        placing.positions,
        levels=placing.level,
        half_widths=_half_widths(quantity, target, observed.half_width),
        quantities=quantity,
        points=placing.points,
        layers=placing.layer,
        sources=named(source.name, len(records)) if source.name else None,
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
    if records.times is not None:
        columns["time"] = records.times
    verticals = [one for one in records.verticals if one.name not in placing.coordinates]
    coordinates = placing.coordinates | {one.name.lower().rpartition("/")[2]: one.values for one in verticals}
    return replace(Feedback.of(observations, str(records.path), **columns), coordinates=coordinates, types=types)


def place(files: Sequence[Records], sources: Sequence[Source], target: Target) -> Feedback:
    """The rows of all files. Their operator is on all entries of the variables' masks."""
    parts = [_place(records, target, source) for records, source in zip(files, sources, strict=True)]
    if len(parts) == 1:
        return parts[0].sorted()
    observations = [part.observations for part in parts]
    operator = Ratios.join([ratios_of(one) for one in observations])
    return Feedback.join(parts, ObservationSet.join(observations, operator)).sorted()
