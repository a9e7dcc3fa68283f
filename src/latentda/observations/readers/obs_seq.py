"""Read observations from DART's ASCII files `obs_seq` and `obs_seq.final`.

The optional package pydartdiags parses the file, and this module turns its table into `Records`. DART calls each of the
numbers that it stores for an observation a copy, such as the observed value or one member's H(x).
"""

import logging
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.readers.flags import Flag, flagged_records
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Column, Records, member_names
from latentda.observations.readers.tables import check_size
from latentda.settings import InputError
from latentda.state.grid import INDEX, Vertical

__all__ = ["is_obs_seq", "read_obs_seq"]

_MAX_RECORDS = 500_000
_HEADER_BYTES = 2**17
_MISSING = -888888.0
# DART's own default for the incoming quality flag.
_WORST_QUALITY = 3
# DART's own verdicts on the prior: its operator failed, or the vertical could not be converted.
_NO_PRIOR = (4, 8)

# Salinities whose median is below this are in kg/kg.
_SALTIEST = 0.1
_STANDARD_NAMES = {
    r"(FLOAT|ARGO|T?CTD|STD|[XMD]BT|APB|BOTTLE|MOORING|GLIDER|DRIFTER|FERRY)_TEMPERATURE": "sea_water_temperature",
    r"\w+_SALINITY": "sea_water_practical_salinity",
    r"\w+_U_CURRENT_COMPONENT": "eastward_sea_water_velocity",
    r"\w+_V_CURRENT_COMPONENT": "northward_sea_water_velocity",
    r"\w+_U_WIND_COMPONENT": "eastward_wind",
    r"\w+_V_WIND_COMPONENT": "northward_wind",
    r"SAT_U_SEAICE_COMPONENT": "eastward_sea_ice_velocity",
    r"SAT_V_SEAICE_COMPONENT": "northward_sea_ice_velocity",
}
_log = logging.getLogger(__name__)


def is_obs_seq(path: Path) -> bool:
    """Return whether a file opens with the word that marks a DART observation sequence."""
    with path.open("rb") as file:
        return b"obs_sequence" in file.read(32)


def _stated_count(path: Path) -> int:
    """Return the number of observations in a file's header. A binary file, or one that is too large, is refused."""
    check_size(path)
    with path.open("rb") as file:
        opening = file.read(_HEADER_BYTES)
    if b"\0" in opening or not (found := re.search(rb"\snum_obs:\s*(\d+)", opening)):
        raise InputError(f"{path} is not a whole ASCII obs_seq file; DART's obs_sequence_tool converts a binary one")
    if (count := int(found[1])) > _MAX_RECORDS:
        raise InputError(f"{path} has {count:,} observations, and the limit for obs_seq is {_MAX_RECORDS:,}")
    return count


def _parse_sequence(path: Path, count: int) -> Any:
    """Return the file as pydartdiags reads it, and refuse it unless it holds `count` whole records."""
    try:
        from pydartdiags.obs_sequence.obs_sequence import ObsSequence
    except ImportError:
        raise InputError(
            f"{path} is a DART obs_seq, which needs the extra: pip install 'PATH_TO_THE_CLONE[dart]'"
        ) from None
    content = path.read_bytes()
    trimmed = content.rstrip()
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder, "obs_seq")  # pydartdiags fails on blank lines at the end.
        tidy.write_bytes(trimmed + b"\n")
        try:
            sequence = ObsSequence(str(tidy))
        except Exception as error:
            raise InputError(f"{path} is damaged, or is not an obs_seq file: {error!r:.100}") from error
    if len(sequence.df) != count or b"\n" not in content[len(trimmed) :]:
        raise InputError(
            f"{path} is damaged: its header promises {count} records, each ending in a line break. Was it copied whole?"
        )
    return sequence


def _numbers(columns: pd.Series | pd.DataFrame) -> NDArray:
    """Return columns as floats, with NaN for DART's missing value."""
    return columns.replace(_MISSING, np.nan).to_numpy(float)


def _read_verticals(frame: pd.DataFrame) -> list[Vertical]:
    """Return one vertical coordinate for each kind that the records use, with NaN for the records of other kinds.

    Ocean converters give a depth as a positive height, so a height's direction is left to the prior's levels.
    """
    if "vertical" not in frame:
        return []
    values = _numbers(frame["vertical"])
    by_kind = {
        "height (m)": ("height", values, "m"),
        "pressure (Pa)": ("pressure", values, "Pa"),
        "model level": ("model level", values - 1, INDEX),
        "surface (m)": ("surface", np.zeros_like(values), "m"),
        "scale height": ("scale height", values, "scale heights"),
    }
    return [
        Vertical(name, np.where(is_kind, own, np.nan), unit)
        for kind, (name, own, unit) in by_kind.items()
        if (is_kind := frame["vert_unit"] == kind).any()
    ]


