"""Write a posterior as a copy of its prior's file, so that the model can restart from it.

The analysed values are overwritten in slabs of a few samples, in the file's own order of dimensions and packing.
Then what depends on them is updated, as a model may abort otherwise. A tracer, such as the enthalpy of ice, needs a
value wherever the analysis creates its carrier. Stresses shrink with the ice's strength. Ghost cells and the
attributes `checksum` and `actual_range` are renewed.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes, update_ghost_cells
from latentda.ensemble.files.preset import Preset, Stresses, Tracer
from latentda.netcdf.conventions import RANGE_ATTRIBUTES, sizes_of, variables_in_scope
from latentda.netcdf.files import (
    copy_file,
    opened,
    packing_of,
    path_of,
    read_stored,
    read_values,
    writable,
)
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.settings import InputError
from latentda.state.description import Packing

__all__ = [
    "Changes",
    "Slab",
    "WriteRules",
    "copy_once",
    "patch_posterior",
    "posterior_in_memory",
    "renew_attributes",
    "split_into_slabs",
    "unknown_tracers",
    "update_tracers",
    "weaken_stresses",
    "write_posterior",
]

_VALUES_PER_WRITE = 2**22

# Gives a variable's posterior for one sample of the ensemble, shape (*layers, *cells), with NaN where it is unchanged.
Changes = Callable[[str, int], NDArray]


@dataclass(frozen=True)
class Slab:
    """A run of samples in one file, which are read and written at once.

    Attributes:
        axes: The roles of the variable's dimensions.
        chosen: The slice that is taken along each dimension of samples.
    """

    axes: Axes
    chosen: dict[str, slice]

    def _view(self, values: NDArray, variable: Any) -> NDArray:
        order = *self.axes.samples, *self.axes.layers, *self.axes.cells
        return self.axes.orient(values, variable.dimensions, self._index(variable), order)

    def _index(self, variable: Any) -> tuple[Any, ...]:
        return self.axes.index(variable.dimensions, self.chosen, None)

    def read(self, variable: Any) -> NDArray:
        """Read these samples of a variable, shape (sample, layer, cell), with NaN where they are missing."""
        values = self._view(read_values(variable, self._index(variable)), variable)
        return values.reshape(-1, int(np.prod(self.axes.shape(self.axes.layers))), int(np.prod(self.axes.cell_shape)))

    def patch(
        self,
        variable: Any,
        values: NDArray,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        stand_in: float | None = None,
    ) -> int:
        """Overwrite these samples of a variable, wherever the new values are not NaN.

        Args:
            variable: The variable of a file that is open for writing.
            values: The new values, shape (sample, *layers, *cells) or (sample, layer, cell).
            bounds: The lower and upper bound, which the values keep also after rounding to the file's type.
            stand_in: The number that is written as a missing value, if there is one.

        Returns:
            The number of values that lay beyond what the variable can store, and were clipped.
        """
        changed = ~np.isnan(values)
        if not changed.any():
            return 0
        is_all_changed = bool(changed.all())
        packing = packing_of(variable)
        within = values.clip(*packing.within(*bounds)) if np.isfinite(bounds).any() else values
        codes = packing.codes(within)
        if stand_in is not None:
            codes[values == stand_in] = _missing_code(variable, packing)
        variable.set_auto_maskandscale(False)
        index = self._index(variable)
        if is_all_changed:
            stored = np.empty(np.broadcast_to(0, variable.shape)[index].shape, variable.dtype)
        else:
            stored = np.asarray(variable[index])
        view = self._view(stored, variable)
        with np.errstate(invalid="ignore"):
            typed = codes.astype(packing.kind, copy=False).view(stored.dtype.newbyteorder("="))
        np.copyto(view, typed.reshape(view.shape), where=is_all_changed or changed.reshape(view.shape))
        variable[index] = stored
        return packing.count_beyond(values if stand_in is None else np.where(values == stand_in, np.nan, values))


def _missing_code(variable: Any, packing: Packing) -> float:
    """Return the stored number that marks a missing value: the `_FillValue`, or else the `missing_value`.

    With neither, it is NaN for floats, and netCDF's default fill value for integers.
    """
    marks = [np.ravel(variable.__dict__[key])[0] for key in ("_FillValue", "missing_value") if key in variable.__dict__]
    if not packing.is_integer:
        return float(marks[0]) if marks else np.nan
    mark = marks[0] if marks else netCDF4.default_fillvals[variable.dtype.str[1:]]
    return float(np.array(mark).astype(packing.kind))


def split_into_slabs(axes: Axes) -> list[tuple[range, Slab]]:
    """Split a file's samples into slabs along its first dimension of samples, and return each after its indices."""
    if not axes.samples:
        return [(range(1), Slab(axes, {}))]
    outer = axes.sizes[axes.samples[0]]
    inner = axes.count // outer
    size = max(1, _VALUES_PER_WRITE // (inner * int(np.prod(axes.field_shape))))
    spans = [(start, min(start + size, outer)) for start in range(0, outer, size)]
    whole = dict.fromkeys(axes.samples, slice(None))
    return [(range(a * inner, b * inner), Slab(axes, whole | {axes.samples[0]: slice(a, b)})) for a, b in spans]


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _find_tracer(name: str, tracers: Sequence[Tracer]) -> Tracer | None:
    """Return the first of the tracers that names a variable."""
    return next((tracer for tracer in tracers if _matches(name, tracer.names)), None)


def _variables_on_carriers(dataset: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]) -> Iterator[Any]:
    """Yield each variable that is not analysed, and that lies on the dimensions of some tracer's carrier."""
    carriers = [dataset[axes[one.carrier].variable] for one in tracers if one.carrier in axes]
    carried = {frozenset(carrier.dimensions) for carrier in carriers}
    analysed = {one.variable for one in axes.values()}
    for variable in variables_in_scope(carriers[0]).values() if carriers else []:
        if path_of(variable) not in analysed and any(dims.issubset(variable.dimensions) for dims in carried):
            yield variable


