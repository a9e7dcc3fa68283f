"""Describe the horizontal cells and the vertical levels on which a variable lies, and how distances are measured.

A role is what a coordinate stands for: `x`, `y`, `lat`, `lon`, or else its own name. A system is a tuple of roles that
together locate a cell, such as (`lat`, `lon`). A grid may have several systems. Its cells may also be stations,
which an observation finds by their labels.

`Vertical` converts between depths, heights and pressures. `Levels` serves to place an observation between a model's
levels, and to measure the distances of vertical localisation.
"""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.state.units import conversion, is_convertible, is_length, is_pressure

__all__ = [
    "ABSENT",
    "GEOGRAPHIC",
    "INDEX",
    "METRES_PER_DEGREE",
    "PLANAR",
    "REPEATED",
    "Datum",
    "Direction",
    "Grid",
    "Levels",
    "System",
    "Vertical",
    "axis_role",
    "find_labels",
    "is_label_of",
    "is_station_name",
]

System = tuple[str, ...]
PLANAR = ("y", "x")
GEOGRAPHIC = ("lat", "lon")
METRES_PER_DEGREE = 111_195.0

_NAMES = {
    "x": ("x", "xc", "xgrid", "projection_x_coordinate"),
    "y": ("y", "yc", "ygrid", "projection_y_coordinate"),
    "lat": ("lat", "latitude", "nav_lat", "tlat", "degrees_north"),
    "lon": ("lon", "long", "longitude", "nav_lon", "tlon", "degrees_east"),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names}
# Two grids are the same if their cells' positions agree to within this share of the spacing.
_SAME_CELL = 0.02

# `find_labels` gives these for a name that no station has, and for one that several have.
ABSENT = -1
REPEATED = -2

_STATION = "(?:n|num)?_?(?:station|stn|site|gau?ge|well|borehole|buoy|wmo|icao)s?"
_LABEL = "_?(?:id|identifier|name|code|label|number|num|no|nr)s?"

Direction = Literal["up", "down"]
Datum = Literal["ground", "sea level"]
# The unit of a coordinate that counts the model's levels from 0.
INDEX = "index"
_MID_LATITUDE = 45.0


def axis_role(name: object) -> str:
    """Return `x`, `y`, `lat` or `lon` for a usual name of such a coordinate, and else the name in lower case."""
    return _ROLES.get(str(name).lower(), str(name).lower())


def is_station_name(name: str) -> bool:
    """Return whether a dimension, variable or column has a name such as `station`, `site_id` or `gauge_name`."""
    return bool(re.fullmatch(f"{_STATION}(?:{_LABEL})?|stid", name.lower()))


def is_label_of(name: str, thing: str) -> bool:
    """Return whether a name is that of a thing itself or of its labels, as `lake` and `lake_id` are for `lake`."""
    return bool(re.fullmatch(f"{re.escape(thing.lower())}(?:{_LABEL})?", name.lower()))


def _positions(labels: pd.Index, names: pd.Index) -> NDArray[np.int64]:
    """Return the position of each name among labels that may repeat, or `ABSENT` or `REPEATED`."""
    positions = np.where(labels.duplicated(keep=False), REPEATED, np.arange(len(labels)))
    is_first = ~labels.duplicated()
    found = np.append(positions[is_first], ABSENT)[labels[is_first].get_indexer(names)]
    return np.where(names.isna() | (names == ""), ABSENT, found)


def find_labels(labels: Any, names: Any) -> NDArray[np.int64]:
    """Return the position of each name among the labels of some stations, or `ABSENT` or `REPEATED`.

    Two texts must be spelt alike, so `007` is not `7`, and their case matters only where it must. If either side holds
    numbers, its spelling is lost, and both are compared as numbers.
    """
    labels, names = pd.Index(labels), pd.Index(names)
    if labels.dtype.kind in "fiu" or names.dtype.kind in "fiu":
        return _positions(*(pd.Index(pd.to_numeric(one, errors="coerce")) for one in (labels, names)))
    labels, names = (one.astype(str).str.strip().str.normalize("NFC") for one in (labels, names))
    exact = _positions(labels, names)
    return np.where(exact == ABSENT, _positions(labels.str.casefold(), names.str.casefold()), exact)


