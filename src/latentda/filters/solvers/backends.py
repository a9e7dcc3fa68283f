"""Solve and apply the local ensemble transforms of many nodes, in NumPy or by a compiled kernel.

A node is a position at which a transform is solved, with the observations' precisions tapered by their distance.

A node's transform adds x̃ᵀ W to the members of an entry whose anomalies are x̃, where

    W = w 1ᵀ + T − I,    w = A⁻¹ S ρ d,    A = I + S ρ Sᵀ,    T = A^(−1/2), or (I + A⁻¹) / 2 with the half gain.

S (member, p) and d (p,) are the whitened anomalies of H(x) and the mean innovation, both over √(M − 1), and ρ holds the
node's tapers on its diagonal. `Transforms` is the reference. `CompiledTransforms` gives the same numbers by `kernel.c`.
"""

import ctypes
import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.solvers.transform import MILD_TRACE, Transform, anomalies, exact_transform
from latentda.processors import load_kernel, map_in_threads
from latentda.state.arrays import chunks
from latentda.state.places import distances, gaspari_cohn

__all__ = ["CompiledTransforms", "SolverOptions", "Transforms", "choose_backend", "find_tapers", "inverse_root_terms"]

_SOURCE = Path(__file__).with_name("kernel.c")
# The kernel's work on a node grows as M³, while the reference's shrinks with the number of observations in reach.
_MOST_COMPILED_MEMBERS = 256
_VALUES_PER_PASS = 2**20
_SITES_PER_PASS = 4096
_ROOT_TERMS = 28
_MEAN_STEPS = 8
# A residual's rounding error is at most 10⁻¹⁶ times the product of the trace of S Sᵀ and its largest term. Up to this
# product that is a thousandth, which will do for the cross-validation of a sample, but not for the analysis itself.
_SAMPLES_PRODUCT = 1e13
# In single precision, an increment's relative error is about 10⁻⁹ times the trace of S ρ Sᵀ. A node whose trace is
# above this keeps double precision.
_SINGLE_TRACE = 1e4


class SolverOptions(NamedTuple):
    """The options with which the ensemble transform of each node is solved.

    Attributes:
        half_gain: The anomalies take half the Kalman gain, as in the DEnKF.
        members, ratio: The members from this index on are extra ones, whose half-widths are `ratio` times the others'.
        is_sample: The transforms only cross-validate a sample of the observations, so they may be less precise.
        is_strided: The transforms will be interpolated between nodes. That errs far more than rounding does, so the
            kernel may sum the observations' products, and the increments of members in float32, in single precision.
    """

    half_gain: bool = False
    members: int | None = None
    ratio: float = 1.0
    is_sample: bool = False
    is_strided: bool = False


def _call(function: str, *arguments: int | float | NDArray) -> None:
    """Call a function of the C kernel. Numbers are passed by value, and arrays by their address."""
    kinds: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
    passed = [one.ctypes if isinstance(one, np.ndarray) else kinds[type(one)](one) for one in arguments]
    if getattr(load_kernel(_SOURCE), function)(*passed):
        raise MemoryError("there is no memory left for the local transform")


def _doubles(*arrays: NDArray) -> list[NDArray]:
    return [np.ascontiguousarray(one, np.float64) for one in arrays]


def find_tapers(nodes: NDArray, points: NDArray, half_widths: NDArray, periods: NDArray | None) -> NDArray:
    """Return the Gaspari-Cohn taper of each observation at each node, shape (node, p).

    Args:
        nodes: The nodes' positions, wrapped into the periodic domain; shape (node, dimension).
        points: The observations' positions, wrapped likewise; shape (p, dimension).
        half_widths: The half-width of each observation, shape (p,).
        periods: The period of each axis, with infinity for an open one. None means that all are open.
    """
    if load_kernel(_SOURCE) is None:
        return gaspari_cohn(distances(nodes, points, periods) / half_widths)
    tapers = np.empty((len(nodes), len(points)))
    periods = np.full(nodes.shape[1], np.inf) if periods is None else periods
    _call("find_tapers", *tapers.shape, len(periods), *_doubles(nodes, points.T, periods, half_widths), tapers)
    return tapers


