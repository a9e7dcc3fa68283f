"""Observations from files of any format, placed on a model in memory by position and date."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from latentda.analysis.messages import tell_observations
from latentda.ensemble.files.observable import quantity_types
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.models.base import Model
from latentda.observations.background import Course
from latentda.observations.feedback import Feedback, ObservationType, Status
from latentda.observations.observation_set import ratios_of
from latentda.observations.placing.placer import Target
from latentda.observations.placing.rows import place
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.screening import thinned
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.units import share_scale

__all__ = ["dated_series"]

_log = logging.getLogger(__name__)


def _on_files_grid(state: State, initial: list[Path], preset: Preset) -> State:
    """The model's state with the grids, units and levels of its members' files, in the order of its own arrays."""
    like = {one.name: one.dims[-2:] for one in state.variables}
    fields, headers = FieldFiles.open(initial, state.names, preset, ["member"], like)
    variables = []
    for variable in state.variables:
        header = headers[variable.name]
        axes = fields.axes[0][variable.name]
        if variable.positions is None:
            raise InputError("observations by date need a model of fields, or one with positions")
        unflipped = tuple(slice(None, None, -1 if dim in axes.flipped else 1) for dim in axes.cells)
        grid = header.grid.window(unflipped)
        cells = np.arange(np.prod(grid.shape)).reshape(grid.shape)[unflipped].ravel()
        levels = header.levels and header.levels.on(cells)
        dims = *axes.layers, *axes.cells
        variables.append(
            replace(
                variable,
                dims=dims,
                grid=grid,
                units=header.units,
                labels=header.labels,
                levels=levels,
                meaning=header.meaning,
            )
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
    sources: list[Source], model: Model, initial: list[Path], preset: Preset, dates: np.ndarray, start: int
) -> list[Feedback]:
    """The model's step `start` + k is at dates[k], and takes the observations of (dates[k − 1], dates[k]]."""
    if any(source.observed.window or source.observed.hofx for source in sources):
        raise InputError("a cycled run sets observed.window from the time keys, and has its own H(x) for observed.hofx")
    sources = [source.during(dates[0], dates[-1]) for source in sources]
    state = _on_files_grid(model.state, initial, preset)
    types = _types(state) | quantity_types(state, preset)
    files = read_sources(sources, list(types), None)
    if not files:
        raise InputError("the observations hold no value")
    feedback = place(files, sources, Target(state, types, preset.types or {}, course=Course(cycle=0)))
    operator = ratios_of(feedback.observations).on(state.unmasked_indices())
    feedback = feedback.with_observations(operator=operator, state=model.state)
    if state.vertical is not None:  # The model's own layers lie at their index.
        line = state.vertical.line.values
        levels = np.interp(np.asarray(feedback.observations.levels), np.sort(line), np.argsort(line))
        if state.vertical.columns:
            levels = np.where(np.isnan(levels), np.nan, feedback["layer"])
        feedback = feedback.with_observations(levels=levels)
    cycle = np.searchsorted(dates, feedback["time"])
    feedback = thinned(feedback.with_columns(box=feedback["box"] * (len(dates) + 1) + cycle))  # Each window apart.
    tell_observations(files, feedback)
    observed = len(np.unique(cycle[feedback.has(Status.USED, Status.VERIFYING)]))
    _log.info("%d of %d windows from %s to %s hold observations.", observed, len(dates) - 1, dates[0], dates[-1])
    rows = feedback.having(*Status)
    rows = rows[cycle[rows].argsort(kind="stable")]
    _, *parts, _ = np.split(rows, np.searchsorted(cycle[rows], np.arange(1, len(dates) + 1)))
    return [feedback.take(own).with_observations(step=step) for step, own in enumerate(parts, start + 1)]
