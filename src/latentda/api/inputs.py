"""Convert users' arrays, xarray and pandas objects and paths into the inputs of an analysis.

A Dataset is wrapped as a `MemoryFile`, which the readers treat as they do a netCDF file. So files and Datasets follow
the same rules. The checkpoints of `latentda train` are loaded as parts of a filter, which runs no code in them.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentda.analysis.request import AnalysisSettings, ErrorChoice
from latentda.config.options import as_filter, build_options
from latentda.ensemble.files.staging import Outputs
from latentda.filters.hybrid import Anomalies, StoredAnomalies
from latentda.netcdf.files import find_files
from latentda.netcdf.in_memory import MemoryFile
from latentda.observations.error_models.base import InnovationMap
from latentda.observations.readers.formats import Source, find_sources
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import MAX_ROWS, frame_records
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError
from latentda.state.functions import as_float64, is_tensor
from latentda.state.layout import MEMBER_DIMS

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "as_datasets",
    "build_settings",
    "field_files",
    "is_path",
    "load_anomalies",
    "load_errors",
    "observation_entries",
    "observation_sources",
    "save_files",
]

_ARRAY_DIMS = {2: ("x",), 3: ("y", "x"), 4: ("y", "x"), 5: ("layer", "y", "x")}


def is_path(given: Any) -> bool:
    return isinstance(given, str | PathLike)


def _array_to_dataset(given: Any, name: str, variables: Sequence[str] | None) -> "xr.Dataset":
    """Return an ensemble that is an array, shaped as for `analyse`, as a Dataset whose cells lie at their index."""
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
    """Return a user's ensemble or series as a list of Datasets and patterns of files.

    Args:
        given: A Dataset, a DataArray, an array, a path or a pattern; or a list of those.
        name: The argument's name, for error messages.
        variables: The names for the fields of an array, or for a DataArray that has none.
    """
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items or given is None:
        raise InputError(f"{name} is empty")
    if all(map(is_path, items)):
        return items
    import xarray as xr

    if not any(is_path(item) or isinstance(item, xr.Dataset | xr.DataArray) for item in items):
        return [_array_to_dataset(given, name, variables)]
    if odd := [item for item in items if not (is_path(item) or isinstance(item, xr.Dataset | xr.DataArray))]:
        raise InputError(f"{name} mixes Datasets or paths with a {type(odd[0]).__name__}")
    unnamed = variables[0] if variables else "field"
    return [item.to_dataset(name=item.name or unnamed) if isinstance(item, xr.DataArray) else item for item in items]


def _find_mixed_packings(datasets: list[Any]) -> list[Any]:
    """Return the variables that some Datasets pack in different ways, as when each was packed to its own range."""
    packings = defaultdict(set)
    for dataset in datasets:
        for name, variable in dataset.variables.items():
            packings[name].add(str([variable.encoding.get(key) for key in ("scale_factor", "add_offset")]))
    return [name for name, own in packings.items() if len(own) > 1]


def field_files(items: list[Any], name: str) -> list[Any]:
    """Return the paths or `MemoryFile`s of the items that `as_datasets` gave, in their order.

    Datasets are loaded and copied, so that nothing that the user does to them later can change a result. Messages call
    them by the argument's `name`.
    """
    if all(map(is_path, items)):
        return find_files([str(item) for item in items])
    if any(map(is_path, items)):
        raise InputError(f"{name} mixes Datasets with paths: give one kind")
    labels = [f"{name}[{index}]" for index in range(len(items))] if len(items) > 1 else [name]
    unpacked = _find_mixed_packings(items)
    with LIBRARY_LOCK:
        copies = [item.compute().copy(deep=True) for item in items]
    return [MemoryFile(copy, label, unpacked) for copy, label in zip(copies, labels, strict=True)]


def save_files(files: list[Any], stem: Path) -> list[Path]:
    """Return paths on the disk for some files, as an executable needs them.

    A single file in memory is first written to `stem` with the suffix `.nc`, and several into a folder of that name.
    """
    if not isinstance(files[0], MemoryFile):
        return files
    targets = Outputs.of(files, stem if len(files) > 1 else stem.with_suffix(".nc")).members
    return [file.save(target) for file, target in zip(files, targets, strict=True)]


def _make_readable(given: Any, name: str) -> Any:
    """Return one entry of observations in a form that the readers take.

    A path stays as it is, a DataFrame becomes `Records`, and a Dataset or a DataArray becomes a `MemoryFile`. In a
    dictionary, the `path` is converted.
    """
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        return {**given, "path": _make_readable(given["path"], name)} if "path" in given else given
    if is_path(given):
        return given
    if isinstance(given, pd.DataFrame):
        return frame_records(given, name)
    import xarray as xr

    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "value")
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"{name} must be a DataFrame, a Dataset, paths or a list of those, not a {type(given).__name__}"
        )
    # Only a window of a large variable may be needed, so it is not read whole to see if it still fits its packing.
    return MemoryFile(given, name, [key for key, variable in given.variables.items() if variable.size > MAX_ROWS])


def observation_entries(given: Any) -> list[Any]:
    """Return a user's observations as the list of entries that `find_sources` takes.

    An entry may be a dictionary of its own `observed` keys and a `path`, which may be an object in memory.
    """
    if not isinstance(given, list | tuple):
        return [_make_readable(given, "observations")]
    return [_make_readable(one, f"observations[{index}]") for index, one in enumerate(given)]


def observation_sources(given: Any, observed: ReadingOptions) -> list[Source]:
    """Return a `Source` for each file or table of a user's observations, with `observed` as their default options."""
    return find_sources(observation_entries(given), observed)


