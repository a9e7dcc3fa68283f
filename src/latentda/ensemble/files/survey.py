"""Survey the values of a model's files, and so describe the state and what can be observed of it.

`take_survey` follows `FieldFiles.open`, which reads only the metadata. It finds each cell's range over all samples,
in a reading that workers may share, and returns the `State` with its land, units and positions. Its statistics serve
to infer bounds and to find bad members. `observation_types` lists the variables and the preset's quantities for the
readers of observations.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.headers import Header, name_covariate
from latentda.ensemble.files.members import StaleRangeError
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldBatches, FieldFiles, RawSamples, gather
from latentda.ensemble.member_checks import find_wild, summarise_sample
from latentda.netcdf.in_memory import on_disk
from latentda.observations.feedback import ObservationType
from latentda.processors import map_in_threads
from latentda.settings import InputError
from latentda.state.bounds import Declared, Limits, full_scale, infer_limits
from latentda.state.constraints import CategoryLimits, WithinCell, split_component
from latentda.state.description import State
from latentda.state.enforcing import check_constraints
from latentda.state.grid import GEOGRAPHIC, Grid, System
from latentda.state.units import SHARE_UNITS, conversion, share_scale

__all__ = [
    "Extent",
    "FieldStatistics",
    "Spread",
    "Survey",
    "measure_extents",
    "observation_types",
    "quantity_types",
    "read_sample",
    "take_survey",
]

# A parallel map. It takes a function and pairs (key, arguments), and yields pairs (key, result) in any order.
Spread = Callable[[Callable[..., Any], list[tuple[Any, tuple]]], Iterable[tuple[Any, Any]]]
_FEWEST_SCANS = 4
_VALUES_PER_SCAN = 2**22

# Numbers on land that are this many times larger than any at sea could hide a member that has blown up.
_FAR_ON_LAND = 10

_log = logging.getLogger(__name__)


@dataclass
class Extent:
    """The range of one variable in each cell, over some samples.

    Attributes:
        low, high: The least and the greatest value, shape (*layers, *cells), with NaN where no sample has one.
        complete: True where every sample has a finite value, in the same shape.
        marks: Each sample's least value, greatest value and checksum, by the sample's index.
    """

    low: NDArray
    high: NDArray
    complete: NDArray
    marks: dict[int, tuple[float, float, float]]

    def add(self, other: "Extent") -> "Extent":
        """Merge the extent of other samples into this one, in place, and return this one."""
        np.fmin(self.low, other.low, out=self.low)
        np.fmax(self.high, other.high, out=self.high)
        self.complete &= other.complete
        self.marks |= other.marks
        return self


def _extents_in_batches(batches: FieldBatches) -> dict[str, Extent]:
    """Return the extent of each variable over the samples in some batches."""
    extents: dict[str, Extent] = {}
    for name, first, values in batches:
        for index, sample in enumerate(values, first):
            known = np.isfinite(sample), {index: summarise_sample(sample)}
            if name in extents:
                extents[name].add(Extent(sample, sample, *known))
            else:
                extents[name] = Extent(sample.copy(), sample.copy(), *known)
    return extents


def _scan(
    fields: FieldFiles, names: list[str], unpacked: RawSamples | None, start: int, stop: int
) -> dict[str, Extent]:
    """Read the samples from `start` to `stop`, and return the variables' extents. `unpacked` keeps a copy, if given."""
    batches = fields.batches(names, start, stop)
    return _extents_in_batches(unpacked.keeping(batches) if unpacked else batches)


