"""The maps that choose the spaces in which an `ETKF` works.

A state map encodes the members into latents, which the filter updates in their place, and decodes the result. A linear
update of the latents can thus respect bounds, or a curved manifold, that a linear update of the state would leave.
A filter with `finetune` refits its map's VAE to the forecast before each analysis: see `finetuning.py`.

The maps here need no network, and those with a VAE are in `latentda.learning`. `LogitMap` keeps a variable between its
bounds. `LevelSetMap` moves the edges of shapes, which a linear update would blur. `with_ratios` extends any map so that
an amount is updated as a ratio, such as sea ice volume as a thickness, since updating volume and area separately could
leave a sliver of any thickness.

An innovation map gives the form in which y − H(x) enters the update. `SampledInnovations` is that of Pasmans et al.
(2025). It samples the innovations' covariance, so that a subclass can pass them through a second VAE first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from latentda.filters.fit_settings import Schedule
from latentda.filters.solvers.transform import whitening
from latentda.observations.distributions import ErrorDistribution
from latentda.observations.error_models.base import (
    AnalysisContext,
    FittedInnovationMap,
    InnovationMap,
    WhitenedInnovations,
)
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, settings, whole
from latentda.state.arrays import Samples, chunks, read_samples
from latentda.state.constraints import UpdatedAsRatio
from latentda.state.description import State, Variable

__all__ = [
    "MARGIN",
    "NEAR_BOUND",
    "Criterion",
    "Encoded",
    "Encoder",
    "LevelSetMap",
    "LogitMap",
    "SampledInnovations",
    "StateMap",
    "VAERequirement",
    "keeping_constants",
    "with_ratios",
]

# Members that agree to this share of their value differ by rounding alone.
_ROUNDING = 1e-15

# The share by which a range is widened at each end, so that its bounds have finite logits. It is part of the
# checkpoint format, as stored weights assume it.
MARGIN = 0.02
# A value within this share of the range from a bound decodes to the bound, so that rounding cannot lift it off.
NEAR_BOUND = 1e-12
_VALUES_PER_BLOCK = 2**16

Encoder = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class Encoded:
    """An ensemble that a state map has encoded, with the function that decodes it again.

    Attributes:
        latents: The encoded members, shape (replicate, member, latent).
        decode: Turns latents (replicate, member · k, latent) into states, where each member in turn has k new latents.
            A Kalman filter has k = 1.
        locate: Returns the latents' positions, given those of the state's entries. None means that they are the same.
        vae: The VAE that encoded the members, if the map has one.
        diagnostics: Arrays with one number for each replicate, which are added to those of the analysis.
        recorded: Whether results keep the latents. Those that are as large as the state are not kept.
    """

    latents: NDArray
    decode: Callable[[NDArray], NDArray]
    locate: Callable[[NDArray], NDArray] | None = None
    vae: Any = None
    diagnostics: dict[str, NDArray] = field(default_factory=dict)
    recorded: bool = False


def _constant_entries(forecast: NDArray) -> NDArray | None:
    """Return a mask (replicate, 1, state) of the entries on which all members agree, or None if there are none."""
    first = forecast[:, :1]
    rounding = _ROUNDING * np.abs(first)
    constant = np.abs(forecast[:, -1:] - first) <= rounding  # Two members rule out most entries.
    open_entries = np.flatnonzero(constant.any((0, 1)))
    constant[..., open_entries] = np.ptp(forecast[..., open_entries], 1, keepdims=True) <= rounding[..., open_entries]
    return constant if constant.any() else None


def keeping_constants(decode: Callable[[NDArray], NDArray], forecast: NDArray) -> Callable[[NDArray], NDArray]:
    """Wrap a decoder so that an entry on which all members of the forecast agree keeps that value."""
    constant_entries = cache(lambda: _constant_entries(forecast))

    def decoded(latents: NDArray) -> NDArray:
        if (constant := constant_entries()) is None:
            return decode(latents)
        kept = forecast if latents.shape[1] == forecast.shape[1] else forecast[:, :1]
        return np.where(constant, kept, decode(latents))

    return decoded


Criterion = Literal["skill", "reconstruction"]


class VAERequirement(NamedTuple):
    """A filter's request for a VAE that is trained on the climatology.

    Attributes:
        criterion: Whether the best of several trained VAEs is chosen by its skill in a filter or by its reconstruction.
        exact: Whether the state map also updates what the VAE fails to reconstruct, so that it loses nothing.
        network, fit: The architecture and the training schedule of a state map that brings its own, and can train
            itself on a prior.
    """

    criterion: Criterion
    exact: bool
    network: Any = None
    fit: Any = None


class StateMap(ABC):
    """The base class of the maps from members to the latents that a filter updates, and back.

    A filter that updates the state itself has None for its map.

    Attributes:
        has_network: Whether the map uses a VAE, which can then be fine-tuned.
        is_entrywise: Whether each entry has one latent, which depends on no other entry.
        is_invertible: Whether decoding the latents of a member gives that member back.
    """

    has_network: ClassVar[bool] = False
    is_entrywise: ClassVar[bool] = False
    is_invertible: ClassVar[bool] = True

    @abstractmethod
    def encode(self, forecast: NDArray, state: State, vae: Any, streams: Streams) -> Encoded:
        """Return the latents of the members, with the function that decodes them.

        Args:
            forecast: The members, shape (replicate, member, state).
            state: The description of their entries.
            vae: The VAE that `finetune` gave. With None, a map that has a network uses its own.
            streams: The random streams, for a map that samples its encoder or decoder.
        """

    def finetune(
        self, states: NDArray, state: State, schedule: Schedule, streams: Streams
    ) -> tuple[Any, dict[str, NDArray]]:
        """Return a copy of the map's VAE that is refitted to some states, and the diagnostics of that fit.

        A map with no network returns None and no diagnostics.

        Args:
            states: The training states, shape (replicate, sample, state).
            state: The description of their entries.
            schedule: The epochs, learning rate and other settings of the fit.
            streams: The random streams, one for each replicate.
        """
        return None, {}

    @abstractmethod
    def check(self, state: State) -> None:
        """Raise an `InputError` if this map does not suit the state."""

    @abstractmethod
    def limits(self, state: State) -> NDArray | None:
        """Return the lower and upper bounds (2, state) of the values that the map can decode, or None."""

    def halo(self) -> tuple[int, int] | None:
        """Return what the map needs in order to work on a tile, or None if it needs the whole state at once.

        Returns:
            The width in cells of the border that it must see around a tile, and the number of cells at whose multiples
            the tile's edges must lie.
        """
        return None

    def fit_to_prior(
        self, prior: NDArray | Samples, state: State, finetune: Schedule | None, streams: Streams
    ) -> Self | None:
        """Return a copy of the map that is trained or fine-tuned on the whole prior, so that all tiles can share it.

        Only a map that can learn from a sample of cells does this. The others return None.

        Args:
            prior: The members (replicate, member, state), or a reader of members that stay in their files.
            state: The description of the whole state.
            finetune: The filter's schedule of fine-tuning, if it has one.
            streams: The random streams of the fit.
        """
        return None

    def on(self, window: State) -> Self:
        """Return the same map for a window of its state, such as a tile with its halo."""
        return self

    def lies_nowhere(self) -> bool:
        """Tell whether none of the latents has a position, so that their update cannot be localised."""
        return False

    def takes_stacks(self) -> bool:
        """Tell whether the map can encode several replicates in one call."""
        return True

    def wanted_vae(self, criterion: Criterion) -> VAERequirement | None:
        """Return a request for the VAE that the map lacks, or None. The filter would choose a VAE by `criterion`."""
        return None

    def with_vae(self, vae: Any) -> Self:
        """Return a copy of the map that uses this trained VAE. A map with no network returns itself."""
        return self


def _logit(states: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Return u = logit((s + 0.02) / 1.04), where s is each value's share of the way from `lower` to `upper`."""
    margin = MARGIN * (upper - lower)
    within = states.clip(lower, upper)
    odds = within - (lower - margin)
    odds /= np.subtract(upper + margin, within, out=within)
    return np.log(odds, out=odds)


