import pytest
import torch
from torch import nn

from latentda import processors
from latentda.learning import kernel
from latentda.learning.networks import PerceptronPair
from latentda.learning.training import StackAdam
from latentda.randomness import Streams


@pytest.fixture(params=["compiled", "torch"], autouse=True)
def backend(request, monkeypatch):
    monkeypatch.setenv("LATENTDA_KERNEL", str(int(request.param == "compiled")))
    with kernel.compiled_kernel():
        if request.param == "compiled" and kernel.find_kernel(torch.zeros(1)) is None:
            pytest.skip("no C compiler")
        yield


def normal(streams, *shape):
    return torch.from_numpy(streams.normal(*shape)).float()


@pytest.mark.parametrize(
    ("inputs", "outputs", "depth", "width", "samples"),
    [(2, 1, 6, 32, 64), (1, 2, 1, 32, 1), (11, 19, 3, 64, 141), (3, 2, 2, 20, 5)],
)
def test_values_and_gradients_match_plain_layers(inputs, outputs, depth, width, samples):
    streams, pair = Streams.grid(0, 3), PerceptronPair(3, inputs, outputs, depth, width)
    pair.weights.data.copy_(0.2 * normal(streams, *pair.weights.shape[1:]))
    states = normal(streams, samples, inputs).requires_grad_()
    cotangent = normal(streams, 2, samples, outputs)
    expected = states[:, None]
    for index, (matrix, bias) in enumerate(pair.layers(pair.weights)):
        expected = expected @ matrix + bias[:, :, None]
        expected = nn.LeakyReLU(0.1)(expected) if index < depth else expected
    result = torch.stack(pair(states), 1)
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=1e-4)
    with torch.no_grad():
        assert torch.equal(torch.stack(pair(states), 1), result)
    gradients = [torch.autograd.grad(one, [pair.weights, states], cotangent) for one in (result, expected)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-4)


def test_he_initialisation_and_the_identity():
    streams, pair = Streams.grid(0, 20), PerceptronPair(20, 3, 3, 4, 32)
    pair.initialise(streams)
    for matrix, bias in pair.layers():
        assert matrix.var().item() == pytest.approx(2 / matrix.shape[-2], rel=0.1)
        assert not bias.any()
    pair.make_identity(-6.0)
    states = 5 * normal(streams, 7, 3)
    torch.testing.assert_close(pair(states), (states, torch.full_like(states, -6)), atol=1e-4, rtol=1e-5)


def test_stack_adam_is_torchs_adam_with_clipping_for_each_entry():
    streams = Streams.grid(0, 2)
    stacked = [nn.Parameter(normal(streams, size)) for size in (70, 5)]
    alone = [[nn.Parameter(weights[entry].detach().clone()) for weights in stacked] for entry in range(2)]
    optimiser, references = StackAdam(stacked, 2, clip=10.0), [torch.optim.Adam(weights, 0.01) for weights in alone]
    for step in range(6):
        gradients = [normal(streams, size) * torch.tensor([[0.1], [3.0**step]]) for size in (70, 5)]
        for entry, reference in enumerate(references):
            for weights, gradient in zip(alone[entry], gradients, strict=True):
                weights.grad = gradient[entry].clone()
            nn.utils.clip_grad_norm_(alone[entry], 10.0)
            reference.step()
        optimiser.descend(gradients, 0.01)
    torch.testing.assert_close(stacked, [torch.stack(weights) for weights in zip(*alone, strict=True)])


def test_a_missing_compiler_is_no_error(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(processors, "_compile", processors._compile.__wrapped__)
    assert kernel.find_kernel(torch.zeros(1)) is None