def measure_extents(
    fields: FieldFiles, kept: FieldBatches | RawSamples | None, spread: Spread | None
) -> Iterator[Extent]:
    """Yield the extent of each variable over all samples, in the order of `fields.names`.

    Large variables are read one at a time, and small ones together.

    Args:
        fields: The files.
        kept: The files' batches, if they are in memory already; or where to keep copies of what is read; or None.
        spread: A parallel map that shares the reading among workers. With None, threads share the reading of
            memory-mapped files, and netCDF reads any others on one thread.
    """
    groups = [fields.names] if fields.values_per_sample <= _VALUES_PER_SCAN else [[one] for one in fields.names]
    is_mapped = fields.in_place.keys() == set(fields.names)
    parts: Iterator[dict[str, Extent]]
    if isinstance(kept, Iterable):
        parts = map(_extents_in_batches, [kept])
    elif fields.is_in_memory or not (spread or is_mapped):
        parts = (_scan(fields, names, kept, 0, len(fields)) for names in groups)
    else:
        located = replace(fields, paths=[path.absolute() for path in on_disk(fields.paths)])
        edges = np.linspace(0, len(fields), math.ceil(_FEWEST_SCANS / len(groups)) + 1, dtype=int)
        scans = [(located, names, kept, *span) for names in groups for span in pairwise(np.unique(edges).tolist())]
        if spread:
            parts = (part for _, part in spread(_scan, list(enumerate(scans))))
        else:
            parts = map_in_threads(lambda scan: _scan(*scan), scans)
    found: dict[str, Extent] = {}
    for wanted in fields.names:  # The parts come in any order.
        while wanted not in found or len(found[wanted].marks) < len(fields):
            for name, extent in next(parts).items():
                found[name] = found[name].add(extent) if name in found else extent
        yield found.pop(wanted)


class FieldStatistics(NamedTuple):
    """What the samples show of one variable.

    Attributes:
        low, high: Its least and greatest value in the cells of the state.
        variability: The standard deviation from cell to cell of the middle of each cell's range.
        scale: 1 for a fraction, 100 for a percentage, and None for anything else.
        sure: Whether the metadata or the user state that scale, and it is not only guessed from the values.
        stand_in: The number that a missing value means, if the variable has gaps and `state.missing` gives one.
        land: Words for a message that say how land was recognised.
        marks: Each sample's least value, greatest value and checksum, shape (sample, 3).
        typical: For a salinity, the middle of each cell's range, shape (*layers, *cells); otherwise None.
        limits: The bounds that the samples keep, and the limit of their sum over categories.
    """

    low: float
    high: float
    variability: float
    scale: int | None
    sure: bool
    stand_in: float | None
    land: str
    marks: NDArray
    typical: NDArray | None
    limits: Limits


@dataclass(frozen=True)
class Survey:
    """The description of a state that was read from files, with the statistics of its samples.

    Attributes:
        state: The variables, with their masks and positions, and the constraints.
        statistics: What the samples show of each variable.
        systems: For each variable with positions, the coordinates in which its distances are measured.
    """

    state: State
    statistics: dict[str, FieldStatistics]
    systems: dict[str, System]

    @property
    def metres(self) -> float | None:
        """The number of metres in one unit of distance, or None if that is unknown."""
        return self.state.metres

    @property
    def stand_ins(self) -> dict[str, float | None]:
        """The number that a missing value means in each variable, or None where it means none."""
        return {name: statistics.stand_in for name, statistics in self.statistics.items()}


def _refuse_gaps(fields: FieldFiles, name: str, mask: NDArray, extent: Extent) -> None:
    """Refuse samples that lack values which others have, and say whether the variable's valid range is the cause.

    The error is a `StaleRangeError` if the values beyond that range look real: they lie within the members' scatter of
    the others, and are not one repeated number. The range was then only inherited from a field that was perturbed.
    """
    low, high = np.nanmin(extent.low[mask]), np.nanmax(extent.high[mask])
    advice = f"if missing means 0, say state.missing={{{name}:0}}"
    beyond = {}
    for _, first, values in fields.batches([name], ranged=False):
        for sample, own in enumerate(values, first):
            if count := np.count_nonzero(~np.isfinite(own) & mask):
                raise InputError(
                    f"{fields.describe(sample)}: this member's {name} is NaN or infinite in {count} unmasked cells; "
                    f"{advice}"
                )
            if len(hidden := own[((own < low) | (own > high)) & (mask | np.isnan(extent.low))]):
                beyond[sample] = hidden
    sample = min(beyond, default=0)
    hidden = np.concatenate([*beyond.values(), []])
    message = (
        f"{fields.describe(sample)}: some values of {name} count as missing, as they lie beyond its valid_min, "
        f"valid_max or valid_range. Remove that attribute if they are real; {advice}"
    )
    reach = np.nanmax((extent.high - extent.low)[mask])
    if 2 * len(np.unique(hidden)) > len(hidden) and low - reach <= hidden.min() and hidden.max() <= high + reach:
        raise StaleRangeError(message, fields.axes[0][name].variable)
    raise InputError(message)


