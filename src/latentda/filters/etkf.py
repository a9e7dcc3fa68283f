"""The one Kalman analysis: a state map, a global or local transform repeated n times, and the way back."""

from dataclasses import replace
from functools import cache, partial
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import moments_of
from latentda.filters.base import Analysis, Criterion
from latentda.filters.ensemble import Ensemble
from latentda.filters.finetuning import with_extra_states
from latentda.filters.half_width import choose_half_width
from latentda.filters.hybrid import Anomalies, HybridWeight
from latentda.filters.in_memory import InMemory
from latentda.filters.inflation import InflationEstimate, adapt_inflation
from latentda.filters.judging import Judge
from latentda.filters.localisation import Localisation
from latentda.filters.maps.base import MappedFilter
from latentda.filters.mda import ArrayIterations
from latentda.filters.outliers import weigh_outliers
from latentda.filters.solvers.transform import anomalies
from latentda.filters.stride import choose_stride
from latentda.filters.vertical import estimate_taper
from latentda.filters.weights import Weights
from latentda.memory import Memory
from latentda.observations.error_models.base import (
    AnalysisContext,
    Blend,
    Gaussians,
    InnovationMap,
    Mapped,
    WhitenedInnovations,
)
from latentda.observations.error_models.equivalent import of_huber
from latentda.observations.error_models.stated import ErrorModel, RobustErrors, StatedErrors
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.state.description import State
from latentda.state.enforcing import constrain
from latentda.verification.innovations import statistics_of

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]

_MOST_VERTICAL_SOLVES = 5
_LEAST_WEIGHT_FOR_INFLATION = 0.75
_THRESHOLD_FOR_HALF_WIDTH = 3.0


def _with_huber_weights(forecast: Gaussians) -> Gaussians:
    """Weight the rows by their distance from the forecast, so that outliers do not decide the half-width."""
    mean, variance = moments_of(forecast.innovations)
    weights = of_huber(mean, variance, _THRESHOLD_FOR_HALF_WIDTH, 1.0).precision
    return forecast._replace(equivalent=mean, precision=forecast.precision.mean() * weights)


