"""Units, by UDUNITS through cf-units, with a table for the spellings that it lacks or misreads."""

from functools import cache
from typing import Any

import numpy as np

from latentda.settings import InputError, warn

__all__ = [
    "SHARE_UNITS",
    "conversion",
    "is_convertible",
    "is_length",
    "is_pressure",
    "is_same",
    "share_scale",
    "squared_units",
]

# The unit of a share, by what the whole is in it.
SHARE_UNITS = {1: "1", 100: "%"}
_SALINITY = "psu"
# In lower case. UDUNITS takes `C` for coulombs, `mb` for millibarns, `ppt` for 10⁻¹², and `degrees C` for a product.
_SPELLINGS = {
    "1": ("1.0", "fraction", "0-1", "(0 - 1)", "-", "dimensionless", "unitless"),
    "%": ("percent", "percentage"),
    "K": ("k", "deg k", "degree k", "degrees k", "degree kelvin", "degrees kelvin"),
    "degC": ("c", "°c", "deg c", "deg. c", "degree c", "degrees c", "degree celsius", "degrees celsius", "celcius"),
    "degF": ("f", "deg f", "degree f", "degrees f"),
    "dbar": ("db", "decibars"),
    "hPa": ("mb",),
    "knot": ("kt", "kts"),
    _SALINITY: ("psu", "pss", "pss-78", "pss78", "ppt", "practical salinity units", "parts per thousand"),
}
_MEANINGS = {spelling: meaning for meaning, spellings in _SPELLINGS.items() for spelling in spellings}
# Practical salinity is labelled with each of these, and is near 35 under all.
_SALINITY_LABELS = (_SALINITY, "1", "1e-3", "0.001", ".001")


def _plain(units: str) -> str:
    text = " ".join(units.split())
    return _MEANINGS.get(text.lower().replace("_", " "), text)


@cache
def _parsed(units: str) -> Any:
    """None for what is no unit. Case counts, unless only the lower case is known, as for `KM`."""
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
    """UDUNITS also converts reciprocals, logarithms, and angles to plain numbers, none of which is meant here."""
    ours = _parsed(source)
    theirs = _parsed(target)
    if ours is None or theirs is None or not ours.is_convertible(theirs):
        return None
    if ("rad" in ours.definition) != ("rad" in theirs.definition):
        return None
    offset, one, thousand = ours.convert(np.array([0.0, 1.0, 1000.0]), theirs)
    factor = (thousand - offset) / 1000
    if not np.isfinite(offset) or not np.isclose(one, offset + factor, rtol=1e-9, atol=0):
        return None
    return float(f"{factor:.13g}"), float(f"{offset:.13g}")


def is_convertible(source: str, target: str) -> bool:
    """Whether both are stated, and measure the same kind of thing."""
    return bool(source and target) and (_plain(source) == _plain(target) or _linear_map(source, target) is not None)


def is_same(first: str, second: str) -> bool:
    """Whether two spellings mean one unit."""
    return _plain(first) == _plain(second) or _linear_map(first, second) == (1, 0)


def squared_units(units: str) -> str:
    """Those of a variance; empty if the unit is unknown."""
    unit = _parsed(units) if units else None
    return "" if unit is None else str((unit**2).definition)


def is_length(units: str) -> bool:
    return is_convertible(units, "m")


def is_pressure(units: str) -> bool:
    return is_convertible(units, "Pa")


def share_scale(units: str) -> int | None:
    """What the whole is in these units: 1 for a fraction and 100 for percent."""
    return {"1": 1, "%": 100}.get(_plain(units))


def conversion(source: str, target: str, what: str) -> tuple[float, float]:
    """The factor and offset from one unit to another. If either is not stated, they are taken to be the same."""
    ours = _plain(source)
    theirs = _plain(target)
    if not ours or not theirs or ours == theirs:
        return 1.0, 0.0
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