def unknown_tracers(dataset: Any, axes: dict[str, Axes], preset: Preset) -> list[str]:
    """Return the names of the variables that have a carrier's layers, but are neither analysed nor tracers."""
    layered = [tracer for tracer in preset.tracers if tracer.carrier in axes and axes[tracer.carrier].layers]
    return [
        one.name for one in _variables_on_carriers(dataset, axes, layered) if not _find_tracer(one.name, preset.tracers)
    ]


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


def _own_layers(variable: Any, slab: Slab) -> Iterator[Slab]:
    """Yield the carrier's slab once for each index along the dimensions that a tracer has and its carrier lacks."""
    axes = slab.axes
    extra = {dim: size for dim, size in sizes_of(variable).items() if dim not in axes.sizes}
    for place in np.ndindex(*extra.values()):
        yield replace(slab, axes=replace(axes, fixed=axes.fixed | dict(zip(extra, place, strict=True))))


def update_tracers(prior: Any, posterior: Any, axes: dict[str, Axes], tracers: Sequence[Tracer]) -> list[Any]:
    """Set the tracers wherever the analysis has created or removed their carrier.

    Args:
        prior: The open prior file.
        posterior: The open posterior file, which holds the analysed values already. It is changed.
        axes: The axes of each analysed variable.
        tracers: The preset's rules.

    Returns:
        The variables that were changed, possibly with repeats.
    """
    by_carrier = defaultdict(list)
    for variable in _variables_on_carriers(posterior, axes, tracers):
        if (tracer := _find_tracer(variable.name, tracers)) and tracer.new is not None and tracer.carrier in axes:
            by_carrier[tracer.carrier].append((variable, tracer))
    changed = []
    for name, followers in by_carrier.items():
        for _, slab in split_into_slabs(axes[name]):
            before, after = (np.nan_to_num(slab.read(file[axes[name].variable])) for file in (prior, posterior))
            for variable, tracer in followers:
                crossed = ((before > tracer.threshold) != (after > 0)) & (after != before)
                if crossed.any() or tracer.valid:
                    for own in _own_layers(variable, slab):
                        own.patch(variable, values := _new_tracer_values(own.read(variable), before, after, tracer))
                        changed += [] if np.isnan(values).all() else [variable]
    return changed


