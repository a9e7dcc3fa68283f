"""`VAE` is the variational autoencoder of the latent filters: a Lightning module around any encoder and decoder.

Users call it on states in their modules' own shapes. Filters call it on flat state vectors, and it converts between the
two: it applies the land mask, the bounds and the scaling, and says where the latents lie for localisation. `fit_vae`
trains it, and state maps such as `VAEMap` use it in an analysis.

A *stack* is several independent VAEs in one object, such as one for each replicate. A *site* is one point of a grid of
latents.

A VAE works with unbounded values u. `to_unbounded` maps bounded states x to them, and `from_unbounded` back.

Bounds have shape (2, state), with infinity for an open side. Between two finite bounds, the share
s = (x − lower) / (upper − lower) becomes u = logit((s + ε) / (1 + 2ε)), in which a moving front is closer to
linear. The margin ε puts each bound at a finite u, and every u beyond it stands for the bound itself, so
exact zeros are representable.

A variable with one bound and a long tail has a gap g > 0 in `gaps`, shape (state,). It becomes u = ln(x − lower + g),
or −ln(upper − x + g), so that small values are resolved as well as large ones. Other variables keep u = x
and are only clamped.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule
from scipy import ndimage
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from latentda.filters.fit_settings import Schedule
from latentda.filters.maps import MARGIN, NEAR_BOUND
from latentda.learning.elbo import annealed_reconstruction, kl_divergence
from latentda.learning.kernel import compiled_kernel
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings
from latentda.state.arrays import Samples, chunks, read_samples, sample_count
from latentda.state.description import State
from latentda.state.functions import as_float64, evaluating
from latentda.state.layout import StateLayout

__all__ = [
    "LOSS_SETTINGS",
    "VAE",
    "Trained",
    "as_vae",
    "from_unbounded",
    "read_tensor",
    "sample_gaussian",
    "to_unbounded",
]

# The attributes that a checkpoint keeps beside the weights.
LOSS_SETTINGS = ("beta", "reference_std", "gamma_decay")
_RESCALE_SAMPLES = 1024
_VALUES_PER_READ = 2**22
# These buffers have one entry for each VAE of a stack.
_STACKED_BUFFERS = ("centre", "scale", "slope", "offset")
# The mean of an exponential distribution is 1.44 times its median. A variable with a longer tail takes the logarithm.
_LONG_TAIL = 1.5
_LARGEST_LOGARITHM = 300.0


def _find_single_bound(bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Return each entry's finite bound, or 0 if it has none, and a sign that is 1 for a lower bound and else −1."""
    has_lower = bounds[0].isfinite()
    return torch.where(has_lower, bounds[0], bounds[1]).nan_to_num(posinf=0), torch.where(has_lower, 1.0, -1.0)


