"""The settings of localisation, which makes the ETKF local by limiting the reach of each observation.

A setting that is "auto" is replaced by `tune` before each analysis. The solvers then read the half-widths, the stride
and the vertical taper from here.

The automatic vertical taper is estimated here too, from the members' own correlations between levels.
With M members, two unrelated levels have a squared sample correlation r² of 1 / (M − 1) by chance, and an update that
trusts it adds noise. The factor on a level's increment that minimises its expected error is

    ((M − 1) r² − 1) / ((M − 2) r²),  clipped to [0, 1],

where r² is that between the level and the observed one, averaged over columns. So an abyss that has nothing to do with
the surface is left alone, and one that moves with the surface takes the whole increment.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, settings, warn, whole
from latentda.state.arrays import spaced_indices
from latentda.state.description import State, Variable
from latentda.state.grid import INDEX
from latentda.state.lengths import Length, Measure, VerticalLength

__all__ = ["CorrelationTaper", "LevelGroup", "Localisation", "estimate_taper", "has_levels"]

_MOST_COLUMNS = 400
_FEWEST_MEMBERS = 4
# A level is updated by the observations whose factor is at least this share of the level's largest factor.
_LEAST_SHARE = 0.5

# On fewer cells, measuring a stride's error would cost much of what the stride saves.
_FEWEST_CELLS_FOR_STRIDE = 20_000


class LevelGroup(NamedTuple):
    """Entries of a state that share one local solve.

    Attributes:
        entries: Their indices in the state.
        weights: The factor on each observation's precision in that solve, shape (p,).
    """

    entries: NDArray
    weights: NDArray


def _nearest(line: NDArray, values: NDArray) -> NDArray:
    """Return the index of the nearest point of a rising line for each value, and `len(line)` for NaN."""
    return np.where(np.isnan(values), len(line), np.searchsorted((line[1:] + line[:-1]) / 2, values))


@dataclass(frozen=True, eq=False)
class CorrelationTaper:
    """The automatic vertical taper: the factor on each level's increment, and the observations that make the increment.

    Levels that use the same observations share one local solve. Each table has one more element at its end, for entries
    or observations that have no level. Those are never tapered.

    Attributes:
        depths: The vertical positions at which the taper is known, in increasing order; shape (level,).
        factors: For each variable, the factor on the increment of each level, shape (level + 1,).
        solve_of: For each variable, the index of the solve that updates each level, shape (level + 1,).
        takes: Whether each solve uses the observations at each level, shape (solve, level + 1). The first uses all.
    """

    depths: NDArray
    factors: dict[str, NDArray]
    solve_of: dict[str, NDArray]
    takes: NDArray[np.bool_]

    @property
    def is_one_solve(self) -> bool:
        """Whether every level uses every observation, so that only the factors on the increments differ."""
        return len(self.takes) == 1

    def _look_up(self, tables: dict[str, NDArray], state: State) -> NDArray:
        """Return the value of each entry of a state, from its variable's table at the nearest level.

        A variable with no table, such as an H(x) that was computed elsewhere, takes the first table.
        """
        first = next(iter(tables.values()))
        parts = [tables.get(one.name, first)[_nearest(self.depths, state.levels_of(one))] for one in state.variables]
        return np.concatenate(parts)

    def entry_factors(self, state: State) -> NDArray:
        """Return the factor on the increment of each entry of a state, or of a part of it; shape (entry,)."""
        return self._look_up(self.factors, state)

    def solves_of(self, state: State) -> NDArray:
        """Return the index of the solve that updates each entry of a state, or of a part of it; shape (entry,)."""
        return self._look_up(self.solve_of, state)

    def solves_at(self, levels: NDArray) -> NDArray:
        """Return the index of the solve that updates H(x) at each of these levels, from the first variable's table."""
        return next(iter(self.solve_of.values()))[_nearest(self.depths, levels)]

    def groups(self, solves: NDArray, row_levels: NDArray) -> Iterator[LevelGroup]:
        """Yield the entries that share each solve, with a weight of 1 or 0 for each observation.

        Args:
            solves: The index of each entry's solve, shape (entry,).
            row_levels: The level of each observation, shape (p,).
        """
        for solve in np.unique(solves):
            yield LevelGroup(
                np.flatnonzero(solves == solve), 1.0 * self.takes[solve, _nearest(self.depths, row_levels)]
            )


