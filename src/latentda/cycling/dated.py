"""Observations from files of any format, placed on a model in memory by position and date."""

import copy
import logging
from dataclasses import replace

import numpy as np

from latentda.analysis.messages import tell_observations
from latentda.ensemble.files.observable import quantity_types
from latentda.ensemble.files.preset import Preset
from latentda.models.base import Model
from latentda.models.function import FunctionModel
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

__all__ = ["dated_series", "put_on_grid"]

_log = logging.getLogger(__name__)


def put_on_grid(model: Model, described: State) -> Model:
    """Return a user's model with the state that its members' files describe, so that distances are the files' own.

    The dimensions keep the model's names, as its constraints may speak of those. A shipped model stays as it is.
    """
    if not isinstance(model, FunctionModel):
        return model
    variables = []
    for own, variable in zip(model.state.variables, described.variables, strict=True):
        if (levels := variable.levels) and levels.dim:
            levels = replace(levels, dim=own.dims[variable.dims.index(levels.dim)])
        variables.append(replace(variable, dims=own.dims, levels=levels))
    gridded = copy.copy(model)
    vars(gridded)["state"] = replace(described, variables=tuple(variables))
    return gridded


def _types(state: State) -> dict[str, ObservationType]:
    """Return a type of observation for each variable, which is possible within that variable's bounds."""
    types = {}
    for variable in state.variables:
        possible = float(np.min(variable.bounds[0])), float(np.max(variable.bounds[1]))
        scale = share_scale(variable.units or "1") if possible in ((0, 1), (0, 100)) else None
        types[variable.name] = ObservationType(
            variable.name, {variable.name: 1.0}, layered=True, units=variable.units, scale=scale, possible=possible
        )
    return types


def dated_series(
    sources: list[Source], model: Model, described: State, preset: Preset, dates: np.ndarray, start: int
) -> list[Feedback]:
    """Return the observations of each model step. Step `start` + k takes those of (dates[k − 1], dates[k]].

    `described` is the model's state on the grid of its members' files, on which the rows are placed.
    """
    if any(source.observed.window or source.observed.hofx for source in sources):
        raise InputError("a cycled run sets observed.window from the time keys, and has its own H(x) for observed.hofx")
    if described.positions is None:
        raise InputError("observations by date need a model of fields, or one with positions")
    sources = [source.during(dates[0], dates[-1]) for source in sources]
    types = _types(described) | quantity_types(described, preset)
    files = read_sources(sources, list(types), None)
    if not files:
        raise InputError("the observations hold no value")
    feedback = place(files, sources, Target(described, types, preset.types or {}, course=Course(cycle=0)))
    operator = ratios_of(feedback.observations).on(described.unmasked_indices())
    feedback = feedback.with_observations(operator=operator, state=model.state)
    cycle = np.searchsorted(dates, feedback["time"])
    feedback = thinned(feedback.with_columns(box=feedback["box"] * (len(dates) + 1) + cycle))  # Each window apart.
    tell_observations(files, feedback)
    observed = len(np.unique(cycle[feedback.has(Status.USED, Status.VERIFYING)]))
    _log.info("%d of %d windows from %s to %s hold observations.", observed, len(dates) - 1, dates[0], dates[-1])
    rows = feedback.having(*Status)
    rows = rows[cycle[rows].argsort(kind="stable")]
    _, *parts, _ = np.split(rows, np.searchsorted(cycle[rows], np.arange(1, len(dates) + 1)))
    return [feedback.take(own).with_observations(step=step) for step, own in enumerate(parts, start + 1)]
