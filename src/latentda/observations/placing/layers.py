"""Find the layer that each record observes: its category by label or index, and its level by depth, height or
pressure.

This is the vertical step of placing, which follows the search for cells. A variable's layers are all combinations of
its levels and categories, and are numbered by one flat index. A row between two levels gets both, with the weight for a
linear interpolation. A field with no levels is observed only by the rows near its own depth, provided that their depths
say where they were measured, and are not those of the sea floor or of a well.
"""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import datum_of, direction_of, is_vertical_name
from latentda.observations.feedback import ObservationType
from latentda.observations.observation_set import constant_column
from latentda.observations.placing.cells import Located, locate_on_line
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records, as_names
from latentda.settings import InputError, warn
from latentda.state.description import State, Variable
from latentda.state.grid import INDEX, Grid, Levels, Vertical, axis_role
from latentda.state.units import conversion, is_convertible, is_length

__all__ = ["Layers", "Rows", "depths_of", "find_layers", "follow_depth", "short_name"]

# The outermost level reaches half a step outward, with a margin for rounding.
_EDGE = 0.5 + 1e-3
# The outermost level reaches the surface if it is within this many steps of it.
_STEPS_TO_SURFACE = 2.0
# It then also reaches past the surface, by this share of its own distance from the surface.
_BEYOND_SURFACE = 0.2

# A layer has vanished if it is thinner than this share of its column's thickest layer.
_VANISHED = 1e-4
# A row may lie outside its layer by this share of the layer's thickness.
_BEYOND_LAYER = 0.1
# No sea is deeper, so levels beyond this are in another unit.
_DEEPEST_METRES = 11_000
_log = logging.getLogger(__name__)

# The numeric columns of a file that are no coordinates.
_MEASURED = {"value", "error_std", "skewness", "predicted"}

# Bulk temperatures are measured down to this depth, and still count as those of the surface.
_SAME_DEPTH_METRES = 10.0

_OF_THE_SEA = re.compile(r"\b(ss[st]|[st]os)\b|sea_(water|surface)")
_TEMPERATURE_OR_SALINITY = re.compile(r"temp|theta|sal[it]")
# Nothing of this kind is measured under water, so a depth beside it is that of something else.
_OF_THE_SURFACE = re.compile(r"height|elevation|wave|(\b|_)(ice|air|snow|t2m|tas)(\b|_)")


