"""Find the sources that the setting `observations` names, and read each with the reader of its format.

`find_sources` lists the files, tables and Datasets, each with its own settings and its instrument's name.
`read_sources` then returns one `Records` for each, ready to be placed on the state. To support another format, add a
`Format` to `FORMATS`.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from latentda.netcdf.conventions import direction_of, is_vertical_name
from latentda.netcdf.files import find_files, is_netcdf, refuse_other_formats
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.observations.observation_set import constant_column
from latentda.observations.readers.columns import assign_roles, named_columns
from latentda.observations.readers.obs_seq import is_obs_seq, read_obs_seq
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.products import read_product
from latentda.observations.readers.records import Records, column_name
from latentda.observations.readers.tables import is_blank, read_table
from latentda.settings import InputError, warn
from latentda.state.grid import Vertical, axis_role

__all__ = ["Source", "find_sources", "read_observations", "read_sources"]


class Source(NamedTuple):
    """One file, table or Dataset of observations, with the settings by which it is read.

    Attributes:
        path: The file. For a table or a Dataset in memory, it is only a name for messages.
        observed: The settings for this source.
        table: The columns of a table in memory, if the source is one.
        name: The name of the instrument, or "" if there is no other to tell it from.
        dataset: The Dataset in memory, if the source is one.
    """

    path: Path
    observed: ReadingOptions
    table: Records | None = None
    name: str = ""
    dataset: MemoryFile | None = None

    @property
    def is_on_disk(self) -> bool:
        return self.table is None and self.dataset is None

    @property
    def product(self) -> File | None:
        """The netCDF file or the Dataset if the source is one of those, and None otherwise."""
        return self.path if self.is_on_disk and self.path.is_file() and is_netcdf(self.path) else self.dataset

    def during(self, start: np.datetime64, stop: np.datetime64) -> "Source":
        """Return this source with its window set to the times in (start, stop].

        `observed.window` includes its start and excludes its stop. Times are whole seconds, so both move by one second.
        """
        return self._replace(observed=replace(self.observed, window=(str(start + 1), str(stop + 1))))


# Going on without one of these would assimilate what the user has ruled out, or put it in the wrong place.
_ESSENTIAL = ("observed.accept", "observed.bias", "observed.coordinates")
_log = logging.getLogger(__name__)


class Format(NamedTuple):
    """A format of observation files.

    Attributes:
        recognises: Tells from a file's content whether it has this format.
        read: Returns a file's records, given its path, its settings and the names of what can be observed in the state.
    """

    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadingOptions, Collection[str]], Records]


# A file that has none of these formats is read as a table of text.
FORMATS = [
    Format(is_netcdf, read_product),
    Format(is_obs_seq, lambda path, observed, _: read_obs_seq(path, observed)),
]


def _read_by_format(source: Source, known: Collection[str], encoding: str | None) -> Records:
    """Return a source's records as the reader of its format gives them."""
    path, observed, table, _, dataset = source
    if dataset is not None:
        return read_product(dataset, observed, known)
    if table is not None:
        return assign_roles(table, observed, {})
    refuse_other_formats(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if is_blank(path):
        if not observed.optional:
            raise InputError(f"{path} is empty, with no header row; observed.optional=true goes on without it")
        _log.info("%s is empty.", path)
        return Records.none(path)
    for recognises, read in FORMATS:
        if recognises(path):
            return read(path, observed, known)
    return assign_roles(read_table(path, observed, encoding), observed, {})


def read_observations(source: Source, known: Collection[str], encoding: str | None) -> Records:
    """Return the records of one source, whose format is recognised from its content.

    Settings that give one value for all rows, such as `observed.at` or a number for `observed.error_std`, become
    columns. Settings that cannot apply to the file are listed in the result's `ignored`.

    Args:
        source: The file, table or Dataset, with its settings.
        known: The names of what can be observed in the state. They pick a netCDF file's observed variable if the
            settings name none.
        encoding: The encoding of a text file, or None to detect it.
    """
    path, observed, *_ = source
    records = _read_by_format(source, known, encoding)
    count = len(records)
    ignored = list(records.ignored)
    if observed.station and records.stations is None:
        ignored.append(f"observed.station={observed.station}")
    place = {name: np.full(count, value) for name, value in (observed.at or {}).items()}
    columns = records.columns | {axis_role(name): values for name, values in place.items()}
    given = {"error_std": observed.error_std, "bias": observed.bias}
    columns |= {role: np.full(count, number) for role, number in given.items() if isinstance(number, float)}
    if observed.standard_name:
        columns["standard_name"] = constant_column(observed.standard_name, count)
    if observed.variable and "variable" not in columns:
        columns["variable"] = constant_column(observed.variable, count)
    elif observed.variable and records.grid is None and set(records.text("variable").categories) - {observed.variable}:
        ignored.append(f"observed.variable={observed.variable}")
    if count and (lacking := [name for name in ("value", "error_std") if name not in columns]):
        raise InputError(f"{path} needs a column {lacking[0]}, or observed.{lacking[0]}; it has {', '.join(columns)}")
    stated = {axis_role(name): unit for name, unit in (observed.units or {}).items()}
    verticals = [
        Vertical(name, values, stated.get(name.lower(), ""), direction_of(name))
        for name, values in place.items()
        if is_vertical_name(name)
    ] or records.verticals
    # A unit may be stated under a column's role or its own name. A product's reader has looked up those names.
    if records.grid is None:
        meaningful = {
            *columns,
            "depth" if verticals else "",
            *(axis_role(one.name.split("/")[-1]) for one in verticals),
        }
        ignored += [f"observed.units={{{name}:{unit}}}" for name, unit in stated.items() if name not in meaningful]
        named = named_columns(observed).items()
        stated |= {role: unit for role, own in named for name, unit in stated.items() if column_name(name) == own}
    units = records.units | {name: unit for name, unit in stated.items() if name in columns}
    if observed.window is not None and count and records.times is None:
        raise InputError(
            f"{path} has no times, so observed.window cannot pick among its rows: give a column time, or name the "
            "variable with observed.coordinates={time:NAME}"
        )
    return replace(records, columns=columns, units=units, verticals=verticals, ignored=ignored if count else [])


def read_sources(sources: Sequence[Source], known: Collection[str], encoding: str | None) -> list[Records]:
    """Return the records of each source, as `read_observations` reads them with `known` and `encoding`.

    A setting that a file cannot use gets a warning, or an error if the file's rows could be wrong without it. Each file
    is judged alone, so that a single analysis takes the same rows as a cycled run, which reads the files one by one.
    """
    read = [read_observations(source, known, encoding) for source in sources]
    for records in read:
        for setting in records.ignored:
            message = f"{records.path} has nothing to which {setting} could apply"
            if setting.startswith(_ESSENTIAL):
                raise InputError(
                    f"{message}; its columns are {', '.join(records.columns)}. If that key is for another file, give "
                    "it in that file's entry: observations=[{path:FILE,KEY:VALUE},...]"
                )
            warn(f"{message}, so it is read without that")
    return read


def _without_digits(path: Path) -> str:
    """Return a file's name without its ending and its digits, which are mostly dates and orbit numbers."""
    return re.sub(r"[\d_.-]*\d[\dTZ_.-]*", "_", path.stem).strip("_") or "observations"


def _name_instruments(entries: list[list[Source]]) -> list[Source]:
    """Return the sources of all entries, each with the name of its instrument.

    The files of different entries count as different instruments, unless `observed.source` gives them one name. If only
    one instrument is assimilated and every entry has a file, no name is made up.
    """
    stems = [{_without_digits(source.path) for source in sources} for sources in entries]
    uses = Counter(stem for own in stems for stem in own)
    named = []
    for index, sources in enumerate(entries, 1):
        for source in sources:
            stem = _without_digits(source.path)
            usual = stem if uses[stem] == 1 else f"{stem} {index}"
            named.append(source._replace(name=source.observed.source or usual))
    is_one_absent = not all(entries)
    if is_one_absent or len({source.name for source in named if source.observed.role != "verify"}) > 1:
        return named
    return [source._replace(name=source.observed.source or "") for source in named]


def find_sources(entries: Any, usual: ReadingOptions, tells: bool = True) -> list[Source]:
    """Return one source for each file, table or Dataset that the setting `observations` names.

    Args:
        entries: One entry or a list of them. An entry is a pattern of files, `Records` or a `MemoryFile`; or a
            dictionary that holds one of those under `path`, beside settings of its own.
        usual: The settings that apply wherever an entry gives none of its own.
        tells: Whether to log a warning when an optional file is absent.
    """
    found = []
    for entry in entries if isinstance(entries, list) else [entries]:
        own = dict(entry) if isinstance(entry, Mapping) else {"path": entry}
        if "path" not in own:
            raise InputError(f"observations: {entry} needs a path")
        given = own.pop("path")
        observed = replace(usual, **own)
        if isinstance(given, Records):
            found.append([Source(given.path, observed, given)])
            continue
        if isinstance(given, MemoryFile):
            found.append([Source(Path(given.name), observed, dataset=given)])
            continue
        if not (paths := find_files(str(given), "file", required=not observed.optional)) and tells:
            _log.warning("%s: there is no such file, and it is optional.", given)
        found.append([Source(path, observed) for path in paths])
    sources = _name_instruments(found)
    if len({(source.path.resolve(), repr(source.observed)) for source in sources}) < len(sources):
        raise InputError("observations names a file twice")
    return sources
