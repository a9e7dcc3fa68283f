"""What can be observed of a state from files, and in which units."""

import numpy as np
from numpy.typing import NDArray

from latentda.fields.preset import Preset
from latentda.fields.survey import Survey
from latentda.observations.placed import Observable
from latentda.readers.records import Table
from latentda.settings import InputError, warn
from latentda.state.units import conversion, share_scale

__all__ = ["check_scale", "in_prior_units", "observables_of"]

_SHARE_UNITS = {1: "1", 100: "%"}
# Values from here to 150 look like percent. The second limit is for a variable that only looks like a fraction.
_PERCENT_FROM, _PERCENT_FROM_IF_UNSURE, _PERCENT_TO = 1.5, 5.0, 150.0
_MANY = 0.25


def observables_of(survey: Survey, preset: Preset) -> dict[str, Observable]:
    """The variables, and those of the preset's quantities whose variables are analysed."""
    state, found = survey.state, {}
    for variable in state.variables:
        facts, (lower, upper) = survey.facts[variable.name], variable.bounds
        scale, sure = facts.scale, facts.sure
        if lower == 0 and upper in _SHARE_UNITS and (scale or not variable.units):
            scale, sure = int(upper), True
        if scale and sure:
            lower, upper = max(lower, 0), min(upper, scale)
        units = _SHARE_UNITS[scale] if scale and (sure or variable.units) else variable.units
        found[variable.name] = Observable(
            {variable.name: 1.0}, {}, True, units, scale, sure, (lower, upper), facts.variability
        )
    for name, quantity in (preset.quantities or {}).items():
        above, below = quantity.terms
        if {*above, *below} <= set(state.names) and name not in found:
            if len({state[one].cell_shape for one in (*above, *below)}) > 1:
                raise InputError(f"the quantity {name} joins variables that lie on different grids")
            low, high = quantity.bounds
            possible = -np.inf if low is None else low, np.inf if high is None else high
            found[name] = Observable(
                above, below, False, quantity.units, share_scale(quantity.units), True, possible, 0.0
            )
    return found


def in_prior_units(table: Table, numbers: dict[str, NDArray], rows: NDArray, name: str, observable: Observable) -> None:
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
        target = observable.units or (_SHARE_UNITS[observable.scale] if observable.scale and share_scale(units) else "")
        factor, offset = conversion(units, target, f"{table.path}: {name}")
        if units and not target:
            warn(f"{table.path} gives {name} in {units!r}; the prior states no unit, so it is taken to be the same")
        numbers["value"][own] = factor * numbers["value"][own] + offset
        numbers["error_std"][own] *= conversion(
            table.units.get("error_std") or units, target, f"{table.path}: the error"
        )[0]


def check_scale(table: Table, numbers: dict[str, NDArray], rows: NDArray, name: str, observable: Observable) -> None:
    """Refuse percent against a fraction, either way. A few wild values are left to quality control."""
    values, errors = numbers["value"][rows], numbers["error_std"][rows]
    advice = "" if observable.sure else f", or state.units={{{name}:1}} if it is no fraction"
    if observable.scale == 1:
        start = _PERCENT_FROM if observable.sure else _PERCENT_FROM_IF_UNSURE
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
    if observable.scale == 100 and values.max() < _PERCENT_FROM and errors.max() < 0.5 and not is_stated:
        raise table.error(
            rows[0],
            f"the values and errors of {name} look like fractions, but the prior is in percent: say which with "
            "observed.units={value:fraction} or {value:percent}",
        )
