"""Define `InnovationMap`, the part of a Kalman filter that prepares the innovations y − H(x) for the transform.

The simplest map divides them by the errors' standard deviations. Others model the errors, or encode the innovations
with a VAE. The tuples here are what a map takes and returns. A round is one iteration of an analysis, and p is the
number of observations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.distributions import ErrorDistribution
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.memory import Memory

if TYPE_CHECKING:
    import xarray as xr


__all__ = [
    "AnalysisContext",
    "Blend",
    "FittedInnovationMap",
    "Gaussians",
    "InnovationMap",
    "LeftOut",
    "WhitenedInnovations",
]


class Blend(NamedTuple):
    """The weights with which a hybrid filter joins M members and K extra ones into one ensemble.

    That ensemble's covariance is α P + β B Bᵀ / K, where P is the members' covariance and B holds the extra anomalies.

    Attributes:
        members: M.
        members_weight: α.
        weight: β, shape (replicate,).
    """

    members: int
    members_weight: float
    weight: NDArray

    def factors(self, count: int) -> NDArray:
        """Return the factor on each anomaly of an ensemble of `count` = M + K, shape (replicate, M + K, 1)."""
        squares = np.empty((len(self.weight), count, 1))
        squares[:, : self.members] = self.members_weight / max(1, self.members - 1)
        squares[:, self.members :] = self.weight[:, None, None] / (count - self.members)
        return np.sqrt((count - 1) * squares)

    def blended(self, values: NDArray) -> NDArray:
        """Rescale values (replicate, M + K, any) so that their sample covariance is the hybrid one.

        The members and the extra ones are each centred on their own mean, and the result has the members' mean.
        """
        blended = values.copy("K")
        own, static = np.split(blended, [self.members], 1)
        mean = own.mean(1, keepdims=True)
        own -= mean
        static -= static.mean(1, keepdims=True)
        blended *= self.factors(values.shape[1])
        blended += mean
        return blended

    def unblended(self, increments: NDArray) -> NDArray:
        """Convert the increments that a transform gave the `blended` values into increments of the original values."""
        shift = increments.mean(1, keepdims=True)
        unblended = increments - shift
        unblended /= self.factors(increments.shape[1])
        unblended += shift
        return unblended


class WhitenedInnovations(NamedTuple):
    """The innovations of one round, in the form that the ensemble transform takes.

    Attributes:
        innovations: The mapped y − H(x), shape (replicate, member, p).
        perturbed: The perturbed innovations D_K, shape (replicate, K, p), if the whole innovation covariance C is to be
            estimated from them. If they are None, R is the identity.
        diagnostics: Flags for each replicate by name, such as whether a fit failed.
        blend: How the innovations of extra members were weighted, if there are any.
        judged: The mask (p,) of the observations for which the update is also to find leave-one-out residuals.
    """

    innovations: NDArray
    perturbed: NDArray | None
    diagnostics: dict[str, NDArray]
    blend: Blend | None = None
    judged: NDArray[np.bool_] | None = None


class LeftOut(NamedTuple):
    """What the analysis of all the other observations does to each one's H(x). Every array has shape (replicate, p).

    Attributes:
        shift, variance: How far the mean of H(x) moves, and the variance that is left.
        influence: The share of a change in the observation that the analysis with it would follow.
    """

    shift: NDArray
    variance: NDArray
    influence: NDArray

    def unwhitened(self, precision: NDArray) -> "LeftOut":
        """Return the result in the innovations' own units, if it was found for innovations times √`precision`."""
        return LeftOut(self.shift / np.sqrt(precision), self.variance / precision, self.influence)


# A leave-one-out analysis, in two steps. It takes the whitened innovations (replicate, member, p), and returns a
# function that gives the `LeftOut` for any mean innovations and precisions, each of shape (replicate, p).
LeaveOut = Callable[[NDArray], Callable[[NDArray, NDArray], LeftOut]]


class Gaussians(NamedTuple):
    """The independent Gaussian observations that a filter assimilates in place of the real ones.

    Attributes:
        innovations: y − H(x) less the error's mean, decorrelated and in `units`, shape (replicate, member, p).
        equivalent: The mean innovation that the filter takes for each observation, shape (replicate, p).
        precision: The inverse τ of the error variance that it takes, in the same units and shape.
        units: Each observation's `error_std`, times any station's scale.
    """

    innovations: NDArray
    equivalent: NDArray
    precision: NDArray
    units: NDArray

    @classmethod
    def stated(cls, innovations: NDArray, error: ErrorDistribution) -> "Gaussians":
        """Take the errors as Gaussian with their stated covariance, for innovations (replicate, member, p)."""
        whitened = error.whiten(innovations)
        mean = whitened.mean(1)
        return cls(whitened, mean, np.ones_like(mean), error.deviations)

    def whitened(self, later: NDArray | None = None) -> NDArray:
        """Return the members' innovations, or those of a `later` round, scaled so that their errors are N(0, I)."""
        shift = self.equivalent - self.innovations.mean(1)
        whitened = (self.innovations if later is None else later) + shift[:, None]
        whitened *= np.sqrt(self.precision)[:, None]
        return whitened


class AnalysisContext(NamedTuple):
    """What an innovation map may know of the analysis in which it is used.

    Attributes:
        streams: The source of random numbers.
        memory: What the filter has learnt in earlier analyses.
        is_local: Whether the filter is localised.
        first: The state map's VAE, if there is one.
        learns: Whether the map may learn from these innovations. False only asks what it would make of them.
        leave_out: The leave-one-out analysis. With None, each observation is compared with the forecast alone.
    """

    streams: Streams
    memory: Memory
    is_local: bool
    first: Any = None
    learns: bool = True

    leave_out: LeaveOut | None = None


class FittedInnovationMap(NamedTuple):
    """An innovation map as it was fitted for one analysis.

    Attributes:
        misfit: The function that maps each round's y − H(x), shape (replicate, member, p).
        memory: The filter's memory, with what the map has learnt.
        gaussians: The first round's equivalent observations, if the map takes the errors for anything but the stated
            ones.
    """

    misfit: Callable[[NDArray], WhitenedInnovations]
    memory: Memory
    gaussians: Gaussians | None = None


class InnovationMap(ABC):
    """A map from the innovations y − H(x) to the space in which a Kalman filter measures the misfit.

    Attributes:
        takes_mean: Whether the map deals with the error's mean itself, whatever the filter's `debias` says.
        removes_bias: Whether the map removes that mean as a side effect, so that `debias` would take it out twice.
        correlation: The length over which it takes one instrument's errors to be correlated, or "learn".
    """

    correlation: float | str | None = None

    takes_mean: ClassVar[bool] = False
    removes_bias: ClassVar[bool] = False

    @abstractmethod
    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> FittedInnovationMap:
        """Fit the map for one analysis, from the first round's y − H(x) of shape (replicate, member, p)."""

    def check(self, observation: ObservationSet) -> None:
        """Raise an error for observations that this map cannot handle."""
        del observation

    def check_combination(self, local: bool, iterations: int) -> None:
        """Raise an error if the map cannot work in a filter that is `local` or has this number of `iterations`."""
        del local, iterations

    def learnt(self, memory: Memory) -> "xr.Dataset | None":
        """Return what the map has learnt of the errors, or None. Warn of any part that should not be trusted."""
        return None
