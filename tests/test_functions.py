import numpy as np
import pytest
import torch

from latentda import InputError
from latentda.functions import StateFunction


def unpacking(state):
    a, b, c = state
    return [c, a, b]


def in_place(states):
    states[...] = np.roll(states, 1, axis=-1)
    return states


@pytest.mark.parametrize("members", [1, 3, 4, 7])
@pytest.mark.parametrize(
    "function",
    [unpacking, in_place, lambda x: np.roll(x, 1), lambda x: x[:, [2, 0, 1]], lambda x: torch.roll(x, 1, -1)],
)
def test_every_style_of_function_gives_the_same_map(function, members):
    states = torch.arange(6.0 * members, dtype=torch.float64).reshape(2, members, 3)
    before = states.clone()
    assert torch.equal(StateFunction(function, "model")(states), before.roll(1, -1))
    assert torch.equal(states, before)


def test_a_scalar_result_is_one_observation():
    states = torch.tensor([[3.0, 4.0], [5.0, 12.0]], dtype=torch.float64)
    assert StateFunction(np.linalg.norm, "operator")(states).tolist() == [[5.0], [13.0]]


def test_a_broken_function_is_named():
    with pytest.raises(InputError, match=r"the operator failed.*ZeroDivisionError"):
        StateFunction(lambda x: 1 / 0, "operator")(torch.ones(2, 2))


def test_a_function_of_one_state_never_sees_other_members():
    """The cap is idle at first, so a trial would find that rows give the same answer."""
    shapes = set()

    def capped(x):
        shapes.add(x.shape)
        return x / max(1, np.linalg.norm(x) / 10)

    function, states = StateFunction(capped, "model"), torch.eye(4, dtype=torch.float64)
    assert torch.equal(function(states), states) and torch.equal(function(20 * states), 10 * states)
    assert shapes == {(4,)}


def test_a_vectorised_function_gets_all_rows_at_once():
    counts = []
    StateFunction(lambda x: counts.append(len(x)) or x, "model", vectorised=True)(torch.ones(2, 9, 3))
    assert counts[-1] == 18
