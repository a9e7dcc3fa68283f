"""A plain copy of the samples on disk, made as they are first read.

netCDF files are slow to open, and a window of a compressed field costs as much as all of it. Tiles read this instead.
"""

import math
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.samples import FieldFiles, Window
from latentda.settings import InputError

__all__ = ["InPlace", "Unpacked"]

Batch = tuple[str, int, NDArray]
# What is mapped counts as a process's memory, so only this much of a file is mapped at a time.
_BYTES_PER_MAP = 2**26


@dataclass(frozen=True)
class Unpacked:
    """Runs of samples as bare numbers, in files named after their variable, first sample and type."""

    folder: Path
    shapes: dict[str, tuple[int, ...]]
    count: int

    @classmethod
    def of(cls, fields: FieldFiles, folder: Path) -> "Unpacked":
        """An empty one."""
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        return cls(folder.absolute(), {name: axes.field_shape for name, axes in fields.axes[0].items()}, len(fields))

    def _stem(self, name: str, first: int) -> str:
        return f"{list(self.shapes).index(name)}-{first}"

    def keeping(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Pass on consecutive batches."""
        runs: dict[str, Path] = {}
        for name, first, values in batches:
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


@dataclass(frozen=True)
class InPlace:
    """The same for pieces that are whole variables, which the files themselves give as fast."""

    fields: FieldFiles

    @property
    def count(self) -> int:
        return len(self.fields)

    def batches(self, window: Window, names: list[str]) -> Iterator[Batch]:
        return self.fields.batches(dict.fromkeys(names))
