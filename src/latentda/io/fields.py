"""Read ensembles and histories of fields from netCDF files."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.grid import Grid, axis_role, orient
from latentda.storage.results import open_netcdf

__all__ = ["MEMBER_DIMS", "TIME_DIMS", "Fields", "find_files", "match_name", "without_flags"]

MEMBER_DIMS = ("member", "members", "ensemble", "ens", "realization", "realisation", "number")
TIME_DIMS = ("time", "t", "time_counter", "sample", "samples")
_VALUES_PER_READ = 2**22


def find_files(patterns: str | Sequence[str]) -> list[Path]:
    """The files that a path, a folder, a glob pattern or a list of them names."""
    found: list[Path] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        path = Path(pattern).expanduser()
        if path.is_file():
            matches = [path]
        else:
            matches = sorted(path.glob("*.nc") if path.is_dir() else map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not matches:
            raise InputError(f"{pattern}: no such netCDF file")
        found += matches
    if not found or len({os.path.realpath(path) for path in found}) < len(found):
        raise InputError(f"{patterns} must name at least one file, and each only once")
    return found


def match_name(name: str, names: Sequence[Any]) -> str | None:
    """The name itself, or the one that differs from it only in case."""
    matches = [name] if name in names else [str(other) for other in names if str(other).casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else None


def without_flags(values: NDArray, field: xr.DataArray) -> NDArray:
    """NaN for what xarray leaves: netCDF's default fill, and the flags that packed products keep beyond their range."""
    values = values.astype(np.float64)
    missing = np.isfinite(values) & (np.abs(values) > 9e36)
    if np.dtype(field.encoding.get("dtype", field.dtype)).kind in "iu":
        attributes, packing = field.attrs, field.encoding
        limits = attributes.get(
            "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
        )
        stored = np.rint((values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1))
        for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
            if isinstance(limit, np.integer):  # A float limit is in unpacked units, against CF, and marks no flags.
                missing |= beyond(
                    stored, limit.view(f"u{limit.itemsize}") if packing.get("_Unsigned") == "true" else limit
                )
        missing |= np.isin(stored, attributes.get("flag_values", []))
    return np.where(missing, np.nan, values)


class Fields(ExitStack):
    """Some variables of open files, as a sequence of samples (variable, *grid), read on demand.

    The samples are the entries of each file's `sample_dims`; a file without any holds one.

    Attributes:
        arrays: For each file, its oriented variables.
        attributes: Those of each variable in the first file.
    """

    def __init__(self, paths: list[Path], variables: Sequence[str], sample_dims: Sequence[str]) -> None:
        super().__init__()
        self.paths, self.variables, self._sample_dims = paths, list(variables), sample_dims
        self.arrays: list[list[xr.DataArray]] = []
        with ExitStack() as opening:
            for path in paths:
                dataset = opening.enter_context(
                    open_netcdf(path, decode_times=False, decode_timedelta=False, cache=False)
                )
                located = [name for name, one in dataset.items() if axis_role(name, one.attrs) in ("lat", "lon")]
                dataset = dataset.set_coords([name for name in located if name not in variables])
                self.arrays.append([self._variable(path, dataset, name) for name in variables])
            self.grid, self.attributes = self._grid(self.arrays[0][0]), [array.attrs for array in self.arrays[0]]
            self._check_alike()
            self.push(opening.pop_all())
        self._starts = np.cumsum([0] + [arrays[0].size // np.prod(self.grid.shape) for arrays in self.arrays])

    def _leading(self, array: xr.DataArray) -> list[str]:
        return sorted(str(dim) for dim in array.dims if str(dim).lower() in self._sample_dims)

    def _variable(self, path: Path, dataset: xr.Dataset, wanted: str) -> xr.DataArray:
        name = match_name(wanted, list(dataset.data_vars))
        if name is None:
            raise InputError(f"{path} has no variable {wanted!r}; it has {', '.join(map(str, dataset.data_vars))}")
        array, leading = dataset[name], self._leading(dataset[name])
        array = array.isel({dim: 0 for dim, size in array.sizes.items() if size == 1 and dim not in leading})
        spatial = [str(dim).lower() for dim in array.dims if dim not in leading]
        if len(spatial) not in (1, 2) or set(spatial) & {*TIME_DIMS, *MEMBER_DIMS} or not array.size:
            raise InputError(
                f"{path}: {name} has dimensions {dict(array.sizes)}; beside {self._sample_dims[0]!r} it must have "
                "one or two of space, and none empty"
            )
        if array.dtype.kind not in "fiu":
            raise InputError(f"{path}: {name} does not hold numbers")
        return orient(array, leading)

    def _grid(self, array: xr.DataArray) -> Grid:
        return Grid.of(array.isel(dict.fromkeys(self._leading(array), 0)))

    def _check_alike(self) -> None:
        for path, arrays in zip(self.paths, self.arrays, strict=True):
            for array, attributes in zip(arrays, self.attributes, strict=True):
                difference = self.grid.difference(self._grid(array))
                if array.shape != arrays[0].shape:
                    difference = f"its dimensions are {dict(array.sizes)}"
                if array.attrs.get("units") != attributes.get("units"):
                    difference = f"its units are {array.attrs.get('units')!r}, not {attributes.get('units')!r}"
                if difference:
                    raise InputError(
                        f"{path}: {array.name} does not match the first field of {self.paths[0]}: {difference}"
                    )

    def __len__(self) -> int:
        return int(self._starts[-1])

    def describe(self, sample: int) -> str:
        """Which file and entry a sample is."""
        file = int(np.searchsorted(self._starts, sample, "right")) - 1
        leading = self._leading(self.arrays[file][0])
        return f"{self.paths[file]}" + (
            f", {' and '.join(leading)} index {sample - self._starts[file]}" if leading else ""
        )

    def read(self, start: int, stop: int) -> NDArray:
        """Samples `start` to `stop`, shape (sample, variable, *grid), with NaN where missing."""
        parts = []
        for path, arrays, first, last in zip(self.paths, self.arrays, self._starts, self._starts[1:], strict=False):
            if start < last and first < stop:
                try:
                    parts.append(
                        np.stack([self._read(array, max(start, first) - first, stop - first) for array in arrays], 1)
                    )
                except (OSError, RuntimeError) as error:
                    raise InputError(f"{path} is damaged: {error}") from error
        return np.concatenate(parts)

    def _read(self, array: xr.DataArray, start: int, stop: int) -> NDArray:
        inner = int(np.prod(array.shape[1 : array.ndim - len(self.grid.shape)]))
        slab = array[start // inner : -(-stop // inner)] if self._leading(array) else array
        values = slab.values.reshape(-1, *self.grid.shape)[start % inner :][: stop - start]
        return without_flags(values, array)

    def batches(self) -> Iterator[NDArray]:
        """All samples in order, a few tens of megabytes at a time."""
        size = max(1, _VALUES_PER_READ // (len(self.variables) * int(np.prod(self.grid.shape))))
        return (self.read(start, min(start + size, len(self))) for start in range(0, len(self), size))
