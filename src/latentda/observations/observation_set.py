"""Define `ObservationSet`, which holds all that a filter may know about the observations of one analysis.

That is their values y, the operator H, the distribution of their errors, and where they lie. Throughout, p is the
number of observations. An instrument is one quantity from one source, and its errors are taken to be alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import union_categoricals
from scipy import sparse

from latentda.observations.distributions import ErrorDistribution, Gaussian, SkewNormal, join_errors
from latentda.observations.operators import Operator, Ratios, Select, selection_matrix
from latentda.settings import InputError
from latentda.state.arrays import weighted_sums
from latentda.state.description import State, Variable
from latentda.state.grid import Levels, Vertical
from latentda.state.places import separations, wrap

__all__ = [
    "OF_SOURCE",
    "ObservationSet",
    "StoredPredictions",
    "constant_column",
    "instrument_name",
    "ratios_of",
    "rows_by_name",
]


_PER_OBSERVATION = ("positions", "levels", "half_widths", "quantities", "points", "layers", "sources", "stations")

OF_SOURCE = " from "

# The covariance within a superobservation is summed over at most this many partners of each observation.
_MOST_PARTNERS = 32


@dataclass(frozen=True)
class StoredPredictions:
    """Values of H(x) that were computed elsewhere: by the user's own operator, or from the states of another time.

    An analysis updates these s numbers as it does the state, so that its later iterations see them change.

    Attributes:
        members: Each member's values, shape (replicate, member, s).
        positions, levels: Where the s numbers lie, with shapes (s, dimension) and (s,).
        weights: The weight of each number in each observation's H(x), shape (p, s). The operator gives the rest.
        is_fixed: Whether an analysis leaves them as they are, because a model will give the next ones. The cost of
            updating them grows as s · p.
    """

    members: NDArray
    positions: NDArray | None
    levels: NDArray
    weights: sparse.csr_array
    is_fixed: bool = False

    @classmethod
    def join(cls, parts: Sequence["StoredPredictions"], weights: sparse.csr_array) -> "StoredPredictions":
        """Return several sets of stored values end to end, with these `weights` (p, s) for all of them."""
        members = np.concatenate([part.members for part in parts], -1)
        positions = _joined_column([part.positions for part in parts])
        return cls(members, positions, np.concatenate([part.levels for part in parts]), weights)

    @property
    def rows(self) -> NDArray:
        """The indices of the observations whose H(x) has a stored part."""
        return np.flatnonzero(np.diff(self.weights.indptr))

    def as_state(self, domain: State) -> State:
        """Describe the s numbers as a state of one variable, which measures distances as `domain` does."""
        levels = Levels("row", Vertical("row", self.levels))
        variable = Variable("stored", ("row",), np.ones(len(self.levels), bool), self.positions, levels=levels)
        frame = None if self.positions is None else domain.frame
        return replace(domain, variables=(variable,), constraints=(), whole_frame=frame)


def instrument_name(quantity: str, source: str) -> str:
    """Return "quantity from source", or the quantity alone if the source has no name."""
    return f"{quantity}{OF_SOURCE}{source}" if source else quantity


@lru_cache(maxsize=4)  # pandas takes longer over this than a small analysis does.
def constant_column(name: str, count: int) -> pd.Categorical:
    """Return a categorical column of `count` rows that all hold one name."""
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([name], object))


def rows_by_name(names: pd.Categorical, rows: NDArray | None = None) -> dict[str, NDArray[np.int64]]:
    """Group the indices of some rows, or of all, by their names in a column, in the order of its categories."""
    rows = np.arange(len(names)) if rows is None else rows
    codes = names.codes[rows]
    return {names.categories[code]: rows[codes == code] for code in np.unique(codes)}


def _joined_column(parts: Sequence[Any], counts: Sequence[int] = ()) -> Any:
    """Return arrays or categoricals end to end.

    If an array is missing, the result is None. If a categorical is, its number of rows in `counts` get the name "".
    """
    if not any(isinstance(part, pd.Categorical) for part in parts):
        return None if any(part is None for part in parts) else np.concatenate(parts)
    parts = [constant_column("", count) if part is None else part for part, count in zip(parts, counts, strict=True)]
    return union_categoricals([part.rename_categories(part.categories.astype(object)) for part in parts])


@dataclass(frozen=True)
class ObservationSet:
    """The p observations y = H(x) + ε of one analysis.

    Attributes:
        values: y, shape (replicate, p).
        operator: H, apart from any `stored` part.
        error: The distribution of ε.
        state: The description of the state x.
        positions: Where each observation lies, shape (p, dimension). One with a row of NaN has no position, and is not
            localised.
        step: The model step, if it is known.
        levels: The vertical position of each, shape (p,), with NaN for one that has none.
        half_widths: The half-width of each one's localisation, shape (p,). NaN takes the filter's.
        quantities: The name of what each observes, shape (p,). If it is None, all observe one quantity, or each
            observes the field from which the operator selects it.
        stored: The part of H(x) that was computed elsewhere, if there is any.
        points: Where each was really made, if `positions` are those of cells.
        layers: A number for each one's layer. Errors are correlated only within a layer.
        sources, stations: The names of each one's source and station, or "". None means that no observation has any.
        share: The share of their information that a Kalman analysis is to take. R is divided by it.
    """

    values: NDArray
    operator: Operator
    error: ErrorDistribution
    state: State
    positions: NDArray[np.float64] | None = None
    step: int | None = None
    levels: NDArray[np.float64] | None = None
    half_widths: NDArray[np.float64] | None = None
    quantities: pd.Categorical | None = None
    stored: StoredPredictions | None = None
    points: NDArray[np.float64] | None = None
    layers: NDArray[np.int64] | None = None

    sources: pd.Categorical | None = None
    stations: pd.Categorical | None = None
    share: float = 1.0

    @classmethod
    def join(cls, parts: Sequence["ObservationSet"], operator: Operator) -> "ObservationSet":
        """Return several sets as one, which has this operator and the step of the last."""
        parts = [part.described() for part in parts]
        counts = [part.count for part in parts]
        stored = [part.stored for part in parts if part.stored]
        blocks = [part.stored.weights if part.stored else sparse.csr_array((part.count, 0)) for part in parts]
        return replace(
            parts[-1],
            values=np.concatenate([part.values for part in parts], 1),
            operator=operator,
            error=join_errors([part.error for part in parts], counts),
            stored=StoredPredictions.join(stored, sparse.block_diag(blocks, "csr")) if stored else None,
            **{name: _joined_column([getattr(part, name) for part in parts], counts) for name in _PER_OBSERVATION},
        )

    @property
    def count(self) -> int:
        """The number of observations, p."""
        return self.values.shape[1]

    @property
    def entries(self) -> NDArray | None:
        """The index in the state of each observed entry, or None unless the operator simply selects entries."""
        return self.operator(np.arange(self.state.size)) if isinstance(self.operator, Select) else None

    def points_of(self, rows: NDArray) -> NDArray | None:
        """Return the wrapped positions at which some observations were made: their `points`, or else `positions`."""
        points = self.positions if self.points is None else self.points
        return None if points is None else wrap(points[rows], self.state.periods)

    def predict(self, states: NDArray) -> NDArray:
        """Apply the operator to states: from (*, state) to (*, p). Stored predictions are not added."""
        return self.operator(states, self.step)

    def innovations(self, states: NDArray) -> NDArray:
        """Return y − H(x), shape (replicate, member, p), of states (replicate, member, state).

        The difference between two angles is taken the short way round.
        """
        return self.innovations_of(self.predict(states))

    def innovations_of(self, predicted: NDArray, stored: NDArray | None = None) -> NDArray:
        """Return y − H(x), shape (replicate, member, p), from the same arguments as `plus_stored` takes."""
        return self.error.unwrap(self.values[:, None] - self.plus_stored(predicted, stored))

    def plus_stored(self, predicted: NDArray, stored: NDArray | None = None) -> NDArray:
        """Return the whole H(x): the operator's values plus the stored predictions, if there are any.

        Args:
            predicted: The operator's values, shape (replicate, member, p).
            stored: The stored predictions as an analysis has updated them, shape (replicate, member, s). None takes the
                original ones.
        """
        if self.stored is None:
            return predicted
        return predicted + weighted_sums(self.stored.weights, self.stored.members if stored is None else stored)

    def with_stored(self, rows: NDArray, members: NDArray, levels: NDArray | None) -> "ObservationSet":
        """Return the set with a stored H(x) for some observations, for which the operator must give 0.

        Args:
            rows: The indices of those observations.
            members: Their H(x), shape (replicate, member, row).
            levels: The vertical positions of all p observations, or None.
        """
        if not len(rows):
            return self
        stored = StoredPredictions(
            members,
            None if self.positions is None else self.positions[rows],
            np.full(len(rows), np.nan) if levels is None else levels[rows],
            selection_matrix(rows, self.count).T.tocsr(),
        )
        if self.stored:
            weights = sparse.hstack([self.stored.weights, stored.weights], "csr")
            stored = StoredPredictions.join([self.stored, stored], weights)
        return replace(self, stored=stored)

    def known_levels(self) -> NDArray[np.float64] | None:
        """Return the observations' vertical positions. If none are given, selected entries have those of the state."""
        if self.levels is None and isinstance(self.operator, Select):
            return self.operator(self.state.levels)
        return self.levels

    def known_quantities(self) -> pd.Categorical:
        """Return the name of what each observation measures. A selected entry of a field has that field's name."""
        state = self.state
        if self.quantities is not None:
            return self.quantities
        if not state.is_field or (entries := self.entries) is None:
            return constant_column("state", self.count)
        ends = [part.stop for part in state.slices.values()]
        return pd.Categorical.from_codes(np.searchsorted(ends, entries, "right"), pd.Index(state.names))

    def described(self) -> "ObservationSet":
        """Return the set with `levels` and `quantities` filled in where they follow from the operator."""
        return replace(self, levels=self.known_levels(), quantities=self.known_quantities())

    def by_instrument(self) -> dict[str, NDArray[np.int64]]:
        """Return the indices of the observations whose errors are alike: those of one quantity from one source."""
        if self.sources is None:
            return self.by_quantity()
        return {
            instrument_name(quantity, source): own
            for quantity, rows in self.by_quantity().items()
            for source, own in rows_by_name(self.sources, rows).items()
        }

    def by_quantity(self) -> dict[str, NDArray[np.int64]]:
        """Return the indices of the observations of each quantity, in the order in which those first appear."""
        quantities = self.known_quantities()
        codes = quantities.codes
        return {str(quantities.categories[code]): np.flatnonzero(codes == code) for code in pd.unique(codes)}

    def station_names(self) -> pd.Categorical:
        """Return "station (instrument)" for each observation, or "" for one with no station.

        The instrument is part of the name because two networks may number their stations alike.
        """
        assert self.stations is not None
        names = [""]
        codes = np.zeros(self.count, np.int64)
        for instrument, rows in self.by_instrument().items():
            rows = rows[self.stations[rows] != ""]
            own, distinct = pd.factorize(self.stations[rows])
            codes[rows] = len(names) + own
            names += [f"{station} ({instrument})" for station in distinct]
        return pd.Categorical.from_codes(codes, pd.Index(names, object))

    def take(self, kept: NDArray) -> "ObservationSet":
        """Return the observations at these indices. All stored predictions stay, so that all get a posterior."""
        if np.array_equal(kept, np.arange(self.count)):
            return self
        return replace(
            self,
            values=self.values[:, kept],
            operator=self.operator.take(kept),
            error=self.error.take(kept) if len(kept) else Gaussian(1.0),
            stored=self.stored and replace(self.stored, weights=self.stored.weights[kept]),
            **{name: getattr(self, name)[kept] for name in _PER_OBSERVATION if getattr(self, name) is not None},
        )

    def _shared_variance(self, groups: NDArray, terms: NDArray, length: float) -> NDArray:
        """Return the variance that the correlation of the errors adds to each superobservation.

        It is Σ t_i t_j exp(−r / length) over the group's pairs i ≠ j, where r is their distance, and the term t is an
        observation's weight times its standard deviation. The pairs of a large group are sampled evenly.
        """
        order = groups.argsort(kind="stable")
        points = self.points_of(order)
        assert points is not None
        terms = terms[order]
        sizes = np.bincount(groups)
        group = groups[order]
        first = (sizes.cumsum() - sizes)[group]
        steps = np.minimum(sizes - 1, _MOST_PARTNERS)[group]
        sums = np.zeros(len(sizes))
        for step in range(steps.max()):
            own = np.flatnonzero(step < steps)
            size = sizes[group[own]]
            other = first[own] + (own - first[own] + 1 + step * (size - 1) // steps[own]) % size
            apart = separations(points[own], points[other], self.state.periods)
            products = terms[own] * terms[other] * np.nan_to_num(np.exp(-apart / length))
            sums += np.bincount(group[own], products * (size - 1) / steps[own], len(sizes))
        return sums

    def merged(self, groups: NDArray, correlation: float | None = None) -> "ObservationSet":
        """Merge each group of observations into one superobservation.

        Its value is their mean weighted by 1/σ², less the means of their errors. Its error is that of this mean, and
        it lies at the same mean of their points, taken the short way round a periodic axis.

        Args:
            groups: The group of each observation, shape (p,), numbered from 0 in the order of first appearance.
            correlation: The length L of a correlation exp(−r / L) between the errors within a group, in the unit of the
                positions. None takes them as independent.
        """
        if self.error.root.ndim == 2 or self.error.period or not np.isfinite(self.error.root).all():
            raise InputError("superobservations need independent errors of finite variance, and no angles")
        whole = self.described()
        own = np.broadcast_to(self.error.root, self.count) ** -2.0
        precision = np.bincount(groups, own)
        weights = sparse.csr_array((own / precision[groups], (groups, np.arange(self.count))))
        variances = 1 / precision
        if correlation:
            variances += self._shared_variance(groups, np.sqrt(own) / precision[groups], correlation)
        firsts = np.unique(groups, return_index=True)[1]
        points, periods = self.points, self.state.periods
        if points is not None and periods is not None:  # Whole periods move each point next to its group's first.
            turns = ((points - points[firsts[groups]]) / periods).round()
            points = points - turns * np.nan_to_num(periods, posinf=0)
        return replace(
            whole.take(firsts),
            values=weighted_sums(weights, self.values - self.error.mean),
            operator=self.operator.merged(weights),
            error=SkewNormal(np.sqrt(variances)),
            stored=self.stored and replace(self.stored, weights=weights @ self.stored.weights),
            levels=None if whole.levels is None else weights @ whole.levels,
            points=None if points is None else weights @ points,
        )


def ratios_of(observation: ObservationSet) -> Ratios:
    """Return the operator of observations that were placed on a grid, which is always a `Ratios`."""
    assert isinstance(observation.operator, Ratios)
    return observation.operator
