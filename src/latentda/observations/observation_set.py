"""Everything that a filter may know about the observations of one time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.distributions.normal import ErrorDistribution
from latentda.observations.operators import Operator, Select
from latentda.state.description import State, Variable
from latentda.state.vertical import Levels, Vertical

__all__ = ["ObservationSet", "StoredPredictions"]


@dataclass(frozen=True)
class StoredPredictions:
    """H(x) that was worked out elsewhere: by the user's own operator, or from the states of another time.

    An analysis updates these numbers as it does the state, so later rounds see them move.

    Attributes:
        members: Shape (replicate, member, s).
        state: Where the s numbers lie.
        weights: Their share in each observation, shape (p, s). The operator gives the rest.
    """

    members: NDArray
    state: State
    weights: sparse.csr_array

    @classmethod
    def at(
        cls,
        members: NDArray,
        state: State,
        positions: NDArray | None,
        levels: NDArray | None,
        weights: sparse.csr_array,
    ) -> "StoredPredictions":
        """At the first s of some places in a state's domain."""
        count = members.shape[-1]
        line = Levels("row", Vertical("row", np.full(count, np.nan) if levels is None else levels[:count]))
        variable = Variable(
            "stored", ("row",), np.ones(count, bool), None if positions is None else positions[:count], levels=line
        )
        frame = None if positions is None else state.frame
        return cls(members, replace(state, variables=(variable,), constraints=(), whole_frame=frame), weights)

    def predict(self, members: NDArray) -> NDArray:
        """(replicate, member, s) to (replicate, member, p)."""
        return np.stack([(self.weights @ own.T).T for own in members])


@dataclass(frozen=True)
class ObservationSet:
    """y = H(x) + ε, of a state x that `state` describes.

    Attributes:
        values: y, shape (replicate, p).
        positions: Shape (p, dimension). A row of NaN lies nowhere, and bears on the whole state.
        step: The model step, if it is known.
        levels, half_widths: Shape (p,). NaN has no level, or takes the filter's half-width.
        quantities: What each observes, shape (p,). None: one quantity, or that of the field that is selected.
        points, layers: Where each was really made, if `positions` are those of cells; and a number for its layer.
    """

    values: NDArray
    operator: Operator
    error: ErrorDistribution
    state: State
    positions: NDArray[np.float64] | None = None
    step: int | None = None
    levels: NDArray[np.float64] | None = None
    half_widths: NDArray[np.float64] | None = None
    quantities: NDArray[np.str_] | None = None
    stored: StoredPredictions | None = None
    points: NDArray[np.float64] | None = None
    layers: NDArray[np.int64] | None = None

    def predict(self, states: NDArray) -> NDArray:
        """H(x): (*, state) to (*, p)."""
        return self.operator(states, self.step)

    def innovations(self, states: NDArray) -> NDArray:
        """y − H(x): (replicate, member, state) to (replicate, member, p). Angles differ the short way round."""
        return self.innovations_of(self.predict(states))

    def innovations_of(self, predicted: NDArray, stored: NDArray | None = None) -> NDArray:
        """The same from the operator's values, and from the stored predictions as they now are or as they came."""
        if self.stored is not None:
            predicted = predicted + self.stored.predict(self.stored.members if stored is None else stored)
        return self.error.unwrap(self.values[:, None] - predicted)

    def known_levels(self) -> NDArray[np.float64] | None:
        """Directly observed entries lie at their own."""
        if self.levels is None and isinstance(self.operator, Select):
            return self.operator(self.state.levels)
        return self.levels

    def by_quantity(self) -> dict[str, NDArray[np.int64]]:
        """The indices of the observations of each quantity."""
        names = self.quantities
        if names is None and isinstance(self.operator, Select) and self.state.is_field:
            ends = [part.stop for part in self.state.slices.values()]
            entries = self.operator(np.arange(self.state.size))
            names = np.array(self.state.names)[np.searchsorted(ends, entries, "right")]
        if names is None:
            return {"state": np.arange(self.values.shape[1])}
        codes, distinct = pd.factorize(names)
        return {str(name): np.flatnonzero(codes == code) for code, name in enumerate(distinct)}

    def take(self, kept: NDArray) -> "ObservationSet":
        """Some of the observations, by their indices."""
        each = {
            name: getattr(self, name)
            for name in ("positions", "levels", "half_widths", "quantities", "points", "layers")
        }
        return replace(
            self,
            values=self.values[:, kept],
            operator=self.operator.take(kept),
            error=self.error.take(kept) if len(kept) else self.error,
            stored=self.stored and replace(self.stored, weights=self.stored.weights[kept]),
            **{name: values[kept] for name, values in each.items() if values is not None},
        )

    def without_missing(self) -> "ObservationSet":
        """Leave out the observations that are NaN."""
        present = ~np.isnan(self.values).any(0)
        return self if present.all() else self.take(np.flatnonzero(present))
