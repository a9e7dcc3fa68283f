"""Whether a variable is a share of a whole."""

from latentda.state.units import share_scale

__all__ = ["full_scale"]

_ROUNDING = 0.01
# A declared fraction may have been overshot by an analysis with no bounds.
_OVERSHOOT = 0.5
_LEAST_PERCENT = 20


def full_scale(units: str, low: float, high: float, standard_name: str = "") -> int | None:
    """1 for what looks like a fraction, 100 for a percentage, and None for anything else."""
    stated = share_scale(units)
    if stated == 100:
        return 1 if 0 < high <= 1 + _ROUNDING else 100
    if (units and not stated) or (standard_name and "fraction" not in standard_name):
        return None
    slack = _OVERSHOOT if units else _ROUNDING
    if low >= -slack and high <= 1 + slack:
        return 1
    if low >= -1 and _LEAST_PERCENT < high <= 101:
        return 100
    return None
