"""Build the terms of a fitted covariance for one forecast and its observations.

| kind | its fields | what it can correct |
| --- | --- | --- |
| members, archive | their anomalies | what they disagree about, and errors that recur |
| short and long distance | the constant 1 | any smooth error |
| a covariate | such as the elevation, less its mean | a wrong lapse rate |
| amplitude | the forecast less its mean | a pattern that is too strong or too weak |
| detail | the forecast less a smoothed copy | small features that are not really there |
| displacement | the gradients of the smoothed forecast | a pattern in the wrong place |
| fine displacement | those of the forecast itself | a front in the wrong place |
| network | those that a trained network gives for this forecast | what such forecasts got wrong before |

Members, archive and network reach all variables. The others belong to one variable that is observed directly. Detail
and displacement need a grid.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.covariance.model import ELEVATION, LEVELS, ParameterPrior, Points, Rows, Term, embed
from latentda.filters.ensemble import Ensemble
from latentda.filters.localisation import has_levels
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Ratios
from latentda.state.arrays import chunks, spaced_indices
from latentda.state.constraints import UpdatedAsRatio
from latentda.state.description import State, Variable, find_wraps
from latentda.state.places import Places, nearest_distances

__all__ = [
    "ARCHIVE",
    "MEMBERS",
    "NETWORK",
    "Design",
    "DesignBuilder",
    "Logarithm",
    "Network",
    "anomaly_fields",
    "smooth",
]

MEMBERS = "members"
ARCHIVE = "archive"
NETWORK = "network"

# From a forecast's mean (entry,) and its state, this gives fields (field, entry) and their lengths in grid spacings.
Network = Callable[[NDArray, State], tuple[NDArray, NDArray]]

# The prior length of each kind of term, in units of `DesignBuilder.row_spacing`. A covariate's is that of `amplitude`.
_LENGTHS = {
    MEMBERS: 3.0,
    ARCHIVE: 3.0,
    "short distance": 0.5,
    "long distance": 4.0,
    "amplitude": 4.0,
    "detail": 2.0,
    "displacement": 3.0,
    "fine displacement": 2.0,
}
# The share of the innovations' variance that each term explains at first, and the prior deviations of the logarithms.
_FIRST_SHARE = 0.2
_DOUBT = 1.5
_MEMBERS_DOUBT = 1.0
_NETWORK_DOUBT = 0.5
_FIRST_LEVELS = 2.0
# The shortest length, in grid spacings. Where every cell is observed, a shorter term could take noise for signal.
_SHORTEST_ON_GRID = 0.7
_SHORTEST_ELSEWHERE = 0.1
# The deviations of the Gaussian filters, in cells.
_DETAIL_SMOOTHING = 2.0
_GRADIENT_SMOOTHING = {"displacement": 1.5, "fine displacement": 0.3}
_ROWS_TO_TRUST_A_LEVEL = 5
_COLUMNS_PER_REGRESSION = 256
# A logarithm's scale is this share of the RMS value. An upper bound is ignored beyond this many times the largest one.
_LOGARITHM_SCALE = 0.5
_FAR_BOUND = 10
_VALUES_PER_READ = 2**23


class Logarithm(NamedTuple):
    """The map z = ln(1 + (x − lower) / scale) of a variable with only a lower bound. Below that bound it is linear.

    `largest` is the largest value that is observed.
    """

    lower: float
    scale: float
    largest: float

    def forward(self, values: NDArray) -> NDArray:
        """Return the logarithms z of some values x."""
        scaled = (values - self.lower) / self.scale
        return np.log1p(scaled.clip(min=0)) + scaled.clip(max=0)

    def inverse(self, logs: NDArray) -> NDArray:
        """Return the values x of some logarithms z."""
        return self.lower + self.scale * (np.expm1(logs.clip(min=0)) + logs.clip(max=0))


def anomaly_fields(values: NDArray, members: int) -> list[NDArray]:
    """Return the fields (point, field) of the members and of the archive, where there are any.

    Args:
        values: The members and then the archive's extra ones, shape (M + K, point).
        members: M.
    """
    groups = [one for one in (values[:members], values[members:]) if len(one) > 1]
    return [((one - one.mean(0)) / np.sqrt(len(one) - 1)).T for one in groups]


class _Fields(NamedTuple):
    """A term's fields (field, entry) on some consecutive entries of the state, from the entry `first` on."""

    first: int
    values: NDArray

    def at(self, entries: NDArray) -> NDArray:
        """Return the fields at any entries of the state, shape (entry, field), with 0 outside their range."""
        inside = (entries >= self.first) & (entries < self.first + self.values.shape[1])
        found = np.zeros((len(entries), len(self.values)), self.values.dtype)
        found[inside] = self.values[:, entries[inside] - self.first].T
        return found


