import numpy as np
import pytest
from scipy.integrate import solve_ivp

import latentda as da
from latentda.randomness import Streams

STREAMS = Streams.grid(0)


def lorenz63(_, s):
    return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 * s[2] / 3]


def lorenz96(_, s):
    return [(s[(i + 1) % len(s)] - s[i - 2]) * s[i - 1] - s[i] + 8 for i in range(len(s))]


@pytest.mark.parametrize(("model", "tendency"), [(da.Lorenz63(0.002), lorenz63), (da.Lorenz96(9, dt=0.002), lorenz96)])
def test_lorenz_models_match_scipy(model, tendency):
    start = model.initial_states(2, STREAMS)
    expected = solve_ivp(tendency, (0, 0.5), start[0, 1], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(model.run(start, 0, 250, STREAMS)[0, 1], expected, atol=1e-5)
