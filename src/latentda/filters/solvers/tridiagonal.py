"""Apply the local transforms of many nodes at once, with no eigenvectors.

A node's transform needs A = I + S Sᵀ only through A⁻¹ and A^(−1/2) on a few vectors. Householder reflections make
A tridiagonal, at a tenth of the cost of diagonalising it. A^(−1/2) is then a short sum of shifted inverses,
each of which costs O(M). The node is the last axis of most arrays, so that the processor's vector lanes
work on different nodes. A symmetric matrix is stored as its upper triangle, row after row.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from latentda.compiling import compiled

__all__ = ["inverse_root_terms", "local_increments"]

_ACCURACY = 1e-13
# With fewer observations than members an inverse's entries fall to subnormal numbers, on which Intel's cores are slow.
_NEGLIGIBLE = 1e-100
_PRODUCTS_PER_PASS = 2**19
# So many share each reading of a reflection, and still fit the processor's cache.
_VECTORS_PER_SWEEP = 8


@cache
def inverse_root_terms(largest: float) -> tuple[NDArray, NDArray]:
    """Shifts s and weights c with x^(−1/2) ≈ Σ c / (x + s) for x from 1 to `largest`.

    This is the midpoint rule for (2/π) ∫ dt / (t² + x) after the substitution t = sn(u) / cn(u), whose error falls
    as exp(−2π² N / (ln largest + 3)) (Hale, Higham and Trefethen 2008).
    """
    count = math.ceil(-math.log(_ACCURACY) * (math.log(largest) + 3) / (2 * math.pi**2))
    parameter = 1 - 1 / largest
    step = special.ellipk(parameter) / count
    sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, parameter)
    return (sn / cn) ** 2, 2 / math.pi * step * dn / cn**2


@compiled
def _pair_products(scaled: NDArray, products: NDArray) -> None:
    """products[k, (i, j)] = S[k, i] S[k, j] for j ≥ i."""
    size, members = scaled.shape
    for k in range(size):
        start = 0
        for i in range(members):
            factor = scaled[k, i]
            row = scaled[k, i:]
            target = products[k, start:]
            for j in range(members - i):
                target[j] = factor * row[j]
            start += members - i


@compiled
def _tridiagonalise(matrix: NDArray, diagonal: NDArray, beside: NDArray) -> None:
    """Reduce (pair, node) in place. Row k is left holding v, of the reflection I − v vᵀ that cleared it."""
    members, nodes = diagonal.shape
    image = np.empty((members, nodes))
    work = np.empty(nodes)
    start = 0
    for k in range(members - 1):
        rest = members - k - 1
        following = start + rest + 1
        vector = matrix[start + 1 : following]
        for n in range(nodes):
            diagonal[k, n] = matrix[start, n]
            work[n] = 0.0
        for i in range(rest):
            for n in range(nodes):
                work[n] += vector[i, n] * vector[i, n]
        for n in range(nodes):
            length = math.copysign(math.sqrt(work[n]), vector[0, n])
            beside[k, n] = -length
            vector[0, n] += length
            work[n] = 1 / math.sqrt(length * vector[0, n]) if work[n] > 1e-200 else 0.0
        for i in range(rest):
            for n in range(nodes):
                vector[i, n] *= work[n]
                image[i, n] = 0.0
        # With p = A v and q = p − v (vᵀ p) / 2, the reflected matrix is A − v qᵀ − q vᵀ.
        pair = following
        for i in range(rest):
            for n in range(nodes):
                work[n] = matrix[pair, n] * vector[i, n]
            pair += 1
            for j in range(i + 1, rest):
                for n in range(nodes):
                    work[n] += matrix[pair, n] * vector[j, n]
                    image[j, n] += matrix[pair, n] * vector[i, n]
                pair += 1
            for n in range(nodes):
                image[i, n] += work[n]
        _subtract_projection(image, vector, 0.5, work)
        pair = following
        for i in range(rest):
            for j in range(i, rest):
                for n in range(nodes):
                    matrix[pair, n] -= vector[i, n] * image[j, n] + image[i, n] * vector[j, n]
                pair += 1
        start = following
    for n in range(nodes):
        diagonal[members - 1, n] = matrix[start, n]


@compiled
def _subtract_projection(values: NDArray, vector: NDArray, factor: float, work: NDArray) -> None:
    """x ← x − factor · v (vᵀ x), on the first len(v) rows of x."""
    size, nodes = vector.shape
    for n in range(nodes):
        work[n] = 0.0
    for i in range(size):
        for n in range(nodes):
            work[n] += vector[i, n] * values[i, n]
    for i in range(size):
        for n in range(nodes):
            values[i, n] -= factor * work[n] * vector[i, n]


@compiled
def _reflect(reflections: NDArray, vectors: NDArray, back: bool) -> None:
    """Take vectors (vector, member, node) into the basis in which the matrix is tridiagonal, or back."""
    count, members, nodes = vectors.shape
    work = np.empty(nodes)
    for first in range(0, count, _VECTORS_PER_SWEEP):
        for step in range(members - 1):
            k = members - 2 - step if back else step
            start = k * members - k * (k - 1) // 2
            for index in range(first, min(first + _VECTORS_PER_SWEEP, count)):
                _subtract_projection(vectors[index, k + 1 :], reflections[start + 1 : start + members - k], 1.0, work)


@compiled
def _eliminate(diagonal: NDArray, beside: NDArray, shifts: NDArray) -> tuple[NDArray, NDArray]:
    """T + s I = L D Lᵀ for each shift: the entries beside L's diagonal, and D⁻¹, each (shift, member, node)."""
    members, nodes = diagonal.shape
    ratio = np.empty((len(shifts), members, nodes))
    inverse_pivot = np.empty((len(shifts), members, nodes))
    for term in range(len(shifts)):
        for i in range(members):
            for n in range(nodes):
                pivot = diagonal[i, n] + shifts[term]
                if i > 0:
                    pivot -= ratio[term, i - 1, n] * beside[i - 1, n]
                inverse_pivot[term, i, n] = 1 / pivot
                ratio[term, i, n] = beside[i, n] * inverse_pivot[term, i, n]
    return ratio, inverse_pivot


