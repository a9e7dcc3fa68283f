"""The increments at many nodes, each with its own taper, by whichever solver suits their number.

A solver takes R^(−1/2) (y − H(x_m)) of shape (replicate, member, p), the tapers (node, p), and anomalies
(node, vector, replicate, member), whose shape its result has.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import chunks
from latentda.filters.solvers.denkf import denkf_increments
from latentda.filters.solvers.grams import inverse_roots, own_observations, precisions
from latentda.filters.solvers.transform import MILD_TRACE, exact_transform, scaled_innovations

__all__ = ["Solver", "only_analysis", "solver"]

Solver = Callable[[NDArray, NDArray, NDArray], NDArray]
_VALUES_PER_CHUNK = 2**20
# Compiled code costs a second to load. A cycled run gains that back on a small grid, and a single analysis does not.
_FEWEST_NODES = 200
_FEWEST_NODES_ONCE = 1000
_fewest_nodes = ContextVar("fewest_nodes", default=_FEWEST_NODES)
# The compiled solver holds M² / 2 numbers a node.
_MOST_COMPILED_MEMBERS = 256
# Up to here matrix products find a whole root as fast as the compiled solver does.
_MOST_ITERATED_MEMBERS = 40


@contextmanager
def only_analysis() -> Iterator[None]:
    """Say that no like analysis follows."""
    token = _fewest_nodes.set(_FEWEST_NODES_ONCE)
    try:
        yield
    finally:
        _fewest_nodes.reset(token)


def _iterated_increments(innovations: NDArray, taper: NDArray, anomalies: NDArray) -> NDArray:
    """aᵀ (T² S ρ d 1ᵀ + T − I), with T = (I + S ρ Sᵀ)^(−1/2). The shapes are those of `denkf_increments`."""
    scaled, mean = scaled_innovations(innovations)
    transforms = inverse_roots(precisions(scaled, taper))
    transforms += transforms @ (transforms @ (taper @ (scaled.T * mean))[..., None])
    transforms -= np.eye(len(scaled))
    return anomalies @ transforms


def _direct_increments(innovations: NDArray, taper: NDArray, spread: NDArray, half_gain: bool = False) -> NDArray:
    """By `exact_transform`, on each node's own observations."""
    nearby, weights = own_observations(taper)
    by_observation = np.ascontiguousarray(innovations.mT)
    vectors = spread.transpose(2, 0, 3, 1)
    parts = []
    for rows in chunks(len(taper), _VALUES_PER_CHUNK // (nearby.shape[1] * innovations[..., 0].size)):
        local = by_observation[:, nearby[rows]] * np.sqrt(weights[rows])[..., None]
        parts.append(exact_transform(local.mT, half_gain).increment(vectors[:, rows]))
    return np.concatenate(parts, 1).transpose(1, 3, 0, 2)


def _fast_increments(fast: Solver, half_gain: bool, innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
    """The same, one replicate at a time, by solvers that form S Sᵀ. A nearly exact observation rules those out."""
    increments = np.empty_like(spread)
    for index, own in enumerate(innovations):
        largest_trace = (taper @ own.var(0, ddof=1)).max()
        if largest_trace <= MILD_TRACE:
            increments[:, :, index] = fast(own, taper, spread[:, :, index])
        else:
            increments[:, :, [index]] = _direct_increments(own[None], taper, spread[:, :, [index]], half_gain)
    return increments


def solver(nodes: int, members: int, half_gain: bool, is_whole: bool = False) -> Solver:
    """`is_whole` says that each node's whole matrix is wanted."""
    if half_gain:
        return partial(_fast_increments, denkf_increments, half_gain)
    if is_whole and members <= _MOST_ITERATED_MEMBERS:
        return partial(_fast_increments, _iterated_increments, half_gain)
    if nodes >= _fewest_nodes.get() and members <= _MOST_COMPILED_MEMBERS:
        from latentda.filters.solvers.tridiagonal import local_increments

        return partial(_fast_increments, local_increments, half_gain)
    return _direct_increments
