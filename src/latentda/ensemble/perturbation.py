"""Draw smooth Gaussian noise, and make an ensemble with it from one restart or one forcing file.

Each member is the source file plus noise, anomalies of past ensembles, or both. It obeys the preset's bounds and
constraints, and is written as a posterior is. Bounds would bias the noise, so it is shifted to keep the members'
mean at the source's values.

The noise is a sum of random Fourier modes, and so suits any grid, mesh or sphere. With K wave vectors k ~ N(0, I /
L²) and coefficients a, b ~ N(0, 1 / K), Σ a cos(k·x) + b sin(k·x) has the variance 1 and the correlation exp(−r² /
2L²), to within about 1 / √(2K). Time is one more axis.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.posterior import WriteRules, write_posterior
from latentda.ensemble.files.samples import FieldFiles, gather
from latentda.ensemble.files.survey import Survey
from latentda.filters.maps import Encoded, with_ratios
from latentda.netcdf.times import parse_duration
from latentda.randomness import Streams
from latentda.settings import InputError, Label, number, settings
from latentda.state.arrays import chunks, without_float_warnings
from latentda.state.constraints import SumLimit, UpdatedAsRatio
from latentda.state.description import State, Variable
from latentda.state.enforcing import Tally, constrain
from latentda.state.lengths import Length

__all__ = ["Noise", "Perturbation", "SmoothNoise"]

_MODES = 1024
_CELLS_PER_PASS = 1024

_VALUES_PER_PASS = 2**22
_BISECTIONS = 30
# The search for a shift reaches a little past the largest noise, which is drawn in float32.
_BEYOND = 1.001


class SmoothNoise:
    """A set of smooth random fields on the cells of a domain. In every cell their mean over the set is 0.

    Only the modes are stored, and `at` evaluates them where they are needed.

    Attributes:
        waves: The wave vectors k, shape (mode, dimension).
        frequencies: The angular frequencies in time, shape (mode,).
        coefficients: a − i b, shape (field, mode).
    """

    def __init__(
        self,
        rng: np.random.Generator,
        count: int,
        positions: NDArray,
        length: float = np.inf,
        duration: float = np.inf,
        periods: NDArray | None = None,
    ) -> None:
        """Draw the modes and their coefficients.

        Args:
            rng: The source of randomness.
            count: The number of fields.
            positions: The cells' positions, shape (*cells, dimension).
            length: The correlation length L, in the unit of the positions. Infinity makes each field uniform.
            duration: The correlation time, in the unit of the times given to `at`. Infinity makes it constant.
            periods: The period of each axis, shape (dimension,), with infinity for one that does not wrap. Along an
                axis that wraps, the wave numbers are rounded so that whole waves fit.
        """
        self._points = positions.reshape(-1, positions.shape[-1])
        self._middle = np.nanmean(self._points, 0)
        self.waves = rng.normal(size=(_MODES, len(self._middle))) / length
        if periods is not None:
            closed = np.isfinite(periods)
            longest = 2 * np.pi / periods[closed]
            self.waves[:, closed] = longest * np.rint(self.waves[:, closed] / longest)
        self.frequencies = rng.normal(size=_MODES) / duration
        real, imaginary = rng.normal(size=(2, count, _MODES)) / np.sqrt(_MODES)
        coefficients = real + 1j * imaginary
        self.coefficients = coefficients - coefficients.mean(0)

    def at(self, fields: slice = np.s_[:], cells: slice = np.s_[:], times: NDArray | None = None) -> NDArray:
        """Evaluate some of the fields in some of the cells.

        Args:
            fields: Which fields to evaluate.
            cells: A slice of the flattened cells.
            times: The times at which to evaluate them, shape (time,).

        Returns:
            The noise, shape (field, cell), or (field, time, cell) if `times` are given.
        """
        points = np.nan_to_num(self._points[cells] - self._middle)
        coefficients = self.coefficients[fields]
        if times is not None:
            coefficients = coefficients[:, None] * np.exp(1j * times[:, None] * self.frequencies)
        cosines = coefficients.real.astype(np.float32)
        sines = -coefficients.imag.astype(np.float32)
        values = np.empty((*coefficients.shape[:-1], len(points)))
        for part in chunks(len(points), _CELLS_PER_PASS):
            phases = (self.waves @ points[part].T).astype(np.float32)
            values[..., part] = cosines @ np.cos(phases) + sines @ np.sin(phases)
        return values


@settings
class Noise:
    """The noise of one variable. The members' mean stays at the source's value, also where a bound clips them.

    Attributes:
        std: The standard deviation of additive noise. For a variable in categories it applies to the cell's total.
        factor: Gives log-normal noise in place of `std`: one standard deviation multiplies or divides the value by
            this.
        length: L of the correlation exp(−r² / 2L²), such as `50km` or a number in the unit of the half-width. None
            makes the noise the same everywhere.
        time: The correlation time of a forcing's noise, such as `2d`. With it, all times of the file are perturbed.
    """

    std: Annotated[float, number(0, 1e300)] | None = None
    factor: Annotated[float, number(1, 1e6)] | None = None
    length: Length | None = None
    time: Label | None = None

    def __post_init__(self) -> None:
        if (self.std is None) == (self.factor is None):
            raise InputError("give a std or a factor")
        if self.time is not None and not self.seconds:
            raise InputError(f"time={self.time}: must be a length such as 6h or 2d")

    @property
    def seconds(self) -> float:
        """The correlation time in seconds, or 0 if there is none. A month counts as 30 days."""
        length, in_months = parse_duration(self.time)
        return length * 30 * 86400 if in_months else length

    def applied(self, values: NDArray, normal: NDArray, shift: NDArray | float) -> NDArray:
        """Return `values` perturbed by the standard normal numbers `normal` + `shift`. All three broadcast."""
        if self.std is None:
            return values * self.factor ** (normal + shift)
        return values + self.std * (normal + shift)

    def shift(self, values: NDArray, normals: NDArray, lower: float, upper: float) -> NDArray:
        """Find the shift of the noise with which the members, once clipped to their bounds, have the mean `values`.

        Args:
            values: The source's values, shape (entry,).
            normals: Standard normal numbers that sum to 0 over the members, shape (member, entry).
            lower, upper: The bounds.

        Returns:
            The number to add to each entry's `normals`, shape (entry,).
        """
        shift = np.zeros(len(values))
        if self.std == 0 or self.factor == 1:
            return shift
        if self.factor is not None:
            shift -= np.log((self.factor**normals).mean(0)) / np.log(self.factor)
        members = self.applied(values, normals, shift)
        is_cut = ((members < lower) | (members > upper)).any(0)
        own, normals = values[is_cut], normals[:, is_cut]
        sign = np.sign(own) if self.std is None else 1
        # The mean rises with the shift, and bisection finds where it meets the source. It is flat there for a value
        # on a bound, which gets the end of the search at which every member is cut.
        high = _BEYOND * np.abs(normals).max(0)
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            excess = sign * (self.applied(own, normals, middle).clip(lower, upper).mean(0) - own)
            is_above = (excess >= 0) & (own < upper)
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        shift[is_cut] = low
        return shift


def _centre_within_bounds(anomalies: NDArray, source: NDArray, state: State) -> NDArray:
    """Shift and clip anomalies (member, state), so that the members keep their bounds and the mean `source`."""
    anomalies = anomalies - anomalies.mean(0)
    for variable in [one for one in state.variables if one.is_bounded]:
        part = state.slices[variable.name]
        anomalies[:, part] += Noise(std=1.0).shift(source[part], anomalies[:, part], *variable.bounds)
    return state.clamp(source + anomalies) - source


def _is_in_categories(variable: Variable) -> bool:
    """Tell whether a variable is an amount in categories: its layers are not levels, and its lower bound is 0.

    The noise of such a variable applies to each cell's total, and scales all its categories alike.
    """
    is_vertical = variable.levels and variable.levels.dim
    return bool(variable.layers and not is_vertical and np.all(variable.bounds[0] == 0))


@dataclass(frozen=True)
class Perturbation:
    """The ensemble that is made by perturbing one file. Its members are computed one at a time.

    Attributes:
        fields: The source file.
        survey: The description of its perturbed variables.
        noise: The noise of each variable that gets any, with its length in the unit of the grid.
        members: The number of members.
        seconds: The time of each of the file's samples since the first, shape (sample,). A restart has one sample.
        anomalies: Past anomalies to add, shape (member, state); or None.
        streams: The source of randomness.
    """

    fields: FieldFiles
    survey: Survey
    noise: Mapping[str, Noise]
    members: int
    seconds: NDArray
    anomalies: NDArray | None
    streams: Streams

    @property
    def state(self) -> State:
        """The description of the perturbed variables."""
        return self.survey.state

    @cached_property
    def _noises(self) -> dict[str, SmoothNoise]:
        """The standard normal fields of each noisy variable, one for each member."""
        noises = {}
        for name, noise in self.noise.items():
            rng = self.streams.child(name).generators[0]
            scales = noise.length or np.inf, noise.seconds or np.inf
            if (positions := self.state[name].positions) is None:
                positions = np.zeros(self.state.dimensions)
            noises[name] = SmoothNoise(rng, self.members, positions, *scales, self.state.periods)
        return noises

    @cached_property
    def source(self) -> NDArray:
        """The unperturbed values of the file, shape (sample, state)."""
        batches = self.fields.batches(self.fields.names)
        return gather(batches, self.state, len(self.fields), self.survey.stand_ins)

    @cached_property
    def _centred(self) -> NDArray:
        """The anomalies, shifted so that the members' mean is the source even where bounds clip them.

        If the file holds several times, only the anomalies' own mean is removed.
        """
        assert self.anomalies is not None
        if len(self.source) > 1:
            return self.anomalies - self.anomalies.mean(0)
        return _centre_within_bounds(self.anomalies, self.source[0], self.state)

    def _noisy_part(self, states: NDArray, name: str) -> NDArray:
        """Return the values that get a variable's noise, shape (sample, layer, cell). Categories are summed."""
        variable = self.state[name]
        values = self.state.field(states, name).reshape(len(states), -1, math.prod(variable.cell_shape))
        return np.nansum(values, 1, keepdims=True) if _is_in_categories(variable) else values

    def _bounds(self, name: str) -> tuple[float, float]:
        """Return the bounds of a variable's `_noisy_part`."""
        if not _is_in_categories(self.state[name]):
            return self.state[name].bounds
        limits = [one.limit for one in self.state.constraints if isinstance(one, SumLimit) and one.variables == [name]]
        return 0.0, min(limits, default=np.inf)

    @cached_property
    def _shifts(self) -> dict[str, NDArray]:
        """The shift of each variable's noise that keeps the members' mean, in the shape of its `_noisy_part`."""
        shifts = {}
        for name, noise in self.noise.items():
            values = self._noisy_part(self.source, name)
            shifts[name] = np.zeros(values.shape)
            if noise.factor is None and np.isinf(self._bounds(name)).all():
                continue
            for cells in chunks(values.shape[-1], _VALUES_PER_PASS // (self.members * values[..., 0].size)):
                own = values[..., cells]
                normals = self._noises[name].at(cells=cells, times=self.seconds)[:, :, None]
                normals = np.broadcast_to(normals, (self.members, *own.shape))
                shift = noise.shift(own.ravel(), normals.reshape(self.members, -1), *self._bounds(name))
                shifts[name][..., cells] = shift.reshape(own.shape)
        return shifts

    def _with_noise(self, states: NDArray, names: list[str], member: int) -> NDArray:
        """Return a copy of states (sample, state) with one member's noise in the variables `names`."""
        states = states.copy()
        for name in names:
            variable = self.state[name]
            before = self._noisy_part(states, name)
            normal = self._noises[name].at(slice(member, member + 1), times=self.seconds)[0, :, None]
            after = self.noise[name].applied(before, normal, self._shifts[name]).clip(*self._bounds(name))
            if _is_in_categories(variable):
                values = self.state.field(states, name).reshape(len(states), -1, before.shape[-1])
                after = values * np.divide(after, before, out=np.ones_like(after), where=before > 0)
            states[:, self.state.slices[name]] = after.reshape(len(states), *variable.mask.shape)[:, variable.mask]
        return states

    @without_float_warnings
    def member(self, member: int, tally: Tally) -> NDArray:
        """Compute one member: add its anomaly and its noise, and apply the constraints.

        An amount that is updated as a ratio, such as ice volume over ice area, first follows the noise of that
        denominator, and then gets its own.

        Args:
            member: The member's index.
            tally: Counts what the constraints change.

        Returns:
            The member's states, shape (sample, state).
        """
        states = self.source if self.anomalies is None else self.source + self._centred[member]
        amounts = {
            name for rule in self.state.constraints if isinstance(rule, UpdatedAsRatio) for name in rule.variables
        }
        if self.anomalies is not None:
            states = constrain(states, self.state, tally)
        ratios = with_ratios(Encoded(states[:, None], lambda latents: latents), states[:, None], self.state, False)
        carriers = self._with_noise(ratios.latents[:, 0], [name for name in self.noise if name not in amounts], member)
        states = ratios.decode(self.state.clamp(carriers)[:, None] if amounts else carriers[:, None])[:, 0]
        states = self._with_noise(states, [name for name in self.noise if name in amounts], member)
        return constrain(states, self.state, tally, stored=True)

    def write(self, states: NDArray, target: Path, writing: WriteRules) -> Counter[str]:
        """Write one member as a copy of the source file, with the values that differ from it overwritten.

        Args:
            states: The member, shape (sample, state).
            target: The file to write.
            writing: The bounds and rules with which to write it.

        Returns:
            For each variable, the number of values that lay beyond what the file can store.
        """
        changed = np.where(states == self.source, np.nan, states)

        def changes(name: str, sample: int) -> NDArray:
            return self.state.field(changed[sample], name)

        return write_posterior(self.fields.paths[0], target, self.fields.axes[0], 0, changes, writing)
