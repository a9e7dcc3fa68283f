"""What a filter has learnt, as a file: the error VAE's checkpoint, and what one analysis hands to the next."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from latentda.observations.error_models.base import Memory
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.files import DamagedFileError

__all__ = ["SUFFIX", "Remembered", "load_memory", "save_memory"]

SUFFIX = ".memory.ckpt"
_FORMAT = "latentda-memory"


class Remembered(NamedTuple):
    """The memory of one replicate, and what is needed to read it.

    Attributes:
        correlation: The error VAE's setting, as its density is that of the whitened errors.
        metres: In one unit of its distances, if that is known.
    """

    memory: Memory
    correlation: float | str | None
    metres: float | None


def save_memory(path: Path, remembered: Remembered) -> None:
    save_arrays(path, _FORMAT, remembered._asdict())


def load_memory(path: Path) -> Remembered:
    content = load_arrays(path, _FORMAT)
    memory = content.get("memory")
    is_whole = isinstance(memory, dict) and all(
        isinstance(one, np.ndarray) and one.shape[:1] == (1,) for one in memory.values()
    )
    if not is_whole or not set(Remembered._fields) <= content.keys():
        raise DamagedFileError(f"{path} is damaged: its contents are not a filter's memory")
    return Remembered(*(content[name] for name in Remembered._fields))
