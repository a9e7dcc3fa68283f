"""What can be observed of a state from files, and in which units."""

import numpy as np
from numpy.typing import NDArray

from latentda.fields.preset import Preset
from latentda.fields.survey import Survey
from latentda.observations.placed import ObservationType
from latentda.readers.records import Table
from latentda.settings import InputError, warn
from latentda.state.units import conversion, share_scale

__all__ = ["check_scale", "in_prior_units", "observation_types"]

_SHARE_UNITS = {1: "1", 100: "%"}
# Values from here to 150 look like percent. The second limit is for a variable that only looks like a fraction.
_PERCENT_FROM, _PERCENT_FROM_IF_UNSURE, _PERCENT_TO = 1.5, 5.0, 150.0
_MANY = 0.25


def observation_types(survey: Survey, preset: Preset) -> dict[str, ObservationType]:
    """The variables, and those of the preset's quantities whose variables are analysed."""
    state, found = survey.state, {}
    for variable in state.variables:
        statistics, (lower, upper) = survey.statistics[variable.name], variable.bounds
        scale, sure = statistics.scale, statistics.sure
        if lower == 0 and upper in _SHARE_UNITS and (scale or not variable.units):
            scale, sure = int(upper), True
        if scale and sure:
            lower, upper = max(lower, 0), min(upper, scale)
        units = _SHARE_UNITS[scale] if scale and (sure or variable.units) else variable.units
        found[variable.name] = ObservationType(
            {variable.name: 1.0}, {}, True, units, scale, sure, (lower, upper), statistics.variability
        )
    for name, quantity in (preset.quantities or {}).items():
        numerator, denominator = quantity.terms
        if {*numerator, *denominator} <= set(state.names) and name not in found:
            if len({state[one].cell_shape for one in (*numerator, *denominator)}) > 1:
                raise InputError(f"the quantity {name} joins variables that lie on different grids")
            low, high = quantity.bounds
            possible = -np.inf if low is None else low, np.inf if high is None else high
            found[name] = ObservationType(
                numerator, denominator, False, quantity.units, share_scale(quantity.units), True, possible, 0.0
            )
    return found


def in_prior_units(table: Table, numbers: dict[str, NDArray], rows: NDArray, name: str, kind: ObservationType) -> None:
    """Convert the values and errors of some rows in place, where the table states their unit."""
    groups = {table.units.get("value", ""): rows}
    if "units" in table.columns and "value" not in table.units:
        stated = table.text("units")[rows]
        groups = {str(stated.categories[code]): rows[stated.codes == code] for code in np.unique(stated.codes)}
    for units, own in groups.items():
        if (
            table.grid is not None
            and share_scale(units) == 100
            and 0 < numbers["value"][own].max() <= 1
            and len(own) > 20
        ):
            warn(
                f"{table.path} is labelled {units!r} but never passes 1: observed.units={{value:fraction}} reads it so"
            )
        target = kind.units or (_SHARE_UNITS[kind.scale] if kind.scale and share_scale(units) else "")
        factor, offset = conversion(units, target, f"{table.path}: {name}")
        if units and not target:
            warn(f"{table.path} gives {name} in {units!r}; the prior states no unit, so it is taken to be the same")
        numbers["value"][own] = factor * numbers["value"][own] + offset
        numbers["error_std"][own] *= conversion(
            table.units.get("error_std") or units, target, f"{table.path}: the error"
        )[0]


def check_scale(table: Table, numbers: dict[str, NDArray], rows: NDArray, name: str, kind: ObservationType) -> None:
    """Refuse percent against a fraction, either way. A few wild values are left to quality control."""
    values, errors = numbers["value"][rows], numbers["error_std"][rows]
    advice = "" if kind.sure else f", or state.units={{{name}:1}} if it is no fraction"
    if kind.scale == 1:
        start = _PERCENT_FROM if kind.sure else _PERCENT_FROM_IF_UNSURE
        like_percent = (values > start + np.minimum(5 * errors, _PERCENT_FROM)) & (values < _PERCENT_TO)
        if like_percent.sum() > _MANY * np.count_nonzero(values > 0.5):
            raise table.error(
                rows[like_percent.argmax()],
                f"value {values[like_percent][0]:g} is impossible for the fraction {name}: is the table in percent? "
                f"Say observed.units={{value:percent}}{advice}",
            )
        if errors.min() >= 1:
            warn(f"{table.path}: every error_std of the fraction {name} is 1 or more. Are they in percent?")
    is_stated = table.units.get("value") or "units" in table.columns
    if kind.scale == 100 and values.max() < _PERCENT_FROM and errors.max() < 0.5 and not is_stated:
        raise table.error(
            rows[0],
            f"the values and errors of {name} look like fractions, but the prior is in percent: say which with "
            "observed.units={value:fraction} or {value:percent}",
        )