@settings
class ETKF(MappedFilter):
    """With no arguments, the global ETKF. The paper's filters and the local ones are other choices of its parts.

    Inflation and relaxation act on the latents. They leave alone what no observation reaches.

    Attributes:
        innovation_map: None uses the exact C = Y Yᵀ / (M − 1) + R. `ErrorVAE` learns the errors.
        debias: Subtract the error's stated mean from the innovations. The paper's filters do not.
        inflation: A short name for `posterior_inflation`, which takes its place if it is given.
        rotate: Apply a mean-preserving random rotation to the whole analysis.
        localisation: Give each site its own transform, which makes this the LETKF.
        iterations: n rounds of decode → H → update, each with R multiplied by n (Emerick and Reynolds 2013).
        relaxation: α of the relaxation to the prior spread, σᵃ ← σᵃ + α (σᶠ − σᵃ) (Whitaker and Hamill 2012).
        prior_inflation: Factor on the forecast's anomalies, fading out with distance from the observations.
        posterior_inflation: Factor on the analysis anomalies.
        constraints: Apply those that the model or the state declares. If false, only each variable's bounds.
        adaptive_inflation: Inflate the forecast by a factor learnt from the innovations. None does so from the second
            analysis of a cycled run or of a memory on, unless a fixed inflation, a relaxation or a `VAEMap` is given.
        half_gain: The anomalies take half the gain (the DEnKF of Sakov and Oke 2008). That is faster, and keeps more
            spread. The mean is the same.
        extra: `Anomalies` that add to the members' covariance, so that one member is enough.
        outlier_threshold: A row that the others contradict by more than this many deviations gets Huber's weight. None
            takes every row at its stated error. An `innovation_map` deals with the errors in its own way instead.
    """

    innovation_map: InnovationMap | None = None
    debias: bool = True
    inflation: Inflation | None = None
    rotate: bool = False
    localisation: Localisation | None = None
    iterations: Iterations = 1
    relaxation: Relaxation = 0.0
    prior_inflation: Inflation = 1.0
    posterior_inflation: Inflation | None = None
    constraints: bool = True
    adaptive_inflation: bool | None = None
    half_gain: bool = False
    extra: Anomalies | None = None
    outlier_threshold: Annotated[float, number(1, 100)] | None = 3.0
    criterion: ClassVar[Criterion] = "skill"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extra and self.extra.weight == 0:
            object.__setattr__(self, "extra", None)
        if self.extra and self.extra.half_width and self.localisation is None:
            raise InputError("the extra anomalies' half_width needs a localisation")
        if self.innovation_map:
            self.innovation_map.check_combination(self.localisation is not None, self.iterations)

    def takes_stored(self) -> bool:
        return self.extra is None

    def takes_stations(self) -> bool:
        return self.innovation_map is None or isinstance(self.innovation_map, ErrorModel)

    def check(self, observation: ObservationSet) -> None:
        super().check(observation)
        self.check_observations(observation)

    def check_observations(self, observation: ObservationSet) -> None:
        """The part of `check` that does not try the state map on the whole state."""
        observation.error.whiten(observation.values)
        if self.innovation_map:
            self.innovation_map.check(observation)
        elif observation.stations is not None:
            StatedErrors().check(observation)
        if self.extra:
            self.extra.check(observation.state)
        if self.extra and observation.stored is not None:
            raise InputError(
                "extra anomalies need H(x) of their own, which neither a file nor an earlier state can give"
            )
        if self.localisation is None or self._is_global(observation):
            return
        self.localisation.check(observation)
        if self.localisation.vertical_width and self.state_map and self.state_map.has_network:
            raise InputError("a VAE's latents mix the levels, so localisation.vertical needs letkf or logit_letkf")

    def _is_global(self, observation: ObservationSet) -> bool:
        """Tell whether a localisation has nothing to act on, as the latents or the whole state lie nowhere."""
        assert self.localisation is not None
        if self.state_map and self.state_map.lies_nowhere():
            return True
        return (
            not observation.state.dimensions and self.localisation.is_automatic and not self.localisation.by_correlation
        )

    def is_entrywise(self, state: State) -> bool:
        """Whether each entry is mapped and made valid with no regard to any other."""
        return not self.constrained_state(state).constraints and (self.state_map is None or self.state_map.is_entrywise)

    @property
    def adapts_inflation(self) -> bool:
        """Whether it learns an inflation from one analysis to the next."""
        if self.adaptive_inflation is not None:
            return self.adaptive_inflation
        if self.state_map and not self.state_map.is_invertible:  # Its decoder adds a spread of its own.
            return False
        return not (self.inflation or self.posterior_inflation or self.relaxation) and self.prior_inflation == 1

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

    @with_extra_states
    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        """Settle the localisation, the weights of outliers and the inflation from the forecast, and then update."""
        prior = self.prepare(prior, streams, memory)
        filter = self
        if observation.stations is not None and self.innovation_map is None:
            filter = replace(filter, innovation_map=RobustErrors())
        if self.localisation and self._is_global(observation):
            filter = replace(filter, localisation=None)
        filter = filter.with_taper(prior, observation)
        members = prior.shape[1]
        forecast = cache(partial(filter._against_forecast, prior, observation, streams, memory))
        diagnostics = {}
        if filter.localisation and filter.localisation.is_automatic:
            judge = Judge(_with_huber_weights(forecast()), observation, filter.localisation, self.extra, members)
            half_width, memory = choose_half_width(judge, memory, partial(self._read_anomalies, prior))
            filter = replace(filter, localisation=replace(filter.localisation, half_width=half_width))
            diagnostics["half_width"] = np.array([half_width])
        if filter.localisation and filter.localisation.chooses_stride(observation.state):
            judge = Judge(forecast(), observation, filter.localisation, self.extra, members)
            stride = choose_stride(judge, partial(self._read_anomalies, prior))
            filter = replace(filter, localisation=replace(filter.localisation, stride=stride))
            diagnostics["stride"] = np.array([float(stride)])
        weights = None
        if filter._weighs_outliers(observation):
            assert self.outlier_threshold is not None
            judge = Judge(forecast(), observation, filter.localisation, self.extra, members)
            weights = weigh_outliers(forecast(), observation, self.outlier_threshold, judge.leave_out)
            diagnostics["outliers"] = np.count_nonzero(weights < 1, axis=1).astype(float)
        forecast.cache_clear()
        inflation, memory = filter._adapt_inflation(prior, observation, streams, memory, weights)
        if inflation:
            diagnostics["inflation"] = inflation.factors.mean(1)
        analysis = filter._update(prior, observation, streams, memory, weights, inflation)
        return replace(analysis, diagnostics=analysis.diagnostics | diagnostics)

    def _read_anomalies(self, prior: Ensemble, entries: NDArray) -> NDArray:
        """Return the anomalies (member, entry) of the members and of any stored ones, at some entries of the state."""
        parts = [prior.read(entries)] if prior.shape[1] > 1 else []
        if self.extra:
            parts.append(self.extra.pool.at_most(self.extra.size).on(entries).read())
        return np.concatenate([anomalies(part - part[:1]) for part in parts])  # Exactly 0 where they all agree.

    def with_taper(self, prior: Ensemble, observation: ObservationSet) -> "ETKF":
        """Return the filter with the automatic vertical taper of this prior, if it is to have one.

        A network's latents mix the levels, so they get none. One forecast takes one solve, as its anomalies are many.
        """
        if self.localisation is None or self.localisation.vertical != "auto":
            return self
        taper = None
        if not (self.state_map and self.state_map.has_network):
            solves = _MOST_VERTICAL_SOLVES if prior.shape[1] > 1 else 1
            taper = estimate_taper(observation, partial(self._read_anomalies, prior), solves)
        return replace(self, localisation=replace(self.localisation, vertical=taper))

    def _weighs_outliers(self, observation: ObservationSet) -> bool:
        is_own = self.innovation_map is None or isinstance(self.innovation_map, RobustErrors)
        return bool(self.outlier_threshold and is_own and observation.error.root.ndim < 2)

    def _adapt_inflation(
        self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory, weights: NDArray | None
    ) -> tuple[InflationEstimate | None, Memory]:
        """Return this analysis's adaptive inflation, if it has one, and the memory that counts this analysis.

        Args:
            weights: Those of the outliers, shape (replicate, p). A clear outlier says nothing of the spread.
        """
        replicates, members, _ = prior.shape
        if not self.adapts_inflation or members == 1:
            return None, memory
        if self.adaptive_inflation is None:
            done = np.zeros(replicates) if memory.analyses is None else np.nan_to_num(memory.analyses)
            memory = replace(memory, analyses=done + 1)
            if not done.any():
                return None, memory
        innovations = observation.innovations_of(prior.apply(observation)[:, :members])
        whitened = self._as_gaussians(innovations, observation, streams, memory).whitened()
        if weights is not None:
            whitened *= (weights > _LEAST_WEIGHT_FOR_INFLATION)[:, None]
        return adapt_inflation(memory, whitened, observation, self.localisation), memory

    def _update(
        self,
        prior: Ensemble,
        observation: ObservationSet,
        streams: Streams,
        memory: Memory,
        weights: NDArray | None,
        inflation: InflationEstimate | None,
    ) -> Analysis:
        """Do the rounds of decode → H → update, with `weights` (replicate, p) on the rows' precisions."""
        members = prior.shape[1]
        diagnostics: dict[str, NDArray] = {}
        rounds = prior.begin(self, observation, streams, inflation)
        stored = self._begin_stored(observation, streams, inflation)
        misfits = list[WhitenedInnovations]()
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
            if self.debias and not ((self.innovation_map and self.innovation_map.removes_bias) or self.takes_mean):
                innovations = innovations - observation.error.mean
            misfit = None
            if mapped is None:
                stated = Gaussians.stated(innovations, observation.error)
                judge = Judge(stated, observation, self.localisation, self.extra, members)
                is_local = self.localisation is not None
                context = AnalysisContext(streams, memory, is_local, rounds.vae, leave_out=judge.leaving_out)
                mapped = self._begin(innovations, observation, context)
                judge = replace(judge, gaussians=mapped.gaussians or stated)
                memory = mapped.memory
                if self.innovation_map is None:  # They are whitened already, and may be large.
                    misfit = WhitenedInnovations(stated.innovations, None, {})
            misfit = (misfit or mapped.misfit(innovations))._replace(blend=blend)
            if weights is not None and weights.min() < 1:
                misfit = misfit._replace(innovations=misfit.innovations * np.sqrt(weights)[:, None])
                if not misfits:
                    precision = judge.gaussians.precision * weights
                    judge = replace(judge, gaussians=judge.gaussians._replace(precision=precision))
            del innovations
            misfits.append(misfit)
            is_judged = prior.is_judged and self._solves_once(observation) and judge.gaussians.precision.all()
            rounds.update(misfit._replace(judged=np.ones(observation.count, bool) if is_judged else None))
            if stored:
                stored.update(misfit)
            diagnostics |= {
                name: np.maximum(flags, diagnostics.get(name, flags)) for name, flags in misfit.diagnostics.items()
            }
        analysis = rounds.finish()
        if rounds.left_out is not None:
            judge = replace(judge, known=rounds.left_out.unwhitened(judge.gaussians.precision))
        posterior = replace(analysis.ensemble, blend=blend, stored=stored.finished() if stored else None)
        if inflation:
            memory = inflation.remembered(memory, lambda: posterior.variance_over(prior))
        diagnostics = analysis.diagnostics | diagnostics
        solved = Weights(observation, self.localisation, misfits, rounds.rotated)
        return replace(
            analysis, ensemble=posterior, diagnostics=diagnostics, memory=memory, judge=judge, weights=solved
        )

    def _solves_once(self, observation: ObservationSet) -> bool:
        """Whether its one local solve is the very one that judges the rows."""
        is_flat = self.localisation is not None and self.localisation.is_one_solve
        has_gaussians = self.innovation_map is None or isinstance(self.innovation_map, ErrorModel)
        return is_flat and has_gaussians and self.iterations == observation.share == 1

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
            gaussians = self._as_gaussians(alone.blended(innovations), observation, streams, memory)
            mean, spread = moments_of(gaussians.whitened())
            weight = weight.updated(mean, spread / alone.weight[:, None])
            memory = replace(memory, weight=np.stack(weight, 1))
        return memory, self.extra.blend(members, weight)

    def takes_one_member(self) -> bool:
        return self.extra is not None

    def _begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> Mapped:
        if self.innovation_map is None:
            return Mapped(lambda now: WhitenedInnovations(observation.error.whiten(now), None, {}), context.memory)
        return self.innovation_map.begin(innovations, observation, context)

    def _against_forecast(
        self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> Gaussians:
        """Return the rows as the forecast alone shows them, with the covariance of any extra anomalies."""
        innovations = observation.innovations_of(prior.apply(observation))
        if self.extra:
            innovations = self._weighed(innovations, observation, streams, memory)[1].blended(innovations)
        return self._as_gaussians(innovations, observation, streams, memory)

    def _as_gaussians(
        self, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
    ) -> Gaussians:
        """Each observation by itself, with all that is known of the errors so far."""
        model = self.innovation_map
        if not self.takes_mean:
            innovations = innovations - observation.error.mean
        if not isinstance(model, ErrorModel):
            return Gaussians.stated(innovations, observation.error)
        context = AnalysisContext(streams, memory, self.localisation is not None, learns=False)
        gaussians = model.begin(innovations, observation, context).gaussians
        assert gaussians is not None
        return gaussians
