from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from latentda.filters.solvers import transform
from latentda.filters.solvers.choice import Solver
from latentda.filters.solvers.denkf import kalman_moments
from latentda.filters.solvers.grams import inverse_roots, inverses, precisions, solutions
from latentda.filters.solvers.neighbourhood import Solving


@given(st.integers(2, 40), st.integers(1, 3000), st.floats(-4, 5.9), st.integers(0, 99))
def test_functions_of_each_nodes_matrix_equal_scipys(members, count, log_trace, seed):
    rng = np.random.default_rng(seed)
    scaled = rng.normal(size=(members, count))
    scaled *= np.sqrt(10**log_trace / np.square(scaled).sum())
    taper = rng.uniform(-1, 1, (3, count)).clip(min=0)
    matrices = precisions(scaled, taper)
    vectors = rng.normal(size=(3, 2, members))
    found = inverse_roots(matrices), inverses(matrices.copy()), solutions(matrices.copy(), vectors)
    for own, given_vectors, root, inverse, solved in zip(taper, vectors, *found, strict=True):
        expected = linalg.inv(np.eye(members) + scaled * own @ scaled.T)
        np.testing.assert_allclose(inverse, expected, atol=1e-9)
        np.testing.assert_allclose(solved, given_vectors @ expected, atol=1e-8)
        np.testing.assert_allclose(root, linalg.sqrtm(expected), atol=1e-9)


@given(st.integers(8, 30), st.floats(3, 4.5), st.floats(0, 8), st.integers(0, 99))
def test_a_samples_solve_keeps_the_variance_that_precise_observations_leave(members, log_precision, log_best, seed):
    rng = np.random.default_rng(seed)
    spread = rng.normal(size=(members, 2000))
    spread -= spread.mean(0)
    precision = np.full(2000, 10**log_precision)
    precision[0] *= 10**log_best
    innovations = -(spread * np.sqrt(precision))[None]
    vectors = spread.T[None, 1:9, None]
    solver = Solver.of(1, members, Solving(half_gain=True, is_sample=True))
    increments = solver.increments(innovations, np.ones((1, 2000)), vectors)
    found = vectors.var(-1, ddof=1) + kalman_moments(vectors, increments, half_gain=True)[1]
    stacked = np.vstack([innovations[0].T, np.sqrt(members - 1) * np.eye(members)])
    triangle = linalg.qr(stacked, mode="economic")[1]
    expected = np.square(linalg.solve_triangular(triangle, spread[:, 1:9], trans="T")).sum(0)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-5)


@pytest.mark.parametrize(("is_sample", "best", "is_scaled"), [(True, 1, False), (True, 1e4, True), (False, 1, True)])
def test_only_a_sample_with_no_nearly_exact_row_is_spared_the_scaled_solve(is_sample, best, is_scaled):
    innovations = 100 * np.random.default_rng(0).normal(size=(1, 10, 2000))
    innovations[..., 0] *= best
    solver = Solver.of(1, 10, Solving(half_gain=True, is_sample=is_sample))
    with patch.object(transform, "scaled_solve", wraps=transform.scaled_solve) as scaled_solve:
        solver.increments(innovations, np.ones((1, 2000)), np.zeros((1, 1, 1, 10)))
    assert scaled_solve.called == is_scaled
