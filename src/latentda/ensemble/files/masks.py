"""Land that holds numbers, and that a mask variable marks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes
from latentda.ensemble.files.ghosts import RING
from latentda.ensemble.files.preset import Preset
from latentda.netcdf.conventions import named_coordinates
from latentda.netcdf.coordinates import beside_field
from latentda.netcdf.files import read_values

__all__ = ["Mask", "find_mask", "wet_cells"]

# Ocean and ice models write these, with 0 on land.
_SEA_MASKS = ("tmask", "mask_rho", "kmt", "wet", "umask", "vmask", "mask_u", "mask_v", "sea_binary_mask")
# These may mean either, and may stand beside a field that lives on land too, as an atmosphere's does.
_OTHER_MASKS = ("mask", "sea_mask", "ocean_mask", "land_mask", "landmask", "land_sea_mask", "lsm", "land_binary_mask")

# ROMS's and FVCOM's. A dry cell holds the ground's height.
_WET_MASKS = ("wetdry_mask", "wet_nodes", "wet_cells")


@dataclass(frozen=True)
class Mask:
    """A mask variable's values, which broadcast to (*layers, *cells).

    Attributes:
        land: Its value on land, if that is known.
        required: Whether the user named it.
    """

    name: str
    values: NDArray
    land: float | None
    required: bool

    def in_use(self, low: NDArray, high: NDArray) -> NDArray[np.bool_] | None:
        """The cells that are not land, or None if that cannot be told, given each cell's least and greatest value.

        Unless it is known, land is the side of the mask on which the field is one constant, or missing.
        """
        known = np.broadcast_to(~np.isnan(self.values), low.shape)
        if self.land is not None:
            return known & (self.values != self.land)
        nonzero = known & (self.values != 0)
        varies = [
            bool(np.fmin.reduce(low[side], initial=np.inf) < np.fmax.reduce(high[side], initial=-np.inf))
            for side in (nonzero, ~nonzero)
        ]
        if varies[0] != varies[1]:
            return nonzero if varies[0] else ~nonzero
        if not self.required:
            return None
        return ~nonzero if "land" in self.name.lower() or self.name.lower() == "lsm" else nonzero


def find_mask(variable: Any, axes: Axes, preset: Preset, mesh: Any) -> Mask | None:
    """The mask that the user names, or else the first of a usual name that lies on the variable's cells."""
    if preset.mask and preset.mask.lower() == "false":
        return None
    others = beside_field(variable, mesh)
    for wanted in [preset.mask.lower()] if preset.mask else (*_SEA_MASKS, *_OTHER_MASKS, RING):
        for beside in others:
            other, dims, _ = beside
            if wanted not in (other.name.lower(), str(other.__dict__.get("standard_name"))):
                continue
            ours = set(named_coordinates(variable))
            theirs = set(named_coordinates(other))
            if not set(axes.cells) <= set(dims) or (ours and theirs and not ours & theirs):
                continue
            values = axes.read_beside(beside, (*axes.layers, *axes.cells))
            if not np.isnan(values).all():
                is_zero_on_land = wanted == RING or (preset.land is None and wanted in _SEA_MASKS)
                return Mask(other.name, values, 0.0 if is_zero_on_land else preset.land, preset.mask is not None)
    return None


def wet_cells(variable: Any, axes: Axes) -> NDArray[np.bool_] | None:
    """Where a model that wets and dries has water in some sample of this file, if it says so."""
    for other, dims, _ in beside_field(variable, None, lambda one: one.name.lower().startswith(_WET_MASKS)):
        if set(axes.cells) <= set(dims) and not set(dims) & set(axes.layers):
            index = axes.index(dims, dict.fromkeys(axes.samples, slice(None)), None)
            values = axes.orient(read_values(other, index, flags=False), dims, index, (*axes.samples, *axes.cells))
            return (values != 0).reshape(-1, *axes.cell_shape).any(0)
    return None