def _apply_flags(path: Path, sequence: Any, observed: ReadingOptions) -> tuple[NDArray[np.bool_], list[str]]:
    """Return which records the quality flags leave out, and the entries of `observed.accept` that name no flag here.

    Unless `observed.accept` says otherwise, the first flag that is not DART's own rejects a record if it is above 3.
    With stored H(x), DART's own flag also rejects the records for which DART computed no prior.
    """
    flags = {name.casefold(): Flag(name, sequence.df[name].to_numpy(float)) for name in sequence.qc_copie_names}
    accept = {name.replace(" ", "_").casefold(): accepted for name, accepted in (observed.accept or {}).items()}
    incoming = [name for name in flags if "dart" not in name]
    chosen, own, others = [], [], []
    for name, flag in flags.items():
        if name in accept:
            chosen.append((flag, accept[name]))
        elif name in incoming[:1]:
            own.append(replace(flag, bad=flag.codes > _WORST_QUALITY))
        elif "dart" in name and observed.hofx:
            own.append(replace(flag, bad=np.isin(flag.codes, _NO_PRIOR)))
        else:
            others.append(flag.name)
    lacking = [f"observed.accept={{{name}:…}}" for name in accept if name not in flags]
    return flagged_records(path, len(sequence.df), chosen, own, others), lacking


def _quantity_columns(types: pd.Series, values: NDArray) -> dict[str, Column]:
    """Return the columns that say what each record observes. Salinities are in kg/kg, unless they are near 35."""
    names = {
        kind: next((name for pattern, name in _STANDARD_NAMES.items() if re.fullmatch(pattern, kind)), "")
        for kind in types.unique()
    }
    columns: dict[str, Column] = {"variable": pd.Categorical(types), "standard_name": pd.Categorical(types.map(names))}
    is_salinity = types.str.endswith("_SALINITY").to_numpy()
    if is_salinity.any() and np.nanmedian(values[is_salinity]) < _SALTIEST:
        columns["units"] = pd.Categorical(np.where(is_salinity, "kg kg-1", ""))
    return columns


def _read_external_predictions(path: Path, frame: pd.DataFrame) -> NDArray | None:
    """Return the H(x) that records carry as `external_FO`, shape (record, member), or None if no record has any.

    The values follow the number of members and a key. A record that has none gets NaN.
    """
    words = [" ".join(lines).replace("D", "E").split()[3:] for lines in frame["external_FO"]]
    if not (members := max(map(len, words))):
        return None
    try:
        predicted = np.array([own or ["nan"] * members for own in words], float)
    except ValueError:
        raise InputError(f"{path} is damaged: its external_FO are not numbers of one ensemble") from None
    return np.where(predicted == _MISSING, np.nan, predicted)


def read_obs_seq(path: Path, observed: ReadingOptions) -> Records:
    """Return the records of an obs_seq file, each with its DART type in the column `variable`.

    Latitudes and longitudes are in degrees, and the error variances become standard deviations.
    """
    if not (count := _stated_count(path)):
        return Records.none(path)
    sequence = _parse_sequence(path, count)
    frame = sequence.df
    copies = list(frame.columns[1 : 1 + sequence.n_non_qc])
    usual = next((name for name in copies if "observation" in name.lower()), "")
    if (copy := (observed.value or usual).replace(" ", "_")) not in copies:
        raise InputError(
            f"{path}: say which copy holds the observations with observed.value; it has {', '.join(copies)}"
        )
    _log.info("%s: a DART obs_seq; the values are its copy '%s'.", path, copy)
    places = {"lat": "latitude", "lon": "longitude"} if "latitude" in frame else {"x": "location"}
    columns: dict[str, Column] = {role: frame[name].to_numpy(float) for role, name in places.items()}
    variances = _numbers(frame["obs_err_var"])
    values = _numbers(frame[copy])
    columns |= {"value": values, "error_std": np.sign(variances) * np.sqrt(np.abs(variances))}
    columns |= _quantity_columns(frame["type"].astype(str), values)
    flagged, ignored = _apply_flags(path, sequence, observed)
    for role, name in {"error_std": observed.error_std, "bias": observed.bias}.items():
        if isinstance(name, str) and (copy := name.replace(" ", "_")) in copies:
            columns[role] = _numbers(frame[copy])
        elif isinstance(name, str):
            ignored.append(f"observed.{role}={name}")
    coordinates = observed.coordinates or {}
    ignored += [f"observed.coordinates={{{role}:{name}}}" for role, name in coordinates.items() if name]
    has_members = "prior_ensemble_member_1" in copies
    predicted = _read_external_predictions(path, frame) if observed.hofx is True and not has_members else None
    if observed.hofx and predicted is None:
        pattern = "prior_ensemble_member_*" if observed.hofx is True else observed.hofx.replace(" ", "_")
        predicted = _numbers(frame[member_names(path, copies, [pattern])])
    elif has_members:
        _log.info("%s stores its members' H(x), which observed.hofx=true takes in place of our operator.", path)
    seconds = (86400 * frame["days"] + frame["seconds"]).to_numpy().astype("m8[s]")
    return Records(
        path,
        frame["obs_num"].to_numpy(np.int64),
        columns,
        unmapped_ok=True,
        times=np.datetime64("1601-01-01") + seconds,
        verticals=[] if "depth" in coordinates else _read_verticals(frame),
        flagged=flagged,
        predicted=predicted,
        ignored=ignored,
    )
