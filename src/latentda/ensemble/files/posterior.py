"""Write a posterior as a copy of its prior's file, so that the model can restart from it.

The analysed values are overwritten in slabs of a few samples, in the file's own order of dimensions and packing.
Then what depends on them is updated, as a model may abort otherwise. A tracer, such as the enthalpy of ice, needs a
value wherever the analysis creates its carrier. Stresses shrink with the ice's strength. Ghost cells and the
attributes `checksum` and `actual_range` are renewed.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import chain
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes, update_ghost_cells
from latentda.ensemble.files.preset import Preset, Stresses, Tracer
from latentda.ensemble.files.samples import SUMMARIES
from latentda.netcdf.conventions import RANGE_ATTRIBUTES, sizes_of, variables_in_scope
from latentda.netcdf.files import (
    copy_file,
    opened,
    packing_of,
    path_of,
    read_stored,
    read_values,
    release_library_lock,
    writable,
)
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.settings import InputError
from latentda.state.arrays import without_float_warnings
from latentda.state.description import Packing
from latentda.storage.files import start_flush

__all__ = [
    "Changes",
    "WriteRules",
    "copy_once",
    "patch_posterior",
    "posterior_in_memory",
    "renew_attributes",
    "unknown_tracers",
    "write_posterior",
]


# Gives a variable's posterior for one sample of the ensemble, shape (*layers, *cells), with NaN where it is unchanged.
Changes = Callable[[str, int], NDArray]
# A variable of the open posterior, the axes of a slab of it, and that slab's new values, with NaN where they stay.
_Patch = tuple[Any, Axes, NDArray]


def _read_columns(variable: Any, slab: Axes) -> NDArray:
    """Read a slab of a variable, shape (sample, layer, cell), with NaN where it is missing."""
    values = slab.read(variable)
    return values.reshape(len(values), -1, math.prod(slab.cell_shape))


@without_float_warnings
def _patch(
    variable: Any,
    slab: Axes,
    values: NDArray,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    stand_in: float | None = None,
) -> int | None:
    """Overwrite a slab of a variable, wherever the new values are not NaN.

    Args:
        variable: The variable of a file that is open for writing.
        slab: Its axes, which say which samples to write.
        values: The new values, shape (sample, *layers, *cells) or (sample, layer, cell).
        bounds: The lower and upper bound, which the values keep also after rounding to the file's type.
        stand_in: The number that is written as a missing value, if there is one.

    Returns:
        The number of values that lay beyond what the variable can store, and were clipped; or None if none is new.
    """
    packing = packing_of(variable)
    with release_library_lock():
        changed = ~np.isnan(values)
        if not changed.any():
            return None
        codes = packing.codes_within(values, *bounds)
        clipped = packing.count_beyond(values if stand_in is None else np.where(values == stand_in, np.nan, values))
    if stand_in is not None:
        codes[values == stand_in] = _missing_code(variable, packing)
    codes = codes.astype(packing.kind, copy=False).view(variable.dtype.newbyteorder("="))
    slab.write(variable, codes, None if changed.all() else changed)
    return clipped


def _missing_code(variable: Any, packing: Packing) -> float:
    """Return the stored number that marks a missing value: the `_FillValue`, or else the `missing_value`.

    With neither, it is NaN for floats, and netCDF's default fill value for integers.
    """
    marks = [np.ravel(variable.__dict__[key])[0] for key in ("_FillValue", "missing_value") if key in variable.__dict__]
    if not packing.is_integer:
        return float(marks[0]) if marks else np.nan
    mark = marks[0] if marks else netCDF4.default_fillvals[variable.dtype.str[1:]]
    return float(np.array(mark).astype(packing.kind))


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _find_tracer(name: str, tracers: Sequence[Tracer]) -> Tracer | None:
    """Return the first of the tracers that names a variable."""
    return next((tracer for tracer in tracers if _matches(name, tracer.names)), None)


def _variables_on_carriers(dataset: Any, axes: dict[str, Axes], carriers: list[Axes]) -> Iterator[Any]:
    """Yield each variable that is not among the analysed `axes`, and that lies on the dimensions of some carrier."""
    analysed = {one.variable for one in axes.values()}
    for variable in variables_in_scope(dataset[carriers[0].variable]).values() if carriers else []:
        if path_of(variable) not in analysed and any(one.sizes.keys() <= set(variable.dimensions) for one in carriers):
            yield variable


def unknown_tracers(dataset: Any, axes: dict[str, Axes], preset: Preset) -> list[str]:
    """Return the names of the variables that have a carrier's layers, but are neither analysed nor tracers."""
    carriers = [axes[one.carrier] for one in preset.tracers if one.carrier in axes and axes[one.carrier].layers]
    names = [one.name for one in _variables_on_carriers(dataset, axes, carriers)]
    return [name for name in names if not _find_tracer(name, preset.tracers)]


