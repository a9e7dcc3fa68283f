"""Find the layer that each record speaks of: its category by name, and its level by depth, height or pressure."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.conventions import direction_of
from latentda.observations.placing.locating import locate
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn
from latentda.state.grid import Grid, axis_role
from latentda.state.units import is_length
from latentda.state.variable import Variable
from latentda.state.vertical import INDEX, Levels, Vertical

__all__ = ["Layers", "Rows", "find_layers", "find_levels", "follow_depth"]

_EDGE = 0.5 + 1e-3
# The outermost level reaches the surface if it is within this many steps of it, and a share of that way beyond.
_STEPS_TO_SURFACE = 2.0
_BEYOND_SURFACE = 0.2

# Of a column's thickest layer, below which one has vanished; and of a layer, by which a row may lie outside it.
_VANISHED = 1e-4
_BEYOND_LAYER = 0.1
# No sea is deeper, so levels beyond this are in another unit.
_DEEPEST_METRES = 11_000
_log = logging.getLogger(__name__)


class Rows(NamedTuple):
    """Some records, with the numbers of the columns that locate all of them, and the flat cell of each of these."""

    records: Records
    numbers: dict[str, NDArray]
    indices: NDArray
    cell: NDArray

    def column(self, name: str) -> NDArray | None:
        return self.numbers[name][self.indices] if name in self.numbers else None


class Layers(NamedTuple):
    """For each row.

    Attributes:
        known: Whether it says where it is.
        nearest, other: The index of its layer, and of the one on its other side, whose weight would be `share`.
        level: Where it lies in the levels' `physical` coordinate.
    """

    known: NDArray[np.bool_]
    inside: NDArray[np.bool_]
    nearest: NDArray[np.int64]
    other: NDArray[np.int64]
    share: NDArray
    level: NDArray

    @classmethod
    def first(cls, count: int) -> "Layers":
        """All in the one layer of a flat field."""
        everywhere = np.ones(count, bool)
        zeros = np.zeros(count, np.int64)
        return cls(everywhere, everywhere, zeros, zeros, np.zeros(count), np.full(count, np.nan))

    def take(self, kept: NDArray) -> "Layers":
        return Layers(*(part[kept] for part in self))


def _within_layers(values: NDArray, centres: NDArray, spans: NDArray) -> Layers:
    """In the layer that holds each, from centres (level, row) and spans (2, level, row). Vanished ones hold none."""
    low, high = spans
    rows = np.arange(len(values))
    is_there = high - low > _VANISHED * (high - low).max(0)
    outside = np.where(is_there, np.nan_to_num(np.maximum(low - values, values - high), nan=np.inf), np.inf)
    nearest = outside.argmin(0)
    centre = centres[nearest, rows]
    is_beyond = is_there & ((centres - centre) * (values - centre) > 0)
    distances = np.where(is_beyond, np.abs(centres - centre), np.inf)
    other = np.where(is_beyond.any(0), distances.argmin(0), nearest)
    share = np.nan_to_num(np.abs(values - centre) / distances[other, rows])
    inside = outside[nearest, rows] <= _BEYOND_LAYER * (high - low)[nearest, rows]
    return Layers(np.isfinite(values), inside, nearest, other, share, values)


def _between_levels(values: NDArray, target: Vertical, cell: NDArray, levels: Levels) -> Layers:
    """Place values in one of the levels' coordinates, which has shape (level,) or (level, cell)."""
    table = target.values.reshape(len(levels.line.values), -1)
    column = cell if table.shape[1] > 1 else np.zeros(len(values), np.int64)
    if levels.spans is not None and target.values is levels.physical.values:
        return _within_layers(values, table[:, column], levels.spans[..., column])
    order = np.argsort(np.nanmean(table, 1), kind="stable")
    passed = np.sum([table[level, column] <= values for level in order], 0, np.int64)
    step = (passed - 1).clip(0, len(order) - 2)
    low = order[step]
    high = order[step + 1]
    start = table[low, column]
    gap = table[high, column] - table[low, column]
    with np.errstate(divide="ignore", invalid="ignore"):
        way = (values - start) / gap
    inside = np.abs(way - 0.5) <= 0.5 + _EDGE
    if is_length(target.units) or target.is_sea_pressure:
        surface = 0 if levels.surface is None else levels.surface[cell]
        end = np.where(way < 0, start, start + gap) - surface
        away = values - surface
        towards_surface = (away * np.sign(end) >= -_BEYOND_SURFACE * np.abs(end)) & (np.abs(away) < np.abs(end))
        inside |= towards_surface & (np.abs(end) <= _STEPS_TO_SURFACE * gap)
    is_low = way < 0.5
    share = np.nan_to_num(np.where(is_low, way, 1 - way)).clip(min=0)
    physical = levels.physical.values.reshape(len(table), -1)
    own = cell if physical.shape[1] > 1 else 0
    level = physical[low, own] + way * (physical[high, own] - physical[low, own])
    return Layers(np.isfinite(values), inside, np.where(is_low, low, high), np.where(is_low, high, low), share, level)


