"""Find the Gaussian observation that has the same effect on a Gaussian forecast as one with a non-Gaussian error.

A Kalman filter can then assimilate this equivalent observation (Masreliez 1975). All numbers are in units of
`error_std`, and arrays have shape (replicate, p). `innovations` are the mean innovations d, and `spread` is the
ensemble's variance s² of H(x).

With p(d) the density of the innovation, let g and G be the first and the second derivative of −ln p(d). The exact
posterior's mean moves by s² g, and its variance is s² − s⁴ G. A Gaussian observation of precision τ = G / (1 − s² G)
and innovation g / G does the same.

Far in a tail G is small and g / G is large, so many such observations together would carry the analysis past them all.
Where the mask `cautious` is set, the equivalent therefore lies no further away than the observation does from the
error's mode.

Many observations are handled jointly by expectation propagation (Minka 2001). Each is replaced by the Gaussian one that
has the same effect on the analysis of all the others. That analysis depends on their replacements, so the two are found
by turns, in passes. Only H(x) takes part, and the state is updated once, afterwards. A residual is an observation less
the analysis of all the others.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from latentda.observations.distributions import ErrorDistribution, Gaussian, SkewNormal
from latentda.observations.error_models.base import LeftOut
from latentda.state.arrays import chunks

__all__ = [
    "HUBER_THRESHOLD",
    "MODE_POWER",
    "Equivalent",
    "Equivalents",
    "Mixture",
    "Solved",
    "density_equivalents",
    "huber_equivalents",
    "mixture_equivalents",
    "propagate_expectations",
    "robust_start",
]

# The mode is estimated as the mean under this power of the density.
MODE_POWER = 4.0

# Where G is negative the posterior is wider than the forecast, which no Gaussian observation can bring about.
_LEAST_CURVATURE = 0.05

# A cautious equivalent may pass the mode by this much, and takes at most this share of the forecast's variance.
_NEAR = 0.05
_MOST_TAKEN = 0.99
_VALUES_PER_PASS = 2**17
# Quadrature loses G in rounding if the forecast is narrower than this, and the equivalent has long since converged.
_LEAST_VARIANCE = 0.02**2
_BREAKS = np.array([-8, -5, -3.5, -2.2, -1.2, -0.5, 0, 0.5, 1.2, 2.2, 3.5, 5, 8])
_POINTS, _POINT_WEIGHTS = np.polynomial.legendre.leggauss(6)

_MOST_PASSES = 8
# The passes stop when the residuals' RMS change falls to `_SETTLED`. An observation whose own residual changes by more
# than `_MOVING` gets a cautious equivalent. Both are in standard deviations of a residual.
_SETTLED = 0.04
_MOVING = 0.25
HUBER_THRESHOLD = 1.345


class Mixture(NamedTuple):
    """One mixture of Gaussians for each replicate.

    Attributes:
        weights: The weight w_k of each component, which all replicates share, shape (component,).
        means, variances: The components' μ_k and σ_k², each of shape (replicate, component).
    """

    weights: NDArray
    means: NDArray
    variances: NDArray

    def moments(self) -> tuple[NDArray, NDArray]:
        """Return the mean and the variance of the whole mixture, each of shape (replicate, 1)."""
        mean = (self.weights * self.means).sum(1, keepdims=True)
        squares = self.variances + np.square(self.means - mean)
        return mean, (self.weights * squares).sum(1, keepdims=True)

    def log_terms(self, innovations: NDArray, spread: NDArray) -> NDArray:
        """Return each component's term ln [w_k N(d; μ_k, σ_k² + s²)] of the density of some innovations.

        Args:
            innovations: The mean innovations d, shape (replicate, p).
            spread: The ensemble's variances s² of H(x), of the same shape.

        Returns:
            The terms, shape (replicate, p, component).
        """
        total = self.variances[:, None] + spread[..., None]
        squares = np.square(innovations[..., None] - self.means[:, None]) / total
        return np.log(self.weights) - 0.5 * (squares + np.log(math.tau * total))

    def _on_grid(self) -> tuple[NDArray, NDArray]:
        """Return points within two standard deviations of the mean, and the density there; each (replicate, point)."""
        mean, variance = self.moments()
        grid = mean + np.sqrt(variance) * np.linspace(-2, 2, 101)
        return grid, np.exp(self.log_terms(grid, np.zeros_like(grid))).sum(-1)

    def mode(self, power: NDArray | float = MODE_POWER) -> NDArray:
        """Estimate the mode, shape (replicate, 1), as the mean under a `power` of the density.

        That is steadier than the density's highest point.
        """
        grid, density = self._on_grid()
        weights = (density / density.max(1, keepdims=True)) ** power
        return (weights * grid).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    def core(self) -> NDArray:
        """Return the standard deviation of the Gaussian with a peak of the same height, shape (replicate, 1)."""
        return 1 / (math.sqrt(math.tau) * self._on_grid()[1].max(1, keepdims=True))

    def shifted(self, offsets: NDArray) -> "Mixture":
        """Return the mixture moved by `offsets`, shape (replicate, 1)."""
        return self._replace(means=self.means + offsets)


class Equivalent(NamedTuple):
    """The precision τ and the innovation of each equivalent Gaussian observation, both of shape (replicate, p)."""

    precision: NDArray
    innovation: NDArray

    @classmethod
    def stated(cls, innovations: NDArray) -> "Equivalent":
        """Return the observations as they are, with the stated error and so a precision of 1."""
        return cls(np.ones_like(innovations), innovations)

    def where(self, chosen: NDArray, other: "Equivalent") -> "Equivalent":
        """Return these equivalents where the mask `chosen` is set, and the `other` ones elsewhere."""
        return Equivalent(*(np.where(chosen, ours, theirs) for ours, theirs in zip(self, other, strict=True)))

    def towards(self, other: "Equivalent", share: NDArray | float) -> "Equivalent":
        """Move a `share` of the way to the `other` equivalents, interpolating τ and τ times the innovation."""
        ours = (1 - share) * self.precision
        theirs = share * other.precision
        return Equivalent(ours + theirs, (ours * self.innovation + theirs * other.innovation) / (ours + theirs))


class Slopes(NamedTuple):
    """The derivatives of −ln p(d), and what else an equivalent observation is made from.

    Attributes:
        slope, curvature: g and G.
        kept: The share 1 − s² G of the forecast's variance that the posterior keeps.
        distance: The distance of d from the error's mode.
    """

    slope: NDArray
    curvature: NDArray
    kept: NDArray
    distance: NDArray

    def equivalent(self, spread: NDArray, cautious: NDArray, variance: NDArray | float = 1.0) -> Equivalent:
        """Return the equivalent observations, with G raised to a positive floor where it is too small.

        Args:
            spread: The ensemble's variances s².
            cautious: Where to raise the floor so that the equivalent lies no further away than the observation.
            variance: The variance of the error.
        """
        secant = np.minimum(np.abs(self.slope) / (self.distance + np.sqrt(spread) + _NEAR), _MOST_TAKEN / spread)
        least = np.maximum(_LEAST_CURVATURE / (variance + spread), np.where(cautious, secant, 0))
        is_flat = self.curvature < least
        curvature = np.where(is_flat, least, self.curvature)
        kept = np.where(is_flat, 1 - spread * least, self.kept)
        return Equivalent(curvature / kept, self.slope / curvature)


def _side_by_side(parts: list[Slopes]) -> Slopes:
    return Slopes(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


def mixture_equivalents(mixture: Mixture, innovations: NDArray, spread: NDArray, cautious: Any = False) -> Equivalent:
    """Return the equivalent observations for errors whose density is a mixture of Gaussians.

    Let t = σ_k² + s² and u = (d − μ_k) / t for each component k. Under the components' posterior weights, g is the mean
    of u, and G is the mean of 1/t less the variance of u.

    Args:
        mixture: The errors' density.
        innovations, spread: The mean innovations d and the ensemble's variances s², each (replicate, p).
        cautious: Where the equivalent is to lie no further away than the observation, as a mask or one boolean.
    """
    parts = []
    variances = mixture.variances[:, None]
    mode = mixture.mode()
    for rows in chunks(innovations.shape[1], _VALUES_PER_PASS // mixture.means.size):
        own = innovations[:, rows]
        own_spread = spread[:, rows]
        shares = scipy.special.softmax(mixture.log_terms(own, own_spread), -1)
        total = variances + own_spread[..., None]
        slopes = (own[..., None] - mixture.means[:, None]) / total
        slope = np.vecdot(shares, slopes)
        scatter = np.vecdot(shares, np.square(slopes - slope[..., None]))
        curvature = (shares / total).sum(-1) - scatter
        kept = np.vecdot(shares, variances / total) + own_spread * scatter
        parts.append(Slopes(slope, curvature, kept, np.abs(own - mode)))
    return _side_by_side(parts).equivalent(spread, cautious, mixture.moments()[1])


def _of_skew_normal(error: SkewNormal, innovations: NDArray, spread: NDArray) -> Slopes:
    """Return g and G for skew-normal errors, in closed form.

    A skew normal plus a Gaussian is a skew normal again: p(d) ∝ φ(x / √t) Φ(a x), where x = d − location, t is the sum
    of the squared scale and s², and a is the `steepness`.
    """
    own = np.square(error.scale / error.root)
    total = own + spread
    centred = innovations - error.location / error.root
    steepness = error.skewness * np.sqrt(own / total / (own + spread * (1 + error.skewness**2)))
    argument = steepness * centred
    ratio = math.sqrt(2 / math.pi) / scipy.special.erfcx(-argument / math.sqrt(2))
    extra = steepness**2 * (ratio * (ratio + argument)).clip(0, 1)
    return Slopes(
        centred / total - steepness * ratio, 1 / total + extra, own / total - spread * extra, np.abs(innovations)
    )


def _by_quadrature(error: ErrorDistribution, innovations: NDArray, spread: NDArray) -> Slopes:
    """Return g and G for any density, from the mean and the variance of the posterior of the error ε.

    Gauss-Legendre quadrature finds those, on intervals that resolve the forecast, the error's core and tails, and their
    overlap.
    """

    mean = np.broadcast_to(error.mean / error.root, innovations.shape)
    overlap = (innovations + spread * mean) / (1 + spread), np.sqrt(spread / (1 + spread))
    centres: list[tuple[Any, Any]] = [(innovations, np.sqrt(spread)), overlap, (mean, 2.5), (0 * mean, 0.3)]
    breaks = np.sort(np.concatenate([centre + width * _BREAKS[:, None, None] for centre, width in centres]), 0)
    halves = np.diff(breaks, axis=0)[:, None] / 2
    nodes = (breaks[:-1, None] + halves * (1 + _POINTS[:, None, None])).reshape(-1, *innovations.shape)
    weights = (halves * _POINT_WEIGHTS[:, None, None]).reshape(nodes.shape)
    misses = innovations - nodes
    densities = error.log_densities(nodes * error.root)
    logs = np.log(weights) - 0.5 * np.square(misses) / spread + densities
    shares = scipy.special.softmax(logs, 0)
    shift = (shares * misses).sum(0)
    kept = (shares * np.square(misses - shift)).sum(0) / spread
    distance = np.abs(np.take_along_axis(misses, np.nan_to_num(densities, nan=-np.inf).argmax(0)[None], 0)[0])
    return Slopes(shift / spread, (1 - kept) / spread, kept, distance)


def density_equivalents(
    error: ErrorDistribution, innovations: NDArray, spread: NDArray, cautious: Any = False
) -> Equivalent:
    """Return the equivalent observations for independent errors of a stated density.

    Where quadrature gives no finite result, the error is taken as Gaussian with the stated mean and variance.

    Args:
        error: The errors' distribution, in the observations' own units.
        innovations, spread: The mean innovations d and the ensemble's variances s², each (replicate, p).
        cautious: Where the equivalent is to lie no further away than the observation, as a mask or one boolean.
    """
    stated = Equivalent.stated(innovations - error.mean / error.root)
    if isinstance(error, Gaussian):
        return stated
    if isinstance(error, SkewNormal):
        return _of_skew_normal(error, innovations, spread).equivalent(spread, cautious)
    spread = spread.clip(min=_LEAST_VARIANCE)
    replicates, count = innovations.shape
    nodes = replicates * 4 * len(_BREAKS) * len(_POINTS)
    passes = np.array_split(np.arange(count), min(count, 1 + count * nodes // _VALUES_PER_PASS))
    slopes = _side_by_side([_by_quadrature(error.take(rows), innovations[:, rows], spread[:, rows]) for rows in passes])
    found = slopes.equivalent(spread, cautious)
    return found.where(np.isfinite(found.precision * found.innovation), stated)


def huber_equivalents(innovations: NDArray, spread: NDArray, threshold: float, scale: NDArray | float) -> Equivalent:
    """Return the observations with Huber's weights, which give them the precision min(1, k √(c² + s²) / |d|) / c².

    Args:
        innovations, spread: The mean innovations d and the ensemble's variances s², each (replicate, p).
        threshold: k, the number of standard deviations beyond which an observation loses weight.
        scale: c, the standard deviation of the errors' Gaussian core.
    """
    weights = (threshold * np.sqrt(scale**2 + spread) / np.abs(innovations)).clip(max=1)
    return Equivalent(weights / scale**2, innovations)


# A function that finds the equivalents from the residuals, their s² and the mask `cautious`, each (replicate, p).
Equivalents = Callable[[NDArray, NDArray, Any], Equivalent]


class Solved(NamedTuple):
    """The result of a pass of expectation propagation. Every array has shape (replicate, p).

    Attributes:
        equivalent: The equivalent observations, whose innovations are relative to the forecast.
        residuals: Each observation less the analysis of all the others.
        spread: The variance s² of its H(x) in that analysis.
    """

    equivalent: Equivalent
    residuals: NDArray
    spread: NDArray


def robust_start(innovations: NDArray, spread: NDArray) -> Solved:
    """Return a first guess that gives Huber's weights to the forecast's mean innovations, whose variances are `spread`.

    Observations that share a large innovation all get the same weight, and so still confirm each other.
    """
    return Solved(huber_equivalents(innovations, spread, HUBER_THRESHOLD, 1.0), innovations, spread)


def propagate_expectations(
    innovations: NDArray, start: Solved, equivalents: Equivalents, leave_out: Callable[[NDArray, NDArray], LeftOut]
) -> Solved:
    """Iterate expectation propagation until the residuals converge, for at most eight passes.

    A replicate that has converged stays as it is while the others go on.

    Args:
        innovations: The forecast's mean innovations, shape (replicate, p).
        start: The first guess.
        equivalents: The function that finds each observation's equivalent from its residual.
        leave_out: The leave-one-out analysis, as a function of the equivalents' innovations and precisions.
    """
    solved = start
    is_active = np.ones((len(innovations), 1), bool)
    for index in range(_MOST_PASSES):
        shift, spread, _ = leave_out(solved.equivalent.innovation, solved.equivalent.precision)
        residuals = innovations - shift
        deviations = np.sqrt(1 / solved.equivalent.precision.mean(1, keepdims=True) + spread)
        change = (np.abs(residuals - solved.residuals) + np.abs(np.sqrt(spread) - np.sqrt(solved.spread))) / deviations
        found = equivalents(residuals, spread, change > _MOVING)
        found = found._replace(innovation=found.innovation + shift)
        if index >= _MOST_PASSES // 2:  # What has not converged by now oscillates, so damp it.
            found = found.towards(solved.equivalent, 0.5)
        solved = Solved(
            found.where(is_active, solved.equivalent),
            np.where(is_active, residuals, solved.residuals),
            np.where(is_active, spread, solved.spread),
        )
        is_moving = np.sqrt(np.square(change).mean(1, keepdims=True)) > _SETTLED
        is_active &= is_moving | (index == 0 and innovations.shape[1] > 1)
        if not is_active.any():
            break
    return solved
