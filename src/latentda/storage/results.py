"""`results.nc` and `metrics.json`."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from latentda.settings import InputError
from latentda.storage.files import atomic, check_format, read_json, write_text
from latentda.version import __version__

__all__ = ["load_metrics", "load_results", "save_metrics", "save_results"]

_RESULTS, _METRICS, _VERSION = "latentda-results", "latentda-metrics", 1


def _header(name: str) -> dict[str, Any]:
    return {"format": name, "format_version": _VERSION, "latentda_version": __version__}


def open_netcdf(path: Path, **options: Any) -> xr.Dataset:
    """Open a local netCDF 3 or 4 file lazily."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        return xr.open_dataset(path, engine="netcdf4", **options)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable netCDF file: {error}") from error


def save_results(results: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write the dataset of `run_twin` to netCDF, atomically."""
    with atomic(Path(path).expanduser()) as temporary:
        results.assign_attrs(_header(_RESULTS)).to_netcdf(temporary, engine="netcdf4")


def load_results(path: str | PathLike[str]) -> xr.Dataset:
    """Open a `results.nc` of this or any earlier release. Arrays are read when they are used."""
    results = open_netcdf(Path(path).expanduser())
    try:
        check_format(Path(path), results.attrs, _RESULTS, _VERSION)
    except InputError:
        results.close()
        raise
    return results


def save_metrics(metrics: dict[str, Any], path: Path) -> None:
    """Write strict JSON, in which null stands for what is undefined."""
    write_text(path, json.dumps(_header(_METRICS) | metrics, indent=1, allow_nan=False) + "\n")


def load_metrics(path: Path) -> dict[str, Any]:
    """Read what `save_metrics` wrote."""
    return read_json(path, _METRICS, _VERSION)
