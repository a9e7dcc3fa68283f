"""How the variables of a netCDF file line up with its observations: on a grid, a swath, or CF's ragged arrays."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.conventions import attribute, visible
from latentda.netcdf.files import path_of, read_values
from latentda.settings import InputError

__all__ = ["MAX_VALUES", "Entries", "check_count"]

MAX_VALUES = 2**27
_log = logging.getLogger(__name__)


def check_count(path: Path, name: str, count: int, most: int = MAX_VALUES) -> None:
    """Refuse more values than the limit, before reading any."""
    if count > most:
        raise InputError(
            f"{path}: {name} has {count:,} values, and the limit is {most:,}: narrow observed.window, or crop the file"
        )


def _coordinate_values(variable: Any, index: Any) -> NDArray:
    return read_values(variable, index, flags=False)


class Entries:
    """The values of a variable within a window of its dimensions. Missing ones count only with `keeps_missing`.

    Attributes:
        indices: For each dimension that tells of them, where along it each lies. A ragged array adds the dimensions
            of its profiles, stations or trajectories.
        missing: How many values of the window are not among them.
    """

    def __init__(
        self, variable: Any, window: dict[str, slice], path: Path, most: int, keeps_missing: bool = False
    ) -> None:
        self.variable = variable
        self.window = window
        self.path = path
        self.sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        if len(self.sizes) < variable.ndim:
            raise InputError(f"{path}: {variable.name} repeats a dimension, in {variable.dimensions}")
        check_count(path, variable.name, self._count(variable), most if keeps_missing else MAX_VALUES)
        values = np.atleast_1d(read_values(variable, self._slices(variable.dimensions)))
        present = ~np.isnan(values) | keeps_missing
        self._check_rows(present, most)
        self.values = values[present]
        self.missing = values.size - len(self.values)
        self.indices = {
            dim: index + self._start(dim) for dim, index in zip(self.sizes, np.nonzero(present), strict=False)
        }
        while self._join_instances():
            pass

    def __len__(self) -> int:
        return len(self.values)

    def _check_rows(self, chosen: NDArray[np.bool_], most: int) -> None:
        if (count := int(chosen.sum())) > most:
            raise InputError(
                f"{self.path} has {count:,} observations, and the limit is {most:,}: crop or thin it first"
            )

    def keep(self, chosen: NDArray[np.bool_], most: int) -> None:
        """Forget all other entries."""
        self._check_rows(chosen, most)
        self.values = self.values[chosen]
        self.indices = {dim: index[chosen] for dim, index in self.indices.items()}

    def _start(self, dim: str) -> int:
        return self.window[dim].start if dim in self.window else 0

    def _slices(self, dims: tuple[str, ...]) -> Any:
        return tuple(self.window.get(dim, slice(None)) for dim in dims) or ...

    @property
    def flat(self) -> NDArray[np.int64]:
        """The index of each in the flattened variable."""
        own = [self.indices[dim] for dim in self.variable.dimensions]
        return np.ravel_multi_index(own, self.variable.shape) if own else np.zeros(len(self), np.int64)

    def _join_instances(self) -> bool:
        """Follow one count or index variable of a ragged array (CF 9.3) that is not yet followed, if there is one."""
        for other in visible(self.variable).values():
            samples = attribute(other, "sample_dimension")
            instances = attribute(other, "instance_dimension")
            if other.ndim != 1:
                continue
            if samples in self.indices and other.dimensions[0] not in self.indices:
                check_count(self.path, other.name, other.size)
                counts = np.nan_to_num(_coordinate_values(other, ...))
                instance = np.searchsorted(counts.cumsum(), self.indices[samples], "right")
                if counts.min(initial=0) < 0 or counts.sum() > self.sizes[samples]:
                    instance[:] = other.size
                self._add_dimension(other, other.dimensions[0], other.size, instance)
                return True
            dims = other.group().dimensions
            if instances in dims and instances not in self.indices and other.dimensions[0] in self.indices:
                self._add_dimension(other, instances, len(dims[instances]), self.at(other))
                return True
        return False

    def _add_dimension(self, source: Any, dim: str, size: int, instance: NDArray) -> None:
        if not ((instance >= 0) & (instance < size)).all():
            raise InputError(f"{self.path} is damaged: {source.name} does not give every value its place along {dim}")
        self.sizes[dim] = size
        self.indices[dim] = instance.astype(np.int64)

    def _dims_of(self, other: Any, text: bool) -> tuple[str, ...] | None:
        """Those of its dimensions that tell entries apart or have one index; None if it has any other."""
        sizes = list(zip(other.dimensions, other.shape, strict=True))
        if text and np.dtype(other.dtype).kind == "S":
            sizes = sizes[:-1]
        fits = all(size == 1 or self.sizes.get(dim) == size for dim, size in sizes)
        return tuple(dim for dim, _ in sizes) if fits else None

    def fits(self, other: Any, text: bool = False) -> bool:
        """Whether another variable has a value for each entry. With `text`, its last dimension may spell a word."""
        return self._dims_of(other, text) is not None

    def adopt(self, other: Any) -> bool:
        """Take the dimensions of a variable of the same shape to be ours, as some files name them apart."""
        if other.shape != self.variable.shape or self.window:
            return False
        for theirs, ours in zip(other.dimensions, self.variable.dimensions, strict=True):
            self.sizes.setdefault(theirs, self.sizes[ours])
            self.indices.setdefault(theirs, self.indices[ours])
        _log.info("%s: %s has the shape of %s, and is paired with it.", self.path, other.name, self.variable.name)
        return True

    def at(self, other: Any, read: Callable[[Any, Any], NDArray] = _coordinate_values, text: bool = False) -> NDArray:
        """Another variable at each entry. `read` takes that variable and an index."""
        dims = self._dims_of(other, text)
        if dims is None:
            raise InputError(
                f"{self.path}: {path_of(other)} lies on {other.dimensions}, and the observed variable on "
                f"{self.variable.dimensions}"
            )
        check_count(self.path, other.name, self._count(other))
        values = read(other, self._slices(dims))
        index = tuple(
            self.indices[dim] - self._start(dim) if self.sizes.get(dim) == size else 0
            for dim, size in zip(dims, other.shape, strict=False)
        )
        return np.broadcast_to(values[index], len(self))

    def _count(self, other: Any) -> int:
        """Of a variable's values within the window."""
        sizes = zip(other.dimensions, other.shape, strict=True)
        return math.prod(len(range(size)[self.window.get(dim, slice(None))]) for dim, size in sizes)

    def along(self, other: Any, extra: str) -> NDArray:
        """A variable that has one more dimension, shape (entry, extra)."""
        check_count(self.path, other.name, self._count(other))
        values = np.moveaxis(read_values(other, self._slices(other.dimensions)), other.dimensions.index(extra), -1)
        dims = [dim for dim in other.dimensions if dim != extra]
        index = tuple(self.indices[dim] - self._start(dim) if dim in self.indices else 0 for dim in dims)
        return np.broadcast_to(values[index], (len(self), values.shape[-1]))
