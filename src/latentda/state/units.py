"""The few units that we convert: lengths, shares and temperatures."""

import re

from latentda.settings import InputError

__all__ = ["conversion", "is_length", "share_scale"]

# Each unit's kind, and the factor and offset that give metres, a fraction or kelvin.
_SPELLINGS = {
    ("length", 1.0, 0.0): ("m", "meter", "meters", "metre", "metres"),
    ("length", 1e3, 0.0): ("km", "kilometer", "kilometers", "kilometre", "kilometres"),
    ("length", 1e-2, 0.0): ("cm", "centimeter", "centimeters", "centimetre", "centimetres"),
    ("length", 1e-3, 0.0): ("mm",),
    ("share", 1.0, 0.0): ("1", "1.0", "fraction", "0-1", "-"),
    ("share", 1e-2, 0.0): ("%", "percent", "percentage"),
    ("temperature", 1.0, 0.0): ("k", "kelvin", "degk", "degrees_k", "degree_k"),
    ("temperature", 1.0, 273.15): (
        "degc",
        "°c",
        "c",
        "celsius",
        "deg_c",
        "degree_c",
        "degrees_c",
        "degree_celsius",
        "degrees_celsius",
    ),
}
_KNOWN = {spelling: meaning for meaning, spellings in _SPELLINGS.items() for spelling in spellings}


def _plain(units: str) -> str:
    """One spelling of `m/s`, `m s-1` and `m s**-1`."""
    text = re.sub(r"\*\*|\^", "", units.strip().lower())
    text = re.sub(r"/\s*([a-z]+)(\d*)", lambda found: f" {found[1]}-{found[2] or 1}", text)
    return " ".join(text.split())


def is_length(units: str) -> bool:
    return _KNOWN.get(_plain(units), ("",))[0] == "length"


def share_scale(units: str) -> int | None:
    """What the whole is in these units: 1 for a fraction and 100 for percent."""
    kind, factor, _ = _KNOWN.get(_plain(units), ("", 1, 0))
    return round(1 / factor) if kind == "share" else None


def conversion(source: str, target: str, what: str) -> tuple[float, float]:
    """The factor and offset from one unit to another. If either is not stated, they are taken to be the same."""
    ours, theirs = _plain(source), _plain(target)
    if not ours or not theirs or ours == theirs:
        return 1.0, 0.0
    if ours not in _KNOWN or theirs not in _KNOWN or _KNOWN[ours][0] != _KNOWN[theirs][0]:
        raise InputError(
            f"{what} is in {source!r} and the prior in {target!r}, which latentda cannot convert: if they are the "
            "same, say so with observed.units or state.units"
        )
    (_, factor, offset), (_, other_factor, other_offset) = _KNOWN[ours], _KNOWN[theirs]
    return factor / other_factor, (offset - other_offset) / other_factor
