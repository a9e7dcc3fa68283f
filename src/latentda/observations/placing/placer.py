"""The records of one file, as they find their places on a state."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.background import Course
from latentda.observations.distributions.normal import MAX_SKEWNESS
from latentda.observations.feedback import ObservationType, Status
from latentda.observations.placing.cells import coordinate_columns, find_cells
from latentda.observations.placing.flat import depths_of, on_flat_field
from latentda.observations.placing.kinds import Water, check_period, in_prior_kind, is_difference
from latentda.observations.placing.layers import Layers, Rows, find_layers, find_levels
from latentda.observations.placing.locating import Located
from latentda.observations.placing.stencils import Terms, build_stencils
from latentda.observations.placing.units import check_scale, in_prior_units
from latentda.observations.placing.vectors import geographic, turning
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC, axis_role
from latentda.state.variable import Variable

__all__ = ["Placer", "Target"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """A state on files' grids, what can be observed of it, and the names that formats have for those things.

    Attributes:
        salinities: The typical values (*layers, *cells) of the variables that are salinities.
        has_states: The members' states within the window are at hand.
        course: Where in a cycled run the analysis stands, which decides whether a bad file may stop it.
    """

    state: State
    types: dict[str, ObservationType]
    aliases: Mapping[str, str]
    salinities: dict[str, NDArray] = field(default_factory=dict)
    has_states: bool = False
    course: Course = field(default_factory=Course)


class _Found(NamedTuple):
    """Some rows on one variable: their indices, their points in its grid's first system, their cells and layers."""

    rows: NDArray
    points: NDArray
    located: Located
    layers: Layers

    def take(self, kept: NDArray) -> "_Found":
        return _Found(self.rows[kept], self.points[kept], self.located.take(kept), self.layers.take(kept))


def _in_use(variable: Variable, kind: ObservationType) -> Any:
    """Shape (layer, cell)."""
    in_use = variable.mask.reshape(-1, int(np.prod(variable.cell_shape)))
    return in_use if kind.layered else in_use.any(0, keepdims=True)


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


