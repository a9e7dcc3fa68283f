"""Write the netCDF files that are derived from an ensemble: its errors, its increments, and its mean and spread.

The error of an analysis is a standard deviation for each value. The increments, posterior less prior, are for models
that apply them gradually. The mean and the spread are what a cycled run keeps of members that it deletes. All lie on
the members' own dimensions and coordinates.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes
from latentda.netcdf.conventions import (
    attribute,
    coordinate_names,
    holds_numbers,
    sizes_of,
    variables_in_scope,
    without_keys,
)
from latentda.netcdf.files import add_variable, created, find_variable, opened, path_of, read_stored, read_values, walk
from latentda.netcdf.in_memory import File
from latentda.state.constraints import split_component
from latentda.storage.files import atomic

__all__ = ["write_errors", "write_increment", "write_moments"]


_VALUES_PER_PASS = 2**23
# These describe how a member stores its values, and do not hold for their mean or spread.
_STORAGE_ATTRIBUTES = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_min", "valid_max", "valid_range", "actual_range", "checksum"),
}


def _add_field(file: Any, variable: Any, kind: str, kept: Mapping[str, slice], attributes: Mapping[str, Any]) -> Any:
    """Add an empty variable that lies where a member's does, with its coordinates and grid mapping, and return it.

    It lies in the root group, unless its name is taken there, or one of its dimensions has another length there.

    Args:
        file: The file to write into.
        variable: The member's variable.
        kind: The type of the new values.
        kept: The part to keep of each of the variable's dimensions. Any other is left out, with its coordinates.
        attributes: The new variable's own attributes. Those that are empty are left out.
    """
    sizes = {dim: len(range(size)[kept[dim]]) for dim, size in sizes_of(variable).items() if dim in kept}
    clashes = any(len(file.dimensions.get(dim, range(size))) != size for dim, size in sizes.items())
    group = file.createGroup(variable.group().path) if clashes or variable.name in file.variables else file
    others = variables_in_scope(variable)
    mapping = attribute(variable, "grid_mapping")
    dropped = set(variable.dimensions) - kept.keys()
    names = [*coordinate_names(variable), mapping]
    names = [name for name in names if name in others and dropped.isdisjoint(others[name].dimensions)]
    for name in names:
        if name not in (*group.variables, variable.name):
            other = others[name]
            values = read_stored(other, tuple(kept.get(dim, slice(None)) for dim in other.dimensions) or ...)
            own = without_keys(other.__dict__, ["bounds"])
            native = str if other.dtype is str else values.dtype.newbyteorder("=")
            add_variable(group, name, native, other.dimensions, values.shape, own)[...] = values.astype(native)
    auxiliary = " ".join(name for name in names if name not in (*sizes, mapping))
    attributes = {**attributes, "grid_mapping": mapping, "coordinates": auxiliary}
    stated = {key: value for key, value in attributes.items() if value}
    return add_variable(group, variable.name, kind, list(sizes), list(sizes.values()), stated)


def _variables_of(dataset: Any, axes: dict[str, Axes], path: File) -> Iterator[tuple[str, Any]]:
    """Yield by name the analysed variables that a file has. A polynomial is yielded once, for its component 0."""
    for name, own in axes.items():
        variable = find_variable(dataset, own.variable, path, required=False)
        if variable is not None and not split_component(name)[1]:
            yield name, variable


def write_errors(
    file: Any, prior: File, analyses: Iterable[tuple[dict[str, Axes], Mapping[str, NDArray]]], keeps_times: bool
) -> None:
    """Write the standard deviation of each analysed variable's error into a new, open netCDF file.

    Args:
        file: The file to write into.
        prior: The first member's file, which gives the dimensions, coordinates and units.
        analyses: For each analysis of that file, its variables' axes and their errors, shaped (*layers, *cells).
        keeps_times: Whether the file is to have all of the prior's times, and not only the one that was analysed.
    """
    file.title = "analysis errors: the standard deviation of the posterior"
    added: dict[str, Any] = {}
    with opened(prior) as source:
        for all_axes, errors in analyses:
            for name, variable in _variables_of(source, all_axes, prior):
                if name not in errors:
                    continue
                axes = all_axes[name]
                if name not in added:
                    kept = {dim: slice(None) for dim in variable.dimensions if dim not in axes.samples}
                    if not keeps_times:
                        kept |= {dim: slice(index, index + 1) for dim, index in axes.fixed.items()}
                    standard_name = attribute(variable, "standard_name")
                    attributes = {
                        "long_name": f"standard deviation of the error of {variable.name}",
                        "standard_name": standard_name and f"{standard_name.split()[0]} standard_error",
                        "units": attribute(variable, "units"),
                        "_FillValue": np.nan,
                    }
                    added[name] = _add_field(file, variable, "f4", kept, attributes)
                axes.write(added[name], errors[name])


def write_increment(
    prior: File, posterior: Path, target: Path, axes: dict[str, Axes], stand_ins: dict[str, float | None]
) -> None:
    """Write the posterior less the prior of the analysed variables, on the prior's dimensions. It is 0 on land.

    Args:
        prior: One file of the prior.
        posterior: The posterior of that file.
        target: The file to write.
        axes: The axes of each analysed variable. A variable that this file lacks is skipped.
        stand_ins: For each variable, the number that a missing value means, or None.
    """
    with opened(prior) as before, opened(posterior) as after, created(target) as file:
        file.title = "analysis increments: posterior less prior"
        for name, variable in _variables_of(before, axes, prior):
            attributes = {key: attribute(variable, key) for key in ("units", "long_name", "positive")}
            increment = _add_field(file, variable, "f8", dict.fromkeys(variable.dimensions, slice(None)), attributes)
            for index in np.ndindex(*variable.shape[:-2]):
                old, new = (read_values(one[axes[name].variable], index).astype(np.float64) for one in (before, after))
                if (stand_in := stand_ins[name]) is not None:
                    old, new = np.nan_to_num([old, new], nan=stand_in)
                increment[index or ...] = np.nan_to_num(new - old)


def _batches(variables: list[Any]) -> Iterator[list[Any]]:
    """Group variables, so that each pass over the members holds few enough values."""
    batch: list[Any] = []
    for variable in variables:
        if batch and variable.size + sum(one.size for one in batch) > _VALUES_PER_PASS:
            yield batch
            batch = []
        batch.append(variable)
    yield batch


def _has_plain_flags(variable: Any) -> bool:
    """Tell whether a variable has flags and no packing. Unpacked, a flag's code would pass for a measured value."""
    return "flag_values" in variable.__dict__ and variable.__dict__.keys().isdisjoint(("scale_factor", "add_offset"))


