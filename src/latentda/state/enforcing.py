"""Project states until all their constraints and bounds hold at once, and count the changes that this took.

`constrain` is the entry point. Mending one rule can break another, so it applies all of them in turn until none changes
anything.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.state.arrays import chunks
from latentda.state.constraints import layer_axes
from latentda.state.description import Constraint, Fields, State

__all__ = ["RuleChanges", "Tally", "check_constraints", "constrain"]

_MOST_SWEEPS = 100
_VALUES_PER_PASS = 2**20


@dataclass
class RuleChanges:
    """The changes that one rule made to one variable.

    Attributes:
        cells: The number of cells that were changed, summed over the samples.
        total, largest: The sum and the largest of those cells' absolute changes.
    """

    cells: int = 0
    total: float = 0.0
    largest: float = 0.0


@dataclass
class Tally:
    """A running count of the changes that the constraints have made.

    Attributes:
        entries: The changes by the label of the rule and the name of the variable.
        by_sample: For each sample, the most cells that one rule changed in one variable.
    """

    entries: dict[tuple[str, str], RuleChanges] = field(default_factory=dict)
    by_sample: list[int] = field(default_factory=list)

    def add(self, rule: str, variable: str, touched: RuleChanges) -> None:
        """Add some changes to the entry of a rule and a variable."""
        entry = self.entries.setdefault((rule, variable), RuleChanges())
        entry.cells += touched.cells
        entry.total += touched.total
        entry.largest = max(entry.largest, touched.largest)

    def merge(self, other: "Tally") -> None:
        """Add another tally's `entries` to these. `by_sample` stays as it is."""
        for key, touched in other.entries.items():
            self.add(*key, touched)


def _names(constraint: Constraint, state: State) -> list[str]:
    """Return the variables of the state that a constraint reads or changes."""
    return list(dict.fromkeys([*constraint.needs, *(name for name in constraint.carries if name in state.names)]))


def check_constraints(state: State) -> None:
    """Refuse constraints that name other variables than the state's, or variables that share no cells."""
    for constraint in state.constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(f"{constraint!r} is not a constraint: wrap a function as CellRule(function, variables)")
        if unknown := [name for name in constraint.needs if name not in state.names]:
            raise InputError(
                f"the constraint '{constraint.label}' names {unknown[0]}, "
                f"but the variables are {', '.join(state.names)}"
            )
        if len({state[name].cell_shape for name in _names(constraint, state)}) > 1:
            raise InputError(f"the constraint '{constraint.label}' joins variables that lie on different grids")


def _sweep(fields: Fields, state: State, stored: bool) -> dict[tuple[str, str], NDArray]:
    """Apply every rule once to the fields, in place, and the bounds last.

    Returns:
        By rule and variable, the largest change in each cell of each sample, if there is any.
    """
    changes = {}

    def update(rule: str, name: str, values: NDArray) -> None:
        difference = np.abs(values - fields[name])
        if (difference > 0).any():
            changes[rule, name] = np.nan_to_num(difference).max(layer_axes(state[name]))
            fields[name] = values

    if stored:
        fields.update({one.name: one.packing.nearest(fields[one.name]) for one in state.variables if one.packing})
    for constraint in state.constraints:
        own = {name: fields[name].copy() for name in _names(constraint, state)}
        try:
            constraint.project(own, state)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"the constraint '{constraint.label}' joins variables whose layers differ") from error
        for name, values in own.items():
            update(constraint.label, name, values)
    for variable in state.variables:
        if variable.is_bounded:
            clip = variable.clip if stored else np.clip
            update("bounds", variable.name, clip(fields[variable.name], *variable.bounds))
    return changes


def _project_until_valid(rows: NDArray, state: State, stored: bool, tally: Tally | None) -> NDArray:
    """Apply all rules to states (sample, state) until nothing changes, or refuse rules that contradict each other."""
    fields = state.split(rows)
    moved = dict[tuple[str, str], NDArray]()
    for _ in range(_MOST_SWEEPS):
        changes = _sweep(fields, state, stored)
        if not changes:
            break
        moved |= {key: change + moved.get(key, 0) for key, change in changes.items()}
    else:
        rules = " and ".join(dict.fromkeys(f"'{rule}'" for rule, _ in changes))
        raise InputError(f"the constraints cannot all be met: {rules} still changed cells after {_MOST_SWEEPS} rounds")
    if tally is not None:
        counts = [np.count_nonzero(change.reshape(len(rows), -1), axis=1) for change in moved.values()]
        tally.by_sample += np.max([np.zeros(len(rows), int), *counts], 0).tolist()
        for key, change in moved.items():
            tally.add(*key, RuleChanges(int(np.count_nonzero(change)), float(change.sum()), float(change.max())))
    return state.join(fields)


def _is_within(states: NDArray, state: State) -> bool:
    """Tell whether all states (*, state) lie within the variables' bounds."""
    if state.bounds is None or not states.size:
        return True
    rows = states.reshape(-1, states.shape[-1])
    lower, upper = state.bounds
    return bool((rows.min(0) >= lower).all() and (rows.max(0) <= upper).all())


def constrain(states: NDArray, state: State, tally: Tally | None = None, stored: bool = False) -> NDArray:
    """Project states until every constraint and bound holds exactly. A valid cell stays the same, bit for bit.

    Args:
        states: The states, shape (*, state).
        state: Their description, which holds the constraints and bounds.
        tally: If given, the changes are added to it.
        stored: Also round to what the variables' files can hold, so that the rules still hold there.

    Returns:
        The valid states, of the same shape. This may be `states` itself, if nothing had to change.
    """
    if not state.constraints and (tally is None or not state.is_bounded):
        return states if _is_within(states, state) else state.clamp(states)
    if not state.constraints and not stored and tally is not None and _is_within(states, state):
        tally.by_sample += [0] * states[..., 0].size
        return states
    rows = states.reshape(-1, states.shape[-1])
    result = np.empty(rows.shape, states.dtype)
    for part in chunks(len(rows), _VALUES_PER_PASS // states.shape[-1]):
        result[part] = _project_until_valid(rows[part], state, stored, tally)
    return result.reshape(states.shape)
