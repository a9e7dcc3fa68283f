import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import circle_twin, kalman
from hypothesis import given
from hypothesis import strategies as st
from own_modules import Coder, field_vae, vector_vae
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.distributions import Normal, kl_divergence
from torch.utils.data import DataLoader, TensorDataset

import latentda as da
from latentda.learning.vae import from_unbounded, to_unbounded

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning", "ignore:the VAE's reconstruction error"
)
ANGLES = np.random.default_rng(0).uniform(0, 1.5, 129)
ARC = np.stack([np.cos(ANGLES), np.sin(ANGLES)], 1)
STATES = torch.tensor(ARC, dtype=torch.float32)
BOUNDS = torch.tensor([[0, -3, 0, -torch.inf, -torch.inf], [1, 100, torch.inf, 2, torch.inf]], dtype=torch.float64)
SMALL = {"steps": 20, "members": 9, "runs": 2}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def trainer(epochs, *callbacks):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    saves = any(isinstance(one, ModelCheckpoint) for one in callbacks)
    return Trainer(max_epochs=epochs, callbacks=list(callbacks), enable_checkpointing=saves, **quiet)


def analysed(vae, finetune=None, **parts):
    filter = da.ETKF(da.VAEMap(vae), finetune=finetune, **parts)
    return da.analyse(ARC[:17], [0.7], operator=[0], error=0.1, filter=filter, seed=0)


class Watch(Callback):
    """Notes the VAE, its optimiser and its metrics at the end of each epoch."""

    def __init__(self):
        self.seen = []

    def on_train_epoch_end(self, trainer, vae):
        self.seen.append((copy.deepcopy(vae), trainer.optimizers[0], dict(trainer.callback_metrics)))


def test_the_loss_is_the_elbo_with_beta():
    vae = vector_vae(beta=4, reference_std=0.2)
    torch.manual_seed(1)
    loss = vae.loss(STATES)
    torch.manual_seed(1)
    mean, log_var = vae.encoder(STATES)
    posterior = Normal(mean, (log_var / 2).exp())
    decoded, v = vae.decoder(mean + posterior.stddev * torch.randn(mean.shape))
    reconstruction = -Normal(decoded, 0.2).log_prob(STATES) - np.log(2 * np.pi) / 2 + (v - np.log(0.04)) ** 2 / 2
    expected = reconstruction.sum(1) + 4 * kl_divergence(posterior, Normal(0.0, 1.0)).sum(1)
    torch.testing.assert_close(loss, expected.mean())


def test_a_stock_trainer_fits_stops_early_and_writes_checkpoints_that_open():
    vae = vector_vae(beta=2, optimizer=partial(torch.optim.AdamW, lr=2e-2))
    best, stop = ModelCheckpoint("saved", monitor="val/loss"), EarlyStopping("val/loss", min_delta=0.5, patience=10)
    fit = trainer(200, best, stop)
    fit.fit(vae, DataLoader(ARC[:96], 16), DataLoader(TensorDataset(STATES[96:]), 64))
    assert 3 < fit.current_epoch < 200 and {"train/loss", "train/kl", "val/loss"} <= set(fit.callback_metrics)
    loaded = da.load_vae(best.best_model_path, like=vector_vae())
    assert loaded.beta == 2 and np.abs(loaded.reconstruct(ARC) - ARC).mean() < 0.1
    again = da.VAE.load_from_checkpoint(best.best_model_path, encoder=Coder(), decoder=Coder(1, 2))
    np.testing.assert_array_equal(again.reconstruct(ARC), loaded.reconstruct(ARC))
    resumed = trainer(fit.current_epoch + 1)
    resumed.fit(vector_vae(optimizer=torch.optim.AdamW), DataLoader(STATES, 64), ckpt_path=best.best_model_path)
    assert resumed.current_epoch == fit.current_epoch + 1


@pytest.mark.parametrize("network", [da.Perceptron(depth=1), da.Convolution(width=4)])
def test_our_networks_take_a_stock_trainer_too(network):
    states = ARC if isinstance(network, da.Perceptron) else np.random.default_rng(0).normal(size=(8, 5, 6))
    vae = da.train_vae(states, network, da.Schedule(1))
    before = vae.reconstruct(states)
    trainer(2).fit(vae, DataLoader(states, 8), DataLoader(states, 8))
    assert isinstance(vae, da.VAE) and np.abs(vae.reconstruct(states) - before).max() > 1e-3
    assert vae.decode(vae.encode(torch.tensor(states))[0])[0].numel() == states.size


