"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import moments_of
from latentda.filters.base import Analysis, Criterion, Extras
from latentda.filters.hybrid import Anomalies, HybridWeight
from latentda.filters.inflation import adapt_inflation
from latentda.filters.localisation import Localisation
from latentda.filters.maps.base import MappedFilter
from latentda.filters.mda import MDAIterations, UnderWay
from latentda.memory import Memory
from latentda.observations.error_models.base import AnalysisContext, Blend, InnovationMap, Mapped, WhitenedInnovations
from latentda.observations.error_models.stated import ErrorModel
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, warn, whole
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.verification.innovations import statistics_of

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]


class Finished(NamedTuple):
    """After the rounds: the innovation map's diagnostics, the memory, and the analysis of any stored predictions."""

    diagnostics: dict[str, NDArray]
    memory: Memory
    stored: NDArray | None
    blend: Blend | None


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

    def analyse(self, forecast: NDArray, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        inflating, learnt, diagnostics = None, None, {}
        members = forecast.shape[1]
        if self.adaptive_inflation and members > 1:
            whitened = self._as_gaussian(observation.innovations(forecast), observation, streams, memory)
            inflating = adapt_inflation(memory, whitened, observation, self.localisation)
            learnt, diagnostics["inflation"] = partial(inflating.at, observation.state), inflating.factors.mean(1)
        extended = self.extended(forecast, observation.state, streams, memory)
        rounds = MDAIterations(self, extended, observation, streams, learnt)
        encoded, tally = rounds.encoded, Tally()
        finished = self.run_rounds(rounds, observation, streams, memory, learnt)
        result = rounds.finish()
        ensemble = constrain(result[:, :members], self.constrained_state(observation.state), tally)
        latents = (encoded.latents[:, :members], rounds.latents[:, :members]) if encoded.recorded else None
        extras = finished.blend and Extras(extended[:, members:], result[:, members:], finished.blend)
        diagnostics |= encoded.diagnostics | finished.diagnostics
        memory = finished.memory
        if inflating:
            memory = inflating.remembered(memory, lambda: moments_of(ensemble)[1] / moments_of(forecast)[1])
        return Analysis(ensemble, latents, diagnostics, memory, tally, finished.stored, extras)

    def takes_one_member(self) -> bool:
        return self.extra is not None

    def extended(self, forecast: NDArray, state: State, streams: Streams, memory: Memory) -> NDArray:
        """The members, and then any extra ones. Those are made valid wherever a map or H may need that."""
        if self.extra is None:
            return forecast
        hybrid_weight = HybridWeight.of(memory, len(forecast))
        extra, rules = self.extra.members(forecast, state, streams, hybrid_weight), self.constrained_state(state)
        return np.concatenate([forecast, constrain(extra, rules) if rules.constraints or self.state_map else extra], 1)

    def blend(self, members: int, memory: Memory, replicates: int = 1) -> Blend | None:
        """With the weight that has been learnt so far."""
        return self.extra.blend(members, HybridWeight.of(memory, replicates)) if self.extra else None

    def effective(self, forecast: NDArray, state: State, streams: Streams, memory: Memory) -> NDArray:
        blend = self.blend(forecast.shape[1], memory, len(forecast))
        return forecast if blend is None else blend.blended(self.extended(forecast, state, streams, memory))

    def _weighed(self, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory) -> Memory:
        """The memory after the extra anomalies' weight has learnt from y − H(x), shape (replicate, M + K, p)."""
        assert self.extra is not None
        members, hybrid_weight = innovations.shape[1] - self.extra.size, HybridWeight.of(memory, len(innovations))
        if not self.extra.learns:
            return memory
        # By themselves, and at the weight so far, as a model of the errors depends on the spread.
        alone = Blend(members, 0.0, np.exp(hybrid_weight.log_factor))
        mean, spread = moments_of(self._as_gaussian(alone.blended(innovations), observation, streams, memory))
        return replace(memory, weight=np.stack(hybrid_weight.updated(mean, spread / alone.weight[:, None]), 1))

    def run_rounds(
        self,
        ensemble: UnderWay,
        observation: ObservationSet,
        streams: Streams,
        memory: Memory,
        learnt: Callable[[NDArray | None], NDArray] | None = None,
    ) -> Finished:
        """The one loop. `learnt` is the adaptive inflation that the ensemble has had."""
        diagnostics: dict[str, NDArray] = {}
        stored = mapped = blend = None
        measured: dict[str, NDArray] = {}
        if observation.stored is not None:
            plain = replace(self, state_map=None, finetune=None, rotate=False)
            beside = replace(
                observation, state=observation.stored.as_state(observation.state), levels=observation.known_levels()
            )
            there = beside.state.positions
            stored = MDAIterations(
                plain, observation.stored.members, beside, streams, learnt and (lambda _: learnt(there))
            )
        for _ in range(self.iterations):
            innovations = observation.innovations_of(ensemble.predict(), stored.members() if stored else None)
            if self.extra and blend is None:
                memory = self._weighed(innovations, observation, streams, memory)
                blend = self.blend(innovations.shape[1] - self.extra.size, memory, len(innovations))
                assert blend is not None
                measured = statistics_of(blend.blended(innovations), observation.error) | {"extra_weight": blend.weight}
            innovations = innovations if blend is None else blend.blended(innovations)
            if self.debias and not (self.innovation_map and self.innovation_map.takes_mean):
                innovations = innovations - observation.error.mean
            mapped = mapped or self._begin(
                innovations, observation, AnalysisContext(streams, memory, self.localisation is not None, ensemble.vae)
            )
            misfit = mapped.misfit(innovations)._replace(blend=blend)
            for one in filter(None, (ensemble, stored)):
                one.update(misfit)
            diagnostics |= {name: flags | diagnostics.get(name, False) for name, flags in misfit.diagnostics.items()}
        assert mapped is not None
        return Finished(measured | diagnostics, mapped.memory, stored.finish() if stored else None, blend)

    def _begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> Mapped:
        if self.innovation_map is None:
            return Mapped(lambda now: WhitenedInnovations(observation.error.whiten(now), None, {}), context.memory)
        return self.innovation_map.begin(innovations, observation, context)

    def _as_gaussian(
        self, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> NDArray:
        """Innovations whose errors are N(0, I), by all that is known of them so far."""
        model, error = self.innovation_map, observation.error
        if not isinstance(model, ErrorModel):
            return error.whiten(innovations - error.mean)
        innovations = innovations if model.takes_mean else innovations - error.mean
        context = AnalysisContext(streams, memory, self.localisation is not None, learns=False)
        return model.begin(innovations, observation, context).misfit(innovations).innovations
