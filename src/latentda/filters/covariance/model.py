"""Define the fitted covariance, solve the Kalman equations with it, and fit its parameters to the innovations.

The covariance B of the forecast's errors is a sum of terms.
Each term j has a few fields a_jk, a weight w_j and a length L_j. Between two points p and q,

    B(p, q) = Σ_j w_j² · C(|p − q| / L_j) · Σ_k a_jk(p) a_jk(q),        C(r) = (1 + r) exp(−r).

If the points have an elevation z, every term is also multiplied by exp(−|Δz| / h). A variable's own terms fall off
between model levels in the same way. The observations' errors have the covariance

    R(i, j) = σ_i σ_j f² [(1 − c) δ_ij + c · exp(−r_ij / L_e)] + n² δ_ij,

where σ is the stated error, and f an instrument's factor on it. A share c may be correlated within an instrument. The
nugget n is what the logarithm of a variable varies by within one cell.

The solve is in observation space.
With d the innovations of the observations, called rows here, one factorisation of S = H B Hᵀ + R gives

    the increment  B Hᵀ S⁻¹ d,      the variance that it removes  B Hᵀ S⁻¹ H B,
    and each row's residual from the analysis of all others  (S⁻¹ d)_i / (S⁻¹)_ii,  whose variance is  1 / (S⁻¹)_ii.

Up to 1,000 rows take one exact solve. More go in overlapping patches, so that time and memory grow linearly. A patch
takes its nearest rows, and ever sparser samples of those further away. Each point blends its nearest patches by weights
that are continuous in space (Franke and Nielson 1980), so no seam shows.

The fit maximises the likelihood of the innovations, d ~ N(0, S).
The logarithm θ of each parameter has a Gaussian prior. With α = S⁻¹ d and S_i = ∂S / ∂θ_i, the log likelihood has

    the slope  ½ (αᵀ S_i α − tr S⁻¹ S_i)        and the average information  ½ αᵀ S_i S⁻¹ S_j α

(Gilmour et al. 1995), with which Newton's method needs only a few steps.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from latentda.processors import map_in_threads
from latentda.state.arrays import chunks, spaced_indices
from latentda.state.places import build_tree, distances, query_nearest

__all__ = [
    "ELEVATION",
    "ERROR_LENGTH",
    "ERROR_ODDS",
    "LEVELS",
    "MOST_DENSE_ROWS",
    "Covariance",
    "Fit",
    "ParameterPrior",
    "Patches",
    "Points",
    "Residuals",
    "Rows",
    "Term",
    "embed",
    "fit_covariance",
    "invert_root",
    "name_factor",
    "name_nugget",
]

# The names of the parameters that belong to no one term: h for elevations and for levels, c / (1 − c), and L_e.
ELEVATION = "elevation/length"
LEVELS = "levels/length"
ERROR_ODDS = "shared errors/odds"
ERROR_LENGTH = "shared errors/length"

# Beyond so many lengths a correlation is as good as 0, and single precision would turn to slow subnormal numbers.
_FURTHEST = 30
_WAVES = 128
_MOST_MODULATED_FIELDS = 8
_POINTS_PER_DRAW = 2**13

MOST_DENSE_ROWS = 1000

# A patch stands for at most so many points, of which two thirds are rows and one third cells.
_POINTS_PER_PATCH = 120
# How many rows a patch takes from each random share of all rows, by the number of rows that one of them stands for.
_NEAREST_BY_THINNING = {1: 190, 6: 100, 36: 80}
_FEWEST_OF_INSTRUMENT = 0.15
_BLENDED = 4
_SMALLEST_HALF = 24
_POINTS_PER_PASS = 512
# What is added to the unit diagonal, so that rounding cannot make S indefinite.
_JITTER: dict[type, float] = {np.float32: 1e-5, np.float64: 1e-11}

_MOST_STEPS = 15
_LARGEST_STEP = 1.0
# The fit ends when a step promises less than this of the log likelihood.
_SETTLED = 0.1
# If a row's leave-one-out residual exceeds this many standard deviations, its error is enlarged until it does not.
_OUTLIER = 4.0
_ROBUST_ROUNDS = 3
# The weights have settled when no row's variance would change by more than this in its logarithm.
_SETTLED_WEIGHT = 0.4
_NEIGHBOURS = 7
_MANY_SPIKES = 0.01
_CLEARLY_BETTER = 0.85


def name_factor(instrument: str) -> str:
    """Return the name of the parameter f of an instrument."""
    return f"errors of {instrument}/weight"


def name_nugget(instrument: str) -> str:
    """Return the name of the parameter n of an instrument."""
    return f"nugget of {instrument}/weight"


def embed(positions: NDArray, periods: NDArray | None) -> NDArray:
    """Return positions (point, dimension) with each periodic axis bent into a circle.

    Distances are then straight lines, for which every correlation function here is positive definite.
    """
    if periods is None:
        return positions
    is_closed = np.isfinite(periods)
    radii = periods[is_closed] / (2 * np.pi)
    angles = positions[:, is_closed] / radii
    return np.hstack([positions[:, ~is_closed], radii * np.cos(angles), radii * np.sin(angles)])


class Term(NamedTuple):
    """One term of the covariance. Terms of the same name share their weight and their length.

    Attributes:
        kind: What its fields are, such as `members` or `displacement`.
        variable: The one variable that it corrects, or "" if it reaches all.
        stretch: A fixed factor on the length, by which the fields of a network differ.
    """

    kind: str
    variable: str = ""
    stretch: float = 1.0

    @property
    def name(self) -> str:
        """The stem of its parameters' names, which end in `/weight` and `/length`."""
        return f"{self.kind} of {self.variable}" if self.variable else self.kind


