"""Define `ErrorModel`, the innovation map that models each instrument's errors, and its forms that need no network.

An instrument is one quantity from one source. `StatedErrors` takes its errors as Gaussian, `StatedDensity` uses their
stated density, and `Huber` weights outliers down. `ErrorVAE`, in `latentda.learning`, learns the density. Throughout, a
residual is an observation less the analysis of all the others, and s² is the ensemble's variance of H(x).

Every error model also learns each station's own scale and offset from its running residuals. All numbers are in units
of the station's `error_std`. Let b be the mean of its residuals, and a their mean distance from b. Half of b is
subtracted from its values. Subtracting all of it would drift, as residuals cannot show the offset that all stations
share. The scale is √(floor + a² / 2 + 0.15 b²), where the floor is the median station's a². So errors that are Gaussian
and all alike get their own standard deviation. The weights were chosen on real thermometers.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.distributions import ErrorDistribution, Gaussian
from latentda.observations.error_models.base import (
    AnalysisContext,
    FittedInnovationMap,
    Gaussians,
    InnovationMap,
    WhitenedInnovations,
)
from latentda.observations.error_models.correlation import Correlation, Neighbours
from latentda.observations.error_models.equivalent import (
    HUBER_THRESHOLD,
    Equivalent,
    Equivalents,
    Solved,
    density_equivalents,
    huber_equivalents,
    propagate_expectations,
    robust_start,
)
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, number, settings
from latentda.state.arrays import member_moments
from latentda.state.lengths import Length
from latentda.state.memory import Memory

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "ErrorModel",
    "ErrorTreatment",
    "Group",
    "Huber",
    "Learnt",
    "RobustErrors",
    "StatedDensity",
    "StatedErrors",
    "Stations",
    "apply_whitening",
]

# The means fade over this many of a station's reports.
_REPORTS = 48

_BIAS_WEIGHT = 0.15
_DISTANCE_WEIGHT = 0.5
_SUBTRACTED = 0.5
# A new station is taken to have had this many reports with the stated error.
_FIRST_REPORTS = 1.0
_LEAST_SQUARE = 0.01

# The arrays that a model has learnt, by instrument and then by name.
Learnt = dict[str, dict[str, NDArray]]
_ALIKE_SPACINGS = 1.5


@dataclass(frozen=True)
class Stations:
    """The running statistics of the stations' residuals in one replicate. Every array has shape (station,).

    Attributes:
        names: The stations' names.
        reports: The number of residuals so far.
        bias: b, the running mean of the residuals.
        distance: a, their running mean distance from b.
    """

    names: NDArray
    reports: NDArray
    bias: NDArray
    distance: NDArray

    @classmethod
    def of(cls, memory: Memory, also: Any = ()) -> "Stations":
        """Read the first replicate's stations from a filter's memory, and append the names in `also` that are new."""
        known = memory.stations.get("names", np.zeros((1, 0), str))[0]
        moments = memory.stations.get("moments", np.zeros((1, 0, 3)))[0][known != ""]
        known = known[known != ""]
        new = np.setdiff1d(np.asarray(also, str), [*known, ""])
        return cls(np.concatenate([known, new]), *np.pad(moments, [(0, len(new)), (0, 0)]).T)

    def arrays(self) -> dict[str, NDArray]:
        """Return the stations in the form in which `Memory.stations` holds them."""
        return {"names": self.names[None], "moments": np.stack([self.reports, self.bias, self.distance], 1)[None]}

    @property
    def scales(self) -> NDArray:
        """The factor on each station's `error_std`, which is 1 for a new station."""
        squares = _DISTANCE_WEIGHT * np.square(self.distance) + _BIAS_WEIGHT * np.square(self.bias)
        has_reported = self.reports > 0
        floor = max(np.median(self.distance[has_reported]) ** 2, _LEAST_SQUARE) if has_reported.any() else 0.0
        return np.sqrt(self._trust * (floor + squares) + 1 - self._trust)

    @property
    def offsets(self) -> NDArray:
        """The amount to subtract from each station's values, which is 0 for a new station."""
        return _SUBTRACTED * self._trust * self.bias

    @property
    def _trust(self) -> NDArray:
        """The weight of a station's own statistics against the stated error, which rises from 0 towards 1."""
        return self.reports / (self.reports + _FIRST_REPORTS)

    def index_of(self, stations: pd.Categorical) -> NDArray:
        """Return the index in `names` of each observation's station. Every observation must have one."""
        return pd.Index(self.names).get_indexer(stations.categories.astype(str))[stations.codes]

    def updated(self, index: NDArray, residuals: NDArray, spread: NDArray) -> "Stations":
        """Return the statistics with one analysis's residuals added.

        Args:
            index: The index of each observation's station.
            residuals: Each observation less its station's offset, and less the analysis of all the others.
            spread: The variance s² of its H(x) in that analysis.
        """
        counts = np.bincount(index, minlength=len(self.names))
        rate = counts / np.minimum(self.reports + counts, np.maximum(_REPORTS, counts)).clip(min=1)

        def running(before: NDArray, values: NDArray) -> NDArray:
            return before + rate * (np.bincount(index, values, len(counts)) / counts.clip(min=1) - before)

        # Part of a residual is the analysis's own error, so it is scaled down to the station's part.
        variances = self.scales[index] ** 2
        own = self.offsets[index] + residuals * np.sqrt(variances / (variances + spread))
        bias = running(self.bias, own)
        return Stations(self.names, self.reports + counts, bias, running(self.distance, np.abs(own - bias[index])))

    def dataset(self) -> "xr.Dataset":
        """Return each station's scale, bias and number of reports as a dataset."""
        import xarray as xr

        columns = {"station_scale": self.scales, "station_bias": self.bias, "station_reports": self.reports}
        return xr.Dataset({name: ("station", values) for name, values in columns.items()}, {"station": self.names})