class Placer:
    """It fills in the columns of the feedback table, and gathers the terms of the operator."""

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

    def _layers(self, rows: Rows, variable: Variable, kind: ObservationType) -> Layers:
        """With their level in the state's terms. Stored H(x) needs one only to be localised by, and may lie beyond."""
        found = Layers.first(len(rows.indices))
        if self.records.predicted is not None:
            if variable.levels is not None and variable.levels.dim is not None:
                with suppress(InputError):
                    own = find_levels(rows, variable) or found
                    found = found._replace(level=np.where(own.known, own.level, np.nan), nearest=own.nearest)
        elif kind.layered and variable.layers:
            found = find_layers(rows, variable)
        elif kind.layered:
            return on_flat_field(rows, variable, self.state, "depth" in (self.observed.coordinates or {}))
        return found._replace(level=self.state.common_level(variable, found.level)) if variable.levels else found

    def _find(self, variable: Variable, kind: ObservationType, rows: NDArray) -> tuple[NDArray, _Found | None]:
        """The status of some rows on one variable, and those that are usable."""
        assert variable.grid is not None
        positioned, located, points = find_cells(self.records, variable.grid, self.coordinates, rows)
        status = np.where(positioned, Status.OFF_GRID.code, Status.INCOMPLETE.code)
        found = _Found(rows, points, located, Layers.first(len(rows))).take(located.inside)
        if not len(found.rows):
            return status, None
        layers = self._layers(Rows(self.records, self.coordinates, found.rows, found.located.cell), variable, kind)
        is_in_use = np.ones(len(found.rows), bool)
        if self.records.predicted is None:
            is_in_use = _in_use(variable, kind)[layers.nearest, found.located.cell]
        reasons = [Status.INCOMPLETE.code, Status.OFF_GRID.code, Status.ON_LAND.code]
        status[located.inside] = own = np.select([~layers.known, ~layers.inside, ~is_in_use], reasons, Status.USED.code)
        is_usable = own == Status.USED.code
        return status, found._replace(layers=layers).take(is_usable) if is_usable.any() else None

    def _water(self, variable: Variable, found: _Found) -> Water:
        """A row that states no depth lies at its layer's."""
        assert variable.grid is not None
        cell = found.located.cell
        unknown = np.full(len(cell), np.nan)
        places = geographic(variable.grid)
        lat, lon = (unknown if places is None else places[role].ravel()[cell] for role in GEOGRAPHIC)
        depth = depths_of(Rows(self.records, self.coordinates, found.rows, cell), variable)
        if self.state.vertical is not None:
            own = replace(self.state.vertical.physical, values=found.layers.level).depths(lat)
            depth = depth if own is None else np.where(np.isnan(depth), own.clip(min=0), depth)
        for name, typical in self.target.salinities.items():
            if typical.shape == variable.mask.shape:
                salinity = typical.reshape(-1, int(np.prod(variable.cell_shape)))[found.layers.nearest, cell]
                return Water(depth, lat, lon, salinity, self.state[name].meaning.standard_name)
        return Water(depth, lat, lon, unknown, "")

    def _add_terms(self, kind: ObservationType, found: _Found, factors: NDArray | None = None) -> None:
        """Add the rows' terms to the operator, each row's times its factor.

        Both sums of a ratio are interpolated in each member, as a shifted denominator could vanish.
        """
        state = self.state
        variable = state[kind.variable]
        observed = self.observed
        if state.independent and observed.interpolation == "auto":
            observed = replace(observed, interpolation="vertical")
        stencils = build_stencils(
            variable, _in_use(variable, kind), found.located, found.points, found.layers, observed
        )
        is_shared = stencils[0] is stencils[1] or bool(kind.denominator)
        of_mean, of_anomalies = (
            one if factors is None else one._replace(weight=one.weight * factors[one.row]) for one in stencils
        )
        terms = of_mean.terms(state, kind.numerator, found.rows, kind.layered)
        self.numerator += terms
        self.denominator += of_mean.terms(state, kind.denominator, found.rows, kind.layered)
        self.nearest += terms if is_shared else of_anomalies.terms(state, kind.numerator, found.rows, kind.layered)
        self.interpolates_mean |= not is_shared

    def _observe(self, kind: ObservationType, standard_name: str, found: _Found) -> None:
        """Rows of one standard name. The other component of a vector is 0 where that lies on land."""
        variable = self.state[kind.variable]
        weights = {}
        if kind.layered:
            values = self.numbers["value"]
            water = partial(self._water, variable, found)
            values[found.rows] = in_prior_kind(values[found.rows], standard_name, self.records, variable, water)
            weights = turning(self.records, found.rows, standard_name, variable, found.located.cell, self.state)
        self._add_terms(kind, found, weights.pop(variable.name, None))
        for name, factors in weights.items():
            status, there = self._find(self.state[name], self.target.types[name], found.rows)
            if there:
                self._add_terms(self.target.types[name], there, factors[status == Status.USED.code])

    def _refuse_stacked(self, name: str, rows: NDArray) -> None:
        """Refuse channels, frequencies or a profiler's bins, which would all count as measurements of one value."""
        records = self.records
        unplaced = [axis for axis in records.loose_axes if axis in records.columns and axis not in self.coordinates]
        accepted = set(map(axis_role, self.observed.accept or ()))
        for axis, values in records.numbers([axis for axis in unplaced if axis not in accepted]).items():
            if (count := len(np.unique(values[rows]))) > 1:
                raise InputError(
                    f"{records.path}: nothing in the prior tells its {count} values along {axis} apart. Pick one with "
                    f"observed.accept={{{axis}:[{values[rows[0]]:g}]}}, or say {{{axis}:all}} if all observe {name}"
                )

    def add(self, name: str, kind: ObservationType, rows: NDArray) -> None:
        """Place the rows of one quantity."""
        state = self.state
        records = self.records
        variable = state[kind.variable]
        self.status[rows], found = self._find(variable, kind, rows)
        if found is None:
            return
        rows, points, located, layers = found
        in_prior_units(records, self.numbers, rows, name, kind, self.observed, is_difference(records, variable))
        _check_errors(records, self.numbers, rows, self.observed.error_floor)
        check_scale(records, self.numbers, rows, name, kind)
        self.lower[rows], self.upper[rows] = kind.possible
        self.variability[rows] = kind.variability
        if kind.scale and not kind.sure:  # What only looks like a share is given the benefit of the doubt.
            values = self.numbers["value"][rows]
            within = rows[(values >= 0) & (values <= kind.scale)]
            self.lower[within] = 0
            self.upper[within] = kind.scale
        if records.predicted is None:
            self._refuse_stacked(name, rows)
            check_period(records, variable, self.target.has_states)
            names = records.standard_names(rows)
            for code in (codes := np.unique(names.codes)):
                self._observe(
                    kind, names.categories[code], found.take(names.codes == code) if len(codes) > 1 else found
                )
        elif variable.levels is not None:
            self.layer_level[rows] = layers.level
            if not variable.levels.columns:
                nearest = state.common_level(variable, variable.levels.line.values[layers.nearest])
                self.layer_level[rows] = np.where(np.isnan(layers.level), np.nan, nearest)
        assert variable.positions is not None
        self.cell[rows] = located.cell
        self.layer[rows] = layers.nearest
        self.level[rows] = layers.level
        self.positions[rows] = variable.positions.reshape(-1, state.dimensions)[located.cell]
        self.points[rows] = self.positions[rows]
        if _is_in_first_system(variable):
            self.points[rows] = np.where(np.isnan(points), self.positions[rows], points)
        if self.observed.thin:
            self.box[rows] = _boxes(variable, located.cell, self.observed.thin, state.frame.spacing)
