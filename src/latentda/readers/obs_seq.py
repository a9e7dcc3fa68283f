"""Read DART's ASCII `obs_seq` as a table, by pydartdiags."""

import logging
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from latentda.readers.options import ReadingOptions
from latentda.readers.records import Column, Table
from latentda.readers.text import check_size
from latentda.settings import InputError

__all__ = ["is_obs_seq", "read_obs_seq"]

_MAX_RECORDS = 500_000
_HEADER_BYTES = 2**17
_MISSING = -888888.0
# DART's own default for the incoming quality flag.
_WORST_QUALITY = 3
_log = logging.getLogger(__name__)


def is_obs_seq(path: Path) -> bool:
    with path.open("rb") as file:
        return b"obs_sequence" in file.read(32)


def _stated_count(path: Path) -> int:
    check_size(path)
    with path.open("rb") as file:
        opening = file.read(_HEADER_BYTES)
    if b"\0" in opening or not (found := re.search(rb"\snum_obs:\s*(\d+)", opening)):
        raise InputError(f"{path} is not a whole ASCII obs_seq file; DART's obs_sequence_tool converts a binary one")
    if (count := int(found[1])) > _MAX_RECORDS:
        raise InputError(f"{path} has {count:,} observations, and the limit for obs_seq is {_MAX_RECORDS:,}")
    return count


def read_obs_seq(path: Path, observed: ReadingOptions) -> Table:
    """The variable of a row is its DART type. Angles become degrees, and variances deviations."""
    count = _stated_count(path)
    if not count:
        return Table(path, np.zeros(0, np.int64), {"value": np.zeros(0), "error_std": np.zeros(0)})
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
    frame = sequence.df
    if len(frame) != count or b"\n" not in content[len(trimmed) :]:
        raise InputError(
            f"{path} is damaged: its header promises {count} records, each ending in a line break. Was it copied whole?"
        )
    copies = [name for name in frame.columns[1 : 1 + sequence.n_non_qc] if "observation" in name.lower()]
    copy = (observed.value or (copies[0] if copies else "")).replace(" ", "_")
    if copy not in frame.columns:
        listed = ", ".join(frame.columns[1 : 1 + sequence.n_non_qc])
        raise InputError(f"{path}: say which copy holds the observations with observed.value; it has {listed}")
    flags = [name for name in sequence.qc_copie_names if "dart" not in name.lower()][:1]
    good = (frame[flags] <= _WORST_QUALITY).all(axis=1)
    frame = frame[good]
    variances = frame["obs_err_var"].replace(_MISSING, np.nan).to_numpy(float)
    places = {"lat": "latitude", "lon": "longitude"} if "latitude" in frame else {"x": "location"}
    columns: dict[str, Column] = {role: frame[name].to_numpy(float) for role, name in places.items()}
    columns |= {
        "variable": pd.Categorical(frame["type"].astype(str)),
        "value": frame[copy].replace(_MISSING, np.nan).to_numpy(float),
        "error_std": np.sign(variances) * np.sqrt(np.abs(variances)),
        "time": np.datetime64("1601-01-01") + (86400 * frame["days"] + frame["seconds"]).to_numpy().astype("m8[s]"),
    }
    _log.info("%s: a DART obs_seq; the values are its copy '%s'.", path, copy)
    dropped = {f"with a quality flag above {_WORST_QUALITY}": int((~good).sum())}
    return Table(path, frame["obs_num"].to_numpy(np.int64), columns, dropped=dropped, unmapped_ok=True)
