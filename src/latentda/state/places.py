"""Where the entries of a vector lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from latentda.functions import as_float64
from latentda.settings import InputError

__all__ = ["Places", "as_periods", "as_positions", "distances", "wrap"]

_SPACING_SAMPLES = 20_000


def as_positions(values: Any, count: int, name: str, dimensions: int | None = None) -> NDArray[np.float64]:
    """A user's positions as (count, dimension). A row of NaN lies nowhere."""
    positions = as_float64(values, name).numpy()
    if positions.ndim < 2:
        positions = positions.reshape(1, -1) if count == 1 else positions.reshape(-1, 1)
    if positions.ndim != 2 or len(positions) != count or dimensions not in (None, positions.shape[1]):
        wanted = f"({count}, {dimensions or 'dimensions'})"
        raise InputError(f"{name} must have shape {wanted}, one row each, not {positions.shape}")
    if not (np.isfinite(positions).all(1) | np.isnan(positions).all(1)).all():
        raise InputError(f"each row of {name} must be finite, or wholly NaN for something that lies nowhere")
    return positions


def as_periods(period: Any, dimensions: int) -> NDArray[np.float64] | None:
    """One period for all axes, or one each with infinity or None for an axis that does not wrap."""
    if period is None:
        return None
    if isinstance(period, list | tuple):
        period = [np.inf if one is None else one for one in period]
    periods = as_float64(period, "period").numpy()
    if periods.shape not in ((), (dimensions,)) or not (periods > 0).all():
        raise InputError(f"period must be a positive number, or {dimensions} of them with inf for an open axis")
    return np.broadcast_to(periods, dimensions).copy()


def wrap(points: NDArray, periods: NDArray | None) -> NDArray:
    """Bring points (*, dimension) into [0, period) along each periodic axis."""
    if periods is None:
        return points
    wrapped, closed = points.copy(), np.isfinite(periods)
    # Twice, because −1e-20 % L rounds to L.
    wrapped[..., closed] = points[..., closed] % periods[closed] % periods[closed]
    return wrapped


def distances(first: NDArray, second: NDArray, periods: NDArray | None) -> NDArray:
    """The shortest way from each of some wrapped points (a, dimension) to each of others (b, dimension): (a, b)."""
    squares = np.zeros((len(first), len(second)))
    for axis in range(first.shape[1]):
        gaps = np.abs(first[:, None, axis] - second[:, axis])
        if periods is not None:
            gaps = np.minimum(gaps, periods[axis] - gaps)
        squares += gaps * gaps
    return np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Places:
    """Entries that share a position share a site.

    Attributes:
        points: The distinct, wrapped positions, shape (site, dimension).
        located: The indices of the entries that lie somewhere, and `site` the site of each.
        nowhere: The indices of the other entries, such as a model's parameters.
        periods: Of each axis, with infinity for an open one.
    """

    points: NDArray[np.float64]
    located: NDArray[np.int64]
    site: NDArray[np.int64]
    nowhere: NDArray[np.int64]
    periods: NDArray[np.float64] | None

    @classmethod
    def of(cls, positions: NDArray, periods: NDArray | None) -> "Places":
        """From the position of each entry, shape (entry, dimension)."""
        unplaced = np.isnan(positions).any(1)
        located = np.flatnonzero(~unplaced)
        points = wrap(positions[located], periods)
        order = np.lexsort(points.T[::-1])
        is_new = np.ones(len(points), bool)
        is_new[1:] = (np.diff(points[order], axis=0) != 0).any(1)
        site = np.empty(len(points), np.int64)
        site[order] = is_new.cumsum() - 1
        return cls(points[order[is_new]], located, site, np.flatnonzero(unplaced), periods)

    def tree(self, points: NDArray) -> KDTree:
        """A k-d tree of wrapped points in this domain."""
        return KDTree(points, boxsize=None if self.periods is None else np.nan_to_num(self.periods, posinf=0))

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to the nearest other one."""
        if len(self.points) < 2:
            return 1.0
        asked = self.points[:: 1 + len(self.points) // _SPACING_SAMPLES]
        return float(np.median(self.tree(self.points).query(asked, k=[2])[0]))

    def per_entry(self, by_site: NDArray, elsewhere: float) -> NDArray:
        """Spread one number per site over the entries; those that lie nowhere get `elsewhere`."""
        values = np.full(len(self.located) + len(self.nowhere), elsewhere)
        values[self.located] = by_site[self.site]
        return values
