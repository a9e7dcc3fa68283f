"""Users' xarray and pandas objects as the inputs of an analysis.

Fields are written to netCDF in a scratch folder. So one reader says what their grids, levels, units and masks mean,
whether they came from a file or not.
"""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentda.analysis.request import AnalysisSettings
from latentda.config.options import as_filter, with_options
from latentda.filters.hybrid import StoredAnomalies
from latentda.functions import as_float64, is_tensor
from latentda.netcdf.files import find_files
from latentda.observations.readers.formats import Source
from latentda.observations.readers.frames import frame_records
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.sources import find_sources
from latentda.settings import InputError
from latentda.state.layout import MEMBER_DIMS

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "as_datasets",
    "field_files",
    "is_path",
    "observation_entries",
    "observation_sources",
    "settings_of",
    "write_dataset",
]

# How a file's values are rounded.
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_ARRAY_DIMS = {2: ("x",), 3: ("y", "x"), 4: ("y", "x"), 5: ("layer", "y", "x")}


def is_path(given: Any) -> bool:
    return isinstance(given, str | PathLike)


def _of_array(given: Any, name: str, variables: Sequence[str] | None) -> "xr.Dataset":
    """Shaped as for `analyse`. Its cells lie at their index."""
    import xarray as xr

    values = as_float64(given, name)
    if values.ndim not in _ARRAY_DIMS:
        raise InputError(
            f"{name} must be a Dataset, a list of them, paths, or an array (member, [variable, [layer,]] [y,] x)"
        )
    dims = _ARRAY_DIMS[values.ndim]
    fields = list(values.swapaxes(0, 1)) if values.ndim > 3 else [values]
    names = variables or (["field"] if len(fields) == 1 else [f"field_{index}" for index in range(len(fields))])
    if len(names) != len(fields):
        raise InputError(f"{name} holds {len(fields)} variables, and `variables` names {len(names)}")
    lines = {dim: np.arange(float(size)) for dim, size in zip(dims, fields[0].shape[1:], strict=True)}
    return xr.Dataset({own: (("member", *dims), field) for own, field in zip(names, fields, strict=True)}, lines)


def as_datasets(given: Any, name: str, variables: Sequence[str] | None = None) -> list[Any]:
    """Datasets and patterns of files, from one of these, a DataArray or an array, or from a list of any."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items or given is None:
        raise InputError(f"{name} is empty")
    if all(map(is_path, items)):
        return items
    import xarray as xr

    if not any(is_path(item) or isinstance(item, xr.Dataset | xr.DataArray) for item in items):
        return [_of_array(given, name, variables)]
    if odd := [item for item in items if not (is_path(item) or isinstance(item, xr.Dataset | xr.DataArray))]:
        raise InputError(f"{name} mixes Datasets or paths with a {type(odd[0]).__name__}")
    unnamed = variables[0] if variables else "field"
    return [item.to_dataset(name=item.name or unnamed) if isinstance(item, xr.DataArray) else item for item in items]


def _storable(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    numbers_or_text = str, Real, np.ndarray, list, tuple
    return {
        key: one for key, one in attributes.items() if isinstance(one, numbers_or_text) and not isinstance(one, bool)
    }


def write_dataset(dataset: "xr.Dataset", path: Path) -> Path:
    """With the packing of the file that it was read from, unless its values no longer fit that."""
    import xarray as xr

    plain = dataset.copy()
    plain.attrs = {key: value for key, value in plain.attrs.items() if isinstance(value, str)}
    for variable in plain.variables.values():
        variable.attrs = _storable(variable.attrs)
    floats = {name: one for name, one in plain.variables.items() if one.dtype.kind == "f"}
    packed = [name for name, one in floats.items() if one.encoding.get("dtype", one.dtype) != one.dtype]
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with warnings.catch_warnings(action="ignore"):
            plain.to_netcdf(path, engine="netcdf4")
        if packed:
            with xr.open_dataset(path, engine="netcdf4", decode_times=False) as stored:
                packed = [name for name in packed if not stored[name].variable.equals(floats[name])]
        for name in packed:
            floats[name].encoding = {key: one for key, one in floats[name].encoding.items() if key not in _PACKING}
        if packed:
            plain.to_netcdf(path, engine="netcdf4")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path.stem} cannot be laid out as netCDF: {str(error).splitlines()[0]}") from error
    return path


def field_files(items: list[Any], folder: Path, stem: str) -> list[Path]:
    """The files of what `as_datasets` gave, in its order."""
    if all(map(is_path, items)):
        return find_files([str(item) for item in items])
    if any(map(is_path, items)):
        raise InputError(f"{stem} mixes Datasets with paths: give one kind")
    if len(items) == 1:
        return [write_dataset(items[0], folder / f"{stem}.nc")]
    return [write_dataset(item, folder / stem / f"member_{index:03d}.nc") for index, item in enumerate(items)]


def _readable(given: Any, name: str, folder: Path) -> Any:
    """A pattern of files, or a table's records."""
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        return {**given, "path": _readable(given["path"], name, folder)} if "path" in given else given
    if is_path(given):
        return given
    if isinstance(given, pd.DataFrame):
        return frame_records(given, name, {})
    import xarray as xr

    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "value")
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"{name} must be a DataFrame, a Dataset, paths or a list of those, not a {type(given).__name__}"
        )
    if "value" not in given.data_vars:  # A product, whose variables say what they are of.
        return write_dataset(given, folder / f"{name}.nc")
    units = {key: one.attrs["units"] for key, one in given.variables.items() if "units" in one.attrs}
    frame = given.to_dataframe() if given.dims else given.expand_dims("row").to_dataframe()
    return frame_records(frame, name, units)


