"""`results.nc` and `metrics.json`."""

import json
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from latentda.settings import InputError
from latentda.storage.archive import Archive
from latentda.storage.files import atomic, check_format, read_json, write_text
from latentda.version import __version__

__all__ = ["load_metrics", "load_results", "save_metrics", "save_results", "write_results"]

_RESULTS = "latentda-results"
_RESULTS_VERSION = 2
_METRICS = "latentda-metrics"
_VERSION = 1


def _header(name: str, version: int) -> dict[str, Any]:
    return {"format": name, "format_version": version, "latentda_version": __version__}


def write_results(results: xr.Dataset | xr.DataTree, path: Path, archive: Archive | None = None) -> None:
    """With the groups of an archive, if there is one. A file with no groups is still of version 1."""
    has_groups = archive is not None or isinstance(results, xr.DataTree)
    marked = results.copy()
    marked.attrs |= _header(_RESULTS, _RESULTS_VERSION if has_groups else 1)
    with atomic(path) as temporary:
        marked.to_netcdf(temporary, engine="netcdf4")
        if archive is not None:
            archive.append_groups(temporary)


def save_results(results: xr.Dataset | xr.DataTree, path: str | PathLike[str]) -> None:
    """Write what `run_twin` or `run_cycle` returned to netCDF, atomically."""
    write_results(results, Path(path).expanduser())


def load_results(path: str | PathLike[str]) -> Any:
    """Open a `results.nc` of this or any earlier release: a Dataset, or for fields a DataTree.

    Arrays are read when they are used.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        results = xr.open_dataset(path, engine="netcdf4")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable netCDF file: {error}") from error
    with ExitStack() as opened:
        opened.callback(results.close)
        check_format(path, results.attrs, _RESULTS, _RESULTS_VERSION)
        if results.attrs["format_version"] == 1:
            opened.pop_all()
            return results
    return xr.open_datatree(path, engine="netcdf4", cache=False)


def save_metrics(metrics: dict[str, Any], path: Path) -> None:
    """Write strict JSON, in which null stands for what is undefined."""
    write_text(path, json.dumps(_header(_METRICS, _VERSION) | metrics, indent=1, allow_nan=False) + "\n")


def load_metrics(path: Path) -> dict[str, Any]:
    """Read what `save_metrics` wrote."""
    return read_json(path, _METRICS, _VERSION)
