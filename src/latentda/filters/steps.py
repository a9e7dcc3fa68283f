"""The steps of a Kalman analysis, which `ETKF.analyse` applies to each block of an ensemble.

`AddExtra` adds any extra members. `Encode` turns a block of members into `Latents`, and `Update` applies one round of
the ensemble transform to them. `Decode` gives the states from which the next round takes H(x), and `Finish` gives the
posterior. A step needs only its block, the whitened innovations and the observations' positions, so it works on a tile
as it does on the whole state.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.cross_validation import SharedResiduals
from latentda.filters.ensemble import Analysis, BlockLayout, InMemory, OneForecast, Step
from latentda.filters.hybrid import HybridWeight, local_solver_options
from latentda.filters.inflation import InflationEstimate
from latentda.filters.kalman_settings import KalmanSettings
from latentda.filters.localisation import Localisation
from latentda.filters.maps import with_ratios
from latentda.filters.solvers.backends import SolverOptions, Transforms
from latentda.filters.solvers.local import LayeredUpdate, LocalUpdate, lattice_coordinates
from latentda.filters.solvers.transform import exact_transform, rotate, sampled_transform
from latentda.observations.distributions import Gaussian
from latentda.observations.error_models.base import Blend, LeftOut, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.state.arrays import chunks, member_moments
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.state.places import Places, distances, wrap

__all__ = ["AddExtra", "Decode", "Encode", "Finish", "Latents", "Update"]

# A chunk of this many entries stays in the processor's cache.
_ENTRIES_PER_CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class Latents(InMemory):
    """A block of members in the latent space. `members` has the shape (replicate, M + K, latent), with the extra ones.

    Attributes:
        space: The block's state map and localisation, which all its rounds share.
        left_out: The leave-one-out analysis of the observations that the last round was asked to cross-validate.
    """

    space: "_LatentSpace | _ForecastSpace" = field(kw_only=True)
    left_out: LeftOut | None = None


@dataclass
class AddExtra(Step):
    """The step that gives a block the filter's extra members, each the forecast's mean plus a stored anomaly.

    They are made to obey the bounds and constraints if the filter has a state map or constraints, as the map or H may
    need valid states.

    Attributes:
        state: The description of the whole state, or after `on` of the block.
        weight: The learnt size of the forecast's error, which a network that adapts the anomalies needs.
    """

    filter: KalmanSettings
    state: State
    streams: Streams
    weight: HybridWeight

    @property
    def added(self) -> int:
        return self.filter.extra.size if self.filter.extra else 0

    @property
    def is_entrywise(self) -> bool:
        return not (
            self.filter.constrained_state(self.state).constraints or (self.filter.extra and self.filter.extra.network)
        )

    def on(self, part: BlockLayout) -> "AddExtra":
        extra = self.filter.extra
        assert extra is not None
        limits = extra.limits_in(self.state) if extra.network else None
        filter = self.filter.with_anomalies(limits=limits, source=extra.pool.on(part.entries))
        return replace(self, filter=replace(filter, innovation_map=None), state=part.state)

    def __call__(self, block: InMemory) -> InMemory:
        if isinstance(block, OneForecast):
            observed = self.on(BlockLayout(block.part.state, lambda: block.observed))
            return block.holding(block.members, observed(block.part).extra)
        assert self.filter.extra is not None
        extra = self.filter.extra.members(block.members, block.state, self.streams, self.weight)
        rules = self.filter.constrained_state(block.state)
        needs_valid = rules.constraints or self.filter.state_map
        return block.holding(block.members, constrain(extra, rules) if needs_valid else extra)


@dataclass
class Encode(Step):
    """The step that maps a block into the latent space, finds which latents the observations reach, and inflates them.

    Attributes:
        filter: The filter, with its automatic settings already chosen.
        observation: The observations. The step needs to know where they lie, but not their values.
        inflation: The adaptive inflation, which multiplies the filter's `prior_inflation`.
        vae: The fine-tuned VAE. None takes the state map's own.
    """

    filter: KalmanSettings
    observation: ObservationSet
    streams: Streams
    inflation: InflationEstimate | None = None
    vae: Any = None

    @property
    def is_entrywise(self) -> bool:
        state_map = self.filter.state_map
        has_rules = self.filter.constrained_state(self.observation.state).constraints
        return not has_rules and (state_map is None or state_map.is_entrywise)

    @property
    def inflates(self) -> bool:
        """Whether the step applies a fixed or an adaptive inflation to the forecast."""
        return self.filter.prior_inflation != 1 or self.inflation is not None

    @property
    def takes_singles(self) -> bool:
        """Whether one transform is all that changes the members. Float32 will then do, as each sum is rounded once."""
        filter = self.filter
        is_mapped = filter.state_map or filter.constrained_state(self.observation.state).constraints
        is_scaled = self.inflates or filter.relaxation or filter.posterior_inflation or filter.inflation
        is_tapered = filter.localisation and filter.localisation.taper
        return not (is_mapped or is_scaled or is_tapered) and filter.iterations == 1

    def localisation_for(self, members: int) -> tuple[Localisation, SolverOptions]:
        """Return the localisation and the solver's options for an ensemble of M `members`, extra ones not counted."""
        filter = self.filter
        assert filter.localisation is not None
        localisation, solving = local_solver_options(filter.localisation, self.observation.state, filter.extra, members)
        return localisation, solving._replace(half_gain=filter.half_gain)

    def _find_near_rows(self, part: BlockLayout) -> NDArray:
        """Return the indices of the observations that can affect a block, or the residuals that it is to compute.

        With a stride, they include those that reach only the nodes from which the block's transforms are interpolated.
        """
        state, positions = part.state, self.observation.positions
        localisation, extra = self.filter.localisation, self.filter.extra
        assert localisation is not None and positions is not None
        places = [one.positions.reshape(-1, state.dimensions) for one in state.variables if one.positions is not None]
        cells = np.concatenate([*places, positions[part.judged]])
        cells = wrap(cells.compress(np.isfinite(cells.T, order="C").all(0), 0), state.periods)
        centre = np.array([[(along.min() + along.max()) / 2 for along in cells.T]])
        wider = max(1.0, extra.half_width / localisation.width(state)) if extra and extra.half_width else 1.0
        radius = distances(centre, cells, state.periods).max() + 2 * wider * localisation.widths(self.observation)
        if (stride := localisation.stride_in_use) > 1:
            radius += np.linalg.norm(
                [np.diff(line).max(initial=0) for line in lattice_coordinates(state.frame, stride)]
            )
        return np.flatnonzero(distances(centre, wrap(positions, state.periods), state.periods)[0] <= radius)

    def on(self, part: BlockLayout) -> "Encode":
        part.rows = self._find_near_rows(part)
        places = replace(self.observation, operator=Select(), error=Gaussian(1.0), state=part.state, stored=None)
        places = replace(places, quantities=None, points=None, layers=None, sources=None, stations=None)
        filter = replace(self.filter.with_anomalies(source=None, vae=None), innovation_map=None, finetune=None)
        if not len(part.rows):
            filter = replace(filter, state_map=None, localisation=None, extra=None)
        elif filter.state_map:
            filter = replace(filter, state_map=filter.state_map.on(part.state))
        return Encode(filter, places.take(part.rows), self.streams, self.inflation and self.inflation.on(part.entries))

    def __call__(self, block: InMemory) -> Latents:
        space = _ForecastSpace(self, block) if isinstance(block, OneForecast) else _LatentSpace(self, block)
        return Latents(block.state, space.begin(), space=space)