def _convert_anomalies(source: Any, prior: list[Any]) -> list[Any]:
    """Return a user's `anomalies` as a list of Datasets or paths.

    An array must hold states, or ensembles of states, that are shaped as the prior's. It gets the prior's coordinates.
    """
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


def build_settings(filter: Any, keys: dict[str, Any], prior: list[Any], folder: Path | None = None) -> AnalysisSettings:
    """Build the settings of an analysis from the keyword arguments of a Python call.

    Args:
        filter: A filter, its name or a dictionary. None takes the default.
        keys: The command's keys, whose groups may be given by an option's name or as a dictionary.
        prior: The prior as `as_datasets` gave it, whose grid an array of anomalies takes.
        folder: Where a mesh and anomalies in memory are written, for a job that keeps its inputs on the disk.
    """
    keys = build_options(keys if filter is None else keys | {"filter": filter})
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
        past = _convert_anomalies(keys["anomalies"], prior)
        if not all(map(is_path, past)):
            past = field_files(past, "anomalies")
            past = save_files(past, folder / "anomalies") if folder else past
        keys["anomalies"] = past
    if hasattr(keys.get("mesh"), "data_vars"):
        keys["mesh"] = MemoryFile(keys["mesh"], "mesh")
        keys["mesh"] = keys["mesh"].save(folder / "mesh.nc") if folder else keys["mesh"]
    return AnalysisSettings(**keys)


def load_anomalies(path: str | PathLike[str], **settings: Any) -> Anomalies:
    """Load stored anomalies and their VAE, to be given to an `ETKF` as its `extra`.

    Args:
        path: A checkpoint of `latentda train network=anomaly`.
        settings: Further arguments of `Anomalies`. `network=None` takes the anomalies as they are stored.
    """
    from latentda.storage.checkpoints import load_anomaly_checkpoint

    path = Path(path).expanduser()
    pool, vae, _ = load_anomaly_checkpoint(path)
    own: dict[str, Any] = {"source": pool, "network": vae.network if vae else None, "vae": vae, "path": path}
    return StoredAnomalies(**own | settings)


def load_errors(path: str | PathLike[str], unbiased: Sequence[str] | bool = False) -> InnovationMap:
    """Return an `ErrorVAE` that starts from the observation errors which were learnt earlier.

    Args:
        path: A checkpoint of `latentda train network=errors`, or the file of an analysis's memory.
        unbiased: The quantities whose errors you trust to have mean 0, or True for all.
    """
    given: Any = {"checkpoint": path, "unbiased": unbiased}
    return ErrorChoice("learn", **given).innovation_map(None)
