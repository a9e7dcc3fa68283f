"""Name members that are identical, or wild."""

import zlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from latentda.settings import warn

__all__ = ["marks_of", "warn_of_identical", "warn_of_wild"]

# A member's extreme is wild if it lies this many of the others' ranges away, and this many of a usual field's.
_RANGES_OF_OTHERS = 30
_RANGES_OF_FIELD = 5
_FEWEST_MEMBERS = 4
_ORDERED_VALUES = 2**14


def marks_of(sample: NDArray) -> tuple[float, float, float]:
    """Its least and its greatest value, and a checksum: of some values in their order, and of the sum of all bits."""
    flat = np.ascontiguousarray(sample).ravel()
    bits = flat.view(np.uint32).sum(dtype=np.uint32)
    ordered = flat[:: 1 + len(flat) // _ORDERED_VALUES].tobytes()
    return np.fmin.reduce(flat), np.fmax.reduce(flat), zlib.crc32(ordered, int(bits))


def warn_of_identical(marks: dict[str, NDArray], describe: Callable[[int], str]) -> None:
    """From each variable's `marks_of`, shape (member, 3)."""
    checksums = np.stack([own[:, 2] for own in marks.values()], 1)
    _, first, same = np.unique(checksums, return_index=True, return_inverse=True, axis=0)
    copies = np.flatnonzero(first[same] != np.arange(len(same)))
    if len(copies) and len(first) == 1:
        warn(f"the members' {', '.join(marks)} are all identical: with no spread, no observation can update them")
    elif len(copies):
        warn(
            f"{describe(copies[0])} is identical to {describe(first[same[copies[0]]])} in {', '.join(marks)}, and only "
            f"{len(first)} of {len(same)} members differ"
        )


def warn_of_wild(marks: dict[str, NDArray], describe: Callable[[int], str]) -> None:
    """One such member would take up all that the observations say."""
    for name, own in marks.items():
        if len(own) < _FEWEST_MEMBERS or not np.isfinite(own).all():
            continue
        usual_range = np.median(own[:, 1] - own[:, 0])
        for extremes in own[:, :2].T:
            distances = np.abs(extremes - np.median(extremes))
            member = int(distances.argmax())
            others = np.delete(extremes, member)
            if distances[member] > max(_RANGES_OF_OTHERS * np.ptp(others), _RANGES_OF_FIELD * usual_range) > 0:
                warn(
                    f"{describe(member)}: this member's {name} reaches {extremes[member]:.4g}, where the others reach "
                    f"{others.min():.4g} to {others.max():.4g}. Has it blown up, or is it in another unit?"
                )
                break
