"""The Kolmogorov flow beside exact solutions and its invariants."""

import numpy as np
import pytest

import latentda as da
from latentda.randomness import Streams


def test_kolmogorov_follows_an_exact_solution_and_conserves_what_it_should():
    y, x = 2 * np.pi * np.indices((32, 32)) / 32
    streams, rate = Streams.grid(0), 0.1 + 1e-4 * 4**4
    laminar = da.Kolmogorov().run(np.zeros((1, 1, 1024)), 0, 30, streams).reshape(32, 32)
    np.testing.assert_allclose(laminar, -4 * np.cos(4 * y) * (1 - np.exp(-rate)) / rate, atol=1e-8)
    free = da.Kolmogorov(drag=0, viscosity=0, forcing=0, dt=1e-3)
    # ψ = sin x + sin 2y has u·∇ω = −6 cos x cos 2y.
    start = np.array(-np.sin(x) - 4 * np.sin(2 * y)).reshape(1, 1, -1)
    np.testing.assert_allclose(
        1e3 * (free.advance(start, 0, streams) - start).reshape(32, 32), 6 * np.cos(x) * np.cos(2 * y), atol=0.02
    )
    before = da.Kolmogorov().initial_states(1, streams)
    after, squares = free.run(before, 0, 200, streams), np.add.outer(*[np.fft.fftfreq(32, 1 / 32) ** 2] * 2).clip(1)
    powers = [np.abs(np.fft.fft2(one.reshape(32, 32))) ** 2 for one in (before, after)]
    assert [powers[1].sum(), (powers[1] / squares).sum()] == pytest.approx(
        [powers[0].sum(), (powers[0] / squares).sum()], rel=1e-8
    )
    assert (after - before).std() > 1
