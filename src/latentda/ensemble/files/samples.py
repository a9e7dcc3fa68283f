"""Open a set of netCDF files as one sequence of samples, and read those on demand as fields or state vectors.

A sample is one member or one time of the chosen variables, and a file may hold one or many. `FieldFiles.open` reads
the metadata, and checks that the files agree. `FieldFiles.batches` reads the values, a few samples at a time, and
`gather` packs them into an array (sample, state).

An analysis in tiles reads many windows. netCDF files are slow to open, and a window of a compressed field costs as
much as all of it. So a variable that cannot be memory-mapped is copied to a folder as raw floats when it is first
read.
"""

import math
import mmap
import shutil
from bisect import bisect
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise, product
from pathlib import Path
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import RING, Axes, OpenField, opened_mesh
from latentda.ensemble.files.headers import Header, describe_difference, read_headers, read_levels, read_sample_dates
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.conventions import sizes_of
from latentda.netcdf.coordinates import find_aligned_variables
from latentda.netcdf.files import find_missing, find_variable, opened, release_library_lock
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError
from latentda.state.constraints import component_name, split_component
from latentda.state.description import Packing, State
from latentda.state.grid import Grid, Levels

__all__ = ["SUMMARIES", "FieldBatches", "FieldFiles", "MappedVariable", "RawSamples", "Window", "gather"]

# Where a state holds less than this share of a field, its values are picked by index and not by the mask.
_FEW = 1 / 8

# Each batch is a variable's name, the index of its first sample, and the values (sample, *layers, *cells).
Batch = tuple[str, int, NDArray]
FieldBatches = Iterable[Batch]

# A rectangular part of a grid: one slice along each of the cells' dimensions.
Window = tuple[slice, ...]
# These attributes summarise a variable's values, and must be renewed when those change.
SUMMARIES = {"checksum", "actual_range"}
_PACKING = "scale_factor", "add_offset"
# Mapped pages count towards a process's memory, so only this much of a file is mapped at a time.
_BYTES_PER_MAP = 2**26


def gather(
    batches: FieldBatches,
    state: State,
    count: int,
    stand_ins: dict[str, float | None],
    first: int = 0,
    kind: type = np.float64,
) -> NDArray:
    """Pack batches of fields into state vectors, shape (count, state).

    Args:
        batches: The fields. Together they must hold every variable of every wanted sample.
        state: The layout of the state, whose masks have the shape of these fields.
        count: The number of samples.
        stand_ins: For each variable, the number that replaces NaN, or None to keep NaN.
        first: The index of the sample that becomes the first row.
        kind: The result's type of float.
    """
    states: NDArray = np.empty((count, state.size), kind)
    for name, start, values in batches:
        variable = state[name]
        target = states[start - first : start - first + len(values), state.slices[name]]
        if variable.size == variable.mask.size:
            target.reshape(values.shape)[...] = values  # A view, as each row is contiguous.
        elif variable.size < _FEW * variable.mask.size:
            index: tuple[slice | NDArray, ...] = slice(None), *variable.mask_indices
            target[...] = values.reshape(len(values), *variable.mask.shape)[index]
        else:
            target[...] = values.reshape(len(values), -1).compress(variable.mask.ravel(), 1)
        if (stand_in := stand_ins[name]) is not None:
            target[np.isnan(target)] = stand_in
    return states


class MappedVariable(NamedTuple):
    """A variable that can be memory-mapped, as its file stores it as contiguous floats with no packing.

    Attributes:
        path: The file.
        offset: The byte at which the values start.
        kind: Their type.
        axes: The roles of the variable's dimensions.
        is_summarised: Whether it has one of the `SUMMARIES`.
    """

    path: Path
    offset: int
    kind: np.dtype
    axes: Axes
    is_summarised: bool

    def view(self, sample: int, is_writable: bool = False) -> NDArray:
        """Return one sample as it is stored, shape (1, *layers, *cells). A writable one changes the file.

        Mapped pages count towards a process's memory, so the file is mapped anew for each view.
        """
        axes = self.axes.at(sample)
        try:
            with self.path.open("r+b" if is_writable else "rb", buffering=0) as file:
                mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_WRITE if is_writable else mmap.ACCESS_READ)
            stored = np.ndarray(tuple(axes.sizes.values()), self.kind, mapped, self.offset)
        except (ValueError, TypeError):
            raise InputError(f"{self.path} has been cut short since the analysis began") from None
        values = stored[..., *axes.select(axes.sizes, axes.order)]
        return axes.orient(values, axes.sizes, axes.order).reshape(1, *axes.field_shape)


