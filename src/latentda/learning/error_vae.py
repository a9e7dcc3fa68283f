"""`ErrorVAE` learns the density of each instrument's observation errors, while a filter assimilates with it.

At each analysis it recalls an instrument's networks from the filter's memory, and replaces each observation by the
Gaussian one that has the same effect under the learnt density (Masreliez 1975). It then trains on that analysis's
residuals. A residual is an observation less the analysis of all the others. An instrument is one quantity from one
source.

The networks are tiny VAEs whose decoder models the density of one observation's error. Each replicate has its own for
each instrument. Their weights and Adam's state are plain arrays, so that the memory can hold them.
"""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule
from torch import Tensor
from torch.nn import functional

from latentda.learning.elbo import annealed_reconstruction, kl_divergence
from latentda.learning.trainers import run_trainer
from latentda.observations.error_models.base import AnalysisContext
from latentda.observations.error_models.correlation import fit_correlation, pair_sums, rescale_pair_sums
from latentda.observations.error_models.equivalent import (
    HUBER_THRESHOLD,
    MODE_POWER,
    Equivalent,
    Equivalents,
    Mixture,
    huber_equivalents,
    mixture_equivalents,
    robust_start,
)
from latentda.observations.error_models.evidence import InnovationStatistics, LearntErrors, summarise_learnt_errors
from latentda.observations.error_models.stated import ErrorModel, ErrorTreatment, Group, Learnt, apply_whitening
from latentda.observations.observation_set import OF_SOURCE
from latentda.randomness import Streams
from latentda.settings import InputError, Label, settings, warn
from latentda.state.arrays import finite_rows, member_moments, spaced_indices, without_float_warnings
from latentda.state.lengths import Length
from latentda.state.memory import Memory

__all__ = ["ENOUGH", "ErrorNetworks", "ErrorStep", "ErrorVAE", "untrained_arrays"]

_WIDTH = 32
# Inputs, hidden units and outputs: the encoder's, then the decoder's.
_SIZES = (2, _WIDTH, _WIDTH, 2), (1, _WIDTH, _WIDTH, 2)
_LAYERS = [pair for sizes in _SIZES for pair in pairwise(sizes)]
# With no training, μ = 0.9 z and σ² = 0.19, which is N(0, 1).
_SLOPE = 0.9
_VARIANCE = 0.19
_LEAST_VARIANCE = 0.03**2
_REFERENCE_VARIANCE = 0.15**2
_NODES = torch.linspace(-4, 4, 41)
_NODE_WEIGHTS = (-0.5 * _NODES**2).softmax(0)
_RATE = 5e-3
_LEAST_RATE = 1e-3
_STEPS_TO_HALF_RATE = 500
_STEPS_PER_ANNEALING = 60
_CLIP = 5.0

# The evidence that a first fit needs, as an equivalent number of directly seen errors.
# Until then the stated error holds.
ENOUGH = 300
_BATCH = 256
# The first fit takes a step for every few innovations. Later ones take a step for every `_NEW_PER_STEP` new ones.
_FIRST_STEPS = 100
_MOST_FIRST_STEPS = 1200
_INNOVATIONS_PER_FIRST_STEP = 4
_FEWEST_STEPS = 2
_MOST_STEPS = 100
_NEW_PER_STEP = 20

# At most this many residuals of an analysis are compared with the last one's, to see whether the errors persist.
_MOST_FOLLOWED = 2**16

# Where the density is in doubt, Huber's weights take its place, with a core of this share of the density's.
_CORE = 0.6
# The mixture's outermost Gaussian would treat an innovation beyond it as precise, so a broad Gaussian is added.
_BROAD_WEIGHT = 1e-4
_BROAD_VARIANCE = 16.0


class ErrorStep(NamedTuple):
    """The batch of one training step, for each VAE of a stack.

    Attributes:
        innovations: The innovations d in units of `error_std`, of shape (stack, sample).
        spread: The ensemble's variance s² of each, of the same shape.
        noise: Standard normal draws for the latents, of the same shape.
        active: Whether each VAE takes this step, of shape (stack,).
    """

    innovations: Tensor
    spread: Tensor
    noise: Tensor
    active: Tensor


