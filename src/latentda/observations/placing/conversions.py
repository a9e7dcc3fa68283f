"""Convert observed values to the unit and the kind of quantity that the prior holds, or refuse them.

A `Placer` calls this once it has found the rows of a quantity. Units are converted first, and checked for the usual
confusion of fractions with percent. The CF standard names then decide the kind: sea temperatures and salinities are
converted by TEOS-10, with the package gsw, and any other mismatch is refused. `check_period` compares the periods over
which the two sides are means or sums.
"""

import logging
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.distributions import MAX_SKEWNESS
from latentda.observations.feedback import ObservationType
from latentda.observations.observation_set import rows_by_name
from latentda.observations.placing.layers import Rows
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.settings import InputError, warn
from latentda.state.description import Variable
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

__all__ = ["SeaWater", "check_period", "check_values", "convert_to_prior_kind", "convert_to_prior_units"]

# Values from here to 150 look like percent. The second limit is for a variable that only looks like a fraction.
_PERCENT_FROM = 1.5
_PERCENT_FROM_IF_UNSURE = 5.0
_PERCENT_TO = 150.0
_MANY = 0.25
_FEWEST_TO_DOUBT = 20

_MOLES = re.compile(r"mole?\s*[/ .*]\s*mol|pp[mbt]v")
_MASSES = re.compile(r"\b[kmuµn]?g\s*[/ .*]\s*k?g|pp[mbt][mw]")
_SALINITY_NAMES = re.compile(r"\w*salinity(_at_\w+)?|salt|p?sal|sos?|sss")
_log = logging.getLogger(__name__)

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


def _check_percent_label(
    records: Records, values: NDArray, units: str, kind: ObservationType, observed: ReadingOptions
) -> None:
    """Refuse a product that is labelled as percent but whose values look like fractions.

    They do if the largest is above 0.5 and at most 1. Such values pass if the prior is no fraction, or if it varies by
    under one percent itself.
    """
    if records.grid is None or share_scale(units) != 100 or "value" in (observed.units or {}):
        return
    is_faint = not kind.scale or 0 < kind.variability < 0.01 * kind.scale
    if len(values) > _FEWEST_TO_DOUBT and 0.5 < values.max() <= 1 and not is_faint:
        raise InputError(
            f"{records.path} is labelled {units!r} but never passes 1: say which it holds, with "
            "observed.units={value:fraction} or {value:percent}"
        )


def _is_salinity(rows: Rows, indices: NDArray, name: str, units: str) -> bool:
    """Return whether some of the rows observe a salinity, by a standard name, a name or the unit psu on either side."""
    names = [name, rows.variable.meaning.standard_name, *rows.records.standard_names(indices).categories]
    has_unit = is_practical_salinity(units) or is_practical_salinity(rows.variable.units)
    return has_unit or any(_SALINITY_NAMES.fullmatch(str(one).lower()) for one in names)


def _convert_units(
    records: Records,
    numbers: dict[str, NDArray],
    own: NDArray,
    name: str,
    units: tuple[str, str, str],
    has_offset: bool,
) -> NDArray | float:
    """Convert the values and errors of the rows `own` in place, and return the factor of the errors.

    Args:
        records, numbers: The file, and its numbers by column.
        own, name: The indices of the rows, and the quantity that they observe.
        units: The units of the values, of the errors and of the prior.
        has_offset: The values are no differences, so a unit's offset applies to them.
    """
    source, error_units, target = units
    columns = numbers.keys() & {"value", "predicted"}
    error_factor: NDArray | float
    if curved := logarithmic_conversion(numbers["value"][own], source, target):
        if len(bad := own[~np.isfinite(curved[0])]):
            raise records.error(bad[0], f"value {numbers['value'][bad[0]]:g} in {source!r} has none in {target!r}")
        _log.info(
            "%s: %s is converted from %s to %s, and its error to first order.", records.path, name, source, target
        )
        error_factor = curved[1] * conversion(error_units, source, f"{records.path}: the error")[0]
        for column in columns:
            numbers[column][own] = (logarithmic_conversion(numbers[column][own], source, target) or curved)[0]
    else:
        factor, offset = conversion(source, target, f"{records.path}: {name}")
        error_factor, _ = conversion(error_units, target or source, f"{records.path}: the error")
        for column in columns:
            numbers[column][own] = factor * numbers[column][own] + offset * has_offset
    numbers["error_std"][own] *= error_factor
    return error_factor