@dataclass(frozen=True)
class FieldFiles:
    """Some variables of a set of netCDF files, as a sequence of samples that are numbered through all the files.

    A file with no dimension of samples holds one. No file stays open, so the object can be sent to another process.

    Attributes:
        paths: The files, on the disk or in memory.
        axes: For each file, the roles of each variable's dimensions.
        dates: For each file, the date at which each sample of its first variable holds; NaT where it states none.
        has_ghosts: Whether the fields have a ring of ghost cells that the mesh lacks.
        packings: For each file, how it encodes each variable's values.
        in_place: For each variable that `mapped` has found fit to memory-map, where each file stores it.
    """

    paths: Sequence[File]
    axes: list[dict[str, Axes]]
    dates: list[NDArray[np.datetime64]]
    has_ghosts: bool
    packings: list[dict[str, Packing]]
    in_place: dict[str, list[MappedVariable]] = field(default_factory=dict)

    @classmethod
    def open(
        cls,
        paths: Sequence[File],
        names: Sequence[str],
        preset: Preset,
        sample_kinds: Sequence[str],
        like: Mapping[str, Sequence[str]] | None = None,
    ) -> tuple["FieldFiles", dict[str, Header]]:
        """Read the files' metadata, and refuse files that do not hold the variables alike.

        Args:
            paths: The files.
            names: The variables. The higher components of any polynomial among them are added after these.
            preset: What the user states of the files.
            sample_kinds: The kinds of dimension that hold samples: `member`, `time`, both or neither.
            like: For each variable, the order wanted for its cells' dimensions.

        Returns:
            The files, and the header of each variable.
        """
        names = _with_components(paths[0], names, preset)
        orders = {name: (like or {}).get(name, ()) for name in names}
        headers: dict[str, Header] = {}
        all_axes = []
        dates = []
        packings = []
        with opened_mesh(preset.mesh, paths[0], names[0]) as mesh:
            has_ghosts = mesh is not None and RING in mesh.variables
            for path in paths:
                with opened(path) as dataset:
                    found = list(read_headers(dataset, path, orders, preset, mesh, sample_kinds, not headers))
                    first = found[0][0]
                    dates.append(read_sample_dates(dataset, dataset[first.variable], first, path))
                if not headers:
                    headers = {header.name: header for _, header in found}
                    orders = {header.name: axes.cells for axes, header in found}
                _merge_headers(headers, found, path, paths[0])
                packings.append({header.name: header.packing for _, header in found})
                found.sort(key=lambda pair: pair[0].is_scalar)  # The first variable gives the grid.
                all_axes.append({header.name: axes for axes, header in found})
        if len({(one.variable, split_component(name)[1]) for name, one in all_axes[0].items()}) < len(names):
            raise InputError(f"variables names one twice: {', '.join(names)}")
        return cls(paths, all_axes, dates, has_ghosts, packings), headers

    def mapped(self, names: Sequence[str]) -> "FieldFiles":
        """Return the same files, set to memory-map those of the variables `names` that allow it.

        That spares opening a netCDF file, which is slow, and copying its values. It needs netCDF-4 files on the disk,
        all of which store the variable as contiguous floats with no packing.
        """
        import h5py

        found: dict[str, list[MappedVariable]] = {name: [] for name in names}
        for path, all_axes in zip(self.paths, self.axes, strict=True):
            if not (found and isinstance(path, Path) and h5py.is_hdf5(path)):
                return self
            with LIBRARY_LOCK, h5py.File(path) as file:
                for name in list(found):
                    axes = all_axes[name]
                    stored = file.get(axes.variable)
                    is_plain = getattr(stored, "shape", None) == tuple(axes.sizes.values()) and stored.dtype.kind == "f"
                    if is_plain and stored.id.get_offset() and not any(key in stored.attrs for key in _PACKING):
                        place = Path(stored.file.filename).absolute(), stored.id.get_offset()
                        is_summarised = any(key in stored.attrs for key in SUMMARIES)
                        found[name].append(MappedVariable(*place, stored.dtype, axes, is_summarised))
                    else:
                        del found[name]
        return replace(self, in_place=found)

    @cached_property
    def kind(self) -> type:
        """The type that holds all values exactly: float32 if they are all stored as that, and else float64."""
        return np.float32 if all(one.is_single for own in self.packings for one in own.values()) else np.float64

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.paths[0], MemoryFile)

    @property
    def names(self) -> list[str]:
        """The names of the variables."""
        return list(self.axes[0])

    @cached_property
    def starts(self) -> NDArray:
        """The index of each file's first sample, and then the number of samples."""
        return np.cumsum([0] + [next(iter(axes.values())).count for axes in self.axes])

    def __len__(self) -> int:
        return int(self.starts[-1])

    @property
    def values_per_sample(self) -> int:
        """The number of values of all variables in one sample, including those on land."""
        return sum(math.prod(axes.field_shape) for axes in self.axes[0].values())

    def _locate(self, sample: int) -> tuple[int, int]:
        """Return the index of a sample's file, and the sample's index within that file."""
        file = bisect(self.starts, sample) - 1
        return file, sample - self.starts[file]

    def describe(self, sample: int) -> str:
        """Return words for a message that name a sample's file, and its index along any dimension of samples."""
        file, index = self._locate(sample)
        dims = self.axes[file][self.names[0]].samples
        return f"{self.paths[file]}" + (f", {' and '.join(dims)} index {index}" if dims else "")

    def levels_of(self, sample: int, names: Sequence[str], preset: Preset) -> dict[str, Levels | None]:
        """Read the levels of the variables `names` in one sample, which may have its own surface and thicknesses."""
        file, index = self._locate(sample)
        path = self.paths[file]
        levels = {}
        with opened_mesh(preset.mesh, path, self.names[0]) as mesh, opened(path) as dataset:
            for name in names:
                axes = self.axes[file][name].at(index)
                variable = dataset[axes.variable]
                others = find_aligned_variables(variable, mesh)
                levels[name] = read_levels(OpenField(variable, axes, others, path, preset))
        return levels

    def batches(
        self, names: Collection[str], start: int = 0, stop: int | None = None, ranged: bool = True
    ) -> Iterator[Batch]:
        """Read some variables file by file, a few samples at a time.

        Args:
            names: The variables to read.
            start, stop: The range of samples. By default it is all of them.
            ranged: Whether values beyond a variable's valid range count as missing.

        Yields:
            A variable's name, the index of the batch's first sample, and the values, shape (sample, *layers, *cells),
            with NaN where they are missing.
        """
        for file, (first, last) in enumerate(pairwise(self.starts.tolist())):
            own = range(max(start - first, 0), (last if stop is None else min(stop, last)) - first)
            if own and ranged and set(names) <= self.in_place.keys():
                for name, sample in product(names, own):
                    packing = self.packings[file][name]
                    values = self.in_place[name][file].view(sample).astype(packing.kind, copy=False)
                    missing = find_missing(values, packing)
                    yield name, first + sample, values if missing is None else np.where(missing, np.nan, values)
            elif own:
                with opened(self.paths[file]) as dataset:
                    for name in names:
                        for samples, slab in self.axes[file][name].slabs(own.start, own.stop):
                            begin = max(own.start, samples.start)
                            values = slab.read(dataset[slab.variable], ranged)
                            with release_library_lock():
                                yield name, first + begin, values[begin - samples.start : own.stop - samples.start]