@compiled
def _solve_shifted(ratio: NDArray, inverse_pivot: NDArray, weights: NDArray, vectors: NDArray) -> NDArray:
    """Σ c (T + s I)⁻¹ x for vectors (vector, member, node), by elimination down and substitution up."""
    count, members, nodes = vectors.shape
    total = np.zeros((count, members, nodes))
    partial = np.empty((members, nodes))
    for index in range(count):
        for term in range(len(weights)):
            weight = weights[term]
            for n in range(nodes):
                partial[0, n] = vectors[index, 0, n]
            for i in range(1, members):
                for n in range(nodes):
                    partial[i, n] = vectors[index, i, n] - ratio[term, i - 1, n] * partial[i - 1, n]
            for n in range(nodes):
                partial[members - 1, n] *= inverse_pivot[term, members - 1, n]
                total[index, members - 1, n] += weight * partial[members - 1, n]
            for i in range(members - 2, -1, -1):
                for n in range(nodes):
                    partial[i, n] = partial[i, n] * inverse_pivot[term, i, n] - ratio[term, i, n] * partial[i + 1, n]
                    total[index, i, n] += weight * partial[i, n]
    return total


@compiled
def _bases(reflections: NDArray, members: int) -> NDArray:
    """Qᵀ, shape (member, member, node), where Qᵀ A Q is tridiagonal. Later reflections leave a row of I as it is."""
    bases = np.zeros((members, members, reflections.shape[1]))
    work = np.empty(reflections.shape[1])
    for row in range(members):
        bases[row, row] = 1
    for first in range(0, members, _VECTORS_PER_SWEEP):
        last = min(first + _VECTORS_PER_SWEEP, members)
        for k in range(last - 2, -1, -1):
            start = k * members - k * (k - 1) // 2
            for row in range(max(first, k + 1), last):
                _subtract_projection(bases[row, k + 1 :], reflections[start + 1 : start + members - k], 1.0, work)
    return bases


