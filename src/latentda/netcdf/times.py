"""Read the times of a netCDF file, and the periods over which its values are means or sums.

cftime decodes any CF calendar, and the results are NumPy dates with a resolution of one second. A date in a model's
calendar keeps its year, month and day, so that it can be compared with the real dates of observations. `meaning_of`
joins a variable's period with its standard name, which together decide whether observations can be compared with a
prior.
"""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.netcdf.conventions import attribute, is_time_unit, variables_in_scope
from latentda.netcdf.files import join_characters, read_stored, read_values
from latentda.netcdf.in_memory import File
from latentda.settings import InputError
from latentda.state.units import Meaning

__all__ = [
    "calendar_of",
    "from_calendar",
    "holds_times",
    "meaning_of",
    "parse_duration",
    "read_dates",
    "read_period",
    "read_times",
    "restart_date",
    "time_method",
]

REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# These are other names of calendars. Leap seconds are ignored, as they move no observation to another window.
_ALIASES = {"utc": "standard", "tai": "standard", "365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
# xarray writes a missing time as the least int64.
_NOT_A_TIME = 9e18
_SECOND = np.timedelta64(1, "s")
_CICE_DATE = ("myear", "mmonth", "mday", "msec")


def _is_text(variable: Any) -> bool:
    return variable.dtype is str or np.dtype(variable.dtype).kind == "S"


def holds_times(variable: Any) -> bool:
    """Return whether a variable has the unit of a date, or is text under a time's name."""
    if _is_text(variable):
        return variable.name.lower().replace("_", "") in ("time", "times", "datetime", "isotime")
    return is_time_unit(attribute(variable, "units"))


def _as_date(year: int, month: int, seconds: int) -> np.datetime64:
    """Return the date that lies some seconds after the start of a month.

    A day that the real month lacks, such as 30 February, becomes that month's last second.
    """
    start = np.datetime64(f"{year:04d}-{month:02d}")
    return min(start + seconds * _SECOND, start + 1 - _SECOND)


def from_calendar(date: Any) -> np.datetime64:
    """Return a cftime date of any calendar as the NumPy date with the same year, month, day and time of day."""
    return _as_date(date.year, date.month, 86400 * (date.day - 1) + 3600 * date.hour + 60 * date.minute + date.second)


def _absolute_date(number: float, step: str, calendar: str) -> cftime.datetime:
    """Return the date that a number spells on the absolute time axis of CDO and ICON.

    With a `step` of a day, 20010531.75 is 31 May 2001 at 18:00. With a month it is 200105, and with a year 2001, and
    the fraction is then one of that month or year.
    """
    whole, fraction = divmod(number, 1)
    digits = int(whole) * {"day": 1, "month": 100, "year": 10_000}[step] + {"day": 0, "month": 1, "year": 101}[step]
    start = cftime.datetime(digits // 10_000, digits // 100 % 100, digits % 100, calendar=calendar)
    days = 1 if step == "day" else start.daysinmonth
    if step == "year":
        days = (start.replace(year=start.year + 1) - start).days
    return start + timedelta(seconds=round(86400 * days * fraction))


def _decode_times(numbers: NDArray, units: str, calendar: str) -> NDArray:
    """Return the dates that some numbers stand for, given a CF time unit and a calendar.

    In a real calendar time is linear in the numbers, so only two dates are decoded and the others follow from those. In
    a model's calendar each distinct number is decoded, and the date keeps its year, month and day.
    """
    if found := re.match(r"(?i)(nanoseconds?|ns)( since .*)", units):
        return _decode_times(numbers / 1e9, f"seconds{found[2]}", calendar)
    units = re.sub(r"(\d-\d\d?[ T]\d\d?)\s*(Z|UTC)?$", r"\1:00", units)  # cftime ignores an hour that stands alone.
    units = re.sub(r"(:[\d.]+ ?[+-])(\d(:\d\d)?)$", r"\g<1>0\2", units)  # It also ignores a zone of one digit.
    absolute = re.match(r"(?i)(day|month|year)s? as %Y", units)
    if calendar in REAL_CALENDARS and not absolute:
        origin = np.floor(numbers.min())
        first, second = cftime.num2date(np.array([origin, origin + 1000]), units, calendar)
        seconds = (numbers - origin) * (second - first).total_seconds() / 1000 + first.microsecond / 1e6
        return from_calendar(first) + np.rint(seconds).astype("m8[s]")
    distinct, inverse = np.unique(numbers, return_inverse=True)
    if absolute:
        dates = [_absolute_date(one, absolute[1].lower(), calendar) for one in distinct]
    else:
        dates = [date + timedelta(seconds=0.5) for date in cftime.num2date(distinct, units, calendar)]
    return np.array(list(map(from_calendar, dates)), "M8[s]")[inverse]


def calendar_of(clock: Any) -> str:
    """Return the name by which cftime knows a time variable's calendar. It is `standard` if none is stated."""
    attributes = clock.__dict__
    name = str(attributes.get("calendar", attributes.get("calendar_type", "standard"))).strip().lower()
    return _ALIASES.get(name, name)


def read_times(variable: Any, path: File, index: Any = ..., like: Any = None) -> NDArray[np.datetime64]:
    """Return the values of a time variable as dates, with NaT for those that are missing.

    Args:
        variable: A variable of numbers in a CF time unit, or of ISO 8601 text. If it holds single characters, its last
            dimension spells each time.
        path: The file, which an error names.
        index: The part of the variable to read.
        like: The variable whose unit and calendar apply, if they are not its own. Bounds use those of their coordinate.
    """
    if _is_text(variable):
        text = read_stored(variable, index)
        text = join_characters(text) if text.dtype.kind == "S" else text
        cells = pd.Series(np.ravel(text), dtype=object).str.replace("_", "T")
        parsed = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        return parsed.dt.tz_localize(None).to_numpy().astype("M8[s]").reshape(np.shape(text))
    numbers = read_values(variable, index).astype(np.float64)
    known = np.abs(numbers) < _NOT_A_TIME
    times = np.full(numbers.shape, "NaT", "M8[s]")
    clock = variable if like is None else like
    try:
        if known.any():
            times[known] = _decode_times(numbers[known], attribute(clock, "units"), calendar_of(clock))
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"{path}: cannot read the times {variable.name}: {error}") from error
    return times


def restart_date(dataset: Any) -> np.datetime64 | None:
    """Return the date that a CICE restart gives in its global attributes, or None if the file gives none."""
    parts = [dataset.__dict__.get(name) for name in _CICE_DATE]
    if not all(isinstance(part, np.integer) for part in parts):
        return None
    year, month, day, seconds = map(int, parts)
    return _as_date(year, month, 86400 * (day - 1) + seconds) if 0 <= year < 10_000 and 1 <= month <= 12 else None


def parse_duration(text: str | None) -> tuple[float, bool]:
    """Return the length of a duration such as `6h` or `1mo`, and whether that length counts months and not seconds.

    The units are `s`, `min`, `h`, `d` and `mo`. Any other text has the length 0.
    """
    seconds = {"s": 1, "min": 60, "h": 3600, "d": 86400}
    found = re.fullmatch(r"(\d+\.?\d*)\s*(s|min|h|d|mo)", str(text).lower())
    return (float(found[1]) * seconds.get(found[2], 1), found[2] == "mo") if found else (0.0, False)


def time_method(variable: Any) -> str:
    """Return the method, such as `mean` or `sum`, that `cell_methods` states along time. It is empty for an instant.

    Each entry of that attribute is one or more names with colons, followed by a method.
    """
    text = re.sub(r"\(.*?\)", "", attribute(variable, "cell_methods")).lower()
    for names, method in re.findall(r"((?:\w+\s*:\s*)+)(\w+)", text):
        if "time" in names or re.search(r"\bt\s*:", names):
            return "" if method == "point" else method
    return ""


def read_period(clock: Any, path: File, index: Any = ...) -> NDArray[np.datetime64] | None:
    """Return the start and the end of a time coordinate's cells, shape (*, 2), or None if it has no readable bounds."""
    bounds = variables_in_scope(clock).get(attribute(clock, "bounds"))
    if bounds is None or bounds.shape != (*clock.shape, 2):
        return None
    with suppress(InputError):
        return np.sort(read_times(bounds, path, index, like=clock), -1)
    return None


def read_dates(clock: Any, path: File, index: Any = ..., is_mean: bool = False) -> NDArray[np.datetime64]:
    """Return the times of a coordinate, with the middle of a time cell in place of a time at the cell's start.

    A value then falls in the window that holds its period, and not in the one before.

    Args:
        clock: The time coordinate.
        path: The file, which an error names.
        index: The part of the coordinate to read.
        is_mean: The values are means over their cells, so a time at a cell's end is moved to the middle too.
    """
    times = read_times(clock, path, index)
    if (period := read_period(clock, path, index)) is None:
        return times
    start, end = np.moveaxis(period, -1, 0)
    is_on_edge = (times == start) | (is_mean & (times == end))
    return np.where(is_on_edge & (start < end), start + (end - start) // 2, times)


def meaning_of(variable: Any, path: File, standard_name: str | None = None) -> Meaning:
    """Return a variable's standard name, whether it is a temperature difference, and its method and period in time.

    The period's length is the median over the cells of the time coordinate.

    Args:
        variable: The variable of an open file.
        path: The file, which an error names.
        standard_name: A standard name to use in place of the file's.
    """
    name = standard_name or attribute(variable, "standard_name").partition(" ")[0]
    stated = attribute(variable, "units_metadata").replace(" ", "")
    is_difference = {"temperature:difference": True, "temperature:on_scale": False}.get(stated)
    if is_difference is None and "temperature" in name and name.endswith(("_anomaly", "_difference")):
        is_difference = True
    method = time_method(variable)
    seconds = None
    for clock in filter(holds_times, variables_in_scope(variable).values()) if method else ():
        period = read_period(clock, path) if set(clock.dimensions) <= set(variable.dimensions) else None
        if period is not None and len(lengths := np.diff(period)[~np.isnat(np.diff(period))]):
            seconds = float(np.median(lengths.astype(float)))
    return Meaning(name, is_difference, method, seconds)