def has_levels(variable: Variable, state: State) -> bool:
    """Tell whether a variable has exactly one layer dimension, and that one is vertical.

    The numbered layers of a plain array count as categories, and not as levels, if the state has constraints.
    """
    if variable.levels is None or variable.layers != (variable.levels.dim,):
        return False
    return bool(variable.grid or variable.levels.physical.units != INDEX or not state.constraints)


def _sample_columns(state: State, variables: list[Variable]) -> State:
    """Return the state with only some columns of these variables, spread evenly over those that hold values."""
    chosen = {}
    for shape in {one.cell_shape for one in variables}:
        masks = [one.occupied for one in variables if one.cell_shape == shape]
        in_use = np.flatnonzero(np.any(masks, 0))
        chosen[shape] = np.zeros(shape, bool)
        chosen[shape].flat[in_use[spaced_indices(len(in_use), _MOST_COLUMNS)]] = True
    sampled = [replace(one, mask=one.mask & (one in variables and chosen[one.cell_shape])) for one in state.variables]
    return replace(state, variables=tuple(sampled))


def _mean_squared_correlations(anomalies: NDArray, columns: NDArray, kinds: NDArray, count: int) -> NDArray:
    """Average the squared correlation r² over the pairs of entries that share a column.

    Args:
        anomalies: The members' anomalies, shape (member, entry).
        columns: A label for each entry's column.
        kinds: A label for each entry's variable and level, from 0 to `count` − 1.
        count: The number of kinds.

    Returns:
        The mean for each pair of kinds, shape (count, count), with NaN where no column holds both with any spread.
    """
    lengths = np.linalg.norm(anomalies, axis=0)
    sums, pairs = np.zeros((2, count, count))
    for column in np.unique(columns):
        own = np.flatnonzero((columns == column) & (lengths > 0))
        directions = anomalies[:, own] / lengths[own]
        np.add.at(sums, np.ix_(kinds[own], kinds[own]), np.square(directions.T @ directions))
        np.add.at(pairs, np.ix_(kinds[own], kinds[own]), 1)
    return sums / np.where(pairs > 0, pairs, np.nan)


def _merge_solves(takes: NDArray, rows: NDArray, most: int) -> tuple[NDArray, NDArray]:
    """Let the levels share at most `most` solves, by joining those that differ in the fewest observations.

    Args:
        takes: Whether each level is to use the observations of each observed level, shape (level, observed level).
        rows: The number of observations at each observed level.
        most: The largest number of solves.

    Returns:
        The observed levels that each solve uses, where the first solve uses all; and the index of each level's solve.
    """
    distinct, solve_of = np.unique(
        np.vstack([np.ones(len(rows), bool), takes | (rows == 0)]), axis=0, return_inverse=True
    )
    solves = dict(enumerate(distinct))
    while len(solves) > most:
        kept, joined = min(combinations(solves, 2), key=lambda pair: rows @ (solves[pair[0]] ^ solves[pair[1]]))
        solves[joined] = solves[joined] | solves.pop(kept)
        solve_of[solve_of == kept] = joined
    order = sorted(solves, reverse=True)  # The one that takes all sorts last, and is never the one that is dropped.
    return np.stack([solves[key] for key in order]), np.array([order.index(key) for key in solve_of[1:]])


