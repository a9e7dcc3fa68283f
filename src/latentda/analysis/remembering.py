"""Hold a memory to the state that it is used for."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from latentda.memory import Memory
from latentda.settings import InputError
from latentda.state.description import State

__all__ = ["for_state", "with_others"]


def _by_variable(memory: Memory) -> dict[str, NDArray]:
    """A local inflation and its shares, each (2, replicate, entry)."""
    if memory.inflated_share is None or memory.inflation is None or not memory.state:
        return {}
    ends = np.cumsum([size for size, _ in memory.state.values()])
    parts = np.split(np.stack([memory.inflation, memory.inflated_share]), ends[:-1], -1)
    return dict(zip(memory.state, parts, strict=True))


def for_state(memory: Memory, state: State, metres: float | None, is_cycled: bool) -> Memory:
    """Each variable takes its own local inflation, and a new one starts afresh.

    In a cycled run so does one whose cells have changed, as gaps that `state.missing` fills may.
    """
    if memory.correlation is not None and memory.errors and metres and memory.metres not in (None, metres):
        raise InputError("the memory's correlation is in another unit of distance: give it as errors.checkpoint")
    if memory.inflated_share is None:
        return memory
    if not memory.state:  # Only its size can show that it is of another state.
        is_stale = is_cycled and memory.inflated_share.shape[1] != state.size
        return replace(memory, inflation=None, inflated_share=None) if is_stale else memory
    known = _by_variable(memory)
    signature = state.signature
    alike = [name for name in known if signature.get(name) == tuple(memory.state[name])]
    if not is_cycled and (not alike or len(alike) < len(known.keys() & signature.keys())):
        raise InputError("the memory's inflation is of another state: its variables, grid or land differ")
    parts = [known[name] if name in alike else np.full((2, 1, size), np.nan) for name, (size, _) in signature.items()]
    inflation, shares = np.concatenate(parts, -1)
    return replace(memory, inflation=inflation, inflated_share=shares, state=signature)


def with_others(learnt: Memory, state: State, earlier: Memory) -> Memory:
    """It keeps the inflation of the variables that this analysis left out."""
    learnt = replace(learnt, state=state.signature)
    own = _by_variable(learnt)
    if not own or not earlier.state or not (others := _by_variable(earlier)):
        return learnt
    inflation, shares = np.concatenate(list((others | own).values()), -1)
    return replace(learnt, inflation=inflation, inflated_share=shares, state=earlier.state | state.signature)