def _moments(members: Sequence[Path], variables: list[Any]) -> Iterator[tuple[Any, NDArray, NDArray]]:
    """Yield each variable with its mean and spread over the members that have a value, by Welford's method.

    Flags count as values only where no member has another value, as everywhere in a mask. So a variable with flags has
    two sets of sums: the first leaves them out, and the second includes them.
    """
    sums = {path_of(one): np.zeros((3, 1 + _has_plain_flags(one), *one.shape)) for one in variables}
    for path in members:
        with opened(path) as member:
            for variable in filter(holds_numbers, walk(member)):
                own = sums.get(path_of(variable))
                if own is not None and own.shape[2:] == variable.shape:
                    values = np.stack([read_values(variable, flags=index == 0) for index in range(own.shape[1])])
                    is_known = np.isfinite(values)
                    deviation = np.where(is_known, values - own[1], 0)
                    own[0] += is_known
                    count = np.maximum(own[0], 1)
                    own[1] += deviation / count
                    own[2] += deviation**2 * (1 - 1 / count)
    for variable, own in zip(variables, sums.values(), strict=True):
        count, mean, squares = np.where(own[0, 0] > 0, own[:, 0], own[:, -1])
        spread = np.sqrt(squares / np.maximum(count - 1, 1))
        yield variable, np.where(count > 0, mean, np.nan), np.where(count > 1, spread, np.nan)


def _write_like(file: Any, variable: Any, values: NDArray) -> None:
    """Write values as a variable with the same group, name and dimensions as a member's."""
    for dim in variable.get_dims():
        group = file.createGroup(dim.group().path)
        if dim.name not in group.dimensions:
            group.createDimension(dim.name, len(dim))
    kind = "f4" if variable.dtype.itemsize <= 4 and variable.ndim > 1 else "f8"
    copy = file.createVariable(path_of(variable), kind, variable.dimensions)
    copy.setncatts(without_keys(variable.__dict__, _STORAGE_ATTRIBUTES))
    copy[...] = values


def write_moments(members: Sequence[Path], mean_path: Path, spread_path: Path) -> None:
    """Write the members' mean and standard deviation of every numeric variable, on its own grid.

    Coordinates are the same in both files. A single member has no spread, so that file then holds NaN.
    """
    with ExitStack() as stack:
        # The spread's file is renamed into place last, so if it exists, both files are complete.
        spread_file, mean_file = (
            stack.enter_context(created(stack.enter_context(atomic(path)))) for path in (spread_path, mean_path)
        )
        variables = [one for one in walk(stack.enter_context(opened(members[0]))) if holds_numbers(one) and one.size]
        coordinates = {name for one in variables for name in coordinate_names(one)}
        for batch in _batches(variables):
            for variable, mean, spread in _moments(members, batch):
                _write_like(mean_file, variable, mean)
                _write_like(spread_file, variable, mean if variable.name in coordinates else spread)
