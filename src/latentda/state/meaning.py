"""What kind of thing a number is, beside its unit."""

import re
from typing import NamedTuple

__all__ = ["Meaning", "direction_in"]

_DIRECTIONS = {"eastward": "east", "northward": "north", "x": "x", "y": "y"}


class Meaning(NamedTuple):
    """As far as a file or the user states it.

    Attributes:
        is_difference: Whether a temperature is a difference of two; None if that is not stated.
        method: CF's cell method over time, such as `mean` or `sum`; empty for an instant.
        seconds: The length of that period, if it is known.
    """

    standard_name: str = ""
    is_difference: bool | None = None
    method: str = ""
    seconds: float | None = None


def direction_in(standard_name: str) -> tuple[str, str]:
    """`east`, `north`, `x`, `y` or nothing; and the name without it, which both components of a vector share."""
    plain = re.sub(r"grid_(east|north)ward", lambda found: "x" if found[1] == "east" else "y", standard_name)
    words = plain.split("_")
    found = [word for word in words if word in _DIRECTIONS]
    if len(found) != 1:
        return "", standard_name
    return _DIRECTIONS[found[0]], "_".join(word for word in words if word not in found)
