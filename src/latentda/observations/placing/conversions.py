"""Convert observed values to the unit and the kind of quantity that the prior holds, or refuse them.

A `Placer` calls this once it has found the rows of a quantity. Units are converted first, and checked for the usual
confusion of fractions with percent. The CF standard names then decide the kind: sea temperatures and salinities are
converted by TEOS-10, with the package gsw, and any other mismatch is refused. `check_period` compares the periods over
which the two sides are means or sums.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.distributions import MAX_SKEWNESS
from latentda.observations.placing.layers import Rows, depths_of
from latentda.observations.placing.stencils import geographic
from latentda.observations.readers.records import as_names
from latentda.settings import InputError, warn
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC
from latentda.state.units import (
    SHARE_UNITS,
    Meaning,
    conversion,
    direction_in,
    is_convertible,
    is_practical_salinity,
    logarithmic_conversion,
    salinity_units,
    share_scale,
)

__all__ = ["check_period", "check_values", "convert_to_prior_kind", "convert_to_prior_units"]

# Values from here to 150 look like percent. The second limit is for a variable that only looks like a fraction.
_PERCENT_FROM = 1.5
_PERCENT_FROM_IF_UNSURE = 5.0
_PERCENT_TO = 150.0
_MANY = 0.25
_FEWEST_TO_DOUBT = 20

_MOLES = re.compile(r"mole?\s*[/ .*]\s*mol|pp[mbt]v")
_MASSES = re.compile(r"\b[kmuµn]?g\s*[/ .*]\s*k?g|pp[mbt][mw]")
_SALINITY_NAMES = re.compile(r"\w*salinity(_at_\w+)?|salt|p?sal|sos?|sss", re.IGNORECASE)

_TEMPERATURES = {
    "sea_water_temperature": "in-situ",
    "sea_surface_temperature": "in-situ",
    "sea_surface_foundation_temperature": "in-situ",
    "sea_surface_subskin_temperature": "in-situ",
    "sea_water_potential_temperature": "potential",
    "sea_water_conservative_temperature": "Conservative",
}
_SALINITIES = {
    "sea_water_salinity": "practical",
    "sea_surface_salinity": "practical",
    "sea_water_practical_salinity": "practical",
    "sea_water_absolute_salinity": "Absolute",
    "sea_water_reference_salinity": "Reference",
    "sea_water_preformed_salinity": "Preformed",
}
# The Absolute Salinity of TEOS-10's standard ocean, in g/kg.
_STANDARD_OCEAN = 35.16504
# Other spellings of one quantity. Whether an amount of water is a mass or a thickness is left to the units.
_SYNONYMS = {
    r"lwe_(thickness_of_)?|thickness_of_(?=\w*rainfall)": "",
    r"rainfall": "precipitation",
    r"precipitation_flux": "precipitation_rate",
    r"^(sea_)?ice_(area_fraction|concentration)": "sea_ice_area_fraction",
    r"(at|above)_sea_level": r"\1_mean_sea_level",
    r"^sea_surface_elevation$": "sea_surface_height",
    # The sea's surface is the top level of the sea water.
    r"^surface_(?=\w*sea_water)": "",
    r"^sea_surface_density$": "sea_water_density",
}
# Files give this name to the sea's height above any datum.
_SEA_LEVEL = "sea_surface_height"
_SHORT_SECONDS = 3 * 3600
# Periods within this ratio count as equally long, since months differ by that much.
_SAME_LENGTH = 1.11


def _check_percent_label(rows: Rows, units: str) -> None:
    """Refuse a product that is labelled as percent but whose values look like fractions.

    They do if the largest is above 0.5 and at most 1. Such values pass if the prior is no fraction, or if it varies by
    under one percent itself.
    """
    kind = rows.kind
    is_labelled = rows.records.grid and share_scale(units) == 100 and "value" not in (rows.observed.units or {})
    is_faint = not kind.scale or 0 < kind.variability < 0.01 * kind.scale
    if is_labelled and not is_faint and len(rows) > _FEWEST_TO_DOUBT and 0.5 < rows["value"].max() <= 1:
        raise InputError(
            f"{rows.records.path} is labelled {units!r} but never passes 1: say which it holds, with "
            "observed.units={value:fraction} or {value:percent}"
        )


def _interpret_units(rows: Rows, units: str) -> tuple[str, str, str]:
    """Return the units that the rows' values, their errors and the prior really have, if the values state `units`.

    The labels of a salinity and of a fraction cannot be taken at their word. A salinity is known by a standard name, a
    name or the unit psu on either side.
    """
    kind, variable = rows.kind, rows.variable
    error_units = rows.records.units.get("error_std") or units
    target = kind.units or (SHARE_UNITS[kind.scale] if kind.scale and share_scale(units) else "")
    standard_names = rows.standard_names.categories
    names = rows.quantity, variable.meaning.standard_name, *standard_names
    has_unit = is_practical_salinity(units) or is_practical_salinity(variable.units)
    if units and kind.layered and (has_unit or any(map(_SALINITY_NAMES.fullmatch, map(str, names)))):
        # Values above 1 cannot be mass fractions, whatever their standard name says.
        kinds = "" if rows["value"].max() > 1 else " ".join(standard_names)
        target = salinity_units(variable.units, variable.meaning.standard_name)
        return salinity_units(units, kinds), salinity_units(error_units, kinds), target
    # The prior may be labelled as a fraction but look like percent. Rows with that label and values as large share its
    # unit, and are not converted.
    is_mislabelled = not kind.sure and kind.scale == 100 and share_scale(units) == share_scale(variable.units) == 1
    return units, error_units, units if is_mislabelled and np.median(rows["value"]) > _PERCENT_FROM else target


def _convert_units(rows: Rows, units: str, error_units: str, target: str, has_offset: bool) -> None:
    """Convert the values, the errors and any stored H(x) of some rows, in place.

    Args:
        rows: Rows that share their units.
        units, error_units, target: The units of the values, of the errors and of the prior.
        has_offset: The values are no differences, so a unit's offset applies to them.
    """
    records, name, observed = rows.records, rows.quantity, rows.observed
    if any(_MOLES.search(one) and _MASSES.search(other) for one, other in ((units, target), (target, units))):
        raise InputError(
            f"{records.path}: {name} is in {units!r} and the prior in {target!r}, a ratio of moles against one of "
            "masses: convert it by the molar masses first"
        )
    if units and not target and rows.kind.numerator:
        warn(f"{records.path} gives {name} in {units!r}; the prior states no unit, so it is taken to be the same")
    columns = rows.numbers.keys() & {"value", "predicted"}
    if curved := logarithmic_conversion(rows["value"], units, target):
        if bad := rows.take(~np.isfinite(curved[0])):
            raise bad.error(f"value {bad['value'][0]:g} in {units!r} has none in {target!r}")
        rows.log(f"{name} is converted from {units} to {target}, and its error to first order")
        for column in columns:
            rows[column] = (logarithmic_conversion(rows[column], units, target) or curved)[0]
        rows["error_std"] *= curved[1] * conversion(error_units, units, f"{records.path}: the error")[0]
        error_factor = 1.0
    else:
        factor, offset = conversion(units, target, f"{records.path}: {name}")
        for column in columns:
            rows[column] = factor * rows[column] + offset * has_offset
        error_factor, _ = conversion(error_units, target or units, f"{records.path}: the error")
        rows["error_std"] *= error_factor
    priors = target or "the prior's unit"
    if isinstance(observed.error_std, float):
        read_in = error_units or target or "the values' unit"
        converted = f", which is {error_factor * observed.error_std:g} in {priors}" if error_factor != 1 else ""
        rows.log(f"observed.error_std={observed.error_std:g} is read in {read_in}{converted}")
    if observed.error_floor:
        rows.log(f"observed.error_floor={observed.error_floor:g} is read in {priors}")


def convert_to_prior_units(rows: Rows) -> None:
    """Convert the values, errors and stored H(x) of some rows to the prior's unit, in place.

    Values whose unit is not stated are taken to be in the prior's unit already.
    """
    records, variable = rows.records, rows.variable
    are_differences = {records.meaning.is_difference, variable.meaning.is_difference}
    if {True, False} <= are_differences:
        raise InputError(f"of {records.path} and the prior's {variable.name}, only one is a difference of temperatures")
    groups = {records.units.get("value", ""): rows}
    if "units" in records.columns and "value" not in records.units:
        column = records.columns["units"][rows.indices]
        groups = rows.split(column if isinstance(column, pd.Categorical) else as_names(column))
    for units, own in groups.items():
        _check_percent_label(own, units)
        _convert_units(own, *_interpret_units(own, units), True not in are_differences)


def check_values(rows: Rows) -> None:
    """Raise the errors of some rows to `observed.error_floor`, in place, and refuse rows that cannot be right.

    Those have an error that is not positive or too large a skewness, or look like percent where the prior is a
    fraction, or the reverse. With a floor, an error of 0 is allowed. A few wild values are left to quality control. The
    rows must be in the prior's unit already.
    """
    records, name, kind, floor = rows.records, rows.quantity, rows.kind, rows.observed.error_floor
    values, errors = rows["value"], rows["error_std"]
    if bad := rows.take(errors < 0 if floor else errors <= 0):
        first = bad["error_std"][0]
        advice = f"; {len(bad):,} are not, and observed.error_floor gives them a least value" if first == 0 else ""
        raise bad.error(f"error_std is {first:g}, and must be above 0{advice}")
    if bad := rows.take(np.abs(rows["skewness"]) > MAX_SKEWNESS):
        raise bad.error(f"skewness must be from -{MAX_SKEWNESS} to {MAX_SKEWNESS}")
    rows["error_std"] = errors = errors.clip(min=floor or 0)
    if kind.scale == 1:
        start = _PERCENT_FROM if kind.sure else _PERCENT_FROM_IF_UNSURE
        bad = rows.take((values > start + np.minimum(5 * errors, _PERCENT_FROM)) & (values < _PERCENT_TO))
        if len(bad) > _MANY * np.count_nonzero(values > 0.5):
            advice = "" if kind.sure else f", or state.units={{{name}:1}} if it is no fraction"
            raise bad.error(
                f"value {bad['value'][0]:g} is impossible for the fraction {name}: is the table in percent? "
                f"Say observed.units={{value:percent}}{advice}"
            )
        if kind.sure and errors.min() > 1 and errors.max() <= 100 and not records.units.get("error_std"):
            raise InputError(
                f"{records.path}: every error_std of the fraction {name} is above 1. Say which unit they have, with "
                "observed.units={error_std:percent} or {error_std:fraction}"
            )
        if errors.min() >= 1:
            warn(f"{records.path}: every error_std of the fraction {name} is 1 or more. Are they in percent?")
    is_stated = records.units.get("value") or "units" in records.columns
    if kind.scale == 100 and values.max() < _PERCENT_FROM and errors.max() < 0.5 and not is_stated:
        raise rows.error(
            f"the values and errors of {name} look like fractions, but the prior is in percent: say which with "
            "observed.units={value:fraction} or {value:percent}"
        )


class _SeaPlace(NamedTuple):
    """The sea pressure in dbar and the position in degrees of some rows, in the order in which gsw takes them."""

    pressure: NDArray
    lon: NDArray
    lat: NDArray


def _place_in_sea(rows: Rows, state: State) -> _SeaPlace:
    """Return where some rows lie in the sea, with NaN for an unknown position.

    A row that states no depth takes that of its level, or else lies at the surface. An unknown latitude counts as 45°
    for the pressure.
    """
    import gsw

    places = geographic(rows.grid)
    lat, lon = (places[role].ravel()[rows.cell] if places else np.full(len(rows), np.nan) for role in GEOGRAPHIC)
    depth = depths_of(rows)
    if state.vertical and (own := replace(state.vertical.physical, values=rows.layers.level).depths(lat)) is not None:
        depth = np.where(np.isnan(depth), own.clip(min=0), depth)
    return _SeaPlace(gsw.p_from_z(-np.nan_to_num(depth), np.nan_to_num(lat, nan=45)), lon, lat)


def _to_absolute_salinity(values: NDArray, kind: str, place: _SeaPlace) -> NDArray:
    """Return salinities of some `kind` as Absolute Salinity in g/kg, by TEOS-10.

    Where the position is unknown, the water is taken to have the reference composition.
    """
    import gsw

    if kind == "Reference":
        return _to_absolute_salinity(gsw.SP_from_SR(values), "practical", place)
    if kind == "practical":
        found, usual = gsw.SA_from_SP(values, *place), gsw.SR_from_SP(values)
    else:
        found, usual = gsw.SA_from_Sstar(values, *place) if kind == "Preformed" else values, values
    return np.where(np.isnan(found), usual, found)


def _convert_salinity(rows: Rows, ours: str, theirs: str, place: _SeaPlace) -> NDArray:
    """Return the rows' salinities converted from their own kind, `ours`, to the prior's kind, `theirs`.

    The conversion from the prior's kind to Absolute Salinity is inverted by fixed-point iteration. Two steps suffice,
    since every kind is almost proportional to Absolute Salinity.
    """
    units = salinity_units(rows.variable.units, rows.variable.meaning.standard_name)
    factor = conversion(units, "g/kg", "salinity")[0] if is_convertible(units, "g/kg") else 1.0
    found = absolute = _to_absolute_salinity(factor * rows["value"], ours, place)
    for _ in range(2):
        found = found + (absolute - _to_absolute_salinity(found, theirs, place))
    return found / factor


def _typical_salinity(rows: Rows, state: State, salinities: dict[str, NDArray], place: _SeaPlace) -> NDArray:
    """Return the prior's typical Absolute Salinity at some rows, or NaN if it has none on their variable's grid."""
    for name, typical in salinities.items():
        if typical.shape == rows.variable.mask.shape:
            values = typical.reshape(rows.variable.by_layer.shape)[rows.layers.nearest, rows.cell]
            return _to_absolute_salinity(values, _SALINITIES.get(state[name].meaning.standard_name, "practical"), place)
    return np.full(len(rows), np.nan)


def _convert_temperature(rows: Rows, ours: str, theirs: str, salinity: NDArray, pressure: NDArray) -> NDArray:
    """Return the rows' temperatures converted from their own kind, `ours`, to the prior's kind, `theirs`.

    The conversion goes through Conservative Temperature. It needs the Absolute Salinity, which is taken to be the
    standard ocean's where it is NaN, and the sea pressure in dbar.
    """
    import gsw

    if theirs == "Conservative" and np.isnan(salinity).all():
        warn(f"no salinity is analysed, so {rows.records.path} is converted to {theirs} Temperature as ocean water")
    salinity = np.nan_to_num(salinity, nan=_STANDARD_OCEAN).clip(min=0)
    units = rows.variable.units or ("K" if np.median(rows["value"]) > 200 else "degC")
    factor, offset = conversion(units, "degC", "temperature")
    celsius = factor * rows["value"] + offset
    if ours == "in-situ":
        celsius = gsw.CT_from_t(salinity, celsius, pressure)
    elif ours == "potential":
        celsius = gsw.CT_from_pt(salinity, celsius)
    if theirs == "in-situ":
        celsius = gsw.t_from_CT(salinity, celsius, pressure)
    elif theirs == "potential":
        celsius = gsw.pt_from_CT(salinity, celsius)
    return (celsius - offset) / factor


def _canonical_standard_name(standard_name: str) -> str:
    """Return a standard name without its direction, and in the one spelling that stands for its synonyms."""
    name = direction_in(standard_name)[1]
    for pattern, spelling in _SYNONYMS.items():
        name = re.sub(pattern, spelling, name)
    return name


def _refuse_other_quantity(rows: Rows, ours: str, theirs: str) -> None:
    """Refuse rows whose standard name, `ours`, names another quantity than the prior's, `theirs`.

    Nothing is checked if either side has no standard name, or has prose in its place.
    """
    cores = [_canonical_standard_name(ours), _canonical_standard_name(theirs)]
    if {core.partition("_")[0] for core in cores} == {"mole", "mass"}:
        raise InputError(f"{rows.records.path} holds a {ours}, and the prior a {theirs}: convert it first")
    is_standard = all(re.fullmatch(r"[a-z]\w*", name) for name in (ours, theirs))
    is_sea_level = _SEA_LEVEL in cores and max(cores).startswith(f"{_SEA_LEVEL}_above_")
    if is_standard and cores[0] != cores[1] and not is_sea_level:
        raise InputError(
            f"{rows.records.path} has the standard name {ours}, and {rows.variable.name} has {theirs}. Convert it "
            f"first; or if they are one quantity, say observed.standard_name={theirs}"
        )


def convert_to_prior_kind(rows: Rows, standard_name: str, state: State, salinities: dict[str, NDArray]) -> None:
    """Convert observed values in place to the kind of quantity that the prior holds, or refuse a different quantity.

    A value for which the conversion fails stays as it is, for quality control to reject.

    Args:
        rows: The rows, whose values are in the prior's unit already.
        standard_name: The CF standard name that all of them have, or "".
        state: The state that holds their variable.
        salinities: The typical values (*layers, *cells) of the state's variables that are salinities.
    """
    target = rows.variable.meaning.standard_name
    kinds, noun = (_SALINITIES, "salinity") if target in _SALINITIES else (_TEMPERATURES, "temperature")
    if not {standard_name, target} <= kinds.keys():
        _refuse_other_quantity(rows, standard_name, target)
    elif (ours := kinds[standard_name]) != (theirs := kinds[target]):
        rows.log(f"its {ours} {noun} is converted to {theirs}, by TEOS-10")
        place = _place_in_sea(rows, state)
        if kinds is _SALINITIES:
            converted = _convert_salinity(rows, ours, theirs, place)
        else:
            salinity = _typical_salinity(rows, state, salinities, place)
            converted = _convert_temperature(rows, ours, theirs, salinity, place.pressure)
        rows["value"] = np.where(np.isfinite(converted), converted, rows["value"])


def _describe_period(meaning: Meaning) -> str:
    """Say in words for what time a value stands."""
    if not meaning.method:
        return "an instant"
    length = "some period" if meaning.seconds is None else f"{meaning.seconds / 3600:.4g} hours"
    return f"a {meaning.method} over {length}"


def check_period(rows: Rows, has_states: bool) -> None:
    """Refuse, or warn of, observations that are a mean or a sum over another period than the prior's variable.

    Sums over different periods are refused, and so are two different methods. A mean over at most three hours passes
    for an instant.

    Args:
        rows: The observations.
        has_states: The members' states within the window are available. A mean whose period is stated is then compared
            with the mean of those states, and needs no warning.
    """
    records = rows.records
    ours, theirs = records.meaning, rows.variable.meaning
    lengths = [one.seconds for one in (ours, theirs) if one.seconds]
    is_alike = ours.method == theirs.method and (len(lengths) < 2 or max(lengths) <= _SAME_LENGTH * min(lengths))
    is_short = ours.method == "mean" and (ours.seconds or np.inf) <= _SHORT_SECONDS and not theirs.method
    if not ours.method or is_alike or is_short or (has_states and records.periods is not None):
        return
    message = (
        f"{records.path} holds {_describe_period(ours)}, and the prior's {rows.variable.name} is "
        f"{_describe_period(theirs)}"
    )
    if ours.method == theirs.method == "sum":
        raise InputError(f"{message}: accumulate both over one period")
    if theirs.method and ours.method != theirs.method:
        raise InputError(f"{message}; observed.coordinates={{time:null}} compares them all the same")
    warn(f"{message}. They are compared as they are, so allow for that in the error; see model.states")
