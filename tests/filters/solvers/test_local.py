import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import latentda as da
from latentda.filters.solvers.backends import SolverOptions
from latentda.filters.solvers.local import Neighbourhood, lattice, lattice_coordinates
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.state.description import State
from latentda.state.places import Frame, Places, gaspari_cohn

SHAPE = (24, 30)
CELLS = np.argwhere(np.ones(SHAPE)).astype(float)


def sea(members=12, observed=60, seed=0):
    rng = np.random.default_rng(seed)
    fields = 10 * gaussian_filter(rng.normal(size=(members + 1, *SHAPE)), (0, 3, 3))
    cells = rng.choice(len(CELLS), observed, replace=False)
    return fields[1:].reshape(members, -1), fields[0].ravel()[cells], cells


def local(half_width, stride=1, **options):
    return da.ETKF(localisation=da.Localisation(half_width, stride), **options)


@given(st.integers(0, 99), st.integers(2, 20), st.integers(1, 80), st.sampled_from([1e-9, 0.01, 1.0, 1e6]))
def test_a_grid_equals_one_global_analysis_per_cell(seed, members, observed, error):
    """The smallest error makes the kernel hand over to the scaled solve."""
    ensemble, values, cells = sea(members, observed, seed)
    errors = np.r_[error, np.full(observed - 1, 0.3)]
    filter = da.ETKF(localisation=da.Localisation(5), outlier_threshold=None)
    result = da.analyse(ensemble, values, operator=cells, error=errors, filter=filter, state_positions=CELLS)
    for cell in (0, cells[0], 400):
        taper = gaspari_cohn(np.linalg.norm(CELLS[cells] - CELLS[cell], axis=1) / 5)
        near = taper > 1e-20
        tapered = errors[near] / np.sqrt(taper[near])
        alone = da.analyse(ensemble, values[near], operator=cells[near], error=tapered, filter="etkf_plain")
        np.testing.assert_allclose(result[:, cell], alone[:, cell], atol=1e-8)


def test_threads_do_not_change_the_result():
    ensemble, values, cells = sea()
    results = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        results.append(da.analyse(ensemble, values, operator=cells, error=0.3, filter=local(5), state_positions=CELLS))
    np.testing.assert_allclose(*results, atol=1e-13)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_a_stride_is_close_to_the_exact_analysis_on_grids_and_scattered_points(jitter):
    ensemble, values, cells = sea()
    positions = CELLS + jitter * np.random.default_rng(1).uniform(-1, 1, CELLS.shape)
    exact, strided = (
        da.analyse(ensemble, values, operator=cells, error=0.3, filter=local(12, stride), state_positions=positions)
        for stride in (1, 3)
    )
    assert 1e-4 < np.linalg.norm(strided - exact) / np.linalg.norm(exact - ensemble) < 0.02
    if not jitter:
        solved = (CELLS % 3 == 0).all(1)
        np.testing.assert_allclose(strided[:, solved], exact[:, solved], atol=1e-10)


@given(st.integers(0, 99), st.integers(1, 3), st.integers(2, 30))
def test_the_lattice_interpolates_linear_functions_exactly(seed, dimensions, stride):
    places = Places.of(np.random.default_rng(seed).normal(size=(500, dimensions)), None)
    nodes, weights = lattice(places.points, lattice_coordinates(Frame.of([places.points], None), stride))
    np.testing.assert_allclose(weights.sum(0), 1)
    np.testing.assert_allclose(weights.T @ nodes, places.points, atol=1e-12)


def test_a_stride_wider_than_the_half_width_is_refused():
    ensemble, values, cells = sea()
    with pytest.raises(da.InputError, match=r"lower filter\.localisation\.stride"):
        da.analyse(ensemble, values, operator=cells, error=0.3, filter=local(3, 8), state_positions=CELLS)


@pytest.mark.parametrize(
    "options", [{"inflation": 1.2}, {"prior_inflation": 1.2}, {"relaxation": 0.5}, {"stride": 3, "iterations": 2}]
)
def test_cells_that_no_observation_reaches_are_left_alone(options):
    ensemble = sea()[0]
    result = da.analyse(ensemble, [1.0], operator=[0], error=0.3, filter=local(4, **options), state_positions=CELLS)
    assert np.array_equal((result != ensemble).any(0), np.linalg.norm(CELLS, axis=1) < 8)


def test_a_period_per_axis():
    fields = sea()[0].reshape(-1, *SHAPE)
    changed = (da.analyse(fields, [1.0], operator=[0], error=1, filter=local(2), period=[None, 30]) != fields).any(0)
    assert changed[0, -1] and not changed[-1].any()
    with pytest.raises(da.InputError, match="period must be a positive number, or 2"):
        da.analyse(fields, [1.0], operator=[0], error=1, filter=local(2), period=[1, 2, 3])


def test_a_parameter_takes_the_global_transform_and_its_observation_bears_on_everything():
    ensemble, values, cells = sea()
    positions = np.r_[CELLS[:-1], [[np.nan, np.nan]]]
    for observed in (cells, np.full(len(cells), len(CELLS) - 1)):
        options = {"operator": observed, "error": 3.0}
        result = da.analyse(ensemble, values, filter=local(2), state_positions=positions, **options)
        agree = np.isclose(result, da.analyse(ensemble, values, **options), atol=1e-9).all(0)
        assert agree[-1] and agree.all() == (observed is not cells)


@pytest.mark.parametrize(("stride", "half_gain"), [(1, False), (2, False), (2, True)])
def test_many_layers_take_the_update_that_each_would_take_alone(stride, half_gain):
    first, values, cells = sea(10)
    layers = [first, *(sea(10, seed=seed)[0] for seed in range(1, 12))]
    layers[5] = np.full_like(first, 0.1)
    options = {"operator": cells, "error": 0.3, "filter": local(2, stride, half_gain=half_gain)}
    together = da.analyse(np.hstack(layers), values, state_positions=np.tile(CELLS, (12, 1)), **options)
    together = np.split(together, 12, 1)
    np.testing.assert_allclose(together[0], da.analyse(first, values, state_positions=CELLS, **options), atol=1e-10)
    assert np.array_equal(together[5], layers[5]) and not np.allclose(together[11], layers[11])


@pytest.mark.parametrize("periods", [None, np.array([40.0, np.inf])])
@pytest.mark.parametrize("count", [5, 3000])
def test_a_place_is_reached_if_it_lies_within_two_half_widths_of_an_observation(count, periods):
    rng = np.random.default_rng(0)
    points, positions = rng.uniform(0, 40, (2000, 2)), rng.uniform(0, 20, (count, 2))
    widths = rng.choice([1.0, 1.5], count)
    state = State.vector(len(points), points, periods)
    rows = ObservationSet(np.zeros((1, count)), Select(), da.Gaussian(1.0), state, positions, half_widths=widths)
    shifts = [0] if periods is None else [-40, 0, 40]
    gaps = np.min([cdist(points + np.array([shift, 0]), positions) for shift in shifts], 0)
    found = Neighbourhood(da.Localisation(1), rows, SolverOptions()).reaches(points)
    np.testing.assert_array_equal(found, (gaps < 2 * widths).any(1))
