"""What each tile changed, kept in files until the posterior is written."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.samples import Window
from latentda.settings import InputError
from latentda.state.description import State
from latentda.storage.files import atomic

__all__ = ["TileChanges", "assembled", "changes_path", "save_array", "save_changes"]

_GONE = "the finished tile {} is gone or damaged; the same command makes it again"


def changes_path(folder: Path, index: int) -> Path:
    """The changes of a state's index-th variable, shape (member, *layers, *cells), with NaN where there is none."""
    return folder / f"{index}.npy"


def save_array(path: Path, values: NDArray) -> None:
    """It need not reach the disk: what a crash of the machine cuts short is noticed, and made again."""
    with atomic(path, durable=False) as temporary, temporary.open("wb") as file:
        np.save(file, values)


def save_changes(folder: Path, state: State, prior: NDArray, posterior: NDArray) -> list[int]:
    """Returns the indices of the variables that have any."""
    saved = []
    for index, variable in enumerate(state.variables):
        before, after = (one[:, state.slices[variable.name]] for one in (prior, posterior))
        if (is_same := before == after).all():
            continue
        if variable.packing and variable.packing.is_single:  # Rounding keeps the order, so the clip can follow it.
            changes = after.astype(np.float32)
            if variable.is_bounded:
                changes.clip(*variable.packing.within(*variable.bounds), out=changes)
        else:
            changes = after.copy()
        changes[is_same] = np.nan
        save_array(changes_path(folder, index), State((variable,)).field(changes, variable.name))
        saved.append(index)
    return saved


class TileChanges(NamedTuple):
    """A file of changes whose header has been read. `shape` is that of one member."""

    path: Path
    core: Window
    kind: np.dtype
    shape: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, path: Path, core: Window) -> "TileChanges":
        try:
            values = np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(_GONE.format(path)) from error
        return cls(path, core, values.dtype, values.shape[1:], values.offset)

    def read(self, member: int) -> NDArray:
        count = math.prod(self.shape)
        try:
            offset = self.offset + member * count * self.kind.itemsize
            return np.fromfile(self.path, self.kind, count, offset=offset).reshape(self.shape)
        except (OSError, ValueError) as error:
            raise InputError(_GONE.format(self.path)) from error


def assembled(shapes: dict[str, tuple], parts: dict[str, list[TileChanges]], name: str, member: int) -> NDArray:
    """One member's changes of one variable, from the tiles that changed it."""
    own = parts.get(name, [])
    changes = np.full(shapes[name], np.nan, own[0].kind if own else np.float32)
    for part in own:
        changes[(slice(None),) * (len(part.shape) - len(part.core)) + part.core] = part.read(member)
    return changes