def _on_sphere(lat: NDArray, lon: NDArray) -> NDArray:
    """Turn degrees of latitude and longitude into points (*, 3) between which short distances are degrees of arc."""
    phi = np.radians(lat)
    lam = np.radians(lon)
    return np.degrees(np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1))


def _are_equal(first: NDArray, second: NDArray) -> bool:
    """Tell whether two arrays are equal. Along an axis over which both are broadcast, only one value is compared."""
    strides = zip(first.strides, second.strides, strict=True)
    index = tuple(slice(1) if ours == theirs == 0 else slice(None) for ours, theirs in strides)
    return np.array_equal(first[index], second[index], equal_nan=True)


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a line, a list of stations, a mesh, a structured grid, or the faces of a cubed sphere.

    Attributes:
        shape: The number of cells along each dimension.
        axes: The role of each dimension.
        coordinates: The values of each coordinate by its role, each of the grid's shape.
        indexed: The axes for which the file has no values. Their coordinate is the index, from 0.
        units: The unit of the axes' coordinates, if it is known.
        periods: The period of each axis that wraps, by its role.
        aliases: Other names by which a table of observations may give a role.
        projection: What pyproj needs to turn latitude and longitude into x and y in metres.
        reversed_axes: The axes along which the cells now run against their coordinate, as a model's own arrays may.
        labels: The names of the cells of a list, if they have any. Each set of names is an array (cell,) of numbers or
            text, and the first set identifies the cells. Cells that are known to be stations have a set called
            `station`.
        dummies: The mask of the cells that the file stores but gives no position, if there are any. Their coordinates
            are NaN.
        is_nominal: Whether the latitudes and longitudes are only the nominal ones of a tripolar grid, which are wrong
            in the Arctic.
    """

    shape: tuple[int, ...]
    axes: tuple[str, ...]
    coordinates: dict[str, NDArray]
    indexed: tuple[str, ...]
    units: str = ""
    periods: dict[str, float] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    projection: str | None = None
    reversed_axes: frozenset[str] = frozenset()
    labels: dict[str, NDArray] = field(default_factory=dict)
    dummies: NDArray[np.bool_] | None = None
    is_nominal: bool = False

    @classmethod
    def of_stations(cls, labels: pd.Index) -> "Grid":
        """Return the grid of a vector whose entries have these labels, and no positions."""
        values = labels.to_numpy() if labels.dtype.kind in "fiu" else np.array(list(map(str, labels)))
        index = {"station": np.arange(len(labels), dtype=np.float64)}
        return cls((len(labels),), ("station",), index, ("station",), labels={"station": values})

    @property
    def stations(self) -> NDArray | None:
        """The label that identifies each cell, if the cells have any."""
        return next(iter(self.labels.values()), None)

    @cached_property
    def shared_places(self) -> NDArray | None:
        """A number for each cell of a mesh or each station, which is equal for those at the very same position.

        It is None on other grids, and if no two cells share a position.
        """
        if len(self.shape) > 1 or not self.is_mesh:
            return None
        north, east = (self.coordinates[role] for role in self.systems[0])
        codes, places = pd.factorize(north + 1j * east)
        unplaced = codes < 0
        codes[unplaced] = len(places) + np.arange(unplaced.sum())
        return codes if len(places) + unplaced.sum() < len(codes) else None

    def line(self, role: str) -> tuple[int, NDArray] | None:
        """Return the one axis along which a coordinate varies, and its values there; or None if there is none."""
        values = self.coordinates[role]
        for axis in sorted(range(len(self.shape)), key=lambda one: self.axes[one] != role):
            lines = np.moveaxis(values, axis, 0).reshape(self.shape[axis], -1)
            if (lines == lines[:, :1]).all():
                return axis, lines[:, 0]
        return None

    def counts_cells(self, system: System) -> bool:
        """Tell whether a system only numbers the cells, and so says nothing of distances."""
        if set(system) == set(GEOGRAPHIC):
            return False
        if set(system) & set(self.indexed):
            return True
        lines = [self.line(role) for role in system]
        return not is_length(self.units) and all(one and (np.abs(np.diff(one[1])) == 1).all() for one in lines)

    def metres(self, system: System) -> float | None:
        """Return the length of one unit of distance in a system, or None if the file does not say.

        The unit is a degree of arc on the sphere, along a meridian, and on a grid with a rotated pole.
        """
        is_rotated = self.projection and system == PLANAR and self.units.startswith("deg")
        if set(system) == set(GEOGRAPHIC) or system == ("lat",) or is_rotated:
            return METRES_PER_DEGREE
        is_measured = is_length(self.units) and not set(system) <= set(self.indexed)
        return conversion(self.units, "m", "")[0] if is_measured else None

    @cached_property
    def systems(self) -> list[System]:
        """The sets of coordinates that locate a cell. Real positions come before those that count cells."""
        valued = self.coordinates.keys() - set(self.indexed)
        found: list[System] = [pair for pair in (PLANAR, GEOGRAPHIC) if set(pair) <= valued]
        if set(self.axes) not in map(set, found):
            found.insert(len(found) if self.indexed or GEOGRAPHIC in found else 0, self.axes)
        return sorted(found, key=self.counts_cells)

    @staticmethod
    def points(system: System, values: dict[str, NDArray]) -> NDArray:
        """Turn a system's coordinates, given by role, into points (*, dimension) with Euclidean distances.

        Latitude and longitude become three coordinates on a sphere, on which short distances are degrees of arc.
        """
        if set(system) == set(GEOGRAPHIC):
            return _on_sphere(values["lat"], values["lon"])
        return np.stack([values[role] for role in system], -1)

    def positions(self, system: System) -> NDArray:
        """Return the cells' positions in a system, shape (*grid, dimension)."""
        return self.points(system, self.coordinates)

    @property
    def centres(self) -> NDArray:
        """The cells' positions in the first of the `systems`, shape (*grid, dimension)."""
        return self.positions(self.systems[0])

    @property
    def is_mesh(self) -> bool:
        """Whether the cells are a list of nodes on a plane or on the sphere."""
        return len(self.shape) < len(self.systems[0])

    def window(self, slices: tuple[slice, ...]) -> "Grid":
        """Return the part of the grid in one slice along each axis. A slice with a negative step reverses its axis."""
        coordinates = {role: values[slices] for role, values in self.coordinates.items()}
        turned = {role for role, part in zip(self.axes, slices, strict=False) if (part.step or 1) < 0}
        shape = next(iter(coordinates.values())).shape
        labels = {name: values[slices] for name, values in self.labels.items()}
        dummies = None if self.dummies is None else self.dummies[slices]
        return replace(
            self,
            shape=shape,
            coordinates=coordinates,
            reversed_axes=self.reversed_axes ^ turned,
            labels=labels,
            dummies=dummies,
        )

    def difference(self, other: "Grid") -> str | None:
        """Return a phrase for a message that says how another grid differs from this one, or None if it does not."""
        if self.shape != other.shape:
            return f"its shape is {other.shape}, not {self.shape}"
        for name in [name for name in self.labels if name in other.labels][:1]:
            if not np.array_equal(self.labels[name], other.labels[name]):
                return f"its stations are others, or in another order: see its {name}"
        shared = [system for system in self.systems if system in other.systems]
        for system in shared:
            if all(_are_equal(self.coordinates[role], other.coordinates[role]) for role in system):
                continue
            ours = self.positions(system)
            theirs = other.positions(system)
            steps = np.linalg.norm(np.diff(ours, axis=-2), axis=-1)
            # The cells of a mesh come in no order, so only its shortest steps are between neighbours.
            quantile = 0.5 if len(self.shape) > 1 else 0.05
            tolerance = _SAME_CELL * np.nanquantile(steps, quantile) if steps.size else 0
            if not np.allclose(ours, theirs, rtol=1e-6, atol=tolerance, equal_nan=True):
                return f"its {' and '.join(system)} values differ"
        return None if shared else f"its coordinates are {other.systems[0]}, not {self.systems[0]}"

    def to_plain(self) -> dict[str, Any]:
        """Return what identifies the cells as arrays and plain values, which a checkpoint can hold."""
        return {"shape": self.shape, "axes": self.axes, "coordinates": self.coordinates, "indexed": self.indexed}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Grid":
        """Rebuild a grid from the dictionary that `to_plain` gave."""
        coordinates = {role: np.asarray(values) for role, values in plain["coordinates"].items()}
        return cls(tuple(plain["shape"]), tuple(plain["axes"]), coordinates, tuple(plain["indexed"]))


