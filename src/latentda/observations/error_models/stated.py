"""Innovation maps that treat each quantity's errors apart, and those of them that have no network."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.arrays import moments_of
from latentda.observations.distributions.normal import ErrorDistribution
from latentda.observations.error_models.base import AnalysisContext, InnovationMap, Mapped, WhitenedInnovations
from latentda.observations.error_models.correlation import Correlation, Neighbours
from latentda.observations.error_models.equivalent import Equivalent, of_density, of_huber
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, number, settings

__all__ = ["ErrorModel", "Group", "Huber", "Learnt", "Length", "Modelled", "StatedDensity", "StatedErrors", "whitened"]

Length = Annotated[float, number(1e-12, 1e12)]
Learnt = dict[str, dict[str, NDArray]]
_ALIKE_SPACINGS = 1.5


class Group(NamedTuple):
    """The observations of one quantity.

    Attributes:
        innovations: y − H(x) in stated deviations, shape (replicate, member, p).
        points, layers: Where each was made, if that is known.
        reach: How near two of them must be for the forecast to miss both alike.
    """

    name: str
    innovations: NDArray
    error: ErrorDistribution
    points: NDArray | None
    layers: NDArray | None
    periods: NDArray | None
    reach: float

    def neighbours(self) -> Neighbours:
        assert self.points is not None
        return Neighbours.of(self.points, self.periods, self.layers)


class Modelled(NamedTuple):
    """The transform gets √τ (W D + shift) for the innovations D; τ and the shift have shape (replicate, p)."""

    whitening: sparse.csr_array | None
    precision: NDArray
    shift: NDArray


def whitened(matrix: sparse.csr_array | None, innovations: NDArray) -> NDArray:
    """(replicate, member, p) through `Neighbours.whitening`."""
    if matrix is None:
        return innovations
    rows = innovations.mT.reshape(-1, innovations.shape[1])
    return (matrix @ rows).reshape(innovations.mT.shape).mT


def _groups(innovations: NDArray, observation: ObservationSet) -> Iterator[tuple[NDArray | slice, Group]]:
    points = observation.positions if observation.points is None else observation.points
    quantities = observation.by_quantity()
    reach = _ALIKE_SPACINGS * observation.state.frame.spacing if points is not None else 0.0
    for name, indices in quantities.items():
        rows = indices if len(quantities) > 1 else slice(None)
        error = observation.error.take(indices) if len(quantities) > 1 else observation.error
        own_points, layers = (None if one is None else one[indices] for one in (points, observation.layers))
        scaled = innovations[..., rows] / error.deviations
        yield rows, Group(name, scaled, error, own_points, layers, observation.state.periods, reach)


class ErrorModel(InnovationMap):
    """Whitens correlated errors, then replaces each observation by an equivalent Gaussian one.

    Both are worked out from the forecast alone, and hold for all rounds.
    """

    correlation: float | str | None
    takes_mean: ClassVar[bool] = True

    @abstractmethod
    def model(self, group: Group, context: AnalysisContext, learnt: Learnt, failed: NDArray) -> Modelled:
        """It may put what it learns in `learnt`, and mark the replicates that fell back in `failed`."""

    def check(self, observation: ObservationSet) -> None:
        if observation.error.root.ndim == 2:
            raise InputError("this model of the errors needs their deviations, not a covariance: see its correlation")
        if self.correlation is not None and observation.positions is None:
            raise InputError("correlated errors need the positions of the observations")

    def stated_whitening(self, group: Group) -> sparse.csr_array | None:
        if not isinstance(self.correlation, float):
            return None
        ones = np.ones(len(group.innovations))
        return group.neighbours().whitening(Correlation(self.correlation * ones, ones))

    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> Mapped:
        learnt = dict(context.memory.errors)
        failed = np.zeros(len(innovations), bool)
        parts = [
            (rows, self.model(group, context, learnt, failed)) for rows, group in _groups(innovations, observation)
        ]

        def misfit(now: NDArray) -> WhitenedInnovations:
            mapped = now / observation.error.deviations
            for rows, (whitening, precision, shift) in parts:
                own = whitened(whitening, mapped[..., rows])
                own += shift[:, None]
                own *= np.sqrt(precision)[:, None]
                mapped[..., rows] = own
            return WhitenedInnovations(mapped, None, {"failed_innovation_fit": failed} if learnt else {})

        return Mapped(misfit, replace(context.memory, errors=learnt))


@dataclass(frozen=True)
class _Unlearnt(ErrorModel):
    """The stated mean is taken out before whitening, so that each residual has the error's own distribution."""

    correlation: Length | None = None

    @abstractmethod
    def equivalent(self, error: ErrorDistribution, innovations: NDArray, spread: NDArray) -> Equivalent:
        """From d less the stated mean, and s²."""

    def model(self, group: Group, context: AnalysisContext, learnt: Learnt, failed: NDArray) -> Modelled:
        whitening = self.stated_whitening(group)
        mean, spread = moments_of(whitened(whitening, group.innovations))
        bias = np.zeros_like(mean)
        if self.takes_mean:
            bias += group.error.mean / group.error.deviations
        found = self.equivalent(group.error, mean - whitened(whitening, bias[:, None])[:, 0], spread)
        return Modelled(whitening, found.precision, found.innovation - mean)


@settings
class StatedErrors(_Unlearnt):
    """Gaussian errors of the stated deviations. Those of one quantity have the correlation exp(−r / correlation)."""

    takes_mean: ClassVar[bool] = False

    def equivalent(self, error: ErrorDistribution, innovations: NDArray, spread: NDArray) -> Equivalent:
        return Equivalent.stated(innovations)


@settings
class StatedDensity(_Unlearnt):
    """The stated non-Gaussian density, which is what `ErrorVAE` would learn at best."""

    def equivalent(self, error: ErrorDistribution, innovations: NDArray, spread: NDArray) -> Equivalent:
        return of_density(error, innovations + error.mean / error.deviations, spread)


@settings
class Huber(_Unlearnt):
    """Huber's weights: beyond `threshold` deviations, an innovation's pull grows no more.

    Attributes:
        core: The deviation of the errors' Gaussian core, as a share of the stated one.
    """

    threshold: Annotated[float, number(0.01, 100)] = 1.345
    core: Annotated[float, number(0.01, 100)] = 1.0

    def equivalent(self, error: ErrorDistribution, innovations: NDArray, spread: NDArray) -> Equivalent:
        return of_huber(innovations, spread, self.threshold, self.core)
