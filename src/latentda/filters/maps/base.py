"""State maps: the space in which a filter updates the members."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from latentda.filters.base import Criterion, Filter, VAERequirement
from latentda.filters.ensemble import Analysis, Ensemble
from latentda.filters.finetuning import Finetuning
from latentda.fits import Schedule
from latentda.memory import Memory
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.sampling import Samples
from latentda.settings import InputError, settings, warn
from latentda.state.description import State

__all__ = ["Encoded", "MappedFilter", "StateMap"]

# Members that agree to this share of their value differ by rounding alone.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Encoded:
    """Members (replicate, member, latent) in the space of the update, and the way back.

    Attributes:
        decode: Takes (replicate, member · k, latent): k new latents for each member in turn.
        locate: Gives the latents' positions from those of the state's entries. None: they are the same.
        recorded: Whether results keep the latents. Those that are as large as the state are not kept.
    """

    latents: NDArray
    decode: Callable[[NDArray], NDArray]
    locate: Callable[[NDArray], NDArray] | None = None
    vae: Any = None
    diagnostics: dict[str, NDArray] = field(default_factory=dict)
    recorded: bool = False


def _constant_entries(forecast: NDArray) -> NDArray | None:
    """Where all members agree, shape (replicate, 1, state); None if that is nowhere."""
    first = forecast[:, :1]
    rounding = _ROUNDING * np.abs(first)
    constant = np.abs(forecast[:, -1:] - first) <= rounding  # Two members rule out most entries.
    open_entries = np.flatnonzero(constant.any((0, 1)))
    constant[..., open_entries] = np.ptp(forecast[..., open_entries], 1, keepdims=True) <= rounding[..., open_entries]
    return constant if constant.any() else None


def _keeping_constants(decode: Callable[[NDArray], NDArray], forecast: NDArray) -> Callable[[NDArray], NDArray]:
    """An entry on which all members agree comes back as it is, whatever the decoder says."""
    constant_entries = cache(lambda: _constant_entries(forecast))

    def decoded(latents: NDArray) -> NDArray:
        if (constant := constant_entries()) is None:
            return decode(latents)
        kept = forecast if latents.shape[1] == forecast.shape[1] else forecast[:, :1]
        return np.where(constant, kept, decode(latents))

    return decoded


class StateMap(ABC):
    """Into latents, and back. The identity is no map at all.

    Attributes:
        is_entrywise: Each entry has one latent, which depends on nothing else.
        is_invertible: Decoding the latents of a member gives that member back.
    """

    has_network: ClassVar[bool] = False
    is_entrywise: ClassVar[bool] = False
    is_invertible: ClassVar[bool] = True

    @abstractmethod
    def encode(self, forecast: NDArray, state: State, vae: Any, streams: Streams) -> Encoded:
        """Map members (replicate, member, state), through the `vae` that `finetune` gave or else through its own."""

    def finetune(
        self, states: NDArray, state: State, schedule: Schedule, streams: Streams
    ) -> tuple[Any, dict[str, NDArray]]:
        """Return a copy of its VAE that is refitted to states (replicate, sample, state), and the fit's diagnostics."""
        return None, {}

    @abstractmethod
    def check(self, state: State) -> None:
        """Refuse a state that this map does not suit."""

    @abstractmethod
    def limits(self, state: State) -> NDArray | None:
        """The bounds (2, state) within which it decodes."""

    def halo(self) -> tuple[int, int] | None:
        """How many cells around a tile it must see, and the block in which its edges must fall; None: all cells."""
        return None

    def settled(
        self, prior: NDArray | Samples, state: State, finetune: Schedule | None, streams: Streams
    ) -> Self | None:
        """A copy that has learnt all it would from this prior, if it can do so from a few cells."""
        return None

    def on(self, window: State) -> Self:
        """The same map for a window of its state."""
        return self

    def lies_nowhere(self) -> bool:
        """Whether none of its latents has a position."""
        return False

    def takes_stacks(self) -> bool:
        """Whether it can map several replicates at once."""
        return True

    def wanted_vae(self, criterion: Criterion) -> VAERequirement | None:
        """What it needs trained, for a filter that would choose among VAEs by `criterion`."""
        return None

    def with_vae(self, vae: Any) -> Self:
        """A copy that uses this VAE."""
        return self


@settings
class MappedFilter(Filter):
    """A filter that works behind a state map.

    Attributes:
        state_map: None is the identity.
        finetune: Refit the map's VAE on the forecast at each analysis, always from the climatology weights.
    """

    state_map: StateMap | None = None
    finetune: Schedule | None = None
    criterion: ClassVar[Criterion]

    def __post_init__(self) -> None:
        if self.finetune is not None and not (self.state_map and self.state_map.has_network):
            raise InputError("finetune needs a state_map with a VAE")

    def finetune_vae(
        self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> tuple[Any, dict[str, NDArray]]:
        """Refit a copy of the climatology's VAE to the forecast. Return it, or None, and the fit's diagnostics."""
        if not (self.state_map and self.finetune and self.finetune.epochs):
            return None, {}
        states = prior.whole().with_extra()
        if isinstance(self.finetune, Finetuning) and self.finetune.adds_states:
            further = self.finetune.further_states(prior.whole().members, observation, streams, memory)
            states = np.concatenate([states, further], 1)
        return self.state_map.finetune(states, prior.state, self.finetune, streams)

    def remember_states(self, prior: Ensemble, step: int | None, earlier: Memory, analysis: Analysis) -> Analysis:
        """Return the analysis with the states in its memory on which the next one will be fine-tuned, if any."""
        if not (isinstance(self.finetune, Finetuning) and self.finetune.adds_states):
            return analysis
        return replace(analysis, memory=self.finetune.remember(prior.whole().members, step, earlier, analysis))

    def encode(self, forecast: NDArray, state: State, vae: Any, streams: Streams) -> Encoded:
        """Apply the state map to members (replicate, member, state), with the `vae` that `finetune_vae` gave."""
        encoded = Encoded(forecast, lambda latents: latents)
        if self.state_map:
            encoded = self.state_map.encode(forecast, state, vae, streams)
        return replace(encoded, decode=_keeping_constants(encoded.decode, forecast))

    def check(self, observation: ObservationSet) -> None:
        if self.state_map:
            self.state_map.check(observation.state)
        state = observation.state
        if state.independent and len(state.places.points) > 1 and self.localisation is None:
            warn("this filter is global, so an observation of one column changes the others: use a local filter")

    def wanted_vae(self) -> VAERequirement | None:
        return self.state_map.wanted_vae(self.criterion) if self.state_map else None

    def with_vae(self, vae: Any) -> Self:
        return replace(self, state_map=self.state_map and self.state_map.with_vae(vae))
