"""Increments as files, for models that apply them gradually."""

from pathlib import Path
from typing import Any

import numpy as np

from latentda.ensemble.files.axes import Axes
from latentda.netcdf.conventions import holds_numbers, named_coordinates, visible
from latentda.netcdf.files import created, find_variable, opened, read_values
from latentda.netcdf.in_memory import File
from latentda.state.polynomials import split_component

__all__ = ["write_increment"]

_KEPT = ("units", "long_name", "coordinates", "standard_name", "calendar", "axis", "positive")


def _like(file: Any, variable: Any, dropped: str = "") -> Any:
    """A variable of doubles on the same dimensions. It lies in the root, unless its name or theirs is taken there."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    clashes = any(len(file.dimensions.get(dim, range(size))) != size for dim, size in sizes.items())
    target = file.createGroup(variable.group().path) if clashes or variable.name in file.variables else file
    for dim in [dim for dim in sizes if dim not in target.dimensions]:
        target.createDimension(dim, sizes[dim])
    copy = target.createVariable(variable.name, "f8", variable.dimensions)
    copy.setncatts({key: value for key, value in variable.__dict__.items() if key in _KEPT and key != dropped})
    return copy


def write_increment(
    prior: File, posterior: Path, target: Path, axes: dict[str, Axes], stand_ins: dict[str, float | None]
) -> None:
    """Posterior less prior of the analysed variables, on the prior's dimensions. It is 0 on land."""
    with opened(prior) as before, opened(posterior) as after, created(target) as file:
        file.title = "analysis increments: posterior less prior"
        for name, own in axes.items():
            variable = find_variable(before, own.variable, prior, required=False)
            if variable is None or split_component(name)[1]:  # It lies in a companion, or is written with its mean.
                continue
            increment = _like(file, variable, "standard_name")
            for index in np.ndindex(*variable.shape[:-2]):
                old, new = (read_values(one[own.variable], index or ...).astype(np.float64) for one in (before, after))
                if (stand_in := stand_ins[name]) is not None:
                    old = np.nan_to_num(old, nan=stand_in)
                    new = np.nan_to_num(new, nan=stand_in)
                increment[index or ...] = np.nan_to_num(new - old)
            for other in map(visible(variable).get, [*variable.dimensions, *named_coordinates(variable)]):
                if other is not None and holds_numbers(other) and other.name not in increment.group().variables:
                    _like(file, other)[...] = read_values(other, flags=False)
