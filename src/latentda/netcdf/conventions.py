"""Tell what a netCDF variable or dimension is, such as a latitude, a level, a time or the ensemble's members.

Attributes decide where a file follows the CF conventions. Otherwise the names that models and observers commonly use
decide. `FORMULAS` holds the parametric vertical coordinates of CF's appendix D, by standard name. A formula takes its
terms as arrays that broadcast to (level, *cells), with lengths in m and pressures in Pa. A term that a file omits is 0.
"""

import inspect
import re
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.state.arrays import without_float_warnings
from latentda.state.grid import GEOGRAPHIC, PLANAR, Datum, Direction, axis_role
from latentda.state.layout import MEMBER_DIMS

__all__ = [
    "FORMULAS",
    "RANGE_ATTRIBUTES",
    "SCHISM_HEIGHTS",
    "ancillary_names",
    "attribute",
    "coordinate_names",
    "datum_of",
    "dimension_coordinates",
    "dimension_kind",
    "direction_of",
    "holds_numbers",
    "is_time",
    "is_time_unit",
    "is_vertical",
    "is_vertical_name",
    "named_coordinates",
    "role_of",
    "sizes_of",
    "variables_in_scope",
    "without_keys",
]

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_CRITERIA = {"lat": "latitude", "lon": "longitude", "x": "X", "y": "Y"}
_HEIGHTS = "depth", "height", "altitude", "geopotential_height", "air_pressure"
_SURFACES = "mean_sea_level", "geopotential_datum", "reference_ellipsoid"
# The values of attributes that mark each kind of coordinate: CF's chapter 4, and the habits of Unidata, FMS and GrADS.
MARKS: dict[str, dict[str, tuple[str, ...]]] = {
    kind: {
        "standard_name": (kind,),
        "units": tuple(unit + end for unit in ("degree", "degrees") for end in (f"_{way}", f"_{letter}", letter)),
        "_CoordinateAxisType": (kind[:3].title(),),
    }
    for kind, way, letter in (("latitude", "north", "N"), ("longitude", "east", "E"))
}


class Formula(NamedTuple):
    """The formula of one parametric vertical coordinate.

    Attributes:
        function: Computes the levels. Its parameters have the names of CF's terms, in lower case.
        dimensional: The terms that have the result's `units`.
        units: The result's unit, `m` or `Pa`.
        positive: The direction in which the result grows, or None for a pressure.
        ground: The terms whose sum is the ground's altitude, if the result is an altitude in the atmosphere.
    """

    function: Callable[..., NDArray]
    dimensional: tuple[str, ...]
    units: str = "m"
    positive: Direction | None = "up"
    ground: tuple[str, ...] = ()

    @without_float_warnings
    def __call__(self, terms: Mapping[str, Any]) -> NDArray:
        """Return the height or the pressure of each level, given the terms by their names in lower case."""
        return self.function(*(terms.get(name, np.float64(0)) for name in inspect.signature(self.function).parameters))


def _ocean_s(s: NDArray, a: NDArray, b: NDArray, eta: NDArray, depth: NDArray, depth_c: NDArray) -> NDArray:
    """Return the heights of the ocean s-coordinate. Where `a` is 0, the stretching takes its limit, which is s."""
    a = np.where(a == 0, 1e-8, a)
    surface = np.sinh(a * s) / np.sinh(a)
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    stretching = (1 - b) * surface + b * bottom
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * stretching


def _generic_1(s: NDArray, c: NDArray, eta: NDArray, depth: NDArray, depth_c: NDArray) -> NDArray:
    """Return the heights of the generic s-coordinate of form 1."""
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _generic_2(s: NDArray, c: NDArray, eta: NDArray, depth: NDArray, depth_c: NDArray) -> NDArray:
    """Return the heights of the generic s-coordinate of form 2."""
    share = (depth_c * s + depth * c) / (depth_c + depth)
    return eta + (eta + depth) * share


def _level_numbers(line: NDArray) -> NDArray:
    """Return the numbers 1, 2, … of the levels along an array's first axis, shaped to broadcast against that array."""
    return np.arange(1, len(line) + 1).reshape(-1, *[1] * (line.ndim - 1))