def untrained_arrays(stack: int) -> dict[str, NDArray]:
    """Return the networks and the evidence of `stack` replicates that have learnt nothing of an instrument.

    The last layers are 0, so that the density of the error is N(0, 1). The seed of the other layers is fixed, so that
    all replicates and all runs start alike.
    """
    rng = np.random.default_rng(0)
    parts = []
    for inputs, outputs in _LAYERS:
        bound = (3 / inputs) ** 0.5 if outputs == _WIDTH else 0.0
        parts.append(rng.uniform(-bound, bound, (inputs + 1) * outputs))  # The matrix, and then the bias.
    weights = np.tile(np.concatenate(parts, dtype=np.float32), (stack, 1))
    moments = np.zeros((stack, 2, weights.shape[1]), np.float32)
    networks = {"weights": weights, "moments": moments, "steps": np.zeros(stack, np.float32)}
    return networks | InnovationStatistics.none(stack)


class ErrorNetworks(LightningModule):
    """A stack of independent VAEs of one number: z ~ N(0, 1) and ε | z ~ N(μ(z), σ²(z)), in units of `error_std`.

    They learn from innovations alone, since d | z ~ N(μ(z), σ²(z) + s²) for an ensemble of variance s².

    Args:
        state: The arrays that `arrays` or `untrained_arrays` returned.

    Attributes:
        weights: The flat weights of the encoder and the decoder, of shape (stack, weight).
        moments, steps: Adam's running means (stack, 2, weight), and the steps taken (stack,).
    """

    moments: Tensor
    steps: Tensor

    def __init__(self, state: dict[str, NDArray]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.weights = torch.nn.Parameter(torch.tensor(state["weights"]))
        for name in ("moments", "steps"):
            self.register_buffer(name, torch.tensor(state[name]))

    def arrays(self) -> dict[str, NDArray]:
        """Return the weights and Adam's state as NumPy arrays, from which the constructor rebuilds the stack."""
        return {name: values.cpu().numpy() for name, values in self.state_dict().items()}

    @property
    def is_trained(self) -> NDArray[np.bool_]:
        """Whether each VAE has taken any training step, of shape (stack,)."""
        return self.steps.cpu().numpy() > 0

    def _perceptrons(self) -> list[list[tuple[Tensor, Tensor]]]:
        """Return the encoder's layers and the decoder's, each layer as views of its matrix and its bias."""
        parts = self.weights.split([size for inputs, outputs in _LAYERS for size in (inputs * outputs, outputs)], 1)
        layers = [
            (matrix.unflatten(1, shape), bias[:, None])
            for matrix, bias, shape in zip(parts[::2], parts[1::2], _LAYERS, strict=True)
        ]
        return [layers[:3], layers[3:]]

    @staticmethod
    def _through(layers: list[tuple[Tensor, Tensor]], values: Tensor) -> tuple[Tensor, ...]:
        """Pass values (stack, sample, in) through a SiLU perceptron, and return its two outputs (stack, sample)."""
        for matrix, bias in layers[:-1]:
            values = functional.silu(torch.baddbmm(bias, values, matrix))
        return torch.baddbmm(layers[-1][1], values, layers[-1][0]).unbind(-1)

    def _encode(
        self, layers: list[tuple[Tensor, Tensor]], innovations: Tensor, spread: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance of z, given innovations d and the ensemble's variances s².

        The network adds corrections to the exact posterior of z for an error of N(0, 1), in which an asinh compresses
        large innovations.
        """
        tamed = 2 * (innovations / (2 * (1 + spread).sqrt())).asinh()
        shift, log_var = self._through(layers, torch.stack([innovations.asinh(), spread.sqrt().asinh()], -1))
        return _SLOPE * tamed / (1 + spread).sqrt() + shift, ((_VARIANCE + spread) / (1 + spread)).log() + log_var

    def _decode(self, layers: list[tuple[Tensor, Tensor]], latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return μ(z) and σ²(z), the mean and the variance of the error, for latents (stack, sample)."""
        shift, log_var = self._through(layers, latents[..., None])
        return _SLOPE * latents + shift, _LEAST_VARIANCE + (_VARIANCE - _LEAST_VARIANCE) * log_var.clamp(max=20).exp()

    @torch.no_grad()
    def mixture(self) -> Mixture:
        """Return each VAE's density of the error as a Gaussian mixture, with z summed over 41 nodes."""
        means, variances = self._decode(self._perceptrons()[1], _NODES.to(self.weights).expand(len(self.steps), -1))
        return Mixture(*(one.double().cpu().numpy() for one in (_NODE_WEIGHTS, means, variances)))

    def loss_terms(self, step: ErrorStep, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """Return the reconstruction and KL terms (stack, sample) of the negative ELBO, for γ of shape (stack, 1, 1)."""
        encoder, decoder = self._perceptrons()
        mean, log_var = self._encode(encoder, step.innovations, step.spread)
        decoded, variance = self._decode(decoder, mean + (0.5 * log_var).exp() * step.noise)
        total, reference = ((one + step.spread).log()[..., None] for one in (variance, _REFERENCE_VARIANCE))
        reconstruction = annealed_reconstruction((step.innovations - decoded)[..., None], total, gamma, reference)
        return reconstruction, kl_divergence(mean[..., None], log_var[..., None])

    def configure_optimizers(self) -> None:
        """Make no optimiser, since `training_step` applies Adam itself.

        Each VAE of the stack has its own count of steps, which must survive a resume.
        """

    def training_step(self, step: ErrorStep) -> None:
        """Take one step of Adam for the active VAEs. γ and the learning rate fall with each one's count of steps."""
        gamma = (-self.steps / _STEPS_PER_ANNEALING).exp()
        with torch.enable_grad():
            reconstruction, kl = (term.mean(1) for term in self.loss_terms(step, gamma[:, None, None]))
            (gradient,) = torch.autograd.grad((reconstruction + kl).sum(), self.weights)
        with torch.no_grad():
            gradient *= (_CLIP / gradient.norm(dim=1, keepdim=True)).clamp(max=1)
            active = step.active[:, None]
            steps = (self.steps + 1)[:, None]
            first, second = self.moments.unbind(1)
            first.copy_(torch.where(active, first.lerp(gradient, 0.1), first))
            second.copy_(torch.where(active, second.lerp(gradient.square(), 0.001), second))
            rate = (_RATE / (1 + steps / _STEPS_TO_HALF_RATE)).clamp(min=_LEAST_RATE)
            change = rate * first / (1 - 0.9**steps) / ((second / (1 - 0.999**steps)).sqrt() + 1e-8)
            self.weights.sub_(torch.where(active, change, 0))
            self.steps += step.active


def _with_broad_tail(mixture: Mixture) -> Mixture:
    """Return the mixture with one more Gaussian, of tiny weight and 16 times the variance, to take outliers."""
    mean, variance = mixture.moments()
    weights = np.append((1 - _BROAD_WEIGHT) * mixture.weights, _BROAD_WEIGHT)
    return Mixture(
        weights, np.hstack([mixture.means, mean]), np.hstack([mixture.variances, _BROAD_VARIANCE * variance])
    )


def _restart(known: dict[str, NDArray], is_kept: NDArray, start: dict[str, NDArray]) -> dict[str, NDArray]:
    """Return an instrument's arrays, with only some replicates keeping what they have learnt.

    Args:
        known: What the replicates have learnt.
        is_kept: Whether each replicate keeps that, of shape (replicate,).
        start: The arrays of one replicate, from which the others begin. If it is empty, they begin untrained.
    """
    fresh = untrained_arrays(len(is_kept))
    state = {key: np.broadcast_to(start.get(key, one), one.shape).copy() for key, one in fresh.items()}
    for key, value in known.items():
        state[key][is_kept] = value[is_kept]
    return state


def _stated_equivalents(residuals: NDArray, spread: NDArray, cautious: Any) -> Equivalent:
    """Return equivalent observations that keep the stated Gaussian errors."""
    return Equivalent.stated(residuals)


def _huber_equivalents(residuals: NDArray, spread: NDArray, cautious: Any) -> Equivalent:
    """Return equivalent observations with Huber's weights, which stand in until a density is learnt."""
    return robust_start(residuals, spread).equivalent


def _step_counts(is_trained: NDArray, evidence: InnovationStatistics, new: int) -> NDArray:
    """Return how many training steps each replicate takes after `new` further innovations, with shape (replicate,).

    An untrained replicate takes none until its evidence is `ENOUGH`, and then has one long first fit.
    """
    first = (evidence.count // _INNOVATIONS_PER_FIRST_STEP).clip(_FIRST_STEPS, _MOST_FIRST_STEPS)
    later = min(max(_FEWEST_STEPS, new // _NEW_PER_STEP), _MOST_STEPS)
    return np.where(is_trained, later, first * (evidence.worth >= ENOUGH))


def _spellings(name: str) -> set[str]:
    """Return the words, in lower case, by which `unbiased` may name an instrument: whole, by quantity or by source."""
    return {part.casefold() for part in (name, *name.split(OF_SOURCE, 1))}


class _Instrument(NamedTuple):
    """What each replicate has learnt of one instrument, and whether its errors are trusted to have mean 0."""

    networks: ErrorNetworks
    evidence: InnovationStatistics
    is_unbiased: bool

    def density(self) -> Mixture:
        """Return the learnt density of the errors, shifted to remove any bias that is not to be believed.

        An instrument that is trusted as unbiased gets the mean 0. For any other, the mode is drawn towards 0 as far as
        the analysis would absorb an offset, which the residuals then cannot reveal.
        """
        mixture = self.networks.mixture()
        if self.is_unbiased:
            return mixture.shifted(-mixture.moments()[0])
        return mixture.shifted((self.evidence.freedom[:, None] - 1) * self._mode(mixture))

    def _mode(self, mixture: Mixture) -> NDArray:
        """Return a density's mode (replicate, 1). A doubtful density has spurious bumps, so more of it is averaged."""
        return mixture.mode(MODE_POWER / (1 + 1.5 * self.evidence.doubt[:, None]))

    def equivalents(self, untrained: Equivalents) -> Equivalents:
        """Return the function that finds each observation's equivalent Gaussian under the learnt density.

        Where the density is in doubt, the result moves towards Huber's weights. The function `untrained` serves the
        replicates that have learnt no density, and the observations whose result is not finite.
        """
        is_trained = self.networks.is_trained[:, None]
        if not is_trained.any():
            return untrained
        density = _with_broad_tail(self.density())
        doubt = self.evidence.doubt[:, None]
        core = (_CORE * density.core(), self._mode(density)) if doubt.any() else None

        def equivalents(residuals: NDArray, spread: NDArray, cautious: NDArray) -> Equivalent:
            found = mixture_equivalents(density, residuals, spread, cautious)
            if core:
                deviation, mode = core
                found = found.towards(huber_equivalents(residuals - mode, spread, HUBER_THRESHOLD, deviation), doubt)
            is_usable = is_trained & np.isfinite(found.precision * found.innovation)
            return found if is_usable.all() else found.where(is_usable, untrained(residuals, spread, cautious))

        return equivalents

    def fit(self, counts: NDArray, streams: Streams, *callbacks: Callback) -> None:
        """Train each replicate's networks for its number of steps in `counts` (replicate,), on the kept residuals.

        A long fit gets a Trainer of its own, which takes the `callbacks`. A short one runs within the cycling loop.
        """
        most = int(counts.max())

        def step(index: int) -> ErrorStep:
            arrays = *self.evidence.draw(_BATCH, streams), streams.normal(_BATCH).astype(np.float32), index < counts
            return ErrorStep(*map(torch.from_numpy, arrays))

        if most > _MOST_STEPS:
            run_trainer(self.networks, map(step, range(most)), limit_train_batches=most, callbacks=list(callbacks))
        else:
            for index in range(most):
                self.networks.training_step(step(index))


@settings
class ErrorVAE(ErrorModel):
    """A model of the observation errors that learns each instrument's density from its residuals.

    It is told only the errors' standard deviation, and the filter assimilates with the density that it has learnt. In a
    cycled run it is fine-tuned at every analysis. A single analysis learns from its own residuals, if there are enough.
    What is learnt travels in the run's memory, and this object stays as it is.

    Attributes:
        correlation: The length L of a correlation exp(−r / L) between one instrument's errors, as a number or with a
            unit; or "learn".
        unbiased: The quantities or sources whose errors are trusted to have mean 0, or True for all. A model's bias
            looks like an instrument's, so name at least one if the model may have any.
        start: What every run begins with, by instrument. `load_errors` sets it.
    """

    correlation: Length | Literal["learn"] | None = None
    unbiased: Sequence[Label] | bool = False
    start: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def starting_from(self, learnt: Learnt, factor: float, source: str) -> Self:
        """Return a copy with which every run begins from errors that were learnt earlier.

        Args:
            learnt: The arrays of one replicate, by instrument, as in `Memory.errors`.
            factor: The length of their unit of distance, in the unit of the state that is to be analysed.
            source: The file that they came from, for error messages.
        """
        if not learnt:
            raise InputError(f"{source} holds no learnt errors: make it with `latentda train network=errors`")
        fresh = untrained_arrays(1)
        start = {}
        for name, parts in learnt.items():
            parts = {"held": fresh["held"]} | parts
            for part, values in fresh.items():
                if part not in parts or parts[part].shape != values.shape:
                    raise InputError(f"{source} is damaged: errors/{name}/{part} is missing, or of another shape")
            start[name] = parts | {"pairs": rescale_pair_sums(parts["pairs"], factor), "last": fresh["last"]}
        return replace(self, start=start)

    @property
    def _trusted(self) -> Sequence[str]:
        """The names that `unbiased` lists, which are none if it is True or False."""
        return () if isinstance(self.unbiased, bool) else self.unbiased

    def _recall(self, name: str, learnt: Learnt, stack: int) -> _Instrument:
        """Return what `stack` replicates have learnt of the instrument `name`.

        A replicate that has not seen the instrument has NaN in the memory, and begins from `start`, or else untrained.
        A new source begins from what was learnt of its quantity with no source named.
        """
        quantity = name.partition(OF_SOURCE)[0]
        state = learnt.get(name) or learnt.get(quantity, {})
        has_met = np.isfinite(state.get("seen", np.full(stack, np.nan)))
        if not has_met.all():
            state = _restart(state, has_met, self.start.get(name) or self.start.get(quantity, {}))
        is_unbiased = self.unbiased is True or any(one.casefold() in _spellings(name) for one in self._trusted)
        return _Instrument(ErrorNetworks(state), InnovationStatistics.of(state), is_unbiased)

    def _whitening(self, group: Group, evidence: InnovationStatistics, learns: bool) -> Any:
        """Return the sparse matrix that decorrelates a group's errors, or None if they are uncorrelated.

        If there is a correlation and `learns` is true, this also adds the moments of the innovations to `evidence`.
        Whitened residuals would hide those moments, so they are taken against the forecast.
        """
        neighbours = group.neighbours() if self.correlation == "learn" else None
        if learns and self.correlation is not None:
            pairs = pair_sums(neighbours, group.innovations) if neighbours else None
            evidence.add_moments(*member_moments(group.innovations), group.error.deviations, pairs)
        if neighbours is None:
            return self.stated_whitening(group)
        found = fit_correlation(evidence.pairs, evidence.variance)
        return neighbours.whitening(found) if found.share.any() else None

    def gather(self, group: Group, streams: Streams, learnt: Learnt) -> None:
        """Add an earlier analysis's residuals to the evidence in `learnt`, in place and with no training.

        The group holds the residuals in place of its innovations. `refitted` trains on the evidence afterwards.
        """
        context = AnalysisContext(streams, Memory(), is_local=False)
        modelled = self.model(group, context, learnt, np.zeros(1, bool), fits=False)
        mean, spread = member_moments(apply_whitening(modelled.whitening, group.innovations))
        assert modelled.learn is not None
        modelled.learn(mean - modelled.offset, spread, np.ones_like(mean))

    @without_float_warnings
    def model(
        self, group: Group, context: AnalysisContext, learnt: Learnt, failed: NDArray, fits: bool = True
    ) -> ErrorTreatment:
        """Return the model of one instrument's errors for this analysis, with the function that learns from it.

        Until a density is learnt, Huber's weights give the residuals, and the analysis takes the stated error.

        Args:
            group: The instrument's innovations and positions.
            context: The analysis's random streams, and whether it is to learn.
            learnt: What is known of each instrument. Learning replaces this one's entry.
            failed: Flags (replicate,), which are set where a fit diverges. Such a replicate starts again untrained.
            fits: Whether learning also trains the networks. If not, it only gathers evidence.
        """
        stack, _, count = group.innovations.shape
        name = group.name
        streams = context.streams.child("errors", name)
        networks, evidence, is_unbiased = instrument = self._recall(name, learnt, stack)
        whitening = self._whitening(group, evidence, context.learns)
        # Whitening leaves a share of the bias in each residual, so the bias is taken out first. If the instrument is
        # trusted as unbiased, the bias is the model's: the density is learnt without it, and the analysis corrects it.
        bias = evidence.bias * (evidence.worth >= ENOUGH) * (self.correlation is not None)
        whole_offset = apply_whitening(whitening, bias[:, None, None].repeat(count, 2))[:, 0]
        offset = whole_offset * evidence.freedom[:, None] * (not is_unbiased)
        was_trained = networks.is_trained

        def learn(residuals: NDArray, spread: NDArray, stays: NDArray) -> ErrorTreatment | None:
            evidence.add_held(stays)
            if self.correlation is None:
                evidence.add_moments(residuals, spread, group.error.deviations, None)
            is_settled = evidence.worth >= (0 if self.correlation is None else ENOUGH)
            centred = residuals + (offset - whole_offset) * evidence.held[:, None]
            evidence.add_samples(centred, spread, is_settled, streams.child("kept"))
            if fits:
                instrument.fit(_step_counts(networks.is_trained, evidence, count), streams)
            equivalents = instrument.equivalents(_stated_equivalents)
            some = spaced_indices(count, _MOST_FOLLOWED)
            found = equivalents(residuals[:, some], spread[:, some], np.False_)
            pull = found.innovation / (1 / found.precision + spread[:, some])
            points = None if group.points is None else group.points[some]
            evidence.follow(
                pull * np.sqrt(evidence.variance[:, None] + spread[:, some]), points, group.periods, group.reach
            )
            learnt[name] = networks.arrays() | vars(evidence)
            broken = ~finite_rows(learnt[name]["weights"])
            if broken.any():
                failed[broken] = True
                learnt[name] = _restart(learnt[name], ~broken, {})
            return None if was_trained.all() else ErrorTreatment(whitening, offset, equivalents)

        equivalents = instrument.equivalents(_huber_equivalents if context.learns else _stated_equivalents)
        return ErrorTreatment(whitening, offset, equivalents, learn if context.learns else None)

    def refitted(self, learnt: Learnt, steps: int, streams: Streams, *callbacks: Callback) -> Learnt:
        """Return a copy of one replicate's `learnt`, after a long fit to each instrument that has enough evidence.

        Args:
            learnt: The evidence and the networks, by instrument.
            steps: The number of training steps for each instrument.
            streams: The source of the batches and the noise.
            callbacks: Lightning callbacks for the fits, such as a progress bar.
        """
        fitted = {}
        for name in sorted(learnt):
            instrument = self._recall(name, learnt, 1)
            instrument.fit(steps * (instrument.evidence.worth >= ENOUGH), streams.child(name), *callbacks)
            fitted[name] = learnt[name] | instrument.networks.arrays()
        return fitted

    @without_float_warnings
    def learnt(self, memory: Memory) -> xr.Dataset | None:
        """Return a Dataset that describes each instrument's learnt errors, or None if the memory holds none.

        It warns of any name in `unbiased` that matches no instrument.
        """
        names = sorted(memory.errors)
        known = {part for name in names for part in _spellings(name)}
        if unknown := {one for one in self._trusted if one.casefold() not in known}:
            warn(f"unbiased names {', '.join(sorted(unknown))}, but the quantities are {', '.join(names)}")
        findings = {}
        for name in names:
            instrument = self._recall(name, memory.errors, len(memory.errors[name]["seen"]))
            networks, evidence, is_unbiased = instrument
            correlation = fit_correlation(evidence.pairs, evidence.variance)
            length = np.where(correlation.share > 0, correlation.length, math.nan)
            if isinstance(self.correlation, float):
                length = np.full_like(length, self.correlation)
            density = instrument.density()
            bias = evidence.bias + (density.moments()[0] - networks.mixture().moments()[0])[:, 0]
            findings[name] = LearntErrors(evidence, density, networks.is_trained, length, is_unbiased, bias)
        return summarise_learnt_errors(findings, ENOUGH) if findings else None