def test_fine_tuning_keeps_the_loss_optimiser_scheduler_beta_and_callbacks():
    class Shrinking(da.VAE):
        def loss(self, states):
            return 0 * super().loss(states) + sum(weights.square().sum() for weights in self.parameters()) / 2

    watch, halving = Watch(), partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    vae = vector_vae(kind=Shrinking, optimizer=partial(torch.optim.SGD, lr=0.1), scheduler=halving)
    vae = da.train_vae(ARC, vae, da.Schedule(1, beta=3, callbacks=[watch, EarlyStopping("val/loss", patience=9)]))
    start = vae.decoder.layers[0].weight.detach().clone()
    for rate, factor in [(None, (1 - 1e-4) * (1 - 5e-5)), (0.4, 0.6 * 0.8)]:
        analysed(vae, da.Schedule(2, rate=rate))
        tuned, optimizer, metrics = watch.seen[-1]
        torch.testing.assert_close(tuned.decoder.layers[0].weight, factor * start, rtol=1e-5, atol=0)
        assert tuned.beta == 3 and isinstance(optimizer, torch.optim.SGD) and "val/loss" in metrics
    assert torch.equal(vae.decoder.layers[0].weight, start)


def test_a_stack_of_perceptrons_takes_another_optimiser_for_each_replicate():
    watch = Watch()
    fit = da.Schedule(2, rate=1e-3, optimizer=torch.optim.RMSprop, callbacks=[watch])
    vae = da.Climatology(da.Perceptron(depth=1), fit, steps=200, candidates=1)
    filter = da.ETKF(da.VAEMap(), finetune=da.Schedule(1))
    results = da.run_twin(circle_twin(**SMALL), filter, vae=vae, cache="cache")
    assert [type(optimizer) for _, optimizer, _ in watch.seen] == [torch.optim.RMSprop] * (2 + 2 * 2)
    frozen = da.run_twin(circle_twin(**SMALL), da.ETKF(da.VAEMap()), vae=vae)
    assert (abs(results["latent_forecast"] - frozen["latent_forecast"]).max(["time", "member"]) > 1e-3).all()


@pytest.mark.parametrize("optimizer", [None, torch.optim.Adam])
def test_both_routes_report_the_mean_loss_of_the_last_epoch(optimizer):
    vae = da.train_vae(ARC, da.Perceptron(depth=1), da.Schedule(30, rate=1e-2, beta=2, optimizer=optimizer))
    filter = da.ETKF(da.VAEMap(vae), da.Schedule(2, 50, rate=0, gamma_decay=0), da.SecondVAE())
    _, statistics = da.analyse(ARC, [0.7], operator=[0], error=0.1, filter=filter, seed=0, statistics=True)
    vae.rescale(ARC[None], 50)
    assert statistics["finetune_loss"] == pytest.approx(vae.loss(STATES.repeat(50, 1)).item(), rel=0.25)
    assert np.isfinite(statistics["second_vae_loss"])


def test_beta_weighs_on_the_fast_route_too():
    vaes = [da.train_vae(ARC, da.Perceptron(depth=1), da.Schedule(80, rate=2e-2, beta=beta)) for beta in (1, 300)]
    assert vaes[1].losses[0, -1, 2] < vaes[0].losses[0, -1, 2] / 2


def test_dropout_batch_norm_and_frozen_layers_behave_as_in_torch():
    vae = vector_vae(regularised=True)
    vae.encoder.layers[0].requires_grad_(False)
    vae.decoder.layers[1].eval()
    watch, before, generator = Watch(), copy.deepcopy(vae.state_dict()), torch.get_rng_state()
    results = [analysed(vae, da.Schedule(2, 8, 1e-2, callbacks=[watch])) for _ in range(2)]
    np.testing.assert_array_equal(*results)
    torch.testing.assert_close(vae.state_dict(), before)
    assert torch.equal(torch.get_rng_state(), generator) and vae.training and not vae.decoder.layers[1].training
    tuned = watch.seen[-1][0].state_dict()
    changed = {name for name, values in before.items() if not torch.equal(values, tuned[name])}
    assert {"encoder.layers.1.running_mean", "decoder.layers.0.weight"} <= changed
    assert not {"encoder.layers.0.weight", "decoder.layers.1.running_mean"} & changed
    assert not torch.equal(vae(STATES), vae(STATES)) and torch.equal(vae.reconstruct(STATES), vae.eval()(STATES))
    np.testing.assert_array_equal(analysed(vae.requires_grad_(False), da.Schedule(2)), analysed(vae))


class Linear(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, inputs):
        return self.factor * inputs, torch.tensor(-30.0)


