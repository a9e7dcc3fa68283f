import numpy as np
import pytest
import torch

from latentda import InputError
from latentda.state.functions import StateFunction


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
    states = np.arange(6.0 * members).reshape(2, members, 3)
    before = states.copy()
    assert np.array_equal(StateFunction(function, "model")(states), np.roll(before, 1, -1))
    assert np.array_equal(states, before)


def test_a_scalar_result_is_one_observation():
    states = np.array([[3.0, 4.0], [5.0, 12.0]])
    assert StateFunction(np.linalg.norm, "operator")(states).tolist() == [[5.0], [13.0]]


def test_a_broken_function_is_named():
    with pytest.raises(InputError, match=r"the operator failed.*ZeroDivisionError"):
        StateFunction(lambda x: 1 / 0, "operator")(np.ones((2, 2)))


def test_a_function_of_one_state_never_sees_other_members():
    """The cap is idle at first, so a trial would find that rows give the same answer."""
    shapes = set()

    def capped(x):
        shapes.add(x.shape)
        return x / max(1, np.linalg.norm(x) / 10)

    function, states = StateFunction(capped, "model"), np.eye(4)
    assert np.array_equal(function(states), states) and np.array_equal(function(20 * states), 10 * states)
    assert shapes == {(4,)}


def test_a_vectorised_function_gets_all_rows_at_once():
    counts = []
    StateFunction(lambda x: counts.append(len(x)) or x, "model", vectorised=True)(np.ones((2, 9, 3)))
    assert counts[-1] == 18