class Points(NamedTuple):
    """Places at which the covariance is wanted: entries of the state, or observations.

    Attributes:
        positions: Embedded, and in grid spacings; shape (point, dimension).
        heights: The elevation and the model level of each, if there are any, under the names of their parameters.
        fields: For each term, its fields at the points; shape (point, field).
    """

    positions: NDArray
    heights: dict[str, NDArray]
    fields: list[NDArray]

    def take(self, kept: NDArray | slice) -> "Points":
        """Return some of the points."""
        heights = {name: values[kept] for name, values in self.heights.items()}
        return Points(self.positions[kept], heights, [one[kept] for one in self.fields])


class Rows(NamedTuple):
    """The observations of an analysis, as the fit and the solve need them. Each array has the shape (row,).

    Attributes:
        innovations: y − H(x̄).
        deviations: The stated errors σ.
        instrument: An index into `instruments`, which holds their names.
        layer: Errors are correlated only within one layer.
        precision: A factor on the precision of each error, which is below 1 for an outlier.
    """

    points: Points
    innovations: NDArray
    deviations: NDArray
    instrument: NDArray
    layer: NDArray
    precision: NDArray
    instruments: list[str]

    def take(self, kept: NDArray) -> "Rows":
        """Return some of the rows."""
        arrays = self.innovations, self.deviations, self.instrument, self.layer, self.precision
        innovations, deviations, instrument, layer, precision = (one[kept] for one in arrays)
        return Rows(self.points.take(kept), innovations, deviations, instrument, layer, precision, self.instruments)


class _TermMatrix(NamedTuple):
    """One term's share of a covariance matrix, which is `decay` · (1 + `ratio`). The ratio is distance over length."""

    term: Term
    decay: NDArray
    ratio: NDArray


