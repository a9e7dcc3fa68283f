"""This module trains VAEs: on a history of states, on a calibration's examples, and on the members at each analysis.

`train_vae` is the public function. It chooses a network and a schedule where none is given, and sets the bounds and the
scaling. `ExampleVAE` chooses them for a calibration, from the examples of a field.

`fit_vae` optimises the weights by a `Schedule`, both in training and in fine-tuning. It has two routes. The ordinary
one runs a Lightning Trainer on the VAE itself, so that a user's hooks, optimiser and callbacks take part. The fast one
serves our own networks with the default optimiser, and trains a whole stack of independent VAEs at once.
"""

import copy
import ctypes
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers.logger import DummyLogger
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from latentda.filters.fit_settings import DEFAULT_RATE, Schedule
from latentda.learning.kernel import compiled_kernel, find_kernel
from latentda.learning.networks import CellNetwork, Cells, CellVAE, Convolution, ConvolutionalVAE, DenseVAE, Perceptron
from latentda.learning.trainers import run_trainer, seeded
from latentda.learning.vae import VAE, as_vae, read_tensor
from latentda.randomness import Streams
from latentda.settings import InputError, settings
from latentda.state.arrays import Samples, chunks, read_samples, sample_count
from latentda.state.description import State, Variable
from latentda.state.functions import as_float64
from latentda.state.layout import MEMBER_DIMS, StateLayout, describe_array, samples_first

__all__ = [
    "CELL_FIT",
    "CONVOLUTION_FIT",
    "PERCEPTRON_FIT",
    "SAMPLES",
    "ExampleVAE",
    "Network",
    "StackAdam",
    "build_and_train",
    "copy_user_vae",
    "default_fit",
    "default_network",
    "fit_vae",
    "train_vae",
]

_NOISE_PER_BATCH = 2**11

# One of our networks; or a user's VAE, or a function that makes a new one.
Network = Perceptron | Convolution | CellNetwork | nn.Module | Callable[[], nn.Module]

PERCEPTRON_FIT = Schedule(epochs=150, batch_size=128, rate=3e-3, gamma_decay=0.034)
CONVOLUTION_FIT = Schedule(epochs=60, batch_size=8, rate=2e-3, gamma_decay=0.0)
CELL_FIT = Schedule(epochs=40, batch_size=512, rate=3e-3, gamma_decay=0.2)
_SURVEYED_VALUES = 2**23
_HELD_OUT_CELLS = 2**14
# Training states are refused if over this share of their values lie beyond the bounds by over this share of the range.
_FEW_OUTSIDE = 0.01

SAMPLES = 2000
# A larger field is learnt from crops of this side, as a convolution serves any size.
_SIDE = 64
_SAMPLES_SEEN = 40_000
_MOST_EPOCHS = 400
# A latent site covers this many of the lengths over which the field decorrelates by half.
_LENGTHS_PER_SITE = 2.0
_MOST_LEVELS = 4

_log = logging.getLogger(__name__)


