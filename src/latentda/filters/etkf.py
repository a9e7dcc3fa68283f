"""The ensemble transform Kalman filter, of which every Kalman filter in latentda is a configuration.

An analysis maps the members into a latent space, updates them there by a global or a local ensemble transform in one or
more rounds, and maps them back. `ETKF.transform` is that algorithm (Pasmans et al. 2025). With no state map, the
latents are the members themselves.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray

from latentda.filters.base import Analysis, Criterion
from latentda.filters.covariance.choice import FittedCovariance
from latentda.filters.covariance.update import FittedAnalysis
from latentda.filters.ensemble import Ensemble
from latentda.filters.hybrid import Anomalies, HybridWeight
from latentda.filters.localisation import Localisation, estimate_taper
from latentda.filters.maps import MappedFilter
from latentda.filters.misfits import Misfits
from latentda.filters.solvers.transform import anomalies
from latentda.filters.steps import AddExtra, Decode, Encode, Finish, Latents, Update
from latentda.filters.tuning import Tuning, tune
from latentda.observations.error_models.base import InnovationMap
from latentda.observations.error_models.stated import ErrorModel, StatedErrors
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.state.description import State
from latentda.state.memory import Memory

__all__ = ["ETKF", "Inflation", "Iterations", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]

_MOST_VERTICAL_SOLVES = 5


@settings
class ETKF(MappedFilter):
    """The ensemble transform Kalman filter, which is global and updates the state itself unless it is given parts.

    A `localisation` makes it the LETKF. A `state_map` and an `innovation_map` with VAEs make it one of the filters of
    Pasmans et al. (2025). Inflation and relaxation act on the latents, and only on those that an observation reaches.

    Attributes:
        innovation_map: How the innovations and their errors are modelled. None uses their exact covariance
            C = Y Yᵀ / (M − 1) + R, and an `ErrorVAE` learns the errors.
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
        outlier_threshold: An observation that the others contradict by more than this many standard deviations gets
            Huber's weight. None takes every observation at its stated error. An `innovation_map` deals with the errors
            in its own way instead.
        covariance: A `FittedCovariance` takes the transform's place wherever the observations favour it.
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
    covariance: FittedCovariance | None = None
    criterion: ClassVar[Criterion] = "skill"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extra and self.extra.weight == 0:
            object.__setattr__(self, "extra", None)
        if self.extra and self.extra.half_width and self.localisation is None:
            raise InputError("the extra anomalies' half_width needs a localisation")
        if self.localisation is None:  # A fitted covariance must beat the LETKF, and a global filter has none.
            object.__setattr__(self, "covariance", None)
        if self.innovation_map:
            self.innovation_map.check_combination(self.localisation is not None, self.iterations)

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        """Return the analysis by the ensemble transform, or by a fitted covariance if the observations favour one."""
        prior = self.prepare(prior, streams, memory)
        if self.covariance is None:
            return self.transform(prior, observation, streams, tune(self, prior, observation, streams, memory))
        tuning = tune(self, prior, observation, streams, memory) if prior.shape[1] > 1 else None
        fitted = FittedAnalysis(self, prior, observation, streams, tuning.memory if tuning else memory, tuning)
        candidate, reason, memory, has_failed = fitted.choose()
        if candidate:
            analysis = fitted.analyse(candidate, memory)
            if tuning and "half_width" in tuning.diagnostics:  # Report the LETKF's half-width all the same.
                analysis.diagnostics["half_width"] = tuning.diagnostics["half_width"]
        elif tuning or self.extra:
            tuning = tuning._replace(memory=memory) if tuning else tune(self, prior, observation, streams, memory)
            analysis = self.transform(prior, observation, streams, tuning)
        else:
            analysis, has_failed = Analysis(prior, memory=memory), True
        flags = {
            "fitted_covariance": np.array([float(bool(candidate))]),
            "failed_covariance_fit": np.array([has_failed]),
        }
        return replace(analysis, diagnostics=analysis.diagnostics | flags, reason=reason)

    def transform(self, prior: Ensemble, observation: ObservationSet, streams: Streams, tuning: Tuning) -> Analysis:
        """Fine-tune the VAE, encode the members, update their latents in `iterations` rounds, and decode them.

        Each round takes H(x) of the decoded latents and whitens y − H(x). Each block of the ensemble then solves the
        transforms that it needs from those innovations, and applies them to all its variables and levels.

        Args:
            prior: The forecast, with any extra members that `prepare` has added.
            observation: The observations of one time.
            streams: The random streams, one for each replicate.
            tuning: What `tune` chose for this analysis, with the memory.
        """
        memory = tuning.memory
        vae, fit = self.finetune_vae(prior, observation, streams, memory)
        encode = Encode(tuning.filter, observation, streams, tuning.inflation, vae)
        latents = prior.map(encode)
        first_vae = latents.space.vae if isinstance(latents, Latents) else None
        misfits = Misfits(encode, prior, memory, tuning.outlier_weights, first_vae)
        for done in range(self.iterations):
            has_moved = done or encode.inflates or self.constrained_state(prior.state).constraints
            misfit = misfits.whiten((latents.map(Decode()) if has_moved else prior).apply(observation))
            latents = latents.map(Update(misfit))
        analysis = misfits.conclude(latents.collect(Finish(), misfits.judged))
        analysis = replace(analysis, diagnostics=fit | analysis.diagnostics | tuning.diagnostics)
        return self.remember_states(prior, observation.step, memory, analysis)

    def takes_one_member(self) -> bool:
        return self.extra is not None or self.covariance is not None

    def takes_stacks(self, state: State) -> bool:
        return self.covariance is None and super().takes_stacks(state)

    def takes_stored(self) -> bool:
        return self.extra is None

    def takes_stations(self) -> bool:
        return self.innovation_map is None or isinstance(self.innovation_map, ErrorModel)

    def check(self, observation: ObservationSet) -> None:
        super().check(observation)
        self.check_observations(observation)

    def check_observations(self, observation: ObservationSet) -> None:
        """Refuse observations that the filter's parts cannot use. Unlike `check`, this does not try the state map."""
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
        if self.localisation is None or self.is_global(observation):
            return
        self.localisation.check(observation)
        if self.localisation.vertical_width and self.state_map and self.state_map.has_network:
            raise InputError("a VAE's latents mix the levels, so localisation.vertical needs letkf or logit_letkf")

    def is_global(self, observation: ObservationSet) -> bool:
        """Tell whether the localisation has nothing to act on, as the latents or the whole state have no positions."""
        assert self.localisation is not None
        if self.state_map and self.state_map.lies_nowhere():
            return True
        return (
            not observation.state.dimensions and self.localisation.is_automatic and not self.localisation.by_correlation
        )

    @property
    def adapts_inflation(self) -> bool:
        """Whether the filter learns an inflation from one analysis to the next."""
        if self.adaptive_inflation is not None:
            return self.adaptive_inflation
        if self.state_map and not self.state_map.is_invertible:  # The decoder adds a spread of its own.
            return False
        return not (self.posterior_inflation or self.inflation or self.relaxation) and self.prior_inflation == 1

    def prepare(self, prior: Ensemble, streams: Streams, memory: Memory) -> Ensemble:
        """Return the prior with the stored anomalies as extra members, at the weight that the memory holds."""
        if self.extra is None or prior.blend:
            return prior
        replicates, members, _ = prior.shape
        weight = HybridWeight.of(memory, replicates)
        return replace(prior.map(AddExtra(self, prior.state, streams, weight)), blend=self.extra.blend(members, weight))

    def read_anomalies(self, prior: Ensemble, entries: NDArray) -> NDArray:
        """Return the anomalies (member, entry) of the members and any stored ones, at these sorted state entries."""
        parts = [prior.read(entries)] if prior.shape[1] > 1 else []
        if self.extra:
            parts.append(self.extra.pool.at_most(self.extra.size).on(entries).read())
        return np.concatenate([anomalies(part - part[:1]) for part in parts])  # Exactly 0 where they all agree.

    def with_taper(self, prior: Ensemble, observation: ObservationSet) -> "ETKF":
        """Return the filter with a vertical taper estimated from this prior, if `localisation.vertical` is "auto".

        A network's latents mix the levels, so they get no taper. All levels of a single forecast share one solve, as
        its many anomalies make each solve costly.
        """
        if self.localisation is None or self.localisation.vertical != "auto":
            return self
        taper = None
        if not (self.state_map and self.state_map.has_network):
            solves = _MOST_VERTICAL_SOLVES if prior.shape[1] > 1 else 1
            taper = estimate_taper(observation, partial(self.read_anomalies, prior), solves)
        return replace(self, localisation=replace(self.localisation, vertical=taper))