def _find_two_sided_bounds(bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return where both bounds are finite, and those bounds, with 0 and 1 elsewhere.

    A branch that `torch.where` leaves out must still be finite, or it turns the derivative of the other into NaN.
    """
    is_closed = bounds.isfinite().all(0)
    return is_closed, torch.where(is_closed, bounds[0], 0), torch.where(is_closed, bounds[1], 1)


def _tail_gap(states: Tensor, bounds: Tensor) -> float:
    """Return the gap g of the logarithm for a group of entries with one bound, or 0 if they need no logarithm.

    They need one if their mean distance from the bound is over 1.5 times the median, among the values that are off the
    bound. The gap is then ε times that median.

    Args:
        states: Samples (sample, entry) of entries that share one scale.
        bounds: The bounds (2, entry) of those entries.
    """
    bound, sign = _find_single_bound(bounds)
    distance = (sign * (states - bound))[:, bounds.isfinite().sum(0) == 1]
    distance = distance[distance > 0]
    if not len(distance) or distance.mean() <= _LONG_TAIL * distance.median():
        return 0.0
    return MARGIN * float(distance.median())


def to_unbounded(states: Tensor, bounds: Tensor | None, gaps: Tensor | None = None) -> Tensor:
    """Map states x (*, state) to the unbounded values u, given their bounds (2, state) and any gaps (state,)."""
    if bounds is None:
        return states
    states = states.clamp(*bounds)
    is_closed, lower, upper = _find_two_sided_bounds(bounds)
    share = ((states.clamp(lower, upper) - lower) / (upper - lower) + MARGIN) / (1 + 2 * MARGIN)
    values = torch.where(is_closed, share.logit(), states)
    if gaps is None:
        return values
    bound, sign = _find_single_bound(bounds)
    return torch.where(gaps > 0, sign * torch.where(gaps > 0, sign * (states - bound) + gaps, 1).log(), values)


def from_unbounded(values: Tensor, bounds: Tensor | None, gaps: Tensor | None = None) -> Tensor:
    """Map any values u (*, state) to states x within the bounds, which inverts `to_unbounded`.

    A state that lay on a bound returns exactly to it, in spite of rounding errors.
    """
    if bounds is None:
        return values
    is_closed, lower, upper = _find_two_sided_bounds(bounds)
    share = values.sigmoid() * (1 + 2 * MARGIN) - MARGIN
    between = torch.where(share < NEAR_BOUND, lower, lower + share * (upper - lower))
    between = torch.where(share > 1 - NEAR_BOUND, upper, between)
    states = torch.where(is_closed, between, values)
    if gaps is not None:
        bound, sign = _find_single_bound(bounds)
        distance = (sign * values).clamp(max=_LARGEST_LOGARITHM).exp() - gaps
        states = torch.where(gaps > 0, bound + sign * distance.masked_fill(distance < NEAR_BOUND * gaps, 0), states)
    return states.clamp(*bounds)


def _censored_difference(states: Tensor, difference: Tensor, bounds: Tensor | None) -> Tensor:
    """Return the difference u(x) − μ, with 0 where x is at a bound and μ lies beyond that bound.

    Such a μ decodes to the bound itself, and so has no error.

    Args:
        states: x, of shape (*, state).
        difference: u(x) − μ, where μ is the decoder's mean, of the same shape.
        bounds: The lower and upper bounds (2, state), or None.
    """
    if bounds is None:
        return difference
    lower, upper = bounds
    return difference.masked_fill(((states <= lower) & (difference > 0)) | ((states >= upper) & (difference < 0)), 0)


def _format_shape(shape: tuple[int, ...]) -> str:
    """Write a shape for an error message, as in `(batch, 3, 4)`."""
    return f"({', '.join(['batch', *map(str, shape)])})"


def _describe_output(value: Any, batch: int) -> str:
    """Describe what a module returned, for an error message."""
    if isinstance(value, Tensor):
        return _format_shape(value.shape[1:]) if value.shape[:1] == (batch,) else str(tuple(value.shape))
    if isinstance(value, tuple | list):
        return " and ".join(_describe_output(one, batch) for one in value) or "nothing"
    return f"a {type(value).__name__}"


def _try_module(module: nn.Module, role: str, inputs: Tensor, wanted: tuple[int, ...] | None) -> Tensor:
    """Return the mean that a module gives for these inputs, or raise an InputError that says what was expected.

    Args:
        module: The encoder or the decoder.
        role: What the message calls it.
        inputs: A batch of states for an encoder, or of latents for a decoder.
        wanted: The shape that a decoder must give for one state. None, for an encoder, allows any.
    """
    batch = len(inputs)
    expected = (
        f"the {role} must take {'latents' if wanted else 'states'} {_format_shape(inputs.shape[1:])} "
        f"and return a mean and a log variance, each {_format_shape(wanted) if wanted else '(batch, latents)'}"
    )
    try:
        with evaluating(module):
            result = module(inputs)
    except Exception as error:
        raise InputError(f"{expected}, but it failed: {' '.join(str(error).split()):.200}") from error
    if isinstance(result, tuple | list) and len(result) == 2 and all(isinstance(one, Tensor) for one in result):
        mean, log_var = result
        has_shape = mean.ndim > 1 and mean.numel() and mean.shape == (batch, *(wanted or mean.shape[1:]))
        pairs = zip(reversed(log_var.shape), reversed(mean.shape), strict=False)
        if has_shape and log_var.ndim <= mean.ndim and all(size in (1, whole) for size, whole in pairs):
            return mean
    single = "one tensor " if isinstance(result, Tensor) else ""
    raise InputError(f"{expected}, but it returned {single}{_describe_output(result, batch)}")


@torch.no_grad()
def _find_latent_shape(encoder: nn.Module, decoder: nn.Module, state: Tensor) -> tuple[int, ...]:
    """Pass copies of one state through both modules, and return the shape of its latents.

    The trial's batch size differs from every axis of the state, so that a module cannot confuse them. A log variance
    may have any shape that broadcasts to that of its mean.
    """
    batch = min({3, 5, 7, 11, 13} - set(state.shape))
    latents = _try_module(encoder, "encoder", state.expand(batch, *state.shape).contiguous(), None)
    _try_module(decoder, "decoder", latents.contiguous(), tuple(state.shape))
    return tuple(latents.shape[1:])


def read_tensor(data: NDArray | Samples, rows: NDArray) -> Tensor:
    """Return the samples at the indices `rows` (stack, batch) as a tensor (stack, batch, state)."""
    return torch.from_numpy(read_samples(data, rows))


def sample_gaussian(mean: Tensor, log_var: Tensor, streams: Streams) -> Tensor:
    """Draw once from each Gaussian of this mean and log variance, both (stack, sample, any), in float64."""
    return mean + (0.5 * log_var).exp() * torch.from_numpy(streams.normal(*mean.shape[1:]))


@settings
class _Arguments:
    """The arguments of `VAE`, as a settings class that checks them."""

    encoder: nn.Module
    decoder: nn.Module
    beta: Annotated[float, number(0, 10**6)]
    optimizer: Callable[..., Any] | None
    scheduler: Callable[..., Any] | None
    reference_std: Annotated[float, number(1e-12, 1e12)]
    gamma_decay: Annotated[float, number(0, 100)]


class VAE(LightningModule):
    """A variational autoencoder around any two torch modules, trained on the γ-annealed ELBO.

    With z drawn once from the encoder, v the decoder's log variance and v′ = (1 − γ) v + γ ln reference_std²,
    the loss of a state x is

        ½ Σ [v′ + (x − μ_dec(z))² e^(−v′) + (v′ − v)²] + β · ½ Σ [μ_enc² + σ²_enc − ln σ²_enc − 1]

    Any Lightning `Trainer` fits it to a DataLoader of states, and it logs `train/loss` and `val/loss`. A subclass may
    override `loss`, or any of Lightning's hooks. States are vectors (batch, n) or fields (batch, …, y, x). NaN marks
    land, where the encoder gets 0 and the loss counts nothing. The first batch that it sees fixes that shape.

    Args:
        encoder: Takes states (batch, …), and returns the mean and the log variance of their latents. Latents of shape
            (batch, channel, row, column) lie on a coarser grid over a field, and a local filter updates them there.
            So do (batch, channel, site) along a vector. Any others have no position.
        decoder: Takes latents, and returns the mean and the log variance of the states.
        beta: β, the weight of the Kullback-Leibler term.
        optimizer: Makes an optimiser from the parameters, as `partial(torch.optim.AdamW, lr=1e-3)` does. None is Adam.
        scheduler: Makes a scheduler from the optimiser. It steps once an epoch.
        reference_std: The decoder's standard deviation at γ = 1, in the units that the modules see.
        gamma_decay: γ = exp(−gamma_decay · epoch). If γ falls before the networks have learnt the states, the decoder
            widens its variance in place of learning them. A `Schedule` has its own `gamma_decay`.

    Examples:
        >>> import torch
        >>> import latentda as da
        >>> class Coder(torch.nn.Linear):
        ...     def forward(self, inputs):
        ...         return super().forward(inputs).chunk(2, dim=1)  # The mean and the log variance.
        >>> vae = da.VAE(encoder=Coder(3, 2 * 1), decoder=Coder(1, 2 * 3))
        >>> states = torch.ones(5, 3)
        >>> mean, log_var = vae.encode(states)
        >>> mean.shape
        torch.Size([5, 1])
        >>> vae.reconstruct(states).shape
        torch.Size([5, 3])
        >>> vae.loss(states).backward()
    """

    # The filters work on vectors: states (stack, sample, state) and latents (stack, sample, site · channel). The first
    # axis counts independent VAEs that share one object. Only `DenseVAE` holds more than one. The buffers are:
    mask: Tensor  # True where a state has a value, in the shape that the encoder takes.
    cells: Tensor | None  # The flat indices of those values, or None if there is no land.
    bounds: Tensor | None  # Lower and upper limits (2, state). With `gaps` they define u, by `to_unbounded`.
    gaps: Tensor | None
    centre: Tensor  # The modules see (u − centre) / scale, both of shape (stack, 1, state).
    scale: Tensor
    slope: Tensor  # The paper's rescaling layer z → a z + b, both of shape (stack, 1, channel).
    offset: Tensor

    # The settings from which one of our own networks was built, or None for a user's modules.
    network: Any = None
    # Whether the VAE suits only the grid that it was trained on. A cell VAE suits any.
    is_tied_to_grid: ClassVar[bool] = True

    def __init__(
        self,
        encoder: nn.Module,
        decoder: nn.Module,
        beta: float = 1.0,
        optimizer: Callable[..., Any] | None = None,
        scheduler: Callable[..., Any] | None = None,
        *,
        reference_std: float = 0.05,
        gamma_decay: float = 0.01,
    ) -> None:
        super().__init__()
        checked = _Arguments(encoder, decoder, beta, optimizer, scheduler, reference_std, gamma_decay)
        self.encoder = encoder
        self.decoder = decoder
        self.beta = checked.beta
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.reference_std = checked.reference_std
        self.gamma_decay = checked.gamma_decay
        self.gamma_start = 1.0
        self.fit_callbacks: Sequence[Callback] = ()
        self.is_trained = False
        self.state_size = 0
        self.latent_shape: tuple[int, ...] = ()
        self.site_shape: tuple[int, ...] = ()
        # How many latent numbers a state has, on how many sites, and how many of them each site has.
        self.latent_size = self.sites = self.channels = 1
        # γ, the reconstruction term and the KL term of the last recorded fit, shape (stack, epoch, 3).
        self.losses = torch.zeros(1, 0, 3)
        self.logged: dict[int, dict[str, float]] = {}  # The metrics logged in training, by epoch. They are not saved.
        # The terms of the last batch's loss, and whether to log them. Logging costs as much as a small network's step.
        self.last_terms: dict[str, Tensor] = {}
        self.is_watched = True
        for name in ("mask", *_STACKED_BUFFERS, "bounds", "gaps"):
            self.register_buffer(name, None)
        self.register_buffer("cells", None, persistent=False)

    # What users call and override. These methods take states and latents in the modules' own shapes.

    def encode(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance of the latents of states (batch, …)."""
        vectors, batch, _ = self._to_vectors(states)
        mean, log_var = self._encode(self._standardise(vectors))
        return self._to_latents(mean, batch), self._to_latents(log_var, batch)

    def decode(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance of the states of latents (batch, …), with NaN on land.

        If the VAE was trained with bounds, the mean obeys them, and the variance is that of the unbounded values.
        """
        if not self.state_size:  # No state has fixed the shape yet, so there is no scaling to undo.
            return self.decoder(latents.to(self._weights()))
        axes = len(self.latent_shape)
        if latents.shape[-axes:] != self.latent_shape:
            raise InputError(f"expected latents of shape {self.latent_shape} in a batch, not {tuple(latents.shape)}")
        batch = latents.shape[:-axes]
        values, log_var = self._decode_values(self._from_latents(latents.reshape(-1, *self.latent_shape), self.stack))
        mean, log_var = (self._to_states(one, torch.nan).to(latents.dtype) for one in (self.bound(values), log_var))
        return mean.reshape(*batch, *self.mask.shape), log_var.reshape(*batch, *self.mask.shape)

    def forward(self, states: Tensor) -> Tensor:
        """Return the decoder's mean at the encoder's mean, in the shape of `states`."""
        vectors, _, is_flat = self._to_vectors(states)
        result = self.bound(self._decode_values(self._encode(self._standardise(vectors))[0])[0])
        result = result if is_flat else self._to_states(result, torch.nan)
        return result.reshape(states.shape).to(states.dtype if states.is_floating_point() else result.dtype)

    def reconstruct(self, states: Any) -> Any:
        """Encode and decode one state or a batch in evaluation mode, taking the mean at both steps.

        An array gives an array. A tensor gives a tensor that can be differentiated to any order.
        """
        with evaluating(self):
            if isinstance(states, Tensor):
                return self(states)
            with torch.no_grad(), compiled_kernel():
                return self(torch.from_numpy(as_float64(states, "states"))).cpu().numpy()

    def loss_terms(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the reconstruction term and the Kullback-Leibler term of each state, both of shape (batch,)."""
        vectors, batch, _ = self._to_vectors(states)
        # Each validation takes the same noise, so that luck does not decide which epoch is the best.
        generator = torch.Generator().manual_seed(0) if self._trainer and self.trainer.validating else None
        noise = torch.randn(*vectors.shape[:2], self.latent_size, generator=generator).to(self.slope)
        reconstruction, kl = self.stack_loss_terms(vectors, noise, self.gamma)
        return reconstruction.reshape(batch), kl.reshape(batch)

    def loss(self, states: Tensor) -> Tensor:
        """Return the number that training minimises for a batch of states. A subclass may override this.

        The states are in their own units. So reach the modules through `encode`, `decode` and `forward`, which apply
        any scaling.
        """
        reconstruction, kl = (term.mean() for term in self.loss_terms(states))
        self.last_terms = {"reconstruction": reconstruction.detach(), "kl": kl.detach()}
        return reconstruction + self.beta * kl

    @torch.inference_mode(False)
    def standardise(self, states: Any) -> None:
        """Set the scaling so that the modules see these states (sample, …) with mean 0 and standard deviation 1.

        Call it before training. A vector is scaled entry by entry, and each field as a whole.
        """
        vectors = self._to_vectors(torch.from_numpy(as_float64(states, "states")))[0]
        self.standardise_groups(vectors.numpy())

    @property
    def gamma(self) -> float:
        """The annealing weight γ in the current epoch."""
        return self.gamma_start * math.exp(-self.gamma_decay * self.current_epoch)

    @property
    def reference_log_var(self) -> float:
        """The decoder's log variance at γ = 1."""
        return 2 * math.log(self.reference_std)

    # Lightning's hooks.

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Return and log the loss of a batch of states, or of a tuple that begins with them."""
        return self._logged_loss(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return and log the loss of a batch of held-out states, at the current γ."""
        return self._logged_loss(batch, "val")

    def _logged_loss(self, batch: Any, stage: str) -> Tensor:
        """Return a batch's loss, and log it and its terms under `train/` or `val/` if anything reads the log."""
        states = batch[0] if isinstance(batch, tuple | list) else batch
        if not isinstance(states, Tensor):
            raise InputError(f"a batch must be states (batch, …) or a tuple that begins with them, not {type(batch)}")
        self.last_terms = {}
        loss = self.loss(states)
        if self.is_watched:
            each_epoch: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": len(states)}
            self.log(f"{stage}/loss", loss, prog_bar=True, **each_epoch)
            self.log_dict({f"{stage}/{name}": term for name, term in self.last_terms.items()}, **each_epoch)
        return loss

    def on_train_epoch_end(self) -> None:
        """Log the epoch's γ."""
        if self.is_watched:
            self.log("train/gamma", self.gamma)

    def setup(self, stage: str) -> None:
        """Mark the VAE as trained when a fit starts. Its weights then depend on the scaling, which later fits keep."""
        self.is_trained = self.is_trained or stage == "fit"

    def configure_optimizers(self) -> Any:
        """Make the optimiser of all layers that are not frozen, and its scheduler.

        `ReduceLROnPlateau` watches `val/loss`, or `train/loss` if there is no validation.
        """
        optimizer = (self.optimizer or torch.optim.Adam)(self.trainable)
        if self.scheduler is None:
            return optimizer
        scheduler = self.scheduler(optimizer)
        if isinstance(scheduler, ReduceLROnPlateau):
            stage = "val" if self.trainer.enable_validation else "train"
            scheduler = {"scheduler": scheduler, "monitor": f"{stage}/loss"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the settings of the loss to a checkpoint, so that `load_vae` also reads what `ModelCheckpoint` wrote."""
        checkpoint["settings"] = {name: float(getattr(self, name)) for name in LOSS_SETTINGS}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Create the buffers before loading them, since a VAE whose shape is not yet fixed has none."""
        if (mask := state_dict.get(f"{prefix}mask")) is not None:
            if not self.state_size:
                self.set_shape(mask)
            for name in ("bounds", "gaps"):
                stored = state_dict.get(f"{prefix}{name}")
                setattr(self, name, None if stored is None else torch.empty_like(stored, device=self.scale.device))
            self._set_mask(mask if mask.shape == self.mask.shape else self.mask)
            self.is_trained = True
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    # The shapes of states and latents.

    def _weights(self) -> Tensor:
        """Return a tensor with the device and the precision of the modules."""
        weights = next((one for one in self.parameters() if one.is_floating_point()), self.slope)
        return torch.empty(0, device=self.device) if weights is None else weights

    def _set_mask(self, mask: Tensor) -> None:
        device = self._weights().device
        self.state_size = int(mask.sum())
        self.mask = mask.to(device, copy=True)
        self.cells = None if mask.all() else mask.flatten().nonzero()[:, 0].to(device)

    @torch.inference_mode(False)
    def set_shape(self, mask: Tensor, latent_shape: tuple[int, ...] | None = None, stack: int = 1) -> None:
        """Fix the shapes of the states and the latents, and reset the scaling to the identity.

        Args:
            mask: True where a state has a value and false on land, in the shape that the encoder takes.
            latent_shape: The shape of one state's latents. None finds it by a trial pass through both modules.
            stack: How many independent VAEs this object holds.
        """
        weights = self._weights()
        self.latent_shape = latent_shape or _find_latent_shape(
            self.encoder, self.decoder, weights.new_zeros(mask.shape)
        )
        is_grid = len(self.latent_shape) == 1 + min(mask.ndim, 2)
        self.site_shape = self.latent_shape[1:] if is_grid else ()
        self.latent_size = math.prod(self.latent_shape)
        self.sites = math.prod(self.site_shape)  # Latents with no position count as one site.
        self.channels = self.latent_size // self.sites
        self._set_mask(mask)
        self.centre = weights.new_zeros(stack, 1, self.state_size, dtype=torch.float64)
        self.scale = torch.ones_like(self.centre)
        self.slope = weights.new_ones(stack, 1, self.channels)
        self.offset = torch.zeros_like(self.slope)
        self.losses = torch.zeros(stack, 0, 3)

    def shaped_for(self, state: State) -> Self:
        """Return this VAE if its shape is fixed, and else one that shares its modules and has this state's shape.

        Fields are offered to the modules as (channel, y, x), then in their other usual shapes, and last as a vector.
        """
        if self.state_size:
            return self
        masks = [np.ones(state.size, bool)]
        if state.is_field:
            image = state.channel_mask()
            layered = (
                image.reshape(len(state.names), -1, *image.shape[1:]) if not len(image) % len(state.names) else image
            )
            masks = [image, image[0] if len(image) == 1 else layered, *masks]
        shaped = copy.copy(self)
        shaped._buffers = dict(self._buffers)
        errors = []
        for mask in masks:
            try:
                shaped.set_shape(torch.from_numpy(mask))
                return shaped
            except InputError as error:
                errors.append(error)
        raise next((error for error in errors if str(error).startswith("the decoder")), errors[0])

    def check_state(self, state: State) -> None:
        """Refuse a state that has another size, shape or land than the VAE was trained on."""
        if not self.is_tied_to_grid:
            raise InputError("this is a cell VAE, which serves filter=cell_letkf (CellMap)")
        if self.state_size != state.size:
            raise InputError(f"the VAE has {self.state_size} variables, the ensemble {state.size}")
        if self.mask.ndim > 1 and state.is_field:
            image = self.mask.reshape(-1, *self.mask.shape[-2:]).cpu().numpy()
            if not np.array_equal(image, state.channel_mask()):
                raise InputError("the fields' shape or land differs from what the VAE was trained on")

    @property
    def stack(self) -> int:
        """How many independent VAEs this object holds."""
        return len(self.losses)

    @property
    def trainable(self) -> list[nn.Parameter]:
        """The weights of all layers that are not frozen."""
        return [weights for weights in self.parameters() if weights.requires_grad]

    @property
    def is_of_vectors(self) -> bool:
        """Whether the modules take vectors, and not fields."""
        return self.mask.ndim == 1

    @property
    def block(self) -> int:
        """How many cells apart the latent sites lie."""
        return max(1, self.mask.shape[-1] // self.site_shape[-1]) if self.site_shape else 1

    def _to_vectors(self, states: Tensor) -> tuple[Tensor, tuple[int, ...], bool]:
        """Return a user's states as (stack, sample, state), the shape of their batch, and whether they were vectors.

        The first states that a VAE sees also fix its shape and its land.
        """
        if not self.state_size:
            samples = states[None] if states.ndim == 1 else states
            mask = torch.ones(samples.shape[1:], dtype=torch.bool)
            if mask.ndim > 1 and not states.is_meta:
                mask = torch.from_numpy(StateLayout.of(as_float64(samples, "states"), "states:", "sample").mask)
            self.set_shape(mask)
        own = tuple(self.mask.shape)
        shapes = [own, own[1:] if len(own) == 3 and own[0] == 1 else own, (self.state_size,)]
        matching = [shape for shape in shapes if states.shape[-len(shape) :] == shape]
        shape = next((one for one in matching if len(one) < states.ndim), matching[0] if matching else own)
        batch = tuple(states.shape[: -len(shape)])
        if not matching or (self.stack > 1 and batch[:1] != (self.stack,)):
            axes = ", ".join(map(str, [self.stack] * (self.stack > 1) + ["samples", *own]))
            raise InputError(f"expected states of shape ({axes}), not {tuple(states.shape)}")
        if len(shape) == 1:
            return states.reshape(self.stack, -1, self.state_size), batch, True
        return self._from_states(states.reshape(-1, *own), self.stack), batch, False

    def _from_states(self, states: Tensor, stack: int) -> Tensor:
        """Flatten states (stack · sample, *shape) to vectors (stack, sample, state), leaving out the land."""
        flat = states.reshape(stack, -1, self.mask.numel())
        return flat if self.cells is None else flat.index_select(-1, self.cells.to(flat.device))

    def _to_states(self, vectors: Tensor, land: float) -> Tensor:
        """Turn vectors (stack, sample, state) into states (stack · sample, *shape), with the value `land` on land."""
        if self.cells is not None:
            filled = vectors.new_full((*vectors.shape[:-1], self.mask.numel()), land)
            vectors = filled.index_copy(-1, self.cells.to(vectors.device), vectors)
        return vectors.reshape(-1, *self.mask.shape)

    def as_batch(self, vectors: Tensor) -> Tensor:
        """Turn states (1, sample, state) into a batch as a user's DataLoader would give it."""
        return self._to_states(vectors, torch.nan).to(self.slope.dtype)

    def _from_latents(self, latents: Tensor, stack: int) -> Tensor:
        """Turn (stack · sample, *latent_shape) into (stack, sample, site · channel)."""
        return (latents.movedim(1, -1) if self.site_shape else latents).reshape(stack, -1, self.latent_size)

    def _to_latents(self, vectors: Tensor, batch: tuple[int, ...]) -> Tensor:
        """Turn (stack, sample, site · channel) into (*batch, *latent_shape)."""
        if not self.site_shape:
            return vectors.reshape(*batch, *self.latent_shape)
        return vectors.reshape(*batch, *self.site_shape, self.channels).movedim(-1, len(batch)).contiguous()

    # Encoding and decoding of flat vectors, for the filters and the fits.

    def _run_encoder(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_var = self.encoder(self._to_states(standard, 0.0))
        return self._from_latents(mean, len(standard)), self._from_latents(log_var.expand_as(mean), len(standard))

    def _run_decoder(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_var = self.decoder(self._to_latents(latents, (-1,)))
        return self._from_states(mean, len(latents)), self._from_states(log_var.expand_as(mean), len(latents))

    def _standardise(self, states: Tensor) -> Tensor:
        """Turn states (stack, sample, state) into (u − centre) / scale, in the modules' precision."""
        return ((self.unbound(states.to(self.scale.device)) - self.centre) / self.scale).to(self.slope)

    def _affine(self) -> tuple[Tensor, Tensor]:
        """Return a and b of the rescaling layer z → a z + b, repeated for each site."""
        if not self.site_shape:
            return self.slope, self.offset
        return self.slope.repeat(1, 1, self.sites), self.offset.repeat(1, 1, self.sites)

    def _encode(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latents' mean and log variance for standardised states, after the rescaling layer."""
        mean, log_var = self._run_encoder(standard)
        slope, offset = self._affine()
        return torch.addcmul(offset, slope, mean), log_var + 2 * slope.log()

    def _decode(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Undo the rescaling layer, and return the decoder's mean and log variance in standardised units."""
        slope, offset = self._affine()
        return self._run_decoder((latents - offset) / slope)

    def _decode_values(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return the decoder's mean and log variance in the units of u, the unbounded values."""
        mean, log_var = self._decode(latents.to(self.slope))
        return self.centre + self.scale * mean, log_var + 2 * self.scale.log()

    @torch.no_grad()
    def encode_members(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance of q(z | x) on the CPU, for states (replicate, member, state).

        The modules run in evaluation mode on their own device. A single VAE serves any number of replicates.
        """
        with evaluating(self), compiled_kernel():
            mean, log_var = self._encode(self._standardise(states))
        return mean.cpu(), log_var.cpu()

    @torch.no_grad()
    def decode_members(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance of p(u | z) on the CPU, for latents (replicate, member, latent).

        The modules run as in `encode_members`. `bound` turns the unbounded values u into states, and without bounds u
        is the state itself.
        """
        with evaluating(self), compiled_kernel():
            values, log_var = self._decode_values(latents)
        return values.cpu(), log_var.cpu()

    def unbound(self, states: Tensor) -> Tensor:
        """Map states to the unbounded values u, which is the first step of encoding."""
        return to_unbounded(states, *self._limits(states))

    def bound(self, values: Tensor) -> Tensor:
        """Map unbounded values u to states within the bounds, which is the last step of decoding."""
        return from_unbounded(values, *self._limits(values))

    def _limits(self, beside: Tensor) -> list[Tensor | None]:
        """Return `bounds` and `gaps` on the device of the tensor `beside`."""
        return [None if one is None else one.to(beside.device) for one in (self.bounds, self.gaps)]

    def residual(self, states: Tensor, decoded: Tensor) -> Tensor:
        """Return the smallest r for which bound(decoded + r) gives these states. `decoded` and r are in units of u."""
        return _censored_difference(states, self.unbound(states) - decoded, self._limits(states)[0])

    def stack_loss_terms(self, states: Tensor, noise: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
        """Return the reconstruction and KL terms of the negative ELBO, each of shape (stack, sample).

        Args:
            states: The states in their own units, of shape (stack, sample, state).
            noise: Standard normal draws (stack, sample, latent), which give the latents z = μ + σ · noise.
            gamma: The annealing weight γ.
        """
        standard = self._standardise(states)
        mean, log_var = self._encode(standard)
        decoded, decoded_log_var = self._decode(torch.addcmul(mean, (0.5 * log_var).exp(), noise))
        residual = self._misfit(states.to(standard.device), standard - decoded)
        reconstruction = annealed_reconstruction(residual, decoded_log_var, gamma, self.reference_log_var)
        return reconstruction, kl_divergence(mean, log_var)

    def _misfit(self, states: Tensor, difference: Tensor) -> Tensor:
        """Return the part of u − μ that the loss counts, which is none where a state is at a bound and μ beyond it."""
        return _censored_difference(states, difference, self.bounds)

    def is_usable(self, states: NDArray) -> NDArray[np.bool_]:
        """Tell which VAEs of the stack encode and decode states (stack, sample, state) to finite numbers."""
        mean, log_var = self.encode_members(torch.from_numpy(states))
        decoded, decoded_log_var = self.decode_members(mean)
        return ((mean + log_var.exp()).sum((1, 2)) + (decoded + decoded_log_var).sum((1, 2))).isfinite().numpy()

    # Where the latents lie, for localisation.

    def latent_positions(self, positions: NDArray) -> NDArray:
        """Return the positions (latent, dimension) of the latents, from those (state, dimension) of the state.

        Latents that are not on a grid have no position, and get NaN.
        """
        if not self.site_shape:
            return np.full((self.latent_size, positions.shape[1]), np.nan)
        return np.repeat(self._site_positions(positions), self.channels, 0)

    def residual_positions(self, positions: NDArray) -> NDArray:
        """Return the positions (state, dimension) at which a local filter updates the reconstruction errors.

        Each takes the position of the latent site that covers it. With no grid of latents, each keeps its own.
        """
        return self._site_positions(positions)[self._site_of_entries()] if self.site_shape else positions

    def _site_of_entries(self) -> NDArray:
        """Return the flat index of the site that covers each entry of the state. Sites divide the grid evenly."""
        axes = len(self.site_shape)
        cells = self.mask.nonzero()[:, -axes:].cpu().numpy()
        return np.ravel_multi_index(tuple((cells * self.site_shape // self._covered_cells()).T), self.site_shape)

    def _covered_cells(self) -> tuple[int, ...]:
        """Return how many cells the latent grid spans along each axis."""
        return tuple(self.mask.shape[-len(self.site_shape) :])

    def _site_positions(self, positions: NDArray) -> NDArray:
        """Return the mean position (site, dimension) of the entries that each latent site covers.

        A site that covers only land still affects the decoded coast, so it takes the position of the nearest site that
        covers values.
        """
        site_of = self._site_of_entries()
        counts = np.bincount(site_of, minlength=self.sites)
        sums = np.stack([np.bincount(site_of, axis, self.sites) for axis in positions.T], 1)
        land = (counts == 0).reshape(self.site_shape)
        nearest = ndimage.distance_transform_edt(land, return_distances=False, return_indices=True)
        sites = np.ravel_multi_index(tuple(nearest), self.site_shape).ravel()
        return sums[sites] / counts[sites, None]

    # The bounds, the scaling and the settings, which are set before a fit.

    def _groups(self) -> Tensor:
        """Return a label (state,) that is equal for the entries that share one scaling.

        Each entry of a vector has its own label, and all entries of a field have the same.
        """
        mask = self.mask.cpu()
        return torch.arange(self.state_size) if mask.ndim == 1 else mask.reshape(-1, *mask.shape[-2:]).nonzero()[:, 0]

    def set_bounds(self, limits: NDArray | None, samples: NDArray) -> None:
        """Set the bounds, and choose which groups of entries with one bound are taken in logarithms.

        Args:
            limits: The lower and upper bounds (2, state), with infinity for an open side, or None for no bounds.
            samples: Training states (sample, state). A group takes the logarithm if its values have a long tail.
        """
        self.bounds = self.gaps = None
        if limits is not None:
            bounds = torch.from_numpy(limits)
            states = torch.from_numpy(samples)
            group = self._groups()
            gaps = torch.zeros(self.state_size, dtype=torch.float64)
            for label in group[bounds.isfinite().sum(0) == 1].unique():
                gaps[group == label] = _tail_gap(states[:, group == label], bounds[:, group == label])
            self.bounds = bounds.to(self.scale.device)
            self.gaps = gaps.to(self.scale.device) if gaps.any() else None

    def standardise_groups(self, data: NDArray | Samples) -> None:
        """Set one mean and standard deviation for each field, or for each entry of a vector.

        The data (1, sample, state) are those of a single VAE. They are read in parts, and so may stay on disk.
        """
        count = sample_count(data)
        group = self._groups()
        parts = [np.arange(count)[None, rows] for rows in chunks(count, _VALUES_PER_READ // self.state_size)]

        def group_means(term: Callable[[Tensor], Tensor]) -> Tensor:
            total = sum(term(self.unbound(read_tensor(data, rows))[0]).sum(0) for rows in parts)
            return (group.bincount(cast(Tensor, total)) / (group.bincount() * count))[group]

        mean = group_means(lambda values: values)
        variance = group_means(lambda values: (values - mean).square())
        samples = group.bincount()[group].double() * count
        self._set_scaling(mean[None, None], (variance * samples / (samples - 1)).sqrt()[None, None])

    def standardise_entries(self, states: NDArray) -> None:
        """Give each entry of each VAE of the stack its own scaling, from states (stack, sample, state)."""
        std, mean = torch.std_mean(self.unbound(torch.from_numpy(states).double()), 1, keepdim=True)
        self._set_scaling(mean, std)

    def _set_scaling(self, mean: Tensor, std: Tensor) -> None:
        """Set `centre` and `scale`, each (stack, 1, state). An entry that is constant keeps the scale 1."""
        self.centre = mean.to(self.centre.device)
        self.scale = torch.where(std > 1e-7 * mean.abs(), std, 1.0).to(self.centre.device)

    @torch.no_grad()
    def rescale(self, data: NDArray | Samples, batch_size: int) -> None:
        """Set the rescaling layer z → a z + b, so that the encoder's means have mean 0 and variance 1 on the data.

        Args:
            data: States (stack, sample, state), of which at most 1,024 evenly spaced samples are used.
            batch_size: How many samples are encoded at a time.
        """
        count = sample_count(data)
        rows = np.tile(np.arange(0, count, math.ceil(count / _RESCALE_SAMPLES)), (self.stack, 1))
        parts = (read_tensor(data, rows[:, part]) for part in chunks(rows.shape[1], batch_size))
        with evaluating(self), compiled_kernel():
            means = torch.cat([self._run_encoder(self._standardise(part))[0] for part in parts], 1)
        std, mean = torch.std_mean(means.reshape(self.stack, -1, self.channels), 1, correction=0, keepdim=True)
        self.slope = torch.where(std > 1e-6, 1 / std, 1.0)
        self.offset = -self.slope * mean

    def adopt(self, schedule: Schedule) -> Self:
        """Take the β, optimiser, scheduler and callbacks that a schedule names, and keep them for later fits."""
        self.beta = self.beta if schedule.beta is None else schedule.beta
        self.optimizer = schedule.optimizer or self.optimizer
        self.scheduler = schedule.scheduler or self.scheduler
        self.fit_callbacks = self.fit_callbacks if schedule.callbacks is None else schedule.callbacks
        return self

    # Copies.

    @torch.inference_mode(False)
    def take(self, indices: NDArray | None = None) -> Self:
        """Return an independent copy of the same class, which holds only the stack's VAEs at `indices` if given."""
        shared = self.optimizer, self.scheduler, self.fit_callbacks, self.network
        replaced: dict[int, Any] = {id(one): one for one in shared}
        if indices is not None:
            for tensor in self._stacked():
                entries = tensor.data.index_select(0, torch.as_tensor(indices, device=tensor.device))
                is_weight = isinstance(tensor, nn.Parameter)
                replaced[id(tensor)] = nn.Parameter(entries, tensor.requires_grad) if is_weight else entries
        return copy.deepcopy(self, replaced)

    def put(self, indices: NDArray, source: Self) -> None:
        """Overwrite the VAEs at `indices` of this stack with all those of another."""
        for mine, theirs in zip(self._stacked(), source._stacked(), strict=True):
            mine.data[indices] = theirs.data.to(mine.device)

    def _stacked(self) -> list[Tensor]:
        """Return the weights, scalings and losses, which in a stack have one entry for each VAE."""
        return [*self.parameters(), *(getattr(self, name) for name in _STACKED_BUFFERS), self.losses]


class _Method(nn.Module):
    """One method of a module, as a module of its own."""

    def __init__(self, module: nn.Module, name: str) -> None:
        super().__init__()
        self.module = module
        self.name = name

    def forward(self, inputs: Tensor) -> Any:
        return getattr(self.module, self.name)(inputs)


def as_vae(module: Any) -> VAE:
    """Return a `VAE` as it is, and wrap any other torch module that has the methods `encode` and `decode`."""
    if isinstance(module, VAE):
        return module
    if isinstance(module, nn.Module) and all(callable(getattr(module, name, None)) for name in ("encode", "decode")):
        return VAE(_Method(module, "encode"), _Method(module, "decode"))
    raise InputError(
        f"expected a VAE(encoder, decoder), or a torch module with encode and decode, not a {type(module).__name__}"
    )


# One VAE, which may be a stack with an entry per climatology; or one VAE per climatology.
Trained = VAE | tuple[VAE, ...]
