"""Say what some values measure, and convert their units, so that observations can be compared with the prior.

Units are converted by UDUNITS, through cf-units, and a table adds the spellings that it lacks or misreads. `Meaning`
records the rest: the standard name, and whether a value is a difference, or a mean or sum over time.
"""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError, warn

__all__ = [
    "SHARE_UNITS",
    "Meaning",
    "conversion",
    "direction_in",
    "is_convertible",
    "is_length",
    "is_practical_salinity",
    "is_pressure",
    "is_same",
    "is_unit",
    "logarithmic_conversion",
    "salinity_units",
    "share_scale",
    "variance_factor",
]

# The units of a fraction and of a percentage, by the number that stands for the whole.
SHARE_UNITS = {1: "1", 100: "%"}
_SALINITY = "psu"
# Other spellings of each unit, in lower case. UDUNITS takes `C` for coulombs, `mb` for millibarns, `ppt` for 10⁻¹², and
# `degrees C` for a product.
_SPELLINGS = {
    "1": ("1.0", "fraction", "0-1", "(0 - 1)", "-", "dimensionless", "unitless"),
    "%": ("percent", "percentage"),
    "K": ("k", "deg k", "degree k", "degrees k", "degree kelvin", "degrees kelvin"),
    "degC": (
        "c",
        "°c",
        "deg c",
        "deg. c",
        "degree c",
        "degrees c",
        "degree celsius",
        "degrees celsius",
        *(f"{word}celcius" for word in ("", "degree ", "degrees ")),
    ),
    "degF": ("f", "deg f", "degree f", "degrees f"),
    "dbar": ("db", "decibars"),
    "dBZ": ("dbz",),
    "m": ("m-ice", "m-snow"),
    "hPa": ("mb",),
    "knot": ("kt", "kts"),
    _SALINITY: ("psu", "pss", "pss-78", "pss78", "ppt", "practical salinity units", "parts per thousand"),
}
_MEANINGS = {spelling: meaning for meaning, spellings in _SPELLINGS.items() for spelling in spellings}
# Practical salinity is labelled with each of these, and is near 35 under all.
_SALINITY_LABELS = (_SALINITY, "1", "1e-3", "0.001", ".001")
_SQUARED_RATIO = re.compile(r"(g|mol)(\^|\*\*)?2")

_DIRECTIONS = {"eastward": "east", "northward": "north", "x": "x", "y": "y"}


def _plain(units: str) -> str:
    """Return the standard spelling of a unit that the table lists, and else the text with its spaces tidied."""
    text = " ".join(units.split())
    return _MEANINGS.get(text.lower().replace("_", " "), text)


@cache
def _parsed(units: str) -> Any:
    """Return the `cf_units.Unit` of a text, or None if it is no unit or is a time since some date.

    Case counts, unless only the lower case is known, as for `KM`.
    """
    import cf_units

    text = "1e-3" if _plain(units) == _SALINITY else _plain(units)
    for spelling in (text, text.lower()):
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(spelling)
        except ValueError:
            continue
        return unit if unit.is_udunits() and not unit.is_time_reference() else None
    return None


@cache
def _linear_map(source: str, target: str) -> tuple[float, float] | None:
    """Return the factor and the offset that convert one unit to another, or None if there are none.

    UDUNITS also converts reciprocals, logarithms, and angles to plain numbers. Those conversions give None here.
    """
    ours = _parsed(source)
    theirs = _parsed(target)
    if ours is None or theirs is None or not ours.is_convertible(theirs):
        return None
    if ("rad" in ours.definition) != ("rad" in theirs.definition):
        return None
    offset, one, thousand = ours.convert(np.array([0.0, 1.0, 1000.0]), theirs)
    if not np.isfinite([offset, thousand]).all():
        return None
    factor = (thousand - offset) / 1000
    if not np.isclose(one, offset + factor, rtol=1e-9, atol=0):
        return None
    return float(f"{factor:.13g}"), float(f"{offset:.13g}")


def _is_logarithmic(units: str) -> bool:
    """Return whether a unit is the logarithm of another, as dBZ and `lg(re 1 mg m-3)` are."""
    return (unit := _parsed(units)) is not None and "(re " in unit.definition


def logarithmic_conversion(values: NDArray, source: str, target: str) -> tuple[NDArray, NDArray] | None:
    """Convert values from a logarithmic unit to a linear one, or back. Return None for any other pair of units.

    Returns:
        The converted values, which are not finite where a logarithm does not exist; and the slope of the conversion
        at each, by which a small error is multiplied.
    """
    if source == target:  # This spares loading the database of units.
        return None
    ours, theirs = _parsed(source), _parsed(target)
    if ours is None or theirs is None or _is_logarithmic(source) == _is_logarithmic(target):
        return None
    if not ours.is_convertible(theirs):
        return None
    step = 1e-6 * (1.0 if _is_logarithmic(source) else np.abs(values))
    converted, below, above = ours.convert(np.array([values, values - step, values + step], np.float64), theirs)
    with np.errstate(all="ignore"):
        return converted, (above - below) / (2 * step)