def estimate_taper(
    observation: ObservationSet, read_anomalies: Callable[[NDArray], NDArray], most_solves: int
) -> CorrelationTaper | None:
    """Return the vertical taper for one analysis.

    A level's correlation with an observation is the largest that it has, in the same column and at the observation's
    level, with its own variable or with an observed one. Its own variable counts because a current may follow a
    temperature's gradient, and yet have no correlation with the temperature at the same place.

    Args:
        observation: The observations, with their levels and the description of the state.
        read_anomalies: Returns the anomalies (member, entry) at some sorted entries of the state.
        most_solves: How many different sets of observations the levels may use. Each costs one local solve.

    Returns:
        The taper; or None if the state has fewer than two levels, the observations have none, or there are fewer than
        four anomalies.
    """
    state = observation.state
    layered = [one for one in state.variables if has_levels(one, state)]
    row_levels = observation.known_levels() if layered else None
    if row_levels is None or np.isnan(row_levels).all():
        return None
    observed = set(observation.by_quantity())
    flat = [one for one in state.variables if one.name in observed and one.positions is not None and not one.layers]
    sample = _sample_columns(state, layered + flat)
    levels = np.concatenate([sample.levels_of(one) for one in sample.variables])
    depths = np.unique(levels[~np.isnan(levels)])
    if any(one.levels and one.levels.columns for one in layered):
        depths = depths[spaced_indices(len(depths), max(len(one.mask) for one in layered))]
    if len(depths) < 2:
        return None
    anomalies = read_anomalies(np.searchsorted(state.unmasked_indices(), sample.unmasked_indices()))
    if (members := len(anomalies)) < _FEWEST_MEMBERS:
        return None

    places = len(depths) + 1
    names = state.names
    shapes = [one.cell_shape for one in sample.variables]
    columns = np.concatenate([one.cell * len(names) + shapes.index(one.cell_shape) for one in sample.variables])
    owners = np.arange(len(names)).repeat([one.size for one in sample.variables])
    used, kinds = np.unique(owners * places + _nearest(depths, levels), return_inverse=True)
    squares = np.full((len(names) * places,) * 2, np.nan)
    squares[np.ix_(used, used)] = _mean_squared_correlations(anomalies, columns, kinds, len(used))
    by_level = squares.reshape(len(names), places, len(names), places)

    rows = np.bincount(_nearest(depths, row_levels), minlength=places)
    factors = np.ones((len(names), places, places))
    for index in [names.index(one.name) for one in layered]:
        known = by_level[index][:, [other for other, name in enumerate(names) if other == index or name in observed]]
        # The last place holds the observed fields that state no level, such as a surface temperature.
        with_flat = np.fmax.reduce(known[..., -1:], 1)
        square = np.fmax.reduce(known, 1)
        square = np.where(np.isnan(square), np.nan, np.fmax(square, with_flat))
        found = ((members - 1) * square - 1) / ((members - 2) * square)
        factors[index, :-1, :-1] = np.nan_to_num(found, nan=1, neginf=0).clip(0, 1)[:-1, :-1]
        np.fill_diagonal(factors[index], 1)
    largest = factors[..., rows > 0].max(-1)
    takes, solve_of = _merge_solves(
        (factors >= _LEAST_SHARE * largest[..., None]).reshape(-1, places), rows, most_solves
    )
    # An observed variable with levels comes first, as observed values go by the first.
    order = sorted(range(len(names)), key=lambda at: (state.variables[at] not in layered, names[at] not in observed))
    by_name, solves = ({names[at]: table[at] for at in order} for table in (largest, solve_of.reshape(largest.shape)))
    return CorrelationTaper(depths, by_name, solves, takes)