@dataclass(frozen=True)
class Design:
    """One candidate for the covariance: its terms and priors, with their fields on the state and at the rows.

    Attributes:
        fields: The fields on the state of every term but the members and the archive, whose fields each block holds.
        logarithms: The variables that are analysed in logarithms.
        predicted: H(x̄) of each row in the space of the analysis, shape (row,).
    """

    terms: list[Term]
    priors: dict[str, ParameterPrior]
    fields: list[_Fields]
    rows: Rows
    logarithms: dict[str, Logarithm]
    predicted: NDArray


def _nearest(values: NDArray, choices: NDArray) -> NDArray:
    """Return the nearest of some rising choices to each value."""
    return choices[np.searchsorted((choices[1:] + choices[:-1]) / 2, values)]


def smooth(
    image: NDArray, deviation: float, wraps: tuple[bool, ...], edge: str = "nearest", least: float = 1e-30
) -> tuple[NDArray, NDArray]:
    """Apply a Gaussian filter to fields along their cells. It ignores gaps such as land, and reaches into them.

    Args:
        image: The fields, shape (*layers, *cells), with NaN in the gaps.
        deviation: The filter's standard deviation, in cells.
        wraps: Whether each axis of the cells is periodic. With no axes, nothing is filtered.
        edge: SciPy's `mode` for the axes that are not periodic.
        least: The mean fades to 0 where the weight of the known values is below this.

    Returns:
        The local mean of the known values, and their share of the filter's weight. Both have the shape of `image`.
    """
    from scipy.ndimage import gaussian_filter

    axes = tuple(range(-len(wraps), 0))
    modes = ["wrap" if one else edge for one in wraps]
    is_known = ~np.isnan(image)
    total, weight = (
        gaussian_filter(one, deviation, mode=modes, axes=axes) for one in (np.nan_to_num(image), 1.0 * is_known)
    )
    return total / weight.clip(min=least), weight


def _find_shapes(variable: Variable, mean: NDArray, wraps: tuple[bool, ...] | None) -> dict[str, NDArray]:
    """Return the fields (field, entry) that follow from a variable's forecast, by the kind of their term."""
    image = variable.expand(mean)
    cells = tuple(range(len(variable.layers), image.ndim))
    by_layer = np.nansum(image, cells, keepdims=True) / variable.mask.sum(cells, keepdims=True).clip(min=1)
    shapes = {"amplitude": [image - by_layer]}
    if wraps is not None and min(variable.cell_shape) > 1:
        shapes["detail"] = [image - smooth(image, _DETAIL_SMOOTHING, wraps)[0]]
        for kind, deviation in _GRADIENT_SMOOTHING.items():
            smoothed, _ = smooth(image, deviation, wraps)
            shapes[kind] = [
                (np.roll(smoothed, -1, axis) - np.roll(smoothed, 1, axis)) / 2
                if is_closed
                else np.gradient(smoothed, axis=axis)
                for axis, is_closed in zip(cells, wraps, strict=True)
            ]
    return {kind: variable.flatten(np.array(images)) for kind, images in shapes.items()}