class StackAdam(torch.optim.Adam):
    """Adam with the gradient norm of each model of a stack clipped separately, so that none affects another.

    It uses the compiled kernel where that is allowed, and torch's fused Adam otherwise.

    Args:
        parameters: The weights. With more than one model, the first axis of each tensor counts the models.
        stack: The number of independent models.
        clip: The largest norm of one model's gradient, over all of its weights.
    """

    def __init__(self, parameters: Iterable[Tensor], stack: int, clip: float) -> None:
        super().__init__(parameters, fused=True)
        self.weights: list[Tensor] = self.param_groups[0]["params"]
        self.stack = stack
        self.clip = clip
        self.steps = 0
        self.library = find_kernel(self.weights[0])
        self.moments = [torch.zeros(2, *weights.shape).unbind() for weights in self.weights if self.library]

    def descend(self, gradients: Sequence[Tensor], rate: float) -> None:
        """Take one step at the learning rate `rate`, given one gradient for each tensor of `weights`."""
        self.steps += 1
        gradients = [gradient.contiguous() for gradient in gradients]
        if self.library:
            groups = zip(self.weights, gradients, self.moments, strict=True)
            addresses = [one.data_ptr() for weights, gradient, pair in groups for one in (weights, gradient, *pair)]
            sizes = [weights.numel() // self.stack for weights in self.weights]
            constants = self.clip, rate / (1 - 0.9**self.steps), 1 / math.sqrt(1 - 0.999**self.steps)
            index = ctypes.c_ssize_t
            self.library.clipped_adam(
                index(self.stack),
                index(len(sizes)),
                (index * len(sizes))(*sizes),
                (ctypes.c_void_p * len(addresses))(*addresses),
                index(torch.get_num_threads()),
                *map(ctypes.c_float, constants),
            )
            return
        rows = [gradient.view(self.stack, -1) for gradient in gradients]
        norms = torch.stack([row.norm(dim=1) for row in rows]).norm(dim=0)
        factors = (self.clip / norms).clamp(max=1)[:, None]
        for weights, gradient, row in zip(self.weights, gradients, rows, strict=True):
            row.mul_(factors)
            weights.grad = gradient
        self.param_groups[0]["lr"] = rate
        self.step()
        self.zero_grad()


def _seeded_by(streams: Streams) -> AbstractContextManager[None]:
    """Return a context in which torch's global generators are seeded from the first replicate's stream."""
    return seeded(int(streams.child("torch").generators[0].integers(2**63)))


def fit_vae(
    vae: VAE,
    data: NDArray | Samples,
    schedule: Schedule,
    streams: Streams,
    *,
    held_out: NDArray | Samples | None = None,
    record: bool = False,
    callbacks: Sequence[Callback] = (),
) -> NDArray:
    """Set the rescaling layer of a VAE, and train the VAE in place.

    Args:
        vae: One VAE, or a stack of independent ones.
        data: States (stack, sample, state). Each VAE of a stack learns from its own.
        schedule: The epochs, batch size, learning rate and annealing.
        streams: One random stream for each VAE of the stack, for the order of the samples and the noise.
        held_out: The states (stack, sample, state) of `val/loss`. By default that is taken on `data`.
        record: Keep the terms of the loss at each epoch in `vae.losses`.
        callbacks: Lightning callbacks for this fit alone, such as a progress bar.

    Returns:
        Each VAE's mean loss in the last epoch, of shape (stack,). It is NaN if there are no epochs, or no weights to
            train.
    """
    vae.adopt(schedule)
    if not schedule.epochs or not vae.trainable:
        return np.full(vae.stack, np.nan)
    # The latents of a user's untrained encoder may hardly vary, and scaling them up would spoil the first steps.
    if vae.is_trained or vae.network is not None:
        vae.rescale(data, schedule.batch_size or sample_count(data))
    if record:
        vae.losses = torch.full((vae.stack, schedule.epochs, 3), torch.nan)
    device = vae.slope.device if schedule.accelerator == "cpu" else torch.device(schedule.accelerator)
    by_hooks = partial(_fit_by_hooks, schedule=schedule, record=record, callbacks=callbacks, accelerator=device.type)
    held_out = data if held_out is None else held_out
    loss = np.empty(vae.stack)
    if _suits_fast_route(vae):
        fit = _StackFit(vae, data, schedule, streams, record)
        with compiled_kernel(), _limit_threads_for(vae):
            run_trainer(fit, fit.first_steps, callbacks=list(callbacks), accelerator=device.type)
        loss = fit.last_loss
    elif vae.stack == 1:
        loss[0] = by_hooks(vae, data, held_out, streams)
    else:
        assert isinstance(data, np.ndarray) and isinstance(held_out, np.ndarray)
        for entry in np.arange(vae.stack)[:, None]:
            one = vae.take(entry)
            loss[entry] = by_hooks(one, data[entry], held_out[entry], streams.take(entry))
            vae.put(entry, one)
    vae.is_trained = True
    if device.type != "cpu":  # Lightning hands every module back on the CPU.
        vae.to(device)
    return loss


def _cosine_share(steps: int, step: int) -> float:
    """Return the share of the first learning rate that cosine decay leaves at `step` of a fit with `steps` steps."""
    return (1 + math.cos(math.pi * step / steps)) / 2


# The ordinary route, through the VAE's own Lightning hooks.


class _Epochs:
    """Batches of states in the modules' own shape, shuffled anew in each epoch if there is a generator."""

    def __init__(self, vae: VAE, data: NDArray | Samples, size: int | None, rng: np.random.Generator | None) -> None:
        self.vae = vae
        self.data = data
        self.rng = rng
        self.count = sample_count(data)
        self.parts = chunks(self.count, size or self.count)
        if size and size > 1 and self.count > size and self.count % size == 1:  # Batch norm refuses a lone sample.
            self.parts[-2:] = [slice(self.parts[-2].start, None)]

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Tensor]:
        order = self.rng.permutation(self.count) if self.rng else np.arange(self.count)
        return (self.vae.as_batch(read_tensor(self.data, order[None, part])) for part in self.parts)


