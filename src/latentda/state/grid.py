"""The grid of users' fields, in one orientation whatever the file's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

__all__ = ["Grid", "axis_role", "orient"]

_ROLES = {
    "x": ("x", "xc", "xgrid", "projection_x_coordinate"),
    "y": ("y", "yc", "ygrid", "projection_y_coordinate"),
    "lat": ("lat", "latitude", "nav_lat", "tlat", "degrees_north"),
    "lon": ("lon", "long", "longitude", "nav_lon", "tlon", "degrees_east"),
}
_EDGE = 0.5 + 1e-3


def axis_role(name: object, attributes: dict[Any, Any] | None = None) -> str:
    """`x`, `y`, `lat` or `lon` for a coordinate that is one, else its own name in lower case."""
    marks = [str(mark).lower() for mark in (*map((attributes or {}).get, ("standard_name", "units")), name)]
    return next((role for mark in marks for role, names in _ROLES.items() if mark in names), marks[-1])


def _on_sphere(lat: NDArray, lon: NDArray) -> NDArray:
    """Points (*, 3) on a sphere so scaled that short distances are degrees of arc."""
    phi, lam = np.radians(lat), np.radians(lon)
    return np.degrees(np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1))


def orient(array: xr.DataArray, leading: list[str]) -> xr.DataArray:
    """Put the leading dimensions first, then y or lat, then x or lon, with ascending coordinates. Reads no field."""
    roles = {dim: axis_role(dim, array[dim].attrs) for dim in array.dims if dim not in leading}
    for dim, role in roles.items():
        values = array[dim].values
        if dim in array.coords and values.dtype.kind in "fiu":
            values = np.unwrap(values.astype(float), period=360) if role == "lon" else values
            array = array.isel({dim: slice(None, None, -1)}) if values[0] > values[-1] else array
    return array.transpose(*leading, *sorted(roles, key=lambda dim: (roles[dim] in ("x", "lon"), roles[dim])))


@dataclass(frozen=True, eq=False)
class Grid:
    """One or two dimensions.

    Attributes:
        axes: The role of each dimension.
        coordinates: By role, each of the grid's shape.
        indexed: The axes for which the file has no values. Their coordinate is the index.
    """

    shape: tuple[int, ...]
    axes: tuple[str, ...]
    coordinates: dict[str, NDArray]
    indexed: tuple[str, ...]

    @classmethod
    def of(cls, field: xr.DataArray) -> "Grid":
        """From one oriented field."""
        coordinates = {}
        for name, values in field.coords.items():
            role = axis_role(name, values.attrs)
            if values.ndim and values.dtype.kind in "fiu" and (name in field.dims or role in _ROLES):
                coordinates[role] = values.variable.set_dims(field.sizes).values.astype(np.float64)
        axes = tuple(axis_role(dim, field[dim].attrs) for dim in field.dims)
        indexed = tuple(axis for axis in axes if axis not in coordinates)
        indices = dict(zip(axes, np.indices(field.shape, dtype=np.float64), strict=True))
        return cls(field.shape, axes, coordinates | {axis: indices[axis] for axis in indexed}, indexed)

    @property
    def systems(self) -> list[tuple[str, ...]]:
        """The sets of coordinates that locate a cell. Distances are measured in the first."""
        valued = self.coordinates.keys() - set(self.indexed)
        found: list[tuple[str, ...]] = [pair for pair in (("y", "x"), ("lat", "lon")) if set(pair) <= valued]
        if set(self.axes) in map(set, found):
            return found
        return [*found, self.axes] if self.indexed else [self.axes, *found]

    def _points(self, system: tuple[str, ...], values: dict[str, NDArray]) -> NDArray:
        if set(system) == {"lat", "lon"}:
            return _on_sphere(values["lat"], values["lon"])
        return np.stack([values[role] for role in system], -1)

    @cached_property
    def positions(self) -> NDArray:
        """Shape (*grid, dimension)."""
        return self._points(self.systems[0], self.coordinates)

    def locate(self, system: tuple[str, ...], values: dict[str, NDArray]) -> NDArray:
        """The flat index of the cell that holds each point, or −1 for a point off the grid."""
        centres, points = self._points(system, self.coordinates), self._points(system, values)
        flat = centres.reshape(-1, centres.shape[-1])
        known = np.flatnonzero(np.isfinite(flat).all(1))
        tree = KDTree(flat[known])
        # The nudge settles a point midway between two centres the same way in every file.
        distance, nearest = tree.query(points + 1e-9 * np.ptp(flat[known], axis=0))
        cells = known[nearest]
        if len(self.shape) < len(system):  # Scattered points have no edges.
            return np.where(distance <= tree.query(flat[cells], [2])[0][:, 0], cells, -1)
        outside, reach = np.zeros(len(cells), bool), np.zeros(len(cells))
        for axis, (index, size) in enumerate(zip(np.unravel_index(cells, self.shape), self.shape, strict=True)):
            step = np.gradient(centres, axis=axis).reshape(flat.shape)[cells]
            length = np.linalg.norm(step, axis=1)
            along = ((points - flat[cells]) * step).sum(1) / np.maximum(length**2, 1e-300)
            outside |= ((index == 0) & (along < -_EDGE)) | ((index == size - 1) & (along > _EDGE))
            reach += np.nan_to_num(length)
        return np.where(outside | (distance > reach), -1, cells)

    def difference(self, other: "Grid") -> str | None:
        """How another grid differs from this one, if it does."""
        if self.shape != other.shape:
            return f"its shape is {other.shape}, not {self.shape}"
        shared = [system for system in self.systems if system in other.systems]
        for system in shared:
            ours, theirs = self._points(system, self.coordinates), self._points(system, other.coordinates)
            tolerance = 0.02 * np.nanmedian(np.linalg.norm(np.diff(ours, axis=-2), axis=-1))
            if not np.allclose(ours, theirs, rtol=1e-6, atol=tolerance, equal_nan=True):
                return f"its {' and '.join(system)} values differ"
        return None if shared else f"its coordinates are {other.systems[0]}, not {self.systems[0]}"

    def to_plain(self) -> dict[str, Any]:
        """As tensors and plain values, for a checkpoint."""
        coordinates = {role: torch.tensor(values) for role, values in self.coordinates.items()}
        return {"shape": self.shape, "axes": self.axes, "coordinates": coordinates, "indexed": self.indexed}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Grid":
        """The inverse of `to_plain`."""
        coordinates = {role: values.numpy() for role, values in plain["coordinates"].items()}
        return cls(plain["shape"], plain["axes"], coordinates, plain["indexed"])