@dataclass
class Update(Step):
    """The step that makes one round of the update: it solves a block's transforms, and applies them to its latents.

    Attributes:
        misfit: The whitened innovations R^(−1/2) (y − H(x)) of this round.
    """

    misfit: WhitenedInnovations
    is_round = True
    takes_singles = True

    def on(self, part: BlockLayout) -> Step:
        if not len(part.rows):
            return Step()
        innovations = self.misfit.innovations[..., part.rows]
        return Update(self.misfit._replace(innovations=innovations, judged=np.isin(part.rows, part.judged)))

    def __call__(self, block: Latents) -> Latents:
        members, left_out = block.space.update(block.members, self.misfit)
        return replace(block, members=members, left_out=left_out)


class Decode(Step):
    """The step that decodes a block's latents into states that obey the constraints, for the next round's H(x)."""

    def __call__(self, block: Latents) -> InMemory:
        return block.space.decode(block.members)


@dataclass
class Finish(Step):
    """The last step, which relaxes, inflates, rotates and decodes a block's latents, and applies the constraints.

    Attributes:
        core, kept: The description of the block without its halo, and the indices of those entries in the block. Only
            they are returned.
    """

    core: State | None = None
    kept: NDArray | slice = field(default_factory=lambda: slice(None))
    takes_singles = True

    def on(self, part: BlockLayout) -> "Finish":
        return Finish(part.core, part.kept)

    def __call__(self, block: Latents) -> Analysis:
        analysis = block.space.finish(block.members)
        posterior = analysis.ensemble.whole()
        encode = block.space.encode
        state = self.core or block.state
        tally = Tally()
        members = constrain(posterior.members[..., self.kept], encode.filter.constrained_state(state), tally)
        extra = None if posterior.extra is None else posterior.extra[..., self.kept]
        ratio = None
        if encode.inflation and encode.inflation.seen is not None:
            ratio = member_moments(members)[1] / member_moments(block.space.prior.members[..., self.kept])[1]
        posterior = replace(posterior, state=state, members=members, extra=extra)
        analysis = replace(analysis, errors=None if analysis.errors is None else analysis.errors[..., self.kept])
        return replace(analysis, ensemble=posterior, tally=tally, left_out=block.left_out, variance_ratio=ratio)