def _new_tracer_values(values: NDArray, before: NDArray, after: NDArray, tracer: Tracer) -> NDArray:
    """Return a tracer's new values, with NaN where it stays as it is.

    The tracer's value is not trusted where the prior's carrier was at most `tracer.threshold`. But wherever the
    analysis makes any of the carrier, however little, the tracer gets a sound value, since a model may judge the
    carrier by another measure, such as its depth.

    Args:
        values: The tracer in the prior, shape (sample, layer, cell).
        before, after: Its carrier in the prior and in the posterior, in the same shape.
        tracer: The rule.
    """
    was_there = before > tracer.threshold
    is_there = after > 0
    lower, upper = tracer.valid or (-np.inf, np.inf)
    is_sound = was_there & (values >= lower) & (values <= upper)
    donor = np.where(is_sound, before, 0).argmax(1, keepdims=True)
    born = np.where(is_sound.any(1, keepdims=True), np.take_along_axis(values, donor, 1), np.float64(tracer.new))
    return np.select([is_there & ~is_sound & (after != before), was_there & (after <= 0)], [born, tracer.empty], np.nan)


def _follow_carriers(prior: Any, posterior: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]) -> Iterator[_Patch]:
    """Yield the tracers' new values, wherever the analysis has created or removed their carrier.

    Args:
        prior: The open prior file.
        posterior: The open posterior file, which holds the analysed values already.
        axes: The axes of each analysed variable.
        tracers: The preset's rules.
    """
    by_carrier = defaultdict(list)
    carriers = [axes[one.carrier] for one in tracers if one.carrier in axes]
    for variable in _variables_on_carriers(posterior, axes, carriers):
        if (tracer := _find_tracer(variable.name, tracers)) and tracer.new is not None and tracer.carrier in axes:
            by_carrier[tracer.carrier].append((variable, tracer))
    for name, followers in by_carrier.items():
        for _, slab in axes[name].slabs(0, axes[name].count):
            before, after = (np.nan_to_num(_read_columns(file[slab.variable], slab)) for file in (prior, posterior))
            for variable, tracer in followers:
                crossed = ((before > tracer.threshold) != (after > 0)) & (after != before)
                if crossed.any() or tracer.valid:
                    # A tracer may have layers that its carrier lacks.
                    extra = {dim: size for dim, size in sizes_of(variable).items() if dim not in slab.sizes}
                    for place in np.ndindex(*extra.values()):
                        own = replace(slab, fixed=slab.fixed | dict(zip(extra, place, strict=True)))
                        yield variable, own, _new_tracer_values(_read_columns(variable, own), before, after, tracer)


def _strength(dataset: Any, amount: Axes, cover: Axes, decay: float) -> NDArray:
    """Return Σ amount · exp(−decay (1 − Σ cover)) in one slab, with sums over the layers: shape (sample, 1, cell)."""
    total, share = (np.nansum(_read_columns(dataset[one.variable], one), 1, keepdims=True) for one in (amount, cover))
    return total * np.exp(-decay * (1 - share))


def _weaken_stresses(prior: Any, posterior: Any, axes: dict[str, Axes], rule: Stresses | None) -> Iterator[_Patch]:
    """Yield the stresses times the posterior's ice strength over the prior's, wherever that ratio is below 1.

    The arguments are as for `_follow_carriers`. Nothing is yielded unless both variables of the `rule` are analysed.
    """
    if rule is None or not {rule.amount, rule.cover} <= axes.keys():
        return
    amount = axes[rule.amount]
    dims = amount.sizes.keys() - amount.layers
    for _, slab in amount.slabs(0, amount.count):
        cover = replace(axes[rule.cover], slab=slab.slab)
        before, after = (_strength(file, slab, cover, rule.decay) for file in (prior, posterior))
        factor = np.divide(after, before, out=np.full_like(before, np.nan), where=after < before)
        flat = replace(slab, layers=())
        for name, variable in variables_in_scope(posterior[amount.variable]).items():
            if _matches(name, rule.names) and dims == set(variable.dimensions) and not np.isnan(factor).all():
                yield variable, flat, factor * _read_columns(variable, flat)


@dataclass(frozen=True)
class WriteRules:
    """What the writer of a posterior must know of the state.

    Attributes:
        bounds: Each variable's lower and upper bound, which its values keep also after rounding to the file's type.
        stand_ins: For each variable, the number that is written as a missing value, or None.
        preset: Gives the tracers and stresses that follow the analysed variables.
        has_ghosts: Whether the fields have a ring of ghost cells to renew.
        written: The variables that tiles have already written into the posterior's files, and that need no patching.
    """

    bounds: dict[str, tuple[float, float]]
    stand_ins: dict[str, float | None]
    preset: Preset
    has_ghosts: bool
    written: Sequence[str] = ()

    @property
    def has_dependants(self) -> bool:
        """Whether any tracers, stresses or ghost cells must follow the analysed values."""
        return bool(self.preset.tracers or self.preset.stresses or self.has_ghosts)


def _checksum(variable: Any) -> int | None:
    """Return the checksum that FMS keeps for MOM6 and SIS2, or None unless the variable's type has 8 bytes.

    It is the sum of the values' bits as unsigned integers.
    """
    if variable.dtype.itemsize != 8:
        return None
    return int(read_stored(variable).astype(variable.dtype.newbyteorder("="), copy=False).view(np.uint64).sum())


