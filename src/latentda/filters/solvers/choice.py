"""The increments at many nodes, each with its own taper, by whichever solver suits their number.

A solver takes R^(−1/2) (y − H(x_m)) of shape (replicate, member, p), the tapers (node, p), and anomalies
(node, vector, replicate, member), whose shape its result has.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.filters.solvers.denkf import denkf_increments
from latentda.filters.solvers.transform import exact_transform

__all__ = ["Solver", "only_analysis", "repays_compiling", "solver"]

Solver = Callable[[NDArray, NDArray, NDArray], NDArray]
_VALUES_PER_CHUNK = 2**20
# Compiled code costs a second to load. A cycled run gains that back on a small grid, and a single analysis does not.
_FEWEST_NODES, _FEWEST_NODES_ONCE = 200, 1000
_fewest_nodes = ContextVar("fewest_nodes", default=_FEWEST_NODES)
# The compiled solver holds M² / 2 numbers a node.
_MOST_COMPILED_MEMBERS = 256


@contextmanager
def only_analysis() -> Iterator[None]:
    """Say that no like analysis follows."""
    token = _fewest_nodes.set(_FEWEST_NODES_ONCE)
    try:
        yield
    finally:
        _fewest_nodes.reset(token)


def repays_compiling(nodes: int, members: int) -> bool:
    return nodes >= _fewest_nodes.get() and members <= _MOST_COMPILED_MEMBERS


def _direct_increments(innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
    """By `exact_transform`, on each node's own observations."""
    most = int(np.count_nonzero(taper, axis=1).max())
    weights, nearby = torch.from_numpy(taper).topk(most)
    by_observation = torch.from_numpy(innovations).mT.contiguous()
    vectors = torch.from_numpy(spread).permute(2, 0, 3, 1)
    parts = []
    for rows in torch.arange(len(taper)).split(max(1, _VALUES_PER_CHUNK // (most * innovations[..., 0].size))):
        local = by_observation[:, nearby[rows]] * weights[rows].sqrt()[..., None]
        parts.append(exact_transform(local.mT).increment(vectors[:, rows]))
    return torch.cat(parts, 1).permute(1, 3, 0, 2).numpy()


def _compiled_increments(innovations: NDArray, taper: NDArray, spread: NDArray) -> NDArray:
    """The same result by `local_increments`, one replicate at a time."""
    from latentda.filters.solvers.tridiagonal import local_increments

    increments, by_observation = np.empty_like(spread), np.ascontiguousarray(taper.T)
    for index, replicate in enumerate(innovations):
        result = local_increments(replicate, by_observation, spread[:, :, index])
        if result is None:
            increments[:, :, [index]] = _direct_increments(replicate[None], taper, spread[:, :, [index]])
        else:
            increments[:, :, index] = result
    return increments


def solver(nodes: int, members: int, half_gain: bool) -> Solver:
    if half_gain:
        return denkf_increments
    return _compiled_increments if repays_compiling(nodes, members) else _direct_increments