class _RecordLosses(Callback):
    """A callback that averages the loss and its terms over the latest epoch, in `means`.

    If `record` is true, it also writes each epoch's γ and terms into `vae.losses`. A loss that has no terms counts as
    the reconstruction term.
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


class _KeptMetrics(DummyLogger):
    """A logger that keeps a fit's metrics in `vae.logged`, for a job's loggers. Some callbacks need a logger to run."""

    def __init__(self, vae: VAE) -> None:
        super().__init__()
        self.vae = vae
        vae.logged = {}

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.vae.logged.setdefault(self.vae.current_epoch, {}).update(metrics)


def _make_optimizer(rate: float | None, make: Callable[..., Any] | None, parameters: list[Tensor]) -> Any:
    """Make the optimiser, with the schedule's rate in place of its own if the schedule has one."""
    optimizer = make(parameters) if make else torch.optim.Adam(parameters, DEFAULT_RATE, fused=True)
    if rate is not None:
        for group in optimizer.param_groups:
            group["lr"] = rate
    return optimizer


def _cosine_decay(steps: int, optimizer: Any) -> dict[str, Any]:
    """Make Lightning's entry for a scheduler that lowers the rate to 0 along a cosine, within `steps` steps."""
    return {"scheduler": LambdaLR(optimizer, partial(_cosine_share, steps)), "interval": "step"}


