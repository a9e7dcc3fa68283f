"""What every innovation map takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.memory import Memory
from latentda.observations.distributions.normal import ErrorDistribution
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams

if TYPE_CHECKING:
    import xarray as xr


__all__ = ["AnalysisContext", "Blend", "Gaussians", "InnovationMap", "LeftOut", "Mapped", "WhitenedInnovations"]


class Blend(NamedTuple):
    """M members followed by K extra ones, as one ensemble whose covariance is α P_members + β B Bᵀ / K.

    Attributes:
        members, members_weight, weight: M, α, and β of shape (replicate,).
    """

    members: int
    members_weight: float
    weight: NDArray

    def factors(self, count: int) -> NDArray:
        """On each one's anomaly, shape (replicate, M + K, 1)."""
        squares = np.empty((len(self.weight), count, 1))
        squares[:, : self.members] = self.members_weight / max(1, self.members - 1)
        squares[:, self.members :] = self.weight[:, None, None] / (count - self.members)
        return np.sqrt((count - 1) * squares)

    def blended(self, values: NDArray) -> NDArray:
        """(replicate, M + K, any). Each kind is taken about its own mean, and the result lies about the members'."""
        blended = values.copy("K")
        own, static = np.split(blended, [self.members], 1)
        mean = own.mean(1, keepdims=True)
        own -= mean
        static -= static.mean(1, keepdims=True)
        blended *= self.factors(values.shape[1])
        blended += mean
        return blended

    def unblended(self, increments: NDArray) -> NDArray:
        """What a transform added to `blended` values, as what to add to the values."""
        shift = increments.mean(1, keepdims=True)
        unblended = increments - shift
        unblended /= self.factors(increments.shape[1])
        unblended += shift
        return unblended


class WhitenedInnovations(NamedTuple):
    """Innovations (replicate, member, p), ready for the transform.

    Attributes:
        perturbed: D_K, shape (replicate, K, p), if all of C is to come from it. If not, R is the identity.
        blend: How the innovations of extra members were weighted, if there are any.
        judged: The rows (p,) that the update is also to leave out, each in turn, as it solves.
    """

    innovations: NDArray
    perturbed: NDArray | None
    diagnostics: dict[str, NDArray]
    blend: Blend | None = None
    judged: NDArray[np.bool_] | None = None


class LeftOut(NamedTuple):
    """Of each observation's H(x) in the analysis of the others, shape (replicate, p).

    Attributes:
        shift, variance: How far its mean moves, and the variance that is left.
        influence: The share of a change in the observation that the analysis with it would follow.
    """

    shift: NDArray
    variance: NDArray
    influence: NDArray

    def unwhitened(self, precision: NDArray) -> "LeftOut":
        """If it was found for innovations times the roots of these precisions."""
        return LeftOut(self.shift / np.sqrt(precision), self.variance / precision, self.influence)


# From whitened innovations (replicate, member, p), a function of their means and precisions (replicate, p).
LeaveOut = Callable[[NDArray], Callable[[NDArray, NDArray], LeftOut]]


class Gaussians(NamedTuple):
    """The observations as the independent Gaussian ones that stand for them.

    Attributes:
        innovations: y − H(x) less the error's mean, decorrelated and in `units`, shape (replicate, member, p).
        equivalent, precision: The mean innovation that the filter takes for each, and its τ, shape (replicate, p).
        units: Each `error_std`, times any station's scale.
    """

    innovations: NDArray
    equivalent: NDArray
    precision: NDArray
    units: NDArray

    @classmethod
    def stated(cls, innovations: NDArray, error: ErrorDistribution) -> "Gaussians":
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
    """The analysis in which a map is used.

    Attributes:
        first: The state map's VAE, if there is one.
        learns: False only asks what the map would make of these innovations.
        leave_out: None judges each observation against the forecast alone.
    """

    streams: Streams
    memory: Memory
    is_local: bool
    first: Any = None
    learns: bool = True

    leave_out: LeaveOut | None = None


class Mapped(NamedTuple):
    """The map of one analysis, for each round's y − H(x); and the memory with what it has learnt.

    `gaussians` are those of the first round, if the map takes the errors for anything but the stated ones.
    """

    misfit: Callable[[NDArray], WhitenedInnovations]
    memory: Memory
    gaussians: Gaussians | None = None


class InnovationMap(ABC):
    """The space in which a filter measures the misfit.

    Attributes:
        takes_mean: Whether it deals with the error's mean itself, whatever the filter's `debias` says.
        removes_bias: Whether `debias` would then take the mean out twice.
        correlation: The length over which it takes one instrument's errors to be correlated, or "learn".
    """

    correlation: float | str | None = None

    takes_mean: ClassVar[bool] = False
    removes_bias: ClassVar[bool] = False

    @abstractmethod
    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> Mapped:
        """From the first round's y − H(x), shape (replicate, member, p)."""

    def check(self, observation: ObservationSet) -> None:
        """Refuse observations that it cannot map."""
        del observation

    def check_combination(self, local: bool, iterations: int) -> None:
        """Refuse a filter in which it has no meaning."""
        del local, iterations

    def learnt(self, memory: Memory) -> "xr.Dataset | None":
        """What it has learnt of the errors, after warning of what should not be trusted."""
        return None