def observation_entries(given: Any, folder: Path) -> list[Any]:
    """For `find_sources`. An entry may be a dictionary of a `path`, which may be in memory, and `observed` keys."""
    if not isinstance(given, list | tuple):
        return [_readable(given, "observations", folder)]
    return [_readable(one, f"observations[{index}]", folder) for index, one in enumerate(given)]


def observation_sources(given: Any, observed: ReadingOptions, folder: Path) -> list[Source]:
    return find_sources(observation_entries(given, folder), observed)


def _past_states(source: Any, prior: list[Any]) -> list[Any]:
    """Datasets or paths. An array holds states, or ensembles of states, that are shaped as the prior's."""
    if not isinstance(source, np.ndarray) and not is_tensor(source):
        return as_datasets(source, "anomalies")
    if is_path(prior[0]):
        raise InputError("with a prior in files, give the anomalies as files or Datasets, which have a grid")
    like = prior[0].isel({dim: 0 for dim in prior[0].dims if dim in MEMBER_DIMS}, drop=True)
    fields = like.to_dataarray("variable")
    shape = fields.shape if len(fields) > 1 or fields.ndim > 3 else fields.shape[1:]
    values = as_float64(source, "anomalies")
    if values.shape[-len(shape) :] != shape or values.ndim - len(shape) not in (1, 2):
        raise InputError(f"anomalies must hold states of shape {shape}, and has {values.shape}")
    ensembles = values.reshape(-1, values.shape[-len(shape) - 1], *fields.shape)
    dims = "member", *fields.dims[1:]
    return [
        like.assign({name: (dims, one[:, index], like[name].attrs) for index, name in enumerate(like.data_vars)})
        for one in ensembles
    ]


def settings_of(filter: Any, keys: dict[str, Any], prior: list[Any], folder: Path) -> AnalysisSettings:
    """From the command's keys as Python gives them. All that is in memory and has a grid goes into the `folder`."""
    keys = with_options(keys if filter is None else keys | {"filter": filter})
    for unused in ("procedure", "trainer"):  # Only the filter's options read them.
        keys.pop(unused, None)
    if "filter" in keys:
        keys["filter"] = as_filter(keys["filter"])
        extra = keys["filter"].extra
        if extra and extra.source is not None:
            if keys.get("checkpoint" if isinstance(extra, StoredAnomalies) else "anomalies") is not None:
                raise InputError("the filter's Anomalies have a source already: leave anomalies and checkpoint unset")
            keys |= {"checkpoint": extra.path} if isinstance(extra, StoredAnomalies) else {"anomalies": extra.source}
            keys["filter"] = keys["filter"].with_anomalies(source=None, vae=None)
    if keys.get("anomalies") is not None:
        past = _past_states(keys["anomalies"], prior)
        keys["anomalies"] = past if all(map(is_path, past)) else field_files(past, folder, "anomalies")
    if hasattr(keys.get("mesh"), "data_vars"):
        keys["mesh"] = write_dataset(keys["mesh"], folder / "mesh.nc")
    return AnalysisSettings(**keys)