def convert_to_prior_units(
    rows: Rows, numbers: dict[str, NDArray], name: str, kind: ObservationType, observed: ReadingOptions
) -> None:
    """Convert the values, errors and stored H(x) of some rows to the prior's unit, in place.

    Values whose unit is not stated are taken to be in the prior's unit already.

    Args:
        rows, numbers: The rows, and the numbers of their whole file by column.
        name, kind: The name and the description of the quantity that they observe.
        observed: The file's settings.
    """
    records, variable = rows.records, rows.variable
    are_differences = {records.meaning.is_difference, variable.meaning.is_difference}
    if {True, False} <= are_differences:
        raise InputError(f"of {records.path} and the prior's {variable.name}, only one is a difference of temperatures")
    groups = {records.units.get("value", ""): rows.indices}
    if "units" in records.columns and "value" not in records.units:
        groups = rows_by_name(records.text("units").rename_categories(str), rows.indices)
    for units, own in groups.items():
        _check_percent_label(records, numbers["value"][own], units, kind, observed)
        target = kind.units or (SHARE_UNITS[kind.scale] if kind.scale and share_scale(units) else "")
        error_units = records.units.get("error_std") or units
        if units and kind.layered and _is_salinity(rows, own, name, units):
            target = salinity_units(variable.units, variable.meaning.standard_name)
            # Values above 1 cannot be mass fractions, whatever their standard name says.
            kinds = "" if numbers["value"][own].max() > 1 else " ".join(records.standard_names(own).unique())
            units, error_units = salinity_units(units, kinds), salinity_units(error_units, kinds)
        elif not kind.sure and share_scale(units) == share_scale(variable.units) == 1 and kind.scale == 100:
            # The prior is labelled as a fraction but looks like percent. Rows with that label and values as large
            # share its unit, and are not converted.
            target = units if np.median(numbers["value"][own]) > _PERCENT_FROM else target
        if any(_MOLES.search(one) and _MASSES.search(other) for one, other in ((units, target), (target, units))):
            raise InputError(
                f"{records.path}: {name} is in {units!r} and the prior in {target!r}, a ratio of moles against one of "
                "masses: convert it by the molar masses first"
            )
        if units and not target and kind.numerator:
            warn(f"{records.path} gives {name} in {units!r}; the prior states no unit, so it is taken to be the same")
        error_factor = _convert_units(
            records, numbers, own, name, (units, error_units, target), True not in are_differences
        )
        priors = target or "the prior's unit"
        read_in = error_units or target or "the values' unit"
        if isinstance(observed.error_std, float):
            is_scaled = isinstance(error_factor, float) and error_factor != 1
            converted = f", which is {error_factor * observed.error_std:g} in {priors}" if is_scaled else ""
            _log.info(
                "%s: observed.error_std=%g is read in %s%s.", records.path, observed.error_std, read_in, converted
            )
        if observed.error_floor:
            _log.info("%s: observed.error_floor=%g is read in %s.", records.path, observed.error_floor, priors)


