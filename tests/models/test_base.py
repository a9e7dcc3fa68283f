import numpy as np
import pytest
import torch
from torch import nn

import latentda as da
from latentda.randomness import Streams
from latentda.state.functions import StateFunction

STREAMS = Streams.grid(0)
STATES = np.random.default_rng(0).normal(size=(2, 5, 3))


class Turn(nn.Module):
    """Turns the plane by a fixed angle, and notes whether autograd was on."""

    def __init__(self, angle):
        super().__init__()
        self.matrix = nn.Parameter(
            torch.tensor([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]).float()
        )
        self.graphs = set()

    def forward(self, states):
        result = states @ self.matrix
        self.graphs.add(result.requires_grad)
        return result


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_float32_module_builds_no_graph(vectorised, wrapped):
    turn = Turn(np.pi / 2)
    function = StateFunction((lambda states: turn(states)) if wrapped else turn, "model", vectorised)
    np.testing.assert_allclose(function(STATES[..., :2]), STATES[..., [1, 0]] * [-1, 1], atol=1e-6)
    assert turn.graphs == {False}


def test_a_module_runs_in_evaluation_mode_and_keeps_its_own():
    module = nn.Sequential(nn.BatchNorm1d(3, eps=1e-12), nn.Dropout(0.5))
    np.testing.assert_allclose(StateFunction(module, "model")(STATES), STATES, atol=1e-6)
    assert module[1].training and module[0].num_batches_tracked == 0


def test_a_function_that_differentiates_still_gets_autograd():
    def force(state):
        state = state.detach().requires_grad_()
        return torch.autograd.grad(state.square().sum(), state)[0]

    np.testing.assert_allclose(StateFunction(force, "model")(STATES), 2 * STATES)


def test_a_module_gets_the_step_number():
    class Clock(nn.Module):
        def forward(self, states, t):
            return states + t

    np.testing.assert_allclose(StateFunction(Clock(), "model")(STATES, 4), STATES + 4)


def test_the_truth_follows_its_own_model_and_the_members_the_emulator():
    nature = da.FunctionModel(lambda state: state, lambda rng: np.array([1.0, 0.0]), names=["x", "y"])
    twin = da.Twin(Turn(np.pi / 2), da.Observing([0], every=1), steps=2, members=3, runs=1, truth=nature)
    results = da.run_twin(twin, "no_da")
    np.testing.assert_allclose(results["truth"][0], [[1, 0], [1, 0]])
    np.testing.assert_allclose(results["forecast"][0, :, 0], [[0, 1], [-1, 0]], atol=1e-6)
    assert "y" in results["variable"]


def test_an_emulator_of_fields_gets_a_batch_of_them():
    emulator = nn.Sequential(nn.Unflatten(1, (1, 16)), nn.Conv2d(1, 1, 1, bias=False), nn.Flatten(1, 2))
    nn.init.zeros_(emulator[1].weight)
    twin = da.Twin(emulator, da.Observing([0], every=1), steps=1, members=2, runs=1, truth=da.Kolmogorov(size=16))
    results = da.run_twin(twin, "no_da")
    assert not results["last_analysis"].any() and results["observation"].any()


def test_a_truth_that_does_not_fit_is_refused():
    with pytest.raises(da.InputError, match="3 values and the members' 2"):
        da.Twin(da.Circle(), da.Observing([0]), truth=da.Lorenz63())
    with pytest.raises(da.InputError, match="truth=MODEL"):
        da.Twin(Turn(0.1), da.Observing([0]))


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
