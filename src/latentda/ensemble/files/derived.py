"""Write the netCDF files that are derived from an ensemble: its errors, its increments, and its mean and spread.

The error of an analysis is a standard deviation for each value. The increments, posterior less prior, are for models
that apply them gradually. The mean and the spread are what a cycled run keeps of members that it deletes. All lie on
the members' own dimensions and coordinates.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes
from latentda.netcdf.conventions import attribute, coordinate_names, holds_numbers, sizes_of, variables_in_scope
from latentda.netcdf.files import add_variable, created, find_variable, opened, path_of, read_stored, read_values, walk
from latentda.netcdf.in_memory import File
from latentda.state.constraints import split_component
from latentda.storage.files import atomic

__all__ = ["write_errors", "write_increment", "write_moments"]

_KEPT = ("units", "long_name", "coordinates", "calendar", "axis", "positive")

_VALUES_PER_PASS = 2**23
# These describe how a member stores its values, and do not hold for their mean or spread.
_STORAGE_ATTRIBUTES = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_min", "valid_max", "valid_range", "actual_range", "checksum"),
}


def _copy_coordinates(variable: Any, group: Any, kept: Mapping[str, slice]) -> list[str]:
    """Copy a variable's coordinates and grid mapping into a group, and return the names of the auxiliary coordinates.

    Each is cut to the slices `kept`. One that lies on a dimension of the variable that is not kept is left out.
    """
    names = []
    others = variables_in_scope(variable)
    for name in [*coordinate_names(variable), attribute(variable, "grid_mapping")]:
        other = others.get(name)
        if other is None or not all(dim in kept or dim not in variable.dimensions for dim in other.dimensions):
            continue
        names += [name] if name not in variable.dimensions and name != attribute(variable, "grid_mapping") else []
        if name not in group.variables:
            values = read_stored(other, tuple(kept.get(dim, slice(None)) for dim in other.dimensions) or ...)
            attributes = {key: value for key, value in other.__dict__.items() if key != "bounds"}
            kind = str if other.dtype is str else values.dtype.newbyteorder("=")
            add_variable(group, name, kind, other.dimensions, values.shape, attributes)[...] = values.astype(kind)
    return names


def _add_error(file: Any, variable: Any, kept: Mapping[str, slice]) -> Any:
    """Add and return an empty variable for the error of `variable`, on the slices `kept` of its dimensions.

    It lies in the root group, unless its name is taken there, or one of its dimensions has another length there.
    """
    sizes = {dim: len(range(size)[kept[dim]]) for dim, size in sizes_of(variable).items() if dim in kept}
    clashes = any(len(file.dimensions.get(dim, range(size))) != size for dim, size in sizes.items())
    group = file.createGroup(variable.group().path) if clashes or variable.name in file.variables else file
    standard_name = attribute(variable, "standard_name")
    attributes = {
        "long_name": f"standard deviation of the error of {variable.name}",
        "standard_name": standard_name and f"{standard_name.split()[0]} standard_error",
        "units": attribute(variable, "units"),
        "grid_mapping": attribute(variable, "grid_mapping"),
        "coordinates": " ".join(_copy_coordinates(variable, group, kept)),
    }
    stated: dict[str, Any] = {key: value for key, value in attributes.items() if value}
    return add_variable(group, variable.name, "f4", list(sizes), list(sizes.values()), stated | {"_FillValue": np.nan})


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
            for name, axes in all_axes.items():
                variable = find_variable(source, axes.variable, prior, required=False)
                if variable is None or split_component(name)[1] or name not in errors:
                    continue
                dims = [dim for dim in variable.dimensions if dim not in axes.samples]
                chosen = {dim: slice(axes.fixed[dim], axes.fixed[dim] + 1) for dim in dims if dim in axes.fixed}
                everything = dict.fromkeys(dims, slice(None))
                if name not in added:
                    added[name] = _add_error(file, variable, everything if keeps_times else everything | chosen)
                order = (*axes.layers, *axes.cells)
                values = errors[name].reshape(axes.shape(order))
                values = np.flip(values, tuple(order.index(dim) for dim in axes.flipped))
                values = values.transpose([order.index(dim) for dim in dims if dim in order])
                index = tuple(axes.fixed[dim] * keeps_times if dim in chosen else slice(None) for dim in dims)
                added[name][index or ...] = values


def _add_like(file: Any, variable: Any, kept: Collection[str]) -> Any:
    """Add a variable of doubles with the same name and dimensions, and with those attributes that are `kept`.

    It lies in the root group, unless its name is taken there, or one of its dimensions has another length there.
    """
    clashes = any(len(file.dimensions.get(dim, range(size))) != size for dim, size in sizes_of(variable).items())
    group = file.createGroup(variable.group().path) if clashes or variable.name in file.variables else file
    attributes = {key: value for key, value in variable.__dict__.items() if key in kept}
    return add_variable(group, variable.name, "f8", variable.dimensions, variable.shape, attributes)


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
        for name, own in axes.items():
            variable = find_variable(before, own.variable, prior, required=False)
            if variable is None or split_component(name)[1]:  # Another file has it, or component 0 writes it.
                continue
            increment = _add_like(file, variable, _KEPT)
            for index in np.ndindex(*variable.shape[:-2]):
                old, new = (read_values(one[own.variable], index or ...).astype(np.float64) for one in (before, after))
                if (stand_in := stand_ins[name]) is not None:
                    old, new = np.nan_to_num([old, new], nan=stand_in)
                increment[index or ...] = np.nan_to_num(new - old)
            for other in map(variables_in_scope(variable).get, coordinate_names(variable)):
                if other is not None and holds_numbers(other) and other.name not in increment.group().variables:
                    _add_like(file, other, (*_KEPT, "standard_name"))[...] = read_values(other, flags=False)


def _batches(variables: list[Any]) -> Iterator[list[Any]]:
    """Group variables, so that each pass over the members holds few enough values."""
    batch: list[Any] = []
    for variable in variables:
        if batch and variable.size + sum(one.size for one in batch) > _VALUES_PER_PASS:
            yield batch
            batch = []
        batch.append(variable)
    yield batch


def _moments(members: Sequence[Path], variables: list[Any]) -> Iterator[tuple[Any, NDArray, NDArray]]:
    """Yield each variable with its mean and spread over the members that have a value, by Welford's method."""
    sums = {path_of(one): np.zeros((3, *one.shape)) for one in variables}
    for path in members:
        with opened(path) as member:
            for variable in filter(holds_numbers, walk(member)):
                own = sums.get(path_of(variable))
                if own is not None and own.shape[1:] == variable.shape:
                    values = read_values(variable)
                    is_known = np.isfinite(values)
                    deviation = np.where(is_known, values - own[1], 0)
                    own[0] += is_known
                    own[1] += deviation / np.maximum(own[0], 1)
                    own[2] += deviation**2 * (1 - 1 / np.maximum(own[0], 1))
    for variable, (count, mean, squares) in zip(variables, sums.values(), strict=True):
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
    copy.setncatts({key: value for key, value in variable.__dict__.items() if key not in _STORAGE_ATTRIBUTES})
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
