"""Let an xarray Dataset stand in for its netCDF file, without writing it to the disk.

Opening a `MemoryFile` gives the part of netCDF4's interface that the readers and the writer of files use. So the same
code interprets grids, levels, units and masks, whether they come from a file or from a Dataset.

xarray's own encoding gives the numbers that the file would hold. This module first repairs what computing with a
Dataset leaves behind: attributes that netCDF cannot hold, a packing that the values no longer fit, and a valid range
that is still given in packed numbers. xarray is slow to import, so it is imported only when a Dataset is at hand.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import cftime
import numpy as np
import pandas as pd
import pydantic
from numpy.typing import NDArray

from latentda.netcdf.conventions import RANGE_ATTRIBUTES
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError, OneOrMore

if TYPE_CHECKING:
    import xarray as xr
from latentda.netcdf.conventions import without_keys

__all__ = ["File", "FileName", "FileNames", "MemoryFile", "as_text", "on_disk", "write_dataset"]

_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_QUANTISING = ("least_significant_digit", "significant_digits", "quantize_mode")
# These attributes are given in the stored numbers, and not in the unpacked ones (CF 8.1).
_IN_CODES = (*RANGE_ATTRIBUTES, "flag_values")
_SECONDS = {"units": "seconds since 1970-01-01", "dtype": np.dtype("f8")}
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")


@contextmanager
def _hide_serialisation_warnings() -> Iterator[None]:
    """Hide xarray's warnings about values that might not survive an encoding, since this module checks that itself."""
    import xarray as xr

    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning), np.errstate(all="ignore"):
        yield


def _storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that are text or numbers, with the types in which netCDF gives them back."""
    kept: dict[str, Any] = {}
    for key, value in attributes.items():
        items = value.ravel() if isinstance(value, np.ndarray) else value
        items = items if isinstance(items, list | tuple | np.ndarray) else [items]
        if all(isinstance(item, str | bytes) for item in items):
            items = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]
        elif not all(map(np.isscalar, items)) or (items := np.asarray(items)).dtype.kind not in "fiu":
            continue
        if len(items):
            kept[str(key)] = items[0] if len(items) == 1 else items
    return kept


def _with_storable_type(variable: xr.Variable) -> xr.Variable:
    """Turn Python's and pandas's numbers and dates into NumPy's, and floats of other sizes into those of netCDF."""
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind != "O":
        if variable.dtype.kind == "f" and variable.dtype.itemsize not in (4, 8):
            return variable.copy(data=variable.data.astype("f4" if variable.dtype.itemsize < 4 else "f8"))
        return variable
    cells = pd.Series(np.ravel(variable.values))
    kind = pd.api.types.infer_dtype(cells)
    values = cells.to_numpy()
    if kind in _NUMBERS:
        values = cells.to_numpy(np.float64, na_value=np.nan)
    elif kind in ("datetime", "datetime64", "date"):
        values = pd.to_datetime(cells, utc=True).dt.tz_localize(None).to_numpy()
    return variable.copy(data=values.reshape(variable.shape))


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def _is_scaled(variable: xr.Variable) -> bool:
    return "scale_factor" in variable.encoding or "add_offset" in variable.encoding


def _is_packed(variable: xr.Variable) -> bool:
    """Return whether the variable's encoding stores other numbers than those that it holds."""
    kind = variable.dtype
    return kind.kind in "fiu" and (_is_scaled(variable) or variable.encoding.get("dtype", kind) != kind)


def _encode_variable(variable: xr.Variable) -> xr.Variable:
    """Return one of the `_storable_variables` as its file would hold it, with dates as numbers and values packed.

    Plain numbers and text are returned as they are.
    """
    import xarray as xr
    from xarray.conventions import encode_cf_variable

    if _holds_dates(variable):
        encoding = _SECONDS
    elif variable.dtype.kind == "m":
        encoding = _SECONDS | {"units": variable.encoding.get("units", "seconds")}
    elif _is_packed(variable) or variable.dtype.kind == "b":
        encoding = variable.encoding
    else:
        return variable
    attributes = without_keys(variable.attrs, encoding)
    with _hide_serialisation_warnings():
        encoded = encode_cf_variable(xr.Variable(variable.dims, variable.data, attributes, encoding))
    encoded.attrs = _storable_attributes(encoded.attrs)
    return encoded


def _decode_variable(encoded: xr.Variable, like: xr.Variable) -> np.ndarray:
    """Undo `_encode_variable`, and return the values in the type of the original variable, `like`."""
    import xarray as xr

    if like.dtype.kind not in "mM" and not (_is_packed(like) or _holds_dates(like)):
        return encoded.values.astype(like.dtype, copy=False)
    times = {"decode_times": _holds_dates(like), "decode_timedelta": like.dtype.kind == "m"}
    with _hide_serialisation_warnings():
        decoded = xr.decode_cf(xr.Dataset({"": encoded}), decode_coords=False, **times)[""].values
    return decoded.astype(like.dtype, copy=False)


