"""Some variables of a set of netCDF files, as a sequence of samples that are read on demand."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes, understand
from latentda.ensemble.files.ghosts import RING, opened_mesh
from latentda.ensemble.files.grids import read_grid
from latentda.ensemble.files.levels import read_date, read_levels
from latentda.ensemble.files.masks import Mask, find_mask
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.conventions import attribute, holds_numbers, visible
from latentda.netcdf.coordinates import beside_field, units_of
from latentda.netcdf.files import find_variable, opened, packing_of, read_values
from latentda.settings import InputError, warn
from latentda.state.grid import Grid
from latentda.state.packing import Packing
from latentda.state.vertical import Levels

__all__ = ["FieldFiles", "Header", "Window", "read_samples_of"]

Window = tuple[slice, ...]
_VALUES_PER_READ = 2**22


@dataclass(frozen=True)
class Header:
    """What the first file says of a variable.

    Attributes:
        labels: The coordinate of each layer dimension that has one.
    """

    grid: Grid
    units: str
    standard_name: str
    packing: Packing
    labels: dict[str, NDArray]
    levels: Levels | None
    mask: Mask | None


def read_samples_of(variable: Any, axes: Axes, start: int, stop: int, window: Window | None = None) -> NDArray:
    """Shape (sample, *layers, *cells), with NaN where missing."""
    inner = int(np.prod(axes.shape(axes.samples[1:])))
    chosen = dict.fromkeys(axes.samples, slice(None)) | dict.fromkeys(
        axes.samples[:1], slice(start // inner, -(-stop // inner))
    )
    index = axes.index(variable.dimensions, chosen, window)
    values = axes.orient(
        read_values(variable, index), variable.dimensions, index, (*axes.samples, *axes.layers, *axes.cells)
    )
    return values.reshape(-1, *values.shape[len(axes.samples) :])[start % inner :][: stop - start]


@dataclass(frozen=True)
class FieldFiles:
    """A file with no dimension of samples holds one. No file stays open, so this can go to another process.

    Attributes:
        axes: For each file, those of each variable.
        dates: For each file, the date at which its first variable holds, if it states one.
    """

    paths: list[Path]
    axes: list[dict[str, Axes]]
    dates: list[np.datetime64 | None]
    has_ghosts: bool

    @classmethod
    def open(
        cls,
        paths: list[Path],
        names: Sequence[str],
        preset: Preset,
        sample_kinds: Sequence[str],
        like: Mapping[str, Sequence[str]] | None = None,
    ) -> tuple["FieldFiles", dict[str, Header]]:
        """Check that all files hold the variables alike. `like` gives the order of each variable's cells."""
        all_axes = []
        headers = dict[str, Header]()
        order = dict(like or {})
        dates = []
        with opened_mesh(preset.mesh, paths[0], names[0]) as mesh:
            has_ghosts = mesh is not None and RING in mesh.variables
            for path in paths:
                with opened(path) as dataset:
                    variables = {name: find_variable(dataset, name, path) for name in names}
                    axes = {
                        name: understand(variable, path, preset, mesh, sample_kinds, order.get(name, ()))
                        for name, variable in variables.items()
                    }
                    grids = _grids(variables, axes, path, preset, mesh)
                    if not headers:
                        headers = {
                            name: _header(variables[name], axes[name], grids[name], path, preset, mesh)
                            for name in names
                        }
                        _check_mesh(mesh, variables[names[0]], headers[names[0]].grid, preset)
                        order = {name: one.cells for name, one in axes.items()}
                    all_axes.append(axes)
                    dates.append(read_date(dataset, variables[names[0]], axes[names[0]], path))
                    _check_alike(path, paths[0], variables, grids, headers, axes, all_axes[0], preset)
        if len({one.variable for one in all_axes[0].values()}) < len(names):
            raise InputError(f"variables names one twice: {', '.join(names)}")
        return cls(paths, all_axes, dates, has_ghosts), headers

    @property
    def names(self) -> list[str]:
        return list(self.axes[0])

    @property
    def starts(self) -> NDArray:
        """The index of each file's first sample, and then the number of samples."""
        return np.cumsum([0] + [next(iter(axes.values())).count for axes in self.axes])

    def __len__(self) -> int:
        return int(self.starts[-1])

    @property
    def values_per_sample(self) -> int:
        return sum(int(np.prod(axes.field_shape)) for axes in self.axes[0].values())

    def describe(self, sample: int) -> str:
        """Which file and entry a sample is."""
        file = int(np.searchsorted(self.starts, sample, "right")) - 1
        dims = next(iter(self.axes[file].values())).samples
        return f"{self.paths[file]}" + (f", {' and '.join(dims)} index {sample - self.starts[file]}" if dims else "")

    def batches(
        self, windows: Mapping[str, Window | None], start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[str, int, NDArray]]:
        """A window of some variables, a few samples at a time: the name, the first sample's index, and the values."""
        starts = self.starts.tolist()
        stop = starts[-1] if stop is None else stop
        for path, all_axes, first, last in zip(self.paths, self.axes, starts, starts[1:], strict=False):
            if last <= start or stop <= first:
                continue
            with opened(path) as dataset:
                for name, window in windows.items():
                    axes = all_axes[name]
                    end = min(stop, last)
                    cells = [len(range(n)[part]) for n, part in zip(axes.cell_shape, window or (), strict=False)]
                    shape = (*axes.shape(axes.layers), *cells) if window else axes.field_shape
                    size = max(1, _VALUES_PER_READ // int(np.prod(shape)))
                    for begin in range(max(start, first), end, size):
                        own = begin - first, min(begin + size, end) - first
                        yield name, begin, read_samples_of(dataset[axes.variable], axes, *own, window)


def _check_mesh(mesh: Any, variable: Any, grid: Grid, preset: Preset) -> None:
    if mesh is None or any(other.preference[0] and other.variable.size > 1 for other in beside_field(variable, mesh)):
        return
    message = f"nothing in mesh={preset.mesh} lies on the cells of {variable.name}, whose shape is {grid.shape}"
    if grid.counts_cells(grid.systems[0]):
        raise InputError(message)
    warn(f"{message}, so its own coordinates are used")


def _grids(variables: dict[str, Any], axes: dict[str, Axes], path: Path, preset: Preset, mesh: Any) -> dict[str, Grid]:
    """Variables that lie alike share one grid, which is read once."""
    read: dict[tuple, Grid] = {}
    grids = {}
    for name, variable in variables.items():
        marks = (str(variable.__dict__.get(key)) for key in ("coordinates", "grid_mapping"))
        key = variable.group().path, axes[name].cells, *marks
        if key not in read:
            read[key] = read_grid(variable, axes[name], path, preset, mesh)
        grids[name] = read[key]
    return grids


def _header(variable: Any, axes: Axes, grid: Grid, path: Path, preset: Preset, mesh: Any) -> Header:
    if not holds_numbers(variable):
        raise InputError(f"{variable.group().filepath()}: {variable.name} does not hold numbers")
    lines = {dim: line for dim, line in visible(variable).items() if dim in axes.layers and line.dimensions == (dim,)}
    labels = {dim: read_values(line, flags=False) for dim, line in lines.items() if holds_numbers(line)}
    return Header(
        grid=grid,
        units=units_of(variable, preset.units),
        standard_name=attribute(variable, "standard_name"),
        packing=packing_of(variable),
        labels=labels,
        levels=read_levels(variable, axes, path, preset, mesh),
        mask=find_mask(variable, axes, preset, mesh),
    )


def _check_alike(
    path: Path,
    first_path: Path,
    variables: dict[str, Any],
    grids: dict[str, Grid],
    headers: dict[str, Header],
    axes: dict[str, Axes],
    first_axes: dict[str, Axes],
    preset: Preset,
) -> None:
    count = next(iter(axes.values())).count
    compared: dict[tuple[Grid, Grid], str | None] = {}
    for name, variable in variables.items():
        header = headers[name]
        pair = (headers[name].grid, grids[name])
        if pair not in compared:
            compared[pair] = header.grid.difference(grids[name])
        difference = compared[pair]
        if axes[name].count != count or axes[name].shape(axes[name].layers) != first_axes[name].shape(
            first_axes[name].layers
        ):
            difference = f"its dimensions are {axes[name].sizes}"
        if (units := units_of(variable, preset.units)) != header.units:
            difference = f"its units are {units!r}, not {header.units!r}"
        if difference:
            raise InputError(f"{path}: {name} does not match the first field of {first_path}: {difference}")