def _find_state_cells(header: Header, extent: Extent, preset: Preset) -> tuple[NDArray, str]:
    """Return a variable's mask, which is True in the cells of the state, and words that say how land was recognised."""
    mask = ~np.isnan(extent.low)
    words = "missing values"
    if land := header.land:
        if (in_use := land.in_use(extent.low, extent.high)) is None:
            words += f", as the field does not show {land.name} to mark land; mask={land.name} applies it"
        else:
            mask = in_use if header.name in (preset.missing or {}) else in_use & mask
            words = f"the variable {land.name}"
    if header.wet is not None and (mask & ~header.wet).any():
        return mask & header.wet, f"{words}, and the cells that the wetdry mask calls dry in every member"
    return mask, words


def _fraction_scale(header: Header, low: float, high: float, preset: Preset) -> tuple[int | None, bool]:
    """Return 1 for a fraction, 100 for a percentage or None for neither, and whether that is stated or only guessed."""
    name, units, standard_name = header.name, header.units, header.meaning.standard_name
    stated = share_scale(units)
    if name in (preset.units or {}):
        return (None if units == "1" else stated), True
    scale = full_scale(units, low, high, standard_name)
    is_sure = stated == 100 or "fraction" in standard_name
    if scale and stated and scale != stated and is_sure:
        word, other = ("a fraction", "percent") if scale == 1 else ("percent", "fraction")
        span = f"{name} is labelled {units!r} but spans {low:.3g} to {high:.3g}"
        _log.info("%s, so it is read as %s: state.units={%s:%s} says otherwise.", span, word, name, other)
    return scale, is_sure


def _survey_variable(
    fields: FieldFiles, header: Header, extent: Extent, preset: Preset, allow_gaps: bool
) -> tuple[Header, FieldStatistics]:
    """Return one variable with the mask of its cells in the state, and what its samples show.

    A gap counts as the value that stands in for it. The arguments are as for `take_survey`.
    """
    name = header.name
    mask, land = _find_state_cells(header, extent, preset)
    variable = replace(header, mask=mask, land=None, wet=None)
    lows, highs, has_gap = extent.low[mask], extent.high[mask], ~extent.complete[mask]
    if np.isnan(lows).all():
        raise InputError(f"{fields.paths[0]}: {name} has no valid value")
    low, high = float(np.nanmin(lows)), float(np.nanmax(highs))
    stand_in = (preset.missing or {}).get(name) if has_gap.any() else None
    if has_gap.any() and stand_in is None and not allow_gaps:
        _refuse_gaps(fields, name, mask, extent)
    if not np.isfinite([low, high]).all():
        raise InputError(f"{fields.paths[0]}: {name} holds infinity")
    variability = float(np.nanstd((lows + highs) / 2, dtype=np.float64))
    typical = (extent.low + extent.high) / 2 if header.meaning.standard_name.endswith("salinity") else None
    if stand_in is not None:
        low, high = min(low, stand_in), max(high, stand_in)
        np.fmin(lows, stand_in, out=lows, where=has_gap)
        np.fmax(highs, stand_in, out=highs, where=has_gap)

    def read_samples() -> Iterator[NDArray]:
        return (values for _, _, values in fields.batches([name]))

    marks = np.array([extent.marks[index] for index in range(len(fields))], np.float64)
    if (header.land or header.wet is not None) and (
        find_wild(marks[:, 0], marks[:, 1]) or np.abs(marks[:, :2]).max() > _FAR_ON_LAND * max(-low, high)
    ):  # Numbers on land could mimic or hide a member that has blown up, so the files are read again without them.
        marks = np.array([summarise_sample(one[mask]) for values in read_samples() for one in values], np.float64)
    scale: tuple[int | None, bool] = None, False
    limits = Limits()
    if not split_component(name)[1]:
        scale = _fraction_scale(header, low, high, preset)
        is_stated = isinstance(preset.bounds, dict) and name in preset.bounds
        if not (is_stated and any(name in rule.needs for rule in preset.constraints)):
            gap = np.nan if stand_in is None else stand_in
            extremes = np.fmin(marks[:, 0], gap), np.fmax(marks[:, 1], gap)
            declared = Declared.from_header(header.meaning, header.units, header.packing)
            limits = infer_limits(variable, declared, (lows, highs), extremes, read_samples)
    return variable, FieldStatistics(low, high, variability, *scale, stand_in, land, marks, typical, limits)


