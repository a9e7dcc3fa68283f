"""Save and load a job's results, which are a run's `results.nc` and `metrics.json`, or an analysis's scores.

The ensembles of a long run on fields need not fit in memory, so each kept cycle goes to a file as it is made. A
stage is one kind of array that a cycle gives, such as the forecast or the truth, and becomes a group of
`results.nc`. `save_results` and `load_results` are the public functions.
"""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.description import State, Variable
from latentda.state.grid import axis_role
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.files import atomic, check_outputs, read_json, write_json, write_text
from latentda.storage.migrations import check_format, format_header
from latentda.storage.privacy import hide_environment

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "WITHHELD_SUFFIX",
    "Archive",
    "dimensions_of",
    "kept_cycles",
    "load_metrics",
    "load_results",
    "load_withheld_scores",
    "save_metrics",
    "save_results",
    "save_withheld_scores",
    "write_results",
]

_FORMAT = "latentda-ensembles"
_GEOGRAPHIC_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}

_RESULTS = "latentda-results"
_METRICS = "latentda-metrics"
_WITHHELD = "latentda-withheld"
WITHHELD_SUFFIX = ".withheld.json"


def kept_cycles(count: int, every: int) -> list[int]:
    """Return the indices of every `every`-th of `count` cycles, or only the last if there are fewer than `every`."""
    return list(range(every - 1, count, every)) or [count - 1]


def dimensions_of(stage: str, *own: str) -> tuple[str, ...]:
    """Return the dimensions of a stage in the results, given those of one state. A truth or a spread has no members."""
    return "replicate", "time", *(() if stage.endswith(("truth", "_spread")) else ("member",)), *own


def _coordinates(variable: Variable) -> dict[str, tuple]:
    """Return the coordinates that a variable's files gave it, as xarray takes them."""
    grid, levels = variable.grid, variable.levels
    if grid is None:
        return {}
    found: dict[str, tuple] = {dim: (dim, values) for dim, values in variable.labels.items()}
    if levels and levels.dim in found and levels.line.is_physical:
        found[levels.dim] = levels.dim, levels.line.values, {"units": levels.line.units}
    cells = variable.dims[len(variable.layers) :]
    for role, values in grid.coordinates.items():
        units = _GEOGRAPHIC_UNITS.get(role, grid.units)
        attributes = {"units": units} if units else {}
        if role not in grid.axes or (line := grid.line(role)) is None:
            found[role] = cells, values, attributes
        elif role not in grid.indexed:
            dim = cells[line[0]]
            found[role if role in _GEOGRAPHIC_UNITS and axis_role(dim) != role else dim] = dim, line[1], attributes
    return found


@dataclass(frozen=True)
class Archive:
    """A folder with one file for each kept cycle, which holds an array (replicate, [member,] state) for each stage.

    Attributes:
        folder: Where the files lie.
        state: Gives the fields their dimensions, coordinates and units.
        cycles: The indices of the cycles that are kept.
        dates: The date of each of the run's cycles, if it has any.
    """

    folder: Path
    state: State
    cycles: list[int]
    dates: np.ndarray | None = None

    def _path(self, cycle: int) -> Path:
        return self.folder / f"{cycle:08d}.ensembles"

    def put(self, cycle: int, stages: dict[str, NDArray]) -> None:
        """Write the arrays of one cycle, by stage, in place of any that it had."""
        save_arrays(self._path(cycle), _FORMAT, {"stages": stages})

    def get(self, cycle: int) -> dict[str, NDArray]:
        """Read the arrays of one cycle, by stage."""
        return load_arrays(self._path(cycle), _FORMAT)["stages"]

    def stacked(self) -> dict[str, NDArray]:
        """Read all kept cycles, and return an array (replicate, time, [member,] state) for each stage."""
        pieces = [self.get(cycle) for cycle in self.cycles]
        return {stage: np.stack([piece[stage] for piece in pieces], 1) for stage in pieces[0]}

    def tree(self, results: "xr.Dataset", with_fields: bool) -> "xr.DataTree":
        """Return a tree with the `results` at its root, and a group for each stage.

        Args:
            results: The run's scores and series.
            with_fields: Whether to read all fields into the groups. Otherwise those hold only the coordinates, and
                `append_groups` adds the fields once the tree is written to a file.
        """
        import xarray as xr

        coordinates = {name: one for field in self.state.variables[::-1] for name, one in _coordinates(field).items()}
        if self.dates is not None:
            coordinates["date"] = "time", self.dates[self.cycles]
        groups = {"/": results}
        for stage, states in (self.stacked() if with_fields else self.get(self.cycles[0])).items():
            fields = {
                one.name: (dimensions_of(stage, *one.dims), self.state.field(states, one.name), {"units": one.units})
                for one in self.state.variables
                if with_fields
            }
            groups[stage] = xr.Dataset(fields, coordinates)
        return xr.DataTree.from_dict(groups)

    def append_groups(self, path: Path) -> None:
        """Add the fields to the groups of a netCDF file, one cycle at a time."""
        with netCDF4.Dataset(path, "r+") as file:
            for index, cycle in enumerate(self.cycles):
                for stage, states in self.get(cycle).items():
                    group = file[stage]
                    for variable in self.state.variables:
                        field = self.state.field(states, variable.name)
                        dims = dimensions_of(stage, *variable.dims)
                        if not index:
                            for dim, size in zip(dims[2:], field.shape[1:], strict=True):
                                if dim not in group.dimensions and dim not in file.dimensions:
                                    group.createDimension(dim, size)
                            group.createVariable(variable.name, "f8", dims, fill_value=False).units = variable.units
                        group[variable.name][:, index] = field


