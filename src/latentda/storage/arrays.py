"""Save and load nested dictionaries of arrays and plain values, without torch and without pickle.

Runs keep their checkpoints, finished tiles and filters' memories in this form, and loading one can run no code. Each
file is a NumPy `.npz` archive. Its entry `content` is JSON, in which `{"array": name}` stands for another entry.

An analysis writes its `Memory` beside its posterior, and the next one reads it. `latentda train network=errors` writes
the VAE of the observations' errors in the same format.
"""

import json
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.state.memory import Memory
from latentda.storage.files import DamagedFileError, atomic, reading_zip
from latentda.storage.migrations import check_format, format_header, migrate

__all__ = ["MEMORY_SUFFIX", "ArrayOnDisk", "load_arrays", "load_memory", "save_arrays", "save_memory"]

MEMORY_SUFFIX = ".memory.ckpt"
_MEMORY = "latentda-memory"


@dataclass(frozen=True)
class ArrayOnDisk:
    """An entry of an `.npz` file, which NumPy reads whenever it needs the values. `save_arrays` takes it too."""

    path: Path
    name: str

    @classmethod
    def written(cls, path: Path, values: NDArray) -> "ArrayOnDisk":
        """Write an array to a working file, and return a reference to it. The file is not flushed to the disk."""
        with atomic(path, durable=False) as temporary, temporary.open("wb") as file:
            np.savez(file, values=values)
        return cls(path, "values")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        with np.load(self.path, allow_pickle=False) as archive:
            return np.asarray(archive[self.name], dtype)


def save_arrays(path: Path, kind: str, content: dict[str, Any], durable: bool = True) -> None:
    """Write arrays and plain values to one file, atomically.

    Args:
        path: The file to write.
        kind: The format's name, such as `latentda-memory`. The file is marked with its newest version.
        content: Nested dictionaries and lists of arrays, and of values that JSON can hold.
        durable: Whether to wait until the file is on the disk. `load_arrays` refuses one that a crash has damaged.
    """
    arrays: dict[str, Any] = {}

    def placeholder(array: NDArray) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return {"array": name}

    text = json.dumps(format_header(kind) | content, default=placeholder)
    with atomic(path, durable) as temporary, temporary.open("wb") as file:
        np.savez(file, content=np.frombuffer(text.encode(), np.uint8), **arrays)


def _read(path: Path, left_on_disk: tuple[str, ...]) -> Any:
    """Read the JSON of an `.npz` file, and put each array, or an `ArrayOnDisk`, in the place of its name."""
    with np.load(path, allow_pickle=False) as archive:

        def restored(node: Any, key: str) -> Any:
            if isinstance(node, list):
                return [restored(one, key) for one in node]
            if not isinstance(node, dict):
                return node
            if node.keys() != {"array"} or not isinstance(node["array"], str):
                return {name: restored(one, name) for name, one in node.items()}
            values = archive[node["array"]]  # Reading it shows any damage now.
            return ArrayOnDisk(path, node["array"]) if key.startswith(left_on_disk) else values

        return restored(json.loads(archive["content"].tobytes()), "")


def load_arrays(path: Path, kind: str, left_on_disk: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read what `save_arrays` wrote, or an earlier version of the format, which torch wrote.

    Args:
        path: The file to read.
        kind: The format's name. A file of another format, or of a newer version, is refused.
        left_on_disk: An array whose key starts with one of these comes as an `ArrayOnDisk`.
    """
    with reading_zip(path, f"a {kind} file of arrays and plain values") as archive:
        is_of_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        content: Any = None if is_of_torch else _read(path, left_on_disk)
    if is_of_torch:
        from latentda.storage.checkpoints import as_arrays, load_tensors

        return as_arrays(load_tensors(path, kind))
    check_format(path, content, kind)
    return content


def save_memory(path: Path, memory: Memory) -> None:
    """Write the memory of one replicate to a file, atomically."""
    content = {"memory": memory.arrays(), "correlation": memory.correlation, "metres": memory.metres}
    save_arrays(path, _MEMORY, content | {"state": memory.state, "labels": memory.labels})


def load_memory(path: str | PathLike[str]) -> Memory:
    """Read the `.memory.ckpt` of an analysis, or a checkpoint of `latentda train network=errors`.

    Give the result to `assimilate` as `memory`. The file can run no code.
    """
    content = load_arrays(Path(path).expanduser(), _MEMORY)
    arrays = content.get("memory")
    if (
        not isinstance(arrays, dict)
        or not all(isinstance(one, np.ndarray) and one.shape[:1] == (1,) for one in arrays.values())
        or not {"correlation", "metres"} <= content.keys()
    ):
        raise DamagedFileError(f"{path} is damaged: its contents are not a filter's memory")
    content = migrate(content)
    described = {key: content[key] for key in ("state", "labels", "correlation", "metres") if key in content}
    return replace(Memory.of(content["memory"]), **described)
