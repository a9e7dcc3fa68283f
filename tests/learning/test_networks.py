import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal, kl_divergence

import latentda as da
from latentda.learning.networks import ConvolutionalVAE, DenseVAE
from latentda.learning.training import fit_vae
from latentda.randomness import Streams


def fresh(streams):
    vae = DenseVAE(da.Perceptron(latent_size=2, depth=2), 3, len(streams))
    vae.initialise(streams)
    return vae


@pytest.mark.parametrize("gamma", [0.0, 0.3, 1.0])
def test_the_elbo(gamma):
    streams = Streams.grid(0, 2)
    vae = fresh(streams)
    states, noise = torch.from_numpy(0.3 * streams.normal(9, 3)), torch.from_numpy(streams.normal(9, 2)).float()
    vae.rescale(states.numpy(), 9)
    mean, log_var = vae.encode(states)
    encoder = Normal(mean, (log_var / 2).exp())
    decoded, v = vae.decode((encoder.mean + encoder.stddev * noise).double())
    annealed = (1 - gamma) * v + gamma * math.log(0.05**2)
    likelihood = Normal(decoded, (annealed / 2).exp()).log_prob(states) + math.log(2 * math.pi) / 2
    reconstruction, kl = vae.stack_loss_terms(states, noise, gamma)
    torch.testing.assert_close(
        reconstruction, (-likelihood + (annealed - v) ** 2 / 2).sum(-1).float(), rtol=1e-4, atol=1e-4
    )
    torch.testing.assert_close(kl, kl_divergence(encoder, Normal(0.0, 1.0)).sum(-1), rtol=1e-4, atol=1e-4)


def test_rescaling_standardises_the_latents_and_the_decoder_undoes_it():
    streams = Streams.grid(0, 2)
    vae, states = fresh(streams), torch.from_numpy(streams.normal(50, 3))
    before, log_var = vae.reconstruct(states), vae.encode(states)[1]
    vae.rescale(states.numpy(), 16)
    mean, new_log_var = vae.encode(states)
    torch.testing.assert_close(torch.std_mean(mean, 1, correction=0), (torch.ones(2, 2), torch.zeros(2, 2)))
    torch.testing.assert_close(new_log_var, log_var + 2 * vae.slope.log())
    torch.testing.assert_close(vae.reconstruct(states), before, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kernel", ["0", "1"])
def test_a_stacked_fit_matches_separate_fits_even_beside_nan(kernel, monkeypatch):
    monkeypatch.setenv("LATENTDA_KERNEL", kernel)
    streams, schedule = Streams.grid(0, 3), da.Schedule(epochs=5, batch_size=8, rate=1e-3)
    states = streams.child("data").normal(20, 3)
    states[1, 0, 0] = torch.nan
    start = fresh(streams)
    stacked = start.take(torch.arange(3))
    fit_vae(stacked, states, schedule, streams.child("fit"))
    assert stacked.is_usable(states).tolist() == [True, False, True]
    for entry in np.array([[0], [2]]):
        alone = start.take(entry)
        fit_vae(alone, states[entry], schedule, streams.take(entry).child("fit"))
        torch.testing.assert_close(alone.state_dict(), stacked.take(entry).state_dict())
        assert (alone.decoder.weights - start.decoder.weights[entry]).abs().max() > 1e-3


def test_training_learns_an_arc_and_anneals_gamma():
    angle = np.random.default_rng(0).uniform(0, 1.5, 300)
    states = np.stack([10 + 5 * np.cos(angle), np.sin(angle), np.full(300, 7.0)], 1)
    bounds = [0, 0.2, 0], np.inf
    with pytest.raises(da.InputError, match="beyond the bounds"):
        da.train_vae(states, bounds=bounds)
    vae = da.train_vae(states.clip(*bounds), fit=da.Schedule(100, 64, 3e-3, 0.02), bounds=bounds)
    errors = (vae.reconstruct(torch.tensor(states)[None])[0].detach().numpy() - states)[states[:, 1] > 0.2]
    assert (errors.std(0) < [0.2, 0.03, 0.03]).all()
    assert vae.reconstruct(torch.tensor(states)[None])[..., 1].min() == 0.2
    np.testing.assert_allclose(vae.losses[0, :, 0], np.exp(-0.02 * np.arange(100)), rtol=1e-6)


def test_the_second_vae_can_start_from_the_first():
    streams = Streams.grid(0, 2)
    first, second = DenseVAE(da.Perceptron(), 2, 2), DenseVAE(da.Perceptron(), 1, 2)
    first.initialise(streams)
    second.initialise(streams)
    second.copy_matching(first)
    copied = [
        torch.equal(ours[0], theirs[0])
        for ours, theirs in zip(second.encoder.layers(), first.encoder.layers(), strict=True)
    ]
    assert copied == [False] + [True] * 6


@pytest.mark.parametrize(("shape", "levels"), [((1, 2, 2), 2), ((2, 13, 7), 1), ((3, 9, 30), 3)])
def test_convolution_takes_any_grid_and_mask(shape, levels):
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.8
    vae, streams = ConvolutionalVAE(da.Convolution(levels=levels, width=4), mask), Streams.grid(0)
    vae.initialise(streams)
    states = streams.normal(6, int(mask.sum()))
    fit_vae(vae, states, da.Schedule(epochs=30, rate=3e-3, gamma_decay=0), streams, record=True)
    assert vae.reconstruct(states).shape == states.shape
    assert vae.losses[0, -1, 1] < vae.losses[0, 0, 1]