@dataclass(frozen=True, eq=False)
class Vertical:
    """Some values of a vertical coordinate, with what is needed to compare them with another coordinate's.

    Attributes:
        units: The unit, or an empty text if the file states none.
        positive: The direction in which the values grow, or None if it is not stated.
        datum: The surface from which a height counts, or None if it is not stated.
    """

    name: str
    values: NDArray
    units: str = ""
    positive: Direction | None = None
    datum: Datum | None = None

    @property
    def is_physical(self) -> bool:
        """Whether the unit is one of length or of pressure."""
        return is_length(self.units) or is_pressure(self.units)

    @property
    def is_sea_pressure(self) -> bool:
        """Whether the values are the sea's pressure less the atmosphere's, as a unit of decibars or bars shows.

        Oceanographers use those units, and meteorologists never do.
        """
        return is_pressure(self.units) and conversion(self.units, "dbar", self.name)[0] in (1, 10)

    def take(self, rows: NDArray) -> "Vertical":
        return replace(self, values=self.values[rows])

    def _in_units(self, units: str) -> NDArray:
        """Return the values in another unit of the same kind."""
        return self.values * conversion(self.units, units, self.name)[0]

    def depths(self, lat: NDArray | None) -> NDArray | None:
        """Return metres below the sea's surface, by TEOS-10 for a pressure; None if these may not be depths."""
        if self.is_sea_pressure:
            import gsw

            return -gsw.z_from_p(self._in_units("dbar").clip(min=0), _latitudes(lat))
        if not is_length(self.units) or self.positive is None:
            return None
        metres = self._in_units("m")
        return metres if self.positive == "down" else -metres

    def in_terms_of(self, target: "Vertical", lat: NDArray | None) -> NDArray | None:
        """Return the values in another coordinate's unit and direction, or None if the two cannot be compared.

        Where either direction is not stated, it is taken to be the one that gives the values the target's sign.

        Args:
            target: The coordinate to convert to.
            lat: The latitude of each value in degrees, for TEOS-10's conversion between sea pressure and depth. None
                stands for 45°.
        """
        if self.is_sea_pressure and is_length(target.units):
            depths = self.depths(lat)
            assert depths is not None
            return Vertical(self.name, depths, "m", "down").in_terms_of(target, lat)
        if is_length(self.units) and target.is_sea_pressure:
            import gsw

            depths = self.depths(lat) if self.positive else np.abs(self._in_units("m"))
            assert depths is not None
            return gsw.p_from_z(-depths.clip(min=0), _latitudes(lat)) * conversion("dbar", target.units, "")[0]
        if self.units and not is_convertible(self.units, target.units):
            return None
        values = self._in_units(target.units)
        if not is_length(target.units):
            return values
        if self.positive and target.positive:
            return values if self.positive == target.positive else -values
        return -values if np.nansum(values) * np.nansum(target.values) < 0 else values