def salinity_units(units: str, standard_name: str = "") -> str:
    """Return what the unit of a salinity means.

    CF labels practical salinity `1`, although it is near 35. Only for Absolute, Reference and Preformed Salinity,
    which are fractions of mass, does that label mean kg/kg.
    """
    is_mass_fraction = re.search("absolute|reference|preformed", standard_name)
    return _SALINITY if _plain(units) == "1" and not is_mass_fraction else units


def is_unit(text: str) -> bool:
    """Return whether a text is a unit of measurement."""
    return _parsed(text) is not None


def is_convertible(source: str, target: str) -> bool:
    """Tell whether two units are both stated, and a factor and an offset convert one to the other."""
    return bool(source and target) and (_plain(source) == _plain(target) or _linear_map(source, target) is not None)


def is_same(first: str, second: str) -> bool:
    """Tell whether two spellings mean the same unit."""
    return _plain(first) == _plain(second) or _linear_map(first, second) == (1, 0)


def variance_factor(units: str, value_units: str, is_called_variance: bool) -> float | None:
    """Return the factor that brings a variance to the square of the values' unit, or None if `units` is no such square.

    The square of a ratio such as g/kg is a ratio too. It counts only if it is spelled with an exponent of 2, or if
    it is exactly that square and the variable `is_called_variance`.
    """
    if not units or not value_units or _plain(units) == _plain(value_units):
        return None
    # UDUNITS can square neither a logarithmic unit nor the spellings that it lacks, such as psu.
    found = re.fullmatch(r"\((.+)\)\s*(?:\^|\*\*)?[2²]|(.*[a-zA-Z%])(?:\^|\*\*)?[2²]", units.strip())
    if found and (is_convertible(root := found[1] or found[2], value_units) or root == "dB"):
        return conversion(root, value_units, "the variance")[0] ** 2
    if (unit := _parsed(value_units)) is None or _is_logarithmic(value_units):
        return None
    if (linear := _linear_map(units, (unit**2).definition)) is None:
        return None
    is_spelled_so = _SQUARED_RATIO.search(units) and not _SQUARED_RATIO.search(value_units)
    is_square = not is_convertible(units, value_units) or is_spelled_so or (is_called_variance and linear[0] == 1)
    return linear[0] if is_square else None


def is_length(units: str) -> bool:
    return is_convertible(units, "m")


def is_pressure(units: str) -> bool:
    return is_convertible(units, "Pa")


def is_practical_salinity(units: str) -> bool:
    """Return whether a unit is one that only a salinity has. `ppt` is also that of trace gases."""
    return _plain(units) == _SALINITY and units.strip().lower().startswith(("ps", "practical"))


def share_scale(units: str) -> int | None:
    """Return 1 for the unit of a fraction, 100 for percent, and None for any other unit."""
    return {"1": 1, "%": 100}.get(_plain(units))


def conversion(source: str, target: str, what: str) -> tuple[float, float]:
    """Return the factor and the offset with which a value in `source` is factor · value + offset in `target`.

    If either unit is not stated, the two are taken to be the same. Units that cannot be converted are refused.

    Args:
        source: The unit of the values.
        target: The unit that is wanted, which messages call the prior's.
        what: What to call the values in a message.
    """
    ours = _plain(source)
    theirs = _plain(target)
    if not ours or not theirs or ours == theirs:
        return 1.0, 0.0
    if source.strip() == "dB" and _is_logarithmic(target):  # A difference of two values in dBZ or dBm is in dB.
        return conversion("0.1 lg(re 1)", re.sub(r"\(re .*", "(re 1)", _parsed(target).definition), what)
    if ours in _SALINITY_LABELS and theirs in _SALINITY_LABELS:
        if "1" in (ours, theirs) and _SALINITY not in (ours, theirs):
            warn(f"{what} is in {source!r} and the prior in {target!r}: both are taken to label practical salinity")
        return 1.0, 0.0
    if (found := _linear_map(source, target)) is None:
        raise InputError(
            f"{what} is in {source!r} and the prior in {target!r}, which latentda cannot convert: if they are the "
            "same, say so with observed.units or state.units"
        )
    return found


class Meaning(NamedTuple):
    """The kind of quantity that some values are, as far as a file or the user states it.

    Attributes:
        standard_name: CF's standard name, or an empty text.
        is_difference: Whether a temperature is a difference of two; None if that is not stated.
        method: CF's cell method over time, such as `mean` or `sum`; empty for an instant.
        seconds: The length of that method's period, if it is known.
    """

    standard_name: str = ""
    is_difference: bool | None = None
    method: str = ""
    seconds: float | None = None


def direction_in(standard_name: str) -> tuple[str, str]:
    """Split the standard name of a vector's component into its direction and the rest, which both components share.

    The direction is `east`, `north`, `x` or `y`. A name that does not have exactly one gives an empty text and itself.
    """
    plain = re.sub(r"grid_(east|north)ward", lambda found: "x" if found[1] == "east" else "y", standard_name)
    words = plain.split("_")
    found = [word for word in words if word in _DIRECTIONS]
    if len(found) != 1:
        return "", standard_name
    return _DIRECTIONS[found[0]], "_".join(word for word in words if word not in found)
