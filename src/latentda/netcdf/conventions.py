"""What a variable or a dimension is: by cf-xarray's criteria where a file follows CF, and else by its name."""

import re
from typing import Any

from cf_xarray.criteria import coordinate_criteria

from latentda.state.grid import axis_role
from latentda.state.labels import MEMBER_DIMS

__all__ = ["dimension_kind", "is_layer_name", "is_time", "named_coordinates", "role_of", "visible"]

_CRITERIA = {"lat": "latitude", "lon": "longitude", "x": "X", "y": "Y"}
_GEOGRAPHIC_NAMES = re.compile(r"(?:[tuvx]|nav_|geo)?(lat|lon)g?(?:itude)?(?:_?(?:[tuv]|rho|psi|cell))?")
_TIME_NAMES = re.compile(r"t|samples?|(\w+_)?times?(_\w+)?")
_LAYER_NAMES = re.compile(
    r"nc|n?cat\w*|\w*categor\w+|ice_?cat\w*|iceband|n?z\d?|z_\w+|k|nk\w+|s_(rho|w)|[pn]?lev\w*|\w*layers?\w*|depth\w?|"
    r"bottom_top\w*|height|altitude|sigma|pressure|\w+_comp|nvertlevels"
)


def _meets(variable: Any, kind: str) -> bool:
    """A long name is free text, and CMIP's for a mere index reads like that of an axis."""
    criteria = {key: values for key, values in coordinate_criteria[kind].items() if key != "long_name"}
    return any(str(variable.__dict__.get(key, "")).strip() in values for key, values in criteria.items())


def role_of(variable: Any) -> str | None:
    """`lat`, `lon`, `x` or `y`, if the variable is such a coordinate."""
    for role, kind in _CRITERIA.items():
        if _meets(variable, kind):
            by_name = axis_role(variable.name)  # Some files mark `lat` only with axis = "Y".
            return by_name if role in "xy" and by_name in ("lat", "lon") else role
    if found := _GEOGRAPHIC_NAMES.fullmatch(variable.name.lower()):
        return found[1]
    return axis_role(variable.name) if axis_role(variable.name) in _CRITERIA else None


def is_layer_name(dim: str) -> bool:
    """Whether models call their categories or levels so."""
    return bool(_LAYER_NAMES.fullmatch(dim.lower()))


def is_time(variable: Any) -> bool:
    return _meets(variable, "T") or " since " in str(variable.__dict__.get("units", ""))


def visible(variable: Any) -> dict[str, Any]:
    """The variables of a variable's group, and of the groups above it."""
    found: dict[str, Any] = {}
    group = variable.group()
    while group is not None:
        found, group = group.variables | found, group.parent
    return found


def named_coordinates(variable: Any) -> list[str]:
    """The names in its `coordinates` attribute."""
    return [name.rpartition("/")[2] for name in str(variable.__dict__.get("coordinates", "")).split()]


def dimension_kind(dim: str, variables: dict[str, Any]) -> str | None:
    """`member`, `time` or `layer`, if the dimension is one of those."""
    along = [variable for variable in variables.values() if variable.dimensions == (dim,)]
    own = [variables[dim]] if dim in variables else along
    marks = {str(one.__dict__.get(key)) for one in own for key in ("standard_name", "axis", "_CoordinateAxisType")}
    if dim.lower() in MEMBER_DIMS or marks & {"realization", "E", "Ensemble"}:
        return "member"
    is_track = any(role_of(variable) for variable in along)
    if _TIME_NAMES.fullmatch(dim.lower()) or (not is_track and any(map(is_time, own))):
        return "time"
    is_vertical = dim in variables and (_meets(variables[dim], "Z") or _meets(variables[dim], "vertical"))
    return "layer" if is_vertical or is_layer_name(dim) else None