def renew_attributes(before: Any, after: Any) -> None:
    """Bring the attributes `actual_range` and `checksum` of a changed variable up to date, if it has them.

    A checksum is computed anew if the prior's is of FMS's kind, and is otherwise removed.

    Args:
        before: The variable in the open prior file.
        after: The same variable in the open posterior file.
    """
    if "actual_range" in after.__dict__:
        values = (read_values(after, index) for index in np.ndindex(*after.shape[:-2]))
        extremes = np.array([[np.fmin.reduce(one, None), np.fmax.reduce(one, None)] for one in values])
        kind = np.asarray(after.actual_range).dtype
        after.actual_range = np.array([np.nanmin(extremes), np.nanmax(extremes)], kind if kind.kind == "f" else None)
    if "checksum" in after.__dict__:
        known = _checksum(before)
        if known is not None and str(before.checksum).strip().lstrip("0").upper() == f"{known:X}":
            after.checksum = f"{_checksum(after):16X}"
        else:
            after.delncattr("checksum")


def copy_once(source: File, target: Path) -> None:
    """Copy a prior's file to its posterior's place, unless the analysis of an earlier time in it has done so."""
    if not target.exists():
        copy_file(source, target)


def write_posterior(
    source: File, target: Path, axes: dict[str, Axes], first: int, changes: Changes, writing: WriteRules
) -> Counter[str]:
    """Copy one file of the prior to `target` unless that exists, and write the analysis into the copy.

    The arguments and the result are those of `patch_posterior`.
    """
    copy_once(source, target)
    cut = patch_posterior(source, target, axes, first, changes, writing)
    if not writing.written:  # If tiles wrote into this file, `TileChanges.start_flush` has begun its flush.
        start_flush(target)
    return cut


def posterior_in_memory(
    source: MemoryFile, axes: dict[str, Axes], first: int, changes: Changes, writing: WriteRules
) -> tuple[MemoryFile, Counter[str]]:
    """Return the posterior of a Dataset, and for each variable the number of values beyond what it can store.

    The user sees a Dataset's values unpacked. So a packing that is too narrow for the posterior is given up, unless the
    variable also states a valid range. The arguments are those of `patch_posterior`.
    """
    target = source.copy()
    cut = patch_posterior(source, target, axes, first, changes, writing)
    names = {axes[name].variable for name in +cut}
    if narrow := [name for name in names if source.dataset[name].attrs.keys().isdisjoint(RANGE_ATTRIBUTES)]:
        target = MemoryFile(source.dataset, source.name, [*source.unpacked, *narrow])
        cut = patch_posterior(source, target, axes, first, changes, writing)
    return target, cut


def _update_dependants(
    source: File, posterior: Any, axes: dict[str, Axes], changed: dict[str, Any], writing: WriteRules
) -> None:
    """Update the tracers, stresses, ghost cells, checksums and ranges that depend on the `changed` variables."""
    preset = writing.preset
    if not (writing.has_dependants or any(SUMMARIES & one.__dict__.keys() for one in changed.values())):
        return
    with opened(source) as prior:
        for variable, slab, values in chain(
            _follow_carriers(prior, posterior, axes, preset.tracers),
            _weaken_stresses(prior, posterior, axes, preset.stresses),
        ):
            if _patch(variable, slab, values) is not None:
                changed[path_of(variable)] = variable
        if writing.has_ghosts:
            update_ghost_cells(prior, next(iter(axes.values())), changed.values())
        for path, variable in changed.items():
            renew_attributes(prior[path], variable)


def patch_posterior(
    source: File, target: File, axes: dict[str, Axes], first: int, changes: Changes, writing: WriteRules
) -> Counter[str]:
    """Write the analysis into a file that is already a copy of the prior's.

    Args:
        source: One file of the prior.
        target: Its copy, which is changed.
        axes: The axes of each analysed variable in this file.
        first: The index in the whole ensemble of this file's first sample.
        changes: Takes a variable's name and a sample's index in the ensemble, and returns the posterior, shape
            (*layers, *cells), with NaN where it is unchanged.
        writing: The bounds and rules with which to write.

    Returns:
        For each variable, the number of values that lay beyond what the file can store, and were clipped.
    """
    cut = Counter[str]()
    changed = {}
    try:
        with writable(target) as posterior:
            for name, own in axes.items():
                variable = posterior[own.variable]
                if name in writing.written:
                    changed[own.variable] = variable
                    continue
                for samples, slab in own.slabs(0, own.count):
                    with release_library_lock():
                        parts = [changes(name, first + sample) for sample in samples]
                        values = parts[0][None] if len(parts) == 1 else np.stack(parts)
                    count = _patch(variable, slab, values, writing.bounds[name], writing.stand_ins[name])
                    if count is not None:
                        changed[own.variable] = variable
                        cut[name] += count
            if changed:
                _update_dependants(source, posterior, axes, changed, writing)
    except RuntimeError as error:  # netCDF reports a full disk so.
        raise InputError(f"could not write the posterior of {source} (is the disk full?): {error}") from error
    return cut