def _choose_coordinate_systems(grids: dict[str, Grid]) -> dict[str, System]:
    """Choose the coordinates in which each variable's distances are measured.

    They are the best that all variables share, and are indices only if no variable has anything else. If none are
    shared, each variable keeps its own best, and these must be of one kind.
    """
    first, *others = grids.values()
    has_positions = not all(grid.counts_cells(grid.systems[0]) for grid in grids.values())
    for system in first.systems:
        is_shared = all(system in grid.systems for grid in others)
        if is_shared and not (has_positions and any(grid.counts_cells(system) for grid in grids.values())):
            return dict.fromkeys(grids, system)
    best = {name: grid.systems[0] for name, grid in grids.items()}
    kinds = {(len(best[name]), best[name] == GEOGRAPHIC, grid.counts_cells(best[name])) for name, grid in grids.items()}
    if len(kinds) > 1:
        listed = "; ".join(f"{name} on {', '.join(system)}" for name, system in best.items())
        raise InputError(
            f"the variables share no coordinates, so distances between them are unknown ({listed}): see mesh="
        )
    return best


def _build_state(located: list[Header], scalars: list[Header], systems: dict[str, System], preset: Preset) -> State:
    """Return the state of some variables, with its periods and constraints, and positions in the first grid's unit.

    Args:
        located, scalars: The variables that have positions, and those that have none.
        systems: The coordinates in which the distances of each located variable are measured.
        preset: Gives the periodic axes and the constraints.
    """
    first = located[0].grid
    system = systems[located[0].name]
    positions: dict[Grid, NDArray] = {}
    rules = list(preset.constraints)
    for variable in located:
        name, grid = variable.name, variable.grid
        if grid not in positions:
            factor = 1.0 if system == GEOGRAPHIC else conversion(grid.units, first.units, f"the grid of {name}")[0]
            positions[grid] = factor * grid.positions(systems[name])
        if unplaced := np.count_nonzero(variable.occupied & ~np.isfinite(positions[grid]).all(-1)):
            raise InputError(f"the coordinates of {name} are missing in {unplaced} unmasked cells: see mask= and mesh=")
        if components := [one.name for one in located if one is not variable and split_component(one.name)[0] == name]:
            rules.append(WithinCell(name, components))
    if preset.periodic and not first.periods:
        raise InputError(
            f"state.periodic must name evenly placed axes among {', '.join(first.axes)}; longitude needs no period"
        )
    periods = np.array([first.periods.get(role, np.inf) for role in system]) if first.periods.keys() & system else None
    variables = *(replace(one, positions=positions[one.grid]) for one in located), *scalars
    independent = preset.independent and len(first.shape) == 1 and first.counts_cells(system)
    return State(variables, periods, tuple(rules), independent, metres=first.metres(system))


def take_survey(
    fields: FieldFiles,
    headers: dict[str, Header],
    preset: Preset,
    kept: FieldBatches | RawSamples | None = None,
    allow_gaps: bool = False,
    spread: Spread | None = None,
) -> Survey:
    """Read all samples, and describe the state that they hold.

    The state leaves out land, which is what a mask marks or what is missing in every sample, and cells that are dry in
    every sample.

    Args:
        fields: The files.
        headers: The header of each variable, from `FieldFiles.open`.
        preset: What the user states of the files.
        kept: The files' batches, if they are in memory already; or where to keep copies of what is read.
        allow_gaps: Whether to accept cells that only some samples lack. Otherwise `preset.missing` must say what such a
            gap means.
        spread: A parallel map that shares the reading among workers.
    """
    if preset.mask and preset.mask.lower() != "false" and not any(header.land for header in headers.values()):
        raise InputError(
            f"mask={preset.mask}: {fields.paths[0]} and the mesh have no such variable on the fields' cells"
        )
    for name in preset.covariates or ():
        if not any(name_covariate(name) in header.covariates for header in headers.values()):
            raise InputError(f"covariates: {fields.paths[0]} and the mesh have no {name} on the fields' cells")
    if unknown := set(preset.missing or {}) - set(headers):
        raise InputError(f"state.missing names {', '.join(unknown)}, but the variables are {', '.join(headers)}")
    if isinstance(kept, RawSamples):
        fields = replace(fields, in_place=kept.in_place)
    variables = []
    statistics = {}
    for name, extent in zip(fields.names, measure_extents(fields, kept, spread), strict=True):
        variable, statistics[name] = _survey_variable(fields, headers[name], extent, preset, allow_gaps)
        variables.append(variable)
    has_fields = any(math.prod(one.grid.shape) > 1 for one in variables)
    scalars = [one for one in variables if has_fields and fields.axes[0][one.name].is_scalar]
    located = [one for one in variables if one not in scalars]
    systems = _choose_coordinate_systems({one.name: one.grid for one in located})
    state = _build_state(located, scalars, systems, preset)
    check_constraints(state)
    return _with_fitting_categories(Survey(state, statistics, systems), fields)