def test_linear_modules_give_the_kalman_filter():
    mean, covariance = kalman(ARC[:17], np.array([[1.0, 0]]), np.array([[0.01]]), np.array([0.7]))
    members = analysed(da.VAE(Linear(2), Linear(0.5)))
    np.testing.assert_allclose(members.mean(0), mean, atol=1e-5)
    np.testing.assert_allclose(np.cov(members.T), covariance, atol=1e-5)


@pytest.mark.parametrize("is_trained", [False, True])
def test_a_vae_of_fields_skips_land_and_is_updated_locally(is_trained):
    fields = 280 + np.random.default_rng(0).normal(size=(12, 8, 20))
    fields[:, 5:, :3] = np.nan
    vae = da.train_vae(fields, field_vae(), da.Schedule(3, rate=1e-2)) if is_trained else field_vae()
    filter = da.ETKF(da.ResidualMap(vae), localisation=da.Localisation(2), finetune=da.Schedule(1))
    members = da.analyse(fields, [282.0], operator=[2 * 20 + 4], error=0.1, filter=filter, seed=0)
    assert abs(members[:, 2, 4].mean() - 282) < 0.2 and np.isnan(members[:, 5:, :3]).all()
    np.testing.assert_array_equal(members[..., 12:], fields[..., 12:])
    if is_trained:
        da.save_vae(vae, "fields.ckpt")
        reconstructed = da.load_vae("fields.ckpt", like=field_vae()).reconstruct(fields)
        np.testing.assert_array_equal(reconstructed, vae.reconstruct(fields))
        assert np.array_equal(np.isnan(reconstructed), np.isnan(fields)) and abs(np.nanmean(reconstructed) - 280) < 1
        with pytest.raises(da.InputError, match="shape or land differs"):
            da.analyse(fields[:, ::-1], [282.0], operator=[4], error=0.1, filter=filter)


@pytest.mark.parametrize(
    ("encoder", "decoder", "complaint"),
    [
        (nn.Linear(2, 2), Coder(1, 2), r"encoder must .* a mean and a log variance.* one tensor \(batch, 2\)"),
        (Coder(3, 1), Coder(1, 2), r"encoder must take states \(batch, 2\).* it failed"),
        (Coder(2, 1), Coder(2, 2), r"decoder must take latents \(batch, 1\).* it failed"),
        (Coder(2, 1), Coder(1, 3), r"each \(batch, 2\), but it returned \(batch, 3\) and \(batch, 3\)"),
        (Coder, Coder(1, 2), "encoder=.*instance of Module"),
    ],
)
def test_a_wrong_module_gets_one_line(encoder, decoder, complaint):
    for use in (analysed, partial(da.train_vae, ARC), lambda vae: trainer(1).fit(vae, DataLoader(STATES, 8))):
        with pytest.raises(da.InputError, match=complaint) as caught:
            use(da.VAE(encoder, decoder))
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize("bounds", [None, ([-1, 0, -np.inf], [2, np.inf, np.inf])])
def test_all_derivatives_of_our_perceptrons_are_right(bounds):
    states = np.c_[ARC[:, 0], np.exp(4 * ARC[:, 1]), ANGLES]
    vae = da.train_vae(states, da.Perceptron(depth=2), da.Schedule(10, 64, 3e-3), bounds=bounds)
    point, direction = torch.tensor(states[:2]), torch.ones(2, 3).double()
    tangents = [
        jvp(vae.reconstruct, (point,), (direction,))[1] for jvp in (torch.func.jvp, torch.autograd.functional.jvp)
    ]
    vae.double()
    differences = (vae.reconstruct(point + 1e-7) - vae.reconstruct(point - 1e-7)) / 2e-7
    torch.testing.assert_close(tangents, [differences] * 2, rtol=1e-3, atol=1e-4)
    assert torch.autograd.gradgradcheck(lambda x: vae.reconstruct(x).square(), point.requires_grad_())


@pytest.mark.parametrize("make", [vector_vae, field_vae, lambda: da.train_vae(ARC, fit=da.Schedule(1), bounds=(0, 1))])
def test_a_vae_computes_on_its_own_device(make):
    vae = make().to("meta")
    states = torch.zeros(4, 1, 4, 4) if make is field_vae else STATES
    results = [*vae.encode(states), *vae.decode(vae.encode(states)[0]), vae.reconstruct(states), vae.loss(states)]
    assert all(one.is_meta for one in results)