@contextmanager
def _apply_schedule(vae: VAE, schedule: Schedule, steps: int, is_watched: bool) -> Iterator[None]:
    """Give the VAE the schedule's rate and γ for one fit, and put it in training mode.

    If the VAE as a whole is in training mode already, layers that the user has put in evaluation mode stay so.
    """
    during = {
        "optimizer": partial(_make_optimizer, schedule.rate, vae.optimizer),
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


def _fit_by_hooks(
    vae: VAE,
    data: NDArray | Samples,
    held_out: NDArray | Samples,
    streams: Streams,
    schedule: Schedule,
    record: bool,
    callbacks: Sequence[Callback],
    accelerator: str,
) -> float:
    """Run a Trainer on one VAE as a user would, so that all of its hooks take part. Return the last epoch's loss."""
    # An inherited ModelCheckpoint would write a file for every replicate at every analysis.
    own = [one for one in vae.fit_callbacks if schedule.callbacks or not isinstance(one, Checkpoint)]
    # Callbacks that keep a state, as EarlyStopping does, are copied, so that no fit inherits the last one's state.
    own = [copy.deepcopy(one) if one.state_dict() else one for one in own]
    training = _Epochs(vae, data, schedule.batch_size, streams.generators[0])
    recorder = _RecordLosses(training.count, record)
    logger = _KeptMetrics(vae)
    # Validation and logging are left out where nothing could read them.
    is_watched = bool(own or vae.scheduler or type(vae) is not VAE)
    with _seeded_by(streams), _apply_schedule(vae, schedule, schedule.epochs * len(training), is_watched):
        run_trainer(
            vae,
            training,
            _Epochs(vae, held_out, schedule.batch_size, None) if is_watched else None,
            accelerator=accelerator,
            callbacks=[*own, *callbacks, recorder],
            logger=is_watched and logger,
            max_epochs=schedule.epochs,
            num_sanity_val_steps=0,
            gradient_clip_val=schedule.clip if vae.automatic_optimization else None,
        )
    return recorder.means[0]


# The fast route, for a stack of our own networks.


def _suits_fast_route(vae: VAE) -> bool:
    """Tell whether the fast route would do just what the VAE's hooks do: Adam, cosine decay and the ELBO."""
    is_patched = any(callable(getattr(VAE, name, None)) for name in vars(vae))
    is_plain = not (vae.optimizer or vae.scheduler or vae.fit_callbacks or is_patched)
    is_ours = type(vae) in (DenseVAE, CellVAE, ConvolutionalVAE)
    return is_ours and is_plain and all(weights.requires_grad for weights in vae.parameters())


@contextmanager
def _limit_threads_for(vae: VAE) -> Iterator[None]:
    """Keep torch to one thread while a cell VAE trains. Its steps are so small that a second thread slows them."""
    threads = torch.get_num_threads()
    if isinstance(vae, CellVAE):
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _StackFit(LightningModule):
    """The Lightning module of the fast route, which trains all VAEs of a stack at once.

    Each VAE takes its order of the samples and its noise from its own stream.

    Lightning's overhead for one batch would take longer than a step of Adam. So each of its batches stands for several
    steps, and is just the number of the first, from `first_steps`.
    """

    def __init__(self, vae: VAE, data: NDArray | Samples, schedule: Schedule, streams: Streams, record: bool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.vae = vae
        self.schedule = schedule
        self.streams = streams
        self.record = record
        self.count = sample_count(data)
        self.size = min(schedule.batch_size or self.count, self.count)
        self.steps = schedule.epochs * math.ceil(self.count / self.size)
        self.first_steps = range(0, self.steps, max(1, _NOISE_PER_BATCH // (self.size * vae.latent_size)))
        self.samples = ((epoch, states) for epoch in range(schedule.epochs) for states in self._epoch(data))
        self.last_loss = np.zeros(vae.stack)
        if record:
            vae.losses.zero_()

    def _epoch(self, data: NDArray | Samples) -> Iterator[Tensor]:
        """Yield the states (stack, batch, state) of each step of one epoch."""
        if isinstance(data, np.ndarray) and self.size == self.count:
            yield torch.from_numpy(data)
        else:
            order = self.streams.draw(lambda rng: rng.permutation(self.count))
            yield from (read_tensor(data, order[:, part]) for part in chunks(self.count, self.size))

    def configure_optimizers(self) -> StackAdam:
        """Make the Adam optimiser that clips the gradient of each VAE of the stack separately."""
        return StackAdam(self.parameters(), self.vae.stack, self.schedule.clip)

    def training_step(self, first: int) -> None:
        """Take one batch's steps of Adam, from step `first` on. Each lowers the sum of the VAEs' mean losses."""
        vae = self.vae
        schedule = self.schedule
        optimizer = cast(StackAdam, self.trainer.optimizers[0])
        rate = DEFAULT_RATE if schedule.rate is None else schedule.rate
        shape = min(self.first_steps.step, self.steps - first), self.size, vae.latent_size
        noises = torch.from_numpy(self.streams.draw(lambda rng: rng.standard_normal(shape, np.float32)))
        for step, noise in enumerate(noises.to(self.device).unbind(1), first):
            epoch, states = next(self.samples)
            samples = states.shape[1]
            gamma = schedule.gamma_start * math.exp(-schedule.gamma_decay * epoch)
            terms = vae.stack_loss_terms(states, noise[:, :samples], gamma)
            weights = [torch.full_like(terms[1], factor / samples) for factor in (1, vae.beta)]
            gradients = torch.autograd.grad(terms, optimizer.weights, weights)
            optimizer.descend(gradients, rate * _cosine_share(self.steps, step))
            if epoch == schedule.epochs - 1:
                self.last_loss += (terms[0] + vae.beta * terms[1]).detach().sum(1).cpu().numpy() / self.count
            if self.record:
                vae.losses[:, epoch, 0] = gamma
                vae.losses[:, epoch, 1:] += torch.stack(terms, -1).detach().sum(1).cpu() / self.count


def default_network(state: State) -> Network:
    """Return a convolutional network for 2-D fields, and else a perceptron whose latent size follows the data."""
    return Convolution() if state.is_field else Perceptron(latent_size=None)


def default_fit(network: Network, vae: VAE | None = None) -> Schedule:
    """Return the training schedule that suits a network.

    Where a VAE has a latent for every dimension, a decoder that is free to widen its variance blurs the state. So γ
    then stays at 1, if latentda chose the latent size or a logarithm, or if the modules are a user's. A perceptron's
    latent size that the user chose gets the paper's annealing.

    Args:
        network: The settings of one of our networks, or a user's VAE or the function that makes it.
        vae: The VAE that was built from it, which gives the sizes. A user's network needs it.
    """
    if isinstance(network, Convolution):
        return CONVOLUTION_FIT
    if isinstance(network, CellNetwork):
        return CELL_FIT
    if not isinstance(network, Perceptron):
        assert vae is not None
        usual = PERCEPTRON_FIT if vae.is_of_vectors else CONVOLUTION_FIT
        gamma_decay = vae.gamma_decay if vae.latent_size < vae.state_size else 0.0
        return replace(usual, rate=None if vae.optimizer else usual.rate, gamma_decay=gamma_decay)
    if vae is None or (network.latent_size is not None and vae.gaps is None):
        return PERCEPTRON_FIT
    return PERCEPTRON_FIT if vae.channels < vae.state_size else replace(PERCEPTRON_FIT, gamma_decay=0.0)


def copy_user_vae(network: nn.Module | Callable[[], nn.Module], state: State, streams: Streams) -> VAE:
    """Return a copy of a user's VAE, or a new one from their function with seeded weights, shaped for this state."""
    with _seeded_by(streams.child("weights")):
        vae = as_vae(network() if callable(network) and not isinstance(network, nn.Module) else network)
        vae = vae.take().shaped_for(state)
    vae.check_state(state)
    return vae


def _build_vae(network: Any, state: State, data: NDArray | Samples, streams: Streams, standardise: bool) -> VAE:
    """Build one VAE and set its bounds, scaling and first weights, for training data (1, sample, state).

    If `standardise` is true, a vector is scaled entry by entry. A convolution shares its weights, so each field always
    gets one scale. A user's VAE that has been trained before keeps its bounds and scaling, on which its weights depend.
    """
    count = sample_count(data)
    survey = read_samples(data, np.arange(0, count, 1 + count * state.size // _SURVEYED_VALUES)[None])[0]
    vae: VAE
    if isinstance(network, Convolution):
        vae = ConvolutionalVAE(network, torch.from_numpy(state.channel_mask()))
        vae.initialise(streams)
    elif isinstance(network, Perceptron):
        vae = DenseVAE(network.sized_for(survey), state.size)
        vae.initialise(streams)
    else:
        vae = copy_user_vae(network, state, streams)
    if not vae.is_trained:
        vae.set_bounds(state.bounds, survey)
        if standardise or isinstance(network, Convolution):
            vae.standardise_groups(data)
    return vae


def _find_layer_bounds(variable: Variable) -> list[NDArray]:
    """Return the least lower bound and the greatest upper bound in each layer of a variable, each of shape (layer,)."""
    lower, upper = (
        np.broadcast_to(side, variable.mask.shape).reshape(variable.by_layer.shape) for side in variable.bounds
    )
    return [lower.min(1), upper.max(1)]


def _build_cell_vae(
    network: CellNetwork, state: State, data: NDArray | Samples, streams: Streams
) -> tuple[CellVAE, NDArray]:
    """Build a cell VAE with its bounds, scaling and first weights, and draw the cells that it is to train on.

    The cells have shape (1, sample, feature). A feature that is missing in a cell takes that feature's median.
    """
    cells = Cells.of(state, network.variables)
    drawn = cells.draw(data, network.samples, streams)
    medians = torch.from_numpy(drawn).nanmedian(1, keepdim=True).values.nan_to_num(0)
    drawn = np.where(np.isnan(drawn), medians.numpy(), drawn)
    limits = np.hstack([_find_layer_bounds(state[name]) for name in cells.names], dtype=float)
    vae = CellVAE(replace(network, variables=cells.names), cells.entries.shape[1])
    vae.set_bounds(limits if state.is_bounded else None, drawn[0])
    vae.standardise_groups(drawn)
    vae.initialise(streams)
    return vae, drawn


def build_and_train(
    network: Network,
    fit: Schedule | None,
    state: State,
    data: NDArray | Samples,
    streams: Streams,
    standardise: bool = True,
    held_out: NDArray | None = None,
    callbacks: Sequence[Callback] = (),
) -> VAE:
    """Build one VAE, train it and return it. A fit that diverges raises an InputError, as there is no fallback.

    Args:
        network: The settings of one of our networks, or a user's VAE or the function that makes it.
        fit: The training schedule. None takes the `default_fit`.
        state: The description of the state, which gives the shape, the land and the bounds.
        data: The training states, of shape (1, sample, state), in memory or on disk.
        streams: The source of the first weights, the order of the samples and the noise.
        standardise: Whether to scale the states. Convolutional and cell VAEs always do.
        held_out: States (1, sample, state) on which `val/loss` is taken. By default it is taken on `data`.
        callbacks: Lightning callbacks for this fit alone, such as a progress bar.
    """
    if fit and not fit.epochs:
        raise InputError("fit.epochs must be at least 1")
    vae: VAE
    if isinstance(network, CellNetwork):
        vae, data = _build_cell_vae(network, state, data, streams)
        if held_out is not None:
            held_out = vae.filled(Cells.of(state, vae.network.variables).draw(held_out, _HELD_OUT_CELLS, streams))
    else:
        vae = _build_vae(network, state, data, streams, standardise)
    fit_vae(vae, data, fit or default_fit(network, vae), streams, held_out=held_out, record=True, callbacks=callbacks)
    if not vae.is_usable(read_samples(data, np.arange(2)[None])).all():
        raise InputError("training diverged: lower the rate")
    return vae


def _as_samples(states: Any, name: str) -> NDArray:
    """Return a user's states as a float64 array whose first axis is the sample."""
    return as_float64(samples_first(states, ("time", "sample", "samples", *MEMBER_DIMS), name), name)


@torch.inference_mode(False)
def train_vae(
    states: Any,
    network: Network | None = None,
    fit: Schedule | None = None,
    *,
    bounds: Any = None,
    seed: int = 0,
    names: Sequence[str] = (),
    held_out: Any = None,
) -> VAE:
    """Fit a VAE to standardised states, and return it for use in a state map or `LatentLETKF`.

    Args:
        states: Vectors (sample, n). Or fields, (sample, y, x) or (sample, variable, y, x), with NaN on land.
        network: By default a `Convolution` for fields, and else a `Perceptron` whose latent size fits the states.
            It may be your own `VAE`, or any torch module with `encode` and `decode`, of which a copy is trained.
        fit: The training schedule. By default it is 150 epochs in batches of 128 for vectors, 60 in batches of 8 for
            fields, and 40 in batches of 512 for a `CellNetwork`.
        bounds: (lower, upper), each a number or one per variable; use infinity for an open side.
        seed: The seed of the first weights, the order of the samples and the noise.
        names: One name per field, as `analyse` or the model will have them. A cell VAE finds its fields by these.
        held_out: Further states, on which `val/loss` is taken for the fit's callbacks. By default it is on `states`.
    """
    arrays = _as_samples(states, "states")
    if arrays.ndim < 2 or len(arrays) < 2:
        raise InputError("states must be finite, with shape (samples ≥ 2, variables)")
    layout = StateLayout.of(arrays, "states:", "sample")
    data = layout.flatten(arrays)
    state = describe_array(layout, names=names, bounds=bounds)
    outside = (np.abs(state.clamp(data) - data) > _FEW_OUTSIDE * np.ptp(data, axis=0)).mean()
    if outside > _FEW_OUTSIDE:
        raise InputError(
            f"{outside:.0%} of the states' values lie beyond the bounds: give bounds in the states' units, or clip them"
        )
    if held_out is not None:
        held_out = _as_samples(held_out, "held_out")
        if held_out.shape[1:] != arrays.shape[1:] or not np.isfinite(held_out := layout.flatten(held_out)[None]).all():
            raise InputError(f"held_out must hold finite states of shape {arrays.shape[1:]}, with the same land")
    network = default_network(state) if network is None else network
    return build_and_train(network, fit, state, data[None], Streams.grid(seed).child("train"), held_out=held_out)


def _find_half_correlation_lag(fields: NDArray, axis: int) -> int:
    """Return the first lag, in cells along `axis`, at which fields (sample, y, x) correlate by less than a half.

    It is at most half the length of that axis.
    """
    lines = np.moveaxis(fields - np.nanmean(fields), axis, 0)
    for lag in range(1, len(lines) // 2):
        if np.nanmean(lines[lag:] * lines[:-lag]) < np.nanvar(fields) / 2:
            return lag
    return max(1, len(lines) // 2)


def _draw_crops(fields: NDArray, rng: np.random.Generator) -> NDArray:
    """Return 2,000 random crops of fields (sample, y, x), each at most 64 cells a side.

    Fields that are no larger than that, or that have land, are returned whole.
    """
    if max(fields.shape[1:]) <= _SIDE or np.isnan(fields).any():
        return fields
    shape = np.minimum(fields.shape[1:], _SIDE)
    windows = sliding_window_view(fields, tuple(shape), (1, 2))
    return windows[*(rng.integers(size, size=SAMPLES) for size in windows.shape[:3])]


@settings
class ExampleVAE:
    """The settings by which a calibration trains its VAE. A setting that is None is chosen from the examples.

    Attributes:
        network: A `Convolution`. By default a latent site is about as wide as the features in the examples.
        fit: A `Schedule`. By default it sees 40,000 fields, in batches of 16.
    """

    network: Convolution | None = None
    fit: Schedule | None = None

    def trained(self, fields: NDArray, bounds: tuple[float, float], callbacks: Sequence[Callback] = ()) -> VAE:
        """Train a convolutional VAE on examples, and return it.

        Its random numbers do not depend on the job's seed, so that jobs can share it through the cache.

        Args:
            fields: The examples, of shape (sample, y, x), with NaN on land.
            bounds: The field's lower and upper bound.
            callbacks: Lightning callbacks for the fit, such as a progress bar.
        """
        length = min(_find_half_correlation_lag(fields[:200], axis) for axis in (1, 2))
        levels = int(np.clip(round(math.log2(_LENGTHS_PER_SITE * length)), 1, _MOST_LEVELS))
        network = self.network or Convolution(levels=levels, width=24, reference_std=0.5)
        epochs = min(_MOST_EPOCHS, math.ceil(_SAMPLES_SEEN / len(fields)))
        fit = self.fit or replace(CONVOLUTION_FIT, epochs=epochs, batch_size=16)
        crops = _draw_crops(fields, np.random.default_rng(0))
        layout = StateLayout.of(crops, "the examples:", "example")
        state = describe_array(layout, bounds=bounds)
        _log.info(
            "Training a VAE on %d examples, with a latent site for each %d cells a side.", len(crops), 2**network.levels
        )
        return build_and_train(
            network, fit, state, layout.flatten(crops)[None], Streams.grid(0).child("examples"), callbacks=callbacks
        )
