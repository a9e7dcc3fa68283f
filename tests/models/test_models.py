import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import latentda as da
from latentda.randomness import Streams

STREAMS = Streams.grid(0)


@given(st.floats(0.01, 6.27), st.floats(0.5, 2), st.integers(0, 99), st.floats(0, 0.5))
def test_circle_matches_the_papers_cartesian_form(angle, radius, t, amplitude):
    x, y, omega = radius * np.cos(angle), radius * np.sin(angle), 2 * np.pi / 50
    push = amplitude * omega * np.cos(omega * t) / radius
    expected = (x + 1j * y) * (1 + push) * np.exp(0.1j * angle)
    result = da.Circle(amplitude).advance(np.array([[[x, y]]]), t, STREAMS)
    np.testing.assert_allclose(result[0, 0], [expected.real, expected.imag], atol=1e-12)


def lorenz63(_, s):
    return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 * s[2] / 3]


def lorenz96(_, s):
    return [(s[(i + 1) % len(s)] - s[i - 2]) * s[i - 1] - s[i] + 8 for i in range(len(s))]


@pytest.mark.parametrize(("model", "tendency"), [(da.Lorenz63(0.002), lorenz63), (da.Lorenz96(9, dt=0.002), lorenz96)])
def test_lorenz_models_match_scipy(model, tendency):
    start = model.initial_states(2, STREAMS)
    expected = solve_ivp(tendency, (0, 0.5), start[0, 1], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(model.run(start, 0, 250, STREAMS)[0, 1], expected, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"step": lambda x, t: x + t, "noise": 0.5}, {"step": lambda x, t, rng: x + t + rng.normal(0, 0.5, x.shape)}],
)
def test_a_noisy_function_is_a_random_walk(options):
    model = da.FunctionModel(initial=lambda rng: [0.0], **options)
    ends = [model.run(model.initial_states(1000, STREAMS), 0, 4, Streams.grid(1)) for _ in range(2)]
    assert np.array_equal(*ends)
    assert (ends[0].mean(), ends[0].std()) == pytest.approx((6, 1), abs=0.1)


def test_a_step_that_changes_the_size_is_refused():
    model = da.FunctionModel(lambda x: x[..., :1], lambda rng: rng.random(2))
    with pytest.raises(da.InputError, match=r"shape \(2,\) into \(1,\)"):
        model.advance(model.initial_states(3, STREAMS), 0, STREAMS)
