"""Find and read the coordinates of a netCDF variable, and convert positions to and from its map projection.

The same rules serve a model's fields and files of observations. A coordinate is known by its role, which is `lat`,
`lon`, `x`, `y`, `depth` or `time`, and stations are known by their labels. The role `depth` covers heights and
pressures too. pyproj handles a CF `grid_mapping`, and is imported only when a projection is used.
"""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import (
    SCHISM_HEIGHTS,
    attribute,
    datum_of,
    direction_of,
    holds_numbers,
    is_vertical,
    named_coordinates,
    role_of,
    sizes_of,
    variables_in_scope,
    without_keys,
)
from latentda.netcdf.files import join_characters, path_of, read_stored, walk
from latentda.netcdf.in_memory import as_text
from latentda.netcdf.times import holds_times
from latentda.settings import InputError, warn
from latentda.state.grid import GEOGRAPHIC, Grid, Vertical, is_label_of, is_station_name
from latentda.state.units import conversion, is_convertible, is_length, is_pressure

__all__ = [
    "AlignedVariable",
    "as_vertical",
    "choose_coordinates",
    "find_aligned_variables",
    "in_degrees",
    "other_datum",
    "projection_of",
    "read_labels",
    "to_geographic",
    "to_planar",
    "units_of",
]

_PLAIN_NAMES = ("lat", "latitude", "lon", "longitude", "x", "y", "depth", "pres", "time", "juld", "datetime")
# Distances from an instrument or the sea floor, such as a current profiler's bins, do not give the depth by themselves.
_OTHER_DATUM = re.compile(r"(?:above|below)_(sensor|instrument|sea_?floor|sea_?bed|bottom)| (sensor)$")
# Numbers along a dimension of such a name are labels, even if nothing gives the positions.
_NUMBERED = re.compile(r"(location|point|sensor|reach|river|basin|catchment|lake|[gh]ru)s?|(\w+_|riv|com|[gh]ru)?id")
_ALONG_LINE = re.compile(r"dist|chain|along|pos|^k?m$|^[rsz]$")
_log = logging.getLogger(__name__)

# These attributes define a whole projection. Producers generate them, so they are more often right than the separate
# CF attributes, which producers type.
_DEFINITIONS = ("crs_wkt", "spatial_ref", "proj4text", "proj4_string", "proj4string", "proj4", "epsg_code")
_OFFSETS = ("false_easting", "false_northing")
# No map reaches further from its origin, so coordinates beyond this are in metres.
_MOST_KM = 20_000
_SAME_METRES = 1000.0


class AlignedVariable(NamedTuple):
    """A variable that has a value at each entry of a field, and so may be one of its coordinates or its mask.

    Attributes:
        variable: That other variable.
        dims: The names that its dimensions have in the field, as a mesh file may name them differently.
        preference: Among candidates that are otherwise equal, the one with the larger tuple is chosen.
    """

    variable: Any
    dims: tuple[str, ...]
    preference: tuple[int, ...] = ()


def _dims_in(other: Any, sizes: dict[str, int], from_mesh: bool) -> tuple[str, ...] | None:
    """Return the names that a variable's dimensions have in a field of these `sizes`, or None if it does not lie on it.

    A mesh file may name its dimensions differently, so with `from_mesh` they may also match the field's last ones by
    size alone.
    """
    dims = other.dimensions
    if not from_mesh:
        return dims if set(dims) <= sizes.keys() and sizes_of(other).items() <= sizes.items() else None
    own = {dim: size for dim, size in sizes_of(other).items() if size > 1}
    if own.items() <= sizes.items():
        return dims
    last = [dim for dim, size in sizes.items() if size > 1][-len(own) :]
    if [sizes[dim] for dim in last] != list(own.values()):
        return None
    renamed = dict(zip(own, last, strict=True))
    return tuple(renamed.get(dim, dim) for dim in dims)


def find_aligned_variables(variable: Any, mesh: Any) -> list[AlignedVariable]:
    """Return the numeric variables that lie on a model's field, from its own file and then from the mesh file.

    Those of the mesh file have the higher `preference`. A staggered model marks each kind of point by the last letter
    of its dimensions, as with `lonq` in a restart and `xq` in the mesh. So the preference also rises with the number of
    those letters that agree.

    Args:
        variable: The field.
        mesh: The open mesh file, or None.
    """
    sizes = sizes_of(variable)
    others = [(other, False) for name, other in variables_in_scope(variable).items() if name != variable.name]
    if mesh is not None:
        others += [(other, True) for other in walk(mesh)]
    found = []
    for other, from_mesh in others:
        if holds_numbers(other) and (dims := _dims_in(other, sizes, from_mesh)) is not None:
            mismatched = sum(ours[-1] != theirs[-1] for ours, theirs in zip(dims, other.dimensions, strict=True))
            found.append(AlignedVariable(other, dims, (from_mesh, -mismatched)))
    return found