class Group(NamedTuple):
    """The observations of one instrument, which is one quantity from one source.

    Attributes:
        name: The instrument's name.
        innovations: y − H(x) in units of `error_std` times any station's scale, shape (replicate, member, p).
        error: The stated distribution of the errors.
        points, layers: The wrapped position and the layer of each observation, if they are known.
        periods: The domain's length along each axis, or None if none wraps.
        reach: The distance within which the forecast is taken to have the same error at two observations.
    """

    name: str
    innovations: NDArray
    error: ErrorDistribution
    points: NDArray | None
    layers: NDArray | None
    periods: NDArray | None
    reach: float

    def neighbours(self) -> Neighbours:
        """Find the neighbours on which each error is regressed, if the errors are correlated."""
        assert self.points is not None
        return Neighbours.of(self.points, self.periods, self.layers)


class ErrorTreatment(NamedTuple):
    """The treatment that an error model has chosen for one instrument in one analysis.

    Attributes:
        whitening: The matrix that decorrelates the errors, or None if they are independent.
        offset: What to subtract from the mean innovations after the whitening, shape (replicate, p).
        equivalents: The function that finds equivalent Gaussian observations, or None if the errors are Gaussian.
        learn: A function that takes the residuals, their s², and the share of an offset of all observations that would
            stay in them. It returns the model with which to solve again, if that is needed.
    """

    whitening: sparse.csr_array | None
    offset: NDArray
    equivalents: Equivalents | None
    learn: Callable[[NDArray, NDArray, NDArray], "ErrorTreatment | None"] | None = None


def apply_whitening(matrix: sparse.csr_array | None, innovations: NDArray) -> NDArray:
    """Apply a matrix from `Neighbours.whitening` to innovations (replicate, member, p). None changes nothing."""
    if matrix is None:
        return innovations
    rows = innovations.mT.reshape(-1, innovations.shape[1])
    return (matrix @ rows).reshape(innovations.mT.shape).mT