def _logistic(values: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Invert `_logit`. A value beyond the logit of a bound gives exactly that bound."""
    share = np.exp(-values)
    share += 1
    np.divide(1 + 2 * MARGIN, share, out=share)
    share -= MARGIN
    is_inside = share >= NEAR_BOUND
    is_at_upper = share > 1 - NEAR_BOUND
    share *= is_inside  # Arithmetic is several times as fast as a choice by a mask.
    share *= upper - lower
    share += lower
    share += is_at_upper * (upper - lower)
    return np.minimum(share, upper, out=share)


def _map_in_chunks(values: NDArray, bounds: NDArray, to_latents: bool) -> NDArray:
    """Map values (*, state) to their logits or back. An entry with fewer than two finite bounds is only clipped.

    A few entries are done at a time, so that the intermediate arrays stay in the processor's cache.
    """
    result = np.empty(values.shape)
    mapping = _logit if to_latents else _logistic
    for block in chunks(values.shape[-1], max(64, _VALUES_PER_BLOCK // values[..., 0].size)):
        lower, upper = bounds[:, block]
        own = values[..., block]
        is_closed = np.isfinite(upper - lower)
        if is_closed.all():
            result[..., block] = mapping(own, lower, upper)
        else:
            result[..., block] = own.clip(lower, upper)
            result[..., block][..., is_closed] = mapping(own[..., is_closed], lower[is_closed], upper[is_closed])
    return result


@settings
class LogitMap(StateMap):
    """A state map to u = logit((s + 0.02) / 1.04), where s is a value's share of the way between its two bounds.

    It takes the bounds that the model, `analyse(bounds=...)` or the command declares. A variable with fewer
    than two bounds is updated as it is.
    """

    is_entrywise: ClassVar[bool] = True

    def check(self, state: State) -> None:
        bounds = [variable.bounds for variable in state.variables]
        if not any((np.isfinite(lower) & np.isfinite(upper)).any() for lower, upper in bounds):
            raise InputError(
                "the logit needs a variable with a lower and an upper bound: give the model or analyse "
                "bounds=(0, 1), or the command bounds=[0,1]"
            )

    def limits(self, state: State) -> NDArray | None:
        return state.bounds

    def halo(self) -> tuple[int, int]:
        return 0, 1

    def encode(self, forecast: NDArray, state: State, vae: None, streams: Streams) -> Encoded:
        assert state.bounds is not None
        latents = _map_in_chunks(forecast, state.bounds, to_latents=True)
        return Encoded(latents, partial(_map_in_chunks, bounds=state.bounds, to_latents=False))


def _is_mapped(variable: Variable) -> bool:
    """Tell whether a variable is a 2-D field with a finite lower and upper bound."""
    return len(variable.cell_shape) == 2 and all(np.isfinite(side).all() for side in variable.bounds)


def _signed_distance(shares: NDArray) -> NDArray:
    """Return each cell's distance in cells to the edge of the shapes in an image. It is positive inside a shape.

    The image holds shares from 0 to 1, and a share above ½ is inside. A cell strictly between 0 and 1 gets its share
    less ½. Land is NaN, and a coast does not count as an edge.
    """
    inside = shares > 0.5
    outside = shares <= 0.5
    if not (inside.any() and outside.any()):
        distance = np.where(inside, 1, -1) * max(shares.shape) / 2
    else:
        to_outside = scipy.ndimage.distance_transform_edt(~outside)
        to_inside = scipy.ndimage.distance_transform_edt(~inside)
        distance = np.where(inside, to_outside - 0.5, 0.5 - to_inside)
    return np.where((shares > 0) & (shares < 1), shares - 0.5, distance)


@settings
class LevelSetMap(StateMap):
    """A state map to the signed distance d from the edge of a field's shapes, which is nearer linear as they move.

    It suits a 2-D field that lies at its two bounds nearly everywhere. A cell comes back as the share ½ + d of the
    way between them, within 0 and 1, so the map loses nothing. Other variables are updated as they are.
    """

    def check(self, state: State) -> None:
        if not any(map(_is_mapped, state.variables)):
            raise InputError("a level set needs a 2-D field with a lower and an upper bound, such as bounds=[0,1]")

    def limits(self, state: State) -> NDArray | None:
        return state.bounds

    def encode(self, forecast: NDArray, state: State, vae: None, streams: Streams) -> Encoded:
        assert state.bounds is not None
        mapped = np.concatenate([np.full(one.size, _is_mapped(one)) for one in state.variables])
        lower, upper = state.bounds[:, mapped]
        latents = forecast.copy()
        latents[..., mapped] = ((forecast[..., mapped] - lower) / (upper - lower)).clip(0, 1)
        for variable in filter(_is_mapped, state.variables):
            shares = state.field(latents, variable.name)
            distances = np.array([_signed_distance(one) for one in shares.reshape(-1, *variable.cell_shape)])
            latents[..., state.slices[variable.name]] = distances.reshape(shares.shape)[..., variable.mask]

        def decode(updated: NDArray) -> NDArray:
            states = updated.copy()
            states[..., mapped] = lower + (upper - lower) * (0.5 + updated[..., mapped])
            return state.clamp(states)

        return Encoded(latents, decode)


class _Ratio(NamedTuple):
    """The slices of an amount and its carrier in the state, and their forecast ratio (replicate, member, entry)."""

    amount: slice
    carrier: slice
    values: NDArray


def _find_ratios(forecast: NDArray, state: State) -> list[_Ratio]:
    """Return the forecast's ratio for each variable that the state's constraints declare as one.

    A member with no carrier takes the ratio of the other members' sums, so that it pulls the update neither way.
    """
    found = []
    for rule in [rule for rule in state.constraints if isinstance(rule, UpdatedAsRatio)]:
        for name in [name for name in rule.variables if name in state.names]:
            if not np.array_equal(state[name].mask, state[rule.carrier].mask):
                raise InputError(f"{name} is updated as a ratio to {rule.carrier}, but they differ in layers or land")
            amount = forecast[..., state.slices[name]]
            carrier = forecast[..., state.slices[rule.carrier]]
            present = carrier > rule.threshold
            usual = (amount * present).sum(1, keepdims=True) / (carrier * present).sum(1, keepdims=True)
            values = np.where(present, amount / carrier, np.nan_to_num(usual))
            found.append(_Ratio(state.slices[name], state.slices[rule.carrier], values))
    return found


def with_ratios(inner: Encoded, forecast: NDArray, state: State, has_network: bool) -> Encoded:
    """Extend an encoding so that the declared amounts are updated as ratios, and decoded as ratio times carrier.

    Args:
        inner: The members as the state map has encoded them. It is returned as it is if no ratio is declared.
        forecast: The members themselves, shape (replicate, member, state).
        state: The state with the constraints in force.
        has_network: Whether the state map has a network. That must see the state itself, so the ratios are appended to
            its latents. Otherwise they replace the latents of their amounts.
    """
    if not (ratios := _find_ratios(forecast, state)):
        return inner
    if has_network:
        parts = [inner.latents, *(ratio.values for ratio in ratios)]
        latents = np.concatenate(parts, -1)
        ends = np.cumsum([part.shape[-1] for part in parts[:-1]])
    else:
        latents = inner.latents.copy()
        for ratio in ratios:
            latents[..., ratio.amount] = ratio.values

    def decode(updated: NDArray) -> NDArray:
        if has_network:
            own, *new = np.split(updated, ends, -1)
        else:
            own = updated
            new = [updated[..., ratio.amount] for ratio in ratios]
        states = inner.decode(own).copy()
        for (amount, carrier, before), after in zip(ratios, new, strict=True):
            is_same = (after == before) & (states[..., carrier] == forecast[..., carrier])
            states[..., amount] = np.where(is_same, forecast[..., amount], states[..., carrier] * after)
        return states

    def locate(positions: NDArray) -> NDArray:
        own = positions if inner.locate is None else inner.locate(positions)
        return np.concatenate([own, *(positions[ratio.amount] for ratio in ratios)])

    return replace(inner, latents=latents, decode=decode, locate=locate if has_network else None, recorded=False)


@settings
class SampledInnovations(InnovationMap):
    """An innovation map that estimates the innovations' covariance C from K perturbed innovations.

    These are D_K[k] = y + ε_k − H(x_{m_k}), for a random error ε_k and a random member m_k. The members' own
    innovations are D_M[m] = y − H(x_m).

    Attributes:
        draws: K. With K or more observations the sampled C is singular, and the exact one is used.
        paired: Sample only the error's share of C, from D_K[k] − D_M[m_k], and take the members' share
            from the members. Sampling both, as the paper does, often leaves C smaller than that share,
            and the clipped transform then collapses the ensemble.
    """

    draws: Annotated[int, whole(4, 10**5)] = 256
    paired: bool = True

    def check_combination(self, local: bool, iterations: int) -> None:
        if not self.paired and (local or iterations > 1):
            raise InputError(
                "innovation_map.paired=false samples C whole, so it has no R for localisation or iterations to weight"
            )

    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> FittedInnovationMap:
        def misfit(now: NDArray) -> WhitenedInnovations:
            return self.misfit(now, observation.error, context.first, context.streams, context.is_local)

        return FittedInnovationMap(misfit, context.memory)

    def misfit(
        self, innovations: NDArray, error: ErrorDistribution, first: Any, streams: Streams, local: bool
    ) -> WhitenedInnovations:
        """Return one round's innovations, ready for the transform.

        Args:
            innovations: D_M, shape (replicate, member, p).
            error: The distribution from which the errors ε are drawn.
            first: The state map's VAE, if there is one, from whose weights a second VAE may start.
            streams: The random streams, one for each replicate.
            local: Whether the analysis is local. Each observation is then scaled by itself, and not mixed with the
                others, so that it keeps its position.

        Returns:
            The whitened innovations; or, if `paired` is false and C is sampled, D_M and D_K without whitening.
        """
        _, members, size = innovations.shape
        if size >= self.draws:
            return WhitenedInnovations(error.whiten(innovations - self._bias(error)), None, {})
        encode, diagnostics = self._encoder(innovations, error, first, streams)
        chosen = streams.integers(members, self.draws)
        noise = error.sample(streams, self.draws, size)
        perturbed = read_samples(innovations, chosen) + noise
        mapped = innovations
        if encode is not None:
            perturbed = encode(perturbed)
            mapped = encode(innovations)
            noise = perturbed - read_samples(mapped, chosen)
        if not self.paired:
            return WhitenedInnovations(mapped, perturbed, diagnostics)
        whitened = mapped / noise.std(1, ddof=1, keepdims=True) if local else mapped @ whitening(noise, mapped)
        return WhitenedInnovations(whitened, None, diagnostics)

    def _bias(self, error: ErrorDistribution) -> NDArray | float:
        """Return what to subtract from the innovations when they are too many to sample C. The base class takes 0."""
        return 0.0

    def _encoder(
        self, innovations: NDArray, error: ErrorDistribution, first: Any, streams: Streams
    ) -> tuple[Encoder | None, dict[str, NDArray]]:
        """Return the function that encodes innovations, and the diagnostics of its fit. The base class has neither."""
        return None, {}