class _LatentSpace:
    """The state map and the localisation of one block, which do the work of `Encode`, `Update`, `Decode` and `Finish`.

    Its methods take latents of shape (replicate, M + K, latent).
    """

    def __init__(self, encode: Encode, prior: InMemory) -> None:
        filter = encode.filter
        self.encode = encode
        self.prior = prior
        self._count = prior.members.shape[1]
        self._forecast = prior.with_extra()
        self._rules = filter.constrained_state(prior.state)
        encoded = filter.encode(self._forecast, prior.state, encode.vae, encode.streams)
        has_network = bool(filter.state_map and filter.state_map.has_network)
        self._encoded = with_ratios(encoded, self._forecast, self._rules, has_network)
        self.vae = encoded.vae
        locate = self._encoded.locate
        # None if the latents lie where the state's entries do.
        self._positions = None if locate is None or prior.state.positions is None else locate(prior.state.positions)
        self._local: LocalUpdate | LayeredUpdate | None = None
        self._untouched: NDArray | None = None
        self._reach: NDArray = np.ones(1) if encode.observation.count else np.zeros(1)
        self._level_factors: NDArray | None = None
        self._blend: Blend | None = None
        if filter.localisation is not None:
            self._localise(*encode.localisation_for(self._count))

    def _localise(self, localisation: Localisation, solving: SolverOptions) -> None:
        """Set up the local update, and find how strongly the observations reach each latent."""
        filter, observation = self.encode.filter, self.encode.observation
        state = observation.state
        places = state.places if self._positions is None else Places.of(self._positions, state.periods)
        if localisation.is_one_solve:
            self._local = LocalUpdate(localisation, observation, places, solving, self.vae.block if self.vae else 1)
        else:
            self._local = LayeredUpdate(localisation, observation, solving)
        local = self._local  # Only an inflation depends on how strongly an entry is reached.
        self._reach = local.is_reached if isinstance(local, LocalUpdate) and not self.encode.inflates else local.reach
        if localisation.taper:
            self._level_factors = localisation.taper.entry_factors(state)
            self._reach = self._reach * self._level_factors
        moves_everything = filter.rotate or len(places.nowhere) > len(state.places.nowhere)
        if filter.state_map and not moves_everything:
            self._untouched = self._reach == 0
            if self._positions is not None and isinstance(self._local, LocalUpdate):
                self._untouched = self._local.neighbourhood.reach_of(state.places) == 0

    def _scale(self, latents: NDArray, growth: NDArray) -> NDArray:
        """Multiply the anomalies of the M members by 1 + `growth`. The extra members stay as they are."""
        scaled = latents - latents[:, : self._count].mean(-2, keepdims=True)
        scaled[:, self._count :] = 0
        scaled *= growth
        scaled += latents
        return scaled

    def begin(self) -> NDArray:
        """Return the forecast's latents, with an inflation that fades out with distance from the observations."""
        encode = self.encode
        factor: NDArray | float = encode.filter.prior_inflation
        if encode.inflation:
            factor = factor * encode.inflation.at(self.prior.state, self._positions)
        latents = self._encoded.latents
        return self._scale(latents, (factor - 1) * self._reach) if encode.inflates else latents

    def _transform(self, latents: NDArray, misfit: WhitenedInnovations) -> tuple[NDArray, LeftOut | None]:
        """Return the latents after the sampled, global or local transform, and any leave-one-out analysis it gives."""
        filter, observation = self.encode.filter, self.encode.observation
        innovations = misfit.innovations
        if (factor := filter.iterations / observation.share) != 1:
            innovations = innovations / factor**0.5
        if misfit.perturbed is not None:
            return sampled_transform(innovations, misfit.perturbed).apply(latents), None
        if self._local is None:
            return exact_transform(innovations, filter.half_gain).apply(latents), None
        if isinstance(self._local, LayeredUpdate):
            return self._local(latents, innovations), None
        residuals = SharedResiduals(innovations, misfit.judged, observation, *self.encode.localisation_for(self._count))
        return self._local(latents, innovations, residuals.tasks), residuals.left_out()

    def update(self, latents: NDArray, misfit: WhitenedInnovations) -> tuple[NDArray, LeftOut | None]:
        """Return the latents after one round, and the leave-one-out analysis of the observations `misfit.judged`."""
        self._blend = misfit.blend
        blended = misfit.blend.blended(latents) if misfit.blend else latents
        updated, left_out = self._transform(blended, misfit)
        if misfit.blend:
            updated = latents + misfit.blend.unblended(updated - blended)
        if self._level_factors is not None:
            updated = latents + self._level_factors * (updated - latents)
        return updated, left_out

    def _to_states(self, latents: NDArray) -> NDArray:
        """Decode latents into states. An entry that no observation reaches keeps its forecast bit for bit."""
        states = self._encoded.decode(latents)
        if self._untouched is None or not self._untouched.any():
            return states
        return np.where(self._untouched, self._forecast, states)

    def _to_block(self, states: NDArray) -> InMemory:
        """Split states (replicate, M + K, state) into the members and the extra members of a block."""
        members, extra = np.split(states, [self._count], 1)
        return self.prior.holding(members, extra if extra.size else None)

    def decode(self, latents: NDArray) -> InMemory:
        """Return the states that latents stand for, made to obey the constraints.

        Latents that nothing has changed yet are not decoded, and the forecast itself is taken.
        """
        states = self._forecast if latents is self._encoded.latents else self._to_states(latents)
        return self._to_block(constrain(states, self._rules))

    def finish(self, latents: NDArray) -> Analysis:
        """Relax, inflate, rotate and decode the latents into a posterior. The caller applies the constraints."""
        filter, encoded = self.encode.filter, self._encoded
        reached = self._reach > 0
        own = slice(self._count)
        if filter.relaxation and self._count > 1:
            before = encoded.latents[:, own].std(1, keepdims=True)
            after = latents[:, own].std(1, keepdims=True)
            growth = np.where(reached & (after > 0), filter.relaxation * (before - after) / after, 0)
            latents = self._scale(latents, growth)
        if (inflation := filter.posterior_inflation or filter.inflation or 1) != 1:
            latents = self._scale(latents, (inflation - 1) * reached)
        rotated = None
        if filter.rotate and self._count > 1:
            rotated = latents[:, own], rotate(latents[:, own], self.encode.streams)
            latents = np.concatenate([rotated[1], latents[:, self._count :]], 1)
        recorded = (encoded.latents[:, own], latents[:, own]) if encoded.recorded else None
        posterior = self._to_block(self._to_states(latents))
        analysis = Analysis(posterior, recorded, encoded.diagnostics, rotated=rotated)
        if self._count > 1:
            return analysis
        return replace(
            analysis, errors=np.array([replace(one, blend=self._blend).spread() for one in (self.prior, posterior)])
        )