def _groups(scaled: NDArray, observation: ObservationSet) -> Iterator[tuple[NDArray | slice, Group]]:
    """Yield the rows and the group of each instrument. A lone instrument's innovations are not copied."""
    state = observation.state
    instruments = observation.by_instrument()
    for name, indices in instruments.items():
        rows = indices if len(instruments) > 1 else slice(None)
        error = observation.error.take(indices) if len(instruments) > 1 else observation.error
        points = observation.points_of(indices)
        layers = None if observation.layers is None else observation.layers[indices]
        reach = 0.0 if points is None else _ALIKE_SPACINGS * state.frame.spacing
        yield rows, Group(name, scaled[..., rows], error, points, layers, state.periods, reach)


Parts = list[tuple[NDArray | slice, ErrorTreatment]]


def _centred(scaled: NDArray, parts: Parts) -> NDArray:
    """Whiten each instrument's innovations (replicate, member, p), and subtract its offsets."""
    centred = np.empty_like(scaled)
    for rows, part in parts:
        centred[..., rows] = apply_whitening(part.whitening, scaled[..., rows]) - part.offset[:, None]
    return centred


def _equivalents(parts: Parts, residuals: NDArray, spread: NDArray, cautious: NDArray) -> Equivalent:
    """Return the equivalents of all observations, each from the model of its own instrument."""
    found = Equivalent.stated(residuals.copy())
    for rows, part in parts:
        if part.equivalents:
            own = part.equivalents(residuals[:, rows], spread[:, rows], cautious[:, rows])
            found.precision[:, rows], found.innovation[:, rows] = own
    return found


def _solve_equivalents(centred: NDArray, parts: Parts, context: AnalysisContext, needs_residuals: bool) -> Solved:
    """Solve for the equivalent observations in passes, and let those models that learn take the residuals."""
    mean, spread = member_moments(centred)
    if context.leave_out is None or not (needs_residuals or any(part.equivalents for _, part in parts)):
        return Solved(_equivalents(parts, mean, spread, np.zeros(mean.shape, bool)), mean, spread)
    leave_out = context.leave_out(centred)
    solved = propagate_expectations(mean, robust_start(mean, spread), partial(_equivalents, parts), leave_out)
    if not any(part.learn for _, part in parts):
        return solved
    stays = 1 - leave_out(np.ones_like(mean), solved.equivalent.precision).shift
    renewed = [
        (rows, part.learn(solved.residuals[:, rows], solved.spread[:, rows], stays[:, rows]) or part)
        for rows, part in parts
        if part.learn
    ]
    if all(new is old for (_, new), (_, old) in zip(renewed, parts, strict=True)):
        return solved
    return propagate_expectations(mean, solved, partial(_equivalents, renewed), leave_out)


