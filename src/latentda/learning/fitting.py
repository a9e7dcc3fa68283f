"""Fit a VAE by a `Schedule`: through its own Lightning hooks, or by a faster route if it is one of ours, unchanged."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import Logger
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from latentda.arrays import chunks
from latentda.fits import DEFAULT_RATE, Schedule
from latentda.learning.batches import Batches, Step, read_tensor
from latentda.learning.cell import CellVAE
from latentda.learning.convolutional import ConvolutionalVAE
from latentda.learning.dense import DenseVAE
from latentda.learning.kernel import compiled_kernel
from latentda.learning.module import VAE
from latentda.learning.optimiser import StackAdam
from latentda.randomness import Streams
from latentda.sampling import Samples, sample_count
from latentda.trainers import run_trainer, seeded

__all__ = ["fit_vae", "seed_of"]


def seed_of(streams: Streams) -> int:
    """Return a seed for torch from the first replicate's stream."""
    return int(streams.child("torch").generators[0].integers(2**63))


def fit_vae(
    vae: VAE,
    data: NDArray | Samples,
    schedule: Schedule,
    streams: Streams,
    *,
    held_out: NDArray | None = None,
    record: bool = False,
    **options: Any,
) -> NDArray:
    """Set the rescaling layer, train the VAE in place, and return the mean loss (stack,) of the last epoch, or NaN.

    Args:
        data: States (stack, sample, state). Each VAE of a stack learns from its own, with its own stream.
        held_out: The states (stack, sample, state) of `val/loss`. By default that is taken on `data`.
        record: Keep the terms of the loss at each epoch in `vae.losses`.
        options: For the Trainer, such as a progress bar among its `callbacks`.
    """
    vae.adopt(schedule)
    if not schedule.epochs or not any(weights.requires_grad for weights in vae.parameters()):
        return np.full(vae.stack, np.nan)
    batches = Batches(data, vae.latent_size, schedule, streams)
    # The latents of a user's untrained encoder may hardly vary, and blowing them up would spoil the first steps.
    if vae.is_trained or vae.network is not None:
        vae.rescale(data, batches.size)
    if record:
        vae.losses = torch.full((vae.stack, schedule.epochs, 3), torch.nan)
    device = vae.slope.device if schedule.accelerator == "cpu" else torch.device(schedule.accelerator)
    options["accelerator"] = device.type
    if _is_ours_unchanged(vae):
        with compiled_kernel(), _threads_for(vae):
            run_trainer(fit := _StackFit(vae, batches, record), batches, **options)
        loss = fit.last_loss
    elif vae.stack == 1:
        loss = np.array([_fit_by_hooks(vae, data, held_out, schedule, streams, record, options)])
    else:
        assert isinstance(data, np.ndarray)
        loss = np.empty(vae.stack)
        for entry in np.arange(vae.stack)[:, None]:
            one = vae.take(entry)
            own = None if held_out is None else held_out[entry]
            loss[entry] = _fit_by_hooks(one, data[entry], own, schedule, streams.take(entry), record, options)
            vae.put(entry, one)
    vae.is_trained = True
    if device.type != "cpu":  # Lightning hands every module back on the CPU.
        vae.to(device)
    return loss


# The ordinary route.


class _Epochs:
    """Batches of states in the modules' own shape, shuffled anew in each epoch if there is a generator."""

    def __init__(self, vae: VAE, data: NDArray | Samples, size: int | None, rng: np.random.Generator | None) -> None:
        self.vae = vae
        self.data = data
        self.rng = rng
        self.count = sample_count(data)
        self.parts = list(chunks(self.count, size or self.count))
        if size and size > 1 and self.count > size and self.count % size == 1:  # Batch norm refuses a lone sample.
            self.parts[-2:] = [slice(self.parts[-2].start, None)]

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Tensor]:
        order = self.rng.permutation(self.count) if self.rng else np.arange(self.count)
        return (self.vae.as_batch(read_tensor(self.data, order[None, part])) for part in self.parts)


class _RecordLosses(Callback):
    """Averages the loss over the latest epoch, and if asked to `record`, its terms over each epoch into `vae.losses`.

    A loss that has no terms counts as the reconstruction term.
    """

    def __init__(self, count: int, record: bool) -> None:
        self.count = count
        self.record = record
        self.means = np.zeros(3)

    def on_train_batch_end(self, trainer: Trainer, vae: Any, outputs: Any, batch: Tensor, batch_idx: int) -> None:
        loss = (outputs or {}).get("loss", math.nan)
        terms = loss, vae.last_terms.get("reconstruction", loss), vae.last_terms.get("kl", 0.0)
        shares = np.array([float(term) for term in terms]) * len(batch) / self.count
        self.means = self.means + shares if batch_idx else shares
        if self.record:
            vae.losses[0, trainer.current_epoch] = torch.tensor([vae.gamma, *self.means[1:]])


class _KeptMetrics(Logger):
    """Keeps what a fit logs, by epoch, for a job's loggers. Some callbacks also need a logger to run."""

    def __init__(self, vae: VAE) -> None:
        super().__init__()
        self.vae = vae
        self.by_epoch = defaultdict[int, dict[str, float]](dict)

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.by_epoch[self.vae.current_epoch].update(metrics)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, as the job logs its own config."""


def _optimizer_at(rate: float | None, make: Callable[..., Any] | None, parameters: list[Tensor]) -> Any:
    """Make the optimiser, with the schedule's rate in place of its own if the schedule has one."""
    optimizer = make(parameters) if make else torch.optim.Adam(parameters, DEFAULT_RATE, fused=True)
    for group in optimizer.param_groups:
        group["lr"] = group["lr"] if rate is None else rate
    return optimizer


