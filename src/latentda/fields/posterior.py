"""Write a posterior as a copy of its prior's file, in which only the analysed values differ."""

import shutil
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from latentda.fields.axes import Axes
from latentda.fields.preset import Tracer
from latentda.netcdf.conventions import visible
from latentda.netcdf.files import opened, packing_of, path_of, read_values
from latentda.settings import InputError
from latentda.state.packing import Packing

__all__ = ["Changes", "Writing", "patch_posterior", "write_posterior"]

# Gives a variable's posterior for one sample of the ensemble, shape (*layers, *cells), with NaN where it is unchanged.
Changes = Callable[[str, int], NDArray]
_VALUES_PER_WRITE = 2**22


@dataclass(frozen=True)
class Writing:
    """What the writer must know of the state: each variable's bounds, what its gaps stand for, and the tracers."""

    bounds: dict[str, tuple[float, float]]
    stand_ins: dict[str, float | None]
    tracers: Sequence[Tracer]


@dataclass(frozen=True)
class _Slab:
    """Some samples of a file, which are read and written at once."""

    axes: Axes
    chosen: dict[str, slice]

    def _view(self, values: NDArray, variable: Any) -> NDArray:
        order = *self.axes.samples, *self.axes.layers, *self.axes.cells
        return self.axes.orient(values, variable.dimensions, self._index(variable), order)

    def _index(self, variable: Any) -> tuple[Any, ...]:
        return self.axes.index(variable.dimensions, self.chosen, None)

    def read(self, variable: Any) -> NDArray:
        """Shape (sample, layer, cell)."""
        values = self._view(read_values(variable, self._index(variable)), variable)
        return values.reshape(-1, int(np.prod(self.axes.shape(self.axes.layers))), int(np.prod(self.axes.cell_shape)))

    def patch(self, variable: Any, values: NDArray, bounds: tuple[float, float], stand_in: float | None) -> int:
        """Overwrite where the values are not NaN. Returns how many the variable could not hold."""
        changed = ~np.isnan(values)
        if not changed.any():
            return 0
        packing = packing_of(variable)
        codes = packing.codes(values.clip(*packing.within(*bounds)) if np.isfinite(bounds).any() else values)
        if stand_in is not None:
            codes[values == stand_in] = _missing_code(variable, packing)
        variable.set_auto_maskandscale(False)
        stored = np.asarray(variable[self._index(variable)])
        view = self._view(stored, variable)
        with np.errstate(invalid="ignore"):
            typed = codes.astype(packing.kind, copy=False).view(stored.dtype.newbyteorder("="))
        np.copyto(view, typed.reshape(view.shape), where=changed.reshape(view.shape))
        variable[self._index(variable)] = stored
        return packing.count_beyond(values if stand_in is None else np.where(values == stand_in, np.nan, values))


def _missing_code(variable: Any, packing: Packing) -> float:
    """Its fill value, or else its missing value. A float with neither is missing as NaN."""
    marks = [np.ravel(variable.__dict__[key])[0] for key in ("_FillValue", "missing_value") if key in variable.__dict__]
    if not packing.is_integer:
        return float(marks[0]) if marks else np.nan
    mark = marks[0] if marks else netCDF4.default_fillvals[variable.dtype.str[1:]]
    return float(np.array(mark).astype(packing.kind))


def _slabs(axes: Axes) -> list[tuple[range, _Slab]]:
    """The samples of a file in groups along its first dimension of samples."""
    if not axes.samples:
        return [(range(1), _Slab(axes, {}))]
    outer = axes.sizes[axes.samples[0]]
    inner = axes.count // outer
    size = max(1, _VALUES_PER_WRITE // (inner * int(np.prod(axes.field_shape))))
    spans = [(start, min(start + size, outer)) for start in range(0, outer, size)]
    whole = dict.fromkeys(axes.samples, slice(None))
    return [(range(a * inner, b * inner), _Slab(axes, whole | {axes.samples[0]: slice(a, b)})) for a, b in spans]


def _follow_carrier(prior: Any, posterior: Any, axes: Axes, tracers: list[Tracer], analysed: set[str]) -> None:
    """Give tracers their values where this carrier appeared or vanished."""
    carrier = posterior[axes.variable]
    followers = [
        (variable, tracer)
        for tracer in tracers
        for name, variable in visible(carrier).items()
        if any(fnmatchcase(name, pattern) for pattern in tracer.names) and path_of(variable) not in analysed
    ]
    for _, slab in _slabs(axes) if followers else ():
        before, after = (np.nan_to_num(slab.read(file[axes.variable])) for file in (prior, posterior))
        created, removed = (before <= 0) & (after > 0), (before > 0) & (after <= 0)
        fullest, had_any = before.argmax(1, keepdims=True), (before > 0).any(1, keepdims=True)
        for variable, tracer in followers if (created | removed).any() else ():
            if not set(carrier.dimensions) <= set(variable.dimensions):
                continue
            extra = {
                dim: size
                for dim, size in zip(variable.dimensions, variable.shape, strict=True)
                if dim not in axes.sizes
            }
            for place in np.ndindex(*extra.values()):  # A tracer may have layers of its own.
                own = replace(slab, axes=replace(axes, fixed=axes.fixed | dict(zip(extra, place, strict=True))))
                inherited = np.take_along_axis(own.read(variable), fullest, 1)
                born = np.where(had_any & ~np.isnan(inherited), inherited, tracer.new)
                values = np.select([created, removed], [born, tracer.empty], np.nan)
                own.patch(variable, values, (-np.inf, np.inf), None)


def write_posterior(
    source: Path, target: Path, axes: dict[str, Axes], first: int, changes: Changes, writing: Writing
) -> Counter[str]:
    """One file, whose first sample is the ensemble's `first`. Returns how many values of each variable did not fit."""
    shutil.copyfile(source, target)
    return patch_posterior(source, target, axes, first, changes, writing)


def patch_posterior(
    source: Path, target: Path, axes: dict[str, Axes], first: int, changes: Changes, writing: Writing
) -> Counter[str]:
    """The same, for a target that is already a copy of the source."""
    cut: Counter[str] = Counter()
    try:
        with netCDF4.Dataset(target.absolute(), "r+") as posterior:
            for name, own in axes.items():
                for samples, slab in _slabs(own):
                    parts = [changes(name, first + sample) for sample in samples]
                    values = parts[0][None] if len(parts) == 1 else np.stack(parts)
                    cut[name] += slab.patch(
                        posterior[own.variable], values, writing.bounds[name], writing.stand_ins[name]
                    )
            carried = {name: [one for one in writing.tracers if one.carrier == name] for name in axes}
            for name, tracers in carried.items():
                if tracers:
                    with opened(source) as prior:
                        _follow_carrier(prior, posterior, axes[name], tracers, {one.variable for one in axes.values()})
    except RuntimeError as error:  # netCDF reports a full disk so.
        raise InputError(f"could not write the posterior of {source} (is the disk full?): {error}") from error
    return cut