def test_the_accelerator_takes_lightnings_words(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert da.Schedule(accelerator="auto").accelerator == "cpu"
    with pytest.raises(da.InputError, match="no CUDA GPU"):
        da.Schedule(accelerator="gpu")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert [da.Schedule(accelerator=word).accelerator for word in ("auto", "gpu")] == ["cuda"] * 2


def test_a_module_with_encode_and_decode_trains_and_is_stored():
    class Own(nn.Module):
        def __init__(self):
            super().__init__()
            self.down, self.up = Coder(), Coder(1, 2)

        def encode(self, states):
            return self.down(states)

        def decode(self, latents):
            return self.up(latents)

    vae = da.train_vae(100 + ARC, Own(), da.Schedule(30, 32, 2e-2))
    da.save_vae(vae, "own.ckpt")
    assert np.abs(da.load_vae("own.ckpt", like=Own()).reconstruct(100 + ARC) - 100 - ARC).mean() < 0.1
    with pytest.raises(da.InputError, match="like=VAE"):
        da.load_vae("own.ckpt")
    with pytest.raises(da.InputError, match="does not fit the modules"):
        da.load_vae("own.ckpt", like=vector_vae())


@pytest.mark.parametrize(
    "make",
    [
        lambda: da.SecondVAE(vae=vector_vae(3, 3)),
        lambda: da.SecondVAE(vae=lambda size: vector_vae(size, 1)),
        lambda: da.SecondVAE(latent_size=1),
    ],
)
def test_a_second_vae_of_ones_own_or_with_few_latents_is_near_the_kalman_filter(make):
    """Three instruments see one number, so one latent can carry all that they say."""
    prior = np.random.default_rng(0).normal(size=(200, 1))
    values = np.array([1.0, 1.3, 0.8])
    mean, covariance = kalman(prior, np.ones((3, 1)), 0.25 * np.eye(3), values)
    members = da.analyse(prior, values, operator=[0, 0, 0], error=0.5, filter=da.ETKF(innovation_map=make()), seed=0)
    assert members.mean() == pytest.approx(mean.item(), abs=0.1)
    assert members.std() == pytest.approx(covariance.item() ** 0.5, rel=0.3)


def test_gaps_do_not_stop_a_second_vae_of_fixed_size():
    twin = da.Twin(da.Circle(), da.Observing(missing=0.4), steps=60, members=9, runs=1)
    second = da.SecondVAE(vae=vector_vae(2, 2), start="given", fit=da.Schedule(1))
    results = da.run_twin(twin, da.ETKF(innovation_map=second))
    present = results["observation"].notnull().sum("obs")
    assert (present == 1).any() and ((results["failed_innovation_fit"] == 1) == (present == 1)).all()


def test_candidates_of_ones_own_start_anew_and_a_baseline_shares_the_vae():
    watch = Watch()
    fit = da.Schedule(1, rate=0, callbacks=[watch])
    vae = da.Climatology(vector_vae, fit, steps=200, candidates=3, validation_runs=1, validation_steps=20)
    filter = da.ETKF(da.VAEMap())
    results = da.run_twin(circle_twin(**SMALL), filter, vae=vae, baselines={"same": filter})
    assert len({one.encoder.layers[0].weight[0, 0].item() for one, *_ in watch.seen}) == len(watch.seen) == 3
    np.testing.assert_array_equal(results["baseline_scores"].sel(baseline="same"), results["scores"])


def test_all_that_a_fit_logs_reaches_the_runs_logger():
    schedule = da.Schedule(epochs=2, batch_size=32, callbacks=[LearningRateMonitor("epoch")])
    vae = da.Climatology(vector_vae, schedule, steps=400, candidates=1)
    logger = CSVLogger("logs")
    da.run_twin(circle_twin(**SMALL), da.ETKF(da.VAEMap()), vae=vae, logger=logger)
    logger.save()
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").count()
    assert logged["climatology/val/loss"] == logged["climatology/lr-Adam"] == 2


def test_a_second_vae_with_too_few_draws_is_refused():
    filter = da.ETKF(innovation_map=da.SecondVAE(draws=8, latent_size=2))
    with pytest.raises(da.InputError, match=r"raise innovation_map\.draws"):
        da.analyse(np.random.default_rng(0).normal(size=(5, 9)), np.zeros(9), error=1, filter=filter)


@given(st.floats(-1e30, 1e30) | st.floats(-5, 5))
def test_any_value_gives_a_state_within_the_bounds_that_survives_the_round_trip(value):
    states = from_unbounded(torch.full((5,), value, dtype=torch.float64), BOUNDS)
    assert ((BOUNDS[0] <= states) & (states <= BOUNDS[1])).all()
    torch.testing.assert_close(from_unbounded(to_unbounded(states, BOUNDS), BOUNDS), states)


def test_the_bounds_themselves_come_back_exactly():
    assert torch.equal(from_unbounded(to_unbounded(BOUNDS, BOUNDS), BOUNDS), BOUNDS)