def write_results(results: "xr.Dataset | xr.DataTree", path: Path, archive: Archive | None = None) -> None:
    """Write results atomically, with the groups of an archive if there is one."""
    marked = results.copy()
    marked.attrs = {key: hide_environment(value) for key, value in marked.attrs.items()} | format_header(_RESULTS)
    with atomic(path) as temporary:
        marked.to_netcdf(temporary, engine="netcdf4")
        if archive is not None:
            archive.append_groups(temporary)


def save_results(results: "xr.Dataset | xr.DataTree", path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write the results of a run to a netCDF file, atomically.

    Args:
        results: What `run_twin` or `run_cycle` returned.
        path: The file to write.
        overwrite: Replace a file that is there.
    """
    path = Path(path).expanduser()
    check_outputs([path], [], overwrite)
    write_results(results, path)


def load_results(path: str | PathLike[str]) -> Any:
    """Open a `results.nc` of this or any earlier release: a Dataset, or for fields a DataTree.

    Arrays are read when they are used.
    """
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with netCDF4.Dataset(path) as file:
            header, has_groups = file.__dict__, bool(file.groups)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable netCDF file: {error}") from error
    check_format(path, header, _RESULTS)
    if has_groups:
        return xr.open_datatree(path, engine="netcdf4", cache=False)
    return xr.open_dataset(path, engine="netcdf4")


def save_metrics(metrics: dict[str, Any], path: Path) -> None:
    """Write a job's metrics as strict JSON, atomically. What is undefined must be given as None, and not as NaN."""
    write_text(path, json.dumps(format_header(_METRICS) | hide_environment(metrics), indent=1, allow_nan=False) + "\n")


def load_metrics(path: Path) -> dict[str, Any]:
    """Read what `save_metrics` wrote."""
    return read_json(path, _METRICS)


def save_withheld_scores(path: Path, config: dict[str, Any], scores: dict[str, Any], observations: str) -> None:
    """Write the scores of an analysis as JSON, without their ranks.

    Args:
        path: The file to write.
        config: The config of the analysis.
        scores: The scores by stage, then by observed quantity, and then by name.
        observations: A hash of the withheld observations. Only analyses that share it can be compared.
    """
    scores = {
        stage: {name: {key: value for key, value in own.items() if key != "ranks"} for name, own in by_quantity.items()}
        for stage, by_quantity in scores.items()
    }
    write_json(path, _WITHHELD, {"observations": observations, "scores": scores, "config": hide_environment(config)})


def load_withheld_scores(path: Path) -> dict[str, Any]:
    """Read what `save_withheld_scores` wrote: a dictionary with `scores`, `config` and `observations`."""
    return read_json(path, _WITHHELD)