class Layers(NamedTuple):
    """The vertical locations of some rows. Each array has the shape (row,).

    Attributes:
        known: Whether the row states its layer or its level.
        inside: Whether it lies within the range of the variable's layers.
        nearest, other: The index of its nearest layer, and of the layer on the row's other side.
        share: The weight of `other` in a linear interpolation.
        level: Where it lies in the levels' `physical` coordinate, or NaN.
    """

    known: NDArray[np.bool_]
    inside: NDArray[np.bool_]
    nearest: NDArray[np.int64]
    other: NDArray[np.int64]
    share: NDArray
    level: NDArray

    @classmethod
    def first(cls, count: int) -> "Layers":
        """Return the locations of `count` rows that all lie in the first layer, as on a field that has no levels."""
        everywhere = np.ones(count, bool)
        zeros = np.zeros(count, np.int64)
        return cls(everywhere, everywhere, zeros, zeros, np.zeros(count), np.full(count, np.nan))

    def take(self, kept: NDArray) -> "Layers":
        """Return the layers of some of the rows."""
        return Layers(*(part[kept] for part in self))

    def where(self, chosen: NDArray, other: "Layers") -> "Layers":
        """Return these layers for the chosen rows, and the other ones for the rest."""
        return Layers(*(np.where(chosen, *pair) for pair in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Rows:
    """Some records of a file that observe one quantity, and where they lie on its variable.

    `rows[name]` reads or writes their part of one of the file's `numbers`.

    Attributes:
        records, observed: The whole file, and its settings.
        numbers: The file's numeric columns by name: its coordinates, and `value`, `error_std` and `skewness`. If the
            file stores H(x), that is `predicted`, shape (record, member).
        quantity, kind: The name and the description of what the rows observe.
        variable, grid: The variable on which that quantity lies, and its grid.
        indices: The index of each row among the records.
        points: Each row's own position in the grid's first system, or NaN; shape (row, dimension).
        located, layers: Each row's cell and layer. Until its layer is found, it lies in the first.
    """

    records: Records
    observed: ReadingOptions
    numbers: dict[str, NDArray]
    quantity: str
    kind: ObservationType
    variable: Variable
    grid: Grid
    indices: NDArray
    points: NDArray
    located: Located
    layers: Layers

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, name: str) -> NDArray:
        return self.numbers[name][self.indices]

    def __setitem__(self, name: str, values: NDArray) -> None:
        self.numbers[name][self.indices] = values

    def get(self, name: str) -> NDArray | None:
        """Return one of the rows' columns, or None if the file lacks it."""
        return self[name] if name in self.numbers else None

    @property
    def cell(self) -> NDArray[np.int64]:
        """The flat index of each row's cell."""
        return self.located.cell

    @property
    def in_use(self) -> NDArray:
        """Where the quantity can be observed, shape (layer, cell). A sum over all layers has only one."""
        mask = self.variable.by_layer
        return mask if self.kind.layered else np.any(mask, 0, keepdims=True)

    @property
    def standard_names(self) -> pd.Categorical:
        """The CF standard name of each row, or an empty text."""
        if (column := self.records.columns.get("standard_name")) is not None:
            return as_names(column[self.indices])
        return constant_column(self.records.meaning.standard_name, len(self.indices))

    def take(self, is_kept: NDArray) -> "Rows":
        """Return the rows that a mask selects."""
        if is_kept.all():
            return self
        kept = np.flatnonzero(is_kept)
        located, layers = self.located.take(kept), self.layers.take(kept)
        return replace(self, indices=self.indices[kept], points=self.points[kept], located=located, layers=layers)

    def split(self, names: pd.Categorical) -> dict[str, "Rows"]:
        """Group the rows by a name that each one has."""
        return {name: self.take(names == name) for name in names.unique()}

    def error(self, cause: str) -> InputError:
        """Return an error that names the file and the line of the first row, for the caller to raise."""
        return self.records.error(self.indices[0], cause)

    def log(self, message: str) -> None:
        """Tell the user how these rows are read, in a line that begins with their file."""
        _log.info("%s: %s.", self.records.path, message)


def short_name(vertical: Vertical) -> str:
    """Return the name of a vertical coordinate in lower case, without its netCDF group."""
    return vertical.name.lower().rpartition("/")[2]


def _level_indices(levels: Levels) -> Vertical:
    """Return the coordinate that counts the levels from 0."""
    return Vertical(levels.physical.name, np.arange(len(levels.line.values), dtype=np.float64), INDEX)


def _within_layers(values: NDArray, centres: NDArray, spans: NDArray) -> Layers:
    """Place values in the layers whose bounds hold them. A layer of vanishing thickness holds none.

    Args:
        values: The vertical position of each row, shape (row,).
        centres: The centres of the layers in each row's column, shape (level, row).
        spans: The least and the greatest coordinate of those layers, shape (2, level, row).
    """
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


def _order_levels(table: NDArray) -> NDArray:
    """Return the order in which the levels of a table (level, cell) rise, by their mean steps where both ends exist."""
    steps = np.diff(table, axis=0)
    mean_steps = np.nansum(steps, 1) / np.isfinite(steps).sum(1).clip(min=1)
    return np.nancumsum(np.r_[0, mean_steps]).argsort(kind="stable")


def _between_levels(values: NDArray, target: Vertical, cell: NDArray, levels: Levels) -> Layers:
    """Place vertical positions between the two levels around them, or within layers if their bounds are known.

    A position is inside up to half a step beyond the outermost level, and as far as the surface if that is near.

    Args:
        values: The vertical position of each row in the coordinate `target`, shape (row,).
        target: One of the levels' coordinates, shape (level,) or (level, cell).
        cell: The flat index of each row's cell.
        levels: The variable's levels.
    """
    table = target.values.reshape(len(levels.line.values), -1)
    column = cell if table.shape[1] > 1 else np.zeros(len(values), np.int64)
    if levels.spans is not None and target.values is levels.physical.values:
        return _within_layers(values, table[:, column], levels.spans[..., column])
    order = _order_levels(table)
    # A column may lack its levels at either end, as SCHISM's does below the bed.
    exists = np.array([~np.isnan(table[level, column]) for level in order])
    first = exists.argmax(0)
    passed = np.sum([table[level, column] <= values for level in order], 0, np.int64)
    step = (first + (passed - 1).clip(0, exists.sum(0) - 2)).clip(0, len(order) - 2)
    low, high = order[step], order[step + 1]
    start = table[low, column]
    gap = table[high, column] - start
    with np.errstate(divide="ignore", invalid="ignore"):
        way = (values - start) / gap
    inside = np.abs(way - 0.5) <= 0.5 + _EDGE
    if is_length(target.units) or target.is_sea_pressure:
        surface = 0 if levels.surface is None else levels.surface[cell]
        if levels.ground is not None and target.datum == "sea level":
            surface = levels.ground[cell] * conversion("m", target.units, "")[0]
        end = np.where(way < 0, start, start + gap) - surface
        away = values - surface
        towards_surface = (away * np.sign(end) >= -_BEYOND_SURFACE * np.abs(end)) & (np.abs(away) < np.abs(end))
        inside |= towards_surface & (np.abs(end) <= _STEPS_TO_SURFACE * gap)
    is_low = way < 0.5
    share = np.nan_to_num(np.where(is_low, way, 1 - way)).clip(min=0)
    below, above = levels.columns.values[[low, high], cell] if levels.columns else levels.line.values.take([low, high])
    level = below + way * (above - below)
    return Layers(np.isfinite(values), inside, np.where(is_low, low, high), np.where(is_low, high, low), share, level)


def follow_depth(layers: Layers, own: NDArray, beside: NDArray, variable: Variable) -> Layers:
    """Return the layers in neighbouring columns that lie at the same depth as some rows do in their own columns.

    An interpolation between cells then stays at one depth, even where the levels follow the terrain.

    Args:
        layers: Where the rows lie in their own columns.
        own, beside: For each row, the flat index of its own cell and of the neighbouring one.
        variable: The field that is observed. Unless its levels follow the terrain, the layers stay as they are.
    """
    levels = variable.levels
    if levels is None or not levels.columns or variable.layers != (levels.dim,):
        return layers
    table = levels.columns.values
    depths = (1 - layers.share) * table[layers.nearest, own] + layers.share * table[layers.other, own]
    return layers.where(own == beside, _between_levels(depths, levels.columns, beside, levels))


def _own_column(rows: Rows, role: str, size: int) -> NDArray | None:
    """Return the rows' values in the column that is named after a layer dimension of this role and length, or None.

    Such a column holds values of the dimension's coordinate, or else indices from 0. A product's array indices are
    taken for the prior's only if its dimension has the same length.
    """
    grid = rows.records.grid
    if grid and role in grid.indexed and grid.shape[grid.axes.index(role)] != size:
        return None
    return rows.get(role)


def _assume_units(given: Vertical, levels: Levels, rows: Rows) -> tuple[Vertical, Vertical]:
    """Return the records' vertical coordinate and the prior's, with metres assumed for a length that states no unit."""
    name = rows.variable.name
    target = levels.physical
    if given.units == INDEX:
        return given, _level_indices(levels)
    # ICON numbers its levels from the top, and calls those numbers `height`.
    are_numbers = target.positive == "up" and np.array_equal(target.values, 1 + np.arange(len(target.values)))
    is_measured = given.is_physical or (given.positive and not given.units)
    if not target.is_physical and direction_of(target.name) and is_measured and not are_numbers:
        advice = f"state.units={{{target.name}:cm}}"
        if direction_of(target.name) == "down" and (deepest := np.nanmax(np.abs(target.values))) > _DEEPEST_METRES:
            raise InputError(f"the levels of {name} state no unit, and reach {deepest:g}: give it, as with {advice}")
        _log.info("The levels of %s state no unit, so metres are assumed; %s says otherwise.", name, advice)
        target = replace(target, units="m")
    if not given.units and (is_length(target.units) or given.positive) and "pres" not in given.name.lower():
        rows.log(
            f"its {given.name} states no unit, so metres are assumed; observed.units={{depth:UNIT}} says otherwise"
        )
        given = replace(given, units="m")
    if is_length(given.units) and is_length(target.units) and not (given.positive and target.positive):
        rows.log(f"its {given.name} is taken to lie on the same side of the surface as the prior's levels")
    if given.units or (given.name == target.name and not (target.positive or target.is_physical)):
        return given, target
    return replace(given, units="an unstated unit"), target


def _datum_offset(given: Vertical, target: Vertical, levels: Levels, rows: Rows) -> NDArray | float:
    """Return what to add to the rows' heights so that they count from the datum of the levels, in the levels' unit.

    A coordinate that is just called `height` counts from the ground, as in CF, if the prior gives the ground's
    altitude.
    """
    name = short_name(given)
    is_plain_height = name == "height" and given.positive == "up" and levels.ground is not None
    datum = given.datum or datum_of(name) or ("ground" if is_plain_height else None)
    if not (datum and target.datum and is_length(target.units)) or datum == target.datum:
        return 0.0
    if levels.ground is None:
        other = "height" if datum == "ground" else "altitude"
        raise InputError(
            f"{rows.records.path}: its {given.name} counts from the {datum}, and the levels of {rows.variable.name} "
            f"from the {target.datum}. Give the prior or mesh= a variable of the standard name surface_altitude, or "
            f"say state.standard_names={{{target.name}:{other}}} if the ground is at sea level"
        )
    rows.log(f"its {given.name} is taken to count from the {datum}")
    return (1 if datum == "ground" else -1) * conversion("m", target.units, "")[0] * levels.ground[rows.cell]


def _place_by_vertical(given: Vertical, levels: Levels, rows: Rows) -> Layers:
    """Place rows by one of their vertical coordinates, or refuse one that cannot be compared with the levels."""
    name = rows.variable.name
    given, target = _assume_units(given, levels, rows)
    values = given.in_terms_of(target, rows.get("lat"))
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
    values = values + _datum_offset(given, target, levels, rows)
    found = _between_levels(values, target, rows.cell, levels)
    if not is_length(target.units) or levels.ground is not None:
        return found
    opposite = _between_levels(-values, target, rows.cell, levels)
    if opposite.inside.sum() > found.inside.sum() and opposite.inside[found.inside].all():
        is_depth = given.positive == "down"
        if np.nanmin(target.values) >= 0 and target.positive == "up" and (is_depth or given.is_sea_pressure):
            _log.info("The levels of %s say positive='up' and are all above 0, but are taken to be depths.", name)
            return opposite
        if is_depth and np.nanmax(given.values) <= 0:
            rows.log(f"its {given.name} is never above 0, so it is taken to count upward")
            return _place_by_vertical(replace(given, values=-given.values), levels, rows)
        warn(f"{rows.records.path}: its {given.name} lies on the other side of the surface from the levels of {name}")
    return found


def _along_levels(rows: Rows, levels: Levels) -> Layers | None:
    """Place rows along their variable's vertical dimension alone, or return None if the records state no level.

    A column that is named after that dimension may give the prior's own coordinate. Otherwise each row is placed by the
    first of the records' vertical coordinates that it has, and that can be compared with the levels.
    """
    records = rows.records
    role = axis_role(levels.dim)
    column = _own_column(rows, role, len(levels.line.values))
    described = [one for one in records.verticals if one.units or records.grid or axis_role(one.name) != role]
    is_plain_table = len(described) < len(records.verticals)
    if column is not None and (is_plain_table or not any(one.is_physical or one.positive for one in described)):
        is_indexed = records.grid and role in records.grid.indexed
        if not (is_indexed and described):
            target = _level_indices(levels) if is_indexed else levels.line
            rows.log(f"its {levels.dim} is read as the prior's, in {target.units or 'its unit'}")
            return _between_levels(column, target, rows.cell, levels)
    found = rows.layers._replace(known=~rows.layers.known)
    refusal = None
    for given in (one.take(rows.indices) for one in described):
        if np.isnan(given.values).all() or found.known.all():
            continue
        try:
            found = found.where(found.known, _place_by_vertical(given, levels, rows))
        except InputError as error:
            refusal = refusal or error
    if refusal and not found.known.all():
        raise refusal
    return found if described else None


def _along_categories(rows: Rows, dim: str, size: int) -> Layers | None:
    """Place rows along a dimension of categories, by label or else by index. Return None if they name none."""
    if (column := _own_column(rows, axis_role(dim), size)) is None:
        return None
    line = rows.variable.labels.get(dim)
    if line is None or np.isnan(line).any():
        line = np.arange(size)
    inside, nearest, _, _ = locate_on_line(line.astype(np.float64), np.nan_to_num(column))
    return rows.layers._replace(known=np.isfinite(column), inside=inside, nearest=nearest, other=nearest)


def _along_all_dimensions(rows: Rows) -> Layers:
    """Place rows along all of their variable's layer dimensions, and return their layers as flat indices.

    A file that says nothing of one of those dimensions is refused, and so is a table in which any row lacks its layer.
    """
    records, variable, found = rows.records, rows.variable, rows.layers
    is_table = records.grid is None and not records.unmapped_ok
    for dim, size in zip(variable.layers, variable.mask.shape, strict=False):
        if variable.levels and variable.levels.dim == dim:
            own = _along_levels(rows, variable.levels)
            advice = "put all at one with observed.at={depth:0}, name it with observed.coordinates={depth:NAME}, "
        else:
            own = _along_categories(rows, dim, size)
            advice = f"say state.member_dim={dim} if those are the members, "
        if own is None or (is_table and not own.known.all()):
            raise records.error(
                rows.indices[own.known.argmin() if own else 0],
                f"{variable.name} has {size} layers along {dim}: pick one in a column {dim}, {advice}"
                f"or observe their sum with state.quantities={{total:{{sum:{variable.name}}}}}",
            )
        found = Layers(
            known=found.known & own.known,
            inside=found.inside & own.inside,
            nearest=found.nearest * size + own.nearest,
            other=found.other * size + own.other,
            share=found.share + own.share,
            level=np.fmax(found.level, own.level),
        )
    return found


def _depth_below_surface(given: Vertical, rows: Rows) -> NDArray | None:
    """Return a vertical coordinate as metres below the sea's surface, or None if it is not such a depth.

    A depth that is negative throughout is taken to count upward, whatever it is called.
    """
    name = short_name(given)
    assumed = replace(given, units=given.units or "m")
    if not given.positive and is_length(assumed.units):
        if name == "height":  # DART's converters give the depth so, and a station's height too.
            names = rows.standard_names
            said = f"{rows.variable.name} {rows.variable.meaning.standard_name}"
            is_ocean = np.array([bool(_OF_THE_SEA.search(f"{said} {own}".lower())) for own in names.categories])
            return np.where(is_ocean[names.codes], np.abs(given.values), np.nan)
        if name == "z" or direction_of(name) == "down":
            is_upward = name != "z" and np.nanmax(given.values, initial=-np.inf) <= 0
            assumed = replace(assumed, positive="up" if is_upward else "down")
    depths = assumed.depths(rows.get("lat"))
    if depths is None or (assumed.positive == "up" and not np.nanmax(depths, initial=0) > 0):
        return None
    return depths.clip(min=0)


def depths_of(rows: Rows) -> NDArray:
    """Return the depth of each row in metres below the sea's surface, or NaN."""
    depths = np.full(len(rows), np.nan)
    for given in rows.records.verticals:
        if (own := _depth_below_surface(given.take(rows.indices), rows)) is not None:
            depths = np.where(np.isnan(depths), own, depths)
    return depths


def _are_profiles(rows: Rows, depths: NDArray) -> bool:
    """Return whether most rows share their position and day with one at another depth."""
    keys = [rows[name] for name in rows.numbers.keys() - _MEASURED if not is_vertical_name(name)]
    if (times := rows.records.times) is not None:
        keys.append(times[rows.indices].astype("M8[D]"))
    return bool((pd.Series(depths).groupby([rows.cell, *keys], dropna=False).transform("nunique") > 1).mean() > 0.5)


def _are_sample_depths(rows: Rows, depths: NDArray) -> bool:
    """Return whether a table's depths say where its values were measured. They may be the sea floor's or a well's.

    If that cannot be told, and the field is one that changes with depth, the table is refused.
    """
    variable = rows.variable
    names = f"{variable.name} {variable.meaning.standard_name}".lower()
    is_altitude = all(one.name == "z" for one in rows.records.verticals) and not _OF_THE_SEA.search(names)
    if not is_altitude and _are_profiles(rows, depths) and np.nanmin(depths) <= _SAME_DEPTH_METRES:
        return True
    is_of_water = (
        _OF_THE_SEA.search(names) or _TEMPERATURE_OR_SALINITY.search(names) or is_convertible(variable.units, "K")
    )
    if is_altitude or not is_of_water or _OF_THE_SURFACE.search(names):
        return False
    raise InputError(
        f"{rows.records.path} has rows down to a depth of {np.nanmax(depths):g} m, and {variable.name} has no levels. "
        "If they were measured there, observed.coordinates={depth:NAME} names that column and keeps those within "
        f"{_SAME_DEPTH_METRES:g} m of the surface; observed.coordinates={{depth:null}} keeps all"
    )


def _on_flat_field(rows: Rows, state: State) -> Layers:
    """Place rows on a field that has no levels, which lies at the surface unless it states a depth.

    Rows that were measured over 10 m above or below it are marked as outside. If the field states no depth, the `level`
    of the result is the rows' own, in the state's vertical coordinate.
    """
    records, variable = rows.records, rows.variable
    depths = depths_of(rows)
    stated = variable.levels.line.depths(None) if variable.levels else None
    beyond = np.abs(depths - (0 if stated is None else stated[0])) > _SAME_DEPTH_METRES
    inside = ~beyond
    if beyond.any():
        is_named = "depth" in (rows.observed.coordinates or {})
        is_plain_table = not (records.grid or records.unmapped_ok or is_named) and stated is None
        is_kept = is_plain_table and not _are_sample_depths(rows, depths)
        inside |= is_kept
        warn(
            f"{records.path}: {beyond.sum():,} rows lie over {_SAME_DEPTH_METRES:g} m from the one level of "
            f"{variable.name}, and are {'taken to observe it all the same' if is_kept else 'left out'}; "
            "observed.coordinates={depth:null} says that their depths do not matter"
        )
    level = None
    if variable.levels:
        level = np.full(len(rows), variable.levels.line.values[0])
    elif state.vertical and state.vertical.physical.is_physical:
        own = Vertical("depth", np.where(beyond, np.nan, depths), "m", "down")
        level = own.in_terms_of(state.vertical.physical, rows.get("lat"))
    return rows.layers._replace(inside=inside, level=rows.layers.level if level is None else level)


def find_layers(rows: Rows, state: State) -> Layers:
    """Return the layers of some rows whose cells are known, with their levels in the state's vertical coordinate.

    A row with stored H(x) needs a level only for the localisation, so it may have none or lie beyond the prior's
    levels. A sum over all layers has no level.
    """
    variable, found = rows.variable, rows.layers
    if rows.records.predicted is not None:
        if variable.levels and variable.levels.dim:
            with suppress(InputError):
                own = _along_levels(rows, variable.levels) or found
                found = found._replace(level=np.where(own.known, own.level, np.nan), nearest=own.nearest)
    elif rows.kind.layered:
        found = _along_all_dimensions(rows) if variable.layers else _on_flat_field(rows, state)
    return found._replace(level=state.common_level(variable, found.level)) if variable.levels else found
