import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from latentda.filters.solvers.grams import inverse_roots, inverses, precisions, solutions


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
