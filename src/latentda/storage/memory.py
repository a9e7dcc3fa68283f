"""What a filter has learnt, as a file: the error VAE's checkpoint, and what one analysis hands to the next."""

from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from latentda.observations.error_models.base import Memory
from latentda.storage.tensors import DamagedFileError, load_tensors, save_tensors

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
    memory = {name: values.detach().clone() for name, values in remembered.memory.items()}
    save_tensors(path, _FORMAT, remembered._replace(memory=memory)._asdict())


def load_memory(path: Path) -> Remembered:
    content = load_tensors(path, _FORMAT)
    memory = content.get("memory")
    is_whole = isinstance(memory, dict) and all(
        isinstance(one, Tensor) and one.shape[:1] == (1,) for one in memory.values()
    )
    if not is_whole or not set(Remembered._fields) <= content.keys():
        raise DamagedFileError(f"{path} is damaged: its contents are not a filter's memory")
    return Remembered(*(content[name] for name in Remembered._fields))
