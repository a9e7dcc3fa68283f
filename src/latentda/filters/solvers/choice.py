"""The transforms at many nodes, each with its own taper, by whichever method suits their number."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks
from latentda.filters.solvers.denkf import denkf_increments, denkf_matrices
from latentda.filters.solvers.grams import inverse_roots, own_observations, precisions
from latentda.filters.solvers.neighbourhood import Solving
from latentda.filters.solvers.transform import MILD_TRACE, exact_transform, scaled_innovations

__all__ = ["Solver", "only_analysis"]

_VALUES_PER_CHUNK = 2**20
# Compiled code costs a second to load. A cycled run gains that back on a small grid, and a single analysis does not.
_FEWEST_NODES = 200
_FEWEST_NODES_ONCE = 1000
_fewest_nodes = ContextVar("fewest_nodes", default=_FEWEST_NODES)
# The compiled solver holds M² / 2 numbers a node.
_MOST_COMPILED_MEMBERS = 256
# Up to here matrix products find a whole root as fast as the compiled solver does.
_MOST_ITERATED_MEMBERS = 40
# Rounding costs a residual at most 10⁻¹⁶ of the trace of S Sᵀ times its largest term, so up to here a thousandth.
# That will do for a sample of residuals, which only judges an analysis, but not for the analysis itself.
_SAMPLES_PRODUCT = 1e13


@contextmanager
def only_analysis() -> Iterator[None]:
    """Say that no like analysis follows."""
    token = _fewest_nodes.set(_FEWEST_NODES_ONCE)
    try:
        yield
    finally:
        _fewest_nodes.reset(token)


def _iterated_matrices(innovations: NDArray, taper: NDArray) -> NDArray:
    """W = T² S ρ d 1ᵀ + T − I with T = (I + S ρ Sᵀ)^(−1/2), from (member, p) and the tapers (node, p)."""
    scaled, mean = scaled_innovations(innovations)
    matrices = inverse_roots(precisions(scaled, taper))
    matrices += matrices @ (matrices @ (taper @ (scaled.T * mean))[..., None])
    matrices -= np.eye(len(scaled))
    return matrices


def _direct_increments(innovations: NDArray, taper: NDArray, spread: NDArray, half_gain: bool) -> NDArray:
    """By `exact_transform`, on each node's own observations."""
    nearby, weights = own_observations(taper)
    by_observation = np.ascontiguousarray(innovations.mT)
    vectors = spread.transpose(2, 0, 3, 1)
    parts = []
    for rows in chunks(len(taper), _VALUES_PER_CHUNK // (nearby.shape[1] * innovations[..., 0].size)):
        local = by_observation[:, nearby[rows]] * np.sqrt(weights[rows])[..., None]
        parts.append(exact_transform(local.mT, half_gain).increment(vectors[:, rows]))
    return np.concatenate(parts, 1).transpose(1, 3, 0, 2)


class Solver(NamedTuple):
    """It takes R^(−1/2) (y − H(x_m)) of shape (replicate, member, p), and the tapers (node, p)."""

    solving: Solving
    is_compiled: bool

    @classmethod
    def of(cls, nodes: int, members: int, solving: Solving) -> "Solver":
        """For an update with so many nodes in all."""
        return cls(solving, nodes >= _fewest_nodes.get() and members <= _MOST_COMPILED_MEMBERS)

    @property
    def half_gain(self) -> bool:
        return self.solving.half_gain

    def _is_mild(self, innovations: NDArray, taper: NDArray) -> bool:
        """Whether S Sᵀ may be formed from these (member, p). A nearly exact observation rules that out."""
        terms = innovations.var(0, ddof=1)
        trace = (taper @ terms).max()
        return bool(trace <= MILD_TRACE or (self.solving.is_sample and trace * terms.max() <= _SAMPLES_PRODUCT))

    def increments(self, innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
        """Of anomalies (node, vector, replicate, member), whose shape it has."""
        fast: Callable[[NDArray, NDArray, NDArray], NDArray]
        if self.half_gain:
            fast = denkf_increments
        elif self.is_compiled:
            from latentda.filters.solvers.tridiagonal import local_increments as fast
        else:
            return _direct_increments(innovations, taper, spread, self.half_gain)
        increments = np.empty_like(spread)
        for index, own in enumerate(innovations):
            if self._is_mild(own, taper):
                increments[:, :, index] = fast(own, taper, spread[:, :, index])
            else:
                increments[:, :, [index]] = _direct_increments(own[None], taper, spread[:, :, [index]], self.half_gain)
        return increments

    def matrices(self, innovations: NDArray, taper: NDArray) -> NDArray:
        """Each node's W, by which anomalies a have the increments aᵀ W. Shape (replicate, node, member, member)."""
        replicates, members, _ = innovations.shape
        is_formed = self.half_gain or members <= _MOST_ITERATED_MEMBERS
        if is_formed and all(self._is_mild(own, taper) for own in innovations):
            matrices_of = denkf_matrices if self.half_gain else _iterated_matrices
            return np.stack([matrices_of(own, taper) for own in innovations])
        basis = np.tile((np.eye(members) - 1 / members)[:, None], (len(taper), 1, replicates, 1))
        return self.increments(innovations, taper, basis).transpose(2, 0, 1, 3)
