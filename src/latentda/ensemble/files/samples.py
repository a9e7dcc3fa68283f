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
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import RING, Axes, classify_dimensions, opened_mesh, placement_key, read_grid
from latentda.ensemble.files.headers import Header, describe_difference, read_header, read_levels, read_sample_dates
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.coordinates import find_aligned_variables
from latentda.netcdf.files import find_missing, find_variable, opened, path_of, read_values, release_library_lock
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError, warn
from latentda.state.constraints import component_name, split_component
from latentda.state.description import Packing, State
from latentda.state.grid import Grid, Levels

__all__ = ["FieldBatches", "FieldFiles", "MappedVariable", "RawSamples", "Window", "gather", "read_variable_samples"]

# Where a state holds less than this share of a field, its values are picked by index and not by the mask.
_FEW = 1 / 8

# Each batch is a variable's name, the index of its first sample, and the values (sample, *layers, *cells).
FieldBatches = Iterable[tuple[str, int, NDArray]]

# A rectangular part of a grid: one slice along each of the cells' dimensions.
Window = tuple[slice, ...]
_VALUES_PER_READ = 2**22
_PACKING = "scale_factor", "add_offset"

Batch = tuple[str, int, NDArray]
# Mapped pages count towards a process's memory, so only this much of a file is mapped at a time.
_BYTES_PER_MAP = 2**26


