"""Read observations from netCDF: grids, swaths, CF's points, stations, tracks and profiles, Argo, GHRSST and IODA."""

import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import attribute, is_time, is_vertical, role_of, visible
from latentda.netcdf.coordinates import units_of
from latentda.netcdf.files import find_variable, match_name, opened, path_of, read_values, walk
from latentda.netcdf.meanings import meaning_of, read_period
from latentda.observations.readers.ancillary import (
    IODA_NAMES,
    IODA_VALUES,
    find_bias,
    find_error,
    read_flags,
    read_predictions,
    read_stations,
)
from latentda.observations.readers.geolocation import (
    find_whereabouts,
    loose_axes,
    read_positions,
    read_record_times,
    read_verticals,
    time_slices,
)
from latentda.observations.readers.layouts import MAX_VALUES, Entries
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import MAX_ROWS, Column, Records
from latentda.settings import InputError
from latentda.state.units import conversion, is_convertible, squared_units

__all__ = ["read_product"]

_CHANNELS = ("channel", "nchans", "channels")
_log = logging.getLogger(__name__)


def _observed_variable(dataset: Any, observed: ReadingOptions, known: Collection[str], path: Path) -> Any:
    """In IODA, only the group of values is searched, as every other group repeats its names."""
    source = dataset.groups.get(IODA_VALUES, dataset)
    if observed.value:
        return find_variable(dataset if "/" in observed.value else source, observed.value, path)
    if observed.variable and (named := find_variable(source, observed.variable, path, required=False)) is not None:
        return named
    fields = [
        one
        for one in walk(source)
        if one.ndim and one.name not in one.dimensions and not role_of(one) and not is_time(one)
    ]
    matching = [one for one in fields if match_name(one.name, list(known)) and "mask" not in one.name.lower()]
    matching = [one for one in matching if not is_vertical(one)] or matching
    if source is not dataset and len(fields) == 1:
        return fields[0]
    if len(matching) != 1:
        raise InputError(
            f"{path}: say which variable is observed with observed.value, and of what with observed.variable; "
            f"it has {', '.join(path_of(one) for one in fields[:20])}"
        )
    return matching[0]


def _errors(dataset: Any, entries: Entries, observed: ReadingOptions, value_units: str) -> tuple[NDArray, str]:
    """Standard deviations, and their unit if it is known to differ from the values'."""
    source = find_error(dataset, entries, observed)
    errors = entries.at(source, read_values)
    units = units_of(source, observed.units, "error_std")
    squared = squared_units(value_units)
    is_squared = is_convertible(units, squared) and not is_convertible(units, value_units)
    names = f"{source.name} {attribute(source, 'standard_name')}".lower()
    described = attribute(source, "long_name").lower()
    is_called_so = "variance" in names or ("variance" in described and not re.search("root|deviation", described))
    if not (is_squared or is_called_so):
        return errors, units
    _log.info("%s: %s is a variance, so its root is taken.", entries.path, source.name)
    if is_convertible(units, squared):
        errors = errors * conversion(units, squared, source.name)[0]
        units = ""
    return np.sign(errors) * np.sqrt(np.abs(errors)), units if is_convertible(units, value_units) else ""


def _periods(entries: Entries, found: dict[str, list[Any]]) -> NDArray | None:
    if "time" not in found or (period := read_period(found["time"][0], entries.path)) is None:
        return None
    starts = entries.at(found["time"][0], lambda _, index: period[..., 0][index])
    return np.stack([starts, entries.at(found["time"][0], lambda _, index: period[..., 1][index])], 1)


def _bias(dataset: Any, entries: Entries, observed: ReadingOptions, units: str) -> NDArray | None:
    """Return the bias that the user names or the file states, in the values' unit. The file's is 0 where missing."""
    if isinstance(observed.bias, str):
        source = find_variable(dataset, observed.bias, entries.path)
    elif observed.bias is None and (source := find_bias(entries, observed)) is not None:
        _log.info("%s: its %s is subtracted; observed.bias=0 subtracts none.", entries.path, path_of(source))
    else:
        return None
    factor, _ = conversion(attribute(source, "units"), units, f"{entries.path}: {source.name}")
    bias = factor * entries.at(source, read_values)
    return bias if observed.bias else np.nan_to_num(bias)


def _quantities(entries: Entries, columns: dict[str, Column], observed: ReadingOptions) -> pd.Categorical:
    """With stored H(x), each channel of a radiometer is a quantity of its own."""
    name = observed.variable or entries.variable.name
    channels = next((columns[dim] for dim in _CHANNELS if dim in columns), None)
    if channels is None or not observed.hofx:
        return pd.Categorical.from_codes(np.zeros(len(entries), np.int8), pd.Index([name]))
    numbers, codes = np.unique(channels, return_inverse=True)
    return pd.Categorical.from_codes(codes, pd.Index([f"{name}_{number:g}" for number in numbers]))


def read_product(path: Path, observed: ReadingOptions, known: Collection[str]) -> Records:
    """One record for each value that is not missing. `known` are the names that can be observed."""
    with opened(path) as dataset:
        variable = _observed_variable(dataset, observed, known, path)
        # What `accept` leaves out does not count towards the limit.
        most = MAX_VALUES if observed.accept else MAX_ROWS
        entries = Entries(variable, time_slices(dataset, variable, observed, path), path, most)
        found = find_whereabouts(dataset, entries, observed)
        flagged = read_flags(dataset, entries, [one for best in found.values() for one in best], observed)
        dropped = {"missing": entries.missing}
        if len(entries) > MAX_ROWS:
            entries.keep(~flagged, MAX_ROWS)
            dropped["flagged"] = int(flagged.sum())
            flagged = flagged[~flagged]
        if f"{variable.name}_ADJUSTED" in visible(variable):
            _log.info(
                "%s: these are the raw values; observed.value=%s_ADJUSTED takes the calibrated.", path, variable.name
            )
        positions, units, grid = read_positions(entries, found, observed)
        columns: dict[str, Column] = {**positions, "value": entries.values}
        units["value"] = units_of(variable, observed.units, "value")
        if not isinstance(observed.error_std, float):
            columns["error_std"], units["error_std"] = _errors(dataset, entries, observed, units["value"])
        if (bias := _bias(dataset, entries, observed, units["value"])) is not None:
            columns["bias"] = bias
        columns["variable"] = _quantities(entries, columns, observed)
        is_ioda = variable.group().name == IODA_VALUES
        meaning = meaning_of(variable, path, IODA_NAMES.get(variable.name) if is_ioda else None)
        if (observed.coordinates or {}).get("time", "") is None:
            meaning = meaning._replace(method="", seconds=None)
        times, unread_times = read_record_times(entries, found, observed)
        return Records(
            path,
            entries.flat,
            columns,
            units=units,
            grid=grid,
            dropped=dropped,
            times=times,
            unread_times=unread_times,
            verticals=read_verticals(entries, found, observed),
            loose_axes=loose_axes(entries, found),
            flagged=flagged,
            meaning=meaning,
            periods=_periods(entries, found) if meaning.method == "mean" else None,
            predicted=read_predictions(dataset, entries, observed) if observed.hofx else None,
            stations=read_stations(dataset, entries, observed.station) if observed.station else None,
        )
