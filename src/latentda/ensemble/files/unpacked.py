"""Read windows of the samples as bare numbers, for tiles.

netCDF files are slow to open, and a window of a compressed field costs as much as all of it. So a variable that lies
in its netCDF-4 files as one run of plain floats is mapped into memory where it lies. Any other is copied to a folder
as it is first read.
"""

import math
import shutil
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes
from latentda.ensemble.files.samples import FieldFiles, Window
from latentda.settings import InputError
from latentda.threads import LIBRARY_LOCK

__all__ = ["Unpacked"]

Batch = tuple[str, int, NDArray]
# What is mapped counts as a process's memory, so only this much of a file is mapped at a time.
_BYTES_PER_MAP = 2**26
_PACKING = "scale_factor", "add_offset"


class _InPlace(NamedTuple):
    """A variable whose values lie one after another in a user's file, from the byte `offset` on."""

    path: Path
    offset: int
    kind: np.dtype
    axes: Axes

    def samples(self, window: Window) -> Iterator[NDArray]:
        """Yield a window of each sample, shape (1, *layers, *cells)."""
        axes = self.axes
        dims = tuple(axes.sizes)
        for sample in np.ndindex(*axes.shape(axes.samples)):
            try:
                stored = np.memmap(self.path, self.kind, "r", self.offset, axes.shape(dims))
            except ValueError:
                raise InputError(f"{self.path} has been cut short since the analysis began") from None
            index = axes.index(dims, dict(zip(axes.samples, sample, strict=True)), window)
            yield axes.orient(np.asarray(stored[index]), dims, index, (*axes.layers, *axes.cells))[None]


def _find_in_place(fields: FieldFiles, names: list[str]) -> dict[str, list[_InPlace]]:
    """Return those of these variables that every file stores as plain floats, with where each file has them."""
    import h5py

    found: dict[str, list[_InPlace]] = {name: [] for name in names}
    for path, all_axes in zip(fields.paths, fields.axes, strict=True):
        if not (found and isinstance(path, Path) and h5py.is_hdf5(path)):
            return {}
        with LIBRARY_LOCK, h5py.File(path) as file:
            for name in list(found):
                axes = all_axes[name]
                stored = file.get(axes.variable)
                is_plain = getattr(stored, "shape", None) == tuple(axes.sizes.values()) and stored.dtype.kind == "f"
                if is_plain and stored.id.get_offset() and stored.attrs.keys().isdisjoint(_PACKING):
                    place = Path(stored.file.filename).absolute(), stored.id.get_offset()
                    found[name].append(_InPlace(*place, stored.dtype, axes))
                else:
                    del found[name]
    return found


@dataclass(frozen=True)
class Unpacked:
    """The samples of some files. A window holds NaN or the file's own fill value on land.

    Attributes:
        folder: Holds runs of copied samples, in files named after their variable, first sample and type.
        in_place: The variables that need no copy.
    """

    folder: Path
    shapes: dict[str, tuple[int, ...]]
    count: int
    in_place: dict[str, list[_InPlace]]

    @classmethod
    def of(cls, fields: FieldFiles, folder: Path, with_gaps: Collection[str]) -> "Unpacked":
        """Begin with no copies. The variables `with_gaps` are always copied, as their gaps must read as NaN."""
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        shapes = {name: axes.field_shape for name, axes in fields.axes[0].items()}
        in_place = _find_in_place(fields, [name for name in shapes if name not in with_gaps])
        return cls(folder.absolute(), shapes, len(fields), in_place)

    def _stem(self, name: str, first: int) -> str:
        return f"{list(self.shapes).index(name)}-{first}"

    def keeping(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Pass on consecutive batches, and copy those that cannot be read in place."""
        runs: dict[str, Path] = {}
        for name, first, values in batches:
            if name not in self.in_place:
                suffix = f".{values.dtype.name}"
                is_new = name not in runs or runs[name].suffix != suffix
                if is_new:
                    runs[name] = self.folder / f"{self._stem(name, first)}{suffix}"
                with runs[name].open("wb" if is_new else "ab") as file:
                    file.write(np.ascontiguousarray(values, values.dtype.name).data)
            yield name, first, values

    def batches(self, window: Window, names: list[str]) -> Iterator[Batch]:
        """As `FieldFiles.batches` gives them."""
        paths = {path.stem: path for path in self.folder.glob("*")}
        for name in names:
            if name in self.in_place:
                samples = (values for file in self.in_place[name] for values in file.samples(window))
                yield from ((name, first, values) for first, values in enumerate(samples))
                continue
            shape = self.shapes[name]
            first = 0
            index = (slice(None),) * (1 + len(shape) - len(window)) + window
            while first < self.count:
                path = paths.get(self._stem(name, first))
                size = 0 if path is None else np.dtype(path.suffix[1:]).itemsize * math.prod(shape)
                if path is None or not (count := path.stat().st_size // size):
                    raise InputError(f"working files in {self.folder} are gone or damaged; run the same command again")
                for start in range(0, count, step := max(1, _BYTES_PER_MAP // size)):
                    values = np.memmap(path, path.suffix[1:], "r", start * size, (min(step, count - start), *shape))
                    yield name, first + start, np.asarray(values)[index]
                first += count