def _true_indices(mask: NDArray) -> tuple[NDArray, ...]:
    """Return what `mask.nonzero()` does, ten times as fast."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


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
    places: Callable[[str], Any] = cache(lambda name: (slice(None), *_true_indices(state[name].mask)))
    for name, start, values in batches:
        variable = state[name]
        target = states[start - first : start - first + len(values), state.slices[name]]
        if variable.size == variable.mask.size:
            target.reshape(values.shape)[...] = values  # A view, as each row is contiguous.
        elif variable.size < _FEW * variable.mask.size:
            target[...] = values.reshape(len(values), *variable.mask.shape)[places(name)]
        else:
            target[...] = values.reshape(len(values), -1).compress(variable.mask.ravel(), 1)
        if (stand_in := stand_ins[name]) is not None:
            target[np.isnan(target)] = stand_in
    return states


def read_variable_samples(
    variable: Any, axes: Axes, start: int, stop: int, window: Window | None, ranged: bool
) -> NDArray:
    """Read consecutive samples of one variable from an open file.

    Args:
        variable: The variable.
        axes: The roles of its dimensions.
        start, stop: The range of samples, counted within this file.
        window: The part of the grid to read, or None for all of it.
        ranged: Whether values beyond the variable's valid range count as missing.

    Returns:
        The values, shape (sample, *layers, *cells), with NaN where they are missing.
    """
    inner = int(np.prod(axes.shape(axes.samples[1:])))
    chosen = dict.fromkeys(axes.samples, slice(None)) | dict.fromkeys(
        axes.samples[:1], slice(start // inner, -(-stop // inner))
    )
    index = axes.index(variable.dimensions, chosen, window)
    values = axes.orient(
        read_values(variable, index, ranged=ranged),
        variable.dimensions,
        index,
        (*axes.samples, *axes.layers, *axes.cells),
    )
    return values.reshape(-1, *values.shape[len(axes.samples) :])[start % inner :][: stop - start]


class MappedVariable(NamedTuple):
    """A variable that can be memory-mapped, as its file stores it as contiguous floats with no packing.

    Attributes:
        path: The user's file.
        offset: The byte at which the values start.
        kind: Their type.
        axes: The roles of the variable's dimensions.
    """

    path: Path
    offset: int
    kind: np.dtype
    axes: Axes

    def view(self, sample: int, window: Window | None) -> NDArray:
        """Return a window of one sample as it is stored, shape (1, *layers, *cells).

        Mapped pages count towards a process's memory, so the file is mapped anew for each view.
        """
        axes = self.axes
        dims = tuple(axes.sizes)
        try:
            with self.path.open("rb") as file:
                mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            stored = np.ndarray(axes.shape(dims), self.kind, mapped, self.offset)
        except (ValueError, TypeError):
            raise InputError(f"{self.path} has been cut short since the analysis began") from None
        chosen = np.unravel_index(sample, axes.shape(axes.samples))
        index = axes.index(dims, dict(zip(axes.samples, chosen, strict=True)), window)
        return axes.orient(np.asarray(stored[index]), dims, index, (*axes.layers, *axes.cells))[None]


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
        all_axes = []
        headers = dict[str, Header]()
        order = dict(like or {})
        dates = []
        packings = []
        names = _with_components(paths[0], names, preset)
        components = {name: split_component(name)[1] for name in names}
        with opened_mesh(preset.mesh, paths[0], names[0]) as mesh:
            has_ghosts = mesh is not None and RING in mesh.variables
            for path in paths:
                with opened(path) as dataset:
                    variables = {name: find_variable(dataset, split_component(name)[0], path) for name in names}
                    axes, grids = _axes_and_grids(variables, path, preset, mesh, sample_kinds, order)
                    own = {
                        name: read_header(variables[name], axes[name], grids[name], path, preset, mesh, not headers)
                        for name in names
                    }
                    if not headers:
                        _check_mesh(mesh, variables[names[0]], grids[names[0]], preset)
                        order = {name: one.cells for name, one in axes.items()}
                    headers = _merge_headers(headers or own, own, axes, path, paths[0])
                    packings.append({name: one.packing for name, one in own.items()})
                    all_axes.append(axes)
                    dates.append(read_sample_dates(dataset, variables[names[0]], axes[names[0]], path))
        scalars = [name for name, one in all_axes[0].items() if one.is_scalar]
        if 0 < len(scalars) < len(names):  # The first variable gives the grid.
            all_axes = [dict(sorted(axes.items(), key=lambda pair: pair[0] in scalars)) for axes in all_axes]
        if len({(one.variable, components[name]) for name, one in all_axes[0].items()}) < len(names):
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
                        found[name].append(MappedVariable(*place, stored.dtype, axes))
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
        return sum(int(np.prod(axes.field_shape)) for axes in self.axes[0].values())

    def describe(self, sample: int) -> str:
        """Return words for a message that name a sample's file, and its index along any dimension of samples."""
        file = int(np.searchsorted(self.starts, sample, "right")) - 1
        dims = next(iter(self.axes[file].values())).samples
        return f"{self.paths[file]}" + (f", {' and '.join(dims)} index {sample - self.starts[file]}" if dims else "")

    def levels_of(self, sample: int, names: Sequence[str], preset: Preset) -> dict[str, Levels | None]:
        """Read the levels of the variables `names` in one sample, which may have its own surface and thicknesses."""
        file = int(np.searchsorted(self.starts, sample, "right")) - 1
        path = self.paths[file]
        levels = {}
        with opened_mesh(preset.mesh, path, self.names[0]) as mesh, opened(path) as dataset:
            for name in names:
                axes = self.axes[file][name]
                index = np.unravel_index(sample - self.starts[file], axes.shape(axes.samples)) if axes.samples else ()
                own = replace(
                    axes, samples=(), fixed=axes.fixed | dict(zip(axes.samples, map(int, index), strict=True))
                )
                levels[name] = read_levels(dataset[axes.variable], own, path, preset, mesh)
        return levels

    def batches(
        self, windows: Mapping[str, Window | None], start: int = 0, stop: int | None = None, ranged: bool = True
    ) -> Iterator[tuple[str, int, NDArray]]:
        """Read some variables file by file, a few samples at a time.

        Args:
            windows: For each variable to read, the part of its grid, or None for all of it.
            start, stop: The range of samples. By default it is all of them.
            ranged: Whether values beyond a variable's valid range count as missing.

        Yields:
            A variable's name, the index of the batch's first sample, and the values, shape (sample, *layers, *cells),
            with NaN where they are missing.
        """
        starts = self.starts.tolist()
        stop = starts[-1] if stop is None else stop
        for file, (path, all_axes) in enumerate(zip(self.paths, self.axes, strict=True)):
            first, last = starts[file : file + 2]
            if not (samples := range(max(start, first), min(stop, last))):
                continue
            if ranged and windows.keys() <= self.in_place.keys():
                for (name, window), sample in product(windows.items(), samples):
                    packing = self.packings[file][name]
                    values = self.in_place[name][file].view(sample - first, window).astype(packing.kind, copy=False)
                    missing = find_missing(values, packing)
                    yield name, sample, values if missing is None else np.where(missing, np.nan, values)
                continue
            with opened(path) as dataset:
                for name, window in windows.items():
                    axes = all_axes[name]
                    cells = [len(range(n)[part]) for n, part in zip(axes.cell_shape, window or (), strict=False)]
                    shape = (*axes.shape(axes.layers), *cells) if window else axes.field_shape
                    size = max(1, _VALUES_PER_READ // int(np.prod(shape)))
                    for begin in samples[::size]:
                        own = begin - first, min(begin + size, samples.stop) - first
                        values = read_variable_samples(dataset[axes.variable], axes, *own, window, ranged)
                        with release_library_lock():
                            yield name, begin, values


def _check_mesh(mesh: Any, variable: Any, grid: Grid, preset: Preset) -> None:
    """Refuse a mesh of which nothing lies on the variable's cells, or only warn if that has its own coordinates."""
    if mesh is None or any(
        other.preference[0] and other.variable.size > 1 for other in find_aligned_variables(variable, mesh)
    ):
        return
    message = f"nothing in mesh={preset.mesh} lies on the cells of {variable.name}, whose shape is {grid.shape}"
    if grid.counts_cells(grid.systems[0]):
        raise InputError(message)
    warn(f"{message}, so its own coordinates are used")


def _axes_and_grids(
    variables: dict[str, Any],
    path: File,
    preset: Preset,
    mesh: Any,
    sample_kinds: Sequence[str],
    order: Mapping[str, Sequence[str]],
) -> tuple[dict[str, Axes], dict[str, Grid]]:
    """Return the axes and the grid of each variable of one file. Those that variables share are read only once."""
    known_axes: dict[tuple, Axes] = {}
    known_grids: dict[tuple, Grid] = {}
    axes = {}
    grids = {}
    for name, variable in variables.items():
        place = placement_key(variable, preset)
        like = tuple(order.get(name, ()))
        component = split_component(name)[1]
        if (key := (place, variable.dimensions, like, component)) not in known_axes:
            known_axes[key] = classify_dimensions(variable, path, preset, mesh, sample_kinds, like, component)
        axes[name] = replace(known_axes[key], variable=path_of(variable))
        if (cells := (place, axes[name].cells)) not in known_grids:
            known_grids[cells] = read_grid(variable, axes[name], path, preset, mesh)
        grids[name] = known_grids[cells]
    return axes, grids


def _with_components(path: File, names: Sequence[str], preset: Preset) -> list[str]:
    """Return the names, followed by those of the higher components of each variable that is a polynomial."""
    if not preset.polynomial:
        return list(names)
    added = []
    with opened(path) as dataset:
        for name in [name for name in names if not split_component(name)[1]]:
            variable = find_variable(dataset, name, path)
            for dim, size in zip(variable.dimensions, variable.shape, strict=True):
                if dim in preset.polynomial:
                    added += [component_name(name, index) for index in range(1, size)]
    return list(dict.fromkeys([*names, *added]))


def _merge_headers(
    headers: dict[str, Header], own: dict[str, Header], axes: dict[str, Axes], path: File, first_path: File
) -> dict[str, Header]:
    """Refuse a file whose headers `own` differ from the `headers` so far, and return those with its wet cells added."""
    count = next(iter(axes.values())).count
    grid_difference = cache(Grid.difference)
    met = {}
    for name, header in headers.items():
        difference = grid_difference(header.grid, own[name].grid) or describe_difference(header, own[name])
        if axes[name].count != count:
            difference = f"its dimensions are {axes[name].sizes}"
        if difference:
            raise InputError(f"{path}: {name} does not match the first field of {first_path}: {difference}")
        wet = own[name].wet
        met[name] = header if header.wet is None else replace(header, wet=None if wet is None else header.wet | wet)
    return met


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
        for name in names:
            if name in self.in_place:
                samples = (file.view(own, window) for file in self.in_place[name] for own in range(file.axes.count))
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
