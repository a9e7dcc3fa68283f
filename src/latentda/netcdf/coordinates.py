"""Find where a variable lies, in a model's file or in a product."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.conventions import named_coordinates, role_of, visible
from latentda.netcdf.files import walk
from latentda.settings import InputError, warn
from latentda.state.grid import GEOGRAPHIC, PLANAR
from latentda.state.units import is_length

__all__ = ["dims_in", "find_coordinates", "in_degrees", "units_of"]


def dims_in(other: Any, variable: Any, from_mesh: bool) -> tuple[str, ...] | None:
    """The dimensions of a variable that another's stand for, if it lies on them. A mesh may name them otherwise."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    own = [(dim, size) for dim, size in zip(other.dimensions, other.shape, strict=True) if size > 1]
    if all(sizes.get(dim) == size for dim, size in own):
        return tuple(other.dimensions) if from_mesh or set(other.dimensions) <= sizes.keys() else None
    last = [(dim, size) for dim, size in sizes.items() if size > 1][-len(own) :]
    if from_mesh and [size for _, size in last] == [size for _, size in own]:
        renamed = {theirs: ours for (theirs, _), (ours, _) in zip(own, last, strict=True)}
        return tuple(renamed.get(dim, dim) for dim in other.dimensions)
    return None


def find_coordinates(variable: Any, stated: Sequence[str], mesh: Any, path: Path) -> dict[str, tuple[Any, tuple]]:
    """By role: the coordinate, and the variable's dimensions on which it lies.

    Among several, those that the `coordinates` attribute names come first, and then those that the user states.
    """
    named, wanted = named_coordinates(variable), [name.casefold() for name in stated]
    others = [(other, False) for other in visible(variable).values() if other.name != variable.name]
    others += [(other, True) for other in walk(mesh)] if mesh is not None else []
    ranked: dict[str, list[tuple[tuple[bool, ...], Any, tuple]]] = {}
    for other, from_mesh in others:
        role, is_stated = role_of(other), other.name.casefold() in wanted
        if role is None and is_stated:
            is_planar = is_length(str(other.__dict__.get("units", "")))
            role = (PLANAR if is_planar else GEOGRAPHIC)[wanted.index(other.name.casefold()) % 2]
        is_numbers = isinstance(other.dtype, np.dtype) and other.dtype.kind in "fiu"
        if role and is_numbers and (dims := dims_in(other, variable, from_mesh)) is not None:
            has_length = is_length(str(other.__dict__.get("units", "")))
            is_plain = other.name.lower() in (role, "latitude", "longitude")
            rank = other.size > 1, other.name in named, is_stated, from_mesh, has_length, is_plain
            ranked.setdefault(role, []).append((rank, other, dims))
    found = {}
    for role, candidates in ranked.items():
        top = max(rank for rank, _, _ in candidates)
        best = [(other, dims) for rank, other, dims in candidates if rank == top]
        if len(best) > 1 and role in GEOGRAPHIC and top[0]:
            raise InputError(
                f"{path}: {variable.name} could lie at {' or '.join(other.name for other, _ in best)}: "
                "name its positions with state.coordinates=[LAT,LON]"
            )
        found[role] = best[0]
    return found


def units_of(variable: Any, stated: dict[str, str] | None, *other_names: str) -> str:
    """What the user states under its name or another, and else what the file does."""
    known = {name.casefold(): units for name, units in (stated or {}).items()}
    given = [known[name.casefold()] for name in (variable.name, *other_names) if name.casefold() in known]
    return given[0] if given else str(variable.__dict__.get("units", "")).strip()


def in_degrees(values: dict[str, NDArray], units: dict[str, str], source: str, key: str) -> dict[str, NDArray]:
    """Latitude and longitude, from degrees or from radians."""
    angles = {role: np.degrees(values[role]) if units[role].startswith("rad") else values[role] for role in GEOGRAPHIC}
    north, east = (np.nanmax(np.abs(angles[role])) for role in GEOGRAPHIC)
    if north > 90.001:
        raise InputError(f"{source}: a latitude is {north:g}. Are fill values undeclared?")
    if not any(units.values()) and north <= np.pi / 2 + 1e-6 and east <= 2 * np.pi + 1e-6:
        warn(
            f"{source}: latitude and longitude state no unit and are read as degrees; "
            f"{key}={{lat:rad,lon:rad}} says otherwise"
        )
    return angles
