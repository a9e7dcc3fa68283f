"""A state on a ring or a grid as an image, for a convolution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC

__all__ = ["image_mask"]


def _wraps(state: State) -> tuple[bool, ...]:
    """Whether each axis of the cells comes round to its start."""
    first = state.variables[0]
    assert first.positions is not None
    wraps = []
    periods = np.inf if state.periods is None else state.periods

    def steps(ours: Any, theirs: Any) -> float:
        gaps = np.abs(ours - theirs)
        return float(np.nanmedian(np.linalg.norm(np.minimum(gaps, np.abs(periods - gaps)), axis=-1)))

    for axis, size in enumerate(first.cell_shape):
        start, second, end = (first.positions.take(place, axis, mode="clip") for place in (0, 1, size - 1))
        wraps.append(size > 3 and 0.5 < steps(start, end) / steps(start, second) < 1.5)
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
        masks = [one.mask.reshape(-1, 1, *first.cell_shape) for one in state.variables]
        return np.concatenate(masks), (False, _wraps(state)[0])
    is_mesh = state.dimensions > 1 or bool(first.grid and GEOGRAPHIC in first.grid.systems)
    raise InputError(
        f"the anomaly VAE needs a ring or a grid, and this is {'a mesh' if is_mesh else 'neither'}: filter=enoi "
        "and filter=hybrid take the stored anomalies as they are"
    )