def _with_components(path: File, names: Sequence[str], preset: Preset) -> list[str]:
    """Return the names, followed by those of the higher components of each variable that is a polynomial."""
    if not preset.polynomial:
        return list(names)
    added = []
    with opened(path) as dataset:
        for name in [name for name in names if not split_component(name)[1]]:
            for dim, size in sizes_of(find_variable(dataset, name, path)).items():
                if dim in preset.polynomial:
                    added += [component_name(name, index) for index in range(1, size)]
    return list(dict.fromkeys([*names, *added]))


def _merge_headers(headers: dict[str, Header], found: list[tuple[Axes, Header]], path: File, first_path: File) -> None:
    """Refuse a file whose variables, as they were `found`, differ from the `headers`. Add its wet cells to those."""
    grid_difference = cache(Grid.difference)
    for axes, own in found:
        header = headers[own.name]
        difference = grid_difference(header.grid, own.grid) or describe_difference(header, own)
        if axes.count != found[0][0].count:
            difference = f"its dimensions are {axes.sizes}"
        if difference:
            raise InputError(f"{path}: {own.name} does not match the first field of {first_path}: {difference}")
        if header.wet is not None:
            headers[own.name] = replace(header, wet=None if own.wet is None else header.wet | own.wet)


@dataclass(frozen=True)
class RawSamples:
    """The samples of some files, as raw floats that can be memory-mapped.

    On land, a window holds NaN or the file's own fill value.

    Attributes:
        folder: Holds runs of copied samples, in files named after their variable, first sample and type.
        shapes: The shape of one sample of each variable, (*layers, *cells).
        count: The number of samples.
        kind: The type of float that holds all values exactly.
        in_place: For each variable that needs no copy, where each of the user's files stores it.
    """

    folder: Path
    shapes: dict[str, tuple[int, ...]]
    count: int
    kind: type
    in_place: dict[str, list[MappedVariable]]

    @classmethod
    def of(cls, fields: FieldFiles, folder: Path, with_gaps: Collection[str]) -> "RawSamples":
        """Empty the `folder` for the copies, and find the variables that need none. `keeping` makes the copies.

        The variables `with_gaps` are always copied, as their gaps must read as NaN.
        """
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        shapes = {name: axes.field_shape for name, axes in fields.axes[0].items()}
        in_place = fields.mapped([name for name in shapes if name not in with_gaps]).in_place
        return cls(folder.absolute(), shapes, len(fields), fields.kind, in_place)

    def _stem(self, name: str, first: int) -> str:
        return f"{list(self.shapes).index(name)}-{first}"

    def keeping(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield consecutive batches unchanged, and copy to the folder those that cannot be read in place."""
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
        """Read one window of the variables `names` in all samples.

        Yields:
            A variable's name, the index of the batch's first sample, and the values, shape (sample, *layers, *cells).
        """
        paths = {path.stem: path for path in self.folder.glob("*")}
        index: tuple[EllipsisType | slice, ...] = ..., *window
        for name in names:
            if name in self.in_place:
                samples = (file.view(own) for file in self.in_place[name] for own in range(file.axes.count))
                yield from ((name, first, values[index]) for first, values in enumerate(samples))
                continue
            shape = self.shapes[name]
            first = 0
            while first < self.count:
                path = paths.get(self._stem(name, first))
                size = 0 if path is None else np.dtype(path.suffix[1:]).itemsize * math.prod(shape)
                if path is None or not (count := path.stat().st_size // size):
                    raise InputError(f"working files in {self.folder} are gone or damaged; run the same command again")
                for start in range(0, count, step := max(1, _BYTES_PER_MAP // size)):
                    values = np.memmap(path, path.suffix[1:], "r", start * size, (min(step, count - start), *shape))
                    yield name, first + start, np.asarray(values)[index]
                first += count
