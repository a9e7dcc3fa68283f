"""Rows that state a depth, against a field that has no levels."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.conventions import direction_of
from latentda.observations.placing.layers import Layers, Rows
from latentda.settings import warn
from latentda.state.description import State
from latentda.state.units import is_length
from latentda.state.variable import Variable
from latentda.state.vertical import Vertical

__all__ = ["depths_of", "on_flat_field"]

# Bulk temperatures are measured down to here, and pass for the surface's.
_SAME_DEPTH_METRES = 10.0

_OF_THE_SEA = re.compile(r"\b(ss[st]|[st]os)\b|sea_(water|surface)")


def _in_sea(given: Vertical, rows: Rows, variable: Variable) -> NDArray | None:
    """Metres below the surface. A depth that is negative throughout counts upward, whatever it is called."""
    name = given.name.lower().rpartition("/")[2]
    assumed = replace(given, units=given.units or "m")
    if not given.positive and is_length(assumed.units):
        if name == "height":  # DART's converters give the depth so, and a station's height too.
            names = rows.records.standard_names(rows.indices)
            said = [f"{variable.name} {variable.meaning.standard_name} {own}".lower() for own in names.categories]
            is_ocean = np.array([bool(_OF_THE_SEA.search(text)) for text in said])[names.codes]
            return np.where(is_ocean, np.abs(given.values), np.nan)
        if name == "z" or direction_of(name) == "down":
            is_upward = name != "z" and np.nanmax(given.values, initial=-np.inf) <= 0
            assumed = replace(assumed, positive="up" if is_upward else "down")
    depths = assumed.depths(rows.column("lat"))
    if depths is None or (assumed.positive == "up" and not np.nanmax(depths, initial=0) > 0):
        return None
    return depths.clip(min=0)


def depths_of(rows: Rows, variable: Variable) -> NDArray:
    """In metres below the sea's surface, or NaN."""
    depths = np.full(len(rows.indices), np.nan)
    for given in rows.records.verticals:
        if (own := _in_sea(given.take(rows.indices), rows, variable)) is not None:
            depths = np.where(np.isnan(depths), own, depths)
    return depths


def on_flat_field(rows: Rows, variable: Variable, state: State) -> Layers:
    """The field is at the surface unless it states a depth. The `level` is in the state's own terms.

    A table's column may be the sea floor's depth, so against a field that states none it only gets a warning.
    """
    records = rows.records
    found = Layers.first(len(rows.indices))
    depths = depths_of(rows, variable)
    stated = variable.levels.line.depths(None) if variable.levels else None
    beyond = np.abs(depths - (0 if stated is None else stated[0])) > _SAME_DEPTH_METRES
    is_kept = records.grid is None and not records.unmapped_ok and stated is None
    if beyond.any():
        warn(
            f"{records.path}: {beyond.sum():,} rows lie over {_SAME_DEPTH_METRES:g} m from the one level of "
            f"{variable.name}, and are {'taken to observe it all the same' if is_kept else 'left out'}; "
            "observed.coordinates={depth:null} says that their depths do not matter"
        )
    level = found.level
    if variable.levels is not None:
        level = state.common_level(variable, np.full(len(depths), variable.levels.line.values[0]))
    elif state.vertical is not None and state.vertical.physical.is_physical:
        own = Vertical("depth", np.where(beyond, np.nan, depths), "m", "down")
        converted = own.in_terms_of(state.vertical.physical, rows.column("lat"))
        level = level if converted is None else converted
    return found._replace(inside=found.inside if is_kept else ~beyond, level=level)
