"""The ensembles of a run, which go to disk as they come and into `results.nc` at the end."""

from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.state.description import State
from latentda.state.variable import Variable
from latentda.storage.arrays import load_arrays, save_arrays

__all__ = ["Archive", "kept_cycles", "spread_over"]

_FORMAT = "latentda-ensembles"


def kept_cycles(count: int, every: int) -> list[int]:
    """Every n-th of `count` cycles, and at least the last."""
    return list(range(every - 1, count, every)) or [count - 1]


def _dims(stage: str, variable: Variable) -> tuple[str, ...]:
    return "replicate", "time", *(() if stage == "truth" or stage.endswith("_spread") else ("member",)), *variable.dims


@dataclass(frozen=True)
class Archive:
    """One file for each of the `cycles` that are kept, holding arrays (replicate, [member,] state) by stage."""

    folder: Path
    state: State
    cycles: list[int]

    def _path(self, cycle: int) -> Path:
        return self.folder / f"{cycle:08d}.ensembles"

    def put(self, cycle: int, stages: dict[str, NDArray]) -> None:
        if cycle in self.cycles:
            save_arrays(self._path(cycle), _FORMAT, {"stages": stages})

    def get(self, cycle: int) -> dict[str, NDArray]:
        return load_arrays(self._path(cycle), _FORMAT)["stages"]

    def stacked(self) -> dict[str, NDArray]:
        """All of it in memory, with time as the second axis."""
        pieces = [self.get(cycle) for cycle in self.cycles]
        return {stage: np.stack([piece[stage] for piece in pieces], 1) for stage in pieces[0]}

    def groups(self) -> dict[str, xr.Dataset]:
        """The same as one dataset of fields for each stage."""
        return {
            stage: xr.Dataset(
                {
                    one.name: (_dims(stage, one), self.state.field(states, one.name), {"units": one.units})
                    for one in self.state.variables
                }
            )
            for stage, states in self.stacked().items()
        }

    def append_groups(self, path: Path) -> None:
        """Add those groups to a netCDF file, one cycle at a time."""
        with netCDF4.Dataset(path, "r+") as file:
            for index, cycle in enumerate(self.cycles):
                for stage, states in self.get(cycle).items():
                    group = file.groups.get(stage) or file.createGroup(stage)
                    for variable in self.state.variables:
                        field = self.state.field(states, variable.name)
                        dims = _dims(stage, variable)
                        if not index:
                            for dim, size in zip(dims[2:], field.shape[1:], strict=True):
                                if dim not in group.dimensions and dim not in file.dimensions:
                                    group.createDimension(dim, size)
                            group.createVariable(variable.name, "f8", dims, fill_value=False).units = variable.units
                        group[variable.name][:, index] = field


def spread_over(rows: NDArray, replicates: int, values: NDArray) -> NDArray:
    """The values of some replicates among NaN for the others."""
    whole = np.full((replicates, *values.shape[1:]), np.nan)
    whole[rows] = values
    return whole