def _latitudes(lat: NDArray | None) -> NDArray | float:
    """Return the latitudes with 45° for those not known. Gravity changes a depth by only 0.25% either side of that."""
    return _MID_LATITUDE if lat is None else np.nan_to_num(lat, nan=_MID_LATITUDE)


@dataclass(frozen=True, eq=False)
class Levels:
    """The vertical dimension of a variable.

    Attributes:
        dim: The dimension's name, or None for a field at one stated level.
        line: The dimension's own coordinate, shape (level,), or else its indices.
        columns: The position of each level in each cell, shape (level, cell), if the levels follow the terrain.
        spans: The least and the greatest `physical` value of each layer, shape (2, level, cell or 1), if known.
        surface: The height of the sea's surface (cell,), if the columns count from a datum and not from that surface.
        ground: The ground's altitude (cell,) in metres, under the levels of an atmosphere whose file gives it.
    """

    dim: str | None
    line: Vertical
    columns: Vertical | None = None
    spans: NDArray | None = None
    surface: NDArray | None = None
    ground: NDArray | None = None

    @property
    def physical(self) -> Vertical:
        """The coordinate in which observations are placed and distances are measured: `columns`, or else `line`."""
        return self.columns or self.line

    def on(self, cells: NDArray) -> "Levels":
        """Return the levels of the cells that have these flat indices."""
        ground = None if self.ground is None else self.ground[cells]
        if self.columns is None:
            return replace(self, ground=ground)
        return replace(
            self,
            ground=ground,
            columns=replace(self.columns, values=self.columns.values[:, cells]),
            spans=None if self.spans is None else self.spans[..., cells],
            surface=None if self.surface is None else self.surface[cells],
        )