def other_datum(variable: Any) -> str | None:
    """Return the word for the instrument or the sea floor if a distance is measured from that, or else None."""
    described = f"{variable.name} {attribute(variable, 'standard_name')} {attribute(variable, 'reference_datum')}"
    found = _OTHER_DATUM.search(described.lower())
    return found and (found[1] or found[2])


def _role(other: Any, named: Sequence[str]) -> str | None:
    """Return the role that a variable could have as a coordinate, or None.

    `named` holds the names in the field's `coordinates` attribute.
    """
    if holds_times(other):
        return "time"
    if not holds_numbers(other) or "flag_meanings" in other.__dict__:
        return None
    if role := role_of(other):
        return role
    units = attribute(other, "units")
    has_direction = "positive" in other.__dict__ and (is_length(units) or is_pressure(units))
    is_bins = other.dimensions == (other.name,) and other_datum(other)
    return "depth" if is_vertical(other) or is_bins or (has_direction and other.name in named) else None


def choose_coordinates(
    variable: Any, others: Sequence[AlignedVariable], stated: Mapping[str, str]
) -> dict[str, list[AlignedVariable]]:
    """Return the best candidates for each of `lat`, `lon`, `x`, `y`, `depth` and `time`. Several for one role are tied.

    For a horizontal role, a candidate with more than one value beats a single value. After that, those that the
    `coordinates` attribute names come first, and then those that the user states.

    Args:
        variable: The field whose coordinates are sought.
        others: The variables that lie on it.
        stated: The roles that the user gives to variables, by their case-folded names.
    """
    named = named_coordinates(variable)
    ranked: dict[str, dict[tuple, list[AlignedVariable]]] = {}
    for beside in others:
        other = beside.variable
        is_stated = other.name.casefold() in stated
        if role := _role(other, named) or stated.get(other.name.casefold()):
            has_length = is_length(attribute(other, "units"))
            is_marked = bool(attribute(other, "axis"))
            is_plain = other.name.lower() in _PLAIN_NAMES
            rank = other.size > 1, other.name in named, is_stated, beside.preference
            if role in ("depth", "time"):  # One value for all records is usual here.
                rank = other.name in named or other.name in variable.dimensions, is_marked, other.size > 1, rank[-1]
            ranked.setdefault(role, {}).setdefault((*rank, has_length, is_plain), []).append(beside)
    return {role: by_rank[max(by_rank)] for role, by_rank in ranked.items()}


def units_of(variable: Any, stated: dict[str, str] | None, *other_names: str) -> str:
    """Return a variable's unit: the one that the user has `stated` under its name or `other_names`, or the file's."""
    known = {name.casefold(): units for name, units in (stated or {}).items()}
    for name in (variable.name, *other_names):
        if name.casefold() in known:
            return known[name.casefold()]
    return attribute(variable, "units")


def as_vertical(
    variable: Any, values: NDArray, stated_units: dict[str, str] | None, stated_names: dict[str, str] | None = None
) -> Vertical:
    """Return the values of a vertical coordinate with their direction, datum and unit.

    The unit is kept only if it is a length or a pressure. A distance from an instrument or the sea floor gets a unit
    such as `m from the sensor`, so that it is not taken for a depth.

    Args:
        variable, values: The coordinate, and the values that were read from it.
        stated_units, stated_names: The units and the standard names that the user states, by variable. They take the
            place of the file's.
    """
    units = units_of(variable, stated_units, "depth") or ("m" if variable.name.lower() in SCHISM_HEIGHTS else "")
    standard_name = (stated_names or {}).get(variable.name) or attribute(variable, "standard_name")
    direction = direction_of(variable.name, attribute(variable, "positive"), standard_name)
    if direction == "down" and np.nanmax(values, initial=-np.inf) <= 0 < -np.nanmin(values, initial=0):
        direction = None  # Some files count their depths upward, whatever they call them.
    if datum := other_datum(variable):
        units = f"{units} from the {datum}"
    elif not (is_length(units) or is_pressure(units)):
        units = ""
    return Vertical(
        path_of(variable), values.astype(np.float64), units, direction, datum_of(variable.name, standard_name)
    )


