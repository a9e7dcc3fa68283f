"""Define the observation operators H, which map states (*, state) to predicted observations (*, p).

A Python user gives a function or a list of indices, which `as_operator` turns into an `Operator`. Localisation needs to
know where each observation lies, and this module also finds that from the operator.

Observations that were placed on a grid have the sparse operator `Ratios`. Each is a weighted sum of the state's
entries, as total ice area is, or a ratio of two such sums, as mean thickness is. `Quantity` is the setting that
declares one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.settings import InputError, Label, settings
from latentda.state.arrays import weighted_sums
from latentda.state.description import State
from latentda.state.functions import StateFunction
from latentda.state.layout import StateLayout
from latentda.state.places import as_positions

__all__ = [
    "Operator",
    "Quantity",
    "Ratios",
    "Select",
    "as_operator",
    "locate_by_probing",
    "locate_observations",
    "recentre",
    "selection_matrix",
]


def selection_matrix(kept: NDArray, count: int) -> sparse.csr_array:
    """Return the sparse matrix that selects the indices `kept` from a vector of length `count`."""
    return sparse.csr_array((np.ones(len(kept)), kept, np.arange(len(kept) + 1)), (len(kept), count))


class Operator(ABC):
    """An observation operator H, which may change with the model step."""

    @abstractmethod
    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        """Return H(x), shape (*, p), of states (*, state) at a model step."""

    def take(self, kept: NDArray) -> "Operator":
        """Return the operator of the observations at these indices."""
        return _Followed(self, itemgetter((..., kept)))

    def merged(self, weights: sparse.csr_array) -> "Operator":
        """Return the operator of weighted sums of the observations, with `weights` of shape (sum, p)."""
        return _Followed(self, partial(weighted_sums, weights))


@dataclass(frozen=True, eq=False)
class _Followed(Operator):
    """An operator followed by a function of its values, which selects among them or sums them."""

    operator: Operator
    after: Callable[[NDArray], NDArray]

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        return self.after(self.operator(states, step))


class Select(Operator):
    """The operator that observes the entries of the state at `indices`, or all entries for None."""

    def __init__(self, indices: Any = None) -> None:
        self.indices: NDArray | None = None
        if indices is not None:
            array = np.asarray(indices)
            is_indices = array.dtype.kind in "iu" and not np.ma.is_masked(indices) and array.min(initial=0) >= 0
            if array.ndim != 1 or (array.size and not is_indices):
                raise InputError(f"operator must be a function, a list of state indices or null, not {indices}")
            self.indices = array.astype(np.int64)

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        if self.indices is None:
            return states
        if (self.indices >= states.shape[-1]).any():
            raise InputError(f"operator indices must be from 0 to {states.shape[-1] - 1}")
        return states[..., self.indices]

    def take(self, kept: NDArray) -> "Select":
        return Select(kept if self.indices is None else self.indices[kept])


@dataclass(frozen=True)
class _FunctionOperator(Operator):
    """A user's function as an operator. It gets states in the user's shape."""

    function: StateFunction
    layout: StateLayout | None

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        if step is None and "t" in self.function.required:
            raise InputError("the observation operator takes t: say which model step this is, with step=...")
        arrays = states if self.layout is None else self.layout.expand(states)
        predicted = self.function(arrays, step, state_axes=arrays.ndim - states.ndim + 1)
        return predicted.reshape(*states.shape[:-1], -1)


def as_operator(
    operator: Callable[..., Any] | Any, layout: StateLayout | None = None, vectorised: bool = False
) -> Operator:
    """Turn what a user gives as the observation operator into an `Operator`.

    Args:
        operator: A function on arrays or tensors, a list of indices into the user's flattened array, or None to observe
            the whole state.
        layout: The shape and the mask of the user's array. None means that it is the state vector itself.
        vectorised: Whether the function takes many states at once.
    """
    if isinstance(operator, Operator):
        return operator
    if callable(operator):
        function = StateFunction(operator, "observation operator", vectorised)
        if "rng" in function.required:
            raise InputError("an observation operator takes no rng: its noise belongs in the error")
        return _FunctionOperator(function, layout)
    select = Select(operator)
    return select if layout is None or select.indices is None else Select(layout.entries(select.indices))


def locate_observations(state: State, operator: Operator, given: Any, count: int, name: str) -> NDArray | None:
    """Return the positions (p, dimension) of the observations, or None if they or the state's are not known.

    Args:
        state: The description of the observed state.
        operator: H. If it selects entries and no positions are given, the observations lie at those entries.
        given: The positions that the user gave, or None.
        count: The number of observations, p.
        name: What to call `given` in an error message.
    """
    if state.positions is None:
        return None
    if given is not None:
        return as_positions(given, count, name, state.positions.shape[1])
    if isinstance(operator, Select):
        return operator(state.positions.T).T
    return None


def locate_by_probing(state: State, operator: Operator, members: NDArray, step: int | None) -> NDArray | None:
    """Find where a function observes, from how its values change when the ensemble's mean is perturbed.

    With J the operator's Jacobian and σ the spread, an observation lies at J(σ c) / Jσ along each coordinate c. The
    same ratio for c² gives the width of its footprint. One that is wider than two grid spacings, such as a mean over
    the domain, gets no position.

    Args:
        state: The description of the state, with its positions.
        operator: H.
        members: The ensemble, shape (member, state).
        step: The model step at which to call the operator.

    Returns:
        The positions (p, dimension), with NaN for the observations that have none; or None if none has one.
    """
    if state.positions is None or np.isnan(state.positions).all():
        return None
    middle = (state.frame.low + state.frame.high) / 2
    extent = np.max(state.frame.high - state.frame.low) or 1
    coordinates = np.nan_to_num((state.positions - middle) / extent).T
    moves = 1e-3 * members.std(0) * np.vstack([np.ones(state.size), coordinates, coordinates**2])
    changes = operator(members.mean(0) + moves, step) - operator(members.mean(0) - moves, step)
    with np.errstate(all="ignore"):
        centres, squares = np.split(changes[1:] / changes[0], 2)
        is_local = np.abs(squares - centres**2).sum(0) < (2 * state.frame.spacing / extent) ** 2
    return np.where(is_local[:, None], middle + extent * centres.T, np.nan) if is_local.any() else None


@settings
class Quantity:
    """An observable quantity: Σ weight · variable over all layers of a cell, perhaps divided by a second such sum.

    Attributes:
        sum, over: A variable, or {variable: weight}. Where `over` is 0, so is the quantity.
        bounds: The least and the greatest value that it can have, for quality control.
    """

    sum: dict[Label, float] | Label
    over: dict[Label, float] | Label | None = None
    units: Label = ""
    bounds: tuple[float | None, float | None] = (None, None)

    @property
    def terms(self) -> tuple[dict[str, float], dict[str, float]]:
        """The weights of the variables in the numerator and in the denominator, which is empty for a plain sum."""
        numerator = {self.sum: 1.0} if isinstance(self.sum, str) else self.sum
        denominator = {self.over: 1.0} if isinstance(self.over, str) else self.over
        return numerator, denominator or {}


def _columns_of(matrix: sparse.csr_array, columns: NDArray) -> sparse.csr_array:
    """Return `matrix[:, columns]` for sorted columns. SciPy's would fill an integer for each column of the matrix."""
    if len(columns) == matrix.shape[1]:
        return matrix
    is_kept = np.isin(matrix.indices, columns, kind="table")
    places = np.searchsorted(columns, matrix.indices[is_kept])
    starts = np.r_[0, is_kept.cumsum()][matrix.indptr]
    return sparse.csr_array((matrix.data[is_kept], places, starts), (matrix.shape[0], len(columns)))


