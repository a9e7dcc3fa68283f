"""Handle the settings that are lengths: a plain number in the grid's own unit, or one with a unit, such as `50km`.

A setting keeps such a text until the state is known. `in_grid_units` then replaces it by a number in the grid's unit,
so filters and error models only ever see numbers.
"""

import copy
import math
import re
from dataclasses import fields, replace
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic

from latentda.settings import CLASSES, SettingError, number
from latentda.state.description import State
from latentda.state.grid import METRES_PER_DEGREE, Vertical
from latentda.state.units import conversion, is_length, is_pressure

__all__ = ["Length", "Measure", "VerticalLength", "in_grid_units", "length"]

T = TypeVar("T")

_NUMBER_AND_UNIT = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_][\w ]*?|°)\s*")
_DEGREES = ("°", "deg", "degree", "degrees")
_CELLS = ("cell", "cells")
# UDUNITS would take `nm` for nanometres, and `Km` or `M` for nothing.
_SPELLINGS = {"nm": "nautical_mile", "km": "km", "m": "m"}


class Measure(str):
    """A horizontal length as the user typed it: in a unit of length, in degrees of arc, or in `cells`."""

    __slots__ = ()
    example = "50km"

    @property
    def parts(self) -> tuple[float, str]:
        """The number and the unit, with degrees turned into metres. A text of another form gives NaN and no unit."""
        if not (found := _NUMBER_AND_UNIT.fullmatch(self)):
            return math.nan, ""
        if found[2].lower() in _DEGREES:
            return float(found[1]) * METRES_PER_DEGREE, "m"
        return float(found[1]), _SPELLINGS.get(found[2].lower(), found[2])

    def has_unit(self) -> bool:
        """Return whether the unit suits this kind of length."""
        return self.parts[1] in _CELLS or is_length(self.parts[1])

    def refusal(self, key: str, cause: str) -> SettingError:
        """Return the error which says that this value of the setting `key` cannot be converted, and why."""
        return SettingError("{}", key, f"={self}: {cause}")

    def in_units(self, key: str, metres: float | None, spacing: float | None = None) -> float:
        """Return the length as a number in the unit of some positions.

        Args:
            key: The setting's name, for an error message.
            metres: The length of that unit in metres, or None if it is not known.
            spacing: The distance between neighbouring cells in that unit, or None if there are no cells.
        """
        value, unit = self.parts
        if unit in _CELLS:
            if spacing is None:
                raise self.refusal(key, "there are no cells to count here, so give a length or a plain number")
            return value * spacing
        if metres is None:
            raise self.refusal(
                key,
                "the positions have no unit of length. Give a plain number in their own terms, or one such as 4cells; "
                "for files, state.units={x:km,y:km} states the unit and mesh= gives positions",
            )
        return value * conversion(unit, "m", key)[0] / metres

    def on(self, state: State, key: str) -> float:
        """Return the length in the unit of a state's positions. `key` names the setting in an error message."""
        if not state.dimensions:
            raise self.refusal(key, "the state has no positions, so it has no lengths")
        return self.in_units(key, state.metres, state.frame.spacing)


class _VerticalMeasure(Measure):
    """A vertical length or a difference of pressure. The sea's pressure and its depth convert into each other."""

    __slots__ = ()
    example = "200m or 50hPa"

    def has_unit(self) -> bool:
        return not self.lower().endswith(_DEGREES) and (is_length(self.parts[1]) or is_pressure(self.parts[1]))

    def on(self, state: State, key: str) -> float:
        if state.vertical is None:
            raise self.refusal(key, "no variable has levels; state.levels names their coordinate")
        value, unit = self.parts
        levels = state.vertical.physical
        given = Vertical(key, np.array([value]), unit, levels.positive)
        if levels.is_sea_pressure:
            given = replace(given, positive="down")
        converted = given.in_terms_of(levels, None) if levels.is_physical else None
        if converted is None:
            stated = f"are in {levels.units}" if levels.is_physical else "state no unit of length or pressure"
            raise self.refusal(
                key,
                f"the levels along {levels.name} {stated}. Give a plain number in their own terms; for files, "
                f"state.units={{{levels.name}:UNIT}} states their unit",
            )
        return abs(float(converted[0]))


def length(plain: pydantic.BeforeValidator, kind: type[Measure] = Measure, cast: type = float) -> Any:
    """Return the pydantic validator of a setting that is a plain number or a length with a unit.

    Args:
        plain: The validator that checks a plain number.
        kind: The class that holds a text with a unit, and says which units are allowed.
        cast: The type to which a plain number is converted.
    """

    def check(value: Any) -> Any:
        if not isinstance(value, str):
            return cast(plain.func(value))  # type: ignore[call-arg]
        measure = kind(value)
        if not (0 < measure.parts[0] < math.inf and measure.has_unit()):
            raise ValueError(f"must be a number above 0, alone or with a unit as in {kind.example}")
        return measure

    return pydantic.PlainValidator(check)


# Each holds a float, or a `Measure` until `in_grid_units` has converted it.
Length = Annotated[Any, length(number(1e-12, 1e12))]
VerticalLength = Annotated[Any, length(number(1e-12, 1e12), _VerticalMeasure)]


def in_grid_units(settings: T, state: State, key: str = "") -> T:
    """Return settings in which each length with a unit, however deeply nested, is a number in the state's unit.

    Args:
        settings: A length, an object of a settings class such as a filter, or a dictionary of those.
        state: The state whose positions and levels give the units.
        key: The dotted name of `settings`, for an error message.
    """
    given: Any = settings
    if isinstance(given, Measure):
        converted: Any = given.on(state, key)
        return converted
    if isinstance(given, dict):
        parts = given
    elif type(given) in CLASSES:  # A plain `getattr` would count each key as one that the job has read.
        parts = {one.name: object.__getattribute__(given, one.name) for one in fields(given)}
    else:  # A plain subclass of a settings class, such as `RobustErrors`.
        parts = {name: one for name, one in getattr(given, "__dict__", {}).items() if isinstance(one, Measure)}
    changes = {name: in_grid_units(one, state, f"{key}.{name}".lstrip(".")) for name, one in parts.items()}
    if not (changes := {name: one for name, one in changes.items() if one is not parts[name]}):
        return settings
    if isinstance(given, dict):
        converted = given | changes
    elif type(given) in CLASSES:
        converted = replace(given, **changes)
    else:
        converted = copy.copy(given)
        vars(converted).update(changes)
    return converted