@compiled
def _shifted_inverses(ratio: NDArray, inverse_pivot: NDArray, weights: NDArray) -> NDArray:
    """Σ c (T + s I)⁻¹ as matrices (node, member, member), from the factors of `_eliminate`.

    An inverse G has G_jj = 1 / pivot_j + ratio_j² G_(j+1)(j+1), and above that G_ij = −ratio_i G_(i+1)j.
    """
    terms, members, nodes = ratio.shape
    total = np.empty((nodes, members, members))
    column = np.empty((members, nodes))
    on_diagonal = np.zeros((terms, nodes))
    entry = np.empty(nodes)
    for j in range(members - 1, -1, -1):
        column[:] = 0
        for term in range(terms):
            for n in range(nodes):
                on_diagonal[term, n] = inverse_pivot[term, j, n] + ratio[term, j, n] ** 2 * on_diagonal[term, n]
                entry[n] = weights[term] * on_diagonal[term, n]
                column[j, n] += entry[n]
            for i in range(j - 1, -1, -1):
                for n in range(nodes):
                    above = -ratio[term, i, n] * entry[n]
                    entry[n] = 0.0 if abs(above) < _NEGLIGIBLE else above
                    column[i, n] += entry[n]
        for n in range(nodes):
            for i in range(j + 1):
                total[n, j, i] = column[i, n]
    for n in range(nodes):
        for i in range(members):
            for j in range(i + 1, members):
                total[n, i, j] = total[n, j, i]
    return total


def _gram_matrices(scaled: NDArray, taper: NDArray) -> NDArray:
    """S diag(taper) Sᵀ of all nodes as one matrix product, shape (pair, node)."""
    members, size = scaled.shape
    pairs = members * (members + 1) // 2
    width = max(1, _PRODUCTS_PER_PASS // pairs)
    products = np.empty((min(width, size), pairs))
    gram = np.zeros((taper.shape[1], pairs))
    for start in range(0, size, width):
        part = np.ascontiguousarray(scaled[:, start : start + width].T)
        _pair_products(part, products)
        gram += taper[start : start + width].T @ products[: len(part)]
    return np.ascontiguousarray(gram.T)


def local_increments(innovations: NDArray, taper: NDArray, anomalies: NDArray) -> NDArray:
    """(1 wᵀ + T − I) Z̃ at every node. No trace of S Sᵀ may exceed `MILD_TRACE`.

    Args:
        innovations: R^(−1/2) (y − H(x_m)), shape (member, p).
        taper: The weight of each observation at each node, shape (node, p).
        anomalies: Z̃, shape (node, vector, member), as is the result.
    """
    taper = np.ascontiguousarray(taper.T)
    members = len(innovations)
    mean = innovations.mean(0)
    scaled = (mean - innovations) / math.sqrt(members - 1)
    trace = ((scaled * scaled).sum(0) @ taper).max()
    matrix = _gram_matrices(scaled, taper)
    diagonal, beside = np.zeros((2, members, taper.shape[1]))
    _tridiagonalise(matrix, diagonal, beside)
    diagonal += 1
    forcing = ((scaled * mean) @ taper / math.sqrt(members - 1))[None]
    _reflect(matrix, forcing, False)
    weights = _solve_shifted(*_eliminate(diagonal, beside, np.zeros(1)), np.ones(1), forcing)
    _reflect(matrix, weights, True)
    bound = diagonal.max() + 2 * np.abs(beside).max()  # On every eigenvalue, by Gershgorin's circles.
    shifts, coefficients = inverse_root_terms(2.0 ** math.ceil(math.log2(1 + min(bound, 1 + trace))))
    factors = _eliminate(diagonal, beside, shifts)
    if 2 * anomalies.shape[1] < members:
        reflected = anomalies.transpose(1, 2, 0).copy()
        _reflect(matrix, reflected, False)
        solved = _solve_shifted(*factors, coefficients, reflected)
        _reflect(matrix, solved, True)
        shrunk = solved.transpose(2, 0, 1)
    else:  # For many vectors, whole matrices repay their making.
        bases = _bases(matrix, members).transpose(2, 0, 1).copy()
        shrunk = anomalies @ bases.transpose(0, 2, 1) @ _shifted_inverses(*factors, coefficients) @ bases
    shrunk -= anomalies
    shrunk += anomalies @ weights.T.copy()
    return shrunk
