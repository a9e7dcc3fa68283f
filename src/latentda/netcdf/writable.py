"""Open a copy of a user's file for writing, even if it is plain HDF5, which the netCDF library can only read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from latentda.netcdf.conventions import holds_numbers
from latentda.netcdf.files import created, opened, path_of, read_stored, walk
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.threads import LIBRARY_LOCK

__all__ = ["writable"]


def _copy_group(source: Any, target: Any) -> None:
    for name, dim in source.dimensions.items():
        target.createDimension(name, len(dim))
    for variable in filter(holds_numbers, source.variables.values()):
        attributes = dict(variable.__dict__)
        kind = variable.dtype.newbyteorder("=")
        fill = attributes.pop("_FillValue", None)
        copy = target.createVariable(variable.name, kind, variable.dimensions, fill_value=fill)
        copy.setncatts(attributes)
        copy.set_auto_maskandscale(False)
        copy[...] = read_stored(variable)
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name))


@contextmanager
def _through_h5py(path: Path) -> Iterator[Any]:
    import h5py

    with created(f"{path.absolute()}.copy", diskless=True) as copy:
        with opened(path) as source:
            _copy_group(source, copy)
        yield copy
        with h5py.File(path, "r+") as file:
            for variable in walk(copy):
                stored = file[path_of(variable)]
                if not np.array_equal(values := read_stored(variable), stored[...], equal_nan=True):
                    stored[...] = values


def _writable_on_disk(path: Path) -> Any:
    try:
        return netCDF4.Dataset(path.absolute(), "r+")
    except OSError as error:
        if (error.errno or 0) >= 0:  # The library's own codes are negative.
            raise
        return _through_h5py(path)


@contextmanager
def writable(path: File) -> Iterator[Any]:
    """Open a file, on the disk or in memory, to change its values."""
    with LIBRARY_LOCK, path.open() if isinstance(path, MemoryFile) else _writable_on_disk(path) as dataset:
        yield dataset
