"""The kernel beside the NumPy reference, and the reference beside closed forms."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import latentda as da
from latentda.filters.cross_validation import kalman_moments
from latentda.filters.solvers import local, transform
from latentda.filters.solvers.backends import (
    CompiledTransforms,
    SolverOptions,
    Transforms,
    choose_backend,
    find_tapers,
    inverse_root_terms,
)
from latentda.state.places import gaspari_cohn

SEEDS = st.integers(0, 999)
compiled = pytest.mark.skipif(choose_backend(2) is Transforms, reason="no C compiler")


def solve(route, innovations, tapers, half_gain, **solving):
    """Solve the nodes in two parts, as threads would."""
    transforms = route(len(tapers), *innovations.shape[:2], SolverOptions(half_gain, **solving))
    for first, part in ((1, tapers[1:]), (0, tapers[:1])):
        if len(part):
            transforms.solve(first, innovations, part)
    return transforms


def increments_of(transforms, ensemble, weights, sites):
    """Return the increments of an ensemble whose entries lie at these sites, with dense weights (site, node)."""
    entries = sparse.csr_array(1.0 * (np.arange(len(weights))[:, None] == sites))
    increments = np.zeros_like(ensemble)
    transforms.add_increments(increments, ensemble, sparse.csr_array(weights), entries)
    return increments


def draw_case(rng, replicates, members, count, nodes, log_trace):
    innovations = rng.normal(size=(replicates, members, count))
    spread = innovations - innovations.mean(1, keepdims=True)
    innovations += spread * (np.sqrt(10**log_trace / spread.var(1, ddof=1).sum(1).max()) - 1)
    return innovations, rng.uniform(-1, 1, (nodes, count)).clip(min=0)


@given(SEEDS, st.integers(2, 40), st.integers(1, 300), st.floats(-4, 5.9), st.booleans())
def test_the_reference_has_the_closed_form(seed, members, count, log_trace, half_gain):
    rng = np.random.default_rng(seed)
    innovations, tapers = draw_case(rng, 1, members, count, 3, log_trace)
    ensemble = rng.normal(size=(1, members, 5))
    weights, sites = rng.dirichlet(np.ones(3), 2), rng.integers(2, size=5)
    mean = innovations[0].mean(0)
    predicted = mean - innovations[0]
    matrices = []
    for taper in tapers:
        covariance = linalg.inv((members - 1) * np.eye(members) + predicted * taper @ predicted.T)
        whole = (members - 1) * covariance
        root = (np.eye(members) + whole) / 2 if half_gain else linalg.sqrtm(whole)
        matrices.append((covariance @ (predicted * taper) @ mean)[:, None] + root - np.eye(members))
    expected = np.einsum("ie,en,nij->je", ensemble[0] - ensemble[0].mean(0), weights[sites], matrices)
    found = increments_of(solve(Transforms, innovations, tapers, half_gain), ensemble, weights, sites)
    np.testing.assert_allclose(found[0], expected, atol=1e-9)


@compiled
@given(SEEDS, st.integers(2, 70), st.integers(250, 900), st.floats(-4, 7), st.booleans())
def test_single_precision_costs_a_strided_analysis_next_to_nothing(seed, members, count, log_trace, half_gain):
    rng = np.random.default_rng(seed)
    innovations, tapers = draw_case(rng, 2, members, count, 5, log_trace)
    arguments = rng.normal(size=(2, members, 5)), np.eye(5), np.arange(5)
    found = increments_of(solve(CompiledTransforms, innovations, tapers, half_gain, is_strided=True), *arguments)
    expected = increments_of(solve(Transforms, innovations, tapers, half_gain), *arguments)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@compiled
@given(SEEDS, st.integers(2, 70), st.floats(-4, 7), st.sampled_from([0, 290]))
def test_strided_increments_in_single_precision_err_little_more_than_their_rounding(seed, members, log_trace, offset):
    rng = np.random.default_rng(seed)
    innovations, tapers = draw_case(rng, 2, members, 30, 6, log_trace)
    ensemble = (offset + rng.normal(size=(2, members, 600))).astype(np.float32)
    ensemble[..., 0] = 0.1
    arguments = rng.dirichlet(np.ones(6), 40), rng.integers(40, size=600)
    found = increments_of(solve(CompiledTransforms, innovations, tapers, False, is_strided=True), ensemble, *arguments)
    expected = increments_of(solve(Transforms, innovations, tapers, False), ensemble.astype(float), *arguments)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
    assert found.dtype == np.float32 and not found[..., 0].any()


@compiled
@settings(max_examples=100)
@given(
    SEEDS, st.integers(1, 3), st.integers(2, 70), st.integers(1, 150), st.floats(-8, 8), st.booleans(), st.booleans()
)
def test_the_kernel_equals_the_reference(seed, replicates, members, count, log_trace, half_gain, is_transposed):
    rng = np.random.default_rng(seed)
    nodes, size = rng.integers(1, 20), rng.integers(2, 700)
    innovations, tapers = draw_case(rng, replicates, members, count, nodes, log_trace)
    weights, sites = rng.uniform(-1, 1, (30, nodes)).clip(min=0) / nodes, rng.integers(29, size=size)
    ensemble = rng.normal(size=(replicates, members, size))
    ensemble[..., 0] = 0.1
    if is_transposed:
        ensemble = np.asfortranarray(ensemble)
    ours, theirs = (solve(route, innovations, tapers, half_gain) for route in (CompiledTransforms, Transforms))
    found, expected = (increments_of(one, ensemble, weights, sites) for one in (ours, theirs))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_allclose(ours.mean_weights(), theirs.mean_weights(), atol=1e-9)
    assert not found[..., 0].any() and not expected[..., 0].any()


@pytest.mark.parametrize("route", [Transforms, pytest.param(CompiledTransforms, marks=compiled)])
def test_members_in_single_precision_are_analysed_in_double_and_rounded_once(route):
    rng = np.random.default_rng(0)
    transforms = solve(route, *draw_case(rng, 1, 11, 30, 1, 2), False)
    ensemble = (290 + 0.01 * rng.normal(size=(1, 11, 40))).astype(np.float32)
    expected = ensemble + increments_of(transforms, ensemble.astype(np.float64), np.eye(1), [0] * 40)
    analysis = ensemble.copy()
    transforms.add_increments(analysis, ensemble, sparse.csr_array(np.eye(1)), sparse.csr_array(np.ones((1, 40))))
    np.testing.assert_array_equal(analysis, expected.astype(np.float32))


@pytest.mark.parametrize("route", [Transforms, pytest.param(CompiledTransforms, marks=compiled)])
@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e200])
@np.errstate(all="ignore")
def test_a_replicate_that_has_blown_up_spoils_no_other(route, fault):
    rng = np.random.default_rng(0)
    innovations, ensemble = rng.normal(size=(2, 2, 6, 9))
    alone = increments_of(solve(route, innovations[1:], np.ones((1, 9)), False), ensemble[1:], np.eye(1), [0] * 9)
    innovations[0, 2, 3] = fault
    found = increments_of(solve(route, innovations, np.ones((1, 9)), False), ensemble, np.eye(1), [0] * 9)
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1:], alone, atol=1e-13)


@given(SEEDS, st.integers(1, 3), st.booleans())
def test_tapers_follow_the_shortest_distance(seed, dimensions, is_periodic):
    rng = np.random.default_rng(seed)
    nodes, points = np.split(rng.uniform(0, 10, (50, dimensions)), [7])
    points[0] = nodes[0]
    widths = np.r_[rng.uniform(0.1, 5, 42), np.inf]
    gaps = nodes[:, None] - points
    if is_periodic:
        gaps[..., 0] = (gaps[..., 0] + 5) % 10 - 5
    found = find_tapers(nodes, points, widths, np.r_[10, np.inf, np.inf][:dimensions] if is_periodic else None)
    np.testing.assert_allclose(found, gaspari_cohn(np.linalg.norm(gaps, axis=-1) / widths), atol=1e-14)


def test_the_sum_of_shifted_inverses_is_the_inverse_root():
    shifts, factors = inverse_root_terms()
    x = np.r_[0, np.geomspace(1e-3, transform.MILD_TRACE, 200)]
    np.testing.assert_allclose((factors / (x[:, None] + shifts)).sum(1), (1 + x) ** -0.5, rtol=1e-9)


def test_few_observations_for_many_members_leave_subnormal_numbers_working():
    rng = np.random.default_rng(0)
    transforms = solve(choose_backend(64), rng.normal(size=(1, 64, 5)), rng.uniform(size=(3, 5)), False)
    assert np.isfinite(transforms.mean_weights()).all() and np.float64(1e-300) * 1e-20 > 0


@given(st.integers(8, 30), st.floats(3, 4.5), st.floats(0, 8), st.integers(0, 99))
def test_a_samples_solve_keeps_the_variance_that_precise_observations_leave(members, log_precision, log_best, seed):
    rng = np.random.default_rng(seed)
    spread = rng.normal(size=(members, 2000))
    spread -= spread.mean(0)
    precision = np.full(2000, 10**log_precision)
    precision[0] *= 10**log_best
    innovations = -(spread * np.sqrt(precision))[None]
    vectors = spread[None, :, 1:9]
    transforms = solve(choose_backend(members), innovations, np.ones((1, 2000)), half_gain=True, is_sample=True)
    increments = increments_of(transforms, vectors, np.eye(1), [0] * 8)
    found = vectors.var(1, ddof=1) + kalman_moments(vectors.mT, increments.mT, half_gain=True)[1]
    stacked = np.vstack([innovations[0].T, np.sqrt(members - 1) * np.eye(members)])
    triangle = linalg.qr(stacked, mode="economic")[1]
    expected = np.square(linalg.solve_triangular(triangle, spread[:, 1:9], trans="T")).sum(0)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-5)


@compiled
@pytest.mark.parametrize(("is_sample", "best", "is_scaled"), [(True, 1, False), (True, 1e4, True), (False, 1, True)])
def test_only_a_sample_with_no_nearly_exact_row_is_spared_the_scaled_solve(is_sample, best, is_scaled):
    innovations = 100 * np.random.default_rng(0).normal(size=(1, 10, 2000))
    innovations[..., 0] *= best
    with patch.object(transform, "scaled_solve", wraps=transform.scaled_solve) as scaled_solve:
        solve(CompiledTransforms, innovations, np.ones((1, 2000)), True, is_sample=is_sample)
    assert scaled_solve.called == is_scaled


@pytest.mark.parametrize("stride", [1, 2])
def test_neither_the_route_nor_the_batches_change_an_analysis(stride, monkeypatch):
    rng = np.random.default_rng(0)
    fields, cells, values = rng.normal(size=(9, 2, 12, 14)), rng.choice(336, 60), rng.normal(size=60)
    keys = {"operator": cells, "error": 0.5, "filter": da.ETKF(localisation=da.Localisation(3, stride)), "period": 14}
    expected, scores = da.analyse(fields, values, statistics=True, **keys)
    monkeypatch.setattr(local, "_VALUES_PER_CLUSTER", 1)
    monkeypatch.setattr(local, "_VALUES_PER_BATCH", 1)
    for kernel in "10":
        monkeypatch.setenv("LATENTDA_KERNEL", kernel)
        found, own_scores = da.analyse(fields, values, statistics=True, **keys)
        np.testing.assert_allclose(found, expected, atol=1e-11)
        assert own_scores == pytest.approx(scores)
    assert choose_backend(9) is Transforms
