"""The rounds of a Kalman analysis on members that are in memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from latentda.filters.base import Analysis
from latentda.filters.ensemble import MDAIterations
from latentda.filters.hybrid import Anomalies
from latentda.filters.inflation import InflationEstimate
from latentda.filters.localisation import Localisation
from latentda.filters.maps.base import Encoded
from latentda.filters.maps.ratios import with_ratios
from latentda.filters.solvers.layered import LayeredUpdate
from latentda.filters.solvers.leaving_out import SharedResiduals
from latentda.filters.solvers.local import LocalUpdate
from latentda.filters.solvers.neighbourhood import Solving
from latentda.filters.solvers.transform import exact_transform, rotate, sampled_transform
from latentda.observations.error_models.base import WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.state.places import Places

if TYPE_CHECKING:
    from latentda.filters.etkf import ETKF
    from latentda.filters.in_memory import InMemory

__all__ = ["ArrayIterations", "local_solving"]


def local_solving(
    localisation: Localisation, state: State, extra: Anomalies | None, members: int
) -> tuple[Localisation, Solving]:
    """With the half-width of any extra anomalies."""
    if not (extra and extra.half_width) or state.independent:
        return localisation, Solving()
    if members == 1:  # It has no anomalies that the usual width could apply to.
        return replace(localisation, half_width=extra.half_width), Solving()
    return localisation, Solving(members=members, ratio=extra.half_width / localisation.width(state))


class ArrayIterations(MDAIterations):
    """Its updates need only H(x) and the observations' positions, so it can work on any piece of a state."""

    def __init__(
        self,
        filter: "ETKF",
        prior: "InMemory",
        observation: ObservationSet,
        streams: Streams,
        learnt: InflationEstimate | None = None,
        solved: list[LocalUpdate] | None = None,
        latents: NDArray | None = None,
    ) -> None:
        """Pieces that lie at the same places and have one round share a list, which holds the weights once `solved`.

        It goes on from the `latents` of earlier rounds, if they are given and fit.
        """
        self._solved = solved
        self._filter = filter
        self._prior = prior
        self._observation = observation
        self._streams = streams
        self._count = prior.members.shape[1]
        self._forecast = prior.with_extra()
        self._state = filter.constrained_state(prior.state)
        self._is_entrywise = filter.is_entrywise(prior.state)
        self.vae = None if self._is_entrywise else self.encoded.vae
        self._local: LocalUpdate | LayeredUpdate | None = None
        self._untouched: NDArray | None = None
        self._reach = np.ones(1)
        self._level_factors: NDArray | None = None
        if filter.localisation is not None:
            self._localise(filter.localisation, observation)
        shape = self._forecast.shape if self._is_entrywise else self.encoded.latents.shape
        if latents is not None and latents.shape == shape:
            self.latents = latents
            return
        self.latents = self.encoded.latents
        inflation: NDArray | float = filter.prior_inflation
        if learnt is not None:
            inflation = inflation * learnt.at(prior.state, self._latent_positions())
        if filter.prior_inflation != 1 or learnt is not None:
            self._scale((inflation - 1) * self._reach)

    @cached_property
    def encoded(self) -> Encoded:
        """The forecast. Later rounds need none of it, if each entry has a latent of its own."""
        state_map = self._filter.state_map
        encoded = self._filter.encode(self._forecast, self._prior.state, self._streams)
        return with_ratios(encoded, self._forecast, self._state, bool(state_map and state_map.has_network))

    @cached_property
    def _decode(self) -> Callable[[NDArray], NDArray]:
        if self._is_entrywise:
            return self._filter.entrywise_decoder(self._forecast, self._prior.state, self._streams)
        return self.encoded.decode

    def _latent_positions(self) -> NDArray | None:
        """None if they are the state's own, or unknown."""
        if self._is_entrywise or self.encoded.locate is None or self._prior.state.positions is None:
            return None
        return self.encoded.locate(self._prior.state.positions)

    def _scale(self, growth: NDArray) -> None:
        """Add this share of their anomalies to the members, and not to the extra ones."""
        scaled = self.latents - self.latents[:, : self._count].mean(-2, keepdims=True)
        scaled[:, self._count :] = 0
        scaled *= growth
        scaled += self.latents
        self.latents = scaled

    def _localise(self, localisation: Localisation, observation: ObservationSet) -> None:
        state = observation.state
        positions = self._latent_positions()
        places = state.places if positions is None else Places.of(positions, state.periods)
        localisation, solving = local_solving(localisation, state, self._filter.extra, self._count)
        solving = solving._replace(half_gain=self._filter.half_gain)
        self._local_solving = localisation, solving
        if self._solved and localisation.is_one_solve:
            self._local = self._solved[0]
        elif localisation.is_one_solve:
            self._local = LocalUpdate(localisation, observation, places, solving, self.vae.block if self.vae else 1)
        else:
            self._local = LayeredUpdate(localisation, observation, solving)
        self._reach = self._local.reach
        if localisation.taper:
            self._level_factors = localisation.taper.entry_factors(state)
            self._reach = self._reach * self._level_factors
        moves_everything = self._filter.rotate or len(places.nowhere) > len(state.places.nowhere)
        if self._filter.state_map and not moves_everything:
            self._untouched = self._reach == 0
            if positions is not None and isinstance(self._local, LocalUpdate):
                self._untouched = self._local.neighbourhood.reach_of(state.places) == 0

    def _decoded(self) -> NDArray:
        """What no observation reaches comes back bit for bit, not through the map."""
        members = self._decode(self.latents)
        if self._untouched is None or not self._untouched.any():
            return members
        return np.where(self._untouched, self._forecast, members)

    def members(self) -> NDArray:
        """The valid states that H is to see next."""
        if self.latents is not self.encoded.latents:
            return constrain(self._decoded(), self._state)
        return constrain(self._forecast, self._state) if self._state.constraints else self._forecast

    def members_at(self, entries: NDArray) -> NDArray:
        """The same at some entries in rising order. If the map allows, only those are decoded."""
        if not self._is_entrywise:
            return self.members()[..., entries]
        state = self._state.only(entries)
        forecast = self._forecast.take(entries, -1)
        members = self._filter.entrywise_decoder(forecast, state, self._streams)(self.latents.take(entries, -1))
        if self._untouched is not None:
            members = np.where(self._untouched[entries], forecast, members)
        return constrain(members, state)

    def predict(self) -> NDArray:
        members, extra = np.split(self.members(), [self._count], 1)
        return self._prior.holding(members, extra if extra.size else None).apply(self._observation)

    def _transformed(self, latents: NDArray, misfit: WhitenedInnovations) -> NDArray:
        innovations = misfit.innovations
        if (factor := self._filter.iterations / self._observation.share) != 1:
            innovations = innovations / factor**0.5
        if misfit.perturbed is not None:
            return sampled_transform(innovations, misfit.perturbed).apply(latents)
        if self._local is None:
            return exact_transform(innovations, self._filter.half_gain).apply(latents)
        if isinstance(self._local, LayeredUpdate):
            return self._local(latents, innovations)
        if self._solved is not None:
            self._local.keep_weights()
            self._solved[:] = [self._local]
        residuals = SharedResiduals(innovations, misfit.judged, self._observation, *self._local_solving)
        transformed = self._local(latents, innovations, residuals.tasks)
        self.left_out = residuals.left_out()
        return transformed

    def update(self, misfit: WhitenedInnovations) -> None:
        before = self.latents
        if misfit.blend is None:
            self.latents = self._transformed(before, misfit)
        else:
            blended = misfit.blend.blended(before)
            self.latents = before + misfit.blend.unblended(self._transformed(blended, misfit) - blended)
        if self._level_factors is not None:
            self.latents = before + self._level_factors * (self.latents - before)

    def finished(self) -> NDArray:
        """Relax, inflate, rotate and decode. The constraints are still to be applied."""
        filter = self._filter
        reached = self._reach > 0
        own = slice(self._count)
        if filter.relaxation and self._count > 1:
            before = self.encoded.latents[:, own].std(1, keepdims=True)
            after = self.latents[:, own].std(1, keepdims=True)
            self._scale(np.where(reached & (after > 0), filter.relaxation * (before - after) / after, 0))
        inflation = filter.posterior_inflation or filter.inflation or 1
        if inflation != 1:
            self._scale((inflation - 1) * reached)
        if filter.rotate and self._count > 1:
            rotated = rotate(self.latents[:, own], self._streams)
            self.rotated = self.latents[:, own], rotated
            self.latents = np.concatenate([rotated, self.latents[:, self._count :]], 1)
        return self._decoded()

    def finish(self) -> Analysis:
        members, extra = np.split(self.finished(), [self._count], 1)
        tally = Tally()
        posterior = self._prior.holding(constrain(members, self._state, tally), extra if extra.size else None)
        latents = None
        if self.encoded.recorded:
            latents = self.encoded.latents[:, : self._count], self.latents[:, : self._count]
        return Analysis(posterior, latents, self.encoded.diagnostics, tally=tally)
