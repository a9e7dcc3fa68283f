"""What an observation of a cell is: a weighted sum of the state's numbers there, or a ratio of two such sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.operators import Operator
from latentda.settings import Label, settings

__all__ = ["Quantity", "Ratios"]

Terms = Label | dict[Label, float]


@settings
class Quantity:
    """Σ weight · variable over all layers of a cell, divided by a second such sum if there is one.

    Attributes:
        sum, over: A variable, or {variable: weight}. Where `over` is 0, so is the quantity.
        bounds: What it can be, for quality control.
    """

    sum: dict[Label, float] | Label
    over: dict[Label, float] | Label | None = None
    units: Label = ""
    bounds: tuple[float | None, float | None] = (None, None)

    @property
    def terms(self) -> tuple[dict[str, float], dict[str, float]]:
        """The weights above and below the line."""
        numerator, denominator = (
            {side: 1.0} if isinstance(side, str) else side or {} for side in (self.sum, self.over)
        )
        return numerator, denominator


def _columns_of(matrix: sparse.csr_array, columns: NDArray) -> sparse.csr_array:
    """`matrix[:, columns]`, at a cost that does not grow with the width of the matrix."""
    places = np.searchsorted(columns, matrix.indices)
    is_kept = places < len(columns)
    is_kept[is_kept] = columns[places[is_kept]] == matrix.indices[is_kept]
    starts = np.r_[0, is_kept.cumsum()][matrix.indptr]
    return sparse.csr_array((matrix.data[is_kept], places[is_kept], starts), (matrix.shape[0], len(columns)))


@dataclass(frozen=True, eq=False)
class Ratios(Operator):
    """H(x) = N x / D x, or N x for an observation whose row of D is empty.

    Attributes:
        numerator, denominator: N and D, each (p, state).
    """

    numerator: sparse.csr_array
    denominator: sparse.csr_array

    @cached_property
    def is_ratio(self) -> NDArray[np.bool_]:
        return np.diff(self.denominator.indptr) > 0

    def sums(self, states: NDArray) -> NDArray:
        """N x and, if there is any ratio, D x: from (sample, state) to (1 or 2, p, sample)."""
        matrices = [self.numerator, self.denominator] if self.denominator.nnz else [self.numerator]
        if self.numerator.nnz < states.shape[1]:  # Then leaving out the entries that no row reads saves time.
            used = np.unique(np.concatenate([matrix.indices for matrix in matrices]))
            matrices, states = [_columns_of(matrix, used) for matrix in matrices], states[:, used]
        entries = np.ascontiguousarray(states.T)
        sums = [matrix @ entries for matrix in matrices]
        return np.stack(sums) if len(sums) > 1 else sums[0][None]

    def divide(self, sums: NDArray) -> NDArray:
        """`sums` to predictions (p, sample)."""
        if len(sums) == 1:
            return sums[0]
        ratios = np.divide(sums[0], sums[1], out=np.zeros_like(sums[0]), where=sums[1] > 0)
        return np.where(self.is_ratio[:, None], ratios, sums[0])

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        predicted = self.divide(self.sums(states.reshape(-1, states.shape[-1])))
        return predicted.T.reshape(*states.shape[:-1], -1)

    def take(self, kept: NDArray) -> "Ratios":
        return Ratios(self.numerator[kept], self.denominator[kept])

    def without(self, rows: NDArray) -> "Ratios":
        """With these rows empty."""
        kept = np.setdiff1d(np.arange(count := self.numerator.shape[0]), rows)
        return self.merged(sparse.csr_array((np.ones(len(kept)), (kept, kept)), (count, count)))

    def on(self, columns: NDArray) -> "Ratios":
        """The operator of a state that holds only these of the entries, which are in rising order."""
        return Ratios(_columns_of(self.numerator, columns), _columns_of(self.denominator, columns))

    def merged(self, weights: sparse.csr_array) -> "Ratios":
        """Weighted means (merged, p) of the observations."""
        return Ratios(weights @ self.numerator, weights @ self.denominator)