def _with_fitting_categories(survey: Survey, fields: FieldFiles) -> Survey:
    """Replace CICE's default limits of the categories by another scheme's, if the first sample obeys only that."""
    state = survey.state
    rules = list(state.constraints)
    for index, rule in enumerate(rules):
        if isinstance(rule, CategoryLimits) and rule.kcatbound == 0:
            rules[index] = fitted = rule.fitted(state.split(read_sample(fields, survey, 0)[None]), state)
            if fitted != rule:
                _log.info(
                    "The categories are those of state.kcatbound=%d, state.kitd=%d.", fitted.kcatbound, fitted.kitd
                )
                survey = replace(survey, state=replace(state, constraints=tuple(rules)))
    return survey


def read_sample(fields: FieldFiles, survey: Survey, sample: int, kind: type = np.float64) -> NDArray:
    """Read one sample as a vector (state,) of the type `kind`, with NaN in any gap that has no stand-in."""
    batches = fields.batches([one.name for one in survey.state.variables if one.size], sample, sample + 1)
    return gather(batches, survey.state, 1, survey.stand_ins, sample, kind)[0]


def observation_types(survey: Survey, preset: Preset) -> dict[str, ObservationType]:
    """Return the observation types by name: each variable with positions, and the preset's `quantity_types`.

    A variable that is surely a fraction or a percentage can only lie between 0 and 1, or 0 and 100.
    """
    state = survey.state
    found = {}
    for variable in [one for one in state.variables if one.positions is not None]:
        statistics = survey.statistics[variable.name]
        lower, upper = variable.bounds
        scale, sure = statistics.scale, statistics.sure
        if lower == 0 and upper in SHARE_UNITS and (scale or not variable.units):
            scale = int(upper)
            sure = True
        if scale and sure:
            lower = max(lower, 0)
            upper = min(upper, scale)
        units = SHARE_UNITS[scale] if scale and (sure or variable.units) else variable.units
        found[variable.name] = ObservationType(
            variable=variable.name,
            numerator={variable.name: 1.0},
            layered=True,
            units=units,
            scale=scale,
            sure=sure,
            possible=(lower, upper),
            variability=statistics.variability,
        )
    return found | quantity_types(state, preset)


def quantity_types(state: State, preset: Preset) -> dict[str, ObservationType]:
    """Return the observation type of each of the preset's quantities whose variables are all in the state.

    A quantity that has the name of a variable is left out, and one whose variables differ in shape is refused.
    """
    found = {}
    for name, quantity in (preset.quantities or {}).items():
        numerator, denominator = quantity.terms
        terms = {*numerator, *denominator}
        if terms <= set(state.names) and name not in state.names:
            if len({state[one].cell_shape for one in terms}) > 1:
                raise InputError(f"the quantity {name} joins variables that lie on different grids")
            low, high = quantity.bounds
            possible = -np.inf if low is None else low, np.inf if high is None else high
            found[name] = ObservationType(
                variable=next(iter(numerator)),
                numerator=numerator,
                denominator=denominator,
                units=quantity.units,
                scale=share_scale(quantity.units),
                possible=possible,
            )
    return found