@settings
class Localisation:
    """The localisation of the LETKF, which weights each observation's precision by a Gaspari-Cohn taper of distance.

    An entry with no position, such as a parameter, takes the global transform.

    Attributes:
        half_width: A length such as `50km`, or a number in the unit of the positions; the taper ends at twice this.
            "auto", or None, takes the one that best predicts the observations of each place from those of the others.
        stride: Solve the transform at every n-th cell of a grid, or n spacings apart among scattered positions,
            and interpolate it. 1 is exact. "auto" takes the longest, up to a quarter of the half-width, that keeps
            the mean within 1% of the exact increment on a sample of columns. Under 20,000 cells it stays exact.
        vertical: "auto" gives each level as much of an increment as the members' correlations with the observed level
            support. A second half-width is a length such as `200m` or `50hPa`, or a number in the unit of the levels;
            an array's layers lie at their index. None tapers nothing.
        by_correlation: A parameter with no position is updated only by the observations that correlate with it. So is
            the whole state, if no observation has a position. A calibration turns this on.
    """

    half_width: Length | Literal["auto"] | None = "auto"
    stride: Annotated[int, whole(1, 1000)] | Literal["auto"] = "auto"
    vertical: VerticalLength | Literal["auto"] | CorrelationTaper | None = "auto"
    by_correlation: bool = False

    @property
    def is_automatic(self) -> bool:
        """Whether each analysis is still to choose the half-width."""
        return self.half_width in ("auto", None)

    @property
    def stride_in_use(self) -> int:
        """The stride as a number. An automatic one counts as 1 until an analysis has chosen it."""
        return 1 if self.stride == "auto" else self.stride

    def chooses_stride(self, state: State) -> bool:
        """Tell whether each analysis of this state is to choose a stride."""
        cells = [math.prod(one.cell_shape) for one in state.variables if one.positions is not None]
        return self.stride == "auto" and not state.independent and max(cells, default=0) >= _FEWEST_CELLS_FOR_STRIDE

    @property
    def vertical_width(self) -> VerticalLength | None:
        """The vertical half-width, if one is given."""
        return self.vertical if isinstance(self.vertical, float | Measure) else None

    @property
    def taper(self) -> CorrelationTaper | None:
        """The automatic vertical taper, once an analysis has found one."""
        return self.vertical if isinstance(self.vertical, CorrelationTaper) else None

    @property
    def is_one_solve(self) -> bool:
        """Whether all levels of a column share one transform."""
        return self.vertical_width is None and (self.taper is None or self.taper.is_one_solve)

    def check(self, observation: ObservationSet) -> None:
        """Refuse observations that cannot be localised, and settings that do not suit their state."""
        if observation.positions is None:
            raise InputError("localisation needs positions of the state and the observations; use etkf without them")
        if observation.error.root.ndim == 2:
            raise InputError("localisation needs independent observation errors; use etkf for correlated ones")
        state = observation.state
        if self.vertical_width:
            self._check_levels(observation)
        if observation.half_widths is not None and state.independent:
            warn("the columns are independent, so observed.half_width has no effect")
        is_coarse = self.stride_in_use > 1 and self.stride_in_use * state.frame.spacing > self.width(state)
        if is_coarse and not (state.independent or self.is_automatic):
            raise InputError(
                f"stride={self.stride} puts the transforms further apart than the half-width, so they interpolate "
                "badly: lower filter.localisation.stride"
            )

    def _check_levels(self, observation: ObservationSet) -> None:
        state = observation.state
        if state.vertical is None:
            raise InputError("localisation.vertical needs a variable with levels; state.levels names their coordinate")
        for one in state.variables:
            is_stated = one.levels and one.levels.dim and not np.isnan(one.levels.physical.values).all()
            if is_stated and one.size and np.isnan(state.levels_of(one)).all():
                raise InputError(f"the levels of {one.name} are in another unit than the first's: see state.levels")
        if observation.known_levels() is None:
            raise InputError("localisation.vertical needs the observations' levels: give indices as the operator")

    def widths(self, observation: ObservationSet) -> NDArray:
        """Return the half-width of each observation, shape (p,): its own if it has one, and otherwise the filter's."""
        usual = self.width(observation.state)
        own = observation.half_widths
        if own is None or observation.state.independent:
            return np.full(observation.values.shape[1], usual)
        return np.nan_to_num(own, nan=usual)

    def width(self, state: State) -> float:
        """Return the half-width for this state, in the unit of its positions.

        An automatic one counts as one grid spacing until an analysis has chosen it. If the state's columns are
        independent it is a quarter of a spacing, so that an observation reaches only its own column.
        """
        if state.independent:
            return state.frame.spacing / 4
        return self.half_width if isinstance(self.half_width, float) else state.frame.spacing
