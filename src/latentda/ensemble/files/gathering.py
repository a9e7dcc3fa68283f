"""Turn the fields that files give, a few samples at a time, into rows of a state."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from latentda.state.description import State

__all__ = ["FieldBatches", "gather", "gather_entries"]

FieldBatches = Iterable[tuple[str, int, NDArray]]


def gather(
    batches: FieldBatches,
    state: State,
    count: int,
    stand_ins: dict[str, float | None],
    first: int = 0,
    kind: type = np.float64,
) -> NDArray:
    """Batches as states (count, state), from sample `first` on. What they lack is 0."""
    states: NDArray = np.zeros((count, state.size), kind)
    for name, start, values in batches:
        variable = state[name]
        target = states[start - first : start - first + len(values), state.slices[name]]
        if variable.size == variable.mask.size:
            target.reshape(values.shape)[...] = values  # A view, as each row is contiguous.
        else:
            target[...] = values.reshape(len(values), -1).compress(variable.mask.ravel(), 1)
        if (stand_in := stand_ins[name]) is not None:
            target[np.isnan(target)] = stand_in
    return states


def gather_entries(
    batches: FieldBatches, state: State, count: int, stand_ins: dict[str, float | None], entries: NDArray
) -> NDArray:
    """The same for a few entries in rising order, shape (count, entry)."""
    states = np.zeros((count, len(entries)))
    places = {}
    for name, part in state.slices.items():
        own = slice(*np.searchsorted(entries, [part.start, part.stop]))
        mask = state[name].mask
        places[name] = own, np.unravel_index(np.flatnonzero(mask)[entries[own] - part.start], mask.shape)
    for name, start, values in batches:
        own, index = places[name]
        target = states[start : start + len(values), own]
        for row, sample in zip(target, values, strict=True):
            row[:] = sample.reshape(state[name].mask.shape)[index]
        if (stand_in := stand_ins[name]) is not None:
            target[np.isnan(target)] = stand_in
    return states
