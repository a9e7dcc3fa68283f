"""An ensemble on its way through the rounds of a Kalman analysis."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from latentda.filters.localisation import Localisation
from latentda.filters.maps.ratios import with_ratios
from latentda.filters.solvers.layered import LayeredUpdate
from latentda.filters.solvers.local import LocalUpdate, Solving
from latentda.filters.solvers.transform import exact_transform, rotate, sampled_transform
from latentda.observations.error_models.base import WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.enforcing import constrain
from latentda.state.places import Places

if TYPE_CHECKING:
    from latentda.filters.etkf import ETKF

__all__ = ["MDAIterations", "UnderWay"]


class UnderWay(ABC):
    """What the one loop over rounds needs of an ensemble, whether that is in memory or in tiles.

    Attributes:
        vae: That of the state map, if it has one and it is at hand.
    """

    vae: Any = None

    @abstractmethod
    def predict(self) -> NDArray:
        """The operator's values (replicate, member, p) after the rounds so far."""

    @abstractmethod
    def update(self, misfit: WhitenedInnovations) -> None:
        """One of the n rounds."""


class MDAIterations(UnderWay):
    """In memory. Its updates need only the observations' positions, so it can work on a tile of the state."""

    def __init__(
        self,
        filter: "ETKF",
        forecast: NDArray,
        observation: ObservationSet,
        streams: Streams,
        learnt: Callable[[NDArray | None], NDArray] | None = None,
    ) -> None:
        """`learnt` gives a further prior inflation at some positions, or with None at the state's own entries.

        `forecast` ends with any extra members."""
        self._count = forecast.shape[1] - (filter.extra.size if filter.extra else 0)
        self._filter, self._forecast, self._streams = filter, forecast, streams
        self._state = filter.constrained_state(observation.state)
        has_network = bool(filter.state_map and filter.state_map.has_network)
        self.encoded = with_ratios(
            filter.encode(forecast, observation.state, streams), forecast, self._state, has_network
        )
        self._observation, self.vae = observation, self.encoded.vae
        self._local: LocalUpdate | LayeredUpdate | None = None
        self._untouched: NDArray | None = None
        self._reach = np.ones(1)
        if filter.localisation is not None:
            self._localise(filter.localisation, observation)
        self.latents = self.encoded.latents
        if filter.prior_inflation != 1 or learnt is not None:
            inflation: NDArray | float = filter.prior_inflation
            if learnt is not None:
                locate, positions = self.encoded.locate, observation.state.positions
                inflation = inflation * learnt(None if locate is None or positions is None else locate(positions))
            self._scale((inflation - 1) * self._reach)

    def _scale(self, growth: NDArray) -> None:
        """Add this share of their anomalies to the members, and not to the extra ones."""
        scaled = self.latents - self.latents[:, : self._count].mean(-2, keepdims=True)
        scaled[:, self._count :] = 0
        scaled *= growth
        scaled += self.latents
        self.latents = scaled

    def _localise(self, localisation: Localisation, observation: ObservationSet) -> None:
        state, locate, vae = observation.state, self.encoded.locate, self.encoded.vae
        places = state.places
        if locate is not None:
            assert state.positions is not None
            places = Places.of(locate(state.positions), state.periods)
        extra, usual = self._filter.extra, localisation.width(state)
        solving = Solving(self._filter.half_gain)
        if extra and extra.half_width and not state.independent:
            solving = solving._replace(members=self._count, ratio=extra.half_width / usual)
        if self._count == 1 and solving.ratio != 1:  # One member has no anomalies that the usual width could apply to.
            localisation, solving = replace(localisation, half_width=solving.ratio * usual), Solving(solving.half_gain)
        if localisation.vertical is None:
            self._local = LocalUpdate(localisation, observation, places, solving, vae.block if vae else 1)
        else:
            self._local = LayeredUpdate(localisation, observation, solving)
        self._reach = self._local.reach
        moves_everything = self._filter.rotate or len(places.nowhere) > len(state.places.nowhere)
        if self._filter.state_map and not moves_everything:
            self._untouched = self._reach == 0
            if locate is not None and isinstance(self._local, LocalUpdate):
                self._untouched = self._local.reach_of(state.places) == 0

    def _decoded(self) -> NDArray:
        """What no observation reaches comes back bit for bit, not through the map."""
        members = self.encoded.decode(self.latents)
        if self._untouched is None or not self._untouched.any():
            return members
        return np.where(self._untouched, self._forecast, members)

    def members(self) -> NDArray:
        """The valid states that H is to see next."""
        if self.latents is not self.encoded.latents:
            return constrain(self._decoded(), self._state)
        return constrain(self._forecast, self._state) if self._state.constraints else self._forecast

    def predict(self) -> NDArray:
        return self._observation.predict(self.members())

    def _transformed(self, latents: NDArray, misfit: WhitenedInnovations) -> NDArray:
        innovations = misfit.innovations / self._filter.iterations**0.5
        if misfit.perturbed is not None:
            return sampled_transform(innovations, misfit.perturbed).apply(latents)
        if self._local is None:
            return exact_transform(innovations, self._filter.half_gain).apply(latents)
        return self._local(latents, innovations)

    def update(self, misfit: WhitenedInnovations) -> None:
        if misfit.blend is None:
            self.latents = self._transformed(self.latents, misfit)
        else:
            blended = misfit.blend.blended(self.latents)
            self.latents = self.latents + misfit.blend.unblended(self._transformed(blended, misfit) - blended)

    def finish(self) -> NDArray:
        """Relax, inflate, rotate and decode. The constraints are still to be applied."""
        filter, reached, own = self._filter, self._reach > 0, slice(self._count)
        if filter.relaxation and self._count > 1:
            before, after = (one[:, own].std(1, keepdims=True) for one in (self.encoded.latents, self.latents))
            self._scale(np.where(reached & (after > 0), filter.relaxation * (before - after) / after, 0))
        inflation = filter.posterior_inflation or filter.inflation
        if inflation != 1:
            self._scale((inflation - 1) * reached)
        if filter.rotate and self._count > 1:
            self.latents = np.concatenate(
                [rotate(self.latents[:, own], self._streams), self.latents[:, self._count :]], 1
            )
        return self._decoded()
