import torch
from hypothesis import given
from hypothesis import strategies as st

from latentda.learning.vae import from_unbounded, to_unbounded

BOUNDS = torch.tensor([[0, -3, 0, -torch.inf, -torch.inf], [1, 100, torch.inf, 2, torch.inf]], dtype=torch.float64)


@given(st.floats(-1e30, 1e30) | st.floats(-5, 5))
def test_any_value_gives_a_state_within_the_bounds_that_survives_the_round_trip(value):
    states = from_unbounded(torch.full((5,), value, dtype=torch.float64), BOUNDS)
    assert ((BOUNDS[0] <= states) & (states <= BOUNDS[1])).all()
    torch.testing.assert_close(from_unbounded(to_unbounded(states, BOUNDS), BOUNDS), states)


def test_the_bounds_themselves_come_back_exactly():
    assert torch.equal(from_unbounded(to_unbounded(BOUNDS, BOUNDS), BOUNDS), BOUNDS)
