"""Files of tensors and plain values, which can name no code."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from latentda.settings import InputError
from latentda.storage.files import atomic, check_format
from latentda.version import __version__

__all__ = ["DamagedFileError", "load_tensors", "save_tensors"]

_VERSIONS = {
    "latentda-vae": 2,
    "latentda-resume": 3,
    "latentda-memory": 1,
    "latentda-anomalies": 2,
    "latentda-ensembles": 1,
    "latentda-tile": 2,
}


class DamagedFileError(InputError):
    """A file that is cut short, altered, or holds more than tensors and plain values."""


def save_tensors(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write atomically, under the newest version of the format `kind`."""
    header = {"format": kind, "format_version": _VERSIONS[kind], "latentda_version": __version__}
    with atomic(path) as temporary, temporary.open("wb") as file:  # Given a name, torch would store it.
        torch.save(header | content, file)


def load_tensors(path: Path, kind: str) -> dict[str, Any]:
    """Read with `weights_only=True`, after checking the archive's checksums, which torch skips."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            if archive.testzip() is not None:
                raise ValueError("a checksum differs")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:
        raise DamagedFileError(f"{path} is damaged, or is not a {kind} file of tensors and plain values") from error
    check_format(path, content, kind, _VERSIONS[kind])
    return content