def _fits_packing(variable: xr.Variable) -> bool:
    """Return whether all of a variable's values come back unchanged after it is packed and unpacked."""
    try:
        return np.array_equal(_decode_variable(_encode_variable(variable), variable), variable.values, equal_nan=True)
    except (TypeError, ValueError, OverflowError):
        return False


def _remove_packing(variable: xr.Variable) -> None:
    """Make a variable store its values unpacked, and convert the attributes that are given in packed numbers."""
    encoding = variable.encoding
    for key in _IN_CODES if _is_scaled(variable) else ():
        if (codes := np.asarray(variable.attrs.get(key))).dtype.kind in "iu":
            codes = codes.astype(f"u{codes.itemsize}") if encoding.get("_Unsigned") == "true" else codes
            values = codes.astype(variable.dtype) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
            variable.attrs[key] = (np.sort(values) if key == "valid_range" else values).astype(variable.dtype)[()]
    variable.encoding = without_keys(encoding, _PACKING)


def _storable_variable(given: xr.Variable, keeps_packing: bool) -> xr.Variable:
    """Return a variable with a type, attributes and an encoding that netCDF can hold.

    Its packing stays only if `keeps_packing` is true and all its values fit that packing exactly.
    """
    from xarray.conventions import CF_RELATED_DATA

    variable = _with_storable_type(given.to_base_variable())
    encoding = without_keys(variable.encoding, _QUANTISING)
    links = {key: encoding.pop(key) for key in CF_RELATED_DATA if key in encoding}
    marks = np.ravel(encoding.get("missing_value", []))
    if (marks != encoding.get("_FillValue", marks[:1])).any():  # xarray reads several markers, but writes only one.
        links["missing_value"] = encoding.pop("missing_value")
        encoding.setdefault("_FillValue", marks[0])
    variable.attrs = _storable_attributes(variable.attrs | links)
    variable.encoding = without_keys(encoding, variable.attrs)
    if _holds_dates(variable) and "bounds" in variable.attrs and "units" not in encoding:
        variable.encoding |= _SECONDS  # Its bounds then get the same unit.
    if _is_packed(variable) and not (keeps_packing and _fits_packing(variable)):
        _remove_packing(variable)
    elif variable.dtype.kind == "f" and "dtype" not in encoding:
        # Arithmetic drops the packing but keeps the valid range. A range of short integers is such a leftover.
        for key in variable.attrs.keys() & RANGE_ATTRIBUTES:
            if (limit := np.asarray(variable.attrs[key])).dtype.kind in "iu" and limit.itemsize < 8:
                del variable.attrs[key]
    return variable


def _storable_variables(
    dataset: xr.Dataset, unpacked: Collection[Hashable] = ()
) -> tuple[dict[Hashable, xr.Variable], dict[str, Any]]:
    """Return a Dataset's variables and its global attributes, in a form that netCDF can hold. No values are copied.

    Args:
        dataset: The Dataset. Its auxiliary coordinates become plain variables, which `coordinates` attributes name.
        unpacked: The variables that give up their packing. Any other keeps it if all its values fit it exactly.
    """
    from xarray.conventions import encode_dataset_coordinates

    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    with _hide_serialisation_warnings():
        variables, attributes = encode_dataset_coordinates(dataset.reset_index(stacked) if stacked else dataset)
    storable = {name: _storable_variable(variable, name not in unpacked) for name, variable in variables.items()}
    return storable, _storable_attributes(attributes)