def in_degrees(values: dict[str, NDArray], units: dict[str, str], source: str, key: str) -> dict[str, NDArray]:
    """Return `lat` and `lon` in degrees, converted if they are in radians. A latitude beyond 90° is refused.

    Positions that state no unit are read as radians if they would then span the globe. If they are only small enough to
    be radians, they are read as degrees with a warning.

    Args:
        values, units: The coordinates and their units, by role. A unit that is not stated is empty.
        source: The file, which messages name.
        key: The setting by which the user can state the units, which the warning names.
    """
    angles = {role: np.degrees(values[role]) if units[role].startswith("rad") else values[role] for role in GEOGRAPHIC}
    north, east = (np.nanmax(np.abs(angles[role])) for role in GEOGRAPHIC)
    if north > 90.001:
        raise InputError(f"{source}: a latitude is {north:g}. Are fill values undeclared?")
    if not any(units.values()) and north <= np.pi / 2 + 1e-6 and east <= 2 * np.pi + 1e-6:
        if np.nanmax(angles["lon"]) - np.nanmin(angles["lon"]) > 0.98 * 2 * np.pi and north > 0.9 * np.pi / 2:
            _log.info("%s: its positions state no unit and circle the globe in radians, so they are read so.", source)
            return {role: np.degrees(angles[role]) for role in GEOGRAPHIC}
        warn(
            f"{source}: latitude and longitude state no unit and are read as degrees; "
            f"{key}={{lat:rad,lon:rad}} says otherwise"
        )
    return angles


def _is_list_along(variable: Any, dim: str | None) -> bool:
    """Return whether a variable has one number or word for each entry of a dimension, or just one if `dim` is None."""
    dims = variable.dimensions
    spelling = [own for own in dims if own != dim]
    is_spelt = variable.dtype == "S1" and len(spelling) == 1
    return (dim is None or dim in dims) and (is_spelt or not spelling)


def _read_list(variable: Any, dim: str | None) -> NDArray:
    """Return the words or the numbers of a variable that passes `_is_list_along`. Whole numbers become integers."""
    values = read_stored(variable)
    if holds_numbers(variable):
        if np.isfinite(values).all() and not (values % 1).any():
            return values.ravel().astype(np.int64)
        return values.ravel().astype(str).astype(np.float64)  # 1.1 in single precision is not 1.1 in double.
    if values.dtype == "S1":
        letters = values[None] if dim is None else np.moveaxis(values, variable.dimensions.index(dim), 0)
        return join_characters(letters.reshape(len(letters), -1))
    return np.array([as_text(word).strip() for word in values.ravel().tolist()], str)


def read_labels(variables: Mapping[str, Any], dim: str | None, has_positions: bool = False) -> dict[str, NDArray]:
    """Return the labels along a dimension, by the lower-case names of their variables, with the best identifier first.

    They are CF's `timeseries_id`, variables with a name such as `station_id`, and a coordinate that holds text. A
    coordinate of whole numbers with no unit counts too, unless it only counts the cells or measures a line. If the
    labels are known to be those of stations, the first set also stands under the name `station`.

    Args:
        variables: The variables among which to look.
        dim: The dimension, or None for a file of one station.
        has_positions: Other coordinates say where the cells lie.
    """
    is_station_dim = dim is not None and is_station_name(dim)
    ranked = {}
    are_stations = is_station_dim
    for name, variable in variables.items():
        is_id = attribute(variable, "cf_role") in ("timeseries_id", "station_id")
        is_named = is_station_name(name) or (is_station_dim and is_label_of(name, ""))
        is_own = dim is not None and is_label_of(name, dim)
        if not (is_id or is_named or is_own) or not _is_list_along(variable, dim):
            continue
        is_text = not holds_numbers(variable)
        is_sure = is_id or is_text
        is_of_station = is_named or is_station_dim
        is_measure = attribute(variable, "units") not in ("", "1", "-") or role_of(variable)
        is_off_line = has_positions and not _ALONG_LINE.search(name.lower())
        may_be_numbered = is_of_station or name != dim or _NUMBERED.fullmatch(name.lower()) or is_off_line
        if not is_sure and (is_measure or not may_be_numbered):
            continue
        values = _read_list(variable, dim)
        if not is_sure and (values.dtype.kind == "f" or (not is_of_station and (np.diff(values) == 1).all())):
            continue
        are_stations |= is_id or is_named
        repeats = not pd.Index(values).is_unique
        # A coordinate of numbers may be a mere count, which changes with the network.
        ranked[repeats, not is_id, name == dim and not is_text, name != dim, name] = values
    labels = {rank[-1].lower(): ranked[rank] for rank in sorted(ranked)}
    if labels and are_stations:
        labels.setdefault("station", next(iter(labels.values())))
    return labels