def follow_depth(layers: Layers, own: NDArray, beside: NDArray, variable: Variable) -> Layers:
    """Return the layers of other columns at the depths at which some rows lie in their own.

    Args:
        layers: Where the rows lie in their own columns.
        own, beside: For each row, the flat index of its own cell and of the other.
        variable: The field that is observed. Unless its levels follow the terrain, the layers stay as they are.
    """
    levels = variable.levels
    if levels is None or not levels.columns or variable.layers != (levels.dim,):
        return layers
    table = levels.physical.values.reshape(len(levels.line.values), -1)
    depths = (1 - layers.share) * table[layers.nearest, own] + layers.share * table[layers.other, own]
    found = _between_levels(depths, levels.physical, beside, levels)
    return Layers(*(np.where(own == beside, *pair) for pair in zip(layers, found, strict=True)))


def _own_column(rows: Rows, dim: str, size: int) -> NDArray | None:
    """A column named after a dimension holds values of its coordinate, or else indices from 0.

    A product's array indices mean the prior's only where it has as many.
    """
    grid = rows.records.grid
    name = axis_role(dim)
    if grid is not None and name in grid.indexed and grid.shape[grid.axes.index(name)] != size:
        return None
    return rows.column(name)


def _with_units(given: Vertical, levels: Levels, rows: Rows, name: str) -> tuple[Vertical, Vertical]:
    """The records' coordinate and the prior's, with what has to be assumed of either."""
    target = levels.physical
    path = rows.records.path
    if given.units == INDEX:
        return given, Vertical(target.name, np.arange(len(levels.line.values), dtype=np.float64), INDEX)
    if not target.is_physical and direction_of(target.name) and given.is_physical:
        advice = f"state.units={{{target.name}:cm}}"
        if direction_of(target.name) == "down" and (deepest := np.nanmax(np.abs(target.values))) > _DEEPEST_METRES:
            raise InputError(f"the levels of {name} state no unit, and reach {deepest:g}: give it, as with {advice}")
        _log.info("The levels of %s state no unit, so metres are assumed; %s says otherwise.", name, advice)
        target = replace(target, units="m")
    if not given.units and (is_length(target.units) or given.positive) and "pres" not in given.name.lower():
        _log.info(
            "%s: its %s states no unit, so metres are assumed; observed.units={depth:UNIT} says otherwise.",
            path,
            given.name,
        )
        given = replace(given, units="m")
    if is_length(given.units) and is_length(target.units) and not (given.positive and target.positive):
        _log.info("%s: its %s is taken to lie on the same side of the surface as the prior's levels.", path, given.name)
    if not target.positive and not target.is_physical and not given.units and given.name == target.name:
        return given, target
    return (given if given.units else replace(given, units="an unstated unit")), target


def _by_vertical(given: Vertical, levels: Levels, rows: Rows, name: str) -> Layers:
    given, target = _with_units(given, levels, rows, name)
    values = given.in_terms_of(target, rows.column("lat"))
    if values is None:
        known = f"are in {target.units}" if target.is_physical else "have no depth, height or pressure that we can find"
        raise InputError(
            f"{rows.records.path}: cannot place its {given.name}, in {given.units}, as the levels of {name} along "
            f"{levels.dim} {known}. state.levels=NAME names their depths in the prior or in mesh=, also for levels "
            "that follow the terrain. observed.units={depth:UNIT} gives the records' unit, and "
            "observed.coordinates={depth:NAME} takes another of their variables"
        )
    if levels.surface is not None and given.positive != "up" and is_length(target.units):
        values = values + levels.surface[rows.cell]  # A depth counts from the surface, and a height from the datum.
    found = _between_levels(values, target, rows.cell, levels)
    opposite = _between_levels(-values, target, rows.cell, levels) if is_length(target.units) else found
    if found.inside.sum() < opposite.inside.sum() and not (found.inside & ~opposite.inside).any():
        if (
            np.nanmin(target.values) >= 0
            and target.positive == "up"
            and (given.positive == "down" or given.is_sea_pressure)
        ):
            _log.info("The levels of %s say positive='up' and are all above 0, but are taken to be depths.", name)
            return opposite
        if given.positive == "down" and np.nanmax(given.values) <= 0:
            _log.info("%s: its %s is never above 0, so it is taken to count upward.", rows.records.path, given.name)
            return _by_vertical(replace(given, values=-given.values), levels, rows, name)
        warn(f"{rows.records.path}: its {given.name} lies on the other side of the surface from the levels of {name}")
    return found