def _sigma_over_z(
    sigma: NDArray, zlev: NDArray, nsigma: NDArray, eta: NDArray, depth: NDArray, depth_c: NDArray
) -> NDArray:
    """Return the heights of sigma levels above fixed ones. Before CF 1.9, only `nsigma` told the two apart."""
    upper = eta + sigma * (np.minimum(depth_c, depth) + eta)
    is_sigma = np.isnan(zlev) if np.isnan(zlev).any() else _level_numbers(upper) <= nsigma
    return np.where(is_sigma, upper, zlev)


def _double_sigma(
    sigma: NDArray, depth: NDArray, z1: NDArray, z2: NDArray, a: NDArray, href: NDArray, k_c: NDArray
) -> NDArray:
    """Return the depths of two stacked sets of sigma levels, of which the upper set has `k_c` levels."""
    gap = z1 - z2
    border = (z1 + z2) / 2 + gap / 2 * np.nan_to_num(np.tanh(2 * a / gap * (depth - href)))
    lower = border + (sigma - 1) * (depth - border)
    return np.where(_level_numbers(lower) <= k_c, sigma * border, lower)


FORMULAS = {
    "atmosphere_ln_pressure_coordinate": Formula(lambda p0, lev: p0 * np.exp(-lev), ("p0",), "Pa", None),
    "atmosphere_sigma_coordinate": Formula(
        lambda sigma, ps, ptop: ptop + sigma * (ps - ptop), ("ps", "ptop"), "Pa", None
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula(
        lambda a, b, ap, p0, ps: ap + a * p0 + b * ps, ("ps", "p0", "ap"), "Pa", None
    ),
    "atmosphere_hybrid_height_coordinate": Formula(lambda a, b, orog: a + b * orog, ("orog", "a"), ground=("orog",)),
    "atmosphere_sleve_coordinate": Formula(
        lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2,
        ("ztop", "zsurf1", "zsurf2"),
        ground=("zsurf1", "zsurf2"),
    ),
    "ocean_sigma_coordinate": Formula(lambda sigma, eta, depth: eta + sigma * (depth + eta), ("depth", "eta")),
    "ocean_s_coordinate": Formula(_ocean_s, ("depth", "eta", "depth_c")),
    "ocean_s_coordinate_g1": Formula(_generic_1, ("depth", "eta", "depth_c")),
    "ocean_s_coordinate_g2": Formula(_generic_2, ("depth", "eta", "depth_c")),
    "ocean_sigma_z_coordinate": Formula(_sigma_over_z, ("depth", "eta", "depth_c", "zlev")),
    # CF calls its result a height, but its formula runs down to +depth.
    "ocean_double_sigma_coordinate": Formula(_double_sigma, ("depth", "z1", "z2", "a", "href"), "m", "down"),
}

MARKS |= {
    axis: {
        "standard_name": names,
        "_CoordinateAxisType": types,
        "axis": (axis,),
        "cartesian_axis": (axis,),
        "grads_dim": (axis.lower(),),
    }
    for axis, names, types in (
        ("X", ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"), ("GeoX",)),
        ("Y", ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"), ("GeoY",)),
        ("Z", ("model_level_number", *FORMULAS), ("GeoZ", "Height", "Pressure")),
        ("T", ("time",), ("Time",)),
    )
}
MARKS["vertical"] = {
    "standard_name": (*_HEIGHTS, *(f"height_above_{surface}" for surface in _SURFACES)),
    "positive": ("up", "down"),
}
_MARKING = set().union(*MARKS.values())
_GEOGRAPHIC_NAMES = re.compile(r"(?:[tuvx]|nav_|geo)?(lat|lon)g?(?:itude)?(?:_?(?:[tuv]|rho|psi|cell))?")
_TIME_NAMES = re.compile(r"t|samples?|(\w+_)?times?(_\w+)?")
_CATEGORY_NAMES = re.compile(r"nc|n?cat\w*|\w*categor\w+|ice_?cat\w*|iceband|\w+_comp")
_LEVEL_NAMES = re.compile(
    r"n?z\d?|z_\w+|k|nk\w+|s_(rho|w)|[pn]?lev\w*|\w*layers?\w*|depth\w?|bottom_top\w*|height|altitude|sigma|pressure|"
    r"nvertlevels"
)
# SCHISM's names for the height of its levels, in metres. They state no unit, and the last level is the sea's surface.
SCHISM_HEIGHTS = ("zcor", "zcoordinates")
_DOWNWARD = re.compile(r"dep(th|h)\w?|(nominal|sensor|instrument)_depth|depthbelowwatersurface|nav_lev")
_UPWARD = re.compile(r"height|alt(itude)?|height_above_\w+|geopotential_height|" + "|".join(SCHISM_HEIGHTS))
_ABOVE_GROUND = re.compile(r"height_above_(ground|surface|terrain)\w*")
_ABOVE_SEA = re.compile(r"alt(itude)?|geopotential_height|height_above_(msl|(mean_)?sea_level|geo\w+)")
_PRESSURE = re.compile(r"(sea_water_|air_)?pres(s|sure)?(_adjusted|_rel|_due_to_sea_water)?")


def attribute(variable: Any, name: str) -> str:
    """Return an attribute of a variable as text, which is empty if the variable lacks it."""
    return str(variable.getncattr(name)).strip() if name in variable.ncattrs() else ""


def without_keys(attributes: Mapping[Any, Any], keys: Container[str]) -> dict[Any, Any]:
    """Return a copy of some attributes without those that `keys` names."""
    return {key: value for key, value in attributes.items() if key not in keys}


def sizes_of(variable: Any) -> dict[str, int]:
    """Return the size of each of a variable's dimensions, in their order."""
    return dict(zip(variable.dimensions, variable.shape, strict=True))


def holds_numbers(variable: Any) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


def _marks_of(variable: Any) -> set[str]:
    """Return the kinds of coordinate, which are keys of `MARKS`, that a variable's attributes mark it as.

    `long_name` is not consulted: it is free text, and CMIP's long name for a mere index reads like that of an axis.
    """
    stated = [(key, attribute(variable, key)) for key in variable.ncattrs() if key in _MARKING]
    return {kind for key, value in stated for kind, marks in MARKS.items() if value in marks.get(key, ())}


def role_of(variable: Any) -> str | None:
    """Return `lat`, `lon`, `x` or `y` if the variable is such a coordinate, and None otherwise."""
    by_name = axis_role(variable.name)
    marks = _marks_of(variable)
    for role, kind in _CRITERIA.items():
        if kind in marks:  # Some files mark `lat` only with axis = "Y".
            return by_name if role in PLANAR and by_name in GEOGRAPHIC else role
    is_nemo = variable.name in PLANAR and variable.ndim == 2 and "time_counter" in variable.group().dimensions
    if is_nemo and not attribute(variable, "units"):  # NEMO 4.2 calls its longitude and latitude x and y.
        return {"x": "lon", "y": "lat"}[variable.name]
    if found := _GEOGRAPHIC_NAMES.fullmatch(variable.name.lower()):
        return found[1]
    return by_name if by_name in _CRITERIA else None


def is_vertical_name(name: str, of_dimension: bool = False) -> bool:
    """Return whether a name is one that observers give to a depth, a height or a pressure.

    With `of_dimension`, the names that models give to their dimension of levels count too.
    """
    name = name.lower()
    if name == "z" or (of_dimension and _LEVEL_NAMES.fullmatch(name)):
        return True
    return any(one.fullmatch(name) for one in (_DOWNWARD, _UPWARD, _PRESSURE))


def is_vertical(variable: Any) -> bool:
    """Return whether a variable may be a vertical coordinate, by its attributes or its name.

    The attribute `positive` counts only on the coordinate variable of a dimension, because fluxes have it too.
    """
    marks = _marks_of(variable)
    if "Z" in marks or "formula_terms" in variable.ncattrs():
        return True
    is_named = is_vertical_name(variable.name) or is_vertical_name(attribute(variable, "standard_name"))
    return is_named or ("vertical" in marks and variable.dimensions == (variable.name,))


def direction_of(name: str, positive: str = "", standard_name: str = "") -> Direction | None:
    """Return whether a vertical coordinate grows `up` or `down`, or None if nothing tells.

    Its attribute `positive` decides first, then its `standard_name`, and then its `name`.
    """
    if positive.lower() in ("up", "down"):
        return "up" if positive.lower() == "up" else "down"
    for word in (standard_name.lower(), name.lower()):
        if _DOWNWARD.fullmatch(word):
            return "down"
        if _UPWARD.fullmatch(word):
            return "up"
    return None


def datum_of(name: str, standard_name: str = "") -> Datum | None:
    """Return whether a height is measured from the `ground` or from `sea level`, or None if its names do not tell.

    CF's standard name `height` is above the ground. As a variable's name that word decides nothing, since it is also
    used for an altitude.
    """
    if standard_name == "height":
        return "ground"
    for word in (standard_name.lower(), name.lower()):
        if _ABOVE_GROUND.fullmatch(word):
            return "ground"
        if _ABOVE_SEA.fullmatch(word):
            return "sea level"
    return None


def is_time_unit(units: str) -> bool:
    """Return whether numbers in this unit are dates, as in CF's `days since 1950-01-01` or CDO's `day as %Y%m%d.%f`."""
    return " since " in units.lower() or " as %Y" in units


def is_time(variable: Any) -> bool:
    """Return whether a variable is marked as a time coordinate, or has the unit of a date."""
    return "T" in _marks_of(variable) or is_time_unit(attribute(variable, "units"))


def variables_in_scope(variable: Any) -> dict[str, Any]:
    """Return by name the variables of a variable's group and of the groups above it. Inner ones hide outer ones."""
    found: dict[str, Any] = {}
    group = variable.group()
    while group is not None:
        found = group.variables | found
        group = group.parent
    return found


def dimension_coordinates(variable: Any) -> dict[str, Any]:
    """Return the coordinate variable of each of a variable's dimensions that has one which holds numbers."""
    dims = variable.dimensions
    lines = variables_in_scope(variable).items()
    return {dim: line for dim, line in lines if dim in dims and line.dimensions == (dim,) and holds_numbers(line)}


def _names_in(variable: Any, key: str) -> list[str]:
    """Return the names of the variables that an attribute lists, without their groups."""
    return [name.rpartition("/")[2] for name in attribute(variable, key).replace(",", " ").split()]


def named_coordinates(variable: Any) -> list[str]:
    """Return the names in a variable's `coordinates` attribute."""
    return _names_in(variable, "coordinates")


def coordinate_names(variable: Any) -> list[str]:
    """Return the names that a variable's coordinates may have: those of its dimensions, and those that it states."""
    return [*variable.dimensions, *named_coordinates(variable)]


def ancillary_names(variable: Any) -> list[str]:
    """Return the names in a variable's `ancillary_variables`, and in the `quality_flag` that altimetry uses instead."""
    return _names_in(variable, "ancillary_variables") + _names_in(variable, "quality_flag")


def dimension_kind(dim: str, variables: dict[str, Any]) -> str | None:
    """Return `member`, `time` or `layer` if a dimension is one of those, and None otherwise.

    A layer is a vertical level or a category, such as a class of ice thickness. A dimension along which the position
    varies is a track, and counts as time only if it has a time's name.

    Args:
        dim: The dimension's name.
        variables: The variables by name, among which its coordinates are sought.
    """
    along = [variable for variable in variables.values() if variable.dimensions == (dim,)]
    own = [variables[dim]] if dim in variables else along
    marks = {attribute(one, key) for one in own for key in ("standard_name", "axis", "_CoordinateAxisType")}
    if dim.lower() in MEMBER_DIMS or marks & {"realization", "E", "Ensemble"}:
        return "member"
    is_track = any(map(role_of, along))
    if _TIME_NAMES.fullmatch(dim.lower()) or (not is_track and any(map(is_time, own))):
        return "time"
    is_levels = dim in variables and _marks_of(variables[dim]) & {"Z", "vertical"}
    has_layer_name = _CATEGORY_NAMES.fullmatch(dim.lower()) or _LEVEL_NAMES.fullmatch(dim.lower())
    return "layer" if is_levels or has_layer_name else None
