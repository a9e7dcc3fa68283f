"""Check positions, and find distances and nearest neighbours in a domain that may be periodic.

Localisation, quality control and the error models all measure distances with these functions. Points have shape
(*, dimension), and distances between them are Euclidean. `periods` gives the domain's length along each axis, with
infinity for an axis that does not wrap, or is None if none does. A wrapped point has been through `wrap`. Something
with no position, such as a model's parameter, has NaN for its coordinates.

`gaspari_cohn` is the taper that turns a distance into the weight of a localisation.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.functions import as_float64

__all__ = [
    "Frame",
    "Places",
    "as_periods",
    "as_positions",
    "build_tree",
    "distances",
    "gaspari_cohn",
    "nearest_distances",
    "query_nearest",
    "separations",
    "wrap",
]

_SPACING_SAMPLES = 20_000
# Up to this many pairs, computing every distance takes far less time than importing scipy's k-d trees.
_FEW_PAIRS = 2**19
# Cells count as a rectilinear grid only if they fill this share of the combinations of their distinct coordinates.
_LEAST_FILLED = 0.02


def as_positions(values: Any, count: int, name: str, dimensions: int | None = None) -> NDArray[np.float64]:
    """Check a user's positions, and return them with shape (count, dimension). A row of NaN means no position.

    Args:
        values: The positions. A flat list holds one number for each point, or the coordinates of a single point.
        count: The number of points that is expected.
        name: What to call the positions in an error message.
        dimensions: The number of coordinates that is expected, or None for any.
    """
    positions = as_float64(values, name)
    if positions.ndim < 2:
        positions = positions.reshape(1, -1) if count == 1 else positions.reshape(-1, 1)
    if positions.ndim != 2 or len(positions) != count or dimensions not in (None, positions.shape[1]):
        wanted = f"({count}, {dimensions or 'dimensions'})"
        raise InputError(f"{name} must have shape {wanted}, one row each, not {positions.shape}")
    if not (np.isfinite(positions).all(1) | np.isnan(positions).all(1)).all():
        raise InputError(f"each row of {name} must be finite, or wholly NaN for something that lies nowhere")
    return positions


def as_periods(period: Any, dimensions: int) -> NDArray[np.float64] | None:
    """Check a user's `period`, and return one for each axis, or None if none is given.

    The user gives one number for all axes, or one each with infinity or None for an axis that does not wrap.
    """
    if period is None:
        return None
    if isinstance(period, list | tuple):
        period = [np.inf if one is None else one for one in period]
    periods = as_float64(period, "period")
    if periods.shape not in ((), (dimensions,)) or not (periods > 0).all():
        raise InputError(f"period must be a positive number, or {dimensions} of them with inf for an open axis")
    return np.broadcast_to(periods, dimensions).copy()


def wrap(points: NDArray, periods: NDArray | None) -> NDArray:
    """Bring points (*, dimension) into [0, period) along each periodic axis."""
    if periods is None:
        return points
    wrapped = points.copy()
    closed = np.isfinite(periods)
    # Twice, because −1e-20 % L rounds to L.
    wrapped[..., closed] = points[..., closed] % periods[closed] % periods[closed]
    return wrapped


def distances(first: NDArray, second: NDArray, periods: NDArray | None) -> NDArray:
    """Return the shortest distances (a, b) between all pairs of wrapped points (a, dimension) and (b, dimension)."""
    squares = np.zeros((len(first), len(second)))
    for axis in range(first.shape[1]):
        gaps = np.abs(first[:, None, axis] - np.ascontiguousarray(second[:, axis]))
        if periods is not None:
            gaps = np.minimum(gaps, periods[axis] - gaps)
        squares += np.square(gaps, out=gaps)
    return np.sqrt(squares, out=squares)


def build_tree(points: NDArray, periods: NDArray | None) -> "scipy.spatial.KDTree":
    """Build a k-d tree of wrapped points (point, dimension), whose distances go round the periodic axes."""
    box = None if periods is None else np.nan_to_num(periods, posinf=0)
    return scipy.spatial.KDTree(points, boxsize=box, balanced_tree=False)


def query_nearest(tree: "scipy.spatial.KDTree", points: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Return the distances and indices (point, neighbour) of the `count` nearest in a tree, or of all that it has."""
    return tree.query(points, range(1, 1 + min(count, tree.n)))


def nearest_distances(
    asked: NDArray, points: NDArray, periods: NDArray | None, rank: int = 1, within: float = np.inf
) -> NDArray:
    """Return the distance from each of some wrapped points to its `rank`-th nearest among others.

    Args:
        asked: The points to measure from, shape (a, dimension).
        points: The wrapped points to search among, shape (b, dimension).
        periods: The domain's length along each axis, or None.
        rank: 1 for the nearest point, 2 for the second nearest, and so on.
        within: A distance beyond this may be returned as infinity, which speeds up the search.
    """
    if len(asked) * len(points) <= _FEW_PAIRS:
        return np.partition(distances(asked, points, periods), rank - 1)[:, rank - 1]
    return build_tree(points, periods).query(asked, [rank], distance_upper_bound=within)[0][:, 0]