def find_levels(rows: Rows, variable: Variable) -> Layers | None:
    """Along the vertical dimension alone. None if the records say nothing of it."""
    levels = variable.levels
    records = rows.records
    assert levels is not None and levels.dim is not None
    line = levels.line.values
    column = _own_column(rows, levels.dim, len(line))
    described = [
        one for one in records.verticals if one.units or records.grid or axis_role(one.name) != axis_role(levels.dim)
    ]
    is_plain_table = records.grid is None and len(described) < len(records.verticals)
    if column is not None and (is_plain_table or not any(one.is_physical or one.positive for one in described)):
        is_indexed = records.grid is not None and axis_role(levels.dim) in records.grid.indexed
        if not (is_indexed and described):
            target = Vertical(levels.dim, np.arange(len(line), dtype=np.float64), INDEX) if is_indexed else levels.line
            _log.info("%s: its %s is read as the prior's, in %s.", records.path, levels.dim, target.units or "its unit")
            return _between_levels(column, target, rows.cell, levels)
    found = None
    refusal = None
    for given in (one.take(rows.indices) for one in described):
        if np.isnan(given.values).all() or (found is not None and found.known.all()):
            continue
        try:
            own = _by_vertical(given, levels, rows, variable.name)
        except InputError as error:
            refusal = refusal or error
            continue
        found = (
            own if found is None else Layers(*(np.where(found.known, *pair) for pair in zip(found, own, strict=True)))
        )
    if refusal is not None and (found is None or not found.known.all()):
        raise refusal
    if found is None and described:
        return Layers.first(len(rows.indices))._replace(known=np.zeros(len(rows.indices), bool))
    return found


def _refuse_unplaced(rows: Rows, variable: Variable, dim: str, size: int, row: int) -> InputError:
    name = variable.name
    is_vertical = variable.levels is not None and variable.levels.dim == dim
    advice = "put all at one with observed.at={depth:0}, name it with observed.coordinates={depth:NAME}, "
    return rows.records.error(
        rows.indices[row],
        f"{name} has {size} layers along {dim}: pick one in a column {dim}, {advice if is_vertical else ''}"
        f"or observe their sum with state.quantities={{total:{{sum:{name}}}}}",
    )


def _along_categories(rows: Rows, variable: Variable, dim: str, size: int) -> Layers | None:
    if (column := _own_column(rows, dim, size)) is None:
        return None
    line = variable.labels.get(dim, np.arange(size))
    line = np.arange(size) if np.isnan(line).any() else line
    grid = Grid((size,), ("layer",), {"layer": line.astype(np.float64)}, ())
    located = locate(grid, ("layer",), {"layer": np.nan_to_num(column)})
    first = Layers.first(len(column))
    return first._replace(known=np.isfinite(column), inside=located.inside, nearest=located.cell, other=located.cell)


def find_layers(rows: Rows, variable: Variable) -> Layers:
    """Along all of a variable's layer dimensions, as flat indices."""
    found = Layers.first(len(rows.indices))
    for dim, size in zip(variable.layers, variable.mask.shape, strict=False):
        is_vertical = variable.levels is not None and variable.levels.dim == dim
        own = find_levels(rows, variable) if is_vertical else _along_categories(rows, variable, dim, size)
        is_typed = rows.records.grid is None and not rows.records.unmapped_ok
        if own is None or (is_typed and not own.known.all()):
            raise _refuse_unplaced(rows, variable, dim, size, 0 if own is None else int(own.known.argmin()))
        found = Layers(
            known=found.known & own.known,
            inside=found.inside & own.inside,
            nearest=found.nearest * size + own.nearest,
            other=found.other * size + own.other,
            share=found.share + own.share,
            level=np.fmax(found.level, own.level),
        )
    return found
