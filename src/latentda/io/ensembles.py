"""Read a prior ensemble, and write its posterior as a copy in which only the analysed values differ."""

import logging
import os
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from latentda.io.fields import MEMBER_DIMS, Fields, without_flags
from latentda.io.layout import Layout
from latentda.settings import InputError
from latentda.state.grid import orient
from latentda.storage.files import atomic
from latentda.storage.results import open_netcdf

__all__ = ["posterior_paths", "read_prior", "write_posterior"]

_PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value", "flag_values", "flag_meanings")
_VALID = ("valid_range", "valid_min", "valid_max")
_log = logging.getLogger(__name__)


def read_prior(fields: Fields, bounds: NDArray) -> tuple[Tensor, Layout]:
    """The members (member, state) and their layout. Land is what is missing in every member."""
    if len(fields) < 2:
        raise InputError(
            f"{fields.paths[0]}: an ensemble needs a 'member' dimension or several files, and 2 members or more"
        )
    values = np.concatenate(list(fields.batches()))
    mask = ~np.isnan(values).all(0)
    broken = (~np.isfinite(values) & mask).reshape(*values.shape[:2], -1).sum(2)
    if broken.any():
        member, variable = np.argwhere(broken)[0]
        raise InputError(
            f"{fields.describe(member)}: this member's {fields.variables[variable]} is NaN or infinite in "
            f"{broken[member, variable]} ocean cells"
        )
    others = (0, *range(2, values.ndim))
    layout = Layout.of(fields, mask, np.stack([np.fmin.reduce(values, others), np.fmax.reduce(values, others)]), bounds)
    return torch.from_numpy(np.ascontiguousarray(values[:, mask])), layout


def posterior_paths(priors: list[Path], output: Path) -> list[Path]:
    """One file for one. For several, `output` is a folder in which they keep their relative paths."""
    if len(priors) == 1:
        return [output]
    absolute = [Path(os.path.abspath(path)) for path in priors]  # noqa: PTH100 (links keep their own names)
    return [output / path.relative_to(os.path.commonpath(absolute)) for path in absolute]


def write_posterior(fields: Fields, layout: Layout, prior: Tensor, posterior: Tensor, targets: list[Path]) -> None:
    """No target is replaced until all are whole."""
    changed, first = torch.where(posterior == prior, torch.nan, posterior).numpy(), 0
    with ExitStack() as pending:
        for source, arrays, target in zip(fields.paths, fields.arrays, targets, strict=True):
            values = np.full((arrays[0].size // layout.mask[0].size, *layout.mask.shape), np.nan)
            values[:, layout.mask] = changed[first : first + len(values)]
            first += len(values)
            temporary = pending.enter_context(atomic(target))
            shutil.copyfile(source, temporary)
            for index, array in enumerate(arrays):
                _patch(source, temporary, str(array.name), values[:, index].ravel(), layout.bounds[:, index])


def _patch(source: Path, path: Path, name: str, values: NDArray, bounds: NDArray) -> None:
    """Overwrite a variable where the oriented, flat `values` are not NaN."""
    changed = ~np.isnan(values)
    if not changed.any():
        return
    with open_netcdf(source, decode_times=False, decode_timedelta=False) as dataset:
        field = dataset[name].load()
    places = field.copy(data=np.arange(field.size).reshape(field.shape))
    places = places.isel({dim: 0 for dim, size in field.sizes.items() if size == 1})
    leading = sorted(str(dim) for dim in places.dims if str(dim).lower() in MEMBER_DIMS)
    cells, values = orient(places, leading).values.ravel()[changed], values[changed]
    with netCDF4.Dataset(path, "r+") as file:
        variable = file[name]
        variable.set_auto_maskandscale(False)
        if (packed := _pack(values, variable, bounds)) is not None:
            stored = np.array(variable[...])
            stored.flat[cells] = packed
            variable[...] = stored
            return
    _log.warning("%s: the analysis of %s does not fit its packed range, so it is stored as float32.", source, name)
    unpacked = without_flags(field.values, field)
    unpacked.flat[cells] = values
    _unpack(path, name, unpacked)


def _pack(values: NDArray, variable: Any, bounds: NDArray) -> NDArray | None:
    """Values as the variable stores them, or None if some would wrap round or be read as missing."""
    attributes = variable.__dict__
    scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    codes = (values - offset) / scale
    if variable.dtype.kind == "f":
        return codes.astype(variable.dtype)
    kind = np.dtype(f"u{variable.dtype.itemsize}") if attributes.get("_Unsigned") == "true" else variable.dtype
    low, high = np.sort((bounds - offset) / scale)
    codes = np.rint(codes).clip(np.ceil(low - 1e-3), np.floor(high + 1e-3))  # Rounding must not cross a bound.
    if codes.min() < np.iinfo(kind).min or codes.max() > np.iinfo(kind).max:
        return None
    stored = codes.astype(kind).view(variable.dtype)
    decoded = xr.decode_cf(xr.Dataset({"field": ("cell", stored, attributes)}), decode_times=False)["field"]
    return None if np.isnan(without_flags(decoded.values, decoded)).any() else stored


def _unpack(path: Path, name: str, values: NDArray) -> None:
    """Rewrite a file with one variable as float32. netCDF cannot change a type in place."""
    with netCDF4.Dataset(path) as file:
        kind: Any = file.data_model.removesuffix("_OFFSET")
    with xr.open_datatree(path, engine="netcdf4", decode_cf=False) as tree:
        tree.load()
    for node in tree.subtree:
        for variable in node.variables.values():
            if "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None
    attributes = {key: value for key, value in tree[name].attrs.items() if key not in _PACKING + _VALID}
    tree[name] = xr.Variable(tree[name].dims, values.astype(np.float32), attributes)
    if tree.children:
        tree.to_netcdf(path, engine="netcdf4")
    else:
        tree.to_dataset().to_netcdf(path, engine="netcdf4", format=kind)