@dataclass(frozen=True, eq=False)
class Places:
    """The entries of a vector, grouped by position. A site is one distinct position, which many entries may share.

    Attributes:
        points: The wrapped position of each site, shape (site, dimension).
        located: The indices of the entries that have a position.
        site: The index of the site of each of those entries.
        nowhere: The indices of the entries with no position, such as a model's parameters.
        periods: The domain's length along each axis, with infinity for an axis that does not wrap.
    """

    points: NDArray[np.float64]
    located: NDArray[np.int64]
    site: NDArray[np.int64]
    nowhere: NDArray[np.int64]
    periods: NDArray[np.float64] | None

    @classmethod
    def of(cls, positions: NDArray, periods: NDArray | None) -> "Places":
        """Group the entries of a vector by their positions, shape (entry, dimension)."""
        # Axis by axis, as NumPy is ten times slower across such short rows.
        unplaced = np.isnan(positions.T, order="C").any(0)
        located = np.flatnonzero(~unplaced)
        points = wrap(positions.take(located, 0), periods)
        order = np.lexsort(points.T[::-1])
        is_new = np.ones(len(points), bool)
        is_new[1:] = np.diff(points.T.take(order, 1)).any(0)
        site = np.empty(len(points), np.int64)
        site[order] = is_new.cumsum() - 1
        return cls(points.take(order[is_new], 0), located, site, np.flatnonzero(unplaced), periods)

    @property
    def sites(self) -> "Places":
        """The places of a vector that has exactly one entry at each of these sites."""
        each = np.arange(len(self.points))
        return Places(self.points, each, each, each[:0], self.periods)

    def take(self, entries: NDArray) -> "Places":
        """Return the places of `vector[entries]`, where `entries` holds every index at least once."""
        site = self.per_entry(np.arange(len(self.points)), -1)[entries]
        located = np.flatnonzero(site >= 0)
        return Places(self.points, located, site[located], np.flatnonzero(site < 0), self.periods)

    def per_entry(self, by_site: NDArray, elsewhere: float) -> NDArray:
        """Give each entry the value of its site, from `by_site` (site,). An entry with no position gets `elsewhere`."""
        values = np.full(len(self.located) + len(self.nowhere), elsewhere)
        values[self.located] = by_site[self.site]
        return values


@dataclass(frozen=True, eq=False)
class Frame:
    """The spacing and extent of the whole domain, which a localisation needs even when it sees only a part.

    Attributes:
        spacing: The median distance from a cell to the nearest other one.
        lines: The distinct coordinates along each axis of a rectilinear grid; None for scattered cells.
        low, high: The least and the greatest coordinate along each axis, shape (dimension,).
    """

    spacing: float
    lines: list[NDArray] | None
    low: NDArray
    high: NDArray

    @classmethod
    def of(cls, cells: list[NDArray], periods: NDArray | None) -> "Frame":
        """Measure a domain from each variable's positions (cell, dimension). The first gives the spacing and lines."""
        points = Places.of(cells[0], periods).points
        if len(points) < 2:
            return cls(1.0, None, *np.zeros((2, points.shape[1])))
        every = 1 + len(points) // _SPACING_SAMPLES
        lines = [np.unique(coordinates) for coordinates in points.T]
        filled = len(points) / np.prod([float(len(line)) for line in lines])
        if filled == 1 and periods is None:  # A cell of a whole grid has its nearest on one of its own lines.
            steps = [np.diff(line, prepend=-np.inf, append=np.inf) for line in lines]
            gaps = reduce(np.minimum.outer, [np.minimum(one[:-1], one[1:]) for one in steps]).ravel()[::every]
        else:
            gaps = nearest_distances(points[::every], points, periods, rank=2)
        spacing = float(np.median(gaps))
        closest = min(np.median(np.diff(line)) for line in lines if len(line) > 1)
        on_lines = filled >= _LEAST_FILLED and closest > spacing / 2
        wrapped = [wrap(one, periods) for one in cells]
        low = np.min([[np.fmin.reduce(along, initial=np.inf) for along in one.T] for one in wrapped], 0)
        high = np.max([[np.fmax.reduce(along, initial=-np.inf) for along in one.T] for one in wrapped], 0)
        return cls(spacing, lines if on_lines else None, low, high)


def separations(first: NDArray, second: NDArray, periods: NDArray | None) -> NDArray:
    """Return the distance between corresponding wrapped points of two arrays: from (*, dimension) to (*)."""
    gaps = np.abs(first - second)
    gaps = gaps if periods is None else np.minimum(gaps, periods - gaps)
    return np.sqrt(np.einsum("...i,...i", gaps, gaps))


def gaspari_cohn(ratio: NDArray) -> NDArray:
    """Return equation 4.10 of Gaspari and Cohn (1999) at distance / half-width. It is 1 at 0, and 0 from 2 on."""
    flat = np.ravel(ratio)
    taper = np.zeros(len(flat))
    is_near = flat <= 1
    inner = np.flatnonzero(is_near)  # Faster than masks.
    outer = np.flatnonzero(~is_near & ~(flat >= 2))
    near = flat[inner]
    far = flat[outer]
    taper[inner] = 1 + near * near * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    taper[outer] = np.square(np.square(2 - far)) * (2 * far * (far + 2) - 1) / (24 * far)
    return taper.reshape(np.shape(ratio))