def _strength(dataset: Any, amount: Slab, cover: Slab, decay: float) -> NDArray:
    """Return Σ amount · exp(−decay (1 − Σ cover)), with sums over the layers: shape (sample, 1, cell)."""
    total, share = (np.nansum(slab.read(dataset[slab.axes.variable]), 1, keepdims=True) for slab in (amount, cover))
    return total * np.exp(-decay * (1 - share))


def weaken_stresses(prior: Any, posterior: Any, axes: dict[str, Axes], rule: Stresses | None) -> list[Any]:
    """Multiply the stresses by the posterior's ice strength over the prior's, wherever that ratio is below 1.

    Args:
        prior: The open prior file.
        posterior: The open posterior file, which holds the analysed values already. It is changed.
        axes: The axes of each analysed variable.
        rule: The preset's rule. Nothing is done if it is None, or unless both its variables are analysed.

    Returns:
        The variables that were changed, possibly with repeats.
    """
    if rule is None or not {rule.amount, rule.cover} <= axes.keys():
        return []
    amount = axes[rule.amount]
    changed = []
    dims = set(amount.sizes) - set(amount.layers)
    named = [one for name, one in variables_in_scope(posterior[amount.variable]).items() if _matches(name, rule.names)]
    for (_, slab), (_, cover) in zip(split_into_slabs(amount), split_into_slabs(axes[rule.cover]), strict=True):
        before, after = (_strength(file, slab, cover, rule.decay) for file in (prior, posterior))
        factor = np.divide(after, before, out=np.full_like(before, np.nan), where=after < before)
        flat = replace(slab, axes=replace(amount, layers=()))
        for variable in [one for one in named if dims == set(one.dimensions) and not np.isnan(factor).all()]:
            flat.patch(variable, factor * flat.read(variable))
            changed.append(variable)
    return changed


@dataclass(frozen=True)
class WriteRules:
    """What the writer of a posterior must know of the state.

    Attributes:
        bounds: Each variable's lower and upper bound, which its values keep also after rounding to the file's type.
        stand_ins: For each variable, the number that is written as a missing value, or None.
        preset: Gives the tracers and stresses that follow the analysed variables.
        has_ghosts: Whether the fields have a ring of ghost cells to renew.
    """

    bounds: dict[str, tuple[float, float]]
    stand_ins: dict[str, float | None]
    preset: Preset
    has_ghosts: bool


def _checksum(variable: Any) -> int | None:
    """Return the checksum that FMS keeps for MOM6 and SIS2, or None unless the variable's type has 8 bytes.

    It is the sum of the values' bits as unsigned integers.
    """
    if variable.dtype.itemsize != 8:
        return None
    return int(np.asarray(read_stored(variable), variable.dtype.newbyteorder("=")).view(np.uint64).sum(dtype=np.uint64))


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
    return patch_posterior(source, target, axes, first, changes, writing)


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
    source: File, posterior: Any, axes: dict[str, Axes], changed: list[Any], writing: WriteRules
) -> None:
    """Update what depends on the `changed` variables: tracers, stresses, ghost cells, checksums and stated ranges."""
    preset = writing.preset
    is_marked = any({"checksum", "actual_range"} & one.__dict__.keys() for one in changed)
    if not (preset.tracers or preset.stresses or writing.has_ghosts or is_marked):
        return
    with opened(source) as prior:
        changed = changed + update_tracers(prior, posterior, axes, preset.tracers)
        changed += weaken_stresses(prior, posterior, axes, preset.stresses)
        by_path = {path_of(one): one for one in changed}
        if writing.has_ghosts:
            update_ghost_cells(prior, next(iter(axes.values())), list(by_path.values()))
        for path, variable in by_path.items():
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
    changed = []
    try:
        with writable(target) as posterior:
            for name, own in axes.items():
                for samples, slab in split_into_slabs(own):
                    parts = [changes(name, first + sample) for sample in samples]
                    values = parts[0][None] if len(parts) == 1 else np.stack(parts)
                    if not np.isnan(np.fmax.reduce(values, None)):
                        changed.append(posterior[own.variable])
                        cut[name] += slab.patch(changed[-1], values, writing.bounds[name], writing.stand_ins[name])
            if changed:
                _update_dependants(source, posterior, axes, changed, writing)
    except RuntimeError as error:  # netCDF reports a full disk so.
        raise InputError(f"could not write the posterior of {source} (is the disk full?): {error}") from error
    return cut
