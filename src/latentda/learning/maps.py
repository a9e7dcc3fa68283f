"""These maps let a filter update its states, or measure its innovations, in the latent space of a VAE.

A filter calls a state map's `finetune` and `encode`, updates the latents, and then calls the `decode` that `encode`
returned. `VAEMap` is the map of Pasmans et al. (2025), which updates the latents alone. `ResidualMap` also updates what
the VAE fails to reconstruct, and so loses nothing. `CellMap` encodes each grid cell by itself, so its latents lie at
that cell and the tiles of a large state need no margin.

`SecondVAE` is the paper's map of the innovations y − H(x). Its latents are meant to be nearer to Gaussian than
innovations with skewed errors are.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal, Self, cast

import numpy as np
import pydantic
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from latentda.filters.finetuning import Finetuning
from latentda.filters.fit_settings import DEFAULT_RATE, Schedule
from latentda.filters.maps import Criterion, Encoded, Encoder, SampledInnovations, StateMap, VAERequirement
from latentda.filters.solvers.transform import anomalies, eigh
from latentda.learning.networks import HALO_SITES, CellNetwork, Cells, CellVAE, ConvolutionalVAE, DenseVAE, Perceptron
from latentda.learning.trainers import seeded
from latentda.learning.training import CELL_FIT, build_and_train, fit_vae
from latentda.learning.vae import VAE, Trained, as_vae, sample_gaussian
from latentda.observations.distributions import ErrorDistribution
from latentda.observations.error_models.base import AnalysisContext, FittedInnovationMap
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.state.arrays import Samples, read_samples
from latentda.state.description import State

__all__ = ["CellMap", "NetworkMap", "ResidualMap", "SecondVAE", "VAEMap", "finetune_copy"]

_CELLS_PER_PASS = 2**13
_FINETUNE_CELLS = 2**15

# A user's untrained modules are taught the identity by this many steps of Adam, on normal inputs of this deviation.
_IDENTITY_STEPS = 400
_IDENTITY_RATE = 1e-2
_IDENTITY_SPREAD = 2.0


def _as_trained(given: Any) -> Trained | None:
    """Wrap a user's module, or each of a sequence of them, as a `VAE`. None stays None."""
    if isinstance(given, tuple | list):
        return tuple(map(as_vae, given))
    return None if given is None else as_vae(given)


@settings
class NetworkMap(StateMap):
    """The base class of the state maps that hold a VAE.

    Attributes:
        vae: A trained `VAE`, which is never modified. `run_twin` trains one for each climatology if there is none.
    """

    vae: Annotated[Trained | None, pydantic.BeforeValidator(_as_trained)] = None
    has_network: ClassVar[bool] = True

    @property
    def each(self) -> tuple[VAE, ...]:
        """The map's VAEs as a tuple, which is empty until one is trained."""
        if self.vae is None:
            return ()
        return self.vae if isinstance(self.vae, tuple) else (self.vae,)

    def check(self, state: State) -> None:
        for vae in self.each:
            vae.shaped_for(state).check_state(state)

    def limits(self, state: State) -> NDArray | None:
        if not self.each:
            return state.bounds
        bounds = self.each[0].bounds
        return None if bounds is None else bounds.cpu().numpy()

    def lies_nowhere(self) -> bool:
        """Tell whether a VAE's latents are known to have no positions, so that localisation cannot act on them."""
        return any(vae.is_tied_to_grid and vae.state_size and not vae.site_shape for vae in self.each)

    def takes_stacks(self) -> bool:
        """Tell whether several replicates can be mapped at once, which of the VAEs only a `DenseVAE` allows."""
        return self.vae is None or isinstance(self.vae, DenseVAE)

    def with_vae(self, vae: Trained) -> Self:
        return replace(self, vae=vae)

    def climatology_vae(self, state: State, streams: Streams) -> VAE:
        """Return the VAE that was trained on each replicate's climatology.

        A `DenseVAE` gives a stack with one entry for each replicate of `streams`. Any other kind gives the VAE of the
        first replicate.
        """
        if self.vae is None:
            raise InputError(f"this filter needs a VAE: pass {type(self).__name__}(vae=train_vae(history))")
        if isinstance(self.vae, DenseVAE):
            return self.vae.take(streams.climatology % self.vae.stack)
        return self.each[streams.climatology[0] % len(self.each)].shaped_for(state)

    def finetune(
        self, states: NDArray, state: State, schedule: Schedule, streams: Streams
    ) -> tuple[VAE | None, dict[str, NDArray]]:
        """Return a copy of the climatology's VAE refitted to states (replicate, sample, state), and diagnostics."""
        return finetune_copy(self.climatology_vae(state, streams), states, schedule, streams)