class _ForecastSpace:
    """The counterpart of `_LatentSpace` for a single large forecast, which EnOI updates in one round with no state map.

    Its latents are the forecast itself. The update needs only the weights of the mean at each node, and one pass over
    the stored anomalies. The extra members at the observed entries are updated in the same solves, for the diagnostics.
    They take half the gain, which gives the same mean at a fraction of the cost, unless they must also show the spread
    at observations that are not assimilated.
    """

    vae = None

    def __init__(self, encode: Encode, prior: OneForecast) -> None:
        self.encode = encode
        self.prior = prior
        self._extra = prior.extra

    def begin(self) -> NDArray:
        return self.prior.members

    def update(self, latents: NDArray, misfit: WhitenedInnovations) -> tuple[NDArray, LeftOut | None]:
        """Return the updated forecast (1, 1, state), and the leave-one-out analysis of `misfit.judged`."""
        prior, observation, extra = self.prior, self.encode.observation, self.encode.filter.extra
        innovations, blend = misfit.innovations, misfit.blend
        assert extra and blend
        localisation, solving = self.encode.localisation_for(1)
        operator = prior.as_matrix(observation)
        if operator is not None and len(np.unique(operator.indices)) == len(prior.observed):
            solving = solving._replace(half_gain=True)
        places = replace(prior.state).places  # A state caches these large arrays, so take them from a copy.
        local, site_of = LocalUpdate(localisation, observation, places.sites, solving), places.site
        del places
        mean_weights = np.zeros((len(local.plan.nodes), innovations.shape[1]))

        def take_mean_weights(owner: sparse.csr_array, transforms: Transforms) -> None:
            mean_weights[owner.indices] = transforms.mean_weights()[np.diff(owner.indptr) > 0, 0]

        blended = blend.blended(prior.part.with_extra())
        increments = np.zeros_like(blended)
        at_observed = local.make_update(increments, blended, local.plan.entries[:, site_of[prior.observed]])
        residuals = SharedResiduals(innovations, misfit.judged, observation, localisation, solving)
        local.solve(innovations, [local.make_task(take_mean_weights), at_observed, *residuals.tasks])
        left_out = residuals.left_out()
        del blended, at_observed, residuals

        factors = localisation.taper.entry_factors(prior.state) if localisation.taper else np.ones(prior.state.size)
        self._extra = prior.extra + factors[prior.observed] * blend.unblended(increments)[:, 1:]
        by_anomaly = (blend.factors(innovations.shape[1])[0, 1:] * mean_weights[:, 1:].T).copy()
        to_sites = local.entry_weights.T.tocsr()
        increment = np.zeros(prior.state.size)
        for anomaly, own in zip(extra.pool.each(), by_anomaly, strict=True):
            at_sites = to_sites @ own
            for chunk in chunks(len(increment), _ENTRIES_PER_CHUNK):
                increment[chunk] += anomaly[chunk] * at_sites.take(site_of[chunk])
        return latents + factors * increment, left_out

    def decode(self, latents: NDArray) -> InMemory:
        return self.prior.holding(latents, self._extra)

    def finish(self, latents: NDArray) -> Analysis:
        return Analysis(self.decode(latents))
