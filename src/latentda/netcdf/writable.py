"""Open a copy of a user's file for writing, even if it is plain HDF5, which the netCDF library can only read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from latentda.netcdf.conventions import holds_numbers
from latentda.netcdf.files import opened, path_of, walk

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
        for one in (variable, copy):
            one.set_auto_maskandscale(False)
        copy[...] = variable[...]
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name))


@contextmanager
def _through_h5py(path: Path) -> Iterator[Any]:
    import h5py

    with netCDF4.Dataset(f"{path.absolute()}.copy", "w", diskless=True) as copy:
        with opened(path) as source:
            _copy_group(source, copy)
        yield copy
        with h5py.File(path, "r+") as file:
            for variable in walk(copy):
                variable.set_auto_maskandscale(False)
                stored = file[path_of(variable)]
                if not np.array_equal(values := variable[...], stored[...], equal_nan=True):
                    stored[...] = values


@contextmanager
def writable(path: Path) -> Iterator[Any]:
    dataset: Any
    try:
        dataset = netCDF4.Dataset(path.absolute(), "r+")
    except OSError as error:
        if (error.errno or 0) >= 0:  # The library's own codes are negative.
            raise
        dataset = _through_h5py(path)
    with dataset as opened_dataset:
        yield opened_dataset
