"""Files of arrays and plain values, which need no torch and can name no code.

Each is a NumPy `.npz` archive. Its entry `content` is JSON, in which `{"array": name}` stands for another entry.
"""

import json
import zipfile
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from latentda.settings import InputError
from latentda.storage.files import VERSIONS, DamagedFileError, atomic, check_format, header_of

__all__ = ["load_arrays", "save_arrays"]


def save_arrays(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write atomically, under the newest version of the format `kind`."""
    arrays: dict[str, Any] = {}

    def placeholder(array: NDArray) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return {"array": name}

    text = json.dumps(header_of(kind) | content, default=placeholder)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, content=np.frombuffer(text.encode(), np.uint8), **arrays)


def _read(path: Path) -> Any:
    with np.load(path, allow_pickle=False) as archive:

        def restored(node: dict[str, Any]) -> Any:
            is_placeholder = node.keys() == {"array"} and isinstance(node["array"], str)
            return archive[node["array"]] if is_placeholder else node

        return json.loads(archive["content"].tobytes(), object_hook=restored)


def load_arrays(path: Path, kind: str) -> dict[str, Any]:
    """Read what `save_arrays` wrote, or an earlier version of the format, which torch wrote."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            is_of_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        content = None if is_of_torch else _read(path)
    except PermissionError:
        raise
    except Exception as error:
        raise DamagedFileError(f"{path} is damaged, or is not a {kind} file of arrays and plain values") from error
    if is_of_torch:
        from latentda.storage.networks import as_arrays, load_tensors

        return as_arrays(load_tensors(path, kind))
    check_format(path, content, kind, VERSIONS[kind])
    return cast(dict[str, Any], content)
