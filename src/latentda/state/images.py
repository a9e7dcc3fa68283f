"""A state on a ring or a grid as an image, for a convolution."""

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC
from latentda.state.places import separations

__all__ = ["image_mask"]


def _wraps(state: State) -> tuple[bool, ...]:
    """Return whether each axis of the cells comes round to its start, which is then about a step from its end."""
    first = state.variables[0]
    assert first.positions is not None
    wraps = []
    for axis, size in enumerate(first.cell_shape):
        start, second, end = np.moveaxis(first.positions.take([0, 1, size - 1], axis, mode="clip"), axis, 0)
        step, gap = (float(np.nanmedian(separations(start, other, state.periods))) for other in (second, end))
        wraps.append(size > 3 and 0.5 * step < gap < 1.5 * step)
    return tuple(wraps)


def image_mask(state: State) -> tuple[NDArray[np.bool_], tuple[bool, bool]]:
    """The state's entries (channel, row, column), and whether the rows and the columns are periodic.

    Variables and layers are channels, and a ring is one row. A mesh is refused, and so is what has no positions.
    """
    first = state.variables[0]
    if state.is_field:
        rows, columns = _wraps(state)
        return state.channel_mask(), (rows, columns)
    is_line = len(first.cell_shape) == 1 and all(one.cell_shape == first.cell_shape for one in state.variables)
    has_one_axis = is_line and state.dimensions == 1 and not state.independent
    if has_one_axis and first.positions is not None and (np.diff(first.positions[:, 0]) > 0).all():
        masks = [one.by_layer[:, None] for one in state.variables]
        return np.concatenate(masks), (False, _wraps(state)[0])
    is_mesh = state.dimensions > 1 or bool(first.grid and GEOGRAPHIC in first.grid.systems)
    raise InputError(
        f"the anomaly VAE needs a ring or a grid, and this is {'a mesh' if is_mesh else 'neither'}: filter=enoi "
        "and filter=hybrid take the stored anomalies as they are"
    )