@dataclass
class DesignBuilder:
    """The maker of each candidate's terms, fields and priors, from one analysis's forecast and observations.

    Attributes:
        prior: One replicate, with any archive as its extra members.
        values: y less its known bias, shape (row,).
        predicted: H(x), shape (M + K, row).
        deviations: The stated errors, with any station's scale; shape (row,).
        rules: The state with the constraints in force.
    """

    prior: Ensemble
    observation: ObservationSet
    values: NDArray
    predicted: NDArray
    deviations: NDArray
    rules: State
    network: Network | None = None
    _means: dict[str, NDArray] = field(default_factory=dict)

    @cached_property
    def operator(self) -> sparse.csr_array | None:
        """H as a matrix (row, entry), or None if it is a user's function. A ratio's row holds its numerator."""
        return self.prior.as_matrix(self.observation)

    @cached_property
    def _lead_entries(self) -> NDArray:
        """The entry on which each row depends the most."""
        assert self.operator is not None
        return np.ravel(abs(self.operator).argmax(1))

    @cached_property
    def _nonlinear(self) -> set[str]:
        """The variables that enter a ratio, be it an observed one or one by which they are updated."""
        state, operator = self.prior.state, self.observation.operator
        rules = [one for one in self.rules.constraints if isinstance(one, UpdatedAsRatio)]
        names = {name for rule in rules for name in rule.variables}
        if isinstance(operator, Ratios) and self.operator is not None:
            is_ratio = np.diff(operator.plain.denominator.indptr) > 0
            names |= {name for name, part in state.slices.items() if self.operator[is_ratio][:, part].nnz}
        return names

    @cached_property
    def observed(self) -> dict[str, NDArray]:
        """The rows of each variable that can have terms of its own. Categories cannot, as they share a sum."""
        state = self.prior.state
        if self.operator is None:
            return {}
        found = {}
        for one in state.variables:
            part = state.slices[one.name]
            rows = np.flatnonzero((self._lead_entries >= part.start) & (self._lead_entries < part.stop))
            is_plain = not one.layers or (has_levels(one, state) and self._levels is not None)
            if is_plain and one.positions is not None and one.name not in self._nonlinear and len(rows):
                found[one.name] = rows
        return found

    @cached_property
    def _levels(self) -> NDArray | None:
        """The rising vertical positions of the model's levels, if the state has several and the rows lie on them."""
        vertical = self.prior.state.vertical
        if vertical is None or self.observation.known_levels() is None:
            return None
        values = np.ma.masked_invalid(vertical.physical.values)
        line = np.unique(values.reshape(len(values), -1).mean(1).compressed())
        return line if len(line) > 1 else None

    def _count_levels(self, levels: NDArray) -> NDArray:
        """Return vertical positions as numbers of model levels."""
        assert self._levels is not None
        return np.nan_to_num(np.interp(levels, self._levels, np.arange(len(self._levels))))

    def _embed(self, positions: NDArray) -> NDArray:
        state = self.prior.state
        return embed(positions, state.periods) / state.frame.spacing

    @cached_property
    def _has_elevation(self) -> bool:
        variables = [one for one in self.prior.state.variables if one.positions is not None]
        return self.operator is not None and all(one.elevation is not None for one in variables)

    def _find_elevations(self, state: State) -> NDArray:
        """Return the elevation of each entry of a state."""
        parts = [
            np.zeros(one.size) if one.elevation is None else one.elevation.ravel()[one.cell] for one in state.variables
        ]
        return np.concatenate(parts)

    def locate(self, state: State) -> Points:
        """Return the entries of a part of the state as points with no fields yet."""
        assert state.positions is not None
        heights = {ELEVATION: self._find_elevations(state)} if self._has_elevation else {}
        if self._levels is not None:
            heights[LEVELS] = levels = self._count_levels(state.levels)
            if self.prior.shape[1] > 1:  # A level with no rows follows the nearest that has some: see `_find_profile`.
                observed = np.unique(np.rint(self._row_points.heights[LEVELS]))
                heights[LEVELS] = np.where(np.isin(np.rint(levels), observed), levels, _nearest(levels, observed))
        return Points(self._embed(np.nan_to_num(state.positions)), heights, [])

    @cached_property
    def _row_points(self) -> Points:
        observation = self.observation
        assert observation.positions is not None
        heights = {}
        if self._has_elevation:
            entries, repeats = np.unique(self._lead_entries, return_inverse=True)
            heights[ELEVATION] = self._find_elevations(self.prior.state.only(entries))[repeats]
        if self._levels is not None and (levels := observation.known_levels()) is not None:
            heights[LEVELS] = self._count_levels(levels)
        return Points(self._embed(observation.positions), heights, [])

    @cached_property
    def row_spacing(self) -> float:
        """Twice the usual distance from an observed place to the nearest other, in grid spacings."""
        points = Places.of(self._row_points.positions, None).points
        if len(points) < 2:
            return 1.0
        return 2 * float(np.median(nearest_distances(points[spaced_indices(len(points), 1000)], points, None, rank=2)))

    def _read_mean(self, name: str) -> NDArray:
        """Return the members' mean of one variable, shape (entry,)."""
        if name not in self._means:
            part = self.prior.state.slices[name]
            entries = np.arange(part.start, part.stop)
            pieces = chunks(len(entries), _VALUES_PER_READ // self.prior.shape[1])
            self._means[name] = np.concatenate([self.prior.read(entries[one]).mean(0) for one in pieces])
        return self._means[name]

    def find_logarithms(self) -> dict[str, Logarithm]:
        """Return a map for each observed variable with only a lower bound. A far end of a valid range is no bound."""
        found = {}
        for name, rows in self.observed.items():
            lower, upper = self.prior.state[name].bounds
            assert self.operator is not None
            if np.ndim(lower) or np.isinf(lower) or not np.allclose(self.operator[rows].sum(1), 1):
                continue
            above = np.r_[self.values[rows], self.predicted[0, rows]] - lower
            scale = _LOGARITHM_SCALE * float(np.sqrt(np.square(above.clip(min=0)).mean()))
            if scale and np.min(upper) - lower > _FAR_BOUND * above.max():
                found[name] = Logarithm(float(lower), scale, float(self.values[rows].max()))
        return found

    def _make_rows(self, logarithms: dict[str, Logarithm]) -> tuple[Rows, NDArray]:
        """Return the rows with the fields of the members and the archive; and H(x̄). Some may be in logarithms."""
        observation, members = self.observation, self.prior.shape[1]
        values, predicted, deviations = self.values.copy(), self.predicted.copy(), self.deviations.copy()
        for name, logarithm in logarithms.items():
            own = self.observed[name]
            typical = (values[own] + predicted[:members, own].mean(0)) / 2
            deviations[own] /= logarithm.scale + (typical - logarithm.lower).clip(min=0)
            values[own], predicted[:, own] = logarithm.forward(values[own]), logarithm.forward(predicted[:, own])
        instruments = observation.by_instrument()
        codes = np.zeros(observation.count, np.int64)
        for code, own in enumerate(instruments.values()):
            codes[own] = code
        layers = np.zeros(observation.count) if observation.layers is None else observation.layers
        points = self._row_points._replace(fields=anomaly_fields(predicted, members))
        mean = predicted[:members].mean(0)
        return Rows(points, values - mean, deviations, codes, layers, np.ones(len(mean)), list(instruments)), mean

    def _regress_layers(self, variable: Variable, sources: NDArray) -> NDArray:
        """Return the slope of the members' anomalies in each layer on those in its source layer, shape (layer,).

        The slopes are pooled over a sample of the columns, as one column's members are too few to show them.
        """
        is_entry = variable.by_layer
        entries = self.prior.state.slices[variable.name].start + np.cumsum(is_entry).reshape(is_entry.shape) - 1
        columns = np.flatnonzero(is_entry.any(0))
        columns = columns[spaced_indices(len(columns), _COLUMNS_PER_REGRESSION)]
        is_entry = is_entry[:, columns]
        values = self.prior.read(entries[:, columns][is_entry])
        anomalies = np.zeros((len(values), *is_entry.shape))
        anomalies[:, is_entry] = values - values.mean(0)
        variances = np.square(anomalies[:, sources] * is_entry).sum((0, 2))
        return (anomalies * anomalies[:, sources]).sum((0, 2)) / np.where(variances > 0, variances, np.inf)

    def _find_profile(self, variable: Variable, rows: Rows) -> NDArray:
        """Return the size of a variable's error at each entry's level, as the innovations of the nearest rows show it.

        Members know of the levels that no row observes. With several members, such a level therefore follows the
        nearest observed one by their regression: an abyss that moves with the surface is corrected, and no other.
        """
        if not variable.layers:
            return np.ones(variable.size)
        squares = np.square(rows.innovations)
        observed, index = np.unique(np.rint(rows.points.heights[LEVELS]), return_inverse=True)
        pooled = _ROWS_TO_TRUST_A_LEVEL * squares.mean()
        sizes = np.sqrt((np.bincount(index, squares) + pooled) / (np.bincount(index) + _ROWS_TO_TRUST_A_LEVEL))
        levels = self._count_levels(self.prior.state.levels_of(variable))
        profile = np.interp(np.rint(levels), observed, sizes)
        if self.prior.shape[1] == 1:
            return profile
        layer = np.nonzero(variable.by_layer)[0]
        counts = np.bincount(layer, minlength=len(variable.by_layer))
        usual = np.where(counts > 0, np.bincount(layer, levels, len(counts)) / counts.clip(min=1), np.inf)
        sources = np.abs(_nearest(usual, observed)[:, None] - usual).argmin(1)
        slopes = self._regress_layers(variable, sources)[layer]
        return np.where(np.isin(np.rint(levels), observed), profile, profile * slopes)

    def _find_own_fields(
        self, name: str, rows: Rows, logarithm: Logarithm | None, has_shapes: bool
    ) -> Iterator[tuple[str, NDArray]]:
        """Yield the kind and the fields (field, entry) of each of one variable's own terms."""
        state = self.prior.state
        variable = state[name]
        profile = self._find_profile(variable, rows)[None]
        yield "short distance", profile
        yield "long distance", profile
        for kind, covariate in variable.covariates.items():
            values = covariate.ravel()[variable.cell]
            yield kind, profile * (values - values.mean())
        if has_shapes:
            mean = self._read_mean(name)
            yield from _find_shapes(
                variable, logarithm.forward(mean) if logarithm else mean, find_wraps(state, variable)
            ).items()

    def _find_network_fields(self) -> Iterator[tuple[Term, _Fields]]:
        """Yield a term for each field of the network."""
        state = self.prior.state
        assert self.network is not None
        fields, lengths = self.network(np.concatenate([self._read_mean(name) for name in state.names]), state)
        for name in self._nonlinear:
            fields[:, state.slices[name]] = 0
        for values, length in zip(fields, lengths.tolist(), strict=True):
            yield Term(NETWORK, stretch=length), _Fields(0, values[None])

    def design(self, has_shapes: bool, logarithms: dict[str, Logarithm]) -> Design:
        """Return the terms and priors of one candidate. A network's terms replace those of the observed variables.

        Args:
            has_shapes: Whether to include the terms that follow from the forecast's shape: its amplitude, detail and
                displacement.
            logarithms: The map of each variable that is to be analysed in logarithms, by name.
        """
        state = self.prior.state
        _, members, extra = self.prior.shape
        rows, predicted = self._make_rows(logarithms)
        terms = [Term(kind) for kind, count in ((MEMBERS, members), (ARCHIVE, extra)) if count > 1]
        at_rows = list(rows.points.fields)
        shortest = _SHORTEST_ELSEWHERE if state.frame.lines is None and not state.is_field else _SHORTEST_ON_GRID
        longest = 10 * max(1.0, float(np.linalg.norm(state.frame.high - state.frame.low)) / state.frame.spacing)
        priors = {}

        def believe(term: Term, weight: float, doubt: float = _DOUBT) -> None:
            """Set the priors of a term's weight and length."""
            length = self.row_spacing * _LENGTHS.get(term.kind, _LENGTHS["amplitude"])
            priors[f"{term.name}/weight"] = ParameterPrior(weight, doubt)
            priors[f"{term.name}/length"] = ParameterPrior(
                float(np.clip(length, shortest, longest)), _DOUBT, shortest, longest
            )

        def find_signal(own: NDArray | slice) -> NDArray:
            """Return what is left of the innovations' variance beside the errors', for each of some rows."""
            squares, noise = np.square(rows.innovations[own]).mean(), np.square(rows.deviations[own]).mean()
            return max(squares - noise, 0.1 * squares, 0.01 * noise)

        for term, values in zip(terms, at_rows, strict=True):
            if term.kind == MEMBERS:
                believe(term, 1.0, _MEMBERS_DOUBT)
                continue
            groups = self.observation.by_quantity().values()
            shares = [np.square(values[own]).sum(1).mean() / find_signal(own) for own in groups]
            believe(term, float(np.sqrt(2 * _FIRST_SHARE / (np.mean(shares) or 1))))
        fields = []
        if self.network and self.operator is not None:
            network_terms, fields = map(list, zip(*self._find_network_fields(), strict=True))
            terms += network_terms
            priors |= {f"{NETWORK}/{part}": ParameterPrior(1.0, _NETWORK_DOUBT) for part in ("weight", "length")}
        for name, own in {} if self.network else self.observed.items():
            first = state.slices[name].start
            for kind, values in self._find_own_fields(name, rows.take(own), logarithms.get(name), has_shapes):
                squares = np.square(values).sum(0)
                if size := np.sqrt(max(squares.mean(), squares[self._lead_entries[own] - first].mean())):
                    terms.append(Term(kind, name))
                    fields.append(_Fields(first, (values / size).astype(np.float32)))
                    believe(terms[-1], float(np.sqrt(_FIRST_SHARE * find_signal(own))))
        for first, values in fields:
            assert self.operator is not None
            at_rows.append(self.operator[:, first : first + values.shape[1]] @ values.T)
        heights = rows.points.heights
        if ELEVATION in heights and (relief := float(heights[ELEVATION].std())):
            priors[ELEVATION] = ParameterPrior(3 * relief, _DOUBT)
        if LEVELS in heights:
            priors[LEVELS] = ParameterPrior(_FIRST_LEVELS, _DOUBT)
        rows = rows._replace(points=rows.points._replace(fields=at_rows))
        return Design(terms, priors, fields, rows, logarithms, predicted)
