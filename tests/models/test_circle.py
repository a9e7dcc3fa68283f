import numpy as np
from hypothesis import given
from hypothesis import strategies as st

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
