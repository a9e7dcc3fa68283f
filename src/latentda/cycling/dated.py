"""Observations from files of any format, placed on a model in memory by position and date."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from latentda.analysis.messages import tell_observations
from latentda.cycling.series import PlacedStep
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.models.base import Model
from latentda.observations.placed import ObservationType, Placed, Status
from latentda.observations.placing.rows import Target, place
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.screening import thin
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.units import share_scale

__all__ = ["dated_series"]

_log = logging.getLogger(__name__)


def _on_files_grid(state: State, initial: list[Path], mesh: str | None) -> State:
    """The model's state with the grids, units and levels of its members' files, in the order of its own arrays."""
    like = {one.name: one.dims[-2:] for one in state.variables}
    fields, headers = FieldFiles.open(initial, state.names, Preset(mesh=mesh), ["member"], like)
    variables = []
    for variable in state.variables:
        header, axes = headers[variable.name], fields.axes[0][variable.name]
        if variable.positions is None:
            raise InputError("observations by date need a model of fields, or one with positions")
        unflipped = tuple(slice(None, None, -1 if dim in axes.flipped else 1) for dim in axes.cells)
        grid, levels = header.grid.window(unflipped), header.levels
        if levels and levels.columns:
            columns = levels.columns.values.reshape(-1, *grid.shape)[:, *unflipped].reshape(len(levels.line.values), -1)
            levels = replace(levels, columns=replace(levels.columns, values=columns))
        dims = *axes.layers, *axes.cells
        variables.append(
            replace(variable, dims=dims, grid=grid, units=header.units, labels=header.labels, levels=levels)
        )
    return replace(state, variables=tuple(variables))


def _types(state: State) -> dict[str, ObservationType]:
    types = {}
    for variable in state.variables:
        possible = float(np.min(variable.bounds[0])), float(np.max(variable.bounds[1]))
        scale = share_scale(variable.units or "1") if possible in ((0, 1), (0, 100)) else None
        types[variable.name] = ObservationType(
            variable.name, {variable.name: 1.0}, layered=True, units=variable.units, scale=scale, possible=possible
        )
    return types


def dated_series(
    sources: list[Source], model: Model, initial: list[Path], mesh: str | None, dates: np.ndarray, start: int
) -> list[PlacedStep]:
    """The model's step `start` + k is at dates[k], and takes the observations of (dates[k − 1], dates[k]]."""
    if any(observed.window or observed.hofx for _, observed in sources):
        raise InputError("a cycled run sets observed.window from the time keys, and has its own H(x) for observed.hofx")
    window = str(dates[0] + 1), str(dates[-1] + 1)
    sources = [(path, replace(observed, window=window)) for path, observed in sources]
    state = _on_files_grid(model.state, initial, mesh)
    files, target = read_sources(sources, state.names, None), Target(state, _types(state), {})
    if not files:
        raise InputError("the observations hold no value")
    placed = Placed.join(
        [place(records, target, observed) for records, (_, observed) in zip(files, sources, strict=True)]
    )
    if state.vertical is not None:  # The model's own layers lie at their index.
        line = state.vertical.line.values
        placed.rows["level"] = np.interp(placed.rows["level"], np.sort(line), np.argsort(line))
    cycle = np.searchsorted(dates, placed.rows["time"].to_numpy())
    placed.rows["box"] = placed.rows["box"] * (len(dates) + 1) + cycle  # Each window is thinned apart.
    thin(placed)
    tell_observations(files, placed, np.zeros(0))
    usable = placed.having(Status.USED, Status.VERIFYING)
    usable = usable[cycle[usable].argsort(kind="stable")]
    parts = np.split(usable, np.searchsorted(cycle[usable], np.arange(2, len(dates))))
    _log.info(
        "%d of %d windows from %s to %s hold observations.", len(np.unique(cycle[usable])), len(parts), *dates[[0, -1]]
    )
    return [PlacedStep(start + index, placed, rows) for index, rows in enumerate(parts, 1)]