def projection_of(variable: Any) -> str | None:
    """Return the attributes of a variable's grid mapping as JSON text, or None if it has no grid mapping."""
    name = attribute(variable, "grid_mapping").partition(":")[0].strip()
    if (mapping := variables_in_scope(variable).get(name)) is None:
        return None
    return json.dumps({key: np.asarray(value).tolist() for key, value in mapping.__dict__.items() if key[0] != "_"})


def _metres_per_unit(units: str, mapping: dict[str, Any]) -> float:
    """Return how many metres one unit of a projection's x and y is.

    The x and y of a geostationary imager are scanning angles, which pyproj wants multiplied by the satellite's height.
    """
    if mapping.get("grid_mapping_name") == "geostationary" and is_convertible(units, "rad"):
        return conversion(units, "rad", "the scanning angle")[0] * float(
            mapping.get("perspective_point_height", np.nan)
        )
    return conversion(units or "m", "m", "the projected grid")[0]


def _build_transformer(grid: Grid) -> tuple[Any, float]:
    """Return pyproj's transformer from longitude and latitude to a grid's projection, and a factor for its unit.

    The factor converts the grid's x and y to the transformer's unit. A grid mapping may define its projection in
    several ways. The first that pyproj can read is used, with a warning if another disagrees with it by more than 1 km
    at the grid's first cell.
    """
    import pyproj

    attributes = json.loads(grid.projection or "{}")
    typed = without_keys(attributes, _DEFINITIONS)
    is_rotated = typed.get("grid_mapping_name") == "rotated_latitude_longitude"
    metres = 1.0 if is_rotated else _metres_per_unit(grid.units, typed)
    typed |= {key: metres * typed[key] for key in _OFFSETS if isinstance(typed.get(key), int | float)}
    if typed.get("grid_mapping_name") == "polar_stereographic" and "longitude_of_projection_origin" in typed:
        typed.setdefault("straight_vertical_longitude_from_pole", typed["longitude_of_projection_origin"])
    found = {}
    for key in [*(key for key in _DEFINITIONS if key in attributes), "the CF attributes"]:
        try:
            crs = pyproj.CRS.from_user_input(attributes[key]) if key in attributes else pyproj.CRS.from_cf(typed)
            base = crs.source_crs if is_rotated else crs.geodetic_crs
            unit = 1.0 if is_rotated else metres / crs.axis_info[0].unit_conversion_factor
            found[key] = pyproj.Transformer.from_crs(base, crs, always_xy=True), unit
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError):
            continue
    if not found:
        raise InputError("pyproj cannot read the grid_mapping: give latitude and longitude, or x and y, in both files")
    (chosen, (transformer, unit)), *others = found.items()
    x, y = (float(grid.coordinates[role].flat[0]) for role in "xy")
    corner = transformer.transform(unit * x, unit * y, direction="INVERSE")
    for key, (other, other_unit) in others:
        if metres * np.hypot(*(np.array(other.transform(*corner)) / other_unit - (x, y))) > _SAME_METRES:
            warn(f"a grid_mapping disagrees with itself: using {chosen}, and not {key}")
    if not (grid.units or is_rotated) and max(np.nanmax(np.abs(grid.coordinates[role])) for role in "xy") < _MOST_KM:
        raise InputError(
            "a projected grid states no unit for x and y, and they could be m or km: say which, as with "
            "state.units={x:km} for the prior or observed.units={x:km,y:km} for a product"
        )
    return transformer, unit


def to_planar(grid: Grid, lat: NDArray, lon: NDArray) -> dict[str, NDArray]:
    """Return the `x` and `y`, in a grid's projection and unit, of latitudes and longitudes in degrees."""
    transformer, unit = _build_transformer(grid)
    x, y = transformer.transform(lon, lat)
    if "rotated_latitude_longitude" in (grid.projection or ""):  # Keep within 180° of the grid's middle.
        middle = np.median(grid.coordinates["x"])
        x = middle + (np.asarray(x) - middle + 180) % 360 - 180
    return {"x": np.asarray(x) / unit, "y": np.asarray(y) / unit}


def to_geographic(grid: Grid, x: NDArray, y: NDArray) -> dict[str, NDArray]:
    """Return the `lat` and `lon` in degrees of points whose x and y are in a grid's projection and unit."""
    transformer, unit = _build_transformer(grid)
    lon, lat = transformer.transform(unit * x, unit * y, direction="INVERSE")
    return {"lat": np.asarray(lat), "lon": np.asarray(lon)}
