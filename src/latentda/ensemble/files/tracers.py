"""Variables that are not analysed, but must follow those that are: tracers, and stresses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes
from latentda.ensemble.files.preset import Preset, Stresses, Tracer
from latentda.ensemble.files.slabs import Slab, slabs
from latentda.netcdf.conventions import sizes_of, visible
from latentda.netcdf.files import path_of

__all__ = ["follow_carriers", "unknown_tracers", "weaken_stresses"]


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _find_tracer(name: str, tracers: Sequence[Tracer]) -> Tracer | None:
    """Return the first of the tracers that names a variable."""
    return next((tracer for tracer in tracers if _matches(name, tracer.names)), None)


def _beside_carriers(dataset: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]) -> Iterator[Any]:
    """Yield each variable that is not analysed, and that lies on the dimensions of some tracer's carrier."""
    carriers = [dataset[axes[one.carrier].variable] for one in tracers if one.carrier in axes]
    carried = {frozenset(carrier.dimensions) for carrier in carriers}
    analysed = {one.variable for one in axes.values()}
    for variable in visible(carriers[0]).values() if carriers else []:
        if path_of(variable) not in analysed and any(dims.issubset(variable.dimensions) for dims in carried):
            yield variable


def unknown_tracers(dataset: Any, axes: dict[str, Axes], preset: Preset) -> list[str]:
    """Return the names of the variables with categories of which the preset says nothing."""
    layered = [tracer for tracer in preset.tracers if tracer.carrier in axes and axes[tracer.carrier].layers]
    return [one.name for one in _beside_carriers(dataset, axes, layered) if not _find_tracer(one.name, preset.tracers)]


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
    extra = {dim: size for dim, size in sizes_of(variable).items() if dim not in axes.sizes}
    for place in np.ndindex(*extra.values()):
        yield replace(slab, axes=replace(axes, fixed=axes.fixed | dict(zip(extra, place, strict=True))))


def follow_carriers(prior: Any, posterior: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]) -> list[Any]:
    """Give tracers their values where a carrier appeared or vanished. Returns the variables that changed."""
    by_carrier = defaultdict(list)
    for variable in _beside_carriers(posterior, axes, tracers):
        if (tracer := _find_tracer(variable.name, tracers)) and tracer.new is not None and tracer.carrier in axes:
            by_carrier[tracer.carrier].append((variable, tracer))
    changed = []
    for name, followers in by_carrier.items():
        for _, slab in slabs(axes[name]):
            before, after = (np.nan_to_num(slab.read(file[axes[name].variable])) for file in (prior, posterior))
            for variable, tracer in followers:
                crossed = ((before > tracer.threshold) != (after > 0)) & (after != before)
                if crossed.any() or tracer.valid:
                    for own in _own_layers(variable, slab):
                        own.patch(variable, values := _followed(own.read(variable), before, after, tracer))
                        changed += [] if np.isnan(values).all() else [variable]
    return changed


def _strength(dataset: Any, amount: Slab, cover: Slab, decay: float) -> NDArray:
    """Return Σ amount · exp(−decay (1 − Σ cover)), with sums over the layers: shape (sample, 1, cell)."""
    total, share = (np.nansum(slab.read(dataset[slab.axes.variable]), 1, keepdims=True) for slab in (amount, cover))
    return total * np.exp(-decay * (1 - share))


def weaken_stresses(prior: Any, posterior: Any, axes: dict[str, Axes], rule: Stresses | None) -> list[Any]:
    """Scale the stresses down as far as the strength fell. Returns the variables that changed."""
    if rule is None or not {rule.amount, rule.cover} <= axes.keys():
        return []
    amount = axes[rule.amount]
    changed = []
    dims = set(amount.sizes) - set(amount.layers)
    named = [one for name, one in visible(posterior[amount.variable]).items() if _matches(name, rule.names)]
    for (_, slab), (_, cover) in zip(slabs(amount), slabs(axes[rule.cover]), strict=True):
        before, after = (_strength(file, slab, cover, rule.decay) for file in (prior, posterior))
        factor = np.divide(after, before, out=np.full_like(before, np.nan), where=after < before)
        flat = replace(slab, axes=replace(amount, layers=()))
        for variable in [one for one in named if dims == set(one.dimensions) and not np.isnan(factor).all()]:
            flat.patch(variable, factor * flat.read(variable))
            changed.append(variable)
    return changed
