"""What an observation of a cell is: a weighted sum of the state's numbers there, or a ratio of two such sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.operators import Operator, picking
from latentda.settings import Label, settings

__all__ = ["Quantity", "Ratios"]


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
        numerator = {self.sum: 1.0} if isinstance(self.sum, str) else self.sum
        denominator = {self.over: 1.0} if isinstance(self.over, str) else self.over
        return numerator, denominator or {}


def _columns_of(matrix: sparse.csr_array, columns: NDArray) -> sparse.csr_array:
    """`matrix[:, columns]`, at a cost that does not grow with the width of the matrix."""
    places = np.searchsorted(columns, matrix.indices)
    is_kept = places < len(columns)
    is_kept[is_kept] = columns[places[is_kept]] == matrix.indices[is_kept]
    starts = np.r_[0, is_kept.cumsum()][matrix.indptr]
    return sparse.csr_array((matrix.data[is_kept], places[is_kept], starts), (matrix.shape[0], len(columns)))


@dataclass(frozen=True, eq=False)
class Ratios(Operator):
    """H(x) = S N x / S D x, or S N x for an observation whose row of S D is empty.

    Taking or merging observations changes only S. So the `sums` of one pass over a large state serve them all.

    Attributes:
        numerator, denominator: N and D, each (row, state).
        shares: S, shape (p, row). None is the identity.
    """

    numerator: sparse.csr_array
    denominator: sparse.csr_array
    shares: sparse.csr_array | None = None

    @classmethod
    def join(cls, parts: Sequence["Ratios"]) -> "Ratios":
        numerator = sparse.vstack([part.plain.numerator for part in parts], "csr")
        denominator = sparse.vstack([part.plain.denominator for part in parts], "csr")
        return cls(numerator, denominator)

    @cached_property
    def plain(self) -> "Ratios":
        """The same operator with no S."""
        if self.shares is None:
            return replace(self)
        return Ratios(self.shares @ self.numerator, self.shares @ self.denominator)

    @property
    def entries(self) -> NDArray:
        """Those that any row reads, in rising order."""
        return np.unique(np.r_[self.numerator.indices, self.denominator.indices])

    def sums(self, states: NDArray) -> NDArray:
        """N x and, if there is any ratio, D x: from (sample, state) to (1 or 2, row, sample)."""
        matrices = [self.numerator, self.denominator] if self.denominator.nnz else [self.numerator]
        if self.numerator.nnz < states.shape[1]:  # Then leaving out the entries that no row reads saves time.
            used = self.entries
            matrices = [_columns_of(matrix, used) for matrix in matrices]
            states = states[:, used]
        entries = np.ascontiguousarray(states.T)
        sums = [matrix @ entries for matrix in matrices]
        return np.stack(sums) if len(sums) > 1 else sums[0][None]

    def divide(self, sums: NDArray) -> NDArray:
        """`sums` to predictions (p, sample)."""
        above, *below = sums if self.shares is None else [self.shares @ part for part in sums]
        if not below:
            return above
        terms_below = np.diff(self.denominator.indptr)
        if self.shares is not None:
            terms_below = self.shares @ terms_below
        ratios = np.divide(above, below[0], out=np.zeros_like(above), where=below[0] > 0)
        return np.where(terms_below[:, None] > 0, ratios, above)

    def __call__(self, states: NDArray, step: int | None = None) -> NDArray:
        sums = self.plain.sums(states.reshape(-1, states.shape[-1]))
        return self.plain.divide(sums).T.reshape(*states.shape[:-1], sums.shape[1])

    def take(self, kept: NDArray) -> "Ratios":
        shares = picking(kept, self.numerator.shape[0]) if self.shares is None else self.shares[kept]
        return replace(self, shares=shares)

    def merged(self, weights: sparse.csr_array) -> "Ratios":
        return replace(self, shares=weights if self.shares is None else weights @ self.shares)

    def on(self, columns: NDArray) -> "Ratios":
        """The operator of a state that holds only these of the entries, which are in rising order."""
        return Ratios(_columns_of(self.numerator, columns), _columns_of(self.denominator, columns), self.shares)