@dataclass(frozen=True)
class Covariance:
    """The covariances B and R for some terms, with the `values` of all their parameters by name.

    A parameter of R or of the heights that is absent has no effect. Matrices are returned divided by a scale for each
    row and column, usually its standard deviation, so that single precision suits any unit.
    """

    terms: list[Term]
    values: dict[str, float]

    def weight(self, term: Term) -> float:
        """Return w of a term."""
        return self.values[f"{term.name}/weight"]

    def length(self, term: Term) -> float:
        """Return L of a term, in grid spacings."""
        return term.stretch * self.values[f"{term.name}/length"]

    def variances(self, points: Points) -> NDArray:
        """Return the diagonal of B, shape (point,)."""
        pairs = zip(self.terms, points.fields, strict=True)
        return np.sum([self.weight(term) ** 2 * np.vecdot(one, one, dtype=np.float64) for term, one in pairs], 0)

    def _split_noise(self, rows: Rows) -> tuple[NDArray, NDArray]:
        """Return the variances σ² f² and n² of each row, with the weights of outliers."""
        factors = np.array([self.values.get(name_factor(name), 1.0) for name in rows.instruments])
        nuggets = np.array([self.values.get(name_nugget(name), 0.0) for name in rows.instruments])
        stated = np.square(rows.deviations * factors[rows.instrument])
        return stated / rows.precision, np.square(nuggets[rows.instrument]) / rows.precision

    def noise(self, rows: Rows) -> NDArray:
        """Return the diagonal of R, shape (row,)."""
        return np.add(*self._split_noise(rows))

    def _separate_heights(self, first: Points, second: Points, kind: type) -> dict[str, NDArray]:
        """Return |Δz| / h between two sets of points, for each kind of height."""
        ratios = {}
        for name in first.heights.keys() & self.values.keys():
            ours, theirs = ((one.heights[name] / self.values[name]).astype(kind) for one in (first, second))
            ratios[name] = np.minimum(np.abs(ours[:, None] - theirs), _FURTHEST / 3)
        return ratios

    def _find_parts(
        self, first: Points, second: Points, scales: tuple[NDArray, NDArray], kind: type
    ) -> Iterator[_TermMatrix]:
        """Yield the share of each term that is not 0 between two sets of points, over the `scales` of each set."""
        distances = scipy.spatial.distance.cdist(first.positions, second.positions).astype(kind, copy=False)
        heights = self._separate_heights(first, second, kind)
        for term, ours, theirs in zip(self.terms, first.fields, second.fields, strict=True):
            if not (ours.any() and theirs.any()):
                continue
            ratio = np.minimum(distances * kind(1 / self.length(term)), _FURTHEST)
            decay = -ratio
            for name in heights:
                if name == ELEVATION or term.variable:
                    decay -= heights[name]
            np.exp(decay, out=decay)
            ours, theirs = (
                (one * (self.weight(term) / scale[:, None])).astype(kind)
                for one, scale in zip((ours, theirs), scales, strict=True)
            )
            decay *= ours * theirs.T if ours.shape[1] == 1 else ours @ theirs.T
            yield _TermMatrix(term, decay, ratio)

    def between(self, first: Points, second: Points, scales: tuple[NDArray, NDArray], kind: type) -> NDArray:
        """Return the matrix B between two sets of points, shape (first, second).

        Args:
            first, second: The points of the matrix's rows and of its columns.
            scales: A number for each point of the two sets, by which its row or column is divided.
            kind: The floating-point type in which to compute.
        """
        total: NDArray = np.zeros((len(first.positions), len(second.positions)), kind)
        for _, decay, ratio in self._find_parts(first, second, scales, kind):
            ratio += 1
            decay *= ratio
            total += decay
        return total

    def _share_errors(self, rows: Rows, scale: NDArray, kind: type) -> tuple[NDArray, NDArray]:
        """Return the part of R off its diagonal, over the rows' scales; and the distances over L_e."""
        share = 1 / (1 + 1 / self.values[ERROR_ODDS])
        # An outlier's error is its own.
        shared = np.sqrt(share * self._split_noise(rows)[0] * np.minimum(rows.precision, 1)) / scale
        positions = rows.points.positions / self.values[ERROR_LENGTH]
        ratio = np.minimum(scipy.spatial.distance.cdist(positions, positions), _FURTHEST, dtype=kind)
        matrix = np.exp(-ratio) * np.outer(shared.astype(kind), shared.astype(kind))
        for groups in (rows.instrument, rows.layer):
            if np.ptp(groups):
                matrix *= groups[:, None] == groups
        np.fill_diagonal(matrix, 0)
        return matrix, ratio

    def of_errors(self, rows: Rows, scale: NDArray, kind: type) -> NDArray:
        """Return R (row, row), with each row and column divided by its `scale`."""
        matrix = np.diag(self.noise(rows) / scale**2)
        return matrix + self._share_errors(rows, scale, kind)[0] if ERROR_ODDS in self.values else matrix

    def differentiate(self, rows: Rows, scale: NDArray) -> tuple[NDArray, dict[str, NDArray]]:
        """Return S = H B Hᵀ + R over the rows' scales, and its derivative by the logarithm of each parameter.

        A derivative that is a diagonal matrix is given as a vector.
        """
        total = self.of_errors(rows, scale, np.float32)
        slopes: dict[str, NDArray] = defaultdict(lambda: np.zeros((), np.float32))
        heights = self._separate_heights(rows.points, rows.points, np.float32)
        for term, decay, ratio in self._find_parts(rows.points, rows.points, (scale, scale), np.float32):
            part = decay * (1 + ratio)
            total += part
            own = {f"{term.name}/weight": 2 * part, f"{term.name}/length": decay * ratio * ratio}
            own |= {name: part * heights[name] for name in heights if name == ELEVATION or term.variable}
            for name, slope in own.items():
                slopes[name] = slopes[name] + slope if name in slopes else slope
        stated, nugget = self._split_noise(rows)
        shared = np.zeros(())
        if ERROR_ODDS in self.values:
            shared, ratio = self._share_errors(rows, scale, np.float32)
            slopes[ERROR_ODDS], slopes[ERROR_LENGTH] = shared / (1 + self.values[ERROR_ODDS]), shared * ratio
        for index, name in enumerate(rows.instruments):
            is_own = rows.instrument == index
            slope = 2 * is_own * stated / scale**2
            slopes[name_factor(name)] = np.diag(slope) + 2 * is_own * shared if shared.ndim else slope
            slopes[name_nugget(name)] = 2 * is_own * nugget / scale**2
        return total, dict(slopes)

    def _draw_term(self, term: Term, points: Points, fields: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        """Return random fields (point, count) with one term's covariance, as sums of random waves.

        The wave numbers follow the correlation's spectrum: Student's t with three degrees of
        freedom for C, and Cauchy's for the heights. A term of many fields only combines those, with no waves.
        """
        if fields.shape[1] > _MOST_MODULATED_FIELDS:
            return fields @ rng.normal(size=(fields.shape[1], count))
        numbers = rng.normal(size=(points.positions.shape[1], _WAVES)) / np.sqrt(rng.chisquare(3, _WAVES))
        phases = points.positions @ (numbers / self.length(term)) + rng.uniform(0, 2 * np.pi, _WAVES)
        for name in sorted(points.heights.keys() & self.values.keys()):
            if name == ELEVATION or term.variable:
                phases += points.heights[name][:, None] * (rng.standard_cauchy(_WAVES) / self.values[name])
        amplitudes = rng.normal(size=(_WAVES, fields.shape[1] * count)) * np.sqrt(2 / _WAVES)
        waves = np.cos(phases.astype(np.float32)) @ amplitudes
        return np.einsum("pk,pkm->pm", fields, waves.reshape(len(fields), -1, count))

    def draw(self, points: Points, count: int, seed: int) -> NDArray:
        """Return random errors (point, count) with about the covariance B.

        They depend on the seed and on each point's place alone, so that all tiles meet the same fields.
        """
        draws = np.zeros((len(points.positions), count))
        for chunk in chunks(len(draws), _POINTS_PER_DRAW):
            own = points.take(chunk)
            for index, (term, fields) in enumerate(zip(self.terms, own.fields, strict=True)):
                if fields.any():
                    rng = np.random.default_rng([seed, index])
                    draws[chunk] += self.weight(term) * self._draw_term(term, own, fields, count, rng)
        return draws


class Residuals(NamedTuple):
    """The leave-one-out residuals of some observations. Each array has the shape (row,).

    Attributes:
        values: Each observation less the analysis of all the others.
        variances: The variance that each residual is expected to have.
        influence: The share of a change in the observation that the full analysis would follow there.
    """

    values: NDArray
    variances: NDArray
    influence: NDArray


def _invert_lower(matrix: NDArray) -> NDArray:
    """Return the inverse of a lower triangular matrix, by halves. Unlike SciPy's, it lets other threads run."""
    if (half := len(matrix) // 2) < _SMALLEST_HALF:
        return np.tril(np.linalg.inv(matrix))
    inverse = np.zeros_like(matrix)
    upper, lower = inverse[:half, :half], inverse[half:, half:]
    upper[...], lower[...] = _invert_lower(matrix[:half, :half]), _invert_lower(matrix[half:, half:])
    inverse[half:, :half] = -lower @ (matrix[half:, :half] @ upper)
    return inverse


def invert_root(matrix: NDArray, kind: type) -> NDArray:
    """Return L⁻¹ for a matrix L Lᵀ of unit diagonal, which was built in the precision `kind`. It is overwritten."""
    matrix.flat[:: len(matrix) + 1] += _JITTER[kind]
    root = np.linalg.cholesky(matrix)
    if not np.isfinite(root.diagonal()).all():
        raise np.linalg.LinAlgError("the covariance of the rows is not finite")
    return _invert_lower(root)


@dataclass
class _Factorised:
    """The covariance S of some rows, in a form that solves with it. `kind` is the precision in which B is built."""

    covariance: Covariance
    rows: Rows
    kind: type

    def __post_init__(self) -> None:
        covariance, points = self.covariance, self.rows.points
        self._scale = np.sqrt(covariance.variances(points) + covariance.noise(self.rows))
        self._errors = covariance.of_errors(self.rows, self._scale, self.kind)
        matrix = self._errors + covariance.between(points, points, (self._scale, self._scale), self.kind)
        self._inverse_root = invert_root(matrix, self.kind)

    def leave_out(self) -> Residuals:
        """Return the residuals of all these rows."""
        root = self._inverse_root
        diagonal = np.einsum("ij,ij->j", root, root)
        solved = root.T @ (root @ (self.rows.innovations / self._scale))
        kept = self._errors.diagonal() * diagonal
        if ERROR_ODDS in self.covariance.values:
            kept = np.vecdot(self._errors, root.T @ root)
        return Residuals(self._scale * solved / diagonal, self._scale**2 / diagonal, 1 - kept)

    def analyse(self, points: Points, departures: NDArray) -> NDArray:
        """Apply the Kalman gain to some vectors at the rows, shape (row, vector).

        Returns:
            Shape (point, vector + 1): the increment of each vector, and then the variance that the rows remove.
        """
        root = self._inverse_root
        solved = root.T @ (root @ (departures / self._scale[:, None]))
        rounded: NDArray = root.T.astype(self.kind)
        found = np.zeros((len(points.positions), departures.shape[1] + 1))
        for chunk in chunks(len(found), _POINTS_PER_PASS):
            own = points.take(chunk)
            deviations = np.sqrt(self.covariance.variances(own))
            scales = np.where(deviations > 0, deviations, 1), self._scale
            cross = self.covariance.between(own, self.rows.points, scales, self.kind)
            whitened = cross @ rounded
            found[chunk, :-1] = deviations[:, None] * (cross @ solved)
            found[chunk, -1] = deviations**2 * np.vecdot(whitened, whitened).clip(max=1)
        return found


def _locate(points: Points) -> NDArray:
    """Return the coordinates by which patches are laid out. One model level counts as one grid spacing."""
    levels = points.heights.get(LEVELS)
    return points.positions if levels is None else np.column_stack([points.positions, levels])


def _split(coordinates: NDArray, members: NDArray) -> Iterator[NDArray]:
    """Yield compact groups of the points with these indices, by halving them along their longest side."""
    if len(members) <= _POINTS_PER_PATCH:
        yield members
        return
    own = coordinates[members]
    for half in np.array_split(members[own[:, np.ptp(own, 0).argmax()].argsort(kind="stable")], 2):
        yield from _split(coordinates, half)


class Patches:
    """The division of a solve into overlapping patches, each of which takes a few hundred of the observations.

    Up to 1,000 observations make a single exact solve. The layout depends on the whole state and all observations, and
    never on a tile.

    Attributes:
        own: For each patch, the indices of the observations whose residuals it computes.
        kind: The floating-point type in which B is built.
    """

    def __init__(self, rows: Rows, find_cells: Callable[[], Points] | None = None) -> None:
        """Lay patches over the rows, and over a sample of the state's cells, so that wide gaps get some too."""
        self._instrument = rows.instrument
        self._coordinates = _locate(rows.points)
        count = len(self._coordinates)
        self.is_dense = count <= MOST_DENSE_ROWS
        self.kind = np.float64 if self.is_dense else np.float32
        self.own = [np.arange(count)]
        if not self.is_dense:
            coordinates = np.vstack([self._coordinates, _locate(find_cells())]) if find_cells else self._coordinates
            groups = list(_split(coordinates, np.arange(len(coordinates))))
            self._centres = np.array([coordinates[group].mean(0) for group in groups])
            self.own = [group[group < count] for group in groups]

    @cached_property
    def _samples(self) -> list[tuple[NDArray, Any, int]]:
        """Random shares of each instrument's rows, each with its tree and the number of rows that a patch takes."""
        samples = []
        for code in np.unique(self._instrument):
            rows = np.random.default_rng(0).permutation(np.flatnonzero(self._instrument == code))
            share = max(len(rows) / len(self._instrument), _FEWEST_OF_INSTRUMENT)
            for thinning, nearest in _NEAREST_BY_THINNING.items():
                kept = rows[: 1 + len(rows) // thinning]
                samples.append((kept, build_tree(self._coordinates[kept], None), round(share * nearest)))
        return samples

    def _select(self, patch: int) -> NDArray:
        """Return the indices of the rows that a patch takes, in rising order."""
        if self.is_dense:
            return self.own[0]
        centre = self._centres[patch, None]
        near = [rows[query_nearest(tree, centre, count)[1][0]] for rows, tree, count in self._samples]
        return np.unique(np.concatenate([self.own[patch], *near]))

    def sample(self, most: int) -> NDArray:
        """Return the indices of at most so many patches that have rows of their own, spread over the domain."""
        filled = np.flatnonzero([len(own) for own in self.own])
        return filled[spaced_indices(len(filled), most)]

    def leave_out(self, covariance: Covariance, rows: Rows, patches: NDArray | None = None) -> Residuals:
        """Return the residuals of all rows. With some `patches`, the rows of the others get NaN."""
        found = np.full((3, len(rows.innovations)), np.nan)

        def solve(patch: int) -> None:
            taken, own = self._select(patch), self.own[patch]
            residuals = _Factorised(covariance, rows.take(taken), self.kind).leave_out()
            found[:, own] = np.array(residuals)[:, np.searchsorted(taken, own)]

        list(map_in_threads(solve, (self.sample(len(self.own)) if patches is None else patches).tolist()))
        return Residuals(*found)

    def _blend(self, points: Points) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Yield each patch that reaches some of these points, with their indices and its weights there.

        A patch at the distance r has the weight (1 / r − 1 / R)², where R is that of the first patch that is not used.
        """
        distances, nearest = query_nearest(build_tree(self._centres, None), _locate(points), _BLENDED + 1)
        closeness = 1 / (distances + 1e-6)
        weights = np.square(closeness[:, :-1] - closeness[:, -1:]) + 1e-30
        weights = (weights / weights.sum(1, keepdims=True)).ravel()
        patches = nearest[:, :-1].ravel()
        order = patches.argsort(kind="stable")
        for pairs in np.split(order, np.flatnonzero(np.diff(patches[order])) + 1):
            yield int(patches[pairs[0]]), pairs // _BLENDED, weights[pairs]

    def analyse(self, covariance: Covariance, rows: Rows, points: Points, departures: NDArray) -> NDArray:
        """Apply the Kalman gain to some vectors at the observations, blending the nearest patches at each point.

        Args:
            covariance: The fitted B and R.
            rows: The observations.
            points: The points at which the result is wanted, such as the entries of a tile.
            departures: The vectors, such as the innovations; shape (row, vector).

        Returns:
            An array (point, vector + 1) of each vector's increment, and then the variance that the observations remove.
        """
        if self.is_dense:
            return _Factorised(covariance, rows, self.kind).analyse(points, departures)

        def solve(reach: tuple[int, NDArray, NDArray]) -> NDArray:
            patch, reached, weights = reach
            taken = self._select(patch)
            factorised = _Factorised(covariance, rows.take(taken), self.kind)
            return weights[:, None] * factorised.analyse(points.take(reached), departures[taken])

        reaches = list(self._blend(points))
        found = np.zeros((len(points.positions), departures.shape[1] + 1))
        for (_, reached, _), part in zip(reaches, map_in_threads(solve, reaches), strict=True):
            found[reached] += part
        return found


class ParameterPrior(NamedTuple):
    """The log-normal prior or posterior of one parameter.

    Attributes:
        value: The value at the centre of the distribution.
        doubt: The standard deviation of the parameter's logarithm. 0 fixes the parameter.
        least, most: The limits of the value.
    """

    value: float
    doubt: float
    least: float = 1e-100
    most: float = 1e100


class Fit(NamedTuple):
    """A fitted covariance.

    Attributes:
        beliefs: The posterior of each parameter that was free.
        freedom: The effective number of parameters that the rows determined. The more there are, the more a score on
            those same rows flatters the fit.
        precision: The weight that each row had in the end, which is below 1 for an outlier; shape (row,).
    """

    covariance: Covariance
    beliefs: dict[str, ParameterPrior]
    freedom: float
    precision: NDArray


class _Likelihood(NamedTuple):
    """The log likelihood with its slope and information, and each row's left-out residual with its variance."""

    value: float
    slope: NDArray
    information: NDArray
    residuals: NDArray
    variances: NDArray


def _evaluate(covariance: Covariance, rows: Rows, names: list[str]) -> _Likelihood:
    """Return the likelihood of the rows, with its derivatives by the logarithms of the parameters of these names."""
    scale = np.sqrt(covariance.variances(rows.points) + covariance.noise(rows))
    matrix, slopes = covariance.differentiate(rows, scale)
    inverse_root = invert_root(matrix, np.float32)
    inverse = inverse_root.T @ inverse_root
    innovations = rows.innovations / scale
    solved = inverse @ innovations
    pushes = np.zeros((len(names), len(solved)))
    traces = np.zeros(len(names))
    single = inverse.astype(np.float32)
    for index, name in enumerate(names):
        if (slope := slopes.get(name)) is None:
            continue
        pushes[index] = slope * solved if slope.ndim == 1 else slope @ solved.astype(slope.dtype)
        traces[index] = slope @ inverse.diagonal() if slope.ndim == 1 else np.vecdot(slope, single).sum()
    value = np.log(inverse_root.diagonal() / scale).sum() - solved @ innovations / 2
    left_out = scale * solved / inverse.diagonal(), scale**2 / inverse.diagonal()
    return _Likelihood(value, (pushes @ solved - traces) / 2, pushes @ inverse @ pushes.T / 2, *left_out)


def _maximise(
    terms: list[Term], rows: Rows, priors: Mapping[str, ParameterPrior], start: Mapping[str, float]
) -> tuple[Fit, _Likelihood]:
    """Return the fit to rows of fixed weights, by Newton's steps that are damped whenever one fails."""
    names = [name for name, prior in priors.items() if prior.doubt]
    centre, doubts, least, most = np.array([priors[name] for name in names]).T
    centre, least, most = np.log([centre, least, most])
    logs = np.log([start.get(name, priors[name].value) for name in names]).clip(least, most)

    def make_covariance(logs: NDArray) -> Covariance:
        fixed = {name: prior.value for name, prior in priors.items()}
        return Covariance(terms, fixed | dict(zip(names, np.exp(logs).tolist(), strict=True)))

    def penalise(logs: NDArray) -> float:
        return np.square((logs - centre) / doubts).sum() / 2

    best = _evaluate(make_covariance(logs), rows, names)
    damping = 1.0
    for _ in range(_MOST_STEPS):
        slope = best.slope - (logs - centre) / doubts**2
        is_free = ~(((logs <= least) & (slope < 0)) | ((logs >= most) & (slope > 0)))
        curvature = best.information * np.outer(is_free, is_free) + np.diag(damping / doubts**2)
        step = np.linalg.solve(curvature, slope * is_free)
        if slope @ step / 2 < _SETTLED:
            break
        tried = (logs + step / max(1, np.abs(step).max() / _LARGEST_STEP)).clip(least, most)
        found = _evaluate(make_covariance(tried), rows, names)
        if found.value - penalise(tried) > best.value - penalise(logs):
            logs, best, damping = tried, found, max(1.0, damping / 3)
        else:
            damping *= 6
    posterior = np.linalg.inv(best.information + np.diag(doubts**-2))
    if not np.isfinite(best.value + posterior.sum()):
        raise np.linalg.LinAlgError("the likelihood is not finite")
    covariance = make_covariance(logs)
    beliefs = {
        name: priors[name]._replace(value=covariance.values[name], doubt=float(np.sqrt(variance)))
        for name, variance in zip(names, posterior.diagonal(), strict=True)
    }
    return Fit(covariance, beliefs, float(np.vdot(posterior, best.information)), rows.precision), best


def _fit_with_weights(
    terms: list[Term], rows: Rows, priors: Mapping[str, ParameterPrior], start: Mapping[str, float]
) -> tuple[Fit, float]:
    """Fit and weigh the outliers in turns, from the rows' own weights. Return the fit, and its mean misfit."""
    unweighted = rows._replace(precision=np.ones_like(rows.precision))
    for _ in range(_ROBUST_ROUNDS):
        fit, found = _maximise(terms, rows, priors, start)
        noise = fit.covariance.noise(unweighted)
        usual = found.variances - fit.covariance.noise(rows) + noise
        wanted = np.maximum(usual, np.square(found.residuals / _OUTLIER))
        if (np.abs(np.log(wanted / found.variances)) < _SETTLED_WEIGHT).all():
            break
        rows, start = rows._replace(precision=noise / (noise + wanted - usual)), fit.covariance.values
    return fit, float(np.abs(found.residuals / rows.deviations).mean())


def _find_spikes(rows: Rows) -> NDArray[np.bool_]:
    """Return which rows lie far from their neighbours' median, compared with what most of their instrument do."""
    is_spike = np.zeros(len(rows.innovations), bool)
    for code in np.unique(rows.instrument):
        if len(own := np.flatnonzero(rows.instrument == code)) > _NEIGHBOURS:
            positions = rows.points.positions[own]
            nearest = own[distances(positions, positions, None).argpartition(_NEIGHBOURS)[:, :_NEIGHBOURS]]
            excess = np.abs(rows.innovations[own] - np.median(rows.innovations[nearest], 1))
            is_spike[own] = excess > _OUTLIER * np.hypot(np.quantile(excess, 0.7), rows.deviations[own])
    return is_spike


def fit_covariance(
    terms: list[Term], rows: Rows, priors: Mapping[str, ParameterPrior], start: Mapping[str, float], is_robust: bool
) -> Fit:
    """Return the covariance whose parameters are the likeliest, given some rows and the priors.

    Many outliers can hide behind a short term, which they make large. So where there are many spikes, a second fit sets
    out without them, and is taken if it predicts the rows clearly better.

    Args:
        terms: The terms, whose fields the rows' points hold.
        rows: A few hundred observations at most.
        priors: The prior of each parameter, by name. A parameter whose `doubt` is 0 is fixed.
        start: The values from which to set out, where they are not the priors'.
        is_robust: Whether outliers are to lose their weight.

    Raises:
        LinAlgError: The rows' covariance is not finite, or cannot be factorised.
    """
    if not is_robust:
        return _maximise(terms, rows, priors, start)[0]
    fit, misfit = _fit_with_weights(terms, rows, priors, start)
    is_spike = _find_spikes(rows)
    if (is_spike & (fit.precision == 1)).sum() < max(2, _MANY_SPIKES * len(is_spike)):
        return fit
    precision = np.where(is_spike, np.square(rows.deviations / np.ptp(rows.innovations)), 1)
    other, other_misfit = _fit_with_weights(terms, rows._replace(precision=precision), priors, start)
    return other if other_misfit < _CLEARLY_BETTER * misfit else fit