def _cosine_decay(steps: int, optimizer: Any) -> dict[str, Any]:
    return {
        "scheduler": LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2),
        "interval": "step",
    }


@contextmanager
def _scheduled(vae: VAE, schedule: Schedule, steps: int, is_watched: bool) -> Iterator[None]:
    """Give the VAE the schedule's rate and γ for one fit, and put it in training mode.

    If the VAE as a whole is in training mode already, layers that the user has put in evaluation mode stay so.
    """
    during = {
        "optimizer": partial(_optimizer_at, schedule.rate, vae.optimizer),
        "scheduler": vae.scheduler or partial(_cosine_decay, steps),
        "gamma_start": schedule.gamma_start,
        "gamma_decay": schedule.gamma_decay,
        "is_watched": is_watched,
    }
    before = {name: getattr(vae, name) for name in during}
    was_training = vae.training
    vars(vae).update(during)
    if not was_training:
        vae.train()
    try:
        yield
    finally:
        vars(vae).update(before)
        vae.trainer = None
        vae.zero_grad()
        if not was_training:
            vae.eval()


def _fresh(callbacks: Sequence[Callback]) -> list[Callback]:
    """Copy those callbacks that keep a state, as `EarlyStopping` does, so that no fit inherits that of the last."""
    return [copy.deepcopy(one) if one.state_dict() else one for one in callbacks]


def _fit_by_hooks(
    vae: VAE,
    data: NDArray | Samples,
    held_out: NDArray | None,
    schedule: Schedule,
    streams: Streams,
    record: bool,
    options: dict[str, Any],
) -> float:
    """Run a Trainer on one VAE as a user would, so that all of its hooks take part. Return the last epoch's loss."""
    # An inherited ModelCheckpoint would write a file for every replicate at every analysis.
    own = [one for one in vae.fit_callbacks if schedule.callbacks or not isinstance(one, Checkpoint)]
    training = _Epochs(vae, data, schedule.batch_size, streams.generators[0])
    recorder = _RecordLosses(training.count, record)
    callbacks = [*_fresh(own), *options.get("callbacks", ()), recorder]
    # Validation and logging are left out where nothing could read them.
    is_watched = bool(own or vae.scheduler or options.get("logger") or type(vae) is not VAE)
    validation = _Epochs(vae, data if held_out is None else held_out, schedule.batch_size, None) if is_watched else None
    options = options | {"callbacks": callbacks, "max_epochs": schedule.epochs, "num_sanity_val_steps": 0}
    kept = _KeptMetrics(vae)
    if is_watched and not options.get("logger"):
        options["logger"] = kept
    if vae.automatic_optimization:
        options["gradient_clip_val"] = schedule.clip
    with seeded(seed_of(streams)), _scheduled(vae, schedule, schedule.epochs * len(training), is_watched):
        run_trainer(vae, training, validation, **options)
    if record:
        vae.logged = dict(kept.by_epoch)
    return recorder.means[0]


# The fast route.


def _is_ours_unchanged(vae: VAE) -> bool:
    """Return whether the fast route would do just what the VAE's hooks do: Adam, cosine decay and the ELBO."""
    is_patched = any(callable(getattr(VAE, name, None)) for name in vars(vae))
    is_plain = not (vae.optimizer or vae.scheduler or vae.fit_callbacks or is_patched)
    is_ours = type(vae) in (DenseVAE, CellVAE, ConvolutionalVAE)
    return is_ours and is_plain and all(weights.requires_grad for weights in vae.parameters())


@contextmanager
def _threads_for(vae: VAE) -> Iterator[None]:
    """Keep a cell VAE on one thread. Its steps are too small to share, and a second thread only makes them wait."""
    threads = torch.get_num_threads()
    if isinstance(vae, CellVAE):
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _StackFit(LightningModule):
    """Trains all VAEs of a stack at once. Each of Lightning's batches holds several steps of Adam."""

    def __init__(self, vae: VAE, batches: Batches, record: bool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.vae = vae
        self.count = batches.count
        self.clip = batches.schedule.clip
        self.last_epoch = batches.schedule.epochs - 1
        self.last_loss = np.zeros(vae.stack)
        self.record = record
        if record:
            vae.losses.zero_()

    def configure_optimizers(self) -> StackAdam:
        return StackAdam(self.parameters(), self.vae.stack, self.clip)

    def transfer_batch_to_device(self, batch: list[Step], device: torch.device, dataloader_idx: int) -> list[Step]:
        return [step._replace(states=step.states.to(device), noise=step.noise.to(device)) for step in batch]

    def training_step(self, batch: list[Step]) -> None:
        """Descend the sum over the stack of each VAE's mean loss."""
        vae = self.vae
        optimizer = cast(StackAdam, self.trainer.optimizers[0])
        for step in batch:
            terms = vae.stack_loss_terms(step.states, step.noise, step.gamma)
            weights = [torch.full_like(terms[1], factor / terms[1].shape[1]) for factor in (1, vae.beta)]
            optimizer.descend(torch.autograd.grad(terms, optimizer.weights, weights), step.rate)
            if step.epoch == self.last_epoch:
                self.last_loss += (terms[0] + vae.beta * terms[1]).detach().sum(1).cpu().numpy() / self.count
            if self.record:
                vae.losses[:, step.epoch, 0] = step.gamma
                vae.losses[:, step.epoch, 1:] += torch.stack(terms, -1).detach().sum(1).cpu() / self.count
        if self.logger:
            reconstruction, kl = (term.detach().nanmean() for term in terms)
            logged = {"loss": reconstruction + vae.beta * kl, "reconstruction": reconstruction, "kl": kl}
            self.log_dict({f"train/{name}": value for name, value in logged.items()} | {"train/gamma": step.gamma})