def recentre(predicted: NDArray) -> NDArray:
    """Return H(x) of an ensemble whose members were read one at a time.

    Args:
        predicted: What `Ratios.predict_member` gave for each member, shape (member, 2, p).

    Returns:
        The mean of the interpolated values plus the anomalies of the nearest cells, shape (member, p).
    """
    interpolated, nearest = predicted.swapaxes(0, 1)
    return nearest + (interpolated - nearest).mean(0)


@dataclass(frozen=True, eq=False)
class Ratios(Operator):
    """The sparse operator H(x) = S N x / S D x, or S N x for an observation whose row of S D is empty.

    Taking or merging observations changes only S. So the `sums` of one pass over a large state serve them all.

    Where N interpolates between cells, it would smooth the members' anomalies and understate their spread. With a
    matrix A of the nearest cells, N x stands for N x̄ + A (x − x̄), where x̄ is the ensemble's mean. The operator
    therefore takes whole ensembles, shape (*, member, state). A lone state is its own mean.

    Attributes:
        numerator, denominator: N and D, each (row, state).
        shares: S, the weight of each row of N and D in each observation, shape (p, row). None is the identity.
        nearest: A, shape (row, state), which reads no entry that N does not. None takes N for the anomalies too.
        members: How many of the leading samples make up x̄, if extra anomalies follow them. None takes all.
    """

    numerator: sparse.csr_array
    denominator: sparse.csr_array
    shares: sparse.csr_array | None = None
    nearest: sparse.csr_array | None = None
    members: int | None = None

    @classmethod
    def join(cls, parts: Sequence["Ratios"]) -> "Ratios":
        """Return the operator of the observations of several operators, end to end."""
        parts = [part.plain for part in parts]
        numerator = sparse.vstack([part.numerator for part in parts], "csr")
        denominator = sparse.vstack([part.denominator for part in parts], "csr")
        if all(part.nearest is None for part in parts):
            return cls(numerator, denominator)
        return cls(numerator, denominator, nearest=sparse.vstack([part.of_anomalies for part in parts], "csr"))

    def _map_matrices(self, change: Callable[[sparse.csr_array], sparse.csr_array]) -> "Ratios":
        """Return the operator with N, D and A changed alike."""
        nearest = None if self.nearest is None else change(self.nearest)
        return replace(self, numerator=change(self.numerator), denominator=change(self.denominator), nearest=nearest)

    @cached_property
    def plain(self) -> "Ratios":
        """The same operator with S multiplied into N, D and A, so that they have one row for each observation."""
        plain = replace(self, shares=None)
        return plain if self.shares is None else plain._map_matrices(self.shares.dot)

    @property
    def of_anomalies(self) -> sparse.csr_array:
        """The matrix that is applied to the members' anomalies: A, or else N."""
        return self.numerator if self.nearest is None else self.nearest

    @cached_property
    def entries(self) -> NDArray:
        """The indices of the entries of the state that any row reads, in rising order."""
        return np.unique(np.r_[self.numerator.indices, self.denominator.indices])

    @cached_property
    def _on_entries(self) -> "Ratios":
        """The operator of a state that holds only the `entries`."""
        return self.on(self.entries)

    def sums(self, states: NDArray) -> NDArray:
        """Return N x and, if there is any ratio, D x: from (*, member, state) to (1 or 2, row, sample)."""
        own = self
        if self.numerator.nnz < states.shape[-1]:  # Then leaving out the entries that no row reads saves time.
            own, states = self._on_entries, states[..., self.entries]
        entries = np.ascontiguousarray(states.reshape(math.prod(states.shape[:-1]), states.shape[-1]).T)
        above = own.of_anomalies @ entries
        if own.nearest is not None:
            ensembles = np.atleast_2d(states)
            mean = ensembles[..., : self.members, :].mean(-2, np.float64)
            shift = weighted_sums(own.numerator, mean) - weighted_sums(own.nearest, mean)
            by_ensemble = above.reshape(len(above), *ensembles.shape[:-1])
            by_ensemble += np.moveaxis(shift, -1, 0)[..., None]
        return np.stack([above, own.denominator @ entries]) if own.denominator.nnz else above[None]

    def divide(self, sums: NDArray) -> NDArray:
        """Turn the result of `sums` into H(x), shape (p, sample). A ratio whose denominator is not positive is 0."""
        above, *below = sums if self.shares is None else [self.shares @ part for part in sums]
        if not below:
            return above
        terms_below = np.diff(self.denominator.indptr)
        if self.shares is not None:
            terms_below = self.shares @ terms_below
        ratios = np.divide(above, below[0], out=np.zeros_like(above), where=below[0] > 0)
        return np.where(terms_below[:, None] > 0, ratios, above)

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        sums = self.plain.sums(states)
        return self.plain.divide(sums).T.reshape(*states.shape[:-1], sums.shape[1])

    @cached_property
    def _uninterpolated(self) -> "Ratios":
        """The operator that takes the mean from the nearest cells too."""
        return Ratios(self.of_anomalies, self.denominator, self.shares)

    def predict_member(self, state: NDArray) -> NDArray:
        """Return one member's values by N and by A, shape (2, p), from which `recentre` makes the ensemble's H(x)."""
        interpolated = self(state)
        return np.stack([interpolated, interpolated if self.nearest is None else self._uninterpolated(state)])

    def take(self, kept: NDArray) -> "Ratios":
        shares = selection_matrix(kept, self.numerator.shape[0]) if self.shares is None else self.shares[kept]
        return replace(self, shares=shares)

    def merged(self, weights: sparse.csr_array) -> "Ratios":
        return replace(self, shares=weights if self.shares is None else weights @ self.shares)

    def on(self, columns: NDArray) -> "Ratios":
        """Return the operator of a state that holds only the entries at `columns`, which are in rising order."""
        return self._map_matrices(lambda matrix: _columns_of(matrix, columns))
