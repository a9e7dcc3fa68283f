"""The files that `observations` names, each with its settings."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from latentda.netcdf.files import find_files
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.settings import InputError

__all__ = ["find_sources"]

_log = logging.getLogger(__name__)


def find_sources(entries: Any, usual: ReadingOptions) -> list[Source]:
    """An entry is a pattern of files or a table's records; or a dictionary of such a `path` and its own settings."""
    sources = []
    for entry in entries if isinstance(entries, list) else [entries]:
        own = dict(entry) if isinstance(entry, Mapping) else {"path": entry}
        if "path" not in own:
            raise InputError(f"observations: {entry} needs a path")
        given = own.pop("path")
        observed = replace(usual, **own)
        if isinstance(given, Records):
            sources.append(Source(given.path, observed, given))
            continue
        if not (paths := find_files(str(given), "file", required=not observed.optional)):
            _log.warning("%s: there is no such file, and it is optional.", given)
        sources += [Source(path, observed) for path in paths]
    if len({(source.path.resolve(), repr(source.observed)) for source in sources}) < len(sources):
        raise InputError("observations names a file twice")
    return sources