def _make_capped_optimizer(make: Callable[..., Any], parameters: list[Tensor]) -> Any:
    """Make a VAE's optimiser, with no more than the learning rate that suits fine-tuning."""
    optimizer = make(parameters)
    for group in optimizer.param_groups:
        group["lr"] = min(group["lr"], DEFAULT_RATE)
    return optimizer


def finetune_copy(
    frozen: VAE, forecast: NDArray, schedule: Schedule, streams: Streams
) -> tuple[VAE, dict[str, NDArray]]:
    """Refit a copy of the climatology's VAE to the forecast members.

    A replicate whose fit diverges keeps the climatology's VAE.

    Args:
        frozen: The climatology's VAE, with one entry of its stack for each replicate. Its weights are not changed.
        forecast: The training states, of shape (replicate, member, state).
        schedule: The settings of the fit.
        streams: The random streams of the replicates.

    Returns:
        The refitted VAE, and the diagnostics `failed_finetune` and `finetune_loss`, each of shape (replicate,).
    """
    tuned = frozen.take()
    tuned.is_trained = True  # Modules that were trained outside latentda lack this flag.
    tuned.optimizer = frozen.optimizer and partial(_make_capped_optimizer, frozen.optimizer)
    loss = fit_vae(tuned, forecast, schedule, streams.child("finetune"))
    failed = ~tuned.is_usable(forecast)
    if failed.all():
        tuned = frozen
    elif failed.any():
        tuned.put(np.flatnonzero(failed), frozen.take(np.flatnonzero(failed)))
    return tuned, {"failed_finetune": failed, "finetune_loss": np.where(failed, np.nan, loss)}


