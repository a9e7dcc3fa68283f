"""The settings of the ensemble transform Kalman filter, and the checks that its parts suit each other and the problem.

`ETKF`, in `etkf.py`, adds the algorithm to them.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from latentda.filters.covariance.choice import FittedCovariance
from latentda.filters.ensemble import Ensemble
from latentda.filters.finetuning import MappedFilter
from latentda.filters.hybrid import Anomalies
from latentda.filters.localisation import Localisation, estimate_taper
from latentda.filters.maps import Criterion
from latentda.filters.solvers.transform import anomalies
from latentda.observations.error_models.base import InnovationMap
from latentda.observations.error_models.stated import ErrorModel, StatedErrors
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, number, settings, whole
from latentda.state.description import State

__all__ = ["Inflation", "Iterations", "KalmanSettings", "Relaxation"]

Inflation = Annotated[float, number(0.1, 10)]
Iterations = Annotated[int, whole(1, 100)]
Relaxation = Annotated[float, number(0, 1)]

_MOST_VERTICAL_SOLVES = 5


@settings
class KalmanSettings(MappedFilter):
    """The settings of an `ETKF`, with what follows from them alone. The parts of an analysis read them from here.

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

    def read_anomalies(self, prior: Ensemble, entries: NDArray) -> NDArray:
        """Return the anomalies (member, entry) of the members and any stored ones, at these sorted state entries."""
        parts = [prior.read(entries)] if prior.shape[1] > 1 else []
        if self.extra:
            parts.append(self.extra.pool.at_most(self.extra.size).on(entries).read())
        return np.concatenate([anomalies(part - part[:1]) for part in parts])  # Exactly 0 where they all agree.

    def with_taper(self, prior: Ensemble, observation: ObservationSet) -> Self:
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

    def without_inflation(self) -> Self:
        """Return the filter reduced to its state map, its transform and its constraints.

        Inflation, relaxation, rotation, fine-tuning, extra anomalies, the innovation map and the fitted covariance are
        turned off.
        """
        absent: dict[str, Any] = dict.fromkeys(
            ["inflation", "posterior_inflation", "extra", "innovation_map", "finetune", "covariance"]
        )
        return replace(self, prior_inflation=1.0, relaxation=0.0, rotate=False, adaptive_inflation=False, **absent)