class ErrorModel(InnovationMap):
    """An innovation map that replaces the observations by independent Gaussian ones with the same effect.

    It applies each station's scale and offset, whitens correlated errors, and then finds each observation's equivalent
    Gaussian. All that is worked out from the forecast's H(x), and holds for all iterations of the analysis. A subclass
    says in `model` how to treat one instrument.
    """

    takes_mean: ClassVar[bool] = True

    @abstractmethod
    def model(self, group: Group, context: AnalysisContext, learnt: Learnt, failed: NDArray) -> ErrorTreatment:
        """Return the treatment of one instrument's errors in this analysis.

        Args:
            group: The instrument's observations.
            context: The analysis in which the model is used.
            learnt: What was learnt so far, by instrument. A model that learns updates it in place.
            failed: A mask (replicate,), in which a model marks the replicates whose fit failed.
        """

    def check(self, observation: ObservationSet) -> None:
        if observation.error.root.ndim == 2:
            raise InputError("this model of the errors needs their deviations, not a covariance: see its correlation")
        if self.correlation is not None and observation.positions is None:
            raise InputError("correlated errors need the positions of the observations")

    def stated_whitening(self, group: Group) -> sparse.csr_array | None:
        """Return the matrix that whitens errors of the stated `correlation` length, or None if none is stated."""
        if not isinstance(self.correlation, float):
            return None
        ones = np.ones(len(group.innovations))
        return group.neighbours().whitening(Correlation(self.correlation * ones, ones))

    def begin(self, innovations: NDArray, observation: ObservationSet, context: AnalysisContext) -> FittedInnovationMap:
        """Model each instrument's errors from the first round's y − H(x), shape (replicate, member, p)."""
        learnt = dict(context.memory.errors)
        failed = np.zeros(len(innovations), bool)
        scales = np.ones(observation.count)
        offsets = np.zeros(observation.count)
        stations = None
        if observation.stations is not None and len(at_stations := np.flatnonzero(observation.stations != "")):
            names = observation.station_names()[at_stations]
            stations = Stations.of(context.memory, names.unique())
            index = stations.index_of(names)
            scales[at_stations] = stations.scales[index]
            offsets[at_stations] = stations.offsets[index] / stations.scales[index]
        units = observation.error.deviations * scales
        scaled = innovations / units - offsets
        parts = [(rows, self.model(group, context, learnt, failed)) for rows, group in _groups(scaled, observation)]
        centred = _centred(scaled, parts)
        solved = _solve_equivalents(centred, parts, context, needs_residuals=stations is not None)
        memory = replace(context.memory, errors=learnt)
        if stations and context.learns:
            residuals = (scales * solved.residuals[0])[at_stations]
            spread = (scales**2 * solved.spread[0])[at_stations]
            memory = replace(memory, stations=stations.updated(index, residuals, spread).arrays())
        precision, equivalent = solved.equivalent
        gaussians = Gaussians(centred, equivalent, precision, units)

        def misfit(now: NDArray) -> WhitenedInnovations:
            mapped = gaussians.whitened(centred if now is innovations else _centred(now / units - offsets, parts))
            return WhitenedInnovations(mapped, None, {"failed_innovation_fit": failed} if learnt else {})

        return FittedInnovationMap(misfit, memory, gaussians)


@dataclass(frozen=True)
class _Unlearnt(ErrorModel):
    """An error model that uses only what the user states.

    The stated mean is subtracted before whitening, so that each residual has the error's own distribution.
    """

    correlation: Length | None = None

    def equivalents(self, error: ErrorDistribution) -> Equivalents | None:
        """Return the function that replaces residuals less the stated mean, or None if the errors stay Gaussian."""
        return None

    def model(self, group: Group, context: AnalysisContext, learnt: Learnt, failed: NDArray) -> ErrorTreatment:
        whitening = self.stated_whitening(group)
        bias = np.zeros_like(group.innovations[:, :1])
        if self.takes_mean:
            bias += group.error.mean / group.error.deviations
        return ErrorTreatment(whitening, apply_whitening(whitening, bias)[:, 0], self.equivalents(group.error))


@settings
class StatedErrors(_Unlearnt):
    """Gaussian errors with the given `error_std`, which may be correlated.

    If `correlation` gives a length L, two errors of one instrument at the distance r have the correlation exp(−r / L).
    """

    takes_mean: ClassVar[bool] = False


class RobustErrors(StatedErrors):
    """The stated Gaussian errors, under which the filter's own test may still weight outliers down."""


@settings
class StatedDensity(_Unlearnt):
    """Errors with the stated non-Gaussian density, which is what `ErrorVAE` would learn at best."""

    def equivalents(self, error: ErrorDistribution) -> Equivalents | None:
        if isinstance(error, Gaussian):
            return None
        mean = error.mean / error.deviations
        return lambda residuals, spread, cautious: density_equivalents(error, residuals + mean, spread, cautious)


@settings
class Huber(_Unlearnt):
    """Errors with Huber's weights: beyond `threshold` standard deviations, a residual's pull on the analysis is capped.

    Attributes:
        core: The deviation of the errors' Gaussian core, as a share of the stated one.
    """

    threshold: Annotated[float, number(0.01, 100)] = HUBER_THRESHOLD
    core: Annotated[float, number(0.01, 100)] = 1.0

    def equivalents(self, error: ErrorDistribution) -> Equivalents:
        return lambda residuals, spread, _: huber_equivalents(residuals, spread, self.threshold, self.core)
