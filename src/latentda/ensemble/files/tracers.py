"""Variables that are not analysed, but must follow those that are: tracers, and stresses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes
from latentda.ensemble.files.preset import Preset, Stresses, Tracer
from latentda.ensemble.files.slabs import Slab, slabs
from latentda.netcdf.conventions import visible
from latentda.netcdf.files import path_of

__all__ = ["follow_carriers", "unknown_tracers", "weaken_stresses"]


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _with_categories(
    dataset: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]
) -> Iterator[tuple[Any, Tracer | None]]:
    """Each variable that lies on a carrier's dimensions, and the first tracer that names it."""
    carriers = [dataset[axes[name].variable] for name in dict.fromkeys(one.carrier for one in tracers) if name in axes]
    analysed = {one.variable for one in axes.values()}
    for name, variable in visible(carriers[0]).items() if carriers else []:
        if path_of(variable) not in analysed and any(
            set(one.dimensions) <= set(variable.dimensions) for one in carriers
        ):
            yield variable, next((tracer for tracer in tracers if _matches(name, tracer.names)), None)


def unknown_tracers(dataset: Any, axes: dict[str, Axes], preset: Preset) -> list[str]:
    """The variables with categories of which the preset says nothing."""
    layered = [tracer for tracer in preset.tracers if tracer.carrier in axes and axes[tracer.carrier].layers]
    unnamed = (variable.name for variable, _ in _with_categories(dataset, axes, layered))
    return [name for name in unnamed if not any(_matches(name, tracer.names) for tracer in preset.tracers)]


def _followed(values: NDArray, before: NDArray, after: NDArray, tracer: Tracer) -> NDArray:
    """A tracer's new values, with NaN where it stays; all are (sample, layer, cell).

    What lay under a trace is not trusted. But a trace that the analysis makes gets sound values, since a model may
    judge it by another measure, such as its depth.
    """
    was_there = before > tracer.threshold
    is_there = after > 0
    lower, upper = tracer.valid or (-np.inf, np.inf)
    is_sound = was_there & (values >= lower) & (values <= upper)
    donor = np.where(is_sound, before, 0).argmax(1, keepdims=True)
    born = np.where(is_sound.any(1, keepdims=True), np.take_along_axis(values, donor, 1), np.float64(tracer.new))
    return np.select([is_there & ~is_sound & (after != before), was_there & (after <= 0)], [born, tracer.empty], np.nan)


def _own_layers(variable: Any, slab: Slab) -> Iterator[Slab]:
    """A tracer may have dimensions that its carrier lacks."""
    axes = slab.axes
    extra = {dim: size for dim, size in zip(variable.dimensions, variable.shape, strict=True) if dim not in axes.sizes}
    for place in np.ndindex(*extra.values()):
        yield replace(slab, axes=replace(axes, fixed=axes.fixed | dict(zip(extra, place, strict=True))))


def follow_carriers(prior: Any, posterior: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]) -> list[Any]:
    """Give tracers their values where a carrier appeared or vanished. Returns the variables that changed."""
    pairs = [
        (one, tracer) for one, tracer in _with_categories(posterior, axes, tracers) if tracer and tracer.new is not None
    ]
    changed = []
    for name in dict.fromkeys(tracer.carrier for _, tracer in pairs if tracer.carrier in axes):
        for _, slab in slabs(axes[name]):
            before, after = (np.nan_to_num(slab.read(file[axes[name].variable])) for file in (prior, posterior))
            for variable, tracer in pairs:
                crossed = ((before > tracer.threshold) != (after > 0)) & (after != before)
                if tracer.carrier == name and (crossed.any() or tracer.valid):
                    for own in _own_layers(variable, slab):
                        own.patch(variable, values := _followed(own.read(variable), before, after, tracer))
                        changed += [] if np.isnan(values).all() else [variable]
    return changed


def weaken_stresses(prior: Any, posterior: Any, axes: dict[str, Axes], rule: Stresses | None) -> list[Any]:
    """Scale the stresses down as far as the strength fell. Returns the variables that changed."""
    if rule is None or not {rule.amount, rule.cover} <= axes.keys():
        return []
    amount = axes[rule.amount]
    cover = axes[rule.cover]
    changed = []
    dims = set(amount.sizes) - set(amount.layers)
    named = [one for name, one in visible(posterior[amount.variable]).items() if _matches(name, rule.names)]
    for (_, slab), (_, cover_slab) in zip(slabs(amount), slabs(cover), strict=True):

        def strength(file: Any, slab: Slab = slab, cover_slab: Slab = cover_slab) -> NDArray:
            total, share = (
                np.nansum(one.read(file[one.axes.variable]), 1, keepdims=True) for one in (slab, cover_slab)
            )
            return total * np.exp(-rule.decay * (1 - share))

        before = strength(prior)
        after = strength(posterior)
        factor = np.divide(after, before, out=np.full_like(before, np.nan), where=after < before)
        flat = replace(slab, axes=replace(amount, layers=()))
        for variable in [one for one in named if dims == set(one.dimensions) and not np.isnan(factor).all()]:
            flat.patch(variable, factor * flat.read(variable))
            changed.append(variable)
    return changed