def check_values(
    records: Records, numbers: dict[str, NDArray], rows: NDArray, name: str, kind: ObservationType, floor: float | None
) -> None:
    """Raise the errors of some rows to a floor, in place, and refuse rows that cannot be right.

    Those have an error that is not positive or too large a skewness, or look like percent where the prior is a
    fraction, or the reverse. A few wild values are left to quality control.

    Args:
        records, numbers: The file, and its numbers by column. The rows are in the prior's unit already.
        rows: The indices of the rows to check.
        name, kind: The name and the description of the quantity that they observe.
        floor: The least error in the prior's unit, or None. With a floor, an error of 0 is allowed.
    """
    values = numbers["value"][rows]
    errors = numbers["error_std"][rows]
    if len(bad := np.flatnonzero(errors < 0 if floor else errors <= 0)):
        first = errors[bad[0]]
        advice = f"; {len(bad):,} are not, and observed.error_floor gives them a least value" if first == 0 else ""
        raise records.error(rows[bad[0]], f"error_std is {first:g}, and must be above 0{advice}")
    if len(bad := rows[np.abs(numbers["skewness"][rows]) > MAX_SKEWNESS]):
        raise records.error(bad[0], f"skewness must be from -{MAX_SKEWNESS} to {MAX_SKEWNESS}")
    numbers["error_std"][rows] = errors = errors.clip(min=floor or 0)
    advice = "" if kind.sure else f", or state.units={{{name}:1}} if it is no fraction"
    if kind.scale == 1:
        start = _PERCENT_FROM if kind.sure else _PERCENT_FROM_IF_UNSURE
        like_percent = (values > start + np.minimum(5 * errors, _PERCENT_FROM)) & (values < _PERCENT_TO)
        if like_percent.sum() > _MANY * np.count_nonzero(values > 0.5):
            raise records.error(
                rows[like_percent.argmax()],
                f"value {values[like_percent][0]:g} is impossible for the fraction {name}: is the table in percent? "
                f"Say observed.units={{value:percent}}{advice}",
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
        raise records.error(
            rows[0],
            f"the values and errors of {name} look like fractions, but the prior is in percent: say which with "
            "observed.units={value:fraction} or {value:percent}",
        )


class SeaWater(NamedTuple):
    """The properties of the sea water at some rows that TEOS-10 needs. Each array has NaN where it is unknown.

    Attributes:
        depth: The depth in m.
        lat, lon: The position in degrees.
        salinity, salinity_name: The prior's typical salinity there, and its standard name.
    """

    depth: NDArray
    lat: NDArray
    lon: NDArray
    salinity: NDArray
    salinity_name: str

    @property
    def pressure(self) -> NDArray:
        """The sea pressure in dbar. An unknown depth counts as the surface, and an unknown latitude as 45°."""
        import gsw

        return gsw.p_from_z(-np.nan_to_num(self.depth), np.nan_to_num(self.lat, nan=45))


def _to_absolute_salinity(values: NDArray, kind: str, water: SeaWater) -> NDArray:
    """Return salinities of some `kind` as Absolute Salinity in g/kg, by TEOS-10.

    Where the position is unknown, the water is taken to have the reference composition.
    """
    import gsw

    place = water.pressure, water.lon, water.lat
    if kind == "practical":
        found = gsw.SA_from_SP(values, *place)
        return np.where(np.isnan(found), gsw.SR_from_SP(values), found)
    if kind == "Reference":
        return _to_absolute_salinity(gsw.SP_from_SR(values), "practical", water)
    found = gsw.SA_from_Sstar(values, *place) if kind == "Preformed" else values
    return np.where(np.isnan(found), values, found)


def _to_grams_per_kilogram(units: str, standard_name: str) -> float:
    """Return the factor that brings a prior's salinity to the scale of TEOS-10, on which the ocean's is near 35."""
    units = salinity_units(units, standard_name)
    return conversion(units, "g/kg", "salinity")[0] if is_convertible(units, "g/kg") else 1.0


def _convert_salinity(values: NDArray, ours: str, theirs: str, water: SeaWater) -> NDArray:
    """Convert salinities from the observations' kind, `ours`, to the prior's kind, `theirs`.

    The conversion from the prior's kind to Absolute Salinity is inverted by fixed-point iteration. Two steps suffice,
    since every kind is almost proportional to Absolute Salinity.
    """
    absolute = _to_absolute_salinity(values, ours, water)
    found = absolute
    for _ in range(2):
        found = found + (absolute - _to_absolute_salinity(found, theirs, water))
    return found


def _convert_temperature(celsius: NDArray, ours: str, theirs: str, water: SeaWater) -> NDArray:
    """Convert temperatures in °C from the observations' kind, `ours`, to the prior's kind, `theirs`.

    The conversion goes through Conservative Temperature. An unknown salinity is taken to be the standard ocean's.
    """
    import gsw

    salinity = _to_absolute_salinity(water.salinity, _SALINITIES.get(water.salinity_name, "practical"), water)
    salinity = np.nan_to_num(salinity, nan=_STANDARD_OCEAN).clip(min=0)
    conservative = celsius
    if ours == "in-situ":
        conservative = gsw.CT_from_t(salinity, celsius, water.pressure)
    elif ours == "potential":
        conservative = gsw.CT_from_pt(salinity, celsius)
    if theirs == "in-situ":
        return gsw.t_from_CT(salinity, conservative, water.pressure)
    return gsw.pt_from_CT(salinity, conservative) if theirs == "potential" else conservative


def _canonical_standard_name(standard_name: str) -> str:
    """Return a standard name without its direction, and in the one spelling that stands for its synonyms."""
    name = direction_in(standard_name)[1]
    for pattern, spelling in _SYNONYMS.items():
        name = re.sub(pattern, spelling, name)
    return name


def convert_to_prior_kind(
    values: NDArray, standard_name: str, records: Records, variable: Variable, water: Callable[[], SeaWater]
) -> NDArray:
    """Return observed values as the kind of quantity that the prior holds, or refuse a different quantity.

    A value for which the conversion fails stays as it is, for quality control to reject. Nothing is checked if either
    side has no standard name.

    Args:
        values: The observed values, which are in the prior's unit already.
        standard_name: Their CF standard name, or "".
        records: Their file, which messages name.
        variable: The prior's variable that they observe.
        water: Returns the sea water's properties at the values. It is called only if they are converted.
    """
    target = variable.meaning.standard_name
    if not standard_name or not target or standard_name == target:
        return values
    for kinds, noun in ((_TEMPERATURES, "temperature"), (_SALINITIES, "salinity")):
        if not {standard_name, target} <= kinds.keys():
            continue
        ours = kinds[standard_name]
        theirs = kinds[target]
        if ours == theirs:
            return values
        _log.info("%s: its %s %s is converted to %s, by TEOS-10.", records.path, ours, noun, theirs)
        own = water()
        if kinds is _SALINITIES:
            factor = _to_grams_per_kilogram(variable.units, target)
            converted = _convert_salinity(factor * values, ours, theirs, own) / factor
        else:
            if theirs == "Conservative" and np.isnan(own.salinity).all():
                warn(f"no salinity is analysed, so {records.path} is converted to {theirs} Temperature as ocean water")
            factor, offset = conversion(variable.units or ("K" if np.median(values) > 200 else "degC"), "degC", noun)
            converted = (_convert_temperature(factor * values + offset, ours, theirs, own) - offset) / factor
        return np.where(np.isfinite(converted), converted, values)
    cores = [_canonical_standard_name(standard_name), _canonical_standard_name(target)]
    if {core.partition("_")[0] for core in cores} == {"mole", "mass"}:
        raise InputError(f"{records.path} holds a {standard_name}, and the prior a {target}: convert it first")
    is_standard = all(
        re.fullmatch(r"[a-z]\w*", name) for name in (standard_name, target)
    )  # Some files put prose there.
    is_sea_level = _SEA_LEVEL in cores and max(cores).startswith(f"{_SEA_LEVEL}_above_")
    if is_standard and cores[0] != cores[1] and not is_sea_level:
        raise InputError(
            f"{records.path} has the standard name {standard_name}, and {variable.name} has {target}. Convert it "
            f"first; or if they are one quantity, say observed.standard_name={target}"
        )
    return values


def _describe_period(meaning: Meaning) -> str:
    """Say in words for what time a value stands."""
    if not meaning.method:
        return "an instant"
    length = "some period" if meaning.seconds is None else f"{meaning.seconds / 3600:.4g} hours"
    return f"a {meaning.method} over {length}"


def check_period(records: Records, variable: Variable, has_states: bool) -> None:
    """Refuse, or warn of, observations that are a mean or a sum over another period than the prior's variable.

    Sums over different periods are refused, and so are two different methods. A mean over at most three hours passes
    for an instant.

    Args:
        records, variable: The observations, and the prior's variable that they observe.
        has_states: The members' states within the window are available. A mean whose period is stated is then compared
            with the mean of those states, and needs no warning.
    """
    ours = records.meaning
    theirs = variable.meaning
    lengths = [one.seconds for one in (ours, theirs) if one.seconds]
    is_alike = ours.method == theirs.method and (len(lengths) < 2 or max(lengths) <= _SAME_LENGTH * min(lengths))
    is_short = ours.method == "mean" and (ours.seconds or np.inf) <= _SHORT_SECONDS and not theirs.method
    if not ours.method or is_alike or is_short or (has_states and records.periods is not None):
        return
    message = (
        f"{records.path} holds {_describe_period(ours)}, and the prior's {variable.name} is {_describe_period(theirs)}"
    )
    if ours.method == theirs.method == "sum":
        raise InputError(f"{message}: accumulate both over one period")
    if theirs.method and ours.method != theirs.method:
        raise InputError(f"{message}; observed.coordinates={{time:null}} compares them all the same")
    warn(f"{message}. They are compared as they are, so allow for that in the error; see model.states")