def write_dataset(dataset: xr.Dataset, path: Path, name: str) -> None:
    """Write a Dataset to a netCDF file. Error messages call the Dataset by `name`."""
    import xarray as xr

    variables, attributes = _storable_variables(dataset)
    unlimited = [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
    try:
        with _hide_serialisation_warnings():
            xr.Dataset(variables, attrs=attributes).to_netcdf(path, engine="netcdf4", unlimited_dims=unlimited)
    except (TypeError, ValueError, AttributeError, NotImplementedError, RuntimeError) as error:
        if "HDF error" in str(error):
            raise OSError(f"could not write {path} (is the disk full?): {error}") from error
        raise InputError(f"{name} cannot be written as netCDF: {str(error).splitlines()[0]}") from error


def as_text(cell: Any) -> str:
    """Return any cell of a table or an array as text, which is empty if the cell is missing."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if pd.isna(cell) is True else str(cell)


class _Variable:
    """One variable of an open `MemoryFile`. As in netCDF4, its `__dict__` holds just the netCDF attributes."""

    __slots__ = ("__dict__", "dimensions", "dtype", "group", "is_changed", "name", "ndim", "shape", "size", "stored")

    def __init__(self, name: str, stored: xr.Variable, group: Callable[[], _Group]) -> None:
        self.__dict__.update(stored.attrs)
        self.name = name
        self.stored = stored
        self.group = group
        self.dimensions = tuple(map(str, stored.dims))
        self.shape, self.ndim, self.size = stored.shape, stored.ndim, stored.size
        are_characters = stored.dtype == "S1" and stored.ndim > 1
        self.dtype: Any = str if stored.dtype.kind in "OSUT" and not are_characters else stored.dtype
        self.is_changed = False

    def __getitem__(self, index: Any) -> NDArray:
        values = self.stored[index].values
        return np.vectorize(as_text, [object])(values) if self.dtype is str else values.copy()

    def __setitem__(self, index: Any, values: NDArray) -> None:
        self._take_copy()
        self.stored.values[index] = values

    def _take_copy(self) -> None:
        """Stop sharing the values with the Dataset that they came from."""
        if not self.is_changed:
            self.stored = self.stored.copy(data=self.stored.values.copy())
            self.is_changed = True

    def ncattrs(self) -> list[str]:
        return list(self.__dict__)

    def getncattr(self, name: str) -> Any:
        return self.__dict__[name]

    def delncattr(self, name: str) -> None:
        self._take_copy()
        del self.__dict__[name]

    def quantization(self) -> None:
        """Return None, as values in memory are never rounded to fewer digits."""

    def set_auto_maskandscale(self, is_on: bool) -> None:
        """Accept netCDF4's switch, which must be off: values are always given as they are stored."""
        assert not is_on

    set_auto_chartostring = set_auto_maskandscale


class _Group:
    """An open `MemoryFile`, which behaves like a `netCDF4.Dataset` that has only its root group."""

    __slots__ = ("__dict__", "dimensions", "filepath", "groups", "name", "parent", "path", "variables")

    def __init__(self, file: MemoryFile) -> None:
        self.__dict__.update(file.attributes)
        self.name = self.path = "/"
        self.parent = None
        self.groups: dict[str, Any] = {}
        self.filepath = file.__str__
        self.dimensions = {str(dim): range(size) for dim, size in file.dataset.sizes.items()}
        self.variables = {str(name): _Variable(str(name), one, lambda: self) for name, one in file.encoded.items()}

    def __getitem__(self, name: str) -> _Variable:
        return self.variables[name]


class MemoryFile:
    """A Dataset, with the numbers and attributes that its file would hold. Writing to it changes no array of the user.

    Attributes:
        dataset: The Dataset, with all that has been written to this file.
        name: What messages call it.
        unpacked: The variables that have given up the packing with which they were read.
        attributes: The file's global attributes.
        encoded: The file's variables. One that is neither packed nor a time shares its values with the Dataset.
    """

    def __init__(self, dataset: xr.Dataset, name: str, unpacked: Collection[Hashable] = ()) -> None:
        self.dataset = dataset
        self.name = name
        self.unpacked = unpacked
        try:
            with LIBRARY_LOCK:  # The Dataset may read its values from a file.
                self._storable, self.attributes = _storable_variables(dataset, unpacked)
                self.encoded = {key: _encode_variable(variable) for key, variable in self._storable.items()}
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name} cannot be laid out as netCDF: {str(error).splitlines()[0]}") from error

    def __repr__(self) -> str:
        return self.name

    def copy(self) -> MemoryFile:
        """Return a file that can be written to while this one stays as it is."""
        return copy.copy(self)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Yield the root group, and afterwards update the Dataset with whatever was written to that group."""
        group = _Group(self)
        try:
            yield group
            for name in self.encoded:
                if (variable := group[str(name)]).is_changed:
                    self._take_in(name, variable)
        finally:
            group.variables.clear()  # They refer back to the group, and would keep their arrays alive.

    def _take_in(self, name: Hashable, written: _Variable) -> None:
        """Decode a variable that was written to, and put it in place of the old one in a new copy of the Dataset."""
        before, after = self.encoded[name].attrs, written.__dict__
        written.stored.attrs = after
        storable = self._storable[name]
        variable = self.dataset.variables[name].to_base_variable().copy(data=_decode_variable(written.stored, storable))
        variable.attrs = without_keys(variable.attrs, before.keys() - after.keys())
        variable.attrs |= {key: value for key, value in after.items() if value is not before.get(key)}
        variable.encoding = {
            key: value for key, value in variable.encoding.items() if key in {*storable.encoding, *after}
        }
        self.dataset = self.dataset.assign({name: variable})
        self.encoded = self.encoded | {name: written.stored}

    def save(self, path: Path) -> Path:
        """Write the file to the disk, and return its path."""
        path.parent.mkdir(parents=True, exist_ok=True)
        with LIBRARY_LOCK:
            write_dataset(self.dataset, path, self.name)
        return path


# A netCDF file, on the disk or in memory.
File: TypeAlias = Path | MemoryFile
# The type of a setting that names such a file. Only the Python interface can give one that is in memory.
FileName = Annotated[
    str | MemoryFile,
    pydantic.BeforeValidator(lambda value: value if isinstance(value, dict | list | MemoryFile) else str(value)),
]
FileNames = OneOrMore[FileName]


def on_disk(files: Iterable[object]) -> list[Path]:
    """Return the paths among some inputs, which may also be in memory."""
    return [Path(file).expanduser() for file in files if isinstance(file, Path | str)]