@settings
class VAEMap(NetworkMap):
    """The paper's state map: the filter updates the latents z alone, and the members are what they decode to.

    The diagnostic `reconstruction_ratio` is the VAE's reconstruction error, over the forecast's spread.

    Attributes:
        sample: Draw from the encoder and decoder, as the paper does, instead of taking their means.
        cap_variance: Sample the decoder with no more than the reference variance. Away from the training
            data its variance is unbounded, and one outlying member ruins the next fit.
        keep_residual: The share of a member's reconstruction error x − μ_dec(μ_enc(x)) that is added
            back after decoding.
    """

    sample: bool = True
    cap_variance: bool = True
    keep_residual: Annotated[float, number(0, 1)] = 0.0
    diagnoses: ClassVar[bool] = True
    is_invertible: ClassVar[bool] = False

    def wanted_vae(self, criterion: Criterion) -> VAERequirement | None:
        return VAERequirement(criterion, exact=False) if self.vae is None else None

    def encode(self, forecast: NDArray, state: State, vae: VAE | None, streams: Streams) -> Encoded:
        """Encode members (replicate, member, state), and return their latents with the function that decodes them."""
        vae = vae or self.climatology_vae(state, streams)
        diagnostics = {}
        members = torch.from_numpy(forecast)
        mean, log_var = vae.encode_members(members)
        if self.diagnoses or self.keep_residual:
            decoded, _ = vae.decode_members(mean)
            residual = self.keep_residual * vae.residual(members, decoded)
            diagnostics["reconstruction_ratio"] = _error_over_spread(
                vae.bound(decoded + residual), members, vae
            ).numpy()

        def decode(latents: NDArray) -> NDArray:
            values, log_var = vae.decode_members(torch.from_numpy(latents))
            if self.cap_variance:
                log_var = log_var.clamp(max=vae.reference_log_var + 2 * vae.scale.log().cpu())
            if self.keep_residual:
                values = values + residual.repeat_interleave(latents.shape[1] // forecast.shape[1], 1)
            return vae.bound(self._draw(values, log_var, streams)).numpy()

        latents = self._draw(mean.double(), log_var, streams).numpy()
        return Encoded(latents, decode, vae.latent_positions, vae, diagnostics, recorded=vae.is_of_vectors)

    def _draw(self, mean: Tensor, log_var: Tensor, streams: Streams) -> Tensor:
        return sample_gaussian(mean, log_var, streams) if self.sample else mean


def _error_over_spread(reconstructed: Tensor, forecast: Tensor, vae: VAE) -> Tensor:
    """Return the RMS reconstruction error over the forecast's spread, with shape (replicate,).

    Every entry of a vector matters, so the worst ratio is taken. The cells of fields are pooled, in standardised units.
    """
    variance = forecast.var(1, correction=0)
    error = (reconstructed - forecast).square().mean(1).masked_fill(forecast.amax(1) == forecast.amin(1), 0)
    if not vae.is_of_vectors:
        weight = vae.scale[:, 0].cpu() ** -2
        variance = (weight * variance).sum(1, keepdim=True)
        error = (weight * error).sum(1, keepdim=True)
    return torch.where(variance > 0, error / variance, 0).amax(1).sqrt()


@settings
class ResidualMap(NetworkMap):
    """A state map in which the filter updates the latents z together with the reconstruction errors r.

    Each member is written as x = bound(μ_dec(z) + r), with z = μ_enc(x), so the map loses nothing. A member returns
    unblurred wherever the observations have no effect. The VAE's reconstruction error sets no lower limit on the
    analysis error, so a VAE does no harm where the states lie on no manifold.
    """

    def wanted_vae(self, criterion: Criterion) -> VAERequirement | None:
        return VAERequirement("reconstruction", exact=True) if self.vae is None else None

    def halo(self) -> tuple[int, int] | None:
        """Return a tile's margin and a latent site's width, in cells, or None if the VAE needs the whole state."""
        return (HALO_SITES * self.vae.block, self.vae.block) if isinstance(self.vae, ConvolutionalVAE) else None

    def on(self, window: State) -> Self:
        """Return the map for a window of the state, with the same convolutional weights."""
        assert isinstance(self.vae, ConvolutionalVAE)
        return replace(self, vae=self.vae.on(torch.from_numpy(window.channel_mask())))

    def encode(self, forecast: NDArray, state: State, vae: VAE | None, streams: Streams) -> Encoded:
        """Return the latents z followed by the residuals r of members (replicate, member, state), and their decoder."""
        vae = vae or self.climatology_vae(state, streams)
        members = torch.from_numpy(forecast)
        latents = vae.encode_members(members)[0].double()
        residual = vae.residual(members, vae.decode_members(latents)[0])
        sizes = [latents.shape[-1], residual.shape[-1]]

        def decode(both: NDArray) -> NDArray:
            new_latents, new_residual = torch.from_numpy(both).split(sizes, -1)
            return vae.bound(vae.decode_members(new_latents)[0] + new_residual).numpy()

        def locate(positions: NDArray) -> NDArray:
            return np.concatenate([vae.latent_positions(positions), vae.residual_positions(positions)])

        return Encoded(torch.cat([latents, residual], -1).numpy(), decode, locate, vae)


@settings
class CellMap(NetworkMap):
    """A state map in which the filter updates each cell's latents z together with its standardised residuals ε.

    A cell's unbounded values are written as u = μ_dec(z) + σ_dec(z) ε, with z = μ_enc(u). The map is exactly
    invertible, so a small update equals the plain filter's to first order. σ_dec is tiny where the physics leaves no
    freedom, and so keeps a large update near the states that are physically possible. Variables outside the VAE are
    updated as they are.

    Attributes:
        network, fit: The VAE's sizes and training schedule, if no VAE is given. It then trains on the climatology in a
            cycled run, and else on the prior.
    """

    network: CellNetwork = CellNetwork()
    fit: Schedule = CELL_FIT

    def _cells(self, state: State) -> Cells:
        """Group the state's entries by cell, for the variables of the trained VAE or else of `network`."""
        network = self.each[0].network if self.each else self.network
        return Cells.of(state, network.variables)

    def check(self, state: State) -> None:
        if not all(isinstance(vae, CellVAE) for vae in self.each):
            raise InputError("this filter needs a cell VAE: train it with network=cell, or with a CellNetwork")
        features = self._cells(state).entries.shape[1]
        if self.each and self.each[0].state_size != features:
            raise InputError(
                f"the cell VAE takes {self.each[0].state_size} numbers a cell, and the state has {features}"
            )

    def limits(self, state: State) -> NDArray | None:
        if not self.each or self.each[0].bounds is None:
            return state.bounds
        cells = self._cells(state)
        of_cells = np.broadcast_to(self.each[0].bounds.cpu().numpy()[:, None], (2, *cells.entries.shape))
        return cells.scatter(of_cells, np.repeat([[-np.inf], [np.inf]], state.size, 1))

    def halo(self) -> tuple[int, int]:
        """Return a margin of 0 cells and a block of 1, since each cell is mapped by itself."""
        return 0, 1

    def takes_stacks(self) -> bool:
        return False

    def wanted_vae(self, criterion: Criterion) -> VAERequirement | None:
        return VAERequirement("reconstruction", True, self.network, self.fit) if self.vae is None else None

    def fit_to_prior(self, prior: NDArray | Samples, state: State, finetune: Schedule | None, streams: Streams) -> Self:
        """Return a copy whose VAE has been trained or fine-tuned on cells drawn from the whole prior.

        The tiles of a large state can then share that one VAE. The prior (1, member, state) may stay on disk.
        """
        if self.vae is None:
            return replace(self, vae=build_and_train(self.network, self.fit, state, prior, streams.child("train")))
        if isinstance(finetune, Finetuning) and finetune.adds_states:
            raise InputError("finetune's lags, shift and emulator need the whole state in memory: raise tiles.above_mb")
        if finetune is None or not finetune.epochs:
            return replace(self, vae=self.climatology_vae(state, streams))
        return replace(self, vae=self.finetune(prior, state, finetune, streams)[0])

    def finetune(
        self, states: NDArray | Samples, state: State, schedule: Schedule, streams: Streams
    ) -> tuple[VAE | None, dict[str, NDArray]]:
        """Refit a copy of the VAE to 32,768 cells drawn from the states, and return it with its diagnostics."""
        if self.vae is None:  # It will be trained on these very members.
            return None, {}
        vae = self.climatology_vae(state, streams)
        assert isinstance(vae, CellVAE)
        cells = vae.filled(self._cells(state).draw(states, _FINETUNE_CELLS, streams))
        return finetune_copy(vae, cells, schedule, streams)

    def encode(self, forecast: NDArray, state: State, vae: CellVAE | None, streams: Streams) -> Encoded:
        """Encode the members (1, member, state) of one replicate, after training a VAE on them if there is none.

        The latents are z and ε of each cell in turn, followed by the entries that belong to no cell.
        """
        if self.vae is None:
            return self.fit_to_prior(forecast, state, None, streams).encode(forecast, state, None, streams)
        vae = vae or cast(CellVAE, self.climatology_vae(state, streams))
        cells = self._cells(state)
        members = forecast.shape[1]
        numbers = torch.from_numpy(vae.filled(cells.gather(forecast))).flatten(1, 2)
        latents = torch.cat([vae.encode_members(part)[0] for part in numbers.split(_CELLS_PER_PASS, 1)], 1).double()
        mean, deviation = _decode_in_parts(vae, latents)
        values = vae.unbound(numbers)
        both = torch.cat([latents, (values - mean) / deviation], -1)
        width = both.shape[-1]
        count = len(cells.entries)

        def decode(updated: NDArray) -> NDArray:
            in_cells, others = np.split(updated, [count * width], -1)
            latents, noise = torch.from_numpy(in_cells).reshape(1, -1, width).split([vae.channels, vae.state_size], -1)
            mean, deviation = _decode_in_parts(vae, latents)
            new = (mean + deviation * noise).view(1, updated.shape[1], count, -1)
            numbers = vae.bound(_limit_exponential_growth(new, values.view(1, members, count, -1), vae)).numpy()
            states = np.empty((1, updated.shape[1], state.size))
            states[..., cells.others] = others
            return cells.scatter(numbers, states)

        def locate(positions: NDArray) -> NDArray:
            return np.concatenate([np.repeat(cells.positions(positions), width, 0), positions[cells.others]])

        encoded = np.concatenate([both.view(1, members, -1).numpy(), forecast[..., cells.others]], -1)
        return Encoded(encoded, decode, locate, vae)


def _limit_exponential_growth(values: Tensor, prior: Tensor, vae: CellVAE) -> Tensor:
    """Limit the growth of variables that are taken in logarithms, beyond each cell's most extreme member.

    Beyond that member the variable grows linearly in u, and not exponentially. An unusual member has a large ε, and
    where that meets a large σ_dec, the exponential would give an absurd value.

    Args:
        values: The decoded unbounded values u, of shape (1, member, cell, feature).
        prior: The forecast's unbounded values, with the same axes.
        vae: The VAE, whose `gaps` say which features are in logarithms.
    """
    if vae.gaps is None or vae.bounds is None:
        return values
    away = torch.where(vae.bounds[0].isfinite().cpu(), 1.0, -1.0)
    beyond = (away * values - (away * prior).amax(1, keepdim=True)).clamp(min=0)
    return torch.where(vae.gaps.cpu() > 0, values + away * (beyond.log1p() - beyond), values)


def _decode_in_parts(vae: CellVAE, latents: Tensor) -> tuple[Tensor, Tensor]:
    """Return μ_dec and σ_dec, decoding the cells in parts so that the hidden layers stay in the processor's cache."""
    means, log_vars = zip(*(vae.decode_members(part) for part in latents.split(_CELLS_PER_PASS, 1)), strict=True)
    return torch.cat(means, 1), (0.5 * torch.cat(log_vars, 1)).exp()


@settings
class SecondVAE(SampledInnovations):
    """An innovation map that replaces every innovation by a latent sample of a VAE, trained anew at each analysis.

    It trains on K synthetic innovations H(x_i) + ε − H(x_j), in which y cancels. If the fit fails, or with
    K or more observations, the map is its linear limit: subtracting the error's mean.

    Attributes:
        start: "identity" starts from a monotone map of low variance, and each latent lies at its observation.
            "first" copies the first VAE where shapes match, as the paper does; the ELBO then tends to
            ignore z, and nothing is assimilated. "given" starts from the weights of `vae`, as one that latentda or a
            Trainer has fitted always does.
        standardise: Scale the innovations by the synthetic set's mean and deviation. Given weights keep their scaling.
        fit: The schedule of its training at each analysis. With 0 epochs, `vae` is used as it is.
        latent_size: The number of latents. None is one for each observation. With fewer, the latents start as the
            leading principal components of the synthetic innovations, and have no position.
        vae: Your own `VAE` in place of the paper's perceptrons, or a function that makes one for a given number of
            observations. It is never modified. An analysis with more or fewer than its modules take counts as failed.
    """

    fit: Schedule = Schedule(epochs=8, batch_size=64, rate=5e-4, gamma_decay=0.1)
    start: Literal["identity", "first", "given"] = "identity"
    standardise: bool = True
    latent_size: Annotated[int, whole(1, 4096)] | None = None
    vae: nn.Module | Callable[[int], nn.Module] | None = None

    removes_bias: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.vae is None and self.start == "given":
            raise InputError("start=given needs a vae")
        if self.vae is not None and (self.latent_size or self.start == "first"):
            raise InputError("latent_size and start=first are for the paper's perceptrons, and not for your own vae")

    def check_combination(self, local: bool, iterations: int) -> None:
        super().check_combination(local, iterations)
        if local and (self.start == "first" or self.latent_size):
            key = "latent_size" if self.latent_size else "start=first"
            raise InputError(f"innovation_map.{key} gives latents that lie nowhere, so localisation cannot apply")

    def check(self, observation: ObservationSet) -> None:
        super().check(observation)
        if (self.vae is not None or self.latent_size) and observation.count >= self.draws:
            raise InputError(
                f"the second VAE learns from {self.draws} draws, too few for {observation.count} observations: "
                "raise innovation_map.draws"
            )
        if self._suits_own(observation.count):
            self._own_start(observation.count)

    def _suits_own(self, size: int) -> bool:
        """Tell whether the user's VAE is to map `size` observations.

        Given modules serve only the first number of observations that they meet. A function can make a VAE for any
        number below `draws`.
        """
        is_other = isinstance(self.vae, nn.Module) and self._starts and size not in self._starts
        return self.vae is not None and 0 < size < self.draws and not is_other

    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> FittedInnovationMap:
        size = innovations.shape[-1]
        if context.is_local and self._suits_own(size) and (latents := self._own_start(size)[0].latent_size) != size:
            raise InputError(f"localisation needs a second VAE with a latent for each of {size} rows, not {latents}")
        return super().begin(innovations, observation, context)

    def _bias(self, error: ErrorDistribution) -> NDArray:
        return error.mean

    @cached_property
    def _starts(self) -> dict[int, tuple[VAE, bool]]:
        """The cache of `_own_start`, by the number of observations."""
        return {}

    def _own_start(self, size: int) -> tuple[VAE, bool]:
        """Return the VAE from which each fit to `size` observations starts, and whether its weights were given."""
        if size not in self._starts:
            assert self.vae is not None
            with seeded(0), torch.inference_mode(False):
                vae = as_vae(self.vae if isinstance(self.vae, nn.Module) else self.vae(size)).take()
                vae = vae.shaped_for(State.vector(size))
                if vae.state_size != size:
                    raise InputError(
                        f"the second VAE takes {vae.state_size} innovations, and there are {size}: if their number "
                        "varies, give a function that makes the VAE for a number"
                    )
                is_frozen = not self.fit.epochs or not vae.trainable
                is_given = vae.is_trained or is_frozen or self.start == "given"
                if not is_given:
                    _fit_identity(vae)
                vae.is_trained = True
            self._starts[size] = vae, is_given
        return self._starts[size]

    def _perceptrons(self, size: int, first: Any, streams: Streams) -> DenseVAE:
        """Return a stack of the paper's VAE, one for each replicate, made wide enough to hold the identity."""
        network = Perceptron(latent_size=min(self.latent_size or size, size), width=32 * math.ceil(size / 16))
        vae = DenseVAE(network, size, len(streams))
        vae.initialise(streams)
        if self.start == "identity":
            vae.make_identity()
        elif isinstance(first, DenseVAE):
            vae.copy_matching(first)
        return vae

    def _encoder(
        self, innovations: NDArray, error: ErrorDistribution, first: Any, streams: Streams
    ) -> tuple[Encoder, dict[str, NDArray]]:
        """Train a VAE for each replicate on synthetic innovations, and return the function that samples its latents.

        Args:
            innovations: y − H(x) of the members, of shape (replicate, member, p).
            error: The distribution of the observations' errors.
            first: The state map's VAE, if there is one, from which `start="first"` copies weights.
            streams: The source of the synthetic innovations, the fit's noise and the sampled latents.

        Returns:
            A function from innovations (replicate, sample, p) to latents (replicate, sample, latent), and the fit's
                diagnostics. For a replicate whose fit has failed, that function is linear.
        """
        replicates, members, size = innovations.shape
        if self.vae is not None and not self._suits_own(size):
            return lambda values: values - error.mean, _diagnostics(np.ones(replicates, bool), np.nan)
        minuend = read_samples(innovations, streams.integers(members, self.draws))
        subtrahend = read_samples(innovations, streams.integers(members, self.draws))
        synthetic = minuend - subtrahend + error.sample(streams, self.draws, size)
        # Each VAE comes with the replicates that it serves.
        vaes: list[tuple[VAE, NDArray]]
        if self.vae is None:
            is_given = False
            vaes = [(self._perceptrons(size, first, streams), np.arange(replicates))]
        else:
            start, is_given = self._own_start(size)
            vaes = [(start.take(), rows) for rows in np.arange(replicates)[:, None]]
        latents = vaes[0][0].latent_size
        is_rotated = latents < size and not is_given
        components = _principal_components(synthetic) if latents < size else lambda values: values
        inputs = components if is_rotated else lambda values: values
        training = inputs(synthetic)
        loss = np.empty(replicates)
        for vae, rows in vaes:
            if self.standardise and not is_given and not is_rotated:
                vae.standardise_entries(training[rows])
            loss[rows] = fit_vae(vae, training[rows], self.fit, streams.take(rows).child("innovations"))
        failed = ~np.concatenate([vae.is_usable(training[rows]) for vae, rows in vaes])

        def encode(values: NDArray) -> NDArray:
            encoded = [vae.encode_members(torch.from_numpy(inputs(values)[rows])) for vae, rows in vaes]
            mean, log_var = (torch.cat(parts) for parts in zip(*encoded, strict=True))
            if self.start != "first":  # Far from its training data the variance is unbounded.
                log_var = log_var.clamp(max=0)
            sample = sample_gaussian(mean, log_var, streams).numpy()
            linear = components(values) if latents < size else values - error.mean
            if latents > size:  # Pure noise fills the latents that are left over, and so gets no weight.
                linear = np.concatenate([linear, streams.normal(values.shape[1], latents - size)], -1)
            return np.where(failed[:, None, None], linear[..., :latents], sample)

        return encode, _diagnostics(failed, loss)


def _diagnostics(failed: NDArray, loss: NDArray | float) -> dict[str, NDArray]:
    """Return which replicates' fits failed, and the last epoch's loss of the others."""
    return {"failed_innovation_fit": failed, "second_vae_loss": np.where(failed, np.nan, loss)}


def _principal_components(samples: NDArray) -> Encoder:
    """Return the map onto the principal axes of standardised samples (replicate, sample, p), the largest first."""
    mean = samples.mean(1, keepdims=True)
    deviation = samples.std(1, keepdims=True)
    standard = anomalies(samples) / deviation
    axes = eigh(standard.mT @ standard)[1][..., ::-1]
    return lambda values: (values - mean) / deviation @ axes


@torch.enable_grad()
def _fit_identity(vae: VAE) -> None:
    """Train both means to be the identity on the leading entries, and both variances to be the reference.

    From random weights, a fit of the ELBO to nearly Gaussian innovations learns to ignore z, and nothing is
    assimilated.
    """
    optimizer = torch.optim.Adam(vae.trainable, _IDENTITY_RATE)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _IDENTITY_STEPS)
    joined = min(vae.latent_size, vae.state_size)
    for _ in range(_IDENTITY_STEPS):
        states = _IDENTITY_SPREAD * torch.randn(128, vae.state_size).to(vae.slope)
        latents = nn.functional.pad(states[:, :joined], (0, vae.latent_size - joined))
        decoded = nn.functional.pad(states[:, :joined], (0, vae.state_size - joined))
        pairs = (vae.encode(states), latents), (vae.decode(latents.reshape(-1, *vae.latent_shape)), decoded)
        errors = [
            (mean.flatten(1) - wanted).square().mean() + 0.1 * (log_var - vae.reference_log_var).square().mean()
            for (mean, log_var), wanted in pairs
        ]
        optimizer.zero_grad()
        torch.stack(errors).sum().backward()
        optimizer.step()
        decay.step()
    optimizer.zero_grad()
