"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import moments_of
from latentda.filters.base import Analysis, Criterion
from latentda.filters.ensemble import Ensemble
from latentda.filters.hybrid import Anomalies, HybridWeight
from latentda.filters.in_memory import InMemory
from latentda.filters.inflation import InflationEstimate, adapt_inflation
from latentda.filters.localisation import Localisation
from latentda.filters.maps.base import MappedFilter
from latentda.filters.mda import ArrayIterations
from latentda.memory import Memory
from latentda.observations.error_models.base import AnalysisContext, Blend, InnovationMap, Mapped, WhitenedInnovations
from latentda.observations.error_models.stated import ErrorModel
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.description import State
from latentda.state.enforcing import constrain
from latentda.verification.innovations import statistics_of

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]


@settings
class ETKF(MappedFilter):
    """With no arguments, the plain ETKF. The paper's filters and the local ones are other choices of its parts.

    Inflation and relaxation act on the latents. They leave alone what no observation reaches.

    Attributes:
        innovation_map: None uses the exact C = Y Yᵀ / (M − 1) + R. `ErrorVAE` learns the errors.
        debias: Subtract the error's mean from the innovations.
        inflation: A short name for `posterior_inflation`, which takes its place if it is given.
        rotate: Apply a mean-preserving random rotation to the whole analysis.
        localisation: Give each site its own transform, which makes this the LETKF.
        iterations: n rounds of decode → H → update, each with R multiplied by n (Emerick and Reynolds 2013).
        relaxation: α of the relaxation to the prior spread, σᵃ ← σᵃ + α (σᶠ − σᵃ) (Whitaker and Hamill 2012).
        prior_inflation: Factor on the forecast's anomalies, fading out with distance from the observations.
        posterior_inflation: Factor on the analysis anomalies.
        constraints: Apply those that the model or the state declares. If false, only each variable's bounds.
        adaptive_inflation: In a cycled run, also inflate the forecast by a factor learnt from the innovations.
        half_gain: The anomalies take half the gain (the DEnKF of Sakov and Oke 2008). That is faster, and keeps more
            spread. The mean is the same.
        extra: `Anomalies` that add to the members' covariance, so that one member is enough.
    """

    innovation_map: InnovationMap | None = None
    debias: bool = False
    inflation: Inflation = 1.0
    rotate: bool = False
    localisation: Localisation | None = None
    iterations: Iterations = 1
    relaxation: Relaxation = 0.0
    prior_inflation: Inflation = 1.0
    posterior_inflation: Inflation | None = None
    constraints: bool = True
    adaptive_inflation: bool = False
    half_gain: bool = False
    extra: Anomalies | None = None
    criterion: ClassVar[Criterion] = "skill"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extra and self.extra.weight == 0:
            object.__setattr__(self, "extra", None)
        if self.extra and self.extra.half_width and self.localisation is None:
            raise InputError("the extra anomalies' half_width needs a localisation")
        if self.innovation_map:
            self.innovation_map.check_combination(self.localisation is not None, self.iterations)
        if self.debias and self.innovation_map and self.innovation_map.removes_bias:
            raise InputError("debias must be false with a second VAE, which removes the bias itself")

    def takes_stored(self) -> bool:
        return self.extra is None

    def check(self, observation: ObservationSet) -> None:
        super().check(observation)
        self.check_observations(observation)

    def check_observations(self, observation: ObservationSet) -> None:
        """The part of `check` that does not try the state map on the whole state."""
        observation.error.whiten(observation.values)
        if self.innovation_map:
            self.innovation_map.check(observation)
        if self.extra:
            self.extra.check(observation.state)
        if self.extra and observation.stored is not None:
            raise InputError(
                "extra anomalies need H(x) of their own, which neither a file nor an earlier state can give"
            )
        if self.localisation is None:
            return
        self.localisation.check(observation)
        if self.localisation.vertical and self.state_map and self.state_map.has_network:
            raise InputError("a VAE's latents mix the levels, so localisation.vertical needs letkf or logit_letkf")
        if self.state_map and self.state_map.lies_nowhere():
            warn("a perceptron's latents lie nowhere, so localisation has no effect: use a Convolution")

    def needs_memory(self) -> bool:
        return self.adaptive_inflation

    def extra_members(self, forecast: NDArray, state: State, streams: Streams, memory: Memory) -> NDArray | None:
        """Shape (replicate, K, state). They are made valid wherever a map or H may need that."""
        if self.extra is None:
            return None
        extra = self.extra.members(forecast, state, streams, HybridWeight.of(memory, len(forecast)))
        rules = self.constrained_state(state)
        return constrain(extra, rules) if rules.constraints or self.state_map else extra

    def prepare(self, prior: Ensemble, streams: Streams, memory: Memory) -> Ensemble:
        if self.extra is None or prior.blend:
            return prior
        replicates, members, _ = prior.shape
        blend = self.extra.blend(members, HybridWeight.of(memory, replicates))
        return replace(prior.extended(self, streams, memory), blend=blend)

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        prior = self.prepare(prior, streams, memory)
        members = prior.shape[1]
        diagnostics = {}
        inflation = None
        if self.adaptive_inflation and members > 1:
            innovations = observation.innovations_of(prior.apply(observation)[:, :members])
            whitened = self._as_gaussian(innovations, observation, streams, memory)
            inflation = adapt_inflation(memory, whitened, observation, self.localisation)
            diagnostics["inflation"] = inflation.factors.mean(1)
        rounds = prior.begin(self, observation, streams, inflation)
        stored = self._begin_stored(observation, streams, inflation)
        mapped = None
        blend = None
        for _ in range(self.iterations):
            innovations = observation.innovations_of(rounds.predict(), stored.members() if stored else None)
            if self.extra and blend is None:
                memory, blend = self._weighed(innovations, observation, streams, memory)
                diagnostics |= statistics_of(blend.blended(innovations), observation.error)
                diagnostics["extra_weight"] = blend.weight
            if blend:
                innovations = blend.blended(innovations)
            if self.debias and not self.takes_mean:
                innovations = innovations - observation.error.mean
            if mapped is None:
                context = AnalysisContext(streams, memory, self.localisation is not None, rounds.vae)
                mapped = self._begin(innovations, observation, context)
                memory = mapped.memory
            misfit = mapped.misfit(innovations)._replace(blend=blend)
            rounds.update(misfit)
            if stored:
                stored.update(misfit)
            diagnostics |= {name: flags | diagnostics.get(name, False) for name, flags in misfit.diagnostics.items()}
        analysis = rounds.finish()
        posterior = replace(analysis.ensemble, blend=blend, stored=stored.finished() if stored else None)
        if inflation:
            memory = inflation.remembered(memory, lambda: posterior.variance_over(prior))
        return replace(analysis, ensemble=posterior, diagnostics=analysis.diagnostics | diagnostics, memory=memory)

    @property
    def takes_mean(self) -> bool:
        """Whether its innovation map deals with the errors' mean."""
        return bool(self.innovation_map and self.innovation_map.takes_mean)

    def _begin_stored(
        self, observation: ObservationSet, streams: Streams, inflation: InflationEstimate | None
    ) -> ArrayIterations | None:
        """Stored predictions go through the rounds beside the state, with no map."""
        if observation.stored is None:
            return None

        state = observation.stored.as_state(observation.state)
        return ArrayIterations(
            replace(self, state_map=None, finetune=None, rotate=False),
            InMemory(state, observation.stored.members),
            replace(observation, state=state, levels=observation.known_levels()),
            streams,
            inflation.moved_to(observation.state, state.positions) if inflation else None,
        )

    def _weighed(
        self, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> tuple[Memory, Blend]:
        """After the extra anomalies' weight has learnt from y − H(x), shape (replicate, M + K, p)."""
        assert self.extra is not None
        members = innovations.shape[1] - self.extra.size
        weight = HybridWeight.of(memory, len(innovations))
        if self.extra.learns:
            # By themselves, and at the weight so far, as a model of the errors depends on the spread.
            alone = Blend(members, 0.0, np.exp(weight.log_factor))
            mean, spread = moments_of(self._as_gaussian(alone.blended(innovations), observation, streams, memory))
            weight = weight.updated(mean, spread / alone.weight[:, None])
            memory = replace(memory, weight=np.stack(weight, 1))
        return memory, self.extra.blend(members, weight)

    def takes_one_member(self) -> bool:
        return self.extra is not None

    def _begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> Mapped:
        if self.innovation_map is None:
            return Mapped(lambda now: WhitenedInnovations(observation.error.whiten(now), None, {}), context.memory)
        return self.innovation_map.begin(innovations, observation, context)

    def _as_gaussian(
        self, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> NDArray:
        """Innovations whose errors are N(0, I), by all that is known of them so far."""
        model = self.innovation_map
        error = observation.error
        if not isinstance(model, ErrorModel):
            return error.whiten(innovations - error.mean)
        innovations = innovations if model.takes_mean else innovations - error.mean
        context = AnalysisContext(streams, memory, self.localisation is not None, learns=False)
        return model.begin(innovations, observation, context).misfit(innovations).innovations