def _solve_each(innovations: NDArray, tapers: NDArray, half_gain: bool) -> list[Transform]:
    """Return each node's transform, which is the global one of its own observations with their precisions tapered."""
    most = max(1, np.count_nonzero(tapers, axis=1).max())
    transforms: list[Transform] = []
    for part in chunks(len(tapers), _VALUES_PER_PASS // (most * innovations[..., 0].size)):
        near = (tapers[part] == 0).argsort(1, kind="stable")[:, :most]
        local = innovations.mT[:, near] * np.sqrt(np.take_along_axis(tapers[part], near, 1))[..., None]
        transforms += map(Transform, *exact_transform(local.transpose(1, 0, 3, 2), half_gain))
    return transforms


class Transforms:
    """The local transforms of a batch of nodes, solved in NumPy. Threads may solve different nodes at once.

    Args:
        nodes, replicates, members: How many there are of each.
        solving: The options of the solves.
    """

    def __init__(self, nodes: int, replicates: int, members: int, solving: SolverOptions) -> None:
        self.shape = nodes, replicates, members
        self.solving = solving
        self._solved: dict[int, Transform] = {}

    def solve(self, first: int, innovations: NDArray, tapers: NDArray) -> None:
        """Solve the transforms of some consecutive nodes of the batch, and keep them.

        Args:
            first: The index in the batch of the first of those nodes.
            innovations: R^(−1/2) (y − H(x)), shape (replicate, member, p).
            tapers: The factor on each observation's precision at each of those nodes, shape (node, p).
        """
        self._solved.update(enumerate(_solve_each(innovations, tapers, self.solving.half_gain), first))

    def mean_weights(self) -> NDArray:
        """Return each node's w, by which the mean moves x̃ᵀ w; shape (node, replicate, member)."""
        return np.stack([self._solved[node].weights[..., 0] for node in range(self.shape[0])])

    def add_increments(
        self, analysis: NDArray, ensemble: NDArray, weights: sparse.csr_array, entries: sparse.csr_array
    ) -> None:
        """Add the increment x̃ᵀ Σ weight · W to each entry, in place. One whose members all agree gets exactly 0.

        Args:
            analysis: The array to add to, in float32 or float64; shape (replicate, member, entry).
            ensemble: The members whose anomalies are x̃, of the same shape.
            weights: The interpolation weight of each node at each site, shape (site, node). A site is a position that
                some entries share.
            entries: A matrix with a 1 where an entry lies at a site, shape (site, entry).
        """
        by_node = (weights.T @ entries).tocsr()
        for node, transform in self._solved.items():
            part = slice(*by_node.indptr[node : node + 2])
            own = by_node.indices[part]
            spread = anomalies(np.subtract(ensemble[..., own], ensemble[:, :1, own], dtype=np.float64))
            analysis[..., own] += by_node.data[part] * transform.increment(spread)


@cache
def inverse_root_terms() -> tuple[NDArray, NDArray]:
    """Return shifts σ and factors c with (1 + x)^(−1/2) = Σ c / (σ + x), to 10⁻¹³ for x from 0 to `MILD_TRACE`.

    This is the midpoint rule for (2/π) ∫ dt / (t² + 1 + x) after the substitution t = sn(u) / cn(u), whose error with N
    terms falls as exp(−2π² N / (3 + ln of the largest x)) (Hale, Higham and Trefethen 2008).
    """
    # Jacobi's functions at the midpoints, by the arithmetic-geometric mean (Abramowitz and Stegun, section 16.4).
    least = (1 + MILD_TRACE) ** -0.5
    means = [(1.0, least)]
    for _ in range(_MEAN_STEPS):
        means.append((sum(means[-1]) / 2, math.prod(means[-1]) ** 0.5))
    angles = 2**_MEAN_STEPS * math.pi / 2 * (np.arange(_ROOT_TERMS) + 0.5) / _ROOT_TERMS
    for a, b in means[-2::-1]:
        angles = (angles + np.arcsin((a - b) / (a + b) * np.sin(angles))) / 2
    cn, dn = np.cos(angles), np.hypot(np.cos(angles), least * np.sin(angles))
    return 1 / cn**2, dn / cn**2 / (_ROOT_TERMS * means[-1][0])


class CompiledTransforms(Transforms):
    """The local transforms of a batch of nodes as whole M × M matrices W, which the C kernel solves and applies."""

    def __init__(self, nodes: int, replicates: int, members: int, solving: SolverOptions) -> None:
        super().__init__(nodes, replicates, members, solving)
        self._matrices = np.empty((*self.shape, members))

    def solve(self, first: int, innovations: NDArray, tapers: NDArray) -> None:
        """Solve the transforms of some consecutive nodes by the kernel. The arguments are those of `Transforms.solve`.

        The kernel forms S ρ Sᵀ, in which a nearly exact observation makes rounding erase the others. It skips such
        nodes, and NumPy solves them.
        """
        _, replicates, members = self.shape
        matrices = self._matrices[first : first + len(tapers)]
        shifts, factors = np.zeros((2, 0)) if self.solving.half_gain else inverse_root_terms()
        is_skipped = np.empty(matrices.shape[:2], bool)
        sizes = replicates, *tapers.shape, members, len(shifts)
        is_rough = self.solving.is_strided or self.solving.is_sample
        limits = MILD_TRACE, _SAMPLES_PRODUCT * self.solving.is_sample, _SINGLE_TRACE * is_rough
        _call("solve_nodes", *sizes, *_doubles(innovations.mT, tapers), shifts, factors, *limits, matrices, is_skipped)
        for replicate in np.flatnonzero(is_skipped.any(0)):
            nodes = np.flatnonzero(is_skipped[:, replicate])
            solved = _solve_each(innovations[replicate, None], tapers[nodes], self.solving.half_gain)
            matrices[nodes, replicate] = [one.increment(anomalies(np.eye(members)))[0].T for one in solved]

    def mean_weights(self) -> NDArray:
        return self._matrices.mean(-1)

    def add_increments(
        self, analysis: NDArray, ensemble: NDArray, weights: sparse.csr_array, entries: sparse.csr_array
    ) -> None:
        ensemble = np.require(ensemble, analysis.dtype, "A")
        assert analysis.dtype in (np.float32, np.float64)
        assert analysis.shape == ensemble.shape == (*self.shape[1:], entries.shape[1])
        assert weights.shape == (entries.shape[0], self.shape[0])
        of_weights, of_entries = ([np.asarray(a, np.int64) for a in (x.indptr, x.indices)] for x in (weights, entries))
        steps = np.array(ensemble.strides + analysis.strides)
        is_single = analysis.dtype == np.float32
        is_rough = is_single and self.solving.is_strided
        sizes = *self.shape[1:], int(is_single), int(is_rough)
        matrices = self._matrices.astype(np.float32) if is_rough else self._matrices
        arrays = *of_weights, *_doubles(weights.data), *of_entries, matrices, steps, ensemble, analysis
        sites = np.flatnonzero(np.diff(weights.indptr))
        parts = [sites[part] for part in chunks(len(sites), _SITES_PER_PASS)]
        list(map_in_threads(lambda own: _call("add_increments", *sizes, len(own), own, *arrays), parts))


def choose_backend(members: int) -> type[Transforms]:
    """Return `CompiledTransforms` if the kernel is available and M is at most 256, or else `Transforms`."""
    return CompiledTransforms if members <= _MOST_COMPILED_MEMBERS and load_kernel(_SOURCE) else Transforms
